"""Connections, cursors, threads, the cache, and statements that are stopped halfway."""

import gc
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import knobs
import pytest
from referee import ask, connect, create, fit, one, random_conditions, refusal, rows

import duckcube


def test_registering_is_repeatable_and_writes_nothing(shop_file, tmp_path):
    path, stored = tmp_path / "copy.duckdb", shop_file.read_bytes()
    path.write_bytes(stored)
    with connect(path, read_only=True) as con:
        duckcube.register(con)
        assert one(con, "SELECT approx_count('cube')") == 4_000
        assert one(con, "SELECT sum(n) FROM cube_fit('few')") == 300
    connect(path).close()
    assert path.read_bytes() == stored


def test_connect_registers_every_cursor(shop_file):
    with duckcube.connect(shop_file, read_only=True) as con:
        assert isinstance(con, duckdb.DuckDBPyConnection)
        con.execute("SELECT 1")  # whose result is left unread
        with con.cursor() as cursor:
            for each in (con, cursor, cursor.cursor(), con.duplicate()):
                assert one(each, "SELECT approx_count('cube')") == 4_000
        frame = con.table("few").df()  # noqa: F841
        assert con.sql("SELECT sum(n) FROM cube_fit('frame')").fetchall() == [(300,)]
        assert duckcube.query(con, "SELECT count(*) FROM t", "cube").fetchall() == [(4_000,)]
        with duckcube.connect(database=shop_file, read_only=True) as other:
            con.close()
            gc.collect()
            assert one(other.cursor(), "SELECT approx_count('cube')") == 4_000
    with pytest.raises(duckdb.ConnectionException):
        other.execute("SELECT 1")


def test_registering_again_after_a_rollback():
    with duckdb.connect() as con:
        create(con, "t", 3, {"x": "i"})
        con.begin()
        duckcube.register(con)
        con.rollback()
        con.begin()
        with pytest.raises(duckcube.CubeError, match="outside a transaction"):
            duckcube.register(con)
        con.rollback()
        duckcube.register(con)
        assert one(con, "SELECT sum(n) FROM cube_fit('t')") == 3


def test_a_model_in_an_attached_database(shop_file):
    con = connect()
    con.execute(f"ATTACH '{shop_file}' AS other (READ_ONLY)")
    assert one(con, "SELECT approx_count('other.cube'), approx_count('other.main.whole')") == (4_000, 300)
    assert one(con, "USE other; SELECT sum(count) FROM approx_crosstab('cube', ['size'])") == 4_000


def test_a_locked_down_connection_fits_and_asks():
    with connect(config={"enable_external_access": False}) as con:
        create(con, "t", 3, {"x": "i"})
        con.execute("SET lock_configuration = true")
        fit(con, "m", "t")
        assert one(con, "SELECT approx_sum('m', 'x > 0')") == 3


def test_two_connections_see_their_own_transactions_and_outlive_each_other(tmp_path):
    first, second = connect(tmp_path / "a.duckdb"), connect(tmp_path / "a.duckdb")
    create(first, "t", 3, {"x": "i"})
    fit(first, "m", "t")
    first.execute("BEGIN; INSERT INTO t VALUES (3)")
    fit(first, "m", "t")
    assert [one(con, "SELECT approx_count('m')") for con in (first, second, first)] == [4, 3, 4]
    first.close()
    del first
    gc.collect()
    assert one(second, "SELECT approx_count('m'), (SELECT sum(n) FROM cube_fit('t'))") == (3, 3)
    second.close()


def test_cursors_in_threads(shop, empty_cache):
    shop.execute("SET threads = 4")
    conditions = random_conditions(shop, "sales", 20)

    def work(number):
        with shop.cursor() as cursor:
            duckcube.register(cursor)
            cursor.execute("SET search_path = 'own.main,shop.main'; SET TimeZone = 'UTC'")
            fit(cursor, f"own_{number}", "few")
            return [
                ask(cursor, "sum_bounds", model, conditions, "profit")
                for model in ("cube", "parts", f"own_{number}")
            ]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(4)))
    assert found == [work(4)] * 4


def test_more_models_than_the_cache_holds(con, empty_cache, monkeypatch):
    models = knobs.cache_of_one(monkeypatch) + 2
    for size in range(models):
        create(con, "t", size, {"x": "i"})
        fit(con, f"m{size}", "t")
    calls = [f"approx_count('m{size}', {{x: {{gte: low}}}})" for size in range(models)]
    assert [one(con, f"SELECT {call} FROM range(1) r(low)") for call in calls * 2] == [*range(models)] * 2
    assert one(con, f"SELECT {', '.join(calls[:-2])} FROM range(1) r(low)") == tuple(range(models - 2))
    assert "too many were asked at once" in refusal(con, f"SELECT {', '.join(calls)} FROM range(1) r(low)")
    empty_cache()
    fit(con, "another", "t")
    assert one(con, "SELECT approx_count('another')") == models - 1
    assert knobs.models_in_cache() == 1


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def impatient(monkeypatch):
    knobs.impatient_jobs(monkeypatch, 0.02)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize("stage", ["sampling", "growing clusters"])
@pytest.mark.parametrize("how", ["interrupt", "ctrl-c"])
def test_a_fit_that_is_stopped_leaves_nothing_behind(shop, impatient, how, stage):
    stages = []

    def stop(reached, done):
        if reached == stage and stage not in stages:
            shop.interrupt() if how == "interrupt" else os.kill(os.getpid(), signal.SIGINT)
        stages.append(reached)

    with knobs.watching_sql(stop), pytest.raises((duckdb.Error, RuntimeError), match=r"(?i)interrupt"):
        fit(shop, "m", "sales", "budget := '16KB'")
    assert rows(shop, "FROM duckdb_tables() WHERE database_name = 'own'") == []
    assert one(shop, "SELECT sum(n) FROM cube_fit('few')") == 300
    wait_until(lambda: knobs.jobs_in_memory() == 0)


LONG_STATEMENTS = {
    "cube_fit('sales', budget := '16KB')": "shrinking",
    "cube_fit('sales', budget := '16KB', method := 'gaussian', clusters := 2)": "assembling",
    "cube_fit('sales', budget := '16KB', part_by := 'size')": "planning",
    "cube_update('cube', 'few')": "adding to totals",
    "cube_check('cube', 'sales')": "checking",
    "cube_audit('cube', 'sales')": "drawing charts",
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("call", LONG_STATEMENTS)
def test_an_interrupt_does_not_wait_for_the_work_which_then_stops(
    shop, monkeypatch, impatient, call, threads
):
    interrupted, waited, finished = threading.Event(), [], knobs.jobs_finished(monkeypatch)

    def hold_up():
        shop.interrupt()
        waited.append(interrupted.wait(30))

    knobs.before_step(monkeypatch, LONG_STATEMENTS[call], hold_up)
    shop.execute(f"SET threads = {threads}")
    with pytest.raises(duckdb.InterruptException):
        shop.execute(f"CREATE TABLE result AS FROM {call}")
    interrupted.set()
    wait_until(lambda: knobs.jobs_in_memory() == 0)
    assert waited == [True] and not finished
    assert one(shop, "SELECT approx_count('cube')") == 4_000


@pytest.mark.parametrize("call", [call for call in LONG_STATEMENTS if "audit" not in call])  # as a check
def test_work_that_seemed_abandoned_begins_again_and_gives_the_same(shop, monkeypatch, impatient, call):
    expected = rows(shop, f"FROM {call}")
    stalled = knobs.stall_each_step(monkeypatch, wait_until)
    assert rows(shop, f"FROM {call}") == expected and len(stalled) == 2  # after each scan


def test_a_fit_survives_a_source_that_stalls(impatient):
    parked = []

    def stall(value):
        if len(value) < 2_048:  # the last chunk
            wait_until(lambda: all(knobs.jobs_parked()))
            parked.append(len(knobs.jobs_parked()) - earlier)
        return value

    con = connect()
    con.create_function("stall", stall, ["BIGINT"], "BIGINT", type="arrow", side_effects=True)
    con.execute("CREATE VIEW v AS SELECT stall(range) AS x, (range % 3)::VARCHAR AS s FROM range(5000)")
    earlier = len(knobs.jobs_parked())  # of other tests' interrupted statements
    fit(con, "m", "v")
    assert 1 in parked
    assert one(con, "SELECT approx_sum('m'), approx_count('m', {s: '0'})") == (sum(range(5_000)), 1_667)
