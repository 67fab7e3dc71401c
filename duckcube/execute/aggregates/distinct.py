"""Aggregates of DISTINCT values, and counts of those from totals."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from duckcube.ask.crosstab import CellGroups
from duckcube.ask.model import Model
from duckcube.execute.aggregates.base import FEWEST_ROWS, Aggregate, MergedSql, MergeInput
from duckcube.execute.aggregates.values import one_value_each, valued_cells
from duckcube.execute.grid import Grid
from duckcube.execute.request import FIGURES, Cells, PartialAggregate
from duckcube.expr.forms import Argument, only_value
from duckcube.expr.terms import Term
from duckcube.model.rollup import Buckets, Figure
from duckcube.model.sketch import Share, Sketch, union_counts, unions
from duckcube.values.arrays import Floats, Ints, distinct
from duckcube.values.column import Column
from duckcube.values.rows import encode, list_lengths, plain_array

_WHOLE_GROUP = "''::BLOB"


class Distinct(Aggregate):
    """Any aggregate of DISTINCT values."""

    kind, functions = "distinct", {}
    on_rows, values = ("0", "0", "x"), ("value",)

    def carries(self, column: Column, is_totalled: bool) -> bool:
        return False

    def cells(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells]:
        return [one_value_each(grid, need)]

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        """A count lies between those of the values that surely occur, and of all that may."""
        each, call = merging.each, merging.call
        sure, possible = each("sure"), f"NOT {each('exact')} OR {each('count')} > 0"
        value = call._replace(estimator="").sql(
            f"CASE WHEN {sure} OR {each('count')} >= {FEWEST_ROWS} THEN {each('value')} END"
        )
        counts = [f"count(DISTINCT CASE WHEN {test} THEN {each('value')} END)" for test in (sure, possible)]
        exact = " = ".join(counts)
        low, high = counts if call.function == "count" else [f"CASE WHEN {exact} THEN {value} END"] * 2
        return MergedSql(value, low, high, f"({exact})", f"({value} IS NULL AND NOT {exact})")


class DistinctCount(Distinct):
    """Of the modelled table's own values, where those that are equal have the same text."""

    kind, functions, figure = "distinct count", {"approx_count_distinct": "count"}, "distinct"

    def totalled(self, term: Term, columns: Mapping[str, Column], divides: bool) -> Argument | None:
        if not (value := only_value(term)) or value.kind != "column":
            return None
        return Argument(term, columns, lambda own: own.name == value.text, True, divides)

    def from_totals(self, grid: Grid, need: PartialAggregate, argument: Argument) -> list[Cells] | None:
        position, groups = grid.context.position(*argument.measures), grid.groups()
        if not (found := grid.cells.knowing(Figure(self.figure, position))):
            return None
        are_listed = all(own.rollup.outline.knows(Figure("values", position)) for own in found)
        if are_listed and not groups:  # so SQL needs the values themselves
            return None
        keys, group = groups or (grid.keys, np.arange(len(grid)))
        size, valued = int(group.max(initial=-1)) + 1, valued_cells(grid, argument)
        if not valued.all():
            found = [CellGroups(rollup, own[valued[cell]], cell[valued[cell]]) for rollup, own, cell in found]
        found, sketches = [own._replace(cell=group.take(own.cell)) for own in found], [b""] * size
        if are_listed:
            count = np.tile(_listed_counts(grid.model, found, position, size), (3, 1)).astype(float)
        else:
            column = grid.model.columns[position]
            shares = [Share(own.rollup.sketch_of(position, column), own.groups, own.cell) for own in found]
            if groups:
                count = union_counts(shares, size)
            else:
                sketch = unions(shares, size)
                count, sketches = sketch.counts(size), sketch.to_bytes(size)
        exact = np.full(size, are_listed) | (count[2] == 0)
        return [Cells(keys, count, exact, count[1] > 0, sketch=pa.array(sketches, pa.binary()))]

    def merge_sql(self, merging: MergeInput) -> MergedSql:
        """Its cells are all values, or all sketches, or each a whole group."""
        each, name, of_values = merging.each, merging.name, super().merge_sql(merging)
        is_whole = f"FILTER ({each('sketch')} = {_WHOLE_GROUP})"
        whole = ", ".join(f"sum({each(own)}) {is_whole}" for own in FIGURES[:3])
        united = f"__duckcube_united(list({each('sketch')}) FILTER ({each('sketch')} <> {_WHOLE_GROUP}))"
        inner = {f"{name}_whole": f"[{whole}]", f"{name}_united": united}
        inner[f"{name}_values"] = f"[{', '.join(of_values[:3])}]"
        inner[f"{name}_is_exact"] = (
            f"if(count({each('sketch')}) > 0, bool_and({each('exact')}), {of_values.exact})"
        )
        value, low, high = (
            f"coalesce({name}_whole[{k}], {name}_united[{k}], {name}_values[{k}])::BIGINT" for k in (1, 2, 3)
        )
        return MergedSql(value, low, high, f"{name}_is_exact", "false", inner)


def _listed_counts(model: Model, found: Sequence[CellGroups], position: int, groups: int) -> Ints:
    axes = [own.rollup.axis_of(position) for own in found]
    each = tuple(own.rollup for own in found)
    size, tables = model.schema.remember(
        ("common values", position, each),
        lambda: _common_values([own[1] for own in axes]),
        lambda own: own[0],
    )
    pairs = np.concatenate(
        [
            own.cell * size + table.take(index.take(own.groups))
            for own, table, (_, _, index) in zip(found, tables, axes, strict=True)
        ]
    )
    if groups * size <= 16 * len(pairs):
        seen = np.zeros((groups, size), dtype=bool)
        seen.ravel()[pairs] = True
        return np.asarray(np.count_nonzero(seen[:, 1:], axis=1))
    pairs.sort()
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return np.bincount(pairs[pairs % size > 0] // size, minlength=groups)


def _common_values(each: Sequence[Buckets]) -> tuple[int, list[Ints]]:
    """How many some axes have between them, with NULL first; and for each axis, each bucket's place there."""
    if len(each) == 1:
        return len(each[0]), [np.arange(len(each[0]))]
    if any(own.labels for own in each):
        places = encode(pa.array([label for own in each for label in own.labels], pa.string()))[0]
    else:
        places = distinct(np.concatenate([own.low for own in each]))[1]
    tables = np.split(places + 1, np.cumsum([len(own) - 1 for own in each])[:-1])
    return int(places.max(initial=-1)) + 2, [np.append(0, own) for own in tables]


def united_counts(sketches: pa.Array) -> Floats:
    """(3, G) from a list for each group of what `Sketch.to_bytes` gave."""
    lengths, every = list_lengths(sketches), np.arange(len(sketches))
    sketch = Sketch.from_bytes(plain_array(sketches.flatten()).to_pylist(), every.repeat(lengths))
    return sketch.counts(len(sketches))
