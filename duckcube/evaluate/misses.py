"""Ask a part questions of every kind whose answers its rows give, and see how far off it is."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from duckcube.ask.adding_up import held
from duckcube.ask.boxes import Boxes
from duckcube.ask.doubt import Doubt, Evidence, open_places
from duckcube.ask.model import Model
from duckcube.ask.regions import joined
from duckcube.ask.spans import restrict
from duckcube.evaluate.cells import Cells
from duckcube.evaluate.workload import Topic, Workload, draw_topics
from duckcube.learn.count import ROWS_AT_ONCE
from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.interrupts import checkpoint
from duckcube.values.keys import finite_range
from duckcube.values.rows import Rows

_ROUNDING = 1e-11  # relative: what adding up the same doubles in another order may change


class Misses(NamedTuple):
    """One aggregate's errors on Q queries that are not answered exactly, in the unit of their evidence."""

    aggregate: str
    evidence: Evidence
    kind: Ints
    miss: Floats  # how far each estimate is from the known answer
    noise: Floats  # the standard error that the rounding of totals adds to that
    size: Floats  # of the known answer
    ordinary: Bools  # whether the query matches enough rows to be typical
    usable: Bools  # not if there is no answer, or the model rightly shows nothing


def find_misses(part: Part, rows: Rows, before: Part | None = None) -> list[Misses]:
    """`rows` are in random order. They are all of the part's, or all that an update added to `before`."""
    rng, pool = part.settings.rng(0), rows.take(slice(Tuning.pool_rows))
    topics = _topics(part, pool, rng)
    workloads = (
        Workload.varied(part.columns, topics, pool, rng),
        Cells(part.columns, topics * Tuning.topic_charts, pool, rng),
    )
    # Each call of the model has a cost of its own, so all the queries on one topic are asked together.
    by_topic: dict[Topic, list[tuple[Boxes, Floats]]] = defaultdict(list)
    for workload in workloads:
        totals = np.sum(in_parallel(workload.totals, rows.batches(ROWS_AT_ONCE // 2)), axis=0)
        for boxes, measure in workload.families:
            known, totals = totals[:, : boxes.queries], totals[:, boxes.queries :]
            by_topic[Topic(tuple(sorted(boxes.columns)), measure)].append((boxes, known))
    model, earlier = Model([part]), Model([before]) if before else None
    found: list[Misses] = []
    for topic, each in by_topic.items():
        checkpoint()
        boxes, known = joined([boxes for boxes, _ in each]), np.hstack([known for _, known in each])
        found += _misses(model, boxes, None, known, earlier)
        if (measure := topic.measure) is not None:
            finite = restrict(boxes, measure, *finite_range(part.columns[measure]))
            found += _misses(model, finite, measure, known, earlier)
    return found


def _topics(part: Part, pool: Rows, rng: np.random.Generator) -> list[Topic]:
    """Random ones, the most closely tied pairs, where errors are largest, and ordered columns alone."""
    ties = part.subclusters.ties
    tied = sorted(ties, key=ties.__getitem__, reverse=True)
    default = next((j for j, column in enumerate(part.columns) if column.name == part.settings.measure), None)
    ordered = rng.permutation([j for j, column in enumerate(part.columns) if not column.is_label])
    alone = [(j,) for j in ordered[: Tuning.lone_topics].tolist()]
    given = [*tied[: Tuning.tied_topics], *alone]
    drawn = draw_topics(part.columns, pool, Tuning.topic_widths, given, default, rng)
    return [*drawn, *_measured_pairs(part, pool, tied, rng)]


def _measured_pairs(
    part: Part, pool: Rows, tied: list[tuple[int, int]], rng: np.random.Generator
) -> Iterator[Topic]:
    """Tied numbers as each other's filter and measure. A random measure is seldom the one that errs most."""
    usable = {j: column for j, column in enumerate(part.columns) if not pool.columns[j].null.all()}
    labels = [j for j, column in usable.items() if column.is_label]
    pairs = [pair for pair in tied if all(j in usable and usable[j].is_numeric for j in pair)]
    for place, pair in enumerate(pairs[: 3 * Tuning.tied_topics]):
        yield Topic(pair, pair[place % 2])
    for pair in pairs[: Tuning.tied_topics]:
        for j, measure in (pair, pair[::-1]):
            yield Topic((j,), measure)
            if labels:
                yield Topic(tuple(sorted((j, int(rng.choice(labels))))), measure)


def _misses(
    model: Model, boxes: Boxes, measure: int | None, known: Floats, earlier: Model | None
) -> Iterator[Misses]:
    """`known` is as `Workload.totals` gives it."""
    (blended,) = model.blended
    knowledge = blended.knowledge(placed := blended.place(boxes), measure)
    if not len(places := open_places(knowledge)):
        return
    doubt = Doubt(blended, placed, measure, knowledge, places)
    estimate = model.outlier_sums(boxes, measure)[:2] + held(knowledge.estimate, *knowledge.bounds[:2])
    (rows, estimated_total), (count, valued, total) = estimate[:, places], known[:3, places]
    repeats = np.ones(len(places))
    if earlier:  # what that says of its rows stands for their truth, which leaves this update's own error
        old_rows, old_total = np.array(earlier.totals(boxes, measure))[:, places]
        growth = model.rows / (model.rows - earlier.rows)
        # A number that comes twice in a batch has come before too, though the model expects next to none.
        twice = (doubt.every.point > 0) * (1 - 1 / np.maximum(count, 1))
        added = np.maximum(rows - old_rows, 0)
        repeats = np.clip((rows + 1 + twice * (growth - 1)) / (added + 1), 1, growth)
        count, valued, total = count + old_rows, valued + old_rows, total + old_total
    seen, mean = count if measure is None else valued, np.where(rows > 0, estimated_total / rows, 0.0)
    for aggregate in ("count",) if measure is None else ("sum", "avg"):
        evidence = doubt.evidence(aggregate, mean if aggregate == "avg" else 0 * mean)
        unit, usable = evidence.terms.unit, (rows >= 0.5) | (seen > 0)
        if aggregate == "count":
            ours, truth = rows, count
        elif aggregate == "sum":
            ours, truth = estimated_total, total
        else:
            ours, truth, usable = mean * rows, total / valued * rows, usable & (rows > 0) & ~doubt.is_constant
        miss = np.maximum(np.abs(ours - truth) - _ROUNDING * np.abs(truth), 0) / unit
        miss *= repeats**Tuning.error_growth
        noise = np.sqrt(knowledge.rounding[places]) * doubt.rows / unit
        usable &= np.isfinite(miss + noise + evidence.traits.sum(axis=0) + evidence.causes.sum(axis=0))
        ordinary = count >= max(Tuning.ordinary_rows, Tuning.ordinary_share * model.rows)
        yield Misses(
            aggregate,
            evidence,
            doubt.kind,
            miss,
            noise,
            np.abs(truth) / unit,
            ordinary,
            usable & evidence.causes.any(axis=0),
        )
