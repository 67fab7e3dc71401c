"""Totals, cross-tabs and audits cut time where DuckDB's date_trunc does, in any zone and year."""

from pathlib import Path

import pytest
from referee import assert_bounded, assert_exact, close, create, fit, one, rows

FIXTURES = Path(__file__).parent / "fixtures"
UNITS = ("hour", "day", "week", "month")
SMALL = "budget := '32KB', outliers := 0"
ROWS = 20_000
# Each has a change of the clocks, if the zone has any, in the 40 days from the date.
CHANGES = [
    ("PST", "2024-02-20"),  # an abbreviation
    ("PST", "2024-10-20"),
    ("Europe/Berlin", "2040-03-10"),  # past the end of tables that list each change
    ("Europe/Berlin", "2040-10-10"),
    ("Asia/Kolkata", "2024-01-20"),  # +05:30
    ("Asia/Kathmandu", "2024-01-20"),  # +05:45
    ("Australia/Lord_Howe", "2020-03-20"),  # by half an hour
    ("Australia/Lord_Howe", "2020-09-20"),
    ("Pacific/Chatham", "2020-03-20"),  # at 03:45, so two hours take turns
    ("America/Havana", "2020-10-20"),  # a month's first midnight comes twice
    ("America/Sao_Paulo", "2017-10-01"),  # a midnight never comes
    ("America/St_Johns", "2005-10-10"),  # at 00:01, back into the day before
    ("Pacific/Apia", "2011-12-10"),  # a day never comes
    ("Africa/Monrovia", "1971-12-20"),  # from -00:44:30
]


def create_sales(con, table, start, days=40, count=ROWS):
    """At even steps."""
    sold = f"TIMESTAMPTZ '{start} 00:00:00+00' + to_seconds(i * {days * 86_400} // {count})"
    create(con, table, count, {"sold": sold, "price": "(i * i % 1009 + i % 7 * 100)::INTEGER"})


def assert_totals_are_exact(con, model, table, how, bucket):
    """By a cross-tab's `how`, which SQL writes as `bucket`."""
    truth = rows(con, f"SELECT epoch({bucket}), count(*), sum(price) FROM {table} GROUP BY 1 ORDER BY 1")
    found = rows(
        con,
        f"""SELECT epoch(sold), count.at_least, count.at_most, sum_price.estimate
        FROM approx_crosstab('{model}', {{sold: {how}}}, 'true', ['price'], bounds := true) ORDER BY 1""",
    )
    assert [row[:3] for row in found] == [(start, count, count) for start, count, _ in truth], how
    assert [row[3] for row in found] == close([row[2] for row in truth]), how


@pytest.mark.parametrize(("zone", "start"), CHANGES)
def test_totals_by_the_hour_add_up_to_every_unit(con, zone, start):
    con.execute(f"SET TimeZone = '{zone}'")
    create_sales(con, "sales", start)
    fit(con, "cube", "sales", f"{SMALL}, totals := ['sold=hour']")
    assert not one(con, "SELECT exact FROM cube_info('cube')")
    for unit in UNITS:
        assert_totals_are_exact(con, "cube", "sales", f"'{unit}'", f"date_trunc('{unit}', sold)")


@pytest.mark.parametrize("unit", ["day", "week", "month", "quarter", "year"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("PST", "2023-12-01"),
        ("Europe/Berlin", "2039-12-01"),
        ("Asia/Kathmandu", "2023-12-01"),
        ("Africa/Cairo", "2013-12-01"),  # August began at 01:00, and date_trunc makes it a quarter of its own
    ],
)
def test_totals_by_a_long_unit_are_exact(con, zone, start, unit):
    con.execute(f"SET TimeZone = '{zone}'")
    create_sales(con, "sales", start, days=400)
    fit(con, "cube", "sales", f"{SMALL}, totals := ['sold={unit}']")
    assert_totals_are_exact(con, "cube", "sales", f"'{unit}'", f"date_trunc('{unit}', sold)")


def test_the_two_hours_of_one_name_are_totalled_apart(con):
    con.execute("SET TimeZone = 'Europe/Berlin'")
    create_sales(con, "sales", "2040-10-10")
    fit(con, "cube", "sales", f"{SMALL}, totals := ['sold=hour']")
    assert_exact(con, "cube", "sales", [f"sold < '2040-10-28 02:00:00+0{offset}'" for offset in (1, 2)])


def test_edges_are_read_as_duckdb_reads_them(con):
    con.execute("SET TimeZone = 'PST'")
    create_sales(con, "sales", "2024-03-01", days=260)
    edges = ["2024-03-10 02:30:00", "2024-07-01", "2024-11-03 01:30:00"]  # never, once and twice
    fit(con, "cube", "sales", f"{SMALL}, totals := ['sold=[{','.join(edges)}]']")
    assert_exact(con, "cube", "sales", [f"sold >= '{edge}'" for edge in edges], "price")


@pytest.mark.parametrize("kind", ["TIMESTAMPTZ", "TIMESTAMP", "DATE"])
def test_intervals_are_time_buckets(con, kind):
    con.execute("SET TimeZone = 'PST'")
    create_sales(con, "moments", "1998-01-01", days=1_500, count=300)
    con.execute(f"CREATE TABLE sales AS SELECT sold::{kind} AS sold, price FROM moments")
    fit(con, "cube", "sales")
    for width in ("INTERVAL 3 WEEK", "INTERVAL 7 MONTH"):
        assert_totals_are_exact(con, "cube", "sales", width, f"time_bucket({width}, sold)")


def test_an_update_keeps_the_zone_of_the_totals(con):
    con.execute("SET TimeZone = 'PST'")
    create_sales(con, "sales", "2024-02-20")
    con.execute("CREATE VIEW early AS FROM sales WHERE sold < '2024-03-10 12:00:00+00'")
    con.execute("CREATE VIEW late AS FROM sales WHERE sold >= '2024-03-10 12:00:00+00'")
    fit(con, "cube", "early", f"{SMALL}, totals := ['sold=day']")
    con.execute("SET TimeZone = 'UTC'; CREATE TABLE updated AS FROM cube_update('cube', 'late')")
    con.execute("SET TimeZone = 'PST'")
    assert_totals_are_exact(con, "updated", "sales", "'day'", "date_trunc('day', sold)")


@pytest.mark.parametrize("joined", [False, True])
@pytest.mark.parametrize(
    ("name", "zone", "year"), [("pst", "PST", 2024), ("berlin", "Europe/Berlin", 2040)], ids=["pst", "berlin"]
)
def test_totals_that_were_cut_elsewhere_stay_right(con, name, zone, year, joined):
    """Each fixture is a model of `early` with totals by day, from a release that cut those days wrongly."""
    con.execute(f"SET TimeZone = '{zone}'")
    create_sales(con, "early", f"{year}-06-01")
    create_sales(con, "late", f"{year}-07-05", count=ROWS + 1)  # which shares six days
    con.execute("CREATE VIEW sales AS FROM early UNION ALL FROM late")
    con.execute(f"CREATE TABLE cube AS FROM '{FIXTURES}/days_in_{name}.parquet'")
    if joined:
        con.execute(
            f"INSERT INTO cube FROM cube_fit('late', {SMALL}, totals := ['sold=day'], part := 'late')"
        )
        create_sales(con, "latest", f"{year}-08-20", days=1, count=10)
        con.execute("CREATE OR REPLACE VIEW sales AS FROM early UNION ALL FROM late UNION ALL FROM latest")
    con.execute(f"CREATE TABLE updated AS FROM cube_update('cube', '{'latest' if joined else 'late'}')")
    assert one(con, "SELECT count(*) FROM cube_info('updated')") == 1

    days = [f"{year}-{day}" for day in ("06-10", "07-01", "07-05", "07-08", "07-11", "07-20", "08-01")]
    on_day = [f"sold >= '{day}' AND sold < DATE '{day}' + 1" for day in days]
    for measure in (None, "price"):
        assert_bounded(con, "updated", "sales", [*on_day, *(f"sold < '{day}'" for day in days)], measure)
    assert_exact(con, "updated", "sales", on_day[-2:], "price")  # which only new rows are in


def test_an_audit_charts_the_callers_days_and_hours(con):
    con.execute("SET TimeZone = 'Europe/Berlin'")
    create_sales(con, "sales", "2040-10-24", days=8)
    fit(con, "cube", "sales", f"{SMALL}, totals := ['sold=hour']")
    audit = "SELECT refused, worst_error FROM cube_audit('cube', 'sales') WHERE kind IN ('series', 'one day')"
    assert rows(con, audit) == [(0, 0), (0, 0)]
