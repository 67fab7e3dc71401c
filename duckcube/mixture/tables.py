"""A mixture as flat arrays for the kernels, and where a box's ranges fall among its bins.

A column has B bins in C cells, and a part has K subclusters. The large tables have a row for each cell
edge, so a range reads two rows at either end, however wide it is. Each is built once, on first use.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from duckcube.model.marginal import BinPlaces, Marginal, cumulate_from
from duckcube.model.part import Part, Runs
from duckcube.values.arrays import Bools, Floats, Ints, Keys, extremes_of_groups, pack_bits, prefix_sums
from duckcube.values.boxes import LabelKeys, Selection, Spans, key_spans
from duckcube.values.keys import to_numbers

T = TypeVar("T")
_FLOAT_KINDS = {"DOUBLE": 1, "FLOAT": 2}  # KeyKind in native/ask/ask.h
_FEW_TERMS = 64  # rows that one box reads, up to which it needs no sparse matrix


def array_property(build: Callable[[T], np.ndarray]) -> "cached_property[Floats]":
    """Contiguous doubles, built once. Huge values may overflow, which the answers allow for."""

    @wraps(build)
    def built(tables: T) -> Floats:
        with np.errstate(all="ignore"):
            return np.ascontiguousarray(build(tables), dtype=float)

    return cached_property(built)


class FlatMarginal(NamedTuple):
    """A Marginal's own figures and arrays, in the order and types that C reads them."""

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

    def __init__(self, marginal: Marginal, runs: Runs, sizes: Floats, blurred: Bools) -> None:
        self.marginal, self.runs, self.sizes, self.blurred = marginal, runs, sizes, blurred

    @cached_property
    def flat_marginal(self) -> FlatMarginal:
        marginal, column = self.marginal, self.marginal.column
        with np.errstate(all="ignore"):
            return FlatMarginal(
                0 if column.is_label else _FLOAT_KINDS.get(column.sql_type, 0),
                marginal.grid,
                float(column.keys_per_unit),
                marginal.total,
                float(marginal.count[marginal.finite].sum()),
                np.ascontiguousarray(marginal.low),
                np.ascontiguousarray(marginal.high),
                marginal.cell_of_bin,
                marginal.edge_bins,
                marginal.rows_before_bin.astype(float),
                marginal.rows_before_edge.astype(float),
                marginal.sum_before_bin,
                np.array(marginal.ends),
                marginal.shapes,
            )

    @cached_property
    def label_keys(self) -> LabelKeys | None:
        marginal = self.marginal
        if not marginal.column.is_label:
            return None
        keys = int(marginal.high[-1]) + 1 if len(marginal.high) else 0
        first_unlisted = int(marginal.low[marginal.bin_of_label[None]]) if marginal.unlisted else 0
        spare_keys = max(marginal.unlisted - 1, 0)
        return LabelKeys(marginal.bin_of_label, marginal.low, keys, first_unlisted, spare_keys)

    @cached_property
    def occupied(self) -> Ints:
        """(C, K / 64) for each cell, a bit for each subcluster that may have rows in it."""
        return pack_bits(self._exact_runs.per_cell(self._exact_runs.count > 0).T)

    @array_property
    def shares(self) -> Floats:
        """(C + 1, K) the share of each subcluster's rows that is expected before each edge."""
        before = self.runs.expected(self.marginal.rows_before_edge).T
        if self.blurred.any():  # their counts were rounded, and may miss the marginal's by a row or two
            room = before * (1 - before / self.sizes) * self.blurred
            missing = self.marginal.rows_before_edge - before.sum(axis=1)
            before += room * (missing / np.maximum(room.sum(axis=1), 1))[:, None]
        return before / self.sizes

    @array_property
    def rank_sums(self) -> Floats:
        """(C + 1, K) those shares times their rows' mean rank. C works them out from `shares`."""
        return _rank_sums(self.shares)

    @array_property
    def sums(self) -> Floats:
        """(2, C + 1, K) `shares` and `rank_sums` with rows counted as their cell's mean, plus a constant."""
        means = self.marginal.cell_means
        pivot = int(np.flatnonzero(means < 0).max(initial=-1)) + 1
        tables = self.shares, _rank_sums(self.shares)
        return np.array([cumulate_from(np.diff(table, axis=0) * means[:, None], pivot) for table in tables])

    @array_property
    def scale(self) -> Floats:
        """(2,) an origin and a unit, in which the column's values can be squared safely."""
        marginal = self.marginal
        origin = marginal.means @ (marginal.count / max(marginal.count[marginal.finite].sum(), 1))
        distances = np.abs(np.array(marginal.ends) - origin)[:, marginal.finite]
        return np.array([origin, distances.max(initial=0.0) or 1.0])

    @array_property
    def moments(self) -> Floats:
        """(2, C + 1, K) `shares` with each row counted as its value in `scale`, and as the square of that."""
        marginal, (origin, unit) = self.marginal, self.scale
        values = np.where(marginal.finite, marginal.means - origin, 0.0) / unit
        widths = (marginal.ends[1] - marginal.ends[0]) / unit
        within = widths**2 * marginal.middle * (1 - marginal.middle) / 3
        powers = (marginal.cell_average(values), marginal.cell_average(values**2 + within))
        pivot = int(marginal.cell_of_bin[np.argmin(np.abs(values))]) if len(values) else 0
        per_cell = np.diff(self.shares, axis=0)
        return np.array([cumulate_from(per_cell * power[:, None], pivot) for power in powers])

    @array_property
    def limits(self) -> Floats:
        """(2, C + 1, K) the fewest and the most of each subcluster's rows that can lie before each edge."""
        return np.array(self._exact_runs.limits(self.marginal.rows_before_edge), float).transpose(0, 2, 1)

    @array_property
    def values(self) -> Floats:
        """(4, K) each subcluster's least and greatest number, and its least and greatest sum of them."""
        marginal, runs = self.marginal, self._exact_runs
        first, last = marginal.edge_bins[runs.start], marginal.edge_bins[runs.end] - 1
        finite = np.flatnonzero(marginal.finite)
        if not len(finite):
            return np.zeros((4, len(self.sizes)))
        low = marginal.ends[0][np.clip(first, finite[0], finite[-1])]
        high = marginal.ends[1][np.clip(last, finite[0], finite[-1])]
        starts, filled = np.flatnonzero(runs.start == 0), runs.count > 0
        # A row without a number adds nothing to a sum.
        gaps = ((runs.start == 0) & (marginal.nulls > 0)) | (first < finite[0]) | (last > finite[-1])
        least = np.minimum.reduceat(np.where(filled, low, np.inf), starts)
        greatest = np.maximum.reduceat(np.where(filled, high, -np.inf), starts)
        least_sum = np.add.reduceat(runs.count * np.where(gaps, np.minimum(low, 0), low), starts)
        greatest_sum = np.add.reduceat(runs.count * np.where(gaps, np.maximum(high, 0), high), starts)
        return np.array([least, greatest, least_sum, greatest_sum])

    @array_property
    def bin_limits(self) -> Floats:
        """(2, 2, B + 1) for minus the sum, then the sum: the most that earlier bins add, and surely take."""
        marginal, (low, high) = self.marginal, self.marginal.ends
        each: list[Floats] = [part(top, 0) for top in (-low, high) for part in (np.maximum, np.minimum)]
        sums = [cumulate_from(own * marginal.count, marginal.pivot) for own in each]
        return np.reshape(sums, (2, 2, -1))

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
            ColumnTables(marginal, runs, self.sizes, blurred)
            for marginal, runs, blurred in zip(part.marginals, own.runs, own.blurred.T, strict=True)
        )
        self.pairs = np.array(own.pairs, dtype=np.int64).reshape(-1, 2)
        self.correlations = np.ascontiguousarray(own.correlations.T, dtype=float)  # (P, K) by pair
        self.label_keys = [column.label_keys for column in self.columns]
        dtypes = ((marginal.low.dtype, marginal.high.dtype) for marginal in part.marginals)
        self.wide = frozenset(j for j, own in enumerate(dtypes) if object in own)


class RowWeights:
    """For each of B boxes, a weighted sum of a table's rows: how a box reads cumulative figures."""

    def __init__(self, boxes: int, box: Ints, row: Ints, weight: Floats) -> None:
        self.boxes, self.box, self.row, self.weight = boxes, box, row, weight
        self._matrix: csr_array | None = None

    def __call__(self, table: Floats) -> Floats:
        """(B, K) each box's sum of the rows of a table (E, K). Every table must have the same E."""
        # Quicker than setting up a sparse matrix, and than BLAS, whose threads then spin on DuckDB's cores.
        if self.boxes == 1 and len(self.row) <= _FEW_TERMS:
            return np.asarray(np.einsum("i,ik->k", self.weight, table.take(self.row, axis=0))[None])
        if self._matrix is None:
            order = np.argsort(self.box, kind="stable")
            starts = np.searchsorted(self.box[order], np.arange(self.boxes + 1))
            self._matrix = csr_array((self.weight[order], self.row[order], starts), (self.boxes, len(table)))
        return np.asarray(self._matrix @ table)


@dataclass(frozen=True)
class BinRange:
    """What B boxes take of one column, located among its marginal's bins."""

    marginal: Marginal
    spans: Spans  # S of them, in B boxes
    place: BinPlaces  # (2S,) the start of every span, then the end of every span

    @classmethod
    def of(cls, column: ColumnTables, selection: Selection) -> "BinRange":
        marginal, spans = column.marginal, key_spans(selection, column.label_keys)
        after = np.arange(2 * len(spans.box)) >= len(spans.box)
        return cls(marginal, spans, marginal.locate(np.concatenate([spans.low, spans.high]), after))

    @property
    def boxes(self) -> int:
        return len(self.spans.null)

    def per_box(self, per_span: Floats | Ints) -> Floats:
        """(B,) the sum over each box's spans of a figure per span (S,)."""
        return np.bincount(self.spans.box, per_span, self.boxes).astype(float, copy=False)

    def between_ends(self, at_ends: Floats | Ints) -> Floats:
        """(B,) from (2S,): the sum over each box's spans of the figure at the end less that at the start."""
        spans = len(self.spans.box)
        return self.per_box(at_ends[spans:] - at_ends[:spans])

    @cached_property
    def rows(self) -> Floats:
        """(B,) the rows that are let through, estimated by the marginal alone."""
        return self.between_ends(self._rows_before) + self.spans.null * self.marginal.nulls

    @cached_property
    def total(self) -> Floats:
        """(B,) the column's own sum, by the marginal alone."""
        marginal, place = self.marginal, self.place
        estimate = self.between_ends(marginal.sum_before_bin[place.passed]) + self.between_ends(place.total)
        return np.where(self.holds_every_number, marginal.total, estimate)

    @cached_property
    def holds_every_number(self) -> Bools:
        """(B,) whether every finite value is let through, for a bin range that takes no others."""
        return np.equal(self.sure_rows, int(self.marginal.count[self.marginal.finite].sum()))

    @cached_property
    def touched(self) -> tuple[Ints, Ints]:
        """(S,) each span's first bin that may hold a row of it, and the bin after the last."""
        spans = len(self.spans.box)
        return self.place.passed[:spans], self.place.begun[spans:]

    @cached_property
    def contained(self) -> tuple[Ints, Ints]:
        """(S,) each span's first bin that lies wholly in it, and the bin after the last."""
        spans = len(self.spans.box)
        first = self.place.begun[:spans]
        return first, np.maximum(self.place.passed[spans:], first)

    @cached_property
    def sure_rows(self) -> Floats:
        """(B,) rows that are certainly let through."""
        return self._in_bins(self.marginal.rows_before_bin, *self.contained)

    def filters(self, is_measure: bool) -> Bools:
        """(B,) whether some row may be kept out. A measure's lack of a finite value does not count."""
        return ~self.holds_every_number if is_measure else self.sure_rows < self.marginal.rows_before_bin[-1]

    @cached_property
    def maybe_rows(self) -> Floats:
        """(B,) no more rows than these are let through."""
        before = self.marginal.rows_before_bin
        return self._in_bins(before, *self.touched).clip(max=before[-1])

    @property
    def takes_only_numbers(self) -> Bools:
        """(B,) whether every row that is let through has a finite value."""
        return np.equal(self._in_bins(prefix_sums(~self.marginal.finite), *self.touched), 0)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """(B,) the least and greatest number that a row let through can have; inf and -inf for none."""
        marginal, (first, after) = self.marginal, self.touched
        live = after > first
        low = np.fmax(to_numbers(marginal.column, self.spans.low[live]), marginal.ends[0][first[live]])
        high = np.fmin(to_numbers(marginal.column, self.spans.high[live]), marginal.ends[1][after[live] - 1])
        least, greatest = extremes_of_groups(low, high, self.spans.box[live], self.boxes)
        return least, greatest

    @cached_property
    def cell(self) -> Ints:
        """(2S,) the cell that each boundary is in, or at the start of."""
        return self.marginal.cell_of_bin[self.place.passed]

    def shares(self) -> RowWeights:
        """Reads a figure that is cumulative over cell edges, and even over the rows within a cell."""
        spans, null = self.spans, self.spans.null.nonzero()[0]
        earlier = self._rows_before - self.marginal.rows_before_edge[self.cell]
        sign, into = self._sign, self._sign * (earlier / self._cell_rows)
        return RowWeights(
            self.boxes,
            np.concatenate([spans.box, spans.box, spans.box, spans.box, null]),
            np.concatenate([self.cell, self.cell + 1, np.ones_like(null)]),
            np.concatenate([sign - into, into, np.ones(len(null))]),
        )

    def sums(self) -> tuple[RowWeights, RowWeights]:
        """Read the column's sum: within the cells where spans end from shares, and between them from sums."""
        marginal, place, cell, box = self.marginal, self.place, self.cell, np.tile(self.spans.box, 2)
        sum_before = marginal.sum_before_bin
        earlier_bins = sum_before[place.passed] - sum_before[marginal.edge_bins[cell]]
        into = self._sign * (earlier_bins + place.total) / self._cell_rows
        within = RowWeights(self.boxes, np.tile(box, 2), np.append(cell, cell + 1), np.append(-into, into))
        return within, RowWeights(self.boxes, box, cell, self._sign)

    def _in_bins(self, before: Ints, first: Ints, after: Ints) -> Floats:
        """(B,) a figure's sum over each span's bins, given that `before` each bin; and the NULLs it takes."""
        return self.per_box(before[after] - before[first]) + self.spans.null * self.marginal.nulls

    @cached_property
    def _sign(self) -> Floats:
        return np.repeat([-1.0, 1.0], len(self.spans.box))

    @cached_property
    def _rows_before(self) -> Floats:
        return self.marginal.rows_before_bin[self.place.passed] + self.place.rows

    @cached_property
    def _cell_rows(self) -> Ints:
        return np.maximum(self.marginal.cell_rows[self.cell], 1)


BinRanges = Mapping[int, BinRange]  # by position in the model's columns
