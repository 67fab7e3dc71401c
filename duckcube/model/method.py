"""All that differs between the two densities. No other code asks which one a part has.

A method takes a hand in storing, fitting and asking, so this module looks ahead to later layers: for its
annotations, and in `method_named`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from duckcube.histogram.correlations import Targets
    from duckcube.learn.binning import BinnedRows
    from duckcube.learn.budget import Allocation, FitContext
    from duckcube.learn.count import FitPlan
    from duckcube.learn.outliers import OutlierRule
    from duckcube.learn.sample import Sample
    from duckcube.mixture.density import HistogramDensity
    from duckcube.mixture.draft import Counts, Draft
    from duckcube.mixture.tables import PartTables
    from duckcube.model.frame import Frame
    from duckcube.model.part import Clusters, Part, Runs
    from duckcube.values.arrays import Floats, Ints
    from duckcube.values.rows import Rows


class Method(Protocol):
    name: str  # as `method :=` takes it
    default_covariance: str
    has_subclusters: bool  # whether a cluster may be divided
    correlation_levels: tuple[float, int]  # a stored correlation is whole steps of this size, at most so many
    is_tunable: bool  # whether estimates are linear in the correlations, which can then be fitted to counts
    most_bins: int  # for an ordered column's finite values
    normality_rows: int  # of the sample, for the patent's test of whether a cluster looks Gaussian

    def capacity(self, allocation: Allocation, room: float, cells: Sequence[int]) -> tuple[int, int]:
        """How many clusters, and subclusters in all, fit so many bytes, given each column's filled cells."""

    def plan(self, sample: Sample, outliers: OutlierRule, context: FitContext) -> FitPlan:
        """Bin the columns and grow the clusters. The rule for outliers may be replaced."""

    def counts(self, plan: FitPlan) -> Counts:
        """Empty ones, of the kind that the plan's router fills."""

    def rows_at_once(self, plan: FitPlan) -> int:
        """How many it counts in a few tenths of a second, which an interrupt may have to wait."""

    def typical_rows(self, plan: FitPlan, rows: Rows, least_outlying: float) -> Rows:
        """Those of a sample's rows that can tell correlations, given the least score of any outlier."""

    def correlations(self, rows: BinnedRows, subcluster: Ints, before: list[Floats]) -> tuple[Ints, Floats]:
        """The M columns that can be correlated, and (K, M, M) their correlations in each subcluster.

        `subcluster` (N,) is each row's, and `before` has each column's rows before each edge (K, C + 1).
        """

    def knot_costs(self, frame: Frame, runs: Runs, before: Floats) -> Floats:
        """(R,) the error that dropping the knot at the end of each run would add; inf if it must stay."""

    def shed_outliers(self, part: Part, context: FitContext, budget: int) -> Part:
        """Without those that were kept for bytes which the finest part turns out not to have left over."""

    def absorb(self, part: Part, rows: Rows, allocation: Allocation) -> tuple[Part, Targets | None]:
        """A clustered part with these rows too, not yet shrunk to its budget, and what to tune it to."""

    def merge_down(self, draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
        """Merge the most alike, until the allocation has room for them."""

    def density(self, tables: PartTables, part: Part) -> HistogramDensity:
        """What integrates the part's clustered rows over boxes. Any density has histograms of its labels."""


def method_named(name: str = "histogram") -> Method:
    from duckcube.summaries.gaussians import Gaussians
    from duckcube.summaries.histograms import Histograms

    methods: list[Method] = [Histograms(), Gaussians()]
    return next(method for method in methods if method.name == name)
