"""How the command takes Ctrl-C, and being told to end."""

import _thread
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from duckcube.values.disk import remove_temporary_folders
from duckcube.values.errors import RETRY_SECONDS, is_importing

_put_off = False  # whether a Ctrl-C is waiting for an import to end


@contextmanager
def handling_signals() -> Iterator[None]:
    """A signal that the caller ignores, as nohup and a background job do, stays ignored."""
    replaced = {
        number: signal.signal(number, handler)
        for name, handler in (("SIGINT", _interrupt), ("SIGTERM", _end), ("SIGHUP", _end))
        if (number := getattr(signal, name, None))
        and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
        and threading.current_thread() is threading.main_thread()
    }
    try:
        yield
        while _put_off:
            time.sleep(RETRY_SECONDS)
    except KeyboardInterrupt:
        if replaced.pop(signal.SIGINT, None):
            signal.signal(signal.SIGINT, _end)  # the command is leaving, and another need not wait for that
        raise
    finally:
        for number, previous in replaced.items():
            signal.signal(number, previous)


def _interrupt(number: int, frame: FrameType | None) -> None:
    global _put_off
    _put_off = is_importing(frame)
    if not _put_off:
        raise KeyboardInterrupt
    _thread.start_new_thread(_interrupt_soon, ())  # threading takes locks that this thread may hold


def _interrupt_soon() -> None:
    time.sleep(RETRY_SECONDS)
    if os.name == "posix":  # a real signal also wakes a read of standard input
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()


def _end(number: int, frame: FrameType | None) -> None:
    """As the signal itself would, but for the temporary folders."""
    remove_temporary_folders()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
