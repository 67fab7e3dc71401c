"""Rows that wait in a nameless temporary file, so that memory stays bounded."""

import pickle
import tempfile
from contextlib import suppress
from typing import IO, Any, NamedTuple

import pyarrow as pa

from duckcube.values.interrupts import checkpoint
from duckcube.values.temporary import needing_disk


class Place(NamedTuple):
    """Of a piece in the file."""

    offset: int
    packed_bytes: int
    plain_bytes: int


class Spool:
    """Not thread-safe."""

    def __init__(self) -> None:
        self.size = 0
        with needing_disk():
            self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115

    def write(self, piece: object) -> Place:
        packed = pa.compress(plain := pickle.dumps(piece), "zstd")
        with needing_disk():
            self.file.seek(self.size)
            self.file.write(packed)
            self.file.flush()
        self.size += len(packed)
        return Place(self.size - len(packed), len(packed), len(plain))

    def read(self, place: Place) -> Any:
        checkpoint()
        self.file.seek(place.offset)
        return pickle.loads(pa.decompress(self.file.read(place.packed_bytes), place.plain_bytes, "zstd"))

    def close(self) -> None:
        with suppress(OSError):  # what a full disk refused is no longer wanted
            self.file.close()
