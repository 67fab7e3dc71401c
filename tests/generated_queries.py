"""A table, a seeded generator of ordinary SQL on it, and the comparison of two results."""

import random
from datetime import datetime
from decimal import Decimal

import pytest
from referee import create, normal, pick, sometimes_null, uniform

ORDERS = {
    "sold_at": f"TIMESTAMP '2023-11-20' + to_days((7 * floor(9 * {uniform('week')}) + floor(5 * "
    f"{uniform('day')}))::INTEGER)"
    f" + to_seconds(floor(86400 * {uniform('second')})::INTEGER)",
    "country": sometimes_null("country", pick("country", ["France", "it's", "Spain", "", "Peru"])),
    "size": pick("size", ["small", "medium", "large"]) + "::ENUM('small', 'medium', 'large')",
    "quantity": sometimes_null("quantity", f"(floor(7 * {uniform('quantity')} ** 2) - 1)::INTEGER"),
    "price": sometimes_null("price", f"(exp({normal('price')}) * (1 + day(sold_at) % 3))::DECIMAL(9, 2)"),
    "weight": f"round(10 + 3 * {normal('weight')} + month(sold_at), 3)",
}
REGIONS = """
    CREATE TABLE regions AS FROM (VALUES
        ('France', 'West', 1.5), ('France', 'Alps', 0.5), ('Spain', 'West', 2), ('it''s', NULL, -1),
        ('Chad', 'South', 3), (NULL, 'Nowhere', NULL)
    ) AS given(country, region, rate)
"""
COVERING = "totals := ['sold_at=day,country,size,quantity']"

# {name} is a column of orders, however it must be written. The second of each pair needs more than totals.
KEYS = (
    [
        *("{country}", "{size}", "{quantity}", "upper({country})", "{country} || '-' || {size}"),
        *("{sold_at}::DATE", "date_trunc('week', {sold_at})", "year({sold_at})", "dayname({sold_at})"),
        *(
            "strftime({sold_at}, '%Y-%m')",
            "extract(month FROM {sold_at})",
            "{quantity} // 2",
            "{quantity} > 2",
        ),
        *("time_bucket(INTERVAL 3 DAY, {sold_at})", "coalesce({country}, 'none')", "{size} >= 'medium'"),
        "CASE WHEN {quantity} < 1 THEN 'few' WHEN {country} = 'Peru' THEN 'far' END",
        "date_diff('day', DATE '2023-01-01', {sold_at}) % 4",
        *("'all'", '{country} COLLATE "binary"', "list_sort([{quantity}, 2, NULL])[1]", "{quantity} / 2"),
    ],
    [
        "floor({weight} / 4)",
        "{price} > 2",
        "CASE WHEN {price} < 1 THEN 1 WHEN {weight} < 20 THEN 2 ELSE 3 END",
    ],
)
CONDITIONS = (
    [
        *("{country} = 'France'", "{country} <> 'it''s'", "{country} IS NULL", "{country} LIKE '%a%'"),
        *(
            "{country} NOT IN ('Peru', 'Chad')",
            "{country} IN ('', NULL)",
            "length({country}) = 4",
            "{size} > 'small'",
        ),
        *("{quantity} BETWEEN 0 AND 3", "{quantity} % 2 = 0", "{quantity} IS NOT NULL", "{quantity} > 99"),
        *(
            "{sold_at} >= '2023-12-11'",
            "{sold_at} < DATE '2024-01-20' - INTERVAL 1 MONTH",
            "isodow({sold_at}) < 3",
        ),
        *(
            "{sold_at}::DATE = '2023-12-09'",
            "{sold_at}::DATE <= '2023-12-05'",
            "{sold_at} < current_date",
            "1 = 1",
        ),
        *(
            "{quantity} > length({country})",
            "{country} IN (SELECT country FROM regions WHERE region = 'West')",
        ),
        "{country} NOT IN (SELECT country FROM regions)",
        "{quantity} >= (SELECT max(rate) FROM regions)",
        "({country}, {quantity}) NOT IN (SELECT 'France', 0)",
        "({country}, {quantity} > 1) IN (SELECT country, rate > 1 FROM regions)",
        "({country}, {quantity}) NOT IN (('France', 0), ('Peru', NULL))",
        "({country}, {size}) <> ('France', 'small')",
        *("{country} COLLATE \"binary\" < 'a'", "{country} COLLATE NOCASE = 'peru'", "{country} ~ 'a'"),
    ],
    ["{price} BETWEEN 1 AND 3", "{weight} * 2 > 35", "{price} IS NULL", "round({weight}) = 20"],
)
AGGREGATES = (
    [
        *(
            "count(*)",
            "count({price})",
            "count({country})",
            "count_if({quantity} > 1)",
            "count_if({price} IS NULL)",
        ),
        *(
            "sum({price})",
            "sum({quantity})",
            "avg({weight})",
            "avg({price})",
            "sum(1)",
            "avg(({size} = 'large')::INT)",
        ),
        *(
            "sum(2 * {weight} - 1)",
            "sum({price} * {quantity})",
            "avg(coalesce({price}, 0))",
            "sum({weight} + {quantity})",
        ),
        *("sum({price}) FILTER (WHERE {country} = 'Spain')", "count(*) FILTER ({quantity} < 0) / count(*)"),
        "sum(CASE WHEN {size} = 'small' THEN {weight} WHEN {country} = 'Peru' THEN -{weight} ELSE 0 END)",
        *(
            "count(DISTINCT {country})",
            "sum(DISTINCT {quantity})",
            "max({country})",
            "min({size})",
            "max({quantity})",
        ),
        *(
            "median({quantity})",
            "quantile_disc({quantity}, [0.25, 0.9])",
            "stddev({quantity})",
            "var_pop({quantity})",
            "quantile_cont({quantity}, 0.9)",
        ),
    ],
    [
        *("min({price})", "max({sold_at})", "min({sold_at}::DATE)", "median({price})", "median({sold_at})"),
        *("quantile_cont({weight}, 0.9)", "stddev({weight})", "variance(2 * {price})", "max(-{weight})"),
        "median(CASE WHEN {size} = 'small' THEN {price} ELSE 0 END)",
    ],
)
JOINED = {
    "keys": ["r.region", "coalesce(r.region, {country})"],
    "conditions": ["r.rate > 0", "(r.region = 'West' OR {quantity} > 3)", "r.region IS NULL"],
    "aggregates": [
        *(
            "sum({price} * r.rate)",
            "count(r.region)",
            "avg(r.rate)",
            "max(r.region)",
            "count(DISTINCT r.region)",
        ),
        "sum(CASE WHEN r.region = 'West' THEN {weight} ELSE r.rate END)",
    ],
}
SOURCES = [
    "orders AS o",
    "(FROM orders WHERE size <> 'medium') AS o",
    "(SELECT * EXCLUDE (weight), weight + 0 AS weight, 1 AS one FROM main.orders ORDER BY price) AS o",
    "staged AS o",
    "(SELECT * REPLACE (coalesce(quantity, 0) AS quantity), country AS again FROM orders) AS o",
]
JOINS = [
    "{o} JOIN regions AS r ON r.country = o.country",
    "{o} LEFT JOIN regions AS r USING (country)",
    "{o} FULL JOIN regions AS r ON r.country = o.country AND o.quantity > 2",
    "regions AS r LEFT JOIN {o} ON r.country = o.country AND o.size = 'large'",
    "{o}, (FROM regions WHERE rate > 1) AS r",
]
STAGED = (
    "WITH staged AS (SELECT sold_at, size, quantity, price, weight, nullif(country, '') AS "
    "country FROM orders)"
)


def create_orders(con, rows):
    create(con, "orders", rows, ORDERS)
    con.execute(REGIONS)


def generate(seed, covered):
    """One query. If `covered`, the COVERING totals and the derived price * quantity answer it exactly."""
    rng = random.Random(seed)
    is_joined = rng.random() < 0.3
    qualifier = "o." if is_joined or rng.random() < 0.3 else ""

    def some(choices, joined, counts):
        pool = [*choices[0], *([] if covered else 2 * choices[1]), *(3 * JOINED[joined] if is_joined else [])]
        names = {name: qualifier + name for name in ORDERS}
        return [text.format(**names) for text in dict.fromkeys(rng.sample(pool, rng.choice(counts)))]

    keys, figures = some(KEYS, "keys", [0, 1, 1, 1, 2]), some(AGGREGATES, "aggregates", [1, 2, 3])
    conditions = some(CONDITIONS, "conditions", [0, 1, 1, 2, 3])
    if len(conditions) == 3:
        conditions = [conditions[0], f"({conditions[1]} OR NOT ({conditions[2]}))"]
    names = [f"k{place}" for place in range(len(keys))]
    is_named = rng.random() < 0.6
    shown = [f"{key} AS {name}" if is_named else key for key, name in zip(keys, names, strict=True)]
    listed = ", ".join(
        rng.choice([keys, [str(place + 1) for place in range(len(keys))], names if is_named else keys])
    )
    sets = f"{rng.choice(['ROLLUP', 'CUBE'])} ({listed})"
    group_by = rng.choice([listed, listed, "ALL", sets]) if keys else ""
    if group_by == sets and not listed.startswith("1"):
        figures.append(f"grouping({listed})")
    elif keys and rng.random() < 0.2:
        figures.append("sum(count(*)) OVER () - count(*) AS others")
    source = rng.choice(SOURCES)
    source = rng.choice(JOINS).format(o=source) if is_joined else source
    clauses = {
        "SELECT": ", ".join([*shown, *figures]),
        "FROM": source,
        "WHERE": " AND ".join(conditions),
        "GROUP BY": group_by,
        "HAVING": "count(*) > 20" if rng.random() < 0.15 else "",
    }
    query = " ".join(f"{clause} {text}" for clause, text in clauses.items() if text)
    if rng.random() < 0.15:
        query = f"FROM ({query}) UNION ALL BY NAME SELECT count(*) AS every FROM orders"
    is_ordered = "UNION" not in query and keys and group_by != sets and rng.random() < 0.4
    order = ", ".join(f"{place + 1} {rng.choice(['', 'DESC', 'NULLS FIRST'])}" for place in range(len(keys)))
    return (
        f"{STAGED if 'staged' in query else ''} {query} {f'ORDER BY {order} LIMIT 7' if is_ordered else ''}"
    )


# SQL above {g}, a query for a key k and two figures a and b. The first column tells the rows apart.
ABOVE = [
    "SELECT k, a / b AS ratio, round(100 * (a - b) / nullif(a + b, 0), 1) AS change FROM ({g})",
    "SELECT k, (-a * 3)::INTEGER AS whole, abs(b - 17) AS off, coalesce(a, 0) // 2 AS half FROM ({g})",
    "SELECT k, a - lag(a) OVER w AS gain, lead(b, 2, 0) OVER w AS later FROM ({g}) WINDOW w AS (ORDER BY k)",
    "SELECT k, a / sum(a) OVER () AS share, sum(b) OVER (ORDER BY k) AS running FROM ({g})",
    "SELECT k, avg(a) OVER (ORDER BY k ROWS 2 PRECEDING) AS smooth, max(b) OVER () AS top FROM ({g})",
    ""
    "SELECT k, CASE WHEN a > b THEN a - b ELSE 0 END AS excess, greatest(a, b) AS most, "
    "sqrt(abs(a)) AS root FROM ({g})",
    "FROM ({g}) ORDER BY a DESC, k LIMIT 2",
    "SELECT k, b FROM ({g}) ORDER BY k IS NULL, a, k LIMIT 3 OFFSET 1",
    "SELECT k, a FROM ({g}) QUALIFY rank() OVER (PARTITION BY k IS NULL ORDER BY b DESC, k) <= 2",
    "WITH g(key, x, y) AS ({g}) SELECT key, x FROM g WHERE y > (SELECT avg(y) FROM g) OR x < 0",
    "WITH g AS ({g}) SELECT k, g.a / h.b AS ratio FROM g JOIN g AS h USING (k)",
    "WITH g AS ({g}) SELECT k, a, h.c FROM g FULL JOIN (SELECT k, b AS c FROM g "
    "WHERE k IS NOT NULL) h USING (k)",
    "SELECT k, a * rate AS v FROM ({g}) LEFT JOIN regions ON rate = 1 + length(k::VARCHAR) % 3",
    "SELECT k IS NULL, sum(a) AS total, avg(b) AS mean, max(a + b) AS most, count(*) AS n "
    "FROM ({g}) GROUP BY 1",
    "WITH g AS ({g}) SELECT 'a' || k::VARCHAR AS k, a FROM g "
    "WHERE k NOT NULL UNION ALL SELECT 'b', sum(b) FROM g",
    "SELECT k, a / (SELECT count(*) FROM orders WHERE weight > 17) AS share FROM ({g})",
    "SELECT DISTINCT k, sin(a) AS wave, b::VARCHAR AS text FROM ({g})",
]


def generate_above(seed):
    """A query that goes on from an aggregation, which the model `small` has to estimate."""
    rng = random.Random(seed)
    key = rng.choice(["country", "size", "quantity", "date_trunc('week', sold_at)", "floor(weight / 4)"])
    figures = ["count(*)", "sum(price)", "avg(weight)", "count(*) FILTER (price > 2)", "median(weight)"]
    (a, b), where = (
        rng.sample(figures, 2),
        rng.choice(["weight > 17", "price < 3", "weight < 25 AND price > 1"]),
    )
    grouped = f"SELECT {key} AS k, {a} AS a, {b} AS b FROM orders WHERE {where} GROUP BY 1"
    return ABOVE[seed % len(ABOVE)].format(g=grouped)


def result(con, sql):
    """Names and types, and rows. Those of a query without an order are sorted."""
    found = con.sql(sql)
    rows = [tuple(map(_comparable, row)) for row in found.fetchall()]
    return list(zip(found.columns, map(str, found.types), strict=True)), rows


def _comparable(value):
    if isinstance(value, list):
        return tuple(map(_comparable, value))
    return (
        float(value)
        if isinstance(value, Decimal)
        else value.isoformat()
        if isinstance(value, datetime)
        else value
    )


def assert_same(con, query, answering, wanted=None):
    """That `answering`, which is SQL, gives what the query does, or did."""
    (columns, rows), (our_columns, ours) = wanted or result(con, query), result(con, answering)
    assert our_columns == columns, (query, our_columns, columns)
    if "ORDER BY" not in query.rpartition(")")[2] and "LIMIT 7" not in query:
        rows, ours = (sorted(each, key=_place) for each in (rows, ours))
    assert len(ours) == len(rows), (query, len(ours), len(rows))
    for our_row, row in zip(ours, rows, strict=True):
        for our_value, value in zip(our_row, row, strict=True):
            is_float = isinstance(value, float) or (isinstance(value, tuple) and isinstance(value[0], float))
            assert our_value == (
                pytest.approx(value, rel=1e-9, abs=1e-9, nan_ok=True) if is_float else value
            ), (query, our_row, row)


def _place(row):
    return [f"{round(value, 5) + 0.0:.6g}" if isinstance(value, float) else repr(value) for value in row]


ANY_ERROR = "max_error := NULL"
STALE = "stale := true"


def arguments(query, model, more):
    """The model itself must answer, unless `more` speaks of fallback."""
    options = ", ".join(filter(None, [more, "fallback := false" * ("fallback" not in more)]))
    return f"$q${query}$q$, {{orders: '{model}'}}, {options}"


def approx(query, model="whole", more=""):
    return f"FROM approx_query({arguments(query, model, more)})"


def explain(con, query, model, more=""):
    """For each aggregation: how it is answered, its error, and the reason."""
    call = f"cube_explain({arguments(query, model, more)})"
    return con.execute(f"SELECT answered, error, reason FROM {call}").fetchall()
