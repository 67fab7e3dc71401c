"""Growing, knots, tuning and shrinking, each against a slow and obvious way to the same result."""

from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa
import pytest
from knobs import density_of, finest_part, ridge_steps

from duckcube import CubeError
from duckcube.histogram import correlations, features
from duckcube.histogram.features import codings_of, query_kernel, relative_values
from duckcube.histogram.grow import Branch, Learner, grow
from duckcube.learn.binning import binning_of, cells_of
from duckcube.learn.budget import FitContext
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.model.part import Runs
from duckcube.model.settings import Settings
from duckcube.summaries.kinds import mixture_of
from duckcube.summaries.mixture import KnotRanking
from duckcube.values.arrays import prefix_sums
from duckcube.values.column import Column
from duckcube.values.rows import Rows

LEVELS = 12


def marginal_of(counts, is_label=False):
    """With a cell for each of the values 0, 1, 2..., which have these counts."""
    keys = np.arange(len(counts))
    if is_label:
        return Marginal.of_labels(Column("s", "VARCHAR"), list(map(str, keys)), counts, keys, 0, 0)
    total = float(keys @ counts)
    return Marginal(Column("x", "INTEGER"), keys, keys, counts, np.full(len(keys), 0.5), keys, 0, total)


def learner_of(values, **settings):
    """For rows' values (D, N) below LEVELS. Each is its cell less one, and each cell is a code."""
    marginals = [marginal_of(np.bincount(own, minlength=LEVELS)) for own in values]
    settings = Settings.read(settings)
    return Learner(codings_of(marginals, settings), [marginal.column for marginal in marginals], settings)


def blobs(rng, rows):
    """Three groups that lie apart in three columns, which are independent within each. Also each row's."""
    group = rng.integers(3, size=rows)
    return 4 * np.array([group, (group + 1) % 3, 2 - group]) + rng.integers(4, size=(3, rows)), group


def test_a_misfit_is_the_squared_covariance_between_columns():
    rng = np.random.default_rng(0)
    values, cluster = rng.integers(LEVELS, size=(3, 1_800)), np.arange(1_800) % 2
    values[1] = np.where(cluster == 1, values[0], values[1])
    branch = Branch(learner := learner_of(values), values + 1)
    branch.cluster, branch.clusters = cluster, 2

    naive = np.zeros(2)
    for k in range(2):
        features = [c.features[v[cluster == k] + 1] for c, v in zip(learner.codings, values, strict=True)]
        centred = [own - own.mean(axis=0) for own in features]
        naive[k] = sum(2 * ((a.T @ b) ** 2).sum() for a, b in combinations(centred, 2))
    assert branch.misfits() == pytest.approx(naive, rel=1e-3)
    assert naive[1] > 20 * naive[0]


@pytest.mark.parametrize("algorithm", ["em", "kmeans"])
def test_a_step_gives_each_row_its_best_cluster(algorithm):
    rng = np.random.default_rng(1)
    values, group = blobs(rng, 900)
    start = np.where(rng.random(900) < 0.5, group, rng.integers(4, size=900))
    branch = Branch(learner := learner_of(values, algorithm=algorithm), values + 1)
    branch.cluster, branch.clusters = start, 4

    scores = np.zeros((4, 900))
    for k, own in enumerate(scores):
        members = start == k
        own += np.log(members.sum()) * (algorithm == "em")
        for coding, code in zip(learner.codings, values + 1, strict=True):
            if algorithm == "em":
                counts = coding.smoothing @ np.bincount(code[members], minlength=LEVELS + 1)
                counts += Tuning.prior_rows * coding.share
                own += np.log(counts / counts.sum())[code]
            else:
                own -= ((coding.features[code] - coding.features[code[members]].mean(axis=0)) ** 2).sum(
                    axis=1
                )
    branch.recluster(1, 900)
    assert np.array_equal(branch.cluster, np.unique(scores.argmax(axis=0), return_inverse=True)[1])


def test_growth_finds_the_groups_and_stops_when_their_tiles_pass():
    values, group = blobs(np.random.default_rng(2), 30_000)
    learner = learner_of(values, tile_points=300)
    router, report = grow(learner, values + 1, 10, 100, lambda done: None)
    found = router(None, (values + 1).astype(np.int16))
    assert (report.stopped, report.tiles_passed) == ("tiles passed", 1.0) and found.max() < 6
    assert all(len(set(group[found == k])) == 1 for k in np.unique(found))


def test_growth_without_a_test_fills_its_room_and_explains_more_with_more():
    rng = np.random.default_rng(3)
    x = rng.integers(LEVELS, size=20_000)
    values = np.array([x, (x * x // 5 + rng.integers(3, size=len(x))) % LEVELS])
    true, errors = np.histogram2d(*values, bins=LEVELS)[0], []
    for most in (1, 4, 16):
        router, report = grow(learner_of(values), values + 1, min(most, 2), most, lambda done: None)
        found = router(None, (values + 1).astype(np.int16))
        assert len(router.cluster) == most and report.stopped == "budget full"
        margins = ([np.bincount(own[found == k], minlength=LEVELS) for own in values] for k in range(most))
        errors.append(np.abs(sum(np.outer(a, b) / a.sum() for a, b in margins) - true).sum())
    assert errors[2] < errors[1] / 2 < errors[0] / 2


def naive_run_error(marginal, counts, first, last):
    """One subcluster's squared error if its cells from `first` up to `last` were to follow the marginal."""
    share = marginal.cell_shares
    miss = np.zeros(len(counts))
    miss[first:last] = counts[first:last].sum() * share[first:last] / (share[first:last].sum() or 1)
    miss[first:last] -= counts[first:last]
    if marginal.column.is_label:
        rarity = share / np.maximum(share, Tuning.rare_label) ** 2
        return np.maximum(rarity * np.minimum(share / Tuning.negligible_label, 1), 1) @ miss**2
    ends_here = 0.8 * np.convolve(share, [0.5, 0.5]) + 0.2 / (len(share) + 1)
    sums = miss @ relative_values(marginal, share, marginal.cell_means)
    return Tuning.range_weight * ends_here @ prefix_sums(miss) ** 2 + Tuning.sum_weight * sums**2


@pytest.fixture(params=[False, True], ids=["ordered", "label"])
def histograms(request):
    """A marginal of ten cells, and three subclusters' rows in each, none of them NULL."""
    counts = np.random.default_rng(4).integers(1, 60, size=(3, 10)) * (np.arange(10) > 0)
    return marginal_of(counts.sum(axis=0)[1:], request.param), counts


def test_the_error_of_every_run(histograms):
    marginal, counts = histograms
    error = features._label_error if marginal.column.is_label else features._range_error
    runs = [(k, *edges) for k in range(3) for edges in combinations(range(11), 2)]
    found = error(marginal, prefix_sums(counts).astype(float))(*np.array(runs).T)
    naive = [naive_run_error(marginal, counts[k], first, last) for k, first, last in runs]
    assert found == pytest.approx(naive, rel=1e-6, abs=1e-6)


def test_the_costliest_knots_are_nearly_the_best_of_their_number(histograms):
    marginal, counts = histograms
    runs = Runs.of_counts(counts)
    costs, found, best, typical = (
        features.knot_costs(marginal, runs, prefix_sums(counts).astype(float)),
        0,
        0,
        0,
    )
    assert np.array_equal(np.isinf(costs), runs.end == runs.cells)
    for k, own in enumerate(counts):
        error = {edges: naive_run_error(marginal, own, *edges) for edges in combinations(range(11), 2)}
        ends = runs.end[runs.owner == k][np.argsort(-costs[runs.owner == k], kind="stable")][1:].tolist()
        for number in range(1, len(ends)):
            each = {
                kept: sum(map(error.get, pairwise([0, *kept, 10])))
                for kept in combinations(range(1, 10), number)
            }
            found += each[tuple(sorted(ends[:number]))]
            best, typical = best + min(each.values()), typical + np.mean(list(each.values()))
    assert found - best < (typical - best) / 4


def test_only_the_knots_where_a_subcluster_leaves_the_marginal_cost_anything():
    rows = np.array([0, 40, 10, 80, 20, 60, 30, 50])
    ours = rows * np.array([0, 1, 1, 1, 9, 9, 5, 5]) // 10
    counts = np.array([ours, rows - ours])
    runs = Runs.of_counts(counts)
    costs = features.knot_costs(marginal_of(rows[1:]), runs, prefix_sums(counts).astype(float))
    kept = runs.keeping(costs > 1e-3)
    assert kept.end.tolist() == [4, 6, 8] * 2
    assert kept.expected(prefix_sums(rows)) == pytest.approx(prefix_sums(counts))


def shrink(part, context, spare=0):
    return mixture_of(part.settings).shrunk(part, context, spare)[0]


def size_by_knots(part):
    """A size that grows evenly, so that the most knots within a budget are plain."""
    return 2 * sum(len(runs.end) for runs in part.subclusters.runs)


@pytest.fixture(scope="module")
def fine():
    """A part with every knot, its context, its rows' cells (D, N), its rows, and their subclusters."""
    rng = np.random.default_rng(5)
    x = rng.integers(60, size=12_000)
    y = (x - 30) ** 2 // 15 + rng.integers(12, size=len(x))
    arrays = [x, y, (x + y + rng.integers(25, size=len(x))) // 2]
    columns = tuple(Column(name, "BIGINT") for name in "xyz")
    rows = Rows.from_arrow(columns, list(map(pa.array, arrays)))
    context = FitContext(Settings(budget=8_000, outliers=0), columns, size_by_knots)
    part, subcluster = finest_part(rows, context)
    return (
        part,
        context,
        cells_of(tuple(binning_of(marginal, 0) for marginal in part.marginals), rows),
        rows,
        subcluster,
    )


def implied_counts(part):
    own = part.subclusters
    before = [
        runs.expected(marginal.rows_before_edge)
        for runs, marginal in zip(own.runs, part.marginals, strict=True)
    ]
    return correlations.predicted_counts(before, own.pairs, own.correlations)


def test_the_counts_that_tuning_works_with_are_the_rows_and_the_answers(fine):
    part, _, cells, rows, _ = fine
    stored = np.clip(np.rint(part.subclusters.correlations * 8), -7, 7) / 8
    part = replace(part, subclusters=replace(part.subclusters, correlations=stored))
    cube = density_of(part)
    each = zip(
        part.subclusters.pairs, correlations.true_counts(part, rows), implied_counts(part), strict=True
    )
    for (i, j), true, implied in each:
        naive = np.zeros(true.shape)
        np.add.at(naive, (cells[i], cells[j]), 1)
        assert np.array_equal(true, naive)
        a, b = np.indices(np.array(true.shape) - 1).reshape(2, -1)  # each pair of cells but the NULLs'
        ranges = {
            marginal.column.name: [
                marginal.low[marginal.starts[own]],
                marginal.high[marginal.edge_bins[own + 2] - 1],
            ]
            for marginal, own in ((part.marginals[i], a), (part.marginals[j], b))
        }
        found = cube.count(ranges)  # which is never negative
        assert implied[1:, 1:].ravel().clip(min=0) == pytest.approx(found, abs=1e-3)


def test_ridge_regression_reaches_the_dense_solution(monkeypatch):
    rng = np.random.default_rng(6)
    first, second, target = rng.normal(size=(30, 5)), rng.normal(size=(30, 4)), rng.normal(size=(5, 4))
    design = np.array([np.outer(a, b).ravel() for a, b in zip(first, second, strict=True)])
    sizes = (design**2).sum(axis=1)
    penalty = Tuning.ridge * np.diag(sizes + 0.02 * sizes.mean())
    dense = np.linalg.solve(design @ design.T + penalty, design @ target.ravel())
    assert np.linalg.norm(
        correlations.ridge_of_outer_products(first, second, target) - dense
    ) < 0.1 * np.linalg.norm(dense)
    assert not correlations.ridge_of_outer_products(first, second, 0 * target).any()
    ridge_steps(monkeypatch, 100)
    assert correlations.ridge_of_outer_products(first, second, target) == pytest.approx(dense, abs=1e-5)


def test_tuning_does_as_well_as_rounding_the_dense_solution_and_better_than_none(fine):
    part, _, _, rows, _ = fine
    targets, start, own = (
        correlations.true_counts(part, rows),
        part.subclusters.correlations,
        part.subclusters,
    )
    coarse = KnotRanking(part, mixture_of(part.settings)).keeping(8 * len(own))
    kernels = [
        query_kernel(marginal, marginal.cell_shares, marginal.cell_means) for marginal in part.marginals
    ]

    def misses(correlations):
        tried = replace(coarse, subclusters=replace(coarse.subclusters, correlations=correlations))
        return list(map(np.subtract, targets, implied_counts(tried)))

    def error(correlations):
        each = zip(own.pairs, misses(np.clip(np.rint(correlations * 8), -7, 7) / 8), strict=True)
        return sum(np.trace(kernels[i] @ miss @ kernels[j] @ miss.T) for (i, j), miss in each)

    # What one unit more of each subcluster's correlations adds to the counts of each pair.
    effects = [
        list(map(np.subtract, misses(start), misses(start + one[:, None]))) for one in np.eye(len(own))
    ]
    dense = start.copy()
    for p, ((i, j), miss) in enumerate(zip(own.pairs, misses(start), strict=True)):
        design = np.array([effect[p].ravel() for effect in effects])
        weighed = np.array([(kernels[i] @ effect[p] @ kernels[j]).ravel() for effect in effects])
        gram = weighed @ design.T
        penalty = Tuning.ridge * np.diag(gram.diagonal() + 0.02 * gram.diagonal().mean())
        dense[:, p] += np.linalg.solve(gram + penalty, weighed @ miss.ravel())

    tuned = correlations.tuned_correlations(coarse, start, targets)
    assert set(np.unique(tuned * 8)) <= set(range(-7, 8))
    assert error(tuned) < 1.05 * error(dense) < error(start)


@pytest.mark.parametrize("budget", [900, 2_000, 5_000, 10**6])
def test_shrinking_keeps_about_the_most_knots_that_fit_and_their_counts_exact(fine, budget):
    part, context, cells, _, subcluster = fine
    shrunk = shrink(part, replace(context, settings=replace(context.settings, budget=budget)))

    ranking = KnotRanking(part, mixture_of(part.settings))
    sizes = [size_by_knots(ranking.keeping(number)) for number in range(len(ranking.costs))]
    most = max(size for size in sizes if size <= budget)
    assert most - Tuning.unused_share * budget <= size_by_knots(shrunk) <= most
    for runs, cell in zip(shrunk.subclusters.runs, cells, strict=True):
        each = zip(runs.owner, runs.start, runs.end, strict=True)
        assert runs.count.tolist() == [
            ((subcluster == k) & (a <= cell) & (cell < b)).sum() for k, a, b in each
        ]


def test_shrinking_merges_subclusters_if_it_must_and_refuses_if_that_fails(fine):
    part, context, *_ = fine
    without_knots = 2 * 3 * len(part.subclusters)
    shrunk = shrink(part, context, spare=context.settings.budget - without_knots // 2)
    assert size_by_knots(shrunk) <= without_knots // 2 and shrunk.rows == part.rows
    with pytest.raises(CubeError, match="even as one cluster"):
        shrink(part, context, spare=context.settings.budget - 5)
