"""`duckcube query`, `info` and `check`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from duckcube.api.cube import Bounds
from duckcube.api.engine import Stored
from duckcube.api.inputs import Relation, opened, reading_options, wanted_by
from duckcube.api.querying import query_one
from duckcube.api.watch import watched
from duckcube.cli.output import print_rows
from duckcube.cli.places import model_connection, read_table, source_data, table_at
from duckcube.sql.jobs import watching
from duckcube.storage import read_parts
from duckcube.values.errors import CubeError
from duckcube.values.text import NUMBER, brief, items, sql_name, sql_text, sql_texts

_STATEMENT = re.compile(r"\s*(?:select|from|with)\s", re.IGNORECASE)


class Listing(NamedTuple):
    """Which rows of an answer to print, and how."""

    sort: Mapping[str, str]  # ASC or DESC, by column
    limit: int | None
    format: str | None

    def print(self, rows: Relation) -> None:
        names = [name.lower() for name in rows.columns]
        for name in self.sort:
            if name.lower() not in names:
                raise CubeError(
                    f"The result has no column {brief(name)!r} to sort by. "
                    f"Name one of {brief(', '.join(rows.columns), 300)}."
                )
        if self.sort:
            keys = [f"#{names.index(name.lower()) + 1} {way} NULLS LAST" for name, way in self.sort.items()]
            # Ties go by the other columns, so that a limit cuts at the same place each time.
            rows = rows.order(", ".join([*keys, *(f"#{j + 1}" for j in range(len(names)))]))
        print_rows(rows if self.limit is None else rows.limit(self.limit), self.format, rounded=True)


def print_answers(
    model: str,
    condition: str | None,
    measures: Sequence[str] | None,
    groups: dict[str, Any] | None,
    bounds: bool,
    listing: Listing,
) -> None:
    if condition and _STATEMENT.match(condition):
        raise CubeError(
            'query takes a condition, such as "price > 10". For a whole SELECT, put --sql before it.'
        )
    ranges = sql_text(condition) if condition else "NULL"
    with model_connection(model) as con:
        if measures is None:
            fitted = con.sql(
                "SELECT DISTINCT measure FROM cube_info('cube') WHERE measure IS NOT NULL ORDER BY 1"
            )
            measures = [name for (name,) in fitted.fetchall()]
        sql = (
            _crosstab_sql(groups, ranges, measures, bounds)
            if groups
            else _totals_sql(ranges, measures, bounds)
        )
        rows = con.sql(sql)
        listing.print(_with_flat_bounds(rows) if bounds else rows)


def print_query(model: str, sql: str, table: str | None, listing: Listing, **options: Any) -> None:
    """Other tables are those of the model's database, if it is in one."""
    try:
        with model_connection(model) as con:
            if home := table_at(model):
                read_table(con, home)
            listing.print(query_one(con, sql, "temp.main.cube", table, "Pass --table NAME.", None, **options))
    except CubeError as error:
        flags = (
            str(error).replace("max_error := NULL", "--max-error any").replace("max_error :=", "--max-error")
        )
        raise CubeError(flags) from None


def print_info(model: str, format: str | None) -> None:
    with model_connection(model) as con:
        print_rows(con.sql("FROM cube_info('cube')"), format, rounded=True)
        if format is None:
            print_rows(con.sql("FROM cube_columns('cube')"), format)


def print_check(model: str, sources: Sequence[str], read_options: dict[str, Any], format: str | None) -> bool:
    """Whether the source has changed."""
    with model_connection(model) as con:
        options, data = reading_options(read_options), source_data(con, sources)
        wanted = wanted_by(read_parts(Stored.of_relation(con.table("cube")).table))
        with watched(None) as watch, watching(watch), opened(con, data, options, watch, wanted) as rows:
            assert isinstance(rows, Relation)  # as files, pipes and tables all are
            con.execute(f"CREATE TEMP VIEW __duckcube_rows AS {rows.sql_query()}")
            con.execute("CREATE TEMP TABLE __duckcube_found AS FROM cube_check('cube', '__duckcube_rows')")
        found = con.sql("FROM __duckcube_found")
        print_rows(found, format, rounded=True)
        return bool(found.filter("source_changed").fetchall())


def _totals_sql(ranges: str, measures: Sequence[str], bounds: bool) -> str:
    """With the columns of a cross-tab."""
    suffix = "_bounds" if bounds else ""
    figures = [f"approx_count{suffix}('cube', {ranges}) AS count"] + [
        f"approx_{kind}{suffix}('cube', {ranges}, {sql_text(name)}) AS {sql_name(f'{kind}_{name}')}"
        for name in dict.fromkeys(measures)
        for kind in ("sum", "avg")
    ]
    return f"SELECT {', '.join(figures)}"


def _crosstab_sql(groups: dict[str, Any], ranges: str, measures: Sequence[str], bounds: bool) -> str:
    fields = ", ".join(f"{sql_name(name)}: {_buckets_sql(how)}" for name, how in groups.items())
    return f"FROM approx_crosstab('cube', {{{fields}}}, {ranges}, [{sql_texts(measures)}], {bounds})"


def _buckets_sql(how: str | bool) -> str:
    if isinstance(how, bool) or NUMBER.fullmatch(how):
        return str(how)
    if how.startswith("[") and how.endswith("]"):
        return (
            f"[{', '.join(edge if NUMBER.fullmatch(edge) else sql_text(edge) for edge in items(how[1:-1]))}]"
        )
    return sql_text(how)


def _with_flat_bounds(rows: Relation) -> Relation:
    """`count`, `count_low` and so on, since CSV has no STRUCT."""
    columns = []
    for position, (name, sql_type) in enumerate(zip(rows.columns, rows.types, strict=True), start=1):
        if sql_type.id != "struct":
            columns.append(f"#{position} AS {sql_name(name)}")
            continue
        for field in Bounds._fields:
            flat = name if field == "estimate" else f"{name}_{field}"
            columns.append(f"struct_extract(#{position}, '{field}') AS {sql_name(flat)}")
    return rows.project(", ".join(columns))
