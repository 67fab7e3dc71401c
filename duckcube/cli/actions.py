"""The work of `duckcube fit`, `refresh`, `query`, `info`, `check` and `install`."""

import importlib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from duckcube.api.connections import Relation, own_connection, plain_errors, query_one
from duckcube.api.cube import Bounds, Cube, headline, load
from duckcube.api.fitting import fit
from duckcube.api.inputs import opened, reading_options, wanted_by
from duckcube.api.progress import ProgressBar
from duckcube.cli.inputs import (
    is_database,
    is_parquet,
    model_connection,
    read_script,
    read_table,
    source_data,
    split,
    table_at,
)
from duckcube.cli.output import Format, print_rows
from duckcube.files.opening import find_files
from duckcube.sql.install import install
from duckcube.sql.jobs import reporting_to
from duckcube.sql.register import register
from duckcube.sql.sources import source_sql
from duckcube.sql.storage import ModelTable, has_model_columns, read_parquet
from duckcube.storage import read_parts
from duckcube.values.errors import CubeError
from duckcube.values.text import NUMBER, brief, items, printable, sql_name, sql_text, sql_texts

CONNECT_SECONDS = 10

_STATEMENT = re.compile(r"\s*(?:select|from|with)\s", re.IGNORECASE)


def fit_to_file(
    sources: Sequence[str], output: str, scheduler: str | None, arguments: dict[str, Any]
) -> None:
    target = Path(output).expanduser()
    _check_target(target, sources)
    if "queries" in arguments:
        arguments = arguments | {"queries": [each.sql for each in split(read_script(arguments["queries"]))]}
    with own_connection() as con, _dask_client(scheduler) as client:
        cube = fit(source_data(con, sources), client=client, **arguments)
    cube.save(target)
    summary = headline(cube._model)
    print(printable(f"Wrote {output} ({target.stat().st_size:,} bytes): {summary}"), file=sys.stderr)
    if "queries" in arguments:
        _print_queries(cube)


def _print_queries(cube: Cube) -> None:
    with own_connection() as con:
        register(con)
        con.register("model", cube.to_arrow())
        print_rows(con.sql("FROM cube_queries('model')"), None, rounded=True)


def refresh_in_place(model: str, sources: Sequence[str], read_options: dict[str, Any]) -> None:
    """A file is replaced at once, and a table's parts in one transaction."""
    with model_connection(model) as con:
        old = load("temp.main.cube", con)
        if (home := table_at(model)) is None:
            _check_target(Path(model).expanduser(), sources)
        new = old.refresh(source_data(con, sources), **read_options)
    if new is not old and home:
        with plain_errors(), duckdb.connect(home.database.absolute()) as con:
            con.register("__duckcube_refreshed", new.to_arrow())
            table = source_sql(home.name)
            con.execute(
                f"BEGIN; DELETE FROM {table}; INSERT INTO {table} BY NAME FROM __duckcube_refreshed; COMMIT"
            )
    elif new is not old:
        new.save(model)
    done = f"{model} is up to date" if new is old else f"Refreshed {model}"
    print(printable(f"{done}: {headline(new._model)}"), file=sys.stderr)


def _check_target(target: Path, sources: Sequence[str]) -> None:
    """Before the fit, which may be long."""
    if target.is_dir() or str(target) == "-":
        raise CubeError(f"Cannot write the model to {str(target)!r}. Name a file, such as model.parquet.")
    if not os.access(target.resolve().parent, os.W_OK | os.X_OK):
        raise CubeError(
            f"Cannot write in the folder {str(target.parent)!r}. Create it, or choose another -o."
        )
    if is_database(target) or table_at(str(target)):
        raise CubeError(
            "-o takes a Parquet file. To keep a model in a database, use cube_fit in `duckcube shell`."
        )
    if not target.exists():
        return
    if any(os.path.samestat(target.stat(), source) for source in _source_stats(sources)):
        raise CubeError(f"{target} is part of the source, and the model would replace it. Choose another -o.")
    if target.stat().st_size and not _is_model(target):
        raise CubeError(f"{target} exists and is not a model. Choose another -o, or delete it first.")


def _source_stats(sources: Sequence[str]) -> Iterator[os.stat_result]:
    for source in sources:
        if source == "-":
            yield os.fstat(0)
        elif table := table_at(source):
            yield table.database.stat()
        else:
            yield from (path.stat() for path in find_files(source))


def _is_model(path: Path) -> bool:
    """Anything else may be the source in disguise, piped in or behind a view."""
    if not is_parquet(path):
        return False
    with own_connection() as con:
        try:
            return has_model_columns(read_parquet(con, path))
        except (duckdb.Error, CubeError):
            return False


@contextmanager
def _dask_client(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        client_type = importlib.import_module("distributed").Client
    except ImportError:
        raise CubeError("--scheduler needs Dask. Run: pip install distributed") from None
    try:
        client = client_type(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise CubeError(
            f"No Dask scheduler answers at {scheduler!r}. Give its address, such as tcp://HOST:8786."
        ) from None
    with client:
        yield client


class OutputOptions(NamedTuple):
    """Which rows of an answer to print, and how."""

    sort: Mapping[str, str]  # ASC or DESC, by column
    limit: int | None
    format: Format

    def print(self, rows: Relation) -> None:
        names = [name.lower() for name in rows.columns]
        for name in self.sort:
            if name.lower() not in names:
                raise CubeError(
                    f"The result has no column {brief(name)!r} to sort by. "
                    f"Name one of {brief(', '.join(rows.columns), 300)}."
                )
        if self.sort:
            keys = [f"#{names.index(name.lower()) + 1} {way} NULLS LAST" for name, way in self.sort.items()]
            # Ties go by the other columns, so that a limit cuts at the same place each time.
            rows = rows.order(", ".join([*keys, *(f"#{j + 1}" for j in range(len(names)))]))
        print_rows(rows if self.limit is None else rows.limit(self.limit), self.format, rounded=True)


def print_answers(
    model: str,
    condition: str | None,
    measures: Sequence[str] | None,
    groups: dict[str, Any] | None,
    bounds: bool,
    output: OutputOptions,
) -> None:
    if condition and _STATEMENT.match(condition):
        raise CubeError(
            'query takes a condition, such as "price > 10". For a whole SELECT, put --sql before it.'
        )
    ranges = sql_text(condition) if condition else "NULL"
    with model_connection(model) as con:
        if measures is None:
            fitted = con.sql(
                "SELECT DISTINCT measure FROM cube_info('cube') WHERE measure IS NOT NULL ORDER BY 1"
            )
            measures = [name for (name,) in fitted.fetchall()]
        asked = ranges, measures, bounds
        rows = con.sql(_crosstab_sql(groups, *asked) if groups else _totals_sql(*asked))
        output.print(_with_flat_bounds(rows) if bounds else rows)


def print_query(model: str, sql: str, table: str | None, output: OutputOptions, **options: Any) -> None:
    """Other tables are those of the model's database, if it is in one."""
    try:
        with model_connection(model) as con:
            if home := table_at(model):
                read_table(con, home)
            output.print(query_one(con, sql, "temp.main.cube", table, "Pass --table NAME.", None, **options))
    except CubeError as error:
        message = str(error).replace("max_error := NULL", "--max-error any")
        message = message.replace("stale := true", "--stale").replace("cube_refresh", "`duckcube refresh`")
        raise CubeError(message.replace("max_error :=", "--max-error")) from None


def print_info(model: str, format: Format) -> None:
    with model_connection(model) as con:
        print_rows(con.sql("FROM cube_info('cube')"), format, rounded=True)
        if format is None:
            print_rows(con.sql("FROM cube_columns('cube')"), format)


def print_check(model: str, sources: Sequence[str], read_options: dict[str, Any], format: Format) -> bool:
    """Whether the source has changed."""
    with model_connection(model) as con:
        options, data = reading_options(read_options), source_data(con, sources)
        wanted = wanted_by(read_parts(ModelTable.of_relation(con.table("cube")).table))
        with ProgressBar(None) as bar, reporting_to(bar), opened(con, data, options, bar, wanted) as rows:
            assert isinstance(rows, Relation)  # as files, pipes and tables all are
            con.execute(f"CREATE TEMP VIEW __duckcube_rows AS {rows.sql_query()}")
            con.execute("CREATE TEMP TABLE __duckcube_found AS FROM cube_check('cube', '__duckcube_rows')")
        found = con.sql("FROM __duckcube_found")
        print_rows(found, format, rounded=True)
        return bool(found.filter("source_changed").fetchall())


def _totals_sql(ranges: str, measures: Sequence[str], bounds: bool) -> str:
    """With the columns of a cross-tab."""
    suffix = "_bounds" if bounds else ""
    figures = [f"approx_count{suffix}('cube', {ranges}) AS count"] + [
        f"approx_{kind}{suffix}('cube', {ranges}, {sql_text(name)}) AS {sql_name(f'{kind}_{name}')}"
        for name in dict.fromkeys(measures)
        for kind in ("sum", "avg")
    ]
    return f"SELECT {', '.join(figures)}"


def _crosstab_sql(groups: dict[str, Any], ranges: str, measures: Sequence[str], bounds: bool) -> str:
    fields = ", ".join(f"{sql_name(name)}: {_buckets_sql(how)}" for name, how in groups.items())
    return f"FROM approx_crosstab('cube', {{{fields}}}, {ranges}, [{sql_texts(measures)}], {bounds})"


def _buckets_sql(how: str | bool) -> str:
    if isinstance(how, bool) or NUMBER.fullmatch(how):
        return str(how)
    if how.startswith("[") and how.endswith("]"):
        edges = (edge if NUMBER.fullmatch(edge) else sql_text(edge) for edge in items(how[1:-1]))
        return f"[{', '.join(edges)}]"
    return sql_text(how)


def _with_flat_bounds(rows: Relation) -> Relation:
    """`count`, `count_low` and so on, since CSV has no STRUCT."""
    columns = []
    for position, (name, sql_type) in enumerate(zip(rows.columns, rows.types, strict=True), start=1):
        if sql_type.id != "struct":
            columns.append(f"#{position} AS {sql_name(name)}")
            continue
        for field in Bounds._fields:
            flat = name if field == "estimate" else f"{name}_{field}"
            columns.append(f"struct_extract(#{position}, '{field}') AS {sql_name(flat)}")
    return rows.project(", ".join(columns))


def install_in_file(database: str) -> None:
    path = Path(database).expanduser()
    if not is_database(path):
        raise CubeError(f"{database!r} is not a DuckDB database. Name the file that holds your models.")
    with plain_errors(), duckdb.connect(path.absolute()) as con:
        install(con)
    print(printable(f"Stored approx_count, approx_sum and approx_avg in {database}"), file=sys.stderr)
