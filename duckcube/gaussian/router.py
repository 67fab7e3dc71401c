"""What a fitted mixture makes of each row: an outlier (the patent's RS), or shares in its clusters.

A row is first drawn to one cluster by its responsibilities. It is an outlier if it lies beyond that cluster's
*reach*, and else is shared among the clusters within whose reach it lies. What a cluster is left with is then
its own Gaussian, cut off at the reach, however the clusters overlap.

The rounding keeps every total: the rows, each cell's rows, and each column's SUM and SUMSQ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Self

import numpy as np
from scipy.special import ndtri

from duckcube.gaussian.em import Algorithm, Mixture, Responsibilities, classify, responsibilities
from duckcube.gaussian.integrals import DEPENDENT, as_reach
from duckcube.gaussian.points import Encoding, Points
from duckcube.learn.binning import Binning
from duckcube.learn.budget import Allocation
from duckcube.learn.outliers import OutlierRule
from duckcube.learn.statistics import WHOLE_ROW
from duckcube.mixture.draft import Counted, Counts, Router
from duckcube.model.hashing import hash_fields, hash_values, mix
from duckcube.model.marginal import Marginal
from duckcube.model.part import LEAST_REACH, Clusters
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.keys import is_finite
from duckcube.values.rows import Ordered, Rows

XI = 5.0  # the patent's ξ: standard deviations from a cluster at which a row is foreign to it
SHARES_AT_ONCE = 2**17  # exact sums cost much to start, and more shares take more memory


@dataclass(frozen=True)
class GaussianRouter:
    """Scores rows as outliers, and shares the others among a mixture's clusters."""

    encoding: Encoding
    mixture: Mixture
    algorithm: Algorithm
    reach: float = np.inf
    beyond: float = 0.0  # for rows that were outliers: the reach that they are known to have passed
    salt: int = 0  # for the draws, which must not repeat those that made them outliers

    @property
    def cluster(self) -> Ints:
        return np.arange(len(self.mixture))

    def __call__(self, rows: Rows, cells: Ints) -> Ints:
        """A draw for each row of a sample, in which equal rows need not go together."""
        return classify(self.mixture, self._points(rows), self.algorithm, np.random.default_rng(self.salt))[0]

    def outlying(self, rows: Rows) -> Floats:
        """(N,) each row's distance from the cluster that it draws. Past XI, the least likely score most."""
        # A row's content decides its draw, so that the order of the rows cannot matter.
        content = mix(hash_fields([hash_values(values) for values in rows.columns]) + np.uint64(self.salt))
        chance, score = (content >> np.uint64(11)) / 2.0**53, np.empty(len(rows))
        for places, batch, shares, likelihood in self._responsibilities(rows):
            distance = self._distances(batch, shares.cluster[shares.draw(chance[places])])
            score[places] = np.where(distance < XI, distance, XI + np.logaddexp(0, -likelihood))
        return np.nan_to_num(score, nan=0.0)

    def shares(self, rows: Rows) -> Iterator[tuple[Ints, Ints, Ints]]:
        """For rows that are no outliers, batches of (M,) a row, a cluster and its share, out of WHOLE_ROW."""
        for places, batch, shares, _ in self._responsibilities(rows):
            if self.reach < XI:
                shares = _only(shares, self._distances(batch.take(shares.row), shares.cluster) <= self.reach)
            yield places[shares.row], shares.cluster, shares.in_parts()

    def _points(self, rows: Rows) -> Points:
        return self.mixture.units.standardise(self.encoding.points(rows))

    def _responsibilities(self, rows: Rows) -> Iterator[tuple[Ints, Points, Responsibilities, Floats]]:
        """Batches of rows: their places, their points, how they are shared, and each one's best score."""
        for places, batch, scorer in self.mixture.batches(self._points(rows), self.algorithm):
            shares, best, _ = responsibilities(scorer, batch, self.algorithm)
            if self.beyond:
                shares = _only(shares, self._distances(batch.take(shares.row), shares.cluster) > self.beyond)
            yield places, batch, shares, best

    def _distances(self, points: Points, cluster: Ints) -> Floats:
        """(N,) the standard deviations from its cluster in a row's farthest column, or by its ellipsoid."""
        z = self.mixture.standard_scores(points.values, cluster)
        distance: Floats = np.abs(z).max(axis=1, initial=0.0)
        if self.mixture.full:
            axes = self._axes[cluster] & ~np.isnan(points.values)
            within = as_reach((z.clip(-XI, XI) ** 2 * axes).sum(axis=1), axes.sum(axis=1))
            distance = np.where(distance < XI, within, distance)
        for table, codes in zip(self._label_distances, points.codes.T, strict=True):
            distance = np.maximum(distance, table[cluster, codes])
        return distance

    @cached_property
    def _axes(self) -> Bools:
        """(K, D) the columns that vary, and that those before them do not all but fix."""
        return self.mixture.varies & (self.mixture.deviations**2 > DEPENDENT * self.mixture.variances)

    @cached_property
    def _label_distances(self) -> list[Floats]:
        """L of (K, level): where a Gaussian's tails hold as much as each label and all the rarer ones."""
        distances = []
        for table in self.mixture.labels:
            rarest_first, tails = np.argsort(table, axis=1, kind="stable"), np.empty(table.shape)
            np.put_along_axis(tails, rarest_first, np.sort(table, axis=1).cumsum(axis=1), axis=1)
            distances.append(-ndtri(tails.clip(max=1) / 2))
        return distances


def _only(shares: Responsibilities, allowed: Bools) -> Responsibilities:
    """With each row shared among its `allowed` (M,) entries alone, if it has any."""
    kept = allowed | (np.bincount(shares.row, allowed) == 0)[shares.row]
    row, share = shares.row[kept], shares.share[kept]
    return Responsibilities(row, shares.cluster[kept], share / np.bincount(row, share)[row])


def most_retained(
    allocation: Allocation, sample: Rows, source_rows: float, marginals: Sequence[Marginal], clusters: int
) -> int:
    """The lesser of NumUnusualPoints and the rows that should fit. Shrinking sheds any that do not."""
    taken = clusters * allocation.gaussian_bytes([marginal.filled_cells for marginal in marginals])
    return allocation.outliers_beside(sample, source_rows, marginals, taken)


def least_score(allocation: Allocation) -> float:
    """An outlier's, unless the user names their number.

    A Gaussian keeps its tails if only some of its correlations are stored, since its ellipsoid is then lost.
    """
    settings, ordered = allocation.settings, sum(not column.is_label for column in allocation.columns)
    if settings.outliers is not None:
        return -np.inf
    return XI if settings.correlated and allocation.pairs(ordered) < comb(ordered, 2) else LEAST_REACH


def forecast_reach(rule: OutlierRule, sample: Rows, source_rows: float) -> float:
    """About the least score that the source's outliers will have."""
    outliers = round(rule.most * len(sample) / source_rows)
    if not outliers:
        return np.inf
    scores = np.sort(rule.score(sample))[-outliers:]
    return float(scores[scores > -np.inf].min(initial=np.inf))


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
        for j, (column, values) in enumerate(zip(self.statistics.columns, rows.columns, strict=True)):
            if isinstance(values, Ordered):
                self.is_finite[j][cells[j][~values.null & is_finite(column, values.keys)]] = True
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
        valued = np.array([own[:, self.is_finite[j]].sum(axis=1) for j, own in enumerate(histograms)]).T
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
        deviations = replace(weighed, valued=valued, sum=total, sumsq=squares).deviations
        spread = np.nan_to_num(valued * deviations**2, posinf=0.0)
        by_spread = np.nan_to_num(spread / spread.sum(axis=0))
        claims = np.where(by_spread.any(axis=0), by_spread, valued / np.maximum(valued.sum(axis=0), 1))

        def missing(each: Floats) -> Floats:
            return np.asarray(np.nan_to_num(each * (1 - scale), posinf=0.0, neginf=0.0).sum(axis=0))

        moved = claims * missing(weighed.sum)
        squared = np.nan_to_num(moved * (2 * means + moved / np.maximum(valued, 1)), posinf=0.0, neginf=0.0)
        widened = np.maximum(by_spread * (missing(weighed.sumsq) - squared.sum(axis=0)), -spread)
        return total + np.nan_to_num(moved), np.maximum(squares + squared + np.nan_to_num(widened), 0.0)
