"""`duckcube.connect`: a connection that watches its own statements, so that fewer of them end a streak.

DuckDB has no sure sign that a table's old rows are as they were (see sql/stamps.py). The SQL's text is one.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import duckdb

from duckcube.api.connections import Connection
from duckcube.sql.register import add_functions, add_macros
from duckcube.sql.streaks import binding, running

_names = WeakKeyDictionary[Connection, str]()  # as their streaks know them


def connect(*arguments: Any, **options: Any) -> Connection:
    """`duckdb.connect`, with every duckcube function on the connection and on each of its cursors."""
    con = duckdb.connect(*arguments, **options)
    add_functions(con)
    return _watched(con)


def _watching(method: str, watch: Callable[[str, object], AbstractContextManager[None]]) -> Any:
    def call(con: Connection, *arguments: Any, **options: Any) -> Any:
        with watch(_names[con], arguments[0] if arguments else options.get("query")):
            return getattr(Connection, method)(con, *arguments, **options)

    # DuckDB looks for DataFrames among its caller's variables, and passes over the frames of its own modules.
    return FunctionType(
        call.__code__, globals() | {"__name__": "duckdb.watched"}, method, None, call.__closure__
    )


class WatchedConnection(Connection):
    """Its cursors are of this class too. Whatever gets past these methods merely ends the streak."""

    __slots__ = ()
    execute = _watching("execute", running)
    _submit, _bind = _watching("_submit", running), _watching("_bind", binding)  # which relations call

    def cursor(self) -> Connection:
        return _watched(Connection.cursor(self))

    duplicate = cursor


def _watched(con: Connection) -> Connection:
    _names[con] = add_macros(con)
    # DuckDB makes connections only of its own class, so ours is put on afterwards.
    con.__class__ = WatchedConnection
    return con
