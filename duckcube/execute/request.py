"""What one aggregation asks of a model, the cells that it gets back, and the refusals that it may meet."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.expr.derived import derive, expression_of, expressions_of
from duckcube.expr.forms import MEASURE, calendar_unit, is_condition
from duckcube.expr.terms import NULL, Term, column, declared, evaluate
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


class PartialAggregate(NamedTuple):
    """What some aggregates need to know of their argument in each cell, to merge cells into groups."""

    kind: str  # that of an Aggregate
    term: Term
    fractions: tuple[str, ...] = ()  # of quantiles


class Request(NamedTuple):
    """All that one aggregation asks of a model. It travels from planning to execution as JSON."""

    table: str  # as the query names it
    types: dict[str, tuple[str, str]]  # each column's type and collation, as the rewritten query has them
    where: tuple[Term, ...]  # all must hold
    keys: tuple[Term, ...]  # what the query needs each cell's value of, to group or join by
    needs: tuple[PartialAggregate, ...]  # the first counts the rows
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
        where, keys = tuple(map(change, self.where)), tuple(map(change, self.keys))
        needs = tuple(need._replace(term=change(need.term)) for need in self.needs)
        return self._replace(where=where, keys=keys, needs=needs)

    def to_json(self) -> str:
        return json.dumps(self[:-1], default=Term.to_json, ensure_ascii=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> Self:
        table, types, where, keys, needs, parameters, absent, is_pooled, intervals, session = json.loads(text)
        types = {name: tuple(own) for name, own in types.items()}
        where, keys = tuple(map(Term.from_json, where)), tuple(map(Term.from_json, keys))
        needs = tuple(PartialAggregate(kind, Term.from_json(term), tuple(at)) for kind, term, at in needs)
        session = Session(*session)
        return cls(table, types, where, keys, needs, parameters, absent, is_pooled, intervals, session)


@dataclass(frozen=True)
class Cells:
    """One partial aggregate in N cells. Several may have the same keys, and then add up."""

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
        heights = zip((self.count, self.total, self.mean, self.squares), (3, 3, 2, 3), strict=True)
        parts = [np.zeros((height, len(self.exact))) if own is None else own for own, height in heights]
        return np.concatenate(parts, dtype=float)

    def to_arrow(self, need: int) -> pa.Array:
        size, width = len(self.exact), len(self.keys)
        by_cell: Ints = np.arange(size * width).reshape(width, size).T.ravel()
        texts = pa.concat_arrays([pa.array([], pa.string()), *self.keys]).take(by_cell)
        keys = pa.ListArray.from_arrays(np.arange(size + 1, dtype=np.int32) * width, texts)
        value = pa.nulls(size, pa.string()) if self.value is None else self.value
        fields = [np.full(size, need, dtype=np.int32), keys, value, *(self.ends or [value, value])]
        return pa.StructArray.from_arrays([*fields, self.exact, self.sure, *self.figures], fields=list(CELL))


class Context:
    """A request with its model, whose columns DuckDB is given in the types that the query has."""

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
    by_day = own.is_temporal and "day" in map(calendar_unit, (term, *term.operands))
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
    """Advice to derive it, if a fit would take that."""
    source, written = {own.name: own for own in sources_of(context.model.columns)}, _as_written(context, term)
    taken = [*source, *(name for part in context.model.parts for name in part.settings.unfitted or ())]
    name = "derived"
    while name in map(str.lower, taken):
        name += "_"
    # A derived column could not follow what the caller's values will be.
    if len(str(written)) <= LONGEST_ADVICE and context.request.given.isdisjoint(written.walk()):
        with suppress(CubeError):
            derive(name, str(written), source, context.session)
            totals = f", totals := ['{name}']" if _needs_each_value(context.request, term) else ""
            return f"Fit with derive := {{{_field(name, written)}}}{totals}"
    return "Make it a column of the table, and fit that"


def _needs_each_value(request: Request, term: Term) -> bool:
    """Whether it is grouped by, and may have more values than a model lists unasked."""
    listed = [*request.keys, *(_peeled(need.term) for need in request.needs if need.kind == "distinct")]
    return term in listed and len(term.columns) > 1 and not is_condition(term)


def _field(name: str, expression: Term) -> str:
    return f"{column(name)}: {sql_text(str(expression))}"


def _as_written(context: Context, term: Term) -> Term:
    expressions = {column(name): own for name, own in expressions_of(context.model.columns).items()}
    return _peeled(term).substituted(expressions)


def _peeled(term: Term) -> Term:
    """Without what a condition, a count or a FILTER may have been wrapped in."""
    operands, kinds = term.operands, [each.kind for each in term.operands]
    if term.is_call("IS NOT DISTINCT FROM") and kinds == ["cast", "keyword"]:
        return _peeled(operands[0].operands[0])
    if term.is_call("IS NULL") and kinds != ["column"]:
        return _peeled(operands[0])
    return _peeled(operands[1]) if is_filtered(term) and operands[1].columns else term


def is_filtered(term: Term) -> bool:
    """Whether it is one value where a test holds and NULL elsewhere, as a FILTER makes an argument."""
    return term.is_call("CASE") and term.operands[2:] == (NULL,)
