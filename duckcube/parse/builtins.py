"""DuckDB's own functions: which aggregate, and which depend on more than their arguments."""

import re
from enum import Enum
from functools import cache

from duckcube.parse.scratch import scratch
from duckcube.values.text import sql_name

# The names that call a function without brackets, unless a column has them.
NILADIC = frozenset(
    {"localtime", "localtimestamp", "session_user", "user"}
    | {f"current_{name}" for name in ("catalog", "date", "role", "schema", "time", "timestamp", "user")}
)
_CALLERS = re.compile(r"(get_)?current_.*|now|today|transaction_timestamp|getvariable|in_search_path")
_UNSAFE = frozenset({"getenv", "json_serialize_plan", "txid_current", "alias", "unnest", "unlist"})
_PLAIN_NAME = re.compile(r"[a-z_][a-z0-9_]*")


class Sort(Enum):
    SCALAR = "gives the same value on any connection"
    CALLERS = "gives one value throughout a statement, which only the caller knows"
    VOLATILE = "may give another value each time, or several rows"
    AGGREGATE = "is an aggregate"
    OPAQUE = "is no built-in function, or hides an aggregate or a query"


def sort_of(name: str) -> Sort:
    """From a name in lower case."""
    return _functions()[0].get(name, Sort.OPAQUE)


def is_macro(name: str) -> bool:
    return name in _functions()[1]


def spelled(name: str) -> str:
    """In quotes only if it needs them, since terms are shown to users too."""
    return name if _PLAIN_NAME.fullmatch(name) and name not in _reserved_words() else sql_name(name)


def spelled_collation(collation: str) -> str:
    """One such as `binary` is a keyword."""
    return ".".join(map(spelled, collation.split(".")))


@cache
def _reserved_words() -> frozenset[str]:
    found = scratch().execute(
        "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    )
    return frozenset(word for (word,) in found.fetchall()) | NILADIC


@cache
def _functions() -> tuple[dict[str, Sort], frozenset[str]]:
    found = scratch().execute("""
        SELECT lower(function_name), min(function_type), bool_or(has_side_effects OR stability = 'VOLATILE'),
            string_agg(lower(macro_definition), ' ')
        FROM duckdb_functions() WHERE function_type IN ('scalar', 'aggregate', 'macro') GROUP BY 1
    """)
    sorts, macros = dict.fromkeys(_UNSAFE, Sort.VOLATILE), {}
    for name, kind, is_volatile, definition in found.fetchall():
        if kind == "macro":
            macros[name] = set(re.findall(r"""(\w+)"?\(|\b(select|current_\w+)\b""", definition))
        elif kind == "aggregate":
            sorts[name] = Sort.AGGREGATE
        elif is_volatile or name not in sorts:
            sorts[name] = (
                Sort.VOLATILE if is_volatile else Sort.CALLERS if _CALLERS.fullmatch(name) else Sort.SCALAR
            )

    def of_macro(name: str) -> Sort:
        """That of the least tame function in its definition."""
        if name not in sorts:
            sorts[name] = Sort.SCALAR  # which ends a recursion
            called = [of_macro(each) for each, _ in macros[name] if each in sorts or each in macros]
            called += [Sort.OPAQUE if word == "select" else Sort.CALLERS for _, word in macros[name] if word]
            worst = max(called, key=list(Sort).index, default=Sort.SCALAR)
            sorts[name] = Sort.OPAQUE if worst is Sort.AGGREGATE else worst
        return sorts[name]

    return {name: of_macro(name) for name in (*sorts, *macros)}, frozenset(macros)
