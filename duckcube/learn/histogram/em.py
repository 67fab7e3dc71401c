"""EM and k-means for a mixture of histograms. Both score a row by adding one table entry per column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from duckcube.learn.histogram.features import Coding
from duckcube.learn.histogram.scores import Scores
from duckcube.learn.kernels import count_pairs, look_up
from duckcube.values.arrays import Floats, Ints

PRIOR_ROWS = 4.0  # of the frame's distribution, in every cluster
_WORST_TOTAL = 32_000  # so that a row's score fits 16 bits


def histograms(codes: Ints, cluster: Ints, clusters: int, levels: Sequence[int]) -> list[Ints]:
    """(E, K) for each column, from each row's codes (D, N) and cluster (N,)."""
    return [
        count_pairs(cluster, code, np.zeros((clusters, level), dtype=np.int64)).T
        for code, level in zip(codes, levels, strict=True)
    ]


def score_tables(codings: Sequence[Coding], counts: Sequence[Floats | Ints], algorithm: str) -> list[Ints]:
    """The M step: (E, K) for each column, from its counts (E, K)."""
    sizes = counts[0].sum(axis=0).astype(np.float32)  # single precision is plenty for 16-bit scores
    tables = []
    for coding, given in zip(codings, counts, strict=True):
        count = given.astype(np.float32, order="C")
        if algorithm == "kmeans":
            means = coding.features.T @ count / np.maximum(sizes, 1)
            squared = (
                (coding.features**2).sum(axis=1)[:, None]
                - 2 * coding.features @ means
                + (means**2).sum(axis=0)
            )
            tables.append(-squared)
        else:
            smoothed = count if coding.smoothing is None else coding.smoothing @ count
            prior = (PRIOR_ROWS * coding.share[:, None]).astype(np.float32)
            tables.append(np.log((smoothed + prior) / (sizes + PRIOR_ROWS)))
    if algorithm == "em":
        tables[0] = tables[0] + np.log(np.maximum(sizes, 1e-9))
    return whole_scores(tables)


def whole_scores(tables: Sequence[Floats]) -> list[Ints]:
    """Small integers add faster than floats, and to the same result on every machine."""
    tables = [np.maximum(table - table.max(axis=1, keepdims=True), -40.0) for table in tables]
    scale = _WORST_TOTAL / max(sum(-table.min() for table in tables), 1.0)
    return [np.ascontiguousarray(table * scale, dtype=np.int16) for table in tables]


@dataclass(frozen=True)
class TreeRouter:
    """A row picks a cluster, then one of its subclusters, so it meets about 2 * sqrt(K) of K."""

    code: tuple[Ints, ...]  # for each column, each cell's code
    top: Scores
    within: Scores  # a group for each cluster
    cluster: Ints  # (K,) as the model will have them

    def __call__(self, rows: object, cells: Ints) -> Ints:
        codes = np.array(list(map(look_up, self.code, cells)))
        branch = self.top.likeliest(codes)
        first: Ints = np.cumsum([0, *self.within.clusters]).take(branch)
        return first + self.within.likeliest(codes, branch)
