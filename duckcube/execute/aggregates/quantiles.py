"""median and the other quantiles."""

from collections.abc import Sequence
from fractions import Fraction
from math import ceil

import numpy as np

from duckcube.ask.distribution import Distribution
from duckcube.ask.model import read_fraction
from duckcube.execute.aggregates.base import TIMES, Merged, Merging, if_valued
from duckcube.execute.aggregates.values import OrderPoints, OrderStatistic
from duckcube.execute.grid import CellFigures, Measured
from duckcube.execute.request import FIGURES, Need
from duckcube.values.arrays import Floats, Ints, members_of_groups
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_texts

# Points of a cell, beside those that its own quantiles need. They put a quantile within 1/512 of the rows of
# where it belongs, if the query adds cells up.
EVEN_POINTS = 256
_HARDLY_A_ROW = 1e-9


class Quantile(OrderStatistic):
    kind = "quantiles"
    functions = {name: name for name in ("median", "quantile_cont", "quantile_disc")} | {
        "quantile": "quantile_disc"
    }
    on_rows, values = ("0", "0", "x"), ("value",)
    statistics = {
        "median": lambda values, _: values.percentile(0.5),
        "percentile": lambda values, fraction: values.percentile(_one_fraction(fraction)),
    }

    def points(self, own: Measured, valued: CellFigures, need: Need, may_fall: bool) -> list[OrderPoints]:
        fractions = set(map(float, need.fractions))
        return [_quantiles(own, valued, sorted(fractions | {1 - each for each in fractions if may_fall}))]

    def trial(self, own: Measured, need: Need) -> Floats:
        ((cell, rows, _, _, (value,)),) = self.points(own, own.grid.valued(own.measure), need, False)
        assert value is not None
        found = [np.zeros((3, 0))]
        for points in members_of_groups(cell, len(own.grid)):
            if len(points := points[np.argsort(value[points])]):
                places = [below for below, _, _ in ranks(rows[:, points], need.fractions, True)]
                found.append(value[points[places]].reshape(3, -1).sum(axis=1, keepdims=True))
        return np.hstack(found)

    def merge_sql(self, merging: Merging) -> Merged:
        return if_valued(merging, *_picked(merging), f"coalesce(bool_and({merging.each('exact')}), true)")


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


def _can_interpolate(sql_type: str) -> bool:
    return sql_type in (*INTEGER_RANGES, *FLOAT_TYPES, *TIMES) or sql_type.startswith("DECIMAL")


def _picked(merging: Merging) -> tuple[str, str, str]:
    """From lists of a group's values in order, and of their rows."""
    (call, result, fractions, *_), each = merging, merging.each
    sql_type = result.removesuffix("[]") if call.is_list else result
    is_discrete = call.function == "quantile_disc" or not _can_interpolate(sql_type)
    points, rows = (
        f"list({own} ORDER BY {each('value')} ASC) FILTER ({each('count_high')} > 0)"
        for own in (each("value"), f"[{', '.join(each(name) for name in FIGURES[:3])}]")
    )
    ranks = f"__duckcube_ranks({rows}, [{sql_texts(fractions)}], {is_discrete})"
    value, above = (
        f"__duckcube_group.points[__duckcube_rank.{end}]::{sql_type}" for end in ("below", "above")
    )
    value = value if is_discrete else _between(value, above, "__duckcube_rank.share", sql_type)
    listed = f"list_transform(__duckcube_group.ranks, lambda __duckcube_rank: {value})"
    found = f"list_transform([{{points: {points}, ranks: {ranks}}}], lambda __duckcube_group: {listed})[1]"
    # The ranks are those of each quantile, then of each low end, and then of each high end.
    size = len(fractions)
    value, low, high = (f"({found}[{k * size + 1}{f':{(k + 1) * size}' * call.is_list}])" for k in range(3))
    return value, low, high


def _between(below: str, above: str, share: str, sql_type: str) -> str:
    """Each type is rounded as DuckDB's own quantile_cont rounds it."""
    if sql_type in FLOAT_TYPES:
        between = f"{below} * (1 - {share}) + {above} * {share}"
    elif sql_type.startswith("DECIMAL"):
        scale = f"1e{sql_type[:-1].partition(',')[2]}"
        low, high = (f"round({end} * {scale})" for end in (below, above))
        between = f"trunc({low} * (1 - {share}) + {high} * {share}) / {scale}"
    else:
        between = f"{below} + to_microseconds(((epoch_us({above}) - epoch_us({below})) * {share})::BIGINT)"
    return f"CASE WHEN {below} = {above} THEN {below} ELSE ({between})::{sql_type} END"


def _one_fraction(fraction: object) -> float:
    if isinstance(fraction, list):
        raise CubeError("fraction cannot be a list. For several, use approx_percentiles.")
    return read_fraction("fraction", fraction, 0.9)
