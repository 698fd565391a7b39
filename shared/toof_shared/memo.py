"""A cache that belongs to one object. Unlike `functools.cache` it can be pickled with that, so a run can be copied."""

from collections.abc import Callable
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Memo(dict[K, V]):
    """`memo[key]` is `work_out(key)`. Past `most` keys it starts again."""

    def __init__(self, work_out: Callable[[K], V], most: int = 4096) -> None:
        self._work_out, self._most = work_out, most

    def __missing__(self, key: K) -> V:
        if len(self) >= self._most:
            self.clear()
        value = self[key] = self._work_out(key)
        return value
