"""A string of ranges selects the rows that DuckDB's WHERE selects, or is refused."""

import random

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from duckcube.parse import conditions
from naive import matches
from typed_values import exact_matches, make_flights, python_boxes, schema_of

from duckcube.ask import schema as schema_module
from duckcube.ask.model import Schema
from duckcube.expr.ranges import read_ranges
from duckcube.expr.syntax import MAX_CHARACTERS
from duckcube.values.column import Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.scratch import Session

SESSION = Session("America/New_York")
NUMBERS = [
    "0",
    "1",
    "-1",
    "2",
    "7",
    "2.5",
    "0.07",
    "0.06 + 0.01",
    "0.1",
    "1e-1",
    "20",
    "'2'",
    "3::FLOAT",
    "7 / 2",
]
MOMENTS = ["'2013-06-01'", "DATE '2013-07-01' - 1", "TIMESTAMP '2013-06-01 12:00:00'", "'infinity'::DATE"]
MOMENTS += ["DATE '2013-07-01' - INTERVAL 1 MONTH", "'2013-06-01 04:00:00+00'::TIMESTAMPTZ"]
LITERALS = {
    **dict.fromkeys(["zone", "distance", "FARE", "delay", '"a ""b"".c"'], NUMBERS),
    **dict.fromkeys(["day", "seen"], MOMENTS),
    "origin": ["'JFK'", "'LGA'", "''", "'it''s'", "'K'", "'J' || '%'"],
    "city": ["'zurich'", "'ZÜRICH'", "'are'", "'Bern'", "'izmir'"],
    "size": ["'small'", "'large'", "'huge'"],
    "late": ["true", "false", "'t'", "0"],
}
PATTERNS = ["'J%'", "'_f_'", "'%'", "'z%h'", "'%a%'", "'J!%' ESCAPE '!'", "NULL"]


@pytest.fixture(scope="module")
def con():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(f"SET TimeZone = '{SESSION.time_zone}'")
        yield connection


@pytest.fixture(scope="module")
def flights(con):
    return make_flights(con)


def read(schema, condition):
    return python_boxes(schema, condition, SESSION)


def refusal(schema, condition):
    with pytest.raises(CubeError) as error:
        read(schema, condition)
    assert "\n" not in str(error.value) and len(str(error.value)) < 400
    return str(error.value)


def random_test(rng):
    column = rng.choice(list(LITERALS))
    a, b, c = ("NULL" if rng.random() < 0.05 else rng.choice(LITERALS[column]) for _ in range(3))
    negated, operator = rng.choice(["", "NOT "]), rng.choice(["=", "<>", "<", "<=", ">", ">="])
    forms = [
        f"{column} {operator} {a}",
        f"{a} {operator} {column}",
        f"{column} {negated}BETWEEN {a} AND {b}",
        f"{column} {negated}IN ({a}, {b}, {c})",
        f"{column} IS {negated}NULL",
        f"{column} IS {negated}DISTINCT FROM {a}",
    ]
    if column in ("origin", "city", "size"):
        forms += [f"{column} {negated}{like} {rng.choice(PATTERNS)}" for like in ("LIKE", "ILIKE")]
    if column == "late":
        forms += ["late", "late IS NOT TRUE", "1 = 1", "NULL"]
    return rng.choice(forms)


def random_condition(rng, depth=3):
    if not depth or rng.random() < 0.2:
        return random_test(rng)
    a, b = (f"({random_condition(rng, depth - 1)})" for _ in range(2))
    suffix = rng.choice(
        ["IS TRUE", "IS NOT TRUE", "IS FALSE", "IS NULL", "IS NOT NULL", "= false", "<> false"]
    )
    return rng.choice([f"{a} AND {b}", f"{a} OR {b}"] * 2 + [f"NOT {a}", f"{a} {suffix}"])


def test_random_conditions_match_duckdb(con, flights):
    schema, rows = flights
    rng, checked = random.Random(0), 0
    for _ in range(150):
        condition = random_condition(rng)
        try:
            expected = exact_matches(con, condition)
        except (duckdb.BinderException, duckdb.ConversionException):
            continue
        assert np.array_equal(matches(read(schema, condition), rows)[0], expected), condition
        checked += 1
    assert checked > 120


def test_garbled_conditions_are_right_or_refused(con, flights):
    schema, rows = flights
    rng, answered = random.Random(1), 0
    junk = [
        "(",
        ")",
        ",",
        ";",
        "--",
        "/*",
        "'",
        '"',
        "::INT",
        "NOT",
        "-",
        "+ 1",
        "fare",
        "*",
        "[1]",
        "é",
        "?",
        "AS x",
    ]
    for _ in range(300):
        words = random_condition(rng, 1).split(" ")
        at = rng.randrange(len(words))
        words[at : at + rng.randrange(2)] = rng.choice([[], [rng.choice(junk)], [rng.choice(words)]])
        condition = " ".join(words)
        try:
            boxes = read(schema, condition)
            expected = exact_matches(con, condition)
        except CubeError as error:
            assert "\n" not in str(error)
        except (duckdb.BinderException, duckdb.ConversionException):
            pass  # a cast that DuckDB wants spelled out, or one that overflows on some row
        else:
            assert np.array_equal(matches(boxes, rows)[0], expected), condition
            answered += 1
    assert answered > 30


@pytest.mark.parametrize(
    "condition",
    [
        "true",
        "false",
        "distance > 1 -- a comment",
        "distance < 12345678901234567890123 AND fare > 0.0699999999999999999999 AND delay < 1e400",
        "distance = 1_000 OR fare = .07 OR fare = 5.",
        "fare >= CAST('0.066' AS DECIMAL(4, 2)) AND distance <> TRY_CAST('1' AS int8)",
        "distance IN ('1.4', 2.5)",
        '"a ""b"".c" IN (0.1, 3e0)',
        "2 BETWEEN distance AND zone OR 7 IN (distance, zone)",
        "day < DATE '2013-06-01' + INTERVAL '29 days'",
        "origin = $$it's$$",
    ],
)
def test_literals_are_read_as_duckdb_reads_them(con, flights, condition):
    assert np.array_equal(matches(read(flights[0], condition), flights[1])[0], exact_matches(con, condition))


def test_a_batch_of_strings(con, flights):
    texts = ["distance > 2 OR origin = 'JFK'", "false", "true", "late"] * 3
    boxes = read_ranges(flights[0], pa.array(texts), "VARCHAR", SESSION).boxes
    assert np.array_equal(matches(boxes, flights[1]), [exact_matches(con, text) for text in texts])


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("tip > 1", "not in the model"),
        ('origin = "JFK"', "not in the model"),
        ("flights.fare > 1", "without its table"),
        ("fare > distance", "their difference"),
        ("fare BETWEEN 1 AND distance", "their difference"),
        ("hour(seen) = 8", "as a column"),
        ("fare + 1 > 2", "as a column"),
        ("seen::DATE = '2013-06-01'", "as a column"),
        ("seen > now()", "STRUCT"),
        ("day > current_date", "STRUCT"),
        ("day > current_date - 7", "STRUCT"),
        ("fare", "measure :="),
        ("origin = 7", "duckcube fit"),
        ("fare LIKE '1%'", "needs text"),
        ("origin IN ['JFK']", "IN (...)"),
        ("fare > (SELECT 1)", "SUBQUERY"),
        ("fare > random()", "random()"),
        ("fare > ?", "PARAMETER"),
        ("origin = 'a' COLLATE nocase", "COLLATE"),
        ("origin = 'a'::BIT", "cannot cast"),
        ("fare > 'x'::INTEGER", "Correct"),
        ("fare >", "not SQL"),
        ("fare > 1) OR (true", "not SQL"),
        ("fare > 1; SELECT 1", "more than a condition"),
        ("fare > 1 LIMIT 1", "more than a condition"),
        ("fare > 1 GROUP BY ALL", "more than a condition"),
        ("fare > 1 UNION SELECT 1", "more than a condition"),
        ("fare > 1\0 AND false", "NUL"),
        (" ", "empty"),
    ],
)
def test_refusals_name_the_remedy(flights, condition, message):
    assert message in refusal(flights[0], condition)


@pytest.mark.parametrize(
    "condition",
    [
        *("i > 1", "fare > distance", "hour(seen) = 8", "fare + 1 > 2", "seen > now()", "fare", "1"),
        *("origin IN ['JFK']", "fare > (SELECT 1)", "origin = 'a' COLLATE nocase", "(fare > 1) < true"),
        *("origin LIKE 'J%'", "origin > 'J'", "NOT " * 150 + "late", "fare > abs(-1)"),
        *("fare >", "fare > 'x'", "fare > 'x'::INTEGER", "fare LIKE '1%'", "day > 3", "fare > 1) OR (true"),
    ],
    ids=lambda condition: condition[:30],
)
def test_a_refusal_is_unsupported_only_if_the_table_could_answer(con, flights, condition):
    schema = schema_of(flights[0].columns, flights[1], complete=False)
    with pytest.raises(CubeError) as refused:
        read(schema, condition)
    try:
        is_valid = bool(con.execute(f"SELECT count(*) FROM flights WHERE {condition}").fetchall())
    except duckdb.Error:
        is_valid = False
    assert isinstance(refused.value, Unsupported) == is_valid


def test_like_needs_every_label(flights):
    schema = schema_of(flights[0].columns, flights[1], complete=False)
    assert "more labels" in refusal(schema, "origin LIKE 'J%'")
    assert not read(schema, "city = 'Oslo' AND city <> 'OSLO'").query.size


def test_long_conditions_on_one_column_are_one_box(flights):
    listed = read(flights[0], f"distance IN ({', '.join(str(2 * n) for n in range(10_000))})")
    assert len(listed.query) == 1 and len(listed.columns[7].low) == 10_000
    chained = read(flights[0], " OR ".join(f"origin = '{n}'" for n in range(10_000)))
    assert len(chained.query) == 1 and len(chained.columns[2].label) == 10_000


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("c0 = 1" + " " * MAX_CHARACTERS, "longer than"),
        ("(" * 50_000 + "c0 = 1" + ")" * 50_000, "deep"),
        ("NOT " * 500 + "c0 IS NULL", "deep"),
        ("NOT " * 50_000 + "c0 = 1", "deep"),
        ("c0 = " + "1 + " * 50_000 + "1", "deep"),
        (" OR ".join(f"(c{n} = 1 AND c{n + 50} = 1)" for n in range(50)), "disjoint boxes"),
        (" AND ".join(f"c{n} = 1" for n in range(conditions.MAX_COLUMNS + 1)), "columns"),
    ],
    ids=["long", "brackets", "nots", "many nots", "sums", "boxes", "columns"],
)
def test_limits(condition, message):
    schema = Schema(tuple(Column(f"c{n}", "INTEGER") for n in range(300)), {}, {})
    assert message in refusal(schema, condition)


def test_work_and_cache_are_bounded(flights, monkeypatch):
    monkeypatch.setattr(schema_module, "CACHE_SIZE", 2000)
    schema = schema_of(flights[0].columns, flights[1])
    monkeypatch.setattr(conditions, "MAX_STEPS", 1000)
    assert "steps" in refusal(schema, " OR ".join(f"(fare > {n} AND delay < {n})" for n in range(50)))
    made = []
    for key in (1, 1, 2, 3, 4, 5, 5, 1):
        schema.remember(key, lambda key=key: made.append(key), lambda _: 1)
    assert made == [1, 2, 3, 4, 5, 1]
