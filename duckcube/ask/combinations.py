"""The groups of a cross-tab as conditions, without writing out a box for each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.regions import take_boxes, take_queries
from duckcube.ask.spans import intersect, restrict
from duckcube.values.arrays import Ints


@dataclass(frozen=True)
class Combinations:
    """Q different combinations of groups, each AND one condition."""

    groups: Mapping[int, Spans | Choices]  # by position: a column's disjoint groups
    indices: tuple[Ints, ...]  # (Q,) for each of those columns, every combination's group
    condition: Boxes
    # If they are all that have rows: for each column whose groups leave values out, a box around them.
    hulls: Mapping[int, Spans] | None = None

    @property
    def queries(self) -> int:
        return len(self.indices[0])

    def take(self, combinations: Ints) -> "Combinations":
        return replace(self, indices=tuple(index[combinations] for index in self.indices), hulls=None)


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
    return (
        conditions.take(chosen) if isinstance(conditions, Combinations) else take_queries(conditions, chosen)
    )


def restricted(conditions: Conditions, column: int, least: int, greatest: int) -> Conditions:
    """The same conditions, AND the column BETWEEN these keys."""
    if isinstance(conditions, Boxes):
        return restrict(conditions, column, least, greatest)
    return replace(conditions, condition=restrict(conditions.condition, column, least, greatest))


def _narrowed(groups: Spans | Choices, one: Spans | Choices | None) -> Spans | Choices:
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
        kept += [
            (group, label) for label in sorted(named | left_out if one.inverted[0] else named - left_out)
        ]
    kept.sort(key=itemgetter(0))
    box, labels = np.array([box for box, _ in kept], dtype=np.intp), [label for _, label in kept]
    return Choices(box, labels, groups.inverted & one.inverted[0], groups.null & one.null[0])
