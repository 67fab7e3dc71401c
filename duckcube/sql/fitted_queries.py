"""cube_queries: what cube_explain says of each query of a model's fit.

The model may come from a stranger, so its SQL runs only in a private database with no access to files.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import chain

import duckdb
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.expr.derived import runs_anywhere
from duckcube.expr.syntax import parse_select
from duckcube.model.queries import FittedQuery, pooled_queries
from duckcube.rollups.top_lists import kept_for
from duckcube.sql.models import model_of
from duckcube.sql.storage import collated_types, rollup_bytes, row_types, typed_columns
from duckcube.sql.udf import Udf, called_once, rows_type
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session, private_cursor, read_session
from duckcube.values.text import first_line, sql_text

QUERIES = pa.schema(
    {
        "sql": pa.string(),
        "answered": pa.string(),
        "error": pa.float64(),
        "reason": pa.string(),
        "bytes": pa.int64(),
    }
)
MOST_SECONDS = 60.0  # for one query, since such SQL could run for ever
_WORST_FIRST = ("not", "by estimate", "exactly")


def queries_udf(register: Callable[[duckdb.DuckDBPyConnection], None]) -> Udf:
    """It needs all the other functions, which `register` puts on a connection."""

    @called_once("__duckcube_queries", rows_type(QUERIES))
    def queries(handle: str, stored_types: Sequence[str], settings: str) -> pa.Table:
        model, session, rows = model_of(handle), read_session(settings), []
        with closing(private_cursor(files=False, session=session)) as con:
            register(con)
            _stand_in(con, model, handle, stored_types)
            for query in pooled_queries(own for part in model.parts for own in part.settings.queries):
                verdict = ("not", None, query.refusal) if query.refusal else _explained(con, query, session)
                rows.append((query.sql, *verdict, _bytes(query, model, session.time_zone)))
        return pa.Table.from_pylist([dict(zip(QUERIES.names, row, strict=True)) for row in rows], QUERIES)

    return queries


def _stand_in(con: duckdb.DuckDBPyConnection, model: Model, handle: str, stored_types: Sequence[str]) -> None:
    """A table that has the model's types, and that leads to the model itself."""
    typed = typed_columns(
        collated_types(model.columns, row_types(model.columns, stored_types[: len(model.columns)]))
    )
    con.execute(f"""
        CREATE TEMP TABLE __duckcube_fitted AS SELECT {typed} FROM (SELECT NULL AS "row");
        CREATE OR REPLACE TEMP MACRO __duckcube_model(model) AS {sql_text(handle)};
        CREATE OR REPLACE TEMP MACRO __duckcube_moment() AS NULL
    """)


def _explained(
    con: duckdb.DuckDBPyConnection, query: FittedQuery, session: Session
) -> tuple[str, float | None, str | None]:
    """The worst of its aggregations."""
    found, models = [], ", ".join(f"{sql_text(table)}: '__duckcube_fitted'" for table in query.tables)
    (timer := threading.Timer(MOST_SECONDS, con.interrupt)).start()
    try:
        for sql in query.stand_ins or [query.sql]:
            if not runs_anywhere(parse_select(sql, session)):
                raise CubeError("It calls a function that only cube_explain may. Ask that.")
            explained = f"cube_explain({sql_text(sql)}, MAP {{{models}}}, fallback := false, stale := true)"
            found += con.execute(f"SELECT answered, error, reason FROM {explained}").fetchall()
    except (duckdb.Error, CubeError) as error:
        return "not", None, first_line(error)
    finally:
        timer.cancel()
    return min(
        found, key=lambda own: (_WORST_FIRST.index(own[0]), -(own[1] or 0)), default=("not", None, None)
    )


def _bytes(query: FittedQuery, model: Model, zone: str) -> int:
    """Of the totals that serve it, which other queries may share; or else of those that it needs."""
    total = 0
    for part in (own.part for own in model.clustered):
        own = next((own for own in part.settings.queries if own.sql == query.sql), query)
        kept = [kept_for(candidate, part, zone) for candidate in own.candidates]
        total += sum(rollup_bytes(part, each) for each in set(chain(*kept))) if all(kept) else own.bytes
    return total
