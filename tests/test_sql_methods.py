"""The patent's options through SQL, and the functions that look into a model."""

import re

import numpy as np
import pandas as pd
import pytest
from knobs import brief_calibration
from referee import (
    ask,
    assert_bounded,
    close,
    connect,
    create,
    exact,
    fit,
    normal,
    one,
    random_conditions,
    refusal,
    rows,
    uniform,
)

from duckcube import CubeWarning

FAR = [(500.0, 500.0, 500.0), (-400.0, 0.0, 0.0), (0.0, 60.0, -300.0)]


@pytest.fixture(scope="module")
def blobs():
    """300,000 rows of six separated Gaussians, and a few rows far from them all."""
    rng = np.random.default_rng(0)
    centres = 30.0 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]])
    blob = rng.integers(6, size=300_000)
    points = centres[blob] + rng.uniform(1, 3, (6, 3))[blob] * rng.standard_normal((len(blob), 3))
    with connect() as con:
        con.from_df(pd.DataFrame(np.vstack([points, FAR]), columns=["x", "y", "z"])).create("t")
        with brief_calibration():
            fit(con, "m", "t", "method := 'gaussian'")
        yield con


def test_growth_finds_the_gaussians(blobs):
    clusters, passed = one(blobs, "SELECT clusters, tiles_passed FROM cube_info('m')")
    assert clusters == 6 and passed == 1
    assert set(FAR) <= set(rows(blobs, "FROM cube_outliers('m')"))


def test_gaussians_answer_closely(blobs):
    rng = np.random.default_rng(1)
    ranges = np.sort(rng.uniform(-6, 6, (60, 3, 2)), axis=2) + 30 * rng.integers(2, size=(60, 3, 1))
    conditions = [
        " AND ".join(f"{n} BETWEEN {a} AND {b}" for n, (a, b) in zip("xyz", box, strict=True))
        for box in ranges
    ]
    truths = np.array(one(blobs, f"SELECT {', '.join(f'count_if({c})' for c in conditions)} FROM t"))
    errors = np.abs(ask(blobs, "count", "m", conditions) - truths)[truths >= 300] / truths[truths >= 300]
    assert len(errors) > 20 and np.median(errors) < 0.02
    where = ["x < 15 AND y < 15 AND z > 15"]
    for function in ("avg", "median", "stddev"):
        assert ask(blobs, function, "m", where, "z") == pytest.approx(
            exact(blobs, "t", where, f"{function}(z)"), rel=0.02
        )


@pytest.mark.parametrize("method", ["histogram", "gaussian"])
def test_full_covariance_sees_what_diagonal_misses(con, method):
    create(con, "t", 3_000, {"x": normal("x"), "y": f"0.6 * x + 0.8 * {normal('y')}"})
    truth, errors = one(con, "SELECT count(*) FROM t WHERE x > 0 AND y > 0"), {}
    for covariance in ("diagonal", "full"):
        fit(
            con,
            "m",
            "t",
            f"outliers := 0, clusters := 1, method := '{method}', covariance := '{covariance}'",
        )
        errors[covariance] = abs(one(con, "SELECT approx_count('m', 'x > 0 AND y > 0')") / truth - 1)
    assert errors["full"] < 0.05 and errors["diagonal"] > 0.2


@pytest.mark.parametrize("method", ["histogram", "gaussian"])
def test_kmeans_with_a_fixed_number_of_clusters(con, method):
    create(con, "t", 3_000, {"x": f"i % 3 * 20 + {normal('x')}", "y": f"i % 3 * 20 + {normal('y')}"})
    fit(
        con,
        "m",
        "t",
        f"budget := '12KB', outliers := 0, clusters := 3, algorithm := 'kmeans', method := '{method}'",
    )
    assert one(con, "SELECT subclusters, method FROM cube_info('m')") == (3, method)
    assert ask(con, "count", "m", ["x < 10 AND y < 10", "x < 10 AND y > 30"]) == pytest.approx(
        [1_000, 0], abs=100
    )
    assert_bounded(con, "m", "t", random_conditions(con, "t", 20), "x")


def test_weights_spend_accuracy_on_their_columns(con):
    create(con, "t", 4_000, {"a": uniform("a"), "b": "sin(25 * a)", "c": uniform("c"), "d": "sin(25 * c)"})
    errors = []
    for weights in ("{c: 0, d: 0}", "{a: 0, b: 0}"):
        fit(con, "m", "t", f"budget := '12KB', outliers := 0, weights := {weights}")
        for x, y in ("ab", "cd"):
            conditions = [f"{x} BETWEEN {low} AND {low + 0.1} AND {y} > 0.3" for low in np.arange(30) * 0.03]
            errors.append(
                np.abs(
                    np.subtract(ask(con, "count", "m", conditions), exact(con, "t", conditions, "count(*)"))
                ).mean()
            )
    assert errors[0] < errors[2] and errors[3] < errors[1]


@pytest.mark.parametrize("method", ["histogram", "gaussian"])
def test_a_stricter_tile_test_grows_more_and_warns_when_chance_alone_fails_it(con, method):
    create(con, "t", 3_000, {"x": uniform("x"), "y": f"sin(6 * x) + {normal('y')} / 5"})
    common = f"budget := '14KB', outliers := 0, method := '{method}'"
    fit(con, "lax", "t", f"{common}, tile_points := 300, tile_accuracy := 0.1, tile_percentage := 0.1")
    with pytest.warns(CubeWarning, match="chance"):
        fit(
            con, "strict", "t", f"{common}, tile_points := 20, tile_accuracy := 0.99, tile_percentage := 0.99"
        )
    lax, strict = (
        one(con, f"SELECT subclusters, tiles_passed FROM cube_info('{m}')") for m in ("lax", "strict")
    )
    assert lax[0] < strict[0] and lax[1] == 1 > strict[1]


@pytest.mark.parametrize("model", ["cube", "gaussian"])
def test_info_and_clusters_account_for_every_row(shop, model):
    counted = f"SELECT 4000, count_if(kind = 'cluster'), count_if(kind = 'outlier'), false FROM {model}"
    assert one(shop, f"SELECT rows, clusters, outliers, exact FROM cube_info('{model}')") == one(
        shop, counted
    )
    assert 0 < one(shop, f"SELECT count_error FROM cube_info('{model}')") < 0.5
    for x in ("profit", "epoch(sold)"):
        ours = "sum(n), sum(n * mean) / sum(n), sum(n * (stddev ** 2 + mean ** 2)) / sum(n)"
        clustered = f"FROM sales EXCEPT ALL FROM cube_outliers('{model}')"
        truth = f"SELECT count({x}), avg({x}), avg({x} ** 2) FROM ({clustered})"
        found = one(shop, f"SELECT {ours} FROM cube_clusters('{model}') WHERE contains('{x}', \"column\")")
        assert found == close(one(shop, truth))


def test_clusters_name_their_labels_and_what_is_not_gaussian(con):
    create(
        con,
        "t",
        4_000,
        {"s": "['a', 'b'][1 + i % 2]", "x": f"i % 2 * 50 + {normal('x')}", "y": f"-ln({uniform('y')})"},
    )
    fit(con, "m", "t", "method := 'gaussian', clusters := 2, outliers := 0")
    found = rows(con, "SELECT \"column\", gaussian, top_label FROM cube_clusters('m') ORDER BY ALL")
    assert found == [("s", None, "a"), ("s", None, "b"), *[("x", True, None)] * 2, *[("y", False, None)] * 2]


def test_check_measures_the_error(shop):
    figures = "aggregate, queries, median_error, p95_error, coverage, verdict"
    found = rows(shop, f"SELECT {figures} FROM cube_check('cube', 'sales')")
    assert [row[0] for row in found] == ["count", "sum", "avg"]
    for _, queries, median, worst, coverage, verdict in found:
        assert (
            queries > 200 and 0 < median < 0.1 and median < worst and coverage > 0.85 and "% off" in verdict
        )
        assert (
            "over random ranges: typically" in verdict
            and "no percentile" in verdict
            and "cube_audit" in verdict
        )
        assert float(re.search(r"one in 20 is ([\d.]+)%", verdict)[1]) == pytest.approx(100 * worst, rel=0.06)
    assert rows(shop, "SELECT DISTINCT median_error, coverage, verdict FROM cube_check('whole', 'few')") == [
        (0, 1, "exact")
    ]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("FROM few LIMIT 299", "299 rows"),
        ("FROM few LIMIT 0", "0 rows"),
        ("SELECT * REPLACE (profit + 1e-3 AS profit) FROM few", "'profit' differs"),
        ("SELECT * REPLACE (nullif(region, 'east') AS region) FROM few", "'region' differs"),
        ("SELECT * REPLACE (day + 30 AS day) FROM few", "values differ"),
        ("SELECT * REPLACE (upper(region) AS region) FROM few", "values differ"),
    ],
)
def test_check_says_when_the_source_has_moved_on(shop, source, cause):
    changed, verdict = one(
        shop, f"WITH s AS ({source}) SELECT DISTINCT source_changed, verdict FROM cube_check('whole', 's')"
    )
    assert changed and cause in verdict


def test_check_matches_columns_by_name_and_type(shop):
    checked = "WITH s AS (SELECT {} FROM few) SELECT DISTINCT verdict FROM cube_check('whole', 's')"
    assert one(shop, checked.format("[1] AS extra, * EXCLUDE (day), day AS DAY")) == "exact"
    assert "no column 'day'" in refusal(shop, checked.format("* EXCLUDE (day)"))
    assert "Cast it to DATE" in refusal(shop, checked.format("* REPLACE (day::VARCHAR AS day)"))
