"""The stored macros, in the stock shell where there is one, against the registered functions."""

import json
import math
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest
from knobs import brief_calibration

import duckcube

ZONE = "SET TimeZone = 'America/New_York'"
ROWS = 3_000


def _find_shell():
    """The stock shell, if it is the same DuckDB as the module that writes the files."""
    for path in (shutil.which("duckdb", path=Path(sys.executable).parent), shutil.which("duckdb")):
        found = path and subprocess.run([path, "-version"], capture_output=True, text=True).stdout
        if found and found.startswith(f"v{duckdb.__version__} "):
            return path
    return None


SHELL = _find_shell()


def whole(name, below):
    """Random, but tied to `level`, so that the columns depend on each other."""
    return f"floor({below} * (level + hash(i, '{name}') % 9973 / 9973) / 2)::BIGINT"


def rarely(name, value, usual):
    return f"CASE WHEN hash(i, '{name}', {value}) % 40 = 0 THEN {value} ELSE {usual} END"


_RATIO = f"exp({whole('ratio', 10**6)} / 1e5) - 100"
_SPECIAL = rarely("s", "'nan'::DOUBLE", rarely("s", "'-inf'::DOUBLE", f"{whole('s', 9000)} / 100"))
_DAY = f"DATE '1969-06-01' + {whole('day', 2000)}::INTEGER"
ORDERED = {
    "small": rarely("small", "NULL", f"({whole('small', 60)} - 20)::TINYINT"),
    "fives": f"(5 * {whole('fives', 4000)} + (i % 50 = 0)::INTEGER)::INTEGER",
    "big id": f"(9e18::BIGINT + {whole('big', 10**7)})",
    "epoch": f"1700000000000 + {whole('epoch', 900)}",
    "huge": f"({whole('huge', 10**6)} - 400000)::HUGEINT * 10000000000000000",
    "price": rarely("price", "NULL", f"({whole('price', 10**5)} / 100 - 300)::DECIMAL(9, 2)"),
    "ratio": rarely("ratio", "NULL", _RATIO),
    "special": rarely("special", "'inf'::DOUBLE", _SPECIAL),
    "single": f"({whole('single', 9000)} / 10 - 200)::FLOAT",
    "day": rarely("day", "DATE 'infinity'", _DAY),
    "moment": f"TIMESTAMP '1969-12-01' + to_minutes({whole('moment', 10**5)})",
    "zoned": f"(TIMESTAMP '2013-03-01' + to_seconds({whole('zoned', 10**7)}))::TIMESTAMPTZ",
    "nanos": f"make_timestamp_ns({whole('nanos', 10**12)} - 500000000000)",
    "seconds": f"(TIMESTAMP '2020-01-01' + to_seconds({whole('seconds', 10**6)}))::TIMESTAMP_S",
    "clock": f"TIME '00:00:00' + to_seconds({whole('clock', 86400)})",
}
LABELS = {
    "word": rarely(
        "word", "NULL", f"['', 'NULL', 'it''s', 'a, \"b\"\\', '日本', ' [x] '][1 + {whole('word', 6)}]"
    ),
    "mood": f"['sad', 'fine', 'a, b)'][1 + {whole('mood', 3)}]::ENUM('sad', 'fine', 'a, b)')",
    "flag": rarely("flag", "NULL", f"{whole('flag', 2)} = 1"),
    "token": f"md5({whole('token', 5)}::VARCHAR)::UUID",
    "city": f"['Bern', 'BERN', 'oslo', 'Oslo', 'Rome'][1 + {whole('city', 5)}] COLLATE NOCASE",
    "zone": f"{whole('zone', 12)}::INTEGER",
}
MANY_LABELS = {"customer": f"md5({whole('customer', 2500)}::VARCHAR)", "shop": whole("shop", 2500)}
COLUMNS = ORDERED | LABELS | MANY_LABELS

DAMAGED = {
    "empty": "FROM few LIMIT 0",
    "newer": "SELECT * REPLACE (99 AS format) FROM few",
    "twice": "FROM few UNION ALL FROM few",
    "narrow": "SELECT * EXCLUDE (correlations) FROM few",
    "disagreeing": "FROM few UNION ALL FROM cube_fit('head', ['price', 'small'])",
    **{
        f"{kind}_missing": f"FROM few WHERE rowid <> (SELECT max(rowid) FROM few WHERE kind = '{kind}')"
        for kind in ("column", "cluster", "subcluster", "outlier")
    },
    "doubled": "FROM few UNION ALL (FROM few WHERE kind = 'subcluster' LIMIT 1)",
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("install") / "shop.duckdb"
    columns = ", ".join(f'{value} AS "{name}"' for name, value in COLUMNS.items())
    small = "outliers := 20, budget := '32KB', clusters := 8, totals := []"  # which the macros do without
    clustered = f"categorical := ['zone', 'shop'], measure := 'price', {small}"
    with duckdb.connect(path) as con, brief_calibration():
        duckcube.register(con)
        con.execute(f"""
            {ZONE};
            CREATE TABLE source AS SELECT {columns}
            FROM (SELECT i, i / {ROWS} AS level FROM range({ROWS}) t(i));
            CREATE VIEW head AS FROM source WHERE rowid < 100;
            CREATE VIEW tail AS FROM source WHERE rowid >= 1000;
            CREATE VIEW sparse AS FROM source WHERE rowid % 10 = 0;
            CREATE TABLE cube AS FROM cube_fit('source', {clustered});
            CREATE TABLE exact AS FROM cube_fit('sparse', categorical := ['zone', 'shop']);
            CREATE TABLE parts AS FROM cube UNION ALL FROM exact UNION ALL FROM cube_fit('tail', {clustered});
            CREATE TABLE few AS FROM cube_fit('source', ['small', 'price'], outliers := 5, clusters := 3);
            CREATE TABLE totalled AS
            FROM cube_fit('source', ['small', 'price'], outliers := 5, clusters := 3, totals := ['small']);
            CREATE TABLE gaussian AS
            FROM cube_fit('source', ['small', 'price'], outliers := 5, clusters := 2, method := 'gaussian');
            CREATE TABLE extreme AS WITH s AS (SELECT 1.5e38::HUGEINT AS x) FROM cube_fit('s');
            CREATE TABLE nothing_fitted AS WITH s AS (SELECT 1 AS x LIMIT 0) FROM cube_fit('s');
            COPY (FROM parts ORDER BY hash(rowid)) TO '{path.with_suffix(".parquet")}';
            CREATE TABLE exported AS FROM '{path.with_suffix(".parquet")}';
        """)
        for name, query in DAMAGED.items():
            con.execute(f"CREATE TABLE {name} AS {query}")
        duckcube.install(con)
    return path


@pytest.fixture(scope="module")
def registered(file):
    with duckdb.connect(shutil.copy(file, file.with_name("copy.duckdb")), read_only=True) as con:
        duckcube.register(con)
        yield con.execute(ZONE)


@pytest.fixture(scope="module")
def plain(file):
    """An unregistered connection with the macros and the table `few`."""
    with duckdb.connect() as con:
        con.execute(f"{ZONE}; ATTACH '{file}' AS other (READ_ONLY); CREATE TABLE few AS FROM other.few")
        duckcube.install(con)
        yield con


def stored(file, query):
    """The first column of a query's rows without duckcube, from a read-only file under another name."""
    setup = f"SET autoinstall_known_extensions = false; {ZONE}; ATTACH '{file}' AS other (READ_ONLY)"
    query = query.replace("approx_", "other.approx_").replace("@", "other.")
    query = f"SELECT figure::VARCHAR AS figure FROM ({query}) answers(figure)"
    if SHELL:
        command = [SHELL, "-no-init", "-bail", "-jsonlines"]
        run = subprocess.run(command, input=f"{setup}; {query};", capture_output=True, encoding="utf-8")
        if run.returncode:
            raise duckdb.Error(run.stderr)
        texts = [json.loads(line)["figure"] for line in run.stdout.splitlines()]
    else:
        with duckdb.connect() as con:
            texts = [text for (text,) in con.execute(setup).execute(query).fetchall()]
    return [text and float(text) for text in texts]


def assert_agrees(file, registered, query):
    expected = [row[0] for row in registered.execute(query.replace("@", "")).fetchall()]
    close = [x if x is None else pytest.approx(x, rel=1e-9, abs=1e-9, nan_ok=True) for x in expected]
    assert stored(file, query) == close, query
    return expected


def random_field(rng, name):
    """In terms of the random source rows a, b and c."""
    a, b, c = (f'{row}."{name}"' for row in "abc")
    forms = [f"{{'in': [{a}, {b}, {c}]}}", f"{{not_in: [{a}, {b}]}}"]
    if name in ORDERED:
        low, high = f"least({a}, {b})", f"greatest({a}, {b})"
        forms = [f"[{low}, {high}]", f"{{gt: {low}, lt: {high}, not_in: [{c}]}}", f"{{lte: {high}}}"]
    elif name in LABELS and name != "mood":
        forms.append(f"{{gte: {a}}}")
    return f'"{name}": {rng.choice(forms)}'


@pytest.mark.parametrize(
    ("model", "names", "measure"),
    [
        ("cube", ["small", "customer"], None),
        ("cube", ["epoch"], "epoch"),
        ("cube", ["ratio", "day"], "ratio"),
        ("cube", ["big id", "nanos"], "single"),
        ("parts", ["single"], "single"),
        ("parts", ["fives", "zoned", "zone"], "price"),
        ("parts", ["special", "clock", "word"], None),
        ("parts", ["price", "moment", "token"], "special"),
        ("parts", ["shop", "flag"], "big id"),
        ("exported", ["huge", "seconds", "mood"], "huge"),
        ("exact", ["zoned", "word", "single"], "price"),
        ("exact", ["nanos", "special"], None),
    ],
)
def test_random_ranges_from_other_rows(file, registered, model, names, measure):
    rng = random.Random(str(names))
    ranges = "{" + ", ".join(random_field(rng, name) for name in names) + "}"
    call = f"approx_count('@{model}', {ranges})"
    if measure:
        call = f"approx_{rng.choice(['sum', 'avg'])}('@{model}', {ranges}, '{measure}')"
    picks = ", ".join(str((n, *rng.sample(range(ROWS), 3))) for n in range(20))
    query = f"""
        SELECT {call} FROM (VALUES {picks}) picks(n, i, j, k)
        JOIN @source a ON a.rowid = i JOIN @source b ON b.rowid = j JOIN @source c ON c.rowid = k ORDER BY n
    """
    assert any(assert_agrees(file, registered, query))


@pytest.mark.parametrize(
    "call",
    [
        "approx_count('@parts')",
        "approx_sum('@parts')",
        "approx_avg('@nothing_fitted')",
        "approx_sum('@parts', {special: {gt: 5}}, 'SPECIAL')",
        "approx_sum('@cube', {special: {lt: 50}, small: {gt: 0}}, 'special')",
        "approx_avg('@parts', measure := 'epoch', ranges := {small: {'in': []}})",
        "approx_count('@parts', {small: [NULL, NULL], word: {'in': NULL, not_in: []}, Price: {LT: 7.005}})",
        "approx_count('@parts', {small: {is_null: true}, flag: {is_null: false}, word: {not_in: ['x']}})",
        "approx_sum('@parts', {word: ['NULL', NULL, 'absent', 'a, \"b\"\\'], flag: 'yes', city: 'bern'})",
        "approx_count('@cube', {word: 'NULL', zone: {'in': [2, 3.0, 4.5]}, fives: {not_in: [500, 505]}})",
        "approx_count('@cube', {small: [-1.5, 13.5], price: [-0.07::DOUBLE, 1e300], single: [0.1, 400]})",
        "approx_sum('@cube', {fives: ['5000', '12001'], single: {gt: 100.1::DOUBLE}, ratio: [-3.25, 900]})",
        "approx_count('@parts', {day: ['1970-06-01 10:00:00', 'infinity'], zoned: {lt: DATE '2013-05-10'}})",
        "approx_count('@cube', {day: {gt: TIMESTAMP '1969-12-30 10:00:00'}, clock: {lt: '12:00'}})",
        "approx_count('@cube', {moment: {lt: TIMESTAMPTZ '1970-01-05 01:00:00+09'}, mood: {lt: 'g'}})",
        "approx_count('@cube', {customer: {not_in: ['x', 'y']}, shop: {'in': [-1, 7, 1e15::BIGINT]}})",
    ],
)
def test_constant_ranges(file, registered, call):
    assert_agrees(file, registered, f"SELECT {call}")


def test_a_model_with_totals_is_answered_from_its_density(file, registered):
    assert registered.sql("FROM cube_totals('totalled') WHERE named").fetchall()
    calls = "approx_count('@totalled', {small: [0, 9]}), approx_avg('@totalled', {price: [0, 50]}, 'price')"
    assert_agrees(file, registered, f"SELECT {calls}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("'@few', 'small > 5'", "not a string"),
        ("'@few', [{small: 1}]", "must be a STRUCT"),
        ("'@few', {small: [{gt: 1}]}", "must be a STRUCT"),
        ("'@few', NULL::STRUCT(small INTEGER)", "NULL STRUCT"),
        ("'@few', {absent: 1}", "'absent' is not in the model, which has small, price"),
        ("'@few', {small: NULL}", "is_null"),
        ("'@few', {small: [1, 2, 3]}", "needs two values"),
        ("'@few', {small: {above: 1}}", "unknown key 'above'"),
        ("'@few', {small: {'in': '[1]'}}", "needs a list"),
        ("'@few', {small: {gt: [1]}}", "needs one value"),
        ("'@few', {small: {is_null: 1}}", "true or false"),
        ("'@few', {small: DATE '2020-01-01'}", "cannot compare"),
        ("'@few', {small: 'many'}", "cannot compare"),
        ("'@cube', {word: 5}", "cannot compare"),
        ("'@cube', {moment: TIMESTAMPTZ '2013-03-10 03:30:00'}", "cannot compare"),
        ("'@cube', {zone: [1, 2]}", "categorical"),
        ("'@cube', {customer: {gt: 'a'}}", "more labels"),
        ("'@cube', NULL, 'day'", "must be a number"),
        ("'@few'", "no default measure"),
        ("'@gaussian'", "gaussian"),
        ("'@extreme'", "beyond 1e38"),
        ("'@source'", "not a duckcube model"),
        ("'@narrow'", "not a duckcube model"),
        ("'@empty'", "no rows"),
        ("'@newer'", "format 99"),
        ("'@twice'", "twice"),
        ("'@disagreeing'", "disagree"),
        *((f"'@{name}'", "damaged") for name in DAMAGED if name.endswith(("missing", "doubled"))),
    ],
)
def test_refusals(plain, arguments, message):
    with pytest.raises(duckdb.InvalidInputException, match=message) as refusal:
        plain.execute(f"SELECT approx_sum({arguments.replace('@', 'other.')})").fetchall()
    assert "\n" not in str(refusal.value)


def test_the_shell_shows_a_refusal(file):
    with pytest.raises(duckdb.Error, match="not a string"):
        stored(file, "SELECT approx_count('@cube', 'small > 5')")


def test_a_collated_column_of_another_table(file, registered):
    calls = "FROM @source WHERE rowid % 500 = 0 ORDER BY rowid"
    query = f"SELECT approx_count('@parts', {{city: {{gte: city}}}}) {calls}"
    assert_agrees(file, registered, query)


def test_parameters(plain, registered):
    for ranges, values in (("{small: [?, ?], price: {gt: ?}}", [2, None, 0.07]), ("?", [{"small": 3}])):
        query = f"SELECT approx_count('few', {ranges})"
        (ours,), (theirs,) = (con.execute(query, values).fetchone() for con in (plain, registered))
        assert math.isclose(ours, theirs, rel_tol=1e-9)
    assert plain.execute("SELECT approx_count('few', ?)", [{}]).fetchone() == (ROWS,)


def test_the_callers_names_are_not_captured(plain, registered):
    (expected,) = registered.execute("SELECT approx_sum('few', {small: [2, 9]}, 'price')").fetchone()
    (body,) = plain.execute("""
        SELECT regexp_extract_all(lower(macro_definition), '\\bas "?(\\w+)', 1) FROM duckdb_functions()
        WHERE function_name = 'approx_sum' AND database_name = 'memory'
    """).fetchone()
    names = {name for name in body if not name.startswith("duckcube_sql_")} | {"model", "ranges", "measure"}
    plain.execute("CREATE TABLE stored AS FROM few; CREATE TABLE bins AS SELECT 9 AS high")
    outer = ", ".join(f'2 AS "{name}"' for name in names)
    call = "approx_sum('stored', {small: [low + part - model, (SELECT high FROM bins)]}, 'price')"
    assert plain.execute(f"SELECT {call} FROM (SELECT {outer})").fetchone()[0] == pytest.approx(expected)


def test_install_repeats_and_leaves_a_registered_connection_its_own_functions(plain):
    cursor = plain.cursor()
    duckcube.register(cursor)
    duckcube.install(cursor)
    assert cursor.execute("SELECT approx_count('few', 'small > 0 OR price > 0')").fetchone()[0] > 0
    assert plain.execute("SELECT approx_count('few')").fetchone() == (ROWS,)


def test_the_macros_have_no_lambda(plain):
    """A file from DuckDB 1.x would store it in a syntax that 2.0 deprecates."""
    found = plain.execute(
        "SELECT macro_definition FROM duckdb_functions() WHERE function_name = 'approx_sum'"
    )
    assert not any(re.search(r"lambda|->(?!>)", body) for (body,) in found.fetchall())


def test_install_refuses_a_read_only_database(registered):
    with pytest.raises(duckcube.CubeError, match="read-only"):
        duckcube.install(registered)
