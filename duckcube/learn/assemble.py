"""From a tally and the sample to a part at its finest: every knot, labels in order, and correlations."""

from dataclasses import replace

import numpy as np

from duckcube.gaussian.normality import non_gaussian_columns
from duckcube.learn.binning import BinnedRows, cells_of
from duckcube.learn.correlate import Pairs, order_labels, strongest_pairs
from duckcube.learn.count import ROWS_AT_ONCE, Plan, Tally
from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part, Subclusters
from duckcube.model.runs import Runs
from duckcube.values.arrays import Floats, Ints, prefix_sums
from duckcube.values.rows import Rows


def assemble(tally: Tally, sample: Rows) -> Part:
    plan, settings = tally.plan, tally.plan.settings
    least_outlying = float(tally.scores.min(initial=np.inf))
    counted = tally.counts.counted(least_outlying)
    sizes = counted.histograms[0].sum(axis=1)
    if not sizes.any():
        return Part.exact(settings, tally.counts.statistics.columns, tally.outliers)

    # The part leaves out the plan's empty subclusters and cells, and puts its labels in a new order.
    filled = np.flatnonzero(sizes)
    used, cluster = np.unique(plan.router.cluster[filled], return_inverse=True)
    frames, histograms, kept_cells = [], [], []
    for counts, histogram in zip(tally.frames, counted.histograms, strict=True):
        frame, cells = counts.frame()
        frame, order = order_labels(frame, histogram[np.ix_(filled, cells)])
        frames.append(frame)
        kept_cells.append(cells[order])
        histograms.append(histogram[np.ix_(filled, cells[order])])

    # Correlations are not counted, but estimated from the sample.
    wanted = max(Tuning.correlation_rows, Tuning.correlation_rows_each * len(filled))
    rows = settings.method.typical_rows(plan, sample.take(slice(wanted)), least_outlying)
    binned, subcluster = _route(plan, rows)
    subcluster = _renumbered(subcluster, filled, len(sizes))
    pairs: Pairs = ()
    correlations: Floats = np.zeros((len(filled), 0))
    if settings.correlated:
        for own, kept, binning in zip(binned.cells, kept_cells, plan.binnings, strict=True):
            own[:] = _renumbered(own, kept, binning.cells)  # as `before` numbers them
        before = [prefix_sums(histogram).astype(float) for histogram in histograms]
        pairs, correlations = strongest_pairs(
            *settings.method.correlations(binned, subcluster, before), sizes[filled]
        )

    runs, blurred = (
        tuple(map(Runs.of_counts, histograms)),
        np.repeat(counted.blurred[filled, None], len(frames), axis=1),
    )
    subclusters = Subclusters(cluster, sizes[filled], runs, pairs, correlations, blurred)
    clusters = counted.clusters.take(used)
    tested = cluster[subcluster[: settings.method.normality_rows]]
    clusters = replace(clusters, non_gaussian=non_gaussian_columns(binned, tested, len(used)))
    return Part(
        settings, tuple(frames), clusters, subclusters, tally.outliers, plan.report, tally.totals.rollups()
    )


def _route(plan: Plan, rows: Rows) -> tuple[BinnedRows, Ints]:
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
