"""Decoded models, kept under handles. `opening` says how a table comes by one."""

import threading
from operator import itemgetter

from cachetools import LRUCache, TTLCache

from duckcube.ask.model import Model
from duckcube.values.errors import CubeError
from duckcube.values.text import brief

MOST_MODELS, MOST_BYTES = 64, 1_000_000_000
IN_USE_SECONDS = 10.0  # a model asked this recently may be in mid-query
OVERDRAFT = 8  # times the limits, for models that may be in mid-query
HANDLE = "duckcube-"  # begins a handle
REFUSED = "!"  # begins a handle that is really a message
_BYTES_PER_COUNT, _BYTES_PER_OUTLIER_VALUE = 64, 32  # with the tables that answering builds

_Entry = tuple[Model, int]  # with the bytes that it is charged

_lock = threading.Lock()
_kept = LRUCache[str, _Entry](MOST_BYTES, getsizeof=itemgetter(1))
_in_use = TTLCache[str, _Entry](OVERDRAFT * MOST_BYTES, IN_USE_SECONDS, getsizeof=itemgetter(1))


def model_of(handle: str) -> Model:
    """From what __duckcube_model gave, earlier in this statement."""
    if handle.startswith(REFUSED):
        raise CubeError(handle.removeprefix(REFUSED))
    if (model := find(handle)) is None:
        raise CubeError(
            "A model left the cache in mid-query, because too many were asked at once or duckcube's process "
            "ended. Ask again, for fewer."
        )
    return model


def opened_model(handle: object) -> Model:
    """From what cube_open gave, at any time."""
    if isinstance(handle, str) and (model := find(handle)):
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


def find(handle: str) -> Model | None:
    """Finding a model counts as asking it."""
    with _lock:
        if entry := _kept.get(handle) or _in_use.get(handle):
            _kept[handle] = _in_use[handle] = entry
    return entry[0] if entry else None


def keep(handle: str, model: Model) -> None:
    counts = sum(len(part.subclusters) * frame.cells for part in model.parts for frame in part.frames)
    size = _BYTES_PER_COUNT * counts + _BYTES_PER_OUTLIER_VALUE * model.tables.outliers.rows * len(
        model.columns
    )
    with _lock:
        _kept[handle] = _in_use[handle] = model, min(max(size, MOST_BYTES // MOST_MODELS), MOST_BYTES)
