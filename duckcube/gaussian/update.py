"""One turn of the patent's scalable loop (FIG. 3), for an update or for a buffer of a single scan.

The model is the loop's whole memory: its clusters are the DS, and its outliers the RS. New rows that fit no
cluster are grown into Gaussians of their own, the CS. Extended EM refits them all together, and then each row
is retained, or is compressed into the DS and CS by its responsibilities.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duckcube.gaussian.encoding import Encoding, pearson_correlations
from duckcube.gaussian.merge import added
from duckcube.gaussian.normality import non_gaussian_columns
from duckcube.gaussian.refit import Refit
from duckcube.gaussian.retain import most_retained
from duckcube.gaussian.router import XI, GaussianRouter
from duckcube.gaussian.shares import SharedCounts
from duckcube.learn.allocation import Allocation
from duckcube.learn.binning import BinnedRows, Binning, cells_of
from duckcube.learn.count import ROWS_AT_ONCE, Counted, score_rows
from duckcube.learn.outliers import OutlierRule, most_outlying
from duckcube.learn.tuning import Tuning
from duckcube.learn.update.draft import Draft
from duckcube.learn.update.join import as_part, widened
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Clusters, Part
from duckcube.values.arrays import Floats
from duckcube.values.rows import Rows


def absorb(part: Part, rows: Rows, allocation: Allocation) -> tuple[Part, None]:
    """Method.absorb."""
    settings, reach, pool = part.settings, part.clusters.reach, Rows.concat([part.outliers, rows])
    if not len(pool):
        return part, None
    is_old = np.arange(len(pool)) < len(part.outliers)

    old, binnings = widened(part, pool, allocation)
    encoding = Encoding.on_frames(binnings, old.frames)
    refit = Refit(part, pool, old, encoding, allocation)
    mixture, report = refit.mixture()
    for_new = GaussianRouter(encoding, mixture, refit.algorithm, salt=part.rows + len(part.outliers))
    for_old = _for_old_outliers(for_new, old.size, reach)

    # Retain the most outlying. Tails that the old clusters have taken in cannot be cut off again.
    most = most_retained(allocation, pool, part.rows + len(rows), old.frames, len(mixture))
    least = reach if reach < XI else XI if settings.outliers is None else -np.inf
    rule = replace(OutlierRule.of(settings, part.columns, for_new.outlying, most, pool, 1.0), least=least)
    score = np.append(
        score_rows(replace(rule, scorer=for_old.outlying), part.outliers), score_rows(rule, rows)
    )
    outlying = most_outlying(pool, score, most)
    reach = float(score[outlying].min(initial=np.inf)) if len(outlying) == most else reach
    part = replace(part, outliers=pool.take(outlying), report=report)
    if len(outlying) == len(pool):
        return part, None

    # Compress the rest, on frames that have not counted the outliers.
    rest, was_outlier = pool.without(outlying), np.delete(is_old, outlying)
    old, binnings = widened(part, rest, allocation)
    groups = [(for_old, rest.take(was_outlier)), (for_new, rest.take(~was_outlier))]
    counted = _counted(old, binnings, [(replace(each, reach=reach), own) for each, own in groups])
    typical = np.delete(np.arange(len(pool)), outlying[score[outlying] >= XI])
    sample = pool.take(settings.rng(3).permutation(typical)[: Tuning.correlation_rows])
    new, clusters = _described(
        old, counted, for_new, BinnedRows(binnings, sample, cells_of(binnings, sample))
    )

    filled = np.flatnonzero(clusters.n)
    target = np.unique(np.append(old.cluster, filled), return_inverse=True)[1]
    each = [replace(part.clusters, reach=clusters.reach), clusters.take(filled)]
    return as_part(part, *added(Draft.concat([old, new.take(filled)]), each, target), allocation), None


def _for_old_outliers(router: GaussianRouter, sizes: Floats, reach: float) -> GaussianRouter:
    """They came from beyond the reach of the old clusters, whose `sizes` are their weights."""
    sizes = np.pad(sizes, (0, len(router.mixture) - len(sizes)), constant_values=1)
    mixture = replace(router.mixture, weights=sizes / sizes.sum())
    return replace(router, mixture=mixture, beyond=reach if reach < XI else 0.0)


def _counted(
    old: Draft, binnings: tuple[Binning, ...], groups: Sequence[tuple[GaussianRouter, Rows]]
) -> Counted:
    """Groups of rows, each shared among the same clusters by a router of its own."""

    def count(work: tuple[GaussianRouter, Rows]) -> SharedCounts:
        router, rows = work
        counts = SharedCounts(binnings, [frame.cells for frame in old.frames], router)
        counts.add(router, rows, cells_of(binnings, rows))
        return counts

    batches = [(router, batch) for router, rows in groups for batch in rows.batches(ROWS_AT_ONCE)]
    counts, *others = in_parallel(count, batches)
    for more in others:
        counts.merge(more)
    return counts.counted(groups[0][0].reach)


def _described(
    old: Draft, counted: Counted, router: GaussianRouter, sample: BinnedRows
) -> tuple[Draft, Clusters]:
    """The counted rows alone, and from a sample their correlations and the histogram test of new clusters."""
    new, drawn = old.alike(router.cluster, counted.histograms), router(sample.rows, sample.cells)
    new = replace(new, blurred=new.blurred | counted.blurred[:, None])
    if old.pairs:
        columns, matrices = pearson_correlations(sample, drawn, list(new.before))
        new = replace(new, correlations=matrices[:, *np.searchsorted(columns, old.pairs).T])
    failed = non_gaussian_columns(sample, drawn, len(new.cluster))[len(old.cluster) :]
    return new, replace(counted.clusters, non_gaussian=((),) * len(old.cluster) + failed)
