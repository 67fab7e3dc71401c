"""The charts that a dashboard might ask of a table, drawn at random for cube_audit.

Like a click on a chart, a filter takes its value from a real row, so common values are asked most.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil, floor, isqrt, log10
from typing import TypeVar

import numpy as np

from duckcube.ask.dimensions import Dimension, covering, each_value, of_labels
from duckcube.ask.model import Model
from duckcube.summaries.exact import Question
from duckcube.values.arrays import Keys
from duckcube.values.boxes import ONLY_NULL, Box, Boxes, Combinations, Region, pack
from duckcube.values.calendar import UNIT_SECONDS, Periods, keys_per_day, periods_between, zone_of
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import (
    SECONDS_PER_DAY,
    as_keys,
    finite_range,
    float_keys,
    has_infinite_dates,
    is_finite,
    key_range,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered, Rows

# From 1970, so 1716 to 2223, which every type can hold with room to spare. Beyond, dates mostly mean 'never'.
_CHARTED_SECONDS = 8 * 10**9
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
class Chart:
    """COUNT, and a measure's SUM and AVG, by group. Without a dimension it is a single figure."""

    kind: str
    # Each column that it is grouped by, with a calendar unit or a width; or None, for each value.
    buckets: tuple[tuple[int, str | Fraction | None], ...]
    filters: tuple[tuple[int, Region], ...]  # each on a column of its own
    measure: int | None
    dimensions: tuple[Dimension, ...] = field(compare=False)  # which follow from the buckets and filters
    condition: Boxes = field(compare=False)  # as the filters say

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each.selection.null) for each in self.dimensions)

    @property
    def question(self) -> Question:
        """Of every combination of its groups. NaN and infinities count, as they do in its SQL."""
        groups = {each.column: each.selection for each in self.dimensions}
        indices = tuple(index.ravel() for index in np.indices(self.shape))
        cells = Combinations(groups, indices, self.condition) if groups else self.condition
        return Question(cells, self.measure, finite=False)


def _between(low: int, high: int) -> Region:
    return Region((low, high + 1))


def _keys_in(column: Column, seconds: int) -> int:
    return seconds * keys_per_day(column) // SECONDS_PER_DAY


def _bars(column: Column, low: int, high: int, most: int) -> tuple[Fraction, Keys]:
    """A round width that cuts a numeric column between two keys into about `most` bars, and their starts."""
    if column.is_float:
        first, last = map(Fraction, to_numbers(column, as_keys([low, high])).tolist())
    else:
        first, last = Fraction(low, column.keys_per_unit), Fraction(high, column.keys_per_unit)
    finest = 0 if column.is_float else Fraction(1, column.keys_per_unit)
    width = _round_width(max((last - first) / most, finest))
    # The first bar may begin before the least value of the type, and the others lie between the two keys.
    edges = [number * width for number in range(first // width + 1, last // width + 1)]
    if column.is_float:
        keys = float_keys(np.array(edges, dtype=float)).tolist()
    else:
        keys = [ceil(edge * column.keys_per_unit) for edge in edges]
    return width, as_keys(sorted({finite_range(column)[0], *keys}))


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

    def __init__(self, model: Model, sample: Rows, zone: str) -> None:
        self.model, self.pool = model, sample.take(slice(POOL_ROWS))
        self.columns, self.zone = model.columns, zone
        self.commonest: dict[int, list[str]] = {}  # a label column's values, the commonest first
        self.keys: dict[int, Keys] = {}  # an ordered column's, ascending, without those that no chart shows
        for j, values in enumerate(self.pool.columns):
            if isinstance(values, Labelled):
                if len(values.labels):
                    self.commonest[j] = _commonest_first(values)
            elif len(keys := self._shown(j, values)):
                self.keys[j] = np.sort(keys)
        self.labels, self.ordered = list(self.commonest), list(self.keys)
        self.times = [j for j in self.ordered if has_infinite_dates(model.columns[j])]
        self.numbers = [j for j in self.ordered if model.columns[j].is_numeric]
        fitted = [j for j in self.numbers if model.columns[j].name in model.schema.measures]
        self.measures = fitted or self.numbers
        self.listed: dict[int, Dimension] = {}  # whole numbers, such as ids, by each value
        for j in self.numbers:
            with suppress(Unsupported):
                is_whole = model.columns[j].sql_type in INTEGER_RANGES
                if is_whole and 0 < len((each := each_value(model, j)).names) <= MOST_GROUPS:
                    self.listed[j] = each

    def periods(self, j: int, low: int, high: int, unit: str) -> Periods:
        return periods_between(self.columns[j], low, high, unit, zone_of(self.columns[j], self.zone))

    def _shown(self, j: int, values: Ordered) -> Keys:
        column, keys = self.columns[j], values.keys[~values.null]
        if not has_infinite_dates(column):
            return keys[is_finite(column, keys)]
        return keys[np.abs(keys) <= _keys_in(column, _CHARTED_SECONDS)]


class _ChartDraft:
    """One chart in the making. Each step takes a column that it has not used yet."""

    def __init__(self, table: _ChartedTable, rng: np.random.Generator) -> None:
        self.table, self.rng = table, rng
        self.row = int(rng.integers(len(table.pool)))
        self.dimensions: list[Dimension] = []
        self.buckets: dict[int, str | Fraction | None] = {}
        self.filters: Box = {}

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
        self._by_label(MOST_GROUPS // len(self.dimensions[0].names))
        self._perhaps(self._period)

    def histogram(self) -> None:
        j = self._unused(self.table.numbers)
        low, high = self._quantiles(j, 0.01, 0.99)
        width, starts = _bars(self.table.columns[j], low, high, BARS)
        self._group(covering(self.table.model, j, starts, starts), width)
        self.filters[j] = _between(low, high)
        with suppress(_Inapplicable):
            self._either(self._period, self._click)

    def brushed(self) -> None:
        self._brush()
        self._either(lambda: self._by_label(MOST_GROUPS), lambda: self._by_time("month"))
        self._perhaps(self._click)

    def each_value(self) -> None:
        self._group(self.table.listed[self._unused(list(self.table.listed))])
        self._perhaps(self._period)

    def one_day(self) -> None:
        self._span(self._unused(self.table.times), "day", 1)
        self._perhaps(self._click)

    def tail(self) -> None:
        j = self._unused(self.table.numbers)
        edge = self._quantiles(j, 1 - 10 ** self.rng.uniform(-4, -2), 1)[0]
        self.filters[j] = _between(edge, key_range(self.table.columns[j])[1])
        self._perhaps(self._click)

    def equality(self) -> None:
        j = self._unused(self.table.ordered)
        self.filters[j] = _between(key := self._key(j), key)
        self._perhaps(self._click)

    def label_list(self) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.commonest[j]
        chosen = self.rng.choice(len(labels), min(LISTED_LABELS, -(-len(labels) // 2)), replace=False)
        self.filters[j] = Region.of_labels(labels[place] for place in chosen)
        with suppress(_Inapplicable):
            self._either(self._period, self._brush)

    def rare_label(self) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.commonest[j]
        self.filters[j] = Region.of_labels([self._pick(labels[len(labels) // 2 :])])
        with suppress(_Inapplicable):
            self._either(self._period, self._brush)

    def two_ranges(self) -> None:
        """Not around a row, so columns that depend on each other often leave it empty."""
        for start in self.rng.uniform(0, 0.9, 2):
            j = self._unused(self.table.numbers)
            self.filters[j] = _between(*self._quantiles(j, start, start + 0.1))

    def finished(self, kind: str) -> Chart:
        # Not a column that is grouped by, whose average in each group is known beforehand.
        free = [j for j in self.table.measures if j not in self.buckets]
        measure, condition = self._pick(free) if free else None, pack(self.table.columns, [[self.filters]])
        buckets, filters = tuple(self.buckets.items()), tuple(self.filters.items())
        return Chart(kind, buckets, filters, measure, tuple(self.dimensions), condition)

    def _group(self, dimension: Dimension, bucket: str | Fraction | None = None) -> None:
        self.dimensions.append(dimension)
        self.buckets[dimension.column] = bucket

    def _by_time(self, *units: str) -> None:
        j = self._unused(self.table.times)
        unit, keys = self._pick(("hour", "day") if self._is_short(j) else units), self.table.keys[j]
        reach = _keys_in(self.table.columns[j], MOST_PERIODS * UNIT_SECONDS[unit])
        low = max(int(keys[0]), min(self._key(j) - reach // 2, int(keys[-1]) - reach))
        edges, names = self.table.periods(j, low, min(low + reach, int(keys[-1])), unit)
        self._group(covering(self.table.model, j, edges[:-1], names), unit)
        self.filters[j] = Region((int(edges[0]), int(edges[-1])))

    def _by_label(self, most: int) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.model.schema.labels[j].union(self.table.commonest[j])
        if len(labels) > most:
            labels = frozenset(self.table.commonest[j][:most])
            self.filters[j] = Region.of_labels(labels)
        self._group(of_labels(j, [[label] for label in sorted(labels)]))

    def _click(self) -> None:
        j = self._unused(self.table.labels)
        values = self.table.pool.columns[j]
        assert isinstance(values, Labelled)
        code = int(values.codes[self.row])
        self.filters[j] = ONLY_NULL if code < 0 else Region.of_labels([values.labels[code].as_py()])

    def _brush(self) -> None:
        j, start = self._unused(self.table.numbers), self.rng.uniform(0, 0.8)
        self.filters[j] = _between(*self._quantiles(j, start, start + self.rng.uniform(0.1, 0.6)))

    def _period(self) -> None:
        j = self._unused(self.table.times)
        unit, counts = ("hour", (1, 6, 24)) if self._is_short(j) else ("day", (7, 30, 90))
        self._span(j, unit, self._pick(counts))

    def _span(self, j: int, unit: str, count: int) -> None:
        """So many hours or days, from the row's."""
        key, reach = self._key(j), _keys_in(self.table.columns[j], (count + 1) * UNIT_SECONDS[unit])
        edges = self.table.periods(j, key, key + reach, unit).edges
        self.filters[j] = Region((int(edges[0]), int(edges[count])))

    def _is_short(self, j: int) -> bool:
        column, keys = self.table.columns[j], self.table.keys[j]
        return column.sql_type != "DATE" and int(keys[-1]) - int(keys[0]) < _keys_in(column, SHORT_SECONDS)

    def _key(self, j: int) -> int:
        """The row's, or another's if no chart would show that."""
        values, keys = self.table.pool.columns[j], self.table.keys[j]
        assert isinstance(values, Ordered)
        key = int(values.keys[self.row])
        is_shown = not values.null[self.row] and int(keys[0]) <= key <= int(keys[-1])
        return key if is_shown else int(keys[self.rng.integers(len(keys))])

    def _quantiles(self, j: int, low: float, high: float) -> list[int]:
        keys = self.table.keys[j]
        return [int(keys[min(int(share * len(keys)), len(keys) - 1)]) for share in (low, high)]

    def _unused(self, columns: Sequence[int]) -> int:
        if not (free := [j for j in columns if j not in self.buckets and j not in self.filters]):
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


def draw_charts(model: Model, sample: Rows, zone: str) -> list[Chart]:
    """Distinct charts of every kind that the columns allow, kind by kind. The sample is shuffled."""
    table, charts = _ChartedTable(model, sample, zone), []
    for seed, (kind, compose) in enumerate((GROUPED | SINGLE).items()):
        rng = np.random.default_rng(seed)
        with suppress(_Inapplicable):
            for _ in range(GROUPED_CHARTS if kind in GROUPED else SINGLE_FIGURES):
                compose(draft := _ChartDraft(table, rng))
                charts.append(draft.finished(kind))
    return list(dict.fromkeys(charts))


def _commonest_first(values: Labelled) -> list[str]:
    each = zip((-values.counts()).tolist(), values.labels.to_pylist(), strict=True)
    return [label for _, label in sorted(each)]
