"""A copy of a table that DuckDB cannot read in place, with one kind of line end and every row as wide."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

from duckcube.files.layout import (
    FIGURE,
    TOTAL_LABEL,
    CsvRow,
    TableLayout,
    is_word,
    long_fields,
    refuse_second_table,
)
from duckcube.files.options import ReadContext
from duckcube.files.text import InputFile
from duckcube.files.total_rows import SUBTOTAL_LABEL, is_note, last_rows, not_data
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown

ANY_TOTAL = re.compile(f"(?i){TOTAL_LABEL}|{SUBTOTAL_LABEL}")


class RaggedTable:
    """A row that is not as wide as the table is of one of three kinds.

    A "remark" is a total or a footnote. A "short" row may just lack its empty last fields. A "broken" one is
    long, or its cells are out of place.
    """

    def __init__(self, context: ReadContext, file: InputFile, layout: TableLayout, was_spaced: bool) -> None:
        self.context, self.options, self.file, self.layout = context, context.options, file, layout
        self.was_spaced = was_spaced  # between spaces an empty field does not show, so any may be absent

    @long_fields()
    def widen(self) -> None:
        """Add an unnamed column for each field that the longest row has too many."""
        width = len(self.layout.header)
        used = (len(cells) for _, cells in self._rows() if "".join(cells[width:]).strip())
        spare = [""] * (max(used, default=0) - width)
        sample = [CsvRow(row.line, row.cells + spare) for row in self.layout.sample]
        self.layout = replace(self.layout, header=self.layout.header + spare, sample=sample)

    def mended(self) -> InputFile:
        choice, target = self.options.ragged_rows, self.context.new_temp()
        first, counts = self._write(target, keep_short=True)
        if first:
            refuse_second_table(self.file, self.layout, self.options)
        else:
            self.context.note("evened out blank lines, spacing or line ends")
        # A writer that leaves out empty last fields does so always. One short row may be damage.
        is_habit = counts["short"] > 1 and not counts["full, ending empty"]
        pads = choice == "pad" or (is_habit and not self.was_spaced and bool(self.layout.figures))
        row = first.get("broken") or (None if pads else first.get("short"))
        if row and choice not in ("pad", "drop"):
            raise self._refusal(row, is_usual=counts["broken"] > counts["full"])
        if (row := first.get("remark")) and self.options.total_rows != "keep":
            if not self.options.total_rows:
                raise not_data(self._cited(row))
            self.context.note(f"dropped {counted(counts['remark'], 'total row')}, such as {row.shown}")
        if counts["short"] and not pads:
            self._write(target, keep_short=False)
        for kind, verb, how in (
            ("short", "padded" if pads else "dropped", "too few"),
            ("broken", "dropped", "too many or misplaced"),
        ):
            if row := first.get(kind):
                rows = counted(counts[kind], "row")
                self.context.note(f"{verb} {rows} with {how} fields, from line {row.line}")
        return InputFile(target, self.file.label)

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        above, delimiter = self.layout.first.line - 1, self.layout.delimiter
        line = above + 1
        try:
            with self.file.open() as text:
                lines = islice(text, above, None)
                reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
                for cells in reader:
                    yield line, cells
                    line = above + reader.line_num + 1
        except csv.Error as error:
            raise self._broken_quote(line, error) from None

    @long_fields()
    def _write(self, target: Path, keep_short: bool) -> tuple[dict[str, CsvRow], Counter[str]]:
        """Gives the first ragged row of each kind, and the number of rows of each."""
        width, keeps_totals = len(self.layout.header), self.options.total_rows == "keep"
        first: dict[str, CsvRow] = {}
        counts: Counter[str] = Counter()
        short_widths: set[int] = set()
        with target.open("w", -1, "utf-8", newline="") as copy:
            writer = csv.writer(copy, delimiter=self.layout.delimiter)
            for line, cells in self._rows():
                if len(cells) == width:
                    counts["full"] += 1
                    if not cells[-1] and any(cells):
                        counts["full, ending empty"] += 1
                    writer.writerow(cells)
                    continue
                row, is_short, kind = CsvRow(line, [cell.strip() for cell in cells]), len(cells) < width, None
                if not any(row.cells):
                    keep = width == 1
                elif not is_short and not any(row.cells[width:]):
                    keep = True
                elif self._is_remark(row) and (is_short or not keeps_totals):
                    kind, keep = "remark", keeps_totals
                elif is_short and (
                    self.options.ragged_rows == "pad" or self._may_be_whole(row, short_widths)
                ):
                    kind, keep = "short", keep_short
                    short_widths.add(len(cells))
                else:
                    kind, keep = "broken", False
                if kind:
                    first.setdefault(kind, row)
                    counts[kind] += 1
                if keep:
                    writer.writerow((cells + [""] * width)[:width])
        return first, counts

    def _is_remark(self, row: CsvRow) -> bool:
        first = next(filter(None, row.cells))
        if ANY_TOTAL.fullmatch(first) or (row.filled == 1 and first in self._closing_words):
            return True
        has_figures = any(FIGURE.fullmatch(row.cells[i]) for i in self.layout.figures if i < len(row.cells))
        return (first.endswith(":") or not has_figures) and is_note(row.cells, self.layout)

    def _may_be_whole(self, row: CsvRow, short_widths: set[int]) -> bool:
        """Whether its figures and words are where the full rows have theirs."""
        if row.line == self._unended_line and len(row.cells) not in short_widths:
            return False
        if len(row.cells) == 1 and is_word(row.cells[0], self.options):
            return False  # as after a line break in a field that has no quotes
        return not any(
            is_word(cell, self.options)
            if i in self.layout.figures
            else i in self._texts and FIGURE.fullmatch(cell)
            for i, cell in enumerate(row.cells)
        )

    @cached_property
    def _unended_line(self) -> int | None:
        """The number of the last line, if it has no line end."""
        if self.file.tail.endswith((b"\n", b"\r")):
            return None
        with self.file.open(errors="replace") as text:
            return sum(1 for _ in text)

    @cached_property
    def _closing_words(self) -> set[str]:
        """Those that stand alone on the last lines, below a first column of figures."""
        rows = last_rows(self.file.tail, self.layout.delimiter) if 0 in self.layout.figures else []
        closing = takewhile(lambda cells: not any(cells[1:]), reversed(rows))
        return {cells[0] for cells in closing if cells and is_word(cells[0], self.options)}

    @cached_property
    def _texts(self) -> set[int]:
        cells = [(i, cell) for row in self.layout.sample for i, cell in enumerate(row.cells)]
        words = {i for i, cell in cells if is_word(cell, self.options)}
        return words - {i for i, cell in cells if FIGURE.fullmatch(cell)}

    def _cited(self, row: CsvRow) -> str:
        return f"line {row.line} of {self.file.label}, {shown(self.layout.delimiter.join(row.cells))},"

    def _refusal(self, row: CsvRow, is_usual: bool) -> CubeError:
        width, drop = len(self.layout.header), "pass --ragged-rows drop to leave"
        fields = f"has {counted(len(row.cells), 'field')} where the table has {width}"
        cited = self._cited(row)
        if len(row.cells) < width and row.line == self._unended_line:
            return cut_short(
                self.file.label, f"line {row.line} {fields}, and no end", f"{drop} that line out"
            )
        if len(row.cells) < width:
            return CubeError(
                f"{cited} {fields}; pass --ragged-rows pad if its last fields are empty, "
                "or --ragged-rows drop to leave such lines out"
            )
        if width == 1:
            other = "'|'" if self.layout.delimiter == "\t" else "tab"
            return CubeError(f"{cited} {fields}; pass --delimiter {other} to read each line as one value")
        if len(row.cells) == width + 1 and is_usual:
            return CubeError(
                f"{cited} {fields}, as most rows do; pass --ragged-rows row-names if the first field is "
                "the one with no name, or --ragged-rows pad if the last is"
            )
        return CubeError(
            f"{cited} {fields}; {drop} such lines out, or --ragged-rows pad to give the last fields "
            "columns of their own"
        )

    def _broken_quote(self, line: int, cause: csv.Error) -> CubeError:
        with self.file.open(errors="replace") as text:
            written = next(islice(text, line - 1, None))
        label, remedy = self.file.label, "pass --quotes loose to take such quotes as text"
        if '\\"' in written:
            remedy = "pass --quotes backslash, since it has a quote after one"
        elif line == self._unended_line and "end of data" in str(cause):
            return cut_short(label, f"it ends inside quotes on line {line}", f"pass --last-line {line - 1}")
        return CubeError(f"line {line} of {label} has a broken quote ({cause}); {remedy}")
