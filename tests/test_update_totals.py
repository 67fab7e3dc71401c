"""An update keeps the totals that were named, or that queries chose."""

import re

import duckdb
import pytest
from knobs import most_groups
from referee import (
    close,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    pick,
    refusal,
    rows,
    sql_text,
    sql_texts,
    uniform,
)

MONTHS, ROWS_PER_MONTH = 8, 3_000
CALLS = {
    "month": f"(i // {ROWS_PER_MONTH})::INTEGER",
    "day": f"DATE '2024-01-01' + 30 * month + floor(30 * {uniform('day')})::INTEGER",
    "route": pick("route", "abcdef"),
    "ms": f"floor(exp(5 + {normal('ms')} + month / 2))::INTEGER",
}
QUERIES = [
    "SELECT route, quantile_cont(ms, 0.95) FROM calls GROUP BY ALL ORDER BY ALL",
    "SELECT day, route, count(*) FROM calls GROUP BY ALL ORDER BY ALL",
]
ASKED = f"queries := [{sql_texts(QUERIES)}, 'SELECT day, max(ms) FROM calls GROUP BY ALL']"


@pytest.fixture
def calls(con):
    create(con, "every", MONTHS * ROWS_PER_MONTH, CALLS)
    for month in range(MONTHS):
        con.execute(f"CREATE VIEW month_{month} AS FROM every WHERE month = {month}")
    con.execute("CREATE TABLE calls AS FROM month_0")
    return con


def update(con, month, arguments=""):
    con.execute(f"CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'month_{month}'{arguments})")
    con.execute(f"INSERT INTO calls FROM month_{month}")


def assert_exact(con, queries=QUERIES):
    for query in queries:
        found = rows(con, f"FROM approx_query({sql_text(query)}, 'm', fallback := false, max_error := NULL)")
        assert found == [close(row) for row in rows(con, query)], query


@pytest.mark.parametrize("arguments", ["outliers := 5", "outliers := 5, method := 'gaussian'", "seed := 0"])
def test_all_else_is_given_up_first_and_then_a_larger_budget_is_asked_for(calls, tmp_path, arguments):
    fit(calls, "m", "calls", f"budget := '16KB', {ASKED}, {arguments}")
    budgets = [16_000]
    for month in range(1, MONTHS):
        try:
            update(calls, month)
        except duckdb.Error:
            message = refusal(calls, f"FROM cube_update('m', 'month_{month}')")
            assert "cannot keep its totals by" in message
            assert_exact(calls)
            budgets.append(1000 * int(re.search(r"budget := '(\d+)KB'", message)[1]))
            update(calls, month, f", budget := {budgets[-1]}")
        assert_exact(calls)
        assert (
            parquet_bytes(calls, "m", tmp_path)
            <= budgets[-1]
            == one(calls, "SELECT budget FROM cube_info('m')")
        )
    assert len(budgets) == 2
    assert rows(calls, "SELECT extremes FROM cube_totals('m') WHERE named AND columns = ['day']") == [
        (["ms"],)
    ]


@pytest.mark.parametrize("outliers", [2_000, 5], ids=["whole", "clustered"])
@pytest.mark.parametrize(
    "arguments", ["totals := ['id']", "queries := ['SELECT id, sum(x) FROM t GROUP BY 1']"]
)
def test_a_model_without_a_budget_grows(con, tmp_path, outliers, arguments):
    create(con, "every", 160_000, {"n": "i", "id": "i // 2 * 3", "x": f"floor(1e7 * {uniform('x')})::BIGINT"})
    con.execute("CREATE TABLE t AS SELECT id, x FROM every WHERE n < 2000")
    fit(con, "m", "t", f"{arguments}, outliers := {outliers}, clusters := 2")
    assert one(con, "SELECT exact, budget FROM cube_info('m')") == (outliers == 2_000, 256_000)
    for low, high in ((2_000, 150_000), (150_000, 160_000)):
        con.execute(f"""
            CREATE OR REPLACE VIEW more AS SELECT id, x FROM every WHERE n >= {low} AND n < {high};
            CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'more'); INSERT INTO t FROM more
        """)
    assert rows(
        con, "SELECT id, sum_x FROM approx_crosstab('m', ['id'], measures := ['x']) ORDER BY id"
    ) == rows(con, "SELECT id, sum(x) FROM t GROUP BY id ORDER BY id")
    assert (
        256_000 < parquet_bytes(con, "m", tmp_path) <= one(con, "SELECT budget FROM cube_info('m')") < 700_000
    )


def test_the_usual_budget_holds_if_it_is_given_or_nothing_is_named(con):
    create(con, "t", 200_000, {"id": "i", "x": f"floor(1e7 * {uniform('x')})::BIGINT"})
    con.execute("CREATE VIEW early AS FROM t WHERE id < 100; CREATE VIEW late AS FROM t WHERE id >= 100")
    fit(con, "m", "early", "budget := '256KB', totals := ['id']")
    assert "budget of 256,000 bytes" in refusal(con, "FROM cube_update('m', 'late')")
    fit(con, "m", "early")
    con.execute("CREATE TABLE updated AS FROM cube_update('m', 'late')")
    assert one(con, "SELECT budget FROM cube_info('updated')") == 256_000


def test_a_whole_model_keeps_the_days_of_its_own_time_zone(con):
    create(
        con, "every", 9_000, {"n": "i", "sold": "TIMESTAMPTZ '2024-01-01 00:00:00+00' + to_minutes(7 * i)"}
    )
    con.execute("CREATE VIEW early AS FROM every WHERE n < 50; CREATE VIEW late AS FROM every WHERE n >= 50")
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    fit(con, "m", "early", "budget := '12KB', outliers := 50, totals := ['sold=day']")
    con.execute("SET TimeZone = 'UTC'; CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'late')")
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    day = "sold >= '2024-01-20' AND sold < '2024-01-21'"
    assert set(one(con, f"SELECT approx_count_bounds('m', $${day}$$)").values()) == {
        one(con, f"SELECT count(*) FROM every WHERE {day}")
    }


def test_too_many_groups_are_refused_and_another_part_holds_them(calls, monkeypatch):
    most_groups(monkeypatch, 200)
    arguments = "outliers := 5, budget := '24KB', totals := ['day,route']"
    fit(calls, "m", "calls", arguments)
    assert "as another part" in refusal(calls, "FROM cube_update('m', 'month_1')")
    calls.execute(f"INSERT INTO m FROM cube_fit('month_1', {arguments}); INSERT INTO calls FROM month_1")
    assert_exact(calls, QUERIES[1:])


def test_joined_parts_keep_what_their_queries_chose(calls):
    calls.execute("INSERT INTO calls FROM month_1")
    fit(calls, "m", "calls", f"budget := '32KB', outliers := 5, {ASKED}, part_by := 'month'")
    update(calls, 2, ", part := 'all'")
    assert rows(calls, "SELECT part, rows FROM cube_info('m')") == [("all", 3 * ROWS_PER_MONTH)]
    assert_exact(calls)


@pytest.mark.parametrize("outliers", [5, ROWS_PER_MONTH], ids=["clustered", "whole"])
def test_parts_stay_apart_if_joining_would_lose_totals(calls, outliers):
    fit(calls, "m", "month_0", "budget := '16KB', outliers := 5, totals := [], part := 'plain'")
    calls.execute(f"""
        INSERT INTO m FROM cube_fit('month_1', outliers := {outliers}, totals := ['day,route']);
        INSERT INTO calls FROM month_1
    """)
    assert "Leave out part :=" in refusal(calls, "FROM cube_update('m', 'month_2', part := 'all')")
    update(calls, 2)
    assert one(calls, "SELECT count(*), sum(rows) FROM cube_info('m')") == (2, 3 * ROWS_PER_MONTH)
    february = "day BETWEEN '2024-01-31' AND '2024-02-29'"
    assert_exact(
        calls, [f"SELECT day, route, count(*) FROM calls WHERE {february} GROUP BY ALL ORDER BY ALL"]
    )
    for month in range(3):
        assert "already taken in" in refusal(calls, f"FROM cube_update('m', 'month_{month}')")


def test_named_totals_count_a_label_that_trickles_in(con):
    create(con, "t", 6_000, {"name": "'user ' || hash(i) % 1500"})
    fit(con, "m", "t", "budget := '24KB', outliers := 0, totals := ['name']")
    con.execute("CREATE TABLE b AS SELECT 'robot' AS name")
    for _ in range(3):
        con.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'b', repeat := true)")
    assert set(one(con, "SELECT approx_count_bounds('m', {name: 'robot'})").values()) == {3}


def test_a_budget_alone_can_be_changed(calls, tmp_path):
    fit(calls, "m", "calls", f"outliers := 5, {ASKED}")
    calls.execute("""
        CREATE VIEW nothing AS FROM calls LIMIT 0;
        CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'nothing', budget := '12KB')
    """)
    assert parquet_bytes(calls, "m", tmp_path) <= 12_000
    assert_exact(calls)
