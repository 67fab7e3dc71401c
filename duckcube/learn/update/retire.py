"""Make room by merging the subclusters, and the clusters, that are most alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.learn.histogram.features import Coding
from duckcube.learn.statistics import pooled
from duckcube.learn.update.draft import Draft
from duckcube.model.frame import Frame
from duckcube.model.part import Clusters
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column

COMPARED_AT_ONCE = 512


def retire(
    draft: Draft,
    clusters: Clusters,
    frames: Sequence[Frame],
    is_gaussian: bool,
    most_clusters: int,
    most: int,
) -> tuple[Draft, Clusters]:
    """Down to so many clusters and subclusters. If those are as many, each cluster is one subcluster."""
    columns = tuple(frame.column for frame in frames)
    one_each = most_clusters == most
    if len(draft.size) <= most and len(clusters.n) <= most_clusters:
        return draft, clusters
    places = _gaussian_places(draft, clusters) if is_gaussian else _places(draft, frames)
    while not one_each and len(clusters.n) > most_clusters:
        centres = np.zeros((len(clusters.n), places.shape[1]))
        np.add.at(centres, draft.cluster, places * (draft.size / clusters.n[draft.cluster])[:, None])
        pairs = closest_pairs(
            centres, clusters.n.astype(float), np.zeros(len(centres), np.intp), len(centres) - most_clusters
        )
        draft, clusters = _merge_clusters(draft, clusters, columns, *pairs)
    while len(draft.size) > most:
        kept, gone = closest_pairs(places, draft.size, draft.cluster * (not one_each), len(draft.size) - most)
        if one_each:
            draft, clusters = _merge_clusters(
                draft, clusters, columns, draft.cluster[kept], draft.cluster[gone]
            )
        first, second = draft.take(kept), draft.take(gone)
        merged = first.plus(second, by_rank=not is_gaussian)
        # Two subclusters seldom share their knots, and estimates at all edges beat exact counts at a few.
        lost = np.array(
            [(ours != theirs).any(axis=1) for ours, theirs in zip(first.exact, second.exact, strict=True)]
        ).T
        others = np.delete(np.arange(len(places)), np.append(kept, gone))
        share = (first.size / merged.size)[:, None]
        places = np.vstack([places[others], share * places[kept] + (1 - share) * places[gone]])
        draft = Draft.end_to_end([draft.take(others), replace(merged, blurred=merged.blurred | lost)])
    return draft, clusters


def closest_pairs(places: Floats, sizes: Floats, group: Ints, most: int) -> tuple[Ints, Ints]:
    """Up to so many disjoint pairs, each within one group, whose merging would misplace the fewest rows."""
    partner, cost = np.zeros(len(sizes), dtype=np.intp), np.full(len(sizes), np.inf)
    lengths = (places**2).sum(axis=1)
    for own in (np.flatnonzero(group == each) for each in np.unique(group)):
        for some in np.array_split(own, -(-len(own) // COMPARED_AT_ONCE)):
            distance = np.maximum(lengths[some, None] + lengths[own] - 2 * places[some] @ places[own].T, 0)
            costs = (distance + 1e-9) / (1 / sizes[some, None] + 1 / sizes[own])
            costs[some[:, None] == own] = np.inf
            partner[some], cost[some] = own[costs.argmin(axis=1)], costs.min(axis=1)
    taken: dict[int, int] = {}
    used: set[int] = set()
    for one in np.argsort(cost, kind="stable")[: min(2 * most, int(np.isfinite(cost).sum()))].tolist():
        if len(taken) < most and used.isdisjoint(pair := (one, int(partner[one]))):
            taken[one] = pair[1]
            used.update(pair)
    return np.array(list(taken), dtype=np.intp), np.array(list(taken.values()), dtype=np.intp)


def _merge_clusters(
    draft: Draft, clusters: Clusters, columns: tuple[Column, ...], kept: Ints, gone: Ints
) -> tuple[Draft, Clusters]:
    target = np.arange(len(clusters.n))
    target[gone] = kept
    target = np.unique(target, return_inverse=True)[1]
    return replace(draft, cluster=target[draft.cluster]), pooled(columns, [clusters], target)


def _places(draft: Draft, frames: Sequence[Frame]) -> Floats:
    """(K, F) each subcluster's mean features."""
    codings = [Coding.of(frame, 1.0, len(frames)) for frame in frames]
    sums = [
        np.diff(before, axis=1) @ c.features[c.code] for before, c in zip(draft.before, codings, strict=True)
    ]
    return np.hstack(sums) / draft.size[:, None]


def _gaussian_places(draft: Draft, clusters: Clusters) -> Floats:
    """Means and deviations against the usual deviation, beside the shares of labels and gaps."""
    means, deviations = clusters.means[draft.cluster], np.nan_to_num(clusters.deviations[draft.cluster])
    with np.errstate(all="ignore"):
        usual = np.median(deviations, axis=0) + 0.01 * np.ptp(means, axis=0)
        scaled = np.nan_to_num(np.hstack([means - np.median(means, axis=0), deviations]) / np.tile(usual, 2))
    return np.hstack(
        [
            scaled.clip(-1e6, 1e6),
            *(2 * np.diff(before, axis=1) / draft.size[:, None] for before in draft.before),
        ]
    )
