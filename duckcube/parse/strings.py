"""Read a SQL condition as disjoint boxes."""

from collections.abc import Iterator, Sequence

from duckcube.ask.regions import NOTHING, Box
from duckcube.ask.schema import Schema
from duckcube.parse.compare import compare, like
from duckcube.parse.conditions import (
    FALSE,
    IS_FALSE,
    IS_TRUE,
    IS_UNKNOWN,
    NOT,
    TRUE,
    UNKNOWN,
    Condition,
    Logic,
    edge_count,
)
from duckcube.parse.constants import evaluate, in_common_type, refuse_clock
from duckcube.parse.literals import Literal
from duckcube.parse.session import Session
from duckcube.parse.syntax import LIKES, Expression, parse, too_deep
from duckcube.parse.terms import Term
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_SAME = "IS NOT DISTINCT FROM"


def read_string(schema: Schema, text: str, session: Session) -> list[Box]:
    def read() -> list[Box]:
        try:
            return _boxes(schema, parse(text), session)
        except RecursionError:
            raise too_deep() from None

    return schema.remember(("string", text, session), read, lambda boxes: len(text) + edge_count(boxes))


def read_term(schema: Schema, condition: Term, session: Session) -> list[Box]:
    """The same for a condition of an ordinary query."""
    return schema.remember(
        ("term", condition, session),
        lambda: _boxes(schema, _as_expression(condition), session),
        lambda boxes: condition.size + edge_count(boxes),
    )


def _boxes(schema: Schema, expression: Expression, session: Session) -> list[Box]:
    reader = _Reader(schema, evaluate(expression, session), session)
    return reader.logic.boxes(reader.condition(expression))


def _as_expression(term: Term) -> Expression:
    if term.kind in ("collate", "named") or term.is_call("CASE", "COALESCE", "TRY"):
        raise Unsupported(f"{term.quoted} is not a literal. Write one.")
    kind, text = ("operator", LIKES[term.text]) if term.is_call("~~", "~~*") else (term.kind, term.text)
    return Expression(kind, text, tuple(map(_as_expression, term.operands)), term.is_constant)


class _Reader:
    def __init__(self, schema: Schema, values: dict[Expression, Literal | None], session: Session) -> None:
        self.schema, self.values, self.session = schema, values, session
        self.logic = Logic()

    def condition(self, expression: Expression) -> Condition:
        logic, operator, operands = self.logic, expression.text, expression.operands
        if expression.is_constant:
            return _truth(self.values[expression])
        if expression.kind == "column":
            return self._bare_column(self._position(expression))
        if expression.kind == "cast" and operator in ("BOOLEAN", "BOOL"):  # how IS TRUE is parsed
            return self.condition(operands[0])
        if expression.kind != "operator":
            raise self._computed(expression)
        if operator in ("AND", "OR"):
            conditions = [self.condition(operand) for operand in operands]
            return logic.all(conditions) if operator == "AND" else logic.any(conditions)
        if operator == "NOT":
            return logic.map(NOT, self.condition(operands[0]))
        if operator == "IS NULL":
            return self._test(operands[0], _SAME, None)
        if operator in ("LIKE", "ILIKE"):
            return self._like(operator, operands)
        if operator in ("IN", "BETWEEN"):
            return self._several(operator, operands[0], operands[1:])
        return self._comparison(operands[0], operator, operands[1])

    def _comparison(self, left: Expression, operator: str, right: Expression) -> Condition:
        if right.is_constant and not left.is_constant:
            return self._test(left, operator, self.values[right])
        if left.is_constant and not right.is_constant:
            return self._test(right, _MIRRORED.get(operator, operator), self.values[left])
        raise self._not_with_literal([left, right])

    def _several(self, operator: str, subject: Expression, items: Sequence[Expression]) -> Condition:
        """IN or BETWEEN."""
        logic = self.logic
        if subject.kind != "column" or not all(item.is_constant for item in items):
            if operator == "IN":
                return logic.any([self._comparison(subject, "=", item) for item in items])
            return logic.all(
                [self._comparison(subject, ">=", items[0]), self._comparison(subject, "<=", items[1])]
            )
        position = self._position(subject)
        values = [self.values[item] for item in items]
        values = in_common_type(self.schema.columns[position], values, self.session)
        if operator == "BETWEEN":
            return logic.all([self._test(subject, ">=", values[0]), self._test(subject, "<=", values[1])])
        region = compare(self.schema, position, "=", [value for value in values if value], self.session)
        return logic.test(position, region, otherwise=UNKNOWN if None in values else FALSE)

    def _test(self, subject: Expression, operator: str, value: Literal | None) -> Condition:
        """`subject <operator> value`."""
        logic = self.logic
        if subject.kind != "column":
            return self._test_condition(self.condition(subject), operator, value)
        position = self._position(subject)
        if value is None:
            return logic.test(position, NOTHING, null=TRUE) if operator == _SAME else UNKNOWN
        ordering = operator if operator in _MIRRORED else "="
        region = compare(self.schema, position, ordering, [value], self.session)
        if operator == "<>":
            region = region.others()
        return logic.test(position, region, null=FALSE if operator == _SAME else UNKNOWN)

    def _test_condition(self, condition: Condition, operator: str, value: Literal | None) -> Condition:
        truth = _truth(value)
        if operator == _SAME:
            return self.logic.map((IS_FALSE, IS_UNKNOWN, IS_TRUE)[truth], condition)
        if truth == UNKNOWN:
            return UNKNOWN
        if operator in _MIRRORED:
            raise Unsupported(
                f"The result of a condition cannot be compared with {operator}. Use = or IS TRUE."
            )
        return condition if (operator == "=") == (truth == TRUE) else self.logic.map(NOT, condition)

    def _like(self, operator: str, operands: Sequence[Expression]) -> Condition:
        subject, *rest = operands
        if subject.kind != "column" or not all(operand.is_constant for operand in rest):
            raise self._not_with_literal(operands)
        position, values = self._position(subject), [self.values[operand] for operand in rest]
        if values[0] is None or None in values:
            return UNKNOWN
        escape = values[1] if len(values) > 1 else None
        return self.logic.test(
            position, like(self.schema, position, operator, values[0], escape, self.session)
        )

    def _bare_column(self, position: int) -> Condition:
        column = self.schema.columns[position]
        if column.sql_type == "BOOLEAN":
            return self.logic.test(
                position, compare(self.schema, position, "=", [Literal("BOOLEAN", True)], self.session)
            )
        remedy = (
            f"To aggregate it, write measure := {column.name!r}; to filter"
            if column.is_numeric
            else "To filter"
        )
        raise Unsupported(
            f"Column {column.name!r} alone is not a condition. {remedy}, compare it with a value."
        )

    def _position(self, column: Expression) -> int:
        try:
            return self.schema.position(column.text)
        except Unsupported:
            refuse_clock(column.text)
            raise

    def _names(self, expression: Expression) -> Iterator[str]:
        """The fitted columns that it names. One that is not fitted is the likelier mistake, so it raises."""
        if expression.kind == "column":
            yield self.schema.columns[self._position(expression)].name
        for operand in expression.operands:
            yield from self._names(operand)

    def _computed(self, expression: Expression) -> Unsupported:
        name, *_ = self._names(expression)
        if expression.text == "contains" and expression.operands[0].text == "list_value":
            return Unsupported(f"The IN list on {name!r} is in square brackets. Write IN (...).")
        action = f"a cast to {expression.text}" if "cast" in expression.kind else expression.text
        return Unsupported(
            f"The condition applies {brief(action)} to column {name!r}, and the model knows only the column "
            "itself. Compare it with a literal, or fit that expression as a column."
        )

    def _not_with_literal(self, operands: Sequence[Expression]) -> Unsupported:
        names = [name for operand in operands for name in self._names(operand)]
        if len(names) > 1:
            return Unsupported(
                f"The condition compares column {names[0]!r} with column {names[1]!r}, which the model "
                "cannot answer. Fit the comparison, or their difference, as a column."
            )
        return Unsupported(
            "Each test must have a column alone on one side and literals on the other. "
            "Rewrite it so, or fit the expression as a column."
        )


def _truth(value: Literal | None) -> int:
    if value is None:
        return UNKNOWN
    if value.sql_type != "BOOLEAN":
        raise Unsupported(f"A value of type {value.sql_type} is not a condition. Compare a column with it.")
    return TRUE if value.value else FALSE
