"""Where a column's bins and cells will lie, chosen on a sample; and its marginal, counted in those bins.

Any value at all has a place. Counts merge exactly, in any order.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.learn.kernels import find_bins, look_up, tally_bins
from duckcube.learn.statistics import ExactSums, quotient, summable
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.values.arrays import Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import (
    as_keys,
    can_miss_lattice,
    distances,
    find_grid,
    finite_range,
    is_finite,
    is_off_lattice,
    key_range,
    offsets,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered, Rows

SHIFT_RATIO = 1e4  # of the median to the spread, past which SUMSQ would lose the variance


@dataclass(frozen=True)
class KeyBinning:
    """Bin b takes the keys from cuts[b - 1] up to cuts[b]. Most that the sample left empty will stay so."""

    column: Column
    cuts: Keys  # ascending
    cell_cuts: Keys  # those among them that also begin a cell
    grid: int
    shift: int  # a key

    @property
    def cells(self) -> int:
        return len(self.cell_cuts) + 2

    def cell_of(self, values: Ordered | Labelled) -> Ints:
        """(N,) each value's cell, which is 0 for NULL."""
        assert isinstance(values, Ordered)
        cells = find_bins(self.cell_cuts, values.keys).astype(np.int16, copy=False) + 1
        cells[values.null] = 0
        return cells

    @cached_property
    def cell_of_bin(self) -> Ints:
        return np.append(1, find_bins(self.cell_cuts, self.cuts) + 1)


@dataclass(frozen=True)
class LabelBinning:
    """The last cell takes the labels that are not listed."""

    column: Column
    listed: pa.StringArray  # in order of cell
    cell: Ints  # of each listed label, then of any other
    spare_bytes: int  # for labels that the sample missed; 0 if it could not list all that it saw
    repeat_rate: float  # the chance that two of the source's unlisted rows have the same label

    @property
    def cells(self) -> int:
        return int(self.cell[-1]) + 1

    def positions(self, values: Labelled) -> Ints:
        """Each of the batch's distinct labels' place in `listed`, or one past the end."""
        return np.asarray(pc.index_in(values.labels, self.listed).fill_null(len(self.listed)).to_numpy())

    def cell_of(self, values: Ordered | Labelled) -> Ints:
        """(N,) each value's cell, which is 0 for NULL."""
        assert isinstance(values, Labelled)
        return np.append(self.cell[self.positions(values)], 0).astype(np.int16).take(values.codes)


Binning = KeyBinning | LabelBinning


class BinnedRows(NamedTuple):
    """Rows with the cells that they fall in."""

    binnings: tuple[Binning, ...]
    rows: Rows
    cells: Ints  # (D, N) each row's cell in each column


def cells_of(binnings: tuple[Binning, ...], rows: Rows) -> Ints:
    """(D, N) each row's cell in each column."""
    return np.array([binning.cell_of(values) for binning, values in zip(binnings, rows.columns, strict=True)])


def finite_keys(column: Column, values: Ordered) -> Keys:
    return values.keys[~values.null & is_finite(column, values.keys)]


def bin_keys(column: Column, values: Ordered, bins: int, cells: int) -> KeyBinning:
    """Bins and cells of about equal `edge_weights`. With one bin, every finite value shares it."""
    finite = finite_keys(column, values)
    keys, counts = np.unique(finite, return_counts=True)
    cuts, cell_cuts, shift = [], [], 0
    if len(keys):
        median = weighted_median(keys, counts)
        distance = np.abs(distances(column, keys, median))
        with np.errstate(over="ignore"):
            spread = distance @ (counts / len(finite))
            far_out = np.abs(offsets(column, as_keys([median]), 0))[0] > SHIFT_RATIO * spread
        shift = median if column.is_temporal or (far_out and len(keys) > 1) else 0
    if len(keys) and bins > 1:
        weights = edge_weights(counts, distance, bins)
        starts = _round_starts(even_groups(weights, bins), keys[:-1], keys[1:])
        alone = starts[np.diff(starts, append=len(keys)) == 1]
        # A frequent value's bin is just that value, so that no rare neighbour can blur it.
        tight = {0, *alone.tolist()}
        lows = [
            int(keys[s]) if s in tight else _roundest(int(keys[s - 1]), int(keys[s])) for s in starts.tolist()
        ]
        cuts = [*lows, *(key + 1 for key in keys[[*alone, -1]].tolist())]
        cell_starts = even_groups(np.add.reduceat(weights, starts), cells)
        cell_cuts = [lows[b] for b in _round_starts(cell_starts, keys[starts[1:] - 1], keys[starts[1:]])[1:]]
    non_finite = _non_finite_cuts(column)
    greatest = key_range(column)[1]
    all_cuts = as_keys(sorted({key for key in (*cuts, *non_finite) if key <= greatest}))
    grid = find_grid(column, finite[: Tuning.grid_rows])
    return KeyBinning(column, all_cuts, as_keys(sorted({*cell_cuts, *non_finite})), grid, shift)


def bin_labels(column: Column, values: Labelled, most_bytes: int) -> LabelBinning:
    """List the commonest labels that fit. The commonest of those get a cell each, and the rest share some."""
    counts = values.counts()
    table = pa.table({"n": counts, "label": values.labels})
    order = pc.sort_indices(table, [("n", "descending"), ("label", "ascending")])
    labels, counts = values.labels.take(order), counts[order.to_numpy()]
    listed = affordable(labels, most_bytes)
    own = min(len(listed), Tuning.label_cells)
    cell = np.arange(len(listed))
    if own < len(listed):
        starts = even_groups(counts[listed[own:]].astype(float), Tuning.shared_label_cells)
        cell[own:] = own + np.searchsorted(starts, np.arange(len(listed) - own), side="right") - 1
    unlisted = np.delete(counts, listed).astype(float)
    spare = 0 if len(unlisted) else most_bytes - int(label_bytes(labels).sum())
    repeat_rate = float(unlisted @ (unlisted - 1) / max(unlisted.sum() ** 2, 1))
    cell = np.append(cell, cell.max(initial=-1) + 1) + 1
    return LabelBinning(column, labels.take(listed), cell, spare, repeat_rate)


def binning_of(marginal: Marginal, shift: int) -> Binning:
    """Finds a marginal's cells for the rows that it has counted."""
    column, labels = marginal.column, marginal.labels
    if not column.is_label:
        return KeyBinning(column, marginal.low[1:], marginal.low[marginal.starts[1:]], marginal.grid, shift)
    listed = [place for place, label in enumerate(labels) if label is not None]
    cell = marginal.cell_of_bin[[*listed, marginal.bin_of_label.get(None, -1)]]
    return LabelBinning(column, pa.array([labels[p] for p in listed], pa.string()), cell, 0, 0.0)


def affordable(labels: pa.StringArray, most_bytes: int) -> Ints:
    """The positions of the first labels that fit. If not all do, none may take more than a quarter."""
    sizes = label_bytes(labels)
    modest = np.flatnonzero((sizes <= most_bytes // 4) | (sizes.sum() <= most_bytes))
    return modest[np.cumsum(sizes[modest]) <= most_bytes]


def label_bytes(labels: pa.StringArray | Iterable[str | None]) -> Ints:
    texts = labels if isinstance(labels, pa.Array) else pa.array(list(labels), pa.string())
    return np.asarray(pc.binary_length(texts).fill_null(0).to_numpy()).astype(np.int64) + Tuning.label_bytes


def weighted_median(keys: Keys, counts: Ints | Floats) -> int:
    order = np.argsort(keys, kind="stable")
    return int(keys[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]])


def edge_weights(counts: Ints, distance: Floats, groups: int) -> Floats:
    """How much each value deserves edges: by its rows and, for the tails, by its distance from the median."""
    deviation = counts * (distance / max(distance.max(), np.finfo(float).tiny))
    deviation = np.minimum(deviation, deviation.sum() / groups)
    by_deviation = deviation / max(deviation.sum(), np.finfo(float).tiny)
    by_rows = (1 - Tuning.deviation_weight) * counts / counts.sum()
    return np.asarray(by_rows + Tuning.deviation_weight * by_deviation)


def even_groups(weights: Floats, most: int) -> Ints:
    """The starts of at most so many runs of about equal weight. A heavy item is a run of its own.

    >>> even_groups(np.array([1.0] * 12 + [50.0] + [1.0] * 6), 4)
    array([ 0,  9, 12, 13])
    """
    best = np.arange(len(weights) if len(weights) <= most else 1)
    low, high = weights.sum() / most / 100, weights.sum() * 2.001
    for _ in range(12 if len(weights) > most else 0):
        size = np.sqrt(low * high)
        heavy = weights >= size / 2
        group = (np.cumsum(np.where(heavy, 0, weights)) / size).astype(np.int64)
        begins = np.concatenate([[True], (np.diff(group) > 0) | heavy[1:] | heavy[:-1]])
        if begins.sum() > most:
            low = size
        else:
            high, best = size, np.flatnonzero(begins)
    return best


def _round_starts(starts: Ints, below: Keys, above: Keys) -> Ints:
    """Move each start by up to half a group, to where the keys either side have the roundest key between.

    Different fits then tend to agree on their cuts, and only cuts that they share survive a merge.
    A group of one item stays as it is.
    """
    roundness = below ^ above  # its highest bit is that of the roundest key, and zero is roundest of all
    roundness = np.where(roundness < 0, roundness.max(initial=0), roundness)
    ends, moved = np.append(starts, len(below) + 1), starts.copy()
    for place in range(1, len(starts)):
        before, start, after = ends[place - 1 : place + 2]
        if start - before > 1 and after - start > 1:
            first, last = (before + start) // 2 + 1, (start + after) // 2
            moved[place] = first + roundness[first - 1 : last].argmax()
    return moved


def _roundest(below: int, above: int) -> int:
    """The key with the most trailing zeros that is over `below` and not over `above`."""
    zeros = (below ^ above).bit_length() - 1
    return 0 if below < 0 <= above else above >> zeros << zeros


def _non_finite_cuts(column: Column) -> list[int]:
    """The cuts that set NaN and the infinities apart from the finite values and from each other."""
    (least, greatest), (first, last) = key_range(column), finite_range(column)
    return [*range(least + 1, first + 1), *range(last + 1, greatest + 1)]


class KeyCounts:
    """Of an ordered column: each bin's rows, their exact sum, and their least and greatest key."""

    def __init__(self, binning: KeyBinning) -> None:
        self.binning, self.nulls = binning, 0
        least, greatest = key_range(binning.column)
        bins = len(binning.cuts) + 1
        self.count, self.sums = np.zeros(bins, dtype=np.int64), ExactSums(bins)
        self.low, self.high = as_keys([greatest, least]).repeat(bins).reshape(2, bins)
        self.finite = is_finite(binning.column, np.concatenate([as_keys([least]), binning.cuts]))
        self.off_lattice = np.zeros(bins, dtype=bool)  # which bins hold a value that is off the lattice

    def add(self, values: Ordered | Labelled) -> Ints:
        """Count these values. Returns (N,) their cells, which come with their bins at little cost."""
        assert isinstance(values, Ordered)
        binning, keys = self.binning, values.keys
        bins = find_bins(binning.cuts, keys)
        cells = look_up(binning.cell_of_bin, bins)
        if values.null.any():
            cells[values.null] = 0
            keys, bins = keys[~values.null], bins[~values.null]
        self.nulls += len(values) - len(keys)
        tally_bins(keys, bins, self.count, self.low, self.high)
        if self.count[~self.finite].any():
            keys, bins = keys[self.finite[bins]], bins[self.finite[bins]]
        if can_miss_lattice(binning.column, binning.grid) and not self._hides_off_lattice():
            self._note_off_lattice(keys, bins)
        self.sums.add(summable(binning.column, binning.shift, keys), bins)
        return cells

    def merge(self, other: Self) -> None:
        self.nulls += other.nulls
        self.count += other.count
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        self.sums.merge(other.sums)
        self.off_lattice |= other.off_lattice

    def marginal(self) -> tuple[Marginal, Ints]:
        """Without empty bins and cells, and which of the binning's cells its cells are."""
        binning, column, filled = self.binning, self.binning.column, np.flatnonzero(self.count)
        low, high, count = as_keys(self.low[filled]), as_keys(self.high[filled]), self.count[filled]
        cells, starts = np.unique(binning.cell_cuts.searchsorted(low, "right") + 1, return_index=True)
        means = self.sums.divided(np.maximum(self.count, 1))[filled]
        wide, middle = low != high, np.full(len(filled), 0.5)
        with np.errstate(all="ignore"):
            above_low = means[wide] - summable(column, binning.shift, low[wide])
            middle[wide] = above_low / offsets(column, high[wide], low[wide])
        middle = np.clip(np.nan_to_num(middle, nan=0.5), 1e-6, 1 - 1e-6)
        marginal = Marginal(column, low, high, count, middle, starts, self.nulls, self._total(), binning.grid)
        return replace(marginal, strays=self._hides_off_lattice()), np.append(0, cells)

    def _hides_off_lattice(self) -> bool:
        return bool((self.off_lattice & (self.low < self.high)).any())

    def _note_off_lattice(self, keys: Keys, bins: Ints) -> None:
        if not (self.low < self.high).any():  # each bin has one value, which tells as much as its rows
            bins = np.flatnonzero(self.finite & (self.count > 0))
            keys = as_keys(self.low[bins])
        self.off_lattice[bins[is_off_lattice(self.binning.column, self.binning.grid, keys)]] = True

    def _total(self) -> float:
        column, shift = self.binning.column, self.binning.shift
        each = Fraction(to_numbers(column, as_keys([shift]))[0] if column.is_float else shift)
        total = (self.sums.total() + each * int(self.count[self.finite].sum())) / column.keys_per_unit
        return quotient(total.numerator, total.denominator) if column.is_numeric else 0.0


class LabelCounts:
    """Of a label column: each listed label's rows, and those of labels that the sample missed, if few."""

    def __init__(self, binning: LabelBinning) -> None:
        self.binning, self.nulls = binning, 0
        self.count = np.zeros(len(binning.listed) + 1, dtype=np.int64)  # the last is for all other labels
        self.unseen: Counter[str] | None = Counter()  # None once they are too many to list

    def add(self, values: Ordered | Labelled) -> Ints:
        """Count these values. Returns (N,) their cells."""
        assert isinstance(values, Labelled)
        positions, counts = self.binning.positions(values), values.counts()
        self.nulls += len(values) - int(counts.sum())
        np.add.at(self.count, positions, counts)
        others = np.flatnonzero(positions == len(self.binning.listed))
        if len(others) and self.unseen is not None:
            labels = values.labels.take(others)
            fit = label_bytes(labels).sum() <= self.binning.spare_bytes
            rows = counts[others].tolist()
            self._note(Counter(dict(zip(labels.to_pylist(), rows, strict=True))) if fit else None)
        return self.binning.cell_of(values)

    def merge(self, other: Self) -> None:
        self.nulls += other.nulls
        self.count += other.count
        self._note(other.unseen)

    def marginal(self) -> tuple[Marginal, Ints]:
        """Without empty bins and cells, and which of the binning's cells its cells are."""
        binning, others = self.binning, int(self.count[-1])
        extra = [(None, others)] if self.unseen is None else sorted(self.unseen.items())
        labels = np.array([*binning.listed.to_pylist(), *(label for label, _ in extra)], dtype=object)
        count = np.array([*self.count[:-1], *(rows for _, rows in extra)], dtype=np.int64)
        cell = np.append(binning.cell[:-1], np.full(len(extra), binning.cell[-1]))
        cells, starts = np.unique(cell[count > 0], return_index=True)
        distinct = round(others / (1 + others * binning.repeat_rate))
        listed, count = labels[count > 0].tolist(), count[count > 0]
        marginal = Marginal.of_labels(binning.column, listed, count, starts, self.nulls, distinct)
        return marginal, np.append(0, cells)

    def _note(self, unseen: Counter[str] | None) -> None:
        self.unseen = None if unseen is None or self.unseen is None else self.unseen + unseen
        if self.unseen and label_bytes(self.unseen).sum() > self.binning.spare_bytes:
            self.unseen = None


def counts_for(binning: Binning) -> KeyCounts | LabelCounts:
    return KeyCounts(binning) if isinstance(binning, KeyBinning) else LabelCounts(binning)
