"""Ordinary SQL from Python: on the caller's connection, or on one of ours for a Cube."""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import duckdb
import pyarrow as pa

from duckcube.api.engine import Stored, plain_errors, quiet_connection
from duckcube.expr.syntax import Node, nodes, parse_select, print_expression, print_select
from duckcube.expr.terms import declared
from duckcube.model.settings import is_name
from duckcube.plan.catalog import only_table
from duckcube.sql.register import register
from duckcube.sql.storage import naming_models, typed_columns
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.scratch import read_session
from duckcube.values.text import brief, sql_text

Params = Sequence[Any] | Mapping[str, Any] | None

MAX_ERROR = 0.05  # as approx_query has it

_thread = threading.local()


def query(
    con: duckdb.DuckDBPyConnection,
    sql: str,
    models: str | Mapping[str, str],
    params: Params = None,
    *,
    fallback: bool | None = None,
    max_error: float | None = MAX_ERROR,
    bounds: bool = False,
) -> duckdb.DuckDBPyRelation:
    """approx_query on a connection, which gains duckcube's functions if it lacks them.

    `models` is a model table's name, or one for each table, such as {"sales": "sales_cube"}.
    `params` are for the query's ?, $1 or $name, as in `con.execute`.
    """
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise CubeError(f"con cannot be a {type(con).__name__}. Pass a DuckDB connection, or use Cube.query.")
    ((plan,),) = con.execute(
        "SELECT json_serialize_plan('SELECT __duckcube_home(), __duckcube_refusal()')"
    ).fetchall()
    if '"error_type":"catalog"' in plan:
        register(con)
    arguments = [_with_params(con, sql, params), models, fallback, max_error, bounds]
    with naming_models(con, map(str, models.values() if isinstance(models, Mapping) else [models])):
        return con.sql(f"FROM approx_query({', '.join(_literal(con, each) for each in arguments)})")


def query_one(
    con: duckdb.DuckDBPyConnection,
    sql: str,
    model: str,
    table: str | None,
    naming: str,
    params: Params,
    **options: Any,
) -> duckdb.DuckDBPyRelation:
    """On a model whose name is ours, and so no use in a refusal. `naming` says how to name its table."""
    if not (table is None or is_name(table)):
        raise CubeError(f"table cannot be {brief(repr(table))}. {naming}")
    if table is None and isinstance(sql, str):
        ((home,),) = con.execute("SELECT [current_database(), current_schema()]").fetchall()
        only_table(parse_select(sql), tuple(home), naming)
    return query(con, sql, model if table is None else {table: model}, params, **options)


def query_stored(
    stored: Stored, columns: Sequence[Column], sql: str, params: Params, table: str | None, **options: Any
) -> pa.Table:
    """Each thread keeps a connection, since to register the functions takes far longer than a query."""
    connections = vars(_thread).setdefault("connections", {})
    con = connections.get(os.getpid()) or connections.setdefault(os.getpid(), quiet_connection())
    collated = {
        own.name: declared("VARCHAR", own.collation)
        for own in columns
        if own.collation and "locale" not in own.collation
    }
    with plain_errors():
        con.register("__duckcube_stored_rows", stored.table)
        try:
            typed = typed_columns(stored.row_types | collated)
            con.execute(
                f"CREATE OR REPLACE TEMP VIEW __duckcube_cube AS SELECT {typed} FROM __duckcube_stored_rows"
            )
            return query_one(
                con, sql, "__duckcube_cube", table, 'Pass table="name".', params, **options
            ).to_arrow_table()
        finally:
            con.unregister("__duckcube_stored_rows")


def _with_params(con: duckdb.DuckDBPyConnection, sql: str, params: Params) -> str:
    """With each parameter as a literal, since a rewriting needs to see its value."""
    if params is None or not isinstance(sql, str):
        return sql
    if isinstance(params, str) or not isinstance(params, Sequence | Mapping):
        raise CubeError(f"params cannot be {brief(repr(params))}. Pass a list, or a dict for $name.")
    pairs = params.items() if isinstance(params, Mapping) else enumerate(params, start=1)
    ((settings,),) = con.execute("SELECT __duckcube_query_session()").fetchall()
    tree, values = (
        parse_select(sql, read_session(settings)),
        {str(name).lower(): value for name, value in pairs},
    )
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
            literal = _literal(con, values[node["identifier"].lower()])
            new = parse_select(f"SELECT {literal}")["select_list"][0] | {"alias": node["alias"]}
        return (
            new | {"alias": print_expression(node)}
            if is_output and new != node and not node["alias"]
            else new
        )

    return print_select(filled(tree))


def _literal(con: duckdb.DuckDBPyConnection, value: Any) -> str:
    """SQL for a Python value, in the type that DuckDB gives it."""
    if value is None or isinstance(value, bool | str):
        return sql_text(value) if isinstance(value, str) else "NULL" if value is None else str(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(_literal(con, each) for each in value)}]"
    if isinstance(value, Mapping):
        return f"MAP({_literal(con, list(value))}, {_literal(con, list(value.values()))})"
    try:
        ((text, sql_type),) = con.execute("SELECT $1::VARCHAR, typeof($2)", [value, value]).fetchall()
    except duckdb.NotImplementedException:
        raise CubeError(
            f"SQL has no value for a {type(value).__name__}. Pass text, a number or a date."
        ) from None
    return f"CAST({_literal(con, text)} AS {sql_type})"
