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
        self.resolved, rows = resolved, self.rows
        self.count, self.total = count[:, places], total[:, places]
        self.every = every = Shape(*np.sum(list(self.shapes.values()), axis=0))
        fewest, most = knowledge.told[:, places]
        doubtful = np.maximum(rows - fewest, 0) * np.clip(
            1 - (rows - fewest) / np.maximum(most - fewest, 1), 0, 1
        )
        apart = blended.rows * np.prod(
            [placed.per_box(j, slab.rows / blended.rows) for j, slab in placed.slabs.items()], axis=0
        )
        lift = np.log((rows + 1) / (apart + 1))
        ties = np.zeros(len(rows))
        own = blended.part.subclusters
        for place, (i, j) in enumerate(own.pairs):
            if i in self.shapes and j in self.shapes:
                tie = np.sqrt(own.correlations[:, place] ** 2 @ own.size / blended.rows)
                ties = np.maximum(
                    ties,
                    tie
                    * (self.shapes[i].filters + (i == measure) > 0)
                    * (self.shapes[j].filters + (j == measure) > 0),
                )
        self.shared = {
            "rows": np.log1p(rows) / 4 - 1,
            "scaling": np.log((rows + 0.1) / (modelled + 0.1)).clip(-3, 3),
            "open": np.log((doubtful + 1) / (rows + 1)) / 2,
            "above": lift.clip(0, 4) / 2,
            "below": -lift.clip(-4, 0) / 2,
            "ties": 2 * ties,
        }
        self.kind: Ints = np.select(
            [every.is_value > 0, every.is_tail > 0, every.narrowness > 0, every.filters > 1], [3, 4, 2, 1], 0
        )

    def causes(self, aggregate: str, centre: Floats) -> tuple[list[Cause], Floats]:
        """With (B,) the unit that each is in. An average's are of the sum less `centre` (B,) for each row."""
        terms = self.clustered.error_terms(self.boxes, self.measure, centre)
        every, a, shared = self.every, aggregate[0], self.shared
        kinds = {"n": every.narrowness, "v": every.is_value, "t": every.is_tail}
        selfish = 0.0 if self.measure is None else self.shapes[self.measure].filters
        own = {"d": 1.0, "d" + a: 1.0} | {"d" + name: value for name, value in (shared | kinds).items()}
        own |= {
            "dresolved": sum(r * self.shapes[j].filters for j, r in self.resolved.items()),
            "dk": every.filters - 2,
        }
        for j, shape in self.shapes.items():
            own |= {f"d#{j}": shape.filters, f"dn#{j}": shape.narrowness, f"dv#{j}": shape.is_value}
        if self.measure is not None:
            own |= {f"dm#{self.measure}": 1.0, "dself" + a: selfish}
        causes = [Cause(terms.dependence, own)]
        floor = {
            "f": 1.0,
            "f" + a: 1.0,
            "fspare": np.log1p(self.count[1] - self.count[0]) / 4 - 1,
            "fv": every.is_value,
            "ft": every.is_tail,
        }
        for j, shape in self.shapes.items():
            floor |= {f"fv#{j}": shape.is_value}
            if shape.cut.any():
                own = {
                    "b": 1.0,
                    "b" + a: 1.0,
                    "bscaling": shared["scaling"],
                    "brows": shared["rows"],
                    "bk": every.filters > 1,
                }
                own |= {"bn": shape.narrowness, "bv": shape.is_value, "bt": shape.is_tail, f"b#{j}": 1.0}
                own |= {f"bv#{j}": shape.is_value, f"bt#{j}": shape.is_tail}
                own |= {"bself" + a: float(j == self.measure)}
                causes.append(
                    Cause(terms.within_bins * shape.cut / (every.cut + TINY) * ~self.resolved[j], own)
                )
        causes.append(Cause(terms.one_row / 4, floor))
        spare = self.count[1] - self.count[0]
        if self.measure is not None:
            spare = np.fmin(
                (self.total[1] - self.total[0]) / terms.unit, np.sqrt(terms.one_row) * self.count[1]
            )
        own = {
            "g": 1.0,
            "g" + a: 1.0,
            "gk": every.filters > 1,
            "gv": every.is_value,
            "gt": every.is_tail,
            "gself" + a: selfish,
        }
        own |= {
            "gspare": np.log1p(spare**2 / (terms.one_row + TINY)) / 8 - 1,
            "gone": every.is_value * (every.filters == 1),
            "gtone": every.is_tail * (every.filters == 1),
        }
        causes.append(Cause(spare**2, own))
        return causes, terms.unit


def variance_of(causes: list[Cause], weights: Mapping[str, float]) -> Floats:
    def factor(traits: Mapping[str, Floats | float]) -> Floats | float:
        return np.exp(sum(weights[name] * value for name, value in traits.items() if name in weights))

    return np.asarray(sum(cause.variance * factor(cause.traits) for cause in causes))
