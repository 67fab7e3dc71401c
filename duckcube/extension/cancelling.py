"""Ctrl-C in the server: a KeyboardInterrupt in each call that is running, and nothing between calls."""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from duckcube.values.interrupts import RETRY_SECONDS, is_importing

A = TypeVar("A")
R = TypeVar("R")


class Canceller:
    """The extension starts the process with SIGINT blocked, so only the thread here ever sees it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: dict[int, object] = {}  # by thread, what stands for its call
        threading.Thread(target=self._listen, daemon=True).start()

    def run(self, work: Callable[[A], R], argument: A) -> R:
        """KeyboardInterrupt may come from this, but never after it."""
        thread = threading.get_ident()
        try:
            self._running[thread] = object()
            return work(argument)
        finally:
            with self._lock:
                if not self._running.pop(thread, None):
                    _raise_in(thread, None)

    def _listen(self) -> None:
        while signal.sigwait({signal.SIGINT}):
            calls = self._running.copy()
            while calls := {thread: call for thread, call in calls.items() if not self._ends(thread, call)}:
                time.sleep(RETRY_SECONDS)

    def _ends(self, thread: int, call: object) -> bool:
        """Whether the call is over, or has now been interrupted."""
        with self._lock:
            if self._running.get(thread) is not call:
                return True
            if is_importing(sys._current_frames()[thread]):
                return False
            del self._running[thread]
            _raise_in(thread, KeyboardInterrupt)
            return True


def _raise_in(thread: int, exception: type[BaseException] | None) -> None:
    """At its next step in Python. None takes back one that is still to come."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread), exception and ctypes.py_object(exception)
    )
