"""A 256KB model updated week by week, and one fitted in a single scan, against a fresh fit."""

import duckcube
from benchmarks.common import connect, real_tables


def checked(con, model):
    """The median COUNT error, and the worst coverage of the three aggregates."""
    rows = con.execute(f"SELECT median_error, coverage FROM cube_check('{model}', 't')").fetchall()
    return rows[0][0], min(coverage for _, coverage in rows)


def compare(name, path, codes):
    con = connect()
    con.execute(f"CREATE TABLE t AS FROM '{path}' ORDER BY 1")
    clock = con.table("t").columns[0]
    # Stray dates, years before or after the rest, join the first week or the last.
    first, last = con.execute(f"SELECT quantile_disc({clock}, [0.001, 0.999]) FROM t").fetchone()[0]
    week = f"date_diff('day', '{first}', least(greatest({clock}, '{first}'), '{last}')) // 7"
    weeks = [number for (number,) in con.execute(f"SELECT DISTINCT {week} FROM t ORDER BY 1").fetchall()]
    settings = f"categorical := {codes}, totals := []"  # the density alone, since totals lose nothing
    for number in weeks:
        made = "cube_update('weekly', 'week')" if number else f"cube_fit('week', {settings})"
        con.execute(f"CREATE OR REPLACE TABLE week AS FROM t WHERE {week} = {number}")
        con.execute(f"CREATE OR REPLACE TABLE weekly AS FROM {made}")
    con.execute(f"CREATE TABLE fresh AS FROM cube_fit('t', {settings})")
    batches = con.table("t").to_arrow_table().to_reader(max_chunksize=10_000)
    con.register("scanned", duckcube.fit(batches, categorical=codes, totals=[], progress=False).to_arrow())

    fresh, figures = checked(con, "fresh")[0], {}
    for model, how in (("weekly", f"{len(weeks)} weekly updates"), ("scanned", "single scan")):
        error, coverage = checked(con, model)
        figures[f"{name}, {how}: COUNT error / a fresh fit's"] = error / fresh
        figures[f"{name}, {how}: worst coverage"] = coverage
    return figures


def measure():
    tables = real_tables("taxi", "retail", "air")
    return {key: value for name, table in tables.items() for key, value in compare(name, *table).items()}
