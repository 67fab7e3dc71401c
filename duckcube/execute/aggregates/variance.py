"""Variances and standard deviations. A cell's interval comes of those of its rows in rings about the mean."""

from dataclasses import replace
from math import sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from duckcube.ask.crosstab import CONFIDENCE, CellTotals
from duckcube.ask.distribution import Distribution
from duckcube.execute.aggregates.base import FEWEST_ROWS
from duckcube.execute.aggregates.sums import Sum, scaled
from duckcube.execute.grid import CellFigures, Grid, Measured
from duckcube.execute.request import FIGURES, Cells, Need
from duckcube.values.arrays import Floats, Ints, members_of_groups

RINGS = np.array([-3, -1, 1, 3])  # their edges, in standard deviations from the mean
# The share of a bin's width by which all its rows may lie to one side of where they are taken to be. More is
# safer for narrow groups, and wider. A judgement, with which the intervals held on real tables.
SHAPE_ERROR = 0.03
DEVIATIONS = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


class Variance(Sum):
    kind = "spread"
    functions = {name: name for name in ("var_samp", "var_pop", "stddev_samp", "stddev_pop")} | {
        "variance": "var_samp",
        "stddev": "stddev_samp",
    }
    on_rows = "sum(x::DOUBLE)", "var_pop(x::DOUBLE) * count(x)", "NULL"
    statistics = {
        "variance": lambda values, _: values.variance(),
        "stddev": lambda values, _: None if (variance := values.variance()) is None else sqrt(variance),
    }
    figures, is_linear = len(FIGURES), False

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        cells, found = super().with_measure(cells, grid, measure, totals, slope), _variances(grid, measure)
        squares = scaled(found.figures, slope**2 * cells.count[0])
        return replace(cells, exact=cells.exact & (found.exact | (slope == 0)), squares=squares)

    def trial(self, own: Measured, need: Need) -> Floats:
        return np.sqrt(_variances(own.grid, own.measure).figures)

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        found, may_have_rows = np.full((3, groups), np.nan), cells[2] > 0
        for place, own in enumerate(members_of_groups(group, groups)):
            if len(own := own[may_have_rows[own]]):
                found[:, place] = _pooled(cells[:, own], function.endswith("samp"))
        return np.sqrt(found) if function.startswith("stddev") else found

    def fewest_rows(self, function: str) -> float:
        return FEWEST_ROWS + function.endswith("samp")


class Spread(NamedTuple):
    """Of one cell. Errors are those of its sum of squares."""

    rows: float
    variance: float
    chance: float  # the standard error that comes of which rows it has, and of where they lie in their bins
    edges: Floats  # of its rings
    pulls: Floats  # the error that one more row in each ring makes

    @classmethod
    def of(cls, values: Distribution) -> "Spread":
        rows, origin = values.rows.sum(), values.value[len(values.value) // 2]
        mean = values.rows @ (values.value - origin) / rows
        distance = values.value - origin - mean
        variance, unsure = values.rows @ distance**2 / rows, values.rows * (values.sure == 0)
        pull, blur = distance**2 - variance, np.abs(distance) * np.nan_to_num(values.high - values.low)
        by_chance = unsure @ (pull**2 * (1 - values.share) + blur**2 / 3)
        edges = origin + mean + RINGS * np.sqrt(variance)
        ring = np.searchsorted(edges, values.value)
        pulled, weight = (np.bincount(ring, each, len(RINGS) + 1) for each in (unsure * pull, unsure))
        pulls = np.where(weight > 0, pulled / weight, np.insert(RINGS**2 - 1, len(RINGS) // 2, -1) * variance)
        return cls(rows, variance, np.hypot(np.sqrt(by_chance), SHAPE_ERROR * unsure @ blur), edges, pulls)


@np.errstate(all="ignore")
def _variances(grid: Grid, measure: int) -> CellFigures:
    """Of the population, since cells are pooled."""
    own, most_rows = Measured(grid, measure), grid.valued(measure).limits[1]
    variance, half_width = np.zeros(len(grid)), np.full(len(grid), np.inf)
    exact, doubtful = (most_rows == 0) | (own.limits[0] == own.limits[1]), dict[int, Spread]()
    for cell, values in enumerate(own):
        if values.rows.any():
            variance[cell] = (spread := Spread.of(values)).variance
            exact[cell] |= values.is_whole(most_rows[cell])
            if grid.is_bounded and spread.variance > 0 and not exact[cell]:
                doubtful[cell] = spread
    if doubtful:
        rows, _, chance, edges, pulls = map(np.array, zip(*doubtful.values(), strict=True))
        _, fewest, most = own.counts(cells := np.array(list(doubtful)), own.keys(edges))
        # A density that is too wide errs the same way in every ring, so their errors are added up.
        counted = ((most - fewest) / 2 * np.abs(pulls)).sum(axis=1)
        half_width[cells] = np.hypot(counted, DEVIATIONS * chance) / rows
    # Values between two limits vary most if half of them are at each.
    greatest = np.nan_to_num((own.limits[1] - own.limits[0]) ** 2 / 4, nan=np.inf)
    limits = np.where(exact, variance, [np.zeros(len(grid)), greatest])
    low, high = np.clip([variance - half_width, variance + half_width], *limits)
    return CellFigures(np.array([variance, np.fmin(low, variance), np.fmax(high, variance)]), limits)


@np.errstate(all="ignore")
def _pooled(cells: Floats, is_sample: bool) -> list[float]:
    """A group's variance and its interval, from (FIGURES, N) its cells."""
    count, fewest, most, total, _, _, low, high, squares, *ends = cells
    means = np.where(count > 0, total / count, (low + high) / 2)
    means -= means[np.argmax(count)]  # so that cells with one mean add nothing
    rows = count.sum()
    distances = np.abs(means - count @ means / rows)
    between, divisor = count @ distances**2, rows - is_sample
    variance = (squares.sum() + between) / divisor
    if not divisor > 0:
        return [np.nan, 0.0, np.inf]
    if len(count) == 1:
        return [variance, *(end[0] / divisor for end in ends)]
    # Their means may be off, and so may their weights, which matters as far as a cell is unlike the rest.
    drift = (high - low) / 2
    unlike = np.abs(distances**2 + np.where(count > 0, squares / count, drift**2) - variance)
    slack = np.nansum(count * drift * (2 * distances + drift)) + (most - fewest) @ unlike / 2
    least, greatest = (
        (end.sum() + between + own) / divisor for end, own in zip(ends, (-slack, slack), strict=True)
    )
    return [variance, max(least, 0.0), greatest]
