"""The rule that puts a model's lookups in place of an aggregation's joins.

A table that is joined by a whole key has at most one row for each of the model's, so its columns are as
the model's own. An inner join then filters by the match, and an outer one does nothing. Other joins stay.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import cache, partial
from itertools import chain, count, permutations
from pathlib import Path
from typing import NamedTuple

from duckcube.execute.aggregates.base import Call
from duckcube.expr.syntax import is_distinct, parse_select
from duckcube.expr.terms import FALSE, NULL, ONE, TRUE, Term, branches, case_of, column, conjuncts, operator
from duckcube.model.lookups import can_be_key
from duckcube.plan.aggregation import Aggregation
from duckcube.plan.catalog import KnownLookups, rows_sql
from duckcube.plan.grouping import TermTypes
from duckcube.plan.rows import Flattener, Join, JoinedRows, OtherTable, Tree, tables_in
from duckcube.values.column import Column, Lookup, is_supported, kept_collation
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief


class JoinSteps(NamedTuple):
    """A tree of joins without the modelled table, in another order that gives the same rows."""

    inner: list[OtherTable | Join]  # each is joined to all the rest. A Join is one that cannot be taken apart
    outer: list[Join]  # then each of these in turn, to whose `left` all that belongs
    conditions: list[Term]  # and then these filter

    @classmethod
    def of(cls, tree: Tree, conditions: Sequence[Term] = ()) -> "JoinSteps":
        if not isinstance(tree, Join) or tree.kind == "FULL":
            return cls([tree] if tree else [], [], list(conditions))
        if tree.kind == "RIGHT":
            tree = Join("LEFT", tree.right, tree.left, tree.on)
        left = cls.of(tree.left, conditions)
        if tree.kind != "INNER":
            return left._replace(outer=[*left.outer, tree._replace(left=None)])
        right = cls.of(tree.right, conjuncts(tree.on))
        return cls(left.inner + right.inner, left.outer + right.outer, left.conditions + right.conditions)

    @property
    def tree(self) -> Tree:
        tree: Tree = None
        for other in self.inner:
            tree = Join("INNER", tree, other, TRUE)
        for join in self.outer:
            tree = join._replace(left=tree)
        return tree


def look_up(aggregation: Aggregation, flattener: Flattener) -> Aggregation:
    """The same aggregation for the model. If the table must answer, it is joined as the query says."""
    known, rows, kept = flattener.known.lookups, aggregation.rows, set[str]()
    if not known or not (known.found or known.is_fit) or rows.is_padded:
        return aggregation
    members = cache(partial(_members, flattener))
    while True:
        rule = LookupRule(aggregation, flattener, known, members, kept)
        found = rule.applied()
        if not (lacking := rule.lacking(found)):
            break
        kept |= lacking  # the model has not all that the query needs of these
    for table in tables_in(found.rows.tree):
        if table.path and flattener.context.binder.is_gone(table.path):
            raise Unsupported(
                f"The query needs more of {brief('.'.join(table.path))} than the model has looked up, "
                "and that table is gone. Create it again, or fit with this query among the queries."
            )
    known.found += (own for own in found.lookups if own not in known.found)
    return found if found.lookups else aggregation


def _members(flattener: Flattener, test: str) -> OtherTable | None:
    """The subquery of an IN, in which repeats do not matter."""
    query, place = flattener.context.members[test]
    query = query | {"modifiers": []} if is_distinct(query) and len(query["modifiers"]) == 1 else query
    subquery = parse_select("FROM (SELECT 1)")["from_table"]
    with suppress(Unsupported):
        own = flattener.other(subquery | {"subquery": subquery["subquery"] | {"node": query}}, place).tree
        return own if isinstance(own, OtherTable) else None
    return None


class LookupRule:
    """One attempt, which leaves as they are the tables whose SQL is `kept`."""

    def __init__(
        self,
        aggregation: Aggregation,
        flattener: Flattener,
        known: KnownLookups,
        members: Callable[[str], OtherTable | None],
        kept: set[str],
    ) -> None:
        self.own, self.known, self.members, self.kept = copy(aggregation), known, members, kept
        self.context, self.fitted, self.own.types = (
            flattener.context,
            flattener.known.fitted,
            dict(aggregation.types),
        )
        self.types = TermTypes(self.own, self.context.binder.session)
        self.values: dict[Term, Term] = {}  # by another table's column, what stands for it
        self.used: dict[str, Lookup] = {}  # by the SQL of its table
        self.nullable_keys: dict[Term, Term] = {}  # a key that an outer join pads, and where it has a value

    def applied(self) -> Aggregation:
        own, rows = self.own, self.own.rows
        steps = self._resolved(JoinSteps.of(rows.tree, rows.conditions))
        conditions = [self._test(term) for term in (*rows.own_conditions, *steps.conditions)]
        own.keys = list(map(self._value, own.keys))
        own.calls = list(map(self._call, own.calls))
        outer = [join._replace(on=self._test(join.on)) for join in steps.outer]
        own.rows = JoinedRows(rows.scope, steps._replace(outer=outer).tree)
        for term in chain(*map(conjuncts, conditions)):
            own.rows = own.rows if term == TRUE else own.rows.where(term)
        own.lookups = tuple(dict.fromkeys(self.used.values()))
        return own

    def lacking(self, found: Aggregation) -> set[str]:
        """The SQL of the tables of which the model lacks some column that is used."""
        names = {name for term in found.terms for name in term.columns}

        def is_lacking(name: str) -> bool:
            is_fitted = self.fitted is None or name.lower() in self.fitted
            return name in names and not (is_fitted and is_supported(found.types[name][0].partition("('")[0]))

        each = self.used.items()
        return {
            sql
            for sql, own in each
            if any(is_lacking(name) for name in found.types if name.startswith(own.column("")))
        }

    def _resolved(self, steps: JoinSteps) -> JoinSteps:
        """Those that no lookup can stand for. A table's key may come from one that was resolved before it."""
        inner, outer, conditions = steps
        while True:
            before, conditions = len(inner) + len(outer), list(map(self._substituted, conditions))
            equalities, waiting = list(conditions), []
            for other in inner:
                if not isinstance(other, OtherTable) or (found := self._table(other, equalities)) is None:
                    waiting.append(other)
                else:
                    conditions = [own for own in conditions if own in found or own not in equalities]
                    conditions += (own for own in found if own not in equalities)
            inner, outer = waiting, [join for join in outer if not self._outer(join, conditions)]
            if len(inner) + len(outer) == before:
                return JoinSteps(inner, outer, conditions)

    def _whole(self, tree: Tree, conditions: Sequence[Term], values: dict[Term, Term]) -> list[Term] | None:
        """The conditions that are left, if lookups stand for all its tables. Otherwise nothing changes."""
        before = dict(self.values), dict(self.used)
        self.values |= values
        left = self._resolved(JoinSteps.of(tree, conditions))
        if left.inner or left.outer:
            self.values, self.used = before
            return None
        return left.conditions

    def _outer(self, join: Join, conditions: list[Term]) -> bool:
        """Whether lookups stand for it. A semi or an anti join then adds to the conditions."""
        before = set(self.values)
        if (found := self._whole(join.right, conjuncts(join.on), {})) is None:
            return False
        test = _all(found)
        if join.kind != "LEFT":
            conditions.append(
                test if join.kind == "SEMI" else operator("NOT", operator("COALESCE", test, FALSE))
            )
        new = {term: self._substituted(term) for term in self.values.keys() - before}
        keys = {sql for own in self.used.values() for _, sql in own.keys}
        for term, value in new.items():
            is_padded = any(
                test == column(own.match) and value.text.startswith(own.column(""))
                for own in self.used.values()
            )
            self.values[term] = (
                value if is_padded and value.kind == "column" else operator("CASE", test, value, NULL)
            )
            if (
                str(value.operands[0] if value.kind == "try_cast" else value) in keys
                and test.kind == "column"
            ):
                self.nullable_keys[self.values[term]] = test
        return True

    def _table(self, table: OtherTable, conditions: Sequence[Term]) -> list[Term] | None:
        """The same as `_whole`, for one table or subquery."""
        if inside := table.inside:
            meanings = [own.meaning for own in inside.scope.columns]
            terms = [own for own in meanings if isinstance(own, Term)]
            if len(terms) != len(table.columns):
                return None
            values = dict(zip(table.columns.values(), terms, strict=True))
            return self._whole(inside.tree, [*conditions, *inside.own_conditions, *inside.conditions], values)
        if (
            not table.path
            or table.sql in self.kept
            or not (equalities := self._equalities(table, conditions))
        ):
            return None
        if not (lookup := self._lookup(table, list(equalities.values()))):
            return None
        self.used[table.sql] = lookup
        self.own.types[lookup.match] = "BOOLEAN", ""
        for name, term in table.columns.items():
            self.own.types[lookup.column(name)] = self._type(table, name)
            self.values[term] = column(lookup.column(name))
        keys = {own: pair for own, pair in equalities.items() if (pair[0], str(pair[1])) in lookup.keys}
        for name, ours in keys.values():
            theirs = self.context.types[table.columns[name]]
            self.values[table.columns[name]] = (
                ours if self.types.of(ours) == theirs else Term("try_cast", theirs, (ours,))
            )
        return [*(own for own in conditions if own not in keys), column(lookup.match)]

    def _equalities(self, table: OtherTable, conditions: Sequence[Term]) -> dict[Term, tuple[str, Term]]:
        """By each condition that could be part of a key: the table's column, and the model's term."""
        names, found = {term: name for name, term in table.columns.items()}, dict[Term, tuple[str, Term]]()
        for condition in (own for own in conditions if own.is_call("=")):
            for theirs, ours in permutations(condition.operands):
                if (
                    theirs in names
                    and ours.is_own
                    and not ours.has("parameter")
                    and not self.types.is_collated(ours)
                ):
                    sql_type, collation = self._type(table, names[theirs])
                    with suppress(CubeError):
                        pair = (
                            Column("", self.types.of(ours)),
                            Column("", sql_type, collation=kept_collation(collation)),
                        )
                        found |= {condition: (names[theirs], ours)} if can_be_key(*pair) else {}
        return found

    def _lookup(self, table: OtherTable, keys: Sequence[tuple[str, Term]]) -> Lookup | None:
        """One whose key is among these. A fit makes it, if it has none yet."""
        assert table.path
        places, given = self.context.place.models.places, sorted({(name, str(ours)) for name, ours in keys})
        every = list(dict.fromkeys([*self.known.found, *self.used.values()]))
        same = [
            own for own in every if places(own.table) & places(table.path) and set(own.keys) <= set(given)
        ]
        if same or not self.known.is_fit:
            return next(iter(same), None)
        inputs = {
            name.lower()
            for _, ours in keys
            for name in ours.columns
            if not any(name.startswith(own.column("")) for own in every)
        }
        if self.known.key_inputs is not None and not inputs <= self.known.key_inputs:
            return None
        taken = {name.lower().rpartition(".")[0] for name in self.own.types} | {
            own.name.lower() for own in every
        }
        plain = re.sub(r"\W+", "_", Path(table.path[-1]).stem)
        names = chain([plain], (f"{plain}_{number}" for number in count(2)))
        columns = tuple((name, *self._type(table, name)) for name in table.columns)
        return Lookup(
            next(own for own in names if own.lower() not in taken), table.path, tuple(given), columns
        )

    def _type(self, table: OtherTable, name: str) -> tuple[str, str]:
        """With its collation."""
        assert table.path
        if gone := self.context.binder.is_gone(table.path):
            collations = {own: collation for own, _, collation in gone.columns}
        else:
            collations = self.context.binder.catalog.collations(rows_sql(table.path))
        return self.context.types[table.columns[name]], collations.get(name, "")

    def _substituted(self, term: Term) -> Term:
        def change(part: Term) -> Term | None:
            if not part.is_foreign:
                return part
            if part in self.values:
                return self._substituted(self.values[part])
            if part.kind == "foreign" and part.operands:  # an IN, whose subjects may change
                found = Term(part.kind, part.text, tuple(map(self._substituted, part.operands)))
                self.context.types[found] = "BOOLEAN"
                return found
            return None

        return term.replaced(change)

    def _call(self, call: Call) -> Call:
        argument = self._value(call.argument)
        if call.function == "count" and not call.is_distinct and argument in self.nullable_keys:
            argument = operator("CASE", self.nullable_keys[argument], ONE, NULL)
        return call._replace(argument=argument)

    def _value(self, term: Term) -> Term:
        def change(part: Term) -> Term | None:
            if part.is_call("IS NULL") and part.operands[0] in self.nullable_keys:
                return operator("NOT", self.nullable_keys[part.operands[0]])
            if part.is_call("CASE"):
                tests, values = branches(part)
                return case_of(map(self._test, tests), map(self._value, values))
            return None

        return self._substituted(term).replaced(change)

    def _test(self, term: Term) -> Term:
        """Where NULL is as good as false, so that an IN is a semi join."""
        term = self._substituted(term)
        if term.is_call("AND", "OR"):
            return operator(term.text, *map(self._test, term.operands))
        if (
            term.kind == "foreign"
            and term.text in self.context.members
            and (table := self.members(term.text))
        ):
            equal = [
                operator("=", *pair) for pair in zip(term.operands, table.columns.values(), strict=False)
            ]
            before = dict(self.values)
            if (found := self._whole(table, equal, {})) is not None:
                test, self.values = self._substituted(_all(found)), before
                return self._test(test)
        return self._value(term)


def _all(conditions: Sequence[Term]) -> Term:
    first, *others = [own for own in conditions if own != TRUE] or [TRUE]
    return operator("AND", first, *others) if others else first
