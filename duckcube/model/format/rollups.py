"""Rollups as the fields of rows of the kinds 'total', 'axis' and 'measure', and back."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duckcube.model.format.digits import Coded, as_decimals, decode, encode, shortened
from duckcube.model.grouping import Axis
from duckcube.model.rollup import Buckets, Groups, Rollup, Sums
from duckcube.values.arrays import Floats, Ints
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, from_text, is_finite, key_range, to_text
from duckcube.values.lattice import MOST_DECIMALS, find_grid, from_points, to_points

KINDS = ("total", "axis", "measure")
OTHER_LISTS = ("sum", "correlations", "steps", "texts", "middles")  # that they use, beside widths and counts
SUM_TOLERANCE = 1e-13  # relative: how far the sum of some decimals may be from a decimal, as doubles

# A row: its `kind`, its `info` as a dict, its `counts` in one array, and its other lists as arrays.
Row = dict[str, Any]


def step_of(exponents: Ints) -> Floats:
    """The steps that rounded sums may have: 1 and 1.5 times each power of two."""
    return np.ldexp(1 + exponents % 2 / 2, exponents // 2)


def exponent_of(steps: Floats) -> Ints:
    """Of the greatest such step that is no greater."""
    fraction, exponent = np.frexp(steps)
    return np.asarray(2 * (exponent - 1) + (fraction >= 0.75))


def rows_of(rollup: Rollup, columns: Sequence[Column]) -> Iterator[Row]:
    groups = rollup.groups
    counts = _coded_row("total", {"named": rollup.named}, rollup.n, np.ones(len(groups)), groups.line)
    yield counts | {"widths": np.diff(groups.numbers, prepend=-1) - 1}
    for place, (axis, buckets) in enumerate(zip(rollup.grouping, groups.buckets, strict=True)):
        row = _bucket_fields(buckets, columns[axis.column])
        info = {"place": place, "column": axis.column, "bucket": axis.bucket, "zone": axis.zone}
        yield row | {"kind": "axis", "info": info | row["info"]}
    for j, sums in sorted(rollup.sums.items()):
        yield _sum_row(j, sums, groups.line) | {"widths": _unless_all(rollup.n - sums.valued, 0)}
        for figure, values in zip(
            ("min", "max"), () if sums.extremes is None else sums.extremes, strict=False
        ):
            info, some = {"column": j, "figure": figure}, sums.valued > 0
            yield _number_row(info, np.where(some, values, 0.0), some * 1.0, groups.line, 0.0)


def _coded_row(kind: str, info: dict[str, Any], levels: Ints, weight: Floats, line: Ints) -> Row:
    coded = encode(levels, weight, line)
    info = info | {"differenced": coded.differenced}
    return {"kind": kind, "info": info, "steps": coded.centres, "counts": coded.rest}


def _number_row(info: dict[str, Any], numbers: Floats, weight: Floats, line: Ints, tolerance: float) -> Row:
    if found := as_decimals(numbers, tolerance):
        return _coded_row("measure", info | {"decimals": found[0]}, found[1], weight, line)
    return {"kind": "measure", "info": info, "sum": shortened(numbers) if tolerance else numbers}


def _sum_row(position: int, sums: Sums, line: Ints) -> Row:
    info = {"column": position, "figure": "sum"}
    if sums.step is None:
        return _number_row(info, sums.total, sums.valued.astype(float), line, SUM_TOLERANCE)
    weight = np.sqrt(sums.valued)
    unit = sums.step * np.maximum(weight, 1)
    row = _coded_row("measure", info, np.rint(sums.total / unit).astype(np.int64), weight, line)
    roundings = np.where(sums.valued > 0, np.rint(2 * sums.slack / unit), 1).astype(np.int64)
    exponents = exponent_of(sums.step[np.diff(line, prepend=-1) > 0])
    return row | {"correlations": exponents, "middles": _unless_all(roundings, 1)}


def _unless_all(numbers: Ints, usual: int) -> Ints | None:
    return None if (numbers == usual).all() else numbers


def _bucket_fields(buckets: Buckets, column: Column) -> Row:
    """Each bucket's first key and the key after its last, written as the ends of bins are."""
    if column.is_label:
        return {"info": {}, "texts": list(buckets.labels)}
    low, high = buckets.low.astype(object), buckets.high.astype(object)
    ends = np.column_stack([low, np.where(low == high, low, high + 1)]).ravel()
    is_past = ends > key_range(column)[1]
    ends = as_keys(np.where(is_past, 0, ends))
    grid = find_grid(column, ends[is_finite(column, ends)][:1_000])
    points, on_grid = to_points(column, grid, ends)
    on_grid &= ~is_past
    steps = np.ma.MaskedArray(np.zeros(len(ends), dtype=np.int64), ~on_grid)
    steps[on_grid] = np.diff(points[on_grid], prepend=0)
    texts = np.where(is_past[~on_grid], "", to_text(column, ends[~on_grid])).tolist()
    return {"info": {"grid": grid}, "steps": steps, "texts": texts}


def read_rollup(rows: Sequence[Row], columns: Sequence[Column]) -> Rollup:
    """From its rows in any order. Lists that are NULL come as empty arrays."""
    (head,), axis_rows, measure_rows = ([row for row in rows if row["kind"] == kind] for kind in KINDS)
    axes, buckets = [], []
    for row in sorted(axis_rows, key=lambda row: row["info"].get("place", 0)):
        info = row["info"]
        axis = Axis(info.get("column", 0), info.get("bucket", ""), info.get("zone", ""))
        buckets.append(own := _read_buckets(row, columns[axis.column]))
        listed = frozenset(label for label in own.labels if label is not None)
        axes.append(replace(axis, only=listed if None in own.labels else None))
    index = np.unravel_index(np.cumsum(head["widths"] + 1) - 1, tuple(map(len, buckets)))
    groups = Groups(tuple(buckets), np.array(index))
    n = _levels(head, np.ones(len(groups)), groups.line)
    figures = {(row["info"].get("column", 0), row["info"]["figure"]): row for row in measure_rows}
    sums = {}
    for j in sorted({j for j, _ in figures}):
        sums[j] = _read_sums(figures[j, "sum"], n, groups.line)
        if (j, "min") in figures:
            some = sums[j].valued > 0
            found = [_numbers(figures[j, figure], some * 1.0, groups.line) for figure in ("min", "max")]
            sums[j] = replace(sums[j], extremes=np.where(some, found, [[np.inf], [-np.inf]]))
    return Rollup(tuple(axes), groups, n, sums, bool(head["info"].get("named")))


def _levels(row: Row, weight: Floats, line: Ints) -> Ints:
    coded = Coded(row["steps"].filled(0), row["counts"], bool(row["info"].get("differenced")))
    return decode(coded, weight, line)


def _numbers(row: Row, weight: Floats, line: Ints) -> Floats:
    if len(row["sum"]):
        return np.asarray(row["sum"].reshape(line.shape))
    return _levels(row, weight, line) / 10.0 ** range(MOST_DECIMALS + 1).index(row["info"].get("decimals", 0))


def _read_sums(row: Row, n: Ints, line: Ints) -> Sums:
    valued = n - row["widths"].reshape(n.shape) if len(row["widths"]) else n
    if not len(row["correlations"]):
        return Sums(valued, _numbers(row, valued.astype(float), line), np.zeros(len(n)))
    step, weight = step_of(row["correlations"].astype(np.int64))[line], np.sqrt(valued)
    roundings = row["middles"].reshape(n.shape) if len(row["middles"]) else 1
    return Sums(valued, _levels(row, weight, line) * (step * weight), roundings * (step * weight) / 2, step)


def _read_buckets(row: Row, column: Column) -> Buckets:
    if column.is_label:
        return Buckets(labels=tuple(row["texts"]))
    on_grid, past = ~np.ma.getmaskarray(row["steps"]), key_range(column)[1] + 1
    ends = np.empty(len(on_grid), dtype=object)
    ends[on_grid] = from_points(
        column, int(row["info"].get("grid", 0)), np.cumsum(row["steps"].data[on_grid])
    )
    keys = iter(from_text(column, [text for text in row["texts"] if text != ""]).tolist())
    ends[~on_grid] = np.array([past if text == "" else next(keys) for text in row["texts"]], dtype=object)
    low, after = ends.reshape(-1, 2).T
    return Buckets(as_keys(low), as_keys(np.where(low == after, low, after - 1)))
