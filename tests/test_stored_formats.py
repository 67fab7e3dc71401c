"""A model stored by a release opens in every later one. The fixtures are never made again.

format_1 has four parts of generated sales: a fresh fit, an updated one, Gaussians, and exact rows.
format_1_blurred is a model of generated visits after three updates, which blurred most of its subclusters.
Release 94312dc wrote it, as Parquet and as a pickled Cube, and gave its answers.
format_2 has three parts of generated readings: Gaussians that are cut off at a reach, an updated one with
named and rounded totals and a soft bin, and one in format 1.
format_2_correlated is generated readings in correlated Gaussians, cut off at ellipsoids, with totals.
It is stored as Parquet and as a pickled Cube.
format_2_derived was fitted for a query. It has two derived columns, one of a column that it does not hold.
format_3 has five parts of generated calls: an updated one whose budget has grown, Gaussians, one that is
kept whole with the wishes of a query and a time zone, a small one whose columns have no gaps, and one that
part_by made.
format_3_dashboard was fitted for six queries of `stars`. It has a lookup, a sketch, a histogram, a top list,
sums of squares, and days with an offset.
"""

import json
import pickle
from pathlib import Path

import pytest
import stars
from referee import close, one, refusal, rows

import duckcube

FIXTURES = Path(__file__).parent / "fixtures"
FORMATS = [1, 2, 3]
STORED = [*(f"format_{version}.parquet" for version in FORMATS), "format_1_blurred.parquet"]
PICKLED = ["format_1_blurred", "format_2_correlated"]
CALLS = """
    SELECT TIMESTAMPTZ '2024-01-01 00:00:00+00' + to_minutes(10 * i) AS made,
        chr((97 + i * i % 7)::INTEGER) AS route, CASE WHEN i % 11 > 0 THEN i * 7919 % 1009 / 4 END AS ms
    FROM range(5000) t(i)
"""


def make_new_rows(con):
    """Of the model's outliers. Parquet has made a HUGEINT a DOUBLE, and an update needs the fitted types."""
    types = rows(con, "SELECT \"column\", type FROM cube_columns('cube')")
    typed = ", ".join(
        f"{column}::{sql_type.replace('ENUM', 'TEXT')} AS {column}" for column, sql_type in types
    )
    con.execute(f"CREATE TABLE new_rows AS SELECT {typed} FROM cube_outliers('cube')")


def assert_gives_its_answers(con, stored, answers):
    con.execute("CREATE TABLE cube AS FROM read_parquet(?)", [str(stored)])
    for sql, expected in json.loads(answers.with_suffix(".json").read_text()).items():
        found = [list(row) for row in rows(con, sql)]
        if "cube_totals" in sql:  # some releases list a part's grouping twice
            found, expected = (list(dict.fromkeys(map(repr, own))) for own in (found, expected))
        assert found == close(expected), sql


@pytest.mark.parametrize("name", [*STORED, *(f"{name}.pickle" for name in PICKLED)])
def test_a_stored_model_gives_its_answers_and_takes_new_rows(con, name, tmp_path):
    stored = FIXTURES / name
    if stored.suffix == ".pickle":
        pickle.loads(stored.read_bytes()).save(stored := tmp_path / "unpickled.parquet")
    assert_gives_its_answers(con, stored, FIXTURES / name)

    make_new_rows(con)
    con.execute("""
        DELETE FROM cube WHERE part = 'gaussian';
        CREATE TABLE updated AS FROM cube_update('cube', 'new_rows')
    """)
    assert one(con, "SELECT approx_count('updated') - approx_count('cube')") == one(
        con, "SELECT count(*) FROM new_rows"
    )


@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_table_takes_a_new_part(con, version):
    con.execute("CREATE TABLE cube AS FROM read_parquet(?)", [str(FIXTURES / f"format_{version}.parquet")])
    make_new_rows(con)
    if version == 1:  # an update takes text for an ENUM, and a part does not
        con.execute("ALTER TABLE new_rows ALTER size TYPE ENUM('small', 'medium', 'large')")
    expected = one(con, "SELECT approx_count('cube') + count(*) FROM new_rows")
    labels = one(con, "SELECT coalesce(list(\"column\"), []) FROM cube_columns('cube') WHERE labels > 0")
    con.execute(f"INSERT INTO cube FROM cube_fit('new_rows', part := 'new', categorical := {labels})")
    assert one(con, "SELECT approx_count('cube')") == expected


def test_the_format_that_is_written_has_a_fixture(con):
    con.execute(f"CREATE VIEW calls AS {CALLS}; CREATE TABLE cube AS FROM cube_fit('calls')")
    assert one(con, "SELECT format FROM cube_info('cube')") == FORMATS[-1]


def test_derived_columns_are_stored_with_the_settings_of_their_fit(con):
    stored = FIXTURES / "format_2_derived.parquet"
    assert_gives_its_answers(con, stored, stored)
    con.execute("""
        CREATE TABLE new_rows AS SELECT 'north' AS site, 20e0 AS level, 70e0 AS flow,
            TIMESTAMPTZ '2024-04-01 01:20:00+00' AS taken FROM range(50);
        CREATE TABLE updated AS FROM cube_update('cube', 'new_rows')
    """)
    at_seven = "approx_count('{}', 'hour = 7')"  # in Kathmandu
    assert one(con, f"SELECT {at_seven.format('updated')} - {at_seven.format('cube')}") == close(50.0)


def test_format_3_knows_its_batches_and_what_its_query_needs(con):
    con.execute("CREATE TABLE cube AS FROM read_parquet(?)", [str(FIXTURES / "format_3.parquet")])
    for batch in range(5):
        con.execute(f"CREATE VIEW batch_{batch} AS {CALLS} WHERE i // 1000 = {batch}")
    for batch, part in enumerate(["updated", "updated", "gaussian", "whole"]):
        con.execute(f"CREATE OR REPLACE VIEW alone AS FROM cube WHERE part = '{part}'")
        assert "already taken in" in refusal(con, f"FROM cube_update('alone', 'batch_{batch}')")
    con.execute("""
        CREATE TABLE updated AS FROM cube_update('alone', 'batch_4');
        SET TimeZone = 'Asia/Tokyo'
    """)
    day = "made >= '2024-01-29' AND made < '2024-01-30' AND route = 'b'"
    truth = one(con, f"SELECT count(*) FROM ({CALLS}) WHERE {day}")
    assert not one(con, "SELECT exact FROM cube_info('updated')")
    assert set(one(con, f"SELECT approx_count_bounds('updated', $${day}$$)").values()) == {truth}


def test_format_3_knows_its_rows_and_its_part_by(con):
    con.execute(
        "CREATE TABLE cube AS FROM read_parquet(?) WHERE part = '2024'", [str(FIXTURES / "format_3.parquet")]
    )
    con.execute(f"CREATE TABLE calls AS {CALLS.replace('5000', '20000, 20100')}")
    assert one(con, "FROM approx_query('SELECT count(*) FROM calls', 'cube', fallback := false)") == 100
    con.execute("INSERT INTO calls VALUES ('2025-06-01', 'a', 1)")
    parts = "SELECT part, sum(n) FROM cube_refresh('cube', 'calls') GROUP BY 1 ORDER BY 1"
    assert rows(con, parts) == [("2024", 100), ("2025", 1)]


def test_format_3_answers_its_dashboard_and_knows_a_session_again(con):
    stored = FIXTURES / "format_3_dashboard.parquet"
    assert_gives_its_answers(con, stored, stored)
    sessions = "FROM approx_query('SELECT count(DISTINCT session_id), count(*) FROM gone', {{gone: '{}'}})"
    before, _ = one(con, sessions.format("cube"))
    stars.create(con, 500).execute("CREATE TABLE updated AS FROM cube_update('cube', 'events')")
    assert one(con, sessions.format("updated")) == (before, 9_500)


def test_gaussians_of_format_1_take_new_rows(con):
    con.execute(
        "CREATE TABLE cube AS FROM read_parquet(?) WHERE part = 'gaussian'",
        [str(FIXTURES / "format_1.parquet")],
    )
    make_new_rows(con)
    con.execute("CREATE TABLE updated AS FROM cube_update('cube', 'new_rows')")
    added = one(con, "SELECT count(*) FROM new_rows")
    assert added and one(con, "SELECT approx_count('updated') - approx_count('cube')") == close(float(added))


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_cube_is_the_model_that_it_was(name):
    cube = pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    saved = duckcube.load(FIXTURES / f"{name}.parquet")
    condition = "page = 'page 3' AND seconds > 30" if "blurred" in name else "site = 'hill' AND level > 21"
    assert cube.to_arrow().to_pylist() == saved.to_arrow().to_pylist()
    assert cube.avg(condition, bounds=True) == saved.avg(condition, bounds=True)
