"""Whatever Python holds rows in, as DuckDB relations; and those as a model's columns and rows."""

import io
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from decimal import Decimal
from functools import partial
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc

from duckcube.api.connections import Connection, Relation, arrow_batches
from duckcube.api.progress import ProgressBar
from duckcube.expr.derived import PartNamer, derived_rows
from duckcube.files.column_types import wanted_type
from duckcube.files.opening import open_file
from duckcube.files.options import ReadOptions, WantedColumns
from duckcube.fitting.stream import Stream
from duckcube.learn.sample import candidates
from duckcube.learn.tasks import Result, Task
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.plan.advice import Source
from duckcube.sql.censuses import NUMBER_SQL
from duckcube.sql.lookups import lookup_rows_sql, lookup_table, tables_to_read
from duckcube.sql.rounds import probed
from duckcube.sql.scanning import may_win_sql, priority_sql
from duckcube.sql.sources import (
    COLLATION_PROBE,
    probed_collation,
    require_columns,
    require_no_pipe,
    source_of,
)
from duckcube.values.column import (
    FLOAT_TYPES,
    INTEGER_RANGES,
    TIME_TYPES,
    TIMESTAMP_TYPES,
    ZONED_TYPES,
    Column,
    lookups_of,
    sources_of,
)
from duckcube.values.errors import CubeError
from duckcube.values.rows import Labelled, Rows, plain_array
from duckcube.values.scratch import SETTING_NAMES, Session, read_session
from duckcube.values.text import brief, built_in_calls, sql_name

# A relation that can be scanned again and again, or else batches that can be had only once.
Opened = Relation | Iterator[Relation]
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

# How far a stream is read ahead to settle its types.
HEAD_BATCHES, HEAD_ROWS = 100, 100_000
# Within a family, a value may change its type if it survives the round trip.
_FAMILIES = {
    **dict.fromkeys([*INTEGER_RANGES, *FLOAT_TYPES, "DECIMAL"], "number"),
    **dict.fromkeys([*TIMESTAMP_TYPES, "DATE"], "timestamp"),
    **dict.fromkeys(ZONED_TYPES, "instant"),
    **dict.fromkeys(TIME_TYPES, "time"),
    **dict.fromkeys(["VARCHAR", "ENUM", "UUID"], "text"),
}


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
    con: Connection, data: Any, options: ReadOptions, bar: ProgressBar, wanted: WantedColumns
) -> Iterator[Opened]:
    """A file of text is read in the `wanted` types."""
    if isinstance(data, io.TextIOBase):
        raise CubeError(
            "The file is open as text. Open it with 'rb', or pass sys.stdin.buffer or io.BytesIO."
        )
    if are_paths(data) or _is_file(data):
        with open_file(con, data, options, wanted) as file:
            bar.describe(file)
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


def _kinds(data: Any) -> set[tuple[str, str]]:
    """By name, so that pandas and Polars need not be installed."""
    return {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}


def _is_table(data: Any) -> bool:
    return isinstance(data, Relation) or bool(_kinds(data) & _FRAMES)


def _relation(con: Connection, data: Any) -> Relation:
    if isinstance(data, Relation):
        require_no_pipe(data.sql_query())
        return data
    if not _is_table(data):
        raise CubeError(f"A batch cannot be a {type(data).__name__}. Give DataFrames or Arrow batches.")
    if _PANDAS in _kinds(data):
        return _from_pandas(con, data)
    if ("polars", "LazyFrame") in _kinds(data):
        data = data.collect()  # once, where DuckDB would run the query for each scan
    if ("polars", "DataFrame") in _kinds(data):
        data = data.to_arrow()
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if pa.float16() in data.schema.types:  # which DuckDB does not read
        schema = pa.schema(f.with_type(pa.float32()) if f.type == pa.float16() else f for f in data.schema)
        data = data.cast(schema)
    return con.from_arrow(data)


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


def _from_pandas(con: Connection, frame: Any) -> Relation:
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


# From a relation to a model's columns and rows


def chosen(relation: Relation, names: Sequence[str]) -> Relation:
    """Those columns, or all of them if none is named."""
    if not names:
        return relation
    spelled = relation.columns
    return relation.project(", ".join(sql_name(spelled[j]) for j in require_columns(names, spelled)))


def source_columns(relation: Relation) -> Source:
    probes = relation.limit(0).aggregate("first(COLUMNS(*))").project(COLLATION_PROBE).fetchall()[0]
    return source_of(relation.columns, types_of(relation), list(map(probed_collation, probes)))


def caller_of(con: Connection, rows: Opened) -> tuple[Session, tuple[str, ...]]:
    """The settings, and the current database and schema, of a relation's own connection, or else of `con`."""
    relation = rows if isinstance(rows, Relation) else con.sql("SELECT 1")
    settings = ", ".join(f"current_setting('{name}')" for name in SETTING_NAMES)
    text, *home, _ = (
        relation.limit(0)
        .aggregate(f"concat_ws(',', {settings}), current_database(), current_schema(), count(*)")
        .fetchall()[0]
    )
    return read_session(text), tuple(home)


def sql_beside(con: Connection, rows: Opened) -> Callable[[str], Relation]:
    """Runs a query on a relation's own connection, or else on `con`."""
    if not isinstance(rows, Relation):
        return con.sql
    return cast(Callable[[str], Relation], partial(rows.limit(0).query, "__duckcube_unused"))


def tables_for(columns: Sequence[Column], con: Connection, rows: Opened) -> LookupTables:
    """Those that a model with these columns looks its rows up in."""
    if not (lookups := lookups_of(columns)):
        return {}
    run, found = sql_beside(con, rows), {}
    tables = probed(run, partial(tables_to_read, lookups.values(), {own.name.lower() for own in columns}))
    for name, (path, types) in tables.items():
        own = run(built_in_calls(lookup_rows_sql(path, types))).to_arrow_table()
        found[name] = lookup_table(columns, name, types, own.columns if len(own) else [])
    return found


def types_of(relation: Relation) -> list[str]:
    return ["INTEGER" if name == '"NULL"' else name for name in map(str, relation.types)]


def part_namer(text: str, columns: Sequence[Column], relation: Relation, session: Session) -> PartNamer:
    return PartNamer(text, columns, dict(zip(relation.columns, types_of(relation), strict=True)), session)


def rows_of(relation: Relation, fitted: Sequence[Column], tables: LookupTables) -> Iterator[Rows]:
    return (rows for rows, _ in _read(relation, fitted, tables, ()))


def _read(
    relation: Relation, fitted: Sequence[Column], tables: LookupTables, extras: Sequence[str]
) -> Iterator[tuple[Rows, pa.RecordBatch]]:
    """Each batch as a model's rows, and as it came, with the `extras` columns under their names.

    A column of another type passes only while none of its values changes in the cast.
    """
    columns = sources_of(fitted)
    values, checks, drifted = [], [], []
    names, types = relation.columns, types_of(relation)
    for column, j in zip(columns, require_columns([own.name for own in columns], names), strict=True):
        name, ours, theirs = sql_name(names[j]), column.plain_type, types[j]
        values.append(f"TRY_CAST({name} AS {ours})")
        if ours != theirs:
            checks.append(f"{name} IS NULL OR coalesce({_survives(name, theirs, ours)}, false)")
            drifted.append((column, theirs))
    for batch in arrow_batches(relation.project(", ".join([*values, *checks, *extras]))):
        for (column, theirs), survives in zip(drifted, batch.columns[len(columns) :], strict=False):
            if not pc.all(plain_array(survives), min_count=0).as_py():
                raise CubeError(
                    f"Column {column.name!r} is {column.sql_type} in the model and {brief(theirs)} in these "
                    f"rows. Cast it to {column.sql_type}, or fit the model on a type that holds both."
                )
        if len(batch):
            yield derived_rows(fitted, batch.columns[: len(columns)], tables), batch


def first_scan(task: Task[Any], drawn: Relation, columns: Sequence[Column], tables: LookupTables) -> int:
    """Of rows that are `with_priorities`. Returns the number of the last one."""
    last = 0
    for rows, batch in _read(drawn, columns, tables, ["__duckcube_number", "__duckcube_priority"]):
        numbers, priorities = (array.to_numpy() for array in batch.columns[-2:])
        task.first(rows, priorities)
        last = int(numbers.max(initial=last))
    return last


def with_priorities(relation: Relation, seed: int, before: int = 0) -> Relation:
    """Each row draws the priority that it would in cube_fit, if so many came `before` these."""
    return relation.project(f"*, {before} + {NUMBER_SQL}").project(f"*, {priority_sql(seed)}")


def scanned(
    task: Task[Result], relation: Relation, columns: Sequence[Column], tables: LookupTables, seed: int
) -> Result:
    """A task led through its scans as SQL would lead it. A relation does not give away its connection."""
    drawn = with_priorities(chosen(relation, [own.name for own in sources_of(columns)]), seed)
    if task.between(first_scan(task, drawn.filter(may_win_sql(candidates(len(columns)))), columns, tables)):
        for rows in rows_of(relation, columns, tables):
            task.second(rows)
    return task.finish()


def batches_of(source: Opened) -> Iterable[Relation]:
    return [source] if isinstance(source, Relation) else source


def streamed(stream: Stream, source: Opened) -> Sequence[Part]:
    for batch in batches_of(source):
        for rows in rows_of(batch, stream.context.columns, stream.context.tables):
            stream.add(rows)
    return stream.finish()


def settled(batches: Iterator[Relation], names: Sequence[str]) -> tuple[Source, Iterator[Relation]]:
    """A stream's columns, and its batches again. One batch may be all NULL, or all whole numbers.

    Only the named columns, if there are any, need be in every batch.
    """
    head: list[Relation] = []
    rows = 0
    for batch in batches:
        head.append(batch)
        rows += batch.limit(HEAD_ROWS).shape[0]
        if rows >= HEAD_ROWS or len(head) == HEAD_BATCHES:
            break
    if not head:
        raise CubeError("The source gave no batches, so its columns are unknown. Was it read before?")
    source, names = dict(source_columns(head[0])), names or head[0].columns
    typed = {tuple(types_of(own)): own for own in (chosen(batch, names) for batch in head)}
    for options in zip(*(source_columns(own).values() for own in typed.values()), strict=True):
        if usable := [own for own in dict.fromkeys(options) if isinstance(own, Column)]:
            source[usable[0].name] = _widest(usable, head)
    return source, itertools.chain(head, batches)


def _widest(options: Sequence[Column], head: Sequence[Relation]) -> Column:
    for column in options if len(options) > 1 else ():
        try:
            for batch in head:
                list(rows_of(batch.limit(HEAD_ROWS), [column], {}))
        except CubeError:
            continue
        return column
    return options[0]


def _survives(name: str, theirs: str, ours: str) -> str:
    their_family, our_family = (_FAMILIES.get(sql_type.partition("(")[0]) for sql_type in (theirs, ours))
    if their_family is None or their_family != our_family:
        return "false"
    survives = f"TRY_CAST(TRY_CAST({name} AS {ours}) AS {theirs}) = {name}"
    if theirs in FLOAT_TYPES and ours in INTEGER_RANGES:  # larger whole numbers were rounded on the way here
        return f"{survives} AND abs({name}) < {2 ** (24 if theirs == 'FLOAT' else 53)}"
    return survives
