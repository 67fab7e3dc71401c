"""The default Method: a mixture of histograms. model/method.py says what each member is for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, isqrt

import numpy as np

from duckcube.histogram.correlations import rank_correlations
from duckcube.histogram.features import codings_of, knot_costs
from duckcube.histogram.grow import Learner, grow
from duckcube.histogram.update import absorb, merge_down
from duckcube.learn.binning import cells_of
from duckcube.learn.budget import Allocation, FitContext, bin_columns
from duckcube.learn.count import ROWS_AT_ONCE, FitPlan, score_rows
from duckcube.learn.kernels import take_rows
from duckcube.learn.outliers import OutlierRule, most_outlying
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.mixture.density import HistogramDensity
from duckcube.mixture.draft import Counts
from duckcube.mixture.tables import PartTables
from duckcube.model.part import Part
from duckcube.model.settings import MOST_CLUSTERS
from duckcube.values.rows import Rows

MOST_SUBCLUSTERS = 3 * MOST_CLUSTERS // 2


@dataclass(frozen=True)
class Histograms:
    name = "histogram"
    default_covariance = "full"
    has_subclusters = is_tunable = True
    correlation_levels = 1 / 8, 7  # fifteen, which pack into four bits
    most_bins = Tuning.most_bins
    normality_rows = Tuning.normality_rows

    correlations = staticmethod(rank_correlations)
    knot_costs = staticmethod(knot_costs)
    absorb = staticmethod(absorb)
    merge_down = staticmethod(merge_down)

    def capacity(self, allocation: Allocation, room: float, cells: Sequence[int]) -> tuple[int, int]:
        runs = sum(min(Tuning.histogram_bytes, Tuning.run_bytes * (count - 1)) + 0.4 for count in cells)
        each, statistics = 3 + runs + 0.2 * allocation.pairs(len(cells)), allocation.cluster_bytes
        wanted = Tuning.clusters * isqrt(int(room / each))
        clusters = max(int(min(wanted, Tuning.cluster_share * room / statistics)), 1)
        subclusters = min((room - clusters * statistics) / each, Tuning.most_counts / sum(cells))
        return clusters, max(min(int(subclusters), MOST_SUBCLUSTERS), clusters)

    def plan(self, sample: Sample, outliers: OutlierRule, context: FitContext) -> FitPlan:
        settings, columns, rows = context.settings, context.columns, sample.rows
        if outliers.most:  # or bins and clusters would be spent on rows that they will never hold
            score = score_rows(outliers, rows)
            far = most_outlying(rows, score, min(ceil(outliers.most * sample.share), len(rows) - 1))
            rows = take_rows(rows, np.delete(np.arange(len(rows)), far))
        binnings, frames, filled, clusters, subclusters = bin_columns(rows, context.allocation)

        codings = []
        for binning, coding, cells in zip(binnings, codings_of(frames, settings), filled, strict=True):
            nearest = np.searchsorted(cells, np.arange(binning.cells)).clip(max=len(cells) - 1)
            codings.append(replace(coding, code=coding.code[nearest]))  # an empty cell acts as its neighbour
        rows = rows.take(slice(max(Tuning.learning_rows, Tuning.learning_rows_each * subclusters)))
        branches = max(isqrt(clusters) // 2, 1) if settings.clusters else clusters
        learner, progress = Learner(codings, columns, settings), partial(context.progress, "growing clusters")
        router, report = grow(learner, cells_of(binnings, rows), branches, subclusters, progress)
        return FitPlan(settings, binnings, router, outliers, report)

    def counts(self, plan: FitPlan) -> Counts:
        cells = [binning.cells for binning in plan.binnings]
        return Counts(plan.binnings, cells, plan.router.cluster)

    def rows_at_once(self, plan: FitPlan) -> int:
        return ROWS_AT_ONCE

    def typical_rows(self, plan: FitPlan, rows: Rows, least_outlying: float) -> Rows:
        return rows  # no far value can sway a rank

    def shed_outliers(self, part: Part, context: FitContext, budget: int) -> Part:
        return part  # knots take all that is left over

    def density(self, tables: PartTables, part: Part) -> HistogramDensity:
        return HistogramDensity(tables)
