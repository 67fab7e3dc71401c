"""How a cross-tab cuts one column into groups."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from math import floor

import numpy as np

from duckcube.ask.boxes import Choices, Spans
from duckcube.ask.model import Model
from duckcube.model.arrays import Keys
from duckcube.model.column import Column
from duckcube.model.errors import CubeError
from duckcube.model.keys import as_keys, finite_range, float_keys, from_text, is_finite, to_numbers
from duckcube.model.lattice import from_points, to_points

MOST_GROUPS = 1_000_000  # combinations in one cross-tab
MOST_BUCKETS = 100_000  # of one column


@dataclass(frozen=True)
class Groups:
    """U disjoint groups of one column, in ascending order. Only the last may be NULL's."""

    column: int
    selection: Spans | Choices  # a box per group
    names: Keys | list[str]  # all but NULL's


def extent(model: Model, column: int) -> tuple[Keys, Keys]:
    """Spans of keys, in no order, that hold every value of an ordered column."""
    whole = model.outliers.columns[column].distinct
    frames = [clustered.part.frames[column] for clustered in model.clustered]
    return np.concatenate([whole, *(f.low for f in frames)]), np.concatenate(
        [whole, *(f.high for f in frames)]
    )


def each_value(model: Model, position: int) -> Groups:
    column = model.columns[position]
    if column.is_label:
        return _each_label(model, position)
    low, high = extent(model, position)
    values = [low, high]
    for clustered in model.clustered:
        frame = clustered.part.frames[position]
        wide = frame.low != frame.high
        (first, first_on), (last, last_on) = (
            to_points(column, frame.grid, k[wide]) for k in (frame.low, frame.high)
        )
        if not (first_on.all() and last_on.all() and (last - first).sum(dtype=float) <= MOST_BUCKETS):
            raise CubeError(
                f"Column {column.name!r} has more values than the model can list. "
                "Group it by a width, edges or a calendar unit."
            )
        values += [from_points(column, frame.grid, np.arange(a, b)) for a, b in zip(first, last, strict=True)]
    keys = np.unique(np.concatenate(values))
    # Each value takes the keys up to the next, so that a row off the lattice is not lost.
    return _with_null(position, keys, np.append(keys[1:] - 1, keys[-1:]), keys)


def between(position: int, edges: Keys) -> Groups:
    """[low, high) between ascending edges."""
    wide = edges[:-1] < edges[1:]
    return _with_null(position, edges[:-1][wide], edges[1:][wide] - 1, edges[:-1][wide])


def covering(model: Model, position: int, starts: Keys, names: Keys) -> Groups:
    """Buckets that each reach to the next, and a group of its own for each value that is not finite."""
    least, greatest = finite_range(model.columns[position])
    keys = np.unique(extent(model, position)[0]).tolist()
    below, above = [key for key in keys if key < least], [key for key in keys if key > greatest]
    high = [*(key - 1 for key in starts[1:].tolist()), greatest] if len(starts) else []
    return _with_null(
        position, *(as_keys([*below, *middle, *above]) for middle in (starts.tolist(), high, names.tolist()))
    )


def finite_extent(model: Model, position: int) -> tuple[Keys, Keys]:
    low, high = extent(model, position)
    finite = is_finite(model.columns[position], low)
    return low[finite], high[finite]


def bucket_numbers(column: Column, first: list[int], last: list[int]) -> list[int]:
    """Every number in some ranges, which is far fewer than from end to end if there are outliers."""
    ranges, reached = [], None
    for start, end in sorted(set(zip(first, last, strict=True))):
        ranges.append(range(start if reached is None else max(start, reached), end + 1))
        reached = end + 1 if reached is None else max(reached, end + 1)
    if sum(max(each.stop - each.start, 0) for each in ranges) > MOST_BUCKETS:
        raise CubeError(
            f"Column {column.name!r} would have over {MOST_BUCKETS:,} buckets. "
            "Use wider ones, or a list of edges."
        )
    return [number for each in ranges for number in each]


def by_width(model: Model, position: int, width: Decimal | float) -> Groups:
    column = model.columns[position]
    step = Fraction(str(width)) * column.keys_per_unit
    if not column.is_float and step.denominator != 1:
        raise CubeError(
            f"Column {column.name!r} is {column.sql_type}, which cannot name buckets of width {width}. "
            "Use a whole multiple of its smallest step."
        )
    low, high = finite_extent(model, position)
    if column.is_float:
        low, high = to_numbers(column, low), to_numbers(column, high)
    first, last = ([floor(Fraction(end) / step) for end in ends.tolist()] for ends in (low, high))
    if column.is_float:  # an edge is the double nearest a multiple, which may lie just below it
        last = [number + 1 for number in last]
    multiples = [number * step for number in bucket_numbers(column, first, last)]
    if column.is_float:
        edges = np.array([float(multiple) for multiple in multiples])
        starts = np.unique(float_keys(edges.astype(np.float32) if column.sql_type == "FLOAT" else edges))
    else:
        starts = as_keys(max(int(multiple), finite_range(column)[0]) for multiple in multiples)
    return covering(model, position, starts, starts)


def _each_label(model: Model, position: int) -> Groups:
    column, labels = model.columns[position], sorted(model.schema.labels[position])
    if not model.schema.complete[position]:
        raise CubeError(
            f"Column {column.name!r} has more labels than the model lists, so it cannot be grouped by "
            "each value. Ask for labels one by one, or fit with a larger budget."
        )
    if column.collation not in ("", "locale"):
        raise CubeError(
            f"Column {column.name!r} is collated, so several of its labels may be one group. "
            "To group by it, fit lower() or strip_accents() of it, without the collation."
        )
    if column.categorical:
        labels = [labels[i] for i in np.argsort(from_text(column, labels))]
    is_null = np.arange(len(labels) + 1) == len(labels)
    return Groups(position, Choices(np.arange(len(labels)), labels, np.zeros_like(is_null), is_null), labels)


def _with_null(position: int, low: Keys, high: Keys, names: Keys) -> Groups:
    return Groups(position, Spans(np.arange(len(low)), low, high, np.arange(len(low) + 1) == len(low)), names)
