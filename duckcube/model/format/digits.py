"""A rollup's figures as whole numbers that are small, and so cheap to store."""

from typing import NamedTuple

import numpy as np

from duckcube.values.arrays import Floats, Ints
from duckcube.values.lattice import MOST_DECIMALS

LARGEST_LEVEL = 2**45  # so that what is left of one fits the table's digits
CENTRE_STEPS = 16  # a line's centre is a multiple of one over this
KEPT_BITS = 44  # of a sum that is no decimal. The last bits of a double depend on the order of summation


class Coded(NamedTuple):
    """G levels, each as its distance from its line's centre times its own weight."""

    centres: Ints  # for each line
    rest: Ints  # (G,) 0, -1, 1, -2... as 0, 1, 2, 3...
    differenced: bool  # whether each distance is less the one before, which is smaller in a smooth series


def encode(levels: Ints, weight: Floats, line: Ints) -> Coded:
    with np.errstate(all="ignore"):
        means = np.nan_to_num(np.bincount(line, levels) / np.bincount(line, weight) * CENTRE_STEPS)
    # A centre that one far value has moved would cost bits in every group, or pass what can be stored.
    too_far = np.abs(means) * weight.max(initial=0) > CENTRE_STEPS * LARGEST_LEVEL
    centres = np.where(too_far, 0, np.rint(means)).astype(np.int64)
    distances = levels - _expected(centres, weight, line)
    plain, differences = _folded(distances), _folded(np.diff(distances, prepend=0))
    differenced = bool(np.log1p(differences).sum() < np.log1p(plain).sum())
    return Coded(centres, differences if differenced else plain, differenced)


def decode(coded: Coded, weight: Floats, line: Ints) -> Ints:
    if len(coded.rest) != len(line) or len(coded.centres) != line.max(initial=-1) + 1:
        raise ValueError("these figures are of other groups")
    distances = (coded.rest >> 1) ^ -(coded.rest & 1)
    return (np.cumsum(distances) if coded.differenced else distances) + _expected(coded.centres, weight, line)


def as_decimals(numbers: Floats, tolerance: float) -> tuple[int, Ints] | None:
    """The fewest decimals that hold some finite numbers, and each as a multiple of the last of those."""
    sizes = np.abs(numbers)
    allowed = tolerance * np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 0.0)
    for decimals in range(MOST_DECIMALS + 1):
        if sizes.max(initial=0) >= LARGEST_LEVEL / 10**decimals:
            break
        levels = np.rint(numbers * 10**decimals)
        if (np.abs(levels / 10**decimals - numbers) <= allowed).all():
            return decimals, levels.astype(np.int64)
    return None


def shortened(numbers: Floats) -> Floats:
    fraction, exponent = np.frexp(numbers)
    with np.errstate(over="ignore"):
        short = np.ldexp(np.rint(np.ldexp(fraction, KEPT_BITS)), exponent - KEPT_BITS)
    return np.where(np.isfinite(short), short, numbers)


def _expected(centres: Ints, weight: Floats, line: Ints) -> Ints:
    return np.asarray(np.floor(centres[line] * weight / CENTRE_STEPS + 0.5), dtype=np.int64)


def _folded(signed: Ints) -> Ints:
    return np.asarray((signed << 1) ^ (signed >> 63))
