"""A whole model, ready to be asked: its schema, and COUNT, SUM and AVG over all its parts."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from cachetools import LRUCache

from duckcube.mixture.estimator import INT64_MIN, CompiledMixture, settle_count
from duckcube.model.part import Part
from duckcube.model.rollup import Figure, Rollup
from duckcube.model.settings import is_number, require_measure
from duckcube.rollups.counting import RollupSpec, count_rollups
from duckcube.rollups.estimator import FlatRollups, RakedMixture
from duckcube.rollups.raking import within_values
from duckcube.summaries.base import Tabulated
from duckcube.summaries.kinds import SUMMARIES
from duckcube.summaries.outliers import CompiledOutliers, OutlierEstimator
from duckcube.summaries.totals import tabulated
from duckcube.values.arrays import Floats, Keys
from duckcube.values.boxes import Box, Boxes, Conditions, Selection, layers, pack, restricted
from duckcube.values.column import Column, find_name, name_list
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import INFINITY_KEY, INT64_MAX, NAN_KEY, finite_range, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows
from duckcube.values.text import brief

T = TypeVar("T")
CACHE_SIZE = 500_000  # in the units of `remember`'s `size`: characters, edges or labels
_ENTRY_SIZE = 500  # charged on top, so that small entries are bounded in number too
NON_FINITE = ((-INFINITY_KEY, -np.inf), (INFINITY_KEY, np.inf), (NAN_KEY, np.nan))


class Schema:
    """What reading a query needs of a model: its columns and labels, and a cache of what was read before."""

    def __init__(
        self,
        columns: tuple[Column, ...],
        labels: dict[int, frozenset[str]],
        complete: dict[int, bool],
        measures: Collection[str] = (),
    ) -> None:
        self.columns = columns
        self.positions = {column.name: position for position, column in enumerate(columns)}
        self.labels = labels  # by position: every label that the model knows
        self.complete = complete  # by position: False if the column also has unlisted labels
        self.measures = measures  # the default ones that its parts were fitted with
        self._cache = LRUCache[Hashable, tuple[Any, int]](CACHE_SIZE, getsizeof=lambda entry: entry[1])
        self._lock = Lock()

    def position(self, name: str) -> int:
        """Of the column with this name, ignoring case."""
        position = self.positions.get(name)
        if position is None and (position := find_name(list(self.positions), name)) is None:
            raise Unsupported(
                f"Column {brief(name)!r} is not in the model, which has {name_list(list(self.positions))}. "
                "Use one of those, or fit the model with it."
            )
        return position

    def measure(self, name: object) -> int:
        """The position of the named measure, or for None of the default one."""
        if name is None:
            return self._default_measure
        if not isinstance(name, str):
            raise CubeError(
                f"A measure cannot be {brief(repr(name))}. It must be a column's name, in quotes."
            )
        position = self.position(name)
        require_measure(self.columns[position], Unsupported)
        return position

    @cached_property
    def _default_measure(self) -> int:
        numeric = [column.name for column in self.columns if column.is_numeric]
        if len(self.measures) != 1 and len(numeric) != 1:
            choices = f"Name one of {name_list(numeric)}" if numeric else "Fit a numeric column"
            raise CubeError(f"The model has no default measure. {choices}, or fit with measure := 'name'.")
        (name,) = self.measures if len(self.measures) == 1 else numeric
        return self.measure(name)

    def remember(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """`make()`, kept under `key` until newer entries crowd it out."""
        with self._lock:
            entry = self._cache.get(key)
        if entry is None:
            entry = (value := make()), min(size(value) + _ENTRY_SIZE, CACHE_SIZE)
            with self._lock:
                self._cache[key] = entry
        return cast(T, entry[0])


class Totals(NamedTuple):
    """The estimated COUNT and SUM under each of Q conditions."""

    rows: Floats  # (Q,) that meet each condition; with a measure, only those that have a finite value of it
    total: Floats  # (Q,) their sum of the measure


def sum_boxes(
    kernel: Callable[[Boxes, int | None], Floats],
    rows: int,
    conditions: Conditions,
    measure: int | None,
    sums: int = 2,
) -> Floats:
    """(sums + 2, Q) over each condition's boxes: the kernel's first figures added up, then its extremes.

    The first half of the sums are counts, which are all the kernel's `rows` in a box without columns.
    """
    figures = np.zeros((sums + 2, conditions.queries))
    figures[-2], figures[-1] = np.inf, -np.inf
    for boxes in layers(conditions) if rows else ():
        if not boxes.columns:
            figures[: sums // 2] += rows * np.bincount(boxes.query, minlength=boxes.queries)
            continue
        found = kernel(boxes, measure).reshape(len(figures), -1)
        for figure in range(sums // 2 if measure is None else sums):
            figures[figure] += np.bincount(boxes.query, found[figure], boxes.queries)
        if measure is not None:
            np.minimum.at(figures[-2], boxes.query, found[-2])
            np.maximum.at(figures[-1], boxes.query, found[-1])
    return figures


def conclude(aggregate: str, totals: Totals, non_finite: list[tuple[Floats, float]]) -> np.ma.MaskedArray:
    """(Q,) a SUM or AVG. `non_finite` has each such value, after (Q,) the rows that are estimated to have it.

    One takes over where more likely than not some row has it.
    """
    some = totals.rows > 0
    with np.errstate(all="ignore"):
        result = totals.total / np.where(some, totals.rows, 1.0) if aggregate == "avg" else totals.total
        for count, value in non_finite:
            result, some = np.where(count >= 0.5, result + value, result), some | (count >= 0.5)
    return np.ma.MaskedArray(result, ~some)


class SingleTotals:
    """Model.totals for one condition, in one call of C and without any array."""

    def __init__(
        self,
        columns: Sequence[Column],
        outliers: CompiledOutliers,
        parts: Sequence[CompiledMixture],
        raked: Sequence[RakedMixture],
    ) -> None:
        self.totals, rollups = outliers.kernels.totals, list(map(FlatRollups, raked))
        members = [(part.handle, own.fields) for part, own in zip(parts, rollups, strict=True)]
        self.handles = (*[(outliers.handle, None)] * bool(outliers.tables.rows), *members)
        wide = [part.tables.wide for part in parts] + [own.unfit for own in rollups]
        self.wide = outliers.tables.wide.union(*wide)
        self.measures: dict[int | None, tuple[int, int, int]] = {None: (-1, 0, 0)}
        for j, column in enumerate(columns):
            if column.is_numeric and j not in self.wide:
                least, greatest = finite_range(column)
                self.measures[j] = j, max(least, INT64_MIN), min(greatest, INT64_MAX)

    def __call__(self, condition: list[Box], measure: int | None) -> tuple[float, float] | None:
        """None where it takes arrays after all."""
        if self.wide and (measure in self.wide or not all(map(self.wide.isdisjoint, condition))):
            return None
        found: tuple[float, float] | None = self.totals(self.handles, condition, self.measures[measure])
        return found


class Model:
    """The kernels give figures for each box of each part, and this adds them up."""

    def __init__(self, parts: Sequence[Part], fresh_rows: int = 0) -> None:
        """The `fresh_rows` are among the parts', and are those of a table that its stored model lacks."""
        self.fresh_rows, self._whole_rollups = fresh_rows, dict[Rollup, Rollup | None]()
        self.parts, self.columns, self.rows = parts, parts[0].columns, sum(part.rows for part in parts)
        self.estimators = [own for summary in SUMMARIES for own in summary.estimators(parts)]
        # What reads a query needs to know the values and the bins that these have.
        (self.outliers,) = (own for own in self.estimators if isinstance(own, OutlierEstimator))
        self.raked = [own for own in self.estimators if isinstance(own, RakedMixture)]
        self.clustered = [own.clustered for own in self.raked]
        labels, complete = {}, {}
        for j, outliers in enumerate(self.outliers.tables.columns):
            if isinstance(outliers.values, Labelled):
                listed = (label for part in parts for own in part.labels(j) for label in own)
                named = (label for label in listed if label is not None)
                labels[j] = frozenset(outliers.values.labels.to_pylist()).union(named)
                complete[j] = not any(part.unlisted_rows(j) for part in parts)
        measures = {part.settings.measure for part in parts if part.settings.measure is not None}
        self.schema = Schema(self.columns, labels, complete, measures)

    def nulls(self, column: int) -> int:
        outliers = self.outliers.tables.columns[column].values
        return int(outliers.null.sum()) + sum(part.marginals[column].nulls for part in self.parts)

    def count(self, conditions: Conditions) -> Floats:
        """(Q,) the rows that meet each condition."""
        return self.totals(conditions, None).rows

    def aggregates(
        self,
        aggregates: Sequence[str],
        conditions: Conditions,
        measure: int | None,
        totals: Totals | None = None,
    ) -> list[np.ma.MaskedArray]:
        """(Q,) the 'count', or each of 'sum' and 'avg' that is asked, masked where no row has a value.

        `totals` are those of the `finite` conditions, if they are known already.
        """
        totals = totals or self.totals(self.finite(conditions, measure), measure)
        if measure is None:
            return [np.ma.MaskedArray(totals.rows)]
        non_finite = [(self.count(only), value) for only, value in self.non_finite(conditions, measure)]
        return [conclude(aggregate, totals, non_finite) for aggregate in aggregates]

    def single_totals(self, condition: list[Box], measure: int | None) -> tuple[float, float] | None:
        """The rows and their sum by the quickest way; None where that cannot answer."""
        if self._single is None or (measure is not None and self._non_finite_values[measure]):
            return None
        return self._single(condition, measure)

    def totals(self, conditions: Conditions, measure: int | None) -> Totals:
        """With a measure, the conditions must be `finite`."""
        found = np.zeros((2, conditions.queries))
        with np.errstate(all="ignore"):
            for own in self.estimators:
                rows, total, least, greatest = sum_boxes(own.estimate, own.rows, conditions, measure)
                if not own.is_exact:
                    rows = settle_count(rows, own.rows)
                    if measure is not None:
                        rows, total = within_values(rows, total, least, greatest)
                found += rows, total
        return Totals(*found)

    def tabulate(
        self, groups: Mapping[int, Selection], condition: Boxes, figure: Figure | None
    ) -> list[Tabulated] | None:
        """If each clustered part has a summary that knows a cross-tab's exact figures."""
        found = []
        for clustered in self.clustered:
            each = (summary.tabulate(clustered.part, groups, condition, figure) for summary in SUMMARIES)
            if (own := next(filter(None, each), None)) is None:
                return None
            found.append(own)
        if not self.has_whole_rows:
            return found or None
        like = found[0].rollup if found else None
        whole = like and self.whole_rollup(like)
        if not whole or (figure and not whole.outline.knows(figure)):
            return None
        return [*found, own] if (own := tabulated(whole, groups, condition)) else None

    @property
    def has_whole_rows(self) -> bool:
        return any(part.rows for part in self.parts if not part.clustered_rows)

    def whole_rollup(self, like: Rollup) -> Rollup | None:
        """Of the parts that keep every row, so that those need not be read one by one for each answer."""
        if like not in self._whole_rollups:
            rows = Rows.concat([part.outliers for part in self.parts if not part.clustered_rows])
            made = count_rollups(self.columns, [RollupSpec.of(like, len(rows))], rows)
            self._whole_rollups[like] = made[0] if made else None
        return self._whole_rollups[like]

    def extent(self, column: int) -> tuple[Keys, Keys]:
        """Spans of keys, in no order, that hold every value of an ordered column."""
        outliers = self.outliers.tables.columns[column].distinct
        marginals = [clustered.part.marginals[column] for clustered in self.clustered]
        low, high = [marginal.low for marginal in marginals], [marginal.high for marginal in marginals]
        return np.concatenate([outliers, *low]), np.concatenate([outliers, *high])

    def finite_ends(self, measure: int) -> Floats | None:
        """(2,) a measure's least and greatest value; None unless it has some, and all are finite."""

        def find() -> Floats | None:
            ends = to_numbers(self.columns[measure], np.concatenate(self.extent(measure)))
            return np.array([ends.min(), ends.max()]) if len(ends) and np.isfinite(ends).all() else None

        return self.schema.remember(("ends", measure), find, lambda _: 0)

    def finite(self, conditions: Conditions, measure: int | None) -> Conditions:
        """The same conditions, for rows with a finite value of the measure, if there is one."""
        if measure is None:
            return conditions
        return restricted(conditions, measure, *finite_range(self.columns[measure]))

    def non_finite(self, conditions: Conditions, measure: int) -> list[tuple[Conditions, float]]:
        """The same conditions for each of -inf, inf and NaN that the measure has, with that value."""
        return [(restricted(conditions, measure, key, key), v) for key, v in self._non_finite_values[measure]]

    @cached_property
    def _single(self) -> SingleTotals | None:
        compiled = (own for own in self.clustered if isinstance(own, CompiledMixture))
        parts = [own for own in compiled if own.density.follows_marginal]
        if not isinstance(self.outliers, CompiledOutliers) or len(parts) < len(self.clustered):
            return None
        return SingleTotals(self.columns, self.outliers, parts, self.raked)

    @cached_property
    def _non_finite_values(self) -> list[list[tuple[int, float]]]:
        """For each column, those of NON_FINITE that some row has."""
        found = []
        for j, outliers in enumerate(self.outliers.tables.columns):
            keys = np.zeros(0, dtype=np.int64)
            if outliers.column.is_float and isinstance(outliers.values, Ordered):
                keys = np.concatenate([outliers.values.keys, *(part.marginals[j].low for part in self.parts)])
            found.append([(key, value) for key, value in NON_FINITE if (keys == key).any()])
        return found


class Query(NamedTuple):
    """One call of an approx_ function, with its conditions read and its measure found."""

    schema: Schema
    # One condition as its disjoint boxes, which C takes as they are; or else a batch of them, as arrays.
    where: list[Box] | Boxes
    aggregate: str = "count"
    measure: int | None = None  # a position; None only for a count
    argument: object = None  # the aggregate's own, not yet checked, such as a percentile's fraction
    confidence: float | None = None  # asks for bounds, with an interval that holds this often

    @property
    def is_batch(self) -> bool:
        return isinstance(self.where, Boxes)

    @property
    def boxes(self) -> Boxes:
        """The conditions as arrays, of which one condition is a batch of one."""
        return self.where if isinstance(self.where, Boxes) else pack(self.schema.columns, [self.where])

    def of(self, aggregate: str, measure: object, argument: object = None) -> "Query":
        """Another aggregate under the same conditions, from the user's own arguments."""
        position = None if aggregate == "count" else self.schema.measure(measure)
        return Query(self.schema, self.where, aggregate, position, argument)

    def bounds_of(self, aggregate: str, measure: object, confidence: object) -> "Query":
        return self.of(aggregate, measure)._replace(confidence=read_fraction("confidence", confidence, 0.95))


def read_fraction(name: str, value: object, example: float) -> float:
    if not (is_number(value) and 0 <= (number := float(value)) <= 1):
        shown = "NULL" if value is None else brief(repr(value) if isinstance(value, str) else str(value))
        raise CubeError(f"{name} cannot be {shown}. It must be a number from 0 to 1, such as {example}.")
    return number
