"""The patent's learner and its integrals, against references and on awkward data."""

import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from duckcube.gaussian.em import Mixture, converge, responsibilities, summarise
from duckcube.gaussian.grow import grow_gaussians
from duckcube.gaussian.integrals import box_moments, range_moments
from duckcube.gaussian.points import Points, normality
from duckcube.learn.tiles import TileTest, judge, partitions

COVARIANCES = ["diagonal", "full"]
INF = np.inf


def points_of(values, codes=None):
    codes = np.empty((len(values), 0), int) if codes is None else codes
    return Points(values, codes, tuple(int(level) + 1 for level in codes.max(axis=0, initial=0)))


def assign(mixture, points):
    """Each row's likeliest cluster, and the log of that cluster's weighted density."""
    cluster, likelihood = np.empty(len(points), dtype=int), np.empty(len(points))
    for rows, batch, scorer in mixture.batches(mixture.units.standardise(points), "em"):
        shares, likelihood[rows], _ = responsibilities(scorer, batch, "em")
        cluster[rows[shares.row[np.argsort(shares.share)]]] = shares.cluster[np.argsort(shares.share)]
    return cluster, likelihood


def six_gaussians(rows, seed=0):
    rng = np.random.default_rng(seed)
    means = 14.0 * np.array([[0, 0, 0], [1, 0, 1], [0, 1, 2], [2, 1, 0], [1, 2, 2], [3, 3, 1]])
    cluster = rng.choice(6, rows, p=[0.3, 0.25, 0.2, 0.1, 0.1, 0.05])
    return rng.normal(means[cluster], rng.uniform(0.5, 2, (6, 3))[cluster])


def mixed_points(rows):
    """Correlated and skewed columns with gaps, and a label column of each size."""
    rng = np.random.default_rng(0)
    values = rng.gamma(2, size=(rows, 3)) @ rng.normal(size=(3, 3))
    codes = np.stack([values[:, 0] > 0, rng.integers(20, size=rows)], axis=1)
    values[rng.random(values.shape) < 0.1] = np.nan
    return points_of(values, codes)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_em_reaches_scikit_learns_likelihood(covariance):
    rng = np.random.default_rng(0)
    raw = points_of(six_gaussians(4000) + rng.normal(size=(4000, 3)) @ rng.normal(0, 2, (3, 3)))
    first = Mixture.start(raw, covariance)
    points = first.units.standardise(raw)
    start, _ = summarise(first, points, np.argsort(np.argsort(points.values[:, 0])) // 1000)
    reference = GaussianMixture(
        4,
        covariance_type=covariance[:4],
        tol=1e-7,
        max_iter=500,
        init_params="random",
        weights_init=start.weights,
        means_init=start.means,
        precisions_init=np.linalg.inv(start.covariances) if start.full else 1 / start.covariances,
    ).fit(points.values)
    mixture, likelihood = converge(start, points, tolerance=1e-7, most_steps=500)
    assert likelihood == pytest.approx(reference.score(points.values), abs=1e-4)
    assert np.mean(assign(mixture, raw)[0] == reference.predict(points.values)) > 0.999


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_lengthened_steps_get_further_and_never_lose_likelihood(covariance):
    rng = np.random.default_rng(0)
    raw = points_of(rng.normal(size=(6000, 2)) * [1, 2] + rng.integers(3, size=(6000, 1)) * [2, 1])
    first = Mixture.start(raw, covariance)
    points = first.units.standardise(raw)
    start, _ = summarise(first, points, np.argsort(np.argsort(points.values[:, 1])) // 2000)
    scores = [converge(start, points, tolerance=0, most_steps=n, acceleration=1.5)[1] for n in range(1, 21)]
    assert scores == sorted(scores)
    assert scores[-1] > converge(start, points, tolerance=0, most_steps=30)[1]


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_likelihoods_marginalise_missing_values(covariance):
    points = mixed_points(3000)
    mixture, _ = grow_gaussians(points, most_clusters=4, covariance=covariance)
    some = points.take(slice(80))
    rows = zip(mixture.units.standardise(some).values, some.codes, *assign(mixture, some), strict=True)
    for x, codes, cluster, likelihood in rows:
        seen = ~np.isnan(x)
        scores = np.log(mixture.weights * mixture.labels[0][:, codes[0]] * mixture.labels[1][:, codes[1]])
        for k, spread in enumerate(mixture.covariances):
            matrix = (spread if mixture.full else np.diag(spread))[np.ix_(seen, seen)]
            scores[k] += stats.multivariate_normal.logpdf(x[seen], mixture.means[k, seen], matrix)
        assert (cluster, likelihood) == (scores.argmax(), pytest.approx(scores.max()))


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_results_do_not_depend_on_threads_or_batches(covariance):
    points, results = mixed_points(1500), []
    strict = TileTest(5, 0.99, 0.99)  # doubles the clusters in every round
    for threads in 1, 2:
        with threadpool_limits(threads):
            mixture, _ = grow_gaussians(points, most_clusters=60, test=strict, covariance=covariance)
            results.append(np.stack(assign(mixture, points)))
    batches = np.split(np.arange(1500), [0, 1, 8, 1001])
    results.append(np.hstack([np.stack(assign(mixture, points.take(rows))) for rows in batches]))
    assert all(np.array_equal(result, results[0]) for result in results)


def test_growth_finds_six_gaussians_and_leaves_far_rows_out():
    rng, values = np.random.default_rng(1), six_gaussians(300_000)
    values[:20] = rng.choice([-1, 1], (20, 3)) * 10 ** rng.uniform(2, 9, (20, 3))
    values[20:30] = 200.0  # duplicates could capture a cluster of their own
    done = []
    mixture, report = grow_gaussians(
        points_of(rng.permutation(values)), most_clusters=200, kept_outliers_share=2e-4, progress=done.append
    )
    assert len(mixture) == 6
    assert (report.stopped, report.tiles_passed) == ("tiles passed", 1.0)
    assert done == sorted(done) and done[-1] == 1

    cluster, likelihood = assign(mixture, points_of(values))
    assert set(np.argsort(likelihood)[:30]) == set(range(30))

    values, cluster = values[30:], cluster[30:]
    members = [values[cluster == k] for k in np.unique(cluster)]
    means, deviations = (np.array([f(rows, axis=0) for rows in members]) for f in (np.mean, np.std))
    errors = []
    for centre in values[:50]:
        low, high = centre - rng.uniform(0.5, 6, 3), centre + rng.uniform(0.5, 6, 3)
        estimate = range_moments(means, deviations, low, high).mass.prod(axis=1) @ [len(m) for m in members]
        errors.append(abs(estimate / ((values >= low) & (values <= high)).all(axis=1).sum() - 1))
    assert np.median(errors) < 0.02


def test_outliers_too_many_to_keep_are_clustered():
    values = np.random.default_rng(0).normal(size=(30_000, 2))
    values[:100] += 40
    mixture, _ = grow_gaussians(points_of(values), most_clusters=20, kept_outliers_share=1e-3)
    cluster, _ = assign(mixture, points_of(values))
    assert not set(cluster[:100]) & set(cluster[100:])


@pytest.mark.parametrize("algorithm", ["em", "kmeans"])
@pytest.mark.parametrize(
    ("most", "fixed", "found", "reason"),
    [
        (3, None, 3, "budget full"),
        (50, 1, 1, "clusters fixed"),
        (50, 40, 40, "clusters fixed"),
        (4, 9, 4, "budget full"),
    ],
)
def test_growth_stops_where_it_is_told(algorithm, most, fixed, found, reason):
    points = points_of(six_gaussians(3000))
    mixture, report = grow_gaussians(points, most_clusters=most, clusters=fixed, algorithm=algorithm)
    assert (len(mixture), report.stopped) == (found, reason)


def test_a_fixed_k_is_reached_though_few_clusters_fail():
    values = six_gaussians(20_000)
    values[::20, 0] = np.exp(values[::20, 0] / 9)  # which keeps one or two failing
    assert len(grow_gaussians(points_of(values), most_clusters=200, clusters=200)[0]) == 200


def test_gaussians_of_whole_numbers_pass():
    mixture, report = grow_gaussians(points_of(np.round(5 * six_gaussians(60_000))), most_clusters=200)
    assert (len(mixture), report.stopped) == (6, "tiles passed")


def test_growth_separates_related_labels():
    first = np.random.default_rng(0).integers(4, size=8000)
    points = points_of(np.empty((8000, 0)), np.stack([first, 3 - first], axis=1))
    mixture, report = grow_gaussians(points, most_clusters=50)
    assert report.stopped == "tiles passed"
    assert len(set(zip(first, assign(mixture, points)[0], strict=True))) == 4 <= len(mixture)


NOISE = np.random.default_rng(0).normal(size=(1000, 2))
DEGENERATE = {
    "no rows": NOISE[:0],
    "one row": NOISE[:1],
    "no columns": NOISE[:, :0],
    "constant": np.full((1000, 2), 7.0),
    "duplicate columns": NOISE[:, [0, 0, 1]],
    "three distinct rows": np.tile(NOISE[:3], (300, 1)),
    "all missing": NOISE * [1, np.nan],
    "tiny and huge": NOISE * [1e-300, 1e300],
    "subnormal": np.round(NOISE) * 5e-324,
    "every magnitude": np.sign(NOISE) * 10 ** np.clip(150 * NOISE[::-1], -308, 308.2),
    "one far row": np.vstack([NOISE * 1e-300, [[1.7e308, -1.7e308]]]),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize(("algorithm", "clusters"), [("em", None), ("em", 8), ("kmeans", 8)])
def test_degenerate_data(name, covariance, algorithm, clusters):
    points = points_of(DEGENERATE[name])
    mixture, report = grow_gaussians(
        points, most_clusters=100, clusters=clusters, covariance=covariance, algorithm=algorithm
    )
    cluster, likelihood = assign(mixture, points)
    assert 1 <= len(mixture) < 100 and 0 <= (report.tiles_passed or 0) <= 1
    assert all(np.isfinite(each).all() for each in (mixture.means, mixture.covariances, likelihood))
    assert (cluster < len(mixture)).all()
    normality(cluster, points.values, len(mixture), TileTest())


def test_fewer_distinct_rows_than_clusters():
    points = points_of(DEGENERATE["three distinct rows"])
    mixture, report = grow_gaussians(points, most_clusters=100, clusters=8)
    assert (len(set(assign(mixture, points)[0])), report.stopped) == (3, "nothing left to split")


@pytest.mark.parametrize("columns", [2, 10])
def test_weights_steer_partitions(columns):
    def parts(weight):
        weights = np.array([weight] + [1.0] * (columns - 1))
        return partitions(np.array([1e5]), np.ones((1, columns)), np.empty((1, 0)), weights, 100)[0][0]

    assert parts(1)[0] == parts(1)[1]
    assert parts(10)[0] > parts(1)[0] > parts(0)[0]
    assert parts(1e12)[:2].prod() < 2000


def test_one_dependent_pair_among_many_columns_fails_its_cluster():
    quantiles, cluster = np.random.default_rng(0).random((20_000, 12)), np.repeat([0, 1], 10_000)
    quantiles[cluster == 1, 9] = quantiles[cluster == 1, 2]
    verdict = judge(
        TileTest(), cluster, quantiles, np.ones((2, 12)), np.empty((20_000, 0), int), [], np.ones(12)
    )
    assert verdict.passed.tolist() == [True, False]
    assert np.flatnonzero(verdict.width[1] < 1).tolist() == [2, 9]


def test_the_histogram_test_names_the_cluster_and_column():
    rng = np.random.default_rng(0)
    cluster = np.concatenate([np.repeat([0, 1], 20_000), rng.integers(2, 500, 20_000)])
    values = rng.normal(size=(60_000, 3)) * [1, 1e300, 0]
    values[cluster == 0, 1] = rng.random(20_000)
    values[cluster == 1, 0] = rng.exponential(size=20_000)
    values[::9, 0] = np.nan
    assert np.argwhere(normality(cluster, values, 501, TileTest()).failed).tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("low", "high"),
    [(-INF, INF), (1, 4), (-INF, -5), (43, INF), (-61, -60), (4, 4 + 1e-9), (9, 9.0019), (2, 2)],
)
def test_range_moments_agree_with_quadrature(low, high):
    density = stats.norm(3, 2).pdf
    expected = [
        integrate.quad(lambda x, p: x**p * density(x), low, high, args=(power,), epsabs=0)[0]
        for power in range(3)
    ]
    found = range_moments(np.array([3.0]), np.array([2.0]), low, high)
    assert np.ravel(found) == pytest.approx(expected, rel=1e-6, abs=0)


def test_range_moments_of_points_and_of_empty_ranges():
    means, deviations = np.array([1.0, 2.0, 3.0, 1e300]), np.array([0, 0, 0, 1e-300])
    assert np.array(range_moments(means, deviations, 2, 3)).tolist() == [
        [0, 1, 1, 0],
        [0, 2, 3, 0],
        [0, 4, 9, 0],
    ]
    for low, high in (3, 2), (INF, INF), (-INF, -INF):
        assert not np.any(range_moments(means, deviations + 1, low, high))


def test_box_mass_agrees_with_scipy():
    rng = np.random.default_rng(0)
    means, deviations = rng.normal(0, 0.7, (12, 5)), rng.uniform(0.1, 2, (12, 5))
    correlations = np.array([np.corrcoef(rng.normal(size=(5, 8))) for _ in range(12)])
    low, high = np.array([-1, -INF, -2, -INF, -0.5]), np.array([1.5, 1, 2, INF, INF])
    expected = [
        stats.multivariate_normal(mean, r * np.outer(sd, sd), seed=0).cdf(high, lower_limit=low)
        for mean, sd, r in zip(means, deviations, correlations, strict=True)
    ]
    assert box_moments(means, deviations, correlations, low, high).mass == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("high", [[2, 1, INF], [2, INF, INF], [2, 1, 4]])
def test_box_moments_agree_with_quadrature(column, high):
    mean, sd = np.array([1.0, 0.5, 3.0]), np.array([1.0, 2.0, 0.5])
    r = np.array([[1, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 1]])
    low, high = np.array([0, -INF, -INF]), np.array(high, dtype=float)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    a, b = np.maximum(low, mean - 7 * sd), np.minimum(high, mean + 7 * sd)
    x = a + (b - a) * (np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), axis=-1) + 1) / 2
    mass = stats.multivariate_normal(mean, r * np.outer(sd, sd)).pdf(x) * np.prod((b - a) / 2)
    mass *= np.einsum("i,j,k->ijk", weights, weights, weights)
    expected = [(mass * x[..., column] ** power).sum() for power in range(3)]
    found = box_moments(mean[None], sd[None], r[None], low, high, column)
    assert np.ravel(found) == pytest.approx(expected, rel=3e-3)


def test_box_moments_with_duplicate_and_constant_columns():
    means, deviations = np.array([[0, 0, 5.0], [0, 0, 7.0]]), np.array([[1, 1, 0.0]] * 2)
    found = box_moments(means, deviations, np.ones((2, 3, 3)), np.array([-1, 0, 5.0]), np.array([1, 3, 6.0]))
    expected = range_moments(np.zeros(1), np.ones(1), 0, 1)
    assert np.array(found) == pytest.approx(np.hstack([expected, np.zeros((3, 1))]), abs=2e-3)


def test_chance_alone_seldom_fails_a_cluster_of_few_tiles():
    cluster, quantiles = np.repeat(np.arange(400), 1_000), np.random.default_rng(0).random((400_000, 1))
    verdict = judge(
        TileTest(), cluster, quantiles, np.ones((400, 1)), np.empty((400_000, 0), int), [], np.ones(1)
    )
    assert np.mean(verdict.share < 0.9) > 0.04 and np.mean(~verdict.passed) < 0.015
