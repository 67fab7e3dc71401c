"""The patent's RS: which rows are kept as they are, and not clustered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from duckcube.learn.binning import finite_keys, label_bytes, weighted_median
from duckcube.learn.kernels import ROWS_AT_ONCE, in_parallel, raise_scores
from duckcube.learn.tuning import Tuning
from duckcube.model.hashing import hash_fields, hash_values
from duckcube.model.marginal import Marginal
from duckcube.model.settings import Settings
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column
from duckcube.values.keys import distances, is_finite
from duckcube.values.rows import Labelled, Ordered, Rows


@dataclass(frozen=True)
class Deviation:
    """A row's greatest distance from a column's median, in mean absolute deviations: how it moves a SUM."""

    columns: tuple[Column, ...]
    scales: dict[int, tuple[int, float]]  # by position: the median's key, and the deviation over the weight

    @classmethod
    def of(
        cls, columns: tuple[Column, ...], rows: Rows, weights: Floats, marginals: Sequence[Marginal] = ()
    ) -> "Deviation":
        """Among these rows, and those that the marginals have counted."""
        scales = {}
        for j, (column, values) in enumerate(zip(columns, rows.columns, strict=True)):
            if isinstance(values, Ordered):
                keys, counts = np.unique(finite_keys(column, values), return_counts=True)
                if marginals:  # a bin's rows stand at its two ends, in the proportion that gives its mean
                    marginal, finite = marginals[j], marginals[j].finite
                    keys = np.concatenate([keys, marginal.low[finite], marginal.high[finite]])
                    ends = marginal.count * np.array([1 - marginal.middle, marginal.middle])
                    counts = np.append(counts, ends[:, finite])
                if len(keys):
                    median = weighted_median(keys, counts)
                    deviation = float(np.abs(distances(column, keys, median)) @ (counts / counts.sum()))
                    scales[j] = median, max(deviation / np.sqrt(weights[j]), 1e-308)
        return cls(columns, scales)

    def __call__(self, rows: Rows) -> Floats:
        """(N,) each row's score."""
        score = np.zeros(len(rows))
        for j, (median, deviation) in self.scales.items():
            values = rows.columns[j]
            assert isinstance(values, Ordered)
            raise_scores(self.columns[j], values, median, deviation, score)
        return score


@dataclass(frozen=True)
class OutlierRule:
    """Keep the `most` rows that score highest, among those that score at least `least`."""

    columns: tuple[Column, ...]
    scorer: Callable[[Rows], Floats]  # (N,) the higher, the more a row deserves to be kept
    most: int
    least: float
    rarely_non_finite: tuple[int, ...] = ()  # columns with so few NaNs and infinities that all are kept

    @classmethod
    def of(
        cls,
        settings: Settings,
        columns: tuple[Column, ...],
        scorer: Callable[[Rows], Floats],
        most: int,
        sample: Rows,
        share: float,
    ) -> "OutlierRule":
        rare = tuple(
            j
            for j, values in enumerate(sample.columns)
            if isinstance(values, Ordered) and (~is_finite(columns[j], values.keys)).sum() <= most * share / 2
        )
        least = Tuning.outlier_distance if settings.outliers is None else -np.inf
        return cls(columns, scorer, most, least, rare)

    def score(self, rows: Rows) -> Floats:
        """(N,) the scorer's, but inf for a row that goes first, and -inf for one that is never kept."""
        if not self.most:
            return np.full(len(rows), -np.inf)
        score = self.scorer(rows)
        for j, values in enumerate(rows.columns):
            if isinstance(values, Labelled):
                too_long = np.append(label_bytes(values.labels) > Tuning.longest_label, False)
                if too_long.any():
                    score = np.where(too_long[values.codes], np.nan, score)
            elif j in self.rarely_non_finite:
                finite = is_finite(self.columns[j], values.keys)
                score = score if finite.all() else score + np.where(finite, 0, np.inf)
        return np.where(score >= self.least, score, -np.inf)


def most_outlying(rows: Rows, score: Floats, most: int) -> Ints:
    """The positions of the highest scores, descending. Ties go by content, not by the order of the rows."""
    candidates = np.flatnonzero((score > -np.inf) & (most > 0))  # first, since ties are slow to partition
    if len(candidates) > most:
        candidates = candidates[score[candidates] >= np.partition(score[candidates], -most)[-most]]
    content = hash_fields([hash_values(values) for values in rows.take(candidates).columns])
    return candidates[np.lexsort((content, -score[candidates]))[:most]]


def score_rows(rule: OutlierRule, rows: Rows) -> Floats:
    """`rule.score`, for when they are many."""
    return np.concatenate([np.zeros(0), *in_parallel(rule.score, rows.batches(ROWS_AT_ONCE))])
