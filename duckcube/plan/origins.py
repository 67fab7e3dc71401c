"""Where a table's rows come from: DuckDB's own tables, files, or something that shows no sign of a change."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple

from duckcube.expr.syntax import (
    Node,
    aggregates,
    arguments,
    column_node,
    expression_node,
    function_of,
    nodes,
    parse_select,
    print_select,
    select_node,
    table_path,
    unknown_clause,
)
from duckcube.expr.terms import NILADIC, function_kind
from duckcube.model.layout import declaration, declared_column
from duckcube.plan.catalog import Catalog, Unbound, columns_probe, rows_sql
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session
from duckcube.values.text import brief, sql_text

FILE = "__duckcube_file"
MOST_VIEWS = 10  # one within another, each of which takes two more rounds of probes
_READER = re.compile(r"parquet_scan|read_(parquet|(csv|json|ndjson)(_auto)?)")
# A reader may take a folder too, whose files could not be listed by the same text.
_PATTERN = re.compile(r".*(\*|\.(parquet|csv|tsv|txt|json|jsonl|ndjson|gz|zst))", re.IGNORECASE | re.DOTALL)
_NAMING = re.compile(r"\bfilename\W+true", re.IGNORECASE)  # so that such a column is not the files' own


class Origin(NamedTuple):
    """It has `tables` or `files`, or neither. It travels from planning to execution as JSON."""

    path: Sequence[str]  # as the query has it
    declared: Sequence[dict[str, Any]]  # those of its columns that the model may read
    entry: Sequence[str] | None = None  # its full name, unless it is a file or a frame
    recipe: str = ""  # a hash of all that its rows depend on, but the contents of those tables or files
    tables: Sequence[Sequence[str]] = ()
    files: Sequence[str] = ()  # their names, or globs
    reader: str = ""  # a query for their own columns
    by_file: str = ""  # a query for its rows, each with the name of its FILE

    @property
    def name(self) -> str:
        return brief(".".join(self.path))

    @property
    def columns(self) -> list[Column]:
        return list(map(declared_column, self.declared))

    @property
    def types(self) -> dict[str, str]:
        return {own.name: own.sql_type for own in self.columns}

    @property
    def probes(self) -> list[str]:
        """Those of `listable`. Each opens a file, so a plan does not rest on them."""
        return [columns_probe(self.reader), columns_probe(self.by_file)] if self.files else []

    def listable(self, catalog: Catalog) -> "Origin":
        """Without its `files` if a row's cannot be told."""
        if not self.files:
            return self
        catalog.require(self.probes)
        with suppress(Unbound):
            own = [name.lower() for name, _ in catalog.columns(self.reader)]
            if catalog.columns(self.by_file) and ("filename" not in own or _NAMING.search(self.reader)):
                return self
        return self._replace(files=())


class Followed(NamedTuple):
    """A model, and the tables that it must be compared with."""

    model: str
    table: Origin | None
    lookups: Mapping[str, Origin]  # by name, of those that the statement uses
    may_fall_back: bool = False  # whether the tables can answer instead

    @classmethod
    def from_json(cls, fields: Any) -> "Followed":
        model, table, lookups, *rest = fields
        return cls(
            model, table and Origin(*table), {name: Origin(*own) for name, own in lookups.items()}, *rest
        )

    @property
    def origins(self) -> list[Origin]:
        return [*filter(None, [self.table]), *self.lookups.values()]

    @property
    def key(self) -> str:
        return json.dumps([self.model, self.table and self.table.path, *self.lookups])


def find_origin(
    path: Sequence[str], types: Mapping[str, str], fitted: Iterable[str], catalog: Catalog, session: Session
) -> Origin:
    """Of a table whose columns have these `types`, and whose model may read those that are `fitted`."""
    declared, wanted = [], set(map(str.lower, fitted))
    for name in (name for name in types if name.lower() in wanted):
        with suppress(CubeError):  # for a type that no model has
            declared.append(declaration(Column(name, types[name])))
    origin = Origin(path, declared, catalog.entry(path))
    if origin.entry and (stored := catalog.storage(rows_sql(path))):
        return origin._replace(recipe=_hashed(stored[0], declared, session), tables=stored[1])
    if by_file := (finder := FileFinder(catalog, session)).rows_of(path):
        recipe = _hashed(by_file, declared, session)
        return origin._replace(recipe=recipe, files=finder.files, reader=finder.reader, by_file=by_file)
    return origin


def _hashed(*facts: Any) -> str:
    return sha256(json.dumps(facts).encode()).hexdigest()


class FileFinder:
    """Follows views and subqueries that treat each row by itself, down to one reader of files.

    Its methods give the same rows with one more column, FILE; or None for SQL of any other kind.
    """

    def __init__(self, catalog: Catalog, session: Session) -> None:
        self.catalog, self.session, self.files, self.reader = catalog, session, list[str](), ""

    def rows_of(self, path: Sequence[str]) -> str | None:
        with suppress(CubeError):  # for a view that is past the limits on a query
            if table := self._table(parse_select(rows_sql(path))["from_table"], None, 0):
                return print_select(select_node(from_table=table))
        return None

    def _table(self, table: Node, within: Sequence[str] | None, views: int) -> Node | None:
        """`within` is the view that names it, and `views` counts all that it is in."""
        if table.get("sample") or table.get("at_clause"):
            return None
        if table["type"] == "SUBQUERY":
            return _aliased(self._select(table["subquery"]["node"], within, views), table)
        if table["type"] == "TABLE_FUNCTION" and _READER.fullmatch(function_of(table["function"])):
            given = arguments(table["function"])
            return self._read(table, given[0]) if given and self._is_steady(given) else None
        if table["type"] != "BASE_TABLE" or views >= MOST_VIEWS:
            return None
        if not (entry := self.catalog.entry(path := table_path(table))):
            return self._read(table, expression_node(sql_text(".".join(path))))
        # A view looks in its own schema first, where a probe may not.
        if within and len(path) < len(entry) and entry[:-1] != within[:-1]:
            return None
        if not (view := self.catalog.view(entry)):
            return None
        query = self._select(parse_select(view[0], self.session), entry, views + 1)
        named = _aliased(query, {"alias": entry[-1], "column_name_alias": view[1]})
        return _aliased(
            named and select_node(from_table=named), table | {"alias": table["alias"] or path[-1]}
        )

    def _select(self, query: Node, within: Sequence[str] | None, views: int) -> Node | None:
        if query["type"] != "SELECT_NODE" or unknown_clause(query) or aggregates(query):
            return None
        if query["modifiers"] or query["qualify"] or query["cte_map"]["map"]:
            return None
        if not self._is_steady([query["select_list"], query["where_clause"]]):
            return None
        if not (table := self._table(query["from_table"], within, views)):
            return None
        return query | {"select_list": [*query["select_list"], column_node(FILE)], "from_table": table}

    def _read(self, table: Node, files: Node) -> Node | None:
        listed = arguments(files) if function_of(files) == "list_value" else [files]
        self.files = [node.get("literal", {}).get("text", "") for node in listed]
        if not (listed and all(map(_PATTERN.fullmatch, self.files))):
            return None
        bare = table | {"alias": "", "column_name_alias": []}
        self.reader = print_select(select_node(from_table=bare))
        named = parse_select(f"SELECT *, filename AS {FILE}") | {"from_table": bare}
        return _aliased(named, table)

    def _is_steady(self, expressions: Any) -> bool:
        """Whether they depend on one row alone."""
        every = list(nodes(expressions))
        calls = {(function_of(node), len(arguments(node))) for node in every if function_of(node)}
        return (
            all(function_kind(name) == "scalar" for name, _ in calls)
            and not any(node.get("class") in ("SUBQUERY", "WINDOW") or node.get("columns") for node in every)
            and not any(node.get("column_names", [""])[-1].lower() in NILADIC for node in every)
            and not (calls and self.catalog.first_hidden(sorted(calls)))
        )


def _aliased(query: Node | None, named: Node) -> Node | None:
    """As a subquery, under the names that FROM has given something."""
    subquery = parse_select("FROM (SELECT 1)")["from_table"]
    names = {key: named[key] for key in ("alias", "column_name_alias")}
    return query and subquery | names | {"subquery": subquery["subquery"] | {"node": query}}
