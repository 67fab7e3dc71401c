"""From a tally and the sample to a part at its finest: labels in order, correlations, and diagnoses."""

from dataclasses import replace

import numpy as np

from duckcube.gaussian.normality import non_gaussian
from duckcube.gaussian.router import ordered_values
from duckcube.learn.correlate import linear_correlations, order_labels, rank_correlations, strongest_pairs
from duckcube.learn.count import ROWS_AT_ONCE, Plan, Tally, cells_of
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part
from duckcube.values.arrays import Ints
from duckcube.values.rows import Rows

ROWS_PER_SUBCLUSTER, FEWEST_ROWS = 500, 300_000  # of the sample, for correlations
TESTED_ROWS = 100_000  # for the histogram test of the default density, which does not depend on it


def assemble(plan: Plan, tally: Tally, sample: Rows) -> Part:
    part, kept_subclusters, kept_cells = tally.part(plan, sample.take(slice(0)))
    if not part.clustered_rows:
        return Part.exact(plan.settings, part.columns, part.outliers)
    subclusters, is_gaussian = part.subclusters, plan.settings.method == "gaussian"
    frames, runs, orders = zip(*map(order_labels, part.frames, subclusters.runs), strict=True)

    rows = sample.take(slice(max(FEWEST_ROWS, ROWS_PER_SUBCLUSTER * len(subclusters))))
    if is_gaussian and len(part.outliers):  # one far row would decide its cluster's correlations
        rows = rows.take(plan.outliers.score(rows) < plan.outliers.score(part.outliers).min())
    cells, subcluster = _route(plan, rows)
    subcluster = _renumbered(subcluster, kept_subclusters, len(plan.router.cluster))
    ordered = [j for j, column in enumerate(part.columns) if not column.is_label]
    tested = len(rows) if is_gaussian else TESTED_ROWS
    values = ordered_values(plan.binnings, rows.take(slice(tested)))
    failed = non_gaussian(subclusters.cluster[subcluster[:tested]], values, len(part.clusters.n))
    clusters = replace(
        part.clusters, non_gaussian=tuple(tuple(ordered[j] for j in np.flatnonzero(row)) for row in failed)
    )

    subclusters = replace(subclusters, runs=runs)
    if plan.settings.correlated:
        if is_gaussian:
            columns, matrices = ordered, linear_correlations(values, subcluster, len(subclusters))
        else:
            for j, (kept, order) in enumerate(zip(kept_cells, orders, strict=True)):
                cells[j] = _renumbered(cells[j], kept[order], plan.binnings[j].cells)
            befores = [
                own.limits(frame.rows_before_edge)[0].astype(float)
                for frame, own in zip(frames, runs, strict=True)
            ]
            columns, matrices = list(range(len(frames))), rank_correlations(befores, cells, subcluster)
        pairs, correlations = strongest_pairs(matrices, subclusters.size, columns)
        subclusters = replace(subclusters, pairs=pairs, correlations=correlations)
    return replace(part, frames=frames, clusters=clusters, subclusters=subclusters)


def _route(plan: Plan, rows: Rows) -> tuple[Ints, Ints]:
    def route(batch: Rows) -> tuple[Ints, Ints]:
        cells = cells_of(plan.binnings, batch)
        return cells, plan.router(batch, cells)

    cells, subcluster = zip(*in_parallel(route, list(rows.batches(ROWS_AT_ONCE)) or [rows]), strict=True)
    return np.hstack(cells), np.concatenate(subcluster)


def _renumbered(numbers: Ints, kept: Ints, count: int) -> Ints:
    """Positions in `kept`. The few rows whose number was dropped, being outliers, go with the first."""
    position = np.zeros(count, dtype=np.intp)
    position[kept] = np.arange(len(kept))
    return position.take(numbers)
