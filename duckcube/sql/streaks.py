"""Streaks of statements in which no old row can change, so that what one approx_query found still holds.

DuckDB numbers a database's statements and transactions. A streak lasts while each number is accounted for: by
a statement of ours that only reads, or by one that api/watching.py has seen to read or append. Within it the
catalog is not probed again, nor a model's table digested, nor a table's old rows read. With the model in
hand, a simple query's groups are found as it is bound, and its SQL needs no fallback.

A commit takes no number, so another connection could end a write unseen. A streak therefore keeps nothing
until one of its statements has found no other connection. A new one shows by its first statement.
"""

import re
import threading
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import pyarrow as pa
from cachetools import LRUCache

from duckcube.model.census import Census
from duckcube.plan.answering import StatementSql
from duckcube.plan.catalog import Catalog, model_probes
from duckcube.sql.models import cached_model, is_usable
from duckcube.sql.udf import Udf, constant, for_each_row
from duckcube.values.text import built_in_calls, sql_text, sql_texts

GROUP_TEXTS = pa.list_(pa.list_(pa.string()))
# Only such a statement is sure to write nothing, and to have no CTE that takes a table's name.
_READING = re.compile(r"\s*(from|select)\b(?!.*\bwith\b)", re.IGNORECASE | re.DOTALL)
_PARAMETER = re.compile(r"[^(]*\bapprox_query\(\s*[?$]", re.IGNORECASE)  # in place of the query's text
_COMMENTS = r"(?:[\s(]|--[^\r\n]*+|/\*(?:(?!/\*|\*/).)*+\*/)*+"
_HARMLESS = re.compile(
    rf"{_COMMENTS}(?:(?P<appends>insert\s+into)|select|from|with|describe|show|summarize)\b",
    re.IGNORECASE | re.DOTALL,
)
# A CTE or an ON CONFLICT may write, and so do the table functions that make benchmarks' data.
_WRITING = re.compile(r"\b(?:insert|update|delete|truncate|merge|dbgen|dsdgen)\b", re.IGNORECASE)
NUMBERS_SQL = "current_transaction_id(), current_query_id()"
IN_STREAK = " WHERE __duckcube_note_reading(__duckcube_moment())"  # ends a SELECT of ours that has no FROM
_lock = threading.Lock()
_streaks = LRUCache[str, "ReadStreak"](64)  # by the name of the connection
_held = LRUCache[str, pa.Array](256)  # by the same: the groups that its last such statement was bound with


class ReadStreak:
    """Of one connection, which runs one statement at a time."""

    def __init__(self, connection: str, transaction: int, statement: int) -> None:
        self.connection, self.transaction, self.statement = connection, transaction, statement
        self.is_alone: bool | None = None  # None until a statement has counted the connections
        self.facts = LRUCache[str, Any](1_000)  # by probe
        self.handles: dict[str, str] = {}  # by the name of the model, with that of any table that it follows
        self.before_appends: dict[str, str] = {}  # the same, as they were before rows were appended somewhere
        self.watches: dict[str, Callable[[], bool]] = {}  # by the same: whether the files are unchanged

    def watch(self, key: str, facts: Mapping[str, Any], are_unchanged: Callable[[], bool]) -> None:
        """Files need no statement to change. What is known of them is kept for as long as they do not."""
        self.facts.update(facts)
        self.watches[key] = are_unchanged

    def remembering(self, catalog: Catalog, write: Callable[[], StatementSql]) -> StatementSql:
        """Lends the catalog what earlier statements have probed, and keeps what this one does."""
        if not all(are_unchanged() for are_unchanged in self.watches.values()):
            for kept in (self.facts, self.handles, self.watches):
                kept.clear()
        learnt, catalog.known = list(catalog.known), ChainMap(catalog.known, self.facts)
        written = write()
        if self.is_alone:
            self.facts.update(catalog.lasting(learnt))
        return written

    def handle(self, key: str) -> str | None:
        """If it is known, and any model of it is still in the cache."""
        handle = self.handles.get(key)
        return handle if handle and is_usable(handle) else None

    def first_rows(self, key: str) -> Census | None:
        """Of a table that can only have gained rows since it was followed: those that it had."""
        model = cached_model(self.before_appends.get(key, ""))
        return Census.of_parts(model.parts) if model else None

    def holding(self, groups: pa.Array) -> str:
        """SQL for them."""
        with _lock:
            _held[self.connection] = groups
        return f"__duckcube_held_groups({sql_text(self.connection)})"

    def handle_sql(self, key: str, model: str, write: Callable[[], str], lasts: bool = True) -> str:
        """A known handle, or else SQL that finds and notes it. It `lasts` if only statements change it."""
        if handle := self.handle(key):
            return sql_text(handle)
        if self.is_alone is None:
            count = "(FROM system.main.duckdb_connection_count())::BIGINT"
            return f"__duckcube_note_connections({sql_text(self.connection)}, {count}, {write()})"
        if lasts and any(probe in self.facts for probe in model_probes(model)):
            return f"__duckcube_note_handle({sql_texts([self.connection, key])}, {write()})"
        return write()


def moment_macro(connection: str) -> str:
    """For one connection, whose name no other has."""
    # As a relation is made, no statement runs, and current_query() would fail inside DuckDB.
    text = f"CASE WHEN current_query_id() <> {2**64 - 1} THEN current_query() END"
    moment = f"{sql_text(connection)}, {NUMBERS_SQL}, {text}"
    return built_in_calls(f"CREATE OR REPLACE TEMP MACRO __duckcube_moment() AS concat_ws(' ', {moment})")


def note_statement(moment: str | None, query: str) -> str | None:
    """The name of the connection, if this call of approx_query prolongs a streak there."""
    if not moment:
        return None
    connection, transaction, statement, text = _read_moment(moment)
    before, found, after = text.partition(query if query in text else query.replace("'", "''"))
    only_reads = (
        (found or _PARAMETER.match(text)) and _READING.match(before + after) and "__duckcube" not in text
    )
    return (
        connection
        if _prolong(connection, transaction, statement if text else None, bool(only_reads))
        else None
    )


def _read_moment(moment: str) -> tuple[str, int, int, str]:
    connection, transaction, statement, text = [*moment.split(" ", 3), ""][:4]
    return connection, int(transaction), int(statement), text


def _prolong(connection: str, transaction: int, statement: int | None, only_reads: bool) -> bool:
    """Whether it did. A relation that is being made takes a transaction, and is no statement."""
    with _lock:
        streak = _streaks.pop(connection, None)
        if streak and transaction == streak.transaction + 1:
            streak.transaction = transaction
            if statement is None:
                _streaks[connection] = streak
            elif only_reads and statement == streak.statement + 1:
                streak.statement, _streaks[connection] = statement, streak
                return True
        if only_reads and statement is not None:
            _streaks[connection] = ReadStreak(connection, transaction, statement)
    return False


@contextmanager
def running(connection: str, text: object) -> Iterator[None]:
    """Around a call that runs some SQL. It counts for one statement, so a script of several ends a streak."""
    start = isinstance(text, str) and streak_of(connection) and _HARMLESS.match(text)
    if not start or _WRITING.search(start.string, start.end()):
        yield
        return
    with _counting(connection, 1, bool(start["appends"])):
        yield


def binding(connection: str, text: object) -> AbstractContextManager[None]:
    """Around a call that only binds some, which takes a transaction."""
    return _counting(connection, 0, False)


@contextmanager
def _counting(connection: str, statements: int, appends: bool) -> Iterator[None]:
    """Unless the call fails, or is of an approx_query and so has counted itself."""
    transaction = (streak := streak_of(connection)) and streak.transaction
    yield
    with _lock:
        if streak and streak.transaction == transaction:
            streak.transaction, streak.statement = transaction + 1, streak.statement + statements
        if streak and appends:
            streak.before_appends, streak.handles = streak.before_appends | streak.handles, {}


def streak_of(connection: str | None) -> ReadStreak | None:
    with _lock:
        return _streaks.get(connection) if connection else None


def _held_groups(connection: pa.ChunkedArray) -> pa.Array:
    with _lock:
        return for_each_row(_held[constant(connection)], connection)


def note_reading(connection: str, transaction: int, statement: int) -> None:
    """Of a statement of ours that writes nothing, and that may have been noted as it was watched."""
    if not (streak := streak_of(connection)) or streak.statement != statement:
        _prolong(connection, transaction, statement, only_reads=True)


def _note_moment(moment: str | None) -> bool:
    if moment:
        note_reading(*_read_moment(moment)[:3])
    return True


def _note_connections(connection: str, count: int, handle: str) -> str:
    if streak := streak_of(connection):
        streak.is_alone = count == 1
    return handle


def _note_handle(connection: str, key: str, handle: str) -> str:
    if streak := streak_of(connection):
        streak.handles[key] = handle
    return handle


UDFS = [
    Udf("__duckcube_held_groups", _held_groups, GROUP_TEXTS, side_effects=True),
    Udf("__duckcube_note_reading", _note_moment, pa.bool_(), arrow=False, side_effects=True),
    Udf("__duckcube_note_connections", _note_connections, pa.string(), arrow=False, side_effects=True),
    Udf("__duckcube_note_handle", _note_handle, pa.string(), arrow=False, side_effects=True),
]
