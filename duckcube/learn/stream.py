"""Rows that can be read only once, as a series of sources: for a single scan, and for an update.

Rows wait in a buffer, which when full goes to the pipeline as a source, and is forgotten. The part stays at
its finest until the end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from duckcube.learn import pipeline
from duckcube.learn.context import FitContext, Progress, Size
from duckcube.learn.histogram.tune import Targets
from duckcube.learn.sample import Sampler
from duckcube.learn.totals.keeping import pooled, reserved_for
from duckcube.learn.update.join import join
from duckcube.model.part import Part
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows


class Stream:
    """Takes rows batch by batch, each once, in bounded memory."""

    def __init__(self, context: FitContext) -> None:
        self.context, self.rng = context, context.settings.rng(1)
        self.buffer, self.buffered_rows = [Rows.empty(context.columns)], 0
        self.part: Part | None = None
        self.stored: Sequence[Part] = ()  # a model to update, which stays as it is unless a row arrives
        self.sampler: Sampler | None = Sampler(context.columns)  # of all the rows, unless some are long gone
        self.buffer_size = self.sampler.size

    @classmethod
    def continuing(
        cls, parts: Sequence[Part], size: Size, progress: Progress, zone: str = "UTC", name: str | None = None
    ) -> Self:
        """From a model's parts. The largest gives the settings, but any may give the budget or measure."""
        largest_first = _largest_first(parts)
        budget = max(part.settings.budget for part in parts)
        measure = next((part.settings.measure for part in largest_first if part.settings.measure), None)
        settings = replace(largest_first[0].settings, part=name, budget=budget, measure=measure)
        stream = cls(FitContext(settings, parts[0].columns, size, progress, zone, is_update=True))
        stream.stored = parts
        return stream

    def add(self, rows: Rows) -> None:
        if self.stored and len(rows):
            self._take_up_stored()
        for batch in rows.batches(self.buffer_size):
            if self.buffered_rows >= self.buffer_size:
                self._flush()
            self.buffer.append(batch)
            self.buffered_rows += len(batch)

    def finish(self) -> Sequence[Part]:
        """One part, or else the very parts that it began from."""
        if self.stored:
            if kept := self._stored_as_named():
                return kept
            self._take_up_stored()
        if self.part is None:
            return [pipeline.fit(self._as_source(self._drain()), self.context)]
        part, targets = self._flush()
        sample = self.sampler.sample() if self.sampler else None  # none held out: every row has had its say
        return [pipeline.finish(part, sample, self.context, targets)]

    def _stored_as_named(self) -> Sequence[Part]:
        """The result if no row has come, unless a new name means joining parts or shrinking one."""
        (first, *others), settings = self.stored, self.context.settings
        if settings.part is None or (first.settings.part == settings.part and not others):
            return self.stored
        renamed = replace(first, settings=settings)
        return [renamed] if not others and self.context.size(renamed) <= settings.budget else []

    def _take_up_stored(self) -> None:
        """Clustered parts become one, and an exact part's rows count as new."""
        parts, self.stored, settings = _largest_first(self.stored), (), self.context.settings
        if any(part.settings.method != settings.method for part in parts if part.clustered_rows):
            raise CubeError(
                "The model's parts were fitted by different methods, so they cannot become one. "
                "Update each on its own, or add the new rows as another part."
            )
        if clustered := [replace(part, settings=settings) for part in parts if part.clustered_rows]:
            self.part = self._joined(clustered) if len(clustered) > 1 else clustered[0]
            self.sampler = None
        for part in parts[len(clustered) :]:
            self.add(part.outliers)

    def _joined(self, parts: Sequence[Part]) -> Part:
        rollups = pooled(parts)
        allocation = self.context.beside(reserved_for(rollups, self.context.allocation)).allocation
        return replace(join(parts, allocation), rollups=rollups)

    def _flush(self) -> tuple[Part, Targets | None]:
        rows = self._drain()
        if self.sampler:
            self.sampler.add(rows, self.rng.random(len(rows)))
        self.part, targets = pipeline.extend(self.part, self._as_source(rows), self.context)
        return self.part, targets

    def _drain(self) -> Rows:
        rows = Rows.concat(self.buffer)
        self.buffer, self.buffered_rows = [Rows.empty(self.context.columns)], 0
        return rows

    def _as_source(self, rows: Rows) -> pipeline.InMemory:
        return pipeline.InMemory(rows if self.part else rows.take(self.rng.permutation(len(rows))))


def _largest_first(parts: Sequence[Part]) -> list[Part]:
    return sorted(parts, key=lambda part: (-part.clustered_rows, -part.rows))
