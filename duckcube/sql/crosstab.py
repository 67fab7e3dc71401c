"""approx_crosstab: the SQL that names and types its columns, and the UDF that fills them."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import FIELDS
from duckcube.ask.crosstab import crosstab
from duckcube.ask.dimensions import (
    Dimension,
    between,
    by_period,
    by_width,
    each_label,
    each_value,
    require_few_buckets,
)
from duckcube.ask.model import Model
from duckcube.expr.compare import folds
from duckcube.expr.ranges import literal_keys, read_ranges
from duckcube.model.settings import is_number, read_names
from duckcube.sql.asking import figures_to_arrow
from duckcube.sql.models import model_of
from duckcube.sql.udf import as_one_list, constant, refusing, rows_type, to_python
from duckcube.values.boxes import Boxes
from duckcube.values.calendar import CLOCK_UNITS, UNIT_SECONDS, zone_of
from duckcube.values.column import TIME_TYPES, ZONED_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import SECONDS_PER_DAY
from duckcube.values.rows import keys_to_arrow, labels_to_arrow, plain_array
from duckcube.values.scratch import UTC, Session, read_session, select
from duckcube.values.text import brief, built_in_calls, sql_name, sql_text

_ROWS = pa.schema({"names": pa.list_(pa.string()), "figures": pa.list_(pa.float64())})

_UNITS = ("minute", "hour", "day", "week", "month", "quarter", "year")


def figure_names(measures: Sequence[str]) -> list[str]:
    return ["count", *(f"{aggregate}_{measure}" for measure in measures for aggregate in ("sum", "avg"))]


def tabulate(
    model: Model, groups: Sequence[Dimension], boxes: Boxes, measures: Any, bounded: Any, min_count: Any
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


def group_names(groups: Any) -> tuple[str, ...]:
    """From the argument as Python has it."""
    if not (isinstance(groups, str | list | tuple | dict) and groups):
        raise CubeError(
            "groups must name at least one column. Write ['origin'] or {origin: true, date: 'month'}."
        )
    names = tuple(groups) if isinstance(groups, dict) else read_names("groups", groups)
    _require_distinct(names)
    return names


def _require_distinct(columns: Sequence[str | int]) -> None:
    if len(set(columns)) < len(columns):
        raise CubeError("groups names a column twice. Name each column once.")


def read_groups(model: Model, buckets: dict[str, pa.Array], session: Session) -> list[Dimension]:
    """From each column's buckets, as an array of one entry."""
    groups = [
        _read(model, model.schema.position(name), plain_array(how), session) for name, how in buckets.items()
    ]
    _require_distinct([each.column for each in groups])  # whatever the case of their names
    return groups


def _read(model: Model, position: int, how: pa.Array, session: Session) -> Dimension:
    column = model.columns[position]
    is_edges = isinstance(how.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    value = None if is_edges else to_python(how[0])
    if value is True and column.is_label:
        collation = "" if column.sql_type == "ENUM" else session.collation_of(column)  # as GROUP BY does
        return each_label(model, position, folds(model.schema, position, collation)[1])
    if value is True:
        return each_value(model, position)
    if column.is_label:
        raise CubeError(
            f"Column {column.name!r} holds labels, which have no buckets. Write {{{column.name}: true}}."
        )
    if is_edges and len(edges := how.flatten()) > 1:
        require_few_buckets(column, len(edges) - 1)
        keys = literal_keys(column, edges, "", session)
        if (keys[:-1] > keys[1:]).any():
            raise CubeError(f"The edges of column {column.name!r} are out of order. List them ascending.")
        return between(position, keys)
    if isinstance(value, str) and column.is_temporal and value.lower() in _UNITS:
        return _by_unit(model, position, value.lower(), session)
    is_interval = isinstance(value, pa.MonthDayNano) and column.is_temporal
    if is_interval and (groups := _by_interval(model, position, value, session)):
        return groups
    if is_number(value) and value > 0 and (column.is_numeric or column.sql_type == "DATE"):
        return by_width(model, position, value)
    choices = "a positive width"
    if column.is_temporal:
        choices = "a positive INTERVAL that does not mix months with days, a unit from 'minute' to 'year'"
    raise CubeError(
        f"Column {column.name!r} cannot be grouped by {brief(str(how[0]))}. "
        f"Use true, {choices}, or a list of two or more edges."
    )


def _by_interval(model: Model, position: int, width: pa.MonthDayNano, session: Session) -> Dimension | None:
    """Whole weeks and months follow time_bucket, and other widths count from 0. None if it is no width."""
    column = model.columns[position]
    seconds = width.days * SECONDS_PER_DAY + Decimal(width.nanoseconds) / 10**9
    weeks, rest = divmod(seconds, 7 * SECONDS_PER_DAY)
    has_dates = column.sql_type not in TIME_TYPES
    if has_dates and width.months > 0 and not seconds:
        unit, count = "month", width.months
    elif width.months or seconds <= 0:
        return None
    elif has_dates and not rest:
        unit, count = "week", int(weeks)
    else:
        return by_width(model, position, seconds / SECONDS_PER_DAY if column.sql_type == "DATE" else seconds)
    _require_gregorian(column, session)
    return by_period(model, position, unit, "", count)  # time_bucket counts in UTC, whatever the zone


def _by_unit(model: Model, position: int, unit: str, session: Session) -> Dimension:
    column = model.columns[position]
    if column.sql_type in TIME_TYPES:
        if unit not in CLOCK_UNITS:
            raise CubeError(
                f"Column {column.name!r} is a time of day, which has no {unit}. Use 'minute' or 'hour'."
            )
        return by_width(model, position, CLOCK_UNITS[unit])
    if UNIT_SECONDS[unit] > SECONDS_PER_DAY:
        _require_gregorian(column, session)
    elif column.sql_type == "DATE":
        return by_width(model, position, 1)
    return by_period(model, position, unit, zone_of(column, session.time_zone))


def _require_gregorian(column: Column, session: Session) -> None:
    """Other calendars' months may be short, and their years restart."""
    if column.sql_type in ZONED_TYPES:
        session.require_gregorian(
            f"Column {column.name!r} cannot be grouped by weeks, months or years",
            "group it by a list of edges",
        )


UDFS = [_write_sql, _crosstab]
