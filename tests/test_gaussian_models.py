"""What the patent says of its models, on data that is made for them: fitted, updated and scanned once."""

import numpy as np
import pyarrow as pa
import pytest
from knobs import brief_calibration, small_samples
from referee import (
    ask,
    assert_bounded,
    assert_exact,
    close,
    connect,
    create,
    exact,
    fit,
    normal,
    one,
    parquet_bytes,
    random_conditions,
    rows,
    sometimes_null,
    uniform,
)
from scipy.stats import norm, qmc

import duckcube

GAUSSIAN = "method := 'gaussian'"
BOXES = [
    "x BETWEEN 2 AND 3 AND y BETWEEN 0 AND 3",
    "x > 7",
    "x BETWEEN -0.5 AND 0.5 AND y BETWEEN -0.5 AND 0.5",
    "x > 2.5 AND y > 2.5",
    "y BETWEEN 1.5 AND 2.5",
]


@pytest.fixture(scope="module")
def nested():
    """200,000 rows of two Gaussians about one mean, with deviations of 1 and 3.

    They are spread evenly, since chance alone would move the count of x > 7 by 3%.
    """
    even = norm.ppf(qmc.Sobol(2, seed=0).random_base2(17)[:100_000])
    x, y = np.stack([even, 3 * even], axis=1).reshape(-1, 2).T
    with connect() as con, brief_calibration():
        con.from_arrow(pa.table({"step": np.arange(200_000) // 40_000, "x": x, "y": y})).create("steps")
        con.execute("CREATE VIEW t AS SELECT x, y FROM steps")
        yield con


def update(con, query):
    con.execute(f"CREATE OR REPLACE VIEW new_rows AS {query}")
    con.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'new_rows')")


def assert_counts(con, conditions, within):
    assert ask(con, "count", "m", conditions) == pytest.approx(
        exact(con, "t", conditions, "count(*)"), rel=within
    )


def assert_sound(con):
    conditions = random_conditions(con, "t", 15, depth=1)
    for measure in (None, "x"):
        assert_exact(con, "m", "t", ["true"], measure)
        assert_bounded(con, "m", "t", conditions, measure)


def info(con, columns):
    return one(con, f"SELECT {columns} FROM cube_info('m')")


def test_overlapping_gaussians_are_stored_as_em_weighs_them(nested):
    fit(nested, "m", "t", f"{GAUSSIAN}, clusters := 2, outliers := 0")
    found = rows(nested, "SELECT n, stddev FROM cube_clusters('m') WHERE \"column\" = 'x' ORDER BY stddev")
    assert np.array(found) == pytest.approx(np.array([[100_000, 1], [100_000, 3]]), rel=0.01)
    assert_counts(nested, BOXES, 0.03)
    assert_sound(nested)


@pytest.mark.parametrize("budget", [64_000, 256_000])
def test_outliers_take_what_the_clusters_leave_and_no_tail_counts_twice(nested, budget, tmp_path):
    fit(nested, "m", "t", f"{GAUSSIAN}, budget := {budget}")
    assert info(nested, "clusters, stopped") == (2, "tiles passed")
    assert 0.97 * budget < parquet_bytes(nested, "m", tmp_path) <= budget
    assert_counts(nested, BOXES, 0.03)
    assert_exact(nested, "m", "t", ["x > 9", "x < -9 AND y > 0"])
    assert_sound(nested)


@pytest.mark.parametrize("updated", [False, True])
def test_correlated_gaussians_give_up_their_tails_too(con, updated, tmp_path):
    a, b, c = norm.ppf(qmc.Sobol(3, seed=0).random_base2(15)).T
    x, y = a, 0.8 * a + 0.6 * b
    columns = {"x": x, "y": y, "z": c - y, "both": x + y, "one": 0 * a + 1}  # five columns, on three axes
    con.from_arrow(pa.table({"step": np.arange(2**15), **columns})).create("steps")
    con.execute("CREATE VIEW t AS SELECT * EXCLUDE (step) FROM steps")
    con.execute(f"CREATE VIEW first AS SELECT * EXCLUDE (step) FROM steps WHERE step < {2 ** (15 - updated)}")
    fit(con, "m", "first", f"{GAUSSIAN}, covariance := 'full', budget := '160KB'")
    update(con, f"SELECT * EXCLUDE (step) FROM steps WHERE step >= {2 ** (15 - updated)}")
    assert info(con, "clusters") == 1 and 0.97 * 160_000 < parquet_bytes(con, "m", tmp_path) <= 160_000
    boxes = ["x > 1.5", "z < -2.5", "x > 1 AND y > 1.5", "x > 0 AND y < 0", "x < 0.5 AND y > 0 AND z > 0"]
    assert_counts(con, boxes, 0.02)
    assert_exact(con, "m", "t", ["x > 3", "x > 1 AND y < -1", "x > -99 AND y < 99"])
    assert_sound(con)


@pytest.mark.parametrize("columns", [12, 16])  # the second has more pairs than are stored
def test_no_tail_counts_twice_in_many_correlated_columns(con, columns):
    common, *own = norm.ppf(qmc.Sobol(columns + 1, seed=0).random_base2(13)).T
    con.from_arrow(pa.table({f"c{j}": (common + z).round(2) for j, z in enumerate(own)})).create("t")
    fit(con, "m", "t", f"{GAUSSIAN}, covariance := 'full', budget := '100KB', clusters := 1")
    assert (info(con, "outliers") > 2_000) == (columns == 12)
    conditions = [f"c{j} NOT BETWEEN -3.5 AND 3.5" for j in range(columns)]
    found, true = ask(con, "count", "m", conditions), exact(con, "t", conditions, "count(*)")
    assert sum(found) == pytest.approx(sum(true), rel=0.03)


def test_outliers_that_compress_well_fill_the_budget_too(con, tmp_path):
    create(con, "t", 60_000, {name: f"round({normal(name)} + 20 * (i % 2), 1)" for name in "wxyz"})
    fit(con, "m", "t", f"{GAUSSIAN}, budget := '32KB'")
    assert 0.97 * 32_000 < parquet_bytes(con, "m", tmp_path) <= 32_000


def test_the_outliers_are_at_most_as_many_as_asked(con):
    create(con, "t", 20_000, {"x": normal("x"), "y": normal("y")})
    fit(con, "m", "t", f"{GAUSSIAN}, budget := '64KB', outliers := 3000")  # three quarters of the budget
    assert info(con, "outliers") == 3_000


def test_outliers_leave_every_label_its_count(con):
    label = f"'l' || floor(exp(4 * {uniform('s')}))"
    create(con, "t", 30_000, {"s": label, "x": sometimes_null("x", f"{normal('x')} * (1 + 2 * (i % 2))")})
    fit(con, "m", "t", f"{GAUSSIAN}, budget := '24KB'")
    assert info(con, "outliers") > 1_000
    assert_exact(con, "m", "t", ["s = 'l1'", "s = 'l9'", "s = 'l50'", "x IS NULL"])
    assert_sound(con)


def test_a_cluster_that_passes_its_tiles_but_not_its_histogram_is_clustered_again(con):
    spike = f"if(i % 20 = 0, 1 + {normal('x')} / 100, {normal('x')})"  # which fills one tile in sixteen
    create(con, "t", 30_000, {"x": spike})
    fit(con, "m", "t", f"{GAUSSIAN}, outliers := 0, tile_points := 1000, clusters := 1")
    assert info(con, "tiles_passed") == 1 and not one(con, "SELECT gaussian FROM cube_clusters('m')")
    fit(con, "m", "t", f"{GAUSSIAN}, outliers := 0, tile_points := 1000")
    assert one(con, "SELECT count(*), bool_and(gaussian) FROM cube_clusters('m')") == (2, True)
    assert_counts(con, ["x BETWEEN 0.95 AND 1.05", "x < 0.5"], 0.03)


def test_error_falls_as_clusters_are_added(con):
    centre = "(hash(i % 8, '{0}') % 40)::DOUBLE"
    create(con, "t", 16_000, {name: f"{centre.format(name)} + {normal(name)}" for name in "xyz"})
    errors = []
    for clusters in (1, 4, 8):
        fit(con, "m", "t", f"{GAUSSIAN}, outliers := 0, clusters := {clusters}")
        errors.append(one(con, "SELECT median_error FROM cube_check('m', 't') WHERE aggregate = 'count'"))
    assert errors[0] > errors[1] > 10 * errors[2]


@pytest.mark.parametrize("method", ["histogram", "gaussian"])
def test_a_tile_test_that_cannot_be_run_has_not_passed(con, method):
    create(con, "t", 20_000, {"x": "hash(i) % 1000", "y": "(x + hash(i, 1) % 20) % 1000"})
    for points in (10_000, 100_000):  # the first can tile the one cluster, but not its halves
        fit(con, "m", "t", f"method := '{method}', budget := '10KB', tile_points := {points}")
        stopped, passed = info(con, "stopped, tiles_passed")
        assert stopped != "tiles passed" and passed < 1
        assert_counts(con, ["x BETWEEN 100 AND 300 AND y BETWEEN 200 AND 400"], 0.15)


def test_growth_says_when_a_gaussian_had_too_few_rows_to_test(con):
    create(con, "t", 5_000, {"x": normal("x"), "y": normal("y")})
    fit(con, "m", "t", f"{GAUSSIAN}, outliers := 0, tile_points := 5000")
    assert info(con, "clusters, stopped, tiles_passed") == (1, "too few rows to test", 0)


@pytest.mark.parametrize("arguments", ["budget := '64KB'", "outliers := 0, clusters := 2"])
def test_updates_keep_overlapping_gaussians_whole(nested, arguments):
    nested.execute("CREATE OR REPLACE VIEW first AS SELECT x, y FROM steps WHERE step = 0")
    fit(nested, "m", "first", f"{GAUSSIAN}, {arguments}")
    for step in range(1, 5):
        update(nested, f"SELECT x, y FROM steps WHERE step = {step}")
    assert info(nested, "clusters") == 2
    assert_counts(nested, BOXES, 0.03)
    assert_sound(nested)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_single_scan_finds_gaussians_that_come_one_after_another(con, monkeypatch, covariance):
    small_samples(monkeypatch, 2_500)
    tilt = 0.8 * (covariance == "full")
    blob = {
        "x": f"i // 4000 * 12 + {normal('x')}",
        "y": f"(i // 4000 % 2) * 9 + {tilt} * {normal('x')} + {normal('y')}",
    }
    create(con, "t", 16_000, blob)
    reader = con.table("t").to_arrow_table().to_reader(max_chunksize=500)
    cube = duckcube.fit(reader, method="gaussian", covariance=covariance, clusters=4, outliers=0)
    con.from_arrow(cube.to_arrow()).create("m")
    found = rows(con, "SELECT n, mean, stddev FROM cube_clusters('m') WHERE \"column\" = 'x' ORDER BY mean")
    assert np.array(found) == pytest.approx(
        np.array([[4_000, 12 * k, 1] for k in range(4)]), rel=0.02, abs=0.05
    )
    assert_counts(con, ["x BETWEEN 12 AND 18 AND y > 9", "x > 36 AND y > 9"], 0.05)
    assert_sound(con)


@pytest.fixture
def two_blobs(con):
    create(con, "t", 4_000, {"x": f"i % 2 * 40 + {normal('x')}", "y": f"i % 2 * 40 + {normal('y')}"})
    return con


def test_an_update_retains_the_least_likely_rows_until_they_are_too_many(two_blobs):
    fit(two_blobs, "m", "t", f"{GAUSSIAN}, outliers := 20")
    between = f"SELECT 20 + {normal('x')} AS x, 20 + {normal('y')} AS y FROM range({{}}) AS numbers(i)"
    retained = "SELECT count(*) FROM cube_outliers('m') WHERE x BETWEEN 10 AND 30"
    update(two_blobs, between.format("15"))  # at the medians, where the default method sees nothing odd
    assert (one(two_blobs, retained), info(two_blobs, "clusters")) == (15, 2)
    update(two_blobs, between.format("15, 300"))
    assert one(two_blobs, retained) < 15 and info(two_blobs, "clusters") == 3
    assert ask(two_blobs, "count", "m", ["x BETWEEN 10 AND 30 AND y BETWEEN 10 AND 30"]) == close(
        [300.0], 0.01
    )


def test_an_update_follows_the_settings_of_the_fit(two_blobs):
    x, noise = f"100 + 9 * {uniform('x')}", normal("y")
    curve = f"SELECT {x} AS x, 3 * sin(x) + {noise} AS y FROM range(4000) AS numbers(i)"
    grown = {}
    for setting in ("seed := 0", "tile_accuracy := 0.1", "weights := {x: 0}", "algorithm := 'kmeans'"):
        fit(two_blobs, "m", "t", f"{GAUSSIAN}, outliers := 0, {setting}")
        assert info(two_blobs, "clusters") == 2
        update(two_blobs, curve)
        grown[setting.split()[0]] = one(two_blobs, "SELECT list(n ORDER BY n) FROM m WHERE kind = 'cluster'")
    assert len(grown["tile_accuracy"]) < len(grown["seed"]) and grown["weights"] != grown["seed"]
    # K-means shares no row, so its counts are exact.
    assert one(two_blobs, "SELECT count(info) FROM m WHERE kind = 'subcluster'") == 0


def test_merged_gaussians_have_the_correlation_of_all_their_rows(two_blobs):
    two_blobs.execute("CREATE VIEW first AS FROM t WHERE x < 20")
    fit(two_blobs, "m", "first", f"{GAUSSIAN}, outliers := 0, clusters := 1, covariance := 'full'")
    update(two_blobs, "FROM t WHERE x >= 20")
    stored = one(two_blobs, "SELECT correlations[1] / 1000 FROM m WHERE kind = 'subcluster'")
    assert stored == pytest.approx(one(two_blobs, "SELECT corr(x, y) FROM t"), abs=0.001)
