"""Random streams keyed by (seed, node, purpose), so that no stream depends on how another is used."""

import hashlib
import math
from array import array
from itertools import repeat, starmap
from random import Random
from struct import Struct

BLOCK = 512
_WORDS = Struct("<II")


def derive_seed(seed: int, *key: object) -> int:
    return int.from_bytes(hashlib.sha256(repr((seed, *key)).encode()).digest()[:8], "big")


class Draws:
    """Uniform numbers in [0, 1). Any index can be read, so a restarted node finds its place at once."""

    __slots__ = ("_block", "_key", "_values", "taken")

    def __init__(self, seed: int, node: str, purpose: str) -> None:
        self._key = derive_seed(seed, node, purpose)
        self._block = -1
        self._values = array("d")  # A run may have tens of thousands of streams.
        self.taken = 0  # The number of calls to `next`.

    def at(self, index: int) -> float:
        block = index // BLOCK
        if block != self._block:
            self._block, self._values = block, array("d", self.block(block))
        return self._values[index % BLOCK]

    def block(self, number: int, count: int = BLOCK) -> list[float]:
        """The first `count` values of this block."""
        # Python, unlike NumPy, promises that this stream stays the same in later versions.
        return list(starmap(Random(self._key << 64 | number).random, repeat((), count)))

    def next(self) -> float:
        self.taken += 1
        return self.at(self.taken - 1)

    def exponential(self) -> float:
        """The next draw as a wait in a Poisson stream of rate 1."""
        return -math.log(1 - self.next())


class SparseDraws:
    """The same numbers as `Draws`, at less cost for a reader that skips most of them."""

    __slots__ = ("_block", "_key", "_words")

    def __init__(self, seed: int, node: str, purpose: str) -> None:
        self._key = derive_seed(seed, node, purpose)
        self._block = -1
        self._words = b""

    def at(self, index: int) -> float:
        block = index // BLOCK
        if block != self._block:
            self._block, self._words = block, Random(self._key << 64 | block).randbytes(_WORDS.size * BLOCK)
        # `random` makes its 53 bits from two of the generator's words in this way.
        high, low = _WORDS.unpack_from(self._words, _WORDS.size * (index % BLOCK))
        draw: float = ((high >> 5) * 2.0**26 + (low >> 6)) / 2.0**53
        return draw
