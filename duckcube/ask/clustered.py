"""The three kernels that a part's clustered rows answer with, in NumPy. `compiled` has them in C.

Each takes boxes on one or more columns. With a measure, they must take only its finite values.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from duckcube.ask.boxes import Boxes, Choices
from duckcube.ask.error_terms import ErrorTerms, error_terms
from duckcube.ask.guarantees import guarantee
from duckcube.ask.regions import batches
from duckcube.ask.slab import Slab, Slabs
from duckcube.ask.tables import PartTables
from duckcube.model.firm import firm_part
from duckcube.model.part import Part
from duckcube.values.arrays import Floats


class Clustered:
    def __init__(self, part: Part, tables: PartTables) -> None:
        self.part, self.tables = part, tables
        self.density = part.settings.method.density(tables, part)
        self.soft = frozenset(j for j, frame in enumerate(part.frames) if frame.soft)

    @property
    def firm(self) -> "Clustered":
        """The same rows without soft edges, so that every count is exact."""
        return self._without_soft_edges if self.soft else self

    @cached_property
    def _without_soft_edges(self) -> "Clustered":
        part = firm_part(self.part)
        return type(self)(part, PartTables(part))

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and the least and greatest value that one can have. 0 without a measure."""
        figures = np.zeros((4, len(boxes.query)))
        if boxes.picks:
            slabs = self.slabs(boxes)
            figures[:2] = self.density.tabulate(slabs, boxes.picks, measure)
            if measure is not None:
                figures[2:] = np.array(slabs[measure].extremes)[:, boxes.picks[measure]]
            return figures
        for taken, slabs in self._batches(boxes):
            figures[:2, taken] = self.density.integrate(slabs, measure)
            if measure is not None:
                figures[2:, taken] = slabs[measure].extremes
        return figures

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        """(3, 2, B) the least and greatest count, sum and single value."""
        if not (soft := self.soft & boxes.columns.keys()):
            return self._guarantee(boxes, measure)
        figures = self.firm._guarantee(boxes, measure)
        # The rows that were counted under a late label do have it: only the unlisted ones are in doubt.
        sure = np.ones(len(boxes.query), dtype=bool)
        for j in soft:
            own = boxes.columns[j]
            takes_all = Slab.of(self.tables.columns[j], own).sure_rows == self.tables.rows
            sure &= (takes_all | (isinstance(own, Choices) and ~own.inverted))[
                boxes.picks.get(j, slice(None))
            ]
        if sure.any():
            figures[0, 0] = np.maximum(figures[0, 0], sure * self._guarantee(boxes, None)[0, 0])
        return figures

    def _guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        figures = np.zeros((3, 2, len(boxes.query)))
        for taken, slabs in self._batches(boxes):
            figures[:, :, taken] = guarantee(self.tables, slabs, measure)
        return figures

    def error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        """About the rows in each box, or about their sum of the measure less `centre` (B,)."""
        terms = self._error_terms(boxes, measure, centre)
        if self.soft.isdisjoint(boxes.columns):
            return terms
        firm = self.firm._error_terms(boxes, measure, centre)
        within_bins = np.maximum(terms.within_bins, firm.within_bins * (firm.unit / terms.unit) ** 2)
        return terms._replace(within_bins=within_bins)

    def _error_terms(self, boxes: Boxes, measure: int | None, centre: Floats) -> ErrorTerms:
        found = [
            error_terms(self.density, slabs, measure, centre[taken]) for taken, slabs in self._batches(boxes)
        ]
        return ErrorTerms(*map(np.concatenate, zip(*found, strict=True)))

    def slabs(self, boxes: Boxes) -> Slabs:
        return {j: Slab.of(self.tables.columns[j], each) for j, each in sorted(boxes.columns.items())}

    def _batches(self, boxes: Boxes) -> Iterator[tuple[slice, Slabs]]:
        for taken, batch in batches(boxes, len(self.tables.sizes)):
            yield taken, self.slabs(batch)
