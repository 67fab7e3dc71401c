"""cube_check: a model against its source's exact answers, beside a sample of the same bytes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import bounds
from duckcube.ask.model import Model
from duckcube.audit.workload import ranges_around_rows
from duckcube.model.calibration import AGGREGATES
from duckcube.model.census import Census
from duckcube.model.part import Part
from duckcube.summaries.exact import Evaluator, Question
from duckcube.values.arrays import Floats
from duckcube.values.boxes import NOT_NULL, Boxes, pack
from duckcube.values.column import Column
from duckcube.values.errors import checkpoint
from duckcube.values.rows import Rows
from duckcube.values.text import counted

WIDTHS = [2, 3, 4] * 20  # columns in each family of queries
LEAST_SHARE = 0.001  # of the rows, that a query must match to count
CONFIDENCE = 0.95
UNTRIED = (
    "Only random ranges were tried, and no percentile, extreme or query of the fit. For series, groups, "
    "tails and single values run cube_audit, and for the rest give it your queries"
)
_ERRORS = ("median_error", "p95_error", "sample_median_error", "sample_p95_error")
CHECK_ROWS = pa.schema(
    {
        "aggregate": pa.string(),
        "queries": pa.int64(),
        **dict.fromkeys((*_ERRORS, "gain", "coverage"), pa.float64()),
        "source_changed": pa.bool_(),
        "verdict": pa.string(),
    }
)
OTHER_VALUES = "its values differ"


class Check:
    """`exact` totals each batch of the source, and `report` takes the sum of what that gives."""

    def __init__(self, parts: Sequence[Part], sample: Rows) -> None:
        self.parts, self.sample, columns = parts, sample, parts[0].columns
        self.families = ranges_around_rows(columns, sample, WIDTHS, np.random.default_rng(1))
        self.exact = Evaluator(columns, [*column_questions(columns), *self.families])

    def report(
        self, measured: Floats, fingerprint: int, model_bytes: int, bytes_of: Callable[[Rows], int]
    ) -> pa.Table:
        model, width = Model(self.parts), 1 + len(self.parts[0].columns)
        source_rows, baseline = int(measured[0, 0]), equal_sample(self.sample, model_bytes, bytes_of)
        with np.errstate(all="ignore"):
            truths = aggregates_of(measured[:, width:])
            sampled = self.exact.totals(baseline)[:, width:]
            theirs = aggregates_of(sampled, source_rows / max(len(baseline), 1))
            ours = self._ask(model)
            slack = 1e-9 * np.abs(truths)
            impossible = (truths < ours[:, 3] - slack) | (truths > ours[:, 4] + slack)
            change = change_in(model, fingerprint, measured) or (OTHER_VALUES if impossible.any() else "")
            rows = []
            each = zip(AGGREGATES, truths, ours, theirs, slack, strict=True)
            for aggregate, truth, own, other, allowed in each:
                asked = np.isfinite(truth) & (truth != 0) & (truths[0] >= LEAST_SHARE * source_rows)
                if asked.any() or aggregate == "count":
                    covered = (own[1] - allowed <= truth) & (truth <= own[2] + allowed)
                    row = _row(aggregate, truth[asked], own[0, asked], other[asked], covered[asked])
                    if change:
                        row["verdict"] = f"the source has moved on: {change}"
                    elif model.clustered:  # a model that is kept whole is exact on anything
                        row["verdict"] = f"{aggregate} over random ranges: {row['verdict']}. {UNTRIED}"
                    rows.append(row | {"source_changed": bool(change)})
        return pa.Table.from_pylist(rows, CHECK_ROWS)

    def _ask(self, model: Model) -> Floats:
        """(3, 5, Q) each aggregate's bounds."""
        found = [np.zeros((3, 5, 0))]
        for boxes, measure, _ in self.families:
            checkpoint()
            assert isinstance(boxes, Boxes)
            found.append(np.full((3, 5, boxes.queries), np.nan))
            found[-1][:1] = bounds(model, ["count"], boxes, None, CONFIDENCE)
            if measure is not None:
                each = bounds(model, AGGREGATES[1:], model.finite(boxes, measure), measure, CONFIDENCE)
                found[-1][1:] = [figures.filled(np.nan) for figures in each]
        return np.concatenate(found, axis=-1)


def aggregates_of(totals: Floats, scale: float = 1.0) -> Floats:
    """(3, Q) COUNT, SUM and AVG, with NaN for NULL, from `Evaluator.totals` of one row in `scale`."""
    rows, valued, total, _ = totals
    return np.array([rows * scale, np.where(valued > 0, total * scale, np.nan), total / valued])


def _row(aggregate: str, truth: Floats, ours: Floats, theirs: Floats, covered: np.ndarray) -> dict[str, Any]:
    row: dict[str, Any] = {"aggregate": aggregate, "queries": len(truth)}
    verdict = "there was nothing to ask"
    if len(truth):
        # No answer counts as an error of 100%.
        own, other = (
            np.quantile(np.nan_to_num(np.abs(a / truth - 1), nan=1.0), [0.5, 0.95]).round(12)
            for a in (ours, theirs)
        )
        figures = zip(_ERRORS, (*own, *other), strict=True)
        row |= {name: float(f"{figure:.3g}") for name, figure in figures}
        row["gain"] = round(float(other[0] / own[0]), 1) if own[0] else None
        row["coverage"] = round(float(covered.mean()), 3)
        if not own[0]:
            verdict = "mostly exact" if own[1] else "exact"
        elif other[0] > own[0]:
            verdict = f"typically {_percent(own[0])} off, {row['gain']}x closer than a sample"
        else:
            verdict = f"typically {_percent(own[0])} off; a sample does as well"
        verdict += f"; one in 20 is {_percent(own[1])} off or more" if own[1] else ""
    return row | {"verdict": verdict}


def _percent(error: float) -> str:
    return f"{float(f'{100 * error:.2g}'):g}%"


def column_questions(columns: Sequence[Column]) -> list[Question]:
    """1 + D that tell one source from another: its rows, and then each column's values."""
    questions = [Question(pack(columns, [[{}]]), None)]
    for j, column in enumerate(columns):
        questions.append(Question(pack(columns, [[{j: NOT_NULL}]]), j if column.is_numeric else None))
    return questions


def what_changed(model: Model, source: Census, totals: Mapping[str, Sequence[float]]) -> str:
    """How a source differs from the model's rows; '' if in nothing.

    `totals` have columns' values, their finite sum, and that without sign. They judge a model that has no
    fingerprint.
    """
    if source.rows != model.rows:
        return f"it has {counted(source.rows, 'row')} and the model has {model.rows:,}"
    everything = pack(model.columns, [[{}]])
    for j, column in enumerate(model.columns):
        if column.name in totals:
            values, total, size = totals[column.name]
            own = model.totals(model.finite(everything, j), j).total[0] if column.is_numeric else total
            rounding = max(1e-11 * size, np.finfo(float).tiny)  # subnormal numbers have few digits
            if values != model.rows - model.nulls(j) or abs(total - own) > rounding:
                return f"its column {column.name!r} differs"
    return "" if Census.of_parts(model.parts).fingerprint in (None, source.fingerprint) else OTHER_VALUES


def change_in(model: Model, fingerprint: int, measured: Floats) -> str:
    """The same from a source's totals for `column_questions`."""
    totals = {column.name: measured[[0, 2, 3], 1 + j].tolist() for j, column in enumerate(model.columns)}
    return what_changed(model, Census(int(measured[0, 0]), fingerprint), totals)


def equal_sample(sample: Rows, budget: int, bytes_of: Callable[[Rows], int]) -> Rows:
    """As many rows of a shuffled sample as fit, sorted to compress well. Queries come from its other end."""
    count = budget // 10
    for _ in range(5):
        rows = sample.take(slice(-max(count, 1), None))
        count = len(rows) * budget // min(bytes_of(rows.take(order)) for order in rows.sort_orders())
        if count >= len(rows) == len(sample):
            break
    return rows
