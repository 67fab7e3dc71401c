"""Bounds that cannot fail, from exact counts alone.

A subcluster's rows in a box number at most the fewest that any one column may let through, and at
least its size less all that each column may keep out. The frame gives the same for all rows at once.
"""

from functools import cached_property

import numpy as np

from duckcube.ask.cut import Cut, Reading
from duckcube.ask.histogram import Cuts
from duckcube.model.frame import Frame, cumulate_from
from duckcube.model.part import Part
from duckcube.model.runs import Runs
from duckcube.values.arrays import Bools, Floats, Ints

CANCELLING = 1 + 1e-13  # allows for the small values that a huge one has rounded away
Range = tuple[Floats, Floats]


class _Limits:
    """One column. NULL counts here as a bin before the first, so that it can join a span."""

    def __init__(self, frame: Frame, runs: Runs, blurred: np.ndarray) -> None:
        self.frame, self.runs = frame, runs.keeping(~blurred[runs.owner]) if blurred.any() else runs
        self.edges = np.concatenate([[0], frame.edge_bins[1:] + 1])
        self.rows_before = np.concatenate([[0], frame.rows_before_bin])

    @cached_property
    def _table(self) -> Floats:
        """The fewest rows before each edge (C + 1, K), stacked on the most."""
        return np.ascontiguousarray(np.hstack(self.runs.limits(self.frame.rows_before_edge)).T, dtype=float)

    def rows(self, cut: Cut) -> tuple[Floats, Floats, Floats]:
        """Each subcluster's fewest and most rows (B, K), and the frame's most (B,)."""
        most_at = len(self.edges)
        box, first, after = _merged(*self._with_null(cut, *cut.contained))
        first, after = np.searchsorted(self.edges, first), np.searchsorted(self.edges, after, "right") - 1
        whole = after > first
        fewest = self._difference(cut, box[whole], after[whole], most_at + first[whole])

        box, first, after = _merged(*self._with_null(cut, *cut.touched))
        framed = np.bincount(box, self.rows_before[after] - self.rows_before[first], cut.boxes)
        box, first, after = _merged(
            box, np.searchsorted(self.edges, first, "right") - 1, np.searchsorted(self.edges, after)
        )
        return np.maximum(fewest, 0), self._difference(cut, box, most_at + after, first), framed.astype(float)

    @cached_property
    def values(self) -> Floats:
        """(4, K) each subcluster's least and greatest number, and its least and greatest sum of them."""
        frame, runs = self.frame, self.runs
        first, last = frame.edge_bins[runs.start], frame.edge_bins[runs.end] - 1
        finite = np.flatnonzero(frame.finite)
        if not len(finite):
            return np.zeros((4, int((runs.start == 0).sum())))
        low, high = (
            ends[np.clip(at, finite[0], finite[-1])]
            for ends, at in zip(frame.ends, (first, last), strict=True)
        )
        starts, filled = np.flatnonzero(runs.start == 0), runs.count > 0
        # A row without a number adds nothing to a sum.
        gaps = ((runs.start == 0) & (frame.nulls > 0)) | (first < finite[0]) | (last > finite[-1])
        return np.array(
            [
                np.minimum.reduceat(np.where(filled, low, np.inf), starts),
                np.maximum.reduceat(np.where(filled, high, -np.inf), starts),
                np.add.reduceat(runs.count * np.where(gaps, np.minimum(low, 0), low), starts),
                np.add.reduceat(runs.count * np.where(gaps, np.maximum(high, 0), high), starts),
            ]
        )

    def _difference(self, cut: Cut, box: Ints, added: Ints, taken: Ints) -> Floats:
        signs = np.repeat([1.0, -1.0], len(box))
        return Reading(cut.boxes, np.tile(box, 2), np.concatenate([added, taken]), signs)(self._table)

    @staticmethod
    def _with_null(cut: Cut, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
        live, null = after > first, np.flatnonzero(cut.spans.null)
        box = np.concatenate([null, cut.spans.box[live]])
        order = np.argsort(box, kind="stable")
        first, after = np.append(0 * null, first[live] + 1), np.append(0 * null + 1, after[live] + 1)
        return box[order], first[order], after[order]


def _merged(box: Ints, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
    """Ascending half-open intervals, with those of a box that meet or overlap joined."""
    begins = (np.diff(box, prepend=-1) != 0) | (first > np.roll(after, 1))
    return box[begins], first[begins], after[np.roll(begins, -1)]


class Guarantees:
    """For a part's clustered rows. In `cuts`, a measure's own cut must take only finite values."""

    def __init__(self, part: Part) -> None:
        self.rows, self.sizes = part.clustered_rows, part.subclusters.size.astype(float)
        each = zip(part.frames, part.subclusters.runs, part.subclusters.blurred.T, strict=True)
        self.columns = [_Limits(*column) for column in each]

    def bound(self, cuts: Cuts, measure: int | None) -> tuple[Range, Range, Range]:
        """(B,) for the rows in each box of one or more cuts: their count, their sum, and any one value."""
        kept_out, most = np.zeros((1, 1)), self.sizes[None]
        framed_out, framed_most = np.zeros(1), np.full(1, float(self.rows))
        for j, cut in cuts.items():
            surely_in, maybe_in, framed = self.columns[j].rows(cut)
            kept_out, most = kept_out + self.sizes - surely_in, np.minimum(most, maybe_in)
            framed_out, framed_most = framed_out + self.rows - cut.sure_rows, np.minimum(framed_most, framed)
        fewest = np.maximum(self.sizes - kept_out, 0)
        count = (
            np.maximum(fewest.sum(axis=1), self.rows - framed_out),
            np.minimum(most.sum(axis=1), framed_most),
        )
        if measure is None:
            zero = np.zeros(len(fewest))
            return count, (zero, zero), (zero, zero)

        cut = cuts[measure]
        own_least, own_greatest, least_sum, greatest_sum = self.columns[measure].values
        least, greatest = (
            np.maximum(own_least, cut.extremes[0][:, None]),
            np.minimum(own_greatest, cut.extremes[1][:, None]),
        )
        live = (most > 0) & (least <= greatest)
        value = (
            least.min(axis=1, initial=np.inf, where=live),
            greatest.max(axis=1, initial=-np.inf, where=live),
        )

        def greatest_total(top: Floats, own_bottom: Floats, whole: Floats) -> Floats:
            """By the rows that may be in, or by the whole subcluster less the rows that may be out."""
            by_rows = np.where(top > 0, most, fewest) * np.where(live, top, 0.0)
            by_whole = whole - (self.sizes - fewest) * np.minimum(own_bottom, 0) * CANCELLING
            return np.asarray(np.where(live, np.fmin(by_rows, by_whole), 0.0).sum(axis=1))

        alone = framed_out == self.rows - cut.sure_rows  # no other column keeps a row out
        low, high = cut.frame.ends
        lower = np.fmin(greatest_total(-least, -own_greatest, -least_sum), _framed_total(cut, -low, alone))
        upper = np.fmin(greatest_total(greatest, own_least, greatest_sum), _framed_total(cut, high, alone))
        exact = alone & cut.holds_every_number
        return (
            count,
            (np.where(exact, cut.frame.total, -lower), np.where(exact, cut.frame.total, upper)),
            value,
        )


def _framed_total(cut: Cut, top: Floats, alone: Bools) -> Floats:
    """(B,) the greatest sum, if no value in a bin exceeds `top`: all gains, and the certain losses."""
    gains = cumulate_from(np.maximum(top, 0) * cut.frame.count, cut.frame.pivot)
    losses = cumulate_from(np.minimum(top, 0) * cut.frame.count, cut.frame.pivot)
    (first, after), (sure_first, sure_after) = cut.touched, cut.contained
    lost = np.where(alone, cut.per_box(losses[sure_after] - losses[sure_first]), 0.0)
    return cut.per_box(gains[after] - gains[first]) + lost
