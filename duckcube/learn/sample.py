"""A uniform sample in bounded memory. Each row draws a random priority, and the lowest are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import take_rows
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.rows import Rows

LEAST_SAMPLE_ROWS = 100_000  # however wide the table, since only a source within its sample can be kept whole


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
        return (
            self if self.is_complete or len(self.rows) < 2 else Sample(self.rows.take(half), self.share / 2)
        )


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
