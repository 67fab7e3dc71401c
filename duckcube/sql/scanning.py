"""The SQL that leads a source's rows through a task, and the UDFs that it calls.

A UDF cannot query, and the one that writes this SQL sees no column types. So the SQL itself finds
the types, begins the task, makes both passes in order, and casts the result.
"""

import json
from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import pyarrow as pa

from duckcube.audit.check import CHECK_ROWS, Check
from duckcube.audit.report import AUDIT_ROWS, BASELINE_ROWS, Audit, SampleBaseline
from duckcube.expr.derived import check_part_by, part_name_sql
from duckcube.fitting.parting import PART_NAME, Parting
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import Beginning, Stream, Update
from duckcube.learn.budget import FitContext
from duckcube.learn.sample import candidates
from duckcube.learn.tasks import Task
from duckcube.model.layout import declaration, declared_column
from duckcube.model.part import Part
from duckcube.model.rollup import RollupCandidate
from duckcube.model.settings import Settings
from duckcube.plan.advice import Source
from duckcube.plan.auditing import audit_sql
from duckcube.plan.catalog import Catalog, collations_probe, columns_probe
from duckcube.sql import jobs
from duckcube.sql.choosing import Wanted, choose, read_queries, source_of, with_unfitted
from duckcube.sql.jobs import Reporter, current_watcher
from duckcube.sql.models import model_of
from duckcube.sql.passes import Checking, Passes, Updating
from duckcube.sql.rounds import if_scannable, written_in_rounds
from duckcube.sql.sources import (
    COLLATION_PROBE,
    DEFINITIONS_SQL,
    definition_of,
    described_columns,
    match_columns,
    require_columns,
    require_no_pipe,
    require_unreserved,
    source_sql,
)
from duckcube.sql.storage import TEXT_ROWS, StoredSize, unfitted_inputs
from duckcube.sql.udf import Udf, as_one_list, constant, refusing, rows_type
from duckcube.values.column import Column, kept_collation, sources_of
from duckcube.values.errors import CubeError
from duckcube.values.scratch import read_session
from duckcube.values.text import built_in_calls, sql_name, sql_text

NUMBER_SQL = "row_number() OVER () AS __duckcube_number"
CHECKING_SEED = 1  # not a fit's default, so that a check draws other rows than the fit saw
_ENDLESS = 2**48  # rows, of which a chunk takes one wait
_PART_BY = "\0"  # which no SQL has, in place of the user's own
_SEED_STRIDE = 0x9E3779B97F4A7C15


def may_win_sql(wanted: int | str, rows: str = "__duckcube_number") -> str:
    """Once so many rows have drawn, only a priority below `wanted` / `rows` can be among the lowest."""
    return f"__duckcube_priority * {rows} < {wanted}"


def priority_sql(seed: int) -> str:
    """The priority that a row draws for the sample, from its __duckcube_number."""
    stride = seed * _SEED_STRIDE % 2**64
    return f"hash(xor(__duckcube_number::UBIGINT, {stride}::UBIGINT)) / 2 ** 64 AS __duckcube_priority"


def _scan_sql(source: Any, names: Sequence[str], task: dict[str, Any], seed: int, thinned: bool) -> str:
    """CTEs from the macro's __duckcube_given to __duckcube_done, whose `job` is ready to finish.

    A task's `part_by` is SQL for the name of a row's part, which the first pass gets after the columns.
    """
    table = source_sql(source)
    require_no_pipe(table)  # before DuckDB opens it
    # With a stand-in for each name, a missing column gets our message rather than the binder's.
    chosen = ", ".join(map(sql_name, names))
    stand_ins = ", ".join(f"NULL AS {sql_name(name)}" for name in names)
    rows = f"(SELECT {chosen} FROM (SELECT *, {stand_ins} FROM {table}))" if names else table
    first_rows, extras = rows, "__duckcube_priority"
    if part_by := task.get("part_by"):
        named = f"SELECT *, {stand_ins}" if names else "SELECT *"
        named += f" FROM (SELECT *, {_PART_BY} AS {PART_NAME.name} FROM {table})"
        first_rows = f"(SELECT {chosen}, {PART_NAME.name} FROM ({named}))" if names else f"({named})"
        extras = f"{PART_NAME.name}, {extras}"
    drawn = f"SELECT *, {priority_sql(seed)} FROM (SELECT *, {NUMBER_SQL} FROM {first_rows})"
    if thinned:
        # No row passes until the job has begun, so that a refusal need not wait for the scan. Storing the
        # few that may win packs them into full chunks, since every chunk is a call into Python.
        wanted = "(SELECT __duckcube_candidates(job) FROM __duckcube_begun)"
        drawn = f"""
            WITH __duckcube_hopeful AS MATERIALIZED ({drawn} WHERE {may_win_sql(wanted)})
            FROM __duckcube_hopeful
            WHERE {may_win_sql(wanted, "(SELECT max(__duckcube_number) FROM __duckcube_hopeful)")}
        """
    columns = "*COLUMNS(lambda name: NOT starts_with(name, '__duckcube_'))"

    def one_null_row(of: str) -> str:
        none = f"(FROM {of} LIMIT 0) __duckcube_none"
        return f"(SELECT __duckcube_none.* FROM (SELECT 1) LEFT JOIN {none} ON true)"

    def each_column(expression: str, of: str) -> str:
        return f"(SELECT list_value(*COLUMNS(*)) FROM (SELECT {expression} FROM {one_null_row(of)}))"

    def once(udf: str, *arguments: str) -> str:
        """Calls it for chunk after chunk of an endless range, until its step is over: see steps.py."""
        call = f"{udf}((FROM __duckcube_begun), {', '.join(f'({each})' for each in arguments)}, range)"
        return f"(SELECT range FROM range({_ENDLESS}) WHERE {call} LIMIT 1)"

    planned = once(
        "__duckcube_has_planned",
        "SELECT last_drawn FROM __duckcube_sampled",
        "SELECT seen FROM __duckcube_sampled",
    )
    # The second scan of a source that is known to be empty does not wait for the plan.
    finished = once("__duckcube_has_finished", "FROM __duckcube_planned", "FROM __duckcube_scanned")
    described = json.dumps({**task, "source": source, "watcher": current_watcher()})
    sql = f"""
    WITH __duckcube_begun AS MATERIALIZED (
        SELECT __duckcube_value(__duckcube_begin(
            {sql_text(described)}, handle, stored_types, current_setting('TimeZone'),
            ({DEFINITIONS_SQL}),
            {each_column("alias(COLUMNS(*))", table)}, {each_column("alias(COLUMNS(*))", rows)},
            {each_column("typeof(COLUMNS(*))", rows)}, {each_column(COLLATION_PROBE, rows)}
        )) AS job FROM __duckcube_given
    ), __duckcube_sampled AS MATERIALIZED (
        SELECT count(__duckcube_rows((FROM __duckcube_begun), {columns}, {extras})) AS seen,
            coalesce(max(__duckcube_number), 0) AS last_drawn
        FROM ({drawn})
    ), __duckcube_planned AS MATERIALIZED (
        SELECT __duckcube_value(__duckcube_between(job, last_drawn, {planned})) AS __duckcube_job
        FROM __duckcube_begun, __duckcube_sampled
    ), __duckcube_scanned AS MATERIALIZED (
        SELECT count(__duckcube_rows(__duckcube_job, {columns})) AS seen
        FROM {rows}, (FROM __duckcube_planned WHERE __duckcube_job IS NOT NULL)
    ), __duckcube_done AS (SELECT job, {finished} AS seen FROM __duckcube_begun),
    __duckcube_source AS (SELECT __duckcube_row AS "row" FROM (FROM {rows} LIMIT 0) __duckcube_row)
    """
    return built_in_calls(sql).replace(_PART_BY, part_by or "")


def _finished_sql(udf: str) -> str:
    found = f"SELECT unnest(__duckcube_value({udf}(job, seen))) AS found FROM __duckcube_done"
    return f"SELECT unnest(found) FROM ({found})"


def _model_rows_sql(typed: str) -> str:
    return built_in_calls(f"""
    SELECT * REPLACE (cast_to_type("row"::JSON, (SELECT "row" FROM {typed} LIMIT 0)) AS "row")
    FROM ({_finished_sql("__duckcube_model_rows")})
    """)


@refusing("__duckcube_fit_sql", pa.string())
def _fit_sql(*arguments: pa.ChunkedArray) -> pa.Array:
    source, cols, derive, queries, part_by, given, *caller = map(constant, arguments)
    if isinstance(given["weights"], list) and all(isinstance(pair, tuple) for pair in given["weights"]):
        given["weights"] = dict(given["weights"])  # a MAP
    settings, wanted = Settings.read(given), Wanted.read(cols, derive, queries)
    check_part_by(part_by, settings)
    if wanted.is_plain:
        sql = _fit_scan_sql(source, wanted.cols, settings, part_by) + _model_rows_sql("__duckcube_source")
    else:
        require_no_pipe(source_sql(source))
        sql = _chosen_fit_sql([source, astuple(wanted), part_by, settings.changed(), *caller])
    return pa.array([if_scannable(source, sql)])


def _fit_scan_sql(
    source: Any, names: Sequence[str], settings: Settings, part_by: str | None, chosen: Sequence[Column] = ()
) -> str:
    task: dict[str, Any] = {"task": "fit", "settings": settings.changed(), "cols": names}
    task["part_by"] = part_by and part_name_sql(part_by, chosen)
    if chosen:
        task |= {"candidates": settings.candidates, "columns": list(map(declaration, chosen))}
    return _scan_sql(source, names, task, settings.seed, thinned=not part_by)


@written_in_rounds
def _chosen_fit_sql(catalog: Catalog, arguments: Any) -> str:
    """The columns are chosen now, since the result's type depends on them."""
    source, wanted, part_by, given, session, home = arguments
    described = _described_source(catalog, source_sql(source))
    settings, columns = choose(
        Wanted(*wanted), Settings.read(given), source, described, catalog, read_session(session), tuple(home)
    )
    read = [column.name for column in sources_of(columns)]
    return _fit_scan_sql(source, read, settings, part_by, columns) + _model_rows_sql(
        _typed_row(source, columns)
    )


def _described_source(catalog: Catalog, table: str) -> Source:
    catalog.require([columns_probe(rows := f"FROM {table}"), collations_probe(rows)])
    if catalog.lacks_table(rows):
        rows = f"FROM {catalog.stand_in(table)}"
    (names, types), collations = zip(*catalog.columns(rows), strict=True), catalog.collations(rows)
    return source_of(names, types, [kept_collation(collations.get(name, "")) for name in names])


def _typed_row(source: str, columns: Sequence[Column]) -> str:
    """No rows, in the type of the model's `row`."""
    fields = [
        f"NULL::{own.sql_type} AS {sql_name(own.name)}" if own.derivation else sql_name(own.name)
        for own in columns
    ]
    fields += [
        f"{sql_name(own.name)} AS {sql_name(field)}" for field, own in unfitted_inputs(columns).items()
    ]
    rows = f"SELECT {', '.join(fields)} FROM {source_sql(source)} LIMIT 0"
    return f'(SELECT __duckcube_row AS "row" FROM ({rows}) __duckcube_row)'


@refusing("__duckcube_update_sql", pa.string())
def _update_sql(*arguments: pa.ChunkedArray) -> pa.Array:
    source, given = map(constant, arguments)
    sql = _scan_sql(source, (), {"task": "update", "arguments": Update.read(given)}, 0, False)
    return pa.array([if_scannable(source, sql + _model_rows_sql("__duckcube_stored"))])


@refusing("__duckcube_check_sql", pa.string())
def _check_sql(source: pa.ChunkedArray) -> pa.Array:
    return pa.array(
        [
            _scan_sql(constant(source), (), {"task": "check"}, CHECKING_SEED, True)
            + _finished_sql("__duckcube_check_rows")
        ]
    )


@refusing("__duckcube_audit_sql", pa.string())
def _audit_sql(*arguments: pa.ChunkedArray) -> pa.Array:
    model, source, queries, *caller = map(constant, arguments)
    if queries := read_queries(queries):
        return pa.array([_query_audit_sql([model, source, queries, *caller])])
    return pa.array(
        [
            _scan_sql(source, (), {"task": "audit"}, CHECKING_SEED, True)
            + _finished_sql("__duckcube_audit_rows")
        ]
    )


@written_in_rounds
def _query_audit_sql(catalog: Catalog, arguments: Any) -> str:
    model, source, queries, session, home = arguments
    scan = _scan_sql(source, (), {"task": "baseline"}, CHECKING_SEED, True)
    share = f"FROM ({scan} {_finished_sql('__duckcube_baseline_rows')})"
    return audit_sql(
        queries, model, source, source_sql(source), share, catalog, read_session(session), tuple(home)
    )


_WRITING_UDFS = [_fit_sql, _update_sql, _check_sql, _audit_sql]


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
            passes = Passes(parting, parting.columns, [len(names), *range(len(names))])
        else:
            passes = Passes(Fit(context), fitted, range(len(names)))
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
    return replace(settings, candidates=tuple(map(RollupCandidate.from_json, task["candidates"]))), columns


def _task_on(
    parts: Sequence[Part], task: dict[str, Any], size: StoredSize, progress: Reporter, zone: str
) -> Task[Any]:
    if task["task"] == "update":
        beginning = Beginning.of(parts, Update(*task["arguments"]))
        return Updating(partial(Stream.continuing, beginning, size, progress, zone))
    if task["task"] == "check":
        return Checking(parts, size, progress, Check)
    if task["task"] == "baseline":
        return Checking(parts, size, progress, SampleBaseline)
    return Checking(parts, size, progress, partial(Audit, table=source_sql(task["source"]), zone=zone))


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


_SCANNING_UDFS = [
    _begin,
    Udf("__duckcube_candidates", _candidates, pa.int64(), arrow=False),
    Udf("__duckcube_rows", _rows, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_planned", _has_planned, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_finished", _has_finished, pa.bool_(), side_effects=True),
    _between,
    refusing("__duckcube_model_rows", rows_type(TEXT_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_check_rows", rows_type(CHECK_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_audit_rows", rows_type(AUDIT_ROWS), side_effects=True)(_finish),
    refusing("__duckcube_baseline_rows", rows_type(BASELINE_ROWS), side_effects=True)(_finish),
]


UDFS = [*_WRITING_UDFS, *_SCANNING_UDFS]
