"""Decoded models, kept under handles. `opening` says how a table comes by one."""

import threading
import time
from collections import OrderedDict
from dataclasses import dataclass

from duckcube.ask.model import Model
from duckcube.values.column import brief
from duckcube.values.errors import CubeError

MOST_MODELS, MOST_BYTES = 64, 1_000_000_000
IN_USE_SECONDS = 10.0  # a model asked this recently may be in mid-query
OVERDRAFT = 8  # times the limits, for models that may be in mid-query
HANDLE = "duckcube-"  # begins a handle
REFUSED = "!"  # begins a handle that is really a message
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
    if handle.startswith(REFUSED):
        raise CubeError(handle.removeprefix(REFUSED))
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
    if isinstance(handle, str) and handle.startswith(HANDLE):
        raise CubeError(
            "This handle has lapsed: its model has left the cache, or was opened by another process. "
            "Call cube_open again."
        )
    shown = "NULL" if handle is None else brief(repr(handle))
    raise CubeError(
        f"The handle cannot be {shown}. SET VARIABLE m = cube_open('name'), and pass getvariable('m')."
    )


def is_kept(handle: str) -> bool:
    return _touch(handle) is not None


def _touch(key: str) -> _Entry | None:
    with _lock:
        entry = _entries.get(key)
        if entry:
            entry.used = time.monotonic()
            _entries.move_to_end(key)
        return entry


def keep(key: str, model: Model) -> None:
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
