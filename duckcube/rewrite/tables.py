"""Which of a query's tables have models, and the columns that each is known to have."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from duckcube.model.format.layout import FIELDS
from duckcube.model.settings import is_name
from duckcube.parse.trees import Node, nodes, table_path
from duckcube.rewrite.catalog import Catalog, Unbound, collations_probe, columns_probe
from duckcube.values.column import INPUT_PREFIX, name_list
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, sql_name, sql_text

Path = tuple[str, ...]  # a table's name, after any database and schema

_NAME = r'"(?:[^"]|"")+"|[^."]+'


class Known(NamedTuple):
    """The columns of a modelled table."""

    types: dict[str, tuple[str, str]]  # by name, its type and collation
    is_whole: bool  # if not, these are the model's: some may be derived, and the table may have others
    fitted: frozenset[str] | None  # in lower case: those that the model may have


class Modelled(NamedTuple):
    path: Path  # as the query has it
    model: str | None  # None while a model is still to be fitted

    @property
    def name(self) -> str:
        return brief(".".join(self.path))

    @property
    def rows_sql(self) -> str:
        return rows_sql(self.path)

    @property
    def model_table(self) -> str:
        assert self.model
        return f"query_table({sql_text(self.model)})"

    def probes(self, with_table: bool) -> list[str]:
        queries = [_fields_sql(self.model_table), *[self.rows_sql] * with_table]
        return [probe(query) for probe in (columns_probe, collations_probe) for query in queries]

    def exists(self, catalog: Catalog) -> bool:
        """Whether its rows can be read. A query that calls it by its model's name means no model's rows."""
        with suppress(Unbound):
            return not set(FIELDS.names) <= {name for name, _ in catalog.columns(self.rows_sql)}
        return False

    def known(self, catalog: Catalog, with_table: bool) -> Known:
        query = _fields_sql(self.model_table)
        if catalog.lacks_table(query):
            query = _fields_sql(catalog.stand_in(self.model_table))
        try:
            fields = [(name.removeprefix(INPUT_PREFIX), own) for name, own in catalog.columns(query)]
        except Unbound as error:
            raise CubeError(
                f"{brief(str(self.model))!r} is not a model ({error.cause}). "
                "Name a table that was made with CREATE TABLE ... AS FROM cube_fit(...)."
            ) from None
        fitted = frozenset(name.lower() for name, _ in fields)
        if with_table:
            try:
                fields, query = catalog.columns(self.rows_sql), self.rows_sql
            except Unbound as error:
                raise CubeError(
                    f"fallback := true needs the table {self.name} ({error.cause}). "
                    "Create it, or leave fallback out."
                ) from None
        collations = {name.removeprefix(INPUT_PREFIX): own for name, own in catalog.collations(query).items()}
        return Known({name: (own, collations.get(name, "")) for name, own in fields}, with_table, fitted)


def _fields_sql(model: str) -> str:
    return f'SELECT unnest("row") FROM {model}'


def rows_sql(path: Sequence[str]) -> str:
    return f"FROM {'.'.join(map(sql_name, path))}"


def split_name(name: str) -> Path:
    return tuple(
        part[1:-1].replace('""', '"') if part[0] == '"' else part for part in re.findall(_NAME, name)
    )


def tables_of(query: Node) -> list[Path]:
    """Every name that is read, in order. A CTE's is left out, unless it reads a table of its own name."""
    every = list(nodes(query))
    ctes = [entry for node in every for entry in node.get("cte_map", {}).get("map", ())]
    hidden = {(entry["key"].lower(),) for entry in ctes}
    for entry in ctes:
        inside = list(nodes(entry["value"]))
        if not any(node.get("type") == "RECURSIVE_CTE_NODE" for node in inside):
            hidden -= {_lowered(table_path(n)) for n in inside if n.get("type") == "BASE_TABLE"} & {
                (entry["key"].lower(),)
            }
    paths = (tuple(table_path(node)) for node in every if node.get("type") == "BASE_TABLE")
    return [path for path in paths if _lowered(path) not in hidden]


class Models:
    """`home` is the caller's database and schema, in which a name without its own is looked for."""

    def __init__(self, by_table: Mapping[Path, str | None], home: Path) -> None:
        self.home = _lowered(home)
        self.by_place = {place: model for path, model in by_table.items() for place in self.places(path)}

    @classmethod
    def read(cls, models: str | Mapping[str, str], query: Node, home: Path) -> "Models":
        """From approx_query's argument."""
        if isinstance(models, str):
            naming = f"Write {{table: {brief(sql_text(models))}}}."
            return cls(dict.fromkeys(only_table(query, home, naming), models), home)
        paths = {path: model for name, model in models.items() for path in (split_name(name), (name,))}
        return cls(paths, home)

    @staticmethod
    def require_valid(models: object) -> None:
        names = [*models, *models.values()] if isinstance(models, Mapping) else [models]
        if not all(map(is_name, names)):
            raise CubeError(
                f"models cannot be {brief(repr(models))}. It must be a model's name in quotes, "
                "or one for each table, such as {sales: 'sales_cube'}."
            )

    def find(self, path: Sequence[str]) -> Modelled | None:
        places = sorted(self.places(tuple(path)) & self.by_place.keys())
        return Modelled(tuple(path), self.by_place[places[0]]) if places else None

    def qualifiers(self, path: Sequence[str]) -> set[Path]:
        """What may stand before the name of one of a table's columns."""
        return {
            own
            for *rest, name in self.places(tuple(path))
            for own in ((name,), (*rest[-1:], name), (*rest[:1], name), (*rest, name))
        }

    def places(self, path: Path) -> set[Path]:
        """The full names that it may stand for."""
        path = _lowered(path)
        if len(path) == 2:
            return {(self.home[0], *path), (path[0], "main", path[1])}
        return {(*self.home, *path) if len(path) == 1 else path}


def only_table(query: Node, home: Path, remedy: str) -> list[Path]:
    """The names under which a query reads its one table."""
    tables, alone = tables_of(query), Models({}, home)
    if not all(alone.places(path) & alone.places(tables[0]) for path in tables):
        names = sorted({".".join(path) for path in tables})
        raise CubeError(f"The query reads {name_list(names)}, so say which of them the model is of. {remedy}")
    return tables


def _lowered(path: Sequence[str]) -> Path:
    return tuple(name.lower() for name in path)


def source_in(queries: Sequence[Node], source: str, home: Path) -> list[Path]:
    """How some queries name a source: by its own name, or else as the table that most of them read first."""
    named = Models(dict.fromkeys([split_name(source), (source,)]), home)
    read = [list(dict.fromkeys(tables_of(query))) for query in queries]
    if found := [path for paths in read for path in paths if named.find(path)]:
        return found
    shares = Counter[Path]()
    for paths in read:
        shares.update({path: 1 + (len(paths) == 1) for path in map(_lowered, paths)})
    return [path for path, _ in shares.most_common(1)]
