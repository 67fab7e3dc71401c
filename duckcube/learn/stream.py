"""Fitting in one scan, and updating: the patent's scalable loop.

Rows wait in a buffer. The first full buffer is fitted as any table is, and each later one is folded
into that part and forgotten. The part stays at its finest until the end, when it shrinks to its budget.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from duckcube.learn.assemble import assemble
from duckcube.learn.histogram.tune import Targets
from duckcube.learn.pipeline import Build, Progress, count, merged
from duckcube.learn.sample import Sample, Sampler, sample_size
from duckcube.learn.shrink import Size
from duckcube.learn.update.fold import fold, join
from duckcube.model.part import Part
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows


class Stream:
    """Takes rows batch by batch, each once, in bounded memory."""

    def __init__(self, build: Build) -> None:
        self.build, self.rng = build, build.settings.rng(1)
        self.waiting, self.waiting_rows = [Rows.empty(build.columns)], 0
        self.part: Part | None = None
        self.unchanged: Part | None = None  # the answer, for as long as no row arrives
        # Calibration needs a sample of every row in the part, which a stored part cannot give.
        self.sampler: Sampler | None = Sampler(self.waiting[0], sample_size(len(build.columns)))

    @classmethod
    def continuing(cls, parts: Sequence[Part], size: Size, progress: Progress) -> Self:
        """From a model's parts. The largest gives the settings, and the most generous the budget."""
        largest_first = sorted(parts, key=lambda part: (-part.clustered_rows, -part.rows))
        budget = max(part.settings.budget for part in parts)
        settings = replace(largest_first[0].settings, part=None, budget=budget)
        stream = cls(Build(settings, parts[0].columns, size, progress))
        clustered = [replace(part, settings=settings) for part in largest_first if part.clustered_rows]
        if len({part.settings.method for part in parts if part.clustered_rows}) > 1:
            raise CubeError(
                "The model's parts were fitted by different methods, so they cannot become one. "
                "Update each on its own, or add the new rows as another part."
            )
        if clustered:
            stream.part = join(clustered, stream.build.allowance()) if len(clustered) > 1 else clustered[0]
            stream.sampler = None
        for part in largest_first[len(clustered) :]:
            stream.add(part.outliers)
        stream.unchanged = parts[0] if len(parts) == 1 else None
        return stream

    def add(self, rows: Rows) -> None:
        capacity = sample_size(len(self.build.columns))
        for batch in rows.batches(capacity):
            if self.waiting_rows >= capacity:
                self._fold()
            self.waiting.append(batch)
            self.waiting_rows, self.unchanged = self.waiting_rows + len(batch), None

    def finish(self) -> Part:
        if self.unchanged:
            return self.unchanged
        if self.part is None:
            whole = self.build.start(self._shuffled(self._drain()))
            assert isinstance(whole, Part)
            return whole
        part, targets = self._fold()
        if self.sampler:
            return self.build.polish(part, self.sampler.sample(), targets)
        return self.build.shrink(part, targets)

    def _fold(self) -> tuple[Part, Targets | None]:
        rows, targets = self._drain(), None
        if self.sampler:
            self.sampler.add(rows, self.rng.random(len(rows)))
        if self.part:
            self.build.progress(f"folding rows into {self.part.rows:,}", None)
            self.part, targets = fold(self.part, rows, self.build.allowance())
        else:
            sample = self._shuffled(rows)
            plan = self.build.plan(sample)
            self.part = assemble(plan, merged(plan, count(plan, rows)), sample.rows)
        return self.part, targets

    def _drain(self) -> Rows:
        rows = Rows.concat(self.waiting)
        self.waiting, self.waiting_rows = [Rows.empty(self.build.columns)], 0
        return rows

    def _shuffled(self, rows: Rows) -> Sample:
        return Sample(rows.take(self.rng.permutation(len(rows))), 1.0)
