"""A table's census, in SQL that reads only what no stamp vouches for; and the rows that a model lacks."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from duckcube.model.census import Census, TablePiece
from duckcube.model.fingerprints import WITNESS, WITNESS_SQL, row_hash_sql, row_hashes
from duckcube.model.layout import declared_column
from duckcube.plan.catalog import Catalog, qualified, value_probe
from duckcube.plan.origins import FILE, Origin
from duckcube.sql.sources import narrowed
from duckcube.sql.stamps import FileStatus, Stamps, Statuses, remember, signs_sql
from duckcube.sql.udf import Udf, constant
from duckcube.values.column import Column
from duckcube.values.text import built_in_calls, sql_name, sql_text, sql_texts

NUMBER_SQL = "row_number() OVER () AS __duckcube_number"
# A FreshRows, and whether the columns' totals must be read too.
WANTED = pa.struct({"pieces": pa.list_(pa.string()), "skipped": pa.int64(), "totals": pa.bool_()})
_WITNESS = built_in_calls(WITNESS_SQL)
_NO_ROWID = 2**62  # past every real one
_ROWS = "\0"  # which no SQL has, in place of a view's own


class Survey(NamedTuple):
    """What a statement has found of a table so far. It travels through SQL as JSON."""

    key: str
    pieces: Sequence[TablePiece]
    statuses: Statuses  # of the files that gave the stamps

    @classmethod
    def read(cls, text: str) -> Self:
        key, pieces, statuses = json.loads(text)
        pieces = [TablePiece(name, census and Census(*census), *rest) for name, census, *rest in pieces]
        return cls(key, pieces, {path: own and FileStatus(*own) for path, own in statuses.items()})

    @property
    def census(self) -> Census | None:
        known = [piece.census for piece in self.pieces if piece.census]
        return Census.of_all(known) if len(known) == len(self.pieces) else None


def glance_sql(origin: Origin) -> str:
    """For a Survey that has read no row."""
    return f"__duckcube_glance({sql_text(origin.recipe)}, {signs_sql(origin)})"


def totals_sql(columns: Sequence[Column]) -> str:
    """An aggregate that has, for each column, what `what_changed` takes."""
    each = []
    for column in columns:
        number = f"{sql_name(column.name)}::DOUBLE"
        finite = f"CASE WHEN isfinite({number}) THEN {number} END" if column.is_numeric else "0"
        sums = (f"coalesce(sum({own}), 0)" for own in (finite, f"abs({finite})"))
        each.append(f"[count({sql_name(column.name)}), {', '.join(sums)}]::DOUBLE[]")
    return built_in_calls(f"[{', '.join(each)}]")


class CensusSql:
    """Each scan is behind a gate, and so ends at once unless it is needed."""

    def __init__(self, origin: Origin, catalog: Catalog) -> None:
        catalog.require([value_probe(_WITNESS), *origin.probes])
        self.origin, self.names = origin.listable(catalog), [column.name for column in origin.columns]
        self.table, self.hash = qualified(origin.path), row_hash_sql(origin.columns)
        self.rows, self.has_rowids = narrowed(self.table, self.names), list(origin.tables) == [origin.entry]
        if catalog.value(_WITNESS)[0] != str(WITNESS):
            each = ", ".join(map(sql_name, self.names))
            self.hash = f"__duckcube_row_hashes({sql_text(json.dumps(origin.declared))}, {each})"

    def survey(self, first_rows: Census | None = None) -> str:
        """A query for a `survey` that has a census. `first_rows` have since met nothing but INSERTs."""
        unread = _among("SELECT __duckcube_unread(survey) AS pieces FROM __duckcube_glanced")
        figures = f"count(*)::VARCHAR, sum({self.hash})::VARCHAR"
        counts = f"SELECT ['', {figures}] AS own FROM {self.rows} {unread} = ''"
        if first_rows and first_rows.fingerprint is not None and self.has_rowids:
            trusted = "(SELECT count(*) = 0 FROM duckdb_triggers())"  # one of which could do anything
            start, later = self._after(f"{trusted}::BIGINT * {first_rows.rows}", f"{unread} = ''")
            counts = f"""
                {start} SELECT ['', {figures}] AS own FROM {narrowed(later, self.names)} {unread} = ''
                UNION ALL SELECT ['', {sql_texts(map(str, first_rows))}] WHERE {trusted}
            """
        if self.origin.files:
            by_file = f"FROM ({_ROWS}) {unread} = {FILE} GROUP BY {FILE}"
            counts += f" UNION ALL SELECT [{FILE}, {figures}] {by_file}"
        sql = f"SELECT __duckcube_counted(survey, (SELECT list(own) FROM ({counts}))) AS survey"
        glanced = f"WITH __duckcube_glanced AS MATERIALIZED (SELECT {glance_sql(self.origin)} AS survey)"
        return f"{glanced} {self._finished(sql)} FROM __duckcube_glanced"

    def totals(self, gate: str) -> str:
        """`totals_sql`, of no rows unless that query has one."""
        rows = f"{self.rows} SEMI JOIN ({gate}) ON true"
        return f"(SELECT {totals_sql(self.origin.columns)} FROM {rows})"

    def fresh(self, fresh_rows: str, names: Sequence[str] = ()) -> str:
        """A query for these columns, or all, and each row's number. It is given one for a FreshRows."""
        pieces = _among(fresh_rows)
        each = ", ".join(map(sql_name, names)) or "COLUMNS(lambda name: NOT starts_with(name, '__duckcube_'))"
        table, skipped, start = self.table, f"(SELECT skipped FROM ({fresh_rows}))", ""
        if self.has_rowids:
            start, table = self._after(skipped, f"{pieces} = ''")
            skipped = f"(SELECT (id = {_NO_ROWID})::INTEGER * {skipped} FROM __duckcube_start)"
        rows = f"SELECT {each}, {NUMBER_SQL} FROM {narrowed(table, names)} {pieces} = ''"
        if self.origin.files:
            rows += f" UNION ALL BY NAME SELECT {each}, {NUMBER_SQL} FROM ({_ROWS}) {pieces} = {FILE}"
        return self._finished(f"{start} FROM ({rows}) WHERE __duckcube_number > {skipped}")

    def _after(self, skipped: str, gate: str) -> tuple[str, str]:
        """A WITH clause, and the rows that follow so many, to which DuckDB can go straight by their rowids.

        Deleted rows leave gaps among those. A CTE that takes the table's name has none, and is read whole.
        """
        table = f"(SELECT *, {_NO_ROWID} AS rowid, rowid AS __duckcube_id FROM {self.table})"
        earlier = f"(SELECT count(*) FROM {table} {gate} WHERE __duckcube_id < {skipped})"
        start = f"""WITH __duckcube_start AS MATERIALIZED (
            SELECT coalesce(min(__duckcube_id), {_NO_ROWID}) AS id FROM (
                SELECT __duckcube_id, row_number() OVER (ORDER BY __duckcube_id ASC) AS __duckcube_number
                FROM {table} {gate} WHERE __duckcube_id >= {skipped}
            ) WHERE __duckcube_number > {skipped} - {earlier}
        )"""
        later = f"(SELECT * EXCLUDE (rowid) FROM {table} WHERE __duckcube_id >= (FROM __duckcube_start))"
        return start, later

    def _finished(self, sql: str) -> str:
        return built_in_calls(sql).replace(_ROWS, self.origin.by_file)


def _among(listing: str) -> str:
    """A gate, from a query for a list of `pieces`. `=` and a row's piece follow it."""
    return f"SEMI JOIN (SELECT unnest(pieces) AS __duckcube_piece FROM ({listing})) ON __duckcube_piece"


def _glance(recipe: str, signs: list[list[str]]) -> str:
    stamps = Stamps(recipe, signs)
    return json.dumps(Survey(stamps.key, stamps.pieces, stamps.statuses))


def _unread(survey: str) -> list[str]:
    return [piece.name for piece in Survey.read(survey).pieces if not piece.census]


def _counted(text: str, counts: list[list[str]]) -> str:
    survey = Survey.read(text)
    found = defaultdict[str, list[Census]](list)
    for name, rows, total in counts:
        found[name].append(Census(int(rows), int(total or 0)))
    pieces = [own._replace(census=own.census or Census.of_all(found[own.name])) for own in survey.pieces]
    remember(survey.key, pieces)
    return json.dumps(survey._replace(pieces=pieces))


def _row_hashes(declared: pa.ChunkedArray, *values: pa.ChunkedArray) -> pa.Array:
    """For a DuckDB whose own hash() is no longer ours."""
    columns = list(map(declared_column, json.loads(constant(declared))))
    arrays = dict(zip((column.name for column in columns), values, strict=True))
    return pa.array(row_hashes(columns, arrays).view(np.int64))


UDFS = [
    Udf("__duckcube_glance", _glance, pa.string(), arrow=False, side_effects=True),
    Udf("__duckcube_unread", _unread, pa.list_(pa.string()), arrow=False),
    Udf("__duckcube_counted", _counted, pa.string(), arrow=False, side_effects=True),
    Udf("__duckcube_row_hashes", _row_hashes, pa.int64()),
]
