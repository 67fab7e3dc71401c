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

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.spans import one_span_each
from duckcube.learn.kernels import find_bins, sum_marked
from duckcube.learn.tuning import Tuning
from duckcube.values.arrays import Bools, Floats, Ints, Keys, pack_bits
from duckcube.values.column import Column
from duckcube.values.keys import INT64_MAX, as_keys, is_finite, key_range, to_numbers
from duckcube.values.rows import Labelled, Ordered, Rows

Test = tuple[Any, str]  # a key or a label, and how a column is compared with it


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


def _tests_of(selection: Spans | Choices) -> list[list[Test]]:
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

    def _family(self, selections: dict[int, Spans | Choices], topic: Topic) -> Family:
        return Family(
            Boxes(Tuning.family_queries, np.arange(Tuning.family_queries), selections), topic.measure
        )

    def _anywhere(self, column: int, widest: float) -> Spans | Choices:
        valued = np.flatnonzero(~self.pool.columns[column].null)
        return self._around(column, self.rng.choice(valued, Tuning.family_queries), widest)

    def _around(self, column: int, rows: Ints, widest: float) -> Spans | Choices:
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
