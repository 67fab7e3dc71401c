"""Lets a Python caller watch a fit that runs inside its SQL statement."""

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from duckcube.learn.context import Progress
from duckcube.values.interrupts import checkpoint

_watchers: dict[int, Progress] = {}
_numbers = itertools.count(1)
_thread = threading.local()


@contextmanager
def watching(progress: Progress) -> Iterator[None]:
    """Report on the fits that this thread starts. Reports may come from any thread."""
    outer, number = current_watcher(), next(_numbers)
    _watchers[number], _thread.watcher = progress, number
    try:
        yield
    finally:
        _thread.watcher = outer
        del _watchers[number]


def current_watcher() -> int:
    """A statement is bound on the thread that sent it, which is when to ask."""
    return int(getattr(_thread, "watcher", 0))


@dataclass(frozen=True)
class Reporter:
    watcher: int

    def __call__(self, stage: str, done: float | None) -> None:
        checkpoint()
        if progress := _watchers.get(self.watcher):
            progress(stage, done)
