"""Boxes placed in a part's frames and margins. What is found out about a selection is found out once."""

from collections.abc import Collection, Iterator
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.margins import Cells, Margin, Ranges
from duckcube.ask.reach import Reach, Ruler
from duckcube.ask.regions import chosen_boxes
from duckcube.ask.slab import Slabs
from duckcube.values.arrays import Floats, Ints, distinct


class Covered(NamedTuple):
    whole: Cells  # of the groups that each box takes every row of
    touched: Cells  # of those that it may take some of


class Placed:
    """B of some boxes. A margin reads them as if they filtered by its columns alone."""

    def __init__(self, boxes: Boxes, slabs: Slabs) -> None:
        self.every, self.slabs, self.places = boxes, slabs, np.arange(len(boxes.query))
        self.picks = boxes.picks or dict.fromkeys(boxes.columns, self.places)
        self._reaches: dict[Ruler, Reach] = {}
        self._covered: dict[tuple[Margin, int | None], Covered] = {}

    def __len__(self) -> int:
        return len(self.places)

    def take(self, chosen: Ints) -> Self:
        if len(chosen) == len(self):
            return self
        some = copy(self)
        some.places, some._covered = self.places[chosen], {}
        some.picks = {j: pick[chosen] for j, pick in self.picks.items()}
        return some

    def per_box(self, column: int, per_selection: np.ndarray) -> np.ndarray:
        return per_selection[..., self.picks[column]]

    def reach(self, column: int, ruler: Ruler) -> Reach:
        if ruler not in self._reaches:
            self._reaches[ruler] = ruler.reach(self.every.columns[column])
        return self._reaches[ruler]

    def covered(self, margin: Margin, measure: int | None) -> Covered:
        if (margin, measure) not in self._covered:
            touched = self._added(margin, measure, whole=False)
            is_cut = any(
                self.per_box(j, self.reach(j, ruler).cuts).any() for j, ruler in margin.rulers.items()
            )
            self._covered[margin, measure] = Covered(
                self._added(margin, measure, whole=True) if is_cut else touched, touched
            )
        return self._covered[margin, measure]

    def extremes(self, margin: Margin, measure: int, whole: bool = False) -> Floats:
        """(2, B) of the groups that each box touches, or else takes whole."""
        (picks, place), (least, greatest) = self._distinct(margin.rulers), margin.extremes(measure)
        found = np.repeat([[np.inf], [-np.inf]], len(picks[0]), axis=1)
        for ranges in self._ranges(margin, picks, whole):
            ranges.reduce(np.minimum, least, found[0])
            ranges.reduce(np.maximum, greatest, found[1])
        return found[:, place]

    def boxes_on(self, columns: Collection[int]) -> tuple[Boxes, Ints | slice]:
        """On these columns alone, and each box's place among those."""
        own = {j: selection for j, selection in self.every.columns.items() if j in columns}
        if not self.every.picks:
            return chosen_boxes(Boxes(self.every.queries, self.every.query, own), self.places), slice(None)
        picks, place = self._distinct(own)
        return Boxes(len(picks[0]), np.arange(len(picks[0])), own, dict(zip(own, picks, strict=True))), place

    def _added(self, margin: Margin, measure: int | None, whole: bool) -> Cells:
        (picks, place), cells = self._distinct(margin.rulers), margin.cells(measure)
        found = np.zeros((len(cells), len(picks[0])))
        for ranges in self._ranges(margin, picks, whole):
            for figure in range(1 if measure is None else len(cells)):
                ranges.reduce(np.add, cells[figure], found[figure])
        return Cells(*found[:, place])

    def _ranges(self, margin: Margin, picks: list[Ints], whole: bool) -> Iterator[Ranges]:
        reaches = [self.reach(j, ruler) for j, ruler in margin.rulers.items()]
        return margin.ranges([reach.whole if whole else reach.touched for reach in reaches], picks)

    def _distinct(self, columns: Collection[int]) -> tuple[list[Ints], Ints | slice]:
        """The picks on these columns without repeats, which a cross-tab is full of; and each box's place."""
        picks, sizes = [self.picks[j] for j in columns], {j: slab.boxes for j, slab in self.slabs.items()}
        if not self.every.picks or all(size == 1 or j in columns for j, size in sizes.items()):
            return picks, slice(None)
        numbers, place = distinct(
            np.ravel_multi_index(tuple(picks), shape := tuple(sizes[j] for j in columns))
        )
        return list(np.unravel_index(numbers, shape)), place
