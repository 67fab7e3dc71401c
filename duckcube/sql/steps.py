"""A job's long steps, on threads of their own, so that DuckDB can stop waiting for them.

DuckDB looks for an interrupt only between calls of a UDF. So SQL calls one again and again, which waits a
moment each time. A step goes past a `checkpoint` only while it is waited for, and so halts with its query.
"""

import atexit
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from duckcube.values.interrupts import checking

WAIT_SECONDS = 0.05  # how soon an interrupt is seen, against the calls that a step takes


class _Abandoned(BaseException):
    """Unwinds a step."""


class Step:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.outcome = Future[Any]()
        self.changed, self.waiters, self.is_abandoned = threading.Condition(), 0, False
        self.thread = threading.Thread(target=self._run, args=(work,), name="duckcube-step", daemon=True)
        _steps.add(self)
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


_steps = weakref.WeakSet[Step]()


@atexit.register
def _end_steps() -> None:
    """A thread that is still inside DuckDB or Arrow as Python ends would crash it."""
    for step in list(_steps):
        step.abandon()
        step.thread.join()
