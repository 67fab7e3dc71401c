"""Raking: the density's estimates, scaled to the margins and held within what those guarantee.

It is one sweep of iterative proportional fitting, on the box alone. Each factor is what a margin has in the
box, over what the density has there. Margins that share columns would correct for those twice, so what they
share is divided out again, as in a junction tree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from duckcube.mixture.estimator import MixtureEstimator
from duckcube.model.grouping import implies
from duckcube.model.marginal import Marginal
from duckcube.rollups.margins import (
    AxisIndex,
    Covered,
    GroupSums,
    KeyAxisIndex,
    LocatedBoxes,
    Margin,
    NetRollup,
)
from duckcube.values.arrays import Bools, Floats
from duckcube.values.boxes import Spans

NO_ROWS = 1e-9  # an estimate below this is rounding, and says nothing of shares

# Groups with the same few values, such as the days of a timetable, are rounded the same way. So the variance
# of several is taken as up to the first of these times that of independent ones, and the second share of
# their slack to add up. More is safer for such groups, and too wide for others. Set on flights' distances.
MOST_ALIKE, ALL_ALIKE = 3.0, 0.06
_ADDS_UP = 1e-13  # relative: what rounding leaves between groups and their total


class MarginUse(NamedTuple):
    """A margin, and what is read of it."""

    margin: Margin
    measure: int | None  # if its sums are read too


class Raking(NamedTuple):
    """The margins that answer boxes which filter by certain columns, and how they combine."""

    filters: frozenset[int]
    limiting: list[MarginUse]  # that bound the answer
    factors: dict[MarginUse, int]  # each with its power
    # By column, the margin on it alone that shares out cut buckets.
    finest: Mapping[int, MarginUse]
    covering: MarginUse | None  # that needs no density at all

    def sharing(self, use: MarginUse, column: int) -> tuple[MarginUse, MarginUse]:
        """What shares out a margin's cut buckets: the finest margin on that column alone, and its own."""
        finest, measure = self.finest[column]
        measure = None if use.measure is None else measure
        return MarginUse(finest, measure), MarginUse(use.margin.source.on(frozenset([column])), measure)


def raking(
    sources: Sequence[NetRollup],
    marginals: Sequence[Marginal],
    filters: frozenset[int],
    too_coarse: frozenset[AxisIndex],
    measure: int | None,
) -> Raking:
    """`too_coarse` has the axes that are too coarse for the boxes. The measure may be among `filters`."""
    margins = [source.on(filters) for source in sources if not filters.isdisjoint(source.axis_indexes)]
    summed = None if measure in filters else measure
    # A margin's sums say nothing of a measure that filters, unless it is one of the margin's own columns.
    limiting = [
        _use_of(margin, measure if measure in margin.columns else summed)
        for margin in _best(margins, measure, {*filters, measure})
    ]
    fine = ({j for j, index in own.axis_indexes.items() if index not in too_coarse} for own in sources)
    usable = [(source, filters & columns) for source, columns in zip(sources, fine, strict=True)]
    finest = {}
    for j in sorted(filters):
        if alone := [source.on(frozenset([j])) for source, columns in usable if j in columns]:
            finest[j] = _use_of(_most_telling_first(alone, summed)[0], summed)
    joint = _best([source.on(columns) for source, columns in usable if len(columns) > 1], summed)
    powers = _powers(finest, _most_telling_first(joint, summed), summed)
    factors = {r: power for r, power in powers.items() if power and not _is_in_marginal(r, marginals)}
    whole = (use for use, power in powers.items() if power > 0 and use.margin.columns == filters)
    covering = next((use for use in whole if use.measure == measure), None)
    return Raking(filters, limiting, factors, finest, covering)


def _use_of(margin: Margin, measure: int | None) -> MarginUse:
    return MarginUse(margin, measure if margin.detail(measure) else None)


def _most_telling_first(margins: Iterable[Margin], measure: int | None) -> list[Margin]:

    return sorted(
        margins, key=lambda m: (not m.detail(measure), -len(m.shape), -len(m.numbers), -m.detail(measure))
    )


def _powers(
    finest: Mapping[int, MarginUse], joint: Sequence[Margin], measure: int | None
) -> Counter[MarginUse]:
    """Each column starts as a tree of its own, and a joint margin counts if it joins some."""
    powers, trees = Counter(finest.values()), [frozenset([j]) for j in finest]
    for margin in joint:
        if len(met := [tree for tree in trees if tree & margin.columns]) > 1:
            trees = [*(tree for tree in trees if tree not in met), frozenset().union(*met)]
            powers[own := _use_of(margin, measure)] += 1
            for shared in (tree & margin.columns for tree in met):
                lesser = margin.source.on(shared) if len(shared) > 1 else finest[min(shared)].margin
                powers[_use_of(lesser, own.measure)] -= 1
    return powers


def _is_in_marginal(use: MarginUse, marginals: Sequence[Marginal]) -> bool:
    """Whether it is only the counts of labels that a marginal lists too."""
    first, *others = (marginals[j] for j in use.margin.columns)
    return not others and use.measure is None and bool(first.labels) and not first.unlisted


def _best(
    margins: Sequence[Margin], measure: int | None, extremes: Iterable[int | None] = ()
) -> list[Margin]:
    """Without those that another says all of: by its buckets, the measure's sums, and these extremes."""

    def says_all_of(one: Margin, other: Margin) -> bool:
        has_more = all(one.has_extremes(j) >= other.has_extremes(j) for j in extremes)
        is_as_exact = one.detail(measure) >= other.detail(measure)
        return has_more and is_as_exact and implies(one.grouping, other.grouping)

    kept: list[Margin] = []
    for margin in margins:
        if not any(says_all_of(other, margin) for other in kept):
            kept = [*(other for other in kept if not says_all_of(margin, other)), margin]
    return kept


def fitted(clustered: MixtureEstimator, located: LocatedBoxes, raking: Raking, measure: int | None) -> Floats:
    """(2, B) the rows in each box, and their sum."""
    # A mean is corrected by a factor, or by a difference if values may cancel.
    is_signed = measure is not None and clustered.part.marginals[measure].ends[0].min(initial=0) < 0

    def modelled(columns: set[int], of: int | None) -> Floats:
        boxes, place = located.boxes_on(columns if of is None else columns | {of})
        return np.asarray(clustered.estimate(boxes, of)[:2, place])

    if raking.covering:
        return _known(located, raking.covering, raking, is_signed)
    rows, total = modelled(set(raking.filters), measure)
    mean = np.where(rows > 0, total / rows, 0.0)
    for use, power in raking.factors.items():
        known = _known(located, use, raking, is_signed)
        guessed = modelled(set(use.margin.columns), use.measure)
        some = (known[0] > 0) & (guessed[0] > NO_ROWS)
        rows = np.where(some, rows * (known[0] / guessed[0]) ** power, 0.0)
        if use.measure is not None:
            theirs, ours = known[1] / known[0], guessed[1] / guessed[0]
            if is_signed:
                mean = mean + power * (theirs - ours)
            else:
                is_usable = (ours > 0) & ((theirs > 0) | (power > 0))
                mean = np.where(is_usable, mean * (theirs / ours) ** power, mean)
    return np.where(rows > 0, [rows, rows * mean], 0.0)


def _known(located: LocatedBoxes, use: MarginUse, raking: Raking, is_signed: bool) -> Floats:
    """(2, B) what a margin has in each box: its whole groups, and a share of those that are cut."""
    margin, measure = use
    whole, touched = located.covered(margin, measure)
    inner, edge = np.array(whole[:2]), np.array(touched[:2]) - whole[:2]
    if whole is touched:
        return inner
    if len(margin.shape) == 1:
        return inner + _pieces(located, use)
    # The share is that which the columns would have each on its own.
    alone = np.ones((3, 2, len(located)))
    for j, index in margin.axis_indexes.items():
        if isinstance(index, KeyAxisIndex):
            finest, coarser = raking.sharing(use, j)
            own, (inside, around) = _known(located, finest, raking, is_signed), located.covered(*coarser)
            alone = alone[:, :1] * np.array([inside[:2], own, around[:2]])
    taken, cut = alone[1] - alone[0], alone[2] - alone[0]
    share = np.where(cut[0] > 0, np.clip(taken[0] / cut[0], 0, 1), 0.0)
    if is_signed:
        shift = np.where(taken[0] > NO_ROWS, taken[1] / taken[0] - cut[1] / cut[0], 0.0)
        total = np.where(share > 0, share * (edge[1] + edge[0] * shift), 0.0)
    else:
        total = edge[1] * np.where((cut[1] > 0) & (share > 0), np.clip(taken[1] / cut[1], 0, 1), share)
    return np.asarray(inner + np.array([share * edge[0], total]))


def _pieces(located: LocatedBoxes, use: MarginUse) -> Floats:
    """(2, B) in the cut buckets of a margin on one column, as the marginal shares them out."""
    ((j, index),), cells = use.margin.axis_indexes.items(), use.margin.cells(use.measure)
    spans = located.every.columns[j]
    assert isinstance(index, KeyAxisIndex) and isinstance(spans, Spans)
    selection, bucket, share = index.pieces(spans)
    group = np.searchsorted(use.margin.numbers, bucket)
    taken = [np.bincount(selection, share * own[group], len(spans.null)) for own in cells[:2]]
    return located.per_box(j, np.array(taken))


class RollupBounds:
    """Of B boxes. `count`, `total` and `value` are (2, B): the least and the greatest."""

    def __init__(
        self, located: LocatedBoxes, uses: Sequence[MarginUse], rows: int, measure: int | None
    ) -> None:
        self.located, self.measure, none = located, measure, np.zeros(len(located))
        kept_out = {j: located.per_box(j, rows - own.sure_rows) for j, own in located.bin_ranges.items()}
        most = np.min([located.per_box(j, own.maybe_rows) for j, own in located.bin_ranges.items()], axis=0)
        self.count = np.array([np.maximum(rows - sum(kept_out.values(), none), 0), most])
        self.total: Floats = np.zeros((2, len(located)))
        self.value: Floats = np.zeros((2, len(located)))
        self.known: Bools = none > 0  # where these leave nothing to the density
        self.answer = none.copy()  # the sum there
        self.told = np.array([none, none + np.inf])  # `count`, by only the margins with what is asked
        self.rounding = none  # the variance that rounded sums give to the mean
        if measure is not None:
            self.value = located.per_box(measure, np.array(located.bin_ranges[measure].extremes))
        summed = []
        for margin, of in uses:
            whole, touched = covered = located.covered(margin, of)
            outside = sum((n for j, n in kept_out.items() if j not in margin.columns and j != of), none)
            self.count = _narrowed(self.count, whole.rows - outside, touched.rows)
            self._by_extremes(margin)
            if of == measure:
                self.told = _narrowed(self.told, whole.rows - outside, touched.rows)
            if of is not None:
                summed.append((covered, outside == 0))
        if measure is not None:
            self._by_sums(located.bin_ranges[measure].marginal.ends, summed)
        self.known |= self.count[1] <= (self.count[0] if measure is None else 0)

    def _by_extremes(self, margin: Margin) -> None:
        located = self.located
        for j, bin_range in located.bin_ranges.items():
            if margin.has_extremes(j):
                ends = located.extremes(margin, j)
                least, greatest = _narrowed(located.per_box(j, np.array(bin_range.extremes)), *ends)
                self.count[1, (least > greatest) & located.per_box(j, bin_range.takes_only_numbers)] = 0
                if j == self.measure:
                    self.value = _narrowed(self.value, *ends)

    def _by_sums(self, ends: tuple[Floats, Floats], summed: Sequence[tuple[Covered, Bools]]) -> None:
        """Each of `summed` comes with whether its columns alone keep rows out."""
        # One more row takes off at most the first of these, and adds at most the second.
        (fewest, most), loss, gain = self.count, ends[0].min(initial=0.0), ends[1].max(initial=0.0)
        value = np.where((most > 0) & (self.value[0] <= self.value[1]), self.value, 0.0)
        lower = [np.where(value[0] < 0, most, fewest) * value[0]]
        upper = [np.where(value[1] > 0, most, fewest) * value[1]]
        for (whole, touched), alone in summed:
            # The touched rows less those that are out; or the whole groups' rows, and those that join them.
            out, joining = touched.rows - fewest, most - whole.rows
            lower += [touched.total - touched.slack - out * gain]
            upper += [touched.total + touched.slack - out * loss]
            lower += [np.where(alone, whole.total - whole.slack + joining * loss, -np.inf)]
            upper += [np.where(alone, whole.total + whole.slack + joining * gain, np.inf)]
            rounding = _rounding_of_mean(touched)
            self.rounding = np.where(self.known, self.rounding, np.maximum(self.rounding, rounding))
            for cells, is_all in ((touched, out == 0), (whole, alone & (joining == 0))):
                rounding = _rounding_of_mean(cells)
                better = is_all & (~self.known | (rounding < self.rounding))
                self.answer[better], self.rounding[better] = cells.total[better], rounding[better]
                self.known |= better
        self.total = np.array([np.fmax.reduce(lower), np.fmin.reduce(upper)])


def _narrowed(limits: Floats, least: Floats, greatest: Floats) -> Floats:
    return np.array([np.maximum(limits[0], least), np.minimum(limits[1], greatest)])


def _rounding_of_mean(cells: GroupSums) -> Floats:
    variance = np.minimum(MOST_ALIKE * cells.rounding, cells.slack**2 / 3) + (ALL_ALIKE * cells.slack) ** 2
    return np.asarray(variance / np.maximum(cells.rows, 1) ** 2)


def held(found: Floats, count: Floats, total: Floats) -> Floats:
    """(2, B) rows and sums within their limits. Rows that are added or taken have the mean of the others."""
    rows = np.clip(found[0], *count)
    scaled = np.where((rows == found[0]) | ~(found[0] > 0), found[1], found[1] * (rows / found[0]))
    return np.array([rows, np.fmin(np.fmax(scaled, total[0]), total[1])])


def within_values(rows: Floats, total: Floats, least: Floats, greatest: Floats) -> Floats:
    """(2, B) rows, and a sum that so many values between these ends could have. No value means no row."""
    some = (rows > 0) & (least <= greatest)
    return np.where(some, [rows, np.clip(total, rows * least, rows * greatest)], 0.0)


def adding_up(found: Floats, limits: Floats, wanted: Floats) -> Floats:
    """(2, B) rows and sums, given (3, 2, B) the limits of those and of a single value, and the two totals."""
    count, total, value = limits
    rows = _spread(found[0], count, wanted[0])
    by_values = np.where(rows > 0, rows * value, 0.0)
    total = np.array([np.fmax(total[0], by_values[0]), np.fmin(total[1], by_values[1])])
    return np.array([rows, _spread(held(found, np.array([rows, rows]), total)[1], total, wanted[1])])


def _spread(figures: Floats, limits: Floats, wanted: float) -> Floats:
    """Each moves in step with its size, as far as it can; what is left goes wherever there is room."""
    for by_size in (True, False):
        missing = wanted - figures.sum()
        if not abs(missing) > _ADDS_UP * np.abs(figures).sum():
            break
        room = np.maximum(limits[1] - figures if missing > 0 else figures - limits[0], 0)
        weight = np.minimum(room, np.abs(figures) if by_size else abs(missing))
        if np.isfinite(all_of_it := weight.sum()) and all_of_it > 0:
            figures = figures + np.copysign(weight, missing) * min(abs(missing) / all_of_it, 1)
    return figures
