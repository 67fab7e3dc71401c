"""The charts that a dashboard might ask of a table, drawn at random for cube_audit.

Like a click on a chart, a filter takes its value from a real row, so common values are asked most.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from math import ceil, floor, isqrt, log10, prod
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.dimensions import each_value
from duckcube.ask.model import Model
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import INTEGER_RANGES, ZONED_TYPES, Column
from duckcube.values.errors import Unsupported, checkpoint
from duckcube.values.keys import (
    SECONDS_PER_DAY,
    as_keys,
    finite_range,
    float_keys,
    has_infinite_dates,
    key_range,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered, Rows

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
T = TypeVar("T")

# More of either steadies the figures, and takes longer in proportion. A single figure is far the cheaper to
# ask, and says less.
GROUPED_CHARTS, SINGLE_FIGURES = 20, 60  # drawn of each kind
MOST_GROUPS = 10_000  # of one chart, which bounds the memory and the time. Past it, the commonest are shown.
MOST_PERIODS = 1_000  # on a time axis
STACKED_LABELS, LISTED_LABELS, BARS = 10, 5, 30
POOL_ROWS = 100_000  # of the sample; enough to place a tail of one row in 10,000
SHORT_SECONDS = 2 * UNIT_SECONDS["week"]  # times that span less are charted by the hour


@dataclass(frozen=True)
class Between:
    """A filter on an ordered column, by its keys. Both ends are included."""

    column: int
    low: int
    high: int

    def passes(self, values: Ordered | Labelled) -> Bools:
        assert isinstance(values, Ordered)
        keys, (low, high) = values.keys, as_keys([self.low, self.high])[:, None]
        return np.asarray((keys >= low) & (keys <= high) & ~values.null)


@dataclass(frozen=True)
class Among:
    """A filter on a label column."""

    column: int
    labels: tuple[str, ...]
    null: bool = False

    def passes(self, values: Ordered | Labelled) -> Bools:
        assert isinstance(values, Labelled)
        named = pc.is_in(values.labels, pa.array(self.labels, pa.string()))
        return np.append(named.to_numpy(zero_copy_only=False), self.null)[values.codes]


Filter = Between | Among


@dataclass(frozen=True)
class ChartAxis:
    """A column's groups. Its slots are one for each name, then NULL's, then one for all other values."""

    column: int
    names: tuple[str, ...] | tuple[int, ...]  # labels, or ascending keys
    # A calendar unit or a width, whose buckets begin at the names; None for each value. The last bucket has
    # no end, so a chart filters such a column too.
    bucket: str | Fraction | None = None

    @property
    def slots(self) -> int:
        return len(self.names) + 2

    def slot_of(self, values: Ordered | Labelled) -> Ints:
        """(N,) each value's slot."""
        null, other = self.slots - 2, self.slots - 1
        if isinstance(values, Labelled):
            of_label = pc.index_in(values.labels, self._labels).fill_null(other).to_numpy()
            return np.append(of_label, null)[values.codes]
        slots = (np.searchsorted(self._keys, values.keys, side="right") - 1).clip(min=0)
        if self.bucket is None:
            slots[self._keys[slots] != values.keys] = other
        slots[values.null] = null
        return slots

    @cached_property
    def _labels(self) -> pa.Array:
        return pa.array(self.names, pa.string())

    @cached_property
    def _keys(self) -> Keys:
        return as_keys(map(int, self.names))


@dataclass(frozen=True)
class Chart:
    """COUNT, and a measure's SUM and AVG, by group. Without an axis it is a single figure."""

    kind: str
    axes: tuple[ChartAxis, ...]
    filters: tuple[Filter, ...]  # each on a column of its own
    measure: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.slots for axis in self.axes)

    @property
    def groups(self) -> int:
        return prod(self.shape)

    def group_of(self, slots: Sequence[Ints], count: int) -> Ints:
        """(count,) positions among the groups, from the slots on each axis."""
        group = np.zeros(count, dtype=np.intp)
        for size, own in zip(self.shape, slots, strict=True):
            group = group * size + own
        return group


def exact_totals(charts: Sequence[Chart], columns: Sequence[Column], rows: Rows) -> Floats:
    """(4, G) for all the charts' groups in turn: rows, those with a measure, its sum and its absolute sum."""

    @cache
    def passing(test: Filter) -> Bools:
        return test.passes(rows.columns[test.column])

    @cache
    def slots(axis: ChartAxis) -> Ints:
        return axis.slot_of(rows.columns[axis.column])

    @cache
    def numbers(measure: int) -> Floats:
        values = rows.columns[measure]
        assert isinstance(values, Ordered)
        return to_numbers(columns[measure], values.keys)

    totals = [np.zeros((4, 0))]
    for chart in charts:
        checkpoint()
        passed = np.ones(len(rows), dtype=bool)
        for test in chart.filters:
            passed &= passing(test)
        taken, own = np.flatnonzero(passed), np.zeros((4, chart.groups))
        group = chart.group_of([slots(axis)[taken] for axis in chart.axes], len(taken))
        own[0] = np.bincount(group, minlength=chart.groups)
        if chart.measure is not None:
            own[1] = own[0] - np.bincount(group[rows.columns[chart.measure].null[taken]], None, chart.groups)
            values = numbers(chart.measure)[taken]  # NULL's is 0
            own[2:] = [np.bincount(group, each, chart.groups) for each in (values, np.abs(values))]
        totals.append(own)
    return np.hstack(totals)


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


class _Inapplicable(Exception):
    """The table lacks a column that this kind of chart needs."""


class _ChartedTable:
    """What each column can be used for, going by a shuffled sample."""

    def __init__(self, model: Model, sample: Rows, zone: Zone) -> None:
        self.model, self.pool = model, sample.take(slice(POOL_ROWS))
        self.calendars = {j: Calendar(c, zone) for j, c in enumerate(model.columns) if has_infinite_dates(c)}
        self.commonest: dict[int, list[str]] = {}  # a label column's values, the commonest first
        self.keys: dict[int, Keys] = {}  # an ordered column's, ascending, without those that no chart shows
        for j, values in enumerate(self.pool.columns):
            if isinstance(values, Labelled):
                if len(values.labels):
                    self.commonest[j] = _commonest_first(values)
            elif len(keys := self._shown(j, values)):
                self.keys[j] = np.sort(keys)
        self.labels, self.ordered = list(self.commonest), list(self.keys)
        self.times = [j for j in self.ordered if j in self.calendars]
        self.numbers = [j for j in self.ordered if model.columns[j].is_numeric]
        fitted = [j for j in self.numbers if model.columns[j].name in model.schema.measures]
        self.measures = fitted or self.numbers
        self.listed: dict[
            int, ChartAxis
        ] = {}  # whole numbers, such as ids, that can be grouped by each value
        for j in self.numbers:
            with suppress(Unsupported):
                is_whole = model.columns[j].sql_type in INTEGER_RANGES
                if is_whole and 0 < len(names := each_value(model, j).names) <= MOST_GROUPS:
                    self.listed[j] = ChartAxis(j, tuple(map(int, names)))

    def _shown(self, j: int, values: Ordered) -> Keys:
        low, high = self.calendars[j].charted if j in self.calendars else finite_range(self.model.columns[j])
        return values.keys[Between(j, low, high).passes(values)]


class _ChartDraft:
    """One chart in the making. Each step takes a column that it has not used yet."""

    def __init__(self, table: _ChartedTable, rng: np.random.Generator) -> None:
        self.table, self.rng = table, rng
        self.row = int(rng.integers(len(table.pool)))
        self.axes: list[ChartAxis] = []
        self.filters: list[Filter] = []

    def series(self) -> None:
        self._by_time("day", "week")
        self._perhaps(self._click)

    def stacked(self) -> None:
        self._by_time("week", "month")
        self._by_label(STACKED_LABELS)

    def breakdown(self) -> None:
        self._by_label(MOST_GROUPS)
        with suppress(_Inapplicable):
            self._period()
        self._perhaps(self._click)

    def matrix(self) -> None:
        self._by_label(isqrt(MOST_GROUPS))
        self._by_label(MOST_GROUPS // len(self.axes[0].names))
        self._perhaps(self._period)

    def histogram(self) -> None:
        j = self._unused(self.table.numbers)
        shown = self._quantiles(j, 0.01, 0.99)
        width, starts = bars(self.table.model.columns[j], shown.low, shown.high, BARS)
        self.axes.append(ChartAxis(j, tuple(starts), width))
        self.filters.append(shown)
        with suppress(_Inapplicable):
            self._either(self._period, self._click)

    def brushed(self) -> None:
        self._brush()
        self._either(lambda: self._by_label(MOST_GROUPS), lambda: self._by_time("month"))
        self._perhaps(self._click)

    def each_value(self) -> None:
        self.axes.append(self.table.listed[self._unused(list(self.table.listed))])
        self._perhaps(self._period)

    def one_day(self) -> None:
        self._span(self._unused(self.table.times), "day", 1)
        self._perhaps(self._click)

    def tail(self) -> None:
        j = self._unused(self.table.numbers)
        edge = self._quantiles(j, 1 - 10 ** self.rng.uniform(-4, -2), 1).low
        self.filters.append(Between(j, edge, key_range(self.table.model.columns[j])[1]))
        self._perhaps(self._click)

    def equality(self) -> None:
        j = self._unused(self.table.ordered)
        self.filters.append(Between(j, key := self._key(j), key))
        self._perhaps(self._click)

    def label_list(self) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.commonest[j]
        chosen = self.rng.choice(len(labels), min(LISTED_LABELS, -(-len(labels) // 2)), replace=False)
        self.filters.append(Among(j, tuple(sorted(labels[place] for place in chosen))))
        with suppress(_Inapplicable):
            self._either(self._period, self._brush)

    def rare_label(self) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.commonest[j]
        self.filters.append(Among(j, (self._pick(labels[len(labels) // 2 :]),)))
        with suppress(_Inapplicable):
            self._either(self._period, self._brush)

    def two_ranges(self) -> None:
        """Not around a row, so columns that depend on each other often leave it empty."""
        for start in self.rng.uniform(0, 0.9, 2):
            self.filters.append(self._quantiles(self._unused(self.table.numbers), start, start + 0.1))

    def measure(self) -> int | None:
        """Not a column that is grouped by, whose average in each group is known beforehand."""
        free = [j for j in self.table.measures if all(axis.column != j for axis in self.axes)]
        return self._pick(free) if free else None

    def _by_time(self, *units: str) -> None:
        j = self._unused(self.table.times)
        unit = self._pick(("hour", "day") if self._is_short(j) else units)
        calendar, keys = self.table.calendars[j], self.table.keys[j]
        reach = calendar.keys_in(MOST_PERIODS * UNIT_SECONDS[unit])
        low = max(int(keys[0]), min(self._key(j) - reach // 2, int(keys[-1]) - reach))
        edges = calendar.edges(unit, low, min(low + reach, int(keys[-1])))
        self.axes.append(ChartAxis(j, tuple(edges[:-1]), unit))
        self.filters.append(Between(j, edges[0], edges[-1] - 1))

    def _by_label(self, most: int) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.model.schema.labels[j].union(self.table.commonest[j])
        if len(labels) > most:
            labels = frozenset(self.table.commonest[j][:most])
            self.filters.append(Among(j, tuple(sorted(labels))))
        self.axes.append(ChartAxis(j, tuple(sorted(labels))))

    def _click(self) -> None:
        j = self._unused(self.table.labels)
        values = self.table.pool.columns[j]
        assert isinstance(values, Labelled)
        code = int(values.codes[self.row])
        self.filters.append(Among(j, (), null=True) if code < 0 else Among(j, (values.labels[code].as_py(),)))

    def _brush(self) -> None:
        j, start = self._unused(self.table.numbers), self.rng.uniform(0, 0.8)
        self.filters.append(self._quantiles(j, start, start + self.rng.uniform(0.1, 0.6)))

    def _period(self) -> None:
        j = self._unused(self.table.times)
        unit, counts = ("hour", (1, 6, 24)) if self._is_short(j) else ("day", (7, 30, 90))
        self._span(j, unit, self._pick(counts))

    def _span(self, j: int, unit: str, count: int) -> None:
        """So many hours or days, from the row's."""
        calendar, key = self.table.calendars[j], self._key(j)
        edges = calendar.edges(unit, key, key + calendar.keys_in((count + 1) * UNIT_SECONDS[unit]))
        self.filters.append(Between(j, edges[0], edges[count] - 1))

    def _is_short(self, j: int) -> bool:
        calendar, keys = self.table.calendars[j], self.table.keys[j]
        has_hours = calendar.column.sql_type != "DATE"
        return has_hours and int(keys[-1]) - int(keys[0]) < calendar.keys_in(SHORT_SECONDS)

    def _key(self, j: int) -> int:
        """The row's, or another's if no chart would show that."""
        values, keys = self.table.pool.columns[j], self.table.keys[j]
        assert isinstance(values, Ordered)
        key = int(values.keys[self.row])
        is_shown = not values.null[self.row] and int(keys[0]) <= key <= int(keys[-1])
        return key if is_shown else int(keys[self.rng.integers(len(keys))])

    def _quantiles(self, j: int, low: float, high: float) -> Between:
        keys = self.table.keys[j]
        return Between(j, *(int(keys[min(int(share * len(keys)), len(keys) - 1)]) for share in (low, high)))

    def _unused(self, columns: Sequence[int]) -> int:
        used = {axis.column for axis in self.axes} | {test.column for test in self.filters}
        if not (free := [j for j in columns if j not in used]):
            raise _Inapplicable
        return self._pick(free)

    def _perhaps(self, step: Callable[[], None]) -> None:
        if self.rng.random() < 0.5:
            with suppress(_Inapplicable):
                step()

    def _either(self, one: Callable[[], None], other: Callable[[], None]) -> None:
        """One of the two at random, or the other if that does not apply."""
        first, second = self._pick([(one, other), (other, one)])
        try:
            first()
        except _Inapplicable:
            second()

    def _pick(self, choices: Sequence[T]) -> T:
        return choices[int(self.rng.integers(len(choices)))]


GROUPED: dict[str, Callable[[_ChartDraft], None]] = {
    "series": _ChartDraft.series,
    "stacked": _ChartDraft.stacked,
    "breakdown": _ChartDraft.breakdown,
    "matrix": _ChartDraft.matrix,
    "histogram": _ChartDraft.histogram,
    "brushed": _ChartDraft.brushed,
    "each value": _ChartDraft.each_value,
}
SINGLE: dict[str, Callable[[_ChartDraft], None]] = {
    "one day": _ChartDraft.one_day,
    "tail": _ChartDraft.tail,
    "equality": _ChartDraft.equality,
    "label list": _ChartDraft.label_list,
    "rare label": _ChartDraft.rare_label,
    "two ranges": _ChartDraft.two_ranges,
}


def draw_charts(model: Model, sample: Rows, zone: Zone) -> list[Chart]:
    """Distinct charts of every kind that the columns allow, kind by kind. The sample is shuffled."""
    table, charts = _ChartedTable(model, sample, zone), []
    for seed, (kind, compose) in enumerate((GROUPED | SINGLE).items()):
        rng = np.random.default_rng(seed)
        with suppress(_Inapplicable):
            for _ in range(GROUPED_CHARTS if kind in GROUPED else SINGLE_FIGURES):
                compose(draft := _ChartDraft(table, rng))
                charts.append(Chart(kind, tuple(draft.axes), tuple(draft.filters), draft.measure()))
    return list(dict.fromkeys(charts))


def _commonest_first(values: Labelled) -> list[str]:
    counts = np.bincount(values.codes[~values.null]).tolist()
    return [label for _, label in sorted(zip((-n for n in counts), values.labels.to_pylist(), strict=True))]
