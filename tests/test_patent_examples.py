"""The worked examples and formulas of US 6,633,882, with the errors of its text corrected."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.special import ndtr

import duckcube
from duckcube.gaussian.em import Mixture, Responsibilities
from duckcube.gaussian.grow import seed_at_tiles
from duckcube.gaussian.integrals import range_moments
from duckcube.gaussian.points import Points
from duckcube.learn import tiles
from duckcube.learn.tiles import TileTest, judge

TABLE_2 = np.array([125, 325, 300, 250])
STATUS = np.array([[0.45, 0.15, 0.20, 0.20]])  # Table 4: salaried, hourly, contract, part time


def judge_quartiles(counts, test):
    quantiles = np.repeat([0.1, 0.3, 0.6, 0.9], counts)[:, None]
    rows = len(quantiles)
    return judge(
        test, np.zeros(rows, int), quantiles, np.ones((1, 1)), np.empty((rows, 0), int), [], np.ones(1)
    )


def test_table_2_has_two_inaccurate_tiles():
    # The text names only the first, but 325 is 30% over. 300 is exactly at the limit.
    accurate = TileTest(250, 0.8, 0.8).accurate(TABLE_2, np.full(4, 250.0))
    assert accurate.tolist() == [False, False, True, True]


@pytest.mark.parametrize(("percentage", "passed"), [(0.8, False), (0.5, True)])
def test_tile_percentage_is_the_share_that_must_pass(percentage, passed):
    verdict = judge_quartiles(TABLE_2, TileTest(250, 0.8, percentage))
    assert (verdict.share[0], verdict.passed[0]) == (0.5, passed)


@pytest.mark.parametrize(("accuracy", "quantile"), [(0.8, 0.375), (0.6, 0.125)])
def test_the_seed_is_in_an_overfull_tile_or_else_the_emptiest(accuracy, quantile):
    verdict = judge_quartiles(TABLE_2, TileTest(250, accuracy, 0.8))
    start = Mixture.start(Points(np.zeros((1, 1)), np.empty((1, 0), int), ()), "diagonal")
    assert ndtr(seed_at_tiles(start, verdict, np.array([0])).means[1, 0]) == pytest.approx(quantile)


def test_a_salary_of_30k_is_in_the_third_partition():
    deviation = 10 / 0.6745  # quartiles at 12K, 22K and 32K
    assert int(4 * range_moments(np.array(22.0), np.array(deviation), -np.inf, 30.0).mass) == 2


def test_rows_are_drawn_in_proportion_to_membership():
    rows, heights = 1000, np.array([0.13, 0.03])
    shares, chance = np.tile(heights / heights.sum(), rows), (np.arange(rows) + 0.5) / rows
    membership = Responsibilities(np.repeat(np.arange(rows), 2), np.tile([0, 1], rows), shares)
    drawn = membership.cluster[membership.draw(chance)]
    assert np.mean(drawn == 0) == pytest.approx(0.8125, abs=1e-3)


@pytest.mark.parametrize("weights", [[1.0, 1.0, 1.0], [1.0, 6.0, 0.5]])
def test_partitions_follow_the_formula(weights):
    deviations, weights = np.array([3.0, 2.0, 1.0]), np.array(weights)
    factors = 1 + deviations / deviations.sum() * weights
    d = (1e6 / (100 * factors.prod())) ** (1 / 3)
    parts, by_pairs = tiles.partitions(np.array([1e6]), deviations[None], np.empty((1, 0)), weights, 100)
    assert parts[0].tolist() == np.round(factors * d).tolist()
    assert not by_pairs[0]


def test_labels_are_partitioned_by_entropy_up_to_their_number():
    entropies = np.array([[np.log(1000), np.log(100)]])
    factors = 1 + entropies[0] / entropies.sum()
    parts, _ = tiles.partitions(np.array([1e5]), np.empty((1, 0)), entropies, np.ones(2), 100)
    assert parts[0].tolist() == np.round(factors * np.sqrt(1000 / factors.prod())).tolist()

    table_4 = np.stack([tiles.entropy(np.array([[0.6, 0.4]])), tiles.entropy(STATUS)], axis=1)
    parts, _ = tiles.partitions(np.array([1e5]), np.empty((1, 0)), table_4, np.ones(2), 100)
    assert parts.tolist() == [[2, 4]]


def test_table_4_packs_salaried_against_the_rest():
    partition, mass = tiles.pack_labels(STATUS, np.array([2]))
    assert partition.tolist() == [[0, 1, 1, 1]]
    assert mass[0] == pytest.approx([0.45, 0.55])


def test_a_label_seed_favours_the_overfull_tile():
    codes = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [450, 50, 150, 350], axis=0)
    points, labels = Points(np.empty((1000, 0)), codes, (2, 2)), (np.full((1, 2), 0.5),) * 2
    verdict = judge(
        TileTest(250), np.zeros(1000, int), points.values, np.empty((1, 0)), codes, labels, np.ones(2)
    )
    seeded = seed_at_tiles(replace(Mixture.start(points, "diagonal"), labels=labels), verdict, np.array([0]))
    assert not verdict.passed[0]
    assert all(table[1, 0] > table[0, 0] for table in seeded.labels)


@pytest.mark.parametrize("c", [0.0, 0.2, 0.5, 0.9, 1.0])
def test_ordered_and_label_tiles_cross_to_the_points_per_tile(c):
    rows = np.array([40_000.0])
    ordered, labels = (rows / each for each in tiles.points_per_tile(rows, 100, c))
    assert ordered * labels == pytest.approx(400)
    assert ordered / labels == pytest.approx({0.0: 1 / 400, 1.0: 400}.get(c) or c / (1 - c))


def test_tile_numbers_are_reversible():
    parts, numbers = np.tile([[2], [3], [5]], 30), np.arange(30)
    index = tiles.decode_tile(numbers, parts)
    assert index.T.tolist() == [list(each) for each in np.ndindex(2, 3, 5)]
    assert tiles.encode_tile(index, parts).tolist() == numbers.tolist()


def test_the_confidence_condition():
    assert TileTest().chance_warning(10**9) is None
    assert "tile_points to 1535 or more" in TileTest(100, 0.95, 0.95).chance_warning(10**6)
    assert TileTest(1534, 0.95, 0.95).chance_warning(10**6)
    assert TileTest(1535, 0.95, 0.95).chance_warning(10**6) is None
    assert TileTest(100, 0.95, 0.95).chance_warning(0) is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("points", 0),
        ("points", 2.5),
        ("points", "9"),
        ("accuracy", 80),
        ("accuracy", np.nan),
        ("percentage", 1),
    ],
)
def test_parameters_out_of_range_are_refused_by_name(name, value):
    with pytest.raises(duckcube.CubeError, match=f"tile_{name}"):
        duckcube.fit(pa.table({"x": [1]}), **{f"tile_{name}": value})
