"""The scalar functions as SQL: which table they see, calls from joins, and refusals."""

import re

import pytest
from referee import ask, close, create, fit, one, parquet_bytes, refusal, rows

CALLS = [
    "SELECT approx_count({})",
    "SELECT approx_avg_bounds({})",
    "FROM approx_crosstab({}, ['x'])",
    "FROM cube_info({})",
    "FROM cube_columns({})",
    "FROM cube_clusters({})",
    "FROM cube_outliers({})",
    "FROM cube_check({}, 't')",
    "FROM cube_audit({}, 't')",
]


def test_answers_follow_the_table_as_the_transaction_sees_it(con):
    create(con, "t", 10, {"x": "i"})
    fit(con, "m", "t")
    con.execute("PREPARE counted AS SELECT approx_count('m'); INSERT INTO t VALUES (10)")
    assert one(con, "EXECUTE counted") == 10
    con.execute("BEGIN")
    fit(con, "m", "t")
    assert one(con, "EXECUTE counted") == one(con, "SELECT approx_count('m')") == 11
    con.execute("ROLLBACK")
    assert one(con, "EXECUTE counted") == one(con, "SELECT approx_count('m')") == 10
    fit(con, "m", "t")
    con.execute("DROP TABLE t")
    assert one(con, "EXECUTE counted") == one(con, "SELECT approx_count('m')") == 11


@pytest.mark.parametrize(
    ("table", "name"),
    [
        ("m", "M"),
        ("own.main.m", "own.main.m"),
        ("model", "model"),
        ('"select"', "select"),
        ('"my é model"', "my é model"),
        ('"it\'s"', "it's"),
        ('"a.b"', '"a.b"'),
        ("m", "measured.parquet"),
        ("m", "./measured.parquet"),
        ("m", "meas*.parquet"),
    ],
)
def test_every_function_finds_a_model_by_its_name(con, table, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    create(con, "t", 10, {"x": "i"})
    fit(con, table, "t")
    parquet_bytes(con, table, tmp_path)
    found = [len(rows(con, call.format("$1"), [name])) for call in CALLS]
    assert found == [1, 1, 10, 1, 1, 0, 10, 3, 4]


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "columns",
    [
        {"x": "i"},
        {"x": "i", "kind": "i", "part": "[i]", "checksum": "i", "n": "'a'", "format": "'a'"},
    ],
)
def test_a_table_that_is_no_model_is_refused(con, call, columns):
    create(con, "t", 10, columns)
    assert "not a duckcube model" in refusal(con, call.format("'t'"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("approx_count('cube', {nope: 1})", "not in the model"),
        ("approx_count('cube', {price: [1, 2, 3]})", "'in'"),
        ("approx_count('cube', {price: NULL})", "is_null"),
        ("approx_count('cube', {day: 'soon'})", "soon"),
        ("approx_count('cube', [{price: 1}])", "OR in a string"),
        ("approx_count('cube', 'price > profit')", "price"),
        ("approx_count('cube', 'sold > now()')", "STRUCT"),
        ("approx_sum('cube', 'price')", "measure :="),
        ("approx_sum('whole')", "quantity, price, profit"),
        ("approx_sum('cube', measure := 'nope')", "not in the model"),
        ("approx_sum('cube', measure := 'day')", "must be a number"),
        ("approx_avg('cube', measure := 3)", "in quotes"),
        ("approx_percentile('cube')", "fraction cannot be NULL"),
        ("approx_percentile('cube', fraction := [0.5])", "approx_percentiles"),
        ("approx_percentiles('cube', fractions := 0.5)", "must be a list"),
        ("approx_percentiles('cube', fractions := [0.5, NULL])", "cannot be NULL"),
        ("approx_percentiles('cube', fractions := [2])", "from 0 to 1"),
        *((f"approx_{name}('cube', measure := 'day')", "approx_query") for name in ("min", "max", "median")),
        ("approx_percentile('cube', fraction := 50)", "from 0 to 1"),
        ("approx_percentile('cube', fraction := 'infinity'::DATE)", "cannot be read"),
    ],
)
def test_what_cannot_be_answered_is_refused(shop, call, cause):
    assert cause in refusal(shop, f"SELECT {call}")


def test_the_measure_defaults_to_the_fits_or_to_the_only_number(shop):
    assert one(shop, "SELECT approx_sum('cube')") == close(one(shop, "SELECT sum(price)::DOUBLE FROM sales"))
    fit(shop, "m", "few", "['day', 'region', 'profit']")
    assert one(shop, "SELECT approx_avg('m')") == close(one(shop, "SELECT avg(profit) FROM few"))


def test_no_ranges_means_all_rows(shop):
    calls = [f"approx_count('cube'{ranges})" for ranges in ("", ", NULL", ", $1", ", {price: [NULL, NULL]}")]
    assert one(shop, f"SELECT {', '.join(calls)}", [{}]) == (4_000,) * 4


def test_a_call_for_each_row_of_a_join_is_exact_on_a_small_table(shop):
    shop.execute("""
        CREATE TABLE asks AS SELECT *, row_number() OVER () AS id
        FROM range(-2, 23) a(low), range(8) b(width), unnest(['price', 'profit']) c(measure),
            (SELECT DISTINCT region FROM few WHERE region IS NOT NULL)
    """)
    ours = "approx_sum('whole', {quantity: [low, low + width], region: region}, measure)"
    truth = """(SELECT sum(if(measure = 'price', price::DOUBLE, profit)) FROM few
        WHERE quantity BETWEEN low AND low + width AND few.region = asks.region)"""
    found, truths = zip(*rows(shop, f"SELECT {ours}, {truth} FROM asks"), strict=True)
    assert len(found) > 2_048 and found == close(truths)


@pytest.mark.parametrize("model", ["cube", "parts"])
@pytest.mark.parametrize("function", ["avg", "median", "sum_bounds"])
def test_a_batch_answers_as_single_calls_do(shop, model, function):
    ranges, measure = "{quantity: [k, 2 * k], profit: {lt: k}}", "['price', 'profit'][1 + k % 2]"
    call = f"approx_{function}('{model}', {ranges}, {measure})"
    figure = call + ".high" * function.endswith("bounds")
    singly = [one(shop, f"SELECT {figure} FROM (SELECT {k}::BIGINT AS k)") for k in range(9)]
    assert one(shop, f"SELECT list({figure} ORDER BY k) FROM range(9) r(k)") == close(singly)


def test_a_struct_and_a_string_agree(shop):
    struct = "{price: [2, 30], day: {gte: '2023-06-01'}, region: ['north', 'east'], paid: true}"
    text = "price BETWEEN 2 AND 30 AND day >= '2023-06-01' AND region IN ('north', 'east') AND paid"
    assert [one(shop, f"SELECT approx_avg('cube', {struct})")] == close(ask(shop, "avg", "cube", [text]))


@pytest.mark.parametrize(
    "name",
    [
        "kind",
        "n",
        "part",
        "model",
        "row",
        "sum",
        "checksum",
        "ranges",
        "outcome",
        "measure",
        "value",
        "error",
    ],
)
def test_the_callers_columns_are_not_captured(con, name):
    create(con, "t", 10, {name: "i"})
    fit(con, "m", "t")
    x = f'"{name}"'
    calls = f"approx_count('m', {{{x}: {{lt: {x}}}}}), approx_sum_bounds('m', {{{x}: {x}}}).low"
    assert rows(con, f"SELECT {x}, {calls} FROM t") == [(i, i, i) for i in range(10)]


def test_calls_can_stand_wherever_an_expression_can(shop):
    truth = rows(shop, "SELECT size, count(*) FROM few GROUP BY 1 ORDER BY 1")
    call = "approx_count('whole', {size: size})"
    assert rows(shop, f"SELECT size, {call} FROM few GROUP BY size HAVING {call} > 0 ORDER BY size") == truth
    assert rows(shop, f"SELECT DISTINCT size, (SELECT {call}) FROM few WHERE {call} > 0 ORDER BY 1") == truth
    assert rows(shop, f"SELECT size, max({call}) FROM few GROUP BY 1 ORDER BY 1") == truth
    assert rows(shop, f"SELECT {call} FROM few WHERE false") == []
    shop.execute("CREATE VIEW both_models AS SELECT approx_count('whole'), approx_count('cube')")
    assert one(shop, "FROM both_models") == (300, 4_000)
    assert one(shop, "WITH m AS (FROM cube_fit('few')) SELECT approx_count('m')") == 300


def test_a_missing_model_is_named(con):
    for call in CALLS[:-2]:
        with pytest.raises(Exception, match=re.compile("nowhere.* does not exist")):
            rows(con, call.format("'nowhere'"))
