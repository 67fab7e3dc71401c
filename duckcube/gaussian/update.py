"""One turn of the patent's scalable loop (FIG. 3), for an update or for a buffer of a single scan.

The model is the loop's whole memory: its clusters are the DS, and its outliers the RS. New rows that fit no
cluster are grown into Gaussians of their own, the CS. Extended EM refits them all together, and then each row
is retained, or is compressed into the DS and CS by its responsibilities.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import cast

import numpy as np
from scipy.special import chdtri

from duckcube.gaussian.em import (
    Algorithm,
    Mixture,
    affordable_steps,
    classify,
    expect,
    summarise,
    variance_floor,
)
from duckcube.gaussian.grow import ClusterTester, are_crowded, balanced_sample, find_strays, grow_as_set
from duckcube.gaussian.integrals import Truncation
from duckcube.gaussian.points import (
    Encoding,
    Points,
    Units,
    common_patterns,
    non_gaussian_columns,
    ordered_columns,
    pearson_correlations,
)
from duckcube.gaussian.router import XI, GaussianRouter, SharedCounts, most_retained
from duckcube.learn.binning import BinnedRows, Binning, cells_of
from duckcube.learn.budget import Allocation
from duckcube.learn.kernels import ROWS_AT_ONCE, count_pairs, in_parallel
from duckcube.learn.outliers import OutlierRule, most_outlying, score_rows
from duckcube.learn.statistics import correlation_matrices, pooled
from duckcube.learn.tiles import TileTest
from duckcube.learn.tuning import Tuning
from duckcube.mixture.draft import Counted, Draft, after_merging, as_part, closest_pairs, widened
from duckcube.model.part import Clusters, Part, Report
from duckcube.values.arrays import Bools, Floats, Ints, sums_of_groups
from duckcube.values.rows import Rows

FALSE_ALARMS = 1e-3  # how often chance alone may turn a cluster's new rows away
UNIT_ROWS = 10_000  # of the old and new rows, which set the standard units


def absorb(part: Part, rows: Rows, allocation: Allocation) -> Part:
    settings, reach, pool = part.settings, part.clusters.reach, Rows.concat([part.outliers, rows])
    if not len(pool):
        return part
    is_old = np.arange(len(pool)) < len(part.outliers)

    old, binnings = widened(part, pool, allocation)
    encoding = Encoding.on_marginals(binnings, old.marginals)
    refit = Refit(part, pool, old, encoding, allocation)
    mixture, report = refit.mixture()
    for_new = GaussianRouter(encoding, mixture, refit.algorithm, salt=part.rows + len(part.outliers))
    for_old = _for_old_outliers(for_new, old.size, reach)

    # Retain the most outlying. Tails that the old clusters have taken in cannot be cut off again.
    most = most_retained(allocation, pool, part.rows + len(rows), old.marginals, len(mixture))
    least = reach if reach < XI else XI if settings.outliers is None else -np.inf
    rule = replace(OutlierRule.of(settings, part.columns, for_new.outlying, most, pool, 1.0), least=least)
    old_score = score_rows(replace(rule, scorer=for_old.outlying), part.outliers)
    score = np.append(old_score, score_rows(rule, rows))
    outlying = most_outlying(pool, score, most)
    reach = float(score[outlying].min(initial=np.inf)) if len(outlying) == most else reach
    part = replace(part, outliers=pool.take(outlying), report=report)
    if len(outlying) == len(pool):
        return part

    # Compress the rest, on marginals that have not counted the outliers.
    rest, was_outlier = pool.without(outlying), np.delete(is_old, outlying)
    old, binnings = widened(part, rest, allocation)
    groups = [(for_old, rest.take(was_outlier)), (for_new, rest.take(~was_outlier))]
    counted = _counted(old, binnings, [(replace(each, reach=reach), own) for each, own in groups])
    typical = np.delete(np.arange(len(pool)), outlying[score[outlying] >= XI])
    sample = pool.take(settings.rng(3).permutation(typical)[: Tuning.correlation_rows])
    binned = BinnedRows(binnings, sample, cells_of(binnings, sample))
    new, clusters = _described(old, counted, for_new, binned)

    filled = np.flatnonzero(clusters.n)
    target = np.unique(np.append(old.cluster, filled), return_inverse=True)[1]
    each = [replace(part.clusters, reach=clusters.reach), clusters.take(filled)]
    return as_part(part, *merge_down(*added(Draft.concat([old, new.take(filled)]), each, target), allocation))


def _for_old_outliers(router: GaussianRouter, sizes: Floats, reach: float) -> GaussianRouter:
    """They came from beyond the reach of the old clusters, whose `sizes` are their weights."""
    sizes = np.pad(sizes, (0, len(router.mixture) - len(sizes)), constant_values=1)
    mixture = replace(router.mixture, weights=sizes / sizes.sum())
    return replace(router, mixture=mixture, beyond=reach if reach < XI else 0.0)


def _counted(
    old: Draft, binnings: tuple[Binning, ...], groups: Sequence[tuple[GaussianRouter, Rows]]
) -> Counted:
    """Groups of rows, each shared among the same clusters by a router of its own."""

    def count(work: tuple[GaussianRouter, Rows]) -> SharedCounts:
        router, rows = work
        counts = SharedCounts(binnings, [marginal.cells for marginal in old.marginals], router)
        counts.add(router, rows, cells_of(binnings, rows))
        return counts

    batches = [(router, batch) for router, rows in groups for batch in rows.batches(ROWS_AT_ONCE)]
    counts, *others = in_parallel(count, batches)
    for more in others:
        counts.merge(more)
    return counts.counted(groups[0][0].reach)


def _described(
    old: Draft, counted: Counted, router: GaussianRouter, sample: BinnedRows
) -> tuple[Draft, Clusters]:
    """The counted rows alone, and from a sample their correlations and the histogram test of new clusters."""
    new, drawn = old.alike(router.cluster, counted.histograms), router(sample.rows, sample.cells)
    new = replace(new, blurred=new.blurred | counted.blurred[:, None])
    if old.pairs:
        columns, matrices = pearson_correlations(sample, drawn, list(new.before))
        new = replace(new, correlations=matrices[:, *np.searchsorted(columns, old.pairs).T])
    failed = non_gaussian_columns(sample, drawn, len(new.cluster))[len(old.cluster) :]
    return new, replace(counted.clusters, non_gaussian=((),) * len(old.cluster) + failed)


class Refit:
    """A sample of the `pool`, which is a part's outliers and then the new rows, beside its `old` clusters."""

    def __init__(
        self, part: Part, pool: Rows, old: Draft, encoding: Encoding, allocation: Allocation
    ) -> None:
        settings, self.part, self.sizes = part.settings, part, old.size
        self.algorithm, self.rng = cast(Algorithm, settings.algorithm), settings.rng(2)
        self.weights = settings.weight_of(part.columns)[encoding.columns]
        order = self.rng.permutation(len(pool))[: Tuning.gaussian_rows]
        self.raw, self.is_new = encoding.points(pool.take(order)), order >= len(part.outliers)
        self.stored = stored_mixture(old, part.clusters, encoding, self.raw, settings.correlated)
        self.points = self.stored.units.standardise(self.raw)
        self.scale = len(pool) / len(order)  # the rows that each point stands for
        self.rows = part.clustered_rows + len(pool)
        self.most_clusters = allocation.capacity(old.marginals)[0]
        self.most_strays = allocation.outliers(pool, self.rows) / self.scale

    def mixture(self) -> tuple[Mixture, Report]:
        """The old clusters and after them any new ones, weighted by the new rows."""
        mixture, report, points = self.stored, self.part.report, self.points
        if not self.is_new.any():
            return mixture, report
        cluster, likelihood, _ = classify(mixture, points, self.algorithm, self.rng)
        is_stray = np.isin(np.arange(len(points)), find_strays(mixture, points.values, cluster, likelihood))
        # The other old outliers are the clusters' tails, which the stored mixture has been given back.
        near = np.flatnonzero(self.is_new & ~is_stray)
        # Strays are retained until they are too many to keep.
        is_unfit = is_stray & are_crowded(int(is_stray.sum() - self.most_strays), points)
        is_unfit[near] = self._turned_away(points.take(near), cluster[near])[cluster[near]]

        fitted = near
        if is_unfit.sum() >= Tuning.fewest_strays:
            members, own, report = self._grow(np.flatnonzero(is_unfit))
            grown, own = summarise(mixture, points.take(members), own)
            cluster[members], fitted = len(mixture) + own, np.union1d(near, members)
            mixture = mixture.joined(replace(grown, weights=0 * grown.weights))
        if not len(fitted):
            return mixture, report

        mixture = with_arrivals(mixture, np.bincount(cluster[fitted], minlength=len(mixture)) * self.scale)
        sample, counts = balanced_sample(cluster[fitted], len(mixture), self.rng)
        rows, counts = points.take(fitted[sample]), counts * self.scale
        return extended_em(mixture, self.stored, self.sizes, rows, counts, self.algorithm), report

    def _turned_away(self, points: Points, cluster: Ints) -> Bools:
        """(K,) the clusters whose new rows are unlike the old or, while K may grow, fail the tile test."""
        unlike = are_unlike(self.stored, self.sizes, points, cluster)
        if len(self.stored) >= Tuning.nearly_full * self.most_clusters or not len(points):
            return unlike
        test = TileTest(**self.part.settings.tiles_given)
        tester = ClusterTester(test, self.algorithm, self.weights, 0.0, self.rng)
        return unlike | tester.tile(self.stored, points, cluster).failed

    def _grow(self, unfit: Ints) -> tuple[Ints, Ints, Report]:
        """Grow Gaussians on these points: those that are not strays even then, and the cluster of each."""
        most, raw = self.most_clusters, self.raw.take(unfit)
        their_share = ceil(most * len(unfit) * self.scale / self.rows)
        limit = max(most - len(self.stored), their_share, min(most, Tuning.fewest_new_gaussians))
        kept = min(self.most_strays / len(unfit), Tuning.outlier_rows)
        settings = replace(self.part.settings, clusters=None)
        grown, report = grow_as_set(raw, settings, self.weights, limit, kept)

        points = grown.units.standardise(raw)
        cluster, likelihood, _ = classify(grown, points, self.algorithm, self.rng)
        strays = find_strays(grown, points.values, cluster, likelihood)[: ceil(kept * len(points))]
        return np.delete(unfit, strays), np.delete(cluster, strays), self._report(report, len(grown))

    def _report(self, grown: Report, clusters: int) -> Report:
        """The part's, once so many clusters have joined it. It has passed only if they have too."""
        report, old = self.part.report, len(self.stored)
        passed = np.average([report.tiles_passed or 0.0, grown.tiles_passed or 0.0], weights=[old, clusters])
        stopped = grown.stopped if report.stopped == "tiles passed" else report.stopped
        if old + clusters > self.most_clusters and not self.part.settings.clusters:
            stopped = "budget full"
        return replace(report, stopped=stopped, tiles_passed=round(float(passed), 3))


def stored_mixture(old: Draft, clusters: Clusters, encoding: Encoding, new: Points, full: bool) -> Mixture:
    """Stored clusters as Gaussians again, tails and all, in units that suit the `new` rows too."""
    ordered = ordered_columns(encoding.binnings)
    known = (clusters.valued[:, ordered] > 0) & np.isfinite(clusters.means[:, ordered])
    means = np.where(known, clusters.means[:, ordered], np.nan)
    narrowing = Truncation.of(clusters, old.pairs, old.correlations, full).narrowing
    deviations = clusters.deviations[:, ordered] / narrowing[:, None]
    units = _units(means, np.nan_to_num(deviations), old.size, new)
    means = np.nan_to_num(units.standardise(replace(new, values=means)).values)
    with np.errstate(over="ignore"):
        standard = np.where(known & ~np.isnan(deviations), deviations / 2 / units.half_scale, 1.0)
        variances = standard.clip(max=1e60) ** 2
    floor = variance_floor(means, variances)
    covariances, patterns = variances + floor, np.ones((0, len(ordered)), dtype=bool)
    if full:
        covariances, patterns = _covariances(old, ordered, variances, floor), common_patterns(new)
    tables = [np.diff(old.before[j], axis=1).clip(0) for j in encoding.coded]
    rows = (old.size + Tuning.label_prior)[:, None]
    labels = tuple((own + Tuning.label_prior / own.shape[1]) / rows for own in tables)
    return Mixture(units, patterns, old.size / old.size.sum(), means, covariances, labels)


def are_unlike(stored: Mixture, sizes: Floats, points: Points, cluster: Ints) -> Bools:
    """(K,) whether the new rows that a cluster drew have another mean, variance or mix of labels.

    By more than chance, and by enough to matter. Unlike tiles, this can judge a handful of rows.
    """
    rows = np.bincount(cluster, minlength=len(stored))

    def mean(figures: Floats) -> Floats:
        return np.bincount(cluster, figures, len(stored)) / np.maximum(rows, 1)

    shifts = [np.zeros(len(stored))]  # chi-square for each row
    z = stored.standard_scores(points.values, cluster).clip(-XI, XI)
    for own, missing, varies in zip(z.T, np.isnan(points.values).T, stored.varies.T, strict=True):
        wider = mean(own**2 - ~missing)
        shifts.append(mean(own) ** 2 + np.where(varies, wider, wider.clip(0)) ** 2 / 2)
    for table, codes in zip(stored.labels, points.codes.T, strict=True):
        counts = count_pairs(cluster, codes, np.zeros(table.shape, np.int64))
        # Less what chance adds, since a column may have hundreds of labels.
        gaps = ((counts / np.maximum(rows, 1)[:, None] - table) ** 2).sum(axis=1)
        chance = (1 - (table**2).sum(axis=1)) * (1 / np.maximum(rows, 1) + 1 / sizes)
        shifts.append((gaps - chance) / (table**2).sum(axis=1))
    shift, evidence = np.max(shifts, axis=0), rows * sizes / (rows + sizes)
    critical = chdtri(2, FALSE_ALARMS / len(shifts))
    return np.asarray((shift > Tuning.tolerated_shift) & (shift * evidence > critical))


def extended_em(
    mixture: Mixture, stored: Mixture, sizes: Floats, points: Points, counts: Floats, algorithm: Algorithm
) -> Mixture:
    """Refit a mixture to points that stand for `counts` (N,) rows. Its first clusters hold `stored`'s too.

    Its weights stay those of the new rows alone, which need not come from the clusters as the old ones did.
    """
    steps = affordable_steps(Tuning.scores_per_round, len(points), len(mixture))
    for _ in range(min(steps, Tuning.extended_steps)):
        statistics = expect(mixture, points, algorithm, counts)[0]
        arrived = statistics.sums[:, 0].copy()
        statistics.add_compressed(stored, sizes)
        mixture, alive = statistics.mixture()
        mixture = with_arrivals(mixture, arrived[alive])
    return mixture


def with_arrivals(mixture: Mixture, arrived: Floats | Ints) -> Mixture:
    """Weighted by each cluster's new rows (K,), or mostly as it was if those are few."""
    rows = arrived + Tuning.weight_prior * mixture.weights
    return replace(mixture, weights=rows / rows.sum())


def _units(means: Floats, deviations: Floats, sizes: Floats, new: Points) -> Units:
    """Those of a sample of all the rows, in which the old ones are made up."""
    rng, share = np.random.default_rng(0), len(new) / (len(new) + sizes.sum())
    drawn = rng.choice(len(sizes), int(np.ceil(UNIT_ROWS * (1 - share))), p=sizes / sizes.sum())
    with np.errstate(over="ignore"):
        old = np.clip(rng.normal(means[drawn], deviations[drawn]), -1e308, 1e308)
    some = new.values[: max(int(UNIT_ROWS * share), Tuning.fewest_strays)]
    return Units.of(replace(new, values=np.vstack([old, some])))


def _covariances(old: Draft, ordered: list[int], variances: Floats, floor: Floats) -> Floats:
    """(K, D, D) positive definite, which correlations that were rounded or left out need not be."""
    matrices = correlation_matrices(old.pairs, old.correlations, len(old.marginals))
    scales, axes = np.linalg.eigh(matrices[:, ordered][:, :, ordered])
    matrices, deviations = (axes * scales.clip(0)[:, None]) @ axes.transpose(0, 2, 1), np.sqrt(variances)
    covariances = matrices * deviations[:, :, None] * deviations[:, None]
    return np.asarray(covariances + floor[:, None] * np.eye(len(ordered)))


def merge_down(draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
    draft, most = draft.in_order(), allocation.capacity(draft.marginals)[0]
    while (excess := len(clusters.n) - most) > 0:
        one_group = np.zeros(len(clusters.n), np.intp)
        pairs = closest_pairs([_embed(draft, clusters)], draft.size, one_group, excess)
        draft, clusters = added(draft, [clusters], after_merging(len(clusters.n), *pairs))
    return draft, clusters


def added(draft: Draft, each: Sequence[Clusters], target: Ints) -> tuple[Draft, Clusters]:
    """Those of one `target` (K,) as one. The draft has the same K as the sets of clusters have end to end."""
    columns = tuple(marginal.column for marginal in draft.marginals)
    apart, merged = (pooled(columns, list(each), own) for own in (np.arange(len(target)), target))

    def summed(figures: Floats) -> Floats:
        return sums_of_groups(figures, target, len(merged.n))

    # Where only some of them have a knot, estimates at all edges beat exact counts at a few.
    vague = [summed(1.0 - exact) for exact in draft.exact]
    lost = np.array([((own > 0) & (own < np.bincount(target)[:, None])).any(axis=1) for own in vague]).T
    i, j = np.array(draft.pairs, dtype=np.intp).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        # Covariances add up: within each cluster, and between their means.
        spread = apart.deviations / merged.deviations[target]
        offset = (apart.means - merged.means[target]) / merged.deviations[target]
        terms = draft.correlations * spread[:, i] * spread[:, j] + offset[:, i] * offset[:, j]
        valued = merged.valued[target]
        rows = np.sqrt(apart.valued[:, i] / valued[:, i] * apart.valued[:, j] / valued[:, j])
        correlations = np.clip(summed(np.nan_to_num(rows * terms, posinf=0.0, neginf=0.0)), -1, 1)
    before, exact = tuple(map(summed, draft.before)), tuple(own == 0 for own in vague)
    cluster, blurred = np.arange(len(merged.n)), (summed(1.0 * draft.blurred) > 0) | lost
    return Draft(draft.marginals, draft.pairs, cluster, before, exact, blurred, correlations), merged


def _embed(draft: Draft, clusters: Clusters) -> Floats:
    """(K, F) means and deviations against the usual deviation, and the shares of labels and gaps."""
    means, deviations = clusters.means, np.nan_to_num(clusters.deviations)
    with np.errstate(all="ignore"):
        usual = np.median(deviations, axis=0) + 0.01 * np.ptp(means, axis=0)
        scaled = np.nan_to_num(np.hstack([means - np.median(means, axis=0), deviations]) / np.tile(usual, 2))
    shares = [2 * np.diff(before, axis=1) / draft.size[:, None] for before in draft.before]
    return np.hstack([scaled.clip(-1e6, 1e6), *shares])
