"""Sources that are kept whole: large ones are exact, and those that cannot fit are ruled out cheaply."""

import numpy as np
import pyarrow as pa
import pytest
from referee import assert_exact, create, fit, one, rows

from duckcube.learn import whole
from duckcube.learn.budget import FitContext
from duckcube.model.part import Part
from duckcube.model.settings import Settings
from duckcube.sql.storage import StoredSize
from duckcube.values.column import Column
from duckcube.values.rows import Rows

COLUMNS = (Column("x", "BIGINT"), Column("y", "BIGINT"))
SIZE = StoredSize([column.sql_type for column in COLUMNS])
NUMBERS = np.arange(20_000)
TABLES = {
    "random": list(np.random.default_rng(0).integers(10**6, size=(2, len(NUMBERS)))),
    "regular": [NUMBERS // 100, NUMBERS % 100],  # random rows of it take more bytes than all of it
}


def shuffled(name):
    table = Rows.from_arrow(COLUMNS, [pa.chunked_array([values]) for values in TABLES[name]])
    return table.take(np.random.default_rng(1).permutation(len(table)))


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
def test_trials_never_rule_out_rows_that_just_fit(name, monkeypatch):
    monkeypatch.setattr(whole, "HEAD_ROWS", 500)
    monkeypatch.setattr(whole, "BYTES_PER_VALUE", 20)  # so that there are several
    table = shuffled(name)
    least = min(SIZE(Part.exact(Settings(), COLUMNS, table.take(order))) for order in table.sort_orders())
    assert whole.may_fit_whole(table, FitContext(Settings(budget=least), COLUMNS, SIZE))


def test_rows_far_over_the_budget_are_never_all_written():
    written = []
    context = FitContext(
        Settings(budget=12_000), COLUMNS, lambda part: written.append(part.rows) or SIZE(part)
    )
    assert not whole.may_fit_whole(shuffled("random"), context)
    assert max(written) == whole.HEAD_ROWS


def test_too_many_rows_are_ruled_out_though_they_fit(monkeypatch):
    table, context = shuffled("regular"), FitContext(Settings(budget=8_000_000), COLUMNS, SIZE)
    monkeypatch.setattr(whole, "MOST_WHOLE_ROWS", len(table) - 1)
    assert whole.may_fit_whole(table.take(slice(1, None)), context)
    assert not whole.may_fit_whole(table, context)
