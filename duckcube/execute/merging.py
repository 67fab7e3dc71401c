"""From cells to a query's groups, where NumPy can merge them without SQL."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.execute.aggregates.base import FEWEST_ROWS, Algebraic, added_up, scale_of
from duckcube.execute.aggregates.kinds import aggregate_called, aggregate_for
from duckcube.execute.aggregates.sums import most_held
from duckcube.execute.aggregates.values import Min
from duckcube.execute.intervals import ErrorVerdict, Estimates, Interval, judged
from duckcube.execute.request import Cells, Request, grouped_by
from duckcube.values.arrays import Bools, Floats, Ints, Keys, sums_of_groups
from duckcube.values.column import Column
from duckcube.values.keys import from_text, to_text
from duckcube.values.rows import null_mask


class Output(NamedTuple):
    """One call of an aggregate."""

    need: int
    function: str
    result: str  # its type
    name: str | None  # of the column in which it is returned and judged, if any


def can_merge(request: Request, cells: Sequence[Sequence[Cells]]) -> bool:
    """Those of an aggregate that is not algebraic must be whole groups already."""
    for need, (first, *others) in zip(request.needs, cells, strict=True):
        aggregate = aggregate_for(need)
        is_counted = first.sketch is not None and not pc.any(pc.not_equal(first.sketch, b"")).as_py()
        is_extreme = isinstance(aggregate, Min) and first.are_groups and first.exact.all()
        if not isinstance(aggregate, Algebraic) and (others or not (is_counted or is_extreme)):
            return False
    return True


class MergedGroups:
    """G groups that may exist, each with its keys and each output's figure."""

    def __init__(
        self, cells: Sequence[Sequence[Cells]], outputs: Sequence[Output], floats: Sequence[int]
    ) -> None:
        """`cells` are by need, and `floats` are the places of the keys that are floats."""
        self.cells, self.outputs = cells, outputs
        alike = {id(own.keys): own for each in cells for own in each}  # those of one grid share their keys
        first, *others = alike.values()
        self._groups: dict[int, Ints]
        if first.are_groups and not (others or floats):
            self.keys, self._groups = first.keys, {id(first.keys): np.arange(len(first.exact))}
        else:
            self.keys, groups = _grouped(list(alike.values()), floats)
            self._groups = dict(zip(alike, groups, strict=True))
        self.size = len(self.keys[0]) if self.keys else 1
        self.presence = self._presence()
        self.figures, self.texts = zip(*map(self._merged, outputs), strict=True)

    def verdict(self) -> tuple[ErrorVerdict, str | None]:
        """With the name of the worst column."""
        outputs = zip(self.outputs, self.figures, strict=True)
        named = [(own.name, figure) for own, figure in outputs if own.name is not None]
        found = judged(self.presence, [figure for _, figure in named])
        return found, named[found.worst - 1][0] if named else None

    def to_arrow(self) -> pa.Array:
        """One list, which has for each group that exists a list of its keys and figures as text."""
        columns, shown = [*self.keys, *self.texts], np.flatnonzero(self.presence.value)
        places = (shown[:, None] + self.size * np.arange(len(columns))).ravel()
        ends = np.arange(len(shown) + 1, dtype=np.int32) * len(columns)
        groups = pa.ListArray.from_arrays(ends, pa.concat_arrays(columns).take(places))
        return pa.ListArray.from_arrays([0, len(groups)], groups)

    def _group_of(self, need: int) -> Ints:
        return np.concatenate([self._groups[id(own.keys)] for own in self.cells[need]])

    def _presence(self) -> Estimates:
        """A group exists if it is more likely than not to have a row."""
        figures = np.hstack([[*own.count, own.sure] for own in self.cells[0]])
        found = (added_up(figures, self._group_of(0), self.size) >= FEWEST_ROWS) | (not self.keys)
        (value, low, high), never = 1.0 * found[:3], np.zeros(self.size, dtype=bool)
        return Estimates(value, never, Interval(low, high, never, ~never, found[3]))

    def _extreme(self, need: int) -> tuple[Estimates, pa.Array]:
        """It is exact, so its size does not matter."""
        place, (cells,) = np.full(self.size, -1), self.cells[need]
        place[self._group_of(need)] = np.arange(len(cells.exact))
        assert cells.value is not None
        texts, zeros = cells.value.take(pa.array(place, mask=place < 0)), np.zeros(self.size)
        is_null = null_mask(texts)
        return Estimates(zeros, is_null, Interval(zeros, zeros, is_null, ~is_null, zeros == 0)), texts

    def _merged(self, output: Output) -> tuple[Estimates, pa.Array]:
        aggregate, cells = aggregate_called(output.function), self.cells[output.need]
        if not isinstance(aggregate, Algebraic):
            return self._extreme(output.need)
        group, figures = self._group_of(output.need), np.hstack([own.figures for own in cells])
        exact = np.concatenate([own.exact for own in cells])
        scale, steps = scale_of(output.result), None
        if output.function == "sum" and scale is not None:
            exact, steps = _digits(cells, figures[3], exact, column := Column("", output.result))
        found = aggregate.merged(output.function, figures, exact, group, self.size, scale)
        texts = pa.array(found.value, mask=found.is_null).cast(pa.string())
        if steps is not None and (is_known := found.interval.is_exact & ~found.is_null).any():
            digits = to_text(column, sums_of_groups(steps, group, self.size))
            texts = pc.if_else(is_known, pa.array(digits, pa.string()), texts)
        if output.need == 0 and self.keys:  # a group that is there at all has a row
            found = found._replace(interval=found.interval._replace(low=np.maximum(found.interval.low, 1)))
        return found, texts


def _grouped(cells: Sequence[Cells], floats: Sequence[int]) -> tuple[Sequence[pa.Array], list[Ints]]:
    """Each group's keys, and each cell's group."""
    keys = [pa.concat_arrays(each) for each in zip(*(own.keys for own in cells), strict=True)]
    sizes = [len(own.exact) for own in cells]
    for place in floats:
        keys[place] = pc.replace_substring_regex(keys[place], r"^-0\.0$", "0.0")
    keys, group = grouped_by(keys, sum(sizes))
    return keys, np.split(group, np.cumsum(sizes)[:-1])


def _digits(cells: Sequence[Cells], totals: Floats, exact: Bools, column: Column) -> tuple[Bools, Keys]:
    """Which cells' sums have every digit known, and those as keys."""
    if (texts := cells[0].value) is not None:  # of a model that keeps every row
        return exact, from_text(column, texts.to_pylist()).astype(object)
    exact = exact & (np.abs(totals) < most_held(column.sql_type))
    return exact, np.rint(np.where(exact, totals, 0) * column.keys_per_unit).astype(np.int64)
