"""The UDFs behind the scalar approx_* and cube_* macros, and behind those that describe a model."""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask import describe
from duckcube.ask.bounds import FIELDS
from duckcube.ask.model import Model, Query
from duckcube.execute.scalars import answer, answer_single, percentiles
from duckcube.expr.ranges import read_ranges, read_text_ranges
from duckcube.model.calibration import AGGREGATES
from duckcube.sql.models import model_of, opened_model
from duckcube.sql.storage import rollup_bytes
from duckcube.sql.udf import Udf, called_once, constant, refusing, rows_type, to_python
from duckcube.values.boxes import take_queries
from duckcube.values.rows import keys_to_arrow, plain_array
from duckcube.values.scratch import Session, read_session, select

BOUNDS = pa.struct(dict.fromkeys(FIELDS, pa.float64()))
FIGURE_LIST = pa.list_(pa.float64())


def figures_to_arrow(figures: np.ma.MaskedArray) -> pa.Array:
    """Doubles from (Q,), or BOUNDS from (5, Q)."""
    if figures.ndim == 2:
        return pa.StructArray.from_arrays([figures_to_arrow(field) for field in figures], FIELDS)
    return pa.array(figures.data, pa.float64(), mask=figures.mask if np.any(figures.mask) else None)


def _read(handle: pa.ChunkedArray, *ranges: pa.ChunkedArray) -> tuple[Model, Query]:
    """`ranges` is the argument itself, its typeof(), and the session's settings."""
    model, (given, ranges_type, settings) = model_of(constant(handle)), ranges
    return model, read_ranges(model.schema, given, constant(ranges_type), read_session(constant(settings)))


def _batch(query: Query, answering: Callable[..., pa.Array], *arguments: pa.ChunkedArray) -> pa.Array:
    """`answering` takes a query and a call's other `arguments`. Calls that share those run together."""
    options = _options(*arguments)
    if len(options) == 1:
        return answering(query, *options[0][0])
    found = [
        answering(Query(query.schema, take_queries(query.boxes, np.array(calls))), *own)
        for own, calls in options
    ]
    return pa.concat_arrays(found).take(np.argsort(np.concatenate([calls for _, calls in options])))


def _options(*arguments: pa.ChunkedArray) -> list[tuple[tuple[Any, ...], list[int]]]:
    """Each distinct set of these arguments' values, and the calls that have it."""
    arrays = [plain_array(argument) for argument in arguments]
    if all(array[1:].equals(array[:-1]) for array in arrays):
        return [(tuple(map(constant, arrays)), list(range(len(arrays[0]))))]
    alike: dict[str, tuple[tuple[Any, ...], list[int]]] = {}
    for call, values in enumerate(zip(*(map(to_python, array) for array in arrays), strict=True)):
        alike.setdefault(repr(values), (values, []))[1].append(call)
    return list(alike.values())


@refusing("__duckcube_answer", pa.float64())
def _answer(*arguments: pa.ChunkedArray) -> pa.Array:
    """From a handle, the ranges, their type, the settings, the aggregate, its measure and its argument."""
    model, query = _read(*arguments[:4])
    if query.is_batch:
        return _batch(query, lambda *asked: figures_to_arrow(answer(model, Query.of(*asked))), *arguments[4:])
    figure = answer_single(model, query.of(*map(constant, arguments[4:])))
    if figure is None:
        return pa.nulls(1, pa.float64())
    # Half the time of pa.array, which first asks what kind of sequence it has.
    return pa.Array.from_buffers(pa.float64(), 1, [None, pa.py_buffer(struct.pack("d", figure))])


@refusing("__duckcube_bounds", BOUNDS)
def _bounds(*arguments: pa.ChunkedArray) -> pa.Array:
    """The same, with a confidence as the last."""
    model, query = _read(*arguments[:4])
    return _batch(
        query, lambda *asked: figures_to_arrow(answer(model, Query.bounds_of(*asked))), *arguments[4:]
    )


@refusing("__duckcube_percentiles", FIGURE_LIST)
def _percentiles(*arguments: pa.ChunkedArray) -> pa.Array:
    """The same, with a measure and a list of fractions as the last."""
    model, query = _read(*arguments[:4])

    def answering(query: Query, measure: object, fractions: object) -> pa.Array:
        return pa.array(percentiles(model, query.of("percentiles", measure, fractions)), FIGURE_LIST)

    return _batch(query, answering, *arguments[4:])


@refusing("__duckcube_handle", pa.string(), arrow=False)
def _handle(handle: str) -> str:
    model_of(handle)
    return handle


def _by_handle(aggregate: str) -> Udf:
    """The UDF behind cube_count, cube_sum or cube_avg."""

    @refusing(f"__duckcube_opened_{aggregate}", pa.float64(), arrow=False)
    def answer(
        handle: Any, text: str | None, ranges_type: str, settings: str, measure: Any = None
    ) -> float | None:
        model, session = opened_model(handle), read_session(settings)
        if text and ("TIME ZONE" in ranges_type or "TIMESTAMPTZ" in ranges_type):
            session.require_gregorian(
                f"cube_{aggregate} cannot read a TIMESTAMPTZ", f"use approx_{aggregate}"
            )
        query = read_text_ranges(model.schema, text, ranges_type, session)
        return answer_single(model, query.of(aggregate, measure))

    return answer


def columns_table(model: Model, session: Session) -> pa.Table:
    rows, ends = describe.columns(model)
    for j, keys in ends.items():
        values = keys_to_arrow(model.columns[j], keys)
        rows[j]["min"], rows[j]["max"] = select("value::VARCHAR", {"value": values}, session)[0].to_pylist()
    return pa.Table.from_pylist(rows, describe.COLUMNS)


def _totals_table(model: Model) -> pa.Table:
    rows = [row for part in model.parts for row in describe.totals(part, partial(rollup_bytes, part))]
    return pa.Table.from_pylist(rows, describe.TOTALS)


def _describing(name: str, schema: pa.Schema, table_of: Callable[..., pa.Table]) -> Udf:
    return called_once(name, rows_type(schema))(lambda handle, *options: table_of(model_of(handle), *options))


@refusing("__duckcube_is_sound", pa.bool_())
def _is_sound(handle: pa.ChunkedArray) -> pa.Array:
    return pa.repeat(bool(model_of(constant(handle))), len(handle))


UDFS = [
    _answer,
    _bounds,
    _percentiles,
    _handle,
    *map(_by_handle, AGGREGATES),
    _describing("__duckcube_info", describe.INFO, describe.info),
    _describing("__duckcube_columns", describe.COLUMNS, lambda own, zone: columns_table(own, Session(zone))),
    _describing("__duckcube_clusters", describe.CLUSTERS, describe.clusters),
    _describing("__duckcube_totals", describe.TOTALS, _totals_table),
    _is_sound,
]
