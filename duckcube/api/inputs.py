"""Whatever Python holds rows in, as DuckDB relations."""

import io
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from decimal import Decimal
from typing import Any

import duckdb
import pyarrow as pa

from duckcube.api.watch import Watch
from duckcube.files import ReadOptions, WantedColumns, open_file, open_stream, wanted_type
from duckcube.model.part import Part
from duckcube.sql.sources import require_no_pipe
from duckcube.values.column import sources_of
from duckcube.values.errors import CubeError
from duckcube.values.rows import Labelled

Relation = duckdb.DuckDBPyRelation
_PANDAS = "pandas", "DataFrame"
_DASK = {("dask", "DataFrame"), ("dask_expr", "DataFrame")}
_FRAMES = {
    _PANDAS,
    ("polars", "DataFrame"),
    ("polars", "LazyFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
    ("pyarrow", "Dataset"),
}
MOST_DIGITS = 38  # of a DECIMAL
_HALF_FLOATS = ("float16", "halffloat[pyarrow]")


def reading_options(given: Mapping[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions)]
    for name in given.keys() - known:
        raise CubeError(
            f"There is no argument {name!r}. Use one of cube_fit's, or for a file {', '.join(known)}."
        )
    return ReadOptions(**given)


def wanted_by(parts: Sequence[Part]) -> WantedColumns:
    """How a file must be read to meet this model."""
    columns = parts[0].columns
    labels: dict[str, set[str]] = {column.name: set() for column in columns}
    for part in parts:
        for frame, values in zip(part.marginals, part.outliers.columns, strict=True):
            labels[frame.column.name].update(label for label in frame.labels if label is not None)
            if isinstance(values, Labelled):
                labels[frame.column.name].update(values.labels.to_pylist())
    return {own.name: wanted_type(own.plain_type, labels.get(own.name, set())) for own in sources_of(columns)}


@contextmanager
def opened(
    con: duckdb.DuckDBPyConnection, data: Any, options: ReadOptions, watch: Watch, wanted: WantedColumns
) -> Iterator[Relation | Iterator[Relation]]:
    """A relation that can be scanned again and again, or else batches that can be had only once.

    A file of text is read in the `wanted` types.
    """
    if are_paths(data) or _is_file(data):
        with (
            open_file(con, data, options, wanted)
            if are_paths(data)
            else open_stream(con, _binary(data), options, wanted) as file
        ):
            watch.describe(file)
            yield con.sql(file.sql)
    elif options != ReadOptions():
        raise CubeError(f"Reading options are for files, not for a {type(data).__name__}. Leave them out.")
    elif ("pyarrow", "Dataset") in _kinds(data) and pa.float16() in data.schema.types:
        yield (_relation(con, batch) for batch in _batches(data.scanner()))  # since it cannot be cast whole
    elif _is_table(data):
        yield _relation(con, data)
    else:
        # A generator may refill one DataFrame while earlier batches are still held.
        yield (_relation(con, b.copy() if _PANDAS in _kinds(b) else b) for b in _batches(data))


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def are_paths(data: Any) -> bool:
    return is_path(data) or (isinstance(data, list | tuple) and bool(data) and all(map(is_path, data)))


def _is_file(data: Any) -> bool:
    """A table may have a column `read`. A reader of DataFrames has that method, but no `readline`."""
    return (
        not _is_table(data)
        and hasattr(data, "read")
        and (hasattr(data, "readline") or not isinstance(data, Iterable))
    )


def _binary(file: Any) -> Any:
    if isinstance(file, io.TextIOBase):
        raise CubeError(
            "The file is open as text. Open it with 'rb', or pass sys.stdin.buffer or io.BytesIO."
        )
    return file


def _kinds(data: Any) -> set[tuple[str, str]]:
    """By name, so that pandas and Polars need not be installed."""
    return {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}


def _is_table(data: Any) -> bool:
    return isinstance(data, Relation) or bool(_kinds(data) & _FRAMES)


def _relation(con: duckdb.DuckDBPyConnection, data: Any) -> Relation:
    if isinstance(data, Relation):
        require_no_pipe(data.sql_query())
        return data
    if not _is_table(data):
        raise CubeError(f"A batch cannot be a {type(data).__name__}. Give DataFrames or Arrow batches.")
    if _PANDAS in _kinds(data):
        return from_pandas(con, data)
    if ("polars", "LazyFrame") in _kinds(data):
        data = data.collect()  # once, where DuckDB would run the query for each scan
    if ("polars", "DataFrame") in _kinds(data):
        data = data.to_arrow()
    return from_arrow(con, pa.Table.from_batches([data]) if isinstance(data, pa.RecordBatch) else data)


def _batches(data: Any) -> Iterable[Any]:
    if _kinds(data) & _DASK:
        return (partition.compute() for partition in data.partitions)
    if ("pyarrow", "Scanner") in _kinds(data):
        data = data.to_reader()
    elif hasattr(data, "__arrow_c_stream__") and not hasattr(data, "__array__"):
        data = data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data)
    if isinstance(data, pa.RecordBatchReader):
        return itertools.chain([data.schema.empty_table()], data)
    if isinstance(data, Iterable) and not (isinstance(data, Mapping | bytes) or hasattr(data, "__array__")):
        return data
    raise CubeError(
        f"Cannot read rows from a {type(data).__name__}. Pass a DuckDB relation, a DataFrame, "
        "an Arrow table or reader, a file, or an iterator of DataFrames."
    )


def from_arrow(con: duckdb.DuckDBPyConnection, data: Any) -> duckdb.DuckDBPyRelation:
    """DuckDB reads no float16, so a table's become FLOATs."""
    if pa.float16() in data.schema.types:
        schema = pa.schema(f.with_type(pa.float32()) if f.type == pa.float16() else f for f in data.schema)
        data = data.cast(schema)
    return con.from_arrow(data)


def from_pandas(con: duckdb.DuckDBPyConnection, frame: Any) -> duckdb.DuckDBPyRelation:
    """DuckDB types a column of objects by a sample of them, and rounds the others to that type in silence."""
    from pandas.api.types import infer_dtype  # whoever has a DataFrame has pandas

    if halves := [name for name, dtype in frame.dtypes.items() if str(dtype) in _HALF_FLOATS]:
        frame = frame.astype(dict.fromkeys(halves, "float32"))
    for position in [j for j, dtype in enumerate(frame.dtypes) if dtype == object]:  # noqa: E721
        values = frame.iloc[:, position]
        kind = infer_dtype(values, skipna=True)
        if kind != "string":  # text is the commonest kind, and the slowest to look through
            con.execute(f"SET pandas_analyze_sample = {2**62}")
        if kind.startswith(("decimal", "mixed")) and any(isinstance(value, Decimal) for value in values):
            frame = frame.copy(deep=False)
            frame.isetitem(position, type(values)(_plain_decimals(values.tolist()), values.index, object))
    return con.from_df(frame)


def _plain_decimals(values: list[Any]) -> list[Any]:
    """Without the forms that DuckDB misreads: NaN, which pandas takes as missing; 1E+3; too many digits."""
    values = [None if isinstance(v, Decimal) and v.is_nan() else v for v in values]
    decimals = [v for v in values if isinstance(v, Decimal)]
    if all(v.is_finite() for v in decimals):
        exponents = {int(v.as_tuple().exponent) for v in decimals} | {0}
        if max([0, *(v.adjusted() + 1 for v in decimals)]) - min(exponents) <= MOST_DIGITS:
            return values if max(exponents) == 0 else [_written_out(v) for v in values]
    return [float(v) if isinstance(v, Decimal) else v for v in values]


def _written_out(value: Any) -> Any:
    return Decimal(f"{value:f}") if isinstance(value, Decimal) else value
