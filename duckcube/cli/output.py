"""A result on standard output: as a table for people, or as CSV or JSON for programs."""

import io
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from duckcube.api.connections import Relation, arrow_batches
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES, TEXT_TYPES, is_supported
from duckcube.values.text import printable

Format = Literal["json", "csv", "raw csv"] | None  # None is a table
Texts = tuple[str | None, ...]

MOST_TABLE_ROWS = 1_000
GAP = 3
WIDTH_IN_A_PIPE = 100_000

_NEEDS_QUOTES = re.compile(r'[",\r\n]|^$')  # an empty field is NULL, and "" is the empty string
_CONTROLS = re.compile(r"[\x7f-\x9f]")  # those that JSON need not escape
# Some spreadsheets trim a cell first, and some take the full-width signs too. A plain number only reads.
_FORMULA = re.compile(r"(?![-+]?[0-9]*\.?[0-9]*\Z)\s*[-+=@\uff0d\uff0b\uff1d\uff20]")


def print_rows(
    rows: Relation, format: Format, rounded: bool = False, on_ready: Callable[[], None] = lambda: None
) -> None:
    """DuckDB spells every value, so Python's narrower types lose nothing. `rounded` applies to tables."""
    spelling = "to_json(#{})::VARCHAR" if format == "json" else "#{}::VARCHAR"  # names may repeat
    spelled = rows.project(", ".join(f"{spelling.format(j + 1)} AS c{j}" for j in range(len(rows.columns))))
    batches = arrow_batches(spelled if format else spelled.limit(MOST_TABLE_ROWS + 1))
    rest = (row for batch in batches for row in zip(*batch.to_pydict().values(), strict=True))
    texts = itertools.chain(list(itertools.islice(rest, 1)), rest)  # a refused query prints no header
    on_ready()
    if format and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")  # whatever the system's code page
    if format == "json":
        _print_json(rows.columns, texts)
    elif format == "raw csv":
        _print_csv(itertools.chain([tuple(rows.columns)], texts))
    elif format:
        _print_csv(_guarded(rows, texts))
    else:
        _print_as_table(rows, list(texts), rounded)
    sys.stdout.flush()


def short_number(number: float) -> str:
    """Six digits, or all of the whole part."""
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"


def _print_as_table(rows: Relation, found: Sequence[Texts], rounded: bool) -> None:
    types = [str(sql_type).partition("(")[0] for sql_type in rows.types]
    cells = [
        [
            short_number(float(text)) if text and rounded and sql_type in FLOAT_TYPES else text
            for text, sql_type in zip(row, types, strict=True)
        ]
        for row in found[:MOST_TABLE_ROWS]
    ]
    numeric = [sql_type in (*FLOAT_TYPES, *INTEGER_RANGES, "DECIMAL") for sql_type in types]
    print_table(rows.columns, cells, numeric)
    if len(found) > MOST_TABLE_ROWS:
        print(f"Only the first {MOST_TABLE_ROWS:,} rows are shown. --csv and --json print them all.\n")
    elif not found:
        print("No rows.\n")


def print_table(names: Sequence[str], rows: Sequence[Sequence[str | None]], numeric: Sequence[bool]) -> None:
    """What is too wide for the terminal is printed as a list if it is one row, and otherwise in blocks."""
    console = Console(width=None if sys.stdout.isatty() else WIDTH_IN_A_PIPE)
    headers = [_cell(name) for name in names]
    cells = [[_cell(text) for text in row] for row in rows]
    widths = [max(cell_len(cell.plain) for cell in column) for column in zip(headers, *cells, strict=True)]
    blocks = list(_blocks(widths, console.width))
    if len(blocks) > 1 and len(cells) == 1:
        table = Table.grid(Column(style="bold", overflow="fold"), Column(overflow="fold"), padding=(0, GAP))
        for header, cell in zip(headers, cells[0], strict=True):
            table.add_row(header, cell)
        console.print(table, "")
        return
    for block in blocks:
        columns = (
            Column(headers[j], justify="right" if numeric[j] else "left", overflow="fold") for j in block
        )
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in cells:
            table.add_row(*(row[j] for j in block))
        console.print(table, "")


def _cell(text: str | None) -> Text:
    """With no markup and no control characters."""
    return Text("NULL", style="dim") if text is None else Text(printable(text))


def _blocks(widths: Sequence[int], room: int) -> Iterator[range]:
    start, used = 0, -GAP
    for j, width in enumerate(widths):
        if j > start and used + GAP + width > room:
            yield range(start, j)
            start, used = j, -GAP
        used += GAP + width
    yield range(start, len(widths))


def _print_csv(rows: Iterable[Texts]) -> None:
    shown = printable if sys.stdout.isatty() else str

    def field(text: str | None) -> str:
        if text is None:
            return ""
        return shown('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text)

    for row in rows:
        print(",".join(map(field, row)))


def _guarded(rows: Relation, texts: Iterable[Texts]) -> Iterator[Texts]:
    """The header and the rows, with an apostrophe before cells that a spreadsheet would run as formulas."""
    types = [str(sql_type) for sql_type in rows.types]
    # DuckDB spells numbers and times itself, so only other types can hold a stranger's text.
    are_text = [name in TEXT_TYPES or not is_supported(name) for name in types]
    yield tuple(map(_as_text, rows.columns))
    for row in texts:
        yield tuple(_as_text(cell) if is_text else cell for cell, is_text in zip(row, are_text, strict=True))


def _as_text(cell: str | None) -> str | None:
    return f"'{cell}" if cell and _FORMULA.match(cell) else cell


def _print_json(names: Sequence[str], rows: Iterable[Texts]) -> None:
    keys = [json.dumps(name) for name in names]
    opening = "["
    for row in rows:
        members = ", ".join(f"{key}: {_strict_json(text)}" for key, text in zip(keys, row, strict=True))
        print(f"{opening}{{{members}}}", end="")
        opening = ",\n "
    print("[]" if opening == "[" else "]")


def _strict_json(text: str | None) -> str:
    if text is None:
        return "null"
    if "NaN" in text or "Infinity" in text:  # JSON has no such numbers, so they become strings
        text = json.dumps(json.loads(text, parse_constant=str), ensure_ascii=False)
    return _CONTROLS.sub(lambda match: f"\\u{ord(match[0]):04x}", text)
