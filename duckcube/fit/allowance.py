"""How a budget is shared out. These are forecasts: the knots take up whatever is really left."""

from dataclasses import dataclass
from math import ceil, isqrt

import numpy as np

from duckcube.fit.binning import Binning, KeyBinning, label_bytes
from duckcube.fit.correlate import MOST_PAIRS
from duckcube.model.column import Column
from duckcube.model.settings import MOST_CLUSTERS, Settings

RESERVE, RESERVE_PER_COLUMN = 2_200, 330  # bytes that one cluster and a few bins add to an empty model
LABEL_SHARE = 0.3  # of the room, at most
OUTLIER_SHARE, ASKED_OUTLIER_SHARE = 0.04, 0.4
BIN_BYTES, OFF_GRID_BIN_BYTES = 6, 20
STATISTICS_BYTES = 17  # for a cluster's SUM and SUMSQ of one column
HISTOGRAM_BYTES = 14  # for a subcluster's runs in one column
MOST_BINS, MOST_CELLS = 4_000, 255
MOST_COUNTS = 12_000_000  # subclusters times cells; each takes some 100 bytes while fitting
MOST_GAUSSIANS = 2_000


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
        bins = 160 * (self.room / len(self.columns) / 7_500) ** 0.82 * weight
        return int(np.clip(bins * (1 if on_grid else 0.5), 4, MOST_BINS))

    @property
    def cells(self) -> int:
        return int(np.clip(128 * np.sqrt(self.room / len(self.columns) / 32_000), 128, MOST_CELLS))

    @property
    def label_bytes(self) -> int:
        """For all label columns together."""
        return int(LABEL_SHARE * self.room)

    @property
    def outlier_bytes(self) -> int:
        return int(self.room * (OUTLIER_SHARE if self.settings.outliers is None else ASKED_OUTLIER_SHARE))

    def left_after(self, binnings: tuple[Binning, ...], outlier_bytes: float) -> float:
        frames = sum(
            len(b.cuts) * (BIN_BYTES if b.grid else OFF_GRID_BIN_BYTES) * 0.8
            if isinstance(b, KeyBinning)
            else label_bytes(b.listed).sum() * 0.7
            for b in binnings
        )
        return max(self.room - frames - outlier_bytes, 0)

    def cluster_bytes(self) -> int:
        return 8 + STATISTICS_BYTES * sum(not column.is_label for column in self.columns)

    def pairs(self, columns: int) -> int:
        return min(columns * (columns - 1) // 2, MOST_PAIRS) * self.settings.correlated

    def subclusters(self, cells: list[int], left: float) -> tuple[int, int]:
        """How many clusters, and how many subclusters in all, given each column's filled cells."""
        each = (
            3
            + sum(min(HISTOGRAM_BYTES, 1.6 * (count - 1)) + 0.4 for count in cells)
            + 0.2 * self.pairs(len(cells))
        )
        most = int(np.clip(left / each, 1, min(MOST_COUNTS // sum(cells), 3 * MOST_CLUSTERS // 2)))
        clusters = int(np.clip(min(0.75 * isqrt(most), 0.08 * left / self.cluster_bytes()), 1, most))
        return clusters, max(int(most * (1 - clusters * self.cluster_bytes() / max(left, 1))), clusters)

    def gaussians(self, cells: list[int], left: float) -> int:
        ordered = sum(not column.is_label for column in self.columns)
        each = self.cluster_bytes() + sum(1.5 * min(count, 25) for count in cells) + 2.5 * self.pairs(ordered)
        return int(np.clip(left / each, 1, MOST_GAUSSIANS))
