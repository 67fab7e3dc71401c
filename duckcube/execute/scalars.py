"""From a Query to its answer: one figure, or one set of bounds, for each condition."""

from typing import cast

import numpy as np

from duckcube.ask.bounds import bounds
from duckcube.ask.distribution import distributions
from duckcube.ask.model import Model, Query, read_fraction
from duckcube.execute.aggregates.kinds import statistics
from duckcube.model.calibration import AGGREGATES
from duckcube.values.errors import CubeError


def answer(model: Model, query: Query) -> np.ma.MaskedArray:
    """(Q,) each condition's figure, or (5, Q) its bounds; masked where SQL would give NULL."""
    if query.confidence is not None:
        return bounds(model, [query.aggregate], query.boxes, query.measure, query.confidence)[0]
    if query.aggregate in AGGREGATES:
        return model.aggregates([query.aggregate], query.boxes, query.measure)[0]
    assert query.measure is not None
    statistic = statistics()[query.aggregate]
    figures = [statistic(each, query.argument) for each in distributions(model, query.boxes, query.measure)]
    return np.ma.MaskedArray([figure or 0.0 for figure in figures], [figure is None for figure in figures])


def answer_single(model: Model, query: Query) -> float | None:
    """The figure for one condition, or None for NULL. COUNT, SUM and AVG mostly need no array."""
    where, aggregate, measure = query.where, query.aggregate, query.measure
    has_totals = aggregate in AGGREGATES
    if has_totals and isinstance(where, list) and (totals := model.single_totals(where, measure)):
        rows, total = totals
        if measure is None:
            return rows
        return (total / rows if aggregate == "avg" else total) if rows > 0 else None
    return cast(float | None, answer(model, query).tolist()[0])


def percentiles(model: Model, query: Query) -> list[list[float | None] | None]:
    """For each condition, a figure for each fraction in the query's `argument`; or None if no row matches."""
    if not isinstance(query.argument, list):
        raise CubeError("fractions must be a list. Write [0.5, 0.9], or for one use approx_percentile.")
    fractions = [read_fraction("A fraction", fraction, 0.9) for fraction in query.argument]
    assert query.measure is not None
    found = distributions(model, query.boxes, query.measure)
    return [list(map(values.percentile, fractions)) if len(values.rows) else None for values in found]
