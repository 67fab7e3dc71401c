"""How far an estimate is likely to be off, up to a factor that each fit calibrates.

Three things are unknown: how columns depend on each other within a subcluster, where its rows lie
within a run, and where all rows lie within a bin. Each is taken to vary as it would by chance.
"""

import numpy as np

from duckcube.ask.cut import Cut
from duckcube.ask.histogram import Cuts, HistogramDensity
from duckcube.model.arrays import Bools, Floats
from duckcube.model.part import CONFIDENCES

LUMPINESS = 0.1  # of a bin's rows: real values bunch far more than chance would have them
TINY = 1e-30


def spread(density: HistogramDensity, cuts: Cuts, measure: int | None, centre: Floats) -> Floats:
    """(B,) for the rows in each box, or for their sum of the measure less `centre` (B,)."""
    sizes, unit = density.sizes, 1.0
    shares = {j: np.clip(density.columns[j].factor(cut).share, 0, 1) for j, cut in cuts.items()}
    means, squares = dict(shares), dict(shares)
    if measure is not None:
        column = density.columns[measure]
        first, second = column.moments(cuts[measure])
        distance = column.scale.origin - centre[:, None]
        unit = np.maximum(column.scale.unit, np.abs(distance))
        distance, ratio = distance / unit, column.scale.unit / unit
        means[measure] = first * ratio + distance * shares[measure]
        squares[measure] = np.maximum(second * ratio**2 + distance * (first * ratio + means[measure]), 0)

    # The variance of a product of independent terms, less what each term explains alone.
    product, alone, together = np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
    for j in cuts:
        own = np.maximum(squares[j] - means[j] ** 2, 0)
        together = together * squares[j] + alone * own
        alone, product = alone * means[j] ** 2 + product * own, product * means[j] ** 2
    # Large subclusters hide more structure than chance accounts for.
    weight = (1 + sizes / sizes.mean()) / 2
    variance = (sizes * together) @ weight

    one_row = np.ones(len(variance))
    for j, cut in cuts.items():
        stake = np.ones(shares[j].shape)  # what one more row in this column's range adds
        for other in cuts.keys() - {j}:
            stake *= means[other]
        if j == measure:
            stake *= np.sqrt(squares[j] / (shares[j] + TINY))
            one_row = (squares[j] @ sizes) / (shares[j] @ sizes + TINY)
        doubt = density.columns[j].doubt(cut, shares[j]) * weight
        if density.follows_frame:
            common = np.vecdot(doubt, stake) / (doubt.sum(axis=1) + TINY)
            # A common stake cancels, because the subclusters add up to the frame. Within a bin it does not.
            variance += np.vecdot(doubt, (stake - common[:, None]) ** 2) * (len(cuts) > 1)
            typical = np.vecdot(shares[j] * sizes, stake) / (shares[j] @ sizes + TINY)
            variance += _within_bins(cut) * np.maximum(common**2, typical**2)
        else:
            variance += np.vecdot(doubt, stake**2)
    return np.asarray(np.sqrt(variance + one_row / 4) * np.ravel(unit))


def _within_bins(cut: Cut) -> Floats:
    """(B,) the variance of the frame's own count."""
    place = cut.place
    count = np.append(cut.frame.count, 1)[place.passed]
    chance = place.rows * (1 - place.rows / count)
    at_ends = chance * (1 + LUMPINESS**2 * count)
    return np.minimum(cut.per_box(at_ends.reshape(2, -1).sum(axis=0)), cut.rows * (1 + cut.rows))


def filters_several(cuts: Cuts, measure: int | None, rows: int) -> Bools:
    """(B,) whether more than one column keeps rows out."""
    filters = [~cut.holds_every_number if j == measure else cut.sure_rows < rows for j, cut in cuts.items()]
    return np.asarray(np.sum(filters, axis=0) > 1)


def multiplier(quantiles: list[float], confidence: float) -> float:
    """Spreads to either side that hold an error this often; infinite past what calibration can tell."""
    if confidence > CONFIDENCES[-1]:
        return np.inf
    return float(np.interp(confidence, (0, *CONFIDENCES), (0, *quantiles)))
