"""The default density: each subcluster's own histograms, tied together by rank correlations.

A subcluster of n rows puts n * prod(s) * (1 + sum(r * a * b)) in a box, where s is its share of a
column's range, a and b are its mean standardised ranks inside two columns' ranges, and r is their
correlation. That is linear in each column's s and s * a, so disjoint boxes add up to their union.
"""

from collections.abc import Mapping
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from duckcube.mixture.tables import BinRange, BinRanges, ColumnTables, PartTables, RowWeights
from duckcube.values.arrays import Floats, Ints, Keys

_FIGURES_AT_ONCE = 2**17  # combinations times subclusters, which bounds the memory of a cross-tab
Correlations = Mapping[tuple[int, int], Floats]  # (K,) each subcluster's, by pair of columns in both orders


class Factor(NamedTuple):
    """What B boxes let through of K subclusters on one column. For a SUM, rows count as their values."""

    share: Floats  # (B, K) s above: the share of a subcluster's rows
    rank_sum: Floats  # (B, K) s * a: the sum of those rows' ranks, over the subcluster's size

    def dot(self, other: "Factor") -> Floats:
        """(B,) the rows in each box, from the last column's factor and its `coefficients`."""
        return np.asarray(np.vecdot(self.share, other.share) + np.vecdot(self.rank_sum, other.rank_sum))


def coefficients(
    sizes: Floats, correlations: Correlations, factors: Mapping[int, Factor], last: int
) -> Factor:
    """What multiplies the `last` column's share and rank sum in the formula, given the others' factors."""
    product = mass = sizes[None]  # the rows so far if the columns were independent, and as they are
    rank_sums: dict[int, Floats] = {}  # by column: the product, with its rank sum in place of its share

    def slope_of(column: int) -> Floats | None:
        """What multiplies a column's rank sum; None if no earlier column is correlated with it."""
        terms = [correlations[j, column] * own for j, own in rank_sums.items() if (j, column) in correlations]
        return reduce(iadd, terms) if terms else None

    for column, (share, rank_sum) in factors.items():
        slope = slope_of(column)
        rank_sums = {j: own * share for j, own in rank_sums.items()} | {column: product * rank_sum}
        is_independent = mass is product and slope is None
        mass = mass * share if slope is None else mass * share + slope * rank_sum
        if len(rank_sums) < len(factors):
            product = mass if is_independent else product * share
    slope = slope_of(last)
    return Factor(mass, np.zeros_like(mass[:1]) if slope is None else slope)


def tabulate(
    sizes: Floats, correlations: Correlations, factors: Mapping[int, Factor], picks: Mapping[int, Ints]
) -> Floats:
    """(B,) the rows in combinations of one box from each column, whose `picks` (B,) say which.

    The column with the most boxes comes last, and takes one matrix product for all of them.
    """
    last = max(factors, key=lambda column: len(factors[column].share))
    others, number = [column for column in factors if column != last], np.zeros_like(picks[last])
    for column in others:
        number = number * len(factors[column].share) + picks[column]
    _, examples, row = np.unique(number, return_index=True, return_inverse=True)
    table = np.empty((len(examples), len(factors[last].share)))
    step = max(_FIGURES_AT_ONCE // len(sizes), 1)
    for start in range(0, len(examples), step):
        taken = slice(start, start + step)
        chosen = {j: Factor(*(own[picks[j][examples[taken]]] for own in factors[j])) for j in others}
        of_shares, of_rank_sums = coefficients(sizes, correlations, chosen, last)
        table[taken] = of_shares @ factors[last].share.T + of_rank_sums @ factors[last].rank_sum.T
    return table[row, picks[last]]


class Histogram:
    """What each subcluster has of one column in B boxes: (B, K) figures."""

    def __init__(self, tables: ColumnTables) -> None:
        self.tables = tables

    def factor(self, bin_range: BinRange) -> Factor:
        read = bin_range.shares()
        return Factor(read(self.tables.shares), read(self.tables.rank_sums))

    def sum_factor(self, bin_range: BinRange) -> Factor:
        """The same with each row counted as its value."""
        (within_cells, between_cells), own = bin_range.sums(), self.tables
        share, rank_sum = (within_cells(table) for table in (own.shares, own.rank_sums))
        return Factor(share + between_cells(own.sums[0]), rank_sum + between_cells(own.sums[1]))

    def moments(self, bin_range: BinRange) -> tuple[Floats, Floats]:
        """The share, with rows counted as their values in the tables' `scale`, and as their squares."""
        read = bin_range.shares()
        return read(self.tables.moments[0]), read(self.tables.moments[1])

    def at_ends(self, bin_range: BinRange) -> Floats:
        """The share in the cells where spans end inside a bin."""
        inside = (bin_range.place.begun > bin_range.place.passed).astype(float)
        rows, weights = np.append(bin_range.cell, bin_range.cell + 1), np.append(-inside, inside)
        read = RowWeights(bin_range.boxes, np.tile(bin_range.spans.box, 4), rows, weights)
        return np.maximum(read(self.tables.shares), 0)

    def pieces(self) -> tuple[Keys, Keys]:
        """Spans of keys that cover the column, within each of which the density says little."""
        return self.tables.marginal.low, self.tables.marginal.high


class HistogramDensity:
    """A part's clustered rows. In `bin_ranges`, a measure's own bin range must take only finite values."""

    # Whether the subclusters add up to the marginal, so that errors along one column cancel.
    follows_marginal = True

    def __init__(self, tables: PartTables) -> None:
        self.rows, self.sizes = tables.rows, tables.sizes
        self.columns = [Histogram(column) for column in tables.columns]
        by_pair = {(i, j): r for (i, j), r in zip(tables.pairs.tolist(), tables.correlations, strict=True)}
        self.correlations = by_pair | {(j, i): r for (i, j), r in by_pair.items()}

    def integrate(self, bin_ranges: BinRanges, measure: int | None) -> tuple[Floats, Floats]:
        """(B,) the rows in each box of one or more bin ranges, and their sum of the measure (or 0)."""
        last = next(iter(bin_ranges)) if measure is None else measure
        bin_range, column = bin_ranges[last], self.columns[last]
        if len(bin_ranges) == 1 and self.follows_marginal:
            return bin_range.rows, np.zeros(bin_range.boxes) if measure is None else bin_range.total
        others = {j: self.columns[j].factor(other) for j, other in bin_ranges.items() if j != last}
        rest = coefficients(self.sizes, self.correlations, others, last)
        count = column.factor(bin_range).dot(rest)
        return count, np.zeros(bin_range.boxes) if measure is None else column.sum_factor(bin_range).dot(rest)

    def tabulate(
        self, bin_ranges: BinRanges, picks: Mapping[int, Ints], measure: int | None
    ) -> tuple[Floats, Floats]:
        """The same for B combinations of one box from each bin range."""
        if len(bin_ranges) == 1:
            (pick,), (count, total) = picks.values(), self.integrate(bin_ranges, measure)
            return count[pick], total[pick]
        factors = {j: self.columns[j].factor(bin_range) for j, bin_range in bin_ranges.items()}
        count = tabulate(self.sizes, self.correlations, factors, picks)
        if measure is None:
            return count, np.zeros(len(count))
        factors[measure] = self.columns[measure].sum_factor(bin_ranges[measure])
        return count, tabulate(self.sizes, self.correlations, factors, picks)
