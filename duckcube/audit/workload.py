"""Random ordinary queries and their exact answers, to calibrate a model and to check one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.learn.binning import finite_keys
from duckcube.learn.kernels import find_bins, look_up, sum_marked
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Bools, Floats, Ints, Keys, pack_bits
from duckcube.values.boxes import Boxes, Choices, Selection, one_span_each, take_boxes
from duckcube.values.column import TIME_TYPES, Column
from duckcube.values.keys import (
    INT64_MAX,
    SECONDS_PER_DAY,
    as_keys,
    float_keys,
    is_finite,
    key_range,
    to_numbers,
)
from duckcube.values.rows import Labelled, Ordered, Rows

Test = tuple[Any, str]  # a key or a label, and how a column is compared with it
_FIRST_MONDAY = 4  # in days since 1970
ColumnCut = tuple[int, str]  # a column, and the name of one of its cuttings


class Topic(NamedTuple):
    """What some queries are about."""

    columns: tuple[int, ...]
    measure: int | None


def draw_topics(
    columns: Sequence[Column],
    pool: Rows,
    widths: Sequence[int],
    given: Sequence[tuple[int, ...]],
    default_measure: int | None,
    rng: np.random.Generator,
) -> list[Topic]:
    """One of so many columns for each of `widths`, and those `given`. Labels and times are likelier.

    Every other one is about the default measure, if there is one.
    """
    usable = [j for j, values in enumerate(pool.columns) if not values.null.all()]
    numeric = rng.permutation([j for j in usable if columns[j].is_numeric]).tolist() or [None]
    measures = cycle(
        [m for j in numeric for m in (default_measure, j)] if default_measure in usable else numeric
    )
    favour = Tuning.charted * max(len(usable) / 10, 1)
    chances = np.array([1.0 if columns[j].is_numeric else favour for j in usable])
    drawn = (
        rng.choice(usable, min(width, len(usable)), False, chances / chances.sum())
        for width in widths
        if usable
    )
    chosen = [*(tuple(sorted(each.tolist())) for each in drawn), *filter(set(usable).issuperset, given)]
    measure = {each: next(measures) for each in dict.fromkeys(chosen)}
    return [Topic(each, measure[each]) for each in chosen]


class Family(NamedTuple):
    """Queries on the same columns and measure, which a model can answer as one batch."""

    boxes: Boxes
    measure: int | None


@dataclass(frozen=True)
class Workload:
    columns: tuple[Column, ...]
    families: list[Family]

    @classmethod
    def draw(
        cls, columns: tuple[Column, ...], sample: Rows, widths: Sequence[int], rng: np.random.Generator
    ) -> "Workload":
        """For each of `widths`, a family of boxes on so many columns around rows of a shuffled sample."""
        pool = sample.take(slice(Tuning.pool_rows))
        usable = [j for j, values in enumerate(pool.columns) if not values.null.all()]
        measures = cycle([j for j in usable if columns[j].is_numeric] or [None])
        chosen = (rng.choice(usable, min(width, len(usable)), replace=False) for width in widths if usable)
        topics = [Topic(tuple(each.tolist()), next(measures)) for each in chosen]
        ranges = _Ranges(columns, pool, rng)
        return cls(columns, [family for topic in topics for family in ranges.around_rows(topic)])

    @classmethod
    def varied(
        cls, columns: tuple[Column, ...], topics: Sequence[Topic], pool: Rows, rng: np.random.Generator
    ) -> "Workload":
        """On each topic: boxes around rows, boxes that may be empty, and tails."""
        ranges = _Ranges(columns, pool, rng)
        kinds = ranges.around_rows, ranges.unrelated, ranges.tails
        return cls(columns, [family for topic in topics for kind in kinds for family in kind(topic)])

    def totals(self, rows: Rows) -> Floats:
        """(4, Q) matching rows, those with a finite measure, its sum and its sum of squares. They add up."""
        if not self.families:
            return np.zeros((4, 0))
        masks = np.vstack([_masks(rows.columns[j], tests) for j, tests in self._tests.items()])
        measured = {m: self._numbers(m, rows) for m in {family.measure for family in self.families}}
        each = zip(self.families, self._chosen, strict=True)
        return np.vstack([sum_marked(masks, chosen, *measured[family.measure]) for family, chosen in each]).T

    @cached_property
    def _tests(self) -> dict[int, list[Test]]:
        """By column, every comparison that some query makes, in order."""
        tests: dict[int, set[Test]] = defaultdict(set)
        for boxes, _ in self.families:
            for j, selection in boxes.columns.items():
                tests[j].update(*_tests_of(selection))
        return {j: sorted(own) for j, own in tests.items()}

    @cached_property
    def _chosen(self) -> list[Ints]:
        """For each family, (Q, T) the places among all of those of each query's own."""
        every = [(j, test) for j, tests in self._tests.items() for test in tests]
        place = {test: number for number, test in enumerate(every)}
        return [
            np.column_stack(
                [
                    [place[j, t] for t in tests]
                    for j, each in boxes.columns.items()
                    for tests in _tests_of(each)
                ]
            )
            for boxes, _ in self.families
        ]

    def _numbers(self, measure: int | None, rows: Rows) -> tuple[Ints, Floats]:
        """Which rows have a finite value, as bits, and a value for every bit."""
        valued, numbers = measure_values(self.columns, measure, rows)
        return pack_bits(valued), np.pad(numbers, (0, -len(rows) % 64))


def measure_values(columns: Sequence[Column], measure: int | None, rows: Rows) -> tuple[Bools, Floats]:
    """Which rows have a finite value, and that value or 0."""
    if measure is None:
        return np.zeros(len(rows), dtype=bool), np.zeros(len(rows))
    column, values = columns[measure], rows.columns[measure]
    assert isinstance(values, Ordered)
    valued = ~values.null & is_finite(column, values.keys)
    return valued, np.where(valued, to_numbers(column, values.keys), 0.0)


def _tests_of(selection: Selection) -> list[list[Test]]:
    """One or two tests for each box, which has one label or one span."""
    if isinstance(selection, Choices):
        return [[(label, "=") for label in selection.label]]
    return [[(key, ">=") for key in selection.low.tolist()], [(key, "<=") for key in selection.high.tolist()]]


def _masks(values: Ordered | Labelled, tests: list[Test]) -> Ints:
    """For each test, a bit for each row that passes it."""
    operands = [operand for operand, _ in tests]
    if isinstance(values, Labelled):
        codes = pc.index_in(pa.array(operands, pa.string()), values.labels).fill_null(-2).to_numpy()
        return pack_bits(values.codes == codes[:, None])
    # Comparing a key's place among the operands is quicker than comparing the key, being narrower.
    edges = [key + (operator == "<=") for key, operator in tests]
    cuts = sorted(set(edges))
    reachable = as_keys([cut for cut in cuts if cut <= INT64_MAX or values.keys.dtype == object])
    places = find_bins(reachable, values.keys).astype(np.int16, copy=False)
    reached = pack_bits(places > np.arange(len(cuts), dtype=np.int16)[:, None])[[*map(cuts.index, edges)]]
    flips = np.array([-(operator == "<=") for _, operator in tests])
    return np.asarray((reached ^ flips[:, None]) & pack_bits(~values.null))


class _Ranges:
    """Draws families of boxes, whose ranges end on a few values of each column so as to share comparisons."""

    def __init__(self, columns: Sequence[Column], pool: Rows, rng: np.random.Generator) -> None:
        self.columns, self.pool, self.rng = columns, pool, rng
        self.ladder = cache(self._ladder)

    def around_rows(self, topic: Topic) -> Iterator[Family]:
        complete = np.flatnonzero(~np.any([self.pool.columns[j].null for j in topic.columns], axis=0))
        if len(complete):
            centres = self.rng.choice(complete, Tuning.family_queries)
            yield self._family({j: self._around(j, centres, Tuning.widest) for j in topic.columns}, topic)

    def unrelated(self, topic: Topic) -> Iterator[Family]:
        if len(topic.columns) > 1:
            yield self._family({j: self._anywhere(j, Tuning.widest / 4) for j in topic.columns}, topic)

    def tails(self, topic: Topic) -> Iterator[Family]:
        for j in [j for j in topic.columns if not self.columns[j].is_label] if len(topic.columns) < 3 else ():
            (least, greatest), ends = key_range(self.columns[j]), self.ladder(j).tails
            rung = self.rng.permutation(len(ends))[: Tuning.family_queries].tolist()
            spans = [(least, ends[r]) if r < len(ends) // 3 else (ends[r], greatest) for r in rung]
            others = {i: self._anywhere(i, Tuning.widest) for i in topic.columns if i != j}
            yield self._family({j: one_span_each(*map(as_keys, zip(*spans, strict=True))), **others}, topic)

    def _family(self, selections: dict[int, Selection], topic: Topic) -> Family:
        return Family(
            Boxes(Tuning.family_queries, np.arange(Tuning.family_queries), selections), topic.measure
        )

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
        return one_span_each(
            ends[np.searchsorted(rungs, start, side="right")], ends[np.searchsorted(rungs, start + width) + 1]
        )

    def _ladder(self, column: int) -> "_Ladder":
        values = self.pool.columns[column]
        assert isinstance(values, Ordered)
        keys = np.sort(values.keys[~values.null])
        shares = (np.arange(Tuning.rungs) + self.rng.random(Tuning.rungs)) / Tuning.rungs
        outer = 10 ** self.rng.uniform(-4, -1.8, 3 * Tuning.tail_rungs)
        outer[Tuning.tail_rungs :] = 1 - outer[Tuning.tail_rungs :]
        return _Ladder(
            keys, (shares * len(keys)).astype(np.intp), keys[(outer * len(keys)).astype(np.intp)].tolist()
        )


class _Ladder(NamedTuple):
    keys: Keys  # a column's, sorted
    rungs: Ints  # the places among them where ranges may end
    tails: list[int]  # the keys where tails may: a third are low ones, and the rest high


class Cutting(NamedTuple):
    selection: Selection  # a box for each piece, with one span or some labels

    def pieces_of(self, values: Ordered | Labelled) -> Ints:
        """(N,) the piece that each value lies in, counting from 1; or 0."""
        own = self.selection
        if isinstance(own, Choices):
            assert isinstance(values, Labelled)
            place = (
                pc.index_in(values.labels, pc.cast(own.label, values.labels.type)).fill_null(-1).to_numpy()
            )
            return np.append(np.append(own.box + 1, 0)[place], 0).astype(np.int16).take(values.codes)
        assert isinstance(values, Ordered)
        ends = np.column_stack([own.low.astype(object), own.high.astype(object) + 1]).ravel().tolist()
        cuts = as_keys([end for end in ends if end <= INT64_MAX or values.keys.dtype == object])
        piece = np.zeros(len(ends) + 1, dtype=np.int16)
        piece[1::2] = own.box + 1
        return look_up(piece, find_bins(cuts, values.keys)) * ~values.null


def cuttings(column: Column, pool: Ordered | Labelled, rng: np.random.Generator) -> dict[str, Cutting]:
    """By name, from a shuffled sample of the column."""
    if isinstance(pool, Labelled):
        return dict(_of_labels(pool, rng)) if len(pool.labels) else {}
    keys = finite_keys(column, pool)
    if not len(keys):
        return {}
    values, ranked = np.unique(keys[: Tuning.most_pieces]), np.sort(keys)

    def at(shares: list[float] | np.ndarray) -> list[int]:
        return list(ranked[(np.asarray(shares) * len(ranked)).astype(np.intp)].tolist())

    least, greatest = key_range(column)
    found = {
        "values": Cutting(one_span_each(values, values)),
        "ranges": _between([least, *at(rng.random(4)), greatest + 1]),
    }
    if column.is_temporal:
        return found | dict(_of_time(column, values, rng))
    return found | {"buckets": _between(_even_edges(column, at([0.01, 0.99]), rng))}


def _of_labels(pool: Labelled, rng: np.random.Generator) -> Iterator[tuple[str, Cutting]]:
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
            yield name, Cutting(Choices(box, labels, none, none))


def _of_time(column: Column, values: Keys, rng: np.random.Generator) -> Iterator[tuple[str, Cutting]]:
    """Hours, days, weeks and months that have rows, and windows of some days that begin on one."""
    day = 1 if column.sql_type == "DATE" else SECONDS_PER_DAY * column.keys_per_unit
    moments = values.tolist()
    if day > 1:
        yield (
            "hours",
            _spans([(start := key - key % (day // 24), start + day // 24) for key in moments], column),
        )
    if column.sql_type in TIME_TYPES:
        return
    days = np.array([key // day for key in moments])
    mondays, months = days - (days - _FIRST_MONDAY) % 7, days.astype("M8[D]").astype("M8[M]")
    periods = {
        "weeks": (mondays, mondays + 7),
        "months": tuple((months + later).astype("M8[D]").astype(np.int64) for later in (0, 1)),
        "windows": (days, days + rng.choice([7, 7, 30, 30, 90], len(days))),
    }
    if day > 1:  # a date's days are its values
        periods["days"] = days, days + 1
    for name, ends in periods.items():
        yield name, _spans([(start * day, stop * day) for start, stop in np.transpose(ends).tolist()], column)


def _even_edges(column: Column, ends: list[int], rng: np.random.Generator) -> list[int]:
    """As a histogram has them."""
    (low, high), buckets = ends, int(rng.integers(15, 40))
    if not column.is_float:
        return [*range(low, high + 1, max((high - low) // buckets, 1)), high + 1]
    shares, (start, end) = np.linspace(0, 1, buckets + 1), to_numbers(column, as_keys([low, high]))
    edges = (start * (1 - shares) + end * shares).astype("f4" if column.sql_type == "FLOAT" else "f8")
    return [*float_keys(edges[:-1]).tolist(), high + 1]


def _between(edges: list[int]) -> Cutting:
    return _spans(list(zip(ordered := sorted(edges), ordered[1:], strict=False)))


def _spans(intervals: list[tuple[int, int]], column: Column | None = None) -> Cutting:
    """Of those [start, stop) that overlap no earlier one, held to the column's keys."""
    kept: list[tuple[int, int]] = []
    for start, stop in sorted(intervals):
        if column:
            start, stop = max(start, key_range(column)[0]), min(stop, key_range(column)[1] + 1)
        if start < stop and (not kept or start >= kept[-1][1]):
            kept.append((start, stop))
    return Cutting(
        one_span_each(as_keys([start for start, _ in kept]), as_keys([stop - 1 for _, stop in kept]))
    )


class CellChart(NamedTuple):
    cuts: tuple[ColumnCut, ...]
    cells: Ints  # (A, Q) each cell's piece of each cut, counting from 1
    measure: int | None


class CellWorkload:
    def __init__(
        self, columns: Sequence[Column], topics: Sequence[Topic], pool: Rows, rng: np.random.Generator
    ) -> None:
        """A chart for each topic. A cell takes most of its pieces from a row of the `pool`, as clicks do.

        So a large cell may come up several times. The other pieces are any, and may leave a cell empty.
        """
        self.columns, some = columns, pool.take(slice(Tuning.most_pieces))
        used = sorted({j for chosen, _ in topics for j in chosen})
        by_column = {j: cuttings(columns[j], pool.columns[j], rng) for j in used}
        self.cuttings = {(j, name): own for j, each in by_column.items() for name, own in each.items()}
        pieces = cache(lambda cut: self.cuttings[cut].pieces_of(some.columns[cut[0]]))
        turns = {j: cycle(rng.permutation(list(each)).tolist()) for j, each in by_column.items()}
        self.charts: list[CellChart] = []
        for chosen, measure in topics:
            if not all(by_column[j] for j in chosen):
                continue
            # One column takes its cuttings in turn, and the others are mostly cut as filters cut them.
            first, *others = rng.permutation(chosen).tolist()
            cuts = ((first, next(turns[first])), *((j, _as_filter(list(by_column[j]), rng)) for j in others))
            clicked = np.array(list(map(pieces, cuts)))
            clicked = rng.permutation(clicked[:, clicked.all(axis=0)], axis=1)[:, : Tuning.chart_cells]
            cells = 1 + rng.integers(self._shape(cuts), size=(Tuning.chart_cells, len(cuts))).T
            is_clicked = rng.random(clicked.shape) < Tuning.clicked_share
            cells[:, : clicked.shape[1]][is_clicked] = clicked[is_clicked]
            self.charts.append(CellChart(cuts, cells, measure))

    @property
    def families(self) -> list[Family]:
        def boxes(chart: CellChart) -> Boxes:
            each = zip(chart.cuts, chart.cells, strict=True)
            columns = {cut[0]: take_boxes(self.cuttings[cut].selection, piece - 1) for cut, piece in each}
            return Boxes(count := chart.cells.shape[1], np.arange(count), columns)

        return [Family(boxes(chart), chart.measure) for chart in self.charts]

    @np.errstate(all="ignore")
    def totals(self, rows: Rows) -> Floats:
        """(4, Q) as `Workload.totals`."""
        used = {cut for chart in self.charts for cut in chart.cuts}
        pieces = {cut: self.cuttings[cut].pieces_of(rows.columns[cut[0]]) for cut in used}
        measured = {
            j: measure_values(self.columns, j, rows) for j in {chart.measure for chart in self.charts}
        }
        found = [np.zeros((4, 0))]
        for cuts, cells, measure in self.charts:
            # Each row's place among the cells' distinct beginnings, one cut more at a time.
            inside: Ints | slice = slice(None)
            place: Ints = np.zeros(1, dtype=np.int16)
            own = np.zeros(cells.shape[1], dtype=np.intp)
            for cut, wanted, size in zip(cuts, cells, self._shape(cuts), strict=True):
                numbers, own = np.unique(own * (size + 1) + wanted, return_inverse=True)
                table = np.full((len(wanted) + 1) * (size + 1), -1, dtype=np.int16)
                table[numbers] = np.arange(len(numbers))
                place = look_up(table, place * np.int16(size + 1) + pieces[cut][inside])
                kept = np.flatnonzero(place >= 0)
                inside, place = kept if isinstance(inside, slice) else inside[kept], place[kept]
            valued, numbers = (each[inside] for each in measured[measure])
            cell = place.astype(np.intp)
            sums = [np.bincount(cell, w, len(own))[own] for w in (None, valued, numbers, numbers**2)]
            found.append(np.array(sums))
        return np.hstack(found)

    def _shape(self, cuts: Sequence[ColumnCut]) -> list[int]:
        return [len(self.cuttings[cut].selection.null) for cut in cuts]


def _as_filter(names: list[str], rng: np.random.Generator) -> str:
    likely = names + 3 * [name for name in names if name in ("labels", "ranges", "windows", "weeks")]
    return likely[rng.integers(len(likely))]
