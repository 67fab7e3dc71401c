"""duckcube.connect: a DuckDB connection that registers its cursors."""

from typing import Any, Self, cast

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


class _StandIn:
    """For DuckDB 1, whose connections cannot change their class."""

    def __init__(self, con: Connection) -> None:
        self._con = con

    def __getattr__(self, name: str) -> Any:
        return getattr(self._con, name)

    def __dir__(self) -> list[str]:
        return dir(self._con)

    @property  # type: ignore[misc]
    def __class__(self) -> type[Connection]:  # type: ignore[override]
        """For isinstance."""
        return Connection

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._con.close()

    def cursor(self) -> Connection:
        return _ready(self._con.cursor())

    duplicate = cursor


def _ready(cursor: Connection) -> Connection:
    add_macros(cursor)
    return _registering(cursor)


def _registering(con: Connection) -> Connection:
    """DuckDB makes connections only of its own class, so ours is put on afterwards."""
    try:
        con.__class__ = _Registering
    except TypeError:
        return cast(Connection, _StandIn(con))
    return con
