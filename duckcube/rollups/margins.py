"""Rollups as they are asked: margins, which are a part's clustered rows by some of a rollup's columns."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import NamedTuple, Self

import numpy as np

from duckcube.mixture.tables import BinRanges
from duckcube.model.grouping import Grouping
from duckcube.model.marginal import Marginal, firm_marginal
from duckcube.model.part import Part
from duckcube.model.rollup import Buckets, Rollup
from duckcube.values.arrays import (
    Bools,
    Floats,
    Ints,
    Keys,
    distinct,
    extremes_of_groups,
    places_in_groups,
    prefix_sums,
    sums_of_groups,
)
from duckcube.values.boxes import (
    Boxes,
    Choices,
    LabelKeys,
    Selection,
    Spans,
    chosen_boxes,
    key_spans,
    merged_with_null,
)
from duckcube.values.keys import as_keys, is_finite, to_numbers
from duckcube.values.rows import Labelled, Ordered

# The rows of a cut bucket are shared out by its own column alone. That is as good as the density, while cut
# buckets hold under this share of all rows: about one run of a subcluster's histogram.
FINE_SHARE = 0.07
_RUNS_AT_ONCE = 2**21
# What is left of a sum less its outliers is off by so much of the stored sum, and of those outliers' sizes.
_STORED_ERROR, _ADDED_ERROR = 1e-13, 4e-16
_SLACK_ERROR = 1 + 1e-5  # a rounded sum may lie a hair more than half a step out


class BucketRuns(NamedTuple):
    """For each of some selections, runs of neighbouring buckets."""

    starts: Ints  # (S + 1,) the runs that earlier selections have
    first: Ints
    after: Ints

    @classmethod
    def of(cls, null: Bools, box: Ints, first: Ints, after: Ints) -> "BucketRuns":
        """From ascending runs that may be empty or overlap, and that count buckets from 0 without NULL's."""
        box, first, after = merged_with_null(null, box, first, after)
        return cls(np.searchsorted(box, np.arange(len(null) + 1)), first, after)

    def added(self, before: Ints) -> Ints:
        """(S,) each selection's sum of a figure, given its sum over earlier buckets."""
        return np.diff(prefix_sums(before[self.after] - before[self.first])[self.starts])


class Overlap(NamedTuple):
    """How S selections of one column meet an axis's buckets."""

    whole: BucketRuns  # the buckets that each selection takes every row of
    touched: BucketRuns  # and those that it may take some of; the same object if they do not differ
    cuts: Bools  # (S,) whether they do for it. Of labels, only the bucket that the unlisted share can be cut
    is_coarse: Bools  # (S,) whether so much of it is in cut buckets that the density knows better


class LabelAxisIndex:
    """An axis of labels."""

    def __init__(self, buckets: Buckets) -> None:
        self.labels, self.has_others = buckets.labels, None in buckets.labels[-1:]
        positions, count = {label: place for place, label in enumerate(self.labels)}, len(self.labels)
        self.keys = LabelKeys(positions, np.arange(count), count, count - 1, int(self.has_others))

    def bucket_of(self, values: Ordered | Labelled) -> Ints:
        assert isinstance(values, Labelled)
        others = len(self.labels) - 1
        places = [self.keys.positions.get(label, others) for label in values.labels.to_pylist()]
        return np.asarray(np.array([*places, -1])[values.codes] + 1)

    def overlap(self, choices: Selection) -> Overlap:
        assert isinstance(choices, Choices)
        unlisted = np.zeros(len(choices.null), dtype=bool)
        if self.has_others:
            is_listed = np.array([label in self.keys.positions for label in choices.label], dtype=bool)
            unlisted[choices.box[~is_listed]] = True
        if not unlisted.any():
            return Overlap(both := self._bucket_runs(choices), both, unlisted, unlisted)

        def naming(kept: Bools) -> BucketRuns:
            labels = [label for label, stays in zip(choices.label, kept.tolist(), strict=True) if stays]
            return self._bucket_runs(replace(choices, box=choices.box[kept], label=labels))

        # Here an unlisted label stands for all of them.
        inverted = choices.inverted[choices.box]
        return Overlap(naming(is_listed | inverted), naming(is_listed | ~inverted), unlisted, unlisted)

    def _bucket_runs(self, choices: Choices) -> BucketRuns:
        spans = key_spans(choices, self.keys)
        return BucketRuns.of(spans.null, spans.box, spans.low, spans.high + 1)


class KeyAxisIndex:
    """An axis of an ordered column."""

    def __init__(self, buckets: Buckets, marginal: Marginal, rows: Ints) -> None:
        """With the rows in each bucket."""
        self.buckets, self.marginal, self.rows_before = buckets, marginal, prefix_sums(rows)

    def bucket_of(self, values: Ordered | Labelled) -> Ints:
        assert isinstance(values, Ordered)
        return np.where(values.null, 0, np.searchsorted(self.buckets.low, values.keys, side="right"))

    @cached_property
    def ends(self) -> tuple[Keys, Keys]:
        """Each bucket's, drawn in to the marginal's lattice: a day of whole seconds ends at 23:59:59."""
        marginal = firm_marginal(self.marginal)
        low, high = self.buckets.low.astype(object), self.buckets.high.astype(object)
        first = np.searchsorted(marginal.high, self.buckets.low)
        after = np.searchsorted(marginal.low, self.buckets.high, side="right")
        live = np.flatnonzero(after > first)
        least = marginal.low[first[live]].astype(object)
        greatest = marginal.high[after[live] - 1].astype(object)
        step = 1 if marginal.strays or marginal.column.is_float else marginal.grid
        start = np.where(least >= low[live], least, -(-low[live] // step) * step)
        end = np.where(greatest <= high[live], greatest, high[live] // step * step)
        kept = np.asarray(start <= end, dtype=bool)
        low[live[kept]], high[live[kept]] = start[kept], end[kept]
        return as_keys(low), as_keys(high)

    def overlap(self, spans: Selection) -> Overlap:
        assert isinstance(spans, Spans)
        first, after, cuts_first, cuts_last = self._located(spans)
        touched = BucketRuns.of(spans.null, spans.box, first, after)
        cuts = np.zeros(len(spans.null), dtype=bool)
        cuts[spans.box[cuts_first | cuts_last]] = True
        if not cuts.any():
            return Overlap(touched, touched, cuts, cuts)
        whole = BucketRuns.of(spans.null, spans.box, first + cuts_first, after - cuts_last)
        inside, around = whole.added(self.rows_before), touched.added(self.rows_before)
        is_coarse = around - inside > np.maximum(inside, FINE_SHARE * self.rows_before[-1])
        return Overlap(whole, touched, cuts, is_coarse)

    def pieces(self, spans: Spans) -> tuple[Ints, Ints, Floats]:
        """Each piece of a cut bucket that is taken: by which selection, of which bucket, and what share."""
        (low, high), (first, after, cuts_first, cuts_last) = self.ends, self._located(spans)
        ends = np.flatnonzero(cuts_first), np.flatnonzero(cuts_last & ~(cuts_first & (after - first == 1)))
        span, bucket = np.append(*ends), np.append(first[ends[0]], after[ends[1]] - 1)
        start, end = np.maximum(spans.low[span], low[bucket]), np.minimum(spans.high[span], high[bucket])
        keys = np.concatenate([start, low[bucket], end, high[bucket]])
        place = self.marginal.locate(keys, np.arange(len(keys)) >= 2 * len(span))
        before, through = (self.marginal.rows_before_bin[place.passed] + place.rows).reshape(2, 2, -1)
        own, all_of_it = through - before
        return spans.box[span], bucket + 1, np.divide(own, all_of_it, out=0 * own, where=all_of_it > 0)

    def _located(self, spans: Spans) -> tuple[Ints, Ints, Bools, Bools]:
        """Each span's first bucket and the one after its last, and whether it cuts the first and the last."""
        low, high = self.ends
        first, after = np.searchsorted(high, spans.low), np.searchsorted(low, spans.high, side="right")
        cuts_first = np.searchsorted(low, spans.low) > first
        return first, after, cuts_first, np.searchsorted(high, spans.high, side="right") < after


AxisIndex = LabelAxisIndex | KeyAxisIndex


class GroupSums(NamedTuple):
    """Figures that add up, of G groups or of B boxes. Without a measure, all but `rows` are 0."""

    rows: Floats  # with a measure, those that have a finite value
    total: Floats
    slack: Floats  # the most that `total` is off
    rounding: Floats  # and its variance


class GroupRuns(NamedTuple):
    """The groups of some boxes, as R runs."""

    box: Ints
    ends: Ints  # (2R,) each run's first group, and the one after its last

    def reduce(self, operation: np.ufunc, figures: Floats, into: Floats) -> None:
        """Gather figures (G + 1,), of which the last is never used, into those of the boxes."""
        operation.at(into, self.box, operation.reduceat(figures, self.ends)[::2])


class NetRollup:
    """A rollup less the part's outliers, which answer for themselves."""

    def __init__(self, part: Part, rollup: Rollup) -> None:
        self.rollup, self.outliers, self.columns = rollup, part.outliers, part.columns
        self.axis_indexes: dict[int, AxisIndex] = {}
        for axis, buckets, bucket in rollup.axes():
            j, rows = axis.column, sums_of_groups(rollup.n, bucket, len(buckets))
            if part.columns[j].is_label:
                self.axis_indexes[j] = LabelAxisIndex(buckets)
            else:
                self.axis_indexes[j] = KeyAxisIndex(buckets, part.marginals[j], rows)
        self._margins: dict[frozenset[int], Margin] = {}

    def on(self, columns: frozenset[int]) -> "Margin":
        own = columns.intersection(self.axis_indexes)
        return self._margins.get(own) or self._margins.setdefault(own, Margin(self, own))

    def cells(self, measure: int | None) -> GroupSums:
        group, groups = self._group_of_outliers, len(self.rollup.n)
        if measure is None:
            rows = self.rollup.n - np.bincount(group, minlength=groups)
            return GroupSums(np.maximum(rows, 0.0), *np.zeros((3, groups)))
        sums, values = self.rollup.sums[measure], self.outliers.columns[measure]
        column = self.columns[measure]
        assert isinstance(values, Ordered)
        valued = ~values.null & is_finite(column, values.keys)
        group, numbers = group[valued], to_numbers(column, values.keys[valued])
        taken, size = np.bincount(group, minlength=groups), np.bincount(group, np.abs(numbers), groups)
        rows, total = np.maximum(sums.valued - taken, 0.0), sums.total - np.bincount(group, numbers, groups)
        stored = _STORED_ERROR * np.abs(sums.total) * (taken > 0)
        slack = _SLACK_ERROR * sums.slack + stored + _ADDED_ERROR * size
        return GroupSums(rows, *np.where(rows > 0, [total, slack, slack**2 / 3], 0.0))

    @cached_property
    def _group_of_outliers(self) -> Ints:
        groups, outliers = self.rollup.groups, self.outliers.columns
        buckets = tuple(index.bucket_of(outliers[j]) for j, index in self.axis_indexes.items())
        group = np.searchsorted(groups.numbers, np.ravel_multi_index(buckets, groups.shape))
        return group.clip(max=len(groups) - 1)


class Margin:
    """A rollup summed over all but some of its columns, and without the outliers."""

    def __init__(self, source: NetRollup, columns: frozenset[int]) -> None:
        self.source, self.columns = source, columns
        self.sums = {j: own for j, own in source.rollup.sums.items() if source.columns[j].is_numeric}
        self.axes = [place for place, axis in enumerate(source.rollup.grouping) if axis.column in columns]
        self.grouping: Grouping = tuple(source.rollup.grouping[place] for place in self.axes)
        self.axis_indexes = {axis.column: source.axis_indexes[axis.column] for axis in self.grouping}
        self.shape = tuple(source.rollup.groups.shape[place] for place in self.axes)
        self._cells: dict[int | None, GroupSums] = {}
        self._extremes: dict[int, Floats] = {}

    def detail(self, measure: int | None) -> int:
        """2 with the measure's exact sums, 1 with rounded ones, and 0 with neither."""
        return 0 if measure is None or measure not in self.sums else 1 + (self.sums[measure].step is None)

    def has_extremes(self, measure: int | None) -> bool:
        return measure is not None and measure in self.sums and self.sums[measure].extremes is not None

    def cells(self, measure: int | None) -> GroupSums:
        """(G + 1,) as `GroupRuns` reads them."""
        if measure not in self._cells:
            numbers, group = self._groups
            with np.errstate(all="ignore"):
                figures = [np.bincount(group, each, len(numbers) + 1) for each in self.source.cells(measure)]
            self._cells[measure] = GroupSums(*np.array(figures, dtype=float))
        return self._cells[measure]

    def extremes(self, measure: int) -> Floats:
        """(2, G + 1) the least and greatest finite value, be it an outlier's."""
        if measure not in self._extremes:
            (numbers, group), own = self._groups, self.sums[measure].extremes
            assert own is not None
            self._extremes[measure] = extremes_of_groups(own[0], own[1], group, len(numbers) + 1)
        return self._extremes[measure]

    def ranges(self, bucket_runs: Sequence[BucketRuns], picks: Sequence[Ints]) -> Iterator[GroupRuns]:
        """The groups that B boxes take, some boxes at a time, given each box's selection on each axis."""
        ends = [0, boxes := len(picks[0])]
        if boxes * len(self._prefixes[-1]) > _RUNS_AT_ONCE:
            work = np.cumsum(self._most_runs(bucket_runs, picks)) // _RUNS_AT_ONCE
            ends = [*np.flatnonzero(np.diff(work, prepend=-1)).tolist(), boxes]
        for start, end in pairwise(ends):
            box, prefix = np.arange(start, end), np.zeros(end - start, dtype=np.int64)
            for axis, (own, pick) in enumerate(zip(bucket_runs, picks, strict=True)):
                before = own.starts[pick[box]]
                runs = own.starts[pick[box] + 1] - before
                if not (runs == 1).all():
                    box, prefix, before = box.repeat(runs), prefix.repeat(runs), before.repeat(runs)
                    before += places_in_groups(runs)
                known, prefix = self._prefixes[axis], prefix * self.shape[axis]
                first, after = (np.searchsorted(known, prefix + bucket[before]) for bucket in own[1:])
                if axis < len(self.shape) - 1:
                    count = after - first
                    box, prefix = box.repeat(count), known[first.repeat(count) + places_in_groups(count)]
            # Descending, since reduceat also adds up whatever lies from the end of one run to the next.
            live = np.flatnonzero(after > first)
            live = live[np.argsort(-first[live], kind="stable")]
            if len(live):
                yield GroupRuns(box[live], np.array([first[live], after[live]]).T.ravel())

    def _most_runs(self, bucket_runs: Sequence[BucketRuns], picks: Sequence[Ints]) -> Floats:
        lines = np.ones(len(picks[0]))
        for own, pick, known in zip(bucket_runs[:-1], picks, self._prefixes, strict=False):
            buckets = np.diff(prefix_sums(own.after - own.first)[own.starts])
            lines = np.minimum(lines * buckets[pick], len(known))
        return np.asarray(1 + lines * np.diff(bucket_runs[-1].starts)[picks[-1]])

    @property
    def numbers(self) -> Ints:
        """(G,) each group's place among all the combinations of buckets, ascending."""
        return self._groups[0]

    @cached_property
    def _groups(self) -> tuple[Ints, Ints]:
        """Those, and the group that each of the rollup's falls in."""
        return distinct(np.ravel_multi_index(tuple(self.source.rollup.groups.index[self.axes]), self.shape))

    @cached_property
    def _prefixes(self) -> list[Ints]:
        """For each axis, the combinations of buckets up to it that have a group."""
        strides = [prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return [np.unique(self._groups[0] // stride) for stride in strides]


class Covered(NamedTuple):
    """What a margin has in each of B boxes, at least and at most."""

    whole: GroupSums  # of the groups that each box takes every row of
    touched: GroupSums  # of those that it may take some of


class LocatedBoxes:
    """B of some boxes. A margin reads them as if they filtered by its columns alone."""

    def __init__(self, boxes: Boxes, bin_ranges: BinRanges) -> None:
        self.every, self.bin_ranges, self.places = boxes, bin_ranges, np.arange(len(boxes.query))
        self.picks = boxes.picks or dict.fromkeys(boxes.columns, self.places)
        self._overlaps: dict[AxisIndex, Overlap] = {}
        self._covered: dict[tuple[Margin, int | None], Covered] = {}

    def __len__(self) -> int:
        return len(self.places)

    def take(self, chosen: Ints) -> Self:
        if len(chosen) == len(self):
            return self
        some = copy(self)
        some.places, some._covered = self.places[chosen], {}
        some.picks = {j: pick[chosen] for j, pick in self.picks.items()}
        return some

    def per_box(self, column: int, per_selection: np.ndarray) -> np.ndarray:
        return per_selection[..., self.picks[column]]

    def filtering(self, measure: int | None) -> dict[int, Bools]:
        """By column, (B,) whether it may keep some row out of each box."""
        return {j: self.per_box(j, own.filters(j == measure)) for j, own in self.bin_ranges.items()}

    def overlap(self, column: int, index: AxisIndex) -> Overlap:
        if index not in self._overlaps:
            self._overlaps[index] = index.overlap(self.every.columns[column])
        return self._overlaps[index]

    def covered(self, margin: Margin, measure: int | None) -> Covered:
        if (margin, measure) not in self._covered:
            whole = touched = self._added(margin, measure, whole=False)
            axes = margin.axis_indexes.items()
            if any(self.per_box(j, self.overlap(j, index).cuts).any() for j, index in axes):
                whole = self._added(margin, measure, whole=True)
            self._covered[margin, measure] = Covered(whole, touched)
        return self._covered[margin, measure]

    def extremes(self, margin: Margin, measure: int, whole: bool = False) -> Floats:
        """(2, B) of the groups that each box touches, or else takes whole."""
        (picks, place), (least, greatest) = self._distinct(margin.axis_indexes), margin.extremes(measure)
        found = np.repeat([[np.inf], [-np.inf]], len(picks[0]), axis=1)
        for ranges in self._ranges(margin, picks, whole):
            ranges.reduce(np.minimum, least, found[0])
            ranges.reduce(np.maximum, greatest, found[1])
        return found[:, place]

    def boxes_on(self, columns: Collection[int]) -> tuple[Boxes, Ints | slice]:
        """On these columns alone, and each box's place among those."""
        own = {j: selection for j, selection in self.every.columns.items() if j in columns}
        if not self.every.picks:
            return chosen_boxes(Boxes(self.every.queries, self.every.query, own), self.places), slice(None)
        picks, place = self._distinct(own)
        return Boxes(len(picks[0]), np.arange(len(picks[0])), own, dict(zip(own, picks, strict=True))), place

    def _added(self, margin: Margin, measure: int | None, whole: bool) -> GroupSums:
        (picks, place), cells = self._distinct(margin.axis_indexes), margin.cells(measure)
        found = np.zeros((len(cells), len(picks[0])))
        for ranges in self._ranges(margin, picks, whole):
            for figure in range(1 if measure is None else len(cells)):
                ranges.reduce(np.add, cells[figure], found[figure])
        return GroupSums(*found[:, place])

    def _ranges(self, margin: Margin, picks: list[Ints], whole: bool) -> Iterator[GroupRuns]:
        overlaps = [self.overlap(j, index) for j, index in margin.axis_indexes.items()]
        return margin.ranges([overlap.whole if whole else overlap.touched for overlap in overlaps], picks)

    def _distinct(self, columns: Collection[int]) -> tuple[list[Ints], Ints | slice]:
        """The picks on these columns without repeats, which a cross-tab is full of; and each box's place."""
        picks = [self.picks[j] for j in columns]
        sizes = {j: bin_range.boxes for j, bin_range in self.bin_ranges.items()}
        if not self.every.picks or all(size == 1 or j in columns for j, size in sizes.items()):
            return picks, slice(None)
        shape = tuple(sizes[j] for j in columns)
        numbers, place = distinct(np.ravel_multi_index(tuple(picks), shape))
        return list(np.unravel_index(numbers, shape)), place
