"""A source's name as SQL, and its columns as a model's."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from duckcube.model.settings import is_name
from duckcube.values.collation import RULES, of_rules
from duckcube.values.column import Column, find_name, name_list
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, sql_name, sql_text

# A column's collation shows in no type name, so ask how text of its kind compares: a bit for each of RULES.
# Only the column's own collation overrides the literal's: a default_collation belongs to whoever asks.
_TELLING = (("_", "< '1'"), ("\u00e1", "= 'a\u0301'"), ("a", "= 'A'"), ("a", "= '\u00e1'"))
COLLATION_PROBE = " + ".join(
    f"{1 << bit} * (coalesce('{text}' COLLATE C, COLUMNS(*)::VARCHAR) {comparison})::INTEGER"
    for bit, (text, comparison) in enumerate(_TELLING)
)

_NAME = r'"(?:[^"]|"")+"|[^."/\\*?]+'
_QUALIFIED = re.compile(rf"(?:(?:{_NAME})\.){{0,2}}(?:{_NAME})")
_FILE = re.compile(r".*\.(?:parquet|csv|tsv|json|jsonl|ndjson|xlsx|gz|zst)", re.IGNORECASE | re.DOTALL)
_DBT_SUBQUERY = "(select * from "  # what ref() becomes under --empty and in a microbatch


def source_sql(source: Any) -> str:
    """What FROM takes for this name. Whatever it holds, it stays a name."""
    if not is_name(source):
        raise CubeError(
            f"The source cannot be {brief(repr(source))}. It must be a table's or file's name, in quotes."
        )
    if source.startswith(_DBT_SUBQUERY):
        raise CubeError(
            f"The source must be a name, and {brief(source)!r} is a query. Give it a name: "
            "WITH x AS NOT MATERIALIZED (FROM {{ ref(...) }}), and pass 'x'."
        )
    if _FILE.fullmatch(source) or not _QUALIFIED.fullmatch(source):
        return sql_text(source)
    return ".".join(name if name.startswith('"') else sql_name(name) for name in re.findall(_NAME, source))


def require_unreserved(names: Sequence[str]) -> None:
    """The SQL around a source tells its own columns from the source's by their prefix."""
    for name in names:
        if name.lower().startswith("__duckcube_"):
            raise CubeError(f"Column {brief(name)!r} has a name that duckcube uses. Rename it in the source.")


def probed_collation(probe: int) -> str:
    """As a model keeps it, from what COLLATION_PROBE gave."""
    return of_rules([rule for bit, rule in enumerate(RULES) if probe >> bit & 1])


def described_columns(names: Sequence[str], types: Sequence[str], probes: Sequence[int]) -> list[Column]:
    return [
        Column(name, sql_type, collation=probed_collation(probe) if sql_type == "VARCHAR" else "")
        for name, sql_type, probe in zip(names, types, probes, strict=True)
    ]


def require_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Their positions among a source's columns."""
    positions = []
    for name in wanted:
        if (position := find_name(names, name)) is None:
            raise CubeError(
                f"The source has no column {brief(name)!r}. It has {name_list(names)}: "
                "use those, or add the column to the source."
            )
        positions.append(position)
    return positions


def match_columns(
    columns: Sequence[Column], names: Sequence[str], types: Sequence[str], probes: Sequence[int]
) -> list[int]:
    """Where a source has a model's columns, which must be of the same types."""
    positions = require_columns([column.name for column in columns], names)
    for column, j in zip(columns, positions, strict=True):
        theirs = described_columns([column.name], [types[j]], [probes[j]])[0]
        is_text = {column.sql_type, theirs.sql_type} == {"VARCHAR", "ENUM"}  # Parquet keeps no ENUM
        if not is_text and replace(column, categorical=False, collation="") != replace(theirs, collation=""):
            raise CubeError(
                f"Column {column.name!r} is {column.sql_type} in the model and {theirs.sql_type} in these "
                f"rows. Cast it to {column.sql_type}, or fit the model again."
            )
    return positions
