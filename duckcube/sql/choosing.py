"""A fit's columns and settings, from its source's columns and its `cols`, `derive` and `queries`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from duckcube.expr.derived import derive
from duckcube.expr.syntax import Node, NoSelect, parse_select
from duckcube.model.settings import Settings, is_name, read_cols
from duckcube.plan.advice import Advice, Source, advise
from duckcube.plan.catalog import Catalog, TablePath
from duckcube.sql.sources import require_columns, require_unreserved
from duckcube.values.column import Column, find_name
from duckcube.values.errors import CubeError, CubeWarning, Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import brief, items, pair

MOST_QUERIES = 500
# Of the names of unfitted columns, which a model records unless they would take too much of its budget.
MOST_NAME_SHARE = 0.05
# Of a column that queries use only within derived ones. It then serves only other queries. A judgement.
INPUT_WEIGHT = 0.3


@dataclass(frozen=True)
class Wanted:
    """The three arguments, checked."""

    cols: tuple[str, ...] = ()  # none for all
    derive: tuple[tuple[str, str], ...] = ()
    queries: tuple[str, ...] = ()

    @classmethod
    def read(cls, cols: Any, derive: Any = None, queries: Any = None) -> Self:
        if isinstance(derive, list) and all(isinstance(pair, tuple) for pair in derive):
            derive = dict(derive)  # a MAP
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


def selects_of(queries: Sequence[str]) -> list[Node]:
    """Without other statements, and those past the limits. One that is not SQL is refused."""
    found = []
    for text in queries:
        try:
            found.append(parse_select(text))
        except (NoSelect, Unsupported):
            continue
        except CubeError as error:
            raise CubeError(f"queries has {brief(text.strip())!r}. {error}") from None
    return found


def choose(
    wanted: Wanted,
    settings: Settings,
    name: str,
    source: Source,
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> tuple[Settings, tuple[Column, ...]]:
    """For a source of this name. The source's own columns come first, and then the derived ones."""
    derived = _derived(wanted, source, session)
    advice = _advice(wanted, name, source, derived, catalog, session, home)
    cols = [each for each in wanted.cols if find_name([own.name for own in derived], each) is None]
    names = list(source)
    if wanted.cols:
        cols = [names[j] for j in require_columns(cols, names)]
    elif advice:
        argued = [settings.measure or "", *settings.categorical, *settings.weights, *_totalled(settings)]
        cols = [own for own in names if own in advice.cols or find_name(argued, own) is not None] or names[:1]
    else:
        cols = names
    columns = [*(_fittable(source[own]) for own in cols), *(advice.derived if advice else derived)]
    if advice:
        settings = _advised(settings, advice, {own.name for own in columns})
    settings, applied = with_unfitted(settings, names, columns).apply(columns)
    candidates = advice.candidates(applied, session) if advice and settings.totals != () else ()
    return replace(settings, candidates=candidates), applied


def _derived(wanted: Wanted, source: Source, session: Session) -> list[Column]:
    derived: list[Column] = []
    for name, text in wanted.derive:
        if find_name([own.name for own in derived], name) is not None:
            raise CubeError(f"derive names {brief(name)!r} twice. Choose another name.")
        derived.append(derive(name, text, source, session))
    require_unreserved([own.name for own in derived])
    return derived


def _advice(
    wanted: Wanted,
    name: str,
    source: Source,
    derived: list[Column],
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> Advice | None:
    if not wanted.queries:
        return None
    advice = advise(selects_of(wanted.queries), name, source, derived, catalog, session, home)
    if advice.requests:
        return advice
    message = "No model could answer any of the queries, so they are not used. cube_explain says why."
    warnings.warn(message, CubeWarning, stacklevel=2)
    return None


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


def _fittable(column: Column | CubeError) -> Column:
    if isinstance(column, CubeError):
        raise column
    return column


def source_of(names: Sequence[str], types: Sequence[str], collations: Sequence[str]) -> Source:
    found: dict[str, Column | CubeError] = {}
    for name, sql_type, collation in zip(names, types, collations, strict=True):
        try:
            found[name] = Column(name, sql_type, collation=collation if sql_type == "VARCHAR" else "")
        except CubeError as error:
            found[name] = error
    return found
