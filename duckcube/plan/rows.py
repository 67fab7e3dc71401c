"""The rows that an aggregation reads: one modelled table, flattened out of its subqueries, and its joins."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

from duckcube.expr.syntax import (
    Node,
    function_of,
    nodes_of,
    print_select,
    select_node,
    table_path,
    unknown_clause,
)
from duckcube.expr.terms import TRUE, Term, column, conjuncts, operator
from duckcube.plan.catalog import ModelledTable, TableColumns, TablePath, Unbound
from duckcube.plan.names import (
    GUESSED,
    BindContext,
    ColumnBinding,
    CteScope,
    Scope,
    StatementBinder,
    TermBinder,
    obstacle,
    output_scope,
)
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, quoted_sql, sql_name

# For each kind of join, whether its left side and its right may have no row.
PADS = {"INNER": (0, 0), "LEFT": (0, 1), "RIGHT": (1, 0), "FULL": (1, 1), "SEMI": (0, 0), "ANTI": (0, 0)}


class Join(NamedTuple):
    kind: str
    left: "Tree"
    right: "Tree"
    on: Term


class OtherTable(NamedTuple):
    """A table or a subquery that has no model."""

    sql: str  # with its alias
    columns: Mapping[str, Term]
    path: TablePath | None = None  # if it is all of a table or a view
    # If it is a subquery that only filters, computes and joins: its rows, with a column for each of these.
    inside: "JoinedRows | None" = None


Tree = Join | OtherTable | None  # the last is the modelled table


@dataclass(frozen=True)
class JoinedRows:
    """The modelled table's rows, filtered and joined to other tables."""

    scope: Scope
    tree: Tree = None
    own_conditions: tuple[Term, ...] = ()  # on the modelled table alone, before any join
    conditions: tuple[Term, ...] = ()  # after the joins
    is_padded: bool = False  # whether an outer join adds rows that the modelled table has no part in

    def where(self, condition: Term) -> "JoinedRows":
        own, others = list(self.own_conditions), list(self.conditions)
        for term in conjuncts(condition):
            (others if term.is_foreign or self.is_padded else own).append(term)
        return replace(self, own_conditions=tuple(own), conditions=tuple(others))


class FlatSource(NamedTuple):
    """What a SELECT reads, once its subqueries are flattened and its WHERE has filtered that."""

    table: ModelledTable
    types: dict[str, tuple[str, str]]  # by the name of a column of that, its type and collation
    rows: JoinedRows
    names: TermBinder
    flattener: "Flattener"


def flatten(query: Node, place: CteScope, binder: StatementBinder) -> FlatSource:
    table, *others = islice(place.reaching(query["from_table"]), 2)
    if others:
        raise Unsupported(
            f"The query joins the rows of {table.name} to those of {others[0].name}, and a model does not "
            "know which rows meet. Aggregate one side first, or fit a model of the join."
        )
    if clause := unknown_clause(query):
        raise Unsupported(f"{clause} reads other rows than a model was fitted on. Leave it out.")
    reader = Flattener(BindContext(binder, place, place, table.name), binder.known(table))
    return FlatSource(table, reader.known.types, *reader.read(query, place), reader)


class Flattener:
    """Reads the FROM clauses below one aggregation. `known` are the columns of its modelled table."""

    def __init__(self, context: BindContext, known: TableColumns) -> None:
        self.context, self.known, self.others = context, known, 0

    def read(self, query: Node, place: CteScope) -> tuple[JoinedRows, TermBinder]:
        """A SELECT's rows once its WHERE has filtered them, and its names."""
        rows = self._table(query["from_table"], place)
        names = TermBinder(rows.scope, replace(self.context, place=place), query["select_list"])
        return rows.where(names.term(query["where_clause"])) if query["where_clause"] else rows, names

    def _table(self, table: Node, place: CteScope) -> JoinedRows:
        if not any(place.reaching(table)) and (table["type"] != "JOIN" or table["sample"]):
            return self.other(table, place)
        if table["sample"] or table.get("at_clause"):
            raise Unsupported(
                f"{_quoted(table)} reads other rows than a model was fitted on. Leave that out."
            )
        if table["type"] == "JOIN":
            rows = self._join(table, place)
            if not table["alias"]:
                return rows
            scope = output_scope(rows.scope.columns, rows.scope.is_open)
            return replace(rows, scope=scope.known_as(qualifiers(table, place)))
        if found := place.query_of(table):
            rows, inner = self.read(found[0], found[1].within(found[0])[0])
            scope = output_scope(*inner.outputs(found[0]["select_list"]))
        else:
            rows = JoinedRows(scope := self._own_scope())
        return replace(rows, scope=place.renamed(scope, table).known_as(qualifiers(table, place)))

    def _own_scope(self) -> Scope:
        types, is_whole, fitted, _ = self.known

        def meaning(name: str) -> Term | Unsupported:
            if fitted is None or name.lower() in fitted:
                return column(name)
            return Unsupported(f"Column {brief(name)!r} is not in the model. Fit with it in cols.")

        columns = [ColumnBinding(name, meaning(name), not is_whole) for name in types]
        return Scope(columns, is_open=not is_whole)

    def other(self, table: Node, place: CteScope) -> JoinedRows:
        alias, self.others = f"{self.context.binder.prefix}table{self.others}", self.others + 1
        try:
            _, sql, columns = replace(self.context, place=place).alone(select_node(from_table=table))
        except Unbound as error:
            raise Unsupported(
                f"{_quoted(table)} depends on each row, or is wrong ({error.cause}). "
                "Join a table that stands by itself."
            ) from None
        terms = {name: Term("foreign", f"{alias}.{sql_name(name)}") for name, _ in columns}
        self.context.types.update((terms[name], sql_type) for name, sql_type in columns)
        scope = output_scope([ColumnBinding(name, terms[name]) for name, _ in columns], False)
        own = OtherTable(f"({sql}) AS {alias}", terms)
        lookups, is_plain = self.known.lookups, not (table["sample"] or table.get("at_clause"))
        if lookups and (lookups.found or lookups.is_fit) and is_plain and sql != GUESSED:
            if found := place.query_of(table):
                own = own._replace(inside=self._inside(*found))
            elif table["type"] == "BASE_TABLE" and not (table["column_name_alias"] or place.modelled(table)):
                own = own._replace(path=tuple(table_path(table)))
        return JoinedRows(scope.known_as(qualifiers(table, place)), own)

    def _inside(self, query: Node, place: CteScope) -> JoinedRows | None:
        with suppress(Unsupported):
            if not (
                obstacle(query)
                or query["from_table"]["type"] in ("EMPTY", "EXPRESSION_LIST", "TABLE_FUNCTION")
            ):
                rows, names = self.read(query, place.within(query)[0])
                return replace(rows, scope=Scope(names.outputs(query["select_list"])[0]))
        return None

    def _join(self, join: Node, place: CteScope) -> JoinedRows:
        kind, is_left = join["join_type"], any(place.reaching(join["left"]))
        is_filter = kind in ("SEMI", "ANTI")
        is_known = kind in PADS and join["ref_type"] in ("REGULAR", "CROSS", "NATURAL")
        if not is_known or (is_filter and any(place.reaching(join["right"]))):
            raise Unsupported(f"{_quoted(join)} needs the table's own rows. Aggregate them before that join.")
        left, right = self._table(join["left"], place), self._table(join["right"], place)
        shared = self._shared(join, left.scope, right.scope)
        on = join_condition(join, left.scope, right.scope, shared, replace(self.context, place=place))
        pads, ours = PADS[kind], left if is_left else right
        pads_ours = bool(pads[not is_left]) and any(place.reaching(join))
        if pads_ours and ours.conditions:
            raise Unsupported(
                f"{ours.conditions[0].quoted} filters a join below an outer join. Move it to that join's ON."
            )
        first = left.scope.padded() if pads[0] else left.scope
        second = right.scope.padded() if pads[1] else right.scope
        scope, tree = joined_scope(kind, first, second, shared), Join(kind, left.tree, right.tree, on)
        return replace(ours, scope=scope, tree=tree, is_padded=ours.is_padded or pads_ours)

    def _shared(self, join: Node, left: Scope, right: Scope) -> list[str]:
        """The columns of a USING, or of a NATURAL JOIN."""
        if join["ref_type"] != "NATURAL":
            return list(join["using_columns"])
        for ours, theirs in ((left, right), (right, left)):
            for each in theirs.columns if ours.is_open else ():
                if not ours.find([each.name]):
                    self.context.assume_absent(each.name, True)
        return [each.name for each in left.columns if right.find([each.name])]


def join_condition(join: Node, left: Scope, right: Scope, shared: list[str], context: BindContext) -> Term:
    if join["condition"]:
        return TermBinder(joined_scope("INNER", left, right, []), context).term(join["condition"])
    sides = [TermBinder(side, context) for side in (left, right)]
    equal = [operator("=", *(side.name([name]) for side in sides)) for name in shared]
    return operator("AND", TRUE, TRUE, *equal)


def joined_scope(kind: str, left: Scope, right: Scope, shared: list[str]) -> Scope:
    """A shared column is listed once: as that of the side which always has a row."""
    if kind in ("SEMI", "ANTI"):
        return left
    lowered = {name.lower() for name in shared}

    def once(ours: ColumnBinding) -> ColumnBinding:
        theirs = right.find([ours.name]) if ours.name.lower() in lowered else None
        if theirs is None or kind in ("INNER", "LEFT"):
            return ours._replace(may_be_derived=ours.may_be_derived and theirs is None)
        assert isinstance(ours.meaning, Term) and isinstance(theirs.meaning, Term)
        either = operator("COALESCE", ours.meaning, theirs.meaning)
        return ColumnBinding(ours.name, theirs.meaning if kind == "RIGHT" else either)

    columns = [*map(once, left.columns), *(own for own in right.columns if own.name.lower() not in lowered)]
    return Scope(columns, [*left.by_table, *right.by_table], left.is_open or right.is_open)


def qualifiers(table: Node, place: CteScope) -> set[TablePath]:
    if table["alias"]:
        return {(table["alias"].lower(),)}
    if table["type"] == "BASE_TABLE":
        return place.models.qualifiers(table_path(table))
    return {(function_of(node),) for node in nodes_of("FUNCTION", table.get("function"))}


def _quoted(table: Node) -> str:
    return quoted_sql(print_select(select_node(from_table=table)).removeprefix("SELECT * FROM "))


def tree_sql(tree: Tree, modelled: str, write: Callable[[Term], str]) -> str:
    """A FROM clause, given the SQL for the modelled table and for a term."""
    if not isinstance(tree, Join):
        return modelled if tree is None else tree.sql
    left, right = (tree_sql(side, modelled, write) for side in (tree.left, tree.right))
    return f"({left} {tree.kind} JOIN {right} ON {write(tree.on)})"


def conditions_in(tree: Tree) -> Iterator[Term]:
    if isinstance(tree, Join):
        yield from chain([tree.on], conditions_in(tree.left), conditions_in(tree.right))


def tables_in(tree: Tree) -> Iterator[OtherTable]:
    if isinstance(tree, Join):
        yield from chain(tables_in(tree.left), tables_in(tree.right))
    elif tree:
        yield from chain([tree], tables_in(tree.inside.tree if tree.inside else None))


def changed_tree(tree: Tree, change: Callable[[Term], Term]) -> Tree:
    if not isinstance(tree, Join):
        return tree
    return Join(tree.kind, changed_tree(tree.left, change), changed_tree(tree.right, change), change(tree.on))
