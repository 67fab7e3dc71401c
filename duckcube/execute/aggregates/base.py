"""The interface of an aggregate: the partial aggregate that cells give it, and how a group's cells merge."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from duckcube.ask.distribution import Distribution
from duckcube.execute.grid import CellDistributions, Grid
from duckcube.execute.intervals import Estimates, Interval
from duckcube.execute.request import FIGURES, Cells, PartialAggregate
from duckcube.expr.forms import Argument, has_digits
from duckcube.expr.terms import ONE, Term
from duckcube.model.rollup import FigureKind
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.column import TEMPORAL_TYPES, TIME_TYPES, ZONED_TYPES, Column

FEWEST_ROWS = 0.5  # that are taken for some, rather than for none
TIMES = TEMPORAL_TYPES | {"INTERVAL"}  # which are averaged as seconds
Share = Mapping[str, str]  # by name, SQL for each of the SHARED fields that one joined row adds to a group
SHARED = ("value", "low", "high", "sketch", "exact", "sure", *FIGURES)
Statistic = Callable[[Distribution, object], float | None]  # given the macro's last argument. None is NULL


class Call(NamedTuple):
    """A call of an aggregate function, in a query."""

    function: str  # by its usual name
    argument: Term  # NULL in the rows that a FILTER leaves out
    is_distinct: bool = False
    fractions: Term | None = None  # of a quantile: one, or a list
    estimator: str = ""  # the function that the query calls, if that asks for an estimate of this

    @property
    def is_list(self) -> bool:
        return self.fractions is not None and self.fractions.is_call("list_value")

    def sql(self, argument: str) -> str:
        """On real rows."""
        if self == ROWS:
            return "count(*)"
        fractions = f", {self.fractions}" if self.fractions else ""
        if self.estimator:
            return f"{self.estimator}({argument}{fractions})"
        return f"{self.function}({'DISTINCT ' * self.is_distinct}{argument}{fractions})"


ROWS = Call("count", ONE)


class MergeInput(NamedTuple):
    """One call, whose cells are to be merged in SQL."""

    call: Call
    result: str  # its type
    fractions: tuple[str, ...]
    shares: Sequence[tuple[str, Share]]  # each after SQL for the joined rows that have it, and no other
    name: str  # that begins those of any columns that it needs

    def each(self, field: str | Callable[[Share], str]) -> str:
        """SQL for something of a row's share; NULL if it has none."""
        own = (f"WHEN {when} THEN {field(of) if callable(field) else of[field]}" for when, of in self.shares)
        return f"CASE {' '.join(own)} END"


class MergedSql(NamedTuple):
    """SQL for one call in a group. It aggregates, or else it reads only the `inner` columns, which do."""

    value: str
    low: str  # of its 95% interval, if it is not NULL after all
    high: str
    exact: str
    unsure: str  # whether it may be NULL, and may not
    inner: Mapping[str, str] = {}


class Aggregate(ABC):
    """Aggregate functions that need the same of each cell."""

    kind: ClassVar[str]  # names that partial aggregate in a request
    functions: ClassVar[Mapping[str, str]]  # by each name that a query may use, the usual one
    # For a model that keeps every row: SQL on `x` for a cell's total, its squares and its value.
    on_rows: ClassVar[tuple[str, str, str]]
    statistics: ClassVar[Mapping[str, Statistic]] = {}  # by NAME, what approx_NAME makes of a distribution

    is_linear: ClassVar[bool] = False  # so that its argument may add columns up, or have a factor
    is_ordered: ClassVar[bool] = False  # whether it goes by the order of its argument's values
    values: ClassVar[tuple[str, ...]] = ()  # the fields of its cells that have the argument's type
    figure: ClassVar[FigureKind] = "sum"  # what totals must know of its argument's column

    def carries(self, column: Column, is_totalled: bool) -> bool:
        """Whether the model's figures for a column serve better than a cell for each of its values."""
        return column.is_numeric and (self.is_linear or not is_totalled)

    def argument(self, term: Term, columns: Mapping[str, Column]) -> Term:
        """All that it needs to know of one."""
        return term

    @abstractmethod
    def cells(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells]:
        """In each of the grid's cells, all that the argument tests is constant."""

    def totalled(self, term: Term, columns: Mapping[str, Column], divides: bool) -> Argument | None:
        """Its argument as `from_totals` takes it, with one measure; None if that could not."""
        return None

    def from_totals(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells] | None:
        """If rollups know its `figure` in each of the grid's cells. That is tried before `cells`."""
        return None

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats | None:
        """If its cells are slow to find: (3, N) its figure of a measure in a few, with the interval."""
        return None

    @abstractmethod
    def merge_sql(self, merging: MergeInput) -> MergedSql: ...


class Algebraic(Aggregate):
    """One whose cells are a few numbers each, so that NumPy merges them, in SQL or out of it."""

    figures: ClassVar[int]  # how many of FIGURES it reads

    @abstractmethod
    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        """(3, G) each group's figure and its interval, from (figures, N) cells.

        A result with digits has a `scale`.
        """

    def fewest_rows(self, function: str) -> float:
        """With fewer it is NULL."""
        return FEWEST_ROWS

    @np.errstate(all="ignore")
    def merged(
        self, function: str, cells: Floats, exact: Bools, group: Ints, groups: int, scale: int | None
    ) -> Estimates:
        value, low, high = self.merge(function, cells, group, groups, scale)
        is_valued, must_be, may_be = ~(added_up(cells[:3], group, groups) < self.fewest_rows(function))
        interval = Interval(low, high, ~must_be, may_be, np.bincount(group[~exact], minlength=groups) == 0)
        return Estimates.around(value, ~is_valued, interval)

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        return self._merge_sql(merging, lambda share: share["exact"])

    def _merge_sql(self, merging: MergeInput, exact: Callable[[Share], str]) -> MergedSql:
        name, result, scale = f"{merging.name}_merged", merging.result, scale_of(merging.result)

        def listed(share: Share) -> str:
            return f"[{', '.join(share[each] for each in FIGURES[: self.figures])}, ({exact(share)})::DOUBLE]"

        cells = f"list({merging.each(listed)}) FILTER ({' OR '.join(when for when, _ in merging.shares)})"
        call = f"__duckcube_merge('{merging.call.function}', {'NULL' if scale is None else scale}, {cells})"
        value, low, high = (_as(result, f"{name}.{field}") for field in ("value", "low", "high"))
        # An end may be infinite, which only a float can say.
        low, high = (f"TRY_{sql}" if sql.startswith("CAST") else sql for sql in (low, high))
        return MergedSql(value, low, high, f"{name}.is_exact", f"{name}.is_unsure", {name: call})


def added_up(figures: Floats, group: Ints, groups: int) -> Floats:
    """(F, G) from (F, N)."""
    return np.array([np.bincount(group, each, groups) for each in figures], dtype=float)


def all_sql(test: str) -> str:
    """Whether it holds in every row, of which there may be none."""
    return f"coalesce(bool_and({test}), true)"


def scale_of(sql_type: str) -> int | None:
    return Column("", sql_type).scale if has_digits(sql_type) else None


def _as(sql_type: str, number: str) -> str:
    """A double as a value of this type. For one of TIMES, it counts seconds."""
    micros = f"TRY_CAST(({number}) * 1e6 AS BIGINT)"
    if sql_type not in TIMES:
        return f"CAST({number} AS {sql_type})"
    if sql_type in ZONED_TYPES:
        return f"to_timestamp({number})::{sql_type}"
    if sql_type in TIME_TYPES:
        return f"(TIME '00:00' + to_microseconds({micros}))::{sql_type}"
    return f"to_microseconds({micros})" if sql_type == "INTERVAL" else f"make_timestamp({micros})::{sql_type}"
