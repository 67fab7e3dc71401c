"""Subclusters while they are being changed: dense counts on new frames, and which of them are exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from duckcube.learn.correlate import Pairs
from duckcube.learn.update.reframe import bins_in
from duckcube.model.firm import soft_edges
from duckcube.model.frame import Frame
from duckcube.model.part import Part, Subclusters
from duckcube.model.runs import Runs
from duckcube.values.arrays import Bools, Floats, Ints, prefix_sums


@dataclass(frozen=True)
class Draft:
    frames: tuple[Frame, ...]
    pairs: Pairs
    cluster: Ints  # (K,) each subcluster's cluster
    before: tuple[Floats, ...]  # for each column, (K, C + 1) its rows before each edge
    exact: tuple[Bools, ...]  # for each column, (K, C + 1) where that is a count, or the edge is soft
    blurred: Bools  # (K, D) where edges that are not exact may be knots
    correlations: Floats  # (K, P) its correlation on each of the pairs

    @property
    def size(self) -> Floats:
        """(K,) each subcluster's rows."""
        return self.before[0][:, -1]

    @classmethod
    def of(cls, part: Part, frames: tuple[Frame, ...], pairs: Pairs) -> Self:
        """A part's subclusters on frames that were joined from its own and others."""
        own = part.subclusters
        before, exact, spoilt = zip(*map(_transfer, part.frames, own.runs, frames), strict=True)
        known = dict(zip(own.pairs, own.correlations.T, strict=True))
        correlations = np.array([known.get(pair, np.zeros(len(own))) for pair in pairs]).reshape(-1, len(own))
        return cls(
            frames, pairs, own.cluster, before, exact, own.blurred | np.array(spoilt).T, correlations.T
        )

    def alike(self, cluster: Ints, histograms: Sequence[Ints]) -> "Draft":
        """Other subclusters on these frames, without correlations, from their rows in each cell (K, C)."""
        before = tuple(prefix_sums(histogram).astype(float) for histogram in histograms)
        exact = tuple(np.ones(own.shape, bool) for own in before)
        blurred, correlations = (
            np.zeros((len(cluster), len(before)), bool),
            np.zeros((len(cluster), len(self.pairs))),
        )
        return Draft(self.frames, self.pairs, cluster, before, exact, blurred, correlations)

    @classmethod
    def concat(cls, drafts: Sequence[Self]) -> Self:
        """Drafts on the same frames, end to end."""
        before = tuple(map(np.vstack, zip(*(draft.before for draft in drafts), strict=True)))
        exact = tuple(map(np.vstack, zip(*(draft.exact for draft in drafts), strict=True)))
        cluster, blurred, correlations = map(
            np.concatenate, zip(*((d.cluster, d.blurred, d.correlations) for d in drafts), strict=True)
        )
        return cls(drafts[0].frames, drafts[0].pairs, cluster, before, exact, blurred, correlations)

    def take(self, kept: Ints | Bools | slice) -> "Draft":
        before, exact = tuple(b[kept] for b in self.before), tuple(e[kept] for e in self.exact)
        cluster, blurred, correlations = self.cluster[kept], self.blurred[kept], self.correlations[kept]
        return Draft(self.frames, self.pairs, cluster, before, exact, blurred, correlations)

    def in_order(self) -> "Draft":
        return self.take(np.argsort(self.cluster, kind="stable"))

    def subclusters(self) -> Subclusters:
        runs = []
        for before, exact, blurred in zip(self.before, self.exact, self.blurred.T, strict=True):
            whole = np.rint(before).astype(np.int64)
            runs.append(Runs.of_counts(np.diff(whole, axis=1), exact | blurred[:, None]))
        size = np.rint(self.size).astype(np.int64)
        return Subclusters(self.cluster, size, tuple(runs), self.pairs, self.correlations, self.blurred)


def _transfer(frame: Frame, runs: Runs, joined: Frame) -> tuple[Floats, Bools, Bools]:
    """(K, C + 1) the rows before the joined frame's edges, and where that is exact.

    Also (K,) which subclusters lost a knot that they cannot do without, and must be blurred.
    """
    # NULL is one more bin, in cell 0 of both frames.
    source = np.append(0, frame.cell_of_bin[:-1])
    target = np.append(0, joined.cell_of_bin[bins_in(joined, frame)])
    moves = np.zeros((frame.cells, joined.cells))
    np.add.at(moves, (source, target), np.append(frame.nulls, frame.count))
    moves /= np.maximum(moves.sum(axis=1, keepdims=True), 1)
    estimate = np.clip(runs.expected(frame.rows_before_edge), *runs.limits(frame.rows_before_edge))
    counts = np.diff(np.maximum.accumulate(estimate, axis=1), axis=1) @ moves
    before = prefix_sums(counts)

    # An edge is exact unless a run with rows in it has cells on both sides.
    is_ordered = not frame.column.is_label  # then a knot at a soft edge is an estimate, which proves nothing
    runs = runs.keeping(~(soft_edges(frame) & is_ordered)[runs.end])
    filled = runs.count > 0
    owner, start, end = runs.owner[filled], runs.start[filled], runs.end[filled]
    has_rows = moves > 0
    lowest = np.where(has_rows.any(axis=1), has_rows.argmax(axis=1), joined.cells)
    highest = np.where(has_rows.any(axis=1), joined.cells - 1 - has_rows[:, ::-1].argmax(axis=1), -1)
    first = _over_runs(np.minimum, lowest)[start, end - 1]
    last = _over_runs(np.maximum, highest)[start, end - 1]
    enters, leaves = (
        np.bincount(owner * (joined.cells + 1) + cell + 1, minlength=before.size) for cell in (first, last)
    )
    exact = (enters - leaves).reshape(before.shape).cumsum(axis=1) == 0

    clashes = (
        (owner[1:] == owner[:-1]) & (first[1:] <= last[:-1]) & ((first < last)[1:] | (first < last)[:-1])
    )
    spoilt = np.bincount(owner[1:][clashes], minlength=len(before)) > 0
    if (np.diff(target) < 0).any():  # labels in another order scatter a run's cells
        spoilt |= ~exact.all(axis=1)
    return np.where(exact, np.rint(before), before), exact | soft_edges(joined) & is_ordered, spoilt


def _over_runs(combine: np.ufunc, per_cell: Ints) -> Ints:
    """(C, C) the least or greatest figure from each cell to each later one."""
    later = np.arange(len(per_cell)) >= np.arange(len(per_cell))[:, None]
    return combine.accumulate(np.where(later, per_cell, per_cell[:, None]), axis=1)
