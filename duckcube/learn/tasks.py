"""Work on a source's rows, in one or two scans. Whoever can read the source drives the task.

A task sees the source first a batch at a time, whole or thinned to a sample, and then, if it asks, whole and
on many threads at once. In both scans batches come in any order. Its long work is in `between` and `finish`.
Either may be abandoned at a checkpoint, and be called again.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.sample import Sample, Sampler
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.rows import Rows

Result = TypeVar("Result", covariant=True)


class Task(ABC, Generic[Result]):
    rows_at_once = ROWS_AT_ONCE  # in a batch, which an interrupt waits for

    @abstractmethod
    def first(self, rows: Rows, priority: Floats) -> None:
        """Take rows of the first scan, and the priorities that they drew for the sample."""

    def between(self, last_drawn: int) -> bool:
        """Whether a second scan is needed, given the number of the first one's last row to arrive."""
        return False

    def second(self, rows: Rows) -> None:
        """Take rows of the second scan. Must be thread-safe."""
        raise NotImplementedError

    @abstractmethod
    def finish(self) -> Result: ...

    def close(self) -> None:
        """Any file that it holds."""


class SamplingTask(Task[Result]):
    """One whose first scan is for a sample."""

    def __init__(self, columns: Sequence[Column], sample: Sample | None = None) -> None:
        self._drawn: Sampler | Sample = sample or Sampler(columns)

    def first(self, rows: Rows, priority: Floats) -> None:
        assert isinstance(self._drawn, Sampler)
        self._drawn.add(rows, priority)

    def draw(self, last_drawn: int) -> Sample:
        if isinstance(self._drawn, Sampler):
            self._drawn = self._drawn.sample(last_drawn)  # and the sampler's copy of the rows goes
        return self._drawn

    @property
    def sample(self) -> Sample:
        assert isinstance(self._drawn, Sample)
        return self._drawn
