"""Sums of doubles without rounding, so that the order of batches, threads and machines cannot matter."""

import math
from fractions import Fraction

import numpy as np

from duckcube.values.arrays import Floats, Ints

MOST_ROWS = 2**20  # at once
_DIGIT_BITS = 32  # so that MOST_ROWS digits add up exactly in a double


class ExactSums:
    """One sum per group, kept as whole multiples of a few powers of two."""

    def __init__(self, groups: int) -> None:
        self.groups = groups
        self.digits: dict[int, np.ndarray] = {}

    def add(self, values: Floats, counts: Ints) -> None:
        """Finite `values` (N,) in order of group, and how many each group has (G,)."""
        filled = np.flatnonzero(counts)
        starts = (np.cumsum(counts) - counts)[filled]
        while largest := max(values.max(initial=0.0), -values.min(initial=0.0)):
            power = max(-(-math.frexp(largest)[1] // 4) * 4 - _DIGIT_BITS, -1074)
            digits = np.trunc(values * 2.0**-power if abs(power) < 1000 else np.ldexp(values, -power))
            self._multiples(power)[filled] += np.add.reduceat(digits, starts).astype(np.int64).astype(object)
            digits *= 2.0**power
            values = np.subtract(values, digits, out=digits)

    def merge(self, other: "ExactSums") -> None:
        for power, multiples in other.digits.items():
            self._multiples(power)[:] += multiples

    def divided(self, divisors: Ints | int) -> Floats:
        """(G,) each sum over its divisor, rounded once."""
        wholes, unit = self._wholes()
        each = zip(
            wholes.tolist(),
            np.broadcast_to(np.array(divisors, dtype=object), self.groups).tolist(),
            strict=True,
        )
        return np.array(
            [quotient(whole * unit.numerator, divisor * unit.denominator) for whole, divisor in each]
        )

    def total(self) -> Fraction:
        wholes, unit = self._wholes()
        return int(wholes.sum()) * unit

    def _wholes(self) -> tuple[np.ndarray, Fraction]:
        least = min(self.digits, default=0)
        wholes = sum(
            (m << (power - least) for power, m in self.digits.items()), np.zeros(self.groups, object)
        )
        return wholes, Fraction(2) ** least

    def _multiples(self, power: int) -> np.ndarray:
        if power not in self.digits:
            self.digits[power] = np.zeros(self.groups, dtype=object)
        return self.digits[power]


def quotient(numerator: int, denominator: int) -> float:
    try:
        return numerator / denominator
    except OverflowError:
        return math.inf if numerator > 0 else -math.inf
