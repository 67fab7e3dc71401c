"""Conformal calibration: ask the model questions with known answers, and keep how far off it was."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from duckcube.ask.adding_up import held
from duckcube.ask.doubt import KINDS, Cause, Doubt, variance_of
from duckcube.ask.model import Model
from duckcube.ask.spans import restrict
from duckcube.evaluate.cells import Cells
from duckcube.evaluate.workload import Family, Workload, draw_topics
from duckcube.ask.regions import joined
from duckcube.learn.count import ROWS_AT_ONCE
from duckcube.learn.sample import Sample
from duckcube.learn.tuning import Tuning
from duckcube.learn.workers import in_parallel
from duckcube.model.part import AGGREGATES, CONFIDENCES, Part, Report
from duckcube.values.arrays import Bools, Floats, Ints
from duckcube.values.keys import finite_range

PRIOR = {
    "dscaling": 1.0,
    "dopen": 1.0,
    "bscaling": 1.0,
    "g": -10.0,
    "gk": -3.0,
    "gspare": -2.0,
    "gt": 2.0,
    "gtone": 2.0,
}
RIDGE = {"shared": 1.0, "column": 1.5}


class Misses(NamedTuple):
    """One aggregate's errors on Q queries."""

    aggregate: str
    miss: Floats  # how far each estimate is from the known answer
    noise: Floats  # the standard error of the known answer, if that comes from a sample
    size: Floats  # that answer
    kind: Ints
    causes: list[Cause]


def calibrate(part: Part, sample: Sample) -> Report:
    return conclude(part, gather(part, sample))


def gather(part: Part, sample: Sample) -> list[Misses]:
    rng, rows = part.settings.rng(0), sample.rows
    pool = rows.take(slice(min(Tuning.pool_rows, len(rows) if sample.is_complete else len(rows) // 2)))
    rows = rows if sample.is_complete else rows.take(slice(len(pool), None))
    topics = draw_topics(part.columns, pool, Tuning.query_widths, rng, Tuning.charted)
    workloads = (
        Workload.varied(part.columns, topics, pool, rng),
        Cells(part.columns, topics * Tuning.topic_charts, pool, rng),
    )
    model, scale = Model([part]), part.rows / len(rows)
    by_topic = defaultdict(list)
    with np.errstate(all="ignore"):
        for workload in workloads:
            totals = np.sum(in_parallel(workload.totals, rows.batches(ROWS_AT_ONCE // 2)), axis=0)
            families = workload.families
            ends = np.cumsum([family.boxes.queries for family in families])
            for family, known in zip(families, np.split(totals, ends[:-1], axis=1), strict=False):
                by_topic[frozenset(family.boxes.columns), family.measure].append((family.boxes, known))
        return [
            misses
            for (_, measure), each in by_topic.items()
            for misses in _misses(
                model, Family(joined([b for b, _ in each]), measure), np.hstack([k for _, k in each]), scale
            )
        ]


def _misses(model: Model, family: Family, known: Floats, scale: float) -> list[Misses]:
    (blended,), found = model.blended, []
    count, valued, total, squares = known
    for measure in {None, family.measure}:
        boxes = family.boxes
        if measure is not None:
            boxes = restrict(boxes, measure, *finite_range(model.columns[measure]))
        knowledge = blended.knowledge(placed := blended.place(boxes), measure)
        doubt = Doubt(blended, placed, measure, knowledge)
        if not len(places := doubt.places):
            continue
        rows, summed = model.outlier_sums(boxes, measure)[:2] + held(
            knowledge.estimate, *knowledge.bounds[:2]
        )
        mean = np.where(rows > 0, summed / rows, 0.0)
        seen = count if measure is None else valued
        expected = (seen * scale + rows) / 2
        for aggregate in ("count",) if measure is None else ("sum", "avg"):
            causes, unit = doubt.causes(aggregate, mean[places] * (aggregate == "avg"))
            one_row = causes[-2].variance * 4
            if aggregate == "count":
                miss, size, noise = rows - count * scale, count * scale, (expected * (scale - 1))[places]
            elif aggregate == "sum":
                miss, size = summed - total * scale, total * scale
                noise = (np.where(valued > 2, squares / valued, np.nan) * expected * (scale - 1))[
                    places
                ] / unit**2
                noise = np.where(np.isnan(noise), one_row * expected[places] * (scale - 1), noise)
            else:
                miss, size = (mean - total / valued) * rows, total / valued * rows
                spread = np.where(
                    valued > 5, np.maximum(squares - total**2 / valued, 0) / (valued - 1), np.nan
                )
                noise = (
                    (spread / valued * rows**2 * (1 - 1 / scale))[places] / unit**2 if scale > 1 else 0 * unit
                )
            miss = np.abs(miss[places]) / unit
            noise = noise + knowledge.rounding[places] * doubt.rows**2 / unit**2
            usable = np.isfinite(miss + noise + variance_of(causes, {})) & (variance_of(causes, {}) > 0)
            usable &= ((rows >= 0.5) | (seen > 0))[places] & ((rows > 0)[places] | (aggregate != "avg"))
            causes = [
                Cause(v[usable], {name: np.broadcast_to(t, v.shape)[usable] for name, t in traits.items()})
                for v, traits in causes
            ]
            found.append(
                Misses(
                    aggregate,
                    miss[usable],
                    np.sqrt(noise[usable]),
                    np.abs(size[places] / unit)[usable],
                    doubt.kind[usable],
                    causes,
                )
            )
    return found


def conclude(part: Part, found: list[Misses]) -> Report:
    weights = _weights(found)
    quantiles = {}
    for aggregate in AGGREGATES:
        own = [each for each in found if each.aggregate == aggregate]
        miss, noise, kind = (
            np.concatenate([getattr(each, f) for each in own]) for f in ("miss", "noise", "kind")
        )
        predicted = np.sqrt(np.concatenate([variance_of(each.causes, weights) for each in own]))
        telling = predicted > noise
        score = miss / np.hypot(predicted, 0.8 * noise)
        quantiles[aggregate] = [
            _quantiles(score[_enough(telling & (kind == k), telling)]) for k in range(len(KINDS))
        ]
    return replace(part.report, weights=weights, quantiles=quantiles, calibrated_rows=part.rows)


def _weights(found: list[Misses]) -> dict[str, float]:
    """The likeliest weights if errors are Laplacian."""
    from scipy.optimize import minimize  # slow to import, and asking never needs it

    names: dict[str, int] = defaultdict(lambda: len(names))
    entries, queries, variances, asked, terms = [], [], [], 0, 0
    for each in found:
        own = np.arange(len(each.miss))
        for variance, traits in each.causes:
            entries += [
                (terms + own, np.full(len(own), names[name]), value)
                for name, value in traits.items()
                if value.any()
            ]
            queries.append(asked + own)
            variances.append(variance)
            terms += len(own)
        asked += len(own)
    term, trait, value = (np.concatenate(field) for field in zip(*entries, strict=True))
    design = csr_array((value[value != 0], (term[value != 0], trait[value != 0])), (terms, len(names)))
    query, base, transposed = np.concatenate(queries), np.concatenate(variances), design.T.tocsr()
    miss, noise = (
        np.concatenate([each.miss for each in found]),
        np.concatenate([each.noise for each in found]),
    )
    prior = np.array([PRIOR.get(name, 0.0) for name in names])
    ridge = np.array([RIDGE["column" if "#" in name else "shared"] for name in names])
    step = 1 / np.sqrt(2 * ridge + 0.1 * np.bincount(trait, value**2, len(names)))

    def cost(steps: Floats) -> tuple[float, Floats]:
        moved = steps * step
        parts = base * np.exp(np.clip(design @ (prior + moved), -30, 30))
        variance = np.bincount(query, parts, asked) + 0.55 * noise**2
        score = miss / np.sqrt(variance)
        # Far misses count for less than a Laplacian would have it, so that one does not decide a weight.
        loss = (TAIL * np.log1p(score / TAIL) + np.log(variance) / 2).sum() + ridge @ moved**2
        slope = (1 - score / (1 + score / TAIL)) / variance / 2
        return float(loss), (transposed @ (slope[query] * parts) + 2 * ridge * moved) * step

    steps = minimize(cost, np.zeros(len(names)), jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
    return dict(zip(names, (prior + steps * step).round(1).tolist(), strict=True))


TAIL = 8.0


def _enough(*choices: Bools) -> Bools:
    """The first choice of queries that has enough of them, or else the last."""
    return next((chosen for chosen in choices if chosen.sum() >= Tuning.fewest_queries), choices[-1])


def _quantiles(scores: Floats) -> list[float]:
    """How many standard errors cover the misses at each of CONFIDENCES."""
    confidences = np.array(CONFIDENCES)
    if len(scores) < Tuning.fewest_queries:
        return [_short(value) for value in -1.3 * np.log(1 - confidences)]
    chance = np.sqrt(confidences * (1 - confidences) / len(scores))
    levels = np.minimum(confidences + Tuning.caution * chance, 1)
    return [_short(value) for value in np.quantile(scores, levels, method="higher")]


def _short(value: float | np.floating) -> float:
    return float(f"{min(value, 1e99):.2g}")
