"""approx_crosstab: the SQL that names and types its columns, and the UDF that fills them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import FIELDS
from duckcube.ask.boxes import Boxes
from duckcube.ask.crosstab import crosstab
from duckcube.ask.groups import Groups
from duckcube.ask.model import Model
from duckcube.model.settings import is_number, read_names
from duckcube.parse.ranges import read_ranges
from duckcube.parse.scratch import select
from duckcube.parse.session import UTC, read_session
from duckcube.sql.asking import figures_to_arrow
from duckcube.sql.buckets import group_names, read_groups
from duckcube.sql.cache import model_of
from duckcube.sql.udf import as_one_list, constant, refusing, rows_type
from duckcube.values.arrow import keys_to_arrow, labels_to_arrow, plain_array
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, built_in_calls, sql_name, sql_text

_ROWS = pa.schema({"names": pa.list_(pa.string()), "figures": pa.list_(pa.float64())})


def figure_names(measures: Sequence[str]) -> list[str]:
    return ["count", *(f"{aggregate}_{measure}" for measure in measures for aggregate in ("sum", "avg"))]


def tabulate(
    model: Model, groups: Sequence[Groups], boxes: Boxes, measures: Any, bounded: Any, min_count: Any
) -> tuple[list[pa.DictionaryArray], list[np.ma.MaskedArray]]:
    """Each group's name in each column, as values that DuckDB casts to its type, and the figures."""
    if not is_number(min_count):
        raise CubeError(
            f"min_count cannot be {brief(str(min_count))}. It must be a number of rows, such as 0.5."
        )
    positions = [model.schema.measure(name) for name in read_names("measures", measures)]
    indices, figures = crosstab(model, groups, boxes, positions, _read_bounded(bounded), float(min_count))
    names = []
    for each, index in zip(groups, indices, strict=True):
        column = model.columns[each.column]
        if isinstance(each.names, list):
            distinct = labels_to_arrow(column, np.arange(len(each.names)), pa.array(each.names, pa.string()))
        else:
            distinct = keys_to_arrow(column, each.names)
        names.append(pa.DictionaryArray.from_arrays(pa.array(index, mask=index == len(distinct)), distinct))
    return names, figures


def _read_bounded(bounded: Any) -> bool:
    if not isinstance(bounded, bool):
        raise CubeError(f"bounds cannot be {brief(str(bounded))}. It must be true or false.")
    return bounded


def _buckets(groups: pa.ChunkedArray) -> dict[str, pa.Array]:
    array = plain_array(groups)
    if isinstance(array, pa.StructArray):
        return dict(zip(array.type.names, array.flatten(), strict=True))
    return dict.fromkeys(group_names(constant(groups)), pa.array([True]))


def _group_sql(place: int, name: str) -> str:
    """A group's name in the type that the model's table has for it, which Parquet may have made a DOUBLE."""
    text, typed = f"__duckcube_cell.names[{place}]", f"__duckcube_row.{name}"
    is_rounded = f"""typeof({typed}) = 'DOUBLE' AND regexp_full_match({text}, '-?[0-9]{{16,}}')
        AND printf('%.0f', TRY_CAST({text} AS DOUBLE)) <> {text}"""
    refusal = sql_text(
        f"The groups of {name} have more digits than a DOUBLE, which Parquet or pandas has made of its type. "
        "Ask this model through duckcube.load or `duckcube query`, or fit it into a table."
    )
    return f"cast_to_type(CASE WHEN {is_rounded} THEN error({refusal}) ELSE {text} END, {typed}) AS {name}"


@refusing("__duckcube_crosstab_sql", pa.string())
def _write_sql(groups: pa.ChunkedArray, measures: pa.ChunkedArray, bounded: pa.ChunkedArray) -> pa.Array:
    """Reads __duckcube_cells and __duckcube_typed, which the macro provides."""
    names = [sql_name(name) for name in group_names(_buckets(groups))]
    fields = FIELDS if _read_bounded(constant(bounded)) else ()
    selected = [_group_sql(place, name) for place, name in enumerate(names, start=1)]
    for i, name in enumerate(figure_names(read_names("measures", constant(measures)))):
        bounds = ", ".join(
            f"{field}: __duckcube_cell.figures[{i * len(fields) + k}]"
            for k, field in enumerate(fields, start=1)
        )
        selected.append(
            f"{{{bounds}}} AS {sql_name(name)}"
            if fields
            else f"__duckcube_cell.figures[{i + 1}] AS {sql_name(name)}"
        )
    # With a stand-in for each name, one that is not in the model gets our message rather than the binder's.
    stand_ins = ", ".join(f"NULL::VARCHAR AS {name}" for name in names)
    typed = f"(SELECT __duckcube_types FROM (SELECT *, {stand_ins} FROM __duckcube_typed) __duckcube_types)"
    cells = f"(SELECT *, {typed} AS __duckcube_row FROM __duckcube_cells)"
    return pa.array([built_in_calls(f"SELECT {', '.join(selected)} FROM {cells}")])


@refusing("__duckcube_crosstab", rows_type(_ROWS))
def _crosstab(*arguments: pa.ChunkedArray) -> pa.Array:
    """A lateral join makes a call for each of its rows."""
    calls = range(len(arguments[0]))
    return pa.concat_arrays([_one_crosstab(*(each.slice(call, 1) for each in arguments)) for call in calls])


def _one_crosstab(*arguments: pa.ChunkedArray) -> pa.Array:
    handle, groups, ranges, ranges_type, settings, *options = arguments
    model, session = model_of(constant(handle)), read_session(constant(settings))
    boxes = read_ranges(model.schema, plain_array(ranges), constant(ranges_type), session).boxes
    names, figures = tabulate(
        model, read_groups(model, _buckets(groups), session), boxes, *map(constant, options)
    )
    texts = [_as_text(each.dictionary).take(each.indices) for each in names]
    stacked = np.ma.vstack(figures)
    rows = stacked.shape[1]
    by_row = np.arange(rows * len(texts)).reshape(len(texts), rows).T.ravel()
    columns = pa.concat_arrays(texts).take(by_row), figures_to_arrow(stacked.T.ravel())
    lists = [
        pa.ListArray.from_arrays(np.arange(rows + 1) * width, values)
        for values, width in zip(columns, (len(texts), len(stacked)), strict=True)
    ]
    return as_one_list(pa.table(lists, schema=_ROWS))


def _as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_temporal(values.type):  # Arrow has no infinite dates
        return plain_array(select("value::VARCHAR", {"value": values}, UTC)[0]).cast(pa.string())
    return values.cast(pa.string())


UDFS = [_write_sql, _crosstab]
