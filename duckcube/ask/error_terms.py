"""How far an estimate is likely to be off, up to factors that each fit calibrates.

Two things matter: how columns depend on each other within a subcluster, and where rows lie within
a bin. Each is taken to vary as it would by chance, and by more where there are many rows.
"""

from typing import NamedTuple

import numpy as np

from duckcube.ask.histogram import HistogramDensity
from duckcube.ask.slab import Slab, Slabs
from duckcube.values.arrays import Bools, Floats

# The rows in a subcluster's part of a box, or in a bin, past which structure outweighs chance. It is a round
# guess that calibration makes up for, so stored models depend on it, and it cannot be tuned.
STRUCTURE_ROWS = 100
TINY = 1e-30
# A bin lies under a cliff if its neighbour is this many times as dense. Smooth tails seldom fall so fast.
CLIFF = 8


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


def error_terms(density: HistogramDensity, slabs: Slabs, measure: int | None, centre: Floats) -> ErrorTerms:
    """About the rows in each box, or about their sum of the measure less `centre` (B,)."""
    sizes, unit, one_row = density.sizes, np.ones((len(centre), 1)), np.ones(len(centre))
    shares = {j: np.clip(density.columns[j].factor(slab).share, 0, 1) for j, slab in slabs.items()}
    means, squares = dict(shares), dict(shares)
    if measure is not None:
        column = density.columns[measure]
        first, second = column.moments(slabs[measure])
        origin, own_unit = column.tables.scale
        distance = origin - centre[:, None]
        unit = np.maximum(own_unit, np.abs(distance))
        distance, ratio = distance / unit, own_unit / unit
        means[measure] = first * ratio + distance * shares[measure]
        squares[measure] = np.maximum(second * ratio**2 + distance * (first * ratio + means[measure]), 0)
        one_row = (squares[measure] @ sizes) / (shares[measure] @ sizes + TINY)

    # The variance of a product of independent terms: what each explains alone, and what only all together do.
    rows, product, alone, together = sizes[None], np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
    for j in slabs:
        squared = means[j] ** 2
        own = np.maximum(squares[j] - squared, 0)
        together = together * squares[j] + alone * own
        rows, product, alone = rows * shares[j], product * squared, alone * squared + product * own
    unknown = together if density.follows_frame else together + alone
    dependence = (unknown * (1 + rows / STRUCTURE_ROWS)) @ sizes

    in_bins, filtering = np.zeros(len(centre)), np.zeros((len(centre), len(density.columns)), dtype=bool)
    for j, slab in slabs.items():
        filtering[:, j] = slab.filters(j == measure)
        variance = within_bins(slab)
        if density.follows_frame and variance.any():
            at_ends = density.columns[j].at_ends(slab) * sizes
            # What one more row at the ends adds to the answer.
            sensitivity = at_ends / (at_ends.sum(axis=1, keepdims=True) + TINY)
            for other in slabs.keys() - {j}:
                sensitivity *= means[other]
            in_bins += variance * sensitivity.sum(axis=1) ** 2 * (one_row if j == measure else 1)
    return ErrorTerms.of(np.array([dependence, in_bins, one_row, unit.ravel()]), filtering, measure)


def within_bins(slab: Slab) -> Floats:
    """(B,) the variance of the frame's own count."""
    place = slab.place
    count = np.append(slab.frame.count, 1)[place.passed]
    at_ends = place.rows * (1 - place.rows / count) * (1 + count / STRUCTURE_ROWS)
    # Both ends of a narrow span err together.
    return np.minimum(slab.per_box(at_ends.reshape(2, -1).sum(axis=0)), slab.rows * (1 + slab.rows))


def under_cliffs(slab: Slab) -> Floats:
    """(B,) the rows that the frame's count misplaces, if a dense neighbour runs on into a bin that is cut.

    Such a bin's mean leans towards that neighbour, and says how many of its rows would then lie at that end.
    """
    frame, place = slab.frame, slab.place
    cut, misplaced = np.flatnonzero(place.begun > place.passed), np.zeros(len(place.rows))
    if frame.column.is_label or not len(cut):
        return np.zeros(slab.boxes)
    (count, _, extent, meeting), own = frame.shapes, place.passed[cut]
    is_low, lean = meeting[own] < 0.5, np.abs(1 - 2 * meeting[own])
    beside = np.clip(np.where(is_low, own - 1, own + 1), 0, len(count) - 1)
    # A bin of one value has no extent, so the neighbour is measured up to this bin.
    gap = np.where(
        is_low, frame.ends[0][own] - frame.ends[0][beside], frame.ends[1][beside] - frame.ends[1][own]
    )
    steepness = np.nan_to_num(count[beside] / count[own] * extent[own] / gap, posinf=0.0)
    from_end = np.where(is_low, place.reach[cut], 1 - place.reach[cut])
    near = np.minimum(from_end * steepness, lean) + (1 - lean) * from_end
    before = count[own] * np.where(is_low, near, 1 - near)
    misplaced[cut] = (before - place.rows[cut]) * (1 - CLIFF / np.maximum(steepness, CLIFF))
    return np.abs(slab.between_ends(misplaced))
