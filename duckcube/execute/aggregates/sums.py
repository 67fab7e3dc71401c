"""Counts, sums and spreads. In a cell, an argument is a line in its measures, whose totals the model has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.crosstab import CellTotals
from duckcube.execute.aggregates.variance import variances
from duckcube.execute.grid import CellFigures, Grid
from duckcube.execute.request import Cells, Context, Kind
from duckcube.expr.forms import Argument
from duckcube.expr.terms import NULL, ONE, Term, cast, column, operator, typed_value
from duckcube.values.arrays import Floats

Numbers = np.ma.MaskedArray  # (N,) masked where NULL


def null_tests(context: Context, argument: Argument) -> dict[str, Term]:
    """What else a cell must be constant in. With one measure, the model's own count of its values serves."""
    nullable = (name for name in argument.measures if context.model.nulls(context.position(name)))
    return {name: operator("IS NULL", column(name)) for name in nullable if len(argument.measures) > 1}


@np.errstate(all="ignore")
def added_cells(grid: Grid, kind: Kind, argument: Argument) -> list[Cells]:
    origin, *raised, at_null = _line(grid, argument)
    measures = list(map(grid.context.position, argument.measures))
    totals = list(map(grid.cells.totals, measures))
    has_nulls = len(measures) == 1 and grid.model.nulls(measures[0]) > 0
    valued = grid.valued(measures[0], totals[0]) if has_nulls else grid.rows
    found = _constant(grid, origin, valued)
    for measure, own, unit in zip(measures, totals, raised, strict=True):
        if kind != "count" and (slope := (unit - origin).filled(0.0)).any():
            found = _with_measure(found, grid, measure, own, slope)
            found = _with_spread(found, grid, measure, slope) if kind == "spread" else found
    if not has_nulls or at_null.mask.all():
        return [found]
    return [found, _constant(grid, at_null, grid.rows.without(valued))]


def _line(grid: Grid, argument: Argument) -> Sequence[Numbers]:
    """The argument in each cell: with its measures at 0, with each of them at 1, and with them NULL."""
    zero, one, null = (np.ma.MaskedArray(np.full(len(grid), at), at < 0) for at in (0.0, 1.0, -1.0))
    names, tests = argument.measures, null_tests(grid.context, argument)
    if argument.form == ONE or (argument.form.kind == "column" and names):  # the commonest, and no work
        return (zero, one, null) if names else (one, one)

    def at(raised: str) -> Term:
        values = {name: typed_value(str(int(name == raised)), "DOUBLE") for name in names}
        return argument.at(
            values | {name: operator("CASE", tests[name], NULL, values[name]) for name in tests}
        )

    tried = [at(""), *map(at, names), argument.at(dict.fromkeys(names, typed_value(None, "DOUBLE")))]
    return list(map(_numbers, grid.texts([cast(term, "DOUBLE") for term in tried])))


def _numbers(texts: pa.Array) -> Numbers:
    numbers = pc.cast(texts, pa.float64()).fill_null(0.0).to_numpy()
    return np.ma.MaskedArray(numbers, texts.is_null().to_numpy(zero_copy_only=False))


def _scaled(figures: Floats, factor: Floats) -> Floats:
    """(3, N) an estimate and its interval, times (N,). Nothing times infinity is nothing."""
    found = np.where((factor == 0) | (figures == 0), 0.0, figures * factor)
    return np.where(factor < 0, found[[0, 2, 1]], found)


def _constant(grid: Grid, value: Numbers, rows: CellFigures) -> Cells:
    """Of an argument that has one value in each cell."""
    null, number = np.ma.getmaskarray(value), value.filled(0.0)
    count, total = np.where(null, 0, rows.figures), _scaled(rows.figures, number)
    return Cells(grid.keys, count, rows.exact | null, rows.sure & ~null, total, np.tile(number, (2, 1)))


def _with_measure(cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats) -> Cells:
    assert cells.total is not None and cells.mean is not None
    sums, means = grid.bounded("sum avg", measure, totals)
    total, mean = cells.total + _scaled(sums.figures, slope), cells.mean + _scaled(means.figures, slope)[1:]
    return replace(cells, exact=cells.exact & (sums.exact | (slope == 0)), total=total, mean=mean)


def _with_spread(cells: Cells, grid: Grid, measure: int, slope: Floats) -> Cells:
    found = variances(grid, measure)
    squares = _scaled(found.figures, slope**2 * cells.count[0])
    return replace(cells, exact=cells.exact & (found.exact | (slope == 0)), squares=squares)
