"""A copy of a table that DuckDB cannot read in place, with one kind of line end and every row as wide."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

from duckcube.files.encoding import decoding, open_text
from duckcube.files.lines.cells import FIGURE, Row, is_word, long_fields
from duckcube.files.lines.footnotes import is_note, last_rows
from duckcube.files.lines.layout import Layout
from duckcube.files.lines.stacked import refuse_second_table
from duckcube.files.lines.totals import SUBTOTAL_LABEL, TOTAL_LABEL, not_data
from duckcube.files.options import ReadOptions
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown

ANY_TOTAL = re.compile(f"(?i){TOTAL_LABEL}|{SUBTOTAL_LABEL}")


@dataclass
class Found:
    """The rows of one kind."""

    first: Row | None = None
    count: int = 0

    def add(self, row: Row) -> None:
        self.first, self.count = self.first or row, self.count + 1


@dataclass
class Findings:
    remarks: Found = field(default_factory=Found)  # totals and footnotes that are not as wide as the table
    short: Found = field(default_factory=Found)  # rows that may just lack their empty last fields
    broken: Found = field(default_factory=Found)  # rows that are long, or whose cells are out of place
    full: int = 0
    ends_a_row_empty: bool = False
    short_widths: set[int] = field(default_factory=set)

    @property
    def short_by_habit(self) -> bool:
        """A writer that leaves out empty last fields does so always. One short row may be damage."""
        return self.short.count > 1 and not self.ends_a_row_empty


@dataclass(frozen=True)
class Evener:
    path: Path
    label: str
    layout: Layout
    options: ReadOptions
    has_places: bool  # whether an empty field shows. Between spaces it does not, so any may be the absent one
    tail: bytes

    @long_fields()
    def widened(self) -> Layout:
        """With an unnamed column for each field that the longest row has too many."""
        used = (len(cells) for _, cells in self._rows() if "".join(cells[len(self.layout.header) :]).strip())
        spare = max(used, default=0) - len(self.layout.header)
        sample = [Row(row.line, row.cells + [""] * spare) for row in self.layout.sample]
        return replace(self.layout, header=self.layout.header + [""] * spare, sample=sample)

    def copy(self, target: Path, notes: list[str]) -> None:
        wish = self.options.ragged_rows
        found = self._write(target, keep_short=True)
        if found.remarks.count or found.short.count or found.broken.count:
            refuse_second_table(self.path, self.label, self.layout, self.options)
        pads = wish == "pad" or (found.short_by_habit and self.has_places and bool(self.layout.figures))
        if wish not in ("pad", "drop") and (
            row := found.broken.first or (None if pads else found.short.first)
        ):
            raise self._refusal(row, found)
        if (row := found.remarks.first) and self.options.total_rows != "keep":
            if not self.options.total_rows:
                raise not_data(self._cited(row))
            notes.append(f"dropped {counted(found.remarks.count, 'total row')}, such as {row.shown}")
        if found.short.count and not pads:
            self._write(target, keep_short=False)
        for verb, rows in (("padded" if pads else "dropped", found.short), ("dropped", found.broken)):
            if rows.first:
                how = "too few" if rows is found.short else "too many or misplaced"
                notes.append(
                    f"{verb} {counted(rows.count, 'row')} with {how} fields, from line {rows.first.line}"
                )
        if not (found.remarks.count or found.short.count or found.broken.count):
            notes.append("evened out blank lines, spacing or line ends")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        above = self.layout.first.line - 1
        line = above + 1
        try:
            with decoding(self.path, self.label) as text:
                lines = islice(text, above, None)
                reader = csv.reader(
                    lines, delimiter=self.layout.delimiter, skipinitialspace=True, strict=True
                )
                for cells in reader:
                    yield line, cells
                    line = above + reader.line_num + 1
        except csv.Error as error:
            raise self._broken_quote(line, error) from None

    @long_fields()
    def _write(self, target: Path, keep_short: bool) -> Findings:
        width, found = len(self.layout.header), Findings()
        with target.open("w", -1, "utf-8", newline="") as copy:
            writer = csv.writer(copy, delimiter=self.layout.delimiter)
            for line, cells in self._rows():
                if len(cells) == width:
                    found.full += 1
                    found.ends_a_row_empty |= not cells[-1] and any(cells)
                    writer.writerow(cells)
                    continue
                row = Row(line, [cell.strip() for cell in cells])
                if not any(row.cells):
                    keep = width == 1
                elif len(cells) > width and not any(row.cells[width:]):
                    keep = True
                elif self._is_remark(row) and (self.options.total_rows != "keep" or len(cells) < width):
                    found.remarks.add(row)
                    keep = self.options.total_rows == "keep"
                elif len(cells) < width and (
                    self.options.ragged_rows == "pad" or self._may_be_whole(row, found)
                ):
                    found.short.add(row)
                    found.short_widths.add(len(cells))
                    keep = keep_short
                else:
                    found.broken.add(row)
                    keep = False
                if keep:
                    writer.writerow((cells + [""] * width)[:width])
        return found

    def _is_remark(self, row: Row) -> bool:
        first = next(filter(None, row.cells))
        if ANY_TOTAL.fullmatch(first) or (row.filled == 1 and first in self._closing_words):
            return True
        has_figures = any(FIGURE.fullmatch(row.cells[i]) for i in self.layout.figures if i < len(row.cells))
        return (first.endswith(":") or not has_figures) and is_note(row.cells, self.layout)

    def _may_be_whole(self, row: Row, found: Findings) -> bool:
        """Whether its figures and words are where the full rows have theirs."""
        if row.line == self._unended_line and len(row.cells) not in found.short_widths:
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
        if self.tail.endswith((b"\n", b"\r")):
            return None
        with open_text(self.path) as text:
            return sum(1 for _ in text)

    @cached_property
    def _closing_words(self) -> set[str]:
        """Those that stand alone on the last lines, below a first column of figures."""
        rows = last_rows(self.tail.decode(errors="replace"), self.layout.delimiter)
        closing = takewhile(
            lambda cells: not any(cells[1:]), reversed(rows) if 0 in self.layout.figures else ()
        )
        return {cells[0] for cells in closing if cells and is_word(cells[0], self.options)}

    @cached_property
    def _texts(self) -> set[int]:
        cells = [(i, cell) for row in self.layout.sample for i, cell in enumerate(row.cells)]
        words = {i for i, cell in cells if is_word(cell, self.options)}
        return words - {i for i, cell in cells if FIGURE.fullmatch(cell)}

    def _cited(self, row: Row) -> str:
        return f"line {row.line} of {self.label}, {shown(self.layout.delimiter.join(row.cells))},"

    def _refusal(self, row: Row, found: Findings) -> CubeError:
        width, drop = len(self.layout.header), "pass --ragged-rows drop to leave"
        fields = f"has {counted(len(row.cells), 'field')} where the table has {width}"
        cited = self._cited(row)
        if len(row.cells) < width and row.line == self._unended_line:
            return cut_short(self.label, f"line {row.line} {fields}, and no end", f"{drop} that line out")
        if len(row.cells) < width:
            return CubeError(
                f"{cited} {fields}; pass --ragged-rows pad if its last fields are empty, "
                "or --ragged-rows drop to leave such lines out"
            )
        if width == 1:
            other = "'|'" if self.layout.delimiter == "\t" else "tab"
            return CubeError(f"{cited} {fields}; pass --delimiter {other} to read each line as one value")
        if len(row.cells) == width + 1 and found.broken.count > found.full:
            return CubeError(
                f"{cited} {fields}, as most rows do; pass --ragged-rows row-names if the first field is "
                "the one with no name, or --ragged-rows pad if the last is"
            )
        return CubeError(
            f"{cited} {fields}; {drop} such lines out, or --ragged-rows pad to give the last fields "
            "columns of their own"
        )

    def _broken_quote(self, line: int, cause: csv.Error) -> CubeError:
        with open_text(self.path) as text:
            written = next(islice(text, line - 1, None))
        if '\\"' in written:
            remedy = "pass --quotes backslash, since it has a quote after one"
        else:
            remedy = "pass --quotes loose to take such quotes as text"
        if line == self._unended_line and "end of data" in str(cause) and '\\"' not in written:
            return cut_short(
                self.label, f"it ends inside quotes on line {line}", f"pass --last-line {line - 1}"
            )
        return CubeError(f"line {line} of {self.label} has a broken quote ({cause}); {remedy}")
