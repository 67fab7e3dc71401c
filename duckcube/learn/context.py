"""What every step of one fit or update shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

from duckcube.learn.allocation import Allocation
from duckcube.learn.tuning import Tuning
from duckcube.model.part import Part
from duckcube.model.settings import Settings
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

    @cached_property
    def allocation(self) -> Allocation:
        """Refuses a budget that has no room for even one cluster."""
        empty = self.size(Part.exact(self.settings, self.columns, Rows.empty(self.columns)))
        reserve = Tuning.reserve_bytes + Tuning.reserve_bytes_per_column * len(self.columns)
        least = ceil((empty + reserve) / 1000) * 1000
        if self.settings.budget < least:
            raise CubeError(
                f"A budget of {self.settings.budget:,} bytes is too small for these {len(self.columns)} "
                f"columns. The least that works is '{least // 1000}KB'."
            )
        return Allocation(self.settings, self.columns, max(self.settings.budget - least - self.reserved, 0))

    def beside(self, reserved: int) -> "FitContext":
        """For the density, once so many bytes are set aside for totals."""
        return replace(self, reserved=reserved)
