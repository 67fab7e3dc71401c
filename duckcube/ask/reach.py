"""Where selections of one column fall among a rollup's buckets."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Choices, Spans
from duckcube.ask.spans import LabelKeys, key_spans, merged
from duckcube.model.frame import Frame
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Bools, Ints, Keys
from duckcube.values.keys import as_keys
from duckcube.values.rows import Labelled, Ordered


class Stretches(NamedTuple):
    """For each of some selections, runs of neighbouring buckets."""

    starts: Ints  # (S + 1,) the runs that earlier selections have
    first: Ints
    after: Ints

    @classmethod
    def of(cls, null: Bools, box: Ints, first: Ints, after: Ints) -> "Stretches":
        """From ascending runs that may be empty or overlap, and that count buckets from 0 without NULL's."""
        live, nulls = after > first, np.flatnonzero(null)
        box, first, after = box[live], first[live] + 1, after[live] + 1
        if len(nulls):
            order = np.argsort(box := np.append(nulls, box), kind="stable")
            box, first, after = (
                box[order],
                np.append(0 * nulls, first)[order],
                np.append(0 * nulls + 1, after)[order],
            )
        if len(box) > 1:
            box, first, after = merged(box, first, after)
        return cls(np.searchsorted(box, np.arange(len(null) + 1)), first, after)


class Reach(NamedTuple):
    whole: Stretches  # the buckets that each selection takes every row of
    touched: Stretches  # and those that it may take some of; the same object if they do not differ
    unlisted: Bools  # (S,) whether it cuts through the bucket that labels share


class LabelRuler:
    """An axis of labels."""

    def __init__(self, buckets: Buckets) -> None:
        self.labels, self.has_others = buckets.labels, None in buckets.labels[-1:]
        positions, count = {label: place for place, label in enumerate(self.labels)}, len(self.labels)
        self.keys = LabelKeys(positions, np.arange(count), count, count - 1, int(self.has_others))

    def bucket_of(self, values: Ordered | Labelled) -> Ints:
        assert isinstance(values, Labelled)
        others = len(self.labels) - 1
        places = [self.keys.positions.get(label, others) for label in values.labels.to_pylist()]
        return np.asarray(np.array([*places, -1])[values.codes] + 1)

    def reach(self, choices: Spans | Choices) -> Reach:
        assert isinstance(choices, Choices)
        unlisted = np.zeros(len(choices.null), dtype=bool)
        if self.has_others:
            is_listed = np.array([label in self.keys.positions for label in choices.label], dtype=bool)
            unlisted[choices.box[~is_listed]] = True
        if not unlisted.any():
            return Reach(both := self._stretches(choices), both, unlisted)

        def naming(kept: Bools) -> Stretches:
            labels = [label for label, stays in zip(choices.label, kept.tolist(), strict=True) if stays]
            return self._stretches(replace(choices, box=choices.box[kept], label=labels))

        # Here an unlisted label stands for all of them.
        inverted = choices.inverted[choices.box]
        return Reach(naming(is_listed | inverted), naming(is_listed | ~inverted), unlisted)

    def _stretches(self, choices: Choices) -> Stretches:
        spans = key_spans(choices, self.keys)
        return Stretches.of(spans.null, spans.box, spans.low, spans.high + 1)


class KeyRuler:
    """An axis of an ordered column."""

    def __init__(self, buckets: Buckets, frame: Frame) -> None:
        self.buckets, self.frame = buckets, frame

    def bucket_of(self, values: Ordered | Labelled) -> Ints:
        assert isinstance(values, Ordered)
        return np.where(values.null, 0, np.searchsorted(self.buckets.low, values.keys, side="right"))

    @cached_property
    def ends(self) -> tuple[Keys, Keys]:
        """Each bucket's, drawn in to keys that the frame allows: a day of whole seconds ends at 23:59:59."""
        frame, low, high = self.frame, self.buckets.low.astype(object), self.buckets.high.astype(object)
        first = np.searchsorted(frame.high, self.buckets.low)
        after = np.searchsorted(frame.low, self.buckets.high, side="right")
        live = np.flatnonzero(after > first)
        least, greatest = frame.low[first[live]].astype(object), frame.high[after[live] - 1].astype(object)
        start, end, step = low[live], high[live], 1 if frame.strays or frame.column.is_float else frame.grid
        start = np.where(least >= start, least, -(-start // step) * step)
        end = np.where(greatest <= end, greatest, end // step * step)
        kept = np.asarray(start <= end, dtype=bool)
        low[live[kept]], high[live[kept]] = start[kept], end[kept]
        return as_keys(low), as_keys(high)

    def reach(self, spans: Spans | Choices) -> Reach:
        assert isinstance(spans, Spans)
        first, after, cuts_first, cuts_last = self._located(spans)
        whole = touched = Stretches.of(spans.null, spans.box, first, after)
        if cuts_first.any() or cuts_last.any():
            whole = Stretches.of(spans.null, spans.box, first + cuts_first, after - cuts_last)
        return Reach(whole, touched, np.zeros(len(spans.null), dtype=bool))

    def outlines(self, spans: Spans) -> tuple[Spans, Spans, Spans]:
        """The same selections: without the buckets that they cut, as they are, and with all of those.

        Each leaves out what lies before the first bucket that it touches, and after the last.
        """
        (low, high), (first, after, cuts_first, cuts_last) = self.ends, self._located(spans)
        live = after > first
        box, first, after, cuts_first, cuts_last = (
            spans.box[live],
            first[live],
            after[live],
            cuts_first[live],
            cuts_last[live],
        )
        start, end = np.maximum(spans.low[live], low[first]), np.minimum(spans.high[live], high[after - 1])
        kept = (after - first > 1) | ~(cuts_first | cuts_last)
        since = np.where(cuts_first, high[first], start)[kept] + cuts_first[kept]
        until = np.where(cuts_last, low[after - 1], end)[kept] - cuts_last[kept]
        some = since <= until
        wide_box, first, after = merged(box, first, after)
        return (
            Spans(box[kept][some], since[some], until[some], spans.null),
            Spans(box, start, end, spans.null),
            Spans(wide_box, low[first], high[after - 1], spans.null),
        )

    def _located(self, spans: Spans) -> tuple[Ints, Ints, Bools, Bools]:
        """Each span's first bucket and the one after its last, and whether it cuts the first and the last."""
        low, high = self.ends
        first, after = np.searchsorted(high, spans.low), np.searchsorted(low, spans.high, side="right")
        cuts_first = np.searchsorted(low, spans.low) > first
        return first, after, cuts_first, np.searchsorted(high, spans.high, side="right") < after


Ruler = LabelRuler | KeyRuler
