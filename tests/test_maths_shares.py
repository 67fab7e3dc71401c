"""Rows that are shared among Gaussians, and sums of rows that are gone, against naive references."""

import json

import numpy as np
import pyarrow as pa
import pytest
from knobs import brief_calibration, one_plan, small_batches
from scipy import integrate, stats

import duckcube
from duckcube.gaussian.em import Mixture, expect, summarise
from duckcube.gaussian.integrals import Truncation, box_moments, range_moments
from duckcube.gaussian.points import Points
from duckcube.gaussian.router import whole_histogram, whole_sizes
from duckcube.learn.statistics import WHOLE_ROW
from duckcube.values.column import Column
from duckcube.values.rows import Rows

COLUMNS = (Column("x", "DOUBLE"), Column("s", "VARCHAR"))


def overlapping():
    rng = np.random.default_rng(0)
    wide = rng.random(6_000) < 0.4
    x, s = rng.normal(wide, 1 + 2 * wide), np.where(rng.random(6_000) < 0.3 + 0.4 * wide, "a", "b")
    return pa.table({"x": x, "s": s})


def fitted(table, outliers):
    """The stored rows, by kind."""
    with brief_calibration():
        cube = duckcube.fit(table, method="gaussian", clusters=2, outliers=outliers, totals=[], budget="32KB")
    stored = cube.to_arrow().drop_columns("part").to_pylist()
    return {kind: [row for row in stored if row["kind"] == kind] for kind in {row["kind"] for row in stored}}


def test_n_sum_and_sumsq_are_weighed_by_responsibility(monkeypatch):
    table, router = overlapping(), one_plan(monkeypatch)
    stored, x, mixture = fitted(table, 0), table["x"].to_numpy(), router().mixture
    points = mixture.units.standardise(router().encoding.points(Rows.from_arrow(COLUMNS, table.columns)))
    heights = stats.norm.pdf(points.values, mixture.means.T, mixture.deviations.T)
    heights *= mixture.weights * mixture.labels[0][:, points.codes[:, 0]].T
    shares = heights / heights.sum(axis=1, keepdims=True)

    shift = float(json.loads(stored["column"][0]["info"]).get("shift", 0))
    n, total, squares = np.array([(row["n"], row["sum"][0], row["sumsq"][0]) for row in stored["cluster"]]).T
    total, squares = total + n * shift, squares + 2 * shift * total + n * shift**2
    assert n == pytest.approx(shares.sum(axis=0), abs=1)
    assert total / n == pytest.approx(x @ shares / shares.sum(axis=0), abs=1e-3)
    assert squares == pytest.approx(x**2 @ shares, rel=1e-3)
    assert [n.sum(), total.sum(), squares.sum()] == pytest.approx([len(x), x.sum(), (x**2).sum()], rel=1e-12)


def test_shares_and_outliers_do_not_depend_on_the_order_of_the_rows(monkeypatch):
    table, _ = overlapping(), one_plan(monkeypatch)
    first = fitted(table, 500)
    small_batches(monkeypatch, 777)
    second = fitted(table.take(np.random.default_rng(1).permutation(len(table))), 500)
    for kind in ("column", "cluster", "subcluster", "outlier"):
        assert sorted(map(repr, first[kind])) == sorted(map(repr, second[kind])), kind


@pytest.mark.parametrize("seed", range(20))
def test_rounding_keeps_every_cluster_and_cell_total(seed):
    rng = np.random.default_rng(seed)
    clusters, cells = rng.integers(1, 12, 2)
    parts = np.zeros((clusters, cells), dtype=np.int64)
    for cell in rng.zipf(1.5, rng.integers(1, 200)) % cells:
        parts[:, cell] += rng.multinomial(WHOLE_ROW, rng.dirichlet(np.full(clusters, 0.2)))
    sizes = whole_sizes(parts.sum(axis=1))
    rows = whole_histogram(parts, sizes)
    assert (np.abs(sizes - parts.sum(axis=1) / WHOLE_ROW) < 1).all()
    assert np.array_equal(rows.sum(axis=1), sizes) and np.array_equal(
        rows.sum(axis=0) * WHOLE_ROW, parts.sum(axis=0)
    )
    assert (rows >= parts // WHOLE_ROW).all() and np.abs(rows - parts / WHOLE_ROW).max() < 3


def test_single_rows_go_to_each_cluster_as_often_as_its_share():
    shares = np.arange(19_000, 20_000)
    lesser = sum(whole_sizes(np.array([share, WHOLE_ROW - share]))[0] for share in shares)
    assert lesser == pytest.approx(shares.sum() / WHOLE_ROW, rel=0.15)  # three standard errors


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_extended_em_takes_compressed_rows_as_it_would_the_rows(covariance):
    rng = np.random.default_rng(0)
    cluster = np.arange(2_000) % 2
    values = rng.normal(size=(2_000, 3)) @ rng.normal(size=(3, 3)) + 60 * cluster[:, None]
    raw = Points(values, (rng.random((2_000, 1)) < 0.2 + 0.5 * cluster[:, None]).astype(int), (2,))
    start = Mixture.start(raw, covariance)
    points = start.units.standardise(raw)
    compressed, _ = summarise(start, points.take(slice(1_500)), cluster[:1_500])
    statistics, _ = expect(compressed, points.take(slice(1_500, None)), "em", np.ones(500))
    statistics.add_compressed(compressed, np.array([750.0, 750.0]))
    found, expected = statistics.mixture()[0], summarise(start, points, cluster)[0]
    for name in ("weights", "means", "covariances", "labels"):
        # The compressed rows bring their floor on the variances, and their labels' prior.
        assert np.array(getattr(found, name)) == pytest.approx(
            np.array(getattr(expected, name)), rel=1e-3, abs=2e-6
        )


@pytest.mark.parametrize("reach", [0.5, 2.2, np.inf])
@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (2.5, 6.0), (3.5, np.inf), (20.0, 21.0)])
def test_a_gaussian_that_is_cut_off_is_scipys(reach, low, high):
    cut = stats.truncnorm(-reach, reach, 3, 2)
    ends = np.clip([low, high], *cut.support())
    expected = [integrate.quad(lambda x, p=p: x**p * cut.pdf(x), *ends)[0] for p in range(3)]
    assert np.ravel(range_moments(np.array([3.0]), np.array([2.0]), low, high, reach)) == pytest.approx(
        expected
    )
    assert 2 * Truncation(reach, np.ones(1, int)).narrowing == pytest.approx([cut.std()])


@pytest.mark.parametrize("reach", [0.8, 2.2])
@pytest.mark.parametrize("axes", [1, 2, 3, 7])
def test_a_correlated_gaussian_that_is_cut_off_is_the_points_in_its_ellipsoid(reach, axes):
    """With under three axes, some of its three columns are fixed by the others."""
    loadings = np.random.default_rng(axes).normal(size=(3, axes))
    even = stats.qmc.Sobol(1 + axes, seed=0).random_base2(17)
    z, squared = (
        stats.norm.ppf(even[:, 1:]),
        stats.chi2.ppf(even[:, :1] * (1 - 2 * stats.norm.sf(reach)), axes),
    )
    z *= np.sqrt(squared) / np.linalg.norm(z, axis=1, keepdims=True)
    mean, sd, cut = (
        np.array([1.0, -2.0, 5.0]),
        np.linalg.norm(loadings, axis=1),
        Truncation(reach, np.array([axes])),
    )
    x, r = mean + z @ loadings.T, loadings @ loadings.T / np.outer(sd, sd)
    assert sd * cut.narrowing == pytest.approx(x.std(axis=0), rel=1e-3)

    def assert_moments(found, inside, column):
        unit = np.abs(x[:, column]).max() ** np.arange(3)
        expected = [np.mean(inside * x[:, column] ** power) for power in range(3)]
        assert np.ravel(found) / unit == pytest.approx(expected / unit, abs=2e-3)

    for end in mean[0] + sd[0] * np.array([-np.inf, -0.7, 0.2, 1.9, np.inf]):
        assert_moments(cut.moments_below(mean[:1], sd[:1], np.array([[end]])), x[:, 0] <= end, 0)
    for ends in ([-0.5, -1, -9], [1, 0.3, 9]), ([0.6, -9, -9], [9, 9, 9]), ([-1, -1, -1], [0.5, 2, 0.7]):
        low, high = mean + sd * np.array(ends)
        for column in 0, 2:
            found = box_moments(mean[None], sd[None], r[None], low, high, column, cut.ellipsoids)
            assert_moments(found, ((low <= x) & (x <= high)).all(axis=1), column)
    assert (
        box_moments(mean[None], sd[None], r[None], mean - 9 * sd, mean + 9 * sd, 0, cut.ellipsoids).mass == 1
    )
