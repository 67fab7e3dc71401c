"""The totals that would answer a request."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice, product
from math import floor, isfinite, prod

import numpy as np

from duckcube.ask.model import Model
from duckcube.cells.arguments import Argument, presence
from duckcube.cells.request import Need, Request
from duckcube.cells.shapes import COMPARISONS, calendar_unit
from duckcube.model.grouping import Wish, implies, read_grouping
from duckcube.parse.evaluate import numbers_of
from duckcube.parse.session import Session
from duckcube.parse.terms import Term
from duckcube.values.calendar import WEEK_AND_MONTH
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.lists import quoted
from duckcube.values.text import sql_texts

# What a grouping is worth, beside one that answers a query exactly whatever its literals. Judgements:
# of buckets that fit only the example's numbers, of coarser dates, and of leaving a filter to the density.
FITTED_WORTH, COARSER_WORTH, UNFILTERED_WORTH = 0.8, 0.65, 0.3
MOST_OPTIONS = 12  # of one wish, each of which is counted on a sample

_UNITS = ("minute", "hour", "day", "week", "month", "quarter", "year")
_NEAR_ZERO = Decimal("1e-30")  # the next float is too small for a grouping to name
_Buckets = list[tuple[str, float]]  # the ways to cut one column, as a grouping has them, each with its worth


def wishes_of(
    request: Request, columns: Mapping[str, Column], session: Session, leanest: bool = False
) -> Iterator[Wish]:
    """One for each set of aggregates that test the same terms, and one more for their extremes.

    The `leanest` groupings serve only the request's own literals.
    """
    found: dict[tuple[tuple[Term, ...], bool], set[str]] = defaultdict(set)
    for need in request.needs:
        tested, measures = _parts(need, columns, session)
        found[tested, need.kind in ("least", "greatest") and bool(measures)].update(measures)
    for (tested, extremes), names in found.items():
        if groupings := _groupings([*request.keys, *tested], request.where, columns, session, leanest):
            yield Wish(groupings, tuple(sorted(names)), extremes)


def advice_on(request: Request, model: Model, session: Session) -> str | None:
    """A fit that would answer a request better than a model does, if one is known to."""
    columns = {own.name: own for own in model.columns}
    named = [
        own.grouping
        for part in model.parts
        for own in part.rollups
        if own.named and all(sums.step is None for sums in own.sums.values())
    ]
    wishes, wanted = list(wishes_of(request, columns, session, leanest=True)), dict[str, None]()
    for wish in wishes:
        grouping = read_grouping(text := wish.groupings[0][0], model.columns, session.time_zone)
        if not any(implies(own, grouping) for own in named):
            wanted[text] = None
    are_added = all(need.kind in ("count", "sum", "distinct") for need in request.needs)
    if not (wanted and are_added) or any(
        columns[name].derivation for term in request.terms for name in term.columns
    ):
        return None
    return f"A fit with totals := [{sql_texts(wanted)}] would know more."


def _parts(need: Need, columns: Mapping[str, Column], session: Session) -> tuple[tuple[Term, ...], list[str]]:
    """The terms that must be constant in a group, and the measures to add up in it."""
    term = presence(need.term, columns) if need.kind == "count" else need.term
    is_listed, is_order = need.kind in ("quantiles", "distinct"), need.kind in ("least", "greatest")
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
        unit = min(map(_unit, chains), key=_UNITS.index)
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
            return named if named in _UNITS else unit
        if term.is_call("time_bucket"):
            return next((unit for unit in _UNITS[:2] if unit in str(term.operands[0]).lower()), "day")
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
    return len(chain) > 1 and chain[1].is_call(*COMPARISONS)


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
