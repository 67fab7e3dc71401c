"""The default density: each subcluster's own histograms, tied together by rank correlations."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from duckcube.ask.cut import Cut, Reading
from duckcube.ask.integrate import Factor, finish, fold, tabulate
from duckcube.model.frame import Frame, cumulate_from
from duckcube.model.part import Part
from duckcube.model.runs import Runs
from duckcube.values.arrays import Floats, Keys

Cuts = Mapping[int, Cut]


class Scale(NamedTuple):
    """Units in which a column's values can be squared safely: (x - origin) / unit."""

    origin: float
    unit: float


class Histogram:
    """Answers for one column, from tables with a row per cell edge that are built on first use."""

    def __init__(self, frame: Frame, runs: Runs, sizes: Floats) -> None:
        self.frame, self.runs, self.sizes = frame, runs, sizes

    def factor(self, cut: Cut) -> Factor:
        return self._halves(cut.shares()(self._shares))

    def sum_factor(self, cut: Cut) -> Factor:
        return self._halves(cut.sums()(self._sums))

    def moments(self, cut: Cut) -> tuple[Floats, Floats]:
        """(B, K) the share, with rows counted as their values in `scale`, and as the squares of those."""
        return self._halves(cut.shares()(self._moments))

    def at_ends(self, cut: Cut) -> Floats:
        """(B, K) the share in the cells where spans end inside a bin."""
        inside = (cut.place.begun > cut.place.passed).astype(float)
        return np.maximum(
            Reading(cut.boxes, np.tile(cut.spans.box, 2), cut.cell, inside)(self._cell_shares), 0
        )

    def pieces(self) -> tuple[Keys, Keys]:
        """Spans of keys that cover the column, within each of which the density says little."""
        return self.frame.low, self.frame.high

    @cached_property
    def scale(self) -> Scale:
        frame = self.frame
        origin = float(frame.means @ (frame.count / max(frame.count[frame.finite].sum(), 1)))
        distances = np.abs(np.array(frame.ends) - origin)[:, frame.finite]
        return Scale(origin, float(distances.max(initial=0.0)) or 1.0)

    def _halves(self, both: Floats) -> Factor:
        return Factor(both[:, : len(self.sizes)], both[:, len(self.sizes) :])

    @cached_property
    def _shares(self) -> Floats:
        """(C + 1, 2K) cumulative shares beside cumulative leans."""
        before = self.runs.spread(self.frame.rows_before_edge).T / self.sizes
        # The ranks below a share u have a mean of sqrt(3) * (u - 1).
        return np.ascontiguousarray(np.hstack([before, np.sqrt(3) * before * (before - 1)]))

    @cached_property
    def _sums(self) -> Floats:
        means = self.frame.cell_means
        pivot = int(np.flatnonzero(means < 0).max(initial=-1)) + 1
        return np.vstack([self._shares, cumulate_from(np.diff(self._shares, axis=0) * means[:, None], pivot)])

    @cached_property
    def _cell_shares(self) -> Floats:
        return np.diff(self._shares[:, : len(self.sizes)], axis=0)

    @cached_property
    def _moments(self) -> Floats:
        frame, (origin, unit) = self.frame, self.scale
        values = np.where(frame.finite, frame.means - origin, 0.0) / unit
        within = ((frame.ends[1] - frame.ends[0]) / unit) ** 2 * frame.middle * (1 - frame.middle) / 3
        powers = (frame.cell_average(values), frame.cell_average(values**2 + within))
        per_cell = np.hstack([self._cell_shares * power[:, None] for power in powers])
        return cumulate_from(
            per_cell, int(frame.cell_of_bin[np.argmin(np.abs(values))]) if len(values) else 0
        )


class HistogramDensity:
    """A part's clustered rows. In `cuts`, a measure's own cut must take only finite values."""

    # Whether the subclusters add up to the frame, so that errors along one column cancel.
    follows_frame = True

    def __init__(self, part: Part) -> None:
        subclusters = part.subclusters
        self.rows, self.sizes = part.clustered_rows, subclusters.size.astype(float)
        self.columns = [
            Histogram(f, runs, self.sizes) for f, runs in zip(part.frames, subclusters.runs, strict=True)
        ]
        by_pair = dict(zip(subclusters.pairs, np.ascontiguousarray(subclusters.correlations.T), strict=True))
        self.correlations = by_pair | {(j, i): r for (i, j), r in by_pair.items()}

    def integrate(self, cuts: Cuts, measure: int | None) -> tuple[Floats, Floats]:
        """(B,) the rows in each box of one or more cuts, and their sum of the measure (or 0)."""
        last = next(iter(cuts)) if measure is None else measure
        cut, column = cuts[last], self.columns[last]
        if len(cuts) == 1 and self.follows_frame:
            return cut.rows, np.zeros(cut.boxes) if measure is None else cut.total
        others = {j: self.columns[j].factor(other) for j, other in cuts.items() if j != last}
        folded = fold(self.sizes, self.correlations, others, last)
        count = finish(folded, column.factor(cut))
        return count, np.zeros(cut.boxes) if measure is None else finish(folded, column.sum_factor(cut))

    def tabulate(self, cuts: Cuts, measure: int | None) -> tuple[Floats, Floats]:
        """The same for every combination of one box from each cut, with an axis per cut."""
        factors = {j: self.columns[j].factor(cut) for j, cut in cuts.items()}
        count = tabulate(self.sizes, self.correlations, factors)
        if measure is None:
            return count, np.zeros(count.shape)
        factors[measure] = self.columns[measure].sum_factor(cuts[measure])
        return count, tabulate(self.sizes, self.correlations, factors)
