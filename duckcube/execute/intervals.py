"""Interval arithmetic: the 95% intervals of a model's figures, carried through the SQL above them.

A condition is a figure that is 0 or 1, and so is a row's presence in its table.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from duckcube.expr.forms import has_digits
from duckcube.expr.terms import Term, branches
from duckcube.values.arrays import Bools, Floats, Ints, prefix_sums
from duckcube.values.column import FLOAT_TYPES, Column
from duckcube.values.rows import null_mask, plain_array

# As SQL holds one. What is no number is NaN, and an end that is not known is NULL. A figure `is_unsure` if
# it may be NULL, and may not.
INTERVAL = pa.struct(
    {**dict.fromkeys(("value", "low", "high"), pa.float64()), "is_exact": pa.bool_(), "is_unsure": pa.bool_()}
)


class Interval(NamedTuple):
    """The 95% intervals of N figures. The ends are for the case that a figure is not NULL."""

    low: Floats
    high: Floats
    may_be_null: Bools
    may_be_valued: Bools
    is_exact: Bools

    @property
    def may_hold(self) -> Bools:
        return np.asarray(self.may_be_valued & ~((self.low == 0) & (self.high == 0)))

    @property
    def may_fail(self) -> Bools:
        """Whether it may be false, which NULL is not."""
        return self.may_be_valued & ~((self.low > 0) | (self.high < 0))

    @property
    def must_hold(self) -> Bools:
        return ~(self.may_fail | self.may_be_null)


class Estimates(NamedTuple):
    """N figures as the query gives them, with their intervals."""

    value: Floats  # NaN for what is no number
    is_null: Bools
    interval: Interval

    @classmethod
    def read(cls, structs: pa.Array) -> Self:
        value, low, high, is_exact, is_unsure = structs.flatten()
        is_null, unsure = null_mask(value), flags(is_unsure, False)
        ends = numbers(low, -np.inf), numbers(high, np.inf)
        interval = Interval(*ends, is_null | unsure, ~is_null | unsure, flags(is_exact, True))
        return cls(numbers(value, 0.0), is_null, interval)

    @classmethod
    def around(cls, value: Floats, is_null: Bools, own: Interval) -> Self:
        """With an interval that holds the figure, and is no wider where that is exact."""
        low = np.where(np.isnan(own.low), -np.inf, own.low)
        high = np.where(np.isnan(own.high), np.inf, own.high)
        around = np.where(own.is_exact, value, [np.minimum(low, value), np.maximum(high, value)])
        low, high = np.where(is_null, [low, high], around)
        unsure = ~own.is_exact & np.where(is_null, own.may_be_valued, own.may_be_null)
        return cls(value, is_null, Interval(low, high, is_null | unsure, ~is_null | unsure, own.is_exact))

    def to_arrow(self) -> pa.Array:
        low, high, may_be_null, may_be_valued, is_exact = self.interval
        ends = (pa.array(end, mask=~may_be_valued) for end in (low, high))
        fields = [pa.array(self.value, mask=self.is_null), *ends, is_exact, may_be_null & may_be_valued]
        return pa.StructArray.from_arrays(fields, fields=list(INTERVAL))


def numbers(array: pa.Array, null: float) -> Floats:
    return np.asarray(array.fill_null(null).to_numpy(zero_copy_only=False))


def flags(array: pa.Array, null: bool) -> Bools:
    return np.asarray(plain_array(array).fill_null(null).to_numpy(zero_copy_only=False))


@np.errstate(all="ignore")
def carried(formula: Term, leaves: Sequence[Interval]) -> Interval:
    """Each of the formula's columns is a leaf's number. What has no rule here is unknown, unless exact."""
    if formula.kind == "column":
        return leaves[int(formula.text)]
    if formula.is_call("CASE"):
        tests, values = ([carried(each, leaves) for each in own] for own in branches(formula))
        found = values[-1]
        for test, value in reversed(list(zip(tests, values, strict=False))):
            found = _chosen(test, value, found)
        return found
    operands = [carried(each, leaves) for each in formula.operands]
    if formula.kind in ("cast", "try_cast"):
        return _cast(formula.text, *operands)
    if formula.is_call(*_OF_ANY_NUMBER):
        return reduce(_OF_ANY_NUMBER[formula.text], operands)
    rule = _RULES.get((formula.text, len(operands))) if formula.kind != "collate" else None
    return rule(*operands) if rule else _unknown(*operands)


def _unknown(*operands: Interval) -> Interval:
    is_exact = np.all([each.is_exact for each in operands], axis=0)
    unknown, may_be = np.full(len(is_exact), np.nan), np.ones(len(is_exact), dtype=bool)
    return Interval(unknown, unknown, may_be, may_be, is_exact)


def _strict(low: Floats, high: Floats, *operands: Interval) -> Interval:
    """Of a function that is NULL where an operand is."""
    is_null = np.any([each.is_exact & ~each.may_be_valued for each in operands], axis=0)
    return Interval(
        low,
        high,
        np.any([each.may_be_null for each in operands], axis=0),
        np.all([each.may_be_valued for each in operands], axis=0),
        np.all([each.is_exact for each in operands], axis=0) | is_null,
    )


def _monotone(function: Callable[..., Floats], *operands: Interval) -> Interval:
    """Of a function of one or two numbers, whose extremes lie at their ends."""
    first, *rest = ([each.low, each.high] for each in operands)
    corners = [function(a, b) for a in first for b in rest[0]] if rest else list(map(function, first))
    return _strict(np.min(corners, axis=0), np.max(corners, axis=0), *operands)


def _divided(above: Interval, below: Interval) -> Interval:
    return _monotone(np.divide, above, below._replace(low=np.where(below.may_fail, np.nan, below.low)))


def _divided_whole(above: Interval, below: Interval) -> Interval:
    """Integers are rounded, and other numbers are not."""
    found = _divided(above, below)
    return found._replace(low=np.floor(found.low), high=np.ceil(found.high))


def _absolute(number: Interval) -> Interval:
    found = _monotone(np.abs, number)
    return found._replace(low=np.where(number.may_fail, 0.0, found.low))


def rounded_half_up(numbers: Floats, digits: Floats | int = 0) -> Floats:
    return np.asarray(np.trunc(numbers * 10.0**digits + np.copysign(0.5, numbers)) / 10.0**digits)


def _cast(sql_type: str, number: Interval) -> Interval:
    if has_digits(sql_type):
        return _monotone(partial(rounded_half_up, digits=Column("", sql_type).scale), number)
    return number if sql_type in FLOAT_TYPES else _unknown(number)


def _extreme(function: Callable[..., Floats], first: Interval, second: Interval) -> Interval:
    """least and greatest, which pass over NULL."""
    return _monotone(function, _coalesced(first, second), _coalesced(second, first))


def _condition(may_hold: Bools, may_fail: Bools, may_be_null: Bools, is_exact: Bools) -> Interval:
    return Interval(1.0 - may_fail, 1.0 * may_hold, may_be_null, may_hold | may_fail, is_exact)


def _below(first: Interval, second: Interval) -> Interval:
    return _strict(1.0 * (first.high < second.low), 1.0 - (first.low >= second.high), first, second)


def _at_most(first: Interval, second: Interval) -> Interval:
    return _not(_below(second, first))


def _equal(first: Interval, second: Interval) -> Interval:
    return _and(_at_most(first, second), _at_most(second, first))


def _not(test: Interval) -> Interval:
    return _condition(test.may_fail, test.may_hold, test.may_be_null, test.is_exact)


def _and(first: Interval, second: Interval) -> Interval:
    may_pass = [each.may_hold | each.may_be_null for each in (first, second)]
    return _condition(
        first.may_hold & second.may_hold,
        first.may_fail | second.may_fail,
        (first.may_be_null & may_pass[1]) | (second.may_be_null & may_pass[0]),
        np.where(first.is_exact, second.is_exact | ~may_pass[0], second.is_exact & ~may_pass[1]),
    )


def _holds(test: Interval) -> Interval:
    return _condition(test.may_hold, ~test.must_hold, np.zeros_like(test.is_exact), test.is_exact)


def _is_null(figure: Interval) -> Interval:
    never = np.zeros_like(figure.is_exact)
    return _condition(figure.may_be_null, figure.may_be_valued, never, figure.is_exact)


def _chosen(test: Interval, first: Interval, second: Interval) -> Interval:
    may_take = np.array([test.may_hold, ~test.must_hold])
    low, high, may_be_null, may_be_valued, is_exact = map(np.array, zip(first, second, strict=True))
    valued = may_take & may_be_valued
    return Interval(
        low.min(axis=0, initial=np.inf, where=valued),
        high.max(axis=0, initial=-np.inf, where=valued),
        (may_take & may_be_null).any(axis=0),
        valued.any(axis=0),
        test.is_exact & (is_exact | ~may_take).all(axis=0),
    )


def _coalesced(first: Interval, second: Interval) -> Interval:
    return _chosen(_is_null(first), second, first._replace(may_be_null=np.zeros_like(first.is_exact)))


def _null_if(first: Interval, second: Interval) -> Interval:
    never = np.zeros_like(first.is_exact)
    return _chosen(_equal(first, second), Interval(first.low, first.high, ~never, never, ~never), first)


_OF_ONE: dict[str, Callable[..., Floats]] = {
    "+": np.positive,
    "-": np.negative,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "log2": np.log2,
    "log": np.log10,
    "log10": np.log10,
    "round": rounded_half_up,
    "floor": np.floor,
    "trunc": np.trunc,
    "ceil": np.ceil,
    "ceiling": np.ceil,
}
# By a function's name, and the number of its arguments.
_RULES: dict[tuple[str, int], Callable[..., Interval]] = {
    **{(name, 1): partial(_monotone, function) for name, function in _OF_ONE.items()},
    ("+", 2): partial(_monotone, np.add),
    ("-", 2): partial(_monotone, np.subtract),
    ("*", 2): partial(_monotone, np.multiply),
    ("round", 2): partial(_monotone, rounded_half_up),
    ("/", 2): _divided,
    ("//", 2): _divided_whole,
    ("abs", 1): _absolute,
    ("nullif", 2): _null_if,
    ("<", 2): _below,
    ("<=", 2): _at_most,
    (">", 2): lambda first, second: _below(second, first),
    (">=", 2): lambda first, second: _at_most(second, first),
    ("=", 2): _equal,
    ("<>", 2): lambda first, second: _not(_equal(first, second)),
    ("BETWEEN", 3): lambda figure, low, high: _and(_at_most(low, figure), _at_most(figure, high)),
    ("NOT", 1): _not,
    ("IS NULL", 1): _is_null,
    ("IS TRUE", 1): _holds,
}
_OF_ANY_NUMBER: dict[str, Callable[[Interval, Interval], Interval]] = {
    "AND": _and,
    "OR": lambda first, second: _not(_and(_not(first), _not(second))),
    "COALESCE": _coalesced,
    "least": partial(_extreme, np.minimum),
    "greatest": partial(_extreme, np.maximum),
}


def ranked(
    partition: Ints, block: Ints, key: Interval, presence: Interval, descending: bool, nulls_first: bool
) -> Interval:
    """Each row's number in its partition, if rows are sorted by `block`, and within that by `key`.

    Blocks ascend through the partitions.
    """
    ends = np.array([-key.high, -key.low] if descending else [key.low, key.high])
    largest = np.finfo(float).max  # which leaves an infinity for NULL
    first, last = np.where(np.isnan(ends), [[-largest], [largest]], ends.clip(-largest, largest))
    null = -np.inf if nulls_first else np.inf
    first, last = np.where(key.may_be_valued, [first, last], null)
    ends = np.where(key.may_be_null, [np.minimum(first, null), np.maximum(last, null)], [first, last])
    first, last = block * ends.size + np.unique(ends, return_inverse=True)[1].reshape(ends.shape)

    def ahead(rows: Bools, theirs: Ints, ours: Ints) -> Floats:
        earlier = prefix_sums(np.bincount(partition, rows))[partition]
        return np.asarray(np.searchsorted(np.sort(theirs[rows]), ours) - earlier)

    low = 1 + ahead(presence.must_hold, last, first)
    high = ahead(presence.may_hold, first, last + 1) + ~presence.may_hold
    is_exact = np.bincount(partition, ~(key.is_exact & presence.is_exact))[partition] == 0
    return Interval(low, high, np.zeros_like(is_exact), np.ones_like(is_exact), is_exact)


class ErrorVerdict(NamedTuple):
    """The worst relative error that a table's intervals allow."""

    error: float
    is_exact: bool
    worst: int  # the place of the column with that error, from 1


@np.errstate(all="ignore")
def judged(presence: Estimates, columns: Sequence[Estimates]) -> ErrorVerdict:
    """Of a table's rows, among them those that it may wrongly leave out."""
    if all(own.interval.is_exact.all() for own in (presence, *columns)):
        return ErrorVerdict(0.0, True, 1)
    ones, never = np.ones(len(presence.value)), np.zeros(len(presence.value), dtype=bool)
    rows = Estimates(ones, never, Interval(ones, ones, never, ~never, ~never))
    errors = [_relative_error(column, presence) for column in columns or [rows]]
    return ErrorVerdict(max(errors), False, 1 + int(np.argmax(errors)))


def _relative_error(column: Estimates, presence: Estimates) -> float:
    """A column's half-widths over the sizes of its returned figures, each added up.

    A figure that may or may not be there counts whole. What is no number has the size 1.
    """
    figure, row, value = column.interval, presence.interval, np.where(column.is_null, 0.0, column.value)
    middle, is_returned = (figure.low + figure.high) / 2, ~presence.is_null & (presence.value > 0)
    is_doubtful = ~row.must_hold | (figure.may_be_null & figure.may_be_valued)
    half_width = np.where(figure.is_exact, 0.0, (figure.high - figure.low) / 2)
    misses = np.where(is_doubtful, np.maximum(np.abs(figure.low), np.abs(figure.high)), half_width)
    missed = np.nan_to_num(misses, nan=1, posinf=np.inf)[row.may_hold & figure.may_be_valued].sum()
    sizes = np.nan_to_num(np.where(np.isnan(value), middle, value), nan=1, posinf=1, neginf=1)
    return float(missed and missed / np.abs(sizes[is_returned]).sum())


def relative_half_width(figures: Floats) -> float:
    """Of (3, N) estimates, lows and highs."""
    return float(np.abs(figures[2] - figures[1]).sum() / 2 / np.abs(figures[0]).sum())
