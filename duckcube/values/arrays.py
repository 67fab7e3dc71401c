"""The kinds of array that the numerical core passes around, and the idioms that it uses on them.

In the shapes of arrays there are N rows, D columns, G clusters or groups, K subclusters, C cells, E codes,
F features, P pairs of columns, R runs or outliers, Q conditions, S spans, and B bins or boxes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# Integers that sort as a column's values do: int64, or Python ints (dtype object) where 64 bits are too few.
Keys = NDArray[Any]


def prefix_sums(values: NDArray[Any]) -> NDArray[Any]:
    """Along the last axis, the sum before each item, and then the total.

    >>> prefix_sums(np.array([2, 0, 3]))
    array([0, 2, 2, 5])
    """
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1), np.result_type(values, np.int64))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def places_in_groups(sizes: Ints) -> Ints:
    """For groups of these sizes laid end to end, each item's place in its own.

    >>> places_in_groups(np.array([2, 0, 3]))
    array([0, 1, 0, 1, 2])
    """
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def sums_of_groups(figures: NDArray[Any], group: Ints, groups: int) -> NDArray[Any]:
    """Along the first axis, the sum of each group's items, given each item's group.

    >>> sums_of_groups(np.array([1, 2, 4]), np.array([1, 0, 1]), 2)
    array([2, 5])
    """
    sums = np.zeros((groups, *figures.shape[1:]), dtype=figures.dtype)
    np.add.at(sums, group, figures)
    return sums


def extremes_of_groups(least: Floats, greatest: Floats, group: Ints, groups: int) -> Floats:
    """(2, G) the least of each group's `least`, and the greatest of its `greatest`; inf and -inf for none."""
    found = np.repeat([[np.inf], [-np.inf]], groups, axis=1)
    np.minimum.at(found[0], group, least)
    np.maximum.at(found[1], group, greatest)
    return found


def members_of_groups(group: Ints, groups: int) -> list[Ints]:
    """Each group's items in their order, given each item's group.

    >>> members_of_groups(np.array([1, 0, 1]), 2)
    [array([1]), array([0, 2])]
    """
    # NumPy sorts 16-bit numbers by radix.
    order = np.argsort(group.astype(np.int16) if groups < 2**15 else group, kind="stable")
    return np.split(order, np.cumsum(np.bincount(group, minlength=groups))[:-1])


def distinct(numbers: Ints) -> tuple[Ints, Ints]:
    """The distinct numbers, ascending, and each item's place among them. Needs no sort if they lie close.

    >>> distinct(np.array([7, 5, 7]))
    (array([5, 7]), array([1, 0, 1]))
    """
    least, greatest = (int(numbers.min()), int(numbers.max())) if len(numbers) else (0, 0)
    if numbers.dtype == object or greatest - least > 8 * len(numbers) + 2**12:
        return np.unique(numbers, return_inverse=True)
    offsets = (numbers - least if least else numbers).astype(np.intp, copy=False)
    used = np.zeros(greatest - least + 1, dtype=bool)
    used[offsets] = True
    found = np.flatnonzero(used)
    if len(found) == len(used):
        return found + least, offsets
    place = np.empty(len(used), dtype=np.intp)
    place[found] = np.arange(len(found))
    return found + least, place.take(offsets)


def pack_bits(bits: Bools) -> Ints:
    """Along the last axis, as the 64-bit words that C reads: lowest bit first, and filled up with zeros."""
    packed = np.packbits(bits, axis=-1, bitorder="little")
    words = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // 64)), dtype="<i8")
    words.view(np.uint8)[..., : packed.shape[-1]] = packed
    return words.astype(np.int64, copy=False)


def unpack_bits(words: Ints) -> Bools:
    return np.unpackbits(words.astype("<i8", copy=False).view(np.uint8), bitorder="little").view(bool)
