"""Several fits in one table."""

import pytest
from referee import ask, assert_exact, close, create, fit, one, random_conditions, refusal, rows

FUNCTIONS = ("sum", "avg", "variance", "stddev", "median", "min", "max")


def test_union_insert_and_delete_merge_and_drop_parts(shop):
    shop.execute("""
        CREATE VIEW a AS FROM few WHERE size = 'small';
        CREATE VIEW b AS FROM few WHERE size <> 'small' AND region = 'north';
        CREATE VIEW c AS FROM few EXCEPT ALL FROM a EXCEPT ALL FROM b;
        CREATE VIEW d AS FROM few LIMIT 0;
        CREATE VIEW rest AS FROM few EXCEPT ALL FROM b;
        CREATE TABLE m AS FROM cube_fit('a') UNION ALL FROM cube_fit('b', part := 'b');
        INSERT INTO m FROM cube_fit('c');
        INSERT INTO m FROM cube_fit('d');
    """)
    conditions = random_conditions(shop, "few", 30)
    assert_exact(shop, "m", "few", conditions)
    assert_exact(shop, "m", "few", conditions, "profit", FUNCTIONS)
    for call in (
        "approx_crosstab({}, {{region: true, day: 'month'}}, measures := ['quantity'])",
        "cube_columns({})",
        "cube_outliers({})",
    ):
        merged, single = (
            rows(shop, f"FROM {call.format('$1')} ORDER BY ALL", [name]) for name in ("m", "whole")
        )
        assert merged == single
    shop.execute("DELETE FROM m WHERE part = 'b'")
    assert_exact(shop, "m", "rest", conditions, "profit", FUNCTIONS)
    shop.execute("DELETE FROM m")
    assert "no rows" in refusal(shop, "SELECT approx_count('m')")


def test_clustered_parts_answer_with_the_sum_of_their_answers(shop):
    names = ["early", "late", "latest"]
    for name in names:
        shop.execute(f"CREATE VIEW only_{name} AS FROM parts WHERE part = '{name}'")
    conditions = random_conditions(shop, "sales", 50)
    for function, *measure in (["count"], ["sum", "profit"]):
        each = zip(
            *(ask(shop, function, f"only_{name}", conditions, *measure) for name in names), strict=True
        )
        total = [sum(figure or 0.0 for figure in figures) for figures in each]
        assert [figure or 0.0 for figure in ask(shop, function, "parts", conditions, *measure)] == close(
            total, 1e-9
        )
    sizes = [(name, one(shop, f"SELECT count(*) FROM {name}"), name == "latest") for name in names]
    assert rows(shop, "SELECT part, rows, exact FROM cube_info('parts')") == sizes


def test_check_covers_all_parts(con):
    create(con, "t", 50, {"x": "i"})
    con.execute("CREATE TABLE m AS FROM cube_fit('t', part := 'a') UNION ALL FROM cube_fit('t', part := 'b')")
    checked = "WITH s AS (FROM t UNION ALL FROM t) SELECT DISTINCT verdict FROM cube_check('m', 's')"
    assert one(con, checked) == "exact"


def test_a_part_twice_is_refused_until_one_is_renamed(shop):
    shop.execute("CREATE TABLE m AS FROM whole")
    assert one(shop, "SELECT approx_count('m')") == 300
    shop.execute("INSERT INTO m FROM whole")
    assert "twice" in refusal(shop, "SELECT approx_count('m')")
    shop.execute(
        "CREATE OR REPLACE TABLE m AS FROM whole UNION ALL SELECT * REPLACE ('again' AS part) FROM whole"
    )
    assert one(shop, "SELECT approx_count('m')") == 600


def test_two_fits_of_one_name_are_refused(shop):
    shop.execute("CREATE TABLE m AS FROM parts UNION ALL FROM cube_fit('few', part := 'latest')")
    assert "'latest' twice" in refusal(shop, "FROM cube_info('m')")


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        ({"x": "i"}, ""),
        ({"x": "i", "y": "i", "z": "i"}, ""),
        ({"y": "i", "x": "i"}, ""),
        ({"x": "i", "y": "i + 0.5"}, ""),
        ({"x": "i", "y": "i::VARCHAR"}, ""),
        ({"x": "i", "y": "i"}, ", categorical := ['y']"),
    ],
)
@pytest.mark.parametrize("merge", ["INSERT INTO m", "CREATE OR REPLACE TABLE m AS FROM m UNION ALL"])
def test_parts_that_disagree_on_columns_are_refused(con, merge, columns, arguments):
    create(con, "a", 5, {"x": "i", "y": "i"})
    create(con, "b", 6, columns)
    fit(con, "m", "a")
    con.execute(f"{merge} FROM cube_fit('b'{arguments})")
    assert "disagree" in refusal(con, "SELECT approx_count('m')")


def test_parts_with_different_measures_have_no_default(con):
    create(con, "t", 5, {"x": "i", "y": "2 * i"})
    con.execute(
        "CREATE TABLE m AS FROM cube_fit('t', measure := 'x') UNION ALL FROM cube_fit('t', measure := 'y')"
    )
    assert "no default measure" in refusal(con, "SELECT approx_sum('m')")
    assert one(con, "SELECT approx_sum('m', measure := 'y')") == 40
