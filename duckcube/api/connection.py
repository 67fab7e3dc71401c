"""duckcube.connect: a DuckDB connection that registers its cursors."""

from typing import Any

import duckdb

from duckcube.sql.register import add_macros, register

Connection = duckdb.DuckDBPyConnection


def connect(*arguments: Any, **options: Any) -> Connection:
    """`duckdb.connect`, with every duckcube function on the connection and on each of its cursors."""
    con = duckdb.connect(*arguments, **options)
    register(con)
    return _registering(con)


class _Registering(Connection):
    __slots__ = ()

    def cursor(self) -> Connection:
        return _ready(Connection.cursor(self))

    duplicate = cursor


def _ready(cursor: Connection) -> Connection:
    add_macros(cursor)
    return _registering(cursor)


def _registering(con: Connection) -> Connection:
    """DuckDB makes connections only of its own class, so ours is put on afterwards."""
    con.__class__ = _Registering
    return con
