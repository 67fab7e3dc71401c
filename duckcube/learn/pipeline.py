"""The whole fit on one page: sample, plan, count, assemble, shrink and calibrate. Each step has its file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from duckcube.evaluate.calibrate import calibrate, recalibrate
from duckcube.learn.agreement import require_same_count, require_same_values
from duckcube.learn.assemble import assemble
from duckcube.learn.context import FitContext
from duckcube.learn.count import Plan, Tally, count_rows
from duckcube.learn.fingerprint import fingerprint_of
from duckcube.learn.grounds import grounds
from duckcube.learn.histogram.tune import Targets, is_tunable, true_counts
from duckcube.learn.plan import make_plan
from duckcube.learn.replica import replica
from duckcube.learn.sample import Sample
from duckcube.learn.shrink import shrink
from duckcube.learn.totals.keeping import left_by, settled, with_rows
from duckcube.learn.tuning import Tuning
from duckcube.learn.whole import may_fit_whole
from duckcube.model.calibration import EDITION
from duckcube.model.part import Part, Report
from duckcube.model.points import has_no_gaps
from duckcube.values.column import ZONED_TYPES
from duckcube.values.rows import Ordered, Rows


class Source(Protocol):
    """Rows that can be scanned twice: by a SQL statement, as a relation, on a Dask cluster, or in memory."""

    def sample(self) -> Sample:
        """The first scan: a uniform sample, which is all the rows if they are few."""

    def count(self, plan: Plan) -> Sequence[Tally]:
        """The second scan: tallies that between them have counted every row once."""


@dataclass(frozen=True)
class InMemory:
    """A source that is its own sample, such as a stream's buffer."""

    rows: Rows  # in random order, if a plan is to be made from them

    def sample(self) -> Sample:
        return Sample(self.rows, 1.0)

    def count(self, plan: Plan) -> Sequence[Tally]:
        return count_rows(plan, self.rows)


def fit(source: Source, context: FitContext, plan: Plan | None = None) -> Part:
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


def finest_part(source: Source, sample: Sample, context: FitContext, plan: Plan | None = None) -> Part:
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
    plan: Plan | None = None,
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


def _calibrated(part: Part, sample: Sample, context: FitContext, plan: Plan | None) -> Report:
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
