"""The kernels in C, over the same tables. Gaussians and keys beyond 64 bits are left to the NumPy twins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from duckcube import native
from duckcube.ask.blended import Blended
from duckcube.ask.boxes import Boxes, Spans
from duckcube.ask.clustered import Clustered
from duckcube.ask.error_terms import ErrorTerms
from duckcube.ask.flat_totals import FlatTotals
from duckcube.ask.outliers import Outliers
from duckcube.ask.regions import Box
from duckcube.ask.spans import key_spans
from duckcube.ask.tables import ColumnTables, OutlierColumn, OutlierTables, PartTables
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, finite_range

INT64_MIN = -INT64_MAX - 1
# Past this, a cross-tab's estimates are quicker as a dense matrix product than group by group.
MOST_SPARSE_GROUPS = 5_000


class CompiledClustered(Clustered):
    def __init__(self, part: Part, tables: PartTables) -> None:
        super().__init__(part, tables)
        self.kernels = native.kernels
        self.handle = self.kernels.part_tables(
            tables.columns, tables.rows, tables.sizes, tables.pairs, tables.correlations
        )

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        if not self._can_integrate(boxes) or (len(boxes.picks) > 1 and len(boxes.query) > MOST_SPARSE_GROUPS):
            return super().estimate(boxes, measure)
        figures = np.empty((4, len(boxes.query)))
        self.kernels.estimate(self.handle, _flattened(self.tables.columns, boxes, measure), figures)
        return figures

    def _guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        if not self.tables.wide.isdisjoint(boxes.columns):
            return super()._guarantee(boxes, measure)
        figures = np.empty((3, 2, len(boxes.query)))
        self.kernels.guarantee(self.handle, _flattened(self.tables.columns, boxes, measure), figures)
        return figures

    def _error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        if not self._can_integrate(boxes):
            return super()._error_terms(boxes, measure, centre)
        count, columns = len(boxes.query), self.tables.columns
        figures, filters = np.empty((4, count)), np.empty((count, len(boxes.columns)), dtype=bool)
        self.kernels.error_terms(self.handle, _flattened(columns, boxes, measure), figures, centre, filters)
        filtering = np.zeros((count, len(columns)), dtype=bool)
        filtering[:, _in_order(boxes, measure)] = filters
        return ErrorTerms.of(figures, filtering, measure)

    def _can_integrate(self, boxes: Boxes) -> bool:
        return self.density.follows_frame and self.tables.wide.isdisjoint(boxes.columns)


class CompiledOutliers(Outliers):
    def __init__(self, tables: OutlierTables) -> None:
        super().__init__(tables)
        self.kernels = native.kernels
        self.handle = self.kernels.outlier_tables(tables.columns, tables.rows)

    def aggregate(self, boxes: Boxes, measure: int | None) -> Floats:
        if boxes.picks or not self.tables.wide.isdisjoint(boxes.columns):
            return super().aggregate(boxes, measure)
        figures = np.empty((4, len(boxes.query)))
        self.kernels.estimate(self.handle, _flattened(self.tables.columns, boxes, measure), figures)
        return figures


class SingleTotals:
    """Model.totals for one condition, in one call of C and without any array."""

    def __init__(
        self,
        columns: Sequence[Column],
        outliers: CompiledOutliers,
        parts: Sequence[CompiledClustered],
        blended: Sequence[Blended],
    ) -> None:
        self.totals, rollups = outliers.kernels.totals, list(map(FlatTotals, blended))
        members = [(part.handle, own.fields) for part, own in zip(parts, rollups, strict=True)]
        self.handles = (*[(outliers.handle, None)] * bool(outliers.tables.rows), *members)
        self.wide = outliers.tables.wide.union(
            *(part.tables.wide for part in parts), *(own.unfit for own in rollups)
        )
        self.measures: dict[int | None, tuple[int, int, int]] = {None: (-1, 0, 0)}
        for j, column in enumerate(columns):
            if column.is_numeric and j not in self.wide:
                least, greatest = finite_range(column)
                self.measures[j] = j, max(least, INT64_MIN), min(greatest, INT64_MAX)

    def __call__(self, condition: list[Box], measure: int | None) -> tuple[float, float] | None:
        """None where it takes arrays after all."""
        if self.wide and (measure in self.wide or not all(map(self.wide.isdisjoint, condition))):
            return None
        found: tuple[float, float] | None = self.totals(self.handles, condition, self.measures[measure])
        return found


def _in_order(boxes: Boxes, measure: int | None) -> list[int]:
    """The order of multiplying out. A count and a sum share all but the last step."""
    return sorted(boxes.columns, key=lambda j: j == measure)


def _flattened(
    columns: Sequence[ColumnTables | OutlierColumn], boxes: Boxes, measure: int | None
) -> tuple[Any, ...]:
    """Boxes as native/ask/bind_batch.c reads them."""
    fields = []
    for j in _in_order(boxes, measure):
        spans = _in_64_bits(key_spans(boxes.columns[j], columns[j].label_keys))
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
