"""The checksum that models store, and that must therefore never change: see docs/format.md.

It comes of values alone, so that neither Parquet nor the order of the rows changes it.
"""

import hashlib
from collections.abc import Iterable
from functools import reduce
from itertools import count

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from duckcube.values.arrays import places_in_groups, prefix_sums
from duckcube.values.keys import float_keys
from duckcube.values.rows import Labelled, Ordered, encode, list_lengths, null_mask

Hashes = NDArray[np.uint64]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hash_array(array: pa.Array) -> Hashes:
    """Integers, doubles, text, or lists of those. NULL and the empty list hash to 0."""
    if 2 * array.null_count > len(array):
        hashes = np.zeros(len(array), dtype=np.uint64)
        hashes[~null_mask(array)] = hash_array(array.drop_null())
        return hashes
    if pa.types.is_list(array.type):
        lengths = list_lengths(array)
        terms = mix(hash_array(array.flatten()) + (places_in_groups(lengths) + 1).astype(np.uint64) * GOLDEN)
        running = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(terms)])
        return np.asarray(np.diff(running[prefix_sums(lengths)]))
    if pa.types.is_string(array.type):
        return hash_values(Labelled(*encode(array)))
    values = array.fill_null(0).to_numpy()
    keys = float_keys(values) if values.dtype.kind == "f" else values.astype(np.int64)
    return hash_values(Ordered(keys, null_mask(array)))


def hash_values(values: Ordered | Labelled) -> Hashes:
    if isinstance(values, Labelled):
        labels = values.labels.to_pylist()
        digests = b"".join(hashlib.md5(text.encode(), usedforsecurity=False).digest()[:8] for text in labels)
        return np.frombuffer(digests + bytes(8), dtype="<u8")[values.codes]
    keys = values.keys
    words = (keys % 2**64).astype(np.uint64) if keys.dtype == object else keys.view(np.uint64)
    return np.where(values.null, np.uint64(0), mix(words + GOLDEN))


def hash_fields(fields: Iterable[Hashes]) -> Hashes:
    """One hash per row, as for a list of its fields."""
    return reduce(np.add, map(_mixed_with_place, fields, count(1)))


def _mixed_with_place(field: Hashes, place: int) -> Hashes:
    offset = np.array([place], dtype=np.uint64) * GOLDEN
    if 2 * np.count_nonzero(field) > len(field):
        return mix(field + offset)
    mixed, filled = mix(offset).repeat(len(field)), np.flatnonzero(field)  # most fields of most rows are NULL
    mixed[filled] = mix(field[filled] + offset)
    return mixed


def checksum(rows: Hashes) -> str:
    return f"{int(rows.sum(dtype=np.uint64)):016x}"


def mix(words: Hashes) -> Hashes:
    """SplitMix64's finaliser."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
