"""The internals that tests turn or watch, to be quick or to provoke a rare case. Only this file names them.

A knob raises if its name is gone. That it still has an effect is shown by the test that turns it, or else
in test_knobs.py. `patch` is pytest's monkeypatch.
"""

import gc
import pickle
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import duckdb
import numpy as np
import pytest
from cachetools import LRUCache, TTLCache

import duckcube
from duckcube import native, storage
from duckcube.api import progress
from duckcube.ask import model
from duckcube.audit import charts, check, report
from duckcube.execute.aggregates import kinds as aggregates
from duckcube.execute.grid import Grid
from duckcube.expr import conditions
from duckcube.fitting import partitioned, pipeline
from duckcube.learn import binning, kernels, sample, tasks
from duckcube.learn.tuning import Tuning
from duckcube.mixture import density, estimator
from duckcube.sql import batching, censuses, following, jobs, models, stamps
from duckcube.sql.storage import ModelTable, StoredSize
from duckcube.summaries import kinds as summaries
from duckcube.summaries import mixture, totals
from duckcube.summaries.exact import Evaluator

# The modules that copy these names must be loaded before a knob looks for the copies.
for _name in duckcube.__all__:
    getattr(duckcube, _name)


def _turn(patch, owner, name, value):
    """Also where `from owner import name` has copied it, since that is where it is looked up."""
    old = vars(owner)[name]
    patch.setattr(owner, name, value)
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("duckcube.") and name in vars(module) and vars(module)[name] is old:
            patch.setattr(module, name, value)


def _spy(patch, owner, name, note):
    """Gives a list of `note(result, *arguments)` for each call that returns."""
    real, notes = getattr(owner, name), []

    def noting(*arguments, **options):
        result = real(*arguments, **options)
        notes.append(note(result, *arguments))
        return result

    _turn(patch, owner, name, noting)
    return notes


def list_first(patch, name, kind):
    """A new aggregate in AGGREGATE_KINDS, or a new summary in SUMMARIES."""
    owner = aggregates if name == "AGGREGATE_KINDS" else summaries
    _turn(patch, owner, name, [kind, *vars(owner)[name]])


# Fitting


@contextmanager
def brief_calibration():
    """Calibrating is most of the time of a small fit, and matters only to intervals."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tuning, "topic_widths", [1, 2, 3])
        patch.setattr(Tuning, "tied_topics", 0)
        patch.setattr(Tuning, "lone_topics", 0)
        yield


def small_samples(patch, size):
    """So that a small table goes the way of a large one, which is more than its sample or buffer."""
    _turn(patch, sample, "sample_size", lambda columns: size)


def small_batches(patch, rows):
    """So that a small table is counted in several batches."""
    _turn(patch, kernels, "ROWS_AT_ONCE", rows)
    patch.setattr(tasks.Task, "rows_at_once", rows)  # which copied it when it was defined


def batches_handed_over(patch):
    """Gives a list of the rows in each batch that SQL hands to a fit."""
    return _spy(
        patch, batching.ChunkBatcher, "_hand_over", lambda _, job, chunks: sum(len(c[0]) for c in chunks)
    )


def short_runs(patch, values):
    """So that `part_by` spools a small table in several runs. Gives a list with an entry for each."""
    _turn(patch, partitioned, "RUN_VALUES", values)
    return _spy(patch, partitioned.PartitionedFit, "_spill", lambda *_: True)


def most_groups(patch, groups):
    """Of one set of totals."""
    patch.setattr(Tuning, "most_groups", groups)


def ridge_steps(patch, steps):
    patch.setattr(Tuning, "ridge_steps", steps)


def most_whole_rows(patch, rows):
    _turn(patch, pipeline, "MOST_WHOLE_ROWS", rows)


def first_trial(patch, rows):
    """Whether a table can be kept whole is first tried on so many of its rows."""
    _turn(patch, pipeline, "HEAD_ROWS", rows)
    _turn(patch, pipeline, "BYTES_PER_VALUE", 10**9)


def rows_written(patch):
    """Gives a list of the whole rows in each part that a fit writes to learn its size."""
    return _spy(patch, StoredSize, "__call__", lambda _, size, part: len(part.outliers))


def _mixture_plan(plan):
    return plan.by_summary[mixture.MixtureSummary.name]


def one_plan(patch):
    """Every fit counts its rows into the first fit's clusters. Gives a function that returns their router."""
    real, made = pipeline.make_plan, []

    def first(*arguments):
        if not made:
            made.append(real(*arguments))
        return made[0]

    _turn(patch, pipeline, "make_plan", first)
    return lambda: _mixture_plan(made[0]).router


def finest_part(rows, context):
    """A part before it is shrunk to its budget, and each row's subcluster."""
    part, plan = pipeline.Fit(context, sample.Sample(rows, 1.0)).finest()
    mixed = _mixture_plan(plan)
    routed = mixed.router(rows, binning.cells_of(mixed.binnings, rows))
    return part, np.unique(routed, return_inverse=True)[1]


def density_of(part):
    """As a Cube without totals."""
    with duckdb.connect() as con:
        return duckcube.Cube(ModelTable.of_parts(con, [replace(part, rollups=())], ()))


# Long statements

_STEPS = {
    "planning": (pipeline, "make_plan"),
    "assembling": (mixture.MixtureBuilder, "build"),
    "shrinking": (mixture.MixtureSummary, "shrunk"),
    "adding to totals": (totals, "_with_rows"),
    "checking": (check.Check, "report"),
    "drawing charts": (report, "draw_charts"),
}


def before_step(patch, step, action):
    owner, name = _STEPS[step]
    real = getattr(owner, name)

    def delayed(*arguments, **options):
        action()
        return real(*arguments, **options)

    patch.setattr(owner, name, delayed)


def impatient_jobs(patch, seconds):
    """A statement that is quiet for so long is taken for abandoned, and its job is parked on disk."""
    _turn(patch, jobs, "QUIET_SECONDS", seconds)


def jobs_parked():
    """Whether each job is."""
    return [bool(slot.parked) for slot in list(jobs._slots.values())]


def jobs_in_memory():
    gc.collect()
    return sum(type(each) is batching.ChunkBatcher for each in gc.get_objects())


def jobs_finished(patch):
    """Gives a list with an entry for each."""
    return _spy(patch, batching.ChunkBatcher, "finish", lambda *_: True)


def stall_each_step(patch, wait_until):
    """Once, until its job is parked. Gives the set of the steps that have stalled."""
    real, stalled = jobs.advance, set()

    def stalling(number, name, work):
        is_over = real(number, name, work)
        if name not in stalled:
            stalled.add(name)
            wait_until(lambda: jobs._slots[number].parked)
        return is_over

    _turn(patch, jobs, "advance", stalling)
    return stalled


def watching_sql(listener):
    """A context in which this thread's statements call `listener(stage, done)`."""
    return jobs.reporting_to(listener)


def watching_python(patch, listener):
    """`duckcube.fit` calls `listener(stage, done)` after each report to its progress bar."""
    _spy(patch, progress.ProgressBar, "__call__", lambda _, bar, stage, done: listener(stage, done))


def progress_after(patch, seconds):
    _turn(patch, progress, "PATIENCE_SECONDS", seconds)


# Dask, which is an extra


def small_partitions(patch, rows, fan_in):
    from duckcube.api import distributed

    for name, value in (("LEAST_ROWS", rows), ("MOST_ROWS", rows), ("FAN_IN", fan_in)):
        _turn(patch, distributed, name, value)


def partitions_made(patch):
    """Gives a list, for each fit, of the rows in each partition."""
    from duckcube.api import distributed

    return _spy(patch, distributed, "share_out", lambda made, *_: [each.rows for each in made])


def tallies_received(patch):
    """Gives a list of each one's bytes as it travelled, and as a plain pickle."""
    from duckcube.api import distributed

    def sizes(tally, packed, planned=None):  # a worker unpacks the looked-up tables, and notes it in its copy
        return len(packed), len(pickle.dumps(tally)) - len(pickle.dumps(planned))

    return _spy(patch, distributed, "_unpacked", sizes)


# Asking


def _new_cache(clock):
    size = models._kept.getsizeof
    in_use = TTLCache(models._in_use.maxsize, models._in_use.ttl, clock, size)
    return {"_kept": LRUCache(models._kept.maxsize, size), "_in_use": in_use}


def empty_cache(patch):
    """Gives a function that moves its clock on, until no model counts as being in mid-query."""
    passed = []
    for name, store in _new_cache(lambda: sum(passed)).items():
        patch.setattr(models, name, store)
    return lambda: passed.append(models.IN_USE_SECONDS + 1)


def cache_of_one(patch):
    """Gives the number of models that it still holds while they are in mid-query."""
    _turn(patch, models, "MOST_MODELS", 1)
    return models.OVERDRAFT


def models_in_cache():
    return len({*models._kept, *models._in_use})


def models_read(patch):
    """Gives a list with an entry for each model table that is decoded."""
    return _spy(patch, storage, "read_parts", lambda *_: True)


def models_asked_for(patch):
    """Gives a list with an entry for each digest of a model table."""
    return _spy(patch, models, "_handle_of", lambda *_: True)


def few_conditions_remembered(patch):
    """Three or four short ones, by each model that is opened from now on."""
    _turn(patch, model, "CACHE_SIZE", 2_000)


def most_steps(patch, steps):
    """In splitting a condition into boxes."""
    _turn(patch, conditions, "MAX_STEPS", steps)


def few_figures_at_once(patch, figures):
    """In integrating a cross-tab."""
    _turn(patch, density, "_FIGURES_AT_ONCE", figures)


def most_sparse_groups(patch, groups):
    """The estimates of a cross-tab with more are left to NumPy."""
    _turn(patch, estimator, "MOST_SPARSE_GROUPS", groups)


def groups_worked_out(patch):
    """Gives a list of the number of groups in each batch whose intervals a query finds."""
    return _spy(patch, Grid, "bounded", lambda _, grid, *__: len(grid))


# Audits


class Chart(NamedTuple):
    """With the audit's own figures for each group, over its sample."""

    sql: str
    keys: int
    has_measure: bool
    count: np.ndarray
    total: np.ndarray
    absolute_total: np.ndarray


def few_charts(patch, grouped, single):
    """Of each kind."""
    _turn(patch, charts, "GROUPED_CHARTS", grouped)
    _turn(patch, charts, "SINGLE_FIGURES", single)


def audits(patch):
    """Gives a list, for each audit, of the rows in its sample and its Charts."""

    def described(audit, chart):
        with np.errstate(all="ignore"):
            rows, _, total, size = Evaluator(audit.parts[0].columns, [chart.question]).totals(audit.sample)
        return Chart(audit.write(chart), len(chart.buckets), chart.measure is not None, rows, total, size)

    def drawn(_, audit, *__):
        return len(audit.sample), [described(audit, chart) for chart in audit.charts]

    return _spy(patch, report.Audit, "report", drawn)


# The C

needs_kernels = pytest.mark.skipif(not native.kernels, reason=native.description)
_numpy_cache = _new_cache(lambda: 0)


@contextmanager
def numpy_kernels():
    """A model keeps the kernels that it was opened with, so these have a cache of their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "kernels", None)
        for name, store in _numpy_cache.items():
            patch.setattr(models, name, store)
        yield


class KernelCall(NamedTuple):
    kernel: object
    arguments: tuple
    result: object


def kernel_calls(patch):
    """Gives a list of the KernelCalls of fits, and of the models that are opened from now on."""
    real, calls = native.kernels, []

    class Recorder:
        def __getattr__(self, name):
            def call(*arguments):
                result = (kernel := getattr(real, name))(*arguments)
                calls.append(KernelCall(kernel, arguments, result))
                return result

            return call

    patch.setattr(native, "kernels", Recorder())
    return calls


def extension_in(patch, folder):
    """The only place where the stock shell's extension is looked for."""
    patch.setattr(native, "__path__", [str(folder)])


def commands():
    """Click's, by name."""
    from duckcube.cli.commands import duckcube as command_line

    return command_line.commands


# Following a table


def brief_stillness(patch):
    """A file has a stamp soon after a write. Gives a function that waits for that."""
    for name in ("STILL_MICROSECONDS", "STILL_FILE_MICROSECONDS"):
        patch.setattr(stamps, name, 20_000)
    return lambda: time.sleep(0.025)


def pieces_read(patch):
    """Gives a list of the files whose rows a census has read, with '' for any other kind of table."""
    real, read = censuses.remember, []

    def noting(key, pieces):
        known = stamps._censuses.get(key, {})
        read.extend(piece.name for piece in pieces if piece.stamp not in known)
        real(key, pieces)

    patch.setattr(censuses, "remember", noting)
    return read


def rows_hashed(patch):
    """Gives a list of the rows in each batch that a census reads. Python then hashes them, and not DuckDB."""
    real, hashed = censuses.row_hashes, []

    def noting(*arguments):
        hashed.append(len(hashes := real(*arguments)))
        return hashes

    other_hash(patch)
    patch.setattr(censuses, "row_hashes", noting)
    return hashed


def saved_censuses(patch, folder):
    """Even those of small tables are kept for other processes, in this folder."""
    patch.setattr(stamps, "LEAST_SAVED_ROWS", 0)
    patch.setenv("XDG_CACHE_HOME", str(folder))


def most_fresh_rows(patch, rows):
    patch.setattr(following, "MOST_FRESH_ROWS", rows)


def other_hash(patch):
    """As under a DuckDB whose hash() has changed."""
    _turn(patch, censuses, "WITNESS", 0)


def parts_fitted(patch):
    """Gives a list of the names of the parts that are fitted afresh."""
    return _spy(patch, pipeline.Fit, "finish", lambda part, _: part.settings.part)


@contextmanager
def few_listed(groups, labels):
    """A small table then needs sketches, histograms and top lists, as a large one would."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tuning, "most_listed_groups", groups)
        patch.setattr(Tuning, "most_listed_labels", labels)
        yield


@contextmanager
def quick_groups(groups):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tuning, "quick_groups", groups)
        patch.setattr(Tuning, "quick_share", 0)
        yield
