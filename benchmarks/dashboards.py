"""A dashboard on a generated star schema of 60M rows: its fit, its charts, nine parts, and a first answer."""

import os
import shutil
import statistics
import subprocess
import sys
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import CACHE, connect, in_turns, running, seconds, settle
from benchmarks.following import FIRST_ANSWER
from duckcube.values.text import sql_text, sql_texts

ROWS, DAYS = 60_000_000, 730
TABLES = """
    CREATE MACRO chance(i, salt) AS hash(hash(i, salt)) / 2 ** 64;
    CREATE TABLE sales AS
    SELECT TIMESTAMP '2023-01-01' + to_seconds(i // 4 * 4 * {days} * 86_400 // {rows}) AS sold_at,
        strftime(sold_at, '%Y%m%d')::INTEGER AS date_key, i // 4 AS order_id,
        floor(exp(chance(i, 1) * ln({ids} // 5)))::INTEGER AS product_id,
        'c' || floor({ids} * chance(i // 4, 2) ** 2)::INTEGER AS customer_id,
        floor(200 * chance(i // 4, 3) ** 1.5)::SMALLINT AS store_id, (1 + 9 * chance(i,
            4) ** 3)::TINYINT AS quantity,
        (quantity * exp(4 * chance(i, 5)))::DECIMAL(9, 2) AS amount, 20 / (1 - chance(i, 6)) ** 0.6 AS latency
    FROM range({rows}) r(i);
    CREATE TABLE products AS SELECT i::INTEGER AS product_id, 'category ' || hash(i) % 120 AS category,
        'department ' || hash(i) % 12 AS department, 'product ' || i AS name FROM range({ids} // 5 + 1) r(i);
    CREATE TABLE customers AS
    SELECT 'c' || i AS customer_id, 'segment ' || hash(i) % 5 AS segment FROM range({ids}) r(i);
    CREATE TABLE stores AS SELECT i::SMALLINT AS store_id, 'region ' || i % 8 AS region FROM range(200) r(i);
    CREATE TABLE dates AS SELECT strftime(d, '%Y%m%d')::INTEGER AS date_key, d::DATE AS day, year(d) AS year,
        month(d) AS month FROM range(DATE '2023-01-01', DATE '2026-01-01', INTERVAL 1 DAY) r(d)
"""
SINCE = "WHERE sold_at >= '{first}'"
PRODUCTS, STORES, CUSTOMERS, DATES = (
    f"JOIN {own}s USING ({own}_{'key' if own == 'date' else 'id'})"
    for own in ("product", "store", "customer", "date")
)
CHARTS = {
    "headline figures": f"SELECT sum(amount), count(*), count(DISTINCT customer_id) FROM sales {SINCE}",
    "daily revenue": f"SELECT sold_at::DATE, sum(amount) FROM sales {SINCE} GROUP BY 1",
    "daily customers": f"SELECT sold_at::DATE, count(DISTINCT customer_id) FROM sales {SINCE} GROUP BY 1",
    "monthly basket": f"""SELECT date_trunc('month', sold_at), sum(amount) / count(DISTINCT order_id)
        FROM sales {SINCE} GROUP BY 1""",
    "departments": f"SELECT department, sum(amount), avg(quantity) FROM sales {PRODUCTS} {SINCE} GROUP BY 1",
    "top categories": f"""SELECT category, sum(amount) FROM sales {PRODUCTS} {SINCE}
        GROUP BY 1 ORDER BY 2 DESC LIMIT 10""",
    "top products": f"""SELECT product_id, name, sum(amount) FROM sales {PRODUCTS} {SINCE}
        GROUP BY ALL ORDER BY 3 DESC LIMIT 10""",
    "top stores": f"SELECT store_id, sum(amount) FROM sales {SINCE} GROUP BY 1 ORDER BY 2 DESC LIMIT 10",
    "segments by week": f"""SELECT date_trunc('week', sold_at), segment, sum(amount)
        FROM sales {CUSTOMERS} {SINCE} GROUP BY ALL""",
    "four dimensions": f"""
        SELECT year, region, segment, sum(amount) FROM sales {PRODUCTS} {STORES} {CUSTOMERS} {DATES}
        WHERE department = 'department 3' AND day >= '{{first}}' GROUP BY ALL""",
    "daily p95": f"SELECT sold_at::DATE, quantile_cont(latency, 0.95) FROM sales {SINCE} GROUP BY 1",
    "spread by region": f"SELECT region, max(amount), stddev(amount) FROM sales {STORES} {SINCE} GROUP BY 1",
}
ROLLUP = f"""CREATE TABLE rollup AS SELECT sold_at::DATE AS sold_at, department, sum(amount) AS amount,
    sum(quantity) AS quantity, count(*) AS n FROM sales {PRODUCTS} GROUP BY ALL"""
ON_THE_ROLLUP = f"SELECT department, sum(amount), sum(quantity) / sum(n) FROM rollup {SINCE} GROUP BY 1"
FIRSTS = [date(2023, 1, 2) + timedelta(5 * step) for step in range(31)]
QUERIES = [own.format(first=FIRSTS[0]) for own in CHARTS.values()]
BULKY = [  # these nearly fill the 32MB that a fit may take
    f"SELECT sold_at::DATE, count(DISTINCT {own}) FROM sales GROUP BY 1"
    for own in ("latency", "amount", "product_id", "sold_at")
]
FIT_ALONE = """
import resource, sys, time, duckcube
con = duckcube.connect(sys.argv[1], config={"memory_limit": "1GB"}).execute("SET enable_progress_bar = false")
started = time.perf_counter()
con.execute(sys.argv[2])
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 - 1)
"""


def star(rows=ROWS, ids=1_000_000, days=DAYS):
    """The path of its database, which has no model."""
    if not (path := CACHE / f"star-{rows}-{ids}-{days}.duckdb").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with connect(draft := path.with_suffix(".draft")) as con:
            con.execute(TABLES.format(rows=rows, days=days, ids=ids))
        draft.rename(path)
    return path


def fitted(database, name="cube", more="", queries=QUERIES):
    """The fit's seconds, and the peak GB of its process beyond DuckDB's limit."""
    sql = f"CREATE OR REPLACE TABLE {name} AS FROM cube_fit('sales', queries := [{sql_texts(queries)}]{more})"
    return map(float, subprocess.check_output([sys.executable, "-c", FIT_ALONE, database, sql]).split())


def in_parts(parts, rows=ROWS):
    return f", part_by := 'order_id * {4 * parts} // {rows}'"


def first_answer(database, model):
    sql = asking(CHARTS["departments"], model)[0].replace("fallback := false", "stale := true")
    return float(subprocess.check_output([sys.executable, "-c", FIRST_ANSWER, database, sql]))


def megabytes(run, model, folder):
    run(f"COPY {model} TO '{folder}/model.parquet' (COMPRESSION zstd)")
    return Path(folder, "model.parquet").stat().st_size / 1e6


def asking(chart, model):
    each = (sql_text(chart.format(first=first)) for first in FIRSTS[1:])
    return [f"FROM approx_query({sql}, {{sales: '{model}'}}, fallback := false)" for sql in each]


def chart_figures(run):
    figures, gains, slowdowns = {}, [], []
    for name, chart in CHARTS.items():
        scans = [chart.format(first=first) for first in FIRSTS[1::15]]
        times = in_turns(
            {"scan": (run, scans), "one": (run, asking(chart, "cube")), "nine": (run, asking(chart, "nine"))},
            1,
        )
        gains.append(times["scan"] / times["one"])
        slowdowns.append(times["nine"] / times["one"])
        figures |= {f"{name}: ms": 1000 * times["one"], f"{name}: times quicker than the scan": gains[-1]}
        figures[f"{name}: nine parts over one"] = slowdowns[-1]
    run(ROLLUP)
    rivals = {
        "ours": (run, asking(CHARTS["departments"], "cube")),
        "rollup": (run, [ON_THE_ROLLUP.format(first=own) for own in FIRSTS]),
    }
    times = in_turns(rivals)
    return figures | {
        "departments: over a hand-written rollup": times["ours"] / times["rollup"],
        "median chart: times quicker than the scan (wanted 40)": statistics.median(gains),
        "worst chart: times quicker (wanted 1)": min(gains),
        "nine parts over one: the worst chart (wanted 2)": max(slowdowns),
    }


def measure():
    with TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        database = shutil.copy(star(), folder)
        (fit, memory), (fit_of_nine, _) = fitted(database), fitted(database, "nine", in_parts(9))
        fitted(database, "bulky", queries=QUERIES + BULKY)
        with connect(database) as con:
            run = running(con)
            summarize = seconds(partial(run, "SUMMARIZE sales"))
            size, bulky_size = (megabytes(run, model, folder) for model in ("cube", "bulky"))
            settle(run)
            figures = chart_figures(run)
            settle(run)
        return {
            "fit: s": fit,
            "fit: over SUMMARIZE (wanted 1.5)": fit / summarize,
            "fit: GB beyond DuckDB's own (wanted 2)": memory,
            "fit: nine parts over one": fit_of_nine / fit,
            "model: MB": size,
            "first answer of a new process, s": first_answer(database, "cube"),
            "nine parts: first answer, s": first_answer(database, "nine"),
            "a larger model: MB": bulky_size,
            "a larger model: first answer, s (wanted 1)": first_answer(database, "bulky"),
        } | figures
