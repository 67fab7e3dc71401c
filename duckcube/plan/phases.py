"""Days that do not begin at a column's own midnight: another zone's, shifted ones, or an epoch number's.

DuckDB itself shows where a query cuts them, on some weeks of winter and of summer.
"""

from collections.abc import Sequence, Set
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from math import gcd, log10

import numpy as np
import pyarrow as pa

from duckcube.expr.forms import COMPARING, calendar_unit, is_monotone
from duckcube.expr.terms import Term, call, cast, evaluate, numbers_of, type_of
from duckcube.values.arrays import Keys
from duckcube.values.column import TIMESTAMP_TYPES, Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import SECONDS_PER_DAY, float_keys, nearest_keys
from duckcube.values.rows import encode, keys_to_arrow
from duckcube.values.scratch import Session

MOST_PHASES = 48  # in a day, as for half hours. With more, the query's unit does not divide a day
_PROBE_SECONDS = 300
_PROBED = np.concatenate(
    [
        first * SECONDS_PER_DAY + np.arange(0, 32 * SECONDS_PER_DAY, _PROBE_SECONDS)
        for first in (19_723, 19_905)
    ]
)


def phased_bucket(column: Column, chains: Sequence[Sequence[Term]], session: Session) -> str | None:
    """As a grouping has it, unless plain days serve. A chain is the column, and each term around it."""
    if column.sql_type == "DATE":
        return None
    with suppress(CubeError, ArithmeticError, StopIteration, TypeError):
        clock = _Clock(column, chains, session)
        phases = sorted({own for chain in chains for own in clock.phases(chain)})
        if column.is_temporal and set(phases) <= clock.changes(cast(chains[0][0], "DATE")):
            return None
        return clock.bucket(phases) if phases else None
    return None


class _Clock:
    """A column as a time: a timestamp, or a number that some chain makes one of."""

    def __init__(self, column: Column, chains: Sequence[Sequence[Term]], session: Session) -> None:
        self.column, self.session, self.per_second = column, session, column.keys_per_unit
        self.types = {column.name: column.sql_type}
        if not column.is_temporal:
            time = next(term for chain in chains for term in chain if self._is_time(term))
            first, last = _values(
                call("epoch", time), column, nearest_keys(column, np.array([0.0, 1e6])), session
            ).to_pylist()
            self.per_second = column.keys_per_unit * 10 ** round(log10(1e6 / abs(last - first)))
        self.day = round(SECONDS_PER_DAY * self.per_second)

    def phases(self, chain: Sequence[Term]) -> Set[int]:
        """The keys within a day at which a use of the column may change."""
        for inner, term in pairwise(chain):
            if term.is_call(*COMPARING):
                return self._compared(inner, term)
            if term.kind == "among":
                return {
                    own + (term.text == "<=") * self._tick(inner) for own in self.changes(cast(inner, "DATE"))
                }
            if term.is_call("time_bucket"):
                return self.changes(term)
            if self._is_time(inner) and (unit := calendar_unit(term)):
                return self.changes(call("date_trunc", Term("string", unit), inner))
            if not is_monotone(term, self.column):
                break
        if len(chain) == 1 or not chain[1].is_call("IS NULL"):
            raise Unsupported("Its buckets are no days.")
        return set()

    def changes(self, term: Term) -> frozenset[int]:
        return _changes(term, self.column, self.per_second, self.session)

    def bucket(self, phases: Sequence[int]) -> str | None:
        """With the shortest period that cuts at them all, if they are many."""
        period, unit = self.day, Decimal(self.column.keys_per_unit)
        if len(phases) > MOST_PHASES or set(phases) == set(range(0, period, period // len(phases))):
            period, phases = gcd(period, *phases), [0]
        if self.column.is_temporal and period < self.day:
            return "hour" if period % (3_600 * self.per_second) == 0 else "minute"
        cuts = "".join(f"@{(own / unit).normalize():f}" for own in phases)
        return (
            f"day{cuts}"
            if self.column.is_temporal
            else f"{(period / unit).normalize():f}" + cuts * (phases != [0])
        )

    def _compared(self, inner: Term, test: Term) -> set[int]:
        """Other literals are taken to be of other days, and of the same time of day."""
        found = set[int]()
        midnights = self.changes(cast(inner, "DATE")) if self._is_time(inner) else {0}
        for place, bound in enumerate(test.operands):
            if bound is not inner:
                shift = (
                    self._time_of_day(bound, inner) if bound.is_constant and not bound.has("parameter") else 0
                )
                signs = ("<=", ">", "BETWEEN") if place else (">=", "<")
                is_after = test.text in signs and (test.text, place) != ("BETWEEN", 1)
                found |= {(own + shift + is_after * self._tick(inner)) % self.day for own in midnights}
        return found

    def _time_of_day(self, bound: Term, inner: Term) -> int:
        if not self._is_time(inner):
            (number,) = numbers_of([bound], self.session)
            return round((number or 0) * self.column.keys_per_unit) * (inner.kind == "column")
        typed = cast(bound, self._type(inner))
        (seconds,) = numbers_of([call("epoch", cast(cast(typed, "TIMESTAMP"), "TIME"))], self.session)
        return round((seconds or 0) * self.per_second)

    def _tick(self, inner: Term) -> int:
        """The keys from one of its values to the next."""
        return (
            max(round(self.per_second / Column("", self._type(inner)).keys_per_unit), 1)
            if self._is_time(inner)
            else 1
        )

    def _is_time(self, term: Term) -> bool:
        return (
            not term.has("parameter")
            and is_monotone(term, self.column)
            and self._type(term) in TIMESTAMP_TYPES
        )

    def _type(self, term: Term) -> str:
        return type_of(str(term), tuple(self.types.items()), self.session)


@lru_cache(maxsize=1024)
def _changes(term: Term, column: Column, per_second: float, session: Session) -> frozenset[int]:
    keys = _PROBED * per_second
    keys = float_keys(keys * 1.0) if column.is_float else keys.astype(np.int64)
    codes = encode(_values(cast(term, "VARCHAR"), column, keys, session))[0]
    at = _PROBED[1:][(np.diff(codes) != 0) & (np.diff(_PROBED) == _PROBE_SECONDS)]
    return frozenset(round(own * per_second) for own in (at % SECONDS_PER_DAY).tolist())


def _values(term: Term, column: Column, keys: Keys, session: Session) -> pa.Array:
    given = {column.name: keys_to_arrow(column, keys)}
    return evaluate(f"SELECT {term} FROM given", given, {column.name: column.sql_type}, session)[0]
