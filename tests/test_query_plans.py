"""A plan is kept by its query's shape. It must serve other literals, and go when what it assumed changes."""

import random

import pytest
from generated_queries import ANY_ERROR, approx, assert_same, explain, result
from referee import fit, refusal, rows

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
    assert "'colour' is not in the model of orders." in refusal(orders, approx(f"SELECT {clauses}", "whole"))
