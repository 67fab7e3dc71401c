"""Read a Python dict of ranges, typing each value as DuckDB types a parameter."""

from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from duckcube.parse.arrow_values import vector_of
from duckcube.parse.casts import EPOCH, MICROSECOND
from duckcube.parse.fields import LIST_KEYS
from duckcube.parse.literals import Fields, Literal, Vector, integer_literal
from duckcube.values.arrow import plain_array
from duckcube.values.errors import CubeError
from duckcube.values.text import brief

_PANDAS_NULLS = ("NAType", "NaTType")


def from_python(ranges: Mapping[str, Any]) -> tuple[Fields, int | None]:
    """The fields, and the length of the arrays among them, if there are any."""
    lengths: set[int] = set()

    def read(value: Any, depth: int, is_members: bool = False) -> Any:
        if depth > 3:
            raise CubeError("The ranges are nested too deeply. Write {'fare': {'in': [5, 20]}} at the most.")
        if isinstance(value, list | tuple) or (is_members and isinstance(value, set | frozenset | range)):
            return [read(item, depth + 1) for item in value]
        if isinstance(value, Mapping):
            return Fields(
                [
                    (str(k), read(v, depth + 1, depth > 0 and str(k).lower() in LIST_KEYS))
                    for k, v in value.items()
                ]
            )
        if isinstance(value, np.generic) or not hasattr(value, "__array__"):
            return literal_of(value)
        if isinstance(value, np.ndarray) and not value.ndim:
            return literal_of(value[()])
        vector = _vector(value)
        if is_members:
            return vector.items()
        lengths.add(len(vector.array))
        return vector

    fields = read(ranges, 0)
    if len(lengths) > 1:
        raise CubeError(f"The arrays in the ranges have lengths {sorted(lengths)}. Give them one length.")
    return fields, lengths.pop() if lengths else None


def literal_of(value: Any) -> Literal | None:
    """A single value; None for NULL."""
    if isinstance(value, str):
        if not value.isascii() and value.encode(errors="ignore").decode() != value:
            raise _unusable(value)
        return Literal("VARCHAR", str.__str__(value))
    if isinstance(value, bool | np.bool_):
        return Literal("BOOLEAN", bool(value))
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return integer_literal(int(value)) or literal_of(Decimal(int(value)))
    if isinstance(value, float | np.floating):
        return Literal("FLOAT" if isinstance(value, np.float32) else "DOUBLE", float(value))
    if _is_null(value):
        return None
    if isinstance(value, Decimal):
        return _decimal(value)
    if isinstance(value, np.datetime64):
        return _vector(np.array([value])).items()[0]
    if isinstance(value, datetime):
        is_zoned = value.utcoffset() is not None
        plain = datetime.combine(value.date(), value.time())
        micros = (plain - EPOCH - (value.utcoffset() or timedelta())) // MICROSECOND
        if nanos := getattr(value, "nanosecond", 0):
            return Literal("TIMESTAMPTZ_NS" if is_zoned else "TIMESTAMP_NS", micros * 1000 + nanos)
        return Literal("TIMESTAMP WITH TIME ZONE" if is_zoned else "TIMESTAMP", micros)
    if isinstance(value, date):
        return Literal("DATE", value.toordinal() - EPOCH.toordinal())
    if isinstance(value, time) and value.tzinfo is None:
        return Literal("TIME", (datetime.combine(EPOCH, value) - EPOCH) // MICROSECOND)
    if isinstance(value, UUID):
        return Literal("UUID", str(value))
    raise _unusable(value)


def _is_null(value: Any) -> bool:
    return value is None or type(value).__name__ in _PANDAS_NULLS


def _decimal(value: Decimal) -> Literal:
    sign, digits, exponent = value.as_tuple()
    if isinstance(exponent, str) or max(len(digits) + max(exponent, 0), -exponent) > 38:
        return Literal("DOUBLE", float("nan") if value.is_nan() else float(value))
    scale = max(-exponent, 0)
    unscaled = int(Decimal((sign, digits, exponent + scale)))
    return Literal(f"DECIMAL({max(len(str(abs(unscaled))), scale)},{scale})", unscaled)


def _vector(values: Any) -> Vector:
    if getattr(values, "ndim", 1) != 1:
        raise CubeError("An array in the ranges must have one dimension. Write a range as [lows, highs].")
    dtype = getattr(values, "dtype", None)
    try:
        if isinstance(dtype, np.dtype) and dtype.kind == "O":
            return _object_vector(values)
        if isinstance(dtype, np.dtype) and dtype.kind == "M":
            unit, _ = np.datetime_data(dtype)
            if unit in ("Y", "M", "W", "h", "m", "generic"):
                values = values.astype("datetime64[s]")
        array = plain_array(values if isinstance(values, pa.Array | pa.ChunkedArray) else pa.array(values))
    except (pa.ArrowException, TypeError, OverflowError, UnicodeError):
        raise _unusable(values) from None
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        # Nanoseconds are usually just pandas's unit, and microseconds have quicker rules.
        micros = array.cast(pa.timestamp("us", array.type.tz), safe=False)
        array = micros if micros.cast(array.type).equals(array) else array
    return vector_of(array)


def _object_vector(values: Any) -> Vector:
    # Arrow would convert mixed types in silence, such as a datetime to a date.
    items = values.tolist() if isinstance(values, np.ndarray) else values.where(values.notna(), None).tolist()
    if set(map(type, items)) <= {str, type(None)}:
        return Vector("VARCHAR", pa.array(items, pa.string()))
    literals = [literal_of(item) for item in items]
    types = {literal.sql_type for literal in literals if literal}
    if types and types <= {"INTEGER", "BIGINT", "HUGEINT"}:
        return Vector("HUGEINT", pa.array([literal and str(literal.value) for literal in literals]))
    if types and all(name.startswith("DECIMAL") for name in types):
        return vector_of(pa.array([None if _is_null(item) else item for item in items]))
    if len(types) > 1 and not types <= {"INTEGER", "BIGINT", "DOUBLE"}:
        raise CubeError(f"An array in the ranges mixes {' and '.join(sorted(types))}. Give it one type.")
    sql_type = "DOUBLE" if "DOUBLE" in types else next(iter(types), "VARCHAR")
    known = [float(item.value) if sql_type == "DOUBLE" else item.value for item in literals if item]
    null = np.array([literal is None for literal in literals], bool)
    return Vector(sql_type, Vector.of(sql_type, known).array.take(pa.array(np.cumsum(~null) - 1, mask=null)))


def _unusable(value: Any) -> CubeError:
    return CubeError(
        f"{brief(ascii(value))} cannot be a value in ranges. "
        "Use a number, a string, a boolean, a date or time, or a list or array of those."
    )
