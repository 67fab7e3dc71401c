"""A part's totals: for each grouping a rollup, with the N and SUM of every group that has a row.

A group is one bucket of each axis, and a measure is a column that is summed. A time has only its extremes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

from duckcube.model.fingerprints import value_hashes
from duckcube.model.grouping import LOG, SKETCH, Axis, Grouping
from duckcube.model.sketch import Sketch
from duckcube.values.arrays import Floats, Ints, Keys, distinct, extremes_of_groups
from duckcube.values.column import Column
from duckcube.values.rows import Labelled, Ordered

# The last three are the rows with each value; the same, or in a LOG's buckets; and the same, or a SKETCH.
FigureKind = Literal["sum", "extremes", "squares", "values", "histogram", "distinct"]
MOST_COMBINATIONS = 2**47  # of a rollup's buckets, since each group is stored by its number among them


@dataclass(frozen=True)
class Buckets:
    """One axis's buckets in ascending order, numbered from 1. Bucket 0 is for NULL."""

    low: Keys = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # of an ordered column, inclusive
    high: Keys = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    labels: tuple[str | None, ...] = ()  # of a label column. None, which comes last, is for all the others

    def __len__(self) -> int:
        return 1 + len(self.low) + len(self.labels)

    @cached_property
    def of_label(self) -> dict[str | None, int]:
        return {label: bucket for bucket, label in enumerate(self.labels, start=1)}

    @cached_property
    def are_values(self) -> bool:
        """Whether each holds only one."""
        return None not in self.labels[-1:] and bool((self.low == self.high).all())

    def values(self) -> Ordered | Labelled:
        """Each one's least, and NULL for the first."""
        places = np.arange(len(self), dtype=np.int32)
        if self.labels:
            return Labelled(places - 1, pa.array(self.labels, pa.string()))
        return Ordered(np.append(0, self.low), places == 0)

    def take(self, kept: Ints) -> "Buckets":
        """`kept` is ascending, and without 0."""
        if self.labels:
            return Buckets(labels=tuple(self.labels[bucket - 1] for bucket in kept.tolist()))
        return Buckets(self.low[kept - 1], self.high[kept - 1])


@dataclass(frozen=True)
class Groups:
    """The G combinations of buckets that have rows, in ascending order."""

    buckets: tuple[Buckets, ...]  # (A,) each in use
    index: Ints  # (A, G) each group's bucket on each axis

    def __len__(self) -> int:
        return int(self.index.shape[1])

    @classmethod
    def of(cls, buckets: Sequence[Buckets], index: Sequence[Ints]) -> tuple[Self, Ints]:
        """From the buckets of N items on each axis, with (N,) each item's group. Raises OverflowError."""
        shape = tuple(map(len, buckets))
        if prod(shape) > MOST_COMBINATIONS:
            raise OverflowError
        number = index[0].astype(np.int64, copy=False)
        for size, bucket in zip(shape[1:], index[1:], strict=True):
            number = number * size + bucket
        numbers, group = distinct(number)
        kept, places = [], []
        for own, place in zip(buckets, np.unravel_index(numbers, shape), strict=True):
            used, renumbered = distinct(np.append(place, 0))
            kept.append(own if len(used) == len(own) else own.take(used[1:]))
            places.append(renumbered[:-1])
        return cls(tuple(kept), np.array(places)), group

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.buckets))

    @cached_property
    def numbers(self) -> Ints:
        """(G,) each group's place among all the combinations."""
        return np.asarray(np.ravel_multi_index(tuple(self.index), self.shape))

    @cached_property
    def line(self) -> Ints:
        """(G,) from 0 up. A line's groups differ only on the last axis, such as one label's days."""
        leading = self.numbers // self.shape[-1]
        return np.cumsum(np.diff(leading, prepend=leading[:1]) != 0)


@dataclass(frozen=True)
class Sums:
    """One measure in G groups."""

    valued: Ints  # (G,) rows with a finite value
    total: Floats  # (G,) their sum
    slack: Floats  # (G,) the most that rounding has moved it
    # (G,) for rounded sums. As stored, each is a multiple of this times the root of `valued`.
    step: Floats | None = None
    extremes: Floats | None = None  # (2, G) the least and greatest finite value; inf and -inf for none
    squares: Floats | None = None  # (G,) the sum of those values' squared distances from their mean

    @classmethod
    def gathered(cls, pieces: Sequence["Sums"], group: Ints, groups: int) -> "Sums":
        """The pieces' groups, laid end to end, added up into the larger groups that `group` says."""

        def added(figures: list[Floats] | list[Ints]) -> Floats:
            return np.bincount(group, np.concatenate(figures), groups).astype(float, copy=False)

        step = extremes = None
        if any(piece.step is not None for piece in pieces):
            steps = [np.zeros(len(piece.total)) if piece.step is None else piece.step for piece in pieces]
            np.maximum.at(step := np.zeros(groups), group, np.concatenate(steps))
        if len(known := [piece.extremes for piece in pieces if piece.extremes is not None]) == len(pieces):
            least, greatest = np.hstack(known)
            extremes = extremes_of_groups(least, greatest, group, groups)
        valued, squares = added([piece.valued for piece in pieces]).astype(np.int64), None
        if all(piece.squares is not None for piece in pieces):
            each = np.hstack([np.array([piece.valued, piece.total, piece.squares]) for piece in pieces])
            squares = pooled_squares(each, group, groups)
        total, slack = added([piece.total for piece in pieces]), added([piece.slack for piece in pieces])
        return cls(valued, total, slack, step, extremes, squares)

    def take(self, kept: Ints) -> "Sums":
        return Sums(**{name: own[..., kept] for name, own in vars(self).items() if own is not None})


@np.errstate(all="ignore")
def pooled_squares(figures: Floats, group: Ints, groups: int) -> Floats:
    """(G,) the `squares` of larger groups, from (3, N) smaller ones' valued rows, totals and squares."""
    valued, total, squares = figures
    means = np.bincount(group, total, groups) / np.maximum(np.bincount(group, valued, groups), 1)
    between = valued * (total / np.maximum(valued, 1) - means[group]) ** 2
    return np.bincount(group, squares + between, groups).astype(float, copy=False)


class Figure(NamedTuple):
    """Something that a rollup may know of one column in each group."""

    kind: FigureKind
    column: int


class Outline(NamedTuple):
    """What is known of a rollup before its groups are read."""

    grouping: Grouping
    buckets: tuple[Buckets, ...]
    groups: int
    figures: frozenset[Figure]  # of its measures: a "sum" is an exact one

    def buckets_of(self, column: int) -> Buckets | None:
        each = zip(self.grouping, self.buckets, strict=True)
        return next((own for axis, own in each if axis.column == column), None)

    def knows(self, figure: Figure) -> bool:
        if figure.kind in ("sum", "extremes", "squares"):
            return figure in self.figures
        stand_in = Axis(figure.column, {"histogram": LOG, "distinct": SKETCH}.get(figure.kind, ""))
        buckets = self.buckets_of(figure.column)
        return buckets is not None and (
            buckets.are_values or (stand_in.bucket != "" and stand_in in self.grouping)
        )


@dataclass(frozen=True, eq=False)
class Rollup:
    """All of a part's rows, outliers too, by one grouping."""

    grouping: Grouping
    groups: Groups
    n: Ints  # (G,) rows
    sums: dict[int, Sums]  # by the measure's position
    named: bool  # by the user or for their queries, so it is kept as it is
    sketch: Sketch | None  # if an axis asks for one

    @classmethod
    def gathered(
        cls,
        grouping: Grouping,
        pieces: Sequence["Rollup"],
        groups: Groups,
        group: Ints,
        sketch: Sketch | None,
    ) -> "Rollup":
        """As `Sums.gathered`, with the measures that every piece has."""
        n = np.bincount(group, np.concatenate([piece.n for piece in pieces]), len(groups)).astype(np.int64)
        sums = {
            j: Sums.gathered([piece.sums[j] for piece in pieces], group, len(groups))
            for j in pieces[0].sums
            if all(j in piece.sums for piece in pieces)
        }
        return cls(grouping, groups, n, finite_sums(sums), False, sketch)

    @cached_property
    def outline(self) -> Outline:
        figures = [Figure("sum", j) for j, own in self.sums.items() if own.step is None]
        figures += (Figure("extremes", j) for j, own in self.sums.items() if own.extremes is not None)
        figures += (Figure("squares", j) for j, own in self.sums.items() if own.squares is not None)
        return Outline(self.grouping, self.groups.buckets, len(self.n), frozenset(figures))

    def axes(self) -> Iterator[tuple[Axis, Buckets, Ints]]:
        """Each with its buckets, and (G,) each group's bucket."""
        return zip(self.grouping, self.groups.buckets, self.groups.index, strict=True)

    def axis_of(self, column: int) -> tuple[Axis, Buckets, Ints]:
        return next(own for own in self.axes() if own[0].column == column)

    def keeping(self, measures: Sequence[int], extremes: bool, squares: bool = False) -> "Rollup":
        def kept(own: Sums) -> Sums:
            return replace(
                own, extremes=own.extremes if extremes else None, squares=own.squares if squares else None
            )

        return replace(self, sums={j: kept(own) for j, own in self.sums.items() if j in measures})

    def sketch_of(self, position: int, column: Column) -> Sketch:
        """Its own, or else one of the values that it lists."""
        _, buckets, index = self.axis_of(position)
        if self.sketch is not None and Axis(position, SKETCH) in self.grouping:
            return self.sketch
        valued = np.flatnonzero(index)
        return Sketch.of(value_hashes(column, buckets.values())[index[valued]], valued)


def finite_sums(sums: Mapping[int, Sums]) -> dict[int, Sums]:
    """Without the measures whose sums overflowed, and without any squares that did."""
    kept = {j: own for j, own in sums.items() if np.isfinite(own.total).all()}
    overflowed = (
        j for j, own in kept.items() if own.squares is not None and not np.isfinite(own.squares).all()
    )
    return kept | {j: replace(kept[j], squares=None) for j in overflowed}


class TopList(NamedTuple):
    """The totals of a column's heavy values, and caps on those of any other value. NULL counts as heavy."""

    column: int
    heavy: Rollup  # of the rows that have those values, which it lists
    # By ever coarser groupings: the most rows that any other value has, and its greatest positive sums.
    caps: tuple[Rollup, ...]

    @property
    def rollups(self) -> tuple[Rollup, ...]:
        return self.heavy, *self.caps
