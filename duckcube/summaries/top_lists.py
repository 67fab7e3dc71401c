"""Top lists, for the queries that return their greatest groups, where no rollup could list them all."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pyarrow as pa

from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.model.part import Part
from duckcube.model.rollup import TopList
from duckcube.rollups.candidates import room_for_queries, serving
from duckcube.rollups.counting import RollupPlan
from duckcube.rollups.sizes import forecast_bytes
from duckcube.rollups.top_lists import (
    TopListBuilder,
    TopSpec,
    is_for,
    is_telling,
    plan_top_list,
    pooled_top_lists,
)
from duckcube.summaries.base import FitPlan, Summary
from duckcube.summaries.totals import kept_bytes
from duckcube.values.rows import Rows


class TopListBuilders:
    def __init__(self, specs: Sequence[TopSpec], units: RollupPlan) -> None:
        self.each = [TopListBuilder(spec, units) for spec in specs]

    def add(self, rows: Rows) -> Rows:
        for own in self.each if len(rows) else ():
            own.add(rows)
        return rows

    def merge(self, other: Self) -> None:
        for ours, theirs in zip(self.each, other.each, strict=True):
            ours.merge(theirs)

    def build(self, part: Part, sample: Rows) -> Part:
        return replace(part, top_lists=tuple(filter(None, (own.top_list() for own in self.each))))


class TopListSummary(Summary):
    name = "top lists"

    def plan(
        self, plan: FitPlan, sample: Sample, context: FitContext
    ) -> tuple[tuple[list[TopSpec], RollupPlan], FitContext]:
        wanted = dict.fromkeys(own for own in context.settings.candidates if own.top and len(sample.rows))
        specs = list(filter(None, (plan_top_list(own, sample, context) for own in wanted)))
        return (specs, RollupPlan.of(context.columns, (), sample.rows)), context

    def builder(self, plan: FitPlan) -> TopListBuilders:
        return TopListBuilders(*plan.by_summary[self.name])

    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        if not (part.top_lists and len(rows)):
            return part, context
        builders = TopListBuilders(
            list(map(TopSpec.of, part.top_lists)), RollupPlan.of(part.columns, (), rows)
        )
        builders.add(rows)
        grown = (own.top_list(top) for own, top in zip(builders.each, part.top_lists, strict=True))
        return replace(part, top_lists=tuple(filter(None, grown))), context

    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        def shape(top: TopList) -> object:
            return [(own.grouping, sorted(own.sums)) for own in top.rollups]

        each = [{str(shape(top)): top for top in own.top_lists} for own in parts]
        alike = ([own[key] for own in each] for key in each[0] if all(key in own for own in each))
        pooled = (pooled_top_lists(tops, part.columns) for tops in alike)
        return replace(part, top_lists=tuple(filter(None, pooled))), context

    def shrunk(self, part: Part, context: FitContext, spare: int) -> tuple[Part, FitContext]:
        """A fit keeps those that are needed, that prove something, and that there is room for."""
        if part.top_lists and context.settings.candidates:
            room, kept = context.allocation.room, list[TopList]()
            left = room_for_queries(context) - sum(forecast_bytes(own, room) for own in part.rollups)
            for top in part.top_lists:
                size = sum(forecast_bytes(own, room) for own in top.rollups)
                wanted = (
                    own for own in context.settings.candidates if is_for(top, own, part.columns, context.zone)
                )
                lacking = (own.top for own in wanted if not serving(own, part, context.zone))
                if size <= left and any(own and is_telling(top, own, part.columns) for own in lacking):
                    kept, left = [*kept, top], left - size
            part = replace(part, top_lists=tuple(kept))
        if part.top_lists and context.may_grow:
            context = context.holding(kept_bytes(part, context))
        return replace(part, settings=replace(part.settings, budget=context.settings.budget)), context

    def write(self, part: Part) -> list[pa.Table]:
        return []  # with the totals, whose rows theirs are

    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        return part
