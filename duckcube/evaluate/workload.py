"""Random ordinary queries and their exact answers, to calibrate a model and to check one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.spans import one_span_each
from duckcube.learn.kernels import sum_marked
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, is_finite, key_range, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows

POOL_ROWS = 20_000
RUNGS = 40  # ranges end on this many values of a column, so that they share their comparisons
NARROWEST, WIDEST = 0.04, 0.7  # of a column's rows


class Family(NamedTuple):
    """Queries on the same columns and measure, which a model can answer as one batch."""

    boxes: Boxes
    measure: int | None


@dataclass(frozen=True)
class Workload:
    columns: tuple[Column, ...]
    families: list[Family]

    @classmethod
    def draw(
        cls, columns: tuple[Column, ...], sample: Rows, widths: list[int], each: int, rng: np.random.Generator
    ) -> "Workload":
        """For each of `widths`, `each` boxes on so many columns around real rows of a shuffled sample."""
        pool = sample.take(slice(POOL_ROWS))
        usable = [j for j, values in enumerate(pool.columns) if not values.null.all()]
        measures = [j for j in usable if columns[j].is_numeric]
        ladders = {
            j: _ladder(v, rng) for j, v in enumerate(pool.columns) if isinstance(v, Ordered) and j in usable
        }
        families = []
        for number, width in enumerate(widths if usable else ()):
            chosen = rng.choice(usable, min(width, len(usable)), replace=False).tolist()
            complete = np.flatnonzero(~np.any([pool.columns[j].null for j in chosen], axis=0))
            if len(complete):
                centres = pool.take(rng.choice(complete, each))
                selections = {j: _around(columns[j], centres.columns[j], ladders.get(j), rng) for j in chosen}
                measure = measures[number % len(measures)] if measures else None
                families.append(Family(Boxes(each, np.arange(each), selections), measure))
        return cls(columns, families)

    def totals(self, rows: Rows) -> Floats:
        """(4, Q) matching rows, those with a finite measure, its sum and its sum of squares. They add up."""
        masks, found = _Masks(rows), []
        numbers = {
            m: self._numbers(m, rows) for m in {family.measure for family in self.families} if m is not None
        }
        for boxes, measure in self.families:
            for box in range(boxes.queries):
                inside = np.bitwise_and.reduce(
                    [masks.of(j, selection, box) for j, selection in boxes.columns.items()]
                )
                figures = 0.0, 0.0, 0.0
                if measure is not None:
                    valued, values = numbers[measure]
                    figures = sum_marked(values, inside & valued)
                found.append((np.bitwise_count(inside).sum(), *figures))
        return np.array(found, dtype=float).reshape(-1, 4).T

    def _numbers(self, measure: int, rows: Rows) -> tuple[Ints, Floats]:
        column, values = self.columns[measure], rows.columns[measure]
        assert isinstance(values, Ordered)
        return _packed(~values.null & is_finite(column, values.keys)), to_numbers(column, values.keys)


class _Masks:
    """Comparisons as packed bits, each made once."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.made: dict[tuple[int, int | str | None], Ints] = {}

    def of(self, column: int, selection: Spans | Choices, box: int) -> Ints:
        if isinstance(selection, Choices):
            return self._bits(column, selection.label[box])
        low, high = int(selection.low[box]), int(selection.high[box])
        return self._bits(column, high) & ~self._bits(column, low - 1) & self._bits(column, None)

    def _bits(self, column: int, value: int | str | None) -> Ints:
        """Rows equal to a label, up to a key, or not NULL."""
        if (column, value) not in self.made:
            values = self.rows.columns[column]
            if isinstance(values, Labelled):
                code = pc.index(values.labels, value).as_py()
                passes = values.codes == (code if code >= 0 else -2)
            else:
                passes = ~values.null if value is None else values.keys <= int(value)
            self.made[column, value] = _packed(passes)
        return self.made[column, value]


def _packed(passes: Bools) -> Ints:
    return np.packbits(passes, bitorder="little")


def _ladder(values: Ordered, rng: np.random.Generator) -> tuple[Keys, Ints]:
    """A column's sorted keys, and the places among them where ranges may end."""
    keys = np.sort(values.keys[~values.null])
    return keys, ((np.arange(RUNGS) + rng.random(RUNGS)) / RUNGS * len(keys)).astype(np.intp)


def _around(
    column: Column, centres: Ordered | Labelled, ladder: tuple[Keys, Ints] | None, rng: np.random.Generator
) -> Spans | Choices:
    count = len(centres)
    if isinstance(centres, Labelled):
        none = np.zeros(count, dtype=bool)
        return Choices(np.arange(count), centres.labels.take(centres.codes).to_pylist(), none, none)
    assert ladder is not None
    keys, rungs = ladder
    first, after = np.searchsorted(keys, centres.keys), np.searchsorted(keys, centres.keys, side="right")
    middle = first + (after - first) * rng.random(count)
    width = np.exp(rng.uniform(np.log(NARROWEST), np.log(WIDEST), count)) * len(keys)
    start = middle - width * rng.random(count)
    least, greatest = key_range(column)
    ends = as_keys([least, *keys[rungs].tolist(), greatest])
    return one_span_each(
        ends[np.searchsorted(rungs, start, side="right")], ends[np.searchsorted(rungs, start + width) + 1]
    )
