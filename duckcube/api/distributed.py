"""A Dask cluster as a source: the workers sample and count, and the client learns and finishes.

Rows draw the priorities that they would draw in cube_fit, and tallies add up exactly, so the model is the
local one. A task only reads files and returns a new value, so Dask may run it any number of times.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from duckcube.api.partitions import Partition, row_groups, share_out
from duckcube.api.transit import pack, unpack
from duckcube.files.opening import Paths, find_files
from duckcube.learn.context import FitContext
from duckcube.learn.count import Plan, Tally
from duckcube.learn.sample import Sample, Sampler, candidates
from duckcube.parse.derived import derived_rows
from duckcube.sql.scan_sql import priority_sql
from duckcube.values.arrays import Floats
from duckcube.values.column import Column, sources_of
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


def find_partitions(client: Any, path: Paths) -> list[Partition]:
    if not issubclass(type(client), distributed.Client):
        raise CubeError(f"client cannot be a {type(client).__name__}. Pass a distributed.Client.")
    files = [file.absolute() for file in find_files(path)]
    # With pure=False a task gets a new name, so a later fit of changed files cannot reuse its result.
    groups = dict(zip(files, client.gather(client.map(row_groups, files, pure=False)), strict=True))
    even = sum(map(sum, groups.values())) // (PARTITIONS_PER_THREAD * max(sum(client.nthreads().values()), 1))
    return share_out(groups, min(max(even, LEAST_ROWS), MOST_ROWS))


@dataclass(frozen=True)
class DaskSource:
    client: Any
    partitions: Sequence[Partition]
    context: FitContext

    def sample(self) -> Sample:
        columns, seed = self.context.columns, self.context.settings.seed
        _ = self.context.allocation  # which refuses too small a budget before the first scan
        rows = sum(partition.rows for partition in self.partitions)
        share = candidates(len(columns)) / rows
        sampler, submit = Sampler(columns), partial(self.client.submit, _draw, pure=False)
        for future in self._completed("sampling", [submit(p, columns, seed, share) for p in self.partitions]):
            sampler.add(*future.result())
        return sampler.sample(rows)

    def count(self, plan: Plan) -> Sequence[Tally]:
        submit = partial(self.client.submit, pure=False)
        # A task's result, since scattered data would be lost for good with the workers that hold it.
        packed_plan = submit(bytes, pack(plan))
        level = [submit(_count, packed_plan, partition) for partition in self.partitions]
        counted = self._completed("counting rows", level)
        while len(level) > 1:
            starts = range(0, len(level), FAN_IN)
            level = [
                submit(_add, packed_plan, *level[start : start + FAN_IN], priority=1) for start in starts
            ]
        for future in counted:
            if future.status == "error":
                future.result()
        return [unpack(level[0].result(), plan)]

    def _completed(self, stage: str, futures: list[Any]) -> Iterator[Any]:
        """Lets go of each future as it passes, so that workers can free what has been used."""
        self.context.progress(stage, 0.0)
        completed = distributed.as_completed(futures, loop=self.client.loop)  # type: ignore[no-untyped-call]
        del futures
        for done, future in enumerate(completed, start=1):
            yield future
            self.context.progress(stage, done / len(self.partitions))


def _draw(partition: Partition, columns: Sequence[Column], seed: int, share: float) -> tuple[Rows, Floats]:
    rows, priorities = [Rows.empty(columns)], [np.zeros(0)]
    for batch in partition.read(
        sources_of(columns), priority_sql(seed), f"__duckcube_priority < {share!r}::DOUBLE"
    ):
        rows.append(derived_rows(columns, batch.columns[:-1]))
        priorities.append(batch.columns[-1].to_numpy())
    return Rows.concat(rows), np.concatenate(priorities)


def _count(packed_plan: bytes, partition: Partition) -> bytes:
    plan: Plan = unpack(packed_plan)
    tally, columns = Tally(plan), [binning.column for binning in plan.binnings]
    for batch in partition.read(sources_of(columns)):
        tally.add(derived_rows(columns, batch.columns[:-1]))
    if tally.rows != partition.rows:
        raise CubeError(
            f"{partition.stretches[0].path} or a file after it changed during the fit. Fit again."
        )
    return pack(tally, plan)


def _add(packed_plan: bytes, *packed: bytes) -> bytes:
    plan: Plan = unpack(packed_plan)
    return pack(Tally.merged(plan, [unpack(tally, plan) for tally in packed]), plan)
