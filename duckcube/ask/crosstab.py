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
from duckcube.rollups.margins import SEVERAL, group_of_bucket
from duckcube.summaries.base import Tabulated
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
            self._numbers, self._cell_of_piece = distinct(self._numbered(self._pieces))
            if groups:
                indices = np.unravel_index(self._numbers, self._shape)
                self._every = Combinations(groups, indices, condition, hulls)
            self._count = self._added([own.rows for own in self._pieces], self._cell_of_piece)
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
        if self._pieces and (known := self._tabulated(self._pieces, measure)):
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

    def _numbered(self, pieces: Sequence[Tabulated]) -> Ints:
        """Each piece's place among all the combinations of groups."""
        if not self.groups:
            return np.concatenate([0 * own.rows for own in pieces])
        return np.concatenate([np.ravel_multi_index(own.indices, self._shape) for own in pieces])

    def _added(self, figures: Sequence[Floats | Ints], cell: Ints) -> Floats:
        return np.bincount(cell, np.concatenate(figures), self._every.queries).astype(float, copy=False)

    def _tabulated(self, pieces: Sequence[Tabulated], measure: int) -> CellTotals | None:
        """From the pieces that gave the rows, or else from others that have the measure."""
        model, cell = self.model, self._cell_of_piece
        if (ends := model.finite_ends(measure)) is None:
            return None
        if not all(measure in own.sums for own in pieces):
            if not (others := model.tabulate(self.groups, self.condition, measure)):
                return None
            pieces, cell = others, np.searchsorted(self._numbers, self._numbered(others))
        each = zip(*(own.sums[measure] for own in pieces), strict=True)
        rows, total = (self._added(figures, cell)[self.shown] for figures in each)
        limits = np.array([[rows, rows], [total, total], ends[:, None].repeat(len(self), axis=1)])
        # Where values may cancel, each cell's own extremes may show that no digit was lost after all.
        if ends[0] < 0 < ends[1] and lost_digits(model, measure, *limits).any():
            return None
        return CellTotals(Totals(rows, total), limits)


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
    for rollup in part.rollups:
        found = {
            axis.column: group_of_bucket(buckets, groups[axis.column])[0][index]
            for axis, buckets, index in rollup.axes()
            if axis.column in groups
        }
        if found.keys() == groups.keys() and not any((own == SEVERAL).any() for own in found.values()):
            return [found[j] for j in groups]
    return []


def _require_few(boxes: int) -> None:
    if boxes > MOST_BOUNDED_GROUPS:
        raise Unsupported(
            f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
            f"of the condition, not {boxes:,}. Use fewer groups, or raise min_count."
        )
