"""How far a mixture's estimate can be off, by exact counts alone; and how far it is likely to be.

A subcluster's rows in a box number at most the fewest that any one column may let through, and at
least its size less all that each column may keep out. The marginal gives the same for all rows at once.

Two things matter: how columns depend on each other within a subcluster, and where rows lie within
a bin. Each is taken to vary as it would by chance, and by more where there are many rows.
"""

from typing import NamedTuple

import numpy as np

from duckcube.mixture.density import HistogramDensity
from duckcube.mixture.tables import BinRange, BinRanges, PartTables, RowWeights
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.boxes import merged, merged_with_null

CANCELLING = 1 + 1e-13  # allows for the small values that a huge one has rounded away
Ends = tuple[Floats, Floats]

# The rows in a subcluster's part of a box, or in a bin, past which structure outweighs chance. It is a round
# guess that calibration makes up for, so stored models depend on it, and it cannot be tuned.
STRUCTURE_ROWS = 100
TINY = 1e-30
# A bin lies under a cliff if its neighbour is this many times as dense. Smooth tails seldom fall so fast.
CLIFF = 8


def guarantee(tables: PartTables, bin_ranges: BinRanges, measure: int | None) -> tuple[Ends, Ends, Ends]:
    """(B,) the least and greatest that each box's count, its sum, and any one value in it can be."""
    rows, sizes = tables.rows, tables.sizes
    kept_out, most = np.zeros((1, 1)), sizes[None]
    binned_out, binned_most = np.zeros(1), np.full(1, float(rows))
    for j, bin_range in bin_ranges.items():
        surely_in, maybe_in, binned = _limits(tables.columns[j].limits, bin_range)
        kept_out, most = kept_out + sizes - surely_in, np.minimum(most, maybe_in)
        binned_out, binned_most = binned_out + rows - bin_range.sure_rows, np.minimum(binned_most, binned)
    fewest = np.maximum(sizes - kept_out, 0)
    count = np.maximum(fewest.sum(axis=1), rows - binned_out), np.minimum(most.sum(axis=1), binned_most)
    if measure is None:
        zero = np.zeros(len(fewest))
        return count, (zero, zero), (zero, zero)

    bin_range, column = bin_ranges[measure], tables.columns[measure]
    own_least, own_greatest, least_sum, greatest_sum = column.values
    least = np.maximum(own_least, bin_range.extremes[0][:, None])
    greatest = np.minimum(own_greatest, bin_range.extremes[1][:, None])
    live = (most > 0) & (least <= greatest)
    value = least.min(axis=1, initial=np.inf, where=live), greatest.max(axis=1, initial=-np.inf, where=live)
    alone = binned_out == rows - bin_range.sure_rows  # no other column keeps a row out

    def greatest_total(top: Floats, own_bottom: Floats, whole: Floats, bin_limits: Floats) -> Floats:
        # Each subcluster by the rows that may be in, or by all its rows less those that may be out.
        by_rows = np.where(top > 0, most, fewest) * np.where(live, top, 0.0)
        by_whole = whole - (sizes - fewest) * np.minimum(own_bottom, 0) * CANCELLING
        by_subclusters = np.where(live, np.fmin(by_rows, by_whole), 0.0).sum(axis=1)
        # Or the marginal, by all the gains and the certain losses.
        gains, losses = bin_limits
        (first, after), (sure_first, sure_after) = bin_range.touched, bin_range.contained
        lost = np.where(alone, bin_range.per_box(losses[sure_after] - losses[sure_first]), 0.0)
        return np.asarray(np.fmin(by_subclusters, bin_range.per_box(gains[after] - gains[first]) + lost))

    lower = -greatest_total(-least, -own_greatest, -least_sum, column.bin_limits[0])
    upper = greatest_total(greatest, own_least, greatest_sum, column.bin_limits[1])
    exact, total = alone & bin_range.holds_every_number, bin_range.marginal.total
    return count, (np.where(exact, total, lower), np.where(exact, total, upper)), value


def _limits(limits: Floats, bin_range: BinRange) -> tuple[Floats, Floats, Floats]:
    """On one column: each subcluster's fewest and most rows (B, K), and the marginal's most (B,)."""
    # NULL counts as a bin before the first, so that it can join a span.
    marginal, spans = bin_range.marginal, bin_range.spans
    edges, rows_before = np.append(0, marginal.edge_bins[1:] + 1), np.append(0, marginal.rows_before_bin)
    table, most_at = limits.reshape(2 * len(edges), -1), len(edges)

    def difference(box: Ints, added: Ints, taken: Ints) -> Floats:
        signs = np.repeat([1.0, -1.0], len(box))
        return RowWeights(bin_range.boxes, np.tile(box, 2), np.concatenate([added, taken]), signs)(table)

    box, first, after = merged_with_null(spans.null, spans.box, *bin_range.contained)
    first, after = np.searchsorted(edges, first), np.searchsorted(edges, after, "right") - 1
    whole = after > first
    fewest = difference(box[whole], after[whole], most_at + first[whole])

    box, first, after = merged_with_null(spans.null, spans.box, *bin_range.touched)
    binned = np.bincount(box, rows_before[after] - rows_before[first], bin_range.boxes).astype(float)
    box, first, after = merged(box, np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, after))
    return np.maximum(fewest, 0), difference(box, most_at + after, first), binned


class ErrorTerms(NamedTuple):
    """The variance of the estimates of B boxes, by its cause. In `unit`s squared, so as not to overflow."""

    dependence: Floats  # (B,) from how columns depend on each other within subclusters
    within_bins: Floats  # (B,) from where rows lie in the bins that a box cuts through
    one_row: Floats  # (B,) the square of one row's value, so that an answer that may be wrong has some width
    unit: Floats  # (B,) 1 for a count
    involved: Bools  # (B, D) the columns that filter, and the measure
    several: Bools  # (B,) whether more than one column filters

    @classmethod
    def of(cls, figures: Floats, filtering: Bools, measure: int | None) -> "ErrorTerms":
        """From the first four fields (4, B), and the columns that keep some row out of each box (B, D)."""
        dependence, within_bins, one_row, unit = figures
        involved = filtering | (np.arange(filtering.shape[1]) == measure)
        return cls(dependence, within_bins, one_row, unit, involved, filtering.sum(axis=1) > 1)

    def standard_error(self, roughness: list[float] | Floats) -> Floats:
        """(B,) by the first release's weights: each column's part in dependence, and that of the bins."""
        *columns, bins = np.log(roughness) if len(roughness) else np.zeros(self.involved.shape[1] + 1)
        variance = self.dependence * np.exp(self.involved @ columns) + self.within_bins * np.exp(bins)
        return np.asarray(np.sqrt(variance + self.one_row / 4) * self.unit)


def error_terms(
    density: HistogramDensity, bin_ranges: BinRanges, measure: int | None, centre: Floats
) -> ErrorTerms:
    """About the rows in each box, or about their sum of the measure less `centre` (B,)."""
    sizes, unit, one_row = density.sizes, np.ones((len(centre), 1)), np.ones(len(centre))
    shares = {j: np.clip(density.columns[j].factor(own).share, 0, 1) for j, own in bin_ranges.items()}
    means, squares = dict(shares), dict(shares)
    if measure is not None:
        column = density.columns[measure]
        first, second = column.moments(bin_ranges[measure])
        origin, own_unit = column.tables.scale
        distance = origin - centre[:, None]
        unit = np.maximum(own_unit, np.abs(distance))
        distance, ratio = distance / unit, own_unit / unit
        means[measure] = first * ratio + distance * shares[measure]
        squares[measure] = np.maximum(second * ratio**2 + distance * (first * ratio + means[measure]), 0)
        one_row = (squares[measure] @ sizes) / (shares[measure] @ sizes + TINY)

    # The variance of a product of independent terms: what each explains alone, and what only all together do.
    rows, product, alone, together = sizes[None], np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
    for j in bin_ranges:
        squared = means[j] ** 2
        own = np.maximum(squares[j] - squared, 0)
        together = together * squares[j] + alone * own
        rows, product, alone = rows * shares[j], product * squared, alone * squared + product * own
    unknown = together if density.follows_marginal else together + alone
    dependence = (unknown * (1 + rows / STRUCTURE_ROWS)) @ sizes

    in_bins, filtering = np.zeros(len(centre)), np.zeros((len(centre), len(density.columns)), dtype=bool)
    for j, bin_range in bin_ranges.items():
        filtering[:, j] = bin_range.filters(j == measure)
        variance = within_bins(bin_range)
        if density.follows_marginal and variance.any():
            at_ends = density.columns[j].at_ends(bin_range) * sizes
            # What one more row at the ends adds to the answer.
            sensitivity = at_ends / (at_ends.sum(axis=1, keepdims=True) + TINY)
            for other in bin_ranges.keys() - {j}:
                sensitivity *= means[other]
            in_bins += variance * sensitivity.sum(axis=1) ** 2 * (one_row if j == measure else 1)
    return ErrorTerms.of(np.array([dependence, in_bins, one_row, unit.ravel()]), filtering, measure)


def within_bins(bin_range: BinRange) -> Floats:
    """(B,) the variance of the marginal's own count."""
    place = bin_range.place
    count = np.append(bin_range.marginal.count, 1)[place.passed]
    at_ends = place.rows * (1 - place.rows / count) * (1 + count / STRUCTURE_ROWS)
    # Both ends of a narrow span err together.
    most = bin_range.rows * (1 + bin_range.rows)
    return np.minimum(bin_range.per_box(at_ends.reshape(2, -1).sum(axis=0)), most)


def under_cliffs(bin_range: BinRange) -> Floats:
    """(B,) the rows that the marginal's count misplaces, if a dense neighbour runs on into a bin that is cut.

    Such a bin's mean leans towards that neighbour, and says how many of its rows would then lie at that end.
    """
    marginal, place = bin_range.marginal, bin_range.place
    cut, misplaced = np.flatnonzero(place.begun > place.passed), np.zeros(len(place.rows))
    if marginal.column.is_label or not len(cut):
        return np.zeros(bin_range.boxes)
    (count, _, extent, meeting), own = marginal.shapes, place.passed[cut]
    is_low, lean = meeting[own] < 0.5, np.abs(1 - 2 * meeting[own])
    beside = np.clip(np.where(is_low, own - 1, own + 1), 0, len(count) - 1)
    # A bin of one value has no extent, so the neighbour is measured up to this bin.
    low, high = marginal.ends
    gap = np.where(is_low, low[own] - low[beside], high[beside] - high[own])
    steepness = np.nan_to_num(count[beside] / count[own] * extent[own] / gap, posinf=0.0)
    from_end = np.where(is_low, place.fraction[cut], 1 - place.fraction[cut])
    near = np.minimum(from_end * steepness, lean) + (1 - lean) * from_end
    before = count[own] * np.where(is_low, near, 1 - near)
    misplaced[cut] = (before - place.rows[cut]) * (1 - CLIFF / np.maximum(steepness, CLIFF))
    return np.abs(bin_range.between_ends(misplaced))
