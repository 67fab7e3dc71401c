"""Aggregates as SQL over cells, each of which stands for many rows."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from duckcube.cells.arguments import ONE
from duckcube.cells.request import FIGURES, Kind, Need
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, TRUE, Term, call, cast, operator, typed_value
from duckcube.rewrite.aggregates import WITH_INTERVALS, Aggregate, fractions_of
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.types import Types
from duckcube.values.column import FLOAT_TYPES, TEMPORAL_TYPES, TIME_TYPES, ZONED_TYPES
from duckcube.values.text import sql_text

FEWEST_ROWS = 0.5  # that are taken for some, rather than for none

Share = dict[
    str, str
]  # what some joined rows add to an aggregate: SQL for `when`, `value`, `exact` and FIGURES


class Weighed(NamedTuple):
    """SQL for one aggregate in a group."""

    value: str
    low: str
    high: str
    exact: str
    weight: str  # of its error among those of the other groups


class Weigher:
    """Gathers the `keys` and `needs` that its SQL reads from the cells."""

    def __init__(self, aggregation: Aggregation, session: Session) -> None:
        self.cells, self.is_padded = f"{aggregation.prefix}cells", aggregation.rows.is_padded
        self.session, self.types = session, Types(aggregation, session)
        self.keys: dict[Term, int] = {}
        self.needs: dict[Need, int] = {Need("count", ONE): 0}

    def row_sql(self, term: Term) -> str:
        """A term of a joined row. Each largest part that is the modelled table's alone becomes a key."""
        return str(term.replaced(lambda part: self._key(part) if part.is_own else None))

    def _key(self, term: Term) -> Term:
        own = Term("foreign", f"{self.cells}.key{self.keys.setdefault(_unpadded(term), len(self.keys))}")
        if not self.is_padded or term.kind == "padded" or term == _unpadded(term):
            return own
        return operator(
            "CASE", Term("foreign", f"({self.cells}.need IS NULL)"), self._without_a_row(term), own
        )

    def _without_a_row(self, term: Term) -> Term:
        """It is cast, since DuckDB may choose another type for a function of NULL."""
        null = term.replaced(
            lambda part: typed_value(None, self.types.of(part)) if part.kind == "padded" else None
        )
        return cast(null, self.types.of(term))

    def weighed(self, aggregate: Aggregate) -> Weighed:
        function, argument, kind = aggregate.function, aggregate.argument, aggregate.kind
        own_type, result = self.types.of(argument), self.types.of_aggregate(aggregate)
        fractions, is_list = fractions_of(aggregate, self.session)
        is_time = kind == "sum" and own_type in (*TEMPORAL_TYPES, "INTERVAL")
        if is_time or (kind == "sum" and own_type == "BOOLEAN"):
            argument = _on_values(argument, "epoch" if is_time else "INTEGER")
        shares = self._shares(kind, argument, () if aggregate.is_distinct else fractions)

        def each(figure: str) -> str:
            return (
                "CASE" + "".join(f" WHEN {share['when']} THEN {share[figure]}" for share in shares) + " END"
            )

        count, exact = f"sum({each('count')})", f"coalesce(bool_and({each('exact')}), true)"
        if kind == "distinct":
            value = aggregate.call(f"CASE WHEN {each('count')} > 0 THEN {each('value')} END")
            return Weighed(value, value, value, "true", "1")
        if function in WITH_INTERVALS:
            value, low, high = _with_interval(function, {name: each(name) for name in FIGURES})
            typed = [
                _from_seconds(own, result) if is_time else f"CAST({own} AS {result})"
                for own in (value, low, high)
            ]
            typed[1:] = [f"TRY_{own}" if own.startswith("CAST") else own for own in typed[1:]]
            return Weighed(typed[0], typed[1], typed[2], exact, count if function == "avg" else "1")
        if kind == "spread":
            lists = (
                f"list({each(name)}) FILTER ({each('count')} > 0)" for name in ("count", "total", "squares")
            )
            fewer = int(function.endswith("samp"))
            value = f"CASE WHEN {count} >= {fewer + FEWEST_ROWS} THEN __duckcube_squares({', '.join(lists)}) / ({count} - {fewer}) END"
            value = f"sqrt({value})" if function.startswith("stddev") else value
        elif kind == "quantiles":
            is_discrete = function == "quantile_disc" or not _can_interpolate(own_type)
            points, rows = (
                f"list({each(name)} ORDER BY {each('value')}) FILTER ({each('count')} > 0)"
                for name in ("value", "count")
            )
            value = _quantiles(
                points, rows, fractions, is_discrete, result.removesuffix("[]") if is_list else result
            )
            value = f"CASE WHEN {count} >= {FEWEST_ROWS} THEN {value}{'' if is_list else '[1]'} END"
        else:
            likely, any_ = (
                f"{function}({each('value')}) FILTER ({each('count')} {test})"
                for test in (f">= {FEWEST_ROWS}", "> 0")
            )
            value = f"CASE WHEN {count} >= {FEWEST_ROWS} THEN coalesce({likely}, {any_}) END"
        return Weighed(value, "NULL", "NULL", exact, "1")

    def _shares(self, kind: Kind, term: Term, fractions: tuple[str, ...], guard: Term = TRUE) -> list[Share]:
        """No row has two of them."""
        if term == NULL:
            return []
        if term.is_foreign and term.is_call("CASE"):
            tests, values, shares = term.operands[:-1:2], (*term.operands[1::2], term.operands[-1]), []
            numbers = [Term("number", str(place)) for place in range(len(values))]
            taken = operator(
                "CASE", *(each for pair in zip(tests, numbers, strict=False) for each in pair), numbers[-1]
            )
            for number, value in zip(numbers, values, strict=True):
                own = operator("=", taken, number)
                typed = (
                    value if kind in ("count", "sum") or value == NULL else cast(value, self.types.of(term))
                )
                shares += self._shares(
                    kind, typed, fractions, own if guard == TRUE else operator("AND", guard, own)
                )
            return shares or [self._riding(kind, term, guard)]
        own, factor = _factored(term, self.session) if kind in ("count", "sum") else (term, None)
        if not (own.is_own or (term == ONE and not self.is_padded)):
            return [self._riding(kind, term, guard)]
        need = self.needs.setdefault(Need(kind, _unpadded(own), fractions), len(self.needs))
        share = {name: f"{self.cells}.{name}" for name in ("exact", *FIGURES)} | {
            "value": f"{self.cells}.value{need}"
        }
        share["when"] = self._guarded(f"{self.cells}.need = {need}", guard)
        if factor:
            scale = f"({self.row_sql(factor)})::DOUBLE"
            share |= _scaled("total", share, "total", scale) | _scaled("mean", share, "mean", scale)
            share["when"] += f" AND {scale} IS NOT NULL"
        if not self.is_padded:
            return [share]
        return [share, self._riding(kind, self._without_a_row(term), guard, f"{self.cells}.need IS NULL")]

    def _riding(self, kind: Kind, term: Term, guard: Term, rows: str = "") -> Share:
        """Of a term that is constant in a joined row, and so rides on the cells that count rows."""
        value = f"({self.row_sql(term)})"
        share = {name: f"coalesce({self.cells}.{name}, 1)" for name in FIGURES[:3]}
        number = f"{value}::DOUBLE" if kind in ("sum", "spread") else "0"
        return (
            share
            | _scaled("total", share, "count", number)
            | {
                "when": self._guarded(
                    f"{rows or f'coalesce({self.cells}.need, 0) = 0'} AND {value} IS NOT NULL", guard
                ),
                "exact": f"coalesce({self.cells}.exact, true)",
                "value": value,
                "mean_low": number,
                "mean_high": number,
                "squares": "0",
            }
        )

    def _guarded(self, condition: str, guard: Term) -> str:
        return condition if guard == TRUE else f"{condition} AND ({self.row_sql(guard)})"


def _unpadded(term: Term) -> Term:
    return term.replaced(lambda part: part.operands[0] if part.kind == "padded" else None)


def _on_values(term: Term, conversion: str) -> Term:
    """A function or a cast, within any CASE, so that what it makes may be a derived column."""
    if term.is_call("CASE"):
        last = len(term.operands) - 1
        return operator(
            "CASE",
            *(
                _on_values(own, conversion) if i % 2 or i == last else own
                for i, own in enumerate(term.operands)
            ),
        )
    return (
        term if term == NULL else cast(term, conversion) if conversion.isupper() else call(conversion, term)
    )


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


def _scaled(name: str, share: Share, figure: str, factor: str) -> Share:
    """One of a share's figures, with its interval, times something of either sign."""
    ends = ", ".join(f"{share[f'{figure}_{end}']} * {factor}" for end in ("low", "high"))
    found = {f"{name}_low": f"least({ends})", f"{name}_high": f"greatest({ends})"}
    return found | ({name: f"{share[figure]} * {factor}"} if figure in share else {})


def _with_interval(function: str, each: Share) -> tuple[str, str, str]:
    """Cells' intervals are added up, as if they all erred the same way."""
    added = {name: f"sum({sql})" for name, sql in each.items()}
    if function == "count":
        value, low, high = (f"round(coalesce({added[name]}, 0))" for name in FIGURES[:3])
        return value, low, high

    def some(sql: str, count: str = "count") -> str:
        return f"CASE WHEN {added[count]} >= {FEWEST_ROWS} THEN {sql} END"

    if function == "sum":
        return (
            some(added["total"]),
            some(added["total_low"], "count_high"),
            some(added["total_high"], "count_high"),
        )
    # The cells' own means may be off, and so may their weights, which matters as far as those means differ.
    least, greatest = (
        f"{pick}({each[name]}) FILTER ({each['count_high']} > 0)"
        for pick, name in (("min", "mean_low"), ("max", "mean_high"))
    )
    shift = f"({added['count_high']} - {added['count_low']}) / 2 * ({greatest} - {least})"
    low, high = (f"sum({each['count']} * {each[name]})" for name in ("mean_low", "mean_high"))
    return (
        some(f"{added['total']} / {added['count']}"),
        some(
            f"least(greatest(({low} - {shift}) / {added['count']}, {least}), {added['total']} / {added['count']})"
        ),
        some(
            f"greatest(least(({high} + {shift}) / {added['count']}, {greatest}), {added['total']} / {added['count']})"
        ),
    )


def _from_seconds(seconds: str, sql_type: str) -> str:
    micros = f"TRY_CAST(({seconds}) * 1e6 AS BIGINT)"
    if sql_type in ZONED_TYPES:
        return f"to_timestamp({seconds})::{sql_type}"
    if sql_type == "INTERVAL":
        return f"to_microseconds({micros})"
    if sql_type in TIME_TYPES:
        return f"(TIME '00:00' + to_microseconds({micros}))::{sql_type}"
    return f"make_timestamp({micros})::{sql_type}"


def _can_interpolate(sql_type: str) -> bool:
    return (
        sql_type.endswith(("INT", "INTEGER"))
        or sql_type.startswith("DECIMAL")
        or sql_type in (*FLOAT_TYPES, *TEMPORAL_TYPES, "INTERVAL")
    )


def _quantiles(values: str, rows: str, fractions: Sequence[str], is_discrete: bool, result: str) -> str:
    """A list of them, from a group's points in order. Between two, each type rounds as DuckDB's own does."""
    below, above = (f"__duckcube_group.points[__duckcube_rank.{end}]" for end in ("below", "above"))
    share, value = "__duckcube_rank.share", below
    if not is_discrete:
        below, above = f"{below}::{result}", f"{above}::{result}"
        if result in FLOAT_TYPES:
            between = f"{below} * (1 - {share}) + {above} * {share}"
        elif result.startswith("DECIMAL"):
            scale = f"1e{result[:-1].partition(',')[2]}"
            between = f"trunc(round({below} * {scale}) * (1 - {share}) + round({above} * {scale}) * {share}) / {scale}"
        else:
            between = (
                f"{below} + to_microseconds(((epoch_us({above}) - epoch_us({below})) * {share})::BIGINT)"
            )
        value = f"CASE WHEN {below} = {above} THEN {below} ELSE ({between})::{result} END"
    ranks = f"__duckcube_ranks({rows}, [{', '.join(map(sql_text, fractions))}], {is_discrete})"
    each = f"list_transform(__duckcube_group.ranks, lambda __duckcube_rank: {value})"
    return f"(list_transform([{{points: {values}, ranks: {ranks}}}], lambda __duckcube_group: {each})[1])"
