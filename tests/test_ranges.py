"""STRUCTs and dicts of ranges select the rows that DuckDB's comparisons select."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time
from decimal import Decimal
from types import MappingProxyType
from uuid import UUID

import duckdb
import numpy as np
import pandas as pd
import pytest
from referee import connect, duckdb_calls, fit, one, python_refusal, refusal, rows, settings, sql_name
from typed_values import CATEGORICAL, VALUES, create_typed, is_number, marks

import duckcube

NUMBERS = [name for name in VALUES if is_number(name) and not name.endswith(("SMALLINT", "UINTEGER"))]
MOMENTS = [name for name in VALUES if name.startswith(("DATE", "TIMESTAMP"))]
TIMES = ["TIME", "TIME_NS"]
INCOMPARABLE = [set(TIMES), {"TIMESTAMP_NS", "TIMESTAMPTZ"}, {"TIMESTAMP_NS", "TIMESTAMPTZ_NS"}]  # to DuckDB
SMALL_BATCH, LARGE_BATCH = 7, 9  # calls, which are read one by one, or as arrays


@pytest.fixture(scope="module")
def typed_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("typed") / "typed.duckdb"
    with connect(path) as con:
        con.execute("SET TimeZone = 'America/New_York'")
        create_typed(con, "typed")
        fit(con, "typed_cube", "typed", f"measure := 'mark', categorical := {CATEGORICAL}")
    return path


@pytest.fixture
def typed(con, typed_file):
    return con.execute(f"""
        ATTACH IF NOT EXISTS '{typed_file}' AS types (READ_ONLY);
        SET search_path = 'own.main,types.main'; SET TimeZone = 'America/New_York'
    """)


@pytest.fixture(scope="module")
def typed_cube(typed_file):
    with duckdb.connect() as con:
        return duckcube.load("types.typed_cube", con.execute(f"ATTACH '{typed_file}' AS types (READ_ONLY)"))


def marks_taken(con, model, ranges, calls="SELECT 0 AS j"):
    """For each row of `calls`, in order of `j`: alike in a batch of any size, and as a handle's text."""
    con.execute(f"CREATE OR REPLACE TABLE calls AS {calls}")
    opened = rows(con, f"SELECT j, cube_sum(cube_open('{model}'), {ranges}) FROM calls ORDER BY j")
    # As an aggregate, even constant ranges are passed once for each call.
    copies = (
        f"SELECT j, first({ranges}) AS ranges FROM calls, range({LARGE_BATCH}) AS r(copy) GROUP BY j, copy"
    )
    assert set(rows(con, f"SELECT j, approx_sum('{model}', ranges) FROM ({copies})")) == set(opened)
    few = f"FROM calls ORDER BY j LIMIT {SMALL_BATCH}"
    assert (
        sorted(rows(con, f"SELECT j, approx_sum('{model}', {ranges}) FROM ({few})")) == opened[:SMALL_BATCH]
    )
    return [taken for _, taken in opened]


@pytest.mark.parametrize("column_type", NUMBERS + MOMENTS + TIMES)
def test_every_pair_of_types_compares_as_in_duckdb(typed, column_type):
    x = sql_name(column_type)
    for value_type in next(family for family in (NUMBERS, MOMENTS, TIMES) if column_type in family):
        if {column_type, value_type} in INCOMPARABLE:
            continue
        calls = f"SELECT mark AS j, {sql_name(value_type)} AS v FROM typed WHERE v NOTNULL"
        if "TZ" in value_type and "TZ" not in column_type and column_type != "DATE":
            calls += " AND v::VARCHAR NOT LIKE '2013-03-10 03:00:00%'"  # which is refused
        if (column_type, value_type) == ("UHUGEINT", "FLOAT"):
            calls += " AND v <> 'inf'"  # DuckDB overflows the largest to infinity
        # Only the rows whose comparison does not overflow in DuckDB are known.
        truths = rows(
            typed,
            f"""
            SELECT j, bit_or(if(TRY({x} >= v) IS NULL, 0, mark)) AS known,
                bit_or(if(TRY({x} >= v), mark, 0)), bit_or(if(TRY({x} > v), mark, 0))
            FROM ({calls}), typed GROUP BY j HAVING known > 0 ORDER BY j
            """,
        )
        assert truths, value_type
        calls += f" AND j IN {[j for j, *_ in truths]}"
        if value_type in ("INTEGER", "DOUBLE", "DECIMAL(4,2)", "DATE", "TIMESTAMP", column_type):
            found = marks_taken(typed, "typed_cube", f"{{{x}: {{gt: v}}}}", calls)
            for (_, known, _, over), taken in zip(truths, found, strict=True):
                assert int(taken or 0) & known == over, value_type
        asked = ", ".join(f"approx_sum('typed_cube', {{{x}: {{{key}: v}}}})" for key in ("gte", "gt"))
        found = rows(typed, f"SELECT {asked} FROM ({calls}) ORDER BY j")
        for (j, known, *expected), taken in zip(truths, found, strict=True):
            assert [int(each or 0) & known for each in taken] == expected, (value_type, j)


@pytest.mark.parametrize("sql_type", VALUES)
@pytest.mark.parametrize("lossless", [False, True])
def test_a_value_or_its_text_finds_its_own_rows(typed, sql_type, lossless):
    x = sql_name(f"{sql_type} label" if lossless and is_number(sql_type) else sql_type)
    calls = f"SELECT mark AS j, {x} AS v FROM typed WHERE v NOTNULL"
    equal = rows(typed, f"SELECT sum(mark) FROM ({calls}) JOIN typed ON {x} = v GROUP BY j ORDER BY j")
    ranges = f"{{{x.swapcase()}: {'v' if lossless else 'v::VARCHAR'}}}"
    with settings(typed, f"arrow_lossless_conversion = {lossless}"):
        assert marks_taken(typed, "typed_cube", ranges, calls) == [total for (total,) in equal]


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
def test_structs_mean_these_conditions(flights, ranges, condition):
    assert marks_taken(flights, "exact", ranges) == [marks(flights, condition)]


@pytest.mark.parametrize(
    "layout",
    [["arrow_large_buffer_size = true"], ["arrow_output_version = '1.5'", "arrow_output_list_view = true"]],
    ids=["large", "views"],
)
def test_each_call_of_a_join_has_its_own_ranges(flights, layout):
    ranges = """{distance: [distance, distance + 2], fare: {lt: fare}, delay: {is_null: late},
        origin: {'in': if(zone = 1, NULL, [origin, 'LGA'][:zone - 1])},
        zone: {not_in: [1, coalesce(zone, 1)]},
        size: coalesce(size, 'small'), city: {gte: city || ''}}"""
    truths = """
        SELECT sum(f.mark) FILTER (
            (c.distance IS NULL OR f.distance BETWEEN c.distance AND c.distance + 2)
            AND (c.fare IS NULL OR f.fare < c.fare) AND (c.late IS NULL OR (f.delay IS NULL) = c.late)
            AND (coalesce(c.zone, 1) = 1 OR f.origin = c.origin OR (c.zone > 2 AND f.origin = 'LGA'))
            AND f.zone NOT IN (1, coalesce(c.zone, 1)) AND f.size = coalesce(c.size, 'small')
            AND (c.city IS NULL OR f.city >= c.city))
        FROM flights c, flights f WHERE c.i < 40 GROUP BY c.i ORDER BY c.i
    """
    expected = [total for (total,) in rows(flights, truths)]
    with settings(flights, *layout):
        assert marks_taken(flights, "exact", ranges, "SELECT i AS j, * FROM flights WHERE i < 40") == expected
    assert any(expected)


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
def test_refusals_name_the_remedy(flights, ranges, message):
    assert message in refusal(flights, f"SELECT approx_count('exact', {ranges})")
    batch = f"SELECT first({ranges}) AS ranges FROM range({LARGE_BATCH}) AS calls(j) GROUP BY j"
    assert message in refusal(flights, f"SELECT approx_count('exact', ranges) FROM ({batch})")


def test_a_zoned_value_in_a_doubled_hour_is_refused(typed):
    ranges = """{"TIMESTAMP": {gte: TIMESTAMPTZ '2013-03-10 07:30:00+00'}}"""
    assert "clocks" in refusal(typed, f"SELECT approx_count('typed_cube', {ranges})")


def test_unlisted_labels(flights):
    for ranges in ("{origin: {gt: 'J'}}", "{zone: {lt: 3}}"):
        assert "more labels" in refusal(flights, f"SELECT approx_count('unlisted', {ranges})")

    def bounds(ranges):
        return one(flights, f"SELECT approx_count_bounds('unlisted', {ranges})")

    assert bounds("{origin: 'SFO'}")["at_most"] > 0
    assert bounds("{zone: {'in': [3, 3.5]}}") == bounds("{zone: 3}") != bounds("{zone: 3.5}")
    assert bounds("{late: {gt: false}}")["estimate"] == one(flights, "SELECT count_if(late) FROM crowded")
    # Three listed labels are equal to it, and so may some be that are not listed.
    listed, found = one(flights, "SELECT count_if(city = 'zurich') FROM crowded"), bounds("{city: 'zurich'}")
    assert found["at_least"] == listed < found["at_most"]
    assert found["estimate"] == pytest.approx(listed + bounds("{city: 'Oslo'}")["estimate"])


def test_labels_in_an_unknown_order(con):
    con.execute("CREATE TABLE t (x VARCHAR COLLATE de); INSERT INTO t VALUES ('a'), ('A'), ('A')")
    fit(con, "m", "t")
    assert one(con, "SELECT approx_count('m', {x: 'a'})") == 1
    assert "order" in refusal(con, "SELECT approx_count('m', {x: {gt: 'a'}})")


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
def test_python_values(flights_in_python, ranges, conditions):
    con, cubes = flights_in_python
    found = cubes["exact"].sum(ranges)
    if isinstance(conditions, str):
        assert isinstance(found, float) and found == marks(con, conditions)
    else:
        expected = np.array([marks(con, each) for each in conditions], dtype=float)
        np.testing.assert_array_equal(found, expected, strict=True)


def test_python_values_are_in_the_machines_time_zone(typed_cube, tmp_path):
    typed_cube.save(path := tmp_path / "cube.parquet")
    script = f"""if True:
        import duckcube, numpy, pandas
        from datetime import UTC, date, datetime
        cube, midnight = duckcube.load({str(path)!r}), datetime(2013, 6, 1)
        batch = numpy.array([midnight], "M8[s]")
        for value in (midnight, date(2013, 6, 1), pandas.Timestamp(midnight), batch):
            print(numpy.sum(cube.sum({{"TIMESTAMPTZ": value}})))
        cube.count({{"TIMESTAMP": {{"gte": datetime(2013, 3, 10, 7, 30, tzinfo=UTC)}}}})
    """
    environment = os.environ | {"TZ": "America/New_York"}
    done = subprocess.run(
        [sys.executable, "-P", "-c", script], env=environment, capture_output=True, text=True
    )
    assert list(map(float, done.stdout.split())) == [2 ** VALUES["TIMESTAMPTZ"].index("2013-06-01")] * 4
    assert "clocks" in done.stderr


@pytest.mark.parametrize("column_type", NUMBERS + MOMENTS + TIMES + ["VARCHAR", "BOOLEAN"])
def test_the_short_cut_reads_a_dict_as_the_general_reader_does(typed_cube, column_type):
    numbers = [0, -1, 2, 2**53 + 1, 2**64, -(10**40), 0.1, 2.5, 1e300, np.inf, np.nan, Decimal("0.07"), True]
    moments = [date(2013, 6, 1), date.max, datetime(2013, 3, 10, 2, 30), datetime(2013, 6, 1, 4, tzinfo=UTC)]
    texts = ["2013-06-01", "2013-06-01 10:30:00", "20130601", "2013-W22-6", "2013-02-30", "a", "", "\ud800"]
    answered = 0
    for value in [*numbers, *moments, *texts, np.int64(3), np.float64(0.07)]:
        for form in (value, [value, None], (value, value), {"gt": value}, {"lt": value, "gte": None}):
            outcomes = []
            for kind in (dict, MappingProxyType):  # only a real dict takes it
                try:
                    outcomes.append(typed_cube.sum(kind({column_type: form})))
                except duckcube.CubeError as error:
                    outcomes.append(str(error))
            assert outcomes[0] == outcomes[1], form
            answered += isinstance(outcomes[0], float)
    assert answered


def test_python_times_and_uuids(typed_cube):
    assert typed_cube.sum({"TIME": time(10, 30)}) == 2 ** VALUES["TIME"].index("10:30:00")
    assert typed_cube.sum({"UUID": UUID(VALUES["UUID"][0])}) == 1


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
def test_bad_python_values_are_refused(flights_in_python, ranges):
    python_refusal(flights_in_python[1]["exact"].count, ranges)


def test_ordinary_ranges_need_no_query(flights, monkeypatch):
    asked = """SELECT approx_sum('exact', {{
        distance: [{0}.5, 900], fare: [{0}e-3, 2e1], delay: {{gt: 0.0{0}}},
        day: ['2013-05-0{0}', NULL], zone: 7, seen: {{gt: '2013-05-0{0} 10:00:00', lt: DATE '2013-07-0{0}'}},
        late: true, size: {{not_in: ['a{0}']}}}})"""
    # DuckDB parses a type once whatever its values, and gives a zone's offsets once.
    one(flights, asked.format(1))
    calls = duckdb_calls(monkeypatch, but=flights)
    found = one(flights, asked.format(2))
    assert not calls
    condition = """distance BETWEEN 2.5 AND 900 AND fare <= 20 AND delay > 0.02 AND day NOTNULL AND zone = 7
        AND seen NOTNULL AND late AND size NOTNULL"""
    assert found == marks(flights, condition)
    one(flights, "SELECT approx_sum('exact', 'distance > 17 + 4')")
    assert calls


@pytest.mark.in_process
def test_threads_keep_their_own_time_zones(flights):
    def taken(call):
        hours, second = call
        condition = f"seen >= TIMESTAMPTZ '2013-06-01 00:59:{second:02}'"
        with flights.cursor() as cursor:
            cursor.execute(f"SET search_path = 'flown.main'; SET TimeZone = 'Etc/GMT+{hours}'")
            return one(cursor, "SELECT approx_sum('exact', ?)", [condition]), marks(cursor, condition)

    with ThreadPoolExecutor(3) as pool:
        found, expected = zip(*pool.map(taken, [(h, s) for s in range(4) for h in (2, 3, 4)]), strict=True)
    assert found == expected and len(set(found)) == 3


def test_edges_are_placed_among_a_columns_values(con):
    con.execute("""
        CREATE TABLE t AS SELECT unnest([-128, 1, 2, 127]::TINYINT[]) AS n,
            unnest([0, 0.1, 0.1, 1]::FLOAT[]) AS x,
            DATE '1970-01-01' + unnest([0, 1, 2, 2]) AS day
    """)
    fit(con, "m", "t")
    for edges, counts in (
        ("{n: [-1e9, 1.5, 1e9]}", [2, 2]),
        ("{n: [-1e9, 2, 127]}", [2, 1]),
        ("{day: ['1970-01-01', '1970-01-03', '1971-01-01']}", [2, 2]),
        ("{x: [0, 0.1e0, 2]}", [1, 3]),
    ):
        assert [count for _, count in rows(con, f"FROM approx_crosstab('m', {edges}) ORDER BY 1")] == counts
    assert "NULL" in refusal(con, "FROM approx_crosstab('m', {x: [0.1, NULL]})")
