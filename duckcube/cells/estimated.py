"""Cells of a model that has clusters: each need, on a grid that is just fine enough for it."""

from collections.abc import Iterable
from functools import partial

from duckcube.cells.added import added_cells, null_tests
from duckcube.cells.arguments import Argument, presence
from duckcube.cells.context import Context
from duckcube.cells.grid import Grid
from duckcube.cells.ordered import ordered_cells
from duckcube.cells.pieces import is_totalled_by_value
from duckcube.cells.remedies import needs_deriving
from duckcube.cells.request import ORDERS, Cells, Kind, Need
from duckcube.cells.where import Where
from duckcube.parse.terms import Term
from duckcube.values.column import Column


class Estimated:
    def __init__(self, context: Context) -> None:
        self.context, self.where = context, Where(context)
        self.columns = {each.name: each for each in context.model.columns}
        self._grids: dict[frozenset[Term], Grid] = {}

    def cells(self, need: Need) -> list[Cells]:
        argument = self._argument(need)
        if need.kind not in (*ORDERS, "distinct"):
            grid = self._grid([*argument.tested, *null_tests(self.context, argument).values()])
            return added_cells(grid, need.kind, argument)
        grid = self._grid(argument.tested)
        if argument.measures:
            return ordered_cells(grid, need, argument)
        (value,), rows = grid.texts([need.term]), grid.rows
        is_valued = value.is_valid().to_numpy(zero_copy_only=False)
        return [
            Cells(
                grid.keys,
                rows.figures * is_valued,
                rows.exact | ~is_valued,
                rows.sure & is_valued,
                value=value,
            )
        ]

    def _argument(self, need: Need) -> Argument:
        term = presence(need.term, self.columns) if need.kind == "count" else need.term
        carries, divides = partial(self._carries, need.kind), not self.context.session.integer_division
        argument = Argument(term, self.columns, carries, need.kind in ORDERS, divides)
        for own in argument.tested:
            if own.is_call("*", "/") and sum(self.columns[name].is_numeric for name in own.columns) > 1:
                raise needs_deriving(
                    self.context, own, "multiplies or divides columns, and the model has each by itself"
                )
        if len(argument.measures) > 1 and need.kind not in ("count", "sum"):
            raise needs_deriving(
                self.context, need.term, "combines columns, and the model has the spread of each by itself"
            )
        return argument

    def _carries(self, kind: Kind, column: Column) -> bool:
        """Whether the model's figures for a column serve better than a cell for each of its values."""
        if kind in ("count", "sum"):
            return column.is_numeric
        if kind == "distinct" or column.is_label:
            return False
        context, request = self.context, self.context.request
        beside = {context.position(name) for term in (*request.keys, *request.where) for name in term.columns}
        is_totalled = is_totalled_by_value(context.model, context.position(column.name), beside)
        return not is_totalled and (column.is_numeric or kind in ORDERS)

    def _grid(self, terms: Iterable[Term]) -> Grid:
        own = dict.fromkeys(term for term in terms if term.columns and term not in self.context.request.keys)
        if (key := frozenset(own)) not in self._grids:
            self._grids[key] = Grid(self.context, self.where, own)
        return self._grids[key]
