"""What every step of one fit or update shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

from duckcube.learn.allocation import Allocation
from duckcube.learn.tuning import Tuning
from duckcube.model.intake import Intake, marks
from duckcube.model.part import Part
from duckcube.model.settings import LARGEST_BUDGET, Settings
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows

Progress = Callable[[str, float | None], None]  # a stage, and how much of it is done, if that is known
Size = Callable[[Part], int]  # a part's bytes as Parquet, which only DuckDB can measure


def _unwatched(stage: str, done: float | None) -> None:
    pass


@dataclass(frozen=True)
class FitContext:
    settings: Settings
    columns: tuple[Column, ...]
    size: Size
    progress: Progress = _unwatched
    zone: str = "UTC"  # in which totals cut a TIMESTAMPTZ into days
    is_update: bool = False
    reserved: int = 0  # bytes set aside for totals
    batches: frozenset[str] = frozenset()  # marks to record: an update's, or one beside a fit's own

    @cached_property
    def overhead(self) -> int:
        """The bytes of the least model. Refuses a budget that has no room for even one cluster."""
        settings = replace(self.settings, wishes=())
        empty = self.size(Part.exact(settings, self.columns, Rows.empty(self.columns)))
        reserve = Tuning.reserve_bytes + Tuning.reserve_bytes_per_column * len(self.columns)
        least = ceil((empty + reserve) / 1000) * 1000
        if self.settings.budget < least:
            raise CubeError(
                f"A budget of {self.settings.budget:,} bytes is too small for these {len(self.columns)} "
                f"columns. The least that works is '{least // 1000}KB'."
            )
        return least + self.is_update * ceil(Tuning.batch_bytes * len(self.batches))

    @cached_property
    def allocation(self) -> Allocation:
        room = self.settings.budget - self.overhead - self.reserved
        return Allocation(self.settings, self.columns, max(room, 0))

    @property
    def may_grow(self) -> bool:
        return self.is_update and self.settings.grows

    def holding(self, named: float) -> "FitContext":
        """With a budget that has grown, if it may, so that named totals of so many bytes leave enough."""
        if not self.may_grow:
            return self
        needed = ceil((self.overhead + named + Tuning.unnamed_bytes) / 1000) * 1000
        budget = min(max(self.settings.budget, needed), LARGEST_BUDGET)
        return replace(self, settings=replace(self.settings, budget=budget))

    def beside(self, reserved: int) -> "FitContext":
        """For the density, once so many bytes are set aside for totals."""
        return replace(self, reserved=reserved)

    def intake(self, fingerprint: int) -> Intake:
        """Of a part that is made of those rows alone."""
        return Intake(fingerprint, self.batches if self.is_update else self.batches | marks(fingerprint))
