"""Time and memory to fit a 256KB model, and to update one."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.common import connect, in_turns, lineitem, real_tables, running, sql_seconds


def fit_from_parquet(path):
    """Seconds and peak megabytes."""
    seconds = sql_seconds(connect(), [f"CREATE TABLE cube AS FROM cube_fit('{path}')"])
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_fresh_process(path):
    with ProcessPoolExecutor(1, get_context("forkserver")) as fresh:
        return fresh.submit(fit_from_parquet, path).result()


def fit_in_memory(name, path, codes):
    con = connect()
    con.execute(f"CREATE TABLE t AS FROM '{path}'")
    con.execute("CREATE TABLE new_rows AS FROM t USING SAMPLE 1 PERCENT (bernoulli, 1)")
    con.execute("FROM cube_fit('new_rows', budget := '32KB')").fetchall()  # so that imports are not timed
    rounds, run = 1 if "60M" in name else 3, running(con)
    fitting = f"CREATE OR REPLACE TABLE cube AS FROM cube_fit('t', categorical := {codes})"
    times = in_turns(
        {"summarize": (run, ["SUMMARIZE t"] * rounds**2), "fit": (run, [fitting] * rounds)}, rounds
    )
    summarize, fit = times.values()
    update = sql_seconds(con, ["CREATE OR REPLACE TABLE updated AS FROM cube_update('cube', 'new_rows')"] * 3)
    return {
        f"{name}: fit, s": fit,
        f"{name}: fit / SUMMARIZE": fit / summarize,
        f"{name}: update with 1% new rows / fit": update / fit,
    }


def measure():
    (small_time, small_peak), (large_time, large_peak) = (
        in_fresh_process(lineitem(scale)) for scale in (1, 10)
    )
    figures = {
        "lineitem in Parquet: time at 60M rows / 6M": large_time / small_time,
        "lineitem in Parquet: peak memory at 60M rows / 6M": large_peak / small_peak,
        "lineitem in Parquet: peak memory at 60M rows, MB": large_peak,
    }
    for name, (path, codes) in {"lineitem, 60M rows": (lineitem(10), []), **real_tables("taxi")}.items():
        figures |= fit_in_memory(name, path, codes)
    return figures
