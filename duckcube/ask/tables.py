"""A decoded model as flat arrays, from which the kernels compute every count, sum, bound and cross-tab.

A column has B bins in C cells, and a part has K subclusters. The large tables have a row for each cell
edge, so a range reads two rows at either end, however wide it is. Each is built once, on first use.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import NamedTuple, TypeVar

import numpy as np

from duckcube.ask.spans import LabelKeys
from duckcube.model.frame import Frame, cumulate_from
from duckcube.model.part import Part
from duckcube.model.runs import Runs
from duckcube.values.arrays import Bools, Floats, Ints, Keys, pack_bits
from duckcube.values.column import Column
from duckcube.values.keys import to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows

T = TypeVar("T")

_FLOAT_KINDS = {"DOUBLE": 1, "FLOAT": 2}  # KeyKind in native/ask/ask.h


def _table(build: Callable[[T], np.ndarray]) -> "cached_property[Floats]":
    """Contiguous doubles, built once. Huge values may overflow, which the answers allow for."""

    @wraps(build)
    def built(tables: T) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(build(tables), dtype=float)

    return cached_property(built)


class FlatFrame(NamedTuple):
    """A Frame's own figures and arrays, in the order and types that C reads them."""

    key_kind: int
    grid: int
    keys_per_unit: float
    total: float
    finite_rows: float
    low: Keys
    high: Keys
    cell_of_bin: Ints
    edge_bins: Ints
    rows_before_bin: Floats
    rows_before_edge: Floats
    sum_before_bin: Floats
    ends: Floats
    shapes: Floats


class ColumnTables:
    """One column of a part's clustered rows."""

    def __init__(self, frame: Frame, runs: Runs, sizes: Floats, blurred: Bools) -> None:
        self.frame, self.runs, self.sizes, self.blurred = frame, runs, sizes, blurred

    @cached_property
    def flat_frame(self) -> FlatFrame:
        frame, column = self.frame, self.frame.column
        with np.errstate(all="ignore"):
            return FlatFrame(
                0 if column.is_label else _FLOAT_KINDS.get(column.sql_type, 0),
                frame.grid,
                float(column.keys_per_unit),
                frame.total,
                float(frame.count[frame.finite].sum()),
                np.ascontiguousarray(frame.low),
                np.ascontiguousarray(frame.high),
                frame.cell_of_bin,
                frame.edge_bins,
                frame.rows_before_bin.astype(float),
                frame.rows_before_edge.astype(float),
                frame.sum_before_bin,
                np.array(frame.ends),
                frame.shapes,
            )

    @cached_property
    def label_keys(self) -> LabelKeys | None:
        frame = self.frame
        if not frame.column.is_label:
            return None
        keys = int(frame.high[-1]) + 1 if len(frame.high) else 0
        first_unlisted = int(frame.low[frame.bin_of_label[None]]) if frame.unlisted else 0
        return LabelKeys(frame.bin_of_label, frame.low, keys, first_unlisted, max(frame.unlisted - 1, 0))

    @cached_property
    def occupied(self) -> Ints:
        """(C, K / 64) for each cell, a bit for each subcluster that may have rows in it."""
        return pack_bits(self._exact_runs.per_cell(self._exact_runs.count > 0).T)

    @_table
    def shares(self) -> Floats:
        """(C + 1, K) the share of each subcluster's rows that is expected before each edge."""
        before = self.runs.expected(self.frame.rows_before_edge).T
        if self.blurred.any():  # their counts were rounded, and may miss the frame's by a row or two
            room = before * (1 - before / self.sizes) * self.blurred
            missing = self.frame.rows_before_edge - before.sum(axis=1)
            before += room * (missing / np.maximum(room.sum(axis=1), 1))[:, None]
        return before / self.sizes

    @_table
    def rank_sums(self) -> Floats:
        """(C + 1, K) those shares times their rows' mean rank. C works them out from `shares`."""
        return _rank_sums(self.shares)

    @_table
    def sums(self) -> Floats:
        """(2, C + 1, K) `shares` and `rank_sums` with rows counted as their cell's mean, plus a constant."""
        means = self.frame.cell_means
        pivot = int(np.flatnonzero(means < 0).max(initial=-1)) + 1
        per_cell = (
            np.diff(table, axis=0) * means[:, None] for table in (self.shares, _rank_sums(self.shares))
        )
        return np.array([cumulate_from(figures, pivot) for figures in per_cell])

    @_table
    def scale(self) -> Floats:
        """(2,) an origin and a unit, in which the column's values can be squared safely."""
        frame = self.frame
        origin = frame.means @ (frame.count / max(frame.count[frame.finite].sum(), 1))
        distances = np.abs(np.array(frame.ends) - origin)[:, frame.finite]
        return np.array([origin, distances.max(initial=0.0) or 1.0])

    @_table
    def moments(self) -> Floats:
        """(2, C + 1, K) `shares` with each row counted as its value in `scale`, and as the square of that."""
        frame, (origin, unit) = self.frame, self.scale
        values = np.where(frame.finite, frame.means - origin, 0.0) / unit
        within = ((frame.ends[1] - frame.ends[0]) / unit) ** 2 * frame.middle * (1 - frame.middle) / 3
        powers = (frame.cell_average(values), frame.cell_average(values**2 + within))
        pivot = int(frame.cell_of_bin[np.argmin(np.abs(values))]) if len(values) else 0
        per_cell = np.diff(self.shares, axis=0)
        return np.array([cumulate_from(per_cell * power[:, None], pivot) for power in powers])

    @_table
    def limits(self) -> Floats:
        """(2, C + 1, K) the fewest and the most of each subcluster's rows that can lie before each edge."""
        return np.array(self._exact_runs.limits(self.frame.rows_before_edge), float).transpose(0, 2, 1)

    @_table
    def values(self) -> Floats:
        """(4, K) each subcluster's least and greatest number, and its least and greatest sum of them."""
        frame, runs = self.frame, self._exact_runs
        first, last = frame.edge_bins[runs.start], frame.edge_bins[runs.end] - 1
        finite = np.flatnonzero(frame.finite)
        if not len(finite):
            return np.zeros((4, len(self.sizes)))
        low, high = (
            ends[np.clip(at, finite[0], finite[-1])]
            for ends, at in zip(frame.ends, (first, last), strict=True)
        )
        starts, filled = np.flatnonzero(runs.start == 0), runs.count > 0
        # A row without a number adds nothing to a sum.
        gaps = ((runs.start == 0) & (frame.nulls > 0)) | (first < finite[0]) | (last > finite[-1])
        return np.array(
            [
                np.minimum.reduceat(np.where(filled, low, np.inf), starts),
                np.maximum.reduceat(np.where(filled, high, -np.inf), starts),
                np.add.reduceat(runs.count * np.where(gaps, np.minimum(low, 0), low), starts),
                np.add.reduceat(runs.count * np.where(gaps, np.maximum(high, 0), high), starts),
            ]
        )

    @_table
    def bin_limits(self) -> Floats:
        """(2, 2, B + 1) for minus the sum, then the sum: the most that earlier bins add, and surely take."""
        frame, (low, high) = self.frame, self.frame.ends
        return np.array(
            [
                [cumulate_from(part(top, 0) * frame.count, frame.pivot) for part in (np.maximum, np.minimum)]
                for top in (-low, high)
            ]
        )

    @cached_property
    def _exact_runs(self) -> Runs:
        return self.runs.keeping(~self.blurred[self.runs.owner]) if self.blurred.any() else self.runs


def _rank_sums(shares: Floats) -> Floats:
    """The ranks below a share u have a mean of sqrt(3) * (u - 1)."""
    return np.asarray(np.sqrt(3) * shares * (shares - 1))


class PartTables:
    """A part's clustered rows."""

    def __init__(self, part: Part) -> None:
        own = part.subclusters
        self.rows, self.sizes = part.clustered_rows, own.size.astype(float)
        self.columns = tuple(
            ColumnTables(frame, runs, self.sizes, blurred)
            for frame, runs, blurred in zip(part.frames, own.runs, own.blurred.T, strict=True)
        )
        self.pairs = np.array(own.pairs, dtype=np.int64).reshape(-1, 2)
        self.correlations = np.ascontiguousarray(own.correlations.T, dtype=float)  # (P, K) by pair
        self.wide = frozenset(j for j, f in enumerate(part.frames) if object in (f.low.dtype, f.high.dtype))


class OutlierColumn:
    """One column of the R outliers. A label's key is its place in `values.labels`."""

    def __init__(self, column: Column, values: Ordered | Labelled) -> None:
        self.column, self.values = column, values

    @cached_property
    def label_keys(self) -> LabelKeys | None:
        if not isinstance(self.values, Labelled):
            return None
        positions = {label: position for position, label in enumerate(self.values.labels.to_pylist())}
        return LabelKeys(positions, self.distinct, len(positions))

    @cached_property
    def distinct(self) -> Keys:
        """The keys that occur, ascending."""
        values = self.values
        if isinstance(values, Labelled):
            return np.arange(len(values.labels))
        return np.unique(values.keys[~values.null])

    @cached_property
    def ranks(self) -> Ints:
        """(R,) each row's place among those, from 1, and 0 for NULL."""
        values = self.values
        ranks = values.codes if isinstance(values, Labelled) else np.searchsorted(self.distinct, values.keys)
        return np.where(values.null, 0, ranks + 1).astype(np.int32)

    @_table
    def numbers(self) -> Floats:
        """(R,) each row's value; 0 where that is NULL or not finite."""
        assert isinstance(self.values, Ordered)
        return np.nan_to_num(to_numbers(self.column, self.values.keys), nan=0.0, posinf=0.0, neginf=0.0)


class OutlierTables:
    """All the parts' outliers."""

    def __init__(self, columns: Sequence[Column], rows: Rows) -> None:
        self.rows = len(rows)
        self.columns = tuple(map(OutlierColumn, columns, rows.columns))
        self.wide = frozenset(
            j for j, own in enumerate(rows.columns) if isinstance(own, Ordered) and own.keys.dtype == object
        )


class Tables:
    """A whole model. Each member's `wide` columns have keys beyond 64 bits, which C does not take."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.clustered = [PartTables(part) for part in parts if part.clustered_rows]
        self.outliers = OutlierTables(parts[0].columns, Rows.concat([part.outliers for part in parts]))
