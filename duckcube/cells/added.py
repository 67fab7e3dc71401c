"""Counts, sums and spreads. In a cell, an argument is a line in its measures, whose totals the model has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.bounds import guaranteed
from duckcube.ask.combinations import restricted
from duckcube.ask.distribution import Distribution
from duckcube.ask.totals import Totals
from duckcube.cells.arguments import Argument
from duckcube.cells.context import Context
from duckcube.cells.grid import Grid
from duckcube.cells.ordered import distributions_of
from duckcube.cells.request import Cells, Kind
from duckcube.parse.terms import NULL, ONE, Term, cast, column, operator, typed_value
from duckcube.values.arrays import Bools, Floats
from duckcube.values.keys import key_range

Numbers = np.ma.MaskedArray  # (N,) masked where NULL


def null_tests(context: Context, argument: Argument) -> dict[str, Term]:
    """What else a cell must be constant in. With one measure, the model's own count of its values serves."""
    nullable = (name for name in argument.measures if context.model.nulls(context.position(name)))
    return {name: operator("IS NULL", column(name)) for name in nullable if len(argument.measures) > 1}


@np.errstate(all="ignore")
def added_cells(grid: Grid, kind: Kind, argument: Argument) -> list[Cells]:
    origin, *raised, at_null = _line(grid, argument)
    measures = list(map(grid.context.position, argument.measures))
    (rows, exact), totals = grid.rows, list(map(grid.totals, measures))
    has_nulls = len(measures) == 1 and grid.model.nulls(measures[0]) > 0
    valued, is_exact = _valued(grid, measures[0], totals[0]) if has_nulls else (rows, exact)
    found = _constant(grid, origin, valued, is_exact)
    for measure, own, unit in zip(measures, totals, raised, strict=True):
        if kind != "count" and (slope := (unit - origin).filled(0.0)).any():
            found = _with_measure(found, grid, measure, own, slope)
            found = _with_spread(found, grid, measure, slope) if kind == "spread" else found
    if not has_nulls or at_null.mask.all():
        return [found]
    return [found, _constant(grid, at_null, np.maximum(rows - valued[[0, 2, 1]], 0), exact & is_exact)]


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


def _valued(grid: Grid, measure: int, totals: Totals) -> tuple[Floats, Bools]:
    """As `Grid.rows`, of those in which the measure is not NULL."""
    model, conditions = grid.model, grid.conditions
    count = sum((model.count(only) for only, _ in model.non_finite(conditions, measure)), totals.rows)
    valued = restricted(conditions, measure, *key_range(model.columns[measure]))
    ((found, exact),) = grid.bounded("count", None, Totals(count, 0 * count), valued)
    if not grid.context.request.is_bounded or (count != totals.rows).any():
        return found, exact
    # Totals know how many values a measure has, which they tell only when it is asked as one.
    least, most = guaranteed(model, model.finite(conditions, measure), measure)[0]
    ends = np.clip(found[1:], np.minimum(least, count), np.maximum(most, count))
    return np.array([count, *ends]), least == most


def _scaled(figures: Floats, factor: Floats) -> Floats:
    """(3, N) an estimate and its interval, times (N,). Nothing times infinity is nothing."""
    found = np.where((factor == 0) | (figures == 0), 0.0, figures * factor)
    return np.where(factor < 0, found[[0, 2, 1]], found)


def _constant(grid: Grid, value: Numbers, rows: Floats, exact: Bools) -> Cells:
    """Of an argument that has one value in each cell."""
    null, number = np.ma.getmaskarray(value), value.filled(0.0)
    return Cells(grid.keys, rows * ~null, exact | null, _scaled(rows, number), np.tile(number, (2, 1)))


def _with_measure(cells: Cells, grid: Grid, measure: int, totals: Totals, slope: Floats) -> Cells:
    assert cells.total is not None and cells.mean is not None
    (total, exact), (mean, _) = grid.bounded("sum avg", measure, totals)
    total, mean = cells.total + _scaled(total, slope), cells.mean + _scaled(mean, slope)[1:]
    return replace(cells, exact=cells.exact & (exact | (slope == 0)), total=total, mean=mean)


def _with_spread(cells: Cells, grid: Grid, measure: int, slope: Floats) -> Cells:
    variances = np.array(list(map(_variance, distributions_of(grid, measure))))
    has_none = (slope == 0) | (cells.count[2] == 0)
    squares = np.where(has_none, 0.0, slope**2 * cells.count[0] * variances)
    return replace(cells, exact=cells.exact & has_none, squares=squares)


def _variance(values: Distribution) -> float:
    """Of a population, since cells are pooled."""
    if not values.rows.any():
        return 0.0
    distances = values.value - np.average(values.value, weights=values.rows)
    return float(np.average(distances**2, weights=values.rows))
