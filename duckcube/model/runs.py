"""Every subcluster's histogram of one column, as exact counts over runs of neighbouring cells.

A subcluster has fine runs where it differs from the frame, and one long run where it does not.
The cell edge at which a run ends is a *knot*: there, the rows before the edge are known exactly.

>>> runs = Runs.of_counts(np.array([[0, 0, 5, 1], [2, 0, 0, 0]]))
>>> runs.owner, runs.end, runs.count
(array([0, 0, 0, 1, 1]), array([2, 3, 4, 1, 4]), array([0, 5, 1, 2, 0]))
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from duckcube.values.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Runs:
    """R runs that cover the C cells once for each of K subclusters, in order."""

    cells: int
    end: Ints  # (R,) the edge that ends each run; `cells` for a subcluster's last
    count: Ints  # (R,) its subcluster's rows in those cells

    @classmethod
    def of_counts(cls, counts: Ints, known: Bools | None = None) -> Self:
        """From the rows in each cell (K, C), with a knot at every edge (K, C + 1) where they are `known`.

        Empty cells share a run, which loses nothing.
        """
        telling = counts > 0 if known is None else (counts > 0) | ~known[:, 1:] | ~known[:, :-1]
        knots = np.ones(counts.shape, dtype=bool)
        knots[:, :-1] = (telling[:, :-1] | telling[:, 1:]) & (True if known is None else known[:, 1:-1])
        return cls(
            counts.shape[1], knots.nonzero()[1] + 1, np.diff(counts.cumsum()[knots.ravel()], prepend=0)
        )

    @cached_property
    def start(self) -> Ints:
        """(R,) the edge that begins each run."""
        return np.roll(self.end, 1) % self.cells

    @cached_property
    def rows_before(self) -> Ints:
        """(R,) its subcluster's rows in earlier runs."""
        before = np.cumsum(self.count) - self.count
        return np.asarray(before - np.maximum.accumulate(np.where(self.start == 0, before, 0)))

    @cached_property
    def owner(self) -> Ints:
        """(R,) its subcluster."""
        return np.asarray(np.cumsum(self.start == 0) - 1)

    def keeping(self, knots: Bools) -> Self:
        """Each run joined to the next, unless its end is among the `knots` (R,)."""
        kept = knots | (self.end == self.cells)
        return type(self)(self.cells, self.end[kept], np.diff(np.cumsum(self.count)[kept], prepend=0))

    def per_cell(self, per_run: Ints | Floats | Bools) -> np.ndarray:
        """(K, C) for each cell, the figure of the run that covers it."""
        return np.repeat(per_run, self.end - self.start).reshape(-1, self.cells)

    def limits(self, frame_before: Ints) -> tuple[Ints, Ints]:
        """(K, C + 1) the fewest and most rows that can lie before each edge; equal at knots.

        `frame_before` (C + 1,) is the same for the whole frame.
        """
        before, after = self.per_cell(self.rows_before), self.per_cell(self.rows_before + self.count)
        fewest = np.where(self.per_cell(frame_before[self.end]) == frame_before[1:], after, before)
        most = np.where(self.per_cell(frame_before[self.start]) == frame_before[1:], before, after)
        return _from_zero(fewest), _from_zero(most)

    def expected(self, frame_before: Ints) -> Floats:
        """(K, C + 1) the rows to expect before each edge.

        Inside a run rows follow the frame. What then keeps the subclusters from adding up to the
        frame at an edge is shared among them, in proportion to the variance that chance gives each.
        """
        origin = frame_before[self.start]
        extent = np.maximum(frame_before[self.end] - origin, 1)
        through = (frame_before[1:] - self.per_cell(origin)) / self.per_cell(extent)
        inside = self.per_cell(self.count) * through
        expected, variance = self.per_cell(self.rows_before) + inside, inside * (1 - through)
        total_variance = variance.sum(axis=0)
        missing = frame_before[1:] - expected.sum(axis=0)
        expected += variance * (missing / np.where(total_variance > 0, total_variance, np.inf))
        return _from_zero(expected)


def _from_zero(after_cells: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros((len(after_cells), 1), dtype=after_cells.dtype), after_cells])


def mid_ranks(before: Floats | Ints) -> Floats:
    """(K, C) each cell's mean rank in its subcluster, scaled so that ranks have mean 0 and variance 1."""
    ranks: Floats = ((before[:, 1:] + before[:, :-1]) / np.maximum(before[:, -1:], 1) - 1) * np.sqrt(3)
    return ranks
