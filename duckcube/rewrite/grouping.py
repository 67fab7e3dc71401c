"""An aggregation's grouping as SQL: from a model's cells, or from a table's rows."""

from collections.abc import Callable, Iterable

from duckcube.cells.request import FIGURES, ORDERS, Request
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, Term, operator
from duckcube.rewrite.aggregates import ROWS
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.rows import tree_sql
from duckcube.rewrite.weighing import Weigher
from duckcube.rewrite.weighted_forms import FEWEST_ROWS
from duckcube.values.text import sql_name, sql_text

ENDS = ("_low", "_high")


class Grouping:
    """It has a column for each of `key_names` and `names`. If it `is_bounded`, each of those has its ENDS."""

    def __init__(self, aggregation: Aggregation, session: Session, is_bounded: bool) -> None:
        self.aggregation, self.is_bounded, self.prefix = aggregation, is_bounded, aggregation.prefix
        # With no aggregate to judge it by, a grouping is as good as its counts.
        self.aggregates = aggregation.aggregates or [ROWS]
        self.names = list(map(aggregation.aggregate_name, range(len(self.aggregates))))
        self.key_names = list(map(aggregation.key_name, range(len(aggregation.keys))))
        self.key_names += map(aggregation.grouping_name, range(len(aggregation.groupings)))
        self.weigher = Weigher(aggregation, session)
        self._weighed = list(map(self.weigher.weighed, self.aggregates))
        self._grouped([], "", self.weigher.row_sql)  # so that the weigher has seen every key

    @property
    def request(self) -> Request:
        own, keys, needs = self.aggregation, tuple(self.weigher.keys), tuple(self.weigher.needs)
        terms = [*own.rows.own_conditions, *keys, *(need.term for need in needs)]
        parameters = [part for term in terms for part in term.walk() if part.kind == "parameter"]
        counts_others = any(each.is_distinct and not each.argument.is_own for each in self.aggregates)
        return Request(
            own.table.name,
            {name: own.known.types[name] for term in terms for name in sorted(term.columns)},
            own.rows.own_conditions,
            keys,
            needs,
            {part.text: own.notes.types[part] for part in parameters},
            own.notes.absent,
            own.is_distinct or counts_others,
            self.is_bounded,
        )

    def call(self, is_lenient: bool) -> str:
        """SQL for the model's `cells`, or if it `is_lenient` for `refusals` instead of an error."""
        request, model = self.request, self.aggregation.table.model
        assert model
        values = f"[{', '.join(f'{sql}::VARCHAR' for sql in request.parameters)}]"
        return f"__duckcube_cells({sql_text(model)}, {sql_text(request.to_json())}, {values}, {is_lenient})"

    @property
    def exists(self) -> str:
        """SQL for whether a group from the cells is more likely than not to have a row."""
        own, cells = self.aggregation, self.weigher.cells
        if not own.keys or own.rows.is_padded:
            return "true"
        test = f"sum(CASE WHEN {cells}.need = 0 THEN {cells}.count ELSE 0 END) >= {FEWEST_ROWS}"
        if () not in own.sets:
            return test
        keys = self.key_names[: len(own.keys)]
        return f"coalesce({test}, false) OR grouping({', '.join(keys)}) = {2 ** len(keys) - 1}"

    def from_model(self, is_lenient: bool) -> str:
        """The groups that exist, of which there are none if a lenient model refuses."""
        return f"{self.from_cells(f'({self.call(is_lenient)}).cells', '')} HAVING {self.exists}"

    def from_cells(self, cells: str, source: str, *more: str) -> str:
        """All the groups, with `more` columns. `cells` is SQL for a list of them, and `source` its FROM."""
        weigher, typed = self.weigher, self.weigher.types.with_collation
        fields = ("need", "exact", *FIGURES) if self.is_bounded else ("need", "count", "total", "squares")
        columns = [f"cell.{name}" for name in fields]
        columns += [f"cell.keys[{k + 1}]::{typed(term)} AS key{k}" for term, k in weigher.keys.items()]
        columns += [
            f"if(cell.need = {k}, cell.value, NULL)::{typed(need.term)} AS value{k}"
            for need, k in weigher.needs.items()
            if need.kind in (*ORDERS, "distinct")
        ]
        figures = [
            f"{sql} AS {name}" if field == "value" else f"{sql} AS {name}_{field}"
            for weighed, name in zip(self._weighed, self.names, strict=True)
            for field, sql in weighed._asdict().items()
            if field == "value" or self.is_bounded
        ]
        table = f"(SELECT {', '.join(columns)} FROM (SELECT unnest({cells}) AS cell {source}))"
        return self._grouped([*figures, *more], f"{table} AS {weigher.cells}", weigher.row_sql)

    def from_rows(self, rows: str, *more: str) -> str:
        """The exact groups of a query that stands for the modelled table, with `more` columns."""
        alias, present = f"{self.prefix}rows", f"{self.prefix}present"

        def change(part: Term) -> Term | None:
            if part.kind == "padded":
                return operator("CASE", Term("foreign", present), part.operands[0].replaced(change), NULL)
            return Term("foreign", f"{alias}.{sql_name(part.text)}") if part.kind == "column" else None

        def write(term: Term) -> str:
            return term.replaced(change).sql

        conditions = _where(map(write, self.aggregation.rows.own_conditions))
        table = f"(SELECT *, true AS {present} FROM ({rows}) AS {alias} {conditions}) AS {alias}"
        figures = [
            f"{aggregate.call(write(aggregate.argument))} AS {name}{end}"
            for aggregate, name in zip(self.aggregates, self.names, strict=True)
            for end in ("", *ENDS * self.is_bounded)
        ]
        return self._grouped([*figures, *more], table, write)

    def _grouped(self, figures: list[str], table: str, write: Callable[[Term], str]) -> str:
        own, names = self.aggregation, self.key_names

        def listed(keys: Iterable[int]) -> str:
            return f"({', '.join(names[key] for key in keys)})"

        keys = [*map(write, own.keys), *(f"grouping{listed(each)}" for each in own.groupings)]
        named = (f"{sql} AS {name}" for sql, name in zip(keys, names, strict=True))
        return f"""
            SELECT {", ".join([*named, *figures])} FROM {tree_sql(own.rows.tree, table, write)}
            {_where(f"({write(term)})" for term in own.rows.conditions)}
            {f"GROUP BY GROUPING SETS ({', '.join(map(listed, own.sets))})" if own.sets != [()] else ""}
        """


def _where(conditions: Iterable[str]) -> str:
    return f"WHERE {joined}" if (joined := " AND ".join(conditions)) else ""
