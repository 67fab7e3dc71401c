"""Where a term changes along an ordered column, found exactly: by its form, and then by bisection."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from math import ceil, floor, log10

import numpy as np
import pyarrow.compute as pc

from duckcube.ask.boxes import Spans
from duckcube.cells.context import Context
from duckcube.cells.shapes import COMPARISONS, calendar_unit, is_monotone, is_plain, is_stepwise, subject
from duckcube.parse.evaluate import Failed
from duckcube.parse.strings import read_term
from duckcube.parse.terms import Term, call, cast, operator
from duckcube.values.arrays import Keys
from duckcube.values.arrow import keys_to_arrow
from duckcube.values.column import ZONED_TYPES
from duckcube.values.errors import CubeError
from duckcube.values.keys import SECONDS_PER_DAY, as_keys, float_keys, to_numbers

MOST_STEPS = 30_000  # of one term: over three years of hours
# These trade the number of rounds against the time of each.
_ROUND_PROBES, _MOST_PROBES, _FEWEST_PROBES = 20_000, 4_000, 8
_MOST_BOUNDS = 30  # constants in one comparison, each of which makes the bisected term deeper
_CLOCK_STEPS = (1, 60, 900, 3_600, SECONDS_PER_DAY)
_CLOCK_CHANGES = (-3_600, -1_800, 1_800, 3_600)


class Steps:
    """Over a domain: the ascending spans of keys that a column's values lie in."""

    def __init__(self, context: Context, name: str, domain: Spans) -> None:
        self.context, self.column, self.domain = context, context.column(name), domain
        self._domain_key = tuple(domain.low.tolist()), tuple(domain.high.tolist())

    def of(self, term: Term) -> Keys | None:
        """Keys at which it may differ from the key before; None if they are unknown, or too many."""
        if not term.columns:
            return as_keys([])
        if term.kind == "column":
            return self._bisected(term) if self.column.sql_type == "DATE" else None
        if is_plain(term):
            with suppress(CubeError):
                boxes = read_term(self.context.model.schema, term, self.context.session)
                return as_keys([edge for box in boxes for region in box.values() for edge in region.edges])
        inner = [each for each in map(self.of, term.operands) if each is not None]
        if len(inner) == len(term.operands):
            return np.unique(np.concatenate(inner))
        place = subject(term)
        if place is None or not is_monotone(moving := term.operands[place], self.column):
            return None
        if is_stepwise(term) and is_monotone(term, self.column):
            return self._bisected(term)
        if unit := calendar_unit(term):
            return self._bisected(call("date_trunc", Term("string", unit), moving))
        bounds = [each for each in term.operands if each.is_constant]
        if term.is_call("IS NULL"):
            return as_keys([])
        if term.is_call(*COMPARISONS) and len(bounds) <= _MOST_BOUNDS:
            passed = [
                cast(operator(sign, moving, bound), "INTEGER") for bound in bounds for sign in (">", ">=")
            ]
            return self._bisected(
                reduce(lambda a, b: call("+", a, b), (operator("COALESCE", each, _ZERO) for each in passed))
            )
        return None

    def _bisected(self, term: Term) -> Keys | None:
        def find() -> Keys | None:
            with suppress(Failed):
                found = self._changes(term, self.domain.low.tolist(), self.domain.high.tolist())
                if found is None or self.column.sql_type not in ZONED_TYPES:
                    return found
                # When the clocks go back, local time passes the same mark again.
                shifts = [seconds * self.column.keys_per_unit for seconds in _CLOCK_CHANGES]
                near = (found[:, None] + as_keys([0, -1, *shifts, *(shift - 1 for shift in shifts)])).ravel()
                near = np.unique(near[is_inside(self.domain, near)]).tolist()
                again = self._changes(term, near[:-1], near[1:])
                return None if again is None else np.union1d(found, again)
            return None

        return self.context.remember(self.column.name, ("steps", term, self._domain_key), find)

    def _changes(self, term: Term, lows: list[int], highs: list[int]) -> Keys | None:
        """A monotone term that is the same at two keys is the same between them."""
        found: list[int] = []
        runs = [[low, high] for low, high in zip(lows, highs, strict=True) if low < high]
        while runs:
            keys = as_keys([key for run in runs for key in run])
            (texts,) = self.context.texts([term], {self.column.name: keys_to_arrow(self.column, keys)})
            values = pc.dictionary_encode(texts, null_encoding="encode").indices.to_numpy()
            differs = values[1:] != values[:-1]
            differs[np.cumsum([len(run) for run in runs])[:-1] - 1] = False
            gaps = list(zip(keys[:-1][differs].tolist(), keys[1:][differs].tolist(), strict=True))
            if len(found) + len(gaps) > MOST_STEPS:
                return None
            found += [high for low, high in gaps if high == low + 1]
            gaps = [(low, high) for low, high in gaps if high > low + 1]
            probes = min(max(_ROUND_PROBES // max(len(gaps), 1), _FEWEST_PROBES), _MOST_PROBES)
            runs = [sorted({low, high, *self._probes(low, high, probes)}) for low, high in gaps]
        return as_keys(sorted(found))

    def _probes(self, low: int, high: int, most: int) -> Iterator[int]:
        """Around round values, where most terms change, and evenly, so that every gap shrinks."""
        yield from range(low, high, -((low - high) // _FEWEST_PROBES))
        yield from (
            key + by for key in self._round(low, high, most) for by in (-1, 0, 1) if low < key + by < high
        )

    def _round(self, low: int, high: int, most: int) -> list[int] | range:
        column = self.column
        if column.is_float:
            first, last = to_numbers(column, as_keys([low, high])).tolist()
            if not 1e-9 * max(abs(first), abs(last), 1e-9) < last - first < 1e300:
                return []
            digits = -ceil(log10((last - first) / most))
            scale = 10.0 ** abs(digits)
            if digits < 0:
                return list(
                    float_keys(np.arange(ceil(first / scale), floor(last / scale) + 1) * scale).tolist()
                )
            return list(float_keys(np.arange(ceil(first * scale), floor(last * scale) + 1) / scale).tolist())
        steps = [10**digits for digits in range(40)]
        if column.is_temporal and column.sql_type != "DATE":
            steps = [seconds * column.keys_per_unit for seconds in _CLOCK_STEPS]
        step = next((step for step in steps if (high - low) // step <= most), None)
        return range(-(-low // step) * step, high + 1, step) if step else []


_ZERO = Term("number", "0")


def is_inside(domain: Spans, keys: Keys) -> np.ndarray:
    return np.asarray(np.searchsorted(domain.low, keys, "right") > np.searchsorted(domain.high, keys))
