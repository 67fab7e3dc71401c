"""A part without its soft edges, in which every count is exact again.

An update may cut up a bin whose old rows it cannot see: the unlisted labels', or a wide one that new rows
crowd into. The pieces serve estimates. Guarantees come from the bin as it was.
"""

from dataclasses import replace

import numpy as np

from duckcube.model.frame import Frame
from duckcube.model.part import Part
from duckcube.model.runs import Runs
from duckcube.values.arrays import Bools
from duckcube.values.keys import as_keys, offsets


def firm_part(part: Part) -> Part:
    runs = []
    for frame, own in zip(part.frames, part.subclusters.runs, strict=True):
        is_firm = ~soft_edges(frame)
        kept, number = own.keeping(is_firm[own.end]), np.cumsum(is_firm) - 1
        runs.append(Runs(int(number[-1]), number[kept.end], kept.count))
    subclusters = replace(part.subclusters, runs=tuple(runs))
    return replace(part, frames=tuple(map(firm_frame, part.frames)), subclusters=subclusters)


def firm_frame(frame: Frame) -> Frame:
    """Each soft bin joined to the one before it, and likewise a cell that begins with one."""
    if not frame.soft:
        return frame
    begins = ~np.isin(np.arange(len(frame.count)), frame.soft)
    starts = (np.cumsum(begins) - 1)[frame.starts[begins[frame.starts]]]
    labels = tuple(label for label, kept in zip(frame.labels, begins, strict=False) if kept)
    return replace(merge_bins(frame, begins), starts=starts, labels=labels, soft=())


def soft_edges(frame: Frame) -> Bools:
    """(C + 1,) the cell edges that some rows may truly be on the other side of."""
    return np.isin(frame.edge_bins, frame.soft)


def merge_bins(frame: Frame, begins: Bools) -> Frame:
    """Each bin joined to the one before, unless it `begins` (B,) a group. The caller sets the cells."""
    starts, group, column = np.flatnonzero(begins), np.cumsum(begins) - 1, frame.column
    low, high = as_keys(frame.low[starts]), as_keys(np.maximum.reduceat(frame.high, starts))
    count = np.add.reduceat(frame.count, starts)
    if column.is_label:
        return replace(frame, low=low, high=high, count=count, middle=np.full(len(count), 0.5))
    with np.errstate(all="ignore"):
        means = offsets(column, frame.low, low[group]) + frame.middle * offsets(column, frame.high, frame.low)
        middle = np.add.reduceat(means * (frame.count / count[group]), starts) / offsets(column, high, low)
    middle = np.clip(np.nan_to_num(middle, nan=0.5), 1e-6, 1 - 1e-6)
    return replace(frame, low=low, high=high, count=count, middle=middle)
