"""The steps of an update: choose the outliers anew, widen the frames, route and count the rest, and merge."""

from dataclasses import replace

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.binning import BinnedRows, cells_of
from duckcube.learn.histogram.merge import added
from duckcube.learn.histogram.new_rows import route_new_rows
from duckcube.learn.histogram.ranks import rank_correlations
from duckcube.learn.histogram.tune import Targets, is_tunable, pair_counts, predicted_counts
from duckcube.learn.kernels import count_pairs
from duckcube.learn.outliers import Deviation, OutlierRule, most_outlying
from duckcube.learn.statistics import Statistics, pooled
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.join import as_part, widened
from duckcube.model.part import Part
from duckcube.values.arrays import Ints
from duckcube.values.interrupts import checkpoint
from duckcube.values.rows import Rows


def absorb(part: Part, rows: Rows, allocation: Allocation) -> tuple[Part, Targets | None]:
    """Method.absorb."""
    settings, pairs = part.settings, part.subclusters.pairs

    # The old outliers compete with the new rows, and those that lose are clustered like them.
    checkpoint()
    rows = Rows.concat([part.outliers, rows])
    most = allocation.outliers(rows, part.clustered_rows + len(rows))
    deviation = Deviation.of(part.columns, rows, settings.weight_of(part.columns), part.frames)
    outlying = most_outlying(
        rows, OutlierRule.of(settings, part.columns, deviation, most, rows, 1.0).score(rows), most
    )
    part, rows = replace(part, outliers=rows.take(outlying)), rows.without(outlying)
    if not len(rows):
        return part, None

    # Count each row into an old subcluster, or into a new one.
    old, binnings = widened(part, rows, allocation)
    checkpoint()
    binned = BinnedRows(binnings, rows, cells_of(binnings, rows))
    subcluster, parents = route_new_rows(part, old, binned, allocation.capacity(old.frames)[1])
    if settings.clusters:  # then each new subcluster is a cluster of its own
        parents = len(part.clusters.n) + np.arange(len(parents))
    new = _counted(old, np.append(old.cluster, parents), binned, subcluster)
    statistics = Statistics(part.columns, part.clusters.shifts, int(new.cluster.max()) + 1)
    statistics.add(rows, new.cluster[subcluster])

    # Add the new counts to the old.
    numbers = np.append(np.arange(len(part.clusters.n)), np.arange(len(statistics.n)))
    clusters = pooled(part.columns, [part.clusters, statistics.clusters()], numbers)
    is_outgrown = part.rows + len(rows) > Tuning.outgrown * part.report.calibrated_rows
    grown = added(_blurred(old) if is_outgrown else old, new.take(slice(len(old.cluster))))
    draft = Draft.concat([grown, new.take(slice(len(old.cluster), None))])
    targets: Targets | None = None
    if is_tunable(part):  # the old model is the best that is known of the old rows
        known = (
            predicted_counts(old.before, pairs, old.correlations),
            pair_counts(old.frames, pairs, binned.cells),
        )
        targets = list(map(np.add, *known))
    return as_part(part, draft, clusters, allocation), targets


def _blurred(old: Draft) -> Draft:
    """Free to choose new knots wherever the old ones are few. Counts could stay exact only at those."""
    unplaced = [
        np.vecdot(np.diff(before, axis=1), ~(exact[:, 1:] & exact[:, :-1]))
        for before, exact in zip(old.before, old.exact, strict=True)
    ]
    return replace(old, blurred=old.blurred | (np.array(unplaced) > old.size / 2).T)


def _counted(old: Draft, cluster: Ints, rows: BinnedRows, subcluster: Ints) -> Draft:
    """The new rows alone, in the old subclusters and the new ones, whose clusters are `cluster`."""
    histograms = [
        count_pairs(subcluster, cell, np.zeros((len(cluster), frame.cells), np.int64))
        for frame, cell in zip(old.frames, rows.cells, strict=True)
    ]
    new = old.alike(cluster, histograms)
    if not old.pairs:
        return new
    matrices = rank_correlations(rows, subcluster, list(new.before))[1]
    return replace(new, correlations=matrices[:, *np.array(old.pairs).T])
