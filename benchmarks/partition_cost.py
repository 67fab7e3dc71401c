"""What one partition costs a Dask fit, in bytes moved and in core seconds. Runs the workers' tasks here.

python benchmarks/partition_cost.py taxi.parquet
"""

import pickle
import sys
import time
from pathlib import Path

import duckdb

from duckcube.build import Build
from duckcube.distributed import _add, _count, _draw
from duckcube.fit.sample import Sample, sample_size
from duckcube.model.settings import Settings
from duckcube.partitions import row_groups, share_out
from duckcube.relations import columns_of
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.transit import pack, unpack


def timed(task, *arguments):
    start = time.process_time()
    return task(*arguments), time.process_time() - start


def main(path: Path) -> None:
    settings, columns = Settings().apply(columns_of(duckdb.read_parquet(str(path))))
    build = Build(settings, columns, StoredSize(plain_types(columns)))
    (partition,) = share_out({path: row_groups(path)}, sys.maxsize)
    share = min(sample_size(len(columns)) / partition.rows, 1.0)
    rows, lots = _draw(partition, columns, 0, share)
    plan = build.plan(Sample(rows.take(lots.argsort()), share))
    packed_plan = pack(plan)
    _, sampling = timed(_draw, partition, columns, 0, 1e-6)
    tally, counting = timed(_count, packed_plan, partition)
    _, adding = timed(_add, packed_plan, *[tally] * 8)
    print(f"{partition.rows:,} rows, {len(columns)} columns, {path.stat().st_size:,} bytes of Parquet")
    print(f"sample: {len(rows):,} rows, {len(pickle.dumps((rows, lots))):,} bytes")
    print(f"plan: {len(packed_plan):,} bytes")
    print(f"tally: {len(tally):,} bytes ({len(pickle.dumps(unpack(tally, plan.binnings))):,} unpacked)")
    print(f"core seconds: {sampling:.2f} to sample, {counting:.2f} to count, {adding:.2f} to add 8 tallies")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
