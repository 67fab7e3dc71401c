"""Binding: a walk through a whole statement, which finds each aggregation of a modelled table."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal, NamedTuple

from duckcube.execute.request import IntervalUse
from duckcube.expr.syntax import (
    Node,
    aggregates,
    arguments,
    function_of,
    nodes,
    parse_select,
    print_expression,
    print_select,
    quoted,
    select_node,
    table_path,
    too_deep,
)
from duckcube.expr.terms import declared, function_kind, is_macro, row_of_nulls
from duckcube.plan.catalog import (
    Catalog,
    Columns,
    ModelledTable,
    Models,
    TableColumns,
    TablePath,
    Unbound,
    calls_probes,
    collations_probe,
    columns_probe,
    entry_probe,
    macro_probe,
    rows_sql,
    tables_of,
)
from duckcube.plan.grouping import GroupingSql
from duckcube.plan.names import GUESSED, Cte, CteScope, obstacle
from duckcube.values.column import Lookup, is_supported
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import brief, built_in_calls, quoted_sql, sql_text

_ENUM = re.compile(r"ENUM\(('([^']|'')*'(, )?)*\)")
_OUR_OPERATORS = ("+", "-", "*", "/")
_DIVISION = re.compile(r'(?<=[^\\]"function_name": )"/"|(?<=[^\\]"path": \[)"/"')


class Options(NamedTuple):
    """Those of approx_query, and what the plan is for."""

    fallback: bool | None = False
    max_error: float | None = None
    bounds: bool = False
    purpose: Literal["answer", "explain", "audit", "fit"] = "answer"
    stale: bool = True

    @property
    def intervals(self) -> IntervalUse:
        if self.bounds or self.max_error is not None:
            return "needed"
        return "wanted" if self.purpose in ("explain", "audit") else "none"


class Refusal(NamedTuple):
    """A SELECT that reads a modelled table's rows, and is left as it is."""

    query: Node
    reason: Unsupported


class Scan(NamedTuple):
    """An aggregation that a model may answer. The statement reads its groups from a table of ours."""

    query: Node
    grouping: GroupingSql
    may_fall_back: bool
    ctes: Sequence[str]  # the WITH of each of the user's that the grouping reads
    reads: Sequence[int]  # and the earlier scans, by way of others too


def select_sql(select: Refusal | Scan) -> str:
    """As users are shown it."""
    return print_select(select.query | {"cte_map": {"map": []}})


def within(ctes: Sequence[str], sql: str) -> str:
    """Each CTE is nested in those before it, as names may recur."""
    return "".join(f"{cte} FROM (" for cte in ctes) + sql + ")" * len(ctes)


class Script:
    """The SQL that we write for one statement. Until that is `finished`, names stand for the user's own."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self.scans = prefix, list[Scan]()
        self._verbatim: dict[str, str] = {}  # by each piece of the user's SQL, what stands for it

    def table(self, kind: str, scan: int) -> str:
        return f"{self.prefix}{kind}{scan}"

    def verbatim(self, query: Node, change: Callable[[str], str] = str) -> str:
        sql = change(print_select(query))
        return self._verbatim.setdefault(sql, f"{self.prefix}verbatim{len(self._verbatim)}")

    def expression(self, expression: Node, change: Callable[[str], str] = str) -> str:
        select = select_node([expression | {"alias": ""}])
        return f"({self.verbatim(select, lambda sql: change(sql.removeprefix('SELECT ')))})"

    def scans_in(self, sql: str) -> list[int]:
        """Those that it reads, in order."""
        own = set(map(int, re.findall(rf"{self.prefix}scan(\d+)", self._expanded(sql))))
        return sorted(own.union(*(self.scans[scan].reads for scan in own)))

    def finished(self, sql: str) -> str:
        """To be run. Our own calls are of built-in functions, whatever macros the user has."""
        return self._expanded(built_in_calls(sql))

    def standing_alone(self, sql: str, groups: Callable[[GroupingSql], str]) -> str:
        """Finished, with SQL for the `groups` of each scan that it reads."""
        scans = {self.table("scan", k): self.scans[k] for k in self.scans_in(sql)}
        ctes = (f"{name} AS ({within(own.ctes, groups(own.grouping))})" for name, own in scans.items())
        return self.finished(f"WITH {', '.join(ctes)} FROM ({sql})" if scans else sql)

    def _expanded(self, sql: str) -> str:
        pieces, pattern = list(self._verbatim), rf"'[^']*'|\"[^\"]*\"|{self.prefix}verbatim(\d+)"
        return re.sub(pattern, lambda match: pieces[int(match[1])] if match[1] else match[0], sql)


# What a query reads: the user's CTEs, and as its refusal, a modelled table whose rows may not be read.
Reads = list[Cte | Unsupported]


class Binder:
    """Rewrites a statement so that each aggregation that a model may answer reads a table of ours."""

    def __init__(
        self,
        query: Node,
        models: Models,
        catalog: Catalog,
        session: Session,
        options: Options,
        plan_aggregation: "Callable[[Node, CteScope, Binder], GroupingSql]",
    ) -> None:
        """A SELECT for which `plan_aggregation` raises Unsupported is left as it is."""
        self.query, self.models, self.catalog, self.session = query, models, catalog, session
        self.options, self.plan_aggregation = options, plan_aggregation
        self.prefix, text = "__duckcube_", json.dumps(query).lower()
        while self.prefix in text:  # so that no name that we make up is the query's
            self.prefix += "x"
        self.script = Script(self.prefix)
        self.selects: dict[int, Refusal | Scan] = {}  # by the id of its query
        # What each unfinished step has read, and what each CTE has: those that it reads come first.
        self._read: list[Reads] = [[]]
        self._reads: dict[Cte, Reads] = {}
        # By its id: a query, which keeps that id its own; what it has become; and what this reads.
        self._rewritten: dict[int, tuple[Node, Node, Reads]] = {}

    def rewritten(self) -> tuple[Node, Unsupported | None]:
        """With a table of ours in place of each scan; and why it cannot be run, if so."""
        try:
            return self._query(self.query, CteScope(self.models), None), _refusal_in(self._read[0])
        except RecursionError:
            if self.options.purpose == "fit":  # which passes over the queries that it cannot use
                return select_node(), too_deep()
            raise too_deep() from None

    def as_written(self, rewritten: Node) -> Node:
        """The query that has become this one."""
        return next((query for query, own, _ in self._rewritten.values() if own is rewritten), rewritten)

    def name_of(self, item: Node) -> str:
        """As DuckDB names an output. The setting integer_division changes what its parser makes of a /."""
        if self.session.integer_division:
            item = json.loads(_DIVISION.sub('"//"', json.dumps(item)))
        return str(item["alias"] or print_expression(item))

    def may_read(self, table: ModelledTable) -> bool:
        may = table.exists(self.catalog) if self.options.fallback is None else self.options.fallback
        return may and not self._gone

    def is_gone(self, path: Sequence[str]) -> Lookup | None:
        """A model's lookup of a table that is no longer there."""
        return self._gone.get(tuple(path))

    def follows(self, table: ModelledTable) -> bool:
        """Whether its model must be compared with its rows."""
        return not self.options.stale and table.exists(self.catalog)

    def known(self, table: ModelledTable) -> TableColumns:
        return self.models.unfitted or table.known(self.catalog, self.may_read(table) or self.follows(table))

    def require_built_in(self, function: Sequence[str]) -> None:
        if (len(function) > 1 or _may_be_hidden(function[0])) and self.catalog.hides_built_in(function):
            raise _hidden(function)

    def require_built_in_operators(self) -> None:
        if hidden := self.catalog.first_hidden(self._unnamed_calls):
            raise _hidden([hidden])

    def alone(self, query: Node, place: CteScope) -> tuple[Node, str, Columns]:
        """A subquery once it is rewritten, its SQL and its columns. Raises Unbound if it is correlated."""
        with self._reading() as read:
            rewritten = self._query(query, place, None)
            if refusal := _refusal_in(read):
                raise refusal
        table = query.get("from_table", {})
        is_plain = (
            table.get("type") == "BASE_TABLE"
            and query == select_node(from_table=table)
            and not (
                read
                or self.is_gone(table_path(table))
                or table["sample"]
                or table["column_name_alias"]
                or table.get("at_clause")
            )
        )
        sql = self.script.verbatim(rewritten)
        probed = rows_sql(table_path(table)) if is_plain else sql  # the first is probed already
        try:
            probed = self.script.standing_alone(within(self._ctes(read), probed), GroupingSql.from_no_rows)
            return rewritten, sql, self.catalog.columns(probed)
        except Unbound as error:
            if self.models.unfitted and error.cause.startswith(("Table with name", "No files found")):
                return query, GUESSED, self._guessed_columns(table, self.models.unfitted)
            raise

    def by_itself(self, query: Node, place: CteScope) -> tuple[str, Columns, list[int]]:
        """SQL that needs no CTE of the user's, its columns, and the scans that it reads."""
        with self._reading() as read:
            _, sql, columns = self.alone(query, place)
        sql = within(self._ctes(read), sql)
        return sql, columns, self.script.scans_in(sql)

    def likely_probes(self) -> Iterator[str]:
        """For the tables and functions that it names, which is all that most statements need."""
        yield from calls_probes(self._unnamed_calls)
        for path in tables_of(self.query):
            if (table := self.models.find(path)) and table.model:
                yield from table.probes(self.options.fallback is not False or not self.options.stale)
            elif not table:
                yield from (
                    columns_probe(rows_sql(path)),
                    collations_probe(rows_sql(path)),
                    entry_probe(path),
                )
        for node in nodes(self.query):
            name = function_of(node)
            if _may_be_hidden(name) and (function_kind(name) != "opaque" or node["class"] == "WINDOW"):
                yield macro_probe([name])

    def _guessed_columns(self, table: Node, source: TableColumns) -> Columns:
        """A fit needs no other table. One that is not there has whatever is named and the source lacks."""
        ours, alias = set(map(str.lower, source.types)), table.get("alias", "").lower()
        every = list(nodes(self.query))
        paths = [each["column_names"] for each in every if "column_names" in each]
        names = [path[-1] for path in paths if path[0].lower() == alias or path[-1].lower() not in ours]
        names += [name for each in every for name in each.get("using_columns", ())]
        aliases = {item["alias"].lower() for each in every for item in each.get("select_list", ())}
        theirs = dict.fromkeys(map(str.lower, [*names, "?"]))  # a table has at least one column
        return [(name, "DOUBLE") for name in theirs if name not in aliases]

    @contextmanager
    def _reading(self) -> Iterator[Reads]:
        """Gathers what is read within it, and passes that on unless it fails."""
        self._read.append(read := Reads())
        try:
            yield read
        finally:
            self._read.pop()
        self._read[-1] += read

    def _ctes(self, read: Reads) -> list[str]:
        found = []
        for cte in (own for own in dict.fromkeys(read) if isinstance(own, Cte)):
            if cte.rewritten is None:
                raise Unbound(f"{cte.name} is read within itself")
            head = select_node(cte_map={"map": [{"key": cte.name, "value": cte.rewritten}]})
            found.append(self.script.verbatim(head, lambda sql: sql.removesuffix("SELECT *")))
        return found

    def _query(self, query: Node, place: CteScope, above: Node | None) -> Node:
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

    def _clauses(self, query: Node, place: CteScope, above: Node | None) -> Node:
        reader, is_select = query if obstacle(query) or not above else above, query["type"] == "SELECT_NODE"
        found = dict(query)
        for key, clause in query.items():
            if key != "cte_map":
                found[key] = self._tree(clause, place, reader, key == "from_table" or not is_select)
        if is_select:  # an output keeps the name that it had before its subqueries were rewritten
            pairs = zip(query["select_list"], found["select_list"], strict=True)
            found["select_list"] = [
                new if new == old or old["class"] == "STAR" else new | {"alias": self.name_of(old)}
                for old, new in pairs
            ]
        return found

    def _tree(self, tree: Any, place: CteScope, reader: Node, is_from: bool) -> Any:
        if isinstance(tree, list):
            return [self._tree(each, place, reader, is_from) for each in tree]
        if not isinstance(tree, dict) or tree.get("class") == "CONSTANT":
            return tree
        if "cte_map" in tree:
            return self._query(tree, place, reader if is_from else None)
        if tree.get("type") == "BASE_TABLE":
            self._table(tree, place, reader)
            if not place.cte(tree) and (lookup := self.is_gone(table_path(tree))):
                return _stand_in(tree, lookup)
        is_from &= "class" not in tree
        return {key: self._tree(value, place, reader, is_from) for key, value in tree.items()}

    def _table(self, table: Node, place: CteScope, reader: Node) -> None:
        """One that stays in the statement."""
        if cte := place.cte(table):
            if cte not in self._reads:
                self._reads[cte] = []  # which ends a recursion
                with self._reading() as read:
                    cte.rewritten = cte.definition | {"query_node": self._query(cte.query, cte.place, reader)}
                self._reads[cte] = list(dict.fromkeys(read))
            self._read[-1] += [*(own for own in self._reads[cte] if own is not cte), cte]
        elif modelled := place.modelled(table):
            if id(reader) not in self.selects:
                reason = _needs_rows(modelled, reader, reader is self.query)
                self.selects[id(reader)] = Refusal(reader, reason)
            refusal = self.selects[id(reader)]
            assert isinstance(refusal, Refusal)
            if self.options.purpose in ("answer", "explain") and not self.may_read(modelled):
                self._read[-1].append(refusal.reason)

    def _aggregation(self, query: Node, place: CteScope) -> Node | None:
        if not (aggregates(query) and any(place.reaching(query["from_table"]))):
            return None
        try:
            with self._reading() as read:
                grouping, ctes = self.plan_aggregation(query, place, self), self._ctes(read)
                _require_steady(query, read)
        except Unsupported as refusal:
            self.selects[id(query)] = Refusal(query, refusal)
            return None
        script, aggregation = self.script, grouping.aggregation
        reads = script.scans_in(within(ctes, grouping.from_rows("")))
        script.scans.append(Scan(query, grouping, self.may_read(aggregation.table), ctes, reads))
        self.selects[id(query)] = script.scans[-1]
        groups = parse_select(f"FROM {script.table('scan', len(script.scans) - 1)}")
        return aggregation.above | {"from_table": groups["from_table"]}

    @cached_property
    def _gone(self) -> dict[TablePath, Lookup]:
        paths, places, gone = (
            list(dict.fromkeys(tables_of(self.query))),
            self.models.places,
            dict[TablePath, Lookup](),
        )
        models = [own for own in map(self.models.find, paths) if own and own.model]
        for path in (path for path in paths if not self.models.find(path)):
            lookups = (own for model in models for own in model.lookups(self.catalog))
            if lookup := next((own for own in lookups if places(own.table) & places(path)), None):
                gone |= {path: lookup} if not ModelledTable(path, None).exists(self.catalog) else {}
        return gone

    @cached_property
    def _unnamed_calls(self) -> list[tuple[str, int]]:
        """Those that `require_built_in` cannot tell from a user's: operators, and DuckDB's own macros."""
        calls = [(function_of(node), len(arguments(node))) for node in nodes(self.query)]
        own = {(name, count) for name, count in calls if is_macro(name) or (name and not name.isidentifier())}
        return sorted(own.union((name, 2) for name in _OUR_OPERATORS))


def _stand_in(table: Node, lookup: Lookup) -> Node:
    """For a table that is gone: its columns, whose types may be a stranger's; and a refusal for its rows."""
    known = (
        (name, own if _ENUM.fullmatch(own) or is_supported(own) else "BIT", how)
        for name, own, how in lookup.columns
    )
    row = row_of_nulls((name, declared(own, how)) for name, own, how in known)
    refusal = sql_text(
        f"The query needs the rows of {brief('.'.join(lookup.table))}, which is gone. Create it again."
    )
    found: Node = parse_select(f"FROM ({row} WHERE system.main.error({refusal}))")["from_table"]
    return found | {
        "alias": table["alias"] or table_path(table)[-1],
        "column_name_alias": table["column_name_alias"],
    }


def _hidden(function: Sequence[str]) -> Unsupported:
    return Unsupported(
        f"{brief('.'.join(function))}() is a macro of your own here, which a model cannot follow. "
        "Write it out, or drop the macro."
    )


def _may_be_hidden(function: str) -> bool:
    """By a macro, as `macro_probe` would tell."""
    return function.isidentifier() and not is_macro(function)


def _needs_rows(table: ModelledTable, reader: Node, is_top: bool) -> Unsupported:
    cause, sql = obstacle(reader), quoted_sql(print_select(reader))
    is_plain = cause is None or (is_top and cause == "LIMIT")
    does = "reads single rows" if is_plain else f"has {cause} on the rows"
    return Unsupported(f"{sql} {does} of {table.name}, which a model does not keep. Aggregate them first.")


def _refusal_in(read: Reads) -> Unsupported | None:
    return next((own for own in read if isinstance(own, Unsupported)), None)


def _require_steady(query: Node, read: Reads) -> None:
    """What an aggregation reads may be read several times, apart from the rest of the statement."""
    inner = [node["subquery"] for node in nodes(query) if "subquery" in node]
    for node in nodes([query["from_table"], *inner, *(own.query for own in read if isinstance(own, Cte))]):
        name = function_of(node) if node.get("class") == "FUNCTION" else ""
        is_volatile = function_kind(name) == "volatile" and name not in ("unnest", "unlist", "error")
        if is_volatile or node.get("sample"):
            part = quoted(node) if is_volatile else "A sample"
            raise Unsupported(f"{part} may give other rows each time. Store them in a table first.")
