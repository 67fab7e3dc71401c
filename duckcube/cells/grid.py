"""The rows that pass a request's conditions, as a cross-tab of the classes that some terms tell apart."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.boxes import Boxes
from duckcube.ask.combinations import Combinations, Conditions, taken
from duckcube.ask.crosstab import CONFIDENCE, MOST_BOUNDED_GROUPS, occupied
from duckcube.ask.totals import Totals
from duckcube.cells.classes import Classes, classify, limit_of
from duckcube.cells.context import MEASURE, Context, too_many_cells
from duckcube.cells.where import Where
from duckcube.parse.terms import Term
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, sql_text


class Grid:
    """N cells, in each of which every one of the terms, and of the request's keys, is constant."""

    def __init__(self, context: Context, where: Where, terms: Iterable[Term]) -> None:
        self.context, self.model, self.where = context, context.model, where
        self.axes = _axes(context, where, [*context.request.keys, *where.rest, *terms])
        self._every = self._combinations(where.boxes)
        self._count = self.model.count(self._every)
        live = self._count > 0
        # A cell with no estimate still counts for what may be.
        if (context.request.is_bounded or context.request.is_distinct) and not live.all():
            empty = np.flatnonzero(~live)
            live[empty] = guaranteed(self.model, _few_enough(taken(self._every, empty)), None)[0, 1] > 0
        self._live = self._shown = np.flatnonzero(live)
        for term in where.rest:
            (passes,) = self.texts([term])
            self._shown = self._shown[pc.equal(passes, "true").to_numpy(zero_copy_only=False)]
        self.conditions = taken(self._every, self._shown)
        self.keys = self.texts(context.request.keys)

    def __len__(self) -> int:
        return len(self._shown)

    def texts(
        self, terms: Sequence[Term], cells: Ints | None = None, more: Mapping[str, pa.Array] = {}
    ) -> list[pa.Array]:
        """Each term in each cell; or in these cells, beside `more` columns."""
        shown = self._shown if cells is None else self._shown[cells]
        indices = self._every.indices if isinstance(self._every, Combinations) else ()
        picked = [
            (name, classes, index[shown])
            for (name, classes), index in zip(self.axes.items(), indices, strict=True)
        ]
        found = {
            t: own.outcomes[t].take(index) for _, own, index in picked for t in terms if t in own.outcomes
        }
        if missing := [term for term in terms if term not in found]:
            inputs = {name: classes.typical.take(index) for name, classes, index in picked} | dict(more)
            found |= zip(
                missing, self.context.texts(missing, inputs or {MEASURE: pa.array(shown)}), strict=True
            )
        return [found[term] for term in terms]

    @cached_property
    def rows(self) -> tuple[Floats, Bools]:
        """(3, N) each cell's estimate and its interval, and whether it is exact."""
        count = self._count[self._shown]
        return self.bounded("count", None, Totals(count, 0 * count))[0]

    def totals(self, measure: int) -> Totals:
        """Of its finite values. Cells that the `rest` of the conditions drop take their share too."""
        every = taken(self._every, self._live)
        every = replace(every, hulls={}) if isinstance(every, Combinations) else every
        rows, total = self.model.totals(self.model.finite(every, measure), measure)
        return Totals(rows[shown := np.searchsorted(self._live, self._shown)], total[shown])

    def bounded(
        self, aggregates: str, measure: int | None, totals: Totals, of: Conditions | None = None
    ) -> list[tuple[Floats, Bools]]:
        """As `rows`, for each of some aggregates, such as 'sum avg'. NULL is 0."""
        conditions, names = of or self.conditions, aggregates.split()
        if not self.context.request.is_bounded:
            found = self.model.aggregates(names, conditions, measure, totals)
            return [(np.tile(each.filled(0.0), (3, 1)), np.zeros(len(self), dtype=bool)) for each in found]
        found = bounds(self.model, names, _few_enough(conditions), measure, CONFIDENCE, totals)
        return [(own[:3], own[3] == own[4]) for own in (each.filled(0.0) for each in found)]

    def require_certain(self, what: str, remedy: str, cells: Bools | None = None) -> None:
        """That each of the cells has a row."""
        least = guaranteed(self.model, _few_enough(self.conditions), None)[0, 0]
        if not (least if cells is None else least[cells]).all():
            raise Unsupported(f"The model does not know exactly which {what} occur here. Fit with {remedy}.")

    def _combinations(self, condition: Boxes) -> Conditions:
        if not self.axes:
            return condition
        groups = {self.context.position(name): classes.selection for name, classes in self.axes.items()}
        allowed = [
            own.allowed(limit_of(condition, j)) for j, own in zip(groups, self.axes.values(), strict=True)
        ]
        return Combinations(groups, occupied(self.model, groups, allowed), condition, {})


def _axes(context: Context, where: Where, terms: Sequence[Term]) -> dict[str, Classes]:
    by_column: dict[str, dict[Term, Term]] = defaultdict(dict)
    for term in terms:
        for part, whole in _by_column(term, term):
            by_column[min(part.columns)][part] = whole
    axes = {}
    for name, parts in sorted(by_column.items()):
        try:
            axes[name] = classify(context, name, tuple(parts), limit_of(where.boxes, context.position(name)))
        except Unsupported:
            if mixed := [whole for part, whole in parts.items() if part.kind == "column" and whole != part]:
                raise needs_deriving(
                    mixed[0], "combines columns whose values the model does not list"
                ) from None
            raise
    return axes


def _by_column(term: Term, parent: Term) -> Iterator[tuple[Term, Term]]:
    """The largest parts that name one column, each with what it is an operand of."""
    if len(term.columns) == 1 and term.kind != "named":
        yield term, parent
    elif term.columns:
        for operand in term.operands:
            yield from _by_column(operand, term)


def needs_deriving(term: Term, cause: str) -> Unsupported:
    return Unsupported(
        f"{term.quoted} {cause}. Fit with derive := {{name: {sql_text(brief(str(term), 200))}}}."
    )


def _few_enough(conditions: Conditions) -> Conditions:
    alternatives = len(conditions.condition.query) if isinstance(conditions, Combinations) else 1
    if conditions.queries * alternatives > MOST_BOUNDED_GROUPS:
        raise too_many_cells(conditions.queries * alternatives, MOST_BOUNDED_GROUPS)
    return conditions
