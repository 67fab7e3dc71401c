"""Lulls: runs of approx_query statements in which nothing can be written, so that what one found still holds.

DuckDB numbers a database's statements and transactions. A lull lasts while both go up by one, in a statement
of ours that only reads. Within it, the catalog is not probed again, and neither is a model's table digested.
With the model in hand, a simple query's groups are found as it is bound, and its SQL needs no fallback.

A commit takes no number, so another connection could end a write unseen. A lull therefore keeps nothing until
one of its statements has found that there is no other connection. A new one shows by its first statement.
"""

import re
import threading
import uuid
from collections import ChainMap
from collections.abc import Callable, Iterable
from typing import Any

import pyarrow as pa
from cachetools import LRUCache

from duckcube.plan.answering import Written
from duckcube.plan.catalog import Catalog, handle_sql, model_probes
from duckcube.sql.models import cached_model
from duckcube.sql.udf import Udf, constant
from duckcube.values.text import built_in_calls, sql_text, sql_texts

GROUP_TEXTS = pa.list_(pa.list_(pa.string()))
# Only such a statement is sure to write nothing, and to have no CTE that takes a table's name.
_READING = re.compile(r"\s*(from|select)\b(?!.*\bwith\b)", re.IGNORECASE | re.DOTALL)
_lock = threading.Lock()
_lulls = LRUCache[str, "Lull"](64)  # by the name of the connection
_held = LRUCache[str, pa.Array](1_000)  # from when a statement is bound until it runs


class Lull:
    """Of one connection, which runs one statement at a time."""

    def __init__(self, connection: str, transaction: int, statement: int) -> None:
        self.connection, self.transaction, self.statement = connection, transaction, statement
        self.is_alone: bool | None = None  # None until a statement has counted the connections
        self.facts = LRUCache[str, Any](1_000)  # by probe
        self.handles: dict[str, str] = {}  # by the name of the model

    def remembering(self, catalog: Catalog, write: Callable[[], Written]) -> Written:
        """Lends the catalog what earlier statements have probed, and keeps what this one does."""
        learnt, catalog.known = list(catalog.known), ChainMap(catalog.known, self.facts)
        written = write()
        if self.is_alone:
            self.facts.update(catalog.lasting(learnt))
        return written

    def handle(self, model: str) -> str | None:
        """If it is known, and its model is still in the cache."""
        handle = self.handles.get(model)
        return handle if handle and cached_model(handle) else None

    def with_handles(self, sql: str, models: Iterable[str]) -> str:
        for model in models:
            sql = sql.replace(handle_sql(model), self._handle_sql(model))
        return sql

    def _handle_sql(self, model: str) -> str:
        if handle := self.handle(model):
            return sql_text(handle)
        if self.is_alone is None:
            count = "(FROM system.main.duckdb_connection_count())::BIGINT"
            return f"__duckcube_note_connections({sql_text(self.connection)}, {count}, {handle_sql(model)})"
        if any(probe in self.facts for probe in model_probes(model)):
            return f"__duckcube_note_handle({sql_texts([self.connection, model])}, {handle_sql(model)})"
        return handle_sql(model)


def moment_macro() -> str:
    """For one connection, which it gives a name that no other has."""
    # As a relation is made, no statement runs, and current_query() would fail inside DuckDB.
    text = f"CASE WHEN current_query_id() <> {2**64 - 1} THEN current_query() END"
    moment = f"'{uuid.uuid4().hex}', current_transaction_id(), current_query_id(), {text}"
    return built_in_calls(f"CREATE OR REPLACE TEMP MACRO __duckcube_moment() AS concat_ws(' ', {moment})")


def note_statement(moment: str | None, query: str) -> str | None:
    """The name of the connection, if this call of approx_query prolongs a lull there."""
    if not moment:
        return None
    connection, transaction, statement, text = [*moment.split(" ", 3), ""][:4]
    before, found, after = text.partition(query if query in text else query.replace("'", "''"))
    with _lock:
        lull = _lulls.pop(connection, None)
        if lull and int(transaction) != lull.transaction + 1:
            lull = None
        if lull and not text:  # a relation is being made, which takes a transaction and runs nothing
            lull.transaction, _lulls[connection] = int(transaction), lull
        elif found and _READING.match(before + after) and "__duckcube" not in text:
            if lull and int(statement) == lull.statement + 1:
                lull.transaction, lull.statement, _lulls[connection] = int(transaction), int(statement), lull
                return connection
            _lulls[connection] = Lull(connection, int(transaction), int(statement))
    return None


def lull_of(connection: str | None) -> Lull | None:
    with _lock:
        return _lulls.get(connection) if connection else None


def held_sql(groups: pa.Array) -> str:
    """For groups that were found as a statement was bound."""
    with _lock:
        _held[token := uuid.uuid4().hex] = groups
    return f"__duckcube_held('{token}')"


def _take_held(token: pa.ChunkedArray) -> pa.Array:
    with _lock:
        return _held.pop(constant(token))


def _note_connections(connection: str, count: int, handle: str) -> str:
    if lull := lull_of(connection):
        lull.is_alone = count == 1
    return handle


def _note_handle(connection: str, model: str, handle: str) -> str:
    if lull := lull_of(connection):
        lull.handles[model] = handle
    return handle


UDFS = [
    Udf("__duckcube_held", _take_held, GROUP_TEXTS, side_effects=True),
    Udf("__duckcube_note_connections", _note_connections, pa.string(), arrow=False, side_effects=True),
    Udf("__duckcube_note_handle", _note_handle, pa.string(), arrow=False, side_effects=True),
]
