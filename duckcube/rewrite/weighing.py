"""An aggregate's argument, shared out between what a model works out and what the rewritten query does."""

from collections.abc import Sequence
from functools import reduce

from duckcube.cells.request import FIGURES, Kind, Need
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, ONE, TRUE, Term, branches, call, cast, on_values, operator, typed_value
from duckcube.rewrite.aggregates import Aggregate, fractions_of
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.types import Types
from duckcube.rewrite.weighted_forms import SHARED, TIMES, Share, Weighed, weighted_form


class Weigher:
    """Gathers the `keys` and `needs` that its SQL reads from the cells, each with its number."""

    def __init__(self, aggregation: Aggregation, session: Session) -> None:
        self.cells, self.is_padded = f"{aggregation.prefix}cells", aggregation.rows.is_padded
        self.session, self.types = session, Types(aggregation, session)
        self.keys: dict[Term, int] = {}
        self.needs: dict[Need, int] = {Need("count", ONE): 0}

    def row_sql(self, term: Term) -> str:
        """A term of a joined row. Each largest part that is the modelled table's alone becomes a key."""
        return str(term.replaced(lambda part: self._key(part) if part.is_own else None))

    def weighed(self, aggregate: Aggregate) -> Weighed:
        argument, fractions = aggregate.argument, fractions_of(aggregate, self.session)
        # Within any CASE, so that what this makes may be a derived column.
        if aggregate.kind == "sum" and self.types.of(argument) in TIMES:
            argument = on_values(argument, lambda value: call("epoch", value))
        elif aggregate.kind == "sum" and self.types.of(argument) == "BOOLEAN":
            argument = on_values(argument, lambda value: cast(value, "INTEGER"))
        shares = self._shares(aggregate.kind, argument, () if aggregate.is_distinct else fractions, TRUE)
        shares = shares or [self._riding(aggregate.kind, cast(NULL, self.types.of(argument)), TRUE)]
        each = {
            name: f"CASE {' '.join(f'WHEN {when} THEN {share[name]}' for when, share in shares)} END"
            for name in SHARED
        }
        return weighted_form(aggregate, each, self.types.of_aggregate(aggregate), fractions)

    def _key(self, term: Term) -> Term:
        own = Term("foreign", f"{self.cells}.key{self.keys.setdefault(_unpadded(term), len(self.keys))}")
        if not self.is_padded or term.kind == "padded" or term == _unpadded(term):
            return own
        return operator(
            "CASE", Term("foreign", f"({self.cells}.need IS NULL)"), self._without_a_row(term), own
        )

    def _without_a_row(self, term: Term) -> Term:
        """It is cast, since DuckDB may choose another type for a function of NULL."""
        types = self.types
        null = term.replaced(
            lambda part: typed_value(None, types.of(part)) if part.kind == "padded" else None
        )
        return cast(null, types.of(term))

    def _shares(
        self, kind: Kind, term: Term, fractions: tuple[str, ...], guard: Term
    ) -> list[tuple[str, Share]]:
        """Of joined rows that pass a guard. Each comes after SQL for the rows that have it, and no other."""
        if term == NULL:
            return []
        if term.is_foreign and term.is_call("CASE"):
            return self._branched(kind, term, fractions, guard)
        own, factor = _factored(term, self.session) if kind in ("count", "sum") else (term, None)
        if not (own.is_own or (term == ONE and not self.is_padded)):
            return [self._riding(kind, term, guard)]
        need = self.needs.setdefault(Need(kind, _unpadded(own), fractions), len(self.needs))
        when = self._guarded(f"{self.cells}.need = {need}", guard)
        share = {name: f"{self.cells}.{name}" for name in SHARED}
        share |= {name: share[name] + str(need) for name in ("value", "low", "high")}
        if kind == "sum" and not self.types.has_digits(call("sum", _unpadded(own))):
            share["value"] = "NULL"
        if factor:
            scale = f"({self.row_sql(factor)})::DOUBLE"
            share |= _scaled("total", share, "total", scale) | _scaled("mean", share, "mean", scale)
            share["value"] += f" * ({self.row_sql(factor)})"
            when += f" AND {scale} IS NOT NULL"
        if not self.is_padded:
            return [(when, share)]
        return [(when, share), self._riding(kind, self._without_a_row(term), guard, only_padded=True)]

    def _branched(
        self, kind: Kind, term: Term, fractions: tuple[str, ...], guard: Term
    ) -> list[tuple[str, Share]]:
        """Of a CASE that depends on another table too, whose values may each be the model's own."""
        (tests, values), shares = branches(term), []
        numbers = [Term("number", str(place)) for place in range(len(values))]
        taken = operator(
            "CASE", *(each for pair in zip(tests, numbers, strict=False) for each in pair), numbers[-1]
        )
        for number, value in zip(numbers, values, strict=True):
            typed = value if kind in ("count", "sum") or value == NULL else cast(value, self.types.of(term))
            shares += self._shares(
                kind, typed, fractions, operator("AND", guard, operator("=", taken, number))
            )
        return shares

    def _riding(self, kind: Kind, term: Term, guard: Term, only_padded: bool = False) -> tuple[str, Share]:
        """Of a term that is constant in a joined row, and so rides on the cells that count rows."""
        value, need = f"({self.row_sql(term)})", f"{self.cells}.need"
        number = f"{value}::DOUBLE" if kind in ("sum", "spread") else "0"
        share = {name: f"coalesce({self.cells}.{name}, 1)" for name in FIGURES[:3]}
        share |= _scaled("total", share, "count", number) | dict.fromkeys(("mean_low", "mean_high"), number)
        share |= {name: f"coalesce({self.cells}.{name}, true)" for name in ("exact", "sure")}
        share |= dict.fromkeys(("value", "low", "high"), value) | dict.fromkeys(FIGURES[-3:], "0")
        if kind == "sum":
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
