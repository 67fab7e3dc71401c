"""A whole model, ready to be asked: COUNT, SUM and AVG over all its parts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from duckcube import native
from duckcube.ask.blended import Blended
from duckcube.ask.clustered import Clustered
from duckcube.ask.combinations import Conditions, restricted
from duckcube.ask.compiled import CompiledClustered, CompiledOutliers, SingleTotals
from duckcube.ask.outliers import Outliers
from duckcube.ask.regions import Box
from duckcube.ask.schema import Schema
from duckcube.ask.tables import Tables
from duckcube.ask.totals import Totals, conclude, estimate_part, sum_boxes
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.keys import INFINITY_KEY, NAN_KEY, finite_range
from duckcube.values.rows import Labelled, Ordered

NON_FINITE = ((-INFINITY_KEY, -np.inf), (INFINITY_KEY, np.inf), (NAN_KEY, np.nan))


class Model:
    """The kernels give figures for each box of each part, and this adds them up."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts, self.columns, self.rows = parts, parts[0].columns, sum(part.rows for part in parts)
        self.tables = tables = Tables(parts)
        self.outliers: Outliers
        self.clustered: Sequence[Clustered]
        clustered = [part for part in parts if part.clustered_rows]
        if native.kernels:
            self.outliers = CompiledOutliers(tables.outliers)
            self.clustered = list(map(CompiledClustered, clustered, tables.clustered))
        else:
            self.outliers = Outliers(tables.outliers)
            self.clustered = list(map(Clustered, clustered, tables.clustered))
        self.blended = list(map(Blended, self.clustered))
        labels, complete = {}, {}
        for j, outliers in enumerate(tables.outliers.columns):
            if isinstance(outliers.values, Labelled):
                listed = (
                    label for part in parts for own in part.labels(j) for label in own if label is not None
                )
                labels[j] = frozenset(outliers.values.labels.to_pylist()).union(listed)
                complete[j] = not any(part.unlisted_rows(j) for part in parts)
        measures = {part.settings.measure for part in parts if part.settings.measure is not None}
        self.schema = Schema(self.columns, labels, complete, measures)

    def nulls(self, column: int) -> int:
        outliers = self.tables.outliers.columns[column].values
        return int(outliers.null.sum()) + sum(part.frames[column].nulls for part in self.parts)

    def count(self, conditions: Conditions) -> Floats:
        """(Q,) the rows that meet each condition."""
        return self.totals(conditions, None).rows

    def aggregates(
        self,
        aggregates: Sequence[str],
        conditions: Conditions,
        measure: int | None,
        totals: Totals | None = None,
    ) -> list[np.ma.MaskedArray]:
        """(Q,) the 'count', or each of 'sum' and 'avg' that is asked, masked where no row has a value.

        `totals` are those of the `finite` conditions, if they are known already.
        """
        totals = totals or self.totals(self.finite(conditions, measure), measure)
        if measure is None:
            return [np.ma.MaskedArray(totals.rows)]
        non_finite = [(self.count(only), value) for only, value in self.non_finite(conditions, measure)]
        return [conclude(aggregate, totals, non_finite) for aggregate in aggregates]

    def single_totals(self, condition: list[Box], measure: int | None) -> tuple[float, float] | None:
        """The rows and their sum by the quickest way; None where that cannot answer."""
        if self._single is None or (measure is not None and self._non_finite_values[measure]):
            return None
        return self._single(condition, measure)

    def totals(self, conditions: Conditions, measure: int | None) -> Totals:
        """With a measure, the conditions must be `finite`."""
        with np.errstate(all="ignore"):
            rows, total, _, _ = self.outlier_sums(conditions, measure)
            for blended in self.blended:
                more = estimate_part(blended, conditions, measure)
                rows, total = rows + more.rows, total + more.total
        return Totals(rows, total)

    def outlier_sums(self, conditions: Conditions, measure: int | None) -> Floats:
        """(4, Q) the outliers: how many, their sum, their least value and their greatest."""
        return sum_boxes(self.outliers.aggregate, self.tables.outliers.rows, conditions, measure)

    def finite(self, conditions: Conditions, measure: int | None) -> Conditions:
        """The same conditions, for rows with a finite value of the measure, if there is one."""
        if measure is None:
            return conditions
        return restricted(conditions, measure, *finite_range(self.columns[measure]))

    def non_finite(self, conditions: Conditions, measure: int) -> list[tuple[Conditions, float]]:
        """The same conditions for each of -inf, inf and NaN that the measure has, with that value."""
        return [(restricted(conditions, measure, key, key), v) for key, v in self._non_finite_values[measure]]

    @cached_property
    def _single(self) -> SingleTotals | None:
        parts = [
            each
            for each in self.clustered
            if isinstance(each, CompiledClustered) and each.density.follows_frame
        ]
        if not isinstance(self.outliers, CompiledOutliers) or len(parts) < len(self.clustered):
            return None
        return SingleTotals(self.columns, self.outliers, parts, self.blended)

    @cached_property
    def _non_finite_values(self) -> list[list[tuple[int, float]]]:
        """For each column, those of NON_FINITE that some row has."""
        found = []
        for j, outliers in enumerate(self.tables.outliers.columns):
            keys = np.zeros(0, dtype=np.int64)
            if outliers.column.is_float and isinstance(outliers.values, Ordered):
                keys = np.concatenate([outliers.values.keys, *(part.frames[j].low for part in self.parts)])
            found.append([(key, value) for key, value in NON_FINITE if (keys == key).any()])
        return found
