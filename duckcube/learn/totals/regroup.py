"""Rollups from rollups: by a coarser grouping, and of several sets of rows together."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from duckcube.learn.totals.buckets import key_buckets, label_buckets, span_buckets
from duckcube.model.grouping import Axis, Grouping, implies
from duckcube.model.rollup import Buckets, Groups, Rollup
from duckcube.values.arrays import Ints, prefix_sums
from duckcube.values.column import Column


def regrouped(grouping: Grouping, pieces: Sequence[Rollup], columns: Sequence[Column]) -> Rollup:
    """The rows of all the pieces, each of which must imply the grouping. Raises OverflowError."""
    groups, group = united(grouping, [(piece.grouping, piece.groups) for piece in pieces], columns)
    return Rollup.gathered(grouping, pieces, groups, group)


def united(
    grouping: Grouping, pieces: Sequence[tuple[Grouping, Groups]], columns: Sequence[Column]
) -> tuple[Groups, Ints]:
    """The same for groups alone, with the new group of each old one."""
    buckets, index = [], []
    for axis in grouping:
        old = [
            (own, groups.buckets[a], groups.index[a])
            for axes, groups in pieces
            for a, own in enumerate(axes)
            if own.column == axis.column
        ]
        new, bucket = _rebucketed(axis, columns[axis.column], [each[:2] for each in old])
        ends = prefix_sums(np.array([len(each[1]) - 1 for each in old]))
        tables = [np.append(0, own) for own in np.split(bucket, ends[1:-1])]
        buckets.append(new)
        index.append(np.concatenate([table[each[2]] for table, each in zip(tables, old, strict=True)]))
    return Groups.of(buckets, index)


def _rebucketed(axis: Axis, column: Column, old: Sequence[tuple[Axis, Buckets]]) -> tuple[Buckets, Ints]:
    if len(old) == 1 and old[0][0] == axis:
        return old[0][1], np.arange(1, len(old[0][1]))
    if column.is_label:
        return label_buckets(axis, [label for _, buckets in old for label in buckets.labels])
    low, high = np.concatenate([b.low for _, b in old]), np.concatenate([b.high for _, b in old])
    if any(own != axis for own, _ in old):
        around, bucket = key_buckets(axis, column, np.append(low, high))
        low, high = around.low[bucket[: len(low)] - 1], around.high[bucket[len(low) :] - 1]
    return span_buckets(low, high)


def in_common(ours: Sequence[Rollup], theirs: Sequence[Rollup], columns: Sequence[Column]) -> list[Rollup]:
    """What two parts' rollups say of their rows together, less whatever another of these says too."""
    met: list[tuple[Grouping, Rollup, Rollup]] = []
    for first in ours:
        for second in theirs:
            axes = (a.meet(b) for a in first.grouping for b in second.grouping if a.column == b.column)
            if grouping := tuple(axis for axis in axes if axis):
                met.append((grouping, first, second))
    found: list[Rollup] = []
    for grouping, first, second in sorted(met, key=lambda each: -len(each[0])):
        with suppress(OverflowError):
            new = regrouped(grouping, [first, second], columns)
            if not any(says_all_of(old, new) for old in found):
                found = [*(old for old in found if not says_all_of(new, old)), new]
    return found


def says_all_of(finer: Rollup, coarser: Rollup) -> bool:
    return implies(finer.grouping, coarser.grouping) and all(
        j in finer.sums
        and (finer.sums[j].step is None or sums.step is not None)
        and (finer.sums[j].extremes is not None or sums.extremes is None)
        for j, sums in coarser.sums.items()
    )
