"""Requests for only the greatest groups: from the parts' top lists, or cut from all the groups."""

from collections.abc import Sequence, Set

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.execute.aggregates.base import added_up
from duckcube.execute.aggregates.sums import Count, Sum
from duckcube.execute.grid import RowFilter
from duckcube.execute.request import Cells, Context, Request, grouped_by
from duckcube.expr.terms import ONE
from duckcube.model.fingerprints import value_hashes
from duckcube.model.hashing import Hashes
from duckcube.model.part import Part
from duckcube.model.rollup import Figure, Rollup, TopList
from duckcube.rollups.tabulating import touched_groups, whole_groups
from duckcube.summaries.totals import knowing
from duckcube.values.arrays import Floats, Ints, distinct
from duckcube.values.boxes import Boxes
from duckcube.values.column import INTEGER_RANGES
from duckcube.values.rows import Rows

_ROUNDING = 1e-9  # by which sums that are equal may differ, relative to their size


def only_greatest(request: Request, cells: list[list[Cells]]) -> list[list[Cells]]:
    """Where the cells are exact groups, those that may be returned. SQL is slow over the rest."""
    every, first = [own for each in cells for own in each], cells[0][0]
    are_groups = first.are_groups and all(own.keys is first.keys and own.exact.all() for own in every)
    if not (request.top and are_groups and len(cells[request.top[0]]) == 1):
        return cells
    (ranked,), need = cells[request.top[0]], request.needs[request.top[0]]
    figure = (
        ranked.count[0]
        if need.kind != Sum.kind or ranked.total is None
        else np.where(ranked.count[0] > 0, ranked.total[0], -np.inf)
    )
    if np.isnan(figure).any():
        return cells
    kept = _greatest(np.where(first.count[0] > 0, figure, -np.inf), request.top[1])
    keys = [own.take(kept) for own in first.keys]
    return [[own.take(kept, keys) for own in each] for each in cells]


def _greatest(figure: Floats, count: int) -> Ints:
    """So many, with any that tie with the last."""
    least = np.partition(figure, -count)[-count] if count < len(figure) else -np.inf
    return np.flatnonzero(figure >= (least - _ROUNDING * abs(least) if np.isfinite(least) else least))


def from_top_lists(where: RowFilter) -> list[list[Cells]] | None:
    """A group is in doubt if one that is left out could have as much."""
    context, model, request = where.context, where.context.model, where.context.request
    measures = _measures(context)
    if not request.top or where.rest or measures is None:
        return None
    sums, parts = {Figure("sum", j) for j in measures if j is not None}, [own.part for own in model.clustered]
    rollups = [_complete(part, context, sums) for part in parts]
    tops = [None if own else _top_list(part, context, sums) for part, own in zip(parts, rollups, strict=True)]
    if len({top.column for top in tops if top}) != 1:
        return None
    lists = list(filter(None, tops))
    rollups = [top.heavy if top else own for top, own in zip(tops, rollups, strict=True)]
    rollups += [model.whole_rollup(lists[0].heavy)] if model.has_whole_rows else []
    pieces = [own and _piece(own, where, measures, lists[0].column) for own in rollups]
    if not all(pieces):
        return None
    keys, hashes, figures = zip(*filter(None, pieces), strict=True)
    size, value = sum(map(len, hashes)), np.concatenate(hashes)
    texts, group = grouped_by([pa.concat_arrays(own) for own in zip(*keys, strict=True)], size)
    valued, total = (added_up(own, group, len(texts[0])) for own in np.concatenate(figures, axis=2))
    of_group = np.zeros(len(texts[0]), dtype=np.uint64)
    of_group[group] = value
    caps = np.array([_caps(top, where.boxes, measures) for top in lists])  # (parts, 2, needs)
    is_capped = np.array([~np.isin(of_group, _hashes(top.heavy, top.column, model)) for top in lists])
    more_rows, more = np.einsum("pkn,pg->kng", caps, is_capped * 1.0)
    ranked, count = request.top
    figure = np.where(valued[ranked] > 0, total[ranked], -np.inf)
    kept = _greatest(figure, count)
    upper = np.where(more_rows[ranked] > 0, total[ranked] + more[ranked], figure)
    rival = max(
        np.delete(upper, kept).max(initial=-np.inf), caps[:, 1, ranked].sum() if caps[:, 0].any() else -np.inf
    )
    if len(kept) < count and caps[:, 0].any():
        return None
    keys_kept, is_sure = (
        [own.take(kept) for own in texts],
        figure[kept] > rival * (1 + _ROUNDING) if rival > -np.inf else np.ones(len(kept), bool),
    )
    found = []
    for j, rows, sums, row_room, room in zip(
        measures, *(own[:, kept] for own in (valued, total, more_rows, more)), strict=True
    ):
        ends = None if j is None else model.finite_ends(j)
        exact, floor = is_sure & (row_room == 0), row_room * (0 if ends is None else min(ends[0], 0))
        counts, totals = (
            np.array([rows, rows * is_sure, rows + row_room]),
            np.array([sums, sums + floor, sums + room]),
        )
        mean = np.where(row_room == 0, sums / np.maximum(rows, 1), [[-np.inf], [np.inf]])
        found.append([Cells(keys_kept, counts, exact, is_sure & (rows > 0), totals, mean, are_groups=True)])
    return found


def _measures(context: Context) -> list[int | None] | None:
    """For each need, the column that it adds up, or None for the rows; if they are all so plain."""
    found: list[int | None] = []
    for need in context.request.needs:
        if need.kind == Sum.kind and need.term.kind == "column" and context.column(need.term.text).is_numeric:
            found.append(context.position(need.term.text))
        elif need == (Count.kind, ONE, ()):
            found.append(None)
        else:
            return None
    return found if all(j is None or context.model.finite_ends(j) is not None for j in found) else None


def _top_list(part: Part, context: Context, sums: Set[Figure]) -> TopList | None:
    keys = (
        own.operands[0] if own.kind == "try_cast" and own.text in INTEGER_RANGES else own
        for own in context.request.keys
    )
    plain = {context.position(own.text) for own in keys if own.kind == "column"}
    for top in part.top_lists:
        has_axes = context.grouped <= {axis.column for axis in top.heavy.grouping}
        if top.column in plain and has_axes and all(sums <= own.outline.figures for own in top.rollups):
            return top
    return None


def _complete(part: Part, context: Context, sums: Set[Figure]) -> Rollup | None:
    """If the part had room for every value."""
    listing = (
        own for own in knowing(part, context.grouped, None) if all(axis.only is None for axis in own.grouping)
    )
    return next((own for own in listing if sums <= own.outline.figures), None)


def _piece(
    rollup: Rollup, where: RowFilter, measures: Sequence[int | None], column: int
) -> tuple[list[pa.Array], Hashes, Floats] | None:
    """Of N groups: their keys, their values' hashes, and (2, needs, N) their valued rows and their totals."""
    context, request = where.context, where.context.request
    axes = {name: rollup.axis_of(context.position(name)) for key in request.keys for name in key.columns}
    found = whole_groups(rollup, {}, where.boxes)
    if not found or not all(buckets.are_values for _, buckets, _ in axes.values()):
        return None
    kept = found[0]
    numbers = np.ravel_multi_index(
        [index[kept] for _, _, index in axes.values()], [len(own[1]) for own in axes.values()]
    )
    group = distinct(numbers)[1]
    first = np.zeros(group.max(initial=-1) + 1, dtype=np.intp)
    first[group] = kept
    values = Rows(tuple(buckets.values().take(index[first]) for _, buckets, index in axes.values()))
    keys = context.texts(
        request.keys, dict(zip(axes, values.to_arrow(list(map(context.column, axes))), strict=True))
    )
    each = [
        (rollup.n, rollup.n) if j is None else (rollup.sums[j].valued, rollup.sums[j].total) for j in measures
    ]
    figures = np.array(
        [
            [np.bincount(group, own.take(kept), len(first)) for own in kind]
            for kind in zip(*each, strict=True)
        ],
        dtype=float,
    )
    return keys, _hashes(rollup, column, context.model)[rollup.axis_of(column)[2][first]], figures


def _hashes(rollup: Rollup, column: int, model: Model) -> Hashes:
    """Of each bucket's value."""
    return value_hashes(model.columns[column], rollup.axis_of(column)[1].values())


def _caps(top: TopList, condition: Boxes, measures: Sequence[int | None]) -> Floats:
    """(2, needs) the most rows of a value that is not heavy, and the most that they add up to."""
    found = []
    for own in top.caps:
        touched = touched_groups(own, condition)
        totals = [(own.n if j is None else own.sums[j].total)[touched].sum() for j in measures]
        found.append([[own.n[touched].sum()] * len(measures), totals])
    return np.asarray(np.min(found, axis=0), dtype=float)
