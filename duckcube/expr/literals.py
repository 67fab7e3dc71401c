"""The typed values that ranges compare columns with, and Python's values as DuckDB types a parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Self
from uuid import UUID

import numpy as np
import pyarrow as pa

from duckcube.values.arrays import Bools, Ints, Keys, places_in_groups, prefix_sums
from duckcube.values.column import Column, is_supported
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, to_numbers
from duckcube.values.rows import (
    encode,
    is_text,
    keys_from_arrow,
    keys_to_arrow,
    labels_from_arrow,
    null_mask,
    plain_array,
)
from duckcube.values.text import brief

_SQL_TYPES = {
    pa.null(): "VARCHAR",
    pa.bool_(): "BOOLEAN",
    pa.float32(): "FLOAT",
    pa.float64(): "DOUBLE",
    pa.date32(): "DATE",
    pa.time64("us"): "TIME",
    pa.time64("ns"): "TIME_NS",
    pa.timestamp("s"): "TIMESTAMP_S",
    pa.timestamp("ms"): "TIMESTAMP_MS",
    pa.timestamp("us"): "TIMESTAMP",
    pa.timestamp("ns"): "TIMESTAMP_NS",
    **{
        pa.type_for_alias(f"{sign}int{bits}"): sign.upper() + name
        for sign in ("", "u")
        for bits, name in ((8, "TINYINT"), (16, "SMALLINT"), (32, "INTEGER"), (64, "BIGINT"))
    },
}
LIST_KEYS = ("in", "not_in")
EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
_PANDAS_NULLS = ("NAType", "NaTType")


class Literal(NamedTuple):
    """A typed value that is not NULL. NULL is None."""

    sql_type: str
    value: Any  # a float, a bool, a label's text, or else the key in its own type


@lru_cache(maxsize=1024)
def typed(sql_type: str) -> Column:
    """A column that stands for a literal's type."""
    return Column("value", sql_type)


def integer_literal(value: int) -> Literal | None:
    """An integer in the type that SQL gives it; None if it is too large for any."""
    bits = (value if value >= 0 else ~value).bit_length()
    if bits < 128:
        return Literal("INTEGER" if bits < 32 else "BIGINT" if bits < 64 else "HUGEINT", value)
    return Literal("UHUGEINT", value) if bits == 128 and value > 0 else None


@dataclass(frozen=True)
class Vector:
    """Q values of one type."""

    sql_type: str
    array: pa.Array

    @classmethod
    def of(cls, sql_type: str, values: list[Any]) -> Self:
        """From the `value`s of literals."""
        kind = typed(sql_type)
        if kind.is_label or kind.is_float:
            return cls(sql_type, pa.array(values))
        return cls(sql_type, keys_to_arrow(kind, as_keys(values)))

    @property
    def null(self) -> Bools:
        return null_mask(self.array)

    def take(self, rows: Ints) -> Self:
        return type(self)(self.sql_type, self.array.take(rows))

    def numbers(self) -> Keys:
        """The `value`s of an ordered type, with 0 for NULL."""
        kind = typed(self.sql_type)
        keys, _ = keys_from_arrow(kind, self.array)
        return to_numbers(kind, keys) if kind.is_float else keys

    def items(self) -> list[Literal | None]:
        kind = typed(self.sql_type)
        if kind.is_label:
            codes, labels = labels_from_arrow(kind, self.array)
            values = labels.take(pa.array(codes, mask=codes < 0)).to_pylist()
            if self.sql_type == "BOOLEAN":
                values = [value == "true" for value in values]
        else:
            values = self.numbers().tolist()
        nulls = self.null.tolist()
        return [None if null else Literal(self.sql_type, v) for v, null in zip(values, nulls, strict=True)]

    def literals(self) -> list[Literal]:
        """Without its NULLs."""
        return [item for item in self.items() if item]

    def codes(self) -> Ints:
        """Numbers from -1 up, equal only where the values are."""
        size = len(self.array)
        return encode(self.array)[0] if self.array.null_count < size else np.full(size, -1)


@dataclass(frozen=True)
class ListVector:
    """Q lists of values of one type."""

    offsets: Ints  # (Q + 1,) where each list starts in `values`
    values: Vector
    null: Bools  # (Q,) which lists are NULL

    def items_at(self, rows: Ints) -> list[list[Literal | None] | None]:
        starts, counts = self.offsets[rows], np.diff(self.offsets)[rows]
        values = self.values.take(np.repeat(starts, counts) + places_in_groups(counts)).items()
        spans = zip(pairwise(prefix_sums(counts).tolist()), self.null[rows].tolist(), strict=True)
        return [None if null else values[start:end] for (start, end), null in spans]

    def codes(self) -> Ints:
        """Numbers from -1 up, equal only where the lists are."""
        # Seen as bytes, each list of codes is one string, which Arrow can encode.
        codes = self.values.codes().astype(np.int32)
        buffers = [None, pa.py_buffer(self.offsets.astype(np.int64) * codes.itemsize), pa.py_buffer(codes)]
        strings = pa.Array.from_buffers(pa.large_binary(), len(self.null), buffers)
        return np.where(self.null, -1, encode(strings)[0])


class Fields(list[tuple[str, Any]]):
    """A STRUCT's names and values. A value is None, a Literal, Vector or Lists, a list, or Fields."""


def vector_of(array: pa.Array | pa.ChunkedArray, declared: str = "") -> Vector:
    return typed_vector(value_type(array.type, declared), array)


def typed_vector(sql_type: str, array: pa.Array | pa.ChunkedArray) -> Vector:
    array = plain_array(array)
    if isinstance(array, pa.DictionaryArray):
        array = array.dictionary_decode()
    if array.type in (pa.null(), pa.string_view()):
        array = array.cast(pa.string())
    elif pa.types.is_decimal(array.type) and array.type.byte_width < 16:
        array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
    return Vector(sql_type, array)


def value_type(arrow_type: pa.DataType, declared: str) -> str:
    if declared.startswith("ENUM(") and declared.endswith(")"):
        return "ENUM"
    sql_type = _inferred(arrow_type) if declared in ("", '"NULL"') else declared
    if not is_supported(sql_type):
        raise CubeError(
            f"A value of type {brief(sql_type)} cannot be compared with a fitted column. "
            "Cast it to the column's type."
        )
    return sql_type


def _inferred(arrow_type: pa.DataType) -> str:
    if isinstance(arrow_type, pa.BaseExtensionType):
        name = getattr(arrow_type, "type_name", arrow_type.extension_name.removeprefix("arrow."))
        return "BOOLEAN" if name == "bool8" else str(name).upper()
    if isinstance(arrow_type, pa.DictionaryType):
        return _inferred(arrow_type.value_type)
    if pa.types.is_decimal(arrow_type):
        return f"DECIMAL({arrow_type.precision},{arrow_type.scale})"
    if pa.types.is_timestamp(arrow_type) and arrow_type.tz:
        return "TIMESTAMPTZ_NS" if arrow_type.unit == "ns" else "TIMESTAMP WITH TIME ZONE"
    return "VARCHAR" if is_text(arrow_type) else _SQL_TYPES.get(arrow_type, str(arrow_type))


def null_field(name: str) -> CubeError:
    return CubeError(
        f"The range of {brief(name)!r} is NULL. Write {{is_null: true}} to match NULLs, "
        "or [NULL, NULL] or {'in': NULL} to match every row."
    )


def from_python(ranges: Mapping[str, Any]) -> tuple[Fields, int | None]:
    """The fields, and the length of the arrays among them, if there are any."""
    lengths: set[int] = set()

    def read(value: Any, depth: int, is_members: bool = False) -> Any:
        if depth > 3:
            raise CubeError("The ranges are nested too deeply. Write {'fare': {'in': [5, 20]}} at the most.")
        if isinstance(value, list | tuple) or (is_members and isinstance(value, set | frozenset | range)):
            return [read(item, depth + 1) for item in value]
        if isinstance(value, Mapping):
            named = ((str(key), own) for key, own in value.items())
            return Fields((k, read(v, depth + 1, depth > 0 and k.lower() in LIST_KEYS)) for k, v in named)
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
