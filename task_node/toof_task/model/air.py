"""All the devices' radios: which upload ends next, and who is sending to each helper."""

from toof_shared.timers import Timers
from toof_task.model.radio import Airtime, Radio
from toof_task.protocol.device import Device


class Air:
    """Every change to a radio goes through here. If it is shared, each of n uploads to a node gets 1/n of its rate."""

    def __init__(self, *, is_shared: bool) -> None:
        self.done = Timers()  # By device: when its upload under way ends.
        self.senders: dict[str, dict[str, Radio]] = {}  # For each node that is being sent to, by device.
        self._is_shared = is_shared

    def add(self, device: Device, task: int, node: str, size_kb: float, now: float) -> None:
        was_idle = device.radio.task is None
        device.radio.add(task, node, size_kb, now)
        if was_idle:
            self._begin(device, now)

    def remove(self, device: Device, task: int, now: float) -> Airtime | None:
        """Takes an upload off, whether it is done, under way or waiting. None if the radio does not have it."""
        radio = device.radio
        node = radio.node if task == radio.task else None
        airtime = radio.remove(task, now)
        if node and airtime:
            self._end(device, node, airtime.ended_s)
            self._begin(device, airtime.ended_s)
        return airtime

    def follow(self, node: str, now: float) -> None:
        """The rates to this node may have changed just now."""
        senders = self.senders.get(node, {})
        sharers = len(senders) if self._is_shared else 1
        for device, radio in senders.items():
            radio.follow(now, sharers)
            self.done.set(device, radio.done_s)

    def _begin(self, device: Device, now: float) -> None:
        radio = device.radio
        self.done.set(device.name, radio.done_s)
        if node := radio.node:
            self.senders.setdefault(node, {})[device.name] = radio
            if self._is_shared:
                self.follow(node, now)

    def _end(self, device: Device, node: str, now: float) -> None:
        del self.senders[node][device.name]
        if not self.senders[node]:
            del self.senders[node]
        elif self._is_shared:
            self.follow(node, now)
