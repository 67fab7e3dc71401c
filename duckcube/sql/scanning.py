"""The SQL that leads a source's rows through a task. sql/batching.py has the UDFs that it calls.

A UDF cannot query, and the one that writes this SQL sees no column types. So the SQL itself finds
the types, begins the task, makes both scans in order, and casts the result.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple
from typing import Any

import pyarrow as pa

from duckcube.expr.derived import check_part_by, part_name_sql
from duckcube.fitting.stream import UpdateArguments
from duckcube.model.layout import declaration
from duckcube.model.settings import Settings
from duckcube.plan.advice import Source
from duckcube.plan.auditing import audit_sql
from duckcube.plan.catalog import Catalog, Unbound, collations_probe, columns_probe, rows_sql
from duckcube.plan.origins import FileFinder, find_origin
from duckcube.sql import jobs
from duckcube.sql.censuses import NUMBER_SQL, CensusSql
from duckcube.sql.lookups import TableTypes, packed_sql, tables_of_model, tables_to_read
from duckcube.sql.rounds import if_scannable, written_in_rounds
from duckcube.sql.sources import (
    COLLATION_PROBE,
    DEFINITIONS_SQL,
    ColumnArguments,
    choose,
    map_as_dict,
    narrowed,
    read_queries,
    require_no_pipe,
    source_of,
    source_path,
    source_sql,
)
from duckcube.sql.storage import lookup_fields, unfitted_inputs
from duckcube.sql.udf import called_once
from duckcube.values.column import PART_NAME, Column, kept_collation, lookups_of, sources_of
from duckcube.values.scratch import read_session
from duckcube.values.text import built_in_calls, sql_name, sql_text

CHECKING_SEED = 1  # not a fit's default, so that a check draws other rows than the fit saw
NUMBER_AS_PRIORITY = "__duckcube_number::DOUBLE AS __duckcube_priority"  # as a PartsRefit takes it
_ENDLESS = 2**48  # rows, of which a chunk takes one wait
_PART_BY = "\0"  # which no SQL has, in place of the user's own
_COLUMNS = "*COLUMNS(lambda name: NOT starts_with(name, '__duckcube_'))"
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

    A task's `part_name` is SQL for the name of a row's part, which the first scan gets after the columns.
    """
    table = source_sql(source)
    rows = first_rows = narrowed(table, names)
    extras = ""
    if part_name := task.get("part_name"):
        named = f"(SELECT *, {_PART_BY} AS {PART_NAME.name} FROM {table})"
        first_rows = narrowed(named, [*names, PART_NAME.name]) if names else named
        extras = f"{PART_NAME.name}, "
    drawn = drawn_sql(f"SELECT *, {NUMBER_SQL} FROM {first_rows}", seed)
    sampled = first_scan_sql("__duckcube_begun", thinned_sql(drawn) if thinned else drawn, extras)
    begun = f"""
        SELECT __duckcube_value(__duckcube_begin({task_sql(source, task, rows)})) AS job FROM __duckcube_given
    """
    sql = f"""
    WITH __duckcube_begun AS MATERIALIZED ({begun}), {scans_sql(sampled, rows)},
    __duckcube_source AS (SELECT __duckcube_row AS "row" FROM (FROM {rows} LIMIT 0) __duckcube_row)
    """
    return built_in_calls(sql).replace(_PART_BY, part_name or "")


def task_sql(source: Any, task: dict[str, Any], rows: str) -> str:
    """The arguments that begin a job, as a `Beginning` has them."""
    require_no_pipe(table := source_sql(source))  # before DuckDB opens it
    described = json.dumps({**task, "source": source, "listener": jobs.current_listener()})
    return f"""
        {sql_text(described)}, handle, stored_types, __duckcube_query_session(), ({DEFINITIONS_SQL}),
        {_each_column("alias(COLUMNS(*))", table)}, {_each_column("alias(COLUMNS(*))", rows)},
        {_each_column("typeof(COLUMNS(*))", rows)}, {_each_column(COLLATION_PROBE, rows)},
        {packed_sql(task.get("tables", {}))}
    """


def drawn_sql(numbered: str, seed: int) -> str:
    return f"SELECT *, {priority_sql(seed)} FROM ({numbered})"


def thinned_sql(drawn: str) -> str:
    """No row passes until the job has begun, so that a refusal need not wait for the scan.

    Storing the few that may win packs them into full chunks, since every chunk is a call into Python.
    """
    wanted = "(SELECT __duckcube_candidates(job) FROM __duckcube_begun)"
    return f"""
        WITH __duckcube_hopeful AS MATERIALIZED ({drawn} WHERE {may_win_sql(wanted)})
        FROM __duckcube_hopeful
        WHERE {may_win_sql(wanted, "(SELECT max(__duckcube_number) FROM __duckcube_hopeful)")}
    """


def first_scan_sql(job: str, drawn: str, extras: str = "") -> str:
    """A query that hands these rows to the job in the table of that name."""
    handed = f"__duckcube_rows((SELECT job FROM {job}), {_COLUMNS}, {extras}__duckcube_priority)"
    return f"SELECT count({handed}) AS seen, coalesce(max(__duckcube_number), 0) AS last_drawn FROM ({drawn})"


def step_sql(udf: str, job: str, *after: str) -> str:
    """Calls it for chunk after chunk of an endless range, until its step is over: see jobs.py."""
    call = f"{udf}((SELECT job FROM {job}), {', '.join(f'({each})' for each in after)}, range)"
    return f"(SELECT range FROM range({_ENDLESS}) WHERE {call} LIMIT 1)"


def scans_sql(sampled: str, rows: str) -> str:
    """CTEs from __duckcube_begun on, given a `first_scan_sql` and the second scan's rows."""
    drawn = (f"SELECT {own} FROM __duckcube_sampled" for own in ("last_drawn", "seen"))
    planned = step_sql("__duckcube_has_planned", "__duckcube_begun", *drawn)
    # The second scan of a source that is known to be empty does not wait for the plan.
    scanned = "FROM __duckcube_planned", "FROM __duckcube_scanned"
    finished = step_sql("__duckcube_has_finished", "__duckcube_begun", *scanned)
    return f"""
    __duckcube_sampled AS MATERIALIZED ({sampled}), __duckcube_planned AS MATERIALIZED (
        SELECT __duckcube_value(__duckcube_between(job, last_drawn, {planned})) AS __duckcube_job
        FROM __duckcube_begun, __duckcube_sampled
    ), __duckcube_scanned AS MATERIALIZED (
        SELECT count(__duckcube_rows(__duckcube_job, {_COLUMNS})) AS seen
        FROM {rows}, (FROM __duckcube_planned WHERE __duckcube_job IS NOT NULL)
    ), __duckcube_done AS (SELECT job, {finished} AS seen FROM __duckcube_begun)
    """


def _each_column(expression: str, table: str) -> str:
    """A list of its values for the table's columns, on one row of NULLs."""
    none = f"(FROM {table} LIMIT 0) __duckcube_none"
    row = f"(SELECT __duckcube_none.* FROM (SELECT 1) LEFT JOIN {none} ON true)"
    return f"(SELECT list_value(*COLUMNS(*)) FROM (SELECT {expression} FROM {row}))"


def _finished_sql(udf: str) -> str:
    found = f"SELECT unnest(__duckcube_value({udf}(job, seen))) AS found FROM __duckcube_done"
    return f"SELECT unnest(found) FROM ({found})"


def model_rows_sql(typed: str, may_lack_fields: bool = False) -> str:
    """A stored table's `row` may have fields for lookups that its model is read without."""
    no_row, row = f'(SELECT "row" FROM {typed} LIMIT 0)', '"row"::JSON'
    if may_lack_fields:
        fields = f'(SELECT "row".* FROM (SELECT {no_row} AS "row")) __duckcube_fields'
        nulls = f"(SELECT to_json(__duckcube_fields) FROM {fields})"
        filled = f"json_merge_patch({nulls}, json_merge_patch('{{}}', {row}))"  # a patch's NULL drops its key
        row = f"CASE WHEN len(json_keys({row})) < len(json_keys({nulls})) THEN {filled} ELSE {row} END"
    return built_in_calls(f"""
    SELECT * REPLACE (cast_to_type({row}, {no_row}) AS "row") FROM ({_finished_sql("__duckcube_model_rows")})
    """)


@called_once("__duckcube_fit_sql", pa.string())
def _fit_sql(
    source: Any, cols: Any, derive: Any, queries: Any, part_by: Any, given: Any, *caller: Any
) -> str:
    settings = Settings.read(given | {"weights": map_as_dict(given["weights"])})
    wanted = ColumnArguments.read(cols, derive, queries)
    check_part_by(part_by, settings)
    if wanted.is_plain:
        sql = _fit_scan_sql(source, wanted.cols, settings, part_by, (), {}) + model_rows_sql(
            "__duckcube_source"
        )
        sql = _with_census([source, wanted.cols, caller[0], sql])
    else:
        require_no_pipe(source_sql(source))
        sql = _chosen_fit_sql([source, astuple(wanted), part_by, settings.changed(), *caller])
    return if_scannable(source, sql)


def _fit_scan_sql(
    source: Any,
    names: Sequence[str],
    settings: Settings,
    part_by: str | None,
    chosen: Sequence[Column],
    tables: TableTypes,
) -> str:
    task: dict[str, Any] = {"task": "fit", "settings": settings.changed(), "cols": names, "tables": tables}
    task |= {"part_by": part_by, "part_name": part_by and part_name_sql(part_by, chosen)}
    if chosen:
        task |= {
            "candidates": settings.candidates,
            "queries": settings.queries,
            "columns": list(map(declaration, chosen)),
        }
    return _scan_sql(source, names, task, settings.seed, thinned=not part_by)


@written_in_rounds
def _chosen_fit_sql(catalog: Catalog, arguments: Any) -> str:
    """The columns are chosen now, since the result's type depends on them."""
    source, wanted, part_by, given, session, home = arguments
    described = _described_source(catalog, source_sql(source))
    settings, columns = choose(
        ColumnArguments(*wanted),
        Settings.read(given),
        source,
        described,
        catalog,
        read_session(session),
        tuple(home),
    )
    read = [column.name for column in sources_of(columns)]
    typed = _typed_row(source, columns)
    tables = tables_to_read(lookups_of(columns).values(), {own.name.lower() for own in columns}, catalog)
    sql = _fit_scan_sql(source, read, settings, part_by, columns, tables) + model_rows_sql(typed)
    return _with_census([source, read, session, sql])


@written_in_rounds
def _with_census(catalog: Catalog, arguments: Any) -> str:
    """A fit of Parquet files also takes each one's, which is quick, and spares the first answer that."""
    source, names, session, sql = arguments
    finder, path = FileFinder(catalog, read_session(session)), source_path(source)
    with suppress(Unbound):
        if finder.rows_of(path) and all(own.endswith(".parquet") for own in finder.files):
            types = dict(catalog.columns(rows_sql(path)))
            origin = find_origin(path, types, names or types, catalog, finder.session)
            if origin.declared:
                return f"FROM ({sql}) WHERE ({CensusSql(origin, catalog).survey()}) IS NOT NULL"
    return str(sql)


def _described_source(catalog: Catalog, table: str) -> Source:
    catalog.require([columns_probe(rows := f"FROM {table}"), collations_probe(rows)])
    if catalog.lacks_table(rows):
        rows = f"FROM {catalog.stand_in(table)}"
    (names, types), collations = zip(*catalog.columns(rows), strict=True), catalog.collations(rows)
    return source_of(names, types, [kept_collation(collations.get(name, "")) for name in names])


def _typed_row(source: str, columns: Sequence[Column]) -> str:
    """No rows, in the type of the model's `row`."""
    fields = [
        f"NULL::{own.plain_type} AS {sql_name(own.name)}" if own.is_computed else sql_name(own.name)
        for own in columns
    ]
    fields += [
        f"{sql_name(own.name)} AS {sql_name(field)}" for field, own in unfitted_inputs(columns).items()
    ]
    fields += [f"NULL::BOOLEAN AS {sql_name(field)}" for field in lookup_fields(columns)]
    rows = f"SELECT {', '.join(fields)} FROM {source_sql(source)} LIMIT 0"
    return f'(SELECT __duckcube_row AS "row" FROM ({rows}) __duckcube_row)'


@called_once("__duckcube_update_sql", pa.string())
def _update_sql(model: Any, source: Any, given: Any) -> str:
    require_no_pipe(source_sql(source))
    return if_scannable(source, _planned_update([model, source, UpdateArguments.read(given)]))


@written_in_rounds
def _planned_update(catalog: Catalog, arguments: Any) -> str:
    model, source, given = arguments
    task = {"task": "update", "arguments": given, "tables": tables_of_model(model, catalog)}
    return _scan_sql(source, (), task, 0, False) + model_rows_sql("__duckcube_stored", may_lack_fields=True)


def _report_sql(model: Any, source: Any, task: str, catalog: Catalog) -> str:
    scan = _scan_sql(
        source, (), {"task": task, "tables": tables_of_model(model, catalog)}, CHECKING_SEED, True
    )
    return scan + _finished_sql(f"__duckcube_{task}_rows")


@written_in_rounds
def _planned_report(catalog: Catalog, arguments: Any) -> str:
    model, source, task = arguments
    return _report_sql(model, source, task, catalog)


@called_once("__duckcube_check_sql", pa.string())
def _check_sql(model: Any, source: Any) -> str:
    return _planned_report([model, source, "check"])


@called_once("__duckcube_audit_sql", pa.string())
def _audit_sql(model: Any, source: Any, queries: Any, *caller: Any) -> str:
    queries = read_queries(queries)
    return (
        _query_audit_sql([model, source, queries, *caller])
        if queries
        else _planned_report([model, source, "audit"])
    )


@written_in_rounds
def _query_audit_sql(catalog: Catalog, arguments: Any) -> str:
    model, source, queries, session, home = arguments
    share = f"FROM ({_report_sql(model, source, 'baseline', catalog)})"
    return audit_sql(
        queries, model, source, source_sql(source), share, catalog, read_session(session), tuple(home)
    )


UDFS = [_fit_sql, _update_sql, _check_sql, _audit_sql]
