"""Cut up the wide bins that other rows crowd into. Their own rows are shared out by estimate: see `soft`."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from duckcube.learn.tuning import Tuning
from duckcube.model.firm import firm_frame
from duckcube.model.frame import Frame
from duckcube.values.arrays import Bools, Floats, Ints, Keys
from duckcube.values.keys import as_keys, to_numbers
from duckcube.values.lattice import from_points, to_points


def is_surge(arrived: Ints, expected: Floats | float) -> Bools:
    """Whether far more rows came than the earlier ones would suggest."""
    return np.asarray(arrived >= Tuning.fewest_surging_rows + Tuning.surge * expected)


def crowded_bins(frame: Frame, arrived: Ints, rows: int, bins: int) -> Bools:
    """(B,) the wide bins that surge, even for one of usual size, with `arrived` (B,) of so many new rows."""
    share = np.maximum(frame.count / max(int(frame.count.sum()), 1), 1 / bins)
    return np.asarray((frame.low != frame.high) & is_surge(arrived, share * rows))


def rising_values(joined: Frame, old: Ints, bins: int) -> Ints:
    """The few bins of one value that surge most, given each one's `old` rows (B,), and that were cut out.

    A value that comes in many small batches can prove itself only if it is counted meanwhile.
    """
    arrived, soft = joined.count - old, np.array(joined.soft, dtype=np.intp)
    cut = np.union1d(soft, soft - 1)
    cut = cut[(joined.low == joined.high)[cut] & is_surge(arrived[cut], arrived.sum() / bins)]
    most = ceil(Tuning.hopeful_share * bins / 2)  # each also splits the bin that it was in
    return np.asarray(cut[np.argsort(-arrived[cut], kind="stable")[:most]])


def carved(frame: Frame, others: Sequence[Frame], bins: int) -> Frame:
    """With the same cells, but cut at both ends of the others' bins that lie in a crowded one."""
    if frame.column.is_label or not others or not len(frame.low):
        return frame
    low, high, count = (
        np.concatenate([getattr(other, name) for other in others]) for name in ("low", "high", "count")
    )
    host = np.maximum(frame.low.searchsorted(low, "right") - 1, 0)
    inside = (frame.low[host] <= low) & (high <= frame.high[host])
    arrived = np.bincount(host[inside], count[inside], len(frame.low)).astype(np.int64)
    inside &= crowded_bins(frame, arrived, int(count.sum()), bins)[host]
    if not inside.any():
        return frame
    ends_early = inside & (high < frame.high[host])
    after = np.minimum(_next_keys(frame, as_keys(high[ends_early]), 1), frame.high[host[ends_early]])
    return _cut(frame, as_keys(sorted({*frame.low.tolist(), *low[inside].tolist(), *after.tolist()})))


def soft_bins(low: Keys, frames: Sequence[Frame]) -> tuple[int, ...]:
    """Which of the bins that begin at `low` do so inside a firm bin of some frame."""
    is_soft = np.zeros(len(low), dtype=bool)
    for firm in map(firm_frame, frames):
        is_soft |= firm.low.searchsorted(low) > firm.high.searchsorted(low)
    return tuple(np.flatnonzero(is_soft).tolist())


def _cut(frame: Frame, low: Keys) -> Frame:
    """Into pieces that begin at these keys, among which are its bins' own. Empty ones are left out."""
    host = frame.low.searchsorted(low, "right") - 1
    is_first, inner = np.diff(host, prepend=-1) > 0, np.flatnonzero(np.diff(host) == 0)
    high = frame.high[host].astype(object)
    high[inner] = np.maximum(_next_keys(frame, as_keys(low[inner + 1]), -1), low[inner])
    high = as_keys(high.tolist())

    # The rows up to each piece's end, and their sum, within its bin.
    place = frame.locate(as_keys(high[inner]), np.ones(len(inner), dtype=bool))
    rows, total = frame.count[host].astype(float), (frame.count * frame.means)[host]
    rows[inner], total[inner] = place.rows, place.total
    # A piece at a firm edge keeps a row, or the firm bin would lose its extent.
    is_firm = ~np.isin(np.arange(len(frame.low) + 1), frame.soft)
    whole, cut = frame.count[host], host[inner]
    whole[inner] = np.clip(np.rint(place.rows), is_firm[cut], frame.count[cut] - is_firm[cut + 1])
    count = whole - np.where(is_first, 0, np.roll(whole, 1))
    rows, total = (upto - np.where(is_first, 0, np.roll(upto, 1)) for upto in (rows, total))

    with np.errstate(all="ignore"):
        least, greatest = to_numbers(frame.column, low), to_numbers(frame.column, high)
        middle = np.where(
            low == high, 0.5, np.nan_to_num((total / rows - least) / (greatest - least), nan=0.5)
        )
    middle = np.where(np.bincount(host)[host] == 1, frame.middle[host], np.clip(middle, 1e-6, 1 - 1e-6))
    kept = count > 0
    low, high, starts = as_keys(low[kept]), as_keys(high[kept]), np.searchsorted(host[kept], frame.starts)
    soft = soft_bins(low, [frame])
    return replace(
        frame, low=low, high=high, count=count[kept], middle=middle[kept], starts=starts, soft=soft
    )


def _next_keys(frame: Frame, keys: Keys, step: int) -> Keys:
    """The neighbouring point of the lattice to one side, or for a key that is off it the neighbouring key."""
    points, on_grid = to_points(frame.column, frame.grid, keys)
    beside = from_points(frame.column, max(frame.grid, 1), points + step)
    each = zip(keys.tolist(), beside.tolist(), on_grid, strict=True)
    return as_keys([point if on and point != key else key + step for key, point, on in each])
