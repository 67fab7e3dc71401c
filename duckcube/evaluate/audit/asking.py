"""A model's answer to a chart, as approx_crosstab or the approx_*_bounds functions would give it."""

from typing import NamedTuple

import numpy as np

from duckcube.ask.answer import answer
from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.crosstab import CONFIDENCE, crosstab
from duckcube.ask.groups import Groups, covering, each_label, each_value
from duckcube.ask.model import Model
from duckcube.ask.query import Query
from duckcube.ask.spans import one_span_each
from duckcube.evaluate.audit.charts import Axis, Between, Chart, Filter
from duckcube.model.calibration import AGGREGATES
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.keys import as_keys

MIN_COUNT = 0.5  # approx_crosstab's default


class Answered(NamedTuple):
    returned: Bools  # (G,) which of the chart's groups the model gave
    bounds: Floats  # (5, 3, G) the fields of each one's COUNT, SUM and AVG; NaN where it gave none


def ask_chart(model: Model, chart: Chart) -> Answered:
    """Raises `Unsupported` where those functions would."""
    condition = Boxes(
        1, np.zeros(1, dtype=np.intp), {test.column: _selection(test) for test in chart.filters}
    )
    measures = [] if chart.measure is None else [chart.measure]
    slots: list[Ints] = []
    if chart.axes:
        groups = [_groups(model, axis) for axis in chart.axes]
        indices, figures = crosstab(model, groups, condition, measures, True, MIN_COUNT)
        slots = [
            _slots(axis, own)[index] for axis, own, index in zip(chart.axes, groups, indices, strict=True)
        ]
    else:
        asked = [("count", None), *((name, measure) for measure in measures for name in AGGREGATES[1:])]
        figures = [
            answer(model, Query(model.schema, condition, *each, confidence=CONFIDENCE)) for each in asked
        ]
    group = chart.group_of(slots, figures[0].shape[1])
    answered = Answered(np.zeros(chart.groups, dtype=bool), np.full((5, 3, chart.groups), np.nan))
    answered.returned[group] = True
    for aggregate, bounds in enumerate(figures):
        answered.bounds[:, aggregate, group] = bounds.filled(np.nan)
    return answered


def _selection(test: Filter) -> Spans | Choices:
    if isinstance(test, Between):
        return one_span_each(as_keys([test.low]), as_keys([test.high]))
    box = np.zeros(len(test.labels), dtype=np.intp)
    return Choices(box, list(test.labels), np.array([False]), np.array([test.null]))


def _groups(model: Model, axis: Axis) -> Groups:
    if model.columns[axis.column].is_label:
        return each_label(model, axis.column, {label: [label] for label in map(str, axis.names)})
    if axis.bucket is None:
        return each_value(model, axis.column)
    starts = as_keys(map(int, axis.names))
    return covering(model, axis.column, starts, starts)


def _slots(axis: Axis, groups: Groups) -> Ints:
    """The axis's slot for each of the groups, of which the last is NULL's."""
    slot_of = {name: slot for slot, name in enumerate(axis.names)}
    return np.array([*(slot_of.get(name, axis.slots - 1) for name in groups.names), axis.slots - 2])
