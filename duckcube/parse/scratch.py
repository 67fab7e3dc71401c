"""A private, empty database, for parsing, casting and comparing exactly as DuckDB does.

A UDF must never query the connection that called it, but it may query this one.
"""

import os
import threading
from collections.abc import Mapping
from typing import Any

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from duckcube.parse.session import LOCAL, SETTING_NAMES, Session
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
# By process, since a fork cannot use its parent's; by whether it may touch files; and by the settings that
# all of a database's cursors may share.
_databases: dict[tuple[int, bool, Session], duckdb.DuckDBPyConnection] = {}
_thread = threading.local()


def private_cursor(files: bool, session: Session = LOCAL) -> duckdb.DuckDBPyConnection:
    """A new cursor with the session's settings. One that may touch files must never see a user's SQL."""
    key = os.getpid(), files, session._replace(time_zone="", calendar="")
    with _lock:
        if key not in _databases:
            database = duckdb.connect(":memory:", config=_SETTINGS)
            _databases[key] = database if files else database.execute(_CONFINING)
        cursor = _databases[key].cursor()
    names = (*SETTING_NAMES, *Session._fields[len(SETTING_NAMES) :])
    for name, value, usual in zip(names, session, LOCAL, strict=True):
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


def parse_type(declared: str) -> DuckDBPyType:
    """From what typeof() gave for some ranges."""
    try:
        return scratch().sqltype(declared)
    except duckdb.Error:
        raise unreadable_ranges(declared) from None


def unreadable_ranges(declared: str) -> CubeError:
    return CubeError(
        f"Ranges of type {brief(declared, 200)} cannot be read. "
        "Write {fare: [5, 20]}, {fare: {gte: 5}} or 'fare > 5'."
    )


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
