"""A whole model, ready to be asked: COUNT, SUM and AVG over all its parts."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.cut import Cut
from duckcube.ask.guarantees import Guarantees
from duckcube.ask.histogram import Cuts, HistogramDensity
from duckcube.ask.outliers import Outliers
from duckcube.ask.regions import slice_boxes
from duckcube.ask.schema import Schema
from duckcube.ask.spans import restrict
from duckcube.gaussian.density import GaussianDensity
from duckcube.model.part import Part
from duckcube.model.settings import require_measure
from duckcube.values.arrays import Floats
from duckcube.values.column import brief
from duckcube.values.errors import CubeError
from duckcube.values.keys import INFINITY_KEY, NAN_KEY, finite_range
from duckcube.values.rows import Labelled, Ordered, Rows

FIGURES_AT_ONCE = 2**18  # boxes times subclusters
NOISE = 1e-12  # of a part's rows: what rounding leaves of a whole number
NOT_FINITE = ((-INFINITY_KEY, -np.inf), (INFINITY_KEY, np.inf), (NAN_KEY, np.nan))


class Totals(NamedTuple):
    """(Q,) rows and their sum. With a measure, only rows that have a finite value of it."""

    rows: Floats
    total: Floats


class Clustered:
    """The rows of one part that are not kept whole."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.density = (GaussianDensity if part.settings.method == "gaussian" else HistogramDensity)(part)

    @cached_property
    def guarantees(self) -> Guarantees:
        return Guarantees(self.part)

    def cuts(self, boxes: Boxes) -> Cuts:
        return {j: Cut.of(self.part.frames[j], selection) for j, selection in sorted(boxes.columns.items())}

    def batches(self, boxes: Boxes) -> Iterator[tuple[slice, Cuts]]:
        for taken, batch in batches(boxes, len(self.density.sizes)):
            yield taken, self.cuts(batch)

    def totals(self, boxes: Boxes, measure: int | None) -> Totals:
        count, total, least, greatest = np.zeros((4, len(boxes.query)))
        if not boxes.columns:
            return Totals(per_query(boxes, count + self.density.rows), per_query(boxes, total))
        for taken, cuts in self.batches(boxes):
            count[taken], total[taken] = self.density.integrate(cuts, measure)
            if measure is not None:
                least[taken], greatest[taken] = cuts[measure].extremes
        if measure is None:
            return Totals(self.settle_count(per_query(boxes, count)), np.zeros(boxes.queries))
        return self.settle(
            per_query(boxes, count), per_query(boxes, total), *extremes_per_query(boxes, least, greatest)
        )

    def settle_count(self, count: Floats) -> Floats:
        """Never negative, and whole where only rounding says otherwise."""
        whole = np.rint(count)
        return np.maximum(
            np.where(np.abs(count - whole) <= min(NOISE * self.density.rows, 1e-3), whole, count), 0.0
        )

    def settle(self, count: Floats, total: Floats, least: Floats, greatest: Floats) -> Totals:
        """The same, with a sum that so many values between `least` and `greatest` could have."""
        count = np.where(least <= greatest, self.settle_count(count), 0.0)
        return Totals(count, np.where(count > 0, np.clip(total, count * least, count * greatest), 0.0))


class Model:
    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts, self.columns = parts, parts[0].columns
        self.clustered = [Clustered(part) for part in parts if part.clustered_rows]
        self.whole_rows = Rows.concat([part.outliers for part in parts])
        self.outliers = Outliers(self.columns, self.whole_rows)
        self.rows = sum(part.rows for part in parts)
        labels, complete = {}, {}
        for j, values in enumerate(self.whole_rows.columns):
            if isinstance(values, Labelled):
                listed = (label for part in parts for label in part.frames[j].labels if label is not None)
                labels[j] = frozenset(values.labels.to_pylist()).union(listed)
                complete[j] = not any(part.frames[j].unlisted for part in parts)
        self.schema = Schema(self.columns, labels, complete)

    def measure(self, name: object) -> int:
        """The position of the named measure, or of the default one."""
        if name is None:
            numeric = [column.name for column in self.columns if column.is_numeric]
            named = {part.settings.measure for part in self.parts} - {None}
            if len(named) != 1 and len(numeric) != 1:
                choices = (
                    f"Name one of {brief(', '.join(numeric), 1000)}" if numeric else "Fit a numeric column"
                )
                raise CubeError(
                    f"The model has no default measure. {choices}, or fit with measure := 'name'."
                )
            name = str(named.pop()) if len(named) == 1 else numeric[0]
        if not isinstance(name, str):
            raise CubeError(
                f"A measure cannot be {brief(repr(name))}. It must be a column's name, in quotes."
            )
        position = self.schema.position(name)
        require_measure(self.columns[position])
        return position

    def nulls(self, column: int) -> int:
        return int(self.whole_rows.columns[column].null.sum()) + sum(
            p.frames[column].nulls for p in self.parts
        )

    def count(self, boxes: Boxes) -> Floats:
        """(Q,)"""
        return self.totals(boxes, None).rows

    def aggregate(self, aggregate: str, boxes: Boxes, measure: int) -> np.ma.MaskedArray:
        """(Q,) 'sum' or 'avg', masked where no row has a value."""
        totals = self.totals(self.finite(boxes, measure), measure)
        odd = [(self.count(only), value) for only, value in self.not_finite(boxes, measure)]
        return conclude(aggregate, totals, odd)

    def totals(self, boxes: Boxes, measure: int | None) -> Totals:
        """With a measure, `boxes` must be `finite`."""
        count, total = self.exact_totals(boxes, measure)
        with np.errstate(all="ignore"):
            for clustered in self.clustered:
                more = clustered.totals(boxes, measure)
                count, total = count + more.rows, total + more.total
        return Totals(count, total)

    def exact_totals(self, boxes: Boxes, measure: int | None) -> Totals:
        """Of the rows that are kept whole."""
        count, total = np.zeros((2, len(boxes.query)))
        with np.errstate(all="ignore"):
            for taken, batch in batches(boxes, self.outliers.rows // 8) if self.outliers.rows else ():
                count[taken], total[taken] = self.outliers.totals(batch, measure)
        return Totals(per_query(boxes, count), per_query(boxes, total))

    def finite(self, boxes: Boxes, measure: int) -> Boxes:
        """The same conditions, for rows with a finite value of the measure."""
        return restrict(boxes, measure, *finite_range(self.columns[measure]))

    def not_finite(self, boxes: Boxes, measure: int) -> list[tuple[Boxes, float]]:
        """The same conditions for each of -inf, inf and NaN that the measure has, with that value."""
        return [(restrict(boxes, measure, key, key), value) for key, value in self._odd_values[measure]]

    @cached_property
    def _odd_values(self) -> list[list[tuple[int, float]]]:
        found = []
        for j, (column, values) in enumerate(zip(self.columns, self.whole_rows.columns, strict=True)):
            keys = np.zeros(0, dtype=np.int64)
            if column.is_float and isinstance(values, Ordered):
                keys = np.concatenate([values.keys, *(part.frames[j].low for part in self.parts)])
            found.append([(key, value) for key, value in NOT_FINITE if (keys == key).any()])
        return found


def conclude(aggregate: str, totals: Totals, odd: list[tuple[Floats, float]]) -> np.ma.MaskedArray:
    """A SUM or AVG. A value that is not finite takes over where more likely than not some row has it."""
    some = totals.rows > 0
    with np.errstate(all="ignore"):
        result = totals.total / np.where(some, totals.rows, 1.0) if aggregate == "avg" else totals.total
        for count, value in odd:
            result, some = np.where(count >= 0.5, result + value, result), some | (count >= 0.5)
    return np.ma.MaskedArray(result, ~some)


def batches(boxes: Boxes, figures_per_box: int) -> Iterator[tuple[slice, Boxes]]:
    """Runs of boxes small enough to work on at once."""
    count, step = len(boxes.query), max(FIGURES_AT_ONCE // max(figures_per_box, 256), 1)
    for start in range(0, count, step):
        taken = slice(start, min(start + step, count))
        yield taken, boxes if count <= step else slice_boxes(boxes, taken)


def per_query(boxes: Boxes, per_box: Floats) -> Floats:
    return np.bincount(boxes.query, per_box, boxes.queries).astype(float, copy=False)


def extremes_per_query(boxes: Boxes, least: Floats, greatest: Floats) -> tuple[Floats, Floats]:
    lowest, highest = np.full(boxes.queries, np.inf), np.full(boxes.queries, -np.inf)
    np.minimum.at(lowest, boxes.query, least)
    np.maximum.at(highest, boxes.query, greatest)
    return lowest, highest
