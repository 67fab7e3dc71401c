"""A model stored by a release opens in every later one. The fixtures are never made again.

format_1 has four parts of generated sales: a fresh fit, an updated one, Gaussians, and exact rows.
format_1_blurred is a model of generated visits after three updates, which blurred most of its subclusters.
Release 94312dc wrote it, as Parquet and as a pickled Cube, and gave its answers.
format_2 has three parts of generated readings: Gaussians that are cut off at a reach, an updated one with
named and rounded totals and a soft bin, and one in format 1.
format_2_correlated is generated readings in correlated Gaussians, cut off at ellipsoids, with totals.
It is stored as Parquet and as a pickled Cube.
format_2_derived was fitted for a query. It has two derived columns, one of a column that it does not hold.
"""

import json
import pickle
from pathlib import Path

import pytest
from referee import close, one, rows

import duckcube
from duckcube.model.format.layout import FORMAT

FIXTURES = Path(__file__).parent / "fixtures"
STORED = [*(f"format_{version}.parquet" for version in range(1, FORMAT + 1)), "format_1_blurred.parquet"]
PICKLED = ["format_1_blurred", "format_2_correlated"]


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
        assert [list(row) for row in rows(con, sql)] == close(expected), sql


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
