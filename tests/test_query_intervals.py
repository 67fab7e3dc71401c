"""approx_query's bounds and max_error, and cube_explain."""

import numpy as np
import pytest
from generated_queries import approx, assert_same, explain, result
from referee import close, refusal, rows

ESTIMATED = (
    "SELECT size, count(*) AS n, sum(price), avg(weight) AS mean FROM orders WHERE weight > 17 GROUP BY 1"
)


def test_bounds_follow_the_querys_own_columns_in_their_types(orders):
    query = (
        "SELECT count(*) AS n, size, 2 * sum(price), sum(quantity), max(price) FROM orders "
        "GROUP BY 2 ORDER BY n"
    )
    (columns, exact), (more, found) = (
        result(orders, query),
        result(orders, approx(query, "whole", "bounds := true")),
    )
    ends = [(name + end, own) for name, own in (columns[0], columns[3]) for end in ("_low", "_high")]
    assert more == columns + ends
    assert found == [(*row, row[0], row[0], row[3], row[3]) for row in exact]


@pytest.mark.parametrize(
    "query",
    [
        ESTIMATED,
        "SELECT region, count(*), sum(price * rate), avg(weight) FROM orders JOIN regions USING (country) "
        "WHERE price > 1 GROUP BY ROLLUP (1)",
        "SELECT country, count(price), sum(3 - weight) FILTER (price > 2), avg((weight > 17)::INT) "
        "FROM orders GROUP BY 1",
    ],
)
def test_intervals_surround_the_estimate_and_mostly_the_truth(orders, query):
    truth, found = (
        np.array([row[1:] for row in rows(orders, f"FROM ({sql}) ORDER BY 1, 2")], dtype=float)
        for sql in (query, approx(query, "small", "bounds := true"))
    )
    estimate, low, high = found[:, :3], found[:, 3::2], found[:, 4::2]
    assert (low <= estimate).all() and (estimate <= high).all() and (low < high)[:, 1:].any(axis=0).all()
    assert ((low <= truth) & (truth <= high)).mean() >= 0.9


def test_bounds_of_a_union_of_a_fallback_and_of_what_is_above(orders):
    union = (
        "SELECT 'a', sum(price) AS s FROM orders WHERE weight > 17 "
        "UNION ALL SELECT 'b', sum(price * weight) FROM orders"
    )
    ours, theirs = rows(orders, approx(union, "small", "bounds := true, fallback := true"))
    assert ours[2] < ours[1] < ours[3] and theirs[1] == theirs[2] == theirs[3]
    assert rows(orders, approx("SELECT count(*) FROM regions", "small", "bounds := true")) == [(6, 6, 6)]
    assert rows(orders, approx(f"SELECT sum(n) FROM ({ESTIMATED})", "small", "bounds := true"))[0][1:] == (
        None,
        None,
    )
    assert "DISTINCT" in refusal(
        orders, approx(ESTIMATED.replace("SELECT", "SELECT DISTINCT"), "small", "bounds := true")
    )


def test_max_error_weighs_the_intervals_over_the_groups(orders):
    found = np.array(
        [row[1:] for row in rows(orders, approx(ESTIMATED, "small", "bounds := true"))], dtype=float
    )
    weights = np.ones((len(found), 3))
    weights[:, 2] = found[:, 0]
    allowed = ((found[:, 4::2] - found[:, 3::2]) / 2 * weights).sum(axis=0) / (found[:, :3] * weights).sum(
        axis=0
    )
    ((answered, error, reason),) = explain(orders, ESTIMATED, "small")
    assert (answered, error) == (
        "by estimate",
        pytest.approx(allowed.max(), rel=1e-3),
    ) and "queries" in reason

    loose, strict = (f"max_error := {error * factor}" for factor in (1.01, 0.99))
    assert_same(
        orders, ESTIMATED, approx(ESTIMATED, "small", loose), result(orders, approx(ESTIMATED, "small"))
    )
    assert f"allow an error of {round(100 * error, 2)}%" in refusal(
        orders, approx(ESTIMATED, "small", strict)
    )
    assert explain(orders, ESTIMATED, "small", strict)[0][:2] == ("not", close(error))
    assert_same(orders, ESTIMATED, approx(ESTIMATED, "small", f"{strict}, fallback := true"))


def test_max_error_is_of_the_groups_that_a_join_leaves(orders):
    query = "SELECT sum(price) FROM orders WHERE weight > 17 AND country IN (SELECT {})"
    common, rare = (explain(orders, query.format(own), "small")[0][1] for own in ("'France'", "'Peru'"))
    assert 0 < common < rare


def test_what_has_no_interval_does_not_pass_max_error(orders):
    query = "SELECT median(weight) FROM orders WHERE price > 2"
    assert explain(orders, query, "small")[0][:2] == ("by estimate", None)
    assert "say nothing of an inexact" in refusal(orders, approx(query, "small", "max_error := 0.5"))
    assert explain(orders, "SELECT min(weight), max(sold_at) FROM orders", "small", "max_error := 0") == [
        ("exactly", 0, None)
    ]


@pytest.mark.parametrize("aggregate", ["min", "max", "median", "stddev"])
def test_other_aggregates_are_those_of_the_functions(orders, aggregate):
    query = f"SELECT country, {aggregate}(weight) FROM orders WHERE quantity > 0 GROUP BY 1"
    found = dict(rows(orders, approx(query, "small")))
    for country in ("France", "Peru"):
        ((wanted,),) = rows(
            orders,
            f"SELECT approx_{aggregate}('small', {{country: ?, quantity: {{gt: 0}}}}, 'weight')",
            [country],
        )
        assert found[country] == pytest.approx(wanted, rel=2e-3)  # which does not round its rows


def test_explaining_has_a_row_for_each_aggregation_and_needs_no_table(orders):
    query = f"""
        WITH sizes AS ({ESTIMATED}), regional AS (SELECT count(*) FROM regions)
        SELECT * FROM sizes, regional, (SELECT count(*) FROM orders), (SELECT mode(price) FROM orders)
    """
    orders.execute("DROP TABLE orders")
    found = rows(orders, f"FROM cube_explain($${query}$$, {{orders: 'small'}})")
    assert [answered for _, answered, _, _ in found] == ["by estimate", "exactly", "not"]
    assert found[1] == ("SELECT count_star() FROM orders", "exactly", 0, None)
    assert rows(orders, "FROM cube_explain('SELECT 1', 'small')") == []
