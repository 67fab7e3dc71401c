"""Work that lasts as long as a query: its state, its long steps on threads of their own, and its progress.

DuckDB looks for an interrupt only between calls of a UDF. So SQL calls one again and again, which waits a
moment each time. A step goes past a `checkpoint` only while it is waited for, and so halts with its query.

Nothing tells a UDF that its query was cancelled. So a job that has gone quiet is moved out of
memory into a nameless temporary file, from which it returns if its source was merely slow.
A step that it was in the middle of is abandoned, and then begins again.
"""

import atexit
import io
import itertools
import pickle
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from duckcube.learn.budget import Progress
from duckcube.values.errors import CubeError, checking, checkpoint

WAIT_SECONDS = 0.05  # how soon an interrupt is seen, against the calls that a step takes
QUIET_SECONDS = 2.0  # doubled whenever a job proves to be alive
ABANDONED_SECONDS = 24 * 3600
_lock = threading.Lock()
_numbers = itertools.count(time.time_ns())  # so that the extension's next child knows none of its last one's
_sweeper: threading.Thread | None = None
_listeners: dict[int, Progress] = {}
_listener_numbers = itertools.count(1)
_thread = threading.local()


class _Abandoned(BaseException):
    """Unwinds a step."""


class Step:
    """A job's long call, on a thread of its own."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.outcome = Future[Any]()
        self.changed, self.waiters, self.is_abandoned = threading.Condition(), 0, False
        self.thread = threading.Thread(target=self._run, args=(work,), name="duckcube-step", daemon=True)
        _running_steps.add(self)
        self.thread.start()

    def wait(self) -> bool:
        """For a moment. Returns whether it has its `outcome`."""
        with self.changed:
            self.waiters += 1
            try:
                self.changed.notify_all()
                return self.changed.wait_for(self.outcome.done, WAIT_SECONDS)
            finally:
                self.waiters -= 1

    def abandon(self) -> None:
        """It ends at its next checkpoint."""
        with self.changed:
            self.is_abandoned = True
            self.changed.notify_all()

    def _run(self, work: Callable[[], Any]) -> None:
        try:
            with checking(self._checkpoint):
                self.outcome.set_result(work())
        except _Abandoned:
            return
        except BaseException as error:
            self.outcome.set_exception(error)
        with self.changed:
            self.changed.notify_all()

    def _checkpoint(self) -> None:
        with self.changed:
            self.changed.wait_for(lambda: self.waiters or self.is_abandoned)
            if self.is_abandoned:
                raise _Abandoned


_running_steps = weakref.WeakSet[Step]()


@atexit.register
def _end_steps() -> None:
    """A thread that is still inside DuckDB or Arrow as Python ends would crash it."""
    for step in list(_running_steps):
        step.abandon()
        step.thread.join()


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
    """A job, which is anything that can be pickled and has `close`, and how it is being used."""

    job: Any
    patience: float  # the seconds that it may be quiet before it is parked
    used: float = field(default_factory=time.monotonic)
    users: int = 0
    parked: _Parked | None = None
    steps: dict[str, Step] = field(default_factory=dict)


_slots: dict[int, _Slot] = {}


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


@contextmanager
def reporting_to(progress: Progress) -> Iterator[None]:
    """Report on the fits that this thread starts. Reports may come from any thread."""
    outer, number = current_listener(), next(_listener_numbers)
    _listeners[number], _thread.listener = progress, number
    try:
        yield
    finally:
        _thread.listener = outer
        del _listeners[number]


def current_listener() -> int:
    """A statement is bound on the thread that sent it, which is when to ask."""
    return int(getattr(_thread, "listener", 0))


@dataclass(frozen=True)
class Reporter:
    """A job's `Progress`. It holds only its listener's number, so that it can be pickled."""

    listener: int

    def __call__(self, stage: str, done: float | None) -> None:
        checkpoint()
        if progress := _listeners.get(self.listener):
            progress(stage, done)
