"""The patent's extended EM, which runs on rows and on the N, SUM and SUMSQ of rows that are long gone."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from duckcube.gaussian.cut import Cut
from duckcube.gaussian.em import Algorithm, Mixture, affordable_steps, expect, variance_floor
from duckcube.gaussian.encoding import Encoding, ordered_columns
from duckcube.gaussian.points import Points, Units, common_patterns
from duckcube.gaussian.router import XI
from duckcube.learn.kernels import count_pairs
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.draft import Draft
from duckcube.model.part import Clusters
from duckcube.values.arrays import Bools, Floats, Ints

FALSE_ALARMS = 1e-3  # how often chance alone may turn a cluster's new rows away
UNIT_ROWS = 10_000  # of the old and new rows, which set the standard units


def stored_mixture(old: Draft, clusters: Clusters, encoding: Encoding, new: Points, full: bool) -> Mixture:
    """Stored clusters as Gaussians again, tails and all, in units that suit the `new` rows too."""
    ordered = ordered_columns(encoding.binnings)
    known = (clusters.valued[:, ordered] > 0) & np.isfinite(clusters.means[:, ordered])
    means = np.where(known, clusters.means[:, ordered], np.nan)
    deviations = (
        clusters.deviations[:, ordered]
        / Cut.of(clusters, old.pairs, old.correlations, full).narrowing[:, None]
    )
    units = _units(means, np.nan_to_num(deviations), old.size, new)
    means = np.nan_to_num(units.standardise(replace(new, values=means)).values)
    with np.errstate(over="ignore"):
        variances = (
            np.where(known & ~np.isnan(deviations), deviations / 2 / units.half_scale, 1.0).clip(max=1e60)
            ** 2
        )
    floor = variance_floor(means, variances)
    covariances, patterns = variances + floor, np.ones((0, len(ordered)), dtype=bool)
    if full:
        covariances, patterns = _covariances(old, ordered, variances, floor), common_patterns(new)
    tables = [np.diff(old.before[j], axis=1).clip(0) for j in encoding.coded]
    labels = tuple(
        (own + Tuning.label_prior / own.shape[1]) / (old.size + Tuning.label_prior)[:, None] for own in tables
    )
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
    return np.asarray(
        (shift > Tuning.tolerated_shift) & (shift * evidence > chdtri(2, FALSE_ALARMS / len(shifts)))
    )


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
    matrices = np.tile(np.eye(len(ordered)), (len(variances), 1, 1))
    i, j = np.searchsorted(ordered, np.array(old.pairs).reshape(-1, 2).T)
    matrices[:, i, j] = matrices[:, j, i] = old.correlations
    scales, axes = np.linalg.eigh(matrices)
    matrices = (axes * scales.clip(0)[:, None]) @ axes.transpose(0, 2, 1)
    deviations = np.sqrt(variances)
    return np.asarray(
        matrices * deviations[:, :, None] * deviations[:, None] + floor[:, None] * np.eye(len(ordered))
    )
