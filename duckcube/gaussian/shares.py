"""Count each row into the clusters as EM weighs it, and round the result to whole rows for storing.

The rounding keeps every total: the rows, each cell's rows, and each column's SUM and SUMSQ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from duckcube.gaussian.router import XI, GaussianRouter
from duckcube.learn.binning import Binning
from duckcube.learn.count import Counted, Counts, Router
from duckcube.learn.statistics import WHOLE_ROW
from duckcube.model.part import LEAST_REACH, Clusters
from duckcube.values.arrays import Floats, Ints
from duckcube.values.keys import is_finite
from duckcube.values.rows import Ordered, Rows

SHARES_AT_ONCE = 2**17  # exact sums cost much to start, and more shares take more memory


class SharedCounts(Counts):
    """In parts of a row, of which WHOLE_ROW make one."""

    def __init__(self, binnings: Sequence[Binning], cells: Sequence[int], router: GaussianRouter) -> None:
        super().__init__(binnings, cells, router.cluster)
        self.is_finite = [np.zeros(count, dtype=bool) for count in cells]  # for each column, by cell
        self.shared = np.zeros(len(router.cluster), dtype=bool)  # which clusters have only part of some row

    @property
    def rows(self) -> int:
        return super().rows // WHOLE_ROW

    def add(self, router: Router, rows: Rows, cells: Ints) -> None:
        assert isinstance(router, GaussianRouter)
        for column, values, cell, flags in zip(
            self.statistics.columns, rows.columns, cells, self.is_finite, strict=True
        ):
            if isinstance(values, Ordered):
                flags[cell[~values.null & is_finite(column, values.keys)]] = True
        waiting: list[tuple[Ints, Ints, Ints]] = []
        for batch in router.shares(rows):
            waiting.append(batch)
            if sum(len(row) for row, _, _ in waiting) >= SHARES_AT_ONCE:
                self._add_shares(rows, cells, waiting)
                waiting = []
        if waiting:
            self._add_shares(rows, cells, waiting)

    def _add_shares(self, rows: Rows, cells: Ints, batches: list[tuple[Ints, Ints, Ints]]) -> None:
        row, cluster, share = map(np.concatenate, zip(*batches, strict=True))
        for histogram, cell in zip(self.histograms, cells, strict=True):
            np.add.at(histogram.reshape(-1), cluster * histogram.shape[1] + cell[row], share)
        # Labels are slow to take, and have no sums.
        ordered = [values.take(row) if isinstance(values, Ordered) else values for values in rows.columns]
        self.statistics.add(Rows(tuple(ordered)), cluster, share)
        self.shared[cluster[share % WHOLE_ROW > 0]] = True

    def merge(self, other: Self) -> None:
        super().merge(other)
        self.shared |= other.shared
        for flags, theirs in zip(self.is_finite, other.is_finite, strict=True):
            flags |= theirs

    def counted(self, least_outlying: float) -> Counted:
        weighed = self.statistics.clusters()
        sizes = whole_sizes(weighed.n)
        histograms = [whole_histogram(histogram, sizes) for histogram in self.histograms]
        valued = np.array(
            [own[:, flags].sum(axis=1) for own, flags in zip(histograms, self.is_finite, strict=True)]
        ).T
        total, squares = _rescaled(weighed, valued)
        reach = max(round(least_outlying, 3), LEAST_REACH) if least_outlying < XI else np.inf
        clusters = replace(weighed, n=sizes, valued=valued, sum=total, sumsq=squares, reach=reach)
        return Counted(histograms, clusters, self.shared)


def whole_sizes(parts: Ints) -> Ints:
    """(K,) rows, each rounded up as often as its fraction says, so that many small updates add up rightly."""
    start = np.random.default_rng(parts.tolist()).integers(WHOLE_ROW)
    return np.diff((start + np.cumsum(parts)) // WHOLE_ROW, prepend=0)


def whole_histogram(parts: Ints, sizes: Ints) -> Ints:
    """(K, C) whole rows that add up to the clusters' `sizes` (K,), and to each cell's own rows.

    >>> whole_histogram(np.array([[6, 1], [2, 3]]) * WHOLE_ROW // 4, np.array([2, 1]))
    array([[2, 0],
           [0, 1]])
    """
    rows, rest = np.divmod(parts, WHOLE_ROW)
    wanted, spare, unplaced = sizes - rows.sum(axis=1), rest.sum(axis=0) // WHOLE_ROW, rest.sum(axis=1)
    # The last cells take what is left, so let those be the commonest, which one row hardly changes.
    for cell in np.argsort(parts.sum(axis=0), kind="stable"):
        while spare[cell]:
            claims = wanted * (rest[:, cell] + 1e-9) / (unplaced + 1)
            chosen = np.argsort(-claims, kind="stable")[: min(spare[cell], np.count_nonzero(wanted))]
            rows[chosen, cell] += 1
            wanted[chosen] -= 1
            spare[cell] -= len(chosen)
        unplaced -= rest[:, cell]
    return np.asarray(rows)


def _rescaled(weighed: Clusters, valued: Ints) -> tuple[Floats, Floats]:
    """(K, D) SUM and SUMSQ of so many whole rows with the same means and variances, or very nearly.

    What that takes from a column's totals goes to the clusters by their spread, so that a constant stays one.
    """
    rows = weighed.valued / WHOLE_ROW
    with np.errstate(all="ignore"):
        scale = np.where(rows > 0, valued / rows, 0.0)
        total, squares = (np.where(scale > 0, each * scale, 0.0) for each in (weighed.sum, weighed.sumsq))
        means = total / np.maximum(valued, 1)
        spread = np.nan_to_num(
            valued * replace(weighed, valued=valued, sum=total, sumsq=squares).deviations ** 2, posinf=0.0
        )
        by_spread = np.nan_to_num(spread / spread.sum(axis=0))
        claims = np.where(by_spread.any(axis=0), by_spread, valued / np.maximum(valued.sum(axis=0), 1))

        def missing(each: Floats) -> Floats:
            return np.asarray(np.nan_to_num(each * (1 - scale), posinf=0.0, neginf=0.0).sum(axis=0))

        moved = claims * missing(weighed.sum)
        squared = np.nan_to_num(moved * (2 * means + moved / np.maximum(valued, 1)), posinf=0.0, neginf=0.0)
        widened = np.maximum(by_spread * (missing(weighed.sumsq) - squared.sum(axis=0)), -spread)
        return total + np.nan_to_num(moved), np.maximum(squares + squared + np.nan_to_num(widened), 0.0)
