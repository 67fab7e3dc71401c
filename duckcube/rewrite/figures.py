"""Expressions on a table of estimates: each becomes a column of it, with one more for its interval."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from duckcube.parse.reading import Reader
from duckcube.parse.syntax import COMPARISONS, read_constant
from duckcube.parse.terms import Term, call, column, operator
from duckcube.parse.trees import (
    Node,
    arguments,
    column_node,
    nodes,
    with_first_argument,
)
from duckcube.rewrite.relations import Relation, Relations, SortKey, interval_sql, listed, number_sql
from duckcube.rewrite.statement import Statement
from duckcube.values.errors import Unsupported

# Aggregates that never fall as one of their values rises, and windows that pick one.
_MONOTONE = ("sum", "avg", "mean", "min", "max", "median", "quantile_cont", "quantile_disc")
_PICKING = ("lag", "lead", "first_value", "last_value", "nth_value")
# Gives SQL for a subquery, and for its interval if it has one.
Subquery = Callable[[Node], tuple[str, str | None]]


def not_carried() -> Unsupported:
    """Which nobody sees: the query is then judged as a whole."""
    return Unsupported("Intervals cannot be carried through this. Ask for exact figures.")


class Figures:
    """Of one SELECT, which messages call `subject`. Its expressions name the relation's own columns."""

    def __init__(
        self, relation: Relation, statement: Statement, relations: Relations, subquery: Subquery, subject: str
    ) -> None:
        self.relation, self.statement, self.relations = relation, statement, relations
        self.subquery, self.subject = subquery, subject
        self._known: dict[str, str] = {}  # by `_identity`, the columns of expressions
        self._ungrouped = set[str]()  # the columns that a grouping has done away with

    def sort_key(self, order: Node, expression: Node) -> SortKey:
        session = self.statement.session
        return SortKey(self.column(expression), session.descends(order), session.puts_nulls_first(order))

    def filter(self, condition: Node | None) -> None:
        if condition:
            test = self.column(condition)
            self.relation = self.relations.filtered(self.relation, test)

    def require(self, names: Sequence[str]) -> None:
        """That it is known which rows there are, and that these columns are exact."""
        settled = self.relations.settled(self.relation, self.subject)
        self.relation = self.relations.exact_in(settled, names, self.subject)

    def group(self, keys: Sequence[Node], calls: Iterable[Node], ungrouped: set[str]) -> None:
        grouped = {_identity(key): self.column(key) for key in keys}
        self.require(list(grouped.values()))
        known = {identity: self.relations.name() for identity in grouped}
        columns = dict(zip(known.values(), grouped.values(), strict=True))
        for node in calls:
            known[_identity(node)], own = self._of_rows(node, "")
            columns |= own
        by_keys = f"GROUP BY {', '.join(grouped.values()) or '()'}"
        self.relation = Relation(f"(SELECT {listed(columns) or 1} FROM {self.relation.sql} {by_keys})")
        self._known, self._ungrouped = known, ungrouped

    def column(self, node: Node) -> str:
        node = self._of_one_row(node)
        if node["class"] == "COLUMN_REF" and columns_in(node):
            return str(node["column_names"][0])
        relations, sql = self.relations, self._guarded(node)
        if relations.intervals.keys().isdisjoint(columns_in(node)):
            return self._added(relations.name(), sql)
        formula = (reader := _Formula(relations, self.statement.session.integer_division)).term(node)
        name, interval = relations.figure()
        columns, intervals = {name: sql}, []
        for leaf in reader.leaves:
            if not isinstance(leaf, str):  # a CASE may spare it the rows on which it fails
                columns[own := relations.name()] = f"TRY({self.statement.expression_sql(leaf)})"
            intervals.append(relations.interval(leaf if isinstance(leaf, str) else own))
        self.relation = relations.extended(self.relation, columns)
        self._added(interval, relations.carry_sql(formula, name, intervals))
        return name

    def _added(self, name: str, sql: str) -> str:
        self.relation = self.relations.extended(self.relation, {name: sql})
        return name

    def _guarded(self, node: Node) -> str:
        """A row that the query does not have must not make it fail."""
        sql, kept = self.statement.expression_sql(node), self.relation.kept
        return f"CASE WHEN {kept} THEN {sql} ELSE TRY({sql}) END" if self.relation.presence else sql

    def _of_one_row(self, tree: Any) -> Any:
        """With a column in place of each key, aggregate, window and subquery."""
        if isinstance(tree, list):
            return list(map(self._of_one_row, tree))
        if not isinstance(tree, dict) or tree.get("class") in ("CONSTANT", "TYPE"):
            return tree
        if "class" in tree and (identity := _identity(tree)) in self._known:
            return column_node(self._known[identity], tree["alias"])
        if not self._ungrouped.isdisjoint(tree.get("column_names", ())):
            raise not_carried()
        found = {key: own if key == "subquery" else self._of_one_row(own) for key, own in tree.items()}
        if tree.get("class") not in ("WINDOW", "SUBQUERY"):
            return found
        self._known[identity] = (self._window if tree["class"] == "WINDOW" else self._subquery)(found)
        return column_node(self._known[identity], tree["alias"])

    def _subquery(self, node: Node) -> str:
        (sql, interval), kind = self.subquery(node), node["subquery_type"]
        if interval:
            name, own = self.relations.figure()
            self._added(own, f"({interval})")
            return self._added(name, f"({sql})")
        if kind == "ANY" and node["comparison_type"] in COMPARISONS:
            self.relation = self.relations.exact_in(self.relation, columns_in(node["child"]), self.subject)
            subject = self.statement.expression_sql(node["child"])
            sql = f"{subject} {COMPARISONS[node['comparison_type']]} ANY ({sql})"
        elif kind not in ("SCALAR", "EXISTS"):
            raise not_carried()
        return self._added(self.relations.name(), f"EXISTS ({sql})" if kind == "EXISTS" else f"({sql})")

    def _window(self, node: Node) -> str:
        function = node["function_name"].lower()
        is_positional = node["type"] != "WINDOW_AGGREGATE" or not node["end"].endswith("RANGE")
        if is_positional and not node["orders"] and self.relation.order:
            raise not_carried()
        if function in ("row_number", "rank") and not node["arg_orders"]:
            partition = list(map(self.column, node["partitions"]))
            order = [self.sort_key(each, each["expression"]) for each in node["orders"]]
            relation = self.relations.exact_in(self.relation, partition, self.subject)
            self.relation, name = self.relations.ranked(relation, function, partition, order)
            return name
        if is_positional or function != "sum" or node["distinct"]:
            self.require([])
        name, columns = self._of_rows(node, " OVER ()")
        self.relation = self.relations.extended(self.relation, columns)
        return name

    def _of_rows(self, node: Node, over: str) -> tuple[str, dict[str, str]]:
        """An aggregate's or a window's column, and SQL for that and for its interval."""
        relations, (first, *rest) = self.relations, arguments(node) or [{}]
        function = "" if node["distinct"] else node["function_name"].lower()
        is_sorted = node.get("orders") or node.get("order_bys", {}).get("orders")
        if self.relation.order and not (is_sorted or function in (*_MONOTONE, "count", "count_star")):
            raise not_carried()  # it may go by the order of the rows, as first() does
        value, hole = self.column(first) if first else "", relations.name()
        if function == "sum" and (self.relation.presence or value in relations.intervals):
            value = self._summand(value)
        node = with_first_argument(node, column_node(hole)) if first else node
        node = {key: self._of_one_row(own) for key, own in node.items()}
        self.relation = relations.exact_in(self.relation, columns_in(node), self.subject)

        def of(argument: str) -> str:
            return self.statement.expression_sql(node, lambda sql: sql.replace(hole, argument))

        if not (theirs := relations.intervals.get(value)):
            return (name := relations.name()), {name: of(value)}
        ends = [f"{of(value)}::DOUBLE" if function == "count" else "NULL::DOUBLE"] * 2
        others = filter(None, [*rest, node.get("offset_expr"), node.get("default_expr")])
        if function in (*_MONOTONE, *_PICKING) and all(map(_is_number, others)):
            ends = [
                of(f"CASE WHEN {theirs}.value IS NOT NULL THEN coalesce({theirs}.{end}, '{sign}inf') END")
                for end, sign in (("low", "-"), ("high", ""))
            ]
        is_exact, is_unsure = (
            f"coalesce({sql}{over}, {empty})"
            for sql, empty in (
                (f"bool_and({theirs}.is_exact)", True),
                (f"bool_or({theirs}.is_unsure)", False),
            )
        )
        numbers = [number_sql(of(value)), *(f"CASE WHEN NOT {is_unsure} THEN {end} END" for end in ends)]
        may_be_valued = f"({of(value)} IS NULL AND NOT {is_exact} AND ({is_unsure} OR {ends[0]} IS NOT NULL))"
        name, interval = relations.figure()
        return name, {name: of(value), interval: interval_sql(numbers, is_exact, may_be_valued)}

    def _summand(self, value: str) -> str:
        """The same, as 0 where it is NULL or its row may not be there."""
        relation, relations, (name, interval) = self.relation, self.relations, self.relations.figure()
        leaves = [
            relations.interval(value),
            relations.interval("0"),
            relation.presence or relations.interval("1"),
        ]
        formula = call("*", operator("COALESCE", column("0"), column("1")), column("2"))
        self._added(name, f"CASE WHEN {relation.kept} THEN {value} END")
        self._added(interval, relations.carry_sql(formula, f"coalesce({number_sql(name)}, 0)", leaves))
        return name


class _Formula(Reader):
    """Of an expression of one row. Each of its columns is the number of one of the `leaves`."""

    def __init__(self, relations: Relations, divides_whole: bool) -> None:
        self.figures, self.divides_whole = relations.intervals.keys(), divides_whole
        self.leaves: list[str | Node] = []  # columns of figures, and expressions that have none

    def term(self, node: Node) -> Term:
        figures = [name for name in columns_in(node) if name in self.figures]
        if node["class"] == "COLUMN_REF" or not figures:
            return self._leaf(figures[0] if figures else node)
        with suppress(Unsupported):
            found = super().term(node)
            return call("//", *found.operands) if found.is_call("/") and self.divides_whole else found
        return call("unknown", *map(self._leaf, figures))

    def _leaf(self, leaf: str | Node) -> Term:
        self.leaves.append(leaf)
        return column(str(len(self.leaves) - 1))


def columns_in(tree: Any) -> list[str]:
    paths = (node.get("column_names", [""])[0] for node in nodes(tree, queries=False))
    return [name for name in paths if name.startswith("__duckcube_")]


def _identity(node: Node) -> str:
    return json.dumps(node | {"alias": ""}, sort_keys=True)


def _is_number(node: Node) -> bool:
    with suppress(Unsupported):
        return node["class"] == "CONSTANT" and read_constant(node).kind == "number"
    return False
