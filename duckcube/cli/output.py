"""A result on standard output: as a table for people, or as CSV or JSON for programs."""

import io
import itertools
import json
import re
import sys
from collections.abc import Callable, Iterable, Sequence

from duckcube.api.engine import arrow_batches
from duckcube.api.inputs import Relation
from duckcube.cli.flags import RAW_CSV
from duckcube.cli.formulas import Texts, guarded
from duckcube.cli.tables import print_table
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES
from duckcube.values.text import printable

MOST_TABLE_ROWS = 1_000

_NEEDS_QUOTES = re.compile(r'[",\r\n]|^$')  # an empty field is NULL, and "" is the empty string
_CONTROLS = re.compile(r"[\x7f-\x9f]")  # those that JSON need not escape


def print_rows(
    rows: Relation, format: str | None, rounded: bool = False, on_ready: Callable[[], None] = lambda: None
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
    elif format == RAW_CSV:
        _print_csv(itertools.chain([tuple(rows.columns)], texts))
    elif format:
        _print_csv(guarded(rows, texts))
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


def _print_csv(rows: Iterable[Texts]) -> None:
    shown = printable if sys.stdout.isatty() else str

    def field(text: str | None) -> str:
        if text is None:
            return ""
        return shown('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text)

    for row in rows:
        print(",".join(map(field, row)))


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
