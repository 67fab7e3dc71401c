"""Integrals of Gaussians over ranges and boxes, and what is left of those whose tails are kept as outliers.

Each returns the integrals of 1, x and x squared against the density. Times a cluster's N, they are
its COUNT, SUM and SUMSQ inside the range.

A diagonal Gaussian is cut off in each column on its own, which leaves a box. A correlated one is cut off at a
Mahalanobis distance, which leaves an ellipsoid with the same correlations. Either way, the *reach* is given
as the standard deviations at which a Gaussian in one column would lose as many rows.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import comb
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, ndtr, ndtri

from duckcube.learn.statistics import Pairs, correlation_matrices
from duckcube.model.part import Clusters
from duckcube.values.arrays import Floats, Ints, prefix_sums

FAR = 40.0  # standard deviations beyond which a double holds no mass
NARROW = 1e-3  # a range this narrow is better served by a series than by a difference
NEGLIGIBLE = 1e-9  # of a cluster's mass
SINGULAR = 1e-10  # a column with less of its variance unexplained is fixed by the others
# The same where Gaussians are cut off, and a fit and its reader must agree on their axes. Stored correlations
# are rounded to a thousandth, so it must be well above that.
DEPENDENT = 0.01
SOBOL_POWER = 9  # 512 points
CLUSTERS_AT_ONCE = 64

# An ellipsoid's integrals along one column are tabulated in so many steps, out to so many deviations.
# They are then within a millionth of its rows.
STEPS, FARTHEST = 4_096, 8.0


class Moments(NamedTuple):
    """The integrals of 1, x and x squared against a density."""

    mass: Floats
    first: Floats
    second: Floats


def range_moments(
    mean: Floats, deviation: Floats, low: Floats | float, high: Floats | float, reach: float = np.inf
) -> Moments:
    """Moments over low <= x <= high. The arguments broadcast, such as (K,) against (Q, 1).

    Ends may be infinite. A cluster with no deviation is a point, wholly inside or outside. The Gaussian is
    cut off at `reach` deviations from its mean, and what is left has a mass of 1.
    """
    a, b = (np.clip(end, -reach, reach) for end in standard_ends(mean, deviation, low, high))
    mass, centre, variance = _truncated(a, b)
    mass = mass / (1 - 2 * ndtr(-reach))
    with np.errstate(over="ignore"):
        inside = np.clip(mean + deviation * centre, low, high)
    return _moments(mass, inside, deviation * np.sqrt(variance))


def box_moments(
    means: Floats,
    deviations: Floats,
    correlations: Floats,
    low: Floats,
    high: Floats,
    column: int = 0,
    ellipsoids: tuple[Floats, Ints] | None = None,
) -> Moments:
    """(K,) moments of `column` over the box low <= x <= high, for correlated Gaussians.

    means, deviations: (K, D). correlations: (K, D, D), which may be singular. low, high: (D,).
    Exact for a cluster that the box cuts in at most one column. For the rest a fixed rule is used,
    good to about 0.1% of the cluster's mass, so one question always has one answer. That also serves for
    Gaussians that are cut off at `ellipsoids`: (K,) each one's Mahalanobis radius, and (K,) its axes.
    """
    a, b = standard_ends(means, deviations, low, high)
    if ellipsoids:
        a, b = (np.where(np.abs(end) < ellipsoids[0][:, None], end, np.sign(end) * FAR) for end in (a, b))
    marginal = _truncated(a, b)[0]
    touched = marginal.min(axis=1) > NEGLIGIBLE
    cuts = np.maximum((marginal < 1 - NEGLIGIBLE).sum(axis=1), 1)
    tightest_first = np.argsort(marginal, axis=1, kind="stable")  # leaves the least to the rule
    varies = deviations > 0
    correlations = np.where(varies[:, :, None] & varies[:, None, :], correlations, 0.0)

    mass, centre, variance = np.zeros((3, len(means)))
    for count in np.unique(cuts[touched]):
        alike = np.flatnonzero(touched & (cuts == count))
        for group in np.array_split(alike, -(-len(alike) // CLUSTERS_AT_ONCE)):
            k, cut = group[:, None], tightest_first[group, :count]
            order = np.hstack([cut, np.full_like(k, column)])
            factor = cholesky(correlations[k[:, :, None], order[:, :, None], order[:, None, :]])
            own = ellipsoids and (ellipsoids[0][k], ellipsoids[1][k])
            mass[group], centre[group], variance[group] = _genz(factor, a[k, cut], b[k, cut], own)
    if ellipsoids:
        mass[marginal.min(axis=1) == 1] = 1.0  # which the rule only comes near
    with np.errstate(over="ignore"):
        inside = np.clip(means[:, column] + deviations[:, column] * centre, low[column], high[column])
    return _moments(mass, inside, deviations[:, column] * np.sqrt(variance))


def standard_ends(
    mean: Floats, deviation: Floats, low: Floats | float, high: Floats | float
) -> tuple[Floats, Floats]:
    """The ends in standard deviations from the mean, finite and in order."""
    varies = deviation > 0
    scale = np.where(varies, deviation, 1.0)
    with np.errstate(over="ignore"):
        a = np.where(varies, (low - mean) / scale, np.where(low <= mean, -FAR, FAR))
        b = np.where(varies, (high - mean) / scale, np.where(mean <= high, FAR, -FAR))
    a = np.clip(a, -FAR, FAR)
    return a, np.clip(b, a, FAR)


def _lower_tail(a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """Mirror [a, b] to the left, where the CDF keeps its precision: the sign, the CDF there, the mass."""
    sign = np.where(a + b > 0, -1.0, 1.0)
    below = ndtr(np.minimum(sign * a, sign * b))
    return sign, below, np.maximum(ndtr(np.maximum(sign * a, sign * b)) - below, 0.0)


def _truncated(a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard normal's mass in [a, b], and its mean and variance there."""
    mass = _lower_tail(a, b)[2]
    divisor = np.maximum(mass, np.finfo(float).tiny)
    at_a, at_b = _density(a) / divisor, _density(b) / divisor
    mean = at_a - at_b
    variance = 1 + a * at_a - b * at_b - np.clip(mean, a, b) ** 2

    width, middle = b - a, (a + b) / 2
    narrow = width < NARROW
    mass = np.where(narrow, width * _density(middle) * (1 + width**2 * (middle**2 - 1) / 24), mass)
    mean = np.where(narrow, middle * (1 - width**2 / 12), mean)
    variance = np.where(narrow, width**2 / 12, variance)
    return mass, np.clip(mean, a, b), np.clip(variance, 0.0, np.minimum(width**2 / 4, 1.0))


def _density(z: Floats) -> Floats:
    density: Floats = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
    return density


def _moments(mass: Floats, mean: Floats, deviation: Floats) -> Moments:
    """From the mean and deviation inside the range, which mean nothing where there is no mass."""
    mean = np.where(mass > 0, mean, 0.0)
    with np.errstate(over="ignore"):
        return Moments(mass, mass * mean, mass * mean * mean + mass * deviation * deviation)


def cholesky(correlations: Floats, singular: float = SINGULAR) -> Floats:
    """(K, C, C) lower factors with rows of length 1, even of singular or slightly indefinite input."""
    factor = np.zeros_like(correlations, dtype=float)
    for j in range(factor.shape[1]):
        unexplained = np.maximum(1 - (factor[:, j:, :j] ** 2).sum(axis=2), 0.0)
        free = unexplained[:, :1] > singular
        pivot = np.sqrt(np.where(free, unexplained[:, :1], 1.0))
        residual = correlations[:, j:, j] - np.einsum("kia,ka->ki", factor[:, j:, :j], factor[:, j, :j])
        factor[:, j:, j] = free * np.clip(residual / pivot, -np.sqrt(unexplained), np.sqrt(unexplained))
        factor[:, j, j] = (free * pivot)[:, 0]
    return factor


def _genz(
    factor: Floats, a: Floats, b: Floats, ellipsoids: tuple[Floats, Ints] | None
) -> tuple[Floats, Floats, Floats]:
    """(K,) the mass in the box [a, b] (K, C), and there the mean and variance of one more variable.

    `factor` (K, C + 1, C + 1) has that variable last. Genz's transform draws each column inside its
    range given those before it; the last column is integrated exactly. Within `ellipsoids` (K, 1), a draw is
    also held to the squared distance that is left.
    """
    last, pivots = a.shape[1] - 1, factor.diagonal(axis1=1, axis2=2).T[:, :, None]
    rule = _sobol(drawn) if (drawn := last + bool(ellipsoids)) else np.empty((0, 1))
    shift = np.zeros((last + 2, len(a), rule.shape[1]))  # each variable's mean, given the draws so far
    is_axis = pivots**2 > DEPENDENT
    weight, left, unseen = np.ones(shift.shape[1:]), np.array(np.inf), np.array(1.0)
    if ellipsoids:
        weight, left, unseen = _other_axes(*ellipsoids, is_axis[:-1].sum(axis=0), drawn)

    def ends(j: int) -> tuple[Floats, Floats]:
        given = shift[j] if j else shift[j, :, :1]  # the first range is the same at every point
        low, high = standard_ends(given, pivots[j], a[:, [j]], b[:, [j]])
        most = np.where(is_axis[j], np.sqrt(left.clip(0)), FAR)
        return low.clip(-most, most), high.clip(-most, most)

    for j in range(last):
        sign, below, mass = _lower_tail(*ends(j))
        # Mirroring the point as well keeps the integrand continuous where the sign changes.
        draw = sign * np.clip(ndtri(below + mass * (0.5 + sign * (rule[j] - 0.5))), -FAR, FAR)
        shift[j + 1 :] += factor[:, j + 1 :, j].T[:, :, None] * draw
        weight, left = weight * mass, left - is_axis[j] * draw**2
    mass, mean, variance = _truncated(*ends(last))
    weight = weight * mass
    slope = factor[:, -1, last, None]
    mean, variance = shift[-1] + slope * mean, slope**2 * variance + pivots[-1] ** 2 * unseen

    share = weight / np.maximum(weight.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    centre = (share * mean).sum(axis=1)
    return weight.mean(axis=1), centre, (share * (variance + (mean - centre[:, None]) ** 2)).sum(axis=1)


def _other_axes(radius: Floats, axes: Ints, seen: Ints, dimensions: int) -> tuple[Floats, Floats, Floats]:
    """Draw the squared distance along the axes that a box leaves alone, by the last of a rule's dimensions.

    Gives (K, 1) the draws' weight, and (K, P) the squared distance that they leave and take for each axis.
    """
    others, whole = (axes - seen).clip(1), radius**2
    draws = [_chi_squares(*each, dimensions) for each in zip(others.flat, whole.flat, strict=True)]
    taken, inside = np.array(draws) * (axes > seen), np.where(axes > seen, chdtr(others, whole), 1.0)
    return inside / chdtr(axes.clip(seen), whole), whole - taken, taken / others


@lru_cache(maxsize=1_024)  # a quantile is slow, and a model's Gaussians have few sizes of ellipsoid
def _chi_squares(degrees: int, most: float, dimensions: int) -> Floats:
    return np.asarray(chdtri(degrees, 1 - chdtr(degrees, most) * _sobol(dimensions)[-1]))


@lru_cache(maxsize=32)
def _sobol(dimensions: int) -> Floats:
    """(dimensions, points) in the open unit cube. In one dimension this is the midpoint rule."""
    from scipy.stats import qmc  # slow to import, and only full covariance needs it

    points: Floats = qmc.Sobol(dimensions, scramble=False).random_base2(SOBOL_POWER).T.copy()
    return points + 0.5 ** (SOBOL_POWER + 1)


@dataclass(frozen=True)
class Truncation:
    """Where K Gaussians are cut off, and what that leaves of them."""

    reach: float
    axes: Ints  # (K,) in which each Gaussian's distance is measured; 1 for a diagonal one

    @classmethod
    def of(cls, clusters: Clusters, pairs: Pairs, correlations: Floats, full: bool) -> Self:
        """Of stored Gaussians, whose `correlations` are (K, P)."""
        if not full or np.isinf(clusters.reach):
            return cls(clusters.reach, np.ones(len(clusters.n), np.intp))
        varies = (clusters.valued > 0) & (clusters.deviations != 0)
        i, j = np.array(pairs, np.intp).reshape(-1, 2).T
        # With pairs left out, the rest may seem to fix a column that is free.
        is_usable = varies[:, i] & varies[:, j] & (len(pairs) == comb(len(np.union1d(i, j)), 2))
        matrices = correlation_matrices(pairs, correlations * is_usable, varies.shape[1])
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
