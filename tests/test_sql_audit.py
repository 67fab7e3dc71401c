"""cube_audit: its charts and scores against DuckDB's own, and the sources that it refuses."""

import numpy as np
import pytest
from duckcube.evaluate.audit import dashboard
from referee import close, create, fit, normal, one, pick, refusal, rows, small_samples, sometimes_null
from typed_values import VALUES

from duckcube.audit.charts import exact_totals
from duckcube.audit.report import Answered, Audit, Truth

KINDS = [*dashboard.GROUPED, *dashboard.SINGLE]


@pytest.fixture(autouse=True)
def _few_charts(monkeypatch):
    monkeypatch.setattr(dashboard, "GROUPED_CHARTS", 3)
    monkeypatch.setattr(dashboard, "SINGLE_FIGURES", 3)


@pytest.fixture
def audits(monkeypatch):
    """Every Audit that has reported."""
    seen, report = [], Audit.report
    monkeypatch.setattr(Audit, "report", lambda self, *given: seen.append(self) or report(self, *given))
    return seen


def audit(con, model, source):
    found = con.execute("FROM cube_audit($1, $2)", [model, source])
    names = [name for name, *_ in found.description]
    return {row[0]: dict(zip(names, row, strict=True)) for row in found.fetchall()}


def assert_charts_are_duckdbs(con, drawn):
    """Each chart's groups, as the audit counts them and as its SQL does."""
    for chart in drawn.charts:
        with np.errstate(all="ignore"):
            count, _, total, size = exact_totals([chart], drawn.columns, drawn.sample)
        figures = f"#{len(chart.axes) + 1}" + f", #{len(chart.axes) + 2}::DOUBLE" * (
            chart.measure is not None
        )
        theirs = [row for row in rows(con, f"SELECT {figures} FROM ({drawn.write(chart)})") if row[0]]
        assert sorted(row[0] for row in theirs) == sorted(count[count > 0]), drawn.write(chart)
        if chart.measure is not None and np.isfinite(size).all():
            sums = sorted(row[1] or 0.0 for row in theirs)
            assert sums == close(np.sort(total[count > 0]), 1e-12 * size.sum()), drawn.write(chart)


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kathmandu"])
def test_an_exact_model_has_no_error_on_charts_that_are_duckdbs(shop, audits, zone):
    shop.execute(f"SET TimeZone = '{zone}'")
    found = audit(shop, "whole", "few")
    assert list(found) == KINDS
    for row in found.values():
        assert row["charts"] and (row["refused"], row["coverage"], row["worst_chart"]) == (0, 1, None)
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


def test_invented_and_missed_groups_count_as_error():
    """The groups are right, too high, missed, invented, and neither real nor shown."""
    totals = np.array([[10, 10, 5, 0, 0], [10, 10, 5, 0, 0], [20, 20, 10, 0, 0], [20, 20, 10, 0, 0]], float)
    estimate = np.array([[10, 12, np.nan, 3, np.nan], [20, 24, np.nan, 6, np.nan], [2, 2, np.nan, 2, np.nan]])
    reach = np.array([0, 1, 0, 4, 0])
    bounds = np.array(
        [estimate, estimate - reach, estimate + reach, estimate - 2 * reach, estimate + 2 * reach]
    )
    answered = Answered(~np.isnan(estimate[0]), bounds)
    with np.errstate(all="ignore"):
        truth = Truth(totals)
        score = truth.score(answered, 1.1 * totals)
    assert (score.error, score.sample_error) == close(((2 + 5 + 3) / 25, 0.1))
    assert (score.invented, score.missed) == close((1 / 3, 1 / 3))
    assert score.coverage.tolist() == [0.5, 0, 1]  # the first group is exact, and the fourth has only a count
    assert truth.contradicts(answered, 50)  # the second group's sum is below 24 - 2


def test_parts_of_both_methods_in_two_scans(shop, monkeypatch, audits):
    monkeypatch.setattr(dashboard, "GROUPED_CHARTS", 2)
    monkeypatch.setattr(dashboard, "SINGLE_FIGURES", 1)
    small_samples(monkeypatch, 1_000)
    thinned = audit(shop, "parts", "sales")  # whose truth, if it were the sample's, would break the bounds
    assert len(audits[0].sample) == 1_000 and list(thinned) == KINDS
    assert any(row["median_error"] for row in thinned.values())
    assert all(row["sample_median_error"] > 0 for kind, row in thinned.items() if kind in dashboard.GROUPED)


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
