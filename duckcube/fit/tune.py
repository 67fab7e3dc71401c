"""Nudge the correlations so that what subclusters get wrong about a pair of columns cancels in their sum.

An estimate is linear in the correlations, so this is ridge regression on the pair's true counts,
weighed by how queries would see them. It costs few bytes, since the correlations are stored anyway.
"""

from dataclasses import replace

import numpy as np

from duckcube.fit.binning import binning_of
from duckcube.fit.count import cells_of
from duckcube.fit.features import query_kernel
from duckcube.fit.workers import in_parallel
from duckcube.model.arrays import Floats
from duckcube.model.frame import Frame
from duckcube.model.part import Part
from duckcube.model.rows import Rows
from duckcube.model.runs import mid_ranks

RIDGE = 0.7  # a subcluster's own correlation still serves conditions on three columns and more
DIRECTIONS = 48  # of a column's cells, that queries tell apart best
STEPS = 10


def tuned_correlations(part: Part, coarse: Part, rows: Rows) -> Part:
    """`part` with the correlations that suit `coarse`, its shrunk twin. `rows` are all of its rows."""
    own = coarse.subclusters
    sizes = own.size.astype(float)
    binnings = tuple(binning_of(frame, 0) for frame in part.frames)
    cells, outlier_cells = np.hstack(in_parallel(lambda batch: cells_of(binnings, batch), rows.batches(2**18))), cells_of(binnings, part.outliers)

    def describe(j: int) -> tuple[Floats, Floats, Floats]:
        before, seen = own.runs[j].spread(part.frames[j].rows_before_edge), _as_queries_see(part.frames[j])
        shares = np.diff(before, axis=1) / sizes[:, None]
        return seen, shares @ seen, (shares * mid_ranks(before)) @ seen

    seen, shares, leans = zip(*in_parallel(describe, range(len(part.frames))), strict=True)

    def tune(place: int) -> Floats:
        (i, j), start = own.pairs[place], part.subclusters.correlations[:, place]
        shape = part.frames[i].cells, part.frames[j].cells
        every, whole = (np.bincount(c[i].astype(np.int32) * shape[1] + c[j], minlength=shape[0] * shape[1]) for c in (cells, outlier_cells))
        first, second = leans[i] * sizes[:, None], leans[j]
        missed = seen[i].T @ (every - whole).reshape(shape) @ seen[j] - (shares[i].T * sizes) @ shares[j] - (first.T * start) @ second
        return np.asarray(start + ridge_of_outer_products(first, second, missed))

    correlations = np.array(in_parallel(tune, range(len(own.pairs)))).T
    return replace(part, subclusters=replace(part.subclusters, correlations=correlations))


def ridge_of_outer_products(first: Floats, second: Floats, target: Floats) -> Floats:
    """(K,) weights for the outer products of first (K, F) and second (K, G) that add up to about target (F, G).

    By conjugate gradients. Each weight is penalised by RIDGE times its own product's squared size.
    """
    size = np.vecdot(first, first) * np.vecdot(second, second)
    size += 1e-3 * size.mean() + 1e-300
    weights, residual = np.zeros(len(size)), np.vecdot(first @ target, second)
    direction = residual / size
    left = residual @ direction
    for _ in range(STEPS):
        if left <= 1e-12:
            break
        image = np.vecdot(first @ ((first.T * direction) @ second), second) + RIDGE * size * direction
        step = left / (direction @ image)
        weights, residual = weights + step * direction, residual - step * image
        before, left = left, residual @ (residual / size)
        direction = residual / size + left / before * direction
    return weights


def _as_queries_see(frame: Frame) -> Floats:
    """(C, F) a root of the query kernel."""
    share = np.diff(frame.rows_before_edge) / frame.rows_before_edge[-1]
    root = np.sqrt(share + 1e-9)
    strengths, vectors = np.linalg.eigh(query_kernel(frame, share, frame.cell_means) * root * root[:, None])
    kept = slice(-DIRECTIONS * (1 + 2 * frame.column.is_label), None)
    return np.asarray(vectors[:, kept] * np.sqrt(np.maximum(strengths[kept], 0)) / root[:, None])
