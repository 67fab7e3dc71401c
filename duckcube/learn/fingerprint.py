"""The fingerprint of some rows. Models store it, so it must never change: docs/format.md specifies it."""

import numpy as np
import pyarrow as pa

from duckcube import native
from duckcube.model.format.checksum import GOLDEN, Hashes, mix
from duckcube.model.intake import FINGERPRINTS
from duckcube.values.arrays import places_in_groups, prefix_sums
from duckcube.values.rows import Labelled, Ordered, Rows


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
