"""Sketches of distinct values: a HyperLogLog (Flajolet and others, 2007) for each group of a rollup.

A value's hash picks a register by its low bits, and has a rank by its high ones. A register holds the
greatest rank that it has met, so sketches merge, and give up bits, however their values were shared out.

>>> from duckcube.model.hashing import mix
>>> hashes = mix(np.arange(1, 100_001, dtype=np.uint64))
>>> sketch = Sketch.of(hashes, np.arange(100_000) % 2)
>>> both = Share(sketch, kept=np.array([0, 1]), into=np.array([0, 0]))
>>> bool(np.allclose(union_counts([both], 1)[0], 100_000, rtol=0.02))
True
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from duckcube.model.hashing import Hashes
from duckcube.values.arrays import Floats, Ints, members_of_groups, places_in_groups, prefix_sums

# Of a register's number. The standard error is 1.04 over the root of the registers: 0.8% to 1.6%.
MOST_BITS, FEWEST_BITS = 14, 12
RANK_BITS = 6
_GROUP_SHIFT, _RANK_MASK = MOST_BITS + RANK_BITS, 2**RANK_BITS - 1
_HIGH_BITS = 64 - MOST_BITS
_DEVIATIONS = 1.96
_WEIGHTS = np.append(0, 0.5 ** np.arange(1, _RANK_MASK + 1))  # by rank


@dataclass(frozen=True, eq=False)
class Sketch:
    bits: int
    entries: Ints  # ascending, one for each register in use: its group, its number and its rank, as bits

    def __len__(self) -> int:
        return len(self.entries)

    @classmethod
    def of(cls, hashes: Hashes, group: Ints) -> Self:
        """From (N,) each value's hash and its group."""
        rank = _HIGH_BITS + 1 - np.frexp((hashes >> np.uint64(MOST_BITS)).astype(float))[1]
        register = hashes.view(np.int64) & 2**MOST_BITS - 1
        return cls._greatest(MOST_BITS, group.astype(np.int64) << _GROUP_SHIFT | register << RANK_BITS | rank)

    @classmethod
    def gathered(cls, pieces: Sequence[tuple["Sketch", Ints]], bits: int = MOST_BITS) -> Self:
        """Each piece comes with (G,) the new group of each of its own, or -1 for none."""
        bits, found = min(bits, *(own.bits for own, _ in pieces)), []
        for own, group in pieces:
            moved = (group.astype(np.int64) << _GROUP_SHIFT).repeat(own.sizes(len(group)))
            moved |= own.entries & 2 ** (bits + RANK_BITS) - 1
            found.append(moved if group.min(initial=0) >= 0 else moved[moved >= 0])
        return cls._greatest(bits, np.concatenate(found))

    @classmethod
    def _greatest(cls, bits: int, entries: Ints) -> Self:
        entries.sort()
        is_last = np.ones(len(entries), dtype=bool)
        is_last[:-1] = (entries[:-1] ^ entries[1:]) > _RANK_MASK
        return cls(bits, entries[is_last])

    def to_bytes(self, groups: int) -> list[bytes]:
        """For each group. They only pass through SQL, and are never stored."""
        entries = np.split(
            (self.entries & 2**_GROUP_SHIFT - 1).astype(np.int32), np.cumsum(self.sizes(groups))
        )
        return [np.int32(self.bits).tobytes() + own.tobytes() for own in entries[:-1]]

    @classmethod
    def from_bytes(cls, each: Sequence[bytes], group: Ints) -> Self:
        arrays = [np.frombuffer(own, np.int32) for own in each]
        bits = min((int(own[0]) for own in arrays), default=MOST_BITS)
        entries = (
            np.concatenate([np.zeros(0, np.int32), *(own[1:] for own in arrays)])
            & 2 ** (bits + RANK_BITS) - 1
        )
        return cls._greatest(bits, (group << _GROUP_SHIFT).repeat([len(own) - 1 for own in arrays]) | entries)

    @property
    def ranks(self) -> NDArray[np.uint8]:
        return np.asarray(self.entries.astype(np.uint8) & _RANK_MASK)

    def places(self) -> Ints:
        """Each entry's place among the registers of all the groups."""
        places = self.entries >> RANK_BITS
        return (
            places if self.bits == MOST_BITS else places >> MOST_BITS << self.bits | places & 2**self.bits - 1
        )

    @classmethod
    def of_places(cls, bits: int, places: Ints, ranks: Ints) -> Self:
        """The reverse of those two. The places must ascend."""
        if bits < MOST_BITS:
            places = places >> bits << MOST_BITS | places & 2**bits - 1
        return cls(bits, places << RANK_BITS | ranks)

    def sizes(self, groups: int) -> Ints:
        """(G,) each group's entries."""
        return np.diff(self.entries.searchsorted(np.arange(groups + 1) << _GROUP_SHIFT))

    def within(self, most_entries: int, groups: int) -> "Sketch":
        """With as many bits as leave so many entries. Raises OverflowError."""
        own = self
        while len(own) > most_entries:
            if own.bits == FEWEST_BITS:
                raise OverflowError
            own = self.gathered([(own, np.arange(groups))], own.bits - 1)
        return own

    def counts(self, groups: int) -> Floats:
        """(3, G) the distinct values of each group, with their 95% intervals."""
        used, weights = self._figures.take(np.arange(groups), axis=1, mode="clip")
        return _estimates(used, weights, 2**self.bits)

    @cached_property
    def _starts(self) -> Ints:
        """Of each group's entries, with one more group that has none."""
        return prefix_sums(self.sizes(int(self.entries[-1] >> _GROUP_SHIFT) + 2 if len(self) else 1))

    @cached_property
    def _figures(self) -> Floats:
        """(2, G) of each group's registers that are in use: their number, and their sum of 2 ** -rank."""
        sizes = np.diff(self._starts)
        sums = np.add.reduceat(np.append(_WEIGHTS[self.ranks], 0), self._starts[:-1])
        return np.array([sizes, sums * (sizes > 0)])

    @cached_property
    def _matrix(self) -> NDArray[np.uint8] | None:
        """(G, registers) every rank, if that takes no more room than the entries."""
        if (groups := len(self._starts) - 2) << self.bits > self.entries.nbytes:
            return None
        matrix = np.zeros((groups, 2**self.bits), dtype=np.uint8)
        matrix.ravel()[self.places()] = self.ranks
        return matrix

    def _of_groups(self, kept: Ints) -> "Sketch":
        """Numbered by their places among those."""
        kept = kept.clip(max=len(self._starts) - 2)
        sizes = np.diff(self._starts)[kept]
        entries = self.entries[self._starts[kept].repeat(sizes) + places_in_groups(sizes)]
        group = np.arange(len(kept)).repeat(sizes)
        return Sketch(self.bits, group << _GROUP_SHIFT | entries & 2**_GROUP_SHIFT - 1)


class Share(NamedTuple):
    """Some groups of a sketch, and the union that each goes into."""

    sketch: Sketch
    kept: Ints
    into: Ints


def unions(shares: Sequence[Share], groups: int) -> Sketch:
    if (ranks := _united_ranks(shares, groups)) is None:
        return Sketch.gathered([(own.sketch._of_groups(own.kept), own.into) for own in shares])
    bits, places = ranks.shape[1].bit_length() - 1, np.flatnonzero(ranks > 0)
    return Sketch.of_places(bits, places, ranks.ravel()[places])


def _united_ranks(shares: Sequence[Share], groups: int) -> NDArray[np.uint8] | None:
    """(G, registers), unless some sketch is mostly empty, and is quicker to unite by its entries."""
    matrices = [matrix for own in shares if (matrix := own.sketch._matrix) is not None]
    if len(matrices) < len(shares):
        return None
    ranks = np.zeros((groups, registers := min(own.shape[1] for own in matrices)), dtype=np.uint8)
    for matrix, (_, kept, into) in zip(matrices, shares, strict=True):
        kept, into = kept[kept < len(matrix)], into[kept < len(matrix)]
        for own, members in zip(ranks, members_of_groups(into, groups), strict=False):
            if len(members):
                np.maximum(own, matrix[kept[members]].reshape(-1, registers).max(axis=0), out=own)
    return ranks


def union_counts(shares: Sequence[Share], groups: int) -> Floats:
    """(3, G). A union of one group, such as a day that lies in one part, reads no register."""
    is_merged = np.bincount(np.concatenate([own.into for own in shares]), minlength=groups) > 1
    place, merging = np.cumsum(is_merged) - 1, []
    figures, registers = np.zeros((2, groups)), np.ones(groups)
    for sketch, kept, into in shares:
        alone = ~is_merged[into]
        figures[:, into[alone]] = sketch._figures.take(kept[alone], axis=1, mode="clip")
        registers[into[alone]] = 2**sketch.bits
        if not alone.all():
            merging.append(Share(sketch, kept[~alone], place[into[~alone]]))
    if merging:
        merged, registers[is_merged] = place[-1] + 1, 2 ** min(own.sketch.bits for own in merging)
        if (ranks := _united_ranks(merging, merged)) is None:
            figures[:, is_merged] = unions(merging, merged)._figures.take(np.arange(merged), 1, mode="clip")
        else:
            figures[:, is_merged] = np.transpose(
                [(np.count_nonzero(own), _WEIGHTS.take(own).sum()) for own in ranks]
            )
    return _estimates(figures[0], figures[1], registers)


@np.errstate(all="ignore")
def _estimates(used: Floats, weights: Floats, registers: int | Floats) -> Floats:
    """By Ertl's estimator (2017), which needs no table of biases."""
    sigma = power = 1 - used / registers
    for doubling in range(MOST_BITS + 6):  # by when the powers of the greatest share of empty ones are gone
        power = power**2
        sigma = sigma + power * 2**doubling
    count = np.where(used > 0, registers**2 / (2 * np.log(2)) / (registers * sigma + weights), 0)
    # Few values err only by sharing registers.
    load = count / registers
    half_width = _DEVIATIONS * np.minimum(
        np.sqrt(registers * (np.expm1(load) - load)), 1.04 * load * registers**0.5
    )
    value = np.maximum(np.rint(count), used)
    low, high = np.maximum(np.rint(count - half_width), used), np.rint(count + half_width)
    return np.array([value, np.minimum(low, value), np.maximum(high, value)])
