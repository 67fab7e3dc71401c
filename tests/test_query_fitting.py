"""derive and queries: a model that is fitted for some SQL, through every way in."""

import pickle
from datetime import date

import duckdb
import numpy as np
import pytest
from generated_queries import approx, assert_same, explain, result
from knobs import small_samples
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
    settings,
    sql_texts,
    uniform,
)
from stored_format import redeclared

import duckcube

DERIVE = {"revenue": "price * quantity", "hour": "hour(sold_at)", "is_heavy": "weight > 4 * price"}
DERIVED = [
    "SELECT country, sum(Quantity*o.PRICE) AS revenue FROM orders o GROUP BY 1 HAVING revenue > 0",
    "SELECT extract(hour FROM sold_at) AS hour, avg(2 * price * quantity) FROM orders GROUP BY hour",
    "SELECT count(*), sum(amount) FROM (SELECT *, price * quantity AS amount FROM orders) "
    "WHERE price * 4 < weight",
]
ONLY_DERIVED = f"['country'], derive := {DERIVE}, outliers := 5, totals := ['country,hour', 'is_heavy']"
DASHBOARD = [
    "SELECT sold_at::DATE, sum(price * quantity) FROM orders WHERE country = '{country}' GROUP BY 1",
    "SELECT hour(sold_at), count(*) FROM orders GROUP BY 1",
    "SELECT region, count(*) FILTER (quantity < {few}), avg(price) FROM orders "
    "JOIN regions USING (country) GROUP BY 1",
    "SELECT date_trunc('month', sold_at), median(quantity), max(price) FROM orders "
    "WHERE sold_at >= '{day}' GROUP BY 1",
]
EXAMPLES = [query.format(country="France", few=2, day="2023-12-01") for query in DASHBOARD]
OTHERS = [query.format(country="Peru", few=4, day="2024-01-09") for query in DASHBOARD]


def columns_of(con, model):
    return [name for (name,) in rows(con, f"""SELECT "column" FROM cube_columns('{model}')""")]


def assert_answers(con, queries, model="m"):
    for query in queries:
        assert_same(con, query, approx(query, model))


def test_an_expression_is_recognised_without_its_columns(orders, tmp_path):
    fit(orders, "m", "orders", ONLY_DERIVED)
    assert columns_of(orders, "m") == orders.sql("FROM cube_outliers('m')").columns == ["country", *DERIVE]
    assert one(orders, "SELECT approx_sum('m', NULL, 'revenue')") == close(
        float(one(orders, "SELECT sum(price * quantity) FROM orders"))
    )
    orders.execute(f"COPY m TO '{tmp_path}/m.parquet'")
    assert_answers(orders, DERIVED)
    assert_answers(orders, DERIVED, tmp_path / "m.parquet")
    assert "only within `price * quantity`" in refusal(
        orders, approx("SELECT sum(quantity) FROM orders", "m")
    )


def test_updates_parts_and_checks_take_the_raw_table(orders, monkeypatch):
    small_samples(monkeypatch, 2_000)
    orders.execute(
        "CREATE VIEW early AS FROM orders WHERE rowid < 4000; CREATE VIEW late AS FROM orders "
        "WHERE rowid >= 4000"
    )
    fit(orders, "m", "early", ONLY_DERIVED)
    orders.execute("CREATE TABLE updated AS FROM cube_update('m', 'late')")
    orders.execute(f"INSERT INTO m FROM cube_fit('late', {ONLY_DERIVED})")
    for model in ("m", "updated"):
        assert_answers(orders, DERIVED, model)
    assert not one(orders, "SELECT bool_or(source_changed) FROM cube_check('updated', 'orders')")
    orders.execute(f"INSERT INTO m FROM cube_fit('late', {ONLY_DERIVED.replace('4 * price', '5 * price')})")
    assert "disagree on column 'is_heavy'" in refusal(orders, "SELECT approx_count('m')")


@pytest.mark.parametrize("kind", ["relation", "frame", "stream"])
def test_python_derives_from_every_source(orders, kind, monkeypatch):
    small_samples(monkeypatch, 2_000)
    early, late = (orders.sql(f"FROM orders WHERE rowid {own} 4000") for own in ("<", ">="))
    data = early if kind == "relation" else early.to_arrow_table()
    data = data.to_reader(1_500) if kind == "stream" else data
    cube = duckcube.fit(data, ["country"], derive=DERIVE, outliers=5, totals=["country,hour", "is_heavy"])
    cube = pickle.loads(pickle.dumps(cube.update(late.to_arrow_table())))
    for query in DERIVED:
        orders.register("found", cube.query(query))
        assert_same(orders, query, "FROM found")


@pytest.mark.parametrize(
    ("derive", "cause"),
    [
        ("{x: 'price + nothing'}", "no column 'nothing'"),
        ("{Price: 'price + 1'}", "has already"),
        ("{x: 'random() * price'}", "another value each time"),
        ("{x: 'now() - sold_at'}", "more than its row"),
        ("{x: 'current_date - sold_at::DATE'}", "more than its row"),
        ("{x: 'getenv(country)'}", "getenv"),
        ("{x: 'sum(price)'}", "an aggregate"),
        ("{x: 'price + (SELECT 1)'}", "subquery"),
        ("{x: 'price FROM regions'}", "not one expression"),
        ("{x: 'price); DROP TABLE orders; --'}", "not one expression"),
        ("{x: 'repeat(country, 1000000000)'}", "any amount of memory"),
        ("{x: 'lpad(country, quantity, ''x'')'}", "any amount of memory"),
        ("{x: 'size > ''small'''}", "order of column 'size'"),
        ("{x: '1 + 1'}", "names no column"),
        ("{x: 'price + country'}", "No function matches"),
        ("{x: 'sold_at - sold_at'}", "INTERVAL, which cannot be fitted"),
        ("{x: 3}", "derive cannot be"),
    ],
)
def test_what_cannot_be_derived(orders, derive, cause):
    assert cause in refusal(orders, f"FROM cube_fit('orders', derive := {derive})")


def test_a_row_that_cannot_be_derived(orders):
    with pytest.raises(duckcube.CubeError, match=r"'x' cannot be computed for some row.*try"):
        duckcube.fit(orders.table("orders").to_arrow_table(), derive={"x": "country::INTEGER"})


@pytest.mark.parametrize(
    "expression", ["read_text('x') || price", "(SELECT 1) + price", "nextval('s') + price", "price; SELECT 1"]
)
def test_a_stored_expression_is_checked_when_it_is_read(orders, expression):
    table = redeclared(orders.table("small").to_arrow_table(), "revenue", expression=expression)
    orders.register("forged", table)
    assert "not allowed" in refusal(orders, "SELECT approx_count('forged')")
    with pytest.raises(duckcube.CubeError, match="not allowed"):
        duckcube.load(table)


def test_queries_choose_columns_and_totals_for_other_literals_too(orders, tmp_path):
    skipped = [
        "SELECT mode(size) FROM orders",
        "FROM orders",
        "DROP TABLE orders",
        "SELECT count(*) FROM regions",
    ]
    orders.execute("DELETE FROM regions WHERE region = 'Alps'")  # so that its key is unique
    fit(
        orders,
        "m",
        "orders",
        f"budget := '30KB', outliers := 20, queries := [{sql_texts(EXAMPLES + skipped)}]",
    )
    assert columns_of(orders, "m") == [
        "sold_at",
        "country",
        "quantity",
        "price",
        "price * quantity",
        "hour(sold_at)",
        "regions.*",
        "regions.region",
    ]
    assert parquet_bytes(orders, "m", tmp_path) <= 30_000
    assert_answers(orders, [*EXAMPLES, *OTHERS[:3]])
    assert [explain(orders, query, "m")[0][0] for query in OTHERS[:3]] == ["exactly"] * 3

    orders.execute("CREATE TABLE more AS FROM orders LIMIT 500; INSERT INTO orders FROM more")
    orders.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'more')")
    assert_answers(orders, OTHERS[:3])


def test_totals_that_would_not_fit_are_rounded_and_last_through_updates(con):
    day = f"DATE '2020-01-01' + floor(900 * {uniform('day')})::INTEGER"
    create(
        con, "orders", 30_000, {"day": day, "shop": pick("shop", "abc"), "weight": f"exp({normal('weight')})"}
    )
    query = "SELECT day, shop, sum(weight), count(*) FROM orders GROUP BY ALL ORDER BY ALL"
    fit(con, "m", "orders", f"budget := '20KB', queries := ['{query}']")
    con.execute("CREATE TABLE more AS FROM orders LIMIT 2000")
    for _ in range(2):
        assert one(con, "SELECT grouping, rounded_sums FROM cube_totals('m') WHERE named") == (
            "shop,day=day",
            ["weight"],
        )
        truth, ours = (np.array([row[2:4] for row in rows(con, sql)]) for sql in (query, approx(query, "m")))
        assert (ours[:, 1] == truth[:, 1]).all() and abs(ours - truth)[:, 0].sum() < 0.02 * truth[:, 0].sum()
        con.execute(
            "INSERT INTO orders FROM more;"
            "CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'more', repeat := true)"
        )


def test_an_extreme_comes_from_totals_that_have_it_rather_than_from_a_list_of_values(orders):
    queries = [
        "SELECT price, count(*) FROM orders GROUP BY 1",
        "SELECT size, max(price) FROM orders GROUP BY 1",
    ]
    fit(orders, "m", "orders", f"budget := '16KB', outliers := 0, queries := [{sql_texts(queries)}]")
    assert_answers(orders, queries)


def test_what_is_given_is_not_chosen(orders):
    given = "['sold_at', 'country'], derive := {revenue: 'quantity * price'}, totals := [], outliers := 9"
    fit(orders, "m", "orders", f"{given}, queries := [{sql_texts(EXAMPLES)}]")
    assert columns_of(orders, "m") == [
        "sold_at",
        "country",
        "revenue",
        "hour(sold_at)",
        "regions.*",
        "regions.region",
    ]
    assert rows(orders, "FROM cube_totals('m')") == []


@pytest.mark.parametrize(
    ("query", "derived"),
    [
        ("SELECT count(*) FROM t WHERE price / weight > 0.2", ["price / weight"]),
        ("SELECT floor((weight - price) / 5), count(*) FROM t GROUP BY 1", ["weight - price"]),
        ("SELECT count(*) FROM t WHERE weight < price OR quantity > 3", ["weight < price"]),
        ("SELECT sum(CASE WHEN size = 'small' THEN 100 * ln(weight) END) / 2 FROM t", ["ln(weight)"]),
        (
            "SELECT hour(sold_at) // 6, avg(abs(weight)) FROM t WHERE abs(weight) > 3 GROUP BY 1",
            ["abs(weight)", "hour(sold_at)"],
        ),
        (
            "SELECT left(country, 1), upper(country) || size, year(sold_at), min(sold_at::DATE) "
            "FROM t GROUP BY ALL",
            ["left(country, 1)"],
        ),
        (
            "SELECT date_trunc('hour', sold_at), count_if(price > 2), sum(weight::DOUBLE) FROM t GROUP BY 1",
            [],
        ),
        (
            "SELECT avg(sold_at - sold_at::DATE::TIMESTAMP) FROM t",
            ["epoch(sold_at - CAST(CAST(sold_at AS DATE) AS TIMESTAMP))"],
        ),
        (
            "SELECT r.name, sum(price * quantity * r.rate) FROM t JOIN absent r USING (country) GROUP BY 1",
            ["price * quantity"],
        ),
    ],
)
def test_the_least_is_derived(orders, query, derived):
    ((_, sql_type, *_),) = rows(
        orders, f"""DESCRIBE SELECT "row" FROM cube_fit('orders', queries := [$${query}$$])"""
    )
    fields = [name for name, _ in duckdb.sqltype(sql_type).children]
    assert [name for name in fields if name not in orders.table("orders").columns] == derived


def test_an_id_that_is_grouped_by_becomes_a_label(orders):
    query = "SELECT quantity, sum(price) FROM orders WHERE quantity <> 3 GROUP BY 1"
    cube = duckcube.fit(orders.table("orders"), queries=[query])
    orders.register("m", cube.to_arrow())
    assert rows(orders, """SELECT "column", labels FROM cube_columns('m')""") == [
        ("quantity", 7),
        ("price", None),
    ]


def test_a_number_that_totals_cut_stays_a_number(orders):
    query = "SELECT quantity, count(*) FROM orders GROUP BY 1"
    fit(orders, "m", "orders", f"queries := [$${query}$$], totals := ['quantity=2'], outliers := 0")
    assert one(orders, "SELECT approx_sum('m', NULL, 'quantity')") == one(
        orders, "SELECT sum(quantity) FROM orders"
    )


def test_the_source_may_be_a_cte(orders):
    query = "SELECT size, sum(price * quantity) FROM orders WHERE country = 'Peru' GROUP BY 1"
    fitting = f"FROM cube_fit('chosen', queries := [$${query}$$], budget := '24KB', outliers := 0)"
    orders.execute(f"CREATE TABLE m AS WITH chosen AS (FROM orders WHERE quantity > 1) {fitting}")
    folded = "SELECT * REPLACE (country COLLATE NOCASE AS country) FROM orders"
    assert "collation of column 'country'" in refusal(orders, f"WITH chosen AS ({folded}) {fitting}")
    orders.execute("DELETE FROM orders WHERE (quantity > 1) IS NOT true")
    assert_answers(orders, [query])


def test_queries_that_are_of_no_use(orders):
    with pytest.warns(duckcube.CubeWarning, match="No model could answer"):
        fit(orders, "m", "orders", "queries := ['FROM orders']")
    assert columns_of(orders, "m") == orders.table("orders").columns
    assert "not SQL" in refusal(orders, "FROM cube_fit('orders', queries := ['SELEC 1 2'])")
    assert "queries cannot be" in refusal(orders, "FROM cube_fit('orders', queries := [1])")


def test_an_audit_of_queries_measures_each(orders):
    estimated = "SELECT size, sum(price) FROM orders WHERE weight > 17 GROUP BY 1"
    queries = [
        estimated,
        "SELECT count(*), min(country) FROM orders",
        "SELECT sum(price * weight) FROM orders",
        *EXAMPLES[2:],
    ]
    found = (
        orders.sql(f"FROM cube_audit('small', 'orders', queries := [{sql_texts(queries)}])")
        .to_arrow_table()
        .to_pylist()
    )
    assert [row["kind"] for row in found] == queries
    assert list(found[0]) == orders.sql("FROM cube_audit('small', 'orders')").columns
    truth, ours = (dict(rows(orders, sql)) for sql in (estimated, approx(estimated, "small")))
    error = float(sum(abs(ours[size] - truth[size]) for size in truth) / sum(truth.values()))
    assert (
        found[0]["worst_error"] == pytest.approx(error, rel=0.01)
        and 0 < found[0]["sample_median_error"] < 0.3
    )
    assert (found[1]["worst_error"], found[1]["coverage"], found[1]["worst_chart"]) == (0, 1, None)
    assert (found[2]["charts"], found[2]["refused"], found[2]["worst_error"]) == (1, 1, None)
    orders.execute("DELETE FROM orders WHERE rowid < 900")
    assert "not what the model was fitted on" in refusal(
        orders, f"FROM cube_audit('small', 'orders', ['{estimated}'])"
    )


def test_query_registers_within_a_transaction_and_after_its_rollback(orders_file):
    with duckdb.connect() as con:
        con.execute(f"ATTACH '{orders_file}' AS copied (READ_ONLY); USE copied")
        for _ in range(2):
            assert duckcube.query(con.begin(), "SELECT count(*) FROM orders", "whole").fetchall() == [(6000,)]
            duckcube.query(con.rollback(), "SELECT 1", "whole")


def test_query_gives_a_relation_and_takes_parameters(orders_file):
    with duckdb.connect() as con:  # which is not registered
        con.execute(f"ATTACH '{orders_file}' AS copied (READ_ONLY); USE copied")
        for query, params in (
            (
                "SELECT ?, count(*) FROM orders WHERE country = ? AND sold_at > ? LIMIT ?",
                [1.5, "it's", date(2024, 1, 1), 1],
            ),
            (
                "SELECT sum(price) FROM orders WHERE country IN $some AND size <> coalesce($not, 'large')",
                {"some": ["Peru", "'"], "not": None},
            ),
            (
                "SELECT ?, ?, ?, count(*) FROM orders WHERE country = ?['name']",
                [{1: [{"it's": 2.5}]}, {"key": ["a"], "value": [1]}, {}, {"name": "Peru", "rank": 1}],
            ),
        ):
            found, wanted = duckcube.query(con, query, "whole", params), con.sql(query, params=params)
            assert (found.columns, found.types, found.fetchall()) == (
                wanted.columns,
                wanted.types,
                wanted.fetchall(),
            )
        query = "SELECT mode(size) FROM orders"
        assert (
            duckcube.query(con, query, {"orders": "small"}, fallback=True).fetchall() == result(con, query)[1]
        )
        with pytest.raises(duckcube.CubeError, match=r"parameters are \$1, and params gives none"):
            duckcube.query(con, "SELECT ?", "whole", [])


def test_a_cube_answers_sql(orders, tmp_path):
    cube = duckcube.load("whole", orders)
    orders.table("regions").write_csv(str(tmp_path / "regions.csv"))
    query = (
        f"SELECT region, count(*) AS n FROM orders JOIN '{tmp_path}/regions.csv' USING (country) "
        "WHERE size = ? GROUP BY 1 ORDER BY 1"
    )
    found = cube.query(query, ["large"], table="orders", bounds=True)
    assert found.to_pylist() == [
        {"region": region, "n": n, "n_low": n, "n_high": n} for region, n in rows(orders, query, ["large"])
    ]
    with pytest.raises(duckcube.CubeError, match=r"^`mode\(price\)` is an aggregate that no model answers"):
        cube.query("SELECT mode(price) FROM anything")
    with pytest.raises(duckcube.CubeError, match=r'model is of\. Pass table="name"\.$'):
        cube.query(query, ["large"])


@pytest.mark.parametrize("is_fitted_descending", [False, True])
def test_a_derived_column_that_sorts_serves_only_under_the_same_order(con, is_fitted_descending):
    first = "list_sort([a, b])[1]"
    query, orders = f"SELECT sum({first}) FROM orders", ["default_order = 'asc'", "default_order = 'desc'"]
    con.execute("CREATE TABLE orders AS SELECT i % 7 AS a, i % 11 AS b FROM range(300) t(i)")
    with settings(con, orders[is_fitted_descending]):
        fit(con, "m", "orders", f"cols := ['first'], derive := {{first: '{first}'}}")
        assert rows(con, approx(query, "m", "fallback := false")) == rows(con, query)
    with settings(con, orders[not is_fitted_descending]):
        assert rows(con, approx(query, "m", "fallback := true")) == rows(con, query)
