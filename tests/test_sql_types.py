"""Every column type with its extreme values, under any session settings."""

import pytest
from knobs import brief_calibration
from referee import (
    ask,
    assert_bounded,
    assert_exact,
    close,
    connect,
    create,
    fit,
    holds,
    normal,
    one,
    parquet_bytes,
    pick,
    random_conditions,
    refusal,
    rounding,
    rows,
    sometimes_null,
    sql_name,
    uniform,
)
from typed_values import VALUES, is_number

import duckcube

U, Z = uniform("u"), normal("z")
CROWDED = {
    "near 2^63": f"(9223372036854775807 - floor({U} * 5000)::BIGINT)",
    "all 64 bits": f"(({U} - 0.5) * 1.8e19)::BIGINT",
    "past 2^63": f"({U} * 1.8e19)::UBIGINT",
    "near 2^126": f"(1::HUGEINT << 126) + floor({U} * 5000)::HUGEINT",
    "all 128 bits": f"(({U} - 0.5) * 3e38)::HUGEINT",
    "38 digits": f"({Z} * 1e26)::DECIMAL(38, 10)",
    "offset float": f"(1e7 + {Z} * 50)::FLOAT",
    "offset double": f"1e15 + {Z}",
    "tiny": f"{Z} * 1e-300",
    "subnormal": f"{Z} * 1e-320",
    "huge": f"{Z} * 1e300",
    "squares overflow": f"{Z} * 5e153",
    "every size": f"sign({Z}) * 10 ** ({U} * 600 - 300)",
    "rare specials": f"CASE i WHEN 5 THEN 'nan'::DOUBLE WHEN 9 THEN '-inf'::DOUBLE ELSE {Z} END",
    "infinities": f"CASE WHEN {U} < 0.1 THEN 'inf'::DOUBLE WHEN {U} > 0.95 THEN '-inf'::DOUBLE ELSE {Z} END",
    "only nan": "'nan'::DOUBLE",
    "constant": "0.1::DOUBLE",
    "nothing": "NULL::INTEGER",
    "no label": "NULL::VARCHAR",
    "nanoseconds": f"make_timestamp_ns(1700000000000000000 + floor({U} * 5000)::BIGINT)",
    "open dates": f"if(i % 5 = 0, 'infinity'::DATE, DATE '0001-01-01' + floor({U} * 2e6)::INTEGER)",
    "clock": f"TIME '00:00' + to_microseconds(floor({U} * 864e8)::BIGINT)",
}
TABLES = {
    "typed": {
        name: sometimes_null(j, f"{pick(j, values)}::{name}")
        for j, (name, values) in enumerate(VALUES.items())
    },
    "crowded": {name: sometimes_null(j, sql) for j, (name, sql) in enumerate(CROWDED.items())},
}
METHODS = {
    "whole": "budget := '1MB'",
    "histogram": "budget := '64KB', outliers := 30, clusters := 12",
    "gaussian": "budget := '64KB', outliers := 30, method := 'gaussian', clusters := 3",
}
each_model = pytest.mark.parametrize(("table", "method"), [(t, m) for t in TABLES for m in METHODS])


@pytest.fixture(scope="module")
def odd():
    with connect() as con, brief_calibration():
        con.execute("SET TimeZone = 'America/New_York'")
        for table, columns in TABLES.items():
            create(con, table, 600, columns)
            for method, arguments in METHODS.items():
                fit(con, f"{table}_{method}", table, arguments)
        yield con


def measures(con, table):
    return [name for name, sql_type, *_ in rows(con, f"DESCRIBE {table}") if is_number(sql_type)]


@each_model
def test_counts(odd, table, method):
    conditions = random_conditions(odd, table, 100, depth=0) + random_conditions(odd, table, 20)
    _, answers = assert_bounded(odd, f"{table}_{method}", table, conditions)
    assert (method == "whole") == all(answer["at_least"] == answer["at_most"] for answer in answers)


@each_model
def test_sums_and_averages(odd, table, method):
    others = random_conditions(odd, table, 6, depth=1)
    for measure in measures(odd, table):
        conditions = random_conditions(odd, table, 14, [measure], depth=1) + others
        _, answers = assert_bounded(odd, f"{table}_{method}", table, conditions, measure)
        lost = (
            0 if measure in ("FLOAT", "DOUBLE") else rounding(odd, table, measure)
        )  # which bounds allow for
        for answer in answers if method == "whole" else answers[:1]:
            assert answer["at_least"] == close(answer["at_most"], 5e-324 + lost), measure


def test_huge_values_do_not_swamp_the_bounds_of_small_ones(con):
    create(con, "t", 300, {"x": "['-inf', '-1e30', '-2.5', '1', '1e30'][1 + i % 5]::DOUBLE", "y": "i % 7"})
    fit(con, "m", "t", "outliers := 0, clusters := 2")
    for condition, value in (("x = -2.5", -2.5), ("x = 1", 1.0)):
        alone, joint = ask(con, "sum_bounds", "m", [condition, f"{condition} AND y < 3"], "x")
        assert set(alone.values()) == {60 * value}
        assert holds(joint, one(con, f"SELECT sum(x) FROM t WHERE {condition} AND y < 3"))


@each_model
def test_percentiles_ascend_between_the_exact_extremes(odd, table, method):
    names = measures(odd, table)
    asked = f"""
        SELECT list(approx_percentile('{table}_{method}', NULL, measure, f) ORDER BY f) AS found
        FROM unnest($1) WITH ORDINALITY a(measure, place), unnest([0, 0.3, 0.6, 1]) b(f)
        GROUP BY place ORDER BY place
    """
    extremes = one(odd, f"SELECT [min(COLUMNS({names})), max(COLUMNS({names}))]::DOUBLE[] FROM {table}")
    found = rows(odd, f"SELECT [found[1], found[4]], found = list_sort(found) FROM ({asked})", [names])
    assert found == close([(ends, True) for ends in extremes])


@each_model
def test_a_model_describes_its_columns(odd, table, method):
    tests = []
    for name, sql_type, *ends, nulls, labels, _ in rows(odd, f"FROM cube_columns('{table}_{method}')"):
        x = sql_name(name)
        least, greatest = (f"'{end}'::{sql_type}" if end else "NULL" for end in ends)
        tests.append(f"count(*) - count({x}) = {nulls}")
        if labels is None:
            tests += [f"min({x}) IS NOT DISTINCT FROM {least}", f"max({x}) IS NOT DISTINCT FROM {greatest}"]
        else:
            tests.append(f"count(DISTINCT {x}) = {labels}")
    passed = one(odd, f"SELECT {', '.join(tests)} FROM {table}")
    assert [test for test, true in zip(tests, passed, strict=True) if not true] == []
    broken = f"FROM cube_clusters('{table}_{method}') WHERE isnan(mean) OR isnan(stddev)"
    assert rows(odd, broken) == []


@each_model
def test_outliers_are_real_rows_in_their_own_types(odd, table, method):
    kept = f"cube_outliers('{table}_{method}')"
    assert one(odd, f"SELECT count(*) FROM {kept}") == (600 if method == "whole" else 30)
    assert one(odd, f"SELECT count(*) FROM (FROM {kept} EXCEPT ALL FROM {table})") == 0
    assert rows(odd, f"DESCRIBE FROM {kept}") == rows(odd, f"DESCRIBE {table}")


@each_model
def test_parquet_changes_no_answer(odd, table, method, tmp_path):
    model, conditions = f"{table}_{method}", random_conditions(odd, table, 12)
    assert parquet_bytes(odd, model, tmp_path) <= one(odd, f"SELECT budget FROM cube_info('{model}')")
    assert ask(odd, "count", str(tmp_path / "measured.parquet"), conditions) == ask(
        odd, "count", model, conditions
    )


@pytest.mark.parametrize("method", ["whole", "histogram"])
def test_every_type_names_its_groups_exactly(odd, method):
    for name in VALUES:
        truth = f"SELECT {sql_name(name)}, count(*)::DOUBLE FROM typed GROUP BY 1"
        ours = f"FROM approx_crosstab('typed_{method}', $1)"
        assert one(odd, f"SELECT count(*) FROM ({truth} EXCEPT {ours})", [[name]]) == 0, name


def test_no_group_is_misnamed_where_parquet_has_made_doubles_of_its_type(con, tmp_path):
    create(con, "t", 6, {"small": "i::HUGEINT << 60", "id": "(1::HUGEINT << 70) + i % 3"})
    fit(con, "m", "t")
    parquet_bytes(con, "m", tmp_path)
    path = tmp_path / "measured.parquet"
    assert rows(con, f"FROM approx_crosstab('{path}', ['small'])") == [(i << 60, 1) for i in range(6)]
    assert "duckcube.load" in refusal(con, f"FROM approx_crosstab('{path}', ['id'])")
    assert duckcube.load(path).crosstab(["id"])["id"].to_pylist() == [(1 << 70) + i for i in range(3)]


@pytest.mark.parametrize("table", TABLES)
def test_check_sees_no_change_in_an_unchanged_source(odd, table):
    assert rows(odd, f"SELECT DISTINCT source_changed FROM cube_check('{table}_histogram', '{table}')") == [
        (False,)
    ]


@pytest.mark.parametrize(
    "setting",
    [
        "arrow_lossless_conversion = true",
        "arrow_large_buffer_size = true",
        "arrow_output_version = '1.4'; SET produce_arrow_string_view = true",
        "arrow_output_version = '1.5'; SET arrow_output_list_view = true",
        "preserve_insertion_order = false; SET default_order = 'DESC'; SET integer_division = true",
    ],
)
def test_session_settings_change_no_answer(setting):
    con = connect()  # some of these are global
    names = ["BOOLEAN", "UUID", "HUGEINT", "VARCHAR", "DECIMAL(4,2)", next(n for n in VALUES if "ENUM" in n)]
    create(
        con, "t", 60, {letter: TABLES["typed"][name] for letter, name in zip("buhvde", names, strict=True)}
    )
    conditions = random_conditions(con, "t", 30)
    con.execute(f"SET {setting}")
    model = f"m{len(setting)}"  # one that is not in the cache
    fit(con, model, "t")
    assert_exact(con, model, "t", conditions, "d")
    assert one(con, f"SELECT count(*) FROM (FROM t EXCEPT ALL FROM cube_outliers('{model}'))") == 0
    call = f"approx_count('{model}', {{b: b, u: u, e: e, v: {{'in': [v]}}}})"
    complete = "FROM t WHERE COLUMNS('^[buev]$') IS NOT NULL GROUP BY b, u, e, v"
    assert rows(con, f"SELECT DISTINCT count(*) = {call} {complete}") == [(True,)]
    truth = rows(con, "SELECT b, e, count(*) FROM t GROUP BY ALL ORDER BY ALL")
    assert rows(con, f"FROM approx_crosstab('{model}', {{b: true, e: true}}) ORDER BY ALL") == truth
