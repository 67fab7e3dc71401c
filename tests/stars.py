"""A generated web shop: a table of events, and the tables that it joins."""

import duckdb
import knobs
from generated_queries import assert_same
from referee import connect, one, sql_text, sql_texts

EVENTS = """
    SELECT TIMESTAMP '2024-01-01' + to_seconds(i * 150) AS ts, epoch_ms(ts) AS ms,
        (ts AT TIME ZONE 'UTC') AS moment, strftime(ts, '%Y%m%d')::INTEGER AS date_key,
        CASE WHEN hash(i, 1) % 50 > 0 THEN floor(9_000 * (hash(i,
            2) / 2 ** 64) ** 4)::BIGINT END AS product_id,
        'user ' || hash(i, 3) % 900 AS user_id, i // 2 AS session_id, (hash(i, 4) % 12)::INTEGER AS shop_id,
        ['view', 'cart', 'buy'][1 + (hash(i, 5) % 3)::INTEGER] AS kind,
        CASE WHEN hash(i, 6) % 40 > 0 THEN ((hash(i, 7) % 9_000)::INTEGER / 100 - 2)::DECIMAL(9,
            2) END AS amount,
        exp(hash(i, 8) / 2 ** 64 * 6) * if(i // 576 = 40, 2, 1) AS latency
    FROM range({}, {}) r(i)
"""
PRODUCTS = """
    SELECT i::INTEGER AS id, 'dept ' || i % 7 AS department, (['own',
        'other'][1 + (i % 5 > 0)::INTEGER])::ENUM('own', 'other') AS brand,
        CASE WHEN i % 11 > 0 THEN i % 4 END AS tier, (1 + i % 3)::DECIMAL(4, 1) AS cost,
            'name ' || i AS name, [i] AS tags
    FROM range({}, {}) r(i) WHERE i % 97 <> 13
"""
OTHERS = f"""
    CREATE TABLE products AS {PRODUCTS.format(0, 9_000)};
    CREATE TABLE users AS SELECT 'user ' || i AS user_id, ['free', 'pro'][1 + i % 2] AS plan,
        i % 9 AS city_id FROM range(800) r(i);
    CREATE TABLE cities AS SELECT i AS city_id, 'country ' || i % 3 AS country FROM range(8) r(i);
    CREATE TABLE dates AS SELECT strftime(d, '%Y%m%d')::INTEGER AS key, d::DATE AS day, month(d) AS month,
        isodow(d) > 5 AS is_weekend
    FROM range(DATE '2024-01-01', DATE '2025-01-01', INTERVAL 1 DAY) r(d)
"""
ROWS = 60_000  # of 104 days


def create(con, rows=ROWS):
    return con.execute(f"CREATE TABLE events AS {EVENTS.format(0, rows)}; {OTHERS}")


def fit_sql(queries, more="", source="events"):
    return f"cube_fit('{source}', clusters := 2, outliers := 20, queries := [{sql_texts(queries)}]{more})"


def fit(con, queries, more=""):
    with knobs.brief_calibration():
        return con.execute(f"CREATE OR REPLACE TABLE m AS FROM {fit_sql(queries, more)}")


def saved(folder, queries):
    """The path of a database with the tables, and with a model `m` for these queries."""
    with connect(path := folder / "star.duckdb") as con:
        fit(create(con.execute("SET TimeZone = 'UTC'")), queries)
    return path


def copied(con, path):
    home = one(con, "SELECT current_database()")
    attach = f"ATTACH {sql_text(str(path))} AS star (READ_ONLY)"
    return con.execute(f"SET TimeZone = 'UTC'; {attach}; COPY FROM DATABASE star TO {home}; DETACH star")


def approx(query, options="fallback := false, max_error := 0"):
    return f"FROM approx_query({sql_text(query)}, {{events: 'm'}}{options and ', '}{options})"


def assert_exact(con, query):
    """From the model alone."""
    try:
        assert_same(con, query, approx(query))
    except duckdb.Error as error:
        raise AssertionError(f"{query}: {error}") from None
