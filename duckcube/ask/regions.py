"""Sets of one column's values, and their packing into `Boxes`."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.values.arrays import Ints, places_in_groups, prefix_sums
from duckcube.values.column import Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, key_range

MAX_BATCH_ITEMS = 20_000_000  # boxes, or one column's spans or labels, in one batch of calls
FIGURES_AT_ONCE = 2**18  # boxes times subclusters, in the NumPy kernels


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
            return Region(
                self.edges + other.edges if self.edges < other.edges else (), False, self.null and other.null
            )
        mine, theirs = set(self.edges), set(other.edges)
        in_mine, in_theirs = self.inverted, other.inverted
        inverted = inside = in_mine and in_theirs
        edges = []
        for edge in sorted(mine | theirs):
            in_mine ^= edge in mine
            in_theirs ^= edge in theirs
            if inside != (in_mine and in_theirs):
                inside = not inside
                edges.append(edge)
        return Region(tuple(edges), inverted, self.null and other.null)


EVERYTHING = Region((), inverted=True, null=True)
NOTHING = Region(())
ONLY_NULL = Region((), null=True)
NOT_NULL = Region((), inverted=True)

Box = dict[int, Region]  # by position; a column left out is unconstrained


def pack(columns: Sequence[Column], conditions: Sequence[Sequence[Box]]) -> Boxes:
    """Conditions, each a list of disjoint boxes, as arrays."""
    boxes = [box for condition in conditions for box in condition]
    query = np.array([number for number, condition in enumerate(conditions) for _ in condition], np.intp)
    return Boxes(
        len(conditions),
        query,
        {
            position: pack_column(columns[position], [box.get(position, EVERYTHING) for box in boxes])
            for position in sorted(set().union(*boxes))
        },
    )


def pack_column(column: Column, regions: Sequence[Region]) -> Spans | Choices:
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


def take_boxes(part: Spans | Choices, boxes: Ints) -> Spans | Choices:
    """These boxes of one column, in this order; one may be taken many times."""
    box, taken = _gather(part.box, boxes)
    if isinstance(part, Spans):
        return Spans(box, part.low[taken], part.high[taken], part.null[boxes])
    labels = np.array(part.label, dtype=object)[taken].tolist()
    return Choices(box, labels, part.inverted[boxes], part.null[boxes])


def joined(batches: Sequence[Boxes]) -> Boxes:
    """Batches on the same columns, end to end, with each box a condition of its own."""
    before, columns = prefix_sums(np.array([len(each.query) for each in batches])), {}
    for j, first in batches[0].columns.items():
        own: list[Any] = [each.columns[j] for each in batches]
        box = np.concatenate([each.box + start for each, start in zip(own, before, strict=False)])
        rest = (
            np.concatenate([getattr(each, name) for each in own])
            for name in (("low", "high", "null") if isinstance(first, Spans) else ("inverted", "null"))
        )
        columns[j] = (
            Spans(box, *rest)
            if isinstance(first, Spans)
            else Choices(box, [label for each in own for label in each.label], *rest)
        )
    return Boxes(int(before[-1]), np.arange(before[-1]), columns)


def chosen_boxes(boxes: Boxes, chosen: Ints) -> Boxes:
    """Some of the boxes, in ascending order, each as a condition of its own."""
    columns, picks = boxes.columns, {j: pick[chosen] for j, pick in boxes.picks.items()}
    if not picks and len(chosen) < len(boxes.query):
        columns = {j: take_boxes(selection, chosen) for j, selection in columns.items()}
    return Boxes(len(chosen), np.arange(len(chosen)), columns, picks)


def slice_boxes(boxes: Boxes, taken: slice) -> Boxes:
    """A run of boxes, each as a condition of its own, and without picks."""
    columns: dict[int, Spans | Choices] = {}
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
