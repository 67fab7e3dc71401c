"""A model stored by a release opens in every later one. The fixtures are never made again.

format_1 has four parts of generated sales: a fresh fit, an updated one, Gaussians, and exact rows.
"""

import json
from pathlib import Path

import pytest
from referee import close, one, rows

from duckcube.model.format.layout import FORMAT

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_stored_model_gives_its_answers_and_takes_new_rows(con, version):
    stored = FIXTURES / f"format_{version}.parquet"
    con.execute("CREATE TABLE cube AS FROM read_parquet(?)", [str(stored)])
    for sql, expected in json.loads(stored.with_suffix(".json").read_text()).items():
        assert [list(row) for row in rows(con, sql)] == close(expected), sql

    con.execute("""
        CREATE TABLE new_rows AS SELECT * REPLACE (id::HUGEINT AS id) FROM cube_outliers('cube');
        DELETE FROM cube WHERE part = 'gaussian';
        CREATE TABLE updated AS FROM cube_update('cube', 'new_rows')
    """)
    assert one(con, "SELECT approx_count('updated') - approx_count('cube')") == one(
        con, "SELECT count(*) FROM new_rows"
    )
