"""An estimate inside a calibrated interval, inside bounds that always hold."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from statistics import NormalDist

import numpy as np

from duckcube.ask.error_model import ErrorModel, most_unlisted_rows, open_places
from duckcube.ask.model import Model, Totals, conclude, sum_boxes
from duckcube.model.calibration import CONFIDENCES, USUAL_QUANTILES, margin, quantiles_in_use
from duckcube.rollups.estimator import RakedFigures, RakedMixture
from duckcube.rollups.margins import LocatedBoxes
from duckcube.values.arrays import Floats, Ints
from duckcube.values.boxes import Boxes, Combinations, Conditions

FIELDS = ("estimate", "low", "high", "at_least", "at_most")
ROUNDING = 1e-12  # bounds this close, relative to their size, are one number
STORED_ROUNDING = 2e-13  # of a sum that a part stores: twice what rollups/codec.py allows

# Small boxes err by chance, each in its own way, and large ones by a bias that parts and alternatives may
# share. Up to the first share of the variance is taken as such a bias, and half as much in a box of so many
# rows. More of it is safer, and wider. Set on monthly parts of real tables.
MOST_SHARED, SHARING_ROWS = 0.4, 100
# Over the usual width, for kinds of question that a model of the first release was not calibrated on.
UNCALIBRATED = 1.5
# How much wider an interval is for its `ageing`. More holds more often: set on single days of six tables
# that were updated monthly, where 0.6 was enough and 1.2 gained little.
AGEING = 0.8


def bounds(
    model: Model,
    aggregates: Sequence[str],
    conditions: Conditions,
    measure: int | None,
    confidence: float,
    totals: Totals | None = None,
    known: Floats | None = None,
) -> list[np.ma.MaskedArray]:
    """(5, Q) the FIELDS of 'count', or of each of 'sum' and 'avg' that is asked.

    With no estimate, the other fields are for the case that a row has a value after all, if one may.
    `totals` are as `Model.aggregates` takes them, and `known` is what is `guaranteed`, if it leaves no doubt.
    """
    finite = model.finite(conditions, measure)
    totals, found = totals or model.totals(finite, measure), []
    estimated = np.ones(conditions.queries, dtype=bool) if measure is None else totals.rows > 0
    # A cross-tab moves its groups' sums to add up. By the measure itself, that can be most of their error.
    is_moved = known is None and isinstance(conditions, Combinations) and measure in conditions.groups
    unmoved = model.totals(finite, measure) if is_moved else None
    with np.errstate(all="ignore"):
        intervals = Intervals(aggregates, totals, confidence)
        count, total, value = guaranteed(model, finite, measure, intervals) if known is None else known
        unknown = np.array([~estimated] + [~estimated & ~(count[1] > 0)] * 4)
        lost = lost_digits(model, measure, count, total, value)
        total = total + np.array([-lost, lost])
        limits = {"count": count, "sum": total, "avg": _ratio(total, count, value)}
        for aggregate, half_width in zip(aggregates, intervals.half_widths, strict=True):
            estimate = totals.rows if measure is None else conclude(aggregate, totals, []).filled(0.0)
            at_least, at_most = np.where(estimated, _around(estimate, *limits[aggregate]), limits[aggregate])
            if aggregate == "sum":
                enclosing = [np.minimum(total[0], estimate), np.maximum(total[1], estimate)]
                at_least, at_most = np.where(estimated & (lost > 0), enclosing, [at_least, at_most])
            half_width = half_width + (lost / np.maximum(count[0], 1) if aggregate == "avg" else lost)
            if unmoved is not None:
                half_width += np.nan_to_num(np.abs(conclude(aggregate, unmoved, []) - estimate).filled(0.0))
            half_width = np.where(estimated | (aggregate != "avg"), half_width, np.inf)
            # An estimate that has strayed past a bound is known to be off by that much.
            below, above = np.fmin(estimate, limits[aggregate][1]), np.fmax(estimate, limits[aggregate][0])
            low = np.maximum(np.minimum(below - half_width, at_most), at_least)
            high = np.minimum(np.maximum(above + half_width, at_least), at_most)
            found.append(np.ma.MaskedArray(np.array([estimate, low, high, at_least, at_most]), unknown))
    if measure is None or not (non_finite := model.non_finite(conditions, measure)):
        return found
    counts = np.array([bounds(model, ["count"], only, None, confidence)[0].data for only, _ in non_finite])
    return [_with_non_finite(each, counts, np.array([value for _, value in non_finite])) for each in found]


def guaranteed(
    model: Model, conditions: Conditions, measure: int | None, intervals: "Intervals | None" = None
) -> Floats:
    """(3, 2, Q) the least and greatest count, sum and single value. The `intervals` note what may be off."""
    figures = np.repeat([[0.0]] * 4 + [[np.inf], [-np.inf]], conditions.queries, axis=1)
    for own in model.estimators:
        kernel: Callable[[Boxes, int | None], Floats] = own.guarantee
        if intervals and isinstance(own, RakedMixture):
            kernel = partial(intervals.guarantee, own)
        with np.errstate(all="ignore"):
            more = sum_boxes(kernel, own.rows, conditions, measure, sums=4)
            more[1] = np.minimum(more[1], own.rows)
            figures[:4] += more[:4]
        figures[4:] = np.minimum(figures[4], more[4]), np.maximum(figures[5], more[5])
    return figures.reshape(3, 2, conditions.queries)


def lost_digits(model: Model, measure: int | None, count: Floats, total: Floats, value: Floats) -> Floats:
    """(Q,) the most that doubles may have moved a sum of integers or DECIMALs; 0 if no digit can differ."""
    if measure is None or (column := model.columns[measure]).is_float:
        return np.zeros(count.shape[1])
    # The values' sizes add up to the sum's, and twice that of those which have the other sign.
    size = np.abs(total).max(axis=0) + 2 * count[1] * np.maximum(np.minimum(-value[0], value[1]), 0)
    lost = np.nan_to_num(size) * (np.minimum(count[1], model.outliers.tables.rows) + 1) * 2.0**-52
    if column.keys_per_unit == 1:
        lost *= size >= 2**53
    lost += np.nan_to_num(size) * STORED_ROUNDING * bool(model.clustered)
    return np.where(2 * lost * column.keys_per_unit < 1, 0.0, lost)


def _around(estimate: Floats, at_least: Floats, at_most: Floats) -> Floats:
    """(2, Q) the bounds, widened to the estimate, which correlations can carry just past one."""
    exact = np.abs(at_most - at_least) <= ROUNDING * np.minimum(np.abs(at_least), np.abs(at_most))
    exact &= np.abs(estimate - at_least) <= 1e3 * ROUNDING * np.abs(at_least)
    return np.where(exact, estimate, [np.minimum(at_least, estimate), np.maximum(at_most, estimate)])


def _ratio(total: Floats, count: Floats, value: Floats) -> Floats:
    """(2, Q) an average's bounds: it lies among the values, and the ratios of a possible sum and count."""
    corners = total[:, None] / np.maximum(count, 1)[None]
    least, greatest = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    return np.array([np.fmax(least, value[0]), np.fmin(greatest, value[1])])


def _with_non_finite(finite: np.ma.MaskedArray, counts: Floats, values: Floats) -> np.ma.MaskedArray:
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
    return np.ma.MaskedArray([least[0], least[1], greatest[2], least[3], greatest[4]], ~known)


class Intervals:
    """For Q conditions whose estimates are `totals`."""

    def __init__(self, aggregates: Sequence[str], totals: Totals, confidence: float) -> None:
        self.aggregates, self.confidence = aggregates, confidence
        self.rows = np.where(totals.rows > 0, totals.rows, 1.0)
        self.mean = totals.total / self.rows
        # (A, Q) the sum of the boxes' shared errors, and the root of the sum of the squares of their own.
        self.shared, self.own = np.zeros((2, len(aggregates), len(self.rows)))
        self.rounding = np.zeros(len(self.rows))

    def guarantee(self, raked: RakedMixture, boxes: Boxes, measure: int | None) -> Floats:
        """As `RakedMixture.guarantee`, and takes note of the boxes' errors, which share its work."""
        figures = raked.figures(located := raked.place(boxes), measure)
        rows = figures.estimate[0] * margin("rounding", raked.part.report.edition)
        self.rounding += np.bincount(boxes.query, figures.rounding * rows**2, boxes.queries)
        if len(places := open_places(figures)):
            errors = ErrorModel(raked, located, measure, figures, places)
            query = boxes.query[places]
            sharing, unlisted = _sharing(errors), most_unlisted_rows(raked.part, located)[places]
            values = figures.bounds[2][:, places]
            for aggregate, shared, own in zip(self.aggregates, self.shared, self.own, strict=True):
                centre = self.mean[query] if aggregate == "avg" else np.zeros(len(query))
                found = np.nan_to_num(self._half_width(errors, aggregate, centre), nan=np.inf, posinf=np.inf)
                if aggregate == "sum" and raked.part.report.edition > 1:
                    found = np.fmax(found, self._by_count(errors, located, figures, places))
                if self.confidence <= CONFIDENCES[-1]:
                    found = np.fmin(found, np.maximum(errors.worst_error(centre), 0))
                each = 1.0 if measure is None else np.abs(values - centre).max(axis=0)
                anywhere = np.where((unlisted > 0) & (errors.count[1] > 0), unlisted * each, 0.0)
                shared += np.bincount(query, found * np.sqrt(sharing) + anywhere, boxes.queries)
                np.hypot.at(own, query, found * np.sqrt(1 - sharing))
        return figures.bounds

    @property
    def half_widths(self) -> Floats:
        """(A, Q) once every box has been through `guarantee`."""
        deviations = NormalDist().inv_cdf(0.5 + min(self.confidence, 1 - 1e-15) / 2)
        found = np.hypot(np.hypot(self.shared, self.own), deviations * np.sqrt(self.rounding))
        found[[aggregate == "avg" for aggregate in self.aggregates]] /= self.rows
        return np.asarray(np.nan_to_num(found, nan=np.inf, posinf=np.inf))

    def _by_count(
        self, errors: ErrorModel, located: LocatedBoxes, figures: RakedFigures, places: Ints
    ) -> Floats:
        """(B,) a sum is no surer than its rows are, though calibration may have met only their count."""
        found, (fewest, most) = np.zeros(len(places)), errors.count
        if len(own := np.flatnonzero((fewest < most) & (errors.rows > 0))):
            counts = ErrorModel(errors.raked, located, None, figures, places[own])
            rows = np.fmin(self._half_width(counts, "count", found[own]), (most - fewest)[own])
            found[own] = rows * np.abs(errors.estimated_total / errors.rows)[own]
        return found

    def _half_width(self, errors: ErrorModel, aggregate: str, centre: Floats) -> Floats:
        part, evidence = errors.raked.part, errors.evidence(aggregate, centre)
        report, error = part.report, np.sqrt(evidence.variance(part.weights)) * evidence.terms.unit
        if quantiles := report.quantiles.get(aggregate):
            by_kind = quantiles_in_use(quantiles, part.unmeasured, report.edition).tolist()
            error *= 1 + AGEING * errors.ageing * (report.edition > 1)
            return np.asarray(error * np.array(list(map(self._multiplier, by_kind)))[errors.kind])
        error *= UNCALIBRATED * self._multiplier(USUAL_QUANTILES)
        if quantiles := report.calibration.get(aggregate):
            one, several = map(self._multiplier, quantiles)
            multiplier = np.where(evidence.terms.several, several, one)
            own = evidence.terms.standard_error(report.roughness) * multiplier
            error = np.where(errors.every.narrow + errors.every.value == 0, own, np.maximum(own, error))
        return np.asarray(error * part.staleness)

    def _multiplier(self, quantiles: Sequence[float]) -> float:
        """Standard errors to either side that hold often enough; inf past what calibration can tell."""
        if self.confidence > CONFIDENCES[-1]:
            return np.inf
        return float(np.interp(self.confidence, (0, *CONFIDENCES), (0, *quantiles)))


def _sharing(errors: ErrorModel) -> Floats:
    """(B,) the share of each box's variance that is taken to be a bias of all the boxes of its condition."""
    every, columns = errors.every, errors.raked.part.columns
    times = (shape.filters for j, shape in errors.shapes.items() if columns[j].is_temporal)
    # A period cuts each part in another place, but every part blurs a tail, or one value, in the same way.
    kinds = [sum(times, 0 * errors.rows) > 0, every.tail > 0, every.point + every.value > 0]
    # One row is added, since a root of nearly 0 would magnify rounding.
    usual = MOST_SHARED * (errors.rows + 1) / (errors.rows + SHARING_ROWS)
    return np.select(kinds, [0.0, 1.0, MOST_SHARED], usual)
