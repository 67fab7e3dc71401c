"""A query is answered with its own meaning, or refused, or run on the table."""

import duckdb
import pytest
from generated_queries import STALE, approx, assert_same, explain, result
from referee import create, fit, one, refusal, rows, uniform

ANSWERED = [
    # Names.
    "SELECT COUNTRY, Count(*), SUM(o.Price) FROM Orders o GROUP BY country",
    'SELECT "main"."orders"."size", own.main.orders.country, count(*) FROM "main"."orders" GROUP BY ALL',
    "SELECT country AS size, size AS country, count(*) FROM orders GROUP BY size, country",
    "SELECT sum(quantity) AS quantity, quantity + 1 AS more FROM orders GROUP BY quantity "
    "ORDER BY quantity, 2",
    "SELECT quantity // 2 AS half, half + 1 AS next, count(*) AS n, n * 2 FROM orders WHERE half > 0 "
    "GROUP BY ALL",
    "SELECT sum(price * quantity) AS revenue, revenue / 2 FROM orders GROUP BY size HAVING revenue > 0",
    "SELECT size, sum(price * quantity) AS revenue, revenue / 2 FROM orders GROUP BY ALL",
    "SELECT sum(quantity) AS quantity, quantity + 1 FROM orders GROUP BY ALL",
    "SELECT quantity * 2 AS revenue, count(*) FROM orders WHERE revenue > 2 GROUP BY revenue",
    "SELECT country.upper(), count(*) FROM orders WHERE country.length() > 4 GROUP BY 1",
    "SELECT country, sum(price) FROM orders GROUP BY 1 ORDER BY #2",
    "SELECT a, sum(b) FROM (SELECT country, price FROM orders) AS t(a, b) GROUP BY a",
    "WITH t(a) AS (SELECT size, weight FROM orders) SELECT a, avg(weight) FROM t GROUP BY 1",
    "SELECT nation, sum(price) FROM (SELECT * RENAME (country AS nation) FROM orders) GROUP BY 1",
    "SELECT sum(quantity) FROM (SELECT * REPLACE (quantity + 1 AS quantity) FROM orders)",
    "SELECT revenue, count(*) FROM (SELECT *, quantity * 2 AS revenue FROM orders) GROUP BY 1",
    "SELECT 'a''b\"' AS \"x\"\"y\", count(*) AS __duckcube_key0, '__duckcube_slot0' FROM orders "
    "GROUP BY size",
    "SELECT count(*) FROM orders WHERE country = '''); DROP TABLE orders; --'",
    # A CTE or an alias that hides the table.
    "WITH orders AS (SELECT 5 AS price) SELECT sum(price) FROM orders",
    "WITH orders AS (FROM orders WHERE size = 'large') SELECT count(*) FROM orders",
    "WITH orders AS (SELECT 5 AS price) SELECT sum(price), count(*) FROM main.orders",
    "SELECT count(*) FROM regions AS orders",
    "SELECT count(*) FROM other.orders",
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3) "
    "SELECT i, count(*) FROM orders JOIN n ON quantity = i GROUP BY 1",
    # No rows, and NULL groups.
    "SELECT count(*), sum(price), avg(price), min(size), median(quantity), count_if(price > 1) "
    "FROM orders WHERE false",
    "SELECT country, count(*) FROM orders WHERE quantity > 99 GROUP BY 1",
    "SELECT country, size, count(*), grouping(size, country) FROM orders WHERE quantity > 99 "
    "GROUP BY CUBE (1, 2)",
    "SELECT country, size, count(*) FROM orders GROUP BY GROUPING SETS ((country), (size), (size), ())",
    "SELECT sum(price), count(price) FROM orders WHERE quantity IS NULL AND country IS NULL",
    "SELECT 1 FROM orders HAVING count(*) > 1",
    "SELECT 'all' AS label, 7, count(*) FROM orders WHERE quantity > 99 GROUP BY 1",
    "SELECT 'all', current_date, count(*) FROM orders WHERE quantity > 99 GROUP BY ALL",
    "SELECT a, b, grouping(b), sum(price) FROM (SELECT country a, country b, price "
    "FROM orders) GROUP BY ROLLUP (a, b)",
    "SELECT 'All' AS k, country, count(*) FROM orders GROUP BY ROLLUP (k, country)",
    "SELECT 'All' AS k, 'All', count(*) FROM orders GROUP BY ROLLUP (1)",
    "SELECT k, j, count(*) FROM (SELECT 'All' AS k, 'All' AS j FROM orders) GROUP BY CUBE (k, j)",
    "SELECT a, upper(country), count(*) FROM (SELECT country, upper(country) AS a "
    "FROM orders) GROUP BY ROLLUP (country, a)",
    "SELECT k, count(*) FROM (SELECT 'All' AS k FROM orders WHERE quantity > 99) GROUP BY ALL",
    "SELECT count(*) FROM orders WHERE (country, size) NOT IN (SELECT 'Peru', 'small')",
    "SELECT (country, quantity) IN (SELECT 'Peru', 1), count(*) FROM orders GROUP BY 1",
    "SELECT count(*) FROM orders WHERE country COLLATE \"binary\" = 'Peru'",
    "SELECT quantity::TINYINT + one, count(*) FROM (SELECT quantity, 1 AS one FROM orders) GROUP BY 1",
    # Joins that drop, repeat and add rows.
    "SELECT region, count(*), sum(price) FROM orders NATURAL JOIN regions GROUP BY 1",
    "SELECT country, count(*), count(size) FROM orders RIGHT JOIN regions USING (country) GROUP BY 1",
    "SELECT country, count(*), sum(coalesce(price, 1)) FROM orders FULL "
    "JOIN regions USING (country) GROUP BY 1",
    "SELECT size IS NULL, count(*) FROM regions LEFT JOIN orders USING (country) GROUP BY 1",
    "SELECT count(*) FROM regions r LEFT JOIN orders o USING (country) WHERE o.size IS NULL",
    "SELECT region, sum(q) FROM regions LEFT JOIN (SELECT country, coalesce(quantity, 9) AS q FROM orders) "
    "USING (country) GROUP BY 1",
    "SELECT r.*, count(*) FROM orders JOIN regions r USING (country) GROUP BY r.country, r.region, rate",
    "SELECT o.*, count(*) FROM (SELECT size, country FROM orders) o GROUP BY country, size",
    "SELECT count(*) FROM orders SEMI JOIN regions USING (country)",
    "SELECT count(*) FROM orders o ANTI JOIN regions r ON o.country = r.country AND rate > 1",
    "SELECT day, count(size) FROM range(DATE '2023-11-18', DATE '2023-11-30', INTERVAL 1 DAY) AS days(day) "
    "LEFT JOIN orders ON sold_at::DATE = day GROUP BY 1",
    "WITH wide AS (SELECT o.*, region, rate FROM orders o JOIN regions r USING (country) WHERE rate > 0) "
    "SELECT region, sum(weight / rate), avg(rate * price * quantity) FROM wide GROUP BY 1",
    "SELECT country, count(*) / t.n FROM orders JOIN (SELECT country, count(*) AS n FROM orders GROUP BY 1) "
    "AS t USING (country) GROUP BY country, n",
    # Subqueries, and all that is above.
    "SELECT size, count(*) FROM orders WHERE country IN (SELECT country FROM orders GROUP BY 1 "
    "ORDER BY sum(price) DESC LIMIT 2) GROUP BY 1",
    "SELECT count(*) FROM orders WHERE quantity > (SELECT avg(quantity) FROM orders)",
    "SELECT count(*) FROM orders WHERE EXISTS (FROM regions WHERE rate > 2) AND quantity > ALL (SELECT 1)",
    "SELECT count(*) * 1e3, -2e-1 AS fifth, 1.50 * sum(quantity) FROM orders",
    "SELECT size, sum(price) / (SELECT sum(price) FROM orders) AS share FROM orders GROUP BY 1",
    "SELECT region, (SELECT count(*) FROM orders) FROM regions",
    "SELECT country, size FROM orders GROUP BY 1, 2 QUALIFY rank() OVER (PARTITION BY country "
    "ORDER BY sum(price)) = 1",
    "SELECT DISTINCT ON (size) size, country FROM orders GROUP BY ALL ORDER BY size, count(*) DESC",
    "SELECT DISTINCT size, quantity > 1 FROM orders ORDER BY ALL",
    "SELECT size FROM orders GROUP BY 1 EXCEPT SELECT size FROM orders WHERE size > 'small' GROUP BY 1",
    "FROM (SELECT country, size, count(*) AS n FROM orders "
    "GROUP BY ALL) PIVOT (sum(n) FOR size IN ('small', 'large'))",
    "SELECT percentile_cont(0.3) WITHIN "
    "GROUP (ORDER BY quantity), bool_or(quantity > 4), median(size) FROM orders",
    "SELECT count(*) FROM orders WHERE quantity < getvariable('most') AND sold_at < now() - INTERVAL 1 DAY",
    "SELECT count(*) FROM orders WHERE getvariable('unset') IS NULL OR country LIKE getvariable('unset')",
    "SELECT count(*) FROM orders WHERE sold_at >= getvariable('since') AND country <> getvariable('quoted')",
    "SELECT quantity::TINYINT + getvariable('most'), count(*) FROM orders GROUP BY 1",
    "SELECT count(*) FROM orders WHERE country IN getvariable('chosen') AND sold_at < getvariable('until')",
    "SELECT sum(quantity > 1), sum(1.5e0), avg(quantity::DECIMAL(9, 1)), sum(nullif(quantity, "
    "3)) FROM orders",
]
# With what the refusal must say.
REFUSED = {
    "FROM orders ORDER BY weight, price LIMIT 3": "single rows",
    "SELECT count(*) FROM orders a "
    "JOIN orders b USING (sold_at)": "joins the rows of orders to those of orders",
    "SELECT sum(price) FROM (FROM orders ORDER BY ALL LIMIT 10)": "has LIMIT on the rows",
    "SELECT count(*) FROM orders USING SAMPLE 10": "USING SAMPLE",
    "SELECT count(*) FROM orders TABLESAMPLE (10 ROWS)": "reads other rows",
    "SELECT count(*) FROM (FROM orders USING SAMPLE 10)": "USING SAMPLE",
    "SELECT count(*) FROM (FROM orders UNION ALL FROM orders)": "UNION",
    "SELECT count(*) FROM (SELECT DISTINCT ON (size) * FROM orders)": "DISTINCT ON",
    "SELECT count(*) FROM (SELECT unnest([1, 2]), size FROM orders)": "unnest",
    "SELECT count(*) FROM (FROM orders QUALIFY row_number() OVER (PARTITION BY size) < 3)": "QUALIFY",
    "SELECT max(n) FROM (SELECT count(*) OVER (PARTITION BY size) AS n FROM orders)": "OVER",
    "SELECT DISTINCT sum(quantity) OVER () FROM orders": "OVER",
    "SELECT DISTINCT size FROM orders QUALIFY count(*) OVER (PARTITION BY size) > 1": "OVER",
    "SELECT DISTINCT size FROM orders ORDER BY count(*) OVER (PARTITION BY size), 1": "OVER",
    "SELECT 'each row' FROM orders GROUP BY ALL": "nothing to group by",
    "SELECT count(*) FROM orders o WHERE EXISTS (FROM regions r WHERE r.country = o.country)": "each row",
    "SELECT count(*) FROM orders WHERE quantity > (SELECT max(rate) FROM regions "
    "WHERE rate < weight)": "each row",
    "SELECT region, (SELECT count(*) FROM orders WHERE quantity > rate) FROM regions": "outer query",
    "SELECT (SELECT max(region) FROM regions r WHERE r.country = o.country), count(*) FROM orders o "
    "GROUP BY country": "each group",
    "SELECT count(*) FROM regions SEMI JOIN orders USING (country)": "own rows",
    "SELECT count(*) FROM orders ASOF JOIN (SELECT 2 AS quantity) USING (quantity)": "own rows",
    "SELECT count(*) FROM orders POSITIONAL JOIN regions": "own rows",
    "SELECT count(*) FROM orders, range(quantity)": "each row",
    "SELECT sum(one) FROM regions LEFT JOIN (SELECT country, 1 AS one "
    "FROM orders) USING (country)": "outer join",
    "SELECT count(*) FROM regions WHERE country IN (SELECT country FROM orders)": "single rows",
    "SELECT count(*) FROM orders WHERE random() < 2": "`random()` may give another value",
    "SELECT count(*) FROM orders JOIN (FROM regions USING SAMPLE 6) USING (country)": "other rows each time",
    "SELECT size AS a, size AS b, count(*) FROM orders GROUP BY ROLLUP (a, b)": "in two ways",
    "SELECT size, total(price) FROM orders GROUP BY 1": "no built-in function",
    "SELECT total(price) FROM orders": "total(price)",
    "SELECT count(*), how_many() FROM orders": "how_many()",
    "SELECT sum(twice(price)) FROM orders": "twice(price)",
    "SELECT decade(sold_at), count(*) FROM orders GROUP BY 1": "decade() is a macro of your own",
    "SELECT mean(quantity) FROM orders": "mean() is a macro of your own",
    "SELECT geomean(weight) FROM orders GROUP BY size": "hides an aggregate",
    "SELECT max(COLUMNS(*)) FROM orders": "COLUMNS",
    "SELECT mode(size) FROM orders": "no model answers",
    "SELECT max(quantity, 2) FROM orders": "arguments",
    "SELECT quantile_disc(quantity, -0.2) FROM orders": "from 0 to 1",
    "SELECT percentile_disc(0.2) WITHIN GROUP (ORDER BY quantity DESC) FROM orders": "an order",
    "SELECT count(*) FROM orders WHERE rowid > 9": "'rowid' is no column",
    "SELECT count(orders) FROM orders": "'orders' is no column",
}
# Only of a model with clusters.
BEYOND = {
    "SELECT price, count(*) FROM orders GROUP BY 1": "totals := ['price']",
    "SELECT count(DISTINCT weight) FROM orders": "totals := ['weight']",
    "SELECT DISTINCT country FROM orders "
    "WHERE weight > 22 AND price < 1 AND quantity = 3": "totals := ['country,",
    "SELECT minute(sold_at), count(*) FROM orders GROUP BY 1": "derive := {derived: 'minute(sold_at)'}",
    "SELECT count(*) FROM orders WHERE hour(sold_at) = 7": "finer than the model",
    "SELECT sum(price * weight) FROM orders": "derive := {derived: 'price * weight'}",
    "SELECT count(*) FROM orders WHERE price > weight / 9": "derive := {derived: 'price > (weight / 9)'}",
    "SELECT median(price + weight) FROM orders": "derive :=",
    "SELECT count(*) FROM orders JOIN regions ON price = rate": "each value of column 'price'",
}


@pytest.fixture
def crowded(orders):
    return orders.execute("""
        CREATE SCHEMA other; CREATE TABLE other.orders AS SELECT 1 AS price; SET VARIABLE most = 3;
        CREATE MACRO total(x) AS sum(x); CREATE MACRO how_many() AS count(*); CREATE MACRO twice(x) AS 2 * x;
        CREATE MACRO decade(x) AS day(x); CREATE MACRO mean(x) AS median(x);
        SET VARIABLE since = '2023-12-01'; SET VARIABLE quoted = 'it''s';
        SET VARIABLE chosen = ['Peru', 'Fiji']; SET VARIABLE until = DATE '2023-12-09'
    """)


@pytest.mark.parametrize("query", ANSWERED)
def test_answered_without_the_table(crowded, query):
    assert_same(crowded, query, approx(query, "covered", "fallback := true"))
    answers = result(crowded, query)
    crowded.execute("DROP TABLE main.orders")
    for model in ("whole", "covered"):
        assert_same(crowded, query, approx(query, model), answers)


@pytest.mark.parametrize("query", REFUSED)
def test_refused_or_run_on_the_table(crowded, query):
    assert REFUSED[query] in refusal(crowded, approx(query))
    assert_same(crowded, query, approx(query, "whole", "fallback := true"))
    assert "not" in [answered for answered, *_ in explain(crowded, query, "whole")]


@pytest.mark.parametrize("query", BEYOND)
def test_beyond_a_model_with_clusters(orders, query):
    assert BEYOND[query] in (message := refusal(orders, approx(query, "small")))
    ((answered, error, reason),) = explain(orders, query, "small")
    assert answered == "not" and error in (None, float("inf")) and reason in message
    assert_same(orders, query, approx(query, "small", "fallback := true"))
    assert_same(orders, query, approx(query, "whole"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("'DROP TABLE orders', 'whole'", "not one SELECT"),
        ("'SELECT 1; SELECT 2', 'whole'", "not one SELECT"),
        ("'SELEC 1 2', 'whole'", "not SQL"),
        ("NULL, 'whole'", "query cannot be NULL"),
        ("'SELECT count(*) FROM orders', 3", "models cannot be 3"),
        ("'SELECT count(*) FROM orders', {orders: NULL}", "models cannot be"),
        ("'SELECT count(*) FROM orders', 'regions'", "'regions' is not a model"),
        ("'SELECT count(*) FROM orders, regions', 'whole'", "say which of them"),
        ("'SELECT count(*) FROM gone', 'whole', fallback := true", "fallback := true needs the table gone"),
        ("'SELECT count(*) FROM orders', 'whole', fallback := 1", "fallback cannot be 1"),
        ("'SELECT count(*) FROM orders', 'whole', max_error := -1", "max_error cannot be -1"),
        ("'SELECT size, count(*) FROM orders', 'whole'", "neither grouped by nor aggregated"),
        ("'SELECT sum(revenue) FROM gone', 'small'", "Write its expression, `price * quantity`"),
        ("'SELECT sum(size) FROM orders', 'whole'", "No function matches"),
        ("'SELECT count(*) FROM orders WHERE quantity = ''x''', 'small'", "Could not convert"),
        ("'SELECT 1' || repeat(' ', 200000), 'whole'", "longer than 200,000"),
        ("'SELECT ' || repeat('(', 70) || 1 || repeat(')', 70), 'whole'", "nested too deeply"),
        ("'SELECT sum(1' || repeat(' + price', 150) || ') FROM orders', 'whole'", "nested too deeply"),
        (
            "'SELECT sold_at::DATE, floor(weight * 5), floor(price), quantity, country, size, count(*) "
            "FROM orders GROUP BY ALL', 'covered'",
            "the limit is 1,000,000",
        ),
    ],
)
def test_bad_calls(orders, call, cause):
    assert cause in refusal(
        orders, f"FROM approx_query({call}{', fallback := false' * ('fallback' not in call)})"
    )
    assert one(orders, "SELECT count(*) FROM orders") == 6_000


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*) FROM orders",
        "SELECT size, sum(price) FROM orders "
        "WHERE quantity = 1 AND country = 'Peru' AND weight = 2 GROUP BY 1",
        "SELECT region, count(*) FROM orders JOIN regions USING (country) GROUP BY 1",
        "SELECT region, count(*) FROM regions LEFT JOIN orders USING (country) GROUP BY 1",
        "WITH t AS (FROM orders) SELECT count(*) FROM t UNION ALL SELECT sum(quantity) FROM t",
    ],
)
@pytest.mark.parametrize("rows_behind", ["numbered", "in_arrow"])
def test_the_table_is_scanned_only_to_fall_back(orders, query, rows_behind):
    orders.execute("CREATE TABLE numbered AS SELECT *, rowid AS place FROM orders; DROP TABLE orders")
    orders.register("in_arrow", orders.table("numbered").to_arrow_table())  # whose size DuckDB cannot see
    orders.execute(f"CREATE VIEW orders AS SELECT * EXCLUDE (place) FROM {rows_behind}")
    wanted = result(orders, query)
    orders.execute(f"""
        CREATE OR REPLACE VIEW orders AS SELECT * EXCLUDE (place) FROM {rows_behind}
        WHERE CASE WHEN place < 5000 THEN true ELSE error('scanned past its first chunks') END
    """)
    assert_same(orders, query, approx(query, "whole", f"fallback := true, {STALE}"), wanted)
    with pytest.raises(duckdb.Error, match="scanned"):
        rows(orders, approx("SELECT sum(price * weight) FROM orders", "small", f"fallback := true, {STALE}"))


def test_a_column_that_was_not_fitted_is_not_taken_for_an_alias(orders):
    fit(orders, "m", "orders", "['country', 'quantity']")
    for query in (
        "SELECT quantity * 2 AS weight, count(*) FROM orders WHERE weight > 4 GROUP BY 1",
        "SELECT max(weight) FROM (SELECT *, quantity AS weight FROM orders)",
        "SELECT count(*) FROM orders NATURAL JOIN (SELECT 'Peru' AS country, 'large' AS size)",
    ):
        assert "is a column of orders" in refusal(orders, approx(query, "m", STALE))
        assert_same(orders, query, approx(query, "m", "fallback := true"))
    outer = "SELECT (SELECT count(*) FROM orders WHERE price > 1) FROM (SELECT 5 AS price)"
    assert "'price' is not in the model" in refusal(orders, approx(outer, "m"))
    unused = (
        "SELECT sum(quantity) FROM (SELECT quantity, price, twice "
        "FROM (SELECT *, 2 * weight AS twice FROM orders))"
    )
    assert_same(orders, unused, approx(unused, "m"))


def test_a_model_of_the_first_release_refuses_what_is_ambiguous(con, request):
    model = request.path.parent / "fixtures" / "format_1.parquet"
    name = one(
        con,
        f"""SELECT "column" FROM cube_columns('{model}') WHERE labels > 0 AND unlisted_rows = 0 LIMIT 1""",
    )
    query = f"""SELECT length("{name}"::VARCHAR) AS letters, count(*) FROM orders {{}} GROUP BY letters"""
    total = one(con, f"SELECT approx_count('{model}')")
    assert sum(count for _, count in rows(con, approx(query.format(""), model))) == pytest.approx(
        total, abs=3
    )
    assert "does not record which columns" in refusal(con, approx(query.format("WHERE letters > 1"), model))


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kathmandu"])
def test_time_zones_are_the_callers(con, zone):
    con.execute(f"SET TimeZone = '{zone}'")
    moment = f"TIMESTAMPTZ '2023-10-31 00:00:00+00' + to_seconds(floor(86400 * 9 * {uniform('at')})::INTEGER)"
    create(con, "orders", 5_000, {"at": moment, "weight": uniform("weight")})
    fit(
        con,
        "m",
        "orders",
        "budget := '30KB', outliers := 10, totals := ['at=hour'], derive := {h: 'hour(\"at\")'}",
    )
    fit(con, "whole", "orders")
    for key in (
        '"at"::DATE',
        "date_trunc('hour', \"at\")",
        'hour("at")',
        "\"at\" >= '2023-11-05'",
        'dayname("at")',
    ):
        query = f"SELECT {key}, count(*) FROM orders GROUP BY 1"
        assert_same(con, query, approx(query, "m"))
    con.execute("SET TimeZone = 'Asia/Tokyo'")  # where the derived hour is another
    for key in ('hour("at")', '"at"::DATE', "(\"at\" AT TIME ZONE 'America/New_York')::DATE"):
        query = f"SELECT {key}, count(*) FROM orders GROUP BY 1"
        assert_same(con, query, approx(query, "whole"))
        assert_same(con, query, approx(query, "m", "fallback := true, max_error := 0"))


def test_an_hour_that_comes_twice(con):
    moment = "TIMESTAMPTZ '2023-11-05 03:00:00+00' + to_minutes(i // 10)"
    create(con, "orders", 3_600, {"t": moment, "weight": uniform("weight")})
    fit(con, "m", "orders", "budget := '30KB', outliers := 0, totals := ['t=minute']")
    query = (
        "SELECT count(*) FROM orders WHERE t AT TIME ZONE 'America/New_York' >= TIMESTAMP "
        "'2023-11-05 01:20:00'"
    )
    assert_same(con, query, approx(query, "m"))


@pytest.mark.parametrize("arguments", ["", "outliers := 0, totals := ['name,plain']"])
def test_collations_and_division(con, arguments, tmp_path):
    names = "['a', 'A', 'b', 'B', 'é'][1 + i % 5]"
    create(con, "orders", 500, {"name": f"{names} COLLATE NOCASE", "plain": names, "n": "i % 7"})
    fit(con, "m", "orders", arguments)
    queries = [
        "SELECT lower(name), n FROM (SELECT name, count(*) AS n FROM orders GROUP BY 1)",
        "SELECT lower(plain), n FROM (SELECT plain, count(*) AS n FROM orders GROUP BY 1)",
        "SELECT n FROM (SELECT plain COLLATE NOCASE, count(*) AS n FROM orders GROUP BY 1)",
        "SELECT count(DISTINCT name), count(DISTINCT plain), count(*) FILTER (name = 'B' OR plain = "
        "'a') FROM orders",
        "SELECT count(*) FROM orders JOIN (SELECT 'A' AS name) USING (name) WHERE name < 'B'",
        "SELECT n / 2, count(*) / 7, sum(n / 2) FROM orders GROUP BY 1",
    ]
    try:
        for setting in (
            "integer_division = false",
            "integer_division = true",
            "default_collation = 'nocase'",
        ):
            con.execute(f"SET {setting}")
            for query in queries:
                assert_same(con, query, approx(query, "m"))
    finally:
        con.execute("RESET default_collation; RESET integer_division")
    con.execute(f"COPY m TO '{tmp_path}/m.parquet'")
    assert "COLLATE nocase" in refusal(con, approx(queries[0], tmp_path / "m.parquet", STALE))
    assert_same(con, queries[0], approx(queries[0], tmp_path / "m.parquet", "fallback := true"))


def test_an_enums_order_is_not_guessed_after_parquet(orders, tmp_path):
    orders.execute(f"COPY covered TO '{tmp_path}/m.parquet'")
    for query in ("SELECT count(*) FROM orders WHERE size > 'medium'", "SELECT max(size) FROM orders"):
        assert "ENUM whose order" in refusal(orders, approx(query, tmp_path / "m.parquet", STALE))
        assert_same(orders, query, approx(query, tmp_path / "m.parquet", "fallback := true"))


def test_labels_that_are_not_listed(con):
    label = "'customer ' || if(i % 4 = 0, i % 3, i)"
    create(con, "orders", 20_000, {"name": label, "weight": uniform("weight")})
    fit(con, "m", "orders", "budget := '12KB', outliers := 5, totals := []")
    assert one(con, "SELECT max(unlisted_rows) FROM cube_columns('m')") > 10_000
    for query in (
        "SELECT name, count(*) FROM orders WHERE name IN ('customer 0', 'customer 1') GROUP BY 1",
        "SELECT name = 'customer 0', count(*) FROM orders GROUP BY 1",
        "SELECT count(*) FILTER (name <> 'customer 0'), count(name) FROM orders WHERE name <> 'customer 1'",
    ):
        assert_same(con, query, approx(query, "m"))
    for key in ("name", "upper(name) = 'CUSTOMER 0'", "name LIKE '%7'"):
        assert "totals := ['name']" in refusal(
            con, approx(f"SELECT {key}, count(*) FROM orders GROUP BY 1", "m")
        )


def test_several_models_and_a_caller_in_a_transaction(orders):
    query = """
        SELECT region, n, rate FROM (SELECT country, count(*) AS n FROM orders GROUP BY 1)
        JOIN (SELECT country, region, sum(rate) AS rate FROM regions GROUP BY ALL) USING (country)
    """
    orders.execute("BEGIN; CREATE TEMP TABLE of_regions AS FROM cube_fit('regions')")
    wanted = result(orders, query)
    orders.execute("DROP TABLE orders; DROP TABLE regions")
    for models in (
        "{orders: 'small', 'main.REGIONS': 'of_regions'}",
        "MAP {'orders': 'whole', 'regions': 'of_regions'}",
    ):
        assert_same(orders, query, f"FROM approx_query($${query}$$, {models})", wanted)
    orders.execute("ROLLBACK")


def test_a_view_and_a_prepared_statement_follow_the_model(orders):
    orders.execute(f"CREATE VIEW chart AS {approx('SELECT count(*) FROM orders')}")
    orders.execute("PREPARE ask AS FROM approx_query($1, 'whole')")
    orders.execute(
        "INSERT INTO whole FROM cube_fit('orders', part := 'again'); INSERT INTO orders FROM orders"
    )
    assert one(orders, "FROM chart") == one(orders, "EXECUTE ask('SELECT count(*) FROM t')") == 12_000


def test_a_model_may_be_a_cte_of_the_calling_statement(orders):
    query = "SELECT size, sum(price) AS s, count(*) FROM orders GROUP BY 1 ORDER BY s DESC"
    assert_same(orders, query, f"WITH chosen AS (FROM whole) {approx(query, 'chosen')}")
    for name in ("absent", "whole'')); DROP TABLE orders; --"):
        with pytest.raises(duckdb.CatalogException, match="does not exist"):
            rows(orders, approx(query, name))
    assert one(orders, "SELECT count(*) FROM orders") == 6_000
