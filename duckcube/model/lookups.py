"""The table that a lookup reads, held in memory while rows are looked up in it.

A model keeps none of its keys. A part has the table's census, and marks of those of its own keys that had no
match. These tell whether a table that has only gained rows would still give each of the part's rows the same.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.model.census import Census
from duckcube.model.fingerprints import row_hashes, value_hashes
from duckcube.model.hashing import hash_fields, mix
from duckcube.model.part import Part
from duckcube.values.arrays import Bools, Ints, distinct
from duckcube.values.column import BINARY, INTEGER_RANGES, Column, Lookup
from duckcube.values.errors import CubeError
from duckcube.values.keys import INT64_MAX
from duckcube.values.rows import Labelled, Ordered, Rows, is_text, plain_array, values_from_arrow
from duckcube.values.text import brief

# In a part's `others`: by the lookup's name, its marks, or None if they were too many.
UNMATCHED = "unmatched"
MOST_LOOKUP_ROWS = 50_000_000  # which take about 1 GB with two columns
NO_ROW, SEVERAL_ROWS = -1, -2
_DIRECT_SLOTS = 8  # for each key, up to which whole numbers index an array: memory, against a search
Unmatched: TypeAlias = Mapping[str, Ints | None]
LookupTables: TypeAlias = Mapping[str, "LookupTable"]  # by the lookup's name


def their_names(lookup: Lookup, columns: Sequence[Column]) -> list[str]:
    """Of the columns that a model reads of a lookup's table."""
    values = (lookup.theirs(own.name) for own in columns if own.lookup == lookup and own.name != lookup.match)
    return list(dict.fromkeys([*(theirs for theirs, _ in lookup.keys), *values]))


def can_be_key(ours: Column, theirs: Column) -> bool:
    """Whether two of their values are equal just where they are the same."""
    is_alike = (
        ours.plain_type == theirs.plain_type or {ours.sql_type, theirs.sql_type} <= INTEGER_RANGES.keys()
    )
    return is_alike and not (ours.is_float or {ours.collation, theirs.collation} - {"", BINARY})


def type_difference(lookup: Lookup, columns: Sequence[Column], found: Sequence[Column]) -> str:
    """Words to follow the name of its table, if the columns `found` there are not the model's."""
    ours, theirs = {own.name: own for own in columns}, {own.name: own for own in found}
    for name in their_names(lookup, columns):
        if name not in theirs:
            return f"lacks its model's column {brief(name)!r}"
        keys = [ours[own] for key, own in lookup.keys if key == name]
        value = ours.get(lookup.column(name), theirs[name])
        if value.plain_type != theirs[name].plain_type or not all(
            can_be_key(own, theirs[name]) for own in keys
        ):
            return f"has column {brief(name)!r} as {theirs[name].sql_type}, and its model has another type"
    return ""


def unmatched_marks(lookup: Lookup, columns: Sequence[Column], rows: Rows) -> Ints:
    """Ascending, of the keys among a model's rows that have no match."""
    positions = {column.name: j for j, column in enumerate(columns)}
    match = rows.columns[positions[lookup.match]]
    assert isinstance(match, Labelled)
    lacks = np.append(np.asarray(pc.equal(match.labels, "false")), False)[match.codes]
    keys = Rows(tuple(rows.columns[positions[ours]] for _, ours in lookup.keys)).take(lacks)
    return np.unique(_marks([columns[positions[ours]] for _, ours in lookup.keys], keys))


def _marks(columns: Sequence[Column], keys: Rows) -> Ints:
    hashes = hash_fields(map(value_hashes, columns, keys.columns))
    is_null = np.any([own.null for own in keys.columns], axis=0)
    return np.asarray(hashes[~is_null] >> np.uint64(32), dtype=np.int64)


class LookupTable:
    def __init__(
        self, lookup: Lookup, columns: Sequence[Column], arrays: Sequence[pa.Array | pa.ChunkedArray]
    ) -> None:
        """With the table's own `columns` that the model reads, and their values in the table's order."""
        if len(arrays[0]) > MOST_LOOKUP_ROWS:
            raise CubeError(
                f"{brief('.'.join(lookup.table))} has over {MOST_LOOKUP_ROWS:,} rows, which is the limit "
                "for a table that queries join. Fit a view of the join, and ask that."
            )
        self.lookup, self.columns = lookup, {own.name: own for own in columns}
        self.arrays = dict(zip(self.columns, map(_compact, arrays), strict=True))
        self._hashes = row_hashes(columns, self.arrays)
        self.census = Census(len(self._hashes), int(self._hashes.sum(dtype=np.uint64)))
        keys, arrays = self._keys()
        self._codes, self._is_null = _key_codes(keys, Rows.from_arrow(keys, arrays).columns)
        self._values: dict[Column, Ordered | Labelled] = {}
        order = np.argsort(self._codes, kind="stable")
        self._order = order[~self._is_null[order]].astype(np.int32)
        self._ascending = self._codes[self._order]
        is_repeat = np.diff(self._ascending, prepend=self._ascending[:1] - 1) == 0
        self._rows = np.where(is_repeat | np.roll(is_repeat, -1), SEVERAL_ROWS, self._order)

    def find(self, columns: Sequence[Column], keys: Sequence[Ordered | Labelled]) -> Ints:
        """(N,) the row that has each key, or NO_ROW or SEVERAL_ROWS. No key column may be `categorical`."""
        codes, is_null = _key_codes(columns, keys)
        if not len(ascending := self._ascending):
            return np.full(len(codes), NO_ROW)
        is_null = is_null | (codes < ascending[0]) | (codes > ascending[-1])
        if self._direct is not None:
            return np.where(is_null, NO_ROW, self._direct.take(codes - ascending[0], mode="clip"))
        wanted, place = distinct(codes)  # which are found far sooner in order
        at = np.searchsorted(ascending, wanted).clip(max=len(ascending) - 1)
        return np.where(is_null, NO_ROW, np.where(ascending[at] == wanted, self._rows[at], NO_ROW)[place])

    def values(self, column: Column, rows: Ints) -> Ordered | Labelled:
        """Of one of the model's columns, given what `find` gave."""
        if column not in self._values:  # with a NULL for each of the two that are no rows
            own = values_from_arrow(column, self.arrays[self.lookup.theirs(column.name)])
            self._values[column] = Rows.concat(
                [Rows((own,)), Rows.from_arrow([column], [pa.nulls(2)])]
            ).columns[0]
        return self._values[column].take(rows)

    def serves(self, part: Part) -> bool:
        """Whether each of the part's rows would find what it did, since the table has at most gained rows."""
        known = [Census(*own) for name, *own in part.settings.looked_up if name == self.lookup.name]
        if not part.rows or known == [self.census]:
            return True
        by_key = np.append(np.flatnonzero(self._is_null), self._order)
        for order in (np.arange(len(self._hashes)), by_key) if known and known[0].rows < len(by_key) else ():
            old, new = np.split(order, [known[0].rows])
            if int(self._hashes[old].sum(dtype=np.uint64)) == known[0].fingerprint:
                return self._are_new(new[~self._is_null[new]], part)
        return False

    def _are_new(self, rows: Ints, part: Part) -> bool:
        """Whether no other row of the table has their keys, and no row of the part."""
        if (self._rows[np.searchsorted(self._ascending, self._codes[rows])] == SEVERAL_ROWS).any():
            return False
        marks = part.others.get(UNMATCHED, {}).get(self.lookup.name)
        if not part.clustered_rows:
            marks = unmatched_marks(self.lookup, part.columns, part.outliers)
        if marks is None or not len(marks):
            return marks is not None
        ours = [own for _, name in self.lookup.keys for own in part.columns if own.name == name]
        try:
            keys = Rows.from_arrow(ours, [own.take(rows) for own in self._keys()[1]])
        except CubeError:  # for one that the model's type cannot hold
            return False
        return not np.isin(_marks(ours, keys), marks).any()

    def _keys(self) -> tuple[list[Column], list[pa.Array]]:
        names = [theirs for theirs, _ in self.lookup.keys]
        return [self.columns[name] for name in names], [self.arrays[name] for name in names]

    @cached_property
    def _direct(self) -> Ints | None:
        """By a key's distance from the least, its row."""
        least, greatest = int(self._ascending[0]), int(self._ascending[-1])
        if greatest - least > _DIRECT_SLOTS * len(self._ascending) + 2**16:
            return None
        rows = np.full(greatest - least + 1, NO_ROW, dtype=np.int32)
        rows[self._ascending - least] = self._rows
        return rows


def _compact(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    return plain_array(array.cast(pa.large_string()) if is_text(array.type) else array)


def _key_codes(columns: Sequence[Column], keys: Sequence[Ordered | Labelled]) -> tuple[Ints, Bools]:
    """(N,) a number for each key, whatever the width of its integers; and whether it has a NULL.

    One whole number is its own. Any other key has a hash, and two that share one count as a repeat.
    """
    each = []
    for column, values in zip(columns, keys, strict=True):
        if isinstance(values, Labelled):
            each.append(value_hashes(column, values))
        elif values.keys.dtype == object:
            small = np.asarray((values.keys >= -INT64_MAX - 1) & (values.keys <= INT64_MAX), dtype=bool)
            hashes = value_hashes(Column("", "HUGEINT"), values)
            each.append(np.where(small, (values.keys * small).astype(np.int64).view(np.uint64), hashes))
        else:
            each.append(values.keys.view(np.uint64))
    codes = each[0] if len(each) == 1 else hash_fields(map(mix, each))
    return codes.view(np.int64), np.any([own.null for own in keys], axis=0)
