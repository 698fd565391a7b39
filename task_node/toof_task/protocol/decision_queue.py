"""Whose turn it is: of the devices that have a node with room, the one whose first waiting task is the oldest.

Under overload every device has a backlog, and asking each of them at every event would cost too much. So one that
found no room is *blocked*, and is not asked again until something happens that could give it room:

- news of its own, or a change to who is there or in range, after which it is *stirred*;
- a status with room from a helper that it can reach, after which it is *hopeful*. Those need not be asked while no
  helper has room, as when an older task has taken the place.

Asking a device needlessly does no harm. Failing to stir one would hold its tasks up.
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
    """Whoever hears news for a device adds its name to `news`."""

    def __init__(self, devices: Mapping[str, Device], helpers: StatusTable) -> None:
        self.news: set[str] = set()
        self.blocked_at: defaultdict[str, set[str]] = defaultdict(set)  # By node. It may hold some that no longer are.
        self._devices, self._helpers = devices, helpers
        self._dirty, self._may_have_room = Timers(), Timers()  # With tasks' numbers for times.

    def mark_all_dirty(self) -> None:
        self.news.update(name for name, device in self._devices.items() if device.ledger.backlog)

    def note_room(self, helper: str) -> None:
        """It has told of room."""
        for name in self.blocked_at.pop(helper):
            self._may_have_room.set(name, self._devices[name].first_waiting)

    def first(self, free_for: Callable[[Device], CandidateList[Status]]) -> tuple[Device, CandidateList[Status]] | None:
        """The device to decide next, and the nodes that it may choose from."""
        dirty, may_have_room = self._dirty, self._may_have_room
        if dirty.first_s == may_have_room.first_s == math.inf:
            # Usually only one device has a task waiting, and there is nothing to put in order.
            waiting = [name for name in self.news if self._devices[name].ledger.backlog]
            self.news.intersection_update(waiting)
            if len(waiting) == 1 and (free := free_for(self._devices[waiting[0]])).names:
                return self._devices[waiting[0]], free
        while True:
            while self.news:
                name = self.news.pop()
                dirty.set(name, self._devices[name].first_waiting)
                may_have_room.cancel(name)
            if may_have_room.first_s < dirty.first_s and self._helpers.with_room().names:
                device = self._devices[may_have_room.first]
            elif dirty.first_s < math.inf:
                device = self._devices[dirty.first]
            else:
                return None
            if (free := free_for(device)).names:
                return device, free
            self._block(device)

    def _block(self, device: Device) -> None:
        self._dirty.cancel(device.name)
        self._may_have_room.cancel(device.name)
        for node in device.view.in_range():
            if node.name != LOCAL:  # What its own queue says is news of its own.
                self.blocked_at[node.name].add(device.name)
