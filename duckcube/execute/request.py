"""What one aggregation asks of a model, the cells that it gets back, and the refusals that it may meet."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.expr.derived import derive, expression_of
from duckcube.expr.forms import MEASURE, calendar_unit
from duckcube.expr.terms import NULL, Term, branches, column, declared, evaluate
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.column import Column, sources_of
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.scratch import Session
from duckcube.values.text import quoted, sql_text

# Whether a request's figures get intervals. Those that are only wanted are infinite if they are too many.
IntervalUse = Literal["none", "wanted", "needed"]
FIGURES = (
    *("count", "count_low", "count_high", "total", "total_low", "total_high"),
    *("mean_low", "mean_high", "squares", "squares_low", "squares_high"),
)
CELL = pa.struct(
    {
        "need": pa.int32(),
        "keys": pa.list_(pa.string()),
        **dict.fromkeys(("value", "low", "high"), pa.string()),
        **dict.fromkeys(("exact", "sure"), pa.bool_()),
        **dict.fromkeys(FIGURES, pa.float64()),
    }
)
T = TypeVar("T")
MOST_CELLS = 1_000_000  # for one aggregate
LONGEST_ADVICE = 300  # characters of an expression that a message spells out


class Need(NamedTuple):
    """A partial aggregate: what some aggregates need to know of their argument in each cell."""

    kind: str  # that of an Aggregate
    term: Term
    fractions: tuple[str, ...] = ()  # of quantiles


class Request(NamedTuple):
    table: str  # as the query names it
    types: dict[str, tuple[str, str]]  # each column's type and collation, as the rewritten query has them
    where: tuple[Term, ...]  # all must hold
    keys: tuple[Term, ...]  # what the query needs each cell's value of, to group or join by
    needs: tuple[Need, ...]  # the first counts the rows
    parameters: dict[str, str]  # by its SQL, each one's type
    absent: dict[str, bool]  # names that the source must lack, and whether the query would be valid anyway
    is_pooled: bool  # whether the query may add up cells that have different keys
    intervals: IntervalUse
    session: Session
    given: frozenset[Term] = frozenset()  # what has taken the parameters' places, once they are known

    @property
    def terms(self) -> list[Term]:
        return [*self.where, *self.keys, *(need.term for need in self.needs)]

    def changed(self, change: Callable[[Term], Term]) -> Self:
        needs = tuple(need._replace(term=change(need.term)) for need in self.needs)
        return self._replace(
            where=tuple(map(change, self.where)), keys=tuple(map(change, self.keys)), needs=needs
        )

    def to_json(self) -> str:
        return json.dumps(self[:-1], default=Term.to_json, ensure_ascii=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> Self:
        table, types, where, keys, needs, parameters, absent, is_pooled, intervals, session = json.loads(text)
        return cls(
            table,
            {name: tuple(own) for name, own in types.items()},
            tuple(map(Term.from_json, where)),
            tuple(map(Term.from_json, keys)),
            tuple(Need(kind, Term.from_json(term), tuple(fractions)) for kind, term, fractions in needs),
            parameters,
            absent,
            is_pooled,
            intervals,
            Session(*session),
        )


@dataclass(frozen=True)
class Cells:
    """One need in N cells. Several may have the same keys, and then add up."""

    keys: Sequence[pa.Array]  # as text, for each of the request's
    count: Floats  # (3, N) rows in which the argument is not NULL: the estimate, and its interval
    exact: Bools
    sure: Bools  # whether it certainly has such a row
    total: Floats | None = None  # (3, N) the argument's sum
    mean: Floats | None = None  # (2, N) its mean's interval
    squares: Floats | None = None  # (3, N) the sum of its squared distances from that mean
    # As text: what it is in all those rows; or an extreme; or a sum, if every digit is known.
    value: pa.Array | None = None
    ends: Sequence[pa.Array] = ()  # of an extreme's interval, in either order

    @property
    def figures(self) -> Floats:
        """(FIGURES, N)"""
        figures = np.zeros((len(FIGURES), len(self.exact)))
        for place, own in (
            (slice(3), self.count),
            (slice(3, 6), self.total),
            (slice(6, 8), self.mean),
            (slice(8, 11), self.squares),
        ):
            if own is not None:
                figures[place] = own
        return figures

    def to_arrow(self, need: int) -> pa.Array:
        size, width = len(self.exact), len(self.keys)
        by_cell: Ints = np.arange(size * width).reshape(width, size).T.ravel()
        texts = pa.concat_arrays([pa.array([], pa.string()), *self.keys]).take(by_cell)
        return pa.StructArray.from_arrays(
            [
                pa.array(np.full(size, need, dtype=np.int32)),
                pa.ListArray.from_arrays(np.arange(size + 1, dtype=np.int32) * width, texts),
                value := pa.nulls(size, pa.string()) if self.value is None else self.value,
                *(self.ends or [value, value]),
                pa.array(self.exact),
                pa.array(self.sure),
                *self.figures,
            ],
            fields=list(CELL),
        )


class Context:
    def __init__(self, model: Model, request: Request) -> None:
        self.model, self.request, self.session = model, request, request.session
        self.types = {each.name: each.plain_type for each in model.columns}
        self.types |= {name: declared(*own) for name, own in request.types.items()}

    def position(self, name: str) -> int:
        return self.model.schema.positions[name]

    def column(self, name: str) -> Column:
        return self.model.columns[self.position(name)]

    def select(self, query: str, inputs: Mapping[str, pa.Array]) -> list[pa.Array]:
        """The columns of a query on `given`, which has these values of some of the model's columns."""
        types = {name: self.types.get(name.removeprefix(MEASURE), "BIGINT") for name in inputs}
        return evaluate(query, inputs, types, self.session)

    def texts(self, terms: Sequence[Term], inputs: Mapping[str, pa.Array]) -> list[pa.Array]:
        return self.select(f"SELECT {', '.join(f'{term.sql}::VARCHAR' for term in terms)} FROM given", inputs)

    def remember(self, name: str, key: Hashable, make: Callable[[], T]) -> T:
        """Something about one column, for later queries too."""
        whole_key = "cells", name, self.types[name], self.session, key
        return self.model.schema.remember(
            whole_key, make, lambda found: len(found) if isinstance(found, Sized) else 0
        )


def needs_deriving(context: Context, term: Term, cause: str) -> Unsupported:
    return Unsupported(f"{_as_written(context, term).quoted} {cause}. {_deriving(context, term)}.")


def too_fine(context: Context, own: Column, term: Term) -> Unsupported:
    by_day = own.is_temporal and any(calendar_unit(part) == "day" for part in term.operands or [term])
    by_day |= own.is_temporal and calendar_unit(term) == "day"
    listing = f"totals := [{sql_text(quoted(own.name) + '=day' * by_day)}]"
    if own.derivation:  # which keeps its name only if the fit is given that
        listing = f"derive := {{{_field(own.name, expression_of(own))}}}, {listing}"
    if (written := _peeled(term)).kind == "column":
        what = _as_written(context, written).quoted if own.derivation else f"column {own.name!r}"
        return Unsupported(
            f"The query needs each value of {what}, and the model does not list them all. Fit with {listing}."
        )
    return Unsupported(
        f"{_as_written(context, term).quoted} is finer than the model knows column {own.name!r}. "
        f"{_deriving(context, term)}, or fit with {listing}."
    )


def _deriving(context: Context, term: Term) -> str:
    """Advice to, if a fit would take it."""
    source, written = {own.name: own for own in sources_of(context.model.columns)}, _as_written(context, term)
    taken = [*source, *(name for part in context.model.parts for name in part.settings.unfitted or ())]
    name = "derived"
    while name in map(str.lower, taken):
        name += "_"
    # A derived column could not follow what the caller's values will be.
    if len(str(written)) <= LONGEST_ADVICE and context.request.given.isdisjoint(written.walk()):
        with suppress(CubeError):
            derive(name, str(written), source, context.session)
            return f"Fit with derive := {{{_field(name, written)}}}"
    return "Make it a column of the table, and fit that"


def _field(name: str, expression: Term) -> str:
    return f"{column(name)}: {sql_text(str(expression))}"


def _as_written(context: Context, term: Term) -> Term:
    expressions = {column(own.name): expression_of(own) for own in context.model.columns if own.derivation}
    return _peeled(term).substituted(expressions)


def _peeled(term: Term) -> Term:
    """Without what a condition, a count or a FILTER may have been wrapped in."""
    if (
        term.is_call("IS NOT DISTINCT FROM")
        and term.operands[0].kind == "cast"
        and term.operands[1].kind == "keyword"
    ):
        return _peeled(term.operands[0].operands[0])
    if term.is_call("IS NULL") and term.operands[0].kind != "column":
        return _peeled(term.operands[0])
    if term.is_call("CASE") and len(term.operands) == 3 and branches(term)[1][-1] == NULL:
        return _peeled(term.operands[1]) if term.operands[1].columns else term
    return term
