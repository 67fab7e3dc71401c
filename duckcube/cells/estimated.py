"""Cells of a model that has clusters: each need, on a grid that is just fine enough for it."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.bounds import guaranteed
from duckcube.ask.combinations import restricted
from duckcube.ask.totals import Totals
from duckcube.cells.arguments import Argument, presence
from duckcube.cells.context import Context
from duckcube.cells.grid import Grid, Where, needs_deriving
from duckcube.cells.ordered import distributions_of, ordered_cells
from duckcube.cells.pieces import is_totalled_by_value
from duckcube.cells.request import ORDERS, Cells, Need
from duckcube.parse.terms import NULL, ONE, Term, cast, column, operator, typed_value
from duckcube.values.arrays import Bools, Floats
from duckcube.values.column import Column
from duckcube.values.keys import key_range
from duckcube.values.lists import quoted
from duckcube.values.text import sql_text


class Estimated:
    def __init__(self, context: Context) -> None:
        self.context, self.model, self.where = context, context.model, Where(context)
        self.columns = {each.name: each for each in self.model.columns}
        self._grids: dict[frozenset[Term], Grid] = {}
        if context.request.is_distinct:
            self._grid([]).require_certain("values", self._covering_totals([]))

    def cells(self, need: Need) -> list[Cells]:
        term = presence(need.term, self.columns) if need.kind == "count" else need.term
        is_order, divides = need.kind in ORDERS, not self.context.session.integer_division

        def carries(each: Column) -> bool:
            if need.kind in ("count", "sum"):
                return each.is_numeric
            is_counted = (
                need.kind == "distinct"
                or each.is_label
                or is_totalled_by_value(self.model, self.context.position(each.name))
            )
            return not is_counted and (each.is_numeric or is_order)

        argument = Argument(term, self.columns, carries, is_order, divides)
        if (
            sum(
                self.columns[name].is_numeric
                for own in argument.tested
                if own.is_call("*", "/")
                for name in own.columns
            )
            > 1
        ):
            raise needs_deriving(need.term, "multiplies or divides columns, which the model knows apart")
        if len(argument.measures) > 1 and need.kind not in ("count", "sum"):
            raise needs_deriving(need.term, "combines columns, and the model knows how each is spread apart")
        if need.kind not in (*ORDERS, "distinct"):
            return self._added(need, argument)
        grid = self._grid(argument.tested)
        if argument.measures:
            return [ordered_cells(grid, need, argument)]
        (value,), (rows, exact) = grid.texts([term]), grid.rows
        is_valued = value.is_valid().to_numpy(zero_copy_only=False)
        if need.kind == "distinct":
            grid.require_certain(f"values of {term.quoted}", self._covering_totals([term]), is_valued)
        return [Cells(grid.keys, rows * is_valued, exact | (need.kind == "distinct"), value=value)]

    def _grid(self, terms: Iterable[Term]) -> Grid:
        own = dict.fromkeys(term for term in terms if term.columns and term not in self.context.request.keys)
        if (key := frozenset(own)) not in self._grids:
            self._grids[key] = Grid(self.context, self.where, own)
        return self._grids[key]

    def _covering_totals(self, terms: Sequence[Term]) -> str:
        every = (*self.context.request.keys, *terms, *self.context.request.where)
        names = dict.fromkeys(name for term in every for name in sorted(term.columns))
        axes = (quoted(name) + "=day" * self.columns[name].is_temporal for name in names)
        return f"totals := [{sql_text(','.join(axes))}]"

    def _added(self, need: Need, argument: Argument) -> list[Cells]:
        """The argument is tried with its measures at 0, at 1 and at NULL, which gives the line it lies on."""
        names, context = argument.measures, self.context
        nullable = [name for name in names if self.model.nulls(context.position(name))]
        # With one measure, the model's own count of its values serves. With more, cells are split by NULLs.
        tests = {name: operator("IS NULL", column(name)) for name in nullable if len(names) > 1}
        grid = self._grid([*argument.tested, *tests.values()])

        def at(raised: str) -> Term:
            values = {name: typed_value(str(int(name == raised)), "DOUBLE") for name in names}
            return argument.at(
                values | {n: operator("CASE", test, NULL, values[n]) for n, test in tests.items()}
            )

        if argument.form == ONE:
            return [_constant(grid, np.ma.ones(len(grid)), *grid.rows)]
        if argument.form.kind == "column" and names:
            origin, unit, at_null = (
                np.ma.zeros(len(grid)),
                [np.ma.ones(len(grid))],
                np.ma.MaskedArray(np.zeros(len(grid)), True),
            )
        else:
            tried = [at(""), *map(at, names), argument.at(dict.fromkeys(names, typed_value(None, "DOUBLE")))]
            origin, *unit, at_null = map(_numbers, grid.texts([cast(term, "DOUBLE") for term in tried]))
        (rows, exact), positions = grid.rows, list(map(context.position, names))
        totals = list(map(grid.totals, positions))
        valued, is_exact = self._valued(grid, positions[0], totals[0]) if len(names) == 1 else (rows, exact)
        found = _constant(grid, origin, valued, is_exact)
        for position, own, raised in zip(positions, totals, unit, strict=True):
            if (slope := (raised - origin).filled(0.0)).any() and need.kind != "count":
                found = _with_measure(found, grid, position, own, slope, need.kind == "spread")
        if len(names) != 1 or not nullable or at_null.mask.all():
            return [found]
        return [found, _constant(grid, at_null, np.maximum(rows - valued[[0, 2, 1]], 0), exact & is_exact)]

    def _valued(self, grid: Grid, measure: int, totals: Totals) -> tuple[Floats, Bools]:
        """As `Grid.rows`, of those in which the measure is not NULL."""
        model = self.model
        if not model.nulls(measure):
            return grid.rows
        count = sum(
            (model.count(only) for only, _ in model.non_finite(grid.conditions, measure)), totals.rows
        )
        valued = restricted(grid.conditions, measure, *key_range(model.columns[measure]))
        ((found, exact),) = grid.bounded("count", None, Totals(count, 0 * count), valued)
        if not self.context.request.is_bounded or (count != totals.rows).any():
            return found, exact
        least, most = guaranteed(model, model.finite(grid.conditions, measure), measure)[0]
        return np.array(
            [count, *np.clip(found[1:], np.minimum(least, count), np.maximum(most, count))]
        ), least == most


def _numbers(texts: pa.Array) -> np.ma.MaskedArray:
    numbers = pc.cast(texts, pa.float64()).fill_null(0.0).to_numpy()
    return np.ma.MaskedArray(numbers, texts.is_null().to_numpy(zero_copy_only=False))


def _scaled(figures: Floats, factor: Floats) -> Floats:
    """(3, N) an estimate and its interval, times (N,). Nothing times infinity is nothing."""
    with np.errstate(all="ignore"):
        found = np.where((factor == 0) | (figures == 0), 0.0, figures * factor)
    return np.where(factor < 0, found[[0, 2, 1]], found)


def _constant(grid: Grid, value: np.ma.MaskedArray, rows: Floats, exact: Bools) -> Cells:
    """Of an argument that has one value in each cell."""
    null, number = np.ma.getmaskarray(value), value.filled(0.0)
    return Cells(grid.keys, rows * ~null, exact | null, _scaled(rows, number), np.tile(number, (2, 1)))


def _with_measure(
    cells: Cells, grid: Grid, measure: int, totals: Totals, slope: Floats, spread: bool
) -> Cells:
    assert cells.total is not None and cells.mean is not None
    (total, exact), (mean, _) = grid.bounded("sum avg", measure, totals)
    exact, squares = cells.exact & (exact | (slope == 0)), None
    if spread:
        with np.errstate(all="ignore"):
            found = [
                np.average((d.value - np.average(d.value, weights=d.rows)) ** 2, weights=d.rows)
                if d.rows.any()
                else 0.0
                for d in distributions_of(grid, measure)
            ]
            exact, squares = (
                exact & (slope == 0),
                np.where(slope == 0, 0.0, slope**2 * cells.count[0] * found),
            )
    with np.errstate(all="ignore"):
        return Cells(
            cells.keys,
            cells.count,
            exact,
            cells.total + _scaled(total, slope),
            cells.mean + _scaled(mean, slope)[1:],
            squares,
        )
