"""Cross-tabs. As in the patent, each column's integrals are worked out once and then combined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from math import prod

import numpy as np

from duckcube.ask.bounds import bounds, guaranteed
from duckcube.ask.model import Model, Totals
from duckcube.model.frame import points_in_bins
from duckcube.model.part import Part
from duckcube.model.rollup import Buckets
from duckcube.values.arrays import Ints, Keys
from duckcube.values.boxes import Boxes, Choices, Combinations, Spans
from duckcube.values.column import Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, finite_range, float_keys, from_text, is_finite, to_numbers
from duckcube.values.text import quoted, sql_text

MOST_GROUPS = 1_000_000  # combinations in one cross-tab
MOST_BUCKETS = 100_000  # of one column
CONFIDENCE = 0.95
MOST_BOUNDED_GROUPS = 100_000  # a group's bounds take several times the work of its estimate


@dataclass(frozen=True)
class Dimension:
    """U disjoint groups of one column, in ascending order. Only the last may be NULL's."""

    column: int
    selection: Spans | Choices  # a box per group
    names: Keys | list[str]  # all but NULL's
    hull: Spans | None = None  # one box that has them all, if they leave some values out


def extent(model: Model, column: int) -> tuple[Keys, Keys]:
    """Spans of keys, in no order, that hold every value of an ordered column."""
    outliers = model.tables.outliers.columns[column].distinct
    frames = [clustered.part.frames[column] for clustered in model.clustered]
    low, high = [frame.low for frame in frames], [frame.high for frame in frames]
    return np.concatenate([outliers, *low]), np.concatenate([outliers, *high])


def each_value(model: Model, position: int) -> Dimension:
    """Of an ordered column."""
    column = model.columns[position]
    values = [model.tables.outliers.columns[position].distinct]
    for clustered in model.clustered:
        if exact := [own.low for own in clustered.part.buckets_of(position) if (own.low == own.high).all()]:
            values += exact[:1]
            continue
        part = clustered.firm.part
        frame, is_gapless = part.frames[position], position in part.report.gapless and not part.stale
        if (frame.low != frame.high).any() and not is_gapless:
            raise Unsupported(
                f"The model does not know which values of {column.name!r} occur, so it cannot be grouped by "
                "each. Group it by a width, edges or a calendar unit, or fit with "
                f"totals := [{sql_text(quoted(column.name))}]."
            )
        values.append(points_in_bins(frame))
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
    low = extent(model, position)[0]
    keys = np.unique(low[~is_finite(model.columns[position], low)]).tolist()
    below, above = [key for key in keys if key < least], [key for key in keys if key > greatest]
    high = [*(key - 1 for key in starts[1:].tolist()), greatest] if len(starts) else []
    return _with_null(
        position, *(as_keys([*below, *middle, *above]) for middle in (starts.tolist(), high, names.tolist()))
    )


def finite_extent(model: Model, position: int, width: float) -> tuple[Keys, Keys]:
    """Enough finite spans to reach each bucket of a width. A whole model's would be too many to loop over."""
    low, high = extent(model, position)
    needed = is_finite(model.columns[position], low)
    needed[model.outliers.hemmed_in(position, width)] = False
    return low[needed], high[needed]


def bucket_numbers(column: Column, first: list[int], last: list[int]) -> list[int]:
    """Every number in some ranges, which is far fewer than from end to end if there are outliers."""
    ranges, reached = [], None
    for start, end in sorted(set(zip(first, last, strict=True))):
        ranges.append(range(start if reached is None else max(start, reached), end + 1))
        reached = end + 1 if reached is None else max(reached, end + 1)
    require_few_buckets(column, sum(max(each.stop - each.start, 0) for each in ranges))
    return [number for each in ranges for number in each]


def require_few_buckets(column: Column, buckets: int) -> None:
    if buckets > MOST_BUCKETS:
        raise Unsupported(
            f"Column {column.name!r} would have over {MOST_BUCKETS:,} buckets. "
            "Use wider ones, or a short list of edges."
        )


def by_width(model: Model, position: int, width: Decimal | float) -> Dimension:
    column = model.columns[position]
    step = Fraction(str(width)) * column.keys_per_unit
    if not column.is_float and step.denominator != 1:
        raise Unsupported(
            f"Column {column.name!r} is {column.sql_type}, which cannot name buckets of width {width}. "
            "Use a whole multiple of its smallest step."
        )
    low, high = finite_extent(model, position, float(width))
    if column.is_float:
        first, last = ([Fraction(end) // step for end in to_numbers(column, k).tolist()] for k in (low, high))
        # An edge is the double nearest a multiple, which may lie just below it.
        multiples = [n * step for n in bucket_numbers(column, first, [number + 1 for number in last])]
        dtype = np.float32 if column.sql_type == "FLOAT" else np.float64
        largest = Fraction(float(np.finfo(dtype).max))
        edges = [float(max(multiple, -largest)) for multiple in multiples if multiple <= largest]
        starts = np.unique(float_keys(np.array(edges).astype(dtype)))
    else:
        keys, least = int(step), finite_range(column)[0]
        first, last = ([end // keys for end in ends.tolist()] for ends in (low, high))
        starts = as_keys(max(number * keys, least) for number in bucket_numbers(column, first, last))
    return covering(model, position, starts, starts)


def each_label(model: Model, position: int, spellings: Mapping[str, Sequence[str]]) -> Dimension:
    """A group for each set of labels that the column's collation makes equal, named by one of them."""
    column = model.columns[position]
    if not model.schema.complete[position]:
        raise Unsupported(
            f"Column {column.name!r} has more labels than the model lists, so it cannot be grouped by "
            "each value. Ask for labels one by one, or fit with it among the totals, or a larger budget."
        )
    groups = [sorted(spellings[text]) for text in sorted(spellings)]
    if column.categorical:
        groups = [groups[i] for i in np.argsort(from_text(column, [group[0] for group in groups]))]
    box = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    is_null = np.arange(len(groups) + 1) == len(groups)
    choices = Choices(box, [label for group in groups for label in group], np.zeros_like(is_null), is_null)
    return Dimension(position, choices, [group[0] for group in groups])


def _with_null(position: int, low: Keys, high: Keys, names: Keys) -> Dimension:
    """A group for each name, from ascending spans, and one for NULL."""
    names, box = np.unique(names, return_inverse=True)
    order, is_null = np.argsort(box, kind="stable"), np.arange(len(names) + 1) == len(names)
    return Dimension(position, Spans(box[order], low[order], high[order], is_null), names)


def crosstab(
    model: Model,
    groups: Sequence[Dimension],
    condition: Boxes,
    measures: Sequence[int],
    bounded: bool,
    min_count: float,
) -> tuple[tuple[Ints, ...], list[np.ma.MaskedArray]]:
    """Under one condition: each row's group in each column (G,), and its figures (G,) or bounds (5, G).

    The figures are the count, then the sum and the average of each measure.
    """
    hulls = {each.column: each.hull for each in groups if each.hull}
    selections = {each.column: each.selection for each in groups}
    allowed = [np.arange(len(each.null)) for each in selections.values()]
    every = Combinations(selections, occupied(model, selections, allowed), condition, hulls)
    count = model.count(every)
    kept = count >= min_count
    if min_count <= 0 and not count.all():
        empty = np.flatnonzero(count == 0)
        kept[empty] = guaranteed(model, _few_enough(every.take(empty)), None)[0][1] > 0
    shown = every.take(np.flatnonzero(kept))
    # Sums are worked out for the groups that are left out too, so that min_count changes none.
    live = np.flatnonzero(kept | (count > 0))
    filled = replace(every.take(live), hulls=hulls)

    def figures(aggregates: Sequence[str], measure: int | None, totals: Totals) -> list[np.ma.MaskedArray]:
        if bounded:
            return bounds(model, aggregates, _few_enough(shown), measure, CONFIDENCE, totals)
        return model.aggregates(aggregates, shown, measure, totals)

    found = figures(["count"], None, Totals(count[kept], np.zeros(shown.queries)))
    for measure in measures:
        rows, total = model.totals(model.finite(filled, measure), measure)
        found += figures(["sum", "avg"], measure, Totals(rows[kept[live]], total[kept[live]]))
    return shown.indices, found


def occupied(
    model: Model, groups: Mapping[int, Spans | Choices], allowed: Sequence[Ints]
) -> tuple[Ints, ...]:
    """The combinations of allowed groups that may hold a row, in order: for each column, their groups."""
    shape = tuple(map(len, allowed))
    if model.clustered and prod(shape) <= MOST_GROUPS:
        indices = np.indices(shape).reshape(len(shape), prod(shape))
        return tuple(own[index] for own, index in zip(allowed, indices, strict=True))
    found = [[model.outliers.groups(j, selection) for j, selection in groups.items()]]
    found += [_totalled(clustered.part, groups) for clustered in model.clustered]
    sizes = tuple(len(selection.null) for selection in groups.values())
    if prod(sizes) > 2**62 or not all(found):
        raise Unsupported(
            f"These groups have {prod(shape):,} combinations, and the limit is {MOST_GROUPS:,}. "
            "Use fewer columns or wider buckets, or fit with that grouping among the totals."
        )
    of_row = np.hstack(found)
    is_allowed = np.all([np.isin(index, own) for index, own in zip(of_row, allowed, strict=True)], axis=0)
    return np.unravel_index(np.unique(np.ravel_multi_index(tuple(of_row[:, is_allowed]), sizes)), sizes)


def _totalled(part: Part, groups: Mapping[int, Spans | Choices]) -> list[Ints]:
    """For each column, where each group of a rollup lies, if the groups of some rollup each lie in one."""
    for rollup in part.rollups:
        axes = zip(rollup.grouping, rollup.groups.buckets, rollup.groups.index, strict=True)
        found = {
            axis.column: own[index]
            for axis, buckets, index in axes
            if axis.column in groups and (own := _group_of_bucket(buckets, groups[axis.column])) is not None
        }
        if found.keys() == groups.keys():
            return [found[j] for j in groups]
    return []


def _group_of_bucket(buckets: Buckets, groups: Spans | Choices) -> Ints | None:
    """-1 for a bucket that is in no group. None if one may be in several."""
    null = groups.null.argmax() if groups.null.any() else -1
    if isinstance(groups, Choices):
        box = dict(zip(groups.label, groups.box.tolist(), strict=True))
        is_plain = None not in buckets.labels and not groups.inverted.any()
        return np.array([null, *(box.get(label or "", -1) for label in buckets.labels)]) if is_plain else None
    order = np.argsort(groups.low, kind="stable")
    first, after = (
        np.searchsorted(groups.high[order], buckets.low),
        np.searchsorted(groups.low[order], buckets.high, "right"),
    )
    own = np.where(after > first, np.append(groups.box[order], -1)[first], -1)
    return None if (after - first > 1).any() else np.append(null, own)


def _few_enough(combined: Combinations) -> Combinations:
    if (boxes := combined.queries * len(combined.condition.query)) > MOST_BOUNDED_GROUPS:
        raise Unsupported(
            f"Bounds and min_count := 0 take at most {MOST_BOUNDED_GROUPS:,} groups times alternatives "
            f"of the condition, not {boxes:,}. Use fewer groups, or raise min_count."
        )
    return combined
