"""A string of ranges selects the rows that DuckDB's WHERE selects, or is refused."""

import random
from contextlib import suppress

import duckdb
import knobs
import pyarrow as pa
import pytest
from referee import ask, duckdb_calls, python_refusal, refusal, rows
from typed_values import marks

import duckcube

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


def marks_taken(con, conditions):
    return ask(con, "sum", "exact", conditions)


def refused(con, condition, model="exact"):
    message = refusal(con, f"SELECT approx_count('{model}', ?)", [condition])
    assert len(message.partition("Error: ")[2]) < 400
    return message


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


def test_random_conditions_match_duckdb(flights):
    rng, expected = random.Random(0), {}
    for _ in range(150):
        with suppress(duckdb.BinderException, duckdb.ConversionException):
            condition = random_condition(rng)
            expected[condition] = marks(flights, condition)
    assert len(expected) > 120
    assert dict(zip(expected, marks_taken(flights, list(expected)), strict=True)) == expected


def test_garbled_conditions_are_right_or_refused(flights_in_python):
    con, cubes = flights_in_python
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
            found = cubes["exact"].sum(condition)
            expected = marks(con, condition)
        except duckcube.CubeError as error:
            assert "\n" not in str(error)
        except (duckdb.BinderException, duckdb.ConversionException):
            pass  # a cast that DuckDB wants spelled out, or one that overflows on some row
        else:
            assert found == expected, condition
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
def test_literals_are_read_as_duckdb_reads_them(flights, condition):
    assert marks_taken(flights, [condition]) == [marks(flights, condition)]


def test_a_batch_of_strings(flights):
    texts = ["distance > 2 OR origin = 'JFK'", "false", "true", "late"] * 3
    assert marks_taken(flights, texts) == [marks(flights, text) for text in texts]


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
        ("fare > (SELECT 1)", "cannot use `(SELECT 1)`"),
        ("fare > random()", "random()"),
        ("fare > ?", "cannot use `$1`"),
        ("origin = 'a' COLLATE nocase", "COLLATE"),
        ("origin = 'a'::BIT", "cannot evaluate"),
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
    assert message in refused(flights, condition)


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
def test_a_refusal_is_unsupported_only_if_the_table_could_answer(flights_in_python, condition):
    con, cubes = flights_in_python
    with pytest.raises(duckcube.CubeError) as caught:
        cubes["unlisted"].count(condition)
    try:
        is_valid = bool(rows(con, f"SELECT count(*) FROM flights WHERE {condition}"))
    except duckdb.Error:
        is_valid = False
    assert (caught.type is not duckcube.CubeError) == is_valid


def test_like_needs_every_label(flights):
    assert "more labels" in refused(flights, "origin LIKE 'J%'", "unlisted")
    some, none = ask(
        flights, "count_bounds", "unlisted", ["city = 'Oslo'", "city = 'Oslo' AND city <> 'OSLO'"]
    )
    assert some["at_most"] > none["at_most"] == 0


def test_long_conditions_on_one_column_are_one_box(flights):
    """Each has more terms than a condition may have boxes."""
    listed = f"distance IN ({', '.join(str(2 * n) for n in range(10_001))})"
    chained = " OR ".join(f"origin = '{n}'" for n in [*range(10_000), "JFK"])
    expected = [marks(flights, "distance % 2 = 0"), marks(flights, "origin = 'JFK'")]
    assert marks_taken(flights, [listed, chained]) == expected


@pytest.fixture(scope="module")
def wide():
    return duckcube.fit(pa.table({f"c{n}": [1] for n in range(201)}), budget="1MB")


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("c0 = 1" + " " * 500_000, "longer than"),
        ("(" * 50_000 + "c0 = 1" + ")" * 50_000, "deep"),
        ("NOT " * 500 + "c0 IS NULL", "deep"),
        ("NOT " * 50_000 + "c0 = 1", "deep"),
        ("c0 = " + "1 + " * 50_000 + "1", "deep"),
        (" OR ".join(f"(c{n} = 1 AND c{n + 50} = 1)" for n in range(50)), "disjoint boxes"),
        (" AND ".join(f"c{n} = 1" for n in range(201)), "columns"),
    ],
    ids=["long", "brackets", "nots", "many nots", "sums", "boxes", "columns"],
)
def test_limits(wide, condition, message):
    said = python_refusal(wide.count, condition)
    assert message in said and len(said) < 400


def test_work_is_bounded(flights_in_python, monkeypatch):
    cube = flights_in_python[1]["exact"]
    knobs.most_steps(monkeypatch, 1_000)
    condition = " OR ".join(f"(fare > {n} AND delay < {n})" for n in range(50))
    assert "1,000 steps" in python_refusal(cube.count, condition)


def test_a_condition_is_read_once_until_others_crowd_it_out(flights_in_python, monkeypatch):
    knobs.few_conditions_remembered(monkeypatch)
    cube, calls, read = duckcube.load("exact", flights_in_python[0]), duckdb_calls(monkeypatch), []
    for number in (1, 1, 2, 3, 4, 5, 5, 1):
        calls.clear()
        cube.count(f"distance > {number} + 1")
        read += [number] * bool(calls)
    assert read == [1, 2, 3, 4, 5, 1]
