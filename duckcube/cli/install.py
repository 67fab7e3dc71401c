"""`duckcube install`."""

import sys
from pathlib import Path

import duckdb

from duckcube.api.engine import plain_errors
from duckcube.cli.places import is_database
from duckcube.sql.install import install as store_macros
from duckcube.values.errors import CubeError
from duckcube.values.text import printable


def install_in_file(database: str) -> None:
    path = Path(database).expanduser()
    if not is_database(path):
        raise CubeError(f"{database!r} is not a DuckDB database. Name the file that holds your models.")
    with plain_errors(), duckdb.connect(path.absolute()) as con:
        store_macros(con)
    print(printable(f"Stored approx_count, approx_sum and approx_avg in {database}"), file=sys.stderr)
