"""The totals that a user's queries would like: those that answer the most of them for their bytes."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.context import FitContext
from duckcube.learn.totals.choose import best_for_bytes
from duckcube.learn.totals.forecast import Forecast
from duckcube.learn.totals.regroup import regrouped, says_all_of
from duckcube.learn.totals.rounding import rounded
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Axis, Grouping, implies, read_grouping
from duckcube.model.rollup import Rollup
from duckcube.values.rows import Rows

Options = list[tuple[Counting, float]]  # what would serve one wish, and how well


def plan_wishes(sample: Rows, context: FitContext, taken: float) -> list[Rollup]:
    """As they are in a sample, beside named totals of `taken` bytes."""
    rows = sample.take(slice(Tuning.wished_rows))
    wanted = _merged(each for own in _options(context) for each, _ in own)
    most = len(rows) if context.is_update else min(len(rows), context.allocation.room)
    tried = [each._replace(most_groups=most) for each in wanted]
    return granted(count_totals(TotalsPlan.of(context.columns, tried, rows), rows), context, taken)


def granted(held: Sequence[Rollup], context: FitContext, taken: float) -> list[Rollup]:
    """From what the rollups that are held know.

    An update has wishes only if its model was kept whole. That answered them all, so all are granted.
    """
    allocation, wishes, room = context.allocation, _options(context), max(context.allocation.room, 1)
    offers: list[tuple[Counting, Collection[int], float]] = []  # with the sums to round, and the bytes
    for wanted in dict.fromkeys(each for own in wishes for each, _ in own):
        if rollup := _made(wanted, held, allocation):
            forecast = Forecast(rollup)
            offers.append((wanted, (), size := forecast.as_it_is(room)))
            saved = {j: forecast.exact[j].sum() - own.sum() for j, own in forecast.rounded.items()}
            if saved and not context.may_grow:
                offers.append((wanted, saved.keys(), size - sum(saved.values())))
    chosen = []
    if offers and (most := Tuning.wished_share - taken / room) > 0:
        gains = [[_worth(offer, own, to_round) for own in wishes] for offer, to_round, _ in offers]
        shares = np.array([size for *_, size in offers]) / room
        chosen = [offers[place] for place in best_for_bytes(np.array(gains), shares, most, 0.0)]
    for wish in wishes if context.is_update else ():
        if not any(_worth(offer, wish, ()) for offer, *_ in chosen):
            chosen += sorted((own for own in offers if _worth(own[0], wish, ())), key=lambda own: own[2])[:1]
    rollups = []
    for wanted in _merged(offer for offer, *_ in chosen):
        alike = [(offer, to_round) for offer, to_round, _ in chosen if offer.grouping == wanted.grouping]
        exact = {j for offer, to_round in alike for j in offer.measures if j not in to_round}
        if rollup := _made(wanted, held, allocation):
            rollups.append(with_rounded(rollup, set(wanted.measures) - exact))
    return [own for own in rollups if not any(each is not own and says_all_of(each, own) for each in rollups)]


def _options(context: FitContext) -> list[Options]:
    columns, found = context.columns, []
    positions = {column.name: j for j, column in enumerate(columns)}

    def demands(option: Counting) -> list[Axis | int]:
        """A query's example is answered however a number is cut, but not without any other axis."""
        return [axis.column if columns[axis.column].is_numeric else axis for axis in option.grouping]

    for groupings, names, extremes in context.settings.wishes:
        measures = tuple(positions[name] for name in names)
        options = [
            (Counting(read_grouping(text, columns, context.zone), measures, extremes, True, 0), worth)
            for text, worth in groupings
        ]
        best = demands(options[0][0])
        found.append([own for own in options if not context.is_update or demands(own[0]) == best])
    return found


def _worth(offer: Counting, wish: Options, to_round: Collection[int]) -> float:
    wanted = wish[0][0]
    worth = max((worth for each, worth in wish if _serves(offer, each)), default=0.0)
    return (
        worth
        if wanted.extremes or set(wanted.measures).isdisjoint(to_round)
        else worth * Tuning.wished_rounded_worth
    )


def _serves(offer: Counting, wanted: Counting) -> bool:
    has_more = set(wanted.measures) <= set(offer.measures) and offer.extremes >= wanted.extremes
    return has_more and implies(offer.grouping, wanted.grouping)


def _merged(countings: Iterable[Counting]) -> list[Counting]:
    """One for each grouping."""
    found: dict[Grouping, Counting] = {}
    for each in countings:
        other = found.get(each.grouping, each)
        measures = tuple(sorted({*each.measures, *other.measures}))
        found[each.grouping] = each._replace(measures=measures, extremes=each.extremes or other.extremes)
    return list(found.values())


def _made(wanted: Counting, held: Sequence[Rollup], allocation: Allocation) -> Rollup | None:
    able = [rollup for rollup in held if _serves(Counting.of(rollup, 0), wanted)]
    if not able:
        return None
    source = min(able, key=lambda rollup: len(rollup.n)).keeping(wanted.measures, wanted.extremes)
    return replace(regrouped(wanted.grouping, [source], allocation.columns), named=True)


def with_rounded(rollup: Rollup, measures: Collection[int] = ()) -> Rollup:
    """These measures' sums, and any that were rounded before more rows joined them."""
    line = rollup.groups.line
    sums = {
        j: rounded(own, line) if j in measures or own.step is not None else own
        for j, own in rollup.sums.items()
    }
    return replace(rollup, sums=sums)
