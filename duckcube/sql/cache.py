"""Decoded models, kept under a key that a macro works out from the table without reading all of it."""

import threading
import time
from collections import OrderedDict
from dataclasses import dataclass

import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.model.format.read import NOT_A_MODEL, read_parts
from duckcube.sql.udf import Udf, constant
from duckcube.values.arrow import plain_array
from duckcube.values.errors import CubeError

MOST_MODELS, MOST_BYTES = 64, 1_000_000_000
IN_USE_SECONDS = 10.0  # a model asked this recently may be in mid-query
OVERDRAFT = 8  # times the limits, for models that may be in mid-query
_REFUSED = "!"  # begins a handle that is really a message
_NO_CHECKSUM = "0"
_BYTES_PER_COUNT = 64  # in the tables that answering builds


@dataclass
class _Entry:
    model: Model
    size: int
    used: float


_lock = threading.Lock()
_entries: OrderedDict[str, _Entry] = OrderedDict()


def model_of(handle: str | None) -> Model:
    if handle is None:
        raise CubeError("The model table has no rows. Fill it from cube_fit.")
    if handle == _NO_CHECKSUM:
        raise CubeError(NOT_A_MODEL)
    if handle.startswith(_REFUSED):
        raise CubeError(handle.removeprefix(_REFUSED))
    entry = _touch(handle)
    if entry is None:
        raise CubeError(
            "Too many models were asked at once, and one left the cache in mid-query. Ask again, for fewer."
        )
    return entry.model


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
            model, _BYTES_PER_COUNT * (counts + model.outliers.rows * len(model.columns)), now
        )
        while len(_entries) > 1:
            slack = OVERDRAFT if now - next(iter(_entries.values())).used < IN_USE_SECONDS else 1
            if (
                len(_entries) <= slack * MOST_MODELS
                and sum(e.size for e in _entries.values()) <= slack * MOST_BYTES
            ):
                return
            _entries.popitem(last=False)


def _needs_rows(key: str | None) -> bool:
    """A table without a checksum is no model, and may be far too large to fetch."""
    return key is not None and key != _NO_CHECKSUM and _touch(key) is None


def _open(*arguments: pa.ChunkedArray) -> pa.Array:
    """The key again, or a refusal, from a model's key and its rows."""
    key, rows = constant(arguments[0]), plain_array(arguments[1]).flatten()
    try:
        _keep(key, Model(read_parts(pa.Table.from_struct_array(rows))))
    except CubeError as error:
        return pa.array([f"{_REFUSED}{error}"])
    return pa.array([key])


UDFS = [
    Udf("__duckcube_needs_rows", _needs_rows, pa.bool_(), arrow=False),
    Udf("__duckcube_open", _open, pa.string()),
]
