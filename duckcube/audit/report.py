"""cube_audit: a model against its source's exact charts, kind by kind, beside a sample of the same bytes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, starmap
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import bounds
from duckcube.ask.crosstab import CONFIDENCE, crosstab
from duckcube.ask.dimensions import require_listed
from duckcube.ask.model import Model
from duckcube.audit.charts import Chart, draw_charts
from duckcube.audit.check import OTHER_VALUES, aggregates_of, change_in, column_questions, equal_sample
from duckcube.model.calibration import AGGREGATES
from duckcube.model.part import Part
from duckcube.summaries.exact import Evaluator
from duckcube.values.arrays import Bools, Floats
from duckcube.values.boxes import Choices, Selection
from duckcube.values.column import Column
from duckcube.values.errors import CubeError, Unsupported, checkpoint
from duckcube.values.keys import as_keys, key_range
from duckcube.values.rows import Rows, keys_to_arrow
from duckcube.values.scratch import Session, select
from duckcube.values.text import sql_name, sql_text, sql_texts

MIN_COUNT = 0.5  # approx_crosstab's default
ROUNDING = 1e-9  # of an absolute sum: what adding up the same doubles in another order may change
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
BASELINE_ROWS = pa.schema({"share": pa.float64()})


class Answered(NamedTuple):
    """What a model gives for a chart's G groups."""

    returned: Bools  # (G,) which of the chart's groups the model gave
    bounds: Floats  # (5, 3, G) the fields of each one's COUNT, SUM and AVG; NaN where it gave none


def ask_chart(model: Model, chart: Chart) -> Answered:
    """Raises `Unsupported` where approx_crosstab or approx_count would."""
    measures, group = [] if chart.measure is None else [chart.measure], np.zeros(1, dtype=np.intp)
    if chart.dimensions:
        for j, _ in chart.buckets:
            if model.columns[j].is_label:
                require_listed(model, j)
        indices, figures = crosstab(model, chart.dimensions, chart.condition, measures, True, MIN_COUNT)
        group = np.ravel_multi_index(indices, chart.shape)
    else:
        asked = [("count", None), *((name, measure) for measure in measures for name in AGGREGATES[1:])]
        figures = [bounds(model, [name], chart.condition, own, CONFIDENCE)[0] for name, own in asked]
    groups = prod(chart.shape)
    answered = Answered(np.zeros(groups, dtype=bool), np.full((5, 3, groups), np.nan))
    answered.returned[group] = True
    for aggregate, own_bounds in enumerate(figures):
        answered.bounds[:, aggregate, group] = own_bounds.filled(np.nan)
    return answered


class Score(NamedTuple):
    """A figure that the chart does not have is NaN, as the errors are where no row matches."""

    error: float
    sample_error: float
    allowed_error: float  # by its intervals
    coverage: Floats  # (3,) by aggregate, among the figures that are not rightly given as exact
    invented: float  # of the groups that the model shows
    missed: float  # of the real groups


class ExactFigures:
    """A chart's exact COUNT, SUM and AVG in each of G groups, from its `Evaluator.totals`."""

    def __init__(self, totals: Floats) -> None:
        rows, valued, _, size = totals
        self.figures, self.real = aggregates_of(totals), rows > 0
        self.slack = ROUNDING * np.array([rows, size, size / valued.clip(min=1)])
        # An average counts for as many values as it is of, so that a stray group does not decide.
        self.weights = np.array([np.ones_like(rows), np.ones_like(rows), valued])
        # NaN and infinities have nothing to be close to.
        self.comparable = np.array([np.ones_like(self.real), *[np.isfinite(size)] * 2])

    def score(self, answered: Answered, sampled: Floats) -> Score:
        """`sampled` is a sample's totals, scaled up to the source."""
        estimate, low, high, _, _ = answered.bounds
        holds = (low - self.slack <= self.figures) & (self.figures <= high + self.slack)
        tested = self._known(answered) & ~(holds & (high - low <= self.slack))
        shown = estimate[0] >= MIN_COUNT
        return Score(
            error=self._error(estimate),
            sample_error=self._error(aggregates_of(sampled)),
            allowed_error=self._relative(np.where(np.isnan(high - low), 0, (high - low) / 2)),
            coverage=(holds & tested).sum(axis=1) / tested.sum(axis=1),
            invented=_share(~self.real, shown),
            missed=_share(~shown, self.real),
        )

    def contradicts(self, answered: Answered, absolute_sum: float) -> bool:
        """Whether a figure is outside the bounds that always hold, whose rounding is the whole measure's."""
        slack = self.slack + ROUNDING * np.array([[0], [absolute_sum], [absolute_sum]])
        *_, at_least, at_most = answered.bounds
        outside = (self.figures < at_least - slack) | (self.figures > at_most + slack)
        return bool((outside & self._known(answered)).any())

    def _known(self, answered: Answered) -> Bools:
        return np.asarray(answered.returned & self.comparable & ~np.isnan(self.figures))

    def _error(self, figures: Floats) -> float:
        misses = np.abs(_or_zero(figures) - _or_zero(self.figures))
        return self._relative(np.where(misses > self.slack, misses, 0))

    def _relative(self, misses: Floats) -> float:
        """The worst aggregate's (3, G) misses over its true total."""
        counted = self.comparable & (self.weights > 0)
        missed, total, rounding = (
            (each * self.weights).sum(axis=1, where=counted)
            for each in (misses, np.abs(_or_zero(self.figures)), self.slack)
        )
        errors = (missed / total)[(total > rounding) & np.isfinite(total)]
        return float(errors.max()) if len(errors) else np.nan


def _or_zero(figures: Floats) -> Floats:
    """A chart draws nothing for a figure that is missing."""
    return np.where(np.isfinite(figures), figures, 0.0)


def _share(these: Bools, among: Bools) -> float:
    return float(these[among].mean()) if among.any() else np.nan


class SampleBaseline:
    """As `Audit`, for one of queries, which SQL runs. It finds what share of the rows a sample may have."""

    def __init__(self, parts: Sequence[Part], sample: Rows) -> None:
        self.parts, self.sample = parts, sample
        self.exact = Evaluator(parts[0].columns, column_questions(parts[0].columns))

    def report(
        self, measured: Floats, fingerprint: int, model_bytes: int, bytes_of: Callable[[Rows], int]
    ) -> pa.Table:
        model = Model(self.parts)
        with np.errstate(all="ignore"):
            if change := change_in(model, fingerprint, measured):
                raise _other_source(change)
        rows = len(equal_sample(self.sample, model_bytes, bytes_of)) if model.rows else 1
        return pa.table({"share": [rows / max(model.rows, 1)]})


class Audit:
    """`exact` totals each batch of the source, and `report` takes the sum of what that gives."""

    def __init__(self, parts: Sequence[Part], sample: Rows, table: str, zone: str) -> None:
        """`table` is the source as FROM takes it, and `zone` the caller's."""
        self.parts, self.sample, columns = parts, sample, parts[0].columns
        self.write = ChartSql(table, columns, Session(zone)).write
        self.charts = draw_charts(Model(parts), sample, zone) if len(sample) else []
        self.exact = Evaluator(columns, [*column_questions(columns), *(c.question for c in self.charts)])

    def report(
        self, measured: Floats, fingerprint: int, model_bytes: int, bytes_of: Callable[[Rows], int]
    ) -> pa.Table:
        model = Model(self.parts)
        with np.errstate(all="ignore"):
            if change := change_in(model, fingerprint, measured):
                raise _other_source(change)
            if not self.charts:
                raise CubeError(
                    "The source has no value that a chart could show. Fit rows that are not all NULL."
                )
            baseline = equal_sample(self.sample, model_bytes, bytes_of)
            scores = self._scores(model, measured, self.exact.totals(baseline) * (model.rows / len(baseline)))
        rows = []
        for kind, group in groupby(self.charts, lambda chart: chart.kind):
            charts = list(group)
            answered = {chart: scores[chart] for chart in charts if chart in scores}
            counts = {"kind": kind, "charts": len(charts), "refused": len(charts) - len(answered)}
            rows.append(counts | (self._summary(answered) if answered else {}))
        return pa.Table.from_pylist(rows, AUDIT_ROWS)

    def _scores(self, model: Model, measured: Floats, sampled: Floats) -> dict[Chart, Score]:
        """Of the charts that the model does not refuse."""
        scores, absolute_sums = {}, measured[3, 1:]
        by_chart = (self.exact.split(totals)[-len(self.charts) :] for totals in (measured, sampled))
        for chart, own, theirs in zip(self.charts, *by_chart, strict=True):
            checkpoint()
            try:
                answered = ask_chart(model, chart)
            except Unsupported:
                continue
            truth = ExactFigures(own)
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
        rounded = {name: None if np.isnan(own) else float(f"{own:.3g}") for name, own in figures.items()}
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


@dataclass(frozen=True)
class ChartSql:
    """Writes a chart as the query that would ask it of the source."""

    table: str  # as FROM takes it
    columns: tuple[Column, ...]
    session: Session

    def write(self, chart: Chart) -> str:
        selected = [*starmap(self._group, chart.buckets), "count(*)"]
        if chart.measure is not None:
            selected += [f"{aggregate}({self._summed(chart.measure)})" for aggregate in ("sum", "avg")]
        tests = [self._test(j, chart.condition.columns[j]) for j, _ in chart.filters]
        where = f" WHERE {' AND '.join(tests)}" if tests else ""
        group_by = " GROUP BY ALL" if chart.buckets else ""
        return f"SELECT {', '.join(selected)} FROM {self.table}{where}{group_by}"

    def _group(self, position: int, bucket: str | Fraction | None) -> str:
        name = self._name(position)
        if bucket is None:
            return name
        if isinstance(bucket, str):
            return f"date_trunc('{bucket}', {name})"
        is_integer = bucket.denominator == 1 and bucket < 2**63
        width = bucket.numerator if is_integer else f"{float(bucket)!r}::DOUBLE"
        return f"floor({name}::DOUBLE / {width}) * {width}"

    def _summed(self, position: int) -> str:
        """DuckDB's sum of 128-bit numbers may overflow, and a model's answers are DOUBLEs anyway."""
        return self._name(position) + "::DOUBLE" * (key_range(self.columns[position])[1] >= 2**64)

    def _test(self, position: int, test: Selection) -> str:
        """Of NULL, some labels, or one span."""
        name, column = self._name(position), self.columns[position]
        if isinstance(test, Choices):
            return f"{name} IS NULL" if test.null[0] else f"{name} IN ({sql_texts(test.label)})"
        first, last = int(test.low[0]), int(test.high[0])
        low = self._literal(column, first)
        if first == last:
            return f"{name} = {low}"
        if last == key_range(column)[1]:
            return f"{name} >= {low}"
        if column.is_temporal:  # whose periods end where the next begins
            return f"{name} >= {low} AND {name} < {self._literal(column, last + 1)}"
        return f"{name} BETWEEN {low} AND {self._literal(column, last)}"

    def _literal(self, column: Column, key: int) -> str:
        """Text takes the column's type, where a bare number might be rounded on its way there."""
        value = {"value": keys_to_arrow(column, as_keys([key]))}
        text = str(select("value::VARCHAR", value, self.session)[0][0])
        return text if column.is_numeric and not column.is_float else sql_text(text)

    def _name(self, position: int) -> str:
        return sql_name(self.columns[position].name)
