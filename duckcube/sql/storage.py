"""Model tables on their way out: as Parquet written by this DuckDB, and as rows for a macro."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from duckcube.model.format.layout import FIELDS
from duckcube.model.format.write import write_part
from duckcube.model.part import Part
from duckcube.parse.scratch import private_cursor, select, text_sql
from duckcube.values.arrow import plain_array
from duckcube.values.column import Column, quoted

TEXT_ROWS = FIELDS.append(pa.field("row", pa.string()))


def plain_types(columns: Sequence[Column]) -> list[str]:
    """A model does not keep an ENUM's members, and neither does Parquet."""
    return ["VARCHAR" if column.sql_type == "ENUM" else column.sql_type for column in columns]


def typed_sql(table: str, names: Sequence[str], types: Sequence[str]) -> str:
    """A SELECT of what `write_part` gives, with `row` in the source's types."""
    row_type = ", ".join(f"{quoted(name)} {sql_type}" for name, sql_type in zip(names, types, strict=True))
    return f'SELECT * REPLACE ("row"::STRUCT({row_type}) AS "row") FROM {table}'


def write_parquet(table: pa.Table, select_sql: str, path: Path) -> None:
    """`select_sql` reads `table` by the name `given`."""
    with private_cursor(files=True) as cursor:
        cursor.register("given", table)
        cursor.execute(f"COPY ({select_sql}) TO {text_sql(str(path))} (FORMAT parquet, COMPRESSION zstd)")


def parquet_size(table: pa.Table, select_sql: str = "FROM given") -> int:
    with tempfile.TemporaryDirectory(prefix="duckcube-") as folder:
        path = Path(folder, "measured.parquet")
        write_parquet(table, select_sql, path)
        return path.stat().st_size


@dataclass(frozen=True)
class StoredSize:
    """A part's size as the budget counts it."""

    types: Sequence[str]  # as DuckDB's own typeof() gave them, never from a stored model

    def __call__(self, part: Part) -> int:
        # Parquet holds a TIMESTAMP_S as a TIMESTAMP, and DuckDB 1.x fails to convert an infinite one.
        types = ["TIMESTAMP" if sql_type == "TIMESTAMP_S" else sql_type for sql_type in self.types]
        return parquet_size(write_part(part), typed_sql("given", [c.name for c in part.columns], types))


def with_text_rows(part: Part) -> pa.Table:
    """`row` as a JSON object of strings. A UDF has one return type, and SQL can cast this to any STRUCT."""
    table, arrays = write_part(part), part.outliers.to_arrow(part.columns)
    pairs = ", ".join(f"{text_sql(column.name)}, v{j}::VARCHAR" for j, column in enumerate(part.columns))
    texts = select(
        f"json_object({pairs})::VARCHAR", {f"v{j}": array for j, array in enumerate(arrays)}, "UTC"
    )[0]
    others = pa.nulls(len(table) - len(texts), pa.string())
    return table.drop_columns("row").append_column(
        "row", pa.concat_arrays([others, plain_array(texts).cast(pa.string())])
    )
