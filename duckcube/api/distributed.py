"""A Dask cluster as a source: the workers sample and count, and the client learns and finishes.

Rows draw the priorities that they would draw in cube_fit, and tallies add up exactly, so the model is the
local one. A task only reads files and returns a new value, so Dask may run it any number of times.
"""

import io
import pickle
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from duckcube.api.connections import arrow_batches, own_connection
from duckcube.expr.derived import PartNamer, derived_rows
from duckcube.files.opening import Paths, find_files
from duckcube.fitting.partitioned import by_part, each_part, require_room_for
from duckcube.fitting.pipeline import Fit, Tally
from duckcube.learn.budget import FitContext
from duckcube.learn.sample import candidates
from duckcube.model.census import Census
from duckcube.model.fingerprints import marks
from duckcube.model.lookups import LookupTables
from duckcube.model.part import Part
from duckcube.sql.scanning import priority_sql
from duckcube.summaries.base import FitPlan
from duckcube.summaries.mixture import MixtureSummary
from duckcube.values.arrays import Floats
from duckcube.values.column import PART_NAME, Column, sources_of
from duckcube.values.disk import require_whole_parquet
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows
from duckcube.values.text import sql_name, sql_paths, sql_text

try:
    import distributed
except ImportError:
    raise CubeError(
        "Fitting on a cluster needs Dask. In duckcube's checkout, run: pip install '.[dask]'."
    ) from None

LEAST_ROWS, MOST_ROWS = 1_000_000, 50_000_000  # in a partition: worth a tally, and cheap to do again
PARTITIONS_PER_THREAD = 4
FAN_IN = 8


@dataclass(frozen=True)
class RowRange:
    """Whole row groups of one file."""

    path: Path
    start: int
    stop: int
    before: int  # rows in all earlier files


class PartFilter(NamedTuple):
    """How a fit with `part_by` names a row's part, and which of the parts is wanted."""

    namer: PartNamer
    name: str | None = None  # None for all


@dataclass(frozen=True)
class Partition:
    """The rows that one task reads."""

    ranges: tuple[RowRange, ...]
    hive_keys: frozenset[str]  # the columns that folders give, in lower case
    rows: int  # in those ranges, and of any `part`
    part: PartFilter | None = None

    def read(
        self, columns: Sequence[Column], more: str = "NULL", where: str = "true"
    ) -> Iterator[pa.RecordBatch]:
        """The columns and one `more`, which like `where` may use a row's __duckcube_number in the source."""
        types = {column.name: column.sql_type for column in columns if column != PART_NAME}
        named = "NULL"
        if self.part:
            types, named = types | self.part.namer.types, self.part.namer.sql
            where += f" AND {PART_NAME.name} = {sql_text(self.part.name)}" if self.part.name else ""
        # One file may lack a column, or have a narrower type than all the files together.
        values = ", ".join(f"{sql_name(name)}::{own} AS {sql_name(name)}" for name, own in types.items())
        stand_ins = ", ".join(f"NULL AS {sql_name(name)}" for name in types)
        # A folder's text means what its type makes of it: k=NULL is NULL as a number, but may not be as text.
        keyed = ", ".join(
            f"{sql_text(n)}: {sql_text(own)}" for n, own in types.items() if n.lower() in self.hive_keys
        )
        hive = f"true, hive_types_autocast = false, hive_types = {{{keyed}}}" if keyed else "false"
        wanted = ", ".join(sql_name(column.name) for column in columns)
        with own_connection() as con:
            con.execute("SET threads = 1")  # Dask runs a task on each core
            if self.part:
                con.execute("SET TimeZone = ?", [self.part.namer.session.time_zone])
            for own in self.ranges:
                rows = f"""
                    SELECT {values}, file_row_number + {own.before + 1} AS __duckcube_number FROM (
                        SELECT *, {stand_ins}, file_row_number
                        FROM read_parquet({sql_paths([own.path])}, hive_partitioning = {hive})
                        WHERE file_row_number >= {own.start} AND file_row_number < {own.stop}
                    )
                """
                rows = f"SELECT *, {named} AS {PART_NAME.name} FROM ({rows})"
                yield from arrow_batches(con.sql(f"SELECT {wanted}, {more} FROM ({rows}) WHERE {where}"))


def row_groups(path: Path) -> list[int]:
    """The rows in each."""
    try:
        require_whole_parquet(path, str(path))
        footer = pq.read_metadata(path)
    except (OSError, pa.ArrowException):
        raise CubeError(
            f"A worker cannot read {str(path)!r} as Parquet. "
            "A cluster needs Parquet files that every machine sees at the same path."
        ) from None
    if "file_row_number" in map(str.lower, footer.schema.names):
        raise CubeError(
            f"{path} has a column file_row_number, which hides DuckDB's own. Fit without a cluster."
        )
    return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]


def share_out(groups: dict[Path, list[int]], rows_each: int) -> list[Partition]:
    """Large files are split, and small ones joined. `groups` holds each file's `row_groups`."""
    # As in DuckDB, folders are columns only if every file has the same ones.
    keys = {frozenset(name.partition("=")[0] for name in path.parent.parts if "=" in name) for path in groups}
    shares: list[list[RowRange]] = []
    before, room = 0, 0
    for path, sizes in groups.items():
        stop = 0
        for size in filter(None, sizes):
            if room <= 0:
                shares.append([])
                room = rows_each
            start = shares[-1].pop().start if shares[-1] and shares[-1][-1].path == path else stop
            stop, room = stop + size, room - size
            shares[-1].append(RowRange(path, start, stop, before))
        before += stop
    hive_keys = frozenset(map(str.lower, keys.pop() if len(keys) == 1 else ()))
    return [Partition(tuple(own), hive_keys, sum(each.stop - each.start for each in own)) for own in shares]


def _shared(plan: FitPlan | None) -> list[object]:
    """What a tally refers to, and the other side has already."""
    return (
        [
            *(own for own in plan.by_summary.values() if not isinstance(own, int)),
            *plan.by_summary[MixtureSummary.name].binnings,
        ]
        if plan
        else []
    )


def _packed(value: object, plan: FitPlan | None = None) -> bytes:
    """As few bytes, and without anything of the plan, if one is given."""
    places = {id(each): place for place, each in enumerate(_shared(plan))}

    class Packer(pickle.Pickler):
        def persistent_id(self, each: object) -> int | None:
            return places.get(id(each))

        def reducer_override(self, each: object) -> Any:
            if isinstance(each, np.ndarray) and each.dtype == np.int64 and each.min(initial=0) >= 0:
                narrow = np.min_scalar_type(each.max(initial=0))
                return np.array, (each.astype(narrow), "int64")
            return NotImplemented

    buffer = io.BytesIO()
    Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return zlib.compress(buffer.getbuffer(), 3)


def _unpacked(packed: bytes, plan: FitPlan | None = None) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return _shared(plan)[place]

    return Unpacker(io.BytesIO(zlib.decompress(packed))).load()


def find_partitions(client: Any, path: Paths) -> list[Partition]:
    if not issubclass(type(client), distributed.Client):
        raise CubeError(f"client cannot be a {type(client).__name__}. Pass a distributed.Client.")
    files = [file.absolute() for file in find_files(path)]
    # With pure=False a task gets a new name, so a later fit of changed files cannot reuse its result.
    groups = dict(zip(files, client.gather(client.map(row_groups, files, pure=False)), strict=True))
    even = sum(map(sum, groups.values())) // (PARTITIONS_PER_THREAD * max(sum(client.nthreads().values()), 1))
    return share_out(groups, min(max(even, LEAST_ROWS), MOST_ROWS))


def fit_parts_on_cluster(
    client: Any, partitions: Sequence[Partition], context: FitContext, namer: PartNamer
) -> list[Part]:
    """One pass finds which partitions have rows of each part. Each part is then fitted from those alone."""
    context.progress("finding the parts", None)
    every = [replace(partition, part=PartFilter(namer)) for partition in partitions]
    found = client.gather([client.submit(_censuses, own, context.columns, pure=False) for own in every])
    require_room_for(names := {name for censuses in found for name in censuses})
    whole = Census.of_all(census for censuses in found for census in censuses.values())
    parts = []
    for name, own in each_part(names, replace(context, batches=marks(whole.fingerprint))):
        having = [
            replace(partition, rows=censuses[name].rows, part=PartFilter(namer, name))
            for partition, censuses in zip(partitions, found, strict=True)
            if name in censuses
        ]
        parts.append(fit_on_cluster(client, having, own))
    return parts


def _censuses(partition: Partition, columns: Sequence[Column]) -> dict[str, Census]:
    found, read = dict[str, Census](), [PART_NAME, *sources_of(columns)]
    for batch in partition.read(read):
        for name, rows, _ in by_part(derived_rows(read, batch.columns[:-1], {}), found):
            found[name] = Census.of_all([found.get(name, Census(0, 0)), Census.of_rows(rows)])
    return found


def fit_on_cluster(client: Any, partitions: Sequence[Partition], context: FitContext) -> Part:
    fit, submit = Fit(context), partial(client.submit, pure=False)

    def completed(stage: str, futures: list[Any]) -> Iterator[Any]:
        """Lets go of each future as it passes, so that workers can free what has been used."""
        context.progress(stage, 0.0)
        waiting = distributed.as_completed(futures, loop=client.loop)  # type: ignore[no-untyped-call]
        del futures
        for done, future in enumerate(waiting, start=1):
            yield future
            context.progress(stage, done / len(partitions))

    rows = sum(partition.rows for partition in partitions)
    # Tasks' results, since scattered data would be lost for good with the workers that hold it.
    tables = submit(_unpacked, _packed(context.tables))
    drawing = context.columns, tables, context.settings.seed, candidates(len(context.columns)) / rows
    for future in completed("sampling", [submit(_draw, partition, *drawing) for partition in partitions]):
        fit.first(*future.result())
    if fit.between(rows):
        packed_plan = submit(bytes, _packed(fit.plan))
        level = [submit(_count, packed_plan, partition, tables) for partition in partitions]
        counted = completed("counting rows", level)
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [
                submit(_add, packed_plan, *level[start : start + FAN_IN], priority=1) for start in starts
            ]
        for future in counted:
            if future.status == "error":
                future.result()
        fit.tallies.append(_unpacked(level[0].result(), fit.plan))
    return fit.finish()


def _draw(
    partition: Partition, columns: Sequence[Column], tables: LookupTables, seed: int, share: float
) -> tuple[Rows, Floats]:
    rows, priorities = [Rows.empty(columns)], [np.zeros(0)]
    for batch in partition.read(
        sources_of(columns), priority_sql(seed), f"__duckcube_priority < {share!r}::DOUBLE"
    ):
        rows.append(derived_rows(columns, batch.columns[:-1], tables))
        priorities.append(batch.columns[-1].to_numpy())
    return Rows.concat(rows), np.concatenate(priorities)


def _count(packed_plan: bytes, partition: Partition, tables: LookupTables) -> bytes:
    plan: FitPlan = _unpacked(packed_plan)
    tally, columns = Tally(plan), plan.columns
    for batch in partition.read(sources_of(columns)):
        tally.add(derived_rows(columns, batch.columns[:-1], tables))
    if tally.rows != partition.rows:
        raise CubeError(f"{partition.ranges[0].path} or a file after it changed during the fit. Fit again.")
    return _packed(tally, plan)


def _add(packed_plan: bytes, *packed: bytes) -> bytes:
    plan: FitPlan = _unpacked(packed_plan)
    return _packed(Tally.merged(plan, [_unpacked(tally, plan) for tally in packed]), plan)
