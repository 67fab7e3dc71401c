"""approx_query against DuckDB itself, on generated queries."""

import numpy as np
import pytest
from generated_queries import ABOVE, ANY_ERROR, approx, assert_same, explain, generate, generate_above, result
from knobs import models_asked_for
from referee import close, connect, random_conditions, refusal, rows

OPTIONS = ["", ANY_ERROR, "fallback := NULL", "max_error := 0"]
SETTINGS = {
    "default_order": "desc",
    "default_null_order": "postgres",
    "integer_division": "true",
    "default_collation": "nocase",
    "preserve_insertion_order": "false",
    "TimeZone": "Asia/Kathmandu",
    "regex_match_operator_semantics": "full",
    "arrow_lossless_conversion": "true",
}


@pytest.mark.parametrize(("model", "seeds"), [("whole", range(80)), ("covered", range(100, 160))])
def test_an_exact_model_gives_the_same_names_types_and_rows(orders, model, seeds):
    for seed in seeds:
        query = generate(seed, covered=model == "covered")
        assert_same(orders, query, approx(query, model, OPTIONS[seed % 4]))


@pytest.mark.parametrize(("model", "seeds"), [("whole", range(300, 315)), ("covered", range(400, 440))])
def test_appended_rows_leave_an_exact_model_exact(orders, model, seeds):
    orders.execute("""
        INSERT INTO orders SELECT * REPLACE (
            if(quantity = 2, 'Atlantis', country) AS country, quantity + quantity // 3 AS quantity,
            sold_at + to_days(40 * quantity) AS sold_at
        ) FROM orders LIMIT 700
    """)
    for seed in seeds:
        query = generate(seed, covered=model == "covered")
        assert_same(orders, query, approx(query, model, OPTIONS[seed % 4]))


@pytest.mark.parametrize(
    ("model", "options"), [("covered", ""), ("small", "fallback := NULL, max_error := 0")]
)
def test_queries_that_follow_each_other_on_the_only_connection(orders_file, monkeypatch, model, options):
    queries = [generate(seed, covered=True) for seed in range(100, 140)]
    with connect() as con:
        con.execute(f"ATTACH '{orders_file}' AS stored (READ_ONLY); USE stored; SET TimeZone = 'UTC'")
        truths, looks = [result(con, query) for query in queries], models_asked_for(monkeypatch)
        for query, truth in zip(queries, truths, strict=True):
            assert_same(con, query, approx(query, model, options), truth)
    assert len(looks) < len(queries) / 2


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_connections_settings_hold(orders, setting):
    first = 1000 + 10 * list(SETTINGS).index(setting)
    queries = [generate(seed, covered=True) for seed in range(first, first + 4)]
    queries += [
        "SELECT size, quantile_cont(quantity, 0.9), median(quantity / 2) FROM orders "
        "WHERE country ~ 'a' GROUP BY 1",
        "SELECT list_sort([quantity, 2, NULL])[1], count(*) FROM orders GROUP BY 1 ORDER BY 1 LIMIT 7",
    ]
    ordered = "SELECT percentile_disc(0.9) WITHIN GROUP (ORDER BY quantity) FROM orders"
    top = "SELECT quantity, sum(weight) AS w FROM orders WHERE price > 1 GROUP BY 1 ORDER BY 1 LIMIT 3"
    try:
        orders.execute(f"SET {setting} = '{SETTINGS[setting]}'")
        for query in queries:
            assert_same(orders, query, approx(query, "whole"))
            assert_same(orders, query, approx(query, "small", "fallback := NULL, max_error := 0"))
        assert_same(orders, ordered, approx(ordered, "whole", "fallback := NULL"))
        bounded = rows(orders, approx(top, "small", f"bounds := true, {ANY_ERROR}"))
        assert [row[0] for row in bounded] == [row[0] for row in rows(orders, top)]
    finally:
        orders.execute(f"RESET {setting}")


def test_the_users_macros_are_not_called_in_place_of_built_in_functions(orders):
    queries = [generate_above(seed) for seed in (2, 6)]
    queries += [
        "SELECT size, stddev(weight), median(price), avg(price) FROM orders WHERE price > 1 GROUP BY 1"
    ]
    calls = [
        approx(query, model, f"bounds := true, fallback := NULL, max_error := {limit}")
        for query in queries
        for model, limit in (("whole", 0), ("small", 0), ("small", "NULL"))
    ]
    calls += [
        "SELECT approx_sum('small', {quantity: 2}, 'price')",
        "FROM approx_crosstab('small', ['size'])",
        "SELECT kind, n FROM cube_fit('regions', part_by := 'rate > 1')",
        "SELECT sum(n) FROM cube_refresh('small', 'orders')",
    ]
    orders.execute("INSERT INTO orders FROM orders LIMIT 9")
    wanted = [result(orders, call) for call in calls]
    hidden = (
        "sqrt least greatest round list bool_and list_transform hash concat_ws min if cast_to_type typeof"
    )
    for name in hidden.split():
        orders.execute(f'CREATE MACRO "{name}"(a) AS a')
    for call, theirs in zip(calls, wanted, strict=True):
        assert_same(orders, "", call, theirs)


@pytest.mark.parametrize(
    ("name", "query"),
    [("*", "SELECT avg(price) FROM orders"), ("nullif", "SELECT sum(nullif(quantity, 1)) FROM orders")],
)
def test_a_macro_that_hides_an_operator_or_one_of_duckdbs_is_noticed(orders, name, query):
    orders.execute(f'CREATE MACRO "{name}"(a, b) AS 7')
    assert f"{name}() is a macro of your own" in refusal(orders, approx(query))
    assert_same(orders, query, approx(query, "whole", "fallback := NULL"))


def test_what_is_called_exact_is_and_the_rest_falls_back(orders):
    verdicts = set()
    for seed in range(200, 225):
        query = generate(seed, covered=seed % 2)
        verdict = {answered for answered, *_ in explain(orders, query, "small", "fallback := NULL")}
        verdicts |= verdict
        if "by estimate" in verdict:
            assert result(orders, approx(query, "small", "fallback := NULL"))[0] == result(orders, query)[0]
        strict = "fallback := NULL" + ", max_error := 0" * ("by estimate" in verdict)
        assert_same(orders, query, approx(query, "small", strict))
    assert verdicts == {"exactly", "by estimate", "not"}


def test_intervals_are_carried_through_the_sql_above_an_aggregation(orders):
    held, carried = [], set()
    for seed in range(2 * len(ABOVE)):
        query = generate_above(seed)
        (columns, truth), plain = result(orders, query), result(orders, approx(query, "small", ANY_ERROR))
        bounded, names = (
            approx(query, "small", f"bounds := true, {ANY_ERROR}"),
            ", ".join(f"#{k + 1}" for k in range(len(columns))),
        )
        assert_same(orders, "", f"SELECT {names} FROM ({bounded})", plain)
        every, found = result(orders, bounded)
        place, truth = {name: k for k, (name, _) in enumerate(every)}, {row[0]: row for row in truth}
        for name in (name for name, _ in columns if f"{name}_low" in place):
            for row in found:
                value, low, high = (row[place[name + end]] for end in ("", "_low", "_high"))
                if None not in (value, low, high) and low < high and row[0] in truth:
                    assert low <= value + 1e-9 and value - 1e-9 <= high, (query, row)
                    held.append(low <= (truth[row[0]][place[name]] or 0) <= high)
                    carried.add(seed % len(ABOVE))
    assert np.mean(held) > 0.95 and carried == set(range(len(ABOVE) - 1))


def test_whatever_is_above_an_aggregation_falls_back_to_the_exact_answer(orders):
    for seed in range(100, 100 + len(ABOVE)):
        query = generate_above(seed)
        wanted = result(orders, query)
        assert_same(orders, query, approx(query, "small", "fallback := NULL, max_error := 0"), wanted)
        bounded = approx(
            query,
            *[("whole", "bounds := true"), ("small", "bounds := true, fallback := NULL, max_error := 0")][
                seed % 2
            ],
        )
        assert_same(
            orders,
            query,
            f"SELECT COLUMNS(lambda name: name NOT SIMILAR TO '.*_(low|high)') FROM ({bounded})",
            wanted,
        )


def test_estimates_are_a_cross_tabs_and_so_lie_within_its_guaranteed_bounds(orders):
    figures = "count(*) AS n, sum(weight) AS total, avg(price) AS mean"
    held = []
    for condition in random_conditions(orders, "orders", 12, ["sold_at", "country", "quantity", "price"]):
        query = f"SELECT date_trunc('week', sold_at), {figures} FROM orders WHERE {condition} GROUP BY 1"
        truth = {week: own for week, *own in rows(orders, query)}
        tabulated = f"""
            SELECT sold_at::DATE, count, sum_weight, avg_price
            FROM approx_crosstab('small', {{sold_at: 'week'}}, $${condition}$$, ['weight', 'price'], true)
        """
        bounds = {str(week): own for week, *own in rows(orders, tabulated)}
        found = rows(orders, approx(query, "small", f"bounds := true, {ANY_ERROR}"))
        assert {str(week)[:10] for week, *_ in found} == bounds.keys()
        for week, *ours in found:
            count, total, mean = bounds[str(week)[:10]]
            assert ours[0] == pytest.approx(count["estimate"], abs=0.5)
            for place, theirs in ((1, total), (2, mean)):
                if ours[place] is not None:
                    assert [ours[place], *ours[3 + 2 * place : 5 + 2 * place]] == close(
                        [theirs["estimate"], theirs["low"], theirs["high"]]
                    )
            if week in truth:
                assert count["at_least"] <= truth[week][0] <= count["at_most"]
                held.append(ours[3] <= truth[week][0] <= ours[4])
    assert np.mean(held) > 0.9
