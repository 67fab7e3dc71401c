"""The rows that an aggregation reads: one modelled table, flattened out of its subqueries, and its joins."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Protocol

from duckcube.expr.syntax import Node, nodes, print_table, quoted, select_node, table_path
from duckcube.expr.terms import TRUE, Sort, Term, column, conjuncts, operator, sort_of
from duckcube.plan.catalog import Modelled, Models, TableColumns, TablePath, Unbound
from duckcube.plan.names import Enclosing, Named, Names, Notes, Scope, is_aggregate, output_scope
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import brief, quoted_sql, sql_name

_CLAUSES = ("select_list", "having", "qualify", "modifiers")
_FIELDS = frozenset(
    {"type", "cte_map", "from_table", "where_clause", "group_expressions", "group_sets", "aggregate_handling"}
    | set(_CLAUSES)
)

# For each kind of join, whether its left side and its right may have no row.
PADS = {"INNER": (0, 0), "LEFT": (0, 1), "RIGHT": (1, 0), "FULL": (1, 1), "SEMI": (0, 0), "ANTI": (0, 0)}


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


class Join(NamedTuple):
    kind: str
    left: "Tree"
    right: "Tree"
    on: Term


Tree = Join | str | None  # a join, another table's SQL, or the modelled table


@dataclass(frozen=True)
class JoinedRows:
    scope: Scope
    tree: Tree = None
    own_conditions: tuple[Term, ...] = ()  # on the modelled table alone, before any join
    conditions: tuple[Term, ...] = ()  # after the joins
    is_padded: bool = False  # whether an outer join adds rows that the modelled table has no part in

    def where(self, condition: Term) -> "JoinedRows":
        each = conjuncts(condition)
        own = [term for term in each if not (term.is_foreign or self.is_padded)]
        others = [term for term in each if term.is_foreign or self.is_padded]
        return replace(
            self, own_conditions=(*self.own_conditions, *own), conditions=(*self.conditions, *others)
        )


class Binding(Protocol):
    prefix: str  # of the names that we make up
    session: Session

    def at(self, place: Place, home: Place) -> Enclosing:
        """For SQL that is written at one place, and will stand at another."""

    def known(self, table: Modelled) -> TableColumns: ...


class _RowsReader:
    """For one aggregation, which stands at `home`."""

    def __init__(self, binder: Binding, table: Modelled, home: Place) -> None:
        self.binder, self.home, self.notes = binder, home, Notes(table.name)
        self.known, self.others = binder.known(table), 0

    def read(self, query: Node, place: Place) -> tuple[JoinedRows, Names]:
        """A SELECT's rows once its WHERE has filtered them, and its names."""
        rows = self._table(query["from_table"], place)
        names = Names(rows.scope, self.binder.at(place, self.home), self.notes, query["select_list"])
        return rows.where(names.term(query["where_clause"])) if query["where_clause"] else rows, names

    def _table(self, table: Node, place: Place) -> JoinedRows:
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
            rows = JoinedRows(scope := self._own_scope())
        return replace(rows, scope=scope.renamed(names).known_as(qualifiers(table, place)))

    def _own_scope(self) -> Scope:
        types, is_whole, fitted = self.known

        def meaning(name: str) -> Term | Unsupported:
            if fitted is None or name.lower() in fitted:
                return column(name)
            return Unsupported(f"Column {brief(name)!r} is not in the model. Fit with it in cols.")

        return Scope([Named(name, meaning(name), not is_whole) for name in types], is_open=not is_whole)

    def _other(self, table: Node, place: Place) -> JoinedRows:
        alias, self.others = f"{self.binder.prefix}table{self.others}", self.others + 1
        try:
            _, sql, columns = self.binder.at(place, self.home).alone(select_node(from_table=table))
        except Unbound as error:
            raise Unsupported(
                f"{_quoted(table)} depends on each row, or is wrong ({error.cause}). "
                "Join a table that stands by itself."
            ) from None
        named = [Named(name, Term("foreign", f"{alias}.{sql_name(name)}")) for name, _ in columns]
        self.notes.types |= {Term("foreign", f"{alias}.{sql_name(name)}"): own for name, own in columns}
        return JoinedRows(
            output_scope(named, False).known_as(qualifiers(table, place)), f"({sql}) AS {alias}"
        )

    def _join(self, join: Node, place: Place) -> JoinedRows:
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
            join, left.scope, right.scope, shared, self.binder.at(place, self.home), self.notes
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


class Flattened(NamedTuple):
    """What a SELECT reads, once its WHERE has filtered that."""

    table: Modelled
    types: dict[str, tuple[str, str]]  # by the name of a column of that, its type and collation
    rows: JoinedRows
    names: Names


def flatten(query: Node, place: Place, binder: Binding) -> Flattened:
    table = _one_table(query, place)
    if clause := unknown_clause(query):
        raise Unsupported(f"{clause} reads other rows than a model was fitted on. Leave it out.")
    reader = _RowsReader(binder, table, place)
    return Flattened(table, reader.known.types, *reader.read(query, place))


def _one_table(query: Node, place: Place) -> Modelled:
    reaching = place.reaching(query["from_table"])
    first, second = next(reaching), next(reaching, None)
    if second:
        raise Unsupported(
            f"The query joins the rows of {first.name} to those of {second.name}, and a model does not know "
            "which rows meet. Aggregate one side first, or fit a model of the join."
        )
    return first


def join_condition(
    join: Node, left: Scope, right: Scope, shared: list[str], around: Enclosing, notes: Notes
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


def qualifiers(table: Node, place: Place) -> set[TablePath]:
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
