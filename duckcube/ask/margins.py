"""A part's totals as they are asked: margins, which are its clustered rows by some of a rollup's columns."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from duckcube.ask.reach import KeyRuler, LabelRuler, Ruler, Stretches
from duckcube.model.grouping import Grouping
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup, gathered_extremes
from duckcube.values.arrays import (
    Floats,
    Ints,
    distinct,
    places_in_groups,
    prefix_sums,
    sums_of_groups,
)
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
    """The groups of some boxes, as R runs."""

    box: Ints
    ends: Ints  # (2R,) each run's first group, and the one after its last

    def reduce(self, operation: np.ufunc, figures: Floats, into: Floats) -> None:
        """Gather figures (G + 1,), of which the last is never used, into those of the boxes."""
        operation.at(into, self.box, operation.reduceat(figures, self.ends)[::2])


class Source:
    """A rollup less the part's outliers, which answer for themselves."""

    def __init__(self, part: Part, rollup: Rollup) -> None:
        self.rollup, self.outliers = rollup, part.outliers
        self.columns = part.columns
        self.rulers: dict[int, Ruler] = {}
        for axis, buckets, index in zip(
            rollup.grouping, rollup.groups.buckets, rollup.groups.index, strict=True
        ):
            frame, rows = part.frames[axis.column], sums_of_groups(rollup.n, index, len(buckets))
            self.rulers[axis.column] = (
                LabelRuler(buckets) if frame.column.is_label else KeyRuler(buckets, frame, rows)
            )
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
        ends = [0, boxes := len(picks[0])]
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
            if len(live):
                yield Ranges(box[live], np.array([first[live], after[live]]).T.ravel())

    def _most_runs(self, stretches: Sequence[Stretches], picks: Sequence[Ints]) -> Floats:
        lines = np.ones(len(picks[0]))
        for own, pick, known in zip(stretches[:-1], picks, self._prefixes, strict=False):
            lines = np.minimum(
                lines * np.diff(prefix_sums(own.after - own.first)[own.starts])[pick], len(known)
            )
        return np.asarray(1 + lines * np.diff(stretches[-1].starts)[picks[-1]])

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
