"""Text tables that are no plain CSV, written again as such: spaced, aligned, drawn or oddly quoted ones.

Lines keep their numbers, for the messages.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from duckcube.files import layout
from duckcube.files.layout import FIGURE, YEAR, CsvRow, figure_columns, is_word, usual_width
from duckcube.files.options import ReadContext, ReadOptions
from duckcube.files.spellings import CLOCK, CURRENCY, DAY, MONTH, SPACED
from duckcube.files.text import InputFile, as_utf8
from duckcube.files.total_rows import NOTE_START
from duckcube.values.errors import CubeError
from duckcube.values.text import shown

FENCE = re.compile(r"```\w*")
BAR = "[|\u2502]"
# Unicode keeps its box-drawing characters in one block.
BORDER = re.compile(r"(?=.*[-=\u2500]{3})[-=+|: \u2500-\u257f]+")
COUNT_OF_ROWS = re.compile(r"\(\d+ rows?\)|\d+ rows? in set.*")
TOP_LINES = 8  # a few of titles, a border, the names, their types and a rule

# The share of lines that must have the header's width: less would split text whose lines often have as many
# words, and more would miss a short table with a total. Two columns of figures are evidence enough for
# half. Both were set by eye.
LEAST_AGREEMENT, LEAST_AGREEMENT_OF_FIGURES = 0.8, 0.5
TRIAL_LINES = 100

RULE = re.compile(r"[+\s]*[-=]{3}[-=+\s]*")
ZONE_OR_HALF_OF_DAY = r" ?([A-Z]{1,4}|[ap]m|[-+][\d:]+)"
ONE_VALUE = re.compile(
    rf"{DAY}|({DAY},? +)?{CLOCK}({ZONE_OR_HALF_OF_DAY})?|({MONTH}|Q[1-4]) \d{{4}}"
    rf"|-?{SPACED}([.,]\d+)?( ?{CURRENCY})?"
)
NUMBER = re.compile(r"[-+]?[\d.]+(,\d+)?")
# The last word of one column's name, as in "postal code" or "street address".
LAST_OF_A_NAME = re.compile(r"(?i)name|code|number|no|id|address|title|description|label|version|type|size")

GAP = re.compile(r"\s{2,}|\t")
TOKEN = re.compile(r"\S+")
# A position belongs to a column if more than this share of the rows write in it. Less would let a long
# value join two columns, and more would leave more words to be placed by nearness. Set by eye.
LEAST_FILLED = 0.1

Splitter = Callable[[str], list[str]]

QUOTED = r'"((?:[^"\\]|""|\\.)*)"(?!\S)'
WORD = re.compile(rf"{QUOTED}|(\S+)")
WORD_OR_TIMESTAMP = re.compile(rf"{QUOTED}|(\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M\b)?|\S+)")
WORD_OR_NOTHING = re.compile(rf" (?:{QUOTED}|(\S*))")


class PlainCsv(NamedTuple):
    """A file that the csv module can split."""

    file: InputFile  # the user's own, if nothing had to change
    delimiter: str | None  # if that is settled now
    was_spaced: bool


def as_plain_csv(context: ReadContext, file: InputFile) -> PlainCsv:
    options, file = context.options, as_utf8(context, file)
    if options.last_line:
        file = file.copy(context, lambda lines: islice(lines, options.last_line))
    if options.quotes == "backslash":
        file = file.copy(context, _from_backslashes)
    if any(map(FENCE.fullmatch, _top(layout.head_lines(file, options)))):
        file = file.copy(context, lambda lines: ("\n" if FENCE.fullmatch(s.strip()) else s for s in lines))
    head = layout.head_lines(file, options)
    # --header-rows counts a rule as a row.
    if options.delimiter in (None, "|") and options.header_rows is None and _has_borders(head):
        context.note("left out the table's borders")
        file, options = file.copy(context, _without_borders), replace(options, delimiter="|")
    if spacing := _find_spacing(head, file.label, options):
        context.note("split the columns at spaces; --delimiter tab turns that off")
        # In quotes, a header that is a name short is taken for R's, as the trial has found it to be.
        file = file.copy(context, lambda lines: (_quoted_line(cells, "\t") for cells in spacing.cells(lines)))
        return PlainCsv(file, "\t", was_spaced=True)
    if options.quotes == "loose":
        delimiter = layout.find_delimiter([line.replace('"', "") for line in head], options)
        file = file.copy(context, partial(_from_loose_quotes, delimiter=delimiter))
    return PlainCsv(file, options.delimiter, was_spaced=False)


def _quoted_line(cells: Iterable[str], delimiter: str) -> str:
    return delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells) + "\n"


# Quotes inside fields that are not doubled, as --quotes describes them


def _from_backslashes(lines: Iterable[str]) -> Iterator[str]:
    return (re.sub(r'\\(["\\])', lambda found: found[1].replace('"', '""'), line) for line in lines)


def _from_loose_quotes(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Each line is a row. A field is quoted only if it both starts and ends with a quote."""
    mark = re.escape(delimiter)
    field = re.compile(rf'{mark}(?: *"(.*?)" *(?={mark}|$)|([^{mark}]*))')
    with layout.long_fields():
        for line in lines:
            if '"' in line and not _is_strict(line, delimiter):
                found = field.findall(delimiter + line.rstrip("\r\n"))
                cells = (quoted.replace('""', '"') or bare for quoted, bare in found)
                line = _quoted_line(cells, delimiter)
            yield line


def _is_strict(line: str, delimiter: str) -> bool:
    try:
        return bool(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)))
    except csv.Error:
        return False


# Tables that are drawn, as in Markdown or by a database's shell


def _top(head: Sequence[str]) -> list[str]:
    """After a quote, what looks like a drawing may be the text of a field."""
    lines = filter(None, map(str.strip, head))
    return list(takewhile(lambda line: '"' not in line, islice(lines, TOP_LINES)))


def _has_borders(head: Sequence[str]) -> bool:
    """Whether a rule crosses the columns, right below the first line or two that have bars between them."""
    top = _top(head)
    first = next((n for n, line in enumerate(top) if re.search(BAR, line)), len(top))
    return any(BORDER.fullmatch(line) and set(line) - set("-= ") for line in top[first + 1 : first + 3])


def _without_borders(lines: Iterable[str]) -> Iterator[str]:
    """With only a bar between cells. Below the first row, `| -- | -- |` is a row of missing values."""
    rows, is_framed = 0, False
    for line in (line.strip().replace("\u2502", "|") for line in lines):
        if (BORDER.fullmatch(line) and (rows < 2 or " " not in line)) or COUNT_OF_ROWS.fullmatch(line):
            line = ""
        elif "|" in line:
            is_framed = is_framed if rows else line[0] == line[-1] == "|"
            rows += 1
        yield (line.removeprefix("|").removesuffix("|") if is_framed else line) + "\n"


# Fields that spaces separate, told from one column of text that has spaces in it


@dataclass(frozen=True)
class SpacedTable:
    """One way to split the lines of a file, and how well the first of them agree with it."""

    splitter: Splitter
    top: int  # the number of lines above the table
    header: list[str]
    rows: list[CsvRow]  # those of the header's width
    agreement: float
    figures: list[int]

    @property
    def is_plausible(self) -> bool:
        least = LEAST_AGREEMENT_OF_FIGURES if len(self.figures) > 1 else LEAST_AGREEMENT
        return len(self.header) > 1 and self.agreement >= least

    @property
    def score(self) -> tuple[bool, float, float]:
        return self.is_plausible, len(self.figures) * self.agreement, self.agreement

    def cells(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """A row for each line, so that lines keep their numbers."""
        for number, line in enumerate(line.rstrip("\r\n") for line in lines):
            if number == self.top:
                yield self.header
            elif not line.strip() or RULE.fullmatch(line):
                yield []
            elif number < self.top:
                yield [line.strip()]
            else:
                cells = self.splitter(line)
                is_note = NOTE_START.match(line.strip()) and not self.fits(cells)
                yield [line.strip()] if is_note else cells

    def fits(self, cells: list[str]) -> bool:
        if len(cells) != len(self.rows[0].cells if self.rows else self.header):
            return False
        return not self.figures or any(FIGURE.fullmatch(cells[i]) for i in self.figures)


def _find_spacing(lines: list[str], label: str, options: ReadOptions) -> SpacedTable | None:
    """None if another delimiter fits, or if the file has one column. `lines` start after --skip."""
    given = options.delimiter == " "
    if not given and (options.delimiter or _has_delimited_header(lines, options)):
        return None
    lines = [line.rstrip("\r\n") for line in lines]
    starts = [start for start, line in enumerate(lines) if line.strip() and not RULE.fullmatch(line)]
    found = None
    for start in starts[: 1 if options.skip is not None else layout.MOST_TITLE_ROWS]:
        if found and found.fits(found.splitter(lines[start])):
            break  # the rows have begun. Until then, what was found may be a title of as many words
        first, body = lines[start], _first_block(lines[start + 1 :])
        # Only figures can show that the lines above are titles.
        has_evidence = start == starts[0] or sum(bool(re.search(r"\d", line)) for line in body) > 2
        if not (body and has_evidence and len(first.split()) > 1):
            continue
        trials = (_tried(each, start, first, body, options) for each in _splitters(first, body, options))
        best = max(trials, key=lambda trial: trial.score)
        is_set_off = start == starts[0] or not lines[start - 1].strip() or lines[start - 1][0] == "#"
        is_better = best.is_plausible and (not found or best.agreement > found.agreement)
        if is_better and found:
            found = best if all(is_word(name, options) for name in best.header) else found
        elif is_better and (given or _is_table(best, [first, *body], is_set_off, label, options)):
            found = best
    if not found and given and starts:
        return _tried(_split_words, starts[0], lines[starts[0]], [], options)
    return found


def _has_delimited_header(lines: list[str], options: ReadOptions) -> bool:
    """The commas of 1,250 or "Lee, Ann" are in rows with figures, and in no header."""
    delimiter = layout.find_delimiter(lines, options)
    rows = [row for row in layout.split_rows(lines, delimiter) if row.filled]
    width = usual_width(rows)
    if delimiter == "\t" and _is_padded_with_tabs(rows):
        return False
    wide = (row for row in rows[: layout.MOST_TITLE_ROWS] if len(row.cells) >= max(width - 1, 2))
    has_header = any(not any(map(FIGURE.fullmatch, " ".join(row.cells).split())) for row in wide)
    return width > 1 and (delimiter != "," or has_header)


def _is_padded_with_tabs(rows: Sequence[CsvRow]) -> bool:
    """Lines have unequal numbers of tabs, though each has as many values, or as many words."""
    words = {len(" ".join(row.cells).split()) for row in rows}
    values = {row.filled for row in rows}
    has_padding = any("\t\t" in "\t".join(row.cells).strip() for row in rows)
    return has_padding and len({len(row.cells) for row in rows}) > 1 and 1 in (len(words), len(values))


def _first_block(lines: list[str]) -> list[str]:
    """What follows a blank line may be another table, unless hardly anything comes before it."""
    lines = [line for line in lines if not RULE.fullmatch(line)]
    block = list(takewhile(str.strip, lines))
    return (block if len(block) > 2 else list(filter(str.strip, lines)))[:TRIAL_LINES]


def _tried(
    splitter: Splitter, start: int, first: str, body: Sequence[str], options: ReadOptions
) -> SpacedTable:
    header = splitter(re.sub(r"^# ", "  " if GAP.search(first) else "", first))  # as NumPy writes it
    rows, width = [CsvRow(0, splitter(line)) for line in body], len(header)
    if header and not header[0]:
        header = header[1:]  # above row names
    elif usual_width(rows) == width + 1 and _start_with_row_names(rows, first):
        width += 1
    fitting = [row for row in rows if len(row.cells) == width] if all(header) else []
    figures = [i for i in figure_columns(fitting, options) if i >= width - len(header)]
    top = (options.skip or 0) + start
    return SpacedTable(splitter, top, header, fitting, len(fitting) / max(len(rows), 1), figures)


def _start_with_row_names(rows: Sequence[CsvRow], header: str) -> bool:
    return header.startswith('"') or [row.cells[0] for row in rows[:3]] == ["1", "2", "3"]


def _is_table(
    found: SpacedTable, lines: list[str], is_set_off: bool, label: str, options: ReadOptions
) -> bool:
    if all(ONE_VALUE.fullmatch(line.strip()) for line in lines[1:]):
        return False
    if not all(is_word(cell, options) or YEAR.fullmatch(cell) for cell in found.header):
        # With no names to go by, a comma that is not inside a number separates fields.
        has_commas = any("," in cell and not NUMBER.fullmatch(cell) for cell in found.header)
        return is_set_off and len(found.figures) > 1 and not has_commas
    if "," in lines[0] and "," in lines[1]:
        return False
    if lines[0].count('"') > 2 or all(GAP.search(line.strip()) for line in lines):
        return bool(found.figures) or found.top == (options.skip or 0)
    if not found.figures:
        return False
    return not _may_be_one_name(found) or _is_table_of_few_words(found, label)


def _may_be_one_name(found: SpacedTable) -> bool:
    """Two or three plain words, above one column of figures or above whole numbers."""
    is_phrase = len(found.header) <= 3 and all(name.isalpha() and len(name) > 1 for name in found.header)
    figures = (row.cells[i].lstrip("+") for row in found.rows for i in found.figures)
    return is_phrase and (len(found.figures) == 1 or all(map(str.isdecimal, figures)))


def _is_table_of_few_words(found: SpacedTable, label: str) -> bool:
    columns = list(zip(*(row.cells for row in found.rows), strict=True))
    words = [set(column) for i, column in enumerate(columns) if i not in found.figures]
    if layout.ID_NAME.fullmatch(found.header[0]):
        return True
    if len(found.rows) > 1 and words and all(len(distinct) == 1 for distinct in words):
        return False  # Room 1, Room 2 or 4 kg, 5 kg
    if LAST_OF_A_NAME.fullmatch(found.header[-1]):
        return False
    figures = columns[found.figures[0]]
    may_be_one = all(map(NUMBER.fullmatch if found.figures == [0] else str.isdecimal, figures))
    if len(found.header) > 2 or not words or not may_be_one:  # as 4.5 EUR or Rocky 2 may
        return True
    raise CubeError(
        f"line {found.top + 1} of {label}, {shown(' '.join(found.header))}, may name one column or two; "
        "pass --delimiter space for two, or --delimiter tab for one"
    )


# The ways in which spaces may separate the fields of a line


def _splitters(header: str, body: Sequence[str], options: ReadOptions) -> Iterator[Splitter]:
    """Those that are worth a trial on these lines. The first wins a tie."""
    if any(GAP.search(line) or line[0] == " " for line in [header, *body]):
        yield partial(_split_fixed_width, _column_spans(header, body))
    by_word: list[Splitter] = [_split_words, _split_at_each_space, partial(_cells, WORD_OR_TIMESTAMP)]
    yield from by_word
    yield _split_at_gaps
    for splitter in by_word:
        width = len(splitter(header))
        exact = [CsvRow(0, cells) for cells in map(splitter, body) if len(cells) == width]
        texts = {i for row in exact for i, cell in enumerate(row.cells) if is_word(cell, options)}
        texts -= set(figure_columns(exact, options))
        if len(texts) == 1 and width > 2:
            yield partial(_with_spare_words_in, texts.pop(), width, splitter)


def _split_words(line: str) -> list[str]:
    return _cells(WORD, line) if '"' in line else line.split()


def _split_at_each_space(line: str) -> list[str]:
    """Two spaces have an empty field between them, as pandas writes a NULL."""
    return _cells(WORD_OR_NOTHING, " " + line)


def _cells(pattern: re.Pattern[str], line: str) -> list[str]:
    return [re.sub(r'["\\]"', '"', quoted) if quoted else bare for quoted, bare in pattern.findall(line)]


def _with_spare_words_in(column: int, width: int, splitter: Splitter, line: str) -> list[str]:
    """For a table whose one column of text has unquoted spaces."""
    words = splitter(line)
    end = column + 1 + len(words) - width
    if len(words) <= width or not any(map(FIGURE.fullmatch, words[:column] + words[end:])):
        return words
    return [*words[:column], " ".join(words[column:end]), *words[end:]]


def _split_at_gaps(line: str) -> list[str]:
    return [_unquoted(cell) for cell in GAP.split(line.strip())]


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _column_spans(header: str, body: Sequence[str]) -> list[tuple[int, int]]:
    """Of columns that are lined up. A cell there may hold a space, or be empty, so its position counts."""
    padded = [line for line in body if GAP.search(line)]
    rows = padded if 2 * len(padded) > len(body) else body  # a footnote has no padding
    filled = Counter(i for line in rows for i, character in enumerate(line) if not character.isspace())
    width = max(map(len, [header, *rows]))
    values = "".join("x" if filled[i] > LEAST_FILLED * len(rows) else " " for i in range(width))
    both = "".join(max(pair) for pair in zip(header.ljust(width), values, strict=True))
    pieces = [found.span() for found in TOKEN.finditer(both)]
    spans = pieces[:1]
    # Row names stand alone. Unlike the first word of a label, they are in every row.
    joins_next = bool(pieces) and (
        not values[slice(*pieces[0])].strip()
        or not (header[slice(*pieces[0])].strip() or all(row[: pieces[0][1]].strip() for row in rows))
    )
    for (start, end), (following, _) in pairwise([*pieces[1:], (-1, -1)]):
        # One word of a name may have no values below it, and one word of the values no name above it.
        is_half = not (header[start:end].strip() and values[start:end].strip())
        left, right = spans[-1]
        is_flush_right = bool(header[right - 1 : right].strip() and values[right - 1].strip())
        leans_right = is_flush_right and following == end + 1
        if start == right + 1 and (joins_next or (is_half and not leans_right)):
            spans[-1], joins_next = (left, end), joins_next and is_half
        else:
            spans.append((start, end))
            joins_next = is_half
    return spans


def _split_fixed_width(spans: Sequence[tuple[int, int]], line: str) -> list[str]:
    if len(cells := _split_at_gaps(line)) == len(spans):
        return cells
    words: list[list[str]] = [[] for _ in spans]
    column, after = 0, -2
    for token in TOKEN.finditer(line):
        start, end = token.span()
        distances = [max(left - end, start - right) for left, right in spans]
        if sum(distance < 0 for distance in distances) > 1:
            return cells  # it is not in line with the table
        if min(distances) < 0 or start > after + 1:
            column = distances.index(min(distances))
        words[column].append(token[0])
        after = end
    return [_unquoted(" ".join(cell)) for cell in words]
