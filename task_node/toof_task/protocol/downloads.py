"""Results that have left their helpers, and that the devices' receivers still hold back.

The helper has finished with such a task, so its offer is no longer repeated. The task stays open, and whatever ends an
offer also ends its download: a deadline, a timeout, or a node that goes away. A download is not in the journal. After
a restart the offer is repeated, the helper sends its result again, and the download begins again.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from toof_shared.protocol.messages import Result
from toof_task.model.radio import RadioLinks
from toof_task.protocol.device import Device


@dataclass(slots=True)
class Download:
    """A result on its way to its device."""

    result: Result
    began_s: float
    size_kb: float
    by_handler: bool


class Downloads:
    """`hold` begins a download. Each must end in one call of `release`."""

    def __init__(self, devices: Mapping[str, Device], *, is_shared: bool) -> None:
        self.links = RadioLinks({name: device.receiver for name, device in devices.items()}, is_shared=is_shared)
        self.held: dict[int, Download] = {}  # By task.
        self.held_bytes = 0
        self._devices = devices

    def hold(self, device: str, download: Download) -> None:
        result = download.result
        self.held[result.task] = download
        self.held_bytes += len(result.payload)
        self._devices[device].receiver.counts[result.node] += 1
        self.links.add(device, result.task, result.node, download.size_kb, download.began_s)

    def first_done(self, now: float) -> int | None:
        """The task whose download has ended first, if any has by now."""
        return self.links.first_done() if self.links.done.first_s <= now else None

    def release(self, device: str, task: int, now: float) -> Download | None:
        """Ends a download, whether or not it is complete. None if the task has no download."""
        download = self.held.pop(task, None)
        if download:
            self.held_bytes -= len(download.result.payload)
            self._devices[device].receiver.counts[download.result.node] -= 1
            self.links.remove(device, task, now)
        return download
