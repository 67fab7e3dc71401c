"""A uniform sample in bounded memory, and whether a second scan agrees with it.

Each row draws a random priority, and the lowest are kept.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from duckcube.learn.kernels import take_rows
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.model.part import Part
from duckcube.values.arrays import Floats, prefix_sums
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.rows import Labelled, Ordered, Rows

LEAST_SAMPLE_ROWS = 100_000  # however wide the table, since only a source within its sample can be kept whole
SURPRISE = 30  # a source that stays the same trips each check once in e ** 30 times
COMPARED_ROWS = 100_000  # of the sample, which show a shift of 1.3% of the rows; more take longer to sort
STORE_THEM = "Store its rows in a table first, or pass the reader behind it to duckcube.fit."


def sample_size(columns: int) -> int:
    return max(min(Tuning.sample_rows, Tuning.sample_values // columns), LEAST_SAMPLE_ROWS)


def candidates(columns: int) -> int:
    """How many rows a scan should expect to let through: ten standard deviations more than a sample takes."""
    size = sample_size(columns)
    return size + 10 * isqrt(size) + 100


@dataclass(frozen=True)
class Sample:
    """One half is learnt from, and the other is held out to calibrate on.

    A model echoes the noise of the rows that it has seen. A complete sample has none, and serves for both.
    """

    rows: Rows  # in random order, so that any prefix is a sample too
    share: float  # of the source, roughly; 1 only if it is all of it
    last_drawn: int = 0  # the number in the source of the last row that was offered to it, counting from 1

    @property
    def is_complete(self) -> bool:
        return self.share == 1

    @property
    def source_rows(self) -> float:
        return len(self.rows) / self.share

    @cached_property
    def learning(self) -> "Sample":
        return self._half(slice(len(self.rows) // 2))

    @property
    def held_out(self) -> "Sample":
        return self._half(slice(len(self.rows) // 2, None))

    def _half(self, half: slice) -> "Sample":
        is_undivided = self.is_complete or len(self.rows) < 2
        return self if is_undivided else Sample(self.rows.take(half), self.share / 2)


class Sampler:
    """Batches may come in any order. Not thread-safe."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.size, self.share = sample_size(len(columns)), 1.0
        self.batches = [Rows.empty(columns)]
        self.priorities: list[Floats] = [np.zeros(0)]

    def add(self, rows: Rows, priority: Floats) -> None:
        """`priority` (N,) is uniform on [0, 1). Rows that cannot be among the lowest may be left out."""
        if self.share < 1:
            rows, priority = rows.take(priority < self.share), priority[priority < self.share]
        self.batches.append(rows)
        self.priorities.append(priority)
        if sum(map(len, self.priorities)) > 1.5 * self.size:
            self._trim()

    def sample(self, last_drawn: int = 0) -> Sample:
        self._trim()
        return Sample(take_rows(self.batches[0], np.argsort(self.priorities[0])), self.share, last_drawn)

    def _trim(self) -> None:
        self.batches, self.priorities = [Rows.concat(self.batches)], [np.concatenate(self.priorities)]
        if len(self.priorities[0]) > self.size:
            self.share = float(np.partition(self.priorities[0], self.size)[self.size])
            kept = self.priorities[0] < self.share
            self.batches, self.priorities = [self.batches[0].take(kept)], [self.priorities[0][kept]]


def require_same_count(sample: Sample, counted: int) -> None:
    """The first scan counts no rows. It ends soon after the last that it drew, since it draws so many."""
    least = max(sample.last_drawn, len(sample.rows))
    if not least <= counted <= least + SURPRISE / sample.share:
        first = "more" if counted < least else "fewer"
        raise CubeError(
            f"The source's second scan gave {counted:,} rows, and its first {first}. {STORE_THEM}"
        )


def require_same_values(sample: Sample, part: Part) -> None:
    """By the Dvoretzky-Kiefer-Wolfowitz limit on how far a sample's distribution strays from its source's."""
    rows = sample.rows.take(slice(COMPARED_ROWS))
    for marginal, outliers, sampled in zip(part.marginals, part.outliers.columns, rows.columns, strict=True):
        nulls = marginal.nulls + outliers.null.sum()
        counted = np.append(_in_marginal(marginal) + _rows_at(marginal, outliers), nulls)
        drawn = np.append(_rows_at(marginal, sampled), sampled.null.sum())
        if np.abs(counted / part.rows - drawn / len(rows)).max() > np.sqrt(SURPRISE / (2 * len(rows))):
            raise CubeError(
                f"The source's two scans gave other values of {marginal.column.name!r}. {STORE_THEM}"
            )


def _in_marginal(marginal: Marginal) -> np.ndarray:
    """What `_rows_at` would give for the marginal's own rows."""
    if marginal.column.is_label:
        return np.where([label is not None for label in marginal.labels], marginal.count, 0)
    before = prefix_sums(marginal.count)
    return np.concatenate([before[:-1], before[1:]])


def _rows_at(marginal: Marginal, values: Ordered | Labelled) -> np.ndarray:
    """How many values are each of the marginal's labels; or are before each bin, and then through it."""
    if isinstance(values, Labelled):
        found = Counter(dict(zip(values.labels.to_pylist(), values.counts().tolist(), strict=True)))
        return np.array([found[label] for label in marginal.labels])
    keys = np.sort(values.keys[~values.null])
    return np.concatenate([keys.searchsorted(marginal.low), keys.searchsorted(marginal.high, "right")])
