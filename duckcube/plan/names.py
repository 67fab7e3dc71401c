"""The names that a SELECT can see, and its expressions as terms, resolved as DuckDB would resolve them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from duckcube.expr.syntax import COMPARISONS, Node, TermReader, nodes, quoted
from duckcube.expr.terms import NILADIC, NULL, Sort, Term, cast, operator, sort_of, type_of, typed_value
from duckcube.plan.catalog import Columns, TablePath, Unbound
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import LOCAL
from duckcube.values.text import brief


class Named(NamedTuple):
    name: str
    meaning: Term | Unsupported  # which is raised only if the name is used
    may_be_derived: bool = False  # if so, the table may not have it at all
    absent: tuple[str, ...] = ()  # names that the table must lack, for this to be the meaning


@dataclass(frozen=True)
class Scope:
    columns: Sequence[Named]  # as * gives them
    by_table: Sequence[tuple[set[TablePath], "Scope"]] = field(
        default_factory=list
    )  # each after its qualifiers
    is_open: bool = False  # whether * would give columns that were not fitted, too

    def find(self, path: Sequence[str]) -> Named | None:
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
        return Scope(
            list(map(_padded, self.columns)),
            [(names, own.padded()) for names, own in self.by_table],
            self.is_open,
        )


def _padded(column: Named) -> Named:
    term = column.meaning
    if (
        isinstance(term, Unsupported)
        or term.kind == "padded"
        or (term.kind == "foreign" and term.text.endswith('"'))
    ):
        return column
    if term.is_own and all(part.kind != "padded" for part in term.walk()):
        return column._replace(meaning=Term("padded", "", (term,)))
    cause = f"{term.quoted} is computed below an outer join that may make it NULL. Compute it above the join."
    return column._replace(meaning=Unsupported(cause))


def output_scope(columns: Sequence[Named], is_open: bool) -> Scope:
    """Of a subquery with these columns. As in DuckDB, a name that comes again gains _1."""
    found: dict[str, Named] = {}
    for column in columns:
        name, again = column.name, 0
        earlier = found.get(name.lower())
        if earlier and earlier.may_be_derived and stands_in_for(column.meaning, earlier):
            found[name.lower()] = column._replace(absent=(name,))
            continue
        while name.lower() in found:
            name = f"{column.name}_{(again := again + 1)}"
        found[name.lower()] = column._replace(name=name)
    return Scope(list(found.values()), is_open=is_open)


def stands_in_for(alias: Term | Unsupported, column: Named) -> bool:
    """Whether an alias that a model has as a column too is likelier to be that of a derived one.

    Which columns are derived is known only once the model is read, and the guess is checked then.
    """
    if not (isinstance(alias, Term) and isinstance(column.meaning, Term) and column.may_be_derived):
        return False
    alias = alias.operands[0] if alias.kind == "spelled" else alias
    return alias.is_own and alias.kind != "column" and alias.columns.isdisjoint(column.meaning.columns)


def star_columns(star: Node, scope: Scope) -> tuple[list[Named | Node], bool]:
    """What a * stands for, with a REPLACE as its expression; and whether there may be more."""
    table = scope.table([star["relation_name"]]) if star["relation_name"] else scope
    if table is None or star["columns"] or star["expr"] or star["qualified_exclude_list"]:
        raise Unsupported("COLUMNS(), or a * like it, picks columns that a model may not have. Name them.")
    excluded = {name.lower() for name in star["exclude_list"]}
    replaced = {each["key"].lower(): each["value"] | {"alias": each["key"]} for each in star["replace_list"]}
    renamed = {each["key"]["column"].lower(): each["value"] for each in star["rename_list"]}
    found = [
        replaced.get(lowered) or own._replace(name=renamed.get(lowered, own.name))
        for own in table.columns
        if (lowered := own.name.lower()) not in excluded
    ]
    return found, table.is_open


class Enclosing(Protocol):
    """The rest of the statement, as one SELECT sees it."""

    def alone(self, query: Node) -> tuple[Node, str, Columns]:
        """A subquery once it is rewritten, its SQL and its columns. Raises Unbound if it is correlated."""

    def name_of(self, item: Node) -> str:
        """Of an output that is no column."""

    def type_of(self, sql: str) -> str: ...

    def value_of(self, sql: str) -> tuple[str | None, str]:
        """The text and the type of a constant."""

    def require_built_in(self, function: Sequence[str]) -> None: ...


@dataclass
class Notes:
    """What reading one aggregation has found out, or has had to assume."""

    table: str = ""
    types: dict[Term, str] = field(default_factory=dict)  # of parameters, and of other tables' values
    # Names that the source must lack. True where the query would be valid either way, with another meaning.
    absent: dict[str, bool] = field(default_factory=dict)

    def assume_absent(self, name: str, matters: bool) -> None:
        self.absent[name] = matters or self.absent.get(name, False)


class Names(TermReader):
    def __init__(
        self, scope: Scope, around: Enclosing, notes: Notes, select_list: Sequence[Node] = ()
    ) -> None:
        self.scope, self.around, self.notes = scope, around, notes
        self.aliases = {item["alias"].lower(): item for item in select_list if item["alias"]}
        self._meanings: dict[str, Term | None] = {}

    def name(self, path: list[str]) -> Term:
        column = self.scope.find(path)
        alias = self.alias(path[0]) if len(path) == 1 and (column is None or column.may_be_derived) else None
        if alias and (column is None or stands_in_for(alias, column)):
            self._assume_absent(path[0], True)
            return alias
        if column:
            is_foreign = isinstance(column.meaning, Term) and column.meaning.kind == "foreign"
            if (
                is_foreign
                and len(path) == 1
                and not any(own.is_open and own.find(path) for _, own in self.scope.by_table)
            ):
                self._assume_absent(path[0], False)
            return self.meaning(column)
        if len(path) == 1 and path[0].lower() in NILADIC and path[0].lower() not in self.aliases:
            self._assume_absent(path[0], False)
            return self._parameter(path[0].lower())
        raise self._unknown(path)

    def meaning(self, column: Named) -> Term:
        if isinstance(column.meaning, Unsupported):
            raise column.meaning
        for name in column.absent:
            self.notes.assume_absent(name, True)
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

    def outputs(self, select_list: Sequence[Node]) -> tuple[list[Named], bool]:
        """A subquery's columns, and whether a * leaves some out."""
        found, is_open = [], False
        free = {own.name.lower() for own in self.scope.columns}  # names that no unfitted column can have
        for node in select_list:
            items, has_more = star_columns(node, self.scope) if node["class"] == "STAR" else ([node], False)
            free.update(map(str.lower, node.get("exclude_list", ())))
            for item in items:
                own = item if isinstance(item, Named) else self._output(item)
                # After a *, such a column would have taken the name first.
                is_doubtful = is_open and own.name.lower() not in free
                found.append(own._replace(absent=(own.name,)) if is_doubtful else own)
            is_open |= has_more
        return found, is_open

    def output_name(self, item: Node) -> str:
        if item["alias"] or item["class"] != "COLUMN_REF":
            return str(self.around.name_of(item))
        column = self.scope.find(path := item["column_names"])
        return column.name if column else str(path[-1])

    def subquery(self, node: Node) -> Term:
        try:
            _, sql, columns = self.around.alone(node["subquery"]["node"])
        except Unbound as error:
            raise Unsupported(
                f"{quoted(node)} depends on each row, or is wrong ({error.cause}). Write it as a join."
            ) from None
        if node["subquery_type"] == "ANY" and node["comparison_type"] in COMPARISONS:
            test = f"{COMPARISONS[node['comparison_type']]} ANY ({sql})"
            # DuckDB compares (a, b) field by field, in which a NULL is unknown, and not as one value.
            subject = self.term(node["child"])
            is_several = subject.is_call("row") and len(subject.operands) > 1
            found = Term("foreign", test, subject.operands if is_several else (subject,))
        elif node["subquery_type"] in ("SCALAR", "EXISTS"):
            found = Term(
                "parameter", f"({sql})" if node["subquery_type"] == "SCALAR" else f"(EXISTS ({sql}))"
            )
        else:
            raise self.refusal(node)
        self.notes.types[found] = columns[0][1] if node["subquery_type"] == "SCALAR" else "BOOLEAN"
        return found

    def callers(self, node: Node, term: Term) -> Term:
        if not term.is_constant:
            return super().callers(node, term)
        if term.is_call("getvariable") and all(each.kind == "string" for each in term.operands):
            return _literal(*self.around.value_of(str(term)))
        return self._parameter(str(term))

    def called(self, path: list[str]) -> None:
        self.around.require_built_in(path)

    def _output(self, item: Node) -> Named:
        try:
            term = self.item(item)
        except Unsupported as refusal:
            return Named(self.output_name(item), refusal)
        # As a column, a literal no longer takes the type of what it meets, and a row is one value.
        if term.kind in ("string", "number"):
            term = cast(term, type_of(str(term), (), LOCAL))
        return Named(self.output_name(item), operator("COALESCE", term) if term.is_call("row") else term)

    def _parameter(self, sql: str) -> Term:
        self.notes.types[found := Term("parameter", sql)] = self.around.type_of(sql)
        return found

    def _assume_absent(self, name: str, matters: bool) -> None:
        if self.scope.is_open:
            self.notes.assume_absent(name, matters)

    def _unknown(self, path: list[str]) -> Unsupported:
        table = self.scope.table(path[:-1]) if len(path) > 1 else self.scope
        if table and table.is_open:
            return Unsupported(
                f"Column {brief(path[-1])!r} is not in the model of {self.notes.table}. If the table has it, "
                "fit with it in cols. If an outer query has it, write the subquery as a join."
            )
        return Unsupported(
            f"{brief('.'.join(path))!r} is no column of what the aggregation reads. Correct it, or if an "
            "outer query has it, write the subquery as a join."
        )


class Spellings(Names):
    """Its terms tell apart what DuckDB's GROUP BY does: two columns of a subquery, even if they are equal."""

    def meaning(self, column: Named) -> Term:
        return Term("spelled", column.name.lower(), (super().meaning(column),))


def _literal(text: str | None, sql_type: str) -> Term:
    """A variable's value. DuckDB binds it as a literal, which may yet take the type of what it meets."""
    if sql_type == '"NULL"':
        return NULL
    if text is not None and sql_type in ("VARCHAR", "INTEGER"):
        return Term("string" if sql_type == "VARCHAR" else "number", text)
    return typed_value(text, sql_type)


def is_aggregate(node: Node) -> bool:
    return node.get("class") == "FUNCTION" and sort_of(node["function_name"].lower()) is Sort.AGGREGATE


def is_of_one_row(expression: Node) -> bool:
    return not any(
        is_aggregate(each) or each.get("class") == "WINDOW" or each.get("type") == "GROUPING_FUNCTION"
        for each in nodes(expression, queries=False)
    )
