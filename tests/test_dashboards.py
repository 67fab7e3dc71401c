"""A fit serves the queries that it was given: distinct counts, quantiles, top lists, and days of any kind."""

import knobs
import pytest
import stars
from generated_queries import assert_same
from referee import one, parquet_bytes, refusal, rows
from stars import EVENTS, ROWS, approx, assert_exact, fit_sql

SINCE = "WHERE ts >= '2024-01-20'"
EXACT = [
    f"SELECT ts::DATE, avg(amount), avg(latency) FROM events {SINCE} GROUP BY 1",
    "SELECT ts::DATE, sum(amount) FROM events WHERE kind = 'buy' AND shop_id = 3 GROUP BY 1",
    f"""SELECT kind, min(amount), max(latency), max(ts), min(-amount), stddev(latency), var_pop(amount)
        FROM events {SINCE} GROUP BY 1""",
    "SELECT variance(latency) FROM events",
    f"""SELECT week(ts), count(DISTINCT user_id), count(DISTINCT user_id) FILTER (kind = 'buy')
        FROM events {SINCE} GROUP BY 1""",
    "SELECT kind, shop_id, count(DISTINCT user_id) FROM events GROUP BY CUBE (1, 2)",
    """SELECT kind, median(amount), quantile_disc(amount, [0, 0.9, 1]), quantile_cont(-amount, 0.33)
        FROM events GROUP BY 1""",
    *(
        f"SELECT {day}, count(*), sum(amount) FROM events WHERE {since} GROUP BY 1"
        for day, since in [
            ("date_trunc('day', moment AT TIME ZONE 'Asia/Tokyo')", "moment >= '2024-01-20 00:00+09'"),
            (
                "(moment AT TIME ZONE 'America/New_York')::DATE",
                "moment AT TIME ZONE 'America/New_York' < '2024-03-20'",
            ),
            ("hour(ts AT TIME ZONE 'Asia/Kolkata')", "true"),
            ("time_bucket(INTERVAL 1 DAY, ts, INTERVAL 6 HOUR)", "ts BETWEEN '2024-01-20' AND '2024-03-20'"),
            ("date_trunc('week', ts + INTERVAL 1 DAY) - INTERVAL 1 DAY", "ts <= '2024-03-20 23:59:59'"),
            ("to_timestamp(ms / 1000)::DATE", "ms >= epoch_ms(TIMESTAMP '2024-01-20')"),
            ("date_trunc('hour', epoch_ms(ms))", "kind = 'buy'"),
            ("kind", "strftime(ts, '%Y-%m') = '2024-01'"),
        ]
    ),
    """SELECT m, count(*), sum(amount) FROM range(DATE '2024-01-20', DATE '2024-07-01', INTERVAL 1 MONTH) r(m)
        JOIN events ON ts >= m - INTERVAL 2 MONTH AND ts < m GROUP BY 1""",
    """SELECT d, count(DISTINCT user_id) FROM generate_series(DATE '2024-01-20', DATE '2024-03-01',
        INTERVAL 9 DAY) r(d)
        LEFT JOIN events ON ts BETWEEN d - INTERVAL 7 DAY AND d GROUP BY 1""",
]
SESSIONS = "SELECT {}, count(DISTINCT session_id) AS n FROM events " + SINCE + " GROUP BY 1"
LATENCY = "SELECT {}, quantile_cont(latency, 0.95) AS n FROM events " + SINCE + " GROUP BY 1"
TOP = f"SELECT product_id, sum(amount), count(*) FROM events {SINCE} GROUP BY 1 ORDER BY 2 DESC LIMIT 5"
CLOSE = [SESSIONS.format("ts::DATE"), LATENCY.format("ts::DATE")]
UNIONS = ["ts::DATE", "week(ts)", "1 + 1", "(SELECT 1) = month(ts)"]


@pytest.fixture(autouse=True)
def as_if_large():
    with knobs.brief_calibration(), knobs.few_listed(groups=58_500, labels=2_000):
        yield


@pytest.fixture(scope="module")
def star_file(tmp_path_factory):
    with knobs.few_listed(groups=58_500, labels=2_000):
        return stars.saved(tmp_path_factory.mktemp("star"), [*EXACT, *CLOSE, TOP])


@pytest.fixture
def star(con, star_file):
    return stars.copied(con, star_file)


def other_literals(query):
    return (
        query.replace("2024-01-20", "2024-02-07").replace("2024-03-20", "2024-04-02").replace("-01'", "-03'")
    )


def assert_close(con, query, most):
    """Gives how many of its intervals held, and how many there were."""
    truth, held = dict(rows(con, query)), 0
    found = rows(con, approx(query, "fallback := false, bounds := true"))
    assert len(found) == len(truth)
    for key, value, low, high in found:
        assert value == pytest.approx(truth[key], rel=most), query
        held += low <= truth[key] <= high
    return held, len(found)


@pytest.mark.parametrize("query", [*EXACT, TOP])
def test_exact_with_other_literals_and_with_new_rows(star, query):
    assert_exact(star, other_literals(query))
    star.execute(f"INSERT INTO events {EVENTS.format(ROWS, ROWS + 700)}")
    assert_exact(star, query)


def test_days_make_months_where_the_shop_is_shut_at_midnight(con):
    shut = "hour(ts) NOT BETWEEN 8 AND 19 OR day(ts) = 1"
    stars.create(con).execute(f"DELETE FROM events WHERE {shut}")
    stars.fit(con, ["SELECT ts::DATE, user_id, shop_id, count(*) FROM events GROUP BY ALL"])
    assert_exact(
        con, "SELECT date_trunc('month', ts), shop_id, count(DISTINCT user_id) FROM events GROUP BY ALL"
    )
    assert_exact(con, "SELECT user_id, count(*) FROM events WHERE month(ts) = 3 AND shop_id = 3 GROUP BY 1")


def test_a_sketch_counts_any_union_of_its_groups(star):
    queries = [other_literals(SESSIONS.format(key)) for key in UNIONS]
    queries += [queries[1].replace("BY 1", "BY ROLLUP (1)")]
    held, every = map(sum, zip(*(assert_close(star, query, 0.025) for query in queries), strict=True))
    assert held >= 0.9 * every
    assert "estimate" in refusal(star, approx(queries[0]))
    truth = one(star, "SELECT count(DISTINCT session_id) FROM events")
    assert one(star, approx("SELECT approx_count_distinct(session_id) FROM events", "")) == pytest.approx(
        truth, rel=0.02
    )


def test_a_histogram_gives_quantiles_within_a_percent(star):
    queries = [other_literals(LATENCY.format(key)) for key in UNIONS]
    queries += [
        queries[0].replace("(latency, 0.95)", own) for own in ("(latency / -1000, 0.1)", "(latency, 1)")
    ]
    queries += [queries[1].replace("quantile_cont", "quantile_disc").replace("BY 1", "BY ROLLUP (1)")]
    for query in queries:
        held, every = assert_close(star, query, 0.008)
        assert held == every
    query = "SELECT approx_quantile(latency, 0.5) FROM events"
    assert one(star, approx(query, "fallback := false")) == pytest.approx(
        one(star, "SELECT median(latency) FROM events"), rel=0.008
    )


def test_a_top_list_is_proven_or_left_to_the_table(star):
    assert "heavy" in one(star, "SELECT string_agg(grouping) FROM cube_totals('m')")
    for query in (
        TOP.replace("ORDER BY 2", "ORDER BY count(*)").replace("LIMIT 5", "LIMIT 3 OFFSET 1"),
        TOP.replace(SINCE, ""),
    ):
        assert_exact(star, query)
    for query in (
        TOP.replace("LIMIT 5", "LIMIT 2000"),
        TOP.replace("DESC", "ASC"),
        TOP.replace("ORDER BY", "HAVING count(*) < 3 ORDER BY"),
        TOP.replace(SINCE, "WHERE ts::DATE = '2024-02-02'").replace("LIMIT 5", "LIMIT 60"),
    ):
        query = query.replace(" LIMIT", ", 1 LIMIT")
        assert_same(star, query, approx(query, "max_error := 0"))
    # A value that was rare takes the lead, with its debts cancelled.
    star.execute(
        """INSERT INTO events (ts, product_id, amount) VALUES ('2024-02-01', 8_999, 9e5), ('2024-02-01',
            8_998, -9e5)"""
    )
    for step in ("SELECT 1", "CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'events')"):
        rows(star, step)
        assert_same(star, TOP, approx(TOP, "max_error := 0"))


@pytest.mark.parametrize("way", ["parts", "updates", "joined", "refitted"])
def test_they_add_up_across_parts_and_updates(con, way):
    stars.create(con.execute("SET TimeZone = 'UTC'"))
    exact = [EXACT[2], EXACT[5], EXACT[6], TOP]
    cuts = ["2024-01-01", "2024-02-20", "2024-04-14", "2025-01-01"]  # the last part is kept whole
    for place in range(3):
        con.execute(
            f"CREATE VIEW p{place} AS FROM events WHERE ts >= '{cuts[place]}' AND ts < '{cuts[place + 1]}'"
        )
        fitted = fit_sql([*exact, *CLOSE], source=f"p{place}").replace(
            ", outliers := 20", ", outliers := 200"
        )
        if place and way == "updates":
            con.execute(f"CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'p{place}')")
        elif place == 2 and way == "joined":
            con.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'p2')")
        else:
            con.execute(f"{'INSERT INTO m' if place else 'CREATE TABLE m AS'} FROM {fitted}")
    if way == "refitted":
        con.execute(
            """DELETE FROM events WHERE session_id = 9; CREATE OR REPLACE TABLE m AS FROM cube_refresh('m',
                'events')"""
        )
    for query in exact:
        assert_exact(con, other_literals(query))
    assert_close(con, SESSIONS.format("week(ts)"), 0.025)
    assert_close(con, LATENCY.format("week(ts)"), 0.008)


@pytest.mark.in_process  # where its knobs are turned
def test_cube_queries_says_what_cube_explain_does(star):
    star.execute("CREATE TABLE wanted AS SELECT 'buy' AS kind UNION ALL SELECT 'buy'")
    queries = [
        *CLOSE,
        EXACT[0],
        "FROM events",
        "DROP TABLE users",
        "SELECT ts, latency, count(*) FROM events GROUP BY ALL",
    ]
    joined = "SELECT count(*) FROM events e JOIN wanted w ON e.kind >= w.kind WHERE ts < now()::DATE"
    with knobs.quick_groups(5_000):
        stars.fit(star, [*queries, joined])
    found = rows(star, "FROM cube_queries('m')")
    assert [(sql, answered) for sql, answered, *_ in found] == list(
        zip(
            [*queries, joined], ["by estimate", "not", "exactly", "not", "not", "not", "exactly"], strict=True
        )
    )
    for sql, *verdict, size in (found[0], found[2], found[5]):
        explained = f"SELECT answered, error, reason FROM cube_explain($${sql}$$, 'm', fallback := false)"
        assert tuple(verdict) == one(star, explained) and size > 0
    assert "no quicker" in found[5][3] and "single rows" in found[3][3]


def test_a_budget_goes_to_the_queries_first_and_names_the_bytes_that_it_lacks(star, tmp_path):
    queries = [EXACT[1], LATENCY.format("ts::DATE, shop_id").replace("BY 1", "BY ALL")]
    stars.fit(star, queries, ", budget := '40KB'")
    assert parquet_bytes(star, "m", tmp_path) <= 40_000
    (served, _, _), (lacking, reason, size) = rows(
        star, "SELECT answered, reason, bytes FROM cube_queries('m')"
    )
    assert (served, lacking) == ("exactly", "not") and "which the budget had no room for" in reason
    stars.fit(star, queries, f", budget := {2 * size + 40_000}")
    assert "not" not in one(star, "SELECT list(answered) FROM cube_queries('m')")


def test_without_a_budget_a_model_says_how_large_it_has_grown(star, tmp_path):
    assert 256_000 < parquet_bytes(star, "m", tmp_path) <= one(star, "SELECT budget FROM cube_info('m')")
    assert one(star, "SELECT count(*) = count(DISTINCT grouping) FROM cube_totals('m')")


def test_a_list_of_values_that_outgrows_a_part_becomes_a_sketch(con, monkeypatch):
    query = "SELECT kind, count(DISTINCT session_id) FROM events GROUP BY 1"
    assert_exact(stars.fit(stars.create(con, 3_000), [query]), query)
    knobs.most_groups(monkeypatch, 4_000)
    con.execute(f"CREATE TABLE later AS {EVENTS.format(3_000, 9_000)}; INSERT INTO events FROM later")
    assert_close(con.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'later')"), query, 0.025)
