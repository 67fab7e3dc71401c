"""Counting rows into rollups. The result is the same however the rows were shared out."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import frexp
from typing import NamedTuple

import numpy as np

from duckcube.learn.kernels import tally_bins
from duckcube.learn.totals.buckets import bucketed
from duckcube.learn.totals.regroup import united
from duckcube.model.grouping import Grouping
from duckcube.model.rollup import Groups, Rollup, Sums, gathered_extremes
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, is_finite, to_numbers
from duckcube.values.rows import Ordered, Rows

# Floats are summed in two halves. The first keeps this many bits of a typical value, so that its sums are
# exact, and what rounding does to the second is far below a double's last bit.
_LEADING_BITS = 20
_PIECES_AT_ONCE = 8  # batches that wait to be added up: time, against memory


class Counting(NamedTuple):
    """A rollup that is to be counted."""

    grouping: Grouping
    measures: tuple[int, ...]
    extremes: bool
    named: bool
    most_groups: int  # past which it is given up

    @classmethod
    def of(cls, rollup: Rollup, most_groups: int) -> "Counting":
        """For more rows of one that has been counted."""
        extremes = any(sums.extremes is not None for sums in rollup.sums.values())
        return cls(rollup.grouping, tuple(rollup.sums), extremes, rollup.named, most_groups)


@dataclass(frozen=True)
class TotalsPlan:
    columns: tuple[Column, ...] = ()
    countings: tuple[Counting, ...] = ()
    units: tuple[float, ...] = ()  # (D,) for a float column, the power of two that its first half counts

    @classmethod
    def of(cls, columns: tuple[Column, ...], countings: Sequence[Counting], sample: Rows) -> "TotalsPlan":
        some = sample.take(slice(1_000)).columns
        units = [
            _unit(c, v) if c.is_float and isinstance(v, Ordered) else 0.0
            for c, v in zip(columns, some, strict=True)
        ]
        return cls(columns, tuple(countings), tuple(units))


def _unit(column: Column, values: Ordered) -> float:
    sizes = np.abs(to_numbers(column, values.keys))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return 2.0 ** max(frexp(np.quantile(sizes, 0.9) if len(sizes) else 1.0)[1] - _LEADING_BITS, -1000)


class _Measured(NamedTuple):
    """A batch's values of one measure."""

    valued: Bools | slice  # the rows with a finite value
    keys: Keys  # theirs
    halves: list[Floats]  # that add up to their values, or for any type but a float to their keys


class _Piece(NamedTuple):
    """Some rows, counted into G groups."""

    groups: Groups
    added: Floats  # (1 + 3M, G) rows, and then for each measure its valued rows and the halves of its sum
    extremes: list[Floats]  # for each measure or for none, (2, G)


class TotalsTally:
    def __init__(self, plan: TotalsPlan) -> None:
        self.plan = plan
        self.pieces: dict[Counting, list[_Piece]] = {counting: [] for counting in plan.countings}

    def add(self, rows: Rows) -> None:
        columns, countings = self.plan.columns, list(self.pieces) if len(rows) else []
        axes = {axis for counting in countings for axis in counting.grouping}
        buckets = {axis: bucketed(axis, columns[axis.column], rows.columns[axis.column]) for axis in axes}
        measured = {j: self._measured(j, rows) for j in {j for each in countings for j in each.measures}}
        for counting in countings:
            try:
                groups, group = Groups.of(*zip(*(buckets[axis] for axis in counting.grouping), strict=True))
            except OverflowError:
                del self.pieces[counting]
                continue
            self.pieces[counting].append(self._counted(counting, groups, group, measured))
            self._add_up(counting, _PIECES_AT_ONCE)

    def merge(self, other: "TotalsTally") -> None:
        for counting in list(self.pieces):
            if counting in other.pieces:
                self.pieces[counting] += other.pieces[counting]
                self._add_up(counting, _PIECES_AT_ONCE)
            else:
                del self.pieces[counting]

    def rollups(self) -> tuple[Rollup, ...]:
        """Those that were not given up. A measure whose sum overflowed is left out."""
        for counting in list(self.pieces):
            self._add_up(counting, 1)
        return tuple(self._rollup(counting, pieces[0]) for counting, pieces in self.pieces.items() if pieces)

    def _measured(self, position: int, rows: Rows) -> _Measured:
        column, values, unit = self.plan.columns[position], rows.columns[position], self.plan.units[position]
        assert isinstance(values, Ordered)
        left_out = values.null | ~is_finite(column, values.keys) if column.is_float else values.null
        valued = ~left_out if left_out.any() else slice(None)
        keys = values.keys[valued]
        if not column.is_float:
            return _Measured(valued, keys, [keys.astype(float)])
        numbers, shift = to_numbers(column, keys), 1.5 * 2**52 * unit
        with np.errstate(all="ignore"):
            leading = numbers + shift
            leading -= shift
            return _Measured(valued, keys, [leading, numbers - leading])

    def _counted(
        self, counting: Counting, groups: Groups, group: Ints, measured: dict[int, _Measured]
    ) -> _Piece:
        size, extremes = len(groups), []
        added = np.zeros((1 + 3 * len(counting.measures), size))
        added[0] = np.bincount(group, minlength=size)
        for j, figures in zip(counting.measures, added[1:].reshape(-1, 3, size), strict=True):
            valued, keys, halves = measured[j]
            own = group[valued]
            figures[0] = added[0] if len(own) == len(group) else np.bincount(own, minlength=size)
            figures[1 : 1 + len(halves)] = [np.bincount(own, half, size) for half in halves]
            if counting.extremes:
                extremes.append(_extremes(self.plan.columns[j], keys, own, size))
        return _Piece(groups, added, extremes)

    def _add_up(self, counting: Counting, most_pieces: int) -> None:
        pieces, grouping = self.pieces[counting], counting.grouping
        if len(pieces) <= most_pieces and sum(len(piece.groups) for piece in pieces) <= counting.most_groups:
            return
        try:
            groups, group = united(
                grouping, [(grouping, piece.groups) for piece in pieces], self.plan.columns
            )
            if len(groups) > counting.most_groups:
                raise OverflowError
        except OverflowError:
            del self.pieces[counting]
            return
        added = [np.bincount(group, figure, len(groups)) for figure in np.hstack([p.added for p in pieces])]
        by_measure = zip(*(piece.extremes for piece in pieces), strict=True)
        extremes = [gathered_extremes(np.hstack(each), group, len(groups)) for each in by_measure]
        pieces[:] = [_Piece(groups, np.array(added), extremes)]

    def _rollup(self, counting: Counting, piece: _Piece) -> Rollup:
        sums = {}
        for place, j in enumerate(counting.measures):
            valued, leading, rest = piece.added[1 + 3 * place : 4 + 3 * place]
            with np.errstate(all="ignore"):
                total = (leading + rest) / float(self.plan.columns[j].keys_per_unit)
            if np.isfinite(total).all():
                extremes = piece.extremes[place] if counting.extremes else None
                sums[j] = Sums(valued.astype(np.int64), total, np.zeros(len(total)), None, extremes)
        return Rollup(counting.grouping, piece.groups, piece.added[0].astype(np.int64), sums, counting.named)


def _extremes(column: Column, keys: Keys, group: Ints, groups: int) -> Floats:
    if keys.dtype == object:
        return gathered_extremes(np.tile(to_numbers(column, keys), (2, 1)), group, groups)
    count, low, high = (np.full(groups, start) for start in (0, INT64_MAX, -INT64_MAX - 1))
    tally_bins(keys, group, count, low, high)
    return np.where(count > 0, to_numbers(column, np.array([low, high]) * (count > 0)), [[np.inf], [-np.inf]])


def count_totals(plan: TotalsPlan, rows: Rows) -> tuple[Rollup, ...]:
    tally = TotalsTally(plan)
    tally.add(rows)
    return tally.rollups()
