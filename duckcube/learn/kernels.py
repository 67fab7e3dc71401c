"""The fit's hot loops. Each runs in C if it can, and otherwise as the NumPy twin that follows the call.

All but `sum_marked` are exact, so both ways count the same rows into the same subclusters.
"""

import math
from collections.abc import Iterator

import numpy as np

from duckcube import native
from duckcube.values.arrays import Floats, Ints, Keys

MOST_SUMMED = 2**20  # values at once
_DIGIT_BITS = 32  # so that MOST_SUMMED digits add up exactly in a double
_MOST_CUTS = 2**15 - 1  # C numbers bins and groups in 16 bits


def find_bins(cuts: Keys, keys: Keys) -> Ints:
    """(N,) how many of the ascending cuts are at most each key."""
    if _are_narrow(cuts, keys):
        bins = np.empty(len(keys), dtype=np.int16)
        native.kernels.find_bins(np.ascontiguousarray(cuts), np.ascontiguousarray(keys), bins)
        return bins
    if object in (cuts.dtype, keys.dtype) or not len(cuts) > 0 or int(cuts[-1]) - int(cuts[0]) > len(keys):
        return np.searchsorted(cuts, keys, side="right")
    # Listing every key between the cuts is then quicker than searching.
    bin_of_key = np.searchsorted(cuts, np.arange(cuts[0], cuts[-1]), side="right")
    listed = np.concatenate([[0], bin_of_key, [len(cuts)]])
    return listed.take(np.where(keys < cuts[0], 0, np.minimum(keys, cuts[-1]) - cuts[0] + 1))


def tally_bins(cuts: Keys, keys: Keys, count: Ints, low: Keys, high: Keys) -> tuple[Keys, Ints]:
    """Count keys into the bins between cuts, and widen each bin's `low` and `high` to hold its own.

    Returns the keys, in some order, and the bin of each.
    """
    if _are_narrow(cuts, keys) and low.dtype != object:
        bins = find_bins(cuts, keys)
        native.kernels.tally_bins(np.ascontiguousarray(keys), bins, count, low, high)
        return keys, bins
    keys = np.sort(keys)
    edges = np.concatenate([[0], np.searchsorted(keys, cuts), [len(keys)]])
    own = np.diff(edges)
    filled = own > 0
    count += own
    low[filled] = np.minimum(low[filled], keys[edges[:-1][filled]])
    high[filled] = np.maximum(high[filled], keys[edges[1:][filled] - 1])
    return keys, np.repeat(np.arange(len(own)), own)


def count_pairs(row: Ints, column: Ints, counts: Ints) -> Ints:
    """Add 1 to `counts` at each row and column, and return it."""
    if native.kernels and counts.shape[1] <= _MOST_CUTS:
        row, column = np.ascontiguousarray(row, np.int64), np.ascontiguousarray(column, np.int16)
        native.kernels.count_pairs(row, column, counts, counts.shape)
    else:
        np.add.at(counts.reshape(-1), row.astype(np.intp, copy=False) * counts.shape[1] + column, 1)
    return counts


def sum_digits(values: Floats, group: Ints, groups: int) -> Iterator[tuple[int, Ints]]:
    """Each group's exact sum of up to MOST_SUMMED finite values: powers of two, and (G,) their multiples."""
    if native.kernels and 0 < groups <= _MOST_CUTS:
        values, group = np.ascontiguousarray(values), np.ascontiguousarray(group, np.int16)
        lowest, digits = native.kernels.sum_digits(values, group, groups)
        for place, multiples in enumerate(np.frombuffer(digits, np.int64).reshape(groups, -1).T):
            if multiples.any():
                yield lowest + _DIGIT_BITS * place, multiples
        return
    group = group.astype(np.intp, copy=False)
    while largest := max(values.max(initial=0.0), -values.min(initial=0.0)):
        power = max(-(-math.frexp(largest)[1] // 4) * 4 - _DIGIT_BITS, -1074)
        digits = np.trunc(values * 2.0**-power if abs(power) < 1000 else np.ldexp(values, -power))
        yield power, np.bincount(group, digits, groups).astype(np.int64)
        values = values - digits * 2.0**power


def sum_marked(values: Floats, bits: Ints) -> tuple[float, float, float]:
    """How many values have their bit set, lowest bit first; their sum; and their sum of squares."""
    if native.kernels:
        figures: tuple[float, float, float] = native.kernels.sum_marked(np.ascontiguousarray(values), bits)
        return figures
    is_marked = np.unpackbits(np.asarray(bits, np.uint8), count=len(values), bitorder="little").view(bool)
    marked = values.take(is_marked.nonzero()[0])
    with np.errstate(all="ignore"):
        return len(marked), float(marked.sum()), float(np.einsum("i,i", marked, marked))


def _are_narrow(cuts: Keys, keys: Keys) -> bool:
    return bool(native.kernels) and cuts.dtype == keys.dtype == np.int64 and len(cuts) < _MOST_CUTS
