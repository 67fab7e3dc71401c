"""The aggregate functions that a model answers, read from their calls."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from duckcube.execute.request import FIGURES, Kind
from duckcube.expr.terms import ONE, Term
from duckcube.values.column import FLOAT_TYPES, INTEGER_RANGES, TEMPORAL_TYPES, TIME_TYPES, ZONED_TYPES
from duckcube.values.text import sql_texts

FUNCTION_KINDS: dict[str, Kind] = {
    "count": "count",
    "sum": "sum",
    "avg": "sum",
    "min": "least",
    "max": "greatest",
    **dict.fromkeys(("var_samp", "var_pop", "stddev_samp", "stddev_pop"), "spread"),
    **dict.fromkeys(("median", "quantile_cont", "quantile_disc"), "quantiles"),
}
FEWEST_ROWS = 0.5  # that are taken for some, rather than for none
# A sum of more of its type's smallest steps may have lost the last of them: totals keep 44 bits of one.
MOST_STEPS = 2.0**42
TIMES = TEMPORAL_TYPES | {"INTERVAL"}  # which are averaged as seconds

# SQL for what one joined row adds to an aggregate: a cell's fields, but for its need and its keys.
Share = Mapping[str, str]
SHARED = ("value", "low", "high", "exact", "sure", *FIGURES)


class Aggregate(NamedTuple):
    function: str  # one of KINDS
    argument: Term  # NULL in the rows that a FILTER leaves out
    is_distinct: bool = False
    fractions: Term | None = None  # of a quantile: one, or a list

    @property
    def kind(self) -> Kind:
        return "distinct" if self.is_distinct else FUNCTION_KINDS[self.function]

    @property
    def is_list(self) -> bool:
        return self.fractions is not None and self.fractions.is_call("list_value")

    def call(self, argument: str) -> str:
        """On real rows."""
        if (self.function, self.argument, self.is_distinct) == ("count", ONE, False):
            return "count(*)"
        fractions = f", {self.fractions}" if self.fractions else ""
        return f"{self.function}({'DISTINCT ' * self.is_distinct}{argument}{fractions})"


ROWS = Aggregate("count", ONE)


class Weighed(NamedTuple):
    """SQL for one aggregate in a group."""

    value: str
    low: str  # of its 95% interval, if it is not NULL after all
    high: str
    exact: str
    unsure: str  # whether it may be NULL, and may not


def weighted_form(aggregate: Aggregate, each: Share, result: str, fractions: Sequence[str]) -> Weighed:
    """`result` is the aggregate's type."""
    function, exact = aggregate.function, f"coalesce(bool_and({each['exact']}), true)"
    if aggregate.is_distinct:
        return _distinct(aggregate, each)
    if function == "count":
        value, low, high = (_as(result, f"round(coalesce(sum({each[name]}), 0))") for name in FIGURES[:3])
        return Weighed(value, low, f"TRY_{high}", exact, "false")
    if aggregate.kind in ("least", "greatest"):
        value, low, high, exact = _extreme(function, each)
    elif aggregate.kind == "quantiles":
        value, low, high = _quantiles(aggregate, each, result, fractions)
    else:
        numbers = _variance(function, each) if aggregate.kind == "spread" else _added(function, each, result)
        value, low, high = (_as(result, sql) for sql in numbers)
        # An end may be infinite, which only a float can say.
        low, high = (f"TRY_{sql}" if sql.startswith("CAST") else sql for sql in (low, high))
    if function == "sum" and has_digits(result):
        exact = f"({exact} AND count({each['value']}) = count({each['count']}))"
        value, low, high = (
            f"CASE WHEN {exact} THEN sum({each['value']})::{result} ELSE {sql} END"
            for sql in (value, low, high)
        )
    fewest = FEWEST_ROWS + function.endswith("samp")
    is_valued, must_be, may_be = (f"sum({each[name]}) >= {fewest}" for name in FIGURES[:3])
    return Weighed(
        f"CASE WHEN {is_valued} THEN {value} END",
        f"CASE WHEN {may_be} THEN {low} END",
        f"CASE WHEN {may_be} THEN {high} END",
        exact,
        f"coalesce({may_be} AND NOT {must_be}, false)",
    )


def has_digits(sql_type: str) -> bool:
    """Whether its values are right to the last digit, which those of a double need not be."""
    return sql_type in INTEGER_RANGES or (sql_type.startswith("DECIMAL") and sql_type.endswith(")"))


def _distinct(aggregate: Aggregate, each: Share) -> Weighed:
    """A count lies between those of the values that surely occur, and of all that may."""

    sure, possible = each["sure"], f"NOT {each['exact']} OR {each['count']} > 0"
    value = aggregate.call(f"CASE WHEN {sure} OR {each['count']} >= {FEWEST_ROWS} THEN {each['value']} END")
    counts = [f"count(DISTINCT CASE WHEN {test} THEN {each['value']} END)" for test in (sure, possible)]
    exact = " = ".join(counts)
    low, high = counts if aggregate.function == "count" else [f"CASE WHEN {exact} THEN {value} END"] * 2
    return Weighed(value, low, high, f"({exact})", f"({value} IS NULL AND NOT {exact})")


def _added(function: str, each: Share, result: str) -> tuple[str, str, str]:
    """A sum or an average. Cells' intervals are added up, as if they all erred the same way."""
    added = {name: f"sum({each[name]})" for name in FIGURES}
    if function == "sum":
        rounding = f"sum(abs({each['total']})) / {MOST_STEPS!r}::DOUBLE" if has_digits(result) else "0"
        return added["total"], f"{added['total_low']} - {rounding}", f"{added['total_high']} + {rounding}"
    # The cells' own means may be off, and so may their weights, which matters as far as those means differ.
    count, may_have_rows = f"nullif({added['count']}, 0)", f"FILTER ({each['count_high']} > 0)"
    least, greatest = f"min({each['mean_low']}) {may_have_rows}", f"max({each['mean_high']}) {may_have_rows}"
    shift = f"({added['count_high']} - {added['count_low']}) / 2 * ({greatest} - {least})"
    low, high = (
        f"sum({each['count']} * {each[name]}) FILTER ({each['count']} > 0)"
        for name in ("mean_low", "mean_high")
    )
    mean = f"{added['total']} / {count}"
    return (
        mean,
        f"least(greatest(({low} - {shift}) / {count}, {least}), {mean})",
        f"greatest(least(({high} + {shift}) / {count}, {greatest}), {mean})",
    )


def _variance(function: str, each: Share) -> tuple[str, str, str]:
    cells = f"list([{', '.join(each[name] for name in FIGURES)}]) FILTER ({each['count_high']} > 0)"
    pooled = f"__duckcube_variance({cells}, {function.endswith('samp')})"
    value, low, high = (f"{'sqrt' * function.startswith('stddev')}({pooled}[{k}])" for k in (1, 2, 3))
    return value, low, high


def _extreme(function: str, each: Share) -> tuple[str, str, str, str]:
    """Its value, its ends, and whether it is exact."""
    pair, ends = f"({each['low']}, {each['high']})", ("least", "greatest")[:: 1 if function == "max" else -1]
    inner, outer = (name + pair for name in ends)
    other = "min" if function == "max" else "max"

    def among(function: str, value: str, test: str) -> str:
        return f"{function}({value}) FILTER ({test})"

    # An extreme of a cell that hardly has a row serves only if there is no other.
    likely, some = (
        among(function, each["value"], f"{each['count']} {own}") for own in (f">= {FEWEST_ROWS}", "> 0")
    )
    may_be, must_be = (f"{each[name]} >= {FEWEST_ROWS}" for name in ("count_high", "count_low"))
    near = f"coalesce({among(function, inner, must_be)}, {among(other, inner, may_be)})"
    far = among(function, outer, f"NOT {each['exact']} OR {each['count']} > 0")
    exact = f"({among(function, each['value'], each['sure'])} IS NOT DISTINCT FROM {far})"
    low, high = (near, far) if function == "max" else (far, near)
    return f"coalesce({likely}, {some})", low, high, exact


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
    return sql_type in (*INTEGER_RANGES, *FLOAT_TYPES, *TIMES) or sql_type.startswith("DECIMAL")


def _quantiles(
    aggregate: Aggregate, each: Share, result: str, fractions: Sequence[str]
) -> tuple[str, str, str]:
    """From lists of a group's values in order, and of their rows."""
    sql_type = result.removesuffix("[]") if aggregate.is_list else result
    is_discrete = aggregate.function == "quantile_disc" or not _can_interpolate(sql_type)
    points, rows = (
        f"list({own} ORDER BY {each['value']} ASC) FILTER ({each['count_high']} > 0)"
        for own in (each["value"], f"[{', '.join(each[name] for name in FIGURES[:3])}]")
    )
    ranks = f"__duckcube_ranks({rows}, [{sql_texts(fractions)}], {is_discrete})"
    value, above = (
        f"__duckcube_group.points[__duckcube_rank.{end}]::{sql_type}" for end in ("below", "above")
    )
    value = value if is_discrete else _between(value, above, "__duckcube_rank.share", sql_type)
    listed = f"list_transform(__duckcube_group.ranks, lambda __duckcube_rank: {value})"
    found = f"list_transform([{{points: {points}, ranks: {ranks}}}], lambda __duckcube_group: {listed})[1]"
    # The ranks are those of each quantile, then of each low end, and then of each high end.
    size = len(fractions)
    value, low, high = (
        f"({found}[{k * size + 1}{f':{(k + 1) * size}' * aggregate.is_list}])" for k in range(3)
    )
    return value, low, high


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
