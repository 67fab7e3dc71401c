"""A cross-tab from Python's arguments, as an Arrow table with approx_crosstab's columns."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import pyarrow as pa

from duckcube.ask.boxes import Boxes
from duckcube.ask.model import Model
from duckcube.model.settings import read_names
from duckcube.parse.ranges import read_python_ranges
from duckcube.parse.scratch import scratch, select
from duckcube.parse.session import LOCAL
from duckcube.sql.asking import figures_to_arrow
from duckcube.sql.buckets import group_names, read_groups
from duckcube.sql.crosstab import figure_names, tabulate
from duckcube.sql.storage import plain_types
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, sql_name


def crosstab_table(
    model: Model, groups: Any, ranges: Any, measures: Any, bounds: Any, min_count: Any
) -> pa.Table:
    boxes = one_condition(model, ranges)
    names = group_names(dict(groups) if isinstance(groups, Mapping) else groups)
    buckets = {name: _bucket(name, groups[name] if isinstance(groups, Mapping) else True) for name in names}
    grouped = read_groups(model, buckets, LOCAL)
    keys, figures = tabulate(model, grouped, boxes, measures, bounds, min_count)
    types = plain_types([model.columns[each.column] for each in grouped])
    typed = [
        select(f"value::{sql_type}", {"value": key.dictionary}, LOCAL)[0].take(key.indices)
        for key, sql_type in zip(keys, types, strict=True)
    ]
    every_name = _distinct([*names, *figure_names(read_names("measures", measures))])
    return pa.table([*typed, *map(figures_to_arrow, figures)], every_name)


def _distinct(names: Sequence[str]) -> list[str]:
    """As DuckDB renames them: a group named `count` leaves the counts as `count_1`."""
    return scratch().sql(f"FROM (SELECT {', '.join(f'NULL AS {sql_name(name)}' for name in names)})").columns


def one_condition(model: Model, ranges: Any) -> Boxes:
    query = read_python_ranges(model.schema, ranges, LOCAL)
    if query.is_batch:
        raise CubeError("A cross-tab or a plot takes no arrays in ranges. Write a list, or {'in': values}.")
    return query.boxes


def _bucket(name: str, how: Any) -> pa.Array:
    if isinstance(how, timedelta):
        how = pa.MonthDayNano([0, how.days, how.seconds * 10**9 + how.microseconds * 1000])
    try:
        if isinstance(how, range) or getattr(how, "ndim", 0) == 1:
            return pa.ListArray.from_arrays([0, len(how)], pa.array(how))
        return pa.array([how])
    except (pa.ArrowException, TypeError, OverflowError):
        raise CubeError(
            f"Column {name!r} cannot be grouped by {brief(repr(how))}. "
            "Use True, a width, a calendar unit, or a list of edges of one type."
        ) from None
