"""The keys that a part's lookups found no row for. A table that gains one no longer serves the part."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.model.layout import info_json, rows_where, table_rows
from duckcube.model.lookups import UNMATCHED, Unmatched, unmatched_marks
from duckcube.model.part import Part
from duckcube.summaries.base import FitPlan, Summary
from duckcube.values.column import Column, lookups_of
from duckcube.values.rows import Rows

# The most of the room that one lookup's marks may take, at 4 bytes each. With more keys, any row that
# its table gains makes a refresh fit the part again. A judgement.
UNMATCHED_SHARE = 0.06


class UnmatchedKeys:
    """A builder. Past its `most` marks, a lookup has None."""

    def __init__(self, columns: Sequence[Column], most: int, found: Unmatched | None = None) -> None:
        self.columns, self.most, self.lookups = columns, most, lookups_of(columns)
        self.found = dict(
            dict.fromkeys(self.lookups, np.zeros(0, dtype=np.int64)) if found is None else found
        )

    def add(self, rows: Rows) -> Rows:
        open_ones = (own for name, own in self.lookups.items() if self.found.get(name) is not None)
        self.take({own.name: unmatched_marks(own, self.columns, rows) for own in open_ones})
        return rows

    def merge(self, other: Self) -> None:
        self.take(other.found)

    def take(self, more: Unmatched) -> None:
        for name, theirs in more.items():
            both = (
                None if (ours := self.found.get(name)) is None or theirs is None else np.union1d(ours, theirs)
            )
            self.found[name] = both if both is not None and len(both) <= self.most else None

    def build(self, part: Part, sample: Rows) -> Part:
        return replace(part, others={**part.others, UNMATCHED: self.found}) if self.lookups else part


class LookupSummary(Summary):
    name = "lookups"

    def plan(self, plan: FitPlan, sample: Sample, context: FitContext) -> tuple[int, FitContext]:
        return _most_marks(context), context

    def builder(self, plan: FitPlan) -> UnmatchedKeys:
        return UnmatchedKeys(plan.columns, plan.by_summary[self.name])

    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        builder = UnmatchedKeys(part.columns, _most_marks(context), part.others.get(UNMATCHED, {}))
        return builder.build(part, builder.add(rows)), context

    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        builder = UnmatchedKeys(part.columns, _most_marks(context))
        for own in parts:
            builder.take(dict.fromkeys(builder.lookups) | own.others.get(UNMATCHED, {}))
        return builder.build(part, part.outliers), context

    def write(self, part: Part) -> list[pa.Table]:
        known = {name: own for name, own in part.others.get(UNMATCHED, {}).items() if own is not None}
        gaps = [np.diff(own, prepend=0) for own in known.values()]
        names = [info_json({"name": name}) for name in known]
        return [table_rows("lookup", len(known), info=names, widths=gaps)] if known else []

    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        rows = rows_where(table, "kind", "lookup").select(["info", "widths"]).to_pylist()
        found = {json.loads(own["info"])["name"]: np.cumsum(own["widths"], dtype=np.int64) for own in rows}
        return replace(part, others={**part.others, UNMATCHED: found}) if found else part


def _most_marks(context: FitContext) -> int:
    return int(UNMATCHED_SHARE * context.allocation.room / 4)
