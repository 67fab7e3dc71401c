"""A chart as data, and its exact figures on some rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from math import prod

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.interrupts import checkpoint
from duckcube.values.keys import as_keys, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows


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
class Axis:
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
    axes: tuple[Axis, ...]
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
    def slots(axis: Axis) -> Ints:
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
