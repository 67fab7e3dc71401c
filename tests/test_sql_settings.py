"""Under each setting that changes a comparison, an answer is SQL's, or a refusal that names the setting."""

import duckdb
import pytest
from knobs import brief_calibration
from referee import connect, create, fit, holds, one, pick, refusal, rows, uniform

import duckcube

SHOPS = ["Shop1", "shop1", "SHOP2", "shöp2", "é", "e\u0301", "zed", "Zoo"]
COLUMNS = {
    "s": pick("s", SHOPS),
    "own": pick("own", SHOPS) + " COLLATE noaccent",
    "bytes": pick("bytes", SHOPS) + ' COLLATE "binary"',
    "e": pick("e", ["a", "A", "b"]) + "::ENUM('b', 'a', 'A')",
    "n": "(i % 7)::INTEGER",
    "naive": f"TIMESTAMP '2024-01-01' + to_hours(floor(3000 * {uniform('naive')})::INTEGER)",
    "zoned": "naive AT TIME ZONE 'UTC'",
}
COLLATIONS = ["NoCase", "noaccent", "nocase.noaccent", "noaccent.nocase", "nfc", "de", "de.nocase", "binary"]
CALENDARS = ["buddhist", "japanese", "hebrew", "coptic", "iso8601"]
SETTINGS = [
    *(("default_collation", name) for name in COLLATIONS),
    *(("Calendar", name) for name in CALENDARS),
    ("integer_division", "true"),
    ("ieee_floating_point_ops", "false"),
    ("disable_timestamptz_casts", "true"),
    ("default_order", "DESC"),
]
NOON = "TIMESTAMPTZ '2024-02-15 12:00:00+00'"
STRUCTS = {
    "{s: 'shop1'}": "s = 'shop1'",
    "{s: ['shop2', 'é']}": "s IN ('shop2', 'é')",
    "{s: {not_in: ['SHOP1']}, n: [2, 4]}": "s <> 'SHOP1' AND n BETWEEN 2 AND 4",
    "{s: {gte: 'shop2', lt: 'Zoo'}}": "s >= 'shop2' AND s < 'Zoo'",
    "{own: 'shop2'}": "own = 'shop2'",
    "{bytes: ['shop1', 'é']}": "bytes IN ('shop1', 'é')",
    "{bytes: {lt: 'a'}}": "bytes < 'a'",
    "{e: 'a'}": "e = 'a'",
    "{e: 'a'::ENUM('b', 'a', 'A')}": "e = 'a'::ENUM('b', 'a', 'A')",
    "{naive: {lt: '2024-02-15'}}": "naive < '2024-02-15'",
    "{zoned: {lt: '2024-02-15'}}": "zoned < '2024-02-15'",
    "{zoned: {lt: '2567-02-15 10:00:00'}}": "zoned < '2567-02-15 10:00:00'",
    "{zoned: {lt: DATE '2024-02-15'}}": "zoned < DATE '2024-02-15'",
    f"{{zoned: {{lt: {NOON}}}}}": f"zoned < {NOON}",
    f"{{naive: {{lt: {NOON}}}}}": f"naive < {NOON}",
}
STRINGS = [
    *(condition for condition in STRUCTS.values() if "ENUM" not in condition),
    *(
        "s LIKE 'shop%'",
        "s ILIKE 'shop2'",
        "own LIKE 'shop%'",
        "e LIKE 'a'",
        "'a' = 'A' OR n = 1",
    ),
    *("n > 7/2 - 0.25", "n < 1/0", "bytes LIKE 'shop%'", f"zoned < {NOON} + INTERVAL 1 MONTH"),
]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "t.duckdb"
    with connect(path) as con, brief_calibration():
        create(con, "t", 600, COLUMNS)
        fit(con, "whole", "t")
        fit(con, "clustered", "t", "outliers := 5, budget := '16KB'")
        duckcube.install(con)
    return path


@pytest.fixture(scope="module")
def own_database(file):
    """Some settings reach every connection to a database."""
    with connect() as con:
        yield con.execute(f"ATTACH '{file}' AS file (READ_ONLY); SET search_path = 'memory.main,file.main'")


@pytest.fixture(params=SETTINGS, ids="=".join)
def setting(request, own_database):
    name, value = request.param
    own_database.execute(f"SET TimeZone = 'America/New_York'; SET {name} = '{value}'")
    yield name
    own_database.execute(f"RESET {name}")


def assert_follows_or_refuses(con, setting, asked, condition, may_refuse):
    try:
        truth = one(con, f"SELECT count(*) FROM t WHERE {condition}")
    except duckdb.Error:  # SQL has no answer, so there is none to differ from
        return
    try:
        assert one(con, asked) == truth, asked
    except duckdb.Error:
        assert may_refuse and setting in refusal(con, asked), asked


def test_conditions(own_database, setting):
    con = own_database
    con.execute("SET VARIABLE m = cube_open('whole')")
    for ranges, condition in [*STRUCTS.items(), *((f"$${text}$$", text) for text in STRINGS)]:
        for asked in (
            f"SELECT cube_count(getvariable('m'), {ranges})",
            f"SELECT approx_count('whole', {ranges})",
        ):
            assert_follows_or_refuses(
                con, setting, asked, condition, setting == "Calendar" and NOON in ranges
            )


def test_batches_and_bounds(own_database, setting):
    asked = """
        SELECT (SELECT count(*) FROM t WHERE s = label), approx_count('whole', {s: label}),
            approx_count_bounds('clustered', {s: label})
        FROM (SELECT unnest($1) AS label)
    """
    for truth, answer, bounds in rows(own_database, asked, [[*SHOPS, "shop2", "ZED"]]):
        assert truth == answer and holds(bounds, truth)


def test_groups(own_database, setting):
    con = own_database
    for name in ("s", "own", "bytes", "e"):
        counts = rows(con, f"SELECT count FROM approx_crosstab('whole', ['{name}'])")
        assert sorted(counts) == sorted(rows(con, f"SELECT count(*) FROM t GROUP BY {name}"))
    for unit in ("day", "month"):
        asked = f"SELECT epoch(zoned), count FROM approx_crosstab('whole', {{zoned: '{unit}'}})"
        if (setting, unit) == ("Calendar", "month"):
            assert setting in refusal(con, asked)
        else:
            truth = rows(con, f"SELECT epoch(date_trunc('{unit}', zoned)), count(*) FROM t GROUP BY 1")
            assert rows(con, asked) == sorted(truth)


def test_ordinary_sql_follows_a_binary_column(own_database, setting):
    query = "SELECT bytes, count(*) FROM t WHERE bytes <> 'shop1' GROUP BY 1"
    asked = f"FROM approx_query($${query}$$, 'whole', fallback := false)"
    assert sorted(rows(own_database, asked)) == sorted(rows(own_database, query))


def test_a_fit_is_the_same_whatever_the_settings(own_database, setting):
    asked = "SELECT checksum FROM {} WHERE kind = 'part'"
    assert one(own_database, asked.format("cube_fit('t')")) == one(own_database, asked.format("whole"))


@pytest.mark.parametrize(
    ("name", "value", "touched"),
    [
        ("default_collation", "NoCase", ("{s", "{own", "{e", "{bytes")),
        ("default_collation", "de", ("{e", "{own")),
        ("Calendar", "buddhist", ("{naive", "{zoned")),
        ("disable_timestamptz_casts", "true", ("{zoned",)),
        ("integer_division", "true", ()),
        ("ieee_floating_point_ops", "false", ()),
    ],
)
def test_the_stored_macros(file, name, value, touched):
    with duckdb.connect() as con:
        con.execute(f"ATTACH '{file}' AS file (READ_ONLY); USE file; SET TimeZone = 'America/New_York'")
        estimate = "SELECT approx_avg('clustered', {naive: {lt: '2024-02-15'}, n: [1, 5]}, 'n')"
        usual = one(con, estimate)
        con.execute(f"SET {name} = '{value}'")
        assert one(con, estimate) == pytest.approx(usual, rel=1e-9)
        for ranges in (ranges for ranges in STRUCTS if ranges.startswith(touched)):
            condition = STRUCTS[ranges]
            may_refuse = value == "de" or "ENUM" in ranges or ("naive" in ranges and name == "Calendar")
            assert_follows_or_refuses(
                con, name, f"SELECT approx_count('whole', {ranges})", condition, may_refuse
            )


def test_a_part_without_a_collation_takes_that_of_the_others(con):
    """The first release stored a default_collation as the column's own, so such tables get both kinds."""
    con.execute("""
        CREATE TABLE old AS SELECT 'Shop' COLLATE nocase AS s; CREATE TABLE new AS SELECT 'SHOP' AS s;
        CREATE TABLE other AS SELECT 'shop' COLLATE noaccent AS s;
        CREATE TABLE fuller AS SELECT 'shoP' COLLATE de.nocase AS s;
        CREATE TABLE m AS FROM cube_fit('old') UNION ALL FROM cube_fit('new');
        INSERT INTO m FROM cube_fit('fuller');
        CREATE TABLE clash AS FROM m UNION ALL FROM cube_fit('other')
    """)
    duckcube.install(con)
    for function in ("approx_count", "own.approx_count"):
        assert one(con, f"SELECT {function}('m', {{s: 'shop'}})") == 3
        assert "disagree" in refusal(con, f"SELECT {function}('clash')")
