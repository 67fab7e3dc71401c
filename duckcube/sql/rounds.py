"""SQL that is written in rounds, to ask what the caller's database holds: see plan/catalog.py."""

import json
import threading
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
from cachetools import LRUCache

from duckcube.plan.catalog import Catalog, Unbound, Unprobed, digest, probe_sql, row_type_probed
from duckcube.sql.sources import source_sql
from duckcube.sql.udf import Udf
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls, sql_text

MOST_ROUNDS = 60  # each nests one more statement, and DuckDB limits their depth
T = TypeVar("T")
Writer = Callable[[Catalog, Any], str]  # SQL from a macro's arguments, as JSON has them
_FIELD = "__duckcube_none"
_writers: dict[str, Writer] = {}
_lock = threading.Lock()
_noted_types = LRUCache[str, str](256)  # each is read at once

# By words of DuckDB's error.
_CAUSES = {
    'of type "DataFrame" found': "is a Dask frame or the like. Name the result of its .compute()",
    "Unsupported Internal Arrow Type e": "has a float16 column. Cast that to float32",
}


def written_in_rounds(writer: Writer) -> Callable[[Any], str]:
    """The first round. Nothing is kept between rounds: each hands the next all that is known, in its SQL."""
    _writers[writer.__name__] = writer
    return partial(_round, writer.__name__, {}, 0)


def probed(run: Callable[[str], duckdb.DuckDBPyRelation], work: Callable[[Catalog], T]) -> T:
    """The same outside a statement, where SQL can be `run` at once."""
    catalog = Catalog()
    while True:
        try:
            return work(catalog)
        except Unprobed as unprobed:
            for probe in unprobed.probes:
                ((text,),) = run(f"SELECT {probe_sql(probe)}").fetchall()
                catalog.known[probe] = digest(probe, text)


def refusal_sql(error: CubeError) -> str:
    """Which fails as it is bound, with only our message."""
    return f"FROM query(system.main.error({sql_text(str(error))}))"


def _round(writer: str, known: dict[str, Any], rounds: int, arguments: Any) -> str:
    try:
        return _writers[writer](Catalog(known), arguments)
    except CubeError as error:
        return refusal_sql(error)
    except Unprobed as unprobed:
        if rounds >= MOST_ROUNDS:
            return refusal_sql(
                CubeError(f"The query has over {MOST_ROUNDS} subqueries and joins. Ask it in parts.")
            )
        state = json.dumps([writer, known, rounds + 1, arguments, unprobed.probes])
        if table := row_type_probed(unprobed.probes[0]):
            return _after_row_type(table, state)
        plans = ", ".join(map(probe_sql, unprobed.probes))
        return f"FROM query(__duckcube_next_round({sql_text(state)}, [{plans}]))"


def _after_row_type(table: str, state: str) -> str:
    """The next round, told the type of a row of a table that only the calling statement can see.

    The argument of query() cannot read a table. But a field's name must be a constant too, so DuckDB runs
    the UDF that notes the type as it binds the first half of this, which has no rows.
    """
    token = sql_text(uuid.uuid4().hex)
    noting = f"struct_extract({{{_FIELD}: NULL}}, __duckcube_note_type({token}, typeof(__duckcube_row)))"
    return built_in_calls(f"""
        SELECT * EXCLUDE ({_FIELD}) FROM (
            (SELECT {noting} AS {_FIELD} FROM {table} __duckcube_row LIMIT 0)
            UNION ALL BY NAME
            FROM query(__duckcube_next_round({sql_text(state)}, [__duckcube_noted_type({token})]))
        )
    """)


def _note_type(token: str, sql_type: str) -> str:
    with _lock:
        _noted_types[token] = sql_type
    return _FIELD


def _noted_type(token: str) -> str:
    with _lock:
        return _noted_types[token]


def _next_round(state: str, plans: list[str]) -> str:
    writer, known, rounds, arguments, probes = json.loads(state)
    learned = {probe: digest(probe, plan) for probe, plan in zip(probes, plans, strict=True)}
    return _round(writer, known | learned, rounds, arguments)


UDFS = [
    Udf("__duckcube_next_round", _next_round, pa.string(), arrow=False),
    Udf("__duckcube_note_type", _note_type, pa.string(), arrow=False),
    Udf("__duckcube_noted_type", _noted_type, pa.string(), arrow=False),
]


def if_scannable(source: str, sql: str) -> str:
    """SQL that runs this, or refuses such a source. Its probe cannot see that a CTE has taken the name."""
    return _unless_unscannable([source, sql]) if source.isidentifier() else sql


@written_in_rounds
def _unless_unscannable(catalog: Catalog, arguments: Any) -> str:
    source, sql = arguments
    try:
        catalog.columns(f"FROM {source_sql(source)}")
    except Unbound as error:
        for words, cause in _CAUSES.items():
            if words in error.cause:
                raise CubeError(
                    f"DuckDB cannot read {source!r}, which {cause}, or pass it to duckcube.fit or "
                    "Cube.update. If a CTE of that name is meant, rename it."
                ) from None
    return str(sql)
