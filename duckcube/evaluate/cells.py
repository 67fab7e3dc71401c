"""Random cells of random charts, and their exact answers: the narrow questions that calibration asks."""

from collections.abc import Sequence
from functools import cache
from itertools import cycle
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.regions import take_boxes
from duckcube.evaluate.cuttings import cuttings
from duckcube.evaluate.workload import Family, Topic, measure_values
from duckcube.learn.kernels import look_up
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column
from duckcube.values.rows import Rows

Cut = tuple[int, str]  # a column, and the name of one of its cuttings


class Chart(NamedTuple):
    cuts: tuple[Cut, ...]
    cells: Ints  # (A, Q) each cell's piece of each cut, counting from 1
    measure: int | None


class Cells:
    def __init__(
        self, columns: Sequence[Column], topics: Sequence[Topic], pool: Rows, rng: np.random.Generator
    ) -> None:
        """A chart for each topic. A cell takes most of its pieces from a row of the `pool`, as clicks do.

        So a large cell may come up several times. The other pieces are any, and may leave a cell empty.
        """
        self.columns, some = columns, pool.take(slice(Tuning.most_pieces))
        used = sorted({j for chosen, _ in topics for j in chosen})
        by_column = {j: cuttings(columns[j], pool.columns[j], rng) for j in used}
        self.cuttings = {(j, name): own for j, each in by_column.items() for name, own in each.items()}
        pieces = cache(lambda cut: self.cuttings[cut].pieces_of(some.columns[cut[0]]))
        turns = {j: cycle(rng.permutation(list(each)).tolist()) for j, each in by_column.items()}
        self.charts: list[Chart] = []
        for chosen, measure in topics:
            if not all(by_column[j] for j in chosen):
                continue
            # One column takes its cuttings in turn, and the others are mostly cut as filters cut them.
            first, *others = rng.permutation(chosen).tolist()
            cuts = ((first, next(turns[first])), *((j, _as_filter(list(by_column[j]), rng)) for j in others))
            clicked = np.array(list(map(pieces, cuts)))
            clicked = rng.permutation(clicked[:, clicked.all(axis=0)], axis=1)[:, : Tuning.chart_cells]
            cells = 1 + rng.integers(self._shape(cuts), size=(Tuning.chart_cells, len(cuts))).T
            is_clicked = rng.random(clicked.shape) < Tuning.clicked_share
            cells[:, : clicked.shape[1]][is_clicked] = clicked[is_clicked]
            self.charts.append(Chart(cuts, cells, measure))

    @property
    def families(self) -> list[Family]:
        def boxes(chart: Chart) -> Boxes:
            each = zip(chart.cuts, chart.cells, strict=True)
            columns = {cut[0]: take_boxes(self.cuttings[cut].selection, piece - 1) for cut, piece in each}
            return Boxes(count := chart.cells.shape[1], np.arange(count), columns)

        return [Family(boxes(chart), chart.measure) for chart in self.charts]

    @np.errstate(all="ignore")
    def totals(self, rows: Rows) -> Floats:
        """(4, Q) as `Workload.totals`."""
        used = {cut for chart in self.charts for cut in chart.cuts}
        pieces = {cut: self.cuttings[cut].pieces_of(rows.columns[cut[0]]) for cut in used}
        measured = {
            j: measure_values(self.columns, j, rows) for j in {chart.measure for chart in self.charts}
        }
        found = [np.zeros((4, 0))]
        for cuts, cells, measure in self.charts:
            # Each row's place among the cells' distinct beginnings, one cut more at a time.
            inside: Ints | slice = slice(None)
            place: Ints = np.zeros(1, dtype=np.int16)
            own = np.zeros(cells.shape[1], dtype=np.intp)
            for cut, wanted, size in zip(cuts, cells, self._shape(cuts), strict=True):
                numbers, own = np.unique(own * (size + 1) + wanted, return_inverse=True)
                table = np.full((len(wanted) + 1) * (size + 1), -1, dtype=np.int16)
                table[numbers] = np.arange(len(numbers))
                place = look_up(table, place * np.int16(size + 1) + pieces[cut][inside])
                kept = np.flatnonzero(place >= 0)
                inside, place = kept if isinstance(inside, slice) else inside[kept], place[kept]
            valued, numbers = (each[inside] for each in measured[measure])
            cell = place.astype(np.intp)
            sums = [np.bincount(cell, w, len(own))[own] for w in (None, valued, numbers, numbers**2)]
            found.append(np.array(sums))
        return np.hstack(found)

    def _shape(self, cuts: Sequence[Cut]) -> list[int]:
        return [len(self.cuttings[cut].selection.null) for cut in cuts]


def _as_filter(names: list[str], rng: np.random.Generator) -> str:
    likely = names + 3 * [name for name in names if name in ("labels", "ranges", "windows", "weeks")]
    return likely[rng.integers(len(likely))]
