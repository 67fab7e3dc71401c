"""Cross-tabs: the one executor of groups. As in the patent, each column is integrated once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from duckcube.ask.bounds import FIELDS, bounds, guaranteed, lost_digits
from duckcube.ask.dimensions import Dimension
from duckcube.ask.model import Model, Totals
from duckcube.model.part import Part
from duckcube.model.rollup import Figure, Rollup, Sums
from duckcube.rollups.tabulating import SEVERAL, group_of_bucket
from duckcube.summaries.base import Tabulated
from duckcube.summaries.totals import knowing
from duckcube.values.arrays import Bools, Floats, Ints, distinct
from duckcube.values.boxes import (
    Boxes,
    Choices,
    Combinations,
    Conditions,
    Selection,
    Spans,
    hull_of,
    intersect,
    taken,
)
from duckcube.values.errors import Unsupported

MOST_GROUPS = 1_000_000  # combinations in one cross-tab
MOST_NUMBERED = 2**62  # combinations, of which only those with rows are listed
CONFIDENCE = 0.95
MOST_BOUNDED_GROUPS = 100_000  # a group's bounds take several times the work of its estimate


class CellTotals(NamedTuple):
    """The rows and sums of a cross-tab's N cells."""

    totals: Totals
    limits: Floats | None  # (3, 2, N) as `guaranteed` gives them, if a summary has the exact figures


class CellGroups(NamedTuple):
    """N groups of a rollup, which hold all that some parts have in the cells that a cross-tab shows."""

    rollup: Rollup
    groups: Ints
    cell: Ints  # (N,) each one's place among those


class Crosstab:
    """The cells of some columns' groups, under one condition, that may have rows. Without groups it has one.

    Its figures are for the cells that are `shown`. Those that are hidden still take their share of a total.
    """

    def __init__(
        self,
        model: Model,
        groups: Mapping[int, Selection],
        condition: Boxes,
        hulls: Mapping[int, Spans] = {},
    ) -> None:
        """`hulls` are as in `Combinations`."""
        self.model, self.groups, self.condition, self.hulls = model, groups, condition, hulls
        self._shape = tuple(len(selection.null) for selection in groups.values())
        self._pieces = model.tabulate(groups, condition, None) if prod(self._shape) <= MOST_NUMBERED else None
        self._every: Conditions = condition
        if self._pieces:
            self._numbers, cell = distinct(self._numbered(self._pieces))
            self._cell_of_piece = cell
            if groups:
                indices = np.unravel_index(self._numbers, self._shape)
                self._every = Combinations(groups, indices, condition, hulls)
            rows = np.concatenate([own.rows for own in self._pieces])
            self._count: Floats = np.bincount(cell, rows, self._every.queries).astype(float, copy=False)
        else:
            if groups:
                self._every = Combinations(groups, _occupied(model, groups, condition), condition, hulls)
            self._count = model.count(self._every)
        self._live = self.shown = np.flatnonzero(self._count > 0)

    def __len__(self) -> int:
        return len(self.shown)

    @property
    def boxes(self) -> int:
        """That bounds would take, with those of the cells that seem empty."""
        return len(self._count) * len(self.condition.query)

    @property
    def indices(self) -> tuple[Ints, ...]:
        """For each column, each cell's group."""
        every = self._every.indices if isinstance(self._every, Combinations) else ()
        return tuple(index[self.shown] for index in every)

    @property
    def conditions(self) -> Conditions:
        return taken(self._every, self.shown)

    @property
    def count(self) -> Floats:
        return self._count[self.shown]

    def show_possible(self) -> None:
        """Also the cells with no estimate that may have a row all the same."""
        if not self._pieces and len(empty := np.flatnonzero(self._count == 0)):
            most = guaranteed(self.model, taken(self._every, empty), None)[0, 1]
            self._live = self.shown = np.union1d(self._live, empty[most > 0])

    def keep(self, kept: Bools) -> None:
        self.shown = self.shown[kept]

    def totals(self, measure: int | None) -> CellTotals:
        """Of a measure's finite values; or of the rows."""
        if measure is None:
            limits = np.array([[self.count] * 2, *np.zeros((2, 2, len(self)))]) if self._pieces else None
            return CellTotals(Totals(self.count, np.zeros(len(self))), limits)
        if known := self._tabulated(measure):
            return known
        live = taken(self._every, self._live)
        live = replace(live, hulls=self.hulls) if isinstance(live, Combinations) else live
        rows, total = self.model.totals(self.model.finite(live, measure), measure)
        shown = np.searchsorted(self._live, self.shown)
        return CellTotals(Totals(rows[shown], total[shown]), None)

    def bounds(
        self, aggregates: Sequence[str], measure: int | None, of: CellTotals
    ) -> list[np.ma.MaskedArray]:
        """(5, N) for 'count', or for each of 'sum' and 'avg'."""
        if measure is None and of.limits is not None:
            return [np.ma.MaskedArray(np.tile(of.totals.rows, (len(FIELDS), 1)))]
        return bounds(self.model, aggregates, self.conditions, measure, CONFIDENCE, *of)

    def estimates(
        self, aggregates: Sequence[str], measure: int | None, of: CellTotals
    ) -> list[np.ma.MaskedArray]:
        """(N,) the same."""
        return self.model.aggregates(aggregates, self.conditions, measure, of.totals)

    def knowing(self, figure: Figure) -> list[CellGroups] | None:
        """From the rollups that gave the rows, or else from others that know the figure."""
        if not (pieces := self._pieces):
            return None
        cell = self._cell_of_piece
        if not all(own.rollup and own.rollup.outline.knows(figure) for own in pieces):
            if not (pieces := self.model.tabulate(self.groups, self.condition, figure)):
                return None
            cell = _places_among(self._numbers, self._numbered(pieces))
        place, found = np.full(len(self._count), -1), []
        place[self.shown] = np.arange(len(self))
        for own, cells in zip(
            pieces, np.split(cell, np.cumsum([len(own.rows) for own in pieces])), strict=False
        ):
            assert own.rollup
            kept = slice(None) if len(self) == len(place) else place[cells] >= 0
            found.append(CellGroups(own.rollup, own.groups[kept], place.take(cells[kept])))
        return found

    def sums(self, figure: Figure) -> Sums | None:
        """Of a measure that has only finite values, with that figure."""
        if self.model.finite_ends(figure.column) is None or not (found := self.knowing(figure)):
            return None
        each = [own.rollup.sums[figure.column].take(own.groups) for own in found]
        return Sums.gathered(each, np.concatenate([own.cell for own in found]), len(self))

    def _numbered(self, pieces: Sequence[Tabulated]) -> Ints:
        """Each piece's place among all the combinations of groups."""
        if not self.groups:
            return np.concatenate([0 * own.rows for own in pieces])
        return np.concatenate([np.ravel_multi_index(own.indices, self._shape) for own in pieces])

    def _tabulated(self, measure: int) -> CellTotals | None:
        model = self.model
        if (ends := model.finite_ends(measure)) is None or not (
            found := self.knowing(Figure("sum", measure))
        ):
            return None
        rows, total = np.zeros((2, len(self)))
        for rollup, groups, cell in found:
            rows += np.bincount(cell, rollup.sums[measure].valued.take(groups), len(self))
            total += np.bincount(cell, rollup.sums[measure].total.take(groups), len(self))
        limits = np.array([[rows, rows], [total, total], ends[:, None].repeat(len(self), axis=1)])
        # Where values may cancel, each cell's own extremes may show that no digit was lost after all.
        if ends[0] < 0 < ends[1] and lost_digits(model, measure, *limits).any():
            return None
        return CellTotals(Totals(rows, total), limits)


def _places_among(ascending: Ints, numbers: Ints) -> Ints:
    if not len(ascending) or ascending[-1] > 4 * len(numbers):
        return np.searchsorted(ascending, numbers)
    places = np.zeros(ascending[-1] + 1, dtype=np.intp)
    places[ascending] = np.arange(len(ascending))
    return places.take(numbers)


def crosstab(
    model: Model,
    dimensions: Sequence[Dimension],
    condition: Boxes,
    measures: Sequence[int],
    bounded: bool,
    min_count: float,
) -> tuple[tuple[Ints, ...], list[np.ma.MaskedArray]]:
    """Each row's group in each column (G,), and its figures (G,) or bounds (5, G).

    The figures are the count, then the sum and the average of each measure.
    """
    hulls = {each.column: each.hull for each in dimensions if each.hull}
    cells = Crosstab(model, {each.column: each.selection for each in dimensions}, condition, hulls)
    if min_count <= 0:
        _require_few(cells.boxes - len(cells) * len(condition.query))
        cells.show_possible()
    cells.keep(cells.count >= min_count)
    if bounded:
        _require_few(len(cells) * len(condition.query))
    figures = cells.bounds if bounded else cells.estimates
    found = figures(["count"], None, cells.totals(None))
    for measure in measures:
        found += figures(["sum", "avg"], measure, cells.totals(measure))
    return cells.indices, found


def _occupied(model: Model, groups: Mapping[int, Selection], condition: Boxes) -> tuple[Ints, ...]:
    """The combinations of groups that may hold a row, in order: for each column, their groups."""
    allowed = [_allowed(selection, hull_of(condition, j)) for j, selection in groups.items()]
    shape = tuple(map(len, allowed))
    if model.clustered and prod(shape) <= MOST_GROUPS:
        indices = np.indices(shape).reshape(len(shape), prod(shape))
        return tuple(own[index] for own, index in zip(allowed, indices, strict=True))
    found = [[model.outliers.groups(j, selection) for j, selection in groups.items()]]
    found += [_totalled(clustered.part, groups) for clustered in model.clustered]
    sizes = tuple(len(selection.null) for selection in groups.values())
    if prod(sizes) > MOST_NUMBERED or not all(found):
        raise Unsupported(
            f"These groups have {prod(shape):,} combinations, and the limit is {MOST_GROUPS:,}. "
            "Use fewer columns or wider buckets, or fit with that grouping among the totals."
        )
    of_row = np.hstack(found)
    is_allowed = np.all([np.isin(index, own) for index, own in zip(of_row, allowed, strict=True)], axis=0)
    return np.unravel_index(np.unique(np.ravel_multi_index(tuple(of_row[:, is_allowed]), sizes)), sizes)


def _allowed(groups: Selection, hull: Selection | None) -> Ints:
    """Those that may have a value within a `hull_of` the condition."""
    if hull is None:
        return np.arange(len(groups.null))
    if isinstance(groups, Spans) and isinstance(hull, Spans):
        return np.union1d(intersect(groups, hull).box, np.flatnonzero(groups.null & hull.null[0]))
    assert isinstance(groups, Choices) and isinstance(hull, Choices)
    named = set(hull.label)
    is_named = np.array([label in named for label in groups.label], dtype=bool)
    return np.union1d(groups.box[is_named], np.flatnonzero(groups.inverted | (groups.null & hull.null[0])))


def _totalled(part: Part, groups: Mapping[int, Selection]) -> list[Ints]:
    """For each column, where each group of a rollup lies, if the groups of some rollup each lie in one."""
    for rollup in knowing(part, groups.keys(), None):
        found = {
            axis.column: group_of_bucket(buckets, groups[axis.column])[0][index]
            for axis, buckets, index in rollup.axes()
            if axis.column in groups
        }
        if not any((own == SEVERAL).any() for own in found.values()):
            return [found[j] for j in groups]
    return []


def _require_few(boxes: int) -> None:
    if boxes > MOST_BOUNDED_GROUPS:
        raise Unsupported(
            f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
            f"of the condition, not {boxes:,}. Use fewer groups, or raise min_count."
        )
