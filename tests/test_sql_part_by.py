"""`part_by`, and the name that `cube_update` gives its result."""

import tempfile
import time

import pyarrow as pa
import pytest
from knobs import brief_calibration, impatient_jobs, jobs_parked, short_runs, small_batches, small_samples
from referee import (
    assert_bounded,
    assert_exact,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    pick,
    random_conditions,
    refusal,
    rows,
    uniform,
)

import duckcube
from duckcube import CubeError

COLUMNS = {
    "day": "DATE '2024-01-01' + (hash(i) % 91)::INTEGER",
    "shop": pick(1, ["a", "b", "c"]),
    "x": normal(2),
    "y": uniform(4),
}
MONTH = "part_by := $$strftime(day, '%Y-%m')$$"


def sizes(con, model):
    return rows(con, f"SELECT part, sum(n) FROM {model} GROUP BY 1 ORDER BY 1")


def checksums(con, model):
    return rows(con, f"SELECT part, checksum FROM {model} WHERE kind = 'part' ORDER BY 1")


def test_each_value_is_a_part_with_its_own_rows_and_budget(con, tmp_path):
    create(con, "t", 30_000, COLUMNS)
    fit(con, "m", "t", f"{MONTH}, budget := '16KB', measure := 'x'")
    assert sizes(con, "m") == rows(
        con, "SELECT strftime(day, '%Y-%m'), count(*) FROM t GROUP BY 1 ORDER BY 1"
    )
    con.execute("CREATE TABLE one_part AS FROM m WHERE part = '2024-02'")
    con.execute("CREATE VIEW february AS FROM t WHERE month(day) = 2")
    assert 12_000 < parquet_bytes(con, "one_part", tmp_path) <= 16_000
    assert_bounded(con, "one_part", "february", random_conditions(con, "february", 20), "x")


def test_runs_samples_and_parking_lose_no_row(con, monkeypatch):
    runs = short_runs(monkeypatch, 10_000)
    small_batches(monkeypatch, 3_000)
    impatient_jobs(monkeypatch, 0.01)
    small_samples(monkeypatch, 4_000)
    parked = []

    def slowly(x):
        time.sleep(0.1)
        parked.extend(jobs_parked())
        return x

    con.create_function("slowly_parted", slowly, ["DOUBLE"], "DOUBLE", type="arrow", side_effects=True)
    create(con, "t", 30_000, COLUMNS)
    con.execute("CREATE VIEW slow AS SELECT * REPLACE (slowly_parted(x) AS x) FROM t")
    fit(con, "m", "slow", "part_by := 'shop', budget := '16KB'")
    assert any(parked) and len(runs) > 5
    assert sizes(con, "m") == rows(con, "SELECT shop, count(*) FROM t GROUP BY 1 ORDER BY 1")
    assert_bounded(con, "m", "t", random_conditions(con, "t", 20), "x")


def test_the_source_is_read_once_however_many_parts(con):
    con.execute(
        "CREATE SEQUENCE reads; CREATE VIEW t AS SELECT i, nextval('reads') AS x FROM range(50_000) r(i)"
    )
    fit(con, "m", "t", "cols := ['x'], part_by := 'i % 40'")
    assert len(sizes(con, "m")) == 40
    assert one(con, "SELECT currval('reads')") <= 50_000 + 2 * 2048


@pytest.mark.parametrize(
    "arguments",
    [
        "cols := ['x'], part_by := 'month(DAY)'",
        "derive := {m: 'month(day)'}, part_by := 'M'",
        "queries := ['SELECT sum(x) FROM t'], part_by := 'extract(month FROM day)'",
    ],
)
def test_it_may_read_unfitted_and_derived_columns(con, arguments):
    create(con, "t", 300, COLUMNS)
    fit(con, "m", "t", arguments)
    assert sizes(con, "m") == rows(con, "SELECT month(day)::VARCHAR, count(*) FROM t GROUP BY 1 ORDER BY 1")
    assert_exact(con, "m", "t", random_conditions(con, "t", 5, ["x"]), "x")


def test_any_value_names_a_part_and_no_rows_give_none(con):
    con.execute("""CREATE TABLE t AS FROM (VALUES (NULL), (''), ('it''s'), ('é'), (NULL)) v("a b")""")
    fit(con, "m", "t", """part_by := '"a b"'""")
    assert sizes(con, "m") == [("''", 1), ("NULL", 2), ("it's", 1), ("é", 1)]
    con.execute("""DELETE FROM t; INSERT INTO m FROM cube_fit('t', part_by := '"a b"')""")
    assert len(sizes(con, "m")) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("part_by := 5", "one expression in quotes"),
        ("part_by := 'i, s'", "one expression in quotes"),
        ("part_by := 'i) FROM t; DROP TABLE t; --'", "one expression in quotes"),
        ("part_by := 'i FROM t'", "one expression in quotes"),
        ("part_by := '(SELECT 1)'", "is a subquery"),
        ("part_by := 'random()'", "deterministic"),
        ("part_by := 'sum(i)'", "of one row"),
        ("part_by := 'point.i'", "column['field']"),
        ("part_by := 'i', part := 'a'", "one or the other"),
        ("part_by := 'i'", "over 5,000 values"),
        ("part_by := 's'", "at most 200 characters"),
        ("cols := ['nothing'], part_by := 'i % 2'", "has no column 'nothing'"),
    ],
)
def test_refusals(con, arguments, message):
    con.execute("CREATE TABLE t AS SELECT i, repeat('s', 201) AS s FROM range(5_001) r(i)")
    assert message in refusal(con, f"FROM cube_fit('t', {arguments})")


def test_python_gives_the_same_parts_from_any_source(database, tmp_path):
    with database.cursor() as con, brief_calibration():
        con.execute("ATTACH ':memory:' AS parted; USE parted")
        create(con, "t", 9_000, COLUMNS)
        fit(con, "m", "t", "part_by := 'x > 0', budget := '16KB'")
        table = con.table("t").to_arrow_table()
        for data in (con.table("t"), table, iter(table.to_batches(1_000))):
            con.register("theirs", duckcube.fit(data, part_by="x > 0", budget="16KB").to_arrow())
            assert checksums(con, "theirs") == checksums(con, "m")
        for data in (con.table("t").limit(0), table[:0]):
            with pytest.raises(CubeError, match="no rows, so part_by has no values"):
                duckcube.fit(data, part_by="shop")
        con.execute("USE memory; DETACH parted")


def test_a_full_disk_is_named(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "wb"))  # noqa: SIM115
    with pytest.raises(CubeError, match=r"is full.*TMPDIR"):
        duckcube.fit(pa.table({"x": [1, 2]}), part_by="x")


@pytest.mark.parametrize("count", [100, 6_000])
@pytest.mark.parametrize("parts", ["part := 'old'", "part_by := 'shop'"])
@pytest.mark.parametrize("new", [0, 500])
def test_an_update_has_the_name_that_it_is_given(con, count, parts, new, tmp_path):
    create(con, "t", count, COLUMNS)
    fit(con, "m", "t", f"{parts}, budget := '16KB'")
    name = "it's " + "all " * 40
    con.execute(f"CREATE TABLE more AS FROM t LIMIT {new}; INSERT INTO t FROM more")
    con.execute("CREATE TABLE u AS FROM cube_update('m', 'more', part := ?, repeat := true)", [name])
    assert sizes(con, "u") == [(name, count + min(new, count))]
    assert parquet_bytes(con, "u", tmp_path) <= 16_000
    assert_bounded(con, "u", "t", random_conditions(con, "t", 10), "x")


def test_an_update_refuses_a_name_that_a_fit_would(con):
    create(con, "t", 10, COLUMNS)
    fit(con, "m", "t")
    assert "part cannot be ''" in refusal(con, "FROM cube_update('m', 't', part := '')")
    cube = duckcube.fit(table := pa.table({"x": [1]}))
    assert set(cube.update(table, part="all", repeat=True).to_arrow()["part"].to_pylist()) == {"all"}
    with pytest.raises(CubeError, match="part cannot be 5"):
        cube.update(table, part=5)
