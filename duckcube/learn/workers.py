"""Independent pieces of array work on several cores. NumPy lets go of the interpreter's lock."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from duckcube.values.arrays import Bools, Ints
from duckcube.values.interrupts import checkpoint
from duckcube.values.rows import Rows

T = TypeVar("T")
R = TypeVar("R")

MOST_THREADS = 4  # past this, they mostly wait for the lock

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Results in the items' order, so that they do not depend on the number of cores."""
    caller = copy_context()  # which says what a checkpoint does

    def checked(item: T) -> R:
        checkpoint()
        return work(item)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    with _one_blas_thread():
        try:
            return list(pool.map(lambda item: caller.copy().run(checked, item), items))
        finally:
            pool.shutdown(cancel_futures=True)


def take_rows(rows: Rows, indices: Ints | Bools) -> Rows:
    """`rows.take`, for when they are many."""
    return Rows(tuple(in_parallel(lambda values: values.take(indices), rows.columns)))


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would spin on the cores that ours need. The last fit to leave restores them."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _controller() -> Any:
    return ThreadpoolController()
