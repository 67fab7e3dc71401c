"""count, sum, avg and variances. In a cell, an argument is linear in measures whose totals the model has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.crosstab import CONFIDENCE, CellTotals
from duckcube.ask.distribution import Distribution
from duckcube.execute.aggregates.base import FEWEST_ROWS, Algebraic, MergedSql, MergeInput, added_up, scale_of
from duckcube.execute.grid import CellDistributions, CellFigures, Grid
from duckcube.execute.intervals import numbers, relative_half_width, rounded_half_up
from duckcube.execute.request import FIGURES, Cells, Context, PartialAggregate
from duckcube.expr.forms import Argument, presence
from duckcube.expr.terms import NULL, ONE, Term, cast, column, operator, typed_value
from duckcube.model.rollup import Figure
from duckcube.values.arrays import Bools, Floats, Ints, distinct, members_of_groups
from duckcube.values.column import Column
from duckcube.values.keys import nearest_keys
from duckcube.values.rows import null_mask

# A sum of more of its type's smallest steps may have lost the last of them: totals keep 44 bits of one.
MOST_STEPS = 2.0**42
Numbers = tuple[Floats, Bools]  # (N,) each one, or 0; and whether it is NULL
RINGS = np.array([-3, -1, 1, 3])  # their edges, in standard deviations from the mean
# The share of a bin's width by which all its rows may lie to one side of where they are taken to be. More is
# safer for narrow groups, and wider. A judgement, with which the intervals held on real tables.
SHAPE_ERROR = 0.03
UNSEEN = 1e-9  # a relative error that DuckDB's own doubles make too, by the order of their rows
DEVIATIONS = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


class Sum(Algebraic):
    kind, functions = "sum", {"sum": "sum", "avg": "avg", "mean": "avg", "count_if": "sum", "countif": "sum"}
    on_rows, figures, is_linear = ("sum(x)", "0", "sum(x)"), 8, True

    @np.errstate(all="ignore")
    def cells(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells]:
        origin, *raised, at_null = _line(grid, argument)
        measures = list(map(grid.context.position, argument.measures))
        totals = list(map(grid.cells.totals, measures))
        has_nulls = len(measures) == 1 and grid.model.nulls(measures[0]) > 0
        valued = grid.valued(measures[0], totals[0]) if has_nulls else grid.rows
        found = _constant(grid, *origin, valued)
        for measure, own, (unit, is_null) in zip(measures, totals, raised, strict=True):
            if (slope := np.where(is_null | origin[1], 0.0, unit - origin[0])).any():
                found = self.with_measure(found, grid, measure, own, slope)
        if not has_nulls or at_null[1].all():
            return [found]
        return [found, _constant(grid, *at_null, grid.rows.without(valued))]

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        assert cells.total is not None and cells.mean is not None
        sums, means = grid.bounded("sum avg", measure, totals)
        total = cells.total + _scaled(sums.figures, slope)
        mean = cells.mean + _scaled(means.figures, slope)[1:]
        return replace(cells, exact=cells.exact & (sums.exact | (slope == 0)), total=total, mean=mean)

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats:
        """The query may want the sum or the mean, so this is the narrower."""
        found = own.grid.bounded("sum avg", own.measure, own.grid.cells.totals(own.measure))
        return min((each.figures for each in found), key=relative_half_width)

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        """Cells' intervals are added up, as if they all erred the same way."""
        if function == "sum":
            total, low, high, size = added_up(np.array([*cells[3:6], np.abs(cells[3])]), group, groups)
            if scale is None:
                return np.array([total, low, high])
            noise = size / MOST_STEPS
            return rounded_half_up(np.array([total, low - noise, high + noise]), scale)
        # The cells' own means may be off, and so may their weights, which matters as far as those differ.
        means, may_have_rows = cells[6:8], cells[2] > 0
        weighted = np.where(cells[0] > 0, cells[0] * means, 0.0)
        count, fewest, most, total, low, high = added_up(np.array([*cells[:4], *weighted]), group, groups)
        least, greatest = np.full(groups, np.nan), np.full(groups, -np.inf)
        np.fmin.at(least, group[may_have_rows], means[0, may_have_rows])
        np.maximum.at(greatest, group[may_have_rows], means[1, may_have_rows])
        shift, mean = (most - fewest) / 2 * (greatest - least), total / count
        low = np.fmin(np.maximum((low - shift) / count, least), mean)
        high = np.maximum(np.fmin((high + shift) / count, greatest), mean)
        return np.where(count > 0, [mean, low, high], [mean, least, greatest])

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        """A sum with digits is exact only if each cell's are known, and is then added up in its own type."""
        if merging.call.function != "sum" or scale_of(merging.result) is None:
            return super().merge_sql(merging)
        found = self._merge_sql(merging, lambda share: f"{share['exact']} AND {share['value']} IS NOT NULL")
        digits = f"{merging.name}_digits"
        value, low, high = (
            f"CASE WHEN {found.exact} AND {found.value} IS NOT NULL THEN {digits} ELSE {sql} END"
            for sql in found[:3]
        )
        inner = {**found.inner, digits: f"sum({merging.each('value')})::{merging.result}"}
        return found._replace(value=value, low=low, high=high, inner=inner)


class Count(Sum):
    kind, functions = "count", {"count": "count", "count_star": "count"}
    on_rows, figures = ("0", "0", "NULL"), 3

    def argument(self, term: Term, columns: Mapping[str, Column]) -> Term:
        return presence(term, columns)

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        return cells

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        return rounded_half_up(added_up(cells[:3], group, groups))

    def fewest_rows(self, function: str) -> float:
        return 0


def most_held(sql_type: str) -> float:
    """A cell's exact total has every digit of this type if it is smaller."""
    return MOST_STEPS / 10.0 ** Column("", sql_type).scale


def null_tests(context: Context, argument: Argument) -> dict[str, Term]:
    """What else a cell must be constant in. With one measure, the model's own count of its values serves."""
    nullable = (name for name in argument.measures if context.model.nulls(context.position(name)))
    return {name: operator("IS NULL", column(name)) for name in nullable if len(argument.measures) > 1}


def _line(grid: Grid, argument: Argument) -> Sequence[Numbers]:
    """The argument in each cell: with its measures at 0, with each of them at 1, and with them NULL."""
    names, tests = argument.measures, null_tests(grid.context, argument)
    if argument.form == ONE or (argument.form.kind == "column" and names):  # the commonest, and no work
        zero, never = np.zeros(len(grid)), np.zeros(len(grid), dtype=bool)
        return [(zero, never), (zero + 1, never), (zero, ~never)] if names else [(zero + 1, never)] * 2

    def at(raised: str) -> Term:
        values = {name: typed_value(str(int(name == raised)), "DOUBLE") for name in names}
        values |= {name: operator("CASE", test, NULL, values[name]) for name, test in tests.items()}
        return argument.at(values)

    tried = [at(""), *map(at, names), argument.at(dict.fromkeys(names, typed_value(None, "DOUBLE")))]
    found = (pc.cast(own, pa.float64()) for own in grid.texts([cast(term, "DOUBLE") for term in tried]))
    return [(numbers(own, 0.0), null_mask(own)) for own in found]


def _scaled(figures: Floats, factor: Floats) -> Floats:
    """(3, N) an estimate and its interval, times (N,). Nothing times infinity is nothing."""
    found = np.where((factor == 0) | (figures == 0), 0.0, figures * factor)
    return np.where(factor < 0, found[[0, 2, 1]], found)


def _constant(grid: Grid, value: Floats, null: Bools, rows: CellFigures) -> Cells:
    """Of an argument that has one value in each cell."""
    count, total = np.where(null, 0, rows.figures), _scaled(rows.figures, value)
    exact, sure = rows.exact | null, rows.sure & ~null
    return Cells(grid.keys, count, exact, sure, total, np.array([value] * 2), are_groups=not grid.is_pooled)


class Variance(Sum):
    """Variances and standard deviations. A cell's interval comes of its rows in rings about the mean."""

    kind = "spread"
    functions = {name: name for name in ("var_samp", "var_pop", "stddev_samp", "stddev_pop")}
    functions |= {"variance": "var_samp", "stddev": "stddev_samp"}
    on_rows = "sum(x::DOUBLE)", "var_pop(x::DOUBLE) * count(x)", "NULL"
    statistics = {
        "variance": lambda values, _: values.variance(),
        "stddev": lambda values, _: None if (variance := values.variance()) is None else sqrt(variance),
    }
    figures, is_linear, figure = len(FIGURES), False, "squares"

    def with_measure(
        self, cells: Cells, grid: Grid, measure: int, totals: CellTotals, slope: Floats
    ) -> Cells:
        cells = super().with_measure(cells, grid, measure, totals, slope)
        found = _totalled_variances(grid, measure) or _variances(CellDistributions(grid, measure))
        squares = _scaled(found.figures, slope**2 * cells.count[0])
        return replace(cells, exact=cells.exact & (found.exact | (slope == 0)), squares=squares)

    def trial(self, own: CellDistributions, need: PartialAggregate) -> Floats:
        return np.sqrt(_variances(own).figures)

    def merge(self, function: str, cells: Floats, group: Ints, groups: int, scale: int | None) -> Floats:
        found, may_have_rows = np.full((3, groups), np.nan), cells[2] > 0
        cells, group, is_sample = cells[:, may_have_rows], group[may_have_rows], function.endswith("samp")
        is_alone = (np.bincount(group, minlength=groups) == 1)[group] & (cells[0] > is_sample)
        found[:, group[is_alone]] = cells[-3:, is_alone] / (cells[0, is_alone] - is_sample)
        cells, (places, group) = cells[:, ~is_alone], distinct(group[~is_alone])
        for place, own in zip(places, members_of_groups(group, len(places)), strict=False):
            found[:, place] = _pooled(cells[:, own], is_sample)
        return np.sqrt(found) if function.startswith("stddev") else found

    def fewest_rows(self, function: str) -> float:
        return FEWEST_ROWS + function.endswith("samp")


class _CellVariance(NamedTuple):
    """One cell's variance, and what may make it err. Errors are those of its sum of squares."""

    rows: float
    variance: float
    chance: float  # the standard error that comes of which rows it has, and of where they lie in their bins
    edges: Floats  # of its rings
    pulls: Floats  # the error that one more row in each ring makes

    @classmethod
    def of(cls, values: Distribution) -> "_CellVariance":
        rows, origin = values.rows.sum(), values.value[len(values.value) // 2]
        mean = values.rows @ (values.value - origin) / rows
        distance = values.value - origin - mean
        variance, unsure = values.rows @ distance**2 / rows, values.rows * (values.sure == 0)
        pull, blur = distance**2 - variance, np.abs(distance) * np.nan_to_num(values.high - values.low)
        by_chance = unsure @ (pull**2 * (1 - values.share) + blur**2 / 3)
        edges = origin + mean + RINGS * np.sqrt(variance)
        ring = np.searchsorted(edges, values.value)
        pulled, weight = (np.bincount(ring, each, len(RINGS) + 1) for each in (unsure * pull, unsure))
        pulls = np.where(weight > 0, pulled / weight, np.insert(RINGS**2 - 1, len(RINGS) // 2, -1) * variance)
        return cls(rows, variance, np.hypot(np.sqrt(by_chance), SHAPE_ERROR * unsure @ blur), edges, pulls)


@np.errstate(all="ignore")
def _totalled_variances(grid: Grid, measure: int) -> CellFigures | None:
    """The groups' means have lost bits, which matters only where values hardly vary for their size."""
    if (sums := grid.cells.sums(Figure("squares", measure))) is None or sums.squares is None:
        return None
    variance = np.nan_to_num(sums.squares / sums.valued)
    drift = np.nan_to_num(np.abs(sums.total / sums.valued) + np.sqrt(variance)) / MOST_STEPS
    slack = 2 * np.sqrt(variance) * drift + drift**2
    slack[(slack <= UNSEEN * variance) | (sums.valued < 2) | (variance == 0)] = 0
    limits = np.array([np.maximum(variance - slack, 0), variance + slack])
    return CellFigures(np.array([variance, *limits]), limits)


@np.errstate(all="ignore")
def _variances(own: CellDistributions) -> CellFigures:
    """Of the population, since cells are pooled."""
    grid, most_rows = own.grid, own.valued.limits[1]
    variance, half_width = np.zeros(len(grid)), np.full(len(grid), np.inf)
    exact, doubtful = (most_rows == 0) | (own.limits[0] == own.limits[1]), dict[int, _CellVariance]()
    for cell, values in enumerate(own):
        if values.rows.any():
            variance[cell] = (spread := _CellVariance.of(values)).variance
            exact[cell] |= values.is_whole(most_rows[cell])
            if grid.is_bounded and spread.variance > 0 and not exact[cell]:
                doubtful[cell] = spread
    if doubtful:
        rows, _, chance, edges, pulls = map(np.array, zip(*doubtful.values(), strict=True))
        _, fewest, most = own.counts(cells := np.array(list(doubtful)), nearest_keys(own.column, edges))
        # A density that is too wide errs the same way in every ring, so their errors are added up.
        counted = ((most - fewest) / 2 * np.abs(pulls)).sum(axis=1)
        half_width[cells] = np.hypot(counted, DEVIATIONS * chance) / rows
    # Values between two limits vary most if half of them are at each.
    greatest = np.nan_to_num((own.limits[1] - own.limits[0]) ** 2 / 4, nan=np.inf)
    limits = np.where(exact, variance, [np.zeros(len(grid)), greatest])
    low, high = np.clip([variance - half_width, variance + half_width], *limits)
    return CellFigures(np.array([variance, np.fmin(low, variance), np.fmax(high, variance)]), limits)


@np.errstate(all="ignore")
def _pooled(cells: Floats, is_sample: bool) -> list[float]:
    """A group's variance and its interval, from (FIGURES, N) its cells."""
    count, fewest, most, total, _, _, low, high, squares, *ends = cells
    means = np.where(count > 0, total / count, (low + high) / 2)
    means -= means[np.argmax(count)]  # so that cells with one mean add nothing
    rows = count.sum()
    distances = np.abs(means - count @ means / rows)
    between, divisor = count @ distances**2, rows - is_sample
    variance = (squares.sum() + between) / divisor
    if not divisor > 0:
        return [np.nan, 0.0, np.inf]
    # Their means may be off, and so may their weights, which matters as far as a cell is unlike the rest.
    drift = (high - low) / 2
    unlike = np.abs(distances**2 + np.where(count > 0, squares / count, drift**2) - variance)
    slack = np.nansum(count * drift * (2 * distances + drift)) + (most - fewest) @ unlike / 2
    least, greatest = ends[0].sum() + between - slack, ends[1].sum() + between + slack
    return [variance, max(least / divisor, 0.0), greatest / divisor]
