"""The UDFs behind approx_query and cube_explain: those that write their SQL, and those that it calls."""

import json
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from duckcube.execute.aggregates.quantiles import ranks
from duckcube.execute.aggregates.variance import pooled_variance
from duckcube.execute.answering import find_cells, prepared
from duckcube.execute.intervals import INTERVAL, Interval, carried, flags, ranked, relative_error
from duckcube.execute.request import CELL, Request
from duckcube.expr.syntax import parse_select
from duckcube.expr.terms import Term
from duckcube.model.settings import is_number
from duckcube.plan.advice import advice_on
from duckcube.plan.answering import Explained, answer_sql, excess
from duckcube.plan.bind import Options, Statement
from duckcube.plan.catalog import Catalog, Models
from duckcube.sql.models import model_of
from duckcube.sql.rounds import refusal_sql, written_in_rounds
from duckcube.sql.udf import Udf, constant, noting_refusals
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.rows import plain_array
from duckcube.values.scratch import read_session
from duckcube.values.text import brief

S = TypeVar("S", bound=Statement)

# The notes are a refusal, and advice on how to get exact figures. They are in a list, since DuckDB 1.x frees
# a STRUCT's own text once it has been through coalesce().
_FOUND = pa.struct({"cells": pa.list_(CELL), "notes": pa.list_(pa.string())})
_RANKS = pa.list_(pa.struct({"below": pa.int64(), "above": pa.int64(), "share": pa.float64()}))
_JUDGED = pa.struct({"error": pa.float64(), "is_exact": pa.bool_(), "worst": pa.int64()})


def read_statement(kind: type[S], catalog: Catalog, arguments: Any) -> S:
    text, models, options, settings, home = arguments
    query = parse_select(text, session := read_session(settings))
    return kind(query, Models.read(models, query, tuple(home)), catalog, session, Options(*options))


@written_in_rounds
def _answered(catalog: Catalog, arguments: Any) -> str:
    statement = read_statement(Statement, catalog, arguments)
    query = statement.rewritten()
    return answer_sql(statement, query) if statement.slots or statement.options.bounds else str(arguments[0])


@written_in_rounds
def _explained(catalog: Catalog, arguments: Any) -> str:
    return read_statement(Explained, catalog, arguments).report_sql()


def _query_sql(
    explains: bool, query: Any, models: Any, fallback: Any, max_error: Any, bounds: Any, *session: Any
) -> str:
    try:
        if not isinstance(query, str):
            raise _wrong("query", query, "one SELECT, in quotes or between $$ and $$")
        if not isinstance(fallback, bool | None):
            raise _wrong("fallback", fallback, "true, false or NULL")
        if not isinstance(bounds, bool):
            raise _wrong("bounds", bounds, "true or false")
        if max_error is not None and not (is_number(max_error) and max_error >= 0):
            raise _wrong("max_error", max_error, "a fraction, such as 0.02")
        Models.require_valid(models)
    except CubeError as error:
        return refusal_sql(error)
    options = Options(fallback, None if max_error is None else float(max_error), bounds)
    return (_explained if explains else _answered)([query, models, options, *session])


def _wrong(name: str, value: object, wanted: str) -> CubeError:
    return CubeError(
        f"{name} cannot be {'NULL' if value is None else brief(str(value))}. It must be {wanted}."
    )


@noting_refusals("__duckcube_find_cells", _FOUND)
def _find_cells(*arguments: pa.ChunkedArray) -> pa.Array:
    handle, request, values, is_lenient, settings = map(constant, arguments)
    cells, notes = pa.array([], CELL), list[str | None]([None, None])
    try:
        model, session = model_of(handle), read_session(settings)
        asked = prepared(model, Request.from_json(request), values, session)
        cells = find_cells(model, asked, session)
        if asked.intervals != "none" and cells.field("exact").false_count:
            notes[1] = advice_on(asked, model, session)
    except Unsupported as error:
        if not is_lenient:
            raise
        notes[0] = str(error)
    lists = pa.ListArray.from_arrays([0, len(cells)], cells), pa.array([notes], pa.list_(pa.string()))
    found = pa.StructArray.from_arrays(lists, fields=list(_FOUND))
    return pa.concat_arrays([found] * len(arguments[0]))


def _variance(cells: list[list[float]] | None, is_sample: bool) -> list[float] | None:
    return pooled_variance(np.array(cells, dtype=float).T, is_sample) if cells else None


def _ranks(
    rows: list[list[float]] | None, fractions: list[str], is_discrete: bool
) -> list[dict[str, float]] | None:
    found = ranks(np.array(rows).T, fractions, is_discrete) if rows else []
    return [{"below": below + 1, "above": above + 1, "share": share} for below, above, share in found] or None


def _by_place(lists: pa.Array) -> list[pa.Array]:
    """From lists of one length, the first of each, the second, and so on."""
    items = lists.flatten()
    width = len(items) // len(lists)
    return [items.take(np.arange(place, len(items), width)) for place in range(width)]


def _carry(formula: pa.ChunkedArray, value: pa.ChunkedArray, leaves: pa.ChunkedArray) -> pa.Array:
    operands = list(map(Interval.read, _by_place(plain_array(leaves))))
    return carried(Term.from_json(json.loads(constant(formula))), operands).to_arrow(plain_array(value))


def _rank(*arguments: pa.ChunkedArray) -> pa.Array:
    """One call, with a list of all the rows' figures for each argument but the last two."""
    if not arguments[0][0].is_valid:
        return pa.nulls(1, pa.list_(INTERVAL))
    partition, block, value, key, are_exact, presence = (own[0].values for own in arguments[:-2])
    sorted_by = Interval.read(key)
    sorted_by = sorted_by._replace(is_exact=sorted_by.is_exact & flags(are_exact, True))
    found = ranked(
        partition.to_numpy(),
        block.to_numpy(),
        sorted_by,
        Interval.read(presence),
        *map(constant, arguments[-2:]),
    )
    return pa.ListArray.from_arrays([0, len(value)], found.to_arrow(value))


def _judge(table: pa.ChunkedArray) -> pa.Array:
    """From a list of rows, each of which has the interval of its presence, and then those of its figures."""
    if not table[0].is_valid:
        return pa.array([(0.0, True, 0)], _JUDGED)
    presence, *columns = _by_place(table[0].values)
    errors = [relative_error(column, presence) for column in columns] or [relative_error(None, presence)]
    is_exact = all(Interval.read(column).is_exact.all() for column in (presence, *columns))
    return pa.array([(max(errors), is_exact, 1 + int(np.argmax(errors)))], _JUDGED)


UDFS = [
    Udf("__duckcube_query_sql", _query_sql, pa.string(), arrow=False),
    _find_cells,
    Udf("__duckcube_variance", _variance, pa.list_(pa.float64()), arrow=False),
    Udf("__duckcube_ranks", _ranks, _RANKS, arrow=False),
    Udf("__duckcube_carry", _carry, INTERVAL),
    Udf("__duckcube_rank", _rank, pa.list_(INTERVAL)),
    Udf("__duckcube_judge", _judge, _JUDGED),
    Udf("__duckcube_excess", excess, pa.string(), arrow=False),
]
