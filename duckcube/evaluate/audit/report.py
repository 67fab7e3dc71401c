"""cube_audit: a model against its source's exact charts, kind by kind, beside a sample of the same bytes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.evaluate.audit.asking import ask_chart
from duckcube.evaluate.audit.buckets import Zone
from duckcube.evaluate.audit.charts import Chart, exact_totals
from duckcube.evaluate.audit.dashboard import draw_charts
from duckcube.evaluate.audit.scores import Score, Truth
from duckcube.evaluate.changes import OTHER_VALUES, column_figures, what_changed
from duckcube.evaluate.rival import equal_sample
from duckcube.learn.count import ROWS_AT_ONCE
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.interrupts import checkpoint
from duckcube.values.rows import Rows

CLOSE = 0.02  # the error of `within_2_percent`
AUDIT_ROWS = pa.schema(
    {
        "kind": pa.string(),
        "charts": pa.int64(),
        "refused": pa.int64(),
        **dict.fromkeys(("median_error", "within_2_percent"), pa.float64()),
        **dict.fromkeys(("sample_median_error", "sample_within_2_percent"), pa.float64()),
        **dict.fromkeys(("coverage", "width", "invented", "missed", "worst_error"), pa.float64()),
        "worst_chart": pa.string(),
    }
)
RIVAL_ROWS = pa.schema({"share": pa.float64()})


class Rival:
    """As `Audit`, for one of queries, which SQL runs. It finds what share of the rows a sample may have."""

    def __init__(self, parts: Sequence[Part], sample: Rows) -> None:
        self.parts, self.sample = parts, sample

    def measure(self, rows: Rows) -> Floats:
        return column_figures(self.parts[0].columns, rows)

    def report(self, measured: Floats, model_bytes: int, bytes_of: Callable[[Rows], int]) -> pa.Table:
        model = Model(self.parts)
        with np.errstate(all="ignore"):
            if change := what_changed(model, measured):
                raise _other_source(change)
        rows = len(equal_sample(self.sample, model_bytes, bytes_of)) if model.rows else 1
        return pa.table({"share": [rows / max(model.rows, 1)]})


class Audit:
    """`measure` each batch of the source, add up what that gives, and hand it to `report`."""

    def __init__(
        self, parts: Sequence[Part], sample: Rows, zone: Zone, write: Callable[[Chart], str]
    ) -> None:
        self.parts, self.columns, self.sample, self.write = parts, parts[0].columns, sample, write
        self.charts = draw_charts(Model(parts), sample, zone) if len(sample) else []

    def measure(self, rows: Rows) -> Floats:
        """(4, D + G) the `column_figures`, and then the charts' `exact_totals`."""
        return np.hstack([column_figures(self.columns, rows), self._totals(rows)])

    def report(self, measured: Floats, model_bytes: int, bytes_of: Callable[[Rows], int]) -> pa.Table:
        model = Model(self.parts)
        by_column, totals = np.hsplit(measured, [len(self.columns)])
        with np.errstate(all="ignore"):
            if change := what_changed(model, by_column):
                raise _other_source(change)
            if not self.charts:
                raise CubeError(
                    "The source has no value that a chart could show. Fit rows that are not all NULL."
                )
            rival = equal_sample(self.sample, model_bytes, bytes_of)
            scores = self._scores(
                model, by_column[3], totals, self._totals(rival) * (model.rows / len(rival))
            )
        rows = []
        for kind, group in groupby(self.charts, lambda chart: chart.kind):
            charts = list(group)
            answered = {chart: scores[chart] for chart in charts if chart in scores}
            counts = {"kind": kind, "charts": len(charts), "refused": len(charts) - len(answered)}
            rows.append(counts | (self._summary(answered) if answered else {}))
        return pa.Table.from_pylist(rows, AUDIT_ROWS)

    def _totals(self, rows: Rows) -> Floats:
        totals = np.zeros((4, sum(chart.groups for chart in self.charts)))
        with np.errstate(all="ignore"):
            for batch in rows.batches(ROWS_AT_ONCE):
                totals += exact_totals(self.charts, self.columns, batch)
        return totals

    def _scores(
        self, model: Model, absolute_sums: Floats, totals: Floats, sampled: Floats
    ) -> dict[Chart, Score]:
        """Of the charts that the model does not refuse."""
        scores, starts = {}, np.cumsum([chart.groups for chart in self.charts])[:-1]
        for chart, own, theirs in zip(
            self.charts, np.hsplit(totals, starts), np.hsplit(sampled, starts), strict=True
        ):
            checkpoint()
            try:
                answered = ask_chart(model, chart)
            except Unsupported:
                continue
            truth = Truth(own)
            if truth.contradicts(answered, 0.0 if chart.measure is None else absolute_sums[chart.measure]):
                raise _other_source(OTHER_VALUES)
            scores[chart] = truth.score(answered, theirs)
        return scores

    def _summary(self, by_chart: Mapping[Chart, Score]) -> dict[str, Any]:
        scores = by_chart.values()
        measured = [each for each in scores if not np.isnan(each.error)]
        wrong = {chart: each for chart, each in by_chart.items() if each.error > 0}
        coverages = [_over(np.mean, (each.coverage[a] for each in scores)) for a in range(3)]
        figures = {
            "median_error": _over(np.median, (each.error for each in measured)),
            "within_2_percent": _over(np.mean, (each.error < CLOSE for each in measured)),
            "sample_median_error": _over(np.median, (each.sample_error for each in measured)),
            "sample_within_2_percent": _over(np.mean, (each.sample_error < CLOSE for each in measured)),
            "coverage": _over(np.min, [*coverages, 1.0]),
            "width": _over(np.median, (each.allowed_error / each.error for each in wrong.values())),
            "invented": _over(np.mean, (each.invented for each in scores)),
            "missed": _over(np.mean, (each.missed for each in scores)),
            "worst_error": _over(np.max, (each.error for each in measured)),
        }
        worst = self.write(max(wrong, key=lambda chart: wrong[chart].error)) if wrong else None
        rounded = {
            name: None if np.isnan(value) else float(f"{value:.3g}") for name, value in figures.items()
        }
        return rounded | {"worst_chart": worst}


def _other_source(change: str) -> CubeError:
    """Errors against other rows would say nothing about the model."""
    return CubeError(
        f"The source is not what the model was fitted on: {change}. "
        "Name the rows that the model has seen, or bring it up to date with cube_update or cube_fit."
    )


def _over(statistic: Callable[[Floats], Any], figures: Iterable[float]) -> float:
    """Of the figures that are not NaN; NaN if there are none."""
    known = np.array([figure for figure in figures if not np.isnan(figure)], dtype=float)
    return float(statistic(known)) if len(known) else np.nan
