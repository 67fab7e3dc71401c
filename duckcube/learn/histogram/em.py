"""EM and k-means for a mixture of histograms. Both score a row by adding one table entry per column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from duckcube.learn.histogram.features import Coding
from duckcube.values.arrays import Floats, Ints

PRIOR_ROWS = 4.0  # of the frame's distribution, in every cluster
SCORES_AT_ONCE = 2**19  # few calls matter more than the cache, once threads share the interpreter's lock
_TALLEST_TABLE, _VECTOR = 1_000, 32
_WORST_TOTAL = 32_000  # so that a row's score fits 16 bits


def histograms(codes: Ints, cluster: Ints, clusters: int, levels: Sequence[int]) -> list[Ints]:
    """(E, K) for each column, from each row's codes (D, N) and cluster (N,)."""
    return [
        np.bincount(cluster * level + code, minlength=level * clusters).reshape(clusters, level).T
        for code, level in zip(codes, levels, strict=True)
    ]


def score_tables(codings: Sequence[Coding], counts: Sequence[Floats | Ints], algorithm: str) -> list[Ints]:
    """The M step: (E, K) for each column, from its counts (E, K)."""
    sizes = counts[0].sum(axis=0)
    tables = []
    for coding, count in zip(codings, counts, strict=True):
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
            tables.append(np.log((smoothed + PRIOR_ROWS * coding.share[:, None]) / (sizes + PRIOR_ROWS)))
    if algorithm == "em":
        tables[0] = tables[0] + np.log(np.maximum(sizes, 1e-9))
    return whole_scores(tables)


def whole_scores(tables: Sequence[Floats]) -> list[Ints]:
    """Small integers add faster than floats, and to the same result on every machine."""
    tables = [np.maximum(table - table.max(axis=1, keepdims=True), -40.0) for table in tables]
    scale = _WORST_TOTAL / max(sum(-table.min() for table in tables), 1.0)
    return [np.ascontiguousarray(table * scale, dtype=np.int16) for table in tables]


def likeliest(tables: Sequence[Ints], codes: Ints) -> Ints:
    """The E step: each row's best cluster (N,). Hard assignment keeps counts whole."""
    best = np.zeros(codes.shape[1], dtype=np.intp)
    if tables[0].shape[1] == 1:
        return best
    (first, first_code), *others = _fused(tables, codes)
    step = max(SCORES_AT_ONCE // first.shape[1], 64)
    for start in range(0, len(best), step):
        taken = slice(start, start + step)
        scores = first.take(first_code[taken], axis=0)
        for table, code in others:
            scores += table.take(code[taken], axis=0)
        scores.argmax(axis=1, out=best[taken])
    return best


def _fused(tables: Sequence[Ints], codes: Ints) -> list[tuple[Ints, Ints]]:
    """Fewer, taller tables with their codes: a look-up in one stands for those of several columns.

    Each is padded to whole vectors, on which argmax is twice as quick, with copies of its first cluster.
    """
    clusters, tallest = tables[0].shape[1], min(codes.shape[1] // 4, _TALLEST_TABLE)
    padded = np.arange(-(-clusters // _VECTOR) * _VECTOR)
    padded[clusters:] = 0
    fused: list[tuple[Ints, Ints]] = []
    for j in sorted(range(len(tables)), key=lambda j: -len(tables[j])):
        table, code = tables[j].take(padded, axis=1), codes[j]
        place = next((p for p, (other, _) in enumerate(fused) if len(other) * len(table) <= tallest), None)
        if place is not None:
            other, other_code = fused.pop(place)
            table, code = (other[:, None] + table).reshape(-1, len(padded)), other_code * len(table) + code
        fused.append((table, code))
    return fused


def by_cluster(cluster: Ints, clusters: int) -> list[Ints]:
    """Each cluster's rows, in their order."""
    order = np.argsort(cluster.astype(np.int16) if clusters < 2**15 else cluster, kind="stable")
    return np.split(order, np.cumsum(np.bincount(cluster, minlength=clusters))[:-1])


@dataclass(frozen=True)
class TreeRouter:
    """A row picks a cluster, then one of its subclusters, so it meets about 2 * sqrt(K) of K."""

    code: tuple[Ints, ...]  # for each column, each cell's code
    top: list[Ints]
    within: list[list[Ints]]  # each cluster's own tables
    cluster: Ints  # (K,) as the model will have them

    def __call__(self, rows: object, cells: Ints) -> Ints:
        codes = np.array(
            [code.astype(np.int16).take(cell) for code, cell in zip(self.code, cells, strict=True)]
        )
        subcluster, first = np.empty(cells.shape[1], dtype=np.intp), 0
        for tables, own in zip(
            self.within, by_cluster(likeliest(self.top, codes), len(self.within)), strict=True
        ):
            subcluster[own] = first + likeliest(tables, codes.take(own, axis=1))
            first += tables[0].shape[1]
        return subcluster
