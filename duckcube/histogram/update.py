"""An update: choose the outliers anew, widen the marginals, route and count the other rows, and merge."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from duckcube.histogram.correlations import (
    is_tunable,
    merged_rank_correlations,
    pair_counts,
    predicted_counts,
    rank_correlations,
)
from duckcube.histogram.em import Scores, TreeRouter, histograms, score_tables
from duckcube.histogram.features import Coding, codings_of
from duckcube.histogram.grow import Branch, Learner, grow_branches
from duckcube.learn.binning import BinnedRows, cells_of
from duckcube.learn.budget import Allocation
from duckcube.learn.outliers import Deviation, OutlierRule, most_outlying
from duckcube.learn.statistics import Statistics, pooled
from duckcube.learn.tuning import Tuning
from duckcube.mixture.draft import Draft, after_merging, as_part, closest_pairs, widened
from duckcube.model.part import Clusters, Part
from duckcube.values.arrays import Bools, Floats, Ints, members_of_groups, sums_of_groups
from duckcube.values.errors import checkpoint
from duckcube.values.rows import Rows


def absorb(part: Part, rows: Rows, allocation: Allocation) -> Part:
    settings, pairs = part.settings, part.subclusters.pairs

    # The old outliers compete with the new rows, and those that lose are clustered like them.
    checkpoint()
    rows = Rows.concat([part.outliers, rows])
    most = allocation.outliers(rows, part.clustered_rows + len(rows))
    deviation = Deviation.of(part.columns, rows, settings.weight_of(part.columns), part.marginals)
    rule = OutlierRule.of(settings, part.columns, deviation, most, rows, 1.0)
    outlying = most_outlying(rows, rule.score(rows), most)
    part, rows = replace(part, outliers=rows.take(outlying)), rows.without(outlying)
    if not len(rows):
        return replace(part, subclusters=replace(part.subclusters, targets=None))

    # Count each row into an old subcluster, or into a new one.
    old, binnings = widened(part, rows, allocation)
    checkpoint()
    binned = BinnedRows(binnings, rows, cells_of(binnings, rows))
    subcluster, parents = route_new_rows(part, old, binned, allocation.capacity(old.marginals)[1])
    if settings.clusters:  # then each new subcluster is a cluster of its own
        parents = len(part.clusters.n) + np.arange(len(parents))
    new = _counted(old, np.append(old.cluster, parents), binned, subcluster)
    statistics = Statistics(part.columns, part.clusters.shifts, int(new.cluster.max()) + 1)
    statistics.add(rows, new.cluster[subcluster])

    # Add the new counts to the old.
    numbers = np.append(np.arange(len(part.clusters.n)), np.arange(len(statistics.n)))
    clusters = pooled(part.columns, [part.clusters, statistics.clusters()], numbers)
    is_outgrown = part.rows + len(rows) > Tuning.outgrown * part.report.calibrated_rows
    grown = added(_blurred(old) if is_outgrown else old, new.take(slice(len(old.cluster))))
    draft = Draft.concat([grown, new.take(slice(len(old.cluster), None))])
    targets = None
    if is_tunable(part):  # the old model is the best that is known of the old rows
        predicted = predicted_counts(old.before, pairs, old.correlations)
        targets = list(map(np.add, predicted, pair_counts(old.marginals, pairs, binned.cells)))
    return as_part(part, *merge_down(draft, clusters, allocation), targets)


def _blurred(old: Draft) -> Draft:
    """Free to choose new knots wherever the old ones are few. Counts could stay exact only at those."""
    unplaced = [
        np.vecdot(np.diff(before, axis=1), ~(exact[:, 1:] & exact[:, :-1]))
        for before, exact in zip(old.before, old.exact, strict=True)
    ]
    return replace(old, blurred=old.blurred | (np.array(unplaced) > old.size / 2).T)


def _counted(old: Draft, cluster: Ints, rows: BinnedRows, subcluster: Ints) -> Draft:
    """The new rows alone, in the old subclusters and the new ones, whose clusters are `cluster`."""
    counts = histograms(rows.cells, subcluster, len(cluster), [marginal.cells for marginal in old.marginals])
    new = old.alike(cluster, [count.T for count in counts])
    if not old.pairs:
        return new
    matrices = rank_correlations(rows, subcluster, list(new.before))[1]
    return replace(new, correlations=matrices[:, *np.array(old.pairs).T])


def route_new_rows(part: Part, old: Draft, rows: BinnedRows, most: int) -> tuple[Ints, Ints]:
    """Each row's subcluster (N,), and the cluster of each subcluster that is new.

    `old` is the part's subclusters in order of cluster, and a full model has `most` of them. One row says
    little about a histogram, so rows are judged in groups.
    """
    settings, cells = part.settings, rows.cells
    codings = codings_of(old.marginals, settings)
    codes = np.array([coding.code.take(cell) for coding, cell in zip(codings, cells, strict=True)])
    starts = [np.flatnonzero(np.diff(coding.code, prepend=-1)) for coding in codings]
    # For each column, (E, K) each old subcluster's rows with each code.
    counts = [np.diff(before[:, [*starts[j], -1]], axis=1).T for j, before in enumerate(old.before)]
    checkpoint()
    subcluster = _router(codings, counts, old.cluster, settings.algorithm)(None, cells)
    checkpoint()

    usual = (part.clustered_rows + len(subcluster)) / most
    # By rank the farthest row is next to the last old one, so `_too_unlike` passes some that are far out.
    is_new_cell = [~np.diff(before, axis=1).any(axis=0) for before in old.before]
    is_novel = np.sum(list(map(np.take, is_new_cell, cells)), axis=0) > 1
    unfit = np.flatnonzero(_too_unlike(codings, counts, codes, subcluster, usual)[subcluster] | is_novel)
    unfit = settings.rng(2).permutation(unfit)
    grouped = members_of_groups(old.cluster[subcluster[unfit]], len(part.clusters.n))
    pools = {
        cluster: unfit[own]
        for cluster, own in enumerate(grouped)
        if len(own) >= Tuning.fewest_split_rows or is_novel[unfit[own]].any()
    }
    learner = Learner(codings, part.columns, replace(settings, clusters=None))
    branches = [Branch(learner, codes[:, own]) for own in pools.values()]
    if branches:
        grow_branches(branches, ceil(len(unfit) / usual), lambda _: checkpoint())
    clusters: list[int] = []
    for (cluster, own), branch in zip(pools.items(), branches, strict=True):
        branch.recluster(1, len(own))
        subcluster[own] = len(old.cluster) + len(clusters) + branch.cluster
        clusters += [cluster] * branch.clusters

    def settled(subcluster: Ints, parents: Ints) -> Ints:
        """After steps of hard EM in which only the new rows move."""
        order, unused = np.argsort(parents, kind="stable"), ((0, 0), (0, len(parents) - len(old.cluster)))
        for _ in range(Tuning.update_em_steps):
            checkpoint()
            new = histograms(codes, subcluster, len(parents), [len(count) for count in counts])
            both = [np.add(np.pad(count, unused), new[j])[:, order] for j, count in enumerate(counts)]
            subcluster = order[_router(codings, both, parents[order], settings.algorithm)(None, cells)]
        return subcluster

    parents: Ints = np.append(old.cluster, clusters).astype(np.intp)
    subcluster = settled(subcluster, parents)
    if not settings.clusters and len(subcluster) >= Tuning.splitting_share * part.clustered_rows:
        halves, more = _halved(learner, codes, subcluster, parents, int(len(subcluster) / usual))
        if len(more) > len(parents):
            subcluster, parents = settled(halves, more), more
    kept = np.bincount(subcluster, minlength=len(parents)) > 0
    kept[: len(old.cluster)] = True
    return (np.cumsum(kept) - 1)[subcluster], parents[kept][len(old.cluster) :]


def _halved(learner: Learner, codes: Ints, subcluster: Ints, cluster: Ints, most: int) -> tuple[Ints, Ints]:
    """Up to so many more subclusters, each for half the new rows of one that predicts them worst.

    Rows that are like the old ones may still be dependent, and a subcluster's misfit grows with its rows.
    """
    arrivals = Branch(learner, codes)
    arrivals.cluster, arrivals.clusters = subcluster.copy(), len(cluster)
    misfits = arrivals.misfits()
    worst = np.argsort(-misfits, kind="stable")[: min(most, np.count_nonzero(misfits))]
    arrivals.halve(worst)
    return arrivals.cluster, np.append(cluster, cluster[worst])


def _router(codings: Sequence[Coding], counts: Sequence[Floats], cluster: Ints, algorithm: str) -> TreeRouter:
    """Rows in a code that had none before, such as a later date, are taken to suit every subcluster alike."""
    sizes = counts[0].sum(axis=0)
    arrivals = [
        np.maximum(coding.share / max(count.sum(), 1) - count.sum(axis=1) / count.sum() ** 2, 0)
        for coding, count in zip(codings, counts, strict=True)
    ]
    counts = [
        count + np.outer(more * count.sum() * (count.sum(axis=1) < 1), sizes)
        for count, more in zip(counts, arrivals, strict=True)
    ]
    starts = np.flatnonzero(np.diff(cluster, prepend=-1))
    top = score_tables(codings, [np.add.reduceat(count, starts, axis=1) for count in counts], algorithm)
    by_cluster = zip(*(np.split(count, starts[1:], axis=1) for count in counts), strict=True)
    within = [score_tables(codings, own, algorithm) for own in by_cluster]
    return TreeRouter(tuple(coding.code for coding in codings), Scores([top]), Scores(within), cluster)


def _too_unlike(
    codings: Sequence[Coding], counts: Sequence[Floats], codes: Ints, subcluster: Ints, usual: float
) -> Bools:
    """(K,) whether a subcluster's new rows are too unlike its old ones to join them."""
    subclusters = counts[0].shape[1]
    arrived = np.bincount(subcluster, minlength=subclusters)
    shifts, spreads = np.zeros((2, len(codings), subclusters))
    for j, (coding, count, code) in enumerate(zip(codings, counts, codes, strict=True)):
        new = histograms(code[None], subcluster, subclusters, [len(count)])[0] / np.maximum(arrived, 1)
        old = count / count.sum(axis=0)
        mean = coding.features.T @ old
        shifts[j] = ((coding.features.T @ new - mean) ** 2).sum(axis=0)
        spreads[j] = (coding.features**2).sum(axis=1) @ old - (mean**2).sum(axis=0)
    # A shift in one column alone, as when time moves on, is only more of that column's histogram.
    shift, spread = shifts.sum(axis=0) - shifts.max(axis=0), spreads.sum(axis=0)
    misfit = arrived**2 * shift - Tuning.beyond_chance * arrived * spread
    return np.asarray(misfit > Tuning.tolerated_misfit * usual * spread.mean())


def merge_down(draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
    """Clusters alone are left until they are over by more than the slack."""
    most_clusters, most = allocation.capacity(draft.marginals)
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
    codings = [Coding.of(marginal, 1.0, len(draft.marginals)) for marginal in draft.marginals]
    sums = [np.diff(own, axis=1) @ c.features[c.code] for own, c in zip(draft.before, codings, strict=True)]
    return [own / draft.size[:, None] for own in sums]


def _merge_clusters(draft: Draft, clusters: Clusters, kept: Ints, gone: Ints) -> tuple[Draft, Clusters]:
    target, columns = after_merging(len(clusters.n), kept, gone), tuple(f.column for f in draft.marginals)
    return replace(draft, cluster=target[draft.cluster]), pooled(columns, [clusters], target)
