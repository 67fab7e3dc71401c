"""Read the STRUCT that an Arrow UDF receives, as literals or as vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from uuid import UUID

import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from duckcube.parse.fields import null_field
from duckcube.parse.literals import Fields, Lists, Literal, Vector
from duckcube.parse.scratch import parse_type
from duckcube.values.arrays import prefix_sums
from duckcube.values.arrow import is_text, list_lengths, null_mask, plain_array
from duckcube.values.column import is_supported
from duckcube.values.errors import CubeError
from duckcube.values.keys import INT64_MAX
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
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_MAX_NESTING = 3  # the ranges, a field's operators, and an 'in' list


@dataclass(frozen=True)
class Layout:
    """How to read arrays of one type."""

    rows: Callable[[pa.Array], list[Any]]  # each entry, as literals
    columns: Callable[[pa.Array], Any]  # all entries together, as vectors; needs `is_regular`
    is_regular: bool = True  # whether every entry has the same fields, and no list is nested


def layout_of(arrow_type: pa.DataType, declared: str) -> Layout:
    """`declared` is DuckDB's typeof() or ''. Arrow's type alone confuses HUGEINT, UUID and TIMETZ."""
    # Hashing a nested Arrow type is slow, so look it up by its declared type where that is enough.
    latest = _latest_layout(declared)
    for known_type, layout in latest[:1]:
        if known_type.equals(arrow_type):
            return layout
    layout = _layout(arrow_type, parse_type(declared) if declared else None, 0)
    latest[:] = [(arrow_type, layout)]
    return layout


def vector_of(array: pa.Array | pa.ChunkedArray, declared: str = "") -> Vector:
    return _vector(_sql_type(array.type, declared), array)


@lru_cache(maxsize=256)
def _latest_layout(declared: str) -> list[tuple[pa.DataType, Layout]]:
    return []


def _layout(arrow_type: pa.DataType, declared: DuckDBPyType | None, depth: int) -> Layout:
    is_nested = declared is None or declared.id in ("struct", "tuple", "map", "list", "array")
    if not (is_nested and isinstance(arrow_type, (pa.StructType, pa.MapType, *_LISTS))):
        return _leaf(arrow_type, _sql_type(arrow_type, "" if declared is None else str(declared)))
    if depth >= _MAX_NESTING:
        raise CubeError("The ranges are nested too deeply. Write {fare: {'in': [5, 20]}} at the most.")

    def member(member_type: pa.DataType, place: int) -> Layout:
        own: Any = None if declared is None else declared.children[place][1]
        return _layout(member_type, own, depth + 1)

    if isinstance(arrow_type, pa.StructType):
        parts = [member(field.type, place) for place, field in enumerate(arrow_type)]
        return _struct([field.name for field in arrow_type], parts, depth)
    if isinstance(arrow_type, pa.MapType):
        return _map(member(arrow_type.item_type, 1))
    return _list(member(arrow_type.value_type, 0), is_flat=not pa.types.is_nested(arrow_type.value_type))


def _struct(names: list[str], parts: list[Layout], depth: int) -> Layout:
    def rows(array: pa.StructArray) -> list[Any]:
        structs = [Fields() for _ in range(len(array))]
        for index, part in enumerate(parts):
            for fields, value in zip(structs, part.rows(array.field(index)), strict=True):
                fields.append((names[index], value))
        if array.null_count:
            return [None if null else fields for fields, null in zip(structs, null_mask(array), strict=True)]
        return structs

    def columns(array: pa.StructArray) -> Fields:
        fields = Fields()
        for name, part, child in zip(names, parts, array.flatten(), strict=True):
            if child.null_count and not depth:
                raise null_field(name)
            fields.append((name, part.columns(child)))
        return fields

    return Layout(rows, columns, all(part.is_regular for part in parts))


def _map(item: Layout) -> Layout:
    def fields(pairs: pa.StructArray) -> Fields:
        return Fields(zip(map(str, pairs.field(0).to_pylist()), item.rows(pairs.field(1)), strict=True))

    def rows(array: pa.MapArray) -> list[Any]:
        return [fields(entry.values) if entry.is_valid else None for entry in array]

    return Layout(rows, rows, is_regular=False)


def _list(item: Layout, is_flat: bool) -> Layout:
    def rows(array: pa.Array) -> list[Any]:
        entries = [array[index].values for index in range(len(array))]
        return [None if values is None else item.rows(values) for values in entries]

    def columns(array: pa.Array) -> Lists:
        return Lists(prefix_sums(list_lengths(array)), item.columns(array.flatten()), null_mask(array))

    return Layout(rows, columns, is_flat)


def _leaf(arrow_type: pa.DataType, sql_type: str) -> Layout:
    # Dates and DECIMALs are read as their bits: Python's own types are slow, and have no infinite date.
    raw_type = arrow_type.storage_type if isinstance(arrow_type, pa.BaseExtensionType) else arrow_type
    factor = {"s": 10**6, "ms": 10**3}.get(raw_type.unit, 1) if pa.types.is_timestamp(raw_type) else 1
    if pa.types.is_temporal(raw_type) or pa.types.is_decimal(raw_type):
        raw_type = {4: pa.int32(), 8: pa.int64(), 16: pa.binary(16)}[raw_type.byte_width]
    is_viewed, is_wide, is_signed = raw_type != arrow_type, raw_type == pa.binary(16), sql_type != "UHUGEINT"

    def convert(raw: Any) -> Any:
        if is_wide:
            return (
                str(UUID(bytes=raw))
                if sql_type == "UUID"
                else int.from_bytes(raw, "little", signed=is_signed)
            )
        if sql_type == "BOOLEAN":
            return bool(raw)
        return raw if factor == 1 or abs(raw) == INT64_MAX else raw * factor

    def rows(array: pa.Array) -> list[Any]:
        values = (array.view(raw_type) if is_viewed else array).to_pylist()
        return [None if raw is None else Literal(sql_type, convert(raw)) for raw in values]

    return Layout(rows, lambda array: _vector(sql_type, array))


def _vector(sql_type: str, array: pa.Array | pa.ChunkedArray) -> Vector:
    array = plain_array(array)
    if isinstance(array, pa.DictionaryArray):
        array = array.dictionary_decode()
    if array.type in (pa.null(), pa.string_view()):
        array = array.cast(pa.string())
    elif pa.types.is_decimal(array.type) and array.type.byte_width < 16:
        array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
    return Vector(sql_type, array)


def _sql_type(arrow_type: pa.DataType, declared: str) -> str:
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
