"""duckcube.fit, duckcube.load and Cube, against SQL on the same rows."""

import inspect
import io
import os
import pickle
import re
import resource
import signal
import stat
import sys
import time
from datetime import date, datetime, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from knobs import brief_calibration, progress_after, small_samples, watching_python
from referee import duckdb_calls

import duckcube
from duckcube import CubeError

SMALL = {"budget": "16KB", "outliers": 20, "measure": "fare"}


@pytest.fixture(scope="module")
def db():
    with duckdb.connect() as con, brief_calibration():
        duckcube.register(con)
        con.execute("""
            CREATE TEMP TABLE trips AS SELECT
                (hash(i) % 50)::BIGINT AS km,
                CASE WHEN i % 10 > 0 THEN km * 1.5 + hash(i, 1) % 1000 / 64 END AS fare,
                DATE '2024-01-01' + (hash(i, 2) % 366)::INTEGER AS day,
                ['north', 'south', 'east'][1 + km * km // 900] AS zone
            FROM range(4_000) rows(i);
            CREATE VIEW few AS SELECT * EXCLUDE (day) FROM trips LIMIT 200;
            CREATE TABLE cube AS FROM cube_fit('trips', budget := '16KB', outliers := 20, measure := 'fare');
            CREATE TABLE whole AS FROM cube_fit('few');
        """)
        yield con


@pytest.fixture(scope="module")
def cube(db):
    return duckcube.load("cube", db)


def checksum(cube):
    return cube.to_arrow()["checksum"].drop_null().to_pylist()


def one(con, sql):
    return con.sql(sql).fetchall()[0][0]


def refused(message, call, *arguments, **keywords):
    with pytest.raises(CubeError, match=message) as caught:
        call(*arguments, **keywords)
    assert "\n" not in str(caught.value)


def test_fit_has_the_arguments_of_cube_fit(db):
    """A model records each setting that is not the default, so a default that differed would show."""
    defaults = {name: each.default for name, each in inspect.signature(duckcube.fit).parameters.items()}
    _, *names = one(db, "SELECT parameters FROM duckdb_functions() WHERE function_name = 'cube_fit'")
    assert list(defaults) == ["data", *names, "progress", "client", "read_options"]
    spelled = (
        f"{name} := { {None: 'NULL', (): '[]'}.get(defaults[name], repr(defaults[name])) }" for name in names
    )
    given = db.sql(f"FROM cube_fit('few', {', '.join(spelled)})")
    assert checksum(duckcube.load(given)) == checksum(duckcube.load("whole", db))


@pytest.mark.parametrize(
    "source",
    [
        lambda rows: rows,
        lambda rows: rows.df(),
        lambda rows: rows.pl(),
        lambda rows: rows.pl().lazy(),
        lambda rows: rows.to_arrow_table(),
        lambda rows: rows.to_arrow_table().to_batches()[0],
        lambda rows: ds.dataset(rows.to_arrow_table()),
        lambda rows: rows.write_parquet("few.parquet") or "*.parquet",
        lambda rows: rows.write_csv("few.csv") or "few.csv",
        lambda rows: io.BytesIO(rows.pl().write_csv().encode()),
        lambda rows: rows.to_arrow_table().to_reader(64),
        lambda rows: ds.dataset(rows.to_arrow_table()).scanner(),
        lambda rows: rows.pl().iter_slices(64),
        lambda rows: rows.write_csv("few.csv") or pd.read_csv("few.csv", chunksize=64),
    ],
)
def test_every_kind_of_source_gives_the_model_of_sql(db, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert checksum(duckcube.fit(source(db.table("few")))) == checksum(duckcube.load("whole", db))


def test_so_does_a_source_that_is_more_than_its_sample(db, monkeypatch):
    small_samples(monkeypatch, 1_000)
    db.execute("""
        CREATE TABLE sampled AS FROM cube_fit('trips', ['ZONE', 'km', 'fare'], budget := '16KB',
            outliers := 20, measure := 'fare', seed := -5, weights := {fare: 0.3}, categorical := ['km'])
    """)
    arguments = {**SMALL, "seed": -5, "weights": {"fare": 0.3}, "categorical": ["km"]}
    for source in (db.table("trips"), db.table("trips").to_arrow_table()):
        cube = duckcube.fit(source, ["ZONE", "km", "fare"], **arguments)
        assert checksum(cube) == checksum(duckcube.load("sampled", db))


def test_a_relation_keeps_its_types_and_leaves_no_trace(con):
    con.execute("""
        CREATE TEMP TABLE odd AS SELECT 'A' COLLATE nocase AS "it's", 'b'::ENUM('b', 'c') AS e, uuid() AS u,
            170141183460469231731687303715884105727::HUGEINT AS h, now() AS z,
            now()::TIMESTAMP::TIMESTAMP_S AS s;
        CREATE TABLE in_sql AS FROM cube_fit('odd')
    """)
    tables = con.sql("SHOW ALL TABLES").fetchall()
    with duckdb.connect() as other:
        cube = duckcube.fit(con.table("odd"))
        other.from_arrow(cube.to_arrow()).to_table("copied")
        assert checksum(duckcube.load("copied", other)) == checksum(duckcube.load("in_sql", con))
    assert cube.count({"it's": "a"}) == 1 and con.sql("SHOW ALL TABLES").fetchall() == tables
    assert cube.update(con.table("odd"), repeat=True).count({"h": 2**127 - 1, "e": "b"}) == 2


@pytest.mark.parametrize("collation", ["nocase", "noaccent.nocase", '"binary"', "nfc"])
@pytest.mark.parametrize("options", [{}, {"cols": ["x"], "derive": {"is_a": "s = 'a'"}}])
def test_a_cube_s_queries_follow_a_collation(con, collation, options):
    con.execute(f"CREATE TABLE t AS SELECT unnest(['a', 'A', 'á', 'b']) COLLATE {collation} AS s, 1 AS x")
    query = "SELECT s = 'a' AS is_a, count(*) AS n FROM t GROUP BY 1 ORDER BY 1"
    assert duckcube.fit(con.table("t"), **options).query(query) == con.sql(query).to_arrow_table()


def test_a_relation_over_a_reader_is_never_silently_empty(con):
    reader = pa.table({"a": range(100)}).to_reader(10)
    try:
        assert duckcube.fit(con.from_arrow(reader)).count() == 100
    except CubeError as error:
        assert "reader" in str(error)


def test_a_column_named_read_makes_no_file_of_a_table(con):
    rows = con.sql('SELECT 1 AS "read", 2 AS readline')
    assert duckcube.fit(rows).count() == duckcube.fit(rows.df()).count() == 1


def test_a_single_scan_keeps_totals(db):
    cube = duckcube.fit(db.table("trips").to_arrow_table().to_reader(500), **SMALL)
    assert (cube.count(), cube.sum()) == pytest.approx(
        db.sql("SELECT count(*), sum(fare) FROM trips").fetchall()[0]
    )


def test_batches_may_drift_without_loss():
    batches = [
        pd.DataFrame({"n": [1, 2], "x": [1, 2], "label": [None, None]}),
        pd.DataFrame({"label": ["a", "b"], "n": [3, np.nan], "x": [0.5, 1], "extra": [0, 0]}),
        pd.DataFrame({"n": [None], "x": [None], "label": [np.nan]}),
    ]
    cube = duckcube.fit(iter(batches))
    assert (cube.count(), cube.sum(None, "n"), cube.sum(None, "x"), cube.count("label = 'a'")) == (
        5,
        6,
        4.5,
        1,
    )


def test_a_generator_may_reuse_its_frame():
    def refilled():
        frame = pd.DataFrame({"n": [0]})
        for n in range(4):
            frame.loc[0, "n"] = n
            yield frame

    assert duckcube.fit(refilled()).sum() == 6


@pytest.mark.parametrize("later", [{"m": [1]}, {"n": ["1"]}, {"n": [1.5]}, {"n": [2.0**60]}, {"n": [True]}])
def test_other_columns_are_refused_by_name(later):
    first = pd.DataFrame({"n": [2**62 + 1]})
    refused("'n'", duckcube.fit, iter([first, pd.DataFrame(later)]))
    refused("'n'", duckcube.fit(first).update, pd.DataFrame(later))


def test_update_gives_a_new_cube(db):
    old = duckcube.fit(db.sql("FROM trips LIMIT 100"))
    new = old.update(db.sql("FROM trips LIMIT 50 OFFSET 100").df())  # in which dates are timestamps
    exact = one(db, "SELECT sum(fare) FROM (FROM trips LIMIT 150) WHERE day < '2024-06-01'")
    assert (old.count(), new.count()) == (100, 150)
    assert new.sum("day < '2024-06-01'", "fare") == pytest.approx(exact)
    assert (
        checksum(old.update(iter([]))) == checksum(old.update(db.sql("FROM trips LIMIT 0"))) == checksum(old)
    )


@pytest.mark.parametrize(
    ("ranges", "in_sql"),
    [
        (None, "NULL"),
        ({"km": [5, 20], "day": {"lt": "2024-07-01"}}, "{km: [5, 20], day: {lt: '2024-07-01'}}"),
        ("fare > 60 OR zone = 'south'", "$$fare > 60 OR zone = 'south'$$"),
        ({"km": -1}, "{km: -1}"),
    ],
)
def test_answers_are_those_of_sql(db, cube, ranges, in_sql):
    for name in ("count", "sum", "avg"):
        ask = getattr(cube, name)
        assert ask(ranges) == one(db, f"SELECT approx_{name}('cube', {in_sql})")
        assert ask(ranges, bounds=True)._asdict() == one(db, f"SELECT approx_{name}_bounds('cube', {in_sql})")
        narrow = one(db, f"SELECT approx_{name}_bounds('cube', {in_sql}, confidence := 0.5)")
        assert ask(ranges, confidence=0.5)._asdict() == narrow


def test_arrays_ask_many_questions(db, cube):
    ranges = {"km": {"lt": np.array([0, 10, 30])}}
    exact = [one(db, f"SELECT avg(fare) FROM trips WHERE km < {km}") for km in (10, 30)]
    assert cube.avg(ranges) == pytest.approx([np.nan, *exact], rel=0.03, nan_ok=True)
    bounds = cube.avg(ranges, bounds=True)
    assert (bounds.at_least[1:] <= exact).all() and (exact <= bounds.at_most[1:]).all()
    refused("takes no arrays", cube.crosstab, ["zone"], ranges)


@pytest.mark.parametrize(
    ("groups", "in_sql"),
    [
        (["ZONE"], "['ZONE']"),
        ({"day": "quarter", "zone": True}, "{day: 'quarter', zone: true}"),
        ({"fare": 12.5, "day": timedelta(days=200)}, "{fare: 12.5, day: INTERVAL 200 DAY}"),
        ({"km": np.array([0, 10, 40])}, "{km: [0, 10, 40]}"),
        ({"km": range(100, 103)}, "{km: [100, 101, 102]}"),
    ],
)
@pytest.mark.parametrize("bounds", [False, True])
def test_crosstabs_are_those_of_sql(db, cube, groups, in_sql, bounds):
    arguments = f"ranges := 'km > 3', measures := ['fare'], bounds := {bounds}"
    theirs = db.sql(f"FROM approx_crosstab('cube', {in_sql}, {arguments})")
    assert cube.crosstab(groups, "km > 3", ["fare"], bounds).equals(theirs.to_arrow_table())


def test_a_model_survives_every_way_out(db, cube, tmp_path):
    (tmp_path / "part=1").mkdir()
    cube.save(path := tmp_path / "part=1" / "it's.parquet")
    db.execute(f"COPY cube TO '{tmp_path}/sql.parquet' (COMPRESSION zstd)")
    assert path.stat().st_size <= 16_000
    assert path.stat().st_size == pytest.approx((tmp_path / "sql.parquet").stat().st_size, rel=0.01)
    cube.save(tmp_path / "cube.parquet")
    model = cube  # noqa: F841, found by DuckDB
    db.execute("CREATE TABLE copied AS FROM model")
    copies = [duckcube.load(each) for each in (path, db.table("copied"), cube.to_arrow())]
    for copy in (*copies, pickle.loads(pickle.dumps(cube))):
        assert copy.to_arrow()["part"] == cube.to_arrow()["part"] and copy.sum("km < 9") == cube.sum("km < 9")
    for name in ("copied", tmp_path / "cube.parquet"):
        assert one(db, f"SELECT approx_sum('{name}', 'km < 9')") == cube.sum("km < 9")


def test_a_failed_save_leaves_the_earlier_file(db, cube, tmp_path):
    duckcube.load("whole", db).save(path := tmp_path / "cube.parquet")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4_000, limits[1]))
    try:
        refused("Cannot save", cube.save, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == ["cube.parquet"] and duckcube.load(path).count() == 200


def test_so_does_an_interrupted_one(db, cube, tmp_path, monkeypatch):
    duckcube.load("whole", db).save(path := tmp_path / "cube.parquet")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        cube.save(path)
    assert os.listdir(tmp_path) == ["cube.parquet"] and duckcube.load(path).count() == 200


def test_save_keeps_permissions_and_links(cube, tmp_path):
    (tmp_path / "usual").touch()
    cube.save(path := tmp_path / "cube.parquet")
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    cube.save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o640
    refused("not a regular file", cube.save, tmp_path)
    refused("Cannot save", cube.save, tmp_path / "missing" / "cube.parquet")


def test_summaries_keep_text_as_text(cube):
    assert re.match(r"<Cube of km, fare, day, zone: 4,000 rows, \d+ clusters?, 20 outliers", repr(cube))
    html = duckcube.fit(pa.table({"<b>name": ["<script>"]}))._repr_html_()
    assert "&lt;b&gt;name" in html and "&lt;script&gt;" in html and "<script>" not in html


def test_refusals_are_one_line_of_ours(db, cube):
    frame = db.table("few").df()
    for source in (frame, db.table("few"), [frame]):
        refused("^measure names 'tip'", duckcube.fit, source, measure="tip")
        refused("^The source has no column 'tip'", duckcube.fit, source, ["tip"])
    refused("^A budget of 100 bytes", duckcube.fit, frame, budget=100)
    refused("no argument 'bugdet'", duckcube.fit, frame, bugdet=1)
    refused("for files", duckcube.fit, frame, decimal=",")
    refused("each column", duckcube.fit, frame, [])
    refused("from a dict", duckcube.fit, {"a": [1]})
    refused("no batches", duckcube.fit, iter([]))
    refused("open as text", duckcube.fit, io.StringIO("a\n1\n"))
    refused("^Could not convert", duckcube.fit, db.sql("SELECT zone::INTEGER AS z FROM few"))
    refused("not a duckcube model", duckcube.load, "trips", db)
    refused("damaged", duckcube.load, db.sql("FROM cube WHERE kind != 'outlier'"))
    refused("pass con", duckcube.load, "cube")
    refused("does not exist", duckcube.load, "missing", db)
    refused("not in the model", cube.count, {"tip": 1})


def test_ctrl_c_stops_a_fit_at_its_next_report(db, monkeypatch):
    stages = []

    def interrupt(stage, done):
        stages.append(stage)
        if stage == "growing clusters" and stages.count(stage) == 1:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(1)

    watching_python(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt):
        duckcube.fit(db.table("trips").df(), **SMALL)
    assert stages[-1] == "growing clusters"


def test_files_say_what_was_read(tmp_path, capsys):
    (path := tmp_path / "prices.csv").write_text("shop;price\na;1,296\n")
    assert duckcube.fit(path, decimal=",").sum() == 1.296
    assert capsys.readouterr().err.startswith("Read shop VARCHAR, price DOUBLE\n")
    assert duckcube.fit(path, decimal=".", progress=False).sum() == 1296
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("wanted", "terminal", "is_long", "shown"),
    [
        (None, True, True, True),
        (None, False, True, False),
        (True, False, True, True),
        (False, True, True, False),
        (True, True, False, False),
    ],
)
def test_progress_shows_on_long_fits_to_those_who_watch(
    db, wanted, terminal, is_long, shown, monkeypatch, capsys
):
    import rich.progress  # noqa: F401, so that loading it takes none of the time

    def linger(stage, done):
        if stage == "counting rows" and done:
            time.sleep(0.5)
            raise CubeError(f"{done:.0%}")

    small_samples(monkeypatch, 300)
    watching_python(monkeypatch, linger)
    progress_after(monkeypatch, 0.01 if is_long else 1_000)
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)  # for a rich that knows no such variable
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(CubeError, match="%") as stopped:
        duckcube.fit(db.table("trips"), progress=wanted, **SMALL)
    said = capsys.readouterr().err
    assert ("counting rows" in said, str(stopped.value) in said) == (shown, shown and terminal)


def test_a_dict_reaches_the_kernels_without_any_sql(cube, monkeypatch):
    ranges, calls = {"fare": [5, 20.5], "km": {"gt": 1}}, duckdb_calls(monkeypatch)
    found = cube.count(ranges), cube.count(ranges, bounds=True).estimate
    assert not calls
    assert found == pytest.approx([cube.count("fare BETWEEN 5 AND 20.5 AND km > 1")] * 2) and calls


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (Decimal("1.5"), Decimal("0.0449")),
        (Decimal("1.5"), Decimal("123456789.5")),
        (Decimal("1.5"), Decimal("1E+3")),
        (Decimal("1.5"), 0.25),
        (Decimal(10**30), Decimal("1E-20")),
        (1, 0.25),
        (1, Decimal("0.25")),
        (1, 2**40),
        (date(2020, 1, 1), datetime(2020, 1, 1, 5)),
    ],
    ids=str,
)
def test_one_odd_value_among_a_frames_objects_is_kept(usual, odd):
    values = [usual] * 5_000
    values[4_001] = odd
    frame = pd.DataFrame({"x": pd.Series(values, dtype=object)})
    for cube in (duckcube.fit(frame), duckcube.fit(iter([frame]))):
        assert cube.count({"x": float(odd) if isinstance(odd, Decimal) else odd}) == 1
        assert isinstance(odd, date) or cube.sum() == pytest.approx(sum(map(float, values)), rel=1e-12)
    assert frame["x"].tolist() == values


def test_a_decimal_nan_is_missing_as_in_pandas():
    frame = pd.DataFrame({"x": [Decimal("1234567.89"), Decimal("NaN"), None]})
    cube = duckcube.fit(frame)
    assert (cube.sum(), cube.count("x IS NULL")) == (1234567.89, frame["x"].isna().sum())


@pytest.mark.parametrize("ranges", ["true", "zone = 'north' AND km > 5", "km < 0"])
def test_spreads_and_quantiles_are_those_of_sql(db, ranges):
    cube = duckcube.load("cube", db)
    for name in ("median", "min", "max", "stddev"):
        ((wanted,),) = db.execute(f"SELECT approx_{name}('cube', ?)", [ranges]).fetchall()
        assert getattr(cube, name)(ranges) == wanted
    sql = "SELECT approx_percentile('cube', $1, 'km', 0.9), approx_percentiles('cube', $1, 'km', [0.1, 0.9])"
    ((one, several),) = db.execute(sql, [ranges]).fetchall()
    assert cube.percentile(ranges, "km", 0.9) == one
    np.testing.assert_array_equal(
        cube.percentile(ranges, "km", np.array([0.1, 0.9])), several or [np.nan] * 2
    )


def test_quantiles_take_arrays(db):
    cube, lows = duckcube.load("cube", db), np.array([0, 30, 99])
    each = np.array([cube.percentile({"km": {"gte": low}}, fraction=[0.5, 1]) for low in lows])
    np.testing.assert_array_equal(cube.percentile({"km": {"gte": lows}}, fraction=(0.5, 1)), each)
    np.testing.assert_array_equal(cube.median({"km": {"gte": lows}}), each[:, 0])
    for fraction in (None, 90, "0.9", [0.5, 2]):
        with pytest.raises(CubeError, match="from 0 to 1"):
            cube.percentile(fraction=fraction)


def test_info_and_check_are_those_of_sql(db, tmp_path, monkeypatch):
    cube = duckcube.load("cube", db)
    assert cube.info().to_pylist() == db.sql("FROM cube_info('cube')").to_arrow_table().to_pylist()
    db.table("trips").write_csv(str(tmp_path / "trips.csv"))
    wanted = db.sql("FROM cube_check('cube', 'trips')").to_arrow_table().to_pylist()
    for source in (db.table("trips"), db.table("trips").df(), tmp_path / "trips.csv"):
        assert cube.check(source).to_pylist() == wanted
    small_samples(monkeypatch, 1_000)
    wanted = db.sql("FROM cube_check('cube', 'trips')").to_arrow_table().to_pylist()
    assert cube.check(db.table("trips")).to_pylist() == wanted
    assert all(cube.check(db.sql("FROM trips LIMIT 100"))["source_changed"].to_pylist())
    for source, message in [
        (iter([db.table("trips").df()]), "twice"),
        (db.sql("SELECT * REPLACE (km / 7 AS km) FROM trips"), "BIGINT in the model"),
        (db.table("few"), "day"),
    ]:
        with pytest.raises(CubeError, match=message):
            cube.check(source)
