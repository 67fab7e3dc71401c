"""A part as the rows of a model table, and back; or a refusal that says what is wrong with them.

The table may come from a stranger: its text is parsed as JSON or as numbers, and never run.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.model.calibration import AGGREGATES, CONFIDENCES, KINDS, weight_count
from duckcube.model.fingerprints import FINGERPRINTS, MARK_DIGITS, Fingerprints, fingerprint_of, row_hashes
from duckcube.model.grouping import read_grouping
from duckcube.model.hashing import checksum, hash_fields, hash_values, mix
from duckcube.model.layout import (
    FIELDS,
    LARGEST_EXACT_DOUBLE,
    PACKED,
    declared_column,
    hash_rows,
    info_json,
    require,
    rows_by_id,
    rows_where,
    table_rows,
    unpack_digits,
)
from duckcube.model.part import FORMAT, Part, Report
from duckcube.model.queries import FittedQuery, RollupCandidate, candidates_in
from duckcube.model.settings import USUAL_BUDGET, Settings, read_names
from duckcube.summaries.kinds import summaries_of
from duckcube.summaries.narrowing import without_lookups
from duckcube.summaries.outliers import read_outliers
from duckcube.values.column import Column, case_and_accents, own_width, sources_of
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows, plain_array
from duckcube.values.text import brief

T = TypeVar("T")
NOT_A_MODEL = (
    "This table is not a duckcube model, or is one with columns or its 'part' row missing. "
    "Name a table that was made with CREATE TABLE ... AS FROM cube_fit(...)."
)
RESTORE = "Restore the table from a copy, or fit it again."
_ROW_KINDS = ("part", "column", "cluster", "subcluster", "outlier")


def write_part(part: Part) -> pa.Table:
    """`row` holds arrays that DuckDB casts to the source's types without loss."""
    blocks = [table_rows("part", 1, info=[_part_info(part)], format=[FORMAT])]
    blocks += [_query_rows(part.settings.queries)] * bool(part.settings.queries)
    blocks += [block for summary in reversed(summaries_of(part.settings)) for block in summary.write(part)]
    blocks.sort(key=lambda block: block["kind"][:1].to_pylist() == ["outlier"])  # last, as `row` has them
    table = pa.concat_tables(blocks).combine_chunks()
    others = len(table) - len(part.outliers)
    is_outlier = np.arange(len(table)) >= others
    digest = checksum(hash_rows(table, is_outlier, Rows(part.outliers.columns[: own_width(part.columns)])))
    table = table.set_column(0, "part", pa.repeat(part.settings.part or digest, len(table)))
    digests = pa.concat_arrays([pa.array([digest]), pa.nulls(len(table) - 1, pa.string())])
    table = table.set_column(FIELDS.get_field_index("checksum"), "checksum", digests)
    whole = pa.StructArray.from_arrays(part.outliers.to_arrow(part.columns), [c.name for c in part.columns])
    return table.append_column("row", pa.concat_arrays([pa.nulls(others, whole.type), whole]))


def _outliers_checksum(outliers: Rows) -> str:
    """With what they have looked up, which the part's own leaves out, since an older table would drop it."""
    return checksum(mix(hash_fields(map(hash_values, outliers.columns))))


def _query_rows(queries: Sequence[FittedQuery]) -> pa.Table:
    """Not in `info`, which every answer digests."""
    texts = [
        [query.sql, json.dumps(query[1:], ensure_ascii=False, separators=(",", ":"))] for query in queries
    ]
    return table_rows("query", len(queries), id=range(len(queries)), texts=texts)


def _part_info(part: Part) -> str:
    own, fingerprint = part.settings, part.fingerprints.fingerprint
    settings = {name: value for name, value in own.changed().items() if name not in ("part", "totals")}
    wishes = [each for each in own.candidates if each not in candidates_in(own.queries)]
    return info_json(
        {
            "rows": part.rows,
            "subclusters": len(part.subclusters),
            "outliers": len(part.outliers),
            "settings": settings,
            "pairs": part.subclusters.pairs,
            "reach": part.clusters.reach if np.isfinite(part.clusters.reach) else None,
            "totals": own.totals,
            "no_totals": own.totals == (),
            "part_by": own.part_by,
            "outliers_checksum": own.looked_up and _outliers_checksum(part.outliers),
            "looked_up": [[name, rows, f"{fingerprint:016x}"] for name, rows, fingerprint in own.looked_up],
            "unfitted": own.unfitted,
            "all_fitted": own.unfitted == (),
            **asdict(part.report),
            "fingerprint": None if fingerprint is None else f"{fingerprint:016x}",
            "batches": "".join(sorted(part.fingerprints.batches)),
            "grown": own.grows and own.budget != USUAL_BUDGET,
            **({} if part.clustered_rows else {"wishes": wishes, "zone": own.zone}),
        }
    )


def read_parts(table: pa.Table) -> list[Part]:
    """In order of name, whatever the order of the rows."""
    _require_known_format(table)
    try:
        return _read_parts(table)
    except CubeError as error:
        if "damaged" in str(error) and (cause := _outside_cause(table)):
            raise CubeError(cause) from None
        raise


def _read_parts(table: pa.Table) -> list[Part]:
    table = _with_our_types(table)
    if not len(table):
        raise CubeError("The model table has no rows. Fill it from cube_fit.")
    if table["part"].null_count:
        raise CubeError(f"The model is damaged: some rows belong to no part. {RESTORE}")
    names = sorted(table["part"].unique().to_pylist())
    tables = {name: rows_where(table, "part", name) for name in names}
    columns = {name: _guarded(name, partial(_declared_columns, name, rows)) for name, rows in tables.items()}
    added = {name: own[own_width(own) :] for name, own in columns.items()}
    fields = set(table["row"].type.names)
    has_lookups = len(set(added.values())) == 1 and all(own.name in fields for own in added[names[0]])
    columns = {name: own if has_lookups else own[: own_width(own)] for name, own in columns.items()}
    shared = columns[names[0]]
    for name in names[1:]:
        shared = _common_columns(names[0], shared, name, columns[name])

    def read(name: str) -> Part:
        if has_lookups:
            return _part(name, tables[name], shared, True)
        return without_lookups(_part(name, tables[name], shared + added[name], False))

    return [_guarded(name, partial(read, name)) for name in names]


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
    except (_ExplainedDamage, MemoryError):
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


class _ExplainedDamage(CubeError):
    """Already says what is wrong with the part."""


def _damaged(name: str, cause: str) -> _ExplainedDamage:
    return _ExplainedDamage(f"Part {brief(name)!r} of the model is damaged: {cause}. {RESTORE}")


def _declared_columns(name: str, table: pa.Table) -> tuple[Column, ...]:
    heads = rows_where(table, "kind", "part")
    if len(heads) > 1:
        raise _ExplainedDamage(
            f"The model holds part {brief(name)!r} twice, or rows of it are doubled. "
            "DELETE that part and insert it once, or give each fit its own part := name. "
            "A folder named part=... gives its name to every part in it."
        )
    if not len(heads):
        raise _damaged(name, "rows are missing, its 'part' row among them")
    return tuple(
        declared_column(json.loads(text)) for text in rows_by_id(table, "column")["info"].to_pylist()
    )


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


def _part(name: str, table: pa.Table, columns: tuple[Column, ...], has_lookups: bool) -> Part:
    head = rows_where(table, "kind", "part").drop_columns("row").to_pylist()[0]
    info = json.loads(head["info"])
    kinds = Counter({own["values"]: own["counts"] for own in table["kind"].value_counts().to_pylist()})
    for kind in ("subcluster", "outlier"):
        if kinds[kind] != (wanted := info.get(f"{kind}s", 0)):
            cause = "missing" if kinds[kind] < wanted else "doubled"
            raise _damaged(name, f"rows are {cause}: it has {kinds[kind]} {kind} rows instead of {wanted}")

    is_outlier = pc.equal(table["kind"], "outlier").fill_null(False).to_numpy()
    width = own_width(columns)
    whole = table.select(["row", "texts"]).filter(is_outlier)
    outliers = read_outliers(whole, columns if has_lookups else columns[:width])
    hashes = hash_rows(table, is_outlier, Rows(outliers.columns[:width]))
    is_intact = len(outliers.columns) == width or _outliers_checksum(outliers) == info.get(
        "outliers_checksum"
    )
    if checksum(hashes) != head["checksum"] or not is_intact:
        raise _damaged(name, "its checksum does not match, so rows are missing, doubled or edited")
    # Sums of doubles depend on their order, and answers must not.
    table = table.filter(~is_outlier).take(np.argsort(hashes[~is_outlier], kind="stable"))
    for field in PACKED:
        table = table.set_column(
            FIELDS.get_field_index(field), field, unpack_digits(table[field].combine_chunks())
        )
    outliers = outliers.take(np.argsort(hashes[is_outlier], kind="stable"))

    lacking = columns[len(outliers.columns) :]
    outliers = Rows(
        outliers.columns + Rows.from_arrow(lacking, [pa.nulls(len(outliers))] * len(lacking)).columns
    )
    report = Report(**{field.name: info[field.name] for field in fields(Report) if field.name in info})
    part = Part.exact(_settings(name, info, table), columns, outliers)
    part = replace(part, report=report, fingerprints=_fingerprints(info, part), format=head["format"])
    for summary in reversed(summaries_of(part.settings)):
        part = summary.read(part, table, info)
    _validate(part, info.get("rows", 0))
    return part


def _settings(name: str, info: dict[str, Any], table: pa.Table) -> Settings:
    totals = () if info.get("no_totals") else info.get("totals")
    settings = Settings.read({**info.get("settings", {}), "totals": totals})
    texts = rows_by_id(table, "query")["texts"].to_pylist()
    queries = tuple(FittedQuery.from_json([sql, *json.loads(rest)]) for sql, rest in texts)
    is_whole = info.get("rows", 0) == info.get("outliers", 0)
    is_recorded = info.get("all_fitted") or "unfitted" in info
    return replace(
        settings,
        part=name,
        unfitted=read_names("unfitted", info.get("unfitted", ())) if is_recorded else None,
        grows=settings.grows or bool(info.get("grown")),
        queries=queries,
        candidates=(
            *map(RollupCandidate.from_json, info.get("wishes", ())),
            *candidates_in(queries) * is_whole,
        ),
        zone=info.get("zone", ""),
        part_by=info.get("part_by"),
        looked_up=tuple(
            (str(name), int(rows), int(own, 16)) for name, rows, own in info.get("looked_up", ())
        ),
    )


def _fingerprints(info: dict[str, Any], whole: Part) -> Fingerprints:
    """Formats 1 and 2 have none, but a part that holds all that it read of every row can be given one."""
    read, rows = sources_of(whole.columns), whole.outliers
    if "fingerprint" not in info and len(rows) == info.get("rows", 0) and set(read) <= set(whole.columns):
        arrays = dict(zip((own.name for own in whole.columns), rows.to_arrow(whole.columns), strict=True))
        return Fingerprints.of_batch(fingerprint_of(replace(rows, hashes=row_hashes(read, arrays))))
    fingerprint = int(info["fingerprint"], 16) if "fingerprint" in info else None
    return Fingerprints(
        fingerprint, frozenset(re.findall(f"[0-9a-f]{{{MARK_DIGITS}}}", info.get("batches", "")))
    )


def _validate(part: Part, rows: int) -> None:
    """A checksum catches accidents; this catches a well-signed nonsense. Raises ValueError."""
    report, width = part.report, len(part.columns)
    require(width > 0 and part.rows == rows < LARGEST_EXACT_DOUBLE and part.format in range(1, FORMAT + 1))
    require(isinstance(report.stopped, str) and isinstance(report.tiles_passed, float | None))
    require(len(report.weights) in (0, weight_count(width)))
    require(all(isinstance(weight, int) and abs(weight) < 1_000 for weight in report.weights))
    for figures, shape in (
        (report.quantiles, (len(KINDS), len(CONFIDENCES))),
        (report.calibration, (2, len(CONFIDENCES))),
        (report.errors, ()),
    ):
        require(figures.keys() <= set(AGGREGATES))
        require(all(_are_positive(values, shape, or_zero=True) for values in figures.values()))
    require(report.roughness == [] or _are_positive(report.roughness, (width + 1,), or_zero=False))
    require(isinstance(report.calibrated_rows, int) and 0 <= report.calibrated_rows < LARGEST_EXACT_DOUBLE)
    require(0 <= (part.fingerprints.fingerprint or 0) < FINGERPRINTS and isinstance(part.settings.zone, str))
    require(isinstance(part.settings.part_by, str | None))
    ordered = {column.name for column in part.columns if not column.is_label}
    for candidate in (*part.settings.candidates, *candidates_in(part.settings.queries)):
        require(candidate.groupings and ordered.issuperset(candidate.measures))
        for text, _ in candidate.groupings:
            read_grouping(text, part.columns, part.settings.zone)


def _are_positive(values: object, shape: tuple[int, ...], or_zero: bool) -> bool:
    array = np.array(values)
    return (
        array.shape == shape
        and array.dtype.kind in "if"
        and bool((array >= 0 if or_zero else array > 0).all())
    )


def retyped(name: str) -> str:
    return (
        f"The model is damaged: its column {name!r} has changed its type, as happens on the way through "
        "pandas. Use the table or file that it came from, or have pandas read with dtype_backend='pyarrow'."
    )


def _outside_cause(table: pa.Table) -> str | None:
    """A refusal that blames the way the table was read, if that is what has gone wrong with it."""
    if not {*FIELDS.names, "row"} <= set(table.column_names) or len(table) < 2:
        return None
    for name in (*FIELDS.names[1:], "row"):
        if (
            (value := _only_value(table[name])) is not None
            and value not in _ROW_KINDS
            and _has_head(table, name)
        ):
            return (
                f"The model's column {name!r} is {brief(str(value))!r} in every row, since DuckDB takes a "
                f"folder named {name}=... for that column. Rename the folder, or ask a view of "
                "read_parquet(path, hive_partitioning = false)."
            )
    if not pa.types.is_struct(table["row"].type):
        return retyped("row")
    return retyped("n") if pa.types.is_floating(table["n"].type) else None


def _only_value(values: pa.ChunkedArray) -> object:
    if values.null_count or pa.types.is_nested(values.type):
        return None
    distinct = pc.unique(values)
    return distinct[0].cast(pa.string()).as_py() if len(distinct) == 1 else None


def _has_head(table: pa.Table, overwritten: str) -> bool:
    """A model's outliers, taken alone, are alike in several columns too."""
    return overwritten == "kind" or _only_value(table["kind"]) is None
