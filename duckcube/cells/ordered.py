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
    measure, column, fractions = (
        context.position(name),
        context.column(name),
        list(map(float, need.fractions)),
    )
    limits = np.full((2, len(grid)), np.nan)
    if context.request.is_bounded and not fractions:
        limits = guaranteed(model, model.finite(grid.conditions, measure), measure)[2]
    points: list[Floats] = [np.zeros((2, 0))]
    valued, is_known = [], []
    for own, ends in zip(distributions_of(grid, measure), limits.T, strict=True):
        points.append(_thinned(own, fractions) if fractions else _ends(own))
        valued.append(own.rows.sum())
        # No value lies beyond these, so they are the extremes if rows are known to have them.
        is_known.append(np.isin(ends, own.value[np.isin(own.rows, (0, 1))]).all())
    cell, (numbers, rows) = (
        np.repeat(np.arange(len(grid)), [own.shape[1] for own in points[1:]]),
        np.hstack(points),
    )
    exact, null = np.array(is_known, dtype=bool)[cell], np.zeros(len(cell), dtype=bool)
    if grid.model.nulls(measure) and argument.form.kind != "column":  # coalesce() may give those a value
        nulls = np.maximum(grid.rows[0][0] - np.array(valued), 0)
        cell, numbers, rows = (
            np.append(cell, np.arange(len(grid))),
            np.append(numbers, 0 * nulls),
            np.append(rows, nulls),
        )
        exact, null = np.append(exact, nulls == 0), np.append(null, nulls >= 0)
    (value,) = grid.texts(
        [argument.form], cell, {MEASURE + name: keys_to_arrow(column, _keys(column, numbers), null)}
    )
    count = np.tile(rows * value.is_valid().to_numpy(zero_copy_only=False), (3, 1))
    return Cells([key.take(cell) for key in grid.keys], count, exact, value=value)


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
