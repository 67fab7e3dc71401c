"""Labels and numbers that arrive late and heavy, in bins whose earlier rows are gone."""

import numpy as np
import pyarrow as pa
import pytest
from knobs import small_samples
from referee import ask, assert_bounded, create, exact, fit, one, random_conditions, uniform

import duckcube

USUAL = {
    "shop": f"'shop ' || floor(3000 * {uniform('shop')})::INTEGER",
    "code": f"floor(1e6 * {uniform('code')})::INTEGER",
    "load": f"1000 * {uniform('load')}",
}
LATE = {"shop": "'late'", "code": "123457", "load": f"500 + {uniform('load')} / 100"}
HEAVY = ["shop = 'late'", "code = 123457", "load BETWEEN 500 AND 500.01", "shop = 'late' AND code = 123457"]
SMALL = "budget := '12KB', totals := []"


def update(con, new_rows):
    con.execute(f"CREATE OR REPLACE TABLE cube AS FROM cube_update('cube', '{new_rows}')")


def assert_about_right(con, conditions):
    truths = exact(con, "every", conditions, "count(*)")
    for truth, answer in zip(truths, ask(con, "count_bounds", "cube", conditions), strict=True):
        assert answer["estimate"] == pytest.approx(truth, rel=0.02)
        assert answer["low"] <= truth <= answer["high"]


@pytest.mark.parametrize("way", ["update", "scan"])
def test_late_heavy_values_are_counted(con, way, monkeypatch):
    create(con, "old", 8_000, USUAL)
    create(con, "new", 1_000, LATE)
    con.execute(
        "INSERT INTO old VALUES ('late', 123457, 0); CREATE TABLE every AS FROM old UNION ALL FROM new"
    )
    if way == "update":
        fit(con, "cube", "old", SMALL)
        update(con, "new")
    else:
        small_samples(monkeypatch, 8_001)
        reader = con.table("every").to_arrow_table().to_reader()
        con.register("scanned", duckcube.fit(reader, budget="12KB", totals=[]).to_arrow())
        con.execute("CREATE TABLE cube AS FROM scanned")
    assert_about_right(con, HEAVY)
    # The rows since it was listed are certain, and the one before is not, whatever else is asked with it.
    _, (late, _) = assert_bounded(con, "cube", "every", ["shop = 'late'", "shop <> 'late'"])
    assert late["at_least"] == 1_000


@pytest.mark.parametrize(("way", "budget"), [("table", "24KB"), ("scan", "8KB")])
def test_intervals_allow_for_a_narrow_cluster_that_shares_its_outer_bins(way, budget, monkeypatch):
    small_samples(monkeypatch, 20_000 if way == "scan" else 10**6)
    rng = np.random.default_rng(5)
    loads = np.append(rng.uniform(0, 1000, 50_000), rng.uniform(500, 500 + 1e-6, 1_500))
    rng.shuffle(loads[25_000:])
    table = pa.table({"load": loads})
    cube = duckcube.fit(table.to_reader(5_000) if way == "scan" else table, budget=budget, progress=False)
    found = cube.count({"load": [500, 500 + 1e-6]}, bounds=True)
    assert found.estimate < 1_400, "the bins must blur the cluster for this test to tell anything"
    assert found.low <= 1_500 <= found.high


def test_values_that_rise_in_small_batches_are_counted(con):
    create(con, "every", 20_000, USUAL)
    fit(con, "cube", "every", SMALL)
    for step in range(3):
        usual = {name: sql.replace("i || '", f"i || '{step}") for name, sql in USUAL.items()}
        create(con, "new", 300, {name: f"if(i < 60, {LATE[name]}, {usual[name]})" for name in USUAL})
        con.execute("INSERT INTO every FROM new")
        update(con, "new")
    assert_about_right(con, HEAVY[:2])


def surging_rows(con, table, count, step, rng):
    """Usual rows, but from step 1 on about half repeat a few values, or crowd about them."""
    number = f"if({uniform(f'{step} surges')} < {min(step, 0.5)}, {rng.integers(3) * 1000 + 777} + "
    number += f"floor({rng.choice([1, 3, 40])} * {uniform(f'{step} near')}), floor(4000 * {uniform(step)}))"
    columns = {
        "code": f"({number})::INTEGER",
        "shop": "if(i % 17 > 0, 'shop ' || code // 2, NULL)",
        "price": "CASE WHEN i % 19 > 0 THEN (code - 2000 + (i % 23 = 0)::INTEGER / 7) / 100 END",
        "kind": "'kind ' || (code // 1500 + i % 2)",
    }
    create(con, table, count, columns)


def test_bounds_hold_while_bins_are_cut_and_joined_again(con):
    rng = np.random.default_rng(1)
    surging_rows(con, "every", 5_000, 0, rng)
    fit(con, "cube", "every", "budget := '16KB'")  # with totals, whose bounds also read the marginals
    for step in range(1, 4):
        surging_rows(con, "new", 1_500, step, rng)
        con.execute("INSERT INTO every FROM new")
        update(con, "new")
    assert one(con, "SELECT count(*) FROM cube WHERE kind = 'column' AND info LIKE '%\"soft\"%'") == 3
    conditions = random_conditions(con, "every", 120)
    for measure in (None, "price"):
        assert_bounded(con, "cube", "every", conditions, measure)
