"""One device, and the interface of the devices' local queues."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Protocol

from toof_shared.model.devices import DevicePlan
from toof_shared.protocol.messages import HelperMessage, Offer, Status
from toof_shared.timers import Timers
from toof_task.journal.ledger import DeviceLedger
from toof_task.model.candidates import CandidateList
from toof_task.model.radio import Radio
from toof_task.protocol.outliers import OutlierDetector
from toof_task.protocol.views import DeviceView


class Device:
    """All that it knows and holds. Nothing here tells of another device."""

    def __init__(self, plan: DevicePlan, ledger: DeviceLedger, view: DeviceView) -> None:
        self.name, self.scenario = plan.name, plan.scenario
        self.leaves_s = plan.stay.to_s
        self.ledger = ledger
        self.view = view
        self.outliers = OutlierDetector(view.usable)
        self.radio = Radio(self._mbps_of)

    @property
    def first_waiting(self) -> float:
        """The number of the task that it decides next. Infinite if none waits."""
        return next(iter(self.ledger.backlog), math.inf)

    def free(self, *, is_submitted: bool = False) -> CandidateList[Status]:
        """The nodes that it could send its first waiting task to now. If none waits, `is_submitted` describes one."""
        free = self.view.with_room(self.ledger.unanswered)
        for task in self.ledger.backlog.values():
            is_submitted = bool(task.arrival.ticket)
            break
        unfit = self.view.without_handler() if is_submitted else []
        if unfit or self.outliers.until_s:
            return free.without([*unfit, *self.outliers.aside(unfit)])
        return free

    def _mbps_of(self, name: str) -> float:
        node = self.view.find(name)
        return node.link_mbps(self.scenario.bandwidth_mhz) if node else 0.0


class LocalQueues(Protocol):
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

    def visit(self, device: str, now: float, offers: Sequence[Offer] = ()) -> list[HelperMessage]: ...

    def refresh(self, device: str, now: float) -> list[HelperMessage]:
        """For a sleeping queue, before its device decides."""
