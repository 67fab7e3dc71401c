"""From an expression in DuckDB's tree to a term. What is not listed here is refused."""

import re
from functools import lru_cache

import duckdb

from duckcube.parse.builtins import Sort, sort_of
from duckcube.parse.scratch import scratch
from duckcube.parse.syntax import NEGATIONS, OPERATORS, read_constant, type_name
from duckcube.parse.terms import Term, call, column, operator
from duckcube.parse.trees import Node, arguments, print_expression
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import quoted_sql

_OPERATORS = OPERATORS | {"OPERATOR_COALESCE": "COALESCE", "OPERATOR_TRY": "TRY"}
_BRACKETS = {
    "ARRAY_EXTRACT": "array_extract",
    "ARRAY_SLICE": "array_slice",
    "ARRAY_CONSTRUCTOR": "list_value",
}
_AS_OPERATORS = {("if", 3): "CASE", ("ifnull", 2): "COALESCE"}  # macros, which mean just that
_OPERANDS = ("child", "left", "right", "input", "lower", "upper")
# A later DuckDB may add a field that changes a meaning, so any other one that is set is refused.
_FIELDS = frozenset(
    {"class", "type", "alias", *_OPERANDS, "children", "arguments", "column_names", "literal", "value"}
    | {"try_cast", "type_expr", "cast_type", "collation", "case_checks", "else_expr"}
    | {"function_name", "schema", "catalog", "qualified_name", "is_operator", "is_legacy_function_call"}
    | {"order_bys", "subquery", "subquery_type", "comparison_type"}
)
_TYPE = re.compile(r"[A-Z0-9_ ]+(\([0-9]{1,5}(,[0-9]{1,2})?\))?")
_WORDS = re.compile(r"[a-z0-9_.]+")
_NUMBER = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
BUILT_IN_SCHEMAS = ("", "main", "pg_catalog")


def quoted(expression: Node) -> str:
    """For a message."""
    return quoted_sql(print_expression(expression))


class Reader:
    """Of an expression that names only one table's columns. A subclass may know more."""

    def term(self, node: Node) -> Term:
        kind, name = node["class"], node["type"]
        if kind == "COLUMN_REF":
            return self.name(node["column_names"])
        if any(value and key not in _FIELDS for key, value in node.items()):
            raise self.refusal(node)
        if kind == "CONSTANT":
            return self._constant(node)
        if kind == "FUNCTION":
            return self._call(node)
        if kind == "SUBQUERY":
            return self.subquery(node)
        if kind == "CASE":
            branches = [check[key] for check in node["case_checks"] for key in ("when_expr", "then_expr")]
            return operator("CASE", *map(self.term, [*branches, node["else_expr"]]))
        if kind not in ("CAST", "COLLATE") and name not in (*_OPERATORS, *NEGATIONS, *_BRACKETS):
            raise self.refusal(node)
        operands = tuple(map(self.term, [node[key] for key in _OPERANDS if key in node] + arguments(node)))
        if kind == "CAST" and (sql_type := _built_in_type(type_name(node))):
            return Term("try_cast" if node["try_cast"] else "cast", sql_type, operands)
        if kind == "COLLATE" and _WORDS.fullmatch(collation := node["collation"].lower()):
            return Term("collate", collation, operands)
        if name in NEGATIONS:
            return operator("NOT", operator(NEGATIONS[name], *operands))
        if kind in ("CAST", "COLLATE"):
            raise self.refusal(node, "names a type or collation that duckcube does not know")
        return (
            call(_BRACKETS[name], *operands) if name in _BRACKETS else operator(_OPERATORS[name], *operands)
        )

    def name(self, path: list[str]) -> Term:
        return column(path[-1])

    def subquery(self, node: Node) -> Term:
        raise self.refusal(node, "is a subquery")

    def callers(self, node: Node, term: Term) -> Term:
        """A call of a function such as now()."""
        raise self.refusal(node, "depends on more than its row")

    def called(self, path: list[str]) -> None:
        """Takes note of each function's name, which a user's macro could have too."""

    def refusal(self, node: Node, cause: str = "is SQL that duckcube does not follow") -> CubeError:
        return Unsupported(f"{quoted(node)} {cause}. Write it with built-in functions of one row.")

    def _constant(self, node: Node) -> Term:
        try:
            constant = read_constant(node)
        except Unsupported:
            raise self.refusal(node) from None
        if constant.kind == "number" and not _NUMBER.fullmatch(constant.text):
            raise self.refusal(node)
        return Term(constant.kind, constant.text)

    def _call(self, node: Node) -> Term:
        name, owner = node["function_name"].lower(), list(filter(None, [node["catalog"], node["schema"]]))
        sort = Sort.AGGREGATE if node["order_bys"]["orders"] else sort_of(name)
        if sort not in (Sort.SCALAR, Sort.CALLERS) or (name == "age" and len(arguments(node)) < 2):
            raise self.refusal(node, (Sort.VOLATILE if sort is Sort.SCALAR else sort).value)
        operands = [
            Term("named", each["alias"], (self.term(each),)) if each["alias"] else self.term(each)
            for each in arguments(node)
        ]
        if ".".join(owner).lower() not in BUILT_IN_SCHEMAS:  # country.upper()
            operands.insert(0, self.name(owner))
            self.called([*owner, name])
        self.called([name])
        if (name, len(operands)) in _AS_OPERATORS and all(each.kind != "named" for each in operands):
            return operator(_AS_OPERATORS[name, len(operands)], *operands)
        term = call(name, *operands)
        return self.callers(node, term) if sort is Sort.CALLERS else term


@lru_cache(maxsize=256)
def _built_in_type(name: str) -> str | None:
    """As typeof() prints it."""
    try:
        return str(scratch().sqltype(name)) if _TYPE.fullmatch(name) else None
    except duckdb.Error:
        return None
