"""A part's totals over its life: new rows join them, parts pool them, and the budget limits them."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from math import ceil

from duckcube.learn.allocation import Allocation
from duckcube.learn.context import FitContext
from duckcube.learn.totals.choose import choose
from duckcube.learn.totals.forecast import Forecast
from duckcube.learn.totals.planning import most_groups
from duckcube.learn.totals.regroup import in_common, regrouped
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.totals.wishes import granted
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import describe
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup
from duckcube.values.errors import CubeError, CubeWarning
from duckcube.values.rows import Rows
from duckcube.values.text import brief


def with_rows(rollups: Sequence[Rollup], rows: Rows, allocation: Allocation) -> tuple[Rollup, ...]:
    """They stay as fine as they are, unless they have grown too large to hold in memory."""
    if not len(rows):
        return tuple(rollups)
    countings = [Counting.of(rollup, Tuning.most_groups) for rollup in rollups]
    new, grown = count_totals(TotalsPlan.of(allocation.columns, countings, rows), rows), []
    for old in rollups:
        alike = [r for r in new if r.grouping == old.grouping]
        with suppress(OverflowError, ValueError):
            best = max(
                alike,
                key=lambda r: sum(1 + (s.extremes is not None) for j, s in r.sums.items() if j in old.sums),
            )
            grown.append(replace(regrouped(old.grouping, [old, best], allocation.columns), named=old.named))
    grown = [rollup for rollup in grown if len(rollup.n) <= Tuning.most_groups]
    is_large = any(len(rollup.n) > most_groups(allocation) for rollup in grown if not rollup.named)
    return _chosen(grown, allocation) if is_large else tuple(grown)


def pooled(parts: Sequence[Part]) -> tuple[Rollup, ...]:
    """Of the rows of all these clustered parts: the groupings that every one has, or can make."""
    columns = parts[0].columns
    each: list[Sequence[Rollup]] = [part.rollups for part in parts]
    return tuple(reduce(lambda ours, theirs: in_common(ours, theirs, columns), each))


def reserved_for(rollups: Sequence[Rollup], allocation: Allocation) -> int:
    """About the bytes that they will take once they are settled."""
    named, automatic = (
        sum(Forecast(rollup).as_it_is(allocation.room) for rollup in rollups if rollup.named == kind)
        for kind in (True, False)
    )
    return int(named + min(automatic, Tuning.totals_share * allocation.room))


def settled(part: Part, context: FitContext) -> Part:
    """With the named totals, those that queries wished for, and automatic ones that are worth their bytes.

    If the named ones overrun the budget a fit is refused. An update cannot be given another budget, so it
    warns, and leaves the largest to be coarsened like automatic ones.
    """
    room, names, rollups = context.allocation.room, list(part.settings.totals or ()), list(part.rollups)
    fullest_last = sorted((rollup for rollup in rollups if rollup.named), key=lambda rollup: len(rollup.sums))
    held = {describe(rollup.grouping, part.columns): rollup for rollup in fullest_last}
    sizes = {name: ceil(Forecast(held[name]).as_it_is(room)) if name in held else None for name in names}
    while None in sizes.values() or sum(size or 0 for size in sizes.values()) > room:
        if not context.is_update:
            raise CubeError(_too_large(sizes, context))
        name = max(sizes, key=lambda name: sizes[name] or float("inf"))
        cause = "have outgrown the budget" if sizes.pop(name) else "are too large, or some part lacks them"
        warnings.warn(
            f"The totals by {brief(name)!r} {cause}, so they are no longer kept exactly. "
            "To have them back, fit all the rows again with a larger budget.",
            CubeWarning,
            stacklevel=2,
        )
    named = [held[name] for name in sizes]
    by_name = {id(held[name]) for name in names if name in held}
    wishes = [rollup for rollup in rollups if rollup.named and id(rollup) not in by_name]
    wished = granted(wishes, context.allocation, context.zone, sum(size or 0 for size in sizes.values()))
    exact = {id(rollup) for rollup in (*named, *wished)}
    rollups = [*named, *wished, *(replace(each, named=False) for each in rollups if id(each) not in exact)]
    settings = replace(part.settings, totals=tuple(sizes) or None) if names else part.settings
    return replace(part, settings=settings, rollups=_chosen(rollups, context.allocation))


def _chosen(held: Sequence[Rollup], allocation: Allocation) -> tuple[Rollup, ...]:
    automatic = [offer.taken(allocation.columns) for offer in choose(held, allocation)]
    automatic.sort(key=lambda rollup: (len(rollup.grouping), len(rollup.n)))
    return (*(rollup for rollup in held if rollup.named), *automatic)


def _too_large(sizes: dict[str, int | None], context: FitContext) -> str:
    budget, room = context.settings.budget, context.allocation.room
    needs = "; ".join(
        f"{brief(name)!r} "
        + (
            f"needs about {size:,} bytes"
            if size
            else f"needs over {Tuning.most_groups:,} groups, which is the limit"
        )
        for name, size in sizes.items()
    )
    enough = -(-(budget - room + sum(size or 0 for size in sizes.values())) // 1000)
    larger = "" if None in sizes.values() else f", or raise the budget well past '{enough}KB'"
    return (
        f"The named totals do not fit a budget of {budget:,} bytes, which has {room:,} to spare: {needs}. "
        f"Name fewer groupings or wider buckets{larger}."
    )
