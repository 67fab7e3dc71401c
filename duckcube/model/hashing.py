"""Hashes that models store, and that must therefore never change: see docs/format.md.

They come of values alone, so that neither Parquet nor the order of the rows changes them.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from duckcube import native
from duckcube.values.arrays import places_in_groups, prefix_sums
from duckcube.values.keys import float_keys
from duckcube.values.rows import Labelled, Ordered, Rows, encode, list_lengths, null_mask

Hashes = NDArray[np.uint64]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# The hexadecimal digits that are kept of a batch's fingerprint: bytes, against false alarms. With these, one
# model in two million refuses a new batch in the course of a thousand updates.
MARK_DIGITS = 10
FINGERPRINTS = 2**64  # they add up modulo this


def hash_array(array: pa.Array) -> Hashes:
    """Integers, doubles, text, or lists of those. NULL and the empty list hash to 0."""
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


def hash_fields(fields: Sequence[Hashes]) -> Hashes:
    """One hash per row, as for a list of its fields."""
    places = np.arange(1, len(fields) + 1, dtype=np.uint64) * GOLDEN
    return np.asarray(mix(np.array(fields) + places[:, None]).sum(axis=0, dtype=np.uint64))


def checksum(rows: Hashes) -> str:
    return f"{int(rows.sum(dtype=np.uint64)):016x}"


def mix(words: Hashes) -> Hashes:
    """SplitMix64's finaliser."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


@dataclass(frozen=True)
class Fingerprints:
    """What rows a part has taken in. A fingerprint is a hash of some rows that ignores their order."""

    fingerprint: int | None = None  # of all the part's rows; unknown if some came from format 1 or 2
    batches: frozenset[str] = frozenset()  # the `marks` of the sets of rows that came at once

    @classmethod
    def of_batch(cls, fingerprint: int) -> Self:
        return cls(fingerprint, marks(fingerprint))

    def __add__(self, other: Self) -> Self:
        ours, theirs = self.fingerprint, other.fingerprint
        both = None if ours is None or theirs is None else (ours + theirs) % FINGERPRINTS
        return type(self)(both, self.batches | other.batches)

    def has(self, fingerprint: int) -> bool:
        """Whether those rows, if there are any, are one of its batches or all of them."""
        return bool(fingerprint) and (fingerprint == self.fingerprint or marks(fingerprint) <= self.batches)


def marks(*fingerprints: int | None) -> frozenset[str]:
    """The high digits, since rows that each come 2^k times leave the low k bits 0. No rows have no mark."""
    return frozenset(f"{each:016x}"[:MARK_DIGITS] for each in fingerprints if each)


def fingerprint_of(rows: Rows, earlier: int = 0) -> int:
    """Added to that of earlier rows. Being a sum, it depends neither on their order nor on their batches."""
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for words in map(_words, rows.columns):
        if native.kernels:
            native.kernels.fold_words(np.ascontiguousarray(words).view(np.int64), hashes.view(np.int64))
        else:
            hashes = mix(hashes + words + GOLDEN)
    return (earlier + int(hashes.sum(dtype=np.uint64))) % FINGERPRINTS


def _words(values: Ordered | Labelled) -> Hashes:
    if isinstance(values, Labelled):
        return np.append(_text_words(values.labels), GOLDEN).take(values.codes)
    if (keys := values.keys).dtype == object:
        low, high = ((own % 2**64).astype(np.uint64) for own in (keys, (keys + 2**63) >> 64))
        words = low + mix(high)
    else:
        words = keys.view(np.uint64)
    return np.where(values.null, GOLDEN, words) if values.null.any() else words


def _text_words(texts: pa.StringArray) -> Hashes:
    """Eight bytes at a time. The checksum's MD5 would be most of the time of counting unique labels."""
    found = np.zeros(len(texts), dtype=np.uint64)
    if not len(texts):
        return found
    ends = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    octets, ends = np.frombuffer(texts.buffers()[2], np.uint8)[ends[0] : ends[-1]], ends - np.int64(ends[0])
    if native.kernels:
        native.kernels.hash_texts(octets, ends[1:], found.view(np.int64))
        return found
    word_at = np.ndarray(len(octets) + 1, "<u8", np.pad(octets, (0, 8)), strides=(1,))
    lengths = np.diff(ends)
    counts = lengths // 8 + 1
    places, edges = places_in_groups(counts), prefix_sums(counts)
    words = word_at[np.repeat(ends[:-1], counts) + 8 * places]
    words[edges[1:] - 1] &= (1 << 8 * (lengths % 8).astype(np.uint64)) - 1
    terms = mix(words + (places + 1).astype(np.uint64) * GOLDEN)
    return np.asarray(np.add.reduceat(terms, edges[:-1]) + lengths.astype(np.uint64))
