"""A part as the rows of a model table."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.model.format.checksum import checksum
from duckcube.model.format.columns import declaration
from duckcube.model.format.layout import (
    FIELDS,
    LARGEST_EXACT_DOUBLE,
    PACKED,
    hash_rows,
    pack,
    to_digits,
    wide_columns,
)
from duckcube.model.format.rollups import OTHER_LISTS, rows_of
from duckcube.model.frame import MIDDLE_LEVELS, Frame
from duckcube.model.part import FORMAT, Part
from duckcube.model.settings import USUAL_BUDGET
from duckcube.values.arrays import Floats, Ints, prefix_sums
from duckcube.values.keys import as_keys, to_text
from duckcube.values.lattice import to_points


def write_part(part: Part) -> pa.Table:
    """`row` holds arrays that DuckDB casts to the source's types without loss."""
    blocks = [
        _block("part", 1, info=[_part_info(part)], format=[FORMAT]),
        _columns(part),
        _clusters(part),
        _subclusters(part),
        *([_rollups(part)] if part.rollups else []),
        _outliers(part),
    ]
    table = pa.concat_tables(blocks).combine_chunks()
    others = len(table) - len(part.outliers)
    is_outlier = np.arange(len(table)) >= others
    digest = checksum(hash_rows(table, is_outlier, part.outliers))
    table = table.set_column(0, "part", pa.repeat(part.settings.part or digest, len(table)))
    digests = pa.concat_arrays([pa.array([digest]), pa.nulls(len(table) - 1, pa.string())])
    table = table.set_column(FIELDS.get_field_index("checksum"), "checksum", digests)
    whole = pa.StructArray.from_arrays(part.outliers.to_arrow(part.columns), [c.name for c in part.columns])
    return table.append_column("row", pa.concat_arrays([pa.nulls(others, whole.type), whole]))


def _block(kind: str | list[str], rows: int, **values: Any) -> pa.Table:
    values["kind"] = pa.repeat(kind, rows) if isinstance(kind, str) else kind
    values |= {name: pack(pa.array(values[name], pa.list_(pa.int64()))) for name in PACKED if name in values}
    arrays = [
        pa.array(values[f.name], f.type) if f.name in values else pa.nulls(rows, f.type) for f in FIELDS
    ]
    return pa.table(arrays, schema=FIELDS)


def _lists(values: Ints | Floats, lengths: Ints | int, rows: int, null: np.ndarray | None = None) -> pa.Array:
    ends = np.concatenate([[0], np.cumsum(np.broadcast_to(lengths, rows))]).astype(np.int32)
    mask = None if null is None else np.broadcast_to(null, values.shape).ravel()
    return pa.ListArray.from_arrays(ends, pa.array(values.ravel(), mask=mask))


def _counts(counts: Ints, lengths: Ints | int, rows: int) -> dict[str, pa.Array]:
    return {name: _lists(digits, lengths, rows) for name, digits in to_digits(counts).items()}


def _json(fields: dict[str, Any]) -> str:
    """Without the fields that are empty, false or a whole 0, which is what a reader assumes."""
    said = {name: value for name, value in fields.items() if value or isinstance(value, float)}
    return json.dumps(said, ensure_ascii=False, separators=(",", ":"))


def _part_info(part: Part) -> str:
    own, fingerprint = part.settings, part.intake.fingerprint
    settings = {name: value for name, value in own.changed().items() if name not in ("part", "totals")}
    return _json(
        {
            "rows": part.rows,
            "subclusters": len(part.subclusters),
            "outliers": len(part.outliers),
            "settings": settings,
            "pairs": part.subclusters.pairs,
            "reach": part.clusters.reach if np.isfinite(part.clusters.reach) else None,
            "totals": own.totals,
            "no_totals": own.totals == (),
            "unfitted": own.unfitted,
            "all_fitted": own.unfitted == (),
            **asdict(part.report),
            "fingerprint": None if fingerprint is None else f"{fingerprint:016x}",
            "batches": "".join(sorted(part.intake.batches)),
            "grown": own.grows and own.budget != USUAL_BUDGET,
            **({} if part.clustered_rows else {"wishes": own.wishes, "zone": own.zone}),
        }
    )


def _columns(part: Part) -> pa.Table:
    frames = part.frames
    steps, texts = zip(*map(_bin_ends, frames), strict=True)
    return _block(
        "column",
        len(frames),
        id=range(len(frames)),
        info=[_column_info(frame, shift) for frame, shift in zip(frames, part.clusters.shifts, strict=True)],
        sum=[[frame.total] if frame.column.is_numeric else None for frame in frames],
        widths=[np.diff(frame.edge_bins)[1:] for frame in frames],
        steps=steps,
        texts=texts,
        middles=[_middles(frame) for frame in frames],
        **_counts(
            np.concatenate([f.count for f in frames]), np.array([len(f.count) for f in frames]), len(frames)
        ),
    )


def _column_info(frame: Frame, shift: int) -> str:
    column = frame.column
    return _json(
        {
            **declaration(column),
            "nulls": frame.nulls,
            "unlisted": frame.unlisted,
            "grid": not column.is_label and frame.grid,
            "strays": frame.strays,
            "soft": np.diff(frame.soft, prepend=0).astype(int).tolist(),
            "shift": shift and to_text(column, as_keys([shift]))[0],
        }
    )


def _bin_ends(frame: Frame) -> tuple[pa.Array, list[str | None]]:
    """Each end as a step along the lattice from the one before or, if it is off the lattice, as text."""
    if frame.column.is_label:
        return pa.array([], pa.int64()), list(frame.labels)
    ends = np.column_stack([frame.low, frame.high]).ravel()
    points, on_grid = to_points(frame.column, frame.grid, ends)
    steps = np.zeros(len(ends), dtype=np.int64)
    steps[on_grid] = np.diff(points[on_grid], prepend=0)
    return pa.array(steps, mask=~on_grid), [*to_text(frame.column, ends[~on_grid])]


def _middles(frame: Frame) -> Ints | None:
    if frame.column.is_label:
        return None
    levels = np.floor(frame.middle[frame.low != frame.high] * MIDDLE_LEVELS)
    return np.asarray(np.clip(levels, 0, MIDDLE_LEVELS - 1), dtype=np.int64)


def _clusters(part: Part) -> pa.Table:
    clusters = part.clusters
    rows, width = clusters.sum.shape
    is_label = np.array([column.is_label for column in part.columns])
    return _block(
        "cluster",
        rows,
        id=range(rows),
        n=clusters.n,
        sum=_lists(clusters.sum, width, rows, is_label),
        sumsq=_lists(clusters.sumsq, width, rows, is_label),
        info=[_json({"non_gaussian": failed}) if failed else None for failed in clusters.non_gaussian],
        # Rows without a finite value: usually none, which costs nothing.
        **_counts(np.where(is_label, 0, clusters.n[:, None] - clusters.valued), width, rows),
    )


def _subclusters(part: Part) -> pa.Table:
    """A column's last run is implied by the size, so it is written as a width of 0 and no count."""
    subclusters = part.subclusters
    rows, (step, limit) = len(subclusters), part.settings.method.correlation_levels
    last = np.concatenate([runs.end == runs.cells for runs in subclusters.runs])
    owner = np.concatenate([runs.owner for runs in subclusters.runs])
    widths = np.where(last, 0, np.concatenate([runs.end - runs.start for runs in subclusters.runs]))
    counts = np.concatenate([subclusters.size, np.concatenate([r.count for r in subclusters.runs])[~last]])
    count_owner = np.concatenate([np.arange(rows), owner[~last]])
    levels = np.clip(np.rint(subclusters.correlations / step), -limit, limit)
    return _block(
        "subcluster",
        rows,
        id=subclusters.cluster,
        info=_blurred_info(subclusters.blurred),
        widths=_lists(widths[np.argsort(owner, kind="stable")], np.bincount(owner, minlength=rows), rows),
        correlations=_lists(levels.astype(np.int16), len(subclusters.pairs), rows),
        **_counts(counts[np.argsort(count_owner, kind="stable")], np.bincount(count_owner), rows),
    )


def _blurred_info(blurred: np.ndarray) -> pa.Array:
    patterns, pattern = np.unique(np.packbits(blurred, axis=1), axis=0, return_inverse=True)
    columns = [np.flatnonzero(np.unpackbits(bits)).tolist() for bits in patterns]
    infos = pa.array([_json({"blurred": each}) if each else None for each in columns], pa.string())
    return infos.take(pattern)


def _rollups(part: Part) -> pa.Table:
    rows: list[dict[str, Any]] = [
        row | {"id": number} for number, own in enumerate(part.rollups) for row in rows_of(own, part.columns)
    ]

    def lists(name: str, entry: pa.DataType) -> pa.Array:
        empty = pa.array([], entry)
        own = [empty if row.get(name) is None else pa.array(row[name], entry) for row in rows]
        absent = pa.array([row.get(name) is None for row in rows])
        ends = prefix_sums(np.array(list(map(len, own)))).astype(np.int32)
        return pa.ListArray.from_arrays(ends, pa.concat_arrays(own), mask=absent)

    counts = [row.get("counts", np.zeros(0, dtype=np.int64)) for row in rows]
    return _block(
        [row["kind"] for row in rows],
        len(rows),
        id=[row["id"] for row in rows],
        info=[_json(row["info"]) for row in rows],
        widths=lists("widths", pa.int64()),
        **{name: lists(name, FIELDS.field(name).type.value_type) for name in OTHER_LISTS},
        **_counts(np.concatenate(counts), np.array(list(map(len, counts))), len(rows)),
    )


def _outliers(part: Part) -> pa.Table:
    rows, wide = len(part.outliers), wide_columns(part.columns)
    if not wide:
        return _block("outlier", rows, n=np.ones(rows, dtype=np.int64))
    arrays = part.outliers.to_arrow(part.columns)
    texts = [
        [text if text and abs(int(text)) >= LARGEST_EXACT_DOUBLE else None for text in arrays[j].to_pylist()]
        for j in wide
    ]
    return _block("outlier", rows, n=np.ones(rows, dtype=np.int64), texts=list(zip(*texts, strict=True)))
