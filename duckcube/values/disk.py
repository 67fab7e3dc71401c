"""Temporary folders that outlive no interruption, full disks, and files that were cut short."""

import atexit
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from duckcube.values.errors import CubeError

# DuckDB and Arrow pass on only the system's words.
_FULL = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT), "not enough space on the disk")

# Each with the process that made it, since a fork must not remove its parent's.
_folders: set[tuple[int, Path]] = set()
PARQUET_MARK = b"PAR1"


def is_disk_full(error: BaseException) -> bool:
    return any(words in str(error) for words in _FULL)


@contextmanager
def needing_disk(folder: Path | None = None) -> Iterator[None]:
    """Around writing in a folder, or else in the system's place for temporary files."""
    place = folder or _usual_place()
    try:
        yield
    except Exception as error:
        if not is_disk_full(error):
            raise
        remedy = "choose another path" if folder else "set TMPDIR to a folder on another disk"
        raise CubeError(f"The disk that holds {place} is full. Free some space, or {remedy}.") from None


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """In `parent`, or else the system's place for them.

    tempfile's own is left behind if Ctrl-C comes just as it is made, or while it is being removed.
    """
    folder = (parent or _usual_place()) / f"{'.' if parent else ''}duckcube-{secrets.token_hex(8)}"
    _folders.add(entry := (os.getpid(), folder))
    try:
        with needing_disk(parent):
            folder.mkdir(0o700)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _folders.discard(entry)


@atexit.register
def remove_temporary_folders() -> None:
    for process, folder in _folders.copy():
        if process == os.getpid():
            shutil.rmtree(folder, ignore_errors=True)


def _usual_place() -> Path:
    try:
        return Path(tempfile.gettempdir())
    except FileNotFoundError:  # it could write in none that it tried
        raise CubeError(
            "There is no room for temporary files: the disk is full or read-only. "
            "Free some space, or set TMPDIR to a folder on another disk."
        ) from None


def cut_short(label: str, sign: str, otherwise: str = "") -> CubeError:
    remedy = "copy or write it again" + (f", or {otherwise}" if otherwise else "")
    return CubeError(f"{label} is cut short: {sign}; {remedy}")


def require_whole_parquet(path: Path, label: str) -> None:
    """A Parquet file ends with the mark that starts it. Other faults are left for its reader to name."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(len(PARQUET_MARK))
        file.seek(max(len(start), size - len(PARQUET_MARK)))
        # PARE ends a file whose footer is encrypted.
        if PARQUET_MARK.startswith(start) and file.read() not in (PARQUET_MARK, b"PARE"):
            raise cut_short(label, "it lacks the footer that ends a Parquet file")
