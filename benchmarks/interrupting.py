"""How long after `con.interrupt()` a statement ends, and its work stops, at moments all through it."""

import threading
import time
from contextlib import suppress

import duckdb

from benchmarks.common import connect, real_tables

MOMENTS = (0.02, 0.15, 0.3, 0.5, 0.7, 0.85)  # as shares of the statement's time
STATEMENTS = {
    "fit": "cube_fit('t')",
    "fit in parts": "cube_fit('t', part_by := 'passenger_count > 1', budget := '64KB')",
    "update": "cube_update('cube', 't', repeat := true)",
    "check": "cube_check('cube', 't')",
    "audit": "cube_audit('cube', 't')",
}


def interrupted(con, sql, after):
    """The seconds until the statement ends, and the seconds of CPU that are used from then on."""
    timer, start = threading.Timer(after, con.interrupt), time.perf_counter()
    timer.start()
    with suppress(duckdb.InterruptException):
        con.execute(sql)
    timer.cancel()
    delay, used = time.perf_counter() - start - after, time.process_time()
    time.sleep(1.9)  # until just before the job is moved to a file
    return delay, time.process_time() - used


def measure():
    figures = {}
    for name, (path, _) in real_tables("taxi").items():
        con = connect()
        con.execute(f"CREATE TABLE t AS FROM '{path}'; CREATE TABLE cube AS FROM cube_fit('t')")
        for kind, call in STATEMENTS.items():
            sql, start = f"CREATE OR REPLACE TABLE result AS FROM {call}", time.perf_counter()
            con.execute(sql)
            whole = time.perf_counter() - start
            delays, used = zip(*(interrupted(con, sql, share * whole) for share in MOMENTS), strict=True)
            figures[f"{name}, {kind}: s"] = whole
            figures[f"{name}, {kind}: longest wait after an interrupt, s"] = max(delays)
            figures[f"{name}, {kind}: most CPU after that, s"] = max(used)
    return figures
