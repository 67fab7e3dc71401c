"""Counting rows into rollups, and rollups into coarser ones. How the rows were shared out does not matter."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import frexp
from typing import NamedTuple, Self

import numpy as np

from duckcube.learn.kernels import tally_bins
from duckcube.learn.tuning import Tuning
from duckcube.model.fingerprints import value_hashes
from duckcube.model.grouping import Axis, Grouping, implies, sketched
from duckcube.model.part import Part
from duckcube.model.queries import FittedQuery
from duckcube.model.rollup import Buckets, Groups, Rollup, Sums, finite_sums, pooled_squares
from duckcube.model.sketch import Sketch
from duckcube.rollups.bucketing import bucketed, key_buckets, label_buckets, span_buckets
from duckcube.values.arrays import Bools, Floats, Ints, Keys, extremes_of_groups, prefix_sums
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, is_finite, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows

# Floats are summed in two halves. The first keeps this many bits of a typical value, so that its sums are
# exact, and what rounding does to the second is far below a double's last bit.
_LEADING_BITS = 20
_PIECES_AT_ONCE = 8  # batches that wait to be added up: time, against memory


class RollupSpec(NamedTuple):
    """A rollup that is to be counted."""

    grouping: Grouping
    measures: tuple[int, ...]
    extremes: bool
    named: bool
    most_groups: int  # past which it is given up
    squares: bool = False

    @classmethod
    def of(cls, rollup: Rollup, most_groups: int) -> "RollupSpec":
        """For more rows of one that has been counted."""
        kinds = {figure.kind for figure in rollup.outline.figures}
        figures = tuple(rollup.sums), "extremes" in kinds
        return cls(rollup.grouping, *figures, rollup.named, most_groups, "squares" in kinds)


@dataclass(frozen=True)
class RollupPlan:
    """The rollups to count, and what makes their sums of floats the same in any order."""

    columns: tuple[Column, ...] = ()
    specs: tuple[RollupSpec, ...] = ()
    units: tuple[float, ...] = ()  # (D,) for a float column, the power of two that its first half counts
    queries: tuple[FittedQuery, ...] = ()  # with the bytes that each needs

    @classmethod
    def of(cls, columns: tuple[Column, ...], specs: Sequence[RollupSpec], sample: Rows) -> "RollupPlan":
        return cls(columns, tuple(specs), tuple(map(_unit, columns, sample.take(slice(1_000)).columns)))


def _unit(column: Column, values: Ordered | Labelled) -> float:
    if not (column.is_float and isinstance(values, Ordered)):
        return 0.0
    sizes = np.abs(to_numbers(column, values.keys))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 2.0 ** max(frexp(np.quantile(sizes, 0.9) if len(sizes) else 1.0)[1] - _LEADING_BITS, -1000)


class _Addends(NamedTuple):
    """A batch's values of one measure."""

    valued: Bools | slice  # the rows with a finite value
    keys: Keys  # theirs
    halves: list[Floats]  # that add up to their values, or for any type but a float to their keys


class _Piece(NamedTuple):
    """Some rows, counted into G groups."""

    groups: Groups
    added: Floats  # (1 + 3M, G) rows, and then for each measure its valued rows and the halves of its sum
    extremes: list[Floats]  # for each measure or for none, (2, G)
    squares: list[Floats]  # the same, (G,)
    sketch: Sketch | None

    @property
    def size(self) -> int:
        return len(self.groups) + len(self.sketch or ())


class RollupBuilder:
    def __init__(self, plan: RollupPlan) -> None:
        self.plan = plan
        self.pieces: dict[RollupSpec, list[_Piece]] = {spec: [] for spec in plan.specs}

    def add(self, rows: Rows) -> Rows:
        columns, specs = self.plan.columns, list(self.pieces) if len(rows) else []
        axes = {axis for spec in specs for axis in spec.grouping}
        buckets = {axis: bucketed(axis, columns[axis.column], rows.columns[axis.column]) for axis in axes}
        measured = {j: self._measured(j, rows) for j in {j for each in specs for j in each.measures}}
        for spec in specs:
            try:
                groups, group = Groups.of(*zip(*(buckets[axis] for axis in spec.grouping), strict=True))
            except OverflowError:
                del self.pieces[spec]
                continue
            self.pieces[spec].append(self._counted(spec, groups, group, measured, rows))
            self._add_up_if_due(spec)
        return rows

    def merge(self, other: Self) -> None:
        for spec in list(self.pieces):
            if spec in other.pieces:
                self.pieces[spec] += other.pieces[spec]
                self._add_up_if_due(spec)
            else:
                del self.pieces[spec]

    def build(self, part: Part, sample: Rows) -> Part:
        settings = replace(part.settings, queries=self.plan.queries or part.settings.queries)
        return replace(part, settings=settings, rollups=self.rollups())

    def rollups(self) -> tuple[Rollup, ...]:
        """Those that were not given up. A measure whose sum overflowed is left out."""
        for spec in list(self.pieces):
            self._add_up(spec)
        return tuple(self._rollup(spec, pieces[0]) for spec, pieces in self.pieces.items() if pieces)

    def _measured(self, position: int, rows: Rows) -> _Addends:
        column, values, unit = self.plan.columns[position], rows.columns[position], self.plan.units[position]
        assert isinstance(values, Ordered)
        left_out = (
            values.null | ~is_finite(column, values.keys)
            if column.is_float or column.is_temporal
            else values.null
        )
        valued = ~left_out if left_out.any() else slice(None)
        keys = values.keys[valued]
        if not column.is_float:
            return _Addends(valued, keys, [keys.astype(float)] if column.is_numeric else [])
        numbers, shift = to_numbers(column, keys), 1.5 * 2**52 * unit
        with np.errstate(all="ignore"):
            leading = numbers + shift
            leading -= shift
            return _Addends(valued, keys, [leading, numbers - leading])

    @np.errstate(all="ignore")
    def _counted(
        self, spec: RollupSpec, groups: Groups, group: Ints, measured: dict[int, _Addends], rows: Rows
    ) -> _Piece:
        size, extremes, squares, sketch = len(groups), [], [], None
        added = np.zeros((1 + 3 * len(spec.measures), size))
        added[0] = np.bincount(group, minlength=size)
        for j, figures in zip(spec.measures, added[1:].reshape(-1, 3, size), strict=True):
            valued, keys, halves = measured[j]
            own = group[valued]
            figures[0] = added[0] if len(own) == len(group) else np.bincount(own, minlength=size)
            for figure, half in zip(figures[1:], halves, strict=False):
                figure[:] = np.bincount(own, half, size)
            if spec.extremes:
                extremes.append(_extremes(self.plan.columns[j], keys, own, size))
            if spec.squares:
                means = figures[1:].sum(axis=0) / figures[0]
                squares.append(np.bincount(own, (sum(halves) - means[own]) ** 2, size).astype(float))
        if (position := sketched(spec.grouping)) is not None:
            valued = ~(values := rows.columns[position]).null
            sketch = Sketch.of(value_hashes(self.plan.columns[position], values)[valued], group[valued])
        return _Piece(groups, added, extremes, squares, sketch)

    def _add_up_if_due(self, spec: RollupSpec) -> None:
        """Once the later pieces outweigh the first, or a large rollup would be added up too often."""
        sizes = [piece.size for piece in self.pieces[spec]]
        if len(sizes) > _PIECES_AT_ONCE and sum(sizes[1:]) >= sizes[0]:
            self._add_up(spec)

    def _add_up(self, spec: RollupSpec) -> None:
        pieces = self.pieces[spec]
        try:
            if len(pieces) > 1:
                pieces[:] = [_added_up(spec.grouping, pieces, self.plan.columns)]
            if pieces and len(pieces[0].groups) > spec.most_groups:
                raise OverflowError
        except OverflowError:
            del self.pieces[spec]

    @np.errstate(all="ignore")
    def _rollup(self, spec: RollupSpec, piece: _Piece) -> Rollup:
        sums = {}
        for place, j in enumerate(spec.measures):
            valued, leading, rest = piece.added[1 + 3 * place : 4 + 3 * place]
            unit = float(self.plan.columns[j].keys_per_unit)
            extremes = piece.extremes[place] if spec.extremes else None
            squares = piece.squares[place] / unit**2 if spec.squares else None
            sums[j] = Sums(
                valued.astype(np.int64), (leading + rest) / unit, 0 * valued, None, extremes, squares
            )
        n = piece.added[0].astype(np.int64)
        return Rollup(spec.grouping, piece.groups, n, finite_sums(sums), spec.named, piece.sketch)


def _added_up(grouping: Grouping, pieces: Sequence[_Piece], columns: Sequence[Column]) -> _Piece:
    """Raises OverflowError."""
    groups, group = united(grouping, [(grouping, piece.groups) for piece in pieces], columns)
    size, added = len(groups), np.hstack([piece.added for piece in pieces])
    by_measure = map(np.hstack, zip(*(piece.extremes for piece in pieces), strict=True))
    extremes = [extremes_of_groups(least, greatest, group, size) for least, greatest in by_measure]
    squares = []
    for place, own in enumerate(zip(*(piece.squares for piece in pieces), strict=True)):
        valued, leading, rest = added[1 + 3 * place : 4 + 3 * place]
        squares.append(pooled_squares(np.array([valued, leading + rest, np.concatenate(own)]), group, size))
    sketch = _gathered_sketch(
        [(own.sketch, len(own.groups)) for own in pieces if own.sketch is not None], group, size
    )
    return _Piece(
        groups, np.array([np.bincount(group, own, size) for own in added]), extremes, squares, sketch
    )


def _gathered_sketch(pieces: Sequence[tuple[Sketch, int]], group: Ints, groups: int) -> Sketch | None:
    """Each piece comes with the number of its groups. Raises OverflowError."""
    if not pieces:
        return None
    sketches, sizes = zip(*pieces, strict=True)
    each = zip(sketches, np.split(group, np.cumsum(sizes)[:-1]), strict=True)
    return Sketch.gathered(list(each)).within(Tuning.most_registers, groups)


def _extremes(column: Column, keys: Keys, group: Ints, groups: int) -> Floats:
    if keys.dtype == object:
        return extremes_of_groups(numbers := to_numbers(column, keys), numbers, group, groups)
    count, low, high = (np.full(groups, start) for start in (0, INT64_MAX, -INT64_MAX - 1))
    tally_bins(keys, group, count, low, high)
    return np.where(count > 0, to_numbers(column, np.array([low, high]) * (count > 0)), [[np.inf], [-np.inf]])


def count_rollups(columns: tuple[Column, ...], specs: Sequence[RollupSpec], rows: Rows) -> tuple[Rollup, ...]:
    builder = RollupBuilder(RollupPlan.of(columns, specs, rows))
    builder.add(rows)
    return builder.rollups()


def regrouped(grouping: Grouping, pieces: Sequence[Rollup], columns: Sequence[Column]) -> Rollup:
    """The rows of all the pieces, each of which must imply the grouping. Raises OverflowError."""
    groups, group = united(grouping, [(piece.grouping, piece.groups) for piece in pieces], columns)
    j = sketched(grouping)
    sketches = [] if j is None else [(piece.sketch_of(j, columns[j]), len(piece.n)) for piece in pieces]
    return Rollup.gathered(grouping, pieces, groups, group, _gathered_sketch(sketches, group, len(groups)))


def united(
    grouping: Grouping, pieces: Sequence[tuple[Grouping, Groups]], columns: Sequence[Column]
) -> tuple[Groups, Ints]:
    """The same for groups alone, with the new group of each old one."""
    buckets, index = [], []
    for axis in grouping:
        old = [
            (own, groups.buckets[a], groups.index[a])
            for axes, groups in pieces
            for a, own in enumerate(axes)
            if own.column == axis.column
        ]
        new, bucket = _rebucketed(axis, columns[axis.column], [each[:2] for each in old])
        ends = prefix_sums(np.array([len(each[1]) - 1 for each in old]))
        tables = [np.append(0, own) for own in np.split(bucket, ends[1:-1])]
        buckets.append(new)
        index.append(np.concatenate([table[each[2]] for table, each in zip(tables, old, strict=True)]))
    return Groups.of(buckets, index)


def _rebucketed(axis: Axis, column: Column, old: Sequence[tuple[Axis, Buckets]]) -> tuple[Buckets, Ints]:
    if len(old) == 1 and old[0][0] == axis:
        return old[0][1], np.arange(1, len(old[0][1]))
    if column.is_label:
        return label_buckets(axis, [label for _, buckets in old for label in buckets.labels])
    low, high = np.concatenate([b.low for _, b in old]), np.concatenate([b.high for _, b in old])
    if any(own != axis for own, _ in old):
        around, bucket = key_buckets(axis, column, np.append(low, high))
        low, high = around.low[bucket[: len(low)] - 1], around.high[bucket[len(low) :] - 1]
    return span_buckets(low, high)


def in_common(ours: Sequence[Rollup], theirs: Sequence[Rollup], columns: Sequence[Column]) -> list[Rollup]:
    """What two parts' rollups say of their rows together, less whatever another of these says too."""
    met: list[tuple[Grouping, Rollup, Rollup]] = []
    for first, second in product(ours, theirs):
        axes = (a.meet(b) for a in first.grouping for b in second.grouping if a.column == b.column)
        if grouping := tuple(axis for axis in axes if axis):
            met.append((grouping, first, second))
    found: list[Rollup] = []
    for grouping, first, second in sorted(met, key=lambda each: -len(each[0])):
        with suppress(OverflowError):
            new = regrouped(grouping, [first, second], columns)
            if not any(says_all_of(old, new) for old in found):
                found = [*(old for old in found if not says_all_of(new, old)), new]
    return found


def says_all_of(finer: Rollup, coarser: Rollup) -> bool:
    return implies(finer.grouping, coarser.grouping) and all(
        j in finer.sums
        and (finer.sums[j].step is None or sums.step is not None)
        and (finer.sums[j].extremes is not None or sums.extremes is None)
        and (finer.sums[j].squares is not None or sums.squares is None)
        for j, sums in coarser.sums.items()
    )
