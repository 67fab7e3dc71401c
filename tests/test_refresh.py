"""cube_refresh gives the model of a source as it is now, and redoes no more than it must."""

import json
import subprocess
import sys
import threading

import duckdb
import knobs
import pytest
from referee import connect, fit, one, python_refusal, refusal, rows
from stored_format import as_format

import duckcube

SALES = """
    SELECT DATE '2024-01-01' + (i // 25)::INTEGER AS day, 's' || i % 3 AS size, i * 7 % 1_000 AS x, i % 2 AS y
    FROM range({}, {}) r(i)
"""
SMALL = "['size', 'x'], budget := '12KB', outliers := 5"
MONTHLY = f"{SMALL}, part_by := 'month(day)'"
QUERY = "SELECT size, count(*), sum(x) FROM sales GROUP BY 1 ORDER BY 1"


@pytest.fixture
def sales(con):
    """January to March, whose last day is yet to come."""
    return con.execute(f"CREATE TABLE sales AS {SALES.format(0, 2_250)}")


def stored(con):
    """Each part's rows, by its name."""
    return dict(rows(con, "SELECT part, list_sort(list(m::VARCHAR)) FROM m GROUP BY 1"))


def in_sql(con):
    con.execute("CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'sales')")


def in_python(con):
    con.register("refreshed", duckcube.load("m", con).refresh(con.table("sales"), progress=False).to_arrow())
    con.execute("CREATE OR REPLACE TABLE m AS FROM refreshed")


WAYS = pytest.mark.parametrize("way", [in_sql, pytest.param(in_python, marks=pytest.mark.in_process)])


def refreshed(con, way=in_sql):
    """The names of the parts that are new or different. The model is then the table's, and stays as it is."""
    before = stored(con)
    way(con)
    after = stored(con)
    assert one(con, "SELECT approx_count('m')") == one(con, "SELECT count(*) FROM sales")
    explained = "SELECT answered, reason FROM cube_explain('SELECT count(*) FROM sales', 'm')"
    assert one(con, explained) == ("exactly", None)
    way(con)
    assert stored(con) == after
    return sorted(name for name in after if after[name] != before.get(name))


def fresh_rows(con):
    """By part, those that came by updates."""
    heads = rows(con, "SELECT part, info FROM m WHERE kind = 'part'")
    infos = {name: json.loads(info) for name, info in heads}
    return {name: own["rows"] - own.get("calibrated_rows", own["rows"]) for name, own in infos.items()}


@WAYS
def test_one_part_takes_appended_rows_and_is_fitted_again_for_others(sales, way):
    fit(sales, "m", "sales", f"{SMALL}, part := 'all', totals := ['size'], measure := 'x'")
    assert refreshed(sales, way) == []
    for change, updated in [
        (f"INSERT INTO sales {SALES.format(2_250, 2_300)}", 50),
        (f"INSERT INTO sales {SALES.format(0, 50)}", 100),  # rows that it has had before
        ("UPDATE sales SET size = 's1' WHERE x = 0", 0),
        (f"INSERT INTO sales {SALES.format(0, 400)}", 400),
        (f"INSERT INTO sales {SALES.format(0, 400)}", 0),  # which would leave it too stale
        (f"DELETE FROM sales WHERE x = 7; INSERT INTO sales {SALES.format(0, 90)}", 0),
    ]:
        sales.execute(change)
        assert refreshed(sales, way) == ["all"] and fresh_rows(sales) == {"all": updated}, change
        assert rows(sales, f"FROM approx_query($${QUERY}$$, 'm', false, 0)") == rows(sales, QUERY)
    assert one(sales, "SELECT budget, measure FROM cube_info('m')") == (12_000, "x")


def test_a_fit_again_is_the_fit_that_it_would_have_been(sales, monkeypatch):
    knobs.small_samples(monkeypatch, 1_000)
    for arguments in (
        SMALL,
        MONTHLY,
        f"{SMALL}, method := 'gaussian', clusters := 3, derive := {{z: 'x * y'}}",
    ):
        fit(sales, "m", "sales", arguments)
        sales.execute("UPDATE sales SET x = x + 1")
        refreshed(sales)
        asked = "SELECT approx_count_bounds('m', {x: [17, 400], size: 's1'})"
        answer = one(sales, asked)
        fit(sales, "m", "sales", arguments)
        assert answer == pytest.approx(one(sales, asked), rel=0.02)


@WAYS
def test_only_the_parts_that_changed_are_touched(sales, way):
    fit(sales, "m", "sales", MONTHLY)
    correction = "UPDATE sales SET x = x + 1 WHERE day = '2024-01-02'"
    for change, touched, updated in [
        (f"INSERT INTO sales {SALES.format(2_250, 2_300)}", ["3", "4"], {"3": 25}),
        (
            "INSERT INTO sales VALUES ('2024-01-09', 'late', 1, 1), (NULL, 's0', 2, 2)",
            ["1", "NULL"],
            {"1": 1, "3": 25},
        ),
        ("UPDATE sales SET x = -1 WHERE day = '2024-02-02'", ["2"], {"1": 1, "3": 25}),
        ("CREATE OR REPLACE TABLE sales AS FROM sales ORDER BY x", [], {"1": 1, "3": 25}),
        ("DELETE FROM sales WHERE month(day) = 2 OR size = 'late'", ["1"], {"3": 25}),
        (f"INSERT INTO sales {SALES.format(2_000, 2_250)}", ["3"], {}),
        (f"INSERT INTO sales {SALES.format(2_000, 2_030)}; {correction}", ["1", "3"], {"3": 30}),
        (f"{correction}; INSERT INTO sales {SALES.format(0, 9)}", ["1"], {"3": 30}),
    ]:
        sales.execute(change)
        assert refreshed(sales, way) == touched, change
        assert {name: own for name, own in fresh_rows(sales).items() if own} == updated, change
        by_month = "SELECT coalesce(month(day)::VARCHAR, 'NULL'), count(*) FROM sales GROUP BY 1 ORDER BY 1"
        assert rows(sales, "SELECT part, rows FROM cube_info('m') ORDER BY 1") == rows(sales, by_month)


@WAYS
@pytest.mark.parametrize("arguments", [SMALL, MONTHLY])
def test_a_source_that_is_emptied_and_filled_again(sales, way, arguments):
    fit(sales, "m", "sales", arguments)
    sales.execute("TRUNCATE sales")
    assert len(refreshed(sales, way)) == 1
    sales.execute(f"INSERT INTO sales {SALES.format(0, 1_000)}")
    assert len(refreshed(sales, way)) == len(stored(sales)) == (1 if arguments == SMALL else 2)


def test_a_part_that_updates_have_made_stale_is_fitted_again(sales):
    sales.execute(
        "CREATE VIEW early AS FROM sales WHERE x < 500; CREATE VIEW late AS FROM sales WHERE x >= 500"
    )
    fit(sales, "m", "early", SMALL)
    sales.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'late')")
    assert len(refreshed(sales)) == 1 and set(fresh_rows(sales).values()) == {0}


def test_parts_that_were_put_together_by_hand(sales):
    sales.execute("CREATE VIEW a AS FROM sales WHERE x < 500; CREATE VIEW b AS FROM sales WHERE x >= 500")
    fit(sales, "m", "a", f"{SMALL}, part := 'a'")
    sales.execute(f"INSERT INTO m FROM cube_fit('b', {SMALL}, part := 'b', totals := ['size'])")
    assert refreshed(sales) == []
    sales.execute(f"INSERT INTO sales {SALES.format(0, 9)}")
    assert refreshed(sales) == ["b"]
    sales.execute("DELETE FROM sales WHERE x = 0")
    refreshed(sales)
    assert one(sales, "SELECT budget FROM cube_info('m')") == 24_000
    assert one(sales, "SELECT grouping FROM cube_totals('m') WHERE named") == "size"


@pytest.mark.parametrize("more", ["", ", budget := '30KB'", ", part_by := 'month(moment) > 2'"])
def test_the_queries_of_a_fit_are_still_served_in_its_time_zone(con, more):
    query = "SELECT moment::DATE, size, sum(x * y) FROM sales GROUP BY ALL ORDER BY ALL"
    moments = "SELECT *, (day + to_minutes(x))::TIMESTAMPTZ AS moment"
    con.execute(
        f"SET TimeZone = 'Asia/Tokyo'; CREATE TABLE sales AS {moments} FROM ({SALES.format(0, 1_000)})"
    )
    fit(con, "m", "sales", f"outliers := 5, clusters := 2, queries := [$${query}$$]{more}")
    con.execute(f"INSERT INTO sales {moments} FROM ({SALES.format(1_000, 3_000)}); SET TimeZone = 'UTC'")
    refreshed(con)
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    assert rows(con, f"FROM approx_query($${query}$$, 'm', false, 0)") == rows(con, query)


@pytest.mark.in_process
@WAYS
def test_an_old_model_is_judged_by_its_counts_and_sums(sales, way):
    fit(sales, "m", "sales", SMALL)
    sales.register("old", as_format(sales.table("m").to_arrow_table(), 2))
    sales.execute("CREATE OR REPLACE TABLE m AS FROM old")
    assert refreshed(sales, way) == []
    for change, updated in (
        (f"INSERT INTO sales {SALES.format(0, 9)}", 9),
        ("UPDATE sales SET x = 1 WHERE x = 0", 0),
    ):
        sales.execute(change)
        assert len(refreshed(sales, way)) == 1 and set(fresh_rows(sales).values()) == {updated}


@pytest.mark.parametrize("in_python", [False, pytest.param(True, marks=pytest.mark.in_process)])
def test_a_file_that_joins_a_glob_is_added(con, tmp_path, in_python):
    for name, (first, last) in {"b": (0, 1_000), "d": (1_000, 2_000), "c": (2_000, 2_050)}.items():
        con.execute(f"COPY ({SALES.format(first, last)}) TO '{tmp_path}/{name}.parquet'")
        if name == "d":
            con.execute(f"CREATE VIEW sales AS FROM '{tmp_path}/*.parquet'")
            fit(con, "m", "sales", SMALL)
    source = f"cube_refresh('m', '{tmp_path}/*.parquet')"
    if in_python:
        con.register(
            source := "refreshed", duckcube.load("m", con).refresh(tmp_path, progress=False).to_arrow()
        )
    con.execute(f"CREATE OR REPLACE TABLE m AS FROM {source}")
    assert refreshed(con) == [] and set(fresh_rows(con).values()) == {50}


def test_a_cte_is_the_source_though_a_table_has_its_name(sales):
    doubled = "WITH sales AS NOT MATERIALIZED (SELECT size, 2 * x AS z FROM own.main.sales)"
    sales.execute(
        f"CREATE TABLE m AS {doubled} FROM cube_fit('sales'); INSERT INTO sales {SALES.format(0, 9)}"
    )
    assert one(sales, f"{doubled} SELECT sum(n) FROM cube_refresh('m', 'sales')") == 2_259


def test_part_by_may_read_any_type_and_an_enum_may_gain_labels(con):
    table = "SELECT {{k: i % 2}} AS s, (['a', '{0}'][1 + i % 2])::ENUM('a', '{0}') AS e FROM range(9) r(i)"
    con.execute(f"CREATE TABLE sales AS {table.format('b')}")
    fit(con, "m", "sales", "['e'], part_by := $$s['k']$$")
    con.execute(f"CREATE OR REPLACE TABLE sales AS {table.format('c')}")
    in_sql(con)
    assert rows(con, "SELECT DISTINCT part, row.e FROM m WHERE kind = 'outlier' ORDER BY 1") == [
        ("0", "a"),
        ("1", "c"),
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("ALTER TABLE sales DROP x", "no column 'x'"),
        ("ALTER TABLE sales ALTER x TYPE DOUBLE", "Cast it to BIGINT"),
        ("ALTER TABLE sales DROP day", "which part_by reads"),
        ("CREATE OR REPLACE TABLE sales AS SELECT 1 AS other", "none of the model's columns"),
        ("DELETE FROM m", "no rows"),
    ],
)
def test_refusals(sales, change, words):
    fit(sales, "m", "sales", "['size', 'x'], part_by := 'month(day)'")
    sales.execute(change)
    assert words in refusal(sales, "FROM cube_refresh('m', 'sales')")


def test_names_that_are_none(sales):
    fit(sales, "m", "sales")
    assert "model cannot be" in refusal(sales, "FROM cube_refresh(NULL, 'sales')")
    assert "source cannot be" in refusal(sales, "FROM cube_refresh('m', 7)")
    assert "not a model" in refusal(sales, "FROM cube_refresh('sales', 'm')")
    for arguments in ("'gone', 'sales'", "'m', 'gone'"):
        with pytest.raises(duckdb.CatalogException, match="gone does not exist"):
            rows(sales, f"FROM cube_refresh({arguments})")


@pytest.mark.in_process
@pytest.mark.parametrize(
    "change", [f"INSERT INTO sales {SALES.format(0, 9)}", "UPDATE sales SET x = 1 WHERE x = 0"]
)
def test_a_refresh_that_is_interrupted_changes_nothing(sales, monkeypatch, change):
    fit(sales, "m", "sales", MONTHLY)
    before, has_ended = stored(sales.execute(change)), threading.Event()
    with monkeypatch.context() as patch, pytest.raises(duckdb.InterruptException):
        knobs.before_step(patch, "shrinking", lambda: (sales.interrupt(), has_ended.wait(60)))
        in_sql(sales)
    has_ended.set()
    assert stored(sales) == before and refreshed(sales)


def test_a_cube_that_is_up_to_date_is_itself_and_a_stream_is_refused():
    frame = duckdb.sql(SALES.format(0, 100)).df()
    cube = duckcube.fit(frame, part_by="x % 2")
    assert cube.refresh(frame.iloc[::-1]) is cube
    assert cube.refresh(frame.astype({"x": "int32"}).head(60)).count() == 60
    assert "twice" in python_refusal(cube.refresh, iter([frame]))


def command(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "duckcube", *map(str, arguments)], capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr


def test_the_command_refreshes_a_file_and_a_table(tmp_path):
    shop, model, source = (tmp_path / name for name in ("shop.duckdb", "m.parquet", "sales.csv"))
    with connect(shop) as con:
        fit(
            con.execute(f"CREATE TABLE sales AS {SALES.format(0, 900)}"),
            "m",
            "sales",
            "part_by := 'month(day)'",
        )
        con.execute(f"COPY m TO '{model}'; DELETE FROM sales WHERE x = 0; COPY sales TO '{source}'")
    asking = "query", f"{shop}:m", "--csv", "--sql", "SELECT count(*) AS n FROM sales"
    assert command(*asking) == (0, "n\n899\n") and command(*asking, "--stale") == (0, "n\n900\n")
    for place, data in ((model, source), (f"{shop}:m", f"{shop}:sales")):
        assert command("refresh", place, data)[1].endswith(f"Refreshed {place}: 899 rows, 2 parts, exact\n")
        assert "is up to date" in command("refresh", place, data)[1]
    assert command(*asking, "--stale") == (0, "n\n899\n")
    assert "part of the source" in command("refresh", model, tmp_path / "*.parquet")[1]
