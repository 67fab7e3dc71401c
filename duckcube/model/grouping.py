"""A grouping of totals: an axis for each of its columns, which cuts that column into buckets."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from fractions import Fraction
from math import ceil, inf

import numpy as np

from duckcube.values.arrays import Keys
from duckcube.values.calendar import CLOCK_UNITS, COARSER, seconds_at
from duckcube.values.column import TIME_TYPES, TIMESTAMP_TYPES, ZONED_TYPES, Column, find_name, name_list
from duckcube.values.errors import CubeError
from duckcube.values.keys import INT64_MAX, SECONDS_PER_DAY, float_keys
from duckcube.values.text import NUMBER, brief, items, pair, quoted

# Buckets that are no units. A LOG's are at most 1/64 of their values wide, for quantiles. The others are one
# for all values: each group then has a Sketch of those, or in a TopList the most that any of them has.
LOG, SKETCH, CAP = "log", "sketch", "cap"
_LONGEST_NUMBER, _LARGEST_EXPONENT = 50, 300


@dataclass(frozen=True)
class Axis:
    """How a grouping cuts one column."""

    column: int
    bucket: str = ""  # as a user writes it, such as a unit, a width or [edges]; '' for each value
    zone: str = ""  # in which a TIMESTAMPTZ's days begin
    only: frozenset[str] | None = None  # the labels with a bucket of their own, if the others share one

    def implies(self, other: "Axis") -> bool:
        """Whether each of the other's buckets is made of whole ones of these."""
        if self.column != other.column:
            return False
        if self.only is not None:
            return other.only is not None and other.only <= self.only
        (period, *ours), (same, *theirs) = (own.bucket.split("@") for own in (self, other))
        has_cuts = period == same and set(theirs or ["0"]) <= set(ours or ["0"])
        is_finer = has_cuts or other.bucket in COARSER.get(self.bucket, ())
        return not self.bucket or (is_finer and self.zone == other.zone)

    def meet(self, other: "Axis") -> "Axis | None":
        """The finest axis that both imply, if it is easily named."""
        if self.only is not None and other.only is not None:
            return replace(self, only=self.only & other.only)
        return other if self.implies(other) else self if other.implies(self) else None

    def describe(self, columns: Sequence[Column]) -> str:
        return quoted(columns[self.column].name) + (f"={self.bucket}" if self.bucket else "")


Grouping = tuple[Axis, ...]  # in the order that `in_order` gives


def in_order(axes: Sequence[Axis], columns: Sequence[Column]) -> Grouping:
    """Labels first and times last, so that a range of time is a run of neighbouring groups."""

    def rank(axis: Axis) -> tuple[bool, bool, int]:
        return not columns[axis.column].is_label, columns[axis.column].is_temporal, axis.column

    return tuple(sorted(axes, key=rank))


def sketched(grouping: Grouping) -> int | None:
    """The column of its SKETCH, if it has one."""
    return next((axis.column for axis in grouping if axis.bucket == SKETCH), None)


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
    if sum(axis.bucket == SKETCH for axis in axes) > 1:
        raise CubeError(f"totals cannot have two sketches in {brief(text)!r}. Name a grouping for each.")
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
    if word == SKETCH or (word == LOG and column.is_numeric):
        return Axis(position, word)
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
        if "@" in word:
            period_and_phases(word, column)
        else:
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


def period_and_phases(bucket: str, column: Column) -> tuple[int, list[int]]:
    """As keys, of a bucket such as 'day@0@54000': a day or a width, and where each is cut. Or ValueError."""
    period, *phases = bucket.split("@")
    is_day = period == "day" and column.sql_type in TIMESTAMP_TYPES
    width = int(SECONDS_PER_DAY * column.keys_per_unit if is_day else width_in_keys(period, column))
    cuts = sorted({ceil(_exactly(own) * column.keys_per_unit) for own in phases})
    if column.is_float or cuts[0] < 0 or not cuts[-1] < width <= INT64_MAX:
        raise ValueError
    return width, cuts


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
