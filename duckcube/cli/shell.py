"""`duckcube shell`: which database to open, and where its statements come from."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from duckcube.api.engine import plain_errors
from duckcube.cli.execute import Console
from duckcube.cli.places import is_database, is_parquet, model_connection, table_at
from duckcube.cli.statements import decoded, read_script, split
from duckcube.sql.register import register
from duckcube.values.errors import CubeError

DATA_SUFFIXES = (".parquet", ".csv", ".tsv", ".json", ".sql")


def run_shell(
    file: str | None, command: str | None, script: str | None, read_only: bool, format: str | None
) -> None:
    if script is not None:
        command = read_script(script)
    elif command is None and not sys.stdin.isatty():
        command = decoded(sys.stdin.buffer.read(), "The input")
    with _connection(file, read_only) as con:
        # DuckDB's bar would go to standard output, and a name in FROM must not find our own variables.
        con.execute("SET enable_progress_bar = false; SET python_enable_replacements = false")
        console = Console(con, format)
        if command is None:
            from duckcube.cli.prompt import converse

            converse(console)
            return
        for statement in split(command):
            try:
                console.obey(statement.sql)
            except EOFError:
                return
            except CubeError as error:
                place = f"line {statement.line}: " if "\n" in command.strip() else ""
                raise CubeError(f"{place}{error}") from None


@contextmanager
def _connection(file: str | None, read_only: bool) -> Iterator[duckdb.DuckDBPyConnection]:
    path = None if file in (None, ":memory:") else Path(str(file)).expanduser()
    if path and not is_database(path):
        if is_parquet(path) or table_at(str(path)) or path.suffix.lower() == ".parquet":
            with model_connection(str(path)) as con:
                yield con
            return
        if path.exists() or path.suffix.lower() in DATA_SUFFIXES:
            raise CubeError(
                f"{file} is neither a database nor a model. Run a script with -f, and read data with FROM."
            )
    with (
        plain_errors(),
        duckdb.connect(path.absolute() if path else ":memory:", read_only and bool(path)) as con,
    ):
        register(con)
        yield con
