"""Variance, percentiles and extremes, from the measure's distribution under a condition."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duckcube.ask.model import Model
from duckcube.values.arrays import Floats, Ints, Keys
from duckcube.values.boxes import (
    Boxes,
    Conditions,
    Spans,
    chosen_boxes,
    joined,
    layers,
    restricted,
    slice_boxes,
    take_boxes,
    take_queries,
    taken,
)

_CONDITIONS_AT_ONCE = 128  # time, against memory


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
    for start in range(0, conditions.queries, _CONDITIONS_AT_ONCE):
        some = taken(conditions, np.arange(start, min(start + _CONDITIONS_AT_ONCE, conditions.queries)))
        points: list[list[Floats]] = [[np.zeros((6, 0))] for _ in range(some.queries)]
        for queries, boxes in _alike(some, measure):
            for estimator in model.estimators:
                for query, own in zip(queries, estimator.points(boxes, measure), strict=True):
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
    spans = Spans(spans.box[kept], first[kept], last[kept], spans.null)
    return replace(boxes, columns=boxes.columns | {measure: spans})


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
