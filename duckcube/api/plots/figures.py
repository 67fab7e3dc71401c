"""What a plot shows of each bucket: its rows, or a measure's sum or average."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from duckcube.api.plots.buckets import nothing_in
from duckcube.api.plots.scales import LabelScale
from duckcube.ask.boxes import Boxes, Choices
from duckcube.ask.crosstab import crosstab
from duckcube.ask.groups import Groups
from duckcube.ask.model import Model
from duckcube.values.arrays import Floats
from duckcube.values.keys import from_text
from duckcube.values.text import printable

MOST_LABELS = 24
LEAST_AVERAGED = 0.5  # rows; with fewer, a bucket is likelier empty than not


class Figures(NamedTuple):
    """Arrays with an axis for each column. An average of no rows is NaN."""

    rows: Floats
    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Question:
    model: Model
    boxes: Boxes
    aggregate: str
    measure: int | None

    @property
    def name(self) -> str:
        if self.measure is None:
            return "rows"
        measure = printable(self.model.columns[self.measure].name)
        return f"{measure}, {'total' if self.aggregate == 'sum' else 'average'}"

    def figures(self, groups: Sequence[Groups], bounded: bool = False) -> Figures:
        """Without each column's last group, of NULLs. Unless `bounded`, `low` and `high` are the estimate."""
        measures = [] if self.measure is None else [self.measure]
        # A bucket that seems empty has an interval too, if it may not be.
        indices, found = crosstab(self.model, groups, self.boxes, measures, bounded, 0 if bounded else 1e-9)
        is_average, shown = self.aggregate == "avg", found[("count", "sum", "avg").index(self.aggregate)]
        missing = np.nan if is_average else 0.0
        table = np.full([4, *(len(each.selection.null) for each in groups)], missing)
        table[0] = 0
        table[0][indices] = found[0][0] if bounded else found[0]
        for own, figures in zip(table[1:], shown[:3] if bounded else [shown] * 3, strict=True):
            own[indices] = figures.filled(missing)
        if is_average:
            table[1:, table[0] < LEAST_AVERAGED] = np.nan
        table[1:][np.isinf(table[1:])] = np.nan
        return Figures(*table[(slice(None), *(slice(len(each.names)) for each in groups))])

    def label_scale(self, position: int) -> LabelScale:
        """Those with the largest sums, or else the most rows. Text goes by its figure, and ids ascend."""
        column, labels = self.model.columns[position], sorted(self.model.schema.labels[position])
        if not labels:
            raise nothing_in(column)
        found = self.figures([_groups_of(position, labels)])
        sizes = np.abs(found.estimate) if self.aggregate == "sum" else found.rows
        largest = np.argsort(-sizes, kind="stable")
        shown = largest[found.rows[largest] > 0][:MOST_LABELS] if found.rows.any() else largest[:1]
        order = (
            from_text(column, [labels[i] for i in shown]) if column.categorical else -found.estimate[shown]
        )
        return LabelScale(
            column, _groups_of(position, [labels[i] for i in shown[np.argsort(order, kind="stable")]])
        )


def _groups_of(position: int, labels: list[str]) -> Groups:
    """The last group takes every other row, since a cross-tab's groups are made to add up to its total."""
    box, is_rest = (
        np.minimum(np.arange(2 * len(labels)), len(labels)),
        np.arange(len(labels) + 1) == len(labels),
    )
    return Groups(position, Choices(box, labels * 2, is_rest, is_rest), labels)
