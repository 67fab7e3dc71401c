"""Ask a part questions of every kind whose answers a sample knows, and see how far off it is."""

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
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.interrupts import checkpoint
from duckcube.values.keys import finite_range
from duckcube.values.rows import Rows

_ROUNDING = 1e-11  # relative: what adding up the same doubles in another order may change
_FEW_VALUES = 5  # in a sample, which say little of their spread


class Misses(NamedTuple):
    """One aggregate's errors on Q queries that are not answered exactly, in the unit of their evidence."""

    aggregate: str
    evidence: Evidence
    kind: Ints
    miss: Floats  # how far each estimate is from the known answer
    noise: Floats  # the standard error that a sample, or the rounding of totals, adds to that
    size: Floats  # of the known answer
    ordinary: Bools  # whether the query matches enough rows to be typical
    usable: Bools  # not if there is no answer, or the model rightly shows nothing


def find_misses(part: Part, sample: Sample) -> list[Misses]:
    rng, rows = part.settings.rng(0), sample.rows
    pool = rows.take(slice(min(Tuning.pool_rows, len(rows) if sample.is_complete else len(rows) // 2)))
    if not sample.is_complete:  # a row that a query is drawn around would stand for many
        rows = rows.take(slice(len(pool), None))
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
    model = Model([part])
    found: list[Misses] = []
    for topic, each in by_topic.items():
        checkpoint()
        boxes, known = joined([boxes for boxes, _ in each]), np.hstack([known for _, known in each])
        found += _misses(model, boxes, None, known, len(rows))
        if (measure := topic.measure) is not None:
            finite = restrict(boxes, measure, *finite_range(part.columns[measure]))
            found += _misses(model, finite, measure, known, len(rows))
    return found


def _topics(part: Part, pool: Rows, rng: np.random.Generator) -> list[Topic]:
    """Random ones, the most closely tied pairs, where errors are largest, and ordered columns alone."""
    ties = part.subclusters.ties
    tied = sorted(ties, key=ties.__getitem__, reverse=True)[: Tuning.tied_topics]
    default = next((j for j, column in enumerate(part.columns) if column.name == part.settings.measure), None)
    ordered = rng.permutation([j for j, column in enumerate(part.columns) if not column.is_label])
    alone = [(j,) for j in ordered[: Tuning.lone_topics].tolist()]
    return draw_topics(part.columns, pool, Tuning.topic_widths, [*tied, *alone], default, rng)


def _misses(model: Model, boxes: Boxes, measure: int | None, known: Floats, sampled: int) -> Iterator[Misses]:
    """`known` is as `Workload.totals` gives it, for so many rows."""
    (blended,), scale = model.blended, model.rows / sampled
    knowledge = blended.knowledge(placed := blended.place(boxes), measure)
    if not len(places := open_places(knowledge)):
        return
    doubt = Doubt(blended, placed, measure, knowledge, places)
    estimate = model.outlier_sums(boxes, measure)[:2] + held(knowledge.estimate, *knowledge.bounds[:2])
    (rows, estimated_total), (count, valued, total, squares) = estimate[:, places], known[:, places]
    seen, mean = count if measure is None else valued, np.where(rows > 0, estimated_total / rows, 0.0)
    count_variance = (seen * scale + rows) / 2 * (scale - 1)
    for aggregate in ("count",) if measure is None else ("sum", "avg"):
        evidence = doubt.evidence(aggregate, mean if aggregate == "avg" else 0 * mean)
        unit, usable = evidence.terms.unit, (rows >= 0.5) | (seen > 0)
        if aggregate == "count":
            ours, truth, variance = rows, count * scale, count_variance
        elif aggregate == "sum":
            ours, truth = estimated_total, total * scale
            variance = count_variance * np.where(
                valued > _FEW_VALUES, squares / valued / unit**2, evidence.terms.one_row
            )
        else:
            ours, truth, usable = mean * rows, total / valued * rows, usable & (rows > 0) & ~doubt.is_constant
            variance = (
                np.maximum(squares - total**2 / valued, 0) * (rows / valued / unit) ** 2 * (1 - 1 / scale)
            )
            variance = 0 * rows if scale == 1 else np.where(valued > _FEW_VALUES, variance, np.nan)
        miss = np.maximum(np.abs(ours - truth) - _ROUNDING * np.abs(truth), 0) / unit
        noise = np.sqrt(variance + knowledge.rounding[places] * (doubt.rows / unit) ** 2)
        usable &= np.isfinite(miss + noise + evidence.traits.sum(axis=0) + evidence.causes.sum(axis=0))
        ordinary = count >= max(Tuning.ordinary_rows, Tuning.ordinary_share * sampled)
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
