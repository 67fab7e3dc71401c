"""Each cluster's N, SUM and SUMSQ, added up without rounding."""

import sys
from dataclasses import replace

import numpy as np

from duckcube.learn.sums import ExactSums
from duckcube.model.part import Clusters
from duckcube.values.arrays import Bools, Floats, Ints, Keys, sums_of_groups
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, is_finite, offsets
from duckcube.values.rows import Ordered, Rows

WHOLE_ROW = 2**16  # a share of a row is so many parts of it, so that shares add up exactly


class Statistics:
    """`model.part.Clusters` while rows are still being added."""

    def __init__(self, columns: tuple[Column, ...], shifts: tuple[int, ...], clusters: int) -> None:
        self.columns, self.shifts = columns, shifts
        self.n = np.zeros(clusters, dtype=np.int64)
        self.valued = np.zeros((clusters, len(columns)), dtype=np.int64)
        self.sums = [ExactSums(clusters) for _ in columns]
        self.squares = [ExactSums(clusters) for _ in columns]

    def add(self, rows: Rows, cluster: Ints, share: Ints | None = None) -> None:
        """Each row to its `cluster` (N,), or only a `share` (N,) of it, whose units `n` then has too."""

        def weight(taken: Bools | slice) -> Ints:
            own = None if share is None else share[taken]
            return np.bincount(cluster[taken], own, len(self.n)).astype(np.int64)

        sizes, narrow = weight(slice(None)), cluster.astype(np.int16)
        self.n += sizes
        for j, (column, values) in enumerate(zip(self.columns, rows.columns, strict=True)):
            if isinstance(values, Ordered):
                missing = values.null | ~is_finite(column, values.keys)
                taken: Bools | slice = slice(None)
                self.valued[:, j] += sizes
                if missing.any():
                    taken = ~missing
                    self.valued[:, j] -= weight(missing)
                numbers = summable(column, self.shifts[j], values.keys[taken])
                with np.errstate(over="ignore"):
                    squares = numbers * numbers
                squares = np.minimum(squares, sys.float_info.max) if column.is_float else squares
                for sums, terms in (self.sums[j], numbers), (self.squares[j], squares):
                    sums.add(terms if share is None else terms * (share[taken] / WHOLE_ROW), narrow[taken])

    def merge(self, other: "Statistics") -> None:
        self.n += other.n
        self.valued += other.valued
        for own, theirs in zip(self.sums + self.squares, other.sums + other.squares, strict=True):
            own.merge(theirs)

    def clusters(self) -> Clusters:
        def in_own_units(sums: list[ExactSums], power: int) -> Floats:
            each = zip(sums, self.columns, strict=True)
            return np.array([own.divided(column.keys_per_unit**power) for own, column in each]).T

        total, squares = in_own_units(self.sums, 1), in_own_units(self.squares, 2)
        return Clusters(self.n, self.valued, total, squares, self.shifts, ((),) * len(self.n))


def summable(column: Column, shift: int, keys: Keys) -> Floats:
    """Finite keys about a shift: in keys for an exact type, and in its own units for a float."""
    with np.errstate(over="ignore"):
        values = offsets(column, keys, shift)
    return np.nan_to_num(values, copy=False) if shift and column.is_float else values


def pooled(columns: tuple[Column, ...], each: list[Clusters], target: Ints) -> Clusters:
    """Several sets of clusters end to end, with those of one `target` added up, about the first's shifts."""
    shifts = each[0].shifts
    each = [_about(columns, clusters, shifts) for clusters in each]
    count = int(target.max()) + 1

    def added(name: str) -> np.ndarray:
        figures = np.concatenate([getattr(clusters, name) for clusters in each])
        with np.errstate(all="ignore"):
            return sums_of_groups(figures, target, count)

    failed: list[set[int]] = [set() for _ in range(count)]
    for cluster, own in zip(target, (own for clusters in each for own in clusters.non_gaussian), strict=True):
        failed[cluster].update(own)
    non_gaussian = tuple(tuple(sorted(own)) for own in failed)
    reach = min(clusters.reach for clusters in each)  # the next choice of outliers sets it anew
    return Clusters(added("n"), added("valued"), added("sum"), added("sumsq"), shifts, non_gaussian, reach)


def _about(columns: tuple[Column, ...], clusters: Clusters, shifts: tuple[int, ...]) -> Clusters:
    """The same sums, taken about other shifts."""
    if clusters.shifts == shifts:
        return clusters
    move = np.zeros(len(columns))
    for j in np.flatnonzero([old != new for old, new in zip(clusters.shifts, shifts, strict=True)]):
        move[j] = summable(columns[j], shifts[j], as_keys([clusters.shifts[j]]))[0] / columns[j].keys_per_unit
    with np.errstate(all="ignore"):
        sumsq = clusters.sumsq + move * (2 * clusters.sum + clusters.valued * move)
        total = clusters.sum + clusters.valued * move
        # A constant far from 0 has no shift, so moving it cancels to noise, which may be negative.
        sumsq = np.fmax(sumsq, total**2 / np.maximum(clusters.valued, 1))
        return replace(clusters, sum=total, sumsq=sumsq, shifts=shifts)
