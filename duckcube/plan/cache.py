"""The SQL of recent plans, by the shape of their queries: a dashboard asks the same ones with other literals.

A query's template has a mark in place of each literal of a WHERE or a HAVING. It is planned beside the query
itself, and kept only if its SQL, filled in, is the same. What is kept holds as long as its facts do.
"""

import re
import threading
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from cachetools import LRUCache

from duckcube.expr.syntax import MOST_CHARACTERS, nodes, parse_select
from duckcube.plan.catalog import Catalog, Unprobed
from duckcube.plan.rules import Plan
from duckcube.values.errors import CubeError

MOST_CHARACTERS_KEPT = 20_000_000
_MARK = "837409123"  # and then a literal's place. As digits, it can stand for a number or within quotes
_MARKS = re.compile(rf"{_MARK}(\d{{6}})")
# Only text that needs no escape is marked, since it is filled into JSON and into strings within strings.
_LITERALS = re.compile(
    r"""(?<![\w.$])(\d+(?:\.\d+)?)(?![\w.$])|'([^'"\\\x00-\x1f]*)'(?!')|'(?:[^']|'')*'|"[^"]*\""""
)


class _Kept(NamedTuple):
    sql: str
    facts: Mapping[str, Any]


_lock = threading.Lock()
_kept = LRUCache[Hashable, _Kept](MOST_CHARACTERS_KEPT, getsizeof=lambda kept: 2 * len(kept.sql) + 5_000)


def cached_sql(
    text: str, others: Hashable, catalog: Catalog, write: Callable[[str], tuple[Plan, str]]
) -> str:
    """What `write` makes of a query's text. `others` is all else that this depends on, but the catalog."""
    template, literals = _template(text)
    exact, shape = ("text", text, others), ("template", template, others)

    def filled(sql: str) -> str:
        return _MARKS.sub(lambda mark: literals[int(mark[1])], sql) if literals else sql

    with _lock:
        kept = _kept.get(exact) or _kept.get(shape)
    if kept and catalog.confirms(kept.facts):
        return filled(kept.sql)
    key, general = exact, (sql := write(text)[1])
    with suppress(CubeError, Unprobed):
        if (
            template != text
            and not _has_typed_mark((found := write(template))[0])
            and filled(found[1]) == sql
        ):
            key, general = shape, found[1]
    if (facts := catalog.facts()) is not None:
        with _lock, suppress(ValueError):  # for one that is larger than the cache
            _kept.pop(exact, None)
            _kept[key] = _Kept(general, facts)
    return sql


def _template(text: str) -> tuple[str, list[str]]:
    """With all its literals, by their places."""
    if _MARK in text or len(text) > MOST_CHARACTERS:
        return text, []
    literals: list[str] = []

    def marked(match: re.Match[str]) -> str:
        if match.lastindex is None:
            return match[0]
        literals.append(match[match.lastindex])
        return ("{}" if match[1] else "'{}'").format(f"{_MARK}{len(literals) - 1:06}")

    free = _free_marks(every := _LITERALS.sub(marked, text))
    return _MARKS.sub(lambda mark: mark[0] if mark[0] in free else literals[int(mark[1])], every), literals


@lru_cache(maxsize=256)
def _free_marks(marked: str) -> frozenset[str]:
    """Those that DuckDB's parser finds to be whole constants of a WHERE or a HAVING."""
    try:
        clauses = [
            node.get(key) for node in nodes(parse_select(marked)) for key in ("where_clause", "having")
        ]
    except CubeError:
        return frozenset()
    every = list(nodes(clauses, queries=False))
    sizes = {id(own) for node in every if node.get("class") == "TYPE" for own in nodes(node)}  # DECIMAL(9, 2)
    literals = (node["literal"] for node in every if "literal" in node and id(node) not in sizes)
    return frozenset(
        own["text"].removeprefix("-") for own in literals if own["kind"] in ("STRING", "INTEGER")
    )


def _has_typed_mark(plan: Plan) -> bool:
    """A key of a join may come from a WHERE, and its type then from a literal's."""
    requests = (scan.grouping.request for scan in plan.scans)
    return any(
        _MARK in str(term) for own in requests for term in (*own.keys, *(need.term for need in own.needs))
    )
