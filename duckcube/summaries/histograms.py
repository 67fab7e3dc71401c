"""The default density: a mixture of histograms."""

from dataclasses import replace
from functools import partial
from math import ceil, isqrt

import numpy as np

from duckcube.histogram.correlations import rank_correlations
from duckcube.histogram.features import codings_of, knot_costs
from duckcube.histogram.grow import Learner, grow
from duckcube.histogram.update import absorb, merge_down
from duckcube.learn.binning import cells_of
from duckcube.learn.budget import FitContext, bin_columns
from duckcube.learn.kernels import take_rows
from duckcube.learn.outliers import OutlierRule, most_outlying, score_rows
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.mixture.density import HistogramDensity
from duckcube.mixture.draft import Counts
from duckcube.mixture.tables import PartTables
from duckcube.model.part import Part
from duckcube.summaries.mixture import MixturePlan, MixtureSummary


class HistogramMixture(MixtureSummary):
    method, normality_rows = "histogram", Tuning.normality_rows

    correlations = staticmethod(rank_correlations)
    knot_costs = staticmethod(knot_costs)
    absorb = staticmethod(absorb)
    merge_down = staticmethod(merge_down)

    def grow(
        self, sample: Sample, outliers: OutlierRule, context: FitContext
    ) -> tuple[MixturePlan, OutlierRule]:
        settings, columns, rows = context.settings, context.columns, sample.rows
        if outliers.most:  # or bins and clusters would be spent on rows that they will never hold
            score = score_rows(outliers, rows)
            far = most_outlying(rows, score, min(ceil(outliers.most * sample.share), len(rows) - 1))
            rows = take_rows(rows, np.delete(np.arange(len(rows)), far))
        binnings, marginals, filled, clusters, subclusters = bin_columns(rows, context.allocation)

        codings = []
        for binning, coding, cells in zip(binnings, codings_of(marginals, settings), filled, strict=True):
            nearest = np.searchsorted(cells, np.arange(binning.cells)).clip(max=len(cells) - 1)
            codings.append(replace(coding, code=coding.code[nearest]))  # an empty cell acts as its neighbour
        rows = rows.take(slice(max(Tuning.learning_rows, Tuning.learning_rows_each * subclusters)))
        branches = max(isqrt(clusters) // 2, 1) if settings.clusters else clusters
        learner, progress = Learner(codings, columns, settings), partial(context.progress, "growing clusters")
        router, report = grow(learner, cells_of(binnings, rows), branches, subclusters, progress)
        return MixturePlan(binnings, router, report), outliers

    def counts(self, plan: MixturePlan) -> Counts:
        cells = [binning.cells for binning in plan.binnings]
        return Counts(plan.binnings, cells, plan.router.cluster)

    def density(self, tables: PartTables, part: Part) -> HistogramDensity:
        return HistogramDensity(tables)
