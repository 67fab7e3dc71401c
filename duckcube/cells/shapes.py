"""What a term's form alone says of how it varies with one ordered column."""

import re

from duckcube.parse.terms import Term
from duckcube.values.column import INTEGER_RANGES, TIME_TYPES, Column, is_supported

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=", "IS NOT DISTINCT FROM", "IN", "BETWEEN")

_ROUNDING = ("floor", "ceil", "ceiling", "round", "round_even", "trunc", "sign", "//")
_BUCKETING = ("date_trunc", "datetrunc", "time_bucket", "date_diff", "datediff", "year", "isoyear")
# Those that never turn back, if their other arguments are constant: by the place that the column must have.
_MONOTONE = {
    0: (*_ROUNDING, "+", "-", "*", "/", "least", "greatest", "ln", "log10", "log2", "log", "sqrt", "exp"),
    1: (
        "+",
        "-",
        "*",
        "least",
        "greatest",
        "timezone",
        "date_trunc",
        "datetrunc",
        "time_bucket",
        "date_diff",
        "datediff",
    ),
    2: ("date_diff", "datediff"),
}
_MONOTONE[0] += ("epoch", "epoch_ms", "epoch_us", "to_timestamp", "year", "isoyear")
_MONTHS = re.compile("mon|quarter|year|decade|centur|millenn")
_DAILY = (
    *(
        "century",
        "decade",
        "era",
        "millennium",
        "year",
        "isoyear",
        "quarter",
        "month",
        "monthname",
        "last_day",
    ),
    *("week", "weekofyear", "yearweek", "day", "dayname", "dayofmonth", "dayofweek", "dayofyear"),
    *("weekday", "isodow", "dow", "doy"),
)
_UNITS = {**dict.fromkeys(_DAILY, "day"), "hour": "hour", "minute": "minute"}
_FORMAT_UNITS = {"day": "%aAwudbBmyYGjUWVxh", "hour": "HIp", "minute": "M"}  # strftime's, coarsest first


def subject(term: Term) -> int | None:
    """The place of the one operand that is not constant."""
    places = [place for place, operand in enumerate(term.operands) if operand.columns]
    return places[0] if len(places) == 1 else None


def is_monotone(term: Term, column: Column) -> bool:
    """Whether it only rises, or only falls, as the column rises. Local time may go back by an hour."""
    if term.kind == "column":
        return True
    if (place := subject(term)) is None or not is_monotone(term.operands[place], column):
        return False
    if term.kind == "cast":
        return is_supported(term.text) and not (Column("", term.text).is_label or term.text in TIME_TYPES)
    if term.is_call("+", "-") and any(
        _MONTHS.search(str(each).lower()) for each in term.operands if each.is_constant
    ):
        return False  # a month after 30 January at noon is later than a month after 31 January at dawn
    if term.is_call("hour") and term.operands[0].kind == "column":
        return column.sql_type in TIME_TYPES
    return term.is_call(*_MONOTONE.get(place, ())) and not (term.text == "log" and len(term.operands) > 1)


def is_stepwise(term: Term) -> bool:
    """Whether it rounds, and so may have few values."""
    if term.kind == "cast":
        return term.text in INTEGER_RANGES or term.text.startswith(("DATE", "DECIMAL"))
    return term.is_call(*_ROUNDING, *_BUCKETING, "hour", "/")  # which rounds under integer_division


def calendar_unit(term: Term) -> str | None:
    """For a part of a date or time, the longest of 'day', 'hour' and 'minute' that it is constant through."""
    texts = [each.text for each in term.operands if each.kind == "string"]
    if term.is_call("date_part", "datepart", "date_trunc", "datetrunc") and texts:
        return _UNITS.get(texts[0].lower().removesuffix("s"))
    if term.is_call("strftime") and texts:
        letters = set(re.findall("%-?(.)", texts[0], re.DOTALL))
        return next(
            (unit for unit, own in _FORMAT_UNITS.items() if not (letters := letters - set(own))), None
        )
    if term.kind == "cast":
        return "day" if term.text == "DATE" else None
    return _UNITS.get(term.text) if term.kind == "function" else None


def is_condition(term: Term) -> bool:
    """Whether it is true or false, perhaps cast to a number."""
    if term.kind == "cast":
        return term.text == "BOOLEAN" or is_condition(term.operands[0])
    return term.kind == "operator" and not term.is_call("CASE", "COALESCE", "TRY")


def is_plain(condition: Term) -> bool:
    """Whether it only compares columns with constants, as a string of ranges may."""
    if condition.is_call("AND", "OR", "NOT"):
        return all(map(is_plain, condition.operands))
    if not condition.is_call(*COMPARISONS, "IS NULL", "LIKE", "ILIKE", "~~", "~~*"):
        return condition.kind == "column"
    return (place := subject(condition)) is not None and condition.operands[place].kind == "column"
