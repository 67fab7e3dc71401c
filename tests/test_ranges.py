"""STRUCTs and dicts of ranges select the rows that DuckDB's comparisons select."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time
from decimal import Decimal
from types import MappingProxyType
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from naive import matches
from typed_values import (
    VALUES,
    VERSION,
    arrow_columns,
    exact_matches,
    make_flights,
    make_table,
    python_boxes,
    schema_of,
)

from duckcube.ask.model import Schema
from duckcube.expr.ranges import literal_keys, read_each, read_plain, read_python_ranges, read_ranges
from duckcube.expr.structs import is_plain, layout_of
from duckcube.values.boxes import pack
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import to_numbers
from duckcube.values.scratch import LOCAL, Session, scratch

SESSION = Session("America/New_York")
NUMBERS = [name for name in VALUES if name in INTEGER_RANGES or name.startswith(("FLOAT", "DOUBLE", "DEC"))]
NUMBERS = [name for name in NUMBERS if not name.endswith("SMALLINT") and name != "UINTEGER"]
MOMENTS = [name for name in VALUES if name.startswith(("DATE", "TIMESTAMP"))]
TIMES = [name for name in VALUES if name in ("TIME", "TIME_NS")]


@pytest.fixture(scope="module")
def con():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(f"SET TimeZone = '{SESSION.time_zone}'")
        for number, (sql_type, values) in enumerate(VALUES.items()):
            connection.execute(
                f"CREATE TABLE values_{number} AS SELECT unnest(range({len(values)})) AS j, "
                f"unnest($1)::{sql_type} AS v",
                [values],
            )
        yield connection


@pytest.fixture(scope="module")
def flights(con):
    return make_flights(con)


def argument(con, expression, source=""):
    """What a UDF would receive for this expression, and its type."""
    array, types = arrow_columns(con, f"SELECT {expression}, typeof({expression}) {source}")
    return array.combine_chunks(), types[0].as_py()


def answers(schema, rows, ranges, ranges_type):
    """(Q, N) matches, which must be the same one call at a time as in a batch."""
    singly = [read_ranges(schema, ranges[i : i + 1], ranges_type, SESSION) for i in range(len(ranges))]
    expected = np.vstack([matches(query.boxes, rows) for query in singly])
    without_short_cuts = pack(schema.columns, read_each(schema, ranges, ranges_type, SESSION))
    assert np.array_equal(matches(without_short_cuts, rows), expected)
    copies = 9 // len(ranges) + 2
    batch = read_ranges(schema, pa.concat_arrays([ranges] * copies)[1:], ranges_type, SESSION)
    assert np.array_equal(matches(batch.boxes, rows), np.tile(expected, (copies, 1))[1:])
    return expected


def refusal(call):
    with pytest.raises(CubeError) as error:
        call()
    assert "\n" not in str(error.value)
    return str(error.value)


@pytest.mark.parametrize("column_type", NUMBERS + MOMENTS + TIMES)
def test_every_pair_of_types_compares_as_in_duckdb(con, column_type):
    column, rows = make_table(con, column_type)
    schema = schema_of([column], rows)
    for value_type in next(family for family in (NUMBERS, MOMENTS, TIMES) if column_type in family):
        table = f"values_{list(VALUES).index(value_type)}"
        try:
            exact = arrow_columns(con, f"SELECT TRY(x >= v), TRY(x > v) FROM {table}, t ORDER BY j, i")
        except (duckdb.BinderException, duckdb.ConversionException):  # DuckDB 1 has no answer for a few
            continue
        ranges, ranges_type = argument(con, "{x: {gte: v}}", f"FROM {table} ORDER BY j")
        for key, expected in zip(("gte", "gt"), exact, strict=True):
            values = pa.StructArray.from_arrays([ranges.field(0).field(0)], [key])
            call = pa.StructArray.from_arrays([values], ["x"])
            known = expected.is_valid().to_numpy().reshape(len(call), -1)
            expected = expected.fill_null(False).to_numpy().reshape(len(call), -1)
            if "TZ" in value_type and "TZ" not in column_type and column_type != "DATE":
                is_refused = [text == "2013-03-10 03:00:00" for text in VALUES[value_type]]
                known &= ~np.array(is_refused)[:, None]
            if (column_type, value_type) == ("UHUGEINT", "FLOAT"):
                known[VALUES["FLOAT"].index("inf")] = False  # DuckDB overflows the largest to infinity
            usable = known.any(axis=1)
            boxes = read_ranges(schema, call.filter(usable), ranges_type, SESSION).boxes
            wrong = (matches(boxes, rows) != expected[usable]) & known[usable]
            assert not wrong.any(), (value_type, key, np.argwhere(wrong))
        if value_type in ("INTEGER", "DOUBLE", "DECIMAL(4,2)", "DATE", "TIMESTAMP", column_type):
            answers(schema, rows, call.filter(usable), ranges_type)


@pytest.mark.parametrize("sql_type", VALUES)
@pytest.mark.parametrize("lossless", [False, True])
def test_a_value_or_its_text_finds_its_own_rows(con, sql_type, lossless):
    column, rows = make_table(con, sql_type, categorical=lossless and sql_type in NUMBERS)
    (equal,) = arrow_columns(
        con, "SELECT coalesce(a.x = b.x, false) FROM t a, t b WHERE a.x NOTNULL ORDER BY a.i, b.i"
    )
    con.execute(f"SET arrow_lossless_conversion = {lossless}")
    value = "x" if lossless else "x::VARCHAR"
    call = argument(con, f"{{X: {value}}}", "FROM t WHERE x NOTNULL ORDER BY i")
    con.execute("RESET arrow_lossless_conversion")
    if lossless and sql_type == "BOOLEAN" and VERSION < (1, 5):
        assert "garbles" in refusal(lambda: answers(schema_of([column], rows), rows, *call))
        return
    assert np.array_equal(answers(schema_of([column], rows), rows, *call).ravel(), equal.to_numpy())


@pytest.mark.parametrize(
    ("ranges", "condition"),
    [
        ("NULL", "true"),
        ("MAP {}", "true"),
        ("MAP {'distance': [1, 3], 'fare': [5, 20]}", "distance BETWEEN 1 AND 3 AND fare BETWEEN 5 AND 20"),
        ("{distance: [1.5, 3.5], ORIGIN: 'JFK'}", "distance IN (2, 3) AND origin = 'JFK'"),
        ("{distance: [1, 3]::INTEGER[2]}", "distance BETWEEN 1 AND 3"),
        ("{distance: [3, 1]}", "false"),
        ("{distance: 1.5}", "false"),
        ("{distance: '1.4'}", "distance = '1.4'"),
        ("{distance: [NULL, 2], fare: {gt: 0.06 + 0.01, lt: NULL}}", "distance <= 2 AND fare > 0.07"),
        ("{distance: [NULL, NULL], size: {'in': NULL, is_null: NULL, not_in: []}}", "true"),
        ("{distance: {gt: -1e300, lt: 'inf'::DOUBLE}}", "distance NOTNULL"),
        ("{distance: {'in': [1, 2, 500, NULL], gt: 1, not_in: [500]}}", "distance = 2"),
        ("{distance: {not_in: [1, NULL]}}", "distance NOT IN (1, NULL)"),
        ("{distance: {'in': []}}", "false"),
        ("{distance: {is_null: true}, origin: {IS_NULL: false}}", "distance ISNULL AND origin NOTNULL"),
        ("{distance: {is_null: true, gt: 0}}", "false"),
        ("{delay: {gte: 0.07}, 'a \"b\".c': 0.1}", 'delay >= 0.07 AND "a ""b"".c" = 0.1'),
        ("{delay: 'nan'::DOUBLE}", "isnan(delay)"),
        ("{day: {gte: '2013-06-01', lt: '2013-07-01'}}", "day IN ('2013-06-01', '2013-06-30')"),
        ("{day: {lt: '2013-06-01 10:00:00'}}", "day < '2013-06-01 10:00:00'"),
        ("{day: {lt: TIMESTAMP '2013-06-01 10:00:00'}}", "day <= '2013-06-01'"),
        ("{seen: ['2013-06-01', '2013-06-01 19:00:00']}", "seen = '2013-06-01 04:00:00+00'"),
        ("{origin: ['JFK', 'JFK', 'nowhere', NULL]}", "origin = 'JFK'"),
        ("{origin: []}", "false"),
        ("{origin: {not_in: ['JFK', '']}}", "origin NOT IN ('JFK', '')"),
        (
            "{origin: {gte: 'J', lt: 'j'}, size: {gt: 'large'}}",
            "origin >= 'J' AND origin < 'j' AND size > 'large'",
        ),
        ("{size: ['small'::ENUM('small', 'x, \"y)')], city: 'ZÜRICH'}", "size = 'small' AND city = 'zurich'"),
        ("{late: true, zone: 7.0}", "late AND zone = 7"),
        ("{late: ['f'], zone: {gt: 1.5, not_in: ['7']}}", "NOT late AND zone IN (2, 9)"),
    ],
)
def test_structs_mean_these_conditions(con, flights, ranges, condition):
    assert np.array_equal(answers(*flights, *argument(con, ranges))[0], exact_matches(con, condition))


def test_each_call_of_a_join_has_its_own_ranges(con, flights):
    ranges = """{distance: [distance, distance + 2], fare: {lt: fare}, delay: {is_null: late},
        origin: {'in': if(zone = 1, NULL, [origin, 'LGA'][:zone - 1])},
        zone: {not_in: [1, coalesce(zone, 1)]},
        size: coalesce(size, 'small'), city: {gte: city || ''}}"""
    for settings in (
        ["arrow_large_buffer_size = true"],
        ["arrow_output_version = '1.5'", "arrow_output_list_view = true"],
    ):
        for setting in settings:
            con.execute(f"SET {setting}")
        call = argument(con, ranges, "FROM flights WHERE i < 40")
        for setting in settings:
            con.execute(f"RESET {setting.split()[0]}")
        assert answers(*flights, *call).any()


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ("{tip: 1}", "not in the model"),
        ("{fare: NULL}", "is_null"),
        ("{origin: NULL::VARCHAR}", "is_null"),
        ("{fare: [1, 2, 3]}", "'in'"),
        ("{fare: []}", "'in'"),
        ("{zone: [1, 2]}", "categorical"),
        ("{fare: [{gt: 1}, {gt: 2}]}", "OR in a string"),
        ("{fare: [[1, 2], [3, 4]]}", "OR in a string"),
        ("[{fare: 1}]", "OR in a string"),
        ("5", "STRUCT"),
        ("{fare: {min: 1}}", "gte"),
        ("{fare: (1, 2)}", "gte"),
        ("{fare: {gt: [1]}}", "one value"),
        ("{fare: {'in': 1}}", "needs a list"),
        ("{fare: {'in': [[1]]}}", "nested"),
        ("{fare: {is_null: 'yes'}}", "true or false"),
        ("{origin: 7}", "duckcube fit"),
        ("{day: 20130601}", "Write a DATE"),
        ("{day: '2013-02-30'}", "cannot be cast to DATE"),
        ("{distance: DATE '2013-01-01'}", "INTEGER"),
        ("{distance: INTERVAL 1 DAY}", "INTERVAL"),
        ("{day: '10:00:00+02'::TIMETZ}", "TIME WITH TIME ZONE"),
        ("{size: {gt: 'small'::ENUM('small', 'medium', 'large')}}", "order"),
        ("NULL::VARCHAR", "coalesce"),
        ("NULL::STRUCT(fare INTEGER)", "coalesce"),
    ],
)
def test_refusals_name_the_remedy(con, flights, ranges, message):
    for source in ("", "FROM range(10)"):
        call = argument(con, ranges, source)
        assert message in refusal(lambda call=call: read_ranges(flights[0], *call, SESSION))


def test_a_zoned_value_in_a_doubled_hour_is_refused():
    schema = Schema((Column("x", "TIMESTAMP"),), {}, {})
    ranges = {"x": {"gte": datetime(2013, 3, 10, 7, 30, tzinfo=UTC)}}
    assert "clocks" in refusal(lambda: python_boxes(schema, ranges, SESSION))


def test_unlisted_labels(flights):
    known, rows = flights
    schema = schema_of(known.columns, rows, complete=False)
    for ranges in ({"origin": {"gt": "J"}}, {"zone": {"lt": 3}}):
        assert "more labels" in refusal(lambda ranges=ranges: python_boxes(schema, ranges, SESSION))

    def named(ranges):
        (choices,) = python_boxes(schema, ranges, SESSION).columns.values()
        return set(choices.label)

    assert named({"origin": "SFO"}) == {"SFO"}
    assert named({"zone": {"in": [3, 3.5]}}) == {"3"}
    assert named({"late": {"gt": False}}) == {"true"}
    cities = named({"city": "zurich"})
    assert cities > {"Zürich", "zurich", "ZURICH"} and len(cities - schema.labels[3]) == 1


def test_labels_in_an_unknown_order():
    schema = Schema((Column("x", "VARCHAR", collation="locale"),), {0: frozenset("aA")}, {0: True})
    assert python_boxes(schema, {"x": "a"}, SESSION).columns[0].label == ["a"]
    assert "order" in refusal(lambda: python_boxes(schema, {"x": {"gt": "a"}}, SESSION))


@pytest.mark.parametrize(
    ("ranges", "conditions"),
    [
        (None, "true"),
        ({}, "true"),
        ("distance > 3", "distance > 3"),
        (
            {"distance": (np.int8(1), 3.5), "origin": np.str_("JFK")},
            "distance IN (1, 2, 3) AND origin = 'JFK'",
        ),
        ({"distance": [-(10**50), 2**127], "delay": [None, pd.NA]}, "distance NOTNULL"),
        ({"fare": [0.07, Decimal("2E+1")], "late": np.True_}, "fare BETWEEN 0.07 AND 20 AND late"),
        ({"day": [date(2013, 6, 1), np.datetime64("2013-07")]}, "day BETWEEN '2013-06-01' AND '2013-07-01'"),
        ({"seen": [pd.Timestamp("2013-06-01"), pd.NaT]}, "seen >= '2013-06-01'"),
        ({"seen": pd.Timestamp("2013-06-01 05:00", tz="Europe/Paris")}, "seen = '2013-06-01 03:00:00+00'"),
        (
            {"zone": {"in": np.array([1, 7])}, "origin": {"not_in": {"JFK"}}},
            "zone IN (1, 7) AND origin <> 'JFK'",
        ),
        (
            {"distance": [np.array([0, 2]), 3.5], "late": True},
            [f"late AND distance BETWEEN {n} AND 3" for n in (0, 2)],
        ),
        ({"fare": {"gt": pd.Series([0.07, None])}}, ["fare > 0.07", "true"]),
        ({"fare": np.array([Decimal("0.07"), Decimal(5)])}, ["fare = 0.07", "fare = 5"]),
        ({"distance": {"lt": np.array([2**70, None, 1])}}, ["distance NOTNULL", "true", "distance < 1"]),
        ({"origin": pd.Series(["JFK", "LGA"], dtype="category")}, ["origin = 'JFK'", "origin = 'LGA'"]),
        ({"origin": ["EWR", np.array(["JFK", "EWR"])]}, ["origin IN ('EWR', 'JFK')", "origin = 'EWR'"]),
        ({"day": {"lt": np.array(["2013-06-01", "NaT"], "M8[ns]")}}, ["day < '2013-06-01'", "true"]),
        ({"day": {"lt": pd.Series([date(2013, 6, 1), np.nan])}}, ["day < '2013-06-01'", "true"]),
        ({"zone": np.array([1, 3]), "city": "zurich"}, ["zone = 1 AND city = 'zurich'", "false"]),
        ({"distance": np.array([])}, []),
    ],
)
def test_python_values(con, flights, ranges, conditions):
    boxes = python_boxes(flights[0], ranges, SESSION)
    is_batch = read_python_ranges(flights[0], ranges, SESSION).is_batch
    assert is_batch == isinstance(conditions, list)
    expected = [exact_matches(con, each).tolist() for each in (conditions if is_batch else [conditions])]
    assert matches(boxes, flights[1]).tolist() == expected


@pytest.mark.parametrize("column_type", NUMBERS + MOMENTS + TIMES + ["VARCHAR", "BOOLEAN"])
def test_the_short_cut_reads_a_dict_as_the_general_reader_does(con, column_type):
    column, rows = make_table(con, column_type)
    schema, short_cuts = schema_of([column], rows), 0
    numbers = [0, -1, 2, 2**53 + 1, 2**64, -(10**40), 0.1, 2.5, 1e300, np.inf, np.nan, Decimal("0.07"), True]
    moments = [date(2013, 6, 1), date.max, datetime(2013, 3, 10, 2, 30), datetime(2013, 6, 1, 4, tzinfo=UTC)]
    texts = ["2013-06-01", "2013-06-01 10:30:00", "20130601", "2013-W22-6", "2013-02-30", "a", "", "\ud800"]
    for value in [*numbers, *moments, *texts, np.int64(3), np.float64(0.07)]:
        for form in (value, [value, None], (value, value), {"gt": value}, {"lt": value, "gte": None}):
            outcomes = []
            for ranges in ({"x": form}, MappingProxyType({"x": form})):  # only a real dict takes it
                try:
                    outcomes.append(matches(python_boxes(schema, ranges, SESSION), rows).tolist())
                except CubeError as error:
                    outcomes.append(str(error))
            assert outcomes[0] == outcomes[1], form
            short_cuts += (
                isinstance(outcomes[0], list) and read_plain(schema, {"x": form}, SESSION) is not None
            )
    assert short_cuts or column_type in TIMES


def test_python_times_and_uuids(con):
    for sql_type, value in (("TIME", time(10, 30)), ("UUID", UUID(VALUES["UUID"][0]))):
        column, rows = make_table(con, sql_type)
        assert matches(python_boxes(schema_of([column], rows), {"x": value}, LOCAL), rows).sum() == 1


@pytest.mark.parametrize(
    "ranges",
    [
        [1, 2],
        np.arange(3),
        {1: 2},
        {"fare": None},
        {"fare": object()},
        {"fare": b"1"},
        {"fare": 1j},
        {"fare": {1, 2}},
        {"fare": np.timedelta64(1)},
        {"fare": np.ones((2, 2))},
        {"fare": np.array([1j])},
        {"fare": [np.ones(2), np.ones(3)]},
        {"fare": pd.Series([1, None])},
        {"day": np.array([date(2013, 1, 1), datetime(2013, 1, 1, 12)])},
        {"origin": "\ud800"},
    ],
)
def test_bad_python_values_are_refused(flights, ranges):
    refusal(lambda: python_boxes(flights[0], ranges, SESSION))


def test_ordinary_ranges_need_no_query(con, flights, monkeypatch):
    ranges = "{distance: [1.5, 9], fare: [1e0, 2e0], delay: 0.1, day: ['2013-06-01', NULL], zone: 7, "
    call = argument(
        con, ranges + "seen: {gt: '2013-06-01 10:00:00', lt: DATE '2013-07-01'}, late: true, size: 'a'}"
    )
    read_ranges(flights[0], *argument(con, "{seen: '2013-01-01'}"), SESSION)  # learns the zone's offsets
    layout_of(call[0].type, call[1]), is_plain(call[1])  # DuckDB parses a type once, whatever its values
    monkeypatch.setattr(scratch, "scratch", None)
    read_ranges(flights[0], *call, SESSION)


def test_threads_keep_their_own_time_zones(flights):
    schema = Schema(flights[0].columns, flights[0].labels, flights[0].complete)  # which remembers nothing

    def first_key(call):
        hours, second = call
        ranges = f"seen >= TIMESTAMPTZ '1970-01-01 00:00:{second:02}'"
        return python_boxes(schema, ranges, Session(f"Etc/GMT+{hours}")).columns[1].low[0]

    calls = [(hours, second) for second in range(8) for hours in (1, 2, 3)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(first_key, calls)) == [(h * 3600 + s) * 10**6 for h, s in calls]


def test_literal_keys():
    assert literal_keys(Column("x", "TINYINT"), pa.array([-1e9, 1.5, 2, 1e9]), "", LOCAL).tolist() == [
        -128,
        2,
        2,
        128,
    ]
    assert literal_keys(Column("x", "DATE"), pa.array(["1970-01-03"]), "VARCHAR", LOCAL).tolist() == [2]
    single = Column("x", "FLOAT")
    assert to_numbers(single, literal_keys(single, pa.array([0.1]), "DOUBLE", LOCAL)) == np.float32(0.1)
    refusal(lambda: literal_keys(single, pa.array([0.1, None]), "", LOCAL))
