"""What both densities share: counting rows into subclusters, and bringing those within the budget."""

import itertools
from dataclasses import replace

import numpy as np

from duckcube.gaussian.points import non_gaussian_columns
from duckcube.histogram.correlations import Targets, is_tunable, tuned_correlations
from duckcube.histogram.features import exposure
from duckcube.learn.binning import BinnedRows, cells_of
from duckcube.learn.budget import FitContext, Size
from duckcube.learn.count import ROWS_AT_ONCE, FitPlan, Tally
from duckcube.learn.kernels import in_parallel
from duckcube.learn.statistics import Pairs, order_labels, strongest_pairs
from duckcube.learn.tuning import Tuning
from duckcube.mixture.draft import join
from duckcube.model.part import Part, Runs, Subclusters
from duckcube.summaries.totals import outgrown
from duckcube.values.arrays import Floats, Ints, prefix_sums
from duckcube.values.errors import CubeError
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


def _route(plan: FitPlan, rows: Rows) -> tuple[BinnedRows, Ints]:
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


def shrink(part: Part, context: FitContext, targets: Targets | None = None, spare: int = 0) -> Part:
    """The finest form that leaves `spare` bytes free, with its correlations tuned to any `targets`.

    If the forecasts were so far out that dropping every knot is not enough, it gives up outliers, bins and
    subclusters too, as an update does, which may blur some counts.
    """
    part, room = part.settings.method.shed_outliers(part, context, context.settings.budget - spare), None
    while not (shrunk := _drop_knots(part, context.settings.budget - spare, context.size, targets)):
        room = context.allocation.room if room is None else room
        if not room and context.is_update:
            raise outgrown(part, context)
        if not room:
            raise CubeError(
                f"These rows do not fit a budget of {context.settings.budget:,} bytes, even as one cluster. "
                "Raise the budget."
            )
        room = room // 2 if room > 1000 else 0
        if room < context.allocation.room / 4:  # the forecast of the totals may be what is out
            part = replace(part, rollups=tuple(rollup for rollup in part.rollups if rollup.named))
        less = replace(context.allocation, room=room)
        # This clusters the outliers that no longer fit.
        part, _ = part.settings.method.absorb(part, Rows.empty(part.columns), less)
        part, targets = join([part], less), None  # merges the bins and subclusters that do not
    return shrunk


def _drop_knots(part: Part, budget: int, size: Size, targets: Targets | None) -> Part | None:
    """With about the most knots that fit, or None if none do."""
    ranking = KnotRanking(part)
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

    def __init__(self, part: Part) -> None:
        self.part, own, weights = part, part.subclusters, part.settings.weight_of(part.columns)
        # A row misplaced in a small subcluster matters more, being among fewer.
        smallness = own.size.mean() / own.size

        def appraise(j: int) -> tuple[Floats, Floats]:
            frame, runs = part.frames[j], own.runs[j]
            before = runs.expected(frame.rows_before_edge)
            costs = part.settings.method.knot_costs(frame, runs, before) * smallness[runs.owner] * weights[j]
            return costs, exposure(frame, before) * np.sqrt(weights[j])

        self.by_column, exposed = zip(*in_parallel(appraise, range(len(part.frames))), strict=True)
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
        return replace(self.part, subclusters=replace(own, runs=runs, correlations=kept))
