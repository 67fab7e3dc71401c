"""Whether a source is worth trying to keep whole, found without sorting and writing all of a large one."""

import numpy as np

from duckcube.learn.context import FitContext
from duckcube.model.part import Part
from duckcube.values.rows import Labelled, Ordered, Rows

# Exact answers, against their speed: each reads every row. Set by benchmarks/whole.py, where a sum or a
# cross-tab takes up to five times as long as from a 256KB model. With half as many rows again, it is eight.
MOST_WHOLE_ROWS = 1_000_000
# These only trade one trial's time against the number of trials.
BYTES_PER_VALUE = 2  # a first guess
OVERSHOOT = 1.3  # of the budget, which the next trial aims at
HEAD_ROWS = 5_000  # in which a column's values are counted; so few rows need no trial


def may_fit_whole(rows: Rows, context: FitContext) -> bool:
    """False if the rows are too many, or if even some of them overrun the budget.

    So the time that this takes follows the budget, not the source.
    """
    if len(rows) > MOST_WHOLE_ROWS:
        return False
    settings = context.settings
    count = max(settings.budget // (BYTES_PER_VALUE * len(context.columns)), HEAD_ROWS)
    while 2 * count < len(rows):
        some = _one_range(rows, count)
        parts = (Part.exact(settings, context.columns, some.take(order)) for order in some.sort_orders())
        size = next((size for size in map(context.size, parts) if size <= settings.budget), None)
        if size is None:
            return False
        count = int(count * OVERSHOOT * settings.budget / size)
    return True


def _one_range(rows: Rows, count: int) -> Rows:
    """The rows lowest in the most varied column. Random ones would break a regular table's patterns."""
    head = rows.take(slice(HEAD_ROWS)).columns
    values: Ordered | Labelled = rows.columns[int(np.argmax([each.ranks().max() for each in head]))]
    keys = values.codes if isinstance(values, Labelled) else values.keys
    return rows.take(np.argpartition(keys, count)[:count])
