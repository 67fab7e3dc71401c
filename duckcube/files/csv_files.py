"""CSV files as one typed table: read in place if DuckDB can, and from a mended copy if not."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

import duckdb

from duckcube.files import total_rows
from duckcube.files.column_types import TypedTable, amounts_among, target_types, type_columns
from duckcube.files.dialects import as_plain_csv
from duckcube.files.layout import (
    FIGURE,
    TOTAL_LABEL,
    CsvRow,
    TableLayout,
    find_layout,
    is_word,
    long_fields,
    may_be_header,
    refuse_second_table,
)
from duckcube.files.options import ReadContext
from duckcube.files.spellings import TextColumn, profile_columns
from duckcube.files.text import InputFile
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown, sql_name, sql_paths, sql_text, sql_texts

# Lines that are always searched for a second table. Below them it takes a word among the figures to start
# the search, which misses a header of years. More would slow every small file: these take about 20 ms.
SEARCHED_LINES = 10_000
LINE_BREAK = "\v"  # stands for one inside a sheet's cell, so that --skip and messages count rows

ANY_TOTAL = re.compile(f"(?i){TOTAL_LABEL}|{total_rows.SUBTOTAL_LABEL}")


@dataclass(frozen=True)
class CsvScan:
    """One file as rows of trimmed text. Files that compare as equal share one scan."""

    file: InputFile = field(compare=False)
    layout: TableLayout = field(compare=False)
    tail: bytes = field(compare=False)
    names: tuple[str, ...]
    unnamed: frozenset[str]
    delimiter: str
    skip: int
    from_sheet: bool
    unwanted: tuple[str, ...] = ()  # SQL conditions
    gaps: frozenset[str] = field(default=frozenset(), compare=False)  # the columns that have an empty cell
    mentions_total: bool = field(default=False, compare=False)

    def select(self, paths: Sequence[Path] = ()) -> str:
        columns = ", ".join(f"c{i}: 'VARCHAR'" for i in range(len(self.names)))
        text = f"replace(c{{}}, {sql_text(LINE_BREAK)}, chr(10))" if self.from_sheet else "c{}"
        cells = ", ".join(
            f"nullif(nfc_normalize(trim({text.format(i)})), '') AS {sql_name(name)}"
            for i, name in enumerate(self.names)
        )
        sql = (
            f"SELECT {cells} FROM read_csv({sql_paths(paths or [self.file.path])}, columns={{{columns}}}, "
            f"""delim={sql_text(self.delimiter)}, quote='"', escape='"', skip={self.skip}, header=false, """
            "auto_detect=false, hive_partitioning=false)"
        )
        if not self.unwanted:
            return sql
        return f"SELECT * FROM ({sql}) WHERE ({' OR '.join(self.unwanted)}) IS NOT TRUE"

    def last_rows(self) -> list[list[str]]:
        rows = total_rows.last_rows(self.tail, self.delimiter)
        return [[cell.replace(LINE_BREAK, "\n") for cell in row] for row in rows] if self.from_sheet else rows

    def without(self, condition: str) -> "CsvScan":
        return replace(self, unwanted=(*self.unwanted, condition))

    def without_totals(self, context: ReadContext, condition: str | None) -> "CsvScan":
        if not condition:
            return self
        total_rows.settle_totals(context, self.select(), condition, self.file.label)
        return self.without(condition)


def read_csv(context: ReadContext, files: Sequence[InputFile]) -> TypedTable:
    return typed_table(context, [scan_csv(own, file) for own, file in each_file(context, files)])


def each_file(context: ReadContext, files: Sequence[InputFile]) -> Iterator[tuple[ReadContext, InputFile]]:
    """Each with a context whose notes will name it, if there are several."""
    for file in files:
        yield (own := replace(context, notes=[])), file
        context.notes.extend(note if len(files) == 1 else f"{file.label}: {note}" for note in own.notes)


def scan_csv(context: ReadContext, file: InputFile, from_sheet: bool = False) -> CsvScan:
    file, delimiter, was_spaced = as_plain_csv(context, file)
    context = context.with_options(delimiter=delimiter)
    ragged = RaggedTable(context, file, find_layout(context, file), was_spaced)
    if context.options.ragged_rows == "pad":
        ragged.widen()
    layout = ragged.layout
    refuse_second_table(file, layout, context.options, SEARCHED_LINES)
    names = _unique_names(context, layout.header)
    unnamed = frozenset(name for name, written in zip(names, layout.header, strict=True) if not written)
    scan = CsvScan(
        file, layout, file.tail, names, unnamed, layout.delimiter, layout.first.line - 1, from_sheet
    )
    try:
        if _starts_in_place(context, replace(scan, from_sheet=False)):
            return _data_only(context, scan, file)
    except (duckdb.InvalidInputException, duckdb.IOException):
        pass  # the copy either mends it or names the line
    copy = ragged.mended()
    tail = b"\n" + copy.tail if context.options.ragged_rows == "drop" else file.tail
    return _data_only(context, replace(scan, file=copy, tail=tail, skip=0), file)


def _unique_names(context: ReadContext, header: list[str]) -> tuple[str, ...]:
    """SQL compares names without regard to case."""
    wanted = [unicodedata.normalize("NFC", " ".join(name.replace("\0", "").split())) for name in header]
    written = {name.lower() for name in wanted}
    names: dict[str, str] = {}
    for position, stem in enumerate(wanted):
        name, copies = stem or f"column{position}", 0
        while name.lower() in names or (name != stem and name.lower() in written):
            copies += 1
            name = f"{stem or f'column{position}'}_{copies}"
        if stem and copies:
            context.note(f"renamed a repeated column {shown(stem)} to {shown(name)}")
        names[name.lower()] = name
    return tuple(names.values())


def _starts_in_place(context: ReadContext, scan: CsvScan) -> bool:
    """DuckDB's `skip` does not count lines as Python does once titles hold quotes or odd line ends."""
    found = context.first_row(scan.select())
    expected = [unicodedata.normalize("NFC", cell) for cell in scan.layout.first.cells if cell]
    return found is not None and [cell.strip() for cell in found if cell] == expected


def _data_only(context: ReadContext, scan: CsvScan, source: InputFile) -> CsvScan:
    """Leave out rows that are not data. This scan of every field also proves that the file parses."""
    columns, layout = [sql_name(name) for name in scan.names], scan.layout
    conditions = {"empty row": f"coalesce({', '.join(columns)}) IS NULL"}
    if len(columns) > 1 and any(layout.header):
        named = [(column, name) for column, name in zip(columns, layout.header, strict=True) if name]
        # Joined files keep their byte-order marks, which then start the repeated header.
        conditions["repeated header"] = " AND ".join(
            f"{column} IN ({sql_texts([name, chr(0xFEFF) + name])})" for column, name in named
        )
    if context.options.total_rows != "keep":
        conditions["remark"] = total_rows.is_lone_word(columns, layout.figures)
    tests = conditions | {"worded": may_be_header(columns, layout.figures)}
    cases = " ".join(f"WHEN {condition} THEN '{what}'" for what, condition in tests.items())
    query = (
        f"SELECT CASE {cases} ELSE 'data' END, count(*), [{', '.join(f'count({c})' for c in columns)}], "
        f"bool_or({total_rows.mentions_total(columns)}) FROM ({scan.select()}) GROUP BY ALL"
    )
    found: Counter[str] = Counter()
    for what, count, filled, has_total in context.fetch(query):
        found[what] = count
        if what not in conditions:
            gaps = {name for name, cells in zip(scan.names, filled, strict=True) if cells < count}
            scan = replace(scan, gaps=scan.gaps | gaps, mentions_total=scan.mentions_total or bool(has_total))
    if not found["data"] and not found["worded"]:
        raise CubeError(f"{source.label} has a header but no rows")
    if found["worded"] or found["remark"]:
        refuse_second_table(source, layout, context.options)
    for what, condition in conditions.items():
        if not found[what]:
            continue
        if what == "remark":
            total_rows.settle_totals(context, scan.select(), condition, source.label)
        elif len(columns) == 1:
            context.note(f"read {counted(found[what], 'empty line')} as NULL")
            continue
        else:
            context.note(f"skipped {counted(found[what], what)}")
        scan = scan.without(condition)
    return scan


def typed_table(context: ReadContext, scans: list[CsvScan]) -> TypedTable:
    """A sum shows only once the numbers are known, and its label may hide what its own column holds."""
    if len({frozenset(map(str.lower, set(scan.names) - scan.unnamed)) for scan in scans}) > 1:
        context.note("the files have different columns; those that a file lacks are NULL in its rows")
    favours_point = all(scan.delimiter == "," or len(scan.names) == 1 for scan in scans)
    if context.options.total_rows == "keep":
        columns = _profiled(context, scans)
    else:
        scans = [_without_footnotes(context, scan) for scan in scans]
        columns = _profiled(context, scans)
        amounts = amounts_among(context, columns, favours_point)
        trimmed = [_without_sums(context, scan, amounts) for scan in scans]
        if trimmed != scans:
            scans, columns = trimmed, _profiled(context, trimmed)
    targets = target_types(context, [column.name for column in columns])
    return TypedTable(_union(scans), type_columns(context, columns, targets, favours_point))


def _profiled(context: ReadContext, scans: Sequence[CsvScan]) -> list[TextColumn]:
    rows = _union(scans)
    numbering = {scan.names[0] for scan in scans if scan.layout.numbered} - context.wanted.keys()
    names = [name for name in context.describe(rows) if name not in numbering]
    # A separator at the end of each line makes a column with neither name nor values.
    unnamed = {name for scan in scans for name in scan.unnamed} - context.wanted.keys()
    return [c for c in profile_columns(context, rows, names) if c.counts or c.name not in unnamed]


def _union(scans: Sequence[CsvScan]) -> str:
    alike: dict[CsvScan, list[Path]] = {}
    for scan in scans:
        alike.setdefault(scan, []).append(scan.file.path)
    return " UNION ALL BY NAME ".join(scan.select(paths) for scan, paths in alike.items())


def _without_footnotes(context: ReadContext, scan: CsvScan) -> CsvScan:
    condition = total_rows.is_footnote(scan.last_rows(), scan.names, scan.layout, context.options)
    return scan.without_totals(context, condition)


def _without_sums(context: ReadContext, scan: CsvScan, amounts: Mapping[str, str]) -> CsvScan:
    own = {name: amounts[name.lower()] for name in scan.names if name.lower() in amounts}
    tail = reversed(scan.last_rows())
    last = next(
        (cells for cells in tail if sum(map(bool, cells)) > 1 or any(map(FIGURE.fullmatch, cells))), []
    )
    ends = scan.layout.first.cells, last
    found = total_rows.find_totals(
        context, scan.select(), scan.names, own, scan.gaps, scan.mentions_total, ends
    )
    scan = scan.without_totals(context, found)
    return scan.without_totals(
        context, total_rows.is_closing_sum(context, scan.select(), last, scan.names, own)
    )


class RaggedTable:
    """Copies a table that DuckDB cannot read in place, with one kind of line end and every row as wide.

    A row that is not as wide as the table is of one of three kinds. A "remark" is a total or a footnote.
    A "short" row may just lack its empty last fields. A "broken" one is long, or its cells are out of place.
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
                raise total_rows.not_data(self._cited(row))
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
        return (first.endswith(":") or not has_figures) and total_rows.is_note(row.cells, self.layout)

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
        rows = total_rows.last_rows(self.file.tail, self.layout.delimiter) if 0 in self.layout.figures else []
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
