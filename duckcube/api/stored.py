"""A model table in memory, and its way from and to DuckDB and Parquet."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import duckdb
import pyarrow as pa

from duckcube.api.engine import own_connection, plain_errors
from duckcube.model.format.write import write_part
from duckcube.model.part import Part
from duckcube.sql.storage import require_model_columns, row_types, typed_columns, write_parquet
from duckcube.values.errors import CubeError
from duckcube.values.temporary import temporary_folder
from duckcube.values.text import brief, first_line


@dataclass(frozen=True)
class Stored:
    """Rows keep their order and their SQL types, since the size of the file depends on both."""

    table: pa.Table
    row_types: dict[str, str]

    @classmethod
    def of_relation(cls, relation: duckdb.DuckDBPyRelation) -> Self:
        require_model_columns(relation)
        # Arrow cannot carry every 128-bit integer. Neither can Parquet, so the format allows for doubles.
        row_types = {
            name: "DOUBLE" if str(field) in ("HUGEINT", "UHUGEINT") else str(field)
            for name, field in relation.types[relation.columns.index("row")].children
        }
        with plain_errors():
            return cls(relation.project(typed_columns(row_types)).to_arrow_table(), row_types)

    @classmethod
    def of_parts(cls, parts: Sequence[Part], types: Sequence[str]) -> Self:
        fields = typed_columns(row_types(parts[0].columns, types))
        table = pa.concat_tables(map(write_part, parts), promote_options="permissive")
        with own_connection() as con:
            return cls.of_relation(con.from_arrow(table).project(fields))

    def save(self, path: str | os.PathLike[str]) -> None:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        try:
            if target.exists() and not target.is_file():
                raise OSError("it is not a regular file")
            # Beside the target, so that the rename is atomic. A folder leaves the file its usual permissions.
            with temporary_folder(target.parent) as folder:
                draft = folder / "draft"
                write_parquet(self.table, typed_columns(self.row_types), draft)
                with draft.open("rb+") as written:
                    os.fsync(written.fileno())
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
        except (OSError, duckdb.Error) as error:
            cause = (getattr(error, "strerror", None) or first_line(error)).rstrip(".")
            raise CubeError(
                f"Cannot save the model as {brief(os.fspath(path), 200)!r}: {cause}. Choose another path."
            ) from None
