"""One measure in a grid's cells: its distribution in each, and the counts that its intervals come of."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.crosstab import CONFIDENCE
from duckcube.ask.distribution import Distribution, between, distributions
from duckcube.cells.grid import Grid
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, float_keys, key_range

MOST_DISTRIBUTIONS = 20_000  # for one aggregate, since each takes about a millisecond
_CELLS_AT_ONCE = 500  # time, against memory


class Measured:
    def __init__(self, grid: Grid, measure: int) -> None:
        if (boxes := len(grid) * len(grid.where.boxes.query)) > MOST_DISTRIBUTIONS:
            raise Unsupported(
                f"The query needs an extreme, a variance or a quantile for {boxes:,} combinations of groups "
                f"and conditions, and the limit is {MOST_DISTRIBUTIONS:,}. Use fewer groups."
            )
        self.grid, self.model, self.measure = grid, grid.model, measure
        self.column = grid.model.columns[measure]

    def __iter__(self) -> Iterator[Distribution]:
        return distributions(self.model, self.grid.conditions, self.measure)

    @cached_property
    def limits(self) -> Floats:
        """(2, N) that no value lies beyond, NaN being the greatest."""
        model, conditions = self.model, self.grid.conditions
        if not self.grid.is_bounded:
            return np.repeat([[-np.inf], [np.inf]], len(self.grid), axis=1)
        found = guaranteed(model, model.finite(conditions, self.measure), self.measure)[2]
        for only, value in model.non_finite(conditions, self.measure):
            may_have = guaranteed(model, only, None)[0, 1] > 0
            found = np.where(may_have, [np.fmin(found[0], value), np.maximum(found[1], value)], found)
        return np.asarray(found)

    def counts(self, cells: Ints, edges: Keys) -> Floats:
        """(3, C, E + 1) C cells' rows up to each of their E edges, and past the last, with intervals."""
        least, greatest = key_range(self.column)
        ends = [[least - 1, *(min(key, greatest - 1) for key in own), greatest] for own in edges.tolist()]
        low = as_keys(key + 1 for own in ends for key in own[:-1]).reshape(len(cells), edges.shape[1] + 1)
        high = as_keys(max(key, least) for own in ends for key in own[1:]).reshape(low.shape)
        found = [np.zeros((3, 0))]
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            own = slice(start, start + _CELLS_AT_ONCE)
            each = cells[own].repeat(low.shape[1])
            boxes = between(self.grid.conditions, each, self.measure, low[own].ravel(), high[own].ravel())
            found.append(bounds(self.model, ["count"], boxes, None, CONFIDENCE)[0].data[:3])
        return np.hstack(found).reshape(3, *low.shape)

    def keys(self, numbers: Floats) -> Keys:
        """The nearest values of the column's type."""
        if self.column.is_float:
            return float_keys(numbers.ravel()).reshape(numbers.shape)
        least, greatest = key_range(self.column)
        keys = np.rint(np.nan_to_num(numbers * self.column.keys_per_unit)).ravel().tolist()
        return as_keys(int(min(max(key, least), greatest)) for key in keys).reshape(numbers.shape)

    def is_precise(self, numbers: Floats) -> Bools:
        """Whether a double tells them from their neighbours."""
        keys = np.abs(numbers) * self.column.keys_per_unit
        return np.asarray(self.column.is_float | ~np.isfinite(keys) | (keys < 2**52))
