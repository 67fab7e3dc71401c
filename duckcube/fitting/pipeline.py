"""The whole fit on one page: sample, plan, count, assemble, shrink and calibrate. Each step has its file.

A part's own errors are mostly smaller than a sample's noise, so the sample cannot measure them. The replica
has the same subclusters, bins and totals, and as many knots. It errs for the same causes, and by more chance.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from duckcube.audit.calibrate import calibrate, recalibrate
from duckcube.histogram.correlations import Targets, is_tunable, true_counts
from duckcube.learn.budget import FitContext
from duckcube.learn.count import FitPlan, Tally, count_rows
from duckcube.learn.outliers import Deviation, OutlierRule
from duckcube.learn.sample import Sample, require_same_count, require_same_values
from duckcube.learn.tiles import TileTest
from duckcube.learn.tuning import Tuning
from duckcube.model.calibration import EDITION
from duckcube.model.frame import has_no_gaps
from duckcube.model.hashing import fingerprint_of
from duckcube.model.part import Part, Report
from duckcube.rollups.counting import Counting, TotalsPlan, count_totals
from duckcube.rollups.planning import grounds, plan_grounds, plan_totals
from duckcube.summaries.mixture import KnotRanking, assemble, shrink
from duckcube.summaries.totals import left_by, settled, with_rows
from duckcube.values.column import ZONED_TYPES
from duckcube.values.errors import CubeWarning
from duckcube.values.rows import Labelled, Ordered, Rows

# Exact answers, against their speed: each reads every row. Set by benchmarks/whole.py, where a sum or a
# cross-tab takes up to five times as long as from a 256KB model. With half as many rows again, it is eight.
MOST_WHOLE_ROWS = 1_000_000
# These only trade one trial's time against the number of trials.
BYTES_PER_VALUE = 2  # a first guess
OVERSHOOT = 1.3  # of the budget, which the next trial aims at
HEAD_ROWS = 5_000  # in which a column's values are counted; so few rows need no trial


class Source(Protocol):
    """Rows that can be scanned twice: by a SQL statement, as a relation, on a Dask cluster, or in memory."""

    def sample(self) -> Sample:
        """The first scan: a uniform sample, which is all the rows if they are few."""

    def count(self, plan: FitPlan) -> Sequence[Tally]:
        """The second scan: tallies that between them have counted every row once."""


@dataclass(frozen=True)
class InMemory:
    """A source that is its own sample, such as a stream's buffer."""

    rows: Rows  # in random order, if a plan is to be made from them

    def sample(self) -> Sample:
        return Sample(self.rows, 1.0)

    def count(self, plan: FitPlan) -> Sequence[Tally]:
        return count_rows(plan, self.rows)


def fit(source: Source, context: FitContext, plan: FitPlan | None = None) -> Part:
    """A part within the budget. SQL passes the `plan`, which it has had to make between its two scans."""
    sample = source.sample()
    if sample.is_complete:
        if exact := _exact(sample.rows, context):
            return exact
        source = InMemory(sample.rows)
    plan = plan or make_plan(sample, context)
    part = finest_part(source, sample, context, plan)
    # Only all the rows can tune the correlations: a mere sample's counts are noisier than the model.
    targets = true_counts(part, sample.rows) if sample.is_complete and is_tunable(part) else None
    return finish(part, sample, context, targets, plan)


def extend(part: Part | None, source: InMemory, context: FitContext) -> tuple[Part, Targets | None]:
    """For sources that come in turn, as a stream's buffers do. After the last, `finish` the part.

    The first is planned and counted like a table. Each later one is absorbed, which gives `Targets` too.
    """
    if part is None:
        return finest_part(source, source.sample(), context), None
    context.progress(f"adding rows to {part.rows:,}", None)
    part = replace(part, rollups=with_rows(part.rollups, source.rows, context))
    return context.settings.method.absorb(part, source.rows, left_by(part, context))


def finest_part(source: Source, sample: Sample, context: FitContext, plan: FitPlan | None = None) -> Part:
    """Plan, count and assemble. With every knot, the part is far over the budget."""
    plan = plan or make_plan(sample, context)
    tally = Tally.merged(plan, source.count(plan))
    require_same_count(sample, tally.rows)
    part = replace(assemble(tally, sample.learning.rows), intake=context.intake(tally.fingerprint))
    if not sample.is_complete:
        require_same_values(sample, part)
    return part


def finish(
    part: Part,
    sample: Sample | None,
    context: FitContext,
    targets: Targets | None = None,
    plan: FitPlan | None = None,
) -> Part:
    """With its totals chosen, shrunk to the budget, tuned to any `targets`, and calibrated on the sample.

    A stream has no `plan` for all its rows. An update has no sample: see `finish_update`.
    """
    if not part.clustered_rows:
        return part
    part, context = _with_totals(part, context)
    if sample is None:
        return shrink(part, context, targets)
    context.progress("fitting the budget", None)
    part = shrink(part, context, targets, spare=Tuning.report_bytes + 5 * len(context.columns))
    context.progress("calibrating", None)
    report = replace(_calibrated(part, sample, context, plan), gapless=_gapless(part, sample.rows))
    return _with_report(part, report, context)


def finish_update(
    part: Part, before: Part | None, rows: Rows, context: FitContext, targets: Targets | None
) -> Part:
    """Calibrated on how its answers changed, if these rows are all that it has gained since `before`."""
    part = replace(part, report=replace(part.report, edition=EDITION))
    is_telling = part.stale >= Tuning.remeasuring_stale and len(rows) >= Tuning.remeasuring_share * part.rows
    if not (before and is_telling and part.clustered_rows and before.rows + len(rows) == part.rows):
        return finish(part, None, context, targets)
    part, context = _with_totals(part, context)
    part = shrink(part, context, targets, spare=Tuning.report_bytes // 4)
    context.progress("calibrating", None)
    shuffled = rows.take(context.settings.rng(0).permutation(len(rows)))
    return _with_report(part, recalibrate(part, before, shuffled), context)


def _with_totals(part: Part, context: FitContext) -> tuple[Part, FitContext]:
    held, (part, context) = part.rollups, settled(part, context)
    return replace(part, rollups=(*part.rollups, *grounds(held, part.rollups, context.allocation))), context


def _with_report(part: Part, report: Report, context: FitContext) -> Part:
    """The report seldom outgrows its spare bytes, and then the few knots that pay for it change little."""
    part = replace(part, report=report)
    return part if context.size(part) <= context.settings.budget else shrink(part, context)


def _calibrated(part: Part, sample: Sample, context: FitContext, plan: FitPlan | None) -> Report:
    if sample.is_complete:
        return calibrate(part, part, sample.rows)
    report = calibrate(part, replica(part, plan or make_plan(sample, context), sample), sample.held_out.rows)
    # A replica is a fresh fit, so a stream's later buffers count as the updates that they are.
    return report if plan else replace(report, calibrated_rows=len(sample.rows))


def _gapless(part: Part, rows: Rows) -> list[int]:
    each = enumerate(zip(part.frames, rows.columns, strict=True))
    return [
        j for j, (frame, own) in each if isinstance(own, Ordered) and has_no_gaps(frame, own.keys[~own.null])
    ]


def _exact(rows: Rows, context: FitContext) -> Part | None:
    """A part that keeps every row as an outlier, if they may be kept and some order of them fits."""
    settings = context.settings
    if (settings.outliers is not None and len(rows) > settings.outliers) or not may_fit_whole(rows, context):
        return None
    if (settings.totals or settings.wishes) and any(own.sql_type in ZONED_TYPES for own in context.columns):
        settings = replace(settings, zone=context.zone)
    whole = replace(Part.exact(settings, context.columns, rows), intake=context.intake(fingerprint_of(rows)))
    parts = (replace(whole, outliers=rows.take(order)) for order in rows.sort_orders())
    return next((part for part in parts if context.size(part) <= settings.budget), None)


def make_plan(sample: Sample, context: FitContext) -> FitPlan:
    settings, columns, sample = context.settings, context.columns, sample.learning
    totals, context = plan_totals(sample.rows, context)
    totals = plan_grounds(totals, sample.rows, context.allocation)
    most_outliers = context.allocation.outliers(sample.rows, sample.source_rows)
    if settings.tiles_given and (
        warning := TileTest(**settings.tiles_given).chance_warning(len(sample.rows))
    ):
        warnings.warn(warning, CubeWarning, stacklevel=2)
    some = sample.rows.take(slice(2 * Tuning.learning_rows))
    deviation = Deviation.of(columns, some, settings.weight_of(columns))
    rule = OutlierRule.of(settings, columns, deviation, most_outliers, sample.rows, sample.share)
    return replace(settings.method.plan(sample, rule, context), totals=totals)


def replica(part: Part, plan: FitPlan, sample: Sample) -> Part:
    rows = sample.held_out.rows
    outliers = replace(plan.outliers, most=len(part.outliers) * len(rows) // part.rows)
    plan = replace(plan, outliers=outliers, totals=TotalsPlan())
    ranking = KnotRanking(assemble(Tally.merged(plan, count_rows(plan, rows)), sample.learning.rows))
    knots = sum(len(runs.end) - len(part.subclusters) for runs in part.subclusters.runs)
    knots = min(knots, int(Tuning.replica_knots * len(rows)), len(ranking.costs) - 1)
    countings = [Counting.of(rollup, Tuning.most_groups) for rollup in part.rollups]
    return replace(
        ranking.keeping(knots),
        rollups=count_totals(TotalsPlan.of(part.columns, countings, rows), rows),
    )


def may_fit_whole(rows: Rows, context: FitContext) -> bool:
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
