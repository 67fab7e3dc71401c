"""What cube_fit, cube_update, cube_check and cube_audit do with the chunks that DuckDB hands over."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from duckcube.audit.check import Check
from duckcube.audit.report import Audit, SampleBaseline
from duckcube.expr.derived import derived_rows
from duckcube.fitting.parting import Spool, SpoolPlace
from duckcube.fitting.stream import Stream
from duckcube.learn.budget import Progress
from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.sample import require_same_count
from duckcube.learn.tasks import SamplingTask, Task
from duckcube.model.part import Part
from duckcube.sql.storage import TEXT_ROWS, StoredSize, parquet_size, with_text_rows
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.errors import checking
from duckcube.values.rows import Rows

_BYTES_AT_ONCE = 32_000_000
_lock = threading.Lock()  # not a task's own, since a quiet task is pickled
_one_at_a_time = threading.Lock()  # DuckDB 2.0 numbers rows on many threads


class Passes:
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


class Checking(SamplingTask[pa.Table]):
    """`begin` draws the questions from a sample, and the second pass finds their exact answers."""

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


@dataclass
class Updating(Task[Sequence[Part]]):
    """The rows wait until the scan is over, since nothing could interrupt work that is done within it."""

    begin: Callable[[], Stream]
    spool: Spool = field(default_factory=Spool)
    places: list[SpoolPlace] = field(default_factory=list)

    def first(self, rows: Rows, priority: Floats) -> None:
        self.places.append(self.spool.write(rows))

    def finish(self) -> Sequence[Part]:
        stream = self.begin()
        for place in self.places:
            stream.add(self.spool.read(place))
        return stream.finish()

    def close(self) -> None:
        self.spool.close()
