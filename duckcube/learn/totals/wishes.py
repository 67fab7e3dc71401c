"""The totals that a user's queries would like: those that answer the most of them for their bytes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.totals.choose import best_for_bytes
from duckcube.learn.totals.forecast import Forecast
from duckcube.learn.totals.regroup import regrouped, says_all_of
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Grouping, implies, read_grouping
from duckcube.model.rollup import Rollup
from duckcube.values.rows import Rows


def plan_wishes(sample: Rows, allocation: Allocation, zone: str, taken: float) -> list[Rollup]:
    """As they are in a sample, beside named totals of `taken` bytes."""
    rows, wanted = (
        sample.take(slice(Tuning.wished_rows)),
        [each for own in _options(allocation, zone) for each, _ in own],
    )
    tried = [each._replace(most_groups=min(len(rows), allocation.room)) for each in _merged(wanted)]
    return granted(
        count_totals(TotalsPlan.of(allocation.columns, tried, rows), rows), allocation, zone, taken
    )


def granted(held: Sequence[Rollup], allocation: Allocation, zone: str, taken: float) -> list[Rollup]:
    """From what the rollups that are held know. An update has no wishes, and keeps those it can."""
    most, options = Tuning.wished_share * allocation.room - taken, _options(allocation, zone)
    if not options:
        return _smallest(held, Tuning.named_totals_share * allocation.room - taken, allocation.room)
    made = {
        each: own
        for each in dict.fromkeys(each for own in options for each, _ in own)
        if (own := _made(each, held, allocation))
    }
    if not made or most <= 0:
        return []
    gains = np.array(
        [
            [max((worth for each, worth in own if _serves(offer, each)), default=0.0) for own in options]
            for offer in made
        ]
    )
    sizes = np.array([Forecast(rollup).as_it_is(allocation.room) for rollup in made.values()])
    chosen = [
        list(made)[place]
        for place in best_for_bytes(gains, sizes / allocation.room, most / allocation.room, 0.0)
    ]
    rollups = [own for each in _merged(chosen) if (own := _made(each, held, allocation))]
    return [
        own for own in rollups if not any(other is not own and says_all_of(other, own) for other in rollups)
    ]


def _smallest(held: Sequence[Rollup], most: float, room: int) -> list[Rollup]:
    """As many as fit in so many bytes."""
    sizes = np.array([Forecast(rollup).as_it_is(room) for rollup in held])
    order = np.argsort(sizes, kind="stable")
    return [held[place] for place in np.sort(order[np.cumsum(sizes[order]) <= most])]


def _options(allocation: Allocation, zone: str) -> list[list[tuple[Counting, float]]]:
    """For each wish, what would serve it, and how well."""
    columns = allocation.columns
    positions = {column.name: j for j, column in enumerate(columns)}
    return [
        [
            (
                Counting(
                    read_grouping(text, columns, zone),
                    tuple(positions[name] for name in wish.measures),
                    wish.extremes,
                    True,
                    0,
                ),
                worth,
            )
            for text, worth in wish.groupings
        ]
        for wish in allocation.settings.wishes
    ]


def _serves(offer: Counting, wanted: Counting) -> bool:
    has_more = set(wanted.measures) <= set(offer.measures) and offer.extremes >= wanted.extremes
    return has_more and implies(offer.grouping, wanted.grouping)


def _merged(countings: Sequence[Counting]) -> list[Counting]:
    """One for each grouping."""
    found: dict[Grouping, Counting] = {}
    for each in countings:
        other = found.get(each.grouping, each)
        found[each.grouping] = each._replace(
            measures=tuple(sorted({*each.measures, *other.measures})),
            extremes=each.extremes or other.extremes,
        )
    return list(found.values())


def _made(wanted: Counting, held: Sequence[Rollup], allocation: Allocation) -> Rollup | None:
    able = [rollup for rollup in held if _serves(Counting.of(rollup, 0), wanted)]
    if not able:
        return None
    source = min(able, key=lambda rollup: len(rollup.n)).keeping(wanted.measures, wanted.extremes)
    return replace(regrouped(wanted.grouping, [source], allocation.columns), named=True)
