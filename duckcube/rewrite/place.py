"""A place in a statement: the CTEs that it can see, and whether a modelled table's rows reach it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

from duckcube.parse.builtins import Sort, sort_of
from duckcube.parse.reading import quoted
from duckcube.parse.trees import Node, nodes, table_path
from duckcube.rewrite.names import is_aggregate
from duckcube.rewrite.tables import Modelled, Models

_CLAUSES = ("select_list", "having", "qualify", "modifiers")
_FIELDS = frozenset(
    {"type", "cte_map", "from_table", "where_clause", "group_expressions", "group_sets", "aggregate_handling"}
    | set(_CLAUSES)
)


@dataclass(eq=False)
class Cte:
    name: str
    definition: Node
    place: "Place"  # of its own query
    rewritten: Node | None = None  # once something reads it as it is

    @property
    def query(self) -> Node:
        node: Node = self.definition["query_node"]
        return node

    @cached_property
    def reaching(self) -> list[Modelled]:
        """Two are enough to refuse, and a chain of CTEs could double them at each link."""
        return list(islice(self.place.passing(self.query), 2))


@dataclass(frozen=True)
class Place:
    models: Models
    ctes: Mapping[str, Cte] = field(default_factory=dict)  # by name in lower case

    def within(self, query: Node) -> tuple["Place", list[Cte]]:
        """Past a query's own WITH, and those CTEs. Each sees the earlier ones, and itself if it recurs."""
        place, own = self, []
        for entry in query["cte_map"]["map"]:
            own.append(cte := Cte(entry["key"], entry["value"], place))
            place = Place(self.models, {**place.ctes, cte.name.lower(): cte})
            if cte.query["type"] == "RECURSIVE_CTE_NODE":
                cte.place = place
        return place, own

    def cte(self, table: Node) -> Cte | None:
        path = table_path(table) if table["type"] == "BASE_TABLE" else []
        return self.ctes.get(path[0].lower()) if len(path) == 1 else None

    def modelled(self, table: Node) -> Modelled | None:
        is_table = table["type"] == "BASE_TABLE" and not self.cte(table)
        return self.models.find(table_path(table)) if is_table else None

    def query_of(self, table: Node) -> tuple[Node, "Place"] | None:
        """A subquery's or a CTE's, and the place before its own WITH."""
        if cte := self.cte(table):
            return cte.query, cte.place
        return (table["subquery"]["node"], self) if table["type"] == "SUBQUERY" else None

    def reaching(self, table: Node) -> Iterator[Modelled]:
        """The modelled tables whose rows are in a FROM clause, but for filters, new names and joins."""
        if table["type"] == "JOIN":
            yield from self.reaching(table["left"])
            yield from self.reaching(table["right"])
        elif modelled := self.modelled(table):
            yield modelled
        elif cte := self.cte(table):
            yield from cte.reaching
        elif table["type"] == "SUBQUERY":
            yield from self.passing(table["subquery"]["node"])

    def passing(self, query: Node) -> Iterator[Modelled]:
        """The same for the rows that a query gives."""
        if not obstacle(query):
            yield from self.within(query)[0].reaching(query["from_table"])


def aggregates(query: Node) -> bool:
    """Whether it is a SELECT that makes groups of its rows."""
    if query["type"] != "SELECT_NODE":
        return False
    return bool(
        query["group_sets"]
        or query["having"]
        or query["aggregate_handling"] == "FORCE_AGGREGATES"
        or is_distinct(query)
        or any(map(is_aggregate, nodes([query[clause] for clause in _CLAUSES], queries=False)))
    )


def is_distinct(query: Node) -> bool:
    return any(
        each["type"] == "DISTINCT_MODIFIER" and not each["distinct_on_targets"] for each in query["modifiers"]
    )


def unknown_clause(query: Node) -> str | None:
    clause = next((key for key, value in query.items() if value and key not in _FIELDS), None)
    return "USING SAMPLE" if clause == "sample" else clause


def unsteady_part(trees: Any) -> str | None:
    """A sample or a volatile function among them, in words for a refusal."""
    for node in nodes(trees):
        name = node["function_name"].lower() if node.get("class") == "FUNCTION" else ""
        if name not in ("", "unnest", "unlist", "error") and sort_of(name) is Sort.VOLATILE:
            return quoted(node)
        if node.get("sample"):
            return "A sample"
    return None


def obstacle(query: Node) -> str | None:
    """What keeps a query's rows from being its table's, filtered and computed on; in words for a refusal."""
    if query["type"] != "SELECT_NODE":
        return str(query.get("setop_type", "a recursive CTE")).replace("_", " ")
    if aggregates(query):
        return "an aggregation"
    if clause := unknown_clause(query) or (query["qualify"] and "QUALIFY"):
        return str(clause)
    for modifier in query["modifiers"]:
        if modifier["type"] != "ORDER_MODIFIER":
            return "DISTINCT ON" if modifier["type"] == "DISTINCT_MODIFIER" else "LIMIT"
    for node in nodes([query["select_list"], query["modifiers"]], queries=False):
        name = node["function_name"].lower() if node.get("class") == "FUNCTION" else ""
        if name and (sort_of(name) is Sort.OPAQUE or name in ("unnest", "unlist")):
            return f"{quoted(node)}, which is no built-in function of one row,"
    return None
