"""The values that a frame's bins may hold, where they lie on a lattice."""

import numpy as np

from duckcube.model.frame import Frame
from duckcube.values.arrays import Keys
from duckcube.values.lattice import from_points, to_points

MOST_POINTS = 100_000  # as many as a cross-tab takes of one column


def points_in_bins(frame: Frame) -> Keys:
    """The bins' ends, and the lattice's points between them."""
    column, grid, wide = frame.column, frame.grid, frame.low != frame.high
    first, last = (to_points(column, grid, keys[wide])[0] for keys in (frame.low, frame.high))
    between = (from_points(column, grid, np.arange(a, b)) for a, b in zip(first, last, strict=True))
    return np.concatenate([frame.low, frame.high, *between])


def has_no_gaps(frame: Frame, keys: Keys) -> bool:
    """Whether those are all the frame's values, and each is among these keys of its rows."""
    wide = frame.low != frame.high
    if frame.strays or not wide.any():
        return False
    (first, first_on), (last, last_on) = (
        to_points(frame.column, frame.grid, ends[wide]) for ends in (frame.low, frame.high)
    )
    if not (first_on.all() and last_on.all() and (last - first).sum(dtype=float) <= MOST_POINTS):
        return False
    return bool(np.isin(points_in_bins(frame), np.concatenate([keys, frame.low, frame.high])).all())
