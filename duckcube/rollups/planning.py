"""From a sample, the rollups that are worth counting: named ones, automatic ones, and queries' own.

Others only show structural zeros: combinations that never occur, such as a carrier and an airport that it
does not serve. A density spreads a few rows over those, and a cross-tab would show them. Totals that are
chosen for their sums leave the rare labels out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod

import numpy as np
import pyarrow.compute as pc

from duckcube.learn.binning import label_bytes
from duckcube.learn.budget import Allocation, FitContext
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Axis, Grouping, implies, in_order, read_grouping
from duckcube.model.rollup import Rollup
from duckcube.rollups.bucketing import bucketed
from duckcube.rollups.candidates import CandidateForecast
from duckcube.rollups.choosing import CostedRollup, by_importance, choose, is_plain_source
from duckcube.rollups.counting import RollupPlan, RollupSpec, count_rollups, regrouped
from duckcube.rollups.sizes import SizeForecast, most_groups, named_bytes
from duckcube.values.arrays import prefix_sums
from duckcube.values.column import ZONED_TYPES
from duckcube.values.keys import has_infinite_dates
from duckcube.values.rows import Labelled, Rows

SizedAxes = dict[int, tuple[Axis, int]]  # by column, each with its number of buckets


def plan_rollups(sample: Sample, context: FitContext) -> tuple[RollupPlan, FitContext]:
    """With the context that they leave for the density."""
    allocation, zone, columns = context.allocation, context.zone, context.columns
    names, rows = context.settings.totals, sample.rows.take(slice(Tuning.totals_rows))
    if names == () or not len(rows):
        return RollupPlan(), context
    numeric = [j for j, column in enumerate(columns) if column.is_numeric]
    named = [
        RollupSpec(read_grouping(name, columns, zone), tuple(numeric), False, True, Tuning.most_groups)
        for name in names or ()
    ]
    measures = tuple(sorted(by_importance(numeric, allocation)[: Tuning.totalled_measures]))
    tried = [RollupSpec(own, measures, True, False, len(rows)) for own in _groupings(rows, allocation, zone)]
    held, queries = count_rollups(columns, [*named, *tried], rows), context.settings.queries
    if allocation.settings.candidates:
        forecast = CandidateForecast(sample, context)
        specs = forecast.specs(named_bytes(held, allocation))
        named, held = [*named, *specs], (*held, *filter(None, map(forecast.in_sample, specs)))
        queries = tuple(own._replace(bytes=forecast.needed_bytes(own.candidates)) for own in queries)
    context = context.holding(taken := named_bytes(held, allocation))
    chosen = choose(held, context.allocation)
    plan = RollupPlan.of(columns, [*named, *_specs(chosen, context.allocation)], rows)
    return replace(plan, queries=queries), context.beside(int(sum(offer.bytes for offer in chosen) + taken))


def _groupings(rows: Rows, allocation: Allocation, zone: str) -> list[Grouping]:
    """Those that imply every automatic one."""
    columns = allocation.columns
    labels = list(_label_axes(rows, allocation))[: Tuning.totalled_labels]
    dated = by_importance([j for j, column in enumerate(columns) if has_infinite_dates(column)], allocation)
    times = [_time_axes(j, rows, allocation, zone) for j in dated[: Tuning.totalled_times]]
    beside = [each[1] for each in times[:1]]
    groupings = [
        *(in_order([*pair, *beside], columns) for pair in combinations(labels[: Tuning.paired_labels], 2)),
        *(in_order([label, *beside], columns) for label in labels),
        *((each[0],) for each in times),
    ]
    return [own for place, own in enumerate(groupings) if not any(implies(g, own) for g in groupings[:place])]


def _label_axes(rows: Rows, allocation: Allocation) -> Iterator[Axis]:
    """For each column with several labels, of which many rows share some; the likeliest charted first."""
    found, weights = [], allocation.settings.weight_of(allocation.columns)
    for j, values in enumerate(rows.columns):
        if not isinstance(values, Labelled) or len(values.labels) + values.null.any() < 2:
            continue
        counts, sizes = values.counts(), label_bytes(values.labels)
        # A label that the sample has once stands for about one that it missed.
        if (sizes * (1 + (counts == 1))).sum() <= Tuning.label_share * allocation.room:
            found.append((-weights[j], len(counts), j, Axis(j)))
            continue
        order = np.lexsort((pc.rank(values.labels).to_numpy(), -counts))
        common = order[counts[order] > 1][: Tuning.listed_labels[-1]]
        if counts[common].sum() >= Tuning.least_listed_share * counts.sum():
            only = frozenset(values.labels.take(common).to_pylist())
            found.append((-weights[j], len(counts), j, Axis(j, only=only)))
    return (axis for *_, axis in sorted(found))


def _time_axes(position: int, rows: Rows, allocation: Allocation, zone: str) -> tuple[Axis, Axis]:
    """The finest that a chart would have: of the time alone, and beside labels."""
    column = allocation.columns[position]
    finest = day = Axis(position, "day", zone if column.sql_type in ZONED_TYPES else "")

    def buckets(axis: Axis) -> int:
        return len(bucketed(axis, column, rows.columns[position])[0])

    days = coarser = buckets(day)
    for unit in ("hour", "minute") if column.sql_type != "DATE" else ():
        if not coarser < (coarser := buckets(replace(day, bucket=unit))) <= Tuning.most_clock_buckets:
            break
        finest = replace(day, bucket=unit)
    return finest, replace(day, bucket="hour") if finest != day and days <= 2 * Tuning.brief_days else day


def _specs(chosen: Sequence[CostedRollup], allocation: Allocation) -> list[RollupSpec]:
    """As few as give all the chosen, since each takes a pass over every row of each measure."""
    merged: list[tuple[SizedAxes, set[int], bool]] = []
    for offer in sorted(chosen, key=lambda offer: -len(offer.source.n)):
        sizes = [int(listed.sum()) for listed in offer.listed]
        axes = {axis.column: (axis, size) for axis, size in zip(offer.grouping, sizes, strict=True)}
        for place, (others, measures, extremes) in enumerate(merged):
            if both := _together(others, axes):
                merged[place] = both, measures | set(offer.measures), extremes or offer.extremes
                break
        else:
            merged.append((axes, set(offer.measures), offer.extremes))
    specs, most = [], most_groups(allocation)
    for axes, measures, extremes in merged:
        grouping = in_order([axis for axis, _ in axes.values()], allocation.columns)
        specs.append(RollupSpec(grouping, tuple(sorted(measures)), extremes, False, most))
    return specs


def _together(first: SizedAxes, second: SizedAxes) -> SizedAxes | None:
    """Axes that imply both sets; None if those would have many more groups."""
    both = first | {j: own for j, own in second.items() if j not in first or not first[j][0].implies(own[0])}
    if both == first:
        return both
    is_small = prod(size for _, size in both.values()) <= Tuning.merged_groups
    return both if is_small and all(both[j][0].implies(axis) for j, (axis, _) in first.items()) else None


def plan_structural_zeros(plan: RollupPlan, sample: Rows, allocation: Allocation) -> RollupPlan:
    """With those that the sample shows to be worth counting."""
    columns, rows = allocation.columns, sample.take(slice(Tuning.totals_rows))
    if not plan.specs:
        return plan
    labelled = [j for j, own in enumerate(rows.columns) if isinstance(own, Labelled) and len(own.labels) > 1]
    axes = list(map(Axis, by_importance(labelled, allocation)[: Tuning.totalled_labels]))
    numeric = by_importance([j for j, column in enumerate(columns) if column.is_numeric], allocation)
    measures, most = tuple(sorted(numeric[: Tuning.totalled_measures])), allocation.room // 10
    tried = [RollupSpec(in_order(pair, columns), (), False, False, most) for pair in combinations(axes, 2)]
    tried += [RollupSpec((axis,), measures, True, False, most) for axis in axes]
    found = structural_zeros(count_rollups(columns, tried, rows), (), allocation)
    more = [RollupSpec.of(rollup, most) for rollup in found]
    return replace(plan, specs=tuple(dict.fromkeys([*plan.specs, *more])))


def structural_zeros(held: Sequence[Rollup], kept: Sequence[Rollup], allocation: Allocation) -> list[Rollup]:
    """From those that are `held`, the most telling for their bytes that the `kept` ones do not imply."""
    room = allocation.room
    offers = [(share, SizeForecast(own).as_it_is(room), own) for share, own in _offers(held, allocation)]
    left, found = Tuning.zeros_share * room, list(kept)
    for _, size, rollup in sorted(offers, key=lambda offer: -offer[0] / offer[1]):
        if size <= left and not any(_rules_out_all_of(other, rollup) for other in found):
            left, found = left - size, [*found, rollup]
    return found[len(kept) :]


def _offers(held: Sequence[Rollup], allocation: Allocation) -> Iterator[tuple[float, Rollup]]:
    """Each with the share of a chart's groups that it rules out."""
    columns = allocation.columns
    for source in filter(is_plain_source, held):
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
    means, before = means[order], prefix_sums(rows[order])
    inside = before[means.searchsorted(greatest, "right")] - before[means.searchsorted(least)]
    return float(rows @ (1 - inside / before[-1]) / before[-1]) if some.any() else 0.0


def _rules_out_all_of(finer: Rollup, other: Rollup) -> bool:
    ranged = (j in finer.sums and finer.sums[j].extremes is not None for j in other.sums)
    return implies(finer.grouping, other.grouping) and all(ranged)
