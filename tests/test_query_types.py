"""approx_query on every type of column, and on every kind of model."""

import pytest
from generated_queries import ANY_ERROR, approx, assert_same
from referee import close, create, fit, one, rows

# Each has a few values, with the odd ones of its type.
VALUES = {
    "TINYINT": ["-128", "0", "5", "127"],
    "UBIGINT": ["0", "7", "18446744073709551615"],
    "HUGEINT": ["-170141183460469231731687303715884105", "3", "170141183460469231731687303715884105"],
    "DECIMAL(38, 10)": ["-1.0000000001", "0.25", "1234567890123456789012.5"],
    "FLOAT": ["-inf", "-0.1", "0", "1.7", "nan"],
    "DOUBLE": ["-1e300", "0.1", "1e-320", "inf"],
    "DATE": ["-infinity", "0001-01-01 (BC)", "2024-02-29", "infinity"],
    "TIMESTAMP": ["1969-12-31 23:59:59.999999", "2024-02-29 12:00:00", "infinity"],
    "TIMESTAMP_S": ["1960-01-01 00:00:01", "2024-02-29 12:00:00"],
    "TIMESTAMP_NS": ["1969-12-31 23:59:59.999999999", "2024-02-29 12:00:00.000000001"],
    "TIMESTAMPTZ": ["1969-12-31 23:59:59.999999+00", "2024-11-03 05:30:00+00", "2024-11-03 06:30:00+00"],
    "TIME": ["00:00:00", "12:34:56.789", "24:00:00"],
    "BOOLEAN": ["true", "false"],
    "UUID": ["00000000-0000-0000-0000-000000000001", "ffffffff-0000-0000-0000-000000000000"],
    "VARCHAR": ["", "NULL", "it''s", "a\\b", "[1, 2]", " é\n"],
}


@pytest.mark.parametrize("sql_type", VALUES)
def test_values_come_back_as_they_were(con, sql_type):
    con.execute("SET TimeZone = 'America/New_York'")
    values = ", ".join(f"'{text}'::{sql_type}" for text in VALUES[sql_type])
    create(con, "orders", 203, {"x": f"[{values}, NULL][1 + i % {len(VALUES[sql_type]) + 1}]", "n": "i % 3"})
    fit(con, "whole", "orders")
    fit(con, "covered", "orders", "outliers := 3, totals := ['x,n']")
    some = f"'{VALUES[sql_type][1]}'::{sql_type}"
    for query in (
        "SELECT x, typeof(x), count(*), sum(n) FROM orders GROUP BY 1",
        "SELECT n, min(x), max(x), count(x), count(DISTINCT x), quantile_disc(x, 0.4) FROM orders GROUP BY 1",
        f"SELECT x >= {some}, count(*) FROM orders WHERE x IS DISTINCT FROM (SELECT {some}) GROUP BY 1",
        "SELECT [x], x::VARCHAR, count(*) FROM orders WHERE n = 1 GROUP BY ALL",
    ):
        as_text = f"SELECT typeof(COLUMNS(*)) || coalesce(COLUMNS(*)::VARCHAR, '?') FROM ({query})"
        for model in ("whole", "covered"):
            assert_same(con, as_text, approx(as_text, model))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT median(day), quantile_cont(day, [0.1, 0.75]), median(t), quantile_cont(price, "
        "0.3) FROM orders",
        "SELECT median(t::TIME), median(t - day), median(x::FLOAT), median(n) FROM orders WHERE n < 8",
        "SELECT date_trunc('second', avg(t)), avg(day)::DATE, round(epoch(avg(t - day))) FROM orders",
        "SELECT sum(odd), avg(odd), max(odd), count(odd), sum(odd) FILTER (isfinite(odd)) "
        "FROM orders GROUP BY n % 3",
    ],
)
def test_averages_and_quantiles_of_times_and_of_what_is_not_finite(con, query):
    columns = {"n": "i", "day": "DATE '2024-01-01' + (i * i)::INTEGER", "t": "day + to_seconds(i * 4001)"}
    odd = "['inf', '1', '2', 'nan', '3', '4', '-inf', '5', '6'][1 + i]::DOUBLE"
    create(con, "orders", 10, columns | {"price": "(i * i / 7)::DECIMAL(6, 2)", "x": "i / 3", "odd": odd})
    fit(con, "whole", "orders")
    assert_same(con, query, approx(query))


@pytest.mark.parametrize(("count", "arguments"), [(0, ""), (50, ""), (50, "outliers := 0")])
def test_no_rows_and_no_values(con, count, arguments):
    create(con, "orders", count, {"x": "NULL::INTEGER", "name": "NULL::VARCHAR", "t": "NULL::TIMESTAMP"})
    fit(con, "m", "orders", arguments)
    for query in (
        "SELECT count(*), sum(x), min(t), max(name), median(x), stddev(x), count(DISTINCT name) FROM orders",
        "SELECT x, name, year(t), count(*), avg(x) FROM orders GROUP BY ALL",
        "SELECT count(*) FROM orders WHERE abs(x) > 1 OR name LIKE 'a%'",
    ):
        assert_same(con, query, approx(query, "m"))
        assert_same(con, query, approx(query, "m", "max_error := 0"))


@pytest.mark.parametrize("model", ["cube", "density", "gaussian", "tilted", "parts"])
def test_every_kind_of_model_answers_as_its_functions_do(shop, model):
    condition = "quantity > 3 AND (paid OR price < 4)"
    query = f"""
        SELECT count(*), sum(profit), avg(price)::DOUBLE, max(profit), stddev(profit)
        FROM orders WHERE {condition}
    """
    functions = ", ".join(
        f"approx_{name}('{model}', $1, '{measure}')"
        for name, measure in (("sum", "profit"), ("avg", "price"), ("max", "profit"))
    )
    count, *figures = one(shop, f"SELECT approx_count('{model}', $1), {functions}", [condition])
    found = one(shop, approx(query, model, ANY_ERROR))
    assert found[0] == round(count) and list(found[1:4]) == close(figures)

    chart = "SELECT date_trunc('quarter', day)::DATE, size, count(*) FROM orders GROUP BY ALL ORDER BY ALL"
    tabulated = f"approx_crosstab('{model}', {{day: 'quarter', size: true}})"
    assert rows(shop, approx(chart, model, ANY_ERROR)) == rows(
        shop, f"SELECT day, size, round(count) FROM {tabulated} ORDER BY ALL"
    )
    assert rows(shop, f"SELECT answered FROM cube_explain('SELECT count(*) FROM t', '{model}')") == [
        ("exactly",)
    ]
