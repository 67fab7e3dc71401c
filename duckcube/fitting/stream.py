"""Rows that can be read only once, as a series of sources: for a single scan, and for an update.

Rows wait in a buffer, which when full goes to the pipeline as a source, and is forgotten. The part stays at
its finest until the end.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from duckcube.fitting import pipeline
from duckcube.fitting.partitioned import Spool, SpoolPlace
from duckcube.learn.budget import FitContext, Progress, Size
from duckcube.learn.sample import Sample, Sampler
from duckcube.learn.tasks import Task
from duckcube.model.fingerprints import Fingerprints, fingerprint_of, marks
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.model.queries import pooled_queries
from duckcube.model.settings import Settings
from duckcube.summaries.totals import ANOTHER_PART, can_join, named_of
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows
from duckcube.values.text import brief


class UpdateArguments(NamedTuple):
    """The arguments of an update, checked."""

    part: str | None = None
    repeat: bool = False
    budget: int | None = None

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        settings = Settings.read({name: arguments[name] for name in ("part", "budget")})
        if (repeat := arguments["repeat"]) not in (None, True, False):
            raise CubeError(f"repeat cannot be {brief(repr(repeat))}. It must be true or false.")
        return cls(settings.part, bool(repeat), None if settings.grows else settings.budget)


@dataclass(frozen=True)
class UpdateStart:
    """The model that an update starts from: which of its parts take the new rows, under what settings."""

    update: UpdateArguments
    parts: Sequence[Part]
    joining: Sequence[Part]  # first the host, which has the most named totals; then the largest first
    apart: Sequence[Part]  # those that stay as they are, since named totals would be lost if they joined

    @classmethod
    def of(cls, parts: Sequence[Part], update: UpdateArguments) -> Self:
        others = sorted(parts, key=_size, reverse=True)
        host = others.pop(max(range(len(parts)), key=lambda place: len(named_of(others[place]))))
        apart = [part for part in others if not can_join(host, part)]
        if apart and update.part:
            first, second = (brief(str(part.settings.part)) for part in (host, apart[0]))
            raise CubeError(
                f"Parts {first!r} and {second!r} were fitted with different totals, which one part could not "
                f"keep. Leave out part :=, so that they stay apart, or {ANOTHER_PART}."
            )
        return cls(update, parts, [host, *(part for part in others if can_join(host, part))], apart)

    @cached_property
    def settings(self) -> Settings:
        """The largest part's, but any may give the budget, the measure, or totals to keep."""
        host, update = self.joining[0], self.update
        each = [part.settings for part in sorted(self.joining, key=_size, reverse=True)]
        asking = [host.settings] if host.clustered_rows else each
        names = tuple(dict.fromkeys(name for own in asking for name in own.totals or ()))
        return replace(
            each[0],
            part=update.part,
            budget=update.budget or max(own.budget for own in each),
            grows=not update.budget and any(own.grows for own in each),
            measure=next((own.measure for own in each if own.measure), None),
            totals=names or (() if all(own.totals == () for own in asking) else None),
            queries=pooled_queries(query for own in asking for query in own.queries),
            candidates=tuple(dict.fromkeys(candidate for own in asking for candidate in own.candidates)),
            zone=next((own.zone for own in asking if own.zone), ""),
        )

    @cached_property
    def fingerprints(self) -> Fingerprints:
        return _fingerprints_of(self.joining)

    def require_new(self, fingerprint: int) -> None:
        if not self.update.repeat and _fingerprints_of(self.parts).has(fingerprint):
            raise CubeError(
                "The model has already taken in a batch with these very rows, in the columns that it holds, "
                "so they would count twice. Leave the batch out, or if its rows are new pass repeat := true."
            )


def _size(part: Part) -> tuple[int, int]:
    return part.clustered_rows, part.rows


def _fingerprints_of(parts: Sequence[Part]) -> Fingerprints:
    """Each of several parts counts as a batch, and so do all together."""
    each = [part.fingerprints for part in parts]
    joined = sum(each, Fingerprints(0))
    wholes = marks(*(own.fingerprint for own in (*each, joined))) if len(parts) > 1 else frozenset()
    return replace(joined, batches=joined.batches | wholes)


class Stream:
    """A fit or an update that takes rows batch by batch, each once, in bounded memory."""

    def __init__(self, context: FitContext, start: UpdateStart | None = None) -> None:
        self.context, self.rng = context, context.settings.rng(1)
        self.buffer, self.buffered_rows = [Rows.empty(context.columns)], 0
        self.part: Part | None = None
        self.start, self.fingerprint = start, 0  # a model to update, and that of the new rows
        self.stored = start.joining if start else ()  # which stay as they are unless a row arrives
        self.before: Part | None = None  # its one clustered part, which tells what the update has changed
        self.sampler: Sampler | None = Sampler(context.columns)  # of all the rows, unless some are long gone
        self.buffer_size = self.sampler.size

    @classmethod
    def continuing(
        cls, start: UpdateStart, size: Size, progress: Progress, zone: str, tables: LookupTables
    ) -> Self:
        settings, columns = start.settings, start.parts[0].columns
        for own in (own for own in tables.values() if not all(map(own.serves, start.joining))):
            raise CubeError(
                f"{brief('.'.join(own.lookup.table))} has changed since the model looked its rows up "
                "there, so new rows cannot join those. Bring the model up to date with cube_refresh."
            )
        context = FitContext(settings, columns, size, progress, settings.zone or zone, True, tables=tables)
        return cls(replace(context, batches=start.fingerprints.batches), start)

    def add(self, rows: Rows) -> None:
        if self.stored and len(rows):
            self._take_up_stored()
        self.fingerprint = fingerprint_of(rows, self.fingerprint)
        self._buffer(rows)

    def finish(self) -> Sequence[Part]:
        """One part and any that stay apart, or else the very parts that it began from."""
        if not (start := self.start):
            return [self._finished(Fingerprints(0))]
        start.require_new(self.fingerprint)
        if self.stored:  # no row has come, but a new name or budget may mean joining parts or shrinking one
            (first, *others), (name, _, budget) = self.stored, start.update
            if not budget and (name is None or (first.settings.part == name and not others)):
                return start.parts
            renamed = replace(first, settings=self.context.settings)
            if not others and self.context.size(renamed) <= renamed.settings.budget:
                return [renamed, *start.apart]
            self._take_up_stored()
        return [self._finished(start.fingerprints), *start.apart]

    def _finished(self, earlier: Fingerprints) -> Part:
        fingerprints = earlier + Fingerprints.of_batch(self.fingerprint)
        self.context = replace(self.context, batches=fingerprints.batches, taken=fingerprints)
        if self.part is None:
            return self._fit(self._drain()).finish()
        self.buffer = [rows := Rows.concat(self.buffer)]
        part = replace(self._flush(), fingerprints=fingerprints)
        if self.sampler:
            return pipeline.finish(part, self.sampler.sample(), self.context)
        return pipeline.finish_update(part, self.before, rows, self.context)

    def _take_up_stored(self) -> None:
        """MixtureEstimator parts become one, and an exact part's rows count as new."""
        parts, self.stored, settings = self.stored, (), self.context.settings
        if any(part.settings.method != settings.method for part in parts if part.clustered_rows):
            raise CubeError(
                "The model's parts were fitted by different methods, so they cannot become one. "
                "Update each on its own, or add the new rows as another part."
            )
        if clustered := [replace(part, settings=settings) for part in parts if part.clustered_rows]:
            self.part = pipeline.joined(clustered, self.context) if len(clustered) > 1 else clustered[0]
            self.sampler, self.before = None, clustered[0] if len(clustered) == 1 else None
        for part in parts[len(clustered) :]:
            self._buffer(part.outliers)

    def _buffer(self, rows: Rows) -> None:
        for batch in rows.batches(self.buffer_size):
            if self.buffered_rows >= self.buffer_size:
                self._flush()
            self.buffer.append(batch)
            self.buffered_rows += len(batch)

    def _flush(self) -> Part:
        rows = self._drain()
        if self.sampler:
            self.sampler.add(rows, self.rng.random(len(rows)))
        self.part = (
            pipeline.updated(self.part, rows, self.context) if self.part else self._fit(rows).finest()[0]
        )
        return self.part

    def _drain(self) -> Rows:
        rows = Rows.concat(self.buffer)
        self.buffer, self.buffered_rows = [Rows.empty(self.context.columns)], 0
        return rows

    def _fit(self, rows: Rows) -> pipeline.Fit:
        return pipeline.Fit(self.context, Sample(rows.take(self.rng.permutation(len(rows))), 1.0))


@dataclass
class SpooledUpdate(Task[Sequence[Part]]):
    """An update whose rows wait on disk until the scan is over, since nothing could interrupt work in it."""

    begin: Callable[[], Stream]
    spool: Spool = field(default_factory=Spool)
    places: list[SpoolPlace] = field(default_factory=list)

    def first(self, rows: Rows, priority: Floats) -> None:
        self.places.append(self.spool.write(rows))

    def finish(self) -> Sequence[Part]:
        stream = self.begin()
        for place in self.places:
            stream.add(self.spool.read(place))
        return stream.finish()

    def close(self) -> None:
        self.spool.close()
