"""Read a STRUCT of ranges: from Arrow, or from its text and its typeof(), as the cube_* functions get it.

DuckDB's own Python values would lose nanoseconds and infinite dates, and Arrow costs more than an answer.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from duckcube.expr.literals import Fields, ListVector, Literal, null_field, typed_vector, value_type
from duckcube.values.arrays import prefix_sums
from duckcube.values.errors import CubeError
from duckcube.values.keys import INT64_MAX
from duckcube.values.rows import list_lengths, null_mask, plain_array
from duckcube.values.scratch import UTC, scratch
from duckcube.values.text import brief

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_MAX_NESTING = 3  # the ranges, a field's operators, and an 'in' list

# The types whose Python values compare as they do. Each reader raises ValueError on what Python lacks.
_READERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(["tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger"], int),
    **dict.fromkeys(["timestamp", "timestamp with time zone"], datetime.fromisoformat),
    **dict.fromkeys(["varchar", "null"], str),
    "boolean": "true".__eq__,
    "date": date.fromisoformat,
    "decimal": Decimal,
    "double": float,
}
_ITEM = re.compile(r"'[^'\\]*'|[^'\\,\[\]{} ][^'\\,\[\]{}]*")  # quoted or bare, with nothing escaped
_LIST = rf"NULL|\[(?:(?:{_ITEM.pattern})(?:, (?:{_ITEM.pattern}))*)?\]"
_NAME = re.compile(r"[\w ]+")


@dataclass(frozen=True)
class ArrowLayout:
    """How to read arrays of one type."""

    rows: Callable[[pa.Array], list[Any]]  # each entry, as literals
    columns: Callable[[pa.Array], Any]  # all entries together, as vectors; needs `is_regular`
    is_regular: bool = True  # whether every entry has the same fields, and no list is nested


def layout_of(arrow_type: pa.DataType, declared: str) -> ArrowLayout:
    """`declared` is DuckDB's typeof() or ''. Arrow's type alone confuses HUGEINT, UUID and TIMETZ."""
    # Hashing a nested Arrow type is slow, so look it up by its declared type where that is enough.
    latest = _latest_layout(declared)
    for known_type, layout in latest[:1]:
        if known_type.equals(arrow_type):
            return layout
    layout = _layout(arrow_type, _parse_type(declared) if declared else None, 0)
    latest[:] = [(arrow_type, layout)]
    return layout


@lru_cache(maxsize=256)
def _latest_layout(declared: str) -> list[tuple[pa.DataType, ArrowLayout]]:
    return []


def _layout(arrow_type: pa.DataType, declared: DuckDBPyType | None, depth: int) -> ArrowLayout:
    is_nested = declared is None or declared.id in ("struct", "tuple", "map", "list", "array")
    if not (is_nested and isinstance(arrow_type, (pa.StructType, pa.MapType, *_LISTS))):
        return _leaf(arrow_type, value_type(arrow_type, "" if declared is None else str(declared)))
    if depth >= _MAX_NESTING:
        raise CubeError("The ranges are nested too deeply. Write {fare: {'in': [5, 20]}} at the most.")

    def member(member_type: pa.DataType, place: int) -> ArrowLayout:
        own: Any = None if declared is None else declared.children[place][1]
        return _layout(member_type, own, depth + 1)

    if isinstance(arrow_type, pa.StructType):
        parts = [member(field.type, place) for place, field in enumerate(arrow_type)]
        return _struct([field.name for field in arrow_type], parts, depth)
    if isinstance(arrow_type, pa.MapType):
        return _map_layout(member(arrow_type.item_type, 1))
    return _list(member(arrow_type.value_type, 0), is_flat=not pa.types.is_nested(arrow_type.value_type))


def _struct(names: list[str], parts: list[ArrowLayout], depth: int) -> ArrowLayout:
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

    return ArrowLayout(rows, columns, all(part.is_regular for part in parts))


def _map_layout(item: ArrowLayout) -> ArrowLayout:
    def fields(pairs: pa.StructArray) -> Fields:
        return Fields(zip(map(str, pairs.field(0).to_pylist()), item.rows(pairs.field(1)), strict=True))

    def rows(array: pa.MapArray) -> list[Any]:
        return [fields(entry.values) if entry.is_valid else None for entry in array]

    return ArrowLayout(rows, rows, is_regular=False)


def _list(item: ArrowLayout, is_flat: bool) -> ArrowLayout:
    def rows(array: pa.Array) -> list[Any]:
        entries = [array[index].values for index in range(len(array))]
        return [None if values is None else item.rows(values) for values in entries]

    def columns(array: pa.Array) -> ListVector:
        return ListVector(prefix_sums(list_lengths(array)), item.columns(array.flatten()), null_mask(array))

    return ArrowLayout(rows, columns, is_flat)


def _leaf(arrow_type: pa.DataType, sql_type: str) -> ArrowLayout:
    # Dates and DECIMALs are read as their bits: Python's own types are slow, and have no infinite date.
    raw_type = arrow_type.storage_type if isinstance(arrow_type, pa.BaseExtensionType) else arrow_type
    factor = {"s": 10**6, "ms": 10**3}.get(raw_type.unit, 1) if pa.types.is_timestamp(raw_type) else 1
    if pa.types.is_temporal(raw_type) or pa.types.is_decimal(raw_type):
        raw_type = {4: pa.int32(), 8: pa.int64(), 16: pa.binary(16)}[raw_type.byte_width]
    is_viewed, is_wide, is_signed = raw_type != arrow_type, raw_type == pa.binary(16), sql_type != "UHUGEINT"

    def convert(raw: Any) -> Any:
        if is_wide and sql_type == "UUID":
            return str(UUID(bytes=raw))
        if is_wide:
            return int.from_bytes(raw, "little", signed=is_signed)
        if sql_type == "BOOLEAN":
            return bool(raw)
        return raw if factor == 1 or abs(raw) == INT64_MAX else raw * factor

    def rows(array: pa.Array) -> list[Any]:
        values = (array.view(raw_type) if is_viewed else array).to_pylist()
        return [None if raw is None else Literal(sql_type, convert(raw)) for raw in values]

    return ArrowLayout(rows, lambda array: typed_vector(sql_type, array))


class _TextField(NamedTuple):
    """One value or list in the text of a STRUCT, and how to read its items."""

    name: str
    operator: str | None
    is_list: bool
    read: Callable[[str], Any]


def as_dict(text: str, declared: str) -> dict[str, Any] | None:
    """The ranges as Python would write them; None if their types or values are too unusual for that."""
    pattern, fields = _form(declared)
    if not (pattern and (match := pattern.fullmatch(text))):
        return None
    ranges: dict[str, Any] = {}
    try:
        for (name, operator, is_list, read), found in zip(fields, match.groups()):  # noqa: B905
            items = _ITEM.findall(found) if is_list else (found,)
            values = [None if item == "NULL" else read(item.strip("'")) for item in items]
            value = values if is_list and found != "NULL" else values[0]
            if operator is None:
                ranges[name] = value
            else:
                ranges.setdefault(name, {})[operator] = value
    except ValueError:
        return None
    return ranges


def is_plain(declared: str) -> bool:
    """Whether ranges of this type mean the same once they are Python values."""
    return _form(declared)[0] is not None


def as_arrow(text: str | None, declared: str) -> pa.Array:
    """Any ranges at all, as an Arrow UDF would have received them. It takes a query."""
    try:
        typed = scratch(UTC).sql(f"SELECT $1::VARCHAR::{_parse_type(declared)}", params=[text])
        return plain_array(typed.to_arrow_table().column(0))
    except duckdb.Error:
        raise _unreadable(declared) from None


@lru_cache(maxsize=1024)
def _form(declared: str) -> tuple[re.Pattern[str] | None, list[_TextField]]:
    """A pattern for the text of this type, with a group for each of the fields."""
    fields: list[_TextField] = []

    def pattern_of(sql_type: Any, path: tuple[str, ...]) -> str:
        is_struct = sql_type.id == "struct" and len(path) < 2
        if is_struct and all(_NAME.fullmatch(name) for name, _ in sql_type.children):
            members = (f"'{name}': {pattern_of(child, (*path, name))}" for name, child in sql_type.children)
            return rf"\{{{', '.join(members)}\}}"
        is_list = sql_type.id == "list"
        read = _READERS[(sql_type.children[0][1] if is_list else sql_type).id]
        fields.append(_TextField(path[0], path[1] if len(path) > 1 else None, is_list, read))
        return f"({_LIST if is_list else _ITEM.pattern})"

    try:
        return re.compile(pattern_of(_parse_type(declared), ())), fields
    except (LookupError, CubeError):
        return None, []


def _parse_type(declared: str) -> DuckDBPyType:
    """From what typeof() gave for some ranges."""
    try:
        return scratch().sqltype(declared)
    except duckdb.Error:
        raise _unreadable(declared) from None


def _unreadable(declared: str) -> CubeError:
    return CubeError(
        f"Ranges of type {brief(declared, 200)} cannot be read. "
        "Write {fare: [5, 20]}, {fare: {gte: 5}} or 'fare > 5'."
    )
