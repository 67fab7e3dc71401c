"""The Python API's connections: the user's, and ours with its errors made plain; and a model in memory."""

import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import duckdb
import pyarrow as pa

from duckcube.learn.budget import Progress
from duckcube.model.part import Part
from duckcube.sql.jobs import watching
from duckcube.sql.register import add_macros, register
from duckcube.sql.storage import require_model_columns, row_types, typed_columns, write_parquet
from duckcube.storage import write_part
from duckcube.values.disk import temporary_folder
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, first_line

Connection = duckdb.DuckDBPyConnection
BATCH_ROWS = 2**16
POLL_SECONDS = 0.1
_WRAPPING = re.compile(r"^(?:[A-Za-z ]+ Error: )*(?:Python exception .*?: (?:CubeError|Unsupported): )?")


def connect(*arguments: Any, **options: Any) -> Connection:
    """`duckdb.connect`, with every duckcube function on the connection and on each of its cursors."""
    con = duckdb.connect(*arguments, **options)
    register(con)
    return _registering(con)


class _Registering(Connection):
    __slots__ = ()

    def cursor(self) -> Connection:
        return _ready(Connection.cursor(self))

    duplicate = cursor


def _ready(cursor: Connection) -> Connection:
    add_macros(cursor)
    return _registering(cursor)


def _registering(con: Connection) -> Connection:
    """DuckDB makes connections only of its own class, so ours is put on afterwards."""
    con.__class__ = _Registering
    return con


def quiet_connection() -> duckdb.DuckDBPyConnection:
    con = duckdb.connect()
    # In a notebook without ipywidgets DuckDB has no bar, and refuses even to turn it off.
    with suppress(duckdb.Error):
        con.execute("SET enable_progress_bar = false")
    return con


@contextmanager
def own_connection() -> Iterator[duckdb.DuckDBPyConnection]:
    with plain_errors(), quiet_connection() as con:
        yield con


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        raise _plain(error) from None
    except RuntimeError as error:
        if str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise


def run_interruptibly(con: duckdb.DuckDBPyConnection, work: Callable[[], object], progress: Progress) -> None:
    """Run statements on another thread. DuckDB sees Ctrl-C only between UDF calls, and one may be long."""
    stopped = threading.Event()

    def report(stage: str, done: float | None) -> None:
        if stopped.is_set():
            raise CubeError("The fit was interrupted.")
        progress(stage, done)

    with ThreadPoolExecutor(1) as pool, ExitStack() as on_exit:
        on_exit.callback(stopped.set)
        running = pool.submit(watching(report)(work))
        try:
            # A wait without a timeout would sleep through the signal on Windows, or once Polars is loaded.
            while not wait([running], POLL_SECONDS).done:
                pass
        except KeyboardInterrupt:
            stopped.set()
            while not running.done():
                with suppress(KeyboardInterrupt):
                    con.interrupt()
                    wait([running], POLL_SECONDS)
            raise KeyboardInterrupt("Cancelled." if running.exception() else "It had finished.") from None
    running.result()


def arrow_batches(relation: duckdb.DuckDBPyRelation) -> Iterator[pa.RecordBatch]:
    """Its rows, in bounded memory. Some batches may be empty."""
    try:
        with relation.to_arrow_reader(BATCH_ROWS) as reader:
            yield from reader
    except OSError as error:  # how Arrow passes on a query's failure
        raise _plain(error) from None


def _plain(error: Exception) -> BaseException:
    line = first_line(error)
    if isinstance(error, duckdb.InterruptException) or re.search(
        r"Python exception .*: KeyboardInterrupt", line
    ):
        return KeyboardInterrupt()
    hint = re.search(r"(?m)^Did you mean .*", str(error))
    return CubeError(_WRAPPING.sub("", line) + (f" {hint[0]}" if hint else ""))


@dataclass(frozen=True)
class Stored:
    """Rows keep their order and their SQL types, since the size of the file depends on both."""

    table: pa.Table
    row_types: dict[str, str]

    @classmethod
    def of_relation(cls, relation: duckdb.DuckDBPyRelation) -> Self:
        require_model_columns(relation)
        # Arrow cannot carry every 128-bit integer. Neither can Parquet, so the format allows for doubles.
        row_types = {
            name: "DOUBLE" if str(field) in ("HUGEINT", "UHUGEINT") else str(field)
            for name, field in relation.types[relation.columns.index("row")].children
        }
        with plain_errors():
            return cls(relation.project(typed_columns(row_types)).to_arrow_table(), row_types)

    @classmethod
    def of_parts(cls, parts: Sequence[Part], types: Sequence[str]) -> Self:
        fields = typed_columns(row_types(parts[0].columns, types))
        table = pa.concat_tables(map(write_part, parts), promote_options="permissive")
        with own_connection() as con:
            return cls.of_relation(con.from_arrow(table).project(fields))

    def save(self, path: str | os.PathLike[str]) -> None:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        try:
            if target.exists() and not target.is_file():
                raise OSError("it is not a regular file")
            # Beside the target, so that the rename is atomic. A folder leaves the file its usual permissions.
            with temporary_folder(target.parent) as folder:
                draft = folder / "draft"
                write_parquet(self.table, typed_columns(self.row_types), draft)
                with draft.open("rb+") as written:
                    os.fsync(written.fileno())
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
        except (OSError, duckdb.Error) as error:
            cause = (getattr(error, "strerror", None) or first_line(error)).rstrip(".")
            raise CubeError(
                f"Cannot save the model as {brief(os.fspath(path), 200)!r}: {cause}. Choose another path."
            ) from None
