"""`Cube`, a model in Python's hands, and `load`."""

import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.api.connections import (
    MAX_ERROR,
    Connection,
    Params,
    Relation,
    own_connection,
    plain_errors,
    query_stored,
)
from duckcube.api.inputs import (
    Opened,
    are_paths,
    caller_of,
    is_path,
    opened,
    reading_options,
    scanned,
    streamed,
    tables_for,
    wanted_by,
)
from duckcube.api.progress import ProgressBar
from duckcube.api.refreshing import refreshed
from duckcube.ask import describe
from duckcube.ask.model import Model
from duckcube.audit.check import Check
from duckcube.execute.scalars import answer, answer_single, percentiles
from duckcube.expr.derived import require_safe
from duckcube.expr.ranges import read_python_ranges
from duckcube.files.opening import find_files
from duckcube.fitting.refresh import kept_and_made
from duckcube.fitting.stream import Stream, UpdateArguments, UpdateStart
from duckcube.model.settings import read_names
from duckcube.sql.asking import columns_table, figures_to_arrow
from duckcube.sql.batching import CheckTask
from duckcube.sql.crosstab import figure_names, group_names, read_groups, tabulate
from duckcube.sql.scanning import CHECKING_SEED
from duckcube.sql.sources import source_sql
from duckcube.sql.storage import ModelTable, StoredSize, naming_models, plain_types, read_parquet, row_types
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

    def __init__(self, _stored: ModelTable) -> None:
        if not isinstance(_stored, ModelTable):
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
        return self._ask("median", ranges, measure)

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
            return self._ask("percentile", ranges, measure, argument=fraction)
        fractions = list(fraction)
        query = read_python_ranges(self._model.schema, ranges, LOCAL).of("percentile", measure, fractions)
        found = [each or [None] * len(fractions) for each in percentiles(self._model, query)]
        figures = np.array(found, dtype=float).reshape(len(found), len(fractions))
        return figures if query.is_batch else figures[0]

    def min(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """About the least `measure` among the rows that match."""
        return self._ask("min", ranges, measure)

    def max(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """About the greatest `measure` among the rows that match."""
        return self._ask("max", ranges, measure)

    def stddev(self, ranges: Ranges = None, measure: str | None = None) -> Any:
        """The approximate sample standard deviation of `measure` over the rows that match."""
        return self._ask("stddev", ranges, measure)

    def crosstab(
        self,
        groups: Sequence[str] | Mapping[str, Any],
        ranges: Ranges = None,
        measures: Sequence[str] = (),
        bounds: bool = False,
        min_count: float = 0.5,
    ) -> pa.Table:
        """As approx_crosstab. `groups` lists columns, or is a dict such as {"fare": 5, "day": "month"}."""
        boxes = _one_condition(self._model, ranges)
        names = group_names(dict(groups) if isinstance(groups, Mapping) else groups)
        buckets = {
            name: _bucket(name, groups[name] if isinstance(groups, Mapping) else True) for name in names
        }
        grouped = read_groups(self._model, buckets, LOCAL)
        keys, figures = tabulate(self._model, grouped, boxes, measures, bounds, min_count)
        types = plain_types([self._model.columns[each.column] for each in grouped])
        typed = [
            select(f"value::{sql_type}", {"value": key.dictionary}, LOCAL)[0].take(key.indices)
            for key, sql_type in zip(keys, types, strict=True)
        ]
        every_name = _distinct_names([*names, *figure_names(read_names("measures", measures))])
        return pa.table([*typed, *map(figures_to_arrow, figures)], every_name)

    def query(
        self,
        sql: str,
        params: Params = None,
        *,
        table: str | None = None,
        max_error: float | None = MAX_ERROR,
        bounds: bool = False,
        stale: bool = False,
    ) -> pa.Table:
        """As approx_query. The model stands for the one table that `sql` reads, or else for `table`."""
        options = {"max_error": max_error, "bounds": bounds, "stale": stale}
        return query_stored(self._stored, self._model.columns, sql, params, table, **options)

    def info(self) -> pa.Table:
        """As cube_info: a row for each part, with its size and the errors that its fit measured."""
        return describe.info(self._model)

    def check(self, source: Any, *, progress: bool | None = None, **read_options: Any) -> pa.Table:
        """As cube_check: the errors against a relation, a frame or files, and whether they have changed."""
        options, parts = reading_options(read_options), self._model.parts
        with (
            ProgressBar(progress) as bar,
            own_connection() as con,
            opened(con, source, options, bar, wanted_by(parts)) as rows,
        ):
            bar("sampling", None)
            task = CheckTask(parts, StoredSize(plain_types(parts[0].columns)), bar, Check)
            return scanned(
                task,
                _rereadable(rows, "A check"),
                parts[0].columns,
                tables_for(parts[0].columns, con, rows),
                CHECKING_SEED,
            )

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
        arguments = UpdateArguments.read({"part": part, "repeat": repeat, "budget": budget})
        start = UpdateStart.of(self._model.parts, arguments)
        options, types = reading_options(read_options), plain_types(self._model.columns)
        with (
            ProgressBar(progress) as bar,
            own_connection() as con,
            opened(con, new_rows, options, bar, wanted_by(start.parts)) as rows,
        ):
            zone, tables = caller_of(con, rows)[0].time_zone, tables_for(self._model.columns, con, rows)
            parts = streamed(Stream.continuing(start, StoredSize(types), bar, zone, tables), rows)
            return self if parts is start.parts else Cube(ModelTable.of_parts(con, parts, types))

    def refresh(self, data: Any, *, progress: bool | None = None, **read_options: Any) -> "Cube":
        """As cube_refresh: the Cube of a relation, a frame or files as they are now. It may be this one."""
        options, stored = reading_options(read_options), self._model.parts
        types = plain_types(self._model.columns)
        if are_paths(data):  # new rows are looked for at the end
            data = sorted(find_files(data), key=os.path.getmtime)
        with (
            ProgressBar(progress) as bar,
            own_connection() as con,
            opened(con, data, options, bar, wanted_by(stored)) as rows,
        ):
            rows, tables = _rereadable(rows, "A refresh"), tables_for(self._model.columns, con, rows)
            parts = refreshed(stored, rows, StoredSize(types), bar, caller_of(con, rows)[0], tables)
            kept, made = kept_and_made(parts, stored)
            if len(kept) == len(parts) == len(stored):
                return self
            return Cube(self._stored.replacing(con, kept, made, row_types(self._model.columns, types)))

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

        boxes, names = _one_condition(self._model, ranges), [x] if y is None else [x, y]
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
        names = printable(brief(", ".join(column.name for column in self._model.columns), 200))
        return f"<Cube of {names}: {headline(self._model)}>"

    def _repr_html_(self) -> str:
        return _as_html(self._model)

    def _ask(
        self,
        aggregate: str,
        ranges: Ranges,
        measure: str | None,
        bounds: bool = False,
        confidence: float | None = None,
        argument: object = None,
    ) -> Any:
        model = self._model
        query = read_python_ranges(model.schema, ranges, LOCAL)
        if bounds or confidence is not None:
            query = query.bounds_of(aggregate, measure, 0.95 if confidence is None else confidence)
            figures = answer(model, query)
            return Bounds(*(figures.filled(np.nan) if query.is_batch else figures[:, 0].tolist()))
        query = query.of(aggregate, measure, argument)
        return answer(model, query).filled(np.nan) if query.is_batch else answer_single(model, query)


def load(path_or_table: Any, con: Connection | None = None) -> Cube:
    """A model from a Parquet file, a DuckDB relation, an Arrow table, or a table of `con` by name."""
    with plain_errors():
        if isinstance(path_or_table, Relation):
            return Cube(ModelTable.of_relation(path_or_table))
        if con is not None and isinstance(path_or_table, str):
            with naming_models(con, [path_or_table]):
                return Cube(ModelTable.of_relation(con.sql(f"FROM {source_sql(path_or_table)}")))
    with own_connection() as own:
        if hasattr(path_or_table, "__arrow_c_stream__") and hasattr(path_or_table, "schema"):
            return Cube(ModelTable.of_relation(own.from_arrow(pa.table(path_or_table))))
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
        return Cube(ModelTable.of_relation(read_parquet(own, path)))


def _unpickle(table: pa.Table, row_types: dict[str, str]) -> Cube:
    """Pickles name this function and its module, so neither can change."""
    return Cube(ModelTable(table, row_types))


def _rereadable(rows: Opened, work: str) -> Relation:
    if not isinstance(rows, Relation):
        raise CubeError(
            f"{work} reads its source twice, which a stream cannot give. Pass a relation, a file, "
            "or a frame that is in memory."
        )
    return rows


def _distinct_names(names: Sequence[str]) -> list[str]:
    """As DuckDB renames them: a group named `count` leaves the counts as `count_1`."""
    return scratch().sql(f"FROM (SELECT {', '.join(f'NULL AS {sql_name(name)}' for name in names)})").columns


def _one_condition(model: Model, ranges: Any) -> Boxes:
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


def _as_html(model: Model) -> str:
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
