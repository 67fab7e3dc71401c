"""SQL that names a table gets the answer of its rows as they are now, however they came to be so."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import duckdb
import knobs
import pandas as pd
import pytest
from generated_queries import approx, assert_same, explain
from referee import connect, fit, one, refusal, rows
from stored_format import as_format
from typed_values import VALUES

import duckcube

QUERIES = [
    "SELECT size, count(*), sum(x) FROM orders GROUP BY 1",
    "SELECT size, sum(x) / count(*) FROM orders GROUP BY 1 HAVING count(*) > 0",
]
BY_SIZE = QUERIES[0]
ORDERS = "SELECT 's' || i % 3 AS size, i AS x, 'note ' || i AS note FROM range({}) r(i)"
CLUSTERED = "['size', 'x'], budget := '12KB', outliers := 5, totals := ['size']"
DEFAULTS = "fallback := NULL"


def make(con, table="orders", count=3_000):
    con.execute(f"CREATE OR REPLACE TABLE {table} AS {ORDERS.format(count)}")
    fit(con, "m", table, CLUSTERED)
    return con


def assert_follows(con, is_modelled, query=BY_SIZE):
    """The answer is right, and comes from the model if it should. Gives what cube_explain says."""
    given = f"$q${query}$q$, 'm'"
    assert_same(con, query, f"FROM approx_query({given})")
    answered, reason = one(con, f"SELECT answered, reason FROM cube_explain({given})")
    assert (answered != "not") == is_modelled, reason
    if is_modelled:
        assert_same(con, query, f"FROM approx_query({given}, fallback := false)")
    else:
        assert "cube_refresh" in refusal(con, f"FROM approx_query({given}, fallback := false)")
    return reason


@pytest.fixture
def settle(monkeypatch):
    """Gives a function that waits until files that were just written have stamps."""
    return knobs.brief_stillness(monkeypatch)


@pytest.fixture
def on_disk(tmp_path):
    with connect(tmp_path / "shop.duckdb") as con, knobs.brief_calibration():
        yield make(con)


@pytest.mark.parametrize(
    ("change", "is_modelled"),
    [
        ("UPDATE orders SET x = x + 1 WHERE x = 7", False),
        ("UPDATE orders SET size = ['s1', 's0'][x + 1] WHERE x < 2; CHECKPOINT", False),
        ("UPDATE orders SET x = NULL WHERE x = 0", False),
        ("DELETE FROM orders WHERE x = 0", False),
        ("DELETE FROM orders WHERE x = 5; INSERT INTO orders VALUES ('s0', 5, '')", False),
        ("UPDATE orders SET x = 1 WHERE x = 0; INSERT INTO orders VALUES ('s0', 5, '')", False),
        ("TRUNCATE orders", False),
        ("CREATE OR REPLACE TABLE orders AS SELECT * REPLACE (upper(size) AS size) FROM orders", False),
        ("ALTER TABLE orders ALTER x TYPE DOUBLE", False),
        ("UPDATE orders SET note = 'unread'; ALTER TABLE orders ADD more INTEGER", True),
        ("UPDATE orders SET x = x + 1; UPDATE orders SET x = x - 1", True),
        ("CREATE OR REPLACE TABLE orders AS SELECT x, size FROM orders ORDER BY hash(x)", True),
        ("BEGIN; DELETE FROM orders; ROLLBACK", True),
        ("INSERT INTO orders VALUES ('new', -5, ''), (NULL, NULL, NULL), ('s0', 0, '')", True),
        ("DELETE FROM orders WHERE x = 2999; INSERT INTO orders VALUES ('s2', 2999, ''), ('a', 1, '')", True),
        ("INSERT INTO orders FROM orders LIMIT 9; DELETE FROM orders WHERE rowid = 3004", True),
        ("INSERT INTO orders FROM orders; SET preserve_insertion_order = false", True),
    ],
)
def test_each_kind_of_change(con, change, is_modelled):
    make(con)
    assert assert_follows(con, True) is None
    try:
        con.execute(change)
        for query in QUERIES:
            assert_follows(con, is_modelled, query)
    finally:
        con.execute("RESET preserve_insertion_order")


def test_stale_takes_the_model_as_it_is_and_so_does_a_table_that_is_gone(con):
    before = sorted(rows(make(con), BY_SIZE))
    con.execute("UPDATE orders SET x = 0")
    assert sorted(rows(con, approx(BY_SIZE, "m", "stale := true"))) == before
    assert explain(con, BY_SIZE, "m", "stale := true") == [("exactly", 0, None)]
    assert "true or false" in refusal(con, approx(BY_SIZE, "m", "stale := 1"))
    con.execute("DROP TABLE orders")
    assert sorted(rows(con, approx(BY_SIZE, "m", DEFAULTS))) == before


def test_explain_and_check_say_how_far_a_model_is_behind(con):
    make(con).execute(f"INSERT INTO orders {ORDERS.format(1_234)}")
    assert "1,234 rows behind" in assert_follows(con, True)
    checked = "SELECT DISTINCT source_changed, verdict FROM cube_check('m', 'orders')"
    assert "4,234 rows and the model has 3,000" in one(con, checked)[1]
    con.execute("DELETE FROM orders WHERE x < 1_234")
    assert "1,766 rows and the model has 3,000" in assert_follows(con, False)
    make(con).execute("UPDATE orders SET x = 1 - x WHERE x < 2")
    assert "its values differ" in assert_follows(con, False)
    assert one(con, checked) == (True, "the source has moved on: its values differ")


def test_past_the_limit_on_fresh_rows_the_table_answers(con, monkeypatch):
    knobs.most_fresh_rows(monkeypatch, 10)
    make(con).execute(f"INSERT INTO orders {ORDERS.format(10)}")
    assert_follows(con, True)
    con.execute(f"INSERT INTO orders {ORDERS.format(1)}")
    assert "at most 10 " in assert_follows(con, False)


@pytest.mark.parametrize("model", ["whole", "covered", "small"])
def test_appended_rows_are_exact_in_every_kind_of_answer(orders, model):
    orders.execute("""
        INSERT INTO orders SELECT * REPLACE ('Atlantis' AS country, sold_at + INTERVAL 9 YEAR AS sold_at)
        FROM orders LIMIT 500
    """)
    figures = "count(*), sum(price * quantity), avg(weight), max(price), median(quantity)"
    for query in (
        f"SELECT size, {figures} FROM orders WHERE sold_at > '2030-01-01' GROUP BY 1",
        "SELECT country, count(*) FROM orders GROUP BY 1",
    ):
        assert_same(orders, query, approx(query, model))


@pytest.mark.parametrize("is_duckdbs_hash", [True, False])
@pytest.mark.parametrize("sql_type", VALUES)
def test_every_type_is_compared_by_its_value(con, sql_type, is_duckdbs_hash, monkeypatch):
    if not is_duckdbs_hash:
        knobs.other_hash(monkeypatch)
    values = [*VALUES[sql_type], None]
    con.execute(f"CREATE TABLE orders AS SELECT unnest(?::VARCHAR[])::{sql_type} AS v", [values])
    fit(con, "m", "orders")
    query = "SELECT count(v) FROM orders"
    assert_follows(con, True, query)
    con.execute("INSERT INTO orders FROM orders")
    assert_follows(con, True, query)
    con.execute("UPDATE orders SET v = (SELECT max(v) FROM orders) WHERE v = (SELECT min(v) FROM orders)")
    assert explain(con, query, "m")[0][0] == "not"


@pytest.mark.parametrize("collated", ["size VARCHAR COLLATE nocase", "size VARCHAR"])
def test_a_collation_hides_no_change(con, collated):
    con.execute(f"CREATE TABLE orders ({collated}, x INT); INSERT INTO orders VALUES ('a', 1), ('b', 2)")
    fit(con, "m", "orders")
    try:
        con.execute("SET default_collation = nocase")
        assert_follows(con, True)
        con.execute("UPDATE orders SET size = upper(size)")
        assert_follows(con, False)
    finally:
        con.execute("RESET default_collation")


def test_the_inputs_of_a_derived_column_are_followed_and_categories_too(con):
    con.execute("CREATE TABLE orders AS SELECT i % 4 AS size, i AS a, 2 AS b FROM range(50) r(i)")
    fit(con, "m", "orders", "['size'], categorical := ['size'], derive := {x: 'a * b'}")
    query = "SELECT size, sum(a * b) FROM orders GROUP BY 1"
    con.execute("INSERT INTO orders VALUES (9, 9, 9)")
    assert_follows(con, True, query)
    con.execute("UPDATE orders SET b = 3 WHERE a = 1")
    assert_follows(con, False, query)


@pytest.mark.parametrize("source", ["shop", "filed"])
def test_names_that_our_own_sql_uses(tmp_path, settle, source):
    names = "piece pieces skipped totals survey handle own id job refits seen name shop"
    columns = ", ".join(f"i + {place} AS {name}" for place, name in enumerate(names.split()))
    query = f"SELECT count(*), sum(piece) FROM {source}"
    with connect(tmp_path / "shop.duckdb") as con:
        for count in (50, 55):
            con.execute(f"""
                CREATE OR REPLACE TABLE shop AS SELECT {columns} FROM range({count}) r(i);
                COPY shop TO '{tmp_path}/a.parquet';
                CREATE OR REPLACE VIEW filed AS FROM '{tmp_path}/a.parquet';
                CREATE TABLE IF NOT EXISTS m AS FROM cube_fit('{source}', part_by := 'id % 2')
            """)
            settle()
            assert_follows(con, True, query)
        hiding = f"WITH {source} AS (FROM shop.main.shop LIMIT 7) "
        assert_same(con, hiding + query, f"{hiding} FROM approx_query('{query}', 'm')")
        con.execute(f"DELETE FROM shop WHERE id = 9; COPY shop TO '{tmp_path}/a.parquet'")
        assert one(con, f"SELECT sum(n) FROM cube_refresh('m', '{source}')") == 54


def test_a_table_with_other_columns_is_another_table(con):
    make(con).execute("ALTER TABLE orders DROP x")
    assert "lacks its model's column 'x'" in assert_follows(con, False, "SELECT count(size) FROM orders")
    con.execute("CREATE OR REPLACE TABLE orders AS SELECT 1 AS other")
    assert_follows(con, False, "SELECT count(*) FROM orders")


def test_each_table_of_a_query_is_followed_by_itself(con):
    make(con).execute(
        "CREATE TABLE returns AS FROM orders LIMIT 9; CREATE TABLE r AS FROM cube_fit('returns')"
    )
    con.execute("DELETE FROM returns WHERE x = 3; INSERT INTO orders FROM returns")
    query = "SELECT (SELECT sum(x) FROM orders), (SELECT sum(x) FROM returns), (SELECT count(*) FROM orders)"
    arguments = f"$${query}$$, {{orders: 'm', returns: 'r'}}"
    assert_same(con, query, f"FROM approx_query({arguments})")
    assert rows(con, f"SELECT answered FROM cube_explain({arguments})") == [
        ("exactly",),
        ("not",),
        ("exactly",),
    ]


@pytest.mark.in_process
def test_a_frame_that_is_changed_in_place(con):
    frame = make(con).table("orders").df()
    con.execute("DROP TABLE orders").register("orders", frame)
    assert_follows(con, True)
    frame.loc[0, "x"] = 77
    assert_follows(con.register("orders", frame), False)
    frame.loc[0, "x"] = 0
    assert_follows(con.register("orders", pd.concat([frame, frame.head(3)])), True)


@pytest.mark.in_process
def test_an_old_model_is_judged_by_its_counts_and_sums(con):
    con.register("old", as_format(make(con).table("m").to_arrow_table(), 2))
    assert one(con, "CREATE OR REPLACE TABLE m AS FROM old; SELECT format FROM cube_info('m')") == 2
    assert_follows(con, True)
    con.execute("INSERT INTO orders VALUES ('new', 5, '')")
    assert_follows(con, True)
    for change in ("UPDATE orders SET x = 8 WHERE x = 7", "DELETE FROM orders WHERE size = 'new'"):
        con.execute(change)
        assert_follows(con, False)


# Histories


WRITES = {
    "append": ["INSERT INTO orders SELECT 's' || i % 4, {n} + i, '' FROM range(3) r(i)"],
    "change": [
        "UPDATE orders SET x = x + 10_000 + {n} WHERE x = (SELECT min(x) FROM orders)",
        "UPDATE orders SET size = 's{n}' WHERE x = (SELECT min(x) FROM orders)",
        "DELETE FROM orders WHERE x = (SELECT min(x) FROM orders)",
        "CREATE OR REPLACE TABLE orders AS SELECT * REPLACE (x + 1 AS x) FROM orders",
    ],
    "refresh": ["CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'orders')"],
    "other": ["CREATE OR REPLACE TABLE other AS SELECT {n} AS n", "UPDATE orders SET note = '{n}'"],
}


@pytest.mark.parametrize("place", ["memory", "file"])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_history(tmp_path, settle, place, seed):
    """One connection at a time writes, in a transaction or not. Any may ask, and sees its own snapshot."""
    rng, path = random.Random(seed), tmp_path / "shop.duckdb" if place == "file" else ":memory:"
    with ExitStack() as opened, knobs.brief_calibration():
        clients = [make(opened.enter_context(duckcube.connect(path)), count=300)]
        is_modelled, begun, writer = True, {}, None  # with what each open transaction sees
        for n in range(1_000, 1_045):
            con, step = (
                rng.choice(clients),
                rng.choice([*WRITES, *WRITES, "transaction", "cursor", "checkpoint"]),
            )
            if step in WRITES and (con is writer or not (writer or con in begun)):
                con.execute(rng.choice(WRITES[step]).format(n=n))
                now = step == "refresh" or (step != "change" and begun.get(con, is_modelled))
                begun, is_modelled = (begun | {con: now}, is_modelled) if writer else (begun, now)
            elif step == "transaction" and con in begun:
                con.execute(ending := rng.choice(["COMMIT", "ROLLBACK"]))
                seen = begun.pop(con)
                if con is writer:
                    is_modelled, writer = seen if ending == "COMMIT" else is_modelled, None
            elif step == "transaction":
                rows(con, "BEGIN; SELECT count(*) FROM orders")
                begun[con], writer = is_modelled, writer or (con if rng.random() < 0.6 else None)
            elif step == "cursor" and len(clients) == 1:
                clients.append(opened.enter_context(con.cursor()))
            elif step == "cursor" and not begun:
                clients.pop().close()
                if place == "file":
                    opened.close()
                    clients = [opened.enter_context(duckcube.connect(path))]
            elif step == "checkpoint" and not begun:
                con.execute("CHECKPOINT")
            if place == "file" and rng.random() < 0.7:
                settle()
            for con in rng.sample(clients, len(clients)):
                query, fallback = rng.choice(QUERIES), "false" if begun.get(con, is_modelled) else "NULL"
                asked = approx(query, "m", f"fallback := {rng.choice([fallback, 'NULL'])}")
                answers = [sorted(rows(con, asked)) for _ in range(rng.choice([1, 1, 5]))]
                assert answers == [sorted(rows(con, query))] * len(answers), (n, step)


# When no row need be read


def test_a_database_file_is_read_only_after_a_write(on_disk, settle, monkeypatch):
    reads = knobs.pieces_read(monkeypatch)
    for change, is_modelled in [
        ("SELECT 1", True),
        ("INSERT INTO orders VALUES ('a', 1, '')", True),
        ("UPDATE orders SET size = 's1' WHERE x = 0; CHECKPOINT", False),
        ("UPDATE orders SET size = 's0' WHERE x = 0; CHECKPOINT", True),
    ]:
        rows(on_disk, change)
        settle()
        assert_follows(on_disk, is_modelled)
        assert reads == [""]
        reads.clear()


@pytest.mark.parametrize(
    "writes",
    [
        [
            "INSERT INTO orders VALUES ('a', 1, '')",
            "DELETE FROM orders WHERE size = 'a'; INSERT INTO orders VALUES ('b', 1, '')",
        ],
        ["UPDATE orders SET x = 5 WHERE x = 0", "UPDATE orders SET x = 6 WHERE x = 1"],
        ["DELETE FROM orders WHERE x = 0", "ROLLBACK; BEGIN; DELETE FROM orders WHERE x = 1"],
        ["CREATE OR REPLACE TABLE orders AS FROM orders LIMIT 5"],
    ],
)
def test_a_transaction_s_own_writes_reach_no_file(on_disk, settle, writes):
    settle()
    for statement in ("SELECT 1", "BEGIN", *writes, "ROLLBACK"):
        rows(on_disk, statement)
        assert_same(on_disk, BY_SIZE, approx(BY_SIZE, "m", DEFAULTS))
    assert_follows(on_disk, True)


def test_a_database_without_a_log(tmp_path, settle):
    with connect() as con, knobs.brief_calibration():
        con.execute(f"ATTACH '{tmp_path / 'a.duckdb'}' (RECOVERY_MODE no_wal_writes); USE a")
        for change, is_modelled in (("CHECKPOINT", True), ("DELETE FROM orders WHERE x = 1", False)):
            rows(make(con) if is_modelled else con, change)
            settle()
            assert_follows(con, is_modelled)


def test_a_database_that_is_moved_over_one_in_use(on_disk, tmp_path, settle):
    on_disk.execute("CHECKPOINT")
    with connect(shutil.copy(tmp_path / "shop.duckdb", tmp_path / "next.duckdb")) as con:
        con.execute("DELETE FROM orders WHERE x = 1")
    (tmp_path / "next.duckdb").replace(tmp_path / "shop.duckdb")
    settle()
    assert_follows(on_disk, True)
    on_disk.close()
    with connect(tmp_path / "shop.duckdb", read_only=True) as con:
        assert_follows(con, False)


def test_a_cte_that_takes_the_table_s_name_is_the_table(on_disk, settle):
    settle()
    hiding = "WITH orders AS (FROM main.orders WHERE x > 5) "
    for before in ("", hiding, "", hiding, ""):
        assert_same(on_disk, before + BY_SIZE, before + approx(BY_SIZE, "m", DEFAULTS))
    assert_follows(on_disk, True)
    longer = "WITH orders AS (FROM main.orders UNION ALL VALUES ('a', 1, '')) "
    assert_same(on_disk, longer + BY_SIZE, longer + approx(BY_SIZE, "m"))


@pytest.mark.parametrize(
    "limit", ["getvariable('least')", "least_now()", "0 AND x NOT IN (SELECT n - 1 FROM least)"]
)
def test_a_view_that_changes_without_its_table(on_disk, settle, limit):
    least = [0]
    on_disk.create_function("least_now", lambda: least[0], [], "BIGINT", side_effects=True)
    on_disk.execute(f"""
        ALTER TABLE orders RENAME TO base; SET VARIABLE least = 0; CREATE TEMP TABLE least AS SELECT 0 AS n;
        CREATE VIEW orders AS FROM base WHERE x >= {limit}
    """)
    settle()
    assert_follows(on_disk, True)
    least[0] = 3
    on_disk.execute("SET VARIABLE least = 3; DELETE FROM least; INSERT INTO least VALUES (3)")
    assert_follows(on_disk, False)


@pytest.mark.parametrize(
    "ask",
    [
        lambda con: rows(con, approx(BY_SIZE, "m")),
        lambda con: rows(con, "FROM approx_query(?, 'm')", [BY_SIZE]),
        lambda con: duckcube.query(con, BY_SIZE, "m").fetchall(),
        lambda con: duckcube.query(con, f"{BY_SIZE} HAVING count(*) > ?", "m", [0]).fetchall(),
    ],
)
def test_a_run_of_queries_reads_a_table_in_memory_only_at_first(monkeypatch, ask):
    with connect() as con, knobs.brief_calibration():
        make(con).execute("INSERT INTO orders VALUES ('a', 1, '')")
        truth, reads = sorted(rows(con, BY_SIZE)), knobs.pieces_read(monkeypatch)
        assert [sorted(ask(con)) for _ in range(8)] == [truth] * 8 and 1 <= len(reads) <= 3


# A connection that watches its statements


@pytest.fixture
def watched():
    """In a run of queries, on a table whose rowids have a gap."""
    with duckcube.connect() as con, knobs.brief_calibration():
        con.execute(f"""
            CREATE TABLE orders AS {ORDERS.format(130_000)}; DELETE FROM orders WHERE x BETWEEN 5 AND 50;
            CREATE TABLE other (k INTEGER PRIMARY KEY, n INTEGER); INSERT INTO other VALUES (1, 1);
            CREATE TABLE m AS FROM cube_fit('orders', {CLUSTERED}, clusters := 1)
        """)
        for _ in range(3):
            rows(con, approx(BY_SIZE, "m"))
        yield con


def test_old_rows_are_not_read_again_after_reads_and_appends(watched, monkeypatch):
    hashed, new = knobs.rows_hashed(monkeypatch), pd.DataFrame({"size": ["a"], "x": [1], "note": [""]})
    for appended, statement in [
        (
            0,
            lambda con: con.execute("-- a chart\n/* of */ WITH o AS (FROM orders) SELECT max(x) FROM o").df(),
        ),
        (
            0,
            lambda con: con.execute(query="SELECT max(x) FROM orders WHERE x < ?", parameters=[7]).fetchall(),
        ),
        (0, lambda con: str(con.sql("DESCRIBE orders"))),
        (0, lambda con: con.table("orders").aggregate("max(x)").fetchall()),
        (2, lambda con: con.execute("INSERT INTO orders VALUES ('a', ?, ''), (NULL, 2, '')", [1])),
        (0, lambda con: con.execute("INSERT INTO other VALUES (2, 2)")),
        (9, lambda con: con.sql("INSERT INTO orders FROM orders LIMIT 9")),
        (1, lambda con, frame=new: con.execute("INSERT INTO orders FROM frame")),
        (1, lambda con, frame=new: con.sql("INSERT INTO orders FROM frame")),
        (0, lambda con, frame=new: con.sql("FROM frame").fetchall()),
    ]:
        statement(watched)
        assert_same(watched, BY_SIZE, approx(BY_SIZE, "m", "fallback := false"))
        assert sorted(duckcube.query(watched, BY_SIZE, "m").fetchall(), key=str) == sorted(
            rows(watched, BY_SIZE), key=str
        )
        assert sum(hashed) == appended
        hashed.clear()


def test_any_other_statement_is_taken_for_a_change(watched):
    change = "UPDATE orders SET x = x + 1 WHERE x = 129_999 OR rowid = 0"
    trigger = f"CREATE TRIGGER changing AFTER INSERT ON other FOR EACH STATEMENT {change}"
    keyed = "CREATE UNIQUE INDEX notes ON orders (note)"
    for before, statement in [
        ("SELECT 1", lambda con: con.execute(f"SELECT 1; {change}")),
        ("SELECT 1", lambda con: con.sql(f"{change}; SELECT 1").fetchall()),
        ("SELECT 1", lambda con: con.execute(f"WITH c AS ({change} RETURNING x) FROM c").fetchall()),
        (
            "SELECT 1",
            lambda con: con.execute("/* /* */ SELECT */ ALTER TABLE orders ALTER x TYPE BIGINT USING x + 1"),
        ),
        ("SELECT 1", lambda con: con.executemany(f"{change} OR ?", [[False]])),
        ("SELECT 1", lambda con: con.table("orders").update({"x": duckdb.SQLExpression("x + 1")})),
        ("SELECT 1", lambda con: con.cursor().execute(change).close()),
        (keyed, lambda con: con.execute("INSERT OR REPLACE INTO orders VALUES ('s0', -1, 'note 0')")),
        (
            "SELECT 1",
            lambda con: con.execute(
                "INSERT INTO orders VALUES ('s0', -2, 'note 0') ON CONFLICT DO UPDATE SET x = -2"
            ),
        ),
        (f"DROP INDEX notes; {trigger}", lambda con: con.execute("INSERT INTO other VALUES (5, 5)")),
        ("SELECT 1", lambda con: con.register("orders", con.sql("FROM orders LIMIT 5").df())),
    ]:
        watched.execute(f"{before}; CREATE OR REPLACE TABLE m AS FROM cube_refresh('m', 'orders')")
        for _ in range(4):
            rows(watched, approx(BY_SIZE, "m"))
        statement(watched)
        assert_same(watched, BY_SIZE, approx(BY_SIZE, "m", DEFAULTS))


def test_a_part_that_is_inserted_into_the_model_is_noticed(watched):
    watched.execute(f"CREATE TABLE later AS {ORDERS.format(5)}")
    watched.execute("CREATE TABLE part AS FROM cube_fit('later', ['size', 'x'])")
    for statement in (*["SELECT 1"] * 3, "INSERT INTO m FROM part", "INSERT INTO orders FROM later"):
        rows(watched, statement)
        assert_same(watched, BY_SIZE, approx(BY_SIZE, "m", DEFAULTS))
    assert assert_follows(watched, True) is None


# Files


@pytest.fixture
def folder(con, tmp_path):
    """Gives a function that writes a file of orders."""

    def write(name, count, form="parquet"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        con.execute(f"COPY ({ORDERS.format(count)}) TO '{path}' (FORMAT {form})")
        return path

    return write


@pytest.mark.parametrize(
    ("form", "view"),
    [
        ("parquet", None),
        ("csv", None),
        ("parquet", "FROM '{}'"),
        ("json", "FROM read_json(['{}'], filename = true)"),
        ("parquet", "SELECT upper(size) AS size, o.x FROM (FROM read_parquet('{}')) o WHERE x % 5 > 0"),
        ("parquet", "SELECT a AS size, b AS x FROM inner_view"),
    ],
)
def test_a_file_that_joins_a_glob_is_the_only_one_read(
    con, folder, tmp_path, settle, monkeypatch, form, view
):
    for name, count in (("k=b/0", 2_000), ("k=d/0", 1_000)):
        folder(f"{name}.{form}", count, form)
    source = pattern = f"{tmp_path}/*/*.{form}"
    query = BY_SIZE if view else BY_SIZE.replace("orders", f"'{pattern}'")
    if view:
        con.execute(
            f"CREATE VIEW inner_view (a, b) AS FROM '{pattern}'; CREATE VIEW orders AS {view.format(pattern)}"
        )
        source = "orders"
    settle()
    fit(con, "m", source, CLUSTERED)
    reads = knobs.pieces_read(monkeypatch)
    assert_follows(con, True, query)
    assert len(reads) == (0 if form == "parquet" else 2)
    reads.clear()
    for name in ("k=c/0", "k=a/0", "k=b/1"):
        path = folder(f"{name}.{form}", 10, form)
        settle()
        assert "behind" in assert_follows(con, True, query) and reads.pop() == str(path) and not reads
    (tmp_path / f"k=d/0.{form}").unlink()
    assert_follows(con, False, query)
    assert not reads


def test_a_run_of_queries_sees_files_come_and_go(tmp_path, settle):
    with connect() as con, connect() as writer, knobs.brief_calibration():
        writer.execute(f"COPY ({ORDERS.format(3_000)}) TO '{tmp_path}/a.parquet'")
        fit(con.execute(f"CREATE VIEW orders AS FROM '{tmp_path}/**/*.parquet'"), "m", "orders", CLUSTERED)
        (tmp_path / "deep" / "down").mkdir(parents=True)
        for name, count in (("deep/down/b", 5), ("deep/down/b", 7), ("a", 2_000), ("a", 3_000)):
            writer.execute(f"COPY ({ORDERS.format(count)}) TO '{tmp_path}/{name}.parquet'")
            truth = sorted(rows(writer, BY_SIZE.replace("orders", f"'{tmp_path}/**/*.parquet'")))
            settle()
            assert [sorted(rows(con, approx(BY_SIZE, "m", DEFAULTS))) for _ in range(6)] == [truth] * 6


def test_a_file_that_keeps_its_size_and_time(con, folder, settle):
    path = folder("orders.csv", 3_000, "csv")
    con.execute(f"CREATE VIEW orders AS FROM '{path}'")
    fit(con, "m", "orders", CLUSTERED)
    settle()
    assert_follows(con, True)
    before, text = path.stat(), path.read_text()
    for changed, is_modelled in ((text.replace("s0", "s9"), False), (text, True), (text + "a,1,\n", True)):
        path.write_text(changed)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        settle()
        assert_follows(con, is_modelled)


@pytest.mark.parametrize(
    "view",
    [
        "VIEW orders AS FROM '{0}' QUALIFY row_number() OVER () > 0",
        "VIEW orders AS SELECT size, x FROM '{0}' WHERE x IN (SELECT x FROM '{0}')",
        "VIEW orders AS FROM read_parquet('{1}')",
        "VIEW orders AS FROM '{1}/named.pq.parquet'",
        "TEMP VIEW orders AS FROM '{0}'",
    ],
)
def test_a_view_whose_files_cannot_be_told_is_read_whole(con, tmp_path, settle, view):
    def write(source):
        con.execute(f"COPY (SELECT *, 'mine' AS filename FROM ({source})) TO '{tmp_path}/named.pq.parquet'")
        settle()

    write(ORDERS.format(3_000))
    con.execute(f"CREATE {view.format(f'{tmp_path}/*.parquet', tmp_path)}")
    fit(con, "m", "orders", CLUSTERED)
    for source, is_modelled in (
        (ORDERS.format(3_000), True),
        (ORDERS.format(3_005), True),
        (ORDERS.format(9), False),
    ):
        write(source)
        assert_follows(con, is_modelled)


@pytest.mark.in_process
def test_files_that_are_not_on_this_machine(settle, monkeypatch):
    import fsspec

    with connect() as con, knobs.brief_calibration():
        con.register_filesystem(fsspec.filesystem("memory"))
        con.execute(f"COPY ({ORDERS.format(3_000)}) TO 'memory://following/b.parquet'")
        con.execute("CREATE VIEW orders AS FROM 'memory://following/*.parquet'")
        fit(con, "m", "orders", CLUSTERED)
        con.execute(f"COPY ({ORDERS.format(5)}) TO 'memory://following/c.parquet'")
        assert_follows(con, True)
        con.execute(f"COPY ({ORDERS.format(2_999)}) TO 'memory://following/b.parquet'")
        assert_follows(con, False)


ANOTHER_PROCESS = """
import json, sys, duckcube
con = duckcube.connect(sys.argv[1], read_only=True)
con.execute("PRAGMA enable_profiling = 'no_output'")
found = con.execute(sys.argv[2]).fetchall()
print(json.dumps([found, con.get_profiling_information()]))
"""


@pytest.mark.parametrize("is_file", [False, True])
def test_another_process_answers_without_a_scan(tmp_path, settle, monkeypatch, is_file):
    knobs.saved_censuses(monkeypatch, tmp_path / "cache")
    with connect(path := tmp_path / "shop.duckdb") as con, knobs.brief_calibration():
        make(con, count=60_000)
        if is_file:
            con.execute(f"COPY orders TO '{tmp_path}/o.parquet'; DROP TABLE orders")
            con.execute(f"CREATE VIEW orders AS FROM '{tmp_path}/o.parquet'")
    time.sleep(0.1 if is_file else 2.1)  # the other process has no knobs

    def scanned():
        command = [sys.executable, "-Pc", ANOTHER_PROCESS, path, approx(f"{BY_SIZE} ORDER BY 1", "m")]
        found, profile = json.loads(subprocess.check_output(command))
        assert found == [[f"s{k}", 20_000, sum(range(k, 60_000, 3))] for k in range(3)]
        return json.loads(profile)["query"]["total_rows_scanned"]

    assert scanned() > 60_000
    with duckcube.connect(path) as con:
        assert_follows(con, True)
    assert scanned() < 15_000  # a scan that is not needed ends at its first chunk
    (saved,) = (tmp_path / "cache" / "duckcube").iterdir()
    saved.write_text("[1")
    assert scanned() > 60_000
