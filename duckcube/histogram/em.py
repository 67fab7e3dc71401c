"""EM and k-means for a mixture of histograms. Both score a row by adding one table entry per column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from duckcube import native
from duckcube.histogram.features import Coding
from duckcube.learn.kernels import count_pairs, look_up
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Floats, Ints, members_of_groups

SCORES_AT_ONCE = 2**19  # few calls matter more than the cache, once threads share the interpreter's lock
_LANES = 32  # tables are padded to whole vectors, which C needs, and on which argmax is twice as quick
_TALLEST_TABLE = 1_000  # rows of a fused table: taller ones save look-ups, but leave the cache
_WORST_TOTAL = 32_000  # so that a row's score fits 16 bits


class Scores:
    """For each of some groups of clusters, every column's table (E, K) of 16-bit scores."""

    def __init__(self, groups: Sequence[Sequence[Ints]]) -> None:
        self.first_code = np.cumsum([0, *map(len, groups[0])])
        self.clusters = [tables[0].shape[1] for tables in groups]
        self.tables = tuple(_padded(np.vstack(tables)) for tables in groups)

    def likeliest(self, codes: Ints, group: Ints | None = None) -> Ints:
        """(N,) each row's best cluster within its group, given its codes (D, N). The first wins a tie."""
        best = np.zeros(codes.shape[1], dtype=np.intp)
        if native.kernels:
            codes = np.ascontiguousarray(codes, np.int16)
            native.kernels.likeliest(self.tables, self.first_code, codes, group, best)
        elif group is None:
            best[:] = _likeliest(np.split(self.tables[0], self.first_code[1:-1]), codes)
        else:
            for table, own in zip(self.tables, members_of_groups(group, len(self.tables)), strict=True):
                best[own] = _likeliest(np.split(table, self.first_code[1:-1]), codes.take(own, axis=1))
        return best


def _padded(table: Ints) -> Ints:
    """With copies of the first cluster, which never win, and with each row at the start of a cache line."""
    clusters = np.arange(table.shape[1] + -table.shape[1] % _LANES)
    memory = np.empty(len(table) * len(clusters) + _LANES, dtype=np.int16)
    padded = memory[-memory.ctypes.data % 64 // 2 :][: len(memory) - _LANES].reshape(len(table), -1)
    return table.take(np.where(clusters < table.shape[1], clusters, 0), axis=1, out=padded, mode="clip")


def _likeliest(tables: Sequence[Ints], codes: Ints) -> Ints:
    best = np.zeros(codes.shape[1], dtype=np.intp)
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
    """Fewer, taller tables with their codes: a look-up in one stands for those of several columns."""
    tallest = min(codes.shape[1] // 4, _TALLEST_TABLE)
    fused: list[tuple[Ints, Ints]] = []
    for table, code in sorted(zip(tables, codes, strict=True), key=lambda column: -len(column[0])):
        place = next((p for p, (other, _) in enumerate(fused) if len(other) * len(table) <= tallest), None)
        if place is not None:
            other, other_code = fused.pop(place)
            table, code = (other[:, None] + table).reshape(-1, table.shape[1]), other_code * len(table) + code
        fused.append((table, code))
    return fused


def histograms(codes: Ints, cluster: Ints, clusters: int, levels: Sequence[int]) -> list[Ints]:
    """For each column, (E, K) each cluster's rows with each code, from rows' codes (D, N) and clusters."""
    return [
        count_pairs(cluster, code, np.zeros((clusters, level), dtype=np.int64)).T
        for code, level in zip(codes, levels, strict=True)
    ]


def score_tables(codings: Sequence[Coding], counts: Sequence[Floats | Ints], algorithm: str) -> list[Ints]:
    """The M step. For each column, (E, K) what each code adds to a row's score for each cluster.

    That is its log probability under EM, and minus its squared distance from the mean under k-means.
    """
    sizes = counts[0].sum(axis=0).astype(np.float32)  # single precision is plenty for 16-bit scores
    tables = []
    for coding, given in zip(codings, counts, strict=True):
        count = given.astype(np.float32, order="C")
        if algorithm == "kmeans":
            means = coding.features.T @ count / np.maximum(sizes, 1)
            lengths = (coding.features**2).sum(axis=1)[:, None]
            tables.append(-(lengths - 2 * coding.features @ means + (means**2).sum(axis=0)))
        else:
            smoothed = count if coding.smoothing is None else coding.smoothing @ count
            prior = (Tuning.prior_rows * coding.share[:, None]).astype(np.float32)
            tables.append(np.log((smoothed + prior) / (sizes + Tuning.prior_rows)))
    if algorithm == "em":
        tables[0] = tables[0] + np.log(np.maximum(sizes, 1e-9))
    # Small integers add faster than floats, and to the same result on every machine.
    tables = [np.maximum(table - table.max(axis=1, keepdims=True), -40.0) for table in tables]
    scale = _WORST_TOTAL / max(sum(-table.min() for table in tables), 1.0)
    return [np.ascontiguousarray(table * scale, dtype=np.int16) for table in tables]


@dataclass(frozen=True)
class TreeRouter:
    """A row picks a cluster, then one of its subclusters, so it meets about 2 * sqrt(K) of K."""

    code: tuple[Ints, ...]  # for each column, each cell's code
    top: Scores  # for the clusters
    within: Scores  # for the subclusters, in a group for each cluster
    cluster: Ints  # (K,) each subcluster's cluster, as the model will have them

    def __call__(self, rows: object, cells: Ints) -> Ints:
        codes = np.array(list(map(look_up, self.code, cells)))
        branch = self.top.likeliest(codes)
        first: Ints = np.cumsum([0, *self.within.clusters]).take(branch)
        return first + self.within.likeliest(codes, branch)
