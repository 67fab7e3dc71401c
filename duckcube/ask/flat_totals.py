"""A part's totals and recipes as the tuples that native/ask/bind_blend.c reads, for single conditions."""

from functools import lru_cache
from typing import Any

from duckcube.ask.blended import RECIPES, Blended
from duckcube.ask.reach import KeyRuler, LabelRuler, Ruler
from duckcube.ask.recipe import Reading

MOST_AXES = 63  # since each has a bit


class FlatTotals:
    def __init__(self, blended: Blended) -> None:
        self.blended = blended
        self.axes = blended.axes
        self.places = {ruler: place for place, (_, ruler) in enumerate(self.axes)}
        # The columns that C cannot take: it has no firm frames, and no keys beyond 64 bits.
        self.unfit = frozenset(
            j
            for j, ruler in self.axes
            if isinstance(ruler, KeyRuler) and object in (ruler.ends[0].dtype, ruler.ends[1].dtype)
        )
        self.fields: tuple[Any, Any] | None = None
        if blended.clustered.soft or len(self.axes) > MOST_AXES:
            self.unfit = blended.totalled
        elif self.axes:
            self.fields = (
                tuple(_axis(j, ruler) for j, ruler in self.axes),
                lru_cache(RECIPES)(self._recipe),
            )

    def _recipe(self, position: int, blurs: int, filters: frozenset[int]) -> tuple[Any, int]:
        """Its margins, and the place of one that covers. Each comes after those that it refers to."""
        blurred = frozenset(ruler for ruler, place in self.places.items() if blurs >> place & 1)
        measure = None if position < 0 else position
        recipe = self.blended.recipe(filters, blurred, measure)
        margins: list[tuple[Any, ...]] = []

        def added(reading: Reading, is_limiting: bool = False, power: int = 0) -> int:
            (margin, summed), axes = reading, []
            for j, ruler in margin.rulers.items():
                sharing = [-1, -1]
                if len(margin.shape) > 1 and isinstance(ruler, KeyRuler) and not is_limiting:
                    sharing = list(map(added, recipe.sharing(reading, j)))
                axes.append((self.places[ruler], *sharing))
            extremes = {
                j: margin.extremes(j)
                for j in {*filters, measure}
                if j is not None and is_limiting and margin.has_extremes(j)
            }
            margins.append(
                (
                    tuple(axes),
                    margin.numbers,
                    margin.cells(summed),
                    extremes,
                    summed is not None,
                    is_limiting,
                    power,
                )
            )
            return len(margins) - 1

        for reading in recipe.limiting:
            added(reading, is_limiting=True)
        for reading, power in () if recipe.covering else recipe.factors.items():
            added(reading, power=power)
        covering = added(recipe.covering) if recipe.covering else -1
        return tuple(margins), covering


def _axis(column: int, ruler: Ruler) -> tuple[Any, ...]:
    if isinstance(ruler, LabelRuler):
        return column, ruler.keys.positions, None, None, None
    return column, None, *ruler.ends, ruler.rows_before
