"""What all our UDFs share: how they declare themselves, and how they refuse without a traceback.

An exception would reach the user wrapped in DuckDB's words about Python, and unpacking a value-or-error
STRUCT in SQL takes longer to plan than an answer takes. So a UDF that refuses notes why and gives NULL, in

    coalesce(udf(...), error(__duckcube_refusal()))

where error(NULL) is NULL; the macro __duckcube_value is that form. Both UDFs have side effects, so DuckDB
neither folds nor moves them: it runs the second straight after the first, on the same thread, for every chunk
that has a NULL.
"""

from collections.abc import Callable
from dataclasses import dataclass
from threading import get_ident
from typing import Any

import pyarrow as pa

from duckcube.values.errors import CubeError
from duckcube.values.text import brief, sql_name

_SQL_TYPES = {
    pa.string(): "VARCHAR",
    pa.binary(): "BLOB",
    pa.bool_(): "BOOLEAN",
    pa.float64(): "DOUBLE",
    pa.uint8(): "UTINYINT",
    pa.int16(): "SMALLINT",
    pa.int32(): "INTEGER",
    pa.int64(): "BIGINT",
}

# By thread. Python forgets a threading.local each time that one of DuckDB's own threads leaves it.
_noted: dict[int, str] = {}


@dataclass(frozen=True)
class Udf:
    """A scalar function, as DuckDB or the extension must be told of it."""

    name: str
    function: Callable[..., Any]  # kept alive by its module: DuckDB lets go with the first connection
    returns: pa.DataType
    arrow: bool = True
    side_effects: bool = False


def sql_type(arrow_type: pa.DataType) -> str:
    if pa.types.is_list(arrow_type):
        return sql_type(arrow_type.value_type) + "[]"
    if pa.types.is_struct(arrow_type):
        return "STRUCT(" + ", ".join(f"{sql_name(f.name)} {sql_type(f.type)}" for f in arrow_type) + ")"
    return _SQL_TYPES[arrow_type]


def rows_type(schema: pa.Schema) -> pa.DataType:
    return pa.list_(pa.struct(schema))


def as_one_list(table: pa.Table) -> pa.Array:
    """A table as a single value, for a macro to unnest."""
    rows = pa.StructArray.from_arrays(
        [column.combine_chunks() for column in table.columns], table.column_names
    )
    return pa.ListArray.from_arrays([0, len(rows)], rows)


def for_each_row(value: pa.Array, argument: pa.ChunkedArray) -> pa.Array:
    """One value, from constant arguments, as often as DuckDB has asked for it."""
    return pa.concat_arrays([value] * len(argument))


def constant(argument: pa.Array | pa.ChunkedArray) -> Any:
    return to_python(argument[0])


def to_python(value: pa.Scalar) -> Any:
    try:
        return value.as_py()
    except (OverflowError, ValueError):
        raise CubeError(
            f"An argument of type {brief(str(value.type))} has a value that cannot be read. "
            "Pass a number, a name or a list of names, as that argument needs."
        ) from None


def refusing(name: str, returns: pa.DataType, arrow: bool = True) -> Callable[[Callable[..., Any]], Udf]:
    """Declare a UDF whose CubeErrors become refusals."""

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


def called_once(name: str, returns: pa.DataType) -> Callable[[Callable[..., Any]], Udf]:
    """The same for a UDF that gets one row. It takes Python's values, and gives one, or a table for rows."""

    def declare(function: Callable[..., Any]) -> Udf:
        def call(*arguments: pa.ChunkedArray) -> pa.Array:
            value = function(*map(constant, arguments))
            return as_one_list(value) if isinstance(value, pa.Table) else pa.array([value], returns)

        return refusing(name, returns)(call)

    return declare


def noted_refusal() -> str | None:
    """This thread's, which is then forgotten."""
    return _noted.pop(get_ident(), None)


UDFS = [Udf("__duckcube_refusal", noted_refusal, pa.string(), arrow=False, side_effects=True)]
