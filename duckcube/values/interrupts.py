"""Where long work may be stopped, and when a KeyboardInterrupt must wait."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

RETRY_SECONDS = 0.02

_check = ContextVar[Callable[[], None]]("check", default=lambda: None)


def checkpoint() -> None:
    """Long work calls this every few tenths of a second, where it holds no lock. It may wait, or raise."""
    _check.get()()


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """What a `checkpoint` does on this thread."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def is_importing(frame: FrameType | None) -> bool:
    """An import may swallow the exception, or make it an ImportError. The command's own does not count."""
    while frame and frame.f_globals.get("__name__") != "duckcube.cli":
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False
