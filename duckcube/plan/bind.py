"""A whole statement, rewritten: each aggregation of a modelled table, wherever it stands."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from duckcube.execute.request import Intervals
from duckcube.expr.syntax import (
    Node,
    arguments,
    nodes,
    print_expression,
    print_select,
    select_node,
    table_node,
    table_path,
    too_deep,
    unused_prefix,
)
from duckcube.expr.terms import Sort, is_macro, sort_of
from duckcube.plan.aggregation import Aggregation
from duckcube.plan.catalog import (
    Catalog,
    Columns,
    Known,
    Modelled,
    Models,
    Unbound,
    calls_probes,
    columns_probe,
    macro_probe,
    rows_sql,
    tables_of,
)
from duckcube.plan.grouping import GroupingSql
from duckcube.plan.rows import Cte, Place, aggregates, obstacle, unsteady_part
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import brief, built_in_calls, quoted_sql

MOST_AGGREGATIONS = 100
_OUR_OPERATORS = ("+", "-", "*", "/")


class Options(NamedTuple):
    """Those of approx_query."""

    fallback: bool | None = False
    max_error: float | None = None
    bounds: bool = False


@dataclass(frozen=True, eq=False)
class Met:
    """A SELECT that reads a modelled table's rows."""

    query: Node
    refusal: Unsupported | None

    @property
    def sql(self) -> str:
        return print_select(self.query | {"cte_map": {"map": []}})


@dataclass(frozen=True, eq=False)
class Slot(Met):
    """One that a model may answer. The rewritten statement reads its groups from a table of ours."""

    grouping: GroupingSql
    may_fall_back: bool
    ctes: Sequence[Cte]  # that the grouping reads
    reads: Sequence[int]  # and the earlier slots, by way of others too


class Statement:
    """A SELECT that no model could answer is left as it is, if it may read its table, and else refused."""

    is_lenient = is_bounded = False  # whatever the options

    def __init__(
        self, query: Node, models: Models, catalog: Catalog, session: Session, options: Options
    ) -> None:
        self.query, self.models, self.options = query, models, options
        self.catalog, self.session = catalog, session
        self.prefix = unused_prefix(query)
        self.met: dict[int, Met] = {}  # by the id of its query
        self.slots: list[Slot] = []
        self._verbatim: dict[str, str] = {}  # by each piece of the user's SQL, what stands for it in ours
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

    def as_written(self, rewritten: Node) -> Node:
        """The query that has become this one."""
        return next((query for query, own, _ in self._rewritten.values() if own is rewritten), rewritten)

    def table(self, kind: str, slot: int) -> str:
        return f"{self.prefix}{kind}{slot}"

    def slots_in(self, sql: str) -> list[int]:
        """Those that it reads, in order."""
        own = set(map(int, re.findall(rf"{self.prefix}slot(\d+)", self._expanded(sql))))
        return sorted(own.union(*(self.slots[slot].reads for slot in own)))

    def verbatim(self, query: Node, change: Callable[[str], str] = str) -> str:
        """What stands for the user's SQL in ours, until that is `finished`."""
        sql = change(print_select(query))
        return self._verbatim.setdefault(sql, f"{self.prefix}verbatim{len(self._verbatim)}")

    def expression_sql(self, expression: Node, change: Callable[[str], str] = str) -> str:
        select = select_node([expression | {"alias": ""}])
        return f"({self.verbatim(select, lambda sql: change(sql.removeprefix('SELECT ')))})"

    def finished(self, sql: str) -> str:
        """To be run. Our own calls are of built-in functions, whatever macros the user has."""
        return self._expanded(built_in_calls(sql))

    def _expanded(self, sql: str) -> str:
        pieces, pattern = list(self._verbatim), rf"'[^']*'|\"[^\"]*\"|{self.prefix}verbatim(\d+)"
        return re.sub(pattern, lambda match: pieces[int(match[1])] if match[1] else match[0], sql)

    def standing_alone(self, read: Sequence[Cte], sql: str) -> str:
        """Finished, with those CTEs, and with the `grouping_sql` of each slot that it reads."""
        sql = self.with_ctes(read, sql)
        slots = {self.table("slot", k): self.slots[k] for k in self.slots_in(sql)}
        ctes = (
            f"{name} AS ({self.with_ctes(own.ctes, self.grouping_sql(own.grouping))})"
            for name, own in slots.items()
        )
        return self.finished(f"WITH {', '.join(ctes)} FROM ({sql})" if slots else sql)

    def name_of(self, item: Node) -> str:
        """As DuckDB names an output. The setting integer_division changes what its parser makes of a /."""
        if self.session.integer_division:
            item = json.loads(
                re.sub(r'(?<=[^\\]"function_name": )"/"|(?<=[^\\]"path": \[)"/"', '"//"', json.dumps(item))
            )
        return str(item["alias"] or print_expression(item))

    def at(self, place: Place, home: Place) -> "Surroundings":
        return Surroundings(self, place, home)

    def may_read(self, table: Modelled) -> bool:
        return table.exists(self.catalog) if self.options.fallback is None else self.options.fallback

    def known(self, table: Modelled) -> Known:
        return table.known(self.catalog, self.may_read(table))

    def reads_rows(self, table: Modelled, reader: Met) -> None:
        """Of a SELECT that is left as it is."""
        assert reader.refusal
        if not (self.is_lenient or self.may_read(table)):
            raise reader.refusal

    def require_built_in(self, function: Sequence[str]) -> None:
        if (len(function) > 1 or _may_be_hidden(function[0])) and self.catalog.hides_built_in(function):
            raise _hidden(function)

    def grouping_sql(self, grouping: GroupingSql) -> str:
        return grouping.from_model(is_lenient=False)

    def alone(self, query: Node, place: Place) -> tuple[Node, str, Columns]:
        with self._reading() as read:
            rewritten = self._query(query, place, None)
        table = query.get("from_table", {})
        is_plain = (
            table.get("type") == "BASE_TABLE"
            and query == select_node(from_table=table)
            and not (read or table["sample"] or table["column_name_alias"] or table.get("at_clause"))
        )
        sql = self.verbatim(rewritten)
        probed = rows_sql(table_path(table)) if is_plain else sql  # the first is probed already
        return rewritten, sql, self.catalog.columns(self.standing_alone(read, probed))

    def by_itself(self, query: Node, place: Place) -> tuple[str, Columns, list[int]]:
        """SQL that needs no CTE of the user's, its columns, and the slots that it reads."""
        with self._reading() as read:
            _, sql, columns = self.alone(query, place)
        sql = self.with_ctes(read, sql)
        return sql, columns, self.slots_in(sql)

    def likely_probes(self) -> Iterator[str]:
        """For the tables and functions that it names, which is all that most statements need."""
        yield from calls_probes(self._unnamed_calls)
        for path in tables_of(self.query):
            if (table := self.models.find(path)) and table.model:
                yield from table.probes(self.options.fallback is not False)
            elif not table:
                yield columns_probe(rows_sql(path))
        for node in nodes(self.query):
            name = node.get("function_name", "").lower()
            if _may_be_hidden(name) and (sort_of(name) is not Sort.OPAQUE or node["class"] == "WINDOW"):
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
            head = self.verbatim(
                select_node(cte_map={"map": [entry]}), lambda sql: sql.removesuffix("SELECT *")
            )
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
                    cte.rewritten = cte.definition | {"query_node": self._query(cte.query, cte.place, reader)}
                self._reads[cte] = list(dict.fromkeys(read))
            self._read[-1] += [*(own for own in self._reads[cte] if own is not cte), cte]
        elif modelled := place.modelled(table):
            if id(reader) not in self.met:
                self.met[id(reader)] = Met(reader, _needs_rows(modelled, reader, reader is self.query))
            self.reads_rows(modelled, self.met[id(reader)])

    def _aggregation(self, query: Node, place: Place) -> Node | None:
        if not (aggregates(query) and any(place.reaching(query["from_table"]))):
            return None
        try:
            if len(self.slots) >= MOST_AGGREGATIONS:
                raise Unsupported(
                    f"The query has over {MOST_AGGREGATIONS} aggregations. Ask them in several."
                )
            if hidden := self.catalog.first_hidden(self._unnamed_calls):
                raise _hidden([hidden])
            with self._reading() as read:
                aggregation = Aggregation(query, place, self)
                grouping = GroupingSql(aggregation, self.session, self._intervals)
                sql = self.with_ctes(read, grouping.from_rows(""))
                # Each may be read several times, apart from the rest of the statement.
                inner = [node["subquery"] for node in nodes(query) if "subquery" in node]
                if part := unsteady_part([query["from_table"], *inner, *(cte.query for cte in read)]):
                    raise Unsupported(f"{part} may give other rows each time. Store them in a table first.")
        except Unsupported as refusal:
            self.met[id(query)] = Met(query, refusal)
            return None
        self.slots.append(
            slot := Slot(query, None, grouping, self.may_read(aggregation.table), read, self.slots_in(sql))
        )
        self.met[id(query)] = slot
        return aggregation.above | {"from_table": table_node(self.table("slot", len(self.slots) - 1))}

    @cached_property
    def _unnamed_calls(self) -> list[tuple[str, int]]:
        """Those that `require_built_in` cannot tell from a user's: operators, and DuckDB's own macros."""
        calls = [(node.get("function_name", "").lower(), len(arguments(node))) for node in nodes(self.query)]
        own = {(name, count) for name, count in calls if is_macro(name) or (name and not name.isidentifier())}
        return sorted(own.union((name, 2) for name in _OUR_OPERATORS))

    @property
    def _intervals(self) -> Intervals:
        if self.options.bounds or self.options.max_error is not None:
            return "needed"
        return "wanted" if self.is_bounded else "none"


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
        self.statement.require_built_in(function)


def _hidden(function: Sequence[str]) -> Unsupported:
    return Unsupported(
        f"{brief('.'.join(function))}() is a macro of your own here, which a model cannot follow. "
        "Write it out, or drop the macro."
    )


def _may_be_hidden(function: str) -> bool:
    """By a macro, as `macro_probe` would tell."""
    return function.isidentifier() and not is_macro(function)


def _needs_rows(table: Modelled, reader: Node, is_top: bool) -> Unsupported:
    cause, sql = obstacle(reader), quoted_sql(print_select(reader))
    does = (
        "reads single rows" if cause is None or (is_top and cause == "LIMIT") else f"has {cause} on the rows"
    )
    return Unsupported(f"{sql} {does} of {table.name}, which a model does not keep. Aggregate them first.")
