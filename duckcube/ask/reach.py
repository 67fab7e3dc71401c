"""Where selections of one column fall among a rollup's buckets."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from duckcube.ask.boxes import Choices, Spans
from duckcube.ask.spans import LabelKeys, key_spans, merged
from duckcube.model.firm import firm_frame
from duckcube.model.frame import Frame
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Bools, Floats, Ints, Keys, prefix_sums
from duckcube.values.keys import as_keys
from duckcube.values.rows import Labelled, Ordered

# The rows of a cut bucket are shared out by its own column alone. That is as good as the density, while cut
# buckets hold under this share of all rows: about one run of a subcluster's histogram.
FINE_SHARE = 0.07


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

    def added(self, before: Ints) -> Ints:
        """(S,) each selection's sum of a figure, given its sum over earlier buckets."""
        return np.diff(prefix_sums(before[self.after] - before[self.first])[self.starts])


class Reach(NamedTuple):
    whole: Stretches  # the buckets that each selection takes every row of
    touched: Stretches  # and those that it may take some of; the same object if they do not differ
    cuts: Bools  # (S,) whether they do for it. Of labels, only the bucket that the unlisted share can be cut
    blurs: Bools  # (S,) whether so much of it is in cut buckets that the density knows better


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
            return Reach(both := self._stretches(choices), both, unlisted, unlisted)

        def naming(kept: Bools) -> Stretches:
            labels = [label for label, stays in zip(choices.label, kept.tolist(), strict=True) if stays]
            return self._stretches(replace(choices, box=choices.box[kept], label=labels))

        # Here an unlisted label stands for all of them.
        inverted = choices.inverted[choices.box]
        return Reach(naming(is_listed | inverted), naming(is_listed | ~inverted), unlisted, unlisted)

    def _stretches(self, choices: Choices) -> Stretches:
        spans = key_spans(choices, self.keys)
        return Stretches.of(spans.null, spans.box, spans.low, spans.high + 1)


class KeyRuler:
    """An axis of an ordered column."""

    def __init__(self, buckets: Buckets, frame: Frame, rows: Ints) -> None:
        """With the rows in each bucket."""
        self.buckets, self.frame, self.rows_before = buckets, frame, prefix_sums(rows)

    def bucket_of(self, values: Ordered | Labelled) -> Ints:
        assert isinstance(values, Ordered)
        return np.where(values.null, 0, np.searchsorted(self.buckets.low, values.keys, side="right"))

    @cached_property
    def ends(self) -> tuple[Keys, Keys]:
        """Each bucket's, drawn in to keys that the frame allows: a day of whole seconds ends at 23:59:59."""
        frame = firm_frame(self.frame)
        low, high = self.buckets.low.astype(object), self.buckets.high.astype(object)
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
        touched = Stretches.of(spans.null, spans.box, first, after)
        cuts = np.zeros(len(spans.null), dtype=bool)
        cuts[spans.box[cuts_first | cuts_last]] = True
        if not cuts.any():
            return Reach(touched, touched, cuts, cuts)
        whole = Stretches.of(spans.null, spans.box, first + cuts_first, after - cuts_last)
        inside, around = whole.added(self.rows_before), touched.added(self.rows_before)
        return Reach(
            whole, touched, cuts, around - inside > np.maximum(inside, FINE_SHARE * self.rows_before[-1])
        )

    def pieces(self, spans: Spans) -> tuple[Ints, Ints, Floats]:
        """Each piece of a cut bucket that is taken: by which selection, of which bucket, and what share."""
        (low, high), (first, after, cuts_first, cuts_last) = self.ends, self._located(spans)
        ends = np.flatnonzero(cuts_first), np.flatnonzero(cuts_last & ~(cuts_first & (after - first == 1)))
        span, bucket = np.append(*ends), np.append(first[ends[0]], after[ends[1]] - 1)
        start, end = np.maximum(spans.low[span], low[bucket]), np.minimum(spans.high[span], high[bucket])
        keys = np.concatenate([start, low[bucket], end, high[bucket]])
        place = self.frame.locate(keys, np.arange(len(keys)) >= 2 * len(span))
        before, through = (self.frame.rows_before_bin[place.passed] + place.rows).reshape(2, 2, -1)
        own, all_of_it = through - before
        return spans.box[span], bucket + 1, np.divide(own, all_of_it, out=0 * own, where=all_of_it > 0)

    def _located(self, spans: Spans) -> tuple[Ints, Ints, Bools, Bools]:
        """Each span's first bucket and the one after its last, and whether it cuts the first and the last."""
        low, high = self.ends
        first, after = np.searchsorted(high, spans.low), np.searchsorted(low, spans.high, side="right")
        cuts_first = np.searchsorted(low, spans.low) > first
        return first, after, cuts_first, np.searchsorted(high, spans.high, side="right") < after


Ruler = LabelRuler | KeyRuler
