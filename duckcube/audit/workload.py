"""Random ordinary queries, to calibrate a model and to check one: ranges, and the cells of charts."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from duckcube.learn.binning import finite_keys
from duckcube.learn.tuning import Tuning
from duckcube.summaries.exact import Question
from duckcube.summaries.outliers import exact_estimator
from duckcube.values.arrays import Ints, Keys
from duckcube.values.boxes import Boxes, Choices, Combinations, Selection, one_span_each, pack
from duckcube.values.calendar import keys_per_day, periods_of
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.keys import as_keys, float_keys, key_range, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows


class QueryTemplate(NamedTuple):
    """A topic: the columns that some queries filter by, and their measure."""

    columns: tuple[int, ...]
    measure: int | None


def draw_topics(
    columns: Sequence[Column],
    pool: Rows,
    widths: Sequence[int],
    given: Sequence[tuple[int, ...]],
    default_measure: int | None,
    rng: np.random.Generator,
) -> list[QueryTemplate]:
    """One of so many columns for each of `widths`, and those `given`. Labels and times are likelier.

    Every other one is about the default measure, if there is one.
    """
    usable = [j for j, values in enumerate(pool.columns) if not values.null.all()]
    numeric = rng.permutation([j for j in usable if columns[j].is_numeric]).tolist() or [None]
    alternating = [measure for j in numeric for measure in (default_measure, j)]
    measures = cycle(alternating if default_measure in usable else numeric)
    favour = Tuning.charted * max(len(usable) / 10, 1)
    chances = np.array([1.0 if columns[j].is_numeric else favour for j in usable])
    sizes = (min(width, len(usable)) for width in widths if usable)
    drawn = (rng.choice(usable, size, False, chances / chances.sum()) for size in sizes)
    chosen = [*(tuple(sorted(each.tolist())) for each in drawn), *filter(set(usable).issuperset, given)]
    measure = {each: next(measures) for each in dict.fromkeys(chosen)}
    return [QueryTemplate(each, measure[each]) for each in chosen]


def ranges_around_rows(
    columns: Sequence[Column], sample: Rows, widths: Sequence[int], rng: np.random.Generator
) -> list[Question]:
    """For each of `widths`, a family of boxes on so many columns around rows of a shuffled sample."""
    pool = sample.take(slice(Tuning.pool_rows))
    usable = [j for j, values in enumerate(pool.columns) if not values.null.all()]
    measures = cycle([j for j in usable if columns[j].is_numeric] or [None])
    chosen = (rng.choice(usable, min(width, len(usable)), replace=False) for width in widths if usable)
    topics = [QueryTemplate(tuple(each.tolist()), next(measures)) for each in chosen]
    ranges = _Ranges(columns, pool, rng)
    return [family for topic in topics for family in ranges.around_rows(topic)]


def varied_ranges(
    columns: Sequence[Column], topics: Sequence[QueryTemplate], pool: Rows, rng: np.random.Generator
) -> list[Question]:
    """On each topic: boxes around rows, boxes that may be empty, and tails."""
    ranges = _Ranges(columns, pool, rng)
    kinds = ranges.around_rows, ranges.unrelated, ranges.tails
    return [family for topic in topics for kind in kinds for family in kind(topic)]


class _Ranges:
    """Draws families of boxes, whose ranges end on a few values of each column so as to share comparisons."""

    def __init__(self, columns: Sequence[Column], pool: Rows, rng: np.random.Generator) -> None:
        self.columns, self.pool, self.rng = columns, pool, rng
        self.ladder = cache(self._ladder)

    def around_rows(self, topic: QueryTemplate) -> Iterator[Question]:
        complete = np.flatnonzero(~np.any([self.pool.columns[j].null for j in topic.columns], axis=0))
        if len(complete):
            centres = self.rng.choice(complete, Tuning.family_queries)
            yield self._family({j: self._around(j, centres, Tuning.widest) for j in topic.columns}, topic)

    def unrelated(self, topic: QueryTemplate) -> Iterator[Question]:
        if len(topic.columns) > 1:
            yield self._family({j: self._anywhere(j, Tuning.widest / 4) for j in topic.columns}, topic)

    def tails(self, topic: QueryTemplate) -> Iterator[Question]:
        for j in [j for j in topic.columns if not self.columns[j].is_label] if len(topic.columns) < 3 else ():
            (least, greatest), ends = key_range(self.columns[j]), self.ladder(j).tails
            rung = self.rng.permutation(len(ends))[: Tuning.family_queries].tolist()
            spans = [(least, ends[r]) if r < len(ends) // 3 else (ends[r], greatest) for r in rung]
            others = {i: self._anywhere(i, Tuning.widest) for i in topic.columns if i != j}
            yield self._family({j: one_span_each(*map(as_keys, zip(*spans, strict=True))), **others}, topic)

    def _family(self, selections: dict[int, Selection], topic: QueryTemplate) -> Question:
        count = Tuning.family_queries
        return Question(Boxes(count, np.arange(count), selections), topic.measure)

    def _anywhere(self, column: int, widest: float) -> Selection:
        valued = np.flatnonzero(~self.pool.columns[column].null)
        return self._around(column, self.rng.choice(valued, Tuning.family_queries), widest)

    def _around(self, column: int, rows: Ints, widest: float) -> Selection:
        centres, count, rng = self.pool.columns[column].take(rows), len(rows), self.rng
        if isinstance(centres, Labelled):
            none = np.zeros(count, dtype=bool)
            return Choices(np.arange(count), centres.labels.take(centres.codes).to_pylist(), none, none)
        keys, rungs, _ = self.ladder(column)
        first, after = np.searchsorted(keys, centres.keys), np.searchsorted(keys, centres.keys, side="right")
        middle = first + (after - first) * rng.random(count)
        width = np.exp(rng.uniform(np.log(Tuning.narrowest), np.log(widest), count)) * len(keys)
        start = middle - width * rng.random(count)
        least, greatest = key_range(self.columns[column])
        ends = as_keys([least, *keys[rungs].tolist(), greatest])
        low, high = rungs.searchsorted(start, "right"), rungs.searchsorted(start + width) + 1
        return one_span_each(ends[low], ends[high])

    def _ladder(self, column: int) -> "_Ladder":
        values = self.pool.columns[column]
        assert isinstance(values, Ordered)
        keys = np.sort(values.keys[~values.null])
        shares = (np.arange(Tuning.rungs) + self.rng.random(Tuning.rungs)) / Tuning.rungs
        outer = 10 ** self.rng.uniform(-4, -1.8, 3 * Tuning.tail_rungs)
        outer[Tuning.tail_rungs :] = 1 - outer[Tuning.tail_rungs :]
        rungs, tails = ((own * len(keys)).astype(np.intp) for own in (shares, outer))
        return _Ladder(keys, rungs, keys[tails].tolist())


class _Ladder(NamedTuple):
    """The few values of a column that its ranges may end on."""

    keys: Keys  # a column's, sorted
    rungs: Ints  # the places among them where ranges may end
    tails: list[int]  # the keys where tails may: a third are low ones, and the rest high


def chart_cells(
    columns: Sequence[Column], topics: Sequence[QueryTemplate], pool: Rows, rng: np.random.Generator
) -> Iterator[Question]:
    """A chart's for each topic. A cell takes most of its groups from a row of the `pool`, as clicks do.

    So a large cell may come up several times. The other groups are any, and may leave a cell empty.
    """
    some = exact_estimator(columns, pool.take(slice(Tuning.most_pieces)))
    used = sorted({j for chosen, _ in topics for j in chosen})
    cuttings = {j: _cuttings(columns[j], pool.columns[j], rng) for j in used}
    turns = {j: cycle(rng.permutation(list(each)).tolist()) for j, each in cuttings.items()}
    groups_of_rows = cache(lambda j, name: some.groups(j, cuttings[j][name]))
    for chosen, measure in topics:
        if not all(cuttings[j] for j in chosen):
            continue
        # One column takes its cuttings in turn, and the others are mostly cut as filters cut them.
        first, *others = rng.permutation(chosen).tolist()
        names = {first: next(turns[first])} | {j: _as_filter(list(cuttings[j]), rng) for j in others}
        groups = {j: cuttings[j][name] for j, name in names.items()}
        clicked = np.array([groups_of_rows(j, name) for j, name in names.items()])
        clicked = rng.permutation(clicked[:, (clicked >= 0).all(axis=0)], axis=1)[:, : Tuning.chart_cells]
        sizes = [len(own.null) for own in groups.values()]
        cells = rng.integers(sizes, size=(Tuning.chart_cells, len(groups))).T
        is_clicked = rng.random(clicked.shape) < Tuning.clicked_share
        cells[:, : clicked.shape[1]][is_clicked] = clicked[is_clicked]
        yield Question(Combinations(groups, tuple(cells), pack(columns, [[{}]])), measure)


def _as_filter(names: list[str], rng: np.random.Generator) -> str:
    likely = names + 3 * [name for name in names if name in ("labels", "ranges", "windows", "weeks")]
    return likely[rng.integers(len(likely))]


def _cuttings(column: Column, pool: Ordered | Labelled, rng: np.random.Generator) -> dict[str, Selection]:
    """By name, ways to cut a column into disjoint groups, from a shuffled sample of it."""
    if isinstance(pool, Labelled):
        return dict(_of_labels(pool, rng)) if len(pool.labels) else {}
    keys = finite_keys(column, pool)
    if not len(keys):
        return {}
    values, ranked = np.unique(keys[: Tuning.most_pieces]), np.sort(keys)

    def at(shares: list[float] | np.ndarray) -> list[int]:
        return list(ranked[(np.asarray(shares) * len(ranked)).astype(np.intp)].tolist())

    least, greatest = key_range(column)
    ranges = _between([least, *at(rng.random(4)), greatest + 1])
    found = {"values": one_span_each(values, values), "ranges": ranges}
    if column.is_temporal:
        return found | dict(_of_time(column, values, rng))
    return found | {"buckets": _between(_even_edges(column, at([0.01, 0.99]), rng))}


def _of_labels(pool: Labelled, rng: np.random.Generator) -> Iterator[tuple[str, Selection]]:
    first_seen = np.sort(np.unique(pool.codes, return_index=True)[1])
    codes = pool.codes[first_seen]
    codes = codes[codes >= 0]
    # The first to be seen are mostly common, and the last are rare.
    if len(codes) > Tuning.most_pieces:
        codes = np.append(codes[: Tuning.most_pieces // 2], codes[-Tuning.most_pieces // 2 :])
    labels = pool.labels.take(rng.permutation(codes)).to_pylist()
    for name, box in (("labels", np.arange(len(labels))), ("lists", np.arange(len(labels)) // 3)):
        if name == "labels" or box[-1] > 0:
            none = np.zeros(box[-1] + 1, dtype=bool)
            yield name, Choices(box, labels, none, none)


def _of_time(column: Column, values: Keys, rng: np.random.Generator) -> Iterator[tuple[str, Selection]]:
    """Hours, days, weeks and months that have rows, and windows of some days that begin on one."""
    day = keys_per_day(column)

    def spans(starts: Keys, stops: Keys) -> Selection:
        return _spans(list(zip(starts.tolist(), stops.tolist(), strict=True)), column)

    def periods(unit: str) -> Selection:
        return spans(*periods_of(column, values, unit, "")[:2])

    if day > 1:
        yield "hours", periods("hour")
    if column.sql_type in TIME_TYPES:
        return
    yield from (("weeks", periods("week")), ("months", periods("month")))
    days = (values // day).astype(object)
    yield "windows", spans(days * day, (days + rng.choice([7, 7, 30, 30, 90], len(days))) * day)
    if day > 1:  # a date's days are its values
        yield "days", periods("day")


def _even_edges(column: Column, ends: list[int], rng: np.random.Generator) -> list[int]:
    """As a histogram has them."""
    (low, high), buckets = ends, int(rng.integers(15, 40))
    if not column.is_float:
        return [*range(low, high + 1, max((high - low) // buckets, 1)), high + 1]
    shares, (start, end) = np.linspace(0, 1, buckets + 1), to_numbers(column, as_keys([low, high]))
    edges = (start * (1 - shares) + end * shares).astype("f4" if column.sql_type == "FLOAT" else "f8")
    return [*float_keys(edges[:-1]).tolist(), high + 1]


def _between(edges: list[int]) -> Selection:
    return _spans(list(pairwise(sorted(edges))))


def _spans(intervals: list[tuple[int, int]], column: Column | None = None) -> Selection:
    """Of those [start, stop) that overlap no earlier one, held to the column's keys."""
    kept: list[tuple[int, int]] = []
    for start, stop in sorted(intervals):
        if column:
            start, stop = max(start, key_range(column)[0]), min(stop, key_range(column)[1] + 1)
        if start < stop and (not kept or start >= kept[-1][1]):
            kept.append((start, stop))
    return one_span_each(as_keys([start for start, _ in kept]), as_keys([stop - 1 for _, stop in kept]))
