"""A part's totals: for each grouping a rollup, with the N and SUM of every group that has a row."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from duckcube.model.grouping import Grouping
from duckcube.values.arrays import Floats, Ints, Keys, distinct

MOST_COMBINATIONS = 2**47  # of a rollup's buckets, since each group is stored by its number among them


@dataclass(frozen=True)
class Buckets:
    """One axis's buckets in ascending order, numbered from 1. Bucket 0 is for NULL."""

    low: Keys = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # of an ordered column, inclusive
    high: Keys = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    labels: tuple[str | None, ...] = ()  # of a label column. None, which comes last, is for all the others

    def __len__(self) -> int:
        return 1 + len(self.low) + len(self.labels)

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
            extremes = gathered_extremes(np.hstack(known), group, groups)
        valued = added([piece.valued for piece in pieces]).astype(np.int64)
        return cls(valued, added([p.total for p in pieces]), added([p.slack for p in pieces]), step, extremes)


def gathered_extremes(extremes: Floats, group: Ints, groups: int) -> Floats:
    found = np.repeat([[np.inf], [-np.inf]], groups, axis=1)
    np.minimum.at(found[0], group, extremes[0])
    np.maximum.at(found[1], group, extremes[1])
    return found


@dataclass(frozen=True)
class Rollup:
    """All of a part's rows, outliers too, by one grouping."""

    grouping: Grouping
    groups: Groups
    n: Ints  # (G,) rows
    sums: dict[int, Sums]  # by the measure's position
    named: bool = False  # by the user, so it is kept as it is

    @classmethod
    def gathered(
        cls, grouping: Grouping, pieces: Sequence["Rollup"], groups: Groups, group: Ints
    ) -> "Rollup":
        """As `Sums.gathered`, with the measures that every piece has."""
        n = np.bincount(group, np.concatenate([piece.n for piece in pieces]), len(groups)).astype(np.int64)
        sums = {
            j: Sums.gathered([piece.sums[j] for piece in pieces], group, len(groups))
            for j in pieces[0].sums
            if all(j in piece.sums for piece in pieces)
        }
        return cls(grouping, groups, n, {j: own for j, own in sums.items() if np.isfinite(own.total).all()})

    def keeping(self, measures: Sequence[int], extremes: bool) -> "Rollup":
        sums = {j: own for j, own in self.sums.items() if j in measures}
        return replace(
            self, sums=sums if extremes else {j: replace(s, extremes=None) for j, s in sums.items()}
        )
