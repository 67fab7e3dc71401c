"""Which automatic totals to keep: those that mend the most charts for their bytes."""

from collections.abc import Sequence

import numpy as np

from duckcube.learn.allocation import Allocation
from duckcube.learn.totals.forecast import named_bytes
from duckcube.learn.totals.offers import Offer, has_dates, offers, sources
from duckcube.learn.totals.questions import Questions
from duckcube.learn.tuning import Tuning
from duckcube.model.rollup import Rollup
from duckcube.values.arrays import Floats
from duckcube.values.column import Column


def by_importance(positions: Sequence[int], allocation: Allocation) -> list[int]:
    """The default measure, then by the user's weights, and then in the table's order."""
    settings, columns = allocation.settings, allocation.columns
    weights = settings.weight_of(columns)
    return sorted(positions, key=lambda j: (columns[j].name != settings.measure, -weights[j], j))


def choose(held: Sequence[Rollup], allocation: Allocation) -> list[Offer]:
    """Beside the named ones among the rollups that are held, from what all of them know."""
    columns, room, named = allocation.columns, allocation.room, [rollup for rollup in held if rollup.named]
    taken = named_bytes(named, allocation)
    # A model for known queries has better uses for its bytes than other charts.
    together = Tuning.totals_share if allocation.settings.wishes else Tuning.named_totals_share
    most = min(Tuning.totals_share * room, together * room - taken)
    if most <= 0 or not (found := sources(held, columns)):
        return []
    grouped = {axis.column for source in found for axis in source.grouping}
    labels, times = (
        [j for j in by_importance(sorted(grouped), allocation) if columns[j].is_label == kind]
        for kind in (True, False)
    )
    weights = allocation.settings.weight_of(columns)
    questions = Questions(labels, times, weights, _is_brief(found, columns))
    summed = by_importance(sorted({j for source in found for j in source.sums}), allocation)
    measures = {
        j: weights[j]
        * (Tuning.default_measure_weight if columns[j].name == allocation.settings.measure else 1)
        for j in summed[: Tuning.totalled_measures]
    }
    known = np.zeros(len(questions.asked))
    for rollup in named:
        known = np.maximum(known, questions.served_by(rollup.grouping, columns) * ~questions.of_extremes)
    offered = [
        offer
        for source in found
        for offer in offers(source, questions.served_by(source.grouping, columns), questions, measures, room)
        if offer.bytes <= most
    ]
    if not offered:
        return []
    gains = (
        np.maximum(np.array([offer.worth for offer in offered]) - known, 0)
        * questions.weights
        / Tuning.chart_weight
    )
    sizes = np.array([offer.bytes for offer in offered])
    least_gain = float(np.interp(room, *Tuning.least_chart_gain))
    return [offered[place] for place in best_for_bytes(gains, sizes / room, most / room, least_gain)]


def _is_brief(found: Sequence[Rollup], columns: Sequence[Column]) -> bool:
    """Whether nearly all rows lie in a few days. Stray dates are common."""
    daily = (
        r.n
        for r in found
        if [a.bucket for a in r.grouping] == ["day"] and has_dates(columns[r.grouping[0].column])
    )
    return any(np.sort(n)[-Tuning.brief_days :].sum() >= 0.99 * n.sum() for n in daily)


def best_for_bytes(gains: Floats, shares: Floats, most: float, least_gain: float) -> list[int]:
    """Greedily, by gain for each byte. `gains` (O, Q) do not add up: a question takes its best offer."""
    chosen: list[int] = []
    while True:
        reached = gains[chosen].max(axis=0, initial=0.0)
        gain = np.maximum(gains - reached, 0).sum(axis=1)
        # An offer frees the bytes of any chosen one that it beats wherever that one is best.
        leads = [(gains[place] >= reached) & (reached > 0) for place in chosen]
        replaces = np.array([(gains[:, own] >= reached[own]).all(axis=1) for own in leads]).reshape(
            -1, len(gains)
        )
        cost = shares - shares[chosen] @ replaces
        able = (gain > 1e-9) & (cost <= most - shares[chosen].sum()) & (gain >= least_gain * cost)
        if not able.any():
            return chosen
        best = int(np.argmax(np.where(able, gain / np.maximum(cost, 1e-6), -1)))
        chosen = [*(place for place, goes in zip(chosen, replaces[:, best], strict=True) if not goes), best]
