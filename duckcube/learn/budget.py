"""What every step of one fit or update shares, and how its budget is shared out.

The shares are forecasts: the knots take up whatever is really left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np

from duckcube.learn.binning import Binning, bin_keys, bin_labels, counts_for, finite_keys, label_bytes
from duckcube.learn.kernels import in_parallel
from duckcube.learn.tuning import Tuning
from duckcube.model.fingerprints import Fingerprints, marks
from duckcube.model.hashing import hash_values
from duckcube.model.lookups import LookupTables
from duckcube.model.marginal import Marginal
from duckcube.model.part import Part
from duckcube.model.settings import LARGEST_BUDGET, MOST_CLUSTERS, Settings
from duckcube.values.arrays import Ints
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import find_grid, to_points
from duckcube.values.rows import Labelled, Ordered, Rows

MOST_SUBCLUSTERS = 3 * MOST_CLUSTERS // 2
MOST_RETAINED_ROWS = 100_000  # beside clusters, unless more are asked for: every answer reads each of them
Progress = Callable[[str, float | None], None]  # a stage, and how much of it is done, if that is known
Size = Callable[[Part], int]  # a part's bytes as Parquet, which only DuckDB can measure


@dataclass(frozen=True)
class Allocation:
    """How many bins, labels, outliers and clusters a budget has room for."""

    settings: Settings
    columns: tuple[Column, ...]
    room: int  # bytes beyond the least model
    most_retained: int | None = None  # outliers that were measured to fit, which overrules any forecast

    def bins(self, position: int, on_lattice: bool) -> int:
        """For an ordered column. Bins that end off a lattice cost more, so there are fewer."""
        weight = np.sqrt(self.settings.weight_of(self.columns)[position])
        bins = Tuning.bins * (self.room / len(self.columns) / 7_500) ** Tuning.bins_exponent * weight
        most = Tuning.most_bins if self.settings.method.has_subclusters else 1
        return min(max(int(bins * (1 if on_lattice else Tuning.off_lattice_bins)), 4), most)

    @property
    def cells(self) -> int:
        """For an ordered column."""
        growth = max(np.sqrt(self.room / len(self.columns) / 32_000), 1)
        return int(min(Tuning.cells * growth, Tuning.most_cells))

    def label_bytes(self, needs: dict[int, int]) -> dict[int, int]:
        """For each label column an equal share, except that what one does not need goes to the others."""
        left, shares = int(Tuning.label_share * self.room), {}
        for waiting, j in zip(range(len(needs), 0, -1), sorted(needs, key=needs.__getitem__), strict=True):
            shares[j] = left if waiting == 1 else min(left // waiting, 2 * needs[j] + 500)
            left -= shares[j]
        return shares

    def outliers(self, sample: Rows, source_rows: float) -> int:
        """How many rows like these to keep as outliers."""
        asked, each = self.settings.outliers, self._row_bytes(sample, _value_bytes)
        wanted = Tuning.outlier_rows * source_rows if asked is None else asked
        share = Tuning.outlier_share if asked is None else Tuning.asked_outlier_share
        return int(max(min(wanted, share * self.room / each, source_rows - 1), 0))

    def outliers_beside(
        self, sample: Rows, source_rows: float, marginals: Sequence[Marginal], taken: float
    ) -> int:
        """The same, or more if the marginals and clusters of `taken` bytes leave room for more."""
        most = self.most_retained
        if most is None:
            left = Tuning.retained_surplus * (self.room - _marginal_bytes(marginals)) - taken
            each = self._row_bytes(sample, _compressed_bytes)
            most = int(min(left / max(each, 1), source_rows - 1))
        wanted = MOST_RETAINED_ROWS if self.settings.outliers is None else self.settings.outliers
        return max(min(most, wanted), self.outliers(sample, source_rows))

    def capacity(self, marginals: Sequence[Marginal]) -> tuple[int, int]:
        """How many clusters, and subclusters in all, fit beside the marginals and the outliers."""
        outliers = Tuning.outlier_share * self.room
        if (asked := self.settings.outliers) is not None:
            outliers = min(Tuning.asked_outlier_share * self.room, 5 * asked * len(marginals))
        left = float(max(self.room - _marginal_bytes(marginals) - outliers, 0))
        if self.settings.clusters:
            return (min(self.settings.clusters, int(1 + left / (1.2 * self.cluster_bytes))),) * 2
        cells = [marginal.filled_cells for marginal in marginals]
        if not self.settings.method.has_subclusters:
            return (int(np.clip(left / self.gaussian_bytes(cells), 1, Tuning.most_gaussians)),) * 2
        runs = sum(min(Tuning.histogram_bytes, Tuning.run_bytes * (count - 1)) + 0.4 for count in cells)
        each, statistics = 3 + runs + 0.2 * self.pairs(len(cells)), self.cluster_bytes
        wanted = Tuning.clusters * isqrt(int(left / each))
        clusters = max(int(min(wanted, Tuning.cluster_share * left / statistics)), 1)
        subclusters = min((left - clusters * statistics) / each, Tuning.most_counts / sum(cells))
        return clusters, max(min(int(subclusters), MOST_SUBCLUSTERS), clusters)

    def gaussian_bytes(self, cells: Sequence[int]) -> float:
        """Of one Gaussian, in columns of so many cells."""
        pairs = self.pairs(sum(not column.is_label for column in self.columns))
        runs = sum(min(count, Tuning.gaussian_runs) for count in cells)
        return self.cluster_bytes + Tuning.gaussian_run_bytes * runs + Tuning.correlation_bytes * pairs

    @property
    def cluster_bytes(self) -> int:
        """Of one cluster's N, SUM and SUMSQ."""
        return 8 + Tuning.statistics_bytes * sum(not column.is_label for column in self.columns)

    def pairs(self, columns: int) -> int:
        """How many correlations a subcluster stores among so many columns."""
        return min(columns * (columns - 1) // 2, Tuning.most_pairs) * self.settings.correlated

    def _row_bytes(self, sample: Rows, value_bytes: Callable[[Column, Ordered | Labelled], float]) -> float:
        return sum(map(value_bytes, self.columns, sample.take(slice(2_000)).columns))


def _marginal_bytes(marginals: Sequence[Marginal]) -> float:
    return sum(
        Tuning.label_compression * label_bytes(marginal.labels).sum()
        if marginal.column.is_label
        else len(marginal.count) * (Tuning.bin_bytes if marginal.grid else Tuning.off_lattice_bin_bytes)
        for marginal in marginals
    )


def _value_bytes(column: Column, values: Ordered | Labelled) -> float:
    """About what one more value adds to a Parquet column of a few hundred."""
    if isinstance(values, Labelled):
        sizes = np.minimum(label_bytes(values.labels), Tuning.longest_label)
        return 1 + float(sizes.sum()) / max(len(values), 1)
    keys = finite_keys(column, values)
    points, on_grid = to_points(column, find_grid(column, keys), keys)
    if not len(keys) or on_grid.mean() < 0.5:
        return 9.0 if column.is_float else 17.0 if len(keys) else 1.0
    return 1 + float(np.log2(np.ptp(points) + 1)) / 6


def _compressed_bytes(column: Column, values: Ordered | Labelled) -> float:
    """The same in a column of thousands, where values that repeat cost only their entropy."""
    shares = np.unique(hash_values(values), return_counts=True)[1] / max(len(values), 1)
    if len(shares) > len(values) / 2:
        return _value_bytes(column, values)
    return float(-shares @ np.log2(shares)) / 8


def _unwatched(stage: str, done: float | None) -> None:
    pass


@dataclass(frozen=True)
class FitContext:
    """The settings and budget of one fit or update, and how it measures a part and reports progress."""

    settings: Settings
    columns: tuple[Column, ...]
    size: Size
    progress: Progress = _unwatched
    zone: str = "UTC"  # in which totals cut a TIMESTAMPTZ into days
    is_update: bool = False
    reserved: int = 0  # bytes set aside for totals
    batches: frozenset[str] = frozenset()  # marks to record: an update's, or one beside a fit's own
    taken: Fingerprints | None = None  # all that a stream has taken in, once it has ended
    tables: LookupTables = field(default_factory=dict)  # in which its rows are looked up

    def __post_init__(self) -> None:
        looked_up = tuple(
            (name, own.census.rows, own.census.fingerprint or 0) for name, own in self.tables.items()
        )
        object.__setattr__(self, "settings", replace(self.settings, looked_up=looked_up))

    @cached_property
    def overhead(self) -> int:
        """The bytes of the least model. Refuses a budget that has no room for even one cluster."""
        settings = replace(
            self.settings, candidates=(), queries=() if self.settings.grows else self.settings.queries
        )
        empty = self.size(Part.exact(settings, self.columns, Rows.empty(self.columns)))
        reserve = Tuning.reserve_bytes + Tuning.reserve_bytes_per_column * len(self.columns)
        least = ceil((empty + reserve) / 1000) * 1000
        if self.settings.budget < least:
            raise CubeError(
                f"A budget of {self.settings.budget:,} bytes is too small for these {len(self.columns)} "
                f"columns. The least that works is '{least // 1000}KB'."
            )
        return least + self.is_update * ceil(Tuning.batch_bytes * len(self.batches))

    @cached_property
    def allocation(self) -> Allocation:
        room = self.settings.budget - self.overhead - self.reserved
        return Allocation(self.settings, self.columns, max(room, 0))

    @property
    def may_grow(self) -> bool:
        return self.settings.grows and (self.is_update or bool(self.settings.candidates))

    def holding(self, named: float) -> "FitContext":
        """With a budget that has grown, if it may, so that named totals of so many bytes leave enough."""
        if not self.may_grow:
            return self
        needed = ceil((self.overhead + named + Tuning.unnamed_bytes) / 1000) * 1000
        budget = min(max(self.settings.budget, needed), LARGEST_BUDGET)
        return replace(self, settings=replace(self.settings, budget=budget))

    def beside(self, reserved: int) -> "FitContext":
        """For the density, once so many bytes are set aside for totals."""
        return replace(self, reserved=reserved)

    def fingerprints(self, counted: int) -> Fingerprints:
        """Of the finished part, given that of the rows that a fit has counted."""
        return self.taken or Fingerprints(counted, self.batches | marks(counted))


class BinnedColumns(NamedTuple):
    """A fit's columns as they are binned, and the clusters that this leaves room for."""

    binnings: tuple[Binning, ...]
    marginals: tuple[Marginal, ...]  # of some of the sample, as a forecast of the real ones
    filled: tuple[Ints, ...]  # which of its binning's cells each of those marginals has
    clusters: int
    subclusters: int


def bin_columns(rows: Rows, allocation: Allocation) -> BinnedColumns:
    """Bin each column of a sample. Each method's `plan` begins with this."""
    labelled = {j: values for j, values in enumerate(rows.columns) if isinstance(values, Labelled)}
    shares = allocation.label_bytes({j: int(label_bytes(own.labels).sum()) for j, own in labelled.items()})

    def bin_column(j: int) -> tuple[Binning, Marginal, Ints]:
        column, values = allocation.columns[j], rows.columns[j]
        if isinstance(values, Labelled):
            binning: Binning = bin_labels(column, values, shares[j])
        else:
            on_lattice = bool(find_grid(column, finite_keys(column, values.take(slice(Tuning.grid_rows)))))
            binning = bin_keys(column, values, allocation.bins(j, on_lattice), allocation.cells)
        counts = counts_for(binning)
        counts.add(values.take(slice(Tuning.learning_rows)))
        return binning, *counts.marginal()

    binnings, marginals, filled = zip(*in_parallel(bin_column, range(len(rows.columns))), strict=True)
    clusters, subclusters = allocation.capacity(marginals)
    if (asked := allocation.settings.clusters or 0) > clusters:
        raise CubeError(
            f"clusters := {asked} does not fit a budget of {allocation.settings.budget:,} bytes, "
            f"which has room for {clusters}. Ask for fewer, or raise the budget."
        )
    return BinnedColumns(binnings, marginals, filled, clusters, subclusters)
