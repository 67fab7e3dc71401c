"""When a KeyboardInterrupt must wait."""

from types import FrameType

RETRY_SECONDS = 0.02


def is_importing(frame: FrameType | None) -> bool:
    """An import may swallow the exception, or make it an ImportError. The command's own does not count."""
    while frame and frame.f_globals.get("__name__") != "duckcube.cli":
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False
