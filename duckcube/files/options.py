"""What a user can say about a file, and the context that carries it through one reading."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import duckdb

from duckcube.values.errors import CubeError

CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "total_rows": ("drop", "keep"),
    "ragged_rows": ("pad", "drop", "row-names"),
    "quotes": ("backslash", "loose"),
}
DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}

# The columns that will be used, each with its type in a model if there is one. Empty for all of them.
WantedColumns = Mapping[str, str | None]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field is a flag: `date_order` is `--date-order`.

    None means: work it out from the file, and refuse if the file leaves it open.
    """

    encoding: str | None = None
    delimiter: str | None = None
    skip: int | None = None  # lines above the table
    header_rows: int | None = None  # the first of them holds the names
    decimal: str | None = None
    date_order: str | None = None
    total_rows: str | None = None
    null: Sequence[str] = ()  # words that mean NULL in every column
    types: Mapping[str, str] = field(default_factory=dict)  # column name -> SQL type
    sheet: str | None = None
    last_line: int | None = None  # of the table; 0 for the file's last
    ragged_rows: str | None = None  # lines with more or fewer fields than the header
    quotes: str | None = None  # how a quote inside a field is written, if it is not doubled

    def __post_init__(self) -> None:
        object.__setattr__(self, "null", (self.null,) if isinstance(self.null, str) else tuple(self.null))
        if self.delimiter in DELIMITER_NAMES:
            object.__setattr__(self, "delimiter", DELIMITER_NAMES[self.delimiter])
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or mark in '"\r\n\0'):
            raise CubeError(
                f"--delimiter must be one character other than a quote, 'tab' or 'space', not {mark!r}"
            )
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise CubeError(f"{_flag(name)} must be {' or '.join(map(repr, choices))}, not {value!r}")
        for name in ("skip", "header_rows", "last_line"):
            if (value := getattr(self, name)) is not None and (not isinstance(value, int) or value < 0):
                raise CubeError(f"{_flag(name)} must be a whole number, 0 or more, not {value!r}")
        if self.last_line and self.last_line <= (self.skip or 0):
            raise CubeError(
                f"--last-line {self.last_line} is among the lines that --skip leaves out; raise it"
            )
        if not isinstance(self.sheet, str | None):
            raise CubeError(f"--sheet must be a sheet's name, as text, not {self.sheet!r}")
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise CubeError(f"--encoding {self.encoding!r} is unknown; try utf-8 or cp1252") from None

    def flags_among(self, names: Iterable[str]) -> list[str]:
        """Those of these options that were given."""
        return [_flag(name) for name in names if getattr(self, name) not in (None, ())]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class ReadContext:
    """What every step of one reading shares."""

    con: duckdb.DuckDBPyConnection
    options: ReadOptions
    wanted: WantedColumns
    new_temp: Callable[[], Path]  # each such path is removed when the file is closed
    notes: list[str] = field(default_factory=list)  # what was mended, a line each

    def note(self, text: str) -> None:
        self.notes.append(text)

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        return self.con.execute(query).fetchall()

    def first_row(self, query: str) -> tuple[Any, ...] | None:
        return next(iter(self.fetch(f"{query} LIMIT 1")), None)

    def describe(self, query: str) -> dict[str, str]:
        """The type of each of its columns."""
        return {name: type_ for name, type_, *_ in self.fetch(f"DESCRIBE {query}")}

    def with_options(self, **changes: Any) -> Self:
        return replace(self, options=replace(self.options, **changes))
