"""Extremes and quantiles: points that stand for a measure's distribution in each cell."""

from collections.abc import Iterator
from fractions import Fraction
from math import ceil

import numpy as np

from duckcube.ask.bounds import guaranteed
from duckcube.ask.distribution import Distribution, distributions
from duckcube.cells.arguments import Argument
from duckcube.cells.context import MEASURE, too_many_cells
from duckcube.cells.grid import Grid
from duckcube.cells.request import Cells, Need
from duckcube.values.arrays import Floats, Keys
from duckcube.values.arrow import keys_to_arrow
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, float_keys, key_range

MOST_DISTRIBUTIONS = 20_000  # for one aggregate, since each takes up to a millisecond
# Points of a cell, beside those that its own quantiles need. They serve where the query adds cells up, and
# put a quantile within 1/512 of the rows of where it belongs.
EVEN_POINTS = 256


def distributions_of(grid: Grid, measure: int) -> Iterator[Distribution]:
    if (boxes := len(grid) * len(grid.where.boxes.query)) > MOST_DISTRIBUTIONS:
        raise too_many_cells(boxes, MOST_DISTRIBUTIONS)
    return distributions(grid.model, grid.conditions, measure)


def ordered_cells(grid: Grid, need: Need, argument: Argument) -> Cells:
    """A cell for each point. The argument may rise or fall with its measure, so both ends are given."""
    (name,), context, model = argument.measures, grid.context, grid.model
    measure, fractions = context.position(name), list(map(float, need.fractions))
    most_rows, limits = np.ones(len(grid)), np.full((2, len(grid)), np.nan)
    if context.request.is_bounded:
        (_, most_rows), _, limits = guaranteed(model, model.finite(grid.conditions, measure), measure)
    points, valued, is_known = [], np.zeros(len(grid)), most_rows == 0
    for cell, own in enumerate(distributions_of(grid, measure)):
        points.append(_thinned(own, fractions) if fractions else _ends(own))
        valued[cell] = own.rows.sum()
        # No value lies beyond the limits, so they are the extremes if rows are known to have them.
        is_known[cell] |= (
            not fractions and np.isin(limits[:, cell], own.value[np.isin(own.rows, (0, 1))]).all()
        )
    # Each cell has one more point, for NULL, which coalesce() may give a value.
    nulls = np.maximum(grid.rows[0][0] - valued, 0) * (model.nulls(measure) > 0)
    cells = np.repeat(np.arange(len(grid)), [own.shape[1] for own in points])
    cells, (numbers, rows) = np.append(cells, np.arange(len(grid))), np.hstack([*points, [0 * nulls, nulls]])
    is_null = np.arange(len(cells)) >= len(cells) - len(grid)
    values = keys_to_arrow(model.columns[measure], _keys(model.columns[measure], numbers), is_null)
    (value,) = grid.texts([argument.form], cells, {MEASURE + name: values})
    is_valued = value.is_valid().to_numpy(zero_copy_only=False)
    exact = is_known[cells] & ~(is_null & is_valued & (model.nulls(measure) > 0))
    return Cells(
        [key.take(cells) for key in grid.keys], np.tile(rows * is_valued, (3, 1)), exact, value=value
    )


def _ends(values: Distribution) -> Floats:
    """(2, P) values, and their rows."""
    ends = [values.percentile(0.0), values.percentile(1.0)] if len(values.rows) else []
    return np.array([ends, [values.rows.sum()] * len(ends)], dtype=float)


def _thinned(values: Distribution, fractions: list[float]) -> Floats:
    """The same. Each run between the points that matter becomes its middle one."""
    through = np.cumsum(values.rows)
    if not through.any():
        return np.zeros((2, 0))
    places = np.array([*fractions, *(1 - each for each in fractions)]) * through[-1]
    needed = np.searchsorted(through, (places[:, None] + np.arange(-3, 4) / 2).ravel())
    even = np.searchsorted(through, np.arange(EVEN_POINTS) / EVEN_POINTS * through[-1])
    starts = np.unique(np.concatenate([needed, needed + 1, even]).clip(max=len(through) - 1))
    rows = np.add.reduceat(values.rows, starts)
    middles = np.searchsorted(through, through[starts] - values.rows[starts] + rows / 2).clip(
        max=len(through) - 1
    )
    return np.array([values.value[middles], rows])[:, rows > 0]


def _keys(column: Column, numbers: Floats) -> Keys:
    """The nearest values of the column's type."""
    if column.is_float:
        return float_keys(numbers)
    least, greatest = key_range(column)
    return as_keys(
        int(min(max(key, least), greatest)) for key in np.rint(numbers * column.keys_per_unit).tolist()
    )


def ranks(rows: Floats, fraction: Fraction, is_discrete: bool) -> tuple[int, int, float]:
    """The two of some weighted points that a quantile lies between, as DuckDB has it, and how far along."""
    through = np.cumsum(rows)
    count, margin = max(round(through[-1]), 1), min(0.5, through[-1] / 2)
    place = max(ceil(fraction * count) - 1, 0) if is_discrete else float(fraction) * (count - 1)
    nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, through[-1] - margin)
    below, above = np.searchsorted(through, nearest).tolist()
    return below, above, place % 1
