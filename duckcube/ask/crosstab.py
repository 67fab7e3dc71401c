"""Cross-tabs. As in the patent, each column's integrals are worked out once and then combined."""

from collections.abc import Sequence
from math import prod

import numpy as np

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.groups import MOST_GROUPS, Groups
from duckcube.ask.model import Clustered, Model, Totals, conclude
from duckcube.ask.regions import slice_boxes, take_boxes
from duckcube.ask.spans import intersect
from duckcube.values.arrays import Ints
from duckcube.values.errors import CubeError

CONFIDENCE = 0.95
MOST_BOUNDED_GROUPS = 100_000  # bounds are worked out group by group


def crosstab(
    model: Model,
    groups: Sequence[Groups],
    boxes: Boxes,
    measures: Sequence[int],
    bounded: bool,
    min_count: float,
) -> tuple[tuple[Ints, ...], list[np.ma.MaskedArray]]:
    """Under one condition: each row's group in each column (G,), and its figures (G,) or bounds (5, G).

    The figures are the count, then the sum and the average of each measure.
    """
    table = _Table(model, groups)
    count = table.totals(boxes, None).rows
    kept = count >= min_count
    if min_count <= 0 and not count.all():
        doubtful = np.flatnonzero(count == 0)
        kept[doubtful] = guaranteed(model, table.as_boxes(boxes, doubtful), None)[0][1] > 0
    indices = np.unravel_index(table.numbers[kept], table.shape)
    if bounded:
        each = table.as_boxes(boxes, np.flatnonzero(kept))
        asked = [("count", None), *((aggregate, m) for m in measures for aggregate in ("sum", "avg"))]
        return indices, [bounds(model, aggregate, each, measure, CONFIDENCE) for aggregate, measure in asked]
    figures = [np.ma.MaskedArray(count[kept])]
    for measure in measures:
        totals = table.totals(model.finite(boxes, measure), measure)
        odd = [(table.totals(only, None).rows, value) for only, value in model.not_finite(boxes, measure)]
        figures += [conclude(aggregate, totals, odd)[kept] for aggregate in ("sum", "avg")]
    return indices, figures


class _Table:
    """The combinations of groups that may hold a row, by their `numbers` among all combinations."""

    def __init__(self, model: Model, groups: Sequence[Groups]) -> None:
        self.model, self.groups = model, groups
        self.shape = tuple(len(each.selection.null) for each in groups)
        if prod(self.shape) > (MOST_GROUPS if model.clustered else 2**62):
            raise CubeError(
                f"These groups have {prod(self.shape):,} combinations, and the limit is {MOST_GROUPS:,}. "
                "Use fewer columns or wider buckets."
            )
        of_row = np.array([model.outliers.columns[each.column].group(each.selection) for each in groups])
        self.grouped = (of_row >= 0).all(axis=0)
        numbers = np.ravel_multi_index(tuple(of_row[:, self.grouped]), self.shape)
        self.numbers = np.arange(prod(self.shape)) if model.clustered else np.unique(numbers)
        self.place_of_row = np.searchsorted(self.numbers, numbers)

    def totals(self, boxes: Boxes, measure: int | None) -> Totals:
        outliers, size = self.model.outliers, len(self.numbers)
        singles = [slice_boxes(boxes, slice(box, box + 1)) for box in range(len(boxes.query))]
        inside = sum((outliers.inside(single)[0] for single in singles), np.zeros(outliers.rows))[
            self.grouped
        ]
        values = 0.0 if measure is None else outliers.columns[measure].numbers[self.grouped]
        with np.errstate(all="ignore"):
            count, total = (
                np.bincount(self.place_of_row, w, size).astype(float) for w in (inside, inside * values)
            )
            for clustered in self.model.clustered:
                more = self._estimate(clustered, singles, measure)
                count, total = count + more.rows.ravel(), total + more.total.ravel()
        return Totals(count, total)

    def as_boxes(self, boxes: Boxes, places: Ints) -> Boxes:
        """The condition within each of these groups, as a condition of its own."""
        count = len(boxes.query)
        if len(places) * count > MOST_BOUNDED_GROUPS:
            raise CubeError(
                f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
                f"of the condition, not {len(places) * count:,}. Use fewer groups, or raise min_count."
            )
        place, box = np.divmod(np.arange(len(places) * count), max(count, 1))
        indices = np.unravel_index(self.numbers[places[place]], self.shape)
        columns = {j: take_boxes(selection, box) for j, selection in boxes.columns.items()}
        singles = [self._within(slice_boxes(boxes, slice(b, b + 1))) for b in range(count)]
        for each, index, length in zip(self.groups, indices, self.shape, strict=True) if count else ():
            columns[each.column] = take_boxes(
                _joined([s[each.column] for s in singles]), box * length + index
            )
        return Boxes(len(places), place, columns)

    def _estimate(self, clustered: Clustered, singles: Sequence[Boxes], measure: int | None) -> Totals:
        count, total = np.zeros((2, *self.shape))
        least, greatest = np.full(self.shape, np.inf), np.full(self.shape, -np.inf)
        axes = {each.column: axis for axis, each in enumerate(self.groups)}
        for single in singles:
            cuts = clustered.cuts(Boxes(1, single.query, {**single.columns, **self._within(single)}))
            more = clustered.density.tabulate({j: cuts[j] for j in (*axes, *cuts)}, measure)
            count, total = count + more[0].reshape(self.shape), total + more[1].reshape(self.shape)
            if measure is not None:
                along = [-1 if axis == axes.get(measure) else 1 for axis in range(len(axes))]
                low, high = (ends.reshape(along) for ends in cuts[measure].extremes)
                least, greatest = np.minimum(least, low), np.maximum(greatest, high)
        if measure is None:
            return Totals(clustered.settle_count(count), total)
        return clustered.settle(count, total, least, greatest)

    def _within(self, single: Boxes) -> dict[int, Spans | Choices]:
        """Each column's groups, cut down to what one box lets through."""
        return {
            each.column: _narrowed(each.selection, single.columns.get(each.column)) for each in self.groups
        }


def _narrowed(groups: Spans | Choices, one: Spans | Choices | None) -> Spans | Choices:
    if isinstance(groups, Spans) and isinstance(one, Spans):
        return intersect(groups, one)
    if isinstance(groups, Choices) and isinstance(one, Choices):
        named = set(one.label)
        kept = [place for place, label in enumerate(groups.label) if (label in named) != one.inverted[0]]
        return Choices(
            groups.box[kept],
            [groups.label[place] for place in kept],
            groups.inverted,
            groups.null & one.null[0],
        )
    return groups


def _joined(selections: Sequence[Spans | Choices]) -> Spans | Choices:
    """The boxes of equally long selections, end to end."""
    box = np.concatenate([each.box + place * len(each.null) for place, each in enumerate(selections)])
    null = np.concatenate([each.null for each in selections])
    spans = [each for each in selections if isinstance(each, Spans)]
    if spans:
        return Spans(
            box, np.concatenate([s.low for s in spans]), np.concatenate([s.high for s in spans]), null
        )
    labels = [label for each in selections if isinstance(each, Choices) for label in each.label]
    return Choices(box, labels, np.zeros_like(null), null)
