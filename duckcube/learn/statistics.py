"""Each cluster's N, SUM and SUMSQ; the order of its labels; and its correlations.

Sums are not rounded, so that the order of batches, threads and machines cannot matter.
"""

import math
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np

from duckcube.learn.kernels import MOST_SUMMED, sum_digits
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.model.part import Clusters
from duckcube.values.arrays import Bools, Floats, Ints, Keys, members_of_groups, prefix_sums, sums_of_groups
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, is_finite, offsets
from duckcube.values.rows import Ordered, Rows

WHOLE_ROW = 2**16  # a share of a row is so many parts of it, so that shares add up exactly
Pairs = tuple[tuple[int, int], ...]


class ExactSums:
    """One sum per group, kept as whole multiples of a few powers of two."""

    def __init__(self, groups: int) -> None:
        self.groups = groups
        self.digits: dict[int, np.ndarray] = {}  # by power of two, (G,) its multiples as Python integers

    def add(self, values: Floats, group: Ints) -> None:
        """Finite `values` (N,), each to its group's sum."""
        for start in range(0, len(values), MOST_SUMMED):
            taken = slice(start, start + MOST_SUMMED)
            for power, multiples in sum_digits(values[taken], group[taken], self.groups):
                self._multiples(power)[:] += multiples.astype(object)

    def merge(self, other: "ExactSums") -> None:
        for power, multiples in other.digits.items():
            self._multiples(power)[:] += multiples

    def divided(self, divisors: Ints | int) -> Floats:
        """(G,) each sum over its divisor, rounded once."""
        wholes, unit = self._wholes()
        under = np.broadcast_to(np.array(divisors, dtype=object), self.groups) * unit.denominator
        return np.array(list(map(quotient, wholes * unit.numerator, under)))

    def total(self) -> Fraction:
        wholes, unit = self._wholes()
        return int(wholes.sum()) * unit

    def _wholes(self) -> tuple[np.ndarray, Fraction]:
        """(G,) each sum as a Python integer, and the unit that those count."""
        least = min(self.digits, default=0)
        shifted = (multiples << (power - least) for power, multiples in self.digits.items())
        return sum(shifted, np.zeros(self.groups, object)), Fraction(2) ** least

    def _multiples(self, power: int) -> np.ndarray:
        if power not in self.digits:
            self.digits[power] = np.zeros(self.groups, dtype=object)
        return self.digits[power]


def quotient(numerator: int, denominator: int) -> float:
    try:
        return numerator / denominator
    except OverflowError:
        return math.inf if numerator > 0 else -math.inf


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


def order_labels(marginal: Marginal, counts: Ints) -> tuple[Marginal, Ints]:
    """Put labels that the subclusters use alike side by side, so that runs and ranks mean something.

    `counts` (K, C) is each subcluster's rows in each cell. Also returns which old cell each new one is.
    """
    if not marginal.column.is_label or marginal.cells < 4:
        return marginal, np.arange(marginal.cells)
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import, and asking never needs it

    profiles = np.sqrt(counts[:, 1:] / counts[:, 1:].sum(axis=0)).T
    distances = np.sqrt(np.maximum(2 - 2 * profiles @ profiles.T, 0))[np.triu_indices(len(profiles), 1)]
    cells = np.append(0, 1 + leaves_list(linkage(distances, "ward", optimal_ordering=True)))
    bins = np.argsort(np.argsort(cells)[marginal.cell_of_bin[:-1]], kind="stable")
    widths = np.diff(marginal.edge_bins)[cells[1:]]
    labels, count, starts = [marginal.labels[b] for b in bins], marginal.count[bins], prefix_sums(widths)[:-1]
    ordered = Marginal.of_labels(marginal.column, labels, count, starts, marginal.nulls, marginal.unlisted)
    return ordered, cells


def covariances(values: Floats, subcluster: Ints, subclusters: int) -> Floats:
    """(K, D, D) each subcluster's covariance matrix, from rows' values (N, D). A NaN counts as its mean."""
    found = np.zeros((subclusters, values.shape[1], values.shape[1]))
    gappy = np.isnan(values).any()
    for covariance, members in zip(found, members_of_groups(subcluster, subclusters), strict=True):
        if len(members) > 1:
            own = values.take(members, axis=0)
            seen = (~np.isnan(own)).sum(axis=0).clip(1) if gappy else len(own)
            centred = np.nan_to_num(own - np.nansum(own, axis=0) / seen) if gappy else own - own.mean(axis=0)
            covariance[:] = centred.T @ centred / len(own)
    return found


def strongest_pairs(columns: Ints, matrices: Floats, sizes: Ints) -> tuple[Pairs, Floats]:
    """The pairs worth storing, and (K, P) their correlations, from those (K, M, M) among M `columns`."""
    first, second = np.triu_indices(len(columns), 1)
    correlations = matrices[:, first, second]
    kept = np.sort(np.argsort(-(sizes @ correlations**2), kind="stable")[: Tuning.most_pairs])
    return tuple((int(columns[first[p]]), int(columns[second[p]])) for p in kept), correlations[:, kept]


def correlation_matrices(pairs: Pairs, correlations: Floats, columns: int) -> Floats:
    """(K, D, D) from the (K, P) correlations that are stored. Any other pair has none."""
    matrices = np.tile(np.eye(columns), (len(correlations), 1, 1))
    first, second = np.array(pairs, np.intp).reshape(-1, 2).T
    matrices[:, first, second] = matrices[:, second, first] = correlations
    return matrices
