"""What a command reads: models, sources and scripts, in files, on standard input or in DATABASE:TABLE."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from duckcube.api.connections import own_connection
from duckcube.files.text import chunks
from duckcube.sql.register import register
from duckcube.sql.sources import source_sql
from duckcube.sql.storage import naming_models, read_parquet, require_model_columns
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_name, sql_text

_TOKEN = re.compile(
    r"""
      (?P<blank> \s+ | --[^\r\n]* )
    | (?P<comment> /\* )
    | [eE]' (?:[^'\\] | \\. | '')*+ (?:'|\\?\Z)
    | ' [^']*+ '?
    | " [^"]*+ "?
    | (?P<tag> \$ (?:[^\W\d]\w*)? \$ ) .*? (?:(?P=tag)|\Z)
    | \w[\w$]*
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
_DOT_COMMAND = re.compile(r"\.[^\r\n;]*")
_COMMENT_MARK = re.compile(r"/\*|\*/")


class DatabaseTable(NamedTuple):
    database: Path
    name: str


def _has_mark(path: Path, offset: int, mark: bytes) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(offset + len(mark))[offset:] == mark
    except OSError:
        return False


def is_database(path: Path) -> bool:
    return _has_mark(path, 8, b"DUCK")


def is_parquet(path: Path) -> bool:
    return _has_mark(path, 0, b"PAR1")


def table_at(place: str) -> DatabaseTable | None:
    """The table that DATABASE:TABLE names. Any other text is a path, even with a colon in it."""
    if is_database(Path(place)):
        raise CubeError(f"{place} is a database. Name one of its tables, as in {place}:sales.")
    for colon in (at for at, character in enumerate(place) if character == ":"):
        if is_database(database := Path(place[:colon]).expanduser()):
            return DatabaseTable(database, place[colon + 1 :])
    return None


def read_table(con: duckdb.DuckDBPyConnection, table: DatabaseTable) -> duckdb.DuckDBPyRelation:
    """Attach its database for reading, as the current one, in which its views expect to be."""
    path = table.database.resolve()
    # Views may use the name that DuckDB gives the database by default, so keep that if it is free.
    attached = dict(con.execute("SELECT path, database_name FROM duckdb_databases()").fetchall())
    if str(path) not in attached:
        taken = {"memory", "main", "system", "temp", *attached.values()}
        name = path.name.lstrip(".").partition(".")[0]
        attached[str(path)] = name if name.lower() not in taken else f"{name}_db"
        con.execute(f"ATTACH {sql_text(str(path))} AS {sql_name(attached[str(path)])} (READ_ONLY)")
    con.execute(f"USE {sql_name(attached[str(path)])}")
    return con.sql(f"FROM {source_sql(table.name)}")


def source_data(con: duckdb.DuckDBPyConnection, sources: Sequence[str]) -> Any:
    """What `duckcube.fit` takes."""
    tables = [table for table in map(table_at, sources) if table]
    if len(sources) > 1 and (tables or "-" in sources):
        raise CubeError("Only files can be read together. Give - or DATABASE:TABLE alone.")
    if tables:
        return read_table(con, tables[0])
    if sources[0] == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise CubeError("Nothing is piped to standard input. Pipe rows in, or name a file.")
        return sys.stdin.buffer
    return sources[0] if len(sources) == 1 else list(sources)


@contextmanager
def model_connection(place: str) -> Iterator[duckdb.DuckDBPyConnection]:
    """A registered connection in which the model is the temporary table `cube`."""
    with own_connection() as con:
        if table := table_at(place):
            with naming_models(con, [table.name]):
                rows = read_table(con, table)
        elif is_parquet(path := Path(place).expanduser()):
            rows = read_parquet(con, path)
        elif path.exists():
            raise CubeError(f"{place} is not a model's Parquet file. Make one with `duckcube fit`.")
        else:
            raise CubeError(f"There is no file {place!r}. Name a model's Parquet file, or DATABASE:TABLE.")
        require_model_columns(rows)
        con.execute(f"CREATE TEMP TABLE cube AS {rows.sql_query()}")
        con.execute("USE memory")
        register(con)
        yield con


def read_script(path: str | None) -> str:
    """From standard input, if there is no path."""
    script = b"".join(chunks(sys.stdin.buffer)) if path is None else Path(path).expanduser().read_bytes()
    try:
        return script.decode(json.detect_encoding(script))
    except UnicodeDecodeError:
        raise CubeError(f"{path or 'The input'} is not UTF-8 text. Save it as UTF-8.") from None


class ScriptStatement(NamedTuple):
    sql: str
    line: int
    closed: bool  # by a semicolon; a dot command needs none


def split(script: str) -> Iterator[ScriptStatement]:
    """DuckDB's parser cannot say where statements end: it rejects a script whole, and unfinished input."""
    start: int | None = None
    at = counted = 0
    line = 1
    while token := _TOKEN.match(script, at):
        comment_end = _comment_end(script, at) if token["comment"] else None
        if token[0] == ";":
            if start is not None:
                yield ScriptStatement(script[start:at], line, closed=True)
            start = None
        elif start is None and not (token["blank"] or comment_end):
            line += script.count("\n", counted, at)
            start = counted = at
            if command := _DOT_COMMAND.match(script, at):
                yield ScriptStatement(command[0], line, closed=True)
                start, token = None, command
        at = comment_end or (len(script) if token[0] == "/*" else token.end())
    if start is not None:
        yield ScriptStatement(script[start:], line, closed=False)


def _comment_end(script: str, start: int) -> int | None:
    """Comments nest."""
    depth = 0
    for mark in _COMMENT_MARK.finditer(script, start):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return None
