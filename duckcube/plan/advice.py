"""What a model must hold to answer some SQL: for a fit with `queries :=`, and to advise in a refusal."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, product
from math import floor, isfinite, prod

import numpy as np

from duckcube.ask.model import Model
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.sums import Count
from duckcube.execute.aggregates.values import Distinct, Min
from duckcube.execute.request import PartialAggregate, Request
from duckcube.expr.derived import ExpressionMatcher, derive
from duckcube.expr.forms import (
    COMPARING,
    EQUATING,
    Argument,
    calendar_unit,
    is_condition,
    is_monotone,
    is_stepwise,
    subject,
)
from duckcube.expr.syntax import Node
from duckcube.expr.terms import Term, branches, numbers_of
from duckcube.model.rollup import RollupCandidate, implies, read_grouping
from duckcube.plan.bind import Options
from duckcube.plan.catalog import Catalog, Models, TableColumns, TablePath, source_in
from duckcube.plan.rules import plan_queries
from duckcube.values.calendar import WEEK_AND_MONTH
from duckcube.values.column import INTEGER_RANGES, TIME_TYPES, Column, for_equality
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session
from duckcube.values.text import quoted, sql_texts

Source = Mapping[str, Column | CubeError]  # each of its columns, or why that one cannot be fitted
MOST_DERIVED = 40  # since each column leaves the others less of the budget
_WITHIN_A_DAY = re.compile("hour|minute|second|epoch", re.IGNORECASE)
_LONGEST_NAME = 100
_CHOOSING = ("AND", "OR", "NOT", "CASE", "COALESCE")
# Of a label that has too many values to list, these and its length may have few.
_SUBSTRINGS = ("left", "right", "substr", "substring", "split_part", "regexp_extract", "array_slice")

# What a grouping is worth, beside one that answers a query exactly whatever its literals. Judgements:
# of buckets that fit only the example's numbers, of coarser dates, and of leaving a filter to the density.
FITTED_WORTH, COARSER_WORTH, UNFILTERED_WORTH = 0.8, 0.65, 0.3
MOST_OPTIONS = 12  # of one candidate, each of which is counted on a sample
_CALENDAR_UNITS = ("minute", "hour", "day", "week", "month", "quarter", "year")
_NEAR_ZERO = Decimal("1e-30")  # the next float is too small for a grouping to name
_Buckets = list[tuple[str, float]]  # the ways to cut one column, as a grouping has them, each with its worth


@dataclass(frozen=True)
class Advice:
    """What some queries need of a fit."""

    cols: list[str]  # in the source's order
    derived: list[Column]
    categorical: list[str]
    requests: list[Request]  # with derived columns in place of their expressions

    def candidates(self, columns: Sequence[Column], session: Session) -> tuple[RollupCandidate, ...]:
        """Of the requests that a model with these columns could answer."""
        by_name = {each.name: each for each in columns}
        usable = (own for own in self.requests if all(term.columns <= by_name.keys() for term in own.terms))
        return tuple(
            candidate for request in usable for candidate in _candidates_of(request, by_name, session)
        )


def advise(
    queries: Sequence[Node],
    name: str,
    source: Source,
    derived: Sequence[Column],
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> Advice:
    """`name` is the source's, and `derived` are the columns that the user has derived already."""
    usable = {name: own for name, own in source.items() if isinstance(own, Column)}
    types = {name: (own.plain_type, for_equality(own.collation)) for name, own in usable.items()}
    models = Models(dict.fromkeys(source_in(queries, name, home)), home, TableColumns(types, True, None))
    plans = plan_queries(queries, models, catalog, session, Options(purpose="fit"))
    requests = [scan.grouping.request for plan in plans if not plan.refusal for scan in plan.scans]
    chooser = _DerivedColumnChooser(source, derived, session)
    for request in requests:
        chooser.serve(request)
    matcher = ExpressionMatcher(chooser.derived)
    named = {name for request in requests for term in request.terms for name in term.columns}
    requests = [request.changed(matcher.applied) for request in requests]
    cols = [name for name in usable if name in named]
    return Advice(cols, chooser.derived, _codes(requests, usable), requests)


def _codes(requests: Sequence[Request], source: Mapping[str, Column]) -> list[str]:
    """Whole numbers that are grouped or joined by, and never measured or compared for size."""
    grouped, other_uses = set[str](), Counter[str]()
    for request in requests:
        listed = [*request.keys, *(need.term for need in request.needs if need.kind == Distinct.kind)]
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
        self.source, self.derived, self.session = source, list(given), session
        self.columns = {name: own for name, own in source.items() if isinstance(own, Column)}

    def serve(self, request: Request) -> None:
        for term in (*request.where, *request.keys):
            self._test(term)
        for need in request.needs:
            if need.kind == Distinct.kind:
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
        """The column is named by its expression."""
        if len(self.derived) >= MOST_DERIVED or term.has("parameter"):
            return False
        name = str(term).replace('"', "")
        taken = {own.lower() for own in (*self.source, *(each.name for each in self.derived))}
        if len(name) > _LONGEST_NAME or name.lower() in taken or not name.isprintable():
            name = f"derived {len(self.derived) + 1}"
        try:
            self.derived.append(derive(name, str(term), self.source, self.session))
        except CubeError:
            return False
        return True

    def _column(self, term: Term) -> Column:
        return self.columns[min(term.columns)]


def _candidates_of(
    request: Request, columns: Mapping[str, Column], session: Session, leanest: bool = False
) -> Iterator[RollupCandidate]:
    """One for each set of aggregates that test the same terms, and one more for their extremes.

    The `leanest` groupings serve only the request's own literals.
    """
    found: dict[tuple[tuple[Term, ...], bool], set[str]] = defaultdict(set)
    for need in request.needs:
        tested, measures = _parts(need, columns, session)
        found[tested, isinstance(aggregate_for(need), Min) and bool(measures)].update(measures)
    for (tested, extremes), names in found.items():
        if groupings := _groupings([*request.keys, *tested], request.where, columns, session, leanest):
            yield RollupCandidate(groupings, tuple(sorted(names)), extremes)


def advice_on(request: Request, model: Model) -> str | None:
    """A fit that would answer a request better than a model does, if one is known to."""
    columns, session = {own.name: own for own in model.columns}, request.session
    named = [
        own.grouping
        for part in model.parts
        for own in part.rollups
        if own.named and all(sums.step is None for sums in own.sums.values())
    ]
    candidates, wanted = list(_candidates_of(request, columns, session, leanest=True)), dict[str, None]()
    for candidate in candidates:
        grouping = read_grouping(text := candidate.groupings[0][0], model.columns, session.time_zone)
        if not any(implies(own, grouping) for own in named):
            wanted[text] = None
    are_added = all(isinstance(own, Distinct) or own.is_linear for own in map(aggregate_for, request.needs))
    is_derived = any(columns[name].derivation for term in request.terms for name in term.columns)
    if is_derived or not (wanted and are_added):
        return None
    return f"A fit with totals := [{sql_texts(wanted)}] would know more."


def _parts(
    need: PartialAggregate, columns: Mapping[str, Column], session: Session
) -> tuple[tuple[Term, ...], list[str]]:
    """The terms that must be constant in a group, and the measures to add up in it."""
    aggregate, divides = aggregate_for(need), not session.integer_division
    term, is_order = aggregate.argument(need.term, columns), isinstance(aggregate, Min)
    is_listed = bool(aggregate.values) and not is_order
    argument = Argument(term, columns, lambda own: own.is_numeric and not is_listed, is_order, divides)
    return tuple(own for own in argument.tested if own.columns), argument.measures


def _groupings(
    shown: Sequence[Term],
    filters: Sequence[Term],
    columns: Mapping[str, Column],
    session: Session,
    leanest: bool,
) -> tuple[tuple[str, float], ...]:
    uses: dict[str, list[list[Term]]] = defaultdict(list)
    for term in (*shown, *filters):
        for chain in _chains(term):
            uses[chain[0].text].append(chain)
    grouped, ways = {name for term in shown for name in term.columns}, []
    for name, chains in sorted(uses.items()):
        buckets = _buckets(columns[name], chains, session)
        own = [(quoted(name) + f"={text}" * bool(text), worth) for text, worth in buckets]
        has_one_use = len(set(map(_is_compared, chains))) == 1 and all(len(chain) > 1 for chain in chains)
        if leanest and columns[name].is_numeric and has_one_use:
            own = own[-1:]
        ways.append(own if name in grouped else [*own, ("", UNFILTERED_WORTH)])
    options = []
    for each in islice(product(*ways), 50 * MOST_OPTIONS):
        with suppress(CubeError):
            read_grouping(text := ",".join(axis for axis, _ in each if axis), list(columns.values()), "")
            options.append((text, prod(worth for _, worth in each)))
    return tuple(sorted(options, key=lambda option: -option[1])[:MOST_OPTIONS])


def _chains(term: Term) -> Iterator[list[Term]]:
    """Each use of a column: itself, and then each term around it."""
    if term.kind == "column":
        yield [term]
    for operand in term.operands:
        yield from ([*chain, term] for chain in _chains(operand))


def _buckets(column: Column, chains: Sequence[Sequence[Term]], session: Session) -> _Buckets:
    if column.is_label:
        return [("", 1.0)]
    if column.sql_type in TIME_TYPES:
        return [("minute", 1.0), ("hour", FITTED_WORTH)]
    if column.is_temporal:
        unit, *others = sorted(set(map(_unit, chains)), key=_CALENDAR_UNITS.index)
        unit = WEEK_AND_MONTH if unit == "week" and others else unit
        coarser = {"minute": "hour", "hour": "day", "day": WEEK_AND_MONTH}.get(unit)
        return [(unit, 1.0), *([(coarser, COARSER_WORTH)] if coarser else [])]
    widths = [width for chain in chains if (width := _width(chain, session))]
    edges = {edge for chain in chains for edge in _edges(column, chain, session)}
    listed = ",".join(str(edge).removesuffix(".0") for edge in sorted(edges))
    fitted = [str(min(widths))] if widths else [f"[{listed}]"] if edges else []
    if not fitted and all(len(chain) > 1 and chain[1].is_call("IS NULL") for chain in chains):
        fitted = ["[0,1]"]  # any buckets keep NULL apart
    return [("", 1.0), *((text, FITTED_WORTH) for text in fitted)]


def _unit(chain: Sequence[Term]) -> str:
    """The coarsest that serves one use of a date or time. A filter may come to begin on any day."""
    for term in chain[1:]:
        if term.kind == "function" and (unit := calendar_unit(term)):
            texts = [each.text.lower().removesuffix("s") for each in term.operands if each.kind == "string"]
            named = texts[0] if term.text.startswith("date") and texts else term.text.removesuffix("name")
            return named if named in _CALENDAR_UNITS else unit
        if term.is_call("time_bucket"):
            width = str(term.operands[0]).lower()
            return next((unit for unit in ("minute", "hour") if unit in width), "day")
    return "day"


def _width(chain: Sequence[Term], session: Session) -> Decimal | None:
    """Of floor(x / 5) and the like."""
    if len(chain) < 2 or chain[1].operands[0] is not chain[0]:
        return None
    if chain[1].is_call("floor"):
        return Decimal(1)
    is_floored = len(chain) > 2 and chain[2].is_call("floor")
    if chain[1].is_call("//") or (chain[1].is_call("/") and is_floored):
        return next((own for own in _numbers(chain[1].operands[1:], session) if own > 0), None)
    return None


def _is_compared(chain: Sequence[Term]) -> bool:
    return len(chain) > 1 and chain[1].is_call(*COMPARING)


def _edges(column: Column, chain: Sequence[Term], session: Session) -> Iterator[Decimal]:
    """On both sides of each number that it is compared with."""
    for number in _numbers(chain[1].operands, session) if _is_compared(chain) else ():
        yield number
        if column.is_float:
            kind = np.float32 if column.sql_type == "FLOAT" else np.float64
            yield Decimal(repr(float(np.nextafter(kind(number), kind(np.inf))))) if number else _NEAR_ZERO
        else:
            yield Decimal(floor(number * column.keys_per_unit) + 1) / column.keys_per_unit


def _numbers(terms: Sequence[Term], session: Session) -> list[Decimal]:
    with suppress(CubeError):
        return [Decimal(repr(own)) for own in numbers_of(terms, session) if own is not None and isfinite(own)]
    return []
