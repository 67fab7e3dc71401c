"""Where the buckets of a chart's axis begin, as keys: days, weeks and the like, or a histogram's bars."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from math import ceil, floor, log10

import numpy as np

from duckcube.values.arrays import Ints
from duckcube.values.column import ZONED_TYPES, Column
from duckcube.values.keys import SECONDS_PER_DAY, as_keys, finite_range, float_keys, to_numbers

Zone = Callable[[Ints], Ints]  # from seconds since 1970 by the caller's clocks, to those in UTC

# A month is at least so long.
UNIT_SECONDS = {
    "hour": 3_600,
    "day": SECONDS_PER_DAY,
    "week": 7 * SECONDS_PER_DAY,
    "month": 28 * SECONDS_PER_DAY,
}
_FIRST_MONDAY = 4 * SECONDS_PER_DAY
# 1716 to 2223, which every type of date can hold with room to spare.
_CHARTED_SECONDS = -8 * 10**9, 8 * 10**9


@dataclass(frozen=True)
class Calendar:
    """Of a DATE or TIMESTAMP column."""

    column: Column
    zone: Zone

    @property
    def charted(self) -> tuple[int, int]:
        """The keys that a chart may show. Dates beyond them mostly stand for 'never'."""
        return self.keys_in(_CHARTED_SECONDS[0]), self.keys_in(_CHARTED_SECONDS[1])

    def keys_in(self, seconds: int) -> int:
        return seconds * self._keys_per_day // SECONDS_PER_DAY

    def edges(self, unit: str, low: int, high: int) -> list[int]:
        """The starts of the buckets from one key's to the other's, and then the last one's end."""
        step, margin = UNIT_SECONDS[unit], 2 * UNIT_SECONDS[unit] + SECONDS_PER_DAY  # and any zone's offset
        first, last = self._seconds(low) - margin, self._seconds(high) + margin
        if unit == "month":
            months = np.array([first, last], "datetime64[s]").astype("datetime64[M]")
            seconds = np.arange(months[0], months[1] + 1).astype("datetime64[s]").astype(np.int64)
        else:
            seconds = np.arange(first - (first - _FIRST_MONDAY) % step, last, step)
        if self.column.sql_type in ZONED_TYPES:
            seconds = np.unique(self.zone(seconds))
        keys = as_keys(map(self.keys_in, seconds.tolist()))
        before, through = np.searchsorted(keys, [low, high], side="right")
        return list(keys[before - 1 : through + 1].tolist())

    @property
    def _keys_per_day(self) -> int:
        return 1 if self.column.sql_type == "DATE" else self.column.keys_per_unit * SECONDS_PER_DAY

    def _seconds(self, key: int) -> int:
        return key * SECONDS_PER_DAY // self._keys_per_day


def bars(column: Column, low: int, high: int, most: int) -> tuple[Fraction, list[int]]:
    """A round width that cuts a numeric column between two keys into about `most` bars, and their starts."""
    if column.is_float:
        first, last = map(Fraction, to_numbers(column, as_keys([low, high])).tolist())
    else:
        first, last = Fraction(low, column.keys_per_unit), Fraction(high, column.keys_per_unit)
    width = _round_width(
        max((last - first) / most, 0 if column.is_float else Fraction(1, column.keys_per_unit))
    )
    # The first bar may begin before the least value of the type, and the others lie between the two keys.
    edges = [number * width for number in range(first // width + 1, last // width + 1)]
    if column.is_float:
        keys = float_keys(np.array(edges, dtype=float)).tolist()
    else:
        keys = [ceil(edge * column.keys_per_unit) for edge in edges]
    return width, sorted({finite_range(column)[0], *keys})


def _round_width(least: Fraction | int) -> Fraction:
    """1, 2 or 5 times a power of ten. Below 1 it is a power of two, which SQL divides by without rounding."""
    if 0 < least < 1:
        return Fraction(1, 2 ** (floor(1 / least).bit_length() - 1))
    power = 10 ** floor(log10(max(ceil(least), 1)))
    return Fraction(next(digit * power for digit in (1, 2, 5, 10, 20) if digit * power >= least))
