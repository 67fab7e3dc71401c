"""A refusal speaks of the user's own SQL, and each remedy that it names works."""

import re

import pytest
from generated_queries import ANY_ERROR, approx, assert_same, explain
from referee import create, fit, one, refusal, rows

SMALL = "budget := '60KB', outliers := 20"


def remedies(message):
    """The arguments of cube_fit that it spells out, for each of its alternatives."""
    argument = r"(?:derive := \{.*?'\}|totals := \['.*?'\])"
    return re.findall(rf"{argument}(?:, {argument})?", message)


@pytest.mark.parametrize(
    ("query", "quoted"),
    [
        ("SELECT price, count(*) FROM orders GROUP BY 1", "column 'price'"),
        ("SELECT price * quantity, count(*) FROM orders GROUP BY 1", "`price * quantity`"),
        ("SELECT minute(sold_at), count(*) FROM orders GROUP BY 1", "`minute(sold_at)`"),
        ("SELECT count(*) FROM orders WHERE hour(sold_at) = 7", "`hour(sold_at) = 7`"),
        ("SELECT count(*) FROM orders WHERE price * quantity > weight", "`(price * quantity) > weight`"),
        (
            "SELECT count(*) FROM orders WHERE price * weight > 3 * weight",
            "`(price * weight) > (3 * weight)`",
        ),
        ("SELECT count(*) FROM orders WHERE price + 1 > weight", "`(price + 1) > weight`"),
        ("SELECT price + weight, count(*) FROM orders GROUP BY 1", "`price + weight`"),
        ("SELECT count(DISTINCT price + weight) FROM orders", "`price + weight`"),
        ("SELECT sum(price * weight) FILTER (size = 'small') FROM orders", "`price * weight`"),
        ("SELECT count(price / weight) FROM orders", "`price / weight`"),
        ("SELECT max(price + weight) FILTER (size = 'small') FROM orders", "`price + weight`"),
        ("SELECT sum(price * weight), sum(price / weight) FROM orders", "`price * weight`"),
        ("SELECT sum(price * weight + price / weight) FROM orders", "`price * weight`"),
        ("SELECT hour(sold_at), minute(sold_at), count(*) FROM orders GROUP BY ALL", "(sold_at)`"),
        ("SELECT price, minute(sold_at), count(*) FROM orders GROUP BY ALL", "column 'price'"),
        (
            "SELECT price, sum(price * weight) FROM orders "
            "WHERE hour(sold_at) = 7 OR price > weight GROUP BY 1",
            "`price * weight`",
        ),
        ("SELECT size, sum(price) FROM orders WHERE weight > 22 AND quantity = 2 GROUP BY 1", "'sum(price)'"),
        (
            "SELECT sold_at::DATE, avg(price) AS mean FROM orders "
            "WHERE quantity > 3 AND country = 'Peru' GROUP BY 1",
            "'mean'",
        ),
    ],
)
def test_each_fit_that_a_refusal_names_answers(orders, query, quoted):
    message = refusal(orders, approx(query, "small"))
    assert quoted in message and "DISTINCT FROM" not in message and "CASE" not in message
    assert remedies(message)
    for remedy in remedies(message):
        fit(orders, "m", "orders", f"{SMALL}, {remedy}")
        assert one(orders, f"SELECT count(*) > 0 FROM ({approx(query, 'm')})")
        assert remedy not in (explain(orders, query, "m")[0][2] or "")


@pytest.mark.parametrize(
    "query",
    [
        "SELECT size, stddev(price) FROM orders WHERE weight > 22 AND quantity = 3 GROUP BY 1",
        "SELECT sin(sum(price)) FROM orders WHERE weight > 22",
    ],
)
def test_the_limit_that_a_refusal_names_takes_the_estimate(orders, query):
    (limit,) = re.findall(r"pass (max_error := \S+)", refusal(orders, approx(query, "small")))
    assert rows(orders, approx(query, "small", limit)) == rows(orders, approx(query, "small", ANY_ERROR))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) FROM orders WHERE price * weight > (SELECT max(rate) "
        "FROM regions) * quantity * weight",
        "SELECT count(*) FROM orders WHERE length(repeat('x', (price * 100)::INTEGER)) > weight",
    ],
)
def test_what_no_fit_could_derive_is_not_advised(orders, query):
    message = refusal(orders, approx(query, "small"))
    assert not remedies(message) and "Make it a column of the table" in message


def test_a_remedy_keeps_the_derived_columns_that_the_query_uses(orders):
    query = "SELECT sum(price * weight), sum(price / weight) FROM orders"
    fit(orders, "m", "orders", f"{SMALL}, derive := {{derived: 'price * weight', idle: 'price + weight'}}")
    (remedy,) = remedies(refusal(orders, approx(query, "m")))
    assert "idle" not in remedy
    fit(orders, "m", "orders", f"{SMALL}, {remedy}")
    assert_same(orders, query, approx(query, "m"))


@pytest.mark.parametrize(
    ("query", "quoted"),
    [
        (
            "SELECT count(*) FROM orders WHERE price * weight > (SELECT max(rate) FROM regions) * weight",
            "`(price * weight) > ((SELECT ...) * weight)`",
        ),
        (
            "SELECT count(*) FROM orders WHERE price * weight > year(current_date) * weight",
            "year(current_date)",
        ),
        ("SELECT quantile_cont(price, (SELECT 0.5)) FROM orders", "SELECT"),
    ],
)
def test_a_refusal_shows_no_value_and_no_name_of_ours_for_a_subquery(orders, query, quoted):
    message = refusal(orders, approx(query, "small"))
    assert quoted in message and "CAST" not in message and "duckcube" not in message


def test_the_edges_that_are_advised_are_written_alike(orders):
    query = "SELECT size, sum(price) FROM orders WHERE weight > 22 AND quantity = 2 GROUP BY 1"
    assert "quantity=[2,3]" in refusal(orders, approx(query, "small"))


def test_a_derived_column_is_given_a_name_that_is_free(con):
    create(con, "orders", 2_000, {"derived": "i / 7", "name": "i / 3"})
    fit(con, "m", "orders", "budget := '10KB', outliers := 0")
    query = "SELECT sum(derived * name) FROM orders"
    (remedy,) = remedies(refusal(con, approx(query, "m")))
    fit(con, "m", "orders", f"budget := '10KB', outliers := 0, {remedy}")
    assert_same(con, query, approx(query, "m"))


def test_a_query_that_was_fitted_is_not_told_to_be(orders):
    query = "SELECT size, median(weight) FROM orders WHERE price > 2 GROUP BY 1"
    fit(orders, "m", "orders", f"budget := '12KB', queries := ['{query}']")
    ((answered, _, reason),) = explain(orders, query, "m", ANY_ERROR)
    assert answered == "by estimate" and "queries" not in reason


def test_totals_by_many_ids_answer_by_each(con):
    create(con, "orders", 220_000, {"id": "7 * (i % 110_000)", "x": "i % 5"})
    fit(con, "m", "orders", "budget := '200KB', outliers := 0, clusters := 2, totals := ['id']")
    query = (
        "SELECT count(*), sum(id * n), sum(id * s) FROM (SELECT id, count(*) n, sum(x) s "
        "FROM orders GROUP BY id)"
    )
    assert_same(con, query, approx(query, "m", "max_error := 0"))
    assert explain(con, query, "m") == [("exactly", 0, None)]


def test_explaining_says_what_is_done_with_the_same_arguments(orders):
    many = "SELECT sold_at::DATE, floor(weight), floor(price), quantity, count(*) FROM orders GROUP BY ALL"
    assert "pass max_error := NULL" in refusal(orders, approx(many, "small"))
    assert rows(orders, approx(many, "small", ANY_ERROR))
    assert [explain(orders, many, "small", own)[0][0] for own in ("", ANY_ERROR)] == ["not", "by estimate"]

    by_place = "SELECT count(*) FROM orders AS t(a, b) WHERE b = 'Peru'"  # which only the table can tell
    verdicts = [explain(orders, by_place, "whole", f"stale := {own}")[0][0] for own in ("true", "false")]
    assert verdicts == ["not", "exactly"]
