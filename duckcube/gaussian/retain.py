"""The patent's RS: a Gaussian model keeps as many rows whole as its clusters leave room for."""

from collections.abc import Sequence
from math import comb

import numpy as np

from duckcube.gaussian.router import XI
from duckcube.learn.allocation import Allocation
from duckcube.learn.outliers import OutlierRule
from duckcube.learn.tuning import Tuning
from duckcube.model.frame import Frame
from duckcube.model.part import LEAST_REACH
from duckcube.values.rows import Rows


def gaussian_bytes(allocation: Allocation, cells: Sequence[int]) -> float:
    """Of one cluster, in columns of so many cells."""
    pairs = allocation.pairs(sum(not column.is_label for column in allocation.columns))
    runs = sum(min(count, Tuning.gaussian_runs) for count in cells)
    return allocation.cluster_bytes + Tuning.gaussian_run_bytes * runs + Tuning.correlation_bytes * pairs


def most_retained(
    allocation: Allocation, sample: Rows, source_rows: float, frames: Sequence[Frame], clusters: int
) -> int:
    """The lesser of NumUnusualPoints and the rows that should fit. `shrink` sheds any that do not."""
    taken = clusters * gaussian_bytes(allocation, [frame.filled_cells for frame in frames])
    return allocation.outliers_beside(sample, source_rows, frames, taken)


def least_score(allocation: Allocation) -> float:
    """An outlier's, unless the user names their number.

    A Gaussian keeps its tails if only some of its correlations are stored, since its ellipsoid is then lost.
    """
    settings, ordered = allocation.settings, sum(not column.is_label for column in allocation.columns)
    if settings.outliers is not None:
        return -np.inf
    return XI if settings.correlated and allocation.pairs(ordered) < comb(ordered, 2) else LEAST_REACH


def forecast_reach(rule: OutlierRule, sample: Rows, source_rows: float) -> float:
    """About the least score that the source's outliers will have."""
    outliers = round(rule.most * len(sample) / source_rows)
    if not outliers:
        return np.inf
    scores = np.sort(rule.score(sample))[-outliers:]
    return float(scores[scores > -np.inf].min(initial=np.inf))
