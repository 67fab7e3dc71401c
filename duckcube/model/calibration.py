"""What a fit learns about its own errors. Stored models depend on every name, order and number here.

An estimate's variance is a sum of components, its CAUSES. Each is a figure that ask/error_model.py works
out, times e to a weighted sum of TRAITS: the question's covariates, such as how narrow its ranges are. A part
stores how far its weights are from the usual ones.
"""

from typing import NamedTuple, Self

import numpy as np

from duckcube.values.arrays import Floats

AGGREGATES = ("count", "sum", "avg")
CONFIDENCES = (0.5, 0.8, 0.9, 0.95, 0.99)
# fmt: off
# The kinds of question, which each have their own quantiles. Calibration meets only some pairs of a column
# and a measure, and the others can err more, above all for single values. So a kind's 95% quantile is raised
# by this factor. More holds more often, and is wider: these are about what charts on seven tables needed.
UNSEEN = {
    "range": 1.3, "ranges": 1.0, "sparse": 1.0, "narrow": 1.25, "groups": 1.0, "point": 1.4, "value": 1.1,
    "tail": 1.0,
}
# From edition 2 they are raised by this too, and the error of rounded totals by the last. The cells of one
# chart err together, so intervals that hold 95% of the time over many tables hold far less often on some.
# More is wider: with these, nearly every kind of chart held 90% on each of ten tables.
MARGIN = {
    "range": 1.1, "ranges": 1.2, "sparse": 1.35, "narrow": 1.3, "groups": 1.2, "point": 1.2, "value": 1.15,
    "tail": 1.3, "rounding": 1.15,
}
# By cause, its traits and their usual weights. Most are about the means of what eight tables learnt. That of
# a cliff, which they seldom have, lets intervals take in all of its rows. They are where calibration starts,
# and what remains where it has little to go on.
USUAL = {
    "dependence": {
        "groups": 0.0, "point": 0.0, "many": 0.0,
        "any": 0.0, "count": -1.1, "sum": -1.5, "avg": -2.0, "rows": 0.7, "avg rows": 0.3, "scaling": 0.8,
        "open": 1.2, "above": 1.3, "below": 0.6, "ties": 1.8, "filters": -0.4, "narrow": 0.5,
        "only narrow": 0.6, "value": -0.5, "tail": 0.5, "own sum": 0.3, "own avg": 0.2,
    },
    "bins": {
        "any": 0.0, "count": 0.4, "sum": 0.5, "avg": -0.5, "rows": -0.2, "scaling": 0.6, "several": 0.2,
        "narrow": -0.5, "value": 0.0, "tail": 0.2, "own sum": 0.0, "own avg": 0.0,
    },
    "chance": {
        "groups": 0.0, "point": 0.5, "level": 1.0,
        "any": 0.0, "count": -4.0, "sum": -4.4, "avg": -4.2, "rows": -0.3, "several": -0.3, "fine": 2.5,
        "own avg": 0.0,
    },
    "shape": {
        "any": 0.0, "count": -10.7, "sum": -11.0, "avg": -12.7, "rows": -2.6, "below": 2.9, "ties": 1.6,
        "level": 0.5,
    },
    "bounds": {
        "any": 0.0, "count": -9.3, "sum": -9.9, "avg": -12.0, "several": -3.6, "spread": -3.2,
        "value": -0.8, "tail": 1.9, "only value": 1.2, "only tail": 1.5,
    },
    "one row": {
        "count": 0.9, "sum": 0.0, "avg": -3.5, "spare": 1.5, "value": 0.6, "level": 1.0,
    },
    "cliff": {"any": -0.5, "avg": -4.0},
    "moved": {"any": -3.0, "avg": 0.0, "open": 0.0},
}
# What the weights gain each time that updates multiply a part's rows by e. More is safer, and says less. They
# were fitted to the misses of four tables that had been updated monthly, then adjusted on their charts.
STALE = {
    "dependence": {
        "any": 0.5, "many": -0.4, "narrow": 0.1, "point": 0.4, "below": 0.3, "only tail": 0.25,
        "own avg": 0.3,
    },
    "bins": {"any": 0.6, "rows": -0.3, "value": 0.3, "own avg": 0.3},
    "chance": {"any": 0.5, "point": 0.3, "tail": -0.5, "only tail": -1.2, "own avg": 0.9},
    "shape": {"only tail": -1.0},
    "bounds": {"any": -0.2, "tail": -1.0, "only tail": -1.0},
    "one row": {"value": 0.5, "tail": -0.8},
}
# The traits that each column has weights of its own for, with their causes. The usual weight is 0.
COLUMN_TRAITS = (
    ("dependence", "filters"), ("dependence", "narrow"), ("dependence", "measure"), ("bins", "cut"),
    ("bins", "cut value"), ("bins", "cut tail"), ("chance", "fine"), ("chance", "point"),
    ("one row", "value"), ("dependence", "thin"), ("chance", "measure"), ("bounds", "value"),
)
# fmt: on
EDITION = 2  # of these rules, which every fit and update writes. A stored part keeps the intervals of its own
MOST_GROWTH = 30  # times its calibrated rows: as far as those tables grew
KINDS, CAUSES = tuple(UNSEEN), tuple(USUAL)
TRAITS = tuple(dict.fromkeys(trait for traits in USUAL.values() for trait in traits))
USUAL_QUANTILES = (0.9, 2.1, 3.1, 4.2, 8.0)  # of errors over their predicted size, at CONFIDENCES
WEIGHT_STEP = 0.2  # in which weights are stored

# For each weight that all columns share, its cause and its trait.
SHARED = tuple(
    np.array([(c, TRAITS.index(trait)) for c, traits in enumerate(USUAL.values()) for trait in traits]).T
)
CAUSE_OF_COLUMN_TRAIT = np.array([CAUSES.index(cause) for cause, _ in COLUMN_TRAITS])


class Weights(NamedTuple):
    """The coefficient of each trait in the logarithm of each cause's variance."""

    shared: Floats  # (CAUSES, TRAITS)
    by_column: Floats  # (D, COLUMN_TRAITS)

    @classmethod
    def of(cls, shifts: Floats, stale: float = 0.0) -> Self:
        """From how far each is from the usual: the SHARED ones, and then each column's.

        `stale` is the share of the rows that came after those were learnt.
        """
        shared, count, shifts = np.zeros((len(CAUSES), len(TRAITS))), len(SHARED[0]), trust(stale) * shifts
        shared[SHARED] = [weight for traits in USUAL.values() for weight in traits.values()] + shifts[:count]
        growth = -np.log(max(1 - stale, 1 / MOST_GROWTH))
        shared += growth * np.array([[STALE.get(c, {}).get(trait, 0.0) for trait in TRAITS] for c in CAUSES])
        return cls(shared, shifts[count:].reshape(-1, len(COLUMN_TRAITS)))


def trust(stale: float) -> float:
    """How much a part's own weights and quantiles still count, against the usual ones.

    What a first month shows of its errors says little about the model that a year's updates make of it.
    """
    return 1 - stale**2


def margin(kind: str, edition: int) -> float:
    return MARGIN[kind] if edition > 1 else 1.0


def quantiles_in_use(stored: list[list[float]], stale: float, edition: int) -> Floats:
    """(KINDS, CONFIDENCES) from those that a part stores. The median is not raised for UNSEEN errors."""
    found = USUAL_QUANTILES + trust(stale) * np.subtract(stored, USUAL_QUANTILES)
    raised = [UNSEEN[kind] * margin(kind, edition) for kind in KINDS]
    return np.asarray(found * np.power.outer(raised, (0.0, 0.4, 0.7, 1.0, 1.0)))


def weight_count(columns: int) -> int:
    return len(SHARED[0]) + columns * len(COLUMN_TRAITS)
