"""A census of some rows: how many they are, and their fingerprint. It shows whether a model is behind."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple, Self

from duckcube.model.fingerprints import FINGERPRINTS, fingerprint_of
from duckcube.model.part import Part
from duckcube.values.rows import Rows


class Census(NamedTuple):
    rows: int
    fingerprint: int | None  # unknown if some of a model's rows came from format 1 or 2

    @classmethod
    def of_all(cls, each: Iterable["Census"]) -> Self:
        rows, fingerprints = zip(cls(0, 0), *each, strict=True)
        return cls(sum(rows), None if None in fingerprints else sum(fingerprints) % FINGERPRINTS)

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        return cls(len(rows), fingerprint_of(rows))

    @classmethod
    def of_parts(cls, parts: Iterable[Part]) -> Self:
        return cls.of_all(cls(part.rows, part.fingerprints.fingerprint) for part in parts)


class TablePiece(NamedTuple):
    """One of a table's files, or else the whole of it."""

    name: str
    census: Census | None  # None until it is read
    stamp: str | None = None  # which is another whenever its rows are, if it has one
    times: Sequence[int] = (0, 0)  # when it was written, and when it came to be where it is


class FreshRows(NamedTuple):
    """Where a table may have the rows that its model lacks. Only their fingerprint can prove it."""

    pieces: list[str]
    skipped: int  # of those pieces' rows, which come first and which the model has


def fresh_rows(pieces: Sequence[TablePiece], model: Census) -> FreshRows:
    """Whole pieces that make up the difference, such as the last by time or by name; or else last rows."""
    counted = [(piece, piece.census) for piece in pieces if piece.census and piece.census.rows]
    table = Census.of_all(census for _, census in counted)
    found = []
    for key in (lambda own: own[0].times[0], lambda own: own[0].times[1], lambda own: own[0].name):
        ordered = sorted(counted, key=key)
        before = list(accumulate((census.rows for _, census in ordered), initial=0))
        old = sum(rows <= model.rows for rows in before) - 1
        found.append(FreshRows([piece.name for piece, _ in ordered[old:]], model.rows - before[old]))
        if Census.of_all(census for _, census in ordered[:old]) == model:
            return found[-1]
    for piece, census in counted:
        if Census.of_all([model, census]) == table:
            return FreshRows([piece.name], 0)
    return found[0]
