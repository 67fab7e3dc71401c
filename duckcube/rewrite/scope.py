"""The names that a SELECT can see, and what each means as a term."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from duckcube.parse.terms import Term
from duckcube.parse.trees import Node
from duckcube.rewrite.tables import Path
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief


class Named(NamedTuple):
    name: str
    meaning: Term | Unsupported  # which is raised only if the name is used
    may_be_derived: bool = False  # if so, the table may not have it at all
    absent: tuple[str, ...] = ()  # names that the table must lack, for this to be the meaning


@dataclass(frozen=True)
class Scope:
    columns: Sequence[Named]  # as * gives them
    by_table: Sequence[tuple[set[Path], "Scope"]] = field(default_factory=list)  # each after its qualifiers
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

    def known_as(self, qualifiers: set[Path]) -> "Scope":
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
