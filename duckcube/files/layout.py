"""Where the table starts and ends in a text file, and what its header and its delimiter are.

DuckDB's sniffer is not used: one odd line makes it fall back to a single column, or skip rows, unasked.
A *figure* is a cell that looks like a number or a date. That is a quick look: `spellings.py` has a full one.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from duckcube.files.options import ReadContext, ReadOptions
from duckcube.files.spellings import MISSING_WORDS, is_missing
from duckcube.files.text import InputFile
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown

LONGEST_LINE = 2_000_000  # DuckDB's limit
FIGURE = re.compile(
    r"[-+\u2212\uff0d($€£ ]*[.,]?\d[-+\d.,:/ \xa0\u202f'TZeE\u066b\u066c\uff0c-\uff0f\uff1a]*(?:[)%€]|[AP]M)?"
    r"|-?[Ii]nf"
)
YEAR = re.compile(r"(19|20)\d\d")

HEAD_LINES = 300
MOST_TITLE_ROWS = 50
# More lines of a label and a figure than this are a table. Higher would skip a small table as titles, and
# lower would ask for --skip below an export's details. Set by eye.
MOST_DETAILS = 3
DELIMITERS = "\t;|,"  # the comma loses ties: it is the likeliest to occur inside a value
ROW_NAMES = "row_names"
ID_NAME = re.compile(r"(?i)id|no\.?|nr\.?|index|row|#")

# The rows above a header that show what the first table's columns hold.
KNOWN_ROWS = 50

TOTAL_WORD = (
    "(grand |sub[- ]?|sous[- ])?total[se]?|sum|(zwischen)?summe|gesamt(summe|ergebnis)?|(sub)?totaal"
    "|итого|合计|合計|小计|小計"
)
TOTAL_LABEL = f"({TOTAL_WORD}) ?:?"  # in any case


class CsvRow(NamedTuple):
    line: int  # where it starts, from 1
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def cited(self, label: str) -> str:
        """As the subject of a message."""
        return f"line {self.line} of {label}, {self.shown},"

    @property
    def shown(self) -> str:
        return shown(", ".join(filter(None, self.cells)))


@contextmanager
def long_fields() -> Iterator[None]:
    """Let the csv module take the fields that DuckDB takes. Its limit is global, so it is put back."""
    limit = csv.field_size_limit(LONGEST_LINE)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _each_row(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[CsvRow]:
    """The rows of `lines`, which come after `start` other lines."""
    line = start + 1
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):  # the full scan reports it
        for cells in reader:
            yield CsvRow(line, [cell.strip() for cell in cells])
            line = start + reader.line_num + 1


@long_fields()
def split_rows(lines: Iterable[str], delimiter: str, start: int = 0) -> list[CsvRow]:
    return list(_each_row(lines, delimiter, start))


def usual_width(rows: Iterable[CsvRow]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_word(cell: str, options: ReadOptions) -> bool:
    return not (FIGURE.fullmatch(cell) or cell.lower() in MISSING_WORDS or cell in options.null)


def figure_columns(rows: Sequence[CsvRow], options: ReadOptions, odds: int = 4) -> list[int]:
    """The positions with over `odds` numbers or dates for each word, such as a total's label."""
    cells = [(i, cell) for row in rows for i, cell in enumerate(row.cells)]
    figures = Counter(i for i, cell in cells if FIGURE.fullmatch(cell))
    words = Counter(i for i, cell in cells if is_word(cell, options))
    return [i for i in figures if figures[i] > odds * words[i]]


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    header: list[str]  # as written; "" where a column has no name
    first: CsvRow  # of the data
    sample: list[CsvRow]  # the first rows of the data that have a field for each column
    figures: list[int]  # the columns that hold numbers or dates in the sample
    numbered: bool  # whether the first column only numbers the rows, as R writes them


def head_lines(file: InputFile, options: ReadOptions) -> list[str]:
    with file.open(errors="replace") as text:
        return list(islice(text, options.skip or 0, (options.skip or 0) + HEAD_LINES))


def find_delimiter(lines: list[str], options: ReadOptions) -> str:
    return options.delimiter or _excel_hint(lines) or _likeliest_delimiter(lines, options.skip is not None)


def find_layout(context: ReadContext, file: InputFile) -> TableLayout:
    """Judged from the first lines."""
    options, label = context.options, file.label
    start, lines = options.skip or 0, head_lines(file, options)
    delimiter = find_delimiter(lines, options)
    if _excel_hint(lines):
        start, lines = start + 1, lines[1:]
    every_row = split_rows(lines, delimiter, start)
    rows = [row for row in every_row if row.filled]
    if not rows:
        raise CubeError(f"{label} is empty" + (f" after --skip {options.skip}" if options.skip else ""))
    titles = 0 if options.skip is not None else _title_rows(rows, label, options)
    titles = next((count for count in range(titles) if _is_a_table(rows[count:titles], options)), titles)
    if titles:
        context.note(f"skipped {counted(titles, 'title row')}, from {rows[0].shown}")
    rows = rows[titles:]
    is_quoted = lines[rows[0].line - start - 1].startswith('"')
    has_row_names = _has_row_names(rows, is_quoted, delimiter, options)
    numbered = has_row_names and options.ragged_rows != "row-names" and _are_numbered(rows[1:])
    if has_row_names:
        rows[0].cells.insert(0, ROW_NAMES)
        what = "left it out, since it numbers the rows" if numbered else f"named it {ROW_NAMES}"
        context.note(f"the header has no name for the first column, as R writes it; {what}")
    header_rows = options.header_rows
    if header_rows is None:
        header_rows = 1 if has_row_names else _header_rows(rows, label, options)
        if not header_rows:
            context.note("found no header, so the columns are column0, column1, ...")
    if len(rows) <= header_rows:
        may_be_data = any(FIGURE.fullmatch(cell) for row in rows for cell in row.cells)
        remedy = "; pass --header-rows 0 if that is data" if may_be_data else ""
        raise CubeError(f"{label} has a header but no rows{remedy}")
    body = rows[header_rows:]
    header = rows[0].cells if header_rows else [""] * max(len(rows[0].cells), usual_width(rows))
    while not header[-1] and len(header) > usual_width(body) and header_rows:
        header = header[:-1]
    if len(header) == 1 and not options.delimiter and _has_spaced_figures(rows):
        context.note("read each line as one value; --delimiter space splits them")
    first = body[0]
    if len(header) == 1 and header_rows:  # here an empty line is a row: that is how a NULL is written
        first = every_row[every_row.index(rows[header_rows - 1]) + 1]
    sample = [CsvRow(row.line, row.cells[: len(header)]) for row in body if len(row.cells) >= len(header)]
    return TableLayout(delimiter, header, first, sample, figure_columns(sample, options, odds=1), numbered)


def _excel_hint(lines: list[str]) -> str | None:
    """The delimiter that a first line names for Excel."""
    found = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0]) if lines else None
    return found[1] if found else None


def _has_spaced_figures(rows: list[CsvRow]) -> bool:
    counts = [sum(map(bool, map(FIGURE.fullmatch, row.cells[0].split()))) for row in rows]
    return len(rows[0].cells[0].split()) > 3 and 2 * sum(count > 1 for count in counts) > len(rows)


def _has_row_names(rows: list[CsvRow], is_quoted: bool, delimiter: str, options: ReadOptions) -> bool:
    """Whether each row starts with a name of its own, for which the header has no field.

    An unquoted 4,25 also makes a field too many, so among commas it takes R's quotes, or numbered rows.
    """
    header, *body = rows
    if options.ragged_rows in ("row-names", "pad") or options.header_rows == 0:
        return options.ragged_rows == "row-names"
    width = len(header.cells) + 1
    named = [row for row in body if len(row.cells) == width]
    names = {row.cells[0] for row in named if row.cells[0]}
    return (
        usual_width(body) == width
        and all(len(row.cells) != width - 1 or row.filled == 1 for row in body)
        and len(names) == len(named) > 1
        and any(row.cells[-1] for row in named)
        and all(is_word(cell, options) or YEAR.fullmatch(cell) for cell in header.cells)
        and (is_quoted or not ID_NAME.fullmatch(header.cells[0]))
        and (is_quoted or delimiter != "," or (width > 2 and _are_numbered(body)))
    )


def _are_numbered(rows: list[CsvRow]) -> bool:
    names = [row.cells[0] for row in rows if row.filled > 1]
    return all(name.isdecimal() for name in names) and not all(map(YEAR.fullmatch, names))


def _likeliest_delimiter(lines: list[str], starts_with_table: bool) -> str:
    def agreement(delimiter: str) -> float:
        rows = [row for row in split_rows(lines, delimiter) if row.filled]
        if not rows or (starts_with_table and len(rows[0].cells) == 1):
            return 0
        width = usual_width([row for row in rows if len(row.cells) > 1])
        if len(rows[0].cells) != width and usual_width(rows[len(rows) // 2 :]) != width:
            return 0
        return sum(len(row.cells) == width for row in rows) / len(rows)

    one_name = lines and not set(lines[0]) & set(DELIMITERS)
    if one_name and all(re.fullmatch(r"(-?[\d.]+(,\d+)?)?\s*", line) for line in lines[1:]):
        return ";"  # one column, whose commas are decimal
    best = max(DELIMITERS, key=agreement)
    return best if agreement(best) else ","


def _title_rows(rows: list[CsvRow], label: str, options: ReadOptions) -> int:
    """Titles are the rows above the first full one, if that reads as names or they are mere captions."""
    width = usual_width([row for row in rows if len(row.cells) > 1])
    used = max((row.filled for row in rows if len(row.cells) == width), default=0)
    for count, row in enumerate(rows[: min(MOST_TITLE_ROWS, len(rows) - 1)]):
        unnamed_index = not row.cells[0] and len(row.cells) == width
        if row.filled + unnamed_index < used:
            continue
        if count == 0:
            _refuse_details_above(rows, label, options)
            return 0
        if usual_width(rows[count:]) == 1 and not any(map(FIGURE.fullmatch, rows[count + 1].cells)):
            return 0  # one column, and this is a value with a comma in it
        names = all(is_word(cell, options) or YEAR.fullmatch(cell) for cell in row.cells if cell)
        figures = figure_columns(rows[count + 1 :], options)
        if names and any(is_word(cell, options) for i, cell in enumerate(row.cells) if i in figures):
            return count
        if all(above.filled == 1 for above in rows[:count]):
            if row.line > rows[count - 1].line + 1 or (names and figures):
                return count
            raise _title_or_header(rows[0], row, label)
        break
    # A header with unnamed columns is not full, but only a caption has a single cell.
    return next((n for n, row in enumerate(rows) if row.filled > 1), 0) if used > 2 else 0


def _is_a_table(rows: list[CsvRow], options: ReadOptions) -> bool:
    """Whether they start with names above figures, and are more than details such as `Year,2024`."""
    header, *body = rows
    body = [row for row in body if row.filled > 1]
    names = [cell for cell in header.cells if cell]
    if len(names) < 2 or len(body) < 2 or not all(is_word(n, options) and n[-1] != ":" for n in names):
        return False
    figures = figure_columns(body, options)
    is_two_wide = len(names) == 2 and header.cells.index(names[0]) not in figures
    return bool(figures) and not (is_two_wide and len(body) <= MOST_DETAILS)


def _refuse_details_above(rows: list[CsvRow], label: str, options: ReadOptions) -> None:
    """Lines such as `Author,Ann` fill a narrow table's width; only a gap and then names give them away."""
    for count, row in enumerate(rows[1:MOST_TITLE_ROWS], 1):
        after_gap = row.line > rows[count - 1].line + 1 and row.cells != rows[0].cells
        names = after_gap and row.filled > 1 and all(is_word(cell, options) for cell in row.cells)
        if names and figure_columns(rows[count + 1 :], options):
            if _is_a_table(rows[:count], options):
                return  # and the names are those of a second one
            raise _title_or_header(rows[0], row, label)


def _title_or_header(first: CsvRow, header: CsvRow, label: str) -> CubeError:
    return CubeError(
        f"{first.cited(label)} may be a title or the header; "
        f"pass --skip {header.line - 1} if the table starts at line {header.line}, or else --skip 0"
    )


def _header_rows(rows: list[CsvRow], label: str, options: ReadOptions) -> int:
    def at_figures(row: CsvRow, below: list[CsvRow]) -> list[str]:
        return [row.cells[i] for i in figure_columns(below, options) if i < len(row.cells) and row.cells[i]]

    top = at_figures(rows[0], rows[1:])
    years = len(top) > 1 and all(YEAR.match(cell) for cell in top) and top == sorted(set(top))
    if top and not any(is_word(cell, options) for cell in top) and any(map(FIGURE.fullmatch, top)):
        if years and not any(map(YEAR.match, at_figures(rows[1], rows[1:]))):
            return 1
        if not all(cell.isdigit() for cell in top):
            return 0
        raise CubeError(
            f"{rows[0].cited(label)} may be names or data; "
            "pass --header-rows 1 for names or --header-rows 0 for data"
        )
    no_figures = len(rows) > 4 and not any(map(FIGURE.fullmatch, rows[1].cells))
    repeated = no_figures and rows[1].cells == rows[0].cells
    if no_figures and not repeated and any(is_word(cell, options) for cell in at_figures(rows[1], rows[2:])):
        raise CubeError(
            f"{rows[1].cited(label)} looks like a second header row; pass "
            f"--header-rows 2 to leave it out, --skip {rows[1].line - 1} if it holds the names, "
            "or --header-rows 1 if it is data"
        )
    return 1


# A second table below the first


class HeaderCandidate(NamedTuple):
    """A row that may start a second table."""

    row: CsvRow
    start: int  # the line of its title, or else its own
    above: int  # the line after the row with two cells or more that is above it
    is_set_off: bool  # by an empty row or a title


def may_be_header(columns: Sequence[str], figures: Sequence[int]) -> str:
    """A quick condition that a second header meets: its first cell among the figures starts as a word."""
    if not figures:
        return "false"
    cell = f"coalesce({', '.join(columns[i] for i in figures)})"
    return rf"({cell} >= 'A' AND regexp_matches({cell}, '^\pL') AND NOT {is_missing(cell)})"


@long_fields()
def refuse_second_table(
    file: InputFile, layout: TableLayout, options: ReadOptions, most_lines: int | None = None
) -> None:
    if options.last_line is not None or len(layout.header) == 1:
        return
    above, label = layout.first.line - 1, file.label
    with file.open(errors="replace") as text:
        rows = _each_row(islice(islice(text, above, None), most_lines), layout.delimiter, above)
        found = _second_header(_candidates(rows), layout, options)
    if found:
        raise CubeError(
            f"a second table starts at line {found.start} of {label}, with the header {found.row.shown}; "
            f"pass --last-line {found.above - 1} to read the first, --skip {found.row.line - 1} to read "
            "the second, or --last-line 0 if it is all one table"
        )


def _candidates(rows: Iterable[CsvRow]) -> Iterator[HeaderCandidate]:
    """The rows that have two cells or more. Those with one may be titles, or else data."""
    gap: int | None = None  # the first empty line since the last such row
    title: int | None = None
    for row in rows:
        filled = len(row.cells) - row.cells.count("")
        if filled > 1:
            yield HeaderCandidate(row, title or row.line, gap or title or row.line, bool(gap or title))
            gap = title = None
        elif not filled:
            gap, title = gap or row.line, title if gap else None
        elif not title and not FIGURE.fullmatch("".join(row.cells)):
            title = row.line


def _second_header(
    rows: Iterable[HeaderCandidate], layout: TableLayout, options: ReadOptions
) -> HeaderCandidate | None:
    known: list[CsvRow] = []
    figures: list[int] = []
    set_off = 0
    for count, (here, below) in enumerate(pairwise(rows)):
        cells = here.row.cells
        is_apart = here.is_set_off and 2 * set_off < count  # some writers leave a line after every row
        set_off += here.is_set_off
        is_plain = not is_apart and (not figures or cells[figures[0] % len(cells)][:1].isdigit())
        if known and not is_plain and _is_header(here, below.row, is_apart, known, figures, layout, options):
            return here
        if len(known) < KNOWN_ROWS:
            known.append(here.row)
            figures = figure_columns(known, options)
    return None


def _is_header(
    here: HeaderCandidate,
    below: CsvRow,
    is_apart: bool,
    known: Sequence[CsvRow],
    figures: Sequence[int],
    layout: TableLayout,
    options: ReadOptions,
) -> bool:
    cells = here.row.cells
    names = {i: cell for i, cell in enumerate(cells) if cell}
    if list(names.values()) == list(filter(None, layout.header)):
        return here.start < here.row.line  # without a title of its own, it is a repeated header
    are_names = all(is_word(name, options) or (is_apart and YEAR.fullmatch(name)) for name in names.values())
    is_total = re.fullmatch(TOTAL_LABEL, cells[min(names)].lower())
    if not are_names or is_total or len(set(names.values())) < len(names):
        return False
    above_figures = [i for i in names if i < len(below.cells) and FIGURE.fullmatch(below.cells[i])]
    among_figures = [i for i in names if i in figures]
    is_new = not any(row.cells[i : i + 1] == [name] for row in known for i, name in names.items())
    if not is_apart:
        fills_them = len(among_figures) > 1 and len(among_figures) == sum(i < len(cells) for i in figures)
        return is_new and fills_them and bool(above_figures)
    if len(below.cells) == len(cells) != len(known[-1].cells):
        return is_new
    years = [name for name in names.values() if YEAR.fullmatch(name)]
    if years:
        is_below_years = any(map(YEAR.fullmatch, known[-1].cells))
        return is_new and len(years) > 1 and years == sorted(years) and not is_below_years
    return bool(above_figures or among_figures) and (is_new or len(among_figures) > 1)
