"""cube_audit: its charts and scores against DuckDB's own, and the sources that it refuses."""

import knobs
import numpy as np
import pytest
from knobs import small_samples
from referee import close, create, fit, normal, one, pick, refusal, rows, sometimes_null
from typed_values import VALUES

GROUPED = ["series", "stacked", "breakdown", "matrix", "histogram", "brushed", "each value"]
KINDS = [*GROUPED, "one day", "tail", "equality", "label list", "rare label", "two ranges"]


@pytest.fixture(autouse=True)
def _few_charts(monkeypatch):
    knobs.few_charts(monkeypatch, 3, 3)


@pytest.fixture
def audits(monkeypatch):
    return knobs.audits(monkeypatch)


def audit(con, model, source):
    found = con.execute("FROM cube_audit($1, $2)", [model, source])
    names = [name for name, *_ in found.description]
    return {row[0]: dict(zip(names, row, strict=True)) for row in found.fetchall()}


def assert_charts_are_duckdbs(con, drawn):
    """Each chart's groups, as the audit counts them and as its SQL does."""
    _, charts = drawn
    assert charts
    for sql, keys, has_measure, count, total, size in charts:
        figures = f"#{keys + 1}" + f", #{keys + 2}::DOUBLE" * has_measure
        theirs = [row for row in rows(con, f"SELECT {figures} FROM ({sql})") if row[0]]
        assert sorted(row[0] for row in theirs) == sorted(count[count > 0]), sql
        if has_measure and np.isfinite(size).all():
            sums = sorted(row[1] or 0.0 for row in theirs)
            assert sums == close(np.sort(total[count > 0]), 1e-12 * size.sum()), sql


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kathmandu"])
def test_an_exact_model_has_no_error_on_charts_that_are_duckdbs(shop, audits, zone):
    shop.execute(f"SET TimeZone = '{zone}'")
    found = audit(shop, "whole", "few")
    assert list(found) == KINDS
    for row in found.values():
        assert 1 <= row["charts"] <= 3
        assert (row["refused"], row["coverage"], row["worst_chart"]) == (0, 1, None)
        assert not (row["worst_error"] or row["invented"] or row["missed"])
    assert_charts_are_duckdbs(shop, *audits)


def test_odd_names_and_the_extremes_of_every_type(con, audits):
    columns = {
        f'{name}\'s "x"': sometimes_null(name, f"{pick(name, v)}::{name}")
        for name, v in VALUES.items()
        if "'" not in name
    }
    create(con, '"a ""b"""', 100, columns)
    fit(con, "m", '"a ""b"""')
    found = audit(con, "m", '"a ""b"""')
    assert list(found) == KINDS and not any(row["worst_error"] for row in found.values())
    assert_charts_are_duckdbs(con, *audits)


def test_a_breakdown_is_scored_as_sql_would_score_the_cross_tab(con):
    """With one label and one number, and no time, there is only one breakdown to draw."""
    create(con, "t", 3_000, {"shop": "'s' || i % 40", "x": f"i % 40 + {normal('x')}"})
    fit(con, "m", "t", "budget := '12KB', outliers := 0, clusters := 3, totals := []")
    error, coverage, allowed = one(
        con,
        """
        SELECT greatest(sum(abs(sum_x.estimate - total)) / sum(abs(total)),
                sum(abs(count.estimate - n)) / sum(n)),
            least(avg((total BETWEEN sum_x.low AND sum_x.high)::INTEGER),
                avg((total / n BETWEEN avg_x.low AND avg_x.high)::INTEGER)),
            greatest(sum(sum_x.high - sum_x.low), sum(n * (avg_x.high - avg_x.low))) / 2 / sum(abs(total))
        FROM (SELECT shop, count(*) AS n, sum(x) AS total FROM t GROUP BY shop)
        JOIN approx_crosstab('m', ['shop'], measures := ['x'], bounds := true) USING (shop)
        """,
    )
    row = audit(con, "m", "t")["breakdown"]
    assert error > 0.01 and row["charts"] == 1
    assert [row["median_error"], row["worst_error"], row["coverage"], row["width"]] == pytest.approx(
        [error, error, coverage, allowed / error],
        rel=0.005,  # it gives three digits
    )
    assert row["worst_chart"] == 'SELECT "shop", count(*), sum("x"), avg("x") FROM "t" GROUP BY ALL'


def test_parts_of_both_methods_in_two_scans(shop, monkeypatch, audits):
    knobs.few_charts(monkeypatch, 2, 1)
    small_samples(monkeypatch, 1_000)
    thinned = audit(shop, "parts", "sales")  # whose truth, if it were the sample's, would break the bounds
    assert audits[0][0] == 1_000 and list(thinned) == KINDS
    assert any(row["median_error"] for row in thinned.values())
    assert all(row["sample_median_error"] > 0 for kind, row in thinned.items() if kind in GROUPED)


@pytest.mark.parametrize(
    ("columns", "kinds"),
    [
        ({"x": "i / 7"}, ["histogram", "tail", "equality"]),
        ({"s": "(i % 3)::VARCHAR", "x": "NULL::INTEGER"}, ["breakdown", "label list", "rare label"]),
        ({"at": "TIMESTAMP '2024-01-01' + to_minutes(i)"}, ["series", "one day", "equality"]),
    ],
)
def test_only_the_kinds_that_the_columns_allow(con, audits, columns, kinds):
    create(con, "t", 200, columns)
    fit(con, "m", "t")
    assert list(audit(con, "m", "t")) == kinds
    assert_charts_are_duckdbs(con, *audits)


def test_charts_that_the_model_refuses_are_counted(con):
    create(con, "t", 2_000, {"id": "md5(i::VARCHAR)"})
    fit(con, "m", "t", "budget := '12KB'")
    assert "more labels" in refusal(con, "FROM approx_crosstab('m', ['id'])")
    row = audit(con, "m", "t")["breakdown"]
    assert (row["charts"], row["refused"], row["median_error"], row["coverage"]) == (1, 1, None, None)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("FROM few LIMIT 299", "it has 299 rows and the model has 300"),
        ("FROM few LIMIT 0", "it has 0 rows"),
        ("SELECT * REPLACE (profit + 1e-3 AS profit) FROM few", "'profit' differs"),
        ("SELECT * REPLACE (day + 30 AS day) FROM few", "its values differ"),
        ("SELECT * EXCLUDE (day) FROM few", "no column 'day'"),
        ("SELECT * REPLACE (day::VARCHAR AS day) FROM few", "Cast it to DATE"),
    ],
)
def test_another_source_is_refused(shop, source, cause):
    assert cause in refusal(shop, f"WITH s AS ({source}) FROM cube_audit('whole', 's')")


@pytest.mark.parametrize("count", [0, 10])
def test_a_source_without_a_value_is_refused(con, count):
    create(con, "t", count, {"x": "NULL::DOUBLE", "s": "NULL::VARCHAR"})
    fit(con, "m", "t")
    assert "no value that a chart could show" in refusal(con, "FROM cube_audit('m', 't')")
