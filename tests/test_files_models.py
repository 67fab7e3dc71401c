"""A file meets a model in the model's types, and a stream gives the model of its file."""

import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import pytest
from saved_files import model_of

import duckcube
from duckcube import CubeError

ZONED = "TIMESTAMP WITH TIME ZONE"


@pytest.fixture(params=["csv", "jsonl"])
def batch(request, read):
    """Gives a function that reads texts as the column x of a model."""

    def batch(values, type_, **options):
        if request.param == "csv":
            content = "k,X\n" + "".join(f"k{n},{value or ''}\n" for n, value in enumerate(values))
        else:
            content = "".join(json.dumps({"k": f"k{n}", "X": x}) + "\n" for n, x in enumerate(values))
        types, rows, _ = read(content, f"a.{request.param}", model=model_of(k="VARCHAR", x=type_), **options)
        return types["X"], [row[1] for row in sorted(rows)]

    return batch


@pytest.mark.parametrize(
    ("values", "type_", "expected"),
    [
        (["12", "1.50", "NA"], "VARCHAR", ["12", "1.50", "NA"]),
        (["007", "NA"], "VARCHAR", ["007", None]),
        (["01/02/2024"], "VARCHAR", ["01/02/2024"]),
        (["2024-01-02T03:04:05.000Z"], "VARCHAR", ["2024-01-02T03:04:05.000Z"]),
        (["007", 8], "INTEGER", [7, 8]),
        ([7, 8], "VARCHAR", ["7", "8"]),
        ([7, 8], "DOUBLE", [7, 8]),
        ([7.0], "BIGINT", [7]),
        ([4.25, 0.1], "DECIMAL(9,2)", [Decimal("4.25"), Decimal("0.10")]),
        ([None, None], "DATE", [None, None]),
        ([None, "NA"], "DOUBLE", [None, None]),
        (["2024-01-02"], "TIMESTAMP", [datetime(2024, 1, 2)]),
        (["2024-01-02 00:00:00"], "DATE", [date(2024, 1, 2)]),
        (["2024-01-02T03:00:00.000Z"], ZONED, [datetime(2024, 1, 2, 3, tzinfo=UTC)]),
    ],
)
def test_a_batch_takes_the_type_of_the_model(batch, values, type_, expected):
    assert batch(values, type_) == (type_, expected)


@pytest.mark.parametrize(
    ("values", "type_", "misfit"),
    [
        ([1, 2.5], "BIGINT", "2.5"),
        ([300], "TINYINT", "300"),
        ([4.2549], "DECIMAL(9,2)", "4.2549"),
        (["1", "many"], "DOUBLE", "many"),
        (["2024-01-02 03:00:00"], "DATE", "2024-01-02 03:00:00"),
        (["2024-01-02", "soon"], "DATE", "soon"),
        (["2024-01-02 03:00:00"], ZONED, "2024-01-02 03:00:00"),
        (["2024-01-02T03:00:00+02:00"], "TIMESTAMP", "2024-01-0"),
        ([20240102], "DATE", "20240102"),
    ],
)
def test_but_no_value_is_changed_to_fit(batch, values, type_, misfit):
    with pytest.raises(CubeError, match=f"'{misfit}.* in column 'X' does not fit .* in the model"):
        batch(values, type_)


def test_types_outranks_the_model(batch):
    assert batch([4.2549], "DECIMAL(9,2)", types={"x": "DECIMAL(9,2)"})[1] == [Decimal("4.25")]


def test_a_column_that_is_not_used_raises_no_doubt(read):
    types, rows, _ = read("n;day;x\n1;01/02/2024;1,296\n", cols=["N"])
    assert (types["day"], rows) == ("VARCHAR", [(1,)])


def test_a_key_that_no_record_has_is_null_unless_it_may_be_renamed(read):
    wanted = {"a": "BIGINT", "b": "DATE"}
    assert read('{"a": 1}', "a.jsonl", model=model_of(**wanted))[:2] == (wanted, [(1, None)])
    with pytest.raises(CubeError, match="'b'"):
        read('{"a": 1, "day": null}', "a.jsonl", model=model_of(**wanted))


def test_a_model_that_has_a_json_files_columns_as_text_still_takes_it(tmp_path, capsys):
    (path := tmp_path / "a.jsonl").write_text(
        '{"at": "2024-01-02T03:04:05.000", "code": "1", "n": -1}\n'
        '{"at": "2024-01-02T03:04:05", "code": "NA", "n": 3}\n'
    )
    rows = "VALUES ('2024-01-02T03:04:05.000', '1', -1::HUGEINT), ('2024-01-02T03:04:05', 'NA', 3)"
    cube = duckcube.fit(duckdb.sql(f'FROM ({rows}) AS t("at", code, n)'))
    updated = cube.update(path, progress=False, repeat=True)
    assert (updated.count({"code": "NA"}), updated.sum({"at": "2024-01-02T03:04:05.000"}, "n")) == (2, -2)
    assert not any(cube.check(path)["source_changed"].to_pylist())
    assert "at VARCHAR, code VARCHAR, n HUGEINT" in capsys.readouterr().err


@pytest.mark.parametrize(
    "values",
    [["Peru ", "Chad"], ["E\u0301ire", "Chad"], ["NULL", "Chad"], ["007", "NA"]],
    ids=str,
)
def test_so_does_one_that_has_them_unmended(tmp_path, values):
    (path := tmp_path / "a.jsonl").write_text("".join(json.dumps({"x": value}) + "\n" for value in values))
    cube = duckcube.fit(duckdb.read_json(str(path)))
    assert cube.update(path, progress=False, repeat=True).crosstab(["x"])["count"].to_pylist() == [2, 2]
    assert not any(cube.check(path)["source_changed"].to_pylist())


def test_a_stream_is_fitted_as_its_file_is(tmp_path):
    """Too many rows to keep whole, of which a single scan would make another model."""
    text = "x,s\n" + "".join(f"{n * 7919 % 1000},{n % 7}a\n" for n in range(3000))
    (path := tmp_path / "a.csv").write_text(text)
    small = {"outliers": 0, "clusters": 1, "totals": []}
    of_file, of_stream = (
        duckcube.fit(data, **small).to_arrow() for data in (path, io.BytesIO(text.encode()))
    )
    assert of_stream.equals(of_file)


def test_a_models_file_that_is_cut_short(tmp_path):
    duckcube.fit(duckdb.sql("FROM range(5)")).save(path := tmp_path / "model.parquet")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(CubeError, match=r"model\.parquet is cut short"):
        duckcube.load(path)


@pytest.mark.parametrize(
    ("values", "type_", "expected"),
    [
        ([45322, None], "DATE", [date(2024, 1, 31), None]),
        ([20240131, 19991231], "DATE", [date(2024, 1, 31), date(1999, 12, 31)]),
        ([45322.75], "TIMESTAMP", [datetime(2024, 1, 31, 18)]),
    ],
)
def test_numbers_are_dates_on_request(batch, values, type_, expected):
    assert batch(values, type_, types={"x": type_}) == (type_, expected)


@pytest.mark.parametrize("values", [[2024], [45322, 20240131], [20240231], [1706659200], [1e300]])
def test_but_not_any_number(batch, values):
    with pytest.raises(CubeError, match="does not fit DATE"):
        batch(values, "DATE", types={"x": "DATE"})


def test_a_note_says_so_of_a_column_that_is_named_for_dates(read):
    types, _, notes = read("order_date,zip,day\n45322,45322,31\n")
    assert set(types.values()) == {"BIGINT"}
    assert notes == "column 'order_date' has numbers that may be dates; --types can make it DATE"
