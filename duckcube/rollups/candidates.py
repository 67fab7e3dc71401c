"""The totals that a fit's queries would like: which are worth counting, and which of those are then kept.

A query has a candidate for each set of its aggregates that one rollup could serve. A candidate has options,
from the grouping that answers exactly down to those that only help.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np

from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import LOG, SKETCH, Axis, Grouping, implies, read_grouping
from duckcube.model.part import Part
from duckcube.model.queries import CLOSE_WORTH, RollupCandidate, candidates_in
from duckcube.model.rollup import Figure, FigureKind, Rollup
from duckcube.model.settings import QUERIES_BUDGET, USUAL_BUDGET
from duckcube.model.sketch import MOST_BITS
from duckcube.rollups.choosing import best_for_bytes
from duckcube.rollups.counting import RollupSpec, count_rollups, regrouped, says_all_of
from duckcube.rollups.sizes import SizeForecast, forecast_bytes, most_groups, with_rounded
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column

Options = list[tuple[RollupSpec, float]]  # what would serve one candidate, and how well, the best first


class Offer(NamedTuple):
    """A rollup that could be kept."""

    spec: RollupSpec
    to_round: Collection[int]  # the measures whose sums it rounds
    bytes: float


class CandidateForecast:
    """What each option would be of the whole source, as a sample shows."""

    def __init__(self, sample: Sample, context: FitContext) -> None:
        rows, self.context = sample.rows.take(slice(Tuning.candidate_rows)), context
        self.source_rows, self.growth = sample.source_rows, sample.source_rows / len(rows)
        self.options = _options(context.settings.candidates, context)
        wanted = _merged(spec._replace(most_groups=len(rows)) for own in self.options for spec, _ in own)
        self.held = {own.grouping: own for own in count_rollups(context.columns, wanted, rows)}

    def in_sample(self, spec: RollupSpec) -> Rollup | None:
        return _made(spec, [self.held[spec.grouping]], self.context) if spec.grouping in self.held else None

    def specs(self, taken: float) -> list[RollupSpec]:
        """To count, beside named totals of `taken` bytes."""
        if not self.context.may_grow:
            most = Tuning.most_groups if self.context.is_update else most_groups(self.context.allocation)
            able = [
                own
                for own in self.held.values()
                if self.context.is_update or len(own.n) <= self.context.allocation.room
            ]
            return [RollupSpec.of(own, most) for own in granted(able, self.context, taken, self.source_rows)]
        safe, doubtful = [], []
        for options in self.options:
            for spec, _ in options:
                most = _most_groups(spec, options, self.source_rows)
                if (share := self._share_of_limits(spec, most)) * min(self.growth, Tuning.groups_margin) <= 1:
                    safe.append(spec._replace(most_groups=Tuning.most_groups))
                    break
                doubtful += [spec._replace(most_groups=most)] * (share <= 1)
        return _merged([*self._finest(_merged(safe)), *doubtful])

    def needed_bytes(self, candidates: Sequence[RollupCandidate]) -> int:
        """For answers within 2%, whatever their literals."""
        each = (
            min((self._bytes(spec) for spec, worth in options if worth >= CLOSE_WORTH), default=0)
            for options in _options(candidates, self.context)
        )
        return ceil(sum(each))

    def _finest(self, specs: list[RollupSpec]) -> list[RollupSpec]:
        """Those from which the others can be made, since each takes a pass over the rows."""
        found: list[RollupSpec] = []
        for spec in sorted(specs, key=lambda own: -len(self.held[own.grouping].n)):
            finer = [own.grouping for own in found if implies(own.grouping, spec.grouping)]
            found = _merged([*found, spec._replace(grouping=finer[-1]) if finer else spec])
        return found

    def _share_of_limits(self, spec: RollupSpec, most: int) -> float:
        if not (own := self.held.get(spec.grouping)):
            return np.inf
        labels = (
            self._expected(np.bincount(index, own.n)) for _, buckets, index in own.axes() if buckets.labels
        )
        return max(self._expected(own.n) / most, max(labels, default=0) / Tuning.most_listed_labels)

    def _expected(self, rows: Ints | Floats) -> float:
        """The source's groups, from the sample's rows in each: by Chao's estimate of those that it lacks."""
        once, twice = np.count_nonzero(rows == 1), np.count_nonzero(rows == 2)
        return float(np.count_nonzero(rows) + min(once**2 / (2 * twice + 2), once * (self.growth - 1)))

    def _bytes(self, spec: RollupSpec) -> float:
        if not (own := self.in_sample(spec)):
            return self.source_rows * 8 * len(spec.grouping)  # its combinations are too many even to number
        growth = (groups := self._expected(own.n)) / len(own.n)
        if own.sketch:
            growth = max(
                min(self.growth, min(groups * 2**MOST_BITS, Tuning.most_registers) / len(own.sketch)), 1
            )
        return growth * forecast_bytes(own, self.context.allocation.room)


def room_for_queries(context: FitContext) -> float:
    """The bytes that their totals and top lists may take, with any named totals."""
    if context.may_grow:
        return QUERIES_BUDGET - USUAL_BUDGET
    return Tuning.candidate_share * context.allocation.room


def granted(held: Sequence[Rollup], context: FitContext, taken: float, source_rows: float) -> list[Rollup]:
    """From what the rollups that are held know, beside named totals of `taken` bytes.

    An update has candidates only if its model was kept whole. That answered them all, so all are granted.
    """
    candidates, room = _options(context.settings.candidates, context), max(context.allocation.room, 1)
    made = cache(lambda spec: _made(spec, held, context))
    offers, chosen = list(_offers(candidates, made, context, source_rows)), list[Offer]()
    most = room_for_queries(context)
    if offers and most > taken:
        gains = np.array([[_worth(offer, own) for own in candidates] for offer in offers])
        shares = np.array([offer.bytes for offer in offers]) / room
        chosen = [offers[place] for place in best_for_bytes(gains, shares, (most - taken) / room, 0.0)]
    for candidate in candidates if context.is_update else ():
        if not any(_worth(offer, candidate) for offer in chosen):
            able = (own for own in offers if _worth(own, candidate) and not own.to_round)
            chosen += sorted(able, key=lambda own: own.bytes)[:1]
    if context.may_grow:
        chosen += _quicker(chosen, offers, candidates, most - taken - sum(own.bytes for own in chosen))
    rollups = []
    for wanted in _merged(offer.spec for offer in chosen):
        alike = [offer for offer in chosen if offer.spec.grouping == wanted.grouping]
        exact = {j for offer in alike for j in offer.spec.measures if j not in offer.to_round}
        if rollup := made(wanted):
            rollups.append(with_rounded(rollup, set(wanted.measures) - exact))
    return rollups if context.may_grow else [own for own in rollups if not _is_idle(own, rollups)]


def stand_ins(outgrown: Rollup, context: FitContext) -> list[Rollup]:
    """Sketches and the like, which serve its queries in its place; none unless all of them are served."""
    found = []
    for options in _options(candidates_in(context.settings.queries), context):
        close = [spec for spec, worth in options if worth >= CLOSE_WORTH]
        if able := list(filter(None, (_made(spec, [outgrown], context) for spec in close))):
            if not (small := [own for own in able if len(own.n) <= Tuning.most_groups]):
                return []
            found.append(RollupSpec.of(small[0], 0))
    return list(filter(None, (_made(spec, [outgrown], context) for spec in _merged(found))))


def serving(candidate: RollupCandidate, part: Part, zone: str) -> Rollup | None:
    """The smallest of a part's rollups that answers within 2%, whatever the literals."""
    close = [spec for spec, worth in read_candidate(candidate, part.columns, zone) if worth >= CLOSE_WORTH]
    kind: FigureKind = "squares" if candidate.squares else "extremes" if candidate.extremes else "sum"
    able = (
        own
        for spec in close
        for own in sorted(part.rollups, key=lambda own: own.outline.groups)
        if implies(own.grouping, spec.grouping)
        and all(own.outline.knows(Figure(kind, j)) for j in spec.measures)
    )
    return next(able, None)


def _offers(
    candidates: Sequence[Options],
    made: Callable[[RollupSpec], Rollup | None],
    context: FitContext,
    rows: float,
) -> Iterator[Offer]:
    most: dict[RollupSpec, int] = {}
    for options in candidates:
        most |= {spec: max(most.get(spec, 0), _most_groups(spec, options, rows)) for spec, _ in options}
    for spec in most:
        if not (rollup := made(spec)):
            continue
        labels = max(len(buckets.labels) for buckets in rollup.groups.buckets)
        if context.may_grow and (len(rollup.n) > most[spec] or labels > Tuning.most_listed_labels):
            continue
        yield Offer(spec, (), size := forecast_bytes(rollup, context.allocation.room))
        if not (context.may_grow or spec.squares):
            forecast = SizeForecast(rollup)
            if saved := {j: forecast.exact[j].sum() - own.sum() for j, own in forecast.rounded.items()}:
                yield Offer(spec, saved.keys(), size - sum(saved.values()))


def _most_groups(spec: RollupSpec, options: Options, source_rows: float) -> int:
    """Past which a fit without a budget leaves an option out."""
    most = int(min(max(Tuning.quick_share * source_rows, Tuning.quick_groups), Tuning.most_groups))
    brief = {axis for own, _ in options for axis in own.grouping if axis.bucket in (LOG, SKETCH)}
    return most if brief <= set(spec.grouping) else min(most, Tuning.most_listed_groups)


def _quicker(
    chosen: Sequence[Offer], offers: Sequence[Offer], candidates: Sequence[Options], room: float
) -> list[Offer]:
    """For each candidate that a far larger rollup serves, one of its own, which answers sooner."""
    found = list(chosen)
    for candidate in candidates:
        worth = max((_worth(own, candidate) for own in found), default=0.0)
        kept, best = (
            min(
                (own for own in each if _worth(own, candidate) >= worth),
                key=lambda own: own.bytes,
                default=None,
            )
            for each in (found, offers)
        )
        if worth and kept and best and best.bytes < min(kept.bytes / Tuning.groups_margin, room):
            found, room = [*found, best], room - best.bytes
    return found[len(chosen) :]


def _is_idle(rollup: Rollup, rollups: Sequence[Rollup]) -> bool:
    return any(own is not rollup and says_all_of(own, rollup) for own in rollups)


def read_candidate(candidate: RollupCandidate, columns: Sequence[Column], zone: str) -> Options:
    measures = tuple(j for j, column in enumerate(columns) if column.name in candidate.measures)
    spec = RollupSpec((), measures, candidate.extremes, True, 0, candidate.squares)
    return [
        (spec._replace(grouping=read_grouping(text, columns, zone)), worth)
        for text, worth in candidate.groupings
    ]


def _options(candidates: Iterable[RollupCandidate], context: FitContext) -> list[Options]:
    """Where bytes are not what stands in the way, only those that answer the query's example."""
    each = [read_candidate(own, context.columns, context.zone) for own in candidates]

    def demands(option: RollupSpec) -> list[Axis | int]:
        """It is answered however a number is cut, but not without any other axis."""
        return [axis.column if context.columns[axis.column].is_numeric else axis for axis in option.grouping]

    if not (context.is_update or context.may_grow):
        return each
    return [
        [own for own in every if own[1] >= CLOSE_WORTH or demands(own[0]) == demands(every[0][0])]
        for every in each
    ]


def _worth(offer: Offer, candidate: Options) -> float:
    wanted = candidate[0][0]
    worth = max((worth for each, worth in candidate if _serves(offer.spec, each)), default=0.0)
    is_as_wanted = wanted.extremes or set(wanted.measures).isdisjoint(offer.to_round)
    return worth if is_as_wanted else worth * Tuning.candidate_rounded_worth


def _serves(offer: RollupSpec, wanted: RollupSpec) -> bool:
    has_figures = offer.extremes >= wanted.extremes and offer.squares >= wanted.squares
    return (
        has_figures
        and set(wanted.measures) <= set(offer.measures)
        and implies(offer.grouping, wanted.grouping)
    )


def _merged(specs: Iterable[RollupSpec]) -> list[RollupSpec]:
    """One for each grouping."""
    found: dict[Grouping, RollupSpec] = {}
    for each in specs:
        other = found.get(each.grouping, each)
        found[each.grouping] = each._replace(
            measures=tuple(sorted({*each.measures, *other.measures})),
            extremes=each.extremes or other.extremes,
            squares=each.squares or other.squares,
            most_groups=max(each.most_groups, other.most_groups),
        )
    return list(found.values())


def _made(wanted: RollupSpec, held: Sequence[Rollup], context: FitContext) -> Rollup | None:
    able = [rollup for rollup in held if _serves(RollupSpec.of(rollup, 0), wanted)]
    if not able:
        return None
    source = min(able, key=lambda rollup: len(rollup.n)).keeping(
        wanted.measures, wanted.extremes, wanted.squares
    )
    is_same = source.grouping == wanted.grouping
    return replace(source if is_same else regrouped(wanted.grouping, [source], context.columns), named=True)
