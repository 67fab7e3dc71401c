"""Each aggregate function in its weighted form: SQL over joined cells, each of which stands for many rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import duckdb

from duckcube.cells.request import FIGURES
from duckcube.rewrite.aggregates import WITH_INTERVALS, Aggregate
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES, TEMPORAL_TYPES, TIME_TYPES, ZONED_TYPES
from duckcube.values.text import sql_texts

FEWEST_ROWS = 0.5  # that are taken for some, rather than for none
TIMES = TEMPORAL_TYPES | {"INTERVAL"}  # which are averaged as seconds

# SQL for what one joined row adds to an aggregate: its `value`, whether it is `exact`, and its FIGURES.
Share = Mapping[str, str]


class Weighed(NamedTuple):
    """SQL for one aggregate in a group."""

    value: str
    low: str
    high: str
    exact: str
    weight: str  # of its error among those of the other groups


def weighted_form(aggregate: Aggregate, each: Share, result: str, fractions: Sequence[str]) -> Weighed:
    """`result` is the aggregate's type."""
    function, count = aggregate.function, f"sum({each['count']})"
    exact = f"coalesce(bool_and({each['exact']}), true)"
    if aggregate.is_distinct:
        value = aggregate.call(f"CASE WHEN {each['count']} > 0 THEN {each['value']} END")
        return Weighed(value, value, value, "true", "1")
    if function in WITH_INTERVALS:
        value, low, high = (_as(result, sql) for sql in _with_interval(function, each))
        # An end may be infinite, which only a float can say.
        low, high = (f"TRY_{sql}" if sql.startswith("CAST") else sql for sql in (low, high))
        return Weighed(value, low, high, exact, count if function == "avg" else "1")
    fewest, has_rows = FEWEST_ROWS, f"FILTER ({each['count']} > 0)"
    if aggregate.kind == "spread":
        lists = ", ".join(f"list({each[name]}) {has_rows}" for name in ("count", "total", "squares"))
        fewest += (fewer := int(function.endswith("samp")))
        value = f"__duckcube_squares({lists}) / ({count} - {fewer})"
        value = f"sqrt({value})" if function.startswith("stddev") else value
    elif aggregate.kind == "quantiles":
        points, rows = (
            f"list({each[name]} ORDER BY {each['value']}) {has_rows}" for name in ("value", "count")
        )
        is_list = aggregate.fractions is not None and aggregate.fractions.is_call("list_value")
        sql_type = result.removesuffix("[]") if is_list else result
        is_discrete = function == "quantile_disc" or not _can_interpolate(sql_type)
        value = _quantiles(points, rows, fractions, is_discrete, sql_type) + ("" if is_list else "[1]")
    else:  # an extreme of a cell that hardly has a row serves only if there is no other
        extreme = f"{function}({each['value']})"
        value = f"coalesce({extreme} FILTER ({each['count']} >= {FEWEST_ROWS}), {extreme} {has_rows})"
    return Weighed(f"CASE WHEN {count} >= {fewest} THEN {value} END", "NULL", "NULL", exact, "1")


def _with_interval(function: str, each: Share) -> tuple[str, str, str]:
    """Cells' intervals are added up, as if they all erred the same way."""
    added = {name: f"sum({each[name]})" for name in FIGURES}

    def if_some(sql: str, count: str = "count") -> str:
        return f"CASE WHEN {added[count]} >= {FEWEST_ROWS} THEN {sql} END"

    if function == "count":
        value, low, high = (f"round(coalesce({added[name]}, 0))" for name in FIGURES[:3])
        return value, low, high
    if function == "sum":
        low, high = (if_some(added[name], "count_high") for name in ("total_low", "total_high"))
        return if_some(added["total"]), low, high
    # The cells' own means may be off, and so may their weights, which matters as far as those means differ.
    count, may_have_rows = added["count"], f"FILTER ({each['count_high']} > 0)"
    least, greatest = f"min({each['mean_low']}) {may_have_rows}", f"max({each['mean_high']}) {may_have_rows}"
    shift = f"({added['count_high']} - {added['count_low']}) / 2 * ({greatest} - {least})"
    low, high = (f"sum({each['count']} * {each[name]})" for name in ("mean_low", "mean_high"))
    mean = f"{added['total']} / {count}"
    return (
        if_some(mean),
        if_some(f"least(greatest(({low} - {shift}) / {count}, {least}), {mean})"),
        if_some(f"greatest(least(({high} + {shift}) / {count}, {greatest}), {mean})"),
    )


def _as(sql_type: str, number: str) -> str:
    """A double as a value of this type. For one of TIMES, it counts seconds."""
    micros = f"TRY_CAST(({number}) * 1e6 AS BIGINT)"
    if sql_type not in TIMES:
        return f"CAST({number} AS {sql_type})"
    if sql_type in ZONED_TYPES:
        return f"to_timestamp({number})::{sql_type}"
    if sql_type in TIME_TYPES:
        return f"(TIME '00:00' + to_microseconds({micros}))::{sql_type}"
    return f"to_microseconds({micros})" if sql_type == "INTERVAL" else f"make_timestamp({micros})::{sql_type}"


def _can_interpolate(sql_type: str) -> bool:
    if sql_type == "INTERVAL":
        return not duckdb.__version__.startswith("1.")
    return sql_type in (*INTEGER_RANGES, *FLOAT_TYPES, *TIMES) or sql_type.startswith("DECIMAL")


def _quantiles(points: str, rows: str, fractions: Sequence[str], is_discrete: bool, sql_type: str) -> str:
    """A list of them, from lists of a group's values in order, and of their rows."""
    value, above = (f"__duckcube_group.points[__duckcube_rank.{end}]" for end in ("below", "above"))
    if not is_discrete:
        value = _between(f"{value}::{sql_type}", f"{above}::{sql_type}", "__duckcube_rank.share", sql_type)
    group = f"{{points: {points}, ranks: __duckcube_ranks({rows}, [{sql_texts(fractions)}], {is_discrete})}}"
    each = f"list_transform(__duckcube_group.ranks, lambda __duckcube_rank: {value})"
    return f"(list_transform([{group}], lambda __duckcube_group: {each})[1])"


def _between(below: str, above: str, share: str, sql_type: str) -> str:
    """Each type is rounded as DuckDB's own quantile_cont rounds it."""
    if sql_type in FLOAT_TYPES:
        between = f"{below} * (1 - {share}) + {above} * {share}"
    elif sql_type.startswith("DECIMAL"):
        scale = f"1e{sql_type[:-1].partition(',')[2]}"
        low, high = (f"round({end} * {scale})" for end in (below, above))
        between = f"trunc({low} * (1 - {share}) + {high} * {share}) / {scale}"
    else:
        between = f"{below} + to_microseconds(((epoch_us({above}) - epoch_us({below})) * {share})::BIGINT)"
    return f"CASE WHEN {below} = {above} THEN {below} ELSE ({between})::{sql_type} END"
