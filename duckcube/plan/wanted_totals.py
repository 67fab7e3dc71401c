"""The totals that would answer a request: for a fit with `queries :=`, and to advise in a refusal."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice, product
from math import floor, isfinite, prod

import numpy as np

from duckcube.ask.model import Model
from duckcube.execute.aggregates.distinct import Distinct
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.sums import Count, Sum
from duckcube.execute.request import PartialAggregate, Request
from duckcube.expr.forms import COMPARING, Argument, calendar_unit
from duckcube.expr.terms import Term, numbers_of
from duckcube.model.grouping import LOG, SKETCH, implies, read_grouping
from duckcube.model.queries import CLOSE_WORTH, RollupCandidate, TopWanted
from duckcube.model.rollup import Figure, FigureKind
from duckcube.plan.phases import phased_bucket
from duckcube.rollups.top_lists import kept_for
from duckcube.values.calendar import WEEK_AND_MONTH
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.scratch import Session
from duckcube.values.text import quoted, sql_texts

# What a grouping is worth, beside one that answers a query exactly whatever its literals. Judgements:
# of buckets that fit only the example's numbers, of coarser dates, and of leaving a filter to the density.
FITTED_WORTH, COARSER_WORTH, UNFILTERED_WORTH = 0.8, 0.65, 0.3
MOST_OPTIONS = 12  # of one candidate, each of which is counted on a sample
_CALENDAR_UNITS = ("minute", "hour", "day", "week", "month", "quarter", "year")
_NEAR_ZERO = Decimal("1e-30")  # the next float is too small for a grouping to name
_ANY_BUCKETS = "[0,1]"
_STAND_INS = ("histogram", "distinct")  # the figures that an axis gives, and not a measure
# The ways to cut one column, as a grouping has them, each with its worth. None leaves it out.
_Buckets = list[tuple[str | None, float]]


def candidates_of(
    request: Request, columns: Mapping[str, Column], leanest: bool = False
) -> Iterator[RollupCandidate]:
    """One for each set of aggregates that test the same terms, and that need the same of their measures.

    The `leanest` groupings serve only the request's own literals.
    """
    found: dict[tuple[tuple[Term, ...], FigureKind, str], set[str]] = defaultdict(set)
    for need in request.needs:
        tested, figure, names = _parts(need, columns, request.session)
        is_listed = figure in _STAND_INS
        found[tested, figure, names[0] if is_listed else ""].update(() if is_listed else names)
    for (tested, figure, listed), measures in found.items():
        ways = _ways([*request.keys, *tested], request.where, columns, request.session, leanest)
        if listed:
            ways[listed] = _listing_ways(columns[listed], figure, [*request.keys, *tested, *request.where])
        for lookup in {own for name in ways if (own := columns[name].lookup)}:  # which adds hardly a group
            ways[lookup.match] = [("", 1.0)]
        if figure == "squares" and not ways:  # a rollup needs an axis
            ways[min(measures)] = [(_ANY_BUCKETS, 1.0)]
        if groupings := _groupings(ways, columns):
            yield RollupCandidate(
                groupings,
                tuple(sorted(measures)),
                figure == "extremes",
                figure == "squares",
                None if tested or figure != "sum" else _top(request),
            )


def _top(request: Request) -> TopWanted | None:
    if not request.top or not all(
        own.kind in (Count.kind, Sum.kind) and not own.term.operands for own in request.needs
    ):
        return None
    keys = tuple(sorted({name for key in request.keys for name in key.columns}))
    return TopWanted(request.top[1], min(request.needs[request.top[0]].term.columns, default=""), keys)


def advice_on(request: Request, model: Model) -> str | None:
    """A fit that would answer a request better than a model does, if one is known to."""
    columns, zone = {own.name: own for own in model.columns}, request.session.time_zone
    parts = [own.part for own in model.clustered]
    if (kept := list(candidates_of(request, columns))) and all(
        kept_for(own, part, zone) for own in kept for part in parts
    ):
        return None
    if lack := lacking_bytes(request, model):
        return lack
    named = [own for part in model.parts for own in part.rollups if own.named]
    wanted = dict[str, None]()
    for candidate in candidates_of(request, columns, leanest=True):
        grouping = read_grouping(text := candidate.groupings[0][0], model.columns, zone)
        sums = {Figure("sum", model.schema.positions[name]) for name in candidate.measures}
        if not any(implies(own.grouping, grouping) and sums <= own.outline.figures for own in named):
            wanted[text] = None
    are_added = all(isinstance(own, Distinct) or own.is_linear for own in map(aggregate_for, request.needs))
    is_derived = any(columns[name].is_computed for term in request.terms for name in term.columns)
    if is_derived or not (wanted and are_added):
        return None
    return f"A fit with totals := [{sql_texts(wanted)}] would know more."


def lacking_bytes(request: Request, model: Model) -> str | None:
    """Words for a request like one of the fit's queries, whose totals the fit did not keep."""
    parts = [own.part for own in model.clustered if own.part.settings.queries]
    wanted = set(candidates_of(request, {own.name: own for own in model.columns})) if parts else set()
    for part in parts:
        unserved = {own for own in wanted if not kept_for(own, part, request.session.time_zone)}
        if query := next(
            (own for own in part.settings.queries if unserved.intersection(own.candidates)), None
        ):
            cause = f"Totals for this query need about {float(f'{query.bytes:.2g}'):,.0f} bytes"
            if not part.settings.grows:
                return f"{cause}, which the budget had no room for. Fit with no budget, or a larger one."
            return f"{cause}. The fit left them out, as too large or no quicker to ask than the table."
    return None


def _parts(
    need: PartialAggregate, columns: Mapping[str, Column], session: Session
) -> tuple[tuple[Term, ...], FigureKind, list[str]]:
    """The terms that must be constant in a group, what it must know of some columns, and those."""
    aggregate, divides = aggregate_for(need), not session.integer_division
    term = aggregate.argument(need.term, columns)
    if not (argument := aggregate.totalled(term, columns, divides)):
        argument = Argument(
            term, columns, lambda own: own.is_numeric and not aggregate.values, False, divides
        )
    figure = aggregate.figure if argument.measures else "sum"
    return tuple(own for own in argument.tested if own.columns), figure, argument.measures


def _listing_ways(column: Column, figure: FigureKind, others: Sequence[Term]) -> _Buckets:
    """For a column whose values are counted or ranked. `others` are the terms that the request tests."""
    uses = [chain for term in others for chain in _chains(term) if chain[0].text == column.name]
    is_cut = not all(len(chain) > 1 and chain[1].is_call("IS NULL") for chain in uses)
    if figure == "histogram":  # whose buckets are often cut where a filter is, as at 0
        return [("", 1.0), *[(LOG, FITTED_WORTH if is_cut else CLOSE_WORTH)] * column.is_numeric]
    return [("", 1.0), *[(SKETCH, CLOSE_WORTH)] * (not is_cut and column.sql_type != "DATE")]


def _ways(
    shown: Sequence[Term],
    filters: Sequence[Term],
    columns: Mapping[str, Column],
    session: Session,
    leanest: bool,
) -> dict[str, _Buckets]:
    uses: dict[str, list[list[Term]]] = defaultdict(list)
    for term in (*shown, *filters):
        for chain in _chains(term):
            uses[chain[0].text].append(chain)
    grouped, ways = {name for term in shown for name in term.columns}, {}
    for name, chains in uses.items():
        own = _buckets(columns[name], chains, session)
        has_one_use = len(set(map(_is_compared, chains))) == 1 and all(len(chain) > 1 for chain in chains)
        if leanest and columns[name].is_numeric and has_one_use:
            own = own[-1:]
        ways[name] = own if name in grouped else [*own, (None, UNFILTERED_WORTH)]
    return ways


def _groupings(ways: Mapping[str, _Buckets], columns: Mapping[str, Column]) -> tuple[tuple[str, float], ...]:
    options, names = [], sorted(ways)
    for each in islice(product(*map(ways.__getitem__, names)), 50 * MOST_OPTIONS):
        axes = zip(names, (bucket for bucket, _ in each), strict=True)
        text = ",".join(
            quoted(name) + f"={bucket}" * bool(bucket) for name, bucket in axes if bucket is not None
        )
        with suppress(CubeError):
            read_grouping(text, list(columns.values()), "")
            options.append((text, round(prod(worth for _, worth in each), 3)))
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
    if phased := phased_bucket(column, chains, session):
        return [(phased, 1.0), *[("day", COARSER_WORTH)] * column.is_temporal]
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
        return [(_ANY_BUCKETS, 1.0)]  # which keep NULL apart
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
