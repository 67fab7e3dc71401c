"""cube_check: a model against its source's exact answers, beside a sample of the same bytes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import bounds
from duckcube.ask.model import Model
from duckcube.audit.workload import Workload
from duckcube.model.calibration import AGGREGATES
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.boxes import Boxes
from duckcube.values.column import Column
from duckcube.values.errors import checkpoint
from duckcube.values.keys import is_finite, to_numbers
from duckcube.values.rows import Ordered, Rows

WIDTHS = [2, 3, 4] * 20  # columns in each family of queries
LEAST_SHARE = 0.001  # of the rows, that a query must match to count
CONFIDENCE = 0.95
UNTRIED = (
    "Only random ranges were tried, and no percentile, extreme or query of the fit. For series, groups, "
    "tails and single values run cube_audit, and for the rest give it your queries"
)
CHECK_ROWS = pa.schema(
    {
        "aggregate": pa.string(),
        "queries": pa.int64(),
        **dict.fromkeys(
            ("median_error", "p95_error", "sample_median_error", "sample_p95_error"), pa.float64()
        ),
        "gain": pa.float64(),
        "coverage": pa.float64(),
        "source_changed": pa.bool_(),
        "verdict": pa.string(),
    }
)
OTHER_VALUES = "its values differ"  # when a true answer is outside the bounds that always hold


class Check:
    """`measure` each batch of the source, add up what that gives, and hand it to `report`."""

    def __init__(self, parts: Sequence[Part], sample: Rows) -> None:
        self.parts, self.sample = parts, sample
        self.workload = Workload.draw(parts[0].columns, sample, WIDTHS, np.random.default_rng(1))

    def measure(self, rows: Rows) -> Floats:
        """(4, D + Q) the `column_figures`, and then the queries' totals."""
        return np.hstack([column_figures(self.parts[0].columns, rows), self.workload.totals(rows)])

    def report(self, measured: Floats, model_bytes: int, bytes_of: Callable[[Rows], int]) -> pa.Table:
        model, width = Model(self.parts), len(self.parts[0].columns)
        source_rows, rival = int(measured[0, 0]), equal_sample(self.sample, model_bytes, bytes_of)
        with np.errstate(all="ignore"):
            truths = _answers(measured[:, width:], 1.0)
            theirs = _answers(self.workload.totals(rival), source_rows / max(len(rival), 1))
            ours = self._ask(model)
            slack = 1e-9 * np.abs(truths)
            impossible = (truths < ours[:, 3] - slack) | (truths > ours[:, 4] + slack)
            change = what_changed(model, measured[:, :width]) or (OTHER_VALUES if impossible.any() else "")
            rows = []
            for aggregate, truth, own, other, allowed in zip(
                AGGREGATES, truths, ours, theirs, slack, strict=True
            ):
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
        for boxes, measure in self.workload.families:
            checkpoint()
            found.append(np.full((3, 5, boxes.queries), np.nan))
            found[-1][:1] = bounds(model, ["count"], boxes, None, CONFIDENCE)
            if measure is not None:
                each = bounds(model, AGGREGATES[1:], model.finite(boxes, measure), measure, CONFIDENCE)
                found[-1][1:] = [figures.filled(np.nan) for figures in each]
        return np.concatenate(found, axis=-1)


def _answers(totals: Floats, scale: float) -> Floats:
    """(3, Q) COUNT, SUM and AVG, with NaN for NULL, from the rows, those with a measure, and its sum."""
    return np.array(
        [totals[0] * scale, np.where(totals[1] > 0, totals[2] * scale, np.nan), totals[2] / totals[1]]
    )


def _row(aggregate: str, truth: Floats, ours: Floats, theirs: Floats, covered: np.ndarray) -> dict[str, Any]:
    row: dict[str, Any] = {"aggregate": aggregate, "queries": len(truth)}
    verdict = "there was nothing to ask"
    if len(truth):
        # No answer counts as an error of 100%.
        own, other = (
            np.quantile(np.nan_to_num(np.abs(a / truth - 1), nan=1.0), [0.5, 0.95]).round(12)
            for a in (ours, theirs)
        )
        figures = zip(CHECK_ROWS.names[2:6], (*own, *other), strict=True)
        row |= {name: float(f"{figure:.3g}") for name, figure in figures}
        row |= {
            "gain": round(float(other[0] / own[0]), 1) if own[0] else None,
            "coverage": round(float(covered.mean()), 3),
        }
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


def column_figures(columns: Sequence[Column], rows: Rows) -> Floats:
    """(4, D) each column's rows, NULLs, sum and absolute sum. They add up."""
    figures = np.zeros((4, len(rows.columns)))
    for j, (column, values) in enumerate(zip(columns, rows.columns, strict=True)):
        figures[:2, j] = len(rows), values.null.sum()
        if column.is_numeric and isinstance(values, Ordered):
            numbers = to_numbers(column, values.keys[is_finite(column, values.keys)])
            with np.errstate(all="ignore"):
                figures[2:, j] = numbers.sum(), np.abs(numbers).sum()
    return figures


def what_changed(model: Model, figures: Floats) -> str:
    """How a source with these `column_figures` differs from the model's rows; '' if they show nothing."""
    if figures[0, 0] != model.rows:
        return f"it has {figures[0, 0]:,.0f} rows and the model has {model.rows:,}"
    everything = Boxes(1, np.zeros(1, dtype=np.intp), {})
    for j, (column, (_, nulls, total, size)) in enumerate(zip(model.columns, figures.T, strict=True)):
        own_total = model.totals(model.finite(everything, j), j).total[0] if column.is_numeric else 0.0
        rounding = max(1e-11 * size, np.finfo(float).tiny)  # subnormal numbers have few digits
        if nulls != model.nulls(j) or abs(total - own_total) > rounding:
            return f"its column {column.name!r} differs"
    return ""


def equal_sample(sample: Rows, budget: int, bytes_of: Callable[[Rows], int]) -> Rows:
    """As many rows of a shuffled sample as fit, sorted to compress well. Queries come from its other end."""
    count = budget // 10
    for _ in range(5):
        rows = sample.take(slice(-max(count, 1), None))
        count = len(rows) * budget // min(bytes_of(rows.take(order)) for order in rows.sort_orders())
        if count >= len(rows) == len(sample):
            break
    return rows
