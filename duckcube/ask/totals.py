"""From the kernels' figures for each box to totals for each condition."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from duckcube.ask.adding_up import within_values
from duckcube.ask.blended import Blended
from duckcube.ask.boxes import Boxes
from duckcube.ask.combinations import Conditions, layers
from duckcube.values.arrays import Floats

NOISE = 1e-12  # of a part's rows: what rounding leaves of a whole number

Kernel = Callable[[Boxes, int | None], Floats]


class Totals(NamedTuple):
    rows: Floats  # (Q,) that meet each condition; with a measure, only those that have a finite value of it
    total: Floats  # (Q,) their sum of the measure


def sum_boxes(
    kernel: Kernel, rows: int, conditions: Conditions, measure: int | None, sums: int = 2
) -> Floats:
    """(sums + 2, Q) over each condition's boxes: the kernel's first figures added up, then its extremes.

    The first half of the sums are counts, which are all the kernel's `rows` in a box without columns.
    """
    figures = np.zeros((sums + 2, conditions.queries))
    figures[-2], figures[-1] = np.inf, -np.inf
    for boxes in layers(conditions) if rows else ():
        if not boxes.columns:
            figures[: sums // 2] += rows * np.bincount(boxes.query, minlength=boxes.queries)
            continue
        found = kernel(boxes, measure).reshape(len(figures), -1)
        for figure in range(sums // 2 if measure is None else sums):
            figures[figure] += np.bincount(boxes.query, found[figure], boxes.queries)
        if measure is not None:
            np.minimum.at(figures[-2], boxes.query, found[-2])
            np.maximum.at(figures[-1], boxes.query, found[-1])
    return figures


def estimate_part(blended: Blended, conditions: Conditions, measure: int | None) -> Totals:
    """A part's clustered rows."""
    count, total, least, greatest = sum_boxes(blended.estimate, blended.rows, conditions, measure)
    count = settle_count(count, blended.rows)
    if measure is None:
        return Totals(count, total)
    return Totals(*within_values(count, total, least, greatest))


def settle_count(count: Floats, part_rows: int) -> Floats:
    """Never negative, and whole where only rounding says otherwise."""
    whole = np.rint(count)
    return np.maximum(np.where(np.abs(count - whole) <= min(NOISE * part_rows, 1e-3), whole, count), 0.0)


def conclude(aggregate: str, totals: Totals, non_finite: list[tuple[Floats, float]]) -> np.ma.MaskedArray:
    """(Q,) a SUM or AVG. `non_finite` has each such value, after (Q,) the rows that are estimated to have it.

    One takes over where more likely than not some row has it.
    """
    some = totals.rows > 0
    with np.errstate(all="ignore"):
        result = totals.total / np.where(some, totals.rows, 1.0) if aggregate == "avg" else totals.total
        for count, value in non_finite:
            result, some = np.where(count >= 0.5, result + value, result), some | (count >= 0.5)
    return np.ma.MaskedArray(result, ~some)
