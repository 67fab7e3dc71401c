"""A model in Python's hands."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from duckcube.api.engine import Stored, own_connection, plain_errors
from duckcube.api.inputs import Relation, is_path, opened, reading_options, wanted_by
from duckcube.api.querying import MAX_ERROR, Params, query_stored
from duckcube.api.relations import caller_of, check_table, streamed
from duckcube.api.watch import watched
from duckcube.ask import describe
from duckcube.ask.model import Model, Query
from duckcube.execute.scalars import answer, answer_single, percentiles
from duckcube.expr.derived import require_safe
from duckcube.expr.ranges import read_python_ranges
from duckcube.fitting.stream import Beginning, Stream, Update
from duckcube.model.settings import read_names
from duckcube.sql.asking import columns_table, figures_to_arrow
from duckcube.sql.crosstab import figure_names, group_names, read_groups, tabulate
from duckcube.sql.sources import source_sql
from duckcube.sql.storage import StoredSize, naming_models, plain_types, read_parquet
from duckcube.storage import read_parts
from duckcube.values.boxes import Boxes
from duckcube.values.errors import CubeError
from duckcube.values.scratch import LOCAL, scratch, select
from duckcube.values.text import brief, counted, printable, sql_name

Ranges = Mapping[str, Any] | str | None
LABELS_SHOWN = 4


class Bounds(NamedTuple):
    """`low` to `high` holds as often as the confidence says. `at_least` to `at_most` always holds."""

    estimate: Any
    low: Any
    high: Any
    at_least: Any
    at_most: Any


class Cube:
    """A model, from `duckcube.fit` or `duckcube.load`. It never changes, so threads may share it.

    `ranges` is a dict such as {"fare": [5, 20], "zone": 7}, or a SQL condition. An answer is a float, or None
    for NULL. Arrays in the dict ask many questions at once, and give an array with NaN for NULL.
    With `bounds=True`, or a `confidence` other than the usual 0.95, a count, sum or avg is a named tuple:
    (estimate, low, high, at_least, at_most).
    """

    def __init__(self, _stored: Stored) -> None:
        if not isinstance(_stored, Stored):
            raise CubeError("A Cube is not made directly. Use duckcube.fit or duckcube.load.")
        self._stored, self._model = _stored, Model(read_parts(_stored.table))
        require_safe(self._model.columns)

    def count(self, ranges: Ranges = None, *, bounds: bool = False, confidence: float | None = None) -> Any:
        """About how many rows match."""
        return self._ask("count", ranges, None, bounds, confidence)

    def sum(
        self,
        ranges: Ranges = None,
        measure: str | None = None,
        *,
        bounds: bool = False,
        confidence: float | None = None,
    ) -> Any:
        """The approximate sum of `measure`, which defaults to the fit's, over the rows that match."""
        return self._ask("sum", ranges, measure, bounds, confidence)

    def avg(
        self,
        ranges: Ranges = None,
        measure: str | None = None,
        *,
        bounds: bool = False,
        confidence: float | None = None,
    ) -> Any:
        """The approximate mean of `measure`, which defaults to the fit's, over the rows that match."""
        return self._ask("avg", ranges, measure, bounds, confidence)

    def median(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """The approximate median of `measure` over the rows that match."""
        return self._statistic("median", ranges, measure)

    def percentile(
        self,
        ranges: Ranges = None,
        measure: str | None = None,
        fraction: float | Sequence[float] | None = None,
    ) -> Any:
        """The value of `measure` that a `fraction`, such as 0.9, of the rows that match lie below.

        Several fractions give an array with a figure for each, along its last axis.
        """
        if isinstance(fraction, str) or not np.iterable(fraction):
            return self._statistic("percentile", ranges, measure, fraction)
        fractions = list(fraction)
        query = read_python_ranges(self._model.schema, ranges, LOCAL).of("percentile", measure, fractions)
        found = [each or [None] * len(fractions) for each in percentiles(self._model, query)]
        figures = np.array(found, dtype=float).reshape(len(found), len(fractions))
        return figures if query.is_batch else figures[0]

    def min(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """About the least `measure` among the rows that match."""
        return self._statistic("min", ranges, measure)

    def max(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """About the greatest `measure` among the rows that match."""
        return self._statistic("max", ranges, measure)

    def stddev(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """The approximate sample standard deviation of `measure` over the rows that match."""
        return self._statistic("stddev", ranges, measure)

    def crosstab(
        self,
        groups: Sequence[str] | Mapping[str, Any],
        ranges: Ranges = None,
        measures: Sequence[str] = (),
        bounds: bool = False,
        min_count: float = 0.5,
    ) -> pa.Table:
        """As approx_crosstab. `groups` lists columns, or is a dict such as {"fare": 5, "day": "month"}."""
        return crosstab_table(self._model, groups, ranges, measures, bounds, min_count)

    def query(
        self,
        sql: str,
        params: Params = None,
        *,
        table: str | None = None,
        max_error: float | None = MAX_ERROR,
        bounds: bool = False,
    ) -> pa.Table:
        """As approx_query. The model stands for the one table that `sql` reads, or else for `table`."""
        return query_stored(
            self._stored, self._model.columns, sql, params, table, max_error=max_error, bounds=bounds
        )

    def info(self) -> pa.Table:
        """As cube_info: a row for each part, with its size and the errors that its fit measured."""
        return describe.info(self._model)

    def check(self, source: Any, *, progress: bool | None = None, **read_options: Any) -> pa.Table:
        """As cube_check: the errors against a relation, a frame or files, and whether they have changed."""
        options = reading_options(read_options)
        with (
            watched(progress) as watch,
            own_connection() as con,
            opened(con, source, options, watch, wanted_by(self._model.parts)) as rows,
        ):
            return check_table(self._model.parts, rows, watch)

    def update(
        self,
        new_rows: Any,
        *,
        part: str | None = None,
        progress: bool | None = None,
        repeat: bool = False,
        budget: str | int | None = None,
        **read_options: Any,
    ) -> "Cube":
        """As cube_update: a new Cube with these rows added. Takes whatever `fit` takes."""
        beginning = Beginning.of(
            self._model.parts, Update.read({"part": part, "repeat": repeat, "budget": budget})
        )
        options, types = reading_options(read_options), plain_types(self._model.columns)
        with (
            watched(progress) as watch,
            own_connection() as con,
            opened(con, new_rows, options, watch, wanted_by(self._model.parts)) as source,
        ):
            zone = caller_of(source if isinstance(source, Relation) else con.sql("SELECT 1"))[0].time_zone
            stream = Stream.continuing(beginning, StoredSize(types), watch, zone)
            parts = streamed(stream, [source] if isinstance(source, Relation) else source)
        return self if parts is self._model.parts else Cube(Stored.of_parts(parts, types))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a Parquet file, for `duckcube.load` or SQL. If that fails, an earlier file stays whole."""
        self._stored.save(path)

    def plot(
        self,
        x: str,
        y: str | None = None,
        ranges: Ranges = None,
        *,
        ax: Any = None,
        sum: str | None = None,
        avg: str | None = None,
        bucket: str | float | None = None,
        clusters: bool = False,
        outliers: bool = False,
    ) -> Any:
        """Draw the rows, or a measure's `sum` or `avg`, along `x` or as a heat map. Returns the Axes.

        `bucket` cuts `x` by a width, or by a calendar unit such as "month".
        `clusters` and `outliers` mark the model's own on a heat map.
        """
        from duckcube.api.plots.drawing import draw  # matplotlib is an extra

        boxes, names = one_condition(self._model, ranges), [x] if y is None else [x, y]
        return draw(self._model, names, boxes, ax, {"sum": sum, "avg": avg}, bucket, clusters, outliers)

    def to_arrow(self) -> pa.Table:
        """The model table."""
        return self._stored.table

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._stored.table.__arrow_c_stream__(requested_schema)

    def __reduce__(self) -> tuple[Any, ...]:
        """As the model table, whose format outlives our classes."""
        return _unpickle, (self._stored.table, self._stored.row_types)

    def __repr__(self) -> str:
        return as_text(self._model)

    def _repr_html_(self) -> str:
        return as_html(self._model)

    def _ask(
        self, aggregate: str, ranges: Ranges, measure: str | None, bounds: bool, confidence: float | None
    ) -> Any:
        model = self._model
        query = read_python_ranges(model.schema, ranges, LOCAL)
        if bounds or confidence is not None:
            query = query.bounds_of(aggregate, measure, 0.95 if confidence is None else confidence)
            figures = answer(model, query)
            return Bounds(*(figures.filled(np.nan) if query.is_batch else figures[:, 0].tolist()))
        return self._answer(query.of(aggregate, measure))

    def _statistic(self, aggregate: str, ranges: Ranges, measure: str | None, argument: object = None) -> Any:
        return self._answer(
            read_python_ranges(self._model.schema, ranges, LOCAL).of(aggregate, measure, argument)
        )

    def _answer(self, query: Query) -> Any:
        return (
            answer(self._model, query).filled(np.nan) if query.is_batch else answer_single(self._model, query)
        )


def load(path_or_table: Any, con: duckdb.DuckDBPyConnection | None = None) -> Cube:
    """A model from a Parquet file, a DuckDB relation, an Arrow table, or a table of `con` by name."""
    with plain_errors():
        if isinstance(path_or_table, Relation):
            return Cube(Stored.of_relation(path_or_table))
        if con is not None and isinstance(path_or_table, str):
            with naming_models(con, [path_or_table]):
                return Cube(Stored.of_relation(con.sql(f"FROM {source_sql(path_or_table)}")))
    with own_connection() as own:
        if hasattr(path_or_table, "__arrow_c_stream__") and hasattr(path_or_table, "schema"):
            return Cube(Stored.of_relation(own.from_arrow(pa.table(path_or_table))))
        if not is_path(path_or_table):
            raise CubeError(
                f"Cannot load a model from a {type(path_or_table).__name__}. "
                "Pass a Parquet file, a DuckDB relation, an Arrow table, or a table's name and con."
            )
        path = Path(path_or_table).expanduser()
        if not path.is_file():
            raise CubeError(
                f"There is no file {str(path)!r}. Check the path, or for a table pass con as well."
            )
        return Cube(Stored.of_relation(read_parquet(own, path)))


def _unpickle(table: pa.Table, row_types: dict[str, str]) -> Cube:
    return Cube(Stored(table, row_types))


def crosstab_table(
    model: Model, groups: Any, ranges: Any, measures: Any, bounds: Any, min_count: Any
) -> pa.Table:
    boxes = one_condition(model, ranges)
    names = group_names(dict(groups) if isinstance(groups, Mapping) else groups)
    buckets = {name: _bucket(name, groups[name] if isinstance(groups, Mapping) else True) for name in names}
    grouped = read_groups(model, buckets, LOCAL)
    keys, figures = tabulate(model, grouped, boxes, measures, bounds, min_count)
    types = plain_types([model.columns[each.column] for each in grouped])
    typed = [
        select(f"value::{sql_type}", {"value": key.dictionary}, LOCAL)[0].take(key.indices)
        for key, sql_type in zip(keys, types, strict=True)
    ]
    every_name = _distinct_names([*names, *figure_names(read_names("measures", measures))])
    return pa.table([*typed, *map(figures_to_arrow, figures)], every_name)


def _distinct_names(names: Sequence[str]) -> list[str]:
    """As DuckDB renames them: a group named `count` leaves the counts as `count_1`."""
    return scratch().sql(f"FROM (SELECT {', '.join(f'NULL AS {sql_name(name)}' for name in names)})").columns


def one_condition(model: Model, ranges: Any) -> Boxes:
    query = read_python_ranges(model.schema, ranges, LOCAL)
    if query.is_batch:
        raise CubeError("A cross-tab or a plot takes no arrays in ranges. Write a list, or {'in': values}.")
    return query.boxes


def _bucket(name: str, how: Any) -> pa.Array:
    if isinstance(how, timedelta):
        how = pa.MonthDayNano([0, how.days, how.seconds * 10**9 + how.microseconds * 1000])
    try:
        if isinstance(how, range) or getattr(how, "ndim", 0) == 1:
            return pa.ListArray.from_arrays([0, len(how)], pa.array(how))
        return pa.array([how])
    except (pa.ArrowException, TypeError, OverflowError):
        raise CubeError(
            f"Column {name!r} cannot be grouped by {brief(repr(how))}. "
            "Use True, a width, a calendar unit, or a list of edges of one type."
        ) from None


def as_text(model: Model) -> str:
    names = printable(brief(", ".join(column.name for column in model.columns), 200))
    return f"<Cube of {names}: {headline(model)}>"


def as_html(model: Model) -> str:
    described = columns_table(model, LOCAL).to_pylist()
    lines = [
        _line("td", row["column"], row["type"], _shown_values(model, j, row), f"{row['nulls']:,}")
        for j, row in enumerate(described)
    ]
    # The classes keep a notebook from typesetting what stands between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>Cube</b>: {escape(headline(model))}</p><table>'
        f"<thead>{_line('th', 'column', 'type', 'values', 'NULLs')}</thead>"
        f"<tbody>{''.join(lines)}</tbody></table></div>"
    )


def headline(model: Model) -> str:
    parts = describe.info(model).to_pylist()
    facts = [counted(model.rows, "row"), *([counted(len(parts), "part")] if len(parts) > 1 else [])]
    if not model.clustered:
        return ", ".join([*facts, "exact"])
    facts += [counted(sum(part[f"{noun}s"] for part in parts), noun) for noun in ("cluster", "outlier")]
    if error := max(part["count_error"] or 0 for part in parts):
        facts.append(f"counts typically {100 * error:.2g}% off")
    return ", ".join(facts)


def _shown_values(model: Model, position: int, row: dict[str, Any]) -> str:
    if not model.columns[position].is_label:
        return "" if row["min"] is None else f"{row['min']} to {row['max']}"
    labels = sorted(model.schema.labels[position])
    shown = [brief(label, 30) for label in labels[:LABELS_SHOWN]] + ["..."] * (len(labels) > LABELS_SHOWN)
    return f"{'over ' if row['unlisted_rows'] else ''}{counted(len(labels), 'label')}: {', '.join(shown)}"


def _line(tag: str, *cells: str) -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(c)}</{tag}>' for c in cells) + "</tr>"
