"""The groups of a cross-tab, moved within their limits so that they add up to its total."""

import numpy as np

from duckcube.values.arrays import Floats

_ADDS_UP = 1e-13  # relative: what rounding leaves between groups and their total


def held(found: Floats, count: Floats, total: Floats) -> Floats:
    """(2, B) rows and sums within their limits. Rows that are added or taken have the mean of the others."""
    rows = np.clip(found[0], *count)
    scaled = np.where((rows == found[0]) | ~(found[0] > 0), found[1], found[1] * (rows / found[0]))
    return np.array([rows, np.fmin(np.fmax(scaled, total[0]), total[1])])


def within_values(rows: Floats, total: Floats, least: Floats, greatest: Floats) -> Floats:
    """(2, B) rows, and a sum that so many values between these ends could have. No value means no row."""
    some = (rows > 0) & (least <= greatest)
    return np.where(some, [rows, np.clip(total, rows * least, rows * greatest)], 0.0)


def adding_up(found: Floats, limits: Floats, wanted: Floats) -> Floats:
    """(2, B) rows and sums, given (3, 2, B) the limits of those and of a single value, and the two totals."""
    count, total, value = limits
    rows = _spread(found[0], count, wanted[0])
    by_values = np.where(rows > 0, rows * value, 0.0)
    total = np.array([np.fmax(total[0], by_values[0]), np.fmin(total[1], by_values[1])])
    return np.array([rows, _spread(held(found, np.array([rows, rows]), total)[1], total, wanted[1])])


def _spread(figures: Floats, limits: Floats, wanted: float) -> Floats:
    """Each moves in step with its size, as far as it can; what is left goes wherever there is room."""
    for by_size in (True, False):
        missing = wanted - figures.sum()
        if not abs(missing) > _ADDS_UP * np.abs(figures).sum():
            break
        room = np.maximum(limits[1] - figures if missing > 0 else figures - limits[0], 0)
        weight = np.minimum(room, np.abs(figures) if by_size else abs(missing))
        if np.isfinite(all_of_it := weight.sum()) and all_of_it > 0:
            figures = figures + np.copysign(weight, missing) * min(abs(missing) / all_of_it, 1)
    return figures
