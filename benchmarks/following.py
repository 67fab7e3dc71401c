"""What it costs to follow a table of 60M rows, in a database file, in memory and in Parquet."""

import os
import statistics
import subprocess
import sys
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import connect, in_turns, lineitem, running, seconds, settle
from benchmarks.ordinary import CHART, approx, error

EXAMPLE, *CHARTS = (CHART.format(first=date(1992, 3, 1) + timedelta(3 * step)) for step in range(121))
FIT = f"CREATE TABLE cube AS FROM cube_fit('lineitem', queries := [$q${EXAMPLE}$q$])"
FIRST_ANSWER = """
import sys, time, duckcube
con = duckcube.connect(sys.argv[1], read_only=True)
started = time.perf_counter()
con.execute(sys.argv[2]).fetchall()
print(time.perf_counter() - started)
"""


def warm_figures(run, place):
    """Against the same answers with no look at the table."""
    ways = {"followed": "", "stale": ", stale := true"}
    charts = {way: [approx(query, more) for query in CHARTS] for way, more in ways.items()}
    in_a_row = in_turns({way: (run, own) for way, own in charts.items()})
    figures = {
        f"{place}: exact query, ms": 1000 * in_turns({"": (run, CHARTS[:3])})[""],
        f"{place}: a run of charts, ms": 1000 * in_a_row["followed"],
        f"{place}: over stale := true (wanted 1.2)": in_a_row["followed"] / in_a_row["stale"],
    }
    for between in ("SELECT 1", "SET VARIABLE unused = 1"):  # the second ends a run
        apart = {way: [] for way in ways}
        for place_in_list in range(40):
            for way in ways:
                run(between)
                apart[way].append(seconds(partial(run, charts[way][place_in_list])))
        followed, stale = (statistics.median(apart[way]) for way in ways)
        figures[f"{place}: each after a {between.split()[0]}, ms"] = 1000 * followed
        figures[f"{place}: each after a {between.split()[0]}, over stale := true"] = followed / stale
    return figures


def first_answers(database, place):
    def first(sql):
        return 1000 * float(subprocess.check_output([sys.executable, "-c", FIRST_ANSWER, database, sql]))

    return {
        f"{place}: first answer of a new process, ms": first(approx(EXAMPLE)),
        f"{place}: of the next one, ms": first(approx(EXAMPLE)),
        f"{place}: of one with stale := true, ms": first(approx(EXAMPLE, ", stale := true")),
    }


def fresh_figures(run, place, append, fit_seconds):
    """With one row in a hundred appended."""
    run(append)
    settle(run)
    first = seconds(partial(run, approx(EXAMPLE, ", fallback := false")))
    assert error(run(approx(EXAMPLE, ", fallback := false")), run(EXAMPLE)) < 1e-9
    times = in_turns({"exact": (run, CHARTS[::12]), "ours": (run, list(map(approx, CHARTS)))})
    refresh = seconds(partial(run, "CREATE OR REPLACE TABLE cube AS FROM cube_refresh('cube', 'lineitem')"))
    return {
        f"{place}, 1% fresh: first chart, ms": 1000 * first,
        f"{place}, 1% fresh: later ones, times quicker than exact (wanted 30)": times["exact"]
        / times["ours"],
        f"{place}, 1% fresh: refresh, s": refresh,
        f"{place}, 1% fresh: refresh over the fit (wanted 0.2)": refresh / fit_seconds,
    }


def figures_of(place, database, create, append):
    with connect(database) as con:
        run = running(con)
        run(create)
        settle(run)
        fit_seconds = seconds(partial(run, FIT))
        if database == ":memory:":
            return warm_figures(run, place) | fresh_figures(run, place, append, fit_seconds)
    with connect(database) as con:
        settle(running(con))
    figures = first_answers(database, place)
    with connect(database) as con:
        return (
            figures
            | warm_figures(running(con), place)
            | fresh_figures(running(con), place, append, fit_seconds)
        )


def measure():
    table, fresh = f"CREATE TABLE lineitem AS FROM '{lineitem(10)}'", f"FROM '{lineitem(1)}' LIMIT 600_000"
    with TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        Path(folder, "b.parquet").symlink_to(lineitem(10).absolute())
        view = f"CREATE VIEW lineitem AS FROM '{folder}/*.parquet'"
        return (
            figures_of("file", f"{folder}/table.duckdb", table, f"INSERT INTO lineitem {fresh}")
            | figures_of("memory", ":memory:", table, f"INSERT INTO lineitem {fresh}")
            | figures_of("Parquet", f"{folder}/view.duckdb", view, f"COPY ({fresh}) TO '{folder}/a.parquet'")
        )
