"""A file's bytes, whether or not it is compressed."""

import gzip
import io
from collections import deque
from functools import partial
from pathlib import Path
from typing import IO, cast

import pyarrow as pa

from duckcube.values.disk import cut_short

MARKS = {"gzip": b"\x1f\x8b", "zstd": b"\x28\xb5\x2f\xfd"}
TAIL_BYTES = 1 << 16


def starts_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def compression(path: Path) -> str:
    """As DuckDB names it."""
    return next((name for name, mark in MARKS.items() if starts_with(path, mark)), "uncompressed")


def open_bytes(path: Path) -> IO[bytes]:
    match compression(path):
        case "gzip":
            return cast(IO[bytes], gzip.open(path))
        case "zstd":
            return io.BufferedReader(pa.CompressedInputStream(path.open("rb"), "zstd"))
    return path.open("rb")


def last_bytes(path: Path, label: str) -> bytes:
    """This also proves that a compressed file is whole. DuckDB may read part of one without a word."""
    kind = compression(path)
    try:
        with open_bytes(path) as file:
            if kind == "uncompressed":
                file.seek(max(0, path.stat().st_size - TAIL_BYTES))
            return b"".join(deque(iter(partial(file.read, TAIL_BYTES), b""), 2))[-TAIL_BYTES:]
    except (EOFError, OSError) as error:
        if isinstance(error, EOFError) or "Truncated" in str(error):  # Arrow has no class for it
            raise cut_short(label, f"its {kind} stream has no end") from None
        raise
