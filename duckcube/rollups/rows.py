"""Rollups as the rows of the kinds 'total', 'axis' and 'measure', and back; and what must hold of them.

Long lists are packed as text, which is far quicker to fetch and check. Their rollup is read when asked.
"""

import base64
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import CAP, Axis, Grouping, read_grouping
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
from duckcube.model.rollup import Buckets, Figure, FigureKind, Outline, Rollup, TopList
from duckcube.rollups.codec import (
    RowFields,
    read_axes,
    read_rollup,
    rows_by_figure,
    rows_of,
    unzigzag,
    zigzag,
)
from duckcube.values.arrays import prefix_sums
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import key_range
from duckcube.values.rows import null_mask

ROLLUP_ROWS = ("total", "axis", "measure")
OTHER_LISTS = ("sum", "correlations", "steps", "texts", "middles")  # that they use, beside widths and counts
_PLAIN_LISTS = ("widths", "sum", "correlations", "middles")  # that are read as arrays without NULLs
_SIGNED_LISTS = ("correlations", "steps")
_FIGURES: dict[str, FigureKind] = {"sum": "sum", "min": "extremes", "squares": "squares"}
LONGEST_LIST = 20_000  # that is not packed. Shorter ones lose more to a frame of their own than they gain
_written = WeakKeyDictionary[Rollup, list[RowFields]]()  # since a fit measures its part many times


class PackedRollup(Rollup):
    """One that has its `outline`, and reads its other fields when any is first needed."""

    @classmethod
    def unread(cls, outline: Outline, named: bool, read: Callable[[], Rollup]) -> Self:
        own = cls.__new__(cls)
        vars(own).update(outline=outline, grouping=outline.grouping, named=named, _read=read)
        return own

    def __getattr__(self, name: str) -> Any:
        if name not in ("groups", "n", "sums", "sketch"):
            raise AttributeError(name)
        try:
            vars(self).update(vars(self._read()))
        except (ValueError, LookupError, TypeError, ArithmeticError, OSError, pa.ArrowException):
            raise CubeError(
                "The model is damaged: its totals were edited. Restore it, or fit it again."
            ) from None
        return vars(self)[name]


def _packed(row: RowFields) -> RowFields:
    """Each list as its numbers' first bytes, then their second ones and so on, compressed."""
    lists = {name: row[name] for name in (*_PLAIN_LISTS, "steps", "counts") if row.get(name) is not None}
    if row["kind"] == "axis" or max(map(len, lists.values())) <= LONGEST_LIST:
        return row
    shapes, texts = {}, []
    for name, own in lists.items():
        numbers = own.astype("<f8" if name == "sum" else "<i8", order="C", copy=False)
        words = (zigzag(numbers) if name in _SIGNED_LISTS else numbers).view("<u8")
        planes = words.view(np.uint8).reshape(-1, 8)[:, : -(-int(words.max(initial=1)).bit_length() // 8)].T
        shapes[name] = planes.shape
        texts.append(base64.b64encode(pa.compress(planes.tobytes(), "zstd")).decode())
    return {"kind": row["kind"], "info": row["info"] | {"packed": shapes}, "texts": texts}


def _unpacked(row: RowFields) -> RowFields:
    lists: RowFields = {}
    for (name, (planes, length)), text in zip(
        row["info"].get("packed", {}).items(), row["texts"], strict=False
    ):
        require(planes in range(1, 9) and length in range(Tuning.most_registers + 1))
        plain = pa.decompress(base64.b64decode(text), planes * length, "zstd")
        words = np.zeros((length, 8), dtype=np.uint8)
        words[:, :planes] = np.frombuffer(plain, np.uint8).reshape(planes, length).T
        numbers = words.view("<f8" if name == "sum" else "<i8").ravel()
        require(name == "sum" or (numbers >= 0).all())
        lists[name] = unzigzag(numbers) if name in _SIGNED_LISTS else numbers
    return row | lists | {"steps": np.ma.asarray(lists.get("steps", row["steps"]))}


def write_rollups(part: Part) -> pa.Table:
    rows: list[RowFields] = []
    listed = [(own, {"top": [k, top.column]}) for k, top in enumerate(part.top_lists) for own in top.rollups]
    for number, (rollup, more) in enumerate([*((own, {}) for own in part.rollups), *listed]):
        if rollup not in _written:
            _written[rollup] = list(map(_packed, rows_of(rollup, part.columns)))
        head, *others = _written[rollup]
        rows += [row | {"id": number} for row in (head | {"info": head["info"] | more}, *others)]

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


def read_rollups(table: pa.Table, part: Part) -> Part:
    """The part with its rollups, and its top lists."""
    table = table.drop_columns("row").filter(pc.is_in(table["kind"], pa.array(ROLLUP_ROWS)))
    by_number: dict[int, list[RowFields]] = defaultdict(list)
    for row in (table.slice(place, 1) for place in range(len(table))):
        fields: RowFields = {name: flat_list(row, name) for name in _PLAIN_LISTS}
        fields["kind"], fields["info"] = row["kind"][0].as_py(), json.loads(row["info"][0].as_py())
        fields["steps"] = np.ma.MaskedArray(flat_list(row, "steps"), null_mask(flat_entries(row, "steps")))
        fields["counts"], fields["texts"] = stored_counts(row), flat_entries(row, "texts").to_pylist()
        by_number[row["id"][0].as_py()].append(fields)
    require(part.clustered_rows or not by_number)
    found: dict[tuple[int, ...], list[Rollup]] = defaultdict(list)  # by any top list's number and column
    for _, rows in sorted(by_number.items()):
        (top,) = (tuple(row["info"].get("top", ())) for row in rows if row["kind"] == "total")
        found[top].append(_rollup_of(rows, part.columns, None if top else part.rows))
    rollups, tops = (
        found.pop((), ()),
        [TopList(j, heavy, tuple(caps)) for (_, j), (heavy, *caps) in found.items()],
    )
    for top in tops:
        require(Axis(top.column) in top.heavy.grouping and top.caps)
        require(all(own.grouping[-1] == Axis(top.column, CAP) for own in top.caps))
    return replace(part, rollups=tuple(rollups), top_lists=tuple(tops))


def _rollup_of(rows: Sequence[RowFields], columns: Sequence[Column], source_rows: int | None) -> Rollup:
    """Of so many rows, unless it is one of a top list."""
    grouping, buckets = read_axes(rows, columns)
    _validate_axes(grouping, buckets, columns)

    @np.errstate(divide="raise", over="raise", invalid="raise")
    def read() -> Rollup:
        _validate(rollup := read_rollup(list(map(_unpacked, rows)), grouping, buckets), columns, source_rows)
        return rollup

    if not any("packed" in row["info"] for row in rows):
        return read()
    (head,), figures = (row for row in rows if row["kind"] == "total"), set()
    for (j, name), row in rows_by_figure(rows).items():
        if name in _FIGURES and not (
            len(row["correlations"]) or "correlations" in row["info"].get("packed", ())
        ):
            figures.add(Figure(_FIGURES[name], j))
    groups = int(head["info"]["packed"]["counts"][1]) if "packed" in head["info"] else len(head["counts"])
    outline = Outline(grouping, buckets, groups, frozenset(figures))
    return PackedRollup.unread(outline, bool(head["info"].get("named")), read)


def _validate_axes(grouping: Grouping, each: Sequence[Buckets], columns: Sequence[Column]) -> None:
    positions = [axis.column for axis in grouping]
    require(0 < len(positions) == len(set(positions)) and all(type(j) is int and j >= 0 for j in positions))
    for axis, buckets in zip(grouping, each, strict=True):
        column, listed = columns[axis.column], [label for label in buckets.labels if label is not None]
        require(isinstance(axis.zone, str) and isinstance(axis.bucket, str))
        if axis.bucket not in ("", CAP):
            read_grouping(axis.describe(columns), columns, axis.zone)
        require(listed == sorted(set(listed)) and None not in buckets.labels[:-1])
        require_labels(column, listed)
        require((buckets.low <= buckets.high).all() and (buckets.high[:-1] < buckets.low[1:]).all())
        least, greatest = key_range(column) if len(buckets.low) else (0, 0)
        require(((buckets.low >= least) & (buckets.high <= greatest)).all())


def _validate(rollup: Rollup, columns: Sequence[Column], rows: int | None) -> None:
    require((rollup.n >= 0).all())
    require(rows is None or (((rollup.n > 0) & (rollup.n <= rows)).all() and rollup.n.sum() == rows))
    for j, sums in rollup.sums.items():
        require(type(j) is int and j >= 0 and not columns[j].is_label)
        require((sums.valued >= 0).all() and (sums.slack >= 0).all() and np.isfinite(sums.total).all())
        require(sums.extremes is None or (np.less_equal(*sums.extremes) == (sums.valued > 0)).all())
        require(sums.squares is None or (np.isfinite(sums.squares) & (sums.squares >= 0)).all())
