"""JSON files that DuckDB cannot parse as they are: mended in a copy, or refused with the cause."""

import codecs
import json
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from duckcube.files.compression import last_bytes, open_bytes
from duckcube.files.encoding import as_utf8, copying, open_text
from duckcube.files.options import ReadOptions
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown

# No string spans lines, so a line that starts like this is never inside a value.
COMMENT = re.compile(r"\s*(//|#|```)")
WHOLE_RECORD = re.compile(r"\{.*\},?")
COMMA_BEFORE_END = re.compile(r",(\s*[]}])$")


def as_plain(
    path: Path, label: str, options: ReadOptions, new_temp: Callable[[], Path], notes: list[str]
) -> Path:
    """The file as UTF-8 with no byte-order mark, after which DuckDB would take an array for one record."""
    tail = last_bytes(path, label)
    plain = as_utf8(path, label, options.encoding, new_temp, notes)
    with open_bytes(plain) as file:
        has_mark = file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8
    if has_mark:
        with copying(plain, label, plain := new_temp()) as (text, copy):
            shutil.copyfileobj(text, copy)
    require_closed_array(plain, label, tail if plain == path else last_bytes(plain, label))
    return plain


def require_closed_array(path: Path, label: str, tail: bytes) -> None:
    """DuckDB reads an array that is cut after a comma without a word."""
    lines = tail.decode(errors="replace").splitlines()
    last = next((line for line in reversed(lines) if line.strip() and not COMMENT.match(line)), "")
    with open_text(path) as text:
        if text.read(4096).lstrip().startswith("[") and not last.rstrip().endswith("]"):
            raise cut_short(label, "its JSON array is never closed")


def copy_mended(path: Path, label: str, target: Path, options: ReadOptions, notes: list[str]) -> None:
    """Leave out comments, code fences, joined files' byte-order marks, and commas that nothing follows."""
    with copying(path, label, target) as (text, copy):
        numbered = ((number, line.strip().lstrip("\ufeff")) for number, line in enumerate(text, 1))
        content = ((number, line) for number, line in numbered if line and not COMMENT.match(line))
        head = list(islice(content, 2))  # the very first line may be the broken one
        starts = [line for _, line in head]
        if any(map(WHOLE_RECORD.fullmatch, starts)) and not starts[0].startswith("["):
            lines = _records(chain(head, content), label, options, notes)
        else:
            lines = _document(chain(head, content))
        copy.writelines(f"{line}\n" for line in lines)


def _records(
    lines: Iterable[tuple[int, str]], label: str, options: ReadOptions, notes: list[str]
) -> Iterator[str]:
    lines, dropped = iter(lines), 0
    for number, line in lines:
        record = line.removesuffix(",")
        try:
            json.loads(COMMA_BEFORE_END.sub(r"\1", record))
        except (ValueError, RecursionError):
            if options.ragged_rows != "drop":
                raise _broken_record(number, line, label, is_last=next(lines, None) is None) from None
            dropped += 1
        else:
            yield record
    notes += [f"dropped {counted(dropped, 'line')} of broken JSON"] if dropped else []


def _broken_record(number: int, line: str, label: str, is_last: bool) -> CubeError:
    if is_last and line.count("{") > line.count("}"):
        sign = f"it ends inside the record on line {number}"
        return cut_short(label, sign, "pass --ragged-rows drop to leave that record out")
    return CubeError(
        f"line {number} of {label}, {shown(line)}, is not JSON; "
        "pass --ragged-rows drop to leave such lines out"
    )


def _document(lines: Iterable[tuple[int, str]]) -> Iterator[str]:
    """DuckDB takes a comma too many inside a record, but not after the last record."""
    before, last = "", ""
    for _, line in lines:
        yield before
        before, last = last, line
    yield COMMA_BEFORE_END.sub(r"\1", f"{before}\n{last}")
