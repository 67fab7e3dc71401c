"""A group's variance and quantiles, with their intervals, from those of its cells."""

from collections.abc import Sequence
from fractions import Fraction
from math import ceil

import numpy as np

from duckcube.values.arrays import Floats


@np.errstate(all="ignore")
def pooled_variance(cells: Floats, is_sample: bool) -> list[float]:
    """It and its interval, from (FIGURES, N)."""
    count, fewest, most, total, _, _, low, high, squares, *ends = cells
    means = np.where(count > 0, total / count, (low + high) / 2)
    means -= means[np.argmax(count)]  # so that cells with one mean add nothing
    rows = count.sum()
    distances = np.abs(means - count @ means / rows)
    between, divisor = count @ distances**2, rows - is_sample
    variance = (squares.sum() + between) / divisor
    if not divisor > 0:
        return [np.nan, 0.0, np.inf]
    if len(count) == 1:
        return [variance, *(end[0] / divisor for end in ends)]
    # Their means may be off, and so may their weights, which matters as far as a cell is unlike the rest.
    drift = (high - low) / 2
    unlike = np.abs(distances**2 + np.where(count > 0, squares / count, drift**2) - variance)
    slack = np.nansum(count * drift * (2 * distances + drift)) + (most - fewest) @ unlike / 2
    least, greatest = (
        (end.sum() + between + own) / divisor for end, own in zip(ends, (-slack, slack), strict=True)
    )
    return [variance, max(least, 0.0), greatest]


def ranks(rows: Floats, fractions: Sequence[str], is_discrete: bool) -> list[tuple[int, int, float]]:
    """Where some quantiles lie among ascending points, then their low ends, and then their high ends.

    `rows` (3, P) has each point's, with their interval. A place is two points, and how far between.
    """
    through, slack = np.cumsum(rows[0]), np.cumsum(rows[2] - rows[1]) / 2
    if not through[-1] > 0:
        return [(0, 0, 0.0)] * 2 * len(fractions) + [(len(through) - 1,) * 2 + (0.0,)] * len(fractions)
    count, margin = max(round(through[-1]), 1), min(0.5, through[-1] / 2)
    found, lows, highs = [], [], []
    for fraction in map(Fraction, fractions):
        # As DuckDB has it. A row is found at the middle of its weight.
        place = max(ceil(fraction * count) - 1, 0) if is_discrete else float(fraction) * (count - 1)
        nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, through[-1] - margin)
        below, above = np.searchsorted(through, nearest).tolist()
        found.append((below, above, place % 1))
        # More rows below it move it down, as fewer above it do.
        doubt = (1 - float(fraction)) * slack[below] + float(fraction) * (slack[-1] - slack[below])
        low, high = np.searchsorted(through, nearest + np.nan_to_num(doubt, nan=np.inf) * np.array([-1, 1]))
        high = min(high, len(through) - 1)
        lows.append((int(low), int(low), 0.0) if doubt else found[-1])
        highs.append((int(high), int(high), 0.0) if doubt else found[-1])
    return [*found, *lows, *highs]
