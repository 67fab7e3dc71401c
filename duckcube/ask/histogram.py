"""The default density: each subcluster's own histograms, tied together by rank correlations."""

from collections.abc import Mapping

import numpy as np

from duckcube.ask.cut import Cut, Cuts, Reading
from duckcube.ask.integrate import Factor, finish, fold, tabulate
from duckcube.ask.tables import ColumnTables, PartTables
from duckcube.values.arrays import Floats, Ints, Keys


class Histogram:
    """What each subcluster has of one column in B boxes: (B, K) figures."""

    def __init__(self, tables: ColumnTables) -> None:
        self.tables = tables

    def factor(self, cut: Cut) -> Factor:
        read = cut.shares()
        return Factor(read(self.tables.shares), read(self.tables.leans))

    def sum_factor(self, cut: Cut) -> Factor:
        (within_cells, between_cells), own = cut.sums(), self.tables
        share, lean = (within_cells(table) for table in (own.shares, own.leans))
        return Factor(share + between_cells(own.sums[0]), lean + between_cells(own.sums[1]))

    def moments(self, cut: Cut) -> tuple[Floats, Floats]:
        """The share, with rows counted as their values in the tables' `scale`, and as their squares."""
        read = cut.shares()
        return read(self.tables.moments[0]), read(self.tables.moments[1])

    def at_ends(self, cut: Cut) -> Floats:
        """The share in the cells where spans end inside a bin."""
        inside = (cut.place.begun > cut.place.passed).astype(float)
        rows, weights = np.concatenate([cut.cell, cut.cell + 1]), np.concatenate([-inside, inside])
        return np.maximum(Reading(cut.boxes, np.tile(cut.spans.box, 4), rows, weights)(self.tables.shares), 0)

    def pieces(self) -> tuple[Keys, Keys]:
        """Spans of keys that cover the column, within each of which the density says little."""
        return self.tables.frame.low, self.tables.frame.high


class HistogramDensity:
    """A part's clustered rows. In `cuts`, a measure's own cut must take only finite values."""

    # Whether the subclusters add up to the frame, so that errors along one column cancel.
    follows_frame = True

    def __init__(self, tables: PartTables) -> None:
        self.rows, self.sizes = tables.rows, tables.sizes
        self.columns = [Histogram(column) for column in tables.columns]
        by_pair = {(i, j): r for (i, j), r in zip(tables.pairs.tolist(), tables.correlations, strict=True)}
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

    def tabulate(self, cuts: Cuts, picks: Mapping[int, Ints], measure: int | None) -> tuple[Floats, Floats]:
        """The same for B combinations of one box from each cut."""
        if len(cuts) == 1:
            (pick,), (count, total) = picks.values(), self.integrate(cuts, measure)
            return count[pick], total[pick]
        factors = {j: self.columns[j].factor(cut) for j, cut in cuts.items()}
        count = tabulate(self.sizes, self.correlations, factors, picks)
        if measure is None:
            return count, np.zeros(len(count))
        factors[measure] = self.columns[measure].sum_factor(cuts[measure])
        return count, tabulate(self.sizes, self.correlations, factors, picks)
