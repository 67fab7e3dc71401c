"""A whole statement, rewritten: each aggregation of a modelled table, wherever it stands."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from duckcube.parse.builtins import Sort, sort_of
from duckcube.parse.session import Session
from duckcube.parse.trees import (
    Node,
    nodes,
    output_name,
    print_faithfully,
    print_select,
    select_node,
    table_node,
    table_path,
    too_deep,
    unused_prefix,
    with_cte_query,
)
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.catalog import Catalog, Columns, Unbound, columns_probe, macro_probe
from duckcube.rewrite.grouping import Grouping
from duckcube.rewrite.judging import Options, groups_sql
from duckcube.rewrite.place import Cte, Place, aggregates, obstacle
from duckcube.rewrite.tables import Known, Modelled, Models, rows_sql, tables_of
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, quoted_sql

MOST_AGGREGATIONS = 100
LONGEST_GROUPING = 5_000_000  # characters. With fallback, each level of nesting doubles them


class Met(NamedTuple):
    """A SELECT that reads a modelled table's rows."""

    query: Node
    outcome: Grouping | Unsupported
    ctes: Sequence[Cte] = ()  # that the grouping reads

    @property
    def sql(self) -> str:
        return print_select(self.query | {"cte_map": {"map": []}})


class Statement:
    """Unless it is lenient, a SELECT that no model could answer is refused. Otherwise it is left as it is."""

    is_lenient = is_bounded = False  # whatever the options

    def __init__(
        self, query: Node, models: Models, catalog: Catalog, session: Session, options: Options
    ) -> None:
        self.query, self.models, self.options = query, models, options
        self.catalog, self.session = catalog, session
        self.is_lenient = self.is_lenient or options.fallback
        self.is_bounded = self.is_bounded or options.bounds or options.max_error is not None
        self.prefix = unused_prefix(query)
        self.met: dict[int, Met] = {}  # by the id of its query
        self._slots: list[str] = []  # the groupings' SQL. The tree has a table's name in place of each
        # The CTEs that each unfinished step has read, and that each CTE has: those that it reads come first.
        self._read: list[list[Cte]] = [[]]
        self._reads: dict[Cte, list[Cte]] = {}
        # By its id: a query, which keeps that id its own; what it has become; and the CTEs that this reads.
        self._rewritten: dict[int, tuple[Node, Node, list[Cte]]] = {}

    def rewritten(self) -> Node:
        self.catalog.require(self.likely_probes())
        try:
            return self._query(self.query, Place(self.models), None)
        except RecursionError:
            raise too_deep() from None

    def sql(self, query: Node) -> str:
        sql = print_faithfully(query, self.prefix)
        return re.sub(rf"{self.prefix}slot(\d+)", lambda match: self._slots[int(match[1])], sql)

    def name_of(self, item: Node) -> str:
        """As DuckDB names an output. The setting integer_division changes what its parser makes of a /."""
        if self.session.integer_division:
            item = json.loads(
                re.sub(r'(?<=[^\\]"function_name": )"/"|(?<=[^\\]"path": \[)"/"', '"//"', json.dumps(item))
            )
        return str(item["alias"] or output_name(item))

    @property
    def is_changed(self) -> bool:
        return bool(self._slots)

    def at(self, place: Place, home: Place) -> "Surroundings":
        return Surroundings(self, place, home)

    def known(self, table: Modelled) -> Known:
        return table.known(self.catalog, self.options.fallback)

    def grouping_sql(self, grouping: Grouping) -> str:
        return groups_sql(grouping, self.options)

    def alone(self, query: Node, place: Place) -> tuple[Node, str, Columns]:
        with self._reading() as read:
            rewritten = self._query(query, place, None)
        table = query.get("from_table", {})
        is_plain = (
            table.get("type") == "BASE_TABLE"
            and query == select_node(from_table=table)
            and not (read or table["sample"] or table["column_name_alias"] or table.get("at_clause"))
        )
        sql = rows_sql(table_path(table)) if is_plain else self.sql(rewritten)  # the first is probed already
        return rewritten, sql, self.catalog.columns(self.with_ctes(read, sql))

    def likely_probes(self) -> Iterator[str]:
        """For the tables and functions that it names, which is all that most statements need."""
        for path in tables_of(self.query):
            if (table := self.models.find(path)) and table.model:
                yield from table.probes(self.options.fallback)
            elif not table:
                yield columns_probe(rows_sql(path))
        for node in nodes(self.query):
            name = node["function_name"].lower() if node.get("class") == "FUNCTION" else ""
            if _may_be_hidden(name) and sort_of(name) is not Sort.OPAQUE:
                yield macro_probe([name])

    @contextmanager
    def _reading(self) -> Iterator[list[Cte]]:
        """Gathers the CTEs that are read within it, and passes them on unless it fails."""
        self._read.append(read := list[Cte]())
        try:
            yield read
        finally:
            self._read.pop()
        self._read[-1] += read

    def with_ctes(self, read: Sequence[Cte], sql: str) -> str:
        """A query that can stand by itself. Each CTE is nested in those before it, as names may recur."""
        for cte in reversed(dict.fromkeys(read)):
            if cte.rewritten is None:
                raise Unbound(f"{cte.name} is read within itself")
            entry = {"key": cte.name, "value": cte.rewritten}
            head = self.sql(select_node(cte_map={"map": [entry]})).removesuffix("SELECT *")
            sql = f"{head} FROM ({sql})"
        return sql

    def _query(self, query: Node, place: Place, above: Node | None) -> Node:
        """`above` is the query that takes this one's rows as its own, if any."""
        if id(query) not in self._rewritten:
            with self._reading() as read:
                inner, own = place.within(query)
                found = self._aggregation(query, inner) or self._clauses(query, inner, above)
                kept = [{"key": cte.name, "value": cte.rewritten} for cte in own if cte in read]
                read[:] = [cte for cte in read if cte not in own]
            self._rewritten[id(query)] = query, found | {"cte_map": {"map": kept}}, read
        _, found, read = self._rewritten[id(query)]
        self._read[-1] += read
        return found

    def _clauses(self, query: Node, place: Place, above: Node | None) -> Node:
        reader, is_select = query if obstacle(query) or not above else above, query["type"] == "SELECT_NODE"
        found = {
            key: value
            if key == "cte_map"
            else self._tree(value, place, reader, key == "from_table" or not is_select)
            for key, value in query.items()
        }
        if is_select:  # an output keeps the name that it had before its subqueries were rewritten
            pairs = zip(query["select_list"], found["select_list"], strict=True)
            found["select_list"] = [
                new if new == old or old["class"] == "STAR" else new | {"alias": self.name_of(old)}
                for old, new in pairs
            ]
        return found

    def _tree(self, tree: Any, place: Place, reader: Node, is_from: bool) -> Any:
        if isinstance(tree, list):
            return [self._tree(each, place, reader, is_from) for each in tree]
        if not isinstance(tree, dict) or tree.get("class") == "CONSTANT":
            return tree
        if "cte_map" in tree:
            return self._query(tree, place, reader if is_from else None)
        if tree.get("type") == "BASE_TABLE":
            self._table(tree, place, reader)
        return {
            key: self._tree(value, place, reader, is_from and "class" not in tree)
            for key, value in tree.items()
        }

    def _table(self, table: Node, place: Place, reader: Node) -> None:
        """One that stays in the statement."""
        if cte := place.cte(table):
            if cte not in self._reads:
                self._reads[cte] = []  # which ends a recursion
                with self._reading() as read:
                    cte.rewritten = with_cte_query(cte.definition, self._query(cte.query, cte.place, reader))
                self._reads[cte] = list(dict.fromkeys(read))
            self._read[-1] += [*(own for own in self._reads[cte] if own is not cte), cte]
        elif (modelled := place.modelled(table)) and id(reader) not in self.met:
            self._refuse(reader, _needs_rows(modelled, reader, reader is self.query))

    def _aggregation(self, query: Node, place: Place) -> Node | None:
        if not (aggregates(query) and any(place.reaching(query["from_table"]))):
            return None
        if len(self._slots) >= MOST_AGGREGATIONS:
            raise Unsupported(f"The query has over {MOST_AGGREGATIONS} aggregations. Ask them in several.")
        try:
            with self._reading() as read:
                aggregation = Aggregation(query, place, self)
                grouping = Grouping(aggregation, self.session, self.is_bounded)
                if len(sql := self.grouping_sql(grouping)) > LONGEST_GROUPING:
                    raise Unsupported("The query's aggregations are nested too deeply. Ask them in turn.")
                self._slots.append(f"({sql})")
                self.met[id(query)] = Met(query, grouping, read)
        except Unsupported as refusal:
            self._refuse(query, refusal)
            return None
        return aggregation.above | {"from_table": table_node(f"{self.prefix}slot{len(self._slots) - 1}")}

    def _refuse(self, query: Node, refusal: Unsupported) -> None:
        if not self.is_lenient:
            raise refusal
        self.met[id(query)] = Met(query, refusal)


@dataclass(frozen=True)
class Surroundings:
    """For SQL that is written at `place`, and will stand at `home`."""

    statement: Statement
    place: Place
    home: Place

    def alone(self, query: Node) -> tuple[Node, str, Columns]:
        for table in (node for node in nodes(query) if node.get("type") == "BASE_TABLE"):
            if self.place.cte(table) is not self.home.cte(table):
                raise Unsupported(
                    f"{brief(table['table_name'])!r} means something else where the rows are aggregated. "
                    "Define each CTE once, at the top of the query."
                )
        return self.statement.alone(query, self.place)

    def name_of(self, item: Node) -> str:
        return self.statement.name_of(item)

    def type_of(self, sql: str) -> str:
        return self.statement.catalog.columns(f"SELECT {sql}")[0][1]

    def value_of(self, sql: str) -> tuple[str | None, str]:
        return self.statement.catalog.value(sql)

    def require_built_in(self, function: Sequence[str]) -> None:
        if _may_be_hidden(function[-1]) and self.statement.catalog.hides_built_in(function):
            raise Unsupported(
                f"{brief('.'.join(function))}() is a macro of your own here, which a model cannot follow. "
                "Write it out, or drop the macro."
            )


def _may_be_hidden(function: str) -> bool:
    """By a macro. Each probe takes time, and nobody names one for an operator."""
    return function.isidentifier() and function != "count_star"


def _needs_rows(table: Modelled, reader: Node, is_top: bool) -> Unsupported:
    cause, sql = obstacle(reader), quoted_sql(print_select(reader))
    does = (
        "reads single rows" if cause is None or (is_top and cause == "LIMIT") else f"has {cause} on the rows"
    )
    return Unsupported(f"{sql} {does} of {table.name}, which a model does not keep. Aggregate them first.")
