"""Independent pieces of array work on several cores. NumPy lets go of the interpreter's lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

MOST_THREADS = 4  # past this, they mostly wait for the lock


def in_parallel(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Results in the items' order, so that they do not depend on the number of cores."""
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
