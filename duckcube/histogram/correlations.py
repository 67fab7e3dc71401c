"""Rank correlations within subclusters, and their tuning, by which the subclusters' errors cancel in sum.

A value's rank is its quantile within its subcluster, scaled to mean 0 and variance 1. An estimate is linear
in the correlations, so tuning is ridge regression on the `targets`, each pair's true counts by cell, weighed
by how queries would see them. It costs few bytes, since the correlations are stored anyway.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from duckcube.histogram.features import query_kernel
from duckcube.learn.binning import BinnedRows, binning_of, cells_of
from duckcube.learn.kernels import ROWS_AT_ONCE, count_pairs, in_parallel
from duckcube.learn.statistics import Pairs, covariances
from duckcube.learn.tuning import Tuning
from duckcube.mixture.draft import Draft
from duckcube.model.marginal import Marginal
from duckcube.model.part import Part, mid_ranks
from duckcube.values.arrays import Floats, Ints
from duckcube.values.rows import Rows


def rank_correlations(rows: BinnedRows, subcluster: Ints, before: list[Floats]) -> tuple[Ints, Floats]:
    """Labels have ranks too, in the order of their cells."""

    def ranks_of(j: int) -> Floats:
        cell = subcluster * (before[j].shape[1] - 1) + rows.cells[j]
        return np.asarray(mid_ranks(before[j]).astype(np.float32).take(cell))

    ranks = np.stack(in_parallel(ranks_of, range(len(before))), axis=1)
    covariance = covariances(ranks, subcluster, len(before[0]))
    variance = covariance.diagonal(axis1=1, axis2=2)
    scale = np.maximum(variance[:, :, None] * variance[:, None, :], Tuning.least_rank_variance)
    return np.arange(len(before)), covariance / scale


def merged_rank_correlations(first: Draft, second: Draft, merged: Draft) -> Floats:
    """Covariances of the merged ranks add up: within each of the two, and between their means."""
    (i, j), ranks = np.array(merged.pairs).T, [mid_ranks(before) for before in merged.before]

    def moments(draft: Draft) -> Floats:
        """(2, K, D) the mean of the merged ranks over its rows, and their covariance with its own ranks."""
        found = []
        for before, rank in zip(draft.before, ranks, strict=True):
            weighted = np.diff(before, axis=1) / np.maximum(before[:, -1:], 1) * rank
            found.append((weighted.sum(axis=1), np.vecdot(weighted, mid_ranks(before))))
        return np.array(found).transpose(1, 2, 0)

    covariance = np.zeros(merged.correlations.shape)
    for each in (first, second):
        (mean, slope), weight = moments(each), (each.size / merged.size)[:, None]
        covariance += weight * (each.correlations * slope[:, i] * slope[:, j] + mean[:, i] * mean[:, j])
    variance = moments(merged)[1]
    return np.asarray(covariance / np.maximum(variance[:, i] * variance[:, j], Tuning.least_rank_variance))


def is_tunable(part: Part) -> bool:
    return part.settings.method.has_subclusters and bool(part.subclusters.pairs)


def pair_counts(marginals: Sequence[Marginal], pairs: Pairs, cells: Ints) -> list[Floats]:
    """The counts of some rows, given their cells (D, N)."""

    def count(pair: tuple[int, int]) -> Floats:
        (i, j), shape = pair, (marginals[pair[0]].cells, marginals[pair[1]].cells)
        return count_pairs(cells[i], cells[j], np.zeros(shape, dtype=np.int64)).astype(float)

    return in_parallel(count, pairs)


def true_counts(part: Part, rows: Rows) -> list[Floats]:
    """The counts of a part's clustered rows, given all of its rows, the outliers among them."""
    binnings, pairs = tuple(binning_of(marginal, 0) for marginal in part.marginals), part.subclusters.pairs
    cells = np.hstack(in_parallel(lambda batch: cells_of(binnings, batch), rows.batches(ROWS_AT_ONCE)))
    outlying = pair_counts(part.marginals, pairs, cells_of(binnings, part.outliers))
    return list(map(np.subtract, pair_counts(part.marginals, pairs, cells), outlying))


def predicted_counts(befores: Sequence[Floats], pairs: Pairs, correlations: Floats) -> list[Floats]:
    """The counts that subclusters imply, given their rows before each column's edges (K, C + 1)."""
    counts = [np.diff(before, axis=1).astype(np.float32) for before in befores]
    rank_sums = [counts[j] * mid_ranks(before).astype(np.float32) for j, before in enumerate(befores)]
    per_row = (1 / befores[0][:, -1]).astype(np.float32)

    def predict(place: int) -> Floats:
        (i, j), correlation = pairs[place], correlations[:, place].astype(np.float32)
        independent = (counts[i].T * per_row) @ counts[j]
        return np.asarray(independent + (rank_sums[i].T * (per_row * correlation)) @ rank_sums[j], float)

    return in_parallel(predict, range(len(pairs)))


def tuned_correlations(part: Part, start: Floats, targets: list[Floats]) -> Floats:
    """(K, P) correlations near `start` that suit the part's runs, on the levels that are stored."""
    own, (unit, limit) = part.subclusters, part.settings.method.correlation_levels
    sizes = own.size.astype(float)

    def describe(j: int) -> tuple[Floats, Floats, Floats]:
        """The column's directions (C, F), and each subcluster's shares and rank sums along them (K, F)."""
        before = own.runs[j].expected(part.marginals[j].rows_before_edge)
        seen = _as_queries_see(part.marginals[j])
        shares = np.diff(before, axis=1) / sizes[:, None]
        return seen, shares @ seen, (shares * mid_ranks(before)) @ seen

    seen, shares, rank_sums = zip(*in_parallel(describe, range(len(part.marginals))), strict=True)

    def tune(place: int) -> Floats:
        (i, j), tuned = own.pairs[place], start[:, place].copy()
        first, second = rank_sums[i] * sizes[:, None], rank_sums[j]
        independent = (shares[i].T * sizes) @ shares[j]
        missed = seen[i].T @ targets[place] @ seen[j] - independent - (first.T * tuned) @ second
        # The weightiest are rounded first, so that the others can make up for it.
        order, done = np.argsort(-np.vecdot(first, first) * np.vecdot(second, second), kind="stable"), 0
        for share in Tuning.rounded_in_turn:
            free, fixed = order[done:], order[done : int(share * len(order))]
            moves = ridge_of_outer_products(first[free], second[free], missed)[: len(fixed)]
            levels = np.clip(np.rint((tuned[fixed] + moves) / unit), -limit, limit) * unit
            missed -= (first[fixed].T * (levels - tuned[fixed])) @ second[fixed]
            tuned[fixed], done = levels, done + len(fixed)
        return tuned

    return np.array(in_parallel(tune, range(len(own.pairs)))).T


def ridge_of_outer_products(first: Floats, second: Floats, target: Floats) -> Floats:
    """(K,) weights for the outer products of `first` (K, F) and `second` (K, G) that add up to `target`.

    By a few conjugate gradients. Each weight is penalised by the ridge times its own product's squared size.
    """
    size = np.vecdot(first, first) * np.vecdot(second, second)
    size += 0.02 * size.mean() + 1e-9

    def normal_equations(weights: Floats) -> Floats:
        summed = (first.T * weights) @ second
        return np.asarray(np.vecdot(first @ summed, second) + Tuning.ridge * size * weights)

    matrix, jacobi = (
        LinearOperator((len(size), len(size)), apply, dtype=float)
        for apply in (normal_equations, lambda residual: residual / size)
    )
    return np.asarray(cg(matrix, np.vecdot(first @ target, second), maxiter=Tuning.ridge_steps, M=jacobi)[0])


def _as_queries_see(marginal: Marginal) -> Floats:
    """(C, F) the directions among cells that queries tell apart best: a root of the query kernel."""
    share = marginal.cell_shares
    root = np.sqrt(share + 1e-9)
    kernel = query_kernel(marginal, share, marginal.cell_means)
    strengths, vectors = np.linalg.eigh(kernel * root * root[:, None])
    kept = slice(-(Tuning.label_directions if marginal.column.is_label else Tuning.directions), None)
    return np.asarray(vectors[:, kept] * np.sqrt(np.maximum(strengths[kept], 0)) / root[:, None])
