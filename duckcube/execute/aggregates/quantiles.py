"""Extremes and quantiles: points that stand for a measure's distribution in each cell."""

from collections.abc import Sequence
from fractions import Fraction
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.ask.distribution import Distribution
from duckcube.execute.grid import CellFigures, Grid, Measured
from duckcube.execute.request import Cells, Need
from duckcube.expr.forms import MEASURE, Argument
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.rows import keys_to_arrow, null_mask

# Points of a cell, beside those that its own quantiles need. They put a quantile within 1/512 of the rows of
# where it belongs, if the query adds cells up.
EVEN_POINTS = 256
# An extreme is at least the outermost value that surely has a row beyond it, of those that are expected to
# have so many. More of them give narrower intervals, and each costs a count.
OUTER_ROWS = np.array([1, 6, 40, 300])
_HARDLY_A_ROW = 1e-9


class OrderPoints(NamedTuple):
    """P of them, which become cells of their own."""

    cell: Ints  # of the grid
    rows: Floats  # (3, P)
    exact: Bools
    sure: Bools
    numbers: Sequence[Floats | None]  # the measure, which is None for NULL; and for an extreme, its ends


@np.errstate(all="ignore")
def ordered_cells(grid: Grid, need: Need, argument: Argument) -> list[Cells]:
    (name,) = argument.measures
    own = Measured(grid, grid.context.position(name))
    may_fall = any(
        part.is_call("-", "*", "/", "//", "date_diff", "datediff") for part in argument.form.walk()
    )
    valued, fractions = grid.valued(own.measure), set(map(float, need.fractions))
    if fractions:
        found = [_quantiles(own, valued, sorted(fractions | {1 - each for each in fractions if may_fall}))]
    else:
        found = _extremes(own, valued, [0, 1] if may_fall else [int(need.kind == "greatest")])
    if grid.model.nulls(own.measure) and argument.form.kind != "column":  # which may give NULL a value
        nulls = grid.rows.without(valued)
        found.append(OrderPoints(np.arange(len(grid)), nulls.figures, nulls.exact, nulls.sure, [None]))

    def texts(cell: Ints, numbers: Floats | None) -> pa.Array:
        keys = own.keys(np.zeros(len(cell)) if numbers is None else numbers)
        values = keys_to_arrow(own.column, keys, np.full(len(cell), numbers is None))
        return grid.texts([argument.form], cell, {MEASURE + name: values})[0]

    def cells(points: OrderPoints) -> Cells:
        value, *ends = (texts(points.cell, each) for each in points.numbers)
        is_null, keys = null_mask(value), [key.take(points.cell) for key in grid.keys]
        rows = np.where(is_null, 0, points.rows)
        return Cells(keys, rows, points.exact | is_null, points.sure, value=value, ends=ends)

    return list(map(cells, found))


def _extremes(own: Measured, valued: CellFigures, sides: Sequence[int]) -> list[OrderPoints]:
    """Side 0 is each cell's least value, and 1 its greatest."""
    limits, size = own.limits, len(own.grid)
    ends, known, outer = limits.copy(), limits[::-1].copy(), np.zeros((2, size, len(OUTER_ROWS)))
    is_known = (limits[0] == limits[1]) & valued.sure
    for cell, each in enumerate(own):
        if len(each.rows):
            through = np.cumsum(each.rows)
            places = np.searchsorted(through, [OUTER_ROWS, through[-1] - OUTER_ROWS])
            outer[:, cell] = each.value[places.clip(max=len(through) - 1)]
            ends[sides, cell] = [each.percentile(side) for side in sides]
        if len(sure := each.value[each.sure > 0]):
            known[:, cell], is_known[cell] = sure[[0, -1]], True
    shown = np.flatnonzero(valued.limits[1] > 0 if own.grid.is_bounded else valued.figures[0] > 0)
    found = []
    for side in sides:
        end, near, far = ends[side], known[side], limits[side]
        # No value lies beyond a limit, so that is the extreme if a row is known to have it.
        sure = is_known & ((near == far) | (np.isnan(near) & np.isnan(far))) & own.is_precise(near)
        if own.grid.is_bounded and len(cells := np.flatnonzero(~sure & (valued.figures[1] >= 0.5))):
            edges, outermost = outer[side, cells], (np.fmin, np.fmax)[side]
            keys = (
                own.keys(edges).reshape(-1, 1).astype(object) - side
            )  # so that a row on an edge is beyond it
            beyond = own.counts(cells.repeat(len(OUTER_ROWS)), keys)[1, :, side]
            reached = np.where(beyond.reshape(edges.shape) >= 0.5, edges, np.nan)
            near[cells] = outermost(near[cells], outermost.reduce(reached, axis=1))
        end = np.where(sure, near, end)
        numbers = [end, (np.maximum, np.fmin)[side](near, end), far] if own.grid.is_bounded else [end]
        rows, sure = valued.figures[:, shown], sure[shown]
        found.append(OrderPoints(shown, rows, sure, sure, [each[shown] for each in numbers]))
    return found


def _quantiles(own: Measured, valued: CellFigures, fractions: Sequence[float]) -> OrderPoints:
    """The doubt about the rows on either side of a quantile is shared out among the points there."""
    thinned, edges, exact = [], np.zeros((len(own.grid), len(fractions))), valued.exact.copy()
    for k, each in enumerate(own):
        thinned.append(points := _thinned(each, fractions, EVEN_POINTS * own.grid.is_pooled))
        if len(through := np.cumsum(points[1])):
            edges[k] = points[0, np.searchsorted(through, np.multiply(fractions, through[-1]))]
        is_known = each.is_whole(valued.figures[0, k]) or own.limits[0, k] == own.limits[1, k]
        exact[k] &= is_known and own.is_precise(points[0]).all()
    cell: Ints = np.repeat(np.arange(len(edges)), [each.shape[1] for each in thinned])
    value, rows = np.hstack([np.zeros((2, 0)), *thinned])
    if not own.grid.is_bounded:
        figures = rows * np.nan_to_num(valued.figures / valued.figures[0], posinf=np.inf)[:, cell]
        return OrderPoints(cell, figures, exact[cell], exact[cell], [value])
    # A point of no weight at each of a cell's limits takes the rows that the estimate does not expect.
    doubtful = np.flatnonzero(~exact)
    cell, value = np.append(cell, np.tile(doubtful, 2)), np.append(value, own.limits[:, doubtful])
    rows = np.append(rows, np.zeros(2 * len(doubtful)))
    weight = np.maximum(rows, _HARDLY_A_ROW)
    widths = np.zeros((len(edges), len(fractions) + 1))
    widths[doubtful] = np.diff(own.counts(doubtful, own.keys(edges[doubtful]))[1:], axis=0)[0]
    side = cell * widths.shape[1] + (value[:, None] > edges[cell]).sum(axis=1)
    width = widths.ravel()[side] * weight / np.bincount(side, weight)[side]
    fewest = np.where(rows > 0, rows * (valued.figures[1] / valued.figures[0])[cell], 0)
    most = np.maximum(fewest + np.where(exact[cell], 0, np.maximum(width, _HARDLY_A_ROW)), rows)
    return OrderPoints(cell, np.array([rows, fewest, most]), exact[cell], exact[cell], [value])


def _thinned(values: Distribution, fractions: Sequence[float], even_points: int) -> Floats:
    """(2, P) values, and their rows. Each run between the points that matter becomes its middle one."""
    through = np.cumsum(values.rows)
    if not through.any():
        return np.zeros((2, 0))
    steps = 2 ** np.arange(1, np.log2(through[-1]), 0.5)  # finer towards a quantile, for its interval
    places = np.multiply(fractions, through[-1])[:, None]
    needed = np.searchsorted(through, (places + np.arange(-3, 4) / 2).ravel())
    even = np.linspace(0, through[-1], even_points + 1, endpoint=False)
    others = np.searchsorted(through, np.append(places + np.append(-steps, steps), even))
    starts = np.unique(np.concatenate([needed, needed + 1, others]).clip(max=len(through) - 1))
    rows = np.add.reduceat(values.rows, starts)
    middles = np.searchsorted(through, through[starts] - values.rows[starts] + rows / 2).clip(
        max=len(through) - 1
    )
    return np.array([values.value[middles], rows])[:, rows > 0]


def ranks(rows: Floats, fractions: Sequence[str], is_discrete: bool) -> list[tuple[int, int, float]]:
    """Where some quantiles lie among ascending points, then their low ends, and then their high ends.

    `rows` (3, P) has each point's, with their interval. A place is two points, and how far between.
    """
    through, slack = np.cumsum(rows[0]), np.cumsum(rows[2] - rows[1]) / 2
    if not through[-1] > 0:
        return [(0, 0, 0.0)] * 2 * len(fractions) + [(len(through) - 1,) * 2 + (0.0,)] * len(fractions)
    count, margin = max(round(through[-1]), 1), min(0.5, through[-1] / 2)
    found, lows, highs = [], [], []
    for fraction in map(Fraction, fractions):
        # As DuckDB has it. A row is found at the middle of its weight.
        place = max(ceil(fraction * count) - 1, 0) if is_discrete else float(fraction) * (count - 1)
        nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, through[-1] - margin)
        below, above = np.searchsorted(through, nearest).tolist()
        found.append((below, above, place % 1))
        # More rows below it move it down, as fewer above it do.
        doubt = (1 - float(fraction)) * slack[below] + float(fraction) * (slack[-1] - slack[below])
        low, high = np.searchsorted(through, nearest + np.nan_to_num(doubt, nan=np.inf) * np.array([-1, 1]))
        high = min(high, len(through) - 1)
        lows.append((int(low), int(low), 0.0) if doubt else found[-1])
        highs.append((int(high), int(high), 0.0) if doubt else found[-1])
    return [*found, *lows, *highs]
