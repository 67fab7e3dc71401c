"""The whole fit on one page: sample, plan, count, build, shrink and calibrate."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from duckcube.audit.calibrate import calibrate, recalibrate
from duckcube.histogram.correlations import is_tunable, true_counts
from duckcube.learn.budget import FitContext
from duckcube.learn.kernels import ROWS_AT_ONCE, in_parallel
from duckcube.learn.sample import Sample, require_same_count, require_same_values
from duckcube.learn.tasks import SamplingTask
from duckcube.learn.tuning import Tuning
from duckcube.model.calibration import EDITION
from duckcube.model.fingerprints import FINGERPRINTS, fingerprint_of
from duckcube.model.marginal import has_no_gaps
from duckcube.model.part import Part, Report
from duckcube.rollups.counting import RollupSpec, count_rollups
from duckcube.summaries.base import Builder, FitPlan
from duckcube.summaries.kinds import mixture_of, summaries_of
from duckcube.summaries.mixture import KnotRanking
from duckcube.summaries.outliers import OutlierSummary
from duckcube.values.column import ZONED_TYPES
from duckcube.values.errors import checkpoint
from duckcube.values.rows import Labelled, Ordered, Rows

# Exact answers, against their speed: each reads every row. Set by benchmarks/whole.py, where a sum or a
# cross-tab takes up to five times as long as from a 256KB model. With half as many rows again, it is eight.
MOST_WHOLE_ROWS = 1_000_000
# These only trade one trial's time against the number of trials.
BYTES_PER_VALUE = 2  # a first guess
OVERSHOOT = 1.3  # of the budget, which the next trial aims at
HEAD_ROWS = 5_000  # in which a column's values are counted; so few rows need no trial
_lock = threading.Lock()  # not a fit's own, since a quiet one is pickled


class Tally:
    """Some rows, counted under a plan. Not thread-safe: give each thread its own, and merge them."""

    def __init__(self, plan: FitPlan) -> None:
        planned = (own for own in summaries_of(plan.settings) if own.name in plan.by_summary)
        self.builders, self.rows, self.fingerprint = [own.builder(plan) for own in planned], 0, 0

    @classmethod
    def merged(cls, plan: FitPlan, tallies: Sequence["Tally"]) -> "Tally":
        """A new one, so that a retry can merge the same ones again."""
        total = cls(plan)
        for tally in tallies:
            total.rows += tally.rows
            total.fingerprint = (total.fingerprint + tally.fingerprint) % FINGERPRINTS
            for place, (ours, theirs) in enumerate(zip(total.builders, tally.builders, strict=True)):
                _pass_down(ours.merge(theirs), total.builders[place + 1 :])
        return total

    def add(self, rows: Rows) -> Self:
        for batch in rows.batches(ROWS_AT_ONCE):
            checkpoint()
            self.rows, self.fingerprint = self.rows + len(batch), fingerprint_of(batch, self.fingerprint)
            _pass_down(Rows(batch.columns), self.builders)
        return self

    def build(self, plan: FitPlan, sample: Sample) -> Part:
        part = Part.exact(plan.settings, plan.columns, Rows.empty(plan.columns))
        for builder in self.builders:
            part = builder.build(part, sample.learning.rows)
        return part


def _pass_down(rows: Rows | None, builders: Sequence[Builder]) -> None:
    for builder in builders:
        rows = rows and builder.add(rows)


class Fit(SamplingTask[Part]):
    """Every fit is this task, whether SQL, a relation, a Dask cluster or a buffer gives it its rows."""

    def __init__(self, context: FitContext, sample: Sample | None = None) -> None:
        """Given a `sample` of all the rows, in random order, it needs no scan."""
        super().__init__(context.columns, sample)
        self.context, self.counted = context, 0
        self.plan: FitPlan | None = None
        self.tallies: list[Tally] = []  # those that no thread is adding to
        if not sample:
            _ = context.allocation  # which refuses too small a budget before the first scan
            context.progress("sampling", None)

    def between(self, last_drawn: int) -> bool:
        if not self.draw(last_drawn).is_complete:
            self.plan, mixture = make_plan(self.sample, self.context), mixture_of(self.context.settings)
            self.rows_at_once = mixture.rows_at_once(self.plan.by_summary[mixture.name])
        return self.plan is not None

    def second(self, rows: Rows) -> None:
        assert self.plan
        with _lock:
            tally = self.tallies.pop() if self.tallies else None
        tally = (tally or Tally(self.plan)).add(rows)
        with _lock:
            self.tallies.append(tally)
            self.counted += len(rows)
        self.context.progress("counting rows", min(self.counted / self.sample.source_rows, 1.0))

    def finish(self) -> Part:
        """Within the budget."""
        sample = self.sample
        if sample.is_complete and (exact := _exact(sample.rows, self.context)):
            return exact
        part, plan = self.finest()
        # Only all the rows can tune the correlations: a mere sample's counts are noisier than the model.
        if sample.is_complete and is_tunable(part):
            part = replace(
                part, subclusters=replace(part.subclusters, targets=true_counts(part, sample.rows))
            )
        return finish(part, sample, self.context, plan)

    def finest(self) -> tuple[Part, FitPlan]:
        """With every knot, the part is far over the budget."""
        sample, plan = self.sample, self.plan or make_plan(self.sample, self.context)
        tally = Tally.merged(plan, self.tallies) if self.plan else _count(plan, sample.rows)
        self.tallies = []  # which may be large
        require_same_count(sample, tally.rows)
        part = replace(tally.build(plan, sample), fingerprints=self.context.fingerprints(tally.fingerprint))
        if not sample.is_complete:
            require_same_values(sample, part)
        return part, plan


def make_plan(sample: Sample, context: FitContext) -> FitPlan:
    plan = FitPlan(context.settings, context.columns)
    for summary in summaries_of(context.settings):
        plan.by_summary[summary.name], context = summary.plan(plan, sample.learning, context)
    return plan


def _count(plan: FitPlan, rows: Rows) -> Tally:
    """Rows in memory, on two cores."""
    middle = max(len(rows) // 2, min(len(rows), ROWS_AT_ONCE // 8))
    halves = [rows.take(slice(middle)), rows.take(slice(middle, None))]
    return Tally.merged(plan, in_parallel(lambda half: Tally(plan).add(half), halves))


def updated(part: Part, rows: Rows, context: FitContext) -> Part:
    """With these rows too. After the last, `finish` it."""
    context.progress(f"adding rows to {part.rows:,}", None)
    for summary in summaries_of(context.settings):
        part, context = summary.updated(part, rows, context)
    return part


def joined(parts: Sequence[Part], context: FitContext) -> Part:
    """One part from clustered ones, of which the first has the named totals."""
    part = max(parts, key=lambda part: part.clustered_rows)
    for summary in summaries_of(context.settings):
        part, context = summary.joined(part, parts, context)
    return part


def finish(part: Part, sample: Sample, context: FitContext, plan: FitPlan | None = None) -> Part:
    """Shrunk to the budget, and calibrated on the sample. A stream has no `plan` for all its rows."""
    if not part.clustered_rows:
        return part
    context.progress("fitting the budget", None)
    part, context = _shrunk(part, context, Tuning.report_bytes + 5 * len(context.columns))
    context.progress("calibrating", None)
    report = replace(_calibrated(part, sample, context, plan), gapless=_gapless(part, sample.rows))
    return _with_report(part, report, context)


def finish_update(part: Part, before: Part | None, rows: Rows, context: FitContext) -> Part:
    """Calibrated on how its answers changed, if these rows are all that it has gained since `before`."""
    part = replace(part, report=replace(part.report, edition=EDITION))
    is_telling = part.stale >= Tuning.remeasuring_stale and len(rows) >= Tuning.remeasuring_share * part.rows
    if not part.clustered_rows:
        return part
    if not (before and is_telling and before.rows + len(rows) == part.rows):
        return _shrunk(part, context, 0)[0]
    part, context = _shrunk(part, context, Tuning.report_bytes // 4)
    context.progress("calibrating", None)
    shuffled = rows.take(context.settings.rng(0).permutation(len(rows)))
    return _with_report(part, recalibrate(part, before, shuffled), context)


def _shrunk(part: Part, context: FitContext, spare: int) -> tuple[Part, FitContext]:
    for summary in summaries_of(context.settings):
        part, context = summary.shrunk(part, context, spare)
    return part, context


def _with_report(part: Part, report: Report, context: FitContext) -> Part:
    """The report seldom outgrows its spare bytes, and then the few knots that pay for it change little."""
    part = replace(part, report=report)
    fits = context.size(part) <= context.settings.budget
    return part if fits else mixture_of(context.settings).shrunk(part, context, 0)[0]


def _calibrated(part: Part, sample: Sample, context: FitContext, plan: FitPlan | None) -> Report:
    if sample.is_complete:
        return calibrate(part, part, sample.rows)
    report = calibrate(part, _replica(part, plan or make_plan(sample, context), sample), sample.held_out.rows)
    # A replica is a fresh fit, so a stream's later buffers count as the updates that they are.
    return report if plan else replace(report, calibrated_rows=len(sample.rows))


def _replica(part: Part, plan: FitPlan, sample: Sample) -> Part:
    """The part made again from the held-out rows, which show its errors exactly.

    A part's own errors are mostly smaller than a sample's noise, so the sample cannot measure them. This has
    the same subclusters, bins and totals, and as many knots. It errs for the same causes, and by more chance.
    """
    rows, mixture = sample.held_out.rows, mixture_of(part.settings)
    rule = replace(plan.by_summary[OutlierSummary.name], most=len(part.outliers) * len(rows) // part.rows)
    plan = replace(plan, by_summary={OutlierSummary.name: rule, mixture.name: plan.by_summary[mixture.name]})
    ranking = KnotRanking(_count(plan, rows).build(plan, sample), mixture)
    knots = sum(len(runs.end) - len(part.subclusters) for runs in part.subclusters.runs)
    knots = min(knots, int(Tuning.replica_knots * len(rows)), len(ranking.costs) - 1)
    specs = [RollupSpec.of(rollup, Tuning.most_groups) for rollup in part.raked_rollups]
    rollups = count_rollups(part.columns, specs, rows)
    return replace(ranking.keeping(knots), rollups=rollups)


def _gapless(part: Part, rows: Rows) -> list[int]:
    each = enumerate(zip(part.marginals, rows.columns, strict=True))
    return [
        j
        for j, (marginal, own) in each
        if isinstance(own, Ordered) and has_no_gaps(marginal, own.keys[~own.null])
    ]


def _exact(rows: Rows, context: FitContext) -> Part | None:
    """A part that keeps every row as an outlier, if they may be kept and some order of them fits."""
    settings = context.settings
    if (settings.outliers is not None and len(rows) > settings.outliers) or not _may_fit_whole(rows, context):
        return None
    if (settings.totals or settings.candidates) and any(
        own.sql_type in ZONED_TYPES for own in context.columns
    ):
        settings = replace(settings, zone=context.zone)
    whole = replace(
        Part.exact(settings, context.columns, rows), fingerprints=context.fingerprints(fingerprint_of(rows))
    )
    parts = (replace(whole, outliers=rows.take(order)) for order in rows.sort_orders())
    return next((part for part in parts if context.size(part) <= settings.budget), None)


def _may_fit_whole(rows: Rows, context: FitContext) -> bool:
    """False if the rows are too many, or if even some of them overrun the budget.

    So the time that this takes follows the budget, not the source.
    """
    if len(rows) > MOST_WHOLE_ROWS:
        return False
    settings = context.settings
    count = max(settings.budget // (BYTES_PER_VALUE * len(context.columns)), HEAD_ROWS)
    while 2 * count < len(rows):
        some = _one_range(rows, count)
        parts = (Part.exact(settings, context.columns, some.take(order)) for order in some.sort_orders())
        size = next((size for size in map(context.size, parts) if size <= settings.budget), None)
        if size is None:
            return False
        count = int(count * OVERSHOOT * settings.budget / size)
    return True


def _one_range(rows: Rows, count: int) -> Rows:
    """The rows lowest in the most varied column. Random ones would break a regular table's patterns."""
    head = rows.take(slice(HEAD_ROWS)).columns
    values: Ordered | Labelled = rows.columns[int(np.argmax([each.ranks().max() for each in head]))]
    keys = values.codes if isinstance(values, Labelled) else values.keys
    return rows.take(np.argpartition(keys, count)[:count])
