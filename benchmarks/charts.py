"""cube_audit's figures by kind of chart, for 256KB models of the flights and a generated shop."""

from benchmarks.common import connect, flights_table, shop_table
from duckcube.audit.charts import GROUPED

TABLES = {"shop": (shop_table, "amount"), "flights": (flights_table, "air_time")}  # with each one's measure
# cube_audit's columns, with a heading and a format.
SHOWN = {
    "kind": ("Chart", ""),
    "median_error": ("Error", ".2%"),
    "sample_median_error": ("A sample's", ".2%"),
    "within_2_percent": ("Within 2%", ".0%"),
    "sample_within_2_percent": ("A sample's", ".0%"),
    "coverage": ("Coverage", ".0%"),
    "width": ("Width", ".1f"),
    "invented": ("Invented", ".1%"),
    "missed": ("Missed", ".1%"),
}


def as_markdown(rows):
    """As docs/performance.md has it. A kind that is exact has no width."""
    headings, formats = zip(*SHOWN.values(), strict=True)
    cells = [
        ["" if x is None else format(x, how) for x, how in zip(row, formats, strict=True)] for row in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in (headings, ["---"] * len(SHOWN), *cells))


def summary(con):
    """Of the table `audit`. The shares are of the grouped charts, and the worst is among all kinds."""
    shares = {
        "grouped charts within 2%": "within_2_percent",
        "the same for a sample": "sample_within_2_percent",
        "invented groups": "invented",
        "missed groups": "missed",
    }
    figures = {
        f"{name}, %": f"100 * weighted_avg({column}, if(kind IN {tuple(GROUPED)}, charts - refused, 0))"
        for name, column in shares.items()
    }
    figures |= {
        "worst coverage, %": "100 * min(coverage)",
        "worst width": "coalesce(max(width), 0)",
        "refused charts": "sum(refused)",
    }
    found = con.execute(f"SELECT {', '.join(figures.values())} FROM audit").fetchone()
    return dict(zip(figures, found, strict=True))


def measure():
    con, figures = connect(), {}
    for table, (make, column) in TABLES.items():
        make(con)
        con.execute(f"CREATE OR REPLACE TABLE cube AS FROM cube_fit('{table}', measure := '{column}')")
        con.execute(f"CREATE OR REPLACE TABLE audit AS FROM cube_audit('cube', '{table}')")
        print(f"\n{table}\n\n{as_markdown(con.table('audit').select(*SHOWN).fetchall())}\n", flush=True)
        figures |= {f"{table}: {name}": value for name, value in summary(con).items()}
    return figures
