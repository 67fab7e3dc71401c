"""Booleans as the 64-bit words that the C kernels read, lowest bit first."""

import numpy as np

from duckcube.values.arrays import Bools, Ints


def pack_bits(bits: Bools) -> Ints:
    """Along the last axis, with the last word filled up with zeros."""
    packed = np.packbits(bits, axis=-1, bitorder="little")
    words = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // 64)), dtype="<i8")
    words.view(np.uint8)[..., : packed.shape[-1]] = packed
    return words.astype(np.int64, copy=False)


def unpack_bits(words: Ints) -> Bools:
    return np.unpackbits(words.astype("<i8", copy=False).view(np.uint8), bitorder="little").view(bool)
