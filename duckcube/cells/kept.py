"""Cells of a model that keeps every row, which DuckDB can group by anything."""

import numpy as np
import pyarrow as pa

from duckcube.cells.context import Context
from duckcube.cells.request import Cells, Need
from duckcube.values.arrow import keys_to_arrow, labels_to_arrow
from duckcube.values.rows import Labelled

_NUMBER = "x::DOUBLE"
# By kind: the sum, the sum of squares about the mean, and the value.
_FIGURES = {
    "count": ("0", "0", "NULL"),
    "sum": ("sum(x)", "0", "sum(x)"),
    "spread": (f"sum({_NUMBER})", f"var_pop({_NUMBER}) * count(x)", "NULL"),
    "least": ("0", "0", "min(x)"),
    "greatest": ("0", "0", "max(x)"),
    "quantiles": ("0", "0", "x"),
    "distinct": ("0", "0", "x"),
}


def kept_cells(context: Context, need: Need) -> Cells:
    request, (total, squares, value) = context.request, _FIGURES[need.kind]
    names = sorted(need.term.columns.union(*(term.columns for term in (*request.where, *request.keys))))
    # As bytes, since a collation would make one of two values that the query may still tell apart.
    keys = {f"key{k}": f"encode({key.sql}::VARCHAR)" for k, key in enumerate(request.keys)}
    groups = [*keys, *(["x", "encode(x::VARCHAR)"] if value == "x" else [])]
    *texts, values, count, total, squares = context.select(
        f"""
        SELECT {"".join(f"decode({name}), " for name in keys)} {value}::VARCHAR,
            count(x)::DOUBLE, coalesce({total}, 0)::DOUBLE, coalesce({squares}, 0)::DOUBLE
        FROM (
            SELECT {"".join(f"{sql} AS {name}, " for name, sql in keys.items())} {need.term} AS x FROM given
            WHERE {" AND ".join(term.sql for term in request.where) or "true"}
        ) GROUP BY {", ".join(groups) or "()"}
        HAVING count(x) > 0
        """,
        {name: _values(context, name) for name in names or [context.model.columns[0].name]},
    )
    counts, totals, spreads = (np.tile(each.to_numpy(), (3, 1)) for each in (count, total, squares))
    exact = np.ones(len(count), dtype=bool)
    return Cells(texts, counts, exact, exact, totals, totals[1:] / counts[1:], spreads, values)


def _values(context: Context, name: str) -> pa.Array:
    own = context.model.tables.outliers.columns[context.position(name)]
    if isinstance(own.values, Labelled):
        return labels_to_arrow(own.column, own.values.codes, own.values.labels)
    if not own.column.precision:
        return keys_to_arrow(own.column, own.values.keys, own.values.null)
    # A DECIMAL is slow to build, so each is built once.
    distinct = context.remember(name, "distinct", lambda: keys_to_arrow(own.column, own.distinct))
    return distinct.take(pa.array(own.ranks - 1, mask=own.values.null))
