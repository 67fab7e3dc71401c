"""An aggregation's grouping as SQL: from a model's cells, from the table's rows, and the choice between them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from duckcube.cells.request import FIGURES, ORDERS, Request
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, Term, operator
from duckcube.rewrite.aggregates import ROWS, WITH_INTERVALS
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.rows import tree_sql
from duckcube.rewrite.weighing import FEWEST_ROWS, Weigher
from duckcube.values.text import sql_name, sql_text


class Options(NamedTuple):
    """Those of approx_query."""

    fallback: bool = False
    max_error: float | None = None
    bounds: bool = False


class Grouping:
    """Each aggregate has a column; and if it `is_bounded`, one for each of ENDS as well."""

    ENDS = ("_low", "_high")

    def __init__(self, aggregation: Aggregation, session: Session, is_bounded: bool) -> None:
        self.aggregation, self.is_bounded, self.prefix = aggregation, is_bounded, aggregation.prefix
        self.weigher = weigher = Weigher(aggregation, session)
        # With no aggregate to judge it by, a grouping is as good as its counts.
        self.aggregates = aggregation.aggregates or [ROWS]
        self.weighed = list(map(weigher.weighed, self.aggregates))
        self.names = [aggregation.aggregate_name(place) for place in range(len(self.aggregates))]
        self._rows = weigher.weighed(ROWS)
        self.found, self.modelled, self.verdict = (
            self.prefix + name for name in ("found", "modelled", "verdict")
        )

    @property
    def key_names(self) -> list[str]:
        own = self.aggregation
        return [*map(own.key_name, range(len(own.keys))), *map(own.grouping_name, range(len(own.groupings)))]

    def sql(self, options: Options) -> str:
        """The groups, as the options have them answered."""
        ends = ("", *self.ENDS) if options.bounds else ("",)
        columns = ", ".join([*self.key_names, *(name + end for name in self.names for end in ends)])
        if not options.fallback and options.max_error is None:
            return f"SELECT {columns} FROM ({self._from_cells(self._call(False))}) WHERE {self.prefix}exists"
        judged, answered = (
            self.judged(options.max_error, options.fallback),
            f"SELECT {columns} FROM {self.modelled}",
        )
        if not options.fallback:
            check = f"(SELECT coalesce(error(refusal), true) FROM {self.verdict})"
            return f"{judged} {answered} WHERE {self.prefix}exists = {check}"
        is_answered = f"(SELECT refusal IS NULL FROM {self.verdict})"
        gate = f"(SELECT 1 AS {self.prefix}gate FROM {self.verdict} WHERE refusal IS NOT NULL)"
        exact = self.from_rows(self.aggregation.table.rows_sql, gate)
        return f"""
            {judged} {answered} WHERE {self.prefix}exists AND {is_answered}
            UNION ALL SELECT {columns} FROM ({exact}) WHERE NOT {is_answered}
        """

    def leniently(self) -> str:
        """The groups, which are none if the model refuses."""
        return f"FROM ({self._from_cells(self._call(True))}) WHERE {self.prefix}exists"

    def judged(self, max_error: float | None, is_lenient: bool) -> str:
        """A WITH for the `modelled` groups, and for the `verdict`: a refusal, an error, and if it is exact.

        Unless it `is_lenient`, a refusal by the model is an error of the statement.
        """
        error, exact, excess = "NULL", "NULL", "NULL"
        if self.is_bounded:
            exact = f"coalesce(bool_and({' AND '.join(f'{name}_exact' for name in self.names)}), true)"
            error = f"greatest(0, {', '.join(map(self._error, range(len(self.names))))})"
        if max_error is not None:
            start = f"The model's 95% intervals for an aggregation of {self.aggregation.table.name} "
            remedy = " Raise max_error, or fit with this query in queries, or with a larger budget."
            unknown = start + "say nothing of an inexact extreme, spread or quantile. Leave max_error out."
            excess = f"""CASE WHEN isnan(error) THEN {sql_text(unknown)} WHEN error > {max_error!r}::DOUBLE THEN concat(
                {sql_text(start + "allow an error of ")}, round(100 * error, 2), {sql_text(f"%, over max_error := {max_error:g}." + remedy)}
            ) END"""
        return f"""
            WITH {self.found} AS MATERIALIZED (SELECT {self._call(is_lenient)} AS found),
            {self.modelled} AS {"MATERIALIZED" * self.is_bounded} ({self._from_cells("found", f"FROM {self.found}")}),
            {self.verdict} AS MATERIALIZED (
                SELECT coalesce(found.refusal, {excess}) AS refusal, found.refusal IS NULL AS has_cells, error, is_exact
                FROM {self.found}, (SELECT {error} AS error, {exact} AS is_exact {f"FROM {self.modelled}" * self.is_bounded})
            )
        """

    def from_rows(self, rows: str, gate: str = "") -> str:
        """The exact groups of a FROM clause. If a `gate` has no row, the scan ends at its first chunk."""
        own, alias, present = self.aggregation.rows, f"{self.prefix}rows", f"{self.prefix}present"

        def change(part: Term) -> Term | None:
            if part.kind == "padded":
                return operator(
                    "CASE", Term("foreign", f"{alias}.{present}"), part.operands[0].replaced(change), NULL
                )
            return Term("foreign", f"{alias}.{sql_name(part.text)}") if part.kind == "column" else None

        def write(term: Term) -> str:
            return term.replaced(change).sql

        if (
            gate
        ):  # OFFSET keeps filters and joins above it: below, they could read every row before one met it
            rows = f"SELECT {alias}.* FROM ({rows}) AS {alias}, {gate} OFFSET 0"
        conditions = _where(map(write, own.own_conditions))
        table = f"(SELECT *, true AS {present} FROM ({rows}) AS {alias} {conditions}) AS {alias}"
        calls = [each.call(write(each.argument)) for each in self.aggregates]
        figures = [
            f"{sql} AS {name}{end}"
            for sql, name in zip(calls, self.names, strict=True)
            for end in ("", *self.ENDS * self.is_bounded)
        ]
        return self._grouped([*figures, f"count(*) AS {self.prefix}size"], lambda: table, write)

    def _error(self, place: int) -> str:
        """Half-widths over sizes, each added up over the groups; NaN for an aggregate that has no interval."""
        name, aggregate = self.names[place], self.aggregates[place]
        if aggregate.function not in WITH_INTERVALS or not self.weigher.types.is_number(aggregate):
            return f"if(bool_and({name}_exact) IS false, 'nan'::DOUBLE, 0)"
        allowed = f"if({name}_exact, 0, coalesce({name}_high::DOUBLE - {name}_low::DOUBLE, if({name} IS NULL, 0, 'inf'::DOUBLE))) / 2"
        misses, size = (
            f"coalesce(sum({own} * {name}_weight), 0)" for own in (allowed, f"abs({name}::DOUBLE)")
        )
        return f"CASE WHEN {misses} = 0 THEN 0 WHEN {size} = 0 THEN 'inf'::DOUBLE ELSE {misses} / {size} END"

    def _from_cells(self, found: str, source: str = "") -> str:
        aggregation, weigher = self.aggregation, self.weigher
        figures = [f"{own.value} AS {name}" for own, name in zip(self.weighed, self.names, strict=True)]
        for own, name in zip(self.weighed, self.names, strict=True) if self.is_bounded else ():
            figures += [
                f"{sql} AS {name}_{field}" for field, sql in own._asdict().items() if field != "value"
            ]
        exists = "true"
        if aggregation.keys and not aggregation.rows.is_padded:
            exists = f"sum({weigher.cells}.count) FILTER ({weigher.cells}.need = 0) >= {FEWEST_ROWS}"
            if () in aggregation.sets:  # a grand total is there without a row
                exists += f" OR grouping({', '.join(self.key_names[: len(aggregation.keys)])}) = {2 ** len(aggregation.keys) - 1}"

        def cells() -> str:
            typed = weigher.types.with_collation
            keys = [
                f"cell.keys[{place + 1}]::{typed(term)} AS key{place}" for term, place in weigher.keys.items()
            ]
            values = [
                f"if(cell.need = {place}, cell.value, NULL)::{typed(need.term)} AS value{place}"
                for need, place in weigher.needs.items()
                if need.kind in (*ORDERS, "distinct")
            ]
            plain = [f"cell.{name}" for name in ("need", "exact", *FIGURES)]
            return f"(SELECT {', '.join([*keys, *values, *plain])} FROM (SELECT unnest(({found}).cells) AS cell {source})) AS {weigher.cells}"

        return self._grouped(
            [*figures, f"coalesce({exists}, false) AS {self.prefix}exists"], cells, weigher.row_sql
        )

    def _grouped(self, figures: list[str], table: Callable[[], str], write: Callable[[Term], str]) -> str:
        own, names = self.aggregation, self.key_names
        keys = [
            *map(write, own.keys),
            *(f"grouping({', '.join(names[k] for k in each)})" for each in own.groupings),
        ]
        sets = ", ".join(f"({', '.join(names[k] for k in each)})" for each in own.sets)
        return f"""
            SELECT {", ".join([*(f"{sql} AS {name}" for sql, name in zip(keys, names, strict=True)), *figures])}
            FROM {tree_sql(own.rows.tree, table(), write)} {_where(f"({write(term)})" for term in own.rows.conditions)}
            {f"GROUP BY GROUPING SETS ({sets})" * (own.sets != [()])}
        """

    def request(self) -> Request:
        own, weigher = self.aggregation, self.weigher
        self._grouped([], str, weigher.row_sql)  # for the keys that joins, conditions and groups need
        terms = [*own.rows.own_conditions, *weigher.keys, *(need.term for need in weigher.needs)]
        return Request(
            own.table.name,
            {name: own.known.types[name] for term in terms for name in sorted(term.columns)},
            own.rows.own_conditions,
            tuple(weigher.keys),
            tuple(weigher.needs),
            {
                part.text: own.notes.types[part]
                for term in terms
                for part in term.walk()
                if part.kind == "parameter"
            },
            own.notes.absent,
            own.is_distinct or any(each.is_distinct and not each.argument.is_own for each in self.aggregates),
            self.is_bounded,
        )

    def _call(self, is_lenient: bool) -> str:
        request, model = self.request(), self.aggregation.table.model
        assert model
        values = ", ".join(f"{sql}::VARCHAR" for sql in request.parameters)
        return f"__duckcube_cells({sql_text(model)}, {sql_text(request.to_json())}, [{values}]::VARCHAR[], {is_lenient})"


def _where(conditions: Iterable[str]) -> str:
    return f"WHERE {joined}" if (joined := " AND ".join(conditions)) else ""
