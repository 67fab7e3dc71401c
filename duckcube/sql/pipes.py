"""Sources that read a pipe, whose rows DuckDB drops in silence.

Each time that it binds a reader, it takes the first rows to detect their form. A file starts again, and a
pipe does not. No scan can tell, so a pipe is found by its path, in the source's SQL.
"""

import os
import re
import stat
from collections.abc import Iterable, Sequence

from duckcube.values.errors import CubeError
from duckcube.values.text import brief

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
