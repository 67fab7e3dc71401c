"""What one aggregation asks of a model, and the cells that it gets back."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.expr.forms import MEASURE
from duckcube.expr.terms import Term, declared, evaluate
from duckcube.values.arrays import Bools, Floats, Ints, distinct
from duckcube.values.column import Column
from duckcube.values.rows import encode
from duckcube.values.scratch import Session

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
        "sketch": pa.binary(),
        **dict.fromkeys(("exact", "sure"), pa.bool_()),
        **dict.fromkeys(FIGURES, pa.float64()),
    }
)
T = TypeVar("T")
MOST_CELLS = 1_000_000  # for one aggregate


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
    lookups: tuple[str, ...]  # by name, those that stand for its joins
    # If only the groups with the greatest count or sum are returned: its need, and how many.
    top: tuple[int, int] | None
    given: Mapping[Term, Term] = {}  # once they are known: by each one's value, the parameter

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
        table, types, where, keys, needs, parameters, absent, is_pooled, intervals, *rest = json.loads(text)
        types = {name: tuple(own) for name, own in types.items()}
        where, keys = tuple(map(Term.from_json, where)), tuple(map(Term.from_json, keys))
        needs = tuple(PartialAggregate(kind, Term.from_json(term), tuple(at)) for kind, term, at in needs)
        session, lookups, top = rest
        session, lookups, top = Session(*session), tuple(lookups), top and tuple(top)
        return cls(
            table, types, where, keys, needs, parameters, absent, is_pooled, intervals, session, lookups, top
        )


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
    are_groups: bool = False  # whether it is known that no two have the same keys
    # Of its distinct values, which `count` then counts. An empty one says that the cell is a whole group.
    sketch: pa.Array | None = None

    @property
    def figures(self) -> Floats:
        """(FIGURES, N)"""
        heights = zip((self.count, self.total, self.mean, self.squares), (3, 3, 2, 3), strict=True)
        parts = [np.zeros((height, len(self.exact))) if own is None else own for own, height in heights]
        return np.concatenate(parts, dtype=float)

    def take(self, kept: Ints, keys: Sequence[pa.Array]) -> "Cells":
        """Some of them, whose `keys` have been taken already."""
        each = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray | pa.Array)}
        taken: dict[str, Any] = {
            name: own.take(kept) if isinstance(own, pa.Array) else own[..., kept]
            for name, own in each.items()
        }
        return replace(self, keys=keys, ends=[own.take(kept) for own in self.ends], **taken)

    def to_arrow(self, need: int) -> pa.Array:
        size, width = len(self.exact), len(self.keys)
        by_cell: Ints = np.arange(size * width).reshape(width, size).T.ravel()
        texts = pa.concat_arrays([pa.array([], pa.string()), *self.keys]).take(by_cell)
        keys = pa.ListArray.from_arrays(np.arange(size + 1, dtype=np.int32) * width, texts)
        value = pa.nulls(size, pa.string()) if self.value is None else self.value
        sketch = pa.nulls(size, pa.binary()) if self.sketch is None else self.sketch
        fields = [np.full(size, need, dtype=np.int32), keys, value, *(self.ends or [value, value]), sketch]
        return pa.StructArray.from_arrays([*fields, self.exact, self.sure, *self.figures], fields=list(CELL))


def grouped_by(keys: Sequence[pa.Array], size: int) -> tuple[list[pa.Array], Ints]:
    """From the texts of so many cells' keys: each group's, and each cell's group."""
    group: Ints = np.zeros(size, dtype=np.intp)
    for codes, values in map(encode, keys):
        group = distinct(group * (len(values) + 1) + codes + 1)[1]
    first = np.unique(group, return_index=True)[1]
    return [texts.take(first) for texts in keys], group


class Context:
    """A request with its model, whose columns DuckDB is given in the types that the query has."""

    def __init__(self, model: Model, request: Request) -> None:
        self.model, self.request, self.session = model, request, request.session
        self.types = {each.name: each.plain_type for each in model.columns}
        self.types |= {name: declared(*own) for name, own in request.types.items()}

    def position(self, name: str) -> int:
        return self.model.schema.positions[name]

    @cached_property
    def grouped(self) -> set[int]:
        """The columns that the request groups or filters by."""
        return {
            self.position(name) for term in (*self.request.keys, *self.request.where) for name in term.columns
        }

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
