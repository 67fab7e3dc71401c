"""A fit's columns and settings, from its source's columns and its `cols`, `derive` and `queries`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from duckcube.model.settings import Settings, is_name, read_cols
from duckcube.parse.derived import derive
from duckcube.parse.session import Session
from duckcube.parse.trees import Node, NoSelect, parse_select
from duckcube.rewrite.advice import Source, advise
from duckcube.rewrite.catalog import Catalog
from duckcube.rewrite.tables import Path
from duckcube.sql.sources import require_columns, require_unreserved
from duckcube.values.column import Column, find_name
from duckcube.values.errors import CubeError, CubeWarning, Unsupported
from duckcube.values.lists import items, pair
from duckcube.values.text import brief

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
    home: Path,
) -> tuple[Settings, tuple[Column, ...]]:
    """For a source of this name. The source's own columns come first, and then the derived ones."""
    derived: list[Column] = []
    for each, text in wanted.derive:
        if find_name([own.name for own in derived], each) is not None:
            raise CubeError(f"derive names {brief(each)!r} twice. Choose another name.")
        derived.append(derive(each, text, source, session))
    require_unreserved([own.name for own in derived])
    cols = [each for each in wanted.cols if find_name([own.name for own in derived], each) is None]
    advice = (
        advise(selects_of(wanted.queries), name, source, derived, catalog, session, home)
        if wanted.queries
        else None
    )
    if advice and not advice.requests:
        warnings.warn(
            "No model could answer any of the queries, so they are not used. cube_explain says why.",
            CubeWarning,
            stacklevel=2,
        )
        advice = None
    if advice and not wanted.cols:
        argued = [settings.measure or "", *settings.categorical, *settings.weights, *_totalled(settings)]
        cols = [own for own in source if own in advice.cols or find_name(argued, own) is not None] or [
            next(iter(source))
        ]
    names = list(source)
    chosen = (
        [source[names[j]] for j in require_columns(cols, names)]
        if cols or wanted.cols
        else list(source.values())
    )
    columns = [*map(_fittable, chosen), *(advice.derived if advice else derived)]
    if advice:
        fitted, used = (
            {own.name for own in columns},
            {n for own in advice.requests for term in own.terms for n in term.columns},
        )
        codes = settings.categorical or tuple(
            own for own in advice.categorical if own in fitted and own != settings.measure
        )
        weights = settings.weights or {own: INPUT_WEIGHT for own in advice.cols if own in fitted - used}
        settings = replace(settings, categorical=codes, weights=weights)
    settings, applied = with_unfitted(settings, names, columns).apply(columns)
    return replace(
        settings, wishes=advice.wishes(applied, session) if advice and settings.totals != () else ()
    ), applied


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
