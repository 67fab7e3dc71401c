"""From a sample to a plan: bins, the rule for outliers, and grown clusters."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import ceil, isqrt
from typing import cast

import numpy as np

from duckcube.fit.allowance import Allowance
from duckcube.fit.binning import Binning, bin_keys, bin_labels, finite_keys, label_bytes
from duckcube.fit.count import Plan, cells_of
from duckcube.fit.features import Coding
from duckcube.fit.framing import counts_for
from duckcube.fit.gaussian import Encoding, GaussianRouter
from duckcube.fit.gaussian_em import Algorithm
from duckcube.fit.gaussian_grow import grow_gaussians
from duckcube.fit.grow import Learner, grow
from duckcube.fit.outliers import FAR_ENOUGH, Deviation, OutlierRule, oddest, with_rare_specials
from duckcube.fit.sample import Sample
from duckcube.fit.shrink import Size
from duckcube.fit.tiles import TileTest
from duckcube.fit.workers import in_parallel
from duckcube.model.errors import CubeError, CubeWarning
from duckcube.model.lattice import find_grid
from duckcube.model.part import Part, Report
from duckcube.model.rows import Labelled, Ordered, Rows

Progress = Callable[[float], None]

FEWEST_LEARNING_ROWS, LEARNING_ROWS_PER_SUBCLUSTER = 200_000, 250
GAUSSIAN_ROWS = 300_000
MOST_OUTLIER_SHARE = 0.01  # of the rows, unless more are asked for


def make_plan(allowance: Allowance, sample: Sample, size: Size, progress: Progress) -> Plan:
    settings, columns = allowance.settings, allowance.columns
    if settings.tiles_given and (
        warning := TileTest(**settings.tiles_given).chance_warning(len(sample.rows))
    ):
        warnings.warn(warning, CubeWarning, stacklevel=2)
    rule, outlier_bytes = _outlier_rule(allowance, sample, size)
    rows = sample.rows
    if settings.method == "histogram" and rule.most:
        odd = oddest(rows, rule.score(rows), min(ceil(rule.most * sample.share), len(rows) - 1))
        rows = rows.take(np.delete(np.arange(len(rows)), odd))
    binnings = bin_columns(allowance, rows)
    left = allowance.left_after(binnings, outlier_bytes)
    if settings.clusters and settings.clusters > 1 + left / (allowance.cluster_bytes() * 1.2):
        raise CubeError(
            f"clusters := {settings.clusters} does not fit a budget of {settings.budget:,} bytes, which has room "
            f"for {int(1 + left / (allowance.cluster_bytes() * 1.2))}. Ask for fewer, or raise the budget."
        )
    learn = _learn_gaussians if settings.method == "gaussian" else _learn_histograms
    return learn(allowance, binnings, rows, rule, left, sample.source_rows, progress)


def bin_columns(allowance: Allowance, rows: Rows) -> tuple[Binning, ...]:
    needs = {
        j: int(label_bytes(v.labels).sum()) for j, v in enumerate(rows.columns) if isinstance(v, Labelled)
    }
    shares = share_out(allowance.label_bytes, needs)

    def bin_column(j: int) -> Binning:
        column, values = allowance.columns[j], rows.columns[j]
        if isinstance(values, Labelled):
            return bin_labels(column, values, shares[j])
        on_grid = bool(find_grid(column, finite_keys(column, values.take(slice(20_000)))))
        return bin_keys(column, values, allowance.bins(j, on_grid), allowance.cells)

    return tuple(in_parallel(bin_column, range(len(allowance.columns))))


def share_out(total: int, needs: dict[int, int]) -> dict[int, int]:
    """Equal shares, except that what a modest column does not need goes to the others."""
    shares = {}
    for waiting, j in zip(range(len(needs), 0, -1), sorted(needs, key=needs.__getitem__), strict=True):
        shares[j] = total // waiting if waiting == 1 else min(total // waiting, 2 * needs[j] + 500)
        total -= shares[j]
    return shares


def _outlier_rule(allowance: Allowance, sample: Sample, size: Size) -> tuple[OutlierRule, float]:
    """As many rows as were asked for and can be afforded, and what they will weigh."""
    settings, columns, rows = allowance.settings, allowance.columns, sample.rows
    asked = settings.outliers
    deviation = Deviation.of(columns, rows.take(slice(FEWEST_LEARNING_ROWS * 2)), settings.weight_of(columns))
    rule = OutlierRule(columns, deviation, 1, -np.inf)
    # Weighed on a few rows, which compress worse than more will.
    first = rows.take(slice(20_000))
    trial = first.take(oddest(first, rule.score(first), 100))
    empty, filled = (size(Part.exact(settings, columns, kept)) for kept in (rows.take(slice(0)), trial))
    each = max((filled - empty - 60 * len(columns)) / max(len(trial), 1), 2.5 * len(columns))
    wanted = MOST_OUTLIER_SHARE * sample.source_rows if asked is None else asked
    most = int(min(wanted, allowance.outlier_bytes / each, sample.source_rows - 1))
    specials = with_rare_specials(columns, rows, most * sample.share / 2)
    return OutlierRule(
        columns, deviation, most, FAR_ENOUGH if asked is None else -np.inf, specials
    ), most * each


def _learn_histograms(
    allowance: Allowance,
    binnings: tuple[Binning, ...],
    rows: Rows,
    rule: OutlierRule,
    left: float,
    source_rows: float,
    progress: Progress,
) -> Plan:
    settings, columns = allowance.settings, allowance.columns
    weights = settings.weight_of(columns)
    first = rows.take(slice(FEWEST_LEARNING_ROWS))
    codings, filled = zip(
        *in_parallel(
            lambda j: _coding(binnings[j], first.columns[j], weights[j], len(columns)), range(len(columns))
        ),
        strict=True,
    )
    clusters, subclusters = allowance.subclusters(list(filled), left)
    if settings.clusters:
        clusters, subclusters = max(isqrt(settings.clusters) // 2, 1), settings.clusters
    learning = rows.take(slice(max(FEWEST_LEARNING_ROWS, LEARNING_ROWS_PER_SUBCLUSTER * subclusters)))
    learner = Learner(codings, np.array([column.is_label for column in columns]), settings, weights)
    router, report = grow(learner, cells_of(binnings, learning), clusters, subclusters, progress)
    return Plan(settings, binnings, router, rule, report)


def _coding(binning: Binning, values: Ordered | Labelled, weight: float, columns: int) -> tuple[Coding, int]:
    """For all of the binning's cells, and how many of them hold rows. An empty one acts as its neighbour."""
    counts = counts_for(binning)
    counts.add(values)
    frame, cells = counts.frame()
    coding = Coding.of(frame, weight, columns)
    nearest = np.searchsorted(cells, np.arange(binning.cells)).clip(max=len(cells) - 1)
    return replace(coding, code=coding.code[nearest]), len(cells) - (not frame.nulls)


def _learn_gaussians(
    allowance: Allowance,
    binnings: tuple[Binning, ...],
    rows: Rows,
    rule: OutlierRule,
    left: float,
    source_rows: float,
    progress: Progress,
) -> Plan:
    settings, rows = allowance.settings, rows.take(slice(GAUSSIAN_ROWS))
    encoding = Encoding.of(binnings, rows)
    mixture, stopped, passed = grow_gaussians(
        encoding.points(rows),
        most_clusters=settings.clusters
        or allowance.gaussians([binnings[j].cells for j in encoding.coded], left),
        clusters=settings.clusters,
        covariance="full" if settings.correlated else "diagonal",
        algorithm=cast(Algorithm, settings.algorithm),
        test=TileTest(**settings.tiles_given),
        weights=settings.weight_of(allowance.columns)[[*encoding.ordered, *encoding.coded]],
        kept_outliers_share=rule.most / source_rows,
        seed=settings.seed % 2**64,
        progress=progress,
    )
    router = GaussianRouter(encoding, mixture)
    rule = replace(rule, oddity=router.unlikeliness, least=-np.inf)
    return Plan(settings, binnings, router, rule, Report(stopped, round(passed, 3)))
