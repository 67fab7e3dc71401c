"""approx_crosstab against GROUP BY, and against the scalar functions."""

import pytest
from referee import (
    FIELDS,
    ask,
    close,
    create,
    fit,
    holds,
    normal,
    one,
    random_conditions,
    refusal,
    rows,
    uniform,
)

import duckcube

# The groups, and the same as SQL.
FORMS = [
    ("['region']", "region"),
    ("['size', 'paid', 'quantity']", "size, paid, quantity"),
    ("{price: true}", "price"),
    ("{Day: true, profit: true}", "day, profit"),
    ("{quantity: 5, region: true}", "quantity // 5 * 5, region"),
    ("{price: 2.5}", "(floor(price / 2.5) * 2.5)::DECIMAL(9, 2)"),
    ("{profit: 7.5}", "floor(profit / 7.5) * 7.5"),
    ("{day: 7}", "DATE '1970-01-01' + (day - DATE '1970-01-01')::INTEGER // 7 * 7"),
    ("{sold: INTERVAL 6 HOURS}", "to_timestamp(epoch(sold) // 1 - epoch(sold) % 21600)"),
    *(
        (f"{{day: '{unit}'}}", f"date_trunc('{unit}', day)::DATE")
        for unit in ("hour", "day", "week", "month", "quarter", "year")
    ),
    *(
        (f"{{{column}: INTERVAL '{width}'}}", f"time_bucket(INTERVAL '{width}', {column})")
        for column, widths in (
            ("day", ["1 week", "14 days", "3 months", "1 year"]),
            ("sold", ["168 hours", "3 weeks", "5 months"]),
        )
        for width in widths
    ),
    ("{day: INTERVAL 10 DAYS}", "DATE '1970-01-01' + (day - DATE '1970-01-01')::INTEGER // 10 * 10"),
    ("{sold: 'Month', paid: true}", "date_trunc('month', sold), paid"),
]
FIGURES = "count(*), sum(price)::DOUBLE, avg(price), sum(profit), avg(profit)"


@pytest.mark.parametrize(("groups", "grouped"), FORMS)
def test_a_small_table_is_exact(shop, groups, grouped):
    for condition in random_conditions(shop, "few", 4, seed=len(groups)):
        ours = shop.sql(
            f"FROM approx_crosstab('whole', {groups}, $1, ['price', 'profit']) ORDER BY ALL",
            params=[condition],
        )
        truth = shop.sql(f"SELECT {grouped}, {FIGURES} FROM few WHERE {condition} GROUP BY ALL ORDER BY ALL")
        assert ours.fetchall() == close(truth.fetchall())
        assert ours.types[:-5] == truth.types[:-5]
    assert ours.columns[-5:] == ["count", "sum_price", "avg_price", "sum_profit", "avg_profit"]


@pytest.mark.parametrize(
    ("column", "edges", "names"),
    [
        ("quantity", "[2, 4.5, 4.7, 9]", ["2", "5", "9"]),
        ("profit", "['-inf'::DOUBLE, 0, 0, 10]", ["'-inf'::DOUBLE", "0", "10"]),
        (
            "day",
            "['2023-02-01', '2023-03-15', '2030-01-01']",
            ["DATE '2023-02-01'", "DATE '2023-03-15'", "DATE '2030-01-01'"],
        ),
    ],
)
def test_rows_outside_the_edges_are_left_out_and_null_is_a_group(shop, column, edges, names):
    a, b, c = names
    truth = f"""SELECT CASE WHEN {column} >= {b} THEN {b} WHEN {column} >= {a} THEN {a} END, count(*) FROM few
        WHERE {column} IS NULL OR ({column} >= {a} AND {column} < {c}) GROUP BY 1 ORDER BY 1"""
    assert rows(shop, f"FROM approx_crosstab('whole', {{{column}: {edges}}}) ORDER BY 1") == rows(shop, truth)


@pytest.mark.parametrize(
    "zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu", "America/Havana"]
)
def test_calendar_units_follow_daylight_saving(con, zone):
    changes = (
        "['2017-03-11', '2017-11-04', '2017-04-01', '2017-09-30', '2017-11-05', '2017-03-12', '1969-12-31']"
    )
    moment = f"{changes}[1 + i % 7]::TIMESTAMPTZ + to_minutes(i // 7 * 19)"
    create(
        con,
        "t",
        900,
        {
            "at": f"CASE i WHEN 0 THEN 'infinity' WHEN 1 THEN NULL ELSE {moment} END",
            "plain": '"at"::TIMESTAMP',
        },
    )
    fit(con, "m", "t")
    con.execute(f"SET TimeZone = '{zone}'")
    for column, sql_type in (('"at"', "TIMESTAMPTZ"), ("plain", "TIMESTAMP")):
        for unit in ("minute", "hour", "day", "week", "month"):
            truth = f"SELECT date_trunc('{unit}', {column})::{sql_type}, count(*) FROM t GROUP BY 1"
            ours = f"FROM approx_crosstab('m', {{{column}: '{unit}'}})"
            differing = f"({truth} EXCEPT {ours}) UNION ALL ({ours} EXCEPT {truth})"
            assert rows(con, f"SELECT COLUMNS(*)::VARCHAR FROM ({differing})") == [], (column, unit)


@pytest.mark.parametrize(
    ("value", "width", "bucket"),
    [
        ("(i - 20) / 10", "0.1", "x"),
        ("((i - 20) / 10)::FLOAT", "0.1", "x"),
        ("(i * 6 - 128)::TINYINT", "100", "greatest(floor(x / 100) * 100, -128)::TINYINT"),
        ("['nan', 'inf', '-inf', '1e308', '-1e308', '3'][1 + i % 6]::DOUBLE", "2", "if(x = 3, 2, x)"),
        (
            "['1.7e308', '-1.7e308', '3'][1 + i % 3]::DOUBLE",
            "1e308",
            "if(x < 0, -1.7976931348623157e308, floor(x / 1e308) * 1e308)",
        ),
        (
            "['3e38', '-3e38', '3'][1 + i % 3]::FLOAT",
            "2e38",
            "if(x < 0, -3.4028235e38, floor(x / 2e38) * 2e38)::FLOAT",
        ),
        ("9223372036854775807 - i", "10", "x // 10 * 10"),
        ("(1::HUGEINT << 100) + i", "10", "x // 10 * 10"),
        ("TIME '00:00' + to_minutes(i * 35)", "'hour'", "make_time(hour(x), 0, 0)"),
        (
            "make_timestamp_ns(1700000000123456789 + i * 20000000000)",
            "'minute'",
            "date_trunc('minute', x)::TIMESTAMP_NS",
        ),
        ("(TIMESTAMP '1969-12-31' + to_hours(i))::TIMESTAMP_S", "'day'", "x::DATE::TIMESTAMP_S"),
        ("NULL::DATE", "'month'", "x"),
        ("NULL::DOUBLE", "3", "x"),
    ],
)
def test_buckets_of_awkward_values(con, value, width, bucket):
    create(con, "t", 40, {"x": value})
    fit(con, "m", "t")
    as_text = "SELECT x::VARCHAR, count::DOUBLE FROM ({}) ORDER BY x"
    truth = rows(con, as_text.format(f"SELECT {bucket} AS x, count(*) AS count FROM t GROUP BY 1"))
    assert rows(con, as_text.format(f"FROM approx_crosstab('m', {{x: {width}}})")) == truth


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        ("density", "true"),
        ("density", "profit > -4 AND region <> 'east'"),
        ("gaussian", "profit > -4 AND size = 'small'"),
        ("tilted", "region <> 'east'"),
        ("density", "price < 5 OR NOT paid"),
    ],
)
def test_each_cell_is_the_scalar_answer_and_they_add_up(shop, model, condition):
    call = "FROM approx_crosstab($1, {size: true, profit: 40}, $2, ['profit', 'price'], $3, 0)"
    cells, bounded = (rows(shop, call, [model, condition, flag]) for flag in (False, True))
    conditions = [
        f"({condition}) AND size = '{size}' AND "
        + ("profit IS NULL" if low is None else f"profit >= {low} AND profit < {low + 40}")
        for size, low, *_ in cells
    ]
    asked = [("count",), ("sum", "profit"), ("avg", "profit"), ("sum", "price"), ("avg", "price")]
    for place, (function, *measure) in enumerate(asked, start=2):
        assert [cell[place] for cell in cells] == close(
            ask(shop, function, model, conditions, *measure), 1e-6
        )
        scalars = ask(shop, f"{function}_bounds", model, conditions, *measure)
        # Intervals and bounds depend on which disjoint boxes an OR is split into.
        for field in FIELDS[:1] if " OR " in condition else FIELDS:
            assert [cell[place][field] for cell in bounded] == close([s[field] for s in scalars], 1e-6)
    assert sum(cell[2] for cell in cells) == pytest.approx(
        ask(shop, "count", model, [condition])[0], rel=1e-3
    )


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts"])
def test_no_real_group_is_left_out_at_min_count_0_and_its_bounds_hold(shop, model):
    found = rows(
        shop,
        f"""
        SELECT count, sum_profit, n, total FROM (
            SELECT region, quantity, count(*) AS n, sum(profit) AS total
            FROM sales WHERE price > 9 GROUP BY ALL
        ) truth
        LEFT JOIN approx_crosstab('{model}', ['region', 'quantity'], 'price > 9', ['profit'], true, 0) ours
        ON (truth.region, truth.quantity) IS NOT DISTINCT FROM (ours.region, ours.quantity)
    """,
    )
    assert len(found) > 100
    for count, total, true_count, true_total in found:
        assert holds(count, true_count) and holds(total, true_total, 1e-9)


def test_min_count_leaves_small_groups_out(shop):
    truth = rows(shop, "SELECT quantity, count(*) FROM few GROUP BY 1 HAVING count(*) >= 12 ORDER BY 1")
    assert rows(shop, "FROM approx_crosstab('whole', ['quantity'], min_count := 12) ORDER BY 1") == truth
    for model in ("cube", "whole"):
        for ranges in ("{quantity: 99}", "'false'"):
            assert (
                rows(shop, f"FROM approx_crosstab('{model}', ['size'], {ranges}, ['price'], true, 0)") == []
            )


def test_two_crosstabs_can_be_joined(shop):
    joined = "approx_crosstab('cube', ['size']) a JOIN approx_crosstab('whole', ['size']) b USING (size)"
    assert one(shop, f"SELECT sum(a.count), sum(b.count) FROM {joined}") == (4_000, 300)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *((groups, "at least one column") for groups in ("[]", "NULL", "3")),
        ("['nope']", "not in the model"),
        ("['']", "groups cannot"),
        ("['size'], measures := ['a' || chr(0)]", "measures cannot"),
        ("['size', 'SIZE']", "twice"),
        ("['size', 'size']", "twice"),
        ("['profit']", "which values of 'profit' occur"),
        ("{region: 5}", "holds labels"),
        *(
            (f"{{price: {how}}}", "cannot be grouped by")
            for how in ("0", "-1", "false", "NULL", "'month'", "[1]", "{a: 1}", "NULL::INTEGER[]")
        ),
        ("{price: MAP {1: 2, 3: 4}}", "cannot be grouped by"),
        ("{day: 'fortnight'}", "cannot be grouped by"),
        ("{day: 'infinity'::DATE}", "cannot be read"),
        ("{sold: INTERVAL '-1 month'}", "cannot be grouped by"),
        ("{quantity: 0.5}", "whole multiple"),
        ("{price: [5, 1]}", "out of order"),
        ("{price: [1, NULL]}", "is NULL"),
        ("['size'], {nope: 1}", "not in the model"),
        ("['size'], measures := ['region']", "must be a number"),
        ("['size'], measures := [1]", "measures cannot"),
        ("['size'], bounds := 'yes'", "true or false"),
        ("['size'], min_count := NULL", "min_count cannot"),
    ],
)
def test_bad_arguments_are_refused(shop, arguments, cause):
    assert cause in refusal(shop, f"FROM approx_crosstab('cube', {arguments})")


@pytest.mark.parametrize("sql_type", ["TIMESTAMPTZ", "TIMESTAMP", "TIMESTAMP_NS"])
def test_weeks_and_months_follow_time_bucket_in_any_zone_and_century(con, sql_type):
    con.execute("SET TimeZone = 'America/New_York'")
    create(con, "t", 600, {"moment": f"(TIMESTAMP '1968-06-01' + to_hours(i * 523))::{sql_type}"})
    fit(con, "m", "t")
    for width in ("1 week", "2 weeks", "1 month", "3 months", "2 years"):
        ours = f"SELECT epoch(moment), count FROM approx_crosstab('m', {{moment: INTERVAL '{width}'}})"
        truth = (
            f"SELECT epoch(time_bucket(INTERVAL '{width}', moment)), count(*) FROM t GROUP BY 1 ORDER BY 1"
        )
        assert rows(con, ours) == rows(con, truth), width
    assert "months with days" in refusal(con, "FROM approx_crosstab('m', {moment: INTERVAL '1 month 1 day'})")


def test_a_lateral_join_gives_a_cross_tab_for_each_of_its_rows(shop):
    truth = """SELECT least, region, count(*) FROM range(0, 30, 5) t(least) JOIN few ON quantity >= least
        GROUP BY ALL HAVING count(*) >= least ORDER BY ALL"""
    for ranges in ("{quantity: {gte: least}}", "'quantity >= ' || least"):
        asked = f"approx_crosstab('whole', ['region'], {ranges}, min_count := greatest(least, 1))"
        assert rows(shop, f"FROM range(0, 30, 5) t(least), {asked} ORDER BY ALL") == rows(shop, truth)


def test_a_group_named_as_a_figure_keeps_its_name(con):
    create(con, "t", 10, {"count": "i % 2", "x": "i"})
    fit(con, "m", "t")
    found = con.sql("FROM approx_crosstab('m', ['count'])")
    assert found.columns == ["count", "count_1"] and found.fetchall() == [(0, 5), (1, 5)]
    assert duckcube.load("m", con).crosstab(["count"]).to_pydict() == {"count": [0, 1], "count_1": [5, 5]}


LATTICES = {
    "tens": ("(i * 7919 % 2000 * 10)::INTEGER", "12345"),
    "whole doubles": ("(i * 7919 % 2000)::DOUBLE", "1234.5"),
    "minutes": ("TIMESTAMP '2024-01-01' + to_minutes(i * 7919 % 2000)", "TIMESTAMP '2024-01-01 20:34:05'"),
}


@pytest.mark.parametrize(("usual", "stray"), LATTICES.values(), ids=LATTICES)
def test_a_value_off_the_lattice_is_never_counted_with_its_neighbour(con, usual, stray):
    arguments = "budget := '8KB', outliers := 0, clusters := 2"
    create(con, "even", 6_000, {"x": usual})
    con.execute(f"CREATE TABLE few AS SELECT {stray}::{one(con, 'SELECT typeof(x) FROM even LIMIT 1')} AS x")
    con.execute("INSERT INTO few FROM even LIMIT 30; CREATE TABLE uneven AS FROM even UNION ALL FROM few")
    for method in ("gaussian", "histogram"):
        fit(con, "m", "even", f"{arguments}, method := '{method}'")
        found = one(con, "SELECT count(*), sum(count) FROM approx_crosstab('m', ['x'], min_count := 0)")
        assert found == (2_000, close(6_000.0))
    fit(con, "fitted", "uneven", arguments)
    con.execute("CREATE TABLE updated AS FROM cube_update('m', 'few')")
    con.execute("CREATE TABLE again AS FROM cube_update('fitted', 'even')")
    for model in ("fitted", "updated", "again"):
        assert "Group it by a width" in refusal(con, f"FROM approx_crosstab('{model}', ['x'])")
    # Kept whole, in a part of its own, it is a group of its own.
    con.execute("INSERT INTO m FROM cube_fit('few')")
    assert one(con, f"SELECT count FROM approx_crosstab('m', ['x']) WHERE x = {stray}") == 1


@pytest.mark.parametrize("id_sql", ["3 * (i % 1500) + i % 1500 % 2", "(i % 1500) ** 2 // 100 + i % 1500"])
def test_no_id_is_invented_between_the_real_ones(con, id_sql):
    create(con, "t", 30_000, {"id": f"({id_sql})::INTEGER", "x": uniform("x")})
    fit(con, "m", "t", "budget := '24KB'")
    message = refusal(con, "FROM approx_crosstab('m', ['id'])")
    assert one(con, "SELECT sum(count) FROM approx_crosstab('m', {id: 100})") == close(30_000.0)
    fit(con, "m", "t", f"budget := '24KB', {message.partition('fit with ')[2].rstrip('.')}")
    truth = rows(con, "SELECT id, count(*) FROM t GROUP BY 1 ORDER BY 1")
    assert rows(con, "FROM approx_crosstab('m', ['id']) ORDER BY 1") == truth


def test_ids_without_gaps_are_listed_until_an_update_may_have_left_some(con):
    create(con, "t", 30_000, {"id": "i % 1500", "x": uniform("x")})
    create(con, "late", 3_000, {"id": "2000 + i % 1000 * 7", "x": uniform("x")})
    fit(con, "m", "t", "budget := '12KB'")
    assert rows(con, "SELECT id FROM approx_crosstab('m', ['id']) ORDER BY 1") == rows(
        con, "FROM range(1500)"
    )
    con.execute("CREATE TABLE updated AS FROM cube_update('m', 'late')")
    assert "which values of 'id' occur" in refusal(con, "FROM approx_crosstab('updated', ['id'])")


def test_small_parts_invent_no_group_of_columns_that_fix_each_other(con):
    columns = {
        "day": f"DATE '2024-01-01' + floor(90 * {uniform('day')})::INTEGER",
        "stop": f"floor(80 * {uniform('stop')} ** 2)::INTEGER",
        "line": f"'line ' || (stop * 7 + ({uniform('line')} < 0.3)::INTEGER) % 12",
        "miles": "stop * 37 % 80 * 10",
        "wait": f"exp({normal('wait')})",
    }
    create(con, "t", 30_000, columns)
    fit(con, "m", "t", "budget := '20KB', categorical := ['stop'], part_by := 'month(day)'")
    for groups, condition in (("stop, line", "day < '2024-03-10'"), ("stop", "miles BETWEEN 200 AND 500")):
        found = set(
            rows(con, f"SELECT {groups} FROM approx_crosstab('m', {groups.split(', ')}, $1)", [condition])
        )
        assert found == set(rows(con, f"SELECT DISTINCT {groups} FROM t WHERE {condition}"))
