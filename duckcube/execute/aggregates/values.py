"""min and max, and what they share with the other aggregates whose cells each hold a value."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.execute.aggregates.base import FEWEST_ROWS, Aggregate, MergedSql, MergeInput
from duckcube.execute.grid import CellDistributions, Grid
from duckcube.execute.request import FIGURES, Cells, PartialAggregate
from duckcube.expr.forms import MEASURE, Argument, only_value
from duckcube.expr.terms import ONE, Term, on_values
from duckcube.model.rollup import Figure
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import is_precise, nearest_keys
from duckcube.values.rows import keys_to_arrow, null_mask

_FALLING = ("-", "*", "/", "//", "date_diff", "datediff")  # the monotone functions that may reverse an order
# An extreme is at least the outermost value that surely has a row beyond it, of those that are expected to
# have so many. More of them give narrower intervals, and each costs a count.
OUTER_ROWS = np.array([1, 6, 40, 300])


class OrderPoints(NamedTuple):
    """P weighted values that stand for a measure's distribution, and become cells of their own."""

    cell: Ints  # of the grid
    rows: Floats  # (3, P)
    exact: Bools
    sure: Bools
    numbers: Sequence[Floats | None]  # the measure, which is None for NULL; and for an extreme, its ends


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
            return [one_value_each(grid, need)]
        own = CellDistributions(grid, grid.context.position(*argument.measures))
        found = self.points(own, need, may_fall(argument))
        return [point_cells(points, grid, argument) for points in (*found, *null_points(grid, argument))]

    def totalled(self, term: Term, columns: Mapping[str, Column], divides: bool) -> Argument | None:
        own = Argument(term, columns, lambda column: self.carries(column, False), True, divides)
        return own if len(own.measures) == 1 else None


def may_fall(argument: Argument) -> bool:
    return any(part.is_call(*_FALLING) for part in argument.form.walk())


def null_points(grid: Grid, argument: Argument) -> list[OrderPoints]:
    """For the rows in which the measure is NULL, if the argument may have a value there."""
    measure, value = grid.context.position(*argument.measures), only_value(argument.form)
    if not grid.model.nulls(measure) or (value and value.kind == "column"):
        return []
    nulls = grid.rows.without(grid.valued(measure))
    return [OrderPoints(np.arange(len(grid)), nulls.figures, nulls.exact, nulls.sure, [None])]


def point_cells(points: OrderPoints, grid: Grid, argument: Argument) -> Cells:
    size, column = len(points.cell), grid.context.column(*argument.measures)
    value, *ends = (
        texts_at(
            grid,
            argument,
            points.cell,
            nearest_keys(column, np.zeros(size) if own is None else own),
            np.full(size, own is None),
        )
        for own in points.numbers
    )
    is_null, keys = null_mask(value), [key.take(points.cell) for key in grid.keys]
    return Cells(
        keys, np.where(is_null, 0, points.rows), points.exact | is_null, points.sure, value=value, ends=ends
    )


def one_value_each(grid: Grid, need: PartialAggregate) -> Cells:
    (value,), rows = grid.texts([need.term]), grid.rows
    is_valued = ~null_mask(value)
    count = rows.figures * is_valued
    return Cells(grid.keys, count, rows.exact | ~is_valued, rows.sure & is_valued, value=value)


def valued_cells(grid: Grid, argument: Argument) -> Bools:
    """Of an argument that is its `only_value` or else NULL: in which cells it is that."""
    if not argument.form.is_call("CASE"):
        return np.ones(len(grid), dtype=bool)
    return ~null_mask(grid.texts([on_values(argument.form, lambda _: ONE)])[0])


def texts_at(grid: Grid, argument: Argument, cell: Ints, keys: Keys, null: Bools | None = None) -> pa.Array:
    """The argument in these cells, each with a key of its measure."""
    (name,) = argument.measures
    return grid.texts(
        [argument.form], cell, {MEASURE + name: keys_to_arrow(grid.context.column(name), keys, null)}
    )[0]


def if_valued(merging: MergeInput, value: str, low: str, high: str, exact: str) -> MergedSql:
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
    statistics, figure = {"min": lambda values, _: values.percentile(0.0)}, "extremes"

    def from_totals(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells] | None:
        measure = grid.context.position(*argument.measures)
        if (sums := grid.cells.sums(Figure(self.figure, measure))) is None or sums.extremes is None:
            return None
        cell = np.flatnonzero(sums.valued)
        ends = sums.extremes[self._sides(may_fall(argument))][:, cell]
        if not is_precise(grid.model.columns[measure], ends).all():
            return None
        rows, known = np.tile(sums.valued[cell], (3, 1)).astype(float), np.ones(len(cell), dtype=bool)
        points = [
            *(OrderPoints(cell, rows, known, known, [own]) for own in ends),
            *null_points(grid, argument),
        ]
        return [replace(point_cells(own, grid, argument), are_groups=not grid.is_pooled) for own in points]

    def _sides(self, may_fall: bool) -> list[int]:
        return [0, 1] if may_fall else [int(isinstance(self, Max))]

    def points(self, own: CellDistributions, need: PartialAggregate, may_fall: bool) -> list[OrderPoints]:
        return _extremes(own, self._sides(may_fall))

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
        return if_valued(merging, f"coalesce({likely}, {some})", low, high, exact)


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
        sure = is_known & ((near == far) | (np.isnan(near) & np.isnan(far))) & is_precise(own.column, near)
        if own.grid.is_bounded and len(cells := np.flatnonzero(~sure & (valued.figures[1] >= 0.5))):
            edges, outermost = outer[side, cells], (np.fmin, np.fmax)[side]
            keys = (
                nearest_keys(own.column, edges).reshape(-1, 1).astype(object) - side
            )  # a row on an edge is beyond it
            beyond = own.counts(cells.repeat(len(OUTER_ROWS)), keys)[1, :, side]
            reached = np.where(beyond.reshape(edges.shape) >= 0.5, edges, np.nan)
            near[cells] = outermost(near[cells], outermost.reduce(reached, axis=1))
        end = np.where(sure, near, end)
        numbers = [end, (np.maximum, np.fmin)[side](near, end), far] if own.grid.is_bounded else [end]
        rows, sure = valued.figures[:, shown], sure[shown]
        found.append(OrderPoints(shown, rows, sure, sure, [each[shown] for each in numbers]))
    return found
