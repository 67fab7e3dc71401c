"""Small totals that say which groups have no row, for columns that nearly fix each other.

A density spreads a few rows over combinations that never occur, such as a carrier and an airport that it does
not serve, and a cross-tab would show them. Totals that are chosen for their sums leave the rare labels out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.totals.choose import by_importance
from duckcube.learn.totals.forecast import Forecast
from duckcube.learn.totals.regroup import regrouped
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Axis, implies, in_order
from duckcube.model.rollup import Rollup
from duckcube.values.rows import Labelled, Rows


def plan_grounds(plan: TotalsPlan, sample: Rows, allocation: Allocation) -> TotalsPlan:
    """With those that the sample shows to be worth counting."""
    columns, rows = allocation.columns, sample.take(slice(Tuning.totals_rows))
    if not plan.countings:
        return plan
    labelled = [j for j, own in enumerate(rows.columns) if isinstance(own, Labelled) and len(own.labels) > 1]
    axes = list(map(Axis, by_importance(labelled, allocation)[: Tuning.totalled_labels]))
    numeric = by_importance([j for j, column in enumerate(columns) if column.is_numeric], allocation)
    measures, most = tuple(sorted(numeric[: Tuning.totalled_measures])), allocation.room // 10
    tried = [Counting(in_order(pair, columns), (), False, False, most) for pair in combinations(axes, 2)]
    tried += [Counting((axis,), measures, True, False, most) for axis in axes]
    found = grounds(count_totals(TotalsPlan.of(columns, tried, rows), rows), (), allocation)
    more = [Counting.of(rollup, most) for rollup in found]
    return replace(plan, countings=tuple(dict.fromkeys([*plan.countings, *more])))


def grounds(held: Sequence[Rollup], kept: Sequence[Rollup], allocation: Allocation) -> list[Rollup]:
    """From those that are `held`, the most telling for their bytes that the `kept` ones do not imply."""
    offers = [
        (share, Forecast(own).as_it_is(allocation.room), own) for share, own in _offers(held, allocation)
    ]
    left, found = Tuning.grounds_share * allocation.room, list(kept)
    for _, size, rollup in sorted(offers, key=lambda offer: -offer[0] / offer[1]):
        if size <= left and not any(_rules_out_all_of(other, rollup) for other in found):
            left, found = left - size, [*found, rollup]
    return found[len(kept) :]


def _offers(held: Sequence[Rollup], allocation: Allocation) -> Iterator[tuple[float, Rollup]]:
    """Each with the share of a chart's groups that it rules out."""
    columns = allocation.columns
    for source in held:
        axes = [axis for axis in source.grouping if columns[axis.column].is_label and axis.only is None]
        for pair in combinations(axes, 2):
            rollup = regrouped(pair, [source.keeping((), False)], columns)
            if (share := _empty_share(rollup)) >= Tuning.least_empty_share:
                yield share, rollup
        ranged = [j for j, sums in source.sums.items() if sums.extremes is not None]
        for axis in axes if ranged else ():
            rollup = regrouped((axis,), [source.keeping(ranged, True)], columns)
            shares = {j: _apart_share(rollup, j) for j in rollup.sums}
            if measures := [j for j, share in shares.items() if share >= Tuning.least_apart_share]:
                yield sum(shares[j] for j in measures), rollup.keeping(measures, True)


def _empty_share(pair: Rollup) -> float:
    """Of the combinations that have rows, or would have a few if the two labels were independent."""
    first, second = (np.bincount(index, pair.n) for index in pair.groups.index)
    least = Tuning.expected_rows * pair.n.sum() / np.maximum(first, 1)
    expected = (len(second) - np.searchsorted(np.sort(second), least))[first > 0].sum()
    empty = expected - (second[pair.groups.index[1]] >= least[pair.groups.index[0]]).sum()
    return float(empty / (empty + len(pair.n)))


def _apart_share(rollup: Rollup, measure: int) -> float:
    """The chance that the mean of one row's label lies outside the range of another's."""
    sums = rollup.sums[measure]
    assert sums.extremes is not None
    some = sums.valued >= Tuning.expected_rows
    rows, (least, greatest) = sums.valued[some], sums.extremes[:, some]
    order = np.argsort(means := np.clip(sums.total[some] / rows, least, greatest))
    before = np.append(0, np.cumsum(rows[order]))
    inside = (
        before[np.searchsorted(means[order], greatest, "right")]
        - before[np.searchsorted(means[order], least)]
    )
    return float(rows @ (1 - inside / before[-1]) / before[-1]) if some.any() else 0.0


def _rules_out_all_of(finer: Rollup, other: Rollup) -> bool:
    ranged = (j in finer.sums and finer.sums[j].extremes is not None for j in other.sums)
    return implies(finer.grouping, other.grouping) and all(ranged)
