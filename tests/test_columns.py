"""Values of every SQL type go into a model, and come back, without loss."""

import json

import numpy as np
import pyarrow as pa
import pytest
from knobs import brief_calibration
from referee import connect, create, fit, one, python_refusal, refusal, rows, settings, sql_name
from stored_format import column_row, redeclared
from typed_values import CATEGORICAL, VALUES, create_typed, is_number

import duckcube

EDITED = "damaged: rows were edited"  # where a wrong checksum says "missing, doubled or edited"
NAMES = [*VALUES, *CATEGORICAL]
ARGUMENTS = f"measure := 'mark', categorical := {CATEGORICAL}"


@pytest.fixture(scope="module")
def typed():
    """With the model `whole`, which has every row of the table."""
    with connect() as con:
        create_typed(con, "typed")
        fit(con, "whole", "typed", ARGUMENTS)
        yield con


def checksum(table):
    return table["checksum"].drop_null().to_pylist()


def assert_holds_the_rows(con, model, table="typed"):
    assert one(con, f"SELECT count(*) FROM (FROM {table} EXCEPT ALL FROM cube_outliers('{model}'))") == 0
    assert one(con, f"SELECT approx_count('{model}')") == one(con, f"SELECT count(*) FROM {table}")


@pytest.mark.parametrize("name", NAMES)
def test_values_compare_as_in_duckdb(typed, name):
    x, has_order = sql_name(name), not name.startswith(("ENUM", "UUID"))
    for ranges, test in [("v", "= v"), ("{lt: v}", "< v")][: 1 + has_order]:
        calls = f"approx_sum('whole', {{{x}: {ranges}}}), (SELECT sum(mark) FROM typed WHERE {x} {test})"
        found = rows(typed, f"SELECT {calls} FROM (SELECT {x} AS v FROM typed WHERE v NOTNULL)")
        assert found and all(ours == exact for ours, exact in found), (test, found)


@pytest.mark.parametrize(
    "layout",
    [
        ["arrow_lossless_conversion = true"],
        ["arrow_large_buffer_size = true"],
        ["arrow_output_version = '1.5'", "produce_arrow_string_view = true"],
    ],
    ids=["lossless", "large", "views"],
)
def test_every_arrow_layout_reads_the_same(typed, layout):
    """SQL hands a fit the arguments of a UDF, and a relation hands it Arrow batches."""
    with settings(typed, *layout):
        fit(typed, "again", "typed", ARGUMENTS)
        cube = duckcube.fit(typed.table("typed"), measure="mark", categorical=CATEGORICAL)
    expected = checksum(typed.table("whole").select("checksum").to_arrow_table())
    assert checksum(typed.table("again").select("checksum").to_arrow_table()) == expected
    assert checksum(cube.to_arrow()) == expected


def test_slices_and_chunks_of_an_arrow_table_read_the_same(typed):
    table = typed.sql("SELECT COLUMNS(lambda name: name NOT LIKE '%HUGEINT%') FROM typed")
    table = table.to_arrow_table()
    labels, count = [name for name in CATEGORICAL if name in table.column_names], len(table)
    pieces = [table[1:], table[:0], table[:3]]
    copied = table.take([*range(1, count), *range(3)])
    models = [duckcube.fit(each, categorical=labels) for each in (copied, pa.concat_tables(pieces))]
    assert checksum(models[0].to_arrow()) == checksum(models[1].to_arrow())
    assert models[1].count() == count + 2


def test_rows_survive_sql_arrow_and_parquet(typed, tmp_path):
    assert_holds_the_rows(typed, "whole")
    duckcube.load("whole", typed).save(path := tmp_path / "whole.parquet")
    cube, original = duckcube.load(path), duckcube.load("whole", typed)
    assert checksum(cube.to_arrow()) == checksum(original.to_arrow())
    for name in NAMES:
        found, expected = (each.crosstab([name], measures=["mark"]) for each in (cube, original))
        assert found["sum_mark"] == expected["sum_mark"], name


def test_rows_of_several_batches_are_joined(typed):
    typed.execute("""
        CREATE VIEW first AS FROM typed WHERE mark = 2 OR "DOUBLE" IS NULL;
        CREATE VIEW second AS FROM typed WHERE mark <= 2 UNION ALL FROM typed WHERE mark = 2;
        CREATE VIEW joined AS FROM first UNION ALL FROM second
    """)
    fit(typed, "begun", "first", ARGUMENTS)
    typed.execute("CREATE TABLE updated AS FROM cube_update('begun', 'second')")
    assert_holds_the_rows(typed, "updated", "joined")


@pytest.mark.parametrize("sql_type", [name for name in VALUES if is_number(name)])
def test_a_number_is_summed_as_its_double(typed, sql_type):
    calls = f"approx_sum('whole', {{mark: mark}}, '{sql_type}'), {sql_name(sql_type)}::DOUBLE"
    found, exact = np.array(rows(typed, f"SELECT {calls} FROM typed"), dtype=float).T
    np.testing.assert_allclose(found, exact, rtol=1e-15)


@pytest.fixture(scope="module")
def clustered():
    """A model table with frames, in which values are stored as text."""
    columns = {
        "single": "[0.1, 250][1 + i % 2]::FLOAT",
        "money": "[-0.05, 1.5][1 + i % 2]::DECIMAL(4, 2)",
        "price": "money",
        "nanos": "make_timestamp_ns(3_000_000_000 * (i % 2))",
        "day": "DATE '1970-01-01' + 6 * (i % 2)::INTEGER",
    }
    with connect() as con, brief_calibration():
        create(con, "t", 20, columns)
        fit(con, "m", "t", "outliers := 0, clusters := 1, categorical := ['single', 'money'], totals := []")
        return con.table("m").to_arrow_table()


def test_units_and_short_text(clustered):
    records = clustered.to_pylist()
    for name, labels in (("single", {"0.1", "250.0"}), ("money", {"-0.05", "1.50"})):
        assert set(records[column_row(clustered, name)[0]]["texts"]) == labels
    (cluster,) = (record for record in records if record["kind"] == "cluster")
    for position, name, keys_per_unit, mean in ((3, "nanos", 10**9, 1.5), (4, "day", 1, 3)):
        shift = int(column_row(clustered, name)[1].get("shift", 0)) / keys_per_unit
        assert shift + cluster["sum"][position] / cluster["n"] == mean


def test_the_forger_alone_does_no_damage(clustered):
    assert duckcube.load(redeclared(clustered, "price", shift="-0.05")).count() == 20


@pytest.mark.parametrize(
    "text",
    ["", "x", "1.234", "1e2", " 1", "100", "1_0", "٣", "9" * 5000, None],
    ids=lambda text: str(text)[:9],
)
def test_bad_text_is_refused(clustered, text):
    assert EDITED in python_refusal(duckcube.load, redeclared(clustered, "price", shift=text))


@pytest.mark.parametrize(
    ("sql_type", "array"),
    [
        ("TINYINT", pa.array([300])),
        ("INTEGER", pa.array([1.5])),
        ("HUGEINT", pa.array([1e30])),
        ("DOUBLE", pa.array([True])),
        ("DATE", pa.array([1])),
        ("TIMESTAMP", pa.array([1], pa.timestamp("ns"))),
        ("TIMESTAMP", pa.array([2**62], pa.timestamp("s"))),
        ("VARCHAR", pa.array([1])),
        ("VARCHAR", pa.array([[1]])),
        ("BOOLEAN", pa.array(["maybe"])),
    ],
)
def test_values_that_cannot_be_the_column_are_refused(con, sql_type, array):
    """As a stored outlier, and as a new row."""
    cube = duckcube.fit(con.sql(f"SELECT NULL::{sql_type} AS x"))
    table = cube.to_arrow()
    whole = pa.StructArray.from_arrays([array.take([0] * len(table))], ["x"])
    changed = table.drop_columns("row").append_column("row", whole)
    assert EDITED in python_refusal(duckcube.load, changed)
    assert "'x'" in python_refusal(cube.update, pa.table({"x": array}))


@pytest.mark.parametrize("sql_type", ["BLOB", "INTERVAL", "TIME WITH TIME ZONE", "INTEGER[]", "ENUM('a')[]"])
def test_other_types_are_refused_by_name(con, sql_type):
    con.execute(f"CREATE TABLE t (price {sql_type})")
    assert "'price'" in refusal(con, "FROM cube_fit('t')")


def test_a_date_cannot_be_categorical(con):
    con.execute("CREATE TABLE t (price DATE)")
    assert "'price'" in refusal(con, "FROM cube_fit('t', categorical := ['price'])")


@pytest.mark.parametrize(
    "fields",
    [
        {"type": "BLOB"},
        {"type": "DECIMAL(39,0)"},
        {"type": "DECIMAL(4,5)"},
        {"type": "DECIMAL(4,2)\n"},
        {"type": "INTEGER); SELECT (1"},
        {"type": "VARCHAR", "collation": "nocase; SELECT 1"},
        {"type": "INTEGER", "collation": "nocase"},
        {"type": "DATE", "categorical": True},
    ],
    ids=json.dumps,
)
def test_bad_stored_columns_are_refused(clustered, fields):
    assert EDITED in python_refusal(duckcube.load, redeclared(clustered, "price", **fields))


def test_names_are_found_as_duckdb_finds_them(con):
    con.execute('CREATE TABLE t AS SELECT 1 AS "Fare", 2 AS "Éa", 3 AS "éa"')
    fit(con, "m", "t")
    assert [one(con, f"SELECT approx_sum('m', NULL, '{name}')") for name in ("fARE", "ÉA", "éA")] == [1, 2, 3]
    assert "not in the model" in refusal(con, "SELECT approx_sum('m', NULL, 'tip')")
