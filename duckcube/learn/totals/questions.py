"""The charts that automatic totals are for, and how well a rollup would draw each."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from duckcube.learn.tuning import Tuning
from duckcube.model.grouping import Grouping
from duckcube.values.arrays import Floats
from duckcube.values.calendar import COARSER
from duckcube.values.column import Column


class Question(NamedTuple):
    """Charts that group or filter by some labels, and by a time at some unit."""

    labels: frozenset[int]
    time: int | None
    unit: str
    extremes: bool  # whether they show the least or greatest values, rather than counts and sums


class Questions:
    def __init__(self, labels: Sequence[int], times: Sequence[int], weights: Floats, is_brief: bool) -> None:
        """`weights` are the user's. A table `is_brief` if it has so few days that charts show hours."""
        units = Tuning.unit_weights | ({"hour": 1.0} if is_brief else {})
        weighed: dict[Question, float] = {}
        for count, (alone, in_time) in enumerate(Tuning.question_weights):
            sets = list(combinations(labels, count))
            shares = np.array([np.prod(weights[list(each)]) for each in sets])
            for each, share in zip(map(frozenset, sets), shares / shares.sum(), strict=True):
                weighed[Question(each, None, "", False)] = share * alone
                weighed[Question(each, None, "", True)] = share * Tuning.extremes_weight * (count == 1)
                for rank, time in enumerate(times):
                    own = share * in_time / (1 + 2 * rank)
                    weighed |= {Question(each, time, unit, False): own * w for unit, w in units.items()}
                    weighed[Question(each, time, "day", True)] = (
                        own * Tuning.daily_extremes_weight * (count == 0)
                    )
        self.asked = [question for question, weight in weighed.items() if weight]
        self.weights = np.array([weighed[question] for question in self.asked])
        self.of_extremes = np.array([question.extremes for question in self.asked], dtype=bool)
        # Counts alone say which pairs of labels exist, which a density is worst at.
        of_pairs = [len(question.labels) > 1 and question.time is None for question in self.asked]
        self.counts_worth = np.where(of_pairs, Tuning.pair_counts_worth, Tuning.counts_worth)

    def served_by(self, grouping: Grouping, columns: Sequence[Column]) -> Floats:
        """(Q,) 1 for the questions that a grouping covers, and less where its buckets are too coarse."""
        buckets = {axis.column: axis.bucket for axis in grouping}

        def served(question: Question) -> float:
            if not question.labels <= buckets.keys() or question.time not in (None, *buckets):
                return 0.0
            unit = "" if question.time is None else buckets[question.time]
            if not unit or question.unit in (unit, *COARSER.get(unit, ())):
                return 1.0
            return Tuning.coarser_worth.get(unit, 0.0) * (question.unit in ("day", "week"))

        return np.array(list(map(served, self.asked)))
