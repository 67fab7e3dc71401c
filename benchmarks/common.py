"""Tables and a stopwatch for the benchmarks."""

import os
import statistics
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa

import duckcube
from duckcube.cli.demo import flights_csv

ROOT = Path(__file__).parents[1]
CACHE = Path(os.environ.get("DUCKCUBE_BENCH_CACHE", ROOT / "benchmarks" / ".data"))
# A folder with scoreboard.py and data/*.parquet. Without it, the benchmarks on those tables are skipped.
SHARED = Path(os.environ.get("DUCKCUBE_SHARED", ROOT.parent / "shared"))
LINEITEM_COLUMNS = "l_shipdate, l_quantity, l_extendedprice, l_discount, l_tax, l_returnflag, l_linestatus"


def connect(database=":memory:"):
    return duckcube.connect(database).execute("SET enable_progress_bar = false")


def lineitem(scale):
    """Seven columns of TPC-H lineitem in Parquet: 6M rows times `scale`."""
    path = CACHE / f"lineitem-{scale}.parquet"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        program = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([program, "parquet", "-s", str(scale), "--tables=lineitem"], cwd=CACHE, check=True)
        whole = CACHE / "lineitem.parquet"
        connect().read_parquet(str(whole)).project(LINEITEM_COLUMNS).write_parquet(str(path))
        whole.unlink()
    return path


def flights_table(con):
    """Make `flights`: nine columns of the flights that left New York in 2013."""
    columns = "sched_dep_time, dep_delay, arr_delay, air_time, distance, carrier, origin, dest"
    con.execute(
        f"CREATE TABLE flights AS SELECT make_date(year, month, day) AS date, {columns} "
        "FROM read_csv(?, nullstr = 'NA')",
        [str(flights_csv(CACHE))],
    )


def shop_table(con, rows=1_000_000):
    """Make `shop`: a generated year of sales. It closes on Sundays and holidays, and each day differs."""
    rng = np.random.default_rng(0)

    def ranked(count, size):
        """Numbers below `count`, the lower ones far more often."""
        weights = np.arange(1, count + 1) ** -1.1
        return rng.choice(count, size, p=weights / weights.sum())

    days = np.arange("2024-01-01", "2025-01-01", dtype="datetime64[D]")
    holidays = ["2024-01-01", "2024-03-29", "2024-04-01", "2024-05-01", "2024-12-25", "2024-12-26"]
    is_open = np.is_busday(days, "Mon Tue Wed Thu Fri Sat", holidays)
    trade = is_open * np.linspace(1, 1.6, len(days)) * rng.lognormal(0, 0.25, len(days))
    day = rng.choice(days, rows, p=trade / trade.sum())
    minute = rng.triangular(8 * 60, 13 * 60, 20 * 60, rows).astype("timedelta64[m]")
    # A customer has one store, and a product one department and one price, so most combinations never occur.
    customer, product = ranked(3_000, rows), ranked(800, rows)
    price = rng.lognormal(1.5, 0.9, 800).round(1)[product] + 0.09
    quantity = np.ceil(rng.lognormal(0.3, 1.0, rows) * rng.lognormal(0, 0.5, 3_000)[customer])
    sales = {
        "sold_at": (day + minute).astype("datetime64[us]"),
        "store": np.char.add("store ", ranked(25, 3_000).astype(str))[customer],
        "department": np.char.add("department ", ranked(12, 800).astype(str))[product],
        "customer_id": rng.choice(np.arange(10_000, 15_000), 3_000, replace=False)[customer],
        "quantity": quantity.astype(np.int32),
        "amount": (quantity * price).round(2),
    }
    con.execute("DROP TABLE IF EXISTS shop")
    con.from_arrow(pa.table(sales)).order("ALL").to_table("shop")


def real_tables(*names):
    """Each table's path, and the numbers in it that are labels."""
    listing = SHARED / "data" / "tables.toml"
    specs = tomllib.loads(listing.read_text()) if listing.exists() else {}
    return {n: (listing.with_name(f"{n}.parquet"), specs[n].get("codes", [])) for n in names if n in specs}


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def typical(work, items):
    """The median time of `work` on each item."""
    return statistics.median(seconds(lambda item=item: work(item)) for item in items)


def in_turns(contenders, turns=10):
    """The median time of each (work, items). They take turns, so that a busy spell slows all alike."""
    times = {name: [] for name in contenders}
    for turn in range(turns):
        for name, (work, items) in contenders.items():
            times[name] += [seconds(lambda work=work, item=item: work(item)) for item in items[turn::turns]]
    return {name: statistics.median(own) for name, own in times.items()}


def running(con):
    return lambda sql: con.execute(sql).fetchall()


def settle(run):
    """Until a database's file has been still for two seconds, each answer reads its table."""
    run("CHECKPOINT")
    time.sleep(2.1)


def sql_seconds(con, statements):
    return typical(running(con), statements)


def show(figures):
    for name, value in figures.items():
        print(f"  {name:66} {value:10,.{0 if abs(value) >= 100 else 2}f}", flush=True)
