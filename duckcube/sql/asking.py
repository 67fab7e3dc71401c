"""The UDFs behind the scalar approx_* macros. All the calls that DuckDB hands over run as a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.answer import answer, answer_with_bounds
from duckcube.ask.bounds import FIELDS
from duckcube.ask.regions import take_queries
from duckcube.parse.ranges import read_ranges
from duckcube.sql.cache import model_of
from duckcube.sql.udf import constant, refusing, to_python
from duckcube.values.arrow import plain_array

BOUNDS = pa.struct(dict.fromkeys(FIELDS, pa.float64()))


def figures_to_arrow(figures: np.ma.MaskedArray) -> pa.Array:
    """Doubles from (Q,), or BOUNDS from (5, Q)."""
    if figures.ndim == 2:
        return pa.StructArray.from_arrays([figures_to_arrow(field) for field in figures], FIELDS)
    return pa.array(figures.data, pa.float64(), mask=figures.mask if np.any(figures.mask) else None)


def _ask(ask: Callable[..., np.ma.MaskedArray], *arguments: pa.ChunkedArray) -> pa.Array:
    handle, question, ranges, ranges_type, time_zone, measure, fraction = arguments
    model = model_of(constant(handle))
    boxes = read_ranges(model.schema, plain_array(ranges), constant(ranges_type), constant(time_zone))
    alike: dict[str, tuple[tuple[Any, Any], list[int]]] = {}
    for call, options in enumerate(zip(_values(measure), _values(fraction), strict=False)):
        alike.setdefault(repr(options), (options, []))[1].append(call)
    if len(alike) == 1:
        return figures_to_arrow(ask(model, constant(question), boxes, *alike.popitem()[1][0]))
    found = [
        ask(model, constant(question), take_queries(boxes, np.array(calls)), *options)
        for options, calls in alike.values()
    ]
    order = np.argsort(np.concatenate([calls for _, calls in alike.values()]))
    return pa.concat_arrays([figures_to_arrow(figures) for figures in found]).take(order)


def _values(argument: pa.ChunkedArray) -> list[Any]:
    return [None] * len(argument) if argument.null_count == len(argument) else list(map(to_python, argument))


@refusing("__duckcube_answer", pa.float64())
def _answer(*arguments: pa.ChunkedArray) -> pa.Array:
    return _ask(answer, *arguments)


@refusing("__duckcube_bounds", BOUNDS)
def _bounds(*arguments: pa.ChunkedArray) -> pa.Array:
    return _ask(answer_with_bounds, *arguments)


UDFS = [_answer, _bounds]
