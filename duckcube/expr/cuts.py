"""Where a value cuts an ordered column: the least key that is >= it, and the least that is > it.

Each common pair of types has a rule that repeats DuckDB's arithmetic, on one value or on an array.
A rule also says which values it has settled. DuckDB itself is asked about the rest.
"""

import math
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.expr.literals import EPOCH, MICROSECOND, Literal, Vector, typed
from duckcube.values.arrays import Bools, Ints, Keys
from duckcube.values.calendar import utc_offsets
from duckcube.values.column import TEXT_TYPES, TIME_TYPES, TIMESTAMP_TYPES, ZONED_TYPES, Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import (
    INT64_MAX,
    NAN_KEY,
    SECONDS_PER_DAY,
    as_keys,
    finite_range,
    float_keys,
    has_infinite_dates,
    key_range,
    to_numbers,
)
from duckcube.values.rows import keys_to_arrow, plain_array
from duckcube.values.scratch import Session, select
from duckcube.values.text import brief

Cut = tuple[int, int]
Rule = Callable[[Any, Session], tuple[Any, Any, Any]]  # (values, session) -> (first, after, settled)

# The largest integer, and power of ten, that each float type holds exactly.
_EXACT_IN = {"FLOAT": (2**24, 10), "DOUBLE": (2**53, 22)}
_MICROS_PER_DAY = SECONDS_PER_DAY * 10**6
_FEW = 8  # so few values are worth looking up and remembering one by one
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T](?:[01]\d|2[0-3]):\d\d:\d\d(\.\d{1,6})?)?", re.ASCII)
_BLOCK_DAYS = 4096  # offsets from UTC are fetched this many days at a time
_MARGIN_DAYS = 2  # more than any offset from UTC
_OFFSET_YEARS = 1000  # either side of 1970; later and earlier moments take the slow path
_PROBES = 512  # keys to compare in each round of a search, shared among the values


def cuts(column: Column, literals: Sequence[Literal], session: Session) -> list[Cut]:
    """Each literal's cut, which may lie outside the range of the column's type."""
    found: list[Any] = [quick_cut(column, literal, session) for literal in literals]
    if None in found:
        unsettled = defaultdict(list)
        for index, literal in enumerate(literals):
            if found[index] is None:
                unsettled[literal.sql_type].append(index)
        for sql_type, indices in unsettled.items():
            values = tuple(literals[index].value for index in indices)
            ask = _remembered_cuts if len(values) <= _FEW else _asked_cuts
            for index, cut in zip(indices, ask(column, sql_type, values, session), strict=True):
                found[index] = cut
    return found


def vector_cuts(column: Column, vector: Vector, session: Session) -> tuple[Keys, Keys]:
    """Each value's cut (anything where NULL), in arrays from which 1 can be taken without overflow."""
    count, null = len(vector.array), vector.null
    first = after = np.zeros(count, np.int64)
    if null.all():
        return first, after
    if vector.sql_type in TEXT_TYPES and count > _FEW:
        vector = cast_values(column, vector, session)
    pending = ~null
    if not typed(vector.sql_type).is_label:
        rule, values = rule_for(column.sql_type, vector.sql_type), vector.numbers()
        if rule and values.dtype != object:
            with np.errstate(all="ignore"):
                first, after, settled = rule(values, session)
            pending &= ~settled
    if pending.any():
        rows = np.flatnonzero(pending)
        rest = np.array(cuts(column, vector.take(rows).literals(), session), object)
        dtype = np.int64 if np.abs(rest).max() <= INT64_MAX else object
        first, after = first.astype(dtype), after.astype(dtype)
        first[rows], after[rows] = rest.T
    return first, after


def round_up_to_type(column: Column, keys: Keys) -> Keys:
    """Some types use only some of their keys: move each key up to the next that is a value."""
    if column.sql_type == "FLOAT":
        numbers = to_numbers(column, keys)
        with np.errstate(all="ignore"):
            singles = numbers.astype(np.float32)
            singles = np.where(singles < numbers, np.nextafter(singles, np.float32("inf")), singles)
        return np.maximum(float_keys(singles), keys)
    if step := {"TIMESTAMP_S": 10**6, "TIMESTAMP_MS": 10**3}.get(column.sql_type):
        return as_keys([k if abs(k) >= INT64_MAX else min(k + -k % step, INT64_MAX) for k in keys.tolist()])
    return keys


def quick_cut(column: Column, literal: Literal, session: Session) -> Cut | None:
    """None if it takes DuckDB to tell."""
    sql_type, value = literal
    if sql_type in TEXT_TYPES:
        moment = read_iso(column, value)
        if moment is None:
            return None
        sql_type, value = moment
    rule = rule_for(column.sql_type, sql_type)
    if rule:
        first, after, settled = rule(value, session)
        if settled:
            return first, after
    kind = typed(sql_type)
    if _family(kind) != _family(column):
        raise incomparable(column, sql_type)
    least, greatest = key_range(_as_ordered(column))
    if kind.is_float and not math.isfinite(value):
        return (least, least) if value < 0 else (greatest + 1, greatest + 1)
    if has_infinite_dates(kind) and abs(value) == key_range(kind)[1]:
        return (least, least + 1) if value < 0 else (greatest, greatest + 1)
    return None


def _asked_cuts(column: Column, sql_type: str, values: tuple[Any, ...], session: Session) -> list[Cut]:
    vector = Vector.of(sql_type, list(values))
    gains_zone = column.sql_type == "TIMESTAMP WITH TIME ZONE" and sql_type in ("DATE", "TIMESTAMP")
    if sql_type in TEXT_TYPES or column.is_float or gains_zone:  # DuckDB casts it to the column's type
        return cuts(column, cast_values(column, vector, session).literals(), session)
    return _searched_cuts(_as_ordered(column), vector, session)


_remembered_cuts = lru_cache(maxsize=1024)(_asked_cuts)


def _as_ordered(column: Column) -> Column:
    return Column(column.name, "TINYINT") if column.sql_type == "BOOLEAN" else column


def _family(kind: Column) -> str:
    if kind.is_temporal:
        return "time" if kind.sql_type in TIME_TYPES else "moment"
    return "uuid" if kind.sql_type == "UUID" else "number"


@lru_cache(maxsize=1024)
def rule_for(column_type: str, value_type: str) -> Rule | None:
    column, kind = _as_ordered(typed(column_type)), _as_ordered(typed(value_type))
    if _family(column) != _family(kind):
        return None
    if column.is_float:
        return _float_rule(column, kind)
    if kind.is_float:
        return _rounding_rule(column, kind)
    if (column_type in ZONED_TYPES) != (value_type in ZONED_TYPES):
        is_plain = {column_type, value_type} <= {"TIMESTAMP WITH TIME ZONE", "TIMESTAMP", "DATE"}
        return _zone_rule(column, kind) if is_plain else None
    if "UHUGEINT" in (column_type, value_type) and {column_type, value_type} & {"BIGINT", "HUGEINT"}:
        # No integer type holds both, so DuckDB may compare them as DOUBLEs. Small ones fare the same.
        return _exact_rule(column, kind, 2**53)
    return _exact_rule(column, kind, key_range(kind)[1] if has_infinite_dates(kind) else math.inf)


def _ratio(column: Column, kind: Column) -> Fraction:
    """How many of the column's keys make one key of the other type."""
    days = Fraction(SECONDS_PER_DAY) ** ((kind.sql_type == "DATE") - (column.sql_type == "DATE"))
    return days * column.keys_per_unit / kind.keys_per_unit


def _exact_rule(column: Column, kind: Column, limit: float) -> Rule:
    """Integers, DECIMALs, dates and times differ only in their unit. Settles values below `limit`."""
    up, down = _ratio(column, kind).as_integer_ratio()
    # A finite value lies below an infinite date, however far out of the column's range it is.
    ceiling = finite_range(column)[1] + 1 if has_infinite_dates(column) else math.inf

    def rule(values: Any, session: Session) -> tuple[Any, Any, Any]:
        bound = limit
        if isinstance(values, np.ndarray):
            if max(up, down) > INT64_MAX:
                return values, values, np.zeros(len(values), bool)
            bound = min(limit, 2**62 // up)
        elif abs(values) * up >= ceiling * down:
            end = ceiling if values > 0 else 1 - ceiling
            return end, end, abs(values) < limit
        scaled = values * up
        return -(-scaled // down), scaled // down + 1, (-bound < values) & (values < bound)

    return rule


def _zone_rule(column: Column, kind: Column) -> Rule:
    """Away from a change of the clocks, local time is UTC plus a constant."""
    micros = _MICROS_PER_DAY if kind.sql_type == "DATE" else 1
    sign = -1 if column.sql_type in ZONED_TYPES else 1
    exact = _exact_rule(column, typed("TIMESTAMP"), math.inf)

    def rule(values: Any, session: Session) -> tuple[Any, Any, Any]:
        offset, steady = _utc_offset(values // (_MICROS_PER_DAY // micros), session)
        first, after, settled = exact(values * micros + sign * offset, session)
        return first, after, settled & steady

    return rule


def _float_rule(column: Column, kind: Column) -> Rule:
    """A float column: any other number is cast to its type, and floats compare as they are."""
    limit, digits = _EXACT_IN[column.sql_type]

    def rule(values: Any, session: Session) -> tuple[Any, Any, Any]:
        if kind.is_float:
            key = _float_key(values)
            return key, key + 1, key == key
        settled = (-limit <= values) & (values <= limit) & (kind.scale <= digits)
        key = _float_key(_rounded(values * settled / float(kind.keys_per_unit), column))
        return key, key + 1, settled

    return rule


def _rounding_rule(column: Column, kind: Column) -> Rule | None:
    """An exact column is cast to the value's float type, so only the nearest key is in doubt."""
    limit, digits = _EXACT_IN[kind.sql_type]
    unit = float(column.keys_per_unit)

    def rule(values: Any, session: Session) -> tuple[Any, Any, Any]:
        scaled = values * unit
        settled = abs(scaled) < limit / 8
        nearest: Any
        if isinstance(values, np.ndarray):
            nearest = np.rint(np.where(settled, scaled, 0)).astype(np.int64)
        else:
            nearest = round(scaled) if settled else 0
        as_float = _rounded(nearest / unit, kind)
        return nearest + (as_float < values), nearest + (as_float <= values), settled

    return rule if column.scale <= digits else None


def _rounded(numbers: Any, kind: Column) -> Any:
    if kind.sql_type == "DOUBLE":
        return numbers
    singles = np.float32(numbers)
    return singles.astype(float) if isinstance(numbers, np.ndarray) else float(singles)


def _float_key(numbers: Any) -> Any:
    if isinstance(numbers, np.ndarray):
        return float_keys(numbers)
    (bits,) = struct.unpack("q", struct.pack("d", abs(numbers)))
    return -bits if numbers < 0 else min(bits, NAN_KEY)


def incomparable(column: Column, value_type: str) -> CubeError:
    return CubeError(
        f"Column {column.name!r} is {column.sql_type}, and cannot be compared with a value of type "
        f"{value_type}. Write a {column.sql_type} value."
    )


def read_iso(column: Column, text: str) -> Literal | None:
    """Text as a DATE or TIMESTAMP, if it is plain ISO and casting it to the column's type drops nothing."""
    match = _ISO.fullmatch(text)
    if not match or not has_infinite_dates(column):
        return None
    if match[1] and (column.sql_type == "DATE" or (match[2] and column.sql_type.endswith(("_S", "_MS")))):
        return None
    try:
        elapsed = datetime.fromisoformat(text) - EPOCH
    except ValueError:
        return None
    return Literal("TIMESTAMP", elapsed // MICROSECOND) if match[1] else Literal("DATE", elapsed.days)


def cast_values(column: Column, vector: Vector, session: Session) -> Vector:
    """The values in the column's type."""
    source = "VARCHAR" if vector.sql_type == "ENUM" else vector.sql_type
    (array,) = select(f"TRY_CAST(x::{source} AS {column.sql_type})", {"x": vector.array}, session)
    result = Vector(column.sql_type, plain_array(array))
    failed = np.flatnonzero(result.null & ~vector.null)
    if len(failed):
        (text,) = select(f"x::{source}::VARCHAR", {"x": vector.array[failed[0] :][:1]}, session)
        raise CubeError(
            f"{brief(text[0].as_py())!r} cannot be cast to {column.sql_type}, to compare it with column "
            f"{column.name!r}. Write a {column.sql_type} value."
        )
    return result


def _utc_offset(days: Any, session: Session) -> tuple[Any, Any]:
    """Microseconds by which local time leads UTC on these days, and whether that holds all around them."""
    known = abs(days) < _OFFSET_YEARS * 365
    if not session.is_gregorian:  # a local time is then a date of another calendar, which no offset gives
        return 0, known & False
    if session.time_zone in ("UTC", "Etc/UTC"):
        return 0, known
    block, day = divmod(days * known, _BLOCK_DAYS)
    if not isinstance(days, np.ndarray):
        offsets, steady = _offset_block(block, session)
        return int(offsets[day]), known and bool(steady[day])
    blocks, which = np.unique(block, return_inverse=True)
    offsets, steady = map(np.stack, zip(*(_offset_block(b, session) for b in blocks.tolist()), strict=True))
    return offsets[which, day], known & steady[which, day]


@lru_cache(maxsize=256)
def _offset_block(block: int, session: Session) -> tuple[Ints, Bools]:
    days = block * _BLOCK_DAYS + np.arange(-_MARGIN_DAYS, _BLOCK_DAYS + _MARGIN_DAYS + 1)
    micros = utc_offsets(days * SECONDS_PER_DAY, session.time_zone) * 10**6
    windows = np.lib.stride_tricks.sliding_window_view(micros, 2 * _MARGIN_DAYS + 2)
    return windows[:, 0], windows.min(axis=1) == windows.max(axis=1)


def _searched_cuts(column: Column, vector: Vector, session: Session) -> list[Cut]:
    """For each finite value, the least keys >= it and > it, found by DuckDB's own comparison."""
    if (vector.sql_type in ZONED_TYPES) != (column.sql_type in ZONED_TYPES):
        session.require_gregorian(
            f"Column {column.name!r} is {column.sql_type}, and cannot be compared with a {vector.sql_type}",
            "cast the value to the column's type",
        )
    if vector.sql_type in ZONED_TYPES and column.sql_type in TIMESTAMP_TYPES - ZONED_TYPES:
        _refuse_skipped_hour(column, vector, session)
    # The first half of each array seeks >=, and the second half >.
    count = len(vector.array)
    low, high = np.array([_bracket(column, item) for item in vector.literals()] * 2, dtype=object).T
    ways = max(1, _PROBES // len(low))
    rows = np.repeat(np.arange(len(low)), ways)
    inputs = {"x": vector.array.take(rows % count), "strict": pa.array(rows >= count)}
    key, value = f"k::{column.sql_type}", f"x::{vector.sql_type}"
    while (open_ := low < high).any():
        probes = low[:, None] + (high - low)[:, None] * np.arange(1, ways + 1).astype(object) // (ways + 1)
        inputs["k"] = keys_to_arrow(column, as_keys(np.where(open_[:, None], probes, 0).ravel()))
        (passed,) = select(
            f"CASE WHEN strict THEN {key} > {value} ELSE {key} >= {value} END", inputs, session
        )
        passed = passed.to_numpy().reshape(probes.shape) | ~open_[:, None]
        high = np.where(passed, probes, high[:, None]).min(axis=1)
        low = np.where(passed, low[:, None], probes + 1).max(axis=1)
    return list(zip(low[:count].tolist(), low[count:].tolist(), strict=True))


def _bracket(column: Column, literal: Literal) -> tuple[int, int]:
    """Keys that surely lie on either side of a value. Keys far from it might fail to cast."""
    middle = math.floor(Fraction(literal.value) * _ratio(column, typed(literal.sql_type)))
    if column.is_temporal:
        slack = int(_MARGIN_DAYS * _ratio(column, typed("DATE")))
    else:
        slack = abs(middle) // 2**20 + 2  # well over a FLOAT's rounding error
    least, greatest = finite_range(column)
    return min(max(middle - slack, least), greatest + 1), min(max(middle + slack, least), greatest + 1)


def _refuse_skipped_hour(column: Column, vector: Vector, session: Session) -> None:
    """When clocks go forward, the skipped hour is cast onto the next, so no one cut is right there."""
    local, day_before = "x::TIMESTAMPTZ::TIMESTAMP", "x::TIMESTAMPTZ - INTERVAL 24 HOUR"
    on_old_clock = f"(({day_before})::TIMESTAMP + INTERVAL 24 HOUR)"
    test = f"{on_old_clock} < {local} AND {on_old_clock}::TIMESTAMPTZ = {local}::TIMESTAMPTZ"
    if select(test, {"x": vector.array}, session)[0].to_numpy().any():
        raise Unsupported(
            f"Column {column.name!r} has no time zone, and a TIMESTAMPTZ just after the clocks go forward "
            "matches two of its times. Cast the value to TIMESTAMP."
        )
