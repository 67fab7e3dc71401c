"""Cross-tabs. As in the patent, each column's integrals are worked out once and then combined."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.boxes import Boxes
from duckcube.ask.combinations import Combinations
from duckcube.ask.groups import MOST_GROUPS, Groups
from duckcube.ask.model import Model
from duckcube.ask.totals import Totals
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
    every = Combinations(
        {each.column: each.selection for each in groups}, _combinations(model, groups), condition, hulls
    )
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


def _combinations(model: Model, groups: Sequence[Groups]) -> tuple[Ints, ...]:
    """Those that may hold a row, in order: for each column, every combination's group."""
    shape = tuple(len(each.selection.null) for each in groups)
    if prod(shape) > (MOST_GROUPS if model.clustered else 2**62):
        raise Unsupported(
            f"These groups have {prod(shape):,} combinations, and the limit is {MOST_GROUPS:,}. "
            "Use fewer columns or wider buckets."
        )
    if model.clustered:
        return np.unravel_index(np.arange(prod(shape)), shape)
    of_row = np.array([model.outliers.groups(each.column, each.selection) for each in groups])
    numbers = np.ravel_multi_index(tuple(of_row[:, (of_row >= 0).all(axis=0)]), shape)
    return np.unravel_index(np.unique(numbers), shape)


def _few_enough(combined: Combinations) -> Combinations:
    if (boxes := combined.queries * len(combined.condition.query)) > MOST_BOUNDED_GROUPS:
        raise Unsupported(
            f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
            f"of the condition, not {boxes:,}. Use fewer groups, or raise min_count."
        )
    return combined
