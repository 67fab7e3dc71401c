"""The counting pass: every row goes to its likeliest subcluster, or is kept whole.

All that it gathers is exact, so tallies merge to the same result however the rows were shared out.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from duckcube.learn.binning import Binning, KeyBinning
from duckcube.learn.framing import counts_for
from duckcube.learn.kernels import count_pairs
from duckcube.learn.outliers import OutlierRule, oddest
from duckcube.learn.statistics import Statistics
from duckcube.model.part import Part, Report, Subclusters
from duckcube.model.runs import Runs
from duckcube.model.settings import Settings
from duckcube.values.arrays import Floats, Ints
from duckcube.values.rows import Rows

ROWS_AT_ONCE = 2**18  # on lineitem, half as many count 7% slower, in less memory


class Router(Protocol):
    @property
    def cluster(self) -> Ints:
        """(K,) each subcluster's cluster, ascending."""

    def __call__(self, rows: Rows, cells: Ints) -> Ints:
        """(N,) each row's subcluster, given its cells (D, N)."""


@dataclass(frozen=True)
class Plan:
    """All that was learnt from the sample."""

    settings: Settings
    binnings: tuple[Binning, ...]
    router: Router
    outliers: OutlierRule
    report: Report


def cells_of(binnings: tuple[Binning, ...], rows: Rows) -> Ints:
    """(D, N)"""
    return np.array([binning.cell_of(values) for binning, values in zip(binnings, rows.columns, strict=True)])


class Tally:
    """Not thread-safe: give each thread its own, and merge them."""

    def __init__(self, plan: Plan) -> None:
        subclusters, clusters = len(plan.router.cluster), int(plan.router.cluster[-1]) + 1
        self.frames = [counts_for(binning) for binning in plan.binnings]
        self.histograms = [np.zeros((subclusters, b.cells), dtype=np.int64) for b in plan.binnings]
        shifts = tuple(binning.shift if isinstance(binning, KeyBinning) else 0 for binning in plan.binnings)
        self.statistics = Statistics(tuple(binning.column for binning in plan.binnings), shifts, clusters)
        self.whole: tuple[Rows, Floats] | None = None  # the oddest rows so far, and their scores

    def add(self, plan: Plan, rows: Rows) -> None:
        for batch in rows.batches(ROWS_AT_ONCE):
            score = plan.outliers.score(batch) if plan.outliers.most else np.full(len(batch), -np.inf)
            self._sift(plan, batch, score)

    def merge(self, plan: Plan, other: "Tally") -> None:
        for frame, theirs in zip(self.frames, other.frames, strict=True):
            frame.merge(theirs)  # type: ignore[arg-type]
        for histogram, more in zip(self.histograms, other.histograms, strict=True):
            histogram += more
        self.statistics.merge(other.statistics)
        if other.whole:
            self._sift(plan, *other.whole)

    def part(self, plan: Plan, no_rows: Rows) -> tuple[Part, Ints, list[Ints]]:
        """With every knot and no correlations. Also which of the plan's subclusters and cells it has."""
        frames, cells = zip(*(counts.frame() for counts in self.frames), strict=True)
        sizes = self.histograms[0].sum(axis=1)
        filled = np.flatnonzero(sizes)
        used, cluster = np.unique(plan.router.cluster[filled], return_inverse=True)
        runs = tuple(
            Runs.of_counts(h[np.ix_(filled, c)]) for h, c in zip(self.histograms, cells, strict=True)
        )
        exact = np.zeros((len(filled), len(frames)), dtype=bool)
        subclusters = Subclusters(cluster, sizes[filled], runs, (), np.zeros((len(filled), 0)), blurred=exact)
        clusters = self.statistics.clusters(used)
        whole = self.whole[0] if self.whole else no_rows
        return Part(plan.settings, frames, clusters, subclusters, whole, plan.report), filled, list(cells)

    def _sift(self, plan: Plan, rows: Rows, score: Floats) -> None:
        """Keep the oddest of these and of those kept so far, and count the rest."""
        is_full = self.whole is not None and len(self.whole[1]) == plan.outliers.most
        rivals = score >= self.whole[1][-1] if self.whole and is_full else score > -np.inf
        if rivals.any():
            kept_rows, kept_score = self.whole or (rows.take(slice(0)), score[:0])
            pool, score = Rows.concat([kept_rows, rows.take(rivals)]), np.append(kept_score, score[rivals])
            kept = oddest(pool, score, plan.outliers.most)
            self.whole = pool.take(kept), score[kept]
            rows = Rows.concat([rows.take(~rivals), pool.take(np.delete(np.arange(len(pool)), kept))])
        for batch in rows.batches(2 * ROWS_AT_ONCE):
            self._count(plan, batch)

    def _count(self, plan: Plan, rows: Rows) -> None:
        cells = np.array([frame.add(values) for frame, values in zip(self.frames, rows.columns, strict=True)])
        subcluster = plan.router(rows, cells)
        for histogram, cell in zip(self.histograms, cells, strict=True):
            count_pairs(subcluster, cell, histogram)
        self.statistics.add(rows, plan.router.cluster.take(subcluster))
