"""Whether a source still holds the rows that a model was fitted on, going by what a model knows exactly."""

from collections.abc import Sequence

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.model import Model
from duckcube.values.arrays import Floats
from duckcube.values.column import Column
from duckcube.values.keys import is_finite, to_numbers
from duckcube.values.rows import Ordered, Rows

OTHER_VALUES = "its values differ"  # when a true answer is outside the bounds that always hold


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
