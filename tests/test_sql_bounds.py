"""Guarantees, intervals and invariants, on random conditions against DuckDB's exact answers."""

import numpy as np
import pytest
from referee import ask, assert_bounded, assert_exact, close, exact, one, random_conditions, refusal

CLUSTERED = ["cube", "gaussian", "tilted", "parts"]


@pytest.mark.parametrize("measure", [None, "price", "profit"])
@pytest.mark.parametrize("model", CLUSTERED)
def test_bounds_hold(shop, model, measure):
    count = 12 if model == "tilted" else 60
    assert_bounded(
        shop, model, "sales", random_conditions(shop, "sales", count, seed=len(measure or "")), measure
    )


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts"])
@pytest.mark.parametrize("measure", [None, "profit"])
def test_intervals_mostly_hold_and_say_more_than_the_bounds(shop, model, measure):
    truths, answers = assert_bounded(
        shop, model, "sales", random_conditions(shop, "sales", 200, seed=9), measure
    )
    open_ones = [
        (t, a)
        for t, a in zip(truths, answers, strict=True)
        if t and a["estimate"] and a["at_least"] < a["at_most"]
    ]
    assert np.mean([a["low"] <= truth <= a["high"] for truth, a in open_ones]) >= 0.85
    assert np.median([(a["high"] - a["low"]) / (a["at_most"] - a["at_least"]) for _, a in open_ones]) < 0.6


@pytest.mark.parametrize("model", ["cube", "parts"])
def test_the_estimate_is_the_plain_answer(shop, model):
    conditions = random_conditions(shop, "sales", 50)
    for function, *measure in (["count"], ["sum", "profit"], ["avg", "price"]):
        answers = ask(shop, f"{function}_bounds", model, conditions, *measure)
        assert [a["estimate"] for a in answers] == ask(shop, function, model, conditions, *measure)


def test_the_default_density_is_accurate(shop):
    conditions = random_conditions(shop, "sales", 200)
    truths, answers = (
        np.array(exact(shop, "sales", conditions, "count(*)")),
        np.array(ask(shop, "count", "cube", conditions)),
    )
    assert np.median(np.abs(answers - truths)[truths > 40] / truths[truths > 40]) < 0.01


def test_intervals_widen_with_confidence(shop):
    call = "approx_count_bounds('cube', {price: [3, 9], profit: [0, 5]}, c)"
    answers = one(shop, f"SELECT list({call} ORDER BY c) FROM unnest($1) t(c)", [[0, 0.5, 0.9, 0.99, 1]])
    widths = [answer["high"] - answer["low"] for answer in answers]
    assert widths[0] == 0 and np.all(np.diff(widths) > 0)
    assert (answers[-1]["low"], answers[-1]["high"]) == (answers[-1]["at_least"], answers[-1]["at_most"])


@pytest.mark.parametrize("confidence", ["95", "-0.1", "NULL", "'high'", "'nan'::DOUBLE", "E'a\\nb'"])
def test_a_bad_confidence_is_refused(shop, confidence):
    assert "confidence cannot be" in refusal(
        shop, f"SELECT approx_count_bounds('cube', confidence := {confidence})"
    )


@pytest.mark.parametrize("measure", ["quantity", "price", "profit"])
def test_a_small_table_is_exact_for_every_function(shop, measure):
    conditions = random_conditions(shop, "few", 40)
    functions = ("sum", "avg", "variance", "stddev", "median", "min", "max")
    assert_exact(shop, "whole", "few", conditions)
    assert_exact(shop, "whole", "few", conditions, measure, functions)
    for fraction in (0, 0.07, 0.9, 1):
        truths = exact(shop, "few", conditions, f"quantile_cont({measure}::DOUBLE, {fraction})")
        assert ask(shop, "percentile", "whole", conditions, measure, fraction) == close(truths, 1e-12)
    truths = exact(shop, "few", conditions, f"quantile_cont({measure}::DOUBLE, [0.9, 0, 0.5, 0.9])")
    assert ask(shop, "percentiles", "whole", conditions, measure, [0.9, 0, 0.5, 0.9]) == close(truths, 1e-12)


def test_percentiles_are_each_fractions_percentile(shop):
    asked = """
        SELECT approx_percentiles('parts', {quantity: {gt: q}}, 'profit', [f, 1]),
            [approx_percentile('parts', {quantity: {gt: q}}, 'profit', f),
                approx_max('parts', {quantity: {gt: q}}, 'profit')]
        FROM (VALUES (1, 0.25), (5, 0.5), (9, 0.25)) t(q, f)
    """
    assert all(together == apart for together, apart in shop.execute(asked).fetchall())
    assert shop.execute("SELECT approx_percentiles('cube', fractions := [])").fetchall() == [([],)]


@pytest.mark.parametrize("measure", [None, "profit"])
@pytest.mark.parametrize("model", ["whole", *CLUSTERED])
def test_bounds_collapse_where_the_answer_is_exact(shop, model, measure):
    if model == "whole":
        table, conditions = "few", random_conditions(shop, "few", 40)
    else:
        table, conditions = "sales", ["true", "quantity > 0", "quantity > 99", "day < '2000-01-01'"]
        conditions += [] if measure else ["region = 'north'", "price IS NULL", "size <> 'small'", "NOT paid"]
    for truth, answer in zip(*assert_bounded(shop, model, table, conditions, measure), strict=True):
        assert len(set(answer.values())) == 1 and answer["estimate"] == close(truth)


@pytest.mark.parametrize("model", CLUSTERED)
def test_totals_are_exact_and_nothing_lies_outside_the_data(shop, model):
    outside = [
        "price > 1e6",
        "profit < -1e6 AND paid",
        "region = 'nowhere'",
        "day > '2030-01-01' OR quantity < 0",
    ]
    for measure in (None, "quantity", "price", "profit"):
        assert_exact(shop, model, "sales", ["true", *outside], measure)
    assert_exact(shop, model, "sales", ["true", *outside[::2]], "profit", ("min", "max"))


@pytest.mark.parametrize("model", ["density", "gaussian"])
def test_a_condition_its_negation_and_its_unknowns_add_up(shop, model):
    conditions = random_conditions(shop, "sales", 40, seed=3)
    forms = ("{}", "NOT ({})", "({}) IS NULL")
    counts = sum(np.array(ask(shop, "count", model, [form.format(c) for c in conditions])) for form in forms)
    assert counts == pytest.approx(4_000, abs=0.5)  # a share below zero is raised to zero


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts"])
def test_disjoint_ranges_add_up_to_their_union(shop, model):
    spans = [(-20, -3.3), (-3.3, 0.1), (0.1, 17), (-20, 17)]
    conditions = [f"profit >= {low} AND profit < {high} AND quantity < 9 AND paid" for low, high in spans]
    for function, *measure in (["count"], ["sum", "price"], ["sum", "profit"]):
        *pieces, union = ask(shop, function, model, conditions, *measure)
        assert sum(pieces) == close(union)


def test_distributions_are_near_the_truth(shop):
    conditions = ["true", "size = 'large'", "paid OR region = 'south'"]
    for function, arguments, aggregate in [
        ("stddev", [], "stddev(profit)"),
        ("median", [], "median(profit)"),
        ("percentile", [0.75], "quantile_cont(profit, 0.75)"),
    ]:
        truths = exact(shop, "sales", conditions, aggregate)
        answers = ask(shop, function, "cube", conditions, "profit", *arguments)
        assert answers == pytest.approx(truths, abs=1), function


@pytest.mark.parametrize("model", ["cube", "gaussian", "parts"])
def test_percentiles_ascend_within_the_range_asked(shop, model):
    conditions = [f"profit BETWEEN -5 AND 8 AND ({c})" for c in random_conditions(shop, "sales", 12, seed=4)]
    found = np.array(
        [ask(shop, "percentile", model, conditions, "profit", f) for f in (0, 0.3, 0.8, 1)], float
    )
    found = found[:, ~np.isnan(found[0])]
    assert found.size and found.min() >= -5 and found.max() <= 8 and np.all(np.diff(found, axis=0) >= 0)
