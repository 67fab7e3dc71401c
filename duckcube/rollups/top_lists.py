"""Top lists: the heavy values, by a sample; and their totals and the caps on the rest, from all the rows.

The other values are too many to count apart. So they are counted by some bits of their hashes, as in a
count-min sketch, and a group's cap is the most that any one such class has there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.model.fingerprints import value_hashes
from duckcube.model.grouping import CAP, Axis, Grouping
from duckcube.model.part import Part
from duckcube.model.queries import RollupCandidate, TopWanted
from duckcube.model.rollup import Buckets, Groups, Rollup, Sums, TopList
from duckcube.rollups.bucketing import bucketed
from duckcube.rollups.candidates import read_candidate, serving
from duckcube.rollups.counting import RollupBuilder, RollupPlan, RollupSpec, count_rollups, regrouped
from duckcube.values.arrays import Floats, Ints, places_in_groups
from duckcube.values.calendar import WEEK_AND_MONTH
from duckcube.values.column import Column
from duckcube.values.rows import Labelled, Ordered, Rows

_CAPPED_UNITS = (WEEK_AND_MONTH, "week", "month", "quarter", "year")


@dataclass(frozen=True, eq=False)
class TopSpec:
    """A top list that is to be counted."""

    column: int
    values: Buckets  # the heavy ones
    heavy: RollupSpec
    capped: Grouping  # the finest of its caps, without the column
    classes: int  # of the other values' hashes

    @classmethod
    def of(cls, top: TopList) -> Self:
        """For more rows of one that has been counted."""
        values, finest = top.heavy.axis_of(top.column)[1], top.caps[0]
        capped = tuple(axis for axis in finest.grouping if axis.column != top.column)
        return cls(
            top.column, values, RollupSpec.of(top.heavy, Tuning.most_groups), capped, _classes(len(finest.n))
        )


def plan_top_list(candidate: RollupCandidate, sample: Sample, context: FitContext) -> TopSpec | None:
    """For the key with the most values, if they are many."""
    columns, rows, top = context.columns, sample.rows, candidate.top
    spec = read_candidate(candidate, columns, context.zone)[0][0]._replace(most_groups=Tuning.most_groups)
    keys = [
        axis for axis in spec.grouping if top and columns[axis.column].name in top.keys and not axis.bucket
    ]
    sizes = {axis: len(bucketed(axis, columns[axis.column], rows.columns[axis.column])[0]) for axis in keys}
    if not top or max(sizes.values(), default=0) < Tuning.many_values:
        return None
    j = max(sizes, key=sizes.__getitem__).column
    filters = (axis for axis in spec.grouping if columns[axis.column].name not in top.keys)
    capped = tuple(
        replace(own, bucket=WEEK_AND_MONTH)
        if own.implies(replace(own, bucket=WEEK_AND_MONTH)) and own.bucket
        else own
        for own in filters
    )
    ranked = tuple(k for k in spec.measures if columns[k].name == top.measure)
    counted = count_rollups(columns, [RollupSpec((*capped, Axis(j)), ranked, False, True, len(rows))], rows)
    if not counted or {j, *(axis.column for axis in capped)}.intersection(spec.measures):
        return None
    times = prod(
        len(bucketed(own, columns[own.column], rows.columns[own.column])[0])
        for own in spec.grouping
        if own.bucket
    )
    most = max(min(Tuning.heavy_groups // times, Tuning.most_heavy_values), Tuning.heavy_margin * top.groups)
    values = _heavy_values(counted[0], top.groups, most, 1 if sample.is_complete else 2, columns)
    return TopSpec(
        j, values, spec, capped, _classes(len(regrouped((*capped, Axis(j, CAP)), counted, columns).n))
    )


def _classes(capped_groups: int) -> int:
    return max(Tuning.hash_classes // capped_groups, 16)


def _levels(finest: Grouping) -> list[Grouping]:
    """A range of time is capped by whichever unit fits it best, and so is one that has no filters."""

    def by(unit: str) -> Grouping:
        return tuple(replace(own, bucket=unit) if own.bucket == WEEK_AND_MONTH else own for own in finest)

    timeless = tuple(own for own in finest if own.bucket != WEEK_AND_MONTH)
    return list(dict.fromkeys([*map(by, _CAPPED_UNITS), timeless, ()]))


def _heavy_values(
    counted: Rollup, wanted: int, most: int, least_rows: int, columns: Sequence[Column]
) -> Buckets:
    """Those that come nearest the top in some group. `counted` has the column last, and any one measure."""
    buckets, column = counted.groups.buckets[-1], counted.grouping[-1].column
    best = np.full(len(buckets), np.inf)
    for level in _levels(counted.grouping[:-1]):
        own = regrouped((*level, Axis(column)), [counted], columns)
        order = np.lexsort((-next((sums.total for sums in own.sums.values()), own.n), own.groups.line))
        is_seen = own.n[order] >= least_rows
        np.minimum.at(
            best,
            own.groups.index[-1, order[is_seen]],
            places_in_groups(np.bincount(own.groups.line))[is_seen],
        )
    nearest = np.argsort(best[1:], kind="stable")[:most] + 1
    return buckets.take(
        np.sort(nearest[best[nearest] < Tuning.heavy_margin * max(wanted, Tuning.usual_list)])
    )


class TopListBuilder:
    def __init__(self, spec: TopSpec, units: RollupPlan) -> None:
        self.spec, self.columns = spec, units.columns
        self.hashes = np.sort(value_hashes(self.columns[spec.column], spec.values.values())[1:])
        rest = spec.heavy._replace(grouping=(*spec.capped, Axis(spec.column)))
        hashed = tuple(
            Column("", "BIGINT") if j == spec.column else own for j, own in enumerate(self.columns)
        )
        self.heavy = RollupBuilder(replace(units, specs=(spec.heavy,)))
        self.rest = RollupBuilder(replace(units, columns=hashed, specs=(rest,)))

    def add(self, rows: Rows) -> None:
        """Among the rest, the heavy rows are a class of their own, as NULL."""
        j, values = self.spec.column, rows.columns[self.spec.column]
        hashes, found = value_hashes(self.columns[j], values), list(rows.columns)
        is_heavy = values.null | np.asarray(pc.is_in(hashes, pa.array(self.hashes)))
        used = {*self.spec.heavy.measures, *(axis.column for axis in self.spec.heavy.grouping)}
        kept, none = np.flatnonzero(is_heavy), Ordered(*np.zeros((2, is_heavy.sum()), dtype=bool))
        self.heavy.add(Rows(tuple(own.take(kept) if k in used else none for k, own in enumerate(found))))
        found[j] = Ordered((hashes % np.uint64(self.spec.classes)).astype(np.int64), is_heavy)
        for k in self.spec.heavy.measures:
            if isinstance(own := found[k], Ordered):
                found[k] = Ordered(np.maximum(own.keys, 0), own.null)
        self.rest.add(Rows(tuple(found)))

    def merge(self, other: Self) -> None:
        self.heavy.merge(other.heavy)
        self.rest.merge(other.rest)

    def top_list(self, earlier: TopList | None = None) -> TopList | None:
        """With any `earlier` rows of the same heavy values. None if it has too many groups."""
        heavy, rest = self.heavy.rollups(), self.rest.rollups()
        if not (rest and self.heavy.pieces and (heavy or earlier)):
            return None
        caps = _caps(rest[0], self.spec.column, self.spec.capped, self.rest.plan.columns, self.columns)
        own = TopList(self.spec.column, heavy[0] if heavy else _none_of(earlier), caps)
        return _added([earlier, own], self.columns) if earlier else own


def _none_of(top: TopList | None) -> Rollup:
    assert top
    return _of_groups(top.heavy, np.zeros(0, dtype=np.intp))


def _of_groups(rollup: Rollup, kept: Ints) -> Rollup:
    groups = Groups(rollup.groups.buckets, rollup.groups.index[:, kept])
    return replace(
        rollup, groups=groups, n=rollup.n[kept], sums={j: own.take(kept) for j, own in rollup.sums.items()}
    )


def _caps(
    rest: Rollup, column: int, capped: Grouping, counted: Sequence[Column], columns: Sequence[Column]
) -> tuple[Rollup, ...]:
    """From a rollup by values or by their classes, whose columns are as `counted`. Its NULL is left out."""
    positive = {j: replace(own, total=np.maximum(own.total, 0)) for j, own in rest.sums.items()}
    every = bucketed(Axis(column, CAP), columns[column], _any_value(columns[column]))[0]
    found = []
    for level in _levels(capped):
        own = regrouped((*level, Axis(column)), [replace(rest, sums=positive)], counted)
        first, is_capped = np.flatnonzero(np.diff(own.groups.line, prepend=-1)), own.groups.index[-1] > 0
        index = np.vstack([own.groups.index[:-1, first], np.ones(len(first), dtype=np.intp)])
        n = np.maximum.reduceat(own.n * is_capped, first)
        sums = {
            j: Sums(n, np.maximum.reduceat(each.total * is_capped, first), 0.0 * n)
            for j, each in own.sums.items()
        }
        found.append(
            Rollup(
                (*level, Axis(column, CAP)),
                Groups((*own.groups.buckets[:-1], every), index),
                n,
                sums,
                True,
                None,
            )
        )
    return tuple(found)


def _any_value(column: Column) -> Ordered | Labelled:
    zero = np.zeros(1, dtype=np.int64)
    return Labelled(zero, pa.array([""])) if column.is_label else Ordered(zero, zero > 0)


def _added(each: Sequence[TopList], columns: Sequence[Column]) -> TopList:
    """Of lists with the same heavy values and groupings."""
    heavy, *caps = (
        regrouped(own[0].grouping, own, columns) for own in zip(*(top.rollups for top in each), strict=True)
    )
    return TopList(each[0].column, heavy, tuple(caps))


def pooled_top_lists(each: Sequence[TopList], columns: Sequence[Column]) -> TopList | None:
    """Of lists with the same groupings. A value that is not heavy in them all joins the rest."""
    j, narrowed = each[0].column, []
    hashes = [value_hashes(columns[j], top.heavy.axis_of(j)[1].values()) for top in each]
    common = reduce(np.intersect1d, hashes)
    for top, own in zip(each, hashes, strict=True):
        stays = np.isin(own, common)[top.heavy.axis_of(j)[2]]
        narrowed.append(top._replace(heavy=_of_groups(top.heavy, np.flatnonzero(stays))))
        if not stays.all():
            caps = _caps(
                _of_groups(top.heavy, np.flatnonzero(~stays)), j, TopSpec.of(top).capped, columns, columns
            )
            narrowed.append(TopList(j, _none_of(top), caps))
    return pooled if len((pooled := _added(narrowed, columns)).heavy.n) else None


def is_for(top: TopList, candidate: RollupCandidate, columns: Sequence[Column], zone: str) -> bool:
    wanted = read_candidate(candidate, columns, zone)[0][0]
    has_key = candidate.top is not None and columns[top.column].name in candidate.top.keys
    return has_key and top.heavy.grouping == wanted.grouping and set(wanted.measures) <= top.heavy.sums.keys()


def kept_for(candidate: RollupCandidate, part: Part, zone: str) -> tuple[Rollup, ...]:
    """The rollup that serves it, or else those of a top list that does; or none."""
    if rollup := serving(candidate, part, zone):
        return (rollup,)
    return next((top.rollups for top in part.top_lists if is_for(top, candidate, part.columns, zone)), ())


def is_telling(top: TopList, wanted: TopWanted, columns: Sequence[Column]) -> bool:
    """Whether some caps prove most of their groups' lists, which they cannot unless some values are heavy."""
    measure = next((j for j in top.heavy.sums if columns[j].name == wanted.measure), None)

    def figure(rollup: Rollup) -> Floats | Ints:
        return rollup.n if measure is None else rollup.sums[measure].total

    for cap in top.caps:
        own = regrouped((*cap.grouping[:-1], Axis(top.column)), [top.heavy], columns)
        above = np.bincount(own.groups.line, figure(own) > np.median(figure(cap)))
        if np.median(above) >= wanted.groups:
            return True
    return False
