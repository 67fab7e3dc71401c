"""Groups that a cross-tab invents or misses, on the flights of 2013."""

from benchmarks.common import connect, flights_table

GROUPINGS = (["origin", "carrier"], ["dest", "carrier"], ["origin", "dest", "carrier"])


def measure():
    con, figures = connect(), {}
    flights_table(con)
    con.execute("CREATE TABLE cube AS FROM cube_fit('flights')")
    for columns in GROUPINGS:
        names = ", ".join(columns)
        real, invented, invented_rows, missed, missed_rows = con.execute(f"""
            SELECT count(rows), count(*) FILTER (rows IS NULL), sum(count) FILTER (rows IS NULL),
                count(*) FILTER (count IS NULL), sum(rows) FILTER (count IS NULL)
            FROM (SELECT {names}, count(*) AS rows FROM flights GROUP BY ALL)
            FULL JOIN approx_crosstab('cube', {columns}) USING ({names})
        """).fetchone()
        possible = con.execute(
            f"SELECT {' * '.join(f'count(DISTINCT {c})' for c in columns)} FROM flights"
        ).fetchone()[0]
        figures |= {
            f"{names}: real groups": real,
            f"{names}: empty combinations": possible - real,
            f"{names}: invented groups": invented,
            f"{names}: rows in invented groups": invented_rows or 0,
            f"{names}: missed groups": missed,
            f"{names}: rows in missed groups": missed_rows or 0,
        }
    return figures
