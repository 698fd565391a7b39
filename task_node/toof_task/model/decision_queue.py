"""Which device decides next: of the devices that see a node with room, the one with the oldest waiting task.

Under overload every device has a backlog, and checking every device at every event would cost too much. So a device
that found no room is *blocked*, and is not checked again until something happens that could give it room:

- An event of that device, a switch of its policy, or a change in which nodes are present or in range, makes it *dirty*.
- When a helper in range shows room, the device *may have room*. Such devices need no check while no
  helper has room, as when an older task has taken the place.

A needless check does no harm. Failing to mark a device dirty would delay its tasks.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, Generic

from toof_shared.scenario.fields import LOCAL
from toof_shared.timers import Timers
from toof_task.model.candidates import CandidateList
from toof_task.model.device import AnyDevice


class DecisionQueue(Generic[AnyDevice]):
    """To mark a device dirty, add its name to `dirty_devices`."""

    def __init__(self, devices: Mapping[str, AnyDevice], helpers_with_room: Callable[[], CandidateList[Any]]) -> None:
        self.dirty_devices: set[str] = set()
        self.blocked_at: defaultdict[str, set[str]] = defaultdict(set)  # By helper. Some may no longer be blocked.
        self._devices, self._helpers_with_room = devices, helpers_with_room
        self._dirty, self._may_have_room = Timers[str](), Timers[str]()  # Ordered by task number, not by time.

    def mark_all_dirty(self) -> None:
        self.dirty_devices.update(name for name, device in self._devices.items() if device.backlog)

    def note_room(self, helper: str) -> None:
        """The helper has reported room, so the devices that it blocked may have room."""
        for name in self.blocked_at.pop(helper):
            self._may_have_room.set(name, self._devices[name].first_waiting)

    def first(self, free_for: Callable[[AnyDevice], CandidateList[Any]]) -> tuple[AnyDevice, CandidateList[Any]] | None:
        """The device to decide next, and the nodes that it may choose from."""
        dirty, may_have_room = self._dirty, self._may_have_room
        if dirty.first_s == may_have_room.first_s == math.inf:
            # Usually only one device has a task waiting, and there is nothing to put in order.
            waiting = [name for name in self.dirty_devices if self._devices[name].backlog]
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
            if may_have_room.first_s < dirty.first_s and self._helpers_with_room().names:
                device = self._devices[may_have_room.first]
            elif dirty.first_s < math.inf:
                device = self._devices[dirty.first]
            else:
                return None
            free = free_for(device)
            if free.names:
                return device, free
            self._block(device)

    def _block(self, device: AnyDevice) -> None:
        self._dirty.cancel(device.name)
        self._may_have_room.cancel(device.name)
        for node in device.used_among(device.reachable()):
            if node != LOCAL:  # News of the local queue makes the device dirty anyway.
                self.blocked_at[node].add(device.name)
