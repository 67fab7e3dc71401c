"""The charts that a dashboard might ask of a table, drawn at random for cube_audit.

Like a click on a chart, a filter takes its value from a real row, so common values are asked most.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import isqrt
from typing import TypeVar

import numpy as np

from duckcube.ask.groups import each_value
from duckcube.ask.model import Model
from duckcube.evaluate.audit.buckets import UNIT_SECONDS, Calendar, Zone, bars
from duckcube.evaluate.audit.charts import Among, Axis, Between, Chart, Filter
from duckcube.values.arrays import Keys
from duckcube.values.column import INTEGER_RANGES
from duckcube.values.errors import Unsupported
from duckcube.values.keys import finite_range, has_infinite_dates, key_range
from duckcube.values.rows import Labelled, Ordered, Rows

T = TypeVar("T")

# More of either steadies the figures, and takes longer in proportion. A single figure is far the cheaper to
# ask, and says less.
GROUPED_CHARTS, SINGLE_FIGURES = 20, 60  # drawn of each kind
MOST_GROUPS = 10_000  # of one chart, which bounds the memory and the time. Past it, the commonest are shown.
MOST_PERIODS = 1_000  # on a time axis
STACKED_LABELS, LISTED_LABELS, BARS = 10, 5, 30
POOL_ROWS = 100_000  # of the sample; enough to place a tail of one row in 10,000
SHORT_SECONDS = 2 * UNIT_SECONDS["week"]  # times that span less are charted by the hour


class _Inapplicable(Exception):
    """The table lacks a column that this kind of chart needs."""


class _Table:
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
        self.listed: dict[int, Axis] = {}  # whole numbers, such as ids, that can be grouped by each value
        for j in self.numbers:
            with suppress(Unsupported):
                is_whole = model.columns[j].sql_type in INTEGER_RANGES
                if is_whole and 0 < len(names := each_value(model, j).names) <= MOST_GROUPS:
                    self.listed[j] = Axis(j, tuple(map(int, names)))

    def _shown(self, j: int, values: Ordered) -> Keys:
        low, high = self.calendars[j].charted if j in self.calendars else finite_range(self.model.columns[j])
        return values.keys[Between(j, low, high).passes(values)]


class _Draft:
    """One chart in the making. Each step takes a column that it has not used yet."""

    def __init__(self, table: _Table, rng: np.random.Generator) -> None:
        self.table, self.rng = table, rng
        self.row = int(rng.integers(len(table.pool)))
        self.axes: list[Axis] = []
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
        self.axes.append(Axis(j, tuple(starts), width))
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
        self.axes.append(Axis(j, tuple(edges[:-1]), unit))
        self.filters.append(Between(j, edges[0], edges[-1] - 1))

    def _by_label(self, most: int) -> None:
        j = self._unused(self.table.labels)
        labels = self.table.model.schema.labels[j].union(self.table.commonest[j])
        if len(labels) > most:
            labels = frozenset(self.table.commonest[j][:most])
            self.filters.append(Among(j, tuple(sorted(labels))))
        self.axes.append(Axis(j, tuple(sorted(labels))))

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


GROUPED: dict[str, Callable[[_Draft], None]] = {
    "series": _Draft.series,
    "stacked": _Draft.stacked,
    "breakdown": _Draft.breakdown,
    "matrix": _Draft.matrix,
    "histogram": _Draft.histogram,
    "brushed": _Draft.brushed,
    "each value": _Draft.each_value,
}
SINGLE: dict[str, Callable[[_Draft], None]] = {
    "one day": _Draft.one_day,
    "tail": _Draft.tail,
    "equality": _Draft.equality,
    "label list": _Draft.label_list,
    "rare label": _Draft.rare_label,
    "two ranges": _Draft.two_ranges,
}


def draw_charts(model: Model, sample: Rows, zone: Zone) -> list[Chart]:
    """Distinct charts of every kind that the columns allow, kind by kind. The sample is shuffled."""
    table, charts = _Table(model, sample, zone), []
    for seed, (kind, compose) in enumerate((GROUPED | SINGLE).items()):
        rng = np.random.default_rng(seed)
        with suppress(_Inapplicable):
            for _ in range(GROUPED_CHARTS if kind in GROUPED else SINGLE_FIGURES):
                compose(draft := _Draft(table, rng))
                charts.append(Chart(kind, tuple(draft.axes), tuple(draft.filters), draft.measure()))
    return list(dict.fromkeys(charts))


def _commonest_first(values: Labelled) -> list[str]:
    counts = np.bincount(values.codes[~values.null]).tolist()
    return [label for _, label in sorted(zip((-n for n in counts), values.labels.to_pylist(), strict=True))]
