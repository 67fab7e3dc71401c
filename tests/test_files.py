"""Files as people save them give their clean twin's rows, or an error that names the flag."""

import bz2
import gzip
import io
import lzma
import sys
import tempfile
from datetime import UTC, date, datetime, time

import duckdb
import pyarrow as pa
import pytest
from saved_files import BODY, CLEAN, GERMAN, HEADER, ROWS, TYPES, scan

import duckcube
from duckcube import CubeError


@pytest.fixture(scope="module")
def con():
    with duckdb.connect(config={"threads": 2}) as connection:
        yield connection


@pytest.fixture
def column(read):
    def column(values, **options):
        types, rows, notes = read(
            "key\tx\n" + "".join(f"k{n}\t{value}\n" for n, value in enumerate(values)), **options
        )
        return types["x"], [row[1] for row in sorted(rows)], notes

    return column


def with_days(spelling):
    text = CLEAN
    for day, *_ in ROWS:
        text = text.replace(day.isoformat(), day.strftime(spelling))
    return text


TWINS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250", "1.250").replace("1999", "1.999"),
    "thousands spaces": GERMAN.replace("1250", "1\xa0250").replace("1999", "1 999"),
    "thousands commas": CLEAN.replace("1250", '"1,250"').replace("1999.99", '"1,999.99"'),
    "accounting": CLEAN.replace(",-2,", ",(2),").replace("4.25", "$4.25"),
    **{f"{word} for NULL": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NULL", r"\N", "-")},
    "padded title": "Sales,,,,\n,,,,\n" + CLEAN,
    "export details": 'Shop 5" report\nExported:,2024-09-01\n\n' + CLEAN,
    "separator hint": "sep=;\n" + GERMAN,
    "blank lines": HEADER + "   \n\n" + BODY + ",,,,\n,,,,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "repeated header": CLEAN.replace("2024-05", HEADER + "2024-05"),
    "decomposed accents": CLEAN.replace("É", "E\u0301"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "gzip": gzip.compress(("Sales\r\n\n" + CLEAN).encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode("utf-16")),
    "Arabic digits": HEADER + BODY.translate(str.maketrans("0123456789.", "٠١٢٣٤٥٦٧٨٩\u066b")),
    "Devanagari digits": HEADER + BODY.translate(str.maketrans("0123456789", "०१२३४५६७८९")),
    "some full-width digits": CLEAN.replace("4.25", "\uff14\uff0e\uff12\uff15").replace(
        "-2,", "\uff0d\uff12,"
    ),
    "month names": with_days("%d-%b-%y"),
    "long dates": with_days('"%B %d, %Y"'),
    "year first": with_days("%Y/%m/%d"),
}


@pytest.mark.parametrize("name", TWINS)
def test_twin_of_the_clean_file(read, name):
    assert read(TWINS[name])[:2] == (TYPES, ROWS)


@pytest.mark.parametrize(
    ("twin", "name"),
    [("gzip", "a.csv.gz"), ("zstd", "a.csv.zst"), ("zstd", "a.csv.gz"), ("clean", "a.csv.gz")],
)
def test_compression_goes_by_content_whatever_the_name(read, twin, name):
    assert read(TWINS[twin], name)[:2] == (TYPES, ROWS)


def test_a_byte_order_mark_overrides_the_encoding(read):
    for name in ("utf-8-sig", "utf-16"):
        assert read(TWINS[name], encoding="cp1252")[:2] == (TYPES, ROWS)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_mark_and_no_latin_start_needs_its_name(read, encoding):
    content = "город,n\nОмск,1\n".encode(encoding)  # noqa: RUF001
    with pytest.raises(CubeError, match="--encoding"):
        read(content)
    with pytest.raises(CubeError, match="is not utf-8 text"):
        read(content, encoding="utf-8")
    assert read(content, encoding=encoding)[1] == [("Омск", 1)]


SETTLED = {
    "encoding": (CLEAN.encode("cp1252"), "line 3 .*--encoding", {"encoding": "cp1252"}),
    "month first": (
        with_days("%m/%d/%Y"),
        "'02/01/2024' in column 'day'.*--date-order",
        {"date_order": "mdy"},
    ),
    "short years": (with_days("%d/%m/%y"), "column 'day'.*--date-order ymd", {"date_order": "dmy"}),
    "total": (CLEAN + "Total,1291,2017.24,,\n", "'Total,1291.*--total-rows", {"total_rows": "drop"}),
    "short total": (CLEAN + "Total:,1291\n", "'Total:,1291.*--total-rows", {"total_rows": "drop"}),
    "bare sum": (CLEAN + ",1291,,,\n", "',1291.*--total-rows", {"total_rows": "drop"}),
    "subtotals": (CLEAN + "Peru Total,38,,,\nGrand Total,1291,,,\n", "--total-rows", {"total_rows": "drop"}),
    "footnote": (CLEAN + ",,,,\nSource: the till,,,,\n", "'Source.*--total-rows", {"total_rows": "drop"}),
    "units": (HEADER + ",pcs,EUR,,\n" + BODY, "line 2 .*--header-rows 2", {"header_rows": 2}),
    "group names": ("when,sale,sale,where,where\n" + CLEAN, "line 2 .*--skip 1", {"skip": 1}),
}


@pytest.mark.parametrize("name", SETTLED)
def test_ambiguous_file_is_refused_until_a_flag_settles_it(read, name):
    content, message, options = SETTLED[name]
    with pytest.raises(CubeError, match=message) as caught:
        read(content)
    assert "\n" not in str(caught.value)
    assert read(content, **options)[:2] == (TYPES, ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        (HEADER, "header but no rows"),
        (HEADER + ",,,,\n", "header but no rows"),
        (bytes(range(256)), "binary file"),
        (b"a,b\n" + bytes(100), "binary file"),
        (b"%PDF-1.7\n1 0 obj\n", "is a PDF"),
        (b"PK\x03\x04 workbook", "Excel"),
        ("1.5,2.5\n", "header but no rows.*--header-rows 0"),
        (CLEAN + "2024-08-09,1,250,2.5,17,Peru\n", "line 6 .*6 fields where the table has 5"),
        (CLEAN + "2024-08-09,1", "line 6 .*2 fields"),
        (CLEAN.replace("Éire", '"Éire'), "line 3 .*quote"),
        ("Report,Sales\nRows,2\n\ncity,temp\nLima,21\nOslo,3\n", "title or the header.*--skip 3"),
        ("1,2\n5,7\n3,4\n", "--header-rows 0"),
        ("a;b\n1,5;2.5\n", "'2.5' in column 'b' and '1,5' in column 'a' disagree.*--decimal"),
    ],
)
def test_refused(read, content, message):
    with pytest.raises(CubeError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("values", "type_", "expected"),
    [
        (["01234", "90210", "NA"], "VARCHAR", ["01234", "90210", None]),
        (["NA", "US", "NULL"], "VARCHAR", ["NA", "US", None]),
        (["9007199254740993", "-9223372036854775808"], "BIGINT", [2**53 + 1, -(2**63)]),
        (["1", "9" * 40], "VARCHAR", ["1", "9" * 40]),
        (["1e3", ".5", "-inf", "NaN"], "DOUBLE", [1000, 0.5, float("-inf"), None]),
        (["\u22125", "7-", "-$1,000.50", "1e-2"], "DOUBLE", [-5, -7, -1000.5, 0.01]),
        (["\uff10\uff17", "12"], "VARCHAR", ["\uff10\uff17", "12"]),
        (["\uff11号", "\uff12"], "VARCHAR", ["\uff11号", "\uff12"]),
        (["La\xa0Paz", "La Paz"], "VARCHAR", ["La Paz", "La Paz"]),
        (["La\xa0Paz", "Lima"], "VARCHAR", ["La\xa0Paz", "Lima"]),
        (["$5", "€5"], "VARCHAR", ["$5", "€5"]),
        (["TRUE", "false"], "BOOLEAN", [True, False]),
        (["9:05", "23:00:01"], "TIME", [time(9, 5), time(23, 0, 1)]),
        (["1/2/2024", "13/2/2024"], "DATE", [date(2024, 2, 1), date(2024, 2, 13)]),
        (["1/2/99", "2/13/24"], "DATE", [date(1999, 1, 2), date(2024, 2, 13)]),
        (
            ["1/13/2024 1:05 PM", "1/2/2024"],
            "TIMESTAMP",
            [datetime(2024, 1, 13, 13, 5), datetime(2024, 1, 2)],
        ),
        (["2024-01-02", "2024-01-02T03:04"], "TIMESTAMP", [datetime(2024, 1, 2), datetime(2024, 1, 2, 3, 4)]),
        (
            ["2024-01-02T03:00Z", "2024-01-02 04:00:00 +0100"],
            "TIMESTAMP WITH TIME ZONE",
            [datetime(2024, 1, 2, 3, tzinfo=UTC)] * 2,
        ),
    ],
)
def test_column_type(column, values, type_, expected):
    assert column(values)[:2] == (type_, expected)


def test_whole_numbers_too_large_for_bigint(capsys):
    cube = duckcube.fit(io.BytesIO(f"x\n1\n{10**30 + 1}\n".encode()))
    assert "x HUGEINT" in capsys.readouterr().err
    assert [cube.count({"x": x}) for x in (1, 10**30, 10**30 + 1)] == [1, 0, 1]


def test_three_digits_after_a_mark_need_evidence(column, read):
    with pytest.raises(CubeError, match=r"'3\.114' in column 'x'.*--decimal"):
        column(["5", "3.114"])
    assert column(["5", "3.114"], decimal=",")[:2] == ("BIGINT", [5, 3114])
    assert column(["5", "3.114"], decimal=".")[:2] == ("DOUBLE", [5, 3.114])
    assert read("a,b\n5,3.114\n")[1] == [(5, 3.114)]
    assert read("price\n4,25\n8,5\n")[1] == [(4.25,), (8.5,)]


def test_one_date_column_explains_another(read):
    assert read("a,b\n13/01/2024,01/02/2024\n")[1] == [(date(2024, 1, 13), date(2024, 2, 1))]
    with pytest.raises(CubeError, match=r"'13/01/2024'.*--date-order mdy"):
        read("a,b\n13/01/2024,01/02/2024\n", date_order="mdy")


def test_types_come_from_every_row(read):
    types, rows, _ = read(
        "a,b,c,d\n" + "1,1,01/02/2024,\n" * 21_000 + "2.55,007,01/13/2024,4\n", outliers=30_000, budget="10MB"
    )
    assert list(types.values()) == ["DOUBLE", "VARCHAR", "DATE", "BIGINT"]
    assert rows == [(1, "1", date(2024, 1, 2), None)] * 21_000 + [(2.55, "007", date(2024, 1, 13), 4)]


def test_a_stray_word_is_named(column):
    values = ["1.5", "2", "3", "4", "5", "about 5"]
    type_, _, notes = column(values)
    assert type_ == "VARCHAR"
    assert "'about 5'" in notes
    with pytest.raises(CubeError, match=r"'about 5' in column 'x'.*--null"):
        column(values, types={"x": "double"})
    assert column(values, null="about 5")[:2] == ("DOUBLE", [1.5, 2, 3, 4, 5, None])


def test_forced_types(column):
    assert column(["007", "12"], types={"X": "int"})[:2] == ("INTEGER", [7, 12])
    assert column(["01/02/03"], types={"x": "text"})[:2] == ("VARCHAR", ["01/02/03"])
    for types, message in [
        ({"x": "int"}, "'2.5'"),
        ({"y": "int"}, "'key', 'x'"),
        ({"x": "real money"}, "type"),
    ]:
        with pytest.raises(CubeError, match=message):
            column(["2.5"], types=types)


def test_headers(read):
    assert list(read(",a,A,\n0,x,1,2\n1,y,2,3\n")[0]) == ["column0", "a", "A_1", "column3"]
    assert list(read("land,2023,2024\nPeru,5,6\nChad,7,8\n")[0]) == ["land", "2023", "2024"]
    assert read("1.5,x\n2.5,y\n")[1] == [(1.5, "x"), (2.5, "y")]
    assert read("a,,c\nx,y,z\nu,v,w\n")[1] == [("x", "y", "z"), ("u", "v", "w")]
    assert read("x\n\n1\n\n2\n")[1] == [(None,), (1,), (None,), (2,)]


def test_long_field(read):
    assert read(f"n,shape\n1,{'x' * 200_000}\r\n")[1] == [(1, "x" * 200_000)]


def test_a_firm_named_total_can_be_kept(read):
    assert read("firm,n\nShell,1\nTotal,2\n", total_rows="keep")[1] == [("Shell", 1), ("Total", 2)]


def test_filters_never_meet_a_dropped_row(tmp_path):
    (path := tmp_path / "a.csv").write_text(CLEAN + HEADER + "Total,1291,,,\n", "utf-8")
    late = "day > '2024-04-01' AND units > 0"
    cube = duckcube.fit(path, total_rows="drop", part_by=late)  # which DuckDB evaluates as it scans
    assert (cube.count(), cube.sum(late, "units")) == (4, 40)


def test_users_text_stays_text(read):
    read("other\n1\n", "it's1.csv")
    types, rows, _ = read('"a""b",c\'d\n"x\ny",it\'s\n', "it's[1].csv", null=["it's"])
    assert (list(types), rows) == (['a"b', "c'd"], [("x\ny", None)])


def test_only_a_messy_file_is_copied_and_only_while_open(tmp_path, monkeypatch):
    class Counting(io.StringIO):
        def write(self, text):
            if text.startswith("Read "):  # the file is open, and its fit is about to start
                counts.append(len(list(temp.glob("*/*"))))

    counts = []
    (temp := tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temp))
    monkeypatch.setattr(sys, "stderr", Counting())
    for name in ("clean", "padded title", "thousands points", "gzip", "mixed line ends"):
        content = gzip.compress(CLEAN.encode()) if name == "gzip" else TWINS[name].encode()
        (path := tmp_path / ("a.csv.gz" if name == "gzip" else "a.csv")).write_bytes(content)
        assert duckcube.fit(path).sum(measure="units") == 1291
        assert path.read_bytes() == content
    assert counts == [0, 0, 0, 0, 1]
    with pytest.raises(CubeError, match="no rows"):
        duckcube.fit(io.BytesIO(HEADER.encode()))
    assert not list(temp.iterdir())


def test_stream():
    assert scan(io.BytesIO(GERMAN.encode("utf-16")))[:2] == (TYPES, ROWS)


def test_a_buffered_stream_is_read_from_where_it_stands():
    stream = io.BufferedReader(io.BytesIO(b"a,b,c,d,e\n" + CLEAN.encode()))
    stream.readline()  # which leaves the rest in its buffer
    assert scan(stream)[:2] == (TYPES, ROWS)


def test_csv_glob_is_typed_as_one_table(tmp_path):
    for number, text in enumerate(["a,b\n1,x\n", "a,b\n2,y\n", "Title\n\nc;A\n7;2.5\n"]):
        (tmp_path / f"{number}.csv").write_text(text)
    types, rows, _ = scan(tmp_path / "*.csv")
    assert types == {"a": "DOUBLE", "b": "VARCHAR", "c": "BIGINT"}
    assert rows == [(1, "x", None), (2, "y", None), (2.5, None, 7)]


@pytest.mark.parametrize(("suffix", "text"), [("csv", "a,b\n1,x\n"), ("jsonl", '{"a": 1, "b": "x"}\n')])
def test_a_glob_may_mix_compressed_files_and_others(tmp_path, suffix, text):
    (tmp_path / f"0.{suffix}").write_text(text)
    for name, codec in [("gz", "gzip"), ("zst", "zstd")]:
        (tmp_path / f"1.{suffix}.{name}").write_bytes(pa.compress(text.encode(), codec, asbytes=True))
    assert scan(tmp_path / "*")[1] == [(1, "x")] * 3


def test_parquet_folder_and_glob(con, tmp_path):
    for year, value in [(2023, "1"), (2024, "2.55::DOUBLE")]:
        (tmp_path / f"year={year}").mkdir()
        con.sql(f"SELECT {value} AS x").write_parquet(str(tmp_path / f"year={year}" / "part.parquet"))
    for path in (tmp_path, tmp_path / "*" / "*.parquet"):
        assert scan(path)[:2] == ({"x": "DOUBLE", "year": "BIGINT"}, [(1, 2023), (2.55, 2024)])


MANY = (HEADER + "".join(f"2024-02-01,{n},{n * n}.5,17,Peru\n" for n in range(3000))).encode()


@pytest.mark.parametrize("lost", [1, 6, 5000])
@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_compressed_file_that_is_cut_short(read, codec, lost):
    with pytest.raises(CubeError, match="cut short: its compressed stream"):
        read(pa.compress(MANY, codec, asbytes=True)[:-lost], total_rows="keep")


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_a_compressed_file_that_is_damaged(read, codec):
    whole = pa.compress(MANY, codec, asbytes=True)
    with pytest.raises(CubeError, match=r"cannot read .*sales\.csv"):
        read(whole[:10] + b"\xff" * 100 + whole[110:])


@pytest.mark.parametrize("kept", [2, 4, 100, -1])
def test_a_parquet_file_that_is_cut_short(con, read, tmp_path, kept):
    con.sql("FROM range(1000)").write_parquet(str(whole := tmp_path / "whole.parquet"))
    with pytest.raises(CubeError, match=r"a\.parquet is cut short"):
        read(whole.read_bytes()[:kept], "a.parquet")


def test_bad_paths(read, tmp_path):
    for path, message in [("absent.csv", "no file is named"), ("*.csv", "no file matches"), ("", "folder")]:
        with pytest.raises(CubeError, match=message):
            scan(tmp_path / path)
    with pytest.raises(CubeError, match="cannot read"):
        read(CLEAN, "a.parquet")


@pytest.mark.parametrize(
    "option",
    [
        "encoding",
        "delimiter",
        "skip",
        "last_line",
        "decimal",
        "date_order",
        "total_rows",
        "ragged_rows",
        "quotes",
    ],
)
def test_bad_option(read, option):
    with pytest.raises(CubeError, match="--" + option.replace("_", "-")):
        read(CLEAN, **{option: "perhaps"})
