"""A part made again from its sample's held-out rows, whose errors those rows show exactly.

A part's own errors are mostly smaller than a sample's noise, so the sample cannot measure them. The replica
has the same subclusters, bins and totals, and as many knots. It errs for the same causes, and by more chance.
"""

from dataclasses import replace

from duckcube.learn.assemble import assemble
from duckcube.learn.count import Plan, Tally, count_rows
from duckcube.learn.sample import Sample
from duckcube.learn.shrink import KnotRanking
from duckcube.learn.totals.tally import Counting, TotalsPlan, count_totals
from duckcube.learn.tuning import Tuning
from duckcube.model.part import Part


def replica(part: Part, plan: Plan, sample: Sample) -> Part:
    rows = sample.held_out.rows
    outliers = replace(plan.outliers, most=len(part.outliers) * len(rows) // part.rows)
    plan = replace(plan, outliers=outliers, totals=TotalsPlan())
    ranking = KnotRanking(assemble(Tally.merged(plan, count_rows(plan, rows)), sample.learning.rows))
    knots = sum(len(runs.end) - len(part.subclusters) for runs in part.subclusters.runs)
    knots = min(knots, int(Tuning.replica_knots * len(rows)), len(ranking.costs) - 1)
    countings = [Counting.of(rollup, Tuning.most_groups) for rollup in part.rollups]
    return replace(
        ranking.keeping(knots),
        rollups=count_totals(TotalsPlan.of(part.columns, countings, rows), rows),
    )
