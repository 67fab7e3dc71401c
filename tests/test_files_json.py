"""JSON and JSON Lines are mended as CSV is."""

import gzip
import io
import json
from datetime import UTC, date, datetime
from uuid import UUID

import pyarrow as pa
import pytest
from saved_files import ROWS, TYPES, refusal, scan

from duckcube import CubeError

RECORDS = [dict(zip(TYPES, (day.isoformat(), *rest), strict=True)) for day, *rest in ROWS]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
ARRAY = json.dumps(RECORDS, indent=2)

TWINS = {
    "lines": LINES,
    "array": ARRAY,
    "numbers in quotes": LINES.replace(": 3,", ': "3",').replace("4.25", '"4.25"'),
    "thousands": LINES.replace("1250", '"1,250"').replace("1999.99", '"$1,999.99"'),
    **{f"{word!r} for null": LINES.replace("null", f'"{word}"') for word in ("NA", "", "NULL", "-")},
    "other dates": LINES.replace("2024-02-01", "1 Feb 2024").replace("2024-03-04", "2024/03/04"),
    "spaces and accents": LINES.replace("Éire", " E\u0301ire "),
    "other digits": LINES.replace("40", '"\u0664\u0660"'),
    **{name: LINES.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")},
    "array in utf-8-sig": ARRAY.encode("utf-8-sig"),
    "gzip": gzip.compress(LINES.encode()),
    "zstd": pa.compress(LINES.encode(), "zstd", asbytes=True),
    "comments and commas": "// sales\n" + LINES.replace("\n", ",\r\n"),
    "under a key": json.dumps({"count": 4, "next": None, "results": RECORDS}, indent=1),
    "a list for each column": json.dumps({name: [record[name] for record in RECORDS] for name in TYPES}),
    "an object for each column": json.dumps(
        {name: dict(enumerate(r[name] for r in RECORDS)) for name in TYPES}
    ),
    "an object for each row": json.dumps(dict(enumerate(RECORDS))),
    "columns and data": json.dumps({"columns": list(TYPES), "data": [list(r.values()) for r in RECORDS]}),
    "joined files": LINES.replace("\n{", "\n\ufeff{"),
    "a fence and a last comma": "```json\n" + ARRAY.replace("}\n]", "},\n]") + "\n```\n",
}


@pytest.mark.parametrize("name", TWINS)
def test_twin_of_the_clean_file(read, name):
    assert read(TWINS[name], "a.json")[:2] == (TYPES, ROWS)


@pytest.mark.parametrize("name", ["lines", "array", "utf-16", "gzip", "comments and commas"])
def test_a_stream_is_told_by_its_content(name):
    content = TWINS[name].encode() if isinstance(TWINS[name], str) else TWINS[name]
    assert scan(io.BytesIO(content))[:2] == (TYPES, ROWS)


SETTLED = {
    "encoding": (LINES.encode("cp1252"), "line 2 ", "--encoding cp1252"),
    "dates": (LINES.replace("2024-02-01", "01/02/2024"), "'01/02/2024'", "--date-order dmy"),
    "a decimal comma": (LINES.replace("4.25", '"4,25"'), "'4,25'", "--decimal ,"),
    "a broken line": (LINES.replace("\n", "\noops\n", 1), "line 2 .*not JSON", "--ragged-rows drop"),
    "a total": (LINES + '{"day": "Total", "units": 1291}\n', "'Total,1291", "--total-rows drop"),
    "a subtotal": (LINES + '{"units": "38", "country": "Peru Total"}\n', "Peru Total", "--total-rows drop"),
    "a cut record": (LINES + '{"day": "2024-0', "cut short.*line 5", "--ragged-rows drop"),
}


@pytest.mark.parametrize("name", SETTLED)
def test_the_flag_that_a_refusal_names_reads_the_file(read, name):
    content, cause, flag = SETTLED[name]
    assert read(content, "a.jsonl", **refusal(read, content, cause, flag, "a.jsonl"))[:2] == (TYPES, ROWS)


CUT = {
    "in a record": ARRAY[:-30],
    "after a record": ARRAY[:-2],
    "after a comma": ARRAY[: ARRAY.rindex(",\n  {") + 1],
    "after an inner list": '[{"a": [1]}, {"a": [2]',
    "after an inner object": '{"a": {"b": 1}}\n{"a": {"b": 2}',
    "in the first record": LINES[:30],
    "in a letter": LINES.encode()[: LINES.encode().index("É".encode()) + 1],
    "in a word": LINES[: LINES.index("null") + 2],
    "gzip": gzip.compress(LINES.encode())[:-4],
}


@pytest.mark.parametrize("name", CUT)
def test_a_file_that_is_cut_short(read, name):
    with pytest.raises(CubeError, match="is cut short"):
        read(CUT[name], "a.json")


NOON = datetime(2024, 1, 2, 12)


@pytest.mark.parametrize(
    ("values", "type_", "expected"),
    [
        (["2024-01-02T12:00:00.000", "2024-01-02T12:00:00", "2024-01-02 12:00"], "TIMESTAMP", [NOON] * 3),
        (["2024-01-02T12:00:00.000Z"], "TIMESTAMP", [NOON]),
        (
            ["2024-01-02T12:00:00Z", "2024-01-02T13:00:00.0+01:00"],
            "TIMESTAMP WITH TIME ZONE",
            [NOON.replace(tzinfo=UTC)] * 2,
        ),
        (["2024-01-02", "n/a"], "DATE", [date(2024, 1, 2), None]),
        (["007", 12], "VARCHAR", ["007", "12"]),
        (["NA", "", "Peru", float("nan")], "VARCHAR", ["NA", "", "Peru", None]),
        (["4,25", "1.000,5"], "DOUBLE", [4.25, 1000.5]),
        ([3.114, "2"], "DOUBLE", [3.114, 2]),
        ([1e-7, 1e22, "NA"], "DOUBLE", [1e-7, 1e22, None]),
        ([-1, 2**62], "BIGINT", [-1, 2**62]),
        ([True, "false"], "BOOLEAN", [True, False]),
        ([None], "VARCHAR", [None]),
        ([str(UUID(int=5))], "UUID", [str(UUID(int=5))]),
    ],
)
def test_column_type(read, values, type_, expected):
    types, rows, _ = read(
        "".join(json.dumps({"k": k, "x": x}) + "\n" for k, x in enumerate(values)), "a.jsonl"
    )
    assert (types["x"], rows) == (type_, list(enumerate(expected)))


def test_a_list_keeps_its_type(read):
    types, rows, _ = read('{"k": 1, "x": [1]}\n{"k": 2, "x": [2]}\n', "a.jsonl", cols=["k"])
    assert (types["x"], rows) == ("BIGINT[]", [(1,), (2,)])


def test_types_come_from_every_record(read):
    text = '{"a": 1, "d": "2024-01-02", "e": "1"}\n' * 21_000 + '{"a": 2.55, "e": "x", "f": 1}\n'
    types, rows, _ = read(text, "a.jsonl", outliers=30_000, budget="10MB")
    assert list(types.values()) == ["DOUBLE", "DATE", "VARCHAR", "BIGINT"] and (2.55, None, "x", 1) in rows


def test_options(read):
    text = '{"a": -999, "b": "7", "it\'s \\"c\\"": 3.114}\n{"a": 5, "b": "8"}\n'
    types, rows, notes = read(text, "a.jsonl", null="-999", types={"b": "text"}, decimal=",", skip=1)
    assert (list(types), rows) == (["a", "b", 'it\'s "c"'], [(None, "7", 3.114), (5, "8", None)])
    assert "--skip does not apply to JSON" in notes


def test_keys_are_columns_however_many_or_rare(read):
    types, rows, _ = read(
        "".join(json.dumps({f"k{n}": n}) + "\n" for n in range(250)), "a.jsonl", cols=["k249"]
    )
    assert (len(types), rows) == (250, [(None,)] * 249 + [(249,)])


def test_keys_that_differ_in_case_or_spaces(read):
    assert read('{"a": 1, " b ": 2}\n{"A": 3}\n', "a.jsonl")[:2] == (
        {"a": "BIGINT", " b ": "BIGINT", "A_1": "BIGINT"},
        [(1, 2, None), (None, None, 3)],
    )


def test_a_record_that_holds_a_list_is_still_a_record_if_its_own_keys_are_asked_for(read):
    order = json.dumps({"id": 5, "items": RECORDS})
    assert read(order, "a.json", cols=["ID"])[1] == [(5,)]
    assert read(order, "a.json", cols=["units"])[1] == [row[1:2] for row in ROWS]
    assert read(f"{order}\n{order}\n", "a.jsonl", cols=["id"])[1] == [(5,), (5,)]
    with pytest.raises(CubeError, match="a table under each of 'sales', 'returns'"):
        read(json.dumps({"sales": RECORDS, "returns": RECORDS}), "a.json")
    two_lists = json.dumps({"shops": [{"id": 1}], "sales": RECORDS})
    assert read(two_lists, "a.json", cols=list(TYPES))[1] == ROWS


def test_a_label_that_only_mentions_a_total(read):
    films = '{"s": "Up", "n": 1, "t": [1]}\n{"s": "Total Recall", "n": 5}\n{"s": "Her", "n": 3}\n'
    assert len(read(films, "a.jsonl", cols=["s", "n"])[1]) == 3
