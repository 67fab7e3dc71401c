"""Totals: a part's rollups, which new rows join, parts pool, and the budget limits."""

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from math import ceil
from typing import Any

import pyarrow as pa

from duckcube.learn.budget import Allocation, FitContext
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import describe
from duckcube.model.part import Part
from duckcube.model.rollup import Figure, Outline, Rollup
from duckcube.model.settings import LARGEST_BUDGET, QUERIES_BUDGET, USUAL_BUDGET
from duckcube.rollups.candidates import granted, room_for_queries, stand_ins
from duckcube.rollups.choosing import choose
from duckcube.rollups.counting import (
    RollupBuilder,
    RollupPlan,
    RollupSpec,
    count_rollups,
    in_common,
    regrouped,
    says_all_of,
)
from duckcube.rollups.planning import plan_rollups, plan_structural_zeros, structural_zeros
from duckcube.rollups.rows import read_rollups, write_rollups
from duckcube.rollups.sizes import forecast_bytes, most_groups, named_bytes, with_rounded
from duckcube.rollups.tabulating import whole_groups
from duckcube.summaries.base import FitPlan, Summary, Tabulated
from duckcube.values.boxes import Boxes, Selection
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows
from duckcube.values.text import brief

MOST_ALTERNATIVES = 16  # of a condition that is tabulated, each of which takes a pass over the groups
ANOTHER_PART = "add the rows as another part, with INSERT INTO ... FROM cube_fit(...)"


class RollupSummary(Summary):
    """They count every row, and keep none from the later summaries."""

    name = "totals"

    def plan(self, plan: FitPlan, sample: Sample, context: FitContext) -> tuple[RollupPlan, FitContext]:
        totals, context = plan_rollups(sample, context)
        return plan_structural_zeros(totals, sample.rows, context.allocation), context

    def builder(self, plan: FitPlan) -> RollupBuilder:
        return RollupBuilder(plan.by_summary[self.name])

    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        part = replace(part, rollups=_with_rows(part.rollups, rows, context))
        return part, _left_by(part, context)

    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        part = replace(part, rollups=_pooled(parts))
        return part, _left_by(part, context)

    def shrunk(self, part: Part, context: FitContext, spare: int) -> tuple[Part, FitContext]:
        held, (part, context) = part.rollups, _settled(part, context)
        more = structural_zeros(held, part.rollups, context.allocation)
        return replace(part, rollups=(*part.rollups, *more)), context

    def write(self, part: Part) -> list[pa.Table]:
        return [write_rollups(part)] if part.rollups or part.top_lists else []

    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        return read_rollups(table, part)

    def tabulate(
        self, part: Part, groups: Mapping[int, Selection], condition: Boxes, figure: Figure | None
    ) -> Tabulated | None:
        each = (
            tabulated(own, groups, condition) for own in knowing(part, {*groups, *condition.columns}, figure)
        )
        return next(filter(None, each), None)


def knowing(part: Part, columns: Set[int], figure: Figure | None) -> list[Rollup]:
    """Those that are grouped by these columns, and know the figure. Exact ones first, then small ones."""

    def rank(own: Outline) -> tuple[bool, int]:
        is_listed = (
            figure and figure.kind in ("histogram", "distinct") and own.knows(Figure("values", figure.column))
        )
        return not is_listed, own.groups

    grouped = (own for own in part.rollups if columns <= {axis.column for axis in own.grouping})
    return sorted(
        (own for own in grouped if not figure or own.outline.knows(figure)), key=lambda own: rank(own.outline)
    )


def tabulated(rollup: Rollup, groups: Mapping[int, Selection], condition: Boxes) -> Tabulated | None:
    if len(condition.query) > MOST_ALTERNATIVES or not (found := whole_groups(rollup, groups, condition)):
        return None
    kept, indices = found
    return Tabulated(indices, rollup.n.take(kept), rollup, kept)


def _with_rows(rollups: Sequence[Rollup], rows: Rows, context: FitContext) -> tuple[Rollup, ...]:
    """They stay as fine as they are, unless they have grown too large to hold in memory."""
    if not len(rows):
        return tuple(rollups)
    specs = [RollupSpec.of(rollup, len(rows)) for rollup in rollups]
    new, grown = count_rollups(context.columns, specs, rows), []
    for old in rollups:
        alike, both = [r for r in new if r.grouping == old.grouping], None
        with suppress(OverflowError, ValueError):
            best = max(
                alike,
                key=lambda own: (
                    len(own.outline.figures & old.outline.figures) + len(own.sums.keys() & old.sums)
                ),
            )
            both = regrouped(old.grouping, [old, best], context.columns)
        if both and len(both.n) <= Tuning.most_groups:
            grown.append(replace(both, named=old.named))
        elif both and old.named and (smaller := stand_ins(both, context)):
            grown += smaller
        elif old.named and context.is_update:
            raise _too_many_groups(describe(old.grouping, context.columns))
    is_large = any(len(rollup.n) > most_groups(context.allocation) for rollup in grown if not rollup.named)
    return _chosen(grown, context.allocation) if is_large else tuple(grown)


def named_of(part: Part) -> list[Rollup]:
    return [rollup for rollup in part.rollups if rollup.named]


def can_join(host: Part, other: Part) -> bool:
    """Whether the host's named totals can cover both, and lose nothing that was named for the other."""
    if not other.clustered_rows:
        is_named = set(other.settings.totals or ()) <= set(host.settings.totals or ())
        return not host.clustered_rows or (is_named and bool(named_of(host) or not other.settings.candidates))
    covers_both = all(_sources(own, other.rollups) for own in named_of(host))
    return covers_both and all(_sources(own, named_of(host)) for own in named_of(other))


def _pooled(parts: Sequence[Part]) -> tuple[Rollup, ...]:
    """Of clustered parts that can join the first: its named ones, and those that all have or can make."""
    columns, named = parts[0].columns, []
    for own in named_of(parts[0]):
        pieces = [own, *(min(_sources(own, part.rollups), key=lambda r: len(r.n)) for part in parts[1:])]
        try:
            named.append(replace(regrouped(own.grouping, pieces, columns), named=True))
        except OverflowError:
            raise _too_many_groups(describe(own.grouping, columns)) from None
    each: list[Sequence[Rollup]] = [part.rollups for part in parts]
    common = reduce(lambda ours, theirs: in_common(ours, theirs, columns), each)
    return (*named, *(own for own in common if not _sources(own, named)))


def _sources(wanted: Rollup, rollups: Sequence[Rollup]) -> list[Rollup]:
    return [rollup for rollup in rollups if says_all_of(rollup, wanted)]


def _left_by(part: Part, context: FitContext) -> FitContext:
    """For its density, beside about the bytes that its totals will take once they are settled."""
    context = context.holding(named := kept_bytes(part, context))
    room = context.allocation.room
    automatic = sum(forecast_bytes(rollup, room) for rollup in part.rollups if not rollup.named)
    reserved = named + min(automatic, Tuning.totals_share * room)
    # Past this share, automatic totals give way, and then the density only if `shrink` finds that it must.
    return context.beside(int(min(reserved, Tuning.named_totals_share * room)))


def _settled(part: Part, context: FitContext) -> tuple[Part, FitContext]:
    """With the named totals, those that queries ask for, and automatic ones that are worth their bytes.

    A fit chooses among the candidates, and is refused if the named ones overrun the budget. An update keeps
    all that it has, and gives its context the budget to which the model has grown.
    """
    room, names, rollups = context.allocation.room, list(part.settings.totals or ()), list(part.rollups)
    fullest_last = sorted((rollup for rollup in rollups if rollup.named), key=lambda rollup: len(rollup.sums))
    held = {describe(rollup.grouping, part.columns): rollup for rollup in fullest_last}
    if context.is_update:
        for name in sorted(names - held.keys()):
            raise _too_many_groups(name)
        rollups = [with_rounded(rollup) if rollup.named else rollup for rollup in rollups]
    else:
        sizes = {own: ceil(forecast_bytes(held[own], room)) if own in held else None for own in names}
        taken = sum(size or 0 for size in sizes.values())
        if None in sizes.values() or taken > (QUERIES_BUDGET - USUAL_BUDGET if context.may_grow else room):
            raise CubeError(_too_large(sizes, context))
        named = [held[name] for name in names]
        candidates = [each for each in rollups if each.named and all(each is not own for own in named)]
        kept = _with_granted(replace(part, rollups=tuple(named)), candidates, context, taken)
        rollups = [*kept, *(replace(own, named=False) for own in rollups if all(own is not k for k in kept))]
    if context.may_grow:
        context = context.holding(kept_bytes(replace(part, rollups=tuple(rollups), top_lists=()), context))
    settings = replace(context.settings, queries=part.settings.queries)
    return replace(part, settings=settings, rollups=_chosen(rollups, context.allocation)), context


def _with_granted(
    part: Part, candidates: Sequence[Rollup], context: FitContext, taken: float
) -> list[Rollup]:
    """Its rollups, and those that queries are granted. Fewer are, if they overrun the room once written."""
    room, bare = context.allocation.room, replace(part, rollups=())
    while more := granted(candidates, context, taken, part.rows):
        forecast, kept = named_bytes(more, context.allocation), (*part.rollups, *more)
        if (
            context.may_grow
            or (size := context.size(replace(part, rollups=kept)) - context.size(bare)) <= room
        ):
            break
        taken = max(room_for_queries(context) * (1 - forecast / size), taken + room / 20)
    return [*part.rollups, *more]


def outgrown(part: Part, context: FitContext) -> CubeError:
    """For an update whose part does not fit with all given up that may be."""
    names = " and ".join(dict.fromkeys(repr(describe(own.grouping, part.columns)) for own in named_of(part)))
    kept = f"its totals by {brief(names, 200)}" if names else "a record of its batches"
    # Twice, so that the next update is not refused too.
    enough = min(2 * (context.overhead + kept_bytes(part, context)), LARGEST_BUDGET)
    is_larger = enough > context.settings.budget
    larger = f"Update with budget := '{ceil(enough / 1000)}KB', or" if is_larger else "So"
    return CubeError(
        f"With these rows, the model cannot keep {kept} within its budget of {context.settings.budget:,} "
        f"bytes. {larger} {ANOTHER_PART}."
    )


def kept_bytes(part: Part, context: FitContext) -> float:
    """Of its named totals and top lists. They are measured in an update, or if the budget follows them."""
    named = tuple(map(with_rounded, named_of(part)))
    if not ((context.is_update or context.may_grow) and (named or part.top_lists)):
        return named_bytes(part.rollups, context.allocation)
    return max(
        context.size(replace(part, rollups=named)) - context.size(replace(part, rollups=(), top_lists=())), 0
    )


def _too_many_groups(name: str) -> CubeError:
    return CubeError(
        f"The totals by {brief(name)!r} would have over {Tuning.most_groups:,} groups, which is the limit "
        f"for one part. So {ANOTHER_PART}."
    )


def _chosen(held: Sequence[Rollup], allocation: Allocation) -> tuple[Rollup, ...]:
    automatic = [offer.taken(allocation.columns) for offer in choose(held, allocation)]
    automatic.sort(key=lambda rollup: (len(rollup.grouping), len(rollup.n)))
    return (*(rollup for rollup in held if rollup.named), *automatic)


def _too_large(sizes: dict[str, int | None], context: FitContext) -> str:
    budget, room = context.settings.budget, context.allocation.room
    too_many = f"over {Tuning.most_groups:,} groups, which is the limit"
    amounts = {name: f"about {size:,} bytes" if size else too_many for name, size in sizes.items()}
    needs = "; ".join(f"{brief(name)!r} needs {amount}" for name, amount in amounts.items())
    enough = -(-(budget - room + sum(size or 0 for size in sizes.values())) // 1000)
    larger = "" if None in sizes.values() else f", or raise the budget well past '{enough}KB'"
    return (
        f"The named totals do not fit a budget of {budget:,} bytes, which has {room:,} to spare: {needs}. "
        f"Name fewer groupings or wider buckets{larger}."
    )
