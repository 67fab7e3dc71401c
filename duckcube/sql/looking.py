"""The UDFs behind cube_info, cube_columns, cube_clusters, cube_totals and cube_outliers."""

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from duckcube.ask import look
from duckcube.ask.model import Model
from duckcube.parse.scratch import select
from duckcube.parse.session import Session
from duckcube.sql.cache import model_of
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.sql.udf import Udf, as_one_list, constant, refusing, rows_type
from duckcube.values.arrow import keys_to_arrow


def columns_table(model: Model, session: Session) -> pa.Table:
    rows, ends = look.columns(model)
    for j, keys in ends.items():
        values = keys_to_arrow(model.columns[j], keys)
        rows[j]["min"], rows[j]["max"] = select("value::VARCHAR", {"value": values}, session)[0].to_pylist()
    return pa.Table.from_pylist(rows, look.COLUMNS)


def totals_table(model: Model) -> pa.Table:
    """A rollup's bytes are those that it adds to the file of its part."""
    size, rows = StoredSize(plain_types(model.columns)), []
    for part in model.parts:
        whole = size(part) if part.rollups else 0
        for rollup in part.rollups:
            without = replace(part, rollups=tuple(other for other in part.rollups if other is not rollup))
            rows.append({**look.totals(part, rollup), "bytes": max(whole - size(without), 1)})
    return pa.Table.from_pylist(rows, look.TOTALS)


def _table(name: str, schema: pa.Schema, describe: Callable[..., pa.Table]) -> Udf:
    def rows(handle: pa.ChunkedArray, *options: pa.ChunkedArray) -> pa.Array:
        return as_one_list(describe(model_of(constant(handle)), *map(constant, options)))

    return refusing(name, rows_type(schema))(rows)


@refusing("__duckcube_is_sound", pa.bool_())
def _is_sound(handle: pa.ChunkedArray) -> pa.Array:
    return pa.repeat(bool(model_of(constant(handle))), len(handle))


UDFS = [
    _table("__duckcube_info", look.INFO, look.info),
    _table("__duckcube_columns", look.COLUMNS, lambda model, zone: columns_table(model, Session(zone))),
    _table("__duckcube_clusters", look.CLUSTERS, look.clusters),
    _table("__duckcube_totals", look.TOTALS, totals_table),
    _is_sound,
]
