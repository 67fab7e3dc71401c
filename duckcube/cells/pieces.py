"""An ordered column in pieces on which some terms are constant, and whether a model is that fine."""

from collections.abc import Iterator, Sequence, Set

import numpy as np

from duckcube.ask.boxes import Spans
from duckcube.ask.model import Model
from duckcube.ask.spans import intersect, one_span_each
from duckcube.cells.context import MOST_CELLS, Context
from duckcube.cells.steps import Steps, is_inside
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup
from duckcube.parse.terms import Term
from duckcube.values.arrays import Bools, Ints, Keys, places_in_groups, sums_of_groups
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, is_finite
from duckcube.values.lattice import from_points, to_points

MOST_POINTS = 100_000  # values of one column that are tried one by one, unless the model lists them
KEPT_GAPS = 32  # the widest between a column's values. Others are searched as if they had rows
# A term is finer than the model if over this share of the rows lie in bins that it cuts into three or more.
# Less refuses a histogram for its tail, and more answers from the assumption that a bin is evenly filled.
MOST_BLURRED = 0.2
FEW_CUTS = 8  # as a few ranges have, which are answered however narrow they are


def domain_of(model: Model, position: int) -> Spans:
    """A few spans that hold all of a column's values. One that is not finite has a span to itself."""
    own = model.tables.outliers.columns[position]
    frames = [clustered.firm.part.frames[position] for clustered in model.clustered]
    low, high = united(
        *(
            np.concatenate([own.distinct, *ends])
            for ends in zip(*((f.low, f.high) for f in frames), strict=True)
        )
    )
    finite = is_finite(own.column, low)
    apart = ~(finite[1:] & finite[:-1])
    apart[np.argsort(low[1:].astype(float) - high[:-1].astype(float))[-KEPT_GAPS:]] = True
    return one_span_each(low[np.append(True, apart)[: len(low)]], high[np.append(apart, True)[: len(low)]])


def united(low: Keys, high: Keys) -> tuple[Keys, Keys]:
    """Spans in any order as ascending ones that do not overlap."""
    order = np.argsort(low, kind="stable")
    low, reached = low[order], np.maximum.accumulate(high[order])
    begins = np.ones(len(low), dtype=bool)
    begins[1:] = low[1:] > reached[:-1]
    return low[begins], reached[np.roll(begins, -1)]


def narrowed(domain: Spans, allowed: Spans) -> Spans:
    both = intersect(domain, allowed)
    return one_span_each(both.low, both.high)


def starts_of_pieces(context: Context, name: str, terms: Sequence[Term], domain: Spans) -> Keys | None:
    """Ascending keys in the domain, each of which stands for its values up to the next."""
    model, position, column = context.model, context.position(name), context.column(name)
    steps = Steps(context, name, domain)
    found = [each for each in map(steps.of, terms) if each is not None]
    if len(found) == len(terms):
        starts = np.unique(np.concatenate([domain.low, *found]))
        return as_keys(starts[is_inside(domain, starts)])
    # To group by a column itself, its values must be known. Those of its lattice are only possible.
    may_guess = all(term.kind != "column" for term in terms)
    each = [model.tables.outliers.columns[position].distinct]
    most = MOST_CELLS
    for clustered in model.clustered:
        points = _listed(clustered.firm.part, position, domain)
        if points is None and may_guess:
            points, most = _on_lattice(clustered.firm.part, position, domain), MOST_POINTS
        if points is None:
            return None
        each.append(points)
    starts = np.unique(np.concatenate(each))
    starts = as_keys(starts[is_inside(domain, starts)])
    if len(starts) > most == MOST_CELLS:
        raise Unsupported(
            f"The query needs {len(starts):,} values of column {name!r}, and the limit is {most:,}. "
            "Ask for a range of them, or use wider buckets."
        )
    return starts if len(starts) <= most and not column.is_label else None


def blurred_share(model: Model, position: int, cuts: Keys, domain: Spans) -> float:
    """Of the rows in the domain, those whose bin or bucket has several of the cuts inside it."""
    blurred, every = 0.0, 0.0
    for clustered in model.clustered if len(cuts) > FEW_CUTS else ():
        shares = []
        for low, high, rows in _rulers(clustered.part, position):
            rows = rows * _overlaps(domain, low, high)
            is_cut_up = np.searchsorted(cuts, high, "right") - np.searchsorted(cuts, low, "right") > 1
            shares.append((rows @ is_cut_up / max(rows.sum(), 1), rows.sum()))
        share, rows = min(shares)
        blurred, every = blurred + share * rows, every + rows
    return blurred / max(every, 1)


def is_totalled(model: Model, positions: Set[int]) -> bool:
    """Whether each part has a rollup by these columns."""
    return all(
        any(positions <= {axis.column for axis in rollup.grouping} for rollup in clustered.part.rollups)
        for clustered in model.clustered
    )


def is_totalled_by_value(model: Model, position: int, beside: Set[int]) -> bool:
    """Whether each part has a rollup by each value of a column, and by those other columns."""

    def serves(rollup: Rollup) -> bool:
        axes = {axis.column: own for axis, own in zip(rollup.grouping, rollup.groups.buckets, strict=True)}
        return {position, *beside} <= axes.keys() and bool((axes[position].low == axes[position].high).all())

    return all(any(map(serves, clustered.part.rollups)) for clustered in model.clustered)


def _rulers(part: Part, position: int) -> Iterator[tuple[Keys, Keys, Ints]]:
    """The ends and the rows of the frame's bins, and of each rollup's buckets."""
    frame = part.frames[position]
    yield frame.low, frame.high, frame.count
    for rollup in part.rollups:
        for axis, buckets, index in zip(
            rollup.grouping, rollup.groups.buckets, rollup.groups.index, strict=True
        ):
            if axis.column == position:
                yield buckets.low, buckets.high, sums_of_groups(rollup.n, index, len(buckets))[1:]


def _overlaps(domain: Spans, low: Keys, high: Keys) -> Bools:
    return np.searchsorted(domain.low, high, "right") > np.searchsorted(domain.high, low)


def _listed(part: Part, position: int, domain: Spans) -> Keys | None:
    for low, high, _ in _rulers(part, position):
        if (low == high)[_overlaps(domain, low, high)].all():
            return low
    return None


def _on_lattice(part: Part, position: int, domain: Spans) -> Keys | None:
    frame = part.frames[position]
    wide = (frame.low != frame.high) & _overlaps(domain, frame.low, frame.high)
    (first, first_on), (last, last_on) = (
        to_points(frame.column, frame.grid, k[wide]) for k in (frame.low, frame.high)
    )
    if frame.strays or not (first_on & last_on).all() or (last - first).sum(dtype=float) > 10 * MOST_POINTS:
        return None
    points = first.repeat(last - first) + places_in_groups(last - first)
    return np.concatenate([frame.low, frame.high, from_points(frame.column, frame.grid, points)])
