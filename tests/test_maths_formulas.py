"""Single formulas on made-up figures: the density's integral, merging, an audit's scores, and keys."""

from itertools import combinations

import numpy as np
import pytest
from knobs import few_figures_at_once
from referee import LABEL_TYPES, close
from typed_values import VALUES

from duckcube.audit.report import Answered, ExactFigures
from duckcube.learn.statistics import Statistics, pooled
from duckcube.mixture.density import Factor, coefficients, tabulate
from duckcube.mixture.draft import closest_pairs
from duckcube.mixture.rebinning import thin
from duckcube.values.column import Column
from duckcube.values.keys import finite_range, float_keys, from_text, key_range, to_numbers, to_text
from duckcube.values.rows import Ordered, Rows


@pytest.mark.parametrize("width", [1, 2, 3, 5])
def test_the_integral_equals_a_naive_loop(width, monkeypatch):
    few_figures_at_once(monkeypatch, 20)
    rng, boxes, clusters = np.random.default_rng(width), 3, 4
    sizes = rng.uniform(1, 100, clusters)
    shares, ranks = rng.random((2, width, boxes, clusters))
    pairs = {pair: rng.uniform(-1, 1, clusters) for pair in combinations(range(width), 2) if pair != (0, 2)}
    correlations = pairs | {(j, i): r for (i, j), r in pairs.items()}
    factors = {j: Factor(shares[j], shares[j] * ranks[j]) for j in range(width)}

    naive = np.zeros((boxes,) * width)
    for box in np.ndindex(naive.shape):
        for k in range(clusters):
            tilt = sum(r[k] * ranks[i, box[i], k] * ranks[j, box[j], k] for (i, j), r in pairs.items())
            naive[box] += sizes[k] * np.prod([shares[j, box[j], k] for j in range(width)]) * (1 + tilt)

    picks = dict(enumerate(np.indices(naive.shape).reshape(width, -1)))
    assert tabulate(sizes, correlations, factors, picks) == close(naive.ravel())
    for last in range(width):
        rest = coefficients(sizes, correlations, {j: f for j, f in factors.items() if j != last}, last)
        assert factors[last].dot(rest).tolist() == close([naive[(box,) * width] for box in range(boxes)])


def test_subclusters_that_differ_in_one_column_are_merged_first():
    x, y = np.array([[0, 2, 9, 10.0], [0, 0, 9, 10.0]])[:, :, None]
    sizes, group = np.ones(4), np.zeros(4, int)
    assert set(np.ravel(closest_pairs([x, y], sizes, group, 1))) == {0, 1}
    assert set(np.ravel(closest_pairs([np.hstack([x, y])], sizes, group, 1))) == {2, 3}


def test_thinning_merges_the_lightest_and_spares_the_fixed():
    weights, reluctance = np.array([5.0, 1, 1, 5, 1, 1, 5]), np.array([1, 1, 1, 1, 1, np.inf, 1])
    assert thin(weights, reluctance, 6).tolist() == [True, True, False, True, True, True, True]
    assert np.flatnonzero(thin(weights, reluctance, 1)).tolist() == [0, 5]


def test_a_huge_constant_joins_sums_about_another_shift():
    columns, rng = (Column("id", "BIGINT"),), np.random.default_rng(0)
    for count, value in enumerate(rng.integers(2**62, 2**63 - 1, 40).tolist(), 1):
        constant = Statistics(columns, (0,), 1)
        constant.add(Rows((Ordered(np.full(count, value), np.zeros(count, bool)),)), np.zeros(count, np.intp))
        shifted = Statistics(columns, (value - 5,), 1).clusters()
        assert pooled(columns, [shifted, constant.clusters()], np.zeros(2, np.intp)).sumsq[0, 0] >= 0


def test_invented_and_missed_groups_count_as_error():
    """The groups are right, too high, missed, invented, and neither real nor shown."""
    totals = np.array([[10, 10, 5, 0, 0], [10, 10, 5, 0, 0], [20, 20, 10, 0, 0], [20, 20, 10, 0, 0]], float)
    estimate = np.array([[10, 12, np.nan, 3, np.nan], [20, 24, np.nan, 6, np.nan], [2, 2, np.nan, 2, np.nan]])
    reach = np.array([0, 1, 0, 4, 0])
    bounds = np.array(
        [estimate, estimate - reach, estimate + reach, estimate - 2 * reach, estimate + 2 * reach]
    )
    answered = Answered(~np.isnan(estimate[0]), bounds)
    with np.errstate(all="ignore"):
        truth = ExactFigures(totals)
        score = truth.score(answered, 1.1 * totals)
    assert (score.error, score.sample_error) == close(((2 + 5 + 3) / 25, 0.1))
    assert (score.invented, score.missed) == close((1 / 3, 1 / 3))
    assert score.coverage.tolist() == [0.5, 0, 1]  # the first group is exact, and the fourth has only a count
    assert truth.contradicts(answered, 50)  # the second group's sum is below 24 - 2


@pytest.mark.parametrize("sql_type", [name for name in VALUES if not name.startswith(LABEL_TYPES)])
def test_the_ends_of_a_types_keys_have_texts_and_numbers(sql_type):
    column = Column("x", "TIMESTAMP WITH TIME ZONE" if sql_type == "TIMESTAMPTZ" else sql_type)
    (least, greatest), (low, high) = key_range(column), finite_range(column)
    ends = np.array([least, low, 1, high, greatest], dtype=object)
    assert from_text(column, to_text(column, ends)).tolist() == ends.tolist()
    numbers = to_numbers(column, from_text(column, to_text(column, ends)))
    assert np.isfinite(numbers).tolist() == [low <= key <= high for key in ends]


def test_a_key_between_two_floats_has_a_text():
    column, between = Column("x", "FLOAT"), float_keys(np.array([0.1]))
    assert from_text(column, to_text(column, between)) == between
