"""What one partition of taxi costs a Dask fit, in bytes moved and core seconds."""

import pickle
import sys
import time

import duckdb

from benchmarks.common import real_tables
from duckcube.api.distributed import _add, _count, _draw, _packed, _unpacked, row_groups, share_out
from duckcube.api.inputs import source_columns
from duckcube.fitting.pipeline import make_plan
from duckcube.learn.budget import FitContext
from duckcube.learn.sample import Sample, sample_size
from duckcube.model.settings import Settings
from duckcube.sql.storage import StoredSize, plain_types


def timed(task, *arguments):
    start = time.process_time()
    return task(*arguments), time.process_time() - start


def cost(path, codes):
    source = source_columns(duckdb.read_parquet(str(path)))
    settings, columns = Settings(categorical=tuple(codes)).apply(list(source.values()))
    context = FitContext(settings, columns, StoredSize(plain_types(columns)))
    (partition,) = share_out({path: row_groups(path)}, sys.maxsize)
    share = min(sample_size(len(columns)) / partition.rows, 1.0)
    rows, priorities = _draw(partition, columns, 0, share)
    plan = make_plan(Sample(rows.take(priorities.argsort()), share), context)
    packed_plan = _packed(plan)
    _, sampling = timed(_draw, partition, columns, 0, 1e-6)
    tally, counting = timed(_count, packed_plan, partition)
    _, adding = timed(_add, packed_plan, *[tally] * 8)
    return {
        "rows": partition.rows,
        "sample, bytes a row": len(pickle.dumps((rows, priorities))) / len(rows),
        "plan, MB": len(packed_plan) / 1e6,
        "tally, MB": len(tally) / 1e6,
        "tally unpacked, MB": (len(pickle.dumps(_unpacked(tally, plan))) - len(pickle.dumps(plan))) / 1e6,
        "sampling, core seconds": sampling,
        "counting, core seconds": counting,
        "adding 8 tallies, core seconds": adding,
    }


def measure():
    tables = real_tables("taxi")
    return cost(*tables["taxi"]) if tables else {}
