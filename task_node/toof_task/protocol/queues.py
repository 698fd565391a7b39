"""What the task node needs of the devices' own queues. They are helpers' cores, so whoever hosts it provides them."""

from collections.abc import Container, Mapping, Sequence
from typing import Protocol

from toof_shared.protocol.messages import Offer, Said
from toof_shared.timers import Timers


class OwnQueues(Protocol):
    """By device. A queue must be visited when its `news` is due; `Step` explains the three times."""

    news: Timers
    urgent: Timers

    @property
    def place_s(self) -> float: ...

    @property
    def owners(self) -> Mapping[str, str]:
        """All the queues are named `local`, so their statuses are told apart by `boot`. This is the device of each."""

    @property
    def asleep(self) -> Container[str]:
        """These say nothing unless they are looked at."""

    def visit(self, device: str, now: float, offers: Sequence[Offer] = ()) -> list[Said]: ...

    def look(self, device: str, now: float) -> list[Said]:
        """For a sleeping queue, before its device decides."""
