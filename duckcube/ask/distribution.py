"""Variance, percentiles and extremes, from the measure's distribution under a condition."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duckcube.ask.model import Model, settle_count
from duckcube.mixture.estimator import Clustered
from duckcube.rollups.estimator import Blended
from duckcube.values.arrays import Floats, Ints, Keys
from duckcube.values.boxes import (
    Boxes,
    Choices,
    Conditions,
    Spans,
    chosen_boxes,
    intersect,
    joined,
    layers,
    one_span_each,
    restrict,
    restricted,
    slice_boxes,
    take_boxes,
    take_queries,
    taken,
)
from duckcube.values.keys import finite_range, to_numbers
from duckcube.values.rows import Ordered

POINTS_PER_PIECE = 16  # that stand for the rows in a bin: more are finer, and slower
_CONDITIONS_AT_ONCE = 128  # time, against memory
_EVEN = (np.arange(POINTS_PER_PIECE) + 0.5) / POINTS_PER_PIECE


class Distribution(NamedTuple):
    """Weighted points in ascending order, NaN last. Each stands for values from `low` to `high`.

    A point without weight is a value that some row certainly has. NULLs are left out, but NaN and the
    infinities are not, and a FLOAT is widened to a double.
    """

    value: Floats
    rows: Floats  # (M,) each point's weight, which need not be whole
    low: Floats
    high: Floats
    share: Floats  # of all the rows from `low` to `high`, those that the condition is expected to take
    sure: Floats  # 1 where a row certainly has the value, and else 0

    def is_whole(self, rows: float) -> bool:
        """Whether its points are so many real rows."""
        return bool(self.rows @ self.sure == rows == self.rows.sum())

    def variance(self) -> float | None:
        """Of a sample, as DuckDB's `variance`."""
        rows = self.rows.sum()
        if rows <= 1:
            return None
        with np.errstate(all="ignore"):
            values = self.value - self.value[len(self.value) // 2]
            return float(self.rows @ (values - self.rows @ values / rows) ** 2 / (rows - 1))

    def percentile(self, fraction: float) -> float | None:
        """Between the two nearest rows, as DuckDB's `quantile_cont`."""
        if not len(self.rows):
            return None
        through = np.cumsum(self.rows)
        margin = min(0.5, through[-1] / 2)  # a row is found at the middle of its weight
        if fraction in (0, 1):
            # Some row is at a bin's end, but is it one of these?
            ends = np.where(self.share > 0.5, self.high if fraction else self.low, self.value)
            outermost_first = np.argsort(ends)[:: -1 if fraction else 1]
            rows = self.rows[outermost_first]
            return float(ends[outermost_first[np.argmax((np.cumsum(rows) >= margin) | (rows == 0))]])
        place = fraction * max(through[-1] - 1, 0)
        nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, through[-1] - margin)
        below, above = np.searchsorted(through, nearest)
        lower, upper = float(self.value[below]), float(self.value[above])
        return lower if lower == upper else lower * (1 - place % 1) + upper * (place % 1)


def distributions(model: Model, conditions: Conditions, measure: int) -> Iterator[Distribution]:
    """For each condition, the measure's values among the rows that meet it, without NULL."""
    values = model.tables.outliers.columns[measure].values
    assert isinstance(values, Ordered)
    numbers = to_numbers(model.columns[measure], values.keys)
    for start in range(0, conditions.queries, _CONDITIONS_AT_ONCE):
        some = taken(conditions, np.arange(start, min(start + _CONDITIONS_AT_ONCE, conditions.queries)))
        points: list[list[Floats]] = [[np.zeros((6, 0))] for _ in range(some.queries)]
        for queries, boxes in _alike(some, measure):
            for query, rows in zip(queries, model.outliers.members(boxes), strict=True):
                points[query].append(_certain(numbers[rows[~values.null[rows]]], 1.0))
            for blended in model.blended:
                with np.errstate(all="ignore"):
                    for query, own in zip(queries, _points(blended, boxes, measure), strict=True):
                        points[query].append(own)
        for found in map(np.hstack, points):
            yield Distribution(*found[:, np.argsort(found[0], kind="stable")])


def with_ranges(conditions: Conditions, chosen: Ints, measure: int, low: Keys, high: Keys) -> Boxes:
    """For each of the chosen conditions, which may recur: that, AND the measure BETWEEN keys of its own."""
    some, place = np.unique(chosen, return_inverse=True)
    each = list(layers(restricted(taken(conditions, some), measure, int(low.min()), int(high.max()))))
    every = joined([slice_boxes(layer, slice(0, len(layer.query))) for layer in each])
    order = np.argsort(query := np.concatenate([layer.query for layer in each]), kind="stable")
    boxes = take_queries(replace(take_queries(every, order), queries=len(some), query=query[order]), place)
    spans = boxes.columns[measure]
    assert isinstance(spans, Spans)
    first, last = np.maximum(spans.low, low[own := boxes.query[spans.box]]), np.minimum(spans.high, high[own])
    kept = first <= last
    return replace(
        boxes, columns=boxes.columns | {measure: Spans(spans.box[kept], first[kept], last[kept], spans.null)}
    )


def _certain(values: Floats, rows: float) -> Floats:
    """(6, M) the fields of a Distribution."""
    return np.array(np.broadcast_arrays(values, rows, values, values, 1.0, 1.0))


def _alike(conditions: Conditions, measure: int) -> Iterator[tuple[Ints, Boxes]]:
    """Boxes with picks that all take the same of the measure, after the condition that each belongs to."""
    for layer in layers(conditions):
        if layer.picks:
            picks = layer.picks.get(measure, np.zeros_like(layer.query))
            for members in (np.flatnonzero(picks == pick) for pick in np.unique(picks)):
                yield layer.query[members], _without_unpicked(chosen_boxes(layer, members))
            continue
        for place in range(len(layer.query)):
            box = slice_boxes(layer, slice(place, place + 1))
            yield layer.query[place : place + 1], replace(box, picks=dict.fromkeys(box.columns, box.query))


def _without_unpicked(boxes: Boxes) -> Boxes:
    """Or each few boxes of a cross-tab would cost as much as all of it."""
    columns, picks = {}, {}
    for j, pick in boxes.picks.items():
        used, picks[j] = np.unique(pick, return_inverse=True)
        columns[j] = take_boxes(boxes.columns[j], used)
    return replace(boxes, columns=columns, picks=picks)


def _points(blended: Blended, boxes: Boxes, measure: int) -> Iterator[Floats]:
    """For each box, (6, M) the fields of a Distribution."""
    count, picks = len(boxes.query), dict(boxes.picks)
    own = take_boxes(boxes.columns[measure], picks[measure][:1]) if measure in picks else None
    pieces, certain = _pieces(blended.clustered, boxes, measure, own)
    if not blended.totalled.isdisjoint(boxes.columns):
        single = Boxes(1, boxes.query[:1], {measure: own} if own else {})
        finite = restrict(single, measure, *finite_range(blended.part.columns[measure])).columns
        boxes = Boxes(count, boxes.query, boxes.columns | finite, picks | {measure: 0 * boxes.query})
        rows, _, least, greatest = blended.estimate(boxes, measure)
        pieces = list(map(_held, pieces, settle_count(rows, blended.rows), least, greatest))
        certain = list(map(np.append, certain, blended.certain_values(boxes, measure)))
    for each, sure in zip(pieces, certain, strict=True):
        is_wide = each[2] < each[3]
        (rows, middle, low, high, share), narrow = each[:, is_wide, None], each[:, ~is_wide]
        value = low + np.nan_to_num(high - low) * _EVEN ** (1 / middle - 1)  # which has its mean at `middle`
        points = np.array(np.broadcast_arrays(value, rows / POINTS_PER_PIECE, low, high, share, 0.0))
        narrow = np.vstack([narrow[[2, 0, 2, 3, 4]], np.zeros(narrow.shape[1])])
        yield np.hstack([points.reshape(6, -1), narrow, _certain(sure, 0.0)])


def _held(pieces: Floats, rows: float, least: float, greatest: float) -> Floats:
    """The same pieces, with the finite ones held to the rows and the extremes that totals know of."""
    finite = np.isfinite(pieces[2])
    count, middle, low, high, share = pieces[:, finite & (pieces[2] <= greatest) & (pieces[3] >= least)]
    scale, low, high = rows / count.sum(), np.maximum(low, least), np.minimum(high, greatest)
    own = np.array([count * scale, middle, low, high, np.minimum(share * scale, 1)])
    if not (rows > 0 and least <= greatest):
        own = own[:, :0]
    elif not len(count):
        own = np.array([[rows], [0.5], [least], [greatest], [0.0]])
    return np.hstack([own, pieces[:, ~finite]])


def _pieces(
    clustered: Clustered, boxes: Boxes, measure: int, own: Spans | Choices | None
) -> tuple[list[Floats], list[Floats]]:
    """By the density, for each box: (5, P) each piece's rows, their mean's place, its ends and share.

    And for each box, values that it surely has. `own` is what they all take of the measure.
    """
    pieces, size = one_span_each(*clustered.density.columns[measure].pieces()), len(boxes.query)
    if isinstance(own, Spans):
        pieces = intersect(pieces, own)
        pieces = one_span_each(pieces.low, pieces.high)
    if not len(pieces.box):
        return [np.zeros((5, 0))] * size, [np.zeros(0)] * size
    others = {j: selection for j, selection in boxes.columns.items() if j != measure}
    picks = {j: boxes.picks[j].repeat(len(pieces.box)) for j in others} | {measure: np.tile(pieces.box, size)}
    each = Boxes(len(picks[measure]), np.arange(len(picks[measure])), {**others, measure: pieces}, picks)
    count, total, *extremes = clustered.estimate(each, measure).reshape(4, size, -1)
    low = to_numbers(clustered.part.columns[measure], pieces.low)
    finite = np.isfinite(low)
    low, high = np.where(finite, extremes, low)
    count = settle_count(count, clustered.tables.rows)
    kept = np.where(finite, count > 0, count >= 0.5) & ~(low > high)
    middle = np.clip(np.nan_to_num((total / count - low) / np.nan_to_num(high - low), nan=0.5), 0.02, 0.98)
    every = clustered.estimate(Boxes(len(pieces.box), pieces.box, {measure: pieces}), None)[0]
    found = np.array([count, middle, low, high, np.fmin(count / every, 1)])
    # Where no other column keeps a row out, the ends of bins are values of real rows.
    frame, takes_all = clustered.part.frames[measure], np.ones(size, dtype=bool)
    for j, slab in clustered.slabs(Boxes(size, boxes.query, others)).items():
        takes_all &= slab.sure_rows[boxes.picks[j]] >= clustered.tables.rows
    ends = [np.intersect1d(frame.low, pieces.low), np.intersect1d(frame.high, pieces.high)]
    sure = to_numbers(frame.column, np.concatenate(ends))
    return [found[:, box, kept[box]] for box in range(size)], [sure[: len(sure) * does] for does in takes_all]
