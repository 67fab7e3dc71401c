"""How far an estimate is likely to be off: the causes of its error, and the traits by which each varies.

Each fit calibrates a weight for every trait. docs/format.md names them, since stored models depend on that.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from duckcube.ask.blended import Blended, Knowledge
from duckcube.ask.placed import Placed
from duckcube.ask.error_terms import TINY, within_bins
from duckcube.ask.regions import chosen_boxes
from duckcube.ask.slab import Slab
from duckcube.values.arrays import Floats, Ints

KINDS = ("range", "ranges", "narrow", "value", "tail")
WIDE, OUTER = 0.04, 0.02


class Cause(NamedTuple):
    """One part of the variance of B estimates: `variance` times e to the weighted sum of `traits`."""

    variance: Floats
    traits: Mapping[str, Floats | float]


class Shape(NamedTuple):
    """What B boxes take of one column."""

    filters: Floats
    narrowness: Floats
    is_value: Floats
    is_tail: Floats
    cut: Floats

    @classmethod
    def of(cls, slab: Slab, is_measure: bool) -> "Shape":
        frame, spans, rows = slab.frame, slab.spans, slab.frame.rows_before_bin[-1]
        filters = ~slab.holds_every_number if is_measure else slab.sure_rows < rows
        narrowness = np.clip(np.log(WIDE * rows / np.maximum(slab.rows, 1)), 0, 8) / 4
        is_value = is_tail = np.zeros(slab.boxes, dtype=bool)
        if not frame.column.is_label:
            is_value = (slab.per_box(spans.low != spans.high) == 0) & (
                slab.per_box(spans.low == spans.high) > 0
            )
            first, after = (frame.rows_before_bin[bins] - frame.nulls for bins in slab.touched)
            valued = rows - frame.nulls
            inner = (after > OUTER * valued) & (first < (1 - OUTER) * valued)
            is_tail = (slab.per_box(inner) == 0) & ~spans.null
        cut = within_bins(slab) / (slab.rows**2 + TINY)
        return cls(*(np.array([filters, narrowness, is_value, is_tail, cut]) * filters))


class Doubt:
    """About the B boxes of a part that its totals and bounds leave open."""

    def __init__(self, blended: Blended, placed: Placed, measure: int | None, knowledge: Knowledge) -> None:
        self.clustered, self.measure = blended.clustered, measure
        count, total, _ = knowledge.bounds
        self.places = places = np.flatnonzero(
            ~knowledge.known & ((count[0] < count[1]) | (total[0] != total[1]))
        )
        if not len(places):
            return
        self.boxes, placed = chosen_boxes(placed.every, places), placed.take(places)
        self.rows = modelled = np.maximum(knowledge.estimate[0, places], 0)
        if not blended.totalled.isdisjoint(placed.slabs):
            modelled = np.maximum(self.clustered.estimate(self.boxes, measure)[0], 0)
        self.shapes = {
            j: Shape(*placed.per_box(j, np.array(Shape.of(slab, j == measure))))
            for j, slab in placed.slabs.items()
        }
        resolved = {j: blended.resolves(placed, j) for j in placed.slabs}
        fewest, most = count[:, places]
        rows = np.clip(self.rows, fewest, most)
        self.chance = (rows - fewest) * (most - rows) / np.maximum(most - fewest, 1)
        self.resolved = resolved
        self.spare = most - fewest
        self.scaling = np.log((self.rows + 0.1) / (modelled + 0.1))
        every = Shape(*np.sum(list(self.shapes.values()), axis=0))
        self.every = every
        self.kind: Ints = np.select(
            [every.is_value > 0, every.is_tail > 0, every.narrowness > 0, every.filters > 1], [3, 4, 2, 1], 0
        )

    def causes(self, aggregate: str, centre: Floats) -> tuple[list[Cause], Floats]:
        """With (B,) the unit that each is in. An average's are of the sum less `centre` (B,) for each row."""
        terms = self.clustered.error_terms(self.boxes, self.measure, centre)
        rows, every, a = self.rows, self.every, aggregate[0]
        shared = {
            "rows": np.log1p(rows) / 4 - 1,
            "scaling": self.scaling,
            "open": np.log((self.chance + 0.1) / (rows + 0.1)) / 2,
        }
        own = {"d": 1.0, "d" + a: 1.0} | {"d" + name: value for name, value in shared.items()}
        own |= {"d" + a + name: value for name, value in shared.items()}
        own |= {"dresolved": sum(r * self.shapes[j].filters for j, r in self.resolved.items())}
        for j, shape in self.shapes.items():
            own |= {
                f"d#{j}": shape.filters,
                f"dn#{j}": shape.narrowness,
                f"dv#{j}": shape.is_value,
                f"dt#{j}": shape.is_tail,
            }
            own |= {f"dr#{j}": shape.filters * self.resolved[j]}
        own |= {"dn": every.narrowness, "dv": every.is_value, "dt": every.is_tail, "dk": every.filters - 2}
        if self.measure is not None:
            own |= {f"dm#{self.measure}": 1.0, "dself" + a: self.shapes[self.measure].filters}
        causes = [Cause(terms.dependence, own)]
        floor = {
            "f": 1.0,
            "f" + a: 1.0,
            "fspare": np.log1p(self.spare) / 4 - 1,
            "fv": every.is_value,
            "ft": every.is_tail,
        }
        for j, shape in self.shapes.items():
            floor |= {f"fv#{j}": shape.is_value}
            if shape.cut.any():
                own = {
                    "b": 1.0,
                    "b" + a: 1.0,
                    "bscaling": self.scaling,
                    "brows": shared["rows"],
                    "bk": every.filters > 1,
                }
                own |= {"bn": shape.narrowness, "bv": shape.is_value, "bt": shape.is_tail, f"b#{j}": 1.0}
                own |= {f"bn#{j}": shape.narrowness, f"bv#{j}": shape.is_value, f"bt#{j}": shape.is_tail}
                own |= {"bself" + a: float(j == self.measure)}
                causes.append(
                    Cause(terms.within_bins * shape.cut / (every.cut + TINY) * ~self.resolved[j], own)
                )
        causes.append(Cause(terms.one_row / 4, floor))
        causes.append(
            Cause(
                terms.one_row * self.chance,
                {"c": 1.0, "c" + a: 1.0, "crows": shared["rows"], "cv": every.is_value}
                | {f"cv#{j}": s.is_value for j, s in self.shapes.items()},
            )
        )
        return causes, terms.unit


def variance_of(causes: list[Cause], weights: Mapping[str, float]) -> Floats:
    def factor(traits: Mapping[str, Floats | float]) -> Floats | float:
        return np.exp(sum(weights[name] * value for name, value in traits.items() if name in weights))

    return np.asarray(sum(cause.variance * factor(cause.traits) for cause in causes))
