"""The patent's RS: rows that are kept as they are, and so answer exactly."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube import native
from duckcube.learn.budget import FitContext
from duckcube.learn.outliers import Deviation, OutlierRule, most_outlying
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.mixture.estimator import certain_points, flattened
from duckcube.mixture.tables import array_property
from duckcube.model.layout import LARGEST_EXACT_DOUBLE, table_rows, wide_columns
from duckcube.model.part import Part
from duckcube.summaries.base import FitPlan, Summary
from duckcube.summaries.exact import CellFinder, group_of_rank, rank_test
from duckcube.values.arrays import Bools, Floats, Ints, Keys, extremes_of_groups, members_of_groups
from duckcube.values.boxes import Boxes, LabelKeys, Selection, batches
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.keys import to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows


class OutlierColumn:
    """One column of the R outliers, as a `Ranking` by its own values. A label's key is its place in them."""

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

    @array_property
    def numbers(self) -> Floats:
        """(R,) each row's value; 0 where that is NULL or not finite."""
        assert isinstance(self.values, Ordered)
        return np.nan_to_num(to_numbers(self.column, self.values.keys), nan=0.0, posinf=0.0, neginf=0.0)


class OutlierTables:
    """All the parts' outliers."""

    def __init__(self, columns: Sequence[Column], rows: Rows) -> None:
        self.rows = len(rows)
        self.columns = tuple(map(OutlierColumn, columns, rows.columns))
        self.label_keys = [column.label_keys for column in self.columns]
        self.wide = frozenset(
            j for j, own in enumerate(rows.columns) if isinstance(own, Ordered) and own.keys.dtype == object
        )


class OutlierEstimator:
    """In NumPy. `CompiledOutliers` has `estimate` in C."""

    is_exact = True

    def __init__(self, tables: OutlierTables) -> None:
        self.tables, self.rows = tables, tables.rows

    def inside(self, boxes: Boxes) -> Bools:
        """(B, R) which rows each box takes."""
        inside = np.ones((len(boxes.query), self.tables.rows), dtype=bool)
        for j, selection in boxes.columns.items():
            own = self.tables.columns[j]
            inside &= rank_test(own, selection)(own.ranks)
        return inside

    def groups(self, column: int, selections: Selection) -> Ints:
        """(R,) which of some disjoint selections takes each row, or -1."""
        own = self.tables.columns[column]
        return group_of_rank(own, selections).take(own.ranks)

    def hemmed_in(self, column: int, width: float) -> Ints:
        """Places among the distinct values, without which the rest still reach every bucket of this width.

        They lie between two others in one half-width step, which leaves the other half for rounding.
        """
        own = self.tables.columns[column]
        with np.errstate(all="ignore"):
            step = np.floor(to_numbers(own.column, own.distinct) / (width / 2))
        is_precise = np.abs(step[1:-1]) < 2**48
        return np.flatnonzero((step[:-2] == step[2:]) & is_precise) + 1

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and their least and greatest value. 0 without a measure."""
        if boxes.picks:
            return self._aggregate_groups(boxes, measure)
        figures = np.zeros((4, len(boxes.query)))
        for taken, batch in batches(boxes, self.tables.rows // 8):
            inside = self.inside(batch)
            figures[0, taken] = inside.sum(axis=1, dtype=np.int32)
            if measure is not None:
                numbers = self.tables.columns[measure].numbers
                each = np.broadcast_to(numbers, inside.shape)
                figures[1, taken] = inside @ numbers
                figures[2, taken] = each.min(axis=1, initial=np.inf, where=inside)
                figures[3, taken] = each.max(axis=1, initial=-np.inf, where=inside)
        return figures

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        return self.estimate(boxes, measure)[[0, 0, 1, 1, 2, 3]].reshape(3, 2, -1)

    def points(self, boxes: Boxes, measure: int) -> Iterator[Floats]:
        (rows, box), own = self._boxed(boxes), self.tables.columns[measure]
        assert isinstance(own.values, Ordered)
        is_valued = ~own.values.null[rows]
        numbers = to_numbers(own.column, own.values.keys[rows][is_valued])
        for members in members_of_groups(box[is_valued], len(boxes.query)):
            yield certain_points(numbers[members], 1.0)

    def _boxed(self, boxes: Boxes) -> tuple[Ints | slice, Ints]:
        """The rows that are in some box of a cross-tab, and that box."""
        columns = self.tables.columns
        return CellFinder(columns, boxes).find({j: columns[j].ranks for j in boxes.columns}, self.tables.rows)

    def _aggregate_groups(self, boxes: Boxes, measure: int | None) -> Floats:
        (rows, box), figures = self._boxed(boxes), np.zeros((4, len(boxes.query)))
        figures[0] = np.bincount(box, minlength=len(boxes.query))
        if measure is not None:
            numbers = self.tables.columns[measure].numbers[rows]
            figures[1] = np.bincount(box, numbers, len(boxes.query))
            figures[2:] = extremes_of_groups(numbers, numbers, box, len(boxes.query))
        return figures


class CompiledOutliers(OutlierEstimator):
    """With `estimate` in C, for the boxes that it can take."""

    def __init__(self, tables: OutlierTables) -> None:
        super().__init__(tables)
        self.kernels = native.kernels
        self.handle = self.kernels.outlier_tables(tables.columns, tables.rows)

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        if boxes.picks or not self.tables.wide.isdisjoint(boxes.columns):
            return super().estimate(boxes, measure)
        figures = np.empty((4, len(boxes.query)))
        self.kernels.estimate(self.handle, flattened(self.tables.label_keys, boxes, measure), figures)
        return figures


def _is_large(integer: str | None) -> bool:
    return integer is not None and abs(int(integer)) >= LARGEST_EXACT_DOUBLE


def read_outliers(table: pa.Table, columns: tuple[Column, ...]) -> Rows:
    whole = table["row"].combine_chunks()
    by_name = dict(zip((field.name for field in whole.type), whole.flatten(), strict=True))
    arrays = [by_name[column.name] for column in columns]
    for j, column in enumerate(columns):
        # pandas makes doubles of integers. If that has rounded one, the checksum will not match.
        is_narrow_integer = column.sql_type in INTEGER_RANGES and j not in wide_columns(columns)
        if is_narrow_integer and pa.types.is_floating(arrays[j].type):
            arrays[j] = arrays[j].cast(pa.int64())
    for place, j in enumerate(wide_columns(columns) if len(table) else ()):
        exact = pc.list_element(table["texts"].combine_chunks(), place)
        small = pc.if_else(exact.is_null(), arrays[j], pa.scalar(None, arrays[j].type))
        texts = Rows.from_arrow([columns[j]], [small]).to_arrow([columns[j]])[0]
        arrays[j] = pc.coalesce(exact, texts)
    return Rows.from_arrow(columns, arrays)


class OutlierBuilder:
    """Keeps the most outlying rows so far."""

    def __init__(self, rule: OutlierRule) -> None:
        self.rule, self.rows = rule, Rows.empty(rule.columns)
        self.scores: Floats = np.zeros(0)  # theirs, descending

    def add(self, rows: Rows) -> Rows:
        return self._contest(rows, self.rule.score(rows))

    def merge(self, other: Self) -> Rows:
        return self._contest(other.rows, other.scores)

    def build(self, part: Part, sample: Rows) -> Part:
        return replace(part, outliers=self.rows)

    def _contest(self, rows: Rows, score: Floats) -> Rows:
        """Returns the losers, among these rows and those that were kept."""
        rivals = score >= self.scores[-1] if 0 < len(self.scores) == self.rule.most else score > -np.inf
        if not rivals.any():
            return rows
        pool, score = Rows.concat([self.rows, rows.take(rivals)]), np.append(self.scores, score[rivals])
        kept = most_outlying(pool, score, self.rule.most)
        self.rows, self.scores = pool.take(kept), score[kept]
        return Rows.concat([rows.take(~rivals), pool.without(kept)])


class OutlierSummary(Summary):
    """What is outlying depends on the clusters, so in an update or a join the mixture chooses these too."""

    name = "outliers"

    def plan(self, plan: FitPlan, sample: Sample, context: FitContext) -> tuple[OutlierRule, FitContext]:
        settings, columns = context.settings, context.columns
        most = context.allocation.outliers(sample.rows, sample.source_rows)
        some = sample.rows.take(slice(2 * Tuning.learning_rows))
        deviation = Deviation.of(columns, some, settings.weight_of(columns))
        return OutlierRule.of(settings, columns, deviation, most, sample.rows, sample.share), context

    def builder(self, plan: FitPlan) -> OutlierBuilder:
        return OutlierBuilder(plan.by_summary[self.name])

    def write(self, part: Part) -> list[pa.Table]:
        rows, wide = len(part.outliers), wide_columns(part.columns)
        fields: dict[str, Any] = {"n": np.ones(rows, dtype=np.int64)}
        if wide:
            arrays = part.outliers.to_arrow(part.columns)
            each = zip(*(arrays[j].to_pylist() for j in wide), strict=True)
            fields["texts"] = [[text if _is_large(text) else None for text in row] for row in each]
        return [table_rows("outlier", rows, **fields)]

    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        return part, context

    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        return part, context

    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        return part  # which has them already, since the checksum is of their values

    def estimators(self, parts: Sequence[Part]) -> list[OutlierEstimator]:
        """One for all the parts."""
        return [exact_estimator(parts[0].columns, Rows.concat([part.outliers for part in parts]))]


def exact_estimator(columns: Sequence[Column], rows: Rows) -> OutlierEstimator:
    return (CompiledOutliers if native.kernels else OutlierEstimator)(OutlierTables(columns, rows))
