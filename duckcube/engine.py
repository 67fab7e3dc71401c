"""The DuckDB connection behind the Python API, and its errors as ours."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import duckdb
import pyarrow as pa

from duckcube.model.errors import CubeError

BATCH_ROWS = 2**16

_WRAPPING = re.compile(r"^(?:[A-Za-z ]+ Error: )*(?:Python exception .*?: CubeError: )?")


@contextmanager
def own_connection() -> Iterator[duckdb.DuckDBPyConnection]:
    with plain_errors(), duckdb.connect() as con:
        # In a notebook without ipywidgets DuckDB has no bar, and refuses even to turn it off.
        with suppress(duckdb.Error):
            con.execute("SET enable_progress_bar = false")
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


def arrow_batches(relation: duckdb.DuckDBPyRelation) -> Iterator[pa.RecordBatch]:
    """Its rows, in bounded memory. Some batches may be empty."""
    read = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader
    try:
        with read(BATCH_ROWS) as reader:
            yield from reader
    except OSError as error:  # how Arrow passes on a query's failure
        raise _plain(error) from None


def _plain(error: Exception) -> BaseException:
    line = str(error).partition("\n")[0]
    if isinstance(error, duckdb.InterruptException) or re.search(
        r"Python exception .*: KeyboardInterrupt", line
    ):
        return KeyboardInterrupt()
    return CubeError(_WRAPPING.sub("", line))
