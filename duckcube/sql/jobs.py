"""Work that lasts as long as a query, which calls back with its rows.

Nothing tells a UDF that its query was cancelled. So a job that has gone quiet is moved out of
memory into a nameless temporary file, from which it returns if its source was merely slow.
"""

import io
import itertools
import pickle
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from duckcube.values.errors import CubeError

QUIET_SECONDS = 2.0  # doubled whenever a job proves to be alive
ABANDONED_SECONDS = 24 * 3600


class _Parked:
    """A job in a file. Its own open files stay as they are."""

    def __init__(self, job: Any) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        open_files = self.open_files = list[io.IOBase]()

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if not isinstance(value, io.IOBase):
                    return None
                open_files.append(value)
                return len(open_files) - 1

        Pickler(self.file, pickle.HIGHEST_PROTOCOL).dump(job)
        self.file.flush()

    def job(self) -> Any:
        open_files = self.open_files

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, position: int) -> io.IOBase:
                return open_files[position]

        with self.file:
            self.file.seek(0)
            return Unpickler(self.file).load()

    def close(self) -> None:
        for file in (self.file, *self.open_files):
            file.close()


@dataclass
class _Slot:
    job: Any
    patience: float
    used: float = field(default_factory=time.monotonic)
    users: int = 0
    parked: _Parked | None = None


_lock = threading.Lock()
_slots: dict[int, _Slot] = {}
_numbers = itertools.count(time.time_ns())  # so that the extension's next child knows none of its last one's
_sweeper: threading.Thread | None = None


def begin(job: Any) -> int:
    global _sweeper
    with _lock:
        number = next(_numbers)
        _slots[number] = _Slot(job, QUIET_SECONDS)
        if _sweeper is None or not _sweeper.is_alive():
            _sweeper = threading.Thread(target=_sweep, name="duckcube-sweeper", daemon=True)
            _sweeper.start()
    return number


def end(number: int) -> None:
    with _lock:
        slot = _slots.pop(number, None)
    if slot and slot.parked:
        slot.parked.close()


@contextmanager
def using(number: int) -> Iterator[Any]:
    """The job, which ends if anything goes wrong, Ctrl-C included."""
    with _lock:
        slot = _slots.get(number)
        if slot is None:
            raise CubeError("The fit was interrupted. Run the statement again.")
        if slot.parked:
            slot.job, slot.parked, slot.patience = slot.parked.job(), None, slot.patience * 2
        slot.users += 1
    try:
        yield slot.job
    except BaseException:
        end(number)
        raise
    finally:
        with _lock:
            slot.users, slot.used = slot.users - 1, time.monotonic()


def _sweep() -> None:
    global _sweeper
    while True:
        time.sleep(QUIET_SECONDS / 4)
        with _lock:
            for number in list(_slots):
                _tidy(number)
            if not _slots:
                _sweeper = None
                return


def _tidy(number: int) -> None:
    slot = _slots[number]
    quiet = 0.0 if slot.users else time.monotonic() - slot.used
    if slot.parked and quiet > ABANDONED_SECONDS:
        slot.parked.close()
        del _slots[number]
    elif not slot.parked and quiet > slot.patience:
        try:
            slot.job, slot.parked = None, _Parked(slot.job)
        except OSError:  # no room on disk: it stays in memory
            slot.patience *= 2
