"""What a part's frames and totals guarantee of some boxes, without its subclusters."""

from collections.abc import Sequence

import numpy as np

from duckcube.ask.margins import Cells, Margin
from duckcube.ask.placed import Covered, Placed
from duckcube.ask.recipe import Reading
from duckcube.values.arrays import Bools, Floats

# Groups with the same few values, such as the days of a timetable, are rounded the same way. So the variance
# of several is taken as up to the first of these times that of independent ones, and the second share of
# their slack to add up. More is safer for such groups, and too wide for others. Set on flights' distances.
MOST_ALIKE, ALL_ALIKE = 3.0, 0.06


class Limits:
    """Of B boxes. `count`, `total` and `value` are (2, B): the least and the greatest."""

    def __init__(self, placed: Placed, readings: Sequence[Reading], rows: int, measure: int | None) -> None:
        self.placed, self.measure, none = placed, measure, np.zeros(len(placed))
        kept_out = {j: placed.per_box(j, rows - slab.sure_rows) for j, slab in placed.slabs.items()}
        most = np.min([placed.per_box(j, slab.maybe_rows) for j, slab in placed.slabs.items()], axis=0)
        self.count = np.array([np.maximum(rows - sum(kept_out.values(), none), 0), most])
        self.total: Floats = np.zeros((2, len(placed)))
        self.value: Floats = np.zeros((2, len(placed)))
        self.known: Bools = none > 0  # where these leave nothing to the density
        self.answer = none.copy()  # the sum there
        self.told = np.array([none, none + np.inf])  # `count`, by only the margins with what is asked
        self.rounding = none  # the variance that rounded sums give to the mean
        if measure is not None:
            self.value = placed.per_box(measure, np.array(placed.slabs[measure].extremes))
        summed = []
        for margin, of in readings:
            whole, touched = covered = placed.covered(margin, of)
            outside = sum((n for j, n in kept_out.items() if j not in margin.columns and j != of), none)
            self.count = _narrowed(self.count, whole.rows - outside, touched.rows)
            self._by_extremes(margin)
            if of == measure:
                self.told = _narrowed(self.told, whole.rows - outside, touched.rows)
            if of is not None:
                summed.append((covered, outside == 0))
        if measure is not None:
            self._by_sums(placed.slabs[measure].frame.ends, summed)
        self.known |= self.count[1] <= (self.count[0] if measure is None else 0)

    def _by_extremes(self, margin: Margin) -> None:
        placed = self.placed
        for j, slab in placed.slabs.items():
            if margin.has_extremes(j):
                ends = placed.extremes(margin, j)
                least, greatest = _narrowed(placed.per_box(j, np.array(slab.extremes)), *ends)
                self.count[1, (least > greatest) & placed.per_box(j, slab.takes_only_numbers)] = 0
                if j == self.measure:
                    self.value = _narrowed(self.value, *ends)

    def _by_sums(self, ends: tuple[Floats, Floats], summed: Sequence[tuple[Covered, Bools]]) -> None:
        """Each of `summed` comes with whether its columns alone keep rows out."""
        # One more row takes off at most the first of these, and adds at most the second.
        (fewest, most), loss, gain = self.count, ends[0].min(initial=0.0), ends[1].max(initial=0.0)
        value = np.where((most > 0) & (self.value[0] <= self.value[1]), self.value, 0.0)
        lower = [np.where(value[0] < 0, most, fewest) * value[0]]
        upper = [np.where(value[1] > 0, most, fewest) * value[1]]
        for (whole, touched), alone in summed:
            # The touched rows less those that are out; or the whole groups' rows, and those that join them.
            out, joining = touched.rows - fewest, most - whole.rows
            lower += [touched.total - touched.slack - out * gain]
            upper += [touched.total + touched.slack - out * loss]
            lower += [np.where(alone, whole.total - whole.slack + joining * loss, -np.inf)]
            upper += [np.where(alone, whole.total + whole.slack + joining * gain, np.inf)]
            rounding = _rounding_of_mean(touched)
            self.rounding = np.where(self.known, self.rounding, np.maximum(self.rounding, rounding))
            for cells, is_all in ((touched, out == 0), (whole, alone & (joining == 0))):
                rounding = _rounding_of_mean(cells)
                better = is_all & (~self.known | (rounding < self.rounding))
                self.answer[better], self.rounding[better] = cells.total[better], rounding[better]
                self.known |= better
        self.total = np.array([np.fmax.reduce(lower), np.fmin.reduce(upper)])


def _narrowed(limits: Floats, least: Floats, greatest: Floats) -> Floats:
    return np.array([np.maximum(limits[0], least), np.minimum(limits[1], greatest)])


def _rounding_of_mean(cells: Cells) -> Floats:
    variance = np.minimum(MOST_ALIKE * cells.rounding, cells.slack**2 / 3) + (ALL_ALIKE * cells.slack) ** 2
    return np.asarray(variance / np.maximum(cells.rows, 1) ** 2)
