"""Intervals where a fit cannot check its own answers: on a sample, after updates, and of unlisted labels."""

import numpy as np
import pytest
from knobs import small_samples
from referee import ask, connect, create, exact, fit, normal, one, pick, rows, uniform

ORDERS = {
    "day": f"DATE '2024-01-01' + floor(240 * {uniform('day')})::INTEGER",
    "shop": pick("shop", [f"shop {n}" for n in range(12)]),
    "items": f"floor(exp(1 + 1.2 * {normal('items')}))::INTEGER",
    "cents": f"(items * ceil(exp(1 + {normal('cents')} / 2)) * 99)::INTEGER",
    "wait": f"floor(-40 * ln({uniform('wait')}))::INTEGER",
}


@pytest.fixture(scope="module")
def orders():
    """A connection that calibrates in full."""
    with connect() as con:
        create(con, "t", 120_000, ORDERS)
        yield con


SHOPS = [f"shop = 'shop {n}'" for n in range(12)]
QUESTIONS = {
    "histogram": [
        f"{shop} AND items BETWEEN {low} AND {low + 1}" for shop in SHOPS for low in range(0, 40, 2)
    ],
    "tail": [f"{shop} AND items >= {low}" for shop in [*SHOPS, "true"] for low in range(30, 90, 6)],
    "brushed": [f"{shop} AND wait BETWEEN {low} AND {2 * low}" for shop in SHOPS for low in range(5, 80, 7)],
}


def width(con, model, conditions, function):
    """Of intervals that must hold: their half-widths over their errors, each added up."""
    sql, measure = ("count(*)", []) if function == "count" else (f"{function}(cents)", ["cents"])
    answers = ask(con, f"{function}_bounds", model, conditions, *measure)
    found = [
        (truth, own["estimate"], own["low"], own["high"])
        for truth, own in zip(exact(con, "t", conditions, sql), answers, strict=True)
        if truth is not None and own["estimate"] is not None and own["low"] < own["high"]
    ]
    truth, estimate, low, high = np.array(found, dtype=float).T
    assert len(found) > 50 and np.mean((low <= truth) & (truth <= high)) >= 0.9, (model, conditions[0], sql)
    return (high - low).sum() / 2 / np.abs(truth - estimate).sum()


def assert_hold_and_are_narrow(con, *models):
    for kind, conditions in QUESTIONS.items():
        widths = [width(con, model, conditions, each) for model in models for each in ("count", "sum", "avg")]
        assert np.median(widths) < 8, kind


def test_intervals_hold_on_a_table_larger_than_its_sample(orders, monkeypatch):
    small_samples(monkeypatch, 60_000)
    fit(orders, "sampled", "t", "budget := '24KB'")
    assert_hold_and_are_narrow(orders, "sampled")


def test_intervals_hold_after_updates(orders):
    """A small batch calibrates noisily: seeds, and other machines' rounding, give widths of 4 to 9."""
    models = [f"updated_{seed}" for seed in range(4)]
    for step in range(4):
        orders.execute(f"CREATE OR REPLACE VIEW batch AS FROM t WHERE (month(day) - 1) // 2 = {step}")
        for seed, model in enumerate(models):
            first = f"cube_fit('batch', budget := '24KB', seed := {seed})"
            call = f"cube_update('{model}', 'batch')" if step else first
            orders.execute(f"CREATE OR REPLACE TABLE {model} AS FROM {call}")
    assert_hold_and_are_narrow(orders, *models)


def test_intervals_allow_for_numbers_that_recur_a_little_in_every_batch(con):
    corner = f"floor(2_000 * {uniform('corner')} ** 2)"
    create(con, "t", 24_000, {"batch": "i // 3_000", "latitude": f"45 + sin({corner})"})
    for step in range(8):
        con.execute(f"CREATE OR REPLACE VIEW batch AS SELECT latitude FROM t WHERE batch = {step}")
        call = "cube_update('m', 'batch')" if step else "cube_fit('batch', budget := '8KB')"
        con.execute(f"CREATE OR REPLACE TABLE m AS FROM {call}")
    conditions = [f"latitude = '{value!r}'" for (value,) in rows(con, "SELECT latitude FROM t LIMIT 200")]
    answers = zip(
        exact(con, "t", conditions, "count(*)"), ask(con, "count_bounds", "m", conditions), strict=True
    )
    assert np.mean([own["low"] <= truth <= own["high"] for truth, own in answers]) >= 0.9


def test_a_histogram_s_own_averages_allow_for_being_moved_to_add_up(con):
    price = f"10 + 4 * floor(3 * {uniform('size')}) + floor(4 * {uniform('topping')}) / 4"
    create(con, "t", 40_000, {"day": ORDERS["day"], "price": price, "wait": ORDERS["wait"]})
    fit(con, "m", "t", "budget := '16KB', totals := ['day'], outliers := 0")
    held = []
    for start in range(0, 230, 10):
        week = f"day >= DATE '2024-01-01' + {start} AND day < DATE '2024-01-08' + {start}"
        truth = dict(rows(con, f"SELECT floor(price), avg(price) FROM t WHERE {week} GROUP BY 1"))
        asked = f"approx_crosstab('m', {{price: 1}}, $${week}$$, ['price'], bounds := true)"
        found = rows(con, f"SELECT price, avg_price FROM {asked}")
        held += [own["low"] <= truth[price] <= own["high"] for price, own in found]
    assert np.mean(held) >= 0.9


def test_intervals_of_single_days_hold_after_updates(con):
    shop = f"floor(5 * {uniform('shop')} ** (0.7 + 0.006 * (hash(day) % 100)))"  # each day has its own mix
    create(con, "t", 40_000, {"day": ORDERS["day"], "shop": f"'shop ' || {shop}", "wait": ORDERS["wait"]})
    truth = {(day, shop): n for day, shop, n in rows(con, "SELECT day, shop, count(*) FROM t GROUP BY ALL")}
    asked = (
        "SELECT day::DATE, shop, count FROM approx_crosstab('m', {day: 'day', shop: true}, bounds := true)"
    )
    held = []
    for seed in range(2):
        first = f"cube_fit('batch', budget := '24KB', totals := [], outliers := 0, seed := {seed})"
        for month in range(1, 9):
            con.execute(f"CREATE OR REPLACE VIEW batch AS FROM t WHERE month(day) = {month}")
            call = "cube_update('m', 'batch')" if month > 1 else first
            con.execute(f"CREATE OR REPLACE TABLE m AS FROM {call}")
        held += [
            own["low"] <= truth.get((day, shop), 0) <= own["high"] for day, shop, own in rows(con, asked)
        ]
    assert np.mean(held) >= 0.9


def test_a_sum_is_no_surer_than_its_count(orders):
    fit(orders, "plain", "t", "budget := '16KB', totals := []")
    conditions = [f"items = 3 AND cents BETWEEN {low} AND {low + 500}" for low in range(300, 3_000, 300)]
    counts = ask(orders, "count_bounds", "plain", conditions)
    for count, total in zip(counts, ask(orders, "sum_bounds", "plain", conditions, "items"), strict=True):
        assert total["high"] - total["low"] >= 0.999 * 3 * (count["high"] - count["low"]) > 0


@pytest.mark.parametrize("grown", ["fit", "parts", "update"])
def test_an_unlisted_label_may_have_no_row_or_as_many_as_any_has(con, grown):
    columns = {"who": f"'user ' || floor(900 * {uniform('who')} ** 2)::INTEGER", "x": f"1 + {uniform('x')}"}
    create(con, "t", 90_000, columns)
    con.execute("CREATE VIEW a AS FROM t WHERE rowid % 2 = 0; CREATE VIEW b AS FROM t WHERE rowid % 2 = 1")
    fit(con, "m", "t" if grown == "fit" else "a", "budget := '12KB', totals := []")
    if grown == "parts":
        con.execute("INSERT INTO m FROM cube_fit('b', budget := '12KB', totals := [])")
    elif grown == "update":
        con.execute("CREATE OR REPLACE TABLE m AS FROM cube_update('m', 'b')")
    real = [f"who = '{who}'" for (who,) in rows(con, "SELECT DISTINCT who FROM t")]
    answers, truths = ask(con, "count_bounds", "m", real), exact(con, "t", real, "count(*)")
    unlisted = [truth for truth, own in zip(truths, answers, strict=True) if own["at_least"] == 0]
    assert len(unlisted) > 500

    nobody = ["who = 'nobody'", "who IN ('nobody', 'no one')", "who = 'nobody' AND x > 1.5"]
    counts, sums = ask(con, "count_bounds", "m", nobody), ask(con, "sum_bounds", "m", nobody, "x")
    assert [own["low"] for own in counts + sums] == [0] * 6
    assert counts[0]["estimate"] < max(unlisted) <= counts[0]["high"] < 5 * max(unlisted)
    others = one(con, "SELECT approx_count_bounds('m', $$who <> 'nobody'$$)")
    assert others["high"] == 90_000 and others["low"] <= 90_000 - max(unlisted)
