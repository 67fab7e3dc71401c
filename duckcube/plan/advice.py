"""The columns that a model must have to answer some SQL, for a fit with `queries :=`."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from duckcube.execute.aggregates.base import Call
from duckcube.execute.aggregates.distinct import Distinct
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.sums import Count
from duckcube.execute.request import Request
from duckcube.expr.derived import ExpressionMatcher, derive, key_term, runs_anywhere
from duckcube.expr.forms import (
    COMPARING,
    EQUATING,
    calendar_unit,
    is_condition,
    is_monotone,
    is_stepwise,
    subject,
)
from duckcube.expr.syntax import Node
from duckcube.expr.terms import Term, branches
from duckcube.model.queries import FittedQuery
from duckcube.plan.bind import Options, Refusal
from duckcube.plan.catalog import (
    Catalog,
    KnownLookups,
    Models,
    TableColumns,
    TablePath,
    qualified,
    source_in,
    tables_of,
)
from duckcube.plan.grouping import GroupingSql
from duckcube.plan.rows import tables_in
from duckcube.plan.rules import Plan, plan_queries
from duckcube.plan.wanted_totals import candidates_of
from duckcube.values.column import INTEGER_RANGES, Column, Lookup, for_equality, kept_collation, lookups_of
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session

Source = Mapping[str, Column | CubeError]  # each of its columns, or why that one cannot be fitted
MOST_DERIVED = 40  # since each column leaves the others less of the budget
_WITHIN_A_DAY = re.compile("hour|minute|second|epoch", re.IGNORECASE)
_LONGEST_NAME = 100
_CHOOSING = ("AND", "OR", "NOT", "CASE", "COALESCE")
# Of a label that has too many values to list, these and its length may have few.
_SUBSTRINGS = ("left", "right", "substr", "substring", "split_part", "regexp_extract", "array_slice")


@dataclass(frozen=True)
class Advice:
    """What some queries need of a fit."""

    cols: list[str]  # in the source's order
    computed: list[Column]  # derived ones, and those that are looked up
    categorical: list[str]
    queries: list[tuple[FittedQuery, list[Request]]]  # with derived columns in place of their expressions

    @property
    def requests(self) -> list[Request]:
        return [request for _, requests in self.queries for request in requests]

    def fitted_queries(self, columns: Sequence[Column]) -> Iterator[FittedQuery]:
        """With the candidates of those requests that a model with these columns could answer."""
        by_name = {each.name: each for each in columns}
        for query, requests in self.queries:
            usable = (own for own in requests if all(term.columns <= by_name.keys() for term in own.terms))
            yield query._replace(
                candidates=tuple(each for own in usable for each in candidates_of(own, by_name))
            )


def advise(
    queries: Mapping[str, Node | CubeError],
    name: str,
    source: Source,
    derived: Sequence[Column],
    cols: Sequence[str],
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> Advice:
    """`queries` are by their SQL, `name` is the source's, and `derived` and `cols` are the user's own."""
    usable = {name: own for name, own in source.items() if isinstance(own, Column)}
    types = {name: (own.plain_type, for_equality(own.collation)) for name, own in usable.items()}
    selects = {sql: own for sql, own in queries.items() if not isinstance(own, CubeError)}
    paths = source_in(trees := list(selects.values()), name, home)
    lookups = KnownLookups([], True, frozenset(map(str.lower, cols)) if cols else None)
    models = Models(dict.fromkeys(paths), home, TableColumns(types, True, None, lookups))
    plans = dict(
        zip(selects, plan_queries(trees, models, catalog, session, Options(purpose="fit")), strict=True)
    )
    asked = {
        sql: [scan.grouping.request for scan in plan.scans if not plan.refusal] for sql, plan in plans.items()
    }
    requests, chooser = list(chain(*asked.values())), _DerivedColumnChooser(source, derived, session)
    named = {name for request in requests for term in request.terms for name in term.columns}
    used = [own for own in lookups.found if any(own.name in request.lookups for request in requests)]
    keys = [
        key_term(sql, [*source, *(each.column(name) for each in used for name, *_ in each.columns)])
        for own in used
        for _, sql in own.keys
    ]
    named.update(*(term.columns for term in keys))
    for lookup in used:
        chooser.look_up(lookup, named)
    for request in requests:
        chooser.serve(request)
    matcher, found = ExpressionMatcher(chooser.derived), []
    for sql, tree in queries.items():
        query = (
            FittedQuery(sql, (), str(tree), (), ())
            if isinstance(tree, CubeError)
            else _record(sql, tree, plans[sql], models)
        )
        found.append((query, [request.changed(matcher.applied) for request in asked.get(sql, ())]))
    codes = _codes([request.changed(matcher.applied) for request in requests], chooser.columns, keys)
    return Advice([name for name in usable if name in named], chooser.computed, codes, found)


def _record(sql: str, tree: Node, plan: Plan, models: Models) -> FittedQuery:
    refusals = [own.reason for own in plan.selects if isinstance(own, Refusal)]
    refusal = plan.refusal or next(iter(refusals), "" if plan.scans else "It does not aggregate the source.")
    paths = tables_of(tree)
    tables = tuple(dict.fromkeys(qualified(path) for path in paths if models.find(path)))
    looked_up = {own.table for scan in plan.scans for own in scan.grouping.aggregation.lookups}
    joined = {own.path for scan in plan.scans for own in tables_in(scan.grouping.aggregation.rows.tree)}
    stands_alone = all(models.find(own) or own in looked_up - joined for own in paths) and runs_anywhere(tree)
    stand_ins = (
        () if stands_alone or refusal else tuple(_stand_in(scan.grouping, tables[0]) for scan in plan.scans)
    )
    return FittedQuery(sql, tables, str(refusal), stand_ins, ())


def _stand_in(grouping: GroupingSql, table: str) -> str:
    """SQL on the table alone, which makes the same request but for the caller's own values."""
    request, calls = grouping.request, []
    for need in request.needs:
        function = next(iter(aggregate_for(need).functions.values()), "count")
        fractions = Term("number", need.fractions[0]) if need.fractions else None
        own = Call(
            "quantile_cont" if fractions else function,
            need.term,
            need.kind.startswith(Distinct.kind),
            fractions,
        )
        calls += [own.sql(str(need.term))] * (not need.term.has("parameter"))
    keys, where = (
        [own.sql for own in terms if not own.has("parameter")] for terms in (request.keys, request.where)
    )
    return (
        f"SELECT {', '.join([*keys, *calls])} FROM {table} WHERE {' AND '.join(where) or 'true'} GROUP BY ALL"
    )


def _codes(requests: Sequence[Request], source: Mapping[str, Column], keys: Sequence[Term]) -> list[str]:
    """Whole numbers that are grouped or joined by, and never measured or compared for size."""
    grouped = {own.text for own in keys if own.kind == "column" and not source[own.text].lookup}
    other_uses = Counter[str]()
    for request in requests:
        listed = [
            *request.keys,
            *(need.term for need in request.needs if need.kind.startswith(Distinct.kind)),
        ]
        counted = [need.term for need in request.needs if need.kind == Count.kind]
        parts = [part for term in request.terms for part in term.walk()]
        equated = [each for part in parts if part.is_call(*EQUATING, "IS NULL") for each in part.operands]
        grouped.update(term.text for term in listed if term.kind == "column")
        other_uses.update(term.text for term in parts if term.kind == "column")
        other_uses.subtract(term.text for term in (*listed, *counted, *equated) if term.kind == "column")
    whole = (name for name, own in source.items() if own.sql_type in INTEGER_RANGES)
    return [name for name in whole if name in grouped and not other_uses[name]]


class _DerivedColumnChooser:
    """Chooses the expressions that must be fitted as derived columns, for requests to be answered."""

    def __init__(self, source: Source, given: Sequence[Column], session: Session) -> None:
        self.source, self.derived, self.session = dict(source), list(given), session
        self.looked_up: list[Column] = []
        self.columns = {name: own for name, own in source.items() if isinstance(own, Column)}

    @property
    def computed(self) -> list[Column]:
        """Those that are there for lookups come last, so that a part can do without them."""
        keys = {ours for own in lookups_of(self.looked_up).values() for _, ours in own.keys}
        reading = (
            own
            for own in self.derived
            if own.derivation and any(each.lookup for each in own.derivation.inputs)
        )
        last = [
            *self.looked_up,
            *dict.fromkeys([*(own for own in self.derived if own.name in keys), *reading]),
        ]
        return [*(own for own in self.derived if own not in last), *last]

    def look_up(self, planned: Lookup, named: Collection[str]) -> None:
        """Its match, and those of its columns that are `named`. A key that is no column is derived."""
        keys = []
        for theirs, sql in planned.keys:
            term = key_term(sql, list(self.source))
            if not (term.kind == "column" or self._is_derived(term)):
                self.derived.append(derive(self._name_for(term), sql, self.source, self.session))
            keys.append((theirs, ExpressionMatcher(self.derived).applied(term).text))
        lookup = replace(planned, keys=tuple(keys))
        for name, sql_type, collation in (("*", "BOOLEAN", ""), *lookup.columns):
            if name == "*" or lookup.column(name) in named:
                own = Column(
                    lookup.column(name), sql_type, collation=kept_collation(collation), lookup=lookup
                )
                self.source[own.name] = self.columns[own.name] = own
                self.looked_up.append(own)

    def serve(self, request: Request) -> None:
        for term in (*request.where, *request.keys):
            self._test(term)
        for need in request.needs:
            if need.kind.startswith(Distinct.kind):
                self._test(need.term)
            else:
                self._carry(need.term, aggregate_for(need).is_ordered)

    def _carry(self, term: Term, is_order: bool) -> None:
        """An aggregate's argument."""
        place, operands = subject(term), term.operands
        if term.kind == "column" or not term.columns or self._is_derived(term):
            return
        if term.is_call("CASE"):
            tests, values = branches(term)
            for test in tests:
                self._test(test)
            for value in values:
                self._carry(value, is_order)
        elif place is not None and self._is_line(term, place):
            self._carry(operands[place], is_order)
        elif is_condition(term) or all(self.columns[name].is_label for name in term.columns):
            self._test(term)
        elif not (is_order and len(term.columns) == 1 and is_monotone(term, self._column(term))):
            self._derive(term)

    def _is_line(self, term: Term, place: int) -> bool:
        if term.is_call("/"):
            return place == 0 and not self.session.integer_division
        is_widened = term.kind == "cast" and term.text == "DOUBLE" and not is_condition(term)
        return is_widened or term.is_call("+", "-", "*", "COALESCE")

    def _test(self, term: Term) -> bool:
        """A condition or a key. Whether it is served: if not, the term around it must be derived."""
        varying = [each for each in term.operands if each.columns]
        if not varying or self._is_derived(term):
            return True
        if term.is_call(*_SUBSTRINGS, "length") or self._is_too_fine(term, varying):
            return self._derive(term)
        served = [self._test(each) for each in varying]
        return all(served) or self._derive(term)

    def _is_too_fine(self, term: Term, varying: Sequence[Term]) -> bool:
        """Whether a model could work out its operands, and not this."""
        if term.is_call(*_CHOOSING):
            return False
        if len(varying) > 1:
            return not all(map(self._has_steps, varying))
        if len(term.columns) > 1 or (own := self._column(term)).is_label or own.sql_type == "DATE":
            return False
        if is_monotone(term, own) or not is_monotone(varying[0], own):
            return False
        if unit := calendar_unit(term):
            return unit != "day"
        is_clock = own.is_temporal and _WITHIN_A_DAY.search(str(varying[0]))
        return not (term.is_call(*COMPARING, "IS NULL") or (self._has_steps(varying[0]) and not is_clock))

    def _has_steps(self, term: Term) -> bool:
        """Whether it has few values, by its form."""
        if term.kind == "column":
            return self._column(term).is_label
        rounds = is_stepwise(term) and not term.is_call("/")
        if rounds or calendar_unit(term) or term.is_call(*COMPARING, "IS NULL"):
            return True
        return all(self._has_steps(each) for each in term.operands if each.columns)

    def _is_derived(self, term: Term) -> bool:
        return term.kind != "column" and ExpressionMatcher(self.derived).applied(term).kind == "column"

    def _derive(self, term: Term) -> bool:
        if len(self.derived) >= MOST_DERIVED or term.has("parameter"):
            return False
        try:
            self.derived.append(derive(self._name_for(term), str(term), self.source, self.session))
        except CubeError:
            return False
        return True

    def _name_for(self, term: Term) -> str:
        """Its expression, if that will do."""
        name = str(term).replace('"', "")
        taken = {own.lower() for own in (*self.source, *(each.name for each in self.derived))}
        is_unfit = len(name) > _LONGEST_NAME or name.lower() in taken or not name.isprintable()
        return f"derived {len(self.derived) + 1}" if is_unfit else name

    def _column(self, term: Term) -> Column:
        return self.columns[min(term.columns)]
