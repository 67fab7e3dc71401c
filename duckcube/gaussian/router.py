"""What a fitted mixture makes of each row: an outlier, or shares in its clusters.

A row is first drawn to one cluster by its responsibilities. It is an outlier if it lies beyond that cluster's
*reach*, and else is shared among the clusters within whose reach it lies. What a cluster is left with is then
its own Gaussian, cut off at the reach, however the clusters overlap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from duckcube.gaussian.cut import as_reach
from duckcube.gaussian.em import Algorithm, Mixture, Responsibilities, classify, responsibilities
from duckcube.gaussian.encoding import Encoding
from duckcube.gaussian.integrals import DEPENDENT
from duckcube.gaussian.points import Points
from duckcube.model.format.checksum import hash_fields, hash_values, mix
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.rows import Rows

XI = 5.0  # the patent's ξ: standard deviations from a cluster at which a row is foreign to it


@dataclass(frozen=True)
class GaussianRouter:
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
        """(N,) the standard deviations from its cluster in a row's farthest column, or as `Cut` says."""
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
