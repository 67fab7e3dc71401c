"""The aggregates whose cells each hold a value: min, max, quantiles, and any of DISTINCT values."""

from abc import abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.ask.distribution import Distribution
from duckcube.ask.model import read_fraction
from duckcube.execute.aggregates.base import FEWEST_ROWS, TIMES, Aggregate, MergedSql, MergeInput, all_sql
from duckcube.execute.grid import CellDistributions, Grid
from duckcube.execute.request import FIGURES, Cells, PartialAggregate
from duckcube.expr.forms import MEASURE, Argument, has_digits
from duckcube.values.arrays import Bools, Floats, Ints, members_of_groups
from duckcube.values.column import FLOAT_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.rows import keys_to_arrow, null_mask
from duckcube.values.text import sql_texts

_FALLING = ("-", "*", "/", "//", "date_diff", "datediff")  # the monotone functions that may reverse an order
# An extreme is at least the outermost value that surely has a row beyond it, of those that are expected to
# have so many. More of them give narrower intervals, and each costs a count.
OUTER_ROWS = np.array([1, 6, 40, 300])
# Points of a cell, beside those that its own quantiles need. They put a quantile within 1/512 of the rows of
# where it belongs, if the query adds cells up.
EVEN_POINTS = 256
_HARDLY_A_ROW = 1e-9


class OrderPoints(NamedTuple):
    """P weighted values that stand for a measure's distribution, and become cells of their own."""

    cell: Ints  # of the grid
    rows: Floats  # (3, P)
    exact: Bools
    sure: Bools
    numbers: Sequence[Floats | None]  # the measure, which is None for NULL; and for an extreme, its ends


class Distinct(Aggregate):
    """Any aggregate of DISTINCT values."""

    kind, functions = "distinct", {}
    on_rows, values = ("0", "0", "x"), ("value",)

    def carries(self, column: Column, is_totalled: bool) -> bool:
        return False

    def cells(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells]:
        return [_one_value_each(grid, need)]

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        """A count lies between those of the values that surely occur, and of all that may."""
        each, call = merging.each, merging.call
        sure, possible = each("sure"), f"NOT {each('exact')} OR {each('count')} > 0"
        value = call.sql(f"CASE WHEN {sure} OR {each('count')} >= {FEWEST_ROWS} THEN {each('value')} END")
        counts = [f"count(DISTINCT CASE WHEN {test} THEN {each('value')} END)" for test in (sure, possible)]
        exact = " = ".join(counts)
        low, high = counts if call.function == "count" else [f"CASE WHEN {exact} THEN {value} END"] * 2
        return MergedSql(value, low, high, f"({exact})", f"({value} IS NULL AND NOT {exact})")


class OrderStatistic(Aggregate):
    """Its cells are points that stand for a measure's distribution. Its argument is monotone in that."""

    is_ordered = True

    def carries(self, column: Column, is_totalled: bool) -> bool:
        return not (column.is_label or is_totalled)

    @abstractmethod
    def points(self, own: CellDistributions, need: PartialAggregate, may_fall: bool) -> list[OrderPoints]:
        """If the argument `may_fall` as the measure rises, those at the other end are needed too."""

    @np.errstate(all="ignore")
    def cells(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells]:
        if not argument.measures:
            return [_one_value_each(grid, need)]
        (name,) = argument.measures
        own = CellDistributions(grid, grid.context.position(name))
        may_fall = any(part.is_call(*_FALLING) for part in argument.form.walk())
        found = self.points(own, need, may_fall)
        if grid.model.nulls(own.measure) and argument.form.kind != "column":  # which may give NULL a value
            nulls = grid.rows.without(own.valued)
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


def _one_value_each(grid: Grid, need: PartialAggregate) -> Cells:
    (value,), rows = grid.texts([need.term]), grid.rows
    is_valued = ~null_mask(value)
    count = rows.figures * is_valued
    return Cells(grid.keys, count, rows.exact | ~is_valued, rows.sure & is_valued, value=value)


def _if_valued(merging: MergeInput, value: str, low: str, high: str, exact: str) -> MergedSql:
    """NULL in a group that has no value."""
    is_valued, must_be, may_be = (f"sum({merging.each(name)}) >= {FEWEST_ROWS}" for name in FIGURES[:3])
    return MergedSql(
        f"CASE WHEN {is_valued} THEN {value} END",
        f"CASE WHEN {may_be} THEN {low} END",
        f"CASE WHEN {may_be} THEN {high} END",
        exact,
        f"coalesce({may_be} AND NOT {must_be}, false)",
    )


class Min(OrderStatistic):
    kind, functions = "least", {"min": "min", "bool_and": "min"}
    on_rows, values = ("0", "0", "min(x)"), ("value", "low", "high")
    statistics = {"min": lambda values, _: values.percentile(0.0)}

    def points(self, own: CellDistributions, need: PartialAggregate, may_fall: bool) -> list[OrderPoints]:
        return _extremes(own, [0, 1] if may_fall else [int(isinstance(self, Max))])

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats:
        return np.array(self.points(own, need, False)[0].numbers)

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        each, function = merging.each, merging.call.function
        other, ends = ("min", ("least", "greatest")) if function == "max" else ("max", ("greatest", "least"))
        inner, outer = (f"{end}({each('low')}, {each('high')})" for end in ends)

        def among(function: str, value: str, test: str) -> str:
            return f"{function}({value}) FILTER ({test})"

        # An extreme of a cell that hardly has a row serves only if there is no other.
        likely = among(function, each("value"), f"{each('count')} >= {FEWEST_ROWS}")
        some = among(function, each("value"), f"{each('count')} > 0")
        may_be, must_be = (f"{each(name)} >= {FEWEST_ROWS}" for name in ("count_high", "count_low"))
        near = f"coalesce({among(function, inner, must_be)}, {among(other, inner, may_be)})"
        far = among(function, outer, f"NOT {each('exact')} OR {each('count')} > 0")
        exact = f"({among(function, each('value'), each('sure'))} IS NOT DISTINCT FROM {far})"
        low, high = (near, far) if function == "max" else (far, near)
        return _if_valued(merging, f"coalesce({likely}, {some})", low, high, exact)


class Max(Min):
    kind, functions = "greatest", {"max": "max", "bool_or": "max"}
    on_rows = "0", "0", "max(x)"
    statistics = {"max": lambda values, _: values.percentile(1.0)}


def _extremes(own: CellDistributions, sides: Sequence[int]) -> list[OrderPoints]:
    """Side 0 is each cell's least value, and 1 its greatest."""
    limits, valued, size = own.limits, own.valued, len(own.grid)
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
            keys = own.keys(edges).reshape(-1, 1).astype(object) - side  # a row on an edge is beyond it
            beyond = own.counts(cells.repeat(len(OUTER_ROWS)), keys)[1, :, side]
            reached = np.where(beyond.reshape(edges.shape) >= 0.5, edges, np.nan)
            near[cells] = outermost(near[cells], outermost.reduce(reached, axis=1))
        end = np.where(sure, near, end)
        numbers = [end, (np.maximum, np.fmin)[side](near, end), far] if own.grid.is_bounded else [end]
        rows, sure = valued.figures[:, shown], sure[shown]
        found.append(OrderPoints(shown, rows, sure, sure, [each[shown] for each in numbers]))
    return found


class Quantile(OrderStatistic):
    kind = "quantiles"
    functions = {name: name for name in ("median", "quantile_cont", "quantile_disc")}
    functions |= {"quantile": "quantile_disc"}
    on_rows, values = ("0", "0", "x"), ("value",)
    statistics = {
        "median": lambda values, _: values.percentile(0.5),
        "percentile": lambda values, fraction: values.percentile(_one_fraction(fraction)),
    }

    def points(self, own: CellDistributions, need: PartialAggregate, may_fall: bool) -> list[OrderPoints]:
        fractions = set(map(float, need.fractions))
        return [_quantiles(own, sorted(fractions | {1 - each for each in fractions if may_fall}))]

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats:
        ((cell, rows, _, _, (value,)),) = self.points(own, need, False)
        assert value is not None
        found = [np.zeros((3, 0))]
        for points in members_of_groups(cell, len(own.grid)):
            if len(points := points[np.argsort(value[points])]):
                places = [below for below, _, _ in ranks(rows[:, points], need.fractions, True)]
                found.append(value[points[places]].reshape(3, -1).sum(axis=1, keepdims=True))
        return np.hstack(found)

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        return _if_valued(merging, *_picked(merging), all_sql(merging.each("exact")))


def _quantiles(own: CellDistributions, fractions: Sequence[float]) -> OrderPoints:
    """The doubt about the rows on either side of a quantile is shared out among the points there."""
    valued, thinned = own.valued, []
    edges, exact = np.zeros((len(own.grid), len(fractions))), valued.exact.copy()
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
    middles = np.searchsorted(through, through[starts] - values.rows[starts] + rows / 2)
    return np.array([values.value[middles.clip(max=len(through) - 1)], rows])[:, rows > 0]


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


def _picked(merging: MergeInput) -> tuple[str, str, str]:
    """From lists of a group's values in order, and of their rows."""
    (call, result, fractions, *_), each = merging, merging.each
    sql_type = result.removesuffix("[]") if call.is_list else result
    can_interpolate = has_digits(sql_type) or sql_type in (*FLOAT_TYPES, *TIMES)
    is_discrete = call.function == "quantile_disc" or not can_interpolate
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
