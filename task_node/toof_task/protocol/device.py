"""One device, and the interface of the devices' local queues."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Protocol

from toof_shared.model.devices import DevicePlan
from toof_shared.protocol.messages import HelperMessage, Offer, Status
from toof_shared.scenario.fields import LOCAL
from toof_shared.timers import Timers
from toof_task.journal.ledger import DeviceLedger
from toof_task.model.candidates import CandidateList
from toof_task.model.radio import DownlinkRadio, Radio
from toof_task.protocol.outliers import OutlierDetector
from toof_task.protocol.views import DeviceView


class Device:
    """One device's state. It holds nothing about other devices."""

    def __init__(self, plan: DevicePlan, ledger: DeviceLedger, view: DeviceView, files: Sequence[bytes] = ()) -> None:
        """`files` are the contents of its `payloads`, on the real clock."""
        self.files = files
        self.name, self.group, self.scenario = plan.name, plan.group, plan.scenario
        self.kappa = plan.scenario.as_written(LOCAL).effective_kappa
        self.leaves_s = plan.stay.to_s
        self.ledger = ledger
        self.view = view
        self.uses: Callable[[str], bool] | None = None  # Set while its policy uses only some of the nodes.
        self.outliers = OutlierDetector(lambda: self.used_among(view.usable()))
        self.radio = Radio(self._mbps_of)
        self.receiver = DownlinkRadio(self._mbps_of)

    @property
    def first_waiting(self) -> float:
        """The number of the device's first waiting task. Infinite if no task waits."""
        return next(iter(self.ledger.backlog), math.inf)

    def used_among(self, nodes: list[str]) -> list[str]:
        """Those of the nodes that the device's policy uses."""
        return nodes if self.uses is None else list(filter(self.uses, nodes))

    def free(self, *, is_submitted: bool = False) -> CandidateList[Status]:
        """The nodes that could take the first waiting task now. `is_submitted` is used only if no task waits."""
        free = self.view.with_room(self.ledger.unanswered)
        if self.uses:
            free = CandidateList.of([node for node in free.members if self.uses(node.name)])
        if self.ledger.backlog:
            first = next(iter(self.ledger.backlog.values()))
            is_submitted = bool(first.arrival.ticket)
        unfit = self.view.without_handler() if is_submitted or self.files else []
        if unfit or self.outliers.until_s:
            return free.without([*unfit, *self.outliers.ejected(unfit)])
        return free

    def _mbps_of(self, name: str) -> float:
        node = self.view.find(name)
        return node.link_mbps(self.scenario.bandwidth_mhz) if node else 0.0


class LocalQueues(Protocol):
    """The devices' local queues. Visit a queue when its `next_visit` is due. `Step` explains the three times."""

    next_visit: Timers
    urgent: Timers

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
