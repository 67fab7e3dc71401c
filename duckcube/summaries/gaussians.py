"""The patent's density: a mixture of Gaussians."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from duckcube.gaussian.density import GaussianDensity
from duckcube.gaussian.em import Algorithm
from duckcube.gaussian.grow import grow_as_set
from duckcube.gaussian.points import Encoding, pearson_correlations
from duckcube.gaussian.router import (
    XI,
    GaussianRouter,
    SharedCounts,
    forecast_reach,
    least_score,
    most_retained,
)
from duckcube.gaussian.update import absorb, merge_down
from duckcube.histogram.features import knot_costs
from duckcube.learn.budget import FitContext, bin_columns
from duckcube.learn.kernels import ROWS_AT_ONCE
from duckcube.learn.outliers import OutlierRule
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal
from duckcube.model.part import Part, Runs
from duckcube.summaries.mixture import MixturePlan, MixtureSummary
from duckcube.values.arrays import Floats
from duckcube.values.rows import Rows


class GaussianMixture(MixtureSummary):
    method, normality_rows = "gaussian", 2**62  # all of them

    correlations = staticmethod(pearson_correlations)
    absorb = staticmethod(absorb)
    merge_down = staticmethod(merge_down)
    density = staticmethod(GaussianDensity)

    def grow(
        self, sample: Sample, outliers: OutlierRule, context: FitContext
    ) -> tuple[MixturePlan, OutlierRule]:
        settings, binned = context.settings, bin_columns(sample.rows, context.allocation)
        rows = sample.rows.take(slice(Tuning.gaussian_rows))
        encoding = Encoding.of(binned.binnings, rows)
        mixture, report = grow_as_set(
            encoding.points(rows),
            settings,
            settings.weight_of(context.columns)[encoding.columns],
            most_clusters=binned.clusters,
            kept_outliers_share=outliers.most / sample.source_rows,
            progress=partial(context.progress, "growing clusters"),
        )
        router = GaussianRouter(encoding, mixture, cast(Algorithm, settings.algorithm))
        most = most_retained(context.allocation, rows, sample.source_rows, binned.marginals, len(mixture))
        outliers = replace(outliers, scorer=router.outlying, most=most, least=least_score(context.allocation))
        reach = forecast_reach(outliers, rows, sample.source_rows)
        return MixturePlan(binned.binnings, replace(router, reach=reach), report), outliers

    def counts(self, plan: MixturePlan) -> SharedCounts:
        cells = [binning.cells for binning in plan.binnings]
        return SharedCounts(plan.binnings, cells, cast(GaussianRouter, plan.router))

    def rows_at_once(self, plan: MixturePlan) -> int:
        return min(2**22 // len(plan.router.cluster), ROWS_AT_ONCE)  # each row meets every cluster

    def typical_rows(self, outliers: OutlierRule, rows: Rows, least_outlying: float) -> Rows:
        """One far row would decide its cluster's correlations. A Gaussian's own tails belong to it."""
        if least_outlying == np.inf:
            return rows
        return rows.take(outliers.score(rows) < max(least_outlying, XI))

    def shed_outliers(self, part: Part, context: FitContext, budget: int) -> Part:
        nothing, own_share = Rows.empty(part.columns), context.allocation.outliers(part.outliers, part.rows)
        while (count := len(part.outliers)) > own_share and (size := context.size(part)) > budget:
            each = max(size - context.size(replace(part, outliers=nothing)), 1) / count
            fewer = int(count - (size - (1 - Tuning.unused_share) * budget) / each)
            part = absorb(part, nothing, replace(context.allocation, most_retained=fewer))
            if len(part.outliers) == count:
                break
        return part

    def knot_costs(self, marginal: Marginal, runs: Runs, before: Floats) -> Floats:
        """An ordered column keeps its few knots, which say how many rows have a value."""
        is_label = marginal.column.is_label
        return knot_costs(marginal, runs, before) if is_label else np.full(len(runs.end), np.inf)
