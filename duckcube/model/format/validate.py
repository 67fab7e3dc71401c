"""What must be true of any part. A checksum catches accidents; this catches a well-signed nonsense."""

import numpy as np

from duckcube.model.calibration import AGGREGATES, CONFIDENCES, KINDS, weight_count
from duckcube.model.format.layout import LARGEST_EXACT_DOUBLE
from duckcube.model.frame import Frame
from duckcube.model.grouping import read_grouping
from duckcube.model.intake import FINGERPRINTS
from duckcube.model.part import FORMAT, LEAST_REACH, Part
from duckcube.model.rollup import Rollup
from duckcube.model.runs import Runs
from duckcube.values.column import Column
from duckcube.values.keys import from_text, key_range

MOST_CELLS = 1024


def validate(part: Part, rows: int) -> None:
    """Raises ValueError."""
    clusters, subclusters, report = part.clusters, part.subclusters, part.report
    width = len(part.frames)
    _require(
        isinstance(clusters.reach, float)
        and clusters.reach >= LEAST_REACH
        and part.format in range(1, FORMAT + 1)
    )
    _require(np.isinf(clusters.reach) or not part.settings.method.has_subclusters)
    _require(width > 0 and part.rows == rows and (subclusters.size > 0).all())
    sizes = np.zeros(len(clusters.n), dtype=np.int64)
    np.add.at(sizes, subclusters.cluster, subclusters.size)
    _require((subclusters.cluster >= 0).all() and np.array_equal(sizes, clusters.n))
    _require(rows < LARGEST_EXACT_DOUBLE and (subclusters.size <= rows).all())
    _require(((clusters.valued >= 0) & (clusters.valued <= clusters.n[:, None])).all())
    _require((clusters.sumsq >= 0).all() and not np.isnan(clusters.sum).any())
    _require((np.abs(subclusters.correlations) <= 1).all())
    _require(part.settings.method.has_subclusters or len(subclusters) == len(sizes))
    _require(all(0 <= i < j < width for i, j in subclusters.pairs))
    _require(len(set(subclusters.pairs)) == len(subclusters.pairs))
    _require(all(0 <= j < width for failed in clusters.non_gaussian for j in failed))
    _require(isinstance(report.stopped, str) and isinstance(report.tiles_passed, float | None))
    _require(len(report.weights) in (0, weight_count(width)))
    _require(all(isinstance(weight, int) and abs(weight) < 1_000 for weight in report.weights))
    for figures, shape in (
        (report.quantiles, (len(KINDS), len(CONFIDENCES))),
        (report.calibration, (2, len(CONFIDENCES))),
        (report.errors, ()),
    ):
        _require(figures.keys() <= set(AGGREGATES))
        _require(all(_are_positive(values, shape, or_zero=True) for values in figures.values()))
    _require(report.roughness == [] or _are_positive(report.roughness, (width + 1,), or_zero=False))
    _require(isinstance(report.calibrated_rows, int) and 0 <= report.calibrated_rows < LARGEST_EXACT_DOUBLE)
    for frame, runs, valued in zip(part.frames, subclusters.runs, clusters.valued.T, strict=True):
        _validate_frame(frame, part.clustered_rows)
        _require(frame.column.is_label or valued.sum() == frame.count[frame.finite].sum())
        _validate_runs(runs, len(subclusters))
    for rollup in part.rollups:
        _validate_rollup(rollup, part)
    _require(0 <= (part.intake.fingerprint or 0) < FINGERPRINTS and isinstance(part.settings.zone, str))
    numeric = {column.name for column in part.columns if column.is_numeric}
    for wish in part.settings.wishes:
        _require(wish.groupings and numeric.issuperset(wish.measures))
        for text, _ in wish.groupings:
            read_grouping(text, part.columns, part.settings.zone)


def _validate_rollup(rollup: Rollup, part: Part) -> None:
    positions = [axis.column for axis in rollup.grouping]
    _require(part.clustered_rows and 0 < len(positions) == len(set(positions)))
    _require(all(type(j) is int and j >= 0 for j in (*positions, *rollup.sums)))
    _require(((rollup.n > 0) & (rollup.n <= part.rows)).all() and rollup.n.sum() == part.rows)
    for axis, buckets in zip(rollup.grouping, rollup.groups.buckets, strict=True):
        column, listed = part.columns[axis.column], [label for label in buckets.labels if label is not None]
        _require(isinstance(axis.zone, str) and isinstance(axis.bucket, str))
        if axis.bucket:
            read_grouping(axis.describe(part.columns), part.columns, axis.zone)
        _require(listed == sorted(set(listed)) and None not in buckets.labels[:-1])
        _validate_labels(column, listed)
        _require((buckets.low <= buckets.high).all() and (buckets.high[:-1] < buckets.low[1:]).all())
        least, greatest = key_range(column) if len(buckets.low) else (0, 0)
        _require(((buckets.low >= least) & (buckets.high <= greatest)).all())
    for j, sums in rollup.sums.items():
        _require(part.columns[j].is_numeric and (sums.valued >= 0).all() and (sums.slack >= 0).all())
        _require(np.isfinite(sums.total).all())
        _require(sums.extremes is None or (np.less_equal(*sums.extremes) == (sums.valued > 0)).all())


def _validate_labels(column: Column, listed: list[str]) -> None:
    _require(column.sql_type != "BOOLEAN" or set(listed) <= {"true", "false"})
    if column.categorical:
        from_text(column, listed)


def _are_positive(values: object, shape: tuple[int, ...], or_zero: bool) -> bool:
    array = np.array(values)
    return (
        array.shape == shape
        and array.dtype.kind in "if"
        and bool((array >= 0 if or_zero else array > 0).all())
    )


def _validate_frame(frame: Frame, rows: int) -> None:
    _require(len(frame.low) == len(frame.count) and frame.cells <= MOST_CELLS)
    _require(((frame.count > 0) & (frame.count <= rows)).all())
    _require(frame.nulls >= 0 and frame.rows_before_bin[-1] == rows)
    _require((np.diff(frame.edge_bins)[1:] > 0).all() and frame.edge_bins[1] == 0)
    _require((frame.low <= frame.high).all() and (frame.high[:-1] < frame.low[1:]).all())
    _require(((frame.middle > 0) & (frame.middle < 1)).all() and len(frame.bin_of_label) == len(frame.labels))
    _require(frame.unlisted < LARGEST_EXACT_DOUBLE)
    _validate_labels(frame.column, [label for label in frame.labels if label is not None])
    _require(list(frame.soft) == sorted(set(frame.soft)))
    for position in frame.soft:
        _require(isinstance(position, int) and 0 < position < len(frame.count))
        _require(frame.finite[position - 1] and frame.finite[position])
        _require(not frame.labels or frame.labels[position - 1] is None or position - 1 in frame.soft)
    if len(frame.low) and not frame.column.is_label:
        least, greatest = key_range(frame.column)
        _require(least <= frame.low[0] and frame.high[-1] <= greatest)
        _require((0 if frame.column.is_float else 1) <= frame.grid < 2**62)


def _validate_runs(runs: Runs, subclusters: int) -> None:
    _require((runs.end > runs.start).all() and (runs.end <= runs.cells).all() and (runs.count >= 0).all())
    _require((runs.end == runs.cells).sum() == subclusters)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the part contradicts itself")
