"""The patent's tile test: does each cluster hold, tile by tile, about the rows that its density predicts?

It sees only each row's cluster, its quantiles within that cluster and its labels, so it serves
any density. `partitions` lays out the tiles.

Every function works on K clusters at once. Columns are the D ordered ones, then the L labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import sqrt

import numpy as np
from scipy.special import chdtrc, ndtri

from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Bools, Floats, Ints

MOST_PAIRS = 120  # every pair of 16 columns; wider tables pair each column with its neighbours
FALSE_ALARMS = 1e-3  # how often chance alone may fail a cluster on the evidence of a single pair


@dataclass(frozen=True)
class TileTest:
    """The patent's NumPointsPerTile, TileAccuracy and TilePercentage."""

    points: int = 100
    accuracy: float = 0.8  # a tile's count may miss its prediction by 1 - accuracy
    percentage: float = 0.9  # the share of a cluster's tiles that must be accurate

    @property
    def is_attainable(self) -> bool:
        """The patent's confidence condition, for a cluster of any size: that an exact one should pass."""
        return self._z / sqrt(self.points) < 1 - self.accuracy

    @property
    def _z(self) -> float:
        return -float(ndtri((1 - self.percentage) / 2))

    def chance_warning(self, rows: int) -> str | None:
        """Says so if sampling noise alone would fail a perfectly modelled cluster of `rows` rows."""
        slack = 1 - self.accuracy
        if rows <= self.points or np.sqrt(1 / self.points - 1 / rows) * self._z < slack:
            return None
        enough = int(1 / ((slack / self._z) ** 2 + 1 / rows)) + 1
        return (
            f"with tile_points := {self.points}, chance alone misses tile_accuracy := {self.accuracy} in more"
            f" tiles than tile_percentage := {self.percentage} allows, so even exact clusters will be split;"
            f" raise tile_points to {enough} or more, or lower one of the other two"
        )

    def accurate(self, observed: Floats | Ints, expected: Floats) -> Bools:
        """Which tiles hold their expected rows, to within 1 - accuracy of them. Any shape.

        A tile that expects fewer than `points` rows is allowed as many standard errors as a whole
        one, or noise would fail it.
        """
        allowed = (1 - self.accuracy) * np.sqrt(expected * np.maximum(expected, self.points))
        within: Bools = np.abs(observed - expected) <= allowed * (1 + 1e-12)  # 1 - 0.8 < 0.2 in binary
        return within

    def passes(self, share: Floats) -> Bools:
        """Which clusters have a large enough share of accurate tiles."""
        return share >= self.percentage


@dataclass(frozen=True)
class Verdict:
    """The test's result for K clusters. One that has too few rows for two tiles has not passed."""

    share: Floats  # (K,) the share of each cluster's tiles that are accurate
    passed: Bools  # (K,) whether that share is enough, or short by mere chance, or all its rows are alike
    tiled: Bools  # (K,) whether there was more than one tile
    misfit: Floats  # (K,) chi-square beyond its expectation, on the worst grid
    # The worst tile is the fullest inaccurate one, else the emptiest, against its prediction.
    surplus: Floats  # (K,) its rows less its expected rows
    centre: Floats  # (K, D) the quantiles at its middle
    width: Floats  # (K, D) its extent in quantiles: 1 in a column that its grid does not cut
    labels: tuple[Bools, ...]  # L of (K, level): the labels in it

    @property
    def failed(self) -> Bools:
        """(K,) one that is too small to tile has neither passed nor failed."""
        return self.tiled & ~self.passed


def judge(
    test: TileTest,
    cluster: Ints,
    quantiles: Floats,
    deviations: Floats,
    codes: Ints,
    labels: Sequence[Floats],
    weights: Floats,
) -> Verdict:
    """Tile every cluster and count its rows.

    cluster: (N,) each row's cluster.
    quantiles: (N, D) in [0, 1], uniform and independent within a cluster if its density is right.
        Give a missing value a random one.
    deviations: (K, D) standard deviations in comparable units; 0 leaves the column uncut.
    codes: (N, L) label codes.
    labels: L of (K, level) label probabilities.
    weights: (D + L,) the importance of each column.
    """
    clusters, ordered = deviations.shape
    rows = np.bincount(cluster, minlength=clusters).astype(float)
    entropies = np.array([entropy(table) for table in labels]).reshape(-1, clusters).T
    parts, by_pairs = partitions(rows, deviations, entropies, weights, test.points)
    packed = [pack_labels(table, parts[:, ordered + j]) for j, table in enumerate(labels)]

    index = np.empty((len(weights), len(cluster)), dtype=np.int32)
    row_parts = parts.T.astype(np.int32).take(cluster, axis=1)
    index[:ordered] = np.minimum(quantiles.T * row_parts[:ordered], row_parts[:ordered] - 1)
    for j, (partition, _) in enumerate(packed):
        index[ordered + j] = partition[cluster, codes[:, j]]
    masses = [*(None for _ in range(ordered)), *(mass for _, mass in packed)]

    results = _Results(test, rows, parts, masses)
    for chosen, grids in (~by_pairs, [tuple(range(len(weights)))]), (by_pairs, _pairs(len(weights))):
        members = np.flatnonzero(chosen[cluster])
        if len(members) and len(weights):
            own, own_index, own_parts = (a.take(members, axis=-1) for a in (cluster, index, row_parts))
            for columns in map(list, grids):
                tile = encode_tile([own_index[j] for j in columns], [own_parts[j] for j in columns])
                results.count(columns, chosen, own, tile, len(grids))

    pooled = np.where(results.tiles > 0, results.accurate / np.maximum(results.tiles, 1), 1.0)
    share = np.minimum(pooled, results.damning_share)
    cut = results.worst >= 0
    width = np.where(cut, 1 / parts, 1.0)[:, :ordered]
    inside = tuple(
        (partition == results.worst[:, [j]]) | ~cut[:, [j]]
        for j, (partition, _) in enumerate(packed, ordered)
    )
    centre = (np.maximum(results.worst[:, :ordered], 0) + 0.5) * width
    tiled, varies = results.tiles > 0, (most_partitions(deviations, entropies) > 1).any(axis=1)
    p_value = chdtrc(results.freedom.clip(1), results.chi_square)
    by_chance = ~results.damned & (p_value > Tuning.chance_failures)
    passed = np.where(tiled, test.passes(share) | (by_chance & test.is_attainable), ~varies)
    return Verdict(share, passed, tiled, results.misfit, results.surplus, centre, width, inside)


class _Results:
    """Each cluster's results, gathered over its grids: one of all columns, or one per pair."""

    def __init__(self, test: TileTest, rows: Floats, parts: Ints, masses: Sequence[Floats | None]) -> None:
        self.test, self.rows, self.parts = test, rows, parts
        self.masses = masses  # per column, (K, partitions) probabilities, or None if they are equal
        self.tiles, self.accurate, self.surplus, self.chi_square, self.freedom = np.zeros((5, len(rows)))
        self.damned, self.damning_share = np.zeros(len(rows), dtype=bool), np.ones(len(rows))
        self.misfit = np.full(len(rows), -np.inf)
        self.worst = np.full(parts.shape, -1)  # the worst tile's partition in each column of its grid

    def count(self, columns: list[int], chosen: Bools, cluster: Ints, tile: Ints, grids: int) -> None:
        """Take in one of the `chosen` (K,) clusters' grids, given their rows' clusters and tiles."""
        sizes = self.parts[:, columns].prod(axis=1, where=chosen[:, None])  # the others' may overflow
        first = np.cumsum(sizes * chosen) - sizes * chosen
        owner = np.repeat(np.arange(len(sizes)), sizes * chosen)
        index = decode_tile(np.arange(len(owner)) - first[owner], self.parts[owner][:, columns].T)
        expected = self.rows[owner]
        for column, partition in zip(columns, index, strict=True):
            mass = self.masses[column]
            expected = expected * (1 / self.parts[owner, column] if mass is None else mass[owner, partition])
        observed = np.bincount(first[cluster] + tile, minlength=len(owner))
        accurate, surplus = self.test.accurate(observed, expected), observed - expected

        tested = chosen & (sizes > 1)
        hits = np.bincount(owner, accurate, len(sizes))
        self.tiles += sizes * tested
        self.accurate += hits * tested
        # Pooling would hide one bad pair among many good ones, and the worst of many is bad by
        # chance. So a grid decides alone only when chance cannot explain it.
        chi_square = np.bincount(owner, surplus**2 / np.maximum(expected, 1.0), len(sizes))
        damning = tested & (chdtrc(np.maximum(sizes - 1, 1), chi_square) < FALSE_ALARMS / grids)
        self.damning_share = np.minimum(self.damning_share, np.where(damning, hits / sizes, 1.0))
        self.damned |= damning
        self.chi_square += chi_square * tested
        self.freedom += (sizes - 1) * tested

        misfit = chi_square - (sizes - 1)
        worse = tested & (misfit > self.misfit)
        rank = np.where(accurate, 0, np.where(surplus > 0, 2, 1))
        order = np.lexsort((np.where(rank == 1, -surplus, surplus), rank, owner))
        worst = order[(first + sizes - 1)[worse]]
        self.misfit[worse], self.surplus[worse] = misfit[worse], surplus[worst]
        self.worst[worse] = -1
        self.worst[np.ix_(worse, columns)] = index[:, worst].T


def _pairs(columns: int) -> list[tuple[int, ...]]:
    nearest_first = sorted(combinations(range(columns), 2), key=lambda pair: pair[1] - pair[0])
    return list(nearest_first[: max(MOST_PAIRS, 2 * columns)])


def entropy(probabilities: Floats) -> Floats:
    """(K,) each cluster's entropy in nats, from its labels' probabilities (K, level)."""
    nats: Floats = -(probabilities * np.log(np.where(probabilities > 0, probabilities, 1.0))).sum(axis=1)
    return nats


def emphasis(spreads: Floats, weights: Floats) -> Floats:
    """(K, C) the patent's 1 + r * weight, r being a column's share of the deviations or entropies."""
    total = spreads.sum(axis=1, keepdims=True)
    factors: Floats = 1 + weights * (spreads / np.where(total > 0, total, 1.0))
    return factors


def grid_partitions(factors: Floats, tiles: Floats, most: Floats) -> Ints:
    """(K, C) partitions in proportion to `factors` (K, C), whose product is about `tiles` (K,).

    This is factor * d with d = (tiles / prod(factors)) ** (1 / C), except that a column held at 1
    or at its `most` (K, C) leaves the difference to the others. So d is found by bisection.
    """
    log_factors, log_most, target = np.log(factors), np.log(most), np.log(np.maximum(tiles, 1.0))
    low, high = -log_factors.max(axis=1, initial=0.0), target
    for _ in range(40):
        middle = (low + high) / 2
        over = np.clip(log_factors + middle[:, None], 0.0, log_most).sum(axis=1) > target
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return _nearest(np.exp(np.clip(log_factors + high[:, None], 0.0, log_most)))


def pair_partitions(factors: Floats, tiles: Floats, most: Floats) -> Ints:
    """(K, C) partitions in proportion to `factors`, so that any two columns make about `tiles`."""
    live = most > 1
    typical = np.exp((np.log(factors) * live).sum(axis=1) / np.maximum(live.sum(axis=1), 1))
    ratio = np.clip(factors / typical[:, None], 0.5, 2.0)  # or two favoured columns make tiny tiles
    return _nearest(np.minimum(np.maximum(ratio * np.sqrt(tiles)[:, None], 2.0), most))


def points_per_tile(rows: Floats, points: float, c: float) -> tuple[Floats, Floats]:
    """(K,) rows per tile of the ordered columns alone, and of the labels alone.

    `c` in [0, 1] is the emphasis on ordered columns. Crossed, the two grids have `points` per tile.
    """
    least = np.minimum(points / (rows + points), 0.5)
    held = np.clip(c, least, 1 - least)
    return np.sqrt((1 - held) / held * rows * points), np.sqrt(held / (1 - held) * rows * points)


def most_partitions(deviations: Floats, entropies: Floats) -> Floats:
    """(K, D + L) a constant cannot be cut. Labels count by perplexity, since rare ones make empty tiles."""
    return np.hstack([np.where(deviations > 0, np.inf, 1.0), np.ceil(np.exp(entropies) - 0.05)])


def partitions(
    rows: Floats, deviations: Floats, entropies: Floats, weights: Floats, points: float
) -> tuple[Ints, Bools]:
    """Partitions (K, D + L), and which clusters (K,) are to be tiled two columns at a time.

    From rows (K,), standard deviations (K, D), label entropies (K, L) and weights (D + L,).
    """
    ordered = deviations.shape[1]
    rows = np.maximum(rows, 1.0)
    tiles = rows / points
    factors = np.hstack([emphasis(deviations, weights[:ordered]), emphasis(entropies, weights[ordered:])])
    most = most_partitions(deviations, entropies)
    most[tiles < 1.5] = 1.0
    live = most > 1

    c = float(weights[:ordered].sum() / weights.sum()) if weights.any() else 0.5
    label_tiles = np.where(live[:, :ordered].any(axis=1), rows / points_per_tile(rows, points, c)[1], tiles)
    labels = grid_partitions(factors[:, ordered:], label_tiles, most[:, ordered:])
    values = grid_partitions(factors[:, :ordered], tiles / labels.prod(axis=1), most[:, :ordered])
    grid = np.hstack([values, labels])

    # Two halves say nothing of a symmetric shape, so an ordered column needs three partitions.
    needed = np.where(np.arange(len(weights)) < ordered, 3, 2)
    coarse = (live & (grid < needed)).any(axis=1) & (live.sum(axis=1) > 1)
    return np.where(coarse[:, None], pair_partitions(factors, tiles, most), grid), coarse


def pack_labels(probabilities: Floats, parts: Ints) -> tuple[Ints, Floats]:
    """Deal labels, likeliest first, each to the emptiest of its cluster's `parts` (K,) partitions.

    Returns each label's partition (K, level) and each partition's probability (K, most parts).
    """
    clusters = np.arange(len(parts))
    unused = np.arange(parts.max()) >= parts[:, None]
    mass = np.where(unused, np.inf, 0.0)
    partition, order = np.full(probabilities.shape, -1), np.argsort(-probabilities, axis=1, kind="stable")
    for label in order.T[: (probabilities > 0).sum(axis=1).max()]:
        emptiest = mass.argmin(axis=1)
        partition[clusters, label] = emptiest
        mass[clusters, emptiest] += probabilities[clusters, label]
    partition = np.where(partition < 0, mass.argmin(axis=1)[:, None], partition)  # labels that weigh nothing
    return partition, np.where(unused, 0.0, mass)


def encode_tile(index: Sequence[Ints], parts: Sequence[Ints]) -> Ints:
    """(M,) tile numbers from each column's partition, C of (M,), out of its `parts`, C of (M,)."""
    tile = index[0]
    for digit, base in zip(index[1:], parts[1:], strict=True):
        tile = tile * base + digit
    return tile


def decode_tile(tile: Ints, parts: Ints) -> Ints:
    """(C, M) the inverse of `encode_tile`, which must therefore start from the last column."""
    index = np.empty(parts.shape, dtype=np.intp)
    for column in reversed(range(len(parts))):
        tile, index[column] = np.divmod(tile, parts[column])
    return index


def _nearest(values: Floats) -> Ints:
    return np.asarray(np.floor(values + 0.5), dtype=np.intp)
