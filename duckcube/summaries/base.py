"""The interface of a kind of summary: how it is planned, built, changed, stored and asked."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample
from duckcube.model.part import Part
from duckcube.model.rollup import Figure, Rollup
from duckcube.model.settings import Settings
from duckcube.values.arrays import Floats, Ints
from duckcube.values.boxes import Boxes, Selection
from duckcube.values.column import Column
from duckcube.values.rows import Rows


@dataclass(frozen=True)
class FitPlan:
    """All that was learnt from the sample."""

    settings: Settings
    columns: tuple[Column, ...]
    by_summary: dict[str, Any] = field(default_factory=dict)  # by name, what its `plan` gave


class Builder(Protocol):
    """Takes a summary's share of some rows. Builders merge to the same, however they shared them."""

    def add(self, rows: Rows) -> Rows | None:
        """Returns the rows that it leaves to later summaries."""

    def merge(self, other: Self) -> Rows | None:
        """Take the other's rows too, and leave it as it is. Returns any that it now gives up."""

    def build(self, part: Part, sample: Rows) -> Part:
        """The part of the earlier summaries, with this one too."""


class Estimator(Protocol):
    """Answers for rows that no other estimator has. Boxes take only finite values of a measure."""

    rows: int
    is_exact: bool

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and the least and greatest value that one can have."""

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        """(3, 2, B) the least and greatest count, sum and single value."""

    def points(self, boxes: Boxes, measure: int) -> Iterable[Floats]:
        """For each box of a cross-tab, (6, M) the fields of a Distribution, with any value but NULL."""


class Tabulated(NamedTuple):
    """Exact figures of all of a part's rows, in N pieces of a cross-tab's cells. A cell may have several."""

    indices: tuple[Ints, ...]  # (N,) for each of its columns, each piece's group
    rows: Ints
    rollup: Rollup | None = None  # that knows more of them, if any
    groups: Ints = np.zeros(0, dtype=np.intp)  # (N,) which of its groups they are


class Summary(ABC):
    """A step that returns a context hands it to the later summaries, with the bytes that it leaves them."""

    name: ClassVar[str]

    def serves(self, settings: Settings) -> bool:
        """Whether a part with these settings has one."""
        return True

    @abstractmethod
    def plan(self, plan: FitPlan, sample: Sample, context: FitContext) -> tuple[Any, FitContext]:
        """What its builder needs from the sample, given the plans of the earlier summaries."""

    @abstractmethod
    def builder(self, plan: FitPlan) -> Builder: ...

    @abstractmethod
    def updated(self, part: Part, rows: Rows, context: FitContext) -> tuple[Part, FitContext]:
        """A clustered part with these rows too, whatever that makes of its size."""

    @abstractmethod
    def joined(self, part: Part, parts: Sequence[Part], context: FitContext) -> tuple[Part, FitContext]:
        """A copy of the largest of some clustered parts, with this summary made that of them all."""

    def shrunk(self, part: Part, context: FitContext, spare: int) -> tuple[Part, FitContext]:
        """Within its share of the budget, of which so many bytes must stay spare."""
        return part, context

    @abstractmethod
    def write(self, part: Part) -> list[pa.Table]:
        """Its rows of the model table, from `table_rows`."""

    @abstractmethod
    def read(self, part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
        """The part with this summary, from all the part's rows and its `info`. Nonsense is a ValueError."""

    def estimators(self, parts: Sequence[Part]) -> Sequence[Estimator]:
        """For the rows that its builder has kept from the later summaries."""
        return ()

    def tabulate(
        self, part: Part, groups: Mapping[int, Selection], condition: Boxes, figure: Figure | None
    ) -> Tabulated | None:
        """If it knows the rows exactly, and any `figure` too. The estimators are then not asked."""
        return None
