"""Decoded models, kept under a key that a macro works out from the table without reading all of it."""

import hashlib
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass

import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.model.format.read import NOT_A_MODEL, RESTORE, read_parts
from duckcube.sql.udf import Udf, constant
from duckcube.values.arrow import plain_array
from duckcube.values.column import brief
from duckcube.values.errors import CubeError

MOST_MODELS, MOST_BYTES = 64, 1_000_000_000
IN_USE_SECONDS = 10.0  # a model asked this recently may be in mid-query
OVERDRAFT = 8  # times the limits, for models that may be in mid-query
# The macro fetches the rows whose `kind` sorts after its ticket. So none is fetched for a handle or a
# refusal, and all are for a handle that is still wanted.
_HANDLE, _REFUSED, _WANTED = "warm-cube-", "wrong:", " "
_BYTES_PER_COUNT = 64  # in the tables that answering builds


@dataclass
class _Entry:
    model: Model
    size: int
    used: float


_lock = threading.Lock()
_entries: OrderedDict[str, _Entry] = OrderedDict()


def model_of(handle: str) -> Model:
    """From what __duckcube_model gave, earlier in this statement."""
    if handle.startswith(_REFUSED):
        raise CubeError(handle.removeprefix(_REFUSED))
    entry = _touch(handle)
    if entry is None:
        raise CubeError(
            "Too many models were asked at once, and one left the cache in mid-query. Ask again, for fewer."
        )
    return entry.model


def opened_model(handle: object) -> Model:
    """From what cube_open gave, at any time."""
    if isinstance(handle, str) and (entry := _touch(handle)):
        return entry.model
    if isinstance(handle, str) and handle.startswith(_HANDLE):
        raise CubeError(
            "This handle has lapsed: its model has left the cache, or was opened by another process. "
            "Call cube_open again."
        )
    shown = "NULL" if handle is None else brief(repr(handle))
    raise CubeError(
        f"The handle cannot be {shown}. SET VARIABLE m = cube_open('name'), and pass getvariable('m')."
    )


def _touch(key: str) -> _Entry | None:
    with _lock:
        entry = _entries.get(key)
        if entry:
            entry.used = time.monotonic()
            _entries.move_to_end(key)
        return entry


def _keep(key: str, model: Model) -> None:
    counts = sum(len(part.subclusters) * frame.cells for part in model.parts for frame in part.frames)
    now = time.monotonic()
    with _lock:
        _entries[key] = _Entry(
            model, _BYTES_PER_COUNT * (counts + model.tables.whole.rows * len(model.columns)), now
        )
        while len(_entries) > 1:
            slack = OVERDRAFT if now - next(iter(_entries.values())).used < IN_USE_SECONDS else 1
            if (
                len(_entries) <= slack * MOST_MODELS
                and sum(e.size for e in _entries.values()) <= slack * MOST_BYTES
            ):
                return
            _entries.popitem(last=False)


def _ticket(name: object, rows: int, checksums: int, digest: object) -> str:
    if not rows:
        return f"{_REFUSED}The model table has no rows. Fill it from cube_fit."
    if not checksums:  # no model, and perhaps far too large to fetch
        return f"{_REFUSED}{NOT_A_MODEL}"
    named = hashlib.blake2b(f"{digest} {name}".encode(), digest_size=16).hexdigest()
    handle = f"{_HANDLE}{named}-{rows}"
    return handle if _touch(handle) else _WANTED + handle


def _open(ticket: pa.ChunkedArray, fetched: pa.ChunkedArray) -> pa.Array:
    """The wanted handle, once its rows are decoded; or a refusal."""
    handle, rows = constant(ticket).removeprefix(_WANTED), plain_array(fetched).flatten().drop_null()
    try:
        if 0 < len(rows) < int(handle.rpartition("-")[2]):
            raise CubeError(f"The model is damaged: some rows have no kind. {RESTORE}")
        if not len(rows):
            raise CubeError(NOT_A_MODEL)
        _keep(handle, Model(read_parts(pa.Table.from_struct_array(rows))))
    except CubeError as error:
        return pa.array([f"{_REFUSED}{error}"])
    return pa.array([handle])


UDFS = [
    Udf("__duckcube_ticket", _ticket, pa.string(), arrow=False),
    Udf("__duckcube_open", _open, pa.string()),
]
