"""Which margins answer boxes that filter by certain columns, and how they combine with the density.

It is one sweep of iterative proportional fitting, on the box alone. Each factor is what a margin has in the
box, over what the density has there. Margins that share columns would correct for those twice, so what they
share is divided out again, as in a junction tree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from duckcube.ask.margins import Margin, Source
from duckcube.model.frame import Frame
from duckcube.model.grouping import implies


class Reading(NamedTuple):
    margin: Margin
    measure: int | None  # if its sums are read too


class Recipe(NamedTuple):
    filters: frozenset[int]
    limiting: list[Reading]  # that bound the answer
    factors: dict[Reading, int]  # each with its power
    # By column, the margin on it alone that shares out cut buckets.
    finest: Mapping[int, Reading]
    covering: Reading | None  # that needs no density at all

    def sharing(self, reading: Reading, column: int) -> tuple[Reading, Reading]:
        """What shares out a margin's cut buckets: the finest margin on that column alone, and its own."""
        finest, measure = self.finest[column]
        measure = None if reading.measure is None else measure
        return Reading(finest, measure), Reading(reading.margin.source.on(frozenset([column])), measure)


def recipe(
    sources: Sequence[Source],
    frames: Sequence[Frame],
    filters: frozenset[int],
    blurred: Sequence[frozenset[int]],
    measure: int | None,
) -> Recipe:
    """`blurred` has the columns that each source is too coarse for. The measure may be among `filters`."""
    whole = [source.on(filters) for source in sources if not filters.isdisjoint(source.rulers)]
    limiting = [
        Reading(
            margin,
            measure
            if margin.detail(measure) and (measure in margin.columns or measure not in filters)
            else None,
        )
        for margin in _best(whole, measure, {*filters, measure})
    ]
    summed = None if measure in filters else measure
    usable = [
        (source, filters.intersection(source.rulers) - own)
        for source, own in zip(sources, blurred, strict=True)
    ]

    def read(margin: Margin, of: int | None) -> Reading:
        return Reading(margin, of if margin.detail(of) else None)

    def telling_first(margins: Iterable[Margin]) -> list[Margin]:
        return sorted(
            margins,
            key=lambda m: (-bool(m.detail(summed)), -len(m.shape), -len(m.numbers), -m.detail(summed)),
        )

    finest = {}
    for j in sorted(filters):
        if alone := telling_first(source.on(frozenset([j])) for source, columns in usable if j in columns):
            finest[j] = read(alone[0], summed)
    powers = Counter(finest.values())
    trees = [frozenset([j]) for j in finest]
    joint = telling_first(
        _best([source.on(columns) for source, columns in usable if len(columns) > 1], summed)
    )
    for margin in joint:
        if len(met := [tree for tree in trees if tree & margin.columns]) > 1:
            trees = [*(tree for tree in trees if tree not in met), frozenset().union(*met)]
            powers[own := read(margin, summed)] += 1
            for shared in (tree & margin.columns for tree in met):
                powers[
                    read(
                        margin.source.on(shared) if len(shared) > 1 else finest[min(shared)].margin,
                        own.measure,
                    )
                ] -= 1

    def tells(reading: Reading) -> bool:
        """A frame has the counts of its listed labels too."""
        first = frames[min(reading.margin.columns)]
        return (
            len(reading.margin.shape) > 1
            or reading.measure is not None
            or not first.labels
            or bool(first.unlisted)
        )

    factors = {reading: power for reading, power in powers.items() if power and tells(reading)}
    covering = next(
        (
            r
            for r, power in powers.items()
            if power > 0 and (r.margin.columns, r.measure) == (filters, measure)
        ),
        None,
    )
    return Recipe(filters, limiting, factors, finest, covering)


def _best(
    margins: Sequence[Margin], measure: int | None, extremes: Iterable[int | None] = ()
) -> list[Margin]:
    """Without those that another says all of: by its buckets, the measure's sums, and these extremes."""

    def says_all_of(one: Margin, other: Margin) -> bool:
        has_more = all(one.has_extremes(j) >= other.has_extremes(j) for j in extremes)
        return (
            has_more
            and one.detail(measure) >= other.detail(measure)
            and implies(one.grouping, other.grouping)
        )

    kept: list[Margin] = []
    for margin in margins:
        if not any(says_all_of(other, margin) for other in kept):
            kept = [*(other for other in kept if not says_all_of(margin, other)), margin]
    return kept
