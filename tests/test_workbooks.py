"""A workbook's sheet gives the rows of its CSV twin."""

import io
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
from saved_files import ROWS, TYPES, model_of, refusal, scan

import duckcube
from duckcube import CubeError

pytestmark = pytest.mark.filterwarnings("error:.*load_merged_cells")

TABLE = [list(TYPES), *map(list, ROWS)]
NOTES = [["Exported from the till"], ["Prices in euros"]]
OTHER = [["shop", "town"], [17, "Lima"], [21, "Cusco"]]


def workbook(edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def replaced(**cells):
    """TABLE, with other values in the first row."""
    return [TABLE[0], [cells.get(name, cell) for name, cell in zip(TYPES, ROWS[0], strict=True)], *TABLE[2:]]


TWINS = {
    "plain": workbook(Sales=TABLE),
    "a title": workbook(Sales=[["Sales, by shop\nin 2024"], [], *TABLE]),
    "away from the corner": workbook(Sales=[["Sales"], [], *([None, None, *row] for row in TABLE)]),
    "an empty row": workbook(Sales=[*TABLE[:3], [], *TABLE[3:]]),
    "text for figures": workbook(Sales=replaced(day="1 Feb 2024", units=" 3 ", price="$4.25")),
    "a decimal comma in text": workbook(Sales=replaced(price="4,25")),
    "notes and an empty sheet": workbook(About=NOTES, Sales=TABLE, Sheet3=[]),
    "a hidden sheet": workbook(
        lambda book: setattr(book["Old"], "sheet_state", "hidden"), Old=OTHER, Sales=TABLE
    ),
    "a merged label": workbook(lambda book: book["Sales"].merge_cells("E4:E5"), Sales=TABLE),
    "dates from 1904": workbook(lambda book: setattr(book, "epoch", datetime(1904, 1, 1)), Sales=TABLE),
}


@pytest.mark.parametrize("name", TWINS)
def test_twin_of_the_clean_file(read, name):
    assert read(TWINS[name], "a.xlsx")[:2] == (TYPES, ROWS)


SETTLED = {
    "a total": ([*TABLE, ["Total", 1291, 2017.24]], "'Total,1291,2017.24", "--total-rows drop"),
    "a formula": ([*TABLE, ["Total", "=SUM(B2:B5)"]], "'Total", "--total-rows drop"),
    "a subtotal": ([*TABLE, [None, 38, None, None, "Peru Total"]], "Peru Total", "--total-rows drop"),
    "a footnote": ([*TABLE, ["Source: the till"]], "'Source", "--total-rows drop"),
    "a footnote of two lines": ([*TABLE, [None] * 4 + ["Note: in euros,\nnet"]], "Note", "--total-rows drop"),
    "a second table": ([["Sales\n2024"], *TABLE, [], *OTHER], "line 8 of sheet 'Sales'", "--last-line 6"),
    "a wider one": ([*TABLE, [], list("abcdefg"), list(range(7))], "second table", "--last-line 5"),
    "the second of two": ([[], *OTHER, [], *TABLE], "second table", "--skip 5"),
    "units": ([TABLE[0], [None, "pcs", "EUR"], *TABLE[1:]], "line 2", "--header-rows 2"),
    "dates as text": (replaced(day="01/02/2024"), "01/02/2024", "--date-order dmy"),
    "an open mark": (replaced(price="4,250"), "'4,250' in column 'C'", "--decimal ,"),
}


@pytest.mark.parametrize("name", SETTLED)
def test_the_flag_that_a_refusal_names_reads_the_file(read, name):
    rows, cause, flag = SETTLED[name]
    content = workbook(Sales=rows)
    assert read(content, "a.xlsx", **refusal(read, content, cause, flag, "a.xlsx"))[:2] == (TYPES, ROWS)


@pytest.mark.parametrize(
    ("values", "type_"),
    [
        ([3.114, 1e-7, 0.123456789012345, 1e22], "DOUBLE"),
        ([10**15 - 1, -5], "BIGINT"),
        ([datetime(2024, 1, 2, 3, 4, 5, 678_000), datetime(2024, 1, 2)], "TIMESTAMP"),
        ([date(1900, 3, 1), date(9999, 12, 31)], "DATE"),
        ([time(0, 0), time(23, 59, 58)], "TIME"),
        ([True, False], "BOOLEAN"),
        (["007", "12"], "VARCHAR"),
        (['a "b",\nc', "it's"], "VARCHAR"),
    ],
)
def test_values_are_kept(read, values, type_):
    types, rows, _ = read(
        workbook(S=[["k", "x\ny"], *([f"k{n}", x] for n, x in enumerate(values))]), "a.xlsx"
    )
    assert (types["x y"], [row[1] for row in sorted(rows)]) == (type_, values)


def test_errors_durations_and_marks(read):
    cells = [
        ["a", "b", "c"],
        ["#DIV/0!", timedelta(hours=30, seconds=5), "1.250,5"],
        [3.114, timedelta(minutes=2), "2"],
    ]
    assert read(workbook(S=cells), "a.xlsx")[1] == [(None, "30:00:05", 1250.5), (3.114, "0:02:00", 2)]


def test_several_sheets_with_data_need_a_name(read):
    content = workbook(Shops=OTHER, About=NOTES, Sales=TABLE)
    with pytest.raises(CubeError, match=r"several sheets.*--sheet with one of 'Shops', 'Sales'$"):
        read(content, "a.xlsx")
    with pytest.raises(CubeError, match=r"no sheet 'Costs'.*'Shops', 'About', 'Sales'"):
        read(content, "a.xlsx", sheet="Costs")
    with pytest.raises(CubeError, match="--sheet must be a sheet's name"):
        read(content, "a.xlsx", sheet=0)
    assert read(content, "a.xlsx", sheet="sales")[:2] == (TYPES, ROWS)
    assert duckcube.fit(io.BytesIO(content), sheet="Shops").sum(measure="shop") == 38


def test_a_sheet_that_is_passed_over_is_named(read):
    assert "not 'About'" in read(TWINS["notes and an empty sheet"], "a.xlsx")[2]


def test_a_stream_and_a_glob(tmp_path):
    assert scan(io.BytesIO(TWINS["a title"]))[1] == ROWS
    for name in ("plain", "a title"):
        (tmp_path / f"{name}.xlsx").write_bytes(TWINS[name])
    assert scan(tmp_path / "*.xlsx")[:2] == (TYPES, ROWS * 2)


def test_numbers_meet_a_model_that_has_them_as_text(read):
    assert read(workbook(S=OTHER), "a.xlsx", model=model_of(shop="VARCHAR", town="VARCHAR"))[1] == [
        ("17", "Lima"),
        ("21", "Cusco"),
    ]


def zipped(name):
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr(name, "a,b\n1,2\n")
    return saved.getvalue()


def test_an_open_document_sheet(read):
    """Its reader knows no merged cells."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in OTHER)
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Shops">{rows}</table:table>')
    assert read(saved.getvalue(), "a.ods")[1] == [(17, "Lima"), (21, "Cusco")]


REFUSED = {
    "is cut short: it lacks": TWINS["plain"][:-200],
    "is cut short: it ends": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(700),
    "is damaged": zipped("xl/workbook.xml"),
    "is a zip archive": zipped("a.csv"),
    "is empty": workbook(S=[]),
    "header but no rows": workbook(S=TABLE[:1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(read, message):
    with pytest.raises(CubeError, match=message):
        read(REFUSED[message], "a.xlsx")


def test_without_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(CubeError, match=r"pip install '\.\[excel\]'"):
        read(TWINS["plain"], "a.xlsx")
