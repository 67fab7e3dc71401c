"""A mixture's three kernels, in NumPy and in C. Gaussians and keys beyond 64 bits are left to NumPy.

Each takes boxes on one or more columns. With a measure, they must take only its finite values.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from duckcube import native
from duckcube.mixture.bounds import ErrorTerms, error_terms, guarantee
from duckcube.mixture.density import HistogramDensity
from duckcube.mixture.tables import BinRange, BinRanges, PartTables
from duckcube.model.part import Part, firm_part
from duckcube.values.arrays import Floats
from duckcube.values.boxes import Boxes, Choices, LabelKeys, Spans, batches, key_spans
from duckcube.values.keys import INT64_MAX

NOISE = 1e-12  # of a part's rows: what rounding leaves of a whole number
Density = Callable[[PartTables, Part], HistogramDensity]  # any density has histograms of its labels
INT64_MIN = -INT64_MAX - 1
# Past this, a cross-tab's estimates are quicker as a dense matrix product than group by group.
MOST_SPARSE_GROUPS = 5_000


class MixtureEstimator:
    """Estimates, guarantees and error terms for one part's clustered rows, in NumPy."""

    def __init__(self, part: Part, density: Density) -> None:
        self.part, self.tables, self._density_of = part, PartTables(part), density
        self.density = density(self.tables, part)
        self.soft = frozenset(j for j, marginal in enumerate(part.marginals) if marginal.soft)

    @property
    def firm(self) -> "MixtureEstimator":
        """The same rows without soft edges, so that every count is exact."""
        return self._without_soft_edges if self.soft else self

    @cached_property
    def _without_soft_edges(self) -> "MixtureEstimator":
        return type(self)(firm_part(self.part), self._density_of)

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and the least and greatest value that one can have. 0 without a measure."""
        figures = np.zeros((4, len(boxes.query)))
        if boxes.picks:
            bin_ranges = self.bin_ranges(boxes)
            figures[:2] = self.density.tabulate(bin_ranges, boxes.picks, measure)
            if measure is not None:
                figures[2:] = np.array(bin_ranges[measure].extremes)[:, boxes.picks[measure]]
            return figures
        for taken, bin_ranges in self._batches(boxes):
            figures[:2, taken] = self.density.integrate(bin_ranges, measure)
            if measure is not None:
                figures[2:, taken] = bin_ranges[measure].extremes
        return figures

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        """(3, 2, B) the least and greatest count, sum and single value."""
        if not (soft := self.soft & boxes.columns.keys()):
            return self._guarantee(boxes, measure)
        figures = self.firm._guarantee(boxes, measure)
        # The rows that were counted under a late label do have it: only the unlisted ones are in doubt.
        sure = np.ones(len(boxes.query), dtype=bool)
        for j in soft:
            own = boxes.columns[j]
            takes_all = BinRange.of(self.tables.columns[j], own).sure_rows == self.tables.rows
            is_sure = takes_all | (isinstance(own, Choices) and ~own.inverted)
            sure &= is_sure[boxes.picks.get(j, slice(None))]
        if sure.any():
            figures[0, 0] = np.maximum(figures[0, 0], sure * self._guarantee(boxes, None)[0, 0])
        return figures

    def _guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        figures = np.zeros((3, 2, len(boxes.query)))
        for taken, bin_ranges in self._batches(boxes):
            figures[:, :, taken] = guarantee(self.tables, bin_ranges, measure)
        return figures

    def error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        """About the rows in each box, or about their sum of the measure less `centre` (B,)."""
        terms = self._error_terms(boxes, measure, centre)
        if self.soft.isdisjoint(boxes.columns):
            return terms
        firm = self.firm._error_terms(boxes, measure, centre)
        within_bins = np.maximum(terms.within_bins, firm.within_bins * (firm.unit / terms.unit) ** 2)
        return terms._replace(within_bins=within_bins)

    def _error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        each = self._batches(boxes)
        found = [error_terms(self.density, bin_ranges, measure, centre[taken]) for taken, bin_ranges in each]
        return ErrorTerms(*map(np.concatenate, zip(*found, strict=True)))

    def bin_ranges(self, boxes: Boxes) -> BinRanges:
        return {j: BinRange.of(self.tables.columns[j], each) for j, each in sorted(boxes.columns.items())}

    def _batches(self, boxes: Boxes) -> Iterator[tuple[slice, BinRanges]]:
        for taken, batch in batches(boxes, len(self.tables.sizes)):
            yield taken, self.bin_ranges(batch)


class CompiledMixture(MixtureEstimator):
    """The same in C, for the boxes that it can take."""

    def __init__(self, part: Part, density: Density) -> None:
        super().__init__(part, density)
        self.kernels, tables = native.kernels, self.tables
        self.handle = self.kernels.part_tables(
            tables.columns, tables.rows, tables.sizes, tables.pairs, tables.correlations
        )

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        if not self._can_integrate(boxes) or (len(boxes.picks) > 1 and len(boxes.query) > MOST_SPARSE_GROUPS):
            return super().estimate(boxes, measure)
        figures = np.empty((4, len(boxes.query)))
        self.kernels.estimate(self.handle, flattened(self.tables.label_keys, boxes, measure), figures)
        return figures

    def _guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        if not self.tables.wide.isdisjoint(boxes.columns):
            return super()._guarantee(boxes, measure)
        figures = np.empty((3, 2, len(boxes.query)))
        self.kernels.guarantee(self.handle, flattened(self.tables.label_keys, boxes, measure), figures)
        return figures

    def _error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        if not self._can_integrate(boxes):
            return super()._error_terms(boxes, measure, centre)
        count, columns = len(boxes.query), self.tables.columns
        figures, filters = np.empty((4, count)), np.empty((count, len(boxes.columns)), dtype=bool)
        flat = flattened(self.tables.label_keys, boxes, measure)
        self.kernels.error_terms(self.handle, flat, figures, centre, filters)
        filtering = np.zeros((count, len(columns)), dtype=bool)
        filtering[:, _in_order(boxes, measure)] = filters
        return ErrorTerms.of(figures, filtering, measure)

    def _can_integrate(self, boxes: Boxes) -> bool:
        return self.density.follows_marginal and self.tables.wide.isdisjoint(boxes.columns)


def _in_order(boxes: Boxes, measure: int | None) -> list[int]:
    """The order of multiplying out. A count and a sum share all but the last step."""
    return sorted(boxes.columns, key=lambda j: j == measure)


def flattened(label_keys: Sequence[LabelKeys | None], boxes: Boxes, measure: int | None) -> tuple[Any, ...]:
    """Boxes as native/ask/bind_batch.c reads them."""
    fields = []
    for j in _in_order(boxes, measure):
        spans = _in_64_bits(key_spans(boxes.columns[j], label_keys[j]))
        arrays = (np.ascontiguousarray(array, np.int64) for array in (spans.box, spans.low, spans.high))
        pick = np.ascontiguousarray(boxes.picks[j]) if boxes.picks else None
        fields.append((j, *arrays, np.ascontiguousarray(spans.null), pick))
    return len(boxes.query), measure is not None, tuple(fields)


def _in_64_bits(spans: Spans) -> Spans:
    """Without the keys that no narrow column has, such as an open range on a DECIMAL(38) reaches."""
    if object not in (spans.low.dtype, spans.high.dtype):
        return spans
    low, high = np.maximum(spans.low, INT64_MIN), np.minimum(spans.high, INT64_MAX)
    kept = low <= high
    return Spans(spans.box[kept], low[kept], high[kept], spans.null)


def certain_points(values: Floats, rows: float) -> Floats:
    """(6, M) the fields of a Distribution."""
    return np.array(np.broadcast_arrays(values, rows, values, values, 1.0, 1.0))


def settle_count(count: Floats, part_rows: int) -> Floats:
    """Never negative, and whole where only rounding says otherwise."""
    whole = np.rint(count)
    return np.maximum(np.where(np.abs(count - whole) <= min(NOISE * part_rows, 1e-3), whole, count), 0.0)
