"""Rows that are no data: totals, subtotals and footnotes. They are neither counted nor dropped unasked.

To find totals, rows are grouped by their pattern: what label they have, and which of their cells are empty.
A label alone may be a firm's name, and a gap alone a missing value. Together, or with sums that add up, they
are totals.
"""

import io
import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import dropwhile

import numpy as np

from duckcube.files.layout import FIGURE, TOTAL_LABEL, TOTAL_WORD, TableLayout, is_word, split_rows
from duckcube.files.options import ReadContext, ReadOptions
from duckcube.files.spellings import is_missing
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown, sql_name, sql_text

AVERAGE_WORD = "average|mean|median"
# These could be names too, so they count only in a row with empty cells, or one that adds up.
SUBTOTAL_LABEL = r".+ (sub-?)?total|(sub-?)?totals? ?(for |\(|:).*|sub-?total .+"
# How near a sum must come, since spreadsheets save rounded cells. Looser would match by chance.
LABELLED_TOLERANCE, UNLABELLED_TOLERANCE = 1e-3, 1e-4

# The columns whose gaps make a row's pattern, and those that are added up. More would find the totals of a
# wide table whose first columns are full, but each gap doubles the groups that there may be.
MOST_GAP_COLUMNS, MOST_AMOUNTS = 12, 20
# A gap is rare if at most this share of the unlabelled rows have it. More would take a missing value
# beside a label for a total, and less would miss totals in a column with a few NULLs. Set by eye.
RARE_GAP = 0.1
# Totals are fewer than the rows that they add up. Without that, any two halves of a table would match.
LEAST_ROWS_PER_TOTAL = 1.5
NEARLY = 0.95
MOST_LEVELS = 3  # such as city, country and grand total
BARE_LABEL = "total|sum"

NOTE_START = re.compile(
    r"(?i)[*†‡©¹²³※]|#+ |```|\(?[\da-z]\) |\[\d\] |\(\d+ rows?\b|[^\W\d][\w .]{0,30}(\uff1a|:(\s|$))"
    r"|(sources?|notes?|copyright|generated|exported|printed|downloaded|last updated)[ :]|page \d|https?://"
)
PARTS_OF_NAMES = {"and", "of", "the", "de", "del", "da", "di", "du", "la", "le", "van", "von", "der", "y"}
TAIL_LINES = 100
# The names that must stand above a phrase before its small letters alone make it a footnote. Fewer would
# take "Red wine" below "Beer" for one, and more would miss those of short tables. Set by eye.
LEAST_NAMES = 10


def not_data(subject: str) -> CubeError:
    return CubeError(
        f"{subject} looks like a total or a footnote; "
        "pass --total-rows drop to leave such rows out, or --total-rows keep if they are data"
    )


def settle_totals(context: ReadContext, rows: str, condition: str, label: str) -> None:
    """Refuse the rows that meet `condition`, unless the user has said to drop them."""
    if found := context.first_row(f"SELECT *, count(*) OVER () FROM ({rows}) WHERE {condition}"):
        *cells, count = found
        row = shown(",".join("" if cell is None else str(cell) for cell in cells))
        if context.options.total_rows != "drop":
            raise not_data(f"the row {row} of {label}")
        context.note(f"dropped {counted(count, 'total row')}, such as {row}")


# Totals and subtotals


def mentions_total(columns: Sequence[str]) -> str:
    """A quick condition that every row with such a label meets."""
    words = sql_text(f"(?i){TOTAL_WORD}|{AVERAGE_WORD}")
    return f"regexp_matches(concat({', '.join(columns)}), {words})"


class TotalLabel(IntEnum):
    """How surely a row's words call it a total."""

    NONE = 0
    MENTION = 1  # Total Peru, but also Total Recall
    ANYWHERE = 2  # Peru Total or Total, in any cell
    BARE = 3  # Total, in the first cell
    SURE = 4  # Grand Total in the first cell, or Peru Total there and a gap


@dataclass(frozen=True, eq=False)
class RowGroup:
    """The rows that have the same label and the same empty cells."""

    label: TotalLabel
    gaps: int  # a bit for each column
    rows: int
    sums: Floats  # of each amount
    terms: Floats  # how many of its values are neither NULL nor 0
    largest: Floats  # of its absolute values


def find_totals(
    context: ReadContext,
    rows: str,
    names: Sequence[str],
    amounts: Mapping[str, str],
    with_gaps: Collection[str],
    has_labels: bool,
    ends: Sequence[Sequence[str]] = (),
) -> str | None:
    """The condition for those of `rows` that are totals.

    `amounts` has the SQL for each column of numbers, and `with_gaps` the columns that have an empty cell.
    `has_labels` is whether any row mentions a total, and `ends` has the cells of the first and last rows.
    """
    has_odd_gaps = len(with_gaps) > 1 or any(name not in amounts for name in with_gaps)
    if not has_labels and not (amounts and has_odd_gaps):
        return None
    gapped = sorted((name for name in names if name in with_gaps), key=amounts.__contains__)
    bits = {name: 1 << i for i, name in enumerate(gapped[:MOST_GAP_COLUMNS])}
    label = _label([f"{sql_name(name)}::VARCHAR" for name in names]) if has_labels else "0"
    gaps = " + ".join(f"if({sql_name(name)} IS NULL, {bit}, 0)" for name, bit in bits.items()) or "0"
    groups = _groups(context, rows, label, gaps, list(amounts.values())[:MOST_AMOUNTS])
    rare = sum(bit for bit in bits.values() if _is_rare_gap(bit, groups))
    is_at_an_end = any(_is_closing(cells, names, amounts) for cells in ends)

    found = [g for g in groups if _is_labelled_total(g, groups, rare, is_at_an_end, context.options)]
    of_words = sum(bit for name, bit in bits.items() if name not in amounts)
    others = [group for group in groups if group not in found]
    candidates = [g for g in others if g.label or g.gaps & of_words or g.gaps.bit_count() > 1]
    found += _adding_up(candidates, others)
    if any(group.label == TotalLabel.BARE and group not in found for group in groups):
        context.note("kept rows named Total or Sum, which add nothing up; --total-rows drop leaves them out")
    keys = ", ".join(str(group.gaps * len(TotalLabel) + group.label) for group in found)
    return f"(({gaps}) * {len(TotalLabel)} + {label} IN ({keys}))" if found else None


def _label(columns: Sequence[str]) -> str:
    def first_is(pattern: str) -> str:
        return f"regexp_full_match(coalesce({', '.join(columns)}), {sql_text(f'(?i){pattern}')})"

    has_gap = " OR ".join(f"{column} IS NULL" for column in columns)
    in_a_cell = sql_text(f"(?im)^({TOTAL_LABEL}|{SUBTOTAL_LABEL})$")
    anywhere = f"regexp_matches(concat_ws(chr(10), {', '.join(columns)}), {in_a_cell})"
    as_a_word = rf"(?i)(^|\PL)({TOTAL_WORD})(\PL|$)"
    tests = {
        TotalLabel.NONE: f"NOT {mentions_total(columns)}",
        TotalLabel.BARE: first_is(BARE_LABEL),
        TotalLabel.SURE: f"{first_is(TOTAL_LABEL)} OR ({has_gap}) AND {first_is(SUBTOTAL_LABEL)}",
        TotalLabel.ANYWHERE: f"{anywhere} OR {first_is(f'({AVERAGE_WORD}) ?:?')}",
        TotalLabel.MENTION: f"regexp_matches(concat_ws(' ', {', '.join(columns)}), {sql_text(as_a_word)})",
    }
    cases = " ".join(f"WHEN {test} THEN {label:d}" for label, test in tests.items())
    return f"(CASE {cases} ELSE {TotalLabel.NONE:d} END)"


def _groups(context: ReadContext, rows: str, label: str, gaps: str, amounts: Sequence[str]) -> list[RowGroup]:
    values = "".join(f", {amount}::DOUBLE AS v{i}" for i, amount in enumerate(amounts))
    figures = ", ".join(
        f"[{', '.join(f'coalesce({aggregate.format(i)}, 0)' for i in range(len(amounts)))}]"
        for aggregate in ("sum(v{})", "count(nullif(v{}, 0))", "max(abs(v{}))")
    )
    keyed = f"SELECT {label} AS label, {gaps} AS gaps{values} FROM ({rows})"
    query = f"SELECT label, gaps, count(*), {figures} FROM ({keyed}) GROUP BY 1, 2 ORDER BY 1, 2"
    return [
        RowGroup(TotalLabel(label), gaps, count, *np.nan_to_num(np.array(lists, float), posinf=0, neginf=0))
        for label, gaps, count, *lists in context.fetch(query)
    ]


def _is_rare_gap(bit: int, groups: Sequence[RowGroup]) -> bool:
    plain = [group for group in groups if not group.label]
    return sum(g.rows for g in plain if g.gaps & bit) <= RARE_GAP * sum(g.rows for g in plain)


def _is_closing(cells: Sequence[str], names: Sequence[str], amounts: Mapping[str, str]) -> bool:
    """Whether it has a bare label and only numbers, as a total of rates does, which adds nothing up."""
    words = [cell for name, cell in zip(names, cells, strict=False) if cell and name not in amounts]
    return len(words) == 1 and bool(re.fullmatch(BARE_LABEL, words[0].lower()))


def _is_labelled_total(
    group: RowGroup, groups: Sequence[RowGroup], rare: int, is_at_an_end: bool, options: ReadOptions
) -> bool:
    if group.label in (TotalLabel.NONE, TotalLabel.SURE):
        return group.label == TotalLabel.SURE
    alike = [other for other in groups if other.label == group.label]
    gapped = sum(other.rows for other in alike if other.gaps & rare)
    labelled, unlabelled = sum(g.rows for g in alike), sum(g.rows for g in groups if not g.label)
    # A label that is as common in full rows, or that most rows have, is just a value.
    has_gap = bool(group.gaps & rare) and labelled < 2 * gapped and labelled <= unlabelled
    if group.label == TotalLabel.MENTION:
        return has_gap and (gapped > 1 or (group.gaps & rare).bit_count() > 1)
    if group.label == TotalLabel.ANYWHERE:
        return has_gap
    plain = [other for other in groups if other.label < TotalLabel.BARE]
    return options.total_rows == "drop" or bool(group.gaps & rare) or is_at_an_end or _outweigh(alike, plain)


def _outweigh(totals: Sequence[RowGroup], plain: Sequence[RowGroup]) -> bool:
    """Whether they outweigh the other rows, as a total does above rows that are left out or nested."""
    if not plain:
        return True
    own, rest = _joined(totals), _joined(plain)
    ours, theirs = np.abs(own.sums), np.abs(rest.sums)
    outweigh = (ours > NEARLY * theirs) & (rest.rows >= LEAST_ROWS_PER_TOTAL * own.rows)
    return bool(np.any((theirs > 0) & (outweigh | (ours > 2 * own.rows * rest.largest))))


def _adding_up(candidates: Sequence[RowGroup], groups: Sequence[RowGroup]) -> list[RowGroup]:
    """The candidates whose amounts are those of all the other rows, once for each level of totals."""
    if not candidates:
        return []
    whole = _joined(groups)
    labelled = [group for group in candidates if group.label]
    # Subtotals are many rows, and a grand total is one, of their group or another.
    single = sorted((g for g in candidates if g.rows == 1), key=lambda group: -np.abs(group.sums).sum())[:1]
    trials = [[group, *grand] for grand in (single, []) for group in candidates if group not in grand]
    return next((trial for trial in [labelled, *trials] if trial and _adds_up(_joined(trial), whole)), [])


def _adds_up(totals: RowGroup, whole: RowGroup) -> bool:
    rest, terms = whole.sums - totals.sums, whole.terms - totals.terms
    tolerance = LABELLED_TOLERANCE if totals.label else UNLABELLED_TOLERANCE
    for levels in range(1, min(totals.rows, MOST_LEVELS if totals.label else 2) + 1):
        enough = terms >= np.maximum(LEAST_ROWS_PER_TOTAL * totals.terms / levels, 2 if totals.label else 3)
        equal = enough & (rest != 0) & (np.abs(totals.sums - levels * rest) <= tolerance * np.abs(rest))
        # A year or an average stands among the sums, but without a label one match in many is chance.
        if equal.any() and (totals.label or 2 * equal.sum() >= np.count_nonzero(totals.terms)):
            return True
    return False


def _joined(groups: Sequence[RowGroup]) -> RowGroup:
    return RowGroup(
        min(group.label for group in groups),
        0,
        sum(group.rows for group in groups),
        np.sum([group.sums for group in groups], axis=0),
        np.sum([group.terms for group in groups], axis=0),
        np.max([group.largest for group in groups], axis=0),
    )


def is_closing_sum(
    context: ReadContext, rows: str, last: list[str], names: Sequence[str], numbers: Mapping[str, str]
) -> str | None:
    """The condition for the last row if, with no plain label, it adds up one of the `numbers` columns."""
    if len(last) != len(names):
        return None
    labelled = any(re.search(rf"(?i)\b({TOTAL_WORD}|all)\b", cell) for cell in last)
    sums = [numbers[name] for name, cell in zip(names, last, strict=True) if cell and name in numbers]
    if not sums or not (labelled or len(sums) == sum(map(bool, last)) < len(last)):
        return None
    is_last = _is_row(names, last)
    parts = ", ".join(
        f"[sum({value}::DOUBLE) FILTER ({is_last}), sum({value}::DOUBLE), count(nullif({value}, 0))]"
        for value in sums
    )
    copies, *found = context.fetch(f"SELECT count(*) FILTER ({is_last}), {parts} FROM ({rows})")[0]
    for own, whole, terms in found:
        if copies == 1 and own and terms > 3 and math.isclose(own, whole - own, rel_tol=UNLABELLED_TOLERANCE):
            return is_last
    return None


# Remarks on a table, such as its source


def last_rows(tail: bytes, delimiter: str) -> list[list[str]]:
    lines = io.StringIO(tail.decode(errors="replace"), newline="").readlines()[1:][-TAIL_LINES:]
    # A line inside a quoted field has an odd number of quotes from there to the end.
    start = next((n for n in range(len(lines)) if "".join(lines[n:]).count('"') % 2 == 0), 0)
    rows = [row.cells for row in split_rows(lines[start:], delimiter)]
    while rows and not any(rows[-1]):
        rows.pop()
    return rows


def _first_filled(cells: Sequence[str]) -> tuple[int, str]:
    return next((position, cell) for position, cell in enumerate(cells) if cell)


def is_note(cells: Sequence[str], layout: TableLayout) -> bool:
    """Whether the row starts as a note or a sentence does, where no value in that column does."""
    position, first = _first_filled(cells)
    if len(layout.header) == 1:
        return bool(layout.figures and NOTE_START.match(first))
    values = _values_beside(first, position, layout)
    if NOTE_START.match(first):
        return not any(map(NOTE_START.match, values))
    least = 1 if len(values) >= LEAST_NAMES or position in layout.figures else 2
    return _small_words(first) >= least and not any(map(_small_words, values))


def _values_beside(text: str, position: int, layout: TableLayout) -> list[str]:
    """The others in its column, from rows that are surely data."""
    rows = [row.cells for row in layout.sample if row.filled > 1 and position < len(row.cells)]
    if layout.figures:
        rows = [cells for cells in rows if any(FIGURE.fullmatch(cells[i]) for i in layout.figures)]
    return [cells[position] for cells in rows if cells[position] != text]


def _small_words(text: str) -> int:
    """Names start their words with capitals, and a sentence does not."""
    return sum(word.islower() and word not in PARTS_OF_NAMES for word in text.split()[1:])


def is_footnote(
    tail: list[list[str]], names: Sequence[str], layout: TableLayout, options: ReadOptions
) -> str | None:
    """The condition for the last rows, from the first that is surely a remark, if none of them is data."""
    remarks: list[list[str]] = []
    sure = 0
    for cells in reversed(tail):
        if not any(cells):
            if remarks and len(names) > 1 and " " in remarks[-1][0] and not any(remarks[-1][1:]):
                sure = len(remarks)  # a phrase below an empty row
            continue
        is_misplaced = _is_misplaced(cells, layout, options) or _stands_alone(cells, layout, options)
        if not is_misplaced and not _may_be_remark(cells, layout, options):
            break
        remarks.append(cells)
        sure = len(remarks) if is_misplaced or is_note(cells, layout) else sure
    return " OR ".join(_is_row(names, cells) for cells in remarks[:sure]) or None


def _is_misplaced(cells: Sequence[str], layout: TableLayout, options: ReadOptions) -> bool:
    """Whether it is mostly empty, and starts with the only word in a column of figures."""
    position, first = _first_filled(cells)
    return (
        position in layout.figures
        and 2 * sum(map(bool, cells)) <= len(layout.header)
        and is_word(first, options)
        and not re.search(r"\d", first)  # as a code has
        and not any(is_word(value, options) for value in _values_beside(first, position, layout))
    )


def _stands_alone(cells: Sequence[str], layout: TableLayout, options: ReadOptions) -> bool:
    """Whether it has only a new word, where rows are mostly full and that column's labels repeat."""
    position, first = _first_filled(cells)
    if any(cells[position + 1 :]) or len(layout.header) < 3 or not is_word(first, options):
        return False
    rows = list(dropwhile(lambda row: row.filled < 2, reversed(layout.sample)))
    labels = {row.cells[position] for row in rows if position < len(row.cells)}
    are_full = all(2 * row.filled > len(layout.header) for row in rows)
    return len(rows) >= LEAST_NAMES and are_full and first not in labels and 2 * len(labels) <= len(rows)


def _may_be_remark(cells: Sequence[str], layout: TableLayout, options: ReadOptions) -> bool:
    first, *others = filter(None, cells)
    if not others:
        return is_word(first, options)
    is_labelled = first.endswith(":") or not any(map(FIGURE.fullmatch, others))
    is_sparse = 1 + len(others) < max(len(layout.header), 3)
    return bool(NOTE_START.match(first) and is_labelled and is_sparse and layout.figures)


def is_lone_word(columns: Sequence[str], figures: Sequence[int]) -> str:
    """The condition for a row that has nothing but words in a column of figures, such as a heading."""
    if len(columns) == 1 or not figures:
        return "false"
    word = f"coalesce({', '.join(columns[i] for i in figures)})"
    is_alone = f"concat({', '.join(columns)}) = {word}"
    return rf"({is_alone} AND regexp_matches({word}, '[A-Za-z]{{4}}') AND NOT {is_missing(word)})"


def _is_row(names: Sequence[str], cells: Sequence[str]) -> str:
    texts = [unicodedata.normalize("NFC", cell) for cell in cells] + [""] * len(names)
    tests = (f"coalesce({sql_name(n)}, '') = {sql_text(text)}" for n, text in zip(names, texts, strict=False))
    return f"({' AND '.join(tests)})"
