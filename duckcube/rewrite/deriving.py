"""The columns to derive for some queries: the smallest parts of their terms that no model could work out."""

import re
from collections.abc import Mapping, Sequence

from duckcube.cells.request import Request
from duckcube.cells.shapes import COMPARISONS, calendar_unit, is_condition, is_monotone, is_stepwise, subject
from duckcube.parse.derived import Recogniser, derive, expression_of
from duckcube.parse.session import Session
from duckcube.parse.terms import Term, branches
from duckcube.values.column import Column
from duckcube.values.errors import CubeError

MOST_DERIVED = 40  # since each column leaves the others less of the budget
_WITHIN_A_DAY = re.compile("hour|minute|second|epoch", re.IGNORECASE)
_LONGEST_NAME = 100
_CHOOSING = ("AND", "OR", "NOT", "CASE", "COALESCE")
# Of a label that has too many values to list, these may have few.
_SHORTENING = (
    "left",
    "right",
    "substr",
    "substring",
    "split_part",
    "regexp_extract",
    "array_slice",
    "length",
)


class Deriver:
    def __init__(
        self, source: Mapping[str, Column | CubeError], given: Sequence[Column], session: Session
    ) -> None:
        self.source, self.derived, self.session = source, list(given), session

    def serve(self, request: Request) -> None:
        for term in (*request.where, *request.keys):
            self._test(term)
        for need in request.needs:
            if need.kind == "distinct":
                self._test(need.term)
            else:
                self._carry(need.term, need.kind not in ("count", "sum", "spread"))

    def _carry(self, term: Term, is_order: bool) -> None:
        """An aggregate's argument."""
        place, operands = subject(term), term.operands
        if term.kind == "column" or not term.columns or self._is_derived(term):
            return
        if term.is_call("CASE"):
            tests, values = branches(term)
            for test in tests:
                self._test(test)
            for value in values:
                self._carry(value, is_order)
        elif place is not None and self._is_line(term, place):
            self._carry(operands[place], is_order)
        elif is_condition(term) or all(self._named(name).is_label for name in term.columns):
            self._test(term)
        elif not (is_order and len(term.columns) == 1 and is_monotone(term, self._column(term))):
            self._derive(term)

    def _is_line(self, term: Term, place: int) -> bool:
        if term.is_call("/"):
            return place == 0 and not self.session.integer_division
        is_widened = term.kind == "cast" and term.text == "DOUBLE" and not is_condition(term)
        return is_widened or term.is_call("+", "-", "*", "COALESCE")

    def _test(self, term: Term) -> bool:
        """A condition or a key. Whether it is served: if not, the term around it must be derived."""
        varying = [each for each in term.operands if each.columns]
        if not varying or self._is_derived(term):
            return True
        if term.is_call(*_SHORTENING) or self._is_too_fine(term, varying):
            return self._derive(term)
        served = [self._test(each) for each in varying]
        return all(served) or self._derive(term)

    def _is_too_fine(self, term: Term, varying: Sequence[Term]) -> bool:
        """Whether a model could work out its operands, and not this."""
        if term.is_call(*_CHOOSING):
            return False
        if len(varying) > 1:
            return not all(map(self._has_steps, varying))
        if len(term.columns) > 1 or (own := self._column(term)).is_label or own.sql_type == "DATE":
            return False
        if is_monotone(term, own) or not is_monotone(varying[0], own):
            return False
        if unit := calendar_unit(term):
            return unit != "day"
        has_few = self._has_steps(varying[0]) and not (
            own.is_temporal and _WITHIN_A_DAY.search(str(varying[0]))
        )
        return not (term.is_call(*COMPARISONS, "IS NULL") or has_few)

    def _has_steps(self, term: Term) -> bool:
        """Whether it has few values, by its form."""
        if term.kind == "column":
            return self._column(term).is_label
        is_own = (
            term.is_call(*COMPARISONS, "IS NULL")
            or calendar_unit(term)
            or (is_stepwise(term) and not term.is_call("/"))
        )
        return bool(is_own) or all(self._has_steps(each) for each in term.operands if each.columns)

    def _is_derived(self, term: Term) -> bool:
        return (
            Recogniser({each.name: expression_of(each) for each in self.derived}).applied(term).kind
            == "column"
            and term.kind != "column"
        )

    def _derive(self, term: Term) -> bool:
        """The column is named by its expression."""
        if len(self.derived) >= MOST_DERIVED or any(part.kind == "parameter" for part in term.walk()):
            return False
        name = str(term).replace('"', "")
        taken = {own.lower() for own in (*self.source, *(each.name for each in self.derived))}
        if len(name) > _LONGEST_NAME or name.lower() in taken or not name.isprintable():
            name = f"derived {len(self.derived) + 1}"
        try:
            self.derived.append(derive(name, str(term), self.source, self.session))
        except CubeError:
            return False
        return True

    def _named(self, name: str) -> Column:
        own = self.source[name]
        assert isinstance(own, Column)
        return own

    def _column(self, term: Term) -> Column:
        return self._named(min(term.columns))
