"""Groupings: which columns a rollup is grouped by, and into what buckets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from fractions import Fraction
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from duckcube.values.calendar import COARSER, seconds_at
from duckcube.values.column import TIME_TYPES, ZONED_TYPES, Column, find_name, name_list
from duckcube.values.errors import CubeError
from duckcube.values.keys import SECONDS_PER_DAY, finite_range, float_keys
from duckcube.values.lists import NUMBER, items, pair, quoted
from duckcube.values.text import brief

_LONGEST_NUMBER, _LARGEST_EXPONENT = 50, 300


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


class Wish(NamedTuple):
    """Totals that would answer a query, and are kept if there is room."""

    groupings: tuple[tuple[str, float], ...]  # as `read_grouping` takes them, each with its worth from 0 to 1
    measures: tuple[str, ...]
    extremes: bool

    @classmethod
    def from_json(cls, fields: Any) -> "Wish":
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
    units = ("minute", "hour") if column.sql_type in TIME_TYPES else COARSER if column.is_temporal else ()
    if word in units:
        return Axis(position, word, zone)
    if column.is_label:
        raise CubeError(
            f"Column {column.name!r} holds labels, which have no buckets. Name it alone in totals."
        )
    try:
        if bucket.startswith("[") and bucket.endswith("]"):
            edge_keys(axis := Axis(position, f"[{','.join(items(bucket[1:-1]))}]", zone), column)
            return axis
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


def edge_keys(axis: Axis, column: Column) -> list[int]:
    """The least finite key at or after each of an axis's [edges]. Raises ValueError."""
    keys = [_edge_key(edge, column, axis.zone) for edge in items(axis.bucket[1:-1])]
    if len(keys) < 2 or keys != sorted(keys):
        raise ValueError
    least, greatest = finite_range(column)
    return [key for key in keys if least < key <= greatest]


def _edge_key(edge: str, column: Column, zone: str) -> int:
    if column.is_float:
        with np.errstate(over="ignore"):
            number = np.array([float(_exactly(edge))]).astype("f4" if column.sql_type == "FLOAT" else "f8")
        return int(float_keys(number)[0])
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
    if (
        not NUMBER.fullmatch(number)
        or len(number) > _LONGEST_NUMBER
        or abs(int(exponent)) > _LARGEST_EXPONENT
    ):
        raise ValueError
    return Fraction(number)
