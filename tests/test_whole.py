"""Sources that are kept whole: large ones are exact, and those that cannot fit are ruled out cheaply."""

import numpy as np
import pyarrow as pa
import pytest
from knobs import first_trial, most_whole_rows, rows_written
from referee import assert_exact, create, fit, one, parquet_bytes, rows

NUMBERS = np.arange(20_000)
TABLES = {
    "random": list(np.random.default_rng(0).integers(10**6, size=(2, len(NUMBERS)))),
    "regular": [NUMBERS // 100, NUMBERS % 100],  # random rows of it take more bytes than all of it
}


def create_shuffled(con, name):
    x, y = np.array(TABLES[name])[:, np.random.default_rng(1).permutation(len(NUMBERS))]
    con.from_arrow(pa.table({"x": x, "y": y})).to_table("t")


def is_kept_whole(con, budget):
    fit(con, "m", "t", f"budget := {budget}")
    return one(con, "SELECT exact FROM cube_info('m')")


def test_a_large_table_that_fits_is_exact(con):
    columns = {
        "sold": "TIMESTAMP '1969-11-01' + to_seconds(i * i % 9999991)",
        "shop": "nullif('s' || i % 7, 's3')",
        "x": "if(i % 11 = 0, NULL, (i * i % 10007 - 5000) / 8)",
    }
    create(con, "t", 101_000, columns)
    fit(con, "m", "t", "budget := '8MB'")
    assert one(con, "SELECT exact, outliers FROM cube_info('m')") == (True, 101_000)
    conditions = ["x > 0 AND shop <> 's1'", "sold < '1970-01-01' OR x IS NULL"]
    assert_exact(con, "m", "t", conditions, "x", ["median"])
    for groups, keys, condition in (
        ("{sold: 'day', shop: true}", "date_trunc('day', sold), shop", conditions[0]),
        ("{x: 0.5}", "floor(x / 0.5) * 0.5", conditions[1]),
        ("{sold: 'hour', x: true}", "date_trunc('hour', sold), x", "x > 624"),  # few of their combinations
    ):
        truth = f"SELECT {keys}, count(*), sum(x), avg(x) FROM t WHERE {condition} GROUP BY ALL ORDER BY ALL"
        answer = f"FROM approx_crosstab('m', {groups}, $${condition}$$, ['x']) ORDER BY ALL"
        # Eighths add up without rounding.
        assert rows(con, answer) == rows(con, truth)


@pytest.mark.parametrize("name", TABLES)
def test_trials_never_rule_out_rows_that_just_fit(con, name, monkeypatch, tmp_path):
    create_shuffled(con, name)
    first_trial(monkeypatch, len(NUMBERS))  # so there is none
    budget, least = 1_000_000, None
    while budget >= 6_000 and is_kept_whole(con, budget):  # in the first order of the rows that fits
        size = parquet_bytes(con, "m", tmp_path)
        budget, least = size - 60, max(size + 60, 6_000)  # the budget's own digits move the size a little
    assert is_kept_whole(con, least)
    first_trial(monkeypatch, 500)
    written = rows_written(monkeypatch)
    assert is_kept_whole(con, least) and next(filter(None, written)) == 500


def test_rows_far_over_the_budget_are_never_all_written(con, monkeypatch):
    create_shuffled(con, "random")
    written = rows_written(monkeypatch)
    assert not is_kept_whole(con, 12_000) and 0 < max(written) <= 5_000


def test_too_many_rows_are_ruled_out_though_they_fit(con, monkeypatch):
    create_shuffled(con, "regular")
    most_whole_rows(monkeypatch, len(NUMBERS) - 1)
    assert not is_kept_whole(con, 64_000)
    con.execute("DELETE FROM t WHERE rowid = 0")
    assert is_kept_whole(con, 64_000)
