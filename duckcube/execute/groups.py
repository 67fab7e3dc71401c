"""An aggregation's groups, merged and judged without SQL, if it has no join and returns them as they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.execute.aggregates.base import FEWEST_ROWS, Algebraic, added_up, scale_of
from duckcube.execute.aggregates.kinds import aggregate_called
from duckcube.execute.aggregates.sums import most_held
from duckcube.execute.intervals import ErrorVerdict, Estimates, Interval, judged
from duckcube.execute.request import Cells
from duckcube.values.arrays import Bools, Floats, Ints, Keys, distinct, sums_of_groups
from duckcube.values.column import Column
from duckcube.values.keys import from_text, to_text
from duckcube.values.rows import encode


class Output(NamedTuple):
    """One call of an algebraic aggregate."""

    need: int
    function: str
    result: str  # its type
    name: str | None  # of the column in which it is returned and judged, if any


class MergedGroups:
    """G groups that may exist, each with its keys and each output's figure."""

    def __init__(
        self, cells: Sequence[Sequence[Cells]], outputs: Sequence[Output], floats: Sequence[int]
    ) -> None:
        """`cells` are by need, and `floats` are the places of the keys that are floats."""
        self.cells, self.outputs = cells, outputs
        alike = {id(own.keys): own for each in cells for own in each}  # those of one grid share their keys
        keys = [pa.concat_arrays(each) for each in zip(*(own.keys for own in alike.values()), strict=True)]
        sizes = [len(own.exact) for own in alike.values()]
        group: Ints = np.zeros(sum(sizes), dtype=np.intp)
        for place, texts in enumerate(keys):
            codes, values = encode(
                pc.replace_substring_regex(texts, r"^-0\.0$", "0.0") if place in floats else texts
            )
            group = distinct(group * (len(values) + 1) + codes + 1)[1]
        first = np.unique(group, return_index=True)[1]
        self.size, self.keys = len(first) if keys else 1, [texts.take(first) for texts in keys]
        self._groups = dict(zip(alike, np.split(group, np.cumsum(sizes)[:-1]), strict=True))
        self.presence = self._presence()
        self.figures, self.texts = zip(*map(self._merged, outputs), strict=True)

    def verdict(self) -> tuple[ErrorVerdict, str | None]:
        """With the name of the worst column."""
        named = [
            (own.name, figure)
            for own, figure in zip(self.outputs, self.figures, strict=True)
            if own.name is not None
        ]
        found = judged(self.presence, [figure for _, figure in named])
        return found, named[found.worst - 1][0] if named else None

    def to_arrow(self) -> pa.Array:
        """For each group that exists, a list of its keys and figures as text."""
        columns, shown = [*self.keys, *self.texts], np.flatnonzero(self.presence.value)
        places = (shown[:, None] + self.size * np.arange(len(columns))).ravel()
        ends = np.arange(len(shown) + 1, dtype=np.int32) * len(columns)
        return pa.ListArray.from_arrays(ends, pa.concat_arrays(columns).take(places))

    def _group_of(self, need: int) -> Ints:
        return np.concatenate([self._groups[id(own.keys)] for own in self.cells[need]])

    def _presence(self) -> Estimates:
        """A group exists if it is more likely than not to have a row."""
        figures = np.hstack([[*own.count, own.sure] for own in self.cells[0]])
        found = (added_up(figures, self._group_of(0), self.size) >= FEWEST_ROWS) | (not self.keys)
        (value, low, high), never = 1.0 * found[:3], np.zeros(self.size, dtype=bool)
        return Estimates(value, never, Interval(low, high, never, ~never, found[3]))

    def _merged(self, output: Output) -> tuple[Estimates, pa.Array]:
        aggregate, cells, group = (
            aggregate_called(output.function),
            self.cells[output.need],
            self._group_of(output.need),
        )
        assert isinstance(aggregate, Algebraic)
        figures, exact = (
            np.hstack([own.figures for own in cells]),
            np.concatenate([own.exact for own in cells]),
        )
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


def _digits(cells: Sequence[Cells], totals: Floats, exact: Bools, column: Column) -> tuple[Bools, Keys]:
    """Which cells' sums have every digit known, and those as keys."""
    if (texts := cells[0].value) is not None:  # of a model that keeps every row
        return exact, from_text(column, texts.to_pylist()).astype(object)
    exact = exact & (np.abs(totals) < most_held(column.sql_type))
    return exact, np.rint(np.where(exact, totals, 0) * column.keys_per_unit).astype(np.int64)
