"""Where a plot cuts a column, and how the buckets and their ticks lie along its axis."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis

from duckcube.ask.dimensions import Dimension, between, require_few_buckets
from duckcube.ask.model import Model
from duckcube.model.settings import is_number
from duckcube.values.arrays import Floats
from duckcube.values.boxes import Boxes, Spans
from duckcube.values.calendar import CLOCK_UNITS, UNIT_SECONDS, periods_between, zone_of
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import SECONDS_PER_DAY, as_keys, finite_range, float_keys, to_numbers
from duckcube.values.rows import Labelled, Ordered
from duckcube.values.text import brief, printable

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
HEAVY_TAIL = 6  # the whole range over that of the middle 80%, past which the tails are squeezed
CALENDAR_DAYS = (-719_000, 2_932_000)  # the years that matplotlib can draw
FARTHEST = 1e150  # its arithmetic overflows on the largest doubles

# Periods by their seconds. Those of the calendar vary, and have their least.
_CLOCK = {
    **{f"{count} seconds": count for count in (0.001, 0.01, 0.1, 5, 15)},
    **{f"{count} minutes": 60 * count for count in (5, 15)},
    "second": 1,
    **CLOCK_UNITS,
}
_CALENDAR = {unit: UNIT_SECONDS[unit] for unit in ("day", "week", "month", "quarter", "year", "decade")}


@dataclass(frozen=True)
class LabelScale:
    """Some labels, at 0, 1, 2..."""

    column: Column
    groups: Dimension

    @property
    def edges(self) -> Floats:
        return np.arange(len(self.groups.names) + 1) - 0.5

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    def place(self, values: Ordered | Labelled) -> Floats:
        """Spread a little, so that rows with one label do not hide each other. NaN if not shown."""
        assert isinstance(values, Labelled)
        shown = {label: place for place, label in enumerate(self.groups.names)}
        places = np.array([*(shown.get(label, np.nan) for label in values.labels.to_pylist()), np.nan])
        spread = np.random.default_rng(self.groups.column).uniform(-0.3, 0.3, len(values))
        return np.asarray(places[values.codes] + spread)

    def mark(self, axis: Axis) -> None:
        texts = [printable(brief(label, 24)) or "''" for label in self.groups.names]
        crowded = axis is axis.axes.xaxis and len(texts) * max(map(len, texts)) > 70
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(range(len(texts)), texts, **PLAIN_TEXT, **slant)
        axis.set_tick_params(length=0)
        axis.set_inverted(axis is axis.axes.yaxis)
        axis.set_label_text(printable(self.column.name), **PLAIN_TEXT)


@dataclass(frozen=True)
class SymlogScale:
    """Linear within `width` of `centre`, and logarithmic beyond."""

    centre: float
    width: float

    def forward(self, values: Floats) -> Floats:
        return np.arcsinh((values - self.centre) / self.width)

    def back(self, places: Floats) -> Floats:
        return np.sinh(np.clip(places, -700, 700)) * self.width + self.centre

    def ticks(self, low: float, high: float) -> list[float]:
        """The roundest numbers that keep their distance."""
        farthest = max(abs(low - self.centre), abs(high - self.centre), self.width)
        powers = 10.0 ** np.arange(math.floor(math.log10(self.width)), math.log10(farthest) + 1)
        steps = [0.0, *(sign * digit * power for digit in (1, 5, 2) for power in powers for sign in (1, -1))]
        gap = np.ptp(self.forward(np.array([low, high]))) / 13
        ticks: list[float] = []
        for tick in (self.centre + step for step in steps if low <= self.centre + step <= high):
            places = self.forward(np.array([tick, *ticks]))
            if (np.abs(places[1:] - places[0]) >= gap).all():
                ticks.append(tick)
        return sorted(ticks)


@dataclass(frozen=True)
class OrderedScale:
    column: Column
    groups: Dimension
    own_edges: Floats  # in the column's own units; the first and last may reach past the values
    ends: tuple[float, float]  # of the values, in the same units
    bucket: str  # the width of one, in words
    squeeze: SymlogScale | None = None

    @property
    def edges(self) -> Floats:
        """As drawn: no further than the values go."""
        return self.on_axis(np.clip(self.own_edges, *self.ends))

    @property
    def widths(self) -> Floats:
        """As drawn, where a whole bucket has 1. A sliver counts as a tenth, or it would outshine the rest."""
        drawn = np.diff(self._spaced(np.clip(self.own_edges, *self.ends)))
        whole = np.diff(self._spaced(self.own_edges))
        return np.asarray(np.maximum(drawn / (np.median(whole) if self.squeeze else whole), 0.1))

    @property
    def places(self) -> Floats:
        """Where a line meets each bucket: a period at its start, as SQL names it, and else in the middle."""
        return (
            self.on_axis(self.own_edges[:-1])
            if self.column.is_temporal
            else (self.edges[:-1] + self.edges[1:]) / 2
        )

    def _spaced(self, numbers: Floats) -> Floats:
        return self.squeeze.forward(numbers) if self.squeeze else numbers

    def on_axis(self, numbers: Floats) -> Floats:
        if not self.column.is_temporal:
            return numbers
        if self.column.sql_type in TIME_TYPES:
            return numbers / 3600
        epoch: float = dates.date2num(np.datetime64("1970-01-01"))  # type: ignore[no-untyped-call]
        return numbers / units_per_day(self.column) + epoch

    def place(self, values: Ordered | Labelled) -> Floats:
        assert isinstance(values, Ordered)
        return np.where(values.null, np.nan, self.on_axis(to_numbers(self.column, values.keys)))

    def mark(self, axis: Axis) -> None:
        zone = zone_of(self.column, "")
        if self.column.sql_type in TIME_TYPES:
            axis.set_major_locator(ticker.MaxNLocator(steps=[1, 2, 3, 5, 10]))
            axis.set_major_formatter(ticker.FuncFormatter(lambda hours, _: _clock(hours)))
        elif self.column.is_temporal:
            locator = dates.AutoDateLocator(tz=zone or "UTC")  # type: ignore[no-untyped-call]
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=locator.tz))  # type: ignore[no-untyped-call]
        else:
            if self.squeeze:
                set_scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
                set_scale("function", functions=(self.squeeze.forward, self.squeeze.back))
                axis.set_major_locator(ticker.FixedLocator(self.squeeze.ticks(*self.edges[[0, -1]])))
            elif not (self.column.is_float or self.column.scale):
                axis.set_major_locator(
                    ticker.MaxNLocator(8, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
                )
            is_long = np.abs(self.edges).max() >= 10_000  # so that a year gets no comma
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:z,.12g}" if is_long else "{x:z.12g}"))
        axis.set_label_text(printable(self.column.name) + (f" ({zone})" if zone else ""), **PLAIN_TEXT)


Scale = LabelScale | OrderedScale


def units_per_day(column: Column) -> int:
    return 1 if column.sql_type == "DATE" else SECONDS_PER_DAY


def _clock(hours: float) -> str:
    minutes, seconds = divmod(round(hours * 3600), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")


class _Extent(NamedTuple):
    low: float
    high: float
    step: float  # of the grid that the values lie on, or 0
    gap: float  # the least between two values

    @property
    def length(self) -> float:
        return self.high - self.low + self.step


def ordered_scale(model: Model, position: int, boxes: Boxes, about: int, bucket: Any = None) -> OrderedScale:
    """In buckets that the user names, or else `about` so many."""
    column = model.columns[position]
    values, rows = _known_values(model, position)
    step = _step(column, values)
    gap = float(np.diff(values).min()) if len(values) > 1 else step
    values, rows = _within(column, values, rows, step, boxes.columns.get(position))
    shares = np.searchsorted(np.cumsum(rows) / rows.sum(), [0.002, 0.1, 0.5, 0.9, 0.998])
    lowest, tenth, median, ninetieth, highest = values[shares]
    if column.is_temporal:  # a calendar cannot be squeezed, so stand-ins such as 9999-12-31 are left out
        values = values[(values >= 2 * lowest - highest) & (values <= 2 * highest - lowest)]
    low, high = values[[0, -1]]
    extent = _Extent(low, high, step or (_lone_width(low) if low == high else 0), gap)
    if column.is_temporal:
        return _by_period(column, position, extent, bucket or _period(column, extent, about))
    body = max(ninetieth - tenth, 5 * step) or (high - low) / 100
    if bucket is None and high - low > HEAVY_TAIL * body:
        centre = 0.0 if abs(median) < 3 * body else round(median, -math.floor(math.log10(body)))
        return _squeezed(column, position, extent, SymlogScale(centre, body / 4), about)
    return _by_width(column, position, extent, _round_width(extent, about) if bucket is None else bucket)


def nothing_in(column: Column) -> CubeError:
    return CubeError(f"Column {column.name!r} has no values to draw. Plot another column.")


def _squeezed(
    column: Column, position: int, extent: _Extent, squeeze: SymlogScale, buckets: int
) -> OrderedScale:
    low, high, step, _ = extent
    first, last = squeeze.forward(np.array([low, high]))
    edges = squeeze.back(np.linspace(first, last, buckets + 1))
    if step:  # halfway between values, or some buckets would catch more of them than others
        edges = low + (np.r_[0, np.rint((edges - low) / step) + 1] - 0.5) * step
    return _scale(column, position, extent, edges, (-np.inf, np.inf), "unit", squeeze)


def _round_width(extent: _Extent, buckets: int) -> float:
    """1, 2 or 5 times a power of ten, in whole steps, or some buckets would catch more values than others."""
    unit = extent.step or 1.0
    wanted = max(extent.length / buckets, extent.step) / unit
    power = 10.0 ** math.floor(math.log10(wanted))
    return unit * min((digit * power for digit in (1, 2, 5, 10)), key=lambda own: abs(math.log(own / wanted)))


def _by_width(column: Column, position: int, extent: _Extent, width: Any) -> OrderedScale:
    if not (is_number(width) and 0 < width < math.inf):
        raise CubeError(
            f"Column {column.name!r} cannot be cut by {brief(repr(width))}. Pass a positive width."
        )
    low, high, step, _ = extent
    if (width := float(width)) < 1.001 * step:  # a bucket for each value, with the value in its middle
        require_few_buckets(column, round(extent.length / step))
        halfway = low + step * (np.arange(round(extent.length / step) + 1) - 0.5)
        return _scale(column, position, extent, halfway, (-np.inf, np.inf), f"{step:.6g}")
    edges = _multiples(column, extent, width)
    return _scale(column, position, extent, edges, (low, high + step), f"{width:.6g}")


def _multiples(column: Column, extent: _Extent, width: float) -> Floats:
    first, last = (math.floor((end + extent.step / 1000) / width) for end in extent[:2])
    is_closed = not extent.step and last * width >= extent.high  # the last bucket takes the greatest value
    require_few_buckets(column, last - first)
    return (float(first) + np.arange(last - first + 2 - is_closed)) * width


def _period(column: Column, extent: _Extent, buckets: int) -> str:
    """The one that comes nearest, of those that leave no bucket empty between regular values."""
    length, step, gap = (_seconds(column) * each for each in (extent.length, extent.step, extent.gap))
    periods = {
        name: seconds
        for name, seconds in _periods(column).items()
        if seconds >= 0.9 * gap and (name in _CALENDAR or not step or _is_whole(seconds / step))
    } or dict([max(_periods(column).items(), key=lambda period: period[1])])
    return min(periods, key=lambda name: abs(math.log(length / periods[name] / buckets)))


def _periods(column: Column) -> dict[str, float]:
    return {
        **({} if column.sql_type == "DATE" else _CLOCK),
        **({} if column.sql_type in TIME_TYPES else _CALENDAR),
    }


def _by_period(column: Column, position: int, extent: _Extent, period: Any) -> OrderedScale:
    periods, unit = _periods(column), _seconds(column)
    if not isinstance(period, str) or period not in periods:
        choices = ", ".join(repr(name) for name in periods if name.isalpha())
        raise CubeError(
            f"Column {column.name!r} cannot be cut by {brief(repr(period))}. Pass one of {choices}."
        )
    width = periods[period] / unit
    zone = zone_of(column, "")
    if period in _CLOCK and not (zone and period in CLOCK_UNITS):
        edges = _multiples(column, extent, width)
    else:
        require_few_buckets(column, int(extent.length / width))
        low, high = (round(end * column.keys_per_unit) for end in extent[:2])
        edges = periods_between(column, low, high, period, zone).edges / column.keys_per_unit
    # A value stands for all its period where they are no closer than that, as the firsts of months do.
    ends_at = (-np.inf, np.inf) if extent.gap >= 0.9 * width else (extent.low, extent.high + extent.step)
    return _scale(column, position, extent, edges, ends_at, period)


def _scale(
    column: Column,
    position: int,
    extent: _Extent,
    edges: Floats,
    ends: tuple[float, float],
    bucket: str,
    squeeze: SymlogScale | None = None,
) -> OrderedScale:
    # A value on an edge belongs above it, whichever way arithmetic has rounded the two.
    cuts = edges - extent.step / 1000
    margin = 1e-12 * max(abs(extent.low), abs(extent.high))
    cuts[0], cuts[-1] = min(cuts[0], extent.low - margin), max(cuts[-1], extent.high + margin)
    if column.is_float:
        keys = float_keys(cuts)
    else:
        least, greatest = finite_range(column)
        keys = as_keys(
            min(max(math.ceil(e * column.keys_per_unit), least), greatest + 1) for e in cuts.tolist()
        )
    distinct = np.unique(keys, return_index=True)[1]
    return OrderedScale(column, between(position, keys[distinct]), edges[distinct], ends, bucket, squeeze)


def _within(column: Column, values: Floats, rows: Floats, step: float, spans: Any) -> tuple[Floats, Floats]:
    """As far as the ranges let the column go, if they let it have any value."""
    if not (isinstance(spans, Spans) and len(spans.low)):
        return values, rows
    least, greatest = finite_range(column)
    keys = as_keys([max(int(spans.low.min()), least), min(int(spans.high.max()), greatest)])
    low, high = to_numbers(column, keys)
    low, high = max(low, values[0]), min(high, values[-1])
    if step and low <= high:
        low = values[0] + step * math.ceil((low - values[0]) / step - 0.001)
        high = values[0] + step * math.floor((high - values[0]) / step + 0.001)
    if not low <= high:
        return values, rows
    inside = (values >= low) & (values <= high)
    at_end = 0.0 if inside.any() else 1.0
    return np.r_[low, values[inside], high], np.r_[at_end, rows[inside], at_end]


def _known_values(model: Model, position: int) -> tuple[Floats, Floats]:
    """Values that occur, ascending, and about how many rows each stands for."""
    column, whole = model.columns[position], model.outliers.tables.columns[position].values
    assert isinstance(whole, Ordered)
    marginals = [part.marginals[position] for part in model.parts]
    keys = np.concatenate(
        [whole.keys, *(ends for marginal in marginals for ends in (marginal.low, marginal.high))]
    )
    rows: Floats = np.concatenate(
        [np.where(whole.null, 0.0, 1.0), *(marginal.count / 2 for marginal in marginals for _ in range(2))]
    )
    least, greatest = (
        np.array(CALENDAR_DAYS) * units_per_day(column) if column.is_temporal else (-FARTHEST, FARTHEST)
    )
    numbers = to_numbers(column, keys)
    usable = (rows > 0) & (numbers >= least) & (numbers <= greatest)
    if not usable.any():
        raise nothing_in(column)
    values, which = np.unique(numbers[usable], return_inverse=True)
    return values, np.bincount(which, rows[usable]).astype(float)


def _step(column: Column, values: Floats) -> float:
    """The spacing of the grid that the values lie on, or 0."""
    finest = 0.0 if column.is_float else 1 / column.keys_per_unit
    if len(values) == 1:
        return _lone_width(values[0])
    nearest = float(np.diff(values).min())
    if nearest < 1e-9 * (values[-1] - values[0]):
        return 0.0
    steps = (values - values[0]) / nearest
    return nearest if np.abs(steps - np.rint(steps)).max() < 0.01 else finest


def _lone_width(value: float) -> float:
    return max(1.0, 1e-6 * abs(float(value)))


def _seconds(column: Column) -> int:
    """In one of a temporal column's units."""
    return SECONDS_PER_DAY // units_per_day(column)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 0.01 < number
