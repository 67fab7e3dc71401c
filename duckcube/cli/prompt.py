"""The interactive prompt: history, completion and statements that span lines."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import duckdb
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.enums import DEFAULT_BUFFER
from prompt_toolkit.filters import has_focus
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.lexers import PygmentsLexer
from pygments.lexers.sql import PostgresLexer

from duckcube.cli.execute import Console
from duckcube.cli.statements import split
from duckcube.values.errors import CubeError
from duckcube.values.text import printable, sql_name

HISTORY_FILE = "~/.duckcube_history"
GREETING = "End a statement with a semicolon. Type .help for help."

_BARE_COMMANDS = ("help", "quit", "exit")  # which need no dot
_WORD = re.compile(r"\w*$")
_BUILT_IN = """
    SELECT upper(keyword_name) FROM duckdb_keywords()
    UNION SELECT function_name FROM duckdb_functions() WHERE regexp_matches(function_name, '^[a-z]')
    ORDER BY 1"""
_OWN = """
    SELECT DISTINCT unnest([table_name, column_name]) FROM duckdb_columns() WHERE NOT internal ORDER BY 1"""


class Names(Completer):
    """Tables and columns first, then keywords and functions."""

    def __init__(self, con: duckdb.DuckDBPyConnection) -> None:
        self.con = con
        self.built_in = [name for (name,) in con.execute(_BUILT_IN).fetchall()]

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        typed = _WORD.findall(document.current_line_before_cursor)[0]
        is_quoted = document.current_line_before_cursor.removesuffix(typed).endswith(("'", '"'))
        own = []
        with suppress(duckdb.Error):  # an aborted transaction answers nothing
            own = [name for (name,) in self.con.execute(_OWN).fetchall()]
        for name in dict.fromkeys(own + self.built_in if typed and not is_quoted else own):
            if name.lower().startswith(typed.lower()):
                spelled = name if is_quoted or name.isidentifier() else sql_name(name)
                yield Completion(spelled, -len(typed), display=printable(name))


def converse(console: Console) -> None:
    session: PromptSession[str] = PromptSession(
        "cube> ",
        multiline=True,
        prompt_continuation="  ... ",
        key_bindings=_enter_key(),
        lexer=PygmentsLexer(PostgresLexer),
        completer=Names(console.con),
        complete_while_typing=False,
        history=_history(),
    )
    print(GREETING)
    while True:
        try:
            for statement in split(_dotted(session.prompt())):
                console.obey(statement.sql)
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


def _enter_key() -> KeyBindings:
    keys = KeyBindings()

    @keys.add("enter", filter=has_focus(DEFAULT_BUFFER))
    def send_or_continue(event: KeyPressEvent) -> None:
        buffer = event.current_buffer
        if buffer.complete_state and buffer.complete_state.current_completion:
            buffer.complete_state = None
        elif all(statement.closed for statement in split(_dotted(buffer.text))):
            buffer.validate_and_handle()
        else:
            buffer.newline()

    return keys


def _history() -> History:
    try:
        path = Path(HISTORY_FILE).expanduser()
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))  # statements may hold secrets
    except (OSError, RuntimeError):  # no home folder to write in
        return InMemoryHistory()
    return FileHistory(path)
