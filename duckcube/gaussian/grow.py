"""Grow a Gaussian mixture from one cluster until every cluster passes the patent's three tests (FIG. 7).

A stray is a row that lies more than XI standard deviations from every Gaussian.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import ndtr, ndtri

from duckcube.gaussian.em import (
    Algorithm,
    Covariance,
    Mixture,
    affordable_steps,
    classify,
    converge,
    summarise,
)
from duckcube.gaussian.points import BIN_WIDTH, Normality, Points, dithered, normality
from duckcube.gaussian.router import XI
from duckcube.learn.tiles import TileTest, Verdict, judge
from duckcube.learn.tuning import Tuning
from duckcube.model.part import Report
from duckcube.model.settings import Settings
from duckcube.values.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class ClusterTester:
    """Draws each row to a cluster, and tests the clusters for strays, tiles and normality."""

    test: TileTest
    algorithm: Algorithm
    weights: Floats  # (D + L,) each column's importance, which steers the partitions
    kept_outliers_share: float  # of the rows: so many strays are left out, for the caller to keep
    rng: np.random.Generator

    def examine(self, mixture: Mixture, points: Points, may_add: bool) -> "TestResults":
        """If it `may_add` a cluster, strays that are too many to keep start one."""
        cluster, likelihood, certainty = classify(mixture, points, self.algorithm, self.rng)
        strays = find_strays(mixture, points.values, cluster, likelihood)
        keep = min(int(np.ceil(self.kept_outliers_share * len(points))), len(points) - 1)
        crowded = are_crowded(len(strays) - keep, points)
        if crowded and may_add:
            cluster[strays[keep:]] = len(mixture)
        if keep and len(strays):
            fitted = np.delete(np.arange(len(points)), strays[:keep])
            points, cluster = points.take(fitted), cluster[fitted]
        mixture, cluster = summarise(mixture, points, cluster)
        shape = normality(cluster, points.values, len(mixture), self.test)
        shape = shape._replace(failed=shape.failed & mixture.varies)
        tiles = self.tile(mixture, points, cluster)
        return TestResults(mixture, points, cluster, tiles, shape, crowded, 1 - float(certainty.mean()))

    def tile(self, mixture: Mixture, points: Points, cluster: Ints) -> Verdict:
        """The tile test along each cluster's independent axes."""
        values, widths = points.values.copy(), np.sqrt(mixture.variances)
        for column, width in zip(values.T, widths.T, strict=True):
            column[:] = dithered(column, width[cluster], self.rng)
        quantiles, missing = ndtr(mixture.standard_scores(values, cluster)), np.isnan(values)
        quantiles[missing] = self.rng.random(int(missing.sum()))
        deviations = mixture.deviations * mixture.varies
        return judge(self.test, cluster, quantiles, deviations, points.codes, mixture.labels, self.weights)


@dataclass(frozen=True)
class TestResults:
    """What `ClusterTester.examine` found of K clusters in N rows."""

    mixture: Mixture  # of the rows as they were drawn
    rows: Points  # without the strays that are kept
    cluster: Ints  # (N,) each one's
    tiles: Verdict
    shape: Normality
    crowded: bool  # whether strays were too many to keep
    overlap: float  # the mean share of a row that its likeliest cluster does not take

    @property
    def failed(self) -> Bools:
        """(K,) the clusters that either test has failed."""
        return self.tiles.failed | self.shape.failed.any(axis=1)

    def seeded(self, parents: Ints) -> Mixture:
        """With a new cluster in each parent: where the tile test failed it, or else the histogram test."""
        by_histogram = (self.failed & ~self.tiles.failed)[parents]
        mixture = seed_at_tiles(self.mixture, self.tiles, parents[~by_histogram])
        return seed_at_bins(mixture, self.shape, parents[by_histogram]) if by_histogram.any() else mixture


def find_strays(mixture: Mixture, values: Floats, cluster: Ints, likelihood: Floats) -> Ints:
    """The rows that lie over XI deviations from every cluster in some column, the least likely first."""
    radius = XI * np.sqrt(mixture.variances)
    # A row's own cluster clears nearly every row, which spares comparing it with the others.
    suspects = np.flatnonzero((np.abs(values - mixture.means[cluster]) > radius[cluster]).any(axis=1))
    stray = np.zeros(len(values), dtype=bool)
    for rows in np.array_split(suspects, 1 + len(suspects) * radius.size // 1_000_000):
        stray[rows] = np.all((np.abs(values[rows, None] - mixture.means) > radius).any(axis=2), axis=1)
    return np.flatnonzero(stray)[np.argsort(likelihood[stray], kind="stable")]


def are_crowded(unkept_strays: int, points: Points) -> bool:
    """Whether they are enough for a cluster, and twice as many as Gaussian tails explain."""
    return bool(unkept_strays >= Tuning.fewest_strays + 4 * ndtr(-XI) * points.values.size)


def seed_at_tiles(mixture: Mixture, verdict: Verdict, parents: Ints) -> Mixture:
    """Add a cluster at the middle of each parent's worst tile, with half the parent's weight."""
    offsets = np.einsum("kij,kj->ki", mixture.cholesky[parents], ndtri(verdict.centre[parents]))
    means = mixture.means[parents] + offsets
    overfull = verdict.surplus[parents, None] > 0
    labels = []
    for table, inside in zip(mixture.labels, verdict.labels, strict=True):
        # Ten times the odds on the tile's labels if it is too full, and on the others if it is too empty.
        odds = table[parents] * np.where(inside[parents] == overfull, 10.0, 1.0)
        labels.append(odds / odds.sum(axis=1, keepdims=True))
    covariances = mixture.covariances[parents] * Tuning.seed_variance
    seeds = replace(mixture, means=means, covariances=covariances, labels=tuple(labels))
    return _with_seeds(mixture, parents, 0.5, seeds)


def seed_at_bins(mixture: Mixture, shape: Normality, parents: Ints) -> Mixture:
    """Add a cluster that spreads over each parent's most overfull bin, with the rows that it has too many."""
    column = (shape.surplus * shape.failed)[parents].argmax(axis=1)
    is_cut = np.arange(mixture.means.shape[1]) == column[:, None]
    means = mixture.means[parents] + is_cut * shape.densest[parents] * np.sqrt(mixture.variances[parents])
    scale = np.where(is_cut, BIN_WIDTH / np.sqrt(12), 1.0)
    narrowing = scale[:, :, None] * scale[:, None] if mixture.full else scale**2
    labels = tuple(table[parents] for table in mixture.labels)
    seeds = replace(mixture, means=means, covariances=mixture.covariances[parents] * narrowing, labels=labels)
    return _with_seeds(mixture, parents, shape.surplus[parents, column], seeds)


def _with_seeds(mixture: Mixture, parents: Ints, share: Floats | float, seeds: Mixture) -> Mixture:
    """Each seed takes that `share` of its parent's weight."""
    weights, taken = mixture.weights.copy(), mixture.weights[parents] * share
    weights[parents] -= taken
    return replace(mixture, weights=weights).joined(replace(seeds, weights=taken))


def grow_gaussians(
    points: Points,
    *,
    most_clusters: int,
    clusters: int | None = None,
    covariance: Covariance = "diagonal",
    algorithm: Algorithm = "em",
    test: TileTest | None = None,
    weights: Floats | None = None,
    kept_outliers_share: float = 0.0,
    seed: int = 0,
    progress: Callable[[float], None] = lambda done: None,
) -> tuple[Mixture, Report]:
    """From rows in their own units and in random order. `ClusterTester` has the meanings of its arguments.

    A few rows are enough to fail a cluster, so growth looks at all of them only once it means to stop.
    """
    weights = np.ones(points.values.shape[1] + len(points.levels)) if weights is None else np.asarray(weights)
    rng = np.random.default_rng(seed)
    examiner = ClusterTester(test or TileTest(), algorithm, weights, kept_outliers_share, rng)
    mixture = Mixture.start(points, covariance)
    if not len(points):
        return mixture, Report("nothing left to split")
    points, limit = mixture.units.standardise(points), max(1, min(most_clusters, clusters or most_clusters))
    # The rows examined, those on which EM has settled since the last split, and the most clusters so far.
    seen, settled_on, largest, patience = 0, 0, 0, 1.0

    while True:
        enough = Tuning.tiles_each * examiner.test.points * max(len(mixture), Tuning.fewest_tiled_clusters)
        seen = min(max(seen, enough), len(points))
        may_add = largest > 0 and len(mixture) < limit
        found = examiner.examine(mixture, points.take(slice(seen)), may_add)
        mixture, wanted = found.mixture, int(found.failed.sum())
        # For a fixed K, clusters that pass are split too, once those that fail have had their turn.
        have_had_turn = patience < Tuning.hurried_patience or not (wanted or found.crowded)
        if clusters and len(mixture) < limit and have_had_turn:
            wanted = max(wanted, len(mixture) // 3, 1)
            found = _with_tiles_for(wanted, found, examiner)
        parents = _worst_first(found)[: min(wanted, limit - len(mixture))]
        if not settled_on:
            patience -= _slowness(len(mixture), largest, seen)
        largest = max(largest, len(mixture))
        stopped = _reason_to_stop(found, len(parents) > 0, limit, clusters, patience)

        # Where clusters overlap, EM has yet to finish. Let it, first on these rows and then on more.
        is_slow = found.overlap > Tuning.slow_overlap
        if (stopped or settled_on) and settled_on < seen and is_slow:
            mixture, settled_on = _settle(found, algorithm), seen
        elif stopped and seen < len(points):
            seen, settled_on = Tuning.more_rows * seen if is_slow else len(points), seen
        elif stopped:
            progress(1.0)
            return mixture, Report(stopped, round(float(found.tiles.passed.mean()), 3))
        else:
            progress(largest / limit)
            mixture, settled_on = _recluster(found.seeded(parents), found, examiner), 0


def grow_as_set(
    points: Points,
    settings: Settings,
    weights: Floats,
    most_clusters: int,
    kept_outliers_share: float,
    progress: Callable[[float], None] = lambda done: None,
) -> tuple[Mixture, Report]:
    """The same with a fit's own settings, for the fit and for its updates."""
    return grow_gaussians(
        points,
        most_clusters=most_clusters,
        clusters=settings.clusters,
        covariance="full" if settings.correlated else "diagonal",
        algorithm=cast(Algorithm, settings.algorithm),
        test=TileTest(**settings.tiles_given),
        weights=weights,
        kept_outliers_share=kept_outliers_share,
        seed=settings.seed % 2**64,
        progress=progress,
    )


def _with_tiles_for(wanted: int, found: TestResults, examiner: ClusterTester) -> TestResults:
    """With finer tiles if too few clusters have any. One that is too small to test can still be split."""
    if found.tiles.tiled.sum() >= wanted:
        return found
    finer = replace(examiner, test=TileTest(points=1)).tile(found.mixture, found.rows, found.cluster)
    return replace(found, tiles=replace(finer, passed=found.tiles.passed))


def _worst_first(found: TestResults) -> Ints:
    """The clusters that can be split: those that failed, and then the others."""
    order = np.lexsort((-found.tiles.misfit, ~found.failed))
    return order[(found.failed | found.tiles.tiled)[order]]


def _reason_to_stop(
    found: TestResults, can_split: bool, limit: int, fixed: int | None, patience: float
) -> str:
    clusters = len(found.mixture)
    if clusters == fixed:
        return "clusters fixed"
    if not fixed and not found.failed.any() and (not found.crowded or clusters == limit):
        return "tiles passed" if found.tiles.passed.all() else "too few rows to test"
    if clusters >= (limit if fixed else Tuning.nearly_full * limit):
        return "budget full"
    return "nothing left to split" if patience <= 0 or not (can_split or found.crowded) else ""


def _recluster(mixture: Mixture, found: TestResults, examiner: ClusterTester) -> Mixture:
    """Refit on a sample that takes as many rows from each cluster, so that small ones survive it."""
    sample, counts = balanced_sample(found.cluster, len(mixture), examiner.rng)
    steps = affordable_steps(Tuning.scores_per_round, len(sample), len(mixture))
    rows, tolerance = found.rows.take(sample), Tuning.round_tolerance
    return converge(mixture, rows, examiner.algorithm, counts, tolerance, steps, Tuning.acceleration)[0]


def balanced_sample(cluster: Ints, clusters: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Enough rows of each `cluster` (N,) for EM on so many clusters, and how many each one stands for."""
    sizes = np.bincount(cluster)
    ample = min(Tuning.recluster_share * len(cluster), Tuning.scores_per_step / clusters)
    quota = max(Tuning.recluster_rows, Tuning.recluster_rows_each * clusters, ample) / np.count_nonzero(sizes)
    counts = np.maximum(sizes / quota, 1.0)[cluster]
    sample = np.flatnonzero(rng.random(len(cluster)) * counts < 1)
    return sample, counts[sample]


def _settle(found: TestResults, algorithm: Algorithm) -> Mixture:
    """EM on all the rows that were examined, until a step gains less than chance would, or time is up."""
    rows, mixture = len(found.rows), found.mixture
    steps = affordable_steps(Tuning.scores_to_settle, rows, len(mixture))
    tolerance = len(mixture) / min(rows, Tuning.settled_rows) / 2
    return converge(mixture, found.rows, algorithm, None, tolerance, steps, Tuning.acceleration)[0]


def _slowness(clusters: int, before: int, rows: int) -> float:
    """How much of growth's patience, out of 1, a round uses up.

    Among hundreds of clusters one or two fail by chance in every round, and new ones may keep dying.
    So rounds that add under a tenth are limited, the more so the more they cost.
    """
    if clusters >= 1.1 * before:
        return 0.0
    return min(max(rows * clusters / Tuning.scores_in_slow_rounds, 0.05 if clusters > before else 0.2), 0.4)
