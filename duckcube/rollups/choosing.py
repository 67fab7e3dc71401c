"""Which automatic totals to keep, and in what form: those that mend the most charts for their bytes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress, product
from math import ceil
from typing import NamedTuple

import numpy as np

from duckcube.learn.budget import Allocation
from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import LOG, SKETCH, Axis, Grouping, implies
from duckcube.model.rollup import Buckets, Rollup
from duckcube.rollups.counting import regrouped
from duckcube.rollups.sizes import SizeForecast, named_bytes, with_rounded
from duckcube.values.arrays import Bools, Floats
from duckcube.values.calendar import COARSER, WEEK_AND_MONTH
from duckcube.values.column import Column
from duckcube.values.keys import has_infinite_dates

UNITS = ("minute", "hour", "day", WEEK_AND_MONTH, "month")  # of automatic totals, finest first


class LikelyChart(NamedTuple):
    """Charts that group or filter by some labels, and by a time at some unit."""

    labels: frozenset[int]
    time: int | None
    unit: str
    extremes: bool  # whether they show the least or greatest values, rather than counts and sums


class LikelyCharts:
    """The Q charts that a dashboard may ask of a table, each with its weight."""

    def __init__(self, labels: Sequence[int], times: Sequence[int], weights: Floats, is_brief: bool) -> None:
        """`weights` are the user's. A table `is_brief` if it has so few days that charts show hours."""
        units = Tuning.unit_weights | ({"hour": 1.0} if is_brief else {})
        weighed: dict[LikelyChart, float] = {}
        for count, (alone, in_time) in enumerate(Tuning.question_weights):
            sets = list(combinations(labels, count))
            shares = np.array([np.prod(weights[list(each)]) for each in sets])
            for each, share in zip(map(frozenset, sets), shares / shares.sum(), strict=True):
                weighed[LikelyChart(each, None, "", False)] = share * alone
                weighed[LikelyChart(each, None, "", True)] = share * Tuning.extremes_weight * (count == 1)
                for rank, time in enumerate(times):
                    own = share * in_time / (1 + 2 * rank)
                    weighed |= {LikelyChart(each, time, unit, False): own * w for unit, w in units.items()}
                    if not count:
                        weighed[LikelyChart(each, time, "day", True)] = own * Tuning.daily_extremes_weight
        self.asked = [question for question, weight in weighed.items() if weight]
        self.weights = np.array([weighed[question] for question in self.asked])
        self.of_extremes = np.array([question.extremes for question in self.asked], dtype=bool)
        # Counts alone say which pairs of labels exist, which a density is worst at.
        of_pairs = [len(question.labels) > 1 and question.time is None for question in self.asked]
        self.counts_worth = np.where(of_pairs, Tuning.pair_counts_worth, Tuning.counts_worth)

    def served_by(self, grouping: Grouping, columns: Sequence[Column]) -> Floats:
        """(Q,) 1 for the questions that a grouping covers, and less where its buckets are too coarse."""
        buckets = {axis.column: axis.bucket for axis in grouping}

        def served(question: LikelyChart) -> float:
            if not question.labels <= buckets.keys() or question.time not in (None, *buckets):
                return 0.0
            unit = "" if question.time is None else buckets[question.time]
            if not unit or question.unit in (unit, *COARSER.get(unit, ())):
                return 1.0
            return Tuning.coarser_worth.get(unit, 0.0) * (question.unit in ("day", "week"))

        return np.array(list(map(served, self.asked)))


@dataclass(frozen=True)
class CostedRollup:
    """One form in which a rollup could be kept, with its bytes and its worth to the likely charts."""

    source: Rollup  # by the same columns and units, with all that is known
    listed: Sequence[Bools]  # on each axis, the buckets that stay apart
    measures: tuple[int, ...]
    to_round: frozenset[int]
    extremes: bool
    bytes: float
    worth: Floats  # (Q,) from 0 to 1: how well it answers each question

    @property
    def grouping(self) -> Grouping:
        def axis(own: Axis, buckets: Buckets, listed: Bools) -> Axis:
            kept = (label for label in compress(buckets.labels, listed[1:]) if label is not None)
            return own if listed.all() else replace(own, only=frozenset(kept))

        return tuple(map(axis, self.source.grouping, self.source.groups.buckets, self.listed))

    def taken(self, columns: Sequence[Column]) -> Rollup:
        rollup = regrouped(self.grouping, [self.source.keeping(self.measures, self.extremes)], columns)
        return with_rounded(rollup, self.to_round)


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
    axes = [(axis.column, axis.zone, axis.only is not None, sorted(axis.only or ())) for axis in grouping]
    return -len(grouping), units, axes


def _coarser(grouping: Grouping, columns: Sequence[Column]) -> Iterator[Grouping]:
    labels = [axis for axis in grouping if columns[axis.column].is_label]
    times = [
        (replace(axis, bucket=unit),)
        for axis in grouping
        for unit in UNITS
        if has_infinite_dates(columns[axis.column]) and unit in (axis.bucket, *COARSER.get(axis.bucket, ()))
    ]
    label_sets = [each for size in range(3) for each in combinations(labels, size)]
    return ((*some, *time) for some, time in product(label_sets, [(), *times]) if some or time)


def offers(
    source: Rollup, served: Floats, questions: LikelyCharts, measures: Mapping[int, float], room: int
) -> Iterator[CostedRollup]:
    """`served` is for the source's grouping, and `measures` are those that matter, each with its weight."""
    forecast, known = SizeForecast(source), [j for j in measures if j in source.sums]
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
        apart = np.all([own[index] for own, index in zip(listed, source.groups.index, strict=True)], axis=0)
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
            yield CostedRollup(source, listed, kept, to_round, extremes, float(size), worth)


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
            is_listed = [label is not None for label in buckets.labels]
            rows = np.bincount(index, source.n, len(buckets))[1:] * is_listed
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


def by_importance(positions: Sequence[int], allocation: Allocation) -> list[int]:
    """The default measure, then by the user's weights, and then in the table's order."""
    settings, columns = allocation.settings, allocation.columns
    weights = settings.weight_of(columns)
    return sorted(positions, key=lambda j: (columns[j].name != settings.measure, -weights[j], j))


def is_plain_source(rollup: Rollup) -> bool:
    """Whether automatic ones may be made from it. A query's own may have buckets that charts have not."""
    buckets = (axis.bucket for axis in rollup.grouping)
    is_odd = any(own in (LOG, SKETCH) or "@" in own for own in buckets)
    return not (is_odd or (rollup.named and rollup.outline.groups > Tuning.merged_groups))


def choose(held: Sequence[Rollup], allocation: Allocation) -> list[CostedRollup]:
    """Beside the named ones among the rollups that are held, from what all of them know."""
    columns, room, named = allocation.columns, allocation.room, [rollup for rollup in held if rollup.named]
    taken = named_bytes(named, allocation)
    # A model for known queries has better uses for its bytes than other charts.
    together = Tuning.totals_share if allocation.settings.candidates else Tuning.named_totals_share
    most = min(Tuning.totals_share * room, together * room - taken)
    if most <= 0 or not (found := sources(list(filter(is_plain_source, held)), columns)):
        return []
    grouped = by_importance(sorted({axis.column for own in found for axis in own.grouping}), allocation)
    labels = [j for j in grouped if columns[j].is_label]
    times = [j for j in grouped if not columns[j].is_label]
    weights = allocation.settings.weight_of(columns)
    questions = LikelyCharts(labels, times, weights, _is_brief(found, columns))
    summed = by_importance(sorted({j for source in found for j in source.sums}), allocation)
    favour = {allocation.settings.measure: Tuning.default_measure_weight}
    measures = {j: weights[j] * favour.get(columns[j].name, 1) for j in summed[: Tuning.totalled_measures]}
    known = np.zeros(len(questions.asked))
    for rollup in named:
        known = np.maximum(known, questions.served_by(rollup.grouping, columns) * ~questions.of_extremes)
    offered = [
        offer
        for source in found
        for offer in offers(source, questions.served_by(source.grouping, columns), questions, measures, room)
        if offer.bytes <= most
    ]
    if not offered:
        return []
    mended = np.maximum(np.array([offer.worth for offer in offered]) - known, 0)
    gains = mended * questions.weights / Tuning.chart_weight
    sizes = np.array([offer.bytes for offer in offered])
    least_gain = float(np.interp(room, *Tuning.least_chart_gain))
    return [offered[place] for place in best_for_bytes(gains, sizes / room, most / room, least_gain)]


def _is_brief(found: Sequence[Rollup], columns: Sequence[Column]) -> bool:
    """Whether nearly all rows lie in a few days. Stray dates are common."""
    by_day = (own for own in found if [axis.bucket for axis in own.grouping] == ["day"])
    daily = (own.n for own in by_day if has_infinite_dates(columns[own.grouping[0].column]))
    return any(np.sort(n)[-Tuning.brief_days :].sum() >= 0.99 * n.sum() for n in daily)


def best_for_bytes(gains: Floats, shares: Floats, most: float, least_gain: float) -> list[int]:
    """Greedily, by gain for each byte. `gains` (O, Q) do not add up: a question takes its best offer."""
    chosen: list[int] = []
    while True:
        reached = gains[chosen].max(axis=0, initial=0.0)
        gain = np.maximum(gains - reached, 0).sum(axis=1)
        # An offer frees the bytes of any chosen one that it beats wherever that one is best.
        leads = [(gains[place] >= reached) & (reached > 0) for place in chosen]
        beats = [(gains[:, own] >= reached[own]).all(axis=1) for own in leads]
        replaces = np.array(beats).reshape(-1, len(gains))
        cost = shares - shares[chosen] @ replaces
        able = (gain > 1e-9) & (cost <= most - shares[chosen].sum()) & (gain >= least_gain * cost)
        if not able.any():
            return chosen
        best = int(np.argmax(np.where(able, gain / np.maximum(cost, 1e-6), -1)))
        chosen = [*(place for place, goes in zip(chosen, replaces[:, best], strict=True) if not goes), best]
