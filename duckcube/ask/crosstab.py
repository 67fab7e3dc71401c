"""Cross-tabs. As in the patent, each column's integrals are worked out once and then combined."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.combinations import Combinations
from duckcube.ask.groups import MOST_GROUPS, Groups
from duckcube.ask.model import Model
from duckcube.ask.totals import Totals
from duckcube.model.part import Part
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Ints
from duckcube.values.errors import Unsupported

CONFIDENCE = 0.95
MOST_BOUNDED_GROUPS = 100_000  # a group's bounds take several times the work of its estimate


def crosstab(
    model: Model,
    groups: Sequence[Groups],
    condition: Boxes,
    measures: Sequence[int],
    bounded: bool,
    min_count: float,
) -> tuple[tuple[Ints, ...], list[np.ma.MaskedArray]]:
    """Under one condition: each row's group in each column (G,), and its figures (G,) or bounds (5, G).

    The figures are the count, then the sum and the average of each measure.
    """
    hulls = {each.column: each.hull for each in groups if each.hull}
    selections = {each.column: each.selection for each in groups}
    allowed = [np.arange(len(each.null)) for each in selections.values()]
    every = Combinations(selections, occupied(model, selections, allowed), condition, hulls)
    count = model.count(every)
    kept = count >= min_count
    if min_count <= 0 and not count.all():
        empty = np.flatnonzero(count == 0)
        kept[empty] = guaranteed(model, _few_enough(every.take(empty)), None)[0][1] > 0
    shown = every.take(np.flatnonzero(kept))
    # Sums are worked out for the groups that are left out too, so that min_count changes none.
    live = np.flatnonzero(kept | (count > 0))
    filled = replace(every.take(live), hulls=hulls)

    def figures(aggregates: Sequence[str], measure: int | None, totals: Totals) -> list[np.ma.MaskedArray]:
        if bounded:
            return bounds(model, aggregates, _few_enough(shown), measure, CONFIDENCE, totals)
        return model.aggregates(aggregates, shown, measure, totals)

    found = figures(["count"], None, Totals(count[kept], np.zeros(shown.queries)))
    for measure in measures:
        rows, total = model.totals(model.finite(filled, measure), measure)
        found += figures(["sum", "avg"], measure, Totals(rows[kept[live]], total[kept[live]]))
    return shown.indices, found


def occupied(
    model: Model, groups: Mapping[int, Spans | Choices], allowed: Sequence[Ints]
) -> tuple[Ints, ...]:
    """The combinations of allowed groups that may hold a row, in order: for each column, their groups."""
    shape = tuple(map(len, allowed))
    if model.clustered and prod(shape) <= MOST_GROUPS:
        indices = np.indices(shape).reshape(len(shape), prod(shape))
        return tuple(own[index] for own, index in zip(allowed, indices, strict=True))
    found = [[model.outliers.groups(j, selection) for j, selection in groups.items()]]
    found += [_totalled(clustered.part, groups) for clustered in model.clustered]
    sizes = tuple(len(selection.null) for selection in groups.values())
    if prod(sizes) > 2**62 or not all(found):
        raise Unsupported(
            f"These groups have {prod(shape):,} combinations, and the limit is {MOST_GROUPS:,}. "
            "Use fewer columns or wider buckets, or fit with that grouping among the totals."
        )
    of_row = np.hstack(found)
    is_allowed = np.all([np.isin(index, own) for index, own in zip(of_row, allowed, strict=True)], axis=0)
    return np.unravel_index(np.unique(np.ravel_multi_index(tuple(of_row[:, is_allowed]), sizes)), sizes)


def _totalled(part: Part, groups: Mapping[int, Spans | Choices]) -> list[Ints]:
    """For each column, where each group of a rollup lies, if the groups of some rollup each lie in one."""
    for rollup in part.rollups:
        axes = zip(rollup.grouping, rollup.groups.buckets, rollup.groups.index, strict=True)
        found = {
            axis.column: own[index]
            for axis, buckets, index in axes
            if axis.column in groups and (own := _group_of_bucket(buckets, groups[axis.column])) is not None
        }
        if found.keys() == groups.keys():
            return [found[j] for j in groups]
    return []


def _group_of_bucket(buckets: Buckets, groups: Spans | Choices) -> Ints | None:
    """-1 for a bucket that is in no group. None if one may be in several."""
    null = groups.null.argmax() if groups.null.any() else -1
    if isinstance(groups, Choices):
        box = dict(zip(groups.label, groups.box.tolist(), strict=True))
        is_plain = None not in buckets.labels and not groups.inverted.any()
        return np.array([null, *(box.get(label or "", -1) for label in buckets.labels)]) if is_plain else None
    order = np.argsort(groups.low, kind="stable")
    first, after = (
        np.searchsorted(groups.high[order], buckets.low),
        np.searchsorted(groups.low[order], buckets.high, "right"),
    )
    own = np.where(after > first, np.append(groups.box[order], -1)[first], -1)
    return None if (after - first > 1).any() else np.append(null, own)


def _few_enough(combined: Combinations) -> Combinations:
    if (boxes := combined.queries * len(combined.condition.query)) > MOST_BOUNDED_GROUPS:
        raise Unsupported(
            f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
            f"of the condition, not {boxes:,}. Use fewer groups, or raise min_count."
        )
    return combined
