"""What both densities share: counting rows into subclusters, and bringing those within the budget."""

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from duckcube import native
from duckcube.gaussian.points import non_gaussian_columns
from duckcube.histogram.correlations import is_tunable, tuned_correlations
from duckcube.histogram.features import exposure
from duckcube.learn.binning import BinnedRows, Binning, cells_of, counts_for
from duckcube.learn.budget import Allocation, FitContext, Size
from duckcube.learn.kernels import ROWS_AT_ONCE, in_parallel
from duckcube.learn.outliers import OutlierRule, score_rows
from duckcube.learn.sample import Sample
from duckcube.learn.statistics import Pairs, order_labels, strongest_pairs
from duckcube.learn.tiles import TileTest
from duckcube.learn.tuning import Tuning
from duckcube.mixture.codec import read_mixture, write_clusters, write_marginals, write_subclusters
from duckcube.mixture.density import HistogramDensity
from duckcube.mixture.draft import Counts, Draft, Router, join
from duckcube.mixture.estimator import CompiledMixture, MixtureEstimator
from duckcube.mixture.tables import PartTables
from duckcube.model.marginal import Marginal
from duckcube.model.part import Clusters, Part, Report, Runs, Subclusters
from duckcube.model.settings import Settings
from duckcube.rollups.estimator import RakedMixture
from duckcube.summaries.base import FitPlan, Summary
from duckcube.summaries.outliers import OutlierSummary
from duckcube.summaries.totals import outgrown
from duckcube.values.arrays import Floats, Ints, prefix_sums
from duckcube.values.errors import CubeError, CubeWarning
from duckcube.values.rows import Rows


@dataclass(frozen=True)
class MixturePlan:
    """What was learnt from the sample: each column's bins, and how a row finds its subcluster."""

    binnings: tuple[Binning, ...]
    router: Router
    report: Report


class MixtureSummary(Summary):
    """Clusters of all the rows that are no outliers. A subclass gives them their density."""

    name = "mixture"
    method: ClassVar[str]  # as `method :=` takes it
    normality_rows: ClassVar[int]  # of the sample, for the patent's test of whether a cluster looks Gaussian

    def serves(self, settings: Settings) -> bool:
        return settings.method.name == self.method

    def plan(self, plan: FitPlan, sample: Sample, context: FitContext) -> tuple[MixturePlan, FitContext]:
        tiles, name = context.settings.tiles_given, OutlierSummary.name
        if tiles and (warning := TileTest(**tiles).chance_warning(len(sample.rows))):
            warnings.warn(warning, CubeWarning, stacklevel=2)
        own, plan.by_summary[name] = self.grow(sample, plan.by_summary[name], context)
        return own, context

    def builder(self, plan: FitPlan) -> "MixtureBuilder":
        return MixtureBuilder(self, plan.by_summary[self.name], plan.by_summary[OutlierSummary.name])

    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        return self.absorb(part, rows, context.allocation), context

    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        others = sorted(parts, key=lambda own: -own.clustered_rows)[1:]
        return join([part, *others], context.allocation, self.merge_down), context

    def shrunk(self, part: Part, context: FitContext, spare: int) -> tuple[Part, FitContext]:
        """The finest form that leaves `spare` bytes free, with its correlations tuned to any targets.

        If the forecasts were so far out that dropping every knot is not enough, it gives up outliers, bins
        and subclusters too, as an update does, which may blur some counts.
        """
        budget = context.settings.budget - spare
        part, room = self.shed_outliers(part, context, budget), None
        while not (shrunk := _drop_knots(part, budget, context.size, self)):
            room = context.allocation.room if room is None else room
            if not room and context.is_update:
                raise outgrown(part, context)
            if not room:
                raise CubeError(
                    f"These rows do not fit a budget of {context.settings.budget:,} bytes, even as one "
                    "cluster. Raise the budget."
                )
            room = room // 2 if room > 1000 else 0
            if room < context.allocation.room / 4:  # the forecast of the totals may be what is out
                part = replace(part, rollups=tuple(rollup for rollup in part.rollups if rollup.named))
            less = replace(context.allocation, room=room)
            # This clusters the outliers that no longer fit.
            part = self.absorb(part, Rows.empty(part.columns), less)
            part = join([part], less, self.merge_down)  # merges the bins and subclusters that do not
        return shrunk, context

    def write(self, part: Part) -> list[pa.Table]:
        return [write_marginals(part), write_clusters(part), write_subclusters(part)]

    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        return read_mixture(part, table, info)

    def estimators(self, parts: Sequence[Part]) -> list[RakedMixture]:
        """For each part, raked to its totals."""
        kernels = CompiledMixture if native.kernels else MixtureEstimator
        own = (part for part in parts if part.clustered_rows and self.serves(part.settings))
        return [RakedMixture(kernels(part, self.density)) for part in own]

    @abstractmethod
    def grow(
        self, sample: Sample, outliers: OutlierRule, context: FitContext
    ) -> tuple[MixturePlan, OutlierRule]:
        """Bin the columns and grow the clusters. The rule for outliers may be replaced."""

    @abstractmethod
    def counts(self, plan: MixturePlan) -> Counts:
        """Empty ones, of the kind that the plan's router fills."""

    @abstractmethod
    def correlations(self, rows: BinnedRows, subcluster: Ints, before: list[Floats]) -> tuple[Ints, Floats]:
        """The M columns that can be correlated, and (K, M, M) their correlations in each subcluster.

        `subcluster` (N,) is each row's, and `before` has each column's rows before each edge (K, C + 1).
        """

    @abstractmethod
    def knot_costs(self, marginal: Marginal, runs: Runs, before: Floats) -> Floats:
        """(R,) the error that dropping the knot at the end of each run would add; inf if it must stay."""

    @abstractmethod
    def absorb(self, part: Part, rows: Rows, allocation: Allocation) -> Part:
        """With these rows too, as outliers or in clusters."""

    @abstractmethod
    def merge_down(self, draft: Draft, clusters: Clusters, allocation: Allocation) -> tuple[Draft, Clusters]:
        """Merge the most alike, until the allocation has room for them."""

    @abstractmethod
    def density(self, tables: PartTables, part: Part) -> HistogramDensity:
        """What integrates the part's clustered rows over boxes."""

    def rows_at_once(self, plan: MixturePlan) -> int:
        """How many it counts in a few tenths of a second, which an interrupt may have to wait."""
        return ROWS_AT_ONCE

    def typical_rows(self, outliers: OutlierRule, rows: Rows, least_outlying: float) -> Rows:
        """Those of a sample's rows that can tell correlations, given the least score of any outlier."""
        return rows

    def shed_outliers(self, part: Part, context: FitContext, budget: int) -> Part:
        """Without those that were kept for bytes which the finest part turns out not to have left over."""
        return part


class MixtureBuilder:
    def __init__(self, summary: MixtureSummary, plan: MixturePlan, rule: OutlierRule) -> None:
        self.summary, self.plan, self.rule, self.counts = summary, plan, rule, summary.counts(plan)
        self.marginals = [counts_for(binning) for binning in plan.binnings]

    def add(self, rows: Rows) -> None:
        for batch in rows.batches(2 * ROWS_AT_ONCE):
            cells = np.array([marginal.add(batch.columns[j]) for j, marginal in enumerate(self.marginals)])
            self.counts.add(self.plan.router, batch, cells)

    def merge(self, other: Self) -> None:
        for marginal, theirs in zip(self.marginals, other.marginals, strict=True):
            marginal.merge(theirs)  # type: ignore[arg-type]
        self.counts.merge(other.counts)

    def build(self, part: Part, sample: Rows) -> Part:
        """At its finest: with every knot, labels in order, and correlations."""
        plan, summary, settings = self.plan, self.summary, part.settings
        least_outlying = float(score_rows(self.rule, part.outliers).min(initial=np.inf))
        counted = self.counts.counted(least_outlying)
        sizes = counted.histograms[0].sum(axis=1)
        if not sizes.any():
            return Part.exact(settings, part.columns, part.outliers)

        # The part leaves out the plan's empty subclusters and cells, and puts its labels in a new order.
        filled = np.flatnonzero(sizes)
        used, cluster = np.unique(plan.router.cluster[filled], return_inverse=True)
        marginals, histograms, kept_cells = [], [], []
        for counts, histogram in zip(self.marginals, counted.histograms, strict=True):
            marginal, cells = counts.marginal()
            marginal, order = order_labels(marginal, histogram[np.ix_(filled, cells)])
            marginals.append(marginal)
            kept_cells.append(cells[order])
            histograms.append(histogram[np.ix_(filled, cells[order])])

        # Correlations are not counted, but estimated from the sample.
        wanted = max(Tuning.correlation_rows, Tuning.correlation_rows_each * len(filled))
        rows = summary.typical_rows(self.rule, sample.take(slice(wanted)), least_outlying)
        binned, subcluster = _route(plan, rows)
        subcluster = _renumbered(subcluster, filled, len(sizes))
        pairs: Pairs = ()
        correlations: Floats = np.zeros((len(filled), 0))
        if settings.correlated:
            for own, kept, binning in zip(binned.cells, kept_cells, plan.binnings, strict=True):
                own[:] = _renumbered(own, kept, binning.cells)  # as `before` numbers them
            before = [prefix_sums(histogram).astype(float) for histogram in histograms]
            columns, matrices = summary.correlations(binned, subcluster, before)
            pairs, correlations = strongest_pairs(columns, matrices, sizes[filled])

        runs = tuple(map(Runs.of_counts, histograms))
        blurred = np.repeat(counted.blurred[filled, None], len(marginals), axis=1)
        subclusters = Subclusters(cluster, sizes[filled], runs, pairs, correlations, blurred)
        clusters = counted.clusters.take(used)
        tested = cluster[subcluster[: summary.normality_rows]]
        clusters = replace(clusters, non_gaussian=non_gaussian_columns(binned, tested, len(used)))
        part = replace(part, marginals=tuple(marginals), report=plan.report)
        return replace(part, clusters=clusters, subclusters=subclusters)


def _route(plan: MixturePlan, rows: Rows) -> tuple[BinnedRows, Ints]:
    """The rows with their cells, and (N,) their subclusters, both as the plan numbers them."""

    def route(batch: Rows) -> tuple[Ints, Ints]:
        cells = cells_of(plan.binnings, batch)
        return cells, plan.router(batch, cells)

    cells, subcluster = zip(*in_parallel(route, list(rows.batches(ROWS_AT_ONCE)) or [rows]), strict=True)
    return BinnedRows(plan.binnings, rows, np.hstack(cells)), np.concatenate(subcluster)


def _renumbered(numbers: Ints, kept: Ints, count: int) -> Ints:
    """Positions in `kept`, of `count` in all.

    Only an outlier's number can have been dropped. Those few rows count as the first, which among cells is
    the NULLs', and sway no more than a correlation.
    """
    position = np.zeros(count, dtype=np.intp)
    position[kept] = np.arange(len(kept))
    return position.take(numbers)


def _drop_knots(part: Part, budget: int, size: Size, summary: MixtureSummary) -> Part | None:
    """With about the most knots that fit, or None if none do."""
    ranking, targets = KnotRanking(part, summary), part.subclusters.targets
    most, correlations = len(ranking.costs) - 1, part.subclusters.correlations
    guess = min(Tuning.knot_share * budget / Tuning.knot_bytes, most)
    if targets:  # for the runs as they will nearly be
        guess = np.clip(guess + (budget - size(ranking.keeping(int(guess)))) / Tuning.knot_bytes, 0, most)
        correlations = tuned_correlations(ranking.keeping(int(guess)), correlations, targets)

    # Compression is not monotone, so each try is measured. Secant steps go first, and then halving.
    best: Part | None = None
    enough, too_many, slope, last = -1, most + 1, Tuning.knot_bytes, None
    for attempt in itertools.count():
        guess = guess if attempt < 6 else (enough + too_many) // 2
        knots = int(np.clip(guess, enough + 1, too_many - 1))
        unused = budget - size(tried := ranking.keeping(knots, correlations))
        if unused >= 0:
            best, enough = tried, knots
        else:
            too_many = knots
        if 0 <= unused <= Tuning.unused_share * budget or too_many == enough + 1 or (best and attempt > 6):
            break
        if last:  # bytes a knot, held to what is plausible, since two sizes may differ by mere noise
            slope = float(np.clip((last[1] - unused) / (knots - last[0]), 0.5, 8))
        guess, last = knots + (unused - Tuning.unused_share * budget / 2) / slope, (knots, unused)
    return best


class KnotRanking:
    """All of a part's knots, by what it would cost queries to drop each."""

    def __init__(self, part: Part, summary: MixtureSummary) -> None:
        self.part, own, weights = part, part.subclusters, part.settings.weight_of(part.columns)
        # A row misplaced in a small subcluster matters more, being among fewer.
        smallness = own.size.mean() / own.size

        def appraise(j: int) -> tuple[Floats, Floats]:
            marginal, runs = part.marginals[j], own.runs[j]
            before = runs.expected(marginal.rows_before_edge)
            costs = summary.knot_costs(marginal, runs, before) * smallness[runs.owner] * weights[j]
            return costs, exposure(marginal, before) * np.sqrt(weights[j])

        self.by_column, exposed = zip(*in_parallel(appraise, range(len(part.marginals))), strict=True)
        costs = np.concatenate(self.by_column)
        self.costs = np.append(-np.sort(-costs[np.isfinite(costs)]), 0.0)  # of those that may go, descending
        # (K, P) about the rows that a correlation of 1 moves in a query.
        self.leverage = np.array([own.size * exposed[i] * exposed[j] for i, j in own.pairs]).T

    def keeping(self, knots: int, correlations: Floats | None = None) -> Part:
        """The part with about so many of the costliest knots, and the correlations that matter as much."""
        own, bar = self.part.subclusters, self.costs[knots]
        runs = tuple(runs.keeping(costs > bar) for runs, costs in zip(own.runs, self.by_column, strict=True))
        kept = own.correlations if correlations is None else correlations
        if is_tunable(self.part):
            kept = np.where(np.abs(kept) * self.leverage < Tuning.weak_correlation * np.sqrt(bar), 0.0, kept)
        return replace(self.part, subclusters=replace(own, runs=runs, correlations=kept, targets=None))
