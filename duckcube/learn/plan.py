"""From a sample to a plan: bins, the rule for outliers, and grown clusters."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import ceil, isqrt
from typing import cast

import numpy as np

from duckcube.gaussian.em import Algorithm
from duckcube.gaussian.grow import grow_gaussians
from duckcube.gaussian.router import Encoding, GaussianRouter
from duckcube.learn.allowance import Allowance
from duckcube.learn.binning import Binning, bin_keys, bin_labels, finite_keys, label_bytes
from duckcube.learn.count import ROWS_AT_ONCE, Plan, cells_of
from duckcube.learn.framing import counts_for
from duckcube.learn.histogram.features import Coding
from duckcube.learn.histogram.grow import Learner, grow
from duckcube.learn.outliers import Deviation, OutlierRule, oddest
from duckcube.learn.sample import Sample
from duckcube.learn.tiles import TileTest
from duckcube.learn.workers import in_parallel, take_rows
from duckcube.model.frame import Frame
from duckcube.model.part import Report
from duckcube.model.settings import Settings
from duckcube.values.arrays import Ints
from duckcube.values.errors import CubeError, CubeWarning
from duckcube.values.lattice import find_grid
from duckcube.values.rows import Labelled, Ordered, Rows

Progress = Callable[[float], None]

FEWEST_LEARNING_ROWS, LEARNING_ROWS_PER_SUBCLUSTER = 200_000, 250
GAUSSIAN_ROWS = 300_000


def make_plan(allowance: Allowance, sample: Sample, progress: Progress) -> Plan:
    settings, columns, rows = allowance.settings, allowance.columns, sample.rows
    if settings.tiles_given and (warning := TileTest(**settings.tiles_given).chance_warning(len(rows))):
        warnings.warn(warning, CubeWarning, stacklevel=2)
    deviation = Deviation.of(columns, rows.take(slice(2 * FEWEST_LEARNING_ROWS)), settings.weight_of(columns))
    rule = OutlierRule.of(
        settings, deviation, allowance.outliers(rows, sample.source_rows), rows, sample.share
    )
    if settings.method == "histogram" and rule.most:
        score = np.concatenate(in_parallel(rule.score, rows.batches(ROWS_AT_ONCE)))
        odd = oddest(rows, score, min(ceil(rule.most * sample.share), len(rows) - 1))
        rows = take_rows(rows, np.delete(np.arange(len(rows)), odd))
    binnings = _bin_columns(allowance, rows)
    first = rows.take(slice(FEWEST_LEARNING_ROWS))
    frames, filled = zip(*in_parallel(_frame, zip(binnings, first.columns, strict=True)), strict=True)
    if (settings.clusters or 0) > (room := allowance.most_fixed_clusters(frames)):
        raise CubeError(
            f"clusters := {settings.clusters} does not fit a budget of {settings.budget:,} bytes, "
            f"which has room for {room}. Ask for fewer, or raise the budget."
        )
    clusters, subclusters = allowance.capacity(frames)
    if settings.method == "gaussian":
        gaussians, report = _gaussians(
            settings, binnings, rows, clusters, rule.most / sample.source_rows, progress
        )
        return Plan(
            settings, binnings, gaussians, replace(rule, oddity=gaussians.unlikeliness, least=-np.inf), report
        )

    weights, codings = settings.weight_of(columns), []
    for binning, frame, cells, weight in zip(binnings, frames, filled, weights, strict=True):
        coding = Coding.of(frame, weight, len(columns))
        nearest = np.searchsorted(cells, np.arange(binning.cells)).clip(max=len(cells) - 1)
        codings.append(replace(coding, code=coding.code[nearest]))  # an empty cell acts as its neighbour
    learner = Learner(codings, np.array([column.is_label for column in columns]), settings, weights)
    learning = rows.take(slice(max(FEWEST_LEARNING_ROWS, LEARNING_ROWS_PER_SUBCLUSTER * subclusters)))
    branches = max(isqrt(clusters) // 2, 1) if settings.clusters else clusters
    router, report = grow(learner, cells_of(binnings, learning), branches, subclusters, progress)
    return Plan(settings, binnings, router, rule, report)


def _bin_columns(allowance: Allowance, rows: Rows) -> tuple[Binning, ...]:
    labelled = {j: values for j, values in enumerate(rows.columns) if isinstance(values, Labelled)}
    shares = allowance.label_bytes(
        {j: int(label_bytes(values.labels).sum()) for j, values in labelled.items()}
    )

    def bin_column(j: int) -> Binning:
        column, values = allowance.columns[j], rows.columns[j]
        if isinstance(values, Labelled):
            return bin_labels(column, values, shares[j])
        on_grid = bool(find_grid(column, finite_keys(column, values.take(slice(20_000)))))
        return bin_keys(column, values, allowance.bins(j, on_grid), allowance.cells)

    return tuple(in_parallel(bin_column, range(len(allowance.columns))))


def _frame(column: tuple[Binning, Ordered | Labelled]) -> tuple[Frame, Ints]:
    counts = counts_for(column[0])
    counts.add(column[1])
    return counts.frame()


def _gaussians(
    settings: Settings,
    binnings: tuple[Binning, ...],
    rows: Rows,
    most: int,
    outlier_share: float,
    progress: Progress,
) -> tuple[GaussianRouter, Report]:
    rows = rows.take(slice(GAUSSIAN_ROWS))
    encoding = Encoding.of(binnings, rows)
    mixture, stopped, passed = grow_gaussians(
        encoding.points(rows),
        most_clusters=most,
        clusters=settings.clusters,
        covariance="full" if settings.correlated else "diagonal",
        algorithm=cast(Algorithm, settings.algorithm),
        test=TileTest(**settings.tiles_given),
        weights=settings.weight_of([b.column for b in binnings])[[*encoding.ordered, *encoding.coded]],
        kept_outliers_share=outlier_share,
        seed=settings.seed % 2**64,
        progress=progress,
    )
    return GaussianRouter(encoding, mixture), Report(stopped, round(passed, 3))
