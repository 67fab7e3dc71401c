"""Which subclusters, or clusters, to merge when there are too many."""

from collections.abc import Sequence

import numpy as np

from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Floats, Ints

COMPARED_AT_ONCE = 512  # rows of a matrix of distances, which bounds its memory


def closest_pairs(points: Sequence[Floats], sizes: Floats, group: Ints, most: int) -> tuple[Ints, Ints]:
    """Up to so many disjoint pairs, each within one group, that are cheapest to merge by Ward's criterion.

    `points` has (K, F) the features of each column, or of all columns as one.
    """
    partner, cost = np.zeros(len(sizes), dtype=np.intp), np.full(len(sizes), np.inf)
    for own in (np.flatnonzero(group == each) for each in np.unique(group)):
        for some in np.array_split(own, -(-len(own) // COMPARED_AT_ONCE)):
            costs = (_distances(points, some, own) + 1e-9) / (1 / sizes[some, None] + 1 / sizes[own])
            costs[some[:, None] == own] = np.inf
            partner[some], cost[some] = own[costs.argmin(axis=1)], costs.min(axis=1)
    taken: dict[int, int] = {}
    used: set[int] = set()
    for one in np.argsort(cost, kind="stable")[: min(2 * most, int(np.isfinite(cost).sum()))].tolist():
        if len(taken) < most and used.isdisjoint(pair := (one, int(partner[one]))):
            taken[one] = pair[1]
            used.update(pair)
    return np.array(list(taken), dtype=np.intp), np.array(list(taken.values()), dtype=np.intp)


def _distances(points: Sequence[Floats], some: Ints, others: Ints) -> Floats:
    """Squared. Products of two columns' differences count most, since merging turns those into dependence."""
    total, squares = np.zeros((2, len(some), len(others)))
    for column in points:
        ours, theirs = column[some], column[others]
        distance = np.maximum(
            np.vecdot(ours, ours)[:, None] + np.vecdot(theirs, theirs) - 2 * ours @ theirs.T, 0
        )
        total += distance
        squares += distance**2
    return np.asarray(np.sqrt(total**2 - (1 - Tuning.lone_difference) * squares))


def after_merging(count: int, kept: Ints, gone: Ints) -> Ints:
    """(count,) each one's new number, once each that is `gone` has joined the one that is `kept`."""
    target = np.arange(count)
    target[gone] = kept
    return np.unique(target, return_inverse=True)[1]
