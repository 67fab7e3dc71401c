"""One column's values, sorted into equivalence classes: those on which some terms all give the same."""

from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from itertools import compress
from math import ceil, floor, log10

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.model import Model
from duckcube.execute.obstacles import too_fine
from duckcube.execute.request import MOST_CELLS, Context
from duckcube.expr.conditions import read_term
from duckcube.expr.forms import (
    COMPARING,
    EQUATING,
    calendar_unit,
    is_monotone,
    is_plain,
    is_stepwise,
    subject,
)
from duckcube.expr.terms import EvaluationError, Term, call, cast, operator
from duckcube.model.part import Part
from duckcube.model.rollup import Figure
from duckcube.summaries.totals import knowing
from duckcube.values.arrays import Bools, Floats, Ints, Keys, distinct, places_in_groups, sums_of_groups
from duckcube.values.boxes import (
    Boxes,
    Choices,
    Region,
    Selection,
    Spans,
    hull_of,
    intersect,
    one_span_each,
    united_spans,
)
from duckcube.values.column import TEXT_TYPES, ZONED_TYPES, Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import (
    SECONDS_PER_DAY,
    as_keys,
    float_keys,
    from_points,
    is_finite,
    key_range,
    to_numbers,
    to_points,
)
from duckcube.values.rows import keys_to_arrow, labels_from_arrow, labels_to_arrow

MOST_POINTS = 100_000  # values of one column that are tried one by one, unless the model lists them
KEPT_GAPS = 32  # the widest between a column's values. Others are searched as if they had rows
# A term is finer than the model if over this share of the rows lie in bins that it cuts into three or more.
# Less refuses a histogram for its tail, and more answers from the assumption that a bin is evenly filled.
MOST_BLURRED = 0.2
FEW_CUTS = 8  # as a few ranges have, which are answered however narrow they are
MOST_STEPS = 30_000  # of one term: over three years of hours
# These trade the number of rounds against the time of each.
_ROUND_PROBES, _MOST_PROBES, _FEWEST_PROBES = 20_000, 4_000, 8
_MOST_BOUNDS = 30  # constants in one comparison, each of which makes the bisected term deeper
_CLOCK_STEPS = (1, 60, 900, 3_600, SECONDS_PER_DAY)
_CLOCK_CHANGES = (-3_600, -1_800, 1_800, 3_600)
_ZERO = Term("number", "0")


@dataclass(frozen=True)
class ValueClasses:
    """The equivalence classes of one column's values, with each term's outcome in each."""

    selection: Selection  # a box for each
    typical: pa.Array  # one of its values
    outcomes: dict[Term, pa.Array]  # as text

    def __len__(self) -> int:
        return len(self.typical)

    def region(self, chosen: int) -> Region:
        own = self.selection
        if isinstance(own, Spans):
            ends = (each[own.box == chosen].tolist() for each in (own.low, own.high))
            found = Region.of_intervals((low, high + 1) for low, high in zip(*ends, strict=True))
        else:
            found = Region.of_labels(compress(own.label, own.box == chosen))
            found = found.others() if own.inverted[chosen] else found
        return found._replace(null=bool(own.null[chosen]))


def classify(context: Context, name: str, terms: tuple[Term, ...], within: Boxes) -> ValueClasses:
    """Of all the column's values, which serves later queries too; or else of those within some boxes."""
    sort = _of_labels if context.column(name).is_label else _of_keys

    def of_all() -> ValueClasses | None:
        with suppress(Unsupported):
            return sort(context, name, terms, None)
        return None

    found = context.remember(name, ("classes", terms), of_all)
    return sort(context, name, terms, hull_of(within, context.position(name))) if found is None else found


def _sorted_out(
    context: Context, name: str, terms: Sequence[Term], values: pa.Array
) -> tuple[Ints, Ints, dict[Term, pa.Array]]:
    """Each value's class; each class's first value; and its outcomes."""
    texts = context.texts(terms, {name: values})
    which: Ints = np.zeros(len(values), dtype=np.intp)
    for each in texts:
        encoded = pc.dictionary_encode(each, null_encoding="encode")
        which = distinct(which * len(encoded.dictionary) + encoded.indices.to_numpy())[1]
    first = np.unique(which, return_index=True)[1]
    return which, first, {term: each.take(first) for term, each in zip(terms, texts, strict=True)}


def _has_null(context: Context, name: str, limit: Selection | None) -> bool:
    return context.model.nulls(context.position(name)) > 0 and (limit is None or bool(limit.null[0]))


def _of_keys(context: Context, name: str, terms: Sequence[Term], limit: Selection | None) -> ValueClasses:
    model, position, column = context.model, context.position(name), context.column(name)
    domain = _domain_of(model, position)
    if isinstance(limit, Spans):
        both = intersect(domain, limit)
        domain = one_span_each(both.low, both.high)
    if (starts := _starts_of_pieces(context, name, terms, domain)) is None:
        unknown = (term for term in terms if _starts_of_pieces(context, name, [term], domain) is None)
        raise too_fine(column, next(unknown, terms[0]))
    size = len(starts) + _has_null(context, name, limit)
    values = keys_to_arrow(column, np.append(starts, 0)[:size], np.arange(size) == len(starts))
    which, first, outcomes = _sorted_out(context, name, terms, values)
    begins = np.flatnonzero(np.diff(which[: len(starts)], prepend=-1))
    if _blurred_share(model, position, cuts := starts[begins[1:]], domain) > MOST_BLURRED:
        raise too_fine(column, max(terms, key=lambda term: len(outcomes[term].unique())))
    cuts, (least, greatest) = _at_bucket_starts(model, position, cuts, domain), key_range(column)
    low = as_keys([least, *cuts.tolist()][: len(begins)])
    high = as_keys([*(cuts - 1).tolist(), greatest][: len(begins)])
    order = np.argsort(which[begins], kind="stable")
    null = np.isin(np.arange(len(first)), which[len(starts) :])
    spans = Spans(which[begins][order], low[order], high[order], null)
    return ValueClasses(spans, values.take(first), outcomes)


def _at_bucket_starts(model: Model, position: int, cuts: Keys, domain: Spans) -> Keys:
    """A cut at the end of a gap may lie anywhere in it, as at midnight, where it leaves a day whole."""
    moved, after_gap = cuts.copy(), np.flatnonzero(np.isin(cuts, domain.low[1:]))
    last_before = domain.high[np.searchsorted(domain.low, cuts[after_gap]) - 1]
    for buckets in (own for part in model.parts for own in part.buckets_of(position)):
        if len(after_gap) and len(buckets.low):
            start = buckets.low[np.maximum(np.searchsorted(buckets.low, cuts[after_gap], "right") - 1, 0)]
            is_better = (last_before < start) & (start < moved[after_gap])
            moved[after_gap[is_better]] = start[is_better]
    return moved


def _of_labels(context: Context, name: str, terms: Sequence[Term], limit: Selection | None) -> ValueClasses:
    schema, position, column = context.model.schema, context.position(name), context.column(name)
    labels, has_others = sorted(schema.labels[position]), not schema.complete[position]
    if isinstance(limit, Choices):
        labels = [each for each in limit.label if has_others or each in schema.labels[position]]
        has_others = False
    elif has_others:  # any label that the terms do not name stands for all of those
        named = _named_labels(context, column, terms)
        labels = [*named, *[label for label in labels if label not in named][:1]]
        if len(labels) == len(named):
            raise too_fine(column, terms[0])
    codes = np.append(np.arange(len(labels)), -1)[: len(labels) + _has_null(context, name, limit)]
    values = labels_to_arrow(column, codes, pa.array(labels, pa.string()))
    which, first, outcomes = _sorted_out(context, name, terms, values)
    box, null = which[: len(labels)], np.isin(np.arange(len(first)), which[len(labels) :])
    inverted = np.isin(np.arange(len(first)), box[-1:] if has_others else [])
    place = np.flatnonzero(~inverted[box])
    if has_others:  # that class names the labels of all the other classes
        box, place = np.append(box[place], np.full(len(place), box[-1])), np.tile(place, 2)
    order = np.argsort(box, kind="stable")
    choices = Choices(box[order], [labels[each] for each in place[order]], inverted, null)
    return ValueClasses(choices, values.take(first), outcomes)


def _named_labels(context: Context, column: Column, terms: Sequence[Term]) -> list[str]:
    """Those that the terms compare a column with, if that is all that they do with it."""
    constants: list[Term] = []

    def is_by_name(term: Term) -> bool:
        place = subject(term)
        if place is None or term.operands[place].kind != "column":
            return term.kind != "column" and all(map(is_by_name, term.operands))
        constants.extend(others := [each for each in term.operands if each.is_constant])
        are_text = all(each.kind in ("string", "keyword") or each.text == "VARCHAR" for each in others)
        is_by_bytes = are_text and not context.session.collation_of(column)
        return term.is_call(*EQUATING, "IS NULL") and (is_by_bytes or column.sql_type not in TEXT_TYPES)

    for term in terms:
        if not is_by_name(term):
            raise too_fine(column, term)
    listed = ", ".join(f"TRY_CAST({each} AS {context.types[column.name]})" for each in constants)
    (values,) = context.select(f"SELECT unnest([{listed}]::{column.plain_type}[])", {})
    return sorted(labels_from_arrow(column, values)[1].to_pylist())


def _domain_of(model: Model, position: int) -> Spans:
    """A few spans that hold all of a column's values. One that is not finite has a span to itself."""
    own = model.outliers.tables.columns[position]
    marginals = [clustered.firm.part.marginals[position] for clustered in model.clustered]
    lows, highs = [marginal.low for marginal in marginals], [marginal.high for marginal in marginals]
    low, high = united_spans(np.concatenate([own.distinct, *lows]), np.concatenate([own.distinct, *highs]))
    finite = is_finite(own.column, low)
    apart = ~(finite[1:] & finite[:-1])
    apart[np.argsort(low[1:].astype(float) - high[:-1].astype(float))[-KEPT_GAPS:]] = True
    return one_span_each(low[np.append(True, apart)[: len(low)]], high[np.append(apart, True)[: len(low)]])


def _starts_of_pieces(context: Context, name: str, terms: Sequence[Term], domain: Spans) -> Keys | None:
    """Ascending keys in the domain, each of which stands for its values up to the next."""
    model, position, column = context.model, context.position(name), context.column(name)
    steps = _Breakpoints(context, name, domain)
    found = [each for each in map(steps.of, terms) if each is not None]
    if len(found) == len(terms):
        return _within(domain, np.concatenate([domain.low, *found]))
    # To group by a column itself, its values must be known. Those of its lattice are only possible.
    may_guess = all(term.kind != "column" for term in terms)
    each = [model.outliers.tables.columns[position].distinct]
    most = MOST_CELLS
    for clustered in model.clustered:
        points = _listed(clustered.firm.part, position, domain)
        if points is None and may_guess:
            points, most = _on_lattice(clustered.firm.part, position, domain), MOST_POINTS
        if points is None:
            return None
        each.append(points)
    starts = _within(domain, np.concatenate(each))
    if len(starts) > most == MOST_CELLS:
        raise Unsupported(
            f"The query needs {len(starts):,} values of column {name!r}, and the limit is {most:,}. "
            "Ask for a range of them, or use wider buckets."
        )
    return starts if len(starts) <= most and not column.is_label else None


def _blurred_share(model: Model, position: int, cuts: Keys, domain: Spans) -> float:
    """Of the rows in the domain, those whose bin or bucket has several of the cuts inside it."""
    blurred, every = 0.0, 0.0
    for clustered in model.clustered if len(cuts) > FEW_CUTS else ():
        shares = []
        for low, high, rows in _histograms_of(clustered.part, position):
            rows = rows * _overlaps(domain, low, high)
            is_cut_up = np.searchsorted(cuts, high, "right") - np.searchsorted(cuts, low, "right") > 1
            shares.append((rows @ is_cut_up / max(rows.sum(), 1), rows.sum()))
        share, rows = min(shares)
        blurred, every = blurred + share * rows, every + rows
    return blurred / max(every, 1)


def is_totalled(model: Model, positions: Set[int], figure: Figure | None = None) -> bool:
    """Whether each part has a rollup by these columns, which knows any `figure` too."""
    return all(knowing(clustered.part, positions, figure) for clustered in model.clustered)


def _histograms_of(part: Part, position: int) -> Iterator[tuple[Keys, Keys, Ints | Floats]]:
    """The ends and the rows of the marginal's bins, and of each rollup's buckets.

    A large rollup is not read for this, and its buckets are taken to be equally full.
    """
    marginal, raked = part.marginals[position], part.raked_rollups
    yield marginal.low, marginal.high, marginal.count
    for rollup in part.rollups:
        if (buckets := rollup.outline.buckets_of(position)) and rollup in raked:
            yield (
                buckets.low,
                buckets.high,
                sums_of_groups(rollup.n, rollup.axis_of(position)[2], len(buckets))[1:],
            )
        elif buckets:
            yield buckets.low, buckets.high, np.full(len(buckets.low), part.rows / len(buckets))


def _overlaps(domain: Spans, low: Keys, high: Keys) -> Bools:
    return np.searchsorted(domain.low, high, "right") > np.searchsorted(domain.high, low)


def _within(domain: Spans, keys: Keys) -> Keys:
    """Ascending, and once each."""
    keys = np.unique(keys)
    return as_keys(keys[_overlaps(domain, keys, keys)])


def _listed(part: Part, position: int, domain: Spans) -> Keys | None:
    for low, high, _ in _histograms_of(part, position):
        if (low == high)[_overlaps(domain, low, high)].all():
            return low
    return None


def _on_lattice(part: Part, position: int, domain: Spans) -> Keys | None:
    marginal = part.marginals[position]
    wide = (marginal.low != marginal.high) & _overlaps(domain, marginal.low, marginal.high)
    first, first_on = to_points(marginal.column, marginal.grid, marginal.low[wide])
    last, last_on = to_points(marginal.column, marginal.grid, marginal.high[wide])
    if (
        marginal.strays
        or not (first_on & last_on).all()
        or (last - first).sum(dtype=float) > 10 * MOST_POINTS
    ):
        return None
    points = first.repeat(last - first) + places_in_groups(last - first)
    return np.concatenate([marginal.low, marginal.high, from_points(marginal.column, marginal.grid, points)])


class _Breakpoints:
    """Finds the keys at which a term changes, within a domain: the spans that a column's values lie in."""

    def __init__(self, context: Context, name: str, domain: Spans) -> None:
        self.context, self.column, self.domain = context, context.column(name), domain
        self._domain_key = tuple(domain.low.tolist()), tuple(domain.high.tolist())

    def of(self, term: Term) -> Keys | None:
        """Keys at which it may differ from the key before; None if they are unknown, or too many."""
        if not term.columns:
            return as_keys([])
        if term.kind == "column":
            return self._bisected(term) if self.column.sql_type == "DATE" else None
        if is_plain(term):
            with suppress(CubeError):
                boxes = read_term(self.context.model.schema, term, self.context.session)
                return as_keys([edge for box in boxes for region in box.values() for edge in region.edges])
        inner = [each for each in map(self.of, term.operands) if each is not None]
        if len(inner) == len(term.operands):
            return np.unique(np.concatenate(inner))
        place = subject(term)
        if place is None or not is_monotone(moving := term.operands[place], self.column):
            return None
        if is_stepwise(term) and is_monotone(term, self.column):
            return self._bisected(term)
        if unit := calendar_unit(term):
            return self._bisected(call("date_trunc", Term("string", unit), moving))
        bounds = [each for each in term.operands if each.is_constant]
        if term.is_call("IS NULL"):
            return as_keys([])
        if term.is_call(*COMPARING) and len(bounds) <= _MOST_BOUNDS:
            tests = (operator(sign, moving, bound) for bound in bounds for sign in (">", ">="))
            passed = (operator("COALESCE", cast(test, "INTEGER"), _ZERO) for test in tests)
            return self._bisected(reduce(partial(call, "+"), passed))
        return None

    def _bisected(self, term: Term) -> Keys | None:
        def find() -> Keys | None:
            with suppress(EvaluationError):
                found = self._changes(term, self.domain.low.tolist(), self.domain.high.tolist())
                if found is None or self.column.sql_type not in ZONED_TYPES:
                    return found
                # When the clocks go back, local time passes the same mark again.
                shifts = [seconds * self.column.keys_per_unit for seconds in _CLOCK_CHANGES]
                near = (found[:, None] + as_keys([0, -1, *shifts, *(shift - 1 for shift in shifts)])).ravel()
                near = _within(self.domain, near).tolist()
                again = self._changes(term, near[:-1], near[1:])
                return None if again is None else np.union1d(found, again)
            return None

        return self.context.remember(self.column.name, ("steps", term, self._domain_key), find)

    def _changes(self, term: Term, lows: list[int], highs: list[int]) -> Keys | None:
        """A monotone term that is the same at two keys is the same between them."""
        found: list[int] = []
        runs = [[low, high] for low, high in zip(lows, highs, strict=True) if low < high]
        while runs:
            keys = as_keys([key for run in runs for key in run])
            (texts,) = self.context.texts([term], {self.column.name: keys_to_arrow(self.column, keys)})
            values = pc.dictionary_encode(texts, null_encoding="encode").indices.to_numpy()
            differs = values[1:] != values[:-1]
            differs[np.cumsum([len(run) for run in runs])[:-1] - 1] = False
            gaps = list(zip(keys[:-1][differs].tolist(), keys[1:][differs].tolist(), strict=True))
            if len(found) + len(gaps) > MOST_STEPS:
                return None
            found += [high for low, high in gaps if high == low + 1]
            gaps = [(low, high) for low, high in gaps if high > low + 1]
            probes = min(max(_ROUND_PROBES // max(len(gaps), 1), _FEWEST_PROBES), _MOST_PROBES)
            runs = [sorted({low, high, *self._probes(low, high, probes)}) for low, high in gaps]
        return as_keys(sorted(found))

    def _probes(self, low: int, high: int, most: int) -> Iterator[int]:
        """Around round values, where most terms change, and evenly, so that every gap shrinks."""
        yield from range(low, high, -((low - high) // _FEWEST_PROBES))
        around = (key + by for key in self._round(low, high, most) for by in (-1, 0, 1))
        yield from (key for key in around if low < key < high)

    def _round(self, low: int, high: int, most: int) -> list[int] | range:
        column = self.column
        if column.is_float:
            first, last = to_numbers(column, as_keys([low, high])).tolist()
            if not 1e-9 * max(abs(first), abs(last), 1e-9) < last - first < 1e300:
                return []
            digits = -ceil(log10((last - first) / most))
            scale = 10.0 ** abs(digits)
            up, down = (1.0, scale) if digits < 0 else (scale, 1.0)  # since a tenth is no exact double
            multiples = np.arange(ceil(first * up / down), floor(last * up / down) + 1)
            return list(float_keys(multiples * down / up).tolist())
        steps = [10**digits for digits in range(40)]
        if column.is_temporal and column.sql_type != "DATE":
            steps = [seconds * column.keys_per_unit for seconds in _CLOCK_STEPS]
        step = next((step for step in steps if (high - low) // step <= most), None)
        return range(-(-low // step) * step, high + 1, step) if step else []
