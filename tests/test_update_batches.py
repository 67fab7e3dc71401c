"""An update refuses a batch that the model has already taken in, and no other."""

import pickle
from pathlib import Path

import pytest
from knobs import small_samples
from referee import create, fit, one, parquet_bytes, pick, refusal, rows, sometimes_null, uniform

import duckcube

VISITS = {
    "batch": "(i // 500)::INTEGER",
    "page": sometimes_null("page", pick("page", ["home", "a rather longer name", "", "é"])),
    "seconds": sometimes_null("seconds", f"round(100 * {uniform('seconds')}, 2)"),
}
CLUSTERED = "budget := '12KB', outliers := 5"
TWICE = "already taken in"


@pytest.fixture
def visits(con):
    create(con, "visits", 2_500, VISITS)
    for batch in range(5):
        con.execute(f"CREATE VIEW b{batch} AS FROM visits WHERE batch = {batch}")
    return con


def update(con, new_rows, arguments=""):
    con.execute(f"CREATE OR REPLACE TABLE m AS FROM cube_update('m', '{new_rows}'{arguments})")


def assert_refuses(con, *batches):
    for batch in batches:
        assert TWICE in refusal(con, f"CREATE OR REPLACE TABLE m AS FROM cube_update('m', '{batch}')"), batch


@pytest.mark.parametrize(
    "arguments",
    ["seed := 0", CLUSTERED, f"{CLUSTERED}, method := 'gaussian'", "derive := {d: 'seconds * 2'}"],
)
def test_no_batch_counts_twice_unless_it_is_said_to(visits, arguments):
    fit(visits, "m", "b0", arguments)
    assert_refuses(visits, "b0")
    for batch in ("b1", "b2"):
        update(visits, batch)
    visits.execute("""
        CREATE VIEW so_far AS FROM visits WHERE batch < 3;
        CREATE VIEW shuffled AS SELECT seconds, random() AS other, page, batch FROM b1 ORDER BY other
    """)
    assert_refuses(visits, "b0", "b1", "b2", "so_far", "shuffled")
    assert one(visits, "SELECT approx_count('m')") == 1_500
    update(visits, "b1", ", repeat := true")
    assert one(visits, "SELECT approx_count('m')") == 2_000
    assert_refuses(visits, "b1")
    assert "true or false" in refusal(visits, "FROM cube_update('m', 'b1', repeat := 'no')")


@pytest.mark.parametrize("arguments", ["seed := 0", CLUSTERED])
def test_parts_are_known_apart_together_and_once_joined(visits, arguments):
    visits.execute(
        "CREATE VIEW first AS FROM visits WHERE batch < 2; CREATE VIEW every AS FROM visits WHERE batch < 3"
    )
    fit(visits, "m", "first", f"{arguments}, part_by := 'batch'")
    visits.execute(f"INSERT INTO m FROM cube_fit('b2', {arguments})")
    assert_refuses(visits, "b0", "b1", "b2", "first", "every")
    update(visits, "b3")
    assert_refuses(visits, "b0", "b1", "b2", "b3", "first", "every")


def test_the_rows_of_a_deleted_part_are_new_again(visits):
    fit(visits, "m", "visits", "part_by := 'batch'")
    visits.execute("DELETE FROM m WHERE part = '4'")
    update(visits, "b4")
    assert one(visits, "SELECT approx_count('m')") == 2_500


@pytest.mark.parametrize("fitted_as", ["relation", "frame", "stream"])
def test_a_batch_is_known_from_any_kind_of_source(visits, monkeypatch, tmp_path, fitted_as):
    small_samples(monkeypatch, 300)
    relation = visits.sql("FROM b0")
    table = relation.to_arrow_table()
    source = {"relation": relation, "frame": table, "stream": table.to_reader(70)}[fitted_as]
    cube = duckcube.fit(source, budget="12KB").update(visits.sql("FROM b1"))
    cube = pickle.loads(pickle.dumps(cube))
    for batch in (visits.sql("FROM b0 ORDER BY seconds"), visits.sql("FROM b1 ORDER BY page")):
        batch.write_parquet(str(tmp_path / "batch.parquet"))
        kinds = [
            batch,
            batch.df(),
            batch.pl(),
            batch.to_arrow_table().to_reader(33),
            tmp_path / "batch.parquet",
        ]
        for again in kinds:
            with pytest.raises(duckcube.CubeError, match=TWICE):
                cube.update(again, progress=False)
    assert cube.update(table, repeat=True).count() == 1_500


def test_threads_do_not_change_a_fingerprint(con):
    con.execute(
        "CREATE TABLE t AS SELECT hash(i) % 1000 AS x, (i % 7)::VARCHAR AS s FROM range(300_000) t(i)"
    )
    fit(con, "m", "t", f"{CLUSTERED}, clusters := 1")
    con.execute("SET threads = 4")
    assert_refuses(con, "t")


def test_batches_that_are_merely_alike_are_taken(con):
    batches = [
        "(1, 2, 'a'), (3, 4, 'b')",
        "(1, 4, 'a'), (3, 2, 'b')",
        "(2, 1, 'a'), (4, 3, 'b')",
        "(1, 2, 'b'), (3, 4, 'a')",
        "(1, 2, 'a'), (3, 4, 'b'), (3, 4, 'b'), (3, 4, 'b')",
        "(1, 2, 'a')",
        "(1 + (1::HUGEINT << 64), 2, 'a')",
        "(1, 2, 'A')",
        "(1, 2, 'a' || chr(0))",
        "(0, 0, '')",
        "(0, NULL, '')",
        "(0, 0, NULL)",
        "(NULL, NULL, NULL)",
        "(NULL, NULL, NULL), (NULL, NULL, NULL)",
    ]
    con.execute("CREATE TABLE b (x HUGEINT, y INTEGER, s VARCHAR)")
    fit(con, "m", "b")
    for values in batches:
        con.execute(f"DELETE FROM b; INSERT INTO b VALUES {values}")
        update(con, "b")
    con.execute("DELETE FROM b")
    for _ in range(2):
        update(con, "b")
    assert one(con, "SELECT approx_count('m')") == 22


def test_hundreds_of_batches_are_remembered_within_a_small_budget(con, tmp_path):
    """Each part is a batch, and they are quicker to make than so many updates."""
    create(con, "t", 6_020, {"day": "i // 20", "x": f"floor(1e6 * {uniform('x')})"})
    con.execute("CREATE VIEW early AS FROM t WHERE day < 300")
    for day in (0, 150, 300):
        con.execute(f"CREATE VIEW day_{day} AS FROM t WHERE day = {day}")
    fit(con, "m", "early", "budget := '8KB', part_by := 'day'")
    update(con, "day_300")
    assert rows(con, "SELECT rows, exact FROM cube_info('m')") == [(6_020, False)]
    assert parquet_bytes(con, "m", tmp_path) <= 8_000
    assert_refuses(con, "day_0", "day_150", "day_300", "t")


def test_a_model_of_an_older_format_remembers_from_its_first_update_on(con):
    stored = Path(__file__).parent / "fixtures" / "format_1_blurred.parquet"
    con.execute(f"CREATE TABLE m AS FROM '{stored}'; CREATE TABLE b AS FROM cube_outliers('m')")
    update(con, "b")
    assert_refuses(con, "b")
