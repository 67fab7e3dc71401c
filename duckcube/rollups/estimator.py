"""A part's clustered rows, answered from its totals where they can, and elsewhere from its density too."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from duckcube.mixture.estimator import MixtureEstimator, certain_points, settle_count
from duckcube.rollups.margins import AxisIndex, KeyAxisIndex, LabelAxisIndex, LocatedBoxes, NetRollup
from duckcube.rollups.raking import (
    MarginUse,
    Raking,
    RollupBounds,
    adding_up,
    fitted,
    held,
    raking,
    within_values,
)
from duckcube.values.arrays import Bools, Floats, Ints, distinct, members_of_groups
from duckcube.values.boxes import (
    Boxes,
    Selection,
    Spans,
    chosen_boxes,
    intersect,
    one_span_each,
    restrict,
    take_boxes,
)
from duckcube.values.keys import finite_range, to_numbers
from duckcube.values.rows import Ordered

POINTS_PER_PIECE = 16  # that stand for the rows in a bin: more are finer, and slower
_EVEN = (np.arange(POINTS_PER_PIECE) + 0.5) / POINTS_PER_PIECE
RAKINGS = 1_000  # that a part remembers
_EXACT = 1e-22  # the relative variance of a mean that only doubles have rounded
MOST_AXES = 63  # since each has a bit


class RakedFigures(NamedTuple):
    """About B boxes. The last three are as in `RollupBounds`."""

    estimate: Floats  # (2, B) rows and their sum
    bounds: Floats  # (3, 2, B) the least and greatest count, sum and single value
    known: Bools
    rounding: Floats
    told: Floats


class RakedMixture:
    """The estimator of a mixture. Only in a cross-tab do a box's figures depend on the other boxes."""

    is_exact = False

    def __init__(self, clustered: MixtureEstimator) -> None:
        self.clustered, self.part, self.rows = clustered, clustered.part, clustered.tables.rows
        self.sources = [NetRollup(self.part, rollup) for rollup in self.part.raked_rollups]
        self.axes = [axis for source in self.sources for axis in source.axis_indexes.items()]
        self.totalled = frozenset(j for j, _ in self.axes)
        self.raking = lru_cache(RAKINGS)(partial(raking, self.sources, self.part.marginals))

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and the least and greatest value that one can have."""
        if self.totalled.isdisjoint(boxes.columns):
            return self.clustered.estimate(boxes, measure)
        found, bounds, known, rounding, _ = self._from_totals(self.place(boxes), measure)
        # Exact totals add up already.
        if boxes.union and not (
            known.all() and (rounding <= _EXACT * found[1] ** 2 / np.maximum(found[0], 1) ** 2).all()
        ):
            found = adding_up(found, bounds, self._of_union(boxes.union, measure))
        return np.vstack([found, bounds[2]])

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        """(3, 2, B) the least and greatest count, sum and single value."""
        if self.totalled.isdisjoint(boxes.columns):
            return self.clustered.guarantee(boxes, measure)
        found = self._from_totals(self.place(boxes), measure, estimating=False)
        return self._tightened(found, boxes, measure).bounds

    def points(self, boxes: Boxes, measure: int) -> list[Floats]:
        with np.errstate(all="ignore"):
            return list(_weighted_points(self, boxes, measure))

    def place(self, boxes: Boxes) -> LocatedBoxes:
        return LocatedBoxes(boxes, self.clustered.firm.bin_ranges(boxes))

    def figures(self, located: LocatedBoxes, measure: int | None) -> RakedFigures:
        boxes, none = located.every, np.zeros(len(located))
        if self.totalled.isdisjoint(boxes.columns):
            estimate = self.clustered.estimate(boxes, measure)
            bounds = self.clustered.guarantee(boxes, measure)
            return RakedFigures(estimate[:2], bounds, none > 0, none, np.array([none, none + np.inf]))
        return self._tightened(self._from_totals(located, measure), boxes, measure)

    def resolves(self, located: LocatedBoxes, column: int) -> Bools:
        """(B,) whether the buckets of some rollup fit each box exactly on this column."""
        cuts = [located.overlap(j, index).cuts for j, index in self.axes if j == column]
        return located.per_box(column, ~np.all(cuts, axis=0)) if cuts else np.zeros(len(located), dtype=bool)

    def certain_values(self, boxes: Boxes, measure: int) -> list[Floats]:
        """For each box, extremes of the groups that it takes whole, less any that may be an outlier's."""
        found: list[Floats] = [np.zeros(0)] * len(boxes.query)
        outliers = self.part.outliers.columns[measure]
        assert isinstance(outliers, Ordered)
        theirs = to_numbers(self.part.columns[measure], outliers.keys[~outliers.null])
        for located, own in self.alike(self.place(boxes), measure):
            kept_out = {j for j, does in located.filtering(measure).items() if does.any()}
            margins = [m for m, _ in own.limiting if m.has_extremes(measure) and kept_out <= m.columns]
            extremes = [located.extremes(margin, measure, whole=True) for margin in margins]
            ends = np.reshape(extremes, (-1, len(located))).T
            is_sure = np.isfinite(ends) & ~np.isin(ends, theirs)
            for place, values, sure in zip(located.places, ends, is_sure, strict=True):
                found[place] = values[sure]
        return found

    def alike(self, located: LocatedBoxes, measure: int | None) -> Iterator[tuple[LocatedBoxes, Raking]]:
        """The boxes, in sets that have one raking."""
        filtering = located.filtering(measure)
        # Of the other columns it matters only whether any filters, which spares a raking for each set.
        others = [j for j in filtering if j not in self.totalled and j != measure]
        any_other = np.asarray(np.logical_or.reduce([filtering[j] for j in others]))
        filtering |= dict.fromkeys(others, any_other)
        axes = ((j, index) for j, index in self.axes if j in filtering)
        coarse = {index: located.per_box(j, located.overlap(j, index).is_coarse) for j, index in axes}
        for members in _with_same_flags(np.array([*filtering.values(), *coarse.values()])):
            filters = frozenset(j for j, does in filtering.items() if does[members[0]])
            too_coarse = frozenset(index for index, does in coarse.items() if does[members[0]])
            yield located.take(members), self.raking(filters, too_coarse, measure)

    def _from_totals(
        self, located: LocatedBoxes, measure: int | None, estimating: bool = True
    ) -> RakedFigures:
        """With the bounds of the marginals and totals alone, and estimates of 0 unless `estimating`."""
        estimate, told = np.zeros((2, 2, size := len(located)))
        found = RakedFigures(estimate, np.zeros((3, 2, size)), np.zeros(size, bool), np.zeros(size), told)
        for some, own in self.alike(located, measure):
            limits = RollupBounds(some, own.limiting, self.rows, measure)
            if estimating:
                found.estimate[:, some.places] = self._within(limits, own, measure)
            found.bounds[:, :, some.places] = limits.count, limits.total, limits.value
            found.known[some.places], found.rounding[some.places] = limits.known, limits.rounding
            found.told[:, some.places] = limits.told
        return found

    def _tightened(self, found: RakedFigures, boxes: Boxes, measure: int | None) -> RakedFigures:
        """By the subclusters' bounds, in place."""
        if len(unknown := np.flatnonzero(~found.known)):
            own = found.bounds[:, :, unknown]
            theirs = self.clustered.guarantee(chosen_boxes(boxes, unknown), measure)
            found.bounds[:, 0, unknown] = np.fmax(own, theirs)[:, 0]
            found.bounds[:, 1, unknown] = np.fmin(own, theirs)[:, 1]
        if measure is not None:
            found.bounds[2][:, found.bounds[0, 1] == 0] = [[np.inf], [-np.inf]]
        return found

    def _within(self, limits: RollupBounds, raking: Raking, measure: int | None) -> Floats:
        """(2, B) rows and their sum."""
        located = limits.located
        if not raking.limiting:  # as if they had been asked without the columns that totals are kept by
            boxes, place = located.boxes_on(located.bin_ranges)
            return self.clustered.estimate(boxes, measure)[:2, place]
        estimate = np.array([limits.count[1], limits.answer])
        if len(unknown := np.flatnonzero(~limits.known)):
            estimate[:, unknown] = fitted(self.clustered, located.take(unknown), raking, measure)
        return held(estimate, limits.count, limits.total)

    def _of_union(self, union: Boxes, measure: int | None) -> Floats:
        if not union.columns:
            return np.array([self.rows, 0.0])
        return within_values(*self.estimate(union, measure))[:, 0]


def _with_same_flags(flags: Bools) -> list[Ints]:
    """From (F, B), the boxes that have each pattern."""
    pattern: Ints = np.zeros(flags.shape[1], dtype=np.intp)
    for flag in flags[flags.any(axis=1) & ~flags.all(axis=1)]:
        pattern = distinct(2 * pattern + flag)[1]
    return members_of_groups(pattern, int(pattern.max()) + 1) if pattern.any() else [np.arange(len(pattern))]


class FlatRollups:
    """A part's rollups and rakings, as the tuples that native/ask/bind_rake.c reads."""

    def __init__(self, raked: RakedMixture) -> None:
        self.raked, self.axes = raked, raked.axes
        self.places = {index: place for place, (_, index) in enumerate(self.axes)}
        # The columns that C cannot take: it has no firm marginals, and no keys beyond 64 bits.
        ordered = ((j, index.ends) for j, index in self.axes if isinstance(index, KeyAxisIndex))
        self.unfit = frozenset(j for j, (low, high) in ordered if object in (low.dtype, high.dtype))
        self.fields: tuple[Any, Any] | None = None
        if raked.clustered.soft or len(self.axes) > MOST_AXES:
            self.unfit = raked.totalled
        elif self.axes:
            self.fields = tuple(_axis(j, index) for j, index in self.axes), lru_cache(RAKINGS)(self._raking)

    def _raking(self, position: int, coarse: int, filters: frozenset[int]) -> tuple[Any, int]:
        """Its margins, and the place of one that covers. Each comes after those that it refers to."""
        too_coarse = frozenset(index for index, place in self.places.items() if coarse >> place & 1)
        measure = None if position < 0 else position
        raking = self.raked.raking(filters, too_coarse, measure)
        margins: list[tuple[Any, ...]] = []

        def added(use: MarginUse, is_limiting: bool = False, power: int = 0) -> int:
            (margin, summed), axes = use, []
            for j, index in margin.axis_indexes.items():
                sharing = [-1, -1]
                if len(margin.shape) > 1 and isinstance(index, KeyAxisIndex) and not is_limiting:
                    sharing = list(map(added, raking.sharing(use, j)))
                axes.append((self.places[index], *sharing))
            read = {*filters, measure} if is_limiting else ()
            extremes = {j: margin.extremes(j) for j in read if j is not None and margin.has_extremes(j)}
            cells, has_sums = margin.cells(summed), summed is not None
            margins.append((tuple(axes), margin.numbers, cells, extremes, has_sums, is_limiting, power))
            return len(margins) - 1

        for use in raking.limiting:
            added(use, is_limiting=True)
        for use, power in () if raking.covering else raking.factors.items():
            added(use, power=power)
        covering = added(raking.covering) if raking.covering else -1
        return tuple(margins), covering


def _axis(column: int, index: AxisIndex) -> tuple[Any, ...]:
    if isinstance(index, LabelAxisIndex):
        return column, index.keys.positions, None, None, None
    return column, None, *index.ends, index.rows_before


def _weighted_points(raked: RakedMixture, boxes: Boxes, measure: int) -> Iterator[Floats]:
    """For each box, (6, M) the fields of a Distribution."""
    count, picks = len(boxes.query), dict(boxes.picks)
    own = take_boxes(boxes.columns[measure], picks[measure][:1]) if measure in picks else None
    pieces, certain = _pieces(raked.clustered, boxes, measure, own)
    if not raked.totalled.isdisjoint(boxes.columns):
        single = Boxes(1, boxes.query[:1], {measure: own} if own else {})
        finite = restrict(single, measure, *finite_range(raked.part.columns[measure])).columns
        boxes = Boxes(count, boxes.query, boxes.columns | finite, picks | {measure: 0 * boxes.query})
        rows, _, least, greatest = raked.estimate(boxes, measure)
        pieces = list(map(_held, pieces, settle_count(rows, raked.rows), least, greatest))
        certain = list(map(np.append, certain, raked.certain_values(boxes, measure)))
    for each, sure in zip(pieces, certain, strict=True):
        is_wide = each[2] < each[3]
        (rows, middle, low, high, share), narrow = each[:, is_wide, None], each[:, ~is_wide]
        value = low + np.nan_to_num(high - low) * _EVEN ** (1 / middle - 1)  # which has its mean at `middle`
        points = np.array(np.broadcast_arrays(value, rows / POINTS_PER_PIECE, low, high, share, 0.0))
        narrow = np.vstack([narrow[[2, 0, 2, 3, 4]], np.zeros(narrow.shape[1])])
        yield np.hstack([points.reshape(6, -1), narrow, certain_points(sure, 0.0)])


def _held(pieces: Floats, rows: float, least: float, greatest: float) -> Floats:
    """The same pieces, with the finite ones held to the rows and the extremes that totals know of."""
    finite = np.isfinite(pieces[2])
    count, middle, low, high, share = pieces[:, finite & (pieces[2] <= greatest) & (pieces[3] >= least)]
    scale, low, high = rows / count.sum(), np.maximum(low, least), np.minimum(high, greatest)
    own = np.array([count * scale, middle, low, high, np.minimum(share * scale, 1)])
    if not (rows > 0 and least <= greatest):
        own = own[:, :0]
    elif not len(count):
        own = np.array([[rows], [0.5], [least], [greatest], [0.0]])
    return np.hstack([own, pieces[:, ~finite]])


def _pieces(
    clustered: MixtureEstimator, boxes: Boxes, measure: int, own: Selection | None
) -> tuple[list[Floats], list[Floats]]:
    """By the density, for each box: (5, P) each piece's rows, their mean's place, its ends and share.

    And for each box, values that it surely has. `own` is what they all take of the measure.
    """
    pieces, size = one_span_each(*clustered.density.columns[measure].pieces()), len(boxes.query)
    if isinstance(own, Spans):
        pieces = intersect(pieces, own)
        pieces = one_span_each(pieces.low, pieces.high)
    if not len(pieces.box):
        return [np.zeros((5, 0))] * size, [np.zeros(0)] * size
    others = {j: selection for j, selection in boxes.columns.items() if j != measure}
    picks = {j: boxes.picks[j].repeat(len(pieces.box)) for j in others} | {measure: np.tile(pieces.box, size)}
    each = Boxes(len(picks[measure]), np.arange(len(picks[measure])), {**others, measure: pieces}, picks)
    count, total, *extremes = clustered.estimate(each, measure).reshape(4, size, -1)
    low = to_numbers(clustered.part.columns[measure], pieces.low)
    finite = np.isfinite(low)
    low, high = np.where(finite, extremes, low)
    count = settle_count(count, clustered.tables.rows)
    kept = np.where(finite, count > 0, count >= 0.5) & ~(low > high)
    middle = np.clip(np.nan_to_num((total / count - low) / np.nan_to_num(high - low), nan=0.5), 0.02, 0.98)
    every = clustered.estimate(Boxes(len(pieces.box), pieces.box, {measure: pieces}), None)[0]
    found = np.array([count, middle, low, high, np.fmin(count / every, 1)])
    # Where no other column keeps a row out, the ends of bins are values of real rows.
    marginal, takes_all = clustered.part.marginals[measure], np.ones(size, dtype=bool)
    for j, bin_range in clustered.bin_ranges(Boxes(size, boxes.query, others)).items():
        takes_all &= bin_range.sure_rows[boxes.picks[j]] >= clustered.tables.rows
    ends = [np.intersect1d(marginal.low, pieces.low), np.intersect1d(marginal.high, pieces.high)]
    sure = to_numbers(marginal.column, np.concatenate(ends))
    return [found[:, box, kept[box]] for box in range(size)], [sure[: len(sure) * does] for does in takes_all]
