"""A part for each value of `part_by`, from one scan in bounded memory.

Rows are sorted by part a run at a time, and spilled to a nameless temporary file. Then each part in turn is
fitted from there, as any source is.
"""

import pickle
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from duckcube.fitting.pipeline import Fit
from duckcube.learn.budget import FitContext
from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.tasks import Task
from duckcube.model.census import Census
from duckcube.model.fingerprints import marks
from duckcube.model.part import Part
from duckcube.model.settings import LONGEST_PART_NAME
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import PART_NAME
from duckcube.values.disk import needing_disk
from duckcube.values.errors import CubeError, checkpoint
from duckcube.values.rows import Labelled, Rows
from duckcube.values.text import brief

MOST_PARTS = 5_000  # enough for 13 years of days, and few enough that an id given by mistake is soon refused
RUN_VALUES = 4_000_000  # some 40 MB. Longer runs cut a part into fewer pieces
Batch: TypeAlias = tuple[Rows, Floats]  # with the priorities that the rows drew for the sample


class SpoolPlace(NamedTuple):
    """Where a Spool has put a piece."""

    offset: int
    packed_bytes: int
    plain_bytes: int


class Spool:
    """Pickled and compressed pieces in a nameless temporary file. Not thread-safe."""

    def __init__(self) -> None:
        self.size = 0
        with needing_disk():
            self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115

    def write(self, piece: object) -> SpoolPlace:
        packed = pa.compress(plain := pickle.dumps(piece), "zstd")
        with needing_disk():
            self.file.seek(self.size)
            self.file.write(packed)
            self.file.flush()
        self.size += len(packed)
        return SpoolPlace(self.size - len(packed), len(packed), len(plain))

    def read(self, place: SpoolPlace) -> Any:
        checkpoint()
        self.file.seek(place.offset)
        return pickle.loads(pa.decompress(self.file.read(place.packed_bytes), place.plain_bytes, "zstd"))

    def close(self) -> None:
        with suppress(OSError):  # what a full disk refused is no longer wanted
            self.file.close()


class PartitionedFit(Task[list[Part]]):
    """A fit with `part_by`."""

    def __init__(self, context: FitContext) -> None:
        self.context, self.columns = context, (PART_NAME, *context.columns)
        self.run: list[Batch] = []
        self.rows = self.spilled_rows = 0
        # Each piece holds the place of its part's piece before, so that memory need keep only the last.
        self.last_pieces: dict[str, SpoolPlace] = {}
        self.censuses: dict[str, Census] = {}  # by part, of its rows in the spool
        self.spool = Spool()

    def first(self, rows: Rows, priority: Floats) -> None:
        """Rows of `self.columns`, of which the first is never NULL."""
        self.run.append((rows, priority))
        self.rows += len(rows)
        self.context.progress(f"sorting {self.rows:,} rows into parts", None)
        if (self.rows - self.spilled_rows) * len(self.columns) >= RUN_VALUES:
            self._spill()

    def close(self) -> None:
        self.spool.close()

    def finish(self) -> list[Part]:
        whole = Census.of_all(self.sorted().values())  # which came at once, whatever parts join these
        context = replace(self.context, batches=marks(whole.fingerprint))
        return [self.fitted(name, own) for name, own in each_part(self.censuses, context)]

    def sorted(self) -> dict[str, Census]:
        """Once all the rows have come: each part's, by name."""
        self._spill()
        return self.censuses

    def fitted(self, name: str, context: FitContext) -> Part:
        fit, drawn = Fit(context), 0
        for rows, priority in self.batches(name, context):
            fit.first(rows, priority)
            drawn += len(rows)
        for rows, _ in self.batches(name, context) if fit.between(drawn) else ():
            fit.second(rows)
        return fit.finish()

    def batches(self, name: str, context: FitContext) -> Iterator[Batch]:
        place: SpoolPlace | None = self.last_pieces[name]
        pieces, rows = [], 0
        while place:
            place, own, priority = self.spool.read(place)
            pieces.append((own, priority))
            rows += len(own)
            if rows >= ROWS_AT_ONCE or not place:
                context.progress("reading rows", None)
                yield _joined(pieces)
                pieces, rows = [], 0

    def _spill(self) -> None:
        if not self.run:
            return
        (named, priority), self.run, self.spilled_rows = _joined(self.run), [], self.rows
        for name, rows, places in by_part(named, self.last_pieces):
            self.last_pieces[name] = self.spool.write((self.last_pieces.get(name), rows, priority[places]))
            self.censuses[name] = Census.of_all([self.censuses.get(name, Census(0, 0)), Census.of_rows(rows)])


def by_part(named: Rows, earlier: Collection[str]) -> Iterator[tuple[str, Rows, Ints]]:
    """Of rows that come after their PART_NAME: each part's name, its rows without that, and their places."""
    names, rows = named.columns[0], Rows(named.columns[1:], named.hashes)
    assert isinstance(names, Labelled)
    require_room_for({*earlier, *(labels := names.labels.to_pylist())})
    order = np.argsort(names.codes, kind="stable")
    for name, own in zip(labels, np.split(order, np.cumsum(np.bincount(names.codes))), strict=False):
        yield name, rows.take(own), own


def each_part(names: Collection[str], context: FitContext) -> Iterator[tuple[str, FitContext]]:
    """In order, each with a context that has its name, and reports which part is being made."""
    for number, name in enumerate(sorted(names)):
        stage = f"part {number + 1:,} of {len(names):,}", number / len(names)
        settings = replace(context.settings, part=name)
        yield name, replace(context, settings=settings, progress=lambda *_, own=stage: context.progress(*own))


def require_room_for(names: Collection[str]) -> None:
    if len(names) > MOST_PARTS:
        raise CubeError(f"part_by has over {MOST_PARTS:,} values. Use a coarser one, such as a month.")
    if len(longest := max(names, key=len, default="")) > LONGEST_PART_NAME:
        raise CubeError(
            f"part_by gives {brief(longest)!r}, and a part's name has at most {LONGEST_PART_NAME} "
            "characters. Shorten it, as with left()."
        )


def _joined(batches: Sequence[Batch]) -> Batch:
    rows, priorities = zip(*batches, strict=True)
    return Rows.concat(rows), np.concatenate(priorities)
