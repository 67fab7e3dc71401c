"""Which margins answer boxes that filter by certain columns, and how they combine with the density.

It is one sweep of iterative proportional fitting, on the box alone. Each factor is what a margin has in the
box, over what the density has there. Margins that share columns would correct for those twice, so what they
share is divided out again, as in a junction tree.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from duckcube.ask.margins import Margin, Source
from duckcube.ask.reach import Ruler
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
    blurred: frozenset[Ruler],
    measure: int | None,
) -> Recipe:
    """`blurred` has the axes that are too coarse for the boxes. The measure may be among `filters`."""
    margins = [source.on(filters) for source in sources if not filters.isdisjoint(source.rulers)]
    summed = None if measure in filters else measure
    # A margin's sums say nothing of a measure that filters, unless it is one of the margin's own columns.
    limiting = [
        _reading(margin, measure if measure in margin.columns else summed)
        for margin in _best(margins, measure, {*filters, measure})
    ]
    usable = [(s, filters & {j for j, ruler in s.rulers.items() if ruler not in blurred}) for s in sources]
    finest = {}
    for j in sorted(filters):
        if alone := [source.on(frozenset([j])) for source, columns in usable if j in columns]:
            finest[j] = _reading(_most_telling_first(alone, summed)[0], summed)
    joint = _best([source.on(columns) for source, columns in usable if len(columns) > 1], summed)
    powers = _powers(finest, _most_telling_first(joint, summed), summed)
    factors = {r: power for r, power in powers.items() if power and not _is_in_frame(r, frames)}
    covering = [
        r for r, power in powers.items() if power > 0 and (r.margin.columns, r.measure) == (filters, measure)
    ]
    return Recipe(filters, limiting, factors, finest, covering[0] if covering else None)


def _reading(margin: Margin, measure: int | None) -> Reading:
    return Reading(margin, measure if margin.detail(measure) else None)


def _most_telling_first(margins: Iterable[Margin], measure: int | None) -> list[Margin]:
    return sorted(
        margins, key=lambda m: (not m.detail(measure), -len(m.shape), -len(m.numbers), -m.detail(measure))
    )


def _powers(finest: Mapping[int, Reading], joint: Sequence[Margin], measure: int | None) -> Counter[Reading]:
    """Each column starts as a tree of its own, and a joint margin counts if it joins some."""
    powers, trees = Counter(finest.values()), [frozenset([j]) for j in finest]
    for margin in joint:
        if len(met := [tree for tree in trees if tree & margin.columns]) > 1:
            trees = [*(tree for tree in trees if tree not in met), frozenset().union(*met)]
            powers[own := _reading(margin, measure)] += 1
            for shared in (tree & margin.columns for tree in met):
                lesser = margin.source.on(shared) if len(shared) > 1 else finest[min(shared)].margin
                powers[_reading(lesser, own.measure)] -= 1
    return powers


def _is_in_frame(reading: Reading, frames: Sequence[Frame]) -> bool:
    """Whether it is only the counts of labels that a frame lists too."""
    first, *others = (frames[j] for j in reading.margin.columns)
    return not others and reading.measure is None and bool(first.labels) and not first.unlisted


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
