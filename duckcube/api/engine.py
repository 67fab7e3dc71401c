"""The DuckDB connection behind the Python API, and its errors as ours."""

import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress

import duckdb
import pyarrow as pa

from duckcube.learn.context import Progress
from duckcube.sql.progress import watching
from duckcube.values.errors import CubeError
from duckcube.values.text import first_line

BATCH_ROWS = 2**16
POLL_SECONDS = 0.1

_WRAPPING = re.compile(r"^(?:[A-Za-z ]+ Error: )*(?:Python exception .*?: (?:CubeError|Unsupported): )?")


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
