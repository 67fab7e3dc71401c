"""Calibration: from a part's misses, the weights that predict them and the quantiles that cover them."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.special import expit

from duckcube.evaluate.misses import Misses, find_misses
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
from duckcube.values.arrays import Bools, Floats
from duckcube.values.interrupts import checkpoint
from duckcube.values.rows import Rows

AIMED_AT = 0.95  # the confidence that the weights are fitted for
_QUANTILE = USUAL_QUANTILES[CONFIDENCES.index(AIMED_AT)]
_NOISE = 1.97 / _QUANTILE  # times a normal error's deviation, so that the same quantile covers that too
_SOFTNESS = 0.15  # of the loss's corner, in the logarithm of a miss, so that it has a gradient
_MOST_STEPS, _LARGEST_SHIFT = 40, 20.0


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


def report_of(part: Part, found: list[Misses], margin: float = 1.0) -> Report:
    found, width = [each for each in found if each.usable.any()], len(part.columns)
    steps = np.rint((_shifts(found, width) if found else np.zeros(weight_count(width))) / WEIGHT_STEP)
    weights, quantiles, errors = Weights.of(steps * WEIGHT_STEP), {}, {}
    for aggregate in AGGREGATES if any(column.is_numeric for column in part.columns) else AGGREGATES[:1]:
        own = [
            np.array(
                [
                    np.sqrt(each.evidence.variance(weights)),
                    each.kind,
                    each.miss,
                    each.noise,
                    each.size,
                    each.ordinary,
                ]
            )[:, each.usable]
            for each in found
            if each.aggregate == aggregate
        ]
        predicted, kind, miss, noise, size, ordinary = np.hstack([np.zeros((6, 0)), *own])
        scores, telling = miss / np.hypot(predicted, _NOISE * noise), predicted > noise
        quantiles[aggregate] = [
            _quantiles(margin * scores[_enough(telling & (kind == k), telling)], name)
            for k, name in enumerate(KINDS)
        ]
        usual = (ordinary > 0) & (size > 0)
        typical = (miss / size)[_enough(usual & (kind == KINDS.index("ranges")), usual)]
        errors[aggregate] = _short(np.median(typical)) if len(typical) else 0.0
    return replace(
        part.report,
        weights=steps.astype(int).tolist(),
        quantiles=quantiles,
        errors=errors,
        calibrated_rows=part.rows,
        edition=EDITION,
    )


def _shifts(found: list[Misses], width: int) -> Floats:
    """How far each weight is from the usual, by quantile regression of the misses' logarithms.

    That makes intervals hold for each trait and column alike, and takes no notice of how near the hits are.
    """
    from scipy.optimize import minimize  # slow to import, and asking never needs it

    usable = np.concatenate([each.usable for each in found])
    miss, noise = np.hstack([[each.miss, each.noise] for each in found])[:, usable]
    causes = np.hstack([each.evidence.causes for each in found])[:, usable]
    traits, by_column = (
        np.hstack([each.evidence.traits for each in found])[:, usable],
        _column_traits(found, width),
    )
    logs, floor, ridge = (
        np.log(np.maximum(miss, 1e-12) / _QUANTILE),
        (_NOISE * noise) ** 2,
        _ridge(found, width),
    )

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
        loss = (
            _SOFTNESS * ((np.logaddexp(0, beyond) - (1 - AIMED_AT) * beyond) * weight).sum()
            + ridge @ shifts**2
        )
        slopes = each * ((1 - AIMED_AT - expit(beyond)) * weight / variance / 2)
        gradient = np.append(np.einsum("cq,tq->ct", slopes, traits)[SHARED], transposed @ slopes.ravel())
        return float(loss), (gradient + 2 * ridge * shifts) * step

    steps = minimize(
        cost, 0 * ridge, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS, "ftol": 1e-5}
    ).x
    return np.asarray(np.nan_to_num(steps * step).clip(-_LARGEST_SHIFT, _LARGEST_SHIFT))


def _column_traits(found: list[Misses], width: int) -> csr_array:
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


def _ridge(found: list[Misses], width: int) -> Floats:
    """For each weight. What a column shows beside a few others says little of how it is with the rest."""
    topics = Counter(
        j for columns in {frozenset(each.evidence.column_traits) for each in found} for j in columns
    )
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
