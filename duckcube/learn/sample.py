"""A uniform sample in bounded memory: the rows that drew the lowest lots."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from duckcube.learn.workers import take_rows
from duckcube.values.arrays import Floats
from duckcube.values.rows import Rows

MOST_ROWS = 1_500_000
MOST_VALUES = 16_000_000
MOST_EXACT_ROWS = 100_000  # a source this small may be kept whole, so a sample is never smaller


def sample_size(columns: int) -> int:
    return max(min(MOST_ROWS, MOST_VALUES // columns), MOST_EXACT_ROWS)


def candidates(size: int) -> int:
    """Lots are random, so let through ten standard deviations more rows than a sample of this size takes."""
    return size + 10 * isqrt(size) + 100


@dataclass(frozen=True)
class Sample:
    rows: Rows  # in random order, so that any prefix is a sample too
    share: float  # of the source, roughly; 1 only if it is all of it

    @property
    def source_rows(self) -> float:
        return len(self.rows) / self.share

    def halves(self) -> tuple["Sample", "Sample"]:
        """One to learn from, and one to calibrate on: a model echoes the noise of the rows that it has seen.

        A whole source has no noise, and serves for both.
        """
        middle = len(self.rows) // 2
        if self.share == 1 or not middle:
            return self, self
        first, second = self.rows.take(slice(middle)), self.rows.take(slice(middle, None))
        return Sample(first, self.share / 2), Sample(second, self.share / 2)


class Sampler:
    """Batches may come in any order. Not thread-safe."""

    def __init__(self, empty: Rows, size: int) -> None:
        self.size, self.share = size, 1.0
        self.batches = [empty]
        self.lots: list[Floats] = [np.zeros(0)]

    def add(self, rows: Rows, lots: Floats) -> None:
        """`lots` (N,) are uniform on [0, 1). Rows whose lots cannot win may be left out."""
        if self.share < 1:
            rows, lots = rows.take(lots < self.share), lots[lots < self.share]
        self.batches.append(rows)
        self.lots.append(lots)
        if sum(map(len, self.lots)) > 1.5 * self.size:
            self._trim()

    def sample(self) -> Sample:
        self._trim()
        return Sample(take_rows(self.batches[0], np.argsort(self.lots[0])), self.share)

    def _trim(self) -> None:
        self.batches, self.lots = [Rows.concat(self.batches)], [np.concatenate(self.lots)]
        if len(self.lots[0]) > self.size:
            self.share = float(np.partition(self.lots[0], self.size)[self.size])
            kept = self.lots[0] < self.share
            self.batches, self.lots = [self.batches[0].take(kept)], [self.lots[0][kept]]
