"""Score every row against every Gaussian with one matrix product.

A log density is linear in a row's monomials (1, which columns are present, x, x * x), so it is the
product of the rows' monomials and the clusters' coefficients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from duckcube.gaussian.points import Points
from duckcube.values.arrays import Floats

LOG_2PI = float(np.log(2 * np.pi))
BLOCK = 48  # a multiple of the register tiles of common BLAS kernels
SCORES_AT_ONCE = 50_000  # small enough to stay in cache
FEW_LABELS = 8  # up to this many, indicators in the product are faster than a look-up
NEVER = -1e300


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
        padded = np.pad(
            np.hstack([coefficients, *(t for j, t in enumerate(labels) if j not in tables)]), padding
        )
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
