"""The steps of an update: sift out the RS, widen the frames, absorb or cluster the rest, make room."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.gaussian.router import ordered_values
from duckcube.learn.allowance import Allowance
from duckcube.learn.binning import MOST_LABEL_CELLS, SHARED_LABEL_CELLS, Binning, binning_of, label_bytes
from duckcube.learn.correlate import linear_correlations, rank_correlations
from duckcube.learn.count import cells_of
from duckcube.learn.histogram.tune import Targets, is_tunable, pair_counts, predicted_counts
from duckcube.learn.outliers import Deviation, OutlierRule, oddest
from duckcube.learn.statistics import Statistics, pooled
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.reframe import frame_beside, join_keys, join_labels
from duckcube.learn.update.retire import retire
from duckcube.learn.update.route import route_gaussians, route_histograms
from duckcube.model.frame import Frame
from duckcube.model.part import Clusters, Part
from duckcube.values.arrays import Floats, Ints
from duckcube.values.rows import Rows

SLACK = 1.15  # times the subclusters and cells of a fresh fit, so that not every update has to merge


def join(parts: Sequence[Part], allowance: Allowance) -> Part:
    """One part within an allowance, from clustered parts. It keeps all of their outliers."""
    first = parts[0]
    frames = _joined_frames(first, [part.frames for part in parts], allowance)
    drafts, offset = [], 0
    for part in parts:
        draft = Draft.of(part, frames, first.subclusters.pairs)
        drafts.append(replace(draft, cluster=draft.cluster + offset))
        offset += len(part.clusters.n)
    clusters = pooled(first.columns, [part.clusters for part in parts], np.arange(offset))
    whole = Rows.concat([part.outliers for part in parts])
    return _finished(replace(first, outliers=whole), frames, Draft.end_to_end(drafts), clusters, allowance)


def fold(part: Part, rows: Rows, allowance: Allowance) -> tuple[Part, Targets | None]:
    """A clustered part with these rows too, not yet shrunk to its budget, and what to tune it to."""
    whole, rows = _sift(part, rows, allowance)
    part = replace(part, outliers=whole)
    if not len(rows):
        return part, None
    beside = [
        frame_beside(frame, values, *_limits(frame, j, allowance))
        for j, (frame, values) in enumerate(zip(part.frames, rows.columns, strict=True))
    ]
    frames = _joined_frames(part, [part.frames, beside], allowance)
    old = Draft.of(part, frames, part.subclusters.pairs)
    old = old.take(np.argsort(old.cluster, kind="stable"))
    binnings = tuple(map(binning_of, frames, part.clusters.shifts))
    cells, most = cells_of(binnings, rows), allowance.capacity(frames)[1]
    is_gaussian = part.settings.method == "gaussian"
    if is_gaussian:
        subcluster, more = route_gaussians(part, old, binnings, rows, cells, most)
    else:
        subcluster, more = route_histograms(part, old, frames, cells, most)
    if part.settings.clusters:
        more = len(part.clusters.n) + np.arange(len(more))
    new = _counted(part, np.append(old.cluster, more), frames, binnings, rows, cells, subcluster)

    statistics = Statistics(part.columns, part.clusters.shifts, int(new.cluster.max()) + 1)
    statistics.add(rows, new.cluster[subcluster])
    target = np.append(np.arange(len(part.clusters.n)), np.arange(len(statistics.n)))
    clusters = pooled(part.columns, [part.clusters, statistics.clusters(slice(None))], target)
    absorbed = old.plus(new.take(slice(len(old.cluster))), by_rank=not is_gaussian)
    draft = Draft.end_to_end([absorbed, new.take(slice(len(old.cluster), None))])
    targets: Targets | None = None
    if is_tunable(part):  # the old model is the best that is known of the old rows
        known = (
            predicted_counts(old.before, old.pairs, old.correlations),
            pair_counts(frames, old.pairs, cells),
        )
        targets = [theirs + ours for theirs, ours in zip(*known, strict=True)]
    return _finished(part, frames, draft, clusters, allowance), targets


def _sift(part: Part, rows: Rows, allowance: Allowance) -> tuple[Rows, Rows]:
    """The rows to keep whole, from those kept so far and the new ones, and the others."""
    rows = Rows.concat([part.outliers, rows])
    most = allowance.outliers(rows, part.clustered_rows + len(rows))
    deviation = Deviation.of(part.columns, rows, part.settings.weight_of(part.columns), part.frames)
    rule = OutlierRule.of(part.settings, deviation, most, rows, 1.0)
    kept = oddest(rows, rule.score(rows), most)
    return rows.take(kept), rows.take(np.delete(np.arange(len(rows)), kept))


def _limits(frame: Frame, position: int, allowance: Allowance) -> tuple[int, int]:
    """The most bins and cells."""
    if frame.column.is_label:
        return 0, MOST_LABEL_CELLS + SHARED_LABEL_CELLS
    return allowance.bins(position, bool(frame.grid)), int(SLACK * allowance.cells)


def _joined_frames(first: Part, sets: Sequence[Sequence[Frame]], allowance: Allowance) -> tuple[Frame, ...]:
    by_column = list(zip(*sets, strict=True))
    needs = {
        j: int(label_bytes({label for frame in frames for label in frame.labels}).sum())
        for j, frames in enumerate(by_column)
        if frames[0].column.is_label
    }
    shares, joined = allowance.label_bytes(needs), []
    for j, (frames, runs) in enumerate(zip(by_column, first.subclusters.runs, strict=True)):
        knots = np.bincount(runs.start, minlength=runs.cells)[1:].astype(float)
        bins, cells = _limits(frames[0], j, allowance)
        joined.append(
            join_labels(frames, knots, shares[j], cells)
            if j in shares
            else join_keys(frames, knots, bins, cells)
        )
    return tuple(joined)


def _counted(
    part: Part,
    cluster: Ints,
    frames: Sequence[Frame],
    binnings: tuple[Binning, ...],
    rows: Rows,
    cells: Ints,
    subcluster: Ints,
) -> Draft:
    """The new rows alone, in the old subclusters and the new ones."""
    count, pairs, before = len(cluster), part.subclusters.pairs, []
    for frame, cell in zip(frames, cells, strict=True):
        counts = np.bincount(subcluster * (frame.cells + 1) + cell + 1, minlength=count * (frame.cells + 1))
        before.append(counts.reshape(count, -1).cumsum(axis=1, dtype=float))
    correlations: Floats = np.zeros((count, 0))
    if pairs and part.settings.method == "gaussian":
        place = np.cumsum([not column.is_label for column in part.columns]) - 1
        correlations = linear_correlations(ordered_values(binnings, rows), subcluster, count)[
            :, *place[np.array(pairs).T]
        ]
    elif pairs:
        correlations = rank_correlations(before, cells, subcluster)[:, *np.array(pairs).T]
    exact = tuple(np.ones(figures.shape, dtype=bool) for figures in before)
    return Draft(
        cluster, tuple(before), exact, np.zeros((count, len(frames)), dtype=bool), pairs, correlations
    )


def _finished(
    part: Part, frames: tuple[Frame, ...], draft: Draft, clusters: Clusters, allowance: Allowance
) -> Part:
    most_clusters, most = allowance.capacity(frames)
    if (
        len(draft.size) > most * (1 if most_clusters == most else SLACK)
        or len(clusters.n) > most_clusters * SLACK
    ):
        draft, clusters = retire(
            draft, clusters, frames, part.settings.method == "gaussian", most_clusters, most
        )
    subclusters = draft.take(np.argsort(draft.cluster, kind="stable")).subclusters()
    return replace(part, frames=frames, clusters=clusters, subclusters=subclusters)
