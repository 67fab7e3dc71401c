"""`duckcube.fit`, which leads each kind of data through a fit in the way that suits it."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from duckcube.api.connections import Connection, Relation, own_connection, run_interruptibly, sql_literal
from duckcube.api.cube import Cube
from duckcube.api.inputs import (
    Opened,
    are_paths,
    batches_of,
    caller_of,
    chosen,
    first_scan,
    opened,
    part_namer,
    reading_options,
    scanned,
    settled,
    source_columns,
    sql_beside,
    streamed,
    tables_for,
    types_of,
    with_priorities,
)
from duckcube.api.progress import ProgressBar
from duckcube.expr.derived import check_part_by, part_name_sql
from duckcube.files.options import ReadOptions
from duckcube.fitting.partitioned import PartitionedFit
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import Stream
from duckcube.learn.budget import FitContext, Progress
from duckcube.model.part import Part
from duckcube.model.settings import ARGUMENTS, Settings
from duckcube.sql.register import register
from duckcube.sql.rounds import probed
from duckcube.sql.sources import ColumnArguments, choose
from duckcube.sql.storage import ModelTable, StoredSize
from duckcube.values.column import PART_NAME, Column
from duckcube.values.errors import CubeError

NO_PARTS = "The source has no rows, so part_by has no values. Leave it out for an empty model."


def fit(
    data: Any,
    cols: Sequence[str] | None = None,
    *,
    budget: str | int | None = None,
    measure: str | None = None,
    categorical: Sequence[str] = (),
    weights: Mapping[str, float] | None = None,
    outliers: int | None = None,
    method: str = "histogram",
    covariance: str | None = None,
    algorithm: str = "em",
    clusters: int | None = None,
    tile_points: int | None = None,
    tile_accuracy: float | None = None,
    tile_percentage: float | None = None,
    part: str | None = None,
    seed: int = 0,
    totals: Sequence[str] | None = None,
    derive: Mapping[str, str] | None = None,
    queries: Sequence[str] | None = None,
    part_by: str | None = None,
    progress: bool | None = None,
    client: Any = None,
    **read_options: Any,
) -> Cube:
    """Fit a model of `cols`, or of every column. The arguments up to `part_by` are those of SQL's cube_fit.

    `data` is a DuckDB relation, a pandas or Polars frame, an Arrow table or dataset, a path or glob,
    a list of them, or a binary file object.
    An Arrow reader, a Dask frame or an iterator of frames is fitted in a single scan.
    `progress` None shows a bar on long fits in a terminal or notebook, and False prints nothing.
    `client` is a Dask client, for Parquet files. `read_options`, such as `decimal=","`, are for files.
    """
    arguments = locals()
    settings = Settings.read({name: arguments[name] for name in ARGUMENTS})
    wanted, options = ColumnArguments.read(cols, derive, queries), reading_options(read_options)
    names = wanted.cols if wanted.is_plain else ()  # that the source must have
    check_part_by(part_by, settings)
    if client is not None:
        if not are_paths(data) or options != ReadOptions():
            raise CubeError(
                "A cluster reads only Parquet files, as they are. Pass a path, and no reading options."
            )
        from duckcube.api.distributed import (  # Dask is an extra
            find_partitions,
            fit_on_cluster,
            fit_parts_on_cluster,
        )

        partitions = find_partitions(client, data)
    with (
        ProgressBar(progress) as bar,
        own_connection() as con,
        opened(con, data, options, bar, dict.fromkeys(names)) as rows,
    ):
        if not isinstance(rows, Relation):
            source, rows = settled(rows, names)
        elif client is None and rows is not data:
            return Cube(_fit_in_sql(con, rows, wanted, part_by, settings, bar))
        else:
            source = source_columns(rows)
        session, home = caller_of(con, rows)
        settings, columns = probed(
            sql_beside(con, rows), lambda known: choose(wanted, settings, "", source, known, session, home)
        )
        types = _own_types(rows, columns)
        context = FitContext(
            replace(settings, part_by=part_by),
            columns,
            StoredSize(types),
            bar,
            session.time_zone,
            tables=tables_for(columns, con, rows),
        )
        parts: Sequence[Part]
        if client is not None and part_by:
            assert isinstance(rows, Relation)  # as files are
            parts = fit_parts_on_cluster(
                client, partitions, context, part_namer(part_by, columns, rows, session)
            )
        elif client is not None:
            parts = [fit_on_cluster(client, partitions, context)]
        elif part_by:
            parts = _fit_by_part(rows, part_by, context)
        elif isinstance(rows, Relation):
            parts = [scanned(Fit(context), rows, columns, context.tables, settings.seed)]
        else:
            parts = streamed(Stream(context), rows)
        if not parts:
            raise CubeError(NO_PARTS)
        return Cube(ModelTable.of_parts(con, parts, types))


def _own_types(rows: Opened, columns: Sequence[Column]) -> list[str]:
    """Of the columns that are not derived, in full, as with an ENUM's labels. A stream's are plain ones."""
    if not isinstance(rows, Relation):
        return []
    types = dict(zip(rows.columns, types_of(rows), strict=True))
    return [types[column.name] for column in columns if not column.is_computed]


def _fit_in_sql(
    con: Connection,
    source: Relation,
    wanted: ColumnArguments,
    part_by: str | None,
    settings: Settings,
    progress: Progress,
) -> ModelTable:
    """Files and frames are on a connection of ours, so cube_fit can scan them on all its threads."""
    register(con)
    source.create_view("__duckcube_data")
    cols = wanted.cols and (tuple(chosen(source, wanted.cols).columns) if wanted.is_plain else wanted.cols)
    given = {"cols": cols, "derive": dict(wanted.derive), "queries": wanted.queries, "part_by": part_by}
    given = {name: value for name, value in given.items() if value} | settings.changed()
    arguments = "".join(f", {name} := {sql_literal(con, value)}" for name, value in given.items())
    statement = f"CREATE TABLE model AS FROM cube_fit('__duckcube_data'{arguments})"
    run_interruptibly(con, lambda: con.execute(statement), progress)
    if not len(model := con.table("model")):
        raise CubeError(NO_PARTS)
    return ModelTable.of_relation(model)


def _fit_by_part(source: Opened, part_by: str, context: FitContext) -> Sequence[Part]:
    name = f"{part_name_sql(part_by, context.columns)} AS {PART_NAME.name}"
    with closing(PartitionedFit(context)) as fit:
        for batch in batches_of(source):
            drawn = with_priorities(batch.project(f"*, {name}"), context.settings.seed, fit.rows)
            first_scan(fit, drawn, fit.columns, context.tables)
        return fit.finish()
