"""Subclusters as dense counts: while rows are counted into them, and while updates and joins change them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from duckcube.learn.binning import Binning, KeyBinning, binning_of, label_bytes
from duckcube.learn.budget import Allocation
from duckcube.learn.kernels import count_pairs
from duckcube.learn.statistics import Pairs, Statistics, pooled
from duckcube.learn.tuning import Tuning
from duckcube.mixture.rebinning import bins_in, carved, join_keys, join_labels, marginal_beside
from duckcube.model.marginal import Marginal, soft_edges
from duckcube.model.part import Clusters, Part, Runs, Subclusters
from duckcube.values.arrays import Bools, Floats, Ints, prefix_sums
from duckcube.values.errors import checkpoint
from duckcube.values.rows import Rows

COMPARED_AT_ONCE = 512  # rows of a matrix of distances, which bounds its memory


class Router(Protocol):
    """A method's learnt mixture, as far as counting needs it."""

    @property
    def cluster(self) -> Ints:
        """(K,) each subcluster's cluster, ascending."""

    def __call__(self, rows: Rows, cells: Ints) -> Ints:
        """(N,) each row's subcluster, given its cells (D, N)."""


class Counted(NamedTuple):
    """A plan's K subclusters and G clusters in whole rows. Some may be empty."""

    histograms: Sequence[Ints]  # for each column, (K, C) each subcluster's rows in each cell
    clusters: Clusters
    blurred: Bools  # (K,) those whose counts are rounded shares of rows


class Counts:
    """Rows that each count in one subcluster."""

    def __init__(self, binnings: Sequence[Binning], cells: Sequence[int], cluster: Ints) -> None:
        """`cells` (D,) is how many each column has, and `cluster` (K,) each subcluster's, ascending."""
        self.histograms = [np.zeros((len(cluster), count), dtype=np.int64) for count in cells]
        shifts = tuple(binning.shift if isinstance(binning, KeyBinning) else 0 for binning in binnings)
        self.statistics = Statistics(tuple(b.column for b in binnings), shifts, int(cluster[-1]) + 1)

    @property
    def rows(self) -> int:
        return int(self.statistics.n.sum())

    def add(self, router: Router, rows: Rows, cells: Ints) -> None:
        subcluster = router(rows, cells)
        for histogram, cell in zip(self.histograms, cells, strict=True):
            count_pairs(subcluster, cell, histogram)
        self.statistics.add(rows, router.cluster.take(subcluster))

    def merge(self, other: Self) -> None:
        for histogram, more in zip(self.histograms, other.histograms, strict=True):
            histogram += more
        self.statistics.merge(other.statistics)

    def counted(self, least_outlying: float) -> Counted:
        """`least_outlying` is the lowest score among the rows that were kept out as outliers."""
        return Counted(self.histograms, self.statistics.clusters(), np.zeros(len(self.histograms[0]), bool))


@dataclass(frozen=True)
class Draft:
    """K subclusters in a form that can be added and merged: their cumulative rows at every cell edge."""

    marginals: tuple[Marginal, ...]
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
    def of(cls, part: Part, marginals: tuple[Marginal, ...], pairs: Pairs) -> Self:
        """A part's subclusters on marginals that were joined from its own and others."""
        own = part.subclusters
        before, exact, spoilt = zip(*map(_transfer, part.marginals, own.runs, marginals), strict=True)
        known = dict(zip(own.pairs, own.correlations.T, strict=True))
        correlations = np.array([known.get(pair, np.zeros(len(own))) for pair in pairs]).reshape(-1, len(own))
        blurred = own.blurred | np.array(spoilt).T
        return cls(marginals, pairs, own.cluster, before, exact, blurred, correlations.T)

    def alike(self, cluster: Ints, histograms: Sequence[Ints]) -> "Draft":
        """Other subclusters on these marginals, without correlations, from their rows in each cell (K, C)."""
        before = tuple(prefix_sums(histogram).astype(float) for histogram in histograms)
        exact = tuple(np.ones(own.shape, bool) for own in before)
        blurred = np.zeros((len(cluster), len(before)), bool)
        correlations = np.zeros((len(cluster), len(self.pairs)))
        return Draft(self.marginals, self.pairs, cluster, before, exact, blurred, correlations)

    @classmethod
    def concat(cls, drafts: Sequence[Self]) -> Self:
        """Drafts on the same marginals, end to end."""
        before = tuple(map(np.vstack, zip(*(draft.before for draft in drafts), strict=True)))
        exact = tuple(map(np.vstack, zip(*(draft.exact for draft in drafts), strict=True)))
        cluster, blurred, correlations = map(
            np.concatenate, zip(*((d.cluster, d.blurred, d.correlations) for d in drafts), strict=True)
        )
        return cls(drafts[0].marginals, drafts[0].pairs, cluster, before, exact, blurred, correlations)

    def take(self, kept: Ints | Bools | slice) -> "Draft":
        before, exact = tuple(b[kept] for b in self.before), tuple(e[kept] for e in self.exact)
        cluster, blurred, correlations = self.cluster[kept], self.blurred[kept], self.correlations[kept]
        return Draft(self.marginals, self.pairs, cluster, before, exact, blurred, correlations)

    def in_order(self) -> "Draft":
        return self.take(np.argsort(self.cluster, kind="stable"))

    def subclusters(self) -> Subclusters:
        runs = []
        for before, exact, blurred in zip(self.before, self.exact, self.blurred.T, strict=True):
            whole = np.rint(before).astype(np.int64)
            runs.append(Runs.of_counts(np.diff(whole, axis=1), exact | blurred[:, None]))
        size = np.rint(self.size).astype(np.int64)
        return Subclusters(self.cluster, size, tuple(runs), self.pairs, self.correlations, self.blurred)


def _transfer(marginal: Marginal, runs: Runs, joined: Marginal) -> tuple[Floats, Bools, Bools]:
    """(K, C + 1) the rows before the joined marginal's edges, and where that is exact.

    Also (K,) which subclusters lost a knot that they cannot do without, and must be blurred.
    """
    # NULL is one more bin, in cell 0 of both marginals.
    source = np.append(0, marginal.cell_of_bin[:-1])
    target = np.append(0, joined.cell_of_bin[bins_in(joined, marginal)])
    moves = np.zeros((marginal.cells, joined.cells))
    np.add.at(moves, (source, target), np.append(marginal.nulls, marginal.count))
    moves /= np.maximum(moves.sum(axis=1, keepdims=True), 1)
    estimate = np.clip(runs.expected(marginal.rows_before_edge), *runs.limits(marginal.rows_before_edge))
    counts = np.diff(np.maximum.accumulate(estimate, axis=1), axis=1) @ moves
    before = prefix_sums(counts)

    # An edge is exact unless a run with rows in it has cells on both sides.
    is_ordered = not marginal.column.is_label  # then a knot at a soft edge is an estimate, and proves nothing
    runs = runs.keeping(~(soft_edges(marginal) & is_ordered)[runs.end])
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

    is_wide = first < last
    clashes = (owner[1:] == owner[:-1]) & (first[1:] <= last[:-1]) & (is_wide[1:] | is_wide[:-1])
    spoilt = np.bincount(owner[1:][clashes], minlength=len(before)) > 0
    if (np.diff(target) < 0).any():  # labels in another order scatter a run's cells
        spoilt |= ~exact.all(axis=1)
    return np.where(exact, np.rint(before), before), exact | soft_edges(joined) & is_ordered, spoilt


def _over_runs(combine: np.ufunc, per_cell: Ints) -> Ints:
    """(C, C) the least or greatest figure from each cell to each later one."""
    later = np.arange(len(per_cell)) >= np.arange(len(per_cell))[:, None]
    return combine.accumulate(np.where(later, per_cell, per_cell[:, None]), axis=1)


def closest_pairs(points: Sequence[Floats], sizes: Floats, group: Ints, most: int) -> tuple[Ints, Ints]:
    """Up to so many disjoint pairs, each within one group, that are cheapest to merge by Ward's criterion.

    `points` has (K, F) the features of each column, or of all columns as one.
    """
    partner, cost = np.zeros(len(sizes), dtype=np.intp), np.full(len(sizes), np.inf)
    for own in (np.flatnonzero(group == each) for each in np.unique(group)):
        for some in np.array_split(own, -(-len(own) // COMPARED_AT_ONCE)):
            costs = (_distances(points, some, own) + 1e-9) / (1 / sizes[some, None] + 1 / sizes[own])
            costs[some[:, None] == own] = np.inf
            partner[some], cost[some] = own[costs.argmin(axis=1)], costs.min(axis=1)
    taken: dict[int, int] = {}
    used: set[int] = set()
    for one in np.argsort(cost, kind="stable")[: min(2 * most, int(np.isfinite(cost).sum()))].tolist():
        if len(taken) < most and used.isdisjoint(pair := (one, int(partner[one]))):
            taken[one] = pair[1]
            used.update(pair)
    return np.array(list(taken), dtype=np.intp), np.array(list(taken.values()), dtype=np.intp)


def _distances(points: Sequence[Floats], some: Ints, others: Ints) -> Floats:
    """Squared. Products of two columns' differences count most, since merging turns those into dependence."""
    total, squares = np.zeros((2, len(some), len(others)))
    for column in points:
        ours, theirs = column[some], column[others]
        lengths = np.vecdot(ours, ours)[:, None] + np.vecdot(theirs, theirs)
        distance = np.maximum(lengths - 2 * ours @ theirs.T, 0)
        total += distance
        squares += distance**2
    return np.asarray(np.sqrt(total**2 - (1 - Tuning.lone_difference) * squares))


def after_merging(count: int, kept: Ints, gone: Ints) -> Ints:
    """(count,) each one's new number, once each that is `gone` has joined the one that is `kept`."""
    target = np.arange(count)
    target[gone] = kept
    return np.unique(target, return_inverse=True)[1]


# Merges the most alike, until the allocation has room for them.
MergeDown = Callable[[Draft, Clusters, Allocation], tuple[Draft, Clusters]]


def widened(part: Part, rows: Rows, allocation: Allocation) -> tuple[Draft, tuple[Binning, ...]]:
    """A part's subclusters in order of cluster, on marginals with these rows too; and their binnings."""
    beside = []
    for j, (marginal, values) in enumerate(zip(part.marginals, rows.columns, strict=True)):
        checkpoint()
        beside.append(marginal_beside(marginal, values, *_limits(marginal, j, allocation)))
    part = _carved(part, [beside], allocation)
    marginals = _joined_marginals(part, [part.marginals, beside], allocation)
    old = Draft.of(part, marginals, part.subclusters.pairs)
    return old.in_order(), tuple(map(binning_of, marginals, part.clusters.shifts))


def join(parts: Sequence[Part], allocation: Allocation, merge_down: MergeDown) -> Part:
    """One part within an allocation, from clustered parts. It keeps all of their outliers."""
    parts = [_carved(part, [p.marginals for p in parts if p is not part], allocation) for part in parts]
    first = parts[0]
    marginals = _joined_marginals(first, [part.marginals for part in parts], allocation)
    drafts, offset = [], 0
    for part in parts:
        draft = Draft.of(part, marginals, first.subclusters.pairs)
        drafts.append(replace(draft, cluster=draft.cluster + offset))
        offset += len(part.clusters.n)
    clusters = pooled(first.columns, [part.clusters for part in parts], np.arange(offset))
    outliers = Rows.concat([part.outliers for part in parts])
    return as_part(replace(first, outliers=outliers), *merge_down(Draft.concat(drafts), clusters, allocation))


def as_part(part: Part, draft: Draft, clusters: Clusters, targets: list[Floats] | None = None) -> Part:
    """The part with these in place of its own clusters."""
    subclusters = replace(draft.in_order().subclusters(), targets=targets)
    return replace(part, marginals=draft.marginals, clusters=clusters, subclusters=subclusters)


def _carved(part: Part, others: Sequence[Sequence[Marginal]], allocation: Allocation) -> Part:
    """With its bins cut up where other sets of marginals crowd into them."""
    marginals = (
        carved(marginal, [each[j] for each in others], _limits(marginal, j, allocation)[0])
        for j, marginal in enumerate(part.marginals)
    )
    return replace(part, marginals=tuple(marginals))


def _limits(marginal: Marginal, position: int, allocation: Allocation) -> tuple[int, int]:
    """The most bins and cells."""
    if marginal.column.is_label:
        return 0, Tuning.label_cells + Tuning.shared_label_cells
    return allocation.bins(position, bool(marginal.grid)), int(Tuning.slack * allocation.cells)


def _joined_marginals(
    first: Part, sets: Sequence[Sequence[Marginal]], allocation: Allocation
) -> tuple[Marginal, ...]:
    """One marginal for each column, from several sets. Edges where `first` has knots are spared most."""
    by_column = list(zip(*sets, strict=True))
    needs = {
        j: int(label_bytes({label for marginal in marginals for label in marginal.labels}).sum())
        for j, marginals in enumerate(by_column)
        if marginals[0].column.is_label
    }
    shares, joined = allocation.label_bytes(needs), []
    for j, (marginals, runs) in enumerate(zip(by_column, first.subclusters.runs, strict=True)):
        knots = np.bincount(runs.start, minlength=runs.cells)[1:].astype(float)
        bins, cells = _limits(marginals[0], j, allocation)
        if j in shares:
            joined.append(join_labels(marginals, knots, shares[j], cells))
        else:
            joined.append(join_keys(marginals, knots, bins, cells))
    return tuple(joined)
