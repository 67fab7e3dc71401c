"""The star schema's dashboard on 6M rows, with ten times the ids, the days or the parts."""

import os
import shutil
import statistics
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks.common import connect, running, seconds
from benchmarks.dashboards import CHARTS, asking, fitted, in_parts, star

ROWS = 6_000_000
USUAL = {"ids": 100_000, "days": 100, "parts": 1}
ASKED = 7  # times for each chart, each with a first day that the shortest table has


def costs(ids, days, parts):
    with TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        database = shutil.copy(star(ROWS, ids, days), folder)
        fit, memory = fitted(database, more=in_parts(parts, ROWS) * (parts > 1))
        with connect(database) as con:
            run, charts = running(con), 0.0
            for chart in CHARTS.values():
                each = (own.replace("fallback := false", "fallback := true") for own in asking(chart, "cube"))
                charts += statistics.median([seconds(partial(run, next(each))) for _ in range(ASKED)])
    return {"fit": fit, "the fit's peak memory": memory + 1, "all charts": charts}


def measure():
    usual, figures = costs(**USUAL), {}
    for name, number in USUAL.items():
        grown = costs(**USUAL | {name: 10 * number})
        figures |= {f"ten times the {name}: {cost} (wanted 10)": grown[cost] / usual[cost] for cost in usual}
    return figures
