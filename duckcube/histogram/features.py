"""A column as a range query sees it: the codes that the learner tells apart, and what a knot is worth.

A code is some neighbouring cells that the learner takes as one. Its features are coordinates in which two
codes lie as far apart as range queries can tell them apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from duckcube.learn.binning import even_groups
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.model.part import Runs
from duckcube.model.settings import Settings
from duckcube.values.arrays import Floats, Ints, prefix_sums

NON_FINITE_WEIGHT = 1e6  # a single NaN spoils a whole SUM


@dataclass(frozen=True)
class Coding:
    """A column's C cells as E codes. A label column has a code for each cell."""

    code: Ints  # (C,) each cell's code
    share: Floats  # (E,) the share of the rows that have each code
    smoothing: Floats | None  # (E, E) spreads counts over neighbouring codes; None for labels
    features: Floats  # (E, F) each code's, with mean 0, whose products measure the error that queries see

    @classmethod
    def of(cls, marginal: Marginal, weight: float, columns: int) -> "Coding":
        rows = marginal.cell_rows + 1e-3
        is_label = marginal.column.is_label
        starts = np.arange(marginal.cells)
        if not is_label and marginal.cells > Tuning.codes:
            # Cells already favour the tails, so weigh them halfway between alike and by their rows.
            weights = rows[1:] / rows[1:].sum() + 1 / marginal.cells
            starts = np.append(0, 1 + even_groups(weights, Tuning.codes))
        code = np.searchsorted(starts, np.arange(marginal.cells), side="right") - 1
        share = np.add.reduceat(rows, starts) / rows.sum()
        means = np.add.reduceat(marginal.cell_means * (rows / rows.sum()), starts) / share
        count = max(min(Tuning.features_each, Tuning.most_features // columns), 1) * (1 + is_label)
        features = principal_features(query_kernel(marginal, share, means) * weight, share, count)
        return cls(code, share, None if is_label else _smoothing(share), features.astype(np.float32))


def codings_of(marginals: Sequence[Marginal], settings: Settings) -> list[Coding]:
    weights = settings.weight_of([marginal.column for marginal in marginals])
    return [Coding.of(marginal, weights[j], len(marginals)) for j, marginal in enumerate(marginals)]


def query_kernel(marginal: Marginal, share: Floats, means: Floats) -> Floats:
    """(E, E) about how often two groups of cells fall in one range together, for their size.

    A label is asked for alone. An ordered column is asked by ranges, and summed if it is numeric.
    """
    if marginal.column.is_label:
        fading = np.sqrt(np.minimum(share / Tuning.negligible_split_label, 1))
        return np.diag(Tuning.label_weight / np.maximum(share, Tuning.rare_split_label) * fading)
    rank = np.cumsum(share) - share / 2
    kernel: Floats = 3 * np.exp(-np.abs(rank[:, None] - rank) / Tuning.typical_range)
    kernel[0] = kernel[:, 0] = 0  # NULL is in no range
    kernel[0, 0] = 1
    values = relative_values(marginal, share, means)
    return np.asarray(kernel + np.outer(values, values) / np.sqrt(max(float(share @ values**2), 1.0)))


def relative_values(marginal: Marginal, share: Floats, means: Floats) -> Floats:
    """Mean values over the mean absolute value, or 0 for a column that is never summed."""
    size = float(np.abs(means) @ share)
    return means / size if marginal.column.is_numeric and 0 < size < np.inf else np.zeros(len(means))


def principal_features(kernel: Floats, share: Floats, count: int) -> Floats:
    """(E, F) the centred kernel's leading eigenfunctions, scaled so that their products give it back."""
    centring, root = np.eye(len(share)) - share, np.sqrt(share)
    strengths, vectors = np.linalg.eigh(centring @ kernel @ centring.T * root * root[:, None])
    leading = slice(-1, -max(min(count, len(share) - 1), 1) - 1, -1)
    return np.asarray(vectors[:, leading] * np.sqrt(np.maximum(strengths[leading], 0)) / root[:, None])


def _smoothing(share: Floats) -> Floats:
    """Moves as many rows each way between neighbours, so that it leaves the marginal as it is."""
    matrix, left = np.eye(len(share)), np.arange(1, len(share) - 1)
    moved = Tuning.smoothing * np.minimum(share[left], share[left + 1])
    for source, target in ((left, left + 1), (left + 1, left)):
        matrix[target, source] = moved / share[source]
        matrix[source, source] -= moved / share[source]
    return matrix.astype(np.float32)


def knot_costs(marginal: Marginal, runs: Runs, before: Floats) -> Floats:
    """(R,) the cost of dropping the knot that ends each run; infinite for a subcluster's last.

    Knots are taken out cheapest first, so the knots above any cost are a good set of their number.
    `before` (K, C + 1) is the best that is known of the rows before each edge.
    """
    error = (_label_error if marginal.column.is_label else _range_error)(marginal, before)
    # A knot costs no less than a neighbour that went before it, which is its `floor`.
    costs, floor = np.full(len(runs.end), np.inf), np.zeros(len(runs.end))
    alive, start = np.arange(len(runs.end)), runs.start.copy()
    # Each run's error alone, and joined to the next. The latter is stale where either has changed.
    own = error(runs.owner, start, runs.end)
    joined, stale = np.full(len(own), np.inf), runs.end < runs.cells
    while True:
        redo = np.flatnonzero(stale[alive])
        this, following = alive[redo], alive[redo + 1]
        joined[this] = error(runs.owner[this], start[this], runs.end[following])
        stale[this] = False
        cost = joined[alive] - own[alive] - np.roll(own[alive], -1)
        # A pinch of noise breaks up stretches of ties, which would otherwise go one knot at a time.
        cost = np.maximum(cost, 0) + 1e-6 * (alive * 0.618 % 1)
        cheapest = np.flatnonzero((cost < np.roll(cost, 1)) & (cost <= np.roll(cost, -1)))
        if not len(cheapest):
            return costs
        earlier, gone, following = alive[cheapest - 1], alive[cheapest], alive[cheapest + 1]
        costs[gone] = np.maximum(cost[cheapest], floor[gone])
        start[following], own[following] = start[gone], joined[gone]
        for neighbour in (earlier, following):
            floor[neighbour] = np.maximum(floor[neighbour], costs[gone])
            stale[neighbour] = runs.end[neighbour] < runs.cells
        alive = np.delete(alive, cheapest)


def exposure(marginal: Marginal, before: Floats) -> Floats:
    """(K,) how much of a column's queries cut through each subcluster: about 1 if it spans the column."""
    share, through = marginal.cell_shares, before / before[:, -1:]
    if marginal.column.is_label:
        rank_sums = np.diff(through, axis=1) * (through[:, 1:] + through[:, :-1] - 1)
        return np.asarray(np.sqrt(0.6 * rank_sums**2 @ (share / np.maximum(share, Tuning.rare_label) ** 2)))
    return np.asarray(np.sqrt(30 * (through * (1 - through))[:, 1:-1] ** 2 @ ((share[1:] + share[:-1]) / 2)))


# The squared error of some runs, given the subcluster, first edge and last edge of each.
RunError = Callable[[Ints, Ints, Ints], Floats]


def _label_error(marginal: Marginal, before: Floats) -> RunError:
    """Each label's own count is wrong by what the run spreads on it."""
    share, counts, edges = marginal.cell_shares, np.diff(before, axis=1), marginal.cells + 1
    fading = np.minimum(share / Tuning.negligible_label, 1)
    weight = np.maximum(share / np.maximum(share, Tuning.rare_label) ** 2 * fading, 1.0)
    terms = [before, prefix_sums(weight * counts**2), prefix_sums(weight * counts * share)]
    own = np.stack(terms, axis=-1).reshape(-1, 3)
    binned = np.stack([prefix_sums(share), prefix_sums(weight * share**2)], axis=-1)

    def error(subcluster: Ints, first: Ints, last: Ints) -> Floats:
        start = subcluster * edges
        rows, squares, products = (own.take(start + last, 0) - own.take(start + first, 0)).T
        extent, marginal_squares = (binned.take(last, 0) - binned.take(first, 0)).T
        slope = rows / np.maximum(extent, 1e-300)
        return np.asarray(squares - slope * (2 * products - slope * marginal_squares))

    return error


def _range_error(marginal: Marginal, before: Floats) -> RunError:
    """The rows before each edge are wrong by their distance from a straight line, and so is the run's sum."""
    share, edges = marginal.cell_shares, marginal.cells + 1
    rank = prefix_sums(share)
    weight = Tuning.range_weight * (0.8 * (np.append(share, 0) + np.append(0, share)) / 2 + 0.2 / edges)
    value = np.sqrt(Tuning.sum_weight) * relative_values(marginal, share, marginal.cell_means)
    if marginal.column.is_numeric:
        value[1:][~marginal.finite[marginal.starts]] = NON_FINITE_WEIGHT
    terms = (weight * before, weight * before * rank, weight * before**2)
    sums = prefix_sums(np.diff(before, axis=1) * value)
    own = np.stack([before, sums, *(prefix_sums(term)[:, :-1] for term in terms)], axis=-1).reshape(-1, 5)
    marginal_terms = (prefix_sums(weight * rank**power)[:-1] for power in range(3))
    binned = np.stack([rank, prefix_sums(share * value), *marginal_terms], axis=-1)

    def error(subcluster: Ints, first: Ints, last: Ints) -> Floats:
        own_first, binned_first = own.take(subcluster * edges + first, 0), binned.take(first, 0)
        rows, total, y, xy, yy = (own.take(subcluster * edges + last, 0) - own_first).T
        extent, marginal_total, n, x, xx = (binned.take(last, 0) - binned_first).T
        slope = rows / np.maximum(extent, 1e-300)
        level = own_first[:, 0] - slope * binned_first[:, 0]
        off_line = yy + slope * (slope * xx - 2 * xy + 2 * level * x) + level * (level * n - 2 * y)
        return np.asarray(off_line + (total - slope * marginal_total) ** 2)

    return error
