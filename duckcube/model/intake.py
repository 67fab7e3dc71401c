"""Which rows a part has taken in, by their fingerprints. learn/fingerprint.py computes those."""

from dataclasses import dataclass
from typing import Self

# The hexadecimal digits that are kept of a batch's fingerprint: bytes, against false alarms. With these, one
# model in two million refuses a new batch in the course of a thousand updates.
MARK_DIGITS = 10
FINGERPRINTS = 2**64  # they add up modulo this


@dataclass(frozen=True)
class Intake:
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
