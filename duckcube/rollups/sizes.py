"""The bytes that a rollup would take, without writing it; and rounded sums, which take a quarter of them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from duckcube.learn.binning import label_bytes
from duckcube.learn.budget import Allocation
from duckcube.learn.tuning import Tuning
from duckcube.model.rollup import Rollup, Sums
from duckcube.rollups.codec import KEPT_BITS, LARGEST_LEVEL, SUM_TOLERANCE, as_decimals, exponent_of, step_of
from duckcube.values.arrays import Bools, Floats, Ints

_FINEST_STEP = 1e-290  # so that dividing by one is safe
_FINER = 16  # times, at most, for a line that hardly varies
_ON_STEP = 1e-6  # of a step: nearer than this, a sum was rounded already
_RANK_BYTES = 0.35  # the entropy of a full register's rank
_forecasts = WeakKeyDictionary[Rollup, dict[int, float]]()  # by room
_TRIED_NUMBERS = 64  # in which the decimals of a measure are looked for


def rounded(sums: Sums, line: Ints) -> Sums:
    """Each to a multiple of its line's step times the root of its rows, as its chance error grows."""
    step = steps(sums, line)
    unit = step * np.sqrt(np.maximum(sums.valued, 1))
    total = np.rint(sums.total / unit) * unit
    roundings = np.maximum(np.ceil(2 * (sums.slack + np.abs(total - sums.total)) / unit - _ON_STEP), 1)
    return replace(sums, total=total, slack=roundings * unit / 2 * (sums.valued > 0), step=step)


def with_rounded(rollup: Rollup, measures: Collection[int] = ()) -> Rollup:
    """These measures' sums, and any that were rounded before more rows joined them."""
    line, sums = rollup.groups.line, rollup.sums
    chosen = [j for j, own in sums.items() if j in measures or own.step is not None]
    return replace(rollup, sums=sums | {j: rounded(sums[j], line) for j in chosen}) if chosen else rollup


def steps(sums: Sums, line: Ints) -> Floats:
    """(G,) alike along a line. Rounding is off by a quarter of a step on average."""
    weight, means = np.sqrt(sums.valued), sums.total / np.maximum(sums.valued, 1)
    starts = np.flatnonzero(np.diff(line, prepend=-1))
    some = means[sums.valued > 0]
    some = some[:: len(some) // 500 + 1] if len(some) else np.zeros(1)
    with np.errstate(all="ignore"):
        size = _without_far_ones(means, some) * sums.valued
        # A large group's must stay well under its chance error, which is about what the density makes of it.
        relative = min(4 * Tuning.rounding / weight.sum(), Tuning.largest_step / sums.valued.sum())
        # A chart of values that hardly vary, such as air pressure, is about how they do.
        centre = np.median(some)
        spread = np.mean(_without_far_ones(means - centre, some - centre) * weight)
        own = 4 * Tuning.line_rounding * np.add.reduceat(size, starts) / np.add.reduceat(weight, starts)
        overall = np.nan_to_num(min(size.sum() * relative, Tuning.spread_rounding * spread))
        wanted = np.fmin(np.where(own > 0, own, np.nan), overall)
        # A step wider than the line's own spread would round all its sums the same way.
        centres = np.add.reduceat(sums.total, starts) / np.add.reduceat(sums.valued, starts)
        distances = np.add.reduceat(np.abs(means - centres[line]) * weight, starts)
        varying = distances / np.add.reduceat(weight > 0, starts, dtype=float)
        wanted = np.fmin(wanted, np.maximum(Tuning.line_spread_rounding * varying, wanted / _FINER))
    largest = np.maximum.reduceat(np.abs(means) * weight, starts)
    finest = np.maximum(largest * (4 / LARGEST_LEVEL), _FINEST_STEP)
    wanted = step_of(exponent_of(np.maximum(wanted, finest)))
    if sums.step is not None:  # another step would round the same sums again
        old = np.maximum.reduceat(sums.step, starts)
        wanted = np.where((old >= np.maximum(wanted / 2, finest / 2)) & (old <= 4 * wanted), old, wanted)
    return np.asarray(wanted[line])


def _without_far_ones(values: Floats, some: Floats) -> Floats:
    """Their sizes, held to that of the 99th percentile of some of them."""
    return np.minimum(np.abs(values), np.sort(np.abs(some))[int(0.99 * len(some))] or np.inf)


class SizeForecast:
    """Bytes are given for each of a rollup's G groups, so that those of any of its labels can be added up."""

    def __init__(self, rollup: Rollup) -> None:
        self.rollup, self.line = rollup, rollup.groups.line
        self.begins_line = np.diff(self.line, prepend=-1) > 0

    @cached_property
    def counts(self) -> Floats:
        gaps = np.diff(self.rollup.groups.numbers, prepend=-1) - 1.0
        return _bytes(gaps) + self._coded(self.rollup.n.astype(float), np.ones(len(gaps)))

    @cached_property
    def exact(self) -> dict[int, Floats]:
        """By measure, for those that are still exact."""
        return {
            j: self._numbers(sums.total, sums.valued.astype(float), SUM_TOLERANCE) + self._missing(sums)
            for j, sums in self.rollup.sums.items()
            if sums.step is None
        }

    @cached_property
    def rounded(self) -> dict[int, Floats]:
        """By measure, for those that gain by it or have no choice."""
        found = {}
        for j, sums in self.rollup.sums.items():
            weight = np.sqrt(sums.valued)
            own = self._coded(sums.total / steps(sums, self.line) / np.maximum(weight, 1), weight)
            own += self._missing(sums) + self.begins_line
            if j not in self.exact or own.sum() < Tuning.rounded_bytes * self.exact[j].sum():
                found[j] = own
        return found

    @cached_property
    def extremes(self) -> dict[int, Floats]:
        def of_ends(ends: Floats) -> Floats:
            return self._numbers(np.nan_to_num(ends, posinf=0, neginf=0), np.ones(len(ends)), 0.0)

        known = {j: sums.extremes for j, sums in self.rollup.sums.items() if sums.extremes is not None}
        return {j: of_ends(least) + of_ends(greatest) for j, (least, greatest) in known.items()}

    def of_groups(self, measures: Sequence[int], rounded: bool, extremes: bool) -> Floats:
        """(G,) with these measures."""
        sums = self.exact | self.rounded if rounded else self.exact
        each = [sums[j] for j in measures] + [self.extremes[j] for j in measures if extremes]
        return sum(each, self.counts)

    def of_axes(self, listed: Sequence[Bools], room: int) -> float:
        """For the buckets that each axis lists. The text of a few labels is in the marginals already."""
        total = 0.0
        for buckets, kept in zip(self.rollup.groups.buckets, listed, strict=True):
            if buckets.labels:
                text = float(label_bytes(buckets.labels)[kept[1:]].sum())
                if text < Tuning.label_share * room / 2:
                    total += Tuning.listed_label_bytes * kept.sum()
                else:
                    total += Tuning.label_compression * text
            else:
                is_odd = np.diff(np.diff(buckets.low.astype(float), prepend=0), prepend=0) != 0
                total += Tuning.odd_bucket_bytes * is_odd.sum()
        return total

    def as_it_is(self, room: int) -> float:
        sums, listed = self.rollup.sums, [np.ones(size, dtype=bool) for size in self.rollup.groups.shape]
        each = [(self.exact if own.step is None else self.rounded)[j] for j, own in sums.items()]
        of_groups = float(sum([*each, *self.extremes.values()], self.counts).sum())
        of_groups += (KEPT_BITS / 8 + 1) * sum(
            np.count_nonzero(own.squares) for own in sums.values() if own.squares is not None
        )
        if (sketch := self.rollup.sketch) is not None:
            gaps = np.diff(sketch.places())[:: len(sketch) // 100_000 + 1] - 1.0
            of_groups += len(sketch) * (_RANK_BYTES + _bytes(gaps).sum() / max(len(gaps), 1))
        rows = 1 + len(listed) + len(sums) + 2 * len(self.extremes)
        return of_groups + self.of_axes(listed, room) + Tuning.total_row_bytes * rows

    def shared_groups(self, listed: Sequence[Bools]) -> int:
        """The most groups that have an axis's unlisted labels, which share a bucket."""
        sizes = [int(kept[1:].sum()) for kept in listed]
        return prod(size + (not kept.all()) for size, kept in zip(sizes, listed, strict=True)) - prod(sizes)

    def _missing(self, sums: Sums) -> Floats:
        return _bytes((self.rollup.n - sums.valued).astype(float))

    def _numbers(self, numbers: Floats, weight: Floats, tolerance: float) -> Floats:
        found = as_decimals(numbers[:: len(numbers) // _TRIED_NUMBERS + 1], tolerance)
        if found is None:
            return np.full(len(numbers), KEPT_BITS / 8 + 1 if tolerance else 8.0)
        return self._coded(numbers * 10 ** found[0], weight)

    def _coded(self, levels: Floats, weight: Floats) -> Floats:
        """As rollups/codec.py codes them."""
        with np.errstate(all="ignore"):
            centres = np.bincount(self.line, levels) / np.maximum(np.bincount(self.line, weight), 1)
            distances = np.rint(levels - centres[self.line] * weight)
            plain, differences = (_bytes(2 * np.abs(d)) for d in (distances, np.diff(distances, prepend=0)))
        return min(plain, differences, key=np.sum) + Tuning.line_bytes * self.begins_line


def forecast_bytes(rollup: Rollup, room: int) -> float:
    if room not in (known := _forecasts.setdefault(rollup, {})):
        known[room] = SizeForecast(rollup).as_it_is(room)
    return known[room]


def named_bytes(rollups: Sequence[Rollup], allocation: Allocation) -> float:
    return sum(forecast_bytes(rollup, allocation.room) for rollup in rollups if rollup.named)


def _bytes(numbers: Floats) -> Floats:
    """For each its own bits, and those that say how many they are unless nearly all are 0."""
    bits = np.log2(1 + np.fmin(numbers, 1e18).astype(np.float32))
    share = min(3 * np.count_nonzero(numbers) / max(len(numbers), 1), 1)
    return np.asarray((bits + Tuning.length_bits * share) / 8, dtype=float)


def most_groups(allocation: Allocation) -> int:
    """Of a rollup while it is counted, if the budget may have no room for it."""
    return int(np.clip(Tuning.groups_per_byte * allocation.room, 2 * Tuning.totals_rows, Tuning.most_groups))
