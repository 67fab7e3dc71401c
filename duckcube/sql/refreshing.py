"""cube_refresh: the SQL that leads a source through a `Refresh`, and the job that it runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from duckcube.expr.derived import PartNamer
from duckcube.fitting.refresh import PartsRefit, Refresh, kept_and_made, may_only_append
from duckcube.model.census import Census, FreshRows, fresh_rows
from duckcube.model.layout import FIELDS
from duckcube.model.part import Part
from duckcube.model.settings import is_name
from duckcube.plan.catalog import Catalog, ModelledTable
from duckcube.plan.origins import find_origin
from duckcube.sql import jobs
from duckcube.sql.batching import Beginning, ChunkBatcher
from duckcube.sql.censuses import NUMBER_SQL, WANTED, CensusSql, Survey
from duckcube.sql.lookups import tables_of_model
from duckcube.sql.models import model_of
from duckcube.sql.rounds import if_scannable, written_in_rounds
from duckcube.sql.scanning import (
    NUMBER_AS_PRIORITY,
    drawn_sql,
    first_scan_sql,
    model_rows_sql,
    scans_sql,
    step_sql,
    task_sql,
    thinned_sql,
)
from duckcube.sql.sources import require_columns, require_no_pipe, source_path, source_sql
from duckcube.sql.storage import TEXT_ROWS, StoredSize, with_text_rows
from duckcube.sql.udf import Udf, called_once, constant
from duckcube.values.column import sources_of
from duckcube.values.errors import CubeError
from duckcube.values.scratch import read_session
from duckcube.values.text import brief, built_in_calls, sql_name

_ENUM = "ENUM("
_KEPT = "kept"  # the kind of a row that stands for a part that is unchanged
_SURVEY, _TOTALS, _FRESH = "\0survey", "\0totals", "\0fresh"  # in place of SQL that may hold a view's own


@called_once("__duckcube_refresh_sql", pa.string())
def _refresh_sql(model: Any, source: Any, session: str) -> str:
    if not is_name(model):
        raise CubeError(f"The model cannot be {brief(repr(model))}. It must be a table's name, in quotes.")
    require_no_pipe(source_sql(source))
    return if_scannable(source, _planned_refresh([model, source, session]))


@written_in_rounds
def _planned_refresh(catalog: Catalog, arguments: Any) -> str:
    """The types are those that the calling statement sees, since a CTE often has the name of a table."""
    model, source, session = arguments
    table, path = source_sql(source), source_path(source)
    found = dict(catalog.columns(f"FROM {catalog.stand_in(table)}"))
    stored = ModelledTable(tuple(path), model).known(catalog, with_table=False)
    origin = find_origin(path, found, stored.types, catalog, read_session(session))
    if not origin.declared:
        raise CubeError("The source has none of the model's columns. Name the table that it was fitted on.")
    census = CensusSql(origin, catalog)
    gate = "SEMI JOIN (FROM __duckcube_begun WHERE refits = '{}') ON true".format
    # Only the model knows which columns its part_by reads, so rows that it must sort come with all of them.
    # The two scans number their rows on either side of the gate, or else DuckDB would store one for both.
    whole = thinned_sql(drawn_sql(f"FROM (SELECT *, {NUMBER_SQL} FROM {census.rows}) {gate('whole')}", 0))
    in_parts = f"SELECT *, {NUMBER_AS_PRIORITY} FROM (SELECT *, {NUMBER_SQL} FROM {table} {gate('parts')})"
    scans = [first_scan_sql("__duckcube_begun", own) for own in (whole, in_parts)]
    either = " UNION ALL ".join(f"({own})" for own in scans)
    sampled = f"SELECT sum(seen) AS seen, max(last_drawn) AS last_drawn FROM ({either})"
    appended = step_sql("__duckcube_has_appended", "__duckcube_started", "SELECT seen FROM __duckcube_fresh")
    task = task_sql(source, {"narrowed": census.names, "tables": tables_of_model(model, catalog)}, table)
    sql = built_in_calls(f"""
        WITH __duckcube_compared AS MATERIALIZED (
            SELECT *, unnest(__duckcube_value(__duckcube_to_refresh(handle, survey)))
            FROM __duckcube_given, ({_SURVEY})
        ), __duckcube_started AS MATERIALIZED (
            SELECT __duckcube_value(__duckcube_begin_refresh(survey, {_TOTALS}, {task})) AS job
            FROM __duckcube_compared
        ), __duckcube_fresh AS MATERIALIZED ({first_scan_sql("__duckcube_started", drawn_sql(_FRESH, 0))}),
        __duckcube_begun AS MATERIALIZED (
            SELECT job, __duckcube_value(__duckcube_refits(job, {appended})) AS refits FROM __duckcube_started
        ), {scans_sql(sampled, census.rows)}
    """)
    sql = sql.replace(_SURVEY, census.survey()).replace(_FRESH, census.fresh("FROM __duckcube_compared"))
    sql = sql.replace(_TOTALS, census.totals("SELECT 1 FROM __duckcube_compared WHERE totals"))
    enums = (name for name, (own, _) in stored.types.items() if own.startswith(_ENUM))
    typed = _typed_sql({name: found[name] for name in enums if name in found})
    return sql + built_in_calls(f"""
        , __duckcube_made AS MATERIALIZED ({model_rows_sql(typed, may_lack_fields=True)})
        SELECT {", ".join(map(sql_name, FIELDS.names))},
            cast_to_type("row", (SELECT "row" FROM {typed})) AS "row"
        FROM __duckcube_model_table
        WHERE list_contains((SELECT list(part) FROM __duckcube_made WHERE kind = '{_KEPT}'), part)
        UNION ALL FROM __duckcube_made WHERE kind <> '{_KEPT}'
    """)


def _typed_sql(enums: Mapping[str, str]) -> str:
    """No rows, with the model's `row`. Its ENUMs take the source's types, which may have gained labels."""
    changes = "".join(f", {sql_name(name)} := NULL::{sql_type}" for name, sql_type in enums.items())
    row = f'struct_update("row"{changes})' if enums else '"row"'
    return f'(SELECT {row} AS "row" FROM __duckcube_stored)'


class RefreshJob:
    """It is given the rows that may be fresh, and then those of any refit, as a fit's job would be."""

    def __init__(self, refresh: Refresh, given: Beginning) -> None:
        self.refresh, self.stored, self.columns = refresh, refresh.parts, refresh.context.columns
        self.tables = refresh.context.tables
        self.parts: Sequence[Part] = refresh.parts  # with the fresh rows, once those have come
        self.namer, self.positions = None, given.positions(self.columns)
        self.narrowed = require_columns(
            [own.name for own in sources_of(self.columns)], given.task["narrowed"]
        )
        if refresh.part_by:
            types = dict(zip(given.names, given.types, strict=True))
            self.namer = PartNamer(refresh.part_by, self.columns, types, given.session)
            self.positions[:0] = map(given.names.index, self.namer.types)
        self.fresh = ChunkBatcher(refresh, refresh.columns, self.positions, self.tables, self.namer)
        self.refit: ChunkBatcher | None = None

    def add(self, arrays: Sequence[pa.ChunkedArray]) -> None:
        (self.refit or self.fresh).add(arrays)

    def append(self) -> str:
        """What must then be fitted again: 'parts', the 'whole', or 'nothing'."""
        self.parts = _parts_of(self.fresh)
        if not (task := self.refresh.refit(self.parts)):
            return "nothing"
        if isinstance(task, PartsRefit):
            self.refit = ChunkBatcher(task, task.columns, self.positions, self.tables, self.namer)
            return "parts"
        self.refit = ChunkBatcher(task, self.columns, self.narrowed, self.tables)
        return "whole"

    def between(self, last_drawn: int) -> bool:
        return bool(self.refit and self.refit.between(last_drawn))

    def finish(self) -> pa.Table:
        kept, made = kept_and_made(_parts_of(self.refit) if self.refit else self.parts, self.stored)
        markers = pa.Table.from_pylist([{"part": name, "kind": _KEPT} for name in kept], TEXT_ROWS)
        return pa.concat_tables([markers, *map(with_text_rows, made)])

    def close(self) -> None:
        for batcher in filter(None, (self.fresh, self.refit)):
            batcher.close()


def _parts_of(batcher: ChunkBatcher) -> Sequence[Part]:
    return [found] if isinstance(found := batcher.result(), Part) else found


@called_once("__duckcube_to_refresh", WANTED)
def _to_refresh(handle: str, text: str) -> dict[str, Any]:
    parts, survey = model_of(handle).parts, Survey.read(text)
    assert survey.census
    own = Census.of_parts(parts)
    fresh = fresh_rows(survey.pieces, own) if may_only_append(parts, survey.census) else FreshRows([], 0)
    return fresh._asdict() | {"totals": own.fingerprint is None}


@called_once("__duckcube_begin_refresh", pa.int64())
def _begin_refresh(survey: str, totals: Sequence[Sequence[float]], *arguments: Any) -> int:
    given, census = Beginning.read(*arguments), Survey.read(survey).census
    assert census
    parts = model_of(given.handle).parts
    named = dict(zip(given.task["narrowed"], totals, strict=True))
    found = dict(zip(given.names, given.types, strict=True))
    each = zip(parts[0].columns, given.stored_types, strict=False)
    size = StoredSize([found.get(column.name, own) if own.startswith(_ENUM) else own for column, own in each])
    zone, tables = given.session.time_zone, given.tables(parts[0].columns)
    return jobs.begin(RefreshJob(Refresh(parts, census, named, size, given.progress, zone, tables), given))


def _has_appended(job: pa.ChunkedArray, *after: pa.ChunkedArray) -> pa.Array:
    return pa.repeat(jobs.advance(constant(job), "append", RefreshJob.append), len(job))


@called_once("__duckcube_refits", pa.string())
def _refits(job: int, after: object) -> str:
    return str(jobs.outcome(job, "append", RefreshJob.append))


UDFS = [
    _refresh_sql,
    _to_refresh,
    _begin_refresh,
    Udf("__duckcube_has_appended", _has_appended, pa.bool_(), side_effects=True),
    _refits,
]
