"""What every step towards one request's cells shares."""

from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from typing import TypeVar

import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.cells.request import Request
from duckcube.parse.evaluate import declared, evaluate
from duckcube.parse.session import Session
from duckcube.parse.terms import Term
from duckcube.values.column import Column

T = TypeVar("T")

MEASURE = "__duckcube_"  # begins the name of a measure where it is carried, rather than tested
MOST_CELLS = 1_000_000  # for one aggregate


class Context:
    def __init__(self, model: Model, request: Request, session: Session) -> None:
        self.model, self.request, self.session = model, request, session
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
