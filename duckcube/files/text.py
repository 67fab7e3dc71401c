"""From a file's bytes to text. xopen decompresses, and Python's codecs decode."""

import codecs
import io
import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO

from xopen import xopen

from duckcube.files.options import ReadContext
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError

BLOCK_BYTES = 1 << 16
HEAD_BYTES = 4096
MARKED_ENCODINGS = ("utf-8-sig", "utf-16", "utf-32")  # those that a byte-order mark names
CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
MOST_CONTROLS = 0.03  # as a share of the characters. Text may have a few, such as the NULs that pad a field
MOST_NULS = 1 / 8  # of the bytes. UTF-16 has more, and would often decode as UTF-8 without an error


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """As they arrive. A read that waits to fill its buffer sleeps through a signal that comes meanwhile."""
    read = stream.read1 if isinstance(stream, io.BufferedReader) else stream.read
    while chunk := read(BLOCK_BYTES):
        yield chunk


@dataclass(frozen=True)
class InputFile:
    """A user's file, or a temporary copy that stands for it."""

    path: Path
    label: str  # what messages call it

    @cached_property
    def head(self) -> bytes:
        with self._checked_bytes() as file:
            return file.read(HEAD_BYTES)

    @cached_property
    def tail(self) -> bytes:
        """This also proves that a compressed file is whole. DuckDB may read part of one without a word."""
        with self._checked_bytes() as file:
            if not self.is_compressed:
                file.seek(max(0, self.path.stat().st_size - BLOCK_BYTES))
            return b"".join(deque(iter(partial(file.read, BLOCK_BYTES), b""), 2))[-BLOCK_BYTES:]

    @cached_property
    def is_compressed(self) -> bool:
        with self.path.open("rb") as file:
            return file.read(HEAD_BYTES) != self.head

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        # Given a name, xopen would trust its suffix, which a download may have kept after it was unpacked.
        with (
            self.path.open("rb") as named,
            open(named.fileno(), "rb", closefd=False) as stored,
            xopen(stored, "rb", threads=0) as file,
        ):
            yield file

    @contextmanager
    def _checked_bytes(self) -> Iterator[IO[bytes]]:
        try:
            with self._bytes() as file:
                yield file
        except EOFError:
            raise cut_short(self.label, "its compressed stream has no end") from None
        except Exception as error:  # each codec has a class of its own
            raise CubeError(f"cannot read {self.label}: {error}") from error

    @contextmanager
    def open(self, encoding: str = "utf-8-sig", errors: str = "strict") -> Iterator[IO[str]]:
        try:
            with self._bytes() as file, io.TextIOWrapper(file, encoding, errors, newline="") as text:
                yield text
        except UnicodeError as error:
            if errors != "strict":
                raise
            raise self._undecodable(encoding, error) from None

    def _undecodable(self, encoding: str, error: UnicodeError) -> CubeError:
        name, where = encoding.removesuffix("-sig"), self.label
        if getattr(error, "reason", "") in ("unexpected end of data", "truncated data"):
            return cut_short(self.label, f"it ends inside a {name} character", "name its --encoding")
        # Some codecs give up before the first line.
        with suppress(UnicodeError), self.open(encoding, "replace") as text:
            lines = (f"line {n} of {self.label}" for n, line in enumerate(text, 1) if "\ufffd" in line)
            where = next(lines, where)
        example = "utf-8" if name == "cp1252" else "cp1252 for Western European Windows"
        return CubeError(f"{where} is not {name} text; name its encoding, such as --encoding {example}")

    def copy(
        self,
        context: ReadContext,
        edit: Callable[[IO[str]], Iterable[str]] = lambda text: iter(partial(text.read, BLOCK_BYTES), ""),
        encoding: str = "utf-8-sig",
    ) -> "InputFile":
        """As plain UTF-8 with no byte-order mark. `edit` takes its lines, and gives those to write."""
        with (
            self.open(encoding) as text,
            (path := context.new_temp()).open("w", -1, "utf-8", newline="") as copy,
        ):
            copy.writelines(edit(text))
        return InputFile(path, self.label)


def as_utf8(context: ReadContext, file: InputFile) -> InputFile:
    """The file itself if DuckDB can read it, or else a copy."""
    _ = file.tail  # so that damage is named before anything else is
    # Despite its home, this tells UTF-8, 16 and 32 apart in any text. It never guesses a one-byte encoding.
    encoding: str = json.detect_encoding(file.head)
    if encoding not in MARKED_ENCODINGS:
        if context.options.encoding:
            encoding = codecs.lookup(context.options.encoding).name
        else:
            _refuse_binary(file.head.decode(encoding, "replace"), file.label)
    if encoding not in ("utf-8", "utf-8-sig"):
        context.note(f"read as {encoding}")
        return file.copy(context, encoding=encoding)
    if file.head.count(0) > MOST_NULS * len(file.head):
        raise CubeError(f"{file.label} is not utf-8 text; name its encoding, such as --encoding utf-16-le")
    # DuckDB knows a compressed file only by its name.
    return file if file.is_compressed == (file.path.suffix in (".gz", ".zst")) else file.copy(context)


def _refuse_binary(start: str, label: str) -> None:
    if CONTROL.match(start) or len(CONTROL.findall(start)) > MOST_CONTROLS * len(start):
        raise CubeError(
            f"{label} is a binary file; save the table as CSV, Parquet or JSON, or name its --encoding"
        )
