"""The density's estimates, scaled to a part's totals by a recipe."""

import numpy as np

from duckcube.ask.boxes import Spans
from duckcube.ask.clustered import Clustered
from duckcube.ask.placed import Placed
from duckcube.ask.reach import KeyRuler
from duckcube.ask.recipe import Reading, Recipe
from duckcube.values.arrays import Floats

NO_ROWS = 1e-9  # an estimate below this is rounding, and says nothing of shares


def fitted(clustered: Clustered, placed: Placed, recipe: Recipe, measure: int | None) -> Floats:
    """(2, B) the rows in each box, and their sum."""
    # A mean is corrected by a factor, or by a difference if values may cancel.
    is_signed = measure is not None and clustered.part.frames[measure].ends[0].min(initial=0) < 0

    def modelled(columns: set[int], of: int | None) -> Floats:
        boxes, place = placed.boxes_on(columns if of is None else columns | {of})
        return np.asarray(clustered.estimate(boxes, of)[:2, place])

    if recipe.covering:
        return _known(placed, recipe.covering, recipe, is_signed)
    rows, total = modelled(set(recipe.filters), measure)
    mean = np.where(rows > 0, total / rows, 0.0)
    for reading, power in recipe.factors.items():
        known, guessed = (
            _known(placed, reading, recipe, is_signed),
            modelled(set(reading.margin.columns), reading.measure),
        )
        some = (known[0] > 0) & (guessed[0] > NO_ROWS)
        rows = np.where(some, rows * (known[0] / guessed[0]) ** power, 0.0)
        if reading.measure is not None:
            theirs, ours = known[1] / known[0], guessed[1] / guessed[0]
            if is_signed:
                mean = mean + power * (theirs - ours)
            else:
                mean = np.where(
                    (ours > 0) & ((theirs > 0) | (power > 0)), mean * (theirs / ours) ** power, mean
                )
    return np.where(rows > 0, [rows, rows * mean], 0.0)


def _known(placed: Placed, reading: Reading, recipe: Recipe, is_signed: bool) -> Floats:
    """(2, B) what a margin has in each box: its whole groups, and a share of those that are cut."""
    margin, measure = reading
    whole, touched = placed.covered(margin, measure)
    inner, edge = np.array(whole[:2]), np.array(touched[:2]) - whole[:2]
    if whole is touched:
        return inner
    if len(margin.shape) == 1:
        return inner + _pieces(placed, reading)
    # The share is that which the columns would have each on its own.
    alone = np.ones((3, 2, len(placed)))
    for j, ruler in margin.rulers.items():
        if isinstance(ruler, KeyRuler):
            finest, coarser = recipe.sharing(reading, j)
            own, (inside, around) = _known(placed, finest, recipe, is_signed), placed.covered(*coarser)
            alone = alone[:, :1] * np.array([inside[:2], own, around[:2]])
    taken, cut = alone[1] - alone[0], alone[2] - alone[0]
    share = np.where(cut[0] > 0, np.clip(taken[0] / cut[0], 0, 1), 0.0)
    if is_signed:
        shift = np.where(taken[0] > NO_ROWS, taken[1] / taken[0] - cut[1] / cut[0], 0.0)
        total = np.where(share > 0, share * (edge[1] + edge[0] * shift), 0.0)
    else:
        total = edge[1] * np.where((cut[1] > 0) & (share > 0), np.clip(taken[1] / cut[1], 0, 1), share)
    return np.asarray(inner + np.array([share * edge[0], total]))


def _pieces(placed: Placed, reading: Reading) -> Floats:
    """(2, B) in the cut buckets of a margin on one column, as the frame shares them out."""
    ((j, ruler),), cells = reading.margin.rulers.items(), reading.margin.cells(reading.measure)
    spans = placed.every.columns[j]
    assert isinstance(ruler, KeyRuler) and isinstance(spans, Spans)
    selection, bucket, share = ruler.pieces(spans)
    group = np.searchsorted(reading.margin.numbers, bucket)
    return placed.per_box(
        j, np.array([np.bincount(selection, share * own[group], len(spans.null)) for own in cells[:2]])
    )
