"""Parse a condition with DuckDB's parser, into a tree that is the same in every DuckDB version."""

import json
import re
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any

import duckdb

from duckcube.parse.scratch import scratch
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief

MAX_CHARACTERS = 500_000
MAX_DEPTH = 100

COMPARISONS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
}
OPERATORS = {
    **COMPARISONS,
    "CONJUNCTION_AND": "AND",
    "CONJUNCTION_OR": "OR",
    "OPERATOR_NOT": "NOT",
    "OPERATOR_IS_NULL": "IS NULL",
    "COMPARE_IN": "IN",
    "COMPARE_BETWEEN": "BETWEEN",
}
NEGATIONS = {
    "COMPARE_DISTINCT_FROM": "IS NOT DISTINCT FROM",
    "OPERATOR_IS_NOT_NULL": "IS NULL",
    "COMPARE_NOT_IN": "IN",
    "COMPARE_NOT_BETWEEN": "BETWEEN",
    "!~~": "LIKE",
    "not_like_escape": "LIKE",
    "!~~*": "ILIKE",
    "not_ilike_escape": "ILIKE",
}
LIKES = {"~~": "LIKE", "like_escape": "LIKE", "~~*": "ILIKE", "ilike_escape": "ILIKE"}
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*""")
# Nothing but a condition fits between these, since every other clause would have to follow GROUP BY.
_BEFORE, _AFTER = "SELECT 1 WHERE ", "\nGROUP BY 1"


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    kind: str  # 'column', 'string', 'number', 'keyword', 'cast', 'try_cast', 'function' or 'operator'
    text: str  # the name, the value, or the type cast to; not yet checked
    operands: tuple["Expression", ...] = ()
    is_constant: bool = True


def parse(condition: str) -> Expression:
    _check_size(condition)
    parsed = _serialized(_BEFORE + condition + _AFTER)
    if parsed["error"]:
        alone = _serialized(_BEFORE + condition)  # for a message that quotes only the user's text
        if alone["error"] and alone["error_type"] == "parser":
            if re.search("depth|exhausted", alone["error_message"].partition('"')[0], re.IGNORECASE):
                raise too_deep()
            cause = brief(alone["error_message"])
            raise CubeError(
                f"The ranges {brief(condition)!r} are not SQL ({cause}). Write a WHERE condition."
            )
    elif len(parsed["statements"]) == 1:
        query = parsed["statements"][0]["node"]
        if _outline(query) == _plain_outline():
            return _expression(query["where_clause"], 1)
    raise CubeError("The ranges hold more than a condition. Remove the clause or statement that follows it.")


def too_deep() -> CubeError:
    return Unsupported(f"The condition is nested more than {MAX_DEPTH} deep. Flatten it.")


def _check_size(condition: str) -> None:
    if len(condition) > MAX_CHARACTERS:
        raise Unsupported(
            f"The condition is longer than {MAX_CHARACTERS:,} characters. Pass long lists as {{'in': [...]}}."
        )
    if not condition.strip():
        raise CubeError("The condition is empty. For all rows, write 'true' or leave the ranges out.")
    # DuckDB's parser would stop reading at a NUL.
    if "\0" in condition or condition.encode(errors="ignore").decode() != condition:
        raise CubeError("The condition holds a NUL or is not valid Unicode. Pass such a label in a STRUCT.")
    brackets = re.findall(r"[][(){}]", _QUOTED_OR_COMMENT.sub("", condition))
    if max(accumulate(1 if bracket in "([{" else -1 for bracket in brackets), default=0) > MAX_DEPTH:
        raise too_deep()


def _serialized(query: str) -> dict[str, Any]:
    try:
        ((text,),) = scratch().execute("SELECT json_serialize_sql($1::VARCHAR)", [query]).fetchall()
        return dict(json.loads(text))
    except (duckdb.Error, json.JSONDecodeError) as error:
        return {"error": True, "error_type": "parser", "error_message": str(error)}


def _outline(node: Any) -> Any:
    """A query without its condition, and without positions in the text."""
    if isinstance(node, dict):
        return {
            k: _outline(v) for k, v in node.items() if not k.startswith(("where_clause", "query_location"))
        }
    return [_outline(item) for item in node] if isinstance(node, list) else node


@cache
def _plain_outline() -> Any:
    return _outline(_serialized(_BEFORE + "true" + _AFTER)["statements"][0]["node"])


def _expression(node: dict[str, Any], depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise too_deep()
    kind, name = node["class"], node["type"]
    if kind == "CONSTANT":
        return read_constant(node)
    if kind == "COLUMN_REF":
        if len(node["column_names"]) > 1:
            raise Unsupported(
                f"The condition names {brief('.'.join(node['column_names']))}. "
                "Write the column without its table, in double quotes if it has a dot."
            )
        return Expression("column", node["column_names"][0], is_constant=False)
    if kind == "FUNCTION":
        name = node["function_name"].lower()
        if node.get("filter") or node.get("distinct") or node["order_bys"]["orders"]:
            raise _unsupported("an aggregate")
    elif kind != "CAST" and name not in OPERATORS and name not in NEGATIONS:
        raise _unsupported(name.removeprefix("OPERATOR_").removeprefix("VALUE_").removesuffix("_EXPR"))

    children = [node[key] for key in ("child", "left", "right", "input", "lower", "upper") if key in node]
    children += node.get("children", []) + [argument["expression"] for argument in node.get("arguments", [])]
    operands = tuple([_expression(child, depth + 1) for child in children])
    is_constant = all(operand.is_constant for operand in operands)
    if kind == "CAST":
        return Expression("try_cast" if node["try_cast"] else "cast", type_name(node), operands, is_constant)
    if name in NEGATIONS:
        positive = Expression("operator", NEGATIONS[name], operands, is_constant)
        return Expression("operator", "NOT", (positive,), is_constant)
    if kind == "FUNCTION" and (name not in LIKES or len(operands) not in (2, 3)):
        return Expression("function", name, operands, is_constant)
    return Expression("operator", LIKES.get(name) or OPERATORS[name], operands, is_constant)


def read_constant(node: dict[str, Any]) -> Expression:
    kind, text = node["literal"]["kind"], node["literal"].get("text", "")
    if kind in ("NULL_LITERAL", "BOOLEAN"):
        return Expression("keyword", text.upper() if kind == "BOOLEAN" else "NULL")
    if kind not in ("STRING", "INTEGER", "NUMERIC"):
        raise _unsupported(f"a {kind} literal")
    return Expression("string", text) if kind == "STRING" else Expression("number", text.replace("_", ""))


def type_name(cast: dict[str, Any]) -> str:
    sql_type = cast["type_expr"]
    sizes = [read_constant(c).text if c["class"] == "CONSTANT" else "..." for c in sql_type["children"]]
    return str(sql_type["type_name"]).upper() + (f"({','.join(sizes)})" if sizes else "")


def _unsupported(feature: str) -> CubeError:
    return Unsupported(
        f"A condition cannot use {brief(feature)}. Compare columns with literals; "
        "compute other values in a STRUCT of ranges, and other columns in the source."
    )
