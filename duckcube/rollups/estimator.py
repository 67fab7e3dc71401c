"""A part's clustered rows, answered from its totals where they can, and elsewhere from its density too."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from duckcube.mixture.estimator import Clustered, certain_points, settle_count
from duckcube.rollups.margins import KeyRuler, LabelRuler, NetRollup, Placed, Ruler
from duckcube.rollups.raking import (
    MarginUse,
    Recipe,
    RollupBounds,
    adding_up,
    fitted,
    held,
    recipe,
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
RECIPES = 1_000  # that a part remembers
_EXACT = 1e-22  # the relative variance of a mean that only doubles have rounded
MOST_AXES = 63  # since each has a bit


class Knowledge(NamedTuple):
    """About B boxes. The last three are as in `RollupBounds`."""

    estimate: Floats  # (2, B) rows and their sum
    bounds: Floats  # (3, 2, B) the least and greatest count, sum and single value
    known: Bools
    rounding: Floats
    told: Floats


class Blended:
    """The estimator of a mixture. Only in a cross-tab do a box's figures depend on the other boxes."""

    is_exact = False

    def __init__(self, clustered: Clustered) -> None:
        self.clustered, self.part, self.rows = clustered, clustered.part, clustered.tables.rows
        self.sources = [NetRollup(self.part, rollup) for rollup in self.part.rollups]
        self.axes = [axis for source in self.sources for axis in source.rulers.items()]
        self.totalled = frozenset(j for j, _ in self.axes)
        self.recipe = lru_cache(RECIPES)(partial(recipe, self.sources, self.part.frames))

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

    def place(self, boxes: Boxes) -> Placed:
        return Placed(boxes, self.clustered.firm.slabs(boxes))

    def knowledge(self, placed: Placed, measure: int | None) -> Knowledge:
        boxes, none = placed.every, np.zeros(len(placed))
        if self.totalled.isdisjoint(boxes.columns):
            estimate, bounds = (
                self.clustered.estimate(boxes, measure),
                self.clustered.guarantee(boxes, measure),
            )
            return Knowledge(estimate[:2], bounds, none > 0, none, np.array([none, none + np.inf]))
        return self._tightened(self._from_totals(placed, measure), boxes, measure)

    def resolves(self, placed: Placed, column: int) -> Bools:
        """(B,) whether the buckets of some rollup fit each box exactly on this column."""
        cuts = [placed.reach(j, ruler).cuts for j, ruler in self.axes if j == column]
        return placed.per_box(column, ~np.all(cuts, axis=0)) if cuts else np.zeros(len(placed), dtype=bool)

    def certain_values(self, boxes: Boxes, measure: int) -> list[Floats]:
        """For each box, extremes of the groups that it takes whole, less any that may be an outlier's."""
        found: list[Floats] = [np.zeros(0)] * len(boxes.query)
        outliers = self.part.outliers.columns[measure]
        assert isinstance(outliers, Ordered)
        theirs = to_numbers(self.part.columns[measure], outliers.keys[~outliers.null])
        for placed, own in self.alike(self.place(boxes), measure):
            kept_out = {
                j for j, slab in placed.slabs.items() if placed.per_box(j, slab.filters(j == measure)).any()
            }
            margins = [
                each for each, _ in own.limiting if each.has_extremes(measure) and kept_out <= each.columns
            ]
            ends = np.reshape(
                [placed.extremes(each, measure, whole=True) for each in margins], (-1, len(placed))
            ).T
            for place, values, is_sure in zip(
                placed.places, ends, np.isfinite(ends) & ~np.isin(ends, theirs), strict=True
            ):
                found[place] = values[is_sure]
        return found

    def alike(self, placed: Placed, measure: int | None) -> Iterator[tuple[Placed, Recipe]]:
        """The boxes, in sets that have one recipe."""
        slabs = placed.slabs
        filtering = {j: placed.per_box(j, slab.filters(j == measure)) for j, slab in slabs.items()}
        # Of the other columns it matters only whether any filters, which spares a recipe for each set.
        others = [j for j in slabs if j not in self.totalled and j != measure]
        any_other = np.asarray(np.logical_or.reduce([filtering[j] for j in others]))
        filtering |= dict.fromkeys(others, any_other)
        blurs = {
            ruler: placed.per_box(j, placed.reach(j, ruler).blurs) for j, ruler in self.axes if j in slabs
        }
        for members in _with_same_flags(np.array([*filtering.values(), *blurs.values()])):
            filters = frozenset(j for j, does in filtering.items() if does[members[0]])
            blurred = frozenset(ruler for ruler, does in blurs.items() if does[members[0]])
            yield placed.take(members), self.recipe(filters, blurred, measure)

    def _from_totals(self, placed: Placed, measure: int | None, estimating: bool = True) -> Knowledge:
        """With the bounds of the frames and totals alone, and estimates of 0 unless `estimating`."""
        size = len(placed)
        found = Knowledge(
            np.zeros((2, size)),
            np.zeros((3, 2, size)),
            np.zeros(size, dtype=bool),
            np.zeros(size),
            np.zeros((2, size)),
        )
        for some, own in self.alike(placed, measure):
            limits = RollupBounds(some, own.limiting, self.rows, measure)
            if estimating:
                found.estimate[:, some.places] = self._within(limits, own, measure)
            found.bounds[:, :, some.places] = limits.count, limits.total, limits.value
            found.known[some.places], found.rounding[some.places] = limits.known, limits.rounding
            found.told[:, some.places] = limits.told
        return found

    def _tightened(self, found: Knowledge, boxes: Boxes, measure: int | None) -> Knowledge:
        """By the subclusters' bounds, in place."""
        if len(unknown := np.flatnonzero(~found.known)):
            own = found.bounds[:, :, unknown]
            theirs = self.clustered.guarantee(chosen_boxes(boxes, unknown), measure)
            found.bounds[:, 0, unknown] = np.fmax(own, theirs)[:, 0]
            found.bounds[:, 1, unknown] = np.fmin(own, theirs)[:, 1]
        if measure is not None:
            found.bounds[2][:, found.bounds[0, 1] == 0] = [[np.inf], [-np.inf]]
        return found

    def _within(self, limits: RollupBounds, recipe: Recipe, measure: int | None) -> Floats:
        """(2, B) rows and their sum."""
        placed = limits.placed
        if not recipe.limiting:  # as if they had been asked without the columns that totals are kept by
            boxes, place = placed.boxes_on(placed.slabs)
            return self.clustered.estimate(boxes, measure)[:2, place]
        estimate = np.array([limits.count[1], limits.answer])
        if len(unknown := np.flatnonzero(~limits.known)):
            estimate[:, unknown] = fitted(self.clustered, placed.take(unknown), recipe, measure)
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


class FlatTotals:
    def __init__(self, blended: Blended) -> None:
        self.blended = blended
        self.axes = blended.axes
        self.places = {ruler: place for place, (_, ruler) in enumerate(self.axes)}
        # The columns that C cannot take: it has no firm frames, and no keys beyond 64 bits.
        self.unfit = frozenset(
            j
            for j, ruler in self.axes
            if isinstance(ruler, KeyRuler) and object in (ruler.ends[0].dtype, ruler.ends[1].dtype)
        )
        self.fields: tuple[Any, Any] | None = None
        if blended.clustered.soft or len(self.axes) > MOST_AXES:
            self.unfit = blended.totalled
        elif self.axes:
            self.fields = (
                tuple(_axis(j, ruler) for j, ruler in self.axes),
                lru_cache(RECIPES)(self._recipe),
            )

    def _recipe(self, position: int, blurs: int, filters: frozenset[int]) -> tuple[Any, int]:
        """Its margins, and the place of one that covers. Each comes after those that it refers to."""
        blurred = frozenset(ruler for ruler, place in self.places.items() if blurs >> place & 1)
        measure = None if position < 0 else position
        recipe = self.blended.recipe(filters, blurred, measure)
        margins: list[tuple[Any, ...]] = []

        def added(reading: MarginUse, is_limiting: bool = False, power: int = 0) -> int:
            (margin, summed), axes = reading, []
            for j, ruler in margin.rulers.items():
                sharing = [-1, -1]
                if len(margin.shape) > 1 and isinstance(ruler, KeyRuler) and not is_limiting:
                    sharing = list(map(added, recipe.sharing(reading, j)))
                axes.append((self.places[ruler], *sharing))
            extremes = {
                j: margin.extremes(j)
                for j in {*filters, measure}
                if j is not None and is_limiting and margin.has_extremes(j)
            }
            margins.append(
                (
                    tuple(axes),
                    margin.numbers,
                    margin.cells(summed),
                    extremes,
                    summed is not None,
                    is_limiting,
                    power,
                )
            )
            return len(margins) - 1

        for reading in recipe.limiting:
            added(reading, is_limiting=True)
        for reading, power in () if recipe.covering else recipe.factors.items():
            added(reading, power=power)
        covering = added(recipe.covering) if recipe.covering else -1
        return tuple(margins), covering


def _axis(column: int, ruler: Ruler) -> tuple[Any, ...]:
    if isinstance(ruler, LabelRuler):
        return column, ruler.keys.positions, None, None, None
    return column, None, *ruler.ends, ruler.rows_before


def _weighted_points(blended: Blended, boxes: Boxes, measure: int) -> Iterator[Floats]:
    """For each box, (6, M) the fields of a Distribution."""
    count, picks = len(boxes.query), dict(boxes.picks)
    own = take_boxes(boxes.columns[measure], picks[measure][:1]) if measure in picks else None
    pieces, certain = _pieces(blended.clustered, boxes, measure, own)
    if not blended.totalled.isdisjoint(boxes.columns):
        single = Boxes(1, boxes.query[:1], {measure: own} if own else {})
        finite = restrict(single, measure, *finite_range(blended.part.columns[measure])).columns
        boxes = Boxes(count, boxes.query, boxes.columns | finite, picks | {measure: 0 * boxes.query})
        rows, _, least, greatest = blended.estimate(boxes, measure)
        pieces = list(map(_held, pieces, settle_count(rows, blended.rows), least, greatest))
        certain = list(map(np.append, certain, blended.certain_values(boxes, measure)))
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
    clustered: Clustered, boxes: Boxes, measure: int, own: Selection | None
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
    frame, takes_all = clustered.part.frames[measure], np.ones(size, dtype=bool)
    for j, slab in clustered.slabs(Boxes(size, boxes.query, others)).items():
        takes_all &= slab.sure_rows[boxes.picks[j]] >= clustered.tables.rows
    ends = [np.intersect1d(frame.low, pieces.low), np.intersect1d(frame.high, pieces.high)]
    sure = to_numbers(frame.column, np.concatenate(ends))
    return [found[:, box, kept[box]] for box in range(size)], [sure[: len(sure) * does] for does in takes_all]
