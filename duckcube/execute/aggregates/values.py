"""Aggregates whose cells each hold a value: DISTINCT, and what extremes and quantiles share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.execute.aggregates.base import FEWEST_ROWS, Aggregate, Merged, Merging
from duckcube.execute.grid import CellFigures, Grid, Measured
from duckcube.execute.request import Cells, Need
from duckcube.expr.forms import MEASURE, Argument
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.column import Column
from duckcube.values.rows import keys_to_arrow, null_mask


class OrderPoints(NamedTuple):
    """P of them, which become cells of their own."""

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

    def cells(self, grid: Grid, need: Need, argument: Argument) -> list[Cells]:
        return [_one_value_each(grid, need)]

    def merge_sql(self, merging: Merging) -> Merged:
        """A count lies between those of the values that surely occur, and of all that may."""
        each, call = merging.each, merging.call
        sure, possible = each("sure"), f"NOT {each('exact')} OR {each('count')} > 0"
        value = call.sql(f"CASE WHEN {sure} OR {each('count')} >= {FEWEST_ROWS} THEN {each('value')} END")
        counts = [f"count(DISTINCT CASE WHEN {test} THEN {each('value')} END)" for test in (sure, possible)]
        exact = " = ".join(counts)
        low, high = counts if call.function == "count" else [f"CASE WHEN {exact} THEN {value} END"] * 2
        return Merged(value, low, high, f"({exact})", f"({value} IS NULL AND NOT {exact})")


class OrderStatistic(Aggregate):
    """Its cells are points that stand for a measure's distribution. Its argument is monotone in that."""

    is_ordered = True

    def carries(self, column: Column, is_totalled: bool) -> bool:
        return not (column.is_label or is_totalled)

    @abstractmethod
    def points(self, own: Measured, valued: CellFigures, need: Need, may_fall: bool) -> list[OrderPoints]:
        """If the argument `may_fall` as the measure rises, those at the other end are needed too."""

    @np.errstate(all="ignore")
    def cells(self, grid: Grid, need: Need, argument: Argument) -> list[Cells]:
        if not argument.measures:
            return [_one_value_each(grid, need)]
        (name,) = argument.measures
        own = Measured(grid, grid.context.position(name))
        may_fall = any(
            part.is_call("-", "*", "/", "//", "date_diff", "datediff") for part in argument.form.walk()
        )
        found = self.points(own, valued := grid.valued(own.measure), need, may_fall)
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


def _one_value_each(grid: Grid, need: Need) -> Cells:
    (value,), rows = grid.texts([need.term]), grid.rows
    is_valued = ~null_mask(value)
    return Cells(
        grid.keys, rows.figures * is_valued, rows.exact | ~is_valued, rows.sure & is_valued, value=value
    )
