"""Operations on what boxes let through on one column."""

from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.values.arrays import Ints, Keys, places_in_groups
from duckcube.values.keys import as_keys


class LabelKeys(NamedTuple):
    """The integers, from 0 up to `keys`, that stand for a column's labels."""

    positions: dict[str | None, int]
    low: Keys  # the key of the label at each position
    keys: int
    # Labels without a position take the unlisted keys in turn. The last is never spared, since any
    # number of labels may hide there.
    first_unlisted: int = 0
    spare_keys: int = 0


def one_span_each(low: Keys, high: Keys) -> Spans:
    """A box for each span, without NULL."""
    return Spans(np.arange(len(low)), low, high, np.zeros(len(low), dtype=bool))


def restrict(boxes: Boxes, column: int, least: int, greatest: int) -> Boxes:
    """The same conditions, AND the column BETWEEN these keys."""
    spans, count = boxes.columns.get(column), len(boxes.query)
    low, high = as_keys([least]), as_keys([greatest])
    if isinstance(spans, Spans):
        low, high = np.maximum(spans.low, low), np.minimum(spans.high, high)
        kept = low <= high
        spans = Spans(spans.box[kept], low[kept], high[kept], np.zeros(count, dtype=bool))
    else:
        spans = one_span_each(low.repeat(count), high.repeat(count))
    return Boxes(boxes.queries, boxes.query, {**boxes.columns, column: spans})


def intersect(many: Spans, one: Spans) -> Spans:
    """Each box of `many`, cut down to what the single box `one` lets through."""
    first = np.searchsorted(one.high, many.low)
    counts = np.maximum(np.searchsorted(one.low, many.high, side="right") - first, 0)
    own = np.repeat(np.arange(len(first)), counts)
    other = first[own] + places_in_groups(counts)
    low, high = np.maximum(many.low[own], one.low[other]), np.minimum(many.high[own], one.high[other])
    return Spans(many.box[own], low, high, many.null & one.null[0])


def merged(box: Ints, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
    """Ascending half-open intervals, with those of a box that meet or overlap joined."""
    begins, ends = np.ones((2, len(box)), dtype=bool)
    begins[1:] = ends[:-1] = (box[1:] != box[:-1]) | (first[1:] > after[:-1])
    return box[begins], first[begins], after[ends]


def key_spans(selection: Spans | Choices, label_keys: LabelKeys | None) -> Spans:
    if isinstance(selection, Spans):
        return selection
    assert label_keys
    return _label_spans(selection, label_keys)


def _label_spans(choices: Choices, label_keys: LabelKeys) -> Spans:
    positions, low, keys, first_unlisted, spare_keys = label_keys
    position = np.array([positions.get(label, -1) for label in choices.label], dtype=np.intp)
    known = position >= 0
    code = choices.box[known] * keys + low[position[known]]
    if spare_keys and not known.all():
        counts = np.minimum(np.bincount(choices.box[~known]), spare_keys)
        code = np.append(
            code, np.repeat(np.arange(len(counts)), counts) * keys + first_unlisted + places_in_groups(counts)
        )
    code.sort()
    box, key = np.divmod(code, max(keys, 1))
    if not choices.inverted.any():
        return Spans(box, key, key, choices.null)
    # An inverted box takes the gap before each of its keys, and one more after the last.
    inverted = np.flatnonzero(choices.inverted)
    order = np.argsort(np.append(box, inverted), kind="stable")
    box, key = np.append(box, inverted)[order], np.append(key, np.full(len(inverted), keys))[order]
    previous = np.where(np.diff(box, prepend=-1) == 0, np.roll(key, 1), -1)
    is_gap = choices.inverted[box]
    start, end = np.where(is_gap, previous + 1, key), np.where(is_gap, key - 1, key)
    kept = start <= end
    return Spans(box[kept], start[kept], end[kept], choices.null)
