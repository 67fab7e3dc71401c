"""A workbook's sheet, written out as CSV with a line for each row, and then read as any CSV file is."""

import csv
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import TYPE_CHECKING, Any

from duckcube.files.column_types import TypedTable
from duckcube.files.csv_files import LINE_BREAK, each_file, scan_csv, typed_table
from duckcube.files.layout import FIGURE
from duckcube.files.options import ReadContext
from duckcube.files.spellings import NUMBER_KINDS, PROBE_ROWS, decimal_mark, profile_columns
from duckcube.files.text import InputFile
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, shown, sql_name, sql_texts

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

ZIP_MARK, XLS_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
XLS_SECTOR_BYTES = 512
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}  # of .xlsx, .xlsb and .ods
# A sheet with more lines of text than this is a list. Fewer would make a long page of notes need --sheet, and
# more would pass over a list with only a note. A guess: about what a page holds.
MOST_LINES_OF_NOTES = 40
# Numbers typed as text that are looked at in a column, for their decimal mark. More would cost memory. If
# these leave it open, the file is refused, so too few can only cost a flag. As many as a profile's probe.
MOST_TYPED_NUMBERS = PROBE_ROWS


def is_workbook(file: InputFile) -> bool:
    """A zip archive that has lost its directory may have been one."""
    if not file.head.startswith(ZIP_MARK):
        return file.head.startswith(XLS_MARK)
    try:
        with zipfile.ZipFile(file.path) as archive:
            return bool(WORKBOOK_PARTS & {name.lower().replace("\\", "/") for name in archive.namelist()})
    except zipfile.BadZipFile:
        return True


def read_workbooks(context: ReadContext, files: Sequence[InputFile]) -> TypedTable:
    scans, marks = [], {}
    for own, file in each_file(context, files):
        copy, mark = _copy_sheet(own, file)
        as_copied = own.with_options(encoding="utf-8", delimiter=",", ragged_rows=None, quotes=None)
        scans.append(scan_csv(as_copied, copy, from_sheet=True))
        marks[mark] = file.label
    if len(marks) > 1:
        raise CubeError(
            f"{marks[',']} has text with decimal commas, and {marks['.']} has none; "
            "pass --decimal , if all their text has that mark"
        )
    return typed_table(context.with_options(decimal=next(iter(marks))), scans)


def _copy_sheet(context: ReadContext, file: InputFile) -> tuple[InputFile, str]:
    """Gives the copy, and the decimal mark with which its numbers are written."""
    with _opened(file) as book:
        name = context.options.sheet
        sheet = _only_table(context, book, file.label) if name is None else _named(book, file.label, name)
        copy = InputFile(context.new_temp(), f"sheet {shown(sheet.name)} of {file.label}")
        if not sheet.height:
            raise CubeError(f"{copy.label} is empty")
        mark = context.options.decimal or _decimal_mark(context.with_options(null=()), sheet)
        with copy.path.open("w", -1, "utf-8", newline="") as text:
            csv.writer(text).writerows([_text(cell, mark) for cell in row] for row in _rows(sheet))
    return copy, mark


@contextmanager
def _opened(file: InputFile) -> Iterator["CalamineWorkbook"]:
    path, label = file.path, file.label
    if file.head.startswith(ZIP_MARK) and not zipfile.is_zipfile(path):
        raise cut_short(label, "it lacks the directory that ends an Excel workbook or a zip archive")
    try:
        import python_calamine as calamine
    except ImportError:
        raise CubeError(
            f"{label} is a workbook, which needs the excel extra. "
            "In duckcube's checkout, run: pip install '.[excel]'."
        ) from None
    try:
        with path.open("rb") as stream:  # given a path, it would trust the suffix
            yield calamine.CalamineWorkbook.from_filelike(stream)
    except calamine.PasswordError:
        raise CubeError(f"{label} has a password; save a copy without one") from None
    except BaseException as error:
        # Rust's panics arrive as a class that cannot be imported, and is no Exception.
        if not isinstance(error, calamine.CalamineError) and type(error).__name__ != "PanicException":
            raise
        if file.head.startswith(XLS_MARK) and path.stat().st_size % XLS_SECTOR_BYTES:
            raise cut_short(label, "it ends inside a sector of an Excel workbook") from None
        raise CubeError(
            f"{label} is damaged, cut short or no workbook ({brief(str(error))}); save it again"
        ) from None


def _load(book: "CalamineWorkbook", name: str) -> "CalamineSheet":
    from python_calamine import MergedCellsNotSupported

    try:
        return book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:  # in .ods
        return book.get_sheet_by_name(name, load_merged_cells=False)


def _named(book: "CalamineWorkbook", label: str, wanted: str) -> "CalamineSheet":
    names = book.sheet_names
    for name in sorted(names, key=lambda name: name != wanted):
        if name.strip().casefold() == wanted.strip().casefold():
            return _load(book, name)
    raise CubeError(f"{label} has no sheet {shown(wanted)}; pass --sheet with one of {_listed(names)}")


def _only_table(context: ReadContext, book: "CalamineWorkbook", label: str) -> "CalamineSheet":
    """Sheets that are empty, hidden or mere lines of notes are no rivals to one with a table."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    ranks: dict[str, tuple[bool, bool]] = {}
    best = None
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet and (sheet := _load(book, about.name)).height:
            ranks[about.name] = _holds_a_table(sheet), about.visible == SheetVisibleEnum.Visible
            best = sheet if ranks[about.name] == max(ranks.values()) else best
    if best is None:
        raise CubeError(f"{label} is empty")
    rivals = [name for name, rank in ranks.items() if rank == ranks[best.name]]
    if len(rivals) > 1:
        raise CubeError(f"{label} has several sheets with data; pass --sheet with one of {_listed(rivals)}")
    if others := [name for name in ranks if name != best.name]:
        context.note(f"read sheet {shown(best.name)}, and not {_listed(others)}; --sheet names another")
    return best


def _holds_a_table(sheet: "CalamineSheet") -> bool:
    """Two rows that each have two cells, or a figure. Or else a long list."""
    filled = filter(None, ([cell for cell in row if cell != ""] for row in sheet.iter_rows()))
    rows = list(islice(filled, MOST_LINES_OF_NOTES + 1))
    of_a_table = sum(len(row) > 1 or bool(FIGURE.fullmatch(str(row[0]))) for row in rows)
    return of_a_table > 1 or len(rows) > MOST_LINES_OF_NOTES


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names))


def _decimal_mark(context: ReadContext, sheet: "CalamineSheet") -> str:
    """That of the numbers which were typed as text. A real number says nothing of how its author writes."""
    typed: dict[int, set[str]] = defaultdict(set)
    lead_of_words: Counter[int] = Counter()
    for row in sheet.iter_rows():
        for position, cell in enumerate(row):
            if not isinstance(cell, str):
                lead_of_words[position] -= 1
            elif cell:
                is_figure = FIGURE.fullmatch(cell := cell.strip())
                lead_of_words[position] += -1 if is_figure else 1
                if is_figure and ("." in cell or "," in cell) and len(typed[position]) < MOST_TYPED_NUMBERS:
                    typed[position].add(cell)
    columns = []
    for position, texts in sorted(typed.items()):
        if lead_of_words[position] <= 0:
            name = _letters(position + (sheet.start or (0, 0))[1])
            rows = f"SELECT unnest([{sql_texts(sorted(texts))}]) AS {sql_name(name)}"
            columns += profile_columns(context, rows, [name])
    return decimal_mark([c for c in columns if c.kinds <= NUMBER_KINDS])


def _letters(position: int) -> str:
    """A column's name in a spreadsheet: A for 0, AA for 26."""
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def _rows(sheet: "CalamineSheet") -> Iterator[list[Any]]:
    """A label that is merged down over several rows belongs to each. A number would be counted again."""
    from python_calamine import MergedCellsNotSupported

    try:
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        merged = []
    left = (sheet.start or (0, 0))[1]
    merged_down: dict[int, list[int]] = defaultdict(list)
    for (top, first), (bottom, last) in merged:
        if first == last and 0 <= first - left < sheet.width:
            for number in range(top + 1, min(bottom, (sheet.end or (0, 0))[0]) + 1):
                merged_down[number].append(first - left)
    above: list[Any] = []
    for number, row in enumerate(sheet.iter_rows()):
        for position in merged_down.get(number, ()):
            if not isinstance(above[position], int | float):
                row[position] = above[position]
        yield (above := row)


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, str):
        return cell.replace("\r\n", "\n").replace("\r", "\n").strip().replace("\n", LINE_BREAK)
    if isinstance(cell, float):  # a workbook has no type for whole numbers
        return str(int(cell)) if cell.is_integer() and abs(cell) < 2**63 else repr(cell).replace(".", mark)
    if isinstance(cell, timedelta):
        hours, rest = divmod(abs(cell), timedelta(hours=1))
        return f"{'-' if cell < timedelta() else ''}{hours}:{str(rest).partition(':')[2]}"
    return str(cell)
