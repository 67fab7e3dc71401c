"""A plan is kept by its query's shape. It must serve other literals, and go when what it assumed changes."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from generated_queries import ANY_ERROR, STALE, approx, assert_same, explain, result
from knobs import brief_calibration, groups_worked_out, models_asked_for
from referee import connect, create, fit, refusal, rows

FALLING_BACK = "fallback := NULL"
SHAPES = [
    "SELECT size, count(*), sum(quantity) FROM orders WHERE quantity > {} GROUP BY 1",
    "SELECT size, count(*) FROM orders WHERE quantity BETWEEN -{0} AND {0} GROUP BY 1 HAVING count(*) > {0}",
    "SELECT quantity // {0} AS band, max(price) FROM orders WHERE price < {0} GROUP BY 1",
    "SELECT count(*) FILTER (quantity = {0}), {0} FROM orders WHERE price::DECIMAL(9, 1) <> {0}",
    "SELECT count(*) FROM orders, (VALUES (1), (2), (7)) AS v(k) WHERE quantity + {} = k",
    "SELECT size, count(*) FROM orders WHERE quantity > {} GROUP BY 1 ORDER BY 2, 1 LIMIT 2",
]


def assert_answers(con, query, model="whole"):
    assert_same(con, query, approx(query, model))


@pytest.mark.parametrize("shape", SHAPES)
def test_other_numbers(orders, shape):
    numbers = ["1", "2", "3", "7", "2.5", "0.50", "007", "3000000000", "1e1", "2"]
    for number in random.Random(shape).sample(numbers, len(numbers)):
        assert_answers(orders, shape.format(number))


def test_other_texts(orders):
    for text in ["France", "Spain", "it''s", "", "a\\", '"', "Peru'' OR ''a", "{0}", "$q", "837409123000000"]:
        assert_answers(orders, f"SELECT count(*) FROM orders WHERE country = '{text}' OR country = 'Chad'")


def test_a_literal_that_is_wrong_fails_under_a_kept_plan(orders):
    query = "SELECT count(*) FROM orders WHERE sold_at < '{}'"
    assert_answers(orders, query.format("2023-12-01"))
    with pytest.raises(Exception, match="2023-13-01"):
        rows(orders, approx(query.format("2023-13-01"), "whole"))


def test_a_model_of_other_types(con):
    for sql_type in ("INTEGER", "DECIMAL(9, 2)", "DOUBLE", "INTEGER"):
        con.execute(f"CREATE OR REPLACE TABLE orders AS SELECT (i / 4)::{sql_type} AS x FROM range(50) t(i)")
        fit(con, "whole", "orders")
        assert_answers(con, "SELECT x, sum(x) FROM orders WHERE x > 9 GROUP BY 1")


def test_a_macro_that_comes_and_goes(orders):
    query = "SELECT abs(quantity) AS k, count(*) FROM orders WHERE quantity < 4 GROUP BY 1"
    for change in ("SELECT 1", "CREATE MACRO abs(a) AS a + 100", "DROP MACRO abs"):
        rows(orders, change)
        assert_same(orders, query, approx(query, "whole", FALLING_BACK))


def test_a_table_that_goes_and_comes_back(orders):
    query = "SELECT size, sum(price * weight) FROM orders WHERE quantity > 2 GROUP BY 1"
    assert_same(orders, query, approx(query, "small", FALLING_BACK))
    orders.execute("ALTER TABLE orders RENAME TO gone")
    with pytest.raises(Exception, match="derive"):
        rows(orders, approx(query, "small", FALLING_BACK))
    orders.execute("ALTER TABLE gone RENAME TO orders")
    assert_same(orders, query, approx(query, "small", FALLING_BACK))


@pytest.mark.parametrize(
    "figure", ["count(*)", "sum(price)", "avg(weight)", "stddev(weight)", "sum(quantity)"]
)
def test_the_short_way_gives_the_estimates_and_the_verdict_of_the_long_one(orders, figure):
    """Without bounds, such groups are merged and judged in NumPy. With them, it is in SQL."""
    query = f"SELECT size, {figure} AS v FROM orders WHERE weight > 17 GROUP BY ALL"
    long = f"SELECT size, v FROM ({approx(query, 'small', f'bounds := true, {ANY_ERROR}')})"
    estimates = result(orders, approx(query, "small", ANY_ERROR))
    assert_same(orders, query, long, estimates)
    ((_, error, _),) = explain(orders, query, "small", ANY_ERROR)
    for factor, expected in ((1.001, estimates), (0.999, result(orders, query))):
        limited = approx(query, "small", f"max_error := {factor * error}, {FALLING_BACK}")
        assert_same(orders, query, limited, expected)


@pytest.mark.parametrize("clauses", ["colour, count(*) FROM orders GROUP BY ALL", "max(colour) FROM orders"])
def test_a_column_that_the_model_lacks_is_refused_with_the_name_of_its_table(orders, clauses):
    assert "'colour' is not in the model of orders." in refusal(
        orders, approx(f"SELECT {clauses}", "whole", STALE)
    )


# Statements that follow each other on a database's only connection skip what the earlier ones looked up.

BY_SIZE = "SELECT size, sum(x) FROM orders WHERE x > 2 GROUP BY 1"
LONG_WAY = "SELECT size, max(x) FROM orders WHERE x > 2 GROUP BY 1"


@pytest.fixture
def alone():
    with connect() as con, brief_calibration():
        con.execute("""
            CREATE TABLE orders AS SELECT 's' || i % 3 AS size, i AS x FROM range(40) r(i);
            CREATE TABLE doubled AS SELECT size, 2 * x AS x FROM orders;
        """)
        fit(con, "m", "orders")
        fit(con, "other", "doubled")
        yield con


def in_a_row(con, sql, times=5):
    """Its answer, which must be the same each time."""
    first, *others = (sorted(rows(con, sql)) for _ in range(times))
    assert others == [first] * (times - 1)
    return first


def of_doubled(con, query):
    return sorted(rows(con, query.replace("FROM orders", "FROM doubled")))


@pytest.mark.parametrize("query", [BY_SIZE, LONG_WAY])
@pytest.mark.parametrize("ask", [rows, lambda con, sql: con.sql(sql).fetchall()])
def test_a_run_of_queries_looks_at_the_model_s_table_only_at_first(alone, monkeypatch, query, ask):
    truth = sorted(rows(alone, query))
    for _ in range(3):
        ask(alone, approx(query, "m"))
    looks = models_asked_for(monkeypatch)
    assert sorted(ask(alone, approx(query, "m"))) == truth and not looks
    rows(alone, "SELECT 1")
    assert sorted(ask(alone, approx(query, "m"))) == truth and looks


@pytest.mark.parametrize("query", [BY_SIZE, LONG_WAY])
@pytest.mark.parametrize(
    "change",
    [
        "CREATE OR REPLACE TABLE m AS FROM other",
        "BEGIN; DELETE FROM m; INSERT INTO m FROM other",
        "CREATE OR REPLACE TABLE m AS FROM other WHERE EXISTS ({})",
        "CREATE TEMP VIEW m AS FROM other",
    ],
)
@pytest.mark.parametrize("by_cursor", [False, True])
def test_a_run_of_queries_ends_at_a_change(alone, query, change, by_cursor):
    expected, asked = of_doubled(alone, query), approx(query, "m", STALE)
    assert in_a_row(alone, asked) != expected
    if by_cursor and "TEMP" not in change:
        with alone.cursor() as cursor:
            rows(cursor, change.format("SELECT 1") + "; COMMIT" * change.startswith("BEGIN"))
    else:
        rows(alone, change.format(asked))
    assert in_a_row(alone, asked) == expected


def test_a_write_that_began_before_a_run_of_queries_is_seen_when_it_ends(alone):
    expected, asked = of_doubled(alone, BY_SIZE), approx(BY_SIZE, "m", STALE)
    has_begun, may_end = threading.Event(), threading.Event()

    def wait() -> bool:
        has_begun.set()
        return may_end.wait(60)

    alone.create_function("wait", wait, side_effects=True)
    with alone.cursor() as cursor, ThreadPoolExecutor(1) as pool:
        writing = pool.submit(rows, cursor, "CREATE OR REPLACE TABLE m AS FROM other WHERE (SELECT wait())")
        assert has_begun.wait(60)
        before = in_a_row(alone, asked)
        may_end.set()
        writing.result()
        assert sorted(rows(alone, asked)) == expected != before


def test_a_run_of_queries_sees_a_file_change(alone, tmp_path):
    expected, path = of_doubled(alone, BY_SIZE), tmp_path / "m.parquet"
    alone.execute(f"COPY m TO '{path}'; COPY other TO '{tmp_path / 'other.parquet'}'")
    alone.execute(f"CREATE VIEW filed AS FROM '{path}'")
    assert in_a_row(alone, approx(BY_SIZE, "filed", STALE)) != expected
    (tmp_path / "other.parquet").replace(path)
    assert in_a_row(alone, approx(BY_SIZE, "filed", STALE)) == expected


def test_a_run_of_queries_sees_a_cte_that_takes_the_model_s_name(alone):
    expected, asked = of_doubled(alone, BY_SIZE), approx(BY_SIZE, "m", STALE)
    alone.execute(f"CREATE VIEW hidden AS WITH m AS (FROM other) {asked}")
    for hiding in (
        f"WITH m AS (FROM other) {asked}",
        f"FROM (WITH m AS (FROM other) {asked})",
        "FROM hidden",
    ):
        assert in_a_row(alone, asked) != expected
        assert in_a_row(alone, hiding) == expected


@pytest.mark.parametrize(
    "around",
    [
        "SELECT *, count(*) OVER (PARTITION BY size) FROM ({0})",
        "FROM ({0}) AS a JOIN ({0}) AS b USING (size)",
        "SELECT (SELECT count(*) FROM ({0}) WHERE size <= o.size) FROM orders AS o",
    ],
)
def test_a_run_of_statements_that_go_on_from_the_answer(alone, around):
    assert in_a_row(alone, around.format(approx(BY_SIZE, "m"))) == sorted(rows(alone, around.format(BY_SIZE)))


def test_a_run_of_queries_falls_back_and_refuses_as_one_does(alone):
    query = "SELECT size, sum(x * x) FROM orders GROUP BY 1"
    create(alone, "orders", 20_000, {"size": "'s' || i % 3", "x": "i"})
    fit(alone, "small", "orders", "budget := '10KB'")
    assert in_a_row(alone, approx(query, "small", FALLING_BACK)) == sorted(rows(alone, query))
    assert len({refusal(alone, approx(query, "small")) for _ in range(5)}) == 1


# A shape that the model keeps failing


@pytest.mark.parametrize("figure", ["avg(weight)", "avg(weight) / 2"])
def test_a_failing_shape_is_tried_less_and_less_until_it_is_answered(orders, monkeypatch, figure):
    shape = f"SELECT size, {figure} FROM orders WHERE price > {{}} GROUP BY 1"
    options, batches = f"max_error := 1.234e-9, {FALLING_BACK}", groups_worked_out(monkeypatch)

    def is_tried(price):
        batches.clear()
        assert_same(orders, shape.format(price), approx(shape.format(price), "small", options))
        return bool(batches)

    assert [k for k in range(12) if is_tried(5 + k)] == [0, 1, 2, 4, 8]
    assert explain(orders, shape.format(10**6), "small", options)[0][0] == "exactly"
    assert all(is_tried(5 + k) for k in range(5))
