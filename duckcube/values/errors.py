"""The errors and the one warning that users meet, and where long work may be interrupted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

RETRY_SECONDS = 0.02
_check = ContextVar[Callable[[], None]]("check", default=lambda: None)


class CubeError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""

    def __init__(self, message: str) -> None:
        # Names and values from outside may hold line breaks, or what UTF-8 cannot encode.
        super().__init__(" ".join(message.splitlines()).encode(errors="backslashreplace").decode())


class Unsupported(CubeError):
    """A question that is past what a model can answer, though its source might. Only this may fall back."""


class CubeWarning(UserWarning):
    """The work was done, but not quite as asked."""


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
