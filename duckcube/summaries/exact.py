"""Exact answers from rows: those that a model keeps as outliers, or a source's, to calibrate and audit it.

Conditions are tested on ranks, which are narrower than keys and can index a table.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.learn.kernels import ROWS_AT_ONCE, find_bins, look_up, sum_marked
from duckcube.values.arrays import Bools, Floats, Ints, Keys, pack_bits, prefix_sums
from duckcube.values.boxes import (
    Boxes,
    Choices,
    Conditions,
    LabelKeys,
    Selection,
    Spans,
    key_spans,
    layers,
    slice_boxes,
)
from duckcube.values.column import Column
from duckcube.values.errors import checkpoint
from duckcube.values.keys import as_keys, is_finite, key_range, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows


class Ranking(Protocol):
    """A value's rank is the number of `distinct` keys that it has reached, and NULL's is 0."""

    @property
    def distinct(self) -> Keys:
        """Ascending. No condition tells the values of one rank apart."""

    @property
    def label_keys(self) -> LabelKeys | None: ...


def _rank_spans(ranking: Ranking, selection: Selection) -> tuple[Ints, Ints, Ints]:
    """(S,) each span's box, its first rank, and the rank after its last."""
    spans, distinct = key_spans(selection, ranking.label_keys), ranking.distinct
    first, after = distinct.searchsorted(spans.low), distinct.searchsorted(spans.high, "right")
    return spans.box, first.astype(np.int32) + 1, after.astype(np.int32) + 1


def rank_test(ranking: Ranking, selection: Selection) -> Callable[[Ints], Bools]:
    """From (N,) ranks to (B, N) whether each box lets each through. It can be pickled, as a job must."""
    box, first, after = _rank_spans(ranking, selection)
    boxes = len(selection.null)
    if len(box) == boxes and not selection.null.any() and (boxes == 1 or (np.diff(box) == 1).all()):
        return partial(_between, first[:, None], after[:, None])
    changes = np.zeros((boxes, len(ranking.distinct) + 2), dtype=np.int8)
    live = after > first
    changes[box[live], first[live]] += 1
    changes[box[live], after[live]] -= 1
    taken = changes.cumsum(axis=1, dtype=np.int8).view(bool)
    taken[:, 0] = selection.null
    return partial(np.take, taken, axis=1)


def _between(start: Ints, stop: Ints, ranks: Ints) -> Bools:
    return (ranks >= start.astype(ranks.dtype)) & (ranks < stop.astype(ranks.dtype))


def group_of_rank(ranking: Ranking, groups: Selection) -> Ints:
    """Which of some disjoint groups takes each rank, or -1."""
    group, first, after = _rank_spans(ranking, groups)
    changes = np.zeros(len(ranking.distinct) + 2, dtype=np.int64)
    np.add.at(changes, first, group + 1)
    np.subtract.at(changes, after, group + 1)
    of_rank = changes.cumsum() - 1
    of_rank[0] = groups.null.argmax() if groups.null.any() else -1
    return np.asarray(of_rank)


class CellFinder:
    """Finds each row's box among those of a cross-tab, in one pass for them all. One box alone will do."""

    def __init__(self, rankings: Sequence[Ranking], boxes: Boxes) -> None:
        self.filters: dict[int, Callable[[Ints], Bools]] = {}
        self.groups: dict[int, tuple[Ints, int]] = {}  # each rank's group if some box has it, and how many
        shares = {}  # of a column's groups, that some box has
        for j, selection in boxes.columns.items():
            if (count := len(selection.null)) == 1:  # the condition's: quicker to test than to look up
                self.filters[j] = rank_test(rankings[j], selection)
                continue
            picked: Ints = np.full(count + 1, -1, dtype=np.int16 if count < 2**15 else np.int32)
            picked[boxes.picks[j]] = boxes.picks[j]
            self.groups[j] = picked.take(group_of_rank(rankings[j], selection)), count
            shares[j] = np.count_nonzero(picked >= 0) / count
        # Each column looks up only the rows that those before it have left.
        self.groups = {j: self.groups[j] for j in sorted(shares, key=shares.__getitem__)}
        self.numbers = np.zeros(len(boxes.query), dtype=np.int64)  # each box's among all the combinations
        self.combinations = 1
        for j, (_, count) in self.groups.items():
            self.numbers, self.combinations = self.numbers * count + boxes.picks[j], self.combinations * count

    @cached_property
    def same(self) -> Ints:
        """(B,) the box that `find` gives each box's rows to: the first that is equal to it."""
        _, first, place = np.unique(self.numbers, return_index=True, return_inverse=True)
        return np.asarray(first[place])

    def passing(self, ranks: Mapping[int, Ints]) -> Ints | slice:
        """The rows that the condition lets through."""
        passes = [test(ranks[j])[0] for j, test in self.filters.items()]
        return _chosen(reduce(np.logical_and, passes)) if passes else slice(None)

    def find(self, ranks: Mapping[int, Ints], count: int) -> tuple[Ints | slice, Ints]:
        """Those of so many rows that are in some box, and that box."""
        rows, numbers = self.passing(ranks), None
        for j, (table, groups) in self.groups.items():
            group = look_up(table, ranks[j][rows]) if table.dtype == np.int16 else table.take(ranks[j][rows])
            kept = _chosen(group >= 0)
            rows, group = _within(rows, kept), group[kept].astype(np.int64)
            numbers = group if numbers is None else numbers[kept] * groups + group
        if numbers is None:
            numbers = np.zeros(count if isinstance(rows, slice) else len(rows), dtype=np.int64)
        box = self._box_of(numbers)
        kept = _chosen(box >= 0)
        return _within(rows, kept), box[kept]

    def _box_of(self, numbers: Ints) -> Ints:
        """The box with each of these combinations of groups, or -1."""
        if self.combinations <= 4 * (len(numbers) + len(self.numbers)):
            box = np.full(self.combinations, -1)  # a table of them all is quicker than a search for each
            box[self.numbers[::-1]] = np.arange(len(self.numbers))[::-1]
            return box.take(numbers)
        order = np.argsort(self.numbers, kind="stable")
        nearest = order[np.searchsorted(self.numbers[order], numbers).clip(max=len(order) - 1)]
        return np.where(self.numbers[nearest] == numbers, nearest, -1)


def _chosen(kept: Bools) -> Ints | slice:
    """A slice if it is all of them, which spares copies."""
    return slice(None) if kept.all() else np.flatnonzero(kept)


def _within(rows: Ints | slice, kept: Ints | slice) -> Ints | slice:
    return kept if isinstance(rows, slice) else rows[kept]


class Question(NamedTuple):
    """Conditions whose rows are to be counted, and the measure to sum over them."""

    conditions: Conditions  # combinations may repeat
    measure: int | None
    finite: bool = True  # whether the measure's NaN and infinities are left out, as NULL is


class Evaluator:
    """Answers the same questions of batch after batch, on any thread.

    Cells are disjoint, so each row is looked up. Boxes that overlap are each the AND of some masks of bits,
    which is quick if their spans end on few keys.
    """

    def __init__(self, columns: Sequence[Column], questions: Sequence[Question]) -> None:
        self.columns = columns
        self.starts = prefix_sums(np.array([question.conditions.queries for question in questions], np.intp))
        each = [
            (start + boxes.query, boxes, question)
            for start, question in zip(self.starts, questions, strict=False)
            for boxes in layers(question.conditions)
        ]
        selections = defaultdict(list)
        for _, boxes, _ in each:
            for j, selection in boxes.columns.items():
                selections[j].append(selection)
        self.rankings = [_Cuts(column, selections.get(j, ())) for j, column in enumerate(columns)]
        self.ranked = list(selections)
        self.masks: dict[tuple[int, np.ufunc, int], int] = {}  # numbered: a column's ranks against one
        # Each adds to some queries' totals, by a finder or by each box's (B, T) masks.
        self.steps: list[tuple[Ints, CellFinder | Ints, Question]] = []
        for queries, boxes, question in each:
            if boxes.picks or len(queries) == 1:
                self.steps.append((queries, CellFinder(self.rankings, boxes), question))
            elif (masks := self._masks_of(boxes)) is not None:
                self.steps.append((queries, masks, question))
            else:
                for box in range(len(queries)):
                    finder = CellFinder(self.rankings, slice_boxes(boxes, one := slice(box, box + 1)))
                    self.steps.append((queries[one], finder, question))

    @np.errstate(all="ignore")
    def totals(self, rows: Rows) -> Floats:
        """(4, Q) for all the conditions in turn: rows, those with a measure, its sum and its absolute sum."""
        totals = np.zeros((4, self.starts[-1]))
        for batch in rows.batches(ROWS_AT_ONCE):
            self._add(batch, totals)
        return totals

    def split(self, totals: Floats) -> list[Floats]:
        """By question."""
        return [totals[:, start:stop] for start, stop in pairwise(self.starts)]

    def _masks_of(self, boxes: Boxes) -> Ints | None:
        """None unless each box is a condition of its own, with one span or label on each column."""
        every, terms = np.arange(boxes.queries), []
        for j, selection in boxes.columns.items():
            box, first, after = _rank_spans(self.rankings[j], selection)
            if selection.null.any() or not np.array_equal(box, every):
                return None
            is_single = isinstance(selection, Choices) and (after == first + 1).all()
            tests = [(np.equal, first)] if is_single else [(np.greater_equal, first), (np.less, after)]
            terms += [[(j, test, rank) for rank in ranks.tolist()] for test, ranks in tests]
        if not (terms and np.array_equal(boxes.query, every)):
            return None
        numbers = [[self.masks.setdefault(mask, len(self.masks)) for mask in own] for own in terms]
        return np.column_stack(numbers)

    def _add(self, rows: Rows, totals: Floats) -> None:
        measured = cache(partial(_Measure, self.columns, rows))
        ranks = {j: self.rankings[j].ranks(rows.columns[j]) for j in self.ranked}
        masks = np.array([pack_bits(test(ranks[j], rank)) for j, test, rank in self.masks])
        for queries, step, (_, j, finite) in self.steps:
            checkpoint()
            measure = measured(j, finite)
            if not isinstance(step, CellFinder):
                totals[:, queries] += sum_marked(masks, step, *measure.packed).T
            elif step.groups:
                totals[:, queries] += _cell_totals(step, ranks, measure)
            else:
                totals[:, queries] += _box_totals(step.passing(ranks), measure)


class _Cuts:
    """A `Ranking` by the few keys or labels at which some selections change, which suits any rows."""

    def __init__(self, column: Column, selections: Sequence[Selection]) -> None:
        self.label_keys: LabelKeys | None = None
        if column.is_label:
            labels = sorted({label for own in selections if isinstance(own, Choices) for label in own.label})
            self.labels = pa.array(labels, pa.string())
            self.distinct: Keys = np.arange(len(labels) + 1)  # the last is for all other labels
            positions: dict[str | None, int] = {label: place for place, label in enumerate(labels)}
            self.label_keys = LabelKeys(positions, self.distinct, len(self.distinct))
            return
        (least, greatest), spans = key_range(column), [own for own in selections if isinstance(own, Spans)]
        lows = {low for own in spans for low in own.low.tolist() if low > least}
        highs = {high for own in spans for high in own.high.tolist() if high < greatest}
        self.cuts = as_keys(sorted(lows.union(high + 1 for high in highs)))
        self.distinct = np.append(as_keys([least]), self.cuts)

    def ranks(self, values: Ordered | Labelled) -> Ints:
        dtype = np.int16 if len(self.distinct) + 1 < 2**15 else np.int32
        if isinstance(values, Labelled):
            keys = pc.index_in(values.labels, self.labels).fill_null(len(self.labels)).to_numpy()
            return np.asarray(np.append(keys + 1, 0).astype(dtype).take(values.codes))
        reached = find_bins(self.cuts, values.keys).astype(dtype, copy=False) if len(self.cuts) else dtype(0)
        return np.asarray((reached + 1) * ~values.null)


class _Measure:
    """Which of N rows have a value of one measure, if there is one, and that value or 0."""

    def __init__(self, columns: Sequence[Column], rows: Rows, position: int | None, finite: bool) -> None:
        if position is None:
            self.valued = np.zeros(len(rows), dtype=bool)
            self.numbers: Floats = np.zeros(len(rows))
            return
        column, values = columns[position], rows.columns[position]
        assert isinstance(values, Ordered)
        self.valued = ~values.null & is_finite(column, values.keys) if finite else ~values.null
        self.numbers = to_numbers(column, values.keys)
        if not self.valued.all():
            self.numbers[~self.valued] = 0.0

    @cached_property
    def is_signed(self) -> bool:
        return not self.numbers.min(initial=0.0) >= 0

    @cached_property
    def packed(self) -> tuple[Ints, Floats]:
        """As `sum_marked` takes them."""
        return pack_bits(self.valued), np.pad(self.numbers, (0, -len(self.numbers) % 64))


def _cell_totals(finder: CellFinder, ranks: Mapping[int, Ints], measure: _Measure) -> Floats:
    """(4, B) for a cross-tab's boxes."""
    (rows, box), boxes = finder.find(ranks, len(measure.valued)), len(finder.numbers)
    totals, valued = np.zeros((4, boxes)), measure.valued[rows]
    totals[0] = np.bincount(box, minlength=boxes)
    if valued.any():
        numbers = measure.numbers[rows]
        totals[1] = totals[0] - np.bincount(box[~valued], minlength=boxes)
        totals[2] = np.bincount(box, numbers, boxes)
        totals[3] = np.bincount(box, np.abs(numbers), boxes) if measure.is_signed else totals[2]
    return totals[:, finder.same]


def _box_totals(rows: Ints | slice, measure: _Measure) -> Floats:
    """(4, 1) of some rows. Unlike bincount, `sum` loses next to nothing over many."""
    valued = measure.valued[rows]
    numbers = measure.numbers[rows] if valued.any() else np.zeros(0)
    return np.array([[len(valued), np.count_nonzero(valued), numbers.sum(), np.abs(numbers).sum()]]).T
