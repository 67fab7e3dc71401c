"""count, sum and avg. In a cell, an argument is a line in its measures, whose totals the model has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.crosstab import CellTotals
from duckcube.execute.aggregates.base import Algebraic, Merged, Merging, added_up, scale_of
from duckcube.execute.grid import CellFigures, Grid, Measured
from duckcube.execute.intervals import relative_error, rounded_half_up
from duckcube.execute.request import Cells, Context, Need
from duckcube.expr.forms import Argument, presence
from duckcube.expr.terms import NULL, ONE, Term, cast, column, operator, typed_value
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column

# A sum of more of its type's smallest steps may have lost the last of them: totals keep 44 bits of one.
MOST_STEPS = 2.0**42
Numbers = np.ma.MaskedArray  # (N,) masked where NULL


class Sum(Algebraic):
    kind, functions = "sum", {"sum": "sum", "avg": "avg", "mean": "avg", "count_if": "sum", "countif": "sum"}
    on_rows, figures, is_linear = ("sum(x)", "0", "sum(x)"), 8, True

    @np.errstate(all="ignore")
    def cells(self, grid: Grid, need: Need, argument: Argument) -> list[Cells]:
        origin, *raised, at_null = _line(grid, argument)
        measures = list(map(grid.context.position, argument.measures))
        totals = list(map(grid.cells.totals, measures))
        has_nulls = len(measures) == 1 and grid.model.nulls(measures[0]) > 0
        valued = grid.valued(measures[0], totals[0]) if has_nulls else grid.rows
        found = _constant(grid, origin, valued)
        for measure, own, unit in zip(measures, totals, raised, strict=True):
            if (slope := unit - origin).filled(0.0).any():
                found = self.with_measure(found, grid, measure, own, slope.filled(0.0))
        if not has_nulls or at_null.mask.all():
            return [found]
        return [found, _constant(grid, at_null, grid.rows.without(valued))]

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        assert cells.total is not None and cells.mean is not None
        sums, means = grid.bounded("sum avg", measure, totals)
        total, mean = cells.total + scaled(sums.figures, slope), cells.mean + scaled(means.figures, slope)[1:]
        return replace(cells, exact=cells.exact & (sums.exact | (slope == 0)), total=total, mean=mean)

    def trial(self, own: Measured, need: Need) -> Floats:
        """The query may want the sum or the mean, so this is the narrower."""
        found = own.grid.bounded("sum avg", own.measure, own.grid.cells.totals(own.measure))
        return min((each.figures for each in found), key=relative_error)

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        """Cells' intervals are added up, as if they all erred the same way."""
        if function == "sum":
            total, low, high, size = added_up(np.array([*cells[3:6], np.abs(cells[3])]), group, groups)
            if scale is None:
                return np.array([total, low, high])
            return rounded_half_up(
                np.array([total, low - size / MOST_STEPS, high + size / MOST_STEPS]), scale
            )
        # The cells' own means may be off, and so may their weights, which matters as far as those differ.
        means, may_have_rows = cells[6:8], cells[2] > 0
        weighted = np.where(cells[0] > 0, cells[0] * means, 0.0)
        count, fewest, most, total, low, high = added_up(np.array([*cells[:4], *weighted]), group, groups)
        least, greatest = np.full(groups, np.nan), np.full(groups, -np.inf)
        np.fmin.at(least, group[may_have_rows], means[0, may_have_rows])
        np.maximum.at(greatest, group[may_have_rows], means[1, may_have_rows])
        shift, mean = (most - fewest) / 2 * (greatest - least), total / count
        low = np.fmin(np.maximum((low - shift) / count, least), mean)
        high = np.maximum(np.fmin((high + shift) / count, greatest), mean)
        return np.where(count > 0, [mean, low, high], [mean, least, greatest])

    def merge_sql(self, merging: Merging) -> Merged:
        """A sum with digits is exact only if each cell's are known, and is then added up in its own type."""
        if merging.call.function != "sum" or scale_of(merging.result) is None:
            return super().merge_sql(merging)
        found = self._merge_sql(merging, lambda share: f"{share['exact']} AND {share['value']} IS NOT NULL")
        digits = f"{merging.name}_digits"
        value, low, high = (
            f"CASE WHEN {found.exact} AND {found.value} IS NOT NULL THEN {digits} ELSE {sql} END"
            for sql in found[:3]
        )
        inner = {**found.inner, digits: f"sum({merging.each('value')})::{merging.result}"}
        return found._replace(value=value, low=low, high=high, inner=inner)


class Count(Sum):
    kind, functions = "count", {"count": "count", "count_star": "count"}
    on_rows, figures = ("0", "0", "NULL"), 3

    def argument(self, term: Term, columns: Mapping[str, Column]) -> Term:
        return presence(term, columns)

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        return cells

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        return rounded_half_up(added_up(cells[:3], group, groups))

    def fewest_rows(self, function: str) -> float:
        return 0


def most_held(sql_type: str) -> float:
    """A cell's exact total has every digit of this type if it is smaller."""
    return MOST_STEPS / 10.0 ** Column("", sql_type).scale


def null_tests(context: Context, argument: Argument) -> dict[str, Term]:
    """What else a cell must be constant in. With one measure, the model's own count of its values serves."""
    nullable = (name for name in argument.measures if context.model.nulls(context.position(name)))
    return {name: operator("IS NULL", column(name)) for name in nullable if len(argument.measures) > 1}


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


def scaled(figures: Floats, factor: Floats) -> Floats:
    """(3, N) an estimate and its interval, times (N,). Nothing times infinity is nothing."""
    found = np.where((factor == 0) | (figures == 0), 0.0, figures * factor)
    return np.where(factor < 0, found[[0, 2, 1]], found)


def _constant(grid: Grid, value: Numbers, rows: CellFigures) -> Cells:
    """Of an argument that has one value in each cell."""
    null, number = np.ma.getmaskarray(value), value.filled(0.0)
    count, total = np.where(null, 0, rows.figures), scaled(rows.figures, number)
    return Cells(grid.keys, count, rows.exact | null, rows.sure & ~null, total, np.tile(number, (2, 1)))
