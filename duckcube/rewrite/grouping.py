"""An aggregation's grouping as SQL: from a model's cells, or from a table's rows."""

from collections.abc import Callable, Iterable

from duckcube.cells.request import FIGURES, ORDERS, Intervals, Request
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, Term, call, operator
from duckcube.rewrite.aggregates import ROWS
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.rows import tree_sql
from duckcube.rewrite.weighing import Weigher
from duckcube.rewrite.weighted_forms import FEWEST_ROWS, MOST_STEPS, Weighed
from duckcube.values.column import Column
from duckcube.values.text import sql_name, sql_text

ENDS = ("_low", "_high")
# Of a cell that is taken to have no row, and that an outer join must therefore not find.
_IS_EMPTY = f"(cell.count = 0 AND cell.count_high < {FEWEST_ROWS})"


class Grouping:
    """It has a column for each of `key_names` and `names`, and one for whether a group `exists`.

    With intervals, each figure has one more for each other field of a `Weighed`.
    """

    def __init__(self, aggregation: Aggregation, session: Session, intervals: Intervals) -> None:
        self.aggregation, self.intervals, self.prefix = aggregation, intervals, aggregation.prefix
        self.aggregates = aggregation.aggregates or [ROWS]  # since SQL needs a column
        self.names = list(map(aggregation.aggregate_name, range(len(self.aggregates))))
        self.key_names = list(map(aggregation.key_name, range(len(aggregation.keys))))
        self.key_names += map(aggregation.grouping_name, range(len(aggregation.groupings)))
        self.exists = f"{self.prefix}exists"
        self.weigher = Weigher(aggregation, session)
        self._weighed = list(map(self.weigher.weighed, self.aggregates))
        self._grouped([], "", self.weigher.row_sql)  # so that the weigher has seen every key

    @property
    def request(self) -> Request:
        own, keys, needs = self.aggregation, tuple(self.weigher.keys), tuple(self.weigher.needs)
        terms = [*own.rows.own_conditions, *keys, *(need.term for need in needs)]
        parameters = [part for term in terms for part in term.walk() if part.kind == "parameter"]
        types = self.weigher.types
        are_groups = own.rows.tree is None and own.sets == [tuple(range(len(own.keys)))]
        return Request(
            own.table.name,
            {name: own.known.types[name] for term in terms for name in sorted(term.columns)},
            own.rows.own_conditions,
            keys,
            needs,
            {part.text: own.notes.types[part] for part in parameters},
            own.notes.absent,
            not are_groups or any(key not in own.keys or types.is_collated(key) for key in keys),
            self.intervals,
        )

    def call(self, is_lenient: bool) -> str:
        """SQL for the model's `cells`, or if it `is_lenient` for a refusal among its `notes`."""
        request, model = self.request, self.aggregation.table.model
        assert model
        values = f"[{', '.join(f'{sql}::VARCHAR' for sql in request.parameters)}]"
        return f"__duckcube_cells({sql_text(model)}, {sql_text(request.to_json())}, {values}, {is_lenient})"

    def from_model(self, is_lenient: bool) -> str:
        """The groups that exist, of which there are none if a lenient model refuses."""
        return f"{self.from_cells(f'({self.call(is_lenient)}).cells', '')} HAVING {self.exists}"

    def from_cells(self, cells: str, source: str) -> str:
        """All the groups that may exist. `cells` is SQL for a list of them, and `source` its FROM."""
        weigher, typed = self.weigher, self.weigher.types.with_collation
        columns = [f"cell.{name}" for name in ("need", "exact", "sure", *FIGURES)]
        columns += [f"cell.keys[{k + 1}]::{typed(term)} AS key{k}" for term, k in weigher.keys.items()]
        for need, k in weigher.needs.items():
            if need.kind in (*ORDERS, "distinct"):
                ends = ("value", *(("low", "high") if need.kind in ("least", "greatest") else ()))
                columns += [
                    f"if(cell.need = {k}, cell.{end}, NULL)::{typed(need.term)} AS {end}{k}" for end in ends
                ]
            elif need.kind == "sum" and weigher.types.has_digits(total := call("sum", need.term)):
                columns.append(f"CASE WHEN cell.need = {k} THEN {_digits_sql(typed(total))} END AS value{k}")
        found = f"FROM (SELECT unnest({cells}) AS cell {source})"
        table = f"(SELECT {', '.join(columns)} {found} {f'WHERE NOT {_IS_EMPTY}' * self.is_padded})"
        figures = self._figures([*self._weighed, self._existence()])
        return self._grouped(figures, f"{table} AS {weigher.cells}", weigher.row_sql)

    def from_rows(self, rows: str, *more: str, gate: str = "") -> str:
        """The exact groups of a query that stands for the modelled table, with `more` columns.

        If a `gate` is given, and that query has no row, the table is taken to have none.
        """
        alias, present = f"{self.prefix}rows", f"{self.prefix}present"

        def change(part: Term) -> Term | None:
            if part.kind == "padded":
                return operator("CASE", Term("foreign", present), part.operands[0].replaced(change), NULL)
            return Term("foreign", f"{alias}.{sql_name(part.text)}") if part.kind == "column" else None

        def write(term: Term) -> str:
            return term.replaced(change).sql

        conditions = _where(map(write, self.aggregation.rows.own_conditions))
        # An empty gate ends the scan at the first row that passes its filters. DuckDB pushes those through
        # this kind of join, and never moves it away from the scan.
        gate = gate and f"SEMI JOIN ({gate}) ON true"
        table = (
            f"(SELECT {alias}.*, true AS {present} FROM ({rows}) AS {alias} {gate} {conditions}) AS {alias}"
        )
        calls = [*(each.call(write(each.argument)) for each in self.aggregates), "true"]
        figures = self._figures([Weighed(sql, sql, sql, "true", "false") for sql in calls])
        return self._grouped([*figures, *more], table, write)

    @property
    def is_padded(self) -> bool:
        return self.aggregation.rows.is_padded

    @staticmethod
    def matches(found: str) -> tuple[str, str, str]:
        """An outer join is right only if it is known which cells have rows.

        SQL for a table of them, for whether that is known of one, and for whether it is known exactly.
        """
        known = f"cell.need > 0 OR cell.count_low >= {FEWEST_ROWS} OR {_IS_EMPTY}"
        return f"(SELECT unnest(found.cells) AS cell FROM {found})", known, "cell.sure OR cell.exact"

    def is_exact(self, found: str, groups: str) -> str:
        """SQL, given the names of the tables of its call's result and of its groups."""
        tests = [(groups, " AND ".join(f"{name}_exact" for name in (*self.names, self.exists)))]
        tests += [self.matches(found)[::2]] * self.is_padded
        return " AND ".join(
            f"(SELECT coalesce(bool_and({test}), true) FROM {table})" for table, test in tests
        )

    def _existence(self) -> Weighed:
        """A group exists if it is more likely than not to have a row."""
        own, cells = self.aggregation, self.weigher.cells
        if not own.keys:
            return Weighed("true", "true", "true", "true", "false")
        counting = f"FILTER (coalesce({cells}.need, 0) = 0)"  # which a row of an outer join's own does too
        keys = self.key_names[: len(own.keys)]
        is_total = f" OR grouping({', '.join(keys)}) = {2 ** len(keys) - 1}" * (() in own.sets)
        fewest = "> 0" if self.is_padded else f">= {FEWEST_ROWS}"
        value, low, high = (
            f"(coalesce(sum(coalesce({cells}.{name}, 1)) {counting} {fewest}, false){is_total})"
            for name in FIGURES[:3]
        )
        exact = f"(coalesce(bool_or(coalesce({cells}.sure, true)) {counting}, false){is_total})"
        return Weighed(value, low, high, exact, "false")

    def _figures(self, weighed: Iterable[Weighed]) -> list[str]:
        return [
            f"{sql} AS {name}" if field == "value" else f"{sql} AS {name}_{field}"
            for own, name in zip(weighed, [*self.names, self.exists], strict=True)
            for field, sql in own._asdict().items()
            if field == "value" or self.intervals != "none"
        ]

    def _grouped(self, figures: list[str], table: str, write: Callable[[Term], str]) -> str:
        own, names = self.aggregation, self.key_names

        def listed(keys: Iterable[int]) -> str:
            return f"({', '.join(names[key] for key in keys)})"

        keys = list(map(write, own.keys))
        if len(own.sets) > 1:  # each may be rolled up by itself, so DuckDB must not take two for one
            keys = [f"CASE WHEN {k} = {k} THEN {sql} END" for k, sql in enumerate(keys)]
        keys += (f"grouping{listed(each)}" for each in own.groupings)
        named = (f"{sql} AS {name}" for sql, name in zip(keys, names, strict=True))
        return f"""
            SELECT {", ".join([*named, *figures])} FROM {tree_sql(own.rows.tree, table, write)}
            {_where(f"({write(term)})" for term in own.rows.conditions)}
            {f"GROUP BY GROUPING SETS ({', '.join(map(listed, own.sets))})" if own.sets != [()] else ""}
        """


def _digits_sql(sql_type: str) -> str:
    """A cell's sum in this type, or NULL unless each of its digits is known."""
    is_held = f"cell.exact AND abs(cell.total) < {MOST_STEPS / 10 ** Column('', sql_type).scale!r}::DOUBLE"
    return f"coalesce(cell.value::{sql_type}, CASE WHEN {is_held} THEN cell.total::{sql_type} END)"


def _where(conditions: Iterable[str]) -> str:
    return f"WHERE {joined}" if (joined := " AND ".join(conditions)) else ""
