"""cube_open, and the functions that ask an opened model."""

import pytest
from knobs import cache_of_one
from referee import close, connect, create, fit, one, random_conditions, refusal, rows, sql_text
from typed_values import VALUES

M = "getvariable('m')"
AWKWARD = {
    "VARCHAR": [
        "NULL",
        "null",
        " a",
        "a ",
        "a, b",
        "'a'",
        '"a"',
        "a\\",
        "\\'",
        "[a]",
        "{a}",
        "a: b",
        "a=b",
        "\t",
    ],
    "DATE": ["9999-12-31", "0001-01-01", "0044-03-15 (BC)", "12000-01-01"],
    "TIMESTAMP": ["9999-12-31 23:59:59.999999", "0044-03-15 (BC) 10:00:00"],
    "TIMESTAMPTZ": ["9999-12-31 23:00:00", "1900-01-01 00:00:00+00"],
}


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts", "whole"])
def test_an_opened_model_answers_as_its_table_does(shop, model):
    shop.execute(f"SET VARIABLE m = cube_open('{model}')")
    structs = [
        "NULL",
        "{price: [2, 30], day: {gte: '2023-06-01'}, region: ['north', 'it''s', ''], paid: true}",
        "{PROFIT: [NULL, 2.5e0], sold: {lt: TIMESTAMPTZ '2023-09-01 10:00:00+02'}, size: 'small'}",
        "{quantity: {'in': [1, 2, NULL], gt: NULL}, region: {is_null: true}}",
        "{quantity: {not_in: []}, day: DATE '2023-03-03'}",
        "{quantity: [9, 2]}",
        "MAP {'quantity': 3}",
    ]
    for ranges in [*structs, *map(sql_text, random_conditions(shop, "sales", 8))]:
        calls = ("count({}, {})", "sum({}, {}, 'profit')", "avg({}, measure := 'price', ranges := {})")
        opened, named = (
            one(shop, "SELECT " + ", ".join(prefix + call.format(first, ranges) for call in calls))
            for prefix, first in (("cube_", M), ("approx_", sql_text(model)))
        )
        assert opened == close(named), ranges


@pytest.mark.parametrize("sql_type", VALUES)
def test_every_value_of_every_type_is_read_as_approx_count_reads_it(con, sql_type):
    """A handle's functions receive their ranges as text, and a batch of approx_count as Arrow."""
    con.execute("SET TimeZone = 'America/New_York'")
    values = [*VALUES[sql_type], *(AWKWARD.get(sql_type, ()))]
    con.execute(f"CREATE TABLE t AS SELECT unnest($1)::{sql_type} AS x", [values])
    fit(con, "m", "t")
    con.execute("SET VARIABLE m = cube_open('m')")
    is_label = sql_type.startswith(("VARCHAR", "ENUM", "BOOLEAN", "UUID"))
    for ranges, test in (
        ("{x: v}", "x = v"),
        ("{x: {'in': [v, NULL, v]}}", "x = v"),
        ("{x: {not_in: [v]}}", "x <> v") if is_label else ("{x: [v, NULL]}", "x >= v"),
    ):
        calls = (
            f"cube_count({M}, {ranges}), approx_count('m', {ranges}), (SELECT count(*) FROM t WHERE {test})"
        )
        found = rows(con, f"SELECT {calls} FROM (SELECT x AS v FROM t)")
        assert all(opened == named == exact for opened, named, exact in found), (ranges, found)
    for place in range(len(values)):  # a lone call of approx_count has a short cut of its own
        lone = f"(SELECT x AS v FROM t LIMIT 1 OFFSET {place})"
        assert one(
            con, f"SELECT approx_count('m', {{x: v}}) = (SELECT count(*) FROM t WHERE x = v) FROM {lone}"
        )


@pytest.mark.parametrize(
    "arguments",
    [
        "{nope: 1}",
        "{price: [1, 2, 3]}",
        "{price: NULL}",
        "{price: {around: 3}}",
        "{day: 'soon'}",
        "{day: '20230601'}",
        "{day: '2023-W22-4'}",
        "{day: 3}",
        "{region: 3}",
        "{sold: TIMETZ '10:00:00+02'}",
        "[{price: 1}]",
        "7",
        "NULL::VARCHAR",
        "NULL::STRUCT(price INTEGER)",
        "'price > profit'",
        "NULL, 'day'",
        "NULL, 3",
    ],
)
def test_mistakes_are_refused_in_the_same_words(shop, arguments):
    shop.execute("SET VARIABLE m = cube_open('cube')")
    expected = refusal(shop, f"SELECT approx_sum('cube', {arguments})")
    assert refusal(shop, f"SELECT cube_sum({M}, {arguments})") == expected


@pytest.mark.in_process
def test_a_handle_is_the_model_as_it_was(con):
    create(con, "t", 10, {"x": "i"})
    fit(con, "m", "t")
    con.execute("SET VARIABLE m = cube_open('m'); INSERT INTO t VALUES (10)")
    fit(con, "m", "t")
    assert one(con, f"SELECT cube_count({M}), approx_count('m'), cube_count(cube_open('m'))") == (10, 11, 11)
    handle = one(con, f"DROP TABLE m; SELECT {M}")
    with connect() as other:
        assert one(other, "SELECT cube_sum(?)", [handle]) == 45


def test_a_lapsed_handle_is_refused_and_never_answers_for_another_model(con, empty_cache, monkeypatch):
    cache_of_one(monkeypatch)
    handles = []
    for size in (3, 4):
        create(con, "t", size, {"x": "i"})
        fit(con, "m", "t")
        handles.append(one(con, "SELECT cube_open('m')"))
    empty_cache()
    assert "lapsed" in refusal(con, "SELECT cube_count(?)", handles[:1])
    assert one(con, "SELECT cube_count(?)", handles[1:]) == 4


@pytest.mark.parametrize("handle", ["'cube'", "getvariable('unset')", "3", "'!not a handle'"])
def test_what_is_no_handle_is_refused(shop, handle):
    assert "cube_open" in refusal(shop, f"SELECT cube_count({handle})")


def test_a_damaged_table_is_refused_when_it_is_opened(shop):
    shop.execute("CREATE TABLE broken AS FROM cube WHERE kind <> 'outlier'")
    assert "damaged" in refusal(shop, "SET VARIABLE m = cube_open('broken')")
    assert "not a duckcube model" in refusal(shop, "SELECT cube_open('few')")


def test_each_row_may_have_a_handle_of_its_own(shop):
    shop.execute("CREATE TABLE opened AS SELECT unnest([cube_open('cube'), cube_open('whole')]) AS handle")
    assert rows(shop, "SELECT cube_count(handle) FROM opened") == [(4_000,), (300,)]


def test_a_calendar_that_would_change_a_timestamps_text_is_refused(shop):
    shop.execute("SET VARIABLE m = cube_open('whole'); SET Calendar = 'japanese'")
    assert "Calendar" in refusal(shop, f"SELECT cube_count({M}, {{sold: {{lt: now()}}}})")
    assert one(shop, f"SELECT cube_count({M}, {{quantity: {{gt: 0}}}})") == 300


@pytest.mark.parametrize("call", ["cube_sum(" + M, "approx_sum('whole'", "approx_sum_bounds('whole'"])
@pytest.mark.parametrize("threads", [1, 4])
def test_a_refusal_among_many_calls_is_never_lost_nor_left_behind(shop, call, threads):
    """One bad row, among NULL answers and good ones, wherever a call can stand."""
    shop.execute(f"SET threads = {threads}; SET VARIABLE m = cube_open('whole')")
    asked = f"{call}, {{quantity: i % 40}}, if(i = 2500, 'nope', 'price'))"
    for sql in (
        f"SELECT {asked} FROM range(5000) r(i)",
        f"SELECT count(*) FROM range(5000) r(i) WHERE {asked} IS NULL",
        f"SELECT count({asked}) FROM range(5000) r(i)",
        f"SELECT i FROM range(5000) r(i) ORDER BY {asked} LIMIT 1",
    ):
        assert "nope" in refusal(shop, sql)
        assert one(shop, f"SELECT cube_sum({M}, 'false', 'price')") is None
    shop.execute(f"PREPARE asked AS SELECT {call}, NULL, 'nope')")
    assert "nope" in refusal(shop, "EXECUTE asked") and "nope" in refusal(shop, "EXECUTE asked")


@pytest.mark.parametrize(
    ("zone", "instant"), [("America/New_York", "1800-01-01"), ("Africa/Monrovia", "1971-06-01")]
)
def test_a_utc_offset_with_seconds_is_read_exactly(con, zone, instant):
    value = f"TIMESTAMPTZ '{instant} 00:00:00+00'"
    con.execute(f"CREATE TABLE t AS SELECT {value} AS x")
    fit(con, "m", "t")
    con.execute("SET VARIABLE m = cube_open('m')")
    question = f"SELECT cube_count({M}, {{x: {value}}})"
    con.execute(f"SET TimeZone = '{zone}'")
    assert rows(con, question) == [(1,)]
