"""What the caller's database holds, learnt while its statement is being bound; and which tables have models.

SQL that is written at bind time cannot read a table. But json_serialize_plan binds any statement in the
caller's own transaction, and returns its plan or its error as text. So planning that lacks a fact stops, and
asks for such a probe; and then begins again, knowing more.

A probe is a statement by itself, and cannot see the CTEs of the one that calls us. Those get a stand-in.
"""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple, cast

from duckcube.expr.syntax import Node, nodes, nodes_of, print_select, table_path
from duckcube.expr.terms import function_kind
from duckcube.model.layout import FIELDS
from duckcube.model.settings import is_name
from duckcube.values.column import INPUT_PREFIX, LOOKUP_PREFIX, Lookup, name_list
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief, built_in_calls, sql_name, sql_text, unquoted

Columns = list[tuple[str, str]]  # names and types
_DESCRIBE, _STRUCT, _MISUSE = "DESCRIBE ", "SELECT __duckcube_row FROM ", "(DISTINCT NULL)"
_VALUE, _ROW_TYPE = "VALUE OF ", "TYPE OF A ROW OF "
_CALLS, _ENTRY, _VIEW = "PLAN OF ", "COMMENT ON TABLE ", "VIEW "
_BUILT_IN_CALLS = f"{_CALLS}SELECT system.main."
_PLACES = re.compile(r'"(query_location\w*|location|position|alias)":("(\\.|[^"\\])*"|\d+),?')
TablePath = tuple[str, ...]  # a table's name, after any database and schema
_NAME_PART = r'"(?:[^"]|"")+"|[^."]+'


class Unprobed(Exception):
    """Planning must begin again, once these probes have been run."""

    def __init__(self, probes: Sequence[str]) -> None:
        self.probes = probes


class Unbound(Unsupported):
    """DuckDB would not bind something by itself."""

    def __init__(self, cause: str) -> None:
        self.cause = brief(cause, 200).rstrip("!.")
        super().__init__(f"{self.cause}. Correct the query.")


def columns_probe(query: str) -> str:
    return _DESCRIBE + query


def collations_probe(query: str) -> str:
    return f"{_STRUCT}({query}) __duckcube_row"


def value_probe(constant: str) -> str:
    return _VALUE + constant


def entry_probe(path: Sequence[str]) -> str:
    return f"{_ENTRY}{qualified(path)} IS NULL"


def macro_probe(function: Sequence[str]) -> str:
    """The error says what kind of function it is. To read duckdb_functions() would take 30 times as long."""
    return f"SELECT {qualified(function)}{_MISUSE}"


def calls_probes(calls: Sequence[tuple[str, int]]) -> list[str]:
    """For some functions, each with its number of arguments. The two plans differ if a macro hides one."""
    texts = [f"{sql_name(name)}({', '.join(['NULL'] * arguments)})" for name, arguments in calls]
    return [f"{_CALLS}SELECT {', '.join(schema + own for own in texts)}" for schema in ("", "system.main.")]


def row_type_probed(probe: str) -> str | None:
    """The table, if the probe must be bound within the calling statement."""
    return probe.removeprefix(_ROW_TYPE) if probe.startswith(_ROW_TYPE) else None


def probe_sql(probe: str) -> str:
    """A constant expression for the text that any other probe gives."""
    if probe.startswith(_VALUE):
        value = probe.removeprefix(_VALUE)
        return built_in_calls(f"to_json([{value}::VARCHAR, typeof({value})])::VARCHAR")
    statement = probe.removeprefix(_CALLS)
    if probe.startswith(_VIEW):  # the one plan that has a view's own text. Like any probe, it is never run
        statement = (
            f"COPY FROM DATABASE {sql_name(json.loads(probe.removeprefix(_VIEW))[0])} TO temp (SCHEMA)"
        )
    return f"system.main.json_serialize_plan({sql_text(statement)}, skip_default := true)::VARCHAR"


@lru_cache(maxsize=256)
def digest(probe: str, plan: str) -> Any:
    """What a probe was for, from the text that it gave."""
    if probe.startswith(_ROW_TYPE):
        return plan
    if probe.startswith(_VALUE):
        return json.loads(plan)
    if probe.startswith(_STRUCT):
        return [_collations_in(plan), None if _has_failed(plan) else _hash(plan), _stored_tables(plan)]
    if probe.startswith(_CALLS):
        return _hash(_PLACES.sub("", plan))
    if probe.startswith(_ENTRY):
        return None if _has_failed(plan) else json.loads(plan)["plans"][0]["info"]["qualified_name"]["path"]
    if probe.startswith(_VIEW):
        return None if _has_failed(plan) else _view_in(plan, json.loads(probe.removeprefix(_VIEW)))
    if not probe.startswith(_DESCRIBE):
        return "Macro Function" in plan
    if (parsed := json.loads(plan))["error"]:
        return parsed["error_message"].partition("\n")[0]
    names, types, *_ = next(each for each in nodes(parsed) if "collection" in each)["collection"]["values"]
    return [[name["value"], sql_type["value"]] for name, sql_type in zip(names, types, strict=True)]


def _hash(plan: str) -> str:
    return sha256(plan.encode()).hexdigest()


def _has_failed(plan: str) -> bool:
    return plan.startswith('{"error":true')


def _stored_tables(plan: str) -> list[list[str]] | None:
    """Those of DuckDB's own that a query reads, if its rows depend on nothing else."""
    tables = []
    for node in nodes(json.loads(plan)):
        name = node.get("qname", {}).get("path", [""])[-1].lower()
        if name == "seq_scan" and "rowid" not in map(str.lower, node["names"]):  # which would hide DuckDB's
            tables.append(node["function_data"]["qualified_name"]["path"])
        elif node.get("type") in ("LOGICAL_GET", "LOGICAL_SAMPLE") or (
            re.match("[a-z]", name) and function_kind(name) not in ("scalar", "aggregate")
        ):
            return None
    return tables or None


def _view_in(plan: str, entry: list[str]) -> tuple[str, list[str]] | None:
    for each in json.loads(plan)["plans"][0]["info"].get("entries", ()):
        if each["type"] == "VIEW_ENTRY" and each["qualified_name"]["path"][1:] == entry[1:]:
            with suppress(Unsupported):
                return print_select(each["query"]["node"]), each.get("aliases", [])
    return None


def _collations_in(plan: str) -> dict[str, str]:
    every = nodes(json.loads(plan)) if '"collation":"' in plan.replace('"collation":""', "") else ()
    fields = (each for each in every if isinstance(each.get("second"), dict))
    found = {each["first"]: each["second"].get("type_info") for each in fields}
    return {name: own["collation"].lower() for name, own in found.items() if own and own.get("collation")}


class Catalog:
    """What the probes so far have told of the caller's database."""

    def __init__(self, known: dict[str, Any] | None = None) -> None:
        self.known: MutableMapping[str, Any] = known or {}  # by probe, its digest
        self._used: dict[str, None] = {}  # the probes that something has rested on

    def facts(self) -> dict[str, Any] | None:
        """The fewest digests that would show a change in what was used; None if some cannot be renewed."""
        if any(map(row_type_probed, self._used)):
            return None
        facts = {probe: self.known[probe] for probe in self._used if not probe.startswith(_BUILT_IN_CALLS)}
        for probe in self._used:  # a plan that has a query's collations has its columns too
            plan = facts.get(collations_probe(probe.removeprefix(_DESCRIBE)), (None, None))[1]
            if plan and probe.startswith(_DESCRIBE):
                del facts[probe]
        return facts

    def lasting(self, probes: Iterable[str]) -> dict[str, Any]:
        """The digests of those that only a statement can change: not those of a file, a frame or no table."""
        probes = [probe for probe in probes if not row_type_probed(probe)]
        plans = {own: own for own in probes if own.startswith(_STRUCT)}
        plans |= {
            own: collations_probe(own.removeprefix(_DESCRIBE)) for own in probes if own.startswith(_DESCRIBE)
        }
        self.require(plans.values())
        return {own: self.known[own] for own in probes if own not in plans or self.known[plans[own]][2]}

    def about(self, path: Sequence[str]) -> dict[str, Any]:
        """The digests that are known of a table's columns."""
        probes = columns_probe(rows_sql(path)), collations_probe(rows_sql(path))
        return {probe: self.known[probe] for probe in probes if probe in self.known}

    def confirms(self, facts: Mapping[str, Any]) -> bool:
        self.require(facts)
        return all(self.known[probe] == found for probe, found in facts.items())

    def require(self, probes: Iterable[str]) -> None:
        """Each round of probes binds one more statement, so ask for many at once."""
        if missing := [probe for probe in dict.fromkeys(probes) if probe not in self.known]:
            raise Unprobed(missing)

    def columns(self, query: str) -> Columns:
        if isinstance(found := self._found(columns_probe(query)), str):
            raise Unbound(found)
        return [(name, "INTEGER" if sql_type == '"NULL"' else sql_type) for name, sql_type in found]

    def lacks_table(self, query: str) -> bool:
        found = self._found(columns_probe(query))
        return isinstance(found, str) and found.startswith("Table with name")

    def stand_in(self, table: str) -> str:
        """For probes, in place of a CTE of the calling statement. It has the types, but no collations.

        If there is no such CTE either, the statement fails with DuckDB's own words.
        """
        return f"(SELECT unnest(NULL::{self._found(_ROW_TYPE + table)}))"

    def value(self, constant: str) -> tuple[str | None, str]:
        """Its text and its type."""
        text, sql_type = self._found(value_probe(constant))
        return text, sql_type

    def collations(self, query: str) -> dict[str, str]:
        """By column, of those that have one. A frame or an Arrow table has none, and no plan to give."""
        return dict(self._found(collations_probe(query))[0])

    def storage(self, query: str) -> tuple[str, list[list[str]]] | None:
        """A hash of its plan, and the tables that it reads, if those are all that its rows depend on."""
        _, plan, tables = self._found(collations_probe(query))
        return tables and (plan, tables)

    def entry(self, path: Sequence[str]) -> list[str] | None:
        """The full name of a table or a view. A file or a frame has none."""
        return cast(list[str] | None, self._found(entry_probe(path)))

    def view(self, entry: Sequence[str]) -> tuple[str, list[str]] | None:
        """Its query, and any names that it gives the columns. Those of a temporary one cannot be had."""
        return None if entry[0] == "temp" else self._found(_VIEW + json.dumps(entry))

    def hides_built_in(self, function: Sequence[str]) -> bool:
        """Whether a user's macro has this name."""
        return bool(self._found(macro_probe(function)))

    def first_hidden(self, calls: Sequence[tuple[str, int]]) -> str | None:
        """Of some `calls_probes`, the name of one that a user's macro has."""
        if len(set(map(self._found, calls_probes(calls)))) == 1:
            return None
        self.require(probe for call in calls for probe in calls_probes([call]))
        return next((own[0] for own in calls if len(set(map(self._found, calls_probes([own])))) > 1), None)

    def _found(self, probe: str) -> Any:
        self.require([probe])
        self._used[probe] = None
        return self.known[probe]


@dataclass
class KnownLookups:
    """A model's, with SQL for each key in place of its column's name. A fit finds them as it plans."""

    found: list[Lookup]
    is_fit: bool = False
    # In lower case, for a fit: the columns that keys may read, or None for any.
    key_inputs: frozenset[str] | None = None


class TableColumns(NamedTuple):
    """The columns of a modelled table."""

    types: dict[str, tuple[str, str]]  # by name, its type and collation
    is_whole: bool  # if not, these are the model's: some may be derived, and the table may have others
    fitted: frozenset[str] | None  # in lower case: those that the model may have
    lookups: "KnownLookups | None" = None


class ModelledTable(NamedTuple):
    """A table that a query names, and the name of its model."""

    path: TablePath  # as the query has it
    model: str | None  # None while a model is still to be fitted

    @property
    def name(self) -> str:
        return brief(".".join(self.path))

    @property
    def rows_sql(self) -> str:
        return rows_sql(self.path)

    @property
    def model_table(self) -> str:
        assert self.model
        return _model_table(self.model)

    def probes(self, with_table: bool) -> list[str]:
        assert self.model
        own = [columns_probe(self.rows_sql), collations_probe(self.rows_sql), entry_probe(self.path)]
        return model_probes(self.model) + own * with_table

    def exists(self, catalog: Catalog) -> bool:
        """Whether its rows can be read. A query that calls it by its model's name means no model's rows."""
        with suppress(Unbound):
            return not set(FIELDS.names) <= {name for name, _ in catalog.columns(self.rows_sql)}
        return False

    def known(self, catalog: Catalog, with_table: bool) -> TableColumns:
        query = self._fields_sql(catalog)
        try:
            found = (own for own in catalog.columns(query) if not own[0].startswith(LOOKUP_PREFIX))
            fields = [(name.removeprefix(INPUT_PREFIX), own) for name, own in found]
        except Unbound as error:
            raise CubeError(
                f"{brief(str(self.model))!r} is not a model ({error.cause}). "
                "Name a table that was made with CREATE TABLE ... AS FROM cube_fit(...)."
            ) from None
        fitted = frozenset(name.lower() for name, _ in fields)
        if with_table:
            try:
                fields, query = catalog.columns(self.rows_sql), self.rows_sql
            except Unbound as error:
                raise CubeError(
                    f"fallback := true needs the table {self.name} ({error.cause}). "
                    "Create it, or leave fallback out."
                ) from None
        collations = {name.removeprefix(INPUT_PREFIX): own for name, own in catalog.collations(query).items()}
        types = {name: (own, collations.get(name, "")) for name, own in fields}
        return TableColumns(types, with_table, fitted, KnownLookups(self.lookups(catalog)))

    def lookups(self, catalog: Catalog) -> list[Lookup]:
        """Those that the names of its model's fields describe."""
        with suppress(Unbound, ValueError, TypeError):
            names = (
                name
                for name, _ in catalog.columns(self._fields_sql(catalog))
                if name.startswith(LOOKUP_PREFIX)
            )
            return [Lookup.from_json(json.loads(name.removeprefix(LOOKUP_PREFIX))) for name in names]
        return []

    def _fields_sql(self, catalog: Catalog) -> str:
        query = _fields_sql(self.model_table)
        return _fields_sql(catalog.stand_in(self.model_table)) if catalog.lacks_table(query) else query

    def handle_name(self, prefix: str) -> str:
        """A name that stands for its model's handle, in SQL that is still to be finished."""
        return f"{prefix}handle_{_hash(repr(self))[:16]}"


def looked_up_columns(lookup: Lookup, fitted: Collection[str], catalog: Catalog) -> dict[str, str]:
    """The types of those that are read of its table, given a model's names in lower case. Raises Unbound."""
    keys, columns = {theirs for theirs, _ in lookup.keys}, catalog.columns(rows_sql(lookup.table))
    return {name: own for name, own in columns if name in keys or lookup.column(name).lower() in fitted}


def handle_sql(model: str) -> str:
    return f"__duckcube_model({sql_text(model)})"


def model_probes(model: str) -> list[str]:
    """Every plan that asks the model rests on one of these."""
    return [probe(_fields_sql(_model_table(model))) for probe in (columns_probe, collations_probe)]


def _model_table(model: str) -> str:
    return f"query_table({sql_text(model)})"


def _fields_sql(model: str) -> str:
    return f'SELECT unnest("row") FROM {model}'


def qualified(path: Sequence[str]) -> str:
    return ".".join(map(sql_name, path))


def rows_sql(path: Sequence[str]) -> str:
    return f"FROM {qualified(path)}"


def _split_name(name: str) -> TablePath:
    return tuple(map(unquoted, re.findall(_NAME_PART, name)))


def tables_of(query: Node) -> list[TablePath]:
    """Every name that is read, in order. A CTE's is left out, unless it reads a table of its own name."""
    ctes = [entry for node in nodes(query) for entry in node.get("cte_map", {}).get("map", ())]
    hidden = {_lowered([entry["key"]]) for entry in ctes}
    for entry in ctes:
        name, inside = _lowered([entry["key"]]), entry["value"]
        if name in map(_lowered, _paths_in(inside)) and not any(nodes_of("RECURSIVE_CTE_NODE", inside)):
            hidden.discard(name)
    return [path for path in _paths_in(query) if _lowered(path) not in hidden]


def _paths_in(tree: Node) -> list[TablePath]:
    return [tuple(table_path(table)) for table in nodes_of("BASE_TABLE", tree)]


class Models:
    """Which tables have models. `home` is the database and schema in which a bare name is looked for."""

    def __init__(
        self, by_table: Mapping[TablePath, str | None], home: TablePath, unfitted: TableColumns | None = None
    ) -> None:
        """`unfitted` is for the table of a model that is still to be fitted."""
        self.home, self.unfitted = _lowered(home), unfitted
        self.by_place = {place: model for path, model in by_table.items() for place in self.places(path)}

    @classmethod
    def read(cls, models: str | Mapping[str, str], query: Node, home: TablePath) -> "Models":
        """From approx_query's argument."""
        if isinstance(models, str):
            naming = f"Write {{table: {brief(sql_text(models))}}}."
            return cls(dict.fromkeys(only_table(query, home, naming), models), home)
        paths = {path: model for name, model in models.items() for path in (_split_name(name), (name,))}
        return cls(paths, home)

    @staticmethod
    def require_valid(models: object) -> None:
        names = [*models, *models.values()] if isinstance(models, Mapping) else [models]
        if not all(map(is_name, names)):
            raise CubeError(
                f"models cannot be {brief(repr(models))}. It must be a model's name in quotes, "
                "or one for each table, such as {sales: 'sales_cube'}."
            )

    def find(self, path: Sequence[str]) -> ModelledTable | None:
        places = sorted(self.places(tuple(path)) & self.by_place.keys())
        return ModelledTable(tuple(path), self.by_place[places[0]]) if places else None

    def qualifiers(self, path: Sequence[str]) -> set[TablePath]:
        """What may stand before the name of one of a table's columns."""
        return {
            own
            for *rest, name in self.places(tuple(path))
            for own in ((name,), (*rest[-1:], name), (*rest[:1], name), (*rest, name))
        }

    def places(self, path: TablePath) -> set[TablePath]:
        """The full names that it may stand for."""
        path = _lowered(path)
        if len(path) == 2:
            return {(self.home[0], *path), (path[0], "main", path[1])}
        return {(*self.home, *path) if len(path) == 1 else path}


def only_table(query: Node, home: TablePath, remedy: str) -> list[TablePath]:
    """The names under which a query reads its one table."""
    tables, alone = tables_of(query), Models({}, home)
    if not all(alone.places(path) & alone.places(tables[0]) for path in tables):
        names = sorted({".".join(path) for path in tables})
        raise CubeError(f"The query reads {name_list(names)}, so say which of them the model is of. {remedy}")
    return tables


def _lowered(path: Sequence[str]) -> TablePath:
    return tuple(name.lower() for name in path)


def source_in(queries: Sequence[Node], source: str, home: TablePath) -> list[TablePath]:
    """How some queries name a source: by its own name, or else as the table that most of them read first."""
    named = Models(dict.fromkeys([_split_name(source), (source,)]), home)
    read = [list(dict.fromkeys(tables_of(query))) for query in queries]
    if found := [path for paths in read for path in paths if named.find(path)]:
        return found
    shares = Counter[TablePath]()
    for paths in read:
        shares.update({path: 1 + (len(paths) == 1) for path in map(_lowered, paths)})
    return [path for path, _ in shares.most_common(1)]
