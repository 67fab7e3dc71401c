"""`duckcube shell`: statements from a script or a prompt, run in a way that Ctrl-C can cancel."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb

from duckcube.api.connections import plain_errors, run_interruptibly
from duckcube.api.progress import ProgressBar
from duckcube.cli.inputs import is_database, is_parquet, model_connection, read_script, split, table_at
from duckcube.cli.output import Format, print_rows
from duckcube.sql.register import register
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, printable, sql_name

DATA_SUFFIXES = (".parquet", ".csv", ".tsv", ".json", ".sql")
HISTORY_FILE = "~/.duckcube_history"
GREETING = "End a statement with a semicolon. Type .help for help."
LONGEST_ERROR = 1_500
HELP = """\
CREATE TABLE cube AS FROM cube_fit('sales.csv', measure := 'price');
FROM approx_query($$ SELECT country, avg(price) FROM sales GROUP BY 1 $$, 'cube');
SELECT approx_count('cube', {price: [5, 20]}), approx_avg('cube', 'price > 20');
FROM cube_info('cube');

Tab completes, Up and Ctrl-R search the history, and Ctrl-C cancels.
.tables lists the tables. .timer on and .timer off time each statement. .quit or Ctrl-D leaves."""

_PLACE_OR_TRACE = re.compile(r"\n+(?:LINE \d+|At:|Traceback)")
_BARE_COMMANDS = ("help", "quit", "exit")  # which need no dot
_WORD = re.compile(r"\w*$")
_BUILT_IN = """
    SELECT upper(keyword_name) FROM duckdb_keywords()
    UNION SELECT function_name FROM duckdb_functions() WHERE regexp_matches(function_name, '^[a-z]')
    ORDER BY 1"""
_OWN = """
    SELECT DISTINCT unnest([table_name, column_name]) FROM duckdb_columns() WHERE NOT internal ORDER BY 1"""


def run_shell(
    file: str | None, command: str | None, script: str | None, read_only: bool, format: Format
) -> None:
    if script is not None or (command is None and not sys.stdin.isatty()):
        command = read_script(script)
    with _connection(file, read_only) as con:
        # DuckDB's bar would go to standard output, and a name in FROM must not find our own variables.
        con.execute("SET enable_progress_bar = false; SET python_enable_replacements = false")
        session = ShellSession(con, format)
        if command is None:
            _converse(session)
            return
        for statement in split(command):
            try:
                session.run(statement.sql)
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


@dataclass
class ShellSession:
    """Runs statements and dot commands, and prints their results."""

    con: duckdb.DuckDBPyConnection
    format: Format
    is_timed: bool = False

    def run(self, text: str) -> None:
        """Raises EOFError when told to leave."""
        if not text.startswith("."):
            self._execute(text)
            return
        match text.lower().split():
            case [".help"]:
                print(HELP)
            case [".quit" | ".exit"]:
                raise EOFError
            case [".tables"]:
                self._execute("SHOW TABLES")
            case [".timer"] | [".timer", "on"]:
                self.is_timed = True
            case [".timer", "off"]:
                self.is_timed = False
            case _:
                raise CubeError(
                    f"There is no command {brief(text.strip())}. Type .help for those that there are."
                )

    def _execute(self, sql: str) -> None:
        started = time.perf_counter()
        with plain_errors(), ProgressBar(None) as bar:
            bar("running", None)
            run_interruptibly(self.con, lambda: _run(self.con, sql, self.format, bar.close), bar)
        if self.is_timed:
            print(f"Run time: {time.perf_counter() - started:.3f} s", file=sys.stderr)


def _run(con: duckdb.DuckDBPyConnection, sql: str, format: Format, on_ready: Callable[[], None]) -> None:
    try:
        rows = con.sql(sql)
        if rows is not None and not _is_status(con, sql, rows):
            _print_result(rows, format, on_ready)
    except duckdb.Error as error:
        # Later lines hold DuckDB's hints, such as "Did you mean".
        lines = _PLACE_OR_TRACE.split(str(error))[0].split("\n")
        raise duckdb.Error(brief(" ".join(filter(None, map(str.strip, lines))), LONGEST_ERROR)) from None


def _is_status(con: duckdb.DuckDBPyConnection, sql: str, rows: duckdb.DuckDBPyRelation) -> bool:
    """DuckDB gives a row of status for each statement that has no rows of its own."""
    if rows.columns not in (["Count"], ["Success"]):
        return False
    return con.extract_statements(sql)[-1].type.name not in ("SELECT", "EXECUTE")


def _print_result(rows: duckdb.DuckDBPyRelation, format: Format, on_ready: Callable[[], None]) -> None:
    if rows.columns == ["explain_key", "explain_value"] and format is None:
        plans = rows.fetchall()
        on_ready()
        for _, plan in plans:
            print("\n".join(map(printable, plan.split("\n"))))
    else:
        print_rows(rows, format, on_ready=on_ready)


def _converse(session: ShellSession) -> None:
    prompt = _prompt(session.con)
    print(GREETING)
    while True:
        try:
            for statement in split(_dotted(prompt())):
                session.run(statement.sql)
        except EOFError:
            return
        except KeyboardInterrupt as interrupt:
            if interrupt.args:
                print(f"\r{interrupt}", file=sys.stderr)
        except CubeError as error:
            print(printable(f"Error: {error}"), file=sys.stderr)


def _dotted(text: str) -> str:
    word = text.strip().removesuffix(";").lower()
    return f".{word}" if word in _BARE_COMMANDS else text


def _prompt(con: duckdb.DuckDBPyConnection) -> Callable[[], str]:
    """With history, completion and statements that span lines. A script does not wait for these imports."""
    from prompt_toolkit import PromptSession
    from prompt_toolkit.completion import CompleteEvent, Completer, Completion
    from prompt_toolkit.document import Document
    from prompt_toolkit.enums import DEFAULT_BUFFER
    from prompt_toolkit.filters import has_focus
    from prompt_toolkit.history import FileHistory
    from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
    from prompt_toolkit.lexers import PygmentsLexer
    from pygments.lexers.sql import PostgresLexer

    built_in = [name for (name,) in con.execute(_BUILT_IN).fetchall()]
    keys, history = KeyBindings(), _history_file()

    class NameCompleter(Completer):
        """Tables and columns first, then keywords and functions."""

        def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
            typed = _WORD.findall(document.current_line_before_cursor)[0]
            is_quoted = document.current_line_before_cursor.removesuffix(typed).endswith(("'", '"'))
            own = []
            with suppress(duckdb.Error):  # an aborted transaction answers nothing
                own = [name for (name,) in con.execute(_OWN).fetchall()]
            for name in dict.fromkeys(own + built_in if typed and not is_quoted else own):
                if name.lower().startswith(typed.lower()):
                    spelled = name if is_quoted or name.isidentifier() else sql_name(name)
                    yield Completion(spelled, -len(typed), display=printable(name))

    @keys.add("enter", filter=has_focus(DEFAULT_BUFFER))
    def send_or_continue(event: KeyPressEvent) -> None:
        buffer = event.current_buffer
        if buffer.complete_state and buffer.complete_state.current_completion:
            buffer.complete_state = None
        elif all(statement.closed for statement in split(_dotted(buffer.text))):
            buffer.validate_and_handle()
        else:
            buffer.newline()

    return PromptSession[str](
        "cube> ",
        multiline=True,
        prompt_continuation="  ... ",
        key_bindings=keys,
        lexer=PygmentsLexer(PostgresLexer),
        completer=NameCompleter(),
        complete_while_typing=False,
        history=FileHistory(history) if history else None,
    ).prompt


def _history_file() -> Path | None:
    try:
        path = Path(HISTORY_FILE).expanduser()
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))  # statements may hold secrets
    except (OSError, RuntimeError):  # no home folder to write in
        return None
    return path
