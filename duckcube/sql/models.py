"""The cache of decoded models, and how a statement finds its model there without reading the whole table.

A first scan of a few small columns gives a threshold, which is the model's handle behind a prefix. A second
scan fetches the rows whose `kind` sorts after that: all of them if the model is not in the cache, and
otherwise none, which DuckDB tells without reading.
"""

import hashlib
import threading
from collections.abc import Sequence
from operator import itemgetter

import pyarrow as pa
from cachetools import LRUCache, TTLCache

from duckcube.ask.model import Model
from duckcube.expr.derived import require_safe
from duckcube.sql.stamps import file_status
from duckcube.sql.udf import Udf
from duckcube.storage import NOT_A_MODEL, RESTORE, read_parts
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import brief

MOST_MODELS, MOST_BYTES = 64, 1_000_000_000
IN_USE_SECONDS = 10.0  # a model asked this recently may be in mid-query
OVERDRAFT = 8  # times the limits, for models that may be in mid-query
HANDLE = "duckcube-"  # begins a handle
REFUSED = "!"  # begins a handle that is really a message
BEHIND = "?"  # the same, of a model that its table has left behind
UNSETTLED = f"{BEHIND}The table may have changed. Ask again."  # only where the table may answer instead
_BYTES_PER_COUNT, _BYTES_PER_OUTLIER_VALUE = 64, 32  # with the tables that answering builds
_Entry = tuple[Model, int]  # with the bytes that it is charged
_lock = threading.Lock()
_kept = LRUCache[str, _Entry](MOST_BYTES, getsizeof=itemgetter(1))
_in_use = TTLCache[str, _Entry](OVERDRAFT * MOST_BYTES, IN_USE_SECONDS, getsizeof=itemgetter(1))
_ALL_ROWS, _NO_ROWS = " ", "zzz"  # a threshold's prefixes


def model_of(handle: str) -> Model:
    """From what __duckcube_model gave, earlier in this statement."""
    if handle.startswith(REFUSED):
        raise CubeError(handle.removeprefix(REFUSED))
    if handle.startswith(BEHIND):
        raise Unsupported(handle.removeprefix(BEHIND))
    if (model := cached_model(handle)) is None:
        raise CubeError(
            "A model left the cache in mid-query, because too many were asked at once or duckcube's process "
            "ended. Ask again, for fewer."
        )
    return model


def opened_model(handle: object) -> Model:
    """From what cube_open gave, at any time."""
    if isinstance(handle, str) and (model := cached_model(handle)):
        return model
    if isinstance(handle, str) and handle.startswith(HANDLE):
        raise CubeError(
            "This handle has lapsed: its model has left the cache, or was opened by another process. "
            "Call cube_open again."
        )
    shown = "NULL" if handle is None else brief(repr(handle))
    raise CubeError(
        f"The handle cannot be {shown}. SET VARIABLE m = cube_open('name'), and pass getvariable('m')."
    )


def cached_model(handle: str) -> Model | None:
    """Finding a model counts as asking it."""
    with _lock:
        if entry := _kept.get(handle) or _in_use.get(handle):
            _kept[handle] = _in_use[handle] = entry
    return entry[0] if entry else None


def is_usable(handle: str) -> bool:
    """Whether a later statement may take it as it is."""
    return handle != UNSETTLED and (handle.startswith(BEHIND) or cached_model(handle) is not None)


def keep(handle: str, model: Model) -> None:
    counts = sum(
        len(part.subclusters) * marginal.cells for part in model.parts for marginal in part.marginals
    )
    values = model.outliers.tables.rows * len(model.columns)
    outlines = (rollup.outline for part in model.parts for rollup in part.rollups)
    totals = sum(own.groups * (len(own.grouping) + len(own.figures) + 1) for own in outlines)
    size = _BYTES_PER_COUNT * counts + _BYTES_PER_OUTLIER_VALUE * values + 8 * totals
    with _lock:
        _kept[handle] = _in_use[handle] = model, min(max(size, MOST_BYTES // MOST_MODELS), MOST_BYTES)


def _look_up(name: object, rows: int, checksums: int, digest: object) -> str:
    """The threshold for a model table."""
    if not rows:
        return f"{_NO_ROWS}{REFUSED}The model table has no rows. Fill it from cube_fit."
    if not checksums:  # no model, and perhaps far too large to fetch
        return f"{_NO_ROWS}{REFUSED}{NOT_A_MODEL}"
    handle = _handle_of(name, rows, digest)
    return (_NO_ROWS if cached_model(handle) else _ALL_ROWS) + handle


def _handle_of(name: object, rows: int, digest: object) -> str:
    """The name may be a file's."""
    named = hashlib.blake2b(f"{digest} {name} {file_status(str(name))}".encode(), digest_size=16).hexdigest()
    return f"{HANDLE}{named}-{rows}"


def _pack(rows: pa.ChunkedArray) -> pa.Array:
    """A chunk of rows as one BLOB, beside the first. A join of whole rows takes far longer to set up."""
    table, packed = pa.table({"rows": rows}), pa.BufferOutputStream()
    with pa.ipc.new_stream(packed, table.schema) as writer:
        writer.write_table(table)
    return pa.array([packed.getvalue().to_pybytes(), *[None] * (len(rows) - 1)], pa.binary())


def unpacked(packed: Sequence[bytes | None]) -> list[pa.StructArray]:
    return [chunk for blob in packed if blob for chunk in pa.ipc.open_stream(blob).read_all()[0].chunks]


def _open_packed(threshold: str, packed: list[bytes | None]) -> str:
    """The handle, now that its model is in the cache; or a refusal."""
    if threshold.startswith(_NO_ROWS):
        return threshold.removeprefix(_NO_ROWS)
    handle = threshold.removeprefix(_ALL_ROWS)
    chunks = unpacked(packed)
    try:
        if not chunks or "row" not in chunks[0].type.names:
            raise CubeError(NOT_A_MODEL)
        rows = pa.chunked_array(chunks)
        if len(rows) < int(handle.rpartition("-")[2]):
            raise CubeError(f"The model is damaged: some rows have no kind. {RESTORE}")
        model = Model(read_parts(pa.Table.from_struct_array(rows)))
        require_safe(model.columns)
        keep(handle, model)
    except CubeError as error:
        return f"{REFUSED}{error}"
    return handle


UDFS = [
    Udf("__duckcube_look_up", _look_up, pa.string(), arrow=False),
    Udf("__duckcube_pack", _pack, pa.binary()),
    Udf("__duckcube_open_packed", _open_packed, pa.string(), arrow=False),
]
