"""From a path or a stream to a typed SELECT."""

import glob
import itertools
import os
import shutil
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import IO

import duckdb

from duckcube.files.columns.casts import Wanted, select
from duckcube.files.formats import format_of
from duckcube.files.options import ReadOptions
from duckcube.files.parquet import read_parquet
from duckcube.files.records import read_json
from duckcube.files.tables import read_csv, read_workbooks
from duckcube.values.disk import is_disk_full, temporary_folder
from duckcube.values.errors import CubeError
from duckcube.values.text import first_line

DEFAULTS = ReadOptions()
IDLE_OPTIONS = {
    "CSV": ["sheet"],
    "Excel": ["encoding", "delimiter", "ragged_rows", "quotes"],
    "JSON": ["delimiter", "skip", "header_rows", "sheet", "last_line", "quotes"],
    "Parquet": [field.name for field in fields(ReadOptions) if field.name != "types"],
}

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class OpenedFile:
    sql: str  # a SELECT that can be scanned any number of times until the file is closed
    types: dict[str, str]
    notes: tuple[str, ...]  # what was mended, a line each


@contextmanager
def open_file(
    con: duckdb.DuckDBPyConnection, path: Paths, options: ReadOptions = DEFAULTS, wanted: Wanted | None = None
) -> Iterator[OpenedFile]:
    """Read a CSV, Parquet, JSON or Excel file, a glob or list of them, or a folder of Parquet files."""
    first, *others = _labels(path)
    label = f"{first} (and {len(others):,} more)" if others else first
    with ExitStack() as stack:
        with _plain_errors(label):
            source = Path(os.path.expanduser(label))
            if source.is_fifo():  # such as /dev/stdin, which can be read only once
                pipe = stack.enter_context(source.open("rb", buffering=0))  # to see a signal between reads
                opened = _read_stream(con, pipe, label, options, wanted or {}, stack)
            else:
                opened = _read(con, find_files(path), label, options, wanted or {}, _temp_paths(stack))
        yield opened


@contextmanager
def open_stream(
    con: duckdb.DuckDBPyConnection,
    stream: IO[bytes],
    options: ReadOptions = DEFAULTS,
    wanted: Wanted | None = None,
) -> Iterator[OpenedFile]:
    """Read any such file from a stream. It is spooled to a temporary file, to be scanned repeatedly."""
    with ExitStack() as stack:
        with _plain_errors("the input"):
            opened = _read_stream(con, stream, "the input", options, wanted or {}, stack)
        yield opened


@contextmanager
def _plain_errors(label: str) -> Iterator[None]:
    try:
        yield
    except duckdb.InterruptException:
        raise
    except (OSError, EOFError, zlib.error, duckdb.Error) as error:
        if is_disk_full(error):
            raise  # for the temporary folder to name its disk
        raise CubeError(f"cannot read {label}: {first_line(error)}") from error


def _temp_paths(stack: ExitStack) -> Callable[[], Path]:
    folder = cache(lambda: stack.enter_context(temporary_folder()))
    numbers = itertools.count()
    return lambda: Path(folder(), str(next(numbers)))


def _read_stream(
    con: duckdb.DuckDBPyConnection,
    stream: IO[bytes],
    label: str,
    options: ReadOptions,
    wanted: Wanted,
    stack: ExitStack,
) -> OpenedFile:
    new_temp = _temp_paths(stack)
    with (path := new_temp()).open("wb") as spool:
        shutil.copyfileobj(stream, spool)
    return _read(con, [path], label, options, wanted, new_temp)


def _labels(paths: Paths) -> list[str]:
    return [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]


def find_files(paths: Paths) -> list[Path]:
    """A file that several of them name is listed once."""
    found: dict[Path, Path] = {}
    for label in _labels(paths):
        found |= {file.resolve(): file for file in _named_files(label)}
    return list(found.values())


def _named_files(label: str) -> list[Path]:
    path = Path(os.path.expanduser(label))
    if label and path.is_dir():
        found = [file for file in path.rglob("*") if file.suffix.lower() in (".parquet", ".pq")]
        # Spark and others keep unfinished work and logs under names that start with _ or a dot.
        found = [f for f in found if f.is_file() and all(p[0] not in "_." for p in f.relative_to(path).parts)]
        if not found:
            raise CubeError(
                f"{label} is a folder with no Parquet files; name a file, or a glob: {path}/*.csv"
            )
        return sorted(found)
    if label and path.exists():
        return [path]
    found = [Path(name) for name in sorted(glob.glob(str(path), recursive=True)) if os.path.isfile(name)]
    if not found:
        raise CubeError(f"no file {'matches' if '*' in label else 'is named'} {label!r}; check the path")
    return found


def _read(
    con: duckdb.DuckDBPyConnection,
    paths: Sequence[Path],
    label: str,
    options: ReadOptions,
    wanted: Wanted,
    new_temp: Callable[[], Path],
) -> OpenedFile:
    files = {path: label if len(paths) == 1 else str(path) for path in paths}
    for path, name in files.items():
        if not path.stat().st_size:
            raise CubeError(f"{name} is empty")
    format_, *others = sorted({format_of(path) for path in paths})
    if others:
        raise CubeError(f"{label} matches both {format_} and {others[0]} files; narrow the glob")
    notes = [f"{flag} does not apply to {format_}" for flag in options.flags_among(IDLE_OPTIONS[format_])]
    if format_ == "Parquet":
        rows, columns = read_parquet(con, files, label, options)
    elif format_ == "JSON":
        rows, columns = read_json(con, files, label, options, wanted, new_temp, notes)
    else:
        read = read_workbooks if format_ == "Excel" else read_csv
        rows, columns = read(con, files, options, wanted, new_temp, notes)
    return OpenedFile(select(rows, columns), {name: c.type for name, c in columns.items()}, tuple(notes))
