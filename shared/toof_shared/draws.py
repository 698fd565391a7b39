"""Random streams keyed by (seed, node, purpose), so that no stream depends on how another is used."""

import hashlib

import numpy as np

_BLOCK = 512


def derive_seed(seed: int, *key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr((seed, *key)).encode()).digest()[:8], "big")


class Draws:
    """Uniform numbers in [0, 1). Any index can be read, so a restarted node finds its place at once."""

    __slots__ = ("_block", "_key", "_next", "_values")

    def __init__(self, seed: int, node: str, purpose: str) -> None:
        self._key = derive_seed(seed, node, purpose)
        self._block = -1
        self._values: list[float] = []
        self._next = 0

    def at(self, index: int) -> float:
        block = index // _BLOCK
        if block != self._block:
            self._block = block
            self._values = np.random.default_rng([self._key, block]).random(_BLOCK).tolist()
        return self._values[index % _BLOCK]

    def next(self) -> float:
        self._next += 1
        return self.at(self._next - 1)
