"""The UDFs that begin a task, take a source's rows for it, and finish it. scan_sql.py calls them."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from duckcube.evaluate.audit.report import AUDIT_ROWS, RIVAL_ROWS, Audit, Rival
from duckcube.evaluate.check import CHECK_ROWS, Check
from duckcube.learn.context import FitContext
from duckcube.learn.parting import Parting
from duckcube.learn.sample import candidates
from duckcube.learn.stream import Stream
from duckcube.learn.update.beginning import Beginning, Update
from duckcube.model.format.columns import declared_column
from duckcube.model.grouping import Wish
from duckcube.model.part import Part
from duckcube.model.settings import Settings
from duckcube.parse.session import Session
from duckcube.sql import jobs
from duckcube.sql.cache import model_of
from duckcube.sql.chart_sql import ChartSql
from duckcube.sql.choosing import with_unfitted
from duckcube.sql.passes import Checking, Fitting, FittingParts, Passes, Task, Updating
from duckcube.sql.pipes import definition_of, require_no_pipe
from duckcube.sql.progress import Reporter
from duckcube.sql.sources import (
    described_columns,
    match_columns,
    require_columns,
    require_unreserved,
    source_sql,
)
from duckcube.sql.storage import TEXT_ROWS, StoredSize
from duckcube.sql.udf import Udf, as_one_list, constant, refusing, rows_type
from duckcube.values.column import Column, sources_of
from duckcube.values.errors import CubeError


@refusing("__duckcube_begin", pa.int64(), side_effects=True)
def _begin(*arguments: pa.ChunkedArray) -> pa.Array:
    text, handle, stored_types, zone, definitions, all_names, names, types, probes = map(constant, arguments)
    require_unreserved(names)
    task = json.loads(text)
    require_no_pipe(definition_of(task["source"], definitions or ()))
    progress = Reporter(task["watcher"])
    if task["task"] == "fit":
        require_columns(task["cols"], all_names)
        settings, columns = _as_chosen(task, described_columns(names, types, probes))
        settings, fitted = with_unfitted(settings, all_names, columns).apply(columns)
        size = StoredSize(types[: sum(not own.derivation for own in columns)])
        context = FitContext(settings, fitted, size, progress, zone)
        if task["part_by"]:
            parting = Parting(context)
            passes = Passes(FittingParts(parting), parting.columns, [len(names), *range(len(names))])
        else:
            passes = Passes(Fitting(context), fitted, range(len(names)))
    else:
        model, size = model_of(handle), StoredSize(stored_types)
        positions = match_columns(sources_of(model.columns), names, types, probes)
        passes = Passes(_task_on(model.parts, task, size, progress, zone), model.columns, positions)
    return pa.array([jobs.begin(passes)], pa.int64())


def _as_chosen(task: dict[str, Any], scanned: list[Column]) -> tuple[Settings, list[Column]]:
    """A fit's settings and columns. With `derive` or `queries`, they were chosen as it was bound."""
    settings = Settings.read(task["settings"])
    if "columns" not in task:
        return settings, scanned
    columns = list(map(declared_column, task["columns"]))
    for chosen, real in zip(sources_of(columns), scanned, strict=True):
        if (chosen.sql_type, chosen.collation) != (real.sql_type, real.collation):
            raise CubeError(
                f"derive and queries cannot see the type or collation of column {real.name!r} through a CTE. "
                "Put the source in a view, or give the CTE a name that no table has."
            )
    return replace(settings, wishes=tuple(map(Wish.from_json, task["wishes"]))), columns


def _task_on(
    parts: Sequence[Part], task: dict[str, Any], size: StoredSize, progress: Reporter, zone: str
) -> Task:
    if task["task"] == "update":
        beginning = Beginning.of(parts, Update(*task["arguments"]))
        return Updating(partial(Stream.continuing, beginning, size, progress, zone))
    if task["task"] == "check":
        return Checking(parts, size, progress, Check)
    if task["task"] == "rival":
        return Checking(parts, size, progress, Rival)
    sql = ChartSql(source_sql(task["source"]), parts[0].columns, Session(zone))
    return Checking(parts, size, progress, partial(Audit, zone=sql.in_utc, write=sql.write))


def _candidates(job: int) -> int:
    with jobs.using(job) as passes:
        return candidates(len(passes.columns))


def _rows(*arguments: pa.ChunkedArray) -> pa.Array:
    with jobs.using(constant(arguments[0])) as passes:
        passes.add(arguments[1:])
    return pa.nulls(len(arguments[0]), pa.bool_())


def _has_planned(job: pa.ChunkedArray, last_drawn: pa.ChunkedArray, *after: pa.ChunkedArray) -> pa.Array:
    last = constant(last_drawn)
    return pa.repeat(jobs.advance(constant(job), "between", lambda passes: passes.between(last)), len(job))


def _has_finished(job: pa.ChunkedArray, *after: pa.ChunkedArray) -> pa.Array:
    return pa.repeat(jobs.advance(constant(job), "finish", Passes.finish), len(job))


@refusing("__duckcube_between", pa.int64(), side_effects=True)
def _between(job: pa.ChunkedArray, last_drawn: pa.ChunkedArray, after: pa.ChunkedArray) -> pa.Array:
    """The job again if it needs a second pass, or else NULL."""
    number, last = constant(job), constant(last_drawn)
    is_needed = jobs.outcome(number, "between", lambda passes: passes.between(last))
    return pa.array([number if is_needed else None], pa.int64())


def _finish(job: pa.ChunkedArray, after: pa.ChunkedArray) -> pa.Array:
    table = jobs.outcome(constant(job), "finish", Passes.finish)
    jobs.end(constant(job))
    return as_one_list(table)


UDFS = [
    _begin,
    Udf("__duckcube_candidates", _candidates, pa.int64(), arrow=False),
    Udf("__duckcube_rows", _rows, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_planned", _has_planned, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_finished", _has_finished, pa.bool_(), side_effects=True),
    _between,
    refusing("__duckcube_model_rows", rows_type(TEXT_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_check_rows", rows_type(CHECK_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_audit_rows", rows_type(AUDIT_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_rival_rows", rows_type(RIVAL_ROWS), side_effects=True)(_finish),
]
