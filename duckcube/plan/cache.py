"""What is kept by the shape of a query, since a dashboard asks the same ones with other literals.

A query's template has a mark in place of each literal of a WHERE or a HAVING. It is planned beside the query
itself, and its SQL is kept only if that, filled in, is the same. It then holds as long as its facts do.

A shape that a model has only ever failed is sent straight to the table, and tried again less and less often.
"""

import re
import threading
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from cachetools import LRUCache

from duckcube.expr.syntax import MOST_CHARACTERS, nodes, parse_select
from duckcube.plan.answering import StatementSql, statement_sql
from duckcube.plan.bind import Options
from duckcube.plan.catalog import Catalog, Unprobed
from duckcube.plan.rules import Plan
from duckcube.values.errors import CubeError, Unsupported

MOST_CHARACTERS_KEPT = 20_000_000
# A failing shape is tried whenever its failures are a power of two, so the scans that the model might have
# spared never outnumber those that it could not. This caps the wait: time lost in tries, against that.
LONGEST_WAIT = 64
_ANSWERED = 0  # in place of the failures of a shape that has once been answered
_MARK = "837409123"  # and then a literal's place. As digits, it can stand for a number or within quotes
_MARKS = re.compile(rf"{_MARK}(\d{{6}})")
# Only text that needs no escape is marked, since it is filled into JSON and into strings within strings.
_LITERALS = re.compile(
    r"""(?<![\w.$])(\d+(?:\.\d+)?)(?![\w.$])|'([^'"\\\x00-\x1f]*)'(?!')|'(?:[^']|'')*'|"[^"]*\""""
)


class _Kept(NamedTuple):
    sql: StatementSql
    facts: Mapping[str, Any]


_lock = threading.Lock()
_kept = LRUCache[Hashable, _Kept](MOST_CHARACTERS_KEPT, getsizeof=lambda kept: 2 * len(kept.sql.sql) + 5_000)
_failures = LRUCache[str, int](10_000)  # by attempt: a model's handle, a shape, and which of its aggregations


def cached_sql(
    text: str, options: Options, others: str, catalog: Catalog, plan: Callable[[str], Plan]
) -> StatementSql:
    """For a query's text. `others` is all else that its `plan` depends on, but the catalog."""
    template, literals = _template(text)
    exact, shape = ("text", text, options, others), ("template", template, options, others)

    def filled(sql: StatementSql) -> StatementSql:
        each = (_MARKS.sub(lambda mark: literals[int(mark[1])], own) for own in sql)
        return StatementSql(*each) if literals else sql

    with _lock:
        kept = _kept.get(exact) or _kept.get(shape)
    if kept and catalog.confirms(kept.facts):
        return filled(kept.sql)
    name = f"{hash((template, options.max_error, others)):x}"  # of the shape, which cube_explain shares
    key, general = exact, (sql := statement_sql(plan(text), text, name))
    with suppress(CubeError, Unprobed):
        if template != text and not _has_typed_mark(found := plan(template)):
            marked = statement_sql(found, template, name)
            key, general = (shape, marked) if filled(marked) == sql else (key, general)
    if (facts := catalog.facts()) is not None:
        with _lock, suppress(ValueError):  # for one that is larger than the cache
            _kept.pop(exact, None)
            _kept[key] = _Kept(general, facts)
    return sql


def require_promising(attempt: str) -> None:
    with _lock:
        failures = _failures.get(attempt, 0)
    if failures.bit_count() > 1 and failures % LONGEST_WAIT:
        raise Unsupported("The model has failed all such queries so far.")


def note_outcome(attempt: str | None, stands: bool | None) -> bool | None:
    """Gives back whether the model's answer stands."""
    with _lock:
        if attempt and (failures := _failures.get(attempt)) != _ANSWERED:
            _failures[attempt] = _ANSWERED if stands else (failures or 0) + 1
    return stands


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
