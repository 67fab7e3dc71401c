"""Exact answers from the rows that are kept whole."""

from functools import cached_property

import numpy as np

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.spans import label_spans
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows


class Values:
    """One column of R rows, as ranks among its distinct keys. Labels stand in the order they are listed."""

    def __init__(self, column: Column, values: Ordered | Labelled) -> None:
        self.column, self.values = column, values

    @cached_property
    def positions(self) -> dict[str | None, int]:
        assert isinstance(self.values, Labelled)
        return {label: position for position, label in enumerate(self.values.labels.to_pylist())}

    @cached_property
    def distinct(self) -> Keys:
        values = self.values
        return (
            np.arange(len(values.labels))
            if isinstance(values, Labelled)
            else np.unique(values.keys[~values.null])
        )

    @cached_property
    def ranks(self) -> Ints:
        """(R,) from 1, and 0 for NULL."""
        values = self.values
        ranks = values.codes if isinstance(values, Labelled) else np.searchsorted(self.distinct, values.keys)
        return np.where(values.null, 0, ranks + 1).astype(np.int32)

    @cached_property
    def numbers(self) -> Floats:
        """(R,) 0 where NULL or not finite."""
        assert isinstance(self.values, Ordered)
        return np.nan_to_num(to_numbers(self.column, self.values.keys), nan=0.0, posinf=0.0, neginf=0.0)

    def passes(self, selection: Spans | Choices) -> Bools:
        """(B, R)"""
        box, first, after = self._rank_spans(selection)
        boxes = len(selection.null)
        if len(box) == boxes and not selection.null.any() and (boxes == 1 or (np.diff(box) == 1).all()):
            return (self.ranks >= first[:, None]) & (self.ranks < after[:, None])
        changes = np.zeros((boxes, len(self.distinct) + 2), dtype=np.int8)
        live = after > first
        changes[box[live], first[live]] += 1
        changes[box[live], after[live]] -= 1
        taken = changes.cumsum(axis=1, dtype=np.int8).view(bool)
        taken[:, 0] = selection.null
        return taken.take(self.ranks, axis=1)

    def group(self, groups: Spans | Choices) -> Ints:
        """(R,) which of some disjoint boxes takes each row, or -1."""
        box, first, after = self._rank_spans(groups)
        changes = np.zeros(len(self.distinct) + 2, dtype=np.int64)
        np.add.at(changes, first, box + 1)
        np.subtract.at(changes, after, box + 1)
        of_rank = changes.cumsum() - 1
        of_rank[0] = groups.null.argmax() if groups.null.any() else -1
        return np.asarray(of_rank[self.ranks])

    def _rank_spans(self, selection: Spans | Choices) -> tuple[Ints, Ints, Ints]:
        if isinstance(selection, Choices):
            selection = label_spans(selection, self.positions, self.distinct, len(self.distinct))
        first = self.distinct.searchsorted(selection.low).astype(np.int32) + 1
        return selection.box, first, self.distinct.searchsorted(selection.high, "right").astype(np.int32) + 1


class Outliers:
    def __init__(self, columns: tuple[Column, ...], rows: Rows) -> None:
        self.rows = len(rows)
        self.columns = [Values(column, values) for column, values in zip(columns, rows.columns, strict=True)]

    def inside(self, boxes: Boxes) -> Bools:
        """(B, R)"""
        inside = np.ones((len(boxes.query), self.rows), dtype=bool)
        for j, selection in boxes.columns.items():
            inside &= self.columns[j].passes(selection)
        return inside

    def totals(self, boxes: Boxes, measure: int | None) -> tuple[Floats, Floats]:
        """(B,) rows, and their sum of the measure (or 0)."""
        inside = self.inside(boxes)
        total = np.zeros(len(inside)) if measure is None else inside @ self.columns[measure].numbers
        return inside.sum(axis=1, dtype=np.int32).astype(float), total

    def extremes(self, boxes: Boxes, measure: int) -> tuple[Floats, Floats]:
        """(B,) inf and -inf for an empty box."""
        inside = self.inside(boxes)
        numbers = np.broadcast_to(self.columns[measure].numbers, inside.shape)
        least = numbers.min(axis=1, initial=np.inf, where=inside)
        return least, numbers.max(axis=1, initial=-np.inf, where=inside)
