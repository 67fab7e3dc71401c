"""The child process of the extension: it runs the UDFs that are asked for through its pipes."""

import ctypes
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import NoReturn, TypeVar

import pyarrow as pa

from duckcube.extension.wire import (
    NUMBER,
    Piece,
    framed,
    read_request,
    text_pieces,
    type_pieces,
    vector_pieces,
)
from duckcube.sql.register import UDFS
from duckcube.sql.udf import Udf, noted_refusal, to_python
from duckcube.values.disk import remove_temporary_folders
from duckcube.values.errors import RETRY_SECONDS, CubeError, CubeWarning, is_importing

A = TypeVar("A")
R = TypeVar("R")
FIRST_DESCRIPTOR = 3  # each channel has two from here on: for requests, and for replies
_BY_NAME = {udf.name: udf for udf in UDFS}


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


def serve(channels: int) -> NoReturn:
    """Until standard input has a byte or closes, as it does however the extension's program ends."""
    last = FIRST_DESCRIPTOR + 2 * channels
    canceller = Canceller()
    warnings.simplefilter("always", CubeWarning)  # each statement gets its own
    os.write(FIRST_DESCRIPTOR + 1, _greeting())
    for requests in range(FIRST_DESCRIPTOR, last, 2):
        threading.Thread(target=_attend, args=(requests, requests + 1, canceller), daemon=True).start()
    os.read(sys.stdin.fileno(), 1)
    _end()


def _end() -> NoReturn:
    remove_temporary_folders()
    os._exit(0)  # without waiting for a fit's threads


def _greeting() -> bytes:
    pieces = text_pieces(version("duckcube"))
    for udf in UDFS:
        pieces += [*text_pieces(udf.name), NUMBER.pack(udf.side_effects), *type_pieces(udf.returns)]
    return framed(pieces)


def _attend(reading: int, writing: int, canceller: Canceller) -> NoReturn:
    try:
        with open(reading, "rb") as requests, open(writing, "wb") as replies:
            while length := requests.read(NUMBER.size):
                replies.write(framed(_reply(requests.read(*NUMBER.unpack(length)), canceller)))
                replies.flush()
    finally:
        _end()  # a channel that stayed silent would hang its caller


def _reply(request: bytes, canceller: Canceller) -> list[Piece]:
    try:
        result = canceller.run(_called, request)
    except CubeError as error:
        return text_pieces(str(error))
    except KeyboardInterrupt:
        return text_pieces("Cancelled.")
    except MemoryError:
        return text_pieces("duckcube ran out of memory. Ask for less at once.")
    except Exception:
        return text_pieces(f"duckcube failed, which is a bug.\n{traceback.format_exc()}")
    return [*text_pieces(""), *vector_pieces(result)]


def _called(request: bytes) -> pa.Array:
    name, calls, arguments = read_request(request)
    udf = _BY_NAME[name]
    try:
        result = _by_chunk(udf, arguments) if udf.arrow else _by_row(udf, calls, arguments)
    finally:
        # The call that would collect it may come through another channel, and an error of ours is plain.
        refusal = noted_refusal()
    if refusal:
        raise CubeError(refusal)
    assert len(result) == calls, name
    return result if result.type == udf.returns else result.cast(udf.returns)


def _by_chunk(udf: Udf, arguments: list[pa.Array]) -> pa.Array:
    return udf.function(*(pa.chunked_array([each]) for each in arguments))


def _by_row(udf: Udf, calls: int, arguments: list[pa.Array]) -> pa.Array:
    columns = [list(map(to_python, array)) for array in arguments]
    for array, values in zip(arguments, columns, strict=True):
        if pa.types.is_map(array.type):
            values[:] = [None if pairs is None else dict(pairs) for pairs in values]
    rows = zip(*columns, strict=True) if columns else [()] * calls
    return pa.array([udf.function(*row) for row in rows], udf.returns)
