"""The rows that pass a request's conditions, as a cross-tab on whose cells some terms are constant."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.crosstab import CONFIDENCE, MOST_BOUNDED_GROUPS, CellTotals, Crosstab
from duckcube.ask.distribution import Distribution, distributions, with_ranges
from duckcube.ask.model import Totals
from duckcube.execute.classes import ValueClasses, classify, is_totalled
from duckcube.execute.obstacles import Obstacle, gathering, is_filtered
from duckcube.execute.request import MOST_CELLS, Context, grouped_by
from duckcube.expr.conditions import MAX_BOXES, read_term
from duckcube.expr.forms import MEASURE, is_plain, subject
from duckcube.expr.terms import TRUE, Term, cast, operator
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.boxes import NOTHING, Box, Boxes, Conditions, pack, restricted
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import as_keys, key_range

MOST_DISTRIBUTIONS = 20_000  # for one aggregate, since each takes about a millisecond
_CELLS_AT_ONCE = 500  # time, against memory


class RowFilter:
    """A request's WHERE. A row passes if it is in the `boxes` and meets the `rest`, tried on each cell."""

    def __init__(self, context: Context, obstacles: list[Obstacle]) -> None:
        """It is of no use if it adds to the `obstacles`."""
        self.context, self.rest = context, list[Term]()
        self._boxes: list[Box] = [{}]
        plain = [term for term in context.request.where if is_plain(term)]
        others = [term for term in context.request.where if not is_plain(term)]
        if plain and not self._read(operator("AND", *plain)):
            others = [term for term in plain if not self._read(term)] + others
        for term in map(_holds, others):
            if len(term.columns) == 1:
                with gathering(obstacles):
                    self._sort_out(term, *term.columns)
            else:
                self.rest.append(term)
        self.boxes = self._packed()

    def _read(self, condition: Term) -> bool:
        with suppress(CubeError):
            boxes = read_term(self.context.model.schema, condition, self.context.session)
            if len(boxes) * len(self._boxes) <= MAX_BOXES:
                self._narrow(boxes)
                return True
        return False

    def _sort_out(self, term: Term, name: str) -> None:
        position = self.context.position(name)
        classes = classify(self.context, name, (term,), self._packed())
        outcomes = classes.outcomes[term].to_pylist()
        self._narrow([{position: classes.region(outcomes.index("true")) if "true" in outcomes else NOTHING}])

    def _narrow(self, boxes: list[Box]) -> None:
        self._boxes = [
            ours | {j: region & ours[j] if j in ours else region for j, region in theirs.items()}
            for ours in self._boxes
            for theirs in boxes
        ]

    def _packed(self) -> Boxes:
        return pack(self.context.model.columns, [self._boxes])


def _holds(condition: Term) -> Term:
    return operator("IS NOT DISTINCT FROM", cast(condition, "BOOLEAN"), TRUE)


class CellFigures(NamedTuple):
    """One aggregate in N cells. NULL is 0."""

    figures: Floats  # (3, N) the estimate, and its interval
    limits: Floats  # (2, N) that always hold

    @property
    def exact(self) -> Bools:
        return np.asarray(self.limits[0] == self.limits[1])

    @property
    def sure(self) -> Bools:
        """Of a count: whether there is certainly a row."""
        return np.asarray(self.limits[0] >= 1)

    def without(self, some: "CellFigures") -> "CellFigures":
        """Of a count: the rows that are not among some of them."""
        with np.errstate(invalid="ignore"):
            figures, limits = self.figures - some.figures[[0, 2, 1]], self.limits - some.limits[::-1]
        return CellFigures(np.fmax(figures, 0), np.fmax(limits, 0))


class Grid:
    """N cells, in each of which the request's keys are constant, and so is any test within an argument."""

    def __init__(self, where: RowFilter, axes: dict[str, ValueClasses], has_tests: bool) -> None:
        self.context = context = where.context
        self.model, self.where, self.axes = context.model, where, axes
        # Whether several cells may be in one group.
        has_joint_key = any(len(key.columns) > 1 for key in context.request.keys)
        self.is_pooled = context.request.is_pooled or has_joint_key or bool(where.rest) or has_tests
        groups = {context.position(name): classes.selection for name, classes in self.axes.items()}
        self.cells = Crosstab(self.model, groups, where.boxes)
        self.is_bounded = context.request.intervals != "none" and self._can_bound()
        if self.is_bounded:  # a cell with no estimate still counts for what may be
            self.cells.show_possible()
        for term in where.rest:
            (passes,) = self.texts([term])
            self.cells.keep(pc.equal(passes, "true").to_numpy(zero_copy_only=False))
        self.conditions, self.keys = self.cells.conditions, self.texts(context.request.keys)

    def __len__(self) -> int:
        return len(self.cells)

    def sample(self, count: int, of_all_sizes: bool) -> Self:
        """So many of its cells: the largest, or else the largest of each of so many bands by size."""
        some, kept = copy(self), np.zeros(len(self), dtype=bool)
        step = max(int((self.cells.count >= 1).sum()) // count, 1) if of_all_sizes else 1
        kept[np.argsort(-self.cells.count, kind="stable")[::step][:count]] = True
        some.cells = copy(self.cells)
        some.cells.keep(kept)
        some.conditions, some.keys = some.cells.conditions, [key.filter(kept) for key in self.keys]
        vars(some).pop("rows", None)
        return some

    def texts(
        self, terms: Sequence[Term], cells: Ints | None = None, more: Mapping[str, pa.Array] = {}
    ) -> list[pa.Array]:
        """Each term in each cell; or in these cells, beside `more` columns."""
        shown = np.arange(len(self)) if cells is None else cells
        axes, found = self.axes.items(), dict[Term, pa.Array]()
        picked = {name: index[shown] for name, index in zip(self.axes, self.cells.indices, strict=True)}
        for name, own in axes:
            found |= {term: own.outcomes[term].take(picked[name]) for term in terms if term in own.outcomes}
        if missing := [term for term in terms if term not in found]:
            inputs = {name: own.typical.take(picked[name]) for name, own in axes} | dict(more)
            texts = self.context.texts(missing, inputs or {MEASURE: pa.array(shown)})
            found |= zip(missing, texts, strict=True)
        return [found[term] for term in terms]

    def groups(self) -> tuple[Sequence[pa.Array], Ints] | None:
        """The keys of the query's own groups, and each cell's group; None if only SQL can make those."""
        if self.context.request.is_pooled or any(pc.any(pc.equal(own, "-0.0")).as_py() for own in self.keys):
            return None
        return grouped_by(self.keys, len(self)) if self.is_pooled else (self.keys, np.arange(len(self)))

    @cached_property
    def rows(self) -> CellFigures:
        return self.bounded("count", None, self.cells.totals(None))[0]

    def valued(self, measure: int, totals: CellTotals | None = None) -> CellFigures:
        """As `rows`, of those in which the measure is not NULL. `totals` are its own, if they are known."""
        model, conditions = self.model, self.conditions
        if not model.nulls(measure):
            return self.rows
        (finite, _), known = totals or self.cells.totals(measure)
        if known is not None and self.is_bounded:
            return CellFigures(known[0, [0, 0, 1]], known[0])
        count = sum((model.count(only) for only, _ in model.non_finite(conditions, measure)), finite)
        # Totals know how many values a measure has, which they tell only when it is asked as one.
        is_told = self.is_bounded and not model.non_finite(conditions, measure)
        limits = guaranteed(model, model.finite(conditions, measure), measure)[0] if is_told else None
        if limits is not None and (limits[0] == limits[1]).all():
            return CellFigures(limits[[0, 0, 1]], limits)
        valued = restricted(conditions, measure, *key_range(model.columns[measure]))
        (found,) = self.bounded("count", None, CellTotals(Totals(count, 0 * count), None), valued)
        if limits is None:
            return found
        ends = np.clip(found.figures[1:], np.minimum(limits[0], count), np.maximum(limits[1], count))
        return CellFigures(np.array([count, *ends]), limits)

    def bounded(
        self, aggregates: str, measure: int | None, totals: CellTotals, of: Conditions | None = None
    ) -> list[CellFigures]:
        """Each of some aggregates, such as 'sum avg'."""
        names = aggregates.split()
        if self.is_bounded:
            if of:
                found = bounds(self.model, names, of, measure, CONFIDENCE, *totals)
            else:
                found = self.cells.bounds(names, measure, totals)
            return [CellFigures(own[:3], own[3:]) for own in (each.filled(0.0) for each in found)]
        unknown = np.repeat([[0.0 if measure is None else -np.inf], [np.inf]], len(self), axis=1)
        estimates = (each.filled(0.0) for each in self.cells.estimates(names, measure, totals))
        is_asked = self.context.request.intervals != "none"
        return [
            CellFigures(np.array([own, *(unknown if is_asked else (own, own))]), unknown) for own in estimates
        ]

    @cached_property
    def is_totalled(self) -> bool:
        return is_totalled(self.model, {*self.where.boxes.columns, *map(self.context.position, self.axes)})

    def _can_bound(self) -> bool:
        """In good time. Totals settle the cells that they cover at once."""
        if (boxes := self.cells.boxes) <= MOST_BOUNDED_GROUPS or (boxes <= MOST_CELLS and self.is_totalled):
            return True
        if self.context.request.intervals == "needed":
            raise Unsupported(
                f"The query needs intervals for {boxes:,} combinations of groups and conditions, and the "
                f"limit is {MOST_BOUNDED_GROUPS:,}. Use fewer, or pass max_error := NULL and no bounds."
            )
        return False


def axes_of(where: RowFilter, tests: Iterable[Term], obstacles: list[Obstacle]) -> dict[str, ValueClasses]:
    """For a grid, by column. They are of no use if this adds to the `obstacles`."""
    context, by_column = where.context, defaultdict[str, list[tuple[Term, Term | None]]](list)
    for term in (*context.request.keys, *where.rest, *tests):
        for part, whole in _by_column(term):
            by_column[min(part.columns)].append((part, whole))

    def classes(name: str, *uses: tuple[Term, Term | None]) -> ValueClasses:
        try:
            return classify(context, name, tuple(dict(uses)), where.boxes)
        except Unsupported:
            # To derive or list only a part of such a term would leave the rest of it to be refused.
            if whole := next((whole for _, whole in uses if whole), None):
                raise Obstacle(whole, "combines columns whose values the model does not list") from None
            raise

    axes = {}
    for name, uses in sorted(by_column.items()):
        with gathering(obstacles):
            axes[name] = classes(name, *uses)
        if name not in axes and len(uses) > 1:  # the others may be obstacles too
            for use in uses:
                with gathering(obstacles):
                    classes(name, use)
    return axes


def _by_column(term: Term, whole: Term | None = None) -> Iterator[tuple[Term, Term | None]]:
    """The largest parts that name one column, each with the outermost term that combines it with others."""
    if len(term.columns) == 1 and term.kind != "named":
        yield term, whole
    elif term.columns:
        combines = subject(term) is None and not (term.is_call("AND", "OR") or is_filtered(term))
        for operand in term.operands:
            yield from _by_column(operand, whole or (term if combines else None))


class CellDistributions:
    """The distribution of one measure in each of a grid's N cells."""

    def __init__(self, grid: Grid, measure: int) -> None:
        if (boxes := len(grid) * len(grid.where.boxes.query)) > MOST_DISTRIBUTIONS:
            raise Unsupported(
                f"The query needs an extreme, a variance or a quantile for {boxes:,} combinations of groups "
                f"and conditions, and the limit is {MOST_DISTRIBUTIONS:,}. Use fewer groups."
            )
        self.grid, self.model, self.measure = grid, grid.model, measure
        self.column = grid.model.columns[measure]

    def __iter__(self) -> Iterator[Distribution]:
        return distributions(self.model, self.grid.conditions, self.measure)

    @cached_property
    def valued(self) -> CellFigures:
        """The rows in which the measure is not NULL."""
        return self.grid.valued(self.measure)

    @cached_property
    def limits(self) -> Floats:
        """(2, N) that no value lies beyond, NaN being the greatest."""
        model, conditions = self.model, self.grid.conditions
        if not self.grid.is_bounded:
            return np.repeat([[-np.inf], [np.inf]], len(self.grid), axis=1)
        found = guaranteed(model, model.finite(conditions, self.measure), self.measure)[2]
        for only, value in model.non_finite(conditions, self.measure):
            may_have = guaranteed(model, only, None)[0, 1] > 0
            found = np.where(may_have, [np.fmin(found[0], value), np.maximum(found[1], value)], found)
        return np.asarray(found)

    def counts(self, cells: Ints, edges: Keys) -> Floats:
        """(3, C, E + 1) C cells' rows up to each of their E edges, and past the last, with intervals."""
        least, greatest = key_range(self.column)
        ends = [[least - 1, *(min(key, greatest - 1) for key in own), greatest] for own in edges.tolist()]
        low = as_keys(key + 1 for own in ends for key in own[:-1]).reshape(len(cells), edges.shape[1] + 1)
        high = as_keys(max(key, least) for own in ends for key in own[1:]).reshape(low.shape)
        found = [np.zeros((3, 0))]
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            own = slice(start, start + _CELLS_AT_ONCE)
            each = cells[own].repeat(low.shape[1])
            boxes = with_ranges(self.grid.conditions, each, self.measure, low[own].ravel(), high[own].ravel())
            found.append(bounds(self.model, ["count"], boxes, None, CONFIDENCE)[0].data[:3])
        return np.hstack(found).reshape(3, *low.shape)
