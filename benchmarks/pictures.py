"""Draw the docs' pictures, or those named: python -m benchmarks.pictures daily_series"""

import io
import sys

import numpy as np
import pyarrow as pa
from matplotlib.dates import DateFormatter, MonthLocator
from matplotlib.figure import Figure
from PIL import Image

import duckcube
from benchmarks.common import ROOT, connect, flights_table, shop_table
from duckcube.audit.check import equal_sample
from duckcube.fitting.pipeline import Fit
from duckcube.learn.binning import cells_of
from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.model.settings import Settings
from duckcube.sql.storage import StoredSize, parquet_size
from duckcube.summaries.kinds import mixture_of
from duckcube.values.column import Column
from duckcube.values.keys import to_numbers
from duckcube.values.rows import Rows

COLOURS = ("tab:blue", "tab:orange", "tab:green")


def save(figure, name):
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=120)
    small = Image.open(drawn).convert("RGB").quantize(128, dither=Image.Dither.NONE)
    small.save(ROOT / "docs" / "images" / name, optimize=True)


def shuffled_rows(table):
    """A relation's columns, and its rows in random order."""
    columns = tuple(Column(name, str(kind)) for name, kind in zip(table.columns, table.types, strict=True))
    rows = Rows.from_arrow(columns, table.to_arrow_table().columns)
    return columns, rows.take(np.random.default_rng(0).permutation(len(rows)))


def plots(con):
    flights_table(con)
    columns = ["date", "carrier", "dep_delay", "arr_delay", "distance"]
    cube = duckcube.fit(con.table("flights"), columns, budget="64KB")
    left, right = Figure(figsize=(11, 3.8), layout="constrained").subplots(1, 2)
    cube.plot("date", ranges="carrier = 'AA' AND distance > 1000", avg="dep_delay", bucket="week", ax=left)
    return cube.plot("dep_delay", "arr_delay", ax=right).figure


def method(con):
    """Three subclusters among all the flights, and how one of them is stored."""
    flights_table(con)
    table = con.sql(
        "SELECT sched_dep_time, dep_delay, arr_delay, air_time FROM flights WHERE air_time NOTNULL"
    )
    columns, rows = shuffled_rows(table)
    sample = Sample(rows, 1.0)
    context = FitContext(
        Settings(budget=14_000, outliers=0), columns, StoredSize([c.sql_type for c in columns])
    )
    (fine, planned), mixture = Fit(context, sample).finest(), mixture_of(context.settings)
    plan = planned.by_summary[mixture.name]
    stored, subcluster = (
        mixture.shrunk(fine, context, 0)[0],
        plan.router(sample.rows, cells_of(plan.binnings, sample.rows)),
    )
    jitter = np.random.default_rng(1).uniform(-0.5, 0.5, (2, len(rows)))
    x, y = (sample.rows.columns[j].keys + jitter[place] for place, j in enumerate((1, 2)))
    means = np.bincount(subcluster, y) / np.bincount(subcluster)
    shown = [int(np.argmin(np.abs(means - target))) for target in (-25, 10, 50)]

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(x[:40_000], y[:40_000], ",", color="0.7")
    for k, colour in zip(shown, COLOURS, strict=True):
        own = np.flatnonzero(subcluster == k)[:1_500]
        left.plot(x[own], y[own], ".", markersize=1.5, color=colour)
    title = f"Three of {len(means)} subclusters"
    left.set(xlim=(-25, 100), ylim=(-60, 110), xlabel="dep_delay", ylabel="arr_delay", title=title)

    marginal, k = fine.marginals[2], shown[1]
    edges = (
        np.append(to_numbers(marginal.column, marginal.low[marginal.starts]), marginal.ends[1][-1] + 1) - 0.5
    )
    true, kept = (
        np.diff(p.subclusters.runs[2].expected(marginal.rows_before_edge)[k])[1:] for p in (fine, stored)
    )
    right.stairs(true / np.diff(edges), edges, fill=True, color=COLOURS[1], alpha=0.4, label="its rows")
    right.stairs(kept / np.diff(edges), edges, color="black", label="from its runs and the frame")
    runs = stored.subclusters.runs[2]
    knots = edges[runs.end[(runs.owner == k) & (runs.end < runs.cells)] - 1]
    right.vlines(
        knots, 0, 1, transform=right.get_xaxis_transform(), color="0.5", linestyle=":", label="knots"
    )
    right.set(xlim=(-25, 60), xlabel="arr_delay", ylabel="rows", title="One subcluster, one column")
    right.legend(fontsize="small")
    return figure


def make_sample(con, budget):
    """Make `sampled`, as cube_audit does: the most rows of `shop` that fit the bytes. Returns their share."""
    columns, rows = shuffled_rows(con.table("shop"))

    def as_table(some):
        return pa.table(some.to_arrow(columns), names=[column.name for column in columns])

    sampled = equal_sample(rows, budget, lambda some: parquet_size(as_table(some)))
    con.from_arrow(as_table(sampled)).to_table("sampled")
    return len(sampled) / len(rows)


def daily_series(con):
    """A generated shop's takings in one quarter: exact, from a model of the year, and from a sample."""
    shop_table(con)
    con.execute("CREATE TABLE cube AS FROM cube_fit('shop')")
    size = parquet_size(con.table("cube").to_arrow_table())
    share, days = make_sample(con, size), np.arange("2024-03-01", "2024-06-01", dtype="datetime64[D]")

    def takings(table, amount):
        by_day = dict(con.execute(f"SELECT sold_at::DATE, sum({amount}) FROM {table} GROUP BY 1").fetchall())
        return np.array([by_day.get(day) or 0 for day in days.tolist()]) / 1_000

    exact = takings("shop", "amount")
    crosstab = "approx_crosstab('cube', {sold_at: 'day'}, measures := ['amount'])"
    rivals = {
        f"From a model of {size / 1_000:.0f}KB": takings(crosstab, "sum_amount"),
        f"From a sample of the same bytes, {share:.1%} of the rows": takings("sampled", "amount") / share,
    }
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    top, *others = figure.subplots(3, sharex=True, sharey=True)
    top.bar(days, exact, color="0.6")
    top.set_title(
        f"Exact, from a year of {len(con.table('shop')):,} generated sales", loc="left", fontsize="medium"
    )
    for axes, (name, found), colour in zip(others, rivals.items(), COLOURS, strict=False):
        axes.bar(days, found, color=colour, alpha=0.7)
        axes.plot(days, exact, "_", color="black", markersize=5, label="exact")
        error = np.abs(found - exact).sum() / exact.sum()
        axes.set_title(f"{name}: {error:.1%} off", loc="left", fontsize="medium")
    others[0].legend(loc="upper left", fontsize="small", frameon=False)
    top.set_xlim(days[0] - 1, days[-1] + 1)
    top.xaxis.set(major_locator=MonthLocator(), major_formatter=DateFormatter("%d %b"))
    figure.supylabel("takings each day, in thousands", fontsize="medium")
    return figure


PICTURES = {draw.__name__: draw for draw in (plots, method, daily_series)}

if __name__ == "__main__":
    for picture in sys.argv[1:] or PICTURES:
        save(PICTURES[picture](connect()), f"{picture}.png")
