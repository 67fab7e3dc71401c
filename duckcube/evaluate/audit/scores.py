"""How far one chart is from the truth, and whether its intervals admit that."""

from typing import NamedTuple

import numpy as np

from duckcube.evaluate.audit.asking import MIN_COUNT, Answered
from duckcube.values.arrays import Bools, Floats

ROUNDING = 1e-9  # of an absolute sum: what adding up the same doubles in another order may change


class Score(NamedTuple):
    """A figure that the chart does not have is NaN, as the errors are where no row matches."""

    error: float
    sample_error: float
    allowed_error: float  # by its intervals
    coverage: Floats  # (3,) by aggregate, among the figures that are not rightly given as exact
    invented: float  # of the groups that the model shows
    missed: float  # of the real groups


class Truth:
    """A chart's exact COUNT, SUM and AVG in each of G groups, from its `exact_totals`."""

    def __init__(self, totals: Floats) -> None:
        rows, valued, _, size = totals
        self.figures, self.real = _aggregates(totals), rows > 0
        self.slack = ROUNDING * np.array([rows, size, size / valued.clip(min=1)])
        # An average counts for as many values as it is of, so that a stray group does not decide.
        self.weights = np.array([np.ones_like(rows), np.ones_like(rows), valued])
        # NaN and infinities have nothing to be close to.
        self.comparable = np.array([np.ones_like(self.real), *[np.isfinite(size)] * 2])

    def score(self, answered: Answered, sampled: Floats) -> Score:
        """`sampled` is a sample's `exact_totals`, scaled up to the source."""
        estimate, low, high, _, _ = answered.bounds
        holds = (low - self.slack <= self.figures) & (self.figures <= high + self.slack)
        tested = self._known(answered) & ~(holds & (high - low <= self.slack))
        shown = estimate[0] >= MIN_COUNT
        return Score(
            error=self._error(estimate),
            sample_error=self._error(_aggregates(sampled)),
            allowed_error=self._relative(np.where(np.isnan(high - low), 0, (high - low) / 2)),
            coverage=(holds & tested).sum(axis=1) / tested.sum(axis=1),
            invented=_share(~self.real, shown),
            missed=_share(~shown, self.real),
        )

    def contradicts(self, answered: Answered, absolute_sum: float) -> bool:
        """Whether a figure is outside the bounds that always hold, whose rounding is the whole measure's."""
        slack = self.slack + ROUNDING * np.array([[0], [absolute_sum], [absolute_sum]])
        *_, at_least, at_most = answered.bounds
        outside = (self.figures < at_least - slack) | (self.figures > at_most + slack)
        return bool((outside & self._known(answered)).any())

    def _known(self, answered: Answered) -> Bools:
        return np.asarray(answered.returned & self.comparable & ~np.isnan(self.figures))

    def _error(self, figures: Floats) -> float:
        misses = np.abs(_or_zero(figures) - _or_zero(self.figures))
        return self._relative(np.where(misses > self.slack, misses, 0))

    def _relative(self, misses: Floats) -> float:
        """The worst aggregate's (3, G) misses over its true total."""
        counted = self.comparable & (self.weights > 0)
        missed, total, rounding = (
            (each * self.weights).sum(axis=1, where=counted)
            for each in (misses, np.abs(_or_zero(self.figures)), self.slack)
        )
        errors = (missed / total)[(total > rounding) & np.isfinite(total)]
        return float(errors.max()) if len(errors) else np.nan


def _aggregates(totals: Floats) -> Floats:
    """(3, G) COUNT, SUM and AVG, with NaN for NULL."""
    rows, valued, total, _ = totals
    return np.array([rows, np.where(valued > 0, total, np.nan), total / valued])


def _or_zero(figures: Floats) -> Floats:
    """A chart draws nothing for a figure that is missing."""
    return np.where(np.isfinite(figures), figures, 0.0)


def _share(these: Bools, among: Bools) -> float:
    return float(these[among].mean()) if among.any() else np.nan
