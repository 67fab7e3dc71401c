"""Every form of `ranges`, as `Boxes`.

A STRUCT (arrow_values) or dict (python_values) becomes typed literals, which fields reads for one
call and batches for many. A string goes through syntax, constants and strings. Each single comparison
then goes to compare, which places a value among a column's keys with cuts and casts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.boxes import Boxes
from duckcube.ask.regions import pack, take_queries
from duckcube.ask.schema import Schema
from duckcube.parse.arrow_values import layout_of, vector_of
from duckcube.parse.batches import read_batch
from duckcube.parse.cuts import least_keys
from duckcube.parse.fields import read_fields
from duckcube.parse.python_values import from_python
from duckcube.parse.strings import read_string
from duckcube.values.arrays import Keys
from duckcube.values.arrow import encode, is_text, plain_array
from duckcube.values.column import Column, brief
from duckcube.values.errors import CubeError

__all__ = ["literal_keys", "read_python_ranges", "read_ranges"]

_SMALL_BATCH = 8  # below this, array operations cost more than they save


def read_ranges(schema: Schema, ranges: pa.Array, ranges_type: str, time_zone: str) -> Boxes:
    """One condition per entry of an Arrow UDF's argument, whose typeof() is `ranges_type` or ''."""
    ranges = plain_array(ranges)
    if isinstance(ranges, pa.DictionaryArray):
        ranges = ranges.dictionary_decode()
    is_struct = isinstance(ranges, (pa.StructArray, pa.MapArray))
    if not (is_struct or is_text(ranges.type)):
        if ranges.null_count < len(ranges):
            raise _wrong_form(ranges_type or str(ranges.type))
        return Boxes(len(ranges), np.arange(len(ranges)), {})
    if ranges.null_count:
        # Even if the whole batch is NULL: an outer join's unmatched rows arrive in batches of their own.
        raise CubeError(
            "The ranges are a NULL string or STRUCT, which could mean all rows or none. "
            "Filter such calls out, or write coalesce(condition, 'true')."
        )
    if not is_struct:
        return _read_strings(schema, ranges, time_zone)
    layout = layout_of(ranges.type, ranges_type)
    if len(ranges) >= _SMALL_BATCH and layout.is_regular:
        return read_batch(schema, layout.columns(ranges), len(ranges), time_zone)
    return pack(schema.columns, [[read_fields(schema, row, time_zone)] for row in layout.rows(ranges)])


def read_python_ranges(
    schema: Schema, ranges: Mapping[str, Any] | str | None, time_zone: str
) -> tuple[Boxes, bool]:
    """The conditions, and whether arrays made them a batch."""
    if isinstance(ranges, str):
        return pack(schema.columns, [read_string(schema, ranges, time_zone)]), False
    if ranges is not None and not isinstance(ranges, Mapping):
        raise _wrong_form(type(ranges).__name__)
    fields, length = from_python(ranges or {})
    if length is None:
        return pack(schema.columns, [[read_fields(schema, fields, time_zone)]]), False
    return read_batch(schema, fields, length, time_zone), True


def literal_keys(column: Column, values: pa.Array, value_type: str, time_zone: str) -> Keys:
    """For each value, the least key of an ordered column that is >= it, or one past the greatest.

    `value_type` is the typeof() of one value, or ''.
    """
    if column.is_label and not column.categorical:
        raise CubeError(f"Column {column.name!r} holds labels, which have no edges. Group by each value.")
    vector = vector_of(values, value_type)
    if vector.array.null_count:
        raise CubeError(f"An edge on column {column.name!r} is NULL. Leave it out.")
    return least_keys(column, vector, time_zone)


def _read_strings(schema: Schema, texts: pa.Array, time_zone: str) -> Boxes:
    if len(texts) < _SMALL_BATCH:
        return pack(schema.columns, [read_string(schema, text, time_zone) for text in texts.to_pylist()])
    codes, distinct = encode(texts.cast(pa.large_string()))
    conditions = [read_string(schema, text, time_zone) for text in distinct.to_pylist()]
    return take_queries(pack(schema.columns, conditions), codes)


def _wrong_form(form: str) -> CubeError:
    return CubeError(
        f"The ranges must be a STRUCT, a dict or a string, not {brief(form)}. "
        "Write {fare: [5, 20]} or 'fare > 5', and write OR in a string."
    )
