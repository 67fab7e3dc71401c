"""Rows as the points that Gaussians are fitted to, and the patent's histogram test of their normality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtri, ndtr, xlogy

from duckcube.learn.binning import BinnedRows, Binning, KeyBinning, cells_of
from duckcube.learn.statistics import covariances, summable
from duckcube.learn.tiles import TileTest
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.values.arrays import Bools, Floats, Ints, extremes_of_groups
from duckcube.values.keys import is_finite
from duckcube.values.rows import Ordered, Rows

FARTHEST = 1e60  # in standard units; products of such values still fit in a double
SCALE_REACH = 30.0  # median deviations past which a row stops widening its column's scale
MOST_PATTERNS = 16  # of gaps; each takes a scorer, and rows with a rarer one are scored without correlations
BIN_WIDTH, OUTERMOST = 0.5, 3.0  # in standard deviations; one more bin takes each tail
FALSE_ALARMS = 1e-3  # the chance that noise flags anything in a model whose clusters are all Gaussian


@dataclass(frozen=True)
class Points:
    """Rows as arrays. Either kind of column may be absent."""

    values: Floats  # (N, D) ordered columns; NaN where NULL or not finite
    codes: Ints  # (N, L) label columns, each in range(its level)
    levels: tuple[int, ...]  # (L,) number of codes

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints | Bools | slice) -> "Points":
        return Points(self.values[rows], self.codes[rows], self.levels)


@dataclass(frozen=True)
class Units:
    """Maps each ordered column to a centre near 0 and a spread near 1, whatever its outliers."""

    half_centre: Floats  # (D,) each column's median, halved so that no difference of two doubles overflows
    half_scale: Floats  # (D,) its spread, likewise

    @classmethod
    def of(cls, points: Points) -> "Units":
        found = np.array([_centre_and_scale(column / 2) for column in points.values.T]).reshape(-1, 2)
        return cls(found[:, 0], found[:, 1])

    def standardise(self, points: Points) -> Points:
        with np.errstate(over="ignore"):
            values = (points.values / 2 - self.half_centre) / self.half_scale
        return replace(points, values=np.clip(values, -FARTHEST, FARTHEST))


def common_patterns(points: Points) -> Bools:
    """(P, D) which columns are present: all of them first, then the commonest ways to have gaps."""
    seen = ~np.isnan(points.values)
    complete = np.ones((1, seen.shape[1]), dtype=bool)
    partial = seen[~seen.all(axis=1)]
    if not len(partial):
        return complete
    patterns, counts = np.unique(partial, axis=0, return_counts=True)
    return np.vstack([complete, patterns[np.argsort(-counts, kind="stable")[: MOST_PATTERNS - 1]]])


def dithered(column: Floats, deviation: Floats, rng: np.random.Generator) -> Floats:
    """(N,) values spread over the steps between them, where their cluster's `deviation` (N,) is some steps.

    Otherwise a test would fail every Gaussian of whole numbers, for the gaps between them.
    """
    some = column[: Tuning.step_rows]
    gaps = np.diff(np.unique(some[~np.isnan(some)]))
    step = np.median(gaps) if len(gaps) else 0.0
    spread = np.where(deviation > Tuning.least_steps * step, step, 0.0)
    return column + spread * (rng.random(len(column)) - 0.5)


def _centre_and_scale(column: Floats) -> tuple[float, float]:
    """The median, and the root mean square of the winsorised distances from it."""
    column = column[~np.isnan(column)]
    centre = float(np.quantile(column, 0.5, method="lower")) if len(column) else 0.0
    distance = np.abs(column - centre)
    if not distance.any():
        return centre, 1.0
    typical = float(np.quantile(distance[distance > 0], 0.5, method="lower"))
    with np.errstate(over="ignore"):
        ratio = np.minimum(distance / typical, SCALE_REACH)
    return centre, max(typical * float(np.sqrt(np.mean(ratio**2))), float(np.finfo(float).smallest_subnormal))


@dataclass(frozen=True)
class Encoding:
    """How rows become `Points`: ordered columns as numbers, and labels and gaps as their cells."""

    binnings: tuple[Binning, ...]
    coded: tuple[int, ...]  # label columns, and ordered ones with gaps, whose cells say which kind
    levels: tuple[int, ...]  # their numbers of cells

    @classmethod
    def of(cls, binnings: tuple[Binning, ...], sample: Rows) -> "Encoding":
        varied = np.ptp(cells_of(binnings, sample), axis=1) > 0
        coded = tuple(j for j, binning in enumerate(binnings) if binning.column.is_label or varied[j])
        return cls(binnings, coded, tuple(binnings[j].cells for j in coded))

    @classmethod
    def on_marginals(cls, binnings: tuple[Binning, ...], marginals: Sequence[Marginal]) -> "Encoding":
        coded = tuple(j for j, own in enumerate(marginals) if own.column.is_label or own.filled_cells > 1)
        return cls(binnings, coded, tuple(marginals[j].cells for j in coded))

    @property
    def columns(self) -> list[int]:
        """The column behind each of the points' values, and then each of their codes."""
        return [*ordered_columns(self.binnings), *self.coded]

    def points(self, rows: Rows) -> Points:
        codes = cells_of(self.binnings, rows)[list(self.coded)].T.astype(np.intp)
        return Points(ordered_values(self.binnings, rows)[1], codes, self.levels)


def ordered_columns(binnings: tuple[Binning, ...]) -> list[int]:
    return [j for j, binning in enumerate(binnings) if isinstance(binning, KeyBinning)]


def ordered_values(binnings: tuple[Binning, ...], rows: Rows) -> tuple[Ints, Floats]:
    """The D ordered columns, and (N, D) their values about their shifts, with NaN for no number."""
    ordered = ordered_columns(binnings)
    numbers = np.full((len(ordered), len(rows)), np.nan)
    for own, j in zip(numbers, ordered, strict=True):
        binning, values = cast(KeyBinning, binnings[j]), cast(Ordered, rows.columns[j])
        column, valued = binning.column, ~values.null & is_finite(binning.column, values.keys)
        own[valued] = summable(column, binning.shift, values.keys[valued]) / column.keys_per_unit
    return np.array(ordered, dtype=np.intp), numbers.T


def pearson_correlations(rows: BinnedRows, subcluster: Ints, before: list[Floats]) -> tuple[Ints, Floats]:
    """Among the ordered columns."""
    ordered, values = ordered_values(rows.binnings, rows.rows)
    size = np.nan_to_num(np.abs(values)).max(axis=0, initial=0.0)
    covariance = covariances(values / np.where(size > 0, size, 1.0), subcluster, len(before[0]))
    deviation = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    scale = deviation[:, :, None] * deviation[:, None, :]
    return ordered, np.clip(covariance / np.where(scale > 0, scale, np.inf), -1, 1)


class Normality(NamedTuple):
    """The test's result for K clusters in D columns."""

    failed: Bools  # (K, D) where the cluster's equal-width histogram departs from its Gaussian's
    densest: Floats  # (K, D) the standard score at the middle of the bin that is most over its prediction
    surplus: Floats  # (K, D) by how much, as a share of the cluster's rows


def non_gaussian_columns(sample: BinnedRows, cluster: Ints, clusters: int) -> tuple[tuple[int, ...], ...]:
    """For each of so many clusters, the columns that fail. `cluster` (N,) is each sampled row's."""
    ordered, values = ordered_values(sample.binnings, sample.rows.take(slice(len(cluster))))
    failed = normality(cluster, values, clusters, TileTest()).failed
    return tuple(tuple(ordered[own].tolist()) for own in failed)


def normality(cluster: Ints, values: Floats, clusters: int, test: TileTest) -> Normality:
    """From each row's cluster (N,) and values (N, D), NaN where missing. A constant passes.

    With enough rows any trifle is significant, so it allows as many misplaced rows as the tile `test` does.
    """
    allowed = (1 - test.accuracy) * (1 - test.percentage)
    edges = np.arange(-OUTERMOST, OUTERMOST + BIN_WIDTH / 2, BIN_WIDTH)
    mass = np.diff(ndtr(edges), prepend=0.0, append=1.0)
    middles = np.append(edges[0], edges + BIN_WIDTH) - BIN_WIDTH / 2
    failed = np.zeros((clusters, values.shape[1]), dtype=bool)
    densest, surplus = np.zeros((2, *failed.shape))
    critical = chdtri(len(mass) - 1, FALSE_ALARMS / max(failed.size, 1))
    for j, column in enumerate(values.T):
        seen = np.isfinite(column)
        own = cluster[seen].astype(np.intp)
        z, varies = _standard_scores(own, column[seen], clusters)
        bins = own * len(mass) + np.ceil((z + OUTERMOST) / BIN_WIDTH).clip(0, len(edges)).astype(np.intp)
        observed = np.bincount(bins, minlength=clusters * len(mass)).reshape(clusters, len(mass))
        rows = np.maximum(observed.sum(axis=1, keepdims=True), 1)
        # Unlike chi-square, the G statistic is not set off by one row in a bin that expects none.
        g, excess = 2 * xlogy(observed, observed / (rows * mass)).sum(axis=1), observed / rows - mass
        failed[:, j] = varies & (g > critical) & (np.abs(excess).sum(axis=1) / 2 > allowed)
        densest[:, j], surplus[:, j] = middles[excess.argmax(axis=1)], excess.max(axis=1)
    return Normality(failed, densest, surplus)


def _standard_scores(cluster: Ints, x: Floats, clusters: int) -> tuple[Floats, Bools]:
    """Each value's standard score (N,) in its cluster, and which clusters (K,) vary at all."""
    low, high = extremes_of_groups(x / 2, x / 2, cluster, clusters)
    varies = high > low
    extent, rows = np.where(varies, high - low, 1.0), np.maximum(np.bincount(cluster, minlength=clusters), 1)
    scaled = (x / 2 - low[cluster]) / extent[cluster]  # so that squares are safe
    mean = np.bincount(cluster, scaled, clusters) / rows
    deviation = np.sqrt(np.bincount(cluster, (scaled - mean[cluster]) ** 2, clusters) / rows)
    halves = dithered(x / 2, (deviation * extent)[cluster], np.random.default_rng([len(x), clusters]))
    scaled = (halves - low[cluster]) / extent[cluster]
    return (scaled - mean[cluster]) / np.where(varies, deviation, 1.0)[cluster], varies
