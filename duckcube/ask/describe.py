"""A model, described in tables."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.model.calibration import AGGREGATES
from duckcube.model.grouping import Grouping, describe
from duckcube.model.part import Part
from duckcube.model.rollup import Rollup
from duckcube.values.arrays import Keys
from duckcube.values.keys import as_keys, to_numbers

INFO = pa.schema(
    {
        "part": pa.string(),
        "rows": pa.int64(),
        "clusters": pa.int64(),
        "subclusters": pa.int64(),
        "outliers": pa.int64(),
        "exact": pa.bool_(),
        "method": pa.string(),
        "budget": pa.int64(),
        "measure": pa.string(),
        "stopped": pa.string(),
        "tiles_passed": pa.float64(),
        **{f"{aggregate}_error": pa.float64() for aggregate in AGGREGATES},
        "format": pa.int32(),
    }
)
COLUMNS = pa.schema(
    {
        "column": pa.string(),
        "type": pa.string(),
        "min": pa.string(),
        "max": pa.string(),
        "nulls": pa.int64(),
        "labels": pa.int64(),
        "unlisted_rows": pa.int64(),
    }
)
CLUSTERS = pa.schema(
    {
        "part": pa.string(),
        "cluster": pa.int32(),
        "column": pa.string(),
        "n": pa.int64(),
        **dict.fromkeys(("sum", "sumsq", "shift", "mean", "stddev"), pa.float64()),
        "gaussian": pa.bool_(),
        "top_label": pa.string(),
    }
)
TOTALS = pa.schema(
    {
        "part": pa.string(),
        "grouping": pa.string(),
        "columns": pa.list_(pa.string()),
        "buckets": pa.list_(pa.string()),
        "groups": pa.int64(),
        "bytes": pa.int64(),
        "named": pa.bool_(),
        **dict.fromkeys(("exact_sums", "rounded_sums", "extremes", "variances"), pa.list_(pa.string())),
    }
)


def info(model: Model) -> pa.Table:
    return pa.Table.from_pylist([_part_info(part) for part in model.parts], INFO)


def _part_info(part: Part) -> dict[str, Any]:
    exact = not part.clustered_rows
    errors = {name: e * part.staleness for name, e in part.report.errors.items()}
    return {
        "part": part.settings.part,
        "rows": part.rows,
        "clusters": len(part.clusters.n),
        "subclusters": len(part.subclusters),
        "outliers": len(part.outliers),
        "exact": exact,
        "method": part.settings.method.name,
        "budget": part.settings.budget,
        "measure": part.settings.measure,
        "stopped": part.report.stopped,
        "tiles_passed": part.report.tiles_passed,
        **{f"{name}_error": 0.0 if exact else errors.get(name) for name in AGGREGATES},
        "format": part.format,
    }


def columns(model: Model) -> tuple[list[dict[str, Any]], dict[int, Keys]]:
    """Rows for COLUMNS without min and max, and those as keys, by position, for SQL to spell."""
    rows, ends = [], {}
    for j, column in enumerate(model.columns):
        nulls = model.nulls(j)
        row: dict[str, Any] = {"column": column.name, "type": column.sql_type, "nulls": nulls}
        if column.is_label:
            row["labels"] = len(model.schema.labels[j])
            row["unlisted_rows"] = sum(part.unlisted_rows(j) for part in model.parts)
        elif nulls < model.rows:
            low, high = model.extent(j)
            ends[j] = as_keys([int(low.min()), int(high.max())])
        rows.append(row)
    return rows, ends


def totals(part: Part, size: Callable[[Rollup], int]) -> Iterator[dict[str, Any]]:
    """Rows for TOTALS. Rollups with the same groups are one. Those that list other labels say so."""
    names, alike = [column.name for column in part.columns], defaultdict[Grouping, list[Rollup]](list)
    for rollup in part.rollups:
        alike[rollup.grouping].append(rollup)
    for top in part.top_lists:
        heavy = f"heavy {len(top.heavy.axis_of(top.column)[1]) - 1}"
        alike[
            tuple(
                replace(own, bucket=heavy) if own.column == top.column else own for own in top.heavy.grouping
            )
        ] += top.rollups
    texts = Counter(describe(grouping, part.columns) for grouping in alike)
    for grouping, rollups in alike.items():
        buckets = [
            (axis.bucket or "each") if axis.only is None else f"top {len(axis.only)}" for axis in grouping
        ]
        text, summed = (
            describe(grouping, part.columns),
            {j for own in rollups for j in own.sums if part.columns[j].is_numeric},
        )
        tops = [own for own in buckets if own.startswith("top ")]
        known = {
            kind: sorted({j for own in rollups for its, j in own.outline.figures if its == kind})
            for kind in ("sum", "extremes", "squares")
        }
        yield {
            "part": part.settings.part,
            "grouping": f"{text} ({', '.join(tops)})" if tops and texts[text] > 1 else text,
            "columns": [names[axis.column] for axis in grouping],
            "buckets": buckets,
            "groups": rollups[0].outline.groups,
            "bytes": sum(map(size, rollups)),
            "named": any(own.named for own in rollups)
            or any(rollups[0] is top.heavy for top in part.top_lists),
            "exact_sums": [names[j] for j in known["sum"] if j in summed],
            "rounded_sums": [names[j] for j in sorted(summed.difference(known["sum"]))],
            "extremes": [names[j] for j in known["extremes"]],
            "variances": [names[j] for j in known["squares"]],
        }


def clusters(model: Model) -> pa.Table:
    rows = []
    for part in model.parts:
        for j, column in enumerate(part.columns) if part.clustered_rows else ():
            for k, figures in enumerate((_top_labels if column.is_label else _statistics)(part, j)):
                rows.append({"part": part.settings.part, "cluster": k, "column": column.name} | figures)
    return pa.Table.from_pylist(sorted(rows, key=lambda row: (row["part"], row["cluster"])), CLUSTERS)


def _statistics(part: Part, j: int) -> Iterator[dict[str, Any]]:
    """Each cluster's, in an ordered column."""
    own = part.clusters
    shift = float(to_numbers(part.columns[j], as_keys([own.shifts[j]]))[0])
    for k, valued in enumerate(own.valued[:, j]):
        row = {"n": valued, "sum": own.sum[k, j], "sumsq": own.sumsq[k, j], "shift": shift}
        if valued:
            row["mean"], row["gaussian"] = own.means[k, j] + shift, j not in own.non_gaussian[k]
            row["stddev"] = None if np.isinf(own.sumsq[k, j]) else own.deviations[k, j]
        yield row


def _top_labels(part: Part, column: int) -> Iterator[dict[str, Any]]:
    """Each cluster's commonest label, as far as the model can tell; None for NULL or an unlisted one."""
    marginal = part.marginals[column]
    before = part.subclusters.runs[column].expected(marginal.rows_before_edge)
    by_cell = np.zeros((len(part.clusters.n), marginal.cells))
    np.add.at(by_cell, part.subclusters.cluster, np.diff(before, axis=1))
    cell = np.append(0, marginal.cell_of_bin[:-1])
    within = np.append(marginal.nulls, marginal.count) / np.maximum(marginal.cell_rows[cell], 1)
    labels = [None, *marginal.labels]
    for n, counts in zip(part.clusters.n, by_cell, strict=True):
        yield {"n": n, "top_label": labels[int(np.argmax(counts[cell] * within))]}
