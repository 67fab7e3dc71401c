"""Iterative proportional fitting, for the boxes that are asked: the density, scaled to each margin in turn.

A margin knows the rows in a box as far as its own columns go. The estimate so far, from the density and the
earlier margins, says what share of those the other columns let through, and what share of a cut bucket.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from duckcube.ask.boxes import Boxes, Spans
from duckcube.ask.clustered import Clustered
from duckcube.ask.margins import Lookup, Margin, best_margins
from duckcube.ask.reach import KeyRuler
from duckcube.ask.regions import chosen_boxes
from duckcube.values.arrays import Floats, Ints, distinct

_NO_ROWS = 1e-9  # an estimate below this is rounding, and says nothing of shares


def fitted(
    clustered: Clustered,
    margins: Sequence[Margin],
    boxes: Boxes,
    filters: frozenset[int],
    measure: int | None,
) -> Floats:
    """(2, B) the rows in each box, and their sum."""
    if not margins:
        return np.asarray(clustered.estimate(boxes, measure)[:2])
    *earlier, margin = margins
    summed = margin.summed(measure, filters)
    narrow, place = _projected(boxes, {*margin.columns, summed})
    within = best_margins([each.source for each in earlier], margin.columns, summed)
    modelled = fitted(clustered, within, narrow, margin.columns, summed)
    known = _read(clustered, within, Lookup(margin, narrow), narrow, summed, modelled)[:, place]
    if narrow is boxes and summed == measure:
        return known
    own = fitted(clustered, earlier, boxes, filters, measure)
    return _scaled(own, known, modelled[:, place], _least(clustered, summed))


def _read(
    clustered: Clustered,
    earlier: Sequence[Margin],
    lookup: Lookup,
    boxes: Boxes,
    measure: int | None,
    modelled: Floats,
) -> Floats:
    """(2, B) what a margin says of boxes on its own columns."""
    whole, touched = (np.array(cells[:2]) for cells in lookup.cells(measure))
    is_cut, unlisted, known = touched[0] > whole[0], lookup.unlisted, whole.copy()
    if len(cut := np.flatnonzero(is_cut & ~unlisted)):
        some, columns = chosen_boxes(boxes, cut), lookup.margin.columns
        outlines = {
            j: ruler.outlines(spans)
            for j, ruler in lookup.margin.rulers.items()
            if isinstance(ruler, KeyRuler) and isinstance(spans := some.columns[j], Spans)
        }
        inner, own, outer = (
            fitted(clustered, earlier, replace(some, columns=some.columns | outline), columns, measure)
            if all(len(spans.box) or spans.null.any() for spans in outline.values())
            else np.zeros((2, len(cut)))
            for outline in ({j: each[size] for j, each in outlines.items()} for size in range(3))
        )
        edge = (touched - whole)[:, cut]
        found = _scaled(own - inner, edge, outer - inner, _least(clustered, measure))
        known[:, cut] += np.where(outer[0] - inner[0] > _NO_ROWS, found, edge / 2)
    # How rows are spread over the unlisted labels, a margin cannot say.
    rows = np.clip(modelled[0], whole[0], touched[0])
    guessed = np.where(modelled[0] > _NO_ROWS, modelled / modelled[0], touched / touched[0]) * rows
    return np.where(is_cut & unlisted, guessed, known)


def _scaled(own: Floats, known: Floats, modelled: Floats, least: float | None) -> Floats:
    """(2, B) some of the `modelled` rows, corrected as those are by what is `known` of them.

    `least` is the measure's least value, or None if only counts are known. A mean is corrected by a factor,
    or by a difference if values may cancel.
    """
    share = np.where(modelled[0] > _NO_ROWS, np.clip(own[0] / modelled[0], 0, 1), 0.0)
    rows, mean = share * known[0], own[1] / own[0]
    if least is None:
        total = rows * mean
    elif least < 0:
        total = rows * (mean - modelled[1] / modelled[0]) + share * known[1]
    else:
        total = known[1] * np.where(modelled[1] > 0, np.clip(own[1] / modelled[1], 0, 1), share)
    return np.where(rows > 0, [rows, total], 0.0)


def _least(clustered: Clustered, measure: int | None) -> float | None:
    return None if measure is None else float(clustered.part.frames[measure].ends[0].min(initial=0.0))


def _projected(boxes: Boxes, columns: Collection[int | None]) -> tuple[Boxes, Ints | slice]:
    """The boxes on these columns alone, without repeats if they have picks; and each box's place there."""
    own = {j: selection for j, selection in boxes.columns.items() if j in columns}
    if len(own) == len(boxes.columns):
        return boxes, slice(None)
    if not boxes.picks:
        return replace(boxes, columns=own), slice(None)
    shape = tuple(len(selection.null) for selection in own.values())
    numbers, place = distinct(np.ravel_multi_index(tuple(boxes.picks[j] for j in own), shape))
    picks = dict(zip(own, np.unravel_index(numbers, shape), strict=True))
    return Boxes(len(numbers), np.arange(len(numbers)), own, picks), place
