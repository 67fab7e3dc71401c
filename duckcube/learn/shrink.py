"""Bring a part within its budget by joining runs, which keeps every count exact."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from duckcube.learn.histogram.knots import knot_worth, reach
from duckcube.learn.histogram.tune import Targets, tuned_correlations
from duckcube.learn.workers import in_parallel
from duckcube.model.part import Part
from duckcube.values.arrays import Floats

Size = Callable[[Part], int]  # in bytes, as stored

SMALL_FIRST = 1.0  # a row misplaced in a small subcluster matters more, being among fewer
WEAK_CORRELATION = 0.3  # in the units of a knot's worth; weaker ones are stored as 0
CLOSE_ENOUGH = 0.008  # of the budget
BYTES_PER_KNOT, KNOT_SHARE = 1.7, 0.75  # a first guess


def shrink(part: Part, budget: int, size: Size, targets: Targets | None) -> Part | None:
    """The finest form that fits, if any does, with its correlations tuned to any `targets`."""
    shrinker, own = Shrinker(part), part.subclusters
    guess = min(KNOT_SHARE * budget / BYTES_PER_KNOT, len(shrinker.ranked) - 1)
    if targets:
        guess = np.clip(
            guess + (budget - size(shrinker.keeping(int(guess)))) / BYTES_PER_KNOT,
            0,
            len(shrinker.ranked) - 1,
        )
        correlations = tuned_correlations(shrinker.keeping(int(guess)), own.correlations, targets)
        shrinker.part = replace(part, subclusters=replace(own, correlations=correlations))
    knots = shrinker.knots_within(budget, size, guess)
    return None if knots is None else shrinker.keeping(knots)


class Shrinker:
    def __init__(self, part: Part) -> None:
        self.part, subclusters = part, part.subclusters
        self.weight = (subclusters.size.mean() / subclusters.size) ** SMALL_FIRST
        self.column_weights = part.settings.weight_of(part.columns)
        self.worth, self.reach = zip(*in_parallel(self._appraise, range(len(part.frames))), strict=True)
        worths = np.concatenate(self.worth)
        self.ranked = np.append(-np.sort(-worths[np.isfinite(worths)]), 0.0)

    def keeping(self, knots: int) -> Part:
        """With about so many of the worthiest knots, and the correlations that are worth as much."""
        subclusters, bar = self.part.subclusters, self.ranked[knots]
        runs = tuple(
            runs.keeping(worth > bar) for runs, worth in zip(subclusters.runs, self.worth, strict=True)
        )
        correlations = subclusters.correlations
        if self.part.settings.method == "histogram" and subclusters.pairs:
            stakes = np.array(
                [subclusters.size * self.reach[i] * self.reach[j] for i, j in subclusters.pairs]
            ).T
            correlations = np.where(
                np.abs(correlations) * stakes < WEAK_CORRELATION * np.sqrt(bar), 0.0, correlations
            )
        return replace(self.part, subclusters=replace(subclusters, runs=runs, correlations=correlations))

    def knots_within(self, budget: int, size: Size, guess: float) -> int | None:
        """About the most that fit, by secant steps. Compression is not monotone, so each is measured."""
        fits, too_many, slope, last = -1, len(self.ranked), BYTES_PER_KNOT, None
        for attempt in range(64):
            knots = int(np.clip(guess, fits + 1, too_many - 1)) if attempt < 6 else (fits + too_many) // 2
            spare = budget - size(self.keeping(knots))
            fits, too_many = (knots, too_many) if spare >= 0 else (fits, knots)
            if 0 <= spare <= CLOSE_ENOUGH * budget or too_many - fits <= 1 or (fits >= 0 and attempt > 6):
                break
            if last:
                slope = float(np.clip((last[1] - spare) / (knots - last[0]), 0.5, 8))
            guess, last = knots + (spare - CLOSE_ENOUGH * budget / 2) / slope, (knots, spare)
        return fits if fits >= 0 else None

    def _appraise(self, column: int) -> tuple[Floats, Floats]:
        frame, runs = self.part.frames[column], self.part.subclusters.runs[column]
        before = runs.spread(frame.rows_before_edge)
        if self.part.settings.method == "gaussian" and not frame.column.is_label:
            return np.full(len(runs.end), np.inf), np.ones(len(before))  # they say how many rows have a value
        weight = self.column_weights[column]
        return knot_worth(frame, runs, before) * self.weight[runs.owner] * weight, reach(
            frame, before
        ) * np.sqrt(weight)
