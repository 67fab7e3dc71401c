"""The rows that an aggregation reads: one modelled table, flattened out of its subqueries, and its joins."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from duckcube.parse.session import Session
from duckcube.parse.terms import TRUE, Term, column, conjuncts, operator
from duckcube.parse.trees import Node, nodes, print_table, select_node, table_path
from duckcube.rewrite.catalog import Unbound
from duckcube.rewrite.names import Names, Notes, Surroundings
from duckcube.rewrite.place import Place
from duckcube.rewrite.scope import Named, Scope, output_scope
from duckcube.rewrite.tables import Known, Modelled, Path
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, quoted_sql, sql_name

# For each kind of join, whether its left side and its right may have no row.
PADS = {"INNER": (0, 0), "LEFT": (0, 1), "RIGHT": (1, 0), "FULL": (1, 1), "SEMI": (0, 0), "ANTI": (0, 0)}


class Join(NamedTuple):
    kind: str
    left: "Tree"
    right: "Tree"
    on: Term


Tree = Join | str | None  # a join, another table's SQL, or the modelled table


@dataclass(frozen=True)
class Rows:
    scope: Scope
    tree: Tree = None
    own_conditions: tuple[Term, ...] = ()  # on the modelled table alone, before any join
    conditions: tuple[Term, ...] = ()  # after the joins
    is_padded: bool = False  # whether an outer join adds rows that the modelled table has no part in

    def where(self, condition: Term) -> "Rows":
        each = conjuncts(condition)
        own = [term for term in each if not (term.is_foreign or self.is_padded)]
        others = [term for term in each if term.is_foreign or self.is_padded]
        return replace(
            self, own_conditions=(*self.own_conditions, *own), conditions=(*self.conditions, *others)
        )


class Statement(Protocol):
    prefix: str  # of the names that we make up
    session: Session

    def at(self, place: Place, home: Place) -> Surroundings:
        """For SQL that is written at one place, and will stand at another."""

    def known(self, table: Modelled) -> Known: ...


class RowsReader:
    """For one aggregation, which stands at `home`."""

    def __init__(self, statement: Statement, table: Modelled, home: Place) -> None:
        self.statement, self.home, self.notes = statement, home, Notes(table.name)
        self.known, self.others = statement.known(table), 0

    def read(self, query: Node, place: Place) -> tuple[Rows, Names]:
        """A SELECT's rows once its WHERE has filtered them, and its names."""
        rows = self._table(query["from_table"], place)
        names = Names(rows.scope, self.statement.at(place, self.home), self.notes, query["select_list"])
        return rows.where(names.term(query["where_clause"])) if query["where_clause"] else rows, names

    def _table(self, table: Node, place: Place) -> Rows:
        if not any(place.reaching(table)) and (table["type"] != "JOIN" or table["sample"]):
            return self._other(table, place)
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
        names = table["column_name_alias"]
        if found := place.query_of(table):
            rows, inner = self.read(found[0], found[1].within(found[0])[0])
            scope = output_scope(*inner.outputs(found[0]["select_list"]))
            scope = scope.renamed(cte.definition["aliases"]) if (cte := place.cte(table)) else scope
        else:
            rows = Rows(scope := self._own_scope())
        return replace(rows, scope=scope.renamed(names).known_as(qualifiers(table, place)))

    def _own_scope(self) -> Scope:
        types, is_whole, fitted = self.known

        def meaning(name: str) -> Term | Unsupported:
            if fitted is None or name.lower() in fitted:
                return column(name)
            return Unsupported(f"Column {brief(name)!r} is not in the model. Fit with it in cols.")

        return Scope([Named(name, meaning(name), not is_whole) for name in types], is_open=not is_whole)

    def _other(self, table: Node, place: Place) -> Rows:
        alias, self.others = f"{self.statement.prefix}table{self.others}", self.others + 1
        try:
            _, sql, columns = self.statement.at(place, self.home).alone(select_node(from_table=table))
        except Unbound as error:
            raise Unsupported(
                f"{_quoted(table)} depends on each row, or is wrong ({error.cause}). "
                "Join a table that stands by itself."
            ) from None
        named = [Named(name, Term("foreign", f"{alias}.{sql_name(name)}")) for name, _ in columns]
        self.notes.types |= {Term("foreign", f"{alias}.{sql_name(name)}"): own for name, own in columns}
        return Rows(output_scope(named, False).known_as(qualifiers(table, place)), f"({sql}) AS {alias}")

    def _join(self, join: Node, place: Place) -> Rows:
        kind, is_left = join["join_type"], any(place.reaching(join["left"]))
        is_filter = kind in ("SEMI", "ANTI")
        if (
            kind not in PADS
            or join["ref_type"] not in ("REGULAR", "CROSS", "NATURAL")
            or (is_filter and any(place.reaching(join["right"])))
        ):
            raise Unsupported(f"{_quoted(join)} needs the table's own rows. Aggregate them before that join.")
        left, right = self._table(join["left"], place), self._table(join["right"], place)
        shared = self._shared(join, left.scope, right.scope)
        on = join_condition(
            join, left.scope, right.scope, shared, self.statement.at(place, self.home), self.notes
        )
        pads, ours = PADS[kind], left if is_left else right
        pads_ours = bool(pads[not is_left]) and any(place.reaching(join))
        if pads_ours and ours.conditions:
            raise Unsupported(
                f"{ours.conditions[0].quoted} filters a join below an outer join. Move it to that join's ON."
            )
        scopes = [
            side.scope.padded() if is_padded else side.scope
            for side, is_padded in zip((left, right), pads, strict=True)
        ]
        scope = left.scope if is_filter else joined_scope(kind, scopes[0], scopes[1], shared)
        return replace(
            ours,
            scope=scope,
            tree=Join(kind, left.tree, right.tree, on),
            is_padded=ours.is_padded or pads_ours,
        )

    def _shared(self, join: Node, left: Scope, right: Scope) -> list[str]:
        """The columns of a USING, or of a NATURAL JOIN."""
        if join["ref_type"] != "NATURAL":
            return list(join["using_columns"])
        for ours, theirs in ((left, right), (right, left)):
            for each in theirs.columns if ours.is_open else ():
                if not ours.find([each.name]):
                    self.notes.assume_absent(each.name, True)
        return [each.name for each in left.columns if right.find([each.name])]


def join_condition(
    join: Node, left: Scope, right: Scope, shared: list[str], around: Surroundings, notes: Notes
) -> Term:
    if join["condition"]:
        return Names(joined_scope("INNER", left, right, []), around, notes).term(join["condition"])
    sides = [Names(side, around, notes) for side in (left, right)]
    equal = [operator("=", *(side.name([name]) for side in sides)) for name in shared]
    return operator("AND", TRUE, TRUE, *equal)


def joined_scope(kind: str, left: Scope, right: Scope, shared: list[str]) -> Scope:
    """A shared column is listed once: as that of the side which always has a row."""
    lowered = {name.lower() for name in shared}

    def once(ours: Named) -> Named:
        theirs = right.find([ours.name]) if ours.name.lower() in lowered else None
        if theirs is None or kind in ("INNER", "LEFT"):
            return ours._replace(may_be_derived=ours.may_be_derived and theirs is None)
        assert isinstance(ours.meaning, Term) and isinstance(theirs.meaning, Term)
        return Named(
            ours.name,
            theirs.meaning if kind == "RIGHT" else operator("COALESCE", ours.meaning, theirs.meaning),
        )

    columns = [
        *map(once, left.columns),
        *(each for each in right.columns if each.name.lower() not in lowered),
    ]
    return Scope(columns, [*left.by_table, *right.by_table], left.is_open or right.is_open)


def qualifiers(table: Node, place: Place) -> set[Path]:
    if table["alias"]:
        return {(table["alias"].lower(),)}
    if table["type"] == "BASE_TABLE":
        return place.models.qualifiers(table_path(table))
    return {
        (node["function_name"].lower(),)
        for node in nodes(table.get("function"))
        if node.get("class") == "FUNCTION"
    }


def _quoted(table: Node) -> str:
    return quoted_sql(print_table(table))


def tree_sql(tree: Tree, modelled: str, write: Callable[[Term], str]) -> str:
    """A FROM clause, given the SQL for the modelled table and for a term."""
    if not isinstance(tree, Join):
        return modelled if tree is None else tree
    left, right = (tree_sql(side, modelled, write) for side in (tree.left, tree.right))
    return f"({left} {tree.kind} JOIN {right} ON {write(tree.on)})"
