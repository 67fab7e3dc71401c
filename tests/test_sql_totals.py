"""Exact totals: what they cover is exact, the rest is bounded, and they last through parts and updates."""

import numpy as np
import pytest
from knobs import brief_calibration, small_samples
from referee import (
    ask,
    assert_bounded,
    assert_exact,
    close,
    connect,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    pick,
    random_conditions,
    refusal,
    rows,
    sometimes_null,
    uniform,
)

import duckcube

ORDERS = {
    "day": f"DATE '2024-01-01' + (7 * floor(14 * {uniform('week')}) + floor(5 * {uniform('day')}))::INTEGER",
    "sold": f"(day + to_seconds(floor(86400 * {uniform('sold')})::INTEGER))::TIMESTAMPTZ",
    "country": sometimes_null("country", pick("country", ["DE", "FR", "it's", "a,b", ""])),
    "customer": f"(37 * floor(300 * {uniform('customer')} ** 2))::INTEGER",
    "product": f"'p' || floor(3000 * {uniform('product')} ** 6)",
    "price": sometimes_null("price", f"(exp({normal('price')}) * (1 + hash(day) % 5))::DECIMAL(9, 2)"),
    "profit": sometimes_null("profit", f"10 * {normal('profit')} + 5 * length(country)"),
}
SMALL = "budget := '40KB', outliers := 30"
NAMED = "totals := ['day=day,country', 'customer']"
COVERED = [
    "day = '2024-01-10'",
    "day = '2024-01-06'",  # a Saturday, when nothing is sold
    "day BETWEEN '2024-02-01' AND '2024-02-20' AND country = 'it''s'",
    "day > '2024-03-01' AND country NOT IN ('DE', 'absent')",
    "country IS NULL AND (day < '2024-01-09' OR day IN ('2024-03-05', '2024-03-07'))",
    "customer = 370",
    "customer = 371",
    "customer BETWEEN 100 AND 2000",
]


@pytest.fixture(scope="module")
def orders_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("totals") / "orders.duckdb"
    with connect(path) as con, brief_calibration():
        con.execute("SET TimeZone = 'UTC'")
        create(con, "orders", 12_000, ORDERS)
        con.execute("""
            CREATE VIEW early AS FROM orders WHERE day < '2024-02-14' OR customer = 0;
            CREATE VIEW late AS FROM orders WHERE day >= '2024-02-14' AND customer > 0
        """)
        fit(con, "automatic", "orders", "budget := '24KB', outliers := 30")
        for model, source in (("named", "orders"), ("first", "early"), ("second", "late")):
            fit(con, model, source, f"{SMALL}, {NAMED}")
        con.execute("""
            CREATE TABLE parts AS FROM first UNION ALL FROM second;
            CREATE TABLE updated AS FROM cube_update('first', 'late');
            CREATE VIEW no_orders AS FROM orders LIMIT 0;
            CREATE TABLE joined AS FROM cube_update('parts', 'no_orders', part := 'all')
        """)
        assert one(con, "SELECT count(DISTINCT part) FROM joined") == 1
    return path


@pytest.fixture
def shop(con, orders_file):
    con.execute(f"ATTACH IF NOT EXISTS '{orders_file}' AS totalled (READ_ONLY)")
    return con.execute("SET search_path = 'own.main,totalled.main'")


def assert_covered(con, model, table, conditions, measures):
    for measure in (None, *measures):
        assert_exact(con, model, table, conditions, measure)
        arguments = (
            ("sum_bounds", model, conditions, measure) if measure else ("count_bounds", model, conditions)
        )
        answers = ask(con, *arguments)
        assert [each["at_least"] for each in answers] == [each["at_most"] for each in answers], measure


@pytest.mark.parametrize("model", ["named", "parts", "updated", "joined"])
def test_what_named_totals_cover_is_exact_and_says_so(shop, model):
    assert_covered(shop, model, "orders", COVERED, ["price", "profit"])


@pytest.mark.parametrize("model", ["automatic", "named", "parts", "updated"])
def test_bounds_hold_on_any_condition(shop, model):
    conditions = random_conditions(shop, "orders", 60, seed=len(model))
    for measure in (None, "price", "profit"):
        assert_bounded(shop, model, "orders", conditions, measure)


def test_a_single_answer_is_that_of_a_batch(shop):
    cube = duckcube.load(shop.table("automatic").to_arrow_table())
    conditions = random_conditions(shop, "orders", 40, ["day", "country", "product", "price", "profit"])
    assert [cube.count(each) for each in conditions] == close(ask(shop, "count", "automatic", conditions))
    for measure in ("price", "profit"):
        batch = ask(shop, "sum", "automatic", conditions, measure)
        assert [cube.sum(each, measure) for each in conditions] == close(batch, 1e-6)


def test_a_first_fit_draws_a_daily_series_and_sells_nothing_when_closed(shop):
    ours = rows(shop, "FROM approx_crosstab('automatic', {day: 'day'}, measures := ['price']) ORDER BY day")
    truth = rows(shop, "SELECT day, count(*), sum(price)::DOUBLE FROM orders GROUP BY day ORDER BY day")
    assert [row[:2] for row in ours] == [row[:2] for row in truth]
    sums, true_sums = (np.array([row[2] for row in each]) for each in (ours, truth))
    assert np.abs(sums - true_sums).sum() < 0.01 * true_sums.sum()  # as much as rounding may cost
    assert one(shop, "SELECT approx_count('automatic', $$day = '2024-01-06' AND price > 3$$)") == 0


@pytest.mark.parametrize("model", ["automatic", "parts"])
@pytest.mark.parametrize("groups", ["{day: 'week', country: true}", "{country: true, price: 10}"])
@pytest.mark.parametrize("condition", ["profit > 3", "day > '2024-02-02' AND (price < 4 OR country = 'DE')"])
def test_the_groups_of_a_cross_tab_add_up_to_its_total(shop, model, groups, condition):
    sql = f"SELECT sum(count), sum(sum_profit) FROM approx_crosstab($1, {groups}, $2, ['profit'], false, 0)"
    totals = ask(shop, "count", model, [condition]) + ask(shop, "sum", model, [condition], "profit")
    assert list(rows(shop, sql, [model, condition])[0]) == close(totals, 1e-6)


def test_groups_between_edges_add_up_to_the_rows_between_them(shop):
    sql = "SELECT sum(count) FROM approx_crosstab('named', {country: true, price: [2, 3, 9]}, min_count := 0)"
    between = one(shop, "SELECT approx_count('named', 'price >= 2 AND price < 9 OR price IS NULL')")
    assert one(shop, sql) == close(between, 1e-6)


def test_ids_are_grouped_only_by_totals_and_without_them_one_may_be_empty(shop):
    truth = dict(rows(shop, "SELECT customer, count(*) FROM orders GROUP BY ALL"))
    assert dict(rows(shop, "FROM approx_crosstab('named', ['customer'])")) == truth
    assert "totals := ['customer']" in refusal(shop, "FROM approx_crosstab('automatic', ['customer'])")
    absent = [f"customer = {customer}" for customer in range(1, 11_000, 37)]
    lows = [count["low"] for count in ask(shop, "count_bounds", "automatic", absent)]
    assert len(lows) > 100 and np.mean(np.equal(lows, 0)) > 0.9


def test_labels_that_the_density_cannot_list_are_grouped_by_their_totals(con, tmp_path):
    create(con, "t", 20_000, {"name": "md5((i % 900)::VARCHAR)[:20]", "x": "hash(i) % 1000"})
    fit(con, "m", "t", "budget := '32KB', totals := ['name']")
    assert rows(
        con, "SELECT name, count, sum_x FROM approx_crosstab('m', ['name'], measures := ['x'])"
    ) == rows(con, "SELECT name, count(*), sum(x) FROM t GROUP BY name ORDER BY name")
    assert parquet_bytes(con, "m", tmp_path) <= 32_000


def test_a_group_has_its_own_extremes(con):
    columns = {
        "g": "'g' || i % 100",
        "x": "if(i % 100 = 7, 10, hash(i) % 4000 / 100)",
        "pad": "hash(i, 1) % 1000",
    }
    create(con, "t", 30_000, columns)
    fit(con, "m", "t", "budget := '24KB'")
    asked = ", ".join(f"approx_{name}('m', {{g: g}}, 'x')" for name in ("min", "max", "stddev"))
    found = np.array(rows(con, f"SELECT min(x), max(x), {asked} FROM t GROUP BY g ORDER BY g <> 'g7'"))
    assert np.array_equal(found[:, :2], found[:, 2:4]) and found[0, 4] == 0 and found[1:, 4].min() > 10
    assert one(con, "SELECT approx_count('m', $$g = 'g7' AND x > 11$$)") == 0


def test_days_begin_in_the_time_zone_of_the_fit(shop):
    shop.execute("SET TimeZone = 'America/New_York'")  # whose clocks change on 10 March
    fit(shop, "m", "orders", f"['sold', 'price'], {SMALL}, totals := ['sold=day', 'price=2.5']")
    days = [f"sold >= '2024-03-{day:02}' AND sold < '2024-03-{day + 1:02}'" for day in (8, 10, 11)]
    assert_covered(shop, "m", "orders", [*days, "price >= 2.5 AND price < 10"], ["price"])
    shop.execute("SET TimeZone = 'Asia/Tokyo'")
    assert_bounded(shop, "m", "orders", days, "price")


@pytest.mark.parametrize("in_one_scan", [False, True])
def test_totals_count_every_row_of_a_source_that_is_more_than_its_sample(shop, monkeypatch, in_one_scan):
    small_samples(monkeypatch, 5_000)
    table = shop.sql("SELECT day, country, price FROM orders").to_arrow_table()
    source = table.to_reader(2_000) if in_one_scan else table
    cube = duckcube.fit(source, budget="16KB", outliers=10, totals=["day,country"])
    truth = one(shop, f"SELECT sum(price)::DOUBLE FROM orders WHERE {COVERED[2]}")
    assert list(cube.sum(COVERED[2], "price", bounds=True)) == close([truth] * 5)


def test_they_are_listed_and_stored_as_plain_rows(shop, tmp_path):
    listed = "SELECT grouping, columns, buckets, groups FROM cube_totals('named') WHERE named AND bytes > 0"
    pairs, customers = rows(
        shop, "SELECT count(DISTINCT (day, country)), count(DISTINCT customer) FROM orders"
    )[0]
    assert rows(shop, listed) == [
        ("country,day=day", ["country", "day"], ["each", "day"], pairs),
        ("customer", ["customer"], ["each"], customers),
    ]
    assert rows(shop, "SELECT sum(n), max(format) FROM named") == [(12_000, 3)]
    assert (
        parquet_bytes(shop, "named", tmp_path) <= 40_000
        and parquet_bytes(shop, "updated", tmp_path) <= 40_000
    )


def test_a_part_without_totals_opens_beside_one_with_them(shop):
    fit(shop, "m", "early", f"{SMALL}, totals := []")
    assert rows(shop, "FROM cube_totals('m')") == []
    shop.execute("INSERT INTO m FROM second")
    assert_bounded(shop, "m", "orders", COVERED, "price")


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ("['absent']", "'absent', which is not a fitted column"),
        ("['day,day=week']", "Name each of its columns once"),
        ("['country=5']", "holds labels"),
        ("['day=fortnight']", "a unit from 'minute' to 'year'"),
        ("['price=0.001']", "a width that its type can hold"),
        ("['day', 'sold,product']", "'product,sold' needs about"),
    ],
)
def test_refusals(shop, totals, message):
    assert message in refusal(shop, f"FROM cube_fit('orders', budget := '24KB', totals := {totals})")


def test_intervals_hold_on_every_kind_of_chart(database):
    with database.cursor() as con:  # which calibrates in full
        con.execute("ATTACH ':memory:' AS charted; USE charted")
        create(con, "t", 30_000, {name: ORDERS[name] for name in ("day", "country", "price", "profit")})
        fit(con, "m", "t", "budget := '24KB'")
        coverage = rows(con, "SELECT kind, coverage FROM cube_audit('m', 't') WHERE coverage NOTNULL")
    database.execute("DETACH charted")
    assert len(coverage) > 5 and min(share for _, share in coverage) > 0.85, coverage
