"""The patent's density: Gaussians from N, SUM and SUMSQ, with probabilities for labels and NULL.

A range that reaches a column's least or greatest value takes the Gaussians' tails beyond it too.
So totals are exact, and a range outside the data holds nothing.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from duckcube.gaussian.integrals import Moments, Truncation, box_moments
from duckcube.learn.statistics import correlation_matrices
from duckcube.mixture.density import Factor, Histogram, HistogramDensity
from duckcube.mixture.tables import BinRange, BinRanges, ColumnTables, PartTables, RowWeights
from duckcube.model.part import Part
from duckcube.values.arrays import Floats, Ints, Keys
from duckcube.values.boxes import take_boxes
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, float_keys, lattice_points, offsets, to_numbers

PIECES = 400  # into which a percentile cuts a column: more are finer, and slower
MOST_JOINT_INTEGRALS = 5_000  # for one call or cross-tab, with full covariance


class Gaussian(Histogram):
    """An ordered column, whose marginal has one finite bin. NULL, NaN and infinities keep their counts."""

    def __init__(self, tables: ColumnTables, part: Part, column: int, cut: Truncation) -> None:
        super().__init__(tables)
        self.marginal, self.sizes = tables.marginal, tables.sizes
        marginal, clusters, own = self.marginal, part.clusters, part.subclusters.cluster
        self.bin = int(marginal.finite.argmax())
        self.means, self.cut = clusters.means[own, column], cut
        self.deviations = clusters.deviations[own, column] / cut.narrowing
        self.valued = clusters.valued[own, column] / self.sizes
        self.shift = float(to_numbers(marginal.column, as_keys([clusters.shifts[column]]))[0])
        low, high = marginal.low[[self.bin]], marginal.high[[self.bin]]
        ends = offsets(marginal.column, np.concatenate([low, high]), clusters.shifts[column])
        self.low, self.high = ends / marginal.column.keys_per_unit
        # Where SUMSQ overflowed, take the column's range for six deviations.
        widest = self.high / 6 - self.low / 6
        self.deviations = np.where(np.isfinite(self.deviations), self.deviations, widest)
        points = lattice_points(marginal.column, marginal.grid, low, high, high)[1][0]
        self.step = (self.high - self.low) / (points - 1) if points > 1 else 0.0

    def ends(self, bin_range: BinRange) -> tuple[Floats, Floats]:
        """(S,) each span's ends about the shift, halfway between lattice points."""
        fraction = bin_range.place.passed - self.bin + bin_range.place.fraction
        inside = self.low - self.step / 2 + fraction * (self.high - self.low + self.step)
        low, high = np.where(fraction <= 0, -np.inf, np.where(fraction >= 1, np.inf, inside)).reshape(2, -1)
        return low, high

    def unvalued(self, bin_range: BinRange) -> Floats:
        """(B, K) the share that is let through without having a finite value."""
        place = bin_range.place
        finite = np.clip(place.passed - self.bin + place.rows / self.marginal.count[self.bin], 0, 1)
        valued = bin_range.between_ends(finite)[:, None] * self.valued
        return np.asarray(np.maximum(super().factor(bin_range).share - valued, 0.0))

    def factor(self, bin_range: BinRange) -> Factor:
        return _independent(self._integrals(bin_range, 0.0, 1.0).mass + self.unvalued(bin_range))

    def sum_factor(self, bin_range: BinRange) -> Factor:
        mass, first, _ = self._integrals(bin_range, 0.0, 1.0)
        return _independent(first + self.shift * mass)

    def moments(self, bin_range: BinRange) -> tuple[Floats, Floats]:
        origin, unit = self.tables.scale
        return self._integrals(bin_range, origin - self.shift, unit)[1:]

    def pieces(self) -> tuple[Keys, Keys]:
        marginal, rng = self.marginal, np.random.default_rng(0)
        drawn = rng.choice(len(self.sizes), PIECES, p=self.sizes / self.sizes.sum())
        at = np.clip(rng.normal(self.means[drawn], 1.5 * self.deviations[drawn]), self.low, self.high)
        least, greatest = int(marginal.low[self.bin]), int(marginal.high[self.bin])
        if marginal.column.is_float:
            inner = float_keys(at + self.shift).tolist()
        else:
            inner = [least + int(distance * marginal.column.keys_per_unit) for distance in at - self.low]
        starts = sorted({*marginal.low.tolist(), *(key for key in inner if least < key <= greatest)})
        return as_keys(starts), as_keys([*(key - 1 for key in starts[1:]), int(marginal.high[-1])])

    def _integrals(self, bin_range: BinRange, origin: float, unit: float) -> Moments:
        """As differences of integrals from minus infinity, so that a point is in just one of two ranges."""
        ends = np.concatenate(self.ends(bin_range))[:, None]
        means, deviations = (self.means - origin) / unit, self.deviations / unit
        below = self.cut.moments_below(means, deviations, (ends - origin) / unit)
        sign = np.repeat([-1.0, 1.0], len(bin_range.spans.box))
        spans = RowWeights(bin_range.boxes, np.tile(bin_range.spans.box, 2), np.arange(len(ends)), sign)
        return Moments(*(spans(np.where(ends > -np.inf, figure, 0.0)) * self.valued for figure in below))


class GaussianDensity(HistogramDensity):
    """A part's clustered rows, with Gaussians in place of the ordered columns' histograms."""

    follows_marginal = False

    def __init__(self, tables: PartTables, part: Part) -> None:
        super().__init__(tables)
        self.correlations = {}  # of ranks, which only histograms have
        self.subclusters = own = part.subclusters
        clusters = part.clusters.take(own.cluster)
        self.cut = Truncation.of(clusters, own.pairs, own.correlations, part.settings.correlated)
        self.gaussians = {
            j: Gaussian(tables.columns[j], part, j, self.cut)
            for j, marginal in enumerate(part.marginals)
            if not marginal.column.is_label and marginal.finite.any()
        }
        self.columns = [self.gaussians.get(j, column) for j, column in enumerate(self.columns)]

    def integrate(self, bin_ranges: BinRanges, measure: int | None) -> tuple[Floats, Floats]:
        if not self._are_correlated(bin_ranges):
            return super().integrate(bin_ranges, measure)
        joint = [j for j in bin_ranges if j in self.gaussians]
        mass = np.tile(self.sizes, (bin_ranges[joint[0]].boxes, 1))
        for j in bin_ranges.keys() - self.gaussians.keys():
            mass *= self.columns[j].factor(bin_ranges[j]).share
        options = [self._options(self.gaussians[j], bin_ranges[j]) for j in joint]
        _require_few(max((prod(map(len, box)) for box in zip(*options, strict=True)), default=0))
        means = np.array([self.gaussians[j].means for j in joint]).T
        deviations = np.array([self.gaussians[j].deviations for j in joint]).T
        matrices = self._matrices[:, joint][:, :, joint]
        measured = joint.index(measure) if measure in joint else 0
        count, total = np.zeros((2, len(mass)))
        for box, choices in enumerate(zip(*options, strict=True)):
            for choice in product(*choices):
                low, high, shares = (np.array(figures) for figures in zip(*choice, strict=True))
                inside = box_moments(means, deviations, matrices, low, high, measured, self.cut.ellipsoids)
                rows = mass[box] * shares.prod(axis=0)
                count[box] += rows @ inside.mass
                total[box] += rows @ inside.first
        if measure not in self.gaussians:
            return count, np.zeros(len(count))
        return count, total + self.gaussians[measure].shift * count

    def tabulate(
        self, bin_ranges: BinRanges, picks: Mapping[int, Ints], measure: int | None
    ) -> tuple[Floats, Floats]:
        if not self._are_correlated(bin_ranges):
            return super().tabulate(bin_ranges, picks, measure)
        _require_few(prod(bin_range.boxes for bin_range in bin_ranges.values()))
        each = {
            j: BinRange.of(self.columns[j].tables, take_boxes(bin_range.spans, picks[j]))
            for j, bin_range in bin_ranges.items()
        }
        return self.integrate(each, measure)

    def _are_correlated(self, bin_ranges: BinRanges) -> bool:
        return bool(self.subclusters.pairs) and len(bin_ranges.keys() & self.gaussians.keys()) > 1

    @staticmethod
    def _options(gaussian: Gaussian, bin_range: BinRange) -> list[list[tuple[float, float, Floats]]]:
        """For each box, the ways to be let through: a range, and the share of rows that can be in it."""
        unvalued = gaussian.unvalued(bin_range)
        options = [[(-np.inf, np.inf, share)] if share.max() > 1e-12 else [] for share in unvalued]
        for box, low, high in zip(bin_range.spans.box, *gaussian.ends(bin_range), strict=True):
            if low < high:
                options[box].append((low, high, gaussian.valued))
        return options

    @cached_property
    def _matrices(self) -> Floats:
        return correlation_matrices(self.subclusters.pairs, self.subclusters.correlations, len(self.columns))


def _independent(share: Floats) -> Factor:
    return Factor(share, np.zeros_like(share))


def _require_few(integrals: int) -> None:
    if integrals > MOST_JOINT_INTEGRALS:
        raise Unsupported(
            f"With covariance := 'full' this takes {integrals:,} joint integrals, and the limit is "
            f"{MOST_JOINT_INTEGRALS:,}. Ask for fewer groups or values, or fit with another method."
        )
