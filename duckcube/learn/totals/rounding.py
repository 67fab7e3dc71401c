"""Sums rounded to a stated error, which take about a quarter of the bytes of exact ones."""

from dataclasses import replace

import numpy as np

from duckcube.learn.tuning import Tuning
from duckcube.model.format.digits import LARGEST_LEVEL
from duckcube.model.format.rollups import exponent_of, step_of
from duckcube.model.rollup import Sums
from duckcube.values.arrays import Floats, Ints

_FINEST_STEP = 1e-290  # so that dividing by one is safe
_FINER = 16  # times, at most, for a line that hardly varies
_ON_STEP = 1e-6  # of a step: nearer than this, a sum was rounded already


def rounded(sums: Sums, line: Ints) -> Sums:
    """Each to a multiple of its line's step times the root of its rows, as its chance error grows."""
    step = steps(sums, line)
    unit = step * np.sqrt(np.maximum(sums.valued, 1))
    total = np.rint(sums.total / unit) * unit
    roundings = np.maximum(np.ceil(2 * (sums.slack + np.abs(total - sums.total)) / unit - _ON_STEP), 1)
    return replace(sums, total=total, slack=roundings * unit / 2 * (sums.valued > 0), step=step)


def steps(sums: Sums, line: Ints) -> Floats:
    """(G,) alike along a line. Rounding is off by a quarter of a step on average."""
    weight, means = np.sqrt(sums.valued), sums.total / np.maximum(sums.valued, 1)
    starts = np.flatnonzero(np.diff(line, prepend=-1))
    some = means[sums.valued > 0]
    some = some[:: len(some) // 500 + 1] if len(some) else np.zeros(1)
    with np.errstate(all="ignore"):
        size = _without_far_ones(means, some) * sums.valued
        # A large group's must stay well under its chance error, which is about what the density makes of it.
        overall = size.sum() * min(
            4 * Tuning.rounding / weight.sum(), Tuning.largest_step / sums.valued.sum()
        )
        # A chart of values that hardly vary, such as air pressure, is about how they do.
        centre = np.median(some)
        spread = np.mean(_without_far_ones(means - centre, some - centre) * weight)
        own = 4 * Tuning.line_rounding * np.add.reduceat(size, starts) / np.add.reduceat(weight, starts)
        wanted = np.fmin(
            np.where(own > 0, own, np.nan), np.nan_to_num(min(overall, Tuning.spread_rounding * spread))
        )
        # A step wider than the line's own spread would round all its sums the same way.
        centres = np.add.reduceat(sums.total, starts) / np.add.reduceat(sums.valued, starts)
        varying = np.add.reduceat(np.abs(means - centres[line]) * weight, starts) / np.add.reduceat(
            weight > 0, starts, dtype=float
        )
        wanted = np.fmin(wanted, np.maximum(Tuning.line_spread_rounding * varying, wanted / _FINER))
    finest = np.maximum(
        np.maximum.reduceat(np.abs(means) * weight, starts) * (4 / LARGEST_LEVEL), _FINEST_STEP
    )
    wanted = step_of(exponent_of(np.maximum(wanted, finest)))
    if sums.step is not None:  # another step would round the same sums again
        old = np.maximum.reduceat(sums.step, starts)
        wanted = np.where((old >= np.maximum(wanted / 2, finest / 2)) & (old <= 4 * wanted), old, wanted)
    return np.asarray(wanted[line])


def _without_far_ones(values: Floats, some: Floats) -> Floats:
    """Their sizes, held to that of the 99th percentile of some of them."""
    return np.minimum(np.abs(values), np.sort(np.abs(some))[int(0.99 * len(some))] or np.inf)
