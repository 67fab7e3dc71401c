"""The columns of the model table, as docs/format.md specifies them."""

import json
from dataclasses import astuple, replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.model.hashing import Hashes, hash_array, hash_fields, hash_values, mix
from duckcube.values.arrays import Floats, Ints, places_in_groups, prefix_sums
from duckcube.values.column import Column, Derivation, Lookup
from duckcube.values.keys import from_text
from duckcube.values.rows import Rows, list_lengths

LARGEST_EXACT_DOUBLE = 2**53

# Every column but the last, `row`, which is a STRUCT of the source's columns. The long lists hold
# digits below 16, which Parquet packs two to a byte and zstd then codes at nearly their entropy.
FIELDS = pa.schema(
    {
        "part": pa.string(),
        "kind": pa.string(),
        "id": pa.int32(),
        "n": pa.int64(),
        "sum": pa.list_(pa.float64()),
        "sumsq": pa.list_(pa.float64()),
        "info": pa.string(),
        "widths": pa.list_(pa.uint8()),
        "counts_256": pa.list_(pa.uint8()),
        "counts_16": pa.list_(pa.uint8()),
        "counts_1": pa.list_(pa.uint8()),
        "correlations": pa.list_(pa.int16()),
        "steps": pa.list_(pa.int64()),
        "texts": pa.list_(pa.string()),
        "middles": pa.list_(pa.int64()),
        "format": pa.int32(),
        "checksum": pa.string(),
    }
)
PACKED = ("widths", "counts_256")  # each number as one or more octal digits
MOST_DIGITS = 16
_UNHASHED = ("part", "checksum")  # so a part may be renamed


def pack_digits(numbers: pa.ListArray) -> pa.ListArray:
    """Each number's octal digits, the lowest first, with 8 added to all but the last."""
    values = numbers.flatten().to_numpy()
    lengths = 1 + np.searchsorted(8 ** np.arange(1, MOST_DIGITS), values, side="right")
    digits = (np.repeat(values, lengths) >> 3 * places_in_groups(lengths) & 7 | 8).astype(np.uint8)
    digits[np.cumsum(lengths) - 1] -= 8
    return _relisted(numbers, prefix_sums(lengths), digits)


def unpack_digits(digits: pa.ListArray) -> pa.ListArray:
    values = digits.flatten().to_numpy().astype(np.int64)
    is_last = values < 8
    starts = np.flatnonzero(np.roll(is_last, 1))
    place = places_in_groups(np.diff(starts, append=len(values)))
    if len(values) and not (is_last[-1] and values.max() < 16 and place.max() < MOST_DIGITS):
        raise ValueError("these are not the digits of numbers")
    numbers = np.add.reduceat((values & 7) << 3 * place, starts)
    return _relisted(digits, prefix_sums(is_last), numbers)


def _relisted(lists: pa.ListArray, new_before: Ints, values: Ints) -> pa.ListArray:
    """The same rows over new values, given how many of those come before each old one."""
    old_before = prefix_sums(list_lengths(lists))
    return pa.ListArray.from_arrays(new_before[old_before].astype(np.int32), values, mask=lists.is_null())


def wide_columns(columns: tuple[Column, ...]) -> list[int]:
    """128-bit integers. Parquet rounds them to doubles, so an outlier's large ones are also in `texts`."""
    return [j for j, column in enumerate(columns) if column.sql_type in ("HUGEINT", "UHUGEINT")]


def hash_rows(table: pa.Table, is_outlier: np.ndarray, outliers: Rows) -> Hashes:
    """One hash for each row of a part. `outliers` are the values of the rows where `is_outlier`."""
    fields = (hash_array(table[name].combine_chunks()) for name in FIELDS.names if name not in _UNHASHED)
    whole = np.zeros(len(table), dtype=np.uint64)
    whole[is_outlier] = hash_fields(map(hash_values, outliers.columns))
    return mix(hash_fields(chain(fields, [whole])))  # or else two rows could swap a field unseen


def declaration(column: Column) -> dict[str, Any]:
    """Without the fields that are empty or false."""
    said: dict[str, Any] = {"name": column.name, "type": column.sql_type}
    said |= {"categorical": column.categorical, "collation": column.collation}
    if own := column.derivation:
        said |= {"expression": own.expression, "inputs": list(map(declaration, own.inputs))}
        said |= {"settings": dict(own.settings)}
    if lookup := column.lookup:  # its table's columns are said once
        said["lookup"] = astuple(lookup if column.name == lookup.match else replace(lookup, columns=()))
    return {name: value for name, value in said.items() if value}


def declared_column(said: dict[str, Any]) -> Column:
    derivation = None
    if "expression" in said:
        inputs = tuple(map(declared_column, said["inputs"]))
        derivation = Derivation(said["expression"], inputs, tuple(said.get("settings", {}).items()))
    lookup = Lookup.from_json(said["lookup"]) if "lookup" in said else None
    categorical, collation = said.get("categorical", False), said.get("collation", "")
    return Column(said.get("name", ""), said["type"], categorical, collation, derivation, lookup)


def table_rows(kind: str | list[str], rows: int, **values: Any) -> pa.Table:
    values["kind"] = pa.repeat(kind, rows) if isinstance(kind, str) else kind
    for name in values.keys() & PACKED:
        values[name] = pack_digits(pa.array(values[name], pa.list_(pa.int64())))
    each = [pa.array(values[f.name], f.type) if f.name in values else pa.nulls(rows, f.type) for f in FIELDS]
    return pa.table(each, schema=FIELDS)


def list_array(
    values: Ints | Floats, lengths: Ints | int, rows: int, null: np.ndarray | None = None
) -> pa.Array:
    ends = np.concatenate([[0], np.cumsum(np.broadcast_to(lengths, rows))]).astype(np.int32)
    mask = None if null is None else np.broadcast_to(null, values.shape).ravel()
    return pa.ListArray.from_arrays(ends, pa.array(values.ravel(), mask=mask))


def count_digits(counts: Ints, lengths: Ints | int, rows: int) -> dict[str, pa.Array]:
    digits = {"counts_256": counts // 256, "counts_16": counts // 16 % 16, "counts_1": counts % 16}
    return {name: list_array(own, lengths, rows) for name, own in digits.items()}


def info_json(fields: dict[str, Any]) -> str:
    """Without the fields that are empty, false or a whole 0, which is what a reader assumes."""
    said = {name: value for name, value in fields.items() if value or isinstance(value, float)}
    return json.dumps(said, ensure_ascii=False, separators=(",", ":"))


def rows_where(table: pa.Table, field: str, value: str) -> pa.Table:
    is_equal = pc.equal(table[field], value)
    return table if pc.all(is_equal, skip_nulls=False).as_py() else table.filter(is_equal)


def rows_by_id(table: pa.Table, kind: str) -> pa.Table:
    return rows_where(table, "kind", kind).drop_columns("row").sort_by("id")


def flat_entries(table: pa.Table, field: str) -> pa.Array:
    """Of all the rows' lists, end to end."""
    return table[field].combine_chunks().flatten()


def flat_list(table: pa.Table, field: str) -> np.ndarray:
    """The same for numbers, with 0 for NULL."""
    return np.asarray(flat_entries(table, field).fill_null(0).to_numpy())


def stored_counts(table: pa.Table) -> Ints:
    high, middle, low = (flat_list(table, name) for name in ("counts_256", "counts_16", "counts_1"))
    return np.asarray(high.astype(np.int64) * 256 + middle.astype(np.int64) * 16 + low)


def require_labels(column: Column, listed: list[str]) -> None:
    require(column.sql_type != "BOOLEAN" or set(listed) <= {"true", "false"})
    if column.categorical:
        from_text(column, listed)


def require(condition: object) -> None:
    if not condition:
        raise ValueError("the part contradicts itself")
