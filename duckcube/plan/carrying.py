"""The SQL above a statement's groupings, followed step by step so that each figure keeps its interval.

Where that cannot be done, the SQL is left as it is, and what it reads must be exact.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from duckcube.expr.syntax import (
    Node,
    aggregates,
    aliases_of,
    column_node,
    expression_node,
    function_of,
    groups_by_all,
    is_aggregate,
    is_distinct,
    is_of_one_row,
    nodes,
    nodes_of,
    owner_of,
    place_of,
    print_expression,
    print_select,
    replaced,
    select_node,
    unknown_clause,
)
from duckcube.expr.terms import NILADIC, Term, function_kind
from duckcube.plan.bind import Binder, select_sql
from duckcube.plan.catalog import Models
from duckcube.plan.names import (
    BindContext,
    ColumnBinding,
    CteScope,
    Scope,
    expanded,
    output_name,
    output_scope,
)
from duckcube.plan.relations import (
    CERTAIN,
    EstimateTable,
    Projection,
    RelationBuilder,
    SortKey,
    columns_in,
    listed,
    not_carried,
    over_sql,
)
from duckcube.plan.rows import PADS, join_condition, joined_scope, qualifiers
from duckcube.values.errors import Unsupported
from duckcube.values.text import quoted_sql

_UNFOLLOWED = ("STAR", "LAMBDA", "POSITIONAL_REFERENCE", "GROUPING_FUNCTION")


class ScopedTable(NamedTuple):
    """A table of estimates, and the names by which a query knows its columns."""

    relation: EstimateTable
    scope: Scope  # in which each column's meaning is the name that it has in the relation


@dataclass(frozen=True)
class ResultIntervals:
    """A statement's result as a table of estimates. Its SQL reads each scan's tables 'found' and 'groups'."""

    relations: RelationBuilder
    relation: EstimateTable
    columns: Sequence[tuple[str, str]]  # each output's name, and its column
    bounded: Set[str]  # the names of those that come of an aggregate, in lower case
    # If it is one scan's groups as they are: by its place among that one's calls, each output's name.
    returned_calls: Mapping[int, str] | None


def carry_intervals(query: Node, binder: Binder) -> ResultIntervals:
    """Of the rewritten statement."""
    planner = _IntervalPlanner(binder)
    relation, scope = planner.relation_of(query, CteScope(Models({}, binder.models.home)))
    columns, returned = [(own.name, _column_of(own)) for own in scope.columns], None
    if not planner.relations.checks and (calls := planner.calls_in.get(relation.sql)) is not None:
        returned = {calls.index(column): name for name, column in reversed(columns) if column in calls}
    bounded = _figure_names(binder) if binder.options.bounds else set()
    return ResultIntervals(planner.relations, relation, columns, bounded, returned)


class _IntervalPlanner:
    """Makes a table of estimates of each query and each FROM clause."""

    def __init__(self, binder: Binder) -> None:
        self.binder, self.relations = binder, RelationBuilder(binder.prefix)
        self.calls_in: dict[str, list[str]] = {}  # by the SQL for a scan's groups, the columns of its calls

    def _tables(self, scan: int) -> tuple[str, str]:
        return self.binder.script.table("found", scan), self.binder.script.table("groups", scan)

    def relation_of(self, query: Node, place: CteScope) -> ScopedTable:
        if self._has_estimates(query, place):
            ctes, checks = len(self.relations.ctes), len(self.relations.checks)
            try:
                inner = place.within(query)[0]
                if query["type"] != "SELECT_NODE":
                    above = select_node(modifiers=query["modifiers"])
                    return self._select(above, self._union(query, inner), inner)
                if not unknown_clause(query):
                    return self._select(query, self._table(query["from_table"], inner), inner)
            except Unsupported:
                del self.relations.ctes[ctes:], self.relations.checks[checks:]
        sql, names = self._as_it_is(query, place)
        columns = [self.relations.name() for _ in names]
        relation = EstimateTable(f"(FROM ({sql}) AS own ({', '.join(columns)}))")
        return ScopedTable(relation, _scope(names, columns))

    def _as_it_is(self, query: Node, place: CteScope) -> tuple[str, list[str]]:
        """Its SQL, and its columns' names."""
        sql, columns, scans = self.binder.by_itself(query, place)
        self._require_exact(scans, self._quoted(query))
        return sql, [name for name, _ in columns]

    def _require_exact(self, scans: Sequence[int], subject: str) -> None:
        for scan in scans:
            is_exact = self.binder.script.scans[scan].grouping.is_exact(*self._tables(scan))
            self.relations.require(f"(SELECT {is_exact} AS exact)", "exact", "exact", subject)

    def _quoted(self, query: Node) -> str:
        return quoted_sql(print_select(self.binder.as_written(query) | {"cte_map": {"map": []}}))

    def _has_estimates(self, tree: Node, place: CteScope) -> bool:
        seen, waiting = set[int](), [(tree, place)]
        for own, where in waiting:
            for table in nodes_of("BASE_TABLE", own):
                if self.binder.script.scans_in(table["table_name"]):
                    return True
                if (cte := where.cte(table)) and id(cte) not in seen:
                    seen.add(id(cte))
                    waiting.append((cte.query, cte.place))
        return False

    def _select(self, query: Node, table: ScopedTable, place: CteScope) -> ScopedTable:
        def subquery(node: Node) -> tuple[str, str | None]:
            own = node["subquery"]["node"]
            if node["subquery_type"] != "SCALAR" or not self._has_estimates(own, place):
                return self._as_it_is(own, place)[0], None
            relation, scope = self.relation_of(own, place)
            rows = self.relations.shared(self.relations.settled(relation, self._quoted(own))).sql
            name = _column_of(scope.columns[0])
            return f"SELECT {name} FROM {rows}", f"SELECT {self.relations.interval(name)} FROM {rows}"

        figures = Projection(table.relation, self.binder, self.relations, subquery, self._quoted(query))
        names, columns = _SelectClauses(query, table.scope, figures).outputs()
        return ScopedTable(figures.relation, _scope(names, columns))

    def _table(self, table: Node, place: CteScope) -> ScopedTable:
        if table["type"] == "EMPTY":
            return ScopedTable(EstimateTable("(SELECT 1)"), Scope([]))
        if not self._has_estimates(table, place) and (table["type"] != "JOIN" or table["sample"]):
            relation, scope = self.relation_of(select_node(from_table=table), place)
        elif table["sample"] or (table["type"] == "JOIN" and table["alias"]):
            raise not_carried()
        elif table["type"] == "JOIN":
            return self._join(table, place)
        elif found := place.query_of(table):
            relation, scope = self.relation_of(*found)
            scope = place.renamed(scope, table)
        elif table["type"] == "BASE_TABLE":
            *_, scan = self.binder.script.scans_in(table["table_name"])  # after those that it reads
            relation, scope = self._scan(scan)
        else:
            raise not_carried()
        return ScopedTable(relation, scope.known_as(qualifiers(table, place)))

    def _scan(self, scan: int) -> ScopedTable:
        own, (found, groups) = self.binder.script.scans[scan], self._tables(scan)
        subject = quoted_sql(select_sql(own))
        self._require_exact(own.reads, subject)  # a condition's bound, say, or a joined table
        if own.grouping.is_padded:
            self.relations.require(*own.grouping.matches(found), subject)
        relation, names = self.relations.of_groups(own.grouping, groups)
        self.calls_in[relation.sql] = [names[name] for name in own.grouping.names]
        return ScopedTable(relation, _scope(list(names), list(names.values())))

    def _join(self, join: Node, place: CteScope) -> ScopedTable:
        kind, shared, relations = join["join_type"], join["using_columns"], self.relations
        has_subquery = any(nodes_of("SUBQUERY", join["condition"]))
        if kind not in PADS or join["ref_type"] not in ("REGULAR", "CROSS") or has_subquery:
            raise not_carried()
        left, right = (self._table(join[side], place) for side in ("left", "right"))
        is_filter = kind in ("SEMI", "ANTI")
        on = join_condition(join, left.scope, right.scope, shared, BindContext(self.binder, place, place))
        tested, subject = {part.text for part in on.walk()}, self._quoted(select_node(from_table=join))

        def checked(side: ScopedTable, is_sought: int) -> EstimateTable:
            """The other side's rows depend on whether they find one of a side that `is_sought`."""
            own = relations.settled(side.relation, subject) if is_sought else side.relation
            return relations.exact_in(own, sorted(tested & set(map(_column_of, side.scope.columns))), subject)

        first, second = map(checked, (left, right), (0, 1) if is_filter else PADS[kind])
        sql, order = f"(FROM {first.sql} {kind} JOIN {second.sql} ON {on})", second.order * (not is_filter)
        both = replace(first, sql=sql, order=first.order or order)
        both = relations.filtered(both, second.kept) if second.presence else both
        scope = joined_scope(kind, left.scope, right.scope, shared)
        if kind != "FULL" or not shared:
            return ScopedTable(both, scope)
        columns, merged = [], {}
        for own in scope.columns:
            if own.name.lower() in map(str.lower, shared):
                merged[name := relations.name()] = str(own.meaning)
                own = ColumnBinding(own.name, Term("foreign", name))
            columns.append(own)
        return ScopedTable(both.extended(merged), replace(scope, columns=columns))

    def _union(self, query: Node, place: CteScope) -> ScopedTable:
        if not (query.get("setop_type", "").startswith("UNION") and query["setop_all"]):
            raise not_carried()
        relations, sides = self.relations, [self.relation_of(side, place) for side in query["children"]]
        names = [own.name for own in sides[0].scope.columns]
        given: list[Sequence[ColumnBinding | None]] = [side.scope.columns for side in sides]
        if query["setop_type"] == "UNION_BY_NAME":
            every = (own.name for side in sides for own in side.scope.columns)
            names = list({name.lower(): name for name in reversed(list(every))}.values())[::-1]
            given = [[side.scope.find([name]) for name in names] for side in sides]
        if any(len(own) != len(names) for own in given):
            raise not_carried()
        olds = [[_column_of(each) if each else "NULL" for each in own] for own in given]
        columns = [
            relations.figure()[0] if relations.intervals.keys() & own else relations.name()
            for own in zip(*olds, strict=True)
        ]
        (kept, presence), selects = relations.figure(), []
        order = SortKey(relations.name()), SortKey(relations.name())  # by side, and then as within that
        for number, ((relation, _), old) in enumerate(zip(sides, olds, strict=True)):
            own = {kept: relation.kept, presence: relation.presence or CERTAIN, order[0].column: str(number)}
            own[order[1].column] = f"row_number() OVER ({over_sql([], relation.order)})"
            for new, name in zip(columns, old, strict=True):
                own[new] = name
                if new in relations.intervals:
                    own[relations.intervals[new]] = relations.interval(name)
            selects.append(f"SELECT {listed(own)} FROM {relation.sql}")
        relation = EstimateTable(f"({' UNION ALL '.join(selects)})", kept, presence, order)
        return ScopedTable(relation, _scope(names, columns))


def _scope(names: Sequence[str], columns: Sequence[str]) -> Scope:
    named = [ColumnBinding(name, Term("foreign", own)) for name, own in zip(names, columns, strict=True)]
    return output_scope(named, False)


def _column_of(named: ColumnBinding | None) -> str:
    if named is None or not isinstance(named.meaning, Term):
        raise not_carried()
    return named.meaning.text


class _SelectClauses:
    """Applies the clauses of one SELECT, in SQL's order, to the relation of a projection."""

    def __init__(self, query: Node, scope: Scope, figures: Projection) -> None:
        self.query, self.scope, self.figures, self.binder = query, scope, figures, figures.binder
        self._aliases = aliases_of(query["select_list"])

    def outputs(self) -> tuple[list[str], list[str]]:
        """Their names, and their columns."""
        query, figures = self.query, self.figures
        given = [item for node in query["select_list"] for item in expanded(node, self.scope)[0]]
        items = list(map(self._item, given))
        modifiers = {each["type"]: each for each in query["modifiers"]}
        sorting, limit = modifiers.pop("ORDER_MODIFIER", None), modifiers.pop("LIMIT_MODIFIER", None)
        if len(modifiers) > is_distinct(query):
            raise not_carried()
        written = sorting["orders"] if sorting else ()
        orders = [(order, key) for order in written for key in self._ordered_by(order["expression"], items)]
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
        return [output_name(item, self.scope, self.binder) for item in given], columns

    def _item(self, item: Node | ColumnBinding) -> Node:
        if isinstance(item, ColumnBinding):
            return column_node(_column_of(item))
        return dict(self._resolved(item, (item,)))

    def _resolved(self, tree: Any, within: Sequence[Node] = ()) -> Any:
        """With the relation's own names for its columns, and without aliases."""
        return replaced(tree, lambda node: self._resolved_name(node, within))

    def _resolved_name(self, node: Node, within: Sequence[Node]) -> Node | None:
        if path := node.get("column_names"):
            if found := self.scope.find(path):
                return column_node(_column_of(found), node["alias"])
            item = self._aliases.get(name := ".".join(path).lower())
            if item and item not in within:
                return dict(self._resolved(item, (*within, item)), alias=node["alias"])
            if name not in NILADIC:
                raise not_carried()
        if node["class"] in _UNFOLLOWED or node["type"] in _UNFOLLOWED:
            raise not_carried()
        if name := function_of(node):
            is_plain = node["class"] == "WINDOW" or function_kind(name) not in ("opaque", "volatile")
            if not is_plain or owner_of(node):
                raise not_carried()
            self.binder.require_built_in([name])
        return None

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
        relation = figures.relation
        figures.relation, rank = figures.relations.ranked(relation, "row_number", [], relation.order)
        test = f"{rank} BETWEEN {start} + 1 AND {start} + coalesce({rows}::DOUBLE, 'inf')"
        figures.filter(expression_node(test))

    def _group(self, items: list[Node], clauses: list[Node | None]) -> None:
        if len(self.query["group_sets"]) > 1:
            raise not_carried()
        by_place: dict[int | None, Node] = dict(enumerate(items))
        keys = [by_place.get(place_of(own)) or self._resolved(own) for own in self.query["group_expressions"]]
        if groups_by_all(self.query):
            keys = [item for item in items if is_of_one_row(item) and columns_in(item)]
        scopes = [self.scope, *(own for _, own in self.scope.by_table)]
        ungrouped = {_column_of(own) for scope in scopes for own in scope.columns}
        self.figures.group(keys, filter(is_aggregate, nodes(clauses, queries=False)), ungrouped)


def _figure_names(binder: Binder) -> set[str]:
    """They go by the query's text, so that a fallback has the same."""
    named: list[tuple[str, Node]] = []
    for node in nodes(binder.query):
        items = (item for item in node.get("select_list", ()) if item["class"] != "STAR")
        named += [(binder.name_of(item), item) for item in items]
        if names := node.get("aliases") or node.get("column_name_alias"):
            own = node["query_node"] if "aliases" in node else node.get("subquery", {}).get("node", {})
            named += zip(names, own.get("select_list", ()), strict=False)
    found = set[str]()

    def is_figure(node: Node) -> bool:
        return is_aggregate(node) or node.get("column_names", [""])[-1].lower() in found

    while more := {name.lower() for name, item in named if any(map(is_figure, nodes(item)))} - found:
        found |= more
    return found
