"""A part's clustered rows, answered from its totals where they can, and elsewhere from its density too."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.clustered import Clustered
from duckcube.ask.limits import Limits
from duckcube.ask.margins import Source, best_margins
from duckcube.ask.proportions import fitted
from duckcube.ask.regions import chosen_boxes
from duckcube.values.arrays import Floats, Ints, members_of_groups

_ADDS_UP = 1e-13  # relative: what rounding leaves between groups and their total


class Alike(NamedTuple):
    """Some boxes that filter by the same columns, of those that totals are kept by."""

    places: Ints | slice
    boxes: Boxes
    filters: frozenset[int]  # with the measure if it filters, and every column that no totals are kept by


class Blended:
    """The kernels of `Clustered`. A box gets the same figures whichever others it is asked with."""

    def __init__(self, clustered: Clustered) -> None:
        self.clustered, self.part, self.rows = clustered, clustered.part, clustered.tables.rows
        self.sources = [Source(self.part, rollup) for rollup in self.part.rollups]
        self.totalled = frozenset(j for source in self.sources for j in source.rulers)

    def estimate(self, boxes: Boxes, measure: int | None) -> Floats:
        """(4, B) rows, their sum, and the least and greatest value that one can have."""
        if self.totalled.isdisjoint(boxes.columns):
            return self.clustered.estimate(boxes, measure)
        figures, room = np.zeros((4, len(boxes.query))), np.zeros((2, 2, len(boxes.query)))
        for places, some, filters in self.alike(boxes, measure):
            limits = self.limits(some, filters, measure)
            found = np.array([limits.count[1], limits.answer])
            if len(unknown := np.flatnonzero(~limits.known)):
                margins = best_margins(self.sources, filters, measure)
                found[:, unknown] = fitted(
                    self.clustered, margins, chosen_boxes(some, unknown), filters, measure
                )
            figures[:2, places], figures[2:, places] = _held(found, limits.count, limits.total), limits.value
            room[:, :, places] = limits.count, limits.total
        if boxes.union:
            figures[:2] = _adding_up(figures, room, self._of_union(boxes.union, measure))
        return figures

    def guarantee(self, boxes: Boxes, measure: int | None) -> Floats:
        """(3, 2, B) the least and greatest count, sum and single value."""
        if self.totalled.isdisjoint(boxes.columns):
            return self.clustered.guarantee(boxes, measure)
        figures = np.zeros((3, 2, len(boxes.query)))
        for places, some, filters in self.alike(boxes, measure):
            limits = self.limits(some, filters, measure)
            found = np.array([limits.count, limits.total, limits.value])
            if len(unknown := np.flatnonzero(~limits.known)):
                own, theirs = (
                    found[:, :, unknown],
                    self.clustered.guarantee(chosen_boxes(some, unknown), measure),
                )
                found[:, 0, unknown], found[:, 1, unknown] = (
                    np.fmax(own, theirs)[:, 0],
                    np.fmin(own, theirs)[:, 1],
                )
            if measure is not None:
                found[2][:, found[0, 1] == 0] = [[np.inf], [-np.inf]]
            figures[:, :, places] = found
        return figures

    def limits(self, boxes: Boxes, filters: frozenset[int], measure: int | None) -> Limits:
        margins = best_margins(self.sources, filters, measure, list(boxes.columns))
        return Limits(boxes, self.clustered.slabs(boxes), self.rows, filters, measure).narrowed_by(margins)

    def alike(self, boxes: Boxes, measure: int | None) -> Iterator[Alike]:
        watched = [j for j in boxes.columns if j in self.totalled or j == measure]
        slabs = self.clustered.slabs(replace(boxes, columns={j: boxes.columns[j] for j in watched}))
        filtering = np.zeros((len(boxes.query), len(watched)), dtype=bool)
        for place, j in enumerate(watched):
            own = ~slabs[j].holds_every_number if j == measure else slabs[j].sure_rows < self.rows
            filtering[:, place] = own[boxes.picks[j]] if boxes.picks else own
        groups: list[Ints | slice] = [slice(None)]
        if not (filtering == filtering[0]).all():
            patterns, pattern = np.unique(filtering, axis=0, return_inverse=True)
            groups = [*members_of_groups(pattern.ravel(), len(patterns))]
        for places in groups:
            idle = {j for j, does in zip(watched, filtering[places][0], strict=True) if not does}
            some = boxes if isinstance(places, slice) else chosen_boxes(boxes, places)
            yield Alike(places, some, frozenset(boxes.columns.keys() - idle))

    def _of_union(self, union: Boxes, measure: int | None) -> Floats:
        if not union.columns:
            return np.array([self.rows, 0.0])
        rows, total, least, greatest = self.estimate(union, measure)[:, 0]
        return (
            np.array([rows, np.clip(total, rows * least, rows * greatest)])
            if rows > 0 and least <= greatest
            else np.zeros(2)
        )


def _held(found: Floats, count: Floats, total: Floats) -> Floats:
    """(2, B) within the limits. Rows that are added or taken have the mean of the others."""
    rows = np.clip(found[0], *count)
    scaled = np.where((rows == found[0]) | ~(found[0] > 0), found[1], found[1] * (rows / found[0]))
    return np.array([rows, np.fmin(np.fmax(scaled, total[0]), total[1])])


def _adding_up(figures: Floats, room: Floats, wanted: Floats) -> Floats:
    """(2, B) the groups of a cross-tab, moved within their limits so that they add up to its total."""
    rows = _spread(figures[0], room[0], wanted[0])
    total = _held(figures[:2], np.array([rows, rows]), room[1])[1]
    by_values = np.where(rows > 0, rows * figures[2:], 0.0)
    sums = np.array([np.fmax(room[1, 0], by_values[0]), np.fmin(room[1, 1], by_values[1])])
    return np.array([rows, _spread(np.clip(total, *sums), sums, wanted[1])])


def _spread(figures: Floats, limits: Floats, wanted: float) -> Floats:
    """Each moves in step with its size, as far as it can; what is left goes wherever there is room."""
    for by_size in (True, False):
        missing = wanted - figures.sum()
        if not abs(missing) > _ADDS_UP * np.abs(figures).sum():
            break
        room = np.maximum(limits[1] - figures if missing > 0 else figures - limits[0], 0)
        weight = np.minimum(room, np.abs(figures) if by_size else abs(missing))
        if np.isfinite(all_of_it := weight.sum()) and all_of_it > 0:
            figures = figures + np.copysign(weight, missing) * min(abs(missing) / all_of_it, 1)
    return figures
