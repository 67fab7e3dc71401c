"""What a term's form alone says: how it varies with a column, and which measures it is a straight line in.

Within a cell the tested terms are constant, so that what is left is a straight line in each measure.
"""

import re
from collections.abc import Callable, Mapping

from duckcube.expr.terms import NULL, ONE, Term, branches, case_of, column, on_values, operator
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES, TIME_TYPES, Column, is_supported

EQUATING = ("=", "<>", "IN", "IS NOT DISTINCT FROM")
COMPARING = (*EQUATING, "<", "<=", ">", ">=", "BETWEEN")
_ROUNDING = ("floor", "ceil", "ceiling", "round", "round_even", "trunc", "sign", "//")
_BUCKETING = ("date_trunc", "datetrunc", "time_bucket", "date_diff", "datediff")
_YEARS = ("year", "isoyear")
_EITHER_SIDE = ("+", "-", "*", "least", "greatest")
_RISING = (
    *("ln", "log10", "log2", "log", "sqrt", "exp", "epoch", "epoch_ms", "epoch_us"),
    *("to_timestamp", "make_timestamp", "make_timestamp_ms", "make_timestamp_ns"),
)
# Those that never turn back, if their other arguments are constant: by the place that the column must have.
_MONOTONE = {
    0: (*_EITHER_SIDE, *_ROUNDING, *_RISING, *_YEARS, "/"),
    1: (*_EITHER_SIDE, *_BUCKETING, "timezone"),
    2: ("date_diff", "datediff"),
}
_MONTHS = re.compile("mon|quarter|year|decade|centur|millenn")
_DAILY = (
    *("era", "millennium", "century", "decade", *_YEARS, "quarter", "month", "monthname", "last_day"),
    *("week", "weekofyear", "yearweek", "day", "dayname", "dayofmonth", "dayofweek", "dayofyear"),
    *("weekday", "isodow", "dow", "doy"),
)
_UNITS = {**dict.fromkeys(_DAILY, "day"), "hour": "hour", "minute": "minute"}
_FORMAT_UNITS = {"day": "%aAwudbBmyYGjUWVxh", "hour": "HIp", "minute": "M"}  # strftime's, coarsest first
MEASURE = "__duckcube_"  # begins the name of a measure where it is carried, rather than tested


def has_digits(sql_type: str) -> bool:
    """Whether its values are right to the last digit, which those of a double need not be."""
    return sql_type in INTEGER_RANGES or (sql_type.startswith("DECIMAL") and sql_type.endswith(")"))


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
    constants = (str(each).lower() for each in term.operands if each.is_constant)
    if term.is_call("+", "-") and any(map(_MONTHS.search, constants)):
        return False  # a month after 30 January at noon is later than a month after 31 January at dawn
    if term.is_call("hour") and term.operands[0].kind == "column":
        return column.sql_type in TIME_TYPES
    return term.is_call(*_MONOTONE.get(place, ())) and not (term.text == "log" and len(term.operands) > 1)


def is_stepwise(term: Term) -> bool:
    """Whether it rounds, and so may have few values."""
    if term.kind == "cast":
        return has_digits(term.text) or term.text.startswith("DATE")
    return term.is_call(*_ROUNDING, *_BUCKETING, *_YEARS, "hour", "/")  # which rounds under integer_division


def calendar_unit(term: Term) -> str | None:
    """For a part of a date or time, the longest of 'day', 'hour' and 'minute' that it is constant through."""
    texts = [each.text for each in term.operands if each.kind == "string"]
    if term.is_call("date_part", "datepart", "date_trunc", "datetrunc") and texts:
        return _UNITS.get(texts[0].lower().removesuffix("s"))
    if term.is_call("strftime") and texts:
        letters = set(re.findall("%-?(.)", texts[0], re.DOTALL))
        for unit, own in _FORMAT_UNITS.items():
            if not (letters := letters - set(own)):
                return unit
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
    if not condition.is_call(*COMPARING, "IS NULL", "~~", "~~*"):
        return condition.kind == "column"
    return (place := subject(condition)) is not None and condition.operands[place].kind == "column"


class Argument:
    """An aggregate's argument: the `measures` that it is linear in, and the other terms, which are `tested`.

    `form` is the term with each measure renamed. For an order, it need only be monotone in a measure.
    """

    def __init__(
        self,
        term: Term,
        columns: Mapping[str, Column],
        carries: Callable[[Column], bool],
        is_order: bool,
        divides: bool,
    ) -> None:
        self.columns, self.carries, self.is_order, self.divides = columns, carries, is_order, divides
        self.tested: list[Term] = []
        self.form = self._split(term)
        renamed = (name for name in self.form.columns if name.startswith(MEASURE))
        self.measures = sorted(name.removeprefix(MEASURE) for name in renamed)

    def at(self, values: Mapping[str, Term]) -> Term:
        return self.form.substituted({column(MEASURE + name): value for name, value in values.items()})

    def _split(self, term: Term) -> Term:
        operands = term.operands
        if not self._has_measure(term):
            return self._test(term)
        if term.kind == "column" or self._is_of_nulls(term) or self._keeps_order(term):
            return term.replaced(lambda part: column(MEASURE + part.text) if part.kind == "column" else None)
        if term.is_call("CASE"):
            tests, values = branches(term)
            return case_of(map(self._condition, tests), map(self._split, values))
        if term.is_call("nullif"):
            return self._split(operator("CASE", operator("=", *operands), NULL, operands[0]))
        varying = [each for each in operands if self._has_measure(each)]
        is_scaled = len(varying) == 1 and (
            term.is_call("*") or (term.is_call("/") and self.divides and varying[0] is operands[0])
        )
        if is_scaled or term.is_call("+", "-", "COALESCE") or self._is_widening(term):
            return Term(term.kind, term.text, tuple(map(self._split, operands)))
        return self._test(term)

    def _condition(self, term: Term) -> Term:
        return self._split(term) if self._is_of_nulls(term) else self._test(term)

    def _test(self, term: Term) -> Term:
        self.tested.append(term)
        return term

    def _has_measure(self, term: Term) -> bool:
        return any(self.carries(self.columns[name]) for name in term.columns)

    def _is_of_nulls(self, term: Term) -> bool:
        """Whether it only asks if measures are NULL, which their totals know."""
        if term.is_call("IS NULL") and term.operands[0].kind == "column":
            return not self.is_order and self._has_measure(term)
        return term.kind != "column" and all(map(self._is_of_nulls, term.operands))

    def _keeps_order(self, term: Term) -> bool:
        return self.is_order and len(term.columns) == 1 and is_monotone(term, self.columns[min(term.columns)])

    def _is_widening(self, term: Term) -> bool:
        if term.kind != "cast" or term.text in FLOAT_TYPES:
            return term.kind == "cast" and not is_condition(term)
        own = self.columns.get(term.operands[0].text) if term.operands[0].kind == "column" else None
        if own is None or own.is_float or not has_digits(term.text):
            return False
        return own.is_numeric and Column("", term.text).scale >= own.scale


def only_value(term: Term) -> Term | None:
    """What a term is wherever it is not NULL, as under a FILTER; None if a CASE has several values."""
    if not term.is_call("CASE"):
        return term
    values = {only_value(own) for own in branches(term)[1] if own != NULL}
    return values.pop() if len(values) == 1 else None


def presence(term: Term, columns: Mapping[str, Column]) -> Term:
    """A number that is NULL just where the term is."""

    def of_value(value: Term) -> Term:
        if value.is_call("+", "-", "*") and all(columns[name].is_numeric for name in value.columns):
            return Term(value.kind, "+", tuple(presence(each, columns) for each in value.operands))
        return value if value == ONE else operator("CASE", operator("IS NULL", value), NULL, ONE)

    return on_values(term, of_value)
