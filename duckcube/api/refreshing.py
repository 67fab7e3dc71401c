"""A refresh from a relation."""

from collections.abc import Sequence
from contextlib import closing

from duckcube.api.connections import Relation
from duckcube.api.inputs import chosen, first_scan, part_namer, rows_of, scanned, types_of, with_priorities
from duckcube.fitting.refresh import PartsRefit, Refresh, may_only_append
from duckcube.learn.budget import Progress, Size
from duckcube.model.census import Census
from duckcube.model.fingerprints import FINGERPRINTS, WITNESS, WITNESS_SQL, row_hash_sql
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.sql.censuses import NUMBER_SQL, totals_sql
from duckcube.sql.scanning import NUMBER_AS_PRIORITY
from duckcube.values.column import PART_NAME, Column, sources_of
from duckcube.values.scratch import Session
from duckcube.values.text import built_in_calls


def refreshed(
    parts: Sequence[Part],
    relation: Relation,
    size: Size,
    progress: Progress,
    session: Session,
    tables: LookupTables,
) -> Sequence[Part]:
    """A refresh led through its scans as SQL would lead it."""
    columns, known, totals = parts[0].columns, Census.of_parts(parts), {}
    progress("comparing", None)
    census = _census_of(relation, columns)
    if known.fingerprint is None:
        ((found,),) = relation.aggregate(totals_sql(read := sources_of(columns))).fetchall()
        totals = dict(zip((own.name for own in read), found, strict=True))
    with closing(Refresh(parts, census, totals, size, progress, session.time_zone, tables)) as refresh:
        named = relation
        if refresh.part_by:
            namer = part_namer(refresh.part_by, columns, relation, session)
            named = relation.project(f"*, {namer.sql} AS {PART_NAME.name}")
        if may_only_append(parts, census):
            last = with_priorities(named, 0).filter(f"__duckcube_number > {known.rows}")
            first_scan(refresh, last, refresh.columns, tables)
        task = refresh.refit(parts := refresh.finish())
    if not isinstance(task, PartsRefit):
        return [scanned(task, relation, columns, tables, 0)] if task else parts
    with closing(task):
        first_scan(
            task, named.project(f"*, {NUMBER_SQL}").project(f"*, {NUMBER_AS_PRIORITY}"), task.columns, tables
        )
        return task.finish()


def _census_of(relation: Relation, fitted: Sequence[Column]) -> Census:
    """DuckDB takes it, unless some column must first be cast to the model's type."""
    columns = sources_of(fitted)
    rows = chosen(relation, [own.name for own in columns])
    if types_of(rows) == [own.plain_type for own in columns]:
        figures = built_in_calls(f"count(*), sum({row_hash_sql(columns)}), {WITNESS_SQL}")
        ((count, total, witness),) = rows.aggregate(figures).fetchall()
        if witness == WITNESS:
            return Census(count, (total or 0) % FINGERPRINTS)
    return Census.of_all(map(Census.of_rows, rows_of(rows, columns, {})))
