"""Which device decides next: of the devices that see a node with room, the one with the oldest waiting task.

Under overload every device has a backlog, and checking every device at every event would cost too much. So a device
that found no room is *blocked*, and is not checked again until something happens that could give it room:

- An event of that device, a switch of its policy, or a change in which nodes are present or in range, makes it *dirty*.
- After a status with room from a helper in range, the device *may have room*. Such devices need no check while no
  helper has room, as when an older task has taken the place.

A needless check does no harm. Failing to mark a device dirty would delay its tasks.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from toof_shared.protocol.messages import Status
from toof_shared.scenario.fields import LOCAL
from toof_shared.timers import Timers
from toof_task.model.candidates import CandidateList
from toof_task.protocol.device import Device
from toof_task.protocol.views import StatusTable


class DecisionQueue:
    """To mark a device dirty, add its name to `dirty_devices`."""

    def __init__(self, devices: Mapping[str, Device], helpers: StatusTable) -> None:
        self.dirty_devices: set[str] = set()
        self.blocked_at: defaultdict[str, set[str]] = defaultdict(set)  # By helper. Some may no longer be blocked.
        self._devices, self._helpers = devices, helpers
        self._dirty, self._may_have_room = Timers(), Timers()  # Ordered by task number, not by time.

    def mark_all_dirty(self) -> None:
        self.dirty_devices.update(name for name, device in self._devices.items() if device.ledger.backlog)

    def note_room(self, helper: str) -> None:
        """The helper has reported room, so the devices that it blocked may have room."""
        for name in self.blocked_at.pop(helper):
            self._may_have_room.set(name, self._devices[name].first_waiting)

    def first(self, free_for: Callable[[Device], CandidateList[Status]]) -> tuple[Device, CandidateList[Status]] | None:
        """The device to decide next, and the nodes that it may choose from."""
        dirty, may_have_room = self._dirty, self._may_have_room
        if dirty.first_s == may_have_room.first_s == math.inf:
            # Usually only one device has a task waiting, and there is nothing to put in order.
            waiting = [name for name in self.dirty_devices if self._devices[name].ledger.backlog]
            self.dirty_devices.intersection_update(waiting)
            if len(waiting) == 1:
                device = self._devices[waiting[0]]
                free = free_for(device)
                if free.names:
                    return device, free
        while True:
            while self.dirty_devices:
                name = self.dirty_devices.pop()
                dirty.set(name, self._devices[name].first_waiting)
                may_have_room.cancel(name)
            if may_have_room.first_s < dirty.first_s and self._helpers.with_room().names:
                device = self._devices[may_have_room.first]
            elif dirty.first_s < math.inf:
                device = self._devices[dirty.first]
            else:
                return None
            free = free_for(device)
            if free.names:
                return device, free
            self._block(device)

    def _block(self, device: Device) -> None:
        self._dirty.cancel(device.name)
        self._may_have_room.cancel(device.name)
        for node in device.used_among([node.name for node in device.view.in_range()]):
            if node != LOCAL:  # A message from the local queue makes the device dirty anyway.
                self.blocked_at[node].add(device.name)
