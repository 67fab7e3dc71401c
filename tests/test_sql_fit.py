"""cube_fit: its sources, its arguments, its budget and the table that it gives."""

import re

import pandas as pd
import pytest
from knobs import small_batches, small_samples
from referee import (
    assert_bounded,
    assert_exact,
    close,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    random_conditions,
    refusal,
    rows,
    sometimes_null,
    uniform,
)

TOTALS = "SELECT approx_count('m'), approx_sum('m', measure := 'x')"
TEN = "SELECT range AS x FROM range(10)"


@pytest.mark.parametrize(
    ("setup", "name"),
    [
        (f"CREATE TABLE t AS {TEN}", "T"),
        (f"CREATE VIEW t AS {TEN}", "t"),
        (f"CREATE TEMP TABLE t AS {TEN}", "t"),
        (f"CREATE SCHEMA s; CREATE TABLE s.t AS {TEN}", "own.s.t"),
        (f"CREATE TABLE t (x BIGINT); BEGIN; INSERT INTO t {TEN}", "t"),
        (f'CREATE TABLE "select" AS {TEN}', "select"),
        (f"""CREATE TABLE "it's é t" AS {TEN}""", "it's é t"),
        (f'CREATE TABLE "a.b ""c""" AS {TEN}', '"a.b ""c"""'),
        (f"CREATE TABLE source AS {TEN}", "source"),
        (f"CREATE TABLE x AS {TEN}", "x"),
        (f"CREATE SCHEMA s; CREATE TABLE s.json AS {TEN}", 's."json"'),
        (f"COPY ({TEN}) TO 't.parquet'", "t.parquet"),
        (f"""COPY ({TEN}) TO 'it''s.v1.csv.gz'""", "./it's.v1.csv.gz"),
        (f"COPY ({TEN} WHERE x < 4) TO 'a.parquet'; COPY ({TEN} WHERE x >= 4) TO 'b.parquet'", "*.parquet"),
    ],
)
def test_every_kind_of_source(con, setup, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    con.execute(setup)
    fit(con, "m", name)
    assert one(con, TOTALS) == (10, 45)


@pytest.mark.in_process
def test_a_cte_and_a_dataframe_are_sources(con):
    con.execute(f"CREATE TABLE m AS WITH s AS ({TEN}) FROM cube_fit('s')")
    assert one(con, TOTALS) == (10, 45)
    frame = pd.DataFrame({"x": [1.5, None, 3.0], "s": pd.Categorical(["a", "b", None])})  # noqa: F841
    con.execute("CREATE OR REPLACE TABLE m AS FROM cube_fit('frame')")
    assert one(con, TOTALS + ", approx_count('m', {s: 'a'})") == (3, 4.5, 1)


def test_a_missing_source_is_named_and_never_run(con):
    con.execute(f"CREATE TABLE t AS {TEN}")
    for name in ("nowhere", "nowhere.parquet", "t; DROP TABLE t", "(FROM t)", "t') --"):
        with pytest.raises(Exception, match=re.escape(name)) as caught:
            fit(con, "m", name)
        assert "Python" not in str(caught.value)
    assert one(con, "SELECT count(*) FROM t") == 10


def test_arguments_may_be_parameters(con):
    con.execute("CREATE TABLE t AS SELECT range AS x, range % 3 AS zone, 'unused' AS s FROM range(10)")
    con.execute(
        """CREATE TABLE m AS FROM cube_fit(
            $1, $2, budget := $3, measure := $4, categorical := $5, weights := $6, part := $7, seed := $8
        )""",
        ["t", ["X", "zone"], "0.1 mb", "X", ["Zone"], {"x": 2.5}, "monday", -1],
    )
    assert one(con, "SELECT part, budget, measure FROM cube_info('m')") == ("monday", 100_000, "x")
    assert rows(con, "SELECT \"column\", labels FROM cube_columns('m')") == [("x", None), ("zone", 3)]
    assert one(con, "SELECT approx_sum($1, $2)", ["m", {"zone": {"in": [0]}}]) == 18
    assert "a range or a set" in refusal(con, "SELECT approx_count('m', {zone: [0, 2]})")


def test_a_prepared_fit_reads_the_source_each_time(con):
    con.execute(f"CREATE TABLE t AS {TEN}; PREPARE again AS SELECT sum(n) FROM cube_fit('t')")
    assert one(con, "EXECUTE again") == 10
    assert one(con, "INSERT INTO t VALUES (1); EXECUTE again") == 11


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("['nope']", "no column 'nope'"),
        ("[]", "cols cannot"),
        ("['x', 'X']", "cols cannot"),
        ("['x', NULL]", "cols cannot"),
        ("['']", "cols cannot"),
        ("['a' || chr(0)]", "cols cannot"),
        ("[1]", "cols cannot"),
        *(
            (f"budget := {b}", "budget cannot")
            for b in ("'big'", "'5 parsecs'", "-1", "'1GB'", "true", "[1]")
        ),
        ("budget := 0", "least that works"),
        ("measure := 'nope'", "measure names"),
        ("['s'], measure := 'x'", "measure names"),
        ("measure := 's'", "must be a number"),
        ("measure := 'd'", "must be a number"),
        ("measure := 'x', categorical := ['x']", "is categorical"),
        ("measure := 1", "measure cannot"),
        ("categorical := ['nope']", "categorical names"),
        ("categorical := ['d']", "only numbers"),
        ("categorical := 1", "categorical cannot"),
        ("weights := {nope: 1}", "weights names"),
        ("weights := {x: 0, s: 0, d: 0}", "all 0"),
        *(
            (f"weights := {w}", "weights cannot")
            for w in ("{x: -1}", "{x: 'a'}", "{x: NULL}", "[1]", "{x: 'nan'::DOUBLE}")
        ),
        *((f"outliers := {n}", "outliers cannot") for n in ("-1", "0.5", "'few'", "1e30")),
        ("method := 'magic'", "'histogram' or 'gaussian'"),
        ("covariance := 'tied'", "'diagonal' or 'full'"),
        ("algorithm := 3", "'em' or 'kmeans'"),
        ("clusters := 0", "clusters cannot"),
        ("clusters := 5000, outliers := 0, budget := '16KB'", "does not fit"),
        ("clusters := 3, tile_accuracy := 0.9", "one or the other"),
        ("tile_points := 0", "tile_points cannot"),
        ("tile_accuracy := 1", "tile_accuracy cannot"),
        ("tile_percentage := 80", "tile_percentage cannot"),
        ("part := ''", "part cannot"),
        ("part := DATE '2024-01-01'", "cast a date"),
        ("part := 'infinity'::DATE", "cannot be read"),
        ("seed := 0.5", "seed cannot"),
    ],
)
def test_bad_arguments_are_refused_by_name(con, arguments, cause):
    create(con, "t", 20, {"x": "i", "s": "'a'", "d": "DATE '2024-01-01'"})
    assert cause in refusal(con, f"FROM cube_fit('t', {arguments})")


@pytest.mark.parametrize("source", ["NULL", "''", "3", "['t']"])
def test_a_source_must_be_a_name(con, source):
    assert "source cannot" in refusal(con, f"FROM cube_fit({source})")


def test_only_the_listed_columns_matter(con):
    create(con, "t", 10, {"x": "i", "nested": "[i]"})
    fit(con, "m", "t", "['x']")
    assert one(con, TOTALS) == (10, 45)


def test_a_column_with_a_reserved_name_is_refused(con):
    create(con, "t", 10, {"x": "i", "__duckcube_lot": "i"})
    with pytest.raises(Exception, match="has a name that duckcube uses"):
        fit(con, "m", "t")


@pytest.mark.parametrize("model", ["cube", "gaussian", "tilted", "whole"])
def test_the_budget_is_met(shop, model, tmp_path):
    assert parquet_bytes(shop, model, tmp_path) <= one(shop, f"SELECT budget FROM cube_info('{model}')")


MEMBERS = ", ".join(f"'member {number}'" for number in range(300))
SPECIALS = "'nan'::DOUBLE, 'inf'::DOUBLE, '-inf'::DOUBLE, NULL"
HEAVY = {
    "noise": {"x": normal("x"), "y": sometimes_null("y", normal("y") + " * 1e100")},
    "wide keys": {
        "x": f"(({uniform('x')} - 0.5) * 3e38)::HUGEINT",
        "y": f"({normal('y')} * 1e26)::DECIMAL(38, 10)",
    },
    "specials": {f"x{j}": f"[{normal(j)}, i, {SPECIALS}][1 + (i * {j + 1} + i // 7) % 6]" for j in range(8)},
    "labels": {"x": "i", "s": "md5(i::VARCHAR)", "e": f"('member ' || i % 99)::ENUM({MEMBERS})"},
}


@pytest.mark.parametrize(
    "arguments", ["outliers := 999", "method := 'gaussian', part := repeat(md5('p'), 6)"]
)
@pytest.mark.parametrize("table", HEAVY)
def test_the_least_budget_that_is_named_works(con, table, arguments, tmp_path):
    create(con, "t", 1_500, HEAVY[table])
    least = re.search(r"'(\d+)KB'", refusal(con, f"FROM cube_fit('t', budget := '1KB', {arguments})"))[1]
    fit(con, "m", "t", f"budget := '{least}KB', {arguments}")
    assert parquet_bytes(con, "m", tmp_path) <= int(least) * 1000
    assert_bounded(con, "m", "t", random_conditions(con, "t", 20))
    assert f"'{least}KB'" in refusal(con, f"FROM cube_fit('t', budget := '{int(least) - 1}KB', {arguments})")


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts"])
def test_plain_sql_adds_the_statistics_up_to_the_exact_totals(shop, model):
    assert one(shop, f"SELECT sum(n) FROM {model}") == 4_000
    for place, name in ((5, "quantity"), (6, "price"), (7, "profit")):
        x = f'"row".{name}::DOUBLE'
        stored = f"""
            SELECT sum(coalesce(sum[{place}], {x})), sum(coalesce(sumsq[{place}], {x} ** 2))
            FROM {model} WHERE kind IN ('cluster', 'outlier')
        """
        assert one(shop, stored) == close(
            one(shop, f"SELECT sum({name}::DOUBLE), sum({name}::DOUBLE ** 2) FROM sales")
        )


@pytest.fixture
def two_passes(monkeypatch):
    """Samples of 2,000 rows, and small batches."""
    small_samples(monkeypatch, 2_000)
    small_batches(monkeypatch, 4_096)


@pytest.mark.parametrize("arguments", ["clusters := 10", "method := 'gaussian', clusters := 3"])
def test_two_passes_count_every_row_alike_on_any_number_of_threads(con, two_passes, arguments, tmp_path):
    rare = "CASE i WHEN 7 THEN 1e9 WHEN 8 THEN -1e9 ELSE {} END"
    columns = {
        "x": sometimes_null("x", normal("x")),
        "y": rare.format("x + i % 50"),
        "s": "if(i % 5000 = 1, i, i % 7)::VARCHAR",
    }
    create(con, "t", 12_000, columns)
    path = tmp_path / "t.parquet"
    con.execute(f"COPY t TO '{path}' (ROW_GROUP_SIZE 2048)")
    for model, threads, seed in (("m", 1, 5), ("again", 4, 5), ("other", 4, 6)):
        con.execute(f"SET threads = {threads}")
        fit(con, model, str(path), f"budget := '14KB', seed := {seed}, {arguments}")
    assert rows(con, "FROM m") == rows(con, "FROM again")
    assert rows(con, "FROM cube_clusters('m')") != rows(con, "FROM cube_clusters('other')")
    assert_exact(con, "m", "t", ["true", "s = '5001'", "x IS NULL"])
    assert_exact(con, "m", "t", ["true"], "y", ("sum", "min", "max"))
    assert_bounded(con, "m", "t", random_conditions(con, "t", 30), "x")
    assert rows(con, "SELECT DISTINCT source_changed FROM cube_check('m', 't')") == [(False,)]


def test_one_pass_is_alike_on_any_number_of_threads(shop):
    for model, threads in (("m", 1), ("again", 4)):
        shop.execute(f"SET threads = {threads}")
        fit(shop, model, "sales", "budget := '16KB'")
    assert rows(shop, "FROM again") == rows(shop, "FROM m")


def test_an_error_in_the_source_leaves_the_connection_working(con):
    con.execute("CREATE VIEW v AS SELECT if(range = 5000, error('bad row'), range) AS x FROM range(6000)")
    with pytest.raises(Exception, match="bad row"):
        fit(con, "m", "v")
    con.execute(f"CREATE TABLE m AS WITH s AS ({TEN}) FROM cube_fit('s')")
    assert one(con, TOTALS) == (10, 45)


def test_a_sample_that_many_threads_deliver(con, monkeypatch):
    small_samples(monkeypatch, 3_000)
    small_batches(monkeypatch, 4_096)
    con.execute("CREATE TABLE t AS SELECT range % 1000 AS x, range // 1000 AS y FROM range(400000)")
    for model, threads in (("m", 1), ("again", 4)):
        con.execute(f"SET threads = {threads}")
        fit(con, model, "t", "budget := '12KB'")
    assert rows(con, "FROM again") == rows(con, "FROM m")


def test_intervals_hold_when_they_were_calibrated_on_a_sample(con, two_passes):
    columns = {"x": normal("x"), "y": f"x ** 2 + {normal('y')} / 4", "z": f"exp(x * y / 9) + {uniform('z')}"}
    create(con, "t", 30_000, columns)
    fit(con, "m", "t", "budget := '16KB'")
    assert one(con, "SELECT min(coverage) FROM cube_check('m', 't')") >= 0.9
