"""Refusals from the UDFs that must be quick, as plain SQL errors.

An exception would reach the user wrapped in DuckDB's words about Python, and unpacking a value-or-error
STRUCT in SQL takes longer to plan than an answer takes. So a UDF that refuses notes why and gives NULL, in

    coalesce(udf(...), error(__duckcube_refusal()))

where error(NULL) is NULL. Both UDFs have side effects, so DuckDB neither folds nor moves them: it runs the
second straight after the first, on the same thread, for every chunk that has a NULL.
"""

from collections.abc import Callable
from threading import get_ident
from typing import Any

import pyarrow as pa

from duckcube.sql.udf import Udf
from duckcube.values.errors import CubeError

# By thread. Python forgets a threading.local each time that one of DuckDB's own threads leaves it.
_noted: dict[int, str] = {}


def noting_refusals(
    name: str, returns: pa.DataType, arrow: bool = True
) -> Callable[[Callable[..., Any]], Udf]:
    """Declare a UDF for the form above."""

    def declare(function: Callable[..., Any]) -> Udf:
        def call(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except CubeError as error:
                _noted[get_ident()] = str(error)
                return pa.nulls(len(arguments[0]), returns) if arrow else None
            except BaseException:
                _noted.pop(get_ident(), None)  # the statement ends here, so nothing would collect it
                raise

        return Udf(name, call, returns, arrow, side_effects=True)

    return declare


def noted_refusal() -> str | None:
    """This thread's, which is then forgotten."""
    return _noted.pop(get_ident(), None)


UDFS = [Udf("__duckcube_refusal", noted_refusal, pa.string(), arrow=False, side_effects=True)]
