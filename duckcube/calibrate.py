"""Conformal calibration: ask the model questions with known answers, and keep how far off it was."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from duckcube.ask.bounds import spreads
from duckcube.ask.model import Model, conclude
from duckcube.fit.sample import Sample
from duckcube.fit.workers import in_parallel
from duckcube.model.arrays import Floats
from duckcube.model.part import AGGREGATES, CONFIDENCES, Part, Report
from duckcube.workload import Family, Workload

WIDTHS = [1] * 16 + [2, 3, 4, 2, 3] * 14  # columns in each family of queries
QUERIES_PER_FAMILY = 10
FEWEST_ROWS, LEAST_SHARE = 20, 0.0005  # that an ordinary query matches
NOISE_ALLOWANCE = 1.3  # so that a sample's own error is not taken for the model's


def calibrate(part: Part, sample: Sample) -> Report:
    workload = Workload.draw(part.columns, sample.rows, WIDTHS, QUERIES_PER_FAMILY, part.settings.rng(0))
    if not workload.families:
        return part.report
    model = Model([part])
    half = len(sample.rows) // 2
    known = sum(
        in_parallel(workload.totals, [sample.rows.take(slice(half)), sample.rows.take(slice(half, None))])
    )
    asked = np.concatenate([_ask(model, family) for family in workload.families], axis=-1)
    count, valued, total, squares = np.asarray(known)
    scale = part.rows / len(sample.rows)
    with np.errstate(all="ignore"):
        truths = count * scale, total * scale, total / valued
        variances = (
            count * scale**2,
            squares * scale**2,
            np.maximum(squares - total**2 / valued, 0) / valued**2,
        )
        calibration, errors = {}, {}
        for aggregate, truth, variance, (estimate, spread, several) in zip(
            AGGREGATES, truths, variances, asked, strict=True
        ):
            miss, noise = (
                np.abs(estimate - truth),
                np.sqrt(variance * (1 - 1 / scale)) if scale > 1 else 0 * truth,
            )
            usable = np.isfinite(miss / spread) & ((count if aggregate == "count" else valued) > 0)
            ordinary = usable & (count >= max(FEWEST_ROWS, LEAST_SHARE * len(sample.rows)))
            groups = [
                _enough(ordinary & (several == kind), usable & (several == kind), usable) for kind in (0, 1)
            ]
            if usable.any():
                calibration[aggregate] = [_quantiles(miss[g], noise[g], spread[g]) for g in groups]
                own = miss if scale <= 1 else np.minimum(miss, spread * calibration[aggregate][1][-1])
                relative = (own / np.abs(truth))[groups[1] & (truth != 0)]
                errors[aggregate] = [
                    _short(np.quantile(relative, q)) if len(relative) else 0.0 for q in (0.5, 0.95)
                ]
    return replace(part.report, calibration=calibration, errors=errors)


def _ask(model: Model, family: Family) -> Floats:
    """(3, 3, Q) for each aggregate: the estimate, its spread, and whether several columns filter."""
    found = np.full((3, 3, family.boxes.queries), np.nan)
    with np.errstate(all="ignore"):
        totals = model.totals(family.boxes, None)
        found[0] = totals.rows, *next(spreads(model, "count", family.boxes, None, totals))[1:]
        if family.measure is not None:
            boxes = model.finite(family.boxes, family.measure)
            totals = model.totals(boxes, family.measure)
            for place, aggregate in enumerate(AGGREGATES[1:], start=1):
                estimate = conclude(aggregate, totals, []).filled(0.0 if aggregate == "sum" else np.nan)
                found[place] = estimate, *next(spreads(model, aggregate, boxes, family.measure, totals))[1:]
    return found


def _enough(*choices: np.ndarray) -> np.ndarray:
    return next((chosen for chosen in choices if chosen.sum() >= 50), choices[-1])


def _quantiles(miss: Floats, noise: Floats, spread: Floats) -> list[float]:
    """Spreads that cover the misses at each confidence, with a standard error of the count to spare."""
    found = []
    for confidence in CONFIDENCES:
        z = float(ndtri((1 + confidence) / 2))
        scores = np.sqrt(
            np.maximum((miss / spread) ** 2 - np.nan_to_num(NOISE_ALLOWANCE * z * noise / spread) ** 2, 0)
        )
        level = min(confidence + np.sqrt(confidence * (1 - confidence) / len(miss)), 1)
        # Where the known answers are too noisy or too easy to tell, fall back on chance.
        found.append(
            max(float(np.quantile(scores, level, method="higher")), z * (1 if noise.any() else 0.25))
        )
    return [_short(value) for value in np.maximum.accumulate(found)]


def _short(value: float | np.floating) -> float:
    return float(f"{min(value, 1e99):.3g}")
