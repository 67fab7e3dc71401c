"""A part's totals as they are asked: margins, which are its clustered rows by some of a rollup's columns."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.reach import KeyRuler, LabelRuler, Reach, Ruler, Stretches
from duckcube.model.grouping import Grouping, implies
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup, gathered_extremes
from duckcube.values.arrays import Bools, Floats, Ints, distinct, places_in_groups, prefix_sums
from duckcube.values.keys import is_finite, to_numbers
from duckcube.values.rows import Ordered

_RUNS_AT_ONCE = 2**21
# What is left of a sum less its outliers is off by so much of the stored sum, and of those outliers' sizes.
_STORED_ERROR, _ADDED_ERROR = 1e-13, 4e-16
_SLACK_ERROR = 1 + 1e-5  # a rounded sum may lie a hair more than half a step out


class Cells(NamedTuple):
    """Figures that add up, of G groups or of B boxes. Without a measure, all but `rows` are 0."""

    rows: Floats  # with a measure, those that have a finite value
    total: Floats
    slack: Floats  # the most that `total` is off
    rounding: Floats  # and its variance


class Ranges(NamedTuple):
    """The groups of B boxes, as R runs."""

    boxes: int
    box: Ints
    first: Ints
    after: Ints

    def reduce(self, operation: np.ufunc, figures: Floats, empty: float) -> Floats:
        """(B,) from (G + 1,), of which the last is never read."""
        found = np.full(self.boxes, empty)
        if len(self.box):
            operation.at(found, self.box, operation.reduceat(figures, self.ends)[::2])
        return found

    @property
    def ends(self) -> Ints:
        return np.column_stack([self.first, self.after]).ravel()


class Source:
    """A rollup less the part's outliers, which answer for themselves."""

    def __init__(self, part: Part, rollup: Rollup) -> None:
        self.rollup, self.outliers = rollup, part.outliers
        self.columns = part.columns
        self.rulers: dict[int, Ruler] = {
            axis.column: LabelRuler(buckets)
            if part.columns[axis.column].is_label
            else KeyRuler(buckets, part.frames[axis.column])
            for axis, buckets in zip(rollup.grouping, rollup.groups.buckets, strict=True)
        }
        self._margins: dict[frozenset[int], Margin] = {}

    def on(self, columns: frozenset[int]) -> "Margin":
        own = columns.intersection(self.rulers)
        return self._margins.get(own) or self._margins.setdefault(own, Margin(self, own))

    def cells(self, measure: int | None) -> Cells:
        group, groups = self._group_of_outliers, len(self.rollup.n)
        if measure is None:
            rows = self.rollup.n - np.bincount(group, minlength=groups)
            return Cells(np.maximum(rows, 0.0), *np.zeros((3, groups)))
        sums, column, values = (
            self.rollup.sums[measure],
            self.columns[measure],
            self.outliers.columns[measure],
        )
        assert isinstance(values, Ordered)
        valued = ~values.null & is_finite(column, values.keys)
        group, numbers = group[valued], to_numbers(column, values.keys[valued])
        taken, size = np.bincount(group, minlength=groups), np.bincount(group, np.abs(numbers), groups)
        rows, total = np.maximum(sums.valued - taken, 0.0), sums.total - np.bincount(group, numbers, groups)
        slack = (
            _SLACK_ERROR * sums.slack + _STORED_ERROR * np.abs(sums.total) * (taken > 0) + _ADDED_ERROR * size
        )
        return Cells(rows, *np.where(rows > 0, [total, slack, slack**2 / 3], 0.0))

    @cached_property
    def _group_of_outliers(self) -> Ints:
        groups = self.rollup.groups
        index = tuple(ruler.bucket_of(self.outliers.columns[j]) for j, ruler in self.rulers.items())
        return np.searchsorted(groups.numbers, np.ravel_multi_index(index, groups.shape)).clip(
            max=len(groups) - 1
        )


class Margin:
    def __init__(self, source: Source, columns: frozenset[int]) -> None:
        self.source, self.columns, self.sums = source, columns, source.rollup.sums
        self.axes = [place for place, axis in enumerate(source.rollup.grouping) if axis.column in columns]
        self.grouping: Grouping = tuple(source.rollup.grouping[place] for place in self.axes)
        self.rulers = {axis.column: source.rulers[axis.column] for axis in self.grouping}
        self.shape = tuple(source.rollup.groups.shape[place] for place in self.axes)
        self._cells: dict[int | None, Cells] = {}
        self._extremes: dict[int, Floats] = {}

    def detail(self, measure: int | None) -> int:
        """2 with the measure's exact sums, 1 with rounded ones, and 0 with neither."""
        return 0 if measure is None or measure not in self.sums else 1 + (self.sums[measure].step is None)

    def summed(self, measure: int | None, filters: frozenset[int]) -> int | None:
        """The measure, if its sums here are those of the rows that these filters leave to this margin."""
        return (
            measure if self.detail(measure) and (measure in self.columns or measure not in filters) else None
        )

    def has_extremes(self, measure: int | None) -> bool:
        return measure is not None and measure in self.sums and self.sums[measure].extremes is not None

    def cells(self, measure: int | None) -> Cells:
        """(G + 1,) as `Ranges` reads them."""
        if measure not in self._cells:
            numbers, group = self._groups
            with np.errstate(all="ignore"):
                figures = [np.bincount(group, each, len(numbers) + 1) for each in self.source.cells(measure)]
            self._cells[measure] = Cells(*np.array(figures, dtype=float))
        return self._cells[measure]

    def extremes(self, measure: int) -> Floats:
        """(2, G + 1) the least and greatest finite value, be it an outlier's."""
        if measure not in self._extremes:
            (numbers, group), own = self._groups, self.sums[measure].extremes
            assert own is not None
            self._extremes[measure] = gathered_extremes(own, group, len(numbers) + 1)
        return self._extremes[measure]

    def ranges(self, stretches: Sequence[Stretches], picks: Sequence[Ints]) -> Iterator[Ranges]:
        """The groups that B boxes take, some boxes at a time, given each box's selection on each axis."""
        boxes, ends = len(picks[0]), [0, len(picks[0])]
        if boxes * len(self._prefixes[-1]) > _RUNS_AT_ONCE:
            work = np.cumsum(self._most_runs(stretches, picks)) // _RUNS_AT_ONCE
            ends = [*np.flatnonzero(np.diff(work, prepend=-1)).tolist(), boxes]
        for start, end in pairwise(ends):
            box, prefix = np.arange(start, end), np.zeros(end - start, dtype=np.int64)
            for axis, (own, pick) in enumerate(zip(stretches, picks, strict=True)):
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
            yield Ranges(boxes, box[live], first[live], after[live])

    def _most_runs(self, stretches: Sequence[Stretches], picks: Sequence[Ints]) -> Floats:
        lines = np.ones(len(picks[0]))
        for own, pick, known in zip(stretches[:-1], picks, self._prefixes, strict=False):
            lines = np.minimum(
                lines * np.diff(prefix_sums(own.after - own.first)[own.starts])[pick], len(known)
            )
        return np.asarray(1 + lines * np.diff(stretches[-1].starts)[picks[-1]])

    @cached_property
    def _groups(self) -> tuple[Ints, Ints]:
        """(G,) each group's number, ascending; and the group that each of the rollup's falls in."""
        return distinct(np.ravel_multi_index(tuple(self.source.rollup.groups.index[self.axes]), self.shape))

    @cached_property
    def _prefixes(self) -> list[Ints]:
        """For each axis, the combinations of buckets up to it that have a group."""
        strides = [prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return [np.unique(self._groups[0] // stride) for stride in strides]


class Lookup:
    """B boxes in one margin, as if they filtered by its columns alone."""

    def __init__(self, margin: Margin, boxes: Boxes) -> None:
        self.margin = margin
        self.reaches: Mapping[int, Reach] = {
            j: ruler.reach(boxes.columns[j]) for j, ruler in margin.rulers.items()
        }
        self.picks = [boxes.picks[j] if boxes.picks else np.arange(len(boxes.query)) for j in margin.rulers]
        self.is_aligned = all(reach.whole is reach.touched for reach in self.reaches.values())

    @property
    def unlisted(self) -> Bools:
        """(B,) whether each box cuts through a bucket that labels share."""
        each = zip(self.reaches.values(), self.picks, strict=True)
        return np.asarray(np.logical_or.reduce([reach.unlisted[pick] for reach, pick in each]))

    def cells(self, measure: int | None) -> tuple[Cells, Cells]:
        """Of the groups that each box takes whole, and of all that it touches."""
        touched = self._added(self._ranges(False), measure)
        return touched if self.is_aligned else self._added(self._ranges(True), measure), touched

    def extremes(self, measure: int, whole: bool = False) -> Floats:
        """(2, B) of the groups that each box touches, or else takes whole."""
        least, greatest = self.margin.extremes(measure)
        found = [
            (each.reduce(np.minimum, least, np.inf), each.reduce(np.maximum, greatest, -np.inf))
            for each in self._ranges(whole)
        ]
        return np.array([np.min(found, axis=0)[0], np.max(found, axis=0)[1]])

    def _ranges(self, whole: bool) -> Iterator[Ranges]:
        stretches = [reach.whole if whole else reach.touched for reach in self.reaches.values()]
        return self.margin.ranges(stretches, self.picks)

    def _added(self, ranges: Iterator[Ranges], measure: int | None) -> Cells:
        cells, found = self.margin.cells(measure), np.zeros((len(Cells._fields), len(self.picks[0])))
        for each in ranges:
            for figure in range(1 if measure is None else len(cells)):
                found[figure] += each.reduce(np.add, cells[figure], 0.0)
        return Cells(*found)


def best_margins(
    sources: Sequence[Source], columns: frozenset[int], measure: int | None, extremes: Sequence[int] = ()
) -> list[Margin]:
    """On these columns, without those that another says all of. The more that one tells, the later it is."""

    def says_all_of(one: Margin, other: Margin) -> bool:
        has_more = all(one.has_extremes(j) >= other.has_extremes(j) for j in extremes)
        return (
            implies(one.grouping, other.grouping)
            and one.detail(measure) >= other.detail(measure)
            and has_more
        )

    kept: list[Margin] = []
    for margin in (source.on(columns) for source in sources if not columns.isdisjoint(source.rulers)):
        if not any(says_all_of(other, margin) for other in kept):
            kept = [*(other for other in kept if not says_all_of(margin, other)), margin]
    return sorted(kept, key=lambda margin: (len(margin.shape), prod(margin.shape)))
