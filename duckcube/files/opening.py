"""From a path or a stream to a typed SELECT."""

import glob
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import IO

import duckdb

from duckcube.files.column_types import TypedTable, cast, target_types
from duckcube.files.csv_files import read_csv
from duckcube.files.json_files import read_json
from duckcube.files.options import ReadContext, ReadOptions, WantedColumns
from duckcube.files.spellings import TypedColumn
from duckcube.files.text import InputFile, chunks
from duckcube.files.workbooks import ZIP_MARK, is_workbook, read_workbooks
from duckcube.values.disk import is_disk_full, require_whole_parquet, temporary_folder
from duckcube.values.errors import CubeError
from duckcube.values.text import first_line, sql_name, sql_paths

UNUSED_OPTIONS = {
    "CSV": ["sheet"],
    "Excel": ["encoding", "delimiter", "ragged_rows", "quotes"],
    "JSON": ["delimiter", "skip", "header_rows", "sheet", "last_line", "quotes"],
    "Parquet": [field.name for field in fields(ReadOptions) if field.name != "types"],
}

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
CSV_SUFFIXES = (".csv", ".tsv")
# An object with a key, alone or in an array, after any byte-order mark and comments.
JSON_START = re.compile(rb'[\xbb\xbf\xef\xfe\xff]*\s*((//|#|```).*\n\s*)*(\[\s*)?\{\s*"(\\.|[^"\\])*"\s*:')
NO_TABLES = {ZIP_MARK: "a zip archive", b"%PDF-": "a PDF"}

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class OpenedFile:
    sql: str  # a SELECT that can be scanned any number of times until the file is closed
    types: dict[str, str]
    notes: tuple[str, ...]  # what was mended, a line each


@contextmanager
def open_file(
    con: duckdb.DuckDBPyConnection, source: Paths | IO[bytes], options: ReadOptions, wanted: WantedColumns
) -> Iterator[OpenedFile]:
    """Read a CSV, Parquet, JSON or Excel file or stream, a glob or list of files, or a folder of Parquet."""
    first, *others = _labels(source) if isinstance(source, str | os.PathLike | Sequence) else ["the input"]
    label = f"{first} (and {len(others):,} more)" if others else first
    with _temp_paths() as new_temp:
        try:
            if not isinstance(source, str | os.PathLike | Sequence):
                paths = [_spooled(source, new_temp())]
            elif (path := Path(os.path.expanduser(label))).is_fifo():  # such as /dev/stdin
                with path.open("rb") as pipe:
                    paths = [_spooled(pipe, new_temp())]
            else:
                paths = find_files(source)
            opened = _read(ReadContext(con, options, wanted, new_temp), paths, label)
        except (OSError, EOFError, duckdb.Error) as error:
            # The temporary folder names a disk that is full.
            if isinstance(error, duckdb.InterruptException) or is_disk_full(error):
                raise
            raise CubeError(f"cannot read {label}: {first_line(error)}") from error
        yield opened


@contextmanager
def _temp_paths() -> Iterator[Callable[[], Path]]:
    """Their folder is made only when the first is asked for."""
    with ExitStack() as stack:
        folder, numbers = cache(lambda: stack.enter_context(temporary_folder())), itertools.count()
        yield lambda: Path(folder(), str(next(numbers)))


def _spooled(stream: IO[bytes], path: Path) -> Path:
    """A stream can be read only once, and a fit scans its rows again and again."""
    with path.open("wb") as spool:
        spool.writelines(chunks(stream))
    return path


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


def _read(context: ReadContext, paths: Sequence[Path], label: str) -> OpenedFile:
    files = [InputFile(path, label if len(paths) == 1 else str(path)) for path in paths]
    format_, *others = sorted(set(map(_format_of, files)))
    if others:
        raise CubeError(f"{label} matches both {format_} and {others[0]} files; narrow the glob")
    for flag in context.options.flags_among(UNUSED_OPTIONS[format_]):
        context.note(f"{flag} does not apply to {format_}")
    if format_ == "Parquet":
        rows, columns = _read_parquet(context, files, label)
    elif format_ == "JSON":
        rows, columns = read_json(context, files, label)
    else:
        rows, columns = (read_workbooks if format_ == "Excel" else read_csv)(context, files)
    listed = ", ".join(f"{column.sql} AS {sql_name(name)}" for name, column in columns.items())
    types = {name: column.type for name, column in columns.items()}
    return OpenedFile(f"SELECT {listed} FROM ({rows})", types, tuple(context.notes))


def _format_of(file: InputFile) -> str:
    """Piped input has no name, so its first bytes must be enough."""
    if not file.path.stat().st_size:
        raise CubeError(f"{file.label} is empty")
    name = file.path.name.lower().removesuffix(".gz").removesuffix(".zst")
    if name.endswith(".parquet") or file.head.startswith(b"PAR1\x15"):
        return "Parquet"
    if not file.is_compressed and is_workbook(file):
        return "Excel"
    for mark, kind in NO_TABLES.items():
        if file.head.startswith(mark):
            raise CubeError(f"{file.label} is {kind}; save the table as CSV, Parquet or JSON")
    starts_as_json = JSON_START.match(file.head.replace(b"\0", b""))  # ASCII has NULs in UTF-16 and UTF-32
    is_json = name.endswith(JSON_SUFFIXES) or (starts_as_json and not name.endswith(CSV_SUFFIXES))
    return "JSON" if is_json else "CSV"


def _read_parquet(context: ReadContext, files: Sequence[InputFile], label: str) -> TypedTable:
    """Its columns have their types already. An update judges those as it does a table's."""
    for file in files:
        require_whole_parquet(file.path, file.label)
    rows = f"SELECT * FROM read_parquet({sql_paths(file.path for file in files)}, union_by_name=true)"
    columns = {name: TypedColumn(sql_name(name), type_) for name, type_ in context.describe(rows).items()}
    if not context.first_row(f"SELECT 1 FROM ({rows})"):
        raise CubeError(f"{label} has no rows")
    for name, target in target_types(replace(context, wanted={}), list(columns)).items():
        columns[name] = cast(context, rows, name, columns[name], target)
    return TypedTable(rows, columns)
