"""What the pictures show, against DuckDB's exact counts."""

import io
import os
import subprocess
import sys

import duckdb
import numpy as np
import pytest
from knobs import brief_calibration
from matplotlib.figure import Figure

import duckcube
from duckcube import CubeError


@pytest.fixture(scope="module", autouse=True)
def _brief():
    with brief_calibration():
        yield


@pytest.fixture(scope="module")
def trips():
    with duckdb.connect() as con:
        con.execute("""
            CREATE TABLE trips AS SELECT
                (hash(i) % 50)::INTEGER AS km,
                if(i % 50 > 0, round(km + 15000 / (hash(i, 1) % 5000 + 1), 2), NULL) AS fare,
                DATE '2024-01-01' + (hash(i, 2) % 364)::INTEGER AS day,
                ['north', 'south', 'east'][1 + km * km // 900] AS zone
            FROM range(5_000) rows(i)
        """)
        yield con.table("trips")


@pytest.fixture(scope="module")
def cube(trips):
    return duckcube.fit(trips, budget="16KB", outliers=20)


def drawn(cube, *arguments, **options):
    """Rendered too, since that is when ticks and text are worked out."""
    ax = cube.plot(*arguments, ax=Figure(figsize=(4, 3), dpi=40).subplots(), **options)
    ax.figure.savefig(io.BytesIO())
    return ax


def test_a_histogram_has_the_counts(cube, trips):
    ax = drawn(cube, "km")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights == pytest.approx(np.histogram(trips.fetchnumpy()["km"], edges)[0])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title("left")) == ("km", "rows per 1", "5,000 rows")


def test_dates_come_in_whole_weeks(cube):
    ax = drawn(cube, "day")
    assert ax.get_ylabel() == "rows per week" and ax.patches[0].get_data()[0].sum() == pytest.approx(5_000)
    assert "Jul" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_heavy_tail_leaves_room_for_the_body(cube, trips):
    ax = drawn(cube, "fare")
    heights, edges, _ = ax.patches[0].get_data()
    rows, low, high, top = trips.aggregate(
        "count(fare), quantile(fare, 0.1), quantile(fare, 0.9), max(fare)"
    ).fetchall()[0]
    assert heights @ np.diff(edges) == pytest.approx(rows) and edges[-1] >= top > 20 * high
    assert ((edges > low) & (edges < high)).mean() > 0.15
    assert ax.get_title("left") == "5,000 rows, 100 not shown"


def test_labels_are_bars_by_size_within_the_ranges(cube, trips):
    ax = drawn(cube, "zone", None, {"zone": ["east", "north"]})
    exact = trips.filter("zone != 'south'").aggregate("zone, count(*)").order("2 DESC").fetchall()
    assert [
        (t.get_text(), bar.get_width()) for t, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)
    ] == exact


def test_labels_that_are_left_out_give_no_rows_to_the_rest():
    source = duckdb.sql("SELECT 'l' || i % 100 AS label, hash(i) % 1000 AS x FROM range(20_000) rows(i)")
    cube = duckcube.fit(source, budget="16KB")
    ax = drawn(cube, "label", None, "x < 500")
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([100] * 24, rel=0.3)


def test_a_measure_by_label_has_whiskers(cube):
    ax = drawn(cube, "zone", None, "km > 7 AND fare < 50", avg="fare")
    table = cube.crosstab(["zone"], "km > 7 AND fare < 50", ["fare"], bounds=True).to_pylist()
    wanted = sorted(((row["avg_fare"], row["zone"]) for row in table), key=lambda row: -row[0]["estimate"])
    assert [label.get_text() for label in ax.get_yticklabels()] == [zone for _, zone in wanted]
    for (figures, _), bar, whisker in zip(wanted, ax.patches, ax.collections[0].get_segments(), strict=True):
        assert [bar.get_width(), *whisker[:, 0]] == pytest.approx(
            [figures[k] for k in ("estimate", "low", "high")]
        )
    assert (ax.get_xlabel(), ax.get_title("right")) == ("fare, average", "with 95% intervals")


@pytest.mark.parametrize("aggregate", ["sum", "avg"])
def test_a_series_has_the_cross_tabs_figures_and_band(cube, aggregate):
    ax = drawn(cube, "day", None, "km < 20", bucket="month", **{aggregate: "fare"})
    table = cube.crosstab({"day": "month"}, "km < 20", ["fare"], bounds=True)
    figures, (x, y) = table[f"{aggregate}_fare"].to_pylist(), ax.lines[0].get_data()
    assert x.tolist() == table["day"].cast("int32").to_pylist()
    assert y == pytest.approx([each["estimate"] for each in figures])
    band = ax.collections[0].get_paths()[0].vertices
    for place, each in zip(x, figures, strict=True):
        ends = band[band[:, 0] == place, 1]
        assert (ends.min(), ends.max()) == pytest.approx((each["low"], each["high"]))


def test_a_closed_day_sums_to_nothing_and_has_no_average():
    days = "SELECT DATE '2024-01-01' + i::INTEGER AS day, i AS x FROM range(1, 200) rows(i) WHERE i % 7 != 5"
    cube, wanted = duckcube.fit(duckdb.sql(days)), np.arange(1.0, 200)
    for aggregate, closed in (("sum", 0), ("avg", np.nan)):
        ax = drawn(cube, "day", **{aggregate: "x"})
        np.testing.assert_allclose(ax.lines[0].get_ydata(), np.where(wanted % 7 == 5, closed, wanted))
        assert ax.get_title("right") == "exact" and not ax.collections


def test_days_are_those_of_the_machines_zone():
    script = """if True:
        import duckcube, duckdb
        hours = "SELECT TIMESTAMPTZ '2024-03-09 00:00' + to_hours(i) AS at_time, 1 AS x FROM range(71) t(i)"
        ax = duckcube.fit(duckdb.sql(hours)).plot("at_time", sum="x", bucket="day")
        ax.figure.canvas.draw()
        print(ax.lines[0].get_ydata().tolist(), ax.get_xlabel())
    """
    environment = os.environ | {"TZ": "America/New_York", "MPLBACKEND": "agg"}
    said = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment, text=True)
    assert said == "[24.0, 23.0, 24.0] at_time (America/New_York)\n"


def test_an_even_heat_map_is_even_to_its_edges():
    grid = """SELECT DATE '2024-01-04' + a::INTEGER AS day, ((b + 3) / 10)::DECIMAL(4, 1) AS y
        FROM range(300) days(a), range(130) steps(b)"""
    ax = drawn(duckcube.fit(duckdb.sql(grid)), "day", "y")
    (mesh,) = ax.collections
    x, y = mesh.get_coordinates()[0, :, 0], mesh.get_coordinates()[:, 0, 1]
    assert (x[0], x[-1] - x[0]) == (np.datetime64("2024-01-04").astype(int), 300)
    assert (x[1:-1] % 7 == 4).all()  # Mondays
    assert y.tolist() == pytest.approx([0.3, *np.arange(0.4, 13.3, 0.2), 13.3])
    assert np.asarray(mesh.get_array()) == pytest.approx(14)


def test_a_heat_map_of_a_measure(trips):
    ax = drawn(duckcube.fit(trips), "day", "zone", avg="fare", bucket="quarter")
    zones = [label.get_text() for label in ax.get_yticklabels()]
    for quarter, zone, mean in trips.aggregate("quarter(day), zone, avg(fare)").fetchall():
        assert ax.collections[0].get_array().reshape(3, 4)[zones.index(zone), quarter - 1] == pytest.approx(
            mean
        )


def test_an_axis_goes_as_far_as_the_ranges(cube):
    assert drawn(cube, "km", None, "km > 10 AND km <= 20").get_xlim() == (10.5, 20.5)
    assert drawn(cube, "day", None, {"day": ["2024-03-01", "2024-03-31"]}).get_ylabel() == "rows per day"


def test_clusters_and_outliers_are_drawn_on_request(cube, con):
    con.register("cube", cube.to_arrow())
    assert len(drawn(cube, "km", "day").collections) == 1
    mesh, outliers, clusters = drawn(cube, "km", "day", clusters=True, outliers=True).collections
    assert mesh.get_array().sum() == pytest.approx(5_000, rel=0.03)
    whole = con.sql("SELECT km, day - DATE '1970-01-01' FROM cube_outliers('cube')").fetchall()
    assert sorted(map(tuple, outliers.get_offsets().tolist())) == sorted(whole)
    means = con.sql("""SELECT mean FROM cube_clusters('cube') WHERE "column" = 'km'""").fetchnumpy()["mean"]
    assert clusters.get_offsets()[:, 0].tolist() == pytest.approx(means)


@pytest.mark.parametrize("columns", [("zone", "fare"), ("fare", "zone"), ("day", "fare")])
def test_any_two_kinds_of_column(cube, columns):
    ax = drawn(cube, *columns)
    assert (ax.get_xlabel(), ax.get_ylabel()) == columns


@pytest.mark.parametrize(
    ("value", "hidden"),
    [
        ("7", 0),
        ("0.25::DOUBLE", 0),
        ("sqrt(i)::FLOAT", 0),
        ("(i / 4)::DECIMAL(4, 2)", 0),
        ("(i * 2 + 27 - 100)::TINYINT", 0),
        ("9223372036854775807 - i * 10 ** 9", 0),
        ("9223372036854775807 - i", 0),
        ("10.0 ** (i - 50) * (-1) ** i", 0),
        ("CASE i WHEN 0 THEN 'nan'::DOUBLE WHEN 1 THEN 'inf' WHEN 2 THEN 1e308 ELSE i END", 3),
        ("CASE i WHEN 0 THEN DATE 'infinity' ELSE DATE '2024-01-01' + i::INTEGER END", 1),
        ("CASE i WHEN 0 THEN DATE '9999-12-31' ELSE DATE '2024-01-01' + i::INTEGER END", 1),
        ("DATE '2024-01-01'", 0),
        ("TIME '08:00' + to_minutes(i)", 0),
        ("TIMESTAMPTZ '2024-01-01' + to_hours(i)", 0),
        ("(TIMESTAMP '2024-01-01' + to_milliseconds(i))::TIMESTAMP_NS", 0),
        ("i > 30", 0),
        ("'label ' || i", 76),
    ],
)
def test_awkward_columns(value, hidden):
    cube = duckcube.fit(duckdb.sql(f"SELECT {value} AS x, i FROM range(100) rows(i)"))
    title = "100 rows" + (f", {hidden} not shown" if hidden else "")
    assert drawn(cube, "x").get_title("left") == title
    assert cube.plot("i", "x", ax=Figure().subplots()).get_title("left") == title
    assert cube.plot("x", avg="i", ax=Figure().subplots()).get_title("left") == title


def test_text_stays_text():
    cube = duckcube.fit(duckdb.sql(r"""SELECT '$\nonsense{$' AS "$\a$", 1 AS "$\b$" """))
    ax = drawn(cube, r"$\a$", r"$\b$", sum=r"$\b$")
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"$\nonsense{$"]


def test_no_rows_in_the_ranges(cube):
    for columns in (["fare", None], ["zone", None], ["km", "fare"]):
        assert drawn(cube, *columns, "km < 0").get_title("left") == "0 rows"
        assert drawn(cube, *columns, "km < 0", avg="fare").get_title("left") == "0 rows"


def test_refusals(cube):
    for columns, message in [(["tip"], "not in the model"), (["km", "KM"], "same column")]:
        with pytest.raises(CubeError, match=message):
            drawn(cube, *columns)
    for x, options, message in [
        ("day", {"sum": "km", "avg": "km"}, "not both"),
        ("day", {"sum": "zone"}, "zone"),
        ("day", {"bucket": "hour"}, "one of 'day', 'week'"),
        ("km", {"bucket": "month"}, "positive width"),
        ("fare", {"bucket": 1e-9}, "buckets"),
        ("zone", {"bucket": 1}, "no buckets"),
        ("km", {"clusters": True}, "Pass y"),
    ]:
        with pytest.raises(CubeError, match=message):
            drawn(cube, x, **options)
    with pytest.raises(CubeError, match="no values"):
        drawn(duckcube.fit(duckdb.sql("SELECT NULL::INTEGER AS x")), "x")


def test_a_missing_extra_is_named():
    script = """if True:
        import sys
        sys.modules.update(matplotlib=None, distributed=None)
        import duckcube, duckdb
        cube = duckcube.fit(duckdb.sql("SELECT 1 AS x"))
        for call in (lambda: cube.plot("x"), lambda: duckcube.fit("x.parquet", client=1)):
            try:
                call()
            except duckcube.CubeError as error:
                print(error)
    """
    command = [sys.executable, "-P", "-c", script]  # -P imports the installed copy, and not this folder
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert ".[plot]" in said and ".[dask]" in said
