"""One SELECT on a table of estimates, a clause at a time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from duckcube.parse.builtins import NILADIC, Sort, sort_of
from duckcube.parse.reading import BUILT_IN_SCHEMAS
from duckcube.parse.terms import Term
from duckcube.parse.trees import (
    Node,
    column_node,
    nodes,
    parse_select,
    place_of,
    print_expression,
)
from duckcube.rewrite.figures import Figures, columns_in, not_carried
from duckcube.rewrite.names import is_aggregate, is_of_one_row
from duckcube.rewrite.place import aggregates, is_distinct
from duckcube.rewrite.scope import Named, Scope, star_columns

_UNFOLLOWED = ("STAR", "LAMBDA", "POSITIONAL_REFERENCE", "GROUPING_FUNCTION")


def column_of(named: Named | None) -> str:
    if named is None or not isinstance(named.meaning, Term):
        raise not_carried()
    return named.meaning.text


class Select:
    """Its clauses are applied to the relation of some `figures`."""

    def __init__(self, query: Node, scope: Scope, figures: Figures) -> None:
        self.query, self.scope, self.figures, self.statement = query, scope, figures, figures.statement
        self._aliases = {item["alias"].lower(): item for item in query["select_list"] if item["alias"]}

    def outputs(self) -> tuple[list[str], list[str]]:
        """Their names, and their columns."""
        query, figures, (names, items) = self.query, self.figures, self._items()
        modifiers = {each["type"]: each for each in query["modifiers"]}
        sorting, limit = modifiers.pop("ORDER_MODIFIER", None), modifiers.pop("LIMIT_MODIFIER", None)
        if len(modifiers) > is_distinct(query):
            raise not_carried()
        orders = [
            (order, expression)
            for order in (sorting["orders"] if sorting else ())
            for expression in self._ordered_by(order["expression"], items)
        ]
        where, having, qualify = (self._resolved(query[key]) for key in ("where_clause", "having", "qualify"))
        figures.filter(where)
        if aggregates(query | {"modifiers": [sorting] if sorting else []}):
            self._group(items, [having, qualify, *items, *(expression for _, expression in orders)])
        figures.filter(having)
        columns, order = list(map(figures.column, items)), tuple(figures.sort_key(*each) for each in orders)
        figures.filter(qualify)
        if is_distinct(query):
            if not {key.column for key in order} <= set(columns):
                raise not_carried()
            figures.require(columns)
            figures.relation = figures.relations.distinct(figures.relation, columns)
        figures.relation = replace(figures.relation, order=order or figures.relation.order)
        if limit:
            self._limit(limit)
        return names, columns

    def _items(self) -> tuple[list[str], list[Node]]:
        names, items = [], []
        for node in self.query["select_list"]:
            for item in star_columns(node, self.scope)[0] if node["class"] == "STAR" else [node]:
                if isinstance(item, Named):
                    names.append(item.name)
                    items.append(column_node(column_of(item)))
                    continue
                path = [] if item["alias"] else item.get("column_names", [])
                names.append(
                    found.name if path and (found := self.scope.find(path)) else self.statement.name_of(item)
                )
                items.append(self._resolved(item, (item,)))
        return names, items

    def _resolved(self, tree: Any, within: Sequence[Node] = ()) -> Any:
        """With the relation's own names for its columns, and without aliases."""
        if isinstance(tree, list):
            return [self._resolved(each, within) for each in tree]
        if not isinstance(tree, dict) or tree.get("class") in ("CONSTANT", "TYPE"):
            return tree
        if path := tree.get("column_names"):
            if found := self.scope.find(path):
                return column_node(column_of(found), tree["alias"])
            item = self._aliases.get(".".join(path).lower())
            if item and item not in within:
                return self._resolved(item, (*within, item)) | {"alias": tree["alias"]}
            if ".".join(path).lower() not in NILADIC:
                raise not_carried()
        if tree.get("class") in _UNFOLLOWED or tree.get("type") in _UNFOLLOWED:
            raise not_carried()
        if name := tree.get("function_name", "").lower():
            is_plain = tree["class"] == "WINDOW" or sort_of(name) not in (Sort.OPAQUE, Sort.VOLATILE)
            if not is_plain or tree["catalog"] or tree["schema"].lower() not in BUILT_IN_SCHEMAS:
                raise not_carried()
            self.statement.require_built_in([name])
        return {key: own if key == "subquery" else self._resolved(own, within) for key, own in tree.items()}

    def _ordered_by(self, node: Node, items: list[Node]) -> list[Node]:
        """Here an alias comes before a column."""
        if node["class"] == "STAR" and not node["expr"]:
            return items
        if (place := place_of(node)) is not None and 0 <= place < len(items):
            return [items[place]]
        return [self._resolved(self._aliases.get(".".join(node.get("column_names", ())).lower(), node))]

    def _limit(self, limit: Node) -> None:
        if limit.get("limit_type", "ROW_COUNT") != "ROW_COUNT":
            raise not_carried()
        rows, skipped = (
            f"({print_expression(self._resolved(limit[key]))})" if limit[key] else "NULL"
            for key in ("limit", "offset")
        )
        figures, start = self.figures, f"coalesce({skipped}::DOUBLE, 0)"
        figures.relation, rank = figures.relations.ranked(
            figures.relation, "row_number", [], figures.relation.order
        )
        test = f"{rank} BETWEEN {start} + 1 AND {start} + coalesce({rows}::DOUBLE, 'inf')"
        figures.filter(parse_select(f"SELECT {test}")["select_list"][0])

    def _group(self, items: list[Node], clauses: list[Node | None]) -> None:
        if len(self.query["group_sets"]) > 1:
            raise not_carried()
        by_place: dict[int | None, Node] = dict(enumerate(items))
        keys = [
            by_place.get(place_of(node)) or self._resolved(node) for node in self.query["group_expressions"]
        ]
        if self.query["aggregate_handling"] == "FORCE_AGGREGATES":
            keys = [item for item in items if is_of_one_row(item) and columns_in(item)]
        scopes = [self.scope, *(own for _, own in self.scope.by_table)]
        ungrouped = {column_of(own) for scope in scopes for own in scope.columns}
        self.figures.group(keys, filter(is_aggregate, nodes(clauses, queries=False)), ungrouped)
