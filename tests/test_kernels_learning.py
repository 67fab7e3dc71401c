"""The fit's hot loops, in C and in NumPy, against naive references."""

from bisect import bisect_right
from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pytest
from knobs import brief_calibration, needs_kernels, numpy_kernels
from referee import connect, create, normal, pick, rows, sometimes_null, uniform

from duckcube.histogram.em import Scores
from duckcube.histogram.grow import MOST_ROWS, FeatureTable, leading_directions
from duckcube.learn import kernels
from duckcube.learn.statistics import ExactSums
from duckcube.values.arrays import pack_bits
from duckcube.values.column import Column
from duckcube.values.keys import float_keys
from duckcube.values.rows import Ordered

EXTREMES = [-(2**63), -(2**63) + 1, -1, 0, 1, 2**63 - 2, 2**63 - 1]


@pytest.fixture(params=[pytest.param("c", marks=needs_kernels), "numpy"])
def rng(request):
    """A seeded generator, under each kind of kernel."""
    with numpy_kernels() if request.param == "numpy" else nullcontext():
        yield np.random.default_rng(0)


@pytest.mark.parametrize(
    "cuts",
    [
        *([], [5], [-3, 0, 7, 8, 40], EXTREMES, [-(2**63), -(2**63) + 9], range(0, 900, 3)),
        # The keys between all but the outermost of these are few enough to be listed.
        *(
            [-(2**31), *range(0, 200, 7), 2**31],
            [-(2**63), 1 - 2**63, 9 - 2**63, 5],
            [0, 2**63 - 9, 2**63 - 2, 2**63 - 1],
        ),
    ],
)
def test_keys_find_their_bins(rng, cuts):
    cuts = list(cuts)
    keys = np.array([*EXTREMES, *cuts, *rng.integers(-20, 1_000, 1_000)])
    found = kernels.find_bins(np.array(cuts, dtype=np.int64), keys)
    assert found.tolist() == [bisect_right(cuts, key) for key in keys.tolist()]


def test_entries_are_looked_up(rng):
    table, index = rng.integers(-999, 999, 40), rng.integers(40, size=100).astype(np.int16)
    assert kernels.look_up(table, index).tolist() == [table[each] for each in index]


def test_bins_are_tallied(rng):
    keys, bins = np.append(EXTREMES, rng.integers(-99, 99, 93)), rng.integers(6, size=100)
    count, low, high = np.ones(7, dtype=np.int64), np.full(7, 50), np.full(7, -50)
    kernels.tally_bins(keys, bins, count, low, high)
    own = [keys[bins == each].tolist() for each in range(7)]
    assert count.tolist() == [1 + len(each) for each in own]
    assert (low.tolist(), high.tolist()) == ([min([50, *k]) for k in own], [max([-50, *k]) for k in own])


def test_pairs_are_counted(rng):
    row, column = rng.integers(5, size=300), rng.integers(9, size=300).astype(np.int16)
    expected = [[1 + ((row == i) & (column == j)).sum() for j in range(9)] for i in range(5)]
    assert kernels.count_pairs(row, column, np.ones((5, 9), dtype=np.int64)).tolist() == expected


@pytest.mark.parametrize("kind", ["whole", "cents", "any size", "zeros", "none"])
def test_sums_are_exact(rng, kind):
    values = {
        "whole": np.append(rng.integers(-(2**62), 2**62, 500).astype(float), -(2.0**63) + 1024),
        "cents": rng.normal(size=500).round(2),
        "any size": np.append(
            rng.normal(size=500) * 10.0 ** rng.integers(-320, 300, 500),
            [5e-324, -0.0, np.finfo(float).max, 2.0**63],
        ),
        "zeros": np.zeros(9),
        "none": np.zeros(0),
    }[kind]
    group, sums = rng.integers(3, size=len(values)), ExactSums(4)
    sums.add(values, group)
    expected = [sum(map(Fraction, values[group == each]), Fraction()) for each in range(4)]
    assert sums.total() == sum(expected)
    assert sums.divided(1_000).tolist() == [float(each / 1_000) for each in expected]


@pytest.mark.parametrize("sql_type", ["BIGINT", "DOUBLE"])
def test_scores_are_raised_to_the_distance_from_the_median(rng, sql_type):
    values = [*EXTREMES, 9] if sql_type == "BIGINT" else [-1e308, -2.5, 0.0, 4.0, 1e308, np.inf, np.nan, 9.0]
    keys = np.array(values) if sql_type == "BIGINT" else float_keys(np.array(values))
    score, null = np.full(len(values), 0.5), np.arange(len(values)) == 7
    kernels.raise_scores(Column("x", sql_type), Ordered(keys, null), int(keys[1]), 4.0, score)
    distances = [min(abs(value - values[1]), 1e300) if value - value == 0 else 0 for value in values[:7]]
    assert score.tolist() == [*(max(distance / 4, 0.5) for distance in distances), 0.5]


@pytest.mark.parametrize("count", [0, 1, 64, 20_001])
def test_marked_values_are_summed(rng, count):
    marks, valued, chosen = (
        rng.random((5, count)) < 0.7,
        rng.random(count) < 0.9,
        rng.integers(5, size=(4, 3)),
    )
    values = rng.integers(-99, 99, count + -count % 64).astype(float)
    inside = marks[chosen].all(axis=1)
    added = np.ones(count), values[:count], np.abs(values[:count])
    expected = [[own.sum(), *((own & valued) @ each for each in added)] for own in inside]
    assert kernels.sum_marked(pack_bits(marks), chosen, pack_bits(valued), values).tolist() == expected


@pytest.mark.parametrize("clusters", [[1], [7], [32], [33, 2, 100]])
def test_each_row_finds_the_first_of_its_likeliest_clusters(rng, clusters):
    levels = [3, 50, 8]
    groups = [[rng.integers(-4, 1, (e, k)).astype(np.int16) * 2_600 for e in levels] for k in clusters]
    codes = np.array([rng.integers(e, size=500) for e in levels], dtype=np.int16)
    group = rng.integers(len(clusters), size=500)
    expected = [
        sum(table[code].astype(int) for table, code in zip(groups[own], row, strict=True)).argmax()
        for own, row in zip(group, codes.T, strict=True)
    ]
    assert Scores(groups).likeliest(codes, group if len(clusters) > 1 else None).tolist() == expected


@pytest.mark.parametrize("widths", [[8, 16, 8], [5, 1, 11, 3], [1] * 9, [8]])
def test_features_covary_as_numpy_says(rng, widths):
    tables = [rng.normal(size=(rng.integers(2, 30), width)) for width in widths]
    codes = np.array([rng.integers(len(table), size=3_000) for table in tables], dtype=np.int16)
    groups = [rng.permutation(3_000)[:size] for size in (MOST_ROWS, 0, 1, 25)]
    features, width = FeatureTable(tables), sum(widths)
    values = np.hstack([table[code] for table, code in zip(tables, codes, strict=True)])
    for found, own in zip(features.covariances(codes, groups), groups, strict=True):
        expected = np.cov(values[own].T, bias=True) if len(own) > 1 else 0
        np.testing.assert_allclose(found[:width, :width], expected, atol=1e-4)
    directions, direction = rng.normal(size=(2, features.table.shape[1])), rng.integers(2, size=3_000)
    along = features.along(directions, codes, direction) * features.unit
    np.testing.assert_allclose(along, np.vecdot(values, directions[direction, :width]), atol=1e-3)


def test_a_leading_direction_is_the_greatest_eigenvalues_and_not_the_largest():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    spectra = np.array([[-1.5, *[0] * 10, 1], [1, 0.7, *[-0.1] * 10]]) * [[1e-4], [1e4]]
    matrices = np.array([basis * spectrum @ basis.T for spectrum in spectra])
    found = leading_directions(matrices.astype(np.float32)).astype(float)
    for direction, expected in zip(found, (basis[:, -1], basis[:, 0]), strict=True):
        assert abs(direction @ expected) / np.linalg.norm(direction) == pytest.approx(1, abs=1e-4)


@needs_kernels
@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.count_pairs(np.array([5]), np.array([0]), np.zeros((5, 9), dtype=np.int64)),
        lambda: kernels.count_pairs(np.array([0]), np.array([-1]), np.zeros((5, 9), dtype=np.int64)),
        lambda: kernels.look_up(np.arange(3), np.array([3], dtype=np.int16)),
        lambda: kernels.tally_bins(np.array([1]), np.array([2]), *np.zeros((3, 2), dtype=np.int64)),
        lambda: list(kernels.sum_digits(np.array([0.5]), np.array([3]), 3)),
        lambda: kernels.sum_marked(np.zeros((1, 1), int), np.array([[1]]), np.zeros(1, int), np.zeros(64)),
        lambda: kernels.sum_marked(np.zeros((1, 1), int), np.array([[0]]), np.zeros(1, int), np.zeros(63)),
        lambda: Scores([[np.zeros((3, 2), np.int16)]]).likeliest(np.array([[3]])),
        lambda: Scores([[np.zeros((3, 2), np.int16)]]).likeliest(np.array([[0]]), np.array([1])),
        lambda: FeatureTable([np.ones((3, 8))]).covariances(np.array([[0]]), [np.array([1])]),
        lambda: FeatureTable([np.ones((3, 8))]).covariances(np.array([[0]]), [np.zeros(MOST_ROWS + 1, int)]),
    ],
)
def test_c_refuses_an_index_that_is_out_of_bounds(call):
    with pytest.raises(ValueError, match="the kernel needs"):
        call()


@needs_kernels
def test_both_kinds_of_kernel_fit_the_same_model():
    columns = {
        "x": sometimes_null("x", normal("x")),
        "y": f"(x * x * 40 + 9 * {uniform('y')})::DECIMAL(9, 2)",
        "z": f"if(i % 100 = 0, 'inf', y + {normal('z')})",
        "s": pick("s", list("abcdefg")),
    }
    counted = "SELECT * EXCLUDE (part, checksum, info) FROM cube_fit('t', budget := '24KB')"
    with connect() as con, brief_calibration():
        create(con, "t", 10_000, columns)
        expected = rows(con, counted)
        with numpy_kernels():
            assert rows(con, counted) == expected
