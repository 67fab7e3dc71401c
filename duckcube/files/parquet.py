"""Parquet files, whose columns have their types already. An update judges those as it does a table's."""

from collections.abc import Mapping
from pathlib import Path

import duckdb

from duckcube.files.columns.casts import Typed, cast, targets
from duckcube.files.options import ReadOptions
from duckcube.values.disk import require_whole_parquet
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_name, sql_paths


def read_parquet(
    con: duckdb.DuckDBPyConnection,
    files: Mapping[Path, str],
    label: str,
    options: ReadOptions,
) -> tuple[str, dict[str, Typed]]:
    for path, name in files.items():
        require_whole_parquet(path, name)
    rows = f"SELECT * FROM read_parquet({sql_paths(files)}, union_by_name=true)"
    described = con.execute(f"DESCRIBE {rows}").fetchall()
    if not con.execute(f"SELECT 1 FROM ({rows}) LIMIT 1").fetchall():
        raise CubeError(f"{label} has no rows")
    columns = {name: Typed(sql_name(name), type_) for name, type_, *_ in described}
    for name, target in targets(con, list(columns), options.types, {}).items():
        columns[name] = cast(con, rows, name, columns[name], target)
    return rows, columns
