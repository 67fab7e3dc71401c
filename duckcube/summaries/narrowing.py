"""A part without its lookups, so that it can stand beside parts that have none, or others."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from duckcube.model.calibration import weight_count
from duckcube.model.lookups import UNMATCHED
from duckcube.model.part import Clusters, Part
from duckcube.model.queries import RollupCandidate
from duckcube.model.rollup import Rollup
from duckcube.rollups.candidates import read_candidate
from duckcube.rollups.counting import regrouped
from duckcube.values.column import Column, own_width
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows


def without_lookups(part: Part) -> Part:
    if (width := own_width(part.columns)) == len(part.columns):
        return part
    clusters, own, report, columns = part.clusters, part.subclusters, part.report, part.columns[:width]
    valued, sums, squares = clusters.valued[:, :width], clusters.sum[:, :width], clusters.sumsq[:, :width]
    failed = tuple(tuple(j for j in each if j < width) for each in clusters.non_gaussian)
    pairs = [place for place, pair in enumerate(own.pairs) if max(pair) < width]
    queries = tuple(
        query._replace(candidates=_still_possible(query.candidates, columns))
        for query in part.settings.queries
    )
    candidates = _still_possible(part.settings.candidates, columns)
    return replace(
        part,
        settings=replace(part.settings, queries=queries, candidates=candidates, looked_up=()),
        marginals=part.marginals[:width],
        clusters=Clusters(clusters.n, valued, sums, squares, clusters.shifts[:width], failed, clusters.reach),
        subclusters=replace(
            own,
            runs=own.runs[:width],
            pairs=tuple(own.pairs[place] for place in pairs),
            correlations=own.correlations[:, pairs],
            blurred=own.blurred[:, :width],
        ),
        outliers=Rows(part.outliers.columns[:width]),
        report=replace(
            report,
            weights=report.weights[: weight_count(width)],
            gapless=[j for j in report.gapless if j < width],
        ),
        rollups=tuple(filter(None, (_narrowed(rollup, part, width) for rollup in part.rollups))),
        top_lists=tuple(top for top in part.top_lists if _narrowed(top.heavy, part, width) is top.heavy),
        others={name: each for name, each in part.others.items() if name != UNMATCHED},
    )


def _narrowed(rollup: Rollup, part: Part, width: int) -> Rollup | None:
    grouping, measures = (
        tuple(axis for axis in rollup.grouping if axis.column < width),
        [j for j in rollup.sums if j < width],
    )
    if (grouping, len(measures)) == (rollup.grouping, len(rollup.sums)):
        return rollup
    kept = rollup.keeping(measures, extremes=True, squares=True)
    return replace(regrouped(grouping, [kept], part.columns), named=rollup.named) if grouping else None


def _still_possible(
    candidates: Sequence[RollupCandidate], columns: Sequence[Column]
) -> tuple[RollupCandidate, ...]:
    def is_possible(own: RollupCandidate) -> bool:
        with suppress(CubeError):
            return len(read_candidate(own, columns, "")[0][0].measures) == len(own.measures)
        return False

    return tuple(filter(is_possible, candidates))
