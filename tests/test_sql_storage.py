"""A model table that has travelled, or been damaged, or was made up by a stranger."""

import copy
import itertools
import json

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from knobs import brief_calibration, models_read
from referee import ask, connect, create, fit, one, random_conditions, refusal, rows, sometimes_null
from stored_format import forged, redeclared

import duckcube
from duckcube import CubeError


def answers(con, model, conditions):
    return [ask(con, "count_bounds", model, conditions), ask(con, "avg_bounds", model, conditions, "profit")]


@pytest.mark.parametrize("model", ["cube", "parts"])
def test_travel_changes_no_answer(shop, model, tmp_path):
    conditions = random_conditions(shop, "sales", 20)
    expected = answers(shop, model, conditions)
    shop.execute(f"""
        USE own;
        CREATE TABLE shuffled AS FROM shop.{model} ORDER BY hash(rowid);
        COPY shuffled TO '{tmp_path}/model.parquet';
        EXPORT DATABASE '{tmp_path}/csv';
        EXPORT DATABASE '{tmp_path}/parquet' (FORMAT parquet);
    """)
    assert (
        answers(shop, "shuffled", conditions)
        == answers(shop, f"{tmp_path}/model.parquet", conditions)
        == expected
    )
    for form in ("csv", "parquet"):
        with connect() as other:
            other.execute(f"IMPORT DATABASE '{tmp_path}/{form}'; ALTER TABLE shuffled RENAME TO from_{form}")
            assert answers(other, f"from_{form}", conditions) == expected


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        *(
            (f"DELETE FROM m WHERE rowid = (SELECT max(rowid) FROM m WHERE kind = '{kind}')", "missing")
            for kind in ("part", "column", "cluster", "subcluster", "outlier")
        ),
        *(
            (f"INSERT INTO m FROM m WHERE kind = '{kind}' LIMIT 1", "doubled")
            for kind in ("part", "column", "cluster", "subcluster", "outlier")
        ),
        ("UPDATE m SET n = n + 1 WHERE kind = 'cluster' AND id = 0", "edited"),
        ("UPDATE m SET counts_1 = list_reverse(counts_1)", "edited"),
        ("UPDATE m SET info = replace(info, 'INTEGER', 'BIGINT')", "edited"),
        ("UPDATE m SET row = struct_update(row, quantity := 1) WHERE kind = 'outlier'", "edited"),
        ("UPDATE m SET part = NULL WHERE kind = 'outlier'", "no part"),
        ("INSERT INTO m (part) SELECT any_value(part) FROM m", "damaged"),
        ("UPDATE m SET kind = NULL WHERE kind = 'part'", "damaged"),
        ("UPDATE m SET part = 'other' WHERE kind = 'outlier'", "missing"),
        ("ALTER TABLE m DROP COLUMN widths", "columns"),
        ("ALTER TABLE m ALTER widths TYPE VARCHAR", "changed its type"),
        ("ALTER TABLE m ALTER sum TYPE FLOAT[]", "edited"),
        ("UPDATE m SET format = 99 WHERE kind = 'part'", "Upgrade duckcube"),
        (
            "UPDATE m SET format = 99 WHERE kind = 'part'; ALTER TABLE m DROP COLUMN widths",
            "Upgrade duckcube",
        ),
    ],
)
def test_damage_is_refused_with_its_cause(shop, empty_cache, damage, cause):
    shop.execute(f"CREATE TABLE m AS FROM cube; {damage}")
    for call in ("SELECT approx_count('m')", "FROM cube_outliers('m')"):
        assert cause in refusal(shop, call)


@pytest.mark.parametrize("folder", ["kind=sales", "n=5", "id=x", "format=parquet", "checksum=1", "row=1"])
def test_a_folder_that_overwrites_a_column_is_named(shop, tmp_path, folder):
    (tmp_path / folder).mkdir()
    path = tmp_path / folder / "m.parquet"
    shop.execute(f"COPY whole TO '{path}'; CREATE TABLE copied AS FROM '{path}'")
    for model in (path, "copied"):
        assert f"folder named {folder.partition('=')[0]}=" in refusal(shop, f"SELECT approx_count('{model}')")
    shop.execute(f"CREATE VIEW m AS FROM read_parquet('{path}', hive_partitioning = false)")
    assert one(shop, "SELECT approx_count('m')") == duckcube.load(path).count() == 300
    if folder == "kind=sales":
        duckcube.install(shop)
        assert "folder named kind=" in refusal(shop, f"""SELECT own.approx_count('"{path}"')""")


def test_a_model_that_went_through_pandas_opens_or_says_so(shop, tmp_path):
    shop.execute(
        "CREATE TABLE big AS SELECT if(range > 0, range + 9007199254740993, NULL) AS x FROM range(5)"
    )
    fit(shop, "rounded", "big")
    fit(shop, "untyped", "few", "outliers := 0, clusters := 2")
    path, asked = tmp_path / "m.parquet", "SELECT approx_sum('{}', {{quantity: [2, 9]}}, 'price')"
    for model in ("cube", "whole", "rounded", "untyped"):
        shop.execute(f"COPY {model} TO '{path}'")
        shop.register("kept", pd.read_parquet(path, dtype_backend="pyarrow"))
        assert one(shop, "SELECT approx_count('kept')") == one(shop, f"SELECT approx_count('{model}')")
        pd.read_parquet(path).to_parquet(path := tmp_path / f"{model}.parquet")
        if model in ("cube", "whole"):
            assert one(shop, asked.format(path)) == one(shop, asked.format(model))
        else:
            assert "pandas" in refusal(shop, f"SELECT approx_count('{path}')")
            with pytest.raises(CubeError, match="pandas"):
                duckcube.load(path)


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM m WHERE rowid = (SELECT max(rowid) FROM m WHERE kind = 'subcluster')",
        "INSERT INTO m FROM m WHERE kind = 'outlier' LIMIT 1",
        "INSERT INTO m FROM m",
        "UPDATE m SET n = n + 1 WHERE kind = 'cluster' AND id = 0",
        """DELETE FROM m WHERE rowid = (SELECT max(rowid) FROM m WHERE kind = 'subcluster');
        INSERT INTO m FROM m WHERE kind = 'subcluster' ORDER BY id LIMIT 1""",
        "UPDATE m SET checksum = reverse(checksum)",
        "UPDATE m SET counts_1 = list_reverse(counts_1)",
        "UPDATE m SET sum = list_reverse(sum) WHERE kind = 'cluster' AND id = 0",
        "UPDATE m SET info = replace(info, 'INTEGER', 'BIGINT')",
        "UPDATE m SET row = struct_update(row, quantity := 1) WHERE kind = 'outlier'",
    ],
)
def test_rows_that_go_missing_are_doubled_or_are_edited_after_an_answer_are_noticed(shop, change):
    assert one(shop, "CREATE TABLE m AS FROM cube; SELECT approx_count('m')") == 4_000
    shop.execute(change)
    message = refusal(shop, "SELECT approx_count('m')")
    assert "damaged" in message or "twice" in message


def test_a_warm_answer_decodes_no_model(shop, empty_cache, monkeypatch, tmp_path):
    shop.execute(f"CREATE VIEW viewed AS FROM cube; COPY cube TO '{tmp_path}/m.parquet'")
    calls = [f"SELECT approx_count('{name}')" for name in ("cube", "viewed", f"{tmp_path}/m.parquet")]
    read = models_read(monkeypatch)
    assert [one(shop, call) for call in calls] == [4_000] * 3 and read
    read.clear()
    assert [one(shop, call) for call in calls] == [4_000] * 3 and not read


@pytest.mark.in_process
@pytest.mark.parametrize("form", ["table", "parquet"])
def test_a_warm_answer_fetches_no_row(shop, form, tmp_path):
    fetched, source = [], "cube" if form == "table" else f"'{tmp_path}/m.parquet'"
    shop.create_function(
        name := f"fetched_from_{form}",
        lambda counts: fetched.append(len(counts)) or counts,
        None,
        dict(zip(shop.table("cube").columns, shop.table("cube").types, strict=True))["counts_1"],
        type="arrow",
        null_handling="special",
    )
    shop.execute(f"""
        COPY cube TO '{tmp_path}/m.parquet';
        CREATE VIEW {name} AS SELECT * REPLACE ({name}(counts_1) AS counts_1) FROM {source}
    """)
    assert one(shop, f"SELECT approx_count('{name}')") == 4_000 and fetched
    fetched.clear()
    assert one(shop, f"SELECT approx_count('{name}')") == 4_000 and not fetched


def test_values_swapped_between_rows_are_refused(shop, empty_cache):
    shop.execute("""
        CREATE TABLE m AS FROM gaussian;
        UPDATE m SET sum = other.sum FROM gaussian other
        WHERE m.kind = 'cluster' AND other.kind = 'cluster' AND other.id = 1 - m.id
    """)
    assert "edited" in refusal(shop, "SELECT approx_count('m')")


@pytest.mark.in_process
def test_nothing_in_a_model_is_run(con):
    create(con, "t", 5, {"x": "i"})
    table = con.sql("FROM cube_fit('t')").to_arrow_table()
    con.register("m", redeclared(table, "x", type="BIGINT); DROP TABLE t; --"))
    for call in ("cube_columns('m')", "approx_crosstab('m', ['x'])", "cube_check('m', 't')"):
        assert "damaged: rows were edited" in refusal(con, f"FROM {call}")
    assert one(con, "SELECT count(*) FROM t") == 5


NUMBERS = [0, 1, -1, 2, 7, 255, 10**6, 2**31 - 1, 2**62, 2**63 - 1, -(2**63), None]
JSON_VALUES = [
    *NUMBERS,
    10**400,
    0.5,
    float("nan"),
    float("inf"),
    "",
    "x",
    "\ud800",
    "DOUBLE",
    "VARCHAR",
    "DATE",
    "BOOLEAN",
    "HUGEINT",
    "gaussian",
    True,
    [],
    [[]],
    {},
]
CONDITIONS = ["true", "x < 20 AND s <> '1'", "y > 0.5 OR z = 2 OR d IS NULL"]
NUMBERED = itertools.count()


@pytest.fixture(scope="module")
def small_models():
    with connect() as con, brief_calibration():
        columns = {
            "x": "i % 41",
            "y": sometimes_null("y", "if(i % 9 = 0, 'inf', sin(i))"),
            "s": "(x % 4)::VARCHAR",
            "z": "i % 3",
            "d": "DATE '2024-01-01' + x::INTEGER",
        }
        create(con, "t", 300, columns)
        fitted = """FROM cube_fit(
            't', budget := '12KB', outliers := 3, clusters := 3, categorical := ['z'], method := $1
        )"""
        return [con.sql(fitted, params=[method]).to_arrow_table() for method in ("histogram", "gaussian")]


def mutated(value, rng, choices=NUMBERS):
    """With one thing changed, somewhere inside."""
    if isinstance(value, dict) and value and rng.random() < 0.95:
        key = list(value)[rng.integers(len(value))]
        return {**value, key: mutated(value[key], rng, choices)}
    if isinstance(value, list) and value and rng.random() < 0.9:
        at = rng.integers(len(value))
        replacement = [[], [value[at]] * 2, *[[mutated(value[at], rng, choices)]] * 6][rng.integers(8)]
        return [*value[:at], *replacement, *value[at + 1 :]]
    if isinstance(value, str) and value.startswith("{"):
        return json.dumps(mutated(json.loads(value), rng, JSON_VALUES))
    if choices is NUMBERS and isinstance(value, str | float):
        choices = (
            ["", "x", "1", "nan", "-inf", None]
            if isinstance(value, str)
            else [np.nan, np.inf, -1e308, -1.0, None]
        )
    elif type(value) is int and rng.random() < 0.4:
        return value + int(rng.choice([-1, 1]))
    return choices[rng.integers(len(choices))]


def mutations(table, count, signed=False):
    rng, records = np.random.default_rng(0), table.to_pylist()
    cells = [
        (row, name)
        for row, record in enumerate(records)
        for name, value in record.items()
        if value not in (None, [])
    ]
    cells += [cell for cell in cells if cell[1] == "info"] * 5
    for place in rng.integers(len(cells), size=count):
        (row, name), changed = cells[place], copy.copy(records)
        changed[row] = {**records[row], name: mutated(records[row][name], rng)}
        try:
            mutant = pa.Table.from_pylist(changed, table.schema)
        except (pa.ArrowException, OverflowError, TypeError):
            continue  # no table can hold that value
        if signed:
            mutant = forged(table, row, **mutant.slice(row, 1).to_pylist()[0])
        yield (name, records[row][name], changed[row][name]), mutant


def interrogate(con, table):
    """The bounds of some counts, and every other kind of answer as text. Raises CubeError for a refusal."""
    cube = duckcube.load(con.from_arrow(table))
    counts = [cube.count(condition, bounds=True) for condition in CONDITIONS]
    found = [(cube.avg(each, "y", confidence=0.9), cube.sum(each, "x")) for each in CONDITIONS]
    found += [cube.median(None, "x"), cube.count({"x": {"lt": np.arange(0, 45, 5)}}).tolist()]
    found += cube.crosstab({"z": True, "s": True, "d": "month"}, None, ["y"], bounds=True).to_pylist()
    found += cube.info().drop_columns("part").to_pylist()
    con.register(name := f"mutant_{next(NUMBERED)}", table)  # a name that the cache has not seen
    for sql in (f"SELECT * EXCLUDE (part) FROM cube_clusters('{name}')", f"FROM cube_columns('{name}')"):
        try:
            found += rows(con, sql)
        except duckdb.Error:
            raise CubeError(refusal(con, sql)) from None
    return counts, repr(found)


@pytest.mark.in_process
@pytest.mark.parametrize("method", [0, 1])
def test_any_mutation_gives_the_same_answers_or_a_refusal(con, small_models, method):
    expected, refused = interrogate(con, small_models[method]), 0
    for change, table in mutations(small_models[method], 60):
        try:
            assert interrogate(con, table) == expected, change
        except CubeError:
            refused += 1
    assert refused > 30


@pytest.mark.in_process
@pytest.mark.parametrize("method", [0, 1])
def test_a_well_signed_mutation_gives_orderly_answers_or_a_refusal(con, small_models, method):
    outcomes = []
    for change, table in mutations(small_models[method], 120, signed=True):
        try:
            counts, _ = interrogate(con, table)
        except CubeError as error:
            outcomes.append("unsigned" if "checksum" in str(error) else "refused")
        except Exception as error:
            pytest.fail(f"{error!r} after {change}")
        else:
            outcomes.append("answered")
            for estimate, low, high, at_least, at_most in counts:
                assert 0 <= at_least <= low <= estimate <= high <= at_most <= 301, change
    # A change to a column's declaration may change how its outliers are hashed.
    assert {"refused", "answered"} <= set(outcomes) and outcomes.count("unsigned") < 5
