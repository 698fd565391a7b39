"""One device, and the interface of the devices' local queues."""

from collections.abc import Container, Mapping, Sequence
from typing import Protocol

from toof_shared.model.devices import DevicePlan
from toof_shared.protocol.messages import HelperMessage, Offer, Status
from toof_shared.timers import Timers
from toof_task.journal.ledger import DeviceLedger
from toof_task.model import device as model
from toof_task.model.candidates import CandidateList
from toof_task.protocol.outliers import OutlierDetector
from toof_task.protocol.views import DeviceView


class Device(model.Device[Status]):
    """A device that sees the nodes by their messages."""

    def __init__(self, plan: DevicePlan, ledger: DeviceLedger, view: DeviceView, files: Sequence[bytes] = ()) -> None:
        """`files` are the contents of its `payloads`, on the real clock."""
        super().__init__(plan)
        self.files = files
        self.leaves_s = plan.stay.to_s
        self.ledger = ledger
        self.backlog, self.in_flight, self.unanswered = ledger.backlog, ledger.in_flight, ledger.unanswered
        self.view = view
        self.outliers = OutlierDetector(lambda: self.used_among(view.usable()))

    def mbps_to(self, name: str) -> float:
        node = self.view.find(name)
        return node.upload_mbps(self.scenario.bandwidth_mhz) if node else 0.0

    def reachable(self) -> list[str]:
        return [node.name for node in self.view.in_range()]

    def free(self, *, is_submitted: bool = False) -> CandidateList[Status]:
        """The nodes that could take the first waiting task now. `is_submitted` is used only if no task waits."""
        free = self.used_in(self.without_filled(self.view.with_room()))
        if self.ledger.backlog:
            first = next(iter(self.ledger.backlog.values()))
            is_submitted = bool(first.arrival.ticket)
        unfit = self.view.without_handler() if is_submitted or self.files else []
        if unfit or self.outliers.until_s:
            return free.without([*unfit, *self.outliers.ejected(unfit)])
        return free


class LocalQueues(Protocol):
    """The devices' local queues. Visit a queue when its `next_visit` is due. `Step` explains the three times."""

    next_visit: Timers[str]
    urgent: Timers[str]

    @property
    def place_s(self) -> float: ...

    @property
    def owners(self) -> Mapping[str, str]:
        """The device for each `boot`. All the queues are named `local`, so only `boot` tells their statuses apart."""

    @property
    def asleep(self) -> Container[str]:
        """The devices whose queues send nothing until they are visited or refreshed."""

    def visit(self, device: str, now: float, offers: Sequence[Offer] = ()) -> list[HelperMessage]: ...

    def refresh(self, device: str, now: float) -> list[HelperMessage]:
        """Updates a sleeping queue before its device decides."""
