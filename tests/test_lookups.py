"""Joins by a unique key, which a model answers from columns that it has looked up."""

import random

import knobs
import pytest
import stars
from generated_queries import assert_same, result
from referee import connect, one, python_refusal, refusal, rows
from stars import EVENTS, PRODUCTS, ROWS, approx, assert_exact

import duckcube

BY_DEPARTMENT = """
    SELECT department, count(*), sum(amount) FROM events e JOIN products p ON p.id = e.product_id
    WHERE ts >= '2024-02-01' GROUP BY 1 ORDER BY 1
"""
BY_COUNTRY = """
    SELECT country, plan, brand, month, count(*), sum(amount) FROM events JOIN users USING (user_id)
    JOIN cities USING (city_id) LEFT JOIN products ON id = product_id JOIN dates ON key = date_key
        GROUP BY ALL
"""
FITTED = [
    BY_DEPARTMENT,
    BY_COUNTRY,
    """SELECT tier, brand, department, kind, count(*), sum(amount) FROM events, products
        WHERE id = product_id GROUP BY ALL""",
    """SELECT is_weekend, sum(amount * cost) FROM events JOIN products ON id = product_id
        JOIN dates ON day = ts::DATE GROUP BY 1""",
]
PRODUCT = "id = product_id"
WRITTEN_OTHERWISE = [
    f"""SELECT department, sum(amount) FROM products JOIN events ON {PRODUCT} WHERE ts < '2024-03-05'
        GROUP BY 1""",
    f"SELECT department, sum(amount) FROM products, events WHERE brand = 'own' AND {PRODUCT} GROUP BY 1",
    f"SELECT tier, count(*), count(id), count(tier) FROM events LEFT JOIN products ON {PRODUCT} GROUP BY 1",
    f"""SELECT tier, count(*) FROM products RIGHT
        JOIN events ON {PRODUCT} AND kind = 'buy' AND tier > 1 GROUP BY 1""",
    f"SELECT kind, count(*) FROM events LEFT JOIN products p ON {PRODUCT} WHERE p.id IS NULL GROUP BY 1",
    f"SELECT kind, count(*) FROM events SEMI JOIN products ON {PRODUCT} AND tier = 2 GROUP BY 1",
    f"SELECT kind, count(*) FROM events ANTI JOIN products ON {PRODUCT} AND tier = 2 GROUP BY 1",
    "SELECT count(*) FROM events WHERE product_id IN (SELECT id FROM products WHERE department LIKE '%3')",
    """SELECT count(*) FROM events WHERE kind = 'buy' OR product_id IN (SELECT DISTINCT id
        FROM products WHERE tier = 1)""",
    """SELECT sum(amount) FILTER (product_id IN (SELECT id FROM products WHERE tier > 1)), count(*)
        FROM events""",
    """SELECT count(*) FROM events WHERE user_id IN (
        SELECT user_id FROM users WHERE city_id IN (SELECT city_id FROM cities
            WHERE country = 'country 1'))""",
    f"""WITH p AS (SELECT id, upper(department) AS d, 1 AS one FROM products WHERE tier < 3)
        SELECT d, one, count(*) FROM events LEFT JOIN p ON {PRODUCT} GROUP BY ALL""",
    """SELECT country, count(*) FROM cities c, users u, events e
        WHERE c.city_id = u.city_id AND u.user_id = e.user_id GROUP BY 1""",
    """SELECT plan, country, count(*) FROM events LEFT JOIN (users
        JOIN cities USING (city_id)) USING (user_id)
        GROUP BY ALL""",
    """SELECT plan, country, count(*) FROM events NATURAL LEFT JOIN users LEFT
        JOIN cities USING (city_id) GROUP BY ALL""",
    f"""SELECT brand, department, sum(amount) FROM events JOIN products ON {PRODUCT} GROUP BY ROLLUP (1,
        2) ORDER BY 1, 2""",
    f"""SELECT max(brand), count(DISTINCT department) FROM (FROM events JOIN products ON {PRODUCT})
        WHERE kind = 'buy'""",
    f"""SELECT label, count(*) FROM events JOIN products ON {PRODUCT}
        JOIN (VALUES (1, 'a'), (1, 'b'), (2, 'c')) v(n, label) ON n = tier GROUP BY 1""",
]


@pytest.fixture(scope="module")
def star_file(tmp_path_factory):
    return stars.saved(tmp_path_factory.mktemp("star"), FITTED)


@pytest.fixture
def star(con, star_file):
    with knobs.brief_calibration():
        yield stars.copied(con, star_file)


def refresh(con):
    con.execute("CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'events')")


def test_a_join_is_answered_however_it_is_written_and_when_its_tables_are_gone(star):
    wanted = {query: result(star, query) for query in (*FITTED, *WRITTEN_OTHERWISE)}
    for gone in ("SELECT 1", "DROP TABLE events", "DROP TABLE products; DROP TABLE users; DROP TABLE dates"):
        rows(star, gone)
        for query, own in wanted.items():
            assert_same(star, query, approx(query), own)
    assert rows(star, "SELECT DISTINCT answered FROM cube_queries('m')") == [("exactly",)]


def test_what_was_not_looked_up_comes_from_the_table(star):
    for query in (
        f"SELECT name, count(*) FROM events JOIN products ON {PRODUCT} WHERE tier = 1 GROUP BY 1",
        f"SELECT len(tags), count(*) FROM events JOIN products ON {PRODUCT} GROUP BY 1",
        "SELECT department, count(*) FROM events JOIN products ON id = shop_id GROUP BY 1",
        f"SELECT tier, count(*) FROM events FULL JOIN products ON {PRODUCT} GROUP BY 1",
        "SELECT count(*) FROM events WHERE product_id NOT IN (SELECT id FROM products WHERE tier = 1)",
        f"""WITH products AS (SELECT id, 'all' AS department FROM own.main.products WHERE id < 9)
            SELECT department, count(*) FROM events JOIN products ON {PRODUCT} GROUP BY 1""",
    ):
        assert_same(star, query, approx(query, "max_error := 0"))
    star.execute("DROP TABLE products")
    assert "gone" in refusal(star, approx(f"SELECT max(name) FROM events JOIN products ON {PRODUCT}", ""))


@pytest.mark.parametrize(
    ("change", "is_served"),
    [
        ("UPDATE products SET name = 'x'", True),
        ("CREATE OR REPLACE TABLE products AS FROM products ORDER BY name", True),
        (f"INSERT INTO products {PRODUCTS.format(9_000, 9_010)}", True),
        (f"CREATE OR REPLACE TABLE products AS {PRODUCTS.format(0, 9_010)} ORDER BY name", True),
        ("UPDATE products SET department = 'new' WHERE id = 1", False),
        ("DELETE FROM products WHERE id = 2", False),
        ("INSERT INTO products (id, department) VALUES (13, 'late')", False),  # which some rows lacked
        ("CREATE TEMP TABLE products AS FROM products WHERE id > 0", False),
    ],
)
def test_a_looked_up_table_is_followed(star, change, is_served):
    star.execute(change)
    assert_same(star, BY_DEPARTMENT, approx(BY_DEPARTMENT, ""))
    assert_exact(star, "SELECT plan, count(*) FROM events JOIN users USING (user_id) GROUP BY 1")
    if not is_served:
        assert "cube_refresh" in refusal(star, approx(BY_DEPARTMENT))
        assert "cube_refresh" in refusal(star, "FROM cube_update('m', 'events', repeat := true)")
    before = one(star, "SELECT max(checksum) FROM m")
    refresh(star)
    assert (one(star, "SELECT max(checksum) FROM m") == before) == is_served
    assert_exact(star, BY_DEPARTMENT)


def test_new_rows_are_looked_up_among_new_keys(star):
    later = f"SELECT * REPLACE (product_id + 5_000 AS product_id) FROM ({EVENTS.format(ROWS, ROWS + 500)})"
    star.execute(f"INSERT INTO products {PRODUCTS.format(9_000, 12_000)}; INSERT INTO events {later}")
    for step in (lambda con: None, refresh):
        step(star)
        for query in (*FITTED, "SELECT kind, count(*) FROM events GROUP BY 1"):
            assert_exact(star, query)
    star.execute(f"INSERT INTO events {later}; DROP TABLE products")
    assert "gone" in refusal(star, approx(BY_DEPARTMENT, ""))
    assert "products, which is not there" in refusal(star, "FROM cube_refresh('m', 'events')")


@pytest.mark.parametrize("is_before_the_fit", [True, False])
def test_a_key_that_is_not_unique_multiplies_rows(star, is_before_the_fit):
    star.execute("INSERT INTO products FROM products WHERE id = 0")
    if is_before_the_fit:
        stars.fit(star, [BY_DEPARTMENT])
        assert "several" in one(star, "SELECT reason FROM cube_queries('m')")
    assert_same(star, BY_DEPARTMENT, approx(BY_DEPARTMENT, ""))
    assert "products" in refusal(star, approx(BY_DEPARTMENT))


def test_random_histories_of_both_tables(tmp_path):
    rng, last = random.Random(0), 4_000
    with duckcube.connect(tmp_path / "shop.duckdb") as con, knobs.brief_calibration():
        stars.fit(
            stars.create(con, last), [BY_DEPARTMENT.replace("02-01", "01-03")], ", part_by := 'day(ts) > 4'"
        )
        query = BY_DEPARTMENT.replace("02-01", "01-02")
        for step in range(30):
            key = rng.choice([0, 1, 13, 110, 9_000 + step])
            con.execute(
                rng.choice(
                    [
                        f"INSERT INTO events {EVENTS.format(last, last := last + 20)}",
                        f"INSERT INTO events (ts, product_id, amount) VALUES ('2024-01-05', {key}, 1)",
                        f"""INSERT INTO products (id, department) SELECT {key}, 'new'
                            WHERE {key} NOT IN (SELECT id FROM products)""",
                        f"UPDATE products SET department = 'd{step}' WHERE id = {key}",
                        f"DELETE FROM products WHERE id = {key}",
                        *["CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'events')"] * 2,
                    ]
                )
            )
            for _ in range(rng.choice([1, 4])):
                assert_same(con, query, approx(query, "max_error := 0"))
        refresh(con)
        assert_exact(con, query)


@pytest.mark.parametrize("arguments", ["", ", outliers := 5, clusters := 1"])
def test_keys_of_any_kind(con, arguments):
    con.execute(
        """
        CREATE TABLE events AS SELECT i % 7 AS a, 'k' || i % 3 AS b, (i % 5)::HUGEINT << 70 AS huge,
            i % 4 AS c,
            md5((i % 6)::VARCHAR)::UUID AS uuid, (['A', 'a'][1 + i % 2]) COLLATE nocase AS folded
                FROM range(300) r(i);
        CREATE TABLE "it's pairs" AS SELECT DISTINCT a::TINYINT AS a, b, a + length(b) AS "x.y"
            FROM events WHERE a < 5;
        CREATE TABLE wide AS SELECT DISTINCT huge, huge > 0 AS x FROM events;
        CREATE TABLE ids AS SELECT DISTINCT uuid, uuid::VARCHAR[1] AS x FROM events WHERE false;
        CREATE TABLE texts AS SELECT 'a' AS folded, 1 AS x;
        CREATE VIEW roles AS SELECT i AS id, (['p', 'P', 'q'][1 + i % 3]) COLLATE nocase AS x
            FROM range(6) r(i)
    """.replace("uuid::VARCHAR[1]", "1")
    )
    queries = [
        """SELECT "x.y", count(*) FROM events JOIN "it's pairs" USING (a, b) GROUP BY 1""",
        *(
            f"SELECT x, count(*) FROM events NATURAL LEFT JOIN {own} GROUP BY 1"
            for own in ("wide", "ids", "texts")
        ),
        """SELECT lower(r.x), count(*) FROM events JOIN roles r ON r.id = a JOIN roles s ON s.id = c
            WHERE s.x = 'P' GROUP BY 1""",
    ]
    con.execute(f"CREATE TABLE m AS FROM cube_fit('events', queries := $1{arguments})", [queries])
    for query in queries:
        assert_exact(con, query)
    assert "roles_2.x" in one(con, "SELECT list(\"column\") FROM cube_columns('m')")


@pytest.mark.in_process
def test_from_python_and_through_a_file(star, tmp_path):
    first, rest = (star.sql(f"FROM events WHERE ts {sign} '2024-04-01'") for sign in ("<", ">="))
    cube = duckcube.fit(first, queries=[BY_DEPARTMENT], clusters=2, progress=False)
    assert "not there" in python_refusal(cube.update, rest.df())
    wanted = [tuple(own.values()) for own in star.sql(BY_DEPARTMENT).to_arrow_table().to_pylist()]
    for grown in (cube.update(rest, progress=False), cube.refresh(star.table("events"), progress=False)):
        grown.save(tmp_path / "m.parquet")
        found = duckcube.load(tmp_path / "m.parquet").query(BY_DEPARTMENT, table="events", max_error=0)
        assert [tuple(own.values()) for own in found.to_pylist()] == wanted
        assert not any(grown.check(star.table("events"), progress=False)["source_changed"].to_pylist())
    with connect() as other:
        asked = f"FROM approx_query($${BY_DEPARTMENT}$$, {{events: '{tmp_path}/m.parquet'}})"
        assert rows(other, asked) == wanted


@pytest.mark.parametrize("older", ["", "SELECT plan FROM events JOIN users USING (user_id) GROUP BY 1"])
def test_a_table_whose_parts_have_other_lookups_or_none_takes_a_new_part(star, older):
    query = "SELECT kind, count(*), sum(amount) FROM events WHERE ts >= '2024-02-01' GROUP BY 1"
    same = ", cols := ['ts', 'product_id', 'user_id', 'kind', 'amount'], categorical := ['product_id']"
    for name, sign in (("early", "<"), ("late", ">=")):
        star.execute(f"CREATE VIEW {name} AS FROM events WHERE ts {sign} '2024-03-01'")
    star.execute(f"CREATE OR REPLACE TABLE m AS FROM {stars.fit_sql([query, older or query], same, 'early')}")
    star.execute(f"INSERT INTO m FROM {stars.fit_sql([query, BY_DEPARTMENT], same, 'late')}")
    for step in (
        "SELECT 1",
        f"INSERT INTO events {EVENTS.format(ROWS, ROWS + 9)}",
        "CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'events')",
        f"CREATE TABLE more AS {EVENTS.format(ROWS + 9, ROWS + 20)}; INSERT INTO events FROM more",
        "CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'more')",
    ):
        rows(star, step)
        assert_exact(star, query)
        assert_same(star, BY_DEPARTMENT, approx(BY_DEPARTMENT, "max_error := 0"))


def test_an_edit_of_what_an_outlier_has_looked_up_is_noticed(star):
    star.execute(
        """UPDATE m SET row = struct_update(row, "products.department" := 'x') WHERE kind = 'outlier'"""
    )
    assert "damaged" in refusal(star, "SELECT approx_count('m')")
