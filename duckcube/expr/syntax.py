"""SQL as the JSON tree that DuckDB's parser gives: parsed, searched, printed again, and read as terms."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, repeat
from typing import Any

import duckdb

from duckcube.expr.terms import FUNCTION_KINDS, MOST_DEPTH, Term, call, column, function_kind, operator
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.scratch import LOCAL, Session, scratch
from duckcube.values.text import brief, quoted_sql

Node = dict[str, Any]  # never changed once it is made, since trees are shared
MOST_CHARACTERS, MOST_BRACKETS = 200_000, 60
LONGEST_CONDITION = 500_000  # characters
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*""")
_POSITION = re.compile(r'"query_location\w*":\d+,')
_WRITING = frozenset(f"{verb}_QUERY_NODE" for verb in ("INSERT", "UPDATE", "DELETE", "MERGE", "COPY"))
COMPARISONS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
}
_OPERATORS = {
    **COMPARISONS,
    "CONJUNCTION_AND": "AND",
    "CONJUNCTION_OR": "OR",
    "OPERATOR_NOT": "NOT",
    "OPERATOR_IS_NULL": "IS NULL",
    "COMPARE_IN": "IN",
    "COMPARE_BETWEEN": "BETWEEN",
    "OPERATOR_COALESCE": "COALESCE",
    "OPERATOR_TRY": "TRY",
}
_NEGATIONS = {
    "COMPARE_DISTINCT_FROM": "IS NOT DISTINCT FROM",
    "OPERATOR_IS_NOT_NULL": "IS NULL",
    "COMPARE_NOT_IN": "IN",
    "COMPARE_NOT_BETWEEN": "BETWEEN",
}
# Nothing but a condition fits between these, since every other clause would have to follow GROUP BY.
_BEFORE, _AFTER = "SELECT 1 WHERE ", "\nGROUP BY 1"
_BRACKETS = {
    "ARRAY_EXTRACT": "array_extract",
    "ARRAY_SLICE": "array_slice",
    "ARRAY_CONSTRUCTOR": "list_value",
}
_AS_OPERATORS = {("if", 3): "CASE", ("ifnull", 2): "COALESCE"}  # macros, which mean just that
_OPERANDS = ("child", "left", "right", "input", "lower", "upper")
# A later DuckDB may add a field that changes a meaning, so any other one that is set is refused.
_FIELDS = frozenset(
    {"class", "type", "alias", *_OPERANDS, "children", "arguments", "column_names", "literal"}
    | {"try_cast", "type_expr", "collation", "case_checks", "else_expr"}
    | {"function_name", "schema", "catalog", "qualified_name", "is_operator", "is_legacy_function_call"}
    | {"order_bys", "subquery", "subquery_type", "comparison_type"}
)
_TYPE = re.compile(r"[A-Z0-9_ ]+(\([0-9]{1,5}(,[0-9]{1,2})?\))?")
_WORDS = re.compile(r"[a-z0-9_.]+")
_NUMBER = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BUILT_IN_SCHEMAS = ("", "main", "pg_catalog")
ABOVE_GROUPING = ("select_list", "having", "qualify", "modifiers")  # the clauses that may hold aggregates
_CLAUSES = frozenset(
    {"type", "cte_map", "from_table", "where_clause", "group_expressions", "group_sets", "aggregate_handling"}
    | set(ABOVE_GROUPING)
)


class NoSelect(CubeError):
    """The text is SQL, but not one SELECT."""


@lru_cache(maxsize=64)
def parse_select(query: str, session: Session = LOCAL) -> Node:
    """Its one statement's top node."""
    if len(query) > MOST_CHARACTERS:
        raise Unsupported(
            f"The query is longer than {MOST_CHARACTERS:,} characters. Put its long lists in tables."
        )
    if not _is_readable(query):
        raise CubeError("The query holds a NUL or is not valid Unicode. Write such a character with chr().")
    parsed = _parsed(query, session, "query", MOST_BRACKETS)
    if parsed["error"] and parsed["error_type"] == "parser":
        raise CubeError(f"The query is not SQL ({brief(parsed['error_message'], 200)}). Correct it.")
    if parsed["error"] or len(parsed["statements"]) != 1:
        raise NoSelect(
            f"{brief(query.strip())!r} is not one SELECT. Run any other statement by itself, "
            "and give a PIVOT its IN list."
        )
    node: Node = parsed["statements"][0]["node"]
    if any(each["type"] in _WRITING for each in nodes(node) if "cte_map" in each):
        raise NoSelect("The query changes a table. Run such a statement by itself.")
    return node


def parse_condition(condition: str) -> Node:
    """A string of ranges."""
    if len(condition) > LONGEST_CONDITION:
        raise Unsupported(
            f"The condition is longer than {LONGEST_CONDITION:,} characters. "
            "Pass long lists as {'in': [...]}."
        )
    if not condition.strip():
        raise CubeError("The condition is empty. For all rows, write 'true' or leave the ranges out.")
    if not _is_readable(condition):
        raise CubeError("The condition holds a NUL or is not valid Unicode. Pass such a label in a STRUCT.")
    parsed = _parsed(_BEFORE + condition + _AFTER, LOCAL, "condition", MOST_DEPTH)
    if parsed["error"]:
        alone = _parsed(_BEFORE + condition, LOCAL, "condition", MOST_DEPTH)  # to quote only the user's text
        if alone["error"] and alone["error_type"] == "parser":
            raise CubeError(
                f"The ranges {brief(condition)!r} are not SQL ({brief(alone['error_message'])}). "
                "Write a WHERE condition."
            )
    elif len(parsed["statements"]) == 1:
        query, plain = parsed["statements"][0]["node"], parse_select(f"{_BEFORE}true{_AFTER}")
        if query | {"where_clause": None} == plain | {"where_clause": None}:
            return dict(query["where_clause"])
    raise CubeError("The ranges hold more than a condition. Remove the clause or statement that follows it.")


def too_deep(subject: str = "query", levels: int = MOST_BRACKETS) -> Unsupported:
    return Unsupported(f"The {subject} is nested too deeply: the limit is about {levels} levels. Flatten it.")


def _is_readable(text: str) -> bool:
    """DuckDB's parser would stop reading at a NUL."""
    return "\0" not in text and text.encode(errors="ignore").decode() == text


def _parsed(text: str, session: Session, subject: str, levels: int) -> Node:
    brackets = re.findall(r"[][(){}]", _QUOTED_OR_COMMENT.sub("", text))
    if max(accumulate(1 if bracket in "([{" else -1 for bracket in brackets), default=0) > levels:
        raise too_deep(subject, levels)
    parser = scratch(Session(regex_match_operator_semantics=session.regex_match_operator_semantics))
    try:
        ((tree,),) = parser.execute("SELECT json_serialize_sql($1::VARCHAR)", [text]).fetchall()
        parsed: Node = json.loads(_POSITION.sub("", tree))
    except RecursionError:
        raise too_deep(subject, levels) from None
    except (duckdb.Error, json.JSONDecodeError) as error:
        parsed = {"error": True, "error_type": "parser", "error_message": str(error)}
    if parsed["error"] and re.search("depth|exhausted", parsed["error_message"].partition('"')[0], re.I):
        raise too_deep(subject, levels)
    return parsed


def nodes(tree: Any, queries: bool = True) -> Iterator[Node]:
    """Every node in a tree, in order; or without those of the `queries` inside its expressions."""
    waiting = [tree]
    while waiting:
        if isinstance(item := waiting.pop(), dict):
            yield item
            waiting += [
                value
                for key, value in reversed(item.items())
                if value and isinstance(value, dict | list) and (queries or key != "subquery")
            ]
        elif isinstance(item, list):
            waiting += reversed(item)


def nodes_of(kind: str, tree: Any, queries: bool = True) -> Iterator[Node]:
    """Those of one class or type."""
    return (node for node in nodes(tree, queries) if kind in (node.get("class"), node.get("type")))


def replaced(tree: Any, change: Callable[[Node], Node | None]) -> Any:
    """With each outermost expression that `change` has something for. Subqueries are not entered."""
    if isinstance(tree, list):
        return list(map(replaced, tree, repeat(change)))
    if not isinstance(tree, dict) or tree.get("class") in ("CONSTANT", "TYPE"):
        return tree
    if "class" in tree and (changed := change(tree)):
        return changed
    return {key: own if key == "subquery" else replaced(own, change) for key, own in tree.items()}


def function_of(node: Node) -> str:
    """In lower case; '' unless it is a call or a window."""
    return str(node.get("function_name", "")).lower()


def owner_of(call: Node) -> list[str]:
    """What stands before a function's name, as in price.sum(), unless that is a schema of built-in ones."""
    owner = list(filter(None, [call["catalog"], call["schema"]]))
    return [] if ".".join(owner).lower() in _BUILT_IN_SCHEMAS else owner


def arguments(call: Node) -> list[Node]:
    """A named one has its name as its alias."""
    return [*call.get("children", ()), *(each["expression"] for each in call.get("arguments", ()))]


def number_of(node: Node) -> str | None:
    """As it is written, if it is a number."""
    is_number = node["class"] == "CONSTANT" and node["literal"]["kind"] in ("INTEGER", "NUMERIC")
    return node["literal"]["text"].replace("_", "") if is_number else None


def place_of(node: Node) -> int | None:
    """From 0, of the output that GROUP BY or ORDER BY names by its number."""
    return int(text) - 1 if (text := number_of(node)) and text.isdigit() else None


def table_path(table: Node) -> list[str]:
    return list(table["qualified_name"]["path"])


def aliases_of(select_list: Sequence[Node]) -> dict[str, Node]:
    return {item["alias"].lower(): item for item in select_list if item["alias"]}


def is_aggregate(node: Node) -> bool:
    return node.get("class") == "FUNCTION" and function_kind(function_of(node)) == "aggregate"


def is_of_one_row(expression: Node) -> bool:
    return not any(
        is_aggregate(each) or each.get("class") == "WINDOW" or each.get("type") == "GROUPING_FUNCTION"
        for each in nodes(expression, queries=False)
    )


def has_aggregate(select: Node) -> bool:
    """A HAVING counts as one."""
    outputs = nodes([select[clause] for clause in ABOVE_GROUPING], queries=False)
    return bool(select["having"]) or any(map(is_aggregate, outputs))


def groups_by_all(select: Node) -> bool:
    return bool(select["aggregate_handling"] == "FORCE_AGGREGATES")


def is_distinct(select: Node) -> bool:
    modifiers = select["modifiers"]
    return any(each["type"] == "DISTINCT_MODIFIER" and not each["distinct_on_targets"] for each in modifiers)


def aggregates(query: Node) -> bool:
    """Whether it is a SELECT that makes groups of its rows."""
    return query["type"] == "SELECT_NODE" and bool(
        query["group_sets"] or groups_by_all(query) or is_distinct(query) or has_aggregate(query)
    )


def unknown_clause(select: Node) -> str | None:
    clause = next((key for key, value in select.items() if value and key not in _CLAUSES), None)
    return "USING SAMPLE" if clause == "sample" else clause


def column_node(name: str, alias: str = "") -> Node:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "alias": alias, "column_names": [name]}


def expression_node(sql: str) -> Node:
    """For SQL of ours."""
    return dict(parse_select(f"SELECT {sql}")["select_list"][0])


def select_node(select_list: Sequence[Node] = (), **clauses: Any) -> Node:
    """Without a list it selects *."""
    return parse_select("SELECT *") | ({"select_list": list(select_list)} if select_list else {}) | clauses


def print_select(query: Node) -> str:
    return _printed(json.dumps({"error": False, "statements": [{"node": query}]}))


def print_expression(expression: Node) -> str:
    return print_select(select_node([expression | {"alias": ""}])).removeprefix("SELECT ")


@lru_cache(maxsize=256)
def _printed(serialized: str) -> str:
    try:
        return str(scratch().execute("SELECT json_deserialize_sql($1::JSON)", [serialized]).fetchall()[0][0])
    except duckdb.Error as error:
        if "depth" in str(error):
            raise too_deep() from None
        raise Unsupported(
            f"DuckDB cannot print this query again ({brief(str(error))}). Simplify it."
        ) from None


def quoted(expression: Node) -> str:
    """For a message."""
    return quoted_sql(print_expression(expression))


class TermReader:
    """Makes terms of parsed expressions on one table. Subclasses resolve names and word refusals."""

    def term(self, node: Node) -> Term:
        kind, name = node["class"], node["type"]
        if kind == "COLUMN_REF":
            return self.name(node["column_names"])
        if any(value and key not in _FIELDS for key, value in node.items()):
            raise self.refusal(node)
        if kind == "CONSTANT":
            return self._constant(node)
        if kind == "FUNCTION":
            return self.call(node)
        if kind == "SUBQUERY":
            return self.subquery(node)
        if kind == "CASE":
            branches = [check[key] for check in node["case_checks"] for key in ("when_expr", "then_expr")]
            return operator("CASE", *map(self.term, [*branches, node["else_expr"]]))
        if kind not in ("CAST", "COLLATE") and name not in (*_OPERATORS, *_NEGATIONS, *_BRACKETS):
            raise self.refusal(node)
        operands = tuple(map(self.term, [node[key] for key in _OPERANDS if key in node] + arguments(node)))
        if kind == "CAST" and (sql_type := _built_in_type(_type_name(node["type_expr"]))):
            return Term("try_cast" if node["try_cast"] else "cast", sql_type, operands)
        if kind == "COLLATE" and _WORDS.fullmatch(collation := node["collation"].lower()):
            return Term("collate", collation, operands)
        if kind in ("CAST", "COLLATE"):
            raise self.refusal(node, "names a type or collation that duckcube does not know")
        if name in _BRACKETS:
            return call(_BRACKETS[name], *operands)
        if name in _NEGATIONS:
            return operator("NOT", operator(_NEGATIONS[name], *operands))
        return operator(_OPERATORS[name], *operands)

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
        kind, text = node["literal"]["kind"], node["literal"].get("text", "")
        if kind in ("NULL_LITERAL", "BOOLEAN"):
            return Term("keyword", text.upper() if kind == "BOOLEAN" else "NULL")
        if kind == "STRING":
            return Term("string", text)
        if not _NUMBER.fullmatch(number := number_of(node) or ""):
            raise self.refusal(node)
        return Term("number", number)

    def call(self, node: Node) -> Term:
        name = function_of(node)
        kind = "aggregate" if node["order_bys"]["orders"] else function_kind(name)
        if kind not in ("scalar", "callers") or (name == "age" and len(arguments(node)) < 2):
            raise self.refusal(node, FUNCTION_KINDS["volatile" if kind == "scalar" else kind])
        operands = [
            Term("named", each["alias"], (self.term(each),)) if each["alias"] else self.term(each)
            for each in arguments(node)
        ]
        if owner := owner_of(node):
            operands.insert(0, self.name(owner))
            self.called([*owner, name])
        self.called([name])
        if (name, len(operands)) in _AS_OPERATORS and all(each.kind != "named" for each in operands):
            return operator(_AS_OPERATORS[name, len(operands)], *operands)
        term = call(name, *operands)
        return self.callers(node, term) if kind == "callers" else term


def _type_name(sql_type: Node) -> str:
    sizes = [number_of(each) or "..." for each in sql_type["children"]]
    return str(sql_type["type_name"]).upper() + (f"({','.join(sizes)})" if sizes else "")


@lru_cache(maxsize=256)
def _built_in_type(name: str) -> str | None:
    """As typeof() prints it."""
    try:
        return str(scratch().sqltype(name)) if _TYPE.fullmatch(name) else None
    except duckdb.Error:
        return None
