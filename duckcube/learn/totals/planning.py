"""From a sample, the rollups that are worth counting, and the bytes to set aside for them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod

import numpy as np
import pyarrow.compute as pc

from duckcube.learn.allocation import Allocation
from duckcube.learn.binning import label_bytes
from duckcube.learn.context import FitContext
from duckcube.learn.totals.buckets import bucketed
from duckcube.learn.totals.choose import by_importance, choose
from duckcube.learn.totals.forecast import named_bytes
from duckcube.learn.totals.offers import Offer, has_dates
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.totals.wishes import plan_wishes
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Axis, Grouping, implies, in_order, read_grouping
from duckcube.values.column import ZONED_TYPES
from duckcube.values.rows import Labelled, Rows


def plan_totals(sample: Rows, context: FitContext) -> tuple[TotalsPlan, FitContext]:
    """With the context that they leave for the density."""
    allocation, zone, columns = context.allocation, context.zone, context.columns
    names, rows = context.settings.totals, sample.take(slice(Tuning.totals_rows))
    if names == () or not len(rows):
        return TotalsPlan(), context
    numeric = [j for j, column in enumerate(columns) if column.is_numeric]
    named = [
        Counting(read_grouping(name, columns, zone), tuple(numeric), False, True, Tuning.most_groups)
        for name in names or ()
    ]
    measures = tuple(sorted(by_importance(numeric, allocation)[: Tuning.totalled_measures]))
    tried = [
        Counting(grouping, measures, True, False, len(rows))
        for grouping in _groupings(rows, allocation, zone)
    ]
    held = count_totals(TotalsPlan.of(columns, [*named, *tried], rows), rows)
    if allocation.settings.wishes:
        held += tuple(wished := plan_wishes(sample, context, named_bytes(held, allocation)))
        most = Tuning.most_groups if context.is_update else most_groups(allocation)
        named += [Counting.of(rollup, most) for rollup in wished]
    context = context.holding(taken := named_bytes(held, allocation))
    chosen = choose(held, context.allocation)
    plan = TotalsPlan.of(columns, [*named, *_countings(chosen, context.allocation)], rows)
    return plan, context.beside(int(sum(offer.bytes for offer in chosen) + taken))


def most_groups(allocation: Allocation) -> int:
    """Of an automatic rollup while it is counted."""
    return int(np.clip(Tuning.groups_per_byte * allocation.room, 2 * Tuning.totals_rows, Tuning.most_groups))


def _groupings(rows: Rows, allocation: Allocation, zone: str) -> list[Grouping]:
    """Those that imply every automatic one."""
    columns = allocation.columns
    labels = list(_label_axes(rows, allocation))[: Tuning.totalled_labels]
    dated = by_importance([j for j, column in enumerate(columns) if has_dates(column)], allocation)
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
        counts, sizes = (
            np.bincount(values.codes + 1, minlength=len(values.labels) + 1)[1:],
            label_bytes(values.labels),
        )
        # A label that the sample has once stands for about one that it missed.
        if (sizes * (1 + (counts == 1))).sum() <= Tuning.label_share * allocation.room:
            found.append((-weights[j], len(counts), j, Axis(j)))
            continue
        order = np.lexsort((pc.rank(values.labels).to_numpy(), -counts))
        common = order[counts[order] > 1][: Tuning.listed_labels[-1]]
        if counts[common].sum() >= Tuning.least_listed_share * counts.sum():
            found.append(
                (-weights[j], len(counts), j, Axis(j, only=frozenset(values.labels.take(common).to_pylist())))
            )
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


def _countings(chosen: Sequence[Offer], allocation: Allocation) -> list[Counting]:
    """As few as give all the chosen, since each takes a pass over every row of each measure."""
    merged: list[tuple[dict[int, tuple[Axis, int]], set[int], bool]] = []
    for offer in sorted(chosen, key=lambda offer: -len(offer.source.n)):
        sizes = [int(listed.sum()) for listed in offer.listed]
        axes = {axis.column: (axis, size) for axis, size in zip(offer.grouping, sizes, strict=True)}
        for place, (others, measures, extremes) in enumerate(merged):
            if both := _together(others, axes):
                merged[place] = both, measures | set(offer.measures), extremes or offer.extremes
                break
        else:
            merged.append((axes, set(offer.measures), offer.extremes))
    return [
        Counting(
            in_order([axis for axis, _ in axes.values()], allocation.columns),
            tuple(sorted(measures)),
            extremes,
            False,
            most_groups(allocation),
        )
        for axes, measures, extremes in merged
    ]


def _together(
    first: dict[int, tuple[Axis, int]], second: dict[int, tuple[Axis, int]]
) -> dict[int, tuple[Axis, int]] | None:
    """Axes, with their buckets, that imply both sets; None if those would have many more groups."""
    both = first | {j: own for j, own in second.items() if j not in first or not first[j][0].implies(own[0])}
    if both == first:
        return both
    is_small = prod(size for _, size in both.values()) <= Tuning.merged_groups
    return both if is_small and all(both[j][0].implies(axis) for j, (axis, _) in first.items()) else None
