"""The rows of a model table as parts, or a refusal that says what is wrong with them.

The table may come from a stranger: its text is parsed as JSON or as numbers, and never run.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.model.format.causes import outside_cause
from duckcube.model.format.checksum import checksum
from duckcube.model.format.columns import declared_column
from duckcube.model.format.layout import (
    FIELDS,
    PACKED,
    from_digits,
    hash_rows,
    to_digits,
    unpack,
    wide_columns,
)
from duckcube.model.format.rollups import KINDS, Row, read_rollup
from duckcube.model.format.validate import validate
from duckcube.model.frame import MIDDLE_LEVELS, Frame
from duckcube.model.grouping import Wish
from duckcube.model.intake import MARK_DIGITS, Intake
from duckcube.model.part import FORMAT, Clusters, Part, Report, Subclusters
from duckcube.model.rollup import Rollup
from duckcube.model.runs import Runs
from duckcube.model.settings import Settings, read_names
from duckcube.values.arrays import Ints
from duckcube.values.arrow import encode, list_lengths, plain_array
from duckcube.values.collation import case_and_accents
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, from_text
from duckcube.values.lattice import from_points
from duckcube.values.rows import Rows
from duckcube.values.text import brief

T = TypeVar("T")
_DIGITS = tuple(to_digits(np.zeros(0, dtype=np.int64)))
NOT_A_MODEL = (
    "This table is not a duckcube model, or is one with columns or its 'part' row missing. "
    "Name a table that was made with CREATE TABLE ... AS FROM cube_fit(...)."
)
RESTORE = "Restore the table from a copy, or fit it again."


def read_parts(table: pa.Table) -> list[Part]:
    """In order of name, whatever the order of the rows."""
    _require_known_format(table)
    try:
        return _read_parts(table)
    except CubeError as error:
        if "damaged" in str(error) and (cause := outside_cause(table)):
            raise CubeError(cause) from None
        raise


def _read_parts(table: pa.Table) -> list[Part]:
    table = _with_our_types(table)
    if not len(table):
        raise CubeError("The model table has no rows. Fill it from cube_fit.")
    if table["part"].null_count:
        raise CubeError(f"The model is damaged: some rows belong to no part. {RESTORE}")
    names = sorted(table["part"].unique().to_pylist())
    tables = {name: _where(table, "part", name) for name in names}
    columns = {name: _guarded(name, partial(_declared_columns, name, rows)) for name, rows in tables.items()}
    shared = columns[names[0]]
    for name in names[1:]:
        shared = _common_columns(names[0], shared, name, columns[name])
    return [_guarded(name, partial(_part, name, tables[name], shared)) for name in names]


def _require_known_format(table: pa.Table) -> None:
    if "format" in table.column_names and "kind" in table.column_names:
        versions = table["format"].drop_null().unique().to_pylist()
        newer = [version for version in versions if isinstance(version, int) and version > FORMAT]
        if newer:
            raise CubeError(
                f"The model has format {max(newer)}, and this duckcube reads up to format {FORMAT}. "
                "Upgrade duckcube."
            )


def _with_our_types(table: pa.Table) -> pa.Table:
    if not {*FIELDS.names, "row"} <= set(table.column_names):
        raise CubeError(NOT_A_MODEL)
    try:
        arrays = [plain_array(table[field.name]).cast(field.type) for field in FIELDS]
        whole = plain_array(table["row"])
        whole = pa.StructArray.from_arrays(
            [plain_array(field) for field in whole.flatten()], whole.type.names
        )
    except (pa.ArrowException, AttributeError):
        raise CubeError(f"The model is damaged: a column has changed its type. {RESTORE}") from None
    return pa.table(arrays, schema=FIELDS).append_column("row", whole)


def _guarded(name: str, read: Callable[[], T]) -> T:
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return read()
    except (_Refusal, MemoryError):
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        pa.ArrowException,
    ):
        raise _damaged(name, "rows were edited") from None


class _Refusal(CubeError):
    """Already says what is wrong with the part."""


def _damaged(name: str, cause: str) -> _Refusal:
    return _Refusal(f"Part {brief(name)!r} of the model is damaged: {cause}. {RESTORE}")


def _where(table: pa.Table, field: str, value: str) -> pa.Table:
    return table.filter(pc.equal(table[field], value))


def _by_id(table: pa.Table, kind: str) -> pa.Table:
    return _where(table, "kind", kind).drop_columns("row").sort_by("id")


def _declared_columns(name: str, table: pa.Table) -> tuple[Column, ...]:
    heads = _where(table, "kind", "part")
    if len(heads) > 1:
        raise _Refusal(
            f"The model holds part {brief(name)!r} twice, or rows of it are doubled. "
            "DELETE that part and insert it once, or give each fit its own part := name. "
            "A folder named part=... gives its name to every part in it."
        )
    if not len(heads):
        raise _damaged(name, "rows are missing, its 'part' row among them")
    return tuple(declared_column(json.loads(text)) for text in _by_id(table, "column")["info"].to_pylist())


def _common_columns(
    first: str, ours: tuple[Column, ...], second: str, theirs: tuple[Column, ...]
) -> tuple[Column, ...]:
    """As in SQL, text without a collation takes that of the text beside it. Old formats kept less of one."""
    by_length = sorted(ours + theirs, key=lambda column: len(column.collation))
    fullest = {(column.name, column.sql_type): column.collation for column in by_length}

    def completed(column: Column) -> Column:
        full = fullest[column.name, column.sql_type]
        return replace(column, collation=full) if column.collation in ("", case_and_accents(full)) else column

    ours, theirs = tuple(map(completed, ours)), tuple(map(completed, theirs))
    if ours != theirs:
        differing = [column.name for column, seen in Counter(ours + theirs).items() if seen == 1]
        difference = f"on column {brief(differing[0])!r}" if differing else "on the order of their columns"
        raise CubeError(
            f"Parts {brief(first)!r} and {brief(second)!r} of the model disagree {difference}. "
            "Fit every part with the same columns and types, or DELETE one of them."
        )
    return ours


def _part(name: str, table: pa.Table, columns: tuple[Column, ...]) -> Part:
    head = _where(table, "kind", "part").drop_columns("row").to_pylist()[0]
    info = json.loads(head["info"])
    kinds = Counter(table["kind"].to_pylist())
    for kind in ("subcluster", "outlier"):
        if kinds[kind] != (wanted := info.get(f"{kind}s", 0)):
            cause = "missing" if kinds[kind] < wanted else "doubled"
            raise _damaged(name, f"rows are {cause}: it has {kinds[kind]} {kind} rows instead of {wanted}")

    is_outlier = pc.equal(table["kind"], "outlier").fill_null(False).to_numpy()
    outliers = _outliers(table.filter(is_outlier), columns)
    hashes = hash_rows(table, is_outlier, outliers)
    if checksum(hashes) != head["checksum"]:
        raise _damaged(name, "its checksum does not match, so rows are missing, doubled or edited")
    # Sums of doubles depend on their order, and answers must not.
    table = table.take(np.argsort(hashes, kind="stable"))
    for field in PACKED:
        table = table.set_column(FIELDS.get_field_index(field), field, unpack(table[field].combine_chunks()))
    outliers = outliers.take(np.argsort(hashes[is_outlier], kind="stable"))

    settings = _settings(name, info)
    column_rows = _by_id(table, "column")
    infos = [json.loads(text) for text in column_rows["info"].to_pylist()]
    frames = tuple(_frame(c, column_rows.slice(j, 1), infos[j]) for j, c in enumerate(columns))
    shifts = tuple(
        int(from_text(column, [info["shift"]])[0]) if "shift" in info else 0
        for column, info in zip(columns, infos, strict=True)
    )
    pairs = tuple((int(i), int(j)) for i, j in info.get("pairs", ()))
    report = Report(**{field.name: info[field.name] for field in fields(Report) if field.name in info})
    part = Part(
        settings,
        frames,
        replace(_clusters(_by_id(table, "cluster"), columns, shifts), reach=info.get("reach", np.inf)),
        _subclusters(_by_id(table, "subcluster"), frames, pairs, settings.method.correlation_levels[0]),
        outliers,
        report,
        _rollups(table, columns),
        _intake(info),
        head["format"],
    )
    validate(part, info.get("rows", 0))
    return part


def _settings(name: str, info: dict[str, Any]) -> Settings:
    totals = () if info.get("no_totals") else info.get("totals")
    settings = Settings.read({**info.get("settings", {}), "totals": totals})
    is_recorded = info.get("all_fitted") or "unfitted" in info
    return replace(
        settings,
        part=name,
        unfitted=read_names("unfitted", info.get("unfitted", ())) if is_recorded else None,
        grows=settings.grows or bool(info.get("grown")),
        wishes=tuple(map(Wish.from_json, info.get("wishes", ()))),
        zone=info.get("zone", ""),
    )


def _intake(info: dict[str, Any]) -> Intake:
    fingerprint = int(info["fingerprint"], 16) if "fingerprint" in info else None
    return Intake(fingerprint, frozenset(re.findall(f"[0-9a-f]{{{MARK_DIGITS}}}", info.get("batches", ""))))


def _flat(table: pa.Table, field: str, null: float = 0) -> np.ndarray:
    return np.asarray(table[field].combine_chunks().flatten().fill_null(null).to_numpy())


def _counts(table: pa.Table) -> Ints:
    return from_digits(*(_flat(table, name) for name in _DIGITS))


def _rollups(table: pa.Table, columns: tuple[Column, ...]) -> tuple[Rollup, ...]:
    table = table.drop_columns("row").filter(pc.is_in(table["kind"], pa.array(KINDS)))
    by_number: dict[int, list[Row]] = defaultdict(list)
    for row in (table.slice(place, 1) for place in range(len(table))):
        steps = row["steps"].combine_chunks().flatten()
        by_number[row["id"][0].as_py()].append(
            {
                "kind": row["kind"][0].as_py(),
                "info": json.loads(row["info"][0].as_py()),
                "counts": _counts(row),
                "steps": np.ma.MaskedArray(
                    _flat(row, "steps"), steps.is_null().to_numpy(zero_copy_only=False)
                ),
                "texts": row["texts"].combine_chunks().flatten().to_pylist(),
                **{name: _flat(row, name) for name in ("widths", "sum", "correlations", "middles")},
            }
        )
    return tuple(read_rollup(rows, columns) for _, rows in sorted(by_number.items()))


def _outliers(table: pa.Table, columns: tuple[Column, ...]) -> Rows:
    whole = table["row"].combine_chunks()
    by_name = dict(zip((field.name for field in whole.type), whole.flatten(), strict=True))
    arrays = [by_name[column.name] for column in columns]
    for j, column in enumerate(columns):
        # pandas makes doubles of integers. If that has rounded one, the checksum will not match.
        is_narrow_integer = column.sql_type in INTEGER_RANGES and j not in wide_columns(columns)
        if is_narrow_integer and pa.types.is_floating(arrays[j].type):
            arrays[j] = arrays[j].cast(pa.int64())
    for place, j in enumerate(wide_columns(columns) if len(table) else ()):
        exact = pc.list_element(table["texts"].combine_chunks(), place)
        small = pc.if_else(exact.is_null(), arrays[j], pa.scalar(None, arrays[j].type))
        texts = Rows.from_arrow([columns[j]], [small]).to_arrow([columns[j]])[0]
        arrays[j] = pc.coalesce(exact, texts)
    return Rows.from_arrow(columns, arrays)


def _frame(column: Column, row: pa.Table, info: dict[str, Any]) -> Frame:
    count, widths, nulls = _counts(row), _flat(row, "widths"), int(info.get("nulls", 0))
    starts, texts = np.cumsum(widths) - widths, row["texts"].combine_chunks().flatten().to_pylist()
    soft = tuple(np.cumsum(info.get("soft", [])).tolist())
    if column.is_label:
        return Frame.of_labels(column, texts, count, starts, nulls, int(info.get("unlisted", 0)), soft)
    grid = int(info.get("grid", 0))
    on_grid = row["steps"].combine_chunks().flatten().is_valid().to_numpy(zero_copy_only=False)
    ends = np.empty(len(on_grid), dtype=object)
    ends[on_grid] = from_points(column, grid, np.cumsum(_flat(row, "steps"))[on_grid])
    ends[~on_grid] = from_text(column, texts)
    low, high = as_keys(ends).reshape(-1, 2).T.copy()
    middle = np.full(len(count), 0.5)
    middle[low != high] = (_flat(row, "middles") + 0.5) / MIDDLE_LEVELS
    total = float(_flat(row, "sum")[0]) if column.is_numeric else 0.0
    strays = bool(info.get("strays"))
    return Frame(column, low, high, count, middle, starts, nulls, total, grid, strays=strays, soft=soft)


def _clusters(table: pa.Table, columns: tuple[Column, ...], shifts: tuple[int, ...]) -> Clusters:
    shape, n = (len(table), len(columns)), table["n"].fill_null(0).to_numpy()
    valued = np.where([column.is_label for column in columns], 0, n[:, None] - _counts(table).reshape(shape))
    failed = tuple(
        tuple(json.loads(text)["non_gaussian"]) if text else () for text in table["info"].to_pylist()
    )
    return Clusters(
        n, valued, _flat(table, "sum").reshape(shape), _flat(table, "sumsq").reshape(shape), shifts, failed
    )


def _subclusters(
    table: pa.Table, frames: tuple[Frame, ...], pairs: tuple[tuple[int, int], ...], step: float
) -> Subclusters:
    widths, stored = _flat(table, "widths"), _counts(table)
    lengths = list_lengths(table["counts_1"].combine_chunks())
    is_size = np.zeros(len(stored), dtype=bool)
    is_size[np.cumsum(lengths) - lengths] = True
    size, last = stored[is_size], widths == 0
    histogram = np.cumsum(last) - last  # numbered by subcluster, then column
    first = np.flatnonzero(np.roll(last, 1))

    def running(values: Ints) -> Ints:
        before = np.cumsum(values) - values
        return np.asarray(before - before[first][histogram])

    counts = np.zeros(len(widths), dtype=np.int64)
    counts[~last] = stored[~is_size]
    counts[last] = np.repeat(size, len(frames)) - running(counts)[last]
    column = histogram % len(frames)
    ends = np.where(last, np.array([frame.cells for frame in frames])[column], running(widths) + widths)
    runs = tuple(Runs(frame.cells, ends[column == j], counts[column == j]) for j, frame in enumerate(frames))
    correlations = _flat(table, "correlations").reshape(len(table), len(pairs)) * step
    pattern, infos = encode(table["info"].combine_chunks())
    blurred = np.zeros((len(infos) + 1, len(frames)), dtype=bool)  # the last is for no info
    for flags, text in zip(blurred, infos.to_pylist(), strict=False):
        flags[json.loads(text)["blurred"]] = True
    return Subclusters(
        table["id"].fill_null(-1).to_numpy(), size, runs, pairs, correlations, blurred[pattern]
    )
