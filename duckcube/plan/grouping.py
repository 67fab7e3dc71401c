"""An aggregation's grouping as SQL: from a model's cells, or from a table's rows."""

import json
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, reduce

from duckcube.execute.aggregates.base import (
    FEWEST_ROWS,
    ROWS,
    SHARED,
    TIMES,
    Aggregate,
    Call,
    MergedSql,
    MergeInput,
    Share,
    all_sql,
)
from duckcube.execute.aggregates.distinct import DistinctCount
from duckcube.execute.aggregates.kinds import aggregate_for, aggregate_of
from duckcube.execute.aggregates.sums import Count, Sum, most_held
from duckcube.execute.answering import Limit
from duckcube.execute.request import FIGURES, IntervalUse, PartialAggregate, Request
from duckcube.expr.forms import has_digits
from duckcube.expr.terms import (
    NULL,
    ONE,
    TRUE,
    Term,
    branches,
    call,
    case_of,
    cast,
    column,
    declared,
    on_values,
    operator,
    row_of_nulls,
    type_of,
)
from duckcube.plan.aggregation import Aggregation, fractions_of
from duckcube.plan.catalog import collations_probe, digest
from duckcube.plan.rows import tree_sql
from duckcube.values.column import Column, is_supported
from duckcube.values.scratch import Session, scratch
from duckcube.values.text import sql_name, sql_text

ENDS = ("_low", "_high")
FIELDS_OF_FIGURE = ("", *ENDS, "_exact", "_unsure")  # that end the names of its columns
# Of a cell that is taken to have no row, and that an outer join must therefore not find.
_IS_EMPTY = f"(cell.count = 0 AND cell.count_high < {FEWEST_ROWS})"


class TermTypes:
    """Asks DuckDB for the types of one aggregation's terms."""

    def __init__(self, aggregation: Aggregation, session: Session) -> None:
        self.columns, self.others, self.session = aggregation.types, aggregation.context.types, session

    def of(self, term: Term) -> str:
        return type_of(*self._on_columns(term), self.session)

    def of_aggregate(self, aggregate: Call) -> str:
        sql, columns = self._on_columns(aggregate.argument)
        return type_of(aggregate.sql(sql), columns, self.session)

    def is_number(self, aggregate: Call) -> bool:
        sql_type = self.of_aggregate(aggregate)
        return is_supported(sql_type) and Column("", sql_type).is_numeric

    def has_digits(self, term: Term) -> bool:
        return has_digits(self.of(term))

    def is_collated(self, term: Term) -> bool:
        """Whether two of its texts may be equal, though they differ."""
        return bool(self.session.default_collation) or self.with_collation(term) != self.of(term)

    def goes_by_text(self, term: Term) -> bool:
        """Whether its values are equal only where their texts are, but for the zeros of a float."""
        return is_supported(self.of(term).partition("('")[0]) and not self.is_collated(term)

    def with_collation(self, term: Term) -> str:
        """What follows `::`, so that the value still compares as the term would."""
        sql_type = self.of(term)
        is_collated = term.has("collate") or any(self.columns[name][1] for name in term.columns)
        if is_collated and sql_type == "VARCHAR":
            return declared(sql_type, _collation(*self._on_columns(term)))
        return sql_type

    def _on_columns(self, term: Term) -> tuple[str, tuple[tuple[str, str], ...]]:
        """Its SQL with a column for whatever only the caller knows, and the columns' types."""
        types = {name: declared(*self.columns[name]) for name in sorted(term.columns)}

        def stand_in(part: Term) -> Term | None:
            if part.kind not in ("parameter", "foreign"):
                return None
            types[name := f"__duckcube_{len(types)}"] = self.others[part]
            return column(name)

        return str(term.replaced(stand_in)), tuple(types.items())


@lru_cache(maxsize=256)
def _collation(sql: str, types: tuple[tuple[str, str], ...]) -> str:
    probe = collations_probe(f"SELECT {sql} AS value FROM ({row_of_nulls(types)})")
    ((plan,),) = scratch().execute("SELECT json_serialize_plan($1::VARCHAR)", [probe]).fetchall()
    return str(digest(probe, plan)[0].get("value", ""))


class Decomposer:
    """Shares each call out between what a model works out for its cells, and what SQL makes of those.

    It gathers the `keys` and `needs` that this SQL reads, each with its number.
    """

    def __init__(self, aggregation: Aggregation, session: Session) -> None:
        self.cells, self.is_padded = f"{aggregation.prefix}cells", aggregation.rows.is_padded
        self.session, self.types = session, TermTypes(aggregation, session)
        self.keys: dict[Term, int] = {}
        self.needs: dict[PartialAggregate, int] = {PartialAggregate("count", ONE): 0}

    def row_sql(self, term: Term) -> str:
        """A term of a joined row. Each largest part that is the modelled table's alone becomes a key."""
        return str(term.replaced(lambda part: self._key(part) if part.is_own else None))

    def aggregate_of(self, own: Call) -> Aggregate:
        return aggregate_of(
            own, own.is_distinct and own.argument.is_own and not self.types.is_collated(own.argument)
        )

    def merged(self, own: Call, name: str) -> MergedSql:
        aggregate, argument, fractions = self.aggregate_of(own), own.argument, fractions_of(own, self.session)
        # Within any CASE, so that what this makes may be a derived column.
        if aggregate.kind == Sum.kind and self.types.of(argument) in TIMES:
            argument = on_values(argument, lambda value: call("epoch", value))
        elif aggregate.kind == Sum.kind and self.types.of(argument) == "BOOLEAN":
            argument = on_values(argument, lambda value: cast(value, "INTEGER"))
        shares = self._shares(aggregate, argument, () if own.is_distinct else fractions, TRUE)
        shares = shares or [self._riding(aggregate, cast(NULL, self.types.of(argument)), TRUE)]
        return aggregate.merge_sql(MergeInput(own, self.types.of_aggregate(own), fractions, shares, name))

    def _key(self, term: Term) -> Term:
        own = Term("foreign", f"{self.cells}.key{self.keys.setdefault(_unpadded(term), len(self.keys))}")
        if not self.is_padded or term.kind == "padded" or term == _unpadded(term):
            return own
        has_no_row = Term("foreign", f"({self.cells}.need IS NULL)")
        return operator("CASE", has_no_row, self._without_a_row(term), own)

    def _without_a_row(self, term: Term) -> Term:
        """It is cast, since DuckDB may choose another type for a function of NULL."""
        typed = self.types.of
        null = term.replaced(lambda part: cast(NULL, typed(part)) if part.kind == "padded" else None)
        return cast(null, typed(term))

    def _shares(
        self, aggregate: Aggregate, term: Term, fractions: tuple[str, ...], guard: Term
    ) -> list[tuple[str, Share]]:
        """Of joined rows that pass a guard. Each comes after SQL for the rows that have it, and no other."""
        if term == NULL:
            return []
        if term.is_foreign and term.is_call("CASE"):
            return self._branched(aggregate, term, fractions, guard)
        own, factor = _factored(term, self.session) if aggregate.is_linear else (term, None)
        if not (own.is_own or (term == ONE and not self.is_padded)):
            return [self._riding(aggregate, term, guard)]
        partial = PartialAggregate(aggregate.kind, _unpadded(own), fractions)
        need = self.needs.setdefault(partial, len(self.needs))
        when = self._guarded(f"{self.cells}.need = {need}", guard)
        share = {name: f"{self.cells}.{name}" for name in SHARED}
        share |= {name: share[name] + str(need) for name in ("value", "low", "high")}
        if aggregate.kind == Sum.kind and not self.types.has_digits(call("sum", _unpadded(own))):
            share["value"] = "NULL"
        if factor:
            scale = f"({self.row_sql(factor)})::DOUBLE"
            share |= _scaled("total", share, "total", scale) | _scaled("mean", share, "mean", scale)
            share["value"] += f" * ({self.row_sql(factor)})"
            when += f" AND {scale} IS NOT NULL"
        if not self.is_padded:
            return [(when, share)]
        return [(when, share), self._riding(aggregate, self._without_a_row(term), guard, only_padded=True)]

    def _branched(
        self, aggregate: Aggregate, term: Term, fractions: tuple[str, ...], guard: Term
    ) -> list[tuple[str, Share]]:
        """Of a CASE that depends on another table too, whose values may each be the model's own."""
        (tests, values), shares = branches(term), []
        numbers = [Term("number", str(place)) for place in range(len(values))]
        taken = case_of(tests, numbers)
        for number, value in zip(numbers, values, strict=True):
            typed = value if aggregate.is_linear or value == NULL else cast(value, self.types.of(term))
            is_taken = operator("=", taken, number)
            shares += self._shares(aggregate, typed, fractions, operator("AND", guard, is_taken))
        return shares

    def _riding(
        self, aggregate: Aggregate, term: Term, guard: Term, only_padded: bool = False
    ) -> tuple[str, Share]:
        """Of a term that is constant in a joined row, and so rides on the cells that count rows."""
        value, need = f"({self.row_sql(term)})", f"{self.cells}.need"
        number = f"{value}::DOUBLE" if not (aggregate.values or aggregate.kind == Count.kind) else "0"
        share = {name: f"coalesce({self.cells}.{name}, 1)" for name in FIGURES[:3]}
        share |= _scaled("total", share, "count", number) | dict.fromkeys(("mean_low", "mean_high"), number)
        share |= {name: f"coalesce({self.cells}.{name}, true)" for name in ("exact", "sure")}
        share |= dict.fromkeys(("value", "low", "high"), value) | dict.fromkeys(FIGURES[-3:], "0")
        share["sketch"] = "NULL::BLOB"
        if aggregate.kind == Sum.kind:
            share["value"] += f" * {share['count']}::HUGEINT"
        rows = f"{need} IS NULL" if only_padded else f"coalesce({need}, 0) = 0"
        return self._guarded(f"{rows} AND {value} IS NOT NULL", guard), share

    def _guarded(self, condition: str, guard: Term) -> str:
        return condition if guard == TRUE else f"{condition} AND ({self.row_sql(guard)})"


def _unpadded(term: Term) -> Term:
    return term.replaced(lambda part: part.operands[0] if part.kind == "padded" else None)


def _factored(term: Term, session: Session) -> tuple[Term, Term | None]:
    """As the modelled table's part, times what depends on another table."""
    if term.is_foreign and term.is_call("/") and not session.integer_division and not term.operands[1].is_own:
        own, factor = _factored(term.operands[0], session)
        return own, call("/", factor or ONE, term.operands[1])
    if not (term.is_foreign and term.is_call("*")):
        return term, None
    parts = [_factored(each, session) for each in term.operands]
    ours = [own for own, _ in parts if not own.is_foreign]
    theirs = [*(own for own, _ in parts if own.is_foreign), *(factor for _, factor in parts if factor)]
    return (_product(ours), _product(theirs)) if ours else (term, None)


def _product(factors: Sequence[Term]) -> Term:
    return reduce(lambda first, second: call("*", first, second), factors)


def _scaled(name: str, share: Share, figure: str, factor: str) -> dict[str, str]:
    """One of a share's figures, with its interval, times something of either sign."""
    ends = ", ".join(f"{share[f'{figure}_{end}']} * {factor}" for end in ("low", "high"))
    found = {f"{name}_low": f"least({ends})", f"{name}_high": f"greatest({ends})"}
    return found | ({name: f"{share[figure]} * {factor}"} if figure in share else {})


class GroupingSql:
    """Writes a grouping: a column for each of `key_names` and `names`, and for whether a group `exists`.

    With intervals, each figure has one more for each other of the FIELDS_OF_FIGURE.
    """

    def __init__(
        self, written: Aggregation, aggregation: Aggregation, session: Session, intervals: IntervalUse
    ) -> None:
        """The model is asked the `aggregation`, and the table the same as it was `written`."""
        self.written, self.aggregation, self.intervals, self.prefix = (
            written,
            aggregation,
            intervals,
            aggregation.prefix,
        )
        self.calls = aggregation.calls or [ROWS]  # since SQL needs a column
        self.names = [f"{self.prefix}aggregate{k}" for k in range(len(self.calls))]
        self.key_names = [f"{self.prefix}key{k}" for k in range(len(aggregation.keys))]
        self.key_names += [f"{self.prefix}grouping{k}" for k in range(len(aggregation.groupings))]
        self.exists, self.is_padded = f"{self.prefix}exists", aggregation.rows.is_padded
        self.decomposer = Decomposer(aggregation, session)
        self._merged = list(map(self.decomposer.merged, self.calls, self.names))
        self._grouped(
            aggregation, [], "", self.decomposer.row_sql
        )  # so that the decomposer has seen every key

    @cached_property
    def request(self) -> Request:
        own, keys, needs = self.aggregation, tuple(self.decomposer.keys), tuple(self.decomposer.needs)
        terms = [*own.rows.own_conditions, *keys, *(need.term for need in needs)]
        parameters = [part for term in terms for part in term.walk() if part.kind == "parameter"]
        types = self.decomposer.types
        are_groups = own.rows.tree is None and own.has_one_set and not own.rows.conditions
        is_pooled = not (are_groups and all(key in own.keys and types.goes_by_text(key) for key in keys))
        return Request(
            own.table.name,
            {name: own.types[name] for term in terms for name in sorted(term.columns)},
            own.rows.own_conditions,
            keys,
            needs,
            {part.text: own.context.types[part] for part in parameters},
            own.context.absent,
            is_pooled,
            self.intervals,
            self.decomposer.session,
            tuple(lookup.name for lookup in own.lookups),
            None if is_pooled else self._top(),
        )

    def _top(self) -> tuple[int, int] | None:
        decomposer = self.decomposer
        if not (found := self.aggregation.greatest(decomposer.session)):
            return None
        aggregate = decomposer.aggregate_of(found[0])
        need = decomposer.needs.get(PartialAggregate(aggregate.kind, found[0].argument))
        return (
            (need, found[1])
            if need is not None and (aggregate.is_linear or isinstance(aggregate, DistinctCount))
            else None
        )

    def call(self, function: str, options: str) -> str:
        """SQL that puts the request to the model."""
        request, handle = self.request, self.aggregation.table.handle_name(self.prefix)
        values = f"[{', '.join(f'{sql}::VARCHAR' for sql in request.parameters)}]"
        arguments = f"{handle}, {sql_text(request.to_json())}, {values}, {sql_text(options)}"
        return f"__duckcube_value(__duckcube_find_{function}({arguments}))"

    def cells_call(
        self, is_lenient: bool, limit: Limit | None = None, explains: bool = False, shape: str | None = None
    ) -> str:
        """For the model's `cells`, or if it `is_lenient` for a refusal among its `notes`."""
        return self.call("cells", json.dumps([is_lenient, limit, explains, shape]))

    def from_model(self) -> str:
        """The groups that exist, unjudged."""
        return f"FROM ({self.from_cells(f'({self.cells_call(False)}).cells', '')}) WHERE {self.exists}"

    def from_cells(self, cells: str, source: str) -> str:
        """All the groups that may exist. `cells` is SQL for a list of them, and `source` its FROM."""
        decomposer, typed = self.decomposer, self.decomposer.types.with_collation
        columns = [f"cell.{name}" for name in ("need", "sketch", "exact", "sure", *FIGURES)]
        columns += [f"cell.keys[{k + 1}]::{typed(term)} AS key{k}" for term, k in decomposer.keys.items()]
        for need, k in decomposer.needs.items():
            if fields := aggregate_for(need).values:
                columns += [
                    f"if(cell.need = {k}, cell.{own}, NULL)::{typed(need.term)} AS {own}{k}" for own in fields
                ]
            elif need.kind == Sum.kind and decomposer.types.has_digits(total := call("sum", need.term)):
                columns.append(f"CASE WHEN cell.need = {k} THEN {_digits_sql(typed(total))} END AS value{k}")
        found = f"FROM (SELECT unnest({cells}) AS cell {source})"
        table = f"(SELECT {', '.join(columns)} {found} {f'WHERE NOT {_IS_EMPTY}' * self.is_padded})"
        inner, outer = list[str](), list(self.key_names)
        for merged, name in zip([*self._merged, self._existence()], [*self.names, self.exists], strict=True):
            own = _figure_columns(merged, name, self.intervals != "none")
            inner += (f"{sql} AS {column}" for column, sql in (merged.inner or own).items())
            outer += (f"{sql} AS {column}" if merged.inner else column for column, sql in own.items())
        grouped = self._grouped(self.aggregation, inner, f"{table} AS {decomposer.cells}", decomposer.row_sql)
        return f"SELECT {', '.join(outer)} FROM ({grouped})"

    def from_no_rows(self) -> str:
        """To learn the types of what is above it."""
        names = {name for term in self.written.terms for name in term.columns}
        types = ((name, declared(*own)) for name, own in self.written.types.items() if name in names)
        return self.from_rows(row_of_nulls(types))

    def from_rows(self, rows: str, *more: str, gate: str = "", with_ends: bool = False) -> str:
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

        conditions = _where(map(write, self.written.rows.own_conditions))
        # An empty gate ends the scan at the first row that passes its filters. DuckDB pushes those through
        # this kind of join, and never moves it away from the scan.
        gate = gate and f"SEMI JOIN ({gate}) ON true"
        table = f"(SELECT {alias}.*, true AS {present} FROM ({rows}) AS {alias} {gate} {conditions})"
        calls, columns = (
            [*(each.sql(write(each.argument)) for each in self.written.calls or [ROWS]), "true"],
            dict[str, str](),
        )
        for sql, name in zip(calls, [*self.names, self.exists], strict=True):
            columns |= _figure_columns(_known(sql), name, with_ends)
        figures = (f"{sql} AS {name}" for name, sql in columns.items())
        return self._grouped(self.written, [*figures, *more], f"{table} AS {alias}", write)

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
        return " AND ".join(f"(SELECT {all_sql(test)} FROM {table})" for table, test in tests)

    def _existence(self) -> MergedSql:
        """A group exists if it is more likely than not to have a row."""
        own, cells = self.aggregation, self.decomposer.cells
        if not own.keys:
            return _known("true")
        counting = f"FILTER (coalesce({cells}.need, 0) = 0)"  # which a row of an outer join's own does too
        keys = self.key_names[: len(own.keys)]
        is_total = f" OR grouping({', '.join(keys)}) = {2 ** len(keys) - 1}" * (() in own.sets)
        fewest = "> 0" if self.is_padded else f">= {FEWEST_ROWS}"
        value, low, high = (
            f"(coalesce(sum(coalesce({cells}.{name}, 1)) {counting} {fewest}, false){is_total})"
            for name in FIGURES[:3]
        )
        exact = f"(coalesce(bool_or(coalesce({cells}.sure, true)) {counting}, false){is_total})"
        return MergedSql(value, low, high, exact, "false")

    def _grouped(self, own: Aggregation, figures: list[str], table: str, write: Callable[[Term], str]) -> str:
        names = self.key_names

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


def _known(value: str) -> MergedSql:
    return MergedSql(value, value, value, exact="true", unsure="false")


def _figure_columns(merged: MergedSql, name: str, with_ends: bool) -> dict[str, str]:
    """By name, SQL for each."""
    endings = FIELDS_OF_FIGURE if with_ends else [""]
    return {name + ending: sql for ending, sql in zip(endings, merged[:-1], strict=False)}


def _digits_sql(sql_type: str) -> str:
    """A cell's sum in this type, or NULL unless each of its digits is known."""
    is_held = f"cell.exact AND abs(cell.total) < {most_held(sql_type)!r}::DOUBLE"
    return f"coalesce(cell.value::{sql_type}, CASE WHEN {is_held} THEN cell.total::{sql_type} END)"


def _where(conditions: Iterable[str]) -> str:
    return f"WHERE {joined}" if (joined := " AND ".join(conditions)) else ""
