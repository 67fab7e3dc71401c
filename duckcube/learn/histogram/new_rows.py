"""Where new rows go: into the subclusters that they fit, or into new ones."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from duckcube.learn.binning import BinnedRows
from duckcube.learn.histogram.em import TreeRouter, histograms, score_tables
from duckcube.learn.histogram.features import Coding, codings_of
from duckcube.learn.histogram.grow import Branch, Learner, grow_branches
from duckcube.learn.histogram.scores import Scores
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.draft import Draft
from duckcube.model.part import Part
from duckcube.values.arrays import Bools, Floats, Ints, members_of_groups
from duckcube.values.interrupts import checkpoint


def route_new_rows(part: Part, old: Draft, rows: BinnedRows, most: int) -> tuple[Ints, Ints]:
    """Each row's subcluster (N,), and the cluster of each subcluster that is new.

    `old` is the part's subclusters in order of cluster, and a full model has `most` of them. One row says
    little about a histogram, so rows are judged in groups.
    """
    settings, cells = part.settings, rows.cells
    codings = codings_of(old.frames, settings)
    codes = np.array([coding.code.take(cell) for coding, cell in zip(codings, cells, strict=True)])
    starts = [np.flatnonzero(np.diff(coding.code, prepend=-1)) for coding in codings]
    # For each column, (E, K) each old subcluster's rows with each code.
    counts = [
        np.diff(before[:, [*own, -1]], axis=1).T for before, own in zip(old.before, starts, strict=True)
    ]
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
        for _ in range(Tuning.update_em_steps):
            checkpoint()
            new = histograms(codes, subcluster, len(parents), [len(count) for count in counts])
            subcluster = _rerouted(codings, counts, new, parents, cells, settings.algorithm)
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


def _rerouted(
    codings: Sequence[Coding],
    old: Sequence[Floats],
    new: Sequence[Ints],
    cluster: Ints,
    cells: Ints,
    algorithm: str,
) -> Ints:
    """A step of hard EM in which only the new rows move. Their counts cover the new subclusters too."""
    order = np.argsort(cluster, kind="stable")
    both = [
        np.add(np.pad(count, ((0, 0), (0, len(cluster) - count.shape[1]))), more)[:, order]
        for count, more in zip(old, new, strict=True)
    ]
    return order[_router(codings, both, cluster[order], algorithm)(None, cells)]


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
    within = [
        score_tables(codings, own, algorithm)
        for own in zip(*(np.split(c, starts[1:], axis=1) for c in counts), strict=True)
    ]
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
    return np.asarray(
        arrived**2 * shift - Tuning.beyond_chance * arrived * spread
        > Tuning.tolerated_misfit * usual * spread.mean()
    )
