"""A mixture of Gaussians with label probabilities, and the EM and k-means steps that fit it.

A log density is linear in a row's monomials (1, which columns are present, x, x * x), so it is the
product of the rows' monomials and the clusters' coefficients.

Everything here is in standard units, in which rows with and without gaps can be compared.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from duckcube.gaussian.points import Points, Units, common_patterns
from duckcube.learn.statistics import WHOLE_ROW
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Bools, Floats, Ints, prefix_sums
from duckcube.values.errors import checkpoint

LOG_2PI = float(np.log(2 * np.pi))
BLOCK = 48  # a multiple of the register tiles of common BLAS kernels
SCORES_AT_ONCE = 50_000  # small enough to stay in cache
FEW_LABELS = 8  # up to this many, indicators in the product are faster than a look-up
NEVER = -1e300
Algorithm = Literal["em", "kmeans"]
Covariance = Literal["diagonal", "full"]
SCORED_AT_ONCE = 4800
NEGLIGIBLE = 9.0  # a cluster this far below a row's best, in log likelihood, takes no share of it
VARIANCE_FLOOR = 1e-6  # in standard units, so that a constant column's density is finite
FEWEST_ROWS = 0.5  # a cluster with less is dropped


def monomials(values: Floats, full: bool) -> Floats:
    """(N, F): 1, then presence, x and x squared by column, then if `full` each pair's product."""
    seen = ~np.isnan(values)
    x = np.where(seen, values, 0.0)
    terms = [np.ones((len(x), 1)), seen, x, x * x]
    if full:
        i, j = np.triu_indices(x.shape[1], 1)
        terms.append(x[:, i] * x[:, j])
    return np.hstack(terms)


def diagonal_coefficients(means: Floats, variances: Floats) -> Floats:
    """(K, F) from (K, D) and (K, D). A missing value's terms are all zero, which marginalises it."""
    presence = -0.5 * (LOG_2PI + np.log(variances) + means**2 / variances)
    return np.hstack([np.zeros((len(means), 1)), presence, means / variances, -0.5 / variances])


def full_coefficients(means: Floats, covariances: Floats) -> Floats:
    """(K, F) from (K, D) and (K, D, D), for rows with nothing missing."""
    sd = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    outer = sd[:, :, None] * sd[:, None, :]
    correlations = covariances / outer  # well scaled, however unlike the columns' spreads are
    precision = np.linalg.inv(correlations) / outer
    log_determinant = np.linalg.slogdet(correlations).logabsdet + 2 * np.log(sd).sum(axis=1)
    linear = np.einsum("kij,kj->ki", precision, means)
    constant = -0.5 * (means.shape[1] * LOG_2PI + log_determinant + (linear * means).sum(axis=1))
    squares = -0.5 * np.diagonal(precision, axis1=1, axis2=2)
    i, j = np.triu_indices(means.shape[1], 1)
    return np.hstack([constant[:, None], np.zeros_like(means), linear, squares, -precision[:, i, j]])


@dataclass(frozen=True)
class Scorer:
    """Coefficients laid out in blocks of one shape.

    BLAS rounds differently at the ragged edge of a product, and moves those edges with the number
    of rows and of threads. Whole, equal blocks give a row the same bits wherever it comes.
    """

    blocks: Floats  # (W / width, F, width), W being K padded with clusters that never win
    tables: dict[int, Floats]  # (level, W) scores to look up, for the label columns not in the product
    full: bool

    @classmethod
    def of(cls, coefficients: Floats, offsets: Floats, labels: Sequence[Floats], full: bool) -> "Scorer":
        """From coefficients (K, F), a constant per cluster (K,), and L of (K, level) label scores."""
        width = min(BLOCK, -(-len(offsets) // 8) * 8)
        padding = ((0, -len(offsets) % width), (0, 0))
        tables = {j: np.pad(t, padding).T.copy() for j, t in enumerate(labels) if t.shape[1] > FEW_LABELS}
        indicated = (table for j, table in enumerate(labels) if j not in tables)
        padded = np.pad(np.hstack([coefficients, *indicated]), padding)
        padded[:, 0] += np.pad(offsets, padding[0], constant_values=NEVER)
        return cls(padded.reshape(-1, width, padded.shape[1]).transpose(0, 2, 1).copy(), tables, full)

    def scores(self, points: Points) -> Iterator[Floats]:
        """(n, W) scores of successive runs of rows. Each run overwrites the one before."""
        count, terms, width = self.blocks.shape
        indicators = [
            points.codes[:, [j]] == np.arange(level)
            for j, level in enumerate(points.levels)
            if j not in self.tables
        ]
        rows = np.hstack([monomials(points.values, self.full), *indicators])
        rows = np.ascontiguousarray(np.pad(rows, ((0, -len(rows) % BLOCK), (0, 0))))
        step = min(len(rows), BLOCK * max(1, SCORES_AT_ONCE // (BLOCK * count * width)))
        product, spare = np.empty((2, step, count * width))
        for start in range(0, len(points), step):
            left = rows[start : start + step].reshape(-1, 1, BLOCK, terms)
            out = product.reshape(-1, BLOCK, count, width)[: len(left)].transpose(0, 2, 1, 3)
            np.matmul(left, self.blocks, out=out)
            codes = points.codes[start : start + step]
            scores = product[: len(codes)]
            for j, table in self.tables.items():
                scores += table.take(codes[:, j], axis=0, out=spare[: len(codes)], mode="clip")
            yield scores


@dataclass(frozen=True)
class Mixture:
    """K clusters over D ordered and L label columns."""

    units: Units
    patterns: Bools  # (P, D) sets of present columns whose full covariance is marginalised exactly
    weights: Floats  # (K,) each cluster's share of the rows
    means: Floats  # (K, D) in standard units
    covariances: Floats  # (K, D) if diagonal, (K, D, D) if full
    labels: tuple[Floats, ...]  # L of (K, level) probabilities, none of them 0

    @classmethod
    def start(cls, points: Points, covariance: Covariance) -> "Mixture":
        """The patent's first cluster for rows in their own units: mean 0, labels equally likely."""
        columns = points.values.shape[1]
        spread = np.eye(columns)[None] if covariance == "full" else np.ones((1, columns))
        patterns = common_patterns(points) if covariance == "full" else np.ones((0, columns), dtype=bool)
        labels = tuple(np.full((1, level), 1 / level) for level in points.levels)
        return cls(Units.of(points), patterns, np.ones(1), np.zeros((1, columns)), spread, labels)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def full(self) -> bool:
        return self.covariances.ndim == 3

    @property
    def variances(self) -> Floats:
        """(K, D) the diagonals of the covariances."""
        return np.diagonal(self.covariances, axis1=1, axis2=2) if self.full else self.covariances

    @cached_property
    def cholesky(self) -> Floats:
        """(K, D, D) lower factors of the covariances."""
        if self.full:
            return np.linalg.cholesky(self.covariances)
        return np.sqrt(self.variances)[:, :, None] * np.eye(self.means.shape[1])

    @property
    def deviations(self) -> Floats:
        """(K, D) along each cluster's independent axes: its columns, or their Cholesky residuals."""
        return np.diagonal(self.cholesky, axis1=1, axis2=2) if self.full else np.sqrt(self.variances)

    @property
    def varies(self) -> Bools:
        """(K, D) False where the floor is most of the variance, so that the rows have one value."""
        return self.deviations**2 > 4 * variance_floor(self.means, self.variances)

    def standard_scores(self, values: Floats, cluster: Ints) -> Floats:
        """(N, D) how far rows lie along those axes from their clusters (N,), in deviations; 0 if missing."""
        z, deviations = np.nan_to_num(values - self.means[cluster]), self.deviations
        if not self.full:
            return z / deviations[cluster]
        for j in range(z.shape[1]):
            z[:, j] -= np.einsum("ni,ni->n", self.cholesky[cluster, j, :j], z[:, :j])
            z[:, j] *= ~np.isnan(values[:, j]) / deviations[cluster, j]
        return z

    def joined(self, other: "Mixture") -> "Mixture":
        """Both one's clusters end to end, with the weights that they have."""
        return replace(
            self,
            weights=np.concatenate([self.weights, other.weights]),
            means=np.vstack([self.means, other.means]),
            covariances=np.concatenate([self.covariances, other.covariances]),
            labels=tuple(map(np.vstack, zip(self.labels, other.labels, strict=True))),
        )

    def batches(self, points: Points, algorithm: Algorithm) -> Iterator[tuple[Ints, Points, Scorer]]:
        """Bounded batches of rows that share a scorer, with their row numbers."""
        scorers = self._likelihoods if algorithm == "em" else [self._nearness]
        which = np.full(len(points), len(scorers) - 1)
        if len(scorers) > 1:
            seen = ~np.isnan(points.values)
            complete = seen.all(axis=1)
            which[complete] = 0
            partial = np.flatnonzero(~complete)
            for index, pattern in enumerate(self.patterns[1:], start=1):
                which[partial[(seen[partial] == pattern).all(axis=1)]] = index
        for index, scorer in enumerate(scorers):
            members = np.flatnonzero(which == index)
            for start in range(0, len(members), SCORED_AT_ONCE):
                checkpoint()
                rows = members[start : start + SCORED_AT_ONCE]
                yield rows, points.take(rows), scorer

    @cached_property
    def _likelihoods(self) -> list[Scorer]:
        """A scorer per pattern, and a last one that takes columns as independent for any other row."""
        offsets = np.log(self.weights)
        labels = [np.log(table) for table in self.labels]
        scorers = []
        for seen in self.patterns:
            # An absent column is scored at the mean of a Gaussian whose density there is 1.
            marginal = np.where(np.outer(seen, seen), self.covariances, np.eye(len(seen)) / (2 * np.pi))
            scorers.append(Scorer.of(full_coefficients(self.means * seen, marginal), offsets, labels, True))
        independent = diagonal_coefficients(self.means, self.variances)
        return [*scorers, Scorer.of(independent, offsets, labels, False)]

    @cached_property
    def _nearness(self) -> Scorer:
        """Minus half the squared distance to each mean, with labels as indicator vectors."""
        labels = [table - 0.5 * (table**2).sum(axis=1, keepdims=True) for table in self.labels]
        coefficients = diagonal_coefficients(self.means, np.ones_like(self.means))
        return Scorer.of(coefficients, np.zeros(len(self)), labels, False)


@dataclass(frozen=True)
class Responsibilities:
    """A batch's responsibilities, without the negligible ones: M entries in order of row."""

    row: Ints  # (M,) a row of the batch
    cluster: Ints  # (M,) a cluster that it may have come from
    share: Floats  # (M,) the probability that it did

    def draw(self, chance: Floats) -> Ints:
        """(N,) an entry for each row, picked in proportion to its share by a `chance` (N,) in [0, 1)."""
        # In whole numbers, so that a row draws the same entry in any batch.
        drawn = np.arange(len(chance)) * WHOLE_ROW + (chance * WHOLE_ROW).astype(np.int64)
        return np.searchsorted(np.cumsum(self.in_parts()), drawn, side="right")

    def in_parts(self) -> Ints:
        """(M,) the shares in whole parts, WHOLE_ROW to a row. Its largest takes what rounding leaves."""
        parts = (self.share * WHOLE_ROW).astype(np.int64)
        first = np.flatnonzero(np.diff(self.row, prepend=-1))
        largest = np.flatnonzero(parts == np.maximum.reduceat(parts, first)[self.row])
        largest = largest[np.diff(self.row[largest], prepend=-1) > 0]
        parts[largest] += WHOLE_ROW - np.add.reduceat(parts, first)
        return parts


def variance_floor(means: Floats, variances: Floats) -> Floats:
    """(K, D) what is added to variances: enough to outweigh the rounding of SUMSQ/N - mean squared."""
    return VARIANCE_FLOOR * (1 + variances + VARIANCE_FLOOR * means**2)


def responsibilities(
    scorer: Scorer, batch: Points, algorithm: Algorithm
) -> tuple[Responsibilities, Floats, Floats]:
    """The E step: how n rows are shared, each one's best score (n,) and its total score (n,)."""
    runs, done = [], 0
    for scores in scorer.scores(batch):
        row, cluster = np.arange(len(scores)), scores.argmax(axis=1)
        top = scores[row, cluster]
        if algorithm == "em":
            row, cluster = np.divmod(np.flatnonzero(scores >= (top - NEGLIGIBLE)[:, None]), scores.shape[1])
        runs.append((row + done, cluster, np.exp(scores[row, cluster] - top[row]), top))
        done += len(scores)
    row, cluster, odds, top = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    total = np.bincount(row, odds)
    return Responsibilities(row, cluster, odds / total[row]), top, top + np.log(total)


class SufficientStatistics:
    """The M step: N, SUM, SUMSQ and label counts, gathered batch by batch."""

    def __init__(self, like: Mixture, points: Points, clusters: int) -> None:
        self.like = like
        self.gappy = np.flatnonzero(np.isnan(points.values).any(axis=0))
        self.sums = np.zeros((clusters, self._terms(points.values[:0]).shape[1]))
        self.counts = [np.zeros((clusters, level)) for level in points.levels]

    def add(self, batch: Points, shares: Responsibilities) -> None:
        # A sparse product adds in one fixed order, where a threaded BLAS product would not.
        starts = prefix_sums(np.bincount(shares.row, minlength=len(batch)))
        matrix = csr_array((shares.share, shares.cluster, starts), shape=(len(batch), len(self.sums)))
        self.sums += matrix.T @ self._terms(batch.values)
        for codes, counts in zip(batch.codes.T, self.counts, strict=True):
            np.add.at(counts.reshape(-1), shares.cluster * counts.shape[1] + codes[shares.row], shares.share)

    def add_compressed(self, groups: Mixture, rows: Floats) -> None:
        """To each of the first G clusters, the `rows` (G,) that one of the groups sums up."""
        terms, columns = self._terms(groups.means), groups.means.shape[1]
        terms[:, 1 + 2 * columns : 1 + 3 * columns] += groups.variances
        if groups.full:
            i, j = np.triu_indices(columns + 1 + len(self.gappy))
            pairs = np.flatnonzero(j < columns)
            terms[:, 1 + 3 * columns + pairs] += groups.covariances[:, i[pairs], j[pairs]]
        self.sums[: len(groups)] += terms * rows[:, None]
        for counts, table in zip(self.counts, groups.labels, strict=True):
            counts[: len(groups)] += table * rows[:, None]

    def mixture(self) -> tuple[Mixture, Bools]:
        """The likeliest mixture, and which of the clusters had the rows to stay in it."""
        alive = self.sums[:, 0] >= FEWEST_ROWS
        columns = self.like.means.shape[1]
        rows, seen, total, squares, products = np.split(self.sums[alive], 1 + columns * np.arange(4), axis=1)
        known = seen > 1e-6
        seen = np.where(known, seen, np.inf)
        means = total / seen
        variances = np.where(known, np.maximum(squares / seen - means**2, 0.0), 1.0)
        covariances = variances = variances + variance_floor(means, variances)
        if self.like.full:
            covariances = self._scatter(products, means) / np.sqrt(seen[:, :, None] * seen[:, None, :])
            covariances[:, np.arange(columns), np.arange(columns)] = variances
        labels = tuple(_smoothed(counts[alive]) for counts in self.counts)
        weights = rows[:, 0] / rows.sum()
        return replace(self.like, weights=weights, means=means, covariances=covariances, labels=labels), alive

    def _terms(self, values: Floats) -> Floats:
        """(n, F) the diagonal monomials, then for full covariance the products of (x, 1, gaps)."""
        terms = monomials(values, full=False)
        if not self.like.full:
            return terms
        u = np.hstack([np.nan_to_num(values), terms[:, :1], np.isnan(values[:, self.gappy])])
        i, j = np.triu_indices(u.shape[1])
        return np.hstack([terms, u[:, i] * u[:, j]])

    def _scatter(self, products: Floats, means: Floats) -> Floats:
        """(K, D, D) sums of products of deviations, a gap deviating by 0: always semidefinite."""
        clusters, columns = means.shape
        size = columns + 1 + len(self.gappy)
        i, j = np.triu_indices(size)
        gram = np.empty((clusters, size, size))
        gram[:, i, j] = gram[:, j, i] = products
        centring = np.tile(np.eye(columns, size), (clusters, 1, 1))  # x - mean * (1 - gap)
        centring[:, :, columns] = -means
        centring[:, self.gappy, np.arange(columns + 1, size)] = means[:, self.gappy]
        scatter: Floats = np.einsum("kib,kjb->kij", np.einsum("kia,kab->kib", centring, gram), centring)
        return scatter


def expect(
    mixture: Mixture, points: Points, algorithm: Algorithm, counts: Floats
) -> tuple[SufficientStatistics, float]:
    """Share out rows that each stand for `counts` (N,). Also their mean score: in EM, log likelihood."""
    statistics, score = SufficientStatistics(mixture, points, len(mixture)), 0.0
    for rows, batch, scorer in mixture.batches(points, algorithm):
        shares, _, total = responsibilities(scorer, batch, algorithm)
        statistics.add(batch, replace(shares, share=shares.share * counts[rows][shares.row]))
        score += float((total * counts[rows]).sum())
    return statistics, score / float(counts.sum())


def converge(
    mixture: Mixture,
    points: Points,
    algorithm: Algorithm = "em",
    counts: Floats | None = None,
    tolerance: float = 1e-3,
    most_steps: int = 100,
    acceleration: float = 1.0,
) -> tuple[Mixture, float]:
    """Take EM or k-means steps until the mean score moves by less than `tolerance`. Returns the last, too.

    EM creeps where clusters overlap. So each step is lengthened `acceleration` times more than the last,
    until one loses likelihood and is taken back (Salakhutdinov and Roweis's adaptive over-relaxation).
    """
    score, counts = -np.inf, np.ones(len(points)) if counts is None else counts
    tried, stride = mixture, 1.0
    for _ in range(most_steps):
        statistics, reached = expect(tried, points, algorithm, counts)
        if tried is not mixture and reached < score:
            tried, stride = mixture, 1.0
            continue
        mixture, gain, score = statistics.mixture()[0], reached - score, reached
        if abs(gain) < tolerance:
            break
        is_lengthened = stride > 1 and algorithm == "em" and len(mixture) == len(tried)
        tried = _lengthened(tried, mixture, stride) if is_lengthened else mixture
        stride = min(stride * acceleration, Tuning.longest_stride)
    return mixture, score


def _lengthened(start: Mixture, end: Mixture, stride: float) -> Mixture:
    """`stride` times as far from the start. Weights and variances move by ratios, and so stay positive."""

    def further(ratio: Floats) -> Floats:
        factor: Floats = ratio.clip(0.5, 2) ** (stride - 1)
        return factor

    weights = end.weights * further(end.weights / start.weights)
    scale = further(end.variances / start.variances)
    return replace(
        end,
        weights=weights / weights.sum(),
        means=start.means + stride * (end.means - start.means),
        covariances=end.covariances * (np.sqrt(scale[:, :, None] * scale[:, None]) if end.full else scale),
    )


def affordable_steps(scores: float, rows: int, clusters: int) -> int:
    """Of EM, for the time that so many scores take."""
    return int(np.clip(scores / (rows * clusters), 1, Tuning.most_gaussian_steps))


def classify(
    mixture: Mixture, points: Points, algorithm: Algorithm, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """(N,) each row's cluster, drawn by responsibility; and its best cluster's score, and share of it."""
    cluster, (best, total) = np.empty(len(points), dtype=np.intp), np.empty((2, len(points)))
    for rows, batch, scorer in mixture.batches(points, algorithm):
        shares, best[rows], total[rows] = responsibilities(scorer, batch, algorithm)
        cluster[rows] = shares.cluster[shares.draw(rng.random(len(rows)))]
    return cluster, best, np.exp(best - total)


def summarise(like: Mixture, points: Points, cluster: Ints) -> tuple[Mixture, Ints]:
    """The mixture of rows whose clusters (N,) are given, and those renumbered past any empty ones."""
    statistics = SufficientStatistics(like, points, int(cluster.max()) + 1)
    for start in range(0, len(points), SCORED_AT_ONCE):
        rows = slice(start, start + SCORED_AT_ONCE)
        size = len(cluster[rows])
        statistics.add(points.take(rows), Responsibilities(np.arange(size), cluster[rows], np.ones(size)))
    mixture, alive = statistics.mixture()
    return mixture, (np.cumsum(alive) - 1)[cluster]


def _smoothed(counts: Floats) -> Floats:
    """(K, level) probabilities under which a label that the sample missed is unlikely, not impossible."""
    overall = counts.sum(axis=0) + 0.5
    counts = counts + Tuning.label_prior * overall / overall.sum()
    probabilities: Floats = counts / counts.sum(axis=1, keepdims=True)
    return probabilities
