"""How far calibrated intervals reach to either side, gathered over every box of every part."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from duckcube.ask.blended import Blended, Knowledge
from duckcube.ask.boxes import Boxes
from duckcube.ask.doubt import Doubt, open_places
from duckcube.ask.placed import Placed
from duckcube.ask.totals import Totals
from duckcube.ask.unlisted import unlisted_reach
from duckcube.model.calibration import CONFIDENCES, USUAL_QUANTILES, margin, quantiles_in_use
from duckcube.values.arrays import Floats, Ints

# Small boxes err by chance, each in its own way, and large ones by a bias that parts and alternatives may
# share. Up to the first share of the variance is taken as such a bias, and half as much in a box of so many
# rows. More of it is safer, and wider. Set on monthly parts of real tables.
MOST_SHARED, SHARING_ROWS = 0.4, 100
# Over the usual width, for kinds of question that a model of the first release was not calibrated on.
UNCALIBRATED = 1.5


class Intervals:
    """For Q conditions whose estimates are `totals`."""

    def __init__(self, aggregates: Sequence[str], totals: Totals, confidence: float) -> None:
        self.aggregates, self.confidence = aggregates, confidence
        self.rows = np.where(totals.rows > 0, totals.rows, 1.0)
        self.mean = totals.total / self.rows
        # (A, Q) the sum of the boxes' shared errors, and the root of the sum of the squares of their own.
        self.shared, self.own = np.zeros((2, len(aggregates), len(self.rows)))
        self.rounding = np.zeros(len(self.rows))

    def guarantee(self, blended: Blended, boxes: Boxes, measure: int | None) -> Floats:
        """As `Blended.guarantee`, and takes note of the boxes' errors, which share its work."""
        knowledge = blended.knowledge(placed := blended.place(boxes), measure)
        rows = knowledge.estimate[0] * margin("rounding", blended.part.report.edition)
        self.rounding += np.bincount(boxes.query, knowledge.rounding * rows**2, boxes.queries)
        if len(places := open_places(knowledge)):
            doubt, query = Doubt(blended, placed, measure, knowledge, places), boxes.query[places]
            sharing, unlisted = _sharing(doubt), unlisted_reach(blended.part, placed)[places]
            values = knowledge.bounds[2][:, places]
            for aggregate, shared, own in zip(self.aggregates, self.shared, self.own, strict=True):
                centre = self.mean[query] if aggregate == "avg" else np.zeros(len(query))
                found = np.nan_to_num(self._half_width(doubt, aggregate, centre), nan=np.inf, posinf=np.inf)
                if aggregate == "sum" and blended.part.report.edition > 1:
                    found = np.fmax(found, self._by_count(doubt, placed, knowledge, places))
                if self.confidence <= CONFIDENCES[-1]:
                    found = np.fmin(found, np.maximum(doubt.worst_error(centre), 0))
                each = 1.0 if measure is None else np.abs(values - centre).max(axis=0)
                anywhere = np.where((unlisted > 0) & (doubt.count[1] > 0), unlisted * each, 0.0)
                shared += np.bincount(query, found * np.sqrt(sharing) + anywhere, boxes.queries)
                np.hypot.at(own, query, found * np.sqrt(1 - sharing))
        return knowledge.bounds

    @property
    def half_widths(self) -> Floats:
        """(A, Q) once every box has been through `guarantee`."""
        deviations = NormalDist().inv_cdf(0.5 + min(self.confidence, 1 - 1e-15) / 2)
        found = np.hypot(np.hypot(self.shared, self.own), deviations * np.sqrt(self.rounding))
        found[[aggregate == "avg" for aggregate in self.aggregates]] /= self.rows
        return np.asarray(np.nan_to_num(found, nan=np.inf, posinf=np.inf))

    def _by_count(self, doubt: Doubt, placed: Placed, knowledge: Knowledge, places: Ints) -> Floats:
        """(B,) a sum is no surer than its rows are, though calibration may have met only their count."""
        found, (fewest, most) = np.zeros(len(places)), doubt.count
        if len(own := np.flatnonzero((fewest < most) & (doubt.rows > 0))):
            rows = self._half_width(
                Doubt(doubt.blended, placed, None, knowledge, places[own]), "count", found[own]
            )
            found[own] = np.fmin(rows, (most - fewest)[own]) * np.abs(doubt.estimated_total / doubt.rows)[own]
        return found

    def _half_width(self, doubt: Doubt, aggregate: str, centre: Floats) -> Floats:
        part, evidence = doubt.blended.part, doubt.evidence(aggregate, centre)
        report, error = part.report, np.sqrt(evidence.variance(part.weights)) * evidence.terms.unit
        if quantiles := report.quantiles.get(aggregate):
            by_kind = quantiles_in_use(quantiles, part.unmeasured, report.edition).tolist()
            return np.asarray(error * np.array(list(map(self._multiplier, by_kind)))[doubt.kind])
        error *= UNCALIBRATED * self._multiplier(USUAL_QUANTILES)
        if quantiles := report.calibration.get(aggregate):
            one, several = map(self._multiplier, quantiles)
            own = evidence.terms.standard_error(report.roughness) * np.where(
                evidence.terms.several, several, one
            )
            error = np.where(doubt.every.narrow + doubt.every.value == 0, own, np.maximum(own, error))
        return np.asarray(error * part.staleness)

    def _multiplier(self, quantiles: Sequence[float]) -> float:
        """Standard errors to either side that hold often enough; inf past what calibration can tell."""
        if self.confidence > CONFIDENCES[-1]:
            return np.inf
        return float(np.interp(self.confidence, (0, *CONFIDENCES), (0, *quantiles)))


def _sharing(doubt: Doubt) -> Floats:
    """(B,) the share of each box's variance that is taken to be a bias of all the boxes of its condition."""
    every, columns = doubt.every, doubt.blended.part.columns
    times = (shape.filters for j, shape in doubt.shapes.items() if columns[j].is_temporal)
    # A period cuts each part in another place, but every part blurs a tail, or one value, in the same way.
    return np.select(
        [sum(times, 0 * doubt.rows) > 0, every.tail > 0, every.point + every.value > 0],
        [0.0, 1.0, MOST_SHARED],
        MOST_SHARED
        * (doubt.rows + 1)
        / (doubt.rows + SHARING_ROWS),  # a root of nearly 0 would magnify rounding
    )
