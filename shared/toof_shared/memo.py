"""A cache that belongs to one object. Unlike `functools.cache`, it is pickled with the object when a run is copied."""

from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")

_MAX_KEYS = 4096


class Memo(dict[K, V]):
    """`memo[key]` is `compute(key)`. A full cache is emptied."""

    def __init__(self, compute: Callable[[K], V]) -> None:
        self._compute = compute

    def __missing__(self, key: K) -> V:
        if len(self) >= _MAX_KEYS:
            self.clear()
        value = self[key] = self._compute(key)
        return value
