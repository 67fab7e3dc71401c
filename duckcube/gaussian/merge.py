"""Add Gaussians together: an update's new rows to the old, and the most alike when there are too many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.statistics import pooled
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.merge import after_merging, closest_pairs
from duckcube.model.part import Clusters
from duckcube.values.arrays import Floats, Ints, sums_of_groups


def merge_down(draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
    """Method.merge_down."""
    draft, most = draft.in_order(), allocation.capacity(draft.frames)[0]
    while (excess := len(clusters.n) - most) > 0:
        pairs = closest_pairs(
            [_embed(draft, clusters)], draft.size, np.zeros(len(clusters.n), np.intp), excess
        )
        draft, clusters = added(draft, [clusters], after_merging(len(clusters.n), *pairs))
    return draft, clusters


def added(draft: Draft, each: Sequence[Clusters], target: Ints) -> tuple[Draft, Clusters]:
    """Those of one `target` (K,) as one. The draft has the same K as the sets of clusters have end to end."""
    columns = tuple(frame.column for frame in draft.frames)
    apart, merged = (pooled(columns, list(each), own) for own in (np.arange(len(target)), target))

    def summed(figures: Floats) -> Floats:
        return sums_of_groups(figures, target, len(merged.n))

    # Where only some of them have a knot, estimates at all edges beat exact counts at a few.
    vague = [summed(1.0 - exact) for exact in draft.exact]
    lost = np.array([((own > 0) & (own < np.bincount(target)[:, None])).any(axis=1) for own in vague]).T
    i, j = np.array(draft.pairs, dtype=np.intp).reshape(-1, 2).T
    with np.errstate(all="ignore"):
        # Covariances add up: within each cluster, and between their means.
        spread, offset = (
            np.array([apart.deviations, apart.means - merged.means[target]]) / merged.deviations[target]
        )
        terms = draft.correlations * spread[:, i] * spread[:, j] + offset[:, i] * offset[:, j]
        rows = np.sqrt(
            apart.valued[:, i]
            / merged.valued[target][:, i]
            * apart.valued[:, j]
            / merged.valued[target][:, j]
        )
        correlations = np.clip(summed(np.nan_to_num(rows * terms, posinf=0.0, neginf=0.0)), -1, 1)
    return replace(
        draft,
        cluster=np.arange(len(merged.n)),
        before=tuple(map(summed, draft.before)),
        exact=tuple(own == 0 for own in vague),
        blurred=(summed(1.0 * draft.blurred) > 0) | lost,
        correlations=correlations,
    ), merged


def _embed(draft: Draft, clusters: Clusters) -> Floats:
    """(K, F) means and deviations against the usual deviation, and the shares of labels and gaps."""
    means, deviations = clusters.means, np.nan_to_num(clusters.deviations)
    with np.errstate(all="ignore"):
        usual = np.median(deviations, axis=0) + 0.01 * np.ptp(means, axis=0)
        scaled = np.nan_to_num(np.hstack([means - np.median(means, axis=0), deviations]) / np.tile(usual, 2))
    shares = [2 * np.diff(before, axis=1) / draft.size[:, None] for before in draft.before]
    return np.hstack([scaled.clip(-1e6, 1e6), *shares])
