"""A fit on a Dask cluster: the workers sample and count, and the client learns and finishes.

Rows draw the lots that they would draw in cube_fit, and tallies add up exactly, so the model is the
local one. A task only reads files and returns a new value, so Dask may run it any number of times.
"""

from collections.abc import Sequence
from typing import Any

import duckdb
import numpy as np

from duckcube.api.partitions import Partition, row_groups, share_out
from duckcube.api.relations import chosen, columns_of
from duckcube.api.stored import Stored
from duckcube.api.transit import pack, unpack
from duckcube.api.watch import Watch
from duckcube.files import open_file
from duckcube.files.opening import Paths, find_files
from duckcube.learn.count import Plan, Tally
from duckcube.learn.pipeline import Build, Progress, merged
from duckcube.learn.sample import Sample, Sampler, candidates, sample_size
from duckcube.model.settings import Settings
from duckcube.sql.scanning import lot_sql
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows

try:
    import distributed
except ImportError:
    raise CubeError(
        "Fitting on a cluster needs Dask. In duckcube's checkout, run: pip install '.[dask]'."
    ) from None

LEAST_ROWS, MOST_ROWS = 1_000_000, 50_000_000  # in a partition: worth a tally, and cheap to do again
PARTITIONS_PER_THREAD = 4
FAN_IN = 8


def fit_on_cluster(
    client: Any,
    con: duckdb.DuckDBPyConnection,
    path: Paths,
    names: Sequence[str],
    settings: Settings,
    watch: Watch,
) -> Stored:
    if not isinstance(client, distributed.Client):
        raise CubeError(f"client cannot be a {type(client).__name__}. Pass a distributed.Client.")
    partitions = find_partitions(client, path)
    with open_file(con, path) as file:
        watch.describe(file)
        settings, columns = settings.apply(columns_of(chosen(con.sql(file.sql), names)))
    types = plain_types(columns)
    build = Build(settings, columns, StoredSize(types), watch)
    build.allowance()  # refuses too small a budget before the first scan
    sample = draw_sample(client, partitions, build)
    started = build.start(sample)
    if isinstance(started, Plan):
        started = build.finish(started, [count_rows(client, partitions, started, watch)], sample)
    return Stored.of_part(started, types)


def find_partitions(client: Any, path: Paths) -> list[Partition]:
    files = [file.absolute() for file in find_files(path)]
    # With pure=False a task gets a new name, so a later fit of changed files cannot reuse its result.
    groups = dict(zip(files, client.gather(client.map(row_groups, files, pure=False)), strict=True))
    even = sum(map(sum, groups.values())) // (PARTITIONS_PER_THREAD * max(sum(client.nthreads().values()), 1))
    return share_out(groups, min(max(even, LEAST_ROWS), MOST_ROWS))


def draw_sample(client: Any, partitions: Sequence[Partition], build: Build) -> Sample:
    size = sample_size(len(build.columns))
    share = candidates(size) / sum(partition.rows for partition in partitions)
    sampler = Sampler(Rows.empty(build.columns), size)
    build.progress("sampling", 0.0)
    drawn = _as_completed(
        client,
        [client.submit(_draw, p, build.columns, build.settings.seed, share, pure=False) for p in partitions],
    )
    for done, future in enumerate(drawn, start=1):
        sampler.add(*future.result())
        build.progress("sampling", done / len(partitions))
    return sampler.sample()


def count_rows(client: Any, partitions: Sequence[Partition], plan: Plan, progress: Progress) -> Tally:
    # A task's result, since scattered data would be lost for good with the workers that hold it.
    packed_plan = client.submit(bytes, pack(plan), pure=False)
    level = [client.submit(_count, packed_plan, partition, pure=False) for partition in partitions]
    counted = _as_completed(client, level)
    while len(level) > 1:
        level = [
            client.submit(_add, packed_plan, *level[start : start + FAN_IN], pure=False, priority=1)
            for start in range(0, len(level), FAN_IN)
        ]
    progress("counting rows", 0.0)
    for done, future in enumerate(counted, start=1):
        if future.status == "error":
            future.result()
        progress("counting rows", done / len(partitions))
    total: Tally = unpack(level[0].result(), plan.binnings)
    return total


def _as_completed(client: Any, futures: list[Any]) -> Any:
    """Lets go of each future as it passes, so that workers can free what has been used."""
    return distributed.as_completed(futures, loop=client.loop)  # type: ignore[no-untyped-call]


def _draw(partition: Partition, columns: Sequence[Column], seed: int, share: float) -> tuple[Rows, Floats]:
    rows, lots = [Rows.empty(columns)], [np.zeros(0)]
    for batch in partition.read(columns, lot_sql(seed), f"__duckcube_lot < {share!r}::DOUBLE"):
        rows.append(Rows.from_arrow(columns, batch.columns[:-1]))
        lots.append(batch.columns[-1].to_numpy())
    return Rows.concat(rows), np.concatenate(lots)


def _count(packed_plan: bytes, partition: Partition) -> bytes:
    plan: Plan = unpack(packed_plan)
    tally, columns, rows = Tally(plan), [binning.column for binning in plan.binnings], 0
    for batch in partition.read(columns):
        tally.add(plan, Rows.from_arrow(columns, batch.columns[:-1]))
        rows += len(batch)
    if rows != partition.rows:
        raise CubeError(
            f"{partition.stretches[0].path} or a file after it changed during the fit. Fit again."
        )
    return pack(tally, plan.binnings)


def _add(packed_plan: bytes, *packed: bytes) -> bytes:
    plan: Plan = unpack(packed_plan)
    return pack(merged(plan, [unpack(tally, plan.binnings) for tally in packed]), plan.binnings)
