"""What is left of Gaussians whose tails are kept as outliers.

A diagonal Gaussian is cut off in each column on its own, which leaves a box. A correlated one is cut off at a
Mahalanobis distance, which leaves an ellipsoid with the same correlations. Either way, the *reach* is given
as the standard deviations at which a Gaussian in one column would lose as many rows.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import comb
from typing import Self

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr, ndtri

from duckcube.gaussian.integrals import DEPENDENT, Moments, cholesky, range_moments, standard_ends
from duckcube.learn.correlate import Pairs
from duckcube.model.part import Clusters
from duckcube.values.arrays import Floats, Ints, prefix_sums

# An ellipsoid's integrals along one column are tabulated in so many steps, out to so many deviations.
# They are then within a millionth of its rows.
STEPS, FARTHEST = 4_096, 8.0


@dataclass(frozen=True)
class Cut:
    reach: float
    axes: Ints  # (K,) in which each Gaussian's distance is measured; 1 for a diagonal one

    @classmethod
    def of(cls, clusters: Clusters, pairs: Pairs, correlations: Floats, full: bool) -> Self:
        """Of stored Gaussians, whose `correlations` are (K, P)."""
        if not full or np.isinf(clusters.reach):
            return cls(clusters.reach, np.ones(len(clusters.n), np.intp))
        varies = (clusters.valued > 0) & (clusters.deviations != 0)
        matrices = np.zeros(varies.shape + varies.shape[1:])
        i, j = np.array(pairs, np.intp).reshape(-1, 2).T
        # With pairs left out, the rest may seem to fix a column that is free.
        if len(pairs) == comb(len(np.union1d(i, j)), 2):
            matrices[:, j, i] = correlations * (varies[:, i] & varies[:, j])
        pivots = cholesky(matrices, DEPENDENT).diagonal(axis1=1, axis2=2)
        return cls(clusters.reach, (varies & (pivots > 0)).sum(axis=1).clip(1))

    @property
    def ellipsoids(self) -> tuple[Floats, Ints] | None:
        """As `box_moments` takes them."""
        return (self.radius, self.axes) if np.isfinite(self.reach) else None

    @cached_property
    def radius(self) -> Floats:
        """(K,) the Mahalanobis distance at which each ends."""
        return np.asarray(np.sqrt(chdtri(self.axes, 2 * ndtr(-self.reach))))

    @cached_property
    def narrowing(self) -> Floats:
        """(K,) the share of its standard deviations that each keeps."""
        return np.asarray(np.sqrt(chdtr(self.axes + 2, self.radius**2) / chdtr(self.axes, self.radius**2)))

    def moments_below(self, means: Floats, deviations: Floats, ends: Floats) -> Moments:
        """(S, K) of one column up to each of the ends (S, 1), given the whole Gaussians' figures (K,)."""
        if (self.axes == 1).all():
            return range_moments(means, deviations, -np.inf, ends, self.reach)
        z = standard_ends(means, deviations, -np.inf, ends)[1]
        mass, first, second = standard = np.empty((3, *z.shape))
        for axes, k in zip(*np.unique(self.axes, return_index=True), strict=True):
            (edges, *tables), own = _marginal(axes, self.radius[k]), self.axes == axes
            standard[:, :, own] = [np.interp(z[:, own], edges, table) for table in tables]
        with np.errstate(over="ignore", invalid="ignore"):
            total = means * mass + deviations * first
            return Moments(mass, total, means * total + deviations * (means * first + deviations * second))


def as_reach(squared_distance: Floats, axes: Ints) -> Floats:
    """The standard deviations in one column that are as rare as a Mahalanobis distance in so many axes."""
    return np.asarray(-ndtri(chdtrc(axes.clip(1), squared_distance) / 2))


@lru_cache(maxsize=64)
def _marginal(axes: int, radius: float) -> Floats:
    """(4, STEPS + 1) edges along an axis of a standard ball, and the integrals of 1, z and z * z to each."""
    edges = np.linspace(-1, 1, STEPS + 1) * min(radius, FARTHEST)
    z = (edges[1:] + edges[:-1]) / 2
    # The other axes must fit in what is left of the radius.
    mass = np.exp(-z * z / 2) * (chdtr(axes - 1, radius**2 - z * z) if axes > 1 else 1.0)
    integrals = prefix_sums(np.array([mass, mass * z, mass * z * z]))
    return np.vstack([edges, integrals / integrals[0, -1]])
