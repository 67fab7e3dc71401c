"""A box is the meeting of slabs: what it lets through on each column. Here they are located in a frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from duckcube.ask.boxes import Choices, Spans
from duckcube.ask.spans import key_spans
from duckcube.ask.tables import ColumnTables
from duckcube.model.frame import Frame, Place
from duckcube.values.arrays import Bools, Floats, Ints, prefix_sums
from duckcube.values.keys import to_numbers

_FEW_TERMS = 64  # rows that one box reads, up to which it needs no sparse matrix


class Reading:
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
class Slab:
    """The slabs of B boxes on one column."""

    frame: Frame
    spans: Spans  # S of them, in B boxes
    place: Place  # (2S,) the start of every span, then the end of every span

    @classmethod
    def of(cls, column: ColumnTables, selection: Spans | Choices) -> "Slab":
        frame, spans = column.frame, key_spans(selection, column.label_keys)
        after = np.arange(2 * len(spans.box)) >= len(spans.box)
        return cls(frame, spans, frame.locate(np.concatenate([spans.low, spans.high]), after))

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
        """(B,) the rows that are let through, estimated by the frame alone."""
        return self.between_ends(self._rows_before) + self.spans.null * self.frame.nulls

    @cached_property
    def total(self) -> Floats:
        """(B,) the column's own sum, by the frame alone."""
        frame, place = self.frame, self.place
        estimate = self.between_ends(frame.sum_before_bin[place.passed]) + self.between_ends(place.total)
        return np.where(self.holds_every_number, frame.total, estimate)

    @cached_property
    def holds_every_number(self) -> Bools:
        """(B,) whether every finite value is let through, for a slab that takes no others."""
        return np.equal(self.sure_rows, int(self.frame.count[self.frame.finite].sum()))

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
        first, after = self.contained
        before = self.frame.rows_before_bin
        return self.per_box(before[after] - before[first]) + self.spans.null * self.frame.nulls

    def filters(self, is_measure: bool) -> Bools:
        """(B,) whether some row may be kept out. A measure's lack of a finite value does not count."""
        return ~self.holds_every_number if is_measure else self.sure_rows < self.frame.rows_before_bin[-1]

    @cached_property
    def maybe_rows(self) -> Floats:
        """(B,) no more rows than these are let through."""
        (first, after), before = self.touched, self.frame.rows_before_bin
        touched = self.per_box(before[after] - before[first]) + self.spans.null * self.frame.nulls
        return touched.clip(max=before[-1])

    @property
    def takes_only_numbers(self) -> Bools:
        """(B,) whether every row that is let through has a finite value."""
        (first, after), odd_before = self.touched, prefix_sums(~self.frame.finite)
        return np.equal(
            self.per_box(odd_before[after] - odd_before[first]) + self.spans.null * self.frame.nulls, 0
        )

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """(B,) the least and greatest number that a row let through can have; inf and -inf for none."""
        frame, (first, after) = self.frame, self.touched
        least, greatest = np.full(self.boxes, np.inf), np.full(self.boxes, -np.inf)
        live = after > first
        low = np.fmax(to_numbers(frame.column, self.spans.low[live]), frame.ends[0][first[live]])
        high = np.fmin(to_numbers(frame.column, self.spans.high[live]), frame.ends[1][after[live] - 1])
        np.minimum.at(least, self.spans.box[live], low)
        np.maximum.at(greatest, self.spans.box[live], high)
        return least, greatest

    @cached_property
    def cell(self) -> Ints:
        """(2S,) the cell that each boundary is in, or at the start of."""
        return self.frame.cell_of_bin[self.place.passed]

    def shares(self) -> Reading:
        """Reads a figure that is cumulative over cell edges, and even over the rows within a cell."""
        spans, null = self.spans, self.spans.null.nonzero()[0]
        earlier = self._rows_before - self.frame.rows_before_edge[self.cell]
        sign, into = self._sign, self._sign * (earlier / self._cell_rows)
        return Reading(
            self.boxes,
            np.concatenate([spans.box, spans.box, spans.box, spans.box, null]),
            np.concatenate([self.cell, self.cell + 1, np.ones_like(null)]),
            np.concatenate([sign - into, into, np.ones(len(null))]),
        )

    def sums(self) -> tuple[Reading, Reading]:
        """Read the column's sum: within the cells where spans end from shares, and between them from sums."""
        frame, place, cell, box = self.frame, self.place, self.cell, np.tile(self.spans.box, 2)
        earlier_bins = frame.sum_before_bin[place.passed] - frame.sum_before_bin[frame.edge_bins[cell]]
        into = self._sign * (earlier_bins + place.total) / self._cell_rows
        within = Reading(self.boxes, np.tile(box, 2), np.append(cell, cell + 1), np.append(-into, into))
        return within, Reading(self.boxes, box, cell, self._sign)

    @cached_property
    def _sign(self) -> Floats:
        return np.repeat([-1.0, 1.0], len(self.spans.box))

    @cached_property
    def _rows_before(self) -> Floats:
        return self.frame.rows_before_bin[self.place.passed] + self.place.rows

    @cached_property
    def _cell_rows(self) -> Ints:
        return np.maximum(self.frame.cell_rows[self.cell], 1)


Slabs = Mapping[int, Slab]  # by position in the model's columns
