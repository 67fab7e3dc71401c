"""How a cross-tab cuts one column into groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from duckcube.ask.model import Model
from duckcube.model.grouping import nearest_floats
from duckcube.model.marginal import points_in_bins
from duckcube.values.arrays import Keys
from duckcube.values.boxes import Choices, Selection, Spans
from duckcube.values.calendar import FARTHEST_SECOND, UNIT_SECONDS, periods_over, steps_of
from duckcube.values.column import Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import SECONDS_PER_DAY, as_keys, finite_range, from_text, is_finite, to_numbers
from duckcube.values.text import quoted, sql_text

MOST_BUCKETS = 100_000  # of one column


@dataclass(frozen=True)
class Dimension:
    """U disjoint groups of one column, in ascending order. Only the last may be NULL's."""

    column: int
    selection: Selection  # a box per group
    names: Keys | list[str]  # all but NULL's
    hull: Spans | None = None  # one box that has them all, if they leave some values out


def each_value(model: Model, position: int) -> Dimension:
    """Of an ordered column."""
    column = model.columns[position]
    values = [model.outliers.tables.columns[position].distinct]
    for clustered in model.clustered:
        if exact := [own.low for own in clustered.part.buckets_of(position) if (own.low == own.high).all()]:
            values += exact[:1]
            continue
        part = clustered.firm.part
        marginal, is_gapless = part.marginals[position], position in part.report.gapless and not part.stale
        if (marginal.low != marginal.high).any() and not is_gapless:
            raise Unsupported(
                f"The model does not know which values of {column.name!r} occur, so it cannot be grouped by "
                "each. Group it by a width, edges or a calendar unit, or fit with "
                f"totals := [{sql_text(quoted(column.name))}]."
            )
        values.append(points_in_bins(marginal))
    keys = np.unique(np.concatenate(values))
    return _with_null(position, keys, keys, keys)


def between(position: int, edges: Keys) -> Dimension:
    """[low, high) between ascending edges."""
    wide = edges[:-1] < edges[1:]
    low, high = edges[:-1][wide], edges[1:][wide] - 1
    hull = Spans(np.zeros(len(low[:1]), dtype=np.intp), low[:1], high[-1:], np.ones(1, dtype=bool))
    return replace(_with_null(position, low, high, low), hull=hull)


def covering(model: Model, position: int, starts: Keys, names: Keys) -> Dimension:
    """Spans that each reach to the next, grouped by name, and a group for each value that is not finite."""
    least, greatest = finite_range(model.columns[position])
    low = model.extent(position)[0]
    keys = np.unique(low[~is_finite(model.columns[position], low)]).tolist()
    below, above = [key for key in keys if key < least], [key for key in keys if key > greatest]
    high = [*(key - 1 for key in starts[1:].tolist()), greatest] if len(starts) else []
    each = (as_keys([*below, *middle, *above]) for middle in (starts.tolist(), high, names.tolist()))
    return _with_null(position, *each)


def by_width(model: Model, position: int, width: Decimal | float) -> Dimension:
    column = model.columns[position]
    step = Fraction(str(width)) * column.keys_per_unit
    if not column.is_float and step.denominator != 1:
        raise Unsupported(
            f"Column {column.name!r} is {column.sql_type}, which cannot name buckets of width {width}. "
            "Use a whole multiple of its smallest step."
        )
    low, high = _finite_extent(model, position, float(width))
    if column.is_float:
        first, last = ([Fraction(end) // step for end in to_numbers(column, k).tolist()] for k in (low, high))
        # An edge is the double nearest a multiple, which may lie just below it.
        multiples = [n * step for n in _bucket_numbers(column, first, [number + 1 for number in last])]
        least = float(np.finfo(np.float32 if column.sql_type == "FLOAT" else np.float64).min)
        edges = nearest_floats(column, [max(multiple, Fraction(least)) for multiple in multiples])
        starts = np.unique(edges[is_finite(column, edges)])
    else:
        keys, least = int(step), finite_range(column)[0]
        first, last = ([end // keys for end in ends.tolist()] for ends in (low, high))
        starts = as_keys(max(number * keys, least) for number in _bucket_numbers(column, first, last))
    return covering(model, position, starts, starts)


def by_period(model: Model, position: int, unit: str, zone: str, count: int = 1) -> Dimension:
    """As date_trunc groups a date or timestamp, or as time_bucket does by a `count` of weeks or months."""
    column, seconds = model.columns[position], count * UNIT_SECONDS[unit]
    width = seconds / SECONDS_PER_DAY if column.sql_type == "DATE" else seconds
    first, last = (steps_of(column, own, seconds).tolist() for own in _finite_extent(model, position, width))
    steps = _bucket_numbers(column, first, last)
    if steps and max(-steps[0], steps[-1] + 1) * seconds > FARTHEST_SECOND:
        raise Unsupported(
            f"Column {column.name!r} has dates beyond the calendar's reach. Group it by a list of edges."
        )
    edges, names = periods_over(column, as_keys(steps), unit, zone, count)
    return covering(model, position, edges[:-1], names)


def each_label(model: Model, position: int, spellings: Mapping[str, Sequence[str]]) -> Dimension:
    """A group for each set of labels that the column's collation makes equal, named by one of them."""
    require_listed(model, position)
    column, groups = model.columns[position], [sorted(spellings[text]) for text in sorted(spellings)]
    if column.categorical:
        groups = [groups[i] for i in np.argsort(from_text(column, [group[0] for group in groups]))]
    return of_labels(position, groups)


def of_labels(position: int, groups: Sequence[Sequence[str]]) -> Dimension:
    """These groups, each named by its first label, and one for NULL."""
    box = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    is_null = np.arange(len(groups) + 1) == len(groups)
    choices = Choices(box, [label for group in groups for label in group], np.zeros_like(is_null), is_null)
    return Dimension(position, choices, [group[0] for group in groups])


def require_listed(model: Model, position: int) -> None:
    if not model.schema.complete[position]:
        raise Unsupported(
            f"Column {model.columns[position].name!r} has more labels than the model lists, so it cannot be "
            "grouped by each value. Ask for labels one by one, or fit with it among the totals, or a larger "
            "budget."
        )


def require_few_buckets(column: Column, buckets: int) -> None:
    if buckets > MOST_BUCKETS:
        raise Unsupported(
            f"Column {column.name!r} would have over {MOST_BUCKETS:,} buckets. "
            "Use wider ones, or a short list of edges."
        )


def _finite_extent(model: Model, position: int, width: float) -> tuple[Keys, Keys]:
    """Enough finite spans to reach each bucket of a width. A whole model's would be too many to loop over."""
    low, high = model.extent(position)
    needed = is_finite(model.columns[position], low)
    needed[model.outliers.hemmed_in(position, width)] = False
    return low[needed], high[needed]


def _bucket_numbers(column: Column, first: list[int], last: list[int]) -> list[int]:
    """Every number in some ranges, which is far fewer than from end to end if there are outliers."""
    ranges, reached = [], None
    for start, end in sorted(set(zip(first, last, strict=True))):
        ranges.append(range(start if reached is None else max(start, reached), end + 1))
        reached = end + 1 if reached is None else max(reached, end + 1)
    require_few_buckets(column, sum(max(each.stop - each.start, 0) for each in ranges))
    return [number for each in ranges for number in each]


def _with_null(position: int, low: Keys, high: Keys, names: Keys) -> Dimension:
    """A group for each name, from ascending spans, and one for NULL."""
    names, box = np.unique(names, return_inverse=True)
    order, is_null = np.argsort(box, kind="stable"), np.arange(len(names) + 1) == len(names)
    return Dimension(position, Spans(box[order], low[order], high[order], is_null), names)
