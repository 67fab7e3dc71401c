"""Degenerate and wide tables, awkward labels and names, and types that cannot be fitted."""

import pytest
from referee import (
    assert_bounded,
    assert_exact,
    close,
    create,
    fit,
    normal,
    one,
    parquet_bytes,
    pick,
    random_conditions,
    refusal,
    rows,
    sometimes_null,
)

import duckcube

Z = normal("z")
DEGENERATE = {
    "empty": (0, {"x": Z, "s": "'a'"}),
    "one row": (1, {"x": Z, "s": "'a'"}),
    "all null": (500, {"x": "NULL::DOUBLE", "s": "NULL::VARCHAR"}),
    "constant": (500, {"x": "7", "s": "'a'"}),
    "three rows repeated": (500, {"x": "i % 3", "twin": "x", "s": "x::VARCHAR"}),
    "mostly one row": (1000, {"x": f"if(i % 100 = 0, {Z}, 1)", "s": "if(i % 100 = 0, i::VARCHAR, 'a')"}),
    "sorted": (1000, {"x": "i", "twin": "x", "s": "(i // 300)::VARCHAR"}),
}


@pytest.mark.parametrize(
    ("shape", "arguments"),
    [
        *((shape, "clusters := 8") for shape in DEGENERATE),
        *((shape, "method := 'gaussian'") for shape in list(DEGENERATE)[1:]),
        ("three rows repeated", "method := 'gaussian', covariance := 'full', clusters := 5"),
    ],
)
def test_degenerate_tables(con, shape, arguments):
    create(con, "t", *DEGENERATE[shape])
    fit(con, "m", "t", f"budget := '12KB', outliers := 0, {arguments}")
    conditions = random_conditions(con, "t", 10, depth=1)
    assert_bounded(con, "m", "t", conditions)
    assert_bounded(con, "m", "t", conditions, "x")
    assert_exact(con, "m", "t", ["true"], "x", ("sum", "avg", "min", "max"))
    assert one(con, "SELECT sum(n), count(*) FILTER (kind = 'outlier') FROM m") == (
        DEGENERATE[shape][0] or None,
        0,
    )
    assert one(
        con, "SELECT coalesce(sum(count), 0) FROM approx_crosstab('m', {s: true, x: 100}, min_count := 0)"
    ) == pytest.approx(DEGENERATE[shape][0], rel=1e-3)


def test_labels_beyond_what_the_model_lists(con, tmp_path):
    create(
        con,
        "t",
        5_000,
        {
            "id": "if(i % 2, 'common', md5(i::VARCHAR))",
            "long": "repeat('x', 30000 * (i < 5)::INTEGER) || i % 3",
            "x": "i % 10",
        },
    )
    fit(con, "m", "t", "budget := '16KB'")
    assert parquet_bytes(con, "m", tmp_path) <= 16_000
    assert_bounded(con, "m", "t", [*random_conditions(con, "t", 60), f"long = '{'x' * 30000}0'"])
    assert one(con, "SELECT approx_count('m', {id: 'common'})") == 2_500
    unlisted = one(con, "SELECT approx_count_bounds('m', {id: 'never seen'})")
    assert unlisted["at_least"] == 0 and 0 < unlisted["estimate"] < 3
    assert "more labels" in refusal(con, "SELECT approx_count('m', $$id LIKE 'a%'$$)")
    assert "more labels" in refusal(con, "FROM approx_crosstab('m', ['id'])")


@pytest.mark.parametrize(
    ("collation", "arguments"),
    [("nocase", ""), ("noaccent", ""), ("de", ""), ("nocase.noaccent", "outliers := 5, budget := '16KB'")],
)
def test_collated_text(con, collation, arguments):
    con.execute(f"CREATE TABLE t (city VARCHAR COLLATE {collation}, x INTEGER)")
    cities = sometimes_null(0, pick(0, ["Zürich", "zurich", "ZURICH", "zürich", "Åre", "are", "bern"]))
    con.execute(f"INSERT INTO t SELECT {cities}, i % 7 FROM range(400) r(i)")
    fit(con, "m", "t", arguments)
    assert_exact(con, "m", "t", random_conditions(con, "t", 20, ["city"]))
    for condition in ("true", "city <> 'ZURICH'"):
        ours = rows(con, "SELECT city, count FROM approx_crosstab('m', ['city'], $1)", [condition])
        assert len(ours) == one(
            con, f"SELECT count(*) FROM (SELECT 1 FROM t WHERE {condition} GROUP BY city)"
        )
        for city, count in ours:
            assert count == one(
                con,
                f"SELECT count(*) FROM t WHERE city {'= $1' if city else 'IS NOT DISTINCT FROM $1'}",
                [city],
            )


@pytest.mark.parametrize("collation", ["nfc", "nfc.nocase", "de", "de.nocase", "de.noaccent", "noaccent"])
def test_spellings_that_a_collation_makes_equal(con, collation):
    spellings = ["\u00e9", "e\u0301", "\u00c9", "E\u0301", "e", "e\u00ad", "f", "_", "1"]
    con.execute(f"CREATE TABLE t (s VARCHAR COLLATE {collation})")
    con.execute("INSERT INTO t SELECT unnest($1)", [spellings])
    fit(con, "m", "t")
    duckcube.install(con)
    for text in spellings[:5]:
        for function in ("approx_count", "own.approx_count") if text == "\u00e9" else ("approx_count",):
            ours = one(con, f"SELECT {function}('m', {{s: '{text}'}})")
            assert ours == one(con, f"SELECT count(*) FROM t WHERE s = '{text}'")
    counts = "SELECT count(*) FROM t GROUP BY s ORDER BY 1"
    assert rows(con, "SELECT count FROM approx_crosstab('m', ['s']) ORDER BY 1") == rows(con, counts)
    assert rows(con, f"FROM approx_query('{counts}', 'm', fallback := false)") == rows(con, counts)
    earlier = "SELECT approx_count('m', {s: {lt: 'f'}})"
    if collation.startswith("de"):
        assert "order" in refusal(con, earlier)
    else:
        assert one(con, earlier) == one(con, "SELECT count(*) FROM t WHERE s < 'f'")


NAMES = [
    "kind",
    "n",
    "part",
    "model",
    "row",
    "sum",
    "count",
    "source",
    "ranges",
    "job",
    "seen",
    "found",
    "typed",
    "cell",
    "name",
    "handle",
]
NAMES += ["select", 'a "b".c', "it's", "É", "é", "日本", "a b", "$1", "*", "a\\b", "{x}", "0", "x\ny"]


@pytest.mark.parametrize("arguments", ["", "outliers := 5, budget := '48KB', clusters := 2"])
def test_odd_column_names(con, arguments):
    create(con, "t", 100, {name: f"(i + {j}) % 3 * {j + 1}" for j, name in enumerate(NAMES)})
    con.execute(f"CREATE TABLE m AS FROM cube_fit('t', $1{arguments and ', '}{arguments})", [NAMES])
    assert_exact(con, "m", "t", random_conditions(con, "t", 80, depth=0))
    sums = one(
        con,
        "SELECT list(approx_sum('m', measure := x) ORDER BY j) FROM unnest($1) WITH ORDINALITY r(x, j)",
        [NAMES],
    )
    assert sums == close(list(one(con, "SELECT sum(COLUMNS(*)) FROM t")))
    for names in (NAMES[start : start + 5] for start in range(0, len(NAMES), 5)):
        found = con.sql("FROM approx_crosstab('m', $1, min_count := 0)", params=[names])
        assert found.columns[:-1] == names and sum(row[-1] for row in found.fetchall()) == pytest.approx(
            100, rel=0.5
        )
    assert one(con, "SELECT count(*) FROM (FROM cube_outliers('m') EXCEPT ALL FROM t)") == 0


def test_a_hundred_columns(con, tmp_path):
    create(con, "t", 500, {f"c{j}": f"(i * {j + 1} % 17)" + "::VARCHAR" * (j % 4 == 0) for j in range(100)})
    fit(con, "m", "t", "budget := '100KB', outliers := 5, clusters := 4")
    assert parquet_bytes(con, "m", tmp_path) <= 100_000
    everything = " AND ".join(f"c{j} <> '3'" for j in range(100))
    assert_bounded(con, "m", "t", [everything, *random_conditions(con, "t", 20)], "c99")


@pytest.mark.parametrize(
    "value",
    [
        "[1]",
        "{a: 1}",
        "INTERVAL 1 DAY",
        "'a'::BLOB",
        "'1'::BIT",
        "'12:00:00+01'::TIMETZ",
        "'{}'::JSON",
        "MAP {1: 2}",
        "1::BIGNUM",
    ],
)
def test_other_types_are_refused_with_a_cast_that_works(con, value):
    con.execute(f"CREATE TABLE t AS SELECT 1 AS fine, {value} AS odd")
    message = refusal(con, "FROM cube_fit('t')")
    assert "'odd'" in message
    con.execute(
        f"CREATE VIEW v AS SELECT {message.partition('or fit ')[2].removesuffix(' instead.')} AS x FROM t"
    )
    assert (
        one(con, "SELECT sum(n) FROM cube_fit('v')")
        == one(con, "SELECT sum(n) FROM cube_fit('t', ['fine'])")
        == 1
    )
