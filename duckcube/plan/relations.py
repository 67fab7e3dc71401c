"""SQL for tables of estimates, in which each figure has its interval, and each row that of its presence.

Such a table also has the rows that the query may wrongly leave out. Its columns have names of ours.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple, Self

from duckcube.execute.aggregates.base import ROWS, all_sql
from duckcube.expr.syntax import (
    COMPARISONS,
    Node,
    TermReader,
    arguments,
    column_node,
    function_of,
    nodes,
    number_of,
    replaced,
)
from duckcube.expr.terms import Term, call, column, operator
from duckcube.plan.bind import Binder
from duckcube.plan.grouping import ENDS, GroupingSql
from duckcube.values.errors import Unsupported
from duckcube.values.text import sql_text

MOST_COLUMNS = 5_000  # that are made up for one statement. A chain of CTEs could double them at each link

# Aggregates that never fall as one of their values rises, and windows that pick one.
_MONOTONE = ("sum", "avg", "mean", "min", "max", "median", "quantile_cont", "quantile_disc")
_PICKING = ("lag", "lead", "first_value", "last_value", "nth_value")
# Gives SQL for a subquery, and for its interval if it has one.
Subquery = Callable[[Node], tuple[str, str | None]]


@dataclass(frozen=True)
class EstimateTable:
    """A table of estimates, as SQL."""

    sql: str  # as it may follow FROM
    kept: str = "true"  # SQL for whether the query itself has the row
    presence: str | None = None  # the column with the interval of that; None if every row is certain
    order: tuple["SortKey", ...] = ()

    def extended(self, columns: Mapping[str, str]) -> Self:
        return replace(self, sql=f"(SELECT *, {listed(columns)} FROM {self.sql})")


class SortKey(NamedTuple):
    column: str
    descending: bool = False
    nulls_first: bool = False

    def __str__(self) -> str:
        direction, nulls = "DESC" if self.descending else "ASC", "FIRST" if self.nulls_first else "LAST"
        return f"{self.column} {direction} NULLS {nulls}"


class Precondition(NamedTuple):
    """Something that must be true of the estimates for the intervals to hold."""

    sql: str  # a query for one row: whether it `holds` as surely as they do, and whether it `is_exact`
    subject: str  # the part of the query that needs it, for a message


def _number_sql(value: str) -> str:
    return f"CASE WHEN {value} IS NOT NULL THEN coalesce(TRY_CAST({value} AS DOUBLE), 'nan') END"


def _sum_sql(numbers: str) -> str:
    """A list of quantiles is judged as one figure."""
    return f"coalesce(list_sum(TRY_CAST({numbers} AS DOUBLE[])), 'nan')"


def _interval_sql(numbers: Iterable[str], is_exact: str = "true", is_unsure: str = "false") -> str:
    """From SQL for the fields of an INTERVAL, of which the first three are numbers."""
    value, low, high = numbers
    return f"{{value: {value}, low: {low}, high: {high}, is_exact: {is_exact}, is_unsure: {is_unsure}}}"


def _carry_sql(formula: Term, value: str, leaves: Iterable[str]) -> str:
    """For the interval of a column, given those that the formula's columns are the numbers of."""
    text = sql_text(json.dumps(formula.to_json()))
    return f"__duckcube_carry({text}, {_number_sql(value)}, [{', '.join(leaves)}])"


CERTAIN = _interval_sql(["1::DOUBLE"] * 3)


class RelationBuilder:
    """Writes tables of estimates. Their SQL needs the WITH of `ctes`, and holds only if the `checks` do."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self._numbers = prefix, count()
        self.intervals: dict[str, str] = {}  # by the column of a figure that may be inexact, its interval's
        self.ends: dict[str, Sequence[str]] = {}  # and for an aggregate, its ends in its own type
        self.ctes: list[str] = []
        self.checks: list[Precondition] = []

    def name(self) -> str:
        if (number := next(self._numbers)) > MOST_COLUMNS:
            raise Unsupported("The query is too large to carry intervals through. Ask it in parts.")
        return f"{self.prefix}column{number}"

    def figure(self) -> tuple[str, str]:
        """Names for a figure and its interval."""
        self.intervals[name := self.name()] = self.name()
        return name, self.intervals[name]

    def interval(self, name: str) -> str:
        """SQL for that of any column."""
        return self.intervals.get(name) or _interval_sql([_number_sql(name)] * 3)

    def of_groups(self, grouping: GroupingSql, groups: str) -> tuple[EstimateTable, dict[str, str]]:
        """From the table of all a grouping's possible groups; with what has become of each of its columns."""
        names = {own: self.name() for own in grouping.key_names}
        (kept, presence), exists = self.figure(), grouping.exists
        columns = {new: old for old, new in names.items()} | {kept: exists}
        numbers = (f"{exists}{end}::DOUBLE" for end in ("", *ENDS))
        columns[presence] = _interval_sql(numbers, f"{exists}_exact")
        for own, aggregate in zip(grouping.names, grouping.calls, strict=True):
            names[own], interval = self.figure()
            self.ends[names[own]] = [self.name() for _ in ENDS]
            columns[names[own]] = own
            columns |= zip(self.ends[names[own]], (own + end for end in ENDS), strict=True)
            low, high = ((_sum_sql if aggregate.is_list else _number_sql)(own + end) for end in ENDS)
            if aggregate == ROWS and grouping.aggregation.keys and grouping.aggregation.has_one_set:
                low = f"greatest({low}, 1)"  # if the group is there at all, which a ratio rests on
            columns[interval] = _interval_sql([_number_sql(own), low, high], f"{own}_exact", f"{own}_unsure")
        sql = f"(SELECT {listed(columns)} FROM {groups})"
        return EstimateTable(sql, kept, presence) if grouping.key_names else EstimateTable(sql), names

    def filtered(self, relation: EstimateTable, *tests: str) -> EstimateTable:
        """By columns, of which all must be true."""
        certain = [test for test in tests if test not in self.intervals]
        if certain:
            relation = replace(relation, sql=f"(FROM {relation.sql} WHERE {' AND '.join(certain)})")
        if not (doubtful := [test for test in tests if test in self.intervals]):
            return relation
        leaves = [*filter(None, [relation.presence]), *(self.intervals[test] for test in doubtful)]
        formula = operator("IS TRUE", operator("AND", *(column(str(k)) for k in range(len(leaves)))))
        kept, presence = self.figure()
        holds = f"coalesce({' AND '.join([relation.kept, *doubtful])}, false)"
        relation = relation.extended({kept: holds, presence: _carry_sql(formula, holds, leaves)})
        sql = f"(FROM {relation.sql} WHERE {kept} OR NOT {presence}.is_exact)"
        return EstimateTable(sql, kept, presence, relation.order)

    def settled(self, relation: EstimateTable, subject: str) -> EstimateTable:
        """With only the rows that the query has, for SQL that cannot allow for doubtful ones."""
        if not (presence := relation.presence):
            return relation
        relation = self.shared(relation)
        self.require(relation.sql, f"{presence}.low = {presence}.high", f"{presence}.is_exact", subject)
        return EstimateTable(f"(FROM {relation.sql} WHERE {relation.kept})", order=relation.order)

    def exact_in(self, relation: EstimateTable, names: Iterable[str], subject: str) -> EstimateTable:
        """For SQL that cannot allow for the intervals of these columns."""
        if tests := " AND ".join(self._are_exact(names)):
            relation = self.shared(relation)
            self.require(relation.sql, tests, tests, subject)
        return relation

    def _are_exact(self, names: Iterable[str]) -> list[str]:
        return [f"{self.intervals[name]}.is_exact" for name in names if name in self.intervals]

    def distinct(self, relation: EstimateTable, names: Sequence[str]) -> EstimateTable:
        """Of a settled one, and columns that are exact."""
        for name in names:
            self.intervals.pop(name, None)
            self.ends.pop(name, None)
        return EstimateTable(f"(SELECT DISTINCT {', '.join(dict.fromkeys(names))} FROM {relation.sql})")

    def shared(self, relation: EstimateTable) -> EstimateTable:
        """The same, to be read more than once."""
        self.ctes.append(f"{(name := self.name())} AS (FROM {relation.sql})")
        return replace(relation, sql=name)

    def require(self, table: str, holds: str, is_exact: str, subject: str) -> None:
        """Of every row of a table."""
        figures = f"{all_sql(holds)} AS holds, {all_sql(is_exact)} AS is_exact"
        self.checks.append(Precondition(f"SELECT {figures} FROM {table}", subject))

    def ranked(
        self, relation: EstimateTable, function: str, partition: Sequence[str], order: Sequence[SortKey]
    ) -> tuple[EstimateTable, str]:
        """With a column for row_number or rank."""
        doubtful = next((k for k, key in enumerate(order) if key.column in self.intervals), len(order))
        call = f"{function}() OVER ({over_sql([*partition, relation.kept], order)})"
        if doubtful == len(order) and not relation.presence:
            return relation.extended({(name := self.name()): call}), name
        name, interval = self.figure()
        call = f"CASE WHEN {relation.kept} THEN {call} END"
        blocks = [*map(SortKey, partition), *order[:doubtful]]
        numbers = {
            self.name(): f"dense_rank() OVER ({over_sql([], own)})"
            for own in (blocks[: len(partition)], blocks)
        }
        key, *later = order[doubtful:] or [SortKey("0")]
        are_exact = " AND ".join(["true", *self._are_exact(each.column for each in later)])
        presence = relation.presence or CERTAIN
        fields = [*numbers, f"{name}::DOUBLE", self.interval(key.column), are_exact, presence]
        row, rows, ranks = (self.name() for _ in range(3))
        table = relation.extended({name: call} | numbers).sql
        lists = ", ".join(f"list({each})" for each in fields)
        # One call sees every row, and its results are dealt out to them again.
        sql = f"""(
            SELECT unnest({row}), {interval} FROM (
                SELECT unnest({rows}) AS {row}, unnest({ranks}) AS {interval} FROM (
                    SELECT list({row}) AS {rows},
                        __duckcube_rank({lists}, {key.descending}, {key.nulls_first}) AS {ranks}
                    FROM {table} AS {row}
                )
            )
        )"""
        return replace(relation, sql=sql), name

    def with_ctes(self, sql: str) -> str:
        return f"WITH {', '.join(self.ctes)} {sql}" if self.ctes else sql


def listed(columns: Mapping[str, str]) -> str:
    return ", ".join(f"{sql} AS {name}" for name, sql in columns.items())


def over_sql(partition: Sequence[str], order: Sequence[SortKey]) -> str:
    clauses = {"PARTITION BY": ", ".join(partition), "ORDER BY": ", ".join(map(str, order))}
    return " ".join(f"{words} {own}" for words, own in clauses.items() if own)


def not_carried() -> Unsupported:
    """Which nobody sees: the query is then judged as a whole."""
    return Unsupported("Intervals cannot be carried through this. Ask for exact figures.")


class Projection:
    """Adds a column, with its interval, for each expression of a SELECT that messages call `subject`."""

    def __init__(
        self,
        relation: EstimateTable,
        binder: Binder,
        relations: RelationBuilder,
        subquery: Subquery,
        subject: str,
    ) -> None:
        self.relation, self.binder, self.relations = relation, binder, relations
        self.subquery, self.subject = subquery, subject
        self._known: dict[str, str] = {}  # by `_identity`, the columns of expressions
        self._ungrouped = set[str]()  # the columns that a grouping has done away with

    def sort_key(self, order: Node, expression: Node) -> SortKey:
        session = self.binder.session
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
        self.relation = EstimateTable(f"(SELECT {listed(columns) or 1} FROM {self.relation.sql} {by_keys})")
        self._known, self._ungrouped = known, ungrouped

    def column(self, node: Node) -> str:
        node = self._of_one_row(node)
        if node["class"] == "COLUMN_REF" and columns_in(node):
            return str(node["column_names"][0])
        relations, sql = self.relations, self._guarded(node)
        if relations.intervals.keys().isdisjoint(columns_in(node)):
            return self._added(relations.name(), sql)
        formula = (reader := _FormulaReader(relations, self.binder.session.integer_division)).term(node)
        name, interval = relations.figure()
        columns, intervals = {name: sql}, []
        for leaf in reader.leaves:
            if not isinstance(leaf, str):  # a CASE may spare it the rows on which it fails
                columns[own := relations.name()] = f"TRY({self.binder.script.expression(leaf)})"
            intervals.append(relations.interval(leaf if isinstance(leaf, str) else own))
        self.relation = self.relation.extended(columns)
        self._added(interval, _carry_sql(formula, name, intervals))
        return name

    def _added(self, name: str, sql: str) -> str:
        self.relation = self.relation.extended({name: sql})
        return name

    def _guarded(self, node: Node) -> str:
        """A row that the query does not have must not make it fail."""
        sql, kept = self.binder.script.expression(node), self.relation.kept
        return f"CASE WHEN {kept} THEN {sql} ELSE TRY({sql}) END" if self.relation.presence else sql

    def _of_one_row(self, tree: Any) -> Any:
        """With a column in place of each key, aggregate, window and subquery."""
        return replaced(tree, self._column_for)

    def _column_for(self, node: Node) -> Node | None:
        if (identity := _identity(node)) not in self._known:
            if not self._ungrouped.isdisjoint(node.get("column_names", ())):
                raise not_carried()
            if node["class"] not in ("WINDOW", "SUBQUERY"):
                return None
            inner = {key: own if key == "subquery" else self._of_one_row(own) for key, own in node.items()}
            self._known[identity] = (self._window if node["class"] == "WINDOW" else self._subquery)(inner)
        return column_node(self._known[identity], node["alias"])

    def _subquery(self, node: Node) -> str:
        (sql, interval), kind = self.subquery(node), node["subquery_type"]
        if interval:
            name, own = self.relations.figure()
            self._added(own, f"({interval})")
            return self._added(name, f"({sql})")
        if kind == "ANY" and node["comparison_type"] in COMPARISONS:
            self.relation = self.relations.exact_in(self.relation, columns_in(node["child"]), self.subject)
            subject = self.binder.script.expression(node["child"])
            sql = f"{subject} {COMPARISONS[node['comparison_type']]} ANY ({sql})"
        elif kind not in ("SCALAR", "EXISTS"):
            raise not_carried()
        return self._added(self.relations.name(), f"EXISTS ({sql})" if kind == "EXISTS" else f"({sql})")

    def _window(self, node: Node) -> str:
        function = function_of(node)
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
        self.relation = self.relation.extended(columns)
        return name

    def _of_rows(self, node: Node, over: str) -> tuple[str, dict[str, str]]:
        """An aggregate's or a window's column, and SQL for that and for its interval."""
        relations, (first, *rest) = self.relations, arguments(node) or [{}]
        function = "" if node["distinct"] else function_of(node)
        is_sorted = node.get("orders") or node.get("order_bys", {}).get("orders")
        if self.relation.order and not (is_sorted or function in (*_MONOTONE, "count", "count_star")):
            raise not_carried()  # it may go by the order of the rows, as first() does
        value, hole = self.column(first) if first else "", relations.name()
        if function == "sum" and (self.relation.presence or value in relations.intervals):
            value = self._summand(value)
        if first:
            given = node["arguments"]
            node = node | {"arguments": [given[0] | {"expression": column_node(hole)}, *given[1:]]}
        node = {key: self._of_one_row(own) for key, own in node.items()}
        self.relation = relations.exact_in(self.relation, columns_in(node), self.subject)

        def of(argument: str) -> str:
            return self.binder.script.expression(node, lambda sql: sql.replace(hole, argument))

        if not (theirs := relations.intervals.get(value)):
            return (name := relations.name()), {name: of(value)}
        ends = [f"{of(value)}::DOUBLE" if function == "count" else "NULL::DOUBLE"] * 2
        others = filter(None, [*rest, node.get("offset_expr"), node.get("default_expr")])
        if function in (*_MONOTONE, *_PICKING) and all(map(number_of, others)):
            ends = [
                of(f"CASE WHEN {theirs}.value IS NOT NULL THEN coalesce({theirs}.{end}, '{sign}inf') END")
                for end, sign in (("low", "-"), ("high", ""))
            ]
        is_exact = f"coalesce(bool_and({theirs}.is_exact){over}, true)"
        is_unsure = f"coalesce(bool_or({theirs}.is_unsure){over}, false)"
        numbers = [_number_sql(of(value)), *(f"CASE WHEN NOT {is_unsure} THEN {end} END" for end in ends)]
        may_be_valued = f"({of(value)} IS NULL AND NOT {is_exact} AND ({is_unsure} OR {ends[0]} IS NOT NULL))"
        name, interval = relations.figure()
        return name, {name: of(value), interval: _interval_sql(numbers, is_exact, may_be_valued)}

    def _summand(self, value: str) -> str:
        """The same, as 0 where it is NULL or its row may not be there."""
        relation, relations, (name, interval) = self.relation, self.relations, self.relations.figure()
        presence = relation.presence or relations.interval("1")
        leaves = [relations.interval(value), relations.interval("0"), presence]
        formula = call("*", operator("COALESCE", column("0"), column("1")), column("2"))
        self._added(name, f"CASE WHEN {relation.kept} THEN {value} END")
        self._added(interval, _carry_sql(formula, f"coalesce({_number_sql(name)}, 0)", leaves))
        return name


class _FormulaReader(TermReader):
    """Makes a term of an expression of one row, each of whose columns numbers one of the `leaves`."""

    def __init__(self, relations: RelationBuilder, divides_whole: bool) -> None:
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
