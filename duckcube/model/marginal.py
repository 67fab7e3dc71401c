"""A column's marginal, which is its histogram over all of a part's clustered rows.

A bin is an interval of keys with an exact count. A cell is some neighbouring bins, and cell c lies between
edges c and c + 1. A bin's start is soft if an update cut it without seeing the older rows, and else firm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from duckcube.values.arrays import Bools, Floats, Ints, Keys, prefix_sums
from duckcube.values.column import Column
from duckcube.values.keys import (
    as_keys,
    from_points,
    is_finite,
    lattice_points,
    offsets,
    to_numbers,
    to_points,
)

MIDDLE_LEVELS = 256  # a bin's mean is stored as one of this many places between its ends
MOST_POINTS = 100_000  # as many as a cross-tab takes of one column


class BinPlaces(NamedTuple):
    """Where S boundaries fall among the bins."""

    passed: Ints  # bins wholly before the boundary
    begun: Ints  # bins at least partly before it: `passed`, or one more
    fraction: Floats  # the share of the partly passed bin's width that lies before it
    rows: Floats  # its rows that are estimated to lie there
    total: Floats  # their estimated sum


@dataclass(frozen=True)
class Marginal:
    """B bins in ascending order, none empty. Cell 0 holds the NULLs, and each later cell some bins.

    A label column is binned as if its labels were the integers 0, 1, 2...: a bin for each listed
    label, and one wider bin (whose label is None) for all the unlisted ones.
    """

    column: Column
    low: Keys  # (B,) the least key in each bin
    high: Keys  # (B,) the greatest
    count: Ints  # (B,) its rows
    middle: Floats  # (B,) where the bin's mean lies, from 0 at `low` to 1 at `high`
    starts: Ints  # (C - 1,) the first bin of each cell after the NULLs'
    nulls: int
    total: float = 0.0  # of a numeric column's finite values
    grid: int = 1  # the lattice that most values sit on: see values/keys.py
    labels: tuple[str | None, ...] = ()  # (B,) for a label column
    strays: bool = False  # whether a bin of several values may hold one that is off the lattice
    soft: tuple[int, ...] = ()  # bins that may truly share rows with the one before

    @classmethod
    def of_labels(
        cls,
        column: Column,
        labels: Sequence[str | None],
        count: Ints,
        starts: Ints,
        nulls: int,
        unlisted: int,
        soft: tuple[int, ...] = (),
    ) -> Self:
        """`unlisted` estimates how many distinct labels share the bin of None, if there is one."""
        widths = np.array([max(unlisted, 2) if label is None else 1 for label in labels], dtype=np.int64)
        high = np.cumsum(widths) - 1
        low, middle = high - widths + 1, np.full(len(labels), 0.5)
        return cls(column, low, high, count, middle, starts, nulls, labels=tuple(labels), soft=soft)

    @property
    def cells(self) -> int:
        return len(self.starts) + 1

    @property
    def filled_cells(self) -> int:
        """Only that of the NULLs can be empty."""
        return self.cells - (not self.nulls)

    @cached_property
    def bin_of_label(self) -> dict[str | None, int]:
        return {label: position for position, label in enumerate(self.labels)}

    @cached_property
    def unlisted(self) -> int:
        """About how many distinct labels are not listed."""
        position = self.bin_of_label.get(None)
        return 0 if position is None else int(self.high[position] - self.low[position]) + 1

    @cached_property
    def edge_bins(self) -> Ints:
        """(C + 1,) bins before each cell edge."""
        return np.concatenate([[0], self.starts, [len(self.count)]]).astype(np.intp)

    @cached_property
    def cell_of_bin(self) -> Ints:
        """(B + 1,) each bin's cell, and the last cell again for a boundary past every bin."""
        return np.searchsorted(self.starts, np.arange(len(self.count) + 1), side="right")

    @cached_property
    def rows_before_bin(self) -> Ints:
        """(B + 1,) the rows in earlier bins, counting the NULLs, which come first."""
        return np.asarray(prefix_sums(self.count) + self.nulls)

    @cached_property
    def rows_before_edge(self) -> Ints:
        """(C + 1,) the rows in earlier cells."""
        before = self.rows_before_bin[self.edge_bins]
        before[0] = 0
        return before

    @cached_property
    def cell_rows(self) -> Ints:
        """(C,) the rows in each cell."""
        return np.asarray(np.diff(self.rows_before_edge))

    @cached_property
    def cell_shares(self) -> Floats:
        """(C,) each cell's share of all the rows."""
        return np.asarray(self.cell_rows / self.rows_before_edge[-1])

    @cached_property
    def finite(self) -> Bools:
        """(B,) False for the bins of NaN and the infinities, which share no bin with other values."""
        if self.column.is_label:
            return np.ones(len(self.count), dtype=bool)
        return is_finite(self.column, self.low)

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """(B,) `low` and `high` as numbers; 0 where they are not finite or not numbers."""
        if self.column.is_label:
            return np.zeros(len(self.count)), np.zeros(len(self.count))
        low, high = (np.where(self.finite, to_numbers(self.column, k), 0.0) for k in (self.low, self.high))
        return low, high

    @cached_property
    def exact_middle(self) -> Floats:
        """(B,) `middle`, moved alike in all bins to undo what rounding it did to the total."""
        low, high = self.ends
        room = float(self.count @ (high - low))
        if not (self.column.is_numeric and 0 < room < np.inf and np.isfinite(self.total)):
            return self.middle
        # About the value nearest 0, or else on large ids the order of summation would decide the result.
        origin = float(np.clip(0.0, low[self.finite][0], high[self.finite][-1]))
        count = self.count * self.finite
        above_origin = float(count @ (low - origin + self.middle * (high - low)))
        missing = self.total - origin * int(count.sum()) - above_origin
        return self.middle + float(np.clip(missing / room, -0.5 / MIDDLE_LEVELS, 0.5 / MIDDLE_LEVELS))

    @cached_property
    def means(self) -> Floats:
        """(B,) the mean value in each bin."""
        low, high = self.ends
        return low + self.exact_middle * (high - low)

    @cached_property
    def cell_means(self) -> Floats:
        """(C,) the mean value in each cell; 0 for the NULLs."""
        return self.cell_average(self.means)

    @cached_property
    def sum_before_bin(self) -> Floats:
        """(B + 1,) the sum of the values in earlier bins, up to a constant."""
        return cumulate_from(self.count * self.means, self.pivot)

    @cached_property
    def pivot(self) -> int:
        """The bin after the last negative one, from which running sums lose least."""
        return int(np.flatnonzero(self.means < 0).max(initial=-1)) + 1

    def cell_average(self, per_bin: Floats) -> Floats:
        """(C,) the mean over each cell's rows of a figure per bin (B,); 0 for the NULLs."""
        cell = self.cell_of_bin[:-1]
        share = self.count / self.cell_rows[cell]
        return np.bincount(cell, share * per_bin, self.cells).astype(float)

    def locate(self, keys: Keys, after: Bools) -> BinPlaces:
        """The boundaries just after the keys (S,) where `after`, and just before them elsewhere."""
        last = keys - ~after  # the last key that is passed
        wrapped = last > keys  # nothing comes before the least 64-bit key
        passed = np.searchsorted(self.high, last, side="right")
        begun = np.searchsorted(self.low, last, side="right")
        if wrapped.any():
            passed[wrapped] = begun[wrapped] = 0
        within = np.zeros((3, len(keys)))
        inside = (begun > passed).nonzero()[0]
        if len(inside):
            within[:, inside] = self._part_of_bin(passed[inside], last[inside])
        return BinPlaces(passed, begun, *within)

    @cached_property
    def shapes(self) -> Floats:
        """(4, B) each bin as two even pieces that meet at its mean: rows, origin, extent, meeting place.

        On a lattice each point owns a slice of the bin, so the bin reaches half a step past its ends.
        """
        low, high = self.ends
        points = lattice_points(self.column, self.grid, self.low, self.high, self.high)[1]
        step = np.where(points > 1, (high - low) / np.maximum(points - 1, 1), 0.0)
        middle = self.exact_middle
        meeting = np.where(points > 1, (middle * (points - 1) + 0.5) / np.maximum(points, 1), middle)
        return np.array([self.count, low - step / 2, high - low + step, np.clip(meeting, 1e-6, 1 - 1e-6)])

    def _part_of_bin(self, bins: Ints, last: Keys) -> tuple[Floats, Floats, Floats]:
        """The share of these bins' width up to and including the keys `last`, its rows, and their sum."""
        fraction = lattice_points(self.column, self.grid, self.low[bins], self.high[bins], last)[0]
        count, origin, extent, meeting = self.shapes[:, bins]
        first, second = np.minimum(fraction, meeting), np.maximum(fraction - meeting, 0.0)
        odds = meeting / (1 - meeting)
        in_first, in_second = first / odds, second * odds
        offset = in_first * first / 2 + in_second * (meeting + second / 2)
        rows = count * (in_first + in_second)
        return fraction, rows, rows * origin + count * extent * offset


def cumulate_from(values: Floats, pivot: int) -> Floats:
    """Running sums along the first axis, one longer than `values`, that are 0 at `pivot`.

    Summing outwards from the values near zero keeps a huge negative one from swamping the rest.
    """
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[pivot:], axis=0, out=sums[pivot + 1 :])
    sums[:pivot] = -np.cumsum(values[:pivot][::-1], axis=0)[::-1]
    return sums


def firm_marginal(marginal: Marginal) -> Marginal:
    """Each soft bin joined to the one before it, and likewise a cell that begins with one."""
    if not marginal.soft:
        return marginal
    begins = ~np.isin(np.arange(len(marginal.count)), marginal.soft)
    starts = (np.cumsum(begins) - 1)[marginal.starts[begins[marginal.starts]]]
    labels = tuple(label for label, kept in zip(marginal.labels, begins, strict=False) if kept)
    return replace(merge_bins(marginal, begins), starts=starts, labels=labels, soft=())


def soft_edges(marginal: Marginal) -> Bools:
    """(C + 1,) the cell edges that some rows may truly be on the other side of."""
    return np.isin(marginal.edge_bins, marginal.soft)


def merge_bins(marginal: Marginal, begins: Bools) -> Marginal:
    """Each bin joined to the one before, unless it `begins` (B,) a group. The caller sets the cells."""
    starts, group, column = np.flatnonzero(begins), np.cumsum(begins) - 1, marginal.column
    low, high = as_keys(marginal.low[starts]), as_keys(np.maximum.reduceat(marginal.high, starts))
    count = np.add.reduceat(marginal.count, starts)
    if column.is_label:
        return replace(marginal, low=low, high=high, count=count, middle=np.full(len(count), 0.5))
    with np.errstate(all="ignore"):
        widths = offsets(column, marginal.high, marginal.low)
        means = offsets(column, marginal.low, low[group]) + marginal.middle * widths
        middle = np.add.reduceat(means * (marginal.count / count[group]), starts) / offsets(column, high, low)
    middle = np.clip(np.nan_to_num(middle, nan=0.5), 1e-6, 1 - 1e-6)
    return replace(marginal, low=low, high=high, count=count, middle=middle)


def points_in_bins(marginal: Marginal) -> Keys:
    """The bins' ends, and the lattice's points between them."""
    column, grid, wide = marginal.column, marginal.grid, marginal.low != marginal.high
    first, last = (to_points(column, grid, keys[wide])[0] for keys in (marginal.low, marginal.high))
    between = (from_points(column, grid, np.arange(a, b)) for a, b in zip(first, last, strict=True))
    return np.concatenate([marginal.low, marginal.high, *between])


def has_no_gaps(marginal: Marginal, keys: Keys) -> bool:
    """Whether those are all the marginal's values, and each is among these keys of its rows."""
    wide = marginal.low != marginal.high
    if marginal.strays or not wide.any():
        return False
    first, first_on = to_points(marginal.column, marginal.grid, marginal.low[wide])
    last, last_on = to_points(marginal.column, marginal.grid, marginal.high[wide])
    if not (first_on.all() and last_on.all() and (last - first).sum(dtype=float) <= MOST_POINTS):
        return False
    return bool(np.isin(points_in_bins(marginal), np.concatenate([keys, marginal.low, marginal.high])).all())
