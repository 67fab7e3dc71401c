"""What runs as SQL leads a source's rows through a task: the job is begun, given its chunks, and finished."""

import json
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from duckcube.audit.check import CHECK_ROWS, Check
from duckcube.audit.report import AUDIT_ROWS, BASELINE_ROWS, Audit, SampleBaseline
from duckcube.expr.derived import PartNamer, derived_rows
from duckcube.fitting.partitioned import PartitionedFit
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import SpooledUpdate, Stream, UpdateArguments, UpdateStart
from duckcube.learn.budget import FitContext, Progress
from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.sample import candidates, require_same_count
from duckcube.learn.tasks import SamplingTask, Task
from duckcube.model.fingerprints import fingerprint_of
from duckcube.model.layout import declared_column
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.model.queries import FittedQuery, RollupCandidate
from duckcube.model.settings import Settings
from duckcube.sql import jobs
from duckcube.sql.lookups import lookup_tables
from duckcube.sql.models import model_of
from duckcube.sql.sources import (
    definition_of,
    described_columns,
    match_columns,
    require_columns,
    require_no_pipe,
    require_unreserved,
    source_sql,
    with_unfitted,
)
from duckcube.sql.storage import TEXT_ROWS, StoredSize, parquet_size, with_text_rows
from duckcube.sql.udf import Udf, called_once, constant, rows_type
from duckcube.values.column import Column, sources_of
from duckcube.values.errors import CubeError, checking
from duckcube.values.rows import Rows
from duckcube.values.scratch import Session, read_session

_BYTES_AT_ONCE = 32_000_000
_lock = threading.Lock()  # not a task's own, since a quiet task is pickled
_one_at_a_time = threading.Lock()  # DuckDB numbers rows on many threads


class ChunkBatcher:
    """Gathers DuckDB's small chunks into batches that are worth NumPy's while, for a task."""

    def __init__(
        self,
        task: Task[Part | Sequence[Part] | pa.Table],
        columns: Sequence[Column],
        positions: Sequence[int],
        tables: LookupTables,
        namer: PartNamer | None = None,
    ) -> None:
        """`positions` in a chunk: of the columns' `sources_of`, with any `namer`'s inputs for the first."""
        self.task, self.columns, self.positions, self.namer = task, columns, positions, namer
        self.tables, self.chunks = tables, list[Sequence[pa.Array]]()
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

    def result(self) -> Part | Sequence[Part] | pa.Table:
        self._flush()
        return self.task.finish()

    def finish(self) -> pa.Table:
        if isinstance(found := self.result(), pa.Table):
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
        read = arrays[: len(self.positions)]
        if self.namer:
            read[: len(self.namer.types)] = [self.namer(read[: len(self.namer.types)])]
        rows = derived_rows(self.columns, read, self.tables)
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
        self.fingerprint = fingerprint_of(rows) if is_complete else 0
        return not is_complete

    def second(self, rows: Rows) -> None:
        more = self.check.exact.totals(rows)
        with _lock, np.errstate(all="ignore"):
            self.measured += more
            self.fingerprint = fingerprint_of(rows, self.fingerprint)
        self.progress("checking rows", min(self.measured[0, 0] / self.sample.source_rows, 1.0))

    def finish(self) -> pa.Table:
        require_same_count(self.sample, int(self.measured[0, 0]))
        return self.check.report(
            self.measured, self.fingerprint, sum(map(self.size, self.parts)), self._bytes_of
        )

    def _bytes_of(self, rows: Rows) -> int:
        """A sample would not store what it can derive."""
        columns = self.parts[0].columns
        arrays = rows.to_arrow(columns)[: sum(not column.is_computed for column in columns) or None]
        return parquet_size(pa.table(arrays, names=[str(j) for j in range(len(arrays))]))


class Beginning(NamedTuple):
    """What SQL tells a new job."""

    task: dict[str, Any]
    handle: str  # of any model that it is given
    stored_types: Sequence[str]  # of that model's `row`
    session: Session
    all_names: Sequence[str]  # of the source's columns
    names: Sequence[str]  # of those that are scanned
    types: Sequence[str]
    probes: Sequence[int]  # of their collations
    packed: Sequence[Any]  # the rows of the tables that are looked up

    @classmethod
    def read(
        cls, task: str, handle: str, stored_types: Any, session: str, definitions: Any, *columns: Any
    ) -> Self:
        own = cls(json.loads(task), handle, stored_types, read_session(session), *columns)
        require_unreserved(own.names)
        require_no_pipe(definition_of(own.task["source"], definitions or ()))
        return own

    @property
    def progress(self) -> Progress:
        return jobs.Reporter(self.task["listener"])

    def tables(self, columns: Sequence[Column]) -> LookupTables:
        return lookup_tables(columns, self.task["tables"], self.packed)

    def positions(self, columns: Sequence[Column]) -> list[int]:
        """In a chunk, of what a model with these columns reads."""
        return match_columns(sources_of(columns), self.names, self.types, self.probes)


@called_once("__duckcube_begin", pa.int64())
def _begin(*arguments: Any) -> int:
    """The number of a new job."""
    given = Beginning.read(*arguments)
    task, names, zone = given.task, given.names, given.session.time_zone
    if task["task"] == "fit":
        require_columns(task["cols"], given.all_names)
        settings, columns = _as_chosen(task, described_columns(names, given.types, given.probes))
        settings, fitted = with_unfitted(settings, given.all_names, columns).apply(columns)
        size = StoredSize(given.types[: sum(not own.is_computed for own in columns)])
        settings, tables = replace(settings, part_by=task["part_by"]), given.tables(fitted)
        context = FitContext(settings, fitted, size, given.progress, zone, tables=tables)
        if task["part_by"]:
            fit = PartitionedFit(context)
            return jobs.begin(ChunkBatcher(fit, fit.columns, [len(names), *range(len(names))], tables))
        return jobs.begin(ChunkBatcher(Fit(context), fitted, range(len(names)), tables))
    model = model_of(given.handle)
    positions, tables = given.positions(model.columns), given.tables(model.columns)
    work = _task_on(model.parts, task, StoredSize(given.stored_types), given.progress, zone, tables)
    return jobs.begin(ChunkBatcher(work, model.columns, positions, tables))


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
    candidates, queries = (
        map(RollupCandidate.from_json, task["candidates"]),
        map(FittedQuery.from_json, task["queries"]),
    )
    return replace(settings, candidates=tuple(candidates), queries=tuple(queries)), columns


def _task_on(
    parts: Sequence[Part],
    task: dict[str, Any],
    size: StoredSize,
    progress: Progress,
    zone: str,
    tables: LookupTables,
) -> Task[Any]:
    if task["task"] == "update":
        start = UpdateStart.of(parts, UpdateArguments(*task["arguments"]))
        return SpooledUpdate(partial(Stream.continuing, start, size, progress, zone, tables))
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
    return pa.repeat(jobs.advance(constant(job), "finish", methodcaller("finish")), len(job))


@called_once("__duckcube_between", pa.int64())
def _between(job: int, last_drawn: int, after: object) -> int | None:
    """The job again if it needs a second scan, or else NULL."""
    return job if jobs.outcome(job, "between", lambda batcher: batcher.between(last_drawn)) else None


def _finish(job: int, after: object) -> pa.Table:
    table = jobs.outcome(job, "finish", methodcaller("finish"))
    jobs.end(job)
    return table


_RESULTS = {"model": TEXT_ROWS, "check": CHECK_ROWS, "audit": AUDIT_ROWS, "baseline": BASELINE_ROWS}


UDFS = [
    _begin,
    Udf("__duckcube_candidates", _candidates, pa.int64(), arrow=False),
    Udf("__duckcube_rows", _rows, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_planned", _has_planned, pa.bool_(), side_effects=True),
    Udf("__duckcube_has_finished", _has_finished, pa.bool_(), side_effects=True),
    _between,
    *(called_once(f"__duckcube_{name}_rows", rows_type(rows))(_finish) for name, rows in _RESULTS.items()),
]
