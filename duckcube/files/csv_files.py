"""CSV files as one typed table: read in place if DuckDB can, and from a mended copy if not."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb

from duckcube.files import total_rows
from duckcube.files.column_types import TypedTable, amounts_among, target_types, type_columns
from duckcube.files.dialects import as_plain_csv
from duckcube.files.layout import FIGURE, TableLayout, find_layout, may_be_header, refuse_second_table
from duckcube.files.options import ReadContext
from duckcube.files.ragged_rows import RaggedTable
from duckcube.files.spellings import TextColumn, profile_columns
from duckcube.files.text import InputFile
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown, sql_name, sql_paths, sql_text, sql_texts

# Lines that are always searched for a second table. Below them it takes a word among the figures to start
# the search, which misses a header of years. More would slow every small file: these take about 20 ms.
SEARCHED_LINES = 10_000
LINE_BREAK = "\v"  # stands for one inside a sheet's cell, so that --skip and messages count rows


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
