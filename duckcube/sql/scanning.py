"""The SQL that leads a source's rows through a task, and the UDFs that it calls.

A UDF cannot query, and the one that writes this SQL sees no column types. So the SQL itself finds
the types, begins the task, makes both scans in order, and casts the result.
"""

import json
import threading
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.audit.check import CHECK_ROWS, Check
from duckcube.audit.report import AUDIT_ROWS, BASELINE_ROWS, Audit, SampleBaseline
from duckcube.expr.derived import check_part_by, derived_rows, part_name_sql
from duckcube.fitting.partitioned import PART_NAME, PartitionedFit
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import SpooledUpdate, Stream, UpdateArguments, UpdateStart
from duckcube.learn.budget import FitContext, Progress
from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.sample import candidates, require_same_count
from duckcube.learn.tasks import SamplingTask, Task
from duckcube.model.layout import declaration, declared_column
from duckcube.model.part import Part
from duckcube.model.rollup import RollupCandidate
from duckcube.model.settings import Settings
from duckcube.plan.advice import Source
from duckcube.plan.auditing import audit_sql
from duckcube.plan.catalog import Catalog, collations_probe, columns_probe
from duckcube.sql import jobs
from duckcube.sql.models import model_of
from duckcube.sql.rounds import if_scannable, written_in_rounds
from duckcube.sql.sources import (
    COLLATION_PROBE,
    DEFINITIONS_SQL,
    ColumnArguments,
    choose,
    definition_of,
    described_columns,
    map_as_dict,
    match_columns,
    read_queries,
    require_columns,
    require_no_pipe,
    require_unreserved,
    source_of,
    source_sql,
    with_unfitted,
)
from duckcube.sql.storage import TEXT_ROWS, StoredSize, parquet_size, unfitted_inputs, with_text_rows
from duckcube.sql.udf import Udf, called_once, constant, rows_type
from duckcube.values.column import Column, kept_collation, sources_of
from duckcube.values.errors import CubeError, checking
from duckcube.values.rows import Rows
from duckcube.values.scratch import read_session
from duckcube.values.text import built_in_calls, sql_name, sql_text

NUMBER_SQL = "row_number() OVER () AS __duckcube_number"
CHECKING_SEED = 1  # not a fit's default, so that a check draws other rows than the fit saw
_ENDLESS = 2**48  # rows, of which a chunk takes one wait
_PART_BY = "\0"  # which no SQL has, in place of the user's own
_SEED_STRIDE = 0x9E3779B97F4A7C15
_BYTES_AT_ONCE = 32_000_000
_lock = threading.Lock()  # not a task's own, since a quiet task is pickled
_one_at_a_time = threading.Lock()  # DuckDB numbers rows on many threads


def may_win_sql(wanted: int | str, rows: str = "__duckcube_number") -> str:
    """Once so many rows have drawn, only a priority below `wanted` / `rows` can be among the lowest."""
    return f"__duckcube_priority * {rows} < {wanted}"


def priority_sql(seed: int) -> str:
    """The priority that a row draws for the sample, from its __duckcube_number."""
    stride = seed * _SEED_STRIDE % 2**64
    return f"hash(xor(__duckcube_number::UBIGINT, {stride}::UBIGINT)) / 2 ** 64 AS __duckcube_priority"


# Writing the SQL


def _scan_sql(source: Any, names: Sequence[str], task: dict[str, Any], seed: int, thinned: bool) -> str:
    """CTEs from the macro's __duckcube_given to __duckcube_done, whose `job` is ready to finish.

    A task's `part_by` is SQL for the name of a row's part, which the first scan gets after the columns.
    """
    table = source_sql(source)
    require_no_pipe(table)  # before DuckDB opens it
    rows = first_rows = _narrowed(table, names)
    extras = "__duckcube_priority"
    if part_by := task.get("part_by"):
        named = f"(SELECT *, {_PART_BY} AS {PART_NAME.name} FROM {table})"
        first_rows = _narrowed(named, [*names, PART_NAME.name]) if names else named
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

    def once(udf: str, *arguments: str) -> str:
        """Calls it for chunk after chunk of an endless range, until its step is over: see jobs.py."""
        call = f"{udf}((FROM __duckcube_begun), {', '.join(f'({each})' for each in arguments)}, range)"
        return f"(SELECT range FROM range({_ENDLESS}) WHERE {call} LIMIT 1)"

    planned = once(
        "__duckcube_has_planned",
        "SELECT last_drawn FROM __duckcube_sampled",
        "SELECT seen FROM __duckcube_sampled",
    )
    # The second scan of a source that is known to be empty does not wait for the plan.
    finished = once("__duckcube_has_finished", "FROM __duckcube_planned", "FROM __duckcube_scanned")
    described = json.dumps({**task, "source": source, "listener": jobs.current_listener()})
    sql = f"""
    WITH __duckcube_begun AS MATERIALIZED (
        SELECT __duckcube_value(__duckcube_begin(
            {sql_text(described)}, handle, stored_types, current_setting('TimeZone'),
            ({DEFINITIONS_SQL}),
            {_each_column("alias(COLUMNS(*))", table)}, {_each_column("alias(COLUMNS(*))", rows)},
            {_each_column("typeof(COLUMNS(*))", rows)}, {_each_column(COLLATION_PROBE, rows)}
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


def _narrowed(table: str, names: Sequence[str]) -> str:
    """To these columns, if any. Their stand-ins give a missing one our message, not the binder's."""
    chosen = ", ".join(map(sql_name, names))
    stand_ins = ", ".join(f"NULL AS {sql_name(name)}" for name in names)
    return f"(SELECT {chosen} FROM (SELECT *, {stand_ins} FROM {table}))" if names else table


def _each_column(expression: str, table: str) -> str:
    """A list of its values for the table's columns, on one row of NULLs."""
    none = f"(FROM {table} LIMIT 0) __duckcube_none"
    row = f"(SELECT __duckcube_none.* FROM (SELECT 1) LEFT JOIN {none} ON true)"
    return f"(SELECT list_value(*COLUMNS(*)) FROM (SELECT {expression} FROM {row}))"


def _finished_sql(udf: str) -> str:
    found = f"SELECT unnest(__duckcube_value({udf}(job, seen))) AS found FROM __duckcube_done"
    return f"SELECT unnest(found) FROM ({found})"


def _model_rows_sql(typed: str) -> str:
    return built_in_calls(f"""
    SELECT * REPLACE (cast_to_type("row"::JSON, (SELECT "row" FROM {typed} LIMIT 0)) AS "row")
    FROM ({_finished_sql("__duckcube_model_rows")})
    """)


@called_once("__duckcube_fit_sql", pa.string())
def _fit_sql(
    source: Any, cols: Any, derive: Any, queries: Any, part_by: Any, given: Any, *caller: Any
) -> str:
    settings = Settings.read(given | {"weights": map_as_dict(given["weights"])})
    wanted = ColumnArguments.read(cols, derive, queries)
    check_part_by(part_by, settings)
    if wanted.is_plain:
        sql = _fit_scan_sql(source, wanted.cols, settings, part_by) + _model_rows_sql("__duckcube_source")
    else:
        require_no_pipe(source_sql(source))
        sql = _chosen_fit_sql([source, astuple(wanted), part_by, settings.changed(), *caller])
    return if_scannable(source, sql)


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
    return _fit_scan_sql(source, read, settings, part_by, columns) + _model_rows_sql(typed)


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


@called_once("__duckcube_update_sql", pa.string())
def _update_sql(source: Any, given: Any) -> str:
    sql = _scan_sql(source, (), {"task": "update", "arguments": UpdateArguments.read(given)}, 0, False)
    return if_scannable(source, sql + _model_rows_sql("__duckcube_stored"))


def _report_sql(source: Any, task: str) -> str:
    scan = _scan_sql(source, (), {"task": task}, CHECKING_SEED, True)
    return scan + _finished_sql(f"__duckcube_{task}_rows")


@called_once("__duckcube_check_sql", pa.string())
def _check_sql(source: Any) -> str:
    return _report_sql(source, "check")


@called_once("__duckcube_audit_sql", pa.string())
def _audit_sql(model: Any, source: Any, queries: Any, *caller: Any) -> str:
    queries = read_queries(queries)
    return _query_audit_sql([model, source, queries, *caller]) if queries else _report_sql(source, "audit")


@written_in_rounds
def _query_audit_sql(catalog: Catalog, arguments: Any) -> str:
    model, source, queries, session, home = arguments
    share = f"FROM ({_report_sql(source, 'baseline')})"
    return audit_sql(
        queries, model, source, source_sql(source), share, catalog, read_session(session), tuple(home)
    )


# Running it


class ChunkBatcher:
    """Gathers DuckDB's small chunks into batches that are worth NumPy's while, for a task."""

    def __init__(
        self,
        task: Task[Part | Sequence[Part] | pa.Table],
        columns: Sequence[Column],
        positions: Sequence[int],
    ) -> None:
        """`positions` are those of the columns' `sources_of` in a chunk."""
        self.task, self.columns, self.positions = task, columns, positions
        self.chunks: list[Sequence[pa.Array]] = []
        self.rows = self.bytes_per_row = 0
        self.sampling = True

    def add(self, arrays: Sequence[pa.ChunkedArray]) -> None:
        """A chunk's columns, and in the first scan its priorities after them."""
        wanted = [arrays[position] for position in (*self.positions, *[-1] * self.sampling)]
        chunk = [array.chunk(0) if array.num_chunks == 1 else array.combine_chunks() for array in wanted]
        with _lock:
            self.chunks.append(chunk)
            self.rows += len(arrays[0])
            if len(self.chunks) == 1:
                self.bytes_per_row = sum(array.get_total_buffer_size() for array in chunk) // self.rows
            if (
                self.rows + len(arrays[0]) <= self.task.rows_at_once
                and self.rows * self.bytes_per_row < _BYTES_AT_ONCE
            ):
                return
            chunks, self.chunks, self.rows = self.chunks, [], 0
        self._hand_over(chunks)

    def between(self, last_drawn: int) -> bool:
        self._flush()
        self.sampling = False
        return self.task.between(last_drawn)

    def finish(self) -> pa.Table:
        self._flush()
        if isinstance(found := self.task.finish(), pa.Table):
            return found
        parts = [found] if isinstance(found, Part) else found
        return pa.concat_tables(list(map(with_text_rows, parts)) or [TEXT_ROWS.empty_table()])

    def close(self) -> None:
        self.task.close()

    def _flush(self) -> None:
        chunks, self.chunks, self.rows = self.chunks, [], 0
        with checking(lambda: None):  # rows that were half handed over could not be again
            if chunks:
                self._hand_over(chunks)

    def _hand_over(self, chunks: list[Sequence[pa.Array]]) -> None:
        arrays = [pa.chunked_array(column) for column in zip(*chunks, strict=True)]
        rows = derived_rows(self.columns, arrays[: len(self.positions)])
        if self.sampling:
            with _one_at_a_time:
                self.task.first(rows, arrays[-1].to_numpy())
        else:
            self.task.second(rows)


class CheckTask(SamplingTask[pa.Table]):
    """A check or an audit: `begin` draws questions from a sample, and the second scan answers them."""

    def __init__(
        self,
        parts: Sequence[Part],
        size: StoredSize,
        progress: Progress,
        begin: Callable[[Sequence[Part], Rows], Check | Audit | SampleBaseline],
    ) -> None:
        super().__init__(parts[0].columns)
        self.parts, self.size, self.progress, self.begin = parts, size, progress, begin

    def between(self, last_drawn: int) -> bool:
        rows, is_complete = self.draw(last_drawn).rows, self.sample.is_complete
        self.check = self.begin(self.parts, rows)
        self.rows_at_once = ROWS_AT_ONCE // 4  # since each meets hundreds of questions
        self.measured = self.check.exact.totals(rows if is_complete else rows.take(slice(0)))
        return not is_complete

    def second(self, rows: Rows) -> None:
        more = self.check.exact.totals(rows)
        with _lock, np.errstate(all="ignore"):
            self.measured += more
        self.progress("checking rows", min(self.measured[0, 0] / self.sample.source_rows, 1.0))

    def finish(self) -> pa.Table:
        require_same_count(self.sample, int(self.measured[0, 0]))
        return self.check.report(self.measured, sum(map(self.size, self.parts)), self._bytes_of)

    def _bytes_of(self, rows: Rows) -> int:
        """A sample would not store what it can derive."""
        columns = self.parts[0].columns
        arrays = rows.to_arrow(columns)[: sum(not column.derivation for column in columns) or None]
        return parquet_size(pa.table(arrays, names=[str(j) for j in range(len(arrays))]))


@called_once("__duckcube_begin", pa.int64())
def _begin(*arguments: Any) -> int:
    """The number of a new job."""
    text, handle, stored_types, zone, definitions, all_names, names, types, probes = arguments
    require_unreserved(names)
    task = json.loads(text)
    require_no_pipe(definition_of(task["source"], definitions or ()))
    progress = jobs.Reporter(task["listener"])
    if task["task"] == "fit":
        require_columns(task["cols"], all_names)
        settings, columns = _as_chosen(task, described_columns(names, types, probes))
        settings, fitted = with_unfitted(settings, all_names, columns).apply(columns)
        size = StoredSize(types[: sum(not own.derivation for own in columns)])
        context = FitContext(settings, fitted, size, progress, zone)
        if task["part_by"]:
            fit = PartitionedFit(context)
            return jobs.begin(ChunkBatcher(fit, fit.columns, [len(names), *range(len(names))]))
        return jobs.begin(ChunkBatcher(Fit(context), fitted, range(len(names))))
    model, size = model_of(handle), StoredSize(stored_types)
    positions = match_columns(sources_of(model.columns), names, types, probes)
    return jobs.begin(
        ChunkBatcher(_task_on(model.parts, task, size, progress, zone), model.columns, positions)
    )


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
    parts: Sequence[Part], task: dict[str, Any], size: StoredSize, progress: Progress, zone: str
) -> Task[Any]:
    if task["task"] == "update":
        start = UpdateStart.of(parts, UpdateArguments(*task["arguments"]))
        return SpooledUpdate(partial(Stream.continuing, start, size, progress, zone))
    if task["task"] != "audit":
        return CheckTask(parts, size, progress, Check if task["task"] == "check" else SampleBaseline)

    return CheckTask(parts, size, progress, partial(Audit, table=source_sql(task["source"]), zone=zone))


def _candidates(job: int) -> int:
    with jobs.using(job) as batcher:
        return candidates(len(batcher.columns))


def _rows(*arguments: pa.ChunkedArray) -> pa.Array:
    with jobs.using(constant(arguments[0])) as batcher:
        batcher.add(arguments[1:])
    return pa.nulls(len(arguments[0]), pa.bool_())


def _has_planned(job: pa.ChunkedArray, last_drawn: pa.ChunkedArray, *after: pa.ChunkedArray) -> pa.Array:
    last = constant(last_drawn)
    return pa.repeat(jobs.advance(constant(job), "between", lambda batcher: batcher.between(last)), len(job))


def _has_finished(job: pa.ChunkedArray, *after: pa.ChunkedArray) -> pa.Array:
    return pa.repeat(jobs.advance(constant(job), "finish", ChunkBatcher.finish), len(job))


@called_once("__duckcube_between", pa.int64())
def _between(job: int, last_drawn: int, after: object) -> int | None:
    """The job again if it needs a second scan, or else NULL."""
    return job if jobs.outcome(job, "between", lambda batcher: batcher.between(last_drawn)) else None


def _finish(job: int, after: object) -> pa.Table:
    table = jobs.outcome(job, "finish", ChunkBatcher.finish)
    jobs.end(job)
    return table


_RESULTS = {"model": TEXT_ROWS, "check": CHECK_ROWS, "audit": AUDIT_ROWS, "baseline": BASELINE_ROWS}
UDFS = [
    _fit_sql,
    _update_sql,
    _check_sql,
    _audit_sql,
    _begin,
    Udf("__duckcube_candidates", _candidates, pa.int64(), arrow=False),
    Udf("__duckcube_rows", _rows, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_planned", _has_planned, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_finished", _has_finished, pa.bool_(), side_effects=True),
    _between,
    *(called_once(f"__duckcube_{name}_rows", rows_type(rows))(_finish) for name, rows in _RESULTS.items()),
]
