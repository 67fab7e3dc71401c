"""The counting pass: every row is counted into the subclusters, or is kept as an outlier.

All that it gathers is exact, so tallies merge to the same result however the rows were shared out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from duckcube.learn.binning import Binning, counts_for
from duckcube.learn.kernels import in_parallel
from duckcube.learn.outliers import OutlierRule, most_outlying
from duckcube.mixture.draft import Router
from duckcube.model.hashing import FINGERPRINTS, fingerprint_of
from duckcube.model.part import Report
from duckcube.model.settings import Settings
from duckcube.rollups.counting import TotalsPlan, TotalsTally
from duckcube.values.arrays import Floats
from duckcube.values.errors import checkpoint
from duckcube.values.rows import Rows

ROWS_AT_ONCE = 2**18  # on lineitem, half as many count 7% slower, in less memory


@dataclass(frozen=True)
class FitPlan:
    """All that was learnt from the sample."""

    settings: Settings
    binnings: tuple[Binning, ...]
    router: Router
    outliers: OutlierRule
    report: Report
    totals: TotalsPlan = field(default_factory=TotalsPlan)


class Tally:
    """Some rows, counted under a plan. Not thread-safe: give each thread its own, and merge them."""

    def __init__(self, plan: FitPlan) -> None:
        self.plan, self.counts = plan, plan.settings.method.counts(plan)
        self.frames = [counts_for(binning) for binning in plan.binnings]
        self.totals, self.fingerprint = TotalsTally(plan.totals), 0
        # The most outlying rows so far, which are in no count.
        self.outliers = Rows.empty([binning.column for binning in plan.binnings])
        self.scores: Floats = np.zeros(0)  # theirs, descending

    @classmethod
    def merged(cls, plan: FitPlan, tallies: Sequence["Tally"]) -> "Tally":
        """A new one, so that a retry can merge the same ones again."""
        total = cls(plan)
        for tally in tallies:
            for frame, theirs in zip(total.frames, tally.frames, strict=True):
                frame.merge(theirs)  # type: ignore[arg-type]
            total.counts.merge(tally.counts)
            total.totals.merge(tally.totals)
            total.fingerprint = (total.fingerprint + tally.fingerprint) % FINGERPRINTS
            total._add_scored(tally.outliers, tally.scores)
        return total

    @property
    def rows(self) -> int:
        return self.counts.rows + len(self.outliers)

    def add(self, rows: Rows) -> None:
        for batch in rows.batches(ROWS_AT_ONCE):
            checkpoint()
            self.totals.add(batch)
            self.fingerprint = fingerprint_of(batch, self.fingerprint)
            self._add_scored(batch, self.plan.outliers.score(batch))

    def _add_scored(self, rows: Rows, score: Floats) -> None:
        """Keep the most outlying of these and of those kept so far, and count the rest."""
        plan = self.plan
        rivals = score >= self.scores[-1] if 0 < len(self.scores) == plan.outliers.most else score > -np.inf
        if rivals.any():
            pool = Rows.concat([self.outliers, rows.take(rivals)])
            score = np.append(self.scores, score[rivals])
            kept = most_outlying(pool, score, plan.outliers.most)
            self.outliers, self.scores = pool.take(kept), score[kept]
            rows = Rows.concat([rows.take(~rivals), pool.without(kept)])
        for batch in rows.batches(2 * ROWS_AT_ONCE):
            cells = np.array([frame.add(own) for frame, own in zip(self.frames, batch.columns, strict=True)])
            self.counts.add(plan.router, batch, cells)


def score_rows(rule: OutlierRule, rows: Rows) -> Floats:
    """`rule.score`, for when they are many."""
    return np.concatenate([np.zeros(0), *in_parallel(rule.score, rows.batches(ROWS_AT_ONCE))])


def count_rows(plan: FitPlan, rows: Rows) -> list[Tally]:
    """The counting pass over rows in memory, on two cores."""

    def count_half(half: Rows) -> Tally:
        tally = Tally(plan)
        tally.add(half)
        return tally

    middle = max(len(rows) // 2, min(len(rows), ROWS_AT_ONCE // 8))
    return in_parallel(count_half, [rows.take(slice(middle)), rows.take(slice(middle, None))])
