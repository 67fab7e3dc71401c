"""What cube_fit, cube_update, cube_check and cube_audit do with a source's rows.

A task sees the source at most twice: first a batch at a time, whole or thinned to a sample, and then,
if it asks, whole and on many threads at once. In both passes batches come in any order.

Its long work is in `between` and `finish`. Either may be abandoned at a checkpoint, and be called again.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pyarrow as pa

from duckcube.audit.check import Check
from duckcube.audit.report import Audit, Rival
from duckcube.expr.derived import derived_rows
from duckcube.fitting import pipeline
from duckcube.fitting.parting import Parting, Spool, SpoolPlace
from duckcube.fitting.pipeline import make_plan
from duckcube.fitting.stream import Stream
from duckcube.learn.budget import FitContext, Progress
from duckcube.learn.count import ROWS_AT_ONCE, FitPlan, Tally
from duckcube.learn.sample import Sample, Sampler, require_same_count
from duckcube.model.part import Part
from duckcube.sql.storage import TEXT_ROWS, StoredSize, parquet_size, with_text_rows
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.errors import checking
from duckcube.values.rows import Rows

_BYTES_AT_ONCE = 32_000_000
_lock = threading.Lock()  # not a task's own, since a quiet task is pickled
_one_at_a_time = threading.Lock()  # DuckDB 2.0 numbers rows on many threads


class Task(Protocol):
    rows_at_once: int  # in a batch, which an interrupt waits for

    def first(self, rows: Rows, priority: Floats) -> None:
        """Take rows of the first pass, and the priorities that they drew for the sample."""

    def between(self, last_drawn: int) -> bool:
        """Whether a second pass is needed, given the number of the first pass's last row to arrive."""

    def second(self, rows: Rows) -> None:
        """Take rows of the second pass. Must be thread-safe."""

    def finish(self) -> pa.Table: ...

    def close(self) -> None:
        """Any file that it holds."""


class Passes:
    """Gathers DuckDB's small chunks into batches that are worth NumPy's while, for a task."""

    def __init__(self, task: Task, columns: Sequence[Column], positions: Sequence[int]) -> None:
        """`positions` are those of the columns' `sources_of` in a chunk."""
        self.task, self.columns, self.positions = task, columns, positions
        self.chunks: list[Sequence[pa.Array]] = []
        self.rows = self.bytes_per_row = 0
        self.sampling = True

    def add(self, arrays: Sequence[pa.ChunkedArray]) -> None:
        """A chunk's columns, and in the first pass its priorities after them."""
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
        return self.task.finish()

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


class Sampling:
    """The first pass of a task that needs a sample."""

    rows_at_once = ROWS_AT_ONCE

    def __init__(self, columns: Sequence[Column]) -> None:
        self.sampler: Sampler | None = Sampler(columns)

    def first(self, rows: Rows, priority: Floats) -> None:
        assert self.sampler
        self.sampler.add(rows, priority)

    def draw(self, last_drawn: int) -> None:
        if self.sampler:
            self.drawn, self.sampler = self.sampler.sample(last_drawn), None  # and its copy of the rows goes

    def close(self) -> None:
        pass


class Fitting(Sampling):
    """A statement as the pipeline's Source. It cannot be asked for rows, so its scans come first."""

    def __init__(self, context: FitContext) -> None:
        super().__init__(context.columns)
        self.context, self.counted = context, 0
        self.plan: FitPlan | None = None
        self.tallies: list[Tally] = []  # those that no thread is adding to
        context.progress("sampling", None)

    def between(self, last_drawn: int) -> bool:
        self.draw(last_drawn)
        self.plan = None if self.drawn.is_complete else make_plan(self.drawn, self.context)
        if self.plan:
            self.rows_at_once = self.context.settings.method.rows_at_once(self.plan)
        return self.plan is not None

    def second(self, rows: Rows) -> None:
        assert self.plan
        with _lock:
            tally = self.tallies.pop() if self.tallies else None
        tally = tally or Tally(self.plan)
        tally.add(rows)
        with _lock:
            self.tallies.append(tally)
            self.counted += len(rows)
        self.context.progress("counting rows", min(self.counted / self.drawn.source_rows, 1.0))

    def finish(self) -> pa.Table:
        return with_text_rows(pipeline.fit(self, self.context, self.plan))

    def sample(self) -> Sample:
        return self.drawn

    def count(self, plan: FitPlan) -> Sequence[Tally]:
        return self.tallies


class Checking(Sampling):
    """`begin` draws the questions from a sample, and the second pass finds their exact answers."""

    def __init__(
        self,
        parts: Sequence[Part],
        size: StoredSize,
        progress: Progress,
        begin: Callable[[Sequence[Part], Rows], Check | Audit | Rival],
    ) -> None:
        super().__init__(parts[0].columns)
        self.parts, self.size, self.progress, self.begin = parts, size, progress, begin

    def between(self, last_drawn: int) -> bool:
        self.draw(last_drawn)
        rows, is_complete = self.drawn.rows, self.drawn.is_complete
        self.check = self.begin(self.parts, rows)
        self.rows_at_once = ROWS_AT_ONCE // 4  # since each meets hundreds of questions
        self.measured = self.check.measure(rows if is_complete else rows.take(slice(0)))
        return not is_complete

    def second(self, rows: Rows) -> None:
        more = self.check.measure(rows)
        with _lock, np.errstate(all="ignore"):
            self.measured += more
        self.progress("checking rows", min(self.measured[0, 0] / self.drawn.source_rows, 1.0))

    def finish(self) -> pa.Table:
        require_same_count(self.drawn, int(self.measured[0, 0]))
        return self.check.report(self.measured, sum(map(self.size, self.parts)), self._bytes_of)

    def _bytes_of(self, rows: Rows) -> int:
        """A sample would not store what it can derive."""
        columns = self.parts[0].columns
        arrays = rows.to_arrow(columns)[: sum(not column.derivation for column in columns) or None]
        return parquet_size(pa.table(arrays, names=[str(j) for j in range(len(arrays))]))


class _OnePass:
    rows_at_once = ROWS_AT_ONCE

    def between(self, last_drawn: int) -> bool:
        return False

    def second(self, rows: Rows) -> None:
        raise AssertionError("it reads its rows once")


@dataclass
class FittingParts(_OnePass):
    parting: Parting

    def first(self, rows: Rows, priority: Floats) -> None:
        self.parting.add(rows, priority)

    def finish(self) -> pa.Table:
        return _as_table(self.parting.finish())

    def close(self) -> None:
        self.parting.spool.close()


@dataclass
class Updating(_OnePass):
    """The rows wait until the scan is over, since nothing could interrupt work that is done within it."""

    begin: Callable[[], Stream]
    spool: Spool = field(default_factory=Spool)
    places: list[SpoolPlace] = field(default_factory=list)

    def first(self, rows: Rows, priority: Floats) -> None:
        self.places.append(self.spool.write(rows))

    def finish(self) -> pa.Table:
        stream = self.begin()
        for place in self.places:
            stream.add(self.spool.read(place))
        return _as_table(stream.finish())

    def close(self) -> None:
        self.spool.close()


def _as_table(parts: Iterable[Part]) -> pa.Table:
    return pa.concat_tables(list(map(with_text_rows, parts)) or [TEXT_ROWS.empty_table()])
