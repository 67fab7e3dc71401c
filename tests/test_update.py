"""cube_update and the single scan, while time moves on, labels appear and the data drifts."""

import pyarrow as pa
import pytest
from knobs import small_samples
from referee import (
    ask,
    assert_bounded,
    assert_exact,
    close,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    pick,
    random_conditions,
    refusal,
    rows,
    sometimes_null,
    uniform,
)

import duckcube

STEPS, ROWS_PER_STEP = 5, 2_000
EVENTS = {
    "step": f"(i // {ROWS_PER_STEP})::INTEGER",
    "moment": "TIMESTAMP '2024-01-01' + to_minutes(7 * i)",
    "shop": sometimes_null("shop", f"'shop ' || (step + floor(4 * {uniform('shop')}))::INTEGER"),
    "kind": pick("kind", ["a", "b", "c"]),
    "amount": sometimes_null(
        "amount", f"(exp({normal('amount')} + step / 2) - 3 * (kind = 'b')::INTEGER)::DECIMAL(9, 2)"
    ),
    "load": f"if(step > 2 AND {uniform('odd')} < 0.01, 'nan', amount + {normal('load')} - step)::DOUBLE",
    "id": f"(2 ** 70)::HUGEINT + floor(1000 * step * {uniform('id')})::HUGEINT",
}
SMALL = "budget := '24KB', outliers := 10"


@pytest.fixture
def events(con):
    create(con, "events", STEPS * ROWS_PER_STEP, EVENTS)
    for step in range(STEPS):
        con.execute(f"CREATE VIEW step_{step} AS FROM events WHERE step = {step}")
    return con


def update(con, model, new_rows):
    con.execute(f"CREATE OR REPLACE TABLE {model} AS FROM cube_update('{model}', '{new_rows}')")


def assert_sound(con, model, table="events"):
    """Exact totals, and bounds that hold."""
    assert one(con, f"SELECT sum(n), count(DISTINCT part) FROM {model}") == (
        one(con, f"SELECT count(*) FROM {table}"),
        1,
    )
    conditions = random_conditions(con, table, 60)
    for measure in (None, "amount", "load"):
        assert_exact(con, model, table, ["true"], measure)
        assert_bounded(con, model, table, conditions, measure)


@pytest.mark.parametrize(
    "arguments",
    [
        "seed := 1",
        "clusters := 5",
        "method := 'gaussian'",
        "method := 'gaussian', covariance := 'full', clusters := 2",
    ],
)
def test_updates_keep_totals_bounds_and_budget(events, arguments, tmp_path):
    fit(events, "cube", "step_0", f"{SMALL}, {arguments}")
    for step in range(1, STEPS):
        update(events, "cube", f"step_{step}")
        assert parquet_bytes(events, "cube", tmp_path) <= 24_000
    assert_sound(events, "cube")
    assert one(events, "SELECT outliers <= 10 FROM cube_info('cube')")
    assert one(events, "SELECT sum(sumsq) FROM cube_clusters('cube') WHERE \"column\" = 'amount'") + one(
        events, "SELECT coalesce(sum(amount::DOUBLE ** 2), 0) FROM cube_outliers('cube')"
    ) == close(one(events, "SELECT sum(amount::DOUBLE ** 2) FROM events"))
    if "clusters := 5" in arguments:
        assert one(events, "SELECT clusters FROM cube_info('cube')") == 5


def test_an_updated_model_follows_time_and_new_labels(events):
    fit(events, "cube", "step_0", SMALL)
    for step in range(1, STEPS):
        update(events, "cube", f"step_{step}")
    assert_exact(events, "cube", "events", ["shop = 'shop 7'", "step = 3", "moment >= '2030-01-01'"])
    error, coverage, changed = one(
        events, "SELECT median_error, coverage, source_changed FROM cube_check('cube', 'events') LIMIT 1"
    )
    assert error < 0.04 and coverage >= 0.9 and not changed


@pytest.mark.parametrize(("count", "offset"), [(400, 50), (400, 10), (2_000, 1_000), (14, 50)])
def test_rows_unlike_any_before_get_subclusters_of_their_own(con, count, offset):
    create(con, "old", 4_000, {"x": normal("x"), "y": normal("y")})
    create(con, "new", count, {"x": f"{offset} + {normal('x')}", "y": f"{offset} + {normal('y')}"})
    fit(con, "cube", "old", SMALL)
    update(con, "cube", "new")
    between = offset / 2
    corners = [f"x > {between} AND y > {between}", f"x > {between} AND y < {between}"]
    assert ask(con, "count", "cube", corners) == close([float(count), 0.0], 2)


def test_a_subcluster_is_split_when_rows_like_its_own_show_dependence(con):
    # A V has no correlation.
    create(con, "t", 6_400, {"x": "i % 16", "y": "abs(2 * x - 15) // 2 * 2 + i % 2"})
    con.execute("CREATE VIEW few AS FROM t LIMIT 16")
    fit(con, "cube", "few", "outliers := 0, totals := []")
    assert one(con, "SELECT subclusters FROM cube_info('cube')") == 1
    update(con, "cube", "t")
    assert ask(con, "count", "cube", ["x BETWEEN 4 AND 11 AND y > 7"]) == close([0.0], 16)


def test_an_exact_model_stays_exact_until_it_outgrows_its_budget(events):
    events.execute(
        "CREATE VIEW few AS FROM events LIMIT 100; CREATE VIEW more AS FROM events LIMIT 100 OFFSET 100"
    )
    events.execute("CREATE VIEW both_ AS FROM events LIMIT 200; CREATE VIEW rest AS FROM events OFFSET 200")
    fit(events, "cube", "few", "budget := '24KB'")
    update(events, "cube", "more")
    assert_exact(events, "cube", "both_", random_conditions(events, "both_", 20), "amount")
    update(events, "cube", "rest")
    assert not one(events, "SELECT exact FROM cube_info('cube')")
    assert_sound(events, "cube")


def test_an_update_makes_one_part_of_several(events, tmp_path):
    events.execute("CREATE VIEW few AS FROM step_3 LIMIT 50; CREATE VIEW rest AS FROM events OFFSET 6050")
    smallest = "budget := '24KB', measure := 'amount'"
    fits = [f"FROM cube_fit('step_{step}', {SMALL})" for step in range(3)]
    events.execute(
        f"CREATE TABLE cube AS {' UNION ALL '.join(fits)} UNION ALL FROM cube_fit('few', {smallest})"
    )
    update(events, "cube", "rest")
    assert one(events, "SELECT approx_sum('cube')") == close(
        one(events, "SELECT sum(amount)::DOUBLE FROM events")
    )
    assert_sound(events, "cube")
    assert parquet_bytes(events, "cube", tmp_path) <= 24_000
    assert one(events, "SELECT median_error FROM cube_check('cube', 'events') LIMIT 1") < 0.04


def test_more_labels_than_the_budget_lists(con, tmp_path):
    create(
        con,
        "events",
        9_000,
        {
            "user": f"md5((i // 3000 * 500 + floor(900 * {uniform('u')} ** 3))::VARCHAR)",
            "amount": normal("a"),
            "load": "i::DOUBLE",
        },
    )
    for step in range(3):
        con.execute(f"CREATE VIEW step_{step} AS FROM events WHERE floor(load / 3000) = {step}")
    fit(con, "cube", "step_0", SMALL)
    update(con, "cube", "step_1")
    update(con, "cube", "step_2")
    assert one(con, "SELECT unlisted_rows > 0 FROM cube_columns('cube') LIMIT 1")
    assert parquet_bytes(con, "cube", tmp_path) <= 24_000
    assert_sound(con, "cube")


def test_an_empty_batch_changes_nothing_and_a_wrong_one_is_refused(events):
    fit(events, "cube", "step_0", f"{SMALL}, part := 'first'")
    before = rows(events, "SELECT part, checksum FROM cube WHERE kind = 'part'")
    events.execute("""
        CREATE VIEW nothing AS FROM events WHERE false;
        CREATE VIEW narrow AS SELECT * EXCLUDE (kind) FROM step_1;
        CREATE VIEW retyped AS SELECT * REPLACE (amount::DOUBLE AS amount) FROM step_1
    """)
    for view, column in (("narrow", "'kind'"), ("retyped", "'amount'")):
        assert column in refusal(
            events, f"CREATE OR REPLACE TABLE cube AS FROM cube_update('cube', '{view}')"
        )
    update(events, "cube", "nothing")
    assert rows(events, "SELECT part, checksum FROM cube WHERE kind = 'part'") == before


def test_an_empty_batch_leaves_parts_apart_even_of_different_methods(shop):
    shop.execute("CREATE VIEW nothing AS FROM sales WHERE false")
    heads = "SELECT part, checksum FROM {} WHERE kind = 'part' ORDER BY part"
    shop.execute("CREATE TABLE same AS FROM cube_update('parts', 'nothing')")
    assert rows(shop, heads.format("same")) == rows(shop, heads.format("parts"))
    assert one(shop, "SELECT approx_count('same')") == 4_000
    cube = duckcube.load("parts", shop)
    assert cube.update(shop.view("nothing")) is cube and cube.update(iter([])) is cube


def test_a_single_scan_of_many_buffers(events, monkeypatch):
    small_samples(monkeypatch, ROWS_PER_STEP)
    events.execute("CREATE TABLE narrow AS SELECT * EXCLUDE (id) FROM events")
    table = events.table("narrow").to_arrow_table()
    reader = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(500))
    events.register("scanned", duckcube.fit(reader, budget="24KB", outliers=10).to_arrow())
    events.execute("CREATE TABLE cube AS FROM scanned")
    assert_sound(events, "cube", "narrow")
    error, coverage = one(events, "SELECT median_error, coverage FROM cube_check('cube', 'narrow') LIMIT 1")
    assert error < 0.04 and coverage >= 0.9
