"""Read a SQL condition as disjoint boxes, by three-valued logic over regions.

A condition is a decision diagram: each node divides one column's values into steps, and each step
leads to a truth value or to a node on a later column. Equal nodes are shared, so tests on one column
merge, and no row follows two paths, so the paths to TRUE are disjoint boxes.

The user's text is never run. A part that names no column is written out afresh, if it calls only the
functions that are listed here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from duckcube.ask.model import Schema
from duckcube.expr.compare import compare, like
from duckcube.expr.cuts import cast_values, read_iso
from duckcube.expr.literals import Literal, Vector, integer_literal, typed, vector_of
from duckcube.expr.syntax import Node, TermReader, arguments, function_of, parse_condition, quoted, too_deep
from duckcube.expr.terms import MOST_DEPTH, Term, call
from duckcube.values.boxes import NOTHING, Box, Region
from duckcube.values.column import Column, is_supported
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.scratch import Session, select
from duckcube.values.text import brief

MAX_BOXES = 10_000
MAX_COLUMNS = 200
MAX_STEPS = 2_000_000  # pieces of work in combining and listing regions
FALSE, UNKNOWN, TRUE = 0, 1, 2  # in this order, AND is min and OR is max
Outcomes = tuple[int, int, int]  # what FALSE, UNKNOWN and TRUE become
NOT: Outcomes = (TRUE, UNKNOWN, FALSE)
IS_TRUE: Outcomes = (FALSE, FALSE, TRUE)
IS_FALSE: Outcomes = (TRUE, FALSE, FALSE)
IS_UNKNOWN: Outcomes = (FALSE, TRUE, FALSE)
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_LIKES = {
    **dict.fromkeys(("~~", "!~~", "like_escape", "not_like_escape"), "LIKE"),
    **dict.fromkeys(("~~*", "!~~*", "ilike_escape", "not_ilike_escape"), "ILIKE"),
}
_SAME = "IS NOT DISTINCT FROM"
_ARITHMETIC = frozenset({"+", "-", "*", "/", "//", "%", "**", "^", "||"})
# The parser turns INTERVAL 3 DAY into to_days(trunc(...)).
_UNITS = "microseconds milliseconds seconds minutes hours days weeks months quarters years decades centuries"
_FUNCTIONS = frozenset({"trunc", "to_millennia", *(f"to_{unit}" for unit in _UNITS.split())})
_SHORT_NUMBER = re.compile(r"(-?)([0-9]{1,18})(?:\.([0-9]{1,18}))?")
_CLOCKS = frozenset({"now", "today", "current_date", "current_time", "current_timestamp", "localtimestamp"})
_PER_QUERY = 200


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """A node of the diagram: a branch on the value of one column."""

    position: int
    edges: tuple[Any, ...]
    branches: tuple["Decision | int", ...]  # one below each edge, one above the last, and one for NULL


Condition = Decision | int


class DecisionDiagram:
    """Builds the diagram of one condition, within the limits."""

    def __init__(self) -> None:
        self._rank: dict[int, int] = {}  # columns in order of first use, which keeps related ones close
        self._nodes: dict[tuple[Any, ...], Decision] = {}
        self._results: dict[tuple[Any, ...], Condition] = {}
        self._steps = 0

    def test(self, position: int, region: Region, otherwise: int = FALSE, null: int = UNKNOWN) -> Condition:
        """TRUE inside the region, `otherwise` on other values, and `null` on NULL."""
        if self._rank.setdefault(position, len(self._rank)) >= MAX_COLUMNS:
            raise Unsupported(f"A condition may name at most {MAX_COLUMNS} columns. Use fewer, or a STRUCT.")
        sides = (TRUE, otherwise) if region.inverted else (otherwise, TRUE)
        branches = [sides[step % 2] for step in range(len(region.edges) + 1)]
        return self._node(position, region.edges, [*branches, null])

    def combine(self, operator: str, conditions: Sequence[Condition]) -> Condition:
        """By AND or OR. Merging halves keeps a long OR on one column near linear."""
        if not (half := len(conditions) // 2):
            return conditions[0]
        left, right = self.combine(operator, conditions[:half]), self.combine(operator, conditions[half:])
        return self._merge(FALSE if operator == "AND" else TRUE, left, right)

    def map(self, outcomes: Outcomes, condition: Condition) -> Condition:
        if isinstance(condition, int):
            return outcomes[condition]
        key = (outcomes, condition)
        if key not in self._results:
            branches = [self.map(outcomes, branch) for branch in condition.branches]
            self._results[key] = self._node(condition.position, condition.edges, branches)
        return self._results[key]

    def boxes(self, condition: Condition) -> list[Box]:
        """Disjoint boxes that hold exactly the rows on which the condition is TRUE."""
        return self._paths(self.map(IS_TRUE, condition), {FALSE: [], TRUE: [{}]})

    def _merge(self, decisive: int, left: Condition, right: Condition) -> Condition:
        """AND if FALSE is decisive, else OR."""
        if decisive in (left, right):
            return decisive
        if left == TRUE - decisive or left == right:
            return right
        if right == TRUE - decisive:
            return left
        key = (decisive, left, right)
        if key in self._results:
            return self._results[key]

        positions = (own.position for own in (left, right) if isinstance(own, Decision))
        position = min(positions, key=self._rank.__getitem__)
        (left_edges, lefts), (right_edges, rights) = _steps_on(left, position), _steps_on(right, position)
        edges = sorted(left_edges | right_edges)
        branches = [self._merge(decisive, lefts[0], rights[0])]
        i = j = 0
        for edge in edges:
            i += edge in left_edges
            j += edge in right_edges
            branches.append(self._merge(decisive, lefts[i], rights[j]))
        branches.append(self._merge(decisive, lefts[-1], rights[-1]))
        self._results[key] = self._node(position, edges, branches)
        return self._results[key]

    def _node(self, position: int, edges: Sequence[Any], branches: Sequence[Condition]) -> Condition:
        """The one node for these steps, without the edges that change nothing."""
        self._spend(len(branches) + 10)  # a node costs about ten steps' time
        kept = [step for step in range(len(edges)) if branches[step] != branches[step + 1]]
        if not kept and branches[0] == branches[-1]:
            return branches[0]
        kept_branches = (*[branches[step] for step in kept], *branches[-2:])
        key = position, tuple([edges[step] for step in kept]), kept_branches
        return self._nodes.setdefault(key, Decision(*key))

    def _paths(self, condition: Condition, known: dict[Condition, list[Box]]) -> list[Box]:
        if isinstance(condition, int) or condition in known:
            return known[condition]
        flips = defaultdict(list)
        for step, edge in enumerate(condition.edges):
            flips[condition.branches[step]].append(edge)
            flips[condition.branches[step + 1]].append(edge)
        boxes: list[Box] = []
        for branch in dict.fromkeys(condition.branches):
            is_first, is_null = branch == condition.branches[0], branch == condition.branches[-1]
            region = Region(tuple(flips[branch]), is_first, is_null)
            boxes += [{condition.position: region, **box} for box in self._paths(branch, known)]
            if len(boxes) > MAX_BOXES:
                raise _too_complex(f"splits into more than {MAX_BOXES:,} disjoint boxes")
        self._spend(_edge_count(boxes) // 2)
        known[condition] = boxes
        return boxes

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise _too_complex(f"takes more than {MAX_STEPS:,} steps to split into disjoint boxes")


def _edge_count(boxes: Sequence[Box]) -> int:
    return sum(len(region.edges) for box in boxes for region in box.values())


def _steps_on(condition: Condition, position: int) -> tuple[set[Any], tuple[Condition, ...]]:
    """A condition's edges and branches on a column, which it may not depend on."""
    if isinstance(condition, Decision) and condition.position == position:
        return set(condition.edges), condition.branches
    return set(), (condition, condition)


def _too_complex(cause: str) -> Unsupported:
    return Unsupported(
        f"The condition {cause}. Use fewer ORs across different columns, "
        "or fit the condition as a BOOLEAN column."
    )


def read_string(schema: Schema, text: str, session: Session) -> list[Box]:
    def read() -> list[Box]:
        try:
            return _boxes(schema, _RangeReader().term(parse_condition(text)), session)
        except RecursionError:
            raise too_deep("condition", MOST_DEPTH) from None

    return schema.remember(("string", text, session), read, lambda boxes: len(text) + _edge_count(boxes))


def read_term(schema: Schema, condition: Term, session: Session) -> list[Box]:
    """The same for a condition of an ordinary query."""
    return schema.remember(
        ("term", condition, session),
        lambda: _boxes(schema, condition, session),
        lambda boxes: condition.size + _edge_count(boxes),
    )


def _boxes(schema: Schema, condition: Term, session: Session) -> list[Box]:
    for part in condition.walk():
        if part.kind in ("collate", "named") or part.is_call("CASE", "COALESCE", "TRY"):
            raise _cannot_use(part.text if part.kind == "operator" else part.quoted)
    reader = _ConditionReader(schema, _constant_values(condition, session), session)
    return reader.diagram.boxes(reader.condition(condition))


class _RangeReader(TermReader):
    """Reads a string of ranges. Its functions are judged later, by where they stand."""

    def name(self, path: list[str]) -> Term:
        if len(path) > 1:
            raise Unsupported(
                f"The condition names {brief('.'.join(path))}. "
                "Write the column without its table, in double quotes if it has a dot."
            )
        return Term("column", path[0])

    def call(self, node: Node) -> Term:
        if node["order_bys"]["orders"]:
            raise self.refusal(node)
        return call(function_of(node), *map(self.term, arguments(node)))

    def refusal(self, node: Node, cause: str = "") -> CubeError:
        return _cannot_use(quoted(node))


def _cannot_use(feature: str) -> Unsupported:
    return Unsupported(
        f"A condition cannot use {feature}. Compare columns with literals; "
        "compute other values in a STRUCT of ranges, and other columns in the source."
    )


class _ConditionReader:
    """Makes a diagram of a term, given the `values` of its constant parts."""

    def __init__(self, schema: Schema, values: dict[Term, Literal | None], session: Session) -> None:
        self.schema, self.values, self.session = schema, values, session
        self.diagram = DecisionDiagram()

    def condition(self, term: Term) -> Condition:
        diagram, operator, operands = self.diagram, term.text, term.operands
        if term.is_constant:
            return _truth(self.values[term])
        if term.kind == "column":
            return self._bare_column(term)
        if term.kind == "cast" and operator == "BOOLEAN":  # how IS TRUE is parsed
            return self.condition(operands[0])
        if term.is_call(*_LIKES) and len(operands) in (2, 3):
            matches = self._like(_LIKES[operator], operands)
            return diagram.map(NOT, matches) if operator.startswith(("!", "not")) else matches
        if term.kind != "operator":
            raise self._computed(term)
        if operator in ("AND", "OR"):
            return diagram.combine(operator, [self.condition(operand) for operand in operands])
        if operator == "NOT":
            return diagram.map(NOT, self.condition(operands[0]))
        if operator == "IS NULL":
            return self._test(operands[0], _SAME, None)
        if operator in ("IN", "BETWEEN"):
            return self._several(operator, operands[0], operands[1:])
        return self._comparison(operands[0], operator, operands[1])

    def _comparison(self, left: Term, operator: str, right: Term) -> Condition:
        if right.is_constant and not left.is_constant:
            return self._test(left, operator, self.values[right])
        if left.is_constant and not right.is_constant:
            return self._test(right, _MIRRORED.get(operator, operator), self.values[left])
        raise self._not_with_literal([left, right])

    def _several(self, operator: str, subject: Term, items: Sequence[Term]) -> Condition:
        """IN or BETWEEN."""
        diagram = self.diagram
        joining, signs = ("OR", ["="] * len(items)) if operator == "IN" else ("AND", [">=", "<="])
        if subject.kind != "column" or not all(item.is_constant for item in items):
            return diagram.combine(joining, list(map(partial(self._comparison, subject), signs, items)))
        position = self._position(subject)
        values = [self.values[item] for item in items]
        values = _in_common_type(self.schema.columns[position], values, self.session)
        if operator == "BETWEEN":
            return diagram.combine(joining, list(map(partial(self._test, subject), signs, values)))
        region = compare(self.schema, position, "=", [value for value in values if value], self.session)
        return diagram.test(position, region, otherwise=UNKNOWN if None in values else FALSE)

    def _test(self, subject: Term, operator: str, value: Literal | None) -> Condition:
        """`subject <operator> value`."""
        diagram = self.diagram
        if subject.kind != "column":
            return self._test_condition(self.condition(subject), operator, value)
        position = self._position(subject)
        if value is None:
            return diagram.test(position, NOTHING, null=TRUE) if operator == _SAME else UNKNOWN
        ordering = operator if operator in _MIRRORED else "="
        region = compare(self.schema, position, ordering, [value], self.session)
        if operator == "<>":
            region = region.others()
        return diagram.test(position, region, null=FALSE if operator == _SAME else UNKNOWN)

    def _test_condition(self, condition: Condition, operator: str, value: Literal | None) -> Condition:
        truth = _truth(value)
        if operator == _SAME:
            return self.diagram.map((IS_FALSE, IS_UNKNOWN, IS_TRUE)[truth], condition)
        if truth == UNKNOWN:
            return UNKNOWN
        if operator in _MIRRORED:
            raise Unsupported(
                f"The result of a condition cannot be compared with {operator}. Use = or IS TRUE."
            )
        return condition if (operator == "=") == (truth == TRUE) else self.diagram.map(NOT, condition)

    def _like(self, operator: str, operands: Sequence[Term]) -> Condition:
        subject, *rest = operands
        if subject.kind != "column" or not all(operand.is_constant for operand in rest):
            raise self._not_with_literal(operands)
        position, values = self._position(subject), [self.values[operand] for operand in rest]
        if values[0] is None or None in values:
            return UNKNOWN
        escape = values[1] if len(values) > 1 else None
        region = like(self.schema, position, operator, values[0], escape, self.session)
        return self.diagram.test(position, region)

    def _bare_column(self, term: Term) -> Condition:
        column = self.schema.columns[self._position(term)]
        if column.sql_type == "BOOLEAN":
            return self._test(term, "=", Literal("BOOLEAN", True))
        remedy = f"To aggregate it, write measure := {column.name!r}; to" if column.is_numeric else "To"
        raise Unsupported(
            f"Column {column.name!r} alone is not a condition. {remedy} filter, compare it with a value."
        )

    def _position(self, column: Term) -> int:
        try:
            return self.schema.position(column.text)
        except Unsupported:
            if column.text.lower() in _CLOCKS:
                raise _not_a_literal(column.text) from None
            raise

    def _names(self, *terms: Term) -> list[str]:
        """The fitted columns that they name. One that is not fitted is the likelier mistake, so it raises."""
        named = (part for term in terms for part in term.walk() if part.kind == "column")
        return [self.schema.columns[self._position(part)].name for part in named]

    def _computed(self, term: Term) -> Unsupported:
        name, *_ = self._names(term)
        if term.text == "contains" and term.operands[0].text == "list_value":
            return Unsupported(f"The IN list on {name!r} is in square brackets. Write IN (...).")
        action = f"a cast to {term.text}" if "cast" in term.kind else term.text
        return Unsupported(
            f"The condition applies {brief(action)} to column {name!r}, and the model knows only the column "
            "itself. Compare it with a literal, or fit that expression as a column."
        )

    def _not_with_literal(self, operands: Sequence[Term]) -> Unsupported:
        names = self._names(*operands)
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


def _constant_values(condition: Term, session: Session) -> dict[Term, Literal | None]:
    """The value of each largest part of the condition that names no column."""
    values: dict[Term, Literal | None] = {}
    pending: dict[str, list[Term]] = {}
    for part in _constant_parts(condition):
        values[part] = _plain_value(part)
        if values[part] is None and (part.kind, part.text) != ("keyword", "NULL"):
            for each in part.walk():
                if each.kind == "function" and not each.is_call(*_ARITHMETIC, *_FUNCTIONS, *_LIKES):
                    raise _not_a_literal(f"{each.text}()")
            pending.setdefault(part.sql, []).append(part)
    texts = list(pending)
    for start in range(0, len(texts), _PER_QUERY):
        chunk = texts[start : start + _PER_QUERY]
        arrays = select(", ".join(f"{sql} AS v, typeof({sql}) AS t" for sql in chunk), None, session)
        for sql, array, sql_type in zip(chunk, arrays[::2], arrays[1::2], strict=True):
            value = None if array.null_count else vector_of(array, sql_type[0].as_py()).items()[0]
            values.update(dict.fromkeys(pending[sql], value))
    return values


def _in_common_type(
    column: Column, literals: Sequence[Literal | None], session: Session
) -> list[Literal | None]:
    """IN and BETWEEN cast all their values to one type, which can change what each one matches."""
    types = sorted({literal.sql_type for literal in literals if literal})
    is_exact = all(typed(name).is_numeric and not typed(name).is_float for name in types)
    if len(types) < 2 or is_exact or column.sql_type in ("VARCHAR", "ENUM"):
        return list(literals)
    nulls = ", ".join(f"NULL::{name}" for name in (column.sql_type, *types) if name != "VARCHAR")
    common = select(f"typeof(coalesce({nulls}))")[0][0].as_py()
    if not is_supported(common):
        return list(literals)
    converted = {}
    for name in types:
        vector = Vector.of(name, [item.value for item in literals if item and item.sql_type == name])
        converted[name] = iter(cast_values(Column(column.name, common), vector, session).items())
    return [literal and next(converted[literal.sql_type]) for literal in literals]


def _constant_parts(term: Term) -> Iterator[Term]:
    if term.is_constant:
        yield term
    elif term.kind in ("operator", "cast") or term.is_call(*_LIKES):  # any other use is refused later
        for operand in term.operands:
            yield from _constant_parts(operand)


def _plain_value(part: Term) -> Literal | None:
    """The value, if it takes no DuckDB to see it."""
    if part.kind == "string":
        return Literal("VARCHAR", part.text)
    if part.kind == "keyword" and part.text != "NULL":
        return Literal("BOOLEAN", part.text == "TRUE")
    if part.kind == "number" and (match := _SHORT_NUMBER.fullmatch(part.text)):
        sign, whole, fraction = match.groups("")
        unscaled = int(sign + whole + fraction)
        if not fraction:
            return integer_literal(unscaled)
        return Literal(f"DECIMAL({len(whole + fraction)},{len(fraction)})", unscaled)
    if (part.kind, part.text) == ("cast", "DATE") and part.operands[0].kind == "string":
        return read_iso(typed("DATE"), part.operands[0].text)
    return None


def _not_a_literal(text: str) -> Unsupported:
    return Unsupported(
        f"A string of ranges takes only literals, casts and arithmetic, not {brief(text)}. "
        "Use a STRUCT, whose values may be any term, as in {day: {gte: current_date - 7}}."
    )
