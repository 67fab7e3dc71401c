"""Model tables in DuckDB's hands: recognised, typed, written as Parquet, measured, and given to a macro."""

import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Self

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.expr.derived import expressions_of
from duckcube.expr.terms import column as column_term
from duckcube.expr.terms import declared
from duckcube.model.layout import FIELDS, table_rows
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup
from duckcube.rollups.rows import write_rollups
from duckcube.storage import NOT_A_MODEL, retyped, write_part
from duckcube.values.column import INPUT_PREFIX, LOOKUP_PREFIX, Column, lookups_of, name_list, sources_of
from duckcube.values.disk import require_whole_parquet, temporary_folder
from duckcube.values.errors import CubeError, checkpoint
from duckcube.values.rows import plain_array
from duckcube.values.scratch import UTC, private_cursor, select
from duckcube.values.text import brief, first_line, sql_name, sql_paths, sql_text

TEXT_ROWS = FIELDS.append(pa.field("row", pa.string()))
_TELLING_COLUMNS = {"kind", "format", "checksum", "row"}


def plain_types(columns: Sequence[Column]) -> list[str]:
    return [column.plain_type for column in columns]


def unfitted_inputs(columns: Sequence[Column]) -> dict[str, Column]:
    """By their fields in `row`, which are always NULL. approx_query needs their types before any row."""
    fitted = {column.name for column in columns}
    return {INPUT_PREFIX + own.name: own for own in sources_of(columns) if own.name not in fitted}


def lookup_fields(columns: Sequence[Column]) -> list[str]:
    """The names of more such fields, which tell it of each lookup. They have SQL for each key."""
    terms = {own.name: column_term(own.name) for own in columns} | expressions_of(columns)
    each = (
        replace(own, keys=tuple((theirs, str(terms[ours])) for theirs, ours in own.keys))
        for own in lookups_of(columns).values()
    )
    return [
        LOOKUP_PREFIX + json.dumps(astuple(own), ensure_ascii=False, separators=(",", ":")) for own in each
    ]


def row_types(columns: Sequence[Column], types: Sequence[str]) -> dict[str, str]:
    """The fields of a model's `row`, given the types of the first ones."""
    inputs = {name: own.plain_type for name, own in unfitted_inputs(columns).items()}
    plain = {column.name: column.plain_type for column in columns} | inputs
    plain |= dict.fromkeys(lookup_fields(columns), "BOOLEAN")
    return plain | dict(zip(plain, types, strict=False))


def collated_types(columns: Sequence[Column], row_types: Mapping[str, str]) -> dict[str, str]:
    """With the collations that Arrow loses. A language's is not known."""
    collations = {
        own.name: own.collation for own in (*columns, *sources_of(columns)) if "locale" not in own.collation
    }
    return {
        name: declared(own, collations.get(name.removeprefix(INPUT_PREFIX), ""))
        for name, own in row_types.items()
    }


def typed_columns(row_types: Mapping[str, str]) -> str:
    """A SELECT list for what `write_part` gives, with `row` in the source's types, and any collations."""
    fields = ", ".join(f"{sql_name(name)}: NULL::{sql_type}" for name, sql_type in row_types.items())
    return f'* REPLACE (system.main.cast_to_type("row", {{{fields}}}) AS "row")'


def read_parquet(con: duckdb.DuckDBPyConnection, path: Path) -> duckdb.DuckDBPyRelation:
    """Without columns from the names of its folders."""
    require_whole_parquet(path, str(path))
    return con.sql(f"FROM read_parquet({sql_paths([path])}, hive_partitioning = false)")


def has_model_columns(rows: duckdb.DuckDBPyRelation) -> bool:
    """Ask this before fetching, since a table that is no model may be huge."""
    types = dict(zip(rows.columns, rows.types, strict=True))
    return types.keys() >= _TELLING_COLUMNS and types["row"].id == "struct"


def require_model_columns(rows: duckdb.DuckDBPyRelation) -> None:
    if not has_model_columns(rows):
        raise CubeError(retyped("row") if set(rows.columns) >= _TELLING_COLUMNS else NOT_A_MODEL)


@contextmanager
def naming_models(con: duckdb.DuckDBPyConnection, names: Iterable[str]) -> Iterator[None]:
    """For a model that is not there, DuckDB would suggest any table, its own among them."""
    try:
        yield
    except duckdb.CatalogException as error:
        absent = (name for name in names if f"name {name.rpartition('.')[2]} does not exist" in str(error))
        if (name := next(absent, None)) is None:
            raise
        found = con.execute(
            """SELECT table_name FROM duckdb_columns() WHERE list_contains(?, column_name)
            GROUP BY table_oid, table_name HAVING count(*) = ? ORDER BY 1""",
            [list(_TELLING_COLUMNS), len(_TELLING_COLUMNS)],
        ).fetchall()
        others = name_list([own for (own,) in found])
        raise duckdb.CatalogException(
            f"The model {brief(name)!r} does not exist. Make it with CREATE TABLE ... AS FROM cube_fit(...)"
            + (f", or name one that does ({others})." if found else ".")
        ) from None


def copy_to_parquet(con: duckdb.DuckDBPyConnection, rows: str, path: Path) -> int:
    """As the budget counts a model. Returns the file's bytes."""
    con.execute(f"COPY {rows} TO {sql_text(str(path))} (FORMAT parquet, COMPRESSION zstd)")
    return path.stat().st_size


def _write_parquet(table: pa.Table, select_list: str, path: Path) -> int:
    with private_cursor(files=True) as cursor:
        cursor.register("given", table)
        return copy_to_parquet(cursor, f"(SELECT {select_list} FROM given)", path)


def parquet_size(table: pa.Table, select_list: str = "*") -> int:
    checkpoint()
    with temporary_folder() as folder:
        return _write_parquet(table, select_list, folder / "measured.parquet")


@dataclass(frozen=True)
class StoredSize:
    """A part's size as the budget counts it."""

    types: Sequence[str]  # as DuckDB's own typeof() gave them, never from a stored model

    def __call__(self, part: Part) -> int:
        return parquet_size(write_part(part), typed_columns(row_types(part.columns, self.types)))


def rollup_bytes(part: Part, rollup: Rollup) -> int:
    """Those that it takes in a file, beside what any rows would."""
    rows = write_rollups(replace(part, rollups=(rollup,), top_lists=()))
    return max(parquet_size(rows) - parquet_size(table_rows("total", 1)), 1)


def with_text_rows(part: Part) -> pa.Table:
    """`row` as a JSON object of strings. A UDF has one return type, and SQL can cast this to any STRUCT."""
    table, arrays = write_part(part), part.outliers.to_arrow(part.columns)
    pairs = ", ".join(f"{sql_text(column.name)}, v{j}::VARCHAR" for j, column in enumerate(part.columns))
    pairs += "".join(
        f", {sql_text(name)}, NULL" for name in (*unfitted_inputs(part.columns), *lookup_fields(part.columns))
    )
    values = {f"v{j}": array for j, array in enumerate(arrays)}
    (texts,) = select(f"json_object({pairs})::VARCHAR", values, UTC)
    others = pa.nulls(len(table) - len(texts), pa.string())
    row = pa.concat_arrays([others, plain_array(texts).cast(pa.string())])
    return table.drop_columns("row").append_column("row", row)


@dataclass(frozen=True)
class ModelTable:
    """A model's rows in memory. They keep their order and SQL types, since a file's size depends on both."""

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
        return cls(relation.project(typed_columns(row_types)).to_arrow_table(), row_types)

    @classmethod
    def of_parts(cls, con: duckdb.DuckDBPyConnection, parts: Sequence[Part], types: Sequence[str]) -> Self:
        table = pa.concat_tables(map(write_part, parts), promote_options="permissive")
        return cls._typed(con, table, row_types(parts[0].columns, types))

    @classmethod
    def _typed(cls, con: duckdb.DuckDBPyConnection, table: pa.Table, types: Mapping[str, str]) -> Self:
        return cls.of_relation(con.from_arrow(table).project(typed_columns(types)))

    def replacing(
        self,
        con: duckdb.DuckDBPyConnection,
        kept: Collection[str | None],
        parts: Sequence[Part],
        types: Mapping[str, str],
    ) -> Self:
        """The rows of the parts that are `kept`, as they are, and of others. `types` are those of `row`."""
        own = self.table.filter(pc.is_in(self.table["part"], pa.array(list(kept), pa.string())))
        tables = [own.select([*FIELDS.names, "row"]), *map(write_part, parts)]
        typed = [self._typed(con, each, types) for each in tables]
        return type(self)(pa.concat_tables(each.table for each in typed), typed[0].row_types)

    def save(self, path: str | os.PathLike[str]) -> None:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        try:
            if target.exists() and not target.is_file():
                raise OSError("it is not a regular file")
            # Beside the target, so that the rename is atomic. A folder leaves the file its usual permissions.
            with temporary_folder(target.parent) as folder:
                draft = folder / "draft"
                _write_parquet(self.table, typed_columns(self.row_types), draft)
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
