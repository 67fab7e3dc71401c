"""duckcube.fit: each kind of data, as the source that suits it."""

from collections.abc import Mapping, Sequence
from typing import Any

import duckdb

from duckcube.api.cube import Cube
from duckcube.api.engine import Stored, own_connection, run_interruptibly
from duckcube.api.inputs import Relation, are_paths, opened, reading_options
from duckcube.api.relations import (
    NO_PARTS,
    caller_of,
    chosen,
    fit_relation,
    parted,
    settled,
    source_columns,
    streamed,
    types_of,
)
from duckcube.api.watch import watched
from duckcube.expr.derived import check_part_by
from duckcube.files import ReadOptions
from duckcube.fitting.stream import Stream
from duckcube.learn.budget import FitContext, Progress
from duckcube.model.settings import ARGUMENTS, Settings
from duckcube.plan.advice import Source
from duckcube.sql.choosing import Wanted, choose
from duckcube.sql.register import register
from duckcube.sql.rounds import probed
from duckcube.sql.storage import StoredSize
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_text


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
    wanted, options = Wanted.read(cols, derive, queries), reading_options(read_options)
    names = wanted.cols if wanted.is_plain else ()  # that the source must have
    check_part_by(part_by, settings)
    if client is not None:
        if part_by:
            raise CubeError("A cluster fits one part at a time. Leave out part_by, or client.")
        if not are_paths(data) or options != ReadOptions():
            raise CubeError(
                "A cluster reads only Parquet files, as they are. Pass a path, and no reading options."
            )
        from duckcube.api.distributed import find_partitions, fit_on_cluster  # Dask is an extra

        partitions = find_partitions(client, data)
    with (
        watched(progress) as watch,
        own_connection() as con,
        opened(con, data, options, watch, dict.fromkeys(names)) as rows,
    ):

        def context_for(source: Source, relation: Relation, types: Mapping[str, str]) -> FitContext:
            session, home = caller_of(relation)
            found = probed(con, lambda catalog: choose(wanted, settings, "", source, catalog, session, home))
            size = StoredSize([types.get(column.name, column.plain_type) for column in found[1]])
            return FitContext(*found, size, watch, session.time_zone)

        if not isinstance(rows, Relation):
            columns, batches = settled(rows, names)
            context = context_for(columns, con.sql("SELECT 1"), {})
            parts = parted(batches, part_by, context) if part_by else streamed(Stream(context), batches)
            return Cube(Stored.of_parts(parts, ()))
        if client is None and rows is not data:
            return Cube(_fit_in_sql(con, rows, wanted, part_by, settings, watch))
        types = dict(zip(rows.columns, types_of(rows), strict=True))
        context = context_for(source_columns(rows), rows, types)
        own_types = [types[column.name] for column in context.columns if not column.derivation]
        if client is not None:
            parts = [fit_on_cluster(client, partitions, context)]
        else:
            parts = parted([rows], part_by, context) if part_by else [fit_relation(rows, context)]
        return Cube(Stored.of_parts(parts, own_types))


def _fit_in_sql(
    con: duckdb.DuckDBPyConnection,
    source: Relation,
    wanted: Wanted,
    part_by: str | None,
    settings: Settings,
    progress: Progress,
) -> Stored:
    """Files and frames are on a connection of ours, so cube_fit can scan them on all its threads."""
    register(con)
    source.create_view("__duckcube_data")
    cols = wanted.cols and (tuple(chosen(source, wanted.cols).columns) if wanted.is_plain else wanted.cols)
    given = {"cols": cols, "derive": dict(wanted.derive), "queries": wanted.queries, "part_by": part_by}
    given = {name: value for name, value in given.items() if value} | settings.changed()
    arguments = "".join(f", {name} := {_literal(value)}" for name, value in given.items())
    statement = f"CREATE TABLE model AS FROM cube_fit('__duckcube_data'{arguments})"
    run_interruptibly(con, lambda: con.execute(statement), progress)
    if not len(model := con.table("model")):
        raise CubeError(NO_PARTS)
    return Stored.of_relation(model)


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return f"MAP({_literal(tuple(value))}, {_literal(tuple(value.values()))})"
    if isinstance(value, float):
        return f"'{value!r}'::DOUBLE"
    return sql_text(value) if isinstance(value, str) else str(value)
