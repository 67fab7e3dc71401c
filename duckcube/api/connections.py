"""SQL from Python: `query`, and our own connections, with plain errors and Ctrl-C."""

import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import duckdb
import pyarrow as pa

from duckcube.expr.syntax import Node, nodes, parse_select, print_expression, print_select
from duckcube.learn.budget import Progress
from duckcube.model.settings import is_name
from duckcube.plan.catalog import only_table
from duckcube.sql.jobs import reporting_to
from duckcube.sql.register import is_registered, register
from duckcube.sql.storage import ModelTable, collated_types, naming_models, typed_columns
from duckcube.sql.streaks import IN_STREAK
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.scratch import read_session
from duckcube.values.text import brief, first_line, sql_text

Connection = duckdb.DuckDBPyConnection
Relation = duckdb.DuckDBPyRelation
BATCH_ROWS = 2**16
POLL_SECONDS = 0.1
_INTERRUPTED = re.compile(r"Python exception .*: KeyboardInterrupt")
_WRAPPING = re.compile(r"^(?:[A-Za-z ]+ Error: )*(?:Python exception .*?: (?:CubeError|Unsupported): )?")

Params = Sequence[Any] | Mapping[str, Any] | None

MAX_ERROR = 0.05  # as approx_query has it

_thread = threading.local()


def quiet_connection() -> Connection:
    con = duckdb.connect()
    # In a notebook without ipywidgets DuckDB has no bar, and refuses even to turn it off.
    with suppress(duckdb.Error):
        con.execute("SET enable_progress_bar = false")
    return con


@contextmanager
def own_connection() -> Iterator[Connection]:
    with plain_errors(), quiet_connection() as con:
        yield con


@contextmanager
def plain_errors() -> Iterator[None]:
    """DuckDB's errors become a one-line CubeError, or KeyboardInterrupt."""
    try:
        yield
    except duckdb.Error as error:
        raise _plain(error) from None
    except RuntimeError as error:
        if str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise


def run_interruptibly(con: Connection, work: Callable[[], object], progress: Progress) -> None:
    """Run statements on another thread. DuckDB sees Ctrl-C only between UDF calls, and one may be long."""
    stopped = threading.Event()

    def report(stage: str, done: float | None) -> None:
        if stopped.is_set():
            raise CubeError("The fit was interrupted.")
        progress(stage, done)

    with ThreadPoolExecutor(1) as pool, ExitStack() as on_exit:
        on_exit.callback(stopped.set)
        running = pool.submit(reporting_to(report)(work))
        try:
            # A wait without a timeout would sleep through the signal on Windows, or once Polars is loaded.
            while not wait([running], POLL_SECONDS).done:
                pass
        except KeyboardInterrupt:
            stopped.set()
            while not running.done():
                with suppress(KeyboardInterrupt):
                    con.interrupt()
                    wait([running], POLL_SECONDS)
            raise KeyboardInterrupt("Cancelled." if running.exception() else "It had finished.") from None
    running.result()


def arrow_batches(relation: Relation) -> Iterator[pa.RecordBatch]:
    """Its rows, in bounded memory. Some batches may be empty."""
    try:
        with relation.to_arrow_reader(BATCH_ROWS) as reader:
            yield from reader
    except OSError as error:  # how Arrow passes on a query's failure
        raise _plain(error) from None


def _plain(error: Exception) -> BaseException:
    line = first_line(error)
    if isinstance(error, duckdb.InterruptException) or _INTERRUPTED.search(line):
        return KeyboardInterrupt()
    hint = re.search(r"(?m)^Did you mean .*", str(error))
    return CubeError(_WRAPPING.sub("", line) + (f" {hint[0]}" if hint else ""))


# Ordinary SQL: on the caller's connection, or on one of ours for a Cube


def query(
    con: Connection,
    sql: str,
    models: str | Mapping[str, str],
    params: Params = None,
    *,
    fallback: bool | None = None,
    max_error: float | None = MAX_ERROR,
    bounds: bool = False,
    stale: bool = False,
) -> Relation:
    """approx_query on a connection, which gains duckcube's functions if it lacks them.

    `models` is a model table's name, or one for each table, such as {"sales": "sales_cube"}.
    `params` are for the query's ?, $1 or $name, as in `con.execute`.
    """
    con = getattr(con, "_cursor", con)  # the `session` of a dbt model wraps one
    if not isinstance(con, Connection):
        raise CubeError(f"con cannot be a {type(con).__name__}. Pass a DuckDB connection, or use Cube.query.")
    if not is_registered(con):
        register(con)
    arguments = [_with_params(con, sql, params), models, fallback, max_error, bounds, stale]
    with naming_models(con, map(str, models.values() if isinstance(models, Mapping) else [models])):
        return con.sql(f"FROM approx_query({', '.join(sql_literal(con, each) for each in arguments)})")


def query_one(
    con: Connection,
    sql: str,
    model: str,
    table: str | None,
    naming: str,
    params: Params,
    **options: Any,
) -> Relation:
    """On a model whose name is ours, and so no use in a refusal. `naming` says how to name its table."""
    if not (table is None or is_name(table)):
        raise CubeError(f"table cannot be {brief(repr(table))}. {naming}")
    if table is None and isinstance(sql, str):
        ((home,),) = con.execute("SELECT [current_database(), current_schema()]").fetchall()
        only_table(parse_select(sql), tuple(home), naming)
    return query(con, sql, model if table is None else {table: model}, params, **options)


def query_stored(
    stored: ModelTable, columns: Sequence[Column], sql: str, params: Params, table: str | None, **options: Any
) -> pa.Table:
    """Each thread keeps a connection, since to register the functions takes far longer than a query."""
    connections = vars(_thread).setdefault("connections", {})
    con = connections.get(os.getpid()) or connections.setdefault(os.getpid(), quiet_connection())
    typed = typed_columns(types := collated_types(columns, stored.row_types))
    kind = "VIEW" if types == stored.row_types else "TABLE"  # a probe sees no collation through Arrow
    with plain_errors():
        con.register("__duckcube_stored_rows", stored.table)
        try:
            con.execute(f"CREATE TEMP {kind} __duckcube_cube AS SELECT {typed} FROM __duckcube_stored_rows")
            return query_one(
                con, sql, "__duckcube_cube", table, 'Pass table="name".', params, **options
            ).to_arrow_table()
        finally:
            con.execute(f"DROP {kind} IF EXISTS __duckcube_cube")
            con.unregister("__duckcube_stored_rows")


def _with_params(con: Connection, sql: str, params: Params) -> str:
    """With each parameter as a literal, since a rewriting needs to see its value."""
    if params is None or not isinstance(sql, str):
        return sql
    if isinstance(params, str) or not isinstance(params, Sequence | Mapping):
        raise CubeError(f"params cannot be {brief(repr(params))}. Pass a list, or a dict for $name.")
    pairs = params.items() if isinstance(params, Mapping) else enumerate(params, start=1)
    ((settings,),) = con.execute(f"SELECT __duckcube_query_session(){IN_STREAK}").fetchall()
    tree = parse_select(sql, read_session(settings))
    values = {str(name).lower(): value for name, value in pairs}
    wanted = {node["identifier"].lower() for node in nodes(tree) if node.get("class") == "PARAMETER"}
    if wanted != values.keys():
        given, asked = (
            brief(", ".join(f"${name}" for name in sorted(each))) or "none" for each in (values, wanted)
        )
        raise CubeError(f"The query's parameters are {asked}, and params gives {given}. Pass one for each.")

    def filled(node: Any, is_output: bool = False) -> Any:
        if isinstance(node, list):
            return [filled(each, is_output) for each in node]
        if not isinstance(node, dict):
            return node
        new: Node = {key: filled(value, key == "select_list") for key, value in node.items()}
        if node.get("class") == "PARAMETER":
            literal = sql_literal(con, values[node["identifier"].lower()], is_parameter=True)
            new = parse_select(f"SELECT {literal}")["select_list"][0] | {"alias": node["alias"]}
        if is_output and new != node and not node["alias"]:
            new["alias"] = print_expression(node)
        return new

    return print_select(filled(tree))


def sql_literal(con: Connection, value: Any, is_parameter: bool = False) -> str:
    """SQL for a Python value, in the type that DuckDB gives it. Among our own arguments, a dict is a MAP."""
    inner = partial(sql_literal, con, is_parameter=is_parameter)
    if value is None or isinstance(value, bool | str):
        return sql_text(value) if isinstance(value, str) else "NULL" if value is None else str(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, Mapping) and is_parameter and _spells_map(value):
        return f"MAP({inner(value['key'])}, {inner(value['value'])})"
    if isinstance(value, Mapping) and is_parameter and value:
        return f"{{{', '.join(f'{sql_text(str(key))}: {inner(own)}' for key, own in value.items())}}}"
    if isinstance(value, Mapping):
        return f"MAP({inner(list(value))}, {inner(list(value.values()))})"
    try:
        ((text, sql_type),) = con.execute(
            f"SELECT $1::VARCHAR, typeof($2){IN_STREAK}", [value, value]
        ).fetchall()
    except duckdb.NotImplementedException:
        raise CubeError(
            f"SQL has no value for a {type(value).__name__}. Pass text, a number or a date."
        ) from None
    return f"CAST({sql_literal(con, text)} AS {sql_type})"


def _spells_map(value: Mapping[str, Any]) -> bool:
    """DuckDB takes a dict of two such lists for one."""
    are_lists = all(isinstance(own, list | tuple) for own in value.values())
    return value.keys() == {"key", "value"} and are_lists and len(value["key"]) == len(value["value"])
