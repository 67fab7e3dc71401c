"""Time per answer, on 60M rows of lineitem in memory and a 256KB model of them."""

import numpy as np
import pyarrow as pa

import duckcube
from benchmarks.common import connect, lineitem, sql_seconds, typical

BATCH, SINGLES = 10_000, 200
PILOT_ROWS = 200_000


def draw_ranges():
    rng = np.random.default_rng(0)
    day = np.datetime64("1992-03-01") + rng.integers(0, 1_900, BATCH)
    quantity, price = rng.integers(1, 30, BATCH), rng.integers(1_000, 30_000, BATCH)
    return {
        "l_shipdate": [day, day + rng.integers(120, 600, BATCH)],
        "l_quantity": [quantity, quantity + rng.integers(5, 20, BATCH)],
        "l_extendedprice": [price, price + rng.integers(20_000, 50_000, BATCH)],
    }


def measure():
    con = connect()
    con.execute(f"CREATE TABLE lineitem AS FROM '{lineitem(10)}'")
    con.execute("CREATE TABLE cube AS FROM cube_fit('lineitem')")
    cube, batch = duckcube.load("cube", con), draw_ranges()
    singles = [
        {name: [end[i].item() for end in ends] for name, ends in batch.items()} for i in range(SINGLES)
    ]
    literals = [
        {name: [f"'{v}'" if name == "l_shipdate" else v for v in ends] for name, ends in s.items()}
        for s in singles
    ]
    structs = ["{" + ", ".join(f"{name}: [{a}, {b}]" for name, (a, b) in s.items()) + "}" for s in literals]
    filters = [" AND ".join(f"{name} BETWEEN {a} AND {b}" for name, (a, b) in s.items()) for s in literals]

    def counts(table, some):
        return np.array([con.execute(f"SELECT count(*) FROM {table} WHERE {f}").fetchone()[0] for f in some])

    # A sample's error falls with the root of its size, so a pilot tells how large an equal one must be.
    truths, ours = counts("lineitem", filters[:100]), cube.count(batch)[:100]
    rows = cube.count()
    con.execute(f"CREATE TABLE pilot AS FROM lineitem USING SAMPLE {PILOT_ROWS} ROWS (reservoir, 1)")
    own, pilot = (
        np.median(np.abs(a / truths - 1)) for a in (ours, counts("pilot", filters[:100]) * rows / PILOT_ROWS)
    )
    equal = 1 / (1 / rows + (1 / PILOT_ROWS - 1 / rows) * (own / pilot) ** 2)
    con.execute(
        f"CREATE TABLE equal AS FROM lineitem USING SAMPLE {100 * equal / rows} PERCENT (bernoulli, 1)"
    )

    for copy in range(5):
        con.execute(f"CREATE TABLE cold_{copy} AS FROM cube")
    cold = sql_seconds(con, [f"SELECT approx_count('cold_{copy}', {structs[copy]})" for copy in range(5)])
    nothing = sql_seconds(con, ["SELECT 1"] * SINGLES)
    warm = sql_seconds(con, [f"SELECT approx_count('cube', {struct})" for struct in structs])
    scan = sql_seconds(con, [f"SELECT count(*) FROM lineitem WHERE {f}" for f in filters[:20]])
    sample = sql_seconds(con, [f"SELECT count(*) FROM equal WHERE {f}" for f in filters])
    one = typical(cube.count, singles)
    each = typical(cube.count, [batch] * 3) / BATCH

    con.register(
        "asked", pa.table({f"{name}_{i}": end for name, ends in batch.items() for i, end in enumerate(ends)})
    )
    con.execute("CREATE TABLE ranges AS FROM asked")
    fields = ", ".join(f"{name}: [{name}_0, {name}_1]" for name in batch)
    each_in_sql = sql_seconds(con, [f"SELECT approx_count('cube', {{{fields}}}) FROM ranges"] * 3) / BATCH
    groups = "{l_shipdate: 'month', l_quantity: [1, 13, 26, 39, 51], l_discount: [0, 0.04, 0.08, 0.11]}"
    crosstab = f"FROM approx_crosstab('cube', {groups})"
    return {
        "SELECT 1, ms": 1e3 * nothing,
        "warm SQL answer, ms": 1e3 * warm,
        "exact scan, ms": 1e3 * scan,
        "equally accurate sample, ms": 1e3 * sample,
        "equally accurate sample, rows": equal,
        "median COUNT error, %": 100 * own,
        "warm SQL answer / SELECT 1": warm / nothing,
        "exact scan / warm SQL answer": scan / warm,
        "cold SQL answer / warm": cold / warm,
        "sample / Cube.count": sample / one,
        "sample / Cube.count in a batch of 10,000": sample / each,
        "sample / SQL in a batch of 10,000": sample / each_in_sql,
        "cross-tab, groups": len(con.execute(crosstab).fetchall()),
        "cross-tab / warm SQL answer": sql_seconds(con, [crosstab] * 9) / warm,
    }
