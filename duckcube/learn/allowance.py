"""How a budget is shared out. These are forecasts: the knots take up whatever is really left."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np

from duckcube.learn.binning import finite_keys, label_bytes
from duckcube.learn.correlate import MOST_PAIRS
from duckcube.learn.outliers import LONGEST_LABEL
from duckcube.model.frame import Frame
from duckcube.model.settings import MOST_CLUSTERS, Settings
from duckcube.values.column import Column
from duckcube.values.lattice import find_grid, to_points
from duckcube.values.rows import Labelled, Ordered, Rows

RESERVE, RESERVE_PER_COLUMN = 2_200, 330  # bytes that one cluster and a few bins add to an empty model
LABEL_SHARE = 0.3  # of the room, at most
OUTLIER_SHARE, ASKED_OUTLIER_SHARE = 0.06, 0.4
MOST_OUTLIER_ROWS = 0.01  # of the source's, unless more are asked for
BIN_BYTES, OFF_GRID_BIN_BYTES = 5, 16
STATISTICS_BYTES = 17  # for a cluster's SUM and SUMSQ of one column
HISTOGRAM_BYTES = 12.5  # for a subcluster's runs in one column
MOST_BINS, MOST_CELLS = 4_000, 255
MOST_COUNTS = 12_000_000  # subclusters times cells; each takes some 100 bytes while fitting
MOST_SUBCLUSTERS, MOST_GAUSSIANS = 3 * MOST_CLUSTERS // 2, 2_000


def least_budget(empty_size: int, columns: int) -> int:
    return ceil((empty_size + RESERVE + RESERVE_PER_COLUMN * columns) / 1000) * 1000


@dataclass(frozen=True)
class Allowance:
    settings: Settings
    columns: tuple[Column, ...]
    room: int  # bytes beyond the least model

    def bins(self, position: int, on_grid: bool) -> int:
        if self.settings.method == "gaussian":
            return 1
        weight = np.sqrt(self.settings.weight_of(self.columns)[position])
        bins = 220 * (self.room / len(self.columns) / 7_500) ** 0.82 * weight
        return int(np.clip(bins * (1 if on_grid else 0.8), 4, MOST_BINS))

    @property
    def cells(self) -> int:
        return int(np.clip(200 * np.sqrt(self.room / len(self.columns) / 32_000), 200, MOST_CELLS))

    def label_bytes(self, needs: dict[int, int]) -> dict[int, int]:
        """For each label column an equal share, except that what one does not need goes to the others."""
        left, shares = int(LABEL_SHARE * self.room), {}
        for waiting, j in zip(range(len(needs), 0, -1), sorted(needs, key=needs.__getitem__), strict=True):
            shares[j] = left if waiting == 1 else min(left // waiting, 2 * needs[j] + 500)
            left -= shares[j]
        return shares

    def outliers(self, sample: Rows, source_rows: float) -> int:
        """How many rows like these to keep whole."""
        asked, some = self.settings.outliers, sample.take(slice(2_000))
        each = sum(map(_value_bytes, self.columns, some.columns))
        wanted = MOST_OUTLIER_ROWS * source_rows if asked is None else asked
        share = OUTLIER_SHARE if asked is None else ASKED_OUTLIER_SHARE
        return int(max(min(wanted, share * self.room / each, source_rows - 1), 0))

    def most_fixed_clusters(self, frames: Sequence[Frame]) -> int:
        return int(1 + self._left(frames) / (1.2 * self._cluster_bytes))

    def capacity(self, frames: Sequence[Frame]) -> tuple[int, int]:
        """How many clusters, and how many subclusters in all."""
        left, cells = self._left(frames), [frame.cells - (not frame.nulls) for frame in frames]
        if self.settings.clusters:
            most = min(self.settings.clusters, self.most_fixed_clusters(frames))
            return most, most
        if self.settings.method == "gaussian":
            ordered = sum(not column.is_label for column in self.columns)
            each = (
                self._cluster_bytes
                + sum(1.5 * min(count, 25) for count in cells)
                + 2.5 * self._pairs(ordered)
            )
            most = int(np.clip(left / each, 1, MOST_GAUSSIANS))
            return most, most
        runs = sum(min(HISTOGRAM_BYTES, 1.6 * (count - 1)) + 0.4 for count in cells)
        each = 3 + runs + 0.2 * self._pairs(len(cells))
        clusters = max(int(min(0.75 * isqrt(int(left / each)), 0.08 * left / self._cluster_bytes)), 1)
        affordable = (left - clusters * self._cluster_bytes) / each
        return clusters, max(int(min(affordable, MOST_COUNTS / sum(cells), MOST_SUBCLUSTERS)), clusters)

    def _left(self, frames: Sequence[Frame]) -> float:
        """What the frames and outliers leave for the clusters."""
        framed = sum(
            0.7 * label_bytes(frame.labels).sum()
            if frame.column.is_label
            else len(frame.count) * (BIN_BYTES if frame.grid else OFF_GRID_BIN_BYTES)
            for frame in frames
        )
        asked = self.settings.outliers
        whole = (
            OUTLIER_SHARE * self.room
            if asked is None
            else min(ASKED_OUTLIER_SHARE * self.room, 5 * asked * len(frames))
        )
        return float(max(self.room - framed - whole, 0))

    @property
    def _cluster_bytes(self) -> int:
        return 8 + STATISTICS_BYTES * sum(not column.is_label for column in self.columns)

    def _pairs(self, columns: int) -> int:
        return min(columns * (columns - 1) // 2, MOST_PAIRS) * self.settings.correlated


def _value_bytes(column: Column, values: Ordered | Labelled) -> float:
    """About what one more value adds to a Parquet column of a few hundred."""
    if isinstance(values, Labelled):
        sizes = np.minimum(label_bytes(values.labels), LONGEST_LABEL)
        return 1 + float(sizes.sum()) / max(len(values), 1)
    keys = finite_keys(column, values)
    points, on_grid = to_points(column, find_grid(column, keys), keys)
    if not len(keys) or on_grid.mean() < 0.5:
        return 9.0 if column.is_float else 17.0 if len(keys) else 1.0
    return 1 + float(np.log2(np.ptp(points) + 1)) / 6
