"""Variance, percentiles and extremes, from the measure's distribution under a condition."""

from typing import NamedTuple

import numpy as np

from duckcube.ask.blended import Blended
from duckcube.ask.boxes import Boxes, Spans
from duckcube.ask.clustered import Clustered
from duckcube.ask.model import Model
from duckcube.ask.regions import slice_boxes
from duckcube.ask.spans import intersect, one_span_each, restrict
from duckcube.ask.totals import settle_count
from duckcube.values.arrays import Floats
from duckcube.values.keys import finite_range, to_numbers
from duckcube.values.rows import Ordered

POINTS_PER_PIECE = 16  # that stand for the rows in a bin: more are finer, and slower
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
            ends = self.high if fraction else self.low
            outermost_first = np.argsort(ends)[:: -1 if fraction else 1]
            rows = self.rows[outermost_first]
            return float(ends[outermost_first[np.argmax((np.cumsum(rows) >= margin) | (rows == 0))]])
        place = fraction * max(through[-1] - 1, 0)
        nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, through[-1] - margin)
        below, above = np.searchsorted(through, nearest)
        lower, upper = float(self.value[below]), float(self.value[above])
        return lower if lower == upper else lower * (1 - place % 1) + upper * (place % 1)


def distributions(model: Model, boxes: Boxes, measure: int) -> list[Distribution]:
    """For each condition, the measure's values among the rows that meet it, without NULL."""
    values = model.tables.outliers.columns[measure].values
    assert isinstance(values, Ordered)
    numbers = to_numbers(model.columns[measure], values.keys)
    points: list[list[Floats]] = [[np.zeros((4, 0))] for _ in range(boxes.queries)]
    for index, query in enumerate(boxes.query):
        box = slice_boxes(boxes, slice(index, index + 1))
        outliers = numbers[model.outliers.inside(box)[0] & ~values.null]
        points[query].append(np.array([outliers, np.ones(len(outliers)), outliers, outliers]))
        with np.errstate(all="ignore"):
            points[query] += [_points(blended, box, measure) for blended in model.blended]
    joined = (np.hstack(found) for found in points)
    return [Distribution(*found[:, np.argsort(found[0], kind="stable")]) for found in joined]


def _points(blended: Blended, box: Boxes, measure: int) -> Floats:
    """(4, M) the fields of a Distribution."""
    pieces, certain = _pieces(blended.clustered, box, measure)
    if not blended.totalled.isdisjoint(box.columns):
        finite = restrict(box, measure, *finite_range(blended.part.columns[measure]))
        rows, _, least, greatest = blended.estimate(finite, measure)[:, 0]
        pieces = _held(pieces, float(settle_count(rows, blended.rows)), least, greatest)
        certain = np.append(certain, blended.certain_values(finite, measure))
    count, middle, low, high = pieces[:, :, None]
    value = low + np.nan_to_num(high - low) * _EVEN ** (1 / middle - 1)  # which has its mean at `middle`
    points = np.array(np.broadcast_arrays(value, count / POINTS_PER_PIECE, low, high)).reshape(4, -1)
    return np.hstack([points, [certain, np.zeros(len(certain)), certain, certain]])


def _held(pieces: Floats, rows: float, least: float, greatest: float) -> Floats:
    """The same pieces, with the finite ones held to the rows and the extremes that totals know of."""
    finite = np.isfinite(pieces[2])
    count, middle, low, high = pieces[:, finite & (pieces[2] <= greatest) & (pieces[3] >= least)]
    own = np.array([count * (rows / count.sum()), middle, np.maximum(low, least), np.minimum(high, greatest)])
    if not (rows > 0 and least <= greatest):
        own = own[:, :0]
    elif not len(count):
        own = np.array([[rows], [0.5], [least], [greatest]])
    return np.hstack([own, pieces[:, ~finite]])


def _pieces(clustered: Clustered, box: Boxes, measure: int) -> tuple[Floats, Floats]:
    """By the density: (4, P) each piece's rows, the place of their mean, and its ends; and sure values."""
    pieces = one_span_each(*clustered.density.columns[measure].pieces())
    own = box.columns.get(measure)
    if isinstance(own, Spans):
        pieces = intersect(pieces, own)
        pieces = one_span_each(pieces.low, pieces.high)
    if not len(pieces.box):
        return np.zeros((4, 0)), np.zeros(0)
    others = {j: selection for j, selection in box.columns.items() if j != measure}
    picks = {**dict.fromkeys(others, np.zeros_like(pieces.box)), measure: pieces.box}
    each = Boxes(len(pieces.box), pieces.box, {**others, measure: pieces}, picks)
    count, total, *extremes = clustered.estimate(each, measure)
    low, high = (to_numbers(clustered.part.columns[measure], keys) for keys in (pieces.low, pieces.high))
    finite = np.isfinite(low)
    low, high = np.where(finite, extremes, low)
    count = settle_count(count, clustered.tables.rows)
    kept = np.where(finite, count > 0, count >= 0.5) & ~(low > high)
    middle = np.clip(np.nan_to_num((total / count - low) / np.nan_to_num(high - low), nan=0.5), 0.02, 0.98)
    found = np.array([count, middle, low, high])[:, kept]
    slabs = clustered.slabs(Boxes(1, box.query, others))
    if any(slab.sure_rows[0] < clustered.tables.rows for slab in slabs.values()):
        return found, np.zeros(0)
    # No other column keeps a row out, and the ends of bins are values of real rows.
    frame = clustered.part.frames[measure]
    ends = [np.intersect1d(frame.low, pieces.low), np.intersect1d(frame.high, pieces.high)]
    return found, to_numbers(frame.column, np.concatenate(ends))
