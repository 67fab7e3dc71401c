"""What a part's totals alone guarantee of some boxes."""

from collections.abc import Sequence

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.margins import Cells, Lookup, Margin
from duckcube.ask.slab import Slab, Slabs
from duckcube.values.arrays import Bools


class Limits:
    """Of B boxes. `filters` are the columns that keep rows out; a measure's lack of values is no filter."""

    def __init__(
        self, boxes: Boxes, slabs: Slabs, rows: int, filters: frozenset[int], measure: int | None
    ) -> None:
        self.boxes, self.slabs, self.filters, self.measure = boxes, slabs, filters, measure
        size = len(boxes.query)
        self.kept_out = {j: self._per_box(j, rows - slab.sure_rows) for j, slab in slabs.items()}
        most = np.min([self._per_box(j, slab.maybe_rows) for j, slab in slabs.items()], axis=0)
        self.count = np.array([np.maximum(rows - sum(self.kept_out.values(), np.zeros(size)), 0), most])
        self.total, self.value = np.zeros((2, 2, size))
        self.rounding = np.zeros(size)  # the variance of the sum, where `known` and not exact
        self.known: Bools = np.zeros(size, dtype=bool)  # where the totals answer without the density
        self.answer = np.zeros(size)  # the sum there
        if measure is not None:
            self.total[0], self.total[1], self.rounding[:] = -np.inf, np.inf, np.inf
            self.value = self._per_box(measure, np.array(slabs[measure].extremes))

    def narrowed_by(self, margins: Sequence[Margin]) -> "Limits":
        found = []
        for margin in margins:
            lookup = Lookup(margin, self.boxes)
            summed = margin.summed(self.measure, self.filters)
            whole, touched = lookup.cells(summed)
            outside = sum(
                (n for j, n in self.kept_out.items() if j not in margin.columns and j != summed),
                0 * whole.rows,
            )
            self.count = np.array(
                [np.maximum(self.count[0], whole.rows - outside), np.minimum(self.count[1], touched.rows)]
            )
            self._by_extremes(lookup)
            if summed is not None:
                found.append((whole, touched, outside == 0))
        if self.measure is not None:
            self._by_sums(self.slabs[self.measure], found)
        self.known |= self.count[1] <= (self.count[0] if self.measure is None else 0)
        self.rounding[~self.known | (self.count[1] == 0)] = 0
        return self

    def _by_extremes(self, lookup: Lookup) -> None:
        for j, slab in self.slabs.items():
            if lookup.margin.has_extremes(j):
                (least, greatest), own = lookup.extremes(j), self._per_box(j, np.array(slab.extremes))
                is_apart = np.maximum(least, own[0]) > np.minimum(greatest, own[1])
                self.count[1, is_apart & self._per_box(j, slab.takes_only_numbers)] = 0
                if j == self.measure:
                    self.value = np.array(
                        [np.maximum(self.value[0], least), np.minimum(self.value[1], greatest)]
                    )

    def _by_sums(self, slab: Slab, found: Sequence[tuple[Cells, Cells, Bools]]) -> None:
        (fewest, most), (low, high) = self.count, slab.frame.ends
        # One more row takes off at most the first of these, and adds at most the second.
        loss, gain = low.min(initial=0.0), high.max(initial=0.0)
        value = np.where((most > 0) & (self.value[0] <= self.value[1]), self.value, 0.0)
        lower = [np.where(value[0] < 0, most, fewest) * value[0]]
        upper = [np.where(value[1] > 0, most, fewest) * value[1]]
        for whole, touched, alone in found:
            # The touched rows less those that are out; or the whole groups' rows, and those that join them.
            out, joining = touched.rows - fewest, most - whole.rows
            lower += [touched.total - touched.slack - out * gain]
            upper += [touched.total + touched.slack - out * loss]
            lower += [np.where(alone, whole.total - whole.slack + joining * loss, -np.inf)]
            upper += [np.where(alone, whole.total + whole.slack + joining * gain, np.inf)]
            for cells, is_all in ((touched, out == 0), (whole, alone & (joining == 0))):
                better = is_all & (cells.rounding < self.rounding)
                self.answer[better], self.rounding[better] = cells.total[better], cells.rounding[better]
                self.known |= better
        self.total = np.array([np.fmax.reduce(lower), np.fmin.reduce(upper)])

    def _per_box(self, column: int, per_selection: np.ndarray) -> np.ndarray:
        return per_selection[..., self.boxes.picks[column]] if self.boxes.picks else per_selection
