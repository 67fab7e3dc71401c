"""Conditions as disjoint boxes: one at a time as regions, in batches as arrays, or as a cross-tab's cells.

A span is an interval of keys, and a region is any set of one column's values. A box has a region for each of
some columns, and takes the rows that are in them all.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from duckcube.values.arrays import Bools, Ints, Keys, places_in_groups, prefix_sums
from duckcube.values.column import Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, key_range

MAX_BATCH_ITEMS = 20_000_000  # boxes, or one column's spans or labels, in one batch of calls
FIGURES_AT_ONCE = 2**18  # boxes times subclusters, in the NumPy kernels


@dataclass(frozen=True)
class Spans:
    """What each of B boxes lets through on one ordered column: S disjoint spans of keys, and NULL."""

    box: Ints  # (S,) each span's, ascending; a box may have no span, or several in ascending order
    low: Keys  # (S,) inclusive
    high: Keys  # (S,) inclusive, never below `low`
    null: Bools  # (B,) whether the box takes NULL


@dataclass(frozen=True)
class Choices:
    """What each of B boxes lets through on one label column: S named labels or all others, and NULL."""

    box: Ints  # (S,) each named label's, ascending
    label: list[str]  # (S,) distinct within a box; need not be known to the model
    inverted: Bools  # (B,) the box takes every label but the named ones
    null: Bools  # (B,) whether the box takes NULL


Selection = Spans | Choices


@dataclass(frozen=True)
class Boxes:
    """Q conditions, each the union of some disjoint boxes. A column left out is unconstrained."""

    queries: int
    query: Ints  # (B,) ascending: the condition that each box belongs to
    columns: dict[int, Selection]  # by position in the model's columns
    # For a cross-tab, whose boxes all differ and draw on a few disjoint selections of every column:
    # (B,) which of those each box takes. Without picks, box b takes selection b.
    picks: Mapping[int, Ints] = field(default_factory=dict)
    union: "Boxes | None" = None  # one box that has just the rows of all these, so that they add up to it


class Region(NamedTuple):
    """A set of keys or labels, given by the points at which membership flips.

    A label is the interval from itself to the next possible string, so one algebra serves both.
    """

    edges: tuple[Any, ...]  # ascending; each is the first value on its side
    inverted: bool = False  # whether values below the first edge are members
    null: bool = False

    @staticmethod
    def of_intervals(intervals: Iterable[tuple[Any, Any]]) -> "Region":
        """The union of some [start, stop)."""
        edges: list[Any] = []
        for start, stop in sorted(intervals):
            if edges and start <= edges[-1]:
                edges[-1] = max(stop, edges[-1])
            elif start < stop:
                edges += start, stop
        return Region(tuple(edges))

    @staticmethod
    def of_labels(labels: Iterable[str]) -> "Region":
        return Region.of_intervals([(label, label + "\0") for label in labels])

    def holds(self, value: Any) -> bool:
        return bisect_right(self.edges, value) % 2 != self.inverted

    def others(self) -> "Region":
        """Every other value, and not NULL."""
        return Region(self.edges, not self.inverted)

    def __and__(self, other: "Region") -> "Region":
        if len(self.edges) == len(other.edges) == 1 and other.inverted and not self.inverted:
            # The two ends of a range, which is nearly every call.
            edges = self.edges + other.edges if self.edges < other.edges else ()
            return Region(edges, False, self.null and other.null)
        mine, theirs = set(self.edges), set(other.edges)
        in_mine, in_theirs = self.inverted, other.inverted
        inverted = inside = in_mine and in_theirs
        flips = []
        for edge in sorted(mine | theirs):
            in_mine ^= edge in mine
            in_theirs ^= edge in theirs
            if inside != (in_mine and in_theirs):
                inside = not inside
                flips.append(edge)
        return Region(tuple(flips), inverted, self.null and other.null)


EVERYTHING = Region((), inverted=True, null=True)
NOTHING = Region(())
ONLY_NULL = Region((), null=True)
NOT_NULL = Region((), inverted=True)

Box = dict[int, Region]  # by position; a column left out is unconstrained


def pack(columns: Sequence[Column], conditions: Sequence[Sequence[Box]]) -> Boxes:
    """Conditions, each a list of disjoint boxes, as arrays."""
    boxes = [box for condition in conditions for box in condition]
    query = np.array([number for number, condition in enumerate(conditions) for _ in condition], np.intp)
    selections = {
        position: pack_column(columns[position], [box.get(position, EVERYTHING) for box in boxes])
        for position in sorted(set().union(*boxes))
    }
    return Boxes(len(conditions), query, selections)


def pack_column(column: Column, regions: Sequence[Region]) -> Selection:
    """One column's region in each of B boxes, as arrays."""
    null = np.array([region.null for region in regions], bool)
    owners = []
    if column.is_label:
        labels = []
        for number, (edges, _, _) in enumerate(regions):
            for index in range(0, len(edges), 2):
                label = edges[index]
                while label != edges[index + 1]:
                    owners.append(number)
                    labels.append(label)
                    label += "\0"
        inverted = np.array([region.inverted for region in regions], bool)
        return Choices(np.array(owners, np.intp), labels, inverted, null)

    least, greatest = key_range(column)
    lows, highs = [], []
    for number, region in enumerate(regions):
        edges = (least, *region.edges, greatest + 1)
        for index in range(not region.inverted, len(edges) - 1, 2):
            start, stop = edges[index], edges[index + 1]
            low, high = start if start > least else least, stop - 1 if stop <= greatest else greatest
            if low <= high:
                owners.append(number)
                lows.append(low)
                highs.append(high)
    return Spans(np.array(owners, np.intp), as_keys(lows), as_keys(highs), null)


def take_queries(boxes: Boxes, queries: Ints) -> Boxes:
    """These conditions, in this order; one may be taken many times."""
    query, taken = _gather(boxes.query, queries)
    return Boxes(len(queries), query, {key: take_boxes(part, taken) for key, part in boxes.columns.items()})


def take_boxes(part: Selection, boxes: Ints) -> Selection:
    """These boxes of one column, in this order; one may be taken many times."""
    box, taken = _gather(part.box, boxes)
    if isinstance(part, Spans):
        return Spans(box, part.low[taken], part.high[taken], part.null[boxes])
    labels = np.array(part.label, dtype=object)[taken].tolist()
    return Choices(box, labels, part.inverted[boxes], part.null[boxes])


def joined(batches: Sequence[Boxes]) -> Boxes:
    """Batches on the same columns, end to end, with each box a condition of its own."""
    before = prefix_sums(np.array([len(each.query) for each in batches]))
    columns: dict[int, Selection] = {}
    for j, first in batches[0].columns.items():
        own: list[Any] = [each.columns[j] for each in batches]
        box = np.concatenate([each.box + start for each, start in zip(own, before, strict=False)])
        names = ("low", "high", "null") if isinstance(first, Spans) else ("inverted", "null")
        rest = (np.concatenate([getattr(each, name) for each in own]) for name in names)
        if isinstance(first, Spans):
            columns[j] = Spans(box, *rest)
        else:
            columns[j] = Choices(box, [label for each in own for label in each.label], *rest)
    return Boxes(int(before[-1]), np.arange(before[-1]), columns)


def chosen_boxes(boxes: Boxes, chosen: Ints) -> Boxes:
    """Some of the boxes, in ascending order, each as a condition of its own."""
    columns, picks = boxes.columns, {j: pick[chosen] for j, pick in boxes.picks.items()}
    if not picks and len(chosen) < len(boxes.query):
        columns = {j: take_boxes(selection, chosen) for j, selection in columns.items()}
    return Boxes(len(chosen), np.arange(len(chosen)), columns, picks)


def slice_boxes(boxes: Boxes, taken: slice) -> Boxes:
    """A run of boxes, each as a condition of its own, and without picks."""
    columns: dict[int, Selection] = {}
    for key, part in boxes.columns.items():
        if boxes.picks:
            columns[key] = take_boxes(part, boxes.picks[key][taken])
            continue
        items = slice(*part.box.searchsorted([taken.start, taken.stop]))
        box = part.box[items] - taken.start
        if isinstance(part, Spans):
            columns[key] = Spans(box, part.low[items], part.high[items], part.null[taken])
        else:
            columns[key] = Choices(box, part.label[items], part.inverted[taken], part.null[taken])
    return Boxes(taken.stop - taken.start, np.arange(taken.stop - taken.start), columns)


def batches(boxes: Boxes, figures_per_box: int) -> Iterator[tuple[slice, Boxes]]:
    """Runs of boxes that are small enough for NumPy to work on at once."""
    count, step = len(boxes.query), max(FIGURES_AT_ONCE // max(figures_per_box, 256), 1)
    for start in range(0, count, step):
        taken = slice(start, min(start + step, count))
        yield taken, boxes if count <= step and not boxes.picks else slice_boxes(boxes, taken)


def _gather(owners: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """For each item whose (ascending) owner is wanted: the owner's place in `wanted`, and the item."""
    sizes = np.bincount(owners, minlength=wanted.max(initial=-1) + 1)
    counts = sizes[wanted]
    if counts.sum() > MAX_BATCH_ITEMS:
        raise Unsupported(
            f"These calls' ranges hold over {MAX_BATCH_ITEMS:,} values and boxes in all. "
            "Ask for fewer at once, or use shorter lists."
        )
    places = np.repeat(np.arange(len(wanted)), counts)
    return places, prefix_sums(sizes)[wanted][places] + places_in_groups(counts)


class LabelKeys(NamedTuple):
    """The integers, from 0 up to `keys`, that stand for a column's labels."""

    positions: dict[str | None, int]
    low: Keys  # the key of the label at each position
    keys: int
    # Labels without a position take the unlisted keys in turn. The last is never spared, since any
    # number of labels may hide there.
    first_unlisted: int = 0
    spare_keys: int = 0


def one_span_each(low: Keys, high: Keys) -> Spans:
    """A box for each span, without NULL."""
    return Spans(np.arange(len(low)), low, high, np.zeros(len(low), dtype=bool))


def restrict(boxes: Boxes, column: int, least: int, greatest: int) -> Boxes:
    """The same conditions, AND the column BETWEEN these keys."""
    spans, count = boxes.columns.get(column), len(boxes.query)
    low, high = as_keys([least]), as_keys([greatest])
    if isinstance(spans, Spans):
        low, high = np.maximum(spans.low, low), np.minimum(spans.high, high)
        kept = low <= high
        spans = Spans(spans.box[kept], low[kept], high[kept], np.zeros(count, dtype=bool))
    else:
        spans = one_span_each(low.repeat(count), high.repeat(count))
    return Boxes(boxes.queries, boxes.query, {**boxes.columns, column: spans})


def intersect(many: Spans, one: Spans) -> Spans:
    """Each box of `many`, cut down to what the single box `one` lets through."""
    first = np.searchsorted(one.high, many.low)
    counts = np.maximum(np.searchsorted(one.low, many.high, side="right") - first, 0)
    own = np.repeat(np.arange(len(first)), counts)
    other = first[own] + places_in_groups(counts)
    low, high = np.maximum(many.low[own], one.low[other]), np.minimum(many.high[own], one.high[other])
    return Spans(many.box[own], low, high, many.null & one.null[0])


def merged(box: Ints, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
    """Ascending half-open intervals, with those of a box that meet or overlap joined."""
    begins, ends = np.ones((2, len(box)), dtype=bool)
    begins[1:] = ends[:-1] = (box[1:] != box[:-1]) | (first[1:] > after[:-1])
    return box[begins], first[begins], after[ends]


def merged_with_null(null: Bools, box: Ints, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
    """The same for intervals that may be empty, moved up by one: 0 is for the boxes that take `null` (B,)."""
    live, nulls = after > first, np.flatnonzero(null)
    box, first, after = box[live], first[live] + 1, after[live] + 1
    if len(nulls):
        order = np.argsort(box := np.append(nulls, box), kind="stable")
        first, after = np.append(0 * nulls, first), np.append(0 * nulls + 1, after)
        box, first, after = box[order], first[order], after[order]
    return merged(box, first, after) if len(box) > 1 else (box, first, after)


def key_spans(selection: Selection, label_keys: LabelKeys | None) -> Spans:
    """Labels as spans of the keys that stand for them. Spans stay as they are."""
    if isinstance(selection, Spans):
        return selection
    assert label_keys
    choices, (positions, low, keys, first_unlisted, spare_keys) = selection, label_keys
    position = np.array([positions.get(label, -1) for label in choices.label], dtype=np.intp)
    known = position >= 0
    code = choices.box[known] * keys + low[position[known]]
    if spare_keys and not known.all():
        counts = np.minimum(np.bincount(choices.box[~known]), spare_keys)
        spare = first_unlisted + places_in_groups(counts)
        code = np.append(code, np.repeat(np.arange(len(counts)), counts) * keys + spare)
    code.sort()
    box, key = np.divmod(code, max(keys, 1))
    if not choices.inverted.any():
        return Spans(box, key, key, choices.null)
    # An inverted box takes the gap before each of its keys, and one more after the last.
    inverted = np.flatnonzero(choices.inverted)
    order = np.argsort(np.append(box, inverted), kind="stable")
    box, key = np.append(box, inverted)[order], np.append(key, np.full(len(inverted), keys))[order]
    previous = np.where(np.diff(box, prepend=-1) == 0, np.roll(key, 1), -1)
    is_gap = choices.inverted[box]
    start, end = np.where(is_gap, previous + 1, key), np.where(is_gap, key - 1, key)
    kept = start <= end
    return Spans(box[kept], start[kept], end[kept], choices.null)


@dataclass(frozen=True)
class Combinations:
    """Q different combinations of groups, each AND one condition."""

    groups: Mapping[int, Selection]  # by position: a column's disjoint groups
    indices: tuple[Ints, ...]  # (Q,) for each of those columns, every combination's group
    condition: Boxes
    # If they are all that have rows: for each column whose groups leave values out, a box around them.
    hulls: Mapping[int, Spans] | None = None

    @property
    def queries(self) -> int:
        return len(self.indices[0])


Conditions = Boxes | Combinations


def layers(conditions: Conditions) -> Iterator[Boxes]:
    """The conditions' boxes, some at a time: combinations have a layer for each box of their condition.

    No layer is empty. They are made anew for each kernel, since thousands would not fit in memory at once.
    """
    if isinstance(conditions, Boxes):
        yield from [conditions] if len(conditions.query) else []
        return
    condition, query = conditions.condition, np.arange(conditions.queries)
    picks: dict[int, Ints] = dict.fromkeys(condition.columns, np.zeros_like(query))
    picks.update(zip(conditions.groups, conditions.indices, strict=True))
    for box in np.arange(len(condition.query) if len(query) else 0)[:, None]:
        own = {j: take_boxes(selection, box) for j, selection in condition.columns.items()}
        within = {j: _narrowed(groups, own.get(j)) for j, groups in conditions.groups.items()}
        union = None
        if conditions.hulls is not None:
            hulls = {j: _narrowed(hull, own.get(j)) for j, hull in conditions.hulls.items()}
            union = Boxes(1, query[:1], own | hulls)
        yield Boxes(len(query), query, own | within, picks, union)


def taken(conditions: Conditions, chosen: Ints) -> Conditions:
    if isinstance(conditions, Boxes):
        return take_queries(conditions, chosen)
    return replace(conditions, indices=tuple(index[chosen] for index in conditions.indices), hulls=None)


def restricted(conditions: Conditions, column: int, least: int, greatest: int) -> Conditions:
    """The same conditions, AND the column BETWEEN these keys."""
    if isinstance(conditions, Boxes):
        return restrict(conditions, column, least, greatest)
    return replace(conditions, condition=restrict(conditions.condition, column, least, greatest))


def _narrowed(groups: Selection, one: Selection | None) -> Selection:
    """A column's groups, cut down to what one box lets through."""
    if isinstance(groups, Spans) and isinstance(one, Spans):
        return intersect(groups, one)
    if isinstance(groups, Choices) and isinstance(one, Choices):
        return _chosen(groups, one)
    return groups


def _chosen(groups: Choices, one: Choices) -> Choices:
    named = set(one.label)
    pairs = list(zip(groups.box.tolist(), groups.label, strict=True))
    kept = [
        (box, label)
        for box, label in pairs
        if not groups.inverted[box] and (label in named) != one.inverted[0]
    ]
    for group in np.flatnonzero(groups.inverted).tolist():
        left_out = {label for box, label in pairs if box == group}
        labels = sorted(named | left_out if one.inverted[0] else named - left_out)
        kept += [(group, label) for label in labels]
    kept.sort(key=itemgetter(0))
    box, labels = np.array([box for box, _ in kept], dtype=np.intp), [label for _, label in kept]
    return Choices(box, labels, groups.inverted & one.inverted[0], groups.null & one.null[0])


def hull_of(condition: Boxes, position: int) -> Selection | None:
    """One box, not inverted, that has all that a condition lets through on a column. None is everything."""
    own = condition.columns.get(position)
    if own is None or (isinstance(own, Choices) and own.inverted.any()):
        return None
    null = np.array([own.null.any()])
    if isinstance(own, Choices):
        labels = sorted(set(own.label))
        return Choices(np.zeros(len(labels), dtype=np.intp), labels, np.zeros(1, dtype=bool), null)
    low, high = united_spans(own.low, own.high)
    return Spans(np.zeros(len(low), dtype=np.intp), low, high, null)


def united_spans(low: Keys, high: Keys) -> tuple[Keys, Keys]:
    """Spans in any order as ascending ones that do not overlap."""
    order = np.argsort(low, kind="stable")
    low, reached = low[order], np.maximum.accumulate(high[order])
    begins = np.ones(len(low), dtype=bool)
    begins[1:] = low[1:] > reached[:-1]
    return low[begins], reached[np.roll(begins, -1)]
