"""From a sample to a plan: the totals, the rule for outliers, each column's bins, and the clusters."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from duckcube.learn.allocation import Allocation
from duckcube.learn.binning import Binning, bin_keys, bin_labels, finite_keys, label_bytes
from duckcube.learn.context import FitContext
from duckcube.learn.count import Plan
from duckcube.learn.framing import counts_for
from duckcube.learn.grounds import plan_grounds
from duckcube.learn.outliers import Deviation, OutlierRule
from duckcube.learn.sample import Sample
from duckcube.learn.tiles import TileTest
from duckcube.learn.totals.planning import plan_totals
from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import in_parallel
from duckcube.model.frame import Frame
from duckcube.values.arrays import Ints
from duckcube.values.errors import CubeError, CubeWarning
from duckcube.values.lattice import find_grid
from duckcube.values.rows import Labelled, Rows


class BinnedColumns(NamedTuple):
    """A fit's columns as they are binned, and the clusters that this leaves room for."""

    binnings: tuple[Binning, ...]
    frames: tuple[Frame, ...]  # of some of the sample, as a forecast of the real ones
    filled: tuple[Ints, ...]  # which of its binning's cells each of those frames has
    clusters: int
    subclusters: int


def make_plan(sample: Sample, context: FitContext) -> Plan:
    settings, columns, sample = context.settings, context.columns, sample.learning
    totals, context = plan_totals(sample.rows, context)
    totals = plan_grounds(totals, sample.rows, context.allocation)
    most_outliers = context.allocation.outliers(sample.rows, sample.source_rows)
    if settings.tiles_given and (
        warning := TileTest(**settings.tiles_given).chance_warning(len(sample.rows))
    ):
        warnings.warn(warning, CubeWarning, stacklevel=2)
    some = sample.rows.take(slice(2 * Tuning.learning_rows))
    deviation = Deviation.of(columns, some, settings.weight_of(columns))
    rule = OutlierRule.of(settings, columns, deviation, most_outliers, sample.rows, sample.share)
    return replace(settings.method.plan(sample, rule, context), totals=totals)


def bin_columns(rows: Rows, allocation: Allocation) -> BinnedColumns:
    """Bin each column of a sample. Each method's `plan` begins with this."""
    labelled = {j: values for j, values in enumerate(rows.columns) if isinstance(values, Labelled)}
    shares = allocation.label_bytes({j: int(label_bytes(own.labels).sum()) for j, own in labelled.items()})

    def bin_column(j: int) -> tuple[Binning, Frame, Ints]:
        column, values = allocation.columns[j], rows.columns[j]
        if isinstance(values, Labelled):
            binning: Binning = bin_labels(column, values, shares[j])
        else:
            on_lattice = bool(find_grid(column, finite_keys(column, values.take(slice(Tuning.grid_rows)))))
            binning = bin_keys(column, values, allocation.bins(j, on_lattice), allocation.cells)
        counts = counts_for(binning)
        counts.add(values.take(slice(Tuning.learning_rows)))
        return binning, *counts.frame()

    binnings, frames, filled = zip(*in_parallel(bin_column, range(len(rows.columns))), strict=True)
    clusters, subclusters = allocation.capacity(frames)
    if (asked := allocation.settings.clusters or 0) > clusters:
        raise CubeError(
            f"clusters := {asked} does not fit a budget of {allocation.settings.budget:,} bytes, "
            f"which has room for {clusters}. Ask for fewer, or raise the budget."
        )
    return BinnedColumns(binnings, frames, filled, clusters, subclusters)
