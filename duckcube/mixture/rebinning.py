"""One marginal from several, for an update or a join. Wide bins that other rows crowd into are cut up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil, fsum

import numpy as np
import pyarrow as pa

from duckcube.learn.binning import KeyCounts, affordable, bin_keys, edge_weights, label_bytes, weighted_median
from duckcube.learn.tuning import Tuning
from duckcube.model.marginal import Marginal, firm_marginal, merge_bins
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.column import Column
from duckcube.values.keys import (
    as_keys,
    can_miss_lattice,
    distances,
    from_points,
    is_finite,
    is_off_lattice,
    key_range,
    lies_within,
    to_numbers,
    to_points,
)
from duckcube.values.rows import Labelled, Ordered


def is_surge(arrived: Ints, expected: Floats | float) -> Bools:
    """Whether far more rows came than the earlier ones would suggest."""
    return np.asarray(arrived >= Tuning.fewest_surging_rows + Tuning.surge * expected)


def crowded_bins(marginal: Marginal, arrived: Ints, rows: int, bins: int) -> Bools:
    """(B,) the wide bins that surge, even for one of usual size, with `arrived` (B,) of so many new rows."""
    share = np.maximum(marginal.count / max(int(marginal.count.sum()), 1), 1 / bins)
    return np.asarray((marginal.low != marginal.high) & is_surge(arrived, share * rows))


def rising_values(joined: Marginal, old: Ints, bins: int) -> Ints:
    """The few bins of one value that surge most, given each one's `old` rows (B,), and that were cut out.

    A value that comes in many small batches can prove itself only if it is counted meanwhile.
    """
    arrived, soft = joined.count - old, np.array(joined.soft, dtype=np.intp)
    cut = np.union1d(soft, soft - 1)
    cut = cut[(joined.low == joined.high)[cut] & is_surge(arrived[cut], arrived.sum() / bins)]
    most = ceil(Tuning.hopeful_share * bins / 2)  # each also splits the bin that it was in
    return np.asarray(cut[np.argsort(-arrived[cut], kind="stable")[:most]])


def carved(marginal: Marginal, others: Sequence[Marginal], bins: int) -> Marginal:
    """With the same cells, but cut at both ends of the others' bins that lie in a crowded one."""
    if marginal.column.is_label or not others or not len(marginal.low):
        return marginal
    low, high, count = (_end_to_end(others, name) for name in ("low", "high", "count"))
    host = np.maximum(marginal.low.searchsorted(low, "right") - 1, 0)
    inside = (marginal.low[host] <= low) & (high <= marginal.high[host])
    arrived = np.bincount(host[inside], count[inside], len(marginal.low)).astype(np.int64)
    inside &= crowded_bins(marginal, arrived, int(count.sum()), bins)[host]
    if not inside.any():
        return marginal
    ends_early = inside & (high < marginal.high[host])
    after = np.minimum(_next_keys(marginal, as_keys(high[ends_early]), 1), marginal.high[host[ends_early]])
    return _cut(marginal, as_keys(sorted({*marginal.low.tolist(), *low[inside].tolist(), *after.tolist()})))


def _end_to_end(marginals: Sequence[Marginal], field: str) -> np.ndarray:
    return np.concatenate([getattr(marginal, field) for marginal in marginals])


def soft_bins(low: Keys, marginals: Sequence[Marginal]) -> tuple[int, ...]:
    """Which of the bins that begin at `low` do so inside a firm bin of some marginal."""
    is_soft = np.zeros(len(low), dtype=bool)
    for firm in map(firm_marginal, marginals):
        is_soft |= firm.low.searchsorted(low) > firm.high.searchsorted(low)
    return tuple(np.flatnonzero(is_soft).tolist())


def _cut(marginal: Marginal, low: Keys) -> Marginal:
    """Into pieces that begin at these keys, among which are its bins' own. Empty ones are left out."""
    host = marginal.low.searchsorted(low, "right") - 1
    is_first, inner = np.diff(host, prepend=-1) > 0, np.flatnonzero(np.diff(host) == 0)
    high = marginal.high[host].astype(object)
    high[inner] = np.maximum(_next_keys(marginal, as_keys(low[inner + 1]), -1), low[inner])
    high = as_keys(high.tolist())

    # The rows up to each piece's end, and their sum, within its bin.
    place = marginal.locate(as_keys(high[inner]), np.ones(len(inner), dtype=bool))
    rows, total = marginal.count[host].astype(float), (marginal.count * marginal.means)[host]
    rows[inner], total[inner] = place.rows, place.total
    # A piece at a firm edge keeps a row, or the firm bin would lose its extent.
    is_firm = ~np.isin(np.arange(len(marginal.low) + 1), marginal.soft)
    whole, cut = marginal.count[host], host[inner]
    whole[inner] = np.clip(np.rint(place.rows), is_firm[cut], marginal.count[cut] - is_firm[cut + 1])
    count = whole - np.where(is_first, 0, np.roll(whole, 1))
    rows, total = (upto - np.where(is_first, 0, np.roll(upto, 1)) for upto in (rows, total))

    with np.errstate(all="ignore"):
        least, greatest = to_numbers(marginal.column, low), to_numbers(marginal.column, high)
        mean_place = np.nan_to_num((total / rows - least) / (greatest - least), nan=0.5)
        middle = np.where(low == high, 0.5, mean_place)
    middle = np.where(np.bincount(host)[host] == 1, marginal.middle[host], np.clip(middle, 1e-6, 1 - 1e-6))
    kept = count > 0
    low, high, starts = as_keys(low[kept]), as_keys(high[kept]), np.searchsorted(host[kept], marginal.starts)
    count, middle, soft = count[kept], middle[kept], soft_bins(low, [marginal])
    return replace(marginal, low=low, high=high, count=count, middle=middle, starts=starts, soft=soft)


def _next_keys(marginal: Marginal, keys: Keys, step: int) -> Keys:
    """The neighbouring point of the lattice to one side, or for a key that is off it the neighbouring key."""
    points, on_grid = to_points(marginal.column, marginal.grid, keys)
    beside = from_points(marginal.column, max(marginal.grid, 1), points + step)
    each = zip(keys.tolist(), beside.tolist(), on_grid, strict=True)
    return as_keys([point if on and point != key else key + step for key, point, on in each])


def listed_labels(marginals: Sequence[Marginal], count: Counter[str | None], most_bytes: int) -> set[str]:
    """The commonest that fit, given each one's `count` in all the marginals, and some that will soon be so.

    One that the first marginal may have hidden must surge in the others, since it comes at a price: its count
    is not certain, and nor any longer is that of a label which makes way for it.
    """
    first, labels = marginals[0], [label for label in count if label is not None]
    before = dict(zip(first.labels, first.count.tolist(), strict=True))
    unlisted, old_rows = before.pop(None, 0), max(int(first.count.sum()), 1)
    rows, old = (np.array([own.get(label, 0) for label in labels], np.int64) for own in (count, before))
    texts = pa.array(labels, pa.string())
    sizes = label_bytes(texts)

    # A label that went unlisted had no more rows than those that were listed from the start.
    late = {first.labels[position] for position in first.soft}
    lightest = min((own for label, own in before.items() if label not in late), default=1)
    bar = max(lightest, unlisted / max(first.unlisted, 1))
    surging = is_surge(rows - old, bar * (count.total() / old_rows - 1))
    is_newcomer = (old == 0) & (unlisted > 0)
    order = np.argsort(-rows / np.where(is_newcomer, Tuning.surge, 1), kind="stable")
    order = order[(surging | ~is_newcomer)[order]]

    # A label that comes in many small batches can prove itself only if it is counted meanwhile.
    hopeful = np.setdiff1d(order[surging[order]], order[affordable(texts.take(order), most_bytes)])
    hopeful = hopeful[np.argsort((old - rows)[hopeful], kind="stable")]
    room = Tuning.hopeful_share * most_bytes
    hopeful = hopeful[sizes[hopeful] <= room]
    hopeful = hopeful[np.cumsum(sizes[hopeful]) <= room]
    order = np.append(hopeful, order[~np.isin(order, hopeful)])
    return {labels[place] for place in order[affordable(texts.take(order), most_bytes)]}


def late_labels(marginals: Sequence[Marginal], listed: set[str]) -> set[str]:
    """Those of which some marginal may have counted rows among the unlisted."""
    late: set[str] = set()
    for marginal in marginals:
        if marginal.unlisted:
            firm = set(marginal.labels) - {marginal.labels[position] for position in marginal.soft}
            late |= listed - firm
    return late


def marginal_beside(old: Marginal, values: Ordered | Labelled, bins: int, cells: int) -> Marginal:
    """New rows' own marginal, whose bins each lie inside one of the old bins or outside them all."""
    column = old.column
    if isinstance(values, Labelled):
        count, labels = values.counts(), values.labels.to_pylist()
        order = sorted(range(len(labels)), key=lambda place: (-count[place], labels[place]))
        own_cells, nulls = np.arange(min(len(order), cells)), int(values.null.sum())
        return Marginal.of_labels(column, [labels[p] for p in order], count[order], own_cells, nulls, 0)
    host = old.high.searchsorted(values.keys)
    inside = ~values.null & (old.low.searchsorted(values.keys, "right") > host)
    crowded = crowded_bins(old, np.bincount(host[inside], minlength=len(old.low)), (~values.null).sum(), bins)
    outside = values.take(~values.null & (~inside | np.append(crowded, False)[host]))  # or as good as outside
    share = min(Tuning.fresh_share * len(outside) / (old.count.sum() + len(values)), 1)
    fresh_bins = min(bins, max(ceil(bins * share), Tuning.fewest_fresh_bins))
    fresh = bin_keys(column, outside, fresh_bins, max(ceil(cells * share), 1))
    after = [key + 1 for key in old.high.tolist() if key < key_range(column)[1]]
    ends, gaps = [], []
    if bins > 1:
        finite = old.finite[: len(after)]
        ends = [*old.low[old.finite][:1].tolist(), *np.array(after, dtype=object)[finite][-1:]]
        every = np.unique(np.concatenate([outside.keys, old.low, old.high]))
        gaps = np.intersect1d(every[_follows_gap(column, every, every)], outside.keys).tolist()
    cell_cuts = as_keys(sorted({*fresh.cell_cuts.tolist(), *ends, *gaps}))
    cuts = as_keys(sorted({*fresh.cuts.tolist(), *old.low.tolist(), *after, *gaps}))
    counts = KeyCounts(replace(fresh, cuts=cuts, cell_cuts=cell_cuts))
    counts.add(values)
    return counts.marginal()[0]


def _follows_gap(column: Column, low: Keys, high: Keys) -> Bools:
    """Which of some ascending spans of keys come after a wide stretch without any value.

    Cells go by rows, so one could hold both sides of it, and no subcluster could then tell them apart.
    """
    low, high = (np.where(is_finite(column, own), distances(column, own, 0), np.nan) for own in (low, high))
    width = np.fmax.reduce(high, initial=-np.inf) - np.fmin.reduce(low, initial=np.inf)
    return np.asarray(low - np.roll(high, 1) > Tuning.wide_gap * width)


def bins_in(joined: Marginal, marginal: Marginal) -> Ints:
    """(B,) the bin of the joined marginal that took each bin of one of its marginals."""
    if marginal.column.is_label:
        positions, unlisted = joined.bin_of_label, joined.bin_of_label.get(None)
        return np.array([positions.get(label, unlisted) for label in marginal.labels], dtype=np.intp)
    return joined.low.searchsorted(marginal.low, "right") - 1


def join_labels(marginals: Sequence[Marginal], knots: Floats, most_bytes: int, cells: int) -> Marginal:
    """One label column's marginal from several, in the order of the first.

    `knots` (C - 1,) counts the runs that begin with each of the first marginal's cells.
    """
    count: Counter[str | None] = Counter()
    cell: dict[str | None, tuple[int, int]] = {}
    for number, marginal in enumerate(marginals):
        each = zip(marginal.labels, marginal.count.tolist(), marginal.cell_of_bin.tolist(), strict=False)
        for label, rows, own in each:
            count[label] += rows
            cell.setdefault(label, (number, own))
    listed = listed_labels(marginals, count, most_bytes)
    late = late_labels(marginals, listed)
    dropped = [label for label in cell if label is not None and label not in listed]
    if dropped:
        count[None] += sum(count[label] for label in dropped)
        cell.setdefault(None, (len(marginals), 0))
    labels = [label for label in cell if label is None or (label in listed and label not in late)]
    after_unlisted = labels.index(None) + 1 if late else 0
    labels[after_unlisted:after_unlisted] = [label for label in cell if label in late]
    # One that has outgrown the cell which it shared leaves it.
    first, usual = marginals[0], count.total() / cells
    for position, label in enumerate(first.labels):
        if count[label] - first.count[position] > max(first.cell_rows[first.cell_of_bin[position]], usual):
            cell[label] = (len(marginals) + 1, position)
    rows, cells_of = np.array([count[label] for label in labels], np.int64), [cell[label] for label in labels]
    starts = np.array([p for p, own in enumerate(cells_of) if not p or own != cells_of[p - 1]], dtype=np.intp)
    if len(starts) > cells:
        knots_at = np.array([knots[cells_of[p][1] - 1] if cells_of[p][0] == 0 else 0.0 for p in starts])
        starts = starts[thin(np.add.reduceat(rows, starts).astype(float), _reluctance(knots_at), cells)]
    unlisted = max(len(dropped), *(marginal.unlisted for marginal in marginals))
    nulls = sum(marginal.nulls for marginal in marginals)
    soft = range(after_unlisted, after_unlisted + len(late))
    return Marginal.of_labels(first.column, labels, rows, starts, nulls, unlisted, tuple(soft))


def join_keys(marginals: Sequence[Marginal], knots: Floats, bins: int, cells: int) -> Marginal:
    """The same for an ordered column. Bins that overlap become one."""
    first = next((marginal for marginal in marginals if len(marginal.low)), marginals[0])
    column, nulls = first.column, sum(marginal.nulls for marginal in marginals)
    fields = [_end_to_end(marginals, name) for name in ("low", "high", "count", "middle")]
    order = np.argsort(fields[0], kind="stable")
    low, high, count, middle = (field[order] for field in fields)
    totals = [marginal.total for marginal in marginals]
    total = fsum(totals) if np.isfinite(sum(map(abs, totals))) else sum(totals)
    joined = Marginal(column, low, high, count, middle, order[:0], nulls, total, first.grid)
    if not len(low):
        return joined
    joined = merge_bins(joined, np.append(True, low[1:] > np.maximum.accumulate(high)[:-1]))
    joined = replace(joined, soft=soft_bins(joined.low, marginals))

    finite, spare = joined.finite, int((~joined.finite).sum())  # the other bins are cells of their own
    knots_at = np.full(len(finite), np.nan)  # the runs that begin at each bin; NaN where no cell does
    knots_at[list(joined.soft)] = 0.0
    for marginal in marginals[::-1]:
        knots_at[bins_in(joined, marginal)[marginal.starts]] = knots if marginal is marginals[0] else 0.0
    fixed = ~finite | np.roll(~finite, 1) | (np.arange(len(finite)) == 0)
    starts = np.flatnonzero(fixed | ~np.isnan(knots_at))
    median = weighted_median(joined.low, joined.count * finite)
    distance = np.abs(distances(column, np.where(finite, joined.high, median), median))
    distance[~finite] = 0.0
    weights = edge_weights(joined.count, distance, bins)
    reluctance = np.where(fixed[starts], np.inf, _reluctance(np.nan_to_num(knots_at[starts])))
    reluctance[_follows_gap(column, joined.low, joined.high)[starts]] *= 1e9  # the last to go
    spared = 1 + Tuning.misplacing * _misplaced(joined) * bins / joined.count.sum()
    old = np.bincount(bins_in(joined, marginals[0]), marginals[0].count, len(finite)).astype(np.int64)
    rising = rising_values(joined, old, bins)
    spared[np.append(rising, rising + 1) % len(spared)] = 1e6
    reluctance *= spared[starts]
    starts = starts[thin(np.add.reduceat(weights, starts), reluctance, min(cells, bins) + spare)]
    begins_cell = np.isin(np.arange(len(finite)), starts)
    kept = thin(weights, np.where(begins_cell, np.inf, spared), bins + spare)
    joined = replace(merge_bins(joined, kept), starts=np.flatnonzero(begins_cell[kept]))
    joined = replace(joined, soft=soft_bins(joined.low, marginals))
    firm = firm_marginal(joined)
    return replace(joined, strays=any(_brings_off_lattice(firm_marginal(own), firm) for own in marginals))


def _misplaced(marginal: Marginal) -> Floats:
    """(B,) the rows that estimates would misplace about each bin's start, if it joined the bin before."""
    misplaced, number = np.zeros(len(marginal.count)), np.arange(len(marginal.count))
    may_join = marginal.finite & np.roll(marginal.finite, 1) & (number > 0)
    for joins in (may_join & (number % 2 == 0), may_join & (number % 2 == 1)):
        later = np.flatnonzero(joins)
        keys = np.append(marginal.high[later - 1], marginal.low[later])
        after = np.repeat([True, False], len(later))
        with np.errstate(all="ignore"):
            rows = merge_bins(marginal, ~joins).locate(keys, after).rows.reshape(2, -1)
        misplaced[later] = np.nan_to_num(np.abs(rows - marginal.count[later - 1]).max(axis=0), posinf=0.0)
    return misplaced


def _brings_off_lattice(marginal: Marginal, joined: Marginal) -> bool:
    """Whether one of the joined marginals may have put a value that is off the lattice into a wide bin."""
    column, grid = joined.column, joined.grid
    if not can_miss_lattice(column, grid):
        return False
    has_wide_bins = (marginal.low != marginal.high).any()
    if marginal.strays or (has_wide_bins and not lies_within(column, marginal.grid, grid)):
        return True
    now_in_wide_bins = marginal.low[(joined.low != joined.high)[bins_in(joined, marginal)]]
    return bool(is_off_lattice(column, grid, now_in_wide_bins).any())


def thin(weights: Floats, reluctance: Floats, most: int) -> Bools:
    """Which items still begin a group, once the lightest neighbours have merged down to so many groups.

    `reluctance` scales the cost of joining each item to the one before it.

    >>> thin(np.array([5.0, 1, 1, 5]), np.ones(4), 3)
    array([ True,  True, False,  True])
    """
    alive, weights = np.arange(len(weights)), weights.copy()
    while len(alive) > most:
        cost = np.append(np.inf, (weights[alive[1:]] + weights[alive[:-1]] + 1e-300) * reluctance[alive[1:]])
        dips = np.flatnonzero((cost < np.roll(cost, 1)) & (cost <= np.roll(cost, -1)))
        if not len(dips):
            break
        gone = dips[np.argsort(cost[dips], kind="stable")[: max(min(len(dips), len(alive) - most) // 2, 1)]]
        weights[alive[gone - 1]] += weights[alive[gone]]
        alive = np.delete(alive, gone)
    return np.isin(np.arange(len(weights)), alive)


def _reluctance(knots: Floats) -> Floats:
    """An edge that many runs end on is worth keeping."""
    return np.asarray(1 + 2 * knots / max(knots.mean(), 1))
