"""min and max."""

from collections.abc import Sequence

import numpy as np

from duckcube.execute.aggregates.base import FEWEST_ROWS, Merged, Merging, if_valued
from duckcube.execute.aggregates.values import OrderPoints, OrderStatistic
from duckcube.execute.grid import CellFigures, Measured
from duckcube.execute.request import Need
from duckcube.values.arrays import Floats

# An extreme is at least the outermost value that surely has a row beyond it, of those that are expected to
# have so many. More of them give narrower intervals, and each costs a count.
OUTER_ROWS = np.array([1, 6, 40, 300])


class Min(OrderStatistic):
    kind, functions = "least", {"min": "min", "bool_and": "min"}
    on_rows, values = ("0", "0", "min(x)"), ("value", "low", "high")
    statistics = {"min": lambda values, _: values.percentile(0.0)}

    def points(self, own: Measured, valued: CellFigures, need: Need, may_fall: bool) -> list[OrderPoints]:
        return _extremes(own, valued, [0, 1] if may_fall else [int(isinstance(self, Max))])

    def trial(self, own: Measured, need: Need) -> Floats:
        return np.array(self.points(own, own.grid.valued(own.measure), need, False)[0].numbers)

    def merge_sql(self, merging: Merging) -> Merged:
        each, function = merging.each, merging.call.function
        pair, ends = (
            f"({each('low')}, {each('high')})",
            ("least", "greatest")[:: 1 if function == "max" else -1],
        )
        inner, outer = (name + pair for name in ends)
        other = "min" if function == "max" else "max"

        def among(function: str, value: str, test: str) -> str:
            return f"{function}({value}) FILTER ({test})"

        # An extreme of a cell that hardly has a row serves only if there is no other.
        likely, some = (
            among(function, each("value"), f"{each('count')} {own}") for own in (f">= {FEWEST_ROWS}", "> 0")
        )
        may_be, must_be = (f"{each(name)} >= {FEWEST_ROWS}" for name in ("count_high", "count_low"))
        near = f"coalesce({among(function, inner, must_be)}, {among(other, inner, may_be)})"
        far = among(function, outer, f"NOT {each('exact')} OR {each('count')} > 0")
        exact = f"({among(function, each('value'), each('sure'))} IS NOT DISTINCT FROM {far})"
        low, high = (near, far) if function == "max" else (far, near)
        return if_valued(merging, f"coalesce({likely}, {some})", low, high, exact)


class Max(Min):
    kind, functions = "greatest", {"max": "max", "bool_or": "max"}
    on_rows = "0", "0", "max(x)"
    statistics = {"max": lambda values, _: values.percentile(1.0)}


def _extremes(own: Measured, valued: CellFigures, sides: Sequence[int]) -> list[OrderPoints]:
    """Side 0 is each cell's least value, and 1 its greatest."""
    limits, size = own.limits, len(own.grid)
    ends, known, outer = limits.copy(), limits[::-1].copy(), np.zeros((2, size, len(OUTER_ROWS)))
    is_known = (limits[0] == limits[1]) & valued.sure
    for cell, each in enumerate(own):
        if len(each.rows):
            through = np.cumsum(each.rows)
            places = np.searchsorted(through, [OUTER_ROWS, through[-1] - OUTER_ROWS])
            outer[:, cell] = each.value[places.clip(max=len(through) - 1)]
            ends[sides, cell] = [each.percentile(side) for side in sides]
        if len(sure := each.value[each.sure > 0]):
            known[:, cell], is_known[cell] = sure[[0, -1]], True
    shown = np.flatnonzero(valued.limits[1] > 0 if own.grid.is_bounded else valued.figures[0] > 0)
    found = []
    for side in sides:
        end, near, far = ends[side], known[side], limits[side]
        # No value lies beyond a limit, so that is the extreme if a row is known to have it.
        sure = is_known & ((near == far) | (np.isnan(near) & np.isnan(far))) & own.is_precise(near)
        if own.grid.is_bounded and len(cells := np.flatnonzero(~sure & (valued.figures[1] >= 0.5))):
            edges, outermost = outer[side, cells], (np.fmin, np.fmax)[side]
            keys = (
                own.keys(edges).reshape(-1, 1).astype(object) - side
            )  # so that a row on an edge is beyond it
            beyond = own.counts(cells.repeat(len(OUTER_ROWS)), keys)[1, :, side]
            reached = np.where(beyond.reshape(edges.shape) >= 0.5, edges, np.nan)
            near[cells] = outermost(near[cells], outermost.reduce(reached, axis=1))
        end = np.where(sure, near, end)
        numbers = [end, (np.maximum, np.fmin)[side](near, end), far] if own.grid.is_bounded else [end]
        rows, sure = valued.figures[:, shown], sure[shown]
        found.append(OrderPoints(shown, rows, sure, sure, [each[shown] for each in numbers]))
    return found
