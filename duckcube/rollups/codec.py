"""A rollup's figures as the small whole numbers that are stored, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from duckcube.model.grouping import CAP, SKETCH, Axis, Grouping, sketched
from duckcube.model.layout import (
    require,
)
from duckcube.model.rollup import Buckets, Groups, Rollup, Sums
from duckcube.model.sketch import FEWEST_BITS, MOST_BITS, RANK_BITS, Sketch
from duckcube.values.arrays import Floats, Ints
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
        if sums.squares is not None:
            yield {
                "kind": "measure",
                "info": {"column": j, "figure": "squares"},
                "sum": shortened(sums.squares),
            }
    if (sketch := rollup.sketch) is not None:
        gaps = np.diff(sketch.places(), prepend=-1) - 1
        info = {"column": sketched(rollup.grouping), "figure": SKETCH, "bits": sketch.bits}
        yield {"kind": "measure", "info": info, "widths": gaps, "counts": sketch.ranks}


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
    plain, differences = zigzag(distances), zigzag(np.diff(distances, prepend=0))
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


def read_axes(rows: Sequence[RowFields], columns: Sequence[Column]) -> tuple[Grouping, tuple[Buckets, ...]]:
    """From all of a rollup's rows, in any order."""
    axes, buckets = [], []
    for row in sorted(
        (own for own in rows if own["kind"] == "axis"), key=lambda own: own["info"].get("place", 0)
    ):
        info = row["info"]
        axis = Axis(info.get("column", 0), info.get("bucket", ""), info.get("zone", ""))
        buckets.append(own := _read_buckets(row, columns[axis.column]))
        is_partial = None in own.labels[-1:] and axis.bucket not in (SKETCH, CAP)
        axes.append(
            replace(axis, only=frozenset(each for each in own.labels if each is not None))
            if is_partial
            else axis
        )
    return tuple(axes), tuple(buckets)


def read_rollup(rows: Sequence[RowFields], grouping: Grouping, buckets: tuple[Buckets, ...]) -> Rollup:
    """Lists that are NULL come as empty arrays."""
    (head,) = (row for row in rows if row["kind"] == "total")
    index = np.unravel_index(np.cumsum(head["widths"] + 1) - 1, tuple(map(len, buckets)))
    groups = Groups(buckets, np.array(index))
    n, figures, sums = _levels(head, np.ones(len(groups)), groups.line), rows_by_figure(rows), {}
    for j in sorted({j for j, figure in figures if figure != SKETCH}):
        sums[j] = _read_sums(figures[j, "sum"], n, groups.line)
        if (j, "min") in figures:
            some = sums[j].valued > 0
            found = [_numbers(figures[j, figure], some * 1.0, groups.line) for figure in ("min", "max")]
            sums[j] = replace(sums[j], extremes=np.where(some, found, [[np.inf], [-np.inf]]))
        if (j, "squares") in figures:
            sums[j] = replace(sums[j], squares=figures[j, "squares"]["sum"].reshape(n.shape))
    column = sketched(grouping)
    sketch = None if column is None else _read_sketch(figures[column, SKETCH], len(n))
    return Rollup(grouping, groups, n, sums, bool(head["info"].get("named")), sketch)


def rows_by_figure(rows: Sequence[RowFields]) -> dict[tuple[int, str], RowFields]:
    return {
        (row["info"].get("column", 0), row["info"]["figure"]): row for row in rows if row["kind"] == "measure"
    }


def _read_sketch(row: RowFields, groups: int) -> Sketch:
    bits, numbers, rank = row["info"]["bits"], np.cumsum(row["widths"] + 1) - 1, row["counts"]
    require(bits in range(FEWEST_BITS, MOST_BITS + 1) and ((numbers >= 0) & (numbers < groups << bits)).all())
    require(row["widths"].max(initial=0) < groups << bits)
    require(len(rank) == len(numbers) and ((rank > 0) & (rank < 2**RANK_BITS)).all())
    return Sketch.of_places(bits, numbers, rank)


def _levels(row: RowFields, weight: Floats, line: Ints) -> Ints:
    centres, codes = row["steps"].filled(0), row["counts"]
    if len(codes) != len(line) or len(centres) != line.max(initial=-1) + 1:
        raise ValueError("these figures are of other groups")
    distances = unzigzag(codes)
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


def zigzag(signed: Ints) -> Ints:
    """0, -1, 1, -2... as 0, 1, 2, 3..."""
    return np.asarray((signed << 1) ^ (signed >> 63))


def unzigzag(codes: Ints) -> Ints:
    return np.asarray((codes >> 1) ^ -(codes & 1))
