"""The columns of the model table, as docs/format.md specifies them."""

import numpy as np
import pyarrow as pa

from duckcube.model.arrays import Ints
from duckcube.model.checksum import Hashes, hash_array, hash_fields, hash_values
from duckcube.model.column import Column
from duckcube.model.rows import Rows

FORMAT = 1
LARGEST_EXACT_DOUBLE = 2**53

# Every column but the last, `row`, which is a STRUCT of the source's columns.
FIELDS = pa.schema(
    {
        "part": pa.string(),
        "kind": pa.string(),
        "id": pa.int32(),
        "n": pa.int64(),
        "sum": pa.list_(pa.float64()),
        "sumsq": pa.list_(pa.float64()),
        "info": pa.string(),
        "widths": pa.list_(pa.int64()),
        # Split into digits, counts take a fifth less room in Parquet: each digit gets a tiny dictionary.
        "counts_256": pa.list_(pa.int64()),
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
_UNHASHED = ("part", "checksum")  # so a part may be renamed


def to_digits(counts: Ints) -> dict[str, Ints]:
    return {"counts_256": counts // 256, "counts_16": counts // 16 % 16, "counts_1": counts % 16}


def from_digits(high: Ints, middle: Ints, low: Ints) -> Ints:
    return high.astype(np.int64) * 256 + middle.astype(np.int64) * 16 + low


def wide_columns(columns: tuple[Column, ...]) -> list[int]:
    """128-bit integers. Parquet rounds them to doubles, so an outlier's large ones are also in `texts`."""
    return [j for j, column in enumerate(columns) if column.sql_type in ("HUGEINT", "UHUGEINT")]


def hash_rows(table: pa.Table, is_outlier: np.ndarray, outliers: Rows) -> Hashes:
    """One hash for each row of a part. `outliers` are the values of the rows where `is_outlier`."""
    fields = [hash_array(table[name].combine_chunks()) for name in FIELDS.names if name not in _UNHASHED]
    whole = np.zeros(len(table), dtype=np.uint64)
    whole[is_outlier] = hash_fields([hash_values(values) for values in outliers.columns])
    return hash_fields([*fields, whole])
