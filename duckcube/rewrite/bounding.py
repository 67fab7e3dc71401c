"""`bounds := true`: two more columns for each output that is itself a count, a sum or an average."""

from duckcube.parse.trees import Node, column_node, nodes, parse_select
from duckcube.rewrite.aggregates import HAVE_INTERVALS
from duckcube.rewrite.grouping import ENDS, Grouping
from duckcube.rewrite.place import is_distinct
from duckcube.rewrite.statement import Statement
from duckcube.values.errors import CubeError


def with_bounds(statement: Statement, rewritten: Node) -> Node:
    selects = _selects(statement.query)
    first = selects[0].get("select_list", ())
    bounded = [place for place in range(len(first)) if all(_is_bounded(each, place) for each in selects)]
    if not bounded:
        return rewritten
    for node in (*selects, statement.query):
        if is_distinct(node) or (node["type"] != "SELECT_NODE" and not _is_union_all(node)):
            raise CubeError(
                "bounds would tell apart rows that DISTINCT makes one. Leave out one or the other."
            )
    names = [statement.name_of(first[place]) for place in bounded]

    def extended(query: Node, new: Node) -> Node:
        if query["type"] != "SELECT_NODE":
            sides = [extended(*pair) for pair in zip(_sides(query), _sides(new), strict=True)]
            return new | (
                {"children": sides} if query.get("children") else {"left": sides[0], "right": sides[1]}
            )
        more = [
            _end(statement, query, new, rewritten["cte_map"], place, end) | {"alias": name + end}
            for place, name in zip(bounded, names, strict=True)
            for end in ENDS
        ]
        return new | {"select_list": [*new["select_list"], *more]}

    return extended(statement.query, rewritten)


def _end(statement: Statement, query: Node, new: Node, ctes: Node, place: int, end: str) -> Node:
    if (met := statement.met.get(id(query))) and isinstance(met.outcome, Grouping):
        return column_node(met.outcome.aggregation.aggregate_of(query["select_list"][place]) + end)
    # DuckDB's own figure is exact, unless it is of a model's estimates, whose intervals are not carried on.
    is_exact = not any(f"{statement.prefix}slot" in node.get("table_name", "") for node in nodes([new, ctes]))
    item: Node = (new if is_exact else parse_select("SELECT NULL::DOUBLE"))["select_list"][place * is_exact]
    return item


def _is_union_all(query: Node) -> bool:
    return query.get("setop_type") == "UNION" and bool(query["setop_all"])


def _sides(query: Node) -> list[Node]:
    return list(query.get("children") or [query["left"], query["right"]])


def _selects(query: Node) -> list[Node]:
    return [each for side in _sides(query) for each in _selects(side)] if _is_union_all(query) else [query]


def _is_bounded(query: Node, place: int) -> bool:
    items = query.get("select_list", ())
    return (
        place < len(items)
        and items[place]["class"] == "FUNCTION"
        and items[place]["function_name"].lower() in HAVE_INTERVALS
    )
