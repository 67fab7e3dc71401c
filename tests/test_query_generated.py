"""approx_query against DuckDB itself, on generated queries."""

import numpy as np
import pytest
from generated_queries import approx, assert_same, explain, generate, result
from referee import close, random_conditions, rows

OPTIONS = ["", "", "fallback := true", "max_error := 0"]


@pytest.mark.parametrize(("model", "seeds"), [("whole", range(80)), ("covered", range(100, 160))])
def test_an_exact_model_gives_the_same_names_types_and_rows(orders, model, seeds):
    for seed in seeds:
        query = generate(seed, covered=model == "covered")
        assert_same(orders, query, approx(query, model, OPTIONS[seed % 4]))


def test_what_is_called_exact_is_and_the_rest_falls_back(orders):
    verdicts = set()
    for seed in range(200, 225):
        query = generate(seed, covered=seed % 2)
        verdicts.add(verdict := frozenset(answered for answered, *_ in explain(orders, query, "small")))
        if "by estimate" in verdict:
            assert result(orders, approx(query, "small", "fallback := true"))[0] == result(orders, query)[0]
        strict = "fallback := true" + ", max_error := 0" * ("by estimate" in verdict)
        assert_same(orders, query, approx(query, "small", strict))
    assert {"exactly", "by estimate"} <= set().union(*verdicts)


def test_estimates_are_a_cross_tabs_and_so_lie_within_its_guaranteed_bounds(orders):
    figures = "count(*) AS n, sum(weight) AS total, avg(price) AS mean"
    held = []
    for condition in random_conditions(orders, "orders", 12, ["sold_at", "country", "quantity", "price"]):
        query = f"SELECT date_trunc('week', sold_at), {figures} FROM orders WHERE {condition} GROUP BY 1"
        truth = {week: own for week, *own in rows(orders, query)}
        tabulated = f"""
            SELECT sold_at::DATE, count, sum_weight, avg_price
            FROM approx_crosstab('small', {{sold_at: 'week'}}, $${condition}$$, ['weight', 'price'], true)
        """
        bounds = {str(week): own for week, *own in rows(orders, tabulated)}
        found = rows(orders, approx(query, "small", "bounds := true"))
        assert {str(week)[:10] for week, *_ in found} == bounds.keys()
        for week, *ours in found:
            count, total, mean = bounds[str(week)[:10]]
            assert ours[0] == pytest.approx(count["estimate"], abs=0.5)
            for place, theirs in ((1, total), (2, mean)):
                if ours[place] is not None:
                    assert [ours[place], *ours[3 + 2 * place : 5 + 2 * place]] == close(
                        [theirs["estimate"], theirs["low"], theirs["high"]]
                    )
            if week in truth:
                assert count["at_least"] <= truth[week][0] <= count["at_most"]
                held.append(ours[3] <= truth[week][0] <= ours[4])
    assert np.mean(held) > 0.9
