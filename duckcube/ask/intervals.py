"""How far calibrated intervals reach to either side, gathered over every box of every part."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from duckcube.ask.blended import Blended
from duckcube.ask.boxes import Boxes
from duckcube.ask.doubt import Doubt, open_places
from duckcube.ask.totals import Totals
from duckcube.model.calibration import CONFIDENCES, USUAL_QUANTILES
from duckcube.values.arrays import Floats

# Errors of parts, and of a condition's alternatives, add up by this norm: 2 if they were independent, and 1
# if all erred alike. Set on monthly parts of real tables, where 2 held too seldom and 1 was too wide.
NORM = 1.23
# Over the usual width, for kinds of question that a model of the first release was not calibrated on.
UNCALIBRATED = 1.5


class Intervals:
    """For Q conditions whose estimates are `totals`."""

    def __init__(self, aggregates: Sequence[str], totals: Totals, confidence: float) -> None:
        self.aggregates, self.confidence = aggregates, confidence
        self.rows = np.where(totals.rows > 0, totals.rows, 1.0)
        self.mean = totals.total / self.rows
        self.errors, self.rounding = np.zeros((len(aggregates), len(self.rows))), np.zeros(len(self.rows))

    def guarantee(self, blended: Blended, boxes: Boxes, measure: int | None) -> Floats:
        """As `Blended.guarantee`, and takes note of the boxes' errors, which share its work."""
        knowledge = blended.knowledge(placed := blended.place(boxes), measure)
        self.rounding += np.bincount(
            boxes.query, knowledge.rounding * knowledge.estimate[0] ** 2, boxes.queries
        )
        if len(places := open_places(knowledge)):
            doubt, query = Doubt(blended, placed, measure, knowledge, places), boxes.query[places]
            for aggregate, errors in zip(self.aggregates, self.errors, strict=True):
                centre = self.mean[query] if aggregate == "avg" else np.zeros(len(query))
                found = np.nan_to_num(self._half_width(doubt, aggregate, centre), nan=np.inf, posinf=np.inf)
                if self.confidence <= CONFIDENCES[-1]:
                    found = np.fmin(found, np.maximum(doubt.worst_error(centre), 0))
                errors += np.bincount(query, found**NORM, boxes.queries)
        return knowledge.bounds

    @property
    def half_widths(self) -> Floats:
        """(A, Q) once every box has been through `guarantee`."""
        deviations = NormalDist().inv_cdf(0.5 + min(self.confidence, 1 - 1e-15) / 2)
        found = np.hypot(self.errors ** (1 / NORM), deviations * np.sqrt(self.rounding))
        found[[aggregate == "avg" for aggregate in self.aggregates]] /= self.rows
        return np.asarray(np.nan_to_num(found, nan=np.inf, posinf=np.inf))

    def _half_width(self, doubt: Doubt, aggregate: str, centre: Floats) -> Floats:
        part, evidence = doubt.blended.part, doubt.evidence(aggregate, centre)
        report, error = part.report, np.sqrt(evidence.variance(part.weights)) * evidence.terms.unit
        if quantiles := report.quantiles.get(aggregate):
            return np.asarray(
                error * np.array(list(map(self._multiplier, quantiles)))[doubt.kind] * part.staleness
            )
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
