"""The bounds of a sum of integers or DECIMALs hold to its last digit, though they are DOUBLEs."""

from fractions import Fraction

import pytest
from referee import create, fit, one, pick, rows

LARGE = {
    "bigint": "(9007199254740993 + hash(i) % 1000)::BIGINT",
    "cancelling": "(if(i % 2 = 0, 1, -1) * 4611686018427387905 + i % 7)::BIGINT",
    "hugeint": "(1::HUGEINT << 100) + i",
    "decimal": "(1234567890123456.78 + i % 5)::DECIMAL(38, 2)",
    "fine": "(i % 11 + 1)::DECIMAL(38, 20) + 0.00000000000000000001",
    "stored": "(123456789012 + hash(i) % 1000)::BIGINT",
    "lone": "if(i = 7, -(1::HUGEINT << 80), i % 9)",
    "lone_above": "if(i % 50 = 7, (1::HUGEINT << 80), i % 9)",
}
SMALL = {"whole": "(hash(i) % 100000)::INTEGER - 500", "money": "(hash(i) % 100000 / 100 - 5)::DECIMAL(9, 2)"}
CONDITIONS = ["true", "g = 'a'", "g = 'c'", "g <> 'a'", "x >= 0", "x BETWEEN 0 AND 5", "g = 'b' AND x < 4"]


@pytest.mark.parametrize("arguments", ["seed := 0", "outliers := 9, clusters := 2, totals := ['g']"])
@pytest.mark.parametrize("name", [*LARGE, *SMALL])
def test_a_sum_is_called_exact_only_if_no_digit_is_lost(con, name, arguments):
    create(con, "t", 2_000, {"g": pick("g", "abc"), "x": (LARGE | SMALL)[name]})
    fit(con, "m", "t", arguments)
    for condition in CONDITIONS:
        [(truth,)] = rows(con, f"SELECT sum(x) FROM t WHERE {condition}")
        found = one(con, f"SELECT approx_sum_bounds('m', $${condition}$$, 'x')")
        if truth is None:
            continue
        least, most = found["at_least"], found["at_most"]
        assert least <= found["low"] <= found["estimate"] <= found["high"] <= most
        if least == most:
            assert round(Fraction(least), {"money": 2, "decimal": 2, "fine": 20}.get(name, 0)) == truth, (
                condition
            )
        else:
            assert Fraction(least) <= Fraction(truth) <= Fraction(most), condition
        if name in SMALL and "x" not in condition:
            assert least == most, condition
