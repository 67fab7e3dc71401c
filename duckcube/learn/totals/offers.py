"""Every form in which automatic totals could be kept, with its bytes and its worth."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import ceil

import numpy as np

from duckcube.learn.totals.forecast import Forecast
from duckcube.learn.totals.questions import Questions
from duckcube.learn.totals.regroup import regrouped
from duckcube.learn.totals.rounding import rounded
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Axis, Grouping, implies
from duckcube.model.rollup import Rollup
from duckcube.values.arrays import Bools, Floats
from duckcube.values.calendar import COARSER, WEEK_AND_MONTH
from duckcube.values.column import TIME_TYPES, Column

UNITS = ("minute", "hour", "day", WEEK_AND_MONTH, "month")  # of automatic totals, finest first


@dataclass(frozen=True)
class Offer:
    source: Rollup  # by the same columns and units, with all that is known
    listed: Sequence[Bools]  # on each axis, the buckets that stay apart
    measures: tuple[int, ...]
    to_round: frozenset[int]
    extremes: bool
    bytes: float
    worth: Floats  # (Q,) from 0 to 1: how well it answers each question

    @property
    def grouping(self) -> Grouping:
        def axis(own: Axis, labels: tuple[str | None, ...], listed: Bools) -> Axis:
            kept = (
                label for label, stays in zip(labels, listed[1:], strict=False) if stays and label is not None
            )
            return own if listed.all() else replace(own, only=frozenset(kept))

        labels = [buckets.labels for buckets in self.source.groups.buckets]
        return tuple(map(axis, self.source.grouping, labels, self.listed))

    def taken(self, columns: Sequence[Column]) -> Rollup:
        rollup = regrouped(self.grouping, [self.source.keeping(self.measures, self.extremes)], columns)
        line = rollup.groups.line
        return replace(
            rollup, sums={j: rounded(s, line) if j in self.to_round else s for j, s in rollup.sums.items()}
        )


def has_dates(column: Column) -> bool:
    return column.is_temporal and column.sql_type not in TIME_TYPES


def sources(held: Sequence[Rollup], columns: Sequence[Column]) -> list[Rollup]:
    """By up to two labels and a time, at each unit: the best that some rollups know."""
    wanted = {grouping for rollup in held for grouping in _coarser(rollup.grouping, columns)}
    found: list[Rollup] = []
    for grouping in sorted(wanted, key=_finest_first):
        # It is quickest from the smallest, which is mostly one that was just made.
        able = sorted((r for r in (*held, *found) if implies(r.grouping, grouping)), key=lambda r: len(r.n))
        made: list[Rollup] = []
        for rollup in sorted(able, key=_detail, reverse=True):
            if not any(all(map(int.__ge__, _detail(own), _detail(rollup))) for own in made):
                made.append(regrouped(grouping, [rollup], columns))
        found += [r if len(grouping) == 1 else replace(r.keeping(list(r.sums), False)) for r in made[:2]]
    return found


def _detail(rollup: Rollup) -> tuple[int, int, int]:
    sums = rollup.sums.values()
    return len(sums), sum(s.step is None for s in sums), sum(s.extremes is not None for s in sums)


def _finest_first(grouping: Grouping) -> tuple[object, ...]:
    units = [UNITS.index(axis.bucket) for axis in grouping if axis.bucket]
    return (
        -len(grouping),
        units,
        [(a.column, a.zone, a.only is not None, sorted(a.only or ())) for a in grouping],
    )


def _coarser(grouping: Grouping, columns: Sequence[Column]) -> Iterator[Grouping]:
    labels = [axis for axis in grouping if columns[axis.column].is_label]
    times = [
        (replace(axis, bucket=unit),)
        for axis in grouping
        for unit in UNITS
        if has_dates(columns[axis.column]) and unit in (axis.bucket, *COARSER.get(axis.bucket, ()))
    ]
    for some, time in product(
        [each for size in range(3) for each in combinations(labels, size)], [(), *times]
    ):
        if some or time:
            yield (*some, *time)


def offers(
    source: Rollup, served: Floats, questions: Questions, measures: Mapping[int, float], room: int
) -> Iterator[Offer]:
    """`served` is for the source's grouping, and `measures` are those that matter, each with its weight."""
    forecast, known = Forecast(source), [j for j in measures if j in source.sums]
    cheapest = forecast.exact | forecast.rounded
    known.sort(key=lambda j: cheapest[j].sum() / measures[j])
    details = {(tuple(known[: ceil(len(known) * thirds / 3)]), True, False) for thirds in range(4)}
    if all(source.sums[j].step is None for j in known):
        details.add((tuple(known), False, False))
    if all(source.sums[j].extremes is not None for j in known):
        details |= {(kept, rounding, True) for kept, rounding, _ in details if len(kept) == len(known) > 0}
    costs = {detail: forecast.of_groups(*detail) for detail in sorted(details)}
    groups = _groups_if_all_were_listed(source)
    for listed in _listings(source):
        apart = np.logical_and.reduce(
            [own[index] for own, index in zip(listed, source.groups.index, strict=True)]
        )
        shared = min(forecast.shared_groups(listed), len(apart) - int(apart.sum()))
        apart = _without_others(source, apart)
        of_axes, share = forecast.of_axes(listed, room), source.n @ apart / source.n.sum()
        for (kept, rounding, extremes), cost in costs.items():
            to_round = frozenset(j for j in kept if rounding and j in forecast.rounded)
            rows = 1 + len(listed) + len(kept) * (1 + 2 * extremes)
            size = cost @ apart * (1 + shared / max(apart.sum(), 1)) + of_axes + Tuning.total_row_bytes * rows
            # A chart of extremes shows a small group as large as any.
            shares = np.where(questions.of_extremes, apart.sum() / groups * extremes, share)
            of_sums = _sums_worth(measures, kept, to_round)
            worth = served * shares * (questions.counts_worth + (1 - questions.counts_worth) * of_sums)
            yield Offer(source, listed, kept, to_round, extremes, float(size), worth)


def _sums_worth(measures: Mapping[int, float], kept: Sequence[int], to_round: frozenset[int]) -> float:
    """From 0 to 1."""
    worth = sum(measures[j] * (Tuning.rounded_worth if j in to_round else 1) for j in kept)
    return worth / sum(measures.values()) if measures else 1.0


def _listings(source: Rollup) -> Iterator[list[Bools]]:
    """The commonest labels, in several numbers, and then all of them."""
    ranks = []
    for buckets, index in zip(source.groups.buckets, source.groups.index, strict=True):
        rank = np.zeros(len(buckets), dtype=np.intp)
        if buckets.labels:
            rows = np.bincount(index, source.n, len(buckets))[1:] * [
                label is not None for label in buckets.labels
            ]
            rank[1:] = np.argsort(np.argsort(-rows, kind="stable"))
        ranks.append(rank)
    most = max(int(rank.max()) + 1 for rank in ranks)
    for labels in [*(labels for labels in Tuning.listed_labels if 1.5 * labels < most), most]:
        yield [rank < labels for rank in ranks]


def _groups_if_all_were_listed(source: Rollup) -> float:
    listed = _without_others(source, np.ones(len(source.n), dtype=bool))
    rarest = source.n[listed].min(initial=source.n.sum())
    return float(listed.sum() + source.n[~listed].sum() / max(Tuning.unlisted_rows * rarest, 1))


def _without_others(source: Rollup, groups: Bools) -> Bools:
    """Less those in a bucket of unlisted labels."""
    for buckets, index in zip(source.groups.buckets, source.groups.index, strict=True):
        if None in buckets.labels[-1:]:
            groups = groups & (index < len(buckets) - 1)
    return groups
