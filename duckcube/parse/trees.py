"""A SELECT as the tree that DuckDB's own parser gives, and back to SQL by its own printer."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any

import duckdb

from duckcube.parse.scratch import scratch
from duckcube.parse.session import LOCAL, Session
from duckcube.parse.syntax import read_constant
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief

Node = dict[str, Any]  # never changed once it is made, since trees are shared

MOST_CHARACTERS, MOST_BRACKETS = 200_000, 60

_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|--[^\n]*""")
_POSITION = re.compile(r'"query_location\w*":\d+,')


class NoSelect(CubeError):
    """SQL, but of another kind."""


@lru_cache(maxsize=64)
def parse_select(query: str, session: Session = LOCAL) -> Node:
    """Its one statement's top node."""
    _check_size(query)
    parser = scratch(Session(regex_match_operator_semantics=session.regex_match_operator_semantics))
    text = parser.execute("SELECT json_serialize_sql($1::VARCHAR)", [query]).fetchall()[0][0]
    try:
        parsed = json.loads(_POSITION.sub("", text))
    except RecursionError:
        raise too_deep() from None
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


_WRITING = frozenset(f"{verb}_QUERY_NODE" for verb in ("INSERT", "UPDATE", "DELETE", "MERGE", "COPY"))


def too_deep() -> Unsupported:
    return Unsupported(
        f"The query is nested too deeply: the limit is about {MOST_BRACKETS} levels. Flatten it."
    )


def _check_size(query: str) -> None:
    if len(query) > MOST_CHARACTERS:
        raise Unsupported(
            f"The query is longer than {MOST_CHARACTERS:,} characters. Put its long lists in tables."
        )
    # DuckDB's parser would stop reading at a NUL.
    if "\0" in query or query.encode(errors="ignore").decode() != query:
        raise CubeError("The query holds a NUL or is not valid Unicode. Write such a character with chr().")
    brackets = re.findall(r"[][(){}]", _QUOTED_OR_COMMENT.sub("", query))
    if max(accumulate(1 if bracket in "([{" else -1 for bracket in brackets), default=0) > MOST_BRACKETS:
        raise too_deep()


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


def arguments(call: Node) -> list[Node]:
    """A named one has its name as its alias."""
    return [*call.get("children", ()), *(each["expression"] for each in call.get("arguments", ()))]


def with_first_argument(call: Node, argument: Node) -> Node:
    return call | {"arguments": [call["arguments"][0] | {"expression": argument}, *call["arguments"][1:]]}


def place_of(node: Node) -> int | None:
    """From 0, of the output that GROUP BY or ORDER BY names by its number."""
    with suppress(Unsupported):
        if (
            node["class"] == "CONSTANT"
            and (own := read_constant(node)).kind == "number"
            and own.text.isdigit()
        ):
            return int(own.text) - 1
    return None


def table_path(table: Node) -> list[str]:
    return list(table["qualified_name"]["path"])


def column_node(name: str, alias: str = "") -> Node:
    return {"class": "COLUMN_REF", "type": "COLUMN_REF", "alias": alias, "column_names": [name]}


def table_node(name: str) -> Node:
    """For a name of ours."""
    table: Node = parse_select(f"FROM {name}")["from_table"]
    return table


def number_node(number: int) -> Node:
    constant: Node = parse_select(f"SELECT {number}")["select_list"][0]
    return constant


def select_node(select_list: Sequence[Node] = (), **clauses: Any) -> Node:
    """Without a list it selects *."""
    return _plain_select() | ({"select_list": list(select_list)} if select_list else {}) | clauses


@cache
def _plain_select() -> Node:
    return parse_select("SELECT *")


def unused_prefix(query: Node) -> str:
    """For names that we make up: nothing in the query has it."""
    text, prefix = json.dumps(query).lower(), "__duckcube_"
    while prefix in text:
        prefix += "x"
    return prefix


def print_select(query: Node) -> str:
    return _printed(json.dumps({"error": False, "statements": [{"node": query}]}))


def print_expression(expression: Node) -> str:
    return print_select(select_node([expression | {"alias": ""}])).removeprefix("SELECT ")


def print_table(table: Node) -> str:
    return print_select(select_node(from_table=table)).removeprefix("SELECT * FROM ")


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
