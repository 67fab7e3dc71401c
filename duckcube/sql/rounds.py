"""SQL that is written in rounds, which may ask what the caller's database holds: see rewrite/catalog.py."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import duckdb
import pyarrow as pa

from duckcube.rewrite.catalog import Catalog, Unprobed, digest
from duckcube.sql.udf import Udf
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_text

MOST_ROUNDS = 60  # each nests one more statement, and DuckDB limits their depth

T = TypeVar("T")
Writer = Callable[[Catalog, Any], str]  # SQL from a macro's arguments, as JSON has them

_writers: dict[str, Writer] = {}


def written_in_rounds(writer: Writer) -> Callable[[Any], str]:
    """The first round. Nothing is kept between rounds: each hands the next all that is known, in its SQL."""
    _writers[writer.__name__] = writer
    return partial(_round, writer.__name__, {}, 0)


def probed(con: duckdb.DuckDBPyConnection, work: Callable[[Catalog], T]) -> T:
    """The same outside a statement, where a connection can be asked at once."""
    catalog = Catalog()
    while True:
        try:
            return work(catalog)
        except Unprobed as unprobed:
            for probe in unprobed.probes:
                catalog.known[probe] = digest(
                    probe, con.execute(f"SELECT {_plan_sql(probe)}").fetchall()[0][0]
                )


def _plan_sql(probe: str) -> str:
    return f"json_serialize_plan({sql_text(probe)}, skip_default := true)::VARCHAR"


def refusal_sql(error: CubeError) -> str:
    """Which fails as it is bound, with only our message."""
    return f"FROM query(error({sql_text(str(error))}))"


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
        plans = ", ".join(map(_plan_sql, unprobed.probes))
        return f"FROM query(__duckcube_next_round({sql_text(state)}, [{plans}]))"


def _next_round(state: str, plans: list[str]) -> str:
    writer, known, rounds, arguments, probes = json.loads(state)
    return _round(
        writer,
        known | {probe: digest(probe, plan) for probe, plan in zip(probes, plans, strict=True)},
        rounds,
        arguments,
    )


UDFS = [Udf("__duckcube_next_round", _next_round, pa.string(), arrow=False)]
