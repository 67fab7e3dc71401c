"""How one column's buckets lie along a plot's axis, and its ticks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axis import Axis

from duckcube.ask.groups import Groups
from duckcube.parse.scratch import select
from duckcube.values.arrays import Floats
from duckcube.values.column import TIME_TYPES, ZONED_TYPES, Column
from duckcube.values.keys import SECONDS_PER_DAY, to_numbers
from duckcube.values.rows import Labelled, Ordered
from duckcube.values.text import brief, printable

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


@dataclass(frozen=True)
class LabelScale:
    """Some labels, at 0, 1, 2..."""

    column: Column
    groups: Groups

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
class Squeeze:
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
    groups: Groups
    own_edges: Floats  # in the column's own units; the first and last may reach past the values
    ends: tuple[float, float]  # of the values, in the same units
    bucket: str  # the width of one, in words
    squeeze: Squeeze | None = None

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
        is_zoned = self.column.sql_type in ZONED_TYPES
        zone = select("current_setting('TimeZone')")[0][0].as_py() if is_zoned else "UTC"
        if self.column.sql_type in TIME_TYPES:
            axis.set_major_locator(ticker.MaxNLocator(steps=[1, 2, 3, 5, 10]))
            axis.set_major_formatter(ticker.FuncFormatter(lambda hours, _: _clock(hours)))
        elif self.column.is_temporal:
            locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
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
        axis.set_label_text(printable(self.column.name) + (f" ({zone})" if is_zoned else ""), **PLAIN_TEXT)


Scale = LabelScale | OrderedScale


def units_per_day(column: Column) -> int:
    return 1 if column.sql_type == "DATE" else SECONDS_PER_DAY


def _clock(hours: float) -> str:
    minutes, seconds = divmod(round(hours * 3600), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
