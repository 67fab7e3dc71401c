"""A private, empty database, which parses, casts and compares as DuckDB does under the caller's settings.

A UDF must never query the connection that called it, but it may query this one.
"""

import os
import threading
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from duckcube.values.column import BINARY, TEXT_TYPES, Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief, first_line, sql_text

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "threads": 1,
}
# Where users' and models' expressions run. The limit leaves room to group the largest model of whole rows.
_CONFINING = "SET temp_directory = ''; SET memory_limit = '1GB'; SET enable_external_access = false"
_lock = threading.Lock()
_thread = threading.local()


class Session(NamedTuple):
    """Their values. `scratch` applies them, so that DuckDB itself says what they mean."""

    time_zone: str = ""  # '' is the machine's own
    calendar: str = "gregorian"
    integer_division: bool = False
    ieee_floating_point_ops: bool = True  # whether dividing by zero gives an infinity
    default_collation: str = ""  # in lower case, and '' for bytes
    # Only ordinary SQL and fits are told of these.
    default_order: str = "ASCENDING"
    default_null_order: str = "NULLS_LAST"
    regex_match_operator_semantics: str = "partial"

    def descends(self, order: Mapping[str, Any]) -> bool:
        """Of one key of an ORDER BY, as DuckDB's parser gives it."""
        direction: str = self.default_order if order["type"] == "ORDER_DEFAULT" else order["type"]
        return direction.startswith("DESC")

    def puts_nulls_first(self, order: Mapping[str, Any]) -> bool:
        if order["null_order"] != "ORDER_DEFAULT":
            return bool(order["null_order"].endswith("FIRST"))
        # Such as NULLS_FIRST_ON_ASC_LAST_ON_DESC.
        is_reversed = self.default_null_order.endswith("DESC") and self.descends(order)
        return self.default_null_order.startswith("NULLS_FIRST") != is_reversed

    @property
    def is_gregorian(self) -> bool:
        return self.calendar == "gregorian"

    def require_gregorian(self, action: str, instead: str) -> None:
        if not self.is_gregorian:
            raise Unsupported(f"{action} under Calendar = {self.calendar!r}. RESET Calendar, or {instead}.")

    def collation_of(self, column: Column) -> str:
        """How the column compares with text. Its own collation comes before the default."""
        found = column.collation or (self.default_collation if column.sql_type in TEXT_TYPES else "")
        return "" if found == BINARY else found


SETTING_NAMES = ("TimeZone", "Calendar", *Session._fields[2:])
LOCAL, UTC = Session(), Session("UTC")  # Python has no connection, and asks as a new one would


@lru_cache(maxsize=64)
def read_session(text: str) -> Session:
    """From what the macro __duckcube_session or __duckcube_query_session gave."""
    time_zone, calendar, division, ieee, collation, *others = text.split(",")
    collation = "" if collation.lower() in ("binary", "c", "posix") else collation.lower()
    return Session(time_zone, calendar.lower(), division == "true", ieee == "true", collation, *others)


# By process, since a fork cannot use its parent's; by whether it may touch files; and by the settings that
# all of a database's cursors may share.
_databases: dict[tuple[int, bool, Session], duckdb.DuckDBPyConnection] = {}


def private_cursor(files: bool, session: Session = LOCAL) -> duckdb.DuckDBPyConnection:
    """A new cursor with the session's settings. One that may touch files must never see a user's SQL."""
    key = os.getpid(), files, session._replace(time_zone="", calendar="")
    with _lock:
        if key not in _databases:
            database = duckdb.connect(":memory:", config=_SETTINGS)
            _databases[key] = database if files else database.execute(_CONFINING)
        cursor = _databases[key].cursor()
    for name, value, usual in zip(SETTING_NAMES, session, LOCAL, strict=True):
        try:
            if value != usual or name == "Calendar":  # whose default goes by the machine's locale
                cursor.execute(f"SET {name} = {sql_text(str(value))}")
        except duckdb.Error:
            raise Unsupported(
                f"duckcube cannot follow the setting {name} = {brief(str(value))!r}. RESET it."
            ) from None
    return cursor


def scratch(session: Session = LOCAL) -> duckdb.DuckDBPyConnection:
    """This thread's cursor for those settings."""
    cursors: dict[tuple[int, Session], duckdb.DuckDBPyConnection] = vars(_thread).setdefault("cursors", {})
    if (key := (os.getpid(), session)) not in cursors:
        cursors[key] = private_cursor(files=False, session=session)
    return cursors[key]


def select(
    expressions: str, inputs: Mapping[str, pa.Array] | None = None, session: Session = LOCAL
) -> list[pa.ChunkedArray]:
    """The values of some SQL expressions on each row of the named arrays, or on no table."""
    cursor = scratch(session)
    try:
        if inputs is None:
            return list(cursor.sql(f"SELECT {expressions}").to_arrow_table().columns)
        return list(cursor.from_arrow(pa.table(inputs)).project(expressions).to_arrow_table().columns)
    except duckdb.Error as error:
        cause = brief(first_line(error), 200).rstrip(".")
        raise CubeError(
            f"DuckDB cannot evaluate a value in the ranges ({cause}). Correct or cast it."
        ) from None
