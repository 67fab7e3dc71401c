"""`duckcube fit`."""

import importlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

from duckcube.api.cube import headline
from duckcube.api.engine import own_connection
from duckcube.api.fitting import fit
from duckcube.cli.places import is_database, is_parquet, source_data, table_at
from duckcube.cli.statements import read_script, split
from duckcube.files.opening import find_files
from duckcube.sql.storage import has_model_columns, read_parquet
from duckcube.values.errors import CubeError
from duckcube.values.text import printable

CONNECT_SECONDS = 10


def fit_to_file(
    sources: Sequence[str], output: str, scheduler: str | None, arguments: dict[str, Any]
) -> None:
    target = Path(output).expanduser()
    _check_target(target, sources)
    if "queries" in arguments:
        arguments = arguments | {"queries": [each.sql for each in split(read_script(arguments["queries"]))]}
    with own_connection() as con, _dask_client(scheduler) as client:
        cube = fit(source_data(con, sources), client=client, **arguments)
    cube.save(target)
    summary = headline(cube._model)
    print(printable(f"Wrote {output} ({target.stat().st_size:,} bytes): {summary}"), file=sys.stderr)


def _check_target(target: Path, sources: Sequence[str]) -> None:
    """Before the fit, which may be long."""
    if target.is_dir() or str(target) == "-":
        raise CubeError(f"Cannot write the model to {str(target)!r}. Name a file, such as model.parquet.")
    if not os.access(target.resolve().parent, os.W_OK | os.X_OK):
        raise CubeError(
            f"Cannot write in the folder {str(target.parent)!r}. Create it, or choose another -o."
        )
    if is_database(target) or table_at(str(target)):
        raise CubeError(
            "-o takes a Parquet file. To keep a model in a database, use cube_fit in `duckcube shell`."
        )
    if not target.exists():
        return
    if any(os.path.samestat(target.stat(), source) for source in _source_stats(sources)):
        raise CubeError(f"{target} is part of the source, and the model would replace it. Choose another -o.")
    if target.stat().st_size and not _is_model(target):
        raise CubeError(f"{target} exists and is not a model. Choose another -o, or delete it first.")


def _source_stats(sources: Sequence[str]) -> Iterator[os.stat_result]:
    for source in sources:
        if source == "-":
            yield os.fstat(0)
        elif table := table_at(source):
            yield table.database.stat()
        else:
            yield from (path.stat() for path in find_files(source))


def _is_model(path: Path) -> bool:
    """Anything else may be the source in disguise, piped in or behind a view."""
    if not is_parquet(path):
        return False
    with own_connection() as con:
        try:
            return has_model_columns(read_parquet(con, path))
        except (duckdb.Error, CubeError):
            return False


@contextmanager
def _dask_client(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        client_type = importlib.import_module("distributed").Client
    except ImportError:
        raise CubeError("--scheduler needs Dask. Run: pip install distributed") from None
    try:
        client = client_type(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise CubeError(
            f"No Dask scheduler answers at {scheduler!r}. Give its address, such as tcp://HOST:8786."
        ) from None
    with client:
        yield client
