"""One fit: marginals, clusters, subclusters with their histograms, outliers and rollups.

A run is some neighbouring cells, with one subcluster's count of rows in them. A subcluster has short runs
where it differs from the marginal, and one long run where it does not. The cell edge at which a run ends is a
*knot*: there, the rows before the edge are known exactly, unless that column of the subcluster is `blurred`.

>>> runs = Runs.of_counts(np.array([[0, 0, 5, 1], [2, 0, 0, 0]]))
>>> runs.owner, runs.end, runs.count
(array([0, 0, 0, 1, 1]), array([2, 3, 4, 1, 4]), array([0, 5, 1, 2, 0]))

An update may cut up a bin whose old rows it cannot see: the unlisted labels', or a wide one that new rows
crowd into. The pieces serve estimates. Guarantees come from the bin as it was.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from duckcube.model.calibration import WEIGHT_STEP, Weights, weight_count
from duckcube.model.fingerprints import Fingerprints
from duckcube.model.grouping import describe, sketched
from duckcube.model.marginal import Marginal, firm_marginal, soft_edges
from duckcube.model.rollup import Buckets, Outline, Rollup, TopList
from duckcube.model.settings import Settings
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.column import Column
from duckcube.values.rows import Rows

# Reported errors grow by this many times their size once all rows have come by updates. More is safer, and
# says less: it was set on monthly updates of real tables. The second is for the first release's calibration,
# and widens its intervals too. They are not in Tuning, since they change the answers of stored models.
STALE_ERROR, FIRST_STALE_ERROR = 1.0, 5.0
# Estimates beside a query's totals, against the time to open and to calibrate a model. A judgement.
MOST_RAKED_GROUPS = 20_000
FORMAT = 3  # the newest, and the one that is written
LEAST_REACH = 0.5  # in standard deviations; what is left of a Gaussian that is cut off nearer is flat


@dataclass(frozen=True)
class Runs:
    """R runs that cover the C cells once for each of K subclusters, in order."""

    cells: int
    end: Ints  # (R,) the edge that ends each run; `cells` for a subcluster's last
    count: Ints  # (R,) its subcluster's rows in those cells

    @classmethod
    def of_counts(cls, counts: Ints, known: Bools | None = None) -> Self:
        """From the rows in each cell (K, C), with a knot at every edge (K, C + 1) where they are `known`.

        Empty cells share a run, which loses nothing.
        """
        telling = counts > 0 if known is None else (counts > 0) | ~known[:, 1:] | ~known[:, :-1]
        knots = np.ones(counts.shape, dtype=bool)
        knots[:, :-1] = (telling[:, :-1] | telling[:, 1:]) & (True if known is None else known[:, 1:-1])
        count = np.diff(counts.cumsum()[knots.ravel()], prepend=0)
        return cls(counts.shape[1], knots.nonzero()[1] + 1, count)

    @cached_property
    def start(self) -> Ints:
        """(R,) the edge that begins each run."""
        return np.roll(self.end, 1) % self.cells

    @cached_property
    def rows_before(self) -> Ints:
        """(R,) its subcluster's rows in earlier runs."""
        before = np.cumsum(self.count) - self.count
        return np.asarray(before - np.maximum.accumulate(np.where(self.start == 0, before, 0)))

    @cached_property
    def owner(self) -> Ints:
        """(R,) its subcluster."""
        return np.asarray(np.cumsum(self.start == 0) - 1)

    def keeping(self, knots: Bools) -> Self:
        """Each run joined to the next, unless its end is among the `knots` (R,)."""
        kept = knots | (self.end == self.cells)
        return type(self)(self.cells, self.end[kept], np.diff(np.cumsum(self.count)[kept], prepend=0))

    def per_cell(self, per_run: Ints | Floats | Bools) -> np.ndarray:
        """(K, C) for each cell, the figure of the run that covers it."""
        return np.repeat(per_run, self.end - self.start).reshape(-1, self.cells)

    def limits(self, marginal_before: Ints) -> tuple[Ints, Ints]:
        """(K, C + 1) the fewest and most rows that can lie before each edge; equal at knots.

        `marginal_before` (C + 1,) is the same for the whole marginal.
        """
        before, after = self.per_cell(self.rows_before), self.per_cell(self.rows_before + self.count)
        fewest = np.where(self.per_cell(marginal_before[self.end]) == marginal_before[1:], after, before)
        most = np.where(self.per_cell(marginal_before[self.start]) == marginal_before[1:], before, after)
        return _from_zero(fewest), _from_zero(most)

    def expected(self, marginal_before: Ints) -> Floats:
        """(K, C + 1) the rows to expect before each edge.

        Inside a run rows follow the marginal. What then keeps the subclusters from adding up to the
        marginal at an edge is shared among them, in proportion to the variance that chance gives each.
        """
        origin = marginal_before[self.start]
        extent = np.maximum(marginal_before[self.end] - origin, 1)
        through = (marginal_before[1:] - self.per_cell(origin)) / self.per_cell(extent)
        inside = self.per_cell(self.count) * through
        expected, variance = self.per_cell(self.rows_before) + inside, inside * (1 - through)
        total_variance = variance.sum(axis=0)
        missing = marginal_before[1:] - expected.sum(axis=0)
        expected += variance * (missing / np.where(total_variance > 0, total_variance, np.inf))
        return _from_zero(expected)


def _from_zero(after_cells: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros((len(after_cells), 1), dtype=after_cells.dtype), after_cells])


def mid_ranks(before: Floats | Ints) -> Floats:
    """(K, C) each cell's mean rank in its subcluster, scaled so that ranks have mean 0 and variance 1."""
    ranks: Floats = ((before[:, 1:] + before[:, :-1]) / np.maximum(before[:, -1:], 1) - 1) * np.sqrt(3)
    return ranks


@dataclass(frozen=True)
class Clusters:
    """The patent's sufficient statistics of G clusters in D columns."""

    n: Ints  # (G,) rows
    valued: Ints  # (G, D) rows with a finite value; 0 for a label column
    sum: Floats  # (G, D) of those values, less the column's shift
    sumsq: Floats  # (G, D) of their squares
    shifts: tuple[int, ...]  # (D,) the key that each column's sums are taken about
    non_gaussian: tuple[tuple[int, ...], ...]  # (G,) columns that fail the histogram test
    # The standard deviations at which Gaussians are truncated, since their tails are kept as outliers.
    reach: float = np.inf

    def take(self, kept: Ints) -> "Clusters":
        n, valued, failed = self.n[kept], self.valued[kept], tuple(self.non_gaussian[k] for k in kept)
        return Clusters(n, valued, self.sum[kept], self.sumsq[kept], self.shifts, failed, self.reach)

    @cached_property
    def means(self) -> Floats:
        """(G, D) each cluster's mean in each column, less the shift."""
        return self.sum / np.maximum(self.valued, 1)

    @cached_property
    def deviations(self) -> Floats:
        """(G, D) its standard deviation; NaN where SUMSQ overflowed."""
        with np.errstate(over="ignore", invalid="ignore"):
            variances = self.sumsq / np.maximum(self.valued, 1) - self.means**2
            # What rounding leaves of a constant's variance is no spread.
            return np.sqrt(np.where(variances <= 1e-15 * self.means**2, 0.0, variances))


@dataclass(frozen=True)
class Subclusters:
    """The K components of the mixture. Each lies in one cluster, and may be all of it."""

    cluster: Ints  # (K,) the cluster that each lies in
    size: Ints  # (K,) its rows
    runs: tuple[Runs, ...]  # (D,) their histograms of each column
    pairs: tuple[tuple[int, int], ...]  # (P,) columns, the lesser first
    correlations: Floats  # (K, P) within each, on each of those pairs
    blurred: Bools  # (K, D) where a subcluster's runs hold estimates or shares of rows, not exact counts
    # For each pair, counts by cell that the correlations are yet to be tuned to. They are not stored.
    targets: list[Floats] | None = None

    def __len__(self) -> int:
        return len(self.size)

    @cached_property
    def ties(self) -> dict[tuple[int, int], float]:
        """By pair, the root mean square of its correlations."""
        squares = self.size @ self.correlations**2 / max(self.size.sum(), 1)
        return dict(zip(self.pairs, np.sqrt(squares).tolist(), strict=True))


@dataclass(frozen=True)
class Report:
    """What the fit found out about itself."""

    stopped: str
    tiles_passed: float | None = None  # the share of subclusters that pass the tile test
    errors: dict[str, float] = field(default_factory=dict)  # by aggregate: the median, relative
    calibrated_rows: int = 0  # the part's rows at the time
    weights: list[int] = field(default_factory=list)  # as `Weights.of` takes them, in steps of WEIGHT_STEP
    # By aggregate, for each of KINDS: errors over their predicted size at CONFIDENCES.
    quantiles: dict[str, list[list[float]]] = field(default_factory=dict)
    remeasured_rows: int = 0  # the part's rows at the last update that found those two anew
    edition: int = 1  # of the rules in model/calibration.py
    # Columns with bins of several values, in which the fit saw every point of the lattice.
    gapless: list[int] = field(default_factory=list)
    # The first release had these two instead: quantiles for wide ranges on one column and on several, and
    # the weights of `ErrorTerms.standard_error`.
    calibration: dict[str, list[list[float]]] = field(default_factory=dict)
    roughness: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """One fit. A model has one or more, all with the same columns, and an answer adds them up."""

    settings: Settings
    marginals: tuple[Marginal, ...]
    clusters: Clusters
    subclusters: Subclusters
    outliers: Rows
    report: Report
    rollups: tuple[Rollup, ...] = ()
    top_lists: tuple[TopList, ...] = ()
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    format: int = FORMAT  # of the rows that it was read from
    others: Mapping[str, Any] = field(default_factory=dict)  # by name, summaries that have no field here

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(marginal.column for marginal in self.marginals)

    @cached_property
    def clustered_rows(self) -> int:
        return int(self.clusters.n.sum())

    @property
    def rows(self) -> int:
        return self.clustered_rows + len(self.outliers)

    @property
    def raked_rollups(self) -> list[Rollup]:
        """Those that estimates are scaled to. A query's large one answers exactly, or not at all."""

        def is_raked(own: Outline) -> bool:
            is_named = describe(own.grouping, self.columns) in (self.settings.totals or ())
            is_small = own.groups <= MOST_RAKED_GROUPS and sketched(own.grouping) is None
            return is_small or is_named or not self.settings.queries

        return [rollup for rollup in self.rollups if is_raked(rollup.outline)]

    def buckets_of(self, column: int) -> list[Buckets]:
        """In each rollup that is grouped by the column."""
        return [own for rollup in self.rollups if (own := rollup.outline.buckets_of(column))]

    def labels(self, column: int) -> list[tuple[str | None, ...]]:
        """Those that the marginal lists, and each rollup. None stands for all the others."""
        return [self.marginals[column].labels, *(buckets.labels for buckets in self.buckets_of(column))]

    def unlisted_rows(self, column: int) -> int:
        """Whose label the part does not know."""
        marginal, is_partial = self.marginals[column], all(None in labels for labels in self.labels(column))
        return int(marginal.count[marginal.bin_of_label[None]]) if is_partial else 0

    @cached_property
    def weights(self) -> Weights:
        steps = self.report.weights or [0] * weight_count(len(self.marginals))
        return Weights.of(WEIGHT_STEP * np.array(steps), self.unmeasured if self.report.quantiles else 0.0)

    @property
    def unmeasured(self) -> float:
        """The share of its rows that were added since its weights and quantiles were found."""
        return min(self.stale, max(1 - self.report.remeasured_rows / max(self.rows, 1), 0))

    @property
    def stale(self) -> float:
        """The share of its rows that were added since its fit."""
        return max(1 - self.report.calibrated_rows / max(self.rows, 1), 0)

    @property
    def staleness(self) -> float:
        """How much larger errors are taken to be, for those rows."""
        growth = STALE_ERROR if self.report.quantiles else FIRST_STALE_ERROR
        return 1 + growth * self.stale

    @classmethod
    def exact(cls, settings: Settings, columns: tuple[Column, ...], rows: Rows) -> "Part":
        """A part that keeps every row, as an outlier."""
        none, width = np.zeros(0, dtype=np.int64), len(columns)
        marginals = tuple(Marginal(column, none, none, none, np.zeros(0), none, 0) for column in columns)
        nothing, runs = np.zeros((0, width)), (Runs(1, none, none),) * width
        clusters = Clusters(none, nothing.astype(np.int64), nothing, nothing, (0,) * width, ())
        subclusters = Subclusters(none, none, runs, (), np.zeros((0, 0)), nothing > 0)
        return cls(settings, marginals, clusters, subclusters, rows, Report("kept whole"))


def firm_part(part: Part) -> Part:
    """With its marginals' soft edges taken out, so that guarantees can rest on every count."""
    runs = []
    for marginal, own in zip(part.marginals, part.subclusters.runs, strict=True):
        is_firm = ~soft_edges(marginal)
        kept, number = own.keeping(is_firm[own.end]), np.cumsum(is_firm) - 1
        runs.append(Runs(int(number[-1]), number[kept.end], kept.count))
    subclusters = replace(part.subclusters, runs=tuple(runs))
    return replace(part, marginals=tuple(map(firm_marginal, part.marginals)), subclusters=subclusters)
