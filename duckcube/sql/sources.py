"""A source's name as SQL, and its columns as a model's.

Each time that it binds a reader, it takes the first rows to detect their form. A file starts again, and a
pipe does not. No scan can tell, so a pipe is found by its path, in the source's SQL.
"""

import os
import re
import stat
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from duckcube.model.settings import is_name
from duckcube.values.column import RULES, Column, find_name, name_list, of_rules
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
_TEXT = re.compile(r"'((?:[^']|'')+)'")
# The one reader that takes nothing until it is scanned, as each version of DuckDB prints it.
_TOLD_ITS_FORM = re.compile(r"read_csv\(.*\bauto_detect\W+(false|CAST\('f')", re.IGNORECASE | re.DOTALL)
# But a relation prints the form that it has detected as if it had been told, down to these options.
_DETECTED = re.compile(r"\bnew_line\W.*\bcomment\W|\bcomment\W.*\bnew_line\W", re.DOTALL)
# The names that a source may lead to, each with its SQL. Any variable may be what getvariable gives.
DEFINITIONS_SQL = """
    SELECT list(definition) FROM (
        SELECT [view_name, sql] AS definition FROM duckdb_views() WHERE NOT internal
        UNION ALL SELECT [function_name, macro_definition] FROM duckdb_functions()
        WHERE NOT internal AND macro_definition IS NOT NULL AND NOT starts_with(function_name, '__duckcube_')
        UNION ALL SELECT ['getvariable', '''' || replace(value, '''', '''''') || ''''] FROM duckdb_variables()
        WHERE type = 'VARCHAR' AND value IS NOT NULL
    )
"""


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


def definition_of(source: str, definitions: Iterable[Sequence[str]]) -> str:
    """The SQL of all that the source may reach, from the rows of DEFINITIONS_SQL."""
    found, waiting = [source], list(definitions)
    for text in found:
        sources = re.findall(r""""(?:[^"]|"")+"|\w+""", _TEXT.sub("", text).lower())
        names = {text.lower(), *(name.strip('"').replace('""', '"') for name in sources)}
        found += [sql for name, sql in waiting if name.lower() in names]
        waiting = [each for each in waiting if each[0].lower() not in names]
    return "\n".join(found[1:])


def require_no_pipe(sql: str) -> None:
    for path in (text.replace("''", "'") for text in _TEXT.findall(sql)):
        if _is_pipe(path) and (_DETECTED.search(sql) or not _TOLD_ITS_FORM.search(sql)):
            raise CubeError(
                f"The source reads the pipe {brief(path)!r}, which loses rows whenever DuckDB opens it. "
                "Read it with CREATE TABLE ... AS FROM read_csv(...), or with `duckcube fit -`."
            )


def _is_pipe(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
