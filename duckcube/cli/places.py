"""Where a command's MODEL and SOURCE are: in files, on standard input, or in DATABASE:TABLE."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from duckcube.api.engine import own_connection
from duckcube.sql.register import register
from duckcube.sql.sources import source_sql
from duckcube.sql.storage import naming_models, read_parquet, require_model_columns
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_name, sql_text


class Table(NamedTuple):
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


def table_at(place: str) -> Table | None:
    """The table that DATABASE:TABLE names. Any other text is a path, even with a colon in it."""
    if is_database(Path(place)):
        raise CubeError(f"{place} is a database. Name one of its tables, as in {place}:sales.")
    for colon in (at for at, character in enumerate(place) if character == ":"):
        if is_database(database := Path(place[:colon]).expanduser()):
            return Table(database, place[colon + 1 :])
    return None


def read_table(con: duckdb.DuckDBPyConnection, table: Table) -> duckdb.DuckDBPyRelation:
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
        # Unbuffered, since a read that waits to fill its buffer sleeps through a signal that comes meanwhile.
        return open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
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
