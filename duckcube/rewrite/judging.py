"""SQL that judges a model's answer as it runs, and gives that, a refusal, or the table's own."""

from typing import NamedTuple

from duckcube.rewrite.aggregates import WITH_INTERVALS
from duckcube.rewrite.grouping import ENDS, Grouping
from duckcube.values.text import sql_text

_INFINITY, _UNKNOWN = "'inf'::DOUBLE", "'nan'::DOUBLE"


class Options(NamedTuple):
    """Those of approx_query."""

    fallback: bool = False
    max_error: float | None = None
    bounds: bool = False


class Judged:
    """`ctes` is a WITH for two tables, which are named by the attributes of the same names.

    `groups` are the grouping's, each with whether it `exists`. `verdict` is one row: a `refusal` or NULL,
    whether the model `has_cells`, the `error` that their intervals allow, and whether it `is_exact`.
    """

    def __init__(self, grouping: Grouping, max_error: float | None, is_lenient: bool) -> None:
        """Unless it `is_lenient`, a refusal by the model itself is an error of the statement."""
        found, self.groups, self.verdict, self.exists = (
            grouping.prefix + name for name in ("found", "groups", "verdict", "exists")
        )
        measured = "SELECT NULL::DOUBLE AS error, NULL AS is_exact"
        if grouping.is_bounded:
            errors = ", ".join(_error(grouping, place) for place in range(len(grouping.names)))
            exact = " AND ".join(f"{name}_exact" for name in grouping.names)
            measured = f"""
                SELECT greatest(0, {errors}) AS error, coalesce(bool_and({exact}), true) AS is_exact
                FROM {self.groups}
            """
        groups = grouping.from_cells("found.cells", f"FROM {found}", f"{grouping.exists} AS {self.exists}")
        excess = "NULL" if max_error is None else _excess(grouping.aggregation.table.name, max_error)
        self.ctes = f"""
            WITH {found} AS MATERIALIZED (SELECT {grouping.call(is_lenient)} AS found),
            {self.groups} AS {"MATERIALIZED" if grouping.is_bounded else ""} ({groups}),
            {self.verdict} AS MATERIALIZED (
                SELECT coalesce(found.refusals[1], {excess}) AS refusal,
                    found.refusals[1] IS NULL AS has_cells, error, is_exact
                FROM {found}, ({measured})
            )
        """


def groups_sql(grouping: Grouping, options: Options) -> str:
    """The groups, as the options have them answered."""
    if not options.fallback and options.max_error is None:
        return grouping.from_model(is_lenient=False)
    judged, ends = Judged(grouping, options.max_error, options.fallback), ("", *ENDS * options.bounds)
    columns = ", ".join([*grouping.key_names, *(name + end for name in grouping.names for end in ends)])
    answered = f"{judged.ctes} SELECT {columns} FROM {judged.groups} WHERE {judged.exists}"
    if not options.fallback:
        return f"{answered} = (SELECT coalesce(error(refusal), true) FROM {judged.verdict})"
    is_answered, alias = f"(SELECT refusal IS NULL FROM {judged.verdict})", f"{grouping.prefix}table"
    # A product with no rows ends the scan at its first chunk. OFFSET keeps filters and joins above it:
    # below, they could read every row before one reached it.
    gated = f"""
        SELECT {alias}.* FROM ({grouping.aggregation.table.rows_sql}) AS {alias},
            (SELECT 1 FROM {judged.verdict} WHERE refusal IS NOT NULL)
        OFFSET 0
    """
    exact = f"SELECT {columns} FROM ({grouping.from_rows(gated)}) WHERE NOT {is_answered}"
    return f"{answered} AND {is_answered} UNION ALL {exact}"


def _error(grouping: Grouping, place: int) -> str:
    """Half-widths over sizes, each added up over the groups; NaN for an aggregate that has no interval."""
    name, aggregate = grouping.names[place], grouping.aggregates[place]
    if aggregate.function not in WITH_INTERVALS or not grouping.weigher.types.is_number(aggregate):
        return f"if(bool_and({name}_exact) IS false, {_UNKNOWN}, 0)"
    width = f"coalesce({name}_high::DOUBLE - {name}_low::DOUBLE, if({name} IS NULL, 0, {_INFINITY}))"
    misses, size = (
        f"coalesce(sum({own} * {name}_weight), 0)"
        for own in (f"if({name}_exact, 0, {width} / 2)", f"abs({name}::DOUBLE)")
    )
    return f"CASE WHEN {misses} = 0 THEN 0 WHEN {size} = 0 THEN {_INFINITY} ELSE {misses} / {size} END"


def _excess(table: str, max_error: float) -> str:
    """SQL for the refusal of an `error` that is too large, or NULL."""
    start = f"The model's 95% intervals for an aggregation of {table} "
    unknown = "say nothing of an inexact extreme, spread or quantile. Leave max_error out."
    end = f"%, over max_error := {max_error:g}. Raise that, or fit with this query in queries."
    over = f"concat({sql_text(start + 'allow an error of ')}, round(100 * error, 2), {sql_text(end)})"
    return (
        f"CASE WHEN isnan(error) THEN {sql_text(start + unknown)} "
        f"WHEN error > {max_error!r}::DOUBLE THEN {over} END"
    )
