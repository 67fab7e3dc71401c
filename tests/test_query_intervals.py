"""approx_query's error limit, its fallback and its bounds, and cube_explain."""

import re

import knobs
import numpy as np
import pytest
from generated_queries import ANY_ERROR, approx, assert_same, explain, result
from referee import close, create, fit, normal, one, refusal, rows, uniform

import duckcube

BOUNDS = f"bounds := true, {ANY_ERROR}"
ESTIMATED = (
    "SELECT size, count(*) AS n, sum(price), avg(weight) AS mean FROM orders WHERE weight > 17 GROUP BY 1"
)


def allowed(con, query, model="small"):
    ((_, error, _),) = explain(con, query, model, ANY_ERROR)
    return error


def figures(con, query, model="small"):
    """Each row's, with their bounds, but for its first column."""
    return np.array([row[1:] for row in rows(con, approx(query, model, BOUNDS))], dtype=float)


@pytest.fixture(scope="module")
def trips_file(tmp_path_factory):
    """`orders`, whose fares have a long, thin tail, and most of whose drivers are too rare to list."""
    path = tmp_path_factory.mktemp("trips") / "trips.duckdb"
    with duckcube.connect(str(path)) as con:
        fare = f"if(i = 7, 2109, round(exp(2.5 + 0.8 * {normal('fare')}), 2))"
        columns = {
            "zone": f"'zone ' || floor(40 * {uniform('zone')} ** 2)",
            "fare": fare,
            "miles": f"fare / 4 * {uniform('m')}",
        }
        create(con, "orders", 30_000, columns | {"driver": "'driver ' || if(i % 3 = 0, i % 5, 5 + i % 3001)"})
        fit(con, "m", "orders", "budget := '16KB', outliers := 0")
    return path


@pytest.fixture
def trips(con, trips_file):
    return con.execute(
        f"ATTACH IF NOT EXISTS '{trips_file}' AS trips (READ_ONLY); COPY FROM DATABASE trips TO own"
    )


@pytest.mark.parametrize(
    "query",
    [
        "SELECT floor(fare / 10), avg(fare) AS v FROM orders GROUP BY 1 ORDER BY v DESC LIMIT 10",
        "SELECT floor(fare / 10) FROM orders WHERE fare > 200 GROUP BY 1",
        "SELECT zone, max(fare) FROM orders WHERE miles > 1 GROUP BY 1",
        "SELECT zone, stddev(fare) FROM orders GROUP BY 1",
        "SELECT zone, avg(fare) FILTER (miles > 0.1) - avg(fare) FROM orders GROUP BY 1",
        "SELECT count(*) FROM orders WHERE driver = 'nobody'",
        "SELECT driver, count(*) FROM orders WHERE driver = 'nobody' GROUP BY 1",
        "SELECT zone, sum(fare) FROM orders WHERE fare > 2000 AND miles > 1 GROUP BY 1",
    ],
)
def test_by_default_what_would_mislead_comes_from_the_table_or_is_refused(trips, query):
    call = f"($${query}$$, 'm')"
    assert_same(trips, query, f"FROM approx_query{call}")
    assert one(trips, f"SELECT answered, reason LIKE '%run on the table.' FROM cube_explain{call}") == (
        "not",
        True,
    )
    trips.execute("DROP TABLE orders")
    assert one(trips, f"SELECT reason FROM cube_explain{call}") in refusal(trips, f"FROM approx_query{call}")


def test_a_query_may_call_the_table_by_its_models_name(trips):
    assert one(trips, "FROM approx_query('SELECT count(fare) FROM m', 'm')") == 30_000


def test_one_rows_value_is_not_the_extreme_of_many_groups(trips):
    query = "SELECT zone, max(fare) FROM orders WHERE miles > 1 GROUP BY 1"
    assert sum(most == 2109 for _, most in rows(trips, approx(query, "m", ANY_ERROR))) <= 1


@pytest.mark.in_process
def test_python_has_the_same_defaults(trips):
    query = "SELECT zone, max(fare) FROM orders WHERE miles > 1 GROUP BY 1 ORDER BY 1"
    assert duckcube.query(trips, query, "m").fetchall() == rows(trips, query)
    with pytest.raises(duckcube.CubeError, match=r"over max_error := 0\.05"):
        duckcube.load("m", trips).query(query)
    assert len(duckcube.load("m", trips).query(query, max_error=None)) == 40


def test_bounds_follow_the_querys_own_columns_in_their_types(orders):
    query = (
        ""
        "SELECT count(*) AS n, size, 2 * sum(price), max(sold_at), "
        "quantile_disc(quantity, [0.1, 0.9]) FROM orders "
        "GROUP BY 2 ORDER BY n"
    )
    columns, exact = result(orders, query)
    ends = [(name + end, own) for name, own in (columns[0], *columns[2:]) for end in ("_low", "_high")]
    wanted = [(*row, *(own for own in (row[0], *row[2:]) for _ in range(2))) for row in exact]
    assert result(orders, approx(query, "whole", "bounds := true")) == (columns + ends, wanted)
    for own in (query, query.replace("FROM orders", "FROM orders WHERE random() < 2")):
        call = approx(own, "small", "bounds := true, fallback := true, max_error := 0")
        assert result(orders, call) == (columns + ends, wanted)


@pytest.mark.parametrize(
    "query",
    [
        ESTIMATED,
        "SELECT region, count(*), sum(price * rate), avg(weight) FROM orders JOIN regions USING (country) "
        "WHERE price > 1 GROUP BY ROLLUP (1)",
        "SELECT country, count(price), sum(3 - weight) FILTER (price > 2), avg((weight > 17)::INT) "
        "FROM orders GROUP BY 1",
        "SELECT country, min(weight), max(-2 * weight), stddev(price) FROM orders WHERE price > 1 GROUP BY 1",
        "SELECT quantity, median(price), quantile_cont(-weight, 0.9), var_pop(weight) FROM orders GROUP BY 1",
        "SELECT region, median(weight), max(weight), stddev(weight) FROM orders JOIN regions USING (country) "
        "WHERE price > 1 GROUP BY ROLLUP (1)",
    ],
)
def test_intervals_surround_the_estimate_and_mostly_the_truth(orders, query):
    truth, found = (
        np.array([row[1:] for row in rows(orders, f"FROM ({sql}) ORDER BY 1, 3")], dtype=float)
        for sql in (query, approx(query, "small", BOUNDS))
    )
    estimate, low, high = found[:, :3], found[:, 3::2], found[:, 4::2]
    assert (low <= estimate).all() and (estimate <= high).all() and (low < high)[:, 1:].any(axis=0).all()
    assert ((low <= truth) & (truth <= high)).mean() >= 0.9


@pytest.mark.parametrize("aggregate", ["min", "max", "median", "quantile_cont", "stddev"])
def test_intervals_of_extremes_quantiles_and_spreads_hold(trips, aggregate):
    held = []
    for key, measure, where in (
        ("zone", "fare", "miles > 1"),
        ("zone", "miles", "fare BETWEEN 5 AND 20"),
        ("floor(fare / 4)", "miles", "fare < 60"),
        ("floor(miles)", "fare", "miles < 12 AND zone = 'zone 0.0'"),
    ):
        figure = f"{aggregate}({measure}{', 0.95' * (aggregate == 'quantile_cont')})"
        query = f"SELECT {key}, {figure} FROM orders WHERE {where} GROUP BY 1"
        truth = dict(rows(trips, query))
        found = rows(trips, approx(query, "m", BOUNDS))
        held += [
            low <= truth[key] <= high for key, _, low, high in found if truth.get(key) and low is not None
        ]
    assert len(held) > 90 and np.mean(held) >= 0.9


def test_a_distinct_count_lies_between_the_sure_values_and_the_possible(orders):
    query = (
        "SELECT size, count(DISTINCT quantity) FROM orders WHERE weight > 27 AND price > 3 "
        "GROUP BY 1 ORDER BY 1"
    )
    (_, low, high), truth = figures(orders, query).T, [count for _, count in rows(orders, query)]
    assert (low <= truth).all() and (truth <= high).all() and (low < high).any()
    assert "over max_error" in refusal(orders, approx(query, "small"))


def test_bounds_of_a_union_of_a_fallback_and_of_what_is_above(orders):
    union = (
        "SELECT 'a', sum(price) AS s FROM orders WHERE weight > 17 "
        "UNION ALL SELECT 'b', sum(price * weight) FROM orders"
    )
    ours, theirs = rows(orders, approx(union, "small", f"{BOUNDS}, fallback := true"))
    assert ours[2] < ours[1] < ours[3] and theirs[1] == theirs[2] == theirs[3]
    assert rows(orders, approx("SELECT count(*) FROM regions", "small", BOUNDS)) == [(6, 6, 6)]
    counts = figures(orders, ESTIMATED)[:, [0, 3, 4]]
    assert figures(orders, f"SELECT 1, sum(n) FROM ({ESTIMATED})").tolist() == [counts.sum(axis=0).tolist()]
    assert np.isnan(figures(orders, f"SELECT 1, product(n) FROM ({ESTIMATED})")[0, 1:]).all()


def test_the_error_is_the_worst_columns_half_widths_over_its_figures(orders):
    found = figures(orders, ESTIMATED)
    errors = ((found[:, 4::2] - found[:, 3::2]) / 2).sum(axis=0) / found[:, :3].sum(axis=0)
    ((answered, error, _),) = explain(orders, ESTIMATED, "small", ANY_ERROR)
    assert (answered, error) == ("by estimate", close(errors.max()))

    loose, strict = (f"max_error := {error * factor}" for factor in (1.01, 0.99))
    estimates = result(orders, approx(ESTIMATED, "small", ANY_ERROR))
    assert_same(orders, ESTIMATED, approx(ESTIMATED, "small", f"{loose}, fallback := true"), estimates)
    assert f"error of {100 * error:.3g}% in column 'sum(price)'" in refusal(
        orders, approx(ESTIMATED, "small", strict)
    )
    assert explain(orders, ESTIMATED, "small", strict)[0][:2] == ("not", close(error))
    assert_same(orders, ESTIMATED, approx(ESTIMATED, "small", f"{strict}, fallback := true"))


def test_the_error_is_of_what_is_returned(orders):
    sums = "SELECT size, sum(price) AS s FROM orders WHERE weight > 17 GROUP BY 1"
    (first, *_), (second, *_), _ = found = figures(orders, f"{sums} ORDER BY s DESC")
    top = (found[0, 2] - found[0, 1]) / 2 / first
    for cut in (
        f"{sums} ORDER BY s DESC LIMIT 1",
        f"{sums} HAVING s > {(first + second) / 2}",
        f"{sums} QUALIFY rank() OVER (ORDER BY s DESC) = 1",
        f"SELECT 3 * s FROM ({sums}) WHERE size = 'small'",
    ):
        assert allowed(orders, cut) == close(top) != allowed(orders, sums)
    # A group that may have been kept or cut wrongly counts whole.
    for edge in (second - 1, second + 1):
        assert allowed(orders, f"{sums} HAVING s > {edge}") > second / (first + second)
    assert allowed(orders, f"SELECT s - {first - 1} FROM ({sums}) WHERE size = 'small'") == pytest.approx(
        top * first
    )
    assert explain(orders, f"SELECT size FROM ({sums}) WHERE size = 'none'::VARCHAR", "small") == [
        ("exactly", 0, None)
    ]


def test_a_top_list_is_doubtful_where_its_cut_is(orders):
    means = "SELECT quantity, avg(weight) AS mean FROM orders WHERE price > 1 GROUP BY 1"  # which are alike
    assert allowed(orders, means) < 0.05 < 0.5 < allowed(orders, f"{means} ORDER BY mean LIMIT 3")
    assert allowed(orders, f"{means} ORDER BY quantity LIMIT 3") < 0.05


@pytest.mark.parametrize(
    "above",
    [
        "SELECT sin(n) FROM ({})",
        "SELECT corr(n, mean) FROM ({})",
        "SELECT first(size) FROM ({} ORDER BY mean)",
        "SELECT n // 100, count(*) FROM ({}) GROUP BY 1",
        "SELECT n FROM ({}) INTERSECT SELECT 5",
        "SELECT region FROM regions WHERE rate IN (SELECT mean // 10 FROM ({}))",
        "SELECT region, (SELECT n FROM ({}) WHERE size = 'small' AND rate > 1) FROM regions",
        "SELECT count(*) FROM orders WHERE quantity < (SELECT min(mean) / 5 FROM ({}))",
        "SELECT * FROM ({}) PIVOT (first(n) FOR size IN ('small'))",
    ],
)
def test_what_has_no_interval_must_be_exact(orders, above):
    query = above.format(ESTIMATED)
    assert "max_error := NULL" in refusal(orders, approx(query, "small", "max_error := 100"))
    assert_same(orders, query, approx(query, "small", "fallback := NULL"))
    assert_same(orders, query, approx(query, "whole", "max_error := 0"))
    assert result(orders, approx(query, "small", ANY_ERROR))[0] == result(orders, query)[0]


def test_an_outer_join_needs_to_know_which_rows_match(orders):
    query = (
        "SELECT region FROM regions r LEFT JOIN (FROM orders WHERE weight > 29 AND price > 9) o "
        "USING (country) WHERE o.size IS NULL GROUP BY 1"
    )
    assert "is unknown" in refusal(orders, approx(query, "small"))
    assert_same(orders, query, approx(query, "small", "fallback := NULL"))


def test_an_exact_aggregation_needs_no_table_when_another_falls_back(orders):
    orders.execute("CREATE TABLE of_regions AS FROM cube_fit('regions')")
    query = "SELECT sum(price * weight), (SELECT sum(rate) FROM regions) FROM orders"
    wanted = result(orders, query)
    orders.execute("DROP TABLE regions")
    assert_same(
        orders, query, f"FROM approx_query('{query}', {{orders: 'small', regions: 'of_regions'}})", wanted
    )


@pytest.mark.in_process  # the shell prints a plan in its own way, not as rows
@pytest.mark.parametrize("join", ["", "JOIN regions USING (country)"])
def test_a_fallbacks_scan_has_the_querys_own_filters(orders, join):
    def filters(sql):
        plan = one(orders, f"EXPLAIN (FORMAT json) {sql}")[1]
        return [
            sorted(re.findall(r"\w+", own))
            for own in re.findall(r'"Filters": (".*"|\[[^]]*\])', plan)
            if "quantity" in own
        ]

    query = f"SELECT sum(price * weight) FROM orders {join} WHERE quantity = 1 AND sold_at > '2024-01-01'"
    assert filters(approx(query, "small", "fallback := NULL")) == filters(query) != []


@pytest.mark.parametrize(
    ("sql_type", "value"),
    [
        ("HUGEINT", "100000000000000000000000 + i"),
        ("BIGINT", "(4611686018427387904 + i) * (1 - 2 * (i % 2))"),
        ("DECIMAL(38, 10)", "(1234567 + i)::DECIMAL(38, 10) + 0.0000000001"),
        ("DECIMAL(18, 2)", "(10000000000000 + i)::DECIMAL(18, 2) + 0.01"),
    ],
)
def test_a_sum_is_called_exact_only_if_each_digit_is(con, sql_type, value):
    create(con, "orders", 1_000, {"g": "i % 3 = 0", "x": f"({value})::{sql_type}"})
    fit(con, "whole", "orders")
    fit(con, "covered", "orders", "outliers := 5, totals := ['g']")
    for figure in ("sum(x)", "sum(2 * x)", "max(x)", "quantile_disc(x, 0.5)"):
        query = f"SELECT g, {figure}::VARCHAR FROM orders GROUP BY ROLLUP (1)"
        if "BIGINT" not in sql_type or "2 *" not in figure:
            assert_same(con, query, approx(query, "whole", "max_error := 0"))
            assert_same(con, query, approx(query, "covered", "max_error := 0, fallback := true"))
    query = "SELECT g, sum(x) FROM orders GROUP BY 1 ORDER BY 1"
    assert explain(con, query, "covered", ANY_ERROR)[0][0] == "by estimate"
    for (_, truth), (_, _, low, high) in zip(
        rows(con, query), rows(con, approx(query, "covered", BOUNDS)), strict=True
    ):
        assert low <= truth <= high


def test_sums_of_ordinary_sizes_are_right_to_the_last_digit(con):
    cents = f"(floor(1e8 * {uniform('x')} ** 3) / 100 - 1000)::DECIMAL(12, 2)"
    create(
        con, "orders", 20_000, {"g": "i % 7 || ''", "x": cents, "n": f"floor(1e9 * {uniform('n')})::BIGINT"}
    )
    fit(con, "m", "orders", "outliers := 50, budget := '16KB', totals := ['g']")
    query = (
        "SELECT g, sum(x)::VARCHAR, sum(n)::VARCHAR, sum(3 * x - 0.001)::VARCHAR FROM orders "
        "GROUP BY ROLLUP (1)"
    )
    assert_same(con, query, approx(query, "m", "max_error := 0"))


def test_max_error_is_of_the_groups_that_a_join_leaves(orders):
    query = "SELECT sum(price) FROM orders WHERE weight > 17 AND country IN (SELECT {})"
    common, rare = (allowed(orders, query.format(own)) for own in ("'France'", "'Peru'"))
    assert 0 < common < rare


def test_only_exact_answers_pass_a_limit_of_0(orders):
    query = "SELECT median(quantity) FROM orders WHERE price > 2 AND weight > 17"
    assert explain(orders, query, "small") == [
        ("by estimate", 0, "The model does not have its exact figures.")
    ]
    assert "takes only exact ones" in refusal(orders, approx(query, "small", "max_error := 0"))
    assert explain(orders, "SELECT min(weight), max(sold_at) FROM orders", "small", "max_error := 0") == [
        ("exactly", 0, None)
    ]


@pytest.mark.parametrize("aggregate", ["min", "max", "median", "stddev"])
def test_other_aggregates_are_those_of_the_functions(orders, aggregate):
    query = f"SELECT country, {aggregate}(weight) FROM orders WHERE quantity > 0 GROUP BY 1"
    found = dict(rows(orders, approx(query, "small", ANY_ERROR)))
    for country in ("France", "Peru"):
        ((wanted,),) = rows(
            orders,
            f"SELECT approx_{aggregate}('small', {{country: ?, quantity: {{gt: 0}}}}, 'weight')",
            [country],
        )
        assert found[country] == pytest.approx(wanted, rel=2e-3)  # which does not round its rows


def test_explaining_has_a_row_for_each_aggregation_and_needs_no_table(orders):
    query = f"""
        WITH sizes AS ({ESTIMATED}), regional AS (SELECT count(*) FROM regions)
        SELECT * FROM sizes, regional, (SELECT count(*) FROM orders), (SELECT mode(price) FROM orders)
    """
    orders.execute("DROP TABLE orders")
    found = rows(orders, f"FROM cube_explain($${query}$$, {{orders: 'small'}})")
    assert [answered for _, answered, _, _ in found] == ["by estimate", "exactly", "not"]
    assert found[1] == ("SELECT count_star() FROM orders", "exactly", 0, None)
    assert rows(orders, "FROM cube_explain('SELECT 1', 'small')") == []


@pytest.mark.parametrize("figure", ["median", "max", "stddev", "avg"])
def test_a_trial_of_a_few_groups_ends_slow_work_that_the_limit_would_refuse(trips, figure, monkeypatch):
    query = f"SELECT zone, {figure}(fare) FROM orders WHERE miles > 3 GROUP BY 1"
    strict = "fallback := true, max_error := 0.001"
    ((answered, error, _),) = explain(trips, query, "m", strict)
    assert answered == "not" and error == allowed(trips, query, "m")
    groups = knobs.groups_worked_out(monkeypatch)
    assert_same(trips, query, approx(query, "m", strict))
    assert groups and max(groups) <= 4
    enough = f"fallback := true, max_error := {1.01 * allowed(trips, query, 'm')}"
    assert explain(trips, query, "m", enough)[0][0] == "by estimate"
