"""Put old clusters on frames that also hold other rows: an update's, or those of other parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.binning import Binning, binning_of, label_bytes
from duckcube.learn.statistics import pooled
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.carve import carved
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.reframe import frame_beside, join_keys, join_labels
from duckcube.model.frame import Frame
from duckcube.model.part import Clusters, Part
from duckcube.values.interrupts import checkpoint
from duckcube.values.rows import Rows


def widened(part: Part, rows: Rows, allocation: Allocation) -> tuple[Draft, tuple[Binning, ...]]:
    """A part's subclusters in order of cluster, on frames that count these rows too, and their binnings."""
    beside = []
    for j, (frame, values) in enumerate(zip(part.frames, rows.columns, strict=True)):
        checkpoint()
        beside.append(frame_beside(frame, values, *_limits(frame, j, allocation)))
    part = _carved(part, [beside], allocation)
    frames = _joined_frames(part, [part.frames, beside], allocation)
    old = Draft.of(part, frames, part.subclusters.pairs)
    return old.in_order(), tuple(map(binning_of, frames, part.clusters.shifts))


def join(parts: Sequence[Part], allocation: Allocation) -> Part:
    """One part within an allocation, from clustered parts. It keeps all of their outliers."""
    parts = [_carved(part, [p.frames for p in parts if p is not part], allocation) for part in parts]
    first = parts[0]
    frames = _joined_frames(first, [part.frames for part in parts], allocation)
    drafts, offset = [], 0
    for part in parts:
        draft = Draft.of(part, frames, first.subclusters.pairs)
        drafts.append(replace(draft, cluster=draft.cluster + offset))
        offset += len(part.clusters.n)
    clusters = pooled(first.columns, [part.clusters for part in parts], np.arange(offset))
    outliers = Rows.concat([part.outliers for part in parts])
    return as_part(replace(first, outliers=outliers), Draft.concat(drafts), clusters, allocation)


def as_part(part: Part, draft: Draft, clusters: Clusters, allocation: Allocation) -> Part:
    """The part with these in place of its own clusters, merged down to what the allocation holds."""
    draft, clusters = part.settings.method.merge_down(draft, clusters, allocation)
    return replace(part, frames=draft.frames, clusters=clusters, subclusters=draft.in_order().subclusters())


def _carved(part: Part, others: Sequence[Sequence[Frame]], allocation: Allocation) -> Part:
    """With its bins cut up where other sets of frames crowd into them."""
    frames = (
        carved(frame, [each[j] for each in others], _limits(frame, j, allocation)[0])
        for j, frame in enumerate(part.frames)
    )
    return replace(part, frames=tuple(frames))


def _limits(frame: Frame, position: int, allocation: Allocation) -> tuple[int, int]:
    """The most bins and cells."""
    if frame.column.is_label:
        return 0, Tuning.label_cells + Tuning.shared_label_cells
    return allocation.bins(position, bool(frame.grid)), int(Tuning.slack * allocation.cells)


def _joined_frames(first: Part, sets: Sequence[Sequence[Frame]], allocation: Allocation) -> tuple[Frame, ...]:
    """One frame for each column, from several sets of them. Edges where `first` has knots are spared most."""
    by_column = list(zip(*sets, strict=True))
    needs = {
        j: int(label_bytes({label for frame in frames for label in frame.labels}).sum())
        for j, frames in enumerate(by_column)
        if frames[0].column.is_label
    }
    shares, joined = allocation.label_bytes(needs), []
    for j, (frames, runs) in enumerate(zip(by_column, first.subclusters.runs, strict=True)):
        knots = np.bincount(runs.start, minlength=runs.cells)[1:].astype(float)
        bins, cells = _limits(frames[0], j, allocation)
        if j in shares:
            joined.append(join_labels(frames, knots, shares[j], cells))
        else:
            joined.append(join_keys(frames, knots, bins, cells))
    return tuple(joined)
