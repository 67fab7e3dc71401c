"""A pandas DataFrame or an Arrow table as a relation that holds every value as it is."""

from decimal import Decimal
from typing import Any

import duckdb
import pyarrow as pa

MOST_DIGITS = 38  # of a DECIMAL
_HALF_FLOATS = ("float16", "halffloat[pyarrow]")


def from_arrow(con: duckdb.DuckDBPyConnection, data: Any) -> duckdb.DuckDBPyRelation:
    """DuckDB reads no float16, so a table's become FLOATs."""
    if pa.float16() in data.schema.types:
        schema = pa.schema(f.with_type(pa.float32()) if f.type == pa.float16() else f for f in data.schema)
        data = data.cast(schema)
    return con.from_arrow(data)


def from_pandas(con: duckdb.DuckDBPyConnection, frame: Any) -> duckdb.DuckDBPyRelation:
    """DuckDB types a column of objects by a sample of them, and rounds the others to that type in silence."""
    from pandas.api.types import infer_dtype  # whoever has a DataFrame has pandas

    if halves := [name for name, dtype in frame.dtypes.items() if str(dtype) in _HALF_FLOATS]:
        frame = frame.astype(dict.fromkeys(halves, "float32"))
    for position in [j for j, dtype in enumerate(frame.dtypes) if dtype == object]:  # noqa: E721
        values = frame.iloc[:, position]
        kind = infer_dtype(values, skipna=True)
        if kind != "string":  # text is the commonest kind, and the slowest to look through
            con.execute(f"SET pandas_analyze_sample = {2**62}")
        if kind.startswith(("decimal", "mixed")) and any(isinstance(value, Decimal) for value in values):
            frame = frame.copy(deep=False)
            frame.isetitem(position, type(values)(_plain_decimals(values.tolist()), values.index, object))
    return con.from_df(frame)


def _plain_decimals(values: list[Any]) -> list[Any]:
    """Without the forms that DuckDB misreads: NaN, which pandas takes as missing; 1E+3; too many digits."""
    values = [None if isinstance(v, Decimal) and v.is_nan() else v for v in values]
    decimals = [v for v in values if isinstance(v, Decimal)]
    if all(v.is_finite() for v in decimals):
        exponents = {int(v.as_tuple().exponent) for v in decimals} | {0}
        if max([0, *(v.adjusted() + 1 for v in decimals)]) - min(exponents) <= MOST_DIGITS:
            return values if max(exponents) == 0 else [_written_out(v) for v in values]
    return [float(v) if isinstance(v, Decimal) else v for v in values]


def _written_out(value: Any) -> Any:
    return Decimal(f"{value:f}") if isinstance(value, Decimal) else value
