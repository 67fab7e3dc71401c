"""Rollups as the rows of the kinds 'total', 'axis' and 'measure', and back; and what must hold of them."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.model.layout import (
    FIELDS,
    count_digits,
    flat_entries,
    flat_list,
    info_json,
    require,
    require_labels,
    stored_counts,
    table_rows,
)
from duckcube.model.part import Part
from duckcube.model.rollup import Axis, Buckets, Groups, Rollup, Sums, read_grouping
from duckcube.values.arrays import Floats, Ints, prefix_sums
from duckcube.values.column import Column
from duckcube.values.keys import (
    MOST_DECIMALS,
    as_keys,
    find_grid,
    from_points,
    from_text,
    is_finite,
    key_range,
    to_points,
    to_text,
)
from duckcube.values.rows import null_mask

ROLLUP_ROWS = ("total", "axis", "measure")
OTHER_LISTS = ("sum", "correlations", "steps", "texts", "middles")  # that they use, beside widths and counts
_PLAIN_LISTS = ("widths", "sum", "correlations", "middles")  # that are read as arrays without NULLs
SUM_TOLERANCE = 1e-13  # relative: how far the sum of some decimals may be from a decimal, as doubles

# A row: its `kind`, its `info` as a dict, its `counts` in one array, and its other lists as arrays.
RowFields = dict[str, Any]
LARGEST_LEVEL = 2**45  # so that what is left of one fits the table's digits
CENTRE_STEPS = 16  # a line's centre is a multiple of one over this
KEPT_BITS = 44  # of a sum that is no decimal. The last bits of a double depend on the order of summation


def step_of(exponents: Ints) -> Floats:
    """The steps that rounded sums may have: 1 and 1.5 times each power of two."""
    return np.ldexp(1 + exponents % 2 / 2, exponents // 2)


def exponent_of(steps: Floats) -> Ints:
    """Of the greatest such step that is no greater."""
    fraction, exponent = np.frexp(steps)
    return np.asarray(2 * (exponent - 1) + (fraction >= 0.75))


def rows_of(rollup: Rollup, columns: Sequence[Column]) -> Iterator[RowFields]:
    groups = rollup.groups
    counts = _coded_row("total", {"named": rollup.named}, rollup.n, np.ones(len(groups)), groups.line)
    yield counts | {"widths": np.diff(groups.numbers, prepend=-1) - 1}
    for place, (axis, buckets, _) in enumerate(rollup.axes()):
        row = _bucket_fields(buckets, columns[axis.column])
        info = {"place": place, "column": axis.column, "bucket": axis.bucket, "zone": axis.zone}
        yield row | {"kind": "axis", "info": info | row["info"]}
    for j, sums in sorted(rollup.sums.items()):
        yield _sum_row(j, sums, groups.line) | {"widths": _unless_all(rollup.n - sums.valued, 0)}
        extremes = () if sums.extremes is None else sums.extremes
        for figure, values in zip(("min", "max"), extremes, strict=False):
            info, some = {"column": j, "figure": figure}, sums.valued > 0
            yield _number_row(info, np.where(some, values, 0.0), some * 1.0, groups.line, 0.0)


def _coded_row(kind: str, info: dict[str, Any], levels: Ints, weight: Floats, line: Ints) -> RowFields:
    """G levels, each as its distance from its line's centre times its own weight.

    If `differenced`, each distance is less the one before, which is smaller in a smooth series.
    """
    with np.errstate(all="ignore"):
        means = np.nan_to_num(np.bincount(line, levels) / np.bincount(line, weight) * CENTRE_STEPS)
    # A centre that one far value has moved would cost bits in every group, or pass what can be stored.
    too_far = np.abs(means) * weight.max(initial=0) > CENTRE_STEPS * LARGEST_LEVEL
    centres = np.where(too_far, 0, np.rint(means)).astype(np.int64)
    distances = levels - _expected(centres, weight, line)
    plain, differences = _zigzag(distances), _zigzag(np.diff(distances, prepend=0))
    differenced = bool(np.log1p(differences).sum() < np.log1p(plain).sum())
    info = info | {"differenced": differenced}
    return {"kind": kind, "info": info, "steps": centres, "counts": differences if differenced else plain}


def _number_row(
    info: dict[str, Any], numbers: Floats, weight: Floats, line: Ints, tolerance: float
) -> RowFields:
    if found := as_decimals(numbers, tolerance):
        return _coded_row("measure", info | {"decimals": found[0]}, found[1], weight, line)
    return {"kind": "measure", "info": info, "sum": shortened(numbers) if tolerance else numbers}


def _sum_row(position: int, sums: Sums, line: Ints) -> RowFields:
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


def _bucket_fields(buckets: Buckets, column: Column) -> RowFields:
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


def read_rollup(rows: Sequence[RowFields], columns: Sequence[Column]) -> Rollup:
    """From its rows in any order. Lists that are NULL come as empty arrays."""
    (head,), axis_rows, measure_rows = ([row for row in rows if row["kind"] == kind] for kind in ROLLUP_ROWS)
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


def _levels(row: RowFields, weight: Floats, line: Ints) -> Ints:
    centres, codes = row["steps"].filled(0), row["counts"]
    if len(codes) != len(line) or len(centres) != line.max(initial=-1) + 1:
        raise ValueError("these figures are of other groups")
    distances = (codes >> 1) ^ -(codes & 1)
    distances = np.cumsum(distances) if row["info"].get("differenced") else distances
    return np.asarray(distances + _expected(centres, weight, line))


def _numbers(row: RowFields, weight: Floats, line: Ints) -> Floats:
    if len(row["sum"]):
        return np.asarray(row["sum"].reshape(line.shape))
    return _levels(row, weight, line) / 10.0 ** range(MOST_DECIMALS + 1).index(row["info"].get("decimals", 0))


def _read_sums(row: RowFields, n: Ints, line: Ints) -> Sums:
    valued = n - row["widths"].reshape(n.shape) if len(row["widths"]) else n
    if not len(row["correlations"]):
        return Sums(valued, _numbers(row, valued.astype(float), line), np.zeros(len(n)))
    step, weight = step_of(row["correlations"].astype(np.int64))[line], np.sqrt(valued)
    roundings = row["middles"].reshape(n.shape) if len(row["middles"]) else 1
    return Sums(valued, _levels(row, weight, line) * (step * weight), roundings * (step * weight) / 2, step)


def _read_buckets(row: RowFields, column: Column) -> Buckets:
    if column.is_label:
        return Buckets(labels=tuple(row["texts"]))
    on_grid, past = ~np.ma.getmaskarray(row["steps"]), key_range(column)[1] + 1
    ends = np.empty(len(on_grid), dtype=object)
    grid = int(row["info"].get("grid", 0))
    ends[on_grid] = from_points(column, grid, np.cumsum(row["steps"].data[on_grid]))
    keys = iter(from_text(column, [text for text in row["texts"] if text != ""]).tolist())
    ends[~on_grid] = np.array([past if text == "" else next(keys) for text in row["texts"]], dtype=object)
    low, after = ends.reshape(-1, 2).T
    return Buckets(as_keys(low), as_keys(np.where(low == after, low, after - 1)))


def as_decimals(numbers: Floats, tolerance: float) -> tuple[int, Ints] | None:
    """The fewest decimals that hold some finite numbers, and each as a multiple of the last of those."""
    sizes = np.abs(numbers)
    allowed = tolerance * np.maximum(sizes, np.median(sizes[sizes > 0]) if sizes.any() else 0.0)
    for decimals in range(MOST_DECIMALS + 1):
        if sizes.max(initial=0) >= LARGEST_LEVEL / 10**decimals:
            break
        levels = np.rint(numbers * 10**decimals)
        if (np.abs(levels / 10**decimals - numbers) <= allowed).all():
            return decimals, levels.astype(np.int64)
    return None


def shortened(numbers: Floats) -> Floats:
    fraction, exponent = np.frexp(numbers)
    with np.errstate(over="ignore"):
        short = np.ldexp(np.rint(np.ldexp(fraction, KEPT_BITS)), exponent - KEPT_BITS)
    return np.where(np.isfinite(short), short, numbers)


def _expected(centres: Ints, weight: Floats, line: Ints) -> Ints:
    return np.asarray(np.floor(centres[line] * weight / CENTRE_STEPS + 0.5), dtype=np.int64)


def _zigzag(signed: Ints) -> Ints:
    """0, -1, 1, -2... as 0, 1, 2, 3..."""
    return np.asarray((signed << 1) ^ (signed >> 63))


def write_rollups(part: Part) -> pa.Table:
    rows: list[RowFields] = []
    for number, rollup in enumerate(part.rollups):
        rows += [row | {"id": number} for row in rows_of(rollup, part.columns)]

    def lists(name: str, entry: pa.DataType) -> pa.Array:
        empty = pa.array([], entry)
        own = [empty if row.get(name) is None else pa.array(row[name], entry) for row in rows]
        absent = pa.array([row.get(name) is None for row in rows])
        ends = prefix_sums(np.array(list(map(len, own)))).astype(np.int32)
        return pa.ListArray.from_arrays(ends, pa.concat_arrays(own), mask=absent)

    counts = [row.get("counts", np.zeros(0, dtype=np.int64)) for row in rows]
    return table_rows(
        [row["kind"] for row in rows],
        len(rows),
        id=[row["id"] for row in rows],
        info=[info_json(row["info"]) for row in rows],
        widths=lists("widths", pa.int64()),
        **{name: lists(name, FIELDS.field(name).type.value_type) for name in OTHER_LISTS},
        **count_digits(np.concatenate(counts), np.array(list(map(len, counts))), len(rows)),
    )


def read_rollups(table: pa.Table, columns: tuple[Column, ...]) -> tuple[Rollup, ...]:
    table = table.drop_columns("row").filter(pc.is_in(table["kind"], pa.array(ROLLUP_ROWS)))
    by_number: dict[int, list[RowFields]] = defaultdict(list)
    for row in (table.slice(place, 1) for place in range(len(table))):
        fields: RowFields = {name: flat_list(row, name) for name in _PLAIN_LISTS}
        fields["kind"], fields["info"] = row["kind"][0].as_py(), json.loads(row["info"][0].as_py())
        fields["steps"] = np.ma.MaskedArray(flat_list(row, "steps"), null_mask(flat_entries(row, "steps")))
        fields["counts"], fields["texts"] = stored_counts(row), flat_entries(row, "texts").to_pylist()
        by_number[row["id"][0].as_py()].append(fields)
    return tuple(read_rollup(rows, columns) for _, rows in sorted(by_number.items()))


def validate_rollup(rollup: Rollup, part: Part) -> None:
    positions = [axis.column for axis in rollup.grouping]
    require(part.clustered_rows and 0 < len(positions) == len(set(positions)))
    require(all(type(j) is int and j >= 0 for j in (*positions, *rollup.sums)))
    require(((rollup.n > 0) & (rollup.n <= part.rows)).all() and rollup.n.sum() == part.rows)
    for axis, buckets, _ in rollup.axes():
        column, listed = part.columns[axis.column], [label for label in buckets.labels if label is not None]
        require(isinstance(axis.zone, str) and isinstance(axis.bucket, str))
        if axis.bucket:
            read_grouping(axis.describe(part.columns), part.columns, axis.zone)
        require(listed == sorted(set(listed)) and None not in buckets.labels[:-1])
        require_labels(column, listed)
        require((buckets.low <= buckets.high).all() and (buckets.high[:-1] < buckets.low[1:]).all())
        least, greatest = key_range(column) if len(buckets.low) else (0, 0)
        require(((buckets.low >= least) & (buckets.high <= greatest)).all())
    for j, sums in rollup.sums.items():
        require(part.columns[j].is_numeric and (sums.valued >= 0).all() and (sums.slack >= 0).all())
        require(np.isfinite(sums.total).all())
        require(sums.extremes is None or (np.less_equal(*sums.extremes) == (sums.valued > 0)).all())
