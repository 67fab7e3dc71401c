"""Ordinary SQL through approx_query: a chart on 60M rows, fallbacks, quantiles, and TPC-H's 22 queries."""

import json
import subprocess
import sys
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np

from benchmarks.common import CACHE, connect, in_turns, lineitem, running, seconds, settle

CHART = """
    SELECT date_trunc('month', l_shipdate) AS month, l_returnflag, count(*) AS lines,
        sum(l_extendedprice * (1 - l_discount)) AS revenue
    FROM lineitem WHERE l_shipdate >= DATE '{first}' GROUP BY ALL ORDER BY ALL
"""
ROLLUP = """
    CREATE TABLE by_day AS SELECT l_shipdate, l_returnflag, count(*) AS lines,
        sum(l_extendedprice * (1 - l_discount)) AS revenue
    FROM lineitem GROUP BY ALL
"""
ON_THE_ROLLUP = """
    SELECT date_trunc('month', l_shipdate) AS month, l_returnflag, sum(lines), sum(revenue)
    FROM by_day WHERE l_shipdate >= DATE '{first}' GROUP BY ALL ORDER BY ALL
"""
UNJUDGED = ", fallback := false, max_error := NULL"
# The first is found unanswerable from its text, the next two once the model is read, and the last once its
# answer is judged.
BY_THE_MODEL = "SELECT l_returnflag, sum(l_extendedprice * l_discount) FROM lineitem {} GROUP BY 1"
EARLY = "WHERE l_shipdate < '1992-04-01'"
FALLING_BACK = {
    "by its text": "SELECT l_returnflag, product(1 + l_tax / 1e9), sum(l_quantity) FROM lineitem GROUP BY 1",
    "by the model": BY_THE_MODEL.format(""),
    "by the model, of few rows": BY_THE_MODEL.format(EARLY),
    "by the limit, of few rows": f"SELECT min(l_extendedprice) FROM lineitem {EARLY} GROUP BY l_returnflag",
}


def approx(query, more=""):
    return f"FROM approx_query($q${query}$q$, {{lineitem: 'cube'}}{more})"


def error(ours, theirs):
    """Of the worst column of numbers: its misses over its true total. Other columns must be equal."""
    assert len(ours) == len(theirs)
    errors = [0.0]
    for mine, true in zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True):
        if mine != true:
            mine, true = np.array(mine, dtype=float), np.array(true, dtype=float)
            errors.append(np.abs(mine - true).sum() / np.abs(true).sum())
    return max(errors)


def chart_figures():
    with TemporaryDirectory() as folder, connect(Path(folder, "shop.duckdb")) as con:
        return figures_in_a_file(running(con))


def figures_in_a_file(run):
    run(f"CREATE TABLE lineitem AS FROM '{lineitem(10)}'")
    run(ROLLUP)
    days = [date(1992, 3, 1) + timedelta(3 * step) for step in range(121)]
    charts = [CHART.format(first=day) for day in days]
    fit = seconds(
        lambda: run(f"CREATE TABLE cube AS FROM cube_fit('lineitem', queries := [$q${charts.pop()}$q$])")
    )
    settle(run)
    worst = max(error(run(approx(query)), run(query)) for query in charts[:2])
    contenders = {
        "exact": (run, charts[2::12]),
        "approx": (run, [approx(query) for query in charts[2:]]),
        "unjudged": (run, [approx(query, UNJUDGED) for query in charts[2:]]),
        "rollup": (run, [ON_THE_ROLLUP.format(first=day) for day in days[2:-1]]),
    }
    times = in_turns(contenders)
    figures = {
        "chart: fit for it, s": fit,
        "chart: exact query, ms": 1000 * times["exact"],
        "chart: approx_query, ms": 1000 * times["approx"],
        "chart: times faster than the exact query (wanted 40)": times["exact"] / times["approx"],
        "chart: over the same with no limit and no fallback": times["approx"] / times["unjudged"],
        "chart: over the same on a hand-written rollup (wanted 4)": times["approx"] / times["rollup"],
        "chart: error, %": 100 * worst,
    }
    apart = [sql for query in charts[2:] for sql in ("SET VARIABLE unused = 1", approx(query))]
    figures["chart: over the rollup, outside a run"] = (
        float(np.median([seconds(partial(run, sql)) for sql in apart][1::2])) / times["rollup"]
    )
    run("CREATE OR REPLACE TABLE lineitem AS FROM lineitem ORDER BY l_shipdate")  # as tables usually grow
    settle(run)
    for name, query in FALLING_BACK.items():
        assert run(f"SELECT answered FROM cube_explain($q${query}$q$, 'cube')") == [("not",)]
        first = seconds(partial(run, approx(query)))
        times = in_turns({"exact": (run, [query] * 20), "ours": (run, [approx(query)] * 20)})
        figures[f"falling back {name}: ms more at first"] = 1000 * (first - times["exact"])
        figures[f"falling back {name}: over the query"] = times["ours"] / times["exact"]
        figures[f"falling back {name}: the query, ms"] = 1000 * times["exact"]
        figures[f"falling back {name}: ms more"] = 1000 * (times["ours"] - times["exact"])
    return figures


def small_table_figures():
    con = connect()
    run = running(con)
    run(f"CREATE TABLE lineitem AS FROM '{lineitem(1)}' LIMIT 1_500_000")
    example, *charts = (CHART.format(first=date(1992, 3, 1) + timedelta(3 * step)) for step in range(121))
    run(f"CREATE TABLE cube AS FROM cube_fit('lineitem', queries := [$q${example}$q$])")
    times = in_turns({"exact": (run, charts), "approx": (run, list(map(approx, charts)))})
    return {"chart on 1.5M rows: times faster than the exact query": times["exact"] / times["approx"]}


def quantile_figures():
    """Time must grow no faster than the groups."""
    con = connect()
    run = running(con)
    run(f"CREATE TABLE lineitem AS SELECT l_shipdate, l_extendedprice FROM '{lineitem(1)}'")
    run("CREATE TABLE cube AS FROM cube_fit('lineitem')")
    median = """
        SELECT l_shipdate, median(l_extendedprice) FROM lineitem
        WHERE l_shipdate < DATE '1992-01-02' + {} GROUP BY 1
    """
    judged = ", fallback := false, max_error := 1"
    times = in_turns({days: (run, [approx(median.format(days), judged)] * 5) for days in (250, 2500)})
    return {
        "median by day: 250 days, ms": 1000 * times[250],
        "median by day: ten times the days, over that (wanted 10)": times[2500] / times[250],
    }


def tpch_figures():
    """At scale 1, with DuckDB's own copy of the queries."""
    try:
        queries = tpch_queries()
    except duckdb.IOException:
        print("  TPC-H is skipped: DuckDB could not download its tpch extension, which has the queries.")
        return {}
    folder, con = CACHE / "tpch-1", connect()
    if not (folder / "region.parquet").exists():
        folder.mkdir(parents=True, exist_ok=True)
        program = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([program, "parquet", "-s", "1"], cwd=folder, check=True)
    for path in folder.glob("*.parquet"):
        con.execute(f"CREATE TABLE {path.stem} AS FROM '{path}'")
    run = running(con)
    run(
        "CREATE TABLE cube AS FROM cube_fit('lineitem', queries := "
        f"[{', '.join(f'$q${each}$q$' for each in queries)}])"
    )
    errors, modelled = {}, []
    for number, query in enumerate(queries, start=1):
        errors[number] = error(run(approx(query)), run(query))
        verdicts = run(f"SELECT answered FROM cube_explain($q${query}$q$, {{lineitem: 'cube'}})")
        modelled += [number] * (bool(verdicts) and ("not",) not in verdicts)
    return {
        "TPC-H: queries that run": len(errors),
        "TPC-H: worst error of those from the table, %": 100
        * max(e for n, e in errors.items() if n not in modelled),
        **{
            f"TPC-H: error of query {number}, from the model alone, %": 100 * errors[number]
            for number in modelled
        },
    }


def tpch_queries():
    """From DuckDB's tpch extension, which is downloaded the first time."""
    path = CACHE / "tpch-queries.json"
    if not path.exists():
        found = connect().execute(
            "INSTALL tpch; LOAD tpch; SELECT query FROM tpch_queries() ORDER BY query_nr"
        )
        path.write_text(json.dumps([query for (query,) in found.fetchall()]))
    return json.loads(path.read_text())


def measure():
    return chart_figures() | small_table_figures() | quantile_figures() | tpch_figures()
