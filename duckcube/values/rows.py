"""A batch of table rows as keys and labels, and its way from and to Arrow by the columns' declared types."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from duckcube.values.arrays import Bools, Ints, Keys, prefix_sums
from duckcube.values.column import INTEGER_RANGES, TIME_TYPES, TIMESTAMP_TYPES, ZONED_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import (
    INT64_MAX,
    as_keys,
    float_keys,
    from_text,
    has_infinite_dates,
    key_range,
    to_numbers,
    to_text,
)
from duckcube.values.text import brief

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_WIDE_INTEGERS = ("HUGEINT", "UHUGEINT")


@dataclass(frozen=True)
class Ordered:
    """N values of an ordered column. The arrays may be read-only views of Arrow's memory."""

    keys: Keys  # (N,) each value's key; 0 where NULL
    null: Bools  # (N,) which values are NULL

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, indices: Ints | Bools | slice) -> Self:
        return type(self)(as_keys(self.keys[indices]), self.null[indices])

    def ranks(self) -> Ints:
        """(N,) each value's place among the distinct ones, and -1 for NULL."""
        return np.where(self.null, -1, np.unique(self.keys, return_inverse=True)[1])

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([p.keys for p in parts]), np.concatenate([p.null for p in parts]))


@dataclass(frozen=True)
class Labelled:
    """N values of a label column. A label is the value's ::VARCHAR, or `to_text` of a number."""

    codes: Ints  # (N,) int32 positions in `labels`; -1 where NULL
    labels: pa.StringArray  # distinct, each in use, in no particular order

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def null(self) -> Bools:
        return self.codes < 0

    def counts(self) -> Ints:
        """The rows that have each of the labels."""
        return np.bincount(self.codes + 1, minlength=len(self.labels) + 1)[1:]

    def ranks(self) -> Ints:
        """(N,) each label's place among the distinct ones, and -1 for NULL."""
        return np.append(np.argsort(pc.sort_indices(self.labels).to_numpy()), -1)[self.codes]

    def take(self, indices: Ints | Bools | slice) -> Self:
        codes = self.codes[indices]
        used = np.zeros(len(self.labels) + 1, dtype=bool)  # NULL's -1 lands on the extra entry
        used[codes] = True
        if used[:-1].all():
            return type(self)(codes, self.labels)
        positions = np.cumsum(used, dtype=np.int32) - 1
        positions[-1] = -1
        return type(self)(positions[codes], self.labels.filter(pa.array(used[:-1])))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        first, *others = parts
        if others and len(first.labels) > 16 * sum(len(part.labels) for part in others):
            return first._with_few(cls.concat(others))
        starts = np.cumsum([0, *(len(part.labels) for part in parts[:-1])]).tolist()
        codes = [np.where(p.null, -1, p.codes + start) for p, start in zip(parts, starts, strict=True)]
        return cls(*recode(np.concatenate(codes), pa.concat_arrays([part.labels for part in parts])))

    def _with_few(self, few: Self) -> Self:
        """Its own labels are only looked for among those, which is far quicker than to encode them again."""
        found = pc.index_in(self.labels, few.labels).fill_null(-1).to_numpy()
        places = np.full(len(few.labels) + 1, -1, dtype=np.int32)
        places[found[found >= 0]] = np.flatnonzero(found >= 0)
        new = np.flatnonzero(places[:-1] < 0)
        places[new] = len(self.labels) + np.arange(len(new))
        return type(self)(
            np.append(self.codes, places[few.codes]), pa.concat_arrays([self.labels, few.labels.take(new)])
        )


@dataclass(frozen=True)
class Rows:
    """N rows of a table, by column."""

    columns: tuple[Ordered | Labelled, ...]  # by position in the model's columns
    hashes: NDArray[np.uint64] | None = None  # (N,) of the source's rows that they were read from, if any

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @classmethod
    def from_arrow(cls, columns: Sequence[Column], arrays: Sequence[pa.Array | pa.ChunkedArray]) -> Self:
        """Read one array per column, as DuckDB hands it over or as `to_arrow` wrote it."""
        if len(arrays) != len(columns) or len({len(array) for array in arrays}) > 1:
            raise CubeError(f"Expected {len(columns)} columns of one length. Pass the fitted columns.")
        return cls(tuple(map(values_from_arrow, columns, arrays)))

    @classmethod
    def empty(cls, columns: Sequence[Column]) -> Self:
        return cls.from_arrow(columns, [pa.nulls(0)] * len(columns))

    def to_arrow(self, columns: Sequence[Column]) -> list[pa.Array]:
        """One array per column, which DuckDB casts to the column's type without loss."""
        return [
            labels_to_arrow(column, values.codes, values.labels)
            if isinstance(values, Labelled)
            else keys_to_arrow(column, values.keys, values.null)
            for column, values in zip(columns, self.columns, strict=True)
        ]

    def take(self, indices: Ints | Bools | slice) -> Self:
        hashes = None if self.hashes is None else self.hashes[indices]
        return type(self)(tuple(values.take(indices) for values in self.columns), hashes)

    def without(self, positions: Ints) -> Self:
        return self.take(np.delete(np.arange(len(self)), positions))

    def batches(self, size: int) -> Iterator[Self]:
        for start in range(0, len(self), size):
            yield self if len(self) <= size else self.take(slice(start, start + size))

    def sort_orders(self) -> Iterator[Ints]:
        """Orders, by content alone, in which the rows may compress well."""
        ranks = [values.ranks() for values in self.columns]
        plainest_first = sorted(ranks, key=lambda rank: rank.max(initial=0))
        yield np.lexsort(plainest_first[::-1])
        for leading in plainest_first[:0:-1][:3]:
            yield np.lexsort([*plainest_first[::-1], leading])

    @classmethod
    def concat(cls, batches: Sequence[Self]) -> Self:
        """One or more batches of the same columns, end to end."""
        by_column: Iterator[Any] = zip(*(batch.columns for batch in batches), strict=True)
        known = [batch.hashes for batch in batches if batch.hashes is not None]
        hashes = np.concatenate(known) if known and sum(map(len, known)) == sum(map(len, batches)) else None
        return cls(tuple(type(parts[0]).concat(parts) for parts in by_column), hashes)


def values_from_arrow(column: Column, array: pa.Array | pa.ChunkedArray) -> Ordered | Labelled:
    if column.is_label:
        return Labelled(*labels_from_arrow(column, array))
    return Ordered(*keys_from_arrow(column, array))


def plain_array(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One contiguous array, without the wrappers and views that DuckDB's Arrow settings can add."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if isinstance(array, pa.ExtensionArray):
        is_boolean = array.type.extension_name == "arrow.bool8"
        return array.storage.cast(pa.bool_()) if is_boolean else array.storage
    if isinstance(array, pa.StringViewArray):
        return array.cast(pa.large_string())
    if isinstance(array, pa.DictionaryArray) and array.type.value_type == pa.string_view():
        return pa.DictionaryArray.from_arrays(array.indices, plain_array(array.dictionary))
    if isinstance(array, pa.ListViewArray | pa.LargeListViewArray):  # Arrow's own cast mangles these
        ends = prefix_sums(list_lengths(array))
        return pa.LargeListArray.from_arrays(ends, array.flatten(), mask=array.is_null())
    return array


def is_text(arrow_type: pa.DataType) -> bool:
    return arrow_type in _TEXT


def list_lengths(lists: pa.Array) -> Ints:
    """0 for NULL."""
    return np.asarray(pc.list_value_length(lists).fill_null(0).to_numpy())


def null_mask(array: pa.Array) -> Bools:
    if not array.null_count:
        return np.zeros(len(array), dtype=bool)
    return np.asarray(array.is_null().to_numpy(zero_copy_only=False))


def keys_from_arrow(column: Column, array: pa.Array | pa.ChunkedArray) -> tuple[Keys, Bools]:
    """The keys (0 where NULL) and the NULLs of a number, date or time column."""
    array = plain_array(array)
    if isinstance(array, pa.DictionaryArray):
        array = plain_array(array.dictionary_decode())
    null = null_mask(array)
    if array.null_count == len(array):
        return np.zeros(len(array), dtype=np.int64), null
    if column.is_temporal:
        return _temporal_keys(column, array, null), null
    if is_text(array.type):
        return from_text(column, ["0" if text is None else text for text in array.to_pylist()]), null
    if not column.is_float:
        return _exact_keys(column, array, null), null
    if array.type not in (pa.float32(), pa.float64()):
        raise _mismatch(column, array)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        return float_keys(_values(array, f"f{array.type.byte_width}", null)), null


def keys_to_arrow(column: Column, keys: Keys, null: Bools | None = None) -> pa.Array:
    """An array that DuckDB casts to the column's type without loss. 128-bit integers are text."""
    sql_type = column.sql_type
    if sql_type in _WIDE_INTEGERS:
        return pa.array(to_text(column, keys), pa.string(), mask=null)
    if column.is_float:
        array = pa.array(to_numbers(column, keys), mask=null)
        return array.cast(pa.float32(), safe=False) if sql_type == "FLOAT" else array
    if column.precision:
        # Casting from text is exact, and spares building 128-bit words.
        texts = pa.array(to_text(column, keys), pa.string(), mask=null)
        return texts.cast(pa.decimal128(column.precision, column.scale))
    if sql_type in INTEGER_RANGES:
        least, greatest = INTEGER_RANGES[sql_type]
        dtype = f"{'i' if least else 'u'}{(greatest - least).bit_length() // 8}"
        return pa.array(keys.astype(dtype), mask=null)
    if sql_type == "DATE":
        return pa.array(keys.astype(np.int32), pa.date32(), mask=null)
    unit = "ns" if column.keys_per_unit == 10**9 else "us"
    zone = "UTC" if sql_type in ZONED_TYPES else None
    arrow_type = pa.time64(unit) if sql_type in TIME_TYPES else pa.timestamp(unit, zone)
    return pa.array(keys.astype(np.int64), mask=null).view(arrow_type)


def labels_from_arrow(column: Column, array: pa.Array | pa.ChunkedArray) -> tuple[Ints, pa.StringArray]:
    """Codes (-1 where NULL) and the distinct labels that occur."""
    array = plain_array(array)
    if array.null_count == len(array):
        return np.full(len(array), -1, dtype=np.int32), pa.array([], pa.string())
    if isinstance(array, pa.DictionaryArray):
        codes, used = encode(array.indices)
        return recode(codes, _label_texts(column, plain_array(array.dictionary.take(used))))
    if is_text(array.type) and column.sql_type != "BOOLEAN" and not column.categorical:
        codes, labels = encode(array)
        return codes, labels.cast(pa.string())
    if column.categorical and column.sql_type in INTEGER_RANGES and pa.types.is_integer(array.type):
        codes, values = encode(array)
        keys_from_arrow(column, values)  # which refuses any that its type cannot hold
        return codes, values.cast(pa.string())
    try:
        codes, values = encode(array)
    except pa.ArrowNotImplementedError:
        if not pa.types.is_decimal(array.type):
            raise _mismatch(column, array) from None
        return labels_from_arrow(column, array.cast(pa.decimal128(38, array.type.scale)))
    return recode(codes, _label_texts(column, values))


def labels_to_arrow(column: Column, codes: Ints, labels: pa.StringArray) -> pa.Array:
    """An array that DuckDB casts to the column's type without loss. UUID and ENUM are text."""
    if column.categorical:
        labels = keys_to_arrow(column, from_text(column, labels.to_pylist()))
    elif column.sql_type == "BOOLEAN":
        labels = labels.cast(pa.bool_())
    return labels.take(pa.array(codes, mask=codes < 0))


def encode(array: pa.Array) -> tuple[Ints, pa.Array]:
    """Each value's position (-1 for NULL) among the distinct values, and those values."""
    encoded = array.dictionary_encode()
    indices = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
    return indices.to_numpy(), encoded.dictionary


def recode(codes: Ints, labels: pa.StringArray) -> tuple[Ints, pa.StringArray]:
    """The same values, over labels without repeats."""
    positions, distinct = encode(labels)
    if len(distinct) == len(labels):
        return codes, distinct
    return np.append(positions, np.int32(-1))[codes], distinct


def _label_texts(column: Column, values: pa.Array) -> pa.StringArray:
    if column.categorical:
        keys, null = keys_from_arrow(column, values)
        return pa.array(to_text(column, keys), pa.string(), mask=null)
    if values.type == pa.bool_() if column.sql_type == "BOOLEAN" else is_text(values.type):
        return values.cast(pa.string())
    if column.sql_type == "UUID" and values.type == pa.binary(16):
        return uuid_texts(_values(values, "V16").tobytes())
    raise _mismatch(column, values)


def uuid_texts(octets: bytes) -> pa.StringArray:
    """From 16 bytes each, in the order in which they are printed."""
    digits = np.frombuffer(octets.hex().encode(), dtype=np.uint8)
    dashed = np.insert(digits.reshape(-1, 32), [8, 12, 16, 20], ord("-"), axis=1)
    return pa.array(np.ascontiguousarray(dashed).view("S36").ravel(), pa.binary()).cast(pa.string())


def _values(array: pa.Array, dtype: DTypeLike, null: Bools | None = None) -> Keys:
    """The array's own memory; copied only to blank its NULLs, under which anything may lie."""
    offset = array.offset * np.dtype(dtype).itemsize
    values = np.frombuffer(array.buffers()[1], dtype=dtype, count=len(array), offset=offset)
    return np.where(null, 0, values) if null is not None and array.null_count else values


def _exact_keys(column: Column, array: pa.Array, null: Bools) -> Keys:
    arrow_type, scale = array.type, 0
    if pa.types.is_signed_integer(arrow_type):
        keys = _values(array, f"i{arrow_type.byte_width}", null).astype(np.int64, copy=False)
    elif pa.types.is_unsigned_integer(arrow_type):
        keys = _values(array, f"u{arrow_type.byte_width}", null)
        keys = keys.astype(np.int64 if keys.max() <= INT64_MAX else object)
    elif pa.types.is_decimal(arrow_type) and arrow_type.byte_width <= 8:
        keys, scale = as_keys(_values(array, f"i{arrow_type.byte_width}", null)), arrow_type.scale
    elif pa.types.is_decimal128(arrow_type):
        keys, scale = _wide_keys(column, array, null), arrow_type.scale
    elif arrow_type == pa.binary(16) and column.sql_type in _WIDE_INTEGERS:
        keys = _wide_keys(column, array, null)
    elif arrow_type == pa.float64() and column.sql_type in _WIDE_INTEGERS:
        # Parquet stores these as DOUBLE, which is faithful only below 2^53.
        numbers = _values(array, np.float64, null)
        if not np.all((np.abs(numbers) < 2**53) & (numbers == np.trunc(numbers))):
            raise _mismatch(column, array)
        keys = numbers.astype(np.int64)
    else:
        raise _mismatch(column, array)
    if scale != column.scale:
        keys = _rescaled(column, array, keys.astype(object), 10**scale)
    return _checked(column, array, keys)


def _wide_keys(column: Column, array: pa.Array, null: Bools) -> Keys:
    words = _values(array, "V16").view(np.int64)
    low, high = np.ascontiguousarray(words[0::2]), words[1::2]
    if 0 < column.precision <= 18 and 0 < getattr(array.type, "precision", 0) <= 18:
        return np.where(null, 0, low) if array.null_count else low  # the upper words are only its sign
    if array.null_count:
        low, high = np.where(null, 0, low), np.where(null, 0, high)
    # DuckDB hands over a UHUGEINT's bits as if they were a signed DECIMAL.
    unsigned = column.sql_type == "UHUGEINT"
    if np.array_equal(high, low >> 63) and not (unsigned and high.any()):
        return low
    upper = (high.view(np.uint64) if unsigned else high).astype(object)
    return np.asarray(upper * 2**64 + low.view(np.uint64).astype(object))


def _temporal_keys(column: Column, array: pa.Array, null: Bools) -> Keys:
    if column.sql_type == "DATE" and array.type == pa.date32():
        return _checked(column, array, as_keys(_values(array, np.int32, null)))
    is_time = column.sql_type in TIME_TYPES and pa.types.is_time(array.type)
    if not (is_time or (column.sql_type in TIMESTAMP_TYPES and pa.types.is_timestamp(array.type))):
        raise _mismatch(column, array)
    keys = as_keys(_values(array, f"i{array.type.byte_width}", null))
    per_second = _TICKS_PER_SECOND[array.type.unit]
    if per_second != column.keys_per_unit:
        infinite = (np.abs(keys) == INT64_MAX) & has_infinite_dates(column)
        keys = np.where(infinite, keys, _rescaled(column, array, np.where(infinite, 0, keys), per_second))
    return _checked(column, array, keys)


def _rescaled(column: Column, array: pa.Array, keys: Keys, per_unit: int) -> Keys:
    """Counts of 1 / per_unit as the column's keys, if that loses nothing."""
    if per_unit > column.keys_per_unit:
        divisor = per_unit // column.keys_per_unit
        if (keys % divisor).any():
            raise _mismatch(column, array)
        return as_keys(keys // divisor)
    factor = column.keys_per_unit // per_unit
    if max(-int(keys.min()), int(keys.max())) * factor > key_range(column)[1]:
        raise _mismatch(column, array)
    return as_keys(keys * factor)


def _checked(column: Column, array: pa.Array, keys: Keys) -> Keys:
    least, greatest = key_range(column)
    if int(keys.min()) < least or int(keys.max()) > greatest:
        raise _mismatch(column, array)
    return keys


def _mismatch(column: Column, array: pa.Array) -> CubeError:
    return CubeError(
        f"Column {column.name!r} is {column.sql_type}, which cannot hold these values of type "
        f"{brief(str(array.type))}. Cast them to {column.sql_type}, or fit the model again."
    )
