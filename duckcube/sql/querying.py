"""The UDFs behind approx_query and cube_explain: those that write their SQL, and those that it calls."""

from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from duckcube.cells.answering import find_cells
from duckcube.cells.ordered import ranks
from duckcube.cells.request import CELL, Request
from duckcube.model.settings import is_number
from duckcube.parse.session import read_session
from duckcube.parse.trees import parse_select
from duckcube.rewrite.bounding import with_bounds
from duckcube.rewrite.catalog import Catalog
from duckcube.rewrite.explaining import Explained
from duckcube.rewrite.judging import Options
from duckcube.rewrite.statement import Statement
from duckcube.rewrite.tables import Models
from duckcube.sql.cache import model_of
from duckcube.sql.refusals import noting_refusals
from duckcube.sql.rounds import refusal_sql, written_in_rounds
from duckcube.sql.udf import Udf, constant
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief

S = TypeVar("S", bound=Statement)

# The refusal is in a list, since DuckDB 1.x frees a STRUCT's own text once it has been through coalesce().
_FOUND = pa.struct({"cells": pa.list_(CELL), "refusals": pa.list_(pa.string())})
_RANKS = pa.list_(pa.struct({"below": pa.int64(), "above": pa.int64(), "share": pa.float64()}))


def read_statement(kind: type[S], catalog: Catalog, arguments: Any) -> S:
    text, models, options, settings, home = arguments
    query = parse_select(text)
    return kind(
        query, Models.read(models, query, tuple(home)), catalog, read_session(settings), Options(*options)
    )


@written_in_rounds
def _answered(catalog: Catalog, arguments: Any) -> str:
    statement = read_statement(Statement, catalog, arguments)
    query = statement.rewritten()
    if not (statement.is_changed or statement.options.bounds):
        return str(arguments[0])
    return statement.sql(with_bounds(statement, query) if statement.options.bounds else query)


@written_in_rounds
def _explained(catalog: Catalog, arguments: Any) -> str:
    return read_statement(Explained, catalog, arguments).report_sql()


def _query_sql(
    explains: bool, query: Any, models: Any, fallback: Any, max_error: Any, bounds: Any, *session: Any
) -> str:
    try:
        if not isinstance(query, str):
            raise _wrong("query", query, "one SELECT, in quotes or between $$ and $$")
        for name, flag in (("fallback", fallback), ("bounds", bounds)):
            if not isinstance(flag, bool):
                raise _wrong(name, flag, "true or false")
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
    cells, refusal = pa.array([], CELL), None
    try:
        cells = find_cells(model_of(handle), Request.from_json(request), values, read_session(settings))
    except Unsupported as error:
        if not is_lenient:
            raise
        refusal = str(error)
    lists = pa.ListArray.from_arrays([0, len(cells)], cells), pa.array([[refusal]], pa.list_(pa.string()))
    found = pa.StructArray.from_arrays(lists, fields=list(_FOUND))
    return pa.concat_arrays([found] * len(arguments[0]))


def _squares(counts: list[float] | None, totals: list[float], squares: list[float]) -> float | None:
    """The sum of squared distances from the mean of all some cells, given each one's own."""
    if not counts:
        return None
    with np.errstate(all="ignore"):
        means = np.divide(totals, counts)
        means -= means[0]  # so that cells with one mean add nothing
        return float(np.sum(squares) + np.dot(counts, (means - np.average(means, weights=counts)) ** 2))


def _ranks(
    rows: list[float] | None, fractions: list[str], is_discrete: bool
) -> list[dict[str, float]] | None:
    if not rows:
        return None
    found = (ranks(np.array(rows), Fraction(each), is_discrete) for each in fractions)
    return [{"below": below + 1, "above": above + 1, "share": share} for below, above, share in found]


UDFS = [
    Udf("__duckcube_query_sql", _query_sql, pa.string(), arrow=False),
    _find_cells,
    Udf("__duckcube_squares", _squares, pa.float64(), arrow=False),
    Udf("__duckcube_ranks", _ranks, _RANKS, arrow=False),
]
