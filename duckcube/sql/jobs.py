"""Work that lasts as long as a query, which calls back with its rows.

Nothing tells a UDF that its query was cancelled. So a job that has gone quiet is moved out of
memory into a nameless temporary file, from which it returns if its source was merely slow.
A step that it was in the middle of is abandoned, and then begins again.
"""

import io
import itertools
import pickle
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from duckcube.sql.steps import Step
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
    steps: dict[str, Step] = field(default_factory=dict)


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
    if slot:
        for step in slot.steps.values():
            step.abandon()
        (slot.parked or slot.job).close()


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


def advance(number: int, name: str, work: Callable[[Any], Any]) -> bool:
    """Let a step run for a moment, beginning it if need be. Returns whether it is over."""
    with _stepping(number, name, work) as step:
        return step.wait()


def outcome(number: int, name: str, work: Callable[[Any], Any]) -> Any:
    """What the step returns or raises, which is known at once unless the job was parked meanwhile."""
    while True:
        with _stepping(number, name, work) as step:
            if step.wait():
                return step.outcome.result()


@contextmanager
def _stepping(number: int, name: str, work: Callable[[Any], Any]) -> Iterator[Step]:
    with using(number) as job:
        with _lock:
            slot = _slots[number]
            step = slot.steps.get(name)
            if step is None or (step.is_abandoned and not step.thread.is_alive()):
                slot.patience *= 2 if step else 1
                step = slot.steps[name] = Step(lambda: work(job))
        yield step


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
        for step in slot.steps.values():
            step.abandon()
        if any(step.thread.is_alive() for step in slot.steps.values()):
            return
        try:
            slot.job, slot.parked, slot.steps = None, _Parked(slot.job), {}
        except OSError:  # no room on disk: it stays in memory
            slot.patience *= 2
