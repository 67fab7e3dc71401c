"""Make room by merging the subclusters, and the clusters, that are most alike."""

from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.histogram.features import Coding
from duckcube.learn.histogram.ranks import merged_rank_correlations
from duckcube.learn.statistics import pooled
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.merge import after_merging, closest_pairs
from duckcube.model.part import Clusters
from duckcube.values.arrays import Floats, Ints, sums_of_groups


def merge_down(draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
    """Method.merge_down. Clusters alone are left until they are over by more than the slack."""
    most_clusters, most = allocation.capacity(draft.frames)
    is_undivided = most_clusters == most
    if len(draft.size) <= most and len(clusters.n) <= most_clusters * Tuning.slack:
        return draft, clusters
    points = _mean_features(draft)
    while not is_undivided and (excess := len(clusters.n) - most_clusters) > 0:
        weights, count = (draft.size / clusters.n[draft.cluster])[:, None], len(clusters.n)
        centres = [sums_of_groups(own * weights, draft.cluster, count) for own in points]
        pairs = closest_pairs(centres, clusters.n.astype(float), np.zeros(count, np.intp), excess)
        draft, clusters = _merge_clusters(draft, clusters, *pairs)
    while (excess := len(draft.size) - most) > 0:
        kept, gone = closest_pairs(points, draft.size, draft.cluster * (not is_undivided), excess)
        if is_undivided:
            draft, clusters = _merge_clusters(draft, clusters, draft.cluster[kept], draft.cluster[gone])
        first, second = draft.take(kept), draft.take(gone)
        merged = added(first, second)
        # Two subclusters seldom share their knots, and estimates at all edges beat exact counts at a few.
        lost = [(ours != theirs).any(axis=1) for ours, theirs in zip(first.exact, second.exact, strict=True)]
        others = np.delete(np.arange(len(draft.size)), np.append(kept, gone))
        share = (first.size / merged.size)[:, None]
        points = [np.vstack([own[others], share * own[kept] + (1 - share) * own[gone]]) for own in points]
        draft = Draft.concat([draft.take(others), replace(merged, blurred=merged.blurred | np.array(lost).T)])
    return draft, clusters


def added(first: Draft, second: Draft) -> Draft:
    """Each subcluster of the first merged with the second's at the same place, which may be empty."""
    before = tuple(ours + theirs for ours, theirs in zip(first.before, second.before, strict=True))
    exact = tuple(ours & theirs for ours, theirs in zip(first.exact, second.exact, strict=True))
    merged = replace(first, before=before, exact=exact, blurred=first.blurred | second.blurred)
    if not first.pairs:
        return merged
    return replace(merged, correlations=merged_rank_correlations(first, second, merged))


def _mean_features(draft: Draft) -> list[Floats]:
    """For each column, (K, F) a point for each subcluster. Merging loses less the nearer they are."""
    codings = [Coding.of(frame, 1.0, len(draft.frames)) for frame in draft.frames]
    sums = [np.diff(own, axis=1) @ c.features[c.code] for own, c in zip(draft.before, codings, strict=True)]
    return [own / draft.size[:, None] for own in sums]


def _merge_clusters(draft: Draft, clusters: Clusters, kept: Ints, gone: Ints) -> tuple[Draft, Clusters]:
    target, columns = after_merging(len(clusters.n), kept, gone), tuple(f.column for f in draft.frames)
    return replace(draft, cluster=target[draft.cluster]), pooled(columns, [clusters], target)
