"""An estimate inside a calibrated interval, inside bounds that always hold."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.model import Clustered, Model, Totals, batches, conclude, extremes_per_query, per_query
from duckcube.ask.spread import doubts, multiplier
from duckcube.values.arrays import Bools, Floats

FIELDS = ("estimate", "low", "high", "at_least", "at_most")
ROUNDING = 1e-12  # bounds this close, relative to their size, are one number


def bounds(
    model: Model, aggregate: str, boxes: Boxes, measure: int | None, confidence: float
) -> np.ma.MaskedArray:
    """(5, Q) the FIELDS. With no estimate there is no interval, and bounds only if a row may have a value."""
    finite = boxes if measure is None else model.finite(boxes, measure)
    totals = model.totals(finite, measure)
    with np.errstate(all="ignore"):
        count, total, value = guaranteed(model, finite, measure)
        estimate = totals.rows if measure is None else conclude(aggregate, totals, []).filled(0.0)
        at_least, at_most = {"count": count, "sum": total, "avg": _ratio(total, count, value)}[aggregate]
        half_width = np.zeros(boxes.queries)
        for clustered, errors, several in spreads(model, aggregate, finite, measure, totals):
            calibration = clustered.part.report.calibration.get(aggregate)
            one, many = [multiplier(q, confidence) for q in calibration] if calibration else [np.inf] * 2
            half_width = np.hypot(
                half_width, np.nan_to_num(errors * np.where(several, many, one), nan=np.inf)
            )

        estimated = np.ones(boxes.queries, dtype=bool) if measure is None else totals.rows > 0
        exact = np.abs(at_most - at_least) <= ROUNDING * np.minimum(np.abs(at_least), np.abs(at_most))
        exact &= np.abs(estimate - at_least) <= 1e3 * ROUNDING * np.abs(at_least)
        # Correlations can carry an estimate just past a bound. A wider bound still holds.
        at_least = np.where(estimated, np.where(exact, estimate, np.minimum(at_least, estimate)), at_least)
        at_most = np.where(estimated, np.where(exact, estimate, np.maximum(at_most, estimate)), at_most)
        low, high = np.maximum(estimate - half_width, at_least), np.minimum(estimate + half_width, at_most)
    possible = estimated | (count[1] > 0)
    result = np.ma.MaskedArray([estimate, low, high, at_least, at_most], [~estimated] * 3 + [~possible] * 2)
    odd = [] if measure is None else model.not_finite(boxes, measure)
    if odd:
        counts = np.array([bounds(model, "count", only, None, confidence).data for only, _ in odd])
        return _with_odd_values(result, counts, np.array([value for _, value in odd]))
    return result


def spreads(
    model: Model, aggregate: str, boxes: Boxes, measure: int | None, totals: Totals
) -> Iterator[tuple[Clustered, Floats, Bools]]:
    """For each part: (Q,) the uncalibrated error that it adds, and whether several columns filter."""
    rows = np.where(totals.rows > 0, totals.rows, 1.0) if aggregate == "avg" else 1.0
    centre = (totals.total / rows * (aggregate == "avg"))[boxes.query]
    for clustered in model.clustered if boxes.columns else ():
        each, several = np.zeros((2, len(boxes.query)))
        for taken, cuts in clustered.batches(boxes):
            own = doubts(clustered.density, cuts, measure, centre[taken])
            each[taken], several[taken] = own.spread(clustered.part.report.roughness), own.several
        errors = np.zeros(boxes.queries)
        np.hypot.at(errors, boxes.query, each)
        yield clustered, errors / rows * clustered.part.staleness, per_query(boxes, several) > 0


def guaranteed(model: Model, boxes: Boxes, measure: int | None) -> tuple[Floats, Floats, Floats]:
    """(2, Q) the least and greatest count, sum and single value."""
    count, total = (np.array([figure, figure]) for figure in model.exact_totals(boxes, measure))
    value = np.repeat([[np.inf], [-np.inf]], len(boxes.query), axis=1)
    for taken, batch in batches(boxes, model.outliers.rows) if measure is not None else ():
        value[:, taken] = model.outliers.extremes(batch, measure or 0)
    for clustered in model.clustered:
        figures = np.zeros((3, 2, len(boxes.query)))
        figures[0] = clustered.density.rows
        for taken, cuts in clustered.batches(boxes) if boxes.columns else ():
            figures[:, :, taken] = clustered.guarantees.bound(cuts, measure)
        fewest, most = (per_query(boxes, figure) for figure in figures[0])
        count += fewest, np.minimum(most, clustered.density.rows)
        total += [per_query(boxes, figure) for figure in figures[1]]
        value = np.array([np.minimum(value[0], figures[2, 0]), np.maximum(value[1], figures[2, 1])])
    return count, total, np.array(extremes_per_query(boxes, *value))


def _ratio(total: Floats, count: Floats, value: Floats) -> Floats:
    """(2, Q) an average lies among the values, and among the ratios of a possible sum and count."""
    corners = total[:, None] / np.maximum(count, 1)[None]
    return np.array(
        [np.fmax(corners.min(axis=(0, 1)), value[0]), np.fmin(corners.max(axis=(0, 1)), value[1])]
    )


def _with_odd_values(finite: np.ma.MaskedArray, counts: Floats, values: Floats) -> np.ma.MaskedArray:
    """Allow for rows with V `values` among -inf, inf and NaN, given their counts' FIELDS (V, 5, Q).

    Each field takes the least or greatest result of any set of those values that may be present.
    """
    present = counts >= np.array([[0.5], [0.5], [0.5], [1], [0.5]])
    must, may = present[:, [0, 1, 1, 3, 3]], present[:, [0, 2, 2, 4, 4]]
    least, greatest = np.full(finite.shape, np.nan), np.full(finite.shape, -np.inf)
    known = np.zeros(finite.shape, dtype=bool)
    for chosen in map(np.array, product((False, True), repeat=len(values))):
        possible = may[chosen].all(axis=0) & ~must[~chosen].any(axis=0) & (chosen.any() | ~finite.mask)
        with np.errstate(invalid="ignore"):
            outcome = finite.filled(0.0) + values[chosen].sum()
        # NaN is greatest: fmin passes over it, and maximum keeps it.
        least = np.where(possible, np.fmin(least, outcome), least)
        greatest = np.where(possible, np.maximum(greatest, outcome), greatest)
        known |= possible
    known[1:3] &= known[0]
    return np.ma.MaskedArray([least[0], least[1], greatest[2], least[3], greatest[4]], ~known)
