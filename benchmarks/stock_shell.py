"""Time per answer in the stock shell, beside a registered connection, on a 256KB model of the flights."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from benchmarks.common import connect, flights_table, in_turns, running, seconds

CALLS = 500
OPEN = "SET VARIABLE m = cube_open('cube')"
QUESTIONS = {
    "approx_count": "SELECT approx_count('cube', {{origin: 'JFK', distance: [500, {}]}})",
    "cube_count": "SELECT cube_count(getvariable('m'), {{origin: 'JFK', distance: [500, {}]}})",
    "approx_crosstab": "FROM approx_crosstab('cube', {{date: 'month'}}, {{distance: [500, {}]}})",
    "approx_query": (
        "FROM approx_query($$SELECT carrier, avg(dep_delay) FROM t WHERE distance < {} GROUP BY 1$$, "
        "'cube', max_error := 1)"
    ),
}


def answering(shell):
    """Its time includes the pipes to and from the shell."""

    def run(sql):
        print(f"{sql};\n.print done", file=shell.stdin, flush=True)
        while (line := shell.stdout.readline()) != "done\n":
            assert line, "the shell has ended"

    return run


def measure():
    con = connect()
    flights_table(con)
    fit = "CREATE TABLE cube AS FROM cube_fit('flights')"
    figures, fit_seconds = {}, seconds(lambda: con.execute(f"{fit}; {OPEN}"))
    command = [sys.executable, "-m", "duckcube", "duckdb", "-no-init", "-csv", "-bail"]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        con.table("flights").write_parquet(str(Path(folder, "flights.parquet")))
        with subprocess.Popen(command, cwd=folder, env=os.environ | {"PATH": path}, **pipes) as shell:
            run = answering(shell)
            figures["start, s"] = seconds(lambda: run("CREATE TABLE flights AS FROM 'flights.parquet'"))
            figures["cube_fit: shell / registered"] = seconds(lambda: run(f"{fit}; {OPEN}")) / fit_seconds
            for name, sql in QUESTIONS.items():
                asked = [sql.format(1000 + n) for n in range(CALLS)]
                times = in_turns({"shell": (run, asked), "registered": (running(con), asked)})
                figures[f"{name} in the shell, ms"] = 1e3 * times["shell"]
                figures[f"{name}: shell / registered"] = times["shell"] / times["registered"]
    return figures
