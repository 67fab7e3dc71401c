"""An aggregate's argument, split into the measures that it carries and the terms that it only tests.

Within a cell the tested terms are constant, so that what is left is a straight line in each measure.
"""

from collections.abc import Callable, Mapping

from duckcube.cells.context import MEASURE
from duckcube.cells.shapes import is_condition, is_monotone
from duckcube.parse.terms import NULL, ONE, Term, column, on_branches, on_values, operator
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES, Column


class Argument:
    """`form` is the term with each carried column renamed. For an order, any monotone term is carried."""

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
        self.measures = sorted(
            name.removeprefix(MEASURE) for name in self.form.columns if name.startswith(MEASURE)
        )

    def at(self, values: Mapping[str, Term]) -> Term:
        return self.form.substituted({column(MEASURE + name): value for name, value in values.items()})

    def _split(self, term: Term) -> Term:
        operands = term.operands
        if not self._has_measure(term):
            return self._test(term)
        if term.kind == "column" or self._is_of_nulls(term) or self._keeps_order(term):
            return term.replaced(lambda part: column(MEASURE + part.text) if part.kind == "column" else None)
        if term.is_call("CASE"):
            return on_branches(term, self._condition, self._split)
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
        if (
            own is None
            or own.is_float
            or not (term.text in INTEGER_RANGES or term.text.startswith("DECIMAL"))
        ):
            return False
        return own.is_numeric and Column("", term.text).scale >= own.scale


def presence(term: Term, columns: Mapping[str, Column]) -> Term:
    """A number that is NULL just where the term is."""

    def of_value(value: Term) -> Term:
        if value.is_call("+", "-", "*") and all(columns[name].is_numeric for name in value.columns):
            return Term(value.kind, "+", tuple(presence(each, columns) for each in value.operands))
        return value if value == ONE else operator("CASE", operator("IS NULL", value), NULL, ONE)

    return on_values(term, of_value)
