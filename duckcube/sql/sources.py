"""The source of a fit: its name as SQL, its columns, and which of them the model takes."""

import json
import os
import re
import stat
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from duckcube.expr.derived import derive
from duckcube.expr.syntax import Node, NoSelect, parse_select, table_path
from duckcube.model.queries import candidates_in
from duckcube.model.settings import Settings, is_name, read_cols
from duckcube.plan.advice import Advice, Source, advise
from duckcube.plan.catalog import Catalog, TablePath
from duckcube.values.column import BINARY, RULES, Column, find_name, name_list, of_rules
from duckcube.values.errors import CubeError, CubeWarning, Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import brief, items, pair, sql_name, sql_text

# A column's collation shows in no type name, so ask how text of its kind compares: a bit for each of RULES.
# Only the column's own collation overrides the literal's: a default_collation belongs to whoever asks.
# A last bit is set if it has one at all.
_TELLING = (
    *(("'_' COLLATE C", "< '1'"), ("'\u00e1' COLLATE C", "= 'a\u0301'"), ("'a' COLLATE C", "= 'A'")),
    *(("'a' COLLATE C", "= '\u00e1'"), ("'a' COLLATE NOCASE", "<> 'A'")),
)
COLLATION_PROBE = " + ".join(
    f"{1 << bit} * (coalesce({text}, COLUMNS(*)::VARCHAR) {comparison})::INTEGER"
    for bit, (text, comparison) in enumerate(_TELLING)
)
_NAME = r'"(?:[^"]|"")+"|[^."/\\*?]+'
_QUALIFIED = re.compile(rf"(?:(?:{_NAME})\.){{0,2}}(?:{_NAME})")
_FILE = re.compile(r".*\.(?:parquet|csv|tsv|json|jsonl|ndjson|xlsx|gz|zst)", re.IGNORECASE | re.DOTALL)
_DBT_SUBQUERY = "(select * from "  # what ref() becomes under --empty and in a microbatch
_TEXT = re.compile(r"'((?:[^']|'')+)'")
# The one reader that takes nothing until it is scanned.
_TOLD_ITS_FORM = re.compile(r"read_csv\(.*\bauto_detect\W+false", re.IGNORECASE | re.DOTALL)
# But a relation prints the form that it has detected as if it had been told, down to these options.
_DETECTED = re.compile(r"\bnew_line\W.*\bcomment\W|\bcomment\W.*\bnew_line\W", re.DOTALL)
# The names that a source may lead to, each with its SQL. Any variable may be what getvariable gives.
DEFINITIONS_SQL = """
    SELECT list(definition) FROM (
        SELECT [view_name, sql] AS definition FROM duckdb_views() WHERE NOT internal
        UNION ALL SELECT [function_name, macro_definition] FROM duckdb_functions()
        WHERE NOT internal AND macro_definition IS NOT NULL AND NOT starts_with(function_name, '__duckcube_')
        UNION ALL SELECT ['getvariable', '''' || replace(value, '''', '''''') || ''''] FROM duckdb_variables()
        WHERE type = 'VARCHAR' AND value IS NOT NULL
    )
"""

MOST_QUERIES = 500
# Of the names of unfitted columns, which a model records unless they would take too much of its budget.
MOST_NAME_SHARE = 0.05
MOST_QUERY_SHARE = 0.1  # the same, of its queries
# Of a column that queries use only within derived ones. It then serves only other queries. A judgement.
INPUT_WEIGHT = 0.3


def source_sql(source: Any) -> str:
    """What FROM takes for this name. Whatever it holds, it stays a name."""
    if not is_name(source):
        raise CubeError(
            f"The source cannot be {brief(repr(source))}. It must be a table's or file's name, in quotes."
        )
    if source.startswith(_DBT_SUBQUERY):
        raise CubeError(
            f"The source must be a name, and {brief(source)!r} is a query. Give it a name: "
            "WITH x AS NOT MATERIALIZED (FROM {{ ref(...) }}), and pass 'x'."
        )
    if _FILE.fullmatch(source) or not _QUALIFIED.fullmatch(source):
        return sql_text(source)
    return ".".join(name if name.startswith('"') else sql_name(name) for name in re.findall(_NAME, source))


def source_path(source: Any) -> list[str]:
    """As a query would have it."""
    return table_path(parse_select(f"FROM {source_sql(source)}")["from_table"])


def narrowed(table: str, names: Sequence[str]) -> str:
    """To these columns, if any. Their stand-ins give a missing one our message, not the binder's."""
    chosen = ", ".join(map(sql_name, names))
    stand_ins = ", ".join(f"NULL AS {sql_name(name)}" for name in names)
    return f"(SELECT {chosen} FROM (SELECT *, {stand_ins} FROM {table}))" if names else table


# Pipes. Each time that DuckDB binds a reader, it takes the first rows to detect their form. A file starts
# again, and a pipe does not. No scan can tell, so a pipe is found by its path, in the source's SQL.


def definition_of(source: str, definitions: Iterable[Sequence[str]]) -> str:
    """The SQL of all that the source may reach, from the rows of DEFINITIONS_SQL."""
    found, waiting = [source], list(definitions)
    for text in found:
        sources = re.findall(r""""(?:[^"]|"")+"|\w+""", _TEXT.sub("", text).lower())
        names = {text.lower(), *(name.strip('"').replace('""', '"') for name in sources)}
        found += [sql for name, sql in waiting if name.lower() in names]
        waiting = [each for each in waiting if each[0].lower() not in names]
    return "\n".join(found[1:])


def require_no_pipe(sql: str) -> None:
    for path in (text.replace("''", "'") for text in _TEXT.findall(sql)):
        if _is_pipe(path) and (_DETECTED.search(sql) or not _TOLD_ITS_FORM.search(sql)):
            raise CubeError(
                f"The source reads the pipe {brief(path)!r}, which loses rows whenever DuckDB opens it. "
                "Read it with CREATE TABLE ... AS FROM read_csv(...), or with `duckcube fit -`."
            )


def _is_pipe(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


# Columns


def require_unreserved(names: Sequence[str]) -> None:
    """The SQL around a source tells its own columns from the source's by their prefix."""
    for name in names:
        if name.lower().startswith("__duckcube_"):
            raise CubeError(f"Column {brief(name)!r} has a name that duckcube uses. Rename it in the source.")


def probed_collation(probe: int) -> str:
    """As a model keeps it, from what COLLATION_PROBE gave."""
    return of_rules([rule for bit, rule in enumerate(RULES) if probe >> bit & 1]) or BINARY * bool(probe)


def source_of(names: Sequence[str], types: Sequence[str], collations: Iterable[str]) -> Source:
    """Each column, or else why it cannot be fitted."""
    found: dict[str, Column | CubeError] = {}
    for name, sql_type, collation in zip(names, types, collations, strict=True):
        try:
            found[name] = Column(name, sql_type, collation=collation if sql_type == "VARCHAR" else "")
        except CubeError as error:
            found[name] = error
    return found


def described_columns(names: Sequence[str], types: Sequence[str], probes: Sequence[int]) -> list[Column]:
    return list(map(_fittable, source_of(names, types, map(probed_collation, probes)).values()))


def _fittable(column: Column | CubeError) -> Column:
    if isinstance(column, CubeError):
        raise column
    return column


def require_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Their positions among a source's columns."""
    positions = []
    for name in wanted:
        if (position := find_name(names, name)) is None:
            raise CubeError(
                f"The source has no column {brief(name)!r}. It has {name_list(names)}: "
                "use those, or add the column to the source."
            )
        positions.append(position)
    return positions


def match_columns(
    columns: Sequence[Column], names: Sequence[str], types: Sequence[str], probes: Sequence[int]
) -> list[int]:
    """Where a source has a model's columns, which must be of the same types."""
    positions = require_columns([column.name for column in columns], names)
    for column, j in zip(columns, positions, strict=True):
        theirs = described_columns([column.name], [types[j]], [probes[j]])[0]
        is_text = {column.sql_type, theirs.sql_type} == {"VARCHAR", "ENUM"}  # Parquet keeps no ENUM
        if not is_text and replace(column, categorical=False, collation="") != replace(theirs, collation=""):
            raise CubeError(
                f"Column {column.name!r} is {column.sql_type} in the model and {theirs.sql_type} in these "
                f"rows. Cast it to {column.sql_type}, or fit the model again."
            )
    return positions


# Choosing among them


@dataclass(frozen=True)
class ColumnArguments:
    """The arguments of a fit that choose its columns, checked."""

    cols: tuple[str, ...] = ()  # none for all
    derive: tuple[tuple[str, str], ...] = ()
    queries: tuple[str, ...] = ()

    @classmethod
    def read(cls, cols: Any, derive: Any = None, queries: Any = None) -> Self:
        derive = map_as_dict(derive)
        if not (
            derive is None
            or (isinstance(derive, Mapping) and all(is_name(own) for pair in derive.items() for own in pair))
        ):
            raise CubeError(
                f"derive cannot be {brief(repr(derive))}. "
                "It must give each new column its expression in quotes, "
                "such as {revenue: 'quantity * price'}."
            )
        return cls(read_cols(cols), tuple((derive or {}).items()), read_queries(queries))

    @property
    def is_plain(self) -> bool:
        return not (self.derive or self.queries)


def map_as_dict(value: Any) -> Any:
    """Arrow gives a MAP as a list of pairs. Any other value stays as it is."""
    is_map = isinstance(value, list) and all(isinstance(each, tuple) for each in value)
    return dict(value) if is_map else value


def read_queries(queries: Any) -> tuple[str, ...]:
    texts = [queries] if isinstance(queries, str) else () if queries is None else queries
    if not (
        isinstance(texts, Sequence)
        and all(isinstance(text, str) for text in texts)
        and len(texts) <= MOST_QUERIES
    ):
        raise CubeError(
            f"queries cannot be {brief(repr(queries))}. "
            f"It must be a list of up to {MOST_QUERIES} SELECTs, each in quotes."
        )
    return tuple(texts)


def _selects_of(queries: Sequence[str]) -> dict[str, Node | CubeError]:
    """Each one's tree, or else why it has none. One that is not SQL is refused."""
    found: dict[str, Node | CubeError] = {}
    for text in queries:
        try:
            found[text] = parse_select(text)
        except (NoSelect, Unsupported) as error:
            found[text] = error
        except CubeError as error:
            raise CubeError(f"queries has {brief(text.strip())!r}. {error}") from None
    return found


def choose(
    wanted: ColumnArguments,
    settings: Settings,
    name: str,
    source: Source,
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> tuple[Settings, tuple[Column, ...]]:
    """For a source of this name. The source's own columns come first, and then the derived ones."""
    derived = _derived(wanted, source, session)
    asked = (
        advise(_selects_of(wanted.queries), name, source, derived, wanted.cols, catalog, session, home)
        if wanted.queries
        else None
    )
    advice = asked if asked and asked.requests else None
    if asked and not advice:
        message = "No model could answer any of the queries, so they are not used. cube_queries says why."
        warnings.warn(message, CubeWarning, stacklevel=1)
    cols = [each for each in wanted.cols if find_name([own.name for own in derived], each) is None]
    names = list(source)
    if wanted.cols:
        cols = [names[j] for j in require_columns(cols, names)]
    elif advice:
        argued = [settings.measure or "", *settings.categorical, *settings.weights, *_totalled(settings)]
        cols = [own for own in names if own in advice.cols or find_name(argued, own) is not None] or names[:1]
    else:
        cols = names
    columns = [*(_fittable(source[own]) for own in cols), *(advice.computed if advice else derived)]
    if advice:
        settings = _advised(settings, advice, {own.name for own in columns})
    settings, applied = with_unfitted(settings, names, columns).apply(columns)
    queries = tuple(asked.fitted_queries(applied)) if asked else ()
    if settings.totals == ():
        queries = tuple(own._replace(candidates=()) for own in queries)
    has_room = (
        settings.grows
        or len(zlib.compress(json.dumps(queries).encode())) <= MOST_QUERY_SHARE * settings.budget
    )
    return replace(settings, candidates=candidates_in(queries), queries=queries * has_room), applied


def _derived(wanted: ColumnArguments, source: Source, session: Session) -> list[Column]:
    derived: list[Column] = []
    for name, text in wanted.derive:
        if find_name([own.name for own in derived], name) is not None:
            raise CubeError(f"derive names {brief(name)!r} twice. Choose another name.")
        derived.append(derive(name, text, source, session))
    require_unreserved([own.name for own in derived])
    return derived


def _advised(settings: Settings, advice: Advice, fitted: set[str]) -> Settings:
    """With `categorical` and `weights` from the queries, unless they were given."""
    as_numbers = [settings.measure or "", *_totalled(settings)]  # totals may cut a number into buckets
    codes = tuple(own for own in advice.categorical if own in fitted and find_name(as_numbers, own) is None)
    used = {name for request in advice.requests for term in request.terms for name in term.columns}
    weights = {own: INPUT_WEIGHT for own in advice.cols if own in fitted - used}
    return replace(settings, categorical=settings.categorical or codes, weights=settings.weights or weights)


def with_unfitted(settings: Settings, names: Sequence[str], columns: Sequence[Column]) -> Settings:
    """Given all the source's names."""
    fitted = {column.name.lower() for column in columns}
    others = tuple(name for name in names if name.lower() not in fitted)
    return replace(
        settings, unfitted=others if len("".join(others)) <= MOST_NAME_SHARE * settings.budget else None
    )


def _totalled(settings: Settings) -> list[str]:
    return [
        name for text in settings.totals or () for name in (text, *(pair(item)[0] for item in items(text)))
    ]
