"""A 256KB model updated or refreshed week by week, and one fitted in a single scan, against a fresh fit."""

import json

import duckcube
from benchmarks.common import connect, real_tables


def checked(con, model, source="t"):
    """The median COUNT error, and the worst coverage of the three aggregates."""
    rows = con.execute(f"SELECT median_error, coverage FROM cube_check('{model}', '{source}')").fetchall()
    return rows[0][0], min(coverage for _, coverage in rows)


def refreshed(con, week, weeks, settings):
    """The error is at its worst just before a refresh fits again, so each of the last 13 weeks is checked."""
    ratios, coverages, fits = [], [], 0
    con.execute(f"CREATE TABLE grown AS FROM t WHERE {week} = 0")
    con.execute(f"CREATE TABLE kept AS FROM cube_fit('grown', {settings})")
    for number in weeks[1:]:
        con.execute(f"INSERT INTO grown FROM t WHERE {week} = {number}")
        con.execute("CREATE OR REPLACE TABLE kept AS FROM cube_refresh('kept', 'grown')")
        ((info,),) = con.execute("SELECT info FROM kept WHERE kind = 'part'").fetchall()
        fits += json.loads(info)["rows"] == json.loads(info).get("calibrated_rows")
        if number in weeks[-13:]:
            con.execute(f"CREATE OR REPLACE TABLE anew AS FROM cube_fit('grown', {settings})")
            error, coverage = checked(con, "kept", "grown")
            ratios.append(error / checked(con, "anew", "grown")[0])
            coverages.append(coverage)
    return {
        "COUNT error / a fresh fit's (wanted 1.5)": ratios[-1],
        "the worst of 13 weeks": max(ratios),
        "worst coverage": min(coverages),
        "fits": fits,
    }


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
    refreshes = refreshed(con, week, weeks, settings)
    con.execute(f"CREATE TABLE fresh AS FROM cube_fit('t', {settings})")
    batches = con.table("t").to_arrow_table().to_reader(max_chunksize=10_000)
    con.register("scanned", duckcube.fit(batches, categorical=codes, totals=[], progress=False).to_arrow())

    fresh, figures = checked(con, "fresh")[0], {}
    for model, how in (("weekly", f"{len(weeks)} weekly updates"), ("scanned", "single scan")):
        error, coverage = checked(con, model)
        figures[f"{name}, {how}: COUNT error / a fresh fit's"] = error / fresh
        figures[f"{name}, {how}: worst coverage"] = coverage
    return figures | {
        f"{name}, {len(weeks)} weekly refreshes: {what}": own for what, own in refreshes.items()
    }


def measure():
    tables = real_tables("taxi", "retail", "air")
    return {key: value for name, table in tables.items() for key, value in compare(name, *table).items()}
