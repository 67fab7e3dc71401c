"""Grow the default density from one cluster: tile, split what fits worst, recluster, and repeat.

The tiles here are pairs of columns' codes. Their counts are compared with the cluster's prediction
through `features`, which weighs each miss by the error that it would cause a range query. A cluster's misfit
is the squared error that it adds to queries by taking its columns as independent.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from duckcube import native
from duckcube.histogram.em import Scores, TreeRouter, histograms, score_tables
from duckcube.histogram.features import Coding
from duckcube.learn.kernels import in_parallel, look_up
from duckcube.learn.tiles import TileTest, judge
from duckcube.learn.tuning import Tuning
from duckcube.model.part import Report
from duckcube.model.settings import Settings
from duckcube.values.arrays import Bools, Floats, Ints, members_of_groups
from duckcube.values.column import Column

MOST_ROUNDS = 60  # well over the 36 in which growing by a third reaches the most subclusters
MOST_ROWS = 2**11  # of one group
_FEATURE_BITS = 19  # so that MOST_ROWS features add up in 32 bits, and their products exactly in a double
_LEAST_FEATURES_EACH = 4  # of a column; with fewer, summing by code saves too little to beat BLAS
_LANES = 8  # C adds this many features at once, so the last column's are padded with zeros
_SQUARINGS = 6  # as good as 64 steps of the power method; a direction that they confuse is nearly as good


class Learner:
    """What every branch of one fit shares."""

    def __init__(self, codings: Sequence[Coding], columns: Sequence[Column], settings: Settings) -> None:
        self.codings, self.settings, self.weights = codings, settings, settings.weight_of(columns)
        self.is_label = np.array([column.is_label for column in columns])
        self.levels = [len(coding.share) for coding in codings]
        self.test = TileTest(**settings.tiles_given)
        self.stops_at_tiles = bool(settings.tiles_given) and not settings.clusters
        self.features = FeatureTable([coding.features for coding in codings])
        column = np.repeat(np.arange(len(codings)), np.diff(self.features.first_feature))
        self.across_columns = (column[:, None] != column).astype(np.float32)


class Branch:
    """Some rows of the sample, in random order, and the clusters that they have been split into."""

    def __init__(self, learner: Learner, codes: Ints) -> None:
        self.learner, self.codes = learner, np.ascontiguousarray(codes, np.int16)
        # Only the first rows have a cluster, and more of them as the clusters multiply. But a tile test that
        # may stop growth must see them all.
        rows = codes.shape[1] if learner.stops_at_tiles else min(codes.shape[1], 2 * Tuning.em_rows)
        self.cluster: Ints = np.zeros(rows, dtype=np.intp)
        self.clusters = 1
        self.all_passed = False

    def tables(self) -> list[Ints]:
        """The clusters' `score_tables`."""
        learner = self.learner
        counts = histograms(self.codes[:, : len(self.cluster)], self.cluster, self.clusters, learner.levels)
        return score_tables(learner.codings, counts, learner.settings.algorithm)

    def misfits(self) -> Floats:
        """(K,) the squared error that each cluster adds to queries; 0 for one that must not be split.

        Leaves `members` and `residuals` (K, F, F) for `halve`. The residuals are the covariances between
        different columns' features, which a cluster of independent columns predicts to be 0.
        """
        learner, self.members = self.learner, members_of_groups(self.cluster, self.clusters)
        most, fewest = Tuning.tiled_rows, Tuning.fewest_split_rows
        tiled = [own[: most if len(own) >= fewest else 0] for own in self.members]
        self.residuals = learner.features.covariances(self.codes, tiled)
        variances = self.residuals.diagonal(axis1=1, axis2=2)
        spread = np.add.reduceat(variances, learner.features.first_feature[:-1], axis=1)
        self.residuals *= learner.across_columns
        seen = np.array([max(len(own), 1) for own in self.members])
        rows = seen * self.codes.shape[1] / max(len(self.cluster), 1)
        # What looking at only some of the rows adds is no misfit of the cluster's.
        noise = (spread.sum(axis=1) ** 2 - (spread**2).sum(axis=1)) * (1 / np.minimum(seen, most) - 1 / rows)
        squared = np.einsum("kij,kij->k", self.residuals, self.residuals).astype(float)
        misfit = np.where(squared > 1e-9, np.maximum(squared - noise, squared / 100), 0.0) * rows**2
        if learner.stops_at_tiles:
            passed = self.passes()
            self.all_passed = bool(passed.all())
            misfit[passed] = 0
        return np.asarray(misfit)

    def passes(self) -> Bools:
        """(K,) which clusters pass the tile test, with each row at a random quantile within its code."""
        learner, cluster = self.learner, self.cluster
        codes, rng = self.codes[:, : len(cluster)], learner.settings.rng(self.clusters)
        counts = histograms(codes, cluster, self.clusters, learner.levels)
        shares = [count.T / np.maximum(count.sum(axis=0), 1)[:, None] for count in counts]
        ordered, labelled = np.flatnonzero(~learner.is_label), np.flatnonzero(learner.is_label)
        quantiles = np.empty((len(cluster), len(ordered)))
        deviations = np.empty((self.clusters, len(ordered)))
        for place, j in enumerate(ordered.tolist()):
            share, rank, own = shares[j], np.cumsum(learner.codings[j].share), (cluster, codes[j])
            quantiles[:, place] = share.cumsum(axis=1)[own] - share[own] * rng.random(len(cluster))
            deviations[:, place] = np.sqrt(np.maximum(share @ rank**2 - (share @ rank) ** 2, 0))
        weights = learner.weights[[*ordered, *labelled]]
        labels, quantiles = [shares[j] for j in labelled], quantiles.clip(0, 1)
        return judge(learner.test, cluster, quantiles, deviations, codes[labelled].T, labels, weights).passed

    def split(self, chosen: Ints) -> None:
        self.halve(chosen)
        self.recluster(Tuning.em_steps if len(chosen) else 0, self.clusters * Tuning.em_rows)

    def halve(self, chosen: Ints) -> None:
        """Each of these clusters, along the leading direction of its residuals."""
        if len(chosen):
            rows = np.concatenate([self.members[parent] for parent in chosen])
            sizes = np.array([len(self.members[parent]) for parent in chosen])
            place = np.repeat(np.arange(len(chosen)), sizes)
            directions = leading_directions(self.residuals[chosen])
            along = self.learner.features.along(directions, self.codes.take(rows, axis=1), place)
            beyond = along > (np.bincount(place, along) / sizes)[place]
            self.cluster[rows[beyond]] = self.clusters + place[beyond]
            self.clusters += len(chosen)

    def recluster(self, steps: int, rows: int) -> None:
        """Take steps of hard EM, or of k-means, on at least so many rows, and drop the empty clusters."""
        for _ in range(steps):
            self.cluster = Scores([self.tables()]).likeliest(self.codes[:, : max(rows, len(self.cluster))])
        used = np.bincount(self.cluster, minlength=self.clusters) > 0
        self.cluster, self.clusters = (np.cumsum(used) - 1)[self.cluster], max(int(used.sum()), 1)


def grow(
    learner: Learner, cells: Ints, clusters: int, subclusters: int, progress: Callable[[float], None]
) -> tuple[TreeRouter, Report]:
    """From the sample's cells (D, N): up to so many clusters, and then so many subclusters inside them."""
    fixed = learner.settings.clusters
    code = tuple(coding.code for coding in learner.codings)
    codes = np.array(list(map(look_up, code, cells)))
    trunk = Branch(learner, codes[:, : max(clusters * Tuning.em_rows * 2, Tuning.trunk_rows)])
    grow_branches([trunk], clusters, lambda _: None)
    top = Scores([trunk.tables()])
    members = members_of_groups(top.likeliest(codes), trunk.clusters)
    branches = [Branch(learner, codes.take(own, axis=1)) for own in members]
    del trunk, members
    grow_branches(branches, subclusters, progress)
    in_parallel(lambda branch: branch.recluster(int(not branch.all_passed), branch.codes.shape[1]), branches)

    sizes = [branch.clusters for branch in branches]
    cluster = np.arange(sum(sizes)) if fixed else np.repeat(np.arange(len(branches)), sizes)
    passed = np.concatenate(in_parallel(Branch.passes, branches))
    if sum(sizes) >= (fixed or (Tuning.nearly_full - 0.01) * subclusters):  # that last step empties a few
        stopped = "clusters fixed" if fixed else "budget full"
    else:
        stopped = "tiles passed" if learner.stops_at_tiles and passed.all() else "nothing left to split"
    router = TreeRouter(code, top, Scores(in_parallel(Branch.tables, branches)), cluster)
    return router, Report(stopped, round(float(passed.mean()), 3))


def grow_branches(branches: Sequence[Branch], most: int, progress: Callable[[float], None]) -> None:
    """Split the worst clusters of all the branches, round by round, until they have so many in all."""
    # EM empties a few clusters each round, so only a fixed K is worth chasing to the last one.
    enough, stalls = most if branches[0].learner.settings.clusters else Tuning.nearly_full * most, 0
    for _ in range(MOST_ROUNDS):
        count = sum(branch.clusters for branch in branches)
        if count >= enough or stalls > 2:
            return
        progress(count / most)
        misfits = in_parallel(Branch.misfits, branches)
        joined = np.concatenate(misfits)
        wanted = min(max(int(count * Tuning.split_share), 1), most - count)
        worst = np.argsort(-joined, kind="stable")[:wanted]
        chosen = np.zeros(len(joined), dtype=bool)
        chosen[worst[joined[worst] > 0]] = True
        if not chosen.any():
            return
        own = np.split(chosen, np.cumsum([len(misfit) for misfit in misfits])[:-1])
        in_parallel(lambda work: work[0].split(np.flatnonzero(work[1])), zip(branches, own, strict=True))
        stalls += sum(branch.clusters for branch in branches) - count <= chosen.sum() // 10


class FeatureTable:
    """Every column's features (E, F), side by side as whole numbers of one `unit`."""

    def __init__(self, tables: Sequence[Floats]) -> None:
        spare = -sum(table.shape[1] for table in tables) % _LANES
        tables = [*tables[:-1], np.pad(tables[-1], ((0, 0), (0, spare)))]
        self.first_code, self.first_feature = np.cumsum([(0, 0), *(t.shape for t in tables)], axis=0).T.copy()
        table = block_diag(*tables)
        self.unit = 2.0 ** (int(np.frexp(np.abs(table).max())[1]) - _FEATURE_BITS)
        self.table = np.rint(table / self.unit).astype(np.int32)

    def covariances(self, codes: Ints, groups: Sequence[Ints]) -> Floats:
        """(G, F, F) the features' covariances in each group of up to MOST_ROWS rows, given codes (D, N)."""
        width, rows = self.table.shape[1], np.concatenate(groups)
        ends = np.cumsum([len(own) for own in groups])
        found = np.zeros((len(groups), width, width), np.float32)
        if native.kernels and width >= _LEAST_FEATURES_EACH * len(codes):
            codes, firsts = np.ascontiguousarray(codes, np.int16), (self.first_code, self.first_feature)
            native.kernels.covariances(self.table, *firsts, codes, ends, rows, found)
        else:
            each = [own.take(code, axis=0) for own, code in zip(self._tables(), codes[:, rows], strict=True)]
            for covariance, own in zip(found, np.split(np.hstack(each), ends[:-1]), strict=True):
                values, per_row = own.astype(float), 1 / max(len(own), 1)
                sums = np.ones(len(own)) @ values
                covariance[:] = (values.T @ values - np.outer(sums, sums) * per_row) * per_row
        found *= np.float32(self.unit**2)
        return found

    def along(self, directions: Floats, codes: Ints, direction: Ints) -> Floats:
        """(N,) how far rows with these codes (D, N) lie along their own of some `directions` (G, F)."""
        by_code = (self.table @ directions.T.astype(float)).ravel()
        places = (codes + self.first_code[:-1, None]) * len(directions) + direction
        return np.asarray(by_code.take(places).sum(0))

    def _tables(self) -> list[Ints]:
        blocks = zip(np.split(self.table, self.first_code[1:-1]), pairwise(self.first_feature), strict=True)
        return [np.ascontiguousarray(rows[:, first:after]) for rows, (first, after) in blocks]


def leading_directions(matrices: Floats) -> Floats:
    """(G, F) about each symmetric matrix's leading eigenvector, at a quarter of the cost of eigh."""
    sizes = np.sqrt(np.einsum("gij,gij->g", matrices, matrices))[:, None, None]
    powers = matrices / sizes + np.eye(matrices.shape[1], dtype=matrices.dtype)  # none is negative now
    for _ in range(_SQUARINGS):
        powers = powers @ powers  # at most 2 ** 64, and at least 1
    return np.asarray(powers[np.arange(len(powers)), powers.diagonal(axis1=1, axis2=2).argmax(axis=1)])
