"""A refresh: the model of a source as it is now, by the least work.

The source's census says whether it may only have gained rows. If so, its last ones are read, and go to their
parts as updates. If that does not give the census, or leaves a part too stale, all its rows are read. With
`part_by`, only the parts that have done more than grow are then fitted again.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.audit.check import what_changed
from duckcube.fitting.partitioned import Batch, PartitionedFit, each_part
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import Stream, UpdateArguments, UpdateStart
from duckcube.learn.budget import FitContext, Progress, Size
from duckcube.learn.sample import sample_size
from duckcube.learn.tasks import Task
from duckcube.learn.tuning import Tuning
from duckcube.model.census import Census
from duckcube.model.fingerprints import FINGERPRINTS, Fingerprints, fingerprint_of
from duckcube.model.grouping import describe
from duckcube.model.hashing import mix
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.model.queries import RollupCandidate, candidates_in, pooled_queries
from duckcube.model.settings import LARGEST_BUDGET, Settings
from duckcube.rollups.counting import RollupSpec
from duckcube.summaries.totals import named_of
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError
from duckcube.values.rows import Labelled, Rows

_DIGEST = re.compile("[0-9a-f]{16}")  # the name of a part that was given none


def exact_part(like: Part, rows: Rows) -> Part:
    """Of rows that a model lacks."""
    part = Part.exact(like.settings, like.columns, Rows(rows.columns))
    return replace(part, fingerprints=Fingerprints(fingerprint_of(rows)))


def part_by_of(parts: Sequence[Part]) -> str | None:
    """That of the largest part that has one."""
    having = [part for part in parts if part.settings.part_by]
    return max(having, key=lambda part: part.rows).settings.part_by if having else None


def may_only_append(parts: Sequence[Part], source: Census) -> bool:
    """Whether the source's last rows are worth reading."""
    fresh = source.rows - sum(part.rows for part in parts)
    return fresh > 0 and bool(part_by_of(parts) or not _is_too_stale(parts, fresh))


def _is_too_stale(parts: Sequence[Part], more: int = 0) -> bool:
    """If they took so many more rows. An update fits whole parts afresh, while the rows fit its buffer."""
    clustered, rows = [part for part in parts if part.clustered_rows], sum(part.rows for part in parts) + more
    updated = sum(part.stale * part.rows for part in clustered) + more
    return bool(clustered or rows > sample_size(len(parts[0].columns))) and updated > Tuning.most_stale * rows


class Refresh(Task[Sequence[Part]]):
    """Its own scan is of the rows that may be fresh. Then `refit` may give another task, for all the rows.

    With a `part_by`, rows come after their PART_NAME, as in a fit. An unchanged part is the same object.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        source: Census,
        totals: Mapping[str, Sequence[float]],
        size: Size,
        progress: Progress,
        zone: str,
        tables: LookupTables,
    ) -> None:
        """`totals` are as `what_changed` takes them, and are needed only if some part has no fingerprint."""
        self.parts, self.source, self.part_by = (
            [_unless_outdated(own, tables) for own in parts],
            source,
            part_by_of(parts),
        )
        self.totals = totals if Census.of_parts(parts).fingerprint is None else {}
        self.context = FitContext(
            _pooled_settings(parts), parts[0].columns, size, progress, zone, tables=tables
        )
        self.fresh = PartitionedFit(self.context)
        self.columns = self.fresh.columns if self.part_by else self.context.columns

    def first(self, rows: Rows, priority: Floats) -> None:
        if not self.part_by:  # parts that were put together by hand stay apart, and the last one grows
            name = Labelled(np.zeros(len(rows), np.int32), pa.array([self.parts[-1].settings.part]))
            rows = Rows((name, *rows.columns), rows.hashes)
        self.fresh.first(rows, priority)

    def finish(self) -> Sequence[Part]:
        """With the fresh rows, unless they do not give the source's census. Then `refit` is needed."""
        fresh = self.fresh.sorted()
        expected = Census.of_all([Census.of_parts(self.parts), *fresh.values()])
        if expected not in (self.source, self.source._replace(fingerprint=None)):
            return self.parts
        parts = {part.settings.part: part for part in self.parts if part.rows or not (fresh and self.part_by)}
        for name, context in each_part(fresh, self.context):
            if name not in parts:
                parts[name] = self.fresh.fitted(name, _refit_context(self.parts, context))
            elif not (self.part_by and _is_too_stale([parts[name]], fresh[name].rows)):
                batches = (rows for rows, _ in self.fresh.batches(name, context))
                parts[name] = _updated(parts[name], batches, context)
        return list(parts.values())

    def refit(self, parts: Sequence[Part]) -> "Fit | PartsRefit | None":
        """Given what `finish` gave."""
        groups = [[part] for part in parts] if self.part_by else [parts]
        if not (any(map(_is_too_stale, groups)) or what_changed(Model(parts), self.source, self.totals)):
            return None
        if self.part_by:
            return PartsRefit(self.context, parts)
        name = _name_of(self.parts[0]) if len(self.parts) == 1 else None
        budget = min(sum(part.settings.budget for part in self.parts), LARGEST_BUDGET)
        settings = replace(self.context.settings, part=name, budget=budget)
        return Fit(_refit_context(self.parts, replace(self.context, settings=settings)))

    def close(self) -> None:
        self.fresh.close()


class PartsRefit(PartitionedFit):
    """Of the parts that it is given, it keeps those whose rows are the same, and updates those that grew.

    It is given each row's number in the source in place of a priority, and draws that itself.
    """

    def __init__(self, context: FitContext, parts: Sequence[Part]) -> None:
        super().__init__(context)
        self.parts = parts

    def finish(self) -> list[Part]:
        old = {part.settings.part: part for part in self.parts}
        parts = [
            self._refreshed(name, old[name], own)
            if name in old
            else self.fitted(name, _refit_context(self.parts, own))
            for name, own in each_part(self.sorted(), self.context)
        ]
        # A model of no rows still needs a part, for its settings.
        context = _refit_context(self.parts, self.context)
        empty = Part.exact(context.settings, context.columns, Rows.empty(context.columns))
        return parts or [replace(empty, fingerprints=Fingerprints(0))]

    def batches(self, name: str, context: FitContext) -> Iterator[Batch]:
        for rows, numbers in super().batches(name, context):
            yield rows, mix(numbers.astype(np.uint64)) / 2**64

    def _refreshed(self, name: str, part: Part, context: FitContext) -> Part:
        census = self.censuses[name]
        if (more := census.rows - part.rows) > 0 and not _is_too_stale([part], more):
            last = partial(self._rows_from, self._first_of_last(more, name, context), name, context)
            if Census.of_all([Census.of_parts([part]), *map(Census.of_rows, last())]) == census:
                part = _updated(part, last(), context)
        if Census.of_parts([part]) == census and not _is_too_stale([part]):
            return part
        settings = replace(part.settings, part_by=context.settings.part_by)
        return self.fitted(name, _refit_context([part], replace(context, settings=settings)))

    def _first_of_last(self, rows: int, name: str, context: FitContext) -> float:
        """The number at which so many last rows of the part begin."""
        last = np.empty(0)
        for _, numbers in super().batches(name, context):
            if len(last) < rows or numbers.max() > last[0]:
                last = np.sort(np.concatenate([last, numbers]))[-rows:]
        return float(last[0])

    def _rows_from(self, first: float, name: str, context: FitContext) -> Iterator[Rows]:
        for rows, numbers in super().batches(name, context):
            if numbers.max() >= first:
                yield rows.take(numbers >= first)


def _unless_outdated(part: Part, tables: LookupTables) -> Part:
    """If its rows would now look other values up, with a wrong fingerprint, so that it is fitted again."""
    if all(own.serves(part) for own in tables.values()):
        return part
    return replace(part, fingerprints=Fingerprints(((part.fingerprints.fingerprint or 0) + 1) % FINGERPRINTS))


def _updated(part: Part, batches: Iterable[Rows], context: FitContext) -> Part:
    """Or else as it was, if its budget cannot hold the update. A fit chooses afresh what to keep."""
    start = UpdateStart.of([part], UpdateArguments(_name_of(part), repeat=True))
    stream = Stream.continuing(start, context.size, context.progress, context.zone, context.tables)
    try:
        for rows in batches:
            stream.add(rows)
        return stream.finish()[0]
    except CubeError:
        return part


def kept_and_made(parts: Sequence[Part], stored: Sequence[Part]) -> tuple[list[str | None], list[Part]]:
    """Of what a refresh gave: the names of the parts that are as they were stored, and the other parts."""
    kept = [part.settings.part for part in parts if any(part is own for own in stored)]
    return kept, [part for part in parts if part.settings.part not in kept]


def _name_of(part: Part) -> str | None:
    name = part.settings.part
    return None if name and _DIGEST.fullmatch(name) and not part.settings.part_by else name


def _pooled_settings(parts: Sequence[Part]) -> Settings:
    """The largest part's, with all the totals that were named for any."""
    each = [part.settings for part in sorted(parts, key=lambda part: part.rows, reverse=True)]
    names = tuple(dict.fromkeys(name for own in each for name in own.totals or ()))
    measure = next((own.measure for own in each if own.measure), None)
    queries, totals = pooled_queries(query for own in each for query in own.queries), names or each[0].totals
    return replace(
        each[0], part=None, part_by=part_by_of(parts), totals=totals, measure=measure, queries=queries
    )


def _refit_context(parts: Sequence[Part], context: FitContext) -> FitContext:
    """For these parts' queries, in their time zone. A part that does not record those keeps their totals."""
    settings, columns = context.settings, context.columns
    candidates = [
        own for part in parts for own in (*part.settings.candidates, *candidates_in(part.settings.queries))
    ]
    for rollup in (rollup for part in parts if not part.settings.queries for rollup in named_of(part)):
        if (grouping := describe(rollup.grouping, columns)) not in (settings.totals or ()):
            spec = RollupSpec.of(rollup, 0)
            measures = tuple(columns[j].name for j in spec.measures)
            candidates.append(RollupCandidate(((grouping, 1.0),), measures, spec.extremes))
    zones = [part.settings.zone for part in parts]
    zones += (axis.zone for part in parts for rollup in part.rollups for axis in rollup.grouping)
    return replace(
        context,
        settings=replace(settings, candidates=tuple(dict.fromkeys(candidates))),
        zone=next(filter(None, zones), context.zone),
        is_update=settings.grows and bool(candidates or settings.totals) and not settings.queries,
    )
