"""Calibration: from a part's misses on known answers, weights that predict and quantiles that cover them.

A part too large for its sample is tested on a replica: its plan, counted again from the held-out rows.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.special import expit

from duckcube.ask.error_model import ErrorModel, Evidence, open_places
from duckcube.ask.model import Model
from duckcube.audit.workload import QueryTemplate, chart_cells, draw_topics, varied_ranges
from duckcube.learn.kernels import ROWS_AT_ONCE, in_parallel
from duckcube.learn.tuning import Tuning
from duckcube.model.calibration import (
    AGGREGATES,
    CAUSE_OF_COLUMN_TRAIT,
    CAUSES,
    COLUMN_TRAITS,
    CONFIDENCES,
    EDITION,
    KINDS,
    SHARED,
    USUAL_QUANTILES,
    WEIGHT_STEP,
    Weights,
    weight_count,
)
from duckcube.model.part import Part, Report
from duckcube.rollups.raking import held
from duckcube.summaries.exact import Evaluator
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.boxes import Boxes, joined, layers, restrict, slice_boxes
from duckcube.values.errors import checkpoint
from duckcube.values.keys import finite_range
from duckcube.values.rows import Rows

_SUMMING_ERROR = 1e-11  # relative: what adding up the same doubles in another order may change
AIMED_AT = 0.95  # the confidence that the weights are fitted for
_QUANTILE = USUAL_QUANTILES[CONFIDENCES.index(AIMED_AT)]
_NOISE = 1.97 / _QUANTILE  # times a normal error's deviation, so that the same quantile covers that too
_SOFTNESS = 0.15  # of the loss's corner, in the logarithm of a miss, so that it has a gradient
_MOST_STEPS, _LARGEST_SHIFT = 40, 20.0


class Residuals(NamedTuple):
    """One aggregate's errors on Q queries that are not answered exactly, in the unit of their evidence."""

    aggregate: str
    evidence: Evidence
    kind: Ints
    miss: Floats  # how far each estimate is from the known answer
    noise: Floats  # the standard error that the rounding of totals adds to that
    size: Floats  # of the known answer
    ordinary: Bools  # whether the query matches enough rows to be typical
    usable: Bools  # not if there is no answer, or the model rightly shows nothing


def find_misses(part: Part, rows: Rows, before: Part | None = None) -> list[Residuals]:
    """`rows` are in random order. They are all of the part's, or all that an update added to `before`."""
    rng, pool = part.settings.rng(0), rows.take(slice(Tuning.pool_rows))
    topics = _topics(part, pool, rng)
    questions = varied_ranges(part.columns, topics, pool, rng)
    questions += chart_cells(part.columns, topics * Tuning.topic_charts, pool, rng)
    exact = Evaluator(part.columns, questions)
    totals = np.sum(in_parallel(exact.totals, rows.batches(ROWS_AT_ONCE // 2)), axis=0)
    # Each call of the model has a cost of its own, so all the queries on one topic are asked together.
    by_topic: dict[QueryTemplate, list[tuple[Boxes, Floats]]] = defaultdict(list)
    for question, known in zip(questions, exact.split(totals), strict=True):
        (layer,) = layers(question.conditions)
        boxes = slice_boxes(layer, slice(0, layer.queries))
        by_topic[QueryTemplate(tuple(sorted(boxes.columns)), question.measure)].append((boxes, known))
    model, earlier = Model([part]), Model([before]) if before else None
    found: list[Residuals] = []
    for topic, each in by_topic.items():
        checkpoint()
        boxes, known = joined([boxes for boxes, _ in each]), np.hstack([known for _, known in each])
        found += _misses(model, boxes, None, known, earlier)
        if (measure := topic.measure) is not None:
            finite = restrict(boxes, measure, *finite_range(part.columns[measure]))
            found += _misses(model, finite, measure, known, earlier)
    return found


def _topics(part: Part, pool: Rows, rng: np.random.Generator) -> list[QueryTemplate]:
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
) -> Iterator[QueryTemplate]:
    """Tied numbers as each other's filter and measure. A random measure is seldom the one that errs most."""
    usable = {j: column for j, column in enumerate(part.columns) if not pool.columns[j].null.all()}
    labels = [j for j, column in usable.items() if column.is_label]
    pairs = [pair for pair in tied if all(j in usable and usable[j].is_numeric for j in pair)]
    for place, pair in enumerate(pairs[: 3 * Tuning.tied_topics]):
        yield QueryTemplate(pair, pair[place % 2])
    for pair in pairs[: Tuning.tied_topics]:
        for j, measure in (pair, pair[::-1]):
            yield QueryTemplate((j,), measure)
            if labels:
                yield QueryTemplate(tuple(sorted((j, int(rng.choice(labels))))), measure)


def _misses(
    model: Model, boxes: Boxes, measure: int | None, known: Floats, earlier: Model | None
) -> Iterator[Residuals]:
    """`known` is as `Evaluator.totals` gives it."""
    (raked,) = model.raked
    figures = raked.figures(located := raked.place(boxes), measure)
    if not len(places := open_places(figures)):
        return
    errors = ErrorModel(raked, located, measure, figures, places)
    estimate = model.outliers.estimate(boxes, measure)[:2] + held(figures.estimate, *figures.bounds[:2])
    (rows, estimated_total), (count, valued, total) = estimate[:, places], known[:3, places]
    repeats = np.ones(len(places))
    if earlier:  # what that says of its rows stands for their truth, which leaves this update's own error
        old_rows, old_total = np.array(earlier.totals(boxes, measure))[:, places]
        growth = model.rows / (model.rows - earlier.rows)
        # A number that comes twice in a batch has come before too, though the model expects next to none.
        twice = (errors.every.point > 0) * (1 - 1 / np.maximum(count, 1))
        added = np.maximum(rows - old_rows, 0)
        repeats = np.clip((rows + 1 + twice * (growth - 1)) / (added + 1), 1, growth)
        count, valued, total = count + old_rows, valued + old_rows, total + old_total
    seen, mean = count if measure is None else valued, np.where(rows > 0, estimated_total / rows, 0.0)
    for aggregate in ("count",) if measure is None else ("sum", "avg"):
        evidence = errors.evidence(aggregate, mean if aggregate == "avg" else 0 * mean)
        unit, usable = evidence.terms.unit, (rows >= 0.5) | (seen > 0)
        if aggregate == "count":
            ours, truth = rows, count
        elif aggregate == "sum":
            ours, truth = estimated_total, total
        else:
            ours = mean * rows
            truth = total / valued * rows
            usable = usable & (rows > 0) & ~errors.is_constant
        miss = np.maximum(np.abs(ours - truth) - _SUMMING_ERROR * np.abs(truth), 0) / unit
        miss *= repeats**Tuning.error_growth
        noise = np.sqrt(figures.rounding[places]) * errors.rows / unit
        usable &= np.isfinite(miss + noise + evidence.traits.sum(axis=0) + evidence.causes.sum(axis=0))
        ordinary = count >= max(Tuning.ordinary_rows, Tuning.ordinary_share * model.rows)
        usable &= evidence.causes.any(axis=0)
        size = np.abs(truth) / unit
        yield Residuals(aggregate, evidence, errors.kind, miss, noise, size, ordinary, usable)


def calibrate(part: Part, tested: Part, rows: Rows) -> Report:
    """`tested` is the part or its replica, and `rows` are all of that one's, in random order."""
    with np.errstate(all="ignore"):
        found = find_misses(tested, rows) if tested.clustered_rows else []
        return report_of(part, found, 1 + Tuning.replica_margin * (1 - np.sqrt(tested.rows / part.rows)))


def recalibrate(part: Part, before: Part, rows: Rows) -> Report:
    """After an update added these rows, which are in random order."""
    with np.errstate(all="ignore"):
        found = report_of(part, find_misses(part, rows, before))
    return replace(part.report, weights=found.weights, quantiles=found.quantiles, remeasured_rows=part.rows)


def report_of(part: Part, found: list[Residuals], margin: float = 1.0) -> Report:
    found, width = [each for each in found if each.usable.any()], len(part.columns)
    steps = np.rint((_shifts(found, width) if found else np.zeros(weight_count(width))) / WEIGHT_STEP)
    weights, quantiles, errors = Weights.of(steps * WEIGHT_STEP), {}, {}
    for aggregate in AGGREGATES if any(column.is_numeric for column in part.columns) else AGGREGATES[:1]:
        own = [np.zeros((6, 0))]
        for each in (each for each in found if each.aggregate == aggregate):
            error = np.sqrt(each.evidence.variance(weights))
            figures = np.array([error, each.kind, each.miss, each.noise, each.size, each.ordinary])
            own.append(figures[:, each.usable])
        predicted, kind, miss, noise, size, ordinary = np.hstack(own)
        scores, telling = miss / np.hypot(predicted, _NOISE * noise), predicted > noise
        quantiles[aggregate] = [
            _quantiles(margin * scores[_enough(telling & (kind == k), telling)], name)
            for k, name in enumerate(KINDS)
        ]
        usual = (ordinary > 0) & (size > 0)
        typical = (miss / size)[_enough(usual & (kind == KINDS.index("ranges")), usual)]
        errors[aggregate] = _short(np.median(typical)) if len(typical) else 0.0
    report = replace(part.report, weights=steps.astype(int).tolist(), quantiles=quantiles, errors=errors)
    return replace(report, calibrated_rows=part.rows, edition=EDITION)


def _shifts(found: list[Residuals], width: int) -> Floats:
    """How far each weight is from the usual, by quantile regression of the misses' logarithms.

    That makes intervals hold for each trait and column alike, and takes no notice of how near the hits are.
    """
    from scipy.optimize import minimize  # slow to import, and asking never needs it

    usable = np.concatenate([each.usable for each in found])
    miss, noise = np.hstack([[each.miss, each.noise] for each in found])[:, usable]
    causes = np.hstack([each.evidence.causes for each in found])[:, usable]
    traits = np.hstack([each.evidence.traits for each in found])[:, usable]
    by_column, ridge = _column_traits(found, width), _ridge(found, width)
    logs, floor = np.log(np.maximum(miss, 1e-12) / _QUANTILE), (_NOISE * noise) ** 2

    def variances(shifts: Floats) -> Floats:
        shared, own = Weights.of(shifts)
        exponents = np.einsum("ct,tq->cq", shared, traits) + (by_column @ own.ravel()).reshape(causes.shape)
        return np.asarray(causes * np.exp(exponents.clip(-60, 60)))

    # A query says little if rounded totals blur it more than the density errs, unless the miss is gross.
    usual = variances(0 * ridge).sum(axis=0)
    weight = np.where(miss > 4 * noise, 1, usual / (usual + floor))
    # Steps in which the cost bends about equally for every weight.
    squares = np.append((traits**2).sum(axis=1)[SHARED[1]], by_column.power(2).sum(axis=0))
    step, transposed = 1 / np.sqrt(2 * ridge + 0.02 * squares), by_column.T.tocsr()

    def cost(steps: Floats) -> tuple[float, Floats]:
        checkpoint()
        each = variances(shifts := steps * step)
        variance = each.sum(axis=0) + floor
        beyond = (logs - np.log(variance) / 2) / _SOFTNESS
        pinball = np.logaddexp(0, beyond) - (1 - AIMED_AT) * beyond
        loss = _SOFTNESS * (pinball * weight).sum() + ridge @ shifts**2
        slopes = each * ((1 - AIMED_AT - expit(beyond)) * weight / variance / 2)
        gradient = np.append(np.einsum("cq,tq->ct", slopes, traits)[SHARED], transposed @ slopes.ravel())
        return float(loss), (gradient + 2 * ridge * shifts) * step

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-5}
    steps = minimize(cost, 0 * ridge, jac=True, method="L-BFGS-B", options=options).x
    return np.asarray(np.nan_to_num(steps * step).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))


def _column_traits(found: list[Residuals], width: int) -> csr_array:
    """(CAUSES * Q, D * COLUMN_TRAITS) of the usable queries."""
    queries, earlier, entries = sum(int(each.usable.sum()) for each in found), 0, []
    for each in found:
        for j, traits in each.evidence.column_traits.items():
            trait, query = np.nonzero(own := traits[:, each.usable])
            row = CAUSE_OF_COLUMN_TRAIT[trait] * queries + earlier + query
            entries.append((own[trait, query], row, j * len(COLUMN_TRAITS) + trait))
        earlier += int(each.usable.sum())
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), (len(CAUSES) * queries, width * len(COLUMN_TRAITS))).tocsr()


def _ridge(found: list[Residuals], width: int) -> Floats:
    """For each weight. What a column shows beside a few others says little of how it is with the rest."""
    column_sets = {frozenset(each.evidence.column_traits) for each in found}
    topics = Counter(j for columns in column_sets for j in columns)
    is_few = Tuning.few_topics**2 / np.maximum([topics[j] for j in range(width)], 1) ** 2
    own = 1 + is_few[:, None] * (CAUSES.index("dependence") == CAUSE_OF_COLUMN_TRAIT)
    return Tuning.weight_ridge * np.append(np.ones(len(SHARED[0])), own)


def _enough(*choices: Bools) -> Bools:
    """The first choice of queries that has enough of them, or else the last."""
    return next((chosen for chosen in choices if chosen.sum() >= Tuning.fewest_queries), choices[-1])


def _quantiles(scores: Floats, kind: str) -> list[float]:
    """How many standard errors cover the misses at each of CONFIDENCES."""
    confidences, usual = np.array(CONFIDENCES), np.array(USUAL_QUANTILES)
    if len(scores) < Tuning.fewest_queries:
        return list(USUAL_QUANTILES)
    # The median is known well enough, and the far quantiles rest on a few queries that are much alike.
    chance = np.sqrt(confidences * (1 - confidences) / len(scores)) * (2 * confidences - 1)
    caution = 0.0 if kind in ("range", "ranges") else Tuning.caution  # their errors have lighter tails
    found = np.quantile(scores, np.minimum(confidences + caution * chance, 1), method="higher")
    return [_short(value) for value in np.maximum(found, Tuning.least_quantile * usual)]


def _short(value: float | np.floating) -> float:
    return float(f"{min(value, 1e99):.2g}")
