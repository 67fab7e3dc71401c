"""Bounds that cannot fail, from exact counts alone.

A subcluster's rows in a box number at most the fewest that any one column may let through, and at
least its size less all that each column may keep out. The frame gives the same for all rows at once.
"""

import numpy as np

from duckcube.ask.slab import Reading, Slab, Slabs
from duckcube.ask.spans import merged
from duckcube.ask.tables import PartTables
from duckcube.values.arrays import Floats, Ints

CANCELLING = 1 + 1e-13  # allows for the small values that a huge one has rounded away
Limits = tuple[Floats, Floats]


def guarantee(tables: PartTables, slabs: Slabs, measure: int | None) -> tuple[Limits, Limits, Limits]:
    """(B,) the least and greatest that each box's count, its sum, and any one value in it can be."""
    rows, sizes = tables.rows, tables.sizes
    kept_out, most = np.zeros((1, 1)), sizes[None]
    framed_out, framed_most = np.zeros(1), np.full(1, float(rows))
    for j, slab in slabs.items():
        surely_in, maybe_in, framed = _limits(tables.columns[j].limits, slab)
        kept_out, most = kept_out + sizes - surely_in, np.minimum(most, maybe_in)
        framed_out, framed_most = framed_out + rows - slab.sure_rows, np.minimum(framed_most, framed)
    fewest = np.maximum(sizes - kept_out, 0)
    count = np.maximum(fewest.sum(axis=1), rows - framed_out), np.minimum(most.sum(axis=1), framed_most)
    if measure is None:
        zero = np.zeros(len(fewest))
        return count, (zero, zero), (zero, zero)

    slab, column = slabs[measure], tables.columns[measure]
    own_least, own_greatest, least_sum, greatest_sum = column.values
    least = np.maximum(own_least, slab.extremes[0][:, None])
    greatest = np.minimum(own_greatest, slab.extremes[1][:, None])
    live = (most > 0) & (least <= greatest)
    value = least.min(axis=1, initial=np.inf, where=live), greatest.max(axis=1, initial=-np.inf, where=live)
    alone = framed_out == rows - slab.sure_rows  # no other column keeps a row out

    def greatest_total(top: Floats, own_bottom: Floats, whole: Floats, bin_limits: Floats) -> Floats:
        # Each subcluster by the rows that may be in, or by all its rows less those that may be out.
        by_rows = np.where(top > 0, most, fewest) * np.where(live, top, 0.0)
        by_whole = whole - (sizes - fewest) * np.minimum(own_bottom, 0) * CANCELLING
        by_subclusters = np.where(live, np.fmin(by_rows, by_whole), 0.0).sum(axis=1)
        # Or the frame, by all the gains and the certain losses.
        (gains, losses), (first, after), (sure_first, sure_after) = bin_limits, slab.touched, slab.contained
        lost = np.where(alone, slab.per_box(losses[sure_after] - losses[sure_first]), 0.0)
        return np.asarray(np.fmin(by_subclusters, slab.per_box(gains[after] - gains[first]) + lost))

    lower = -greatest_total(-least, -own_greatest, -least_sum, column.bin_limits[0])
    upper = greatest_total(greatest, own_least, greatest_sum, column.bin_limits[1])
    exact, total = alone & slab.holds_every_number, slab.frame.total
    return count, (np.where(exact, total, lower), np.where(exact, total, upper)), value


def _limits(limits: Floats, slab: Slab) -> tuple[Floats, Floats, Floats]:
    """On one column: each subcluster's fewest and most rows (B, K), and the frame's most (B,)."""
    edges, rows_before = np.append(0, slab.frame.edge_bins[1:] + 1), np.append(0, slab.frame.rows_before_bin)
    table, most_at = limits.reshape(2 * len(edges), -1), len(edges)

    def difference(box: Ints, added: Ints, taken: Ints) -> Floats:
        signs = np.repeat([1.0, -1.0], len(box))
        return Reading(slab.boxes, np.tile(box, 2), np.concatenate([added, taken]), signs)(table)

    box, first, after = _with_null(slab, *slab.contained)
    first, after = np.searchsorted(edges, first), np.searchsorted(edges, after, "right") - 1
    whole = after > first
    fewest = difference(box[whole], after[whole], most_at + first[whole])

    box, first, after = _with_null(slab, *slab.touched)
    framed = np.bincount(box, rows_before[after] - rows_before[first], slab.boxes).astype(float)
    box, first, after = merged(box, np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, after))
    return np.maximum(fewest, 0), difference(box, most_at + after, first), framed


def _with_null(slab: Slab, first: Ints, after: Ints) -> tuple[Ints, Ints, Ints]:
    """Intervals of bins, merged. NULL counts as a bin before the first, so that it can join a span."""
    live, null = after > first, np.flatnonzero(slab.spans.null)
    box = np.concatenate([null, slab.spans.box[live]])
    order = np.argsort(box, kind="stable")
    first, after = np.append(0 * null, first[live] + 1), np.append(0 * null + 1, after[live] + 1)
    return merged(box[order], first[order], after[order])
