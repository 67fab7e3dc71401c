"""A rollup's groups as they lie in the cells of a cross-tab, where none of them is cut."""

from collections.abc import Mapping

import numpy as np

from duckcube.model.rollup import Buckets, Rollup
from duckcube.values.arrays import Bools, Ints
from duckcube.values.boxes import Boxes, Choices, Selection, take_boxes

NOWHERE, SEVERAL = -1, -2  # in place of a group


def group_of_bucket(buckets: Buckets, groups: Selection) -> tuple[Ints, Bools]:
    """Which of some disjoint groups has rows of each bucket, or NOWHERE or SEVERAL; and whether it is cut."""
    null = groups.null.argmax() if groups.null.any() else NOWHERE
    if isinstance(groups, Choices):
        others = groups.inverted.argmax() if groups.inverted.any() else NOWHERE
        group = np.full(len(buckets), others)
        named = np.array([buckets.of_label.get(label, 0) for label in groups.label], dtype=np.intp)
        group[named] = NOWHERE
        group[named[groups.box != others]] = groups.box[groups.box != others]
        if None in buckets.of_label and not named.all():  # one that is named may be among the unlisted
            group[-1] = SEVERAL
        group[0] = null
        return group, group == SEVERAL
    order = np.argsort(groups.low, kind="stable")
    low, high = groups.low[order], groups.high[order]
    first, after = np.searchsorted(high, buckets.low), np.searchsorted(low, buckets.high, "right")
    group = np.where(after == first + 1, np.append(groups.box[order], NOWHERE)[first], NOWHERE)
    group[after > first + 1] = SEVERAL
    is_inside = (low.searchsorted(buckets.low, "right") > first) & (high.searchsorted(buckets.high) < after)
    return np.append(null, group), np.append(False, (group == SEVERAL) | ((group >= 0) & ~is_inside))


def whole_groups(
    rollup: Rollup, groups: Mapping[int, Selection], condition: Boxes
) -> tuple[Ints, tuple[Ints, ...]] | None:
    """The rollup's groups that lie in a cross-tab, and for each of its columns where. None if it cuts one."""
    passing = []
    for box in np.arange(len(condition.query))[:, None]:
        if not (own := _located(rollup, {j: take_boxes(each, box) for j, each in condition.columns.items()})):
            return None
        passing.append(own[0])
    kept = passing[0] if len(passing) == 1 else np.unique(np.concatenate([np.zeros(0, np.intp), *passing]))
    if not (own := _located(rollup, groups, kept)):
        return None
    kept, tables = own
    return kept, tuple(table.take(_of_groups(rollup, j, kept)) for j, table in tables.items())


def touched_groups(rollup: Rollup, condition: Boxes) -> Bools:
    """(G,) those that may have a row which meets it."""
    touched = np.zeros(len(rollup.n), dtype=bool)
    for box in np.arange(len(condition.query))[:, None]:
        is_in = np.ones(len(rollup.n), dtype=bool)
        for axis, buckets, index in (own for own in rollup.axes() if own[0].column in condition.columns):
            is_in &= (
                group_of_bucket(buckets, take_boxes(condition.columns[axis.column], box))[0] != NOWHERE
            )[index]
        touched |= is_in
    return touched


def _located(
    rollup: Rollup, selections: Mapping[int, Selection], among: Ints | None = None
) -> tuple[Ints, dict[int, Ints]] | None:
    """Those of some groups that a selection of each column takes; and by column, which takes each bucket."""
    found = {j: group_of_bucket(rollup.axis_of(j)[1], selection) for j, selection in selections.items()}
    kept = np.arange(len(rollup.n)) if among is None else among
    taken = {j: group != NOWHERE for j, (group, _) in found.items()}
    for j in sorted(taken, key=lambda j: taken[j].mean()):  # so that the later ones look at fewer
        if not taken[j][1:].all() or not (taken[j][0] or _of_groups(rollup, j, kept).all()):
            kept = kept[taken[j].take(_of_groups(rollup, j, kept))]
    if any(cuts.any() and cuts.take(_of_groups(rollup, j, kept)).any() for j, (_, cuts) in found.items()):
        return None
    return kept, {j: group for j, (group, _) in found.items()}


def _of_groups(rollup: Rollup, column: int, kept: Ints) -> Ints:
    index = rollup.axis_of(column)[2]
    return index if len(kept) == len(index) else index.take(kept)
