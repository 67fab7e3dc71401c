"""Where the extension is, and the SQL that loads it."""

import sys
from pathlib import Path

from duckcube import native
from duckcube.sql.register import macros_sql
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_text

FILE = "duckcube.duckdb_extension"
INSTEAD = (
    "`duckcube shell` has every function without it, and `duckcube install` stores three for the stock shell."
)


def extension_path() -> Path:
    for folder in native.__path__:  # an editable install has two
        if (path := Path(folder, FILE)).is_file():
            return path.absolute()
    raise CubeError(f"This copy was installed without a C compiler, so it has no extension. {INSTEAD}")


def load_sql() -> str:
    return f"LOAD {sql_text(str(extension_path()))};"


def script_for_any_client() -> str:
    lines = [
        "-- Open the database with allow_unsigned_extensions = true, and run this on each connection.",
        "-- It writes nothing to the database.",
    ]
    if not _finds_its_python():
        lines.append(f"-- First set the environment variable DUCKCUBE_PYTHON to {sys.executable!r}.")
    return "\n".join([*lines, load_sql(), "", macros_sql()])


def _finds_its_python() -> bool:
    """As `find_command` in native/extension/child.c looks for it."""
    return any((prefix / "bin" / "duckcube").is_file() for prefix in extension_path().parents[5:6])
