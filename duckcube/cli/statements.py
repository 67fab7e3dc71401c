"""Where SQL statements end. DuckDB's parser cannot say: it rejects a script whole, and unfinished input."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from duckcube.values.errors import CubeError

_TOKEN = re.compile(
    r"""
      (?P<blank> \s+ | --[^\r\n]* )
    | (?P<comment> /\* )
    | [eE]' (?:[^'\\] | \\. | '')*+ (?:'|\\?\Z)
    | ' [^']*+ '?
    | " [^"]*+ "?
    | (?P<tag> \$ (?:[^\W\d]\w*)? \$ ) .*? (?:(?P=tag)|\Z)
    | \w[\w$]*
    | .
    """,
    re.VERBOSE | re.DOTALL,
)
_DOT_COMMAND = re.compile(r"\.[^\r\n;]*")
_COMMENT_MARK = re.compile(r"/\*|\*/")


class Statement(NamedTuple):
    sql: str
    line: int
    closed: bool  # by a semicolon; a dot command needs none


def read_script(path: str) -> str:
    return decoded(Path(path).expanduser().read_bytes(), path)


def decoded(script: bytes, label: str) -> str:
    try:
        return script.decode("utf-16" if script.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        raise CubeError(f"{label} is not UTF-8 text. Save it as UTF-8.") from None


def split(script: str) -> Iterator[Statement]:
    start: int | None = None
    at = counted = 0
    line = 1
    while token := _TOKEN.match(script, at):
        comment_end = _comment_end(script, at) if token["comment"] else None
        if token[0] == ";":
            if start is not None:
                yield Statement(script[start:at], line, closed=True)
            start = None
        elif start is None and not (token["blank"] or comment_end):
            line += script.count("\n", counted, at)
            start = counted = at
            if command := _DOT_COMMAND.match(script, at):
                yield Statement(command[0], line, closed=True)
                start, token = None, command
        at = comment_end or (len(script) if token[0] == "/*" else token.end())
    if start is not None:
        yield Statement(script[start:], line, closed=False)


def _comment_end(script: str, start: int) -> int | None:
    """Comments nest."""
    depth = 0
    for mark in _COMMENT_MARK.finditer(script, start):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return None
