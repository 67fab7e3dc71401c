"""The UDFs behind the scalar approx_* macros. All the calls that DuckDB hands over run as a batch."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.answer import answer, answer_single, answer_with_bounds
from duckcube.ask.bounds import FIELDS
from duckcube.ask.model import Model
from duckcube.ask.regions import take_queries
from duckcube.model.part import AGGREGATES
from duckcube.parse.ranges import read_ranges, read_single
from duckcube.sql.cache import model_of
from duckcube.sql.refusals import noting_refusals
from duckcube.sql.udf import constant, to_python
from duckcube.values.arrow import plain_array

BOUNDS = pa.struct(dict.fromkeys(FIELDS, pa.float64()))


def figures_to_arrow(figures: np.ma.MaskedArray) -> pa.Array:
    """Doubles from (Q,), or BOUNDS from (5, Q)."""
    if figures.ndim == 2:
        return pa.StructArray.from_arrays([figures_to_arrow(field) for field in figures], FIELDS)
    return pa.array(figures.data, pa.float64(), mask=figures.mask if np.any(figures.mask) else None)


def _ask(
    ask: Callable[..., np.ma.MaskedArray], model: Model, question: str, *arguments: pa.ChunkedArray
) -> pa.Array:
    ranges, ranges_type, time_zone, measure, fraction = arguments
    boxes = read_ranges(model.schema, ranges, constant(ranges_type), constant(time_zone))
    options = _options(measure, fraction)
    if len(options) == 1:
        return figures_to_arrow(ask(model, question, boxes, *options[0][0]))
    found = [ask(model, question, take_queries(boxes, np.array(calls)), *own) for own, calls in options]
    order = np.argsort(np.concatenate([calls for _, calls in options]))
    return pa.concat_arrays([figures_to_arrow(figures) for figures in found]).take(order)


def _options(*arguments: pa.ChunkedArray) -> list[tuple[tuple[Any, ...], list[int]]]:
    """Each distinct set of these arguments' values, and the calls that have it."""
    arrays = [plain_array(argument) for argument in arguments]
    if all(array[1:].equals(array[:-1]) for array in arrays):
        return [(tuple(map(constant, arrays)), list(range(len(arrays[0]))))]
    alike: dict[str, tuple[tuple[Any, ...], list[int]]] = {}
    for call, values in enumerate(zip(*(map(to_python, array) for array in arrays), strict=True)):
        alike.setdefault(repr(values), (values, []))[1].append(call)
    return list(alike.values())


@noting_refusals("__duckcube_answer", pa.float64())
def _answer(handle: pa.ChunkedArray, questions: pa.ChunkedArray, *arguments: pa.ChunkedArray) -> pa.Array:
    model, question = model_of(constant(handle)), constant(questions)
    if len(handle) > 1 or question not in AGGREGATES:
        return _ask(answer, model, question, *arguments)
    ranges, ranges_type, time_zone, measure, _ = arguments
    condition = read_single(model.schema, ranges, constant(ranges_type), constant(time_zone))
    figure = answer_single(model, question, condition, constant(measure))
    if figure is None:
        return pa.nulls(1, pa.float64())
    # Half the time of pa.array, which first asks what kind of sequence it has.
    return pa.Array.from_buffers(pa.float64(), 1, [None, pa.py_buffer(struct.pack("d", figure))])


@noting_refusals("__duckcube_bounds", BOUNDS)
def _bounds(handle: pa.ChunkedArray, questions: pa.ChunkedArray, *arguments: pa.ChunkedArray) -> pa.Array:
    return _ask(answer_with_bounds, model_of(constant(handle)), constant(questions), *arguments)


UDFS = [_answer, _bounds]
