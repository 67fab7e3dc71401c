"""Quantiles. Their cells are weighted points, among which SQL picks."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from duckcube.ask.crosstab import CellGroups
from duckcube.ask.distribution import Distribution
from duckcube.ask.model import read_fraction
from duckcube.execute.aggregates.base import TIMES, MergedSql, MergeInput, all_sql
from duckcube.execute.aggregates.values import (
    OrderPoints,
    OrderStatistic,
    if_valued,
    may_fall,
    null_points,
    point_cells,
    texts_at,
    valued_cells,
)
from duckcube.execute.grid import CellDistributions, Grid
from duckcube.execute.request import FIGURES, MOST_CELLS, Cells, PartialAggregate
from duckcube.expr.forms import Argument, has_digits, only_value
from duckcube.model.rollup import Buckets, Figure
from duckcube.rollups.bucketing import span_buckets
from duckcube.values.arrays import Bools, Floats, Ints, distinct, prefix_sums
from duckcube.values.column import FLOAT_TYPES
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import is_precise, nearest_keys
from duckcube.values.rows import null_mask
from duckcube.values.text import sql_texts

# Points of a cell, beside those that its own quantiles need. They put a quantile within 1/512 of the rows of
# where it belongs, if the query adds cells up.
EVEN_POINTS = 256
_HARDLY_A_ROW = 1e-9


class Quantile(OrderStatistic):
    kind = "quantiles"
    functions = {name: name for name in ("median", "quantile_cont", "quantile_disc")}
    functions |= dict.fromkeys(("quantile", "approx_quantile"), "quantile_disc")
    on_rows, values, figure = ("0", "0", "x"), ("value", "low", "high"), "histogram"
    statistics = {
        "median": lambda values, _: values.percentile(0.5),
        "percentile": lambda values, fraction: values.percentile(_one_fraction(fraction)),
    }

    def points(self, own: CellDistributions, need: PartialAggregate, may_fall: bool) -> list[OrderPoints]:
        fractions = set(map(float, need.fractions))
        return [_quantiles(own, sorted(fractions | {1 - each for each in fractions if may_fall}))]

    def from_totals(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells] | None:
        """A bucket's rows are taken to lie at its middle, and may lie at either end."""
        measure = grid.context.position(*argument.measures)
        if not (found := grid.cells.knowing(Figure(self.figure, measure))):
            return None
        nulls = [point_cells(own, grid, argument) for own in null_points(grid, argument)]
        groups = grid.groups() if only_value(argument.form) and not nulls else None
        cell: Ints = np.arange(len(grid))
        if groups:  # one cell of each then stands for them all
            valued, first = valued_cells(grid, argument), np.zeros(len(grid), dtype=np.intp)
            first[groups[1][valued]] = cell[valued]
            cell = np.where(valued, first[groups[1]], -1)
        buckets, cell, bucket, rows = _histograms(found, measure, cell)
        exact = (buckets.low == buckets.high)[bucket]
        if groups:
            fractions = np.array(list(map(float, need.fractions)))
            starts, is_read = _telling(
                cell, rows, np.append(fractions, 1 - fractions[: len(fractions) * may_fall(argument)])
            )
            cell, bucket, rows, exact = (
                cell[starts],
                bucket[starts],
                np.add.reduceat(rows, starts),
                (exact | ~is_read)[starts],
            )
        if len(cell) > MOST_CELLS:
            raise Unsupported(
                f"The query needs over {MOST_CELLS:,} values of {need.term.quoted}. Use fewer groups."
            )
        middle = buckets.low + (buckets.high - buckets.low) // 2
        each = [middle] if buckets.are_values else [middle, buckets.low, buckets.high]
        value, *ends = (texts_at(grid, argument, cell, own[bucket]) for own in each)
        count, keys = np.tile(rows * ~null_mask(value), (3, 1)), [key.take(cell) for key in grid.keys]
        return [Cells(keys, count, exact | (count[0] == 0), count[0] > 0, value=value, ends=ends), *nulls]

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats:
        ((cell, rows, _, _, (value,)),) = self.points(own, need, False)
        assert value is not None
        order, sizes = np.lexsort((value, cell)), np.bincount(cell)
        below = ranks(rows[:, order], sizes := sizes[sizes > 0], need.fractions, True)[0].astype(np.intp)
        return np.asarray(
            value[order][below + prefix_sums(sizes)[:-1]].reshape(3, len(need.fractions), -1).sum(axis=1)
        )

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        return if_valued(merging, *_picked(merging), all_sql(merging.each("exact")))


def _histograms(found: Sequence[CellGroups], measure: int, into: Ints) -> tuple[Buckets, Ints, Ints, Floats]:
    """Of each cell `into` another, or -1: the buckets; and ascending, each point's cell, bucket and rows."""
    axes = [own.rollup.axis_of(measure) for own in found]
    buckets, bucket = span_buckets(
        *(np.concatenate([getattr(own[1], end) for own in axes]) for end in ("low", "high"))
    )
    numbers, rows, size = [], [], len(buckets)
    for own, (_, theirs, index), before in zip(
        found, axes, prefix_sums(np.array([len(own[1].low) for own in axes])), strict=False
    ):
        renumbered = np.append(0, bucket[before : before + len(theirs.low)])
        numbers.append((into * size).take(own.cell) + renumbered.take(index.take(own.groups)))
        rows.append(own.rollup.n.take(own.groups))
    points, place = distinct(np.concatenate(numbers))
    cell, bucket = np.divmod(points, size)
    kept = (cell >= 0) & (bucket > 0)
    return buckets, cell[kept], bucket[kept] - 1, np.bincount(place, np.concatenate(rows))[kept].astype(float)


def _telling(cell: Ints, rows: Floats, fractions: Floats) -> tuple[Ints, Bools]:
    """Of ascending points: the first of each run that can be joined, and whether a quantile may read each."""
    through, is_first = prefix_sums(rows), np.diff(cell, prepend=-1) > 0
    before = through[np.append(np.flatnonzero(is_first), len(cell))]
    last = np.diff(before)[:, None, None] - 1
    places = (np.floor(last * fractions[:, None]) + np.arange(-1, 2)).clip(0, last)
    is_read = np.zeros(len(cell), dtype=bool)
    is_read[np.searchsorted(through, (before[:-1, None, None] + places).ravel(), "right") - 1] = True
    return np.flatnonzero(is_first | is_read | np.roll(is_read, 1)), is_read


def _quantiles(own: CellDistributions, fractions: Sequence[float]) -> OrderPoints:
    """The doubt about the rows on either side of a quantile is shared out among the points there."""
    valued, thinned = own.valued, []
    edges, exact = np.zeros((len(own.grid), len(fractions))), valued.exact.copy()
    for k, each in enumerate(own):
        thinned.append(points := _thinned(each, fractions, EVEN_POINTS * own.grid.is_pooled))
        if len(through := np.cumsum(points[1])):
            edges[k] = points[0, np.searchsorted(through, np.multiply(fractions, through[-1]))]
        is_known = each.is_whole(valued.figures[0, k]) or own.limits[0, k] == own.limits[1, k]
        exact[k] &= is_known and is_precise(own.column, points[0]).all()
    cell: Ints = np.repeat(np.arange(len(edges)), [each.shape[1] for each in thinned])
    value, rows = np.hstack([np.zeros((2, 0)), *thinned])
    if not own.grid.is_bounded:
        figures = rows * np.nan_to_num(valued.figures / valued.figures[0], posinf=np.inf)[:, cell]
        return OrderPoints(cell, figures, exact[cell], exact[cell], [value])
    # A point of no weight at each of a cell's limits takes the rows that the estimate does not expect.
    doubtful = np.flatnonzero(~exact)
    cell, value = np.append(cell, np.tile(doubtful, 2)), np.append(value, own.limits[:, doubtful])
    rows = np.append(rows, np.zeros(2 * len(doubtful)))
    weight = np.maximum(rows, _HARDLY_A_ROW)
    widths = np.zeros((len(edges), len(fractions) + 1))
    widths[doubtful] = np.diff(own.counts(doubtful, nearest_keys(own.column, edges[doubtful]))[1:], axis=0)[0]
    side = cell * widths.shape[1] + (value[:, None] > edges[cell]).sum(axis=1)
    width = widths.ravel()[side] * weight / np.bincount(side, weight)[side]
    fewest = np.where(rows > 0, rows * (valued.figures[1] / valued.figures[0])[cell], 0)
    most = np.maximum(fewest + np.where(exact[cell], 0, np.maximum(width, _HARDLY_A_ROW)), rows)
    return OrderPoints(cell, np.array([rows, fewest, most]), exact[cell], exact[cell], [value])


def _thinned(values: Distribution, fractions: Sequence[float], even_points: int) -> Floats:
    """(2, P) values, and their rows. Each run between the points that matter becomes its middle one."""
    through = np.cumsum(values.rows)
    if not through.any():
        return np.zeros((2, 0))
    steps = 2 ** np.arange(1, np.log2(through[-1]), 0.5)  # finer towards a quantile, for its interval
    places = np.multiply(fractions, through[-1])[:, None]
    needed = np.searchsorted(through, (places + np.arange(-3, 4) / 2).ravel())
    even = np.linspace(0, through[-1], even_points + 1, endpoint=False)
    others = np.searchsorted(through, np.append(places + np.append(-steps, steps), even))
    starts = np.unique(np.concatenate([needed, needed + 1, others]).clip(max=len(through) - 1))
    rows = np.add.reduceat(values.rows, starts)
    middles = np.searchsorted(through, through[starts] - values.rows[starts] + rows / 2)
    return np.array([values.value[middles.clip(max=len(through) - 1)], rows])[:, rows > 0]


@np.errstate(all="ignore")
def ranks(rows: Floats, sizes: Ints, fractions: Sequence[str], is_discrete: bool) -> Floats:
    """(3, 3F, G) where some quantiles lie among each group's ascending points, then their low and high ends.

    `rows` (3, P) has each point's, with their interval, and each group has so many points, at least one.
    A place is two points, and how far between.
    """
    first, after = prefix_sums(sizes)[:-1], np.cumsum(sizes)
    group, half_widths = np.arange(len(sizes)).repeat(sizes), (rows[2] - rows[1]) / 2
    total, is_unknown = np.bincount(group, rows[0]), ~np.isfinite(np.bincount(group, half_widths))
    through, slack = prefix_sums(rows[0]), prefix_sums(np.where(is_unknown[group], 0, half_widths))
    count, margin = np.maximum(np.rint(total), 1), np.minimum(0.5, total / 2)

    def point_at(rows: Floats) -> Ints:
        return np.asarray((np.searchsorted(through, through[first] + rows) - 1).clip(first, after - 1))

    found = np.zeros((3, 3, len(fractions), len(sizes)))
    for k, fraction in enumerate(map(Fraction, fractions)):
        # As DuckDB has it. A row is found at the middle of its weight.
        place = float(fraction) * (count - 1)
        if is_discrete:
            whole = -(-count.astype(np.int64).astype(object) * fraction.numerator // fraction.denominator)
            place = np.maximum(whole.astype(float) - 1, 0)
        nearest = np.minimum(np.array([np.floor(place), np.ceil(place)]) + margin, total - margin)
        below, above = point_at(nearest)
        # More rows below it move it down, as fewer above it do.
        doubt = (1 - float(fraction)) * (slack[below + 1] - slack[first])
        doubt += float(fraction) * (slack[after] - slack[below + 1])
        doubt[is_unknown | ~(total > 0)] = np.inf
        found[:, :, k] = np.array([below - first, above - first, place % 1])[:, None]
        for end, own in enumerate(point_at(nearest + np.array([-doubt, doubt])) - first, start=1):
            found[:, end, k, doubt > 0] = np.array([own, own, 0 * own])[:, doubt > 0]
    return found.reshape(3, 3 * len(fractions), -1)


def _picked(merging: MergeInput) -> tuple[str, str, str]:
    """From lists of a group's values in order, and of their rows."""
    (call, result, fractions, *_), each = merging, merging.each
    sql_type = result.removesuffix("[]") if call.is_list else result
    can_interpolate = has_digits(sql_type) or sql_type in (*FLOAT_TYPES, *TIMES)
    is_discrete = call.function == "quantile_disc" or not can_interpolate
    ends, size = f"{each('low')}, {each('high')}", len(fractions)
    points, rows = (
        f"list({own} ORDER BY {each('value')} ASC) FILTER ({each('count_high')} > 0)"
        for own in (
            f"[{each('value')}, least({ends}), greatest({ends})]",
            f"[{', '.join(each(name) for name in FIGURES[:3])}]",
        )
    )
    ranks = f"__duckcube_ranks({rows}, [{sql_texts(fractions)}], {is_discrete})"
    point = f"__duckcube_group.points[__duckcube_rank.{{}}][__duckcube_rank.side]::{sql_type}"
    value, above = (point.replace("{}", end, 1) for end in ("below", "above"))
    value = value if is_discrete else _between(value, above, "__duckcube_rank.share", sql_type)
    listed = f"list_transform(__duckcube_group.ranks, lambda __duckcube_rank: {value})"
    found = f"list_transform([{{points: {points}, ranks: {ranks}}}], lambda __duckcube_group: {listed})[1]"
    # The ranks are those of each quantile, then of each low end, and then of each high end.
    value, low, high = (f"({found}[{k * size + 1}{f':{(k + 1) * size}' * call.is_list}])" for k in range(3))
    return value, low, high


def _between(below: str, above: str, share: str, sql_type: str) -> str:
    """Each type is rounded as DuckDB's own quantile_cont rounds it."""
    if sql_type in FLOAT_TYPES:
        between = f"{below} * (1 - {share}) + {above} * {share}"
    elif sql_type.startswith("DECIMAL"):
        scale = f"1e{sql_type[:-1].partition(',')[2]}"
        low, high = (f"round({end} * {scale})" for end in (below, above))
        between = f"trunc({low} * (1 - {share}) + {high} * {share}) / {scale}"
    else:
        between = f"{below} + to_microseconds(((epoch_us({above}) - epoch_us({below})) * {share})::BIGINT)"
    return f"CASE WHEN {below} = {above} THEN {below} ELSE ({between})::{sql_type} END"


def _one_fraction(fraction: object) -> float:
    if isinstance(fraction, list):
        raise CubeError("fraction cannot be a list. For several, use approx_percentiles.")
    return read_fraction("fraction", fraction, 0.9)
