"""The fit's hot loops, and work on several cores. Each loop runs in C, or as the same loop in NumPy.

All but `sum_marked` are exact, so both ways count the same rows into the same subclusters.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from duckcube import native
from duckcube.values.arrays import Bools, Floats, Ints, Keys, unpack_bits
from duckcube.values.column import Column
from duckcube.values.errors import checkpoint
from duckcube.values.keys import as_keys, distances, is_finite
from duckcube.values.rows import Ordered, Rows

MOST_SUMMED = 2**20  # values at once
_DIGIT_BITS = 32  # so that MOST_SUMMED digits add up exactly in a double
_MOST_CUTS = 2**15 - 1  # C numbers bins and groups in 16 bits
ROWS_AT_ONCE = 2**18  # on lineitem, half as many count 7% slower, in less memory
T = TypeVar("T")
R = TypeVar("R")
MOST_THREADS = 4  # past this, they mostly wait for the lock
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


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


def look_up(table: Ints, index: Ints) -> Ints:
    """(N,) a table's entries, which fit 16 bits. NumPy would first widen every index to 64."""
    table = table.astype(np.int16)
    if not (native.kernels and index.dtype == np.int16):
        return table.take(index)
    found = np.empty(len(index), dtype=np.int16)
    native.kernels.look_up(table, np.ascontiguousarray(index), found)
    return found


def tally_bins(keys: Keys, bins: Ints, count: Ints, low: Keys, high: Keys) -> None:
    """Count each key in its bin, and widen that bin's `low` and `high` to hold it."""
    if _are_narrow(low, keys):
        native.kernels.tally_bins(np.ascontiguousarray(keys), np.asarray(bins, np.int16), count, low, high)
        return
    count += np.bincount(bins, minlength=len(count))
    np.minimum.at(low, bins, keys.astype(low.dtype, copy=False))
    np.maximum.at(high, bins, keys.astype(low.dtype, copy=False))


def count_pairs(row: Ints, column: Ints, counts: Ints) -> Ints:
    """Add 1 to `counts` at each row and column, and return it."""
    if native.kernels and counts.shape[1] <= _MOST_CUTS:
        row, column = np.ascontiguousarray(row, np.int64), np.ascontiguousarray(column, np.int16)
        native.kernels.count_pairs(row, column, counts, counts.shape)
    else:
        np.add.at(counts.reshape(-1), row.astype(np.intp, copy=False) * counts.shape[1] + column, 1)
    return counts


def raise_scores(column: Column, values: Ordered, median: int, deviation: float, score: Floats) -> None:
    """Raise each row's score to its finite value's distance from the median key, in deviations."""
    keys, left_out = values.keys, values.null | ~is_finite(column, values.keys)
    if _are_narrow(as_keys([median]), keys):
        keys = np.ascontiguousarray(keys)
        native.kernels.raise_scores(keys, left_out, column.is_float, median, deviation, score)
        return
    with np.errstate(over="ignore"):
        np.maximum(score, np.abs(distances(column, keys, median)) / deviation, out=score, where=~left_out)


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


def sum_marked(masks: Ints, chosen: Ints, valued: Ints, values: Floats) -> Floats:
    """(Q, 4) under the AND of each query's `chosen` (Q, T) masks: rows, valued rows, sum and absolute sum.

    `masks` (M, W) and `valued` (W,) come from `pack_bits`, and there are 64 * W values.
    """
    figures = np.zeros((len(chosen), 4))
    if native.kernels:
        native.kernels.sum_marked(masks, len(masks), chosen, chosen.shape, valued, values, figures)
        return figures
    for own, inside in zip(figures, np.bitwise_and.reduce(masks[chosen], axis=1), strict=True):
        marked = values.take(unpack_bits(inside & valued).nonzero()[0])
        with np.errstate(all="ignore"):
            own[:] = np.bitwise_count(inside.view("u8")).sum(), len(marked), marked.sum(), abs(marked).sum()
    return figures


def _are_narrow(cuts: Keys, keys: Keys) -> bool:
    return bool(native.kernels) and cuts.dtype == keys.dtype == np.int64 and len(cuts) < _MOST_CUTS


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Results in the items' order, so that they do not depend on the number of cores."""
    caller = copy_context()  # which says what a checkpoint does

    def checked(item: T) -> R:
        checkpoint()
        return work(item)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    with _one_blas_thread():
        try:
            return list(pool.map(lambda item: caller.copy().run(checked, item), items))
        finally:
            pool.shutdown(cancel_futures=True)


def take_rows(rows: Rows, indices: Ints | Bools) -> Rows:
    """`rows.take`, for when they are many."""
    hashes = None if rows.hashes is None else rows.hashes[indices]
    return Rows(tuple(in_parallel(lambda values: values.take(indices), rows.columns)), hashes)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would spin on the cores that ours need. The last fit to leave restores them."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _controller() -> Any:
    return ThreadpoolController()
