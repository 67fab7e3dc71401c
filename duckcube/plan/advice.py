"""`queries :=`: what a model must hold to answer some SQL, whatever its literals."""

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
from duckcube.execute.aggregates.extremes import Min
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.sums import Count
from duckcube.execute.aggregates.values import Distinct
from duckcube.execute.request import Need, Request
from duckcube.expr.derived import Recogniser, derive, expression_of
from duckcube.expr.forms import (
    COMPARING,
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
from duckcube.plan.catalog import (
    Catalog,
    Models,
    TableColumns,
    TablePath,
    source_in,
)
from duckcube.plan.rules import plan_queries
from duckcube.values.calendar import WEEK_AND_MONTH
from duckcube.values.column import INTEGER_RANGES, TIME_TYPES, Column, for_equality
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session
from duckcube.values.text import quoted, sql_texts

Source = Mapping[str, Column | CubeError]  # each of its columns, or why that one cannot be fitted
_NAMING = ("=", "<>", "IN", "IS NULL", "IS NOT DISTINCT FROM")
MOST_DERIVED = 40  # since each column leaves the others less of the budget
_WITHIN_A_DAY = re.compile("hour|minute|second|epoch", re.IGNORECASE)
_LONGEST_NAME = 100
_CHOOSING = ("AND", "OR", "NOT", "CASE", "COALESCE")
# Of a label that has too many values to list, these may have few.
_SHORTENING = (
    "left",
    "right",
    "substr",
    "substring",
    "split_part",
    "regexp_extract",
    "array_slice",
    "length",
)

# What a grouping is worth, beside one that answers a query exactly whatever its literals. Judgements:
# of buckets that fit only the example's numbers, of coarser dates, and of leaving a filter to the density.
FITTED_WORTH, COARSER_WORTH, UNFILTERED_WORTH = 0.8, 0.65, 0.3
MOST_OPTIONS = 12  # of one candidate, each of which is counted on a sample
_CALENDAR_UNITS = ("minute", "hour", "day", "week", "month", "quarter", "year")
_NEAR_ZERO = Decimal("1e-30")  # the next float is too small for a grouping to name
_Buckets = list[tuple[str, float]]  # the ways to cut one column, as a grouping has them, each with its worth


@dataclass(frozen=True)
class Advice:
    cols: list[str]  # in the source's order
    derived: list[Column]
    categorical: list[str]
    requests: list[Request]  # with derived columns in place of their expressions

    def candidates(self, columns: Sequence[Column], session: Session) -> tuple[RollupCandidate, ...]:
        """Of the requests that a model with these columns could answer."""
        by_name = {each.name: each for each in columns}
        usable = (own for own in self.requests if all(term.columns <= by_name.keys() for term in own.terms))
        return tuple(
            candidate for request in usable for candidate in candidates_of(request, by_name, session)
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
    deriver = Deriver(source, derived, session)
    for request in requests:
        deriver.serve(request)
    recogniser = Recogniser({each.name: expression_of(each) for each in deriver.derived})
    named = {name for request in requests for term in request.terms for name in term.columns}
    requests = [request.changed(recogniser.applied) for request in requests]
    return Advice(
        [name for name in usable if name in named], deriver.derived, _codes(requests, usable), requests
    )


def _codes(requests: Sequence[Request], source: Mapping[str, Column]) -> list[str]:
    """Whole numbers that are grouped or joined by, and never measured or compared for size."""
    grouped, uses, namings = set[str](), Counter[str](), Counter[str]()
    for request in requests:
        listed = [*request.keys, *(need.term for need in request.needs if need.kind == Distinct.kind)]
        counted = [need.term for need in request.needs if need.kind == Count.kind]
        grouped.update(term.text for term in listed if term.kind == "column")
        namings.update(term.text for term in (*listed, *counted) if term.kind == "column")
        for part in (part for term in request.terms for part in term.walk()):
            uses.update([part.text] if part.kind == "column" else [])
            namings.update(
                each.text for each in part.operands if each.kind == "column" and part.is_call(*_NAMING)
            )
    return [
        name
        for name, own in source.items()
        if name in grouped and own.sql_type in INTEGER_RANGES and uses[name] == namings[name]
    ]


class Deriver:
    def __init__(
        self, source: Mapping[str, Column | CubeError], given: Sequence[Column], session: Session
    ) -> None:
        self.source, self.derived, self.session = source, list(given), session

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
        elif is_condition(term) or all(self._named(name).is_label for name in term.columns):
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
        if term.is_call(*_SHORTENING) or self._is_too_fine(term, varying):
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
        has_few = self._has_steps(varying[0]) and not (
            own.is_temporal and _WITHIN_A_DAY.search(str(varying[0]))
        )
        return not (term.is_call(*COMPARING, "IS NULL") or has_few)

    def _has_steps(self, term: Term) -> bool:
        """Whether it has few values, by its form."""
        if term.kind == "column":
            return self._column(term).is_label
        is_own = (
            term.is_call(*COMPARING, "IS NULL")
            or calendar_unit(term)
            or (is_stepwise(term) and not term.is_call("/"))
        )
        return bool(is_own) or all(self._has_steps(each) for each in term.operands if each.columns)

    def _is_derived(self, term: Term) -> bool:
        return (
            Recogniser({each.name: expression_of(each) for each in self.derived}).applied(term).kind
            == "column"
            and term.kind != "column"
        )

    def _derive(self, term: Term) -> bool:
        """The column is named by its expression."""
        if len(self.derived) >= MOST_DERIVED or any(part.kind == "parameter" for part in term.walk()):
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

    def _named(self, name: str) -> Column:
        own = self.source[name]
        assert isinstance(own, Column)
        return own

    def _column(self, term: Term) -> Column:
        return self._named(min(term.columns))


def candidates_of(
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
    candidates, wanted = list(candidates_of(request, columns, session, leanest=True)), dict[str, None]()
    for candidate in candidates:
        grouping = read_grouping(text := candidate.groupings[0][0], model.columns, session.time_zone)
        if not any(implies(own, grouping) for own in named):
            wanted[text] = None
    are_added = all(isinstance(own, Distinct) or own.is_linear for own in map(aggregate_for, request.needs))
    if not (wanted and are_added) or any(
        columns[name].derivation for term in request.terms for name in term.columns
    ):
        return None
    return f"A fit with totals := [{sql_texts(wanted)}] would know more."


def _parts(need: Need, columns: Mapping[str, Column], session: Session) -> tuple[tuple[Term, ...], list[str]]:
    """The terms that must be constant in a group, and the measures to add up in it."""
    term, is_order = (
        (aggregate := aggregate_for(need)).argument(need.term, columns),
        isinstance(aggregate, Min),
    )
    is_listed = bool(aggregate.values) and not is_order
    argument = Argument(
        term, columns, lambda own: own.is_numeric and not is_listed, is_order, not session.integer_division
    )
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
        own = [
            (quoted(name) + f"={text}" * bool(text), worth)
            for text, worth in _buckets(columns[name], chains, session)
        ]
        if (
            leanest
            and columns[name].is_numeric
            and len({_is_compared(chain) for chain in chains}) == 1
            and all(len(chain) > 1 for chain in chains)
        ):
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
        unit = min(map(_unit, chains), key=_CALENDAR_UNITS.index)
        units = {_unit(chain) for chain in chains}
        unit = WEEK_AND_MONTH if unit == "week" and len(units) > 1 else unit
        coarser = {"minute": "hour", "hour": "day", "day": WEEK_AND_MONTH}.get(unit)
        return [(unit, 1.0), *([(coarser, COARSER_WORTH)] if coarser else [])]
    widths = [width for chain in chains if (width := _width(chain, session))]
    edges = {edge for chain in chains for edge in _edges(column, chain, session)}
    fitted = [str(min(widths))] if widths else [f"[{','.join(map(str, sorted(edges)))}]"] if edges else []
    if not fitted and all(len(chain) > 1 and chain[1].is_call("IS NULL") for chain in chains):
        fitted = ["[0,1]"]  # any buckets keep NULL apart
    return [("", 1.0), *((text, FITTED_WORTH) for text in fitted)]


def _unit(chain: Sequence[Term]) -> str:
    """The coarsest that serves one use of a date or time. A filter may come to begin on any day."""
    for term in chain[1:]:
        texts = [each.text.lower() for each in term.operands if each.kind == "string"]
        named = (
            texts[0].removesuffix("s")
            if term.text.startswith("date") and texts
            else term.text.removesuffix("name")
        )
        if term.kind == "function" and (unit := calendar_unit(term)):
            return named if named in _CALENDAR_UNITS else unit
        if term.is_call("time_bucket"):
            return next(
                (unit for unit in _CALENDAR_UNITS[:2] if unit in str(term.operands[0]).lower()), "day"
            )
    return "day"


def _width(chain: Sequence[Term], session: Session) -> Decimal | None:
    """Of floor(x / 5) and the like."""
    if len(chain) < 2 or chain[1].operands[0] is not chain[0]:
        return None
    if chain[1].is_call("floor"):
        return Decimal(1)
    is_floored = chain[1].is_call("//") or (
        chain[1].is_call("/") and any(own.is_call("floor") for own in chain[2:3])
    )
    return (
        next((own for own in _numbers(chain[1].operands[1:], session) if own > 0), None)
        if is_floored
        else None
    )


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
