"""A mixture as the rows of the kinds 'column', 'cluster' and 'subcluster', and back."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.model.layout import (
    LARGEST_EXACT_DOUBLE,
    count_digits,
    declaration,
    flat_entries,
    flat_list,
    info_json,
    list_array,
    require,
    require_labels,
    rows_by_id,
    stored_counts,
    table_rows,
)
from duckcube.model.marginal import MIDDLE_LEVELS, Marginal
from duckcube.model.part import LEAST_REACH, Clusters, Part, Runs, Subclusters
from duckcube.values.arrays import Ints
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, from_points, from_text, key_range, to_points, to_text
from duckcube.values.rows import encode, list_lengths, null_mask

MOST_CELLS = 1024


def write_marginals(part: Part) -> pa.Table:
    marginals = part.marginals
    steps, texts = zip(*map(_bin_ends, marginals), strict=True)
    counts = [marginal.count for marginal in marginals]
    return table_rows(
        "column",
        len(marginals),
        id=range(len(marginals)),
        info=list(map(_column_info, marginals, part.clusters.shifts)),
        sum=[[marginal.total] if marginal.column.is_numeric else None for marginal in marginals],
        widths=[np.diff(marginal.edge_bins)[1:] for marginal in marginals],
        steps=steps,
        texts=texts,
        middles=[_middles(marginal) for marginal in marginals],
        **count_digits(np.concatenate(counts), np.array(list(map(len, counts))), len(marginals)),
    )


def _column_info(marginal: Marginal, shift: int) -> str:
    column = marginal.column
    return info_json(
        {
            **declaration(column),
            "nulls": marginal.nulls,
            "unlisted": marginal.unlisted,
            "grid": not column.is_label and marginal.grid,
            "strays": marginal.strays,
            "soft": np.diff(marginal.soft, prepend=0).astype(int).tolist(),
            "shift": shift and to_text(column, as_keys([shift]))[0],
        }
    )


def _bin_ends(marginal: Marginal) -> tuple[pa.Array, list[str | None]]:
    """Each end as a step along the lattice from the one before or, if it is off the lattice, as text."""
    if marginal.column.is_label:
        return pa.array([], pa.int64()), list(marginal.labels)
    ends = np.column_stack([marginal.low, marginal.high]).ravel()
    points, on_grid = to_points(marginal.column, marginal.grid, ends)
    steps = np.zeros(len(ends), dtype=np.int64)
    steps[on_grid] = np.diff(points[on_grid], prepend=0)
    return pa.array(steps, mask=~on_grid), [*to_text(marginal.column, ends[~on_grid])]


def _middles(marginal: Marginal) -> Ints | None:
    if marginal.column.is_label:
        return None
    levels = np.floor(marginal.middle[marginal.low != marginal.high] * MIDDLE_LEVELS)
    return np.asarray(np.clip(levels, 0, MIDDLE_LEVELS - 1), dtype=np.int64)


def write_clusters(part: Part) -> pa.Table:
    clusters = part.clusters
    rows, width = clusters.sum.shape
    is_label = np.array([column.is_label for column in part.columns])
    return table_rows(
        "cluster",
        rows,
        id=range(rows),
        n=clusters.n,
        sum=list_array(clusters.sum, width, rows, is_label),
        sumsq=list_array(clusters.sumsq, width, rows, is_label),
        info=[info_json({"non_gaussian": failed}) if failed else None for failed in clusters.non_gaussian],
        # Rows without a finite value: usually none, which costs nothing.
        **count_digits(np.where(is_label, 0, clusters.n[:, None] - clusters.valued), width, rows),
    )


def write_subclusters(part: Part) -> pa.Table:
    """A column's last run is implied by the size, so it is written as a width of 0 and no count."""
    subclusters = part.subclusters
    rows, (step, limit) = len(subclusters), part.settings.method.correlation_levels
    last = np.concatenate([runs.end == runs.cells for runs in subclusters.runs])
    owner = np.concatenate([runs.owner for runs in subclusters.runs])
    widths = np.where(last, 0, np.concatenate([runs.end - runs.start for runs in subclusters.runs]))
    counts = np.concatenate([subclusters.size, np.concatenate([r.count for r in subclusters.runs])[~last]])
    count_owner = np.concatenate([np.arange(rows), owner[~last]])
    levels = np.clip(np.rint(subclusters.correlations / step), -limit, limit)
    return table_rows(
        "subcluster",
        rows,
        id=subclusters.cluster,
        info=_blurred_info(subclusters.blurred),
        widths=list_array(widths[np.argsort(owner, kind="stable")], np.bincount(owner, minlength=rows), rows),
        correlations=list_array(levels.astype(np.int16), len(subclusters.pairs), rows),
        **count_digits(counts[np.argsort(count_owner, kind="stable")], np.bincount(count_owner), rows),
    )


def _blurred_info(blurred: np.ndarray) -> pa.Array:
    patterns, pattern = np.unique(np.packbits(blurred, axis=1), axis=0, return_inverse=True)
    columns = [np.flatnonzero(np.unpackbits(bits)).tolist() for bits in patterns]
    infos = pa.array([info_json({"blurred": each}) if each else None for each in columns], pa.string())
    return infos.take(pattern)


def _read_marginal(column: Column, row: pa.Table, info: dict[str, Any]) -> Marginal:
    count, widths, nulls = stored_counts(row), flat_list(row, "widths"), int(info.get("nulls", 0))
    starts, texts = np.cumsum(widths) - widths, flat_entries(row, "texts").to_pylist()
    soft = tuple(np.cumsum(info.get("soft", [])).tolist())
    if column.is_label:
        return Marginal.of_labels(column, texts, count, starts, nulls, int(info.get("unlisted", 0)), soft)
    grid = int(info.get("grid", 0))
    on_grid = ~null_mask(flat_entries(row, "steps"))
    ends = np.empty(len(on_grid), dtype=object)
    ends[on_grid] = from_points(column, grid, np.cumsum(flat_list(row, "steps"))[on_grid])
    ends[~on_grid] = from_text(column, texts)
    low, high = as_keys(ends).reshape(-1, 2).T.copy()
    middle = np.full(len(count), 0.5)
    middle[low != high] = (flat_list(row, "middles") + 0.5) / MIDDLE_LEVELS
    total = float(flat_list(row, "sum")[0]) if column.is_numeric else 0.0
    strays = bool(info.get("strays"))
    return Marginal(column, low, high, count, middle, starts, nulls, total, grid, strays=strays, soft=soft)


def _read_clusters(table: pa.Table, columns: tuple[Column, ...], shifts: tuple[int, ...]) -> Clusters:
    shape, n = (len(table), len(columns)), table["n"].fill_null(0).to_numpy()
    is_label, infos = [column.is_label for column in columns], table["info"].to_pylist()
    valued = np.where(is_label, 0, n[:, None] - stored_counts(table).reshape(shape))
    failed = tuple(tuple(json.loads(text)["non_gaussian"]) if text else () for text in infos)
    total, squares = (flat_list(table, name).reshape(shape) for name in ("sum", "sumsq"))
    return Clusters(n, valued, total, squares, shifts, failed)


def _read_subclusters(
    table: pa.Table, marginals: tuple[Marginal, ...], pairs: tuple[tuple[int, int], ...], step: float
) -> Subclusters:
    widths, stored = flat_list(table, "widths"), stored_counts(table)
    lengths = list_lengths(table["counts_1"].combine_chunks())
    is_size = np.zeros(len(stored), dtype=bool)
    is_size[np.cumsum(lengths) - lengths] = True
    size, last = stored[is_size], widths == 0
    histogram = np.cumsum(last) - last  # numbered by subcluster, then column
    first = np.flatnonzero(np.roll(last, 1))

    def running(values: Ints) -> Ints:
        before = np.cumsum(values) - values
        return np.asarray(before - before[first][histogram])

    counts = np.zeros(len(widths), dtype=np.int64)
    counts[~last] = stored[~is_size]
    counts[last] = np.repeat(size, len(marginals)) - running(counts)[last]
    column = histogram % len(marginals)
    cells = [marginal.cells for marginal in marginals]
    ends = np.where(last, np.array(cells)[column], running(widths) + widths)
    runs = tuple(Runs(own, ends[column == j], counts[column == j]) for j, own in enumerate(cells))
    correlations = flat_list(table, "correlations").reshape(len(table), len(pairs)) * step
    pattern, infos = encode(table["info"].combine_chunks())
    blurred = np.zeros((len(infos) + 1, len(marginals)), dtype=bool)  # the last is for no info
    for flags, text in zip(blurred, infos.to_pylist(), strict=False):
        flags[json.loads(text)["blurred"]] = True
    cluster = table["id"].fill_null(-1).to_numpy()
    return Subclusters(cluster, size, runs, pairs, correlations, blurred[pattern])


def _validate_marginal(marginal: Marginal, rows: int) -> None:
    require(len(marginal.low) == len(marginal.count) and marginal.cells <= MOST_CELLS)
    require(((marginal.count > 0) & (marginal.count <= rows)).all())
    require(marginal.nulls >= 0 and marginal.rows_before_bin[-1] == rows)
    require((np.diff(marginal.edge_bins)[1:] > 0).all() and marginal.edge_bins[1] == 0)
    require((marginal.low <= marginal.high).all() and (marginal.high[:-1] < marginal.low[1:]).all())
    require(((marginal.middle > 0) & (marginal.middle < 1)).all())
    require(len(marginal.bin_of_label) == len(marginal.labels))
    require(marginal.unlisted < LARGEST_EXACT_DOUBLE)
    require_labels(marginal.column, [label for label in marginal.labels if label is not None])
    require(list(marginal.soft) == sorted(set(marginal.soft)))
    for position in marginal.soft:
        require(isinstance(position, int) and 0 < position < len(marginal.count))
        require(marginal.finite[position - 1] and marginal.finite[position])
        require(not marginal.labels or marginal.labels[position - 1] is None or position - 1 in marginal.soft)
    if len(marginal.low) and not marginal.column.is_label:
        least, greatest = key_range(marginal.column)
        require(least <= marginal.low[0] and marginal.high[-1] <= greatest)
        require((0 if marginal.column.is_float else 1) <= marginal.grid < 2**62)


def read_mixture(part: Part, table: pa.Table, info: Mapping[str, Any]) -> Part:
    columns, column_rows = part.columns, rows_by_id(table, "column")
    infos = [json.loads(text) for text in column_rows["info"].to_pylist()]
    marginals = tuple(_read_marginal(c, column_rows.slice(j, 1), infos[j]) for j, c in enumerate(columns))
    shifts = tuple(
        int(from_text(column, [own["shift"]])[0]) if "shift" in own else 0
        for column, own in zip(columns, infos, strict=True)
    )
    clusters = _read_clusters(rows_by_id(table, "cluster"), columns, shifts)
    pairs = tuple((int(i), int(j)) for i, j in info.get("pairs", ()))
    step = part.settings.method.correlation_levels[0]
    subclusters = _read_subclusters(rows_by_id(table, "subcluster"), marginals, pairs, step)
    clusters = replace(clusters, reach=info.get("reach", np.inf))
    part = replace(part, marginals=marginals, clusters=clusters, subclusters=subclusters)
    _validate(part)
    return part


def _validate(part: Part) -> None:
    clusters, subclusters, width = part.clusters, part.subclusters, len(part.marginals)
    require(isinstance(clusters.reach, float) and clusters.reach >= LEAST_REACH)
    require(np.isinf(clusters.reach) or not part.settings.method.has_subclusters)
    sizes = np.zeros(len(clusters.n), dtype=np.int64)
    np.add.at(sizes, subclusters.cluster, subclusters.size)
    require((subclusters.cluster >= 0).all() and np.array_equal(sizes, clusters.n))
    require(((subclusters.size > 0) & (subclusters.size <= part.rows)).all())
    require(((clusters.valued >= 0) & (clusters.valued <= clusters.n[:, None])).all())
    require((clusters.sumsq >= 0).all() and not np.isnan(clusters.sum).any())
    require((np.abs(subclusters.correlations) <= 1).all())
    require(part.settings.method.has_subclusters or len(subclusters) == len(sizes))
    require(all(0 <= i < j < width for i, j in subclusters.pairs))
    require(len(set(subclusters.pairs)) == len(subclusters.pairs))
    require(all(0 <= j < width for failed in clusters.non_gaussian for j in failed))
    for marginal, runs, valued in zip(part.marginals, subclusters.runs, clusters.valued.T, strict=True):
        _validate_marginal(marginal, part.clustered_rows)
        require(marginal.column.is_label or valued.sum() == marginal.count[marginal.finite].sum())
        require(((runs.end > runs.start) & (runs.end <= runs.cells) & (runs.count >= 0)).all())
        require((runs.end == runs.cells).sum() == len(subclusters))
