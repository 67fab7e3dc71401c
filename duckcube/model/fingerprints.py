"""A fingerprint tells one set of rows from another. It is the sum of their hashes, as docs/format.md says.

Those hashes are ours, and never change. They are chosen to equal what hash() gives in DuckDB 2.0, which can
therefore take a table's fingerprint at the speed of a scan. `WITNESS_SQL` shows whether it still does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from duckcube import native
from duckcube.model.hashing import Hashes, mix
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.keys import INT64_MAX, NAN_KEY
from duckcube.values.rows import Labelled, Ordered, Rows
from duckcube.values.text import sql_name

# The hexadecimal digits that are kept of a batch's fingerprint: bytes, against false alarms. With these, one
# model in two million refuses a new batch in the course of a thousand updates.
MARK_DIGITS = 10
FINGERPRINTS = 2**64  # they add up modulo this
WITNESS_SQL = (
    "hash(hash(-1::BIGINT, DATE '1969-12-31', NULL, -1.5e0, -2::DECIMAL(38, 1), encode('nine bytes')))"
)
WITNESS = "14332433133529645736"
_FACTOR, _HALF = np.uint64(0xD6E8FEB86659FD93), np.uint64(32)
_TEXT_SEED, _LENGTH_FACTOR = np.uint64(0xE17A1465), np.uint64(0xC6A4A7935BD1E995)
_NULL_WORD, _NAN_BITS = np.uint64(0xD753516BCC57F282), 0x7FF8000000000000
_WIDE_INTEGERS, _NARROW_DIGITS = ("HUGEINT", "UHUGEINT"), 18


@dataclass(frozen=True)
class Fingerprints:
    """What rows a part has taken in. A fingerprint is a hash of some rows that ignores their order."""

    fingerprint: int | None = None  # of all the part's rows; unknown if some came from format 1 or 2
    batches: frozenset[str] = frozenset()  # the `marks` of the sets of rows that came at once

    @classmethod
    def of_batch(cls, fingerprint: int) -> Self:
        return cls(fingerprint, marks(fingerprint))

    def __add__(self, other: Self) -> Self:
        ours, theirs = self.fingerprint, other.fingerprint
        both = None if ours is None or theirs is None else (ours + theirs) % FINGERPRINTS
        return type(self)(both, self.batches | other.batches)

    def has(self, fingerprint: int) -> bool:
        """Whether those rows, if there are any, are one of its batches or all of them."""
        return bool(fingerprint) and (fingerprint == self.fingerprint or marks(fingerprint) <= self.batches)


def marks(*fingerprints: int | None) -> frozenset[str]:
    """The high digits, since rows that each come 2^k times leave the low k bits 0. No rows have no mark."""
    return frozenset(f"{each:016x}"[:MARK_DIGITS] for each in fingerprints if each)


def fingerprint_of(rows: Rows, earlier: int = 0) -> int:
    """Added to that of earlier rows. Those that were not read from a source have no hashes to add."""
    own = 0 if rows.hashes is None else int(rows.hashes.sum(dtype=np.uint64))
    return (earlier + own) % FINGERPRINTS


def row_hashes(
    columns: Sequence[Column], arrays: Mapping[str, pa.Array], known: Mapping[Column, Ordered | Labelled] = {}
) -> Hashes:
    """From an array for each of a source's columns. Some may be `known` in the form that Rows have."""
    hashes = _folded(np.ones(len(arrays[columns[0].name]), dtype=np.uint64))
    for column in (replace(own, categorical=False) for own in _in_order(columns)):
        values = known.get(column) or Rows.from_arrow([column], [arrays[column.name]]).columns[0]
        for words in _words(column, values):
            hashes = _folded(words, hashes)
    return _folded(hashes)


def value_hashes(column: Column, values: Ordered | Labelled) -> Hashes:
    """For a sketch, which needs every bit well mixed."""
    hashes = np.zeros(len(values), dtype=np.uint64)
    for words in _words(column, values):
        hashes = _folded(words, hashes)
    return mix(hashes)


def row_hash_sql(columns: Sequence[Column]) -> str:
    """The same, where `WITNESS_SQL` gives the `WITNESS`."""
    return f"hash(hash(1::BIGINT, {', '.join(map(_words_sql, _in_order(columns)))}))"


def _in_order(columns: Sequence[Column]) -> list[Column]:
    return sorted(columns, key=lambda column: column.name.encode().lower())


def _words_sql(column: Column) -> str:
    name, sql_type = sql_name(column.name), column.sql_type
    if sql_type in _WIDE_INTEGERS:
        return (
            f"({name} & {2**64 - 1}::{sql_type})::UBIGINT, ({name} >> 64)::{'U' * (sql_type[0] == 'U')}BIGINT"
        )
    if column.precision > _NARROW_DIGITS:
        return f"{name}, ({name} < 0)::BIGINT"
    if column.precision:
        return f"{name}::DECIMAL({_NARROW_DIGITS}, {column.scale})"
    if sql_type == "BOOLEAN" or (sql_type in INTEGER_RANGES and sql_type != "UBIGINT"):
        return f"{name}::BIGINT"
    if column.is_float:
        return f"{name}::DOUBLE"
    if column.is_label:  # as bytes, or else a collation would hide a change of case
        return f"encode({name}::VARCHAR)"
    return f"{name}::TIMESTAMP" if sql_type in ("TIMESTAMP_S", "TIMESTAMP_MS") else name


def _words(column: Column, values: Ordered | Labelled) -> list[Hashes]:
    if isinstance(values, Labelled):
        is_boolean = column.sql_type == "BOOLEAN"
        words = np.asarray(values.labels.cast(pa.bool_())) if is_boolean else _text_words(values.labels)
        return [np.append(words.astype(np.uint64), _NULL_WORD).take(values.codes)]
    keys = values.keys
    if column.is_float:
        keys = np.where(keys == NAN_KEY, _NAN_BITS, np.abs(keys) | keys & ~INT64_MAX)
    found = [_low_word(keys & 2**32 - 1 if column.sql_type == "DATE" else keys)]
    if column.sql_type in _WIDE_INTEGERS or column.precision > _NARROW_DIGITS:
        found.append(_low_word(keys >> 32 >> 32))
    if column.precision > _NARROW_DIGITS:  # SQL cannot take its halves apart, and 0 and -1 would be alike
        found = [_unstirred(_stirred(found[0]) ^ _stirred(found[1])), (keys < 0).astype(np.uint64)]
    return [np.where(values.null, _NULL_WORD, words) for words in found] if values.null.any() else found


def _low_word(keys: np.ndarray) -> Hashes:
    return (keys % 2**64).astype(np.uint64) if keys.dtype == object else keys.view(np.uint64)


def _folded(words: Hashes, hashes: Hashes | None = None) -> Hashes:
    """Hashes, which start at 0, with one more word each. Their array may be used again."""
    hashes = np.zeros(len(words), dtype=np.uint64) if hashes is None else hashes
    if not native.kernels:
        return (hashes ^ hashes >> _HALF) * _FACTOR ^ _stirred(words)
    native.kernels.fold_words(np.ascontiguousarray(words).view(np.int64), hashes.view(np.int64))
    return hashes


def _stirred(words: Hashes, factor: np.uint64 = _FACTOR) -> Hashes:
    for _ in range(2):
        words = (words ^ words >> _HALF) * factor
    return words ^ words >> _HALF


def _unstirred(hashes: Hashes) -> Hashes:
    return _stirred(hashes, np.uint64(pow(int(_FACTOR), -1, 2**64)))


def _text_words(texts: pa.StringArray) -> Hashes:
    """Eight bytes at a time."""
    found = np.zeros(len(texts), dtype=np.uint64)
    if not len(texts):
        return found
    ends = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    octets, ends = np.frombuffer(texts.buffers()[2], np.uint8)[ends[0] : ends[-1]], ends - np.int64(ends[0])
    if native.kernels:
        native.kernels.hash_texts(octets, ends[1:], found.view(np.int64))
        return found
    word_at = np.ndarray(len(octets) + 1, "<u8", np.pad(octets, (0, 8)), strides=(1,))
    lengths, longer = np.diff(ends), np.arange(len(texts))
    found = _TEXT_SEED ^ lengths.astype(np.uint64) * _LENGTH_FACTOR
    for start in range(0, lengths.max(), 8):
        longer = longer[lengths[longer] > start]
        beyond = (8 * np.maximum(start + 8 - lengths[longer], 0)).astype(np.uint64)
        found[longer] = (found[longer] ^ word_at[ends[longer] + start] << beyond >> beyond) * _FACTOR
    return found
