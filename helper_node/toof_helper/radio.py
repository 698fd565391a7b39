"""The link between a helper and the task node: its rate, and injected delay, jitter and loss."""

import heapq
import math
from collections import Counter
from itertools import count
from typing import Generic, TypeVar

from toof_helper.fifo import BITS_PER_KB
from toof_shared.model.draws import Draws

T = TypeVar("T")

# Bits a second a hertz for CQI 1 to 15: 3GPP TS 36.213, table 7.2.3-1.
EFFICIENCY = (
    0.1523, 0.2344, 0.3770, 0.6016, 0.8770, 1.1758, 1.4766, 1.9141,
    2.4063, 2.7305, 3.3223, 3.9023, 4.5234, 5.1152, 5.5547,
)  # fmt: skip
_IN_FLIGHT = 10_000


def transfer_s(size_kb: float, cqi: int, bandwidth_mhz: float) -> float:
    return size_kb * BITS_PER_KB / (EFFICIENCY[cqi - 1] * bandwidth_mhz * 1e6)


class Lane(Generic[T]):
    """One direction of the link. Shaping is done here because many kernels lack netem."""

    def __init__(self, draws: Draws, dropped: Counter[str]) -> None:
        self.next_s = math.inf
        self.shaped = False
        self._draws = draws
        self._dropped = dropped
        self._order = count()
        self._heap: list[tuple[float, int, T]] = []
        self.shape(0, 0, 0)

    def shape(self, delay_s: float, jitter_s: float, loss: float) -> None:
        self._delay_s, self._jitter_s, self._loss = delay_s, jitter_s, loss
        self.shaped = bool(delay_s or jitter_s or loss)

    def put(self, item: T, now: float) -> None:
        if self._loss and self._draws.next() < self._loss:
            self._dropped["injected loss"] += 1
        elif len(self._heap) >= _IN_FLIGHT:
            self._dropped["link full"] += 1
        else:
            jitter_s = self._jitter_s and self._jitter_s * (2 * self._draws.next() - 1)
            heapq.heappush(self._heap, (now + max(0.0, self._delay_s + jitter_s), next(self._order), item))
            self.next_s = self._heap[0][0]

    def pop(self) -> T:
        """The item that is due at `next_s`."""
        item = heapq.heappop(self._heap)[2]
        self.next_s = self._heap[0][0] if self._heap else math.inf
        return item
