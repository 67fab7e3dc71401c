"""A part's totals: for each grouping a rollup, with the N and SUM of every group that has a row.

A grouping has an axis for each of its columns, which cuts that column into buckets. A group is one bucket of
each axis, and a measure is a column that is summed.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from fractions import Fraction
from functools import cached_property
from math import ceil, inf, prod
from typing import Any, NamedTuple, Self

import numpy as np

from duckcube.values.arrays import Floats, Ints, Keys, distinct, extremes_of_groups
from duckcube.values.calendar import CLOCK_UNITS, COARSER, seconds_at
from duckcube.values.column import TIME_TYPES, ZONED_TYPES, Column, find_name, name_list
from duckcube.values.errors import CubeError
from duckcube.values.keys import SECONDS_PER_DAY, float_keys
from duckcube.values.text import NUMBER, brief, items, pair, quoted

_LONGEST_NUMBER, _LARGEST_EXPONENT = 50, 300
MOST_COMBINATIONS = 2**47  # of a rollup's buckets, since each group is stored by its number among them


@dataclass(frozen=True)
class Axis:
    """How a grouping cuts one column."""

    column: int
    bucket: str = ""  # as a user writes it: a calendar unit, a width or [edges]; '' for each value
    zone: str = ""  # in which a TIMESTAMPTZ's days begin
    only: frozenset[str] | None = None  # the labels with a bucket of their own, if the others share one

    def implies(self, other: "Axis") -> bool:
        """Whether each of the other's buckets is made of whole ones of these."""
        if self.column != other.column:
            return False
        if self.only is not None:
            return other.only is not None and other.only <= self.only
        is_finer = other.bucket == self.bucket or other.bucket in COARSER.get(self.bucket, ())
        return not self.bucket or (is_finer and self.zone == other.zone)

    def meet(self, other: "Axis") -> "Axis | None":
        """The finest axis that both imply, if it is easily named."""
        if self.only is not None and other.only is not None:
            return replace(self, only=self.only & other.only)
        return other if self.implies(other) else self if other.implies(self) else None

    def describe(self, columns: Sequence[Column]) -> str:
        return quoted(columns[self.column].name) + (f"={self.bucket}" if self.bucket else "")


Grouping = tuple[Axis, ...]  # in the order that `in_order` gives


class RollupCandidate(NamedTuple):
    """Totals that would answer a query, and are kept if there is room."""

    groupings: tuple[tuple[str, float], ...]  # as `read_grouping` takes them, each with its worth from 0 to 1
    measures: tuple[str, ...]
    extremes: bool

    @classmethod
    def from_json(cls, fields: Any) -> "RollupCandidate":
        groupings, measures, extremes = fields
        return cls(tuple((text, float(worth)) for text, worth in groupings), tuple(measures), bool(extremes))


def in_order(axes: Sequence[Axis], columns: Sequence[Column]) -> Grouping:
    """Labels first and times last, so that a range of time is a run of neighbouring groups."""

    def rank(axis: Axis) -> tuple[bool, bool, int]:
        return not columns[axis.column].is_label, columns[axis.column].is_temporal, axis.column

    return tuple(sorted(axes, key=rank))


def implies(finer: Grouping, coarser: Grouping) -> bool:
    return all(any(own.implies(axis) for own in finer) for axis in coarser)


def describe(grouping: Grouping, columns: Sequence[Column]) -> str:
    """As `read_grouping` takes it."""
    return ",".join(axis.describe(columns) for axis in grouping)


def read_grouping(text: str, columns: Sequence[Column], zone: str) -> Grouping:
    """From text such as 'sold_at=day,country'."""
    names, axes = [column.name for column in columns], []
    # A name that holds a comma or an equals sign needs no quotes when it stands alone.
    for name, bucket in [(text, None)] if text in names else map(pair, items(text)):
        if (position := find_name(names, name)) is None:
            raise CubeError(
                f"totals names {brief(name)!r}, which is not a fitted column. Use one of {name_list(names)}."
            )
        axes.append(_read_axis(position, columns[position], bucket, zone))
    if not 0 < len(axes) == len({axis.column for axis in axes}):
        raise CubeError(
            f"totals cannot have the grouping {brief(text)!r}. Name each of its columns once, "
            "as in 'sold_at=day,country'."
        )
    return in_order(axes, columns)


def _read_axis(position: int, column: Column, bucket: str | None, zone: str) -> Axis:
    zone = zone if column.sql_type in ZONED_TYPES else ""
    word = "" if bucket is None or bucket.lower() == "true" else bucket.lower()
    if column.sql_type == "DATE" and word in ("", "minute", "hour"):
        return Axis(position, "day")
    if not word:
        return Axis(position)
    assert bucket is not None
    units = CLOCK_UNITS if column.sql_type in TIME_TYPES else COARSER if column.is_temporal else ()
    if word in units:
        return Axis(position, word, zone)
    if column.is_label:
        raise CubeError(
            f"Column {column.name!r} holds labels, which have no buckets. Name it alone in totals."
        )
    try:
        if bucket.startswith("[") and bucket.endswith("]"):
            edges = items(bucket[1:-1])
            # A time that the clocks skip is read as a later one, so they may ascend only as written.
            readings = ([_edge_key(edge, column, own) for edge in edges] for own in ("", zone))
            if len(edges) < 2 or not any(keys == sorted(keys) for keys in readings):
                raise ValueError
            return Axis(position, f"[{','.join(edges)}]", zone)
        width_in_keys(word, column)
        return Axis(position, word)
    except (ValueError, OverflowError):
        choices = "a unit from 'minute' to 'year'" if column.is_temporal else "a width that its type can hold"
        raise CubeError(
            f"totals cannot group column {column.name!r} by {brief(bucket)!r}. "
            f"Name it alone, or use {choices}, or two or more ascending [edges]."
        ) from None


def width_in_keys(width: str, column: Column) -> Fraction:
    """For a float, in its own units. Raises ValueError."""
    step = _exactly(width) * column.keys_per_unit
    if step <= 0 or not (column.is_float or step.denominator == 1):
        raise ValueError
    if not (column.is_numeric or column.sql_type == "DATE"):
        raise ValueError
    return step


def nearest_floats(column: Column, numbers: Sequence[Fraction]) -> Keys:
    """The keys of a float column's values that are nearest these numbers. One too large is infinite."""
    largest = Fraction(sys.float_info.max)
    doubles = [float(number) if abs(number) <= largest else inf if number > 0 else -inf for number in numbers]
    with np.errstate(over="ignore"):
        return float_keys(np.array(doubles).astype("f4" if column.sql_type == "FLOAT" else "f8"))


def edge_keys(axis: Axis, column: Column) -> list[int]:
    """The least key at or after each of an axis's [edges]."""
    return [_edge_key(edge, column, axis.zone) for edge in items(axis.bucket[1:-1])]


def _edge_key(edge: str, column: Column, zone: str) -> int:
    if column.is_float:
        return int(nearest_floats(column, [_exactly(edge)])[0])
    if not column.is_temporal:
        return ceil(_exactly(edge) * column.keys_per_unit)
    if column.sql_type in TIME_TYPES:
        moment = datetime.combine(datetime(1970, 1, 1), time.fromisoformat(edge))
    else:
        moment = datetime.fromisoformat(edge)
    seconds = seconds_at(moment, zone) + Fraction(moment.microsecond, 10**6)
    return ceil(seconds / SECONDS_PER_DAY if column.sql_type == "DATE" else seconds * column.keys_per_unit)


def _exactly(number: str) -> Fraction:
    exponent = number.lower().partition("e")[2] or "0"
    is_number = NUMBER.fullmatch(number) and len(number) <= _LONGEST_NUMBER
    if not is_number or abs(int(exponent)) > _LARGEST_EXPONENT:
        raise ValueError
    return Fraction(number)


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
            least, greatest = np.hstack(known)
            extremes = extremes_of_groups(least, greatest, group, groups)
        valued = added([piece.valued for piece in pieces]).astype(np.int64)
        return cls(valued, added([p.total for p in pieces]), added([p.slack for p in pieces]), step, extremes)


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

    def axes(self) -> Iterator[tuple[Axis, Buckets, Ints]]:
        """Each with its buckets, and (G,) each group's bucket."""
        return zip(self.grouping, self.groups.buckets, self.groups.index, strict=True)

    def keeping(self, measures: Sequence[int], extremes: bool) -> "Rollup":
        kept = ((j, own) for j, own in self.sums.items() if j in measures)
        return replace(self, sums={j: own if extremes else replace(own, extremes=None) for j, own in kept})
