"""The tables and columns that a SELECT can see, and its expressions as terms, bound as DuckDB binds them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Protocol

from duckcube.expr.syntax import (
    COMPARISONS,
    Node,
    TermReader,
    aggregates,
    aliases_of,
    function_of,
    is_of_one_row,
    nodes_of,
    quoted,
    table_path,
    unknown_clause,
)
from duckcube.expr.terms import NILADIC, NULL, Term, cast, function_kind, operator, type_of, typed_value
from duckcube.plan.catalog import Catalog, Columns, ModelledTable, Models, TableColumns, TablePath, Unbound
from duckcube.values.column import Lookup
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import LOCAL, Session
from duckcube.values.text import brief

GUESSED = "SELECT NULL"  # in place of a table that a fit does not have


@dataclass(eq=False)
class Cte:
    """One common table expression of the user's."""

    name: str
    definition: Node
    place: "CteScope"  # of its own query
    rewritten: Node | None = None  # once something reads it as it is

    @property
    def query(self) -> Node:
        node: Node = self.definition["query_node"]
        return node

    @cached_property
    def reaching(self) -> list[ModelledTable]:
        """Two are enough to refuse, and a chain of CTEs could double them at each link."""
        return list(islice(self.place.passing(self.query), 2))


@dataclass(frozen=True)
class CteScope:
    """The CTEs and modelled tables that a table's name may mean, at one place in a statement."""

    models: Models
    ctes: Mapping[str, Cte] = field(default_factory=dict)  # by name in lower case

    def within(self, query: Node) -> tuple["CteScope", list[Cte]]:
        """Past a query's own WITH, and those CTEs. Each sees the earlier ones, and itself if it recurs."""
        place, own = self, []
        for entry in query["cte_map"]["map"]:
            own.append(cte := Cte(entry["key"], entry["value"], place))
            place = CteScope(self.models, {**place.ctes, cte.name.lower(): cte})
            if cte.query["type"] == "RECURSIVE_CTE_NODE":
                cte.place = place
        return place, own

    def cte(self, table: Node) -> Cte | None:
        path = table_path(table) if table["type"] == "BASE_TABLE" else []
        return self.ctes.get(path[0].lower()) if len(path) == 1 else None

    def modelled(self, table: Node) -> ModelledTable | None:
        is_table = table["type"] == "BASE_TABLE" and not self.cte(table)
        return self.models.find(table_path(table)) if is_table else None

    def query_of(self, table: Node) -> tuple[Node, "CteScope"] | None:
        """A subquery's or a CTE's, and the place before its own WITH."""
        if cte := self.cte(table):
            return cte.query, cte.place
        return (table["subquery"]["node"], self) if table["type"] == "SUBQUERY" else None

    def renamed(self, scope: "Scope", table: Node) -> "Scope":
        """The columns of a table, a subquery or a CTE, under the names that FROM and WITH give them."""
        scope = scope.renamed(cte.definition["aliases"]) if (cte := self.cte(table)) else scope
        return scope.renamed(table["column_name_alias"])

    def reaching(self, table: Node) -> Iterator[ModelledTable]:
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

    def passing(self, query: Node) -> Iterator[ModelledTable]:
        """The same for the rows that a query gives."""
        if not obstacle(query):
            yield from self.within(query)[0].reaching(query["from_table"])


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
    for node in nodes_of("FUNCTION", [query["select_list"], query["modifiers"]], queries=False):
        if function_kind(name := function_of(node)) == "opaque" or name in ("unnest", "unlist"):
            return f"{quoted(node)}, which is no built-in function of one row,"
    return None


class ColumnBinding(NamedTuple):
    """A column's name, and the term that it stands for."""

    name: str
    meaning: Term | Unsupported  # which is raised only if the name is used
    may_be_derived: bool = False  # if so, the table may not have it at all
    absent: tuple[str, ...] = ()  # names that the table must lack, for this to be the meaning


@dataclass(frozen=True)
class Scope:
    """The columns of a FROM clause."""

    columns: Sequence[ColumnBinding]  # as * gives them
    by_table: Sequence[tuple[set[TablePath], "Scope"]] = ()  # each after its qualifiers
    is_open: bool = False  # whether * would give columns that were not fitted, too

    def find(self, path: Sequence[str]) -> ColumnBinding | None:
        if len(path) > 1:
            table = self.table(path[:-1])
            return table.find(path[-1:]) if table else None
        found = [each for each in self.columns if each.name.lower() == path[0].lower()]
        if len(found) > 1:
            raise Unsupported(f"Several tables have a column {brief(path[0])!r}. Say whose it is.")
        return found[0] if found else None

    def table(self, qualifier: Sequence[str]) -> "Scope | None":
        lowered = tuple(name.lower() for name in qualifier)
        found = [scope for qualifiers, scope in self.by_table if lowered in qualifiers]
        return found[0] if len(found) == 1 else None

    def known_as(self, qualifiers: set[TablePath]) -> "Scope":
        return Scope(self.columns, [(qualifiers, self)], self.is_open)

    def renamed(self, names: Sequence[str]) -> "Scope":
        """Its first columns, as in `AS t(a, b)`."""
        if names and self.is_open:
            raise Unsupported(
                f"({brief(', '.join(names))}) renames columns by their place, which a model does not keep. "
                "Rename them in a SELECT."
            )
        first = [own._replace(name=name) for own, name in zip(self.columns, names, strict=False)]
        return Scope([*first, *self.columns[len(first) :]], is_open=self.is_open)

    def padded(self) -> "Scope":
        """On the side of an outer join that may have no row."""
        by_table = [(names, own.padded()) for names, own in self.by_table]
        return Scope(list(map(_padded, self.columns)), by_table, self.is_open)


def _padded(column: ColumnBinding) -> ColumnBinding:
    term = column.meaning
    if isinstance(term, Unsupported) or term.kind == "padded":
        return column
    if term.kind == "foreign" and term.text.endswith('"'):  # another table's column, which the join pads
        return column
    if term.is_own and not term.has("padded"):
        return column._replace(meaning=Term("padded", "", (term,)))
    cause = f"{term.quoted} is computed below an outer join that may make it NULL. Compute it above the join."
    return column._replace(meaning=Unsupported(cause))


def output_scope(columns: Sequence[ColumnBinding], is_open: bool) -> Scope:
    """Of a subquery with these columns. As in DuckDB, a name that comes again gains _1."""
    found: dict[str, ColumnBinding] = {}
    for column in columns:
        name, again = column.name, 0
        earlier = found.get(name.lower())
        if earlier and earlier.may_be_derived and _stands_in_for(column.meaning, earlier):
            found[name.lower()] = column._replace(absent=(name,))
            continue
        while name.lower() in found:
            name = f"{column.name}_{(again := again + 1)}"
        found[name.lower()] = column._replace(name=name)
    return Scope(list(found.values()), is_open=is_open)


def _stands_in_for(alias: Term | Unsupported, column: ColumnBinding) -> bool:
    """Whether an alias that a model has as a column too is likelier to be that of a derived one.

    Which columns are derived is known only once the model is read, and the guess is checked then.
    """
    if not (isinstance(alias, Term) and isinstance(column.meaning, Term) and column.may_be_derived):
        return False
    alias = alias.operands[0] if alias.kind == "spelled" else alias
    return alias.is_own and alias.kind != "column" and alias.columns.isdisjoint(column.meaning.columns)


def output_name(item: Node | ColumnBinding, scope: Scope, binder: "StatementBinder") -> str:
    if isinstance(item, ColumnBinding):
        return item.name
    if item["alias"] or item["class"] != "COLUMN_REF":
        return binder.name_of(item)
    column = scope.find(path := item["column_names"])
    return column.name if column else str(path[-1])


def expanded(item: Node, scope: Scope) -> tuple[list[ColumnBinding | Node], bool]:
    """An item of a select list, or a *'s columns and REPLACE expressions; and whether there may be more."""
    if item["class"] != "STAR":
        return [item], False
    table = scope.table([item["relation_name"]]) if item["relation_name"] else scope
    if table is None or item["columns"] or item["expr"] or item["qualified_exclude_list"]:
        raise Unsupported("COLUMNS(), or a * like it, picks columns that a model may not have. Name them.")
    excluded = {name.lower() for name in item["exclude_list"]}
    replaced = {each["key"].lower(): each["value"] | {"alias": each["key"]} for each in item["replace_list"]}
    renamed = {each["key"]["column"].lower(): each["value"] for each in item["rename_list"]}
    found = [
        replaced.get(lowered) or own._replace(name=renamed.get(lowered, own.name))
        for own in table.columns
        if (lowered := own.name.lower()) not in excluded
    ]
    return found, table.is_open


class StatementBinder(Protocol):
    """What binding one SELECT needs of the `Binder` of its statement."""

    prefix: str  # of the names that we make up
    session: Session
    catalog: Catalog

    def alone(self, query: Node, place: CteScope) -> tuple[Node, str, Columns]: ...
    def known(self, table: ModelledTable) -> TableColumns: ...
    def is_gone(self, path: Sequence[str]) -> Lookup | None: ...
    def name_of(self, item: Node) -> str: ...
    def require_built_in(self, function: Sequence[str]) -> None: ...


@dataclass(frozen=True)
class BindContext:
    """Where an expression stands, and what binding its aggregation has found out or has had to assume."""

    binder: StatementBinder
    place: CteScope  # where it is written
    home: CteScope  # where it will stand, once its subqueries are flattened
    table: str = ""
    types: dict[Term, str] = field(default_factory=dict)  # of parameters, and of other tables' values
    # Names that the source must lack. True where the query would be valid either way, with another meaning.
    absent: dict[str, bool] = field(default_factory=dict)
    # The query of each IN, by its text.
    members: dict[str, tuple[Node, CteScope]] = field(default_factory=dict)

    def assume_absent(self, name: str, matters: bool) -> None:
        self.absent[name] = matters or self.absent.get(name, False)

    def alone(self, query: Node) -> tuple[Node, str, Columns]:
        """As the binder's, for a subquery that must mean the same at home."""
        for table in nodes_of("BASE_TABLE", query):
            if self.place.cte(table) is not self.home.cte(table):
                raise Unsupported(
                    f"{brief(table['table_name'])!r} means something else where the rows are aggregated. "
                    "Define each CTE once, at the top of the query."
                )
        return self.binder.alone(query, self.place)


class TermBinder(TermReader):
    """Makes terms of a SELECT's expressions, whose names are columns in its scope, or else its aliases."""

    def __init__(self, scope: Scope, context: BindContext, select_list: Sequence[Node] = ()) -> None:
        self.scope, self.context, self.binder = scope, context, context.binder
        self.aliases = aliases_of(select_list)
        self._meanings: dict[str, Term | None] = {}

    def name(self, path: list[str]) -> Term:
        column = self.scope.find(path)
        alias = self.alias(path[0]) if len(path) == 1 and (column is None or column.may_be_derived) else None
        if alias and (column is None or _stands_in_for(alias, column)):
            self._assume_absent(path[0], True)
            return alias
        if column:
            is_foreign = isinstance(column.meaning, Term) and column.meaning.kind == "foreign"
            ours = (own for _, own in self.scope.by_table if own.is_open)
            if is_foreign and len(path) == 1 and not any(own.find(path) for own in ours):
                self._assume_absent(path[0], False)
            return self.meaning(column)
        if len(path) == 1 and path[0].lower() in NILADIC and path[0].lower() not in self.aliases:
            self._assume_absent(path[0], False)
            return self._parameter(path[0].lower())
        raise self._unknown(path)

    def meaning(self, column: ColumnBinding) -> Term:
        if isinstance(column.meaning, Unsupported):
            raise column.meaning
        for name in column.absent:
            self.context.assume_absent(name, True)
        return column.meaning

    def alias(self, name: str) -> Term | None:
        """What the select list calls so, if that is of one row."""
        item = self.aliases.get(name := name.lower())
        if item and name not in self._meanings and is_of_one_row(item):
            self._meanings[name] = None  # within its own expression, the name is a column's
            try:
                self._meanings[name] = self.term(item)
            except Unsupported:
                del self._meanings[name]
                if not self.scope.find([name]):
                    raise
        return self._meanings.get(name)

    def item(self, item: Node) -> Term:
        """One of the select list, which cannot see its own alias."""
        if self.aliases.get(item["alias"].lower()) is item and (found := self.alias(item["alias"])):
            return found
        return self.term(item)

    def outputs(self, select_list: Sequence[Node]) -> tuple[list[ColumnBinding], bool]:
        """A subquery's columns, and whether a * leaves some out."""
        found, is_open = [], False
        free = {own.name.lower() for own in self.scope.columns}  # names that no unfitted column can have
        for node in select_list:
            items, has_more = expanded(node, self.scope)
            free.update(map(str.lower, node.get("exclude_list", ())))
            for item in items:
                own = item if isinstance(item, ColumnBinding) else self._output(item)
                # After a *, such a column would have taken the name first.
                is_doubtful = is_open and own.name.lower() not in free
                found.append(own._replace(absent=(own.name,)) if is_doubtful else own)
            is_open |= has_more
        return found, is_open

    def subquery(self, node: Node) -> Term:
        try:
            _, sql, columns = self.context.alone(node["subquery"]["node"])
        except Unbound as error:
            raise Unsupported(
                f"{quoted(node)} depends on each row, or is wrong ({error.cause}). Write it as a join."
            ) from None
        if (kind := node["subquery_type"]) == "ANY" and node["comparison_type"] in COMPARISONS:
            test = f"{COMPARISONS[node['comparison_type']]} ANY ({sql})"
            # DuckDB compares (a, b) field by field, in which a NULL is unknown, and not as one value.
            subject = self.term(node["child"])
            is_several = subject.is_call("row") and len(subject.operands) > 1
            found = Term("foreign", test, subject.operands if is_several else (subject,))
            if test.startswith("= "):
                self.context.members[test] = node["subquery"]["node"], self.context.place
        elif kind in ("SCALAR", "EXISTS"):
            found = Term("parameter", f"({sql})" if kind == "SCALAR" else f"(EXISTS ({sql}))")
        else:
            raise self.refusal(node)
        self.context.types[found] = columns[0][1] if kind == "SCALAR" else "BOOLEAN"
        return found

    def callers(self, node: Node, term: Term) -> Term:
        if not term.is_constant:
            return super().callers(node, term)
        if term.is_call("getvariable") and all(each.kind == "string" for each in term.operands):
            return _literal(*self.binder.catalog.value(str(term)))
        return self._parameter(str(term))

    def called(self, path: list[str]) -> None:
        self.binder.require_built_in(path)

    def _output(self, item: Node) -> ColumnBinding:
        name = output_name(item, self.scope, self.binder)
        try:
            term = self.item(item)
        except Unsupported as refusal:
            return ColumnBinding(name, refusal)
        # As a column, a literal no longer takes the type of what it meets, and a row is one value.
        if term.kind in ("string", "number"):
            term = cast(term, type_of(str(term), (), LOCAL))
        return ColumnBinding(name, operator("COALESCE", term) if term.is_call("row") else term)

    def _parameter(self, sql: str) -> Term:
        ((_, sql_type),) = self.binder.catalog.columns(f"SELECT {sql}")
        self.context.types[found := Term("parameter", sql)] = sql_type
        return found

    def _assume_absent(self, name: str, matters: bool) -> None:
        if self.scope.is_open:
            self.context.assume_absent(name, matters)

    def _unknown(self, path: list[str]) -> Unsupported:
        table = self.scope.table(path[:-1]) if len(path) > 1 else self.scope
        if table and table.is_open:
            return Unsupported(
                f"Column {brief(path[-1])!r} is not in the model of {self.context.table}. If the table has "
                "it, fit with it in cols. If an outer query has it, write the subquery as a join."
            )
        return Unsupported(
            f"{brief('.'.join(path))!r} is no column of what the aggregation reads. Correct it, or if an "
            "outer query has it, write the subquery as a join."
        )


class GroupKeyBinder(TermBinder):
    """Its terms tell apart what DuckDB's GROUP BY does: two columns of a subquery, even if they are equal."""

    def meaning(self, column: ColumnBinding) -> Term:
        return Term("spelled", column.name.lower(), (super().meaning(column),))


def _literal(text: str | None, sql_type: str) -> Term:
    """A variable's value. DuckDB binds it as a literal, which may yet take the type of what it meets."""
    if sql_type == '"NULL"':
        return NULL
    if text is not None and sql_type in ("VARCHAR", "INTEGER"):
        return Term("string" if sql_type == "VARCHAR" else "number", text)
    return typed_value(text, sql_type)
