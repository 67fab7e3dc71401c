"""What a condition needs to know about a model."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from threading import Lock
from typing import Any, TypeVar, cast

from duckcube.values.column import Column, find_column

T = TypeVar("T")

CACHE_SIZE = 500_000  # in the units of `remember`'s `size`: characters, edges or labels
_ENTRY_SIZE = 500  # charged on top, so that small entries are bounded in number too


@dataclass(eq=False)
class Schema:
    columns: tuple[Column, ...]
    labels: dict[int, frozenset[str]]  # by position: every label that the model knows
    complete: dict[int, bool]  # by position: False if the column also has unlisted labels

    _cache: OrderedDict[Hashable, tuple[Any, int]] = field(
        default_factory=OrderedDict, init=False, repr=False
    )
    _cached_size: int = field(default=0, init=False, repr=False)
    _lock: Lock = field(default_factory=Lock, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.columns, self.labels, self.complete)  # a lock cannot be pickled

    def position(self, name: str) -> int:
        position = self.positions.get(name)
        return find_column(self.columns, name) if position is None else position

    def remember(self, key: Hashable, make: Callable[[], T], size: Callable[[T], int]) -> T:
        """`make()`, kept under `key` until newer entries crowd it out."""
        with self._lock:
            if key in self._cache:
                self._cache.move_to_end(key)
                return cast(T, self._cache[key][0])
        value = make()
        entry = (value, size(value) + _ENTRY_SIZE)
        with self._lock:
            if self._cache.setdefault(key, entry) is entry:
                self._cached_size += entry[1]
            while self._cached_size > CACHE_SIZE and len(self._cache) > 1:
                self._cached_size -= self._cache.popitem(last=False)[1][1]
        return value

    @cached_property
    def positions(self) -> dict[str, int]:
        """By exact name."""
        return {column.name: position for position, column in enumerate(self.columns)}
