"""Sources that do not give the same rows each time that they are read."""

import itertools
import os

import pyarrow as pa
import pytest
from knobs import small_samples
from referee import connect, fit, one, refusal

import duckcube
from duckcube import CubeError

ROWS = 6_000
SMALL = "budget := '12KB', clusters := 3"
IS_SECOND = f"nextval('seen') > {ROWS}"
CHANGES = {
    "no rows": (f"FROM range({ROWS}) t(x) WHERE NOT {IS_SECOND}", "second scan gave 0 rows"),
    "a few fewer": (f"FROM range({ROWS}) t(x) WHERE NOT ({IS_SECOND} AND x < 20)", "its first more"),
    "more": (f"FROM range({ROWS}) t(x) WHERE {IS_SECOND} OR x > 200", "its first fewer"),
    "numbers": (f"SELECT x + if({IS_SECOND}, 2000, 0) AS y FROM range({ROWS}) t(x)", "values of 'y'"),
    "labels": (f"SELECT x, if({IS_SECOND} OR x < 3000, 'a', 'b') AS s FROM range({ROWS}) t(x)", "of 's'"),
    "NULLs": (f"SELECT if({IS_SECOND} AND x % 3 = 0, NULL, x) AS y FROM range({ROWS}) t(x)", "of 'y'"),
}


@pytest.fixture(autouse=True)
def _two_scans(monkeypatch):
    small_samples(monkeypatch, 2_000)


@pytest.mark.parametrize(("view", "says"), CHANGES.values(), ids=CHANGES)
def test_a_second_scan_that_differs_is_refused(con, view, says):
    for method in ("histogram", "gaussian"):
        con.execute(f"DROP VIEW IF EXISTS v; CREATE OR REPLACE SEQUENCE seen; CREATE VIEW v AS {view}")
        assert says in refusal(con, f"FROM cube_fit('v', {SMALL}, method := '{method}')")
    con.execute(f"DROP VIEW v; CREATE OR REPLACE SEQUENCE seen; CREATE VIEW v AS {view}")
    with pytest.raises(CubeError, match=says):
        duckcube.fit(con.view("v"), budget="12KB")


def test_a_check_of_such_a_source_is_refused(con):
    con.execute(f"CREATE SEQUENCE seen; CREATE VIEW v AS {CHANGES['no rows'][0]}")
    con.execute(f"CREATE TABLE t AS FROM range({ROWS}) t(x)")
    fit(con, "m", "t", SMALL)
    assert "second scan" in refusal(con, "FROM cube_check('m', 'v')")


def test_random_values_are_fitted_as_one_draw_of_them(con):
    con.execute(f"SELECT setseed(0.5); CREATE VIEW v AS SELECT random() AS x FROM range({ROWS})")
    fit(con, "m", "v", SMALL)
    assert one(con, "SELECT approx_count('m')") == ROWS
    assert one(con, "SELECT approx_avg('m')") == pytest.approx(0.5, abs=4 / (12 * ROWS) ** 0.5)


def test_a_source_that_stays_the_same_passes_whatever_its_size_and_seed(con):
    for count, seed in itertools.product((2_001, 2_600, 9_973), range(2)):
        con.execute(
            f"CREATE OR REPLACE VIEW v AS SELECT i // 700 AS x, i::VARCHAR AS s FROM range({count}) t(i)"
        )
        assert one(con, f"SELECT sum(n) FROM cube_fit('v', {SMALL}, seed := {seed})") == count


def test_a_small_source_is_not_read_through_again(con):
    seen = []
    with connect() as own, pytest.MonkeyPatch.context() as patch:
        small_samples(patch, 100_000)
        own.create_function("seen", lambda x: seen.append(len(x)) or x, ["BIGINT"], "BIGINT", type="arrow")
        own.execute("CREATE VIEW v AS SELECT seen(i) % 5 AS x FROM range(20000) t(i)")
        assert one(own, "SELECT sum(n) FROM cube_fit('v')") == 20_000
    assert sum(seen) <= 20_000 + 2_048


def test_an_arrow_reader_is_not_taken_for_an_empty_table(con):
    table = pa.table({"x": range(ROWS)})
    con.register("reader", table.to_reader(500))
    assert "scan" in refusal(con, f"FROM cube_fit('reader', {SMALL})")
    assert duckcube.fit(table.to_reader(500), budget="12KB").count() == ROWS


@pytest.fixture
def pipe():
    """The path of a pipe that holds 500 numbers."""
    reading, writing = os.pipe()
    os.write(writing, "".join(f"{number}\n" for number in range(500)).encode())
    os.close(writing)
    yield f"/dev/fd/{reading}"
    os.close(reading)


def test_a_pipe_that_duckdb_drains_to_detect_its_form_is_refused(con, pipe):
    reader = f"read_csv('{pipe}', columns = {{x: 'BIGINT'}}, header = false)"
    con.execute(f"""CREATE VIEW "the pipe" AS FROM {reader}; CREATE VIEW v AS FROM "The Pipe" WHERE x > 0""")
    con.execute("CREATE VIEW other AS FROM range(5) t(x)")
    fit(con, "m", "other")
    for call in (
        "cube_fit('the pipe')",
        "cube_fit('own.main.V')",
        "cube_update('m', 'v')",
        "cube_check('m', 'v')",
    ):
        assert "reads the pipe" in refusal(con, f"FROM {call}")
    with pytest.raises(CubeError, match="reads the pipe"):
        duckcube.fit(con.sql(f"FROM {reader}"))


@pytest.mark.parametrize(
    "definition",
    [
        "CREATE MACRO piped() AS TABLE FROM read_csv('{}', {}); CREATE VIEW v AS FROM piped()",
        "CREATE MACRO piped() AS '{}'; CREATE VIEW v AS FROM read_csv(piped(), {})",
        "SET VARIABLE piped = '{}'; CREATE VIEW v AS FROM read_csv(getvariable('piped'), {})",
    ],
)
def test_so_is_one_behind_a_macro_or_a_variable(con, pipe, definition):
    con.execute(definition.format(pipe, "columns = {x: 'BIGINT'}, header = false"))
    assert "reads the pipe" in refusal(con, "FROM cube_fit('v')")


@pytest.mark.in_process
def test_so_is_one_whose_form_a_relation_has_detected(con, pipe):
    (relation := con.read_csv(pipe)).create_view("v")
    assert "reads the pipe" in refusal(con, "FROM cube_fit('v')")
    with pytest.raises(CubeError, match="reads the pipe"):
        duckcube.fit(relation)


def test_a_named_pipe_is_refused_before_it_is_opened(con, tmp_path):
    os.mkfifo(tmp_path / "rows.csv")
    assert "reads the pipe" in refusal(con, f"FROM cube_fit('{tmp_path}/rows.csv')")


@pytest.mark.parametrize(
    "statement",
    [
        "WITH v AS (FROM read_csv('{}')) SELECT sum(n) FROM cube_fit('v')",
        "CREATE VIEW v AS FROM read_csv('{}', columns = {{x: 'BIGINT'}}, auto_detect = false);"
        "SELECT sum(n) FROM cube_fit('v')",
    ],
)
def test_a_pipe_that_is_opened_once_is_fitted(con, pipe, statement):
    assert one(con, statement.format(pipe)) == 500
