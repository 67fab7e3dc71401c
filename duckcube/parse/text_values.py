"""Read a STRUCT of ranges from its text and its typeof(), which is how the cube_* functions receive one.

DuckDB's own Python values would lose nanoseconds and infinite dates, and Arrow costs more than an answer.
"""

import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import duckdb
import pyarrow as pa

from duckcube.parse.scratch import parse_type, scratch, unreadable_ranges
from duckcube.parse.session import UTC
from duckcube.values.arrow import plain_array
from duckcube.values.errors import CubeError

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


class _Field(NamedTuple):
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
        typed = scratch(UTC).sql(f"SELECT $1::VARCHAR::{parse_type(declared)}", params=[text])
        return plain_array(typed.to_arrow_table().column(0))
    except duckdb.Error:
        raise unreadable_ranges(declared) from None


@lru_cache(maxsize=1024)
def _form(declared: str) -> tuple[re.Pattern[str] | None, list[_Field]]:
    """A pattern for the text of this type, with a group for each of the fields."""
    fields: list[_Field] = []

    def pattern_of(sql_type: Any, path: tuple[str, ...]) -> str:
        if (
            sql_type.id == "struct"
            and len(path) < 2
            and all(_NAME.fullmatch(n) for n, _ in sql_type.children)
        ):
            members = (f"'{name}': {pattern_of(child, (*path, name))}" for name, child in sql_type.children)
            return rf"\{{{', '.join(members)}\}}"
        is_list = sql_type.id == "list"
        read = _READERS[(sql_type.children[0][1] if is_list else sql_type).id]
        fields.append(_Field(path[0], path[1] if len(path) > 1 else None, is_list, read))
        return f"({_LIST if is_list else _ITEM.pattern})"

    try:
        return re.compile(pattern_of(parse_type(declared), ())), fields
    except (LookupError, CubeError):
        return None, []
