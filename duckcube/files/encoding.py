"""From a file's bytes to UTF-8 text."""

import codecs
import io
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from duckcube.files.compression import open_bytes
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError

# UTF-32 comes first because its mark starts with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive",
    b"%PDF-": "a PDF",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}
CONTROL_BYTES = bytes([*range(9), *range(14, 26)])


def open_text(path: Path, encoding: str = "utf-8-sig", errors: str = "replace") -> IO[str]:
    return io.TextIOWrapper(open_bytes(path), encoding, errors, newline="")


def detect_encoding(path: Path, label: str, given: str | None) -> str:
    """One-byte encodings cannot be told apart, so none of them is ever guessed."""
    with open_bytes(path) as file:
        head = file.read(4096)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    kind = next((kind for magic, kind in OTHER_FORMATS.items() if head.startswith(magic)), None)
    if not kind:
        encoding = codecs.lookup(given or "utf-8").name.removesuffix("-sig")
        even, odd = head[::2].count(0), head[1::2].count(0)
        if encoding in ("utf-8", "utf-16") and max(even, odd) > len(head) / 8 + 10 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if given or len(head.translate(None, CONTROL_BYTES)) >= 0.97 * len(head):
            return encoding
    raise CubeError(f"{label} is {kind or 'a binary file'}; save the table as CSV, Parquet or JSON")


def as_utf8(
    path: Path, label: str, given: str | None, new_temp: Callable[[], Path], notes: list[str]
) -> Path:
    """The file itself, or else a copy."""
    encoding = detect_encoding(path, label, given)
    if encoding == "utf-8":
        return path
    with copying(path, label, target := new_temp(), encoding) as (text, copy):
        shutil.copyfileobj(text, copy)
    notes.append(f"read as {encoding}")
    return target


@contextmanager
def decoding(path: Path, label: str, encoding: str = "utf-8") -> Iterator[IO[str]]:
    """The file's text, with no byte replaced."""
    try:
        with open_text(path, "utf-8-sig" if encoding == "utf-8" else encoding, "strict") as text:
            yield text
    except UnicodeError as error:
        if getattr(error, "reason", "") in ("unexpected end of data", "truncated data"):
            raise cut_short(label, f"it ends inside a {encoding} character", "name its --encoding") from None
        raise _wrong_encoding(path, label, encoding) from None


@contextmanager
def copying(
    path: Path, label: str, target: Path, encoding: str = "utf-8"
) -> Iterator[tuple[IO[str], IO[str]]]:
    """The file's text, and `target` to write it to."""
    with decoding(path, label, encoding) as text, target.open("w", -1, "utf-8", newline="") as copy:
        yield text, copy


def _wrong_encoding(path: Path, label: str, encoding: str) -> CubeError:
    where = label
    try:
        with open_text(path, encoding) as text:
            where = next(
                (f"line {n} of {label}" for n, line in enumerate(text, 1) if "\ufffd" in line), label
            )
    except UnicodeError:
        pass  # some codecs give up before the first line
    example = "utf-8" if encoding == "cp1252" else "cp1252 for Western European Windows"
    return CubeError(f"{where} is not {encoding} text; name its encoding, such as --encoding {example}")
