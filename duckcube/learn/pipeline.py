"""The whole fit on one page: sample, plan, count, assemble, shrink, calibrate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from duckcube.evaluate.calibrate import calibrate
from duckcube.learn.allowance import Allowance, least_budget
from duckcube.learn.assemble import assemble
from duckcube.learn.count import ROWS_AT_ONCE, Plan, Tally
from duckcube.learn.histogram.tune import Targets, is_tunable, true_counts
from duckcube.learn.plan import make_plan
from duckcube.learn.sample import MOST_EXACT_ROWS, Sample
from duckcube.learn.shrink import Size, shrink
from duckcube.learn.update.fold import fold, join
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part
from duckcube.model.settings import Settings
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows

Progress = Callable[[str, float | None], None]  # a stage, and how much of it is done, if that is known

REPORT_BYTES = 450  # kept free for what calibration finds


def _unwatched(stage: str, done: float | None) -> None:
    pass


@dataclass(frozen=True)
class Build:
    settings: Settings
    columns: tuple[Column, ...]
    size: Size
    progress: Progress = _unwatched

    def start(self, sample: Sample) -> Part | Plan:
        """The finished part if the sample is the whole source, or else a plan for counting its rows."""
        if sample.share == 1 and (exact := self.kept_whole(sample.rows)):
            return exact
        plan = self.plan(sample)
        return self.finish(plan, count(plan, sample.rows), sample) if sample.share == 1 else plan

    def plan(self, sample: Sample) -> Plan:
        return make_plan(
            self.allowance(), sample.halves()[0], lambda done: self.progress("growing clusters", done)
        )

    def finish(self, plan: Plan, tallies: Sequence[Tally], sample: Sample) -> Part:
        learning, unseen = sample.halves()
        return self.polish(assemble(plan, merged(plan, tallies), learning.rows), unseen)

    def polish(self, part: Part, sample: Sample, targets: Targets | None = None) -> Part:
        """Within the budget, and calibrated on a sample of all its rows."""
        if not part.clustered_rows:
            return part
        self.progress("fitting the budget", None)
        if sample.share == 1 and is_tunable(part):  # a mere sample's counts would be noisier than the model
            targets = true_counts(part, sample.rows)
        part = self.shrink(part, targets, REPORT_BYTES + 5 * len(self.columns))
        self.progress("calibrating", None)
        part = replace(part, report=calibrate(part, sample))
        return part if self.size(part) <= self.settings.budget else self.shrink(part)

    def kept_whole(self, rows: Rows) -> Part | None:
        most = self.settings.outliers
        if len(rows) > min(MOST_EXACT_ROWS, MOST_EXACT_ROWS if most is None else most):
            return None
        parts = (Part.exact(self.settings, self.columns, rows.take(order)) for order in rows.sort_orders())
        return next((part for part in parts if self.size(part) <= self.settings.budget), None)

    def allowance(self) -> Allowance:
        least = least_budget(
            self.size(Part.exact(self.settings, self.columns, Rows.empty(self.columns))), len(self.columns)
        )
        if self.settings.budget < least:
            raise CubeError(
                f"A budget of {self.settings.budget:,} bytes is too small for these {len(self.columns)} "
                f"columns. The least that works is '{least // 1000}KB'."
            )
        return Allowance(self.settings, self.columns, self.settings.budget - least)

    def shrink(self, part: Part, targets: Targets | None = None, spare: int = 0) -> Part:
        """Drop knots. If the forecasts were so far out that this is not enough, coarsen all else too."""
        allowance = None
        while (shrunk := shrink(part, self.settings.budget - spare, self.size, targets)) is None:
            allowance = allowance or self.allowance()
            if not allowance.room:
                raise CubeError(
                    f"These rows do not fit a budget of {self.settings.budget:,} bytes, even as one cluster. "
                    "Raise the budget."
                )
            allowance = replace(allowance, room=allowance.room // 2 if allowance.room > 1000 else 0)
            part, targets = join([fold(part, Rows.empty(self.columns), allowance)[0]], allowance), None
        return shrunk


def count(plan: Plan, rows: Rows) -> list[Tally]:
    """The counting pass over rows in memory, on two cores."""

    def count_half(half: Rows) -> Tally:
        tally = Tally(plan)
        tally.add(plan, half)
        return tally

    middle = max(len(rows) // 2, min(len(rows), ROWS_AT_ONCE // 8))
    return in_parallel(count_half, [rows.take(slice(middle)), rows.take(slice(middle, None))])


def merged(plan: Plan, tallies: Sequence[Tally]) -> Tally:
    """A new tally, so that a retry can merge the same ones again."""
    total = Tally(plan)
    for tally in tallies:
        total.merge(plan, tally)
    return total
