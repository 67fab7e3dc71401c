"""What one aggregation asks of a model, and the cells that it gets back. Both pass through SQL."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

from duckcube.parse.terms import Term
from duckcube.values.arrays import Bools, Floats, Ints

Kind = Literal["count", "sum", "spread", "least", "greatest", "quantiles", "distinct"]
ORDERS = ("least", "greatest", "quantiles")

# Whether a request's figures get intervals. Those that are only wanted are infinite if they are too many.
Intervals = Literal["none", "wanted", "needed"]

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


class Need(NamedTuple):
    """One statistic of an aggregate's argument."""

    kind: Kind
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
    intervals: Intervals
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
        table, types, where, keys, needs, parameters, absent, *flags = json.loads(text)
        return cls(
            table,
            {name: tuple(own) for name, own in types.items()},
            tuple(map(Term.from_json, where)),
            tuple(map(Term.from_json, keys)),
            tuple(Need(kind, Term.from_json(term), tuple(fractions)) for kind, term, fractions in needs),
            parameters,
            absent,
            *flags,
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

    def to_arrow(self, need: int) -> pa.Array:
        size, width = len(self.exact), len(self.keys)
        figures = np.zeros((len(FIGURES), size))
        for place, own in (
            (slice(3), self.count),
            (slice(3, 6), self.total),
            (slice(6, 8), self.mean),
            (slice(8, 11), self.squares),
        ):
            if own is not None:
                figures[place] = own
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
                *figures,
            ],
            fields=list(CELL),
        )
