"""Frames that DuckDB cannot scan as they are, and names that are mistyped."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from referee import fit, one

import duckcube

pytestmark = pytest.mark.in_process

HALVES = pa.table(
    {"x": pa.array(np.array([0.1, 2.5, 0, 65504], "f2"), mask=np.arange(4) == 2), "y": range(4)}
)
SINGLES = HALVES.cast(pa.schema({"x": pa.float32(), "y": pa.int64()}))
FRAMES = {
    "arrow": lambda: HALVES,
    "reader": lambda: HALVES.to_reader(3),
    "dataset": lambda: ds.dataset(HALVES),
    "polars": lambda: pl.from_arrow(HALVES),
    "pandas": HALVES.to_pandas,
    "pandas on arrow": lambda: HALVES.to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda: dd.from_pandas(HALVES.to_pandas(), npartitions=2),
}


@pytest.mark.parametrize("kind", [*FRAMES, "parquet"])
def test_python_takes_dask_frames_and_float16(kind, tmp_path):
    pq.write_table(HALVES, path := tmp_path / "halves.parquet")
    frame = FRAMES.get(kind, lambda: path)
    cube = duckcube.fit(frame(), progress=False)
    assert cube.to_arrow().to_pylist() == duckcube.fit(SINGLES).to_arrow().to_pylist()
    assert cube.update(frame(), repeat=True, progress=False).count({"x": 2.5}) == 2


@pytest.mark.parametrize(
    "call", ["cube_fit('{}')", "cube_fit('{}', derive := {{z: 'y * 2'}})", "cube_update('m', '{}')"]
)
def test_sql_says_what_to_do_with_them(con, call):
    lazy, halves, singles = dd.from_pandas(SINGLES.to_pandas()), HALVES, SINGLES  # noqa: F841
    con.execute("CREATE TABLE t AS FROM singles LIMIT 0")
    fit(con, "m", "t")
    for name, remedy in (("lazy", r"Dask.*\.compute\(\)"), ("halves", "float16.*float32")):
        with pytest.raises(duckdb.Error, match=remedy):
            con.execute(f"FROM {call.format(name)}")
    computed = lazy.compute()  # noqa: F841
    for name in ("computed", "singles"):
        assert con.sql(f"SELECT sum(n) FROM {call.format(name)}").fetchall() == [(4,)]


def test_a_table_hides_such_a_frame(con):
    lazy = dd.from_pandas(SINGLES.to_pandas())  # noqa: F841
    con.execute("CREATE TABLE lazy AS FROM range(2)")
    assert con.sql("SELECT sum(n) FROM cube_fit('lazy')").fetchall() == [(2,)]


@pytest.mark.parametrize(
    "sql",
    [
        *(f"SELECT {name}('sales_cub')" for name in ("approx_count", "approx_sum_bounds", "cube_open")),
        *(f"FROM {name}('sales_cub')" for name in ("cube_info", "cube_outliers")),
        *(f"FROM {name}('sales_cub', 't')" for name in ("cube_update", "cube_check", "cube_audit")),
        "FROM approx_crosstab('sales_cub', ['x'])",
    ],
)
def test_a_mistyped_model_is_named_with_the_nearest_table(con, sql):
    con.execute("CREATE TABLE t AS SELECT 1 AS x")
    fit(con, "sales_cube", "t")
    with pytest.raises(duckdb.Error, match=r'sales_cub does not exist!\s+Did you mean "sales_cube"'):
        one(con, sql)


def test_python_lists_the_models_in_place_of_a_mistyped_one():
    con = duckcube.connect()
    con.execute("CREATE TABLE t AS SELECT 1 AS x")
    with pytest.raises(duckcube.CubeError, match=r"model 'cube' does not exist\. Make it with"):
        duckcube.load("cube", con)
    fit(con, "sales_cube", "t")
    listing = r"model 'cube' does not exist.*\(sales_cube\)"
    with pytest.raises(duckcube.CubeError, match=listing):
        duckcube.load("cube", con)
    for models in ("cube", {"t": "cube"}):
        with pytest.raises(duckdb.CatalogException, match=listing):
            duckcube.query(con, "SELECT count(*) FROM t", models)
    with pytest.raises(duckdb.CatalogException, match="name other does not exist"):
        duckcube.query(con, "SELECT count(*) FROM t, other", {"t": "sales_cube"})
