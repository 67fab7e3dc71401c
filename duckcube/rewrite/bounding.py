"""`bounds := true`: two more columns for each output that comes of an aggregate."""

from collections.abc import Callable

from duckcube.parse.trees import Node, nodes
from duckcube.rewrite.carrying import Carrier, SlotTables
from duckcube.rewrite.grouping import ENDS
from duckcube.rewrite.names import is_aggregate
from duckcube.rewrite.relations import Relations, over_sql
from duckcube.rewrite.selecting import column_of
from duckcube.rewrite.statement import Statement
from duckcube.values.text import sql_name


def bounded_sql(statement: Statement, query: Node, tables: Callable[[int], SlotTables]) -> str:
    """Of the rewritten query."""
    carrier, figures = Carrier(statement, tables), _figures(statement)
    relation, scope = carrier.result(query)
    holds = " AND ".join(f"(SELECT holds FROM ({own.sql}))" for own in carrier.relations.checks) or "true"
    outputs = [f"{column_of(own)} AS {sql_name(own.name)}" for own in scope.columns]
    outputs += [
        f"CASE WHEN {holds} THEN {sql} END AS {sql_name(own.name + end)}"
        for own in scope.columns
        if own.name.lower() in figures
        for sql, end in zip(_ends(carrier.relations, column_of(own)), ENDS, strict=True)
    ]
    rows = f"{relation.sql} WHERE {relation.kept} {over_sql([], relation.order)}"
    return carrier.relations.with_ctes(f"SELECT {', '.join(outputs)} FROM {rows}")


def _ends(relations: Relations, name: str) -> list[str]:
    """In the figure's own type. One that is not known is NULL."""
    if name in relations.ends or not (interval := relations.intervals.get(name)):
        return list(relations.ends.get(name, [name] * 2))
    ends = (f"{interval}.{end}" for end in ("low", "high"))
    typed = (f"WHEN isfinite({end}) THEN TRY(cast_to_type({end}, {name}))" for end in ends)
    return [f"CASE WHEN {interval}.is_exact THEN {name} {own} END" for own in typed]


def _figures(statement: Statement) -> set[str]:
    """Their names, in lower case. They go by the query's text, so that a fallback has the same."""
    named: list[tuple[str, Node]] = []
    for node in nodes(statement.query):
        named += [
            (statement.name_of(item), item) for item in node.get("select_list", ()) if item["class"] != "STAR"
        ]
        if names := node.get("aliases") or node.get("column_name_alias"):
            own = node["query_node"] if "aliases" in node else node.get("subquery", {}).get("node", {})
            named += zip(names, own.get("select_list", ()), strict=False)
    found = set[str]()

    def is_figure(node: Node) -> bool:
        return is_aggregate(node) or node.get("column_names", [""])[-1].lower() in found

    while more := {name.lower() for name, item in named if any(map(is_figure, nodes(item)))} - found:
        found |= more
    return found
